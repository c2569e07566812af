//! The result of a probe, on one screen or as JSON.

use std::time::Duration;

use panalab_common::access::NonEapMethod;
use panalab_common::access::non_eap::MPPE_KEYS_DIFFER;
use panalab_common::eap::Type;
use panalab_common::eap::trace::{Trace, TunnelTrace};
use panalab_common::explain::Field;
use panalab_common::load::supplicant::{KEY_IS_MISSING, KEYS_DIFFER};
use panalab_common::ops::cli::duration;
use panalab_common::ops::login_flags::Login;
use panalab_common::ops::unix_time;
use panalab_common::pki::{CertificateFacts, Date};
use panalab_common::radius;
use panalab_common::refusal::{Reason, Refusal};
use panalab_common::tls::{Side, suite_name};
use serde_json::{Map, Value, json};

use super::findings::{self, Finding, Level, Sample};
use super::target::{OwnView, Target};
use crate::input::labelled;
use crate::lens::Lens;
use crate::login::Hop;
use crate::scenario::format::Protocol;
use crate::verdict::{self, Cause, Certainty, Diagnosis, Outcome, Verdict};

/// What the last answer carries for the protocol's own sake.
const UNTOLD: [&str; 9] = [
    "EAP-Message",
    "Message-Authenticator",
    "EAP-Payload",
    "AUTH",
    "Key-Id",
    "Session-Id",
    "Auth-Application-Id",
    "Auth-Request-Type",
    "Origin-State-Id",
];

pub struct Screen<'a> {
    pub outcome: Outcome,
    pub findings: Vec<Finding>,
    user: &'a str,
    non_eap: Option<NonEapMethod>,
    target: &'a Target,
    diagnosis: Option<Diagnosis>,
    verdict: Option<Verdict<'a>>,
    took: Duration,
    keys: Keys,
    chain: Vec<CertificateFacts>,
    /// The names and the values in the last answer.
    attributes: Vec<(String, String)>,
}

/// What the flags say about trusting the server.
#[derive(Clone, Copy)]
pub struct Trust<'a> {
    pub has_ca: bool,
    pub saved_chain: Option<&'a std::path::Path>,
}

/// How the key that the server has given the NAS compares with the client's.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Keys {
    Match,
    Differ,
    Missing,
    /// The method makes none.
    None,
    /// The login has failed, or the key does not pass the probe.
    Unchecked,
}

impl<'a> Screen<'a> {
    pub fn new(
        trust: Trust<'_>,
        target: &'a Target,
        login: &'a Login,
        own_view: OwnView,
        verdict: Option<Verdict<'a>>,
        took: Duration,
        lens: &Lens,
    ) -> Self {
        let (hop, trace) = verdict.as_ref().map(|verdict| (verdict.outer, verdict.trace)).unzip();
        let chain = trace.and_then(|trace| verdict::chain(trace.tunnel.as_ref()?, Side::Server)).unwrap_or_default();
        let findings = hop.map(|hop| {
            findings::grade(&Sample { hop, chain: &chain, trusted: &login.trusted, now: Date::of(unix_time()) })
        });
        let attributes =
            hop.filter(|hop| !hop.is_at_edge() || hop.protocol == Protocol::Pana).map(|hop| attributes(hop, lens));
        let (non_eap, attributes) = (login.credential.method().non_eap(), attributes.unwrap_or_default());
        let keys = match &own_view {
            Ok(()) if non_eap.is_some() && attributes.iter().all(|(name, _)| name != "MS-MPPE-Recv-Key") => Keys::None,
            Ok(()) if non_eap.is_some_and(|method| method != NonEapMethod::MsChapV2) => Keys::None,
            Ok(()) if trace.is_some_and(|trace| trace.negotiation.method == Some(Type::MD5)) => Keys::None,
            Ok(()) if target.protocol() != Protocol::Eapol => Keys::Match,
            Err(refusal) if [KEYS_DIFFER, MPPE_KEYS_DIFFER].contains(&&*refusal.detail) => Keys::Differ,
            Err(refusal) if refusal.detail == KEY_IS_MISSING => Keys::Missing,
            _ => Keys::Unchecked,
        };
        let outcome = match &own_view {
            Ok(()) => Outcome::Success,
            Err(_) if verdict.as_ref().is_some_and(|verdict| verdict.outcome == Outcome::Rejected) => Outcome::Rejected,
            Err(Refusal { reason: Reason::NoAnswer | Reason::PeerUnreachable, .. }) => Outcome::Timeout,
            Err(_) => Outcome::Rejected,
        };
        Self {
            outcome,
            findings: findings.unwrap_or_default(),
            user: &login.identity,
            target,
            diagnosis: own_view.err().map(|refusal| diagnose(trust, refusal, verdict.as_ref(), &chain)),
            took: verdict.as_ref().filter(|_| outcome != Outcome::Timeout).map_or(took, |verdict| verdict.took),
            keys,
            chain,
            attributes,
            non_eap,
            verdict,
        }
    }

