//! The keys of a step's `load`. The comments here are the descriptions in the JSON Schema.

use clap::{Args, FromArgMatches};
use panalab_common::config::At;
use panalab_common::load::Plan;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

/// A load. Its keys are the flags of `pac load`.
#[derive(Debug, Default, Deserialize, Serialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Load {
    /// The `pac` to copy, unless the step has `steps`. `{n}` in its identity and password counts the logins.
    #[serde(skip_serializing)]
    pub client: Option<At<String>>,
    /// A Diameter or RADIUS server to drive directly. Default: the client goes through its NAS.
    #[serde(skip_serializing)]
    pub server: Option<At<String>>,
    /// A CSV file of users.
    #[serde(skip_serializing)]
    pub users: Option<At<String>>,
    /// How many logins or flows in all. Default: 1000, unless there is a duration.
    count: Option<u64>,
    /// For how long they are started.
    duration: Option<String>,
    /// How many at a time. Default: 64.
    concurrency: Option<u64>,
    /// How many start in a second.
    rate: Option<f64>,
    /// The time in which the load rises evenly from nothing to its rate, or else to its concurrency.
    ramp_up: Option<String>,
    /// The last part of the duration, in which the load falls evenly to nothing.
    ramp_down: Option<String>,
    /// Where `{n}` starts again.
    user_count: Option<u64>,
    /// Do not log out.
    stay: Option<bool>,
    /// How many may fail: a number, or a share such as "0.5%". Default: 0.
    max_failures: Option<serde_json::Value>,
    /// How many must succeed in a second.
    min_rate: Option<f64>,
    /// The longest median latency.
    max_p50: Option<String>,
    /// The longest 99th percentile.
    max_p99: Option<String>,
    /// The flags of `panalab load`, which stand in place of all the keys.
    #[serde(skip)]
    given: Option<Plan>,
}

impl From<Plan> for Load {
    fn from(plan: Plan) -> Self {
        Self { given: Some(plan), ..Self::default() }
    }
}

impl Load {
    pub fn plan(&self) -> Result<Plan, String> {
        let command = || Plan::augment_args(clap::Command::new("load").no_binary_name(true));
        let parsed = || command().try_get_matches_from(self.flags()).and_then(|flags| Plan::from_arg_matches(&flags));
        let plan = self.given.clone().map_or_else(parsed, Ok).map_err(|error| {
            error.to_string().lines().next().unwrap_or_default().trim_start_matches("error: ").to_owned()
        })?;
        plan.check().map(|()| plan).map_err(str::to_owned)
    }

    /// A key that it has, and that means nothing to a load of steps.
    pub fn key_of_logins(&self) -> Option<&'static str> {
        let keys = [
            ("client", self.client.is_some()),
            ("server", self.server.is_some()),
            ("users", self.users.is_some()),
            ("user_count", self.user_count.is_some()),
            ("stay", self.stay.is_some()),
        ];
        keys.into_iter().find(|(_, is_given)| *is_given).map(|(key, _)| key)
    }

    pub fn flags(&self) -> Vec<String> {
        let flag = |(key, value): (String, serde_json::Value)| {
            let name = format!("--{}", key.replace('_', "-"));
            match value {
                serde_json::Value::Null => None,
                serde_json::Value::Bool(is_set) => is_set.then_some(name),
                serde_json::Value::String(text) => Some(format!("{name}={text}")),
                number => Some(format!("{name}={number}")),
            }
        };
        let keys = serde_json::json!(self).as_object().cloned().unwrap_or_default();
        keys.into_iter().filter_map(flag).collect()
    }
}
