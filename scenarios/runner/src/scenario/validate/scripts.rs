//! Checks who sends what to whom, and what a load of steps may hold.

use panalab_common::config::At;

use super::{Checked, Validator};
use crate::lab::topology::Kind;
use crate::scenario::format::{Protocol, Step};
use crate::scenario::load::Load;
use crate::scenario::scripted::Rule;
use crate::scenario::send::Send;
use crate::scenario::{Action, flattened};

impl Validator<'_> {
    /// Whether a step can fail without an expectation, for another cause than a broken node.
    pub(super) fn checks_by_itself(&self, step: &Step) -> bool {
        let is_scripted = |send: &At<Send>| {
            self.topology.get(self.scenario.sender_of(send)).is_some_and(|node| node.kind.is_scripted())
        };
        step.send.as_ref().is_some_and(is_scripted) || step.receive.is_some() || step.until.is_some()
    }

    pub(super) fn scripted_nodes(&self) -> Checked {
        if let Some(tester) = &self.scenario.tester {
            tester.to.iter().try_for_each(|to| self.node(to, to.span()).map(drop))?;
            if let Some(user) = &tester.user
                && self.node(user, user.span())? != Kind::Pac
            {
                return Err(self.source.error(user.span(), format!("{} is not a pac", **user)));
            }
        }
        for (name, table) in self.scenario.mock.iter().chain(&self.scenario.client) {
            if let Some(to) = table.to.as_ref().filter(|_| self.scenario.mock.contains_key(name)) {
                return Err(self
                    .source
                    .error(to.span(), "only a client has a server to send to")
                    .remedy("a mock's `send` can have a `to`"));
            }
            let of_rules =
                table.on.iter().flat_map(|rule| rule.send.0.iter().map(|send| &send.to).chain([&rule.forward]));
            for other in of_rules.chain([&table.to]).flatten() {
                self.node(other, other.span())?;
                if **other == *name {
                    return Err(self.source.error(other.span(), format!("{name} cannot send to itself")));
                }
            }
            if let Some(to) = table.on.iter().filter_map(|rule| self.forwards_back(name, rule)).next() {
                return Err(self
                    .source
                    .error(to.span(), format!("these requests would come back to {name}, and go round for ever")));
            }
            if let Some(rule) = table
                .on
                .iter()
                .find(|rule| self.scenario.client.contains_key(name) && is_for_radius_server(&rule.message))
            {
                let error = self.source.error(rule.message.span(), "a client gets only Disconnect and CoA requests");
                return Err(error.remedy(format!("make it a server with [mock.{name}]")));
            }
        }
        Ok(())
    }

    /// The rule's `forward`, if that leads back to its own node through rules for the same kind of request.
    fn forwards_back<'r>(&self, node: &str, rule: &'r Rule) -> Option<&'r At<String>> {
        let onward = |name: &&str| {
            let same = self
                .scenario
                .scripted(name)?
                .on
                .iter()
                .find(|other| other.message.eq_ignore_ascii_case(&rule.message))?;
            same.forward.as_ref().map(|to| to.as_str())
        };
        let first = rule.forward.as_ref()?;
        std::iter::successors(Some(first.as_str()), onward)
            .take(self.topology.nodes.len())
            .any(|name| name == node)
            .then_some(first)
    }

    pub(super) fn send(&self, send: &At<Send>) -> Checked {
        if let Some(after) = &send.after {
            return Err(self
                .source
                .error(after.span(), "`after` is for the `send` of a rule")
                .remedy("put a step with `sleep` before this one"));
        }
        send.to.iter().try_for_each(|to| self.node(to, to.span()).map(drop))?;
        if let Some(round) = &send.login {
            if self.scenario.tester.as_ref().is_none_or(|tester| tester.user.is_none()) {
                return Err(self
                    .source
                    .error(round.span(), "the tester has no user")
                    .remedy("name a pac, with tester.user = \"alice\""));
            } else if !["Access-Request", "DER", "STR"]
                .iter()
                .any(|kind| kind.eq_ignore_ascii_case(send.message.trim()))
            {
                return Err(self
                    .source
                    .error(round.span(), "only an Access-Request, a DER or an STR can be part of a login"));
            }
        }
        let (from, to) = (self.scenario.sender_of(send), self.topology.receiver_of(self.scenario, send));
        let (sender, protocol) =
            (self.topology.get(from).map(|node| node.kind), send.protocol(self.scenario.scripted(from).is_some()));
        let span = send.to.as_ref().map_or(send.span(), At::span);
        match (sender, to.and_then(|to| self.topology.get(to))) {
            (Some(Kind::Mock), _) => Ok(()),
            (_, None) if protocol != Protocol::Mobility => Err(self
                .source
                .error(span, "the message does not say where it goes")
                .remedy("add `to`, with the name of a node")),
            (Some(Kind::Client), Some(to))
                if !to.serves(protocol) && [Protocol::Diameter, Protocol::Radius].contains(&protocol) =>
            {
                let remedy = match to.kind {
                    Kind::Server | Kind::Program => format!("add to its table: protocol = \"{}\"", protocol.name()),
                    Kind::Mock => "give it a rule for this kind of request".into(),
                    _ => "a mock can send a request to a client that has dialled it".into(),
                };
                Err(self.source.error(span, format!("{} does not serve {}", to.name, protocol.title())).remedy(remedy))
            }
            _ => Ok(()),
        }
    }

    pub(super) fn flows(&self, load: &At<Load>, members: &[At<Step>]) -> Checked {
        load.plan().map_err(|text| self.source.error(load.span(), text))?;
        if let Some(key) = load.key_of_logins() {
            let error =
                self.source.error(load.span(), format!("`{key}` is for a load of logins, and this is a load of steps"));
            return Err(if key == "users" {
                error.remedy("name the file at the top, with csv = \"users.csv\"")
            } else {
                error
            });
        }
        let steps = flattened(members);
        if steps.iter().all(|step| step.send.is_none()) {
            return Err(self.source.error(load.span(), "no step of this load sends a message"));
        }
        steps.into_iter().try_for_each(|step| self.loaded_step(step))
    }

    fn loaded_step(&self, step: &At<Step>) -> Checked {
        let refuse = |span, text: &str, remedy: &str| Err(self.source.error(span, text).remedy(remedy));
        let outside = "put it before or after the load";
        if !step
            .actions()
            .iter()
            .all(|action| matches!(action, Action::Send(_) | Action::Receive(_) | Action::Sleep(_) | Action::Steps(_)))
        {
            return refuse(step.span(), "a load can hold only `send`, `receive`, `sleep` and `steps`", outside);
        } else if step.skip.is_some() {
            return refuse(step.span(), "one flow cannot skip a whole load", outside);
        } else if let Some(wait) = &step.wait {
            return refuse(
                wait.span(),
                "a flow cannot tell its own events from those of the other flows",
                "wait for a message with `receive`",
            );
        } else if let Some(send) = &step.send
            && let Some(node) = self.topology.get(self.scenario.sender_of(send)).filter(|node| !node.kind.is_scripted())
        {
            return refuse(
                send.span(),
                &format!("a load cannot send as {}", node.name),
                "name a scripted client or a mock in `from`",
            );
        }
        let Some(expect) = &step.expect else { return Ok(()) };
        let has_messages = step.send.is_some() || step.receive.is_some();
        let lists = expect
            .lists()
            .filter(|(key, _)| !has_messages || !["diameter", "radius"].contains(key))
            .map(|(_, list)| list.span());
        let entries = expect.messages.iter().filter(|entry| {
            !has_messages
                || entry.gap.is_some()
                || step.receive.is_some() && (entry.from.is_some() || entry.to.is_some())
        });
        let tables =
            expect.log.values().chain(expect.never.values()).map(At::span).chain(expect.links.values().map(At::span));
        let others = [
            expect.reason.as_ref().map(At::span),
            expect.deviations.as_ref().map(At::span),
            expect.keys.as_ref().map(At::span),
        ];
        match lists.chain(entries.map(At::span)).chain(tables).chain(others.into_iter().flatten()).next() {
            Some(span) => refuse(
                span,
                "in a load, a step sees only its own request and its answer",
                "use `result`, `within`, `after`, or `messages` about those two",
            ),
            None => Ok(()),
        }
    }
}

fn is_for_radius_server(message: &str) -> bool {
    crate::scenario::vocabulary::radius_message(message).is_some_and(|code| !code.is_order())
}
