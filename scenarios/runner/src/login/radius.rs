//! Reads a RADIUS packet for the tracker, and checks its authenticators against the secrets that the user has given.

use panalab_common::eap::{self, trace::text};
use panalab_common::radius::{
    Attribute, Attributes, Authenticator, CALL_CHECK, Code, Discard, ErrorCause, Packet, SharedSecret, microsoft,
};
use panalab_common::refusal::Reason;
use panalab_common::tls::Side;

use super::reading::{Condition, Key, Pairing, Reading};
use super::{Ending, Purpose, Subjects};
use crate::capture::{Endpoint, Message, ObstacleKind};

/// What the authenticators of a hop's last request and last answer have shown.
#[derive(Debug, Default)]
pub struct Authenticators {
    pub request: Fit,
    pub answer: Fit,
    /// The frame of the first answer that had no Message-Authenticator.
    pub unsigned_answer: Option<usize>,
    /// The frame of the first request that had EAP and no Message-Authenticator.
    pub unsigned_request: Option<usize>,
    last_request: Option<(u8, Authenticator)>,
}

/// Which of the given secrets a packet was made with.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Fit {
    /// No secret was given, or the packet has nothing by which a secret could be checked.
    #[default]
    Unchecked,
    /// By its place among the given secrets.
    Secret(usize),
    Another,
}

pub(super) fn read(message: &Message) -> Option<Reading<'_>> {
    let packet = Packet::parse(&message.bytes).ok()?;
    let is_request = matches!(
        packet.code,
        Code::ACCESS_REQUEST
            | Code::ACCOUNTING_REQUEST
            | Code::STATUS_SERVER
            | Code::DISCONNECT_REQUEST
            | Code::COA_REQUEST
    );
    let mut reading = if is_request { request(message, &packet) } else { answer(message, &packet) };
    reading.deviations.extend(packet.attributes.unterminated().map(|(_, deviation)| deviation));
    reading.proxies = packet.attributes.values(Attribute::PROXY_STATE).count();
    packet.attributes.eap().into_iter().for_each(|eap| reading.carry(eap));
    Some(reading)
}

/// The keys of the hop that a datagram belongs to, of which only the start is at hand.
pub(super) fn keys_of_partial(source: Endpoint, destination: Endpoint, start: &[u8], kind: ObstacleKind) -> Vec<Key> {
    let attributes = Attributes(start.get(20..).unwrap_or_default());
    match (start, kind) {
        // The request is new, so its Identifier is not known yet.
        ([1, ..], ObstacleKind::FirstFragment) => {
            let by_state = attributes.get(Attribute::STATE).map(|state| state_key(destination, state));
            by_state.into_iter().chain(station_key(source, destination, attributes)).collect()
        }
        ([1, id, ..], _) => vec![exchange_key(source, destination, *id)],
        ([2 | 3 | 11, id, ..], _) => vec![exchange_key(destination, source, *id)],
        _ => Vec::new(),
    }
}

fn request<'a>(message: &Message, packet: &Packet<'a>) -> Reading<'a> {
    let (client, server, attributes) = (message.source, message.destination, packet.attributes);
    let purpose = if packet.code == Code::ACCESS_REQUEST { Purpose::Access } else { Purpose::Other };
    let digest = Key::of((client, server, packet.id, packet.authenticator));
    let mut reading = Reading::new(purpose, Side::Client, Pairing::Request(packet.id.into()), digest);
    reading.subjects = subjects(attributes);
    reading.hop_keys.push((digest, Condition::OpenOrRepeated));
    reading.new_keys.extend([digest, exchange_key(client, server, packet.id)]);
    if purpose == Purpose::Other {
        return reading;
    }
    let (station, state) = (station_key(client, server, attributes), attributes.get(Attribute::STATE));
    let is_first = attributes.eap().map_or(state.is_none(), |eap| eap.get(4).is_none_or(|kind| *kind == 1));
    reading.hop_keys.extend(state.map(|state| (state_key(server, state), Condition::Open)));
    reading.hop_keys.extend(station.filter(|_| !is_first).map(|key| (key, Condition::Open)));
    reading.gap_key = station.filter(|_| state.is_some());
    reading.restart_key = station.filter(|_| is_first && attributes.get(Attribute::CALLING_STATION_ID).is_some());
    reading.new_keys.extend(station);
    reading.method = method(attributes);
    if reading.method.is_some() {
        // Each proxy appends a Proxy-State, so the request that it has received has one fewer.
        let states = Vec::from_iter(attributes.values(Attribute::PROXY_STATE));
        let key = |states: &[&[u8]]| {
            Key::of(("proxied", reading.subjects.stations.first(), reading.method, states, bare_user(attributes)))
        };
        reading.login_keys.extend(states.split_last().map(|(_, earlier)| key(earlier)));
        reading.new_keys.push(key(&states));
    }
    reading
}

