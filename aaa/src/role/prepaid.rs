//! Credit that we ask for ourselves, for the sessions of a NAS that does not. Their time is that of our own clock, and
//! their volume is what their records say.

use std::sync::Arc;
use std::time::{Duration, Instant};

use foldhash::HashMap;
use panalab_common::config::PrepaidSetup;
use panalab_common::db::outbox::{self, Posting};
use panalab_common::diameter::app::Origin;
use panalab_common::diameter::app::accounting::{RecordType, Usage};
use panalab_common::diameter::app::credit::{Countable, Meter, Need};
use panalab_common::diameter::app::session::TerminationCause;
use panalab_common::diameter::node::Request;
use panalab_common::diameter::ownership::{KEY_SEPARATOR, Sender};
use panalab_common::diameter::routing::Route;
use panalab_common::diameter::{Application, Builder, Message, ResultCode, avp};
use panalab_common::refusal::{Reason, Refusal};
use panalab_common::timers::{Deadline, Timers};

use crate::role::eap::Grant;
use crate::server::Server;
use crate::sessions::{Ended, Nas, Session};
use crate::store::sessions::{self, Choice};
use crate::store::{Database, clock, records};

/// How long a session's end and its stop record wait for each other.
const LINGER: Duration = Duration::from_secs(5);
/// In the Session-Id of a meter, this stands for [`KEY_SEPARATOR`], which no Session-Id may hold.
const SEPARATOR_IN_NAME: &str = ";;from;";

#[derive(Default)]
pub struct Prepaid {
    pub setup: Option<PrepaidSetup>,
    /// By the session that was authorized.
    tabs: HashMap<Arc<str>, Tab>,
    timers: Timers<Arc<str>>,
    /// How many last requests the store has yet to take.
    pub settling: usize,
}

struct Tab {
    meter: Meter,
    /// The session's NAS and the peer that leads to it, kept for the records that come after the session's end.
    owner: [Box<str>; 2],
    /// What the session's records had counted before this meter began. Unknown until the first record.
    baseline: Option<u64>,
    octets: Option<u64>,
    /// The first grant, until there is credit for it.
    waiting: Option<Grant>,
    /// Why the session must end.
    refusal: Option<Refusal>,
    /// When its end or its stop record came, and its cause.
    ended: Option<(Instant, TerminationCause)>,
    deadline: Deadline,
}

/// A meter whose session has ended, and what it has used in all.
#[derive(Clone)]
struct Bill {
    id: Arc<str>,
    /// Under which other nodes leave the volume of a late record.
    late_key: String,
    meter: Meter,
    time: Duration,
    octets: Option<u64>,
    cause: TerminationCause,
}

impl Tab {
    fn owner(&self) -> Sender<'_> {
        Sender { host: &self.owner[0], via: &self.owner[1] }
    }
}

impl Prepaid {
    pub fn deadline(&self) -> Option<Instant> {
        self.timers.next()
    }

    pub fn save(&self, id: &str) -> Option<Vec<u8>> {
        self.tabs.get(id).map(|tab| tab.meter.save())
    }

    pub fn is_metering(&self, id: &str) -> bool {
        self.tabs.contains_key(id)
    }

    /// The time that has been reported for a session.
    pub fn reported_time(&self, id: &str) -> Option<Duration> {
        self.tabs.get(id).map(|tab| tab.meter.reported_time())
    }

    pub fn hand_over(&mut self, id: &str) {
        self.remove(id);
    }

    fn remove(&mut self, id: &str) -> Option<Tab> {
        let (id, mut tab) = self.tabs.remove_entry(id)?;
        self.timers.set(&id, &mut tab.deadline, None);
        Some(tab)
    }

    fn insert(&mut self, id: &Arc<str>, meter: Meter, nas: &Nas, waiting: Option<Grant>) {
        let owner = [nas.host.clone(), (*nas.via).into()];
        self.tabs.insert(
            id.clone(),
            Tab {
                meter,
                owner,
                baseline: None,
                octets: None,
                waiting,
                refusal: None,
                ended: None,
                deadline: Deadline::default(),
            },
        );
    }
}

