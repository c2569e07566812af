//! The `[diameter]` table of `aaa` and `nas`.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use schemars::JsonSchema;
use serde::Deserialize;

use super::attributes::FilterTable;
use super::tls::Required;
use super::tolerance::{DeviationName, tolerance};
use super::{At, Error, KeyLog, Source, Time, nearest};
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

#[derive(Debug, Default, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct Sctp {
    /// Where peers dial us over SCTP. The addresses that have the same port make one multi-homed endpoint.
    #[serde(default)]
    listen: Vec<At<String>>,
    /// The IP addresses that we dial from. Default: all of this machine's.
    #[serde(default)]
    source: Vec<At<IpAddr>>,
    /// How many streams we send on. Default: 10.
    streams: Option<At<u16>>,
}

#[derive(Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct Peer {
    /// Its Origin-Host, or a pattern: "*.example.org", or "*".
    host: At<String>,
    /// The address that we dial. Without it, the peer dials us.
    connect: Option<At<String>>,
    /// How we dial it: "tcp" or "sctp". Default: "tcp".
    transport: Option<At<LinkTransport>>,
    /// Over SCTP, more addresses of the peer, which are tried if `connect` does not answer.
    #[serde(default)]
    other_addresses: Vec<At<String>>,
    /// "tls" from the first byte, "inband" after the capabilities exchange. Default: "none".
    security: Option<At<LinkSecurity>>,
    /// Dial it only when a request needs it.
    #[serde(default)]
    on_demand: bool,
    /// Among a route's peers, the lowest that is up is used. Default: 1.
    priority: Option<u16>,
    /// Its share among peers of the same priority. Default: 1.
    weight: Option<At<u16>>,
    /// Refuse the known deviations from the standards, which are otherwise tolerated and logged. Default: as for the node.
    strict: Option<bool>,
    /// The deviations that are tolerated in any case. `panalab deviations` lists them.
    #[serde(default)]
    tolerate: Vec<DeviationName>,
    /// The applications whose requests it may send. Default: any.
    applications: Option<At<Vec<u32>>>,
    /// The realms that it may ask for, written as in a route. Default: any.
    realms: Option<At<Vec<At<String>>>>,
    /// The hosts whose requests it may bring, beside its own; a name covers all below it. Default: any.
    origins: Option<At<Vec<At<String>>>>,
}

#[derive(Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct RouteTable {
    /// A realm with all below it; "*.realm" for those below it only; "*" for the default route.
    realm: At<String>,
    /// The peers that lead there. A redirect may also name URIs.
    #[serde(default)]
    peers: Vec<At<String>>,
    /// For aaa: what it does with the realm's requests. Default: "relay".
    action: Option<At<RouteAction>>,
    /// Only requests of this application take the route.
    application: Option<u32>,
    /// Only requests about subscribers whose IMSI begins with these digits take the route.
    imsi: Option<At<String>>,
    /// Find the peers in DNS. Only those that a [[diameter.peer]] allows are used.
    #[serde(default)]
    discover: bool,
    /// For a redirect: how long its receiver may remember it. Default: not at all.
    cache: Option<At<Time>>,
    /// For a redirect: which later requests it also holds for. Default: "realm", or with `imsi`, "user".
    cache_for: Option<CacheScope>,
    /// For nas: what changes in the attributes of the requests that take this route.
    request: Option<At<FilterTable>>,
    /// For nas: what changes in the attributes that come back.
    reply: Option<At<FilterTable>>,
}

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

#[derive(Clone, Debug)]
pub struct SctpSettings {
    /// The addresses that we dial from. Empty for all.
    pub sources: Vec<IpAddr>,
    pub streams: u16,
}

impl Default for SctpSettings {
    fn default() -> Self {
        Self { sources: Vec::new(), streams: 10 }
    }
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

impl Sctp {
    fn settings(&self, source: &Source) -> Result<SctpSettings, Error> {
        let streams = source.bounded(&self.streams, 1..=1024, SctpSettings::default().streams)?;
        Ok(SctpSettings { sources: self.source.iter().map(|address| **address).collect(), streams })
    }

