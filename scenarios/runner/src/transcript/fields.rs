//! The AVPs or attributes of a captured message, as a scenario would write them.

use panalab_common::diameter::dictionary::Kind;
use panalab_common::diameter::{self, Avp, AvpId, MAX_DEPTH};
use panalab_common::explain::Secrets;
use panalab_common::radius::dictionary::{Item, reassembled};
use panalab_common::radius::{Attribute, Format};

use crate::lens::Lens;
use crate::script::ParsedMessage;

/// With these and a guess at a card's key, the guess could be checked.
const CHALLENGES: [&str; 6] =
    ["RAND", "AUTN", "SIP-Authenticate", "Re-Synchronization-Info", "CHAP-Challenge", "MS-CHAP-Challenge"];
/// The value that stands for a user's password.
pub const PASSWORD: &str = "password";

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Field {
    /// In which `${` has its meaning.
    Template(String),
    Number(i64),
    List(Vec<Field>),
    Table(Fields),
}

pub type Fields = Vec<(String, Field)>;

impl Field {
    pub fn literal(text: &str) -> Self {
        Self::Template(text.replace("${", "$${"))
    }

    pub fn variable(name: &str) -> Self {
        Self::Template(format!("${{{name}}}"))
    }

    /// Visits each field that holds no others. `name` is this field's own.
    pub fn each_leaf(&mut self, name: &str, visit: &mut impl FnMut(&str, &mut Self)) {
        match self {
            Self::List(items) => items.iter_mut().for_each(|item| item.each_leaf(name, visit)),
            Self::Table(members) if members.first().is_none_or(|(key, _)| key != "hex") => {
                members.iter_mut().for_each(|(name, member)| member.each_leaf(name, visit));
            }
            leaf => visit(name, leaf),
        }
    }

    fn hex(data: &[u8]) -> Self {
        Self::Table(vec![("hex".into(), Self::Template(hex::encode(data)))])
    }

    fn random(length: usize) -> Self {
        Self::variable(&format!("random_bytes({length})"))
    }

    /// The first spelling that gives these bytes again, or else the bytes in hex.
    fn spelled(
        data: &[u8],
        spellings: impl IntoIterator<Item = String>,
        is_number: bool,
        encode: impl Fn(&str) -> Option<Vec<u8>>,
    ) -> Self {
        let is_right = |text: &String| !text.contains(char::is_control) && encode(text).is_some_and(|own| own == data);
        match spellings.into_iter().find(is_right) {
            Some(text) if is_number && let Ok(number) = text.parse() => Self::Number(number),
            Some(text) => Self::literal(&text),
            None => Self::hex(data),
        }
    }
}

/// Replaces a text in every field by a variable.
pub fn substitute(fields: &mut Fields, text: &str, variable: &str) {
    /// A shorter text would also be found inside others by chance.
    const SHORTEST_PART: usize = 6;
    let replace = &mut |_: &str, field: &mut Field| match field {
        Field::Template(own) if own == text || text.len() >= SHORTEST_PART && !own.contains('$') => {
            *own = own.replace(text, &format!("${{{variable}}}"))
        }
        _ => {}
    };
    fields.iter_mut().for_each(|(name, field)| field.each_leaf(name, replace));
}

/// `is_filled` says which of a Diameter message's own AVPs the runner would add by itself.
pub fn of(message: &ParsedMessage, lens: &Lens, is_filled: impl Fn(AvpId) -> bool) -> Fields {
    if let Some(message) = &message.diameter {
        return gathered(message.avps().filter(|avp| !is_filled(avp.id)).map(|avp| of_avp(avp, lens, 0)));
    }
    let has_chap = message.attributes().has(Attribute::CHAP_PASSWORD);
    let is_of_hop = |kind| {
        [Attribute::MESSAGE_AUTHENTICATOR, Attribute::PROXY_STATE].contains(&kind)
            || has_chap && kind == Attribute::CHAP_CHALLENGE
    };
    let kept = reassembled(message.attributes()).filter(|(kind, _)| !is_of_hop(*kind));
    gathered(kept.flat_map(|(kind, value)| Vec::from_iter(lens.radius.items(kind, &value).iter().map(of_attribute))))
}

/// TOML cannot repeat a key, so the fields of one name become a list.
fn gathered(fields: impl Iterator<Item = (String, Field)>) -> Fields {
    let mut all = Fields::new();
    for (name, field) in fields {
        match all.iter_mut().find(|(known, _)| *known == name) {
            Some((_, Field::List(items))) => items.push(field),
            Some((_, first)) => *first = Field::List(vec![first.clone(), field]),
            None => all.push((name, field)),
        }
    }
    all
}