fn answer<'a>(message: &Message, packet: &Packet<'a>) -> Reading<'a> {
    let (client, server, attributes) = (message.destination, message.source, packet.attributes);
    let is_access = matches!(packet.code, Code::ACCESS_REJECT | Code::ACCESS_CHALLENGE)
        || packet.code == Code::ACCESS_ACCEPT && attributes.eap().is_some();
    let purpose = if is_access { Purpose::Access } else { Purpose::Other };
    let mut reading = Reading::new(purpose, Side::Server, Pairing::Answer(packet.id.into()), Key::of(&message.bytes));
    let exchange = exchange_key(client, server, packet.id);
    reading.hop_keys.push((exchange, Condition::Always));
    reading.new_keys.push(exchange);
    // If the capture lacks the request, the EAP Identifier leads to the challenge before it.
    let challenge_key = |id: u8| Key::of(("challenge", client, server, id));
    if let Some(&[code, id, ..]) = attributes.eap().as_deref() {
        let is_request = eap::Code(code) == eap::Code::REQUEST;
        reading.gap_key = Some(challenge_key(id.wrapping_sub(is_request.into())));
        reading.hop_keys.extend(reading.gap_key.map(|key| (key, Condition::Open)));
        reading.new_keys.extend(is_request.then(|| challenge_key(id)));
    }
    attributes.values(Attribute::USER_NAME).for_each(|name| reading.subjects.add_user(name));
    if packet.code == Code::ACCESS_CHALLENGE {
        reading.new_keys.extend(attributes.get(Attribute::STATE).map(|state| state_key(server, state)));
    } else {
        reading.ending = Some(ending(packet));
    }
    reading
}

fn ending(packet: &Packet<'_>) -> Ending {
    let attributes = packet.attributes;
    let cause = attributes.number(Attribute::ERROR_CAUSE).map(ErrorCause);
    let reply = String::from_iter(attributes.values(Attribute::REPLY_MESSAGE).map(text));
    let mschap = attributes.microsoft(microsoft::CHAP_ERROR).and_then(|error| Some(text(error.get(1..)?)));
    let remarks = [
        (!reply.is_empty()).then(|| format!("Reply-Message \"{}\"", reply.trim())),
        cause.map(|cause| format!("Error-Cause {} {cause}", cause.0)),
        mschap.map(|error| format!("MS-CHAP-Error \"{error}\"")),
    ];
    let remarks = Vec::from_iter(remarks.into_iter().flatten()).join(", ");
    let reason = match cause {
        Some(ErrorCause::NOT_ROUTABLE) => Some(Reason::NoRoute),
        Some(ErrorCause::RESOURCES_UNAVAILABLE) => Some(Reason::Overloaded),
        Some(ErrorCause::PROXY_ERROR) => Some(Reason::ServerError),
        _ => None,
    };
    Ending {
        is_accepted: !matches!(packet.code, Code::ACCESS_REJECT | Code::DISCONNECT_NAK | Code::COA_NAK),
        words: if remarks.is_empty() { packet.code.to_string() } else { format!("{} ({remarks})", packet.code) },
        code: packet.code.to_string(),
        reason,
    }
}

