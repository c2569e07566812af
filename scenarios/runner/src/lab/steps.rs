//! Plays a scenario's steps in order, and stops at the first that fails.

use std::time::{Duration, Instant, SystemTime};

use panalab_common::config::{At, Error};
use panalab_common::explain::Secrets;
use tokio::time::timeout;

use super::Lab;
use super::journal::{Mark, Record, Seen};
use super::topology::{Kind, Node};
use crate::check::{Done, Judge};
use crate::report::redaction::hide_in_command;
use crate::scenario::Action;
use crate::scenario::expect::Expect;
use crate::scenario::format::{Scenario, Step};
use crate::script::facts::Fact;
use crate::script::{CompiledStep, Value};

pub const STEP_TIMEOUT: Duration = Duration::from_secs(30);
/// How long an expectation that is not met may wait for a log line or a message that is on its way.
const GRACE: Duration = Duration::from_secs(2);

/// How long a `receive` step waits for the answer to the request that it has seen.
const ANSWER_TIME: Duration = Duration::from_secs(1);
/// How many of a step's last messages its templates can look back on.
const LOOKED_BACK_ON: usize = 256;

type Played = Result<(), Stop>;

/// Why the steps have not all run.
pub enum Stop {
    /// A step's own expectations were not met.
    Missed(Vec<Error>),
    /// Something else went wrong.
    Failed(Vec<Error>),
    Skipped(String),
}

impl From<Vec<Error>> for Stop {
    fn from(errors: Vec<Error>) -> Self {
        Self::Failed(errors)
    }
}

