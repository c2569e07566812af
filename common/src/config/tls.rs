//! The TLS tables: which certificate we show, and whose we trust.

use std::ops::Range;
use std::sync::Arc;

use zeroize::Zeroizing;

use super::source::{decode, read_bytes};
use super::{At, Error, Source};
use crate::choice;
use crate::eap::method::tls::{DEFAULT_FRAGMENT_SIZE, MIN_FRAGMENT_SIZE};
use crate::pana::message::MAX_EAP_PAYLOAD;
use crate::pki::{Chain, Context, Credential, Group, MaterialError, Trust, Version, holds_key};

choice! {
    pub TlsVersion(Version) {
        "1.2" => Version::Tls12,
        "1.3" => Version::Tls13,
    }
}

choice! {
    pub TlsGroup(Group) {
        "x25519" => Group::X25519,
        "p256" => Group::P256,
        "p384" => Group::P384,
        "x25519mlkem768" => Group::X25519MlKem768,
    }
}

/// Declares a TLS table: the keys that all have, and its own.
#[doc(hidden)]
#[macro_export]
macro_rules! tls_table {
    ($visibility:vis $name:ident { $($own:tt)* }) => {
        #[derive(Debug, serde::Deserialize, schemars::JsonSchema)]
        #[serde(deny_unknown_fields)]
        $visibility struct $name {
            /// Our certificate, followed by any intermediate ones. PEM, DER, PKCS#7 or PKCS#12.
            cert: Option<At<String>>,
            /// Its private key, unless the certificate's file holds it.
            key: Option<At<String>>,
            /// The password of an encrypted key, or of a PKCS#12 bundle.
            key_password: Option<String>,
            /// The CAs that the other end's certificate may come from, or that certificate itself.
            ca: Option<At<String>>,
            /// Revocation lists. If this is set, each CA in a chain needs one that has not run out.
            crl: Option<At<String>>,
            /// The TLS versions allowed. Default: both.
            versions: Option<At<Vec<$crate::config::tls::TlsVersion>>>,
            /// Key-exchange groups. Default: x25519 and p256, and for a client p384 too. A server prefers the strongest.
            groups: Option<At<Vec<$crate::config::tls::TlsGroup>>>,
            $($own)*
        }

        impl $name {
            fn context(
                table: &At<Self>,
                source: &Source,
                required: $crate::config::tls::Required,
                key_log: &$crate::config::KeyLog,
            ) -> Result<$crate::pki::Context, Error> {
                let $name { cert, key, key_password, ca, crl, versions, groups, .. } = &**table;
                let (table, password) = (table.span(), key_password.as_deref());
                let keys = $crate::config::tls::TlsKeys { table, cert, key, password, ca, crl, versions, groups };
                keys.context(source, required, key_log)
            }
        }
    };
}

/// Where the secrets of TLS connections are written, if anywhere.
pub type KeyLog = Option<Arc<dyn rustls::KeyLog>>;

/// How one end runs EAP-TLS.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct EapTls {
    pub context: Context,
    /// The longest EAP packet that it sends.
    pub fragment_size: usize,
}

impl EapTls {
    pub fn new(context: Context, fragment_size: &Option<At<usize>>, source: &Source) -> Result<Self, Error> {
        Ok(Self {
            context,
            fragment_size: source.bounded(fragment_size, MIN_FRAGMENT_SIZE..=MAX_EAP_PAYLOAD, DEFAULT_FRAGMENT_SIZE)?,
        })
    }
}

/// Whether a table must name a certificate of its own, a CA, or both.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Required {
    Both,
    OwnCertificate,
    Authority,
}

/// The keys that every TLS table has.
pub struct TlsKeys<'a> {
    pub table: Range<usize>,
    pub cert: &'a Option<At<String>>,
    pub key: &'a Option<At<String>>,
    pub password: Option<&'a str>,
    pub ca: &'a Option<At<String>>,
    pub crl: &'a Option<At<String>>,
    pub versions: &'a Option<At<Vec<TlsVersion>>>,
    pub groups: &'a Option<At<Vec<TlsGroup>>>,
}