    pub fn json(&self) -> Value {
        let (cause, reason) = self.diagnosis.as_ref().map(|diagnosis| diagnosis.cause.names()).unzip();
        let hello = self.tunnel().and_then(|tunnel| tunnel.tls.server_hello.as_ref());
        let mut attributes = Map::new();
        for (name, _) in &self.attributes {
            let values =
                Vec::from_iter(self.attributes.iter().filter(|(other, _)| other == name).map(|(_, value)| value));
            attributes.insert(name.clone(), if let [value] = values[..] { json!(value) } else { json!(values) });
        }
        json!({
            "user": self.user,
            "target": self.target.to_string(),
            "protocol": self.target.protocol().name(),
            "result": self.outcome.name(),
            "reason": reason,
            "cause": cause,
            "certainty": self.diagnosis.as_ref().map_or(Certainty::Proved, |diagnosis| diagnosis.certainty).name(),
            "detail": self.diagnosis.as_ref().map(|diagnosis| &diagnosis.detail),
            "cure": self.diagnosis.as_ref().map(|diagnosis| &diagnosis.cure).filter(|cure| !cure.is_empty()),
            "method": self.trace().and_then(|trace| trace.negotiation.method).map(Type::keyword).or(self.non_eap.map(|method| method.keyword().into())),
            "inner_method": self.tunnel().and_then(|tunnel| tunnel.inner.method_name()),
            "methods_offered": Vec::from_iter(self.offered().iter().map(|method| method.keyword())),
            "tls_version": hello.map(|hello| hello.version.to_string()),
            "cipher_suite": hello.map(|hello| suite_name(hello.suite)),
            "round_trips": self.round_trips(),
            "took_ms": self.took.as_micros() as f64 / 1000.0,
            "keys_match": (!matches!(self.keys, Keys::None | Keys::Unchecked)).then_some(self.keys == Keys::Match),
            "certificates": self.chain,
            "attributes": attributes,
            "findings": self.findings,
        })
    }

    pub fn lines(&self) -> Vec<String> {
        let mut rows = Vec::from_iter(self.diagnosis.iter().flat_map(Diagnosis::rows));
        rows.extend(self.verdict.iter().flat_map(|verdict| &verdict.notes).map(|note| ("note", note.clone())));
        let non_eap = self.non_eap.map(|method| method.name().into());
        rows.extend(non_eap.or_else(|| self.trace().and_then(verdict::method_name)).map(|method| ("method", method)));
        rows.extend(
            (!self.offered().is_empty()).then(|| {
                ("offered", verdict::list(self.offered().iter().map(|method| method.method_name()), "and then"))
            }),
        );
        let hello = self.tunnel().and_then(|tunnel| tunnel.tls.server_hello.as_ref());
        rows.extend(hello.map(|hello| ("TLS", format!("{}, {}", hello.version, suite_name(hello.suite)))));
        let trips = self.round_trips();
        rows.push((
            "time",
            format!("{}, {trips} round trip{}", duration(self.took), if trips == 1 { "" } else { "s" }),
        ));
        rows.extend(self.keys_in_words().map(|words| ("keys", words.into())));
        for (place, certificate) in self.chain.iter().enumerate() {
            let names = String::from_iter(certificate.alternative_names.iter().take(4).map(|name| format!(", {name}")));
            rows.push(("certificate", format!("{}. {}{names}", place + 1, certificate.subject)));
            rows.push((
                "certificate",
                format!(
                    "   {}, valid until {}, issued by {}",
                    certificate.key, certificate.not_after, certificate.issuer
                ),
            ));
        }
        rows.extend(self.attributes.iter().map(|(name, value)| ("attributes", format!("{name} = {value}"))));
        for Finding { id, level, detail, hurts, cure } in &self.findings {
            let level = match level {
                Level::Note => "note",
                Level::Warning => "warning",
                Level::Error => "error",
            };
            rows.push(("findings", format!("{level} {id}: {detail} {hurts} {cure}")));
        }
        rows.extend((self.findings.is_empty() && !self.chain.is_empty()).then(|| ("findings", "none".into())));
        let heading =
            format!("{}: {} at {} over {}", self.outcome.name(), self.user, self.target, self.target.protocol_title());
        std::iter::once(heading).chain(labelled(rows)).collect()
    }

