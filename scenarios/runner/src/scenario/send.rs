//! The keys of a `send`, in a step or in a rule. The comments here are the descriptions in the JSON Schema.

use panalab_common::config::{At, Time};
use schemars::JsonSchema;
use serde::Deserialize;

use super::fault::Alter;
use super::format::Protocol;
use super::scripted::{ApplicationName, Scripted};
use super::vocabulary;
use super::written::{Entries, Fields, Written};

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
    /// From the tester: makes the message a round of its login.
    pub login: Option<At<Round>>,
    /// From the tester: changes the finished message, as a fault would.
    pub alter: Option<At<Alter>>,
    /// Diameter, from the tester: sends the message on a new connection.
    pub link: Option<At<NewLink>>,
}

/// The settings of a sender that has no table of its own.
#[derive(Debug, Default, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Tester {
    /// The node that gets its messages, unless they name another.
    pub to: Option<At<String>>,
    /// Its Origin-Host, whose domain is its realm. Default: its name in example.org.
    pub host: Option<String>,
    /// Its RADIUS secret. Default: "lab-secret".
    pub secret: Option<String>,
    /// How long it waits for an answer. Default: "3s" for Diameter, "1500ms" for RADIUS, and "700ms" otherwise.
    pub answer_time: Option<Time>,
    /// The `pac` whose identity and credential its logins use.
    pub user: Option<At<String>>,
    /// AVPs or attributes for each round of a login, unless the message gives or omits them.
    #[serde(default)]
    #[schemars(with = "Fields")]
    pub avps: Entries,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum Round {
    /// The first of a new login.
    First,
    /// The client's response to the last challenge; or the first round, if no login has begun.
    Next,
    /// The last response once more.
    Same,
    /// The next round of the login that the last "first" or "other" has interrupted.
    Other,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum NewLink {
    /// Capabilities are exchanged first, unless the message is a CER.
    New,
    /// The message is the first on the connection.
    Bare,
}

impl Send {
    /// `is_scripted` says whether a mock or a scripted client sends the message.
    pub fn protocol(&self, is_scripted: bool) -> Protocol {
        vocabulary::protocol_in(&self.message, is_scripted || self.application.is_some())
    }

    /// The sender's usual AVPs that the message neither gives nor omits, and then the message's own.
    pub fn all_avps(&self, sender: Option<&Scripted>, tester: Option<&Tester>) -> Entries {
        let named = || self.avps.0.iter().map(|(name, _)| name).chain(&self.omit);
        let of_login = self.login.as_ref().map(|round| self.avps_of_login(round, tester)).unwrap_or_default();
        let usual = sender.iter().flat_map(|sender| &sender.avps.0).chain(&of_login);
        let kept = usual.filter(|(name, _)| !named().any(|own| own.eq_ignore_ascii_case(name)));
        let mut all = Vec::from_iter(kept.chain(&self.avps.0).cloned());
        // RFC 6733 §8.8. A sender without a table keeps its order, and so can break that rule.
        all.sort_by_key(|(name, _)| {
            (sender.is_some() || self.login.is_some()) && !name.eq_ignore_ascii_case("Session-Id")
        });
        Entries(all)
    }

    /// The runner works out the values that these templates name before each round.
    fn avps_of_login(&self, round: &At<Round>, tester: Option<&Tester>) -> Vec<(At<String>, At<Written>)> {
        const USER: (&str, &str) = ("User-Name", "${login.identity}");
        const STATE: (&str, &str) = ("State", "${login.state or nothing}");
        const SESSION: (&str, &str) = ("Session-Id", "${login.session}");
        let is_logout = self.message.trim().eq_ignore_ascii_case("STR");
        let templates: &[_] = match self.protocol(false) {
            Protocol::Radius => &[USER, ("EAP-Message", "${login.eap or nothing}"), STATE],
            _ if is_logout => &[SESSION, USER, ("Termination-Cause", "LOGOUT")],
            _ => &[
                SESSION,
                ("Auth-Request-Type", "AUTHORIZE_AUTHENTICATE"),
                USER,
                ("EAP-Payload", "${login.eap}"),
                STATE,
            ],
        };
        let usual =
            Vec::from_iter(tester.iter().filter(|_| !is_logout).flat_map(|tester| tester.avps.0.iter().cloned()));
        let is_replaced = |name: &str| usual.iter().any(|(own, _)| own.eq_ignore_ascii_case(name));
        let entry = |(name, text): &(&str, &str)| {
            (At::new(round.span(), (*name).to_owned()), At::new(round.span(), Written::Text((*text).into())))
        };
        templates.iter().filter(|(name, _)| !is_replaced(name)).map(entry).chain(usual.iter().cloned()).collect()
    }
}
