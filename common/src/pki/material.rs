//! Certificates, keys and revocation lists, parsed from the bytes of their files: PEM, DER, PKCS#7 or PKCS#12.

use p12_keystore::{KeyStore, Pkcs12ImportPolicy, PrivateKeyChain};
use pkcs8::EncryptedPrivateKeyInfoRef;
use rustls::DistinguishedName;
use rustls::crypto::aws_lc_rs;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{
    CertificateDer, CertificateRevocationListDer, PrivateKeyDer, PrivatePkcs8KeyDer, TrustAnchor, UnixTime,
};
use rustls::sign::CertifiedKey;
use webpki::{CertRevocationList, OwnedCertRevocationList};
use x509_parser::prelude::{ParsedExtension, X509Certificate, X509Extension, X509Version};
use zeroize::Zeroizing;

use super::pkcs7::{self, Field};

/// What is wrong with a file's content. Each text continues a sentence that begins with the file's name.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum MaterialError {
    #[error("holds no {0} in PEM or DER")]
    Missing(&'static str),
    #[error("holds a malformed {0}: {1}")]
    Malformed(&'static str, String),
    #[error("holds an X.509 version 1 certificate")]
    Version1,
    #[error("is encrypted")]
    EncryptedKey,
    #[error("cannot be opened with this password")]
    WrongPassword,
    #[error("is encrypted in a way that is not supported")]
    UnsupportedEncryption,
    #[error("holds a key that is damaged, or of a kind or size that is not supported")]
    UnsupportedKey,
    #[error("holds a key that does not match the certificate")]
    KeyMismatch,
}

impl MaterialError {
    /// What to do about it.
    pub fn remedy(&self) -> &'static str {
        match self {
            Self::Missing(_) | Self::Malformed(..) => {
                "check that this is the right file and that it is whole; `panalab certs DIR` makes a test set"
            }
            Self::Version1 => "issue it again with an extension, such as subjectAltName: that makes it version 3",
            Self::EncryptedKey => "give its password as `key_password`",
            Self::WrongPassword => "check `key_password`",
            Self::UnsupportedEncryption => "encrypt the key anew: `openssl pkcs8 -topk8 -v2 aes256 -in OLD -out NEW`",
            Self::UnsupportedKey => "use P-256, P-384, Ed25519, or RSA of 2048 bits or more",
            Self::KeyMismatch => "name the key that this certificate was issued for",
        }
    }
}

