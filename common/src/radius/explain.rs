//! Takes a RADIUS packet apart for a person.

use super::dictionary::{Item, reassembled};
use super::{Attribute, Attributes, Code, Dictionary, ErrorCause, Format, Packet};
use crate::eap;
use crate::explain::{Explanation, Field, Secrets};
use crate::wire::location;

/// Explains any bytes that were sent as a RADIUS packet. Keys and passwords are shown only with the secrets, and then as
/// they are on the wire.
pub fn explain(bytes: &[u8], dictionary: &Dictionary, secrets: Secrets) -> Explanation {
    let packet = match Packet::parse(bytes) {
        Ok(packet) => packet,
        Err(fault) => return Explanation::of_malformed("radius", bytes, fault),
    };
    let (purpose, reference) = describe(packet.code);
    let mut fields = vec![
        Field::new("Code", packet.code.0).meaning(packet.code.name()).from(&bytes[..1]),
        Field::new("Identifier", packet.id).from(&bytes[1..2]),
        Field::new("Length", super::packet::HEADER + packet.attributes.0.len()).from(&bytes[2..4]),
        Field::bytes("Authenticator", packet.authenticator),
    ];
    let (mut eap, mut gists) = (packet.attributes.eap(), Vec::new());
    for (kind, value) in reassembled(packet.attributes) {
        match kind {
            Attribute::EAP_MESSAGE => fields.extend(eap.take().map(|packet| {
                let (summary, inside) = eap::explain(&packet, secrets);
                gists.push(summary.clone());
                Field::new(kind.to_string(), summary).holding(inside).from(&value)
            })),
            Attribute::VENDOR_SPECIFIC => fields.extend(vendor_specific(&value, dictionary, secrets)),
            _ => fields.extend(dictionary.items(kind, &value).iter().map(|item| field(item, secrets))),
        }
    }
    gists.extend(packet.attributes.number(Attribute::ERROR_CAUSE).map(|cause| ErrorCause(cause).to_string()));
    gists.extend(packet.attributes.text(Attribute::USER_NAME).filter(|_| gists.is_empty()).map(str::to_owned));
    let (summary, purpose, reference) = (gists.join(", "), purpose.into(), reference.into());
    Explanation { summary, purpose, reference, fields, ..outline(packet.code) }
}

/// An explanation that has only the names of a packet.
pub fn outline(code: Code) -> Explanation {
    let name = code.name().map_or_else(|| format!("RADIUS-{}", code.0), str::to_owned);
    Explanation { protocol: "radius", label: name.clone(), name, ..Explanation::default() }
}

/// One field for each value in a run of attributes, vendors' attributes included, without any nesting.
pub fn values(attributes: Attributes<'_>, dictionary: &Dictionary, secrets: Secrets) -> Vec<Field> {
    let fields =
        |kind, value: &[u8]| Vec::from_iter(dictionary.items(kind, value).iter().map(|item| field(item, secrets)));
    reassembled(attributes).flat_map(|(kind, value)| fields(kind, &value)).collect()
}

/// The values in a run of attributes as a JSON object, without any secret. An attribute that repeats has a list.
pub fn by_name(attributes: Attributes<'_>, dictionary: &Dictionary) -> serde_json::Value {
    use serde_json::Value;
    let mut object = serde_json::Map::new();
    for (kind, value) in reassembled(attributes) {
        for item in dictionary.items(kind, &value) {
            let (name, shown) = named_value(&item);
            match object.entry(name).or_insert(Value::Null) {
                empty @ Value::Null => *empty = shown,
                Value::Array(values) => values.push(shown),
                first => *first = Value::Array(vec![first.take(), shown]),
            }
        }
    }
    object.into()
}

