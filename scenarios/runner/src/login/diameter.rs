//! Reads a Diameter message for the tracker.

use panalab_common::diameter::{self, Application, Avp, Command, Experimental, ResultCode, Status, avp};
use panalab_common::eap::trace::text;
use panalab_common::refusal::Reason;
use panalab_common::tls::Side;

use super::reading::{Condition, Key, Pairing, Reading};
use super::{Ending, Purpose, Settings, Subjects};
use crate::capture::{Endpoint, Message};

const AUTHENTICATION_INFORMATION: Command = Command(318);
const INITIAL_REQUEST: u32 = 1;

pub(super) fn read<'a>(message: &Message, parsed: &'a diameter::Message, settings: &Settings) -> Reading<'a> {
    let header = parsed.header;
    let (sender, pairing, client, server) = if header.is_request() {
        (Side::Client, Pairing::Request(header.hop_by_hop), message.source, message.destination)
    } else {
        (Side::Server, Pairing::Answer(header.hop_by_hop), message.destination, message.source)
    };
    // An SCTP association may use several addresses, so only the ports name the link.
    let ports = [client, server].map(|end| if let Endpoint::Socket(address) = end { address.port() } else { 0 });
    let exchange = Key::of(("diameter", ports, header.command, header.hop_by_hop, header.end_to_end));
    let session = parsed.data(avp::SESSION_ID);
    let (purpose, eap) = (purpose(parsed), parsed.data(avp::EAP_PAYLOAD));
    let mut reading = Reading::new(purpose, sender, pairing, Key::of((session, header.end_to_end, eap)));
    reading.subjects = subjects(parsed);
    reading.new_keys.push(exchange);
    if settings.finds_deviations {
        reading.deviations.extend(
            diameter::validate(parsed, &settings.dictionary).into_iter().flatten().map(|found| found.deviation),
        );
    }
    if header.is_request() {
        reading.proxies = parsed.all(avp::ROUTE_RECORD).count();
        add_request_keys(&mut reading, parsed, (client, server));
    } else {
        reading.gap_key = (purpose == Purpose::Access).then(|| session_key(session, (client, server)));
        reading.hop_keys.push((exchange, Condition::Always));
        reading.hop_keys.extend(reading.gap_key.map(|key| (key, Condition::Open)));
        reading.ending = ending(parsed);
    }
    eap.into_iter().for_each(|packet| reading.carry(packet.into()));
    reading
}

fn add_request_keys(reading: &mut Reading<'_>, request: &diameter::Message, (client, server): (Endpoint, Endpoint)) {
    let (session, origin) = (request.data(avp::SESSION_ID), request.data(avp::ORIGIN_HOST));
    // RFC 6733 §3: a request keeps its End-to-End Identifier through agents, and when it is sent again.
    let end_to_end = Key::of(("end-to-end", origin, session, request.header.end_to_end));
    let on_link = Key::of((end_to_end, client.host(), server));
    reading.hop_keys.push((on_link, Condition::OpenOrRepeated));
    reading.login_keys.push(end_to_end);
    reading.new_keys.extend([on_link, end_to_end]);
    let key = match reading.purpose {
        Purpose::Access => session_key(session, (client, server)),
        Purpose::Capabilities => Key::of(("capabilities", origin, client.host(), server)),
        Purpose::Credit if request.number(avp::CC_REQUEST_TYPE) != Some(INITIAL_REQUEST) => return,
        Purpose::Credit | Purpose::Subscriber | Purpose::PdnConnection => {
            return reading.login_keys.extend(reading.subjects.users.iter().map(|user| Key::of_user(user)));
        }
        Purpose::Other => return,
    };
    reading.hop_keys.push((key, Condition::Open));
    reading.new_keys.push(key);
    reading.method = (reading.purpose == Purpose::Access && request.header.command != Command::DIAMETER_EAP)
        .then(|| method(request));
}

fn session_key(session: Option<&[u8]>, (client, server): (Endpoint, Endpoint)) -> Key {
    Key::of(("session", session, client.host(), server))
}

fn purpose(message: &diameter::Message) -> Purpose {
    match (message.header.command, message.header.application) {
        (Command::CAPABILITIES_EXCHANGE, _) => Purpose::Capabilities,
        (Command::DIAMETER_EAP | Command::MIP6, _) | (Command::AA, Application::NASREQ) => Purpose::Access,
        (Command::AA, Application::S6B) => Purpose::PdnConnection,
        (Command::CREDIT_CONTROL, Application::CREDIT) => Purpose::Credit,
        (Command::MULTIMEDIA_AUTH | AUTHENTICATION_INFORMATION, _) => Purpose::Subscriber,
        // The Server-Assignment-Type REGISTRATION.
        (Command::SERVER_ASSIGNMENT, _) if message.number(avp::SERVER_ASSIGNMENT_TYPE) == Some(1) => {
            Purpose::Subscriber
        }
        _ => Purpose::Other,
    }
}

