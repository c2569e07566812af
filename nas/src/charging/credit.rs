//! The NAS as a credit client (RFC 8506 §5.2.1): it asks after the server's accept, and before the client is told.

use std::time::{Duration, Instant};

use panalab_common::access::TerminationCause;
use panalab_common::db::outbox::{self, Posting};
use panalab_common::diameter::app::accounting::Usage;
use panalab_common::diameter::app::credit::{Countable, Meter, Need};
use panalab_common::diameter::node::{self, Request};
use panalab_common::diameter::{Application, Command, Fault, Message, ResultCode, avp};
use panalab_common::refusal::{Reason, Refusal};
use panalab_common::timers::earliest;

use super::{Charging, Event, usage};
use crate::vocabulary::{Id, Key, Reading};

/// How often the octets of a session are looked at.
const POLL: Duration = Duration::from_millis(500);
const SUFFIX: &str = ";credit";
/// For how long a session with a grant of volume goes on while its counters cannot be read.
const MAX_UNCOUNTED: Duration = Duration::from_secs(3);

pub(super) struct Credit {
    meter: Meter,
    /// The first CCA has not come, so the client has no access yet.
    is_opening: bool,
    /// Why the session has been cut off.
    refusal: Option<Refusal>,
}

impl Charging {
    /// Whether a session that has a credit session may be renewed. `None` for any other session.
    pub fn credit_state(&self, id: Id) -> Option<Result<(), Refusal>> {
        Some(self.sessions.get(&id)?.credit.as_ref()?.refusal.clone().map_or(Ok(()), Err))
    }

    /// Asks for a session's first credit. [`Event::FirstCredit`] follows.
    pub fn open_credit(
        &mut self,
        now: Instant,
        key: Key,
        (session_id, realm, user): (&str, &str, &str),
        countable: Countable,
    ) -> Result<(), Refusal> {
        let setup =
            self.setup.prepaid.as_ref().ok_or_else(|| Reason::ServerError.because("this NAS has no [prepaid]"))?;
        if self.is_full() {
            return Err(Reason::Overloaded.because("the spool is full, so what the session uses could not be reported"));
        }
        let (name, realm) = (format!("{session_id}{SUFFIX}"), setup.realm.as_deref().unwrap_or(realm));
        let mut meter = Meter::open(now, &self.origin, &setup.client, &name, (realm, user));
        meter.countable = countable;
        self.session(now, key).credit = Some(Credit { meter, is_opening: true, refusal: None });
        self.send_credit_request(now, key);
        Ok(())
    }

    pub fn take_credit_answer(&mut self, now: Instant, key: Key, answer: Result<Message, Refusal>) {
        let Some(credit) = self.credit(key) else { return };
        let outcome = credit.meter.take(now, answer);
        let goes_on = outcome.is_ok();
        match (std::mem::take(&mut credit.is_opening), outcome) {
            (true, outcome) => {
                // A refused session has used no time.
                credit.is_opening = !goes_on;
                self.events.push_back(Event::FirstCredit(key, outcome));
            }
            (false, Ok(())) => self.store_recovery_requests(now, key),
            (false, Err(refusal)) => self.cut_off(key, refusal),
        }
        if goes_on {
            self.check(now, key.id);
        }
    }

    /// Serves a credit server's RAR (§5.5). `key_of` finds the session that has a Session-Id.
    pub fn take_credit_request(
        &mut self,
        now: Instant,
        Request { message, via, .. }: &Request,
        node: &node::Settings,
        key_of: impl FnOnce(&str) -> Option<Key>,
    ) -> Result<ResultCode, Fault> {
        let unknown = || Fault::new(ResultCode::UNKNOWN_SESSION_ID, "the NAS has no such session");
        let session = message.text(avp::SESSION_ID).and_then(|session| session.strip_suffix(SUFFIX));
        let key =
            session.and_then(key_of).filter(|_| message.header.command == Command::RE_AUTH).ok_or_else(unknown)?;
        let is_entitled = |credit: &&mut Credit| {
            node.routes_to(
                credit.meter.request().text(avp::DESTINATION_REALM).unwrap_or_default(),
                Application::CREDIT,
                via,
            )
        };
        let will_ask = self.credit(key).filter(is_entitled).ok_or_else(unknown)?.meter.reauthorize(now);
        self.check(now, key.id);
        Ok(if will_ask { ResultCode::LIMITED_SUCCESS } else { ResultCode::SUCCESS })
    }

