//! Reads a PANA message for the tracker.

use panalab_common::eap::Packet;
use panalab_common::pana::message::{AvpCode, Flags, Message as Parsed, MessageType, ResultCode};
use panalab_common::pana::relay;
use panalab_common::refusal::Reason;
use panalab_common::tls::Side;

use super::reading::{Condition, Key, Pairing, Reading};
use super::{Ending, Purpose};
use crate::capture::{Endpoint, Message};

pub(super) fn read(message: &Message) -> Option<Reading<'_>> {
    let outer = Parsed::parse(&message.bytes).ok()?;
    let (behind_relay, parsed) = match relay::unwrap(&message.bytes) {
        Ok((client, inner)) => (Some(Endpoint::Socket(client)), Parsed::parse(inner).ok()?),
        Err(_) => (None, outer),
    };
    let (header, eap) = (parsed.header, parsed.get(AvpCode::EAP_PAYLOAD));
    let sender = match eap.map(Packet::parse) {
        Some(Ok(Packet::Response { .. })) => Side::Client,
        _ if header.kind == MessageType::AUTH && header.is_request() => Side::Server,
        _ => Side::Client,
    };
    let pairing = match header.kind {
        MessageType::CLIENT_INITIATION => Pairing::Unpaired,
        _ if header.is_request() => Pairing::Request(header.sequence),
        _ => Pairing::Answer(header.sequence),
    };
    let is_start = header.kind == MessageType::CLIENT_INITIATION || header.flags.has(Flags::START);
    let purpose = if is_start || eap.is_some() { Purpose::Access } else { Purpose::Other };
    let mut reading = Reading::new(purpose, sender, pairing, Key::of(parsed.bytes()));
    let (flow, proxies) = (Key::of_flow(message.source, message.destination), behind_relay.iter().count());
    let client = behind_relay.unwrap_or(if sender == Side::Client { message.source } else { message.destination });
    let (initiation, session) = (Key::of(("initiation", client, proxies)), Key::of(("session", header.session, flow)));
    (reading.proxies, reading.is_start) = (proxies, header.kind == MessageType::CLIENT_INITIATION);
    reading.deviations.extend(outer.deviation().or(parsed.deviation()));
    if header.session.0 != 0 {
        reading.subjects.add_session(header.session.to_string().as_bytes());
    }
    if purpose == Purpose::Access {
        reading.subjects.add_station(client.host().to_string().as_bytes());
    }
    match header.kind {
        MessageType::CLIENT_INITIATION => {
            reading.hop_keys.push((initiation, Condition::BeforeMethod));
            reading.login_keys.push(Key::of(("initiation", client, 0_usize)));
            reading.new_keys.extend([initiation, flow]);
        }
        MessageType::AUTH => {
            // An EAP packet after the result begins a re-authentication.
            let is_complete = header.flags.has(Flags::COMPLETE);
            reading
                .hop_keys
                .push((session, if eap.is_some() && !is_complete { Condition::Open } else { Condition::Always }));
            reading.hop_keys.extend(is_start.then_some((initiation, Condition::BeforeMethod)));
            reading.new_keys.extend([session, flow]);
            reading.ending = parsed.number(AvpCode::RESULT_CODE).filter(|_| is_complete).map(ending);
            reading.is_step = is_start || eap.is_some() || reading.ending.is_some();
        }
        _ => {
            let exchange = Key::of((session, header.kind, header.sequence));
            reading.hop_keys.push((exchange, Condition::Always));
            reading.new_keys.push(exchange);
            let answered = || Ending { is_accepted: true, words: String::new(), code: String::new(), reason: None };
            reading.ending = (!header.is_request()).then(answered);
        }
    }
    eap.into_iter().for_each(|packet| reading.carry(packet.into()));
    Some(reading)
}

fn ending(code: u32) -> Ending {
    let result = ResultCode(code);
    let reason = (result == ResultCode::AUTHORIZATION_REJECTED).then_some(Reason::AuthorizationRejected);
    Ending { is_accepted: result == ResultCode::SUCCESS, words: result.to_string(), code: result.to_string(), reason }
}