impl Server {
    /// A grant goes on to be committed once it is paid for.
    pub fn charge(&mut self, now: Instant, grant: Grant) {
        let id = grant.id.clone();
        if self.prepaid.tabs.get(&id).is_some_and(|tab| tab.ended.is_some()) {
            self.settle_meter(now, &id);
        }
        match (self.prepaid.setup.as_ref().zip(self.eap.session(&id)), self.prepaid.tabs.get(&id)) {
            (_, Some(Tab { refusal: Some(refusal), .. })) => self.deny(grant, refusal.clone()),
            (_, Some(Tab { waiting: Some(_), .. })) => {
                self.deny(grant, Reason::ProtocolError.because("its first login still waits for credit"))
            }
            (Some((setup, Session { user, nas, .. })), None) => {
                let session = id.replace(KEY_SEPARATOR, SEPARATOR_IN_NAME);
                let name = format!("{};{:x};{session}", self.voice.host, rand::random::<u64>());
                let meter = Meter::open(
                    now,
                    &self.voice,
                    &setup.client,
                    &name,
                    (setup.realm.as_deref().unwrap_or(&self.voice.realm), user),
                );
                let request = meter.request().clone();
                self.prepaid.insert(&id, meter, nas, Some(grant));
                self.interrogate(now, id, request);
            }
            _ => self.commit(now, grant),
        }
    }

    pub fn resume_meter(&mut self, now: Instant, id: &Arc<str>, since: Instant, saved: &[u8]) {
        if let Some(meter) =
            self.prepaid.setup.as_ref().and_then(|setup| Meter::resume(now, since, &setup.client, saved))
            && let Some(session) = self.eap.session(id)
        {
            self.prepaid.insert(id, meter, &session.nas, None);
            self.watch_meter(now, id);
        }
    }

    pub fn expire_meters(&mut self, now: Instant) {
        while let Some(id) = self.prepaid.timers.pop_due(now) {
            if self.prepaid.tabs.get(&id).is_some_and(|tab| tab.ended.is_some()) {
                self.settle_meter(now, &id);
                // Its NAS has reported a stop, so what is left of the session would be free.
                self.eap.forget(&id);
            } else {
                self.watch_meter(now, &id);
            }
        }
    }

    /// A record counts from the start of its session, which may be older than the meter: after a restart, the next
    /// authentication opens a new one. This must come before the record is stored.
    pub fn find_baseline(&mut self, now: Instant, id: &str, record: &Message) {
        let reads_records = self.prepaid.setup.as_ref().is_some_and(|setup| setup.reads_records);
        let Some(tab) = self.prepaid.tabs.get(id).filter(|tab| reads_records && tab.baseline.is_none()) else { return };
        let is_start = record.number(avp::ACCOUNTING_RECORD_TYPE) == Some(RecordType::START.0);
        let (began, key) = (clock() - (now - tab.meter.since).as_millis() as i64, id.to_owned());
        let (record, subject) = (record.clone(), record.text(avp::SESSION_ID).unwrap_or_default());
        let work = move |database: &mut dyn Database| {
            if is_start { Ok(0) } else { records::volume_before(database, &record, began) }
        };
        self.store.submit(now, subject, work, move |server, _, found| {
            server
                .prepaid
                .tabs
                .get_mut(&*key)
                .into_iter()
                .for_each(|tab| tab.baseline = tab.baseline.or(found.as_ref().ok().copied()));
        });
    }

    pub fn count_usage(&mut self, now: Instant, id: &str, request: &Request) {
        let record = &request.message;
        let reads_records = self.prepaid.setup.as_ref().is_some_and(|setup| setup.reads_records);
        let Some(tab) = self.prepaid.tabs.get_mut(id).filter(|_| reads_records) else {
            // The node that saw the session end may be waiting for this.
            if let Some(octets) = Usage::read(record).volume().filter(|_| reads_records && self.cluster.is_some()) {
                let key = request.sender().private_key(id);
                self.store.submit(
                    now,
                    id,
                    move |database| sessions::leave_octets(database, &key, octets),
                    |_, _, _| {},
                );
            }
            return;
        };
        if !request.sender().is(tab.owner()) {
            return;
        }
        tab.octets =
            tab.octets.max(Usage::read(record).volume().map(|all| all.saturating_sub(tab.baseline.unwrap_or(0))));
        match RecordType(record.number(avp::ACCOUNTING_RECORD_TYPE).unwrap_or_default()) {
            RecordType::STOP if self.eap.session(id).is_none() => self.settle_meter(now, id),
            RecordType::STOP => {
                // After a crash, a NAS knows only the time of its last record.
                let is_exact = record.number(avp::TERMINATION_CAUSE) != Some(TerminationCause::NAS_REBOOT.0);
                let seconds = Usage::read(record).seconds.filter(|_| is_exact);
                let at = self.eap.session(id).map_or(now, |session| session.end_after(now, seconds));
                self.linger(now, &id.into(), (at, TerminationCause::LOGOUT));
            }
            RecordType::INTERIM => {
                tab.meter.report_soon(now);
                self.watch_meter(now, &id.into());
            }
            _ => {}
        }
    }

