//! The values that people write: on a command line, in a CSV file or in `aaa.toml`.

use std::net::IpAddr;
use std::time::Duration;

use panalab_common::access::filter_rule::{self, FilterRule};
use panalab_common::config::attributes::Vlan;
use panalab_common::config::{InnerName, LoginMethodName, Time, Volume, cell};
use panalab_common::diameter::app::gateway::is_apn;
use panalab_common::nai;
use panalab_common::ops::cli::duration;
use panalab_common::usim::Sqn;
use serde_json::json;

use super::Value;

const MAX_NAME: usize = panalab_common::nai::MAX_LENGTH;
const MAX_TEXT: usize = 1000;
const MAX_WORDS: usize = 50;
/// The word for an empty list, in a column whose empty cell means the default list.
pub const NOTHING: &str = "none";
/// In place of a list of APNs: those of the card's profile.
pub const OF_PROFILE: &str = "(profile)";

pub struct Column {
    /// The column's name, followed by the aliases that other programs use.
    pub names: &'static [&'static str],
    pub kind: Kind,
    /// The default value, for an empty cell.
    pub default: &'static str,
    pub help: &'static str,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    Imsi,
    Iccid,
    Key,
    Amf,
    Sqn,
    Msisdn,
    Apns,
    Profile,
    /// Each is an address, or an APN, `=` and an address.
    Addresses,
    FilterRules,
    Uris,
    Name,
    Password,
    Text,
    Methods,
    InnerMethods,
    Groups,
    Vlan,
    Flag,
    /// Zero is for no limit.
    Seconds,
    /// Balances.
    Time,
    Volume,
}

impl Column {
    pub const fn new(names: &'static [&'static str], kind: Kind, default: &'static str, help: &'static str) -> Self {
        Self { names, kind, default, help }
    }

    pub fn name(&self) -> &'static str {
        self.names[0]
    }

    pub fn is_secret(&self) -> bool {
        matches!(self.kind, Kind::Key | Kind::Password)
    }

    /// An error never quotes a secret.
    pub fn parse(&self, text: &str) -> Result<Value, String> {
        let name = self.name();
        let text = if self.kind == Kind::Password { text } else { text.trim() };
        let text = if text.is_empty() { self.default } else { text };
        let most = match self.kind {
            Kind::Name => MAX_NAME,
            Kind::FilterRules => filter_rule::MAX_BYTES,
            _ => MAX_TEXT,
        };
        if text.is_empty() {
            return Ok(Value::Null);
        } else if text.len() > most || text.contains(char::is_control) {
            return Err(format!("`{name}` is longer than {most} bytes, or holds a control character"));
        }
        let unlike = |wanted: &str| format!("`{name}` reads {text}, and must be {wanted}");
        Ok(match self.kind {
            Kind::Imsi => Value::Text(cell::imsi(text)?.to_string()),
            Kind::Iccid => cell::iccid(text)?.as_deref().into(),
            Kind::Key => Value::Text(hex::encode(cell::bytes::<16>(text, &format!("`{name}`"))?)),
            // A spreadsheet makes 0 of 0000.
            Kind::Amf if text == "0" => "0000".into(),
            Kind::Amf => Value::Text(hex::encode(cell::bytes::<2>(text, "`amf`")?)),
            Kind::Sqn => sqn(cell::digits(text, "SQN")?).ok_or_else(|| unlike("a number of at most 48 bits"))?.into(),
            Kind::Msisdn => {
                let digits = cell::digits(text, "MSISDN")?.trim_start_matches('+').replace([' ', '-', '(', ')'], "");
                let is_number = (1..=15).contains(&digits.len()) && digits.bytes().all(|byte| byte.is_ascii_digit());
                is_number.then_some(Value::Text(digits)).ok_or_else(|| unlike("at most 15 digits"))?
            }
            Kind::Apns if text.eq_ignore_ascii_case(NOTHING) => Value::Null,
            Kind::Apns if text == OF_PROFILE => text.into(),
            Kind::Apns => list(text, |apn| {
                (apn == "*" || is_apn(apn))
                    .then(|| apn.to_ascii_lowercase())
                    .ok_or_else(|| unlike("names such as internet, or *"))
            })?,
            Kind::Profile => Value::Text(text.to_ascii_lowercase()),
            Kind::Addresses => list(text, |word| {
                let (apn, address) =
                    static_address(word).ok_or_else(|| unlike("addresses such as 10.45.0.7 or ims=10.46.0.7"))?;
                Ok(apn.map_or_else(|| address.to_string(), |apn| format!("{}={address}", apn.to_ascii_lowercase())))
            })?,
            // The order of rules matters, and so does a rule that is repeated at the end.
            Kind::FilterRules => {
                let rules = text.split(';').map(str::trim).filter(|rule| !rule.is_empty()).map(FilterRule::canonical);
                Some(rules.collect::<Result<Vec<_>, _>>()?.join(";"))
                    .filter(|rules| !rules.is_empty())
                    .as_deref()
                    .into()
            }
            Kind::Uris => {
                list(text, |uri| public_identity(uri).ok_or_else(|| unlike("URIs such as sip:alice@example.net")))?
            }
            Kind::Name => (*nai::canonical(text)).into(),
            Kind::Password | Kind::Text => text.into(),
            Kind::Methods => list(text, |word| {
                word.parse::<LoginMethodName>()
                    .map(|_| word.to_ascii_lowercase())
                    .map_err(|known| unlike(&format!("among {}", known.join(", "))))
            })?,
            Kind::InnerMethods => list(text, |word| {
                word.parse::<InnerName>()
                    .map(|_| word.to_ascii_lowercase())
                    .map_err(|known| unlike(&format!("among {}", known.join(", "))))
            })?,
            // A group's name may have spaces.
            Kind::Groups => list_of(text.split([',', ';', '|']).map(str::trim), ",", |group| Ok(group.into()))?,
            Kind::Vlan => (*text.parse::<Vlan>().map_err(|_| unlike("from 1 to 4094, or a name"))?.0).into(),
            Kind::Flag => match &*text.to_ascii_lowercase() {
                "true" | "yes" | "on" | "1" => 1.into(),
                "false" | "no" | "off" | "0" => 0.into(),
                _ => return Err(unlike("true or false")),
            },
            Kind::Volume => {
                (text.parse::<Volume>().map_err(|_| unlike("a volume, such as 500MB or 2GiB"))?.0 as i64).into()
            }
            Kind::Time if matches!(text, "0" | "0s") => 0.into(),
            Kind::Seconds if text.eq_ignore_ascii_case("off") => 0.into(),
            Kind::Seconds | Kind::Time => match text.parse() {
                Ok(Time(time)) if time.subsec_nanos() == 0 => (time.as_secs() as i64).into(),
                _ => return Err(unlike("whole seconds with a unit, such as 90s or 8h")),
            },
        })
    }

    /// Formats a value as text that [`Self::parse`] accepts.
    pub fn write(&self, value: &Value) -> String {
        match (self.kind, value) {
            (Kind::Apns, Value::Null) => NOTHING.into(),
            (_, Value::Null | Value::Bytes(_)) => String::new(),
            (Kind::Flag, Value::Number(number)) => (*number != 0).to_string(),
            (Kind::Seconds, Value::Number(0)) => "off".into(),
            (Kind::Time, Value::Number(0)) => "0s".into(),
            (Kind::Seconds | Kind::Time, Value::Number(seconds)) => {
                duration(Duration::from_secs(seconds.unsigned_abs()))
            }
            (_, Value::Number(number)) => number.to_string(),
            (_, Value::Text(text)) => text.clone(),
        }
    }

    pub fn json(&self, value: &Value) -> serde_json::Value {
        match (self.kind, value) {
            (Kind::FilterRules, _) => value.text().unwrap_or_default().split_terminator(';').collect(),
            (Kind::Apns | Kind::Addresses | Kind::Uris | Kind::Methods | Kind::InnerMethods, _) => {
                value.text().unwrap_or_default().split_whitespace().collect()
            }
            (Kind::Groups, _) => value.text().unwrap_or_default().split_terminator(',').collect(),
            (_, Value::Null) => serde_json::Value::Null,
            (Kind::Flag, Value::Number(number)) => json!(*number != 0),
            (Kind::Vlan, Value::Text(text)) if let Ok(number) = text.parse::<u16>() => json!(number),
            (Kind::Sqn | Kind::Time | Kind::Volume, Value::Number(number)) => json!(number),
            _ => json!(self.write(value)),
        }
    }
}

