//! Judges the other end's certificate: the chain with webpki, the name by the caller's rule.

use std::fmt;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::crypto::{WebPkiSupportedAlgorithms, verify_tls12_signature, verify_tls13_signature};
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::server::danger::{ClientCertVerified, ClientCertVerifier};
use rustls::time_provider::TimeProvider;
use rustls::{CertificateError, DigitallySignedStruct, DistinguishedName, Error, SignatureScheme};
use webpki::{EndEntityCert, ExpirationPolicy, KeyPurposeIdIter, RevocationOptionsBuilder, VerifiedPath};
use x509_parser::asn1_rs::{FromDer, Oid};
use x509_parser::oid_registry::OID_X509_EXT_EXTENDED_KEY_USAGE;
use x509_parser::prelude::X509Certificate;
use x509_parser::public_key::PublicKey;

use super::faults::{WRONG_PURPOSE, alert_received, explain_chain, unix_time, words};
use super::material::signer;
use super::{Names, Trust};
use crate::refusal::{Reason, Refusal};

/// Decides on the names in a certificate whose chain is good, and gives the name that it is admitted under.
pub type Admit = Arc<dyn Fn(&Names) -> Result<String, Refusal> + Send + Sync>;

/// The judge of one handshake, which remembers its verdict.
pub struct Verifier {
    trust: Arc<Trust>,
    algorithms: WebPkiSupportedAlgorithms,
    clock: Arc<dyn TimeProvider>,
    admit: Admit,
    verdict: Mutex<Option<Result<(String, Names), Refusal>>>,
}

impl Verifier {
    pub(super) fn new(
        trust: Arc<Trust>,
        algorithms: WebPkiSupportedAlgorithms,
        clock: Arc<dyn TimeProvider>,
        admit: Admit,
    ) -> Self {
        Self { trust, algorithms, clock, admit, verdict: Mutex::new(None) }
    }

    pub(crate) fn now(&self) -> UnixTime {
        self.clock.current_time().unwrap_or(UnixTime::since_unix_epoch(Duration::ZERO))
    }

