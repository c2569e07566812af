//! The test PKI: a CA, server and client certificates, and the bad ones that tests need.
//!
//! Keys are written unencrypted. Nothing made here is fit to protect a real network.

use std::fs::{self, OpenOptions};
use std::io::{self, Write};
use std::os::unix::fs::{OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};

use rcgen::{
    BasicConstraints, CertificateParams, CertificateRevocationListParams, CertifiedIssuer, DistinguishedName, DnType,
    ExtendedKeyUsagePurpose, IsCa, KeyIdMethod, KeyPair, KeyUsagePurpose, RevocationReason, RevokedCertParams,
    RsaKeySize, SanType, SerialNumber,
};
use time::{Duration, OffsetDateTime};

/// The common name of the CA that the lab trusts.
pub const CA_NAME: &str = "panalab test CA";
/// The common name of the CA that the lab does not trust.
pub const OTHER_CA_NAME: &str = "panalab other CA";

const SERVER: &str = "aaa.example.net";
const NAS: &str = "nas.example.org";
const USER: &str = "bob@example.net";
const TEN_YEARS: Duration = Duration::days(3650);

/// Why a certificate could not be made or stored.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    #[error("cannot make a certificate: {0}")]
    Generate(#[from] rcgen::Error),
    #[error("cannot write {}: {source}", path.display())]
    Write { path: PathBuf, source: io::Error },
}

/// The kind of key in every certificate of one PKI.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum KeyKind {
    #[default]
    P256,
    Rsa2048,
}

