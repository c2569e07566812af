//! What a certificate says, for people and for the checks of `probe` and `explain`.

use std::fmt;
use std::time::{Duration, UNIX_EPOCH};

use serde::{Serialize, Serializer};
use sha2::{Digest, Sha256};
use x509_parser::der_parser::Oid;
use x509_parser::objects::{oid_registry, oid2sn};
use x509_parser::prelude::{GeneralName, X509Certificate};
use x509_parser::public_key::PublicKey;

use super::Names;
use crate::wire::ip;

#[derive(Clone, Debug, Serialize)]
pub struct CertificateFacts {
    pub subject: String,
    pub issuer: String,
    pub serial: String,
    pub not_before: Date,
    pub not_after: Date,
    /// Each with its kind, as in `DNS:aaa.example.net`.
    pub alternative_names: Vec<String>,
    /// The algorithm and the size, as in `RSA 2048`.
    pub key: String,
    pub signature: String,
    /// The extended key usages.
    pub usages: Vec<String>,
    pub is_ca: bool,
    pub sha256: String,
    /// The length of the DER.
    pub bytes: usize,
    /// RSA or DSA below 2,048 bits, or a curve below 256 bits.
    #[serde(skip)]
    pub has_weak_key: bool,
    /// The names that a client compares with the server's name.
    #[serde(skip)]
    pub names: Names,
    /// The values of CN, O and OU in the subject, each with its short name.
    #[serde(skip)]
    pub subject_parts: Vec<(&'static str, String)>,
}

/// Seconds since 1970.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Date(pub i64);

/// The registry of x509-parser lacks some algorithms that are no longer to be used.
fn name_of(algorithm: &Oid<'_>) -> String {
    match (oid2sn(algorithm, oid_registry()), algorithm.to_id_string()) {
        (Ok(name), _) => name.to_owned(),
        (_, number) if number == "1.2.840.10045.4.1" => "ecdsa-with-SHA1".into(),
        (_, number) if number == "1.3.14.3.2.29" => "sha1WithRSA".into(),
        (_, number) => number,
    }
}

fn subject_parts(certificate: &X509Certificate<'_>) -> Vec<(&'static str, String)> {
    let subject = certificate.subject();
    let common = subject.iter_common_name().map(|part| ("CN", part));
    let organizations = subject.iter_organization().map(|part| ("O", part));
    let units = subject.iter_organizational_unit().map(|part| ("OU", part));
    let parts = common.chain(organizations).chain(units);
    parts.filter_map(|(name, part)| Some((name, part.as_str().ok()?.to_owned()))).collect()
}

impl CertificateFacts {
    pub fn parse(der: &[u8]) -> Option<Self> {
        let (_, certificate) = x509_parser::parse_x509_certificate(der).ok()?;
        let (key, has_weak_key) = match certificate.public_key().parsed() {
            Ok(key @ PublicKey::RSA(_)) => (format!("RSA {}", key.key_size()), key.key_size() < 2048),
            Ok(key @ PublicKey::DSA(_)) => (format!("DSA {}", key.key_size()), key.key_size() < 2048),
            // The point of P-521 takes 66 bytes.
            Ok(PublicKey::EC(point)) => (format!("EC {}", point.key_size().min(521)), point.key_size() < 256),
            _ => (name_of(&certificate.public_key().algorithm.algorithm), false),
        };
        Some(Self {
            subject: certificate.subject().to_string(),
            subject_parts: subject_parts(&certificate),
            issuer: certificate.issuer().to_string(),
            serial: hex::encode(certificate.raw_serial()),
            not_before: Date(certificate.validity().not_before.timestamp()),
            not_after: Date(certificate.validity().not_after.timestamp()),
            alternative_names: alternative_names(&certificate),
            key,
            signature: name_of(&certificate.signature_algorithm.algorithm),
            usages: usages(&certificate),
            is_ca: certificate.is_ca(),
            sha256: hex::encode(Sha256::digest(der)),
            bytes: der.len(),
            has_weak_key,
            names: Names::of(&certificate),
        })
    }

    pub fn is_self_issued(&self) -> bool {
        self.subject == self.issuer
    }

    pub fn has_weak_signature(&self) -> bool {
        ["md2", "md5", "sha1"].iter().any(|hash| self.signature.to_ascii_lowercase().contains(hash))
    }

    pub fn has_usage(&self, usage: &str) -> bool {
        self.usages.iter().any(|own| own == usage)
    }
}

/// A certificate in PEM.
pub fn to_pem(der: &[u8]) -> String {
    pkcs8::der::pem::encode_string("CERTIFICATE", pkcs8::LineEnding::LF, der).unwrap_or_default()
}

impl Date {
    pub fn of(since_1970: Duration) -> Self {
        Self(since_1970.as_secs().try_into().unwrap_or(i64::MAX))
    }
}

impl fmt::Display for Date {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        const END_OF_9999: i64 = 253_402_300_799;
        humantime::format_rfc3339_seconds(UNIX_EPOCH + Duration::from_secs(self.0.clamp(0, END_OF_9999).unsigned_abs()))
            .fmt(f)
    }
}

impl Serialize for Date {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

fn alternative_names(certificate: &X509Certificate<'_>) -> Vec<String> {
    let show = |name: &GeneralName<'_>| match name {
        GeneralName::DNSName(name) => Some(format!("DNS:{name}")),
        GeneralName::RFC822Name(name) => Some(format!("email:{name}")),
        GeneralName::URI(name) => Some(format!("URI:{name}")),
        GeneralName::IPAddress(bytes) => Some(format!("IP:{}", ip::read_address(bytes)?)),
        GeneralName::OtherName(kind, value) => Some(format!("otherName {kind}:{}", super::names::tagged_text(value)?)),
        _ => None,
    };
    let extension = certificate.subject_alternative_name().ok().flatten();
    extension.iter().flat_map(|extension| &extension.value.general_names).filter_map(show).collect()
}

fn usages(certificate: &X509Certificate<'_>) -> Vec<String> {
    let Some(usage) = certificate.extended_key_usage().ok().flatten().map(|extension| extension.value) else {
        return Vec::new();
    };
    let named = [
        (usage.any, "anyExtendedKeyUsage"),
        (usage.server_auth, "serverAuth"),
        (usage.client_auth, "clientAuth"),
        (usage.code_signing, "codeSigning"),
        (usage.email_protection, "emailProtection"),
        (usage.time_stamping, "timeStamping"),
        (usage.ocsp_signing, "OCSPSigning"),
    ];
    let named = named.into_iter().filter(|(is_set, _)| *is_set).map(|(_, name)| name.to_owned());
    named.chain(usage.other.iter().map(|id| id.to_id_string().replace("1.3.6.1.5.5.7.3.14", "eapOverLAN"))).collect()
}
