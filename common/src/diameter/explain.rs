//! Takes a Diameter message apart for a person.

use bytes::Bytes;

use super::dictionary::Kind;
use super::validate::{MAX_DEPTH, check_frame};
use super::{Application, Avp, Avps, Command, Dictionary, Experimental, Flags, Header, Message, ResultCode, avp};
use crate::eap;
use crate::explain::{Explanation, Field, Secrets, flag_letters};
use crate::secret::Secret;
use crate::wire::location;

/// Explains any bytes that were sent as a Diameter message.
pub fn explain(bytes: &Bytes, dictionary: &Dictionary, secrets: Secrets) -> Explanation {
    let Some(message) = Message::parse(bytes.clone()) else {
        let malformed = Explanation::of_malformed("diameter", bytes, "it is shorter than a header");
        return Explanation { name: "Diameter".into(), label: "Diameter".into(), ..malformed };
    };
    let (header, mut explanation) = (message.header, outline(&message, dictionary));
    let (purpose, reference) = describe(&header);
    (explanation.purpose, explanation.reference) = (purpose.into(), reference.into());
    explanation.malformed = check_frame(&message, dictionary).err().map(|fault| fault.text);
    explanation.fields = vec![
        Field::new("Version", bytes[0]).from(&bytes[..1]),
        Field::new("Message-Length", bytes.len()).from(&bytes[1..4]),
        Field::new("Flags", flag_letters(&Flags::LETTERS, |flag| header.flags.has(flag))).from(&bytes[4..5]),
        Field::new("Command-Code", header.command.0)
            .meaning(dictionary.command_name(header.command))
            .from(&bytes[5..8]),
        Field::new("Application-Id", header.application.0)
            .meaning(dictionary.application_name(header.application))
            .from(&bytes[8..12]),
        Field::bytes("Hop-by-Hop-Id", &bytes[12..16]),
        Field::bytes("End-to-End-Id", &bytes[16..20]),
    ];
    explanation.fields.extend(Explainer { dictionary, secrets }.avps(message.avps(), 0));
    explanation.summary = summary(&message, &explanation, dictionary);
    explanation
}

/// Only the name, the label and the subtype of a message.
pub fn outline(message: &Message, dictionary: &Dictionary) -> Explanation {
    let name = dictionary.abbreviation(&message.header);
    let result = (!message.header.is_request()).then(|| message.result()).flatten();
    let label = result.map_or_else(|| name.clone(), |code| format!("{name} {}", code.0));
    let subtype = credit_subtype(message).map(|letter| format!("{name}-{letter}"));
    Explanation { protocol: "diameter", name, label, subtype, ..Explanation::default() }
}

/// Explains one AVP, and those inside it.
pub fn explain_avp(avp: Avp<'_>, dictionary: &Dictionary, secrets: Secrets) -> Field {
    Explainer { dictionary, secrets }.value(avp, 0).from(avp.data)
}

/// The letter for the CC-Request-Type: initial, update, termination or event.
fn credit_subtype(message: &Message) -> Option<char> {
    let kind = (message.header.command == Command::CREDIT_CONTROL).then(|| message.number(avp::CC_REQUEST_TYPE))??;
    "IUTE".chars().nth(kind.checked_sub(1)? as usize)
}

/// The 3GPP interface or the application on which a Credit-Control message travels.
fn credit_application<'a>(message: &Message, dictionary: &'a Dictionary) -> Option<&'a str> {
    let context = message.text(avp::SERVICE_CONTEXT_ID).unwrap_or_default();
    match message.header.application {
        _ if message.header.command != Command::CREDIT_CONTROL => None,
        Application::CREDIT if context.ends_with("32251@3gpp.org") => Some("Gy"),
        Application::CREDIT if context.ends_with("@3gpp.org") => Some("Ro"),
        Application::GX => Some("Gx"),
        Application(16_777_266) => Some("Gxx"),
        Application(16_777_267) => Some("S9"),
        Application(16_777_303) => Some("Sd"),
        other => dictionary.application_name(other),
    }
}

