//! Accounting and credit for the sessions that need either. What a server has yet to take waits in the spool, on disk.
//!
//! Charging is told what happens to sessions, and says what it needs through [`Charging::next_event`].

mod credit;
mod records;
mod spool;
mod translation;

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use credit::Credit;
use foldhash::HashMap;
use panalab_common::Random;
use panalab_common::access::TerminationCause;
use panalab_common::db::outbox::{self, Posting, Ticket};
use panalab_common::diameter::app::Origin;
use panalab_common::diameter::app::accounting::Usage;
use panalab_common::diameter::{Builder, Message};
use panalab_common::ops::cli::Failure;
use panalab_common::ops::metrics::Counters;
use panalab_common::refusal::Refusal;
use panalab_common::timers::{Deadline, Timers, earliest};
use records::Series;
use spool::Spool;

use crate::config::ChargingSetup;
use crate::vocabulary::{Id, Key, Reading, Traffic};

pub use records::SessionDescription;
pub use translation::{AccessPointRecord, AuthorizedUser};

pub struct Charging {
    pub setup: ChargingSetup,
    pub spool: Spool,
    pub counters: Counters,
    origin: Origin,
    started: Instant,
    sessions: HashMap<Id, Box<ChargingSession>>,
    timers: Timers<Id>,
    /// What waits for a reading of the enforcement point's counters, by the reading's number.
    awaiting: HashMap<u64, Awaiting>,
    next_pruning: Instant,
    events: VecDeque<Event>,
    random: Random,
}

/// What charging needs from the rest of the NAS.
pub enum Event {
    /// The answer goes to [`Charging::take_credit_answer`].
    SendCreditRequest(Key, Builder),
    /// The answer goes to [`Spool::take_answer`].
    SendSpooled(Ticket, Builder),
    /// Answer with [`Charging::await_reading`].
    Measure(Key),
    /// The outcome of a session's first credit request.
    FirstCredit(Key, Result<(), Refusal>),
    CutOff(Id, Refusal),
    /// The outcome of [`Charging::translate`] for the record with this number.
    RecordSpooled(u64, Result<(), Refusal>),
}

enum Awaiting {
    Check(Key),
    /// With when and why the session ended.
    Close(Box<ChargingSession>, Instant, TerminationCause),
}

struct ChargingSession {
    key: Key,
    since: Instant,
    series: Option<Series>,
    credit: Option<Credit>,
    deadline: Deadline,
    is_awaiting_reading: bool,
}

impl Charging {
    pub fn start(now: Instant, setup: ChargingSetup, origin: Origin) -> Result<Self, Failure> {
        let (spool, random) = (Spool::open(now, setup.spool.clone(), origin.clone())?, Random::from_system());
        let (counters, sessions, timers, awaiting, events) = Default::default();
        Ok(Self {
            setup,
            spool,
            counters,
            origin,
            started: now,
            sessions,
            timers,
            awaiting,
            next_pruning: now,
            events,
            random,
        })
    }

    pub fn next_event(&mut self, now: Instant) -> Option<Event> {
        self.events.pop_front().or_else(|| self.spool.next_event(now))
    }

    pub fn deadline(&self) -> Option<Instant> {
        earliest([self.timers.next(), self.spool.deadline()])
    }

    pub fn expire(&mut self, now: Instant) {
        self.spool.expire(now);
        while let Some(id) = self.timers.pop_due(now) {
            self.check(now, id);
        }
    }

    /// Whether something is being written or sent.
    pub fn is_busy(&self, now: Instant) -> bool {
        self.is_writing() || self.spool.outbox.is_busy(now)
    }

    /// Whether something has yet to reach the spool.
    pub fn is_writing(&self) -> bool {
        self.spool.is_writing() || !self.awaiting.is_empty()
    }

    pub fn is_charging(&self, id: Id) -> bool {
        self.sessions.contains_key(&id)
    }

