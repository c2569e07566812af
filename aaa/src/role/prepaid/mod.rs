//! The server as a credit client, for the sessions of a NAS that is none (RFC 8506 §5.2). Time is measured by the
//! server's own clock, and volume is taken from the sessions' accounting records.

mod closing;
mod reopening;
mod usage;

use std::sync::Arc;
use std::time::{Duration, Instant};

use foldhash::HashMap;
use panalab_common::access::{KEY_SEPARATOR, Sender, TerminationCause};
use panalab_common::config::PrepaidSetup;
use panalab_common::db::Database;
use panalab_common::diameter::app::credit::{Countable, Meter, Need};
use panalab_common::diameter::node::Request;
use panalab_common::diameter::{Application, Command, Message, ResultCode, avp};
use panalab_common::refusal::{Reason, Refusal};
use panalab_common::timers::{Deadline, Timers};

use crate::auth::Engine;
use crate::config::AaaSetup;
use crate::dispatch::{Adoption, Context, Event, NasOrder, PendingGrant, Recipient, Role};
use crate::store::sessions::{self, Selection};

pub use closing::recovery_slot;

/// In the Session-Id of a credit session, this stands for [`KEY_SEPARATOR`], which no Session-Id may hold.
const SEPARATOR_IN_NAME: &str = ";;from;";

#[derive(Default)]
pub struct Prepaid {
    setup: Option<PrepaidSetup>,
    has_local_credit: bool,
    /// By the key of the access session.
    sessions: HashMap<Arc<str>, ChargingSession>,
    timers: Timers<Arc<str>>,
    /// How many termination requests are on their way to the outbox.
    closing: usize,
    /// The sessions of the last run that wait for their new credit sessions.
    to_reopen: Vec<Arc<str>>,
}

/// The credit session that belongs to one access session.
struct ChargingSession {
    meter: Meter,
    /// The NAS and the peer that leads to it. Records that come after the session's end are checked against these.
    owner: [Box<str>; 2],
    /// The octets that the session's records had counted before this meter began. Unknown until the first record.
    baseline: Option<u64>,
    octets: Option<u64>,
    /// The first grant, which is held until the first CCA.
    held_grant: Option<Box<PendingGrant>>,
    /// Why the session has been cut off.
    refusal: Option<Refusal>,
    /// When and why the access ended, as the session's end or its stop record says.
    ended: Option<(Instant, TerminationCause)>,
    deadline: Deadline,
}

impl Role for Prepaid {
    fn configure(&mut self, _: &mut Context<'_>, setup: &AaaSetup) {
        (self.setup, self.has_local_credit) = (setup.prepaid.clone(), setup.has_local_credit());
    }

    fn takes(&self, _: &Engine, request: &Request) -> bool {
        is_reauthorization(&request.message)
            || request.message.header.command == Command::ACCOUNTING && self.reads_records()
    }

    fn serve(&mut self, cx: &mut Context<'_>, request: Request) {
        if !is_reauthorization(&request.message) {
            return self.prepare_for_record(cx, request);
        }
        let realm = self.setup.as_ref().and_then(|setup| setup.realm.as_deref());
        let is_entitled =
            realm.is_some_and(|realm| cx.node.settings().routes_to(realm, Application::CREDIT, &request.via));
        let id = request.message.text(avp::SESSION_ID).filter(|_| is_entitled).unwrap_or_default().to_owned();
        reauthorize(cx, &id, |cx, code| {
            let answer = cx.node.answer(&request, code);
            cx.node.reply(request, answer);
        });
    }

    fn handle(&mut self, cx: &mut Context<'_>, mut event: Event) -> Option<Event> {
        match event {
            Event::Grant(grant) => return self.on_grant(cx, grant),
            Event::LocalRequest(request, reply) if is_reauthorization(&request) => {
                let id = request.text(avp::SESSION_ID).unwrap_or_default().to_owned();
                reauthorize(cx, &id, move |cx, code| cx.reply(reply, Ok(cx.names.origin.answer(&request, code))));
                return None;
            }
            Event::SessionEnded(ref ending) => self.on_session_end(cx, &ending.ended),
            Event::UsageReported(ref record, ref via) if self.reads_records() => self.count_usage(cx, record, via),
            Event::Adopted(ref adoption) if self.setup.is_some() && adoption.stored.credit_state.is_none() => {
                self.open_again(cx, adoption.key.clone());
            }
            Event::Adopted(ref mut adoption) => adoption.charged_time = self.restore(cx, adoption),
            Event::HandedOver(ref key) => _ = self.remove(key),
            Event::Stopping => self.close_all(cx),
            _ => {}
        }
        Some(event)
    }