    fn trace(&self) -> Option<&Trace> {
        Some(self.verdict.as_ref()?.trace)
    }

    fn tunnel(&self) -> Option<&TunnelTrace> {
        self.trace()?.tunnel.as_deref()
    }

    fn offered(&self) -> &[Type] {
        self.trace().map_or(&[], |trace| &trace.negotiation.offered)
    }

    /// The EAP Responses that have been answered, or the one request of a login without EAP.
    fn round_trips(&self) -> usize {
        if self.non_eap.is_some() {
            return self.verdict.as_ref().is_some_and(|verdict| verdict.outer.ending.is_some()).into();
        }
        let is_unanswered =
            |hop: &Hop| hop.ending.is_none() && hop.step.is_some_and(|step| step.sender == Side::Client);
        self.verdict
            .as_ref()
            .map_or(0, |verdict| verdict.trace.responses.saturating_sub(is_unanswered(verdict.outer).into()))
    }

    fn keys_in_words(&self) -> Option<&'static str> {
        Some(match (self.keys, self.target.protocol()) {
            (Keys::Match, Protocol::Pana) => "match: the agent has proved that it holds our MSK",
            (Keys::Match, _) if self.non_eap.is_some() => "match: the server's MS-MPPE keys are those that we derived",
            (Keys::Differ, _) if self.non_eap.is_some() => {
                "DIFFER: the server's MS-MPPE keys are not those that we derived"
            }
            (Keys::None, _) if self.non_eap == Some(NonEapMethod::MsChapV2) => "none: the server sent no MS-MPPE keys",
            (Keys::Match, _) => "match: the server's MSK is the one that we derived",
            (Keys::Differ, _) => "DIFFER: the server's MSK is not the one that we derived",
            (Keys::Missing, _) => "MISSING: the server sent no MSK",
            (Keys::None, _) => "none: the method makes no key",
            (Keys::Unchecked, _) if self.outcome == Outcome::Success => {
                "not compared: a wired port does not use the key"
            }
            (Keys::Unchecked, _) => return None,
        })
    }
}

