//! The `[radius]` table of `nas`: the access points that ask us, and the servers that we ask.

use std::net::{IpAddr, SocketAddr};

use panalab_common::config::diameter::name;
use panalab_common::config::{At, DeviationName, Error, Source, Time, resolve_host, resolve_with_port, tolerance};
use panalab_common::deviation::Tolerance;
use panalab_common::nai;
use panalab_common::radius::requester::{self, Server};
use panalab_common::radius::{ACCOUNTING_PORT, DYNAMIC_PORT, PORT, SharedSecret};
use panalab_common::secret::Secret;
use schemars::JsonSchema;
use serde::Deserialize;

/// The accounting port that was used before RFC 2866.
const OLD_ACCOUNTING_PORT: u16 = 1646;

#[derive(Debug, Default, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct Radius {
    /// Where access points reach us. Default: "127.0.0.1:1812" if there is a client.
    listen: Option<At<Vec<At<String>>>>,
    /// Where they send their accounting. Default: port 1813 beside each address in `listen` that has port 1812.
    #[serde(default)]
    accounting_listen: Vec<At<String>>,
    /// The access points that may ask. Any other is ignored.
    #[serde(default)]
    client: Vec<ClientTable>,
    /// How long a conversation waits for its next request. Default: "60s".
    timeout: Option<Time>,
    /// How many sessions of access points there may be. Default: 2000000.
    max_sessions: Option<At<usize>>,
    /// How many of them may be in their first authentication. Default: 100000.
    max_logins: Option<At<usize>>,
    /// What a login gets while no server can decide it: no answer, so that the access point tries its next server; or an Access-Reject. Default: "silence".
    #[serde(default)]
    when_unavailable: WhenUnavailable,
    /// The servers that we ask, best first.
    #[serde(default)]
    server: Vec<ServerTable>,
    /// The NAS-Identifier that is sent to RADIUS servers. Default: our Diameter host, else "panalab".
    nas_identifier: Option<At<String>>,
    /// The first wait before a request is sent again. Each is twice the one before. Default: "800ms".
    retransmit: Option<Time>,
    /// How many times a request is sent to one server. Default: 3.
    retransmit_count: Option<At<u32>>,
    /// For how long a server that did not answer is tried only after the others. Default: "30s".
    dead_time: Option<Time>,
    /// Where those servers send us Disconnect and CoA requests. The usual port is 3799. Default: nowhere.
    #[serde(default)]
    coa_listen: Vec<At<String>>,
}

#[derive(Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct ClientTable {
    /// Its IP address, or a network such as "192.0.2.0/24".
    address: Option<At<String>>,
    /// The shared secret.
    secret: Option<At<String>>,
    /// Its port for Disconnect and CoA requests. Default: 3799.
    coa_port: Option<At<u16>>,
    /// Refuse the known deviations from the standards, which are otherwise tolerated and logged. Default: as for the node.
    strict: Option<bool>,
    /// The deviations that are tolerated in any case. `panalab deviations` lists them.
    #[serde(default)]
    tolerate: Vec<DeviationName>,
}

#[derive(Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct ServerTable {
    /// Its address. The default port is 1812.
    address: At<String>,
    /// The shared secret.
    secret: Option<At<String>>,
    /// The realms that it serves, written as in a Diameter route. Default: ["*"].
    realms: Option<At<Vec<At<String>>>>,
    /// Refuse the known deviations from the standards, which are otherwise tolerated and logged. Default: as for the node.
    strict: Option<bool>,
    /// The deviations that are tolerated in any case. `panalab deviations` lists them.
    #[serde(default)]
    tolerate: Vec<DeviationName>,
}

/// What an access point is told while the servers are overloaded or out of reach.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum WhenUnavailable {
    #[default]
    Silence,
    Reject,
}

/// The side toward access points.
#[derive(Clone, Debug)]
pub struct RadiusFront {
    pub listen: Vec<SocketAddr>,
    /// The addresses in `listen` that are for accounting.
    pub accounting: Vec<SocketAddr>,
    /// The narrowest network first.
    clients: Vec<RadiusClient>,
    pub timeout: std::time::Duration,
    pub max_sessions: usize,
    pub max_logins: usize,
    pub when_unavailable: WhenUnavailable,
}

