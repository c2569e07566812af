//! The `[mobility]` table, which makes `nas` the signalling part of a home agent.

use std::net::SocketAddr;

use panalab_common::config::mobility::{DEFAULT_AGENT, DEFAULT_AGENT_SOCKET, agent_address, agent_socket, home_prefix};
use panalab_common::config::{At, Error, Source};
use panalab_common::mobility::{Prefix, home_agent};
use schemars::JsonSchema;
use serde::Deserialize;

#[derive(Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct AgentMobility {
    /// Where Binding Updates arrive. An empty list leaves only `nas authorize`. Default: ["127.0.0.1:4191"].
    listen: Option<Vec<At<String>>>,
    /// Our IPv6 address as a home agent. Default: "2001:db8::1".
    address: Option<At<String>>,
    /// The home link. Default: the /64 of our address.
    prefix: Option<At<String>>,
    /// How many bindings there may be. Default: 100000.
    max_bindings: Option<At<usize>>,
}

/// The side toward mobile nodes.
#[derive(Clone, Debug)]
pub struct MobilityFront {
    pub listen: Vec<SocketAddr>,
    pub agent: home_agent::Settings,
}

impl AgentMobility {
    pub fn front(&self, source: &Source) -> Result<MobilityFront, Error> {
        let address = agent_address(source, &self.address)?.unwrap_or(DEFAULT_AGENT);
        let prefix = home_prefix(source, &self.prefix)?.unwrap_or(Prefix::around(address));
        let listen = self.listen.as_ref().map_or(Ok(vec![DEFAULT_AGENT_SOCKET]), |all| {
            all.iter().map(|text| agent_socket(source, text)).collect()
        })?;
        let max_bindings = source.bounded(&self.max_bindings, 1..=10_000_000, 100_000)?;
        Ok(MobilityFront { listen, agent: home_agent::Settings { address, prefix, max_bindings } })
    }
}
