//! Columns that say how another column is to be read. To ignore one would store a wrong key or a wrong balance, so each
//! is either obeyed, or its row is refused.

use csv::StringRecord;

use super::layout::{Layout, plain};
use crate::config::{Error, Source};

/// The columns that another can qualify, as in `Ki_encrypted` and `volume_unit`.
const QUALIFIED: [&str; 7] = ["k", "op", "opc", "password", "psk", "sip_password", "mobility_key"];
const QUANTITIES: [&str; 5] = ["sqn", "time", "volume", "session_timeout", "authorization_lifetime"];
const QUALIFYING_WORDS: [&str; 18] = [
    "type",
    "kind",
    "format",
    "encoding",
    "enc",
    "encrypted",
    "isencrypted",
    "encryption",
    "cipher",
    "hash",
    "hashed",
    "ishashed",
    "scheme",
    "algorithm",
    "base",
    "radix",
    "unit",
    "units",
];
/// Headings that qualify a key or a password without naming it. K4 is a transport key, and `attribute` is FreeRADIUS's.
const OF_ANY_SECRET: [&str; 11] = [
    "attribute",
    "encrypted",
    "isencrypted",
    "encryption",
    "encoding",
    "hash",
    "hashed",
    "hashtype",
    "k4",
    "k4sno",
    "transportkey",
];
/// Values that say that a secret is written as it is.
const AS_WRITTEN: [&str; 13] = [
    "",
    "cleartextpassword",
    "userpassword",
    "false",
    "no",
    "n",
    "off",
    "none",
    "plain",
    "plaintext",
    "clear",
    "cleartext",
    "text",
];
/// Values that give away a column of units, whatever its heading.
const UNITS: [&str; 17] = [
    "bytes", "octets", "kb", "mb", "gb", "tb", "kib", "mib", "gib", "ms", "sec", "seconds", "min", "minutes", "hours",
    "days", "hex",
];
const OP_TYPES: [&str; 4] = ["optype", "opctype", "opopctype", "operatorcodetype"];
const ALGORITHMS: [&str; 9] = [
    "auth",
    "authtype",
    "algo",
    "algorithm",
    "authalgo",
    "authalgorithm",
    "simalgo",
    "simalgorithm",
    "authenticationalgorithm",
];

#[derive(Default)]
pub(super) struct Qualifiers {
    operator_key: Option<OperatorKey>,
    /// The place of each other qualifier.
    checked: Vec<(usize, Check)>,
}

/// A column that holds an OP in some rows and an OPc in others, and the column that says which.
struct OperatorKey {
    key_place: usize,
    type_place: usize,
    /// The wanted columns `op` and `opc`.
    columns: [usize; 2],
}

/// What a qualifier must say for its row to be taken.
#[derive(Clone, Copy)]
enum Check {
    Milenage,
    /// hostapd's length of RES.
    WholeResponse,
    AsWritten,
    /// The same for a key, which is written in hex.
    AsWrittenInHex,
    /// It may say whether a key is an OP or an OPc, in words that we do not know.
    NotAboutOp,
    Empty,
}

