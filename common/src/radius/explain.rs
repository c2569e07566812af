//! Takes a RADIUS packet apart for a person.

use std::time::{Duration, UNIX_EPOCH};

use super::attributes::untagged;
use super::keys::HALVES;
use super::{Attribute, Attributes, Code, ErrorCause, Format, Packet};
use crate::eap;
use crate::explain::{Explanation, Field, Secrets};
use crate::wire::ip;

/// Explains any bytes that were sent as a RADIUS packet. What the shared secret hides is shown, still hidden, only
/// with the secrets.
pub fn explain(bytes: &[u8], secrets: Secrets) -> Explanation {
    let packet = match Packet::parse(bytes) {
        Ok(packet) => packet,
        Err(fault) => return Explanation::of_malformed("radius", bytes, fault),
    };
    let name = packet.code.name().map_or_else(|| format!("RADIUS-{}", packet.code.0), str::to_owned);
    let (purpose, reference) = describe(packet.code);
    let mut fields = vec![
        Field::new("Code", packet.code.0).meaning(packet.code.name()).from(&bytes[..1]),
        Field::new("Identifier", packet.id).from(&bytes[1..2]),
        Field::new("Length", super::packet::HEADER + packet.attributes.0.len()).from(&bytes[2..4]),
        Field::bytes("Authenticator", packet.authenticator),
    ];
    let (mut eap, mut gists) = (packet.attributes.eap(), Vec::new());
    for (kind, value) in packet.attributes {
        match kind {
            Attribute::EAP_MESSAGE => fields.extend(eap.take().map(|packet| {
                let (summary, inside) = eap::explain(&packet);
                gists.push(summary.clone());
                Field::new(kind.to_string(), summary).holding(inside).from(value)
            })),
            Attribute::VENDOR_SPECIFIC => fields.extend(vendor_specific(value, secrets)),
            _ if PASSWORDS.contains(&kind) => {
                fields.push(hidden(&kind.to_string(), value, secrets).numbered(format!("Attribute-{}", kind.0)))
            }
            _ => fields.push(plain(kind, value)),
        }
    }
    gists.extend(packet.attributes.number(Attribute::ERROR_CAUSE).map(|cause| ErrorCause(cause).to_string()));
    gists.extend(packet.attributes.text(Attribute::USER_NAME).filter(|_| gists.is_empty()).map(str::to_owned));
    let (label, summary, purpose, reference) = (name.clone(), gists.join(", "), purpose.into(), reference.into());
    Explanation { protocol: "radius", name, label, summary, purpose, reference, malformed: None, fields }
}

/// With Tunnel-Password, ARAP-Password, and PKM-Auth-Key.
const PASSWORDS: [Attribute; 5] =
    [Attribute::USER_PASSWORD, Attribute::CHAP_PASSWORD, Attribute(69), Attribute(70), Attribute(143)];
/// Microsoft's attributes that a key or a password can be got from, beside the two halves of the MSK (RFC 2548).
const MICROSOFT_SECRETS: [(u8, &str); 3] =
    [(1, "MS-CHAP-Response"), (12, "MS-CHAP-MPPE-Keys"), (25, "MS-CHAP2-Response")];

fn plain(kind: Attribute, value: &[u8]) -> Field {
    let numbered = format!("Attribute-{}", kind.0);
    let name = kind.name().unwrap_or(&numbered);
    let named = |number: u32| {
        let meaning = kind.named_values().find(|(value, _)| *value == number).map(|(_, name)| name);
        Field::new(name, number).meaning(meaning)
    };
    let field = match (kind.format(), value) {
        (Format::Text, _) => Field::text(name, value),
        (Format::TaggedText, _) => Field::text(name, untagged(value)),
        (Format::Address, _) if let Some(address) = ip::read_address(value) => Field::new(name, address),
        (Format::Ipv6Prefix, _) if let Some(prefix) = ip::read_prefix(value) => Field::new(name, prefix),
        (Format::Number, &[a, b, c, d]) => named(u32::from_be_bytes([a, b, c, d])),
        (Format::TaggedNumber, &[_, b, c, d]) => named(u32::from_be_bytes([0, b, c, d])),
        (Format::Time, &[a, b, c, d]) => {
            let seconds = u32::from_be_bytes([a, b, c, d]);
            let time = humantime::format_rfc3339_seconds(UNIX_EPOCH + Duration::from_secs(seconds.into()));
            Field::new(name, seconds).meaning(Some(time.to_string()))
        }
        _ => Field::bytes(name, value),
    };
    field.from(value).numbered(numbered)
}

fn vendor_specific(value: &[u8], secrets: Secrets) -> Vec<Field> {
    let key = |(kind, data): (Attribute, &[u8])| {
        HALVES
            .iter()
            .chain(&MICROSOFT_SECRETS)
            .find(|(code, _)| *code == kind.0)
            .map(|(_, name)| hidden(name, data, secrets))
    };
    match value.split_first_chunk().map(|(vendor, inside)| (u32::from_be_bytes(*vendor), inside)) {
        Some((311, inside)) if Attributes(inside).any(|found| key(found).is_some()) => {
            Attributes(inside).filter_map(key).collect()
        }
        Some((vendor, inside)) => {
            let mut field = Field::bytes("Vendor-Specific", inside);
            field.header = Some(format!("vendor {vendor}"));
            vec![field]
        }
        None => vec![Field::bytes("Vendor-Specific", value)],
    }
}

fn hidden(name: &str, value: &[u8], secrets: Secrets) -> Field {
    Field::secret(name, value, secrets, format_args!("{} bytes, hidden", value.len()))
}

fn describe(code: Code) -> (&'static str, &'static str) {
    match code {
        Code::ACCESS_REQUEST => ("Asks for access, with the client's next EAP packet.", "RFC 2865 §4.1, RFC 3579"),
        Code::ACCESS_ACCEPT => ("Grants access, with its terms and any key.", "RFC 2865 §4.2, RFC 2548 §2.4"),
        Code::ACCESS_REJECT => ("Refuses access.", "RFC 2865 §4.3"),
        Code::ACCESS_CHALLENGE => ("Carries the server's next EAP request.", "RFC 2865 §4.4, RFC 3579"),
        Code::ACCOUNTING_REQUEST => ("Reports on a session.", "RFC 2866 §4.1"),
        Code::ACCOUNTING_RESPONSE => ("Confirms that the report is stored.", "RFC 2866 §4.2"),
        Code::STATUS_SERVER => ("Asks whether the server is up.", "RFC 5997"),
        Code::DISCONNECT_REQUEST => ("Asks the access point to end a session.", "RFC 5176 §2.1"),
        Code::COA_REQUEST => ("Asks the access point to change a session's terms.", "RFC 5176 §2.2"),
        Code::DISCONNECT_ACK | Code::COA_ACK => ("The access point has done as it was asked.", "RFC 5176 §2"),
        Code::DISCONNECT_NAK | Code::COA_NAK => ("The access point has not done as it was asked.", "RFC 5176 §2"),
        _ => ("", "RFC 2865 §3"),
    }
}