    /// Whether a client's chain from an earlier handshake would still pass. If so, it is now the admitted one.
    pub(crate) fn readmits(&self, chain: &[CertificateDer<'_>]) -> bool {
        let Some((leaf, intermediates)) = chain.split_first() else { return false };
        let verdict = self.examine(&Presented { leaf, intermediates, now: self.now() }, Purpose::CLIENT).ok();
        verdict
            .map(|admitted| *self.verdict.lock().unwrap_or_else(PoisonError::into_inner) = Some(Ok(admitted)))
            .is_some()
    }

    /// The admitted name, and all the names. They are proven only once the handshake has finished.
    pub fn admitted(&self) -> Option<(String, Names)> {
        self.verdict()?.ok()
    }

    /// Why the certificate was refused, if it was.
    pub fn refusal(&self) -> Option<Refusal> {
        self.verdict()?.err()
    }

    /// Says in plain words why this verifier's handshake failed.
    pub fn explain(&self, error: &Error) -> Refusal {
        if let Some(refusal) = self.refusal() {
            return refusal;
        }
        match error {
            Error::AlertReceived(alert) => alert_received(*alert),
            Error::NoCertificatesPresented => Reason::BadCertificate.because("the other end sent no certificate"),
            Error::PeerIncompatible(why) => Reason::TlsFailed.because(format!(
                "no TLS version, cipher or group in common ({}); the other end needs TLS 1.2 or 1.3, \
                 as `versions` allows, with ECDHE and AES-GCM or ChaCha20",
                words(why, " ")
            )),
            Error::PeerMisbehaved(how) => {
                Reason::TlsFailed.because(format!("the other end broke a rule of TLS: {}", words(how, " ")))
            }
            Error::InvalidMessage(how) => {
                Reason::TlsFailed.because(format!("the other end sent a malformed TLS message: {}", words(how, " ")))
            }
            Error::InvalidCertificate(how) => {
                Reason::TlsFailed.because(format!("the other end did not prove its certificate: {}", words(how, " ")))
            }
            error => Reason::TlsFailed.because(error.to_string()),
        }
    }

    fn verdict(&self) -> Option<Result<(String, Names), Refusal>> {
        self.verdict.lock().unwrap_or_else(PoisonError::into_inner).clone()
    }

    fn judge(&self, chain: Presented<'_>, purpose: Purpose) -> Result<(), Error> {
        let verdict = self.examine(&chain, purpose);
        let alert = verdict.as_ref().err().map(|refusal| match refusal.reason {
            Reason::UnknownCa => CertificateError::UnknownIssuer,
            Reason::CertificateExpired => CertificateError::Expired,
            Reason::CertificateNotYetValid => CertificateError::NotValidYet,
            Reason::CertificateRevoked => CertificateError::Revoked,
            Reason::CertificateName => CertificateError::NotValidForName,
            Reason::BadCertificate => CertificateError::BadEncoding,
            _ => CertificateError::ApplicationVerificationFailure,
        });
        *self.verdict.lock().unwrap_or_else(PoisonError::into_inner) = Some(verdict);
        alert.map_or(Ok(()), |error| Err(error.into()))
    }

    fn examine(&self, chain: &Presented<'_>, purpose: Purpose) -> Result<(String, Names), Refusal> {
        let (_, parsed) = x509_parser::parse_x509_certificate(chain.leaf)
            .map_err(|_| Reason::BadCertificate.because("the other end's certificate is not X.509"))?;
        let names = Names::of(&parsed);
        let is_constrained = if self.trust.pinned.iter().any(|pinned| pinned == chain.leaf) {
            check_pinned(chain, &parsed, purpose).map(|()| false)
        } else {
            self.check_chain(chain, purpose, &names)
        };
        let is_constrained = is_constrained.map_err(|error| explain_chain(&error, &parsed, &names))?;
        let names = if is_constrained { names.without_principals() } else { names };
        let unusable = |fault: &str| Err(Reason::BadCertificate.because(format!("the certificate of {names} {fault}")));
        if let Some(bits) = short_rsa_key(&parsed) {
            return unusable(&format!(
                "has an RSA key of {bits} bits; issue it again with 2048 or more, or with P-256"
            ));
        }
        if is_constrained && names.are_common {
            return unusable(
                "has its name in the CN only, though its CA constrains names; give it a subjectAltName with an e-mail or DNS name",
            );
        }
        if parsed.key_usage().ok().flatten().is_some_and(|usage| !usage.value.digital_signature()) {
            return unusable("has a key usage without digitalSignature, which TLS needs");
        }
        Ok(((self.admit)(&names)?, names))
    }

    /// Says whether a CA of the chain constrains names, in a way that some of `names` would escape.
    fn check_chain(&self, chain: &Presented<'_>, purpose: Purpose, names: &Names) -> Result<bool, webpki::Error> {
        let Presented { leaf, intermediates, now } = *chain;
        let intermediates = &Vec::from_iter(
            intermediates.iter().chain(&self.trust.intermediates).map(|der| CertificateDer::from(&**der)),
        );
        // webpki asks only the first list that has an issuer's name, which a CA may have kept with a new key.
        let is_for_chain = |key: &[u8]| {
            let mut all =
                [leaf].into_iter().chain(intermediates).filter_map(|der| x509_parser::parse_x509_certificate(der).ok());
            all.any(|(_, certificate)| signer(certificate.extensions()) == Some(key))
        };
        let mut lists = Vec::from_iter(&self.trust.revocations);
        lists.sort_by_cached_key(|(key, _)| !key.as_deref().is_none_or(is_for_chain));
        let lists = Vec::from_iter(lists.into_iter().map(|(_, list)| list));
        let revocation = RevocationOptionsBuilder::new(&lists)
            .ok()
            .map(|options| options.with_expiration_policy(ExpirationPolicy::Enforce).build());
        let (leaf, anchors) = (EndEntityCert::try_from(leaf)?, &self.trust.anchors);
        let path =
            leaf.verify_for_usage(self.algorithms.all, anchors, intermediates, now, purpose, revocation, None)?;
        Ok(names.escape_constraints() && has_name_constraints(&path))
    }
}

impl fmt::Debug for Verifier {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Verifier").field("verdict", &self.verdict).finish_non_exhaustive()
    }
}

/// A certificate that is itself in the `ca` file needs no issuer, and may be a CA's, as `openssl req -x509` makes it. Its
/// dates and its purpose still count.
fn check_pinned(chain: &Presented<'_>, parsed: &X509Certificate<'_>, purpose: Purpose) -> Result<(), webpki::Error> {
    EndEntityCert::try_from(chain.leaf)?;
    let (time, [not_before, not_after]) =
        (chain.now, [parsed.validity().not_before, parsed.validity().not_after].map(unix_time));
    if time < not_before {
        return Err(webpki::Error::CertNotValidYet { time, not_before });
    } else if time > not_after {
        return Err(webpki::Error::CertExpired { time, not_after });
    }
    let Some(extension) =
        parsed.get_extension_unique(&OID_X509_EXT_EXTENDED_KEY_USAGE).map_err(|_| webpki::Error::BadDer)?
    else {
        return Ok(());
    };
    let (_, usages) = Vec::<Oid<'_>>::from_der(extension.value).map_err(|_| webpki::Error::BadDer)?;
    purpose.check(&Vec::from_iter(
        usages.iter().map(|id| id.iter().into_iter().flatten().map(|arc| arc as usize).collect()),
    ))
}

