//! Refuses a scenario that reads well but cannot mean what its writer wants.

use std::ops::Range;

use panalab_common::config::{At, Error, Source, nearest};
use panalab_common::deviation::DeviationId;
use panalab_common::explain::Secrets;

use super::expect::{Expect, Messages};
use super::fault::Fault;
use super::format::{Network, Scenario, Step};
use super::load::Load;
use super::vocabulary::{self, ANY_RUN};
use super::{Action, Purpose};
use crate::lab::topology::{Kind, Node, Topology};
use crate::lens::Lens;
use crate::script::Script;

mod scripts;

struct Validator<'a> {
    source: &'a Source,
    scenario: &'a Scenario,
    topology: Topology,
    lens: Lens,
    /// The nodes, and those who send hand-written messages.
    parties: Vec<String>,
    /// The clients and servers that a load joins directly.
    loads: Vec<[&'a str; 2]>,
}

type Checked = Result<(), Error>;

pub fn check(source: &Source, scenario: &Scenario, purpose: &Purpose) -> Checked {
    let topology = Topology::new(source, scenario)?;
    let steps = scenario.all_steps();
    let senders = steps.iter().filter_map(|step| step.send.as_ref()).map(|send| scenario.sender_of(send));
    let parties = topology
        .nodes
        .iter()
        .map(|node| node.name.as_str())
        .chain(senders)
        .chain([topology.stranger()])
        .map(str::to_owned)
        .collect();
    let loads = steps.iter().filter_map(|step| step.load.as_ref());
    let loads = loads.filter_map(|load| Some([load.client.as_ref()?.as_str(), load.server.as_ref()?])).collect();
    let lens = Lens::new(topology.dictionaries(source, scenario)?, Secrets::Hidden);
    let validate = Validator { source, scenario, topology, lens, parties, loads };
    if let Some((_, text)) = scenario.files.iter().find(|(name, _)| !is_file_name(name)) {
        return Err(source.error(text.span(), "a file's name here cannot hold a folder"));
    }
    if let Some(node) = validate.topology.nodes.iter().find(|node| node.is_cabled && !scenario.privileged) {
        let error =
            source.error(node.heading(source), format!("{} needs an interface, and that needs privileges", node.name));
        return Err(error.remedy("say so at the top of the file: privileged = true"));
    }
    scenario.fault.iter().try_for_each(|fault| validate.fault(fault))?;
    if let Some(probe) = steps.iter().find_map(|step| step.probe.as_ref()).filter(|_| scenario.network != Network::Ipv4)
    {
        return Err(source.error(probe.span(), "a probe is a packet of IPv4").remedy("remove `network`"));
    }
    steps.iter().try_for_each(|step| validate.step(step))?;
    validate.scripted_nodes()?;
    Script::compile(source, scenario, &validate.topology, &validate.lens)?;
    if !matches!(purpose, Purpose::Serve)
        && !steps.iter().any(|step| step.expect.is_some() || validate.checks_by_itself(step))
    {
        let remedy = "add a [[step]] with, for example, expect = { result = \"success\" }";
        return Err(source
            .error(
                steps.first().map_or(0..0, |step| step.span()),
                "the scenario expects nothing, so it could never fail a check",
            )
            .remedy(remedy));
    }
    Ok(())
}

