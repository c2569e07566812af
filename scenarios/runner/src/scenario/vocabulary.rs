//! The words that a scenario may use for messages, fields, events and reasons. A misspelt one could never match, and
//! an expectation of its absence could never fail, so each is checked.

use panalab_common::diameter::Dictionary;
use panalab_common::explain::Explanation;
use panalab_common::pana::message::{AvpCode, Flags, MessageType};
use panalab_common::refusal::Reason;
use panalab_common::{eap, eapol, mobility, radius};

use super::format::Protocol;
use crate::lab::topology::Kind;

/// In a list of messages, any run of them.
pub const ANY_RUN: &str = "...";

pub const PANA_MESSAGES: [(&str, MessageType, Flags); 8] = [
    ("PCI", MessageType::CLIENT_INITIATION, Flags::NONE),
    ("PAR", MessageType::AUTH, Flags::REQUEST),
    ("PAN", MessageType::AUTH, Flags::NONE),
    ("PTR", MessageType::TERMINATION, Flags::REQUEST),
    ("PTA", MessageType::TERMINATION, Flags::NONE),
    ("PNR", MessageType::NOTIFICATION, Flags::REQUEST),
    ("PNA", MessageType::NOTIFICATION, Flags::NONE),
    ("PRY", MessageType::RELAY, Flags::NONE),
];

/// Every `event` that a kind of node logs or prints. `exited` is the runner's own.
pub fn events(kind: Kind) -> impl Iterator<Item = &'static str> {
    const ALL: &str = "capture-failed deviation deviation-repeated doubtful-setting failure keylog-failed listening \
        log-dropped accept-failed message no-control-socket ready rejected stopping";
    const DIAMETER: &str = "answer-dropped dictionary-mismatch duplicate failed-over link-refused peer-down \
        peer-suspect peer-unreachable peer-up redirected released reload-failed reloaded request-refused restart-needed";
    const STORE: &str = "columns-ignored cut-short in-file no-hss rows-ignored user-unusable";
    const CHARGING: &str = "cut-off postponed store-failed store-recovered";
    const HSS: &str =
        "denied deregistered gateway-updated not-notified notified registered resynchronised taken-over vectors";
    const PANA: &str = "dropped ended unsent";
    const RADIUS: &str = "connection-closed connection-open connection-refused foreign-vlan unanswered";
    let lists: &[&str] = match kind {
        Kind::Pac => &[
            ALL,
            PANA,
            "authenticated command-failed load-limited no-server-name notification reconnecting summary timeout",
        ],
        Kind::Nas => &[
            ALL,
            PANA,
            DIAMETER,
            "applied authorized enforce-failed enforcing established moved not-obeyed not-renewed record-lost release-failed restarted",
            RADIUS,
            CHARGING,
        ],
        Kind::Aaa => &[
            ALL,
            DIAMETER,
            "abandoned accepted authorized cancelled cleared expired not-deregistered not-obeyed revised",
            "adopted arrived charged refunded departed purged recorded resumed suspended",
            "dropped left-out no-radius unsent",
            RADIUS,
            CHARGING,
            STORE,
            HSS,
        ],
        Kind::Mock | Kind::Client => &[ALL, DIAMETER, RADIUS, "dropped unsent rule-failed summary unmatched"],
        Kind::Server | Kind::Program => &[],
    };
    lists.iter().flat_map(|list| list.split(' ')).chain(["exited"])
}

/// The fields that are not AVPs.
const HEADER_FIELDS: &str = "Version Message-Length Flags Message-Type Sequence-Number Command-Code Application-Id \
    Hop-by-Hop-Id End-to-End-Id Code Identifier Length Type Identity Text Desired-Type Value Name Data TLS-Flags \
    TLS-Message-Length TLS-Data Record Alert Undecodable RAND_S RAND_P MAC_S MAC_P ID_S ID_P PCHANNEL Authenticator \
    MS-MPPE-Recv-Key MS-MPPE-Send-Key Destination Source Packet-Type";

pub fn reasons() -> impl Iterator<Item = &'static str> {
    let others =
        ["logout", "relocated", "replaced", "wrong-sequence", "unexpected-message", "bad-auth", "rate-limited"];
    Reason::ALL.iter().map(|reason| reason.code()).chain(others)
}

/// The fields that are in no dictionary of Diameter or RADIUS.
pub fn other_fields<'a>() -> impl Iterator<Item = &'a str> {
    HEADER_FIELDS
        .split(' ')
        .chain(AvpCode::KNOWN.iter().filter_map(|code| code.name()))
        .chain(mobility::FIELDS)
        .chain(panalab_common::tls::FIELDS)
        .chain(mobility::message::OptionType::KNOWN.iter().filter_map(|kind| kind.name()))
        .chain(eap::method::sim::field_names())
        .map(|name| name as &str)
}

/// Whether a Diameter message has a field of this name outside its AVPs, or inside an EAP packet.
pub fn is_header_field(name: &str) -> bool {
    HEADER_FIELDS.split(' ').any(|known| known.eq_ignore_ascii_case(name))
}

