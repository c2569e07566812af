//! Accounting and credit for the sessions that need either. What a server has yet to take waits in the spool, on disk.

mod credit;
mod radius_sessions;
mod records;
mod translation;

use std::sync::Arc;
use std::time::{Duration, Instant};

use credit::Credit;
use foldhash::HashMap;
use panalab_common::access::TerminationCause;
use panalab_common::config::Location;
use panalab_common::db::outbox::{self, Outbox, Posting, Ticket};
use panalab_common::db::{Database, Error, Schema, Store};
use panalab_common::diameter::Message;
use panalab_common::diameter::app::Origin;
use panalab_common::diameter::app::accounting::Usage;
use panalab_common::ops::cli::Failure;
use panalab_common::refusal::Refusal;
use panalab_common::timers::{Deadline, Timers, earliest};
use records::Series;

use crate::backend::Key;
use crate::backend::diameter::Token;
use crate::config::ChargingSetup;
use crate::enforce::{Reading, Traffic};
use crate::passthrough::Core;
use crate::vocabulary::Id;

const SPOOL: Schema =
    Schema { table: "panalab_spool_version", migrations: &[outbox::TABLE, include_str!("spool-2.sql")] };
const RETRY: Duration = Duration::from_secs(1);

pub struct Charging {
    pub setup: ChargingSetup,
    pub outbox: Outbox,
    pub store: Store<Core>,
    origin: Origin,
    started: Instant,
    sessions: HashMap<Id, Box<ChargingSession>>,
    timers: Timers<Id>,
    /// What has yet to be given to the spool, and when that is tried again after a failure.
    unwritten: Vec<Work>,
    retry_at: Option<Instant>,
    /// The spool has a job. It has one at a time, so that a failure cannot change the order.
    has_job: bool,
    /// What waits for a reading of the enforcement point's counters, by the reading's number.
    awaiting: HashMap<u64, Awaiting>,
    next_pruning: Instant,
}

enum Awaiting {
    Watch(Key),
    /// With when and why the session ended.
    Close(Box<ChargingSession>, Instant, TerminationCause),
}

type Work = Arc<dyn Fn(&mut dyn Database) -> Result<(), Error> + Send + Sync>;

/// What one session is charged by.
struct ChargingSession {
    key: Key,
    since: Instant,
    series: Option<Series>,
    credit: Option<Credit>,
    deadline: Deadline,
    /// A reading has been asked for.
    is_awaiting: bool,
}

impl Charging {
    /// The spool is made when it is first needed.
    pub fn start(setup: ChargingSetup, origin: Origin) -> Result<Self, Failure> {
        let location = setup.spool.clone();
        let failure =
            |error: &dyn std::fmt::Display| Failure::usage(format!("cannot use the spool {location}: {error}"));
        panalab_common::db::check(&location, &SPOOL).map_err(|error| failure(&error))?;
        let store = Store::start(location.clone(), SPOOL, None).map_err(|error| failure(&error))?;
        let (outbox, sessions, timers, unwritten, retry_at, has_job, awaiting) = Default::default();
        let started = Instant::now();
        Ok(Self {
            setup,
            outbox,
            store,
            origin,
            started,
            sessions,
            timers,
            unwritten,
            retry_at,
            has_job,
            awaiting,
            next_pruning: started,
        })
    }

    pub fn deadline(&self) -> Option<Instant> {
        earliest([self.timers.next(), self.outbox.deadline(), self.retry_at])
    }

    /// Whether something is being written or sent.
    pub fn is_busy(&self, now: Instant) -> bool {
        self.is_writing() || self.outbox.is_busy(now)
    }

    /// Whether something has yet to reach the spool.
    pub fn is_writing(&self) -> bool {
        self.has_job || !self.awaiting.is_empty()
    }

    fn is_full(&self) -> bool {
        self.outbox.length + self.unwritten.len() >= self.setup.max_spooled
    }

    fn charging_session(&mut self, now: Instant, key: Key) -> &mut ChargingSession {
        self.sessions.entry(key.id).or_insert_with(|| {
            Box::new(ChargingSession {
                key,
                since: now,
                series: None,
                credit: None,
                deadline: Deadline::default(),
                is_awaiting: false,
            })
        })
    }
}

impl Core {
    /// Sends what an earlier run has left, among it the stop records of the sessions that it had when it died.
    pub fn recover_spool(&mut self, now: Instant) {
        if matches!(&self.charging.store.location, Location::Sqlite(path) if path.exists()) {
            self.spool(now, Arc::new(|database| outbox::recover(database, "")));
        }
    }

    pub fn expire_charging(&mut self, now: Instant) {
        if self.charging.retry_at.take_if(|at| *at <= now).is_some() {
            self.write_spool(now);
        }
        while let Some(id) = self.charging.timers.pop_due(now) {
            self.check_charging(now, id);
        }
    }

    /// It must come before the enforcement point forgets the session.
    pub fn end_charging(&mut self, now: Instant, id: Id, cause: TerminationCause) {
        let Some(mut charging_session) = self.charging.sessions.remove(&id) else { return };
        self.charging.timers.set(&id, &mut charging_session.deadline, None);
        match self.enforcer.as_mut().and_then(|enforcer| enforcer.measure(id)) {
            Some(number) => _ = self.charging.awaiting.insert(number, Awaiting::Close(charging_session, now, cause)),
            None => self.settle(now, *charging_session, (now, cause), None),
        }
    }