fn summary(message: &Message, explanation: &Explanation, dictionary: &Dictionary) -> String {
    let top = |name: &str| explanation.fields.iter().find(|field| field.name == name);
    let mut gists = Vec::new();
    gists.extend(message.header.flags.has(Flags::RETRANSMITTED).then_some("retransmitted"));
    if message.header.command == Command::CAPABILITIES_EXCHANGE {
        gists.extend(message.text(avp::ORIGIN_HOST));
    }
    for name in [
        "EAP-Payload",
        "EAP-Reissued-Payload",
        "Redirect-Host",
        "Disconnect-Cause",
        "Termination-Cause",
        "Server-Assignment-Type",
    ] {
        gists.extend(top(name).map(|field| field.meaning.as_deref().unwrap_or(&field.value)));
    }
    gists.extend(message.get(avp::SIP_AUTH_DATA_ITEM).and_then(|item| item.text_in(avp::SIP_AUTHENTICATION_SCHEME)));
    gists.extend(message.get(avp::EAP_MASTER_SESSION_KEY).map(|_| "MSK"));
    if gists.is_empty() {
        gists.extend(message.text(avp::ERROR_MESSAGE));
    }
    Vec::from_iter(credit_application(message, dictionary).into_iter().chain(gists)).join(", ")
}

struct Explainer<'a> {
    dictionary: &'a Dictionary,
    secrets: Secrets,
}

impl Explainer<'_> {
    fn avps(&self, mut avps: Avps<'_>, depth: usize) -> Vec<Field> {
        let mut fields: Vec<_> = avps.by_ref().map(|avp| self.avp(avp, depth)).collect();
        fields.extend((!avps.rest().is_empty()).then(|| Field::bytes("Undecodable", avps.rest())));
        fields
    }

    fn avp(&self, avp: Avp<'_>, depth: usize) -> Field {
        let bits = [(Avp::VENDOR, "V"), (Avp::MANDATORY, "M"), (Avp::PROTECTED, "P")];
        let vendor = if avp.id.vendor == 0 { String::new() } else { format!(":{}", avp.id.vendor) };
        let header = format!("{}{vendor} {}", avp.id.code, flag_letters(&bits, |bit| avp.flags & bit != 0));
        let mut field = self.value(avp, depth).from(avp.data).numbered(avp.id);
        field.header = Some(header.trim_end().to_owned());
        field
    }

    fn value(&self, avp: Avp<'_>, depth: usize) -> Field {
        let name = self.dictionary.name(avp.id);
        let opaque = || {
            let field = Field::opaque(&name, avp.data);
            match location::describe_3gpp(avp.id.code, avp.data).filter(|_| avp.id.vendor == location::TGPP) {
                Some(place) => field.meaning(Some(place)),
                None => field,
            }
        };
        let Some(definition) = self.dictionary.avp(avp.id) else { return opaque() };
        if definition.secret {
            let mut field = Field::secret(&name, avp.data, self.secrets, "hidden");
            let is_key = avp.id == avp::EAP_MASTER_SESSION_KEY;
            field.meaning = is_key
                .then(|| format!("{} bytes, fingerprint {}", avp.data.len(), Secret::new(avp.data).fingerprint()));
            return field;
        }
        if [avp::EAP_PAYLOAD, avp::EAP_REISSUED_PAYLOAD].contains(&avp.id) {
            let (summary, fields) = eap::explain(avp.data, self.secrets);
            return Field::new(name, summary).holding(fields);
        }
        if definition.kind == Kind::Grouped && depth < MAX_DEPTH {
            return Field::new(name, "").holding(self.avps(avp.members(), depth + 1));
        }
        let Some(value) = definition.kind.show(avp.data) else { return opaque() };
        let meaning = match (avp.id, avp.number()) {
            (avp::RESULT_CODE, Some(code)) => ResultCode(code).name(),
            (avp::EXPERIMENTAL_RESULT_CODE, Some(code)) => Experimental(code).name(),
            (avp::AUTH_APPLICATION_ID | avp::ACCT_APPLICATION_ID, Some(id)) => {
                self.dictionary.application_name(Application(id))
            }
            _ => definition.kind.integer(avp.data).and_then(|value| definition.values.get(&value)).map(String::as_str),
        };
        Field::new(name, value).meaning(meaning)
    }
}

