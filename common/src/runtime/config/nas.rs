//! `nas.toml`.

use std::net::SocketAddr;
use std::path::Path;

use schemars::JsonSchema;
use serde::Deserialize;

use super::diameter::{self, Diameter, Program};
use super::operation::{Control, Metrics};
use super::pana::PanaAgent;
use super::{At, DiameterSetup, Error, Operation, Source};
use crate::pana::agent;
use crate::runtime::Observer;

/// The settings of `nas`.
#[derive(Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct NasFile {
    /// The realm of an identity that names none. Default: that of the first route.
    default_realm: Option<At<String>>,
    /// The side toward clients.
    #[serde(default)]
    pana: PanaAgent,
    /// The side toward servers.
    diameter: Option<At<Diameter>>,
    /// The socket for `nas status` and its kin.
    control: Option<Control>,
    /// Turns on the page for Prometheus.
    metrics: Option<Metrics>,
}

/// All that `nas` runs with.
#[derive(Debug)]
#[non_exhaustive]
pub struct NasSetup {
    pub listen: Vec<SocketAddr>,
    pub role: NasRole,
    pub operation: Operation,
}

/// What a NAS does with PANA messages.
#[derive(Debug)]
pub enum NasRole {
    Agent {
        pana: agent::Settings,
        diameter: Box<DiameterSetup>,
        default_realm: String,
    },
    /// Toward the agent at this address.
    Relay(SocketAddr),
}

impl NasSetup {
    pub fn load(path: &Path, observer: &Observer) -> Result<Self, Error> {
        let source = &Source::read(path)?;
        let file: NasFile = source.parse()?;
        let role = match (file.pana.relay_to(source)?, &file.diameter) {
            (Some(agent), None) => NasRole::Relay(agent),
            (Some(_), Some(table)) => {
                return Err(source
                    .error(table.span(), "a relay speaks no Diameter")
                    .remedy("remove either [diameter] or `relay_to`"));
            }
            (None, table) => {
                let table = source.required(table, 0..0, "[diameter]")?;
                let diameter = table.setup(source, Program::Nas, true, observer)?;
                let Some(first) = diameter.node.routes.first() else {
                    let remedy =
                        "add [[diameter.route]] with realm = \"example.net\" and peers = [\"aaa.example.net\"]";
                    return Err(source
                        .error(table.span(), "there is no route, so every login would be rejected")
                        .remedy(remedy));
                };
                let default_realm = match &file.default_realm {
                    Some(realm) => diameter::name(source, realm, "")?,
                    None if first.realm.starts_with('*') => &diameter.node.realm,
                    None => &first.realm,
                };
                NasRole::Agent {
                    pana: file.pana.settings(source)?,
                    default_realm: default_realm.to_owned(),
                    diameter: Box::new(diameter),
                }
            }
        };
        Ok(Self {
            listen: file.pana.listen(source)?,
            role,
            operation: Operation::new(source, &file.control, &file.metrics)?,
        })
    }
}
