//! Tells a Diameter server that a session has ended (RFC 6733 §8.1, §8.4).

use std::time::{Duration, Instant};

use panalab_common::access::{SessionLifetimes, TerminationCause};
use panalab_common::diameter::app::session::ClientSession;
use panalab_common::diameter::routing::Route;
use panalab_common::diameter::{Builder, Command, Message, ResultCode, avp, node};
use panalab_common::refusal::{Reason, Refusal};
use tracing::{info, warn};

use super::diameter::Token;
use super::{Answer, Backends, Upstream};
use crate::vocabulary::Key;

/// An STR that awaits its answer.
#[derive(Debug)]
pub struct Release {
    key: Key,
    /// The STR as it is addressed to the session's own server.
    request: Message,
    fallback: Fallback,
}

/// Whether an STR also goes to the other servers of the realm. In a cluster, any node can end the session.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Fallback {
    None,
    Untried,
    Sent,
}

/// An STR that no server has confirmed.
pub struct FailedRelease {
    release: Release,
    refusal: Refusal,
    /// The STRs to send later, because a server may still be charging for the session's time.
    retries: Vec<Message>,
}

impl FailedRelease {
    /// Logs the failure. `spool` stores the STRs that must be sent again, and returns false if there is no room.
    pub fn spool_with(self, spool: impl FnOnce(Vec<Message>) -> bool) {
        let Self { release: Release { key, request, .. }, refusal: Refusal { reason, detail }, retries } = self;
        let (user, is_kept) = (request.text(avp::USER_NAME).unwrap_or_default(), !retries.is_empty() && spool(retries));
        warn!(
            event = "release-failed",
            user,
            reason = reason.code(),
            pana_session = key.id.pana(),
            "the server has not confirmed the end of the session of {user}{}: {detail}",
            if is_kept { ", and will be told again" } else { "" }
        );
    }
}

impl Backends {
    /// Sends an STR if the server keeps the session. Returns whether an STR was sent.
    pub fn release(
        &mut self,
        now: Instant,
        key: Key,
        upstream: &Upstream,
        user: &str,
        end: (TerminationCause, Duration),
    ) -> bool {
        let Upstream::Diameter(upstream) = upstream else { return false };
        let (session, node) = (self.session_id(key), &mut self.diameter.links.node);
        let Some(request) = upstream.termination(node, &session, user, end).map(Builder::finish) else { return false };
        let route = Route::find(&node.settings().routes, &upstream.realm, upstream.application);
        let is_only_server = route.is_none_or(|route| match (&route.peers[..], &upstream.server) {
            ([only], Some((host, _))) => only.eq_ignore_ascii_case(host),
            _ => false,
        });
        let fallback = if upstream.server.is_some() && !is_only_server { Fallback::Untried } else { Fallback::None };
        let copy = Builder::copying(&node.settings().dictionary, request.header, &request);
        node.send(now, Token::Release(Box::new(Release { key, request, fallback })), copy, upstream.via());
        true
    }

    /// Sends an STR if an answer grants access to a client that has left in the meantime.
    pub fn release_unwanted_grant(&mut self, now: Instant, key: Key, answer: &Answer) {
        let Answer::Diameter(answer @ node::Answer { message, .. }) = answer else { return };
        if message.result().is_some_and(ResultCode::is_success) {
            let mut upstream = ClientSession::to(message.text(avp::ORIGIN_REALM).unwrap_or_default());
            upstream.application = message.header.application;
            upstream.follow(answer);
            upstream.grant(message, &SessionLifetimes::read(message));
            let (user, end) = (message.text(avp::USER_NAME), (TerminationCause::SERVICE_NOT_PROVIDED, Duration::ZERO));
            self.release(now, key, &Upstream::Diameter(upstream), user.unwrap_or_default(), end);
        }
    }

    pub(super) fn take_release_answer(
        &mut self,
        now: Instant,
        mut release: Release,
        answer: Result<Message, Refusal>,
    ) -> Option<FailedRelease> {
        let is_lost = match &answer {
            Ok(answer) => answer.result().is_none_or(ResultCode::is_protocol_error),
            Err(refusal) => !matches!(refusal.reason, Reason::InvalidMessage | Reason::Deviation),
        };
        if is_lost && release.fallback == Fallback::Untried {
            let request = self.for_any_server(&release.request);
            release.fallback = Fallback::Sent;
            self.diameter.links.node.send(now, Token::Release(Box::new(release)), request, None);
            return None;
        }
        let Err(refusal) = outcome(answer) else {
            log_release(&release.request, Some(release.key));
            return None;
        };
        self.counters.count("release-failed", refusal.reason.code());
        let went_elsewhere = release.fallback == Fallback::Sent;
        let retries = [
            (is_lost || went_elsewhere).then(|| release.request.clone()),
            (is_lost && went_elsewhere).then(|| self.for_any_server(&release.request).finish()),
        ];
        Some(FailedRelease { release, refusal, retries: retries.into_iter().flatten().collect() })
    }

    /// Logs the answer to a request from the spool, if the answer confirms the end of a session.
    pub(super) fn note_late_release(&self, request: &Message, answer: &Result<Message, Refusal>) {
        if request.header.command == Command::SESSION_TERMINATION && outcome(answer.clone()).is_ok() {
            log_release(request, request.text(avp::SESSION_ID).and_then(|session| self.key_of(session)));
        }
    }

    /// A copy of a request without its Destination-Host.
    fn for_any_server(&self, request: &Message) -> Builder {
        let avps = request.avps().filter(|avp| avp.id != avp::DESTINATION_HOST);
        Builder::new(&self.node_settings().dictionary, request.header).avps(avps)
    }
}

fn log_release(request: &Message, key: Option<Key>) {
    let (user, pana_session) = (request.text(avp::USER_NAME).unwrap_or_default(), key.and_then(|key| key.id.pana()));
    info!(event = "released", user, pana_session, "the server released the session of {user}");
}

fn outcome(answer: Result<Message, Refusal>) -> Result<(), Refusal> {
    answer.and_then(
        |answer| if answer.result().is_some_and(ResultCode::is_success) { Ok(()) } else { Err(answer.refusal()) },
    )
}
