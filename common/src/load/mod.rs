//! Load generation: when each login or flow starts, and what came of them all. A program supplies the work.

mod diameter;
mod logins;
mod plan;
mod stations;
pub mod supplicant;
mod tally;
mod timeline;

use std::time::{Duration, Instant};

use indicatif::{ProgressBar, ProgressStyle};
use plan::Pace;
use tracing::warn;

use crate::ops::cli::{Failure, duration};
use crate::ops::operator::{Call, Operator};
use crate::ops::sleep_until;
use crate::refusal::Reason;

pub use crate::net::Traffic;
pub use diameter::{DiameterClients, rename};
pub use logins::{Clients, Login, Outcome, Users, once, run};
pub use plan::Plan;
pub use stations::Stations;
pub use tally::{Culprit, Failed, Latencies, Success, Summary, Tally};

const PROGRESS_EVERY: Duration = Duration::from_millis(250);
/// How many runs start before the answers get their turn, should we have fallen behind the rate.
const BURST: usize = 256;
/// How long clients work on answers before what that led to is sent, so that the server does not idle meanwhile.
pub const TURN: Duration = Duration::from_millis(5);

/// What a load repeats. Each repetition is called a run, and has a number that counts from 0.
pub trait Work {
    /// What the summary calls one run: `login`, or `flow`.
    const NOUN: &str;

    /// `due` is when the run was meant to start. Exactly one outcome must follow.
    fn begin(&mut self, now: Instant, number: u64, due: Instant) -> Result<(), Failure>;

    /// Waits until something happens, and records the runs that have ended. It may be cancelled.
    fn advance(&mut self, record: &mut impl FnMut(Result<Success, Failed>)) -> impl Future<Output = ()>;
}

/// Runs a load. A signal lets the runs that are under way end; a second one does not.
pub async fn drive<W: Work>(work: &mut W, plan: &Plan, shows_progress: bool) -> Result<Tally, Failure> {
    let (mut operator, began) = (Operator::new()?, Instant::now());
    let mut tally = Tally::new(W::NOUN, began);
    let (mut pace, mut redraw, mut was_stopped) = (Pace::new(plan, began), began + PROGRESS_EVERY, false);
    let style = ProgressStyle::with_template("{bar:30} {msg}").unwrap_or_else(|_| ProgressStyle::default_bar());
    let bar = if shows_progress { ProgressBar::new(1000).with_style(style) } else { ProgressBar::hidden() };
    loop {
        let now = Instant::now();
        let next = |pace: &Pace| pace.next(now).filter(|_| pace.has_room(now, tally.ended()));
        for _ in 0..BURST {
            let Some(due) = next(&pace).filter(|due| *due <= now) else { break };
            match (work.begin(now, pace.started, due), pace.started - tally.ended()) {
                (Ok(()), _) => pace.started += 1,
                (Err(failure), 0) => return Err(failure),
                (Err(failure), running) => {
                    let noun = W::NOUN;
                    bar.suspend(|| {
                        warn!(event = "load-limited", "no more than {running} {noun}s will run at a time: {failure}")
                    });
                    pace.narrow(running);
                }
            }
        }
        if pace.next(now).is_none() && tally.ended() == pace.started {
            break;
        }
        if redraw <= now {
            redraw = now + PROGRESS_EVERY;
            bar.set_position((pace.progress(now) * 1000.0) as u64);
            bar.set_message(progress(&tally, now - began));
        }
        let wake = next(&pace).map_or(redraw, |due| due.min(redraw));
        let pause = async { if wake <= now { tokio::task::yield_now().await } else { sleep_until(Some(wake)).await } };
        let mut record = |outcome| tally.record(outcome);
        tokio::select! {
            biased;
            call = operator.next() => match call {
                Call::Stop if was_stopped => break,
                _ => {
                    was_stopped = true;
                    pace.stop();
                }
            },
            () = work.advance(&mut record) => {}
            () = pause => {}
        }
    }
    bar.finish_and_clear();
    tally.fail(Reason::NoAnswer.code(), pace.started - tally.ended(), "it was under way when the load was interrupted");
    tally.fail(tally::NOT_STARTED, pace.missed(), "the duration ended before there was a place or the time for it");
    tally.took = pace.elapsed(Instant::now());
    Ok(tally)
}

fn progress(tally: &Tally, elapsed: Duration) -> String {
    let (succeeded, failed) = (tally.succeeded(), tally.failed);
    let p99 = tally.latencies.at(0.99).map(|time| format!(", p99 {}", duration(time))).unwrap_or_default();
    format!("{succeeded} succeeded, {failed} failed, {:.0} a second{p99}", succeeded as f64 / elapsed.as_secs_f64())
}