    /// Sends a session's last record and credit request. `reading` is the number of its final reading, if it has one.
    pub fn end(&mut self, now: Instant, id: Id, cause: TerminationCause, reading: Option<u64>) {
        let Some(mut session) = self.sessions.remove(&id) else { return };
        self.timers.set(&id, &mut session.deadline, None);
        match reading {
            Some(number) => _ = self.awaiting.insert(number, Awaiting::Close(session, now, cause)),
            None => self.close(now, *session, (now, cause), None),
        }
    }

    /// `reading` is the number of the reading that has been asked for, or `None` if nothing counts the session's traffic.
    pub fn await_reading(&mut self, now: Instant, key: Key, reading: Option<u64>) {
        match reading {
            Some(number) => _ = self.awaiting.insert(number, Awaiting::Check(key)),
            None => self.send_what_is_due(now, key, Reading::default()),
        }
    }

    pub fn take_reading(&mut self, now: Instant, number: u64, reading: Reading) {
        match self.awaiting.remove(&number) {
            Some(Awaiting::Close(session, ended, cause)) => self.close(now, *session, (ended, cause), reading.traffic),
            Some(Awaiting::Check(key)) => self.send_what_is_due(now, key, reading),
            None => {}
        }
    }

    /// Spools requests that must reach their server. Returns false if the spool has no room.
    pub fn spool_requests(&mut self, now: Instant, requests: Vec<Message>) -> bool {
        let has_room = !self.is_full();
        if has_room {
            self.spool.write(now, move |database| outbox::post(database, &requests, Posting::Now));
        }
        has_room
    }

    fn is_full(&self) -> bool {
        self.spool.length() >= self.setup.max_spooled
    }

    /// Makes the session if it is new.
    fn session(&mut self, now: Instant, key: Key) -> &mut ChargingSession {
        let (series, credit, deadline, is_awaiting_reading) = Default::default();
        let new = || Box::new(ChargingSession { key, since: now, series, credit, deadline, is_awaiting_reading });
        self.sessions.entry(key.id).or_insert_with(new)
    }

    fn close(
        &mut self,
        now: Instant,
        session: ChargingSession,
        (ended, cause): (Instant, TerminationCause),
        traffic: Option<Traffic>,
    ) {
        let usage = usage(ended - session.since, traffic);
        session.series.into_iter().for_each(|series| self.stop_series(now, series, usage, cause));
        session.credit.into_iter().for_each(|credit| self.close_credit(now, credit, (ended, usage), cause));
    }

    /// Sends what is due for a session, after a reading of its counters if that needs one.
    fn check(&mut self, now: Instant, id: Id) {
        let Some(session) = self.sessions.get_mut(&id).filter(|session| !session.is_awaiting_reading) else { return };
        let key = session.key;
        session.is_awaiting_reading =
            session.credit.is_some() || session.series.as_ref().is_some_and(|series| series.is_due(now));
        if session.is_awaiting_reading {
            self.events.push_back(Event::Measure(key));
        } else {
            self.send_what_is_due(now, key, Reading::default());
        }
    }

    fn send_what_is_due(&mut self, now: Instant, key @ Key { id, .. }: Key, reading: Reading) {
        let Some(session) = self.sessions.get_mut(&id).filter(|session| session.key == key) else { return };
        session.is_awaiting_reading = false;
        let next = earliest([self.check_series(now, id, reading.traffic), self.check_credit(now, id, reading)]);
        if let Some(session) = self.sessions.get_mut(&id) {
            self.timers.set(&id, &mut session.deadline, next);
        }
    }
}

fn usage(time: Duration, traffic: Option<Traffic>) -> Usage {
    let pair = |pick: fn(Traffic) -> [u64; 2]| traffic.map_or([None; 2], |traffic| pick(traffic).map(Some));
    let seconds = (time + Duration::from_millis(500)).as_secs().try_into().ok();
    Usage { seconds, octets: pair(|traffic| traffic.octets), packets: pair(|traffic| traffic.packets) }
}