impl Lab<'_> {
    pub async fn play(&mut self, scenario: &Scenario) -> Played {
        let steps = scenario.all_steps();
        let is_started_by_step = |name: &String| {
            let mut actions = steps.iter().flat_map(|step| step.actions());
            let first = actions.find(|action| {
                matches!(action, Action::Start(_) | Action::Stop(_) | Action::Kill(_))
                    && action.nodes().0.contains(name)
            });
            matches!(first, Some(Action::Start(_)))
        };
        let (mut previous, script) = (SystemTime::now(), self.script.clone());
        self.start_all(|node| !matches!(node.kind, Kind::Pac | Kind::Server) && !is_started_by_step(&node.name))
            .await?;
        self.play_steps(&scenario.step, &script.steps, &mut previous).await?;
        let errors: Vec<_> = self.network.with(|state| {
            let remedy =
                "no message fitted it; a field can be set only to a value of its own length, and not inside TLS";
            let never_struck = |span| self.source.error(span, "this fault never struck").remedy(remedy);
            state
                .faults
                .unused()
                .map(|(fault, mistake)| {
                    mistake.map_or(never_struck(fault.span()), |mistake| mistake.error(self.source))
                })
                .collect()
        });
        if errors.is_empty() { Ok(()) } else { Err(errors.into()) }
    }

    /// Works out the scenario's values, adds its faults, and starts the chosen nodes.
    pub async fn start_all(&mut self, is_chosen: impl Fn(&Node) -> bool) -> Result<(), Vec<Error>> {
        self.flow.begin().map_err(|mistake| vec![mistake.error(self.source)])?;
        self.network
            .with(|state| self.script.faults.iter().for_each(|fault| state.faults.add(fault, &self.flow.values)));
        // Servers first, so that no dial is wasted.
        let names = Vec::from_iter(
            self.topology.nodes.iter().rev().filter(|node| is_chosen(node)).map(|node| node.name.clone()),
        );
        let started = timeout(STEP_TIMEOUT, self.start(&names, None)).await;
        started
            .unwrap_or_else(|_| Err("the nodes did not start in time".into()))
            .map_err(|text| vec![Error::new(self.source.path(), text)])
    }

    /// `previous` is when the step before began: an event may come between its action and the wait for it.
    async fn play_steps(&mut self, steps: &[At<Step>], compiled: &[CompiledStep], previous: &mut SystemTime) -> Played {
        for (step, compiled) in steps.iter().zip(compiled) {
            for round in (1..).take(if self.flow.meets(&compiled.when) { usize::MAX } else { 0 }) {
                let played = Box::pin(self.play_step(step, compiled, previous)).await;
                let is_over = played
                    .and_then(|()| Ok(self.flow.end_round(step, compiled, round).map_err(|error| vec![error])?));
                if is_over
                    .inspect_err(|stop| _ = (!matches!(stop, Stop::Skipped(_))).then(|| self.mark_failure(step)))?
                {
                    step.skip
                        .iter()
                        .filter(|_| !self.flow.meets(&compiled.skip_unless))
                        .try_for_each(|skip| Err(Stop::Skipped(skip.because.clone())))?;
                    break;
                }
            }
        }
        Ok(())
    }

    /// Waits for a message that no earlier step has received, and for its answer. Gives the message's time.
    pub(super) async fn receive(&mut self, pattern: &str) -> SystemTime {
        let (journal, lens) = (&self.network.journal, &self.network.lens);
        let taken = self.received.entry(pattern.to_ascii_uppercase()).or_insert(SystemTime::UNIX_EPOCH);
        let mut checked = *taken;
        let found = journal.until(|record| {
            let mut new = record
                .messages_since(checked)
                .iter()
                .filter(|seen| seen.time > *taken)
                .inspect(|seen| checked = seen.time);
            new.find(|seen| !seen.fate.lost && seen.parsed().is(pattern, lens)).cloned()
        });
        let message = found.await;
        let is_request = message.parsed().is_request();
        *taken = message.time;
        let answers =
            |seen: &&Seen| seen.way.from == message.way.to && seen.way.to == message.way.from && seen.answers(&message);
        let answer = |record: &mut Record| record.messages_since(message.time).iter().find(answers).cloned();
        let answer = if is_request { timeout(ANSWER_TIME, journal.until(answer)).await.ok() } else { None };
        self.own_messages.extend(std::iter::once(&message).chain(&answer).map(Seen::parsed));
        message.time
    }

    pub(super) async fn await_quiet(&self, time: Duration) {
        let last_time = |record: &Record| record.messages.iter().rfind(|seen| !seen.is_base()).map(|seen| seen.time);
        loop {
            let last = last_time(&self.network.journal.read());
            if timeout(time, self.network.journal.until(|record| (last_time(record) != last).then_some(())))
                .await
                .is_err()
            {
                return;
            }
        }
    }

    /// Lets the templates see what has passed on the wire. A step's own request and answer stay the latest.
    fn look_back(&mut self) {
        let record = self.network.journal.read();
        let new = record.messages_since(self.looked_back);
        let arrived = new[new.len().saturating_sub(LOOKED_BACK_ON)..]
            .iter()
            .filter(|seen| seen.time > self.looked_back && !seen.fate.lost);
        arrived
            .map(Seen::parsed)
            .chain(self.own_messages.iter().cloned())
            .for_each(|message| self.flow.remember(message));
        self.flow.has_own_last = !self.own_messages.is_empty();
        self.looked_back = new.last().map_or(self.looked_back, |seen| seen.time);
    }

    /// A group of steps has no mark of its own, unless its own expectation fails.
    fn mark_failure(&self, step: &Step) {
        self.network.journal.change(|record| match record.marks.last_mut() {
            Some(mark) if mark.has_failed || step.steps.is_none() => mark.has_failed = true,
            _ => record.marks.push(Mark {
                time: SystemTime::now(),
                text: "check the group of steps".into(),
                has_failed: true,
            }),
        });
    }

    async fn play_step(&mut self, step: &At<Step>, compiled: &CompiledStep, previous: &mut SystemTime) -> Played {
        let (since, began, source) = (SystemTime::now(), Instant::now(), self.source);
        let action = step.actions().pop();
        let fail = |text: String| {
            vec![source.error(
                action.as_ref().map(|action| action.nodes().1).filter(|span| !span.is_empty()).unwrap_or(step.span()),
                text,
            )]
        };
        let scheduled = match &action {
            Some(Action::Sleep(time) | Action::Quiet(time)) => *time,
            // Each request of a flow has a time limit of its own.
            Some(Action::Flows(..)) if step.timeout.is_none() => Duration::from_secs(u32::MAX.into()),
            Some(Action::Load(load) | Action::Flows(load, _)) => {
                load.plan().map(|plan| plan.scheduled_time()).unwrap_or_default()
            }
            _ => Duration::ZERO,
        };
        let limit = step.timeout.map_or(STEP_TIMEOUT, |time| time.0) + scheduled;
        self.look_back();
        if !matches!(action, None | Some(Action::Sleep(_) | Action::Fault(_) | Action::Heal | Action::Steps(_))) {
            self.own_messages.clear();
        }
        let overdue = |what: &str| format!("{what} in {}", humantime::format_duration(limit));
        let mut done = match &action {
            Some(Action::Steps(group)) => {
                self.play_steps(group, &compiled.members, previous).await.map(|()| Done::default())?
            }
            action => {
                self.network.journal.change(|record| {
                    record.marks.push(Mark {
                        time: since,
                        text: describe(step, compiled, action.as_ref(), self.setting.secrets),
                        has_failed: false,
                    })
                });
                match action {
                    Some(action) => {
                        let late = if let Action::Receive(kind) = action {
                            format!("no {} came", ***kind)
                        } else {
                            "the step did not finish".into()
                        };
                        let acted = timeout(limit, self.act(action, step, compiled))
                            .await
                            .unwrap_or_else(|_| Err(overdue(&late)));
                        acted.map_err(|text| {
                            self.mistake.take().map_or_else(|| fail(text), |mistake| vec![mistake.error(source)])
                        })?
                    }
                    None => Done::default(),
                }
            }
        };
        let since = done.since.map_or(since, |earlier| earlier.min(since));
        let earliest = if action.is_none() { *previous } else { since };
        for (wait, (node, events)) in step.wait.iter().flat_map(|wait| wait.iter().map(move |entry| (wait, entry))) {
            for event in events.all() {
                let taken =
                    timeout(limit.saturating_sub(began.elapsed()), self.network.journal.take(node, &[event], earliest))
                        .await;
                taken
                    .map_err(|_| vec![source.error(wait.span(), overdue(&format!("{node} did not log `{event}`")))])?;
            }
        }
        (done.took, *previous) = (began.elapsed(), since);
        // The journal has only the beginning of a load of steps, so it cannot show that the load's logins have settled.
        let settled = if matches!(action, Some(Action::Flows(..))) { Ok(()) } else { self.settle(since).await };
        self.check_survival().map_err(fail)?;
        if step.expect.as_ref().is_some_and(|expect| expect.checks_absence()) {
            settled.map_err(fail)?;
        }
        self.look_back();
        let last_exit = self
            .network
            .journal
            .read()
            .entries
            .iter()
            .rfind(|entry| entry.event() == "exited")
            .and_then(|entry| entry.fields["status"].as_i64());
        self.flow.set_fact(Fact::Status, last_exit.map(|status| Value::Number(status.into())));
        self.judge(step, compiled, since, &done).await.inspect(|()| self.look_back())
    }

    async fn judge(&mut self, step: &At<Step>, compiled: &CompiledStep, since: SystemTime, done: &Done) -> Played {
        let nothing = Expect::default();
        let expect = step.expect.as_deref().unwrap_or(&nothing);
        let (journal, scope) = (&self.network.journal, self.flow.scope());
        let verdict = |record: &_| {
            Judge { source: self.source, step, compiled, scope, since, done, record, earlier: &self.logins }
                .verdict(expect)
        };
        // The conditions in `that` are about what has happened already.
        let grace = if compiled.that.is_empty() || expect.reads_journal() { GRACE } else { Duration::ZERO };
        let _ = timeout(grace, journal.until(|record| verdict(record).1.is_empty().then_some(()))).await;
        let (logins, misses) = verdict(&journal.read());
        self.logins.extend(logins.into_iter().filter(|_| step.steps.is_none()));
        match (misses.is_empty(), &step.expect) {
            (true, _) => Ok(()),
            (_, Some(_)) => Err(Stop::Missed(misses)),
            (_, None) => Err(Stop::Failed(misses)),
        }
    }

    /// A server that ends unasked, or a client that crashes, fails the step whatever it expects.
    fn check_survival(&self) -> Result<(), String> {
        let record = self.network.journal.read();
        for (name, process) in self.processes.iter().filter(|(_, process)| !process.may_exit) {
            let Some(exit) = record.entries_since(process.started).find(|entry| entry.is(name, &["exited"])) else {
                continue;
            };
            let status = exit.fields["status"].as_i64().unwrap_or(-1);
            match self.topology.get(name).map(|node| node.kind) {
                Some(Kind::Pac) if [0, 1, 3].contains(&status) => {}
                Some(Kind::Program) if status == 0 || self.is_check => {}
                _ => return Err(self.last_words(&record, name, process.started)),
            }
        }
        Ok(())
    }
}