/// The name with any tag, and the value as a file would write it.
fn named_value(item: &Item<'_>) -> (String, serde_json::Value) {
    let (known, data) = (item.definition, item.data);
    let name =
        known.and_then(|known| known.tag(data)).map_or_else(|| item.name(), |tag| format!("{}:{tag}", item.name()));
    let is_number = known.is_some_and(|known| matches!(known.format, Format::Number(_) | Format::Signed));
    let value = match (known.and_then(|known| known.show(data)), str::from_utf8(data)) {
        _ if known.is_some_and(|known| known.is_secret) => "(hidden)".into(),
        (Some((_, Some(meaning))), _) => meaning.into(),
        (Some((text, None)), _) if is_number && let Ok(number) = text.parse() => serde_json::Value::Number(number),
        (Some((text, None)), _) => text.into(),
        (None, Ok(text)) if !text.is_empty() && !text.starts_with("0x") && !text.contains(char::is_control) => {
            text.into()
        }
        (None, _) => format!("0x{}", hex::encode(data)).into(),
    };
    (name, value)
}

fn field(item: &Item<'_>, secrets: Secrets) -> Field {
    let (name, data) = (item.name(), item.data);
    let mut field = match item.definition {
        Some(known) if known.is_secret => {
            Field::secret(&name, data, secrets, format_args!("{} bytes, hidden", data.len()))
        }
        Some(known) if let Some((text, meaning)) = known.show(data) => {
            Field::new(name, text).meaning(meaning).from(data)
        }
        _ => Field::opaque(name, data),
    };
    let place = match item.path[..] {
        [26, location::TGPP, code] => location::describe_3gpp(code, data),
        [code] => location::describe_radius(code, data),
        _ => None,
    };
    field.meaning = place.or(field.meaning);
    field.header = item.definition.and_then(|known| known.tag(data)).map(|tag| format!("tag {tag}"));
    field.numbered(item.numbered_name())
}

/// The members stand under a field with all the bytes, unless those bytes hold a secret.
fn vendor_specific(value: &[u8], dictionary: &Dictionary, secrets: Secrets) -> Vec<Field> {
    let Some((vendor, inside)) =
        value.split_first_chunk().map(|(vendor, inside)| (u32::from_be_bytes(*vendor), inside))
    else {
        return vec![Field::bytes("Vendor-Specific", value)];
    };
    let items = dictionary.items(Attribute::VENDOR_SPECIFIC, value);
    let members = items.iter().filter(|item| item.path.len() > 1).map(|item| field(item, secrets)).collect();
    if items.iter().any(|item| item.definition.is_some_and(|known| known.is_secret)) {
        return members;
    }
    let mut whole = Field::bytes("Vendor-Specific", inside).meaning(dictionary.vendor_name(vendor)).holding(members);
    whole.header = Some(format!("vendor {vendor}"));
    vec![whole]
}

fn describe(code: Code) -> (&'static str, &'static str) {
    match code {
        Code::ACCESS_REQUEST => {
            ("Asks for access, with a password or with the client's next EAP packet.", "RFC 2865 §4.1, RFC 3579")
        }
        Code::ACCESS_ACCEPT => {
            ("Grants access, with the session's attributes and any key.", "RFC 2865 §4.2, RFC 2548 §2.4")
        }
        Code::ACCESS_REJECT => ("Refuses access.", "RFC 2865 §4.3"),
        Code::ACCESS_CHALLENGE => ("Carries the server's next EAP request.", "RFC 2865 §4.4, RFC 3579"),
        Code::ACCOUNTING_REQUEST => ("Reports on a session.", "RFC 2866 §4.1"),
        Code::ACCOUNTING_RESPONSE => ("Confirms that the report is stored.", "RFC 2866 §4.2"),
        Code::STATUS_SERVER => ("Asks whether the server is up.", "RFC 5997"),
        Code::DISCONNECT_REQUEST => ("Asks the access point to end a session.", "RFC 5176 §2.1"),
        Code::COA_REQUEST => ("Asks the access point to change a session's attributes.", "RFC 5176 §2.2"),
        Code::DISCONNECT_ACK | Code::COA_ACK => ("The access point has done as it was asked.", "RFC 5176 §2"),
        Code::DISCONNECT_NAK | Code::COA_NAK => ("The access point has not done as it was asked.", "RFC 5176 §2"),
        _ => ("", "RFC 2865 §3"),
    }
}
