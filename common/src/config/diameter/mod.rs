//! The `[diameter]` table of `aaa` and `nas`.

mod peer;
mod route;
mod sctp;

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use schemars::JsonSchema;
use serde::Deserialize;

use self::peer::Peer;
use self::route::RouteTable;
pub use self::route::{add_route, check_peers};
use self::sctp::Sctp;
pub use self::sctp::SctpSettings;
use super::attributes::FilterTable;
use super::tls::Required;
use super::tolerance::{DeviationName, tolerance};
use super::{At, Error, KeyLog, Source, Time};
use crate::deviation::Tolerance;
use crate::diameter::node::{MandatoryBit, Settings};
use crate::diameter::routing::{Action, PeerRule, Route, Security, Transport};
use crate::diameter::{Advertised, Application, PORT, RedirectUsage};
use crate::pki::Context;
use crate::{choice, tls_table};

/// What a proxy passes on, unless its route names an application.
const PROXIED: [Application; 4] = [Application::NASREQ, Application::ACCOUNTING, Application::CREDIT, Application::EAP];
const LOGINS: [Application; 4] = [Application::EAP, Application::NASREQ, Application::STA, Application::SWM];
const AGENT_REQUEST_TIMEOUT: Duration = Duration::from_secs(3);

choice! {
    LinkSecurity(Security) {
        "none" => Security::None,
        "tls" => Security::Tls,
        "inband" => Security::Inband,
    }
}

choice! {
    /// What carries a Diameter link.
    pub LinkTransport(Transport) {
        "tcp" => Transport::Tcp,
        "sctp" => Transport::Sctp,
    }
}

choice! {
    RouteAction(Action) {
        "relay" => Action::Relay,
        "proxy" => Action::Proxy,
        "redirect" => Action::Redirect,
        "local" => Action::Local,
    }
}

choice! {
    MBit(MandatoryBit) {
        "warn" => MandatoryBit::Warn,
        "refuse" => MandatoryBit::Refuse,
    }
}

choice! {
    CacheScope(RedirectUsage) {
        "session" => RedirectUsage::ALL_SESSION,
        "user" => RedirectUsage::ALL_USER,
        "realm" => RedirectUsage::ALL_REALM,
        "realm-and-application" => RedirectUsage::REALM_AND_APPLICATION,
        "application" => RedirectUsage::ALL_APPLICATION,
        "host" => RedirectUsage::ALL_HOST,
    }
}

#[derive(Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Diameter {
    /// Our Origin-Host.
    host: Option<At<String>>,
    /// Our Origin-Realm.
    realm: Option<At<String>>,
    /// Where peers dial us over TCP. Default: "127.0.0.1:3868" for aaa, nowhere for nas.
    listen: Option<Vec<At<String>>>,
    /// The peers that we dial, and those that may dial us. Any other is refused.
    #[serde(default)]
    peer: Vec<Peer>,
    /// Where requests go, by realm.
    #[serde(default)]
    route: Vec<RouteTable>,
    /// The certificate for links with TLS.
    tls: Option<At<DiameterTls>>,
    /// The settings of links over SCTP.
    #[serde(default)]
    sctp: Sctp,
    /// The applications advertised, in place of those that the roles imply.
    applications: Option<Vec<ApplicationEntry>>,
    /// More dictionaries, in our own format or in Wireshark's XML.
    #[serde(default)]
    dictionaries: Vec<At<String>>,
    /// What to do when an AVP's M bit is not as the dictionary has it. Default: "warn".
    m_bit: Option<MBit>,
    /// Refuse the known deviations from the standards, which are otherwise tolerated and logged. Default: as at the top of the file.
    strict: Option<bool>,
    /// The deviations that are tolerated in any case. `panalab deviations` lists them.
    #[serde(default)]
    tolerate: Vec<DeviationName>,
    /// The quiet time before a watchdog request, Tw. Default: "30s".
    watchdog: Option<Time>,
    /// The longest wait between attempts to dial a peer, Tc. Default: "30s".
    reconnect: Option<Time>,
    /// How long one peer may take to answer. Default: "7s" for nas and "3s" for aaa, so that an agent can try a
    /// second server before the NAS gives up on it.
    request_timeout: Option<Time>,
    /// How many requests may await an answer. Default: 100000.
    max_pending: Option<At<usize>>,
    /// The name servers for routes with `discover`, such as "127.0.0.1:53". Default: the system's.
    #[serde(default)]
    name_servers: Vec<At<String>>,
}

tls_table!(DiameterTls {
    /// Where peers dial us over TLS. The usual port is 5868.
    #[serde(default)]
    listen: Vec<At<String>>,
});

