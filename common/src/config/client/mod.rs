//! `pac.toml`, and the flags that stand in for parts of it.

mod card;
mod credential;
mod eapol;
mod mobility;
mod pana;
mod password;
mod profile;
mod users;

use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::sync::Arc;

#[cfg(feature = "programs")]
pub(crate) use card::ClientSim;
use card::Sim;
pub(crate) use credential::ClientTls;
use eapol::EapolClient;
use mobility::NodeMobility;
use pana::PanaClient;
use schemars::JsonSchema;
use serde::Deserialize;

use super::methods::{InnerName, Peap};
use super::operation::Control;
use super::source::read_text;
use super::tls::Required;
use super::tolerance::{DeviationName, tolerance};
use super::{At, EapTls, Error, KeyLog, LoginMethodName, Operation, Source};
use crate::access::{LoginMethod, NonEapMethod};
use crate::deviation::Tolerance;
use crate::eap::Type;
use crate::eap::method::{Inner, sim};
use crate::eapol::supplicant;
use crate::pana::client;
use crate::secret::Secret;
use crate::{choice, tls_table};

pub use credential::Credential;
pub use mobility::NodeSetup;
pub use password::PASSWORD_VARIABLE;
pub use profile::Profile;
pub use users::read_users;

/// RFC 7542 §2.3 asks every system to take 253 bytes. We send more on request, for testing others, up to this.
pub(crate) const MAX_IDENTITY: usize = 1020;

/// When a client starts another session.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reconnect {
    Never,
    /// When it has had access, and that ran out, the agent fell silent, or no server took part in its renewal.
    Lost,
    Always,
}

choice! {
    ReconnectChoice(Reconnect) {
        "never" => Reconnect::Never,
        "lost" => Reconnect::Lost,
        "always" => Reconnect::Always,
    }
}

/// The settings of `pac`.
#[derive(Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct PacFile {
    /// Who we say we are: "user@realm". Default: with [sim], the one that 3GPP makes of the IMSI.
    identity: Option<At<String>>,
    /// The EAP method; or with --radius, "pap", "chap", "mschapv2" or "mab". Default: without a password, with [sim] that of the identity's first digit or "aka", "tls" with [eap.tls], "psk" with a key; else "md5".
    method: Option<At<LoginMethodName>>,
    /// How TTLS or PEAP proves the password. Default: "mschapv2".
    inner: Option<At<InnerName>>,
    /// What the NAS is told in place of the identity. Default: for TTLS and PEAP, "anonymous" in the identity's realm.
    anonymous_identity: Option<At<String>>,
    /// For EAP-MD5, TTLS and PEAP.
    password: Option<String>,
    /// The key of EAP-PSK: 32 hex digits, or a text of 16 bytes. Default: the password.
    psk: Option<At<String>>,
    /// A file whose first line is the password.
    password_file: Option<At<String>>,
    /// When we start again, with back-off. "lost" is when a session runs out, its agent falls silent, or it is
    /// rejected before any method is offered; "always" is after any rejection or termination. Default: "lost".
    reconnect: Option<ReconnectChoice>,
    /// Refuse the known deviations from the standards, which are otherwise tolerated and logged. Default: false.
    strict: Option<bool>,
    /// The deviations that are tolerated in any case. `panalab deviations` lists them.
    #[serde(default)]
    tolerate: Vec<DeviationName>,
    /// A program and its arguments, run when access starts.
    on_access: Option<At<Vec<String>>>,
    /// A program and its arguments, run when access ends.
    on_end: Option<At<Vec<String>>>,
    /// Where the agent is, and how we talk to it.
    #[serde(default)]
    pana: PanaClient,
    /// Be an 802.1X supplicant, in place of a PANA client.
    eapol: Option<At<EapolClient>>,
    /// Be a Mobile IPv6 node, in place of a PANA client.
    mobility: Option<At<NodeMobility>>,
    /// The settings of the methods.
    #[serde(default)]
    eap: ClientEap,
    /// The software SIM card, for EAP-SIM, EAP-AKA and EAP-AKA'.
    sim: Option<At<Sim>>,
    /// Turns on the socket for `pac status` and its kin.
    control: Option<Control>,
}

#[derive(Debug, Default, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct ClientEap {
    /// Whom we trust, for EAP-TLS, TTLS and PEAP; and our certificate, for EAP-TLS.
    tls: Option<At<TlsTable>>,
    #[serde(default)]
    peap: Peap,
}

