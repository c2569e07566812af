//! The keys of a `send`, in a step or in a rule. The comments here are the descriptions in the JSON Schema.

use panalab_common::config::At;
use schemars::JsonSchema;
use serde::Deserialize;

use super::format::Protocol;
use super::scripted::{ApplicationName, Scripted};
use super::vocabulary;
use super::written::{Entries, Fields};

/// A hand-written message.
#[derive(Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Send {
    /// The node that gets it. Default: the only node that serves its protocol; from a mock, the client that asked last.
    pub to: Option<At<String>>,
    /// The scripted client or the mock that sends it. For PANA and EAPOL, the node that it claims to come from. Any other name stands for a sender without a table. Default: the only scripted client, or else "tester".
    pub from: Option<At<String>>,
    /// In a rule: how long after the answer it is sent.
    pub after: Option<At<String>>,
    /// Its kind: "CCR-I", "DER", "PNR P", "Access-Request", "EAPOL-Logoff".
    pub message: At<String>,
    /// The header's flags, in place of the usual ones: "R P T".
    pub flags: Option<At<String>>,
    /// Diameter: the command code, in place of the kind's.
    pub code: Option<u32>,
    /// Diameter: the application, by its name or its number, in place of the kind's.
    pub application: Option<At<ApplicationName>>,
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
    #[schemars(with = "Fields")]
    pub avps: At<Entries>,
    /// Diameter: AVPs that the runner is not to fill in.
    #[serde(default)]
    pub omit: Vec<At<String>>,
    /// Bytes in hex, added after the last AVP and counted in the length.
    pub append: Option<At<String>>,
}

impl Send {
    /// `is_scripted` says whether a mock or a scripted client sends the message.
    pub fn protocol(&self, is_scripted: bool) -> Protocol {
        vocabulary::protocol_in(&self.message, is_scripted || self.application.is_some())
    }

    /// The sender's usual AVPs that the message neither gives nor omits, and then the message's own.
    pub fn all_avps(&self, sender: Option<&Scripted>) -> Entries {
        let named = || self.avps.0.iter().map(|(name, _)| name).chain(&self.omit);
        let usual = sender.iter().flat_map(|sender| &sender.avps.0);
        let kept = usual.filter(|(name, _)| !named().any(|own| own.eq_ignore_ascii_case(name)));
        let mut all = Vec::from_iter(kept.chain(&self.avps.0).cloned());
        // RFC 6733 §8.8. A sender without a table keeps its order, and so can break that rule.
        all.sort_by_key(|(name, _)| sender.is_some() && !name.eq_ignore_ascii_case("Session-Id"));
        Entries(all)
    }
}
