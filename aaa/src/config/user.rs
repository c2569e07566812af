//! The users who log in with a password or a certificate, and their session lifetimes.

use std::time::Duration;

use panalab_common::access::{Service, SessionLifetimes, SessionState};
use panalab_common::config::{At, EapTls, Error, InnerName, Limit, MethodName, Source, seconds};
use panalab_common::eap::Type;
use panalab_common::eap::method::psk::pre_shared_key;
use panalab_common::eap::method::{CredentialKind, Inner};
use panalab_common::secret::Secret;
use schemars::JsonSchema;
use serde::Deserialize;

use super::mobility::Mobility;

pub(super) const DEFAULT_LIFETIMES: SessionLifetimes = SessionLifetimes {
    lifetime: Some(Duration::from_secs(3600)),
    grace: Some(Duration::from_secs(30)),
    timeout: None,
    state: SessionState::Maintained,
};

/// Declares a TOML table that has the session lifetime settings.
macro_rules! lifetimes_table {
    ($(#[$derive:meta])* $name:ident { $($own:tt)* }) => {
        $(#[$derive])*
        #[derive(Debug, Deserialize, JsonSchema)]
        #[serde(deny_unknown_fields)]
        pub(super) struct $name {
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
            pub fn lifetimes(&self, source: &Source, defaults: SessionLifetimes) -> Result<SessionLifetimes, Error> {
                let state = |stateless| if stateless { SessionState::NotMaintained } else { SessionState::Maintained };
                Ok(SessionLifetimes {
                    lifetime: seconds(source, &self.authorization_lifetime, defaults.lifetime)?,
                    grace: seconds(source, &self.grace_period, defaults.grace)?,
                    timeout: seconds(source, &self.session_timeout, defaults.timeout)?,
                    state: self.stateless.map_or(defaults.state, state),
                })
            }
        }
    };
}

lifetimes_table!(#[derive(Default)] Session {
    /// How many sessions are kept. Past that, new logins get 3004. Default: 2000000.
    pub max_sessions: Option<At<usize>>,
});

lifetimes_table!(UserTable {
    /// The identity. For EAP-TLS it is matched against the certificate's SAN, else its CN.
    pub name: At<String>,
    /// The methods allowed, best first. A user with a `mobility_key` needs none.
    methods: Option<At<Vec<MethodName>>>,
    /// For EAP-MD5, TTLS and PEAP.
    password: Option<String>,
    /// The methods allowed inside TTLS and PEAP, best first. Default: all.
    inner: Option<At<Vec<InnerName>>>,
    /// The key of EAP-PSK: 32 hex digits, or a text of 16 bytes. Default: the password.
    psk: Option<At<String>>,
    /// The VLAN that the user's port is put in, from 1 to 4094.
    vlan: Option<At<u16>>,
    /// The name of the filter that the access point is to apply.
    filter: Option<At<String>>,
    /// The user can authenticate, but is refused access.
    #[serde(default)]
    barred: bool,
    /// Shown to the user, as an EAP Notification, before the method begins.
    notification: Option<String>,
    /// How long Mobile IPv6 is authorized at a time. This key, or any of the next three, allows it. Default: `authorization_lifetime`.
    mobility_lifetime: Option<At<Limit>>,
    /// The MN-AAA key, from which keys for IKEv2 come too: at least 16 bytes, in hex or as text.
    mobility_key: Option<At<String>>,
    /// The only home address that the user may bind. Default: for a mobile node, the address derived from the user's
    /// name.
    home_address: Option<At<String>>,
    /// The IPv6 address of the user's home agent. At any other home agent, the user is relocated to this one. Default:
    /// any.
    home_agent: Option<At<String>>,
});

/// Someone who may log in.
#[derive(Clone, Debug)]
pub struct User {
    pub methods: Vec<Type>,
    pub password: Option<Secret>,
    pub barred: bool,
    pub notification: Option<String>,
    pub lifetimes: SessionLifetimes,
    pub psk: Option<Secret>,
    pub service: Service,
    pub mobility: Option<Box<Mobility>>,
    /// Empty for all.
    inner: Box<[Inner]>,
}

impl User {
    /// The methods allowed inside a tunnel, best first.
    pub fn inner(&self) -> &[Inner] {
        if self.inner.is_empty() { Inner::ALL } else { &self.inner }
    }

    /// Whether a server with these settings can run the user's methods.
    pub fn fits(&self, tls: Option<&EapTls>) -> Result<(), InvalidUser> {
        let (text, remedy) = match tls {
            None if self.methods.iter().copied().any(Type::uses_tls) => {
                ("tls, ttls and peap need the server's certificate", "add [eap.tls] with cert, key and ca")
            }
            Some(tls) if self.methods.contains(&Type::TLS) && !tls.context.has_authority() => {
                ("tls needs the CA of the users' certificates", "add to [eap.tls]: ca = \"ca.pem\"")
            }
            _ => return Ok(()),
        };
        Err(InvalidUser { key: "methods", text, remedy })
    }
}

/// A user's settings before validation, from the configuration file or the store.
#[derive(Debug, Default)]
pub struct UserDraft<'a> {
    pub name: &'a str,
    pub methods: Vec<Type>,
    pub password: Option<&'a str>,
    pub psk: Option<&'a str>,
    pub inner: Vec<Inner>,
    pub vlan: Option<u16>,
    pub filter: Option<&'a str>,
    pub barred: bool,
    pub notification: Option<&'a str>,
    /// `None` if unset, and `Some(None)` for "off".
    pub mobility_lifetime: Option<Option<Duration>>,
    /// The key, the home address and the home agent.
    pub mobility: [Option<&'a str>; 3],
    pub lifetimes: SessionLifetimes,
}

/// What is wrong with a draft.
#[derive(Clone, Copy, Debug)]
pub struct InvalidUser {
    pub key: &'static str,
    pub text: &'static str,
    pub remedy: &'static str,
}

impl UserDraft<'_> {
    pub fn finish(self) -> Result<User, InvalidUser> {
        let Self { name, methods, lifetimes, .. } = self;
        let with_eap = |inner| [Some(inner), (inner == Inner::MsChapV2).then_some(Inner::EapMsChapV2)];
        let inner: Box<[_]> = self.inner.into_iter().flat_map(with_eap).flatten().collect();
        let takes_password = |method: &Type| method.credential() == Some(CredentialKind::Password);
        let invalid = |key, text, remedy| Err(InvalidUser { key, text, remedy });
        let mobility = Mobility::new(self.mobility_lifetime, lifetimes.lifetime, self.mobility)?;
        if name.is_empty() || name.trim() != name {
            return invalid("name", "the name is empty, or has a space at one end", "write it as the client gives it");
        } else if methods.is_empty() && mobility.is_none() {
            return invalid("methods", "the user has no method", "name one in `methods`, such as \"md5\" or \"tls\"");
        } else if methods.iter().any(|method| panalab_common::eap::method::sim::METHODS.contains(method)) {
            return invalid(
                "methods",
                "sim, aka and aka-prime are for subscribers",
                "add a subscriber in place of this user",
            );
        } else if methods.iter().any(takes_password) && self.password.is_none() {
            return invalid("methods", "md5, ttls and peap need a password", "give the user a `password`");
        } else if methods.contains(&Type::PEAP)
            && !inner.is_empty()
            && !inner.iter().any(|inner| inner.fits(Type::PEAP))
        {
            return invalid(
                "methods",
                "PEAP can carry none of the user's inner methods",
                "add \"mschapv2\" or \"gtc\" to `inner`",
            );
        } else if lifetimes.state == SessionState::NotMaintained && lifetimes.timeout.is_some() {
            let text = "a stateless server cannot count this user's `session_timeout` across renewals";
            return invalid("name", text, "use `authorization_lifetime`, or keep state");
        } else if self.filter.is_some_and(|filter| !(1..=253).contains(&filter.len())) {
            return invalid(
                "filter",
                "a filter's name must have from 1 to 253 bytes",
                "write it as the access point has it",
            );
        }
        let psk = methods
            .contains(&Type::PSK)
            .then(|| pre_shared_key(self.psk.or(self.password).unwrap_or_default().as_bytes()));
        let remedy = match (self.psk, self.password) {
            (None, Some(_)) => {
                "without `psk`, the password is the key; add, for example, psk = \"000102030405060708090a0b0c0d0e0f\""
            }
            _ => "write, for example, psk = \"000102030405060708090a0b0c0d0e0f\"",
        };
        Ok(User {
            psk: psk.transpose().map_err(|text| InvalidUser { key: "psk", text, remedy })?,
            password: self.password.map(|password| Secret::new(password.as_bytes())),
            barred: self.barred,
            notification: self.notification.map(str::to_owned),
            service: Service {
                vlan: self.vlan.map(|vlan| vlan.to_string().into()),
                filters: self.filter.into_iter().map(Box::from).collect(),
            },
            methods,
            lifetimes,
            mobility,
            inner,
        })
    }
}

