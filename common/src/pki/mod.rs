//! Certificates and TLS set-up, shared by the EAP methods and by Diameter's transport.
//!
//! Each handshake gets a rustls configuration of its own, around parts that are parsed once. That lets its verifier
//! keep the particulars of a refusal (which issuer, which date), for which rustls's errors have no room.

mod facts;
mod faults;
mod material;
mod names;
mod pkcs7;
mod verify;

use std::sync::Arc;

use rustls::crypto::{CryptoProvider, SupportedKxGroup, aws_lc_rs};
use rustls::server::NoServerSessionStorage;
use rustls::sign::SingleCertAndKey;
use rustls::time_provider::TimeProvider;
use rustls::{ClientConfig, KeyLog, ServerConfig, SupportedProtocolVersion};

pub use facts::{CertificateFacts, Date, to_pem};
#[cfg(feature = "programs")]
pub(crate) use faults::alert_received;
pub(crate) use faults::snake_case;
pub use material::{Chain, Credential, MaterialError, Trust, holds_key};
pub use names::Names;
pub use verify::{Admit, Verifier};

use crate::refusal::{Reason, Refusal};

/// A version of TLS.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Version {
    Tls12,
    Tls13,
}

impl std::fmt::Display for Version {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(if *self == Self::Tls12 { "TLS 1.2" } else { "TLS 1.3" })
    }
}

/// A key-exchange group.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Group {
    X25519,
    P256,
    P384,
    /// Post-quantum. Its key share adds 1,200 bytes to each hello, and so costs EAP rounds.
    X25519MlKem768,
}

impl Group {
    /// Under TLS 1.2 a client must list the curve of the server's certificate, so it offers P-384 too.
    const CLIENT_DEFAULT: &[Self] = &[Self::X25519, Self::P256, Self::P384];
    /// A rustls server picks P-384 whenever both ends have it, whatever their order. Few clients send its key share,
    /// so that would cost nearly every login another round.
    const SERVER_DEFAULT: &[Self] = &[Self::X25519, Self::P256];

    fn implementation(self) -> &'static dyn SupportedKxGroup {
        match self {
            Self::X25519 => aws_lc_rs::kx_group::X25519,
            Self::P256 => aws_lc_rs::kx_group::SECP256R1,
            Self::P384 => aws_lc_rs::kx_group::SECP384R1,
            Self::X25519MlKem768 => aws_lc_rs::kx_group::X25519MLKEM768,
        }
    }
}

/// All that one end needs for its handshakes.
#[derive(Clone, Debug)]
pub struct Context {
    as_client: Arc<CryptoProvider>,
    as_server: Arc<CryptoProvider>,
    versions: Vec<&'static SupportedProtocolVersion>,
    /// A client that proves a password inside the tunnel needs none.
    credential: Option<Arc<SingleCertAndKey>>,
    trust: Arc<Trust>,
    clock: Arc<dyn TimeProvider>,
    key_log: Arc<dyn KeyLog>,
}

impl Context {
    /// `clock` gives the date against which certificates are checked.
    pub fn new(
        credential: Option<Credential>,
        trust: Trust,
        versions: &[Version],
        groups: Option<&[Group]>,
        clock: Arc<dyn TimeProvider>,
    ) -> Result<Self, Refusal> {
        let provider = |default| {
            let kx_groups = groups.unwrap_or(default).iter().map(|group| group.implementation()).collect();
            let mut provider = CryptoProvider { kx_groups, ..aws_lc_rs::default_provider() };
            // Processors have instructions for SHA-256, and SHA-384 would add a tenth to a handshake.
            provider.cipher_suites.sort_by_key(|suite| !format!("{:?}", suite.suite()).contains("AES_128"));
            Arc::new(provider)
        };
        let version = |version: &Version| match version {
            Version::Tls12 => &rustls::version::TLS12,
            Version::Tls13 => &rustls::version::TLS13,
        };
        let context = Self {
            as_client: provider(Group::CLIENT_DEFAULT),
            as_server: provider(Group::SERVER_DEFAULT),
            versions: versions.iter().map(version).collect(),
            credential: credential.map(|credential| Arc::new(credential.0.into())),
            trust: Arc::new(trust),
            clock,
            key_log: Arc::new(rustls::NoKeyLog),
        };
        // Versions and groups that do not fit together are found now, not at the first handshake.
        context.client(Arc::new(|_| Ok(String::new())))?;
        Ok(context)
    }

