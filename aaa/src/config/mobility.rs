//! The `[mobility]` table, and the mobility keys of a user.

use std::net::Ipv6Addr;
use std::time::Duration;

use panalab_common::config::diameter::patterns;
use panalab_common::config::mobility::{
    ADDRESS_EXAMPLE, KEY_EXAMPLE, NOT_A_KEY, NOT_AN_ADDRESS, agent_address, home_prefix, mobility_key, unicast,
};
use panalab_common::config::{At, Error, Source};
use panalab_common::mobility::Prefix;
use panalab_common::secret::Secret;
use schemars::JsonSchema;
use serde::Deserialize;

use super::InvalidUser;

#[derive(Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct ServerMobility {
    /// The Diameter hosts that may ask, and any agent that they ask through. `*.example.org` stands for many.
    home_agents: Option<At<Vec<At<String>>>>,
    /// The home agent that a NAS is told of at a login, unless the user has one of their own.
    home_agent: Option<At<String>>,
    /// The home link. Default: the /64 of the home agent.
    prefix: Option<At<String>>,
}

/// How a server answers home agents.
#[derive(Clone, Debug)]
pub struct MobilitySetup {
    pub home_agents: Vec<String>,
    pub home_agent: Option<Ipv6Addr>,
    pub prefix: Option<Prefix>,
}

/// A user's mobility service.
#[derive(Clone, Debug)]
pub struct Mobility {
    pub lifetime: Option<Duration>,
    pub key: Option<Secret>,
    pub home: Option<Ipv6Addr>,
    pub agent: Option<Ipv6Addr>,
}

impl Mobility {
    /// A user with none of the four has none. The outer `Option` of the lifetime is whether it was given.
    pub(super) fn new(
        lifetime: Option<Option<Duration>>,
        usual: Option<Duration>,
        texts: [Option<&str>; 3],
    ) -> Result<Option<Box<Self>>, InvalidUser> {
        let [secret, home, agent] = texts;
        let address = |key, text: Option<&str>| {
            text.map(|text| unicast(text).ok_or(InvalidUser { key, text: NOT_AN_ADDRESS, remedy: ADDRESS_EXAMPLE }))
                .transpose()
        };
        let mobility = Self {
            lifetime: lifetime.unwrap_or(usual),
            key: secret
                .map(|text| {
                    mobility_key(text).ok_or(InvalidUser { key: "mobility_key", text: NOT_A_KEY, remedy: KEY_EXAMPLE })
                })
                .transpose()?,
            home: address("home_address", home)?,
            agent: address("home_agent", agent)?,
        };
        Ok((lifetime.is_some() || texts.iter().any(Option::is_some)).then(|| Box::new(mobility)))
    }
}

impl ServerMobility {
    pub(super) fn setup(table: &At<Self>, source: &Source) -> Result<MobilitySetup, Error> {
        source.required(&table.home_agents, table.span(), "home_agents = [\"ha.example.org\"]")?;
        let (home_agents, home_agent) =
            (patterns(source, &table.home_agents)?, agent_address(source, &table.home_agent)?);
        Ok(MobilitySetup { home_agents, home_agent, prefix: home_prefix(source, &table.prefix)? })
    }
}
