//! The NAS as a credit client (RFC 8506 §5.2.1): it asks after the server's accept, and before the client is told.

use std::sync::Arc;
use std::time::{Duration, Instant};

use panalab_common::access::TerminationCause;
use panalab_common::db::outbox::{self, Posting};
use panalab_common::diameter::app::accounting::Usage;
use panalab_common::diameter::app::credit::{Countable, Meter, Need};
use panalab_common::diameter::node::{self, Request};
use panalab_common::diameter::routing::Route;
use panalab_common::diameter::{Application, Command, Fault, ResultCode, avp};
use panalab_common::refusal::{Reason, Refusal};
use panalab_common::timers::earliest;
use tracing::info;

use super::usage;
use crate::backend::diameter::Token;
use crate::backend::{Answer, Key};
use crate::enforce::Reading;
use crate::front::Order;
use crate::passthrough::Core;
use crate::vocabulary::{Id, Kind};

/// How often the octets of a session are looked at.
const POLL: Duration = Duration::from_millis(500);
const SUFFIX: &str = ";credit";
/// For how long a session with a grant of volume goes on while its counters cannot be read.
const MAX_UNCOUNTED: Duration = Duration::from_secs(3);

pub(super) struct Credit {
    meter: Meter,
    /// The server's accept, which is held until the first CCA.
    held: Option<Answer>,
    /// Why the session must end.
    refusal: Option<Refusal>,
}

impl Core {
    /// Returns the server's accept if the client may have access now.
    pub fn await_credit(
        &mut self,
        now: Instant,
        key @ Key { id, .. }: Key,
        answer: Answer,
    ) -> Result<Option<Answer>, Refusal> {
        if let Some(credit) =
            self.charging.sessions.get(&id).and_then(|charging_session| charging_session.credit.as_ref())
        {
            return credit.refusal.clone().map_or(Ok(Some(answer)), Err);
        }
        let (Some(setup), Some((realm, identity))) = (&self.charging.setup.prepaid, self.addressee(id)) else {
            return Ok(Some(answer));
        };
        if self.charging.is_full() {
            return Err(Reason::Overloaded.because("the spool is full, so what the session uses could not be reported"));
        }
        let user = answer
            .user()
            .zip(self.sessions.get(&id))
            .map_or(identity, |(user, session)| session.decorate(user).into_owned());
        let name = self.backends.session_id(key) + SUFFIX;
        let mut meter = Meter::open(
            now,
            &self.charging.origin,
            &setup.client,
            &name,
            (setup.realm.as_ref().unwrap_or(&realm), &user),
        );
        if self.enforcer.is_none() || !matches!(id.0, Kind::Pana | Kind::Eapol) {
            meter.countable = Countable::Time;
        }
        self.charging.charging_session(now, key).credit = Some(Credit { meter, held: Some(answer), refusal: None });
        self.send_credit_request(now, key);
        Ok(None)
    }

    pub fn take_credit(&mut self, now: Instant, key @ Key { id, .. }: Key, answer: Result<node::Answer, Refusal>) {
        let Some(credit) = self
            .charging
            .sessions
            .get_mut(&id)
            .filter(|charging_session| charging_session.key == key)
            .and_then(|charging_session| charging_session.credit.as_mut())
        else {
            return;
        };
        match (credit.meter.take(now, answer.map(|answer| answer.message)), credit.held.take()) {
            (Ok(()), held) => {
                match held {
                    Some(answer) => self.take_answer(now, key, Ok(answer)),
                    None => self.store_recovery_requests(now, id),
                }
                self.check_charging(now, id);
            }
            (Err(refusal), Some(_)) => {
                credit.meter.since = now;
                self.refuse_accepted(now, key, refusal, TerminationCause::SERVICE_NOT_PROVIDED);
            }
            (Err(refusal), None) => self.cut_off(now, id, refusal),
        }
    }