    pub fn take_reading(&mut self, now: Instant, number: u64, reading: Reading) {
        match self.charging.awaiting.remove(&number) {
            Some(Awaiting::Close(charging_session, ended, cause)) => {
                self.settle(now, *charging_session, (ended, cause), reading.traffic)
            }
            Some(Awaiting::Watch(key)) => {
                let Some(charging_session) =
                    self.charging.sessions.get_mut(&key.id).filter(|charging_session| charging_session.key == key)
                else {
                    return;
                };
                charging_session.is_awaiting = false;
                self.act_on(now, key.id, reading);
            }
            None => {}
        }
    }

    /// Says whether the spool had room for them.
    pub fn spool_requests(&mut self, now: Instant, requests: Vec<Message>) -> bool {
        let has_room = !self.charging.is_full();
        if has_room {
            let post = move |database: &mut dyn Database| outbox::post(database, &requests, Posting::Now);
            self.spool(now, Arc::new(post));
        }
        has_room
    }

    fn settle(
        &mut self,
        now: Instant,
        charging_session: ChargingSession,
        (ended, cause): (Instant, TerminationCause),
        traffic: Option<Traffic>,
    ) {
        let usage = usage(ended - charging_session.since, traffic);
        charging_session.series.into_iter().for_each(|series| self.stop_series(now, series, usage, cause));
        charging_session.credit.into_iter().for_each(|credit| self.close_credit(now, credit, (ended, usage), cause));
    }

    /// Sends what is due, after a reading of the session's counters if that needs one.
    fn check_charging(&mut self, now: Instant, id: Id) {
        let Some(charging_session) =
            self.charging.sessions.get_mut(&id).filter(|charging_session| !charging_session.is_awaiting)
        else {
            return;
        };
        let needs_reading = charging_session.credit.is_some()
            || charging_session.series.as_ref().is_some_and(|series| series.is_due(now));
        match self.enforcer.as_mut().filter(|_| needs_reading).and_then(|enforcer| enforcer.measure(id)) {
            Some(number) => {
                charging_session.is_awaiting = true;
                self.charging.awaiting.insert(number, Awaiting::Watch(charging_session.key));
            }
            None => self.act_on(now, id, Reading::default()),
        }
    }

    fn act_on(&mut self, now: Instant, id: Id, reading: Reading) {
        let next = earliest([self.watch_series(now, id, reading.traffic), self.watch_credit(now, id, reading)]);
        if let Some(charging_session) = self.charging.sessions.get_mut(&id) {
            self.charging.timers.set(&id, &mut charging_session.deadline, next);
        }
    }

    /// What fails is kept in memory, and tried again in its order.
    fn spool(&mut self, now: Instant, work: Work) {
        self.charging.unwritten.push(work);
        self.write_spool(now);
    }

    fn write_spool(&mut self, now: Instant) {
        let charging = &mut self.charging;
        if charging.has_job || charging.retry_at.is_some() || charging.unwritten.is_empty() {
            return;
        }
        let (batch, count) = (charging.unwritten.clone(), charging.unwritten.len());
        charging.has_job = true;
        let write = move |database: &mut dyn Database| batch.iter().try_for_each(|work| work(database));
        charging.store.submit(now, "", write, move |core, now, outcome| {
            core.charging.has_job = false;
            if outcome.is_err() {
                core.charging.retry_at = Some(now + RETRY);
                return;
            }
            core.charging.unwritten.drain(..count);
            core.charging.outbox.wake(now);
            core.write_spool(now);
        });
    }

    /// The realm and the name under which a server is told of a session.
    fn addressee(&self, id: Id) -> Option<(String, String)> {
        let session = self.sessions.get(&id)?;
        Some((session.binding.realm().to_owned(), session.user_name().into_owned()))
    }
}

fn usage(time: Duration, traffic: Option<Traffic>) -> Usage {
    let pair = |pick: fn(Traffic) -> [u64; 2]| traffic.map_or([None; 2], |traffic| pick(traffic).map(Some));
    let seconds = (time + Duration::from_millis(500)).as_secs().try_into().ok();
    Usage { seconds, octets: pair(|traffic| traffic.octets), packets: pair(|traffic| traffic.packets) }
}

impl Core {
    /// Sends the requests in the spool that are due.
    pub fn send_spooled(&mut self, now: Instant) {
        let Some(job) = self.charging.outbox.claim(now) else { return };
        self.charging.store.submit(now, "", job, |core, now, claimed| {
            for ticket in core.charging.outbox.take(now, claimed) {
                let request = core.charging.origin.copy(&ticket.request);
                core.backends.diameter.links.node.send(now, Token::Spooled(ticket), request, None);
            }
        });
    }

    pub fn take_spooled_answer(&mut self, now: Instant, ticket: Ticket, answer: Result<Message, Refusal>) {
        let job = self.charging.outbox.conclude(now, ticket, answer);
        self.charging.store.submit(now, "", job, |_, _, _| {});
    }
}
