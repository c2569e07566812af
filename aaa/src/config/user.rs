//! The users who log in with a password or a certificate, and their session lifetimes.

use std::sync::Arc;
use std::time::Duration;

use panalab_common::access::{
    Attribute, AttributeList, LoginMethod, NonEapMethod, SessionLifetimes, SessionState, mac_address,
};
use panalab_common::config::attributes::{OpenTable, Vlan, filter_rules};
use panalab_common::config::{At, EapTls, Error, InnerName, Limit, LoginMethodName, Source, seconds};
use panalab_common::eap::Type;
use panalab_common::eap::method::psk::pre_shared_key;
use panalab_common::eap::method::{CredentialKind, Inner, NtHash, SlowCheck, SlowForm, StoredPassword};
use panalab_common::radius::Dictionary;
use panalab_common::secret::Secret;
use schemars::JsonSchema;
use serde::Deserialize;

use super::mobility::Mobility;
use crate::hashes;
use crate::rules::Pattern;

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
    /// A secret text from which each Chargeable-User-Identity is made. Default: a random one, which a store keeps.
    pub cui_key: Option<At<String>>,
});

lifetimes_table!(UserTable {
    /// The identity. For EAP-TLS it is matched against the certificate's SAN, else its CN. For "mab" it is a MAC address. With `*` it is a pattern for those two.
    pub name: At<String>,
    /// The methods allowed, best first. "pap", "chap", "mschapv2" and "mab" are those without EAP. A user with a `mobility_key` needs none.
    methods: Option<At<Vec<LoginMethodName>>>,
    /// The password itself, which serves every method.
    password: Option<String>,
    /// The password's NT hash, in 32 hex digits. It serves MS-CHAPv2, PAP and GTC.
    nt_hash: Option<At<String>>,
    /// The password's hash by argon2, bcrypt or crypt. It serves PAP and GTC.
    password_hash: Option<At<String>>,
    /// The groups that rules can match.
    #[serde(default)]
    groups: Vec<At<String>>,
    /// Attributes by name for the user's accept.
    #[serde(default)]
    reply: OpenTable,
    /// The methods allowed inside TTLS and PEAP, best first. Default: all.
    inner: Option<At<Vec<InnerName>>>,
    /// The key of EAP-PSK: 32 hex digits, or a text of 16 bytes. Default: the password.
    psk: Option<At<String>>,
    /// The VLAN that the user's port is put in: from 1 to 4094, or a name.
    vlan: Option<Vlan>,
    /// The name of the filter that the access point is to apply.
    filter: Option<At<String>>,
    /// IP filter rules for the NAS to apply, such as "permit in 6 from assigned to 192.0.2.0/24 443".
    #[serde(default)]
    filter_rules: Vec<At<String>>,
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
    /// The EAP methods, best first.
    pub methods: Vec<Type>,
    pub non_eap_methods: Box<[NonEapMethod]>,
    pub password: StoredPassword,
    pub barred: bool,
    pub notification: Option<String>,
    pub lifetimes: SessionLifetimes,
    pub psk: Option<Secret>,
    pub groups: Box<[Box<str>]>,
    /// The attributes of the user's accept, unless a rule replaces them.
    pub reply: AttributeList,
    pub mobility: Option<Box<Mobility>>,
    /// Empty for all.
    inner: Box<[Inner]>,
}

impl UserTable {
    pub(super) fn has_non_eap_method(&self) -> bool {
        self.methods.iter().flat_map(|methods| methods.iter()).any(|method| method.0.eap().is_none())
    }
}

impl User {
    pub fn may_bypass(&self) -> bool {
        self.non_eap_methods.contains(&NonEapMethod::Mab)
    }

    /// The methods allowed inside a tunnel that the password's form can serve, best first.
    pub fn inner(&self) -> impl Iterator<Item = Inner> {
        let allowed = if self.inner.is_empty() { Inner::ALL } else { &self.inner };
        allowed.iter().copied().filter(|inner| self.password.serves(*inner))
    }

    /// All the user's methods, those with EAP first.
    pub fn login_methods(&self) -> impl Iterator<Item = LoginMethod> {
        self.methods
            .iter()
            .copied()
            .map(LoginMethod::Eap)
            .chain(self.non_eap_methods.iter().copied().map(LoginMethod::NonEap))
    }

    /// What most clients of the user's tunnels would try in vain.
    pub fn limitation(&self) -> Option<&'static str> {
        let has_tunnel = self.methods.iter().any(|method| [Type::PEAP, Type::TTLS].contains(method));
        (has_tunnel && self.inner.is_empty() && !self.password.serves(Inner::MsChapV2)).then_some(
            "a `password_hash` cannot serve MS-CHAPv2, which most clients use inside peap and ttls, so only GTC and PAP \
             are offered there; add `nt_hash`, or say so with inner = [\"gtc\", \"pap\"]",
        )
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
    pub methods: Vec<LoginMethod>,
    pub password: Option<&'a str>,
    pub nt_hash: Option<&'a str>,
    pub password_hash: Option<&'a str>,
    /// The name with which the user binds to a directory.
    pub bind_name: Option<&'a str>,
    pub groups: Vec<&'a str>,
    pub reply: AttributeList,
    pub psk: Option<&'a str>,
    pub inner: Vec<Inner>,
    pub vlan: Option<&'a str>,
    pub filter: Option<&'a str>,
    /// These have been validated.
    pub filter_rules: Vec<String>,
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
    pub fn finish(mut self) -> Result<User, InvalidUser> {
        let (name, lifetimes, password) = (self.name, self.lifetimes, self.stored_password()?);
        let methods = Vec::from_iter(self.methods.iter().filter_map(|method| method.eap()));
        let with_eap = |inner| [Some(inner), (inner == Inner::MsChapV2).then_some(Inner::EapMsChapV2)];
        let inner: Box<[_]> = self.inner.iter().copied().flat_map(with_eap).flatten().collect();
        let invalid = |key, text, remedy| Err(InvalidUser { key, text, remedy });
        let mobility = Mobility::new(self.mobility_lifetime, lifetimes.lifetime, self.mobility)?;
        if name.is_empty() || name.trim() != name {
            return invalid("name", "the name is empty, or has a space at one end", "write it as the client gives it");
        } else if self.methods.is_empty() && mobility.is_none() {
            return invalid("methods", "the user has no method", "name one in `methods`, such as \"md5\" or \"tls\"");
        } else if methods.iter().any(|method| panalab_common::eap::method::sim::METHODS.contains(method)) {
            return invalid(
                "methods",
                "sim, aka and aka-prime are for subscribers",
                "add a subscriber in place of this user",
            );
        }
        self.check_name()?;
        self.methods.iter().try_for_each(|method| check_password(*method, &password))?;
        if inner.iter().any(|inner| !password.serves(*inner)) && !password.is_empty() {
            let text = "the password's form cannot serve all of these: chap and eap-md5 need `password`, and mschap and \
                        mschapv2 need `password` or `nt_hash`";
            return invalid("inner", text, "remove those from `inner`, or give the password in such a form");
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
        let vlan = self.vlan.map(str::parse::<Vlan>).transpose();
        let vlan = vlan.map_err(|text| InvalidUser { key: "vlan", text, remedy: "write, for example, 10" })?;
        let mut reply = vlan.map(|vlan| vlan.attributes()).unwrap_or_default();
        reply.push_each(Attribute::FILTER_ID, self.filter);
        reply.push_filter_rules(&self.filter_rules);
        reply.append(&self.reply);
        self.groups.dedup();
        Ok(User {
            psk: psk.transpose().map_err(|text| InvalidUser { key: "psk", text, remedy })?,
            non_eap_methods: self.methods.iter().filter_map(|method| method.non_eap()).collect(),
            barred: self.barred,
            notification: self.notification.map(str::to_owned),
            groups: self.groups.into_iter().map(Box::from).collect(),
            password,
            reply,
            methods,
            lifetimes,
            mobility,
            inner,
        })
    }

    fn stored_password(&self) -> Result<StoredPassword, InvalidUser> {
        let remedy = "write 32 hex digits, as `smbencrypt` prints them";
        let malformed = InvalidUser { key: "nt_hash", text: "this is not an NT hash", remedy };
        let remedy = "copy the whole hash, from its first $, and put it in single quotes in a shell";
        let validated = self.password_hash.map(hashes::validate).transpose();
        validated.map_err(|text| InvalidUser { key: "password_hash", text, remedy })?;
        let hash = self.password_hash.map(|hash| SlowForm::Hash(Secret::new(hash.as_bytes())));
        let slow = hash.or(self.bind_name.map(|name| SlowForm::Directory(name.into())));
        Ok(StoredPassword {
            clear: self.password.map(|password| Secret::new(password.as_bytes())),
            nt_hash: self.nt_hash.map(|hash| NtHash::parse(hash).ok_or(malformed)).transpose()?,
            slow: slow.map(|form| SlowCheck::new(Arc::new(form))),
        })
    }

    fn check_name(&self) -> Result<(), InvalidUser> {
        let has_mab = self.methods.contains(&LoginMethod::NonEap(NonEapMethod::Mab));
        let is_address = mac_address(self.name.as_bytes()).is_some();
        if has_mab && !is_address && !Pattern::of_name(self.name).is_of_addresses() {
            let remedy = "write it as \"00:11:22:aa:bb:cc\", or a vendor's devices as \"00:11:22:*\"";
            return Err(InvalidUser { key: "name", text: "for \"mab\", the name must be a MAC address", remedy });
        }
        Ok(())
    }
}

/// Whether a name is a pattern. A user with a password may have a `*` in a name of their own.
pub fn is_pattern(name: &str, user: &User) -> bool {
    name.contains('*') && (user.methods.contains(&Type::TLS) || user.may_bypass())
}

/// Says why the password's form cannot serve a method.
fn check_password(method: LoginMethod, password: &StoredPassword) -> Result<(), InvalidUser> {
    let (inner, text) = match method {
        LoginMethod::Eap(Type::PEAP | Type::TTLS) => (Inner::Pap, "md5, ttls and peap need a password"),
        LoginMethod::Eap(kind) if kind.credential() != Some(CredentialKind::Password) => return Ok(()),
        LoginMethod::Eap(_) if password.is_empty() => (Inner::EapMd5, "md5, ttls and peap need a password"),
        LoginMethod::Eap(_) => (Inner::EapMd5, "md5 needs the password itself, and a hash cannot serve it"),
        LoginMethod::NonEap(NonEapMethod::Mab) => return Ok(()),
        LoginMethod::NonEap(_) if password.is_empty() => (Inner::Pap, "pap, chap and mschapv2 need a password"),
        LoginMethod::NonEap(NonEapMethod::Pap) => return Ok(()),
        LoginMethod::NonEap(NonEapMethod::Chap) => {
            (Inner::Chap, "chap needs the password itself, and a hash cannot serve it")
        }
        LoginMethod::NonEap(NonEapMethod::MsChapV2) => {
            (Inner::MsChapV2, "mschapv2 needs `password` or `nt_hash`, and a `password_hash` cannot serve it")
        }
    };
    let remedy = if password.is_empty() {
        "give the user a `password`"
    } else {
        "remove the method, or give the user a `password`"
    };
    password.serves(inner).then_some(()).ok_or(InvalidUser { key: "methods", text, remedy })
}

/// The attributes of a `reply`, with a warning about a VLAN that a switch would not take.
pub(super) fn reply_attributes(
    source: &Source,
    table: &OpenTable,
    dictionary: &Dictionary,
) -> Result<AttributeList, Error> {
    let attributes = table.attributes(source, dictionary)?;
    let is_whole =
        [Attribute::TUNNEL_TYPE, Attribute::TUNNEL_MEDIUM_TYPE].iter().all(|kind| attributes.iter().has(*kind));
    if let Some(place) = table.span_of("Tunnel-Private-Group-Id").filter(|_| !is_whole) {
        source.doubt(place, "a switch also needs Tunnel-Type and Tunnel-Medium-Type; `vlan = …` sends all three");
    }
    Ok(attributes)
}

impl UserTable {
    pub fn user(
        &self,
        source: &Source,
        lifetimes: SessionLifetimes,
        tls: Option<&EapTls>,
        dictionary: &Dictionary,
    ) -> Result<User, Error> {
        if let Some(group) = self.groups.iter().find(|group| group.trim().is_empty()) {
            return Err(source.error(group.span(), "a group needs a name"));
        }
        let reply = reply_attributes(source, &self.reply, dictionary)?;
        if let Some((key, _)) = self.reply.0.first().filter(|_| self.vlan.is_some() && reply.iter().vlan().is_some()) {
            return Err(source.error(key.span(), "the user has a `vlan` too").remedy("keep one of the two VLANs"));
        } else if let Some(place) = self.reply.span_of("NAS-Filter-Rule").filter(|_| !self.filter_rules.is_empty()) {
            return Err(source.error(place, "the user has `filter_rules` too").remedy("keep all rules in one list"));
        }
        let draft = UserDraft {
            name: &self.name,
            methods: self.methods.iter().flat_map(|methods| methods.iter()).map(|method| method.0).collect(),
            password: self.password.as_deref(),
            nt_hash: self.nt_hash.as_ref().map(|hash| hash.trim()),
            password_hash: self.password_hash.as_ref().map(|hash| hash.trim()),
            bind_name: None,
            groups: self.groups.iter().map(|group| group.trim()).collect(),
            reply,
            psk: self.psk.as_deref().map(String::as_str),
            inner: source.listed(&self.inner, &[], |name| name.0)?,
            vlan: self.vlan.as_ref().map(|vlan| &*vlan.0),
            filter: self.filter.as_deref().map(String::as_str),
            filter_rules: filter_rules(source, &self.filter_rules)?,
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
        let user = draft.finish().and_then(|user| user.fits(tls).map(|()| user));
        if let Some(text) = user.as_ref().ok().and_then(User::limitation) {
            source.doubt(self.password_hash.as_ref().unwrap_or(&self.name).span(), text);
        } else if user.as_ref().is_ok_and(|user| self.name.starts_with("*@") && !is_pattern(&self.name, user)) {
            source.doubt(
                self.name.span(),
                "a pattern works only with \"tls\" and \"mab\", so this name matches only itself",
            );
        }
        user.map_err(|InvalidUser { key, text, remedy }| {
            let place = match key {
                "nt_hash" => self.nt_hash.as_ref(),
                "password_hash" => self.password_hash.as_ref(),
                "name" => Some(&self.name),
                "filter" => self.filter.as_ref(),
                "psk" => self.psk.as_ref(),
                "mobility_key" => self.mobility_key.as_ref(),
                "home_address" => self.home_address.as_ref(),
                "home_agent" => self.home_agent.as_ref(),
                _ => None,
            };
            let inner = self.inner.as_ref().filter(|_| key == "inner").map(At::span);
            source
                .error(
                    place.map(At::span).or(inner).or(self.methods.as_ref().map(At::span)).unwrap_or(self.name.span()),
                    text,
                )
                .remedy(remedy)
        })
    }
}
