//! The `[pana]` table.

use std::net::SocketAddr;

use panalab_common::config::pana::LAB_PORT;
use panalab_common::config::{At, Error, Limit, Source, Time};
use panalab_common::deviation::Tolerance;
use panalab_common::pana::agent::{self, Start};
use panalab_common::{choice, pana_table};

choice! {
    StartChoice(Start) {
        "stateless" => Start::Stateless,
        "stateful" => Start::Stateful,
        "optimized" => Start::Optimized,
    }
}

/// The side toward PANA clients.
#[derive(Clone, Debug)]
pub struct PanaFront {
    pub listen: Vec<SocketAddr>,
    pub agent: agent::Settings,
    pub asks_identity: bool,
}

pana_table!(PanaAgent {
    /// Where clients reach us. Default: "127.0.0.1:10716".
    listen: Option<At<Vec<At<String>>>>,
    /// Be a relay element (RFC 6345) toward the agent at this address, and no agent.
    relay_to: Option<At<String>>,
    /// The addresses or names of the relay elements whose messages we take. Default: none.
    #[serde(default)]
    relays: Vec<At<String>>,
    /// Whether we ask for the identity. If not, the server of the default realm speaks first. Default: true.
    ask_identity: Option<bool>,
    /// How an initiation is answered. Default: "stateless".
    start: Option<StartChoice>,
    /// How long one authentication may take. Default: "60s".
    timeout: Option<Time>,
    /// How often we check that each client is still there. Default: "off".
    ping: Option<Limit>,
    /// Whether we authenticate a client again at nine tenths of its lifetime. Default: true.
    reauthenticate: Option<bool>,
    /// Set the I bit, which tells a client to get another IP address. Default: false.
    #[serde(default)]
    reconfigure_address: bool,
    /// How many sessions there may be. Default: 2000000.
    max_sessions: Option<At<usize>>,
    /// How many of them may be in their first authentication. Default: 100000.
    max_logins: Option<At<usize>>,
    /// Initiations a second, from all clients together. Default: 100000.
    initiation_rate: Option<At<u32>>,
    /// Pings, re-authentication requests and duplicates a second, in one session. Default: 100.
    request_rate: Option<At<u32>>,
});

impl PanaAgent {
    pub(super) fn front(&self, source: &Source, tolerance: Tolerance) -> Result<PanaFront, Error> {
        Ok(PanaFront {
            listen: self.listen(source)?,
            agent: self.settings(source, tolerance)?,
            asks_identity: self.ask_identity.unwrap_or(true),
        })
    }

    fn settings(&self, source: &Source, tolerance: Tolerance) -> Result<agent::Settings, Error> {
        let (algorithms, nonce_length, retransmission) = self.shared(source)?;
        let defaults = agent::Settings::default();
        Ok(agent::Settings {
            tolerance,
            algorithms,
            nonce_length,
            retransmission,
            start: self.start.map_or(defaults.start, |choice| choice.0),
            authentication_timeout: self.timeout.map_or(defaults.authentication_timeout, |time| time.0),
            ping_interval: self.ping.map_or(defaults.ping_interval, |limit| limit.0),
            reauthenticate: self.reauthenticate.unwrap_or(defaults.reauthenticate),
            reconfigure_address: self.reconfigure_address,
            relays: self.relays.iter().map(|relay| source.host(relay)).collect::<Result<_, _>>()?,
            max_sessions: source.bounded(&self.max_sessions, 1..=100_000_000, defaults.max_sessions)?,
            max_logins: source.bounded(&self.max_logins, 1..=100_000_000, defaults.max_logins)?,
            initiation_rate: source.bounded(&self.initiation_rate, 1..=10_000_000, defaults.initiation_rate)?,
            request_rate: source.bounded(&self.request_rate, 1..=10_000_000, defaults.request_rate)?,
        })
    }

    pub(super) fn listen(&self, source: &Source) -> Result<Vec<SocketAddr>, Error> {
        match self.listen {
            None => Ok(vec![([127, 0, 0, 1], LAB_PORT).into()]),
            Some(_) => source.addresses(&source.listed(&self.listen, &[], At::clone)?),
        }
    }

    /// The agent, if we are its relay.
    pub(super) fn relay_to(&self, source: &Source) -> Result<Option<SocketAddr>, Error> {
        let Some(text) = &self.relay_to else { return Ok(None) };
        let (agent, listen) = (source.address(text)?, self.listen(source)?);
        if listen.contains(&agent) || !listen.iter().any(|address| address.is_ipv4() == agent.is_ipv4()) {
            let remedy = "`listen` needs an address of the same IP version, and not the agent's own";
            return Err(source
                .error(text.span(), format!("a relay cannot reach {agent} from where it listens"))
                .remedy(remedy));
        }
        Ok(Some(agent))
    }
}