    /// Sends an update if the granted units are used. Returns the time of the next check.
    pub(super) fn check_credit(&mut self, now: Instant, id: Id, reading: Reading) -> Option<Instant> {
        let session = self.sessions.get_mut(&id)?;
        let (key, Credit { meter, refusal, .. }) = (session.key, session.credit.as_mut()?);
        let octets = usage(Duration::ZERO, reading.traffic).volume();
        if meter.counts_octets() && reading.age >= MAX_UNCOUNTED && refusal.is_none() {
            self.cut_off(key, Reason::ServerError.because("its volume cannot be read from the enforcement point"));
            return None;
        }
        match meter.need(now, &self.origin, octets) {
            Need::Nothing(until) => {
                return earliest([until, octets.filter(|_| meter.counts_octets()).map(|_| self.next_poll(now))]);
            }
            Need::Request => self.send_credit_request(now, key),
            Need::End => self.cut_off(key, Reason::NoCredit.because("the final units are used up")),
        }
        None
    }

    pub(super) fn close_credit(
        &mut self,
        now: Instant,
        Credit { meter, is_opening, .. }: Credit,
        (ended, usage): (Instant, Usage),
        cause: TerminationCause,
    ) {
        let (time, slot) = (if is_opening { Duration::ZERO } else { ended - meter.since }, slot(&meter));
        let requests = meter.close(&self.origin, time, usage.volume(), cause);
        self.spool.write(now, move |database| {
            outbox::withdraw(database, &slot)?;
            outbox::post(database, &requests, Posting::Now)
        });
    }

    fn credit(&mut self, key: Key) -> Option<&mut Credit> {
        self.sessions.get_mut(&key.id).filter(|session| session.key == key)?.credit.as_mut()
    }

    fn send_credit_request(&mut self, now: Instant, key: Key) {
        let Some(request) = self.credit(key).map(|credit| credit.meter.request().clone()) else { return };
        self.events.push_back(Event::SendCreditRequest(key, self.origin.copy(&request)));
        self.store_recovery_requests(now, key);
    }

    /// Spools the requests that would close the credit session now. They are sent if the NAS crashes.
    fn store_recovery_requests(&mut self, now: Instant, key: Key) {
        let origin = self.origin.clone();
        let Some(Credit { meter, is_opening, .. }) = self.credit(key) else { return };
        let time = if *is_opening { Duration::ZERO } else { now - meter.since };
        let (requests, slot) =
            (meter.recovery_requests(&origin, time, None, TerminationCause::LINK_BROKEN), slot(meter));
        self.spool.write(now, move |database| outbox::post(database, &requests, Posting::OnRecovery(&slot)));
    }

    /// The time is rounded down, so that many sessions share one message to the enforcement point's thread.
    fn next_poll(&self, now: Instant) -> Instant {
        let past = (now - self.started).as_nanos() % (POLL / 10).as_nanos();
        now + (POLL - Duration::from_nanos(past as u64))
    }

    fn cut_off(&mut self, key: Key, refusal: Refusal) {
        self.credit(key).into_iter().for_each(|credit| credit.refusal = Some(refusal.clone()));
        self.events.push_back(Event::CutOff(key.id, refusal));
    }
}

fn slot(meter: &Meter) -> String {
    format!("will {}", meter.request().text(avp::SESSION_ID).unwrap_or_default())
}
