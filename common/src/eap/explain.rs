//! Takes an EAP packet apart for a person, down to the TLS records in it.

use super::method::tls::fragment::{Fragment, LENGTH_INCLUDED, MORE, START};
use super::method::{md5, psk, sim};
use super::{Packet, Type};
use crate::explain::{Field, Secrets, flag_letters};
use crate::wire::Reader;

/// A summary of the packet, and its fields.
pub fn explain(bytes: &[u8], secrets: Secrets) -> (String, Vec<Field>) {
    let packet = match Packet::parse(bytes) {
        Ok(packet) => packet,
        Err(_) if bytes.is_empty() => return ("EAP-Start".into(), Vec::new()),
        Err(malformed) => return (malformed.to_string(), vec![Field::bytes("Data", bytes)]),
    };
    let code = packet.code();
    let at = |range: std::ops::Range<usize>| bytes.get(range).unwrap_or_default();
    let mut fields = vec![
        Field::new("Code", code.0).meaning(code.name()).from(at(0..1)),
        Field::new("Identifier", packet.id()).from(at(1..2)),
        Field::new("Length", Reader::new(at(2..4)).u16().unwrap_or_default()).from(at(2..4)),
    ];
    let (Packet::Request { kind, data, .. } | Packet::Response { kind, data, .. }) = packet else {
        return (format!("EAP {code}"), fields);
    };
    fields.push(Field::new("Type", kind.0).meaning(kind.name()).from(at(4..5)));
    let gist = type_data(kind, data, &mut fields).unwrap_or_else(|| {
        let is_password = kind == Type::GTC && matches!(packet, Packet::Response { .. });
        fields.push(Field::secret("Data", data, if is_password { secrets } else { Secrets::Shown }, "hidden"));
        String::new()
    });
    (format!("EAP {code}/{kind} {gist}").trim_end().to_owned(), fields)
}

pub(super) fn type_data(kind: Type, data: &[u8], fields: &mut Vec<Field>) -> Option<String> {
    Some(match kind {
        Type::IDENTITY | Type::NOTIFICATION => {
            fields.push(Field::text(if kind == Type::IDENTITY { "Identity" } else { "Text" }, data));
            String::from_utf8_lossy(data).into_owned()
        }
        Type::NAK => {
            let wanted = data.chunks(1).zip(data.iter().copied().map(Type));
            fields.extend(wanted.map(|(at, kind)| Field::new("Desired-Type", kind.0).meaning(kind.name()).from(at)));
            format!("wants {}", data.iter().map(|kind| Type(*kind).to_string()).collect::<Vec<_>>().join(", "))
        }
        Type::MD5 => {
            let (value, name) = md5::split(data)?;
            fields.push(Field::bytes("Value", value));
            fields.extend((!name.is_empty()).then(|| Field::text("Name", name)));
            String::new()
        }
        Type::TLS | Type::TTLS | Type::PEAP | Type::FAST => {
            let fragment = Fragment::parse(data)?;
            fields.extend((kind != Type::TLS).then(|| Field::new("Version", fragment.version())));
            tls(&fragment, data.get(..1)?, fields)
        }
        Type::PSK => pre_shared(data, fields)?,
        Type::SIM | Type::AKA | Type::AKA_PRIME => sim::explain(data, fields)?,
        _ => return None,
    })
}

fn pre_shared(data: &[u8], fields: &mut Vec<Field>) -> Option<String> {
    let (number, server_random, rest) = psk::split(data)?;
    let mut reader = Reader::new(rest);
    let own = match number {
        0 => vec![Field::text("ID_S", rest)],
        1 => vec![
            Field::bytes("RAND_P", reader.take(16)?),
            Field::bytes("MAC_P", reader.take(16)?),
            Field::text("ID_P", reader.rest()),
        ],
        2 => vec![Field::bytes("MAC_S", reader.take(16)?), Field::bytes("PCHANNEL", reader.rest())],
        _ => vec![Field::bytes("PCHANNEL", rest)],
    };
    let name = own.last().filter(|_| number < 2).map_or("", |field| &field.value);
    let gist = format!("{} {name}", number + 1);
    fields.extend([Field::bytes("RAND_S", server_random)].into_iter().chain(own));
    Some(gist)
}

fn tls(fragment: &Fragment<'_>, flags: &[u8], fields: &mut Vec<Field>) -> String {
    let letters = flag_letters(&[(LENGTH_INCLUDED, "L"), (MORE, "M"), (START, "S")], |bit| fragment.flags & bit != 0);
    fields.push(Field::new("TLS-Flags", letters).from(flags));
    fields.extend(fragment.total.map(|total| Field::new("TLS-Message-Length", total)));
    if fragment.data.is_empty() {
        return if fragment.flags & START != 0 { "Start" } else { "ack" }.into();
    }
    let records = crate::tls::explain(fragment.data);
    let mut names: Vec<_> = records.iter().map(|record| record.value.as_str()).collect();
    names.dedup();
    let gist = match (names.is_empty(), fragment.flags & MORE != 0) {
        (true, _) if fragment.flags & START != 0 => "Start".into(),
        (true, true) => "fragment".into(),
        (true, false) => "last fragment".into(),
        (false, true) => format!("{}, …", names.join(", ")),
        (false, false) => names.join(", "),
    };
    fields.push(Field::new("TLS-Data", format!("{} bytes", fragment.data.len())).from(fragment.data).holding(records));
    gist
}
