//! The keys of `[radius]` with which `aaa` and `nas` serve access points.

use std::net::SocketAddr;
use std::ops::Range;
use std::sync::Arc;

use schemars::JsonSchema;
use serde::Deserialize;

use super::diameter::{name, patterns};
use super::tls::Required;
use super::{At, DeviationName, Error, KeyLog, Source, resolve_host, tolerance};
use crate::deviation::Tolerance;
use crate::pki::Context;
use crate::radius::{
    ACCOUNTING_PORT, Client, Clients, Code, DYNAMIC_PORT, Dictionary, Network, PORT, SharedSecret, TLS_PORT,
    TLS_SECRET, Transport,
};
use crate::secret::Secret;
use crate::{choice, tls_table};

/// The accounting port that was used before RFC 2866.
const OLD_ACCOUNTING_PORT: u16 = 1646;

choice! {
    pub TransportName(Transport) {
        "udp" => Transport::Udp,
        "tcp" => Transport::Tcp,
        "tls" => Transport::Tls,
    }
}

/// Declares a `[radius]` table: the keys that both programs have, and its own.
#[doc(hidden)]
#[macro_export]
macro_rules! radius_table {
    ($name:ident { $($own:tt)* }) => {
        #[derive(Debug, Default, serde::Deserialize, schemars::JsonSchema)]
        #[serde(deny_unknown_fields)]
        pub(super) struct $name {
            /// Where access points reach us over UDP. Default: "127.0.0.1:1812" if a client may use UDP.
            listen: Option<At<Vec<At<String>>>>,
            /// Where they send their accounting. Default: port 1813 beside each address in `listen` that has port 1812.
            #[serde(default)]
            accounting_listen: Vec<At<String>>,
            /// Where they reach us over TCP without TLS. Default: nowhere.
            #[serde(default)]
            tcp_listen: Vec<At<String>>,
            /// Our certificate and the CAs that we trust, for RadSec.
            tls: Option<At<$crate::config::radius::RadiusTls>>,
            /// The access points that may ask. Any other is ignored.
            #[serde(default)]
            client: Vec<At<$crate::config::radius::ClientTable>>,
            /// More dictionaries, in the format of FreeRADIUS.
            #[serde(default)]
            dictionaries: Vec<At<String>>,
            /// How long a conversation waits for its next request. Default: "60s".
            pub timeout: Option<At<$crate::config::Time>>,
            /// How many sessions of access points there may be. Default: 2000000.
            pub max_sessions: Option<At<usize>>,
            /// How many of them may be in their first authentication. Default: 100000 in nas, and 50000 in aaa.
            pub max_logins: Option<At<usize>>,
            /// How many TCP and TLS connections of clients may be open. Default: 512.
            max_connections: Option<At<usize>>,
            /// What a login gets while it cannot be decided: no answer, so that the access point tries its next server; or an Access-Reject. Default: "silence".
            #[serde(default)]
            pub when_unavailable: $crate::config::radius::WhenUnavailable,
            $($own)*
        }

        impl $name {
            pub fn keys(table: &At<Self>) -> $crate::config::radius::RadiusKeys<'_> {
                let $name { listen, accounting_listen, tcp_listen, tls, client, dictionaries, max_connections, .. } =
                    &**table;
                $crate::config::radius::RadiusKeys {
                    table: table.span(),
                    listen,
                    accounting_listen,
                    tcp_listen,
                    tls: tls.as_ref(),
                    clients: client,
                    dictionaries,
                    max_connections,
                }
            }
        }
    };
}

tls_table!(pub RadiusTls {
    /// Where clients dial us over TLS. Default: "127.0.0.1:2083" if a client has `transport = "tls"`.
    #[serde(default)]
    listen: Vec<At<String>>,
});

#[derive(Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct ClientTable {
    /// Its IP address, or a network such as "192.0.2.0/24".
    address: Option<At<String>>,
    /// The shared secret. Default: with TLS, "radsec".
    secret: Option<At<String>>,
    /// A name by which rules can match it.
    name: Option<At<String>>,
    /// "udp", "tcp", or "tls" for RadSec. Default: UDP and TCP.
    transport: Option<At<TransportName>>,
    /// With TLS, the name that its certificate must have. Default: any certificate of the CA will do.
    certificate_name: Option<At<String>>,
    /// If false, its requests without EAP may lack the Message-Authenticator. Default: true, except with TLS.
    require_message_authenticator: Option<bool>,
    /// Its port for Disconnect and CoA requests. Default: 3799.
    coa_port: Option<At<u16>>,
    /// For nas: the visited realms behind this client, whose Disconnect and CoA requests go to it by their Operator-Name.
    operator_realms: Option<At<Vec<At<String>>>>,
    /// Refuse the known deviations from the standards, which are otherwise tolerated and logged. Default: as for the node.
    strict: Option<bool>,
    /// The deviations that are tolerated in any case. `panalab deviations` lists them.
    #[serde(default)]
    tolerate: Vec<DeviationName>,
}

