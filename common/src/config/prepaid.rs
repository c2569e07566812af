//! The `[prepaid]` table, which makes `nas` or `aaa` a credit client.

use schemars::JsonSchema;
use serde::Deserialize;

use super::diameter::add_route;
use super::{At, Error, Source};
use crate::choice;
use crate::diameter::app::credit;
use crate::diameter::{Application, node};

choice! {
    OnFailure(bool) {
        "terminate" => false,
        "continue" => true,
    }
}

choice! {
    pub Basis(bool) {
        "logins" => false,
        "accounting" => true,
    }
}

#[derive(Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Prepaid {
    /// For aaa: what is charged for, the time of "logins" or also the volume in "accounting". Default: "logins".
    pub from: Option<At<Basis>>,
    /// The credit servers. Default: as the routes have it; or for an aaa with [credit], itself.
    #[serde(default)]
    peers: Vec<At<String>>,
    /// Their realm. Default: the domain of the first; else ours, or for a nas each user's.
    realm: Option<At<String>>,
    /// What becomes of a session while no credit server answers: "terminate" or "continue". Default: "terminate".
    on_failure: Option<OnFailure>,
    /// Ask for this rating group, as 3GPP's servers want. Default: none.
    rating_group: Option<u32>,
    /// The Service-Context-Id. Default: "32252@3gpp.org", which is for Wi-Fi.
    service_context: Option<String>,
}

/// What a credit client runs with.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct PrepaidSetup {
    pub client: credit::Settings,
    /// Absent if a NAS asks each user's realm, or an AAA server itself.
    pub realm: Option<String>,
    pub reads_records: bool,
}

/// Whether a client has somewhere to ask if its table names no server.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Fallback {
    Exists,
    Missing,
}

impl At<Prepaid> {
    pub fn setup(&self, source: &Source, node: &mut node::Settings, fallback: Fallback) -> Result<PrepaidSetup, Error> {
        let is_routed = fallback == Fallback::Missing || !self.peers.is_empty() || self.realm.is_some();
        let route = || add_route(source, (self.span(), &self.peers, self.realm.as_ref()), Application::CREDIT, node);
        let client = credit::Settings {
            goes_on: self.on_failure.is_some_and(|choice| choice.0),
            rating_group: self.rating_group,
            context: self.service_context.clone().unwrap_or_else(|| "32252@3gpp.org".into()),
        };
        Ok(PrepaidSetup {
            client,
            realm: is_routed.then(route).transpose()?,
            reads_records: self.from.as_ref().is_some_and(|from| from.0),
        })
    }
}
