//! The `[radius]` table of `nas`: the access points that ask us, and the servers that we ask.

use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use panalab_common::config::attributes::FilterTable;
use panalab_common::config::diameter::{RouteFilters, name};
use panalab_common::config::radius::{
    RadiusListening, Served, TransportName, WhenUnavailable, certificate_name, shared_secret,
};
use panalab_common::config::{At, DeviationName, Error, Source, Time, resolve_with_port, tolerance};
use panalab_common::deviation::Tolerance;
use panalab_common::radius::requester::{self, Server};
use panalab_common::radius::{ACCOUNTING_PORT, Client, Clients, PORT, TLS_PORT, Transport};
use panalab_common::{nai, radius_table};
use schemars::JsonSchema;
use serde::Deserialize;

radius_table!(Radius {
    /// The servers that we ask, best first.
    #[serde(default)]
    server: Vec<ServerTable>,
    /// The NAS-Identifier that is sent to RADIUS servers. Default: our Diameter host, else "panalab".
    nas_identifier: Option<At<String>>,
    /// Our realm as a visited network. Requests for other realms get it as their Operator-Name. Default: none.
    operator_name: Option<At<String>>,
    /// The first wait before a request is sent again. Each is twice the one before. Default: "800ms".
    retransmit: Option<Time>,
    /// How many times a request is sent to one server. Default: 3.
    retransmit_count: Option<At<u32>>,
    /// For how long a server that did not answer is tried only after the others. Default: "30s".
    dead_time: Option<Time>,
    /// The quiet time on a connection to a server before a Status-Server, and the time for its answer. Default: "30s".
    watchdog: Option<Time>,
    /// Where those servers send us Disconnect and CoA requests over UDP. The usual port is 3799. Default: nowhere.
    #[serde(default)]
    coa_listen: Vec<At<String>>,
});

#[derive(Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct ServerTable {
    /// Its address. The default port is 1812, or with TLS 2083.
    address: At<String>,
    /// The shared secret. Default: with TLS, "radsec".
    secret: Option<At<String>>,
    /// "udp", "tcp", or "tls" for RadSec. Default: "udp".
    transport: Option<At<TransportName>>,
    /// With TLS, the name that its certificate must have. Default: the host or the IP address in `address`.
    certificate_name: Option<At<String>>,
    /// Its port for accounting. Default: 1813 if its port is 1812, else the same port.
    accounting_port: Option<At<u16>>,
    /// If false, its answers to logins without EAP may lack the Message-Authenticator. Default: true, except with TLS.
    require_message_authenticator: Option<bool>,
    /// The realms that it serves, written as in a Diameter route. Default: ["*"].
    realms: Option<At<Vec<At<String>>>>,
    /// What changes in the attributes of the requests for these realms.
    request: Option<At<FilterTable>>,
    /// What changes in the attributes that come back.
    reply: Option<At<FilterTable>>,
    /// Refuse the known deviations from the standards, which are otherwise tolerated and logged. Default: as for the node.
    strict: Option<bool>,
    /// The deviations that are tolerated in any case. `panalab deviations` lists them.
    #[serde(default)]
    tolerate: Vec<DeviationName>,
}

/// The side toward access points.
#[derive(Clone, Debug)]
pub struct RadiusFront {
    pub listening: RadiusListening,
    pub timeout: Duration,
    pub max_sessions: usize,
    pub max_logins: usize,
    pub when_unavailable: WhenUnavailable,
}

/// The side toward RADIUS servers.
#[derive(Clone, Debug)]
pub struct RadiusBackend {
    pub servers: Vec<RadiusServer>,
    pub nas_identifier: String,
    pub operator_name: Option<String>,
    pub requester: requester::Settings,
    /// For the Disconnect and CoA requests of the servers.
    pub listening: RadiusListening,
}

#[derive(Clone, Debug)]
pub struct RadiusServer {
    pub server: Server,
    pub accounting_port: u16,
    pub realms: Vec<String>,
}

impl RadiusBackend {
    /// How well the servers' realm patterns match `realm` at best.
    pub fn fit(&self, realm: &str) -> Option<usize> {
        self.servers.iter().filter_map(|server| server.fit(realm)).max()
    }

    /// The servers whose realm patterns match `realm` most specifically.
    pub fn route<'a>(&'a self, realm: &'a str) -> impl Iterator<Item = &'a RadiusServer> {
        let best = self.fit(realm);
        self.servers.iter().filter(move |server| best.is_some() && server.fit(realm) == best)
    }
}

impl RadiusServer {
    pub fn for_accounting(&self) -> Server {
        let mut server = self.server.clone();
        server.address.set_port(self.accounting_port);
        server
    }

    fn fit(&self, realm: &str) -> Option<usize> {
        self.realms.iter().filter_map(|pattern| nai::fit(pattern, realm)).max()
    }

    /// The server as a sender of Disconnect and CoA requests. Those of a RadSec server come only over its connection,
    /// because everybody knows its secret.
    fn as_client(&self) -> Client {
        let Server { address, ref secret, tolerance, transport, .. } = self.server;
        let transport = Some(transport).filter(|transport| *transport != Transport::Tcp);
        Client { transport, tolerance, ..Client::new(address.ip().into(), secret.clone()) }
    }
}