/// What an access point is told while its request cannot be decided.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum WhenUnavailable {
    #[default]
    Silence,
    Reject,
}

/// The keys that every `[radius]` table has.
pub struct RadiusKeys<'a> {
    pub table: Range<usize>,
    pub listen: &'a Option<At<Vec<At<String>>>>,
    pub accounting_listen: &'a [At<String>],
    pub tcp_listen: &'a [At<String>],
    pub tls: Option<&'a At<RadiusTls>>,
    pub clients: &'a [At<ClientTable>],
    pub dictionaries: &'a [At<String>],
    pub max_connections: &'a Option<At<usize>>,
}

/// The addresses at which a program takes RADIUS requests, and the clients that may send them.
#[derive(Clone, Debug)]
pub struct RadiusListening {
    pub udp: Vec<SocketAddr>,
    pub streams: Vec<(SocketAddr, Transport)>,
    /// The addresses that are for accounting.
    pub accounting: Vec<SocketAddr>,
    pub clients: Clients,
    pub served: Served,
    pub max_connections: usize,
    pub tls: Option<Context>,
    pub dictionary: Arc<Dictionary>,
}

/// The kinds of requests that a listener takes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Served {
    /// With their accounting, and Status-Server.
    #[default]
    Logins,
    /// Disconnect and CoA requests.
    Orders,
    All,
}

impl Served {
    pub fn includes(self, code: Code) -> bool {
        code.is_request() && (self == Self::All || code.is_order() == (self == Self::Orders))
    }
}

impl Default for RadiusListening {
    fn default() -> Self {
        let (udp, streams, accounting, clients, served, max_connections, tls) = Default::default();
        let dictionary = Dictionary::standard().clone();
        Self { udp, streams, accounting, clients, served, max_connections, tls, dictionary }
    }
}

impl RadiusKeys<'_> {
    /// Whether the table names an address to listen on.
    pub fn listens(&self) -> bool {
        self.listen.is_some()
            || !self.accounting_listen.is_empty()
            || !self.tcp_listen.is_empty()
            || self.tls.is_some_and(|tls| !tls.listen.is_empty())
    }

    /// Without a client there are no addresses in the result.
    pub fn listening(&self, source: &Source, inherited: Tolerance, key_log: &KeyLog) -> Result<RadiusListening, Error> {
        let mut dictionary = Dictionary::standard().clone();
        for file in self.dictionaries {
            let (path, _) = source.named(file, |path| path.metadata())?;
            Source::read_dictionary(&path)?.add_to_radius(Arc::make_mut(&mut dictionary))?;
        }
        let tls = self.tls.map(|tls| RadiusTls::context(tls, source, Required::Both, key_log)).transpose()?;
        let mut clients: Vec<Client> = Vec::new();
        for table in self.clients {
            let client = table.client(source, self, inherited)?;
            let key = |one: &Client| (one.network, one.transport, one.certificate_name.clone());
            if clients.iter().any(|earlier| key(earlier) == key(&client)) {
                let place = table.address.as_ref().map_or(table.span(), At::span);
                return Err(source.error(place, "this client is listed twice").remedy("keep one of its two tables"));
            }
            clients.push(client);
        }
        let is_used = |transport| clients.iter().any(|client| client.uses(transport));
        let or_default = |addresses: Vec<SocketAddr>, transport, port| match addresses[..] {
            [] if is_used(transport) => vec![([127, 0, 0, 1], port).into()],
            _ => addresses,
        };
        let mut udp = or_default(source.addresses(&source.listed(self.listen, &[], At::clone)?)?, Transport::Udp, PORT);
        let secured = or_default(source.addresses(self.tls.map_or(&[], |tls| &tls.listen))?, Transport::Tls, TLS_PORT);
        let plain = source.addresses(self.tcp_listen)?;
        let mut accounting = source.addresses(self.accounting_listen)?;
        if accounting.is_empty() {
            let standard = udp.iter().filter(|address| address.port() == PORT);
            accounting.extend(standard.map(|address| SocketAddr::new(address.ip(), ACCOUNTING_PORT)));
        }
        udp.extend(Vec::from_iter(accounting.iter().filter(|address| !udp.contains(address))));
        let is_of_accounting = |address: &&SocketAddr| [ACCOUNTING_PORT, OLD_ACCOUNTING_PORT].contains(&address.port());
        accounting.extend(udp.iter().chain(&plain).filter(is_of_accounting));
        let all = || udp.iter().chain(&plain).chain(&secured);
        for (table, client) in self.clients.iter().zip(&clients) {
            if client.network.first_address().is_ipv6() && all().all(SocketAddr::is_ipv4) {
                let place = table.address.as_ref().map_or(table.span(), At::span);
                source.doubt(place, "this client has an IPv6 address, and `listen` has none; add \"[::]:1812\"");
            }
        }
        let with = |transport| move |address| (address, transport);
        Ok(RadiusListening {
            udp,
            streams: plain
                .into_iter()
                .map(with(Transport::Tcp))
                .chain(secured.into_iter().map(with(Transport::Tls)))
                .collect(),
            accounting,
            clients: Clients::new(clients),
            served: Served::Logins,
            max_connections: source.bounded(self.max_connections, 1..=1_000_000, 512)?,
            tls,
            dictionary,
        })
    }

    /// Checks that the table has what a client or a server with this transport needs.
    pub fn transport(&self, source: &Source, given: Option<&At<TransportName>>) -> Result<Option<Transport>, Error> {
        match given {
            Some(given) if given.0 == Transport::Tls && self.tls.is_none() => Err(source
                .error(given.span(), "RadSec needs a certificate")
                .remedy("add [radius.tls] with cert, key and ca")),
            _ => Ok(given.map(|given| given.0)),
        }
    }
}

