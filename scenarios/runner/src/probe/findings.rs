//! Grades a server by what one login has shown. Each finding says whom it will hurt, and the cure.

use panalab_common::eap::trace::TunnelTrace;
use panalab_common::pki::{CertificateFacts, Date};
use panalab_common::tls::{Version, suite_name};
use serde::Serialize;

use crate::login::Hop;

const DAY: i64 = 86_400;
const WARNING_DAYS: i64 = 30;
/// One certificate with an RSA-2048 key and the key exchange fit in two EAP packets.
const USUAL_PACKETS: usize = 2;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, clap::ValueEnum)]
#[serde(rename_all = "lowercase")]
pub enum Level {
    /// It costs time, or will matter later
    Note,
    /// Some clients cannot log in, or soon none can
    Warning,
    /// Most clients cannot log in, or the login is not safe
    Error,
}

#[derive(Clone, Debug, Serialize)]
pub struct Finding {
    pub id: &'static str,
    pub level: Level,
    pub detail: String,
    /// Whom it will hurt.
    pub hurts: &'static str,
    pub cure: &'static str,
}

/// What the grading looks at.
pub struct Sample<'a> {
    pub hop: &'a Hop,
    /// The server's certificates, as it has sent them.
    pub chain: &'a [CertificateFacts],
    /// The certificates after `--ca`.
    pub trusted: &'a [CertificateFacts],
    pub now: Date,
}

/// The worst come first.
pub fn grade(sample: &Sample<'_>) -> Vec<Finding> {
    let tunnel = sample.hop.trace.tunnel.as_deref();
    let mut findings = [
        dates(sample),
        strength(sample.chain),
        names(sample.chain),
        structure(sample),
        tunnel.map(handshake).unwrap_or_default(),
    ]
    .concat();
    findings.extend(sample.hop.radius.unsigned_answer.map(|_| Finding {
        id: "no-message-authenticator",
        level: Level::Error,
        detail: "An answer of the server has no Message-Authenticator.".into(),
        hurts: "Access points that are patched against forged answers (CVE-2024-3596) drop it, and the others can be deceived.",
        cure: "Update the server, or make it add Message-Authenticator to every answer.",
    }));
    findings.sort_by_key(|finding| std::cmp::Reverse(finding.level));
    findings
}

fn dates(sample: &Sample<'_>) -> Vec<Finding> {
    // Clients use their own copy of a root, so its dates count whether or not the server sends it.
    let root = sample.trusted.iter().filter(|ca| {
        sample.chain.iter().any(|own| own.issuer == ca.subject)
            && sample.chain.iter().all(|own| own.subject != ca.subject)
    });
    let finding = |certificate: &CertificateFacts| {
        let (subject, days) = (&certificate.subject, (certificate.not_after.0 - sample.now.0) / DAY);
        let (id, level, detail, hurts, cure) = match () {
            () if sample.now > certificate.not_after => (
                "certificate-expired",
                Level::Error,
                format!("The certificate \"{subject}\" expired on {}.", certificate.not_after),
                "Every client that checks the server refuses to log in.",
                "Renew the certificate.",
            ),
            () if sample.now < certificate.not_before => (
                "certificate-not-yet-valid",
                Level::Error,
                format!("The certificate \"{subject}\" is not valid before {}.", certificate.not_before),
                "Every client that checks the server refuses to log in until then.",
                "Check the CA's clock, and use the earlier certificate until then.",
            ),
            () if days < WARNING_DAYS => (
                "certificate-expires-soon",
                Level::Warning,
                format!(
                    "The certificate \"{subject}\" expires on {}, in less than {} days.",
                    certificate.not_after,
                    days + 1
                ),
                "From then on, every client that checks the server refuses to log in.",
                "Renew the certificate now, with the same name and the same CA.",
            ),
            () => return None,
        };
        Some(Finding { id, level, detail, hurts, cure })
    };
    sample.chain.iter().chain(root.max_by_key(|ca| ca.not_after)).filter_map(finding).collect()
}

fn strength(chain: &[CertificateFacts]) -> Vec<Finding> {
    let keys = chain.iter().filter(|certificate| certificate.has_weak_key).map(|certificate| Finding {
        id: "weak-key",
        level: Level::Error,
        detail: format!("The certificate \"{}\" has a weak key, {}.", certificate.subject, certificate.key),
        hurts: "Current systems refuse such a key, and an attacker who breaks it can pose as the server.",
        cure: "Issue the certificate again for a key of RSA 2048 or more, or of P-256.",
    });
    // Nobody verifies the signature of a root.
    let signed = chain.iter().enumerate().filter(|(place, certificate)| {
        certificate.has_weak_signature() && (*place == 0 || !certificate.is_self_issued())
    });
    let signatures = signed.map(|(_, certificate)| Finding {
        id: "weak-signature",
        level: Level::Error,
        detail: format!("The certificate \"{}\" is signed with {}.", certificate.subject, certificate.signature),
        hurts: "Current systems refuse signatures with MD5 or SHA-1.",
        cure: "Sign the certificate again with SHA-256.",
    });
    keys.chain(signatures).collect()
}