/// The type and flags that a name such as `PNR P` stands for.
pub fn pana_message(pattern: &str) -> Option<(MessageType, Flags)> {
    let mut words = pattern.split_whitespace();
    let name = words.next()?;
    let (_, kind, flags) = PANA_MESSAGES.iter().find(|(known, ..)| known.eq_ignore_ascii_case(name))?;
    let letter = |word: &str| {
        Flags::LETTERS[1..5].iter().find(|(_, letter)| letter.eq_ignore_ascii_case(word)).map(|(flag, _)| *flag)
    };
    words.try_fold(*flags, |flags, word| Some(flags | letter(word)?)).map(|flags| (*kind, flags))
}

pub fn radius_message(pattern: &str) -> Option<radius::Code> {
    radius::Code::KNOWN.iter().copied().find(|code| code.to_string().eq_ignore_ascii_case(pattern.trim()))
}

/// A frame that carries EAP goes by that packet's code.
pub fn eapol_message(pattern: &str) -> Option<(eapol::Kind, Option<eap::Code>)> {
    let is_named = |name: String| name.eq_ignore_ascii_case(pattern.trim());
    let code = eap::Code::KNOWN.iter().find(|code| is_named(format!("EAP-{code}")));
    let kind = || eapol::Kind::KNOWN.iter().find(|kind| is_named(kind.to_string())).map(|kind| (*kind, None));
    code.map(|code| (eapol::Kind::EAP, Some(*code))).or_else(kind)
}

fn is_mobility_message(pattern: &str) -> bool {
    let is_known =
        |name: &str| mobility::message::Kind::KNOWN.iter().any(|kind| kind.to_string().eq_ignore_ascii_case(name));
    match pattern.split_whitespace().collect::<Vec<_>>()[..] {
        [name] => is_known(name),
        [name, "0"] if name.eq_ignore_ascii_case("BU") => true,
        [name, status] => name.eq_ignore_ascii_case("BA") && status.parse::<u8>().is_ok(),
        _ => false,
    }
}

/// Diameter, unless another protocol has a message of this name.
pub fn protocol_of(pattern: &str) -> Protocol {
    match (pana_message(pattern), radius_message(pattern), eapol_message(pattern)) {
        (Some(_), ..) => Protocol::Pana,
        (_, Some(_), _) => Protocol::Radius,
        (.., Some(_)) => Protocol::Eapol,
        _ if is_mobility_message(pattern) => Protocol::Mobility,
        _ => Protocol::Diameter,
    }
}

/// PANA and 3GPP's Sh both have a PNR and a PNA. `excludes_pana` says that they can only be those of Sh.
pub fn protocol_in(pattern: &str, excludes_pana: bool) -> Protocol {
    let is_of_sh = ["PNR", "PNA"].iter().any(|name| name.eq_ignore_ascii_case(pattern.trim()));
    if excludes_pana && is_of_sh { Protocol::Diameter } else { protocol_of(pattern) }
}

pub fn is_message(pattern: &str, dictionary: &Dictionary) -> bool {
    protocol_of(pattern) != Protocol::Diameter || is_diameter_message(pattern, dictionary)
}

fn is_diameter_message(pattern: &str, dictionary: &Dictionary) -> bool {
    let is_known = |name: &str| {
        let name = &*name.to_ascii_uppercase();
        let subtype = ["-I", "-U", "-T", "-E"].iter().find_map(|letter| name.strip_suffix(letter));
        dictionary.header_named(name).is_some()
            || matches!(subtype, Some("CCR" | "CCA"))
            || name.strip_prefix(['R', 'A']).is_some_and(|code| code.parse::<u32>().is_ok())
    };
    match pattern.split_whitespace().collect::<Vec<_>>()[..] {
        [name] => is_known(name),
        [name, code] => is_known(name) && code.parse::<u32>().is_ok(),
        _ => false,
    }
}

/// The key of `expect` whose list can hold this message. `key` is the one in which it stands.
pub fn list_of(pattern: &str, key: &str, dictionary: &Dictionary) -> &'static str {
    let header = pattern.split_whitespace().next().and_then(|name| dictionary.header_named(name));
    let protocol = protocol_in(pattern, key == "diameter");
    if header.is_some_and(|header| header.command.is_peer_to_peer()) { "base" } else { protocol.name() }
}

/// `DEA` matches every DEA, and `DEA 2001` only a success.
pub fn matches(pattern: &str, message: &Explanation) -> bool {
    let mut names = [&message.name, &message.label].into_iter().chain(&message.subtype);
    if !pattern.contains(char::is_whitespace) {
        return names.any(|own| pattern.eq_ignore_ascii_case(own));
    }
    let pattern = pattern.split_whitespace().collect::<Vec<_>>().join(" ");
    names.chain([&message.title()]).any(|own| pattern.eq_ignore_ascii_case(own))
}