/// A certificate, followed by any intermediate ones.
#[derive(Debug)]
pub struct Chain(Vec<CertificateDer<'static>>);

impl Chain {
    /// The first certificate, in DER.
    pub fn leaf(&self) -> Option<&[u8]> {
        self.0.first().map(|leaf| &**leaf)
    }

    /// `password` is for a PKCS#12 bundle.
    pub fn parse(file: &[u8], password: Option<&str>) -> Result<Self, MaterialError> {
        let chain = match bundle(file, password).transpose()? {
            Some(bundle) => bundle.certs().iter().map(|certificate| certificate.as_der().to_vec().into()).collect(),
            None => in_order(certificates(file)?),
        };
        let leaf = chain.first().and_then(|leaf| x509_parser::parse_x509_certificate(leaf).ok());
        if leaf.is_some_and(|(_, leaf)| leaf.version() == X509Version::V1) {
            return Err(MaterialError::Version1);
        }
        if let Some(Err(error)) = chain.first().map(webpki::EndEntityCert::try_from) {
            return Err(MaterialError::Malformed("certificate", error.to_string()));
        }
        Ok(Self(chain))
    }

    pub fn is_valid_at(&self, time: UnixTime) -> bool {
        let time = i64::try_from(time.as_secs()).unwrap_or(i64::MAX);
        let parsed = self.0.iter().filter_map(|der| x509_parser::parse_x509_certificate(der).ok());
        parsed
            .map(|(_, certificate)| certificate.validity().clone())
            .all(|valid| (valid.not_before.timestamp()..=valid.not_after.timestamp()).contains(&time))
    }
}

/// A chain with the private key that belongs to it.
#[derive(Debug)]
pub struct Credential(pub(super) CertifiedKey);

impl Credential {
    pub fn new(chain: Chain, key_file: &[u8], password: Option<&str>) -> Result<Self, MaterialError> {
        let key = private_key(key_file, password)?;
        let key = aws_lc_rs::sign::any_supported_type(&key).map_err(|_| MaterialError::UnsupportedKey)?;
        // Some tools put the CA first.
        let is_ours =
            |der: &CertificateDer<'static>| CertifiedKey::new(vec![der.clone()], key.clone()).keys_match().is_ok();
        let Chain(mut chain) = chain;
        let ours = chain.iter().position(is_ours).ok_or(MaterialError::KeyMismatch)?;
        chain[..=ours].reverse();
        Ok(Self(CertifiedKey::new(chain, key)))
    }
}

/// The CAs whose word we take, and what they have revoked.
#[derive(Debug, Default)]
pub struct Trust {
    pub(super) anchors: Vec<TrustAnchor<'static>>,
    pub(super) subjects: Vec<DistinguishedName>,
    /// The certificates that have no issuer in the file. An end that shows one of these as its own needs no issuer.
    pub(super) pinned: Vec<CertificateDer<'static>>,
    /// webpki checks neither the dates of an anchor nor whether it is revoked, so a CA whose issuer we have is none.
    pub(super) intermediates: Vec<CertificateDer<'static>>,
    /// Each with the identifier of the key that signed it.
    pub(super) revocations: Vec<(Option<Vec<u8>>, CertRevocationList<'static>)>,
}

impl Trust {
    pub fn parse(file: &[u8]) -> Result<Self, MaterialError> {
        let all = certificates(file)?;
        let anchor = |der| webpki::anchor_from_trusted_cert(der).map(|anchor| anchor.to_owned());
        let anchors: Result<Vec<_>, _> = all.iter().map(anchor).collect();
        let mut anchors = anchors.map_err(|error| MaterialError::Malformed("CA certificate", error.to_string()))?;
        let subjects = anchors.iter().map(|anchor| DistinguishedName::in_sequence(&anchor.subject)).collect();
        let parsed =
            Vec::from_iter(all.iter().filter_map(|der| Some(x509_parser::parse_x509_certificate(der).ok()?.1)));
        let is_below = Vec::from_iter(parsed.iter().map(|one| parsed.iter().any(|other| has_issued(other, one))));
        // CAs that vouch for each other have no top.
        let is_below = || is_below.iter().map(|below| *below && is_below.contains(&false));
        let those = |wanted| {
            all.iter().zip(is_below()).filter(|(_, below)| *below == wanted).map(|(der, _)| der.clone()).collect()
        };
        let (intermediates, pinned) = (those(true), those(false));
        // webpki does not look at an anchor's basicConstraints, so whoever holds a pinned key could issue for any name.
        let is_no_ca =
            |one: &X509Certificate<'_>| one.basic_constraints().ok().flatten().is_some_and(|found| !found.value.ca);
        let mut is_left_out = is_below().zip(&parsed).map(|(below, one)| below || is_no_ca(one));
        anchors.retain(|_| is_left_out.next() != Some(true));
        Ok(Self { anchors, subjects, pinned, intermediates, revocations: Vec::new() })
    }

    pub fn add_revocations(&mut self, file: &[u8]) -> Result<(), MaterialError> {
        const WHAT: &str = "revocation list";
        let mut lists = objects::<CertificateRevocationListDer<'static>>(file, WHAT, Field::RevocationLists)?;
        // webpki asks only an issuer's first list, so that must be its newest.
        let date = |der: &[u8]| x509_parser::parse_x509_crl(der).ok().map(|(_, list)| list.last_update());
        lists.sort_by_cached_key(|der| std::cmp::Reverse(date(der)));
        for der in lists {
            let list = OwnedCertRevocationList::from_der(&der);
            let signer =
                x509_parser::parse_x509_crl(&der).ok().and_then(|(_, list)| signer(list.extensions()).map(Vec::from));
            self.revocations
                .push((signer, list.map_err(|error| MaterialError::Malformed(WHAT, error.to_string()))?.into()));
        }
        Ok(())
    }
}

/// The Authority Key Identifier.
pub(super) fn signer<'a>(extensions: &'a [X509Extension<'_>]) -> Option<&'a [u8]> {
    extensions.iter().find_map(|extension| match extension.parsed_extension() {
        ParsedExtension::AuthorityKeyIdentifier(authority) => Some(authority.key_identifier.as_ref()?.0),
        _ => None,
    })
}

fn has_issued(issuer: &X509Certificate<'_>, issued: &X509Certificate<'_>) -> bool {
    let is_another_key =
        |extension: &X509Extension<'_>| match (extension.parsed_extension(), signer(issued.extensions())) {
            (ParsedExtension::SubjectKeyIdentifier(own), Some(signer)) => own.0 != signer,
            _ => false,
        };
    issued.issuer() != issued.subject()
        && issued.issuer() == issuer.subject()
        && !issuer.extensions().iter().any(is_another_key)
}

/// Whether a certificate's file has a private key in it too.
pub fn holds_key(file: &[u8]) -> bool {
    is_bundle(file) || contains(file, b"PRIVATE KEY-----")
}

fn private_key(file: &[u8], password: Option<&str>) -> Result<PrivateKeyDer<'static>, MaterialError> {
    const LABEL: &str = "ENCRYPTED PRIVATE KEY-----";
    let missing = MaterialError::Missing("private key");
    if let Some(bundle) = bundle(file, password) {
        return Ok(PrivateKeyDer::Pkcs8(bundle?.key().as_der().to_vec().into()));
    }
    // OpenSSL's own older form, whose key comes from one round of MD5.
    if contains(file, b"Proc-Type: 4,ENCRYPTED") {
        return Err(MaterialError::UnsupportedEncryption);
    }
    let der = if contains(file, LABEL.as_bytes()) {
        // The PEM reader has no label for an encrypted key, and does not look at what a plain one holds.
        let text = String::from_utf8_lossy(file).replace(LABEL, "PRIVATE KEY-----");
        PrivatePkcs8KeyDer::from_pem_slice(text.as_bytes()).map_err(|_| missing)?.secret_pkcs8_der().to_vec()
    } else if contains(file, PEM_START) {
        return PrivateKeyDer::from_pem_slice(file).map_err(|_| missing);
    } else if EncryptedPrivateKeyInfoRef::try_from(file).is_ok() {
        file.to_vec()
    } else {
        return PrivateKeyDer::try_from(file.to_vec()).map_err(|_| missing);
    };
    let sealed = EncryptedPrivateKeyInfoRef::try_from(&der[..]).map_err(|_| MaterialError::UnsupportedEncryption)?;
    let plain = sealed.decrypt(password.ok_or(MaterialError::EncryptedKey)?).map_err(|_| {
        if sealed.encryption_algorithm.pbes2().is_some() {
            MaterialError::WrongPassword
        } else {
            MaterialError::UnsupportedEncryption
        }
    })?;
    Ok(PrivateKeyDer::Pkcs8(plain.as_bytes().to_vec().into()))
}

/// PKCS#12 is a sequence that begins with its version, 3.
fn is_bundle(file: &[u8]) -> bool {
    matches!(file, [DER_SEQUENCE, 0x82, _, _, 2, 1, 3, ..] | [DER_SEQUENCE, 0x80, 2, 1, 3, ..])
}

/// The key and its chain, if the file is a PKCS#12 bundle.
fn bundle(file: &[u8], password: Option<&str>) -> Option<Result<PrivateKeyChain, MaterialError>> {
    use p12_keystore::error::Error;
    let open = || {
        let store = KeyStore::from_pkcs12(file, password.unwrap_or_default(), Pkcs12ImportPolicy::Relaxed);
        let store = store.map_err(|error| match error {
            Error::MacError(_) | Error::UnpadError if password.is_none() => MaterialError::EncryptedKey,
            Error::MacError(_) | Error::UnpadError => MaterialError::WrongPassword,
            other => MaterialError::Malformed("PKCS#12 bundle", other.to_string()),
        })?;
        let found = store.private_key_chain().map(|(_, chain)| chain).filter(|chain| !chain.certs().is_empty());
        found.cloned().ok_or(MaterialError::Missing("key with its certificate"))
    };
    is_bundle(file).then(open)
}

const PEM_START: &[u8] = b"-----BEGIN";
const OTHER_LABELS: [&str; 4] = [" PKCS7-----", " CMS-----", " PKCS #7 SIGNED DATA-----", " TRUSTED CERTIFICATE-----"];
const DER_SEQUENCE: u8 = 0x30;

fn certificates(file: &[u8]) -> Result<Vec<CertificateDer<'static>>, MaterialError> {
    let all = objects::<CertificateDer<'static>>(file, "certificate", Field::Certificates)?;
    if all.iter().any(|der| x509_parser::parse_x509_certificate(der).is_err()) {
        return Err(MaterialError::Malformed("certificate", "it is not X.509".into()));
    }
    Ok(all)
}

