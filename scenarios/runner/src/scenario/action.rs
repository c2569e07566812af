//! What the steps of a scenario do, and in which order.

use std::ops::Range;

use panalab_common::config::{At, Error, Source};
use panalab_common::load::Plan;

use super::fault::Fault;
use super::format::{Scenario, Step, Texts};
use super::load::Load;
use super::send::Send;

/// What a step does.
pub enum Action<'a> {
    Start(&'a At<Texts>),
    Stop(&'a At<Texts>),
    Kill(&'a At<Texts>),
    Reload(&'a At<String>),
    Authenticate(&'a At<Texts>),
    Load(&'a At<Load>),
    Ping(&'a At<Texts>),
    Probe(&'a At<Texts>),
    Reauthenticate(&'a At<Texts>),
    Logout(&'a At<Texts>),
    Move(&'a At<String>),
    Command(&'a At<Vec<String>>),
    /// A load of steps.
    Flows(&'a At<Load>, &'a [At<Step>]),
    Send(&'a At<Send>),
    Receive(&'a At<String>),
    Fault(&'a At<Fault>),
    Heal,
    Sleep(std::time::Duration),
    Quiet(std::time::Duration),
    Steps(&'a [At<Step>]),
}

impl Step {
    /// A step that makes sense has at most one.
    pub fn actions(&self) -> Vec<Action<'_>> {
        let actions = [
            self.start.as_ref().map(Action::Start),
            self.stop.as_ref().map(Action::Stop),
            self.kill.as_ref().map(Action::Kill),
            self.reload.as_ref().map(Action::Reload),
            self.authenticate.as_ref().map(Action::Authenticate),
            self.load.as_ref().map(|load| match &self.steps {
                Some(steps) => Action::Flows(load, steps),
                None => Action::Load(load),
            }),
            self.ping.as_ref().map(Action::Ping),
            self.probe.as_ref().map(Action::Probe),
            self.reauthenticate.as_ref().map(Action::Reauthenticate),
            self.logout.as_ref().map(Action::Logout),
            self.relocate.as_ref().map(Action::Move),
            self.command.as_ref().map(Action::Command),
            self.send.as_ref().map(Action::Send),
            self.receive.as_ref().map(Action::Receive),
            self.fault.as_ref().map(Action::Fault),
            self.heal.as_ref().filter(|heal| ***heal).map(|_| Action::Heal),
            self.quiet.as_ref().map(|time| Action::Quiet(time.0)),
            self.sleep.as_ref().map(|time| Action::Sleep(time.0)),
            self.steps.as_ref().filter(|_| self.load.is_none()).map(|steps| Action::Steps(steps)),
        ];
        actions.into_iter().flatten().collect()
    }

    /// Whether it sends or receives a message, or holds a step that does.
    fn has_messages(&self) -> bool {
        self.send.is_some()
            || self.receive.is_some()
            || self.steps.iter().flat_map(|steps| &**steps).any(|step| step.has_messages())
    }
}

impl Action<'_> {
    /// The nodes that it acts on, and where they are named.
    pub fn nodes(&self) -> (&[String], Range<usize>) {
        match self {
            Self::Start(names) | Self::Stop(names) | Self::Kill(names) | Self::Authenticate(names) => {
                (names.all(), names.span())
            }
            Self::Ping(names) | Self::Probe(names) | Self::Reauthenticate(names) | Self::Logout(names) => {
                (names.all(), names.span())
            }
            Self::Reload(name) | Self::Move(name) => (std::slice::from_ref(name), name.span()),
            Self::Command(words) => (words.get(..1).unwrap_or_default(), words.span()),
            Self::Load(load) if let Some(client) = &load.client => (std::slice::from_ref(client), client.span()),
            Self::Send(send) if let Some(to) = &send.to => (std::slice::from_ref(to), to.span()),
            _ => (&[], 0..0),
        }
    }
}

/// These steps and those in their groups, in the order in which they first run.
pub fn flattened(steps: &[At<Step>]) -> Vec<&At<Step>> {
    let with_members = |step| std::iter::once(step).chain(flattened(members(step)));
    steps.iter().flat_map(with_members).collect()
}

fn members(step: &At<Step>) -> &[At<Step>] {
    step.steps.as_ref().map_or(&[], |steps| steps)
}

impl Scenario {
    pub fn all_steps(&self) -> Vec<&At<Step>> {
        flattened(&self.step)
    }

    /// The steps that run as part of a load.
    pub fn loaded_steps(&self) -> impl Iterator<Item = &At<Step>> {
        self.all_steps().into_iter().filter(|step| step.load.is_some()).flat_map(|step| flattened(members(step)))
    }

    /// Makes one load of all the steps from the first that has a message to the last.
    pub(super) fn make_load(&mut self, source: &Source, plan: &Plan) -> Result<(), Error> {
        if let Some(load) = self.all_steps().iter().find_map(|step| step.load.as_ref()) {
            let error = source.error(load.span(), "the scenario has a load of its own");
            return Err(error.remedy("run it with `panalab run`, or remove `load` and keep the steps"));
        }
        let (first, last) = (
            self.step.iter().position(|step| step.has_messages()),
            self.step.iter().rposition(|step| step.has_messages()),
        );
        let (first, last) = first.zip(last).ok_or_else(|| {
            let error = Error::new(source.path(), "no step sends a message, so there is nothing to run as a load");
            error.remedy("add a step with `send`; for a load of logins, give a pac.toml with -f")
        })?;
        let steps = Vec::from_iter(self.step.drain(first..=last));
        let span = steps[0].span();
        let (load, steps) = (At::new(span.clone(), plan.clone().into()), At::new(span.clone(), steps));
        self.step.insert(first, At::new(span, Step { load: Some(load), steps: Some(steps), ..Step::default() }));
        if let Some(path) = &plan.users {
            let path = std::path::absolute(path).unwrap_or_else(|_| path.clone());
            self.csv = Some(At::new(self.csv.as_ref().map_or(0..0, At::span), path.display().to_string()));
        }
        Ok(())
    }
}
