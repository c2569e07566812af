//! The keys of a fault, and those with which a fault or a rule changes a message. The comments here are the descriptions
//! in the JSON Schema.

use std::num::NonZeroUsize;

use panalab_common::config::{At, Time};
use schemars::JsonSchema;
use serde::Deserialize;

use super::written::{Entries, Fields, Written};

/// Declares a table that has the keys of an alteration after its own. Serde cannot flatten one table into another and
/// still refuse unknown keys.
macro_rules! altering_table {
    ($(#[$about:meta])* $name:ident { $($own:tt)* }) => {
        $(#[$about])*
        #[derive(Clone, Debug, Deserialize, JsonSchema)]
        #[serde(deny_unknown_fields)]
        pub struct $name {
            $($own)*
            /// Sends these bytes, in hex, in place of the whole message.
            replace: Option<At<String>>,
            /// Changes parts of the EAP packet in the message.
            #[schemars(with = "Option<EapKeys>")]
            eap: Option<Entries>,
            /// Adds these AVPs or attributes at the end.
            #[serde(default)]
            #[schemars(with = "Fields")]
            add: Entries,
            /// Inverts the last byte of this field: "AUTH", "EAP-Payload/Value".
            flip: Option<At<String>>,
            /// Overwrites fields in place, each with a number or with bytes in hex.
            #[serde(default)]
            #[schemars(with = "Fields")]
            set: Entries,
            /// Takes this AVP or attribute out.
            remove: Option<At<String>>,
            /// Adds these bytes, in hex, at the end, and counts them in the length.
            append: Option<At<String>>,
            /// Whether a RADIUS packet is signed again after the change. Default: true with `eap` or `add`.
            sign: Option<bool>,
            /// Keeps only this many bytes, and leaves the length in the header as it is.
            truncate: Option<usize>,
            /// Adds these bytes, in hex, after the end that the length in the header gives.
            pad: Option<At<String>>,
        }

        impl $name {
            pub fn alteration(&self) -> AlterationKeys<'_> {
                let Self { replace, eap, add, flip, set, remove, append, sign, truncate, pad, .. } = self;
                AlterationKeys { replace, eap, add, flip, set, remove, append, sign, truncate, pad }
            }
        }
    };
}

altering_table! {
    /// Something that goes wrong on the wire.
    Fault {
        /// The link, in both directions: "alice/edge".
        pub link: Option<At<String>>,
        /// Only what this node sends.
        pub from: Option<At<String>>,
        /// Only what is sent to this node.
        pub to: Option<At<String>>,
        /// Only messages of this kind: "PAR", "PAR C", "DEA 2001".
        pub message: Option<At<String>>,
        /// Only messages with these fields.
        #[serde(default)]
        #[schemars(with = "Fields")]
        pub when: Entries,
        /// Only messages of this many bytes: a number, or a bound such as "> 1200".
        #[schemars(with = "Option<serde_json::Value>")]
        pub size: Option<At<Written>>,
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
        /// The RADIUS secret with which to sign again, if not the one with which the packet is signed.
        pub secret: Option<String>,
        /// Sends this EAP packet first. The message follows once the receiver has answered the packet.
        #[schemars(with = "Option<EapKeys>")]
        pub insert_eap: Option<At<Entries>>,
    }
}

altering_table! {
    /// Changes to a message, which are made in the order of these keys.
    Alter {}
}

pub struct AlterationKeys<'a> {
    pub replace: &'a Option<At<String>>,
    pub eap: &'a Option<Entries>,
    pub add: &'a Entries,
    pub flip: &'a Option<At<String>>,
    pub set: &'a Entries,
    pub remove: &'a Option<At<String>>,
    pub append: &'a Option<At<String>>,
    pub sign: &'a Option<bool>,
    pub truncate: &'a Option<usize>,
    pub pad: &'a Option<At<String>>,
}

/// The parts of an EAP packet. A part that is not given follows from the real packet.
#[derive(JsonSchema)]
#[schemars(deny_unknown_fields)]
#[expect(dead_code, reason = "only the schema is made from this; the values may be templates, and are read as such")]
struct EapKeys {
    /// "Request", "Response", "Success", "Failure", or a number.
    code: Option<serde_json::Value>,
    /// A number from 0 to 255.
    identifier: Option<serde_json::Value>,
    /// The Length field. Default: the true length.
    length: Option<serde_json::Value>,
    /// A method's name, such as "Notification" or "Nak", or a number.
    r#type: Option<serde_json::Value>,
    /// What follows the Type: a text, or { hex = "…" }.
    data: Option<serde_json::Value>,
    /// Bytes in hex that follow the data.
    append: Option<String>,
    /// The whole packet in hex.
    hex: Option<String>,
}

impl AlterationKeys<'_> {
    pub fn ask_for_change(&self) -> bool {
        [self.replace, self.flip, self.remove, self.append, self.pad].iter().any(|key| key.is_some())
            || self.eap.is_some()
            || self.truncate.is_some()
            || !(self.add.0.is_empty() && self.set.0.is_empty())
    }
}

impl Fault {
    /// Whether it is only for some of the messages on its links.
    pub fn picks_messages(&self) -> bool {
        self.message.is_some() || self.nth.is_some() || self.size.is_some() || !self.when.0.is_empty()
    }

    pub fn changes_messages(&self) -> bool {
        self.alteration().ask_for_change() || self.insert_eap.is_some()
    }
}