/// Puts each certificate before its issuer. A PKCS#7 file has them in any order.
fn in_order(all: Vec<CertificateDer<'static>>) -> Vec<CertificateDer<'static>> {
    let parsed = Vec::from_iter(all.iter().filter_map(|der| Some(x509_parser::parse_x509_certificate(der).ok()?.1)));
    let issuer_of = |index: &usize| parsed.iter().position(|issuer| has_issued(issuer, &parsed[*index]));
    let is_issuer = |index: &usize| parsed.iter().any(|issued| has_issued(&parsed[*index], issued));
    let leaf = (0..parsed.len()).find(|index| !is_issuer(index));
    let path = Vec::from_iter(std::iter::successors(leaf, issuer_of).take(parsed.len()));
    let mut numbered = Vec::from_iter(all.iter().enumerate());
    numbered.sort_by_key(|(index, _)| path.iter().position(|step| step == index).unwrap_or(usize::MAX));
    numbered.into_iter().map(|(_, der)| der.clone()).collect()
}

/// The objects of one kind in a file, with those inside any PKCS#7 in it.
fn objects<T: PemObject + From<Vec<u8>> + AsRef<[u8]>>(
    file: &[u8],
    what: &'static str,
    field: Field,
) -> Result<Vec<T>, MaterialError> {
    let damaged = |_| MaterialError::Malformed(what, "its PEM text is damaged or cut short".into());
    let sections: Vec<T> =
        if file.first() == Some(&DER_SEQUENCE) && !contains(file, PEM_START) || pkcs7::unpack(file, field).is_some() {
            vec![file.to_vec().into()]
        } else {
            // The PEM reader does not know the other labels, and does not look at what a section holds.
            let label = match field {
                Field::Certificates => " CERTIFICATE-----",
                Field::RevocationLists => " X509 CRL-----",
            };
            let text =
                OTHER_LABELS.iter().fold(Zeroizing::new(String::from_utf8_lossy(file).into_owned()), |text, other| {
                    text.replace(other, label).into()
                });
            // Windows also saves the base64 alone.
            let text = if text.starts_with("MI") {
                format!("-----BEGIN{label}\n{}\n-----END{label}\n", text.trim()).into()
            } else {
                text
            };
            T::pem_slice_iter(text.as_bytes()).collect::<Result<_, _>>().map_err(damaged)?
        };
    let mut found = Vec::new();
    for section in sections {
        match pkcs7::unpack(section.as_ref(), field) {
            Some(inside) => found.extend(inside.into_iter().map(|der| T::from(der.to_vec()))),
            // OpenSSL puts its trust settings after a "trusted" certificate.
            None => found.push(pkcs7::first_element(section.as_ref()).to_vec().into()),
        }
    }
    if found.is_empty() { Err(MaterialError::Missing(what)) } else { Ok(found) }
}

fn contains(file: &[u8], marker: &[u8]) -> bool {
    file.windows(marker.len()).any(|window| window == marker)
}
