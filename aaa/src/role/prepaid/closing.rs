//! Ends credit sessions. Their last requests go through the outbox, so that no crash or outage loses them.

use std::sync::Arc;
use std::time::{Duration, Instant};

use panalab_common::access::TerminationCause;
use panalab_common::db::Database;
use panalab_common::db::outbox::{self, Posting};
use panalab_common::diameter::app::Origin;
use panalab_common::diameter::app::credit::Meter;
use panalab_common::refusal::Reason;

use super::{ChargingSession, Prepaid};
use crate::auth::EndedSession;
use crate::dispatch::{Context, Event};
use crate::store::sessions;

/// How long a session's end and its stop record wait for each other.
const LINGER: Duration = Duration::from_secs(5);

/// All that a session has used.
#[derive(Clone)]
struct FinalUsage {
    key: Arc<str>,
    /// The key under which other nodes store the volume of a late record.
    late_key: String,
    meter: Meter,
    time: Duration,
    octets: Option<u64>,
    cause: TerminationCause,
}

impl Prepaid {
    pub(super) fn on_session_end(&mut self, cx: &mut Context<'_>, EndedSession { key, cause, at, .. }: &EndedSession) {
        let Some(session) = self.sessions.get(key) else { return };
        let awaits_stop_record = self.reads_records() && session.held_grant.is_none() && session.ended.is_none();
        self.mark_ended(cx.now, key, (*at, *cause));
        if awaits_stop_record { self.store_recovery_requests(cx, key) } else { self.close(cx, key) }
    }

    /// Notes when and why the access ended. The credit session is closed after [`LINGER`] at the latest.
    pub(super) fn mark_ended(&mut self, now: Instant, key: &Arc<str>, end: (Instant, TerminationCause)) {
        if let Some(session) = self.sessions.get_mut(key).filter(|session| session.ended.is_none()) {
            session.ended = Some(end);
            self.timers.set(key, &mut session.deadline, Some(now + LINGER));
        }
    }

    /// Stores the requests that would close the credit session now. They are sent if the server crashes.
    pub(super) fn store_recovery_requests(&self, cx: &mut Context<'_>, key: &str) {
        let Some(ChargingSession { meter, octets, ended, held_grant, .. }) = self.sessions.get(key) else { return };
        let (at, cause) =
            ended.unwrap_or((if held_grant.is_some() { meter.since } else { cx.now }, TerminationCause::LINK_BROKEN));
        let requests = meter.recovery_requests(&cx.names.cluster_origin, at - meter.since, *octets, cause);
        let (slot, has_ended) = (recovery_slot(&cx.names.cluster_origin, key), ended.is_some());
        cx.execute(key, move |database| {
            outbox::post(
                database,
                &requests,
                if has_ended { Posting::Later(&slot) } else { Posting::OnRecovery(&slot) },
            )
        });
    }

    /// For a graceful shutdown. In a cluster, another node goes on with the sessions that have not ended.
    pub(super) fn close_all(&mut self, cx: &mut Context<'_>) {
        let open =
            self.sessions.iter().filter(|(_, session)| cx.names.cluster_member.is_none() || session.ended.is_some());
        Vec::from_iter(open.map(|(key, _)| key.clone())).iter().for_each(|key| self.close(cx, key));
    }

    pub(super) fn close(&mut self, cx: &mut Context<'_>, key: &str) {
        let Some(session) = self.remove(key) else { return };
        let (late_key, ChargingSession { meter, octets, held_grant, ended, .. }) =
            (session.owner().private_key(key), session);
        let (at, cause) = ended.unwrap_or((cx.now, TerminationCause::LOGOUT));
        let time = if held_grant.is_some() { Duration::ZERO } else { at - meter.since };
        self.post(cx, FinalUsage { key: key.into(), late_key, meter, time, octets, cause });
        if let Some(grant) = held_grant {
            cx.emit(Event::Denial(grant, Reason::UnknownSession.because("the session has ended in the meantime")));
        }
    }

    fn post(&mut self, cx: &mut Context<'_>, usage: FinalUsage) {
        let FinalUsage { key, late_key, meter, time, octets, cause } = usage.clone();
        let (origin, is_in_cluster) = (cx.names.cluster_origin.clone(), cx.names.cluster_member.is_some());
        let job = move |database: &mut dyn Database| {
            let octets = octets.max(if is_in_cluster { sessions::take_octets(database, &late_key)? } else { None });
            outbox::withdraw(database, &recovery_slot(&origin, &key))?;
            outbox::post(database, &meter.clone().close(&origin, time, octets, cause), Posting::Now)
        };
        self.closing += 1;
        cx.query(&usage.key.clone(), job, |prepaid: &mut Self, cx, outcome| {
            prepaid.closing -= 1;
            match outcome {
                Ok(()) => cx.emit(Event::Posted),
                Err(_) => cx.retry(|prepaid: &mut Self, cx, ()| prepaid.post(cx, usage)),
            }
        });
    }
}

/// The outbox slot of a session's recovery requests. It begins with the server's name, because servers that are no
/// cluster may share a store too, and each must send only its own.
pub fn recovery_slot(origin: &Origin, key: &str) -> String {
    format!("{} {key}", origin.host)
}
