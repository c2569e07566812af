//! The `[pana]` tables of `pac` and `nas`.

use std::net::SocketAddr;

use super::{At, Error, Limit, PanaFront, Source, Time};
use crate::deviation::Tolerance;
use crate::pana::agent::{self, Start};
use crate::pana::keys::{Algorithms, Encryption, Integrity, Prf};
use crate::pana::{DEFAULT_NONCE_LENGTH, Retransmission, client};

/// The port of the examples. PANA's own needs privileges.
const LAB_PORT: u16 = 10_716;

choice! {
    PrfName(Prf) {
        "hmac-sha1" => Prf::HMAC_SHA1,
        "hmac-sha256" => Prf::HMAC_SHA2_256,
    }
}

choice! {
    IntegrityName(Integrity) {
        "hmac-sha1-160" => Integrity::HMAC_SHA1_160,
        "hmac-sha256-128" => Integrity::HMAC_SHA2_256_128,
    }
}

choice! {
    EncryptionChoice(Encryption) {
        "off" => Encryption::Off,
        "optional" => Encryption::Optional,
        "required" => Encryption::Required,
    }
}

choice! {
    StartChoice(Start) {
        "stateless" => Start::Stateless,
        "stateful" => Start::Stateful,
        "optimized" => Start::Optimized,
    }
}

/// Declares a PANA table: the keys of both ends, and its own.
macro_rules! pana_table {
    ($name:ident { $($own:tt)* }) => {
        #[derive(Debug, Default, serde::Deserialize, schemars::JsonSchema)]
        #[serde(deny_unknown_fields)]
        pub(super) struct $name {
            $($own)*
            /// Key-derivation functions, best first: "hmac-sha1" is 2, "hmac-sha256" is 5. Default: both.
            prf: Option<At<Vec<PrfName>>>,
            /// Integrity algorithms, best first: "hmac-sha1-160" is 7, "hmac-sha256-128" is 12. Default: both.
            integrity: Option<At<Vec<IntegrityName>>>,
            /// Whether AVPs are encrypted once there is a key (RFC 6786). Default: "off".
            encryption: Option<EncryptionChoice>,
            /// The length of our nonces, from 8 to 256. Default: 20.
            nonce_length: Option<At<usize>>,
            /// The first wait before a message is sent again. Default: "1s".
            retransmit: Option<Time>,
            /// The longest such wait. Default: "30s".
            retransmit_max: Option<Time>,
            /// How many times a request is sent in all. Default: 10.
            retransmit_count: Option<At<u32>>,
        }

        impl $name {
            fn shared(&self, source: &Source) -> Result<(Algorithms, usize, Retransmission), Error> {
                let (algorithms, rule) = (Algorithms::default(), Retransmission::default());
                let algorithms = Algorithms {
                    prf: source.listed(&self.prf, &algorithms.prf, |name| name.0)?,
                    integrity: source.listed(&self.integrity, &algorithms.integrity, |name| name.0)?,
                    encryption: self.encryption.map_or(algorithms.encryption, |choice| choice.0),
                };
                let rule = Retransmission {
                    initial: self.retransmit.map_or(rule.initial, |time| time.0),
                    maximum: self.retransmit_max.map_or(rule.maximum, |time| time.0),
                    count: source.bounded(&self.retransmit_count, 1..=1000, rule.count)?,
                };
                Ok((algorithms, source.bounded(&self.nonce_length, 8..=256, DEFAULT_NONCE_LENGTH)?, rule))
            }
        }
    };
}

pana_table!(PanaClient {
    /// The agent's address. Default: "127.0.0.1:10716".
    server: Option<At<String>>,
    /// Our own address. Default: any free port.
    bind: Option<At<String>>,
    /// Whether we start the session. If not, we wait at `bind` for an agent to. Default: true.
    initiate: Option<At<bool>>,
    /// Whether EAP responses ride in the answer to their request. Default: true.
    piggyback: Option<bool>,
    /// How long the agent may stay silent while we wait for it. Default: "15s".
    timeout: Option<Time>,
    /// How often we check that the agent still has the session. Default: "30s".
    ping: Option<Limit>,
    /// Whether we authenticate again at three quarters of the lifetime. Default: true.
    reauthenticate: Option<bool>,
});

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

impl PanaClient {
    pub(super) fn settings(&self, source: &Source, tolerance: Tolerance) -> Result<client::Settings, Error> {
        let (algorithms, nonce_length, retransmission) = self.shared(source)?;
        let usual = client::Settings::default();
        Ok(client::Settings {
            tolerance,
            algorithms,
            nonce_length,
            retransmission,
            piggyback: self.piggyback.unwrap_or(usual.piggyback),
            timeout: self.timeout.map_or(usual.timeout, |time| time.0),
            ping_interval: self.ping.map_or(usual.ping_interval, |limit| limit.0),
            reauthenticate: self.reauthenticate.unwrap_or(usual.reauthenticate),
        })
    }

    /// Our own address, and the agent's unless we wait for it.
    pub(super) fn addresses(
        &self,
        source: &Source,
        server: Option<SocketAddr>,
    ) -> Result<(SocketAddr, Option<SocketAddr>), Error> {
        if let Some(initiate) = self.initiate.as_ref().filter(|initiate| !***initiate && server.is_none()) {
            return Ok((
                source.address(source.required(&self.bind, initiate.span(), "bind = \"127.0.0.1:10717\"")?)?,
                None,
            ));
        }
        let server = match (server, &self.server) {
            (Some(server), _) => server,
            (None, Some(text)) => source.address(text)?,
            (None, None) => ([127, 0, 0, 1], LAB_PORT).into(),
        };
        let Some(text) = &self.bind else { return Ok((crate::runtime::udp::client_address(server), Some(server))) };
        match source.address(text)? {
            bind if bind.is_ipv4() == server.is_ipv4() => Ok((bind, Some(server))),
            _ => Err(source
                .error(text.span(), format!("this address cannot reach {server}"))
                .remedy("use IPv4 for both, or IPv6 for both")),
        }
    }
}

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
        let usual = agent::Settings::default();
        Ok(agent::Settings {
            tolerance,
            algorithms,
            nonce_length,
            retransmission,
            start: self.start.map_or(usual.start, |choice| choice.0),
            authentication_timeout: self.timeout.map_or(usual.authentication_timeout, |time| time.0),
            ping_interval: self.ping.map_or(usual.ping_interval, |limit| limit.0),
            reauthenticate: self.reauthenticate.unwrap_or(usual.reauthenticate),
            reconfigure_address: self.reconfigure_address,
            relays: self.relays.iter().map(|relay| source.host(relay)).collect::<Result<_, _>>()?,
            max_sessions: source.bounded(&self.max_sessions, 1..=100_000_000, usual.max_sessions)?,
            max_logins: source.bounded(&self.max_logins, 1..=100_000_000, usual.max_logins)?,
            initiation_rate: source.bounded(&self.initiation_rate, 1..=10_000_000, usual.initiation_rate)?,
            request_rate: source.bounded(&self.request_rate, 1..=10_000_000, usual.request_rate)?,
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