tls_table!(TlsTable {
    /// Whether we offer to resume the TLS session when we authenticate again. Default: true.
    resume: Option<bool>,
    /// The name that the server's certificate must have. Without it, any from the CA is taken.
    server_name: Option<String>,
    /// The longest EAP packet that we send. Default: 1140.
    fragment_size: Option<At<usize>>,
});

/// What the command line says, which wins over the file.
#[derive(Debug, Default)]
#[non_exhaustive]
pub struct Overrides {
    pub identity: Option<String>,
    pub password: Option<Secret>,
    pub password_file: Option<PathBuf>,
    pub server: Option<SocketAddr>,
    pub interface: Option<String>,
    #[doc(hidden)]
    pub method: Option<LoginMethod>,
}

/// All that `pac` runs with.
#[derive(Debug)]
#[non_exhaustive]
pub struct PacSetup {
    pub identity: String,
    pub credential: Credential,
    pub pana: client::Settings,
    pub bind: SocketAddr,
    /// Absent when we wait for an agent to start the session.
    pub server: Option<SocketAddr>,
    /// The interface and the settings, if we are a supplicant.
    pub eapol: Option<(String, supplicant::Settings)>,
    pub mobility: Option<NodeSetup>,
    pub reconnect: Reconnect,
    pub on_access: Vec<String>,
    pub on_end: Vec<String>,
    /// Where those two are run.
    pub folder: PathBuf,
    pub operation: Operation,
}

impl PacSetup {
    /// Without a file, the flags and the defaults are all there is.
    pub fn load(path: Option<&Path>, flags: Overrides, key_log: &KeyLog) -> Result<Self, Error> {
        let source = &path.map_or_else(|| Ok(Source::new(Path::new("pac"), "")), Source::read)?;
        let file: PacFile = source.parse()?;
        let (interface, server) = (flags.interface.clone(), flags.server);
        let given = flags.identity.clone().or_else(|| file.identity.as_deref().cloned());
        let credential = file.credential(source, flags, key_log)?;
        let identity = given.or_else(|| credential.sim.as_ref().map(|sim| sim.identity()));
        let identity = source.required(&identity, 0..0, "identity = \"alice@example.net\"")?.clone();
        if identity.len() > MAX_IDENTITY {
            return Err(Error::new(source.path(), format!("the identity is longer than {MAX_IDENTITY} bytes")));
        }
        for words in file.on_access.iter().chain(&file.on_end) {
            if let Some(program) = words.first().filter(|name| name.contains('/') && !source.beside(name).is_file()) {
                return Err(
                    source.error(words.span(), format!("there is no program {}", source.beside(program).display()))
                );
            }
        }
        if let Some(table) = file.mobility.as_ref().filter(|_| file.eapol.is_some() || interface.is_some()) {
            return Err(source
                .error(table.span(), "one client cannot be a mobile node and a supplicant")
                .remedy("run two"));
        }
        let mobility = file.mobility.as_ref().map(|table| table.setup(source, &identity, server)).transpose()?;
        // An agent on the command line cannot be meant for 802.1X.
        let is_pana = server.is_some();
        let (bind, server) = file.pana.addresses(source, server)?;
        let tolerance = tolerance(Tolerance::default(), file.strict, &file.tolerate);
        Ok(Self {
            identity,
            mobility,
            eapol: if is_pana { None } else { eapol::supplicant_settings(source, &file.eapol, interface, tolerance)? },
            credential,
            pana: file.pana.settings(source, tolerance)?,
            bind,
            server,
            reconnect: file.reconnect.map_or(Reconnect::Lost, |choice| choice.0),
            on_access: source.listed(&file.on_access, &[], String::clone)?,
            on_end: source.listed(&file.on_end, &[], String::clone)?,
            folder: source.beside("."),
            operation: if file.control.is_some() {
                Operation::new(source, &file.control, &None)?
            } else {
                Operation::default()
            },
        })
    }
}