impl At<ClientTable> {
    fn client(&self, source: &Source, keys: &RadiusKeys<'_>, inherited: Tolerance) -> Result<Client, Error> {
        let address = source.required(&self.address, self.span(), "address = \"192.0.2.7\"")?;
        let network = network(address).map_err(|fault| {
            source.error(address.span(), fault).remedy("write \"192.0.2.7\" or \"192.0.2.0/24\", without a port")
        })?;
        let transport = keys.transport(source, self.transport.as_ref())?;
        if let Some(given) =
            self.transport.as_ref().filter(|given| given.0 == Transport::Tcp && keys.tcp_listen.is_empty())
        {
            let remedy = "add to [radius]: tcp_listen = [\"127.0.0.1:1812\"]";
            return Err(source.error(given.span(), "nothing listens on TCP").remedy(remedy));
        }
        let is_tls = transport == Some(Transport::Tls);
        Ok(Client {
            name: self.name.as_ref().map(|name| name.trim().into()),
            transport,
            certificate_name: certificate_name(source, self.certificate_name.as_ref(), is_tls)?,
            coa_port: source.bounded(&self.coa_port, 1..=u16::MAX, DYNAMIC_PORT)?,
            operator_realms: patterns(source, &self.operator_realms)?,
            requires_message_authenticator: self.require_message_authenticator.unwrap_or(!is_tls),
            tolerance: tolerance(inherited, self.strict, &self.tolerate),
            ..Client::new(network, shared_secret(source, &self.secret, address, is_tls)?)
        })
    }
}

/// An address or a host's name, with or without the length of a prefix.
pub fn network(text: &str) -> Result<Network, String> {
    let (address, length) = text.split_once('/').map_or((text, None), |(address, length)| (address, Some(length)));
    let (address, length) = (resolve_host(address)?, length.map(|length| length.trim().parse().unwrap_or(u32::MAX)));
    let bits = if address.is_ipv4() { 32 } else { 128 };
    Network::new(address, length).ok_or_else(|| format!("the length of this network must be from 0 to {bits}"))
}

/// `owner` is the address of the client or the server that has the secret.
pub fn shared_secret(
    source: &Source,
    text: &Option<At<String>>,
    owner: &At<String>,
    is_tls: bool,
) -> Result<SharedSecret, Error> {
    let text = match text {
        None if is_tls => TLS_SECRET,
        Some(text) if text.is_empty() => return Err(source.error(text.span(), "the secret is empty")),
        _ => source.required(text, owner.span(), "secret = \"…\"")?,
    };
    Ok(SharedSecret::new(Secret::new(text.as_bytes())))
}

pub fn certificate_name(source: &Source, text: Option<&At<String>>, is_tls: bool) -> Result<Option<Arc<str>>, Error> {
    match text {
        Some(text) if !is_tls => {
            Err(source.error(text.span(), "only TLS has certificates").remedy("add: transport = \"tls\""))
        }
        Some(text) if text.trim().parse::<std::net::IpAddr>().is_ok() => Ok(Some(text.trim().into())),
        _ => text.map(|text| name(source, text, "").map(Arc::from)).transpose(),
    }
}
