//! The parts of a scenario that are worked out while it runs: templates, conditions, hand-written messages, alterations,
//! and the rules of mocks.
//!
//! Each is compiled once, with [`Names`], which finds every mistake that does not depend on a peer. It is then evaluated
//! any number of times, in a [`Scope`]. Nothing here does I/O, apart from reading a CSV file at the start.

mod alteration;
mod condition;
pub mod draft;
mod expression;
pub mod facts;
mod field;
mod flow;
mod names;
mod parsed_message;
mod responder;
mod rows;
mod rules;
mod steps;
mod template;
mod value;

use std::ops::Range;
use std::rc::Rc;

pub use alteration::{Signer, with_eap};
pub use condition::Conditions;
pub use flow::{Flow, Sessions};
pub use names::{Constants, Scope, Values};
use names::{Names, Place};
use panalab_common::config::{Error, Source};
pub use parsed_message::ParsedMessage;
pub use responder::{Match, Responder, Unmatched};
pub use rules::{Reply, Rules};
pub use steps::{CompiledFault, CompiledSend, CompiledStep, Script};
pub use value::Value;

/// Why an expression has no value.
#[derive(Clone, Debug)]
pub enum Trouble {
    /// A message lacks this field, or this value has not been saved yet.
    Absent(Rc<str>),
    /// The row's cell in this column is empty.
    Empty(Rc<str>),
    /// The expression has chosen `nothing`.
    Nothing,
    /// What is wrong, and the remedy if there is one.
    Invalid(String, Option<String>),
}

/// A [`Trouble`], and the place in the scenario that it comes from.
#[derive(Clone, Debug)]
pub struct Mistake {
    pub span: Range<usize>,
    pub trouble: Trouble,
}

impl Trouble {
    fn invalid(text: impl Into<String>) -> Self {
        Self::Invalid(text.into(), None)
    }

    fn at(self, span: &Range<usize>) -> Mistake {
        Mistake { span: span.clone(), trouble: self }
    }
}

impl Mistake {
    pub fn text(&self) -> String {
        match &self.trouble {
            Trouble::Absent(name) => format!("`{name}` has no value here"),
            Trouble::Empty(name) => format!("`{name}` is empty"),
            Trouble::Nothing => "`nothing` can only leave out an AVP or an attribute".into(),
            Trouble::Invalid(text, _) => text.clone(),
        }
    }

    pub fn error(&self, source: &Source) -> Error {
        self.error_after("", source)
    }

    fn error_after(&self, preface: &str, source: &Source) -> Error {
        let remedy = match &self.trouble {
            Trouble::Absent(name) | Trouble::Empty(name) => Some(format!(
                "give a default, as in ${{{name} or 0}}, or leave the field out with ${{{name} or nothing}}"
            )),
            Trouble::Nothing => None,
            Trouble::Invalid(_, remedy) => remedy.clone(),
        };
        remedy.into_iter().fold(source.error(self.span.clone(), format!("{preface}{}", self.text())), Error::remedy)
    }
}