    fn deadline(&self) -> Option<Instant> {
        self.timers.next()
    }

    fn expire(&mut self, cx: &mut Context<'_>) {
        while let Some(key) = self.timers.pop_due(cx.now) {
            if self.has_ended(&key) {
                self.close(cx, &key);
                // The NAS has sent a stop record and no STR. What is left of the session would be free, so it ends.
                cx.engine.end_session(cx.now, &key);
            } else {
                self.check_meter(cx, &key);
            }
        }
    }

    fn is_busy(&self) -> bool {
        self.closing > 0
    }
}

impl Prepaid {
    fn reads_records(&self) -> bool {
        self.setup.as_ref().is_some_and(|setup| setup.reads_records)
    }

    fn has_ended(&self, key: &str) -> bool {
        self.sessions.get(key).is_some_and(|session| session.ended.is_some())
    }

    /// Holds a session's first grant until there is credit for it.
    fn on_grant(&mut self, cx: &mut Context<'_>, grant: Box<PendingGrant>) -> Option<Event> {
        let key = grant.key.clone();
        if self.has_ended(&key) {
            self.close(cx, &key);
        }
        match (
            self.setup.as_ref().zip(cx.engine.session(&key).filter(|session| session.is_access())),
            self.sessions.get(&key),
        ) {
            (_, Some(ChargingSession { refusal: Some(refusal), .. })) => Some(Event::Denial(grant, refusal.clone())),
            (_, Some(ChargingSession { held_grant: Some(_), .. })) => {
                Some(Event::Denial(grant, Reason::ProtocolError.because("its first login still waits for credit")))
            }
            (Some(_), None) => {
                self.open(cx, key, Some(grant));
                None
            }
            _ => Some(self.release_grant(grant)),
        }
    }

    /// Begins a credit session, and sends its first request.
    fn open(&mut self, cx: &mut Context<'_>, key: Arc<str>, held_grant: Option<Box<PendingGrant>>) {
        let Some((setup, session)) = self.setup.as_ref().zip(cx.engine.session(&key)) else { return };
        let origin = &cx.names.cluster_origin;
        let id =
            format!("{};{:x};{}", origin.host, rand::random::<u64>(), key.replace(KEY_SEPARATOR, SEPARATOR_IN_NAME));
        let realm = setup.realm.as_deref().unwrap_or(&origin.realm);
        let meter = Meter::open(cx.now, origin, &setup.client, &id, (realm, &session.user));
        let request = meter.request().clone();
        self.insert(cx, &key, meter, held_grant);
        self.send_request(cx, key, request);
    }

    fn release_grant(&self, mut grant: Box<PendingGrant>) -> Event {
        grant.credit_state = self.sessions.get(&grant.key).map(|session| session.meter.save());
        Event::Grant(grant)
    }

    /// Goes on charging for a session that has come from another node. Returns the time that has been reported so far.
    fn restore(&mut self, cx: &mut Context<'_>, Adoption { key, stored, .. }: &Adoption) -> Option<Duration> {
        let since = cx.engine.session(key)?.since;
        let meter = Meter::resume(cx.now, since, &self.setup.as_ref()?.client, stored.credit_state.as_ref()?)?;
        let reported = meter.reported_time();
        self.insert(cx, key, meter, None);
        self.check_meter(cx, key);
        Some(reported)
    }

    fn insert(&mut self, cx: &mut Context<'_>, key: &Arc<str>, meter: Meter, held_grant: Option<Box<PendingGrant>>) {
        let Some(session) = cx.engine.table_of(key).get_mut(key) else { return };
        session.is_metered = true;
        let owner = [session.nas.host.clone(), (*session.nas.via).into()];
        let (baseline, octets, refusal, ended, deadline) = Default::default();
        self.sessions.insert(
            key.clone(),
            ChargingSession { meter, owner, baseline, octets, held_grant, refusal, ended, deadline },
        );
    }

    fn remove(&mut self, key: &str) -> Option<ChargingSession> {
        let (key, mut session) = self.sessions.remove_entry(key)?;
        self.timers.set(&key, &mut session.deadline, None);
        Some(session)
    }