/// The client knows best why it has refused the server. For all else, the messages say more.
fn diagnose(
    trust: Trust<'_>,
    refusal: Refusal,
    verdict: Option<&Verdict<'_>>,
    chain: &[CertificateFacts],
) -> Diagnosis {
    let has_refused = verdict
        .and_then(|verdict| verdict.trace.tunnel.as_ref()?.alert.as_ref())
        .is_some_and(|alert| alert.value.0 == Side::Client);
    let is_own = has_refused
        || matches!(
            refusal.reason,
            Reason::ProtocolError | Reason::Deviation | Reason::BiddingDown | Reason::NoCommonAlgorithm
        );
    let seen = verdict
        .and_then(|verdict| verdict.diagnosis.clone())
        .filter(|seen| !is_own && seen.cause != Cause::IncompleteCapture);
    match (seen, chain.last()) {
        (Some(seen), _)
            if seen.cause == Cause::NoCommonMethod && verdict.is_some_and(|verdict| verdict.trace.tunnel.is_none()) =>
        {
            let offered = verdict
                .iter()
                .flat_map(|verdict| &verdict.trace.negotiation.offered)
                .find(|method| method.credential().is_some());
            let flag = offered
                .map(|method| format!("To use the method that the server offers, add --method {}.", method.keyword()));
            seen.cure(flag.unwrap_or_else(|| "Name another method with --method.".into())).next("")
        }
        (Some(seen), _) if seen.cause == Cause::from(Reason::UnknownPeer) => {
            seen.cure("Add our name to the server's peers, or give a name that it lists with --host.").next("")
        }
        (Some(seen), _) => seen.next(""),
        (None, Some(top)) if has_refused && !trust.has_ca => {
            let save = trust
                .saved_chain
                .map_or("save the chain with --save-chain chain.pem, and add --ca chain.pem".into(), |path| {
                    format!("add --ca {}", path.display())
                });
            let cure = format!(
                "Get the certificate of \"{}\" from the server's operator, and name it with --ca. Or have the operator confirm the SHA-256 fingerprint of certificate {}, {}; then {save}.",
                top.issuer,
                chain.len(),
                top.sha256
            );
            Cause::from(Reason::UnknownCa).proved("No --ca is given, so the server is not trusted. The probe stopped at its certificates, and sent no credential.").cure(cure)
        }
        (None, _) => {
            let is_unsigned = refusal.reason == Reason::NoAnswer
                && verdict.is_some_and(|verdict| verdict.outer.radius.unsigned_answer.is_some());
            let is_of_connection =
                ["no TLS connection", "no TCP connection"].iter().any(|start| refusal.detail.starts_with(start));
            let detail = refusal.detail.replace("the `ca` file", "the file after --ca");
            (if is_unsigned { Cause::NoMessageAuthenticator } else { refusal.reason.into() })
                .proved(format!("{}.", verdict::capital(&detail)))
                .cure(match () {
                    () if is_unsigned => "Make the server add Message-Authenticator.",
                    () if is_of_connection => cure_for_connection(refusal.reason),
                    () => cure_for(refusal.reason),
                })
        }
    }
}

/// For a connection of RADIUS over TCP or TLS that has not opened, or has closed.
fn cure_for_connection(reason: Reason) -> &'static str {
    match reason {
        Reason::UnknownCa => "Name the CA of the RadSec server's certificate with --radsec-ca.",
        Reason::CertificateName => "Give --radsec-name one of the names in the certificate.",
        Reason::CertificateExpired | Reason::CertificateNotYetValid => cure_for(reason),
        _ => {
            "Check the port, and whether it expects TLS. A server also closes the connection of a client whose address, certificate or secret it does not know; its log says which."
        }
    }
}

/// For a failure that the probe has found itself.
fn cure_for(reason: Reason) -> &'static str {
    match reason {
        Reason::UnknownCa => {
            "Name the CA of the server's certificate with --ca, or make the server send its intermediate certificates."
        }
        Reason::CertificateName => {
            "Give --server-name one of the names in the certificate, or issue a certificate for this name."
        }
        Reason::CertificateExpired | Reason::CertificateNotYetValid => {
            "Renew the server's certificate, or correct this machine's clock."
        }
        Reason::NoAnswer | Reason::PeerUnreachable => {
            "Check that the server runs at this address and port, and that no firewall is in the way."
        }
        _ => "Read the server's log. -v shows every message.",
    }
}

/// The values in the message that ended the login. A grouped AVP gives its members.
fn attributes(hop: &Hop, lens: &Lens) -> Vec<(String, String)> {
    fn leaves(field: &Field) -> Vec<(String, String)> {
        match &field.meaning {
            _ if UNTOLD.contains(&&*field.name) => Vec::new(),
            _ if !field.fields.is_empty() => field.fields.iter().flat_map(leaves).collect(),
            meaning => vec![(field.name.clone(), meaning.clone().unwrap_or_else(|| field.value.clone()))],
        }
    }
    let end = hop.ending.as_ref().map(|(end, _)| end.frame);
    let Some((message, _)) = hop.messages.iter().find(|(message, _)| Some(message.at.frame) == end) else {
        return Vec::new();
    };
    let fields = match (message.protocol, radius::Packet::parse(&message.bytes)) {
        (Protocol::Radius, Ok(packet)) => radius::values(packet.attributes, &lens.radius, lens.secrets),
        (protocol, _) => {
            let header_fields = if protocol == Protocol::Diameter { 7 } else { 5 };
            lens.explain(protocol, &message.bytes).fields.into_iter().skip(header_fields).collect()
        }
    };
    fields.iter().flat_map(leaves).collect()
}