/// One access point, or a network of them.
#[derive(Clone, Debug)]
pub struct RadiusClient {
    network: Network,
    pub secret: SharedSecret,
    pub coa_port: u16,
    pub tolerance: Tolerance,
}

/// The side toward RADIUS servers.
#[derive(Clone, Debug)]
pub struct RadiusBackend {
    /// Each with its realms.
    pub servers: Vec<(Server, Vec<String>)>,
    pub nas_identifier: String,
    pub requester: requester::Settings,
    pub coa_listen: Vec<SocketAddr>,
}

/// An address with its host bits cleared, and how many of those there are.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct Network(IpAddr, u32);

impl Network {
    fn around(address: IpAddr, host_bits: u32) -> Self {
        let mask = u128::MAX.checked_shl(host_bits).unwrap_or(0);
        match address.to_canonical() {
            IpAddr::V4(address) => Self(IpAddr::V4((address.to_bits() & mask as u32).into()), host_bits),
            IpAddr::V6(address) => Self(IpAddr::V6((address.to_bits() & mask).into()), host_bits),
        }
    }

    fn parse(text: &str) -> Result<Self, String> {
        let (address, prefix) = text.split_once('/').map_or((text, None), |(address, prefix)| (address, Some(prefix)));
        let address = resolve_host(address)?;
        let bits: u32 = if address.is_ipv4() { 32 } else { 128 };
        let host_bits = prefix.map_or(Some(0), |prefix| bits.checked_sub(prefix.trim().parse().ok()?));
        Ok(Self::around(address, host_bits.ok_or(format!("the length of this network must be from 0 to {bits}"))?))
    }
}

impl RadiusFront {
    pub fn client(&self, address: IpAddr) -> Option<&RadiusClient> {
        self.clients.iter().find(|client| Network::around(address, client.network.1) == client.network)
    }
}

impl RadiusBackend {
    /// The servers whose realm patterns match `realm` most specifically, with the score of that match.
    pub fn route(&self, realm: &str) -> Option<(usize, Vec<Server>)> {
        let fit = |realms: &[String]| realms.iter().filter_map(|pattern| nai::fit(pattern, realm)).max();
        let best = self.servers.iter().filter_map(|(_, realms)| fit(realms)).max()?;
        let servers = self.servers.iter().filter(|(_, realms)| fit(realms) == Some(best));
        Some((best, servers.map(|(server, _)| server.clone()).collect()))
    }
}

