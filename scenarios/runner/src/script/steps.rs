//! Compiles the steps and the faults of a scenario.

use std::collections::BTreeMap;
use std::ops::Range;
use std::rc::Rc;

use panalab_common::config::{At, Error, Source};

use super::alteration::Alteration;
use super::condition::split_bound;
use super::draft::Draft;
use super::draft::eap::EapPacket;
use super::names::Assignments;
use super::rows::Rows;
use super::template::Template;
use super::{Conditions, Names, Place, Rules, Sessions};
use crate::lab::topology::Topology;
use crate::lens::Lens;
use crate::scenario::fault::Fault;
use crate::scenario::format::{Protocol, Scenario, Step};
use crate::scenario::scripted::Scripted;
use crate::scenario::send::{NewLink, Round, Send};
use crate::scenario::vocabulary;
use crate::scenario::written::Written;

pub struct Script {
    pub source: Source,
    pub lens: Lens,
    /// One for each step of the scenario.
    pub steps: Vec<CompiledStep>,
    /// Those that hold from the start.
    pub faults: Vec<Rc<CompiledFault>>,
    /// Those of each mock and each scripted client.
    pub rules: BTreeMap<String, Rc<Rules>>,
    pub rows: Rows,
    pub sessions: Sessions,
    /// Whether it names any `outcome`. A load is spared the work of setting those otherwise.
    pub uses_outcomes: bool,
    pub(super) values: Assignments,
}

/// The parts of a step that hold templates.
pub struct CompiledStep {
    pub send: Option<CompiledSend>,
    pub fault: Option<Rc<CompiledFault>>,
    /// The words of a `command` after the node's name.
    pub command: Vec<Template>,
    /// The `with` and the `has` of each entry in `expect.messages`.
    pub messages: Vec<[Conditions; 2]>,
    /// The alternatives in `expect.that`.
    pub that: Vec<Conditions>,
    pub when: Conditions,
    pub skip_unless: Conditions,
    pub save: Assignments,
    pub until: Option<Conditions>,
    pub members: Vec<CompiledStep>,
}

pub struct CompiledSend {
    pub from: Rc<str>,
    /// Absent if it goes back to the sender of an earlier request.
    pub to: Option<String>,
    pub draft: Draft,
    /// Its kind, as the scenario has it.
    pub name: String,
    /// The sender has a table of its own in the scenario.
    pub is_declared: bool,
    pub login: Option<Round>,
    pub link: Option<NewLink>,
    pub alteration: Option<Alteration>,
}

pub struct CompiledFault {
    pub keys: At<Fault>,
    pub when: Conditions,
    pub fits_size: Box<dyn Fn(usize) -> bool>,
    pub alteration: Option<Alteration>,
    pub insertion: Option<EapPacket>,
}

/// A scenario, and what the runner has made of its nodes.
#[derive(Clone, Copy)]
pub(super) struct Context<'a> {
    pub scenario: &'a Scenario,
    pub topology: &'a Topology,
}

impl Script {
    pub fn compile(source: &Source, scenario: &Scenario, topology: &Topology, lens: &Lens) -> Result<Self, Error> {
        let (context, no_table) = (Context { scenario, topology }, Scripted::default());
        let mut rules = BTreeMap::new();
        for node in topology.nodes.iter().filter(|node| node.kind.is_scripted()) {
            let names = Names::new(source, lens, &scenario.constants, Place::Rule);
            let own = names.rules(&node.name, scenario.scripted(&node.name).unwrap_or(&no_table), context)?;
            rules.insert(node.name.clone(), Rc::new(own));
        }
        let mut names = Names::new(source, lens, &scenario.constants, Place::Step);
        names.tester = scenario.tester.as_deref();
        names.no_row.take_if(|_| scenario.csv.is_some());
        let values = names.assignments(&scenario.values)?;
        let faults = scenario.fault.iter().map(|fault| names.fault(fault)).collect::<Result<_, _>>()?;
        let steps = names.steps(&scenario.step, context)?;
        let rows = names.finish(scenario, scenario.csv.as_ref())?;
        Ok(Self {
            source: source.clone(),
            lens: lens.clone(),
            steps,
            faults,
            rules,
            rows,
            sessions: Sessions::new(),
            uses_outcomes: source.text().contains("outcome"),
            values,
        })
    }

    pub fn line_of(&self, span: &Range<usize>) -> usize {
        line_of(&self.source, span)
    }

    /// Whether any fault needs to know how RADIUS packets are signed.
    pub fn signs(&self) -> bool {
        fn any_signs(steps: &[CompiledStep]) -> bool {
            steps.iter().any(|step| step.fault.as_ref().is_some_and(|fault| fault.signs()) || any_signs(&step.members))
        }
        self.faults.iter().any(|fault| fault.signs()) || any_signs(&self.steps)
    }
}

/// Sh has a PNR and a PNA too, so those names do not tell the protocol.
fn protocol_of(message: &str) -> Option<Protocol> {
    let [one, other] = [false, true].map(|excludes| vocabulary::protocol_in(message, excludes));
    (one == other).then_some(one)
}

pub(super) fn line_of(source: &Source, span: &Range<usize>) -> usize {
    source.error(span.clone(), "").line().unwrap_or_default()
}

impl CompiledFault {
    /// Whether it needs to know how RADIUS packets are signed.
    pub fn signs(&self) -> bool {
        self.insertion.is_some() || self.alteration.as_ref().is_some_and(|alteration| alteration.signs)
    }
}