/// The form in which public identities are compared (3GPP TS 23.003 §13.4): without parameters, and with the scheme
/// and the host in lower case.
pub fn public_identity(uri: &str) -> Option<String> {
    let (scheme, rest) = uri.split_once(':').filter(|_| uri.len() <= MAX_NAME)?;
    let (scheme, rest) = (scheme.to_ascii_lowercase(), rest.split([';', '?']).next().filter(|rest| !rest.is_empty())?);
    match &*scheme {
        "sip" | "sips" => Some(format!("{scheme}:{}", nai::canonical(rest))),
        "tel" => Some(format!("tel:{}", rest.replace(['-', '.', '(', ')'], ""))),
        _ => None,
    }
}

/// Splits one entry of a card's static addresses into its APN, if it names one, and its address.
pub fn static_address(word: &str) -> Option<(Option<&str>, IpAddr)> {
    let (apn, address) = word.split_once('=').map_or((None, word), |(apn, address)| (Some(apn), address));
    let is_usable = |address: &IpAddr| !address.is_unspecified() && !address.is_multicast();
    Some((apn, address.parse().ok().filter(is_usable)?)).filter(|_| apn.is_none_or(is_apn))
}

/// Parses an SQN. It is hex if it has a letter, or twelve digits with a leading zero, as SIM vendors write it.
fn sqn(text: &str) -> Option<i64> {
    let is_hex =
        text.contains(|letter: char| letter.is_ascii_alphabetic()) || text.len() == 12 && text.starts_with('0');
    let digits = text.strip_prefix("0x").or(text.strip_prefix("0X")).unwrap_or(text);
    Sqn::new(u64::from_str_radix(digits, if is_hex { 16 } else { 10 }).ok()?).map(|sqn| sqn.value() as i64)
}

fn list(text: &str, word: impl Fn(&str) -> Result<String, String>) -> Result<Value, String> {
    list_of(text.split([' ', ',', ';', '|']), " ", word)
}

fn list_of<'a>(
    parts: impl Iterator<Item = &'a str>,
    separator: &str,
    word: impl Fn(&str) -> Result<String, String>,
) -> Result<Value, String> {
    let mut words = Vec::new();
    for given in parts.filter(|word| !word.is_empty()) {
        words.extend(Some(word(given)?).filter(|word| !words.contains(word)));
    }
    match words.len() {
        0 => Ok(Value::Null),
        1..=MAX_WORDS => Ok(Value::Text(words.join(separator))),
        _ => Err(format!("a list has more than {MAX_WORDS} entries")),
    }
}