fn subjects(attributes: Attributes<'_>) -> Subjects {
    const TGPP_IMSI: [u8; 5] = [0, 0, 0x28, 0xaf, 1];
    let (mut subjects, mut address) = (Subjects::default(), None);
    for (kind, value) in attributes {
        match kind {
            Attribute::USER_NAME => subjects.add_user(value),
            Attribute::VENDOR_SPECIFIC if let Some([_, imsi @ ..]) = value.strip_prefix(&TGPP_IMSI) => {
                subjects.add_user(imsi)
            }
            Attribute::CALLING_STATION_ID => subjects.add_station(value),
            Attribute::ACCT_SESSION_ID | Attribute::ACCT_MULTI_SESSION_ID => subjects.add_session(value),
            Attribute::CALLED_STATION_ID => subjects.called_station = Some(text(value)),
            Attribute::NAS_IDENTIFIER => subjects.nas = Some(text(value)),
            Attribute::NAS_IP_ADDRESS | Attribute::NAS_IPV6_ADDRESS => address = Some((kind, value)),
            Attribute::NAS_PORT_ID => subjects.port = Some(text(value)),
            _ => {}
        }
    }
    subjects.nas = subjects.nas.or_else(|| address.and_then(|(kind, value)| Some(kind.definition()?.show(value)?.0)));
    subjects.port = subjects.port.or_else(|| Some(attributes.number(Attribute::NAS_PORT)?.to_string()));
    subjects
}

fn method(attributes: Attributes<'_>) -> Option<&'static str> {
    let has_microsoft = |wanted| attributes.microsoft(wanted).is_some();
    Some(match () {
        () if attributes.get(Attribute::EAP_MESSAGE).is_some() => return None,
        () if attributes.number(Attribute::SERVICE_TYPE) == Some(CALL_CHECK) => "MAB",
        () if attributes.get(Attribute::USER_PASSWORD).is_some() => "PAP",
        () if attributes.get(Attribute::CHAP_PASSWORD).is_some() => "CHAP",
        () if has_microsoft(microsoft::CHAP2_RESPONSE) => "MS-CHAPv2",
        () if has_microsoft(microsoft::CHAP_RESPONSE) => "MS-CHAP",
        () => "none",
    })
}

/// A proxy may strip the realm.
fn bare_user(attributes: Attributes<'_>) -> Option<&[u8]> {
    attributes.get(Attribute::USER_NAME)?.split(|byte| *byte == b'@').next()
}

fn exchange_key(client: Endpoint, server: Endpoint, id: u8) -> Key {
    Key::of(("radius", client, server, id))
}

fn state_key(server: Endpoint, state: &[u8]) -> Key {
    Key::of(("state", server, state))
}

fn station_key(client: Endpoint, server: Endpoint, attributes: Attributes<'_>) -> Option<Key> {
    let station = attributes.get(Attribute::CALLING_STATION_ID).or(attributes.get(Attribute::USER_NAME))?;
    Some(Key::of(("station", client.host(), server, station)))
}

impl Authenticators {
    pub(super) fn check(&mut self, bytes: &[u8], secrets: &[SharedSecret], frame: usize) {
        let Ok(packet) = Packet::parse(bytes) else { return };
        let is_signed = packet.attributes.get(Attribute::MESSAGE_AUTHENTICATOR).is_some();
        let fit = |fits: &dyn Fn(&SharedSecret) -> bool| match secrets.iter().position(fits) {
            _ if secrets.is_empty() => Fit::Unchecked,
            place => place.map_or(Fit::Another, Fit::Secret),
        };
        if packet.code == Code::ACCESS_REQUEST {
            self.last_request = Some((packet.id, *packet.authenticator));
            self.unsigned_request =
                self.unsigned_request.or((!is_signed && packet.attributes.eap().is_some()).then_some(frame));
            self.request = match packet.attributes.get(Attribute::USER_PASSWORD) {
                _ if is_signed => fit(&|secret| packet.verify_request(secret).is_ok()),
                Some(_) => fit(&|secret| packet.password(secret).is_some_and(|password| is_text(password.expose()))),
                None => Fit::Unchecked,
            };
        } else if let Some((_, request)) = self.last_request.filter(|(id, _)| *id == packet.id) {
            self.unsigned_answer = self.unsigned_answer.or((!is_signed).then_some(frame));
            self.answer = fit(&|secret| packet.verify_answer(secret, &request) != Err(Discard::Forged));
        }
    }
}

/// A password that is revealed with the wrong secret is 16 or more random bytes, and those are almost never text.
fn is_text(password: &[u8]) -> bool {
    let is_padded = !password.len().is_multiple_of(16) && password.len() % 16 < 14;
    is_padded || str::from_utf8(password).is_ok_and(|text| !text.contains(char::is_control))
}