fn short_rsa_key(certificate: &X509Certificate<'_>) -> Option<usize> {
    match certificate.public_key().parsed().ok()? {
        PublicKey::RSA(key) => Some(key.key_size()).filter(|bits| *bits < 2048),
        _ => None,
    }
}

fn has_name_constraints(path: &VerifiedPath<'_>) -> bool {
    let constrains = |der: &[u8]| {
        x509_parser::parse_x509_certificate(der).is_ok_and(|(_, ca)| !matches!(ca.name_constraints(), Ok(None)))
    };
    path.anchor().name_constraints.is_some() || path.intermediate_certificates().any(|ca| constrains(&ca.der()))
}

struct Presented<'a> {
    leaf: &'a CertificateDer<'a>,
    intermediates: &'a [CertificateDer<'a>],
    now: UnixTime,
}

/// The extended key usage that a role calls for.
#[derive(Clone, Copy)]
struct Purpose(&'static [usize]);

impl Purpose {
    const SERVER: Self = Self(&[1, 3, 6, 1, 5, 5, 7, 3, 1]);
    const CLIENT: Self = Self(&[1, 3, 6, 1, 5, 5, 7, 3, 2]);
    const EAP_OVER_LAN: &[usize] = &[1, 3, 6, 1, 5, 5, 7, 3, 14];
    const ANY: &[usize] = &[2, 5, 29, 37, 0];

    /// RFC 5216 §5.3: no usage stated, any usage, or the role's. RFC 4334 adds eapOverLAN, which has no role: beside
    /// clientAuth, it must not let a user pose as the server.
    fn check(self, usages: &[Vec<usize>]) -> Result<(), webpki::Error> {
        let has = |wanted: &[usize]| usages.iter().any(|usage| usage == wanted);
        let has_no_role = has(Self::EAP_OVER_LAN) && !has(Self::SERVER.0) && !has(Self::CLIENT.0);
        if usages.is_empty() || has(self.0) || has(Self::ANY) || has_no_role { Ok(()) } else { Err(WRONG_PURPOSE) }
    }
}

impl webpki::ExtendedKeyUsageValidator for Purpose {
    fn validate(&self, usages: KeyPurposeIdIter<'_, '_>) -> Result<(), webpki::Error> {
        self.check(&usages.map(|usage| usage.map(|id| id.to_decoded_oid())).collect::<Result<Vec<_>, _>>()?)
    }
}

/// The three methods that rustls asks of both kinds of verifier, word for word.
macro_rules! signature_checks {
    () => {
        fn verify_tls12_signature(
            &self,
            message: &[u8],
            certificate: &CertificateDer<'_>,
            signature: &DigitallySignedStruct,
        ) -> Result<HandshakeSignatureValid, Error> {
            verify_tls12_signature(message, certificate, signature, &self.algorithms)
        }

        fn verify_tls13_signature(
            &self,
            message: &[u8],
            certificate: &CertificateDer<'_>,
            signature: &DigitallySignedStruct,
        ) -> Result<HandshakeSignatureValid, Error> {
            verify_tls13_signature(message, certificate, signature, &self.algorithms)
        }

        fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
            self.algorithms.supported_schemes()
        }
    };
}

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        leaf: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        _name_that_admit_checks: &ServerName<'_>,
        _ocsp_response: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        self.judge(Presented { leaf, intermediates, now }, Purpose::SERVER).map(|()| ServerCertVerified::assertion())
    }

    signature_checks!();
}

impl ClientCertVerifier for Verifier {
    fn root_hint_subjects(&self) -> &[DistinguishedName] {
        &self.trust.subjects
    }

    fn verify_client_cert(
        &self,
        leaf: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        now: UnixTime,
    ) -> Result<ClientCertVerified, Error> {
        self.judge(Presented { leaf, intermediates, now }, Purpose::CLIENT).map(|()| ClientCertVerified::assertion())
    }

    signature_checks!();
}
