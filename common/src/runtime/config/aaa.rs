//! `aaa.toml`.

use std::collections::BTreeSet;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use foldhash::{HashMap, HashMapExt};
use schemars::JsonSchema;
use serde::Deserialize;

use super::diameter::{Diameter, Program};
use super::operation::{Control, Metrics};
use super::{At, DiameterSetup, EapTls, Error, Limit, Method, Operation, Source, Time};
use crate::diameter::app::session::{State, Terms};
use crate::eap::Type;
use crate::nai;
use crate::runtime::Observer;
use crate::secret::Secret;

const DEFAULT_TERMS: Terms = Terms {
    lifetime: Some(Duration::from_secs(3600)),
    grace: Some(Duration::from_secs(30)),
    timeout: None,
    state: State::Maintained,
};

/// The settings of `aaa`.
#[derive(Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct AaaFile {
    /// Our name, our peers and our routes.
    diameter: Option<At<Diameter>>,
    /// How EAP is run.
    #[serde(default)]
    eap: Eap,
    /// The terms of every user who has none of their own.
    #[serde(default)]
    session: Session,
    /// Who may log in.
    #[serde(default)]
    user: Vec<UserTable>,
    /// The socket for `aaa status` and its kin.
    control: Option<Control>,
    /// Turns on the page for Prometheus.
    metrics: Option<Metrics>,
}

#[derive(Debug, Default, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct Eap {
    /// The server's certificate, for EAP-TLS.
    tls: Option<At<ServerTls>>,
    /// How long a conversation waits for its next packet. Default: "60s".
    timeout: Option<Time>,
    /// How many conversations there may be at once. Past that, new ones get 3004. Default: 50000.
    max_conversations: Option<At<usize>>,
    /// How far the server may fall behind before new logins get 3004. Default: "250ms".
    max_delay: Option<Time>,
}

tls_table!(ServerTls {
    /// The longest EAP packet that we send. A smaller Framed-MTU from the NAS wins. Default: 1140.
    fragment_size: Option<At<usize>>,
});

/// Declares a table that can set a session's terms.
macro_rules! terms_table {
    ($(#[$derive:meta])* $name:ident { $($own:tt)* }) => {
        $(#[$derive])*
        #[derive(Debug, Deserialize, JsonSchema)]
        #[serde(deny_unknown_fields)]
        struct $name {
            $($own)*
            /// How long access lasts before the user must authenticate again. Default: "1h".
            authorization_lifetime: Option<At<Limit>>,
            /// How long after that the server keeps the session. Default: "30s".
            grace_period: Option<At<Limit>>,
            /// How long a session lasts, however often it is renewed. Default: "off".
            session_timeout: Option<At<Limit>>,
            /// Keep no session: the NAS reports no end, and the server cannot ask for one. Default: false.
            stateless: Option<bool>,
        }

        impl $name {
            fn terms(&self, source: &Source, usual: Terms) -> Result<Terms, Error> {
                let state = |stateless| if stateless { State::NotMaintained } else { State::Maintained };
                Ok(Terms {
                    lifetime: seconds(source, &self.authorization_lifetime, usual.lifetime)?,
                    grace: seconds(source, &self.grace_period, usual.grace)?,
                    timeout: seconds(source, &self.session_timeout, usual.timeout)?,
                    state: self.stateless.map_or(usual.state, state),
                })
            }
        }
    };
}

terms_table!(#[derive(Default)] Session {
    /// How many sessions are kept. Past that, new logins get 3004. Default: 2000000.
    max: Option<At<usize>>,
});

terms_table!(UserTable {
    /// The identity. For EAP-TLS it is matched against the certificate's SAN, else its CN.
    name: At<String>,
    /// The methods allowed, best first.
    methods: At<Vec<Method>>,
    /// For EAP-MD5.
    password: Option<String>,
    /// The user can authenticate, but is refused access.
    #[serde(default)]
    barred: bool,
    /// Shown to the user, as an EAP Notification, before the method begins.
    notification: Option<String>,
});

/// Someone who may log in.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct User {
    pub methods: Vec<Type>,
    pub password: Option<Secret>,
    pub barred: bool,
    pub notification: Option<String>,
    pub terms: Terms,
}