fn of_avp(avp: Avp<'_>, lens: &Lens, depth: usize) -> (String, Field) {
    let dictionary = &lens.dictionary;
    let named = dictionary
        .avp(avp.id)
        .filter(|known| dictionary.avp_named(&known.name).is_some_and(|first| first.id == avp.id));
    let Some(known) = named else {
        let (AvpId { code, vendor }, mut field) = (avp.id, Field::hex(avp.data));
        if dictionary.avp(avp.id).is_some_and(|known| known.secret) {
            field = Field::random(avp.data.len());
        } else if let (Field::Table(parts), true) = (&mut field, avp.is_mandatory()) {
            parts.push(("flags".into(), Field::literal("M")));
        }
        return (if vendor == 0 { format!("AVP-{code}") } else { format!("AVP-{code}:{vendor}") }, field);
    };
    let field = match known.kind {
        _ if avp.id == diameter::avp::USER_PASSWORD => Field::variable(PASSWORD),
        _ if known.secret && known.kind.is_text() => {
            Field::variable(&format!("hex(random_bytes({}))", avp.data.len() / 2))
        }
        _ if known.secret || CHALLENGES.contains(&&*known.name) => Field::random(avp.data.len()),
        Kind::Grouped if depth < MAX_DEPTH => {
            Field::Table(gathered(avp.members().map(|member| of_avp(member, lens, depth + 1))))
        }
        // What is inside may be a key.
        Kind::Grouped => Field::Table(Fields::new()),
        Kind::Time if avp.id == diameter::avp::EVENT_TIMESTAMP => Field::variable("now"),
        kind => {
            let shown = diameter::explain_avp(avp, dictionary, Secrets::Hidden);
            let name = shown.meaning.filter(|_| !known.values.is_empty() || kind == Kind::OctetString);
            let text = str::from_utf8(avp.data)
                .ok()
                .filter(|text| kind.is_text() || text.is_ascii() && text.len() > 2)
                .map(str::to_owned);
            let spellings =
                name.into_iter().chain(kind.show(avp.data)).chain([shown.value]).chain(digits(avp.data)).chain(text);
            Field::spelled(avp.data, spellings, kind.length().is_some(), |text| dictionary.encode(avp.id, text))
        }
    };
    (known.name.clone(), field)
}

/// The bytes read as a telephone number, and as the identity of a mobile network (TS 24.008 §10.5.1.3).
fn digits(data: &[u8]) -> impl Iterator<Item = String> {
    let all = Vec::from_iter(data.iter().flat_map(|byte| [byte & 0xf, byte >> 4]));
    let network =
        if let [a, b, c, third, first, second] = all[..] { vec![a, b, c, first, second, third] } else { Vec::new() };
    [network, all]
        .into_iter()
        .map(|digits| digits.into_iter().filter_map(|digit| char::from_digit(digit.into(), 10)).collect())
}

fn of_attribute(item: &Item<'_>) -> (String, Field) {
    /// RFC 2548 §2.4.2. The other hidden values are shorter.
    const MPPE_KEY: usize = 32;
    let Some(known) = item.definition else { return (item.name(), Field::hex(item.data)) };
    let tag = known.tag(item.data).filter(|tag| *tag > 0);
    let field = match known.standard() {
        Some(Attribute::USER_PASSWORD | Attribute::CHAP_PASSWORD) => Field::variable(PASSWORD),
        Some(Attribute::EVENT_TIMESTAMP) => Field::variable("now"),
        _ if known.cipher.is_some() && known.format == Format::Text => Field::variable("hex(random_bytes(8))"),
        _ if known.cipher.is_some() => Field::random(item.data.len().min(MPPE_KEY)),
        _ if known.is_secret || CHALLENGES.contains(&&*known.name) => Field::random(item.data.len()),
        _ => {
            let (value, name) = known.show(item.data).unzip();
            let text = str::from_utf8(item.data).ok().filter(|text| text.is_ascii()).map(str::to_owned);
            let encode = |text: &str| {
                known.encode(text).and_then(|data| if tag.is_some() { known.complete(tag, &data) } else { Some(data) })
            };
            match Field::spelled(
                item.data,
                name.flatten().into_iter().chain(value).chain(text),
                matches!(known.format, Format::Number(_)),
                encode,
            ) {
                // The bytes hold the tag.
                raw @ Field::Table(_) => return (known.name.clone(), raw),
                field => field,
            }
        }
    };
    (tag.map_or(known.name.clone(), |tag| format!("{}:{tag}", known.name)), field)
}
