//! Load generation: when logins start, who logs in, and what came of it. A program supplies the clients.

mod plan;
mod stations;
pub mod supplicant;
mod tally;

use std::time::{Duration, Instant};

use indicatif::{ProgressBar, ProgressStyle};
use plan::Pace;
use tracing::warn;

use super::config::{Credential, Overrides, PacSetup, read_users};
use crate::ops::cli::{Exit, Failure, Results, duration};
use crate::ops::operator::{Call, Operator};
use crate::ops::sleep_until;
use crate::refusal::{Reason, Refusal};
use crate::secret::Secret;

pub use crate::net::Traffic;
pub use plan::Plan;
pub use stations::Stations;
pub use tally::Success;
use tally::Tally;

const NUMBER: &str = "{n}";
const PROGRESS_EVERY: Duration = Duration::from_millis(250);
/// How many logins start before the answers get their turn, should we have fallen behind the rate.
const BURST: usize = 256;
/// How long clients work on answers before what that led to is sent, so that the server does not idle meanwhile.
pub const TURN: Duration = Duration::from_millis(5);

/// One login to make.
#[derive(Debug)]
pub struct Login {
    /// When it was meant to start.
    pub due: Instant,
    pub identity: String,
    pub credential: Credential,
}

/// How one login ended.
pub type Outcome = Result<Success, Refusal>;

/// Many clients of one protocol.
pub trait Clients {
    const PROTOCOL: &str;
    const HAS_LOGOUT: bool = true;

    /// Exactly one outcome must follow.
    fn begin(&mut self, now: Instant, login: Login) -> Result<(), Failure>;

    /// Waits until something happens, and records the logins that have ended. It may be cancelled.
    fn advance(&mut self, record: &mut impl FnMut(Outcome)) -> impl Future<Output = ()>;
}

/// Who logs in.
pub enum Users {
    Pattern(String, Credential),
    Listed(Vec<(String, Credential)>),
}

impl Users {
    /// With a file of users, the client's own file needs no identity.
    pub fn overrides(plan: &Plan, flags: Overrides) -> Overrides {
        Overrides { identity: flags.identity.or(plan.users.as_ref().map(|_| String::new())), ..flags }
    }

    pub fn new(plan: &Plan, setup: &PacSetup) -> Result<Self, Failure> {
        let mut defaults = setup.credential.clone();
        let Some(path) = &plan.users else {
            if plan.user_count.is_some() && defaults.sim.is_none() && !setup.identity.contains(NUMBER) {
                return Err(Failure::usage("--user-count needs {n} in the identity, as in user{n}@example.net"));
            }
            defaults.complete(&setup.identity).map_err(Failure::usage)?;
            return Ok(Self::Pattern(setup.identity.clone(), defaults));
        };
        let users = read_users(path, &defaults)?;
        if users.iter().any(|(_, own)| own.is_none()) {
            if defaults.method.eap().is_some() && !defaults.takes_password() && defaults.tls.is_none() {
                return Err(Failure::usage("for a SIM method, the file of users needs the headings imsi,k,opc"));
            }
            defaults.complete("every user").map_err(Failure::usage)?;
        } else {
            users.iter().flat_map(|(_, own)| own).find(|own| own.tls.is_some()).into_iter().for_each(Credential::warn);
        }
        Ok(Self::Listed(
            users.into_iter().map(|(identity, own)| (identity, own.unwrap_or_else(|| defaults.clone()))).collect(),
        ))
    }

    fn nth(&self, index: u64, plan: &Plan) -> (String, Credential) {
        let (identity, credential) = match self {
            Self::Listed(users) => return users[(index % users.len() as u64) as usize].clone(),
            Self::Pattern(identity, credential) => (identity, credential),
        };
        if let Some(sim) = &credential.sim {
            let imsi = sim.imsi.plus(plan.user_count.map_or(0, |count| index % count)).unwrap_or(sim.imsi);
            return credential.with_card(imsi, sim.card.key.clone());
        }
        let number = (plan.user_count.map_or(index, |count| index % count) + 1).to_string();
        let numbered = |password: &Secret| {
            let text = str::from_utf8(password.expose()).ok().filter(|text| text.contains(NUMBER))?;
            Some(credential.with_password(text.replace(NUMBER, &number).into()))
        };
        let own = credential.password.as_ref().and_then(numbered);
        (identity.replace(NUMBER, &number), own.unwrap_or_else(|| credential.clone()))
    }
}

/// Makes one login.
pub async fn once(clients: &mut impl Clients, identity: &str, credential: &Credential) -> Result<Outcome, Failure> {
    let (now, mut ended) = (Instant::now(), None);
    clients.begin(now, Login { due: now, identity: identity.into(), credential: credential.clone() })?;
    loop {
        clients.advance(&mut |outcome| ended = Some(outcome)).await;
        if let Some(outcome) = ended.take() {
            return Ok(outcome);
        }
    }
}

/// Runs a load, and prints its summary. A signal lets the logins that are under way end; a second one does not.
pub async fn run<C: Clients>(clients: &mut C, users: &Users, plan: &Plan, results: Results) -> Result<Exit, Failure> {
    let (mut operator, mut tally, began) = (Operator::new()?, Tally::new(), Instant::now());
    let (mut pace, mut redraw, mut was_stopped) = (Pace::new(plan, began), began + PROGRESS_EVERY, false);
    let style = ProgressStyle::with_template("{bar:30} {msg}").unwrap_or_else(|_| ProgressStyle::default_bar());
    let bar = if tracing::enabled!(tracing::Level::INFO) {
        ProgressBar::new(1000).with_style(style)
    } else {
        ProgressBar::hidden()
    };
    loop {
        let now = Instant::now();
        let next = |pace: &Pace| pace.next(now).filter(|_| pace.has_room(tally.ended()));
        for _ in 0..BURST {
            let Some(due) = next(&pace).filter(|due| *due <= now) else { break };
            let (identity, credential) = users.nth(pace.started, plan);
            match (clients.begin(now, Login { due, identity, credential }), pace.started - tally.ended()) {
                (Ok(()), _) => pace.started += 1,
                (Err(failure), 0) => return Err(failure),
                (Err(failure), running) => {
                    bar.suspend(|| {
                        warn!(event = "load-limited", "no more than {running} logins will run at a time: {failure}")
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
            () = clients.advance(&mut record) => {}
            () = pause => {}
        }
    }
    bar.finish_and_clear();
    tally.fail(Reason::NoAnswer.code(), pace.started - tally.ended(), "it was under way when the load was interrupted");
    tally.fail(tally::NOT_STARTED, pace.missed(), "the duration ended before there was a place or the time for it");
    let plan = &Plan { stay: plan.stay || !C::HAS_LOGOUT, ..plan.clone() };
    Ok(tally.conclude(plan, C::PROTOCOL, pace.elapsed(Instant::now()), results))
}

fn progress(tally: &Tally, elapsed: Duration) -> String {
    let (succeeded, failed) = (tally.succeeded(), tally.failed);
    let p99 = tally.latency(0.99).map(|time| format!(", p99 {}", duration(time))).unwrap_or_default();
    format!("{succeeded} succeeded, {failed} failed, {:.0} a second{p99}", succeeded as f64 / elapsed.as_secs_f64())
}
