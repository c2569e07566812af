//! Messages as columns and rows, which the terminal, the page and Mermaid each draw in their own way.

use std::time::Duration;

use panalab_common::explain::{Explanation, Field};

use crate::lab::journal::Fate;
use crate::scenario::format::Protocol;

/// The most rows of a ladder on the terminal or on a page.
pub const MAX_ROWS: usize = 200;

pub struct Ladder {
    /// The heading of each party.
    pub columns: Vec<String>,
    /// Each row, with its time since the first.
    pub rows: Vec<(Duration, Row)>,
}

pub enum Row {
    Step {
        text: String,
        has_failed: bool,
    },
    Message(Box<Arrow>),
    Note(String),
    /// Stands for rows that are not drawn.
    Gap(String),
}

pub struct Arrow {
    /// The columns of the sender and of the receiver.
    pub from: usize,
    pub to: usize,
    pub protocol: Protocol,
    pub message: Explanation,
    pub fate: Fate,
    /// The fields that a fault has altered.
    pub changes: Vec<Change>,
    pub remarks: Vec<String>,
    /// It is a capabilities, watchdog or disconnect message.
    pub is_base: bool,
    /// It shows why a login failed.
    pub is_evidence: bool,
}

/// A field before and after a fault. A value is absent where the message lacks the field.
pub struct Change {
    pub name: String,
    pub before: Option<String>,
    pub after: Option<String>,
}

impl Arrow {
    pub fn new((from, to): (usize, usize), protocol: Protocol, message: Explanation) -> Self {
        let (fate, changes, remarks, is_base, is_evidence) = Default::default();
        Self { from, to, protocol, message, fate, changes, remarks, is_base, is_evidence }
    }

    /// The message's headline, with what the wire did to the message.
    pub fn caption(&self) -> String {
        let words = Vec::from_iter(self.fate.words().into_iter().chain(self.changes.iter().map(Change::to_string)));
        if words.is_empty() {
            self.message.headline()
        } else {
            format!("{} [{}]", self.message.headline(), words.join(", "))
        }
    }
}

impl Change {
    /// The differences between the innermost fields of two messages.
    pub fn between(before: &Explanation, after: &Explanation) -> Vec<Self> {
        const MAX_CHANGES: usize = 6;
        fn leaves(fields: &[Field]) -> Vec<(String, String)> {
            let of = |field: &Field| {
                if field.fields.is_empty() {
                    vec![(field.name.clone(), Change::value_of(field))]
                } else {
                    leaves(&field.fields)
                }
            };
            fields.iter().flat_map(of).collect()
        }
        let (mut old, mut new) = (leaves(&before.fields), leaves(&after.fields));
        old.retain(|field| new.iter().position(|other| other == field).map(|place| new.remove(place)).is_none());
        let mut changes = Vec::from_iter(old.into_iter().map(|(name, before)| {
            let after = new.iter().position(|(other, _)| *other == name).map(|place| new.remove(place).1);
            Self { name, before: Some(before), after }
        }));
        changes.extend(new.into_iter().map(|(name, after)| Self { name, before: None, after: Some(after) }));
        changes.truncate(MAX_CHANGES);
        changes
    }

    /// Whether this is the field as the fault has left it.
    pub fn made(&self, field: &Field) -> bool {
        self.name == field.name && self.after.as_ref() == Some(&Self::value_of(field))
    }

    fn value_of(field: &Field) -> String {
        field.meaning.iter().fold(field.value.clone(), |value, meaning| format!("{value} ({meaning})"))
    }
}

impl std::fmt::Display for Change {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let [before, after] = [&self.before, &self.after].map(|value| value.as_deref().unwrap_or("absent"));
        write!(f, "{}: {before:.80} → {after:.80}", self.name)
    }
}