fn describe(header: &Header) -> (&'static str, &'static str) {
    match (header.command, header.is_request()) {
        _ if header.flags.has(Flags::ERROR) => {
            ("Reports that the request could not be delivered or understood.", "RFC 6733 §7.2")
        }
        (Command::CAPABILITIES_EXCHANGE, true) => {
            ("Opens a link: names the sender and its applications.", "RFC 6733 §5.3.1")
        }
        (Command::CAPABILITIES_EXCHANGE, false) => {
            ("Accepts or refuses the link, and names the other end.", "RFC 6733 §5.3.2")
        }
        (Command::DISCONNECT_PEER, true) => ("Announces that the link will close, and why.", "RFC 6733 §5.4.1"),
        (Command::DISCONNECT_PEER, false) => ("Agrees to close the link.", "RFC 6733 §5.4.2"),
        (Command::DEVICE_WATCHDOG, true) => ("Asks whether a quiet peer is still there.", "RFC 6733 §5.5.1"),
        (Command::DEVICE_WATCHDOG, false) => ("Confirms that the peer is there.", "RFC 6733 §5.5.2"),
        (Command::RE_AUTH, true) => ("The server asks the NAS to authenticate the user again.", "RFC 6733 §8.3.1"),
        (Command::RE_AUTH, false) => ("The NAS says whether it will authenticate the user again.", "RFC 6733 §8.3.2"),
        (Command::SESSION_TERMINATION, true) => ("The NAS reports that a session has ended.", "RFC 6733 §8.4.1"),
        (Command::SESSION_TERMINATION, false) => {
            ("The server confirms that it has released the session.", "RFC 6733 §8.4.2")
        }
        (Command::ABORT_SESSION, true) => ("The server asks the NAS to end a session.", "RFC 6733 §8.5.1"),
        (Command::ABORT_SESSION, false) => ("The NAS says whether it will end the session.", "RFC 6733 §8.5.2"),
        (Command::DIAMETER_EAP, true) => ("The NAS passes the client's EAP packet to the server.", "RFC 4072 §3.1"),
        (Command::DIAMETER_EAP, false) => (
            "The server's next EAP packet (1001), or its verdict, with the key if the method made one.",
            "RFC 4072 §3.2",
        ),
        (Command::AA, true) => ("Asks what a user may do, with no EAP.", "RFC 7155 §3.1"),
        (Command::AA, false) => ("Grants or refuses the access, and gives the session's attributes.", "RFC 7155 §3.2"),
        (Command::USER_AUTHORIZATION, true) => ("Asks whether a user may register with IMS.", "TS 29.229 §6.1.1"),
        (Command::USER_AUTHORIZATION, false) => {
            ("The HSS says so, and names the S-CSCF if it knows one.", "TS 29.229 §6.1.2")
        }
        (Command::SERVER_ASSIGNMENT, true) => {
            ("Tells the HSS that the sender serves a user, or no longer does.", "TS 29.229 §6.1.3")
        }
        (Command::SERVER_ASSIGNMENT, false) => {
            ("The HSS confirms it, with the profile if that is needed.", "TS 29.229 §6.1.4")
        }
        (Command::LOCATION_INFO, true) => ("Asks the HSS where a user is registered.", "TS 29.229 §6.1.5"),
        (Command::LOCATION_INFO, false) => ("The HSS names the user's S-CSCF.", "TS 29.229 §6.1.6"),
        (Command::MULTIMEDIA_AUTH, true) => ("Asks the HSS for challenges for a subscriber.", "TS 29.229 §6.1.7"),
        (Command::MULTIMEDIA_AUTH, false) => ("The challenges, with their answers and keys.", "TS 29.229 §6.1.8"),
        (Command::REGISTRATION_TERMINATION, true) => ("The HSS ends a subscriber's registration.", "TS 29.229 §6.1.9"),
        (Command::REGISTRATION_TERMINATION, false) => ("The server confirms the end.", "TS 29.229 §6.1.10"),
        (Command::PUSH_PROFILE, true) => ("The HSS sends a profile that has changed.", "TS 29.229 §6.1.13"),
        (Command::PUSH_PROFILE, false) => ("The server confirms the new profile.", "TS 29.229 §6.1.14"),
        (_, true) => ("A request of another application.", "RFC 6733 §3"),
        (_, false) => ("An answer of another application.", "RFC 6733 §3"),
    }
}