impl Radius {
    pub(super) fn front(
        radius: &At<Self>,
        source: &Source,
        inherited: Tolerance,
    ) -> Result<Option<RadiusFront>, Error> {
        if radius.client.is_empty() {
            let remedy = if radius.server.is_empty() {
                "add [[radius.client]] with its address and secret, or [[radius.server]] for a server to ask"
            } else {
                "add [[radius.client]] with its address and secret, or remove the addresses to listen on"
            };
            let is_idle = radius.listen.is_some()
                || !radius.accounting_listen.is_empty()
                || (radius.server.is_empty() && !radius.span().is_empty());
            return if is_idle {
                Err(source.error(radius.span(), "no access point is listed").remedy(remedy))
            } else {
                Ok(None)
            };
        }
        let mut clients: Vec<RadiusClient> = Vec::new();
        for table in &radius.client {
            let address = source.required(&table.address, radius.span(), "address = \"192.0.2.7\"")?;
            let network = Network::parse(address).map_err(|fault| {
                source.error(address.span(), fault).remedy("write \"192.0.2.7\" or \"192.0.2.0/24\", without a port")
            })?;
            if clients.iter().any(|earlier| earlier.network == network) {
                return Err(source.error(address.span(), "this client is listed twice"));
            }
            let coa_port = source.bounded(&table.coa_port, 1..=u16::MAX, DYNAMIC_PORT)?;
            let tolerance = tolerance(inherited, table.strict, &table.tolerate);
            clients.push(RadiusClient {
                network,
                secret: secret(source, &table.secret, address)?,
                coa_port,
                tolerance,
            });
        }
        clients.sort_by_key(|client| client.network.1);
        let listen = source.addresses(&source.listed(&radius.listen, &[], At::clone)?)?;
        let mut listen = if listen.is_empty() { vec![([127, 0, 0, 1], PORT).into()] } else { listen };
        let mut accounting = source.addresses(&radius.accounting_listen)?;
        if accounting.is_empty() {
            let standard = listen.iter().filter(|address| address.port() == PORT);
            accounting.extend(standard.map(|address| SocketAddr::new(address.ip(), ACCOUNTING_PORT)));
        }
        listen.extend(Vec::from_iter(accounting.iter().filter(|address| !listen.contains(address))));
        accounting
            .extend(listen.iter().filter(|address| [ACCOUNTING_PORT, OLD_ACCOUNTING_PORT].contains(&address.port())));
        Ok(Some(RadiusFront {
            listen,
            accounting,
            clients,
            when_unavailable: radius.when_unavailable,
            timeout: radius.timeout.map_or(std::time::Duration::from_secs(60), |time| time.0),
            max_sessions: source.bounded(&radius.max_sessions, 1..=100_000_000, 2_000_000)?,
            max_logins: source.bounded(&radius.max_logins, 1..=100_000_000, 100_000)?,
        }))
    }

    /// `host` is our Diameter name, and `routed` the realms of the Diameter routes.
    pub(super) fn backend(
        radius: &At<Self>,
        source: &Source,
        host: &str,
        routed: &[&str],
        inherited: Tolerance,
    ) -> Result<RadiusBackend, Error> {
        let server = |table: &ServerTable| {
            let address =
                resolve_with_port(&table.address, PORT).map_err(|text| source.error(table.address.span(), text))?;
            let realms = source.listed(&table.realms, &[], At::clone)?;
            let mut realms = realms
                .iter()
                .map(|realm| name(source, realm, "*").map(str::to_owned))
                .collect::<Result<Vec<_>, _>>()?;
            realms.extend(realms.is_empty().then(|| "*".into()));
            if let Some(realm) =
                realms.iter().find(|realm| routed.iter().any(|routed| routed.eq_ignore_ascii_case(realm)))
            {
                let text = format!("the realm {realm} has a Diameter route too");
                return Err(source
                    .error(table.address.span(), text)
                    .remedy("give this server other `realms`, or remove the route"));
            }
            let tolerance = tolerance(inherited, table.strict, &table.tolerate);
            Ok((Server { address, secret: secret(source, &table.secret, &table.address)?, tolerance }, realms))
        };
        if let Some(name) = radius.nas_identifier.as_ref().filter(|name| !(1..=253).contains(&name.len())) {
            return Err(source.error(name.span(), "it must have from 1 to 253 bytes"));
        }
        let defaults = requester::Settings::default();
        Ok(RadiusBackend {
            servers: radius.server.iter().map(server).collect::<Result<_, _>>()?,
            nas_identifier: radius.nas_identifier.as_deref().map_or(host, String::as_str).to_owned(),
            requester: requester::Settings {
                retransmit: radius.retransmit.map_or(defaults.retransmit, |time| time.0),
                count: source.bounded(&radius.retransmit_count, 1..=100, defaults.count)?,
                dead_time: radius.dead_time.map_or(defaults.dead_time, |time| time.0),
            },
            coa_listen: source.addresses(&radius.coa_listen)?,
        })
    }
}

fn secret(source: &Source, text: &Option<At<String>>, owner: &At<String>) -> Result<SharedSecret, Error> {
    match source.required(text, owner.span(), "secret = \"…\"")? {
        text if text.is_empty() => Err(source.error(text.span(), "the secret is empty")),
        text => Ok(SharedSecret::new(Secret::new(text.as_bytes()))),
    }
}