/// All that `aaa` runs with.
#[derive(Debug)]
#[non_exhaustive]
pub struct AaaSetup {
    pub diameter: DiameterSetup,
    /// By the canonical form of their names.
    pub users: HashMap<Arc<str>, User>,
    pub tls: Option<EapTls>,
    pub conversation_timeout: Duration,
    pub max_conversations: usize,
    pub max_sessions: usize,
    pub max_delay: Duration,
    pub operation: Operation,
}

impl AaaSetup {
    pub fn load(path: &Path, observer: &Observer) -> Result<Self, Error> {
        let source = &Source::read(path)?;
        let file: AaaFile = source.parse()?;
        let table = source.required(&file.diameter, 0..0, "[diameter]")?;
        let mut diameter = table.setup(source, Program::Aaa, !file.user.is_empty(), observer)?;
        let tls = file
            .eap
            .tls
            .as_ref()
            .map(|tls| EapTls::new(tls.context(source, observer)?, &tls.fragment_size, source))
            .transpose()?;
        let terms = file.session.terms(source, DEFAULT_TERMS)?;
        let mut users = HashMap::with_capacity(file.user.len());
        for table in &file.user {
            if users.insert(Arc::from(nai::canonical(&table.name)), table.user(source, terms, tls.is_some())?).is_some()
            {
                return Err(source
                    .error(table.name.span(), format!("{} is listed twice", *table.name))
                    .remedy("one entry can list several methods"));
            }
        }
        let realms: BTreeSet<_> = users.keys().filter_map(|name| nai::realm(name)).collect();
        diameter.node.local_realms = realms.into_iter().map(str::to_owned).collect();
        Ok(Self {
            diameter,
            users,
            tls,
            conversation_timeout: file.eap.timeout.map_or(Duration::from_secs(60), |time| time.0),
            max_conversations: source.bounded(&file.eap.max_conversations, 1..=10_000_000, 50_000)?,
            max_sessions: source.bounded(&file.session.max, 1..=100_000_000, 2_000_000)?,
            max_delay: file.eap.max_delay.map_or(Duration::from_millis(250), |time| time.0),
            operation: Operation::new(source, &file.control, &file.metrics)?,
        })
    }
}

impl UserTable {
    fn user(&self, source: &Source, terms: Terms, has_tls: bool) -> Result<User, Error> {
        let methods: Vec<_> = self.methods.iter().map(|method| method.0).collect();
        let mistake = match () {
            _ if self.name.is_empty() || self.name.trim() != *self.name => Some((
                self.name.span(),
                "the name is empty, or has a space at one end",
                "write it as the client gives it",
            )),
            _ if methods.is_empty() => {
                Some((self.methods.span(), "the user has no method", "write [\"md5\"] or [\"tls\"]"))
            }
            _ if methods.contains(&Type::MD5) && self.password.is_none() => {
                Some((self.methods.span(), "md5 needs a password", "add: password = \"…\""))
            }
            _ if methods.contains(&Type::TLS) && !has_tls => {
                Some((self.methods.span(), "tls needs the server's certificate", "add [eap.tls] with cert, key and ca"))
            }
            _ => None,
        };
        if let Some((span, message, remedy)) = mistake {
            return Err(source.error(span, message).remedy(remedy));
        }
        let (password, notification) = (self.password.clone().map(Secret::from), self.notification.clone());
        let terms = self.terms(source, terms)?;
        if terms.state == State::NotMaintained && terms.timeout.is_some() {
            let message = "a stateless server cannot count this user's `session_timeout` across renewals";
            return Err(source.error(self.name.span(), message).remedy("use `authorization_lifetime`, or keep state"));
        }
        Ok(User { methods, password, barred: self.barred, notification, terms })
    }
}

fn seconds(source: &Source, limit: &Option<At<Limit>>, usual: Option<Duration>) -> Result<Option<Duration>, Error> {
    match limit {
        None => Ok(usual),
        Some(limit) if limit.0.is_some_and(|time| time.subsec_nanos() > 0) => Err(source
            .error(limit.span(), "Diameter counts this in whole seconds")
            .remedy("write, for example, \"2s\"")),
        Some(limit) => Ok(limit.0),
    }
}
