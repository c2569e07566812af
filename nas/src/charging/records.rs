//! The records of our own sessions (RFC 6733 §9.5, RFC 7155 §4.6).

use std::sync::Arc;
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

use super::usage;
use crate::backend::{Binding, Key};
use crate::enforce::Traffic;
use crate::passthrough::Core;
use crate::vocabulary::{Id, Kind};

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

impl Core {
    /// At each grant. An access point makes the records of its own sessions.
    pub fn account(&mut self, now: Instant, key @ Key { id, .. }: Key, accounting_policy: Option<AccountingPolicy>) {
        if id.0 == Kind::Radius {
            return self.remember_login(now, id, accounting_policy);
        }
        let setup = &self.charging.setup;
        let is_open = self.charging.sessions.get(&id).is_some_and(|charging_session| charging_session.series.is_some());
        if !is_open && !setup.sends.unwrap_or(accounting_policy.is_some()) {
            return;
        }
        let (interim, has_home) = (
            accounting_policy.and_then(|accounting_policy| accounting_policy.interim).or(setup.interim),
            setup.realm.is_some(),
        );
        let is_routed =
            has_home || self.sessions.get(&id).is_some_and(|session| matches!(session.binding, Binding::Diameter(_)));
        let Some(model) = self.model(key).filter(|_| is_routed) else { return };
        // §9.8.2: sessions that began together must not report together.
        let next = interim.map(|interim| now + interim.mul_f64(self.random.random_range(0.9..1.0)));
        let charging_session = self.charging.charging_session(now, key);
        match &mut charging_session.series {
            Some(series) => (series.model, series.interim, series.next) = (model, interim, interim.map(|_| now)),
            None => {
                let mut series = Series { model, number: 0, interim, next, has_recovery_stop: false };
                charging_session.since = now;
                self.report_usage(now, &mut series, RecordType::START, Usage::default());
                self.charging.charging_session(now, key).series = Some(series);
            }
        }
        self.check_charging(now, id);
    }

    /// Gives the time of the next interim record.
    pub(super) fn watch_series(&mut self, now: Instant, id: Id, traffic: Option<Traffic>) -> Option<Instant> {
        let charging_session = self.charging.sessions.get_mut(&id)?;
        let (since, mut series) = (charging_session.since, charging_session.series.take()?);
        if series.is_due(now) {
            (series.number, series.next) = (series.number + 1, series.interim.map(|interim| now + interim));
            let usage = usage(now - since, traffic);
            self.report_usage(now, &mut series, RecordType::INTERIM, usage);
        }
        self.charging.sessions.get_mut(&id)?.series.insert(series).next
    }

    pub(super) fn stop_series(&mut self, now: Instant, series: Series, usage: Usage, cause: TerminationCause) {
        if !series.has_recovery_stop && self.charging.is_full() {
            return self.lose_record(&series, RecordType::STOP);
        }
        let (stop, slot) =
            (self.record(&series, (RecordType::STOP, series.number + 1), usage, Some(cause)), slot(&series, "will"));
        self.spool(now, Arc::new(move |database| outbox::post(database, [&stop], Posting::NowInSlot(&slot))));
    }

    fn lose_record(&mut self, series: &Series, kind: RecordType) {
        let (user, reason) = (series.model.text(avp::USER_NAME).unwrap_or_default(), Reason::Overloaded.code());
        self.counters.count("record-lost", reason);
        warn!(event = "record-lost", user, reason, "the spool is full, so the {kind} of {user} is lost");
    }

    /// Also spools a stop record that is sent only after a crash (§9.4).
    fn report_usage(&mut self, now: Instant, series: &mut Series, kind: RecordType, usage: Usage) {
        if self.charging.is_full() {
            return self.lose_record(series, kind);
        }
        series.has_recovery_stop = true;
        let record = self.record(series, (kind, series.number), usage, None);
        let recovery_stop =
            self.record(series, (RecordType::STOP, series.number + 1), usage, Some(TerminationCause::NAS_REBOOT));
        let slots = ["interim", "will"].map(|name| slot(series, name));
        self.spool(
            now,
            Arc::new(move |database| {
                outbox::post(
                    database,
                    [&record],
                    if kind == RecordType::START { Posting::Now } else { Posting::NowInSlot(&slots[0]) },
                )?;
                outbox::post(database, [&recovery_stop], Posting::OnRecovery(&slots[1]))
            }),
        );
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
        let record = accounting::request(&self.charging.origin, session, (realm, user), place, clock() / 1000);
        let record = record.avps(series.model.avps().skip_while(|avp| avp.id != avp::EVENT_TIMESTAMP).skip(1));
        usage.add_to(record).numbers(avp::TERMINATION_CAUSE, cause.map(|cause| cause.0)).finish()
    }

    fn model(&self, key @ Key { id, .. }: Key) -> Option<Message> {
        let ((realm, user), mut station) = (self.addressee(id)?, Vec::new());
        self.fronts.get(id.0)?.station(id.1, &mut station);
        let realm = self.charging.setup.realm.as_ref().unwrap_or(&realm);
        let model = accounting::request(
            &self.charging.origin,
            &self.backends.session_id(key),
            (realm, &user),
            (RecordType::START, 0),
            0,
        );
        let station = Attributes(&station).filter(|(kind, _)| *kind != Attribute::FRAMED_MTU);
        let model = station.fold(model, |model, (kind, value)| model.bytes(AvpId::standard(kind.0.into()), value));
        let mobility = self.fronts.mobility.as_ref().filter(|_| id.0 == Kind::Mobility).map(|front| &front.agent);
        let addresses = mobility.and_then(|agent| {
            let claim = agent.claim(id.1)?;
            Some(Addresses {
                home: Some(claim.home),
                care_of: Some(claim.care_of),
                agent: Some(agent.settings.address),
                prefix: None,
            })
        });
        Some(
            addresses
                .unwrap_or_default()
                .add_to(model)
                .each(avp::CLASS, self.sessions.get(&id)?.binding.classes())
                .finish(),
        )
    }
}

fn slot(series: &Series, name: &str) -> String {
    format!("{name} {}", series.model.text(avp::SESSION_ID).unwrap_or_default())
}
