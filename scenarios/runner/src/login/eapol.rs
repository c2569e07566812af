//! Reads an EAPOL frame for the tracker.
//!
//! A hop is known by the supplicant's address. A frame that an authenticator sends to the group does not have that
//! address, and neither does any frame of an authenticator in a cooked capture. Such a frame goes to the hop whose last
//! Response has the fitting Identifier, or else to the hop that has spoken last.

use panalab_common::eap::{Packet, Type};
use panalab_common::eapol::{Frame, Kind};
use panalab_common::tls::Side;

use super::reading::{Condition, Key, Pairing, Reading};
use super::{Ending, Purpose};
use crate::capture::Message;

pub(super) fn read(message: &Message) -> Option<Reading<'_>> {
    let frame = Frame::parse(&message.bytes).ok()?;
    let packet = (frame.kind == Kind::EAP).then(|| Packet::parse(frame.body)).transpose().ok()?;
    let (sender, pairing) = match packet {
        Some(Packet::Request { id, .. }) => (Side::Server, Pairing::Request(id.into())),
        Some(Packet::Response { id, .. }) => (Side::Client, Pairing::Answer(id.into())),
        Some(_) => (Side::Server, Pairing::Unpaired),
        None => (Side::Client, Pairing::Unpaired),
    };
    let mut reading = Reading::new(Purpose::Other, sender, pairing, Key::of((frame.kind, frame.body)));
    let supplicant =
        Some(if sender == Side::Client { message.source } else { message.destination }).filter(|end| !end.is_group());
    supplicant.into_iter().for_each(|address| reading.subjects.add_station(address.to_string().as_bytes()));
    let station = supplicant.map(|address| Key::of(("supplicant", address)));
    let (started, latest, answered) = (Key::of("started"), Key::of("latest"), |id: u8| Key::of(("answered", id)));
    let (keys, condition) = match packet {
        None if frame.kind == Kind::START => {
            reading.new_keys.push(started);
            (vec![], Condition::NotRejected)
        }
        None => {
            // EAPOL-Key goes in both directions, so either end may be the station.
            reading.subjects.add_station(message.destination.to_string().as_bytes());
            reading.is_step = false;
            return Some(reading);
        }
        Some(Packet::Request { kind: Type::IDENTITY, .. }) => (vec![started], Condition::BeforeMethod),
        Some(Packet::Response { id, kind, .. }) => {
            reading.new_keys.extend([answered(id), latest]);
            (vec![], if kind == Type::IDENTITY { Condition::BeforeMethod } else { Condition::OpenOrRepeated })
        }
        Some(Packet::Request { id, .. }) => (vec![answered(id.wrapping_sub(1)), latest], Condition::Open),
        Some(packet @ (Packet::Success { id } | Packet::Failure { id })) => {
            let words = format!("EAP-{}", packet.code());
            reading.ending = Some(Ending {
                is_accepted: matches!(packet, Packet::Success { .. }),
                code: words.clone(),
                words,
                reason: None,
            });
            (vec![answered(id), latest, started], Condition::Open)
        }
    };
    reading.hop_keys = station.map_or(keys, |station| vec![station]).into_iter().map(|key| (key, condition)).collect();
    // A Success or a Failure outside any conversation only reports the port's state.
    if supplicant.is_some() && reading.ending.is_none() {
        reading.purpose = Purpose::Access;
        reading.new_keys.extend(station);
    }
    reading.is_start = packet.is_none();
    packet.into_iter().for_each(|_| reading.carry(frame.body.into()));
    Some(reading)
}
