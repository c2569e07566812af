//! The `[mobility]` table of `pac.toml`, which makes the client a mobile node.

use std::net::SocketAddr;
use std::time::Duration;

use schemars::JsonSchema;
use serde::Deserialize;

use crate::config::mobility::{
    DEFAULT_AGENT, DEFAULT_AGENT_SOCKET, KEY_EXAMPLE, NOT_A_KEY, agent_address, agent_socket, mobility_key,
};
use crate::config::{At, Error, Source, Time};
use crate::mobility::message::MAX_IDENTITY;
use crate::mobility::node::{self, Agent};

#[derive(Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct NodeMobility {
    /// What we share with the AAA server, as its `mobility_key`.
    key: Option<At<String>>,
    /// Default: the identity decides it, in the /64 of the home agent.
    home_address: Option<At<String>>,
    /// The home agents that we know. We begin with the first. Default: one, with the defaults.
    #[serde(default)]
    agent: Vec<KnownAgent>,
    /// The IP address that we send from. Default: the system chooses.
    care_of_address: Option<At<String>>,
    /// How long a binding we ask for. Default: "1h".
    lifetime: Option<Time>,
    /// The first wait for an answer. Each later one is twice as long. Default: "1500ms".
    retransmit: Option<Time>,
    /// How many updates may go unanswered. Default: 4.
    retransmit_count: Option<At<u32>>,
}

#[derive(Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct KnownAgent {
    /// Its IPv6 address. Default: "2001:db8::1".
    address: Option<At<String>>,
    /// Where its datagrams go. Default: "127.0.0.1:4191".
    server: Option<At<String>>,
}

/// What a mobile node runs with.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct NodeSetup {
    pub node: node::Settings,
    pub first: Agent,
    pub care_of: Option<std::net::IpAddr>,
}

impl At<NodeMobility> {
    /// `server` is from the command line, and stands for that of the first agent.
    pub(super) fn setup(
        &self,
        source: &Source,
        identity: &str,
        server: Option<SocketAddr>,
    ) -> Result<NodeSetup, Error> {
        if !(1..=MAX_IDENTITY).contains(&identity.len()) {
            return Err(
                source.error(self.span(), format!("a mobile node's identity must have from 1 to {MAX_IDENTITY} bytes"))
            );
        }
        let known = |agent: &KnownAgent| {
            let server = agent.server.as_ref().map_or(Ok(DEFAULT_AGENT_SOCKET), |text| agent_socket(source, text))?;
            Ok(Agent { address: agent_address(source, &agent.address)?.unwrap_or(DEFAULT_AGENT), server })
        };
        let mut others = self.agent.iter().map(known).collect::<Result<Vec<_>, Error>>()?.into_iter();
        let first = others.next().unwrap_or(Agent { address: DEFAULT_AGENT, server: DEFAULT_AGENT_SOCKET });
        let first = Agent { server: server.unwrap_or(first.server), ..first };
        let text = source.required(&self.key, self.span(), "key = \"000102030405060708090a0b0c0d0e0f\"")?;
        let node = node::Settings {
            identity: identity.into(),
            key: mobility_key(text).ok_or_else(|| source.error(text.span(), NOT_A_KEY).remedy(KEY_EXAMPLE))?,
            agents: [first].into_iter().chain(others).collect(),
            home: agent_address(source, &self.home_address)?,
            lifetime: self.lifetime.map_or(Duration::from_secs(3600), |time| time.0),
            timeout: self.retransmit.map_or(Duration::from_millis(1500), |time| time.0),
            attempts: source.bounded(&self.retransmit_count, 1..=100, 4)?,
        };

        Ok(NodeSetup { node, first, care_of: self.care_of_address.as_ref().map(|text| source.host(text)).transpose()? })
    }
}