    pub fn with_credential(self, credential: Credential) -> Self {
        Self { credential: Some(Arc::new(credential.0.into())), ..self }
    }

    /// Whether any CA or certificate is trusted.
    pub fn has_authority(&self) -> bool {
        !self.trust.pinned.is_empty()
    }

    /// The certificates of the `ca` file.
    pub fn trusted(&self) -> Vec<CertificateFacts> {
        self.trust
            .pinned
            .iter()
            .chain(&self.trust.intermediates)
            .filter_map(|der| CertificateFacts::parse(der))
            .collect()
    }

    /// Hands the secrets of every handshake to `key_log`.
    pub fn with_key_log(self, key_log: Arc<dyn KeyLog>) -> Self {
        Self { key_log, ..self }
    }

    /// The configuration for one handshake as the server. Without `admit`, the client is asked for no certificate.
    pub fn server(&self, admit: Option<Admit>) -> Result<(Arc<ServerConfig>, Arc<Verifier>), Refusal> {
        let credential = self.credential.clone().ok_or_else(|| Reason::TlsFailed.because("we have no certificate"))?;
        let builder = ServerConfig::builder_with_details(self.as_server.clone(), self.clock.clone())
            .with_protocol_versions(&self.versions)
            .map_err(unusable)?;
        let (asks, verifier) = (admit.is_some(), self.verifier(admit.unwrap_or_else(admit_any)));
        let builder =
            if asks { builder.with_client_cert_verifier(verifier.clone()) } else { builder.with_no_client_auth() };
        let mut config = builder.with_cert_resolver(credential);
        config.session_storage = Arc::new(NoServerSessionStorage {});
        (config.send_tls13_tickets, config.max_tls13_tickets) = (0, 0);
        config.ignore_client_order = true;
        config.key_log = self.key_log.clone();
        Ok((Arc::new(config), verifier))
    }

    /// The configuration for one handshake as the client.
    pub fn client(&self, admit: Admit) -> Result<(Arc<ClientConfig>, Arc<Verifier>), Refusal> {
        let verifier = self.verifier(admit);
        let builder = ClientConfig::builder_with_details(self.as_client.clone(), self.clock.clone())
            .with_protocol_versions(&self.versions)
            .map_err(unusable)?
            .dangerous()
            .with_custom_certificate_verifier(verifier.clone());
        let mut config = match self.credential.clone() {
            Some(credential) => builder.with_client_cert_resolver(credential),
            None => builder.with_no_client_auth(),
        };
        config.resumption = rustls::client::Resumption::disabled();
        config.key_log = self.key_log.clone();
        Ok((Arc::new(config), verifier))
    }

    fn verifier(&self, admit: Admit) -> Arc<Verifier> {
        Arc::new(Verifier::new(
            self.trust.clone(),
            self.as_client.signature_verification_algorithms,
            self.clock.clone(),
            admit,
        ))
    }
}

/// Admits a certificate that names `host`.
pub fn admit_host(host: &str) -> Admit {
    let host = host.to_owned();
    Arc::new(move |names| names.require_host(&host).map(|()| host.clone()))
}

/// Admits any certificate that the CA vouches for, under its first name.
pub fn admit_any() -> Admit {
    Arc::new(|names| Ok(names.all().first().cloned().unwrap_or_default()))
}

pub(crate) fn unusable(error: rustls::Error) -> Refusal {
    Reason::TlsFailed.because(format!("the TLS settings cannot be used: {error}"))
}
