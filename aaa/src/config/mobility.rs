//! The `[mobility]` table of `aaa.toml`, and the mobility settings of a `[[user]]`.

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
    /// The Diameter hosts that may send mobility requests, and any agents that forward them. Patterns such as
    /// `*.example.org` are allowed.
    home_agents: Option<At<Vec<At<String>>>>,
    /// The home agent's IPv6 address, which is sent to the NAS at a network login. A user's `home_agent` overrides it.
    home_agent: Option<At<String>>,
    /// The home link's prefix. Default: the /64 of the home agent.
    prefix: Option<At<String>>,
}

/// The validated `[mobility]` table.
#[derive(Clone, Debug)]
pub struct MobilitySetup {
    pub home_agents: Vec<String>,
    pub home_agent: Option<Ipv6Addr>,
    pub prefix: Option<Prefix>,
}

/// A user's Mobile IPv6 settings.
#[derive(Clone, Debug)]
pub struct Mobility {
    pub lifetime: Option<Duration>,
    pub key: Option<Secret>,
    pub home: Option<Ipv6Addr>,
    pub agent: Option<Ipv6Addr>,
}

impl Mobility {
    /// Returns `None` if the user sets none of `mobility_lifetime`, `mobility_key`, `home_address` and `home_agent`.
    /// `texts` are the last three of those. `lifetime` is `None` if unset, in which case `defaults` applies, and
    /// `Some(None)` for "off".
    pub(super) fn new(
        lifetime: Option<Option<Duration>>,
        defaults: Option<Duration>,
        texts: [Option<&str>; 3],
    ) -> Result<Option<Box<Self>>, InvalidUser> {
        let [secret, home, agent] = texts;
        let address = |key, text: Option<&str>| {
            text.map(|text| unicast(text).ok_or(InvalidUser { key, text: NOT_AN_ADDRESS, remedy: ADDRESS_EXAMPLE }))
                .transpose()
        };
        let mobility = Self {
            lifetime: lifetime.unwrap_or(defaults),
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
