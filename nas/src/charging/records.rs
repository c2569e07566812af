//! The records of our own sessions (RFC 6733 §9.5, RFC 7155 §4.6).

use std::time::{Duration, Instant};

use panalab_common::access::{Addresses, TerminationCause};
use panalab_common::db::clock;
use panalab_common::db::outbox::{self, Posting};
use panalab_common::diameter::app::accounting::{self, AccountingPolicy, RecordType, Usage};
use panalab_common::diameter::{AvpId, Message, avp};
use panalab_common::radius::{Attribute, Attributes};
use panalab_common::refusal::Reason;
use panalab_common::timers::is_due;
use rand::RngExt;
use tracing::warn;

use super::{AuthorizedUser, Charging, usage};
use crate::vocabulary::{Id, Key, Traffic};

pub(super) struct Series {
    /// A record from which the next takes its Session-Id, its address and what names the client.
    model: Message,
    number: u32,
    interim: Option<Duration>,
    next: Option<Instant>,
    /// Whether the spool keeps a place for its stop record.
    has_recovery_stop: bool,
}

impl Series {
    pub fn is_due(&self, now: Instant) -> bool {
        is_due(self.next, now)
    }
}

/// What a session's records say about it.
pub struct SessionDescription<'a> {
    pub id: String,
    pub user: AuthorizedUser<'a>,
    /// The client and its port, as RADIUS attributes.
    pub station: Vec<u8>,
    pub addresses: Addresses,
}

impl Charging {
    /// Whether a session with this grant needs records from us.
    pub fn wants_records(&self, id: Id, policy: Option<AccountingPolicy>) -> bool {
        self.sessions.get(&id).is_some_and(|session| session.series.is_some())
            || self.setup.sends.unwrap_or(policy.is_some())
    }

    /// Sends a start record at a session's first grant, and an interim record at a later one.
    pub fn account(
        &mut self,
        now: Instant,
        key: Key,
        session: &SessionDescription<'_>,
        policy: Option<AccountingPolicy>,
    ) {
        let (model, interim) = (self.model(session), policy.and_then(|policy| policy.interim).or(self.setup.interim));
        // §9.8.2: sessions that began together must not report together.
        let next = interim.map(|interim| now + interim.mul_f64(self.random.random_range(0.9..1.0)));
        let session = self.session(now, key);
        match &mut session.series {
            Some(series) => (series.model, series.interim, series.next) = (model, interim, interim.map(|_| now)),
            None => {
                let mut series = Series { model, number: 0, interim, next, has_recovery_stop: false };
                session.since = now;
                self.report_usage(now, &mut series, RecordType::START, Usage::default());
                self.session(now, key).series = Some(series);
            }
        }
        self.check(now, key.id);
    }

    /// Sends an interim record if one is due. Returns the time of the next.
    pub(super) fn check_series(&mut self, now: Instant, id: Id, traffic: Option<Traffic>) -> Option<Instant> {
        let session = self.sessions.get_mut(&id)?;
        let (since, mut series) = (session.since, session.series.take()?);
        if series.is_due(now) {
            (series.number, series.next) = (series.number + 1, series.interim.map(|interim| now + interim));
            let usage = usage(now - since, traffic);
            self.report_usage(now, &mut series, RecordType::INTERIM, usage);
        }
        self.sessions.get_mut(&id)?.series.insert(series).next
    }

    pub(super) fn stop_series(&mut self, now: Instant, series: Series, usage: Usage, cause: TerminationCause) {
        if !series.has_recovery_stop && self.is_full() {
            return self.lose_record(&series, RecordType::STOP);
        }
        let (stop, slot) =
            (self.record(&series, (RecordType::STOP, series.number + 1), usage, Some(cause)), slot(&series, "will"));
        self.spool.write(now, move |database| outbox::post(database, [&stop], Posting::NowInSlot(&slot)));
    }

    fn lose_record(&mut self, series: &Series, kind: RecordType) {
        let (user, reason) = (series.model.text(avp::USER_NAME).unwrap_or_default(), Reason::Overloaded.code());
        self.counters.count("record-lost", reason);
        warn!(event = "record-lost", user, reason, "the spool is full, so the {kind} of {user} is lost");
    }

    /// Also spools a stop record that is sent only after a crash (§9.4).
    fn report_usage(&mut self, now: Instant, series: &mut Series, kind: RecordType, usage: Usage) {
        if self.is_full() {
            return self.lose_record(series, kind);
        }
        series.has_recovery_stop = true;
        let record = self.record(series, (kind, series.number), usage, None);
        let recovery_stop =
            self.record(series, (RecordType::STOP, series.number + 1), usage, Some(TerminationCause::NAS_REBOOT));
        let slots = ["interim", "will"].map(|name| slot(series, name));
        self.spool.write(now, move |database| {
            outbox::post(
                database,
                [&record],
                if kind == RecordType::START { Posting::Now } else { Posting::NowInSlot(&slots[0]) },
            )?;
            outbox::post(database, [&recovery_stop], Posting::OnRecovery(&slots[1]))
        });
    }

    fn record(
        &self,
        series: &Series,
        place: (RecordType, u32),
        usage: Usage,
        cause: Option<TerminationCause>,
    ) -> Message {
        let [session, realm, user] = [avp::SESSION_ID, avp::DESTINATION_REALM, avp::USER_NAME]
            .map(|id| series.model.text(id).unwrap_or_default());
        let record = accounting::request(&self.origin, session, (realm, user), place, clock() / 1000);
        let record = record.avps(series.model.avps().skip_while(|avp| avp.id != avp::EVENT_TIMESTAMP).skip(1));
        usage.add_to(record).numbers(avp::TERMINATION_CAUSE, cause.map(|cause| cause.0)).finish()
    }

    /// A record with all that stays the same throughout a session.
    fn model(&self, session: &SessionDescription<'_>) -> Message {
        let AuthorizedUser { realm, name, classes } = &session.user;
        let realm = self.setup.realm.as_deref().unwrap_or(realm);
        let model = accounting::request(&self.origin, &session.id, (realm, name), (RecordType::START, 0), 0);
        let station = Attributes(&session.station).filter(|(kind, _)| *kind != Attribute::FRAMED_MTU);
        let model = station.fold(model, |model, (kind, value)| model.bytes(AvpId::standard(kind.0.into()), value));
        session.addresses.add_to(model).each(avp::CLASS, *classes).finish()
    }
}

fn slot(series: &Series, name: &str) -> String {
    format!("{name} {}", series.model.text(avp::SESSION_ID).unwrap_or_default())
}
