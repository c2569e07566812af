//! What can be said of a certificate chain in a capture, at the time of the capture.

use panalab_common::eap::trace::TunnelTrace;
use panalab_common::pki::{CertificateFacts, Date};
use panalab_common::refusal::Reason;
use panalab_common::tls::Side;

use super::{Cause, Diagnosis};

/// The certificates that one side has sent, its own first. `None` if they are encrypted, or were never sent.
pub fn chain(tunnel: &TunnelTrace, owner: Side) -> Option<Vec<CertificateFacts>> {
    Some(tunnel.chains[owner as usize].as_ref()?.value.iter().filter_map(|der| CertificateFacts::parse(der)).collect())
}

pub(super) fn owner_name(owner: Side) -> &'static str {
    if owner == Side::Client { "client" } else { "server" }
}

/// The first certificate that is not valid at this time. A root that is sent along does not count, since the other end
/// uses its own copy.
pub(super) fn out_of_date(chain: &[CertificateFacts], owner: Side, now: Date) -> Option<Diagnosis> {
    let mut counted =
        chain.iter().enumerate().filter(|(place, certificate)| *place == 0 || !certificate.is_self_issued());
    let (place, certificate) =
        counted.find(|(_, certificate)| !(certificate.not_before..=certificate.not_after).contains(&now))?;
    let (reason, fault, cure) = if now > certificate.not_after {
        (Reason::CertificateExpired, format!("expired on {}", certificate.not_after), "Renew the certificate.")
    } else {
        (
            Reason::CertificateNotYetValid,
            format!("is not valid before {}", certificate.not_before),
            "Check the clocks, or wait until that time.",
        )
    };
    let kind = if place == 0 { "certificate" } else { "intermediate certificate" };
    let detail =
        format!("The {}'s {kind} \"{}\" {fault}, and the login was at {now}.", owner_name(owner), certificate.subject);
    Some(Cause::from(reason).likely(detail).cure(cure))
}

/// A fault for which most TLS stacks refuse a chain, other than its dates and its issuer.
pub(super) fn unfit(chain: &[CertificateFacts], owner: Side) -> Option<Diagnosis> {
    let (own, usage) = (chain.first()?, if owner == Side::Client { "clientAuth" } else { "serverAuth" });
    let (fault, cure) = match () {
        () if !own.usages.is_empty() && !own.has_usage(usage) && !own.has_usage("anyExtendedKeyUsage") => {
            (format!("lacks the extended key usage {usage}"), format!("Issue the certificate again with {usage}."))
        }
        () if own.has_weak_key => (
            format!("has a weak key, {}", own.key),
            "Issue the certificate again for a key of RSA 2048 or P-256.".into(),
        ),
        () if own.has_weak_signature() => {
            (format!("is signed with {}", own.signature), "Sign the certificate with SHA-256.".into())
        }
        () => return None,
    };
    Some(
        Cause::from(Reason::BadCertificate)
            .likely(format!("The {}'s certificate \"{}\" {fault}.", owner_name(owner), own.subject))
            .cure(cure),
    )
}

/// Says who has issued a chain.
pub(super) fn issuer(chain: &[CertificateFacts], owner: Side) -> Option<String> {
    let (own, top, owner) = (chain.first()?, chain.last()?, owner_name(owner));
    Some(match () {
        () if own.is_self_issued() => format!("The {owner}'s certificate \"{}\" is self-signed.", own.subject),
        () if top.is_self_issued() => {
            format!("The {owner}'s certificate \"{}\" comes from the root \"{}\".", own.subject, top.subject)
        }
        () => format!(
            "The {owner}'s chain for \"{}\" ends at the issuer \"{}\", which is not in the chain.",
            own.subject, top.issuer
        ),
    })
}

/// Whether none of a chain's issuers is among the CAs that the server has named in its CertificateRequest.
pub(super) fn is_foreign(chain: &[CertificateFacts], authorities: &[String]) -> bool {
    !authorities.is_empty() && !chain.iter().any(|certificate| authorities.contains(&certificate.issuer))
}
