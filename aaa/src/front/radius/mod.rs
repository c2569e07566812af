//! The RADIUS front: Access-Requests with EAP (RFC 3579) and without (RFC 2865), and accounting (RFC 2866).
//!
//! RADIUS has no Session-Id, so the front makes one for each login, and the State attribute carries it.

mod accounting;
mod index;
mod translation;

use std::sync::Arc;
use std::time::Instant;

use index::SessionIndex;
use panalab_common::Random;
use panalab_common::access::{Host, TerminationCause, session_id};
use panalab_common::config::radius::WhenUnavailable;
use panalab_common::diameter::app::accounting::{AccountingPolicy, session_class};
use panalab_common::radius::{Attribute, Builder, ClientId, Code, Discard, MAX_SILENT_SESSION, Request};
use panalab_common::refusal::Reason;
use translation::Login;

use super::{ask, withdraw_grant};
use crate::auth::{AccessRequest, QueueDelays, Rejection, RequestError, Shard, ShardContext, Verdict};
use crate::config::AaaSetup;
use crate::dispatch::{Context, Event, PendingAnswer, PendingGrant, RadiusAction, Role};

pub use translation::state_of;

pub struct RadiusFront {
    /// The realm of a name that has none.
    realm: Arc<str>,
    when_unavailable: WhenUnavailable,
    /// Whether accounting, prepaid credit or the cluster must see each successful login before its Access-Accept.
    shows_grants: bool,
    index: SessionIndex,
    /// The last sender, and its name in the engine. Most requests come from the same one as the request before.
    last_sender: Option<(ClientId, Host)>,
    next_pruning: Option<Instant>,
    random: Random,
}

impl Default for RadiusFront {
    fn default() -> Self {
        let (realm, when_unavailable, shows_grants, index, last_sender, next_pruning) = Default::default();
        Self { realm, when_unavailable, shows_grants, index, last_sender, next_pruning, random: Random::from_system() }
    }
}

impl Role for RadiusFront {
    fn configure(&mut self, cx: &mut Context<'_>, setup: &AaaSetup) {
        (self.realm, self.when_unavailable) = (setup.radius.realm.as_str().into(), setup.radius.when_unavailable);
        self.shows_grants = cx.engine.settings().tracks_sessions || setup.accounting.is_some();
    }

    fn handle(&mut self, cx: &mut Context<'_>, event: Event) -> Option<Event> {
        let is_ours = |grant: &PendingGrant| matches!(grant.answer, PendingAnswer::Radius(..));
        match event {
            Event::Grant(grant) if is_ours(&grant) => {
                if let PendingGrant { key, answer: PendingAnswer::Radius(request, answer), accounting, .. } = *grant {
                    self.accept(cx, &key, (request, answer), accounting);
                }
            }
            Event::Denial(grant, refusal) if is_ours(&grant) => {
                if let PendingGrant { key, answer: PendingAnswer::Radius(request, _), eap_failure, .. } = *grant {
                    let (rejection, answer) =
                        (withdraw_grant(cx, &key, &refusal), request.rejection(eap_failure.as_deref()));
                    self.reject(cx, request, &rejection, answer);
                }
            }
            Event::Adopted(ref adoption) => {
                self.index.add(cx.engine, &adoption.key);
                return Some(event);
            }
            other => return Some(other),
        }
        None
    }

    fn flush(&mut self, cx: &mut Context<'_>) {
        let mut delays = None;
        while let Some(request) = cx.scheduler.radius.requests.pop_front() {
            let via = self.sender(&request);
            if request.code == Code::ACCOUNTING_REQUEST {
                self.take_accounting(cx, request, via);
                continue;
            }
            let login = Login::new(request, via, &self.realm, cx.engine, &mut self.random);
            let delays = *delays.get_or_insert_with(|| cx.delays());
            self.serve_login(cx, login, delays, |shard, context, (access, packet)| match packet {
                Some(packet) => shard.authenticate(context, access, packet),
                None => shard.authenticate_without_eap(context, access),
            });
        }
    }
}

impl RadiusFront {
    fn sender(&mut self, request: &Request) -> Host {
        let client = request.client_id();
        self.last_sender.take_if(|(last, _)| *last != client);
        self.last_sender.get_or_insert_with(|| (client.clone(), client.to_string().into())).1.clone()
    }

