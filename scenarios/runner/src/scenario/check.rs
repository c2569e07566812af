//! The `[check]` table, which makes a scenario a check of the conformance suites. The comments here are the descriptions in
//! the JSON Schema.

use panalab_common::config::{Error, Source};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use toml::Table;
use toml::de::ValueDeserializer;

use super::format::AnyTable;

/// A requirement of an RFC, which the scenario's steps put to the test.
#[derive(Clone, Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Check {
    /// Its stable name.
    pub id: String,
    /// The suites that it belongs to. Each supplies the nodes that the steps name.
    pub suites: Vec<Suite>,
    /// The RFC and its section: "RFC 2865 §3".
    pub rfc: String,
    pub level: Level,
    /// What goes wrong in the field when equipment fails it.
    pub harm: String,
    /// What the login or the command line must have. Otherwise the check is skipped.
    #[serde(default)]
    pub needs: Vec<Need>,
    /// Why it runs only on request, if it does.
    pub risk: Option<String>,
    /// Keys that are laid over the tables that the suite supplies.
    #[serde(default)]
    #[schemars(with = "AnyTable")]
    pub setup: Table,
    /// More such keys for `panalab run`, in which our own programs are the target.
    #[serde(default)]
    #[schemars(with = "AnyTable")]
    pub reference: Table,
    /// The faults or the keys with which that target makes the very mistake. `panalab run` shows that the check then fails.
    #[serde(default)]
    #[schemars(with = "AnyTable")]
    pub mistake: Table,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, Serialize, JsonSchema, clap::ValueEnum)]
#[serde(rename_all = "kebab-case")]
pub enum Suite {
    /// A RADIUS server, at which we are an access point and its client
    RadiusServer,
    /// A Diameter EAP server, at which we are a NAS and its client
    DiameterServer,
    /// An 802.1X supplicant, for which we are the authenticator on a wire, or the RADIUS server behind its access point
    Supplicant,
    /// A switch, for which we are the supplicant and the RADIUS server
    Authenticator,
    /// A PANA agent, at which we are a client
    PanaAgent,
    /// A PANA client, for which we are the agent
    PanaClient,
}

/// How firmly the RFC asks for it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Deserialize, Serialize, JsonSchema, clap::ValueEnum)]
#[serde(rename_all = "lowercase")]
pub enum Level {
    Should,
    Must,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
pub enum Need {
    /// A login with any EAP method.
    Eap,
    /// One with a method that makes keys.
    Keys,
    /// One with EAP-TLS, TTLS or PEAP.
    Tls,
    EapTls,
    /// One with TTLS or PEAP.
    Tunnel,
    Peap,
    Md5,
    Pap,
    /// The folder from `panalab certs` whose CA the target trusts.
    Certificates,
    /// An Origin-Host that no other check uses.
    OwnHost,
    /// A command that runs the client, and whose exit status says whether it got access.
    Command,
    /// The address at which the switch takes Disconnect and CoA requests.
    Coa,
    /// An interface behind the switch's port.
    Uplink,
}

impl Check {
    /// The table of a file that has one.
    pub fn of(source: &Source) -> Result<Option<Self>, Error> {
        let table = source.document()?.into_inner().remove("check");
        table
            .map(|table| Self::deserialize(ValueDeserializer::from(table)).map_err(|error| source.explain(&error)))
            .transpose()
    }
}

impl Suite {
    /// Whether we are the client, and so can begin each check whenever we like.
    pub fn has_server_as_target(self) -> bool {
        matches!(self, Self::RadiusServer | Self::DiameterServer | Self::PanaAgent)
    }

    pub fn name(self) -> String {
        clap::ValueEnum::to_possible_value(&self).map(|value| value.get_name().to_owned()).unwrap_or_default()
    }
}

impl Level {
    pub fn name(self) -> &'static str {
        if self == Self::Must { "must" } else { "should" }
    }
}
