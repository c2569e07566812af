//! The flags that describe a whole login, for a command that takes no file.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use toml::{Table, Value};

use super::radius_flags::TlsFiles;
use crate::access::LoginMethod;
use crate::config::client::{ClientSim, ClientTls, MAX_IDENTITY};
use crate::config::tls::{TlsVersion, read_material};
use crate::config::{Credential, EapTls, InnerName, KeyLog, LoginMethodName, Source, cell, nearest};
use crate::eap::Type;
use crate::eap::method::tls::{DEFAULT_FRAGMENT_SIZE, MIN_FRAGMENT_SIZE};
use crate::eap::method::{Inner, peap, sim};
use crate::pki::{self, CertificateFacts, Chain, Context, MaterialError, Trust, Version};
use crate::secret::Secret;
use crate::usim::{Card, Sqn};

const UNNAMED_CARD: &str = "000000";

#[derive(Clone, Debug, clap::Args)]
#[command(next_help_heading = "Login")]
pub struct LoginFlags {
    /// Who logs in: user@realm. For a SIM method, the IMSI, the permanent identity or an IMS private identity
    #[arg(short = 'U', long, visible_alias = "user", value_name = "NAME")]
    pub identity: String,
    /// The password, or the key of EAP-PSK. Other users of the machine can see it [default: the variable PAC_PASSWORD, or a
    /// prompt]
    #[arg(short = 'P', long, allow_hyphen_values = true)]
    password: Option<String>,
    /// The same, on the first line of this file
    #[arg(long, value_name = "FILE", conflicts_with = "password")]
    password_file: Option<PathBuf>,
    /// md5, tls, ttls, peap, psk, sim, aka or aka-prime; without EAP, pap, chap, mschapv2 or mab [default: tls with --cert,
    /// a SIM method with --k, else peap and then ttls]
    #[arg(long, value_name = "NAME", value_parser = method)]
    pub method: Option<LoginMethod>,
    /// The method inside TTLS or PEAP: mschapv2 or gtc; in TTLS also pap, chap, mschap, eap-mschapv2 or eap-md5 [default:
    /// mschapv2]
    #[arg(long, value_name = "NAME", value_parser = inner_method)]
    inner: Option<Inner>,
    /// The identity outside the tunnel [default: for TTLS and PEAP, anonymous in the user's realm]
    #[arg(long, value_name = "NAME")]
    anonymous_identity: Option<String>,
    /// The CA of the server's certificate, or that certificate itself. Without it, a TLS method sends no credential
    #[arg(long, value_name = "FILE")]
    pub ca: Option<PathBuf>,
    /// The name that the server's certificate must have [default: any]
    #[arg(long, value_name = "NAME", requires = "ca")]
    server_name: Option<String>,
    /// Our certificate: PEM, DER, PKCS#7 or PKCS#12
    #[arg(long, value_name = "FILE")]
    cert: Option<PathBuf>,
    /// Its private key, unless the certificate's file holds the key
    #[arg(long, value_name = "FILE", requires = "cert")]
    key: Option<PathBuf>,
    /// The password of an encrypted key, or of a PKCS#12 bundle
    #[arg(long, value_name = "TEXT", requires = "cert", allow_hyphen_values = true)]
    key_password: Option<String>,
    /// Offer only this version of TLS: 1.2 or 1.3
    #[arg(long, value_name = "VERSION", value_parser = tls_version)]
    pub tls_version: Option<Version>,
    /// The longest EAP packet that we send
    #[arg(long, value_name = "BYTES", default_value_t = DEFAULT_FRAGMENT_SIZE as u16, value_parser = clap::value_parser!(u16).range(MIN_FRAGMENT_SIZE as i64..=3800))]
    fragment_size: u16,
    /// The SIM card's key, in 32 hex digits
    #[arg(long, value_name = "HEX")]
    k: Option<String>,
    /// The SIM card's OPc
    #[arg(long, value_name = "HEX", requires = "k")]
    opc: Option<String>,
    /// The operator's OP, in place of --opc
    #[arg(long, value_name = "HEX", requires = "k", conflicts_with = "opc")]
    op: Option<String>,
    /// The card has seen every sequence number up to this
    #[arg(long, value_name = "NUMBER", requires = "k", value_parser = clap::value_parser!(u64).range(..1 << 48))]
    sqn: Option<u64>,
    /// The certificate is for RadSec too, so a method without TLS may be given one.
    #[arg(skip)]
    pub shares_certificate: bool,
}