/// The filters that a file gives to a realm, for requests and for replies.
pub type RouteFilters<'a> = (&'a At<String>, [Option<&'a At<FilterTable>>; 2]);

#[derive(Debug, Deserialize, JsonSchema)]
#[serde(
    untagged,
    deny_unknown_fields,
    expecting = "write an application as 5, or as { vendor = 10415, id = 16777216 }"
)]
enum ApplicationEntry {
    Standard(u32),
    Vendor { vendor: u32, id: u32 },
}

/// Which program the table is for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Program {
    Aaa,
    Nas,
    /// A mock or a scripted client of a scenario.
    Script,
}

/// All that a Diameter node runs with.
#[derive(Clone, Debug)]
pub struct DiameterSetup {
    pub node: Settings,
    pub listen: Vec<Listening>,
    pub tls: Option<Context>,
    pub sctp: SctpSettings,
    pub name_servers: Vec<SocketAddr>,
    /// The Origin-State-Id. Default: the time in seconds.
    pub state_id: Option<u32>,
}

/// One listening socket. Only one for SCTP can have several addresses.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Listening {
    pub addresses: Vec<SocketAddr>,
    pub transport: Transport,
    pub security: Security,
}

impl DiameterSetup {
    /// The node of a program whose file has no `[diameter]`.
    pub fn without_links(realm: &str) -> Self {
        let (listen, tls, sctp, name_servers, state_id) = Default::default();
        Self { node: Settings::new("panalab", realm), listen, tls, sctp, name_servers, state_id }
    }

    /// The addresses of the peers that we dial, each with its port. Their names are resolved at each attempt.
    pub fn dialled(&self) -> impl Iterator<Item = &str> {
        self.node.peers.iter().flat_map(|peer| peer.connect.iter().chain(&peer.other_addresses)).map(String::as_str)
    }

    /// A client that sends everything to whoever is at one address.
    pub fn toward((server, transport): (SocketAddr, Transport), host: &str, realm: &str) -> Self {
        let (mut node, address) = (Settings::new(host, realm), server.to_string());
        node.routes.push(Route::new("*", &[&address]));
        node.peers.push(PeerRule {
            connect: Some(address.clone()),
            transport,
            has_any_name: true,
            ..PeerRule::new(&address)
        });
        Self { node, ..Self::without_links(realm) }
    }
}

impl At<Diameter> {
    /// `roles` are the applications that the program takes part in itself, and not only as an agent.
    pub fn setup(
        &self,
        source: &Source,
        program: Program,
        roles: &[Application],
        inherited: Tolerance,
        key_log: &KeyLog,
    ) -> Result<DiameterSetup, Error> {
        let host = name(source, source.required(&self.host, self.span(), "host = \"node.example.net\"")?, "")?;
        let realm = name(source, source.required(&self.realm, self.span(), "realm = \"example.net\"")?, "")?;
        let mut node = Settings::new(host, realm);
        node.tolerance = tolerance(inherited, self.strict, &self.tolerate);
        for peer in &self.peer {
            let mut rule = peer.rule(source, self.tls.is_some())?;
            rule.tolerance =
                Some(tolerance(node.tolerance, peer.strict, &peer.tolerate)).filter(|own| *own != node.tolerance);
            if node.peers.iter().any(|earlier| earlier.host == rule.host) || rule.host.eq_ignore_ascii_case(host) {
                return Err(source
                    .error(peer.host.span(), format!("{} is named twice", rule.host))
                    .remedy("each node needs a name of its own"));
            }
            node.peers.push(rule);
        }
        for table in &self.route {
            let route = table.route(source, program, &node.peers)?;
            if node.routes.iter().any(|earlier| {
                (&earlier.realm, earlier.application, &earlier.imsi) == (&route.realm, route.application, &route.imsi)
            }) {
                return Err(source
                    .error(table.realm.span(), "this realm has a route already")
                    .remedy("list all its peers in one route"));
            }
            node.routes.push(route);
        }
        node.is_agent = program == Program::Aaa && node.routes.iter().any(|route| route.action != Action::Local);
        node.is_stateful = node.routes.iter().any(|route| route.action == Action::Proxy);
        node.is_scripted = program == Program::Script;
        self.choose_applications(&mut node, roles);
        let paths =
            self.dictionaries.iter().map(|name| source.named(name, |path| path.metadata()).map(|(path, _)| path));
        for path in paths.collect::<Result<Vec<_>, _>>()? {
            Source::read(&path)?.add_to(Arc::make_mut(&mut node.dictionary))?;
        }
        node.mandatory_bit = self.m_bit.map_or(node.mandatory_bit, |choice| choice.0);
        node.watchdog = self.watchdog.map_or(node.watchdog, |time| time.0);
        node.reconnect = self.reconnect.map_or(node.reconnect, |time| time.0);
        let default_timeout = if program == Program::Aaa { AGENT_REQUEST_TIMEOUT } else { node.request_timeout };
        node.request_timeout = self.request_timeout.map_or(default_timeout, |time| time.0);
        node.max_pending = source.bounded(&self.max_pending, 1..=10_000_000, node.max_pending)?;
        let secured = source.addresses(self.tls.as_ref().map_or(&[], |tls| &tls.listen))?;
        let plain = match &self.listen {
            Some(addresses) => source.addresses(addresses)?,
            None if program == Program::Aaa && secured.is_empty() && self.sctp.listen.is_empty() => {
                vec![([127, 0, 0, 1], PORT).into()]
            }
            None => Vec::new(),
        };
        if node.peers.iter().all(|peer| peer.connect.is_none()) && !node.routes.iter().any(|route| route.discover) {
            if node.peers.is_empty() {
                source.doubt(self.span(), "there is no [[diameter.peer]], so every peer will be refused");
            } else if plain.is_empty() && secured.is_empty() && self.sctp.listen.is_empty() {
                source.doubt(self.span(), "no peer has `connect`, and there is no `listen`, so no link can open");
            }
        }
        let with =
            |security| move |address| Listening { addresses: vec![address], transport: Transport::Tcp, security };
        Ok(DiameterSetup {
            node,
            listen: plain
                .into_iter()
                .map(with(Security::None))
                .chain(secured.into_iter().map(with(Security::Tls)))
                .chain(self.sctp.endpoints(source)?)
                .collect(),
            tls: self.tls.as_ref().map(|tls| DiameterTls::context(tls, source, Required::Both, key_log)).transpose()?,
            sctp: self.sctp.settings(source)?,
            name_servers: source.addresses(&self.name_servers)?,
            state_id: None,
        })
    }

