//! The `[ldap]` table.

use std::net::IpAddr;
use std::ops::Range;
use std::time::Duration;

use panalab_common::access::{LoginMethod, NonEapMethod};
use panalab_common::config::diameter::patterns;
use panalab_common::config::tls::{Required, TlsKeys};
use panalab_common::config::{At, EapTls, Error, LoginMethodName, Source, Time};
use panalab_common::eap::Type;
use panalab_common::pki::Context;
use panalab_common::secret::Secret;
use schemars::JsonSchema;
use serde::Deserialize;

/// The server waits no longer for any source of users.
pub const LOOKUP_TIMEOUT: Duration = Duration::from_secs(5);
const DEFAULT_FILTER: &str = "(uid={user})";
const DEFAULT_GROUP_FILTER: &str = "(|(member={dn})(uniqueMember={dn})(memberUid={user}))";

#[derive(Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct Ldap {
    /// "ldaps://HOST[:PORT]", or "ldap://HOST[:PORT]", which uses StartTLS if `ca` is set.
    url: At<String>,
    /// The CAs that the directory's certificate may come from.
    ca: Option<At<String>>,
    /// The name that its certificate must have. Default: the host in `url`.
    certificate_name: Option<At<String>>,
    /// The name with which we search. Default: we search anonymously.
    bind_dn: Option<At<String>>,
    /// Its password.
    bind_password: Option<At<String>>,
    /// Where users and groups are searched for.
    base: At<String>,
    /// Finds one user. {user} is the name without its realm or Windows domain, and {name} is the whole name. Default: "(uid={user})".
    filter: Option<At<String>>,
    /// The realms of the directory's users. The first is added to their names. Default: the dc parts of `base`, else our realm.
    realms: Option<At<Vec<At<String>>>>,
    /// The attribute with a user's name for logs, rules and records. Default: "uid", else "sAMAccountName".
    name_attribute: Option<String>,
    /// The attribute with the NT hash, which MS-CHAPv2 needs, such as "sambaNTPassword". Default: none.
    nt_hash_attribute: Option<String>,
    /// Where groups are searched for. Default: `base`.
    group_base: Option<String>,
    /// Finds a user's groups, beside those in memberOf. {dn} is the user's entry. "" searches for none. Default: by member, uniqueMember and memberUid.
    group_filter: Option<At<String>>,
    /// The methods that the directory's users may use, best first. Default: "pap", after "peap" and "ttls" if there is [eap.tls].
    methods: Option<At<Vec<LoginMethodName>>>,
    /// How many connections there may be for searches, and as many for binds. Default: 4.
    pool: Option<At<usize>>,
    /// How long a look-up or a bind may take, at most "4s". Default: "3s".
    timeout: Option<At<Time>>,
}

#[derive(Clone, Debug)]
pub struct LdapSetup {
    pub url: String,
    /// With the name that the certificate must have.
    pub tls: Option<(Context, String)>,
    pub account: Option<(String, Secret)>,
    pub base: String,
    pub filter: String,
    pub realms: Vec<String>,
    pub name_attributes: Vec<String>,
    pub nt_hash_attribute: Option<String>,
    pub group_base: String,
    pub group_filter: Option<String>,
    pub methods: Vec<LoginMethod>,
    pub pool: usize,
    pub timeout: Duration,
}

impl Ldap {
    /// `table` is where the table begins in the file.
    pub(super) fn setup(
        &self,
        source: &Source,
        table: Range<usize>,
        own_realm: &str,
        eap_tls: Option<&EapTls>,
    ) -> Result<LdapSetup, Error> {
        let timeout = self.timeout.as_ref().map_or(Duration::from_secs(3), |time| time.0);
        if let Some(time) = self.timeout.as_ref().filter(|_| timeout > LOOKUP_TIMEOUT - Duration::from_secs(1)) {
            return Err(source.error(time.span(), "it must be at most \"4s\", as an access point waits no longer"));
        }
        let account = match (&self.bind_dn, &self.bind_password) {
            (None, None) => None,
            (Some(name), Some(password)) if !password.is_empty() => {
                Some((name.to_string(), Secret::new(password.as_bytes())))
            }
            (Some(given), _) | (_, Some(given)) => {
                return Err(source
                    .error(given.span(), "`bind_dn` and `bind_password` go together, and the password is not empty"));
            }
        };
        let domain = self
            .base
            .split(',')
            .filter_map(|part| part.trim().split_once('='))
            .filter(|(name, _)| name.eq_ignore_ascii_case("dc"));
        let domain = Vec::from_iter(domain.map(|(_, label)| label.trim().to_ascii_lowercase())).join(".");
        let mut realms = Vec::from_iter(patterns(source, &self.realms)?.iter().map(|realm| realm.to_ascii_lowercase()));
        realms.extend(realms.is_empty().then(|| if domain.is_empty() { own_realm.to_owned() } else { domain }));
        let group_filter = match &self.group_filter {
            Some(filter) if filter.is_empty() => None,
            given => Some(filter(source, given, DEFAULT_GROUP_FILTER)?),
        };
        Ok(LdapSetup {
            url: self.url.trim().to_owned(),
            tls: self.tls(source, table.clone())?,
            account,
            base: self.base.to_string(),
            filter: filter(source, &self.filter, DEFAULT_FILTER)?,
            realms,
            name_attributes: self
                .name_attribute
                .clone()
                .map_or_else(|| vec!["uid".into(), "sAMAccountName".into()], |name| vec![name]),
            nt_hash_attribute: self.nt_hash_attribute.clone(),
            group_base: self.group_base.clone().unwrap_or_else(|| self.base.to_string()),
            group_filter,
            methods: self.methods(source, table, eap_tls)?,
            pool: source.bounded(&self.pool, 1..=64, 4)?,
            timeout,
        })
    }