impl PacFile {
    fn credential(&self, source: &Source, flags: Overrides, key_log: &KeyLog) -> Result<Credential, Error> {
        let from_flags = match (flags.password, flags.password_file) {
            (None, Some(path)) => Some(first_line(
                read_text(&path).map_err(|error| Error::new(&path, format!("cannot be read: {error}")))?,
            )),
            (password, _) => password,
        };
        let has_password = self.password.is_some() || self.password_file.is_some() || from_flags.is_some();
        let identity =
            flags.identity.as_deref().filter(|name| !name.is_empty()).or(self.identity.as_deref().map(String::as_str));
        let method = match flags.method.or(self.method.as_ref().map(|method| method.0)) {
            // The file's password is for the file's own method.
            Some(method @ LoginMethod::NonEap(NonEapMethod::Mab)) if flags.method.is_some() => {
                return Ok(Credential { method, password: from_flags, tls: None, sim: None });
            }
            Some(method @ LoginMethod::NonEap(_)) => {
                return Ok(Credential { method, password: self.password(source, from_flags)?, tls: None, sim: None });
            }
            // A password on the command line can only be meant for a method that takes one.
            Some(LoginMethod::Eap(Type::TLS | Type::SIM | Type::AKA | Type::AKA_PRIME))
                if from_flags.is_some() && flags.method.is_none() =>
            {
                Type::MD5
            }
            Some(LoginMethod::Eap(method)) => method,
            None if self.sim.is_some() && !has_password => identity.and_then(sim::method_of).unwrap_or(Type::AKA),
            None if self.eap.tls.is_some() && !has_password => Type::TLS,
            None if self.psk.is_some() && !has_password => Type::PSK,
            None => Type::MD5,
        };
        if sim::METHODS.contains(&method) {
            // A load's own file of users holds its cards.
            let table = match (&self.sim, flags.identity.as_deref()) {
                (None, Some("")) => None,
                _ => Some(source.required(&self.sim, self.method.as_ref().map_or(0..0, At::span), "[sim]")?),
            };
            let sim = table.map(|table| table.client(source, identity, method).map(Arc::new)).transpose()?;
            return Ok(Credential { method: LoginMethod::Eap(method), password: None, tls: None, sim });
        }
        let key = self.psk.as_ref().filter(|_| method == Type::PSK);
        let given = from_flags.or(key.map(|key| Secret::new(key.as_bytes())));
        let password = if method == Type::TLS { None } else { self.password(source, given)? };
        if let (Some(inner), None, None) = (&self.inner, &self.method, flags.method) {
            return Err(source
                .error(inner.span(), "an inner method needs a tunnel")
                .remedy("add: method = \"ttls\", or \"peap\""));
        }
        let tls = method.uses_tls().then(|| self.tls(source, method, key_log).map(Arc::new)).transpose()?;
        let credential = Credential { method: LoginMethod::Eap(method), password, tls, sim: None };
        let place = key.map(At::span).or(self.method.as_ref().map(At::span)).unwrap_or_default();
        credential.fault().map_or(Ok(credential), |fault| Err(source.error(place, fault)))
    }

    /// `given` wins over the file's password.
    fn password(&self, source: &Source, given: Option<Secret>) -> Result<Option<Secret>, Error> {
        match (given, &self.password, &self.password_file) {
            (Some(password), ..) => Ok(Some(password)),
            (None, Some(_), Some(name)) => {
                Err(source.error(name.span(), "there is a `password` too").remedy("keep one of the two"))
            }
            (None, None, Some(name)) => Ok(Some(first_line(source.named(name, read_text)?.1))),
            (None, password, None) => Ok(password.clone().map(Secret::from)),
        }
    }

    fn tls(&self, source: &Source, method: Type, key_log: &KeyLog) -> Result<ClientTls, Error> {
        let table = source.required(&self.eap.tls, self.method.as_ref().map_or(0..0, At::span), "[eap.tls]")?;
        let required = if method == Type::TLS { Required::Both } else { Required::Authority };
        let inner = match (method, self.inner.as_ref().map(|inner| (inner.0, inner.span()))) {
            (Type::PEAP, None | Some((Inner::MsChapV2, _))) => Inner::EapMsChapV2,
            (Type::PEAP, Some((inner, span))) if !inner.fits(method) => {
                return Err(source
                    .error(span, format!("PEAP cannot carry {inner}"))
                    .remedy("use \"mschapv2\" or \"gtc\""));
            }
            (_, inner) => inner.map_or(Inner::MsChapV2, |(inner, _)| inner),
        };
        if let Some(outer) = self.anonymous_identity.as_ref().filter(|outer| outer.len() > MAX_IDENTITY) {
            return Err(source.error(outer.span(), format!("it is longer than {MAX_IDENTITY} bytes")));
        }
        Ok(ClientTls {
            settings: EapTls::new(TlsTable::context(table, source, required, key_log)?, &table.fragment_size, source)?,
            server_name: table.server_name.clone(),
            resumes: table.resume.unwrap_or(true),
            anonymous_identity: self.anonymous_identity.as_deref().cloned(),
            inner,
            peap: self.eap.peap.settings(source, 0)?,
        })
    }
}

fn first_line(text: String) -> Secret {
    Secret::new(zeroize::Zeroizing::new(text).lines().next().unwrap_or_default().as_bytes())
}
