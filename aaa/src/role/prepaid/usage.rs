//! Takes a session's volume from its accounting records.

use std::sync::Arc;

use panalab_common::access::{Place, Sender, TerminationCause, session_id};
use panalab_common::db::Database;
use panalab_common::diameter::app::accounting::{RecordType, Usage, session_in_class};
use panalab_common::diameter::node::Request;
use panalab_common::diameter::{Message, avp};

use super::Prepaid;
use crate::dispatch::Context;
use crate::store::records;
use crate::store::sessions::{self, Selection};

impl Prepaid {
    /// Fetches the record's session from the cluster and finds its baseline, before the record is stored.
    pub(super) fn prepare_for_record(&mut self, cx: &mut Context<'_>, request: Request) {
        let key = self.key_of(cx, &request.message, request.sender());
        let go_on = |prepaid: &mut Self, cx: &mut Context<'_>, request: Request| {
            prepaid.find_baseline(
                cx,
                prepaid.key_of(cx, &request.message, request.sender()),
                &request.message,
                |_, _| {},
            );
            cx.pass_request_on(request);
        };
        if cx.engine.knows(&key) {
            return go_on(self, cx, request);
        }
        let selection = Selection::Session(session_id(&key).to_owned());
        cx.claim_sessions(selection, move |prepaid: &mut Self, cx, _| go_on(prepaid, cx, request));
    }

    pub(super) fn count_usage(&mut self, cx: &mut Context<'_>, record: &Message, via: &str) {
        let sender = Sender { host: record.text(avp::ORIGIN_HOST).unwrap_or_default(), via };
        let (key, usage) = (Arc::<str>::from(self.key_of(cx, record, sender)), Usage::read(record));
        let Some(session) = self.sessions.get_mut(&key) else {
            // The node that saw the session end may be waiting for this volume.
            if let Some(octets) = usage.volume().filter(|_| cx.names.cluster_member.is_some()) {
                let late_key = sender.private_key(&key);
                cx.execute(&key, move |database| sessions::leave_octets(database, &late_key, octets));
            }
            return;
        };
        if !sender.is(session.owner()) {
            return;
        } else if sender.is_radius_client() && session.baseline.is_none() {
            // A RADIUS client's record gets its Session-Id only as it is stored, so its baseline is found afterwards.
            let (stored, via) = (record.clone(), via.to_owned());
            return self
                .find_baseline(cx, key.to_string(), record, move |prepaid, cx| prepaid.count_usage(cx, &stored, &via));
        }
        session.octets =
            session.octets.max(usage.volume().map(|all| all.saturating_sub(session.baseline.unwrap_or(0))));
        match (RecordType(record.number(avp::ACCOUNTING_RECORD_TYPE).unwrap_or_default()), cx.engine.session(&key)) {
            (RecordType::STOP, None) => self.close(cx, &key),
            (RecordType::STOP, Some(access)) => {
                // After a crash, a NAS knows only the time of its last record.
                let is_exact = record.number(avp::TERMINATION_CAUSE) != Some(TerminationCause::NAS_REBOOT.0);
                let at = access.end_after(cx.now, usage.seconds.filter(|_| is_exact));
                self.mark_ended(cx.now, &key, (at, TerminationCause::LOGOUT));
            }
            (RecordType::INTERIM, _) => {
                session.meter.report_soon(cx.now);
                self.check_meter(cx, &key);
            }
            _ => {}
        }
    }

    /// The key of the access session that a record is about. It is empty if that session is another sender's.
    fn key_of(&self, cx: &Context<'_>, record: &Message, sender: Sender<'_>) -> String {
        let id = session_in_class(record).or(record.text(avp::SESSION_ID)).unwrap_or_default();
        // A session that has just ended may still be metered, under the key that it had.
        let private = sender.private_key(id);
        if self.sessions.contains_key(&*private) {
            return private;
        }
        cx.engine.key_of(id, Place::First, sender).unwrap_or_default().into_owned()
    }

    /// A record counts from the start of its session, which may be older than the meter: after a restart of the server,
    /// the next authentication opens a new meter.
    /// `then` is called if the baseline has been found.
    fn find_baseline(
        &self,
        cx: &mut Context<'_>,
        key: String,
        record: &Message,
        then: impl FnOnce(&mut Self, &mut Context<'_>) + Send + 'static,
    ) {
        let Some(session) = self.sessions.get(&*key).filter(|session| session.baseline.is_none()) else { return };
        let is_start = record.number(avp::ACCOUNTING_RECORD_TYPE) == Some(RecordType::START.0);
        let (began, subject, record) =
            (cx.store_time(session.meter.since), record.text(avp::SESSION_ID), record.clone());
        let job = move |database: &mut dyn Database| {
            if is_start { Ok(0) } else { records::volume_before(database, &record, began) }
        };
        cx.query(subject.unwrap_or_default(), job, move |prepaid: &mut Self, cx, found| {
            if let (Some(session), Ok(octets)) = (prepaid.sessions.get_mut(&*key), found) {
                session.baseline.get_or_insert(octets);
                then(prepaid, cx);
            }
        });
    }
}