/// All that one login needs.
#[derive(Clone)]
pub struct Login {
    pub identity: String,
    pub credential: Credential,
    /// The certificates in the file after `--ca`.
    pub trusted: Vec<CertificateFacts>,
}

impl LoginFlags {
    /// One login for each method that is to be tried, in order. A password is only ever sent inside a tunnel, unless
    /// `--method` says otherwise.
    pub fn logins(&self, key_log: &KeyLog) -> Result<Vec<Login>, String> {
        let eap_methods = match (self.method, self.inner) {
            (Some(_), _) => Vec::new(),
            _ if self.k.is_some() => {
                vec![
                    sim::method_of(&self.identity)
                        .filter(|_| self.identity.contains('@') && !self.has_private_identity())
                        .unwrap_or(Type::AKA),
                ]
            }
            _ if self.cert.is_some() && self.password.is_none() && self.password_file.is_none() => vec![Type::TLS],
            (_, Some(inner)) if inner != Inner::MsChapV2 && !inner.fits(Type::PEAP) => vec![Type::TTLS],
            _ => vec![Type::PEAP, Type::TTLS],
        };
        if [&self.identity].into_iter().chain(&self.anonymous_identity).any(|name| name.len() > MAX_IDENTITY) {
            return Err(format!("the identity is longer than {MAX_IDENTITY} bytes"));
        }
        let (mut password, mut logins) = (self.password()?, Vec::new());
        for method in self.method.into_iter().chain(eap_methods.into_iter().map(LoginMethod::Eap)) {
            let mut login = self.login(method, password, key_log)?;
            login
                .credential
                .ask_for_password(&login.identity)
                .map_err(|text| text.replace(", or put `password` in the file", ""))?;
            password = login.credential.password.clone();
            logins.push(login);
        }
        Ok(logins)
    }

    /// Keeps the method and the password of a login that has worked, so that no later one tries others or asks again.
    pub fn settle(&mut self, login: &Login) {
        (self.method, self.password, self.password_file) = (Some(login.credential.method), password_of(login), None);
    }

    /// The keys with which `pac.toml` describes this login.
    pub fn client_keys(&self, login: &Login) -> Table {
        let table = |keys: Vec<(&str, Option<Value>)>| {
            Table::from_iter(keys.into_iter().filter_map(|(key, value)| Some((key.to_owned(), value?))))
        };
        let text = |text: &Option<String>| text.clone().map(Value::from);
        let path =
            |path: &Option<PathBuf>| Some(std::path::absolute(path.as_ref()?).ok()?.display().to_string().into());
        let tls = table(vec![
            ("ca", path(&self.ca)),
            ("cert", path(&self.cert)),
            ("key", path(&self.key)),
            ("key_password", text(&self.key_password)),
            ("server_name", text(&self.server_name)),
            (
                "versions",
                self.tls_version.map(|version| vec![if version == Version::Tls12 { "1.2" } else { "1.3" }].into()),
            ),
            ("fragment_size", Some(i64::from(self.fragment_size).into())),
        ]);
        let peap = table(vec![("version", Some(peap::LATEST.into()))]);
        let sqn = self.sqn.and_then(|sqn| i64::try_from(sqn).ok()).map(Value::from);
        let card = table(vec![("k", text(&self.k)), ("opc", text(&self.opc)), ("op", text(&self.op)), ("sqn", sqn)]);
        table(vec![
            ("identity", Some(login.identity.as_str().into())),
            ("method", Some(login.credential.method.keyword().as_ref().into())),
            ("password", text(&password_of(login))),
            ("inner", self.inner.map(|inner| inner.to_string().to_lowercase().replace("ms-chap", "mschap").into())),
            ("anonymous_identity", text(&self.anonymous_identity)),
            (
                "eap",
                login
                    .credential
                    .tls
                    .as_ref()
                    .map(|_| table(vec![("tls", Some(tls.into())), ("peap", Some(peap.into()))]).into()),
            ),
            ("sim", self.k.as_ref().map(|_| card.into())),
        ])
    }