impl Radius {
    pub(super) fn front(
        radius: &At<Self>,
        source: &Source,
        listening: &RadiusListening,
    ) -> Result<Option<RadiusFront>, Error> {
        if radius.client.is_empty() {
            let remedy = if radius.server.is_empty() {
                "add [[radius.client]] with its address and secret, or [[radius.server]] for a server to ask"
            } else {
                "add [[radius.client]] with its address and secret, or remove the addresses to listen on"
            };
            let has_purpose = !radius.server.is_empty() || radius.span().is_empty();
            return if Self::keys(radius).listens() || !has_purpose {
                Err(source.error(radius.span(), "no access point is listed").remedy(remedy))
            } else {
                Ok(None)
            };
        }
        Ok(Some(RadiusFront {
            listening: listening.clone(),
            when_unavailable: radius.when_unavailable,
            timeout: radius.timeout.as_ref().map_or(Duration::from_secs(60), |time| time.0),
            max_sessions: source.bounded(&radius.max_sessions, 1..=100_000_000, 2_000_000)?,
            max_logins: source.bounded(&radius.max_logins, 1..=100_000_000, 100_000)?,
        }))
    }

    /// `host` is our Diameter name, and `routed` the realms of the Diameter routes.
    pub(super) fn backend(
        radius: &At<Self>,
        source: &Source,
        (host, routed): (&str, &[&str]),
        listening: &RadiusListening,
        inherited: Tolerance,
    ) -> Result<RadiusBackend, Error> {
        if let Some(name) = radius.nas_identifier.as_ref().filter(|name| !(1..=253).contains(&name.len())) {
            return Err(source.error(name.span(), "it must have from 1 to 253 bytes"));
        }
        let server = |table: &ServerTable| table.server(source, radius, routed, inherited);
        let (servers, defaults) =
            (radius.server.iter().map(server).collect::<Result<Vec<_>, _>>()?, requester::Settings::default());
        let operator_name = radius.operator_name.as_ref().map(|realm| name(source, realm, "")).transpose()?;
        Ok(RadiusBackend {
            nas_identifier: radius.nas_identifier.as_deref().map_or(host, String::as_str).to_owned(),
            operator_name: operator_name.map(str::to_owned),
            requester: requester::Settings {
                retransmit: radius.retransmit.map_or(defaults.retransmit, |time| time.0),
                count: source.bounded(&radius.retransmit_count, 1..=100, defaults.count)?,
                dead_time: radius.dead_time.map_or(defaults.dead_time, |time| time.0),
                watchdog: radius.watchdog.map_or(defaults.watchdog, |time| time.0),
            },
            listening: RadiusListening {
                udp: source.addresses(&radius.coa_listen)?,
                clients: Clients::new(servers.iter().map(RadiusServer::as_client).collect()),
                served: Served::Orders,
                tls: listening.tls.clone(),
                dictionary: listening.dictionary.clone(),
                ..RadiusListening::default()
            },
            servers,
        })
    }

    /// The filters of each realm of each server. A server without `realms` is listed under its address.
    pub(super) fn route_filters(&self) -> impl Iterator<Item = (&str, RouteFilters<'_>)> {
        self.server.iter().flat_map(|table| {
            let filters = [table.request.as_ref(), table.reply.as_ref()];
            let written = table.realms.iter().flat_map(|realms| realms.iter()).map(|realm| (realm.trim(), realm));
            let realms = written.chain(table.realms.is_none().then_some(("*", &table.address)));
            realms.map(move |(realm, place)| (realm, (place, filters)))
        })
    }
}

impl ServerTable {
    fn server(
        &self,
        source: &Source,
        radius: &At<Radius>,
        routed: &[&str],
        inherited: Tolerance,
    ) -> Result<RadiusServer, Error> {
        let transport = Radius::keys(radius).transport(source, self.transport.as_ref())?.unwrap_or_default();
        let is_tls = transport == Transport::Tls;
        let address = resolve_with_port(&self.address, if is_tls { TLS_PORT } else { PORT })
            .map_err(|text| source.error(self.address.span(), text))?;
        let realms = source.listed(&self.realms, &[], At::clone)?;
        let mut realms =
            realms.iter().map(|realm| name(source, realm, "*").map(str::to_owned)).collect::<Result<Vec<_>, _>>()?;
        realms.extend(realms.is_empty().then(|| "*".into()));
        if let Some(realm) = realms.iter().find(|realm| routed.iter().any(|routed| routed.eq_ignore_ascii_case(realm)))
        {
            return Err(source
                .error(self.address.span(), format!("the realm {realm} has a Diameter route too"))
                .remedy("give this server other `realms`, or remove the route"));
        }
        let written_name = certificate_name(source, self.certificate_name.as_ref(), is_tls)?;
        let server = Server {
            tolerance: tolerance(inherited, self.strict, &self.tolerate),
            transport,
            certificate_name: written_name.or_else(|| is_tls.then(|| self.host(address).into())),
            requires_message_authenticator: self.require_message_authenticator.unwrap_or(!is_tls),
            ..Server::new(address, shared_secret(source, &self.secret, &self.address, is_tls)?)
        };
        let usual =
            if address.port() == PORT && transport == Transport::Udp { ACCOUNTING_PORT } else { address.port() };
        Ok(RadiusServer {
            server,
            accounting_port: source.bounded(&self.accounting_port, 1..=u16::MAX, usual)?,
            realms,
        })
    }

    /// The host's name in `address`, or else its IP address.
    fn host(&self, address: SocketAddr) -> String {
        let written = self.address.trim().split(':').next().unwrap_or_default();
        let is_name = self.address.matches(':').count() <= 1 && written.parse::<IpAddr>().is_err();
        if is_name { written.to_owned() } else { address.ip().to_string() }
    }
}
