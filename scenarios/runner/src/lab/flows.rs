//! Runs a list of steps as a load: many flows at once, each with its own row, values and sessions.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::rc::Rc;
use std::time::{Instant, SystemTime};

use futures_util::future::LocalBoxFuture;
use futures_util::stream::FuturesUnordered;
use futures_util::{FutureExt, StreamExt};
use panalab_common::config::{At, Error};
use panalab_common::load::{self, Culprit, Failed, Success, Traffic, Work};
use panalab_common::ops::cli::{Exit, Failure};
use panalab_common::refusal::Reason;
use serde_json::json;
use tokio::time::{sleep, timeout};

use super::Lab;
use super::commands::Commands;
use super::endpoint::{Endpoint, Exchange};
use super::journal::{Entry, Fate, Record, Seen};
use super::steps::STEP_TIMEOUT;
use super::topology::Edge;
use crate::check::{Done, Judge};
use crate::scenario::expect::{Expect, Outcome};
use crate::scenario::format::Step;
use crate::scenario::load::Load;
use crate::script::facts::Decision;
use crate::script::{CompiledSend, CompiledStep, Flow, ParsedMessage, Script, Values};

/// How many messages, and how many log lines, of a load are kept for the ladder and the report.
const RECORDED: usize = 2000;

/// The reasons for which a flow can fail, beside those of an answer.
const MISSED: &str = "expectation-missed";
const NO_VALUE: &str = "no-value";

type Steps<'a> = (&'a [At<Step>], &'a [CompiledStep]);

/// What all the flows of one load share.
struct Player<'a> {
    script: Rc<Script>,
    steps: Steps<'a>,
    endpoints: BTreeMap<&'a str, Endpoint>,
    inherited: Values,
    commands: Rc<RefCell<Commands>>,
}

struct Flows<'a> {
    player: &'a Player<'a>,
    running: FuturesUnordered<LocalBoxFuture<'a, Result<Success, Failed>>>,
}

/// Why a flow has failed: the code of the reason, and the particulars.
type Stopped = (&'static str, String);

impl Lab<'_> {
    pub(super) async fn run_flows(&mut self, load: &Load, step: &Step, steps: Steps<'_>) -> Result<Done, String> {
        let (plan, journal) = (load.plan()?, &self.network.journal);
        let endpoints =
            self.processes.iter().filter_map(|(name, process)| Some((name.as_str(), process.endpoint()?.clone())));
        let (script, inherited) = (self.script.clone(), self.flow.values.clone());
        let player = Player { script, steps, endpoints: endpoints.collect(), inherited, commands: Rc::default() };
        player.endpoints.values().for_each(|endpoint| endpoint.count_in(&player.commands));
        // An expectation about the wire or the logs needs all of them.
        journal.limit(
            (!step.expect.as_ref().is_some_and(|expect| expect.reads_journal()) && step.wait.is_none())
                .then_some(RECORDED),
        );
        let mut flows = Flows { player: &player, running: FuturesUnordered::new() };
        let tally =
            load::drive(&mut flows, &plan, self.setting.shows_progress).await.map_err(|failure| failure.to_string());
        let [left_out, _] = journal.limit(None);
        let (tally, commands) = (tally?, player.commands.borrow());
        let dial_errors = self
            .network
            .with(|state| state.dial_errors.clone())
            .into_iter()
            .map(|(node, text)| format!("  {node:10} {text}"));
        let mut summary =
            tally.summary(&plan, commands.protocol(), commands.lines().into_iter().chain(dial_errors).collect());
        summary.object["commands"] = commands.to_json();
        summary.object["requests_per_second"] = json!(commands.count() as f64 / tally.took.as_secs_f64());
        summary.object["unrecorded_messages"] = json!(left_out);
        let client =
            self.topology.nodes.iter().find(|node| commands.is_sender(&node.name)).map_or("load", |node| &node.name);
        self.network.note(Entry::new(client, summary.object.clone()));
        let outcome = match summary.exit {
            Exit::Success => Outcome::Success,
            Exit::NoAnswer => Outcome::Timeout,
            _ => Outcome::Rejected,
        };
        let output = summary.lines.join("\n");
        self.loads.push(summary);
        Ok(Done { outcomes: vec![outcome], output, ..Done::default() })
    }
}

impl Work for Flows<'_> {
    const NOUN: &'static str = "flow";

    fn begin(&mut self, _: Instant, number: u64, due: Instant) -> Result<(), Failure> {
        self.running.push(self.player.run(number, due).boxed_local());
        Ok(())
    }

    async fn advance(&mut self, record: &mut impl FnMut(Result<Success, Failed>)) {
        // Flows that fail at once never wait, and would keep signals and the nodes from their turn.
        tokio::task::consume_budget().await;
        let Some(first) = self.running.next().await else { return std::future::pending().await };
        record(first);
        // The flows that take the places of these then send their requests in one batch.
        while let Some(Some(outcome)) = self.running.next().now_or_never() {
            record(outcome);
        }
    }
}