    pub fn close_meter(&mut self, now: Instant, Ended { id, cause, at, .. }: &Ended) {
        let Some(tab) = self.prepaid.tabs.get(id) else { return };
        let expects_record =
            self.prepaid.setup.as_ref().is_some_and(|setup| setup.reads_records) && tab.waiting.is_none();
        let is_complete = tab.ended.is_some() || !expects_record;
        self.linger(now, id, (*at, *cause));
        if is_complete { self.settle_meter(now, id) } else { self.bequeath(now, id) }
    }

    /// A RAR of the credit server.
    pub fn serve_credit_order(&mut self, now: Instant, request: Request) {
        let realm = self.prepaid.setup.as_ref().and_then(|setup| setup.realm.as_deref());
        let route =
            realm.and_then(|realm| Route::find(&self.diameter.node.settings().routes, realm, Application::CREDIT));
        let is_entitled = route.is_some_and(|route| route.peers.iter().any(|peer| **peer == *request.via));
        let session = request.message.text(avp::SESSION_ID).filter(|_| is_entitled).unwrap_or_default().to_owned();
        self.hasten_meter(now, session, |server, code| {
            let answer = server.diameter.node.answer(&request, code);
            server.diameter.node.reply(request, answer);
        });
    }

    /// `then` gets the result for a RAA.
    pub fn hasten_meter(
        &mut self,
        now: Instant,
        session: String,
        then: impl FnOnce(&mut Self, ResultCode) + Send + 'static,
    ) {
        let id = session.splitn(3, ';').nth(2).unwrap_or_default();
        let id = Arc::<str>::from(id.replace(SEPARATOR_IN_NAME, &KEY_SEPARATOR.to_string()));
        self.recall(now, Choice::Session(id.to_string()), move |server, now, _| {
            let code = match server.prepaid.tabs.get_mut(&id).map(|tab| tab.meter.hasten(now)) {
                Some(true) => ResultCode::LIMITED_SUCCESS,
                Some(false) => ResultCode::SUCCESS,
                None => ResultCode::UNKNOWN_SESSION_ID,
            };
            then(server, code);
            server.watch_meter(now, &id);
        });
    }

    pub fn ask_credit(
        &mut self,
        now: Instant,
        request: Message,
        then: impl FnOnce(&mut Self, Instant, Result<Message, Refusal>) + Send + 'static,
    ) {
        if self.credit.is_some() && self.prepaid.setup.as_ref().is_none_or(|setup| setup.realm.is_none()) {
            return self.consult_ledger(
                now,
                request,
                (self.voice.host.clone(), Default::default()),
                |server, now, answer| then(server, now, answer.map(Builder::finish)),
            );
        }
        self.send(now, self.origin.copy(&request), None, |server, now, answer| {
            then(server, now, answer.map(|answer| answer.message))
        });
    }

    fn watch_meter(&mut self, now: Instant, id: &Arc<str>) {
        let Some(tab) = self.prepaid.tabs.get_mut(id).filter(|tab| tab.ended.is_none()) else { return };
        match tab.meter.need(now, &self.voice, tab.octets) {
            Need::Nothing(until) => self.prepaid.timers.set(id, &mut tab.deadline, until),
            Need::End => self.end_for_credit(now, id, Reason::NoCredit.because("the final units are used up")),
            Need::Request => {
                let request = tab.meter.request().clone();
                let Some(node) = self.cluster.as_ref().map(|cluster| cluster.node.clone()) else {
                    return self.interrogate(now, id.clone(), request);
                };
                // Whoever takes the session over must know of every request that a server may have seen.
                let (saved, [key, own]) = (tab.meter.save(), [id.clone(), id.clone()]);
                let work = move |database: &mut dyn Database| sessions::save_credit(database, (&key, &node), &saved);
                self.store.submit(now, id, work, |server, now, is_taken| match is_taken {
                    Ok(true) => server.hand_over(&own),
                    _ => server.interrogate(now, own, request),
                });
            }
        }
    }

