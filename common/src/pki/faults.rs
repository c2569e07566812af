//! Says in plain words why a certificate was refused, and what a TLS alert means.

use std::time::Duration;

use rustls::AlertDescription;
use rustls::pki_types::UnixTime;
use x509_parser::prelude::{ASN1Time, X509Certificate};

use super::{Date, Names};
use crate::refusal::{Reason, Refusal};

/// webpki's own error for this cannot be built from outside it.
pub(super) const WRONG_PURPOSE: webpki::Error = webpki::Error::EmptyEkuExtension;

/// webpki does not say which certificate of a chain is at fault. Its dates tell.
pub(super) fn explain_chain(error: &webpki::Error, leaf: &X509Certificate<'_>, names: &Names) -> Refusal {
    use webpki::Error::*;
    let (issuer, validity) = (leaf.issuer(), leaf.validity());
    let whose =
        |own: ASN1Time, found: &UnixTime| if unix_time(own) == *found { "" } else { "has a CA whose certificate " };
    let (reason, fault) = match error {
        UnknownIssuer | CaUsedAsEndEntity if issuer == leaf.subject() => (
            Reason::UnknownCa,
            format!(
                "was issued by \"{issuer}\", which is not in the `ca` file; it is self-signed, so put the certificate itself there"
            ),
        ),
        UnknownIssuer => (Reason::UnknownCa, format!("was issued by \"{issuer}\", which is not in the `ca` file")),
        InvalidSignatureForPublicKey => (
            Reason::UnknownCa,
            format!("was issued by another \"{issuer}\" than the one in the `ca` file; was one of them made anew?"),
        ),
        CertExpired { not_after, .. } => (
            Reason::CertificateExpired,
            format!("{}expired on {}", whose(validity.not_after, not_after), date(*not_after)),
        ),
        CertNotValidYet { not_before, .. } => (
            Reason::CertificateNotYetValid,
            format!("{}is not valid before {}", whose(validity.not_before, not_before), date(*not_before)),
        ),
        CertRevoked => (Reason::CertificateRevoked, format!("was revoked by \"{issuer}\", or a CA in its chain was")),
        other => (Reason::BadCertificate, explain_fault(other)),
    };
    reason.because(format!("the certificate of {names} {fault}"))
}

fn explain_fault(error: &webpki::Error) -> String {
    use webpki::Error::*;
    let fault = match error {
        UnsupportedCertVersion => "is X.509 version 1; issue it again with an extension, such as subjectAltName",
        CaUsedAsEndEntity => "is a CA's; use one that the CA issued, with basicConstraints CA:FALSE",
        EndEntityUsedAsCa => "has an issuer that is no CA: its basicConstraints lack CA:TRUE",
        NameConstraintViolation => "has a name that its CA may not vouch for",
        UnsupportedCriticalExtension => "has a critical extension that we do not know, or its CA has",
        UnsupportedSignatureAlgorithmContext(_) | UnsupportedSignatureAlgorithmForPublicKeyContext(_) => {
            "is signed with a weak or unknown algorithm, such as SHA-1; sign it with SHA-256"
        }
        InvalidCrlSignatureForPublicKey => "cannot be checked: the `crl` file was not signed by its CA",
        UnknownRevocationStatus => "cannot be checked: the `crl` file needs a list from each CA in its chain",
        CrlExpired { next_update, .. } => {
            &format!("cannot be checked: its list in the `crl` file ran out on {}", date(*next_update))
        }
        other if *other == WRONG_PURPOSE => "has an extended key usage that does not allow this role",
        other => &format!("cannot be used: {}", words(other, " ")),
    };
    fault.to_owned()
}

pub(super) fn unix_time(time: ASN1Time) -> UnixTime {
    UnixTime::since_unix_epoch(Duration::from_secs(time.timestamp().try_into().unwrap_or(0)))
}

fn date(time: UnixTime) -> String {
    Date::of(Duration::from_secs(time.as_secs())).to_string()
}

pub(crate) fn alert_received(alert: AlertDescription) -> Refusal {
    let meaning = match alert {
        AlertDescription::UnknownCA => "the other end does not trust the CA that issued our certificate",
        AlertDescription::CertificateExpired => "our certificate has expired or is not yet valid",
        AlertDescription::CertificateRevoked => "our certificate was revoked",
        AlertDescription::BadCertificate => "the other end refused our certificate or its name",
        AlertDescription::UnsupportedCertificate => {
            "our certificate is not of a kind or for a use that the other end takes"
        }
        AlertDescription::CertificateUnknown => "the other end refused our certificate, and does not say why",
        AlertDescription::CertificateRequired => "the other end wants a certificate from us",
        AlertDescription::AccessDenied => "our certificate is good, but its name is not allowed in",
        AlertDescription::DecryptError => {
            "a signature did not verify; the other end may have another CA of the same name"
        }
        AlertDescription::ProtocolVersion => "the two ends have no TLS version in common",
        AlertDescription::HandshakeFailure => {
            "the two ends have no cipher or group in common, or the other end wants a certificate from us"
        }
        _ => &format!("the other end sent alert {}", u8::from(alert)),
    };
    Reason::TlsAlert.because(format!("{}: {meaning}", snake_case(&alert)))
}

pub(crate) fn snake_case(variant: &impl std::fmt::Debug) -> String {
    words(variant, "_")
}

/// The name of a variant of one of rustls's enums, as words in lower case.
pub(super) fn words(variant: &impl std::fmt::Debug, separator: &str) -> String {
    let (name, mut words, mut follows_lower_case) = (format!("{variant:?}"), String::new(), false);
    for letter in name.chars().take_while(char::is_ascii_alphanumeric) {
        if letter.is_ascii_uppercase() && follows_lower_case {
            words.push_str(separator);
        }
        follows_lower_case = !letter.is_ascii_uppercase();
        words.push(letter.to_ascii_lowercase());
    }
    words
}
