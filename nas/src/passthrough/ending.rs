//! The end of a session, and telling its server (RFC 6733 §8.1, §8.4).

use std::time::{Duration, Instant};

use panalab_common::access::{SessionLifetimes, TerminationCause};
use panalab_common::diameter::app::session;
use panalab_common::diameter::{Command, Message, ResultCode, avp, node};
use panalab_common::refusal::{Reason, Refusal};
use tracing::{info, warn};

use super::Core;
use crate::backend::diameter::{Fallback, Release, Token};
use crate::backend::{Answer, Binding};
use crate::front::End;
use crate::vocabulary::{Id, Key};

impl Core {
    pub(super) fn end(&mut self, now: Instant, id: Id, end: &End) {
        self.operators
            .remove(&id)
            .into_iter()
            .flatten()
            .for_each(|responder| responder.error(format!("session {id} ended unanswered")));

        let (cause, reason, words) = match end {
            End::Left => (TerminationCause::LOGOUT, "logout", "logged out"),
            End::Replaced => (TerminationCause::LOGOUT, "replaced", "has begun another session"),
            End::Relocated => (TerminationCause::USER_MOVED, "relocated", "has left for another home agent"),
            End::Terminated => (TerminationCause::ADMINISTRATIVE, Reason::Disconnected.code(), "was disconnected"),
            End::Rejected => {
                let reason = self.sessions.get(&id).and_then(|session| session.grant.as_ref()?.revoked);
                (
                    TerminationCause::SERVICE_NOT_PROVIDED,
                    reason.unwrap_or(Reason::AuthenticationRejected).code(),
                    "lost access",
                )
            }
            End::Expired => {
                (TerminationCause::AUTH_EXPIRED, Reason::SessionTimeout.code(), "lost access: the lifetime ran out")
            }
            End::Failed(refusal) => {
                (TerminationCause::LINK_BROKEN, refusal.reason.code(), &*format!("was dropped: {}", refusal.detail))
            }
            End::Forgotten => {
                (TerminationCause::LINK_BROKEN, Reason::UnknownSession.code(), "is no longer known at its access point")
            }
        };
        self.end_access(now, id, cause);
        let Some(session) = self.sessions.remove(&id) else { return };
        let ending = (cause, session.duration(now));
        let releasing = self.backends.release(now, session.key(id), &session.binding, &session.user_name(), ending);
        if matches!(end, End::Rejected | End::Replaced) && session.grant.is_none() {
            return;
        }
        self.counters.count("ended", reason);
        let user = session.user();
        info!(
            event = "ended",
            user,
            reason,
            front = id.0.name(),
            pana_session = id.pana(),
            releasing,
            "{user} {words}"
        );
    }

    /// The server's answer cannot be used, and may have been a success.
    pub(super) fn refuse_unusable_answer(&mut self, now: Instant, key: Key, refusal: Refusal) {
        let Some(session) = self.sessions.get_mut(&key.id) else { return };
        session.binding.held().into_iter().for_each(session::ClientSession::presume_held);
        self.refuse_accepted(now, key, refusal, TerminationCause::BAD_ANSWER);
    }

    /// Rejects a client that the server has accepted, and tells the server.
    pub fn refuse_accepted(&mut self, now: Instant, key: Key, refusal: Refusal, cause: TerminationCause) {
        let Some(session) = self.sessions.get_mut(&key.id) else { return };
        self.backends.release(now, key, &session.binding, &session.user_name(), (cause, session.duration(now)));
        session.binding.held().into_iter().for_each(session::ClientSession::revoke);
        self.reject(now, key.id, None, refusal);
    }

    /// Access may have been granted to a client that has left in the meantime.
    pub(super) fn release_unwanted_grant(&mut self, now: Instant, key: Key, answer: &Answer) {
        let Answer::Diameter(answer @ node::Answer { message, .. }) = answer else { return };
        let mut binding = session::ClientSession::to(message.text(avp::ORIGIN_REALM).unwrap_or_default());
        binding.application = message.header.application;
        binding.follow(answer);
        if message.result().is_some_and(ResultCode::is_success) {
            binding.grant(message, &SessionLifetimes::read(message));
            let user = message.text(avp::USER_NAME).unwrap_or_default();
            let end = (TerminationCause::SERVICE_NOT_PROVIDED, Duration::ZERO);
            self.backends.release(now, key, &Binding::Diameter(binding), user, end);
        }
    }

    /// An STR that has not reached the session's server waits in the spool. That server may be charging for the time.
    pub(super) fn take_release(&mut self, now: Instant, mut release: Release, answer: Result<Message, Refusal>) {
        let is_lost = match &answer {
            Ok(answer) => answer.result().is_none_or(ResultCode::is_protocol_error),
            Err(refusal) => !matches!(refusal.reason, Reason::InvalidMessage | Reason::Deviation),
        };
        let backend = &mut self.backends.diameter;
        if is_lost && release.fallback == Fallback::Untried {
            let request = backend.for_any_server(&release.request);
            release.fallback = Fallback::Sent;
            return backend.links.node.send(now, Token::Release(Box::new(release)), request, None);
        }
        let (user, pana_session) = (release.request.text(avp::USER_NAME).unwrap_or_default(), release.key.id.pana());
        let Err(Refusal { reason, detail }) = outcome(answer) else {
            return info!(event = "released", user, pana_session, "the server released the session of {user}");
        };
        let has_moved = release.fallback == Fallback::Sent;
        let kept = [
            (is_lost || has_moved).then(|| release.request.clone()),
            (is_lost && has_moved).then(|| backend.for_any_server(&release.request).finish()),
        ];
        let is_kept = kept[0].is_some() && self.charging.spool_requests(now, kept.into_iter().flatten().collect());
        self.counters.count("release-failed", reason.code());
        warn!(
            event = "release-failed",
            user,
            reason = reason.code(),
            pana_session,
            "the server has not confirmed the end of the session of {user}{}: {detail}",
            if is_kept { ", and will be told again" } else { "" }
        );
    }

    /// Logs the answer to a request from the spool, if that confirms the end of a session.
    pub(super) fn note_late_release(&self, request: &Message, answer: &Result<Message, Refusal>) {
        if request.header.command == Command::SESSION_TERMINATION && outcome(answer.clone()).is_ok() {
            let user = request.text(avp::USER_NAME).unwrap_or_default();
            let key = request.text(avp::SESSION_ID).and_then(|session| self.backends.key_of(session));
            let pana_session = key.and_then(|key| key.id.pana());
            info!(event = "released", user, pana_session, "the server released the session of {user}");
        }
    }
}

fn outcome(answer: Result<Message, Refusal>) -> Result<(), Refusal> {
    answer.and_then(
        |answer| if answer.result().is_some_and(ResultCode::is_success) { Ok(()) } else { Err(answer.refusal()) },
    )
}
