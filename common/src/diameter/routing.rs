//! Which peers we talk to, and where each realm's requests go (RFC 6733 §2.6, §2.7).

use super::rights::Rights;
use super::{Application, Message, avp};
use crate::access::Host;
use crate::deviation::Tolerance;
use crate::eap::method::sim::subscriber_of;
use crate::nai::{self, is_below};

pub use super::capabilities::Security;

/// What carries a link (RFC 6733 §2.1).
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Transport {
    #[default]
    Tcp,
    Sctp,
}

/// A peer, or with `*` in its name a family of them.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct PeerRule {
    /// In lower case: a host, `*.domain`, or `*`.
    pub host: String,
    /// `host:port` to dial. Without it, the peer dials us.
    pub connect: Option<String>,
    /// How we dial it.
    pub transport: Transport,
    /// More `host:port` of a multi-homed SCTP peer, which are tried if `connect` does not answer.
    pub other_addresses: Vec<String>,
    pub security: Security,
    /// It is dialled only when a request needs it.
    pub on_demand: bool,
    /// `host` is only our name for whoever answers at `connect`.
    pub has_any_name: bool,
    /// Lower is used first.
    pub priority: u16,
    /// Its share among peers of the same priority.
    pub weight: u16,
    pub rights: Rights,
    /// In place of the node's.
    pub tolerance: Option<Tolerance>,
}

impl Transport {
    pub fn name(self) -> &'static str {
        match self {
            Self::Tcp => "tcp",
            Self::Sctp => "sctp",
        }
    }
}

impl PeerRule {
    pub fn new(host: &str) -> Self {
        let host = host.to_ascii_lowercase();
        Self {
            host,
            connect: None,
            transport: Transport::Tcp,
            other_addresses: Vec::new(),
            security: Security::None,
            on_demand: false,
            has_any_name: false,
            priority: 1,
            weight: 1,
            rights: Rights::default(),
            tolerance: None,
        }
    }

    pub fn is_pattern(&self) -> bool {
        self.host.starts_with('*')
    }

    /// The rule for `host`: its own, or else the longest pattern that covers it.
    pub fn find<'a>(rules: &'a [Self], host: &str) -> Option<&'a Self> {
        let covers = |rule: &&Self| match rule.host.strip_prefix('*') {
            Some("") => true,
            Some(domain) => is_below(host, domain.trim_start_matches('.')),
            None => rule.host.eq_ignore_ascii_case(host),
        };
        rules.iter().filter(covers).max_by_key(|rule| (!rule.is_pattern(), rule.host.len()))
    }
}

/// What is done with a request for a realm.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Action {
    /// Forwarded unread.
    #[default]
    Relay,
    /// Checked against the dictionary, then forwarded.
    Proxy,
    /// Answered with the names of the peers.
    Redirect,
    /// Served here.
    Local,
}

/// One line of the routing table.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Route {
    /// In lower case: a realm with all below it, `*.realm` for those below it only, or `*` for any.
    pub realm: String,
    /// The route is for this application only.
    pub application: Option<Application>,
    /// The route is only for subscribers whose IMSI begins with these digits.
    pub imsi: Option<String>,
    pub action: Action,
    /// In lower case.
    pub peers: Vec<String>,
    /// Peers are found through DNS.
    pub discover: bool,
    /// It is only for the requests that this node makes.
    pub is_own: bool,
    /// What a redirect tells its receiver about keeping the answer.
    pub cache: Option<(super::RedirectUsage, std::time::Duration)>,
}

impl Route {
    pub fn new(realm: &str, peers: &[impl AsRef<str>]) -> Self {
        Self {
            realm: realm.to_ascii_lowercase(),
            application: None,
            imsi: None,
            action: Action::default(),
            peers: peers.iter().map(|peer| peer.as_ref().to_ascii_lowercase()).collect(),
            discover: false,
            is_own: false,
            cache: None,
        }
    }

    /// The route with the longest suffix of `realm`; among equals, one that names the application.
    pub fn find<'a>(routes: &'a [Self], realm: &str, application: Application) -> Option<&'a Self> {
        Self::best(routes.iter(), realm, application, |_| false)
    }

    /// The same for a request, which may be of a peer, and may name a subscriber. Then the longest prefix of the IMSI comes second.
    pub(super) fn of<'a>(
        routes: &'a [Self],
        realm: &str,
        request: &Message,
        source: Option<&Host>,
    ) -> Option<&'a Self> {
        let application = request.header.application;
        Self::best(routes.iter().filter(|route| !route.is_own || source.is_none()), realm, application, |prefix| {
            let user = request.text(avp::USER_NAME).unwrap_or_default();
            match application {
                Application::SWX | Application::CX => user.starts_with(prefix),
                _ => subscriber_of(user).is_some_and(|imsi| imsi.to_string().starts_with(prefix)),
            }
        })
    }

    fn best<'a>(
        routes: impl Iterator<Item = &'a Self>,
        realm: &str,
        application: Application,
        is_prefix: impl Fn(&str) -> bool,
    ) -> Option<&'a Self> {
        let takes = |route: &&Self| {
            route.application.is_none_or(|only| only == application) && route.imsi.as_deref().is_none_or(&is_prefix)
        };
        let rank = |route: &'a Self| {
            Some((
                (nai::fit(&route.realm, realm)?, route.imsi.as_ref().map(String::len), route.application.is_some()),
                route,
            ))
        };
        routes.filter(takes).filter_map(rank).max_by_key(|(rank, _)| *rank).map(|(_, route)| route)
    }

    pub(super) fn names(&self, realm: &str) -> bool {
        self.realm.eq_ignore_ascii_case(realm)
    }
}

/// Its realm, and what else limits it.
impl std::fmt::Display for Route {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(&self.realm)?;
        self.application.iter().try_for_each(|only| write!(f, " (only application {})", only.0))?;
        self.imsi.iter().try_for_each(|prefix| write!(f, " (only IMSIs that begin with {prefix})"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_longest_suffix_of_whole_labels_wins() {
        let routes = ["*", "example.net", "eu.example.net", "*.example.org"].map(|realm| Route::new(realm, &["p"]));
        for (realm, route) in [
            ("Example.NET", "example.net"),
            ("us.example.net", "example.net"),
            ("fr.eu.example.net", "eu.example.net"),
            ("badexample.net", "*"),
            ("a.example.org", "*.example.org"),
            ("example.org", "*"),
        ] {
            assert_eq!(Route::find(&routes, realm, Application::EAP).unwrap().realm, route, "{realm}");
        }
        assert_eq!(Route::find(&routes[1..], "example.com", Application::EAP), None);
    }

    #[test]
    fn a_host_of_its_own_beats_a_pattern() {
        let rules = ["*.example.org", "a.example.org"].map(PeerRule::new);
        let found = |host| PeerRule::find(&rules, host).map(|rule| rule.host.as_str());
        assert_eq!([found("A.example.org"), found("b.c.example.org")], [Some("a.example.org"), Some("*.example.org")]);
        assert_eq!([found("example.org"), found("badexample.org"), found(".example.org")], [None; 3]);
    }
}