    fn interrogate(&mut self, now: Instant, id: Arc<str>, request: Message) {
        // In a cluster, another node goes on with the meter.
        if self.cluster.is_none() {
            self.bequeath(now, &id);
        }
        self.ask_credit(now, request.clone(), move |server, now, answer| {
            let Some(tab) =
                server.prepaid.tabs.get_mut(&id).filter(|tab| tab.meter.request().bytes() == request.bytes())
            else {
                return;
            };
            let reads_records = server.prepaid.setup.as_ref().is_some_and(|setup| setup.reads_records);
            tab.meter.countable = if reads_records { Countable::TimeAndVolume } else { Countable::Time };
            match (tab.meter.take(now, answer), tab.waiting.take()) {
                (Ok(()), waiting) => {
                    server.watch_meter(now, &id);
                    waiting.into_iter().for_each(|grant| server.commit(now, grant));
                }
                (Err(refusal), Some(grant)) => {
                    tab.ended = Some((tab.meter.since, TerminationCause::SERVICE_NOT_PROVIDED));
                    server.deny(grant, refusal);
                }
                (Err(refusal), None) => server.end_for_credit(now, &id, refusal),
            }
        });
    }

    fn end_for_credit(&mut self, now: Instant, id: &Arc<str>, refusal: Refusal) {
        self.cut_off(now, id, &refusal);
        self.prepaid.tabs.get_mut(id).into_iter().for_each(|tab| tab.refusal = Some(refusal.clone()));
    }

    fn linger(&mut self, now: Instant, id: &Arc<str>, end: (Instant, TerminationCause)) {
        if let Some(tab) = self.prepaid.tabs.get_mut(id).filter(|tab| tab.ended.is_none()) {
            tab.ended = Some(end);
            self.prepaid.timers.set(id, &mut tab.deadline, Some(now + LINGER));
        }
    }

    /// Stores the last request as it would be now. If we die, it frees the reservation.
    fn bequeath(&mut self, now: Instant, id: &str) {
        let Some(Tab { meter, octets, ended, .. }) = self.prepaid.tabs.get(id) else { return };
        let (at, cause) = ended.unwrap_or((meter.since, TerminationCause::LINK_BROKEN));
        let Some(will) = meter.will(&self.voice, at - meter.since, *octets, cause) else { return };
        let (slot, has_ended) = (will_slot(&self.voice, id), ended.is_some());
        let work = move |database: &mut dyn Database| {
            outbox::post(database, &will, if has_ended { Posting::Later(&slot) } else { Posting::Will(&slot) })
        };
        self.store.submit(now, id, work, |_, _, _| {});
    }

    /// Before we stop. In a cluster the meters go on at another node.
    pub fn settle_meters(&mut self, now: Instant) {
        let open = self.prepaid.tabs.iter().filter(|(_, tab)| self.cluster.is_none() || tab.ended.is_some());
        Vec::from_iter(open.map(|(id, _)| id.clone())).iter().for_each(|id| self.settle_meter(now, id));
    }

    fn settle_meter(&mut self, now: Instant, id: &str) {
        let Some(tab) = self.prepaid.remove(id) else { return };
        let (late_key, Tab { meter, octets, waiting, ended, .. }) = (tab.owner().private_key(id), tab);
        let (at, cause) = ended.unwrap_or((now, TerminationCause::LOGOUT));
        let time = if waiting.is_some() { Duration::ZERO } else { at - meter.since };
        self.post(now, Bill { id: id.into(), late_key, meter, time, octets, cause });
        waiting.into_iter().for_each(|grant| {
            self.deny(grant, Reason::UnknownSession.because("the session has ended in the meantime"))
        });
    }

    fn post(&mut self, now: Instant, bill: Bill) {
        let (Bill { id, late_key, meter, time, octets, cause }, subject) = (bill.clone(), bill.id.clone());
        let (voice, is_shared) = (self.voice.clone(), self.cluster.is_some());
        let work = move |database: &mut dyn Database| {
            let octets = octets.max(if is_shared { sessions::take_octets(database, &late_key)? } else { None });
            outbox::withdraw(database, &will_slot(&voice, &id))?;
            let requests = meter.clone().close(&voice, time, octets, cause);
            requests.iter().try_for_each(|request| outbox::post(database, request, Posting::Now))
        };
        self.prepaid.settling += 1;
        self.store.submit(now, &subject, work, |server, now, outcome| {
            server.prepaid.settling -= 1;
            match outcome {
                Ok(()) => server.outbox.wake(now),
                Err(_) => server.later(|server, now| server.post(now, bill)),
            }
        });
    }
}

/// Servers that are no cluster may share a store too, and each inherits only its own wills.
pub fn will_slot(voice: &Origin, id: &str) -> String {
    format!("{} {id}", voice.host)
}