impl Qualifiers {
    /// `places` says where each wanted column is.
    pub fn find(source: &Source, layout: &Layout, wanted: &[&[&str]], places: &[Option<usize>]) -> Result<Self, Error> {
        let headings = Vec::from_iter(layout.headings.iter().map(|heading| plain(heading)));
        let column = |name: &str| wanted.iter().position(|names| names[0] == name);
        let is_present = |name: &str| column(name).is_some_and(|column| places[column].is_some());
        let unused = || (0..headings.len()).filter(|place| !places.contains(&Some(*place)));
        let is_card = is_present("imsi") && column("opc").is_some();
        let first_row = layout.records(source.text()).next().map(|(_, record)| record).unwrap_or_default();
        let mut found = Self::default();
        if let Some(columns) = column("op").zip(column("opc")).filter(|_| is_card) {
            check_header(source, layout, &headings, is_present("k"))?;
            found.operator_key = OperatorKey::find(source, layout, &first_row, columns.into(), places)?;
        }
        let qualifies = |heading: &str, name: &str| {
            let names = column(name).into_iter().flat_map(|column| wanted[column]).map(|name| plain(name));
            let rest = |name: String| heading.strip_prefix(&name).or(heading.strip_suffix(&name)).map(str::to_owned);
            is_present(name) && names.filter_map(rest).any(|word| QUALIFYING_WORDS.contains(&&*word))
        };
        for place in Vec::from_iter(unused().filter(|place| !found.has(*place))) {
            let heading = &*headings[place];
            let is_unit = matches!(heading, "unit" | "units")
                || first_row.get(place).is_some_and(|cell| UNITS.contains(&&*plain(cell)));
            let mut words = layout.headings[place].split(|letter: char| !letter.is_alphanumeric()).map(plain);
            let is_about_op = words.any(|word| matches!(&*word, "op" | "opc" | "isop" | "isopc" | "useop" | "useopc"));
            let check = if is_card && ALGORITHMS.contains(&heading) {
                Check::Milenage
            } else if is_card && heading == "reslen" {
                Check::WholeResponse
            } else if OF_ANY_SECRET.contains(&heading) && (is_card || QUALIFIED.into_iter().any(is_present))
                || QUALIFIED.iter().any(|name| qualifies(heading, name))
            {
                if is_card { Check::AsWrittenInHex } else { Check::AsWritten }
            } else if is_card && is_about_op {
                Check::NotAboutOp
            } else if is_unit && QUANTITIES.into_iter().any(is_present)
                || QUANTITIES.iter().any(|name| qualifies(heading, name))
            {
                Check::Empty
            } else {
                continue;
            };
            found.checked.push((place, check));
        }
        Ok(found)
    }

    /// Whether the column at this place is taken into account here.
    pub fn has(&self, place: usize) -> bool {
        self.checked.iter().any(|(own, _)| *own == place)
            || self.operator_key.as_ref().is_some_and(|key| [key.key_place, key.type_place].contains(&place))
    }

    /// Where a wanted column is in this row. `defaults` is the place of its heading.
    pub fn place(&self, record: &StringRecord, column: usize, defaults: Option<usize>) -> Option<usize> {
        match self.operator_key.as_ref().filter(|key| key.columns.contains(&column)) {
            Some(key) => Some(key.key_place).filter(|_| key.column_in(record) == Some(column)),
            None => defaults,
        }
    }

    /// Why a row cannot be taken. It never quotes a qualifier of a secret, which may be a key itself.
    pub fn fault(&self, record: &StringRecord, headings: &[String]) -> Option<String> {
        let cell = |place: usize| record.get(place).unwrap_or_default().trim();
        if let Some(key) =
            self.operator_key.as_ref().filter(|key| !cell(key.key_place).is_empty() && key.column_in(record).is_none())
        {
            return Some(format!(
                "`{}` must be op or opc, to say what `{}` holds",
                headings[key.type_place], headings[key.key_place]
            ));
        }
        self.checked.iter().find_map(|(place, check)| {
            let (heading, value) = (&headings[*place], plain(cell(*place)));
            let is_as_written = AS_WRITTEN.contains(&&*value) || value.bytes().all(|digit| digit == b'0');
            let consequence = match check {
                Check::Milenage if may_be_milenage(&value) => return None,
                Check::WholeResponse if matches!(&*value, "" | "8") => return None,
                Check::AsWritten if is_as_written => return None,
                Check::AsWrittenInHex if is_as_written || value == "hex" => return None,
                Check::NotAboutOp | Check::Empty if value.is_empty() => return None,
                Check::Milenage => "does not say Milenage, which is the only algorithm here; if the card runs Milenage, remove the column",
                Check::WholeResponse => "is not 8, and a shorter RES is not supported",
                Check::AsWritten | Check::AsWrittenInHex => "says that a secret is encrypted, hashed or encoded; write the secret as it is, and remove the column",
                Check::NotAboutOp => "may say whether the key is an OP or an OPc; write op or opc in it, or remove the column",
Check::Empty => "changes the meaning of another column; write the unit beside the number, as in 500MB, and remove the column",
            };
            Some(format!("`{heading}` {consequence}"))
        })
    }
}

