//! Decodes a mobility message into a human-readable form.

use super::UNIT;
use super::message::{Body, IPV6_HEADER, Kind, MN_AAA, MN_HA, Message, OptionType, Received};
use crate::explain::{Explanation, Field};

/// The names of the fields that are not options.
pub const FIELDS: [&str; 10] = [
    "Source",
    "Destination",
    "Sequence-Number",
    "Flags",
    "Status",
    "Lifetime",
    "Home-Agent",
    "Subtype",
    "SPI",
    "Authenticator",
];

/// Explains any bytes that were sent as Mobile IPv6 over UDP.
pub fn explain(bytes: &[u8]) -> Explanation {
    let Received { message, options, .. } = match Received::parse(bytes) {
        Ok(received) => received,
        Err(fault) => return Explanation::of_malformed("mobility", bytes, fault),
    };
    let (kind, body) = (message.body.kind(), &bytes[IPV6_HEADER + 6..]);
    let seconds = |lifetime: u16| format!("{} s", (UNIT * lifetime.into()).as_secs());
    let lasting = |lifetime| Field::new("Lifetime", lifetime).meaning(Some(seconds(lifetime))).from(&body[4..6]);
    let (label, summary, fixed) = match &message.body {
        Body::RefreshRequest => (kind.to_string(), String::new(), Vec::new()),
        Body::Update { sequence, lifetime, .. } => {
            let place = message.care_of.map(|address| format!(" at {address}")).unwrap_or_default();
            let fields = vec![
                Field::new("Sequence-Number", sequence).from(&body[..2]),
                Field::bytes("Flags", &body[2..4]),
                lasting(*lifetime),
            ];
            (
                if *lifetime == 0 { "BU 0" } else { "BU" }.into(),
                format!("{}{place} for {}", message.source, seconds(*lifetime)),
                fields,
            )
        }
        Body::Acknowledgement { status, sequence, lifetime } => {
            let outcome = Field::new("Status", status.0).meaning(status.name()).from(&body[..1]);
            let fields = vec![outcome, Field::new("Sequence-Number", sequence).from(&body[2..4]), lasting(*lifetime)];
            (format!("BA {}", status.0), format!("{status}, {}", seconds(*lifetime)), fields)
        }
        Body::Switch(agents) => {
            let fields = agents.iter().map(|agent| Field::new("Home-Agent", agent)).collect();
            (kind.to_string(), agents.first().map(|agent| format!("to {agent}")).unwrap_or_default(), fields)
        }
    };
    let ends = [
        Field::new("Source", message.source).from(&bytes[8..24]),
        Field::new("Destination", message.destination).from(&bytes[24..40]),
    ];
    let fields = ends
        .into_iter()
        .chain(fixed)
        .chain(options.into_iter().map(|(kind, data)| option(&message, kind, data)))
        .collect();
    let (purpose, reference) = match kind {
        Kind::UPDATE => ("The mobile node says where it is. With a lifetime of zero, it leaves.", "RFC 6275 §6.1.7"),
        Kind::ACKNOWLEDGEMENT => ("The home agent accepts or refuses a Binding Update.", "RFC 6275 §6.1.8"),
        Kind::SWITCH => ("The home agent sends the mobile node to another.", "RFC 5142 §4"),
        _ => ("The home agent asks for a Binding Update now.", "RFC 6275 §6.1.2"),
    };
    let (name, purpose, reference) = (kind.to_string(), purpose.into(), reference.into());
    Explanation { protocol: "mobility", name, label, summary, purpose, reference, fields, ..Explanation::default() }
}

fn option(message: &Message<'_>, kind: OptionType, data: &[u8]) -> Field {
    let name = kind.name().map_or_else(|| format!("Option-{}", kind.0), str::to_owned);
    match (kind, data, message.care_of) {
        (OptionType::IDENTIFIER, [_, identity @ ..], _) => Field::text(name, identity),
        (OptionType::IPV4_CARE_OF | OptionType::ALTERNATE_CARE_OF, _, Some(address)) => {
            Field::new(name, address).from(data)
        }
        (OptionType::AUTHENTICATION, &[subtype, a, b, c, d, ref authenticator @ ..], _) => {
            let party = [(MN_HA, "MN-HA"), (MN_AAA, "MN-AAA")]
                .into_iter()
                .find(|(known, _)| *known == subtype)
                .map(|(_, name)| name);
            Field::new(name, party.unwrap_or("unknown")).holding(vec![
                Field::new("Subtype", subtype).from(&data[..1]),
                Field::new("SPI", u32::from_be_bytes([a, b, c, d])).from(&data[1..5]),
                Field::bytes("Authenticator", authenticator),
            ])
        }
        _ => Field::bytes(name, data),
    }
}