/// The step in a few words, for the ladder.
fn describe(step: &Step, compiled: &CompiledStep, action: Option<&Action<'_>>, secrets: Secrets) -> String {
    let nodes = action.map(|action| action.nodes().0.join(", ")).unwrap_or_default();
    match action {
        Some(Action::Start(_)) => format!("start {nodes}"),
        Some(Action::Stop(_)) => format!("stop {nodes}"),
        Some(Action::Kill(_)) => format!("kill {nodes}"),
        Some(Action::Reload(_)) => format!("reload {nodes}"),
        Some(Action::Authenticate(_)) => format!("authenticate {nodes}"),
        Some(Action::Load(load)) => format!("load {nodes} {}", load.flags().join(" ")),
        Some(Action::Flows(load, _)) => format!("load {}", load.flags().join(" ")).trim_end().into(),
        Some(Action::Ping(_)) => format!("ping from {nodes}"),
        Some(Action::Probe(_)) => format!("probe from {nodes}"),
        Some(Action::Reauthenticate(_)) => format!("re-authenticate {nodes}"),
        Some(Action::Logout(_)) => format!("log out {nodes}"),
        Some(Action::Move(_)) => format!("move {nodes}"),
        Some(Action::Command(words)) if secrets == Secrets::Hidden => hide_in_command(words),
        Some(Action::Command(words)) => words.join(" "),
        Some(Action::Send(send)) => match compiled.send.as_ref().and_then(|send| send.to.as_ref()) {
            Some(to) => format!("send {} to {to}", *send.message),
            None => format!("send {}", *send.message),
        },
        Some(Action::Receive(kind)) => format!("receive {}", ***kind),
        Some(Action::Fault(_)) => "add a fault".into(),
        Some(Action::Heal) => "heal".into(),
        Some(Action::Quiet(_)) => "wait until the wire is quiet".into(),
        Some(Action::Sleep(time)) => format!("sleep {}", humantime::format_duration(*time)),
        Some(Action::Steps(_)) | None => {
            let waits = step
                .wait
                .iter()
                .flat_map(|wait| wait.iter())
                .map(|(node, events)| format!("{node}: {}", events.all().join(", ")));
            format!("wait for {}", waits.collect::<Vec<_>>().join("; "))
        }
    }
}