    /// Lets the engine take one step with a request and its EAP packet, and acts on the verdict.
    fn serve_login(
        &mut self,
        cx: &mut Context<'_>,
        login: Login,
        delays: QueueDelays,
        step: impl FnOnce(&mut Shard, &ShardContext<'_>, (&AccessRequest<'_>, Option<&[u8]>)) -> Verdict,
    ) {
        let (access, packet) = (login.access(), login.request.iter().eap());
        let verdict = cx.engine.with_shard((cx.now, delays), access.session_id, |shard, context| {
            step(shard, context, (&access, packet.as_deref()))
        });
        self.carry_out(cx, login, verdict);
    }

    fn carry_out(&mut self, cx: &mut Context<'_>, login: Login, verdict: Verdict) {
        match verdict {
            Verdict::Challenge(challenge) => {
                let answer = login.challenge(&challenge);
                cx.radius(RadiusAction::Answer(login.request, answer));
            }
            Verdict::Accept(grant) if self.shows_grants => {
                let answer = login.acceptance(&grant);
                let answer = PendingAnswer::Radius(login.request, answer);
                cx.emit(Event::Grant(PendingGrant::new(grant.key, answer, grant.eap_failure)));
            }
            Verdict::Accept(grant) => {
                let answer = login.acceptance(&grant);
                self.accept(cx, &grant.key, (login.request, answer), None);
            }
            Verdict::Reject(rejection, eap_failure, attributes) => {
                let answer = login.request.rejection(eap_failure.as_deref()).attributes(attributes.iter());
                self.reject(cx, login.request, &rejection, answer);
            }
            Verdict::Error(error) => cx.radius(self.refusal(login.request, error)),
            Verdict::Ask(suspended, question) => {
                ask(cx, (*suspended, question), Default::default(), |front: &mut Self, cx, suspended, finding| {
                    front.serve_login(cx, login, QueueDelays::default(), |shard, context, (access, packet)| {
                        shard.resume(context, (access, packet.unwrap_or_default()), suspended, finding)
                    });
                });
            }
            Verdict::Compute(step) => {
                let work = move |random: &mut Random| {
                    (step.run(&login.access(), &login.request.iter().eap().unwrap_or_default(), random), login)
                };
                cx.compute(work, |front: &mut Self, cx, (done, login)| {
                    front.serve_login(cx, login, QueueDelays::default(), |shard, context, (access, _)| {
                        shard.complete(context, access, done)
                    });
                });
            }
        }
    }

    /// The Class names the session in its records. An interval in the user's reply comes before the server's own.
    fn accept(
        &mut self,
        cx: &mut Context<'_>,
        key: &Arc<str>,
        (request, answer): (Request, Builder),
        accounting: Option<AccountingPolicy>,
    ) {
        // RFC 2865 has no way to report the end of a session, so the station's next login ends its last one.
        if let Some(old) = self.index.add(cx.engine, key) {
            cx.engine.shard_mut(&old).end_reported(
                cx.now,
                &old,
                (TerminationCause::LOGOUT, "its station has logged in again"),
                None,
            );
        }
        if cx.engine.session(key).is_some_and(|session| session.expires.is_none()) {
            cx.engine.table_of(key).set_expiry(key, Some(cx.now + MAX_SILENT_SESSION));
        }
        if accounting.is_some() {
            self.remember_login(cx, key, &request);
        }
        let interim =
            accounting.and_then(|policy| policy.interim).filter(|_| !answer.has(Attribute::ACCT_INTERIM_INTERVAL));
        let answer = answer
            .numbers(Attribute::ACCT_INTERIM_INTERVAL, interim.map(|time| time.as_secs() as u32))
            .bytes(Attribute::CLASS, session_class(session_id(key)));
        cx.radius(RadiusAction::Answer(request, answer));
    }

    fn reject(&self, cx: &mut Context<'_>, request: Request, rejection: &Rejection, answer: Builder) {
        let is_silent = *rejection == Rejection::Unavailable && self.when_unavailable == WhenUnavailable::Silence;
        cx.radius(if is_silent { RadiusAction::Withhold(request) } else { RadiusAction::Answer(request, answer) });
    }

    /// What becomes of a request that the engine cannot take.
    fn refusal(&self, request: Request, error: RequestError) -> RadiusAction {
        let refusal = match error {
            RequestError::InProgress => return RadiusAction::Discard(request, Discard::Early),
            RequestError::Busy(text) if self.when_unavailable == WhenUnavailable::Silence => {
                return RadiusAction::Discard(request, Discard::Busy(text));
            }
            RequestError::Busy(text) => Reason::Overloaded.because(text),
            RequestError::Ownership(_) | RequestError::UnknownSession(_) => {
                Reason::UnknownSession.because("its EAP packet continues no conversation of ours")
            }
            RequestError::SessionIdTooLong => Reason::InvalidMessage.because("its NAS-Identifier is too long"),
            RequestError::UnsupportedPurpose(text) => Reason::InvalidMessage.because(text),
            RequestError::Forbidden(refusal) => refusal,
        };
        RadiusAction::Reject(request, refusal)
    }
}
