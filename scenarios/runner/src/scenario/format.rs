//! The scenario file. The comments here are the descriptions in its JSON Schema.

use std::collections::BTreeMap;
use std::num::NonZeroUsize;

use panalab_aaa::config::AaaFile;
use panalab_common::config::PacFile;
use panalab_common::config::{At, Time};
use panalab_nas::config::NasFile;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use toml::Table;

use super::expect::Expect;

/// A table of anything, as the schema sees it.
pub type AnyTable = serde_json::Map<String, serde_json::Value>;

/// Nodes, and steps that drive them and check what happens.
#[derive(Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Scenario {
    /// What the scenario shows. Default: the file's name.
    pub title: Option<String>,
    /// Fixes the random faults. Default: a new seed each run.
    pub seed: Option<u64>,
    /// The loopback network that the nodes use. Default: "ipv4".
    #[serde(default)]
    pub network: Network,
    /// Run it alone, because it is heavy or measures time closely.
    #[serde(default)]
    pub exclusive: bool,
    /// It needs interfaces or nftables, and so runs only under `panalab run --privileged`.
    #[serde(default)]
    pub privileged: bool,
    /// Runs the file once for each combination of these values, each written `${name}`.
    #[serde(default, rename = "matrix")]
    #[schemars(with = "BTreeMap<String, Vec<serde_json::Value>>")]
    _matrix: Table,
    /// Files written into `${dir}` before anything starts.
    #[serde(default)]
    pub files: BTreeMap<String, At<String>>,
    /// AAA nodes by name, each with the keys of aaa.toml.
    #[serde(default)]
    #[schemars(with = "BTreeMap<String, AaaFile>")]
    pub aaa: Table,
    /// NAS nodes by name, each with the keys of nas.toml.
    #[serde(default)]
    #[schemars(with = "BTreeMap<String, NasFile>")]
    pub nas: Table,
    /// Clients by name, each with the keys of pac.toml.
    #[serde(default)]
    #[schemars(with = "BTreeMap<String, PacFile>")]
    pub pac: Table,
    /// Outside servers by name, which are already running.
    #[serde(default)]
    pub server: BTreeMap<String, At<Server>>,
    /// Outside programs by name, which the runner starts.
    #[serde(default)]
    pub program: BTreeMap<String, At<Program>>,
    /// Faults that hold from the start.
    #[serde(default)]
    pub fault: Vec<At<Fault>>,
    #[serde(default)]
    pub step: Vec<At<Step>>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum Network {
    #[default]
    Ipv4,
    Ipv6,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum Protocol {
    Diameter,
    Pana,
    Radius,
    Eapol,
    Mobility,
}

impl Protocol {
    /// As logs and keys have it.
    pub fn name(self) -> &'static str {
        match self {
            Self::Diameter => "diameter",
            Self::Pana => "pana",
            Self::Radius => "radius",
            Self::Eapol => "eapol",
            Self::Mobility => "mobility",
        }
    }

    /// As a sentence has it.
    pub fn title(self) -> &'static str {
        match self {
            Self::Diameter => "Diameter",
            Self::Pana => "PANA",
            Self::Radius => "RADIUS",
            Self::Eapol => "EAPOL",
            Self::Mobility => "Mobile IPv6",
        }
    }
}

/// How the runner starts a node.
#[derive(Clone, Debug, Default, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct NodeOptions {
    /// The name of the file that is written for it. Default: the node's name, ending in `.toml`.
    pub file: Option<String>,
    /// The whole text of that file, in place of what the runner would write.
    pub text: Option<String>,
    /// Its arguments, in place of `-f FILE`.
    pub arguments: Option<Vec<String>>,
    /// The name in the certificate that is made for it. Default: its identity or host.
    pub certificate: Option<String>,
    /// Makes an aaa an HSS that has its users in its store, and not in its file.
    #[serde(default)]
    pub hss: bool,
}

#[derive(Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Server {
    /// Its address and port.
    pub address: At<String>,
    /// Default: "diameter".
    pub protocol: Option<Protocol>,
    /// Its Origin-Host. Default: its name, in its realm.
    pub host: Option<String>,
    /// The realm that it serves. Default: "example.net".
    pub realm: Option<String>,
}

#[derive(Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Program {
    /// The program and its arguments. It runs in the scenario file's folder, without a shell.
    pub command: Vec<String>,
    /// It has started once it prints this.
    pub ready: Option<String>,
    /// What it serves on `${NAME.port}` or `${NAME.interface}`, if anything.
    pub protocol: Option<Protocol>,
    /// Its Origin-Host. Default: its name, in its realm.
    pub host: Option<String>,
    /// The realm that it serves. Default: "example.net".
    pub realm: Option<String>,
}

/// One value, or a list of them.
#[derive(Clone, Debug, Deserialize, JsonSchema)]
#[serde(untagged, expecting = "write text, or a list of texts")]
pub enum Texts {
    One(String),
    Many(Vec<String>),
}

impl Texts {
    pub fn all(&self) -> &[String] {
        match self {
            Self::One(text) => std::slice::from_ref(text),
            Self::Many(texts) => texts,
        }
    }
}

