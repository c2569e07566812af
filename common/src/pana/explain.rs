//! Decodes a PANA message into a human-readable form.

use super::keys::{Cipher, Integrity, Prf};
use super::message::{Avp, AvpCode, Flags, Header, Message, MessageType, ResultCode, TerminationCause};
use super::relay;
use crate::eap;
use crate::explain::{Explanation, Field, flag_letters};

/// Explains any bytes that were sent as a PANA message.
pub fn explain(bytes: &[u8]) -> Explanation {
    explain_nested(bytes, 0)
}

fn explain_nested(bytes: &[u8], relays: usize) -> Explanation {
    let mut explanation = Explanation { protocol: "pana", ..Explanation::default() };
    let message = match Message::parse(bytes) {
        Ok(message) => message,
        Err(malformed) => return Explanation::of_malformed("pana", bytes, malformed),
    };
    let header = message.header;
    let (name, purpose, reference) = describe(&header);
    let letters = |flags: &[(Flags, &str)]| flag_letters(flags, |flag| header.flags.has(flag));
    explanation.label = format!("{name} {}", letters(&Flags::LETTERS[1..5])).trim_end().to_owned();
    (explanation.name, explanation.purpose, explanation.reference) = (name.into(), purpose.into(), reference.into());
    explanation.malformed = message.validate().err().map(|malformed| malformed.to_string());
    explanation.fields = vec![
        Field::new("Message-Length", bytes.len()).from(&bytes[2..4]),
        Field::new("Flags", letters(&Flags::LETTERS)).from(&bytes[4..5]),
        Field::new("Message-Type", header.kind.0).meaning(header.kind.name()).from(&bytes[6..8]),
        Field::new("Session-Id", header.session).from(&bytes[8..12]),
        Field::new("Sequence-Number", header.sequence).from(&bytes[12..16]),
    ];
    let mut gists = Vec::new();
    for avp in message.avps() {
        let (field, gist) = explain_avp(&avp, relays);
        explanation.fields.push(field.from(avp.value));
        gists.extend(gist);
    }
    explanation.summary = gists.join(", ");
    explanation
}

impl AvpCode {
    /// Each value that has a name.
    pub fn named_values(self) -> Vec<(u32, &'static str)> {
        macro_rules! of {
            ($registry:ident) => {
                $registry::KNOWN.iter().filter_map(|value| Some((value.0, value.name()?))).collect()
            };
        }
        match self {
            Self::PRF_ALGORITHM => of!(Prf),
            Self::INTEGRITY_ALGORITHM => of!(Integrity),
            Self::ENCRYPTION_ALGORITHM => of!(Cipher),
            Self::RESULT_CODE => of!(ResultCode),
            Self::TERMINATION_CAUSE => of!(TerminationCause),
            _ => Vec::new(),
        }
    }

    /// The bytes of a value that is written as [`explain`] shows it, or by its name.
    pub fn encode(self, text: &str) -> Option<Vec<u8>> {
        if self == Self::PAC_INFORMATION {
            return text.parse().ok().map(relay::client_information);
        } else if !self.is_number() {
            return Some(text.into());
        }
        let named = || {
            self.named_values()
                .into_iter()
                .find(|(_, name)| crate::wire::is_same_name(name, text))
                .map(|(value, _)| value)
        };
        text.parse().ok().or_else(named).map(|number| number.to_be_bytes().into())
    }
}

fn explain_avp(avp: &Avp<'_>, relays: usize) -> (Field, Option<String>) {
    let Some(name) = avp.standard_code().and_then(AvpCode::name) else {
        let header = avp.vendor.map(|vendor| format!("vendor {vendor}"));
        let mut field = Field::bytes(format!("AVP-{}", avp.code.0), avp.value);
        field.header = header;
        return (field, None);
    };
    if let Some(number) = avp.number().filter(|_| avp.code.is_number()) {
        let meaning = avp.code.named_values().into_iter().find(|(value, _)| *value == number).map(|(_, name)| name);
        let gist = meaning.filter(|_| [AvpCode::RESULT_CODE, AvpCode::TERMINATION_CAUSE].contains(&avp.code));
        return (Field::new(name, number).meaning(meaning), gist.map(str::to_owned));
    }
    match (avp.code, relay::client_address(avp.value)) {
        (AvpCode::EAP_PAYLOAD, _) => {
            let (summary, fields) = eap::explain(avp.value, crate::explain::Secrets::Hidden);
            (Field::new(name, &summary).holding(fields), Some(summary))
        }
        (AvpCode::RELAYED_MESSAGE, _) if relays == 0 => {
            let inner = explain_nested(avp.value, relays + 1);
            let headline = inner.headline();
            (Field::new(name, inner.label).holding(inner.fields), Some(headline))
        }
        (AvpCode::PAC_INFORMATION, Some(client)) => (Field::new(name, client), None),
        (AvpCode::AUTH | AvpCode::ENCRYPTION_ENCAP, _) => (Field::bytes(name, avp.value), Some(name.to_owned())),
        _ => (Field::bytes(name, avp.value), None),
    }
}

fn describe(header: &Header) -> (&'static str, &'static str, &'static str) {
    use MessageType as M;
    let (request, phase) = (header.is_request(), header.flags.echoed());
    let purpose = match (header.kind, request, phase) {
        (M::CLIENT_INITIATION, ..) => "The client asks the agent to start a session.",
        (M::AUTH, true, Flags::START) => "The agent opens a session, and offers algorithms to protect it.",
        (M::AUTH, false, Flags::START) => "The client accepts the session, and picks its algorithms.",
        (M::AUTH, true, Flags::COMPLETE) => {
            "The agent gives the result; with a key, AUTH proves that it holds the MSK."
        }
        (M::AUTH, false, Flags::COMPLETE) => {
            "The client acknowledges the result; with a key, AUTH proves that it has it too."
        }
        (M::AUTH, true, _) => "Carries one EAP packet.",
        (M::AUTH, false, _) => "Acknowledges an EAP packet, and may carry the client's response to it.",
        (M::TERMINATION, true, _) => "Ends the session.",
        (M::TERMINATION, false, _) => "Confirms the end of the session.",
        (M::NOTIFICATION, true, Flags::PING) => "Asks whether the other end still has the session.",
        (M::NOTIFICATION, false, Flags::PING) => "Confirms that the session is alive.",
        (M::NOTIFICATION, true, _) => "The client asks to authenticate again.",
        (M::NOTIFICATION, false, _) => "The agent agrees to authenticate the client again.",
        (M::RELAY, ..) => "Carries a client's message, with its address, between a relay and the agent.",
        _ => "",
    };
    let (name, reference) = match (header.kind, request) {
        (M::CLIENT_INITIATION, _) => ("PCI", "RFC 5191 §7.1"),
        (M::AUTH, true) => ("PAR", "RFC 5191 §7.2"),
        (M::AUTH, false) => ("PAN", "RFC 5191 §7.3"),
        (M::TERMINATION, true) => ("PTR", "RFC 5191 §7.4"),
        (M::TERMINATION, false) => ("PTA", "RFC 5191 §7.5"),
        (M::NOTIFICATION, true) => ("PNR", "RFC 5191 §7.6"),
        (M::NOTIFICATION, false) => ("PNA", "RFC 5191 §7.7"),
        (M::RELAY, _) => ("PRY", "RFC 6345 §4.1"),
        _ => ("PANA", "RFC 5191 §6"),
    };
    (name, purpose, reference)
}