fn method(request: &diameter::Message) -> &'static str {
    let has = |code| request.get(diameter::AvpId::standard(code)).is_some();
    match () {
        () if request.header.command == Command::MIP6 => "MN-AAA",
        () if has(2) => "PAP",
        () if has(402) => "CHAP",
        () => "none",
    }
}

fn ending(answer: &diameter::Message) -> Option<Ending> {
    let status = match answer.status() {
        Some(Status::Base(ResultCode::MULTI_ROUND_AUTH)) => return None,
        Some(status) if is_success(status) => refused_services(answer).unwrap_or(status),
        Some(status) => status,
        None => {
            return Some(Ending {
                is_accepted: false,
                words: "no Result-Code".into(),
                code: String::new(),
                reason: Some(Reason::InvalidMessage),
            });
        }
    };
    let said = answer.data(avp::ERROR_MESSAGE).map(text).filter(|said| !said.is_empty());
    let failed = answer
        .get(avp::FAILED_AVP)
        .and_then(|failed| failed.members().next())
        .map(|failed| diameter::Dictionary::standard().name(failed.id));
    let host = answer.data(avp::ORIGIN_HOST).map(|host| format!(" from {}", text(host)));
    let words = [
        host,
        said.as_ref().map(|said| format!(" (\"{said}\")")),
        failed.map(|name| format!(", with the Failed-AVP {name}")),
    ];
    let reason = match status.reason() {
        Reason::AuthenticationRejected => None,
        // 3002 stands both for a missing route and for a route whose peers are down. Only the text tells them apart.
        Reason::PeerUnreachable
            if !said.is_some_and(|said| {
                ["down", "not connected", "link", "answer"].iter().any(|word| said.contains(word))
            }) =>
        {
            Some(Reason::NoRoute)
        }
        reason => Some(reason),
    };
    // RFC 6733 §5.6.4: of two connections that peers open to each other at once, one is closed.
    let is_accepted = is_success(status) || status == Status::Base(ResultCode::ELECTION_LOST);
    let (Status::Base(ResultCode(code)) | Status::Experimental(Experimental(code))) = status;
    Some(Ending {
        is_accepted,
        words: format!("{status}{}", String::from_iter(words.into_iter().flatten())),
        code: code.to_string(),
        reason,
    })
}

/// RFC 8506 §9.1: with 4011, the service is granted without credit control.
fn is_success(status: Status) -> bool {
    let (Status::Base(ResultCode(code)) | Status::Experimental(Experimental(code))) = status;
    code / 1000 == 2 || status == Status::Base(ResultCode::CREDIT_CONTROL_NOT_APPLICABLE)
}

/// A credit answer may report success, and still refuse each of its services.
fn refused_services(answer: &diameter::Message) -> Option<Status> {
    let status = |service: Avp<'_>| {
        service
            .number_in(avp::RESULT_CODE)
            .map(|code| Status::Base(ResultCode(code)))
            .filter(|status| !is_success(*status))
    };
    answer.all(avp::MULTIPLE_SERVICES_CREDIT_CONTROL).map(status).reduce(|first, next| next.and(first))?
}

fn subjects(message: &diameter::Message) -> Subjects {
    let (mut subjects, is_request) = (Subjects::default(), message.header.is_request());
    for found in message.avps() {
        match found.id {
            avp::USER_NAME | avp::PUBLIC_IDENTITY => subjects.add_user(found.data),
            avp::SUBSCRIPTION_ID => {
                found.data_in(avp::SUBSCRIPTION_ID_DATA).into_iter().for_each(|name| subjects.add_user(name))
            }
            avp::SESSION_ID | avp::ACCT_SESSION_ID => subjects.add_session(found.data),
            avp::CALLING_STATION_ID => subjects.add_station(found.data),
            avp::CALLED_STATION_ID => subjects.called_station = Some(text(found.data)),
            avp::NAS_IDENTIFIER => subjects.nas = Some(text(found.data)),
            avp::ORIGIN_HOST if is_request && subjects.nas.is_none() => subjects.nas = Some(text(found.data)),
            avp::DESTINATION_REALM => subjects.realm = Some(text(found.data)),
            _ => {}
        }
    }
    subjects
}