impl OperatorKey {
    fn find(
        source: &Source,
        layout: &Layout,
        first_row: &StringRecord,
        columns: [usize; 2],
        places: &[Option<usize>],
    ) -> Result<Option<Self>, Error> {
        let headings = Vec::from_iter(layout.headings.iter().map(|heading| plain(heading)));
        let is_type = |place: &usize| {
            OP_TYPES.contains(&&*headings[*place])
                || first_row.get(*place).is_some_and(|cell| matches!(&*plain(cell), "op" | "opc"))
        };
        let type_place = (0..headings.len()).filter(|place| !places.contains(&Some(*place))).find(is_type);
        let either =
            headings.iter().position(|heading| matches!(&**heading, "opopc" | "opcop" | "oporopc" | "opvalue"));
        let key_places = Vec::from_iter(columns.iter().filter_map(|column| places[*column]).chain(either));
        let unclear = |place: usize, text: &str| {
            Error::new(source.path(), format!("the column `{}` {text}", layout.headings[place]))
        };
        match (type_place, &key_places[..], either) {
            (Some(type_place), &[key_place], _) => Ok(Some(Self { key_place, type_place, columns })),
            (Some(place), [], _) => Err(unclear(place, "is about a column that is not there")
                .remedy("name the column that holds the OP or the OPc `op`")),
            (Some(place), ..) => Err(unclear(place, "could be about either of two columns")
                .remedy("keep only one column with an OP or an OPc, or remove this one")),
            (None, _, Some(place)) => {
                Err(unclear(place, "may hold an OP or an OPc")
                    .remedy("name it `op` or `opc`, or add a column `op_type`"))
            }
            (None, _, None) => Ok(None),
        }
    }

    /// The wanted column that a row's key belongs in.
    fn column_in(&self, record: &StringRecord) -> Option<usize> {
        let kind = plain(record.get(self.type_place)?);
        ["op", "opc"].into_iter().zip(self.columns).find_map(|(name, column)| (kind == name).then_some(column))
    }
}

/// Programs number the algorithms each in their own way, so a number tells us nothing.
fn may_be_milenage(value: &str) -> bool {
    value == "mil"
        || value.contains("milenage")
        || value.ends_with("aka")
        || value.bytes().all(|digit| digit.is_ascii_digit())
}

/// A card maker's header may say how all the keys are to be read, as when they are encrypted under a transport key.
fn check_header(source: &Source, layout: &Layout, headings: &[String], has_key: bool) -> Result<(), Error> {
    let remedy = "decrypt the keys with the transport key that came with the cards, and put them under `k` and `opc`";
    if let Some(place) = headings.iter().position(|heading| matches!(&**heading, "eki" | "ek")).filter(|_| !has_key) {
        return Err(Error::new(source.path(), format!("the column `{}` holds encrypted keys", layout.headings[place]))
            .remedy(remedy));
    }
    for (number, line) in (1..).zip(source.text().lines().take(layout.preamble)) {
        let Some((label, value)) = line.split_once(':').map(|(label, value)| (plain(label), plain(value))) else {
            continue;
        };
        let refuse =
            |text: &str, remedy: &str| Err(Error::new(source.path(), format!("line {number} {text}")).remedy(remedy));
        let has_heading = |name: &str| headings.iter().any(|heading| heading == name);
        if line.trim_start().starts_with('#') {
            continue;
        } else if ALGORITHMS.contains(&&*label) && !may_be_milenage(&value) {
            return refuse(
                "does not say Milenage, which is the only algorithm here",
                "if the cards run Milenage, remove that line",
            );
        } else if OP_TYPES.contains(&&*label) && matches!(&*value, "op" | "opc") && !has_heading(&value) {
            return refuse(
                &format!("says that the keys are each an {}", value.to_uppercase()),
                &format!("name their column `{value}`"),
            );
        } else if label.starts_with("transportkey")
            && !AS_WRITTEN.contains(&&*value)
            && value != "na"
            && value.bytes().any(|digit| digit != b'0')
        {
            return refuse(
                "names a transport key, so the keys in this file are encrypted",
                &format!("{remedy}; if they are not encrypted, remove that line"),
            );
        }
    }
    Ok(())
}