/// Something that goes wrong on the wire.
#[derive(Clone, Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Fault {
    /// The link, in both directions: "alice/edge".
    pub link: Option<At<String>>,
    /// Only what this node sends.
    pub from: Option<At<String>>,
    /// Only what is sent to this node.
    pub to: Option<At<String>>,
    /// Only messages of this kind: "PAR", "PAR C", "DEA 2001".
    pub message: Option<At<String>>,
    /// Only the nth of those, counting from 1.
    pub nth: Option<NonZeroUsize>,
    /// Lose them.
    #[serde(default)]
    pub drop: bool,
    /// Nothing passes: datagrams are lost, and TCP stalls until the link is healed.
    #[serde(default)]
    pub partition: bool,
    /// The chance, from 0 to 1, that one is lost.
    #[serde(default)]
    pub loss: f64,
    /// The chance that one arrives twice.
    #[serde(default)]
    pub duplicate: f64,
    /// The chance that one is held back, so that later ones pass it.
    #[serde(default)]
    pub reorder: f64,
    /// How much later each arrives.
    pub delay: Option<Time>,
    /// Inverts the last byte of this field: "AUTH", "EAP-Payload/Value".
    pub flip: Option<String>,
    /// Takes this AVP out.
    pub remove: Option<String>,
    /// Overwrites fields in place, each with a number or with bytes in hex.
    #[serde(default)]
    #[schemars(with = "AnyTable")]
    pub set: Table,
}

/// One action, and what must come of it.
#[derive(Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Step {
    /// Starts nodes, and waits for their links.
    pub start: Option<At<Texts>>,
    /// Ends nodes with SIGTERM.
    pub stop: Option<At<Texts>>,
    /// Ends nodes with SIGKILL.
    pub kill: Option<At<Texts>>,
    /// Sends a node SIGHUP.
    pub reload: Option<At<String>>,
    /// With `reload`: keys to change in the node's file first.
    #[schemars(with = "Option<AnyTable>")]
    pub set: Option<At<Table>>,
    /// Starts clients, all at once, and waits for their outcomes.
    pub authenticate: Option<At<Texts>>,
    /// Logs many copies of a client in and out.
    pub load: Option<At<Load>>,
    /// Makes clients ping their agent.
    pub ping: Option<At<Texts>>,
    /// Sends a packet of data as from each client, which succeeds if it gets past the NAS's enforcement point.
    pub probe: Option<At<Texts>>,
    /// Makes clients authenticate again.
    pub reauthenticate: Option<At<Texts>>,
    /// Makes clients log out.
    pub logout: Option<At<Texts>>,
    /// Gives a client another source port, as a NAT might.
    #[serde(rename = "move")]
    pub relocate: Option<At<String>>,
    /// A node, then an operator's command for it: ["home", "disconnect", "alice@example.net"].
    pub command: Option<At<Vec<String>>>,
    /// Sends a hand-written message, and waits for the answer.
    pub send: Option<At<Send>>,
    /// Adds a fault from here on.
    pub fault: Option<At<Fault>>,
    /// Ends all faults.
    pub heal: Option<At<bool>>,
    /// Lets time pass.
    pub sleep: Option<At<Time>>,
    /// Steps to run as a group, for `repeat`.
    pub steps: Option<At<Vec<At<Step>>>>,
    /// Waits, after the action if there is one, for events in nodes' logs: { alice = "ended" }.
    pub wait: Option<At<BTreeMap<String, Texts>>>,
    /// How many times the step runs.
    pub repeat: Option<NonZeroUsize>,
    /// How long the step may take, beyond its `sleep` or `duration`. Default: "30s".
    pub timeout: Option<Time>,
    pub expect: Option<At<Expect>>,
}

/// A load. Its keys are the flags of `pac load`.
#[derive(Debug, Deserialize, Serialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Load {
    /// The client to copy. `{n}` in its identity and password counts the logins.
    #[serde(skip_serializing)]
    pub client: At<String>,
    /// A Diameter or RADIUS server to drive directly. Default: the client goes through its NAS.
    #[serde(skip_serializing)]
    pub server: Option<At<String>>,
    /// A CSV file of users.
    #[serde(skip_serializing)]
    pub users: Option<String>,
    /// How many logins in all. Default: 1000, unless there is a duration.
    count: Option<u64>,
    /// For how long logins are started.
    pub duration: Option<String>,
    /// How many at a time. Default: 64.
    concurrency: Option<u64>,
    /// How many start in a second.
    rate: Option<f64>,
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
}

impl Load {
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

/// A hand-written message.
#[derive(Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Send {
    /// The node that gets it.
    pub to: At<String>,
    /// For PANA and EAPOL, the node that it claims to come from. Otherwise a name for the sender. Default: "tester".
    pub from: Option<String>,
    /// Its kind: "DER", "PNR P", "Access-Request", "EAPOL-Logoff".
    pub message: At<String>,
    /// The header's flags, in place of the usual ones: "R P T".
    pub flags: Option<At<String>>,
    /// Diameter: the command code, in place of the kind's.
    pub code: Option<u32>,
    /// Diameter: the application, in place of the kind's.
    pub application: Option<u32>,
    /// Diameter: the version. Default: 1.
    pub version: Option<u8>,
    /// Diameter: the end-to-end identifier. Default: a new one.
    pub end_to_end: Option<u32>,
    /// PANA: the session. Default: the one last seen on the link.
    pub session: Option<u32>,
    /// PANA: the sequence number. Default: the one that the receiver expects.
    pub sequence: Option<u32>,
    /// RADIUS: the shared secret. Default: "lab-secret".
    pub secret: Option<String>,
    /// AVPs by name, in order. A list repeats one, a table is a group, and { hex = "…", flags = "M" } is raw data.
    #[serde(default)]
    #[schemars(with = "AnyTable")]
    pub avps: At<Table>,
    /// Diameter: AVPs that the runner is not to fill in.
    #[serde(default)]
    pub omit: Vec<At<String>>,
    /// Bytes in hex, added after the last AVP and counted in the length.
    pub append: Option<At<String>>,
}
