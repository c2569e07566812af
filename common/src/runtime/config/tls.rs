//! The TLS tables: which certificate we show, and whose we trust.

use std::ops::Range;
use std::sync::Arc;

use super::source::{decode, read_bytes};
use super::{At, Error, Source};
use crate::eap::method::tls::{DEFAULT_FRAGMENT_SIZE, MIN_FRAGMENT_SIZE};
use crate::pana::message::MAX_EAP_PAYLOAD;
use crate::pki::{Chain, Context, Credential, Group, MaterialError, Trust, Version};
use crate::runtime::Observer;

choice! {
    pub(super) TlsVersion(Version) {
        "1.2" => Version::Tls12,
        "1.3" => Version::Tls13,
    }
}

choice! {
    pub(super) TlsGroup(Group) {
        "x25519" => Group::X25519,
        "p256" => Group::P256,
        "p384" => Group::P384,
        "x25519mlkem768" => Group::X25519MlKem768,
    }
}

/// Declares a TLS table: the keys that all have, and its own.
macro_rules! tls_table {
    ($name:ident { $($own:tt)* }) => {
        #[derive(Debug, serde::Deserialize, schemars::JsonSchema)]
        #[serde(deny_unknown_fields)]
        struct $name {
            /// Our certificate, followed by any intermediate ones. PEM or DER.
            cert: Option<At<String>>,
            /// Its private key, not encrypted.
            key: Option<At<String>>,
            /// The CAs that the other end's certificate may come from.
            ca: Option<At<String>>,
            /// Revocation lists. If this is set, each CA in a chain needs one that has not run out.
            crl: Option<At<String>>,
            /// The TLS versions allowed. Default: both.
            versions: Option<At<Vec<super::tls::TlsVersion>>>,
            /// Key-exchange groups. Default: x25519 and p256, and for a client p384 too. A server prefers the strongest.
            groups: Option<At<Vec<super::tls::TlsGroup>>>,
            $($own)*
        }

        impl At<$name> {
            fn context(&self, source: &Source, observer: &crate::runtime::Observer) -> Result<crate::pki::Context, Error> {
                let $name { cert, key, ca, crl, versions, groups, .. } = &**self;
                super::tls::Keys { table: self.span(), cert, key, ca, crl, versions, groups }.context(source, observer)
            }
        }
    };
}

/// How one end runs EAP-TLS.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct EapTls {
    pub context: Context,
    /// The longest EAP packet that it sends.
    pub fragment_size: usize,
}

impl EapTls {
    pub(super) fn new(context: Context, fragment_size: &Option<At<usize>>, source: &Source) -> Result<Self, Error> {
        Ok(Self {
            context,
            fragment_size: source.bounded(fragment_size, MIN_FRAGMENT_SIZE..=MAX_EAP_PAYLOAD, DEFAULT_FRAGMENT_SIZE)?,
        })
    }
}

pub(super) struct Keys<'a> {
    pub table: Range<usize>,
    pub cert: &'a Option<At<String>>,
    pub key: &'a Option<At<String>>,
    pub ca: &'a Option<At<String>>,
    pub crl: &'a Option<At<String>>,
    pub versions: &'a Option<At<Vec<TlsVersion>>>,
    pub groups: &'a Option<At<Vec<TlsGroup>>>,
}

impl Keys<'_> {
    pub fn context(&self, source: &Source, observer: &Observer) -> Result<Context, Error> {
        let cert = source.required(self.cert, self.table.clone(), "cert = \"ours.pem\"")?;
        let key = source.required(self.key, self.table.clone(), "key = \"ours.key\"")?;
        let ca = source.required(self.ca, self.table.clone(), "ca = \"ca.pem\"")?;
        let certificate_path = source.beside(&**cert);
        let file = Material { source, certificate: &certificate_path };
        let chain = file.parse(cert, Chain::parse)?;
        if !chain.is_valid_at(rustls::pki_types::UnixTime::now()) {
            source.doubt(cert.span(), format!("{} has expired or is not yet valid", certificate_path.display()));
        }
        let credential = file.parse(key, |bytes| Credential::new(chain, bytes))?;
        let mut trust = file.parse(ca, Trust::parse)?;
        self.crl.iter().try_for_each(|crl| file.parse(crl, |bytes| trust.add_revocations(bytes)))?;
        let versions = source.listed(self.versions, &[Version::Tls13, Version::Tls12], |version| version.0)?;
        let groups = source.listed(self.groups, &[], |group| group.0)?;
        let clock = Arc::new(rustls::time_provider::DefaultTimeProvider);
        match Context::new(credential, trust, &versions, self.groups.is_some().then_some(&groups), clock) {
            Ok(context) => Ok(context.with_key_log(observer.tls_key_log())),
            Err(refusal) => {
                Err(source.error(self.table.clone(), refusal.detail).remedy("x25519mlkem768 works with TLS 1.3 only"))
            }
        }
    }
}

struct Material<'a> {
    source: &'a Source,
    certificate: &'a std::path::Path,
}

impl Material<'_> {
    fn parse<T>(&self, name: &At<String>, parse: impl FnOnce(&[u8]) -> Result<T, MaterialError>) -> Result<T, Error> {
        let (path, bytes) = self.source.named(name, read_bytes)?;
        let bytes = zeroize::Zeroizing::new(bytes);
        let pem = decode(&bytes).ok().map(zeroize::Zeroizing::new).filter(|text| text.contains("-----BEGIN"));
        parse(pem.as_ref().map_or(&bytes, |text| text.as_bytes())).map_err(|error| {
            let other = if error == MaterialError::KeyMismatch {
                format!(" in {}", self.certificate.display())
            } else {
                String::new()
            };
            self.source.error(name.span(), format!("{} {error}{other}", path.display())).remedy(error.remedy())
        })
    }
}