impl UserTable {
    pub fn user(&self, source: &Source, lifetimes: SessionLifetimes, tls: Option<&EapTls>) -> Result<User, Error> {
        let draft = UserDraft {
            name: &self.name,
            methods: self.methods.iter().flat_map(|methods| methods.iter()).map(|method| method.0).collect(),
            password: self.password.as_deref(),
            psk: self.psk.as_deref().map(String::as_str),
            inner: source.listed(&self.inner, &[], |name| name.0)?,
            vlan: self.vlan.as_ref().map(|_| source.bounded(&self.vlan, 1..=4094, 1)).transpose()?,
            filter: self.filter.as_deref().map(String::as_str),
            barred: self.barred,
            notification: self.notification.as_deref(),
            mobility_lifetime: self
                .mobility_lifetime
                .as_ref()
                .map(|_| seconds(source, &self.mobility_lifetime, None))
                .transpose()?,
            mobility: [&self.mobility_key, &self.home_address, &self.home_agent]
                .map(|text| text.as_deref().map(String::as_str)),
            lifetimes: self.lifetimes(source, lifetimes)?,
        };
        draft.finish().and_then(|user| user.fits(tls).map(|()| user)).map_err(|InvalidUser { key, text, remedy }| {
            let place = match key {
                "name" => Some(&self.name),
                "filter" => self.filter.as_ref(),
                "psk" => self.psk.as_ref(),
                "mobility_key" => self.mobility_key.as_ref(),
                "home_address" => self.home_address.as_ref(),
                "home_agent" => self.home_agent.as_ref(),
                _ => None,
            };
            source
                .error(place.map(At::span).or(self.methods.as_ref().map(At::span)).unwrap_or(self.name.span()), text)
                .remedy(remedy)
        })
    }
}
