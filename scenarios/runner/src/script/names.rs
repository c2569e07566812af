//! What the names in a template stand for: while it is compiled, and while it is evaluated.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::ops::Range;
use std::rc::Rc;

use panalab_common::config::{At, Error, Source};

use super::expression::RESERVED;
use super::rows::{Row, Rows};
use super::template::Template;
use super::{Mistake, ParsedMessage, Trouble, Value};
use crate::lens::Lens;
use crate::scenario::format::Scenario;
use crate::scenario::send::Tester;
use crate::scenario::written::Entries;

/// The variables whose values are fixed before the first step: those of the matrix, and the nodes' addresses.
pub type Constants = BTreeMap<String, Value>;

/// Where in a scenario a template stands.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Place {
    Step,
    Rule,
    Fault,
}

/// Evaluates one template, to see that it can be.
type Trial = Box<dyn Fn(Scope<'_>) -> Result<(), Mistake>>;

/// The names that the steps share, or the rules of one node.
pub struct Names<'a> {
    pub source: &'a Source,
    pub lens: &'a Lens,
    pub constants: &'a Constants,
    pub place: Place,
    pub tester: Option<&'a Tester>,
    /// Why `row` cannot be used here, if it cannot.
    pub no_row: Option<&'static str>,
    /// The name of each place in [`Values`].
    slots: Vec<String>,
    /// The columns that templates use, each with its first use.
    columns: Vec<(String, Range<usize>)>,
    trials: Vec<Trial>,
}

/// What one run of the steps, or one session at a mock, has saved and counted.
#[derive(Clone, Debug, Default)]
pub struct Values(RefCell<Vec<Option<Value>>>);

/// All that an expression can refer to.
#[derive(Clone, Copy)]
pub struct Scope<'a> {
    pub lens: &'a Lens,
    pub values: &'a Values,
    /// `run` in a step, and `nth` in a rule or a fault.
    pub number: u64,
    pub row: Option<&'a Row>,
    /// The latest comes last.
    pub messages: &'a [ParsedMessage],
    /// In an entry of `expect.messages`: the message that the entry has selected before this one.
    pub previous: Option<&'a ParsedMessage>,
}

/// A `values` or a `save` table.
#[derive(Default)]
pub struct Assignments(Vec<(usize, Rc<Template>)>);

impl<'a> Names<'a> {
    pub fn new(source: &'a Source, lens: &'a Lens, constants: &'a Constants, place: Place) -> Self {
        let (columns, trials) = Default::default();
        let slots = super::facts::NAMES.iter().filter(|_| place == Place::Step).map(|name| (*name).into()).collect();
        let no_row = Some("there is no CSV file; name one with csv = \"users.csv\"");
        Self { source, lens, constants, place, tester: None, no_row, slots, columns, trials }
    }

    pub fn error(&self, span: Range<usize>, text: impl Into<String>) -> Error {
        self.source.error(span, text)
    }

    pub fn slot(&self, name: &str) -> Option<usize> {
        self.slots.iter().position(|known| known == name)
    }

    pub fn slot_or_new(&mut self, name: &str) -> usize {
        self.slot(name).unwrap_or_else(|| {
            self.slots.push(name.into());
            self.slots.len() - 1
        })
    }

    pub fn slot_names(&self) -> impl Iterator<Item = &str> {
        self.slots.iter().map(String::as_str).filter(|name| !name.contains(['(', '.']))
    }

    /// Whether any template keeps a value or counts.
    pub fn has_slots(&self) -> bool {
        !self.slots.is_empty()
    }

    pub fn column(&mut self, name: &str, span: &Range<usize>) -> usize {
        self.columns.iter().position(|(known, _)| known == name).unwrap_or_else(|| {
            self.columns.push((name.into(), span.clone()));
            self.columns.len() - 1
        })
    }

    pub fn declare(&mut self, name: &At<String>) -> Result<usize, Error> {
        let is_in_name = |letter: char| letter.is_ascii_alphanumeric() || "_-".contains(letter);
        if !name.starts_with(|first: char| first.is_ascii_alphabetic()) || !name.chars().all(is_in_name) {
            let error = self.error(name.span(), format!("`{}` cannot name a value", **name));
            return Err(error.remedy("begin with a letter, and use ASCII letters, digits, - and _"));
        } else if RESERVED.contains(&name.as_str()) || self.constants.contains_key(&**name) {
            let error = self.error(name.span(), format!("`{}` has a meaning already", **name));
            return Err(error.remedy("give the value another name"));
        }
        Ok(self.slot_or_new(name))
    }

    pub fn assignments(&mut self, table: &Entries) -> Result<Assignments, Error> {
        let mut all = Vec::new();
        for (name, written) in &table.0 {
            let (slot, template) = (self.declare(name)?, Rc::new(self.template(written)?));
            // Rules run in any order, so what one of them saves says nothing about what the next one finds.
            let (tried, is_kept) = (template.clone(), self.place == Place::Step);
            self.try_later(move |scope| {
                let value = tried.evaluate(scope);
                scope.values.set(slot, value.clone().ok().filter(|_| is_kept));
                value.map(drop)
            });
            all.push((slot, template));
        }
        Ok(Assignments(all))
    }

    pub fn try_later(&mut self, trial: impl Fn(Scope<'_>) -> Result<(), Mistake> + 'static) {
        self.trials.push(Box::new(trial));
    }

    /// Reads the CSV file, and evaluates every template with every row, as far as that can be done without a message.
    pub fn finish(self, scenario: &Scenario, csv: Option<&At<String>>) -> Result<Rows, Error> {
        let rows =
            csv.map(|path| Rows::read(self.source, scenario, path, &self.columns)).transpose()?.unwrap_or_default();
        let without_row = rows.all.is_empty().then_some(None);
        for (number, row) in (1..).zip(rows.all.iter().map(Some).chain(without_row)) {
            let scope =
                Scope { lens: self.lens, values: &Values::default(), previous: None, number, row, messages: &[] };
            let mistakes = self.trials.iter().filter_map(|trial| trial(scope).err());
            let mut certain =
                mistakes.filter(|found| matches!(found.trouble, Trouble::Empty(_) | Trouble::Invalid(..)));
            if let Some(mistake) = certain.next() {
                let preface = row.map(|row| format!("with the row at {}:{}, ", rows.path.display(), row.line));
                return Err(mistake.error_after(&preface.unwrap_or_default(), self.source));
            }
        }
        Ok(rows)
    }
}

impl Values {
    pub fn get(&self, slot: usize) -> Option<Value> {
        self.0.borrow().get(slot)?.clone()
    }

    pub fn set(&self, slot: usize, value: Option<Value>) {
        let mut values = self.0.borrow_mut();
        let length = values.len().max(slot + 1);
        values.resize(length, None);
        values[slot] = value;
    }

    /// Roughly how many bytes the values take.
    pub fn size(&self) -> usize {
        let own = |value: &Option<Value>| match value {
            Some(Value::Text(text)) => text.len(),
            Some(Value::Bytes(bytes)) => bytes.len(),
            _ => 0,
        };
        self.0.borrow().iter().map(|value| size_of::<Value>() + own(value)).sum()
    }
}

impl Assignments {
    /// Evaluates them in order, so each sees those before it. `nothing` takes a value away.
    pub fn apply(&self, scope: Scope<'_>) -> Result<(), Mistake> {
        self.0
            .iter()
            .try_for_each(|(slot, template)| template.optional(scope).map(|value| scope.values.set(*slot, value)))
    }
}