impl Player<'_> {
    async fn run(&self, number: u64, due: Instant) -> Result<Success, Failed> {
        let (mut flow, mut traffic) = (Flow::new(&self.script, number + 1, self.inherited.clone()), Traffic::default());
        let played = match flow.begin() {
            Ok(()) => self.play(self.steps, &mut flow, &mut traffic).await,
            Err(mistake) => Err(self.stopped(NO_VALUE, &mistake.error(&self.script.source))),
        };
        played.map(|()| Success { latency: due.elapsed(), traffic, logged_out: true }).map_err(|(reason, detail)| {
            let culprit = Culprit { user: flow.user().map(str::to_owned), line: flow.row().map(|row| row.line) };
            Failed { number, culprit, reason, detail }
        })
    }

    async fn play(&self, (steps, compiled): Steps<'_>, flow: &mut Flow, traffic: &mut Traffic) -> Result<(), Stopped> {
        for (step, compiled) in steps.iter().zip(compiled) {
            for round in (1..).take(if flow.meets(&compiled.when) { usize::MAX } else { 0 }) {
                let began = Instant::now();
                let (mut done, messages) = self.act(step, compiled, flow, traffic).await?;
                done.took = began.elapsed();
                messages.iter().for_each(|message| traffic.add(message.bytes.len()));
                messages.iter().for_each(|message| flow.remember(message.clone()));
                self.judge(step, compiled, flow, (&done, &messages))?;
                let is_over = flow.end_round(step, compiled, round);
                if is_over
                    .map_err(|error| self.stopped(if compiled.until.is_some() { MISSED } else { NO_VALUE }, &error))?
                {
                    break;
                }
            }
        }
        Ok(())
    }

    /// Gives the step's request and answer too.
    async fn act(
        &self,
        step: &At<Step>,
        compiled: &CompiledStep,
        flow: &mut Flow,
        traffic: &mut Traffic,
    ) -> Result<(Done, Vec<ParsedMessage>), Stopped> {
        let late = |what: &str| {
            (Reason::NoAnswer.code(), format!("line {}: {what} in the step's time", self.script.line_of(&step.span())))
        };
        if let Some(send) = &compiled.send {
            let Some(limit) = step.timeout else { return self.send(send, flow).await };
            return timeout(limit.0, self.send(send, flow)).await.map_err(|_| {
                self.commands.borrow_mut().record((&send.name, &send.from, send.draft.protocol()), None, limit.0);
                late("no answer came")
            })?;
        } else if let Some(kind) = &step.receive {
            let received = timeout(step.timeout.map_or(STEP_TIMEOUT, |time| time.0), flow.receive(kind)).await;
            return Ok((Done::default(), received.map_err(|_| late(&format!("no {} came", **kind)))?));
        } else if let Some(time) = &step.sleep {
            sleep(time.0).await;
        } else if let Some(members) = &step.steps {
            Box::pin(self.play((members, &compiled.members), flow, traffic)).await?;
        }
        Ok(Default::default())
    }

    async fn send(&self, send: &CompiledSend, flow: &mut Flow) -> Result<(Done, Vec<ParsedMessage>), Stopped> {
        let stopped = || (Reason::PeerUnreachable.code(), format!("{} is not running", send.from));
        let (endpoint, began) = (self.endpoints.get(&*send.from).ok_or_else(stopped)?, Instant::now());
        let exchange = endpoint.exchange(send, flow, true).await;
        let exchange = exchange.map_err(|mistake| self.stopped(NO_VALUE, &mistake.error(&self.script.source)))?;
        self.commands.borrow_mut().record(
            (&send.name, &send.from, send.draft.protocol()),
            exchange.answer.as_ref().ok(),
            began.elapsed(),
        );
        let done = Done::of_exchange(send, &exchange, &self.script.lens);
        self.script.uses_outcomes.then(|| {
            flow.note_outcome(exchange.request.as_ref(), done.answer.as_ref(), Decision::of(done.answer.as_ref()))
        });
        let Exchange { request, answer } = exchange;
        Ok((done, request.into_iter().chain(answer).collect()))
    }

    /// Checks a step as a single run would, with the step's own messages in place of the wire.
    fn judge(
        &self,
        step: &At<Step>,
        compiled: &CompiledStep,
        flow: &Flow,
        (done, messages): (&Done, &[ParsedMessage]),
    ) -> Result<(), Stopped> {
        let needs_messages = step.expect.as_ref().is_some_and(|expect| expect.reads_journal());
        if step.expect.is_none() && done.outcomes.iter().all(|outcome| *outcome == Outcome::Success) {
            return Ok(());
        }
        let since = SystemTime::UNIX_EPOCH;
        let seen = |message: &ParsedMessage| {
            let (from, to) = compiled
                .send
                .as_ref()
                .map(|send| (&*send.from, send.to.as_deref().unwrap_or_default()))
                .unwrap_or_default();
            let (from, to) = if message.is_request() { (from, to) } else { (to, from) };
            Seen {
                time: since,
                way: Edge::new(from, to, message.protocol).way(0),
                bytes: message.bytes.clone(),
                fate: Fate::default(),
            }
        };
        let record =
            Record { messages: messages.iter().filter(|_| needs_messages).map(seen).collect(), ..Record::default() };
        let judge = Judge {
            source: &self.script.source,
            step,
            compiled,
            scope: flow.scope(),
            since,
            done,
            record: &record,
            earlier: &[],
        };
        let misses = judge.exchange(step.expect.as_deref().unwrap_or(&Expect::default()));
        match (misses.first(), done.reason) {
            (None, _) => Ok(()),
            (Some(_), Some(reason)) => {
                Err((reason.code(), format!("line {}: {}", self.script.line_of(&step.span()), done.output)))
            }
            (Some(miss), None) => Err(self.stopped(MISSED, miss)),
        }
    }

    fn stopped(&self, reason: &'static str, error: &Error) -> Stopped {
        let text =
            Vec::from_iter(error.message().lines().map(|line| Vec::from_iter(line.split_whitespace()).join(" ")))
                .join("; ");
        (reason, format!("line {}: {text}", error.line().unwrap_or_default()))
    }
}
