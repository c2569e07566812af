//! What a step can expect. The comments here are the descriptions in the JSON Schema.

use std::collections::BTreeMap;
use std::num::NonZeroUsize;

use panalab_common::config::{At, Time};
use schemars::JsonSchema;
use serde::Deserialize;

use super::format::Texts;
use super::written::{Entries, Fields, Tables};

/// All of these must hold. Each is about what happened during the step.
#[derive(Debug, Default, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Expect {
    /// How the action came out.
    pub result: Option<At<Outcome>>,
    /// A reason that some node gave, or the reasons of particular nodes: { home = "wrong-password" }.
    pub reason: Option<At<Reasons>>,
    /// Exactly these deviations were tolerated, by all nodes together or by particular nodes: { home = ["diameter-p-bit"] }.
    pub deviations: Option<At<Deviations>>,
    /// Exactly these Diameter application messages, on all links together. "..." stands for any run.
    pub diameter: Option<At<Vec<String>>>,
    /// Exactly these capabilities, watchdog and disconnect messages.
    pub base: Option<At<Vec<String>>>,
    /// Exactly these PANA messages.
    pub pana: Option<At<Vec<String>>>,
    /// Exactly these RADIUS packets.
    pub radius: Option<At<Vec<String>>>,
    /// Exactly these EAPOL frames.
    pub eapol: Option<At<Vec<String>>>,
    /// The Mobile IPv6 messages of this step, in order: "BU", "BU 0", "BA 129", "BRR", "HA-Switch".
    pub mobility: Option<At<Vec<String>>>,
    /// Exactly these messages on each link, base messages aside: { "edge/home" = ["DER", "DEA 2001"] }.
    #[serde(default)]
    pub links: BTreeMap<String, At<Vec<String>>>,
    /// What particular messages hold, how many there are, and when they come.
    #[serde(default)]
    pub messages: Vec<At<Messages>>,
    /// Conditions on the step's last message, its outcome and the values; or a list of such tables, of which one must hold.
    #[serde(default)]
    #[schemars(with = "Tables<Fields>")]
    pub that: Tables<Entries>,
    /// The keys of each login. Keys that differ between nodes fail a step even without this.
    pub keys: Option<At<Keys>>,
    /// The step takes no longer than this.
    pub within: Option<At<Time>>,
    /// The step takes at least this long.
    pub after: Option<At<Time>>,
    /// The exit status of the step's node or command.
    pub exit: Option<At<i32>>,
    /// Text that the step's node or command prints.
    pub output: Option<At<Texts>>,
    /// How many rows a command prints.
    pub rows: Option<At<usize>>,
    /// Text in the logs of particular nodes.
    #[serde(default)]
    pub log: BTreeMap<String, At<Texts>>,
    /// Events that particular nodes do not log.
    #[serde(default)]
    pub never: BTreeMap<String, At<Texts>>,
}

impl Expect {
    /// Whether it says which messages must be on the wire.
    pub fn checks_wire(&self) -> bool {
        self.lists().next().is_some() || !(self.links.is_empty() && self.messages.is_empty())
    }

    /// Whether it looks at the wire or at the nodes' logs.
    pub fn reads_journal(&self) -> bool {
        self.checks_absence() || self.reason.is_some() || !self.log.is_empty()
    }

    /// Whether a message or an event that comes late could have made one of these checks fail.
    pub fn checks_absence(&self) -> bool {
        self.checks_wire() || self.deviations.is_some() || !self.never.is_empty()
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum Outcome {
    Success,
    Rejected,
    Timeout,
}

#[derive(Debug, Deserialize, JsonSchema)]
#[serde(untagged, expecting = "write a reason, or a table of nodes and their reasons")]
pub enum Reasons {
    Any(String),
    ByNode(BTreeMap<String, String>),
}

#[derive(Debug, Deserialize, JsonSchema)]
#[serde(untagged, expecting = "write a list of deviations, or a table of nodes and their lists")]
pub enum Deviations {
    OfAll(Texts),
    ByNode(BTreeMap<String, Texts>),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum Keys {
    /// The client, the NAS and the server hold the same.
    Equal,
    /// That, and no earlier login had them.
    New,
    /// The method made none.
    None,
}

#[derive(Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Messages {
    /// Their kind: "DER", "DEA 2001", "PAR C".
    pub is: At<String>,
    /// Only those that this node sent.
    pub from: Option<At<String>>,
    /// Only those sent to this node.
    pub to: Option<At<String>>,
    /// Only those with these fields.
    #[serde(default)]
    #[schemars(with = "Fields")]
    pub with: Entries,
    /// How many there are: a number, or [least, most]. Default: at least one.
    pub count: Option<Count>,
    /// Check only the nth of them, counting from 1.
    pub nth: Option<NonZeroUsize>,
    /// Fields that each has: a value or its name, "<= 500", true or false for presence, or a list for repeats.
    #[serde(default)]
    #[schemars(with = "Fields")]
    pub has: Entries,
    /// The time since the one before: [least, most].
    pub gap: Option<[Time; 2]>,
}

#[derive(Clone, Copy, Debug, Deserialize, JsonSchema)]
#[serde(untagged, expecting = "write a number, or [least, most]")]
pub enum Count {
    Exactly(usize),
    Between([usize; 2]),
}

impl Reasons {
    /// Each reason, with the node that must give it.
    pub fn all(&self) -> Vec<(Option<&str>, &str)> {
        match self {
            Self::Any(reason) => vec![(None, reason)],
            Self::ByNode(reasons) => {
                reasons.iter().map(|(node, reason)| (Some(node.as_str()), reason.as_str())).collect()
            }
        }
    }
}

impl Deviations {
    /// Each list of ids, with the node that it is about.
    pub fn lists(&self) -> Vec<(Option<&str>, &[String])> {
        match self {
            Self::OfAll(ids) => vec![(None, ids.all())],
            Self::ByNode(lists) => lists.iter().map(|(node, ids)| (Some(node.as_str()), ids.all())).collect(),
        }
    }
}

impl Expect {
    /// The lists of messages that it has, each with its key.
    pub fn lists(&self) -> impl Iterator<Item = (&'static str, &At<Vec<String>>)> {
        let Self { diameter, base, pana, radius, eapol, mobility, .. } = self;
        let all = [
            ("diameter", diameter),
            ("base", base),
            ("pana", pana),
            ("radius", radius),
            ("eapol", eapol),
            ("mobility", mobility),
        ];
        all.into_iter().filter_map(|(key, list)| Some((key, list.as_ref()?)))
    }

    pub fn is_empty(&self) -> bool {
        let no_outcome = self.that.0.iter().all(|conditions| conditions.0.is_empty())
            && self.result.is_none()
            && self.keys.is_none()
            && self.exit.is_none()
            && self.rows.is_none();
        let mut texts =
            self.output.iter().chain(self.log.values()).chain(self.never.values()).flat_map(|texts| texts.all());
        let no_reason = self.reason.iter().all(|reasons| reasons.all().is_empty())
            && self.deviations.iter().all(|deviations| deviations.lists().is_empty());
        !self.checks_wire()
            && no_outcome
            && no_reason
            && self.within.is_none()
            && self.after.is_none()
            && texts.all(String::is_empty)
    }
}