    pub fn tls_files(&self) -> TlsFiles<'_> {
        let [ca, cert, key] = [&self.ca, &self.cert, &self.key].map(Option::as_deref);
        TlsFiles { ca, cert, key, key_password: self.key_password.as_deref() }
    }

    fn password(&self) -> Result<Option<Secret>, String> {
        let Some(path) = &self.password_file else { return Ok(self.password.clone().map(Secret::from)) };
        let file = Source::read(path).map_err(|error| error.to_string())?;
        Ok(Some(Secret::new(file.text().lines().next().unwrap_or_default().as_bytes())))
    }

    fn login(&self, method: LoginMethod, password: Option<Secret>, key_log: &KeyLog) -> Result<Login, String> {
        let tls_method = method.eap().filter(|kind| kind.uses_tls());
        let sim_method = method.eap().filter(|kind| sim::METHODS.contains(kind));
        let is_tunnel = tls_method.is_some_and(|kind| kind != Type::TLS);
        let unused = [
            ("--inner", self.inner.is_some() && !is_tunnel),
            ("--cert", self.cert.is_some() && tls_method.is_none() && !self.shares_certificate),
            ("--k", self.k.is_some() && sim_method.is_none()),
        ];
        if let Some((flag, _)) = unused.iter().find(|(_, is_unused)| *is_unused) {
            return Err(format!("{} has no use for {flag}", method.name()));
        }
        let tls = tls_method.map(|kind| self.tls(kind, key_log)).transpose()?;
        let card = sim_method.map(|kind| self.card(kind)).transpose()?;
        // Without a CA the tunnel is never set up, so nobody should be asked for a password.
        let password = password.or_else(|| (is_tunnel && self.ca.is_none()).then(|| Secret::new(b"")));
        Ok(Login {
            identity: card
                .as_ref()
                .filter(|_| !self.has_private_identity())
                .map_or_else(|| self.identity.clone(), ClientSim::identity),
            trusted: tls.as_ref().map(|tls| tls.settings.context.trusted()).unwrap_or_default(),
            credential: Credential { method, password, tls: tls.map(Arc::new), sim: card.map(Arc::new) },
        })
    }

    fn tls(&self, method: Type, key_log: &KeyLog) -> Result<ClientTls, String> {
        let inner = match (method, self.inner.unwrap_or(Inner::MsChapV2)) {
            (Type::PEAP, Inner::MsChapV2) => Inner::EapMsChapV2,
            (Type::PEAP, inner) if !inner.fits(method) => {
                return Err(format!("PEAP cannot carry {inner}; use --inner mschapv2 or gtc"));
            }
            (_, inner) => inner,
        };
        let own = match &self.cert {
            Some(cert) => Some(own_certificate(cert, self.key.as_deref(), self.key_password.as_deref())?),
            None if method == Type::TLS && self.ca.is_some() => {
                return Err("EAP-TLS needs --cert, and --key unless that file holds the key".into());
            }
            None => None,
        };
        let trust = self.ca.as_ref().map(|ca| parse_file(ca, Trust::parse)).transpose()?.unwrap_or_default();
        let context = tls_context(own, trust, self.tls_version)?;
        Ok(ClientTls {
            settings: EapTls {
                context: key_log.clone().into_iter().fold(context, Context::with_key_log),
                fragment_size: self.fragment_size.into(),
            },
            server_name: self.server_name.clone(),
            resumes: false,
            anonymous_identity: self.anonymous_identity.clone(),
            inner,
            peap: peap::Settings { version: peap::LATEST, cryptobinding: Default::default() },
        })
    }

    /// Whether the identity is one of IMS, which is sent as it is.
    fn has_private_identity(&self) -> bool {
        crate::nai::realm(&self.identity)
            .is_some_and(|realm| realm.starts_with("ims.") || sim::method_of(&self.identity).is_none())
    }

    fn card(&self, method: Type) -> Result<ClientSim, String> {
        let k = self.k.as_deref().ok_or_else(|| format!("{} needs --k, and --opc or --op", method.method_name()))?;
        let key = cell::subscriber_key(k, self.opc.as_deref(), self.op.as_deref())
            .map_err(|(name, fault)| format!("--{name}: {fault}"))?;
        let realm = crate::nai::realm(&self.identity);
        let permanent = sim::subscriber_of(&self.identity).filter(|_| realm.is_some());
        // Only the server needs to know which card a private identity stands for.
        let unnamed = self.has_private_identity().then(|| UNNAMED_CARD.parse().ok()).flatten();
        let imsi = unnamed
            .or(permanent)
            .map_or_else(|| cell::imsi(&self.identity), Ok)
            .map_err(|fault| format!("-U needs the IMSI, or a permanent identity with its realm: {fault}"))?;
        let card = Card::new(key.clone(), self.sqn.and_then(Sqn::new).unwrap_or_default());
        Ok(ClientSim { card, realm: realm.map(str::to_owned), ..ClientSim::new(imsi, key, method) })
    }
}