    fn tls(&self, source: &Source, table: Range<usize>) -> Result<Option<(Context, String)>, Error> {
        let parts = self.url.trim().trim_end_matches('/').split_once("://");
        let Some((scheme, address)) = parts.filter(|(scheme, address)| {
            matches!(*scheme, "ldap" | "ldaps") && !address.is_empty() && !address.contains(['/', '@', '?', ' '])
        }) else {
            return Err(source
                .error(self.url.span(), "this names no directory")
                .remedy("write \"ldaps://ldap.example.net\""));
        };
        let host = address
            .strip_prefix('[')
            .map_or_else(|| address.split(':').next(), |rest| rest.split(']').next())
            .unwrap_or(address);
        if scheme == "ldap" && self.ca.is_none() {
            if host != "localhost" && !host.parse().is_ok_and(|address: IpAddr| address.is_loopback()) {
                source
                    .doubt(self.url.span(), "passwords go to the directory in the clear; add `ca`, which turns TLS on");
            }
            return Ok(None);
        }
        let ca = &self.ca;
        let keys =
            TlsKeys { table, cert: &None, key: &None, password: None, ca, crl: &None, versions: &None, groups: &None };
        let name = self.certificate_name.as_ref().map_or(host, |name| name.trim());
        Ok(Some((keys.context(source, Required::Authority, &None)?, name.to_owned())))
    }

    fn methods(
        &self,
        source: &Source,
        table: Range<usize>,
        eap_tls: Option<&EapTls>,
    ) -> Result<Vec<LoginMethod>, Error> {
        let tunnels = [Type::PEAP, Type::TTLS].map(LoginMethod::Eap).into_iter().filter(|_| eap_tls.is_some());
        let defaults = Vec::from_iter(tunnels.chain([LoginMethod::NonEap(NonEapMethod::Pap)]));
        let methods = source.listed(&self.methods, &defaults, |name| name.0)?;
        let place = self.methods.as_ref().map_or(table, At::span);
        for method in &methods {
            let obstacle = match *method {
                LoginMethod::NonEap(NonEapMethod::Pap) => None,
                LoginMethod::NonEap(NonEapMethod::MsChapV2) => {
                    self.nt_hash_attribute.is_none().then_some("it needs `nt_hash_attribute`")
                }
                LoginMethod::Eap(Type::TLS | Type::TTLS | Type::PEAP) => {
                    eap_tls.is_none().then_some("it needs [eap.tls]")
                }
                _ => Some("a directory can check only a password that the client sends, or give an NT hash"),
            };
            if let Some(text) = obstacle {
                return Err(source.error(place, format!("the directory cannot serve {}: {text}", method.keyword())));
            }
        }
        if self.nt_hash_attribute.is_none() && methods.contains(&LoginMethod::Eap(Type::PEAP)) {
            source.doubt(
                place,
                "without `nt_hash_attribute` the directory cannot serve MS-CHAPv2, so peap offers only GTC",
            );
        }
        Ok(methods)
    }
}

/// A filter must be well formed, and must depend on the user.
fn filter(source: &Source, given: &Option<At<String>>, default: &str) -> Result<String, Error> {
    let Some(text) = given else { return Ok(default.into()) };
    let filled = ["{user}", "{name}", "{dn}"].iter().fold(text.to_string(), |text, name| text.replace(name, "x"));
    if filled == **text {
        return Err(source
            .error(text.span(), "this filter is the same for every user")
            .remedy(format!("write, for example, \"{default}\"")));
    } else if ldap3::parse_filter(&filled).is_err() {
        return Err(source
            .error(text.span(), "this is not an LDAP filter")
            .remedy(format!("write, for example, \"{default}\"")));
    }
    Ok(text.to_string())
}

impl LdapSetup {
    /// The directory's host and a port, for a look-up.
    pub fn address(&self) -> String {
        let address = self.url.trim().trim_end_matches('/').rsplit('/').next().unwrap_or_default();
        if address.ends_with(']') || !address.contains(':') { format!("{address}:389") } else { address.into() }
    }
}