/// Whom a certificate names.
#[derive(Clone, Copy, Debug)]
pub enum Subject<'a> {
    /// A host, fit to be both a TLS server and a TLS client, as a Diameter node must be.
    Host(&'a str),
    /// A user, fit to be a TLS client only.
    User(&'a str),
}

/// When a certificate is valid.
#[derive(Clone, Copy, Debug)]
pub enum Validity {
    Current,
    /// Ended on 2020-01-01.
    Expired,
    /// Begins on 2100-01-01.
    NotYetValid,
}

/// A certificate and its private key, in PEM.
pub struct Issued {
    pub certificate: String,
    pub key: String,
    serial: SerialNumber,
}

impl Issued {
    /// Writes `STEM.pem`, and `STEM.key` for its owner only.
    pub fn write(&self, folder: &Path, stem: &str) -> Result<(), Error> {
        write(&folder.join(format!("{stem}.pem")), &self.certificate, 0o644)?;
        write(&folder.join(format!("{stem}.key")), &self.key, 0o600)
    }
}

/// A certificate authority. Its key lives in memory only.
pub struct Authority {
    issuer: CertifiedIssuer<'static, KeyPair>,
    kind: KeyKind,
}

impl Authority {
    pub fn new(name: &str, kind: KeyKind) -> Result<Self, Error> {
        let mut params = params(name, Validity::Current);
        params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        params.key_usages = vec![KeyUsagePurpose::KeyCertSign, KeyUsagePurpose::CrlSign];
        Ok(Self { issuer: CertifiedIssuer::self_signed(params, key(kind)?)?, kind })
    }

    /// The CA's own certificate, in PEM.
    pub fn certificate(&self) -> String {
        self.issuer.pem()
    }

    pub fn issue(&self, subject: Subject<'_>, validity: Validity) -> Result<Issued, Error> {
        let (Subject::Host(name) | Subject::User(name)) = subject;
        let mut params = params(name, validity);
        params.key_usages = vec![KeyUsagePurpose::DigitalSignature];
        params.extended_key_usages = vec![ExtendedKeyUsagePurpose::ClientAuth];
        params.use_authority_key_identifier_extension = true;
        params.is_ca = IsCa::ExplicitNoCa;
        match subject {
            Subject::Host(_) => {
                params.subject_alt_names.push(SanType::DnsName(name.try_into()?));
                params.extended_key_usages.push(ExtendedKeyUsagePurpose::ServerAuth);
            }
            Subject::User(_) if name.is_ascii() && name.contains('@') => {
                params.subject_alt_names.push(SanType::Rfc822Name(name.try_into()?));
            }
            // An rfc822Name cannot hold this name, so the common name alone carries it.
            Subject::User(_) => {}
        }
        let key = key(self.kind)?;
        let serial = serial(&key);
        params.serial_number = Some(serial.clone());
        Ok(Issued { certificate: params.signed_by(&key, &self.issuer)?.pem(), key: key.serialize_pem(), serial })
    }

    /// A revocation list, in PEM, that names the given certificates.
    pub fn revoke(&self, certificates: &[&Issued]) -> Result<String, Error> {
        let since = OffsetDateTime::now_utc() - Duration::DAY;
        let entry = |issued: &&Issued| RevokedCertParams {
            serial_number: issued.serial.clone(),
            revocation_time: since,
            reason_code: Some(RevocationReason::KeyCompromise),
            invalidity_date: None,
        };
        let list = CertificateRevocationListParams {
            this_update: since,
            next_update: since + TEN_YEARS,
            crl_number: 1.into(),
            issuing_distribution_point: None,
            revoked_certs: certificates.iter().map(entry).collect(),
            key_identifier_method: KeyIdMethod::Sha256,
        };
        Ok(list.signed_by(&self.issuer)?.pem()?)
    }
}

/// Writes the whole test PKI into `folder`, replacing an earlier one, and returns its CA.
pub fn generate(folder: &Path, kind: KeyKind) -> Result<Authority, Error> {
    fs::create_dir_all(folder).map_err(|source| Error::Write { path: folder.to_owned(), source })?;
    let ca = Authority::new(CA_NAME, kind)?;
    let other = Authority::new(OTHER_CA_NAME, kind)?;
    write(&folder.join("ca.pem"), &ca.certificate(), 0o644)?;
    write(&folder.join("other-ca.pem"), &other.certificate(), 0o644)?;
    ca.issue(Subject::Host(NAS), Validity::Current)?.write(folder, "nas")?;

    let mut revoked = Vec::new();
    for (stem, subject) in [("server", Subject::Host(SERVER)), ("bob", Subject::User(USER))] {
        ca.issue(subject, Validity::Current)?.write(folder, stem)?;
        ca.issue(subject, Validity::Expired)?.write(folder, &format!("{stem}-expired"))?;
        ca.issue(subject, Validity::NotYetValid)?.write(folder, &format!("{stem}-not-yet-valid"))?;
        other.issue(subject, Validity::Current)?.write(folder, &format!("{stem}-other-ca"))?;
        let issued = ca.issue(subject, Validity::Current)?;
        issued.write(folder, &format!("{stem}-revoked"))?;
        revoked.push(issued);
    }
    write(&folder.join("crl.pem"), &ca.revoke(&revoked.iter().collect::<Vec<_>>())?, 0o644)?;
    Ok(ca)
}

fn params(name: &str, validity: Validity) -> CertificateParams {
    let mut params = CertificateParams::default();
    params.distinguished_name = DistinguishedName::new();
    params.distinguished_name.push(DnType::CommonName, name);
    // A day of slack, for equipment whose clock is behind.
    let yesterday = OffsetDateTime::now_utc() - Duration::DAY;
    (params.not_before, params.not_after) = match validity {
        Validity::Current => (yesterday, yesterday + TEN_YEARS),
        Validity::Expired => (rcgen::date_time_ymd(2019, 1, 1), rcgen::date_time_ymd(2020, 1, 1)),
        Validity::NotYetValid => (rcgen::date_time_ymd(2100, 1, 1), rcgen::date_time_ymd(2101, 1, 1)),
    };
    params
}

fn key(kind: KeyKind) -> Result<KeyPair, rcgen::Error> {
    match kind {
        KeyKind::P256 => KeyPair::generate_for(&rcgen::PKCS_ECDSA_P256_SHA256),
        KeyKind::Rsa2048 => KeyPair::generate_rsa_for(&rcgen::PKCS_RSA_SHA256, RsaKeySize::_2048),
    }
}

/// Bytes from the middle of a fresh public key are as good as random; the leading 1 keeps the number positive.
fn serial(key: &KeyPair) -> SerialNumber {
    std::iter::once(1).chain(key.public_key_raw().iter().copied().skip(16).take(15)).collect::<Vec<u8>>().into()
}

fn write(path: &Path, text: &str, mode: u32) -> Result<(), Error> {
    let store = || {
        let mut file = OpenOptions::new().write(true).create(true).truncate(true).mode(mode).open(path)?;
        file.set_permissions(fs::Permissions::from_mode(mode))?;
        file.write_all(text.as_bytes())
    };
    store().map_err(|source| Error::Write { path: path.to_owned(), source })
}

#[cfg(test)]
mod tests {
    use super::*;
    use x509_parser::pem::parse_x509_pem;

    #[test]
    fn keys_are_private_even_when_they_replace_a_readable_file() {
        let folder = tempfile::tempdir().unwrap();
        let key = folder.path().join("bob.key");
        fs::write(&key, "old").unwrap();
        generate(folder.path(), KeyKind::P256).unwrap();
        assert_eq!(fs::metadata(key).unwrap().permissions().mode() & 0o777, 0o600);
    }

    #[test]
    fn rsa_is_made_on_request() {
        let ca = Authority::new(CA_NAME, KeyKind::Rsa2048).unwrap();
        let issued = ca.issue(Subject::User(USER), Validity::Current).unwrap();
        let (_, pem) = parse_x509_pem(issued.certificate.as_bytes()).unwrap();
        let certificate = pem.parse_x509().unwrap();
        assert_eq!(certificate.public_key().parsed().unwrap().key_size(), 2048);
    }
}