fn password_of(login: &Login) -> Option<String> {
    login.credential.password.as_ref().map(|password| String::from_utf8_lossy(password.expose()).into_owned())
}

pub(super) fn own_certificate(
    cert: &Path,
    key: Option<&Path>,
    password: Option<&str>,
) -> Result<pki::Credential, String> {
    let chain = parse_file(cert, |file| Chain::parse(file, password))?;
    parse_file(key.unwrap_or(cert), |file| pki::Credential::new(chain, file, password))
}

pub(super) fn tls_context(
    own: Option<pki::Credential>,
    trust: Trust,
    only: Option<Version>,
) -> Result<Context, String> {
    let versions = only.map_or_else(|| vec![Version::Tls13, Version::Tls12], |version| vec![version]);
    Context::new(own, trust, &versions, None, Arc::new(rustls::time_provider::DefaultTimeProvider))
        .map_err(|refusal| refusal.detail)
}

pub(super) fn parse_file<T>(path: &Path, parse: impl FnOnce(&[u8]) -> Result<T, MaterialError>) -> Result<T, String> {
    let file = read_material(path).map_err(|error| format!("cannot read {}: {error}", path.display()))?;
    parse(&file).map_err(|error| {
        format!("{} {error}; {}", path.display(), error.remedy().replace("`key_password`", "--key-password"))
    })
}

pub(super) fn method(word: &str) -> Result<LoginMethod, String> {
    let name = word.to_ascii_lowercase();
    let name =
        name.strip_prefix("eap-").filter(|bare| *bare != "mschapv2").unwrap_or(&name).replace("ms-chap", "mschap");
    name.parse().map(|LoginMethodName(method)| method).map_err(|known| nearest(word, known))
}

fn inner_method(word: &str) -> Result<Inner, String> {
    word.parse().map(|InnerName(inner)| inner).map_err(|known| nearest(word, known.iter().copied()))
}

fn tls_version(word: &str) -> Result<Version, String> {
    word.parse().map(|TlsVersion(version)| version).map_err(|known| format!("write {}", known.join(" or ")))
}