    fn endpoints(&self, source: &Source) -> Result<Vec<Listening>, Error> {
        let mut addresses = source.addresses(&self.listen)?;
        let clashes = |one: &SocketAddr, other: &SocketAddr| {
            one.port() == other.port() && (one == other || one.ip().is_unspecified() || other.ip().is_unspecified())
        };
        let is_repeated =
            |index: &usize| addresses[..*index].iter().any(|earlier| clashes(earlier, &addresses[*index]));
        if let Some(written) = (0..addresses.len()).find(is_repeated).and_then(|index| self.listen.get(index)) {
            return Err(source.error(written.span(), "this overlaps an earlier address with the same port"));
        }
        addresses.sort_by_key(SocketAddr::port);
        let endpoint = |addresses: &[SocketAddr]| Listening {
            addresses: addresses.into(),
            transport: Transport::Sctp,
            security: Security::None,
        };
        Ok(addresses.chunk_by(|one, other| one.port() == other.port()).map(endpoint).collect())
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

impl Peer {
    fn rule(&self, source: &Source, has_tls: bool) -> Result<PeerRule, Error> {
        let mut rule = PeerRule::new(name(source, &self.host, "*")?);
        if let Some(connect) = &self.connect {
            if rule.is_pattern() {
                return Err(source
                    .error(connect.span(), "a pattern cannot be dialled")
                    .remedy("give the peer's own name as `host`"));
            }
            rule.connect = Some(source.destination(connect)?);
        }
        if let Some(security) = self.security.as_ref().filter(|security| security.0 != Security::None) {
            if !has_tls {
                return Err(source
                    .error(security.span(), "TLS needs a certificate")
                    .remedy("add [diameter.tls] with cert, key and ca"));
            }
            rule.security = security.0;
        }
        rule.transport = self.transport.as_ref().map_or(rule.transport, |transport| transport.0);
        if let Some(transport) =
            self.transport.as_ref().filter(|_| rule.transport == Transport::Sctp && rule.security != Security::None)
        {
            return Err(source
                .error(transport.span(), "a link over SCTP cannot have TLS")
                .remedy("use TCP, or protect the link with IPsec"));
        }
        for other in &self.other_addresses {
            let (address, port) =
                (source.destination(other)?, |address: &str| address.rsplit(':').next().map(str::to_owned));
            if rule.transport != Transport::Sctp || rule.connect.as_deref().and_then(port) != port(&address) {
                let remedy = "the peer needs transport = \"sctp\", and a `connect` with the same port";
                return Err(source.error(other.span(), "this cannot be another address of the peer").remedy(remedy));
            }
            rule.other_addresses.push(address);
        }
        (rule.on_demand, rule.priority) = (self.on_demand, self.priority.unwrap_or(rule.priority));
        rule.rights.applications = source.listed(&self.applications, &[], |id| Application(*id))?;
        (rule.rights.realms, rule.rights.origins) = (patterns(source, &self.realms)?, patterns(source, &self.origins)?);
        rule.weight = source.bounded(&self.weight, 1..=u16::MAX, rule.weight)?;
        Ok(rule)
    }
}

impl RouteTable {
    fn route(&self, source: &Source, program: Program, rules: &[PeerRule]) -> Result<Route, Error> {
        let peers: Vec<_> = self.peers.iter().map(|peer| peer.trim()).collect();
        let mut route = Route::new(name(source, &self.realm, "*")?, &peers);
        if let Some(action) = &self.action {
            if program == Program::Nas {
                return Err(source
                    .error(action.span(), "a NAS routes only its own requests")
                    .remedy("remove `action`; an agent is an `aaa`"));
            }
            route.action = action.0;
        }
        let may_filter = program != Program::Aaa || route.action == Action::Proxy;
        if let Some(filter) = self.request.as_ref().or(self.reply.as_ref()).filter(|_| !may_filter) {
            return Err(source
                .error(filter.span(), "only a proxy changes the messages that it passes on")
                .remedy("add: action = \"proxy\""));
        }
        let needs_peers = route.action != Action::Local && !(self.discover && route.action != Action::Redirect);
        if needs_peers == self.peers.is_empty() {
            let remedy = match route.action {
                Action::Redirect => "a redirect names its `peers`, and cannot discover them",
                _ => "a route has either `peers`, or `discover = true`, or `action = \"local\"`",
            };
            return Err(source
                .error(
                    self.realm.span(),
                    if needs_peers { "the route has no peers" } else { "the route has no use for its peers" },
                )
                .remedy(remedy));
        }
        if self.discover && rules.is_empty() {
            let remedy = "add [[diameter.peer]] with a pattern, such as host = \"*.example.net\"";
            return Err(source.error(self.realm.span(), "no peer that DNS names would be allowed").remedy(remedy));
        }
        if route.action != Action::Redirect {
            check_peers(source, &self.peers, rules)?;
        }
        if let Some(imsi) = &self.imsi {
            if !(1..=15).contains(&imsi.len()) || !imsi.bytes().all(|byte| byte.is_ascii_digit()) {
                return Err(source
                    .error(imsi.span(), "it must be from 1 to 15 digits")
                    .remedy("write, for example, \"00101\""));
            }
            route.imsi = Some(imsi.to_string());
        }
        if let Some(cache) = &self.cache {
            if route.action != Action::Redirect {
                return Err(source
                    .error(cache.span(), "only a redirect is cached")
                    .remedy("add: action = \"redirect\""));
            }
            let defaults = if self.imsi.is_some() { RedirectUsage::ALL_USER } else { RedirectUsage::ALL_REALM };
            route.cache = Some((self.cache_for.map_or(defaults, |scope| scope.0), cache.0));
        }
        (route.application, route.discover) = (self.application.map(Application), self.discover);
        Ok(route)
    }
}

pub fn check_peers(source: &Source, peers: &[At<String>], rules: &[PeerRule]) -> Result<(), Error> {
    peers.iter().try_for_each(|peer| match PeerRule::find(rules, name(source, peer, "")?) {
        Some(_) => Ok(()),
        None => {
            let remedy = nearest(peer, rules.iter().map(|rule| rule.host.as_str()));
            Err(source.error(peer.span(), format!("no [[diameter.peer]] is {}", **peer)).remedy(remedy))
        }
    })
}

pub fn patterns(source: &Source, list: &Option<At<Vec<At<String>>>>) -> Result<Vec<String>, Error> {
    source.listed(list, &[], At::clone)?.iter().map(|pattern| name(source, pattern, "*").map(str::to_owned)).collect()
}

/// Adds the route that a table with `peers` and `realm` stands for, and gives the realm.
pub fn add_route(
    source: &Source,
    (table, peers, realm): (std::ops::Range<usize>, &[At<String>], Option<&At<String>>),
    application: Application,
    node: &mut Settings,
) -> Result<String, Error> {
    let domain = peers.first().and_then(|peer| peer.trim().split_once('.')).map_or(&*node.realm, |(_, domain)| domain);
    let realm = realm.map_or(Ok(domain), |realm| name(source, realm, ""))?.to_owned();
    check_peers(source, peers, &node.peers)?;
    if !peers.is_empty() {
        let peers = Vec::from_iter(peers.iter().map(|peer| peer.trim()));
        node.routes.push(Route { application: Some(application), is_own: true, ..Route::new(&realm, &peers) });
    } else if Route::find(&node.routes, &realm, application).is_none() {
        let error = source.error(table, format!("no route leads to the realm {realm}"));
        return Err(error.remedy("name the servers: peers = [\"server.example.net\"]"));
    }
    Ok(realm)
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