    /// The realm and the filters of each route that logins can take.
    pub fn route_filters(&self) -> impl Iterator<Item = RouteFilters<'_>> {
        let is_for_logins = |route: &&RouteTable| {
            route.request.is_some()
                || route.reply.is_some()
                || route.application.is_none_or(|id| LOGINS.contains(&Application(id)))
        };
        self.route
            .iter()
            .filter(is_for_logins)
            .map(|route| (&route.realm, [route.request.as_ref(), route.reply.as_ref()]))
    }

    /// RFC 6733 §2.4 and §2.8: a relay or redirect agent advertises the relay application, and a proxy those it knows.
    fn choose_applications(&self, node: &mut Settings, roles: &[Application]) {
        let routed = node.routes.iter().filter(|_| node.is_agent);
        let proxied = routed
            .clone()
            .filter(|route| route.action == Action::Proxy)
            .flat_map(|route| route.application.map_or(PROXIED.to_vec(), |only| vec![only]));
        let relays = routed.clone().any(|route| matches!(route.action, Action::Relay | Action::Redirect));
        let serves_eap = !node.is_agent && !node.is_scripted;
        let mut served: Vec<_> =
            proxied.chain(roles.iter().copied()).chain(serves_eap.then_some(Application::EAP)).collect();
        served.sort();
        served.dedup();
        node.advertised = match &self.applications {
            None => served.iter().copied().chain(relays.then_some(Application::RELAY)).map(Advertised::from).collect(),
            Some(entries) => Vec::from_iter(entries.iter().map(|entry| match *entry {
                ApplicationEntry::Standard(id) => Application(id).into(),
                ApplicationEntry::Vendor { vendor, id } => {
                    Advertised { application: Application(id), vendor: Some(vendor) }
                }
            })),
        };
        node.served = served;
    }
}

pub fn patterns(source: &Source, list: &Option<At<Vec<At<String>>>>) -> Result<Vec<String>, Error> {
    source.listed(list, &[], At::clone)?.iter().map(|pattern| name(source, pattern, "*").map(str::to_owned)).collect()
}

/// A host or a realm. `wildcard` is `*` where a pattern is allowed.
pub fn name<'a>(source: &Source, text: &'a At<String>, wildcard: &str) -> Result<&'a str, Error> {
    let name = text.trim();
    let labels = name.strip_prefix("*.").filter(|_| !wildcard.is_empty()).unwrap_or(name);
    let is_label = |label: &str| {
        !label.is_empty() && label.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte))
    };
    if name.len() <= 255 && (labels.split('.').all(is_label) || (name == "*" && name == wildcard)) {
        return Ok(name);
    }
    Err(source
        .error(text.span(), format!("\"{name}\" is not a domain name"))
        .remedy("use ASCII letters, digits, hyphens and dots, as in \"aaa.example.net\""))
}
