//! The scenario file. The comments here are the descriptions in its JSON Schema.

use std::collections::BTreeMap;
use std::num::NonZeroUsize;

use panalab_aaa::config::AaaFile;
use panalab_common::config::PacFile;
use panalab_common::config::diameter::LinkTransport;
use panalab_common::config::{At, Time};
use panalab_nas::config::NasFile;
use schemars::JsonSchema;
use serde::Deserialize;
use toml::Table;

use super::check::Check;
use super::expect::Expect;
use super::fault::Fault;
use super::load::Load;
use super::scripted::Scripted;
use super::send::{Send, Tester};
use super::written::{Entries, Fields};
use crate::script::Constants;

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
    /// What carries the Diameter links that have no TLS and no `transport` of their own. Default: "tcp".
    pub transport: Option<LinkTransport>,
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
    /// More dictionaries for the runner, the mocks and the scripted clients, in any format that a node reads.
    #[serde(default)]
    pub dictionaries: Vec<At<String>>,
    /// A CSV file with headings. Each run of the steps takes the next row, whose cells are written `${row.NAME}`.
    pub csv: Option<At<String>>,
    /// Named values, which are worked out anew for each run of the steps.
    #[serde(default)]
    #[schemars(with = "AnyTable")]
    pub values: Entries,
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
    /// Servers by name that answer Diameter or RADIUS requests by rules.
    #[serde(default)]
    pub mock: BTreeMap<String, At<Scripted>>,
    /// Diameter or RADIUS clients by name, which send what the steps say, and answer requests by rules.
    #[serde(default)]
    pub client: BTreeMap<String, At<Scripted>>,
    /// Outside servers by name, which are already running.
    #[serde(default)]
    pub server: BTreeMap<String, At<Server>>,
    /// Outside programs by name, which the runner starts.
    #[serde(default)]
    pub program: BTreeMap<String, At<Program>>,
    /// The settings of a sender that has no table of its own.
    pub tester: Option<At<Tester>>,
    /// Makes the scenario a check of the conformance suites.
    pub check: Option<Check>,
    /// Faults that hold from the start.
    #[serde(default)]
    pub fault: Vec<At<Fault>>,
    #[serde(default)]
    pub step: Vec<At<Step>>,
    #[serde(skip)]
    pub constants: Constants,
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
    /// Where a RADIUS server takes the accounting of scripted clients. Default: `address`, or port 1813 if that has port 1812.
    pub accounting_address: Option<At<String>>,
    /// Default: "diameter".
    pub protocol: Option<Protocol>,
    /// Its Origin-Host. Default: its name, in its realm.
    pub host: Option<String>,
    /// The realm that it serves. Default: "example.net".
    pub realm: Option<String>,
}

#[derive(Clone, Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Program {
    /// The program and its arguments. It runs in the scenario file's folder, without a shell.
    #[serde(default)]
    pub command: Vec<String>,
    /// What a person is asked to do if there is no command. With this key, the program has started once it sends a message.
    pub prompt: Option<String>,
    /// An Ethernet interface of this machine whose cable leads to the equipment, in place of a virtual one.
    pub interface: Option<String>,
    /// With `interface`: the interface at which a `probe` arrives once the equipment has let it pass.
    pub uplink: Option<String>,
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

/// One action, and what must come of it.
#[derive(Debug, Default, Deserialize, JsonSchema)]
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
    /// Runs the step's `steps` many times at once, or logs many copies of a `pac` in and out.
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
    /// Waits for a message of this kind, such as "RAR", that no earlier step has received.
    pub receive: Option<At<String>>,
    /// Adds a fault from here on.
    pub fault: Option<At<Fault>>,
    /// Ends all faults.
    pub heal: Option<At<bool>>,
    /// Lets time pass.
    pub sleep: Option<At<Time>>,
    /// Waits until no message has passed for this long.
    pub quiet: Option<At<Time>>,
    /// Steps to run as a group, for `repeat`, `until` or `load`.
    pub steps: Option<At<Vec<At<Step>>>>,
    /// Waits, after the action if there is one, for events in nodes' logs: { alice = "ended" }.
    pub wait: Option<At<BTreeMap<String, Texts>>>,
    /// Leaves the step out unless these conditions hold before it.
    #[schemars(with = "Option<Fields>")]
    pub when: Option<At<Entries>>,
    /// Ends the scenario as skipped, if the step shows that the rest does not apply.
    pub skip: Option<Skip>,
    /// Values to keep for later steps: { session = "${answer.Session-Id}" }.
    #[serde(default)]
    #[schemars(with = "AnyTable")]
    pub save: Entries,
    /// How many times the step runs. With `until`, how many times at most; the default is then 1000.
    pub repeat: Option<NonZeroUsize>,
    /// Repeats the step until its last message has these fields, or these saved values hold.
    #[schemars(with = "Option<Fields>")]
    pub until: Option<At<Entries>>,
    /// How long the step may take, beyond its `sleep` or `duration`. Default: "30s".
    pub timeout: Option<Time>,
    pub expect: Option<At<Expect>>,
}

#[derive(Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Skip {
    /// The conditions under which the scenario goes on.
    #[schemars(with = "Fields")]
    pub unless: Entries,
    /// The reason that is reported otherwise.
    pub because: String,
}
