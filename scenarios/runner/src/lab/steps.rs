//! Plays a scenario's steps in order, and stops at the first that fails.

use std::time::{Duration, Instant, SystemTime};

use panalab_common::config::{At, Error};
use panalab_common::explain::Secrets;
use tokio::time::timeout;

use super::Lab;
use super::journal::Mark;
use super::topology::Kind;
use crate::check::{Done, Judge};
use crate::report::redaction::hide_in_command;
use crate::scenario::Action;
use crate::scenario::expect::Expect;
use crate::scenario::format::{Scenario, Step};

const STEP_TIMEOUT: Duration = Duration::from_secs(30);
/// How long an expectation that is not met may wait for a log line or a message that is on its way.
const GRACE: Duration = Duration::from_secs(2);

type Played = Result<(), Vec<Error>>;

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
        // Servers first, so that no dial is wasted.
        let automatic = self.topology.nodes.iter().rev().filter(|node| !matches!(node.kind, Kind::Pac | Kind::Server));
        let names: Vec<_> = automatic.map(|node| node.name.clone()).filter(|name| !is_started_by_step(name)).collect();
        let mut previous = SystemTime::now();
        let started = timeout(STEP_TIMEOUT, self.start(&names, None))
            .await
            .unwrap_or_else(|_| Err("the nodes did not start in time".into()));
        started.map_err(|text| vec![Error::new(self.source.path(), text)])?;
        self.play_steps(&scenario.step, &mut previous).await?;
        let unused: Vec<_> = self.network.with(|state| state.faults.unused().map(|fault| fault.span()).collect());
        let remedy = "no message fitted it; a field can be set only to a value of its own length, and not inside TLS";
        let errors: Vec<_> =
            unused.into_iter().map(|span| self.source.error(span, "this fault never struck").remedy(remedy)).collect();
        if errors.is_empty() { Ok(()) } else { Err(errors) }
    }

    /// `previous` is when the step before began: an event may come between its action and the wait for it.
    async fn play_steps(&mut self, steps: &[At<Step>], previous: &mut SystemTime) -> Played {
        for step in steps {
            for _ in 0..step.repeat.map_or(1, usize::from) {
                Box::pin(self.play_step(step, previous)).await.inspect_err(|_| self.mark_failure(step))?;
            }
        }
        Ok(())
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

    async fn play_step(&mut self, step: &At<Step>, previous: &mut SystemTime) -> Played {
        let (since, began, source) = (SystemTime::now(), Instant::now(), self.source);
        let action = step.actions().pop();
        let fail = |text: String| {
            vec![source.error(
                action.as_ref().map(|action| action.nodes().1).filter(|span| !span.is_empty()).unwrap_or(step.span()),
                text,
            )]
        };
        let limit = step.timeout.map_or(STEP_TIMEOUT, |time| time.0)
            + step
                .sleep
                .as_deref()
                .copied()
                .or(step.load.as_ref().and_then(|load| load.duration.as_ref()?.parse().ok()))
                .map_or(Duration::ZERO, |time| time.0);
        let overdue = |what: &str| format!("{what} in {}", humantime::format_duration(limit));
        let mut done = match &action {
            Some(Action::Steps(group)) => self.play_steps(group, previous).await.map(|()| Done::default())?,
            action => {
                self.network.journal.change(|record| {
                    record.marks.push(Mark {
                        time: since,
                        text: describe(step, action.as_ref(), self.setting.secrets),
                        has_failed: false,
                    })
                });
                match action {
                    Some(action) => timeout(limit, self.act(action, step))
                        .await
                        .unwrap_or_else(|_| Err(overdue("the step did not finish")))
                        .map_err(fail)?,
                    None => Done::default(),
                }
            }
        };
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
        let settled = self.settle(since).await;
        self.check_survival().map_err(fail)?;
        if step.expect.as_ref().is_some_and(|expect| expect.checks_absence()) {
            settled.map_err(fail)?;
        }
        self.judge(step, since, &done).await
    }

    async fn judge(&mut self, step: &At<Step>, since: SystemTime, done: &Done) -> Played {
        let nothing = Expect::default();
        let expect = step.expect.as_deref().unwrap_or(&nothing);
        let (journal, lens) = (&self.network.journal, &self.network.lens);
        let verdict = |record: &_| {
            Judge { source: self.source, step, since, done, record, lens, earlier: &self.logins }.verdict(expect)
        };
        let _ = timeout(GRACE, journal.until(|record| verdict(record).1.is_empty().then_some(()))).await;
        let (logins, misses) = verdict(&journal.read());
        self.logins.extend(logins.into_iter().filter(|_| step.steps.is_none()));
        if misses.is_empty() { Ok(()) } else { Err(misses) }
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
                Some(Kind::Program) if status == 0 => {}
                _ => return Err(self.last_words(&record, name, process.started)),
            }
        }
        Ok(())
    }
}

/// The step in a few words, for the ladder.
fn describe(step: &Step, action: Option<&Action<'_>>, secrets: Secrets) -> String {
    let nodes = action.map(|action| action.nodes().0.join(", ")).unwrap_or_default();
    match action {
        Some(Action::Start(_)) => format!("start {nodes}"),
        Some(Action::Stop(_)) => format!("stop {nodes}"),
        Some(Action::Kill(_)) => format!("kill {nodes}"),
        Some(Action::Reload(_)) => format!("reload {nodes}"),
        Some(Action::Authenticate(_)) => format!("authenticate {nodes}"),
        Some(Action::Load(load)) => format!("load {nodes} {}", load.flags().join(" ")),
        Some(Action::Ping(_)) => format!("ping from {nodes}"),
        Some(Action::Probe(_)) => format!("probe from {nodes}"),
        Some(Action::Reauthenticate(_)) => format!("re-authenticate {nodes}"),
        Some(Action::Logout(_)) => format!("log out {nodes}"),
        Some(Action::Move(_)) => format!("move {nodes}"),
        Some(Action::Command(words)) if secrets == Secrets::Hidden => hide_in_command(words),
        Some(Action::Command(words)) => words.join(" "),
        Some(Action::Send(send)) => format!("send {} to {nodes}", *send.message),
        Some(Action::Fault(_)) => "add a fault".into(),
        Some(Action::Heal) => "heal".into(),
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