impl Validator<'_> {
    fn step(&self, step: &At<Step>) -> Checked {
        let actions = step.actions();
        let action = actions.first();
        let looks_back = step.expect.as_ref().is_some_and(|expect| !expect.that.0.is_empty());
        if actions.len() > 1 || (action.is_none() && step.wait.is_none() && !looks_back) {
            let text = if action.is_some() { "the step has more than one action" } else { "the step has no action" };
            return Err(self
                .source
                .error(step.span(), text)
                .remedy("give each [[step]] one, such as authenticate = \"alice\""));
        }
        if let Some(until) = step.until.as_ref().filter(|until| until.0.is_empty()) {
            return Err(self
                .source
                .error(until.span(), "`until` has no condition")
                .remedy("write, for example, until = { Final-Unit-Indication = true }"));
        }
        self.only_with(&step.set, step.reload.is_some(), "`reload`")?;
        action.into_iter().try_for_each(|action| self.action(action))?;
        for (wait, (node, events)) in step.wait.iter().flat_map(|wait| wait.iter().map(move |entry| (wait, entry))) {
            self.events(node, events.all(), wait.span())?;
        }
        step.expect.iter().try_for_each(|expect| self.expect(expect, step, action))
    }

    fn action(&self, action: &Action<'_>) -> Checked {
        let (names, span) = action.nodes();
        let (kinds, what): (&[Kind], _) = match action {
            Action::Start(_) | Action::Stop(_) | Action::Kill(_) => (
                &[Kind::Aaa, Kind::Nas, Kind::Pac, Kind::Mock, Kind::Client, Kind::Program],
                "a node that the runner starts",
            ),
            Action::Reload(_) => (&[Kind::Aaa, Kind::Nas], "an aaa or a nas"),
            Action::Command(_) => (&[Kind::Aaa, Kind::Nas, Kind::Pac], "an aaa, a nas or a pac"),
            Action::Send(send) => return self.send(send),
            Action::Receive(pattern) => return self.pattern(pattern, pattern.span()),
            Action::Flows(load, members) => return self.flows(load, members),
            Action::Load(load) => self.load(load).map(|()| (&[Kind::Pac][..], "a pac"))?,
            Action::Probe(_) => {
                let is_open =
                    |name: &&String| self.topology.get(name).is_some() && self.topology.gate_of(name).is_none();
                if let Some(name) = names.iter().find(is_open) {
                    return Err(self.source.error(span, format!("{name} is not the client of a NAS with [enforce]")));
                }
                (&[Kind::Pac, Kind::Program], "a client")
            }
            Action::Fault(fault) => return self.fault(fault),
            Action::Heal | Action::Sleep(_) | Action::Quiet(_) | Action::Steps(_) => return Ok(()),
            _ => (&[Kind::Pac], "a pac"),
        };
        if names.is_empty() {
            return Err(self.source.error(span, "no node is named"));
        }
        names.iter().try_for_each(|name| match self.node(name, span.clone())? {
            kind if kinds.contains(&kind) => Ok(()),
            _ => Err(self.source.error(span.clone(), format!("{name} is not {what}"))),
        })
    }

    fn load(&self, load: &At<Load>) -> Checked {
        load.plan().map_err(|text| self.source.error(load.span(), text))?;
        if load.client.is_none() {
            let error = self.source.error(load.span(), "the load has nothing to run");
            return Err(error.remedy("give the step `steps`, or name a pac to copy with client = \"alice\""));
        }
        let Some(server) = &load.server else { return Ok(()) };
        self.node(server, server.span())?;
        match self.topology.get(server).and_then(Node::backend_protocol) {
            Some(_) => Ok(()),
            None => Err(self.source.error(server.span(), format!("{} is not a Diameter or RADIUS server", **server))),
        }
    }

    fn fault(&self, fault: &At<Fault>) -> Checked {
        fault.link.iter().try_for_each(|link| self.link(link, link.span()))?;
        fault.from.iter().chain(&fault.to).try_for_each(|name| self.party(name, name.span()))?;
        fault.message.iter().try_for_each(|pattern| self.pattern(pattern, pattern.span()))?;
        let chances = [fault.loss, fault.duplicate, fault.reorder];
        let (text, remedy) = if chances.iter().any(|chance| !(0.0..=1.0).contains(chance)) {
            ("a chance must be from 0 to 1", "write 0.2 for one in five")
        } else if fault.link.is_none()
            && fault.from.is_none()
            && fault.to.is_none()
            && fault.message.is_none()
            && fault.when.0.is_empty()
        {
            ("the fault does not say where it is", "add `link`, `from`, `to` or `message`")
        } else if !(fault.drop
            || fault.partition
            || fault.changes_messages()
            || fault.delay.is_some()
            || chances.iter().any(|chance| *chance > 0.0))
        {
            (
                "the fault does nothing",
                "add `drop`, `partition`, `loss`, `duplicate`, `reorder`, `delay`, `flip`, `remove`, `set`, `add` or `eap`",
            )
        } else if fault.partition && fault.picks_messages() {
            ("a partition stops all messages", "use `drop = true` to aim at some")
        } else {
            return Ok(());
        };
        Err(self.source.error(fault.span(), text).remedy(remedy))
    }

    fn expect(&self, expect: &At<Expect>, step: &Step, action: Option<&Action<'_>>) -> Checked {
        use Action as A;
        if expect.is_empty() {
            return Err(self
                .source
                .error(expect.span(), "this expects nothing")
                .remedy("add, for example, result = \"success\""));
        }
        let has_result = matches!(
            action,
            Some(
                A::Authenticate(_)
                    | A::Load(_)
                    | A::Flows(..)
                    | A::Reauthenticate(_)
                    | A::Ping(_)
                    | A::Probe(_)
                    | A::Command(_)
                    | A::Send(_)
                    | A::Reload(_)
            )
        );
        let has_process = action.is_some_and(|action| {
            !action.nodes().0.is_empty() && !matches!(action, A::Send(_) | A::Move(_) | A::Probe(_))
        });
        self.only_with(
            &expect.result,
            has_result,
            "`authenticate`, `load`, `reauthenticate`, `ping`, `probe`, `command`, `send` or `reload`",
        )?;
        self.only_with(&expect.exit, has_process, "an action on a node")?;
        self.only_with(&expect.output, has_process || matches!(action, Some(A::Flows(..))), "an action on a node")?;
        self.only_with(&expect.rows, step.command.is_some(), "`command`")?;
        self.only_with(&expect.keys, step.load.is_none(), "single clients, not `load`")?;
        for (reasons, (node, reason)) in
            expect.reason.iter().flat_map(|reasons| reasons.all().into_iter().map(move |entry| (reasons, entry)))
        {
            node.into_iter().try_for_each(|node| self.node(node, reasons.span()).map(drop))?;
            self.word("reason", reason, vocabulary::reasons(), reasons.span())?;
        }
        if let Some(deviations) = &expect.deviations {
            for (node, ids) in deviations.lists() {
                node.into_iter().try_for_each(|node| self.events(node, &["deviation".into()], deviations.span()))?;
                let known = || DeviationId::ALL.iter().map(|id| id.code());
                ids.iter().try_for_each(|id| self.word("deviation", id, known(), deviations.span()))?;
            }
        }
        for (key, list) in expect.lists().chain(expect.links.values().map(|list| ("links", list))) {
            for pattern in list.iter().filter(|pattern| *pattern != ANY_RUN) {
                self.pattern(pattern, list.span())?;
                let home = vocabulary::list_of(pattern, key, &self.lens.dictionary);
                if home != key && (key != "links" || home == "base") {
                    return Err(self
                        .source
                        .error(list.span(), format!("`{key}` never holds {pattern}"))
                        .remedy(format!("use `{home}`")));
                }
            }
        }
        expect.links.iter().try_for_each(|(link, list)| self.link(link, list.span()))?;
        expect.log.iter().try_for_each(|(node, texts)| self.node(node, texts.span()).map(drop))?;
        expect.never.iter().try_for_each(|(node, events)| self.events(node, events.all(), events.span()))?;
        expect.messages.iter().try_for_each(|messages| self.messages(messages))
    }

    fn messages(&self, messages: &Messages) -> Checked {
        self.pattern(&messages.is, messages.is.span())?;
        messages.from.iter().chain(&messages.to).try_for_each(|name| self.party(name, name.span()))
    }

    fn only_with<T>(&self, key: &Option<At<T>>, allowed: bool, what: &str) -> Checked {
        key.iter()
            .filter(|_| !allowed)
            .try_for_each(|key| Err(self.source.error(key.span(), format!("this goes only with {what}"))))
    }

    fn node(&self, name: &str, span: Range<usize>) -> Result<Kind, Error> {
        let names = self.topology.nodes.iter().map(|node| node.name.as_str());
        let unknown = || self.source.error(span, format!("unknown node `{name}`")).remedy(nearest(name, names));
        self.topology.get(name).map(|node| node.kind).ok_or_else(unknown)
    }

    fn party(&self, name: &str, span: Range<usize>) -> Checked {
        self.word("node", name, self.parties.iter().map(String::as_str), span)
    }

    fn link(&self, link: &str, span: Range<usize>) -> Checked {
        let (one, other) = link
            .split_once('/')
            .ok_or_else(|| self.source.error(span.clone(), "a link is two nodes").remedy("write \"alice/edge\""))?;
        self.party(one, span.clone()).and(self.party(other, span.clone()))?;
        let is_ours = |name| self.topology.get(name).is_some_and(|node| node.kind.is_ours());
        if is_ours(one)
            && is_ours(other)
            && !self.loads.iter().any(|ends| ends.contains(&one) && ends.contains(&other))
            && !self.topology.may_talk(one, other)
        {
            return Err(self.source.error(span, format!("{one} and {other} have no link")));
        }
        Ok(())
    }

    fn events(&self, node: &str, events: &[String], span: Range<usize>) -> Checked {
        let kind = self.node(node, span.clone())?;
        events.iter().try_for_each(|event| {
            self.word(&format!("{} event", kind.name()), event, vocabulary::events(kind), span.clone())
        })
    }

    fn pattern(&self, pattern: &str, span: Range<usize>) -> Checked {
        if vocabulary::is_message(pattern, &self.lens.dictionary) {
            return Ok(());
        }
        Err(self.source.error(span, format!("unknown message `{pattern}`")).remedy(
            "write it as the ladder does: \"DER\", \"DEA 2001\", \"PAR C\", \"Access-Accept\", \"EAP-Success\"",
        ))
    }

    fn word<'w>(&self, what: &str, word: &str, known: impl Iterator<Item = &'w str>, span: Range<usize>) -> Checked {
        let known: Vec<_> = known.collect();
        if known.contains(&word) {
            Ok(())
        } else {
            Err(self.source.error(span, format!("unknown {what} `{word}`")).remedy(nearest(word, known)))
        }
    }
}

pub fn is_file_name(name: &str) -> bool {
    std::path::Path::new(name).file_name().is_some_and(|last| last == name)
}