    /// §5.5.
    pub fn take_credit_order(&mut self, now: Instant, request: Request) {
        let session = request.message.text(avp::SESSION_ID).and_then(|session| session.strip_suffix(SUFFIX));
        let key = session
            .and_then(|session| self.backends.key_of(session))
            .filter(|_| request.message.header.command == Command::RE_AUTH);
        let node = &mut self.backends.diameter.links.node;
        let credit = key.and_then(|key| {
            self.charging
                .sessions
                .get_mut(&key.id)
                .filter(|charging_session| charging_session.key == key)?
                .credit
                .as_mut()
        });
        let credit = credit.filter(|credit| {
            let realm = credit.meter.request().text(avp::DESTINATION_REALM).unwrap_or_default();
            Route::find(&node.settings().routes, realm, Application::CREDIT)
                .is_some_and(|route| route.peers.iter().any(|peer| **peer == *request.via))
        });
        let Some((key, credit)) = key.zip(credit) else {
            return node.refuse(request, &Fault::new(ResultCode::UNKNOWN_SESSION_ID, "the NAS has no such session"));
        };
        let answer = node.answer(
            &request,
            if credit.meter.reauthorize(now) { ResultCode::LIMITED_SUCCESS } else { ResultCode::SUCCESS },
        );
        node.reply(request, answer);
        self.check_charging(now, key.id);
    }

    /// Gives the time at which to look again.
    pub(super) fn watch_credit(&mut self, now: Instant, id: Id, reading: Reading) -> Option<Instant> {
        let charging_session = self.charging.sessions.get_mut(&id)?;
        let (key, Credit { meter, refusal, .. }) = (charging_session.key, charging_session.credit.as_mut()?);
        let octets = usage(Duration::ZERO, reading.traffic).volume();
        if meter.counts_octets() && reading.age >= MAX_UNCOUNTED && refusal.is_none() {
            self.cut_off(now, id, Reason::ServerError.because("its volume cannot be read from the enforcement point"));
            return None;
        }
        match meter.need(now, &self.charging.origin, octets) {
            Need::Nothing(until) => {
                return earliest([until, octets.filter(|_| meter.counts_octets()).map(|_| self.next_poll(now))]);
            }
            Need::Request => self.send_credit_request(now, key),
            Need::End => self.cut_off(now, id, Reason::NoCredit.because("the final units are used up")),
        }
        None
    }

    pub(super) fn close_credit(
        &mut self,
        now: Instant,
        Credit { meter, held, .. }: Credit,
        (ended, usage): (Instant, Usage),
        cause: TerminationCause,
    ) {
        let time = if held.is_some() { Duration::ZERO } else { ended - meter.since };
        let slot = slot(&meter);
        let requests = meter.close(&self.charging.origin, time, usage.volume(), cause);
        self.spool(
            now,
            Arc::new(move |database| {
                outbox::withdraw(database, &slot)?;
                outbox::post(database, &requests, Posting::Now)
            }),
        );
    }

    fn send_credit_request(&mut self, now: Instant, key: Key) {
        let Some(Credit { meter, .. }) =
            self.charging.sessions.get(&key.id).and_then(|charging_session| charging_session.credit.as_ref())
        else {
            return;
        };
        self.backends.diameter.links.node.send(
            now,
            Token::Credit(key),
            self.charging.origin.copy(meter.request()),
            None,
        );
        self.store_recovery_requests(now, key.id);
    }

    /// Spools the requests that would close the credit session now. They are sent if the NAS crashes.
    fn store_recovery_requests(&mut self, now: Instant, id: Id) {
        let Some(Credit { meter, held, .. }) =
            self.charging.sessions.get(&id).and_then(|charging_session| charging_session.credit.as_ref())
        else {
            return;
        };
        let time = if held.is_some() { Duration::ZERO } else { now - meter.since };
        let (requests, slot) =
            (meter.recovery_requests(&self.charging.origin, time, None, TerminationCause::LINK_BROKEN), slot(meter));
        self.spool(now, Arc::new(move |database| outbox::post(database, &requests, Posting::OnRecovery(&slot))));
    }

    /// The same for all sessions, so that one reading of the counters serves them all.
    fn next_poll(&self, now: Instant) -> Instant {
        let past = (now - self.charging.started).as_nanos() % POLL.as_nanos();
        now + (POLL - Duration::from_nanos(past as u64))
    }

    fn cut_off(&mut self, now: Instant, id: Id, refusal: Refusal) {
        let (user, reason) =
            (self.sessions.get(&id).map(|session| session.user()).unwrap_or_default(), refusal.reason.code());
        self.counters.count("cut-off", reason);
        info!(event = "cut-off", user, reason, "{user} is cut off: {refusal}");
        self.charging
            .sessions
            .get_mut(&id)
            .and_then(|charging_session| charging_session.credit.as_mut())
            .into_iter()
            .for_each(|credit| credit.refusal = Some(refusal.clone()));
        self.order(now, id, Order::Disconnect, None);
    }
}

fn slot(meter: &Meter) -> String {
    format!("will {}", meter.request().text(avp::SESSION_ID).unwrap_or_default())
}