impl TlsKeys<'_> {
    pub fn context(&self, source: &Source, required: Required, key_log: &KeyLog) -> Result<Context, Error> {
        let has_own = required != Required::Authority || self.cert.is_some() || self.key.is_some();
        let credential = has_own.then(|| self.credential(source)).transpose()?;
        let mut trust = Trust::default();
        if required != Required::OwnCertificate || self.ca.is_some() || self.crl.is_some() {
            trust = parse(source, source.required(self.ca, self.table.clone(), "ca = \"ca.pem\"")?, Trust::parse)?;
        }
        self.crl.iter().try_for_each(|crl| parse(source, crl, |bytes| trust.add_revocations(bytes)))?;
        let versions = source.listed(self.versions, &[Version::Tls13, Version::Tls12], |version| version.0)?;
        let groups = source.listed(self.groups, &[], |group| group.0)?;
        let clock = Arc::new(rustls::time_provider::DefaultTimeProvider);
        match Context::new(credential, trust, &versions, self.groups.is_some().then_some(&groups), clock) {
            Ok(context) => Ok(context.with_key_log(key_log.clone().unwrap_or_else(|| Arc::new(rustls::NoKeyLog)))),
            Err(refusal) => {
                Err(source.error(self.table.clone(), refusal.detail).remedy("x25519mlkem768 works with TLS 1.3 only"))
            }
        }
    }

    /// One file that holds both may be named as either.
    fn credential(&self, source: &Source) -> Result<Credential, Error> {
        // If it cannot be read, that is the fault to report.
        let holds_both = |name: &&At<String>| {
            read_material(&source.beside(&***name)).ok().is_none_or(|file| has_key_and_certificate(&file))
        };
        let cert = self.cert.as_ref().or(self.key.as_ref().filter(holds_both));
        let cert = *source.required(&cert, self.table.clone(), "cert = \"ours.pem\"")?;
        let key = self.key.as_ref().or(Some(cert).filter(holds_both));
        let key = *source.required(&key, self.table.clone(), "key = \"ours.key\"")?;
        let (chain, path) = (parse(source, cert, |file| Chain::parse(file, self.password))?, source.beside(&**cert));
        if !chain.is_valid_at(rustls::pki_types::UnixTime::now()) {
            source.doubt(cert.span(), format!("{} has expired or is not yet valid", path.display()));
        }
        let (key_path, file) = source.named(key, read_material)?;
        Credential::new(chain, &file, self.password).map_err(|error| {
            let other =
                if error == MaterialError::KeyMismatch { format!(" in {}", path.display()) } else { String::new() };
            source.error(key.span(), format!("{} {error}{other}", key_path.display())).remedy(error.remedy())
        })
    }
}

fn parse<T>(
    source: &Source,
    name: &At<String>,
    parse: impl FnOnce(&[u8]) -> Result<T, MaterialError>,
) -> Result<T, Error> {
    let (path, file) = source.named(name, read_material)?;
    parse(&file)
        .map_err(|error| source.error(name.span(), format!("{} {error}", path.display())).remedy(error.remedy()))
}

/// Whether a file holds both a certificate and a private key.
pub fn holds_credential(path: &std::path::Path) -> bool {
    read_material(path).is_ok_and(|file| has_key_and_certificate(&file))
}

fn has_key_and_certificate(file: &[u8]) -> bool {
    holds_key(file) && Chain::parse(file, None).err() != Some(MaterialError::Missing("certificate"))
}

/// DER as it is, and PEM however its editor saved it.
pub fn read_material(path: &std::path::Path) -> std::io::Result<Zeroizing<Vec<u8>>> {
    let bytes = Zeroizing::new(read_bytes(path)?);
    let pem = decode(&bytes).ok().map(Zeroizing::new).filter(|text| text.contains("-----BEGIN"));
    Ok(pem.map_or(bytes, |text| text.as_bytes().to_vec().into()))
}