impl Names<'_> {
    fn steps(&mut self, steps: &[At<Step>], context: Context<'_>) -> Result<Vec<CompiledStep>, Error> {
        steps.iter().map(|step| self.step(step, context)).collect()
    }

    /// The parts are compiled in the order in which they are used, so a value is known only after the step that saves it.
    fn step(&mut self, step: &Step, context: Context<'_>) -> Result<CompiledStep, Error> {
        let when = step.when.as_ref().map(|when| self.conditions(when, None)).transpose()?.unwrap_or_default();
        let send =
            step.send.as_ref().map(|send| self.send(send, context.scenario.sender_of(send), context)).transpose()?;
        let words = step.command.iter().flat_map(|words| words.iter().skip(1).map(|word| (word, words.span())));
        let command = words.map(|(word, span)| self.text_template(word, span)).collect::<Result<_, _>>()?;
        let fault = step.fault.as_ref().map(|fault| self.fault(fault)).transpose()?;
        let members = self.steps(step.steps.as_ref().map_or(&[], |steps| steps), context)?;
        let wanted = step.expect.iter().flat_map(|expect| &expect.messages);
        // A released scenario may ask for a value that no field can have, to show that no message has it.
        let messages = wanted.map(|wanted| {
            self.check_negations(&wanted.has, protocol_of(&wanted.is))?;
            Ok([self.conditions(&wanted.with, None)?, self.conditions(&wanted.has, None)?])
        });
        let messages = messages.collect::<Result<_, Error>>()?;
        let alternatives = step.expect.iter().flat_map(|expect| &expect.that.0);
        let that = alternatives.map(|table| self.conditions(table, None)).collect::<Result<_, _>>()?;
        let save = self.assignments(&step.save)?;
        let skip_unless =
            step.skip.as_ref().map(|skip| self.conditions(&skip.unless, None)).transpose()?.unwrap_or_default();
        let protocol = send.as_ref().map(|send| send.draft.protocol());
        let until = step.until.as_ref().map(|until| self.conditions(until, protocol)).transpose()?;
        Ok(CompiledStep { send, fault, command, messages, that, when, skip_unless, save, until, members })
    }

    pub(super) fn send(
        &mut self,
        send: &Send,
        from: &str,
        Context { scenario, topology }: Context<'_>,
    ) -> Result<CompiledSend, Error> {
        let (declared, no_table) = (scenario.scripted(from), Scripted::default());
        let is_scripted = topology.get(from).is_some_and(|node| node.kind.is_scripted());
        let to = if self.place == Place::Rule {
            send.to.as_deref().map(String::as_str)
        } else {
            topology.receiver_of(scenario, send)
        };
        let of_tester =
            [send.login.as_ref().map(At::span), send.alter.as_ref().map(At::span), send.link.as_ref().map(At::span)];
        if let Some(span) = of_tester.into_iter().flatten().next().filter(|_| is_scripted) {
            let error =
                self.error(span, "a mock, a scripted client and a load send only whole messages, on their own links");
            return Err(error.remedy("give `from` a name that no node has, or add a fault"));
        }
        let alteration =
            send.alter.as_ref().map(|alter| self.alteration(&alter.alteration(), Some(send.protocol(false))));
        Ok(CompiledSend {
            alteration: alteration.transpose()?.flatten(),
            login: send.login.as_deref().copied(),
            link: send.link.as_deref().copied(),
            from: from.into(),
            to: to.map(str::to_owned),
            draft: self.draft(send, declared.or(is_scripted.then_some(&no_table)))?,
            name: send.message.trim().into(),
            is_declared: declared.is_some(),
        })
    }

    fn fault(&mut self, keys: &At<Fault>) -> Result<Rc<CompiledFault>, Error> {
        let outer = (self.place, self.no_row);
        (self.place, self.no_row) = (Place::Fault, Some("a fault has no row; put the cell in [values]"));
        let protocol = keys.message.as_ref().and_then(|name| protocol_of(name));
        if let Some(table) = keys.insert_eap.as_ref().filter(|_| protocol == Some(Protocol::Pana)) {
            let error = self.error(table.span(), "PANA numbers its requests, so none can be put between two others");
            return Err(
                error.remedy("aim the fault at the DEA or the Access-Challenge that brings the packet to the NAS")
            );
        }
        let fault = CompiledFault {
            keys: keys.clone(),
            when: self.conditions(&keys.when, protocol)?,
            fits_size: self.size(keys.size.as_ref())?,
            alteration: self.alteration(&keys.alteration(), protocol)?,
            insertion: keys.insert_eap.as_ref().map(|table| self.eap_packet(table)).transpose()?,
        };
        (self.place, self.no_row) = outer;
        Ok(Rc::new(fault))
    }

    fn size(&self, written: Option<&At<Written>>) -> Result<Box<dyn Fn(usize) -> bool>, Error> {
        let Some(written) = written else { return Ok(Box::new(|_| true)) };
        let bound =
            written.as_text().and_then(split_bound).and_then(|(bound, limit)| Some((bound, limit.parse().ok()?)));
        match (&**written, bound) {
            (&Written::Integer(wanted @ 0..), _) => Ok(Box::new(move |size| size as i128 == wanted)),
            (_, Some((bound, limit))) => Ok(Box::new(move |size| bound(size.cmp(&limit)))),
            _ => Err(self
                .error(written.span(), "this is not a size")
                .remedy("write a number of bytes, or a bound such as \"> 1200\"")),
        }
    }
}