fn names(chain: &[CertificateFacts]) -> Vec<Finding> {
    let Some(own) = chain.first() else { return Vec::new() };
    let wildcard = own.names.all().iter().find(|name| name.contains('*')).map(|name| Finding {
        id: "wildcard-name",
        level: Level::Warning,
        detail: format!("The server's certificate has the wildcard name {name}."),
        hurts: "Some clients, older versions of Windows among them, refuse a wildcard in an EAP server's name.",
        cure: "Issue a certificate with one whole host name.",
    });
    let missing = own.alternative_names.iter().all(|name| !name.starts_with("DNS:")).then(|| Finding {
        id: "missing-name",
        level: Level::Warning,
        detail: format!("The server's certificate \"{}\" has no DNS name in subjectAltName.", own.subject),
        hurts: "Clients that compare the server's name only with subjectAltName cannot be set up to check the server.",
        cure: "Issue the certificate with the same host name in the CN and in subjectAltName.",
    });
    let usage = (!own.has_usage("serverAuth")).then(|| Finding {
        id: "no-server-auth",
        level: if own.usages.is_empty() { Level::Warning } else { Level::Error },
        detail: "The server's certificate lacks the extended key usage serverAuth.".into(),
        hurts: "Windows refuses the server. If the certificate names other usages, so do most other clients.",
        cure: "Issue the certificate with extendedKeyUsage = serverAuth.",
    });
    [wildcard, missing, usage].into_iter().flatten().collect()
}

fn structure(Sample { chain, trusted, .. }: &Sample<'_>) -> Vec<Finding> {
    let issuer_in =
        |all: &'_ [CertificateFacts], of: &CertificateFacts| all.iter().position(|ca| ca.subject == of.issuer);
    let path = Vec::from_iter(
        std::iter::successors(chain.first(), |own| chain.get(issuer_in(chain, own).filter(|_| !own.is_self_issued())?))
            .take(chain.len()),
    );
    let top =
        path.last().filter(|top| !top.is_self_issued() && trusted.iter().all(|pinned| pinned.sha256 != top.sha256));
    let detail = top.and_then(|top| match issuer_in(trusted, top).map(|place| &trusted[place]) {
        Some(ca) if ca.is_self_issued() => None,
        Some(ca) => Some(format!("The server does not send the intermediate certificate \"{}\". The probe has it only from --ca.", ca.subject)),
        None if path.len() < chain.len() => Some(format!("The server's chain breaks off: it has other certificates, but not the issuer \"{}\".", top.issuer)),
        None if trusted.is_empty() => None,
        None => Some(format!("The issuer \"{}\" is neither sent nor in the file after --ca. Unless that is the wrong file, the server leaves out an intermediate certificate.", top.issuer)),
    });
    let missing = detail.map(|detail| Finding {
        id: "missing-intermediate",
        level: Level::Error,
        detail,
        hurts: "Clients that have only the root cannot verify the server, and cannot fetch a certificate before they are online.",
        cure: "Put the intermediate certificates into the server's certificate file, after its own.",
    });
    let root = chain.iter().skip(1).find(|certificate| certificate.is_self_issued()).map(|root| Finding {
        id: "root-sent",
        level: Level::Note,
        detail: format!(
            "The server sends the root certificate \"{}\", which takes {} bytes.",
            root.subject, root.bytes
        ),
        hurts: "Every login is longer for nothing, since a client must have the root already.",
        cure: "Take the root out of the server's chain. In FreeRADIUS, also set auto_chain = no.",
    });
    missing.into_iter().chain(root).collect()
}

fn handshake(tunnel: &TunnelTrace) -> Vec<Finding> {
    let offered = tunnel.tls.client_hello.as_ref().is_some_and(|hello| hello.versions.contains(&Version::TLS_1_3));
    let older = tunnel.tls.server_hello.as_ref().filter(|hello| offered && hello.version < Version::TLS_1_3).map(|hello| Finding {
        id: "no-tls-1.3",
        level: Level::Note,
        detail: format!("The server was offered TLS 1.3, and chose {} with {}.", hello.version, suite_name(hello.suite)),
        hurts: "Clients that allow only TLS 1.3 cannot log in, and with EAP-TLS each user's certificate travels in the clear.",
        cure: "Turn on TLS 1.3: tls_max_version in FreeRADIUS, tls_flags in hostapd.",
    });
    let (packets, size) = tunnel.server_flight;
    let long = (packets > USUAL_PACKETS).then(|| Finding {
        id: "extra-round-trips",
        level: if packets > 3 * USUAL_PACKETS { Level::Warning } else { Level::Note },
        detail: format!("The server's certificates and key exchange take {packets} round trips, with {size} bytes in each, where a short chain takes {USUAL_PACKETS} at most."),
        hurts: "Every login is slower, most of all while roaming, where each round trip crosses several proxies.",
        cure: "Use P-256 keys or fewer intermediate CAs, leave out the root, or raise the server's fragment size.",
    });
    older.into_iter().chain(long).collect()
}