    /// Sends an update if the granted units are used, or else sets the timer for when they will be.
    fn check_meter(&mut self, cx: &mut Context<'_>, key: &Arc<str>) {
        let Some(session) = self.sessions.get_mut(key).filter(|session| session.ended.is_none()) else { return };
        match session.meter.need(cx.now, &cx.names.cluster_origin, session.octets) {
            Need::Nothing(until) => self.timers.set(key, &mut session.deadline, until),
            Need::End => session.cut_off(cx, key, Reason::NoCredit.because("the final units are used up")),
            Need::Request => {
                let (request, key) = (session.meter.request().clone(), key.clone());
                let Some(member) = cx.names.cluster_member.clone() else { return self.send_request(cx, key, request) };
                // A node that takes the session over must know of every request that the credit server may have seen.
                let (saved, row) = (session.meter.save(), key.clone());
                let job = move |database: &mut dyn Database| sessions::save_credit(database, (&row, &member), &saved);
                cx.query(&key.clone(), job, |prepaid: &mut Self, cx, is_taken| match is_taken {
                    Ok(true) => cx.emit(Event::HandedOver(key)),
                    _ => prepaid.send_request(cx, key, request),
                });
            }
        }
    }

    fn send_request(&mut self, cx: &mut Context<'_>, key: Arc<str>, request: Message) {
        self.prepare_for_crash(cx, &key);
        let recipient = if self.has_local_credit { Recipient::Local } else { Recipient::Remote(None) };
        cx.ask(recipient, cx.names.origin.copy(&request), move |prepaid: &mut Self, cx, response| {
            prepaid.on_answer(cx, &key, &request, response.map(|(answer, _)| answer));
        });
    }

    fn on_answer(&mut self, cx: &mut Context<'_>, key: &Arc<str>, request: &Message, answer: Result<Message, Refusal>) {
        let countable = if self.reads_records() { Countable::TimeAndVolume } else { Countable::Time };
        let is_current = |session: &&mut ChargingSession| session.meter.request().bytes() == request.bytes();
        let Some(session) = self.sessions.get_mut(key).filter(is_current) else { return };
        session.meter.countable = countable;
        match (session.meter.take(cx.now, answer), session.held_grant.take()) {
            (Ok(()), Some(grant)) => cx.pass_on(self.release_grant(grant)),
            (Ok(()), None) => self.prepare_for_crash(cx, key),
            (Err(refusal), Some(grant)) => {
                session.ended = Some((session.meter.since, TerminationCause::SERVICE_NOT_PROVIDED));
                return cx.emit(Event::Denial(grant, refusal));
            }
            (Err(refusal), None) => return session.cut_off(cx, key, refusal),
        }
        self.check_meter(cx, key);
    }

    /// In a cluster nothing is needed, because another node goes on with the meter.
    fn prepare_for_crash(&self, cx: &mut Context<'_>, key: &str) {
        if cx.names.cluster_member.is_none() {
            self.store_recovery_requests(cx, key);
        }
    }
}

impl ChargingSession {
    fn owner(&self) -> Sender<'_> {
        Sender { host: &self.owner[0], via: &self.owner[1] }
    }

    fn cut_off(&mut self, cx: &mut Context<'_>, key: &Arc<str>, refusal: Refusal) {
        self.refusal = Some(refusal.clone());
        cx.emit(Event::Order(key.clone(), NasOrder::CutOff(refusal)));
    }
}

fn is_reauthorization(request: &Message) -> bool {
    (request.header.application, request.header.command) == (Application::CREDIT, Command::RE_AUTH)
}

/// Serves a credit server's RAR for the credit session `id` (RFC 8506 §5.5). `answer` gets the Result-Code.
fn reauthorize(cx: &mut Context<'_>, id: &str, answer: impl FnOnce(&mut Context<'_>, ResultCode) + Send + 'static) {
    let key = id.splitn(3, ';').nth(2).unwrap_or_default();
    let key = Arc::<str>::from(key.replace(SEPARATOR_IN_NAME, &KEY_SEPARATOR.to_string()));
    cx.claim_sessions(Selection::Session(key.to_string()), move |prepaid: &mut Prepaid, cx, _| {
        let code = match prepaid.sessions.get_mut(&key).map(|session| session.meter.reauthorize(cx.now)) {
            Some(true) => ResultCode::LIMITED_SUCCESS,
            Some(false) => ResultCode::SUCCESS,
            None => ResultCode::UNKNOWN_SESSION_ID,
        };
        answer(cx, code);
        prepaid.check_meter(cx, &key);
    });
}
