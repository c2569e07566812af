//! The requests that the server sends to a NAS about a session, and what it does when the NAS does not carry them out.
//! Over Diameter they are ASR and RAR (RFC 6733 §8.3, §8.5), and over RADIUS Disconnect and CoA requests (RFC 5176).

use std::sync::Arc;
use std::time::{Duration, Instant};

use panalab_common::access::{AccessKind, Attribute, AttributeList, Host, Station, TerminationCause, session_id};
use panalab_common::diameter::Application;
use panalab_common::diameter::app::session::Address;
use panalab_common::ops::control::Responder;
use panalab_common::ops::unix_time;
use panalab_common::radius::orders::{Addressee, DynAuthError, Order};
use panalab_common::radius::{ClientId, ErrorCause};
use panalab_common::refusal::{Reason, Refusal};
use serde_json::json;
use tracing::info;

use super::diameter::translation::add_attributes;
use super::radius::state_of;
use crate::auth::{Engine, NO_METHOD, Session, Settings, policy_digest};
use crate::dispatch::{Context, Event, NasOrder, RadiusAction, Reply, Role};
use crate::identity::Users;

/// A change to a user that is undone within this time does not reach the user's sessions.
const USER_GRACE: Duration = Duration::from_secs(3);
/// How long a NAS has for the STR after an ASR, and for the new request after a RAR.
const NAS_GRACE: Duration = Duration::from_secs(5);
/// How much longer an authentication that has begun by then may take.
const AUTHENTICATION_GRACE: Duration = Duration::from_secs(25);
const RETRY: Duration = Duration::from_secs(1);
/// How often an ASR is sent to a NAS that refuses or ignores it. Each wait is twice the one before.
const MAX_REFUSALS: u32 = 8;
/// For how long an order is sent to a NAS that cannot be reached, once the session is gone here.
const MAX_AGE: Duration = Duration::from_secs(3600);

#[derive(Clone, Copy, PartialEq, Eq)]
enum RequestKind {
    Abort,
    Reauthenticate,
    /// Only a gateway on STa or SWm can ask for authorization alone. Any other NAS authenticates.
    Reauthorize,
    /// The NAS is to apply some attributes.
    Change,
}

/// Sends the requests, and schedules their retries.
#[derive(Default)]
pub struct OrderSender;

/// One order, with all that is needed to send it after its session has gone.
#[derive(Clone)]
struct ServerInitiatedRequest {
    kind: RequestKind,
    key: Arc<str>,
    user: Arc<str>,
    application: Application,
    /// A home agent or a PDN gateway authorizes such a session again without an authentication.
    has_no_authentication: bool,
    host: Box<str>,
    realm: Box<str>,
    via: Host,
    station: Option<Box<Station>>,
    /// The attributes that the NAS is to apply.
    attributes: AttributeList,
    /// The session's start and its number of renewals, which tell this grant from a later one under the same key.
    grant: (Instant, u32),
    refusals: u32,
    /// When the server ended the session without the NAS.
    detached_at: Option<Instant>,
}

impl Role for OrderSender {
    fn handle(&mut self, cx: &mut Context<'_>, event: Event) -> Option<Event> {
        match &event {
            Event::Order(key, order) => take_order(cx, key, order),
            Event::Adopted(adoption) => check_user_later(cx, adoption.key.clone()),
            Event::UsersChanged => {
                let settings = cx.engine.settings();
                let affected = cx.engine.sessions().filter(|(_, session)| {
                    why_forbidden(&settings.users, session).is_some() || new_policy(settings, session).is_some()
                });
                Vec::from_iter(affected.map(|(key, _)| key.clone()))
                    .into_iter()
                    .for_each(|key| check_user_later(cx, key));
            }
            // A gateway that has let a session expire without an STR still has its tunnel.
            Event::EndStored { ended, lives_elsewhere: false }
                if ended.has_expired && ended.session.kind.is_gateway() && cx.engine.session(&ended.key).is_none() =>
            {
                let request = ServerInitiatedRequest::new(RequestKind::Abort, &ended.key, &ended.session);
                ServerInitiatedRequest { detached_at: Some(cx.now), ..request }.send_with_retry(cx);
            }
            _ => {}
        }
        Some(event)
    }
}

fn take_order(cx: &mut Context<'_>, key: &Arc<str>, order: &NasOrder) {
    let Some(session) = cx.engine.session(key) else { return };
    let kind = match order {
        NasOrder::Abort | NasOrder::CutOff(_) | NasOrder::Operator(Order::Disconnect(_), _) => RequestKind::Abort,
        NasOrder::Reauthenticate | NasOrder::Operator(Order::Reauthenticate(_), _) => RequestKind::Reauthenticate,
        NasOrder::Reauthorize => RequestKind::Reauthorize,
        NasOrder::Operator(Order::Change(_), _) => RequestKind::Change,
    };
    let mut request = ServerInitiatedRequest::new(kind, key, session);
    request.attributes = match order {
        NasOrder::Operator(Order::Change(attributes), _) => attributes.clone(),
        _ if kind == RequestKind::Abort => AttributeList::default(),
        _ => vlan_and_filter(cx.engine, session),
    };
    match order {
        NasOrder::Operator(_, responder) => return request.send_for_operator(cx, responder.clone()),
        NasOrder::CutOff(refusal) => {
            let (user, reason) = (&*request.user, refusal.reason.code());
            cx.counters.count("cut-off", reason);
            info!(event = "cut-off", user, reason, session_id = session_id(key), "{user} is cut off: {refusal}");
        }
        NasOrder::Reauthenticate | NasOrder::Reauthorize => {
            let (request, latest) = (request.clone(), cx.now + NAS_GRACE + AUTHENTICATION_GRACE);
            cx.after(NAS_GRACE, move |_: &mut OrderSender, cx, ()| request.enforce_profile(cx, latest));
        }
        NasOrder::Abort => {}
    }
    request.send_with_retry(cx);
}

/// An access point that does not authenticate again can still take the user's new VLAN and filter. With rules, only
/// the next request shows which those are.
fn vlan_and_filter(engine: &Engine, session: &Session) -> AttributeList {
    let user = engine.settings().users.holder(&session.user).filter(|_| engine.settings().rules.is_empty());
    user.map(|user| user.reply.without(|kind| !kind.is_of_policy())).unwrap_or_default()
}

/// After [`USER_GRACE`], aborts the session if its user has been removed or barred. If its VLAN or its filters may have
/// changed, the client must authenticate again.
fn check_user_later(cx: &mut Context<'_>, key: Arc<str>) {
    cx.after(USER_GRACE, move |_: &mut OrderSender, cx, ()| {
        let (Some(session), settings) = (cx.engine.session(&key), cx.engine.settings()) else { return };
        if let Some(refusal) = why_forbidden(&settings.users, session) {
            take_order(cx, &key, &NasOrder::CutOff(refusal));
        } else if let Some(digest) = new_policy(settings, session) {
            let (user, session_id) = (&*session.user, session_id(&key));
            info!(event = "revised", user, session_id, "the VLAN or the filters of {user} may have changed");
            cx.counters.count("revised", "");
            cx.engine.table_of(&key).get_mut(&key).into_iter().for_each(|session| session.policy_digest = digest);
            take_order(cx, &key, &NasOrder::Reauthenticate);
        }
    });
}

/// The digest of the session's policy, if that differs from the one that the session was granted under.
fn new_policy(settings: &Settings, session: &Session) -> Option<u64> {
    let user = settings.users.holder(&session.user).filter(|_| session.card.is_none() && !session.is_external);
    Some(policy_digest(&settings.rules, user))
        .filter(|new| session.kind == AccessKind::Network && *new != session.policy_digest)
}

/// `None` for a user who may keep the session, for a subscriber, and for a user of the identity source.
fn why_forbidden(users: &Users, session: &Session) -> Option<Refusal> {
    let is_mobility = session.method == NO_METHOD || session.kind == AccessKind::HomeAgentEap;
    match users.holder(&session.user) {
        _ if session.card.is_some() || session.is_external => None,
        None => Some(Reason::UnknownUser.because("the user has been removed")),
        Some(user) if user.barred => Some(Reason::Barred.because("the user has `barred = true`")),
        Some(user) if is_mobility && user.mobility.is_none() => {
            Some(Reason::NoMobility.because("the user no longer has a `mobility_lifetime`"))
        }
        Some(_) => None,
    }
}

impl ServerInitiatedRequest {
    fn new(kind: RequestKind, key: &Arc<str>, session: &Session) -> Self {
        Self {
            kind,
            key: key.clone(),
            user: session.user.clone(),
            application: session.method.non_eap().map_or(session.kind.application(), |_| Application::NASREQ),
            has_no_authentication: matches!(
                session.kind,
                AccessKind::HomeAgentAuthentication | AccessKind::HomeAgentAuthorization | AccessKind::PdnConnection
            ),
            host: session.nas.host.clone(),
            realm: session.nas.realm.clone(),
            via: session.nas.via.clone(),
            station: session.station.clone(),
            attributes: AttributeList::default(),
            grant: (session.since, session.renewals),
            refusals: 0,
            detached_at: None,
        }
    }

    /// The session that the request is about, unless it has ended or been renewed.
    fn session<'e>(&self, engine: &'e Engine) -> Option<&'e Session> {
        engine.session(&self.key).filter(|session| self.grant == (session.since, session.renewals))
    }

    /// Sends the request once, and leaves the session as it is if the NAS refuses.
    fn send_for_operator(self, cx: &mut Context<'_>, responder: Responder) {
        self.send(cx, move |request, cx, outcome| match outcome {
            Ok(()) => {
                let result = match request.kind {
                    RequestKind::Abort => "disconnected",
                    RequestKind::Change => "changed",
                    _ => "started",
                };
                responder
                    .row(json!({ "user": *request.user, "session_id": session_id(&request.key), "result": result }));
            }
            Err(refusal) => {
                if refusal.reason == Reason::UnknownSession {
                    request.detach(cx);
                }
                responder.error(format!("{}: {}", session_id(&request.key), refusal.detail));
            }
        });
    }

    fn send_with_retry(self, cx: &mut Context<'_>) {
        self.send(cx, |mut request, cx, outcome| {
            let is_abort = request.kind == RequestKind::Abort;
            // The time of a metered session is charged for as long as its NAS keeps the session.
            let is_metered = cx.engine.session(&request.key).is_some_and(|session| session.is_metered);
            match outcome.map_err(|refusal| refusal.reason) {
                Ok(()) if is_abort => request.await_release(cx),
                Ok(()) => {}
                // The session's STR may be on its way, with the time at which the charging must end.
                Err(Reason::UnknownSession) if is_metered => request.await_release(cx),
                Err(Reason::UnknownSession) => _ = request.detach(cx),
                Err(Reason::PeerUnreachable | Reason::NoRoute | Reason::Disconnected | Reason::Overloaded) => {
                    // A session on S6b has no lifetime, and so would wait for its gateway for ever.
                    if is_abort && request.application == Application::S6B && request.detach(cx) {
                        request.detached_at = Some(cx.now);
                    }
                    // The sessions of a gateway that is gone for good must not keep the server busy.
                    let wait = request.detached_at.map_or(RETRY, |since| RETRY.max((cx.now - since) / 2));
                    request.resend_after(cx, wait);
                }
                Err(Reason::NoAnswer) if !is_abort || is_metered => request.resend_after(cx, RETRY),
                Err(_) if is_abort => {
                    let wait = RETRY * (1 << request.refusals);
                    request.refusals += 1;
                    if request.refusals > 1 && !is_metered && request.detach(cx) {
                        request.detached_at = Some(cx.now);
                    }
                    request.resend_after(cx, wait);
                }
                Err(_) if request.has_refused_filter_rules(cx.engine) => {
                    let refusal = Reason::NotEnforceable.because("the NAS has refused the user's new filter rules");
                    take_order(cx, &request.key, &NasOrder::CutOff(refusal));
                }
                Err(_) => request.enforce_profile(cx, cx.now),
            }
        });
    }

    /// For a request that has been refused. RFC 6733 §4.3.1: a session must not go on without its filter rules.
    fn has_refused_filter_rules(&self, engine: &Engine) -> bool {
        self.attributes.iter().has(Attribute::NAS_FILTER_RULE) && self.session(engine).is_some()
    }

    fn resend_after(self, cx: &mut Context<'_>, wait: Duration) {
        cx.after(wait, move |_: &mut OrderSender, cx, ()| {
            let is_wanted = match cx.engine.session(&self.key) {
                Some(_) => self.session(cx.engine).is_some(),
                None => self.detached_at.is_some_and(|since| cx.now < since + MAX_AGE),
            };
            if is_wanted && self.refusals < MAX_REFUSALS {
                self.send_with_retry(cx);
            }
        });
    }

    /// Gives the NAS time for its STR, and then ends the session without one.
    fn await_release(self, cx: &mut Context<'_>) {
        cx.after(NAS_GRACE, move |_: &mut OrderSender, cx, ()| _ = self.detach(cx));
    }

    /// Ends the session without its NAS. Returns false if it had ended already.
    fn detach(&self, cx: &mut Context<'_>) -> bool {
        let exists = self.session(cx.engine).is_some();
        if exists {
            cx.engine.end_session(cx.now, &self.key);
        }
        exists
    }

    /// Aborts a session that has not been renewed after a RAR, if the subscriber's new profile may forbid it. An
    /// authentication that is under way may go on until `latest`.
    fn enforce_profile(self, cx: &mut Context<'_>, latest: Instant) {
        if cx.now < latest && cx.engine.shard(&self.key).has_conversation(&self.key) {
            return cx.after(RETRY, move |_: &mut OrderSender, cx, ()| self.enforce_profile(cx, latest));
        }
        let Some(card) = self.session(cx.engine).and_then(|session| session.card.as_ref()) else { return };
        let refusal = match card.lifetimes(cx.engine.settings().lifetimes) {
            Err(refusal) => refusal,
            // The HSS judges the visited network only in a MAR, which needs an authentication.
            Ok(_) if card.is_roaming() => Reason::RoamingBarred
                .because("the profile has changed, and the NAS has not authenticated the card again"),
            Ok(_) => return,
        };
        take_order(cx, &self.key, &NasOrder::CutOff(refusal));
    }

    fn send(
        self,
        cx: &mut Context<'_>,
        then: impl FnOnce(Self, &mut Context<'_>, Result<(), Refusal>) + Send + 'static,
    ) {
        let (sent, client) = (self.clone(), ClientId::parse(&self.via));
        let finish = move |cx: &mut Context<'_>, outcome: Result<(), Refusal>| {
            if let Err(refusal) = &outcome {
                let (user, reason, session_id) = (&*self.user, refusal.reason.code(), session_id(&self.key));
                info!(
                    event = "not-obeyed",
                    user, reason, session_id, "the NAS of {user} has not confirmed the order: {refusal}"
                );
            }
            then(self, cx, outcome);
        };
        match client {
            Some(client) => sent.send_by_radius(cx, client, finish),
            None => sent.send_by_diameter(cx, finish),
        }
    }

    fn send_by_diameter(
        self,
        cx: &mut Context<'_>,
        then: impl FnOnce(&mut Context<'_>, Result<(), Refusal>) + Send + 'static,
    ) {
        let (application, session, host) = (self.application, session_id(&self.key), Some(&*self.host));
        let address = Address { application, session, realm: &self.realm, host, user: &self.user };
        let with_attributes = |message| add_attributes(message, &self.attributes, cx.engine.settings());
        let message = match self.kind {
            RequestKind::Abort => address.abort(cx.node),
            RequestKind::Change => with_attributes(address.reauthorization(cx.node)),
            _ if self.has_no_authentication => address.reauthorization(cx.node),
            RequestKind::Reauthorize if application != Application::EAP => address.reauthorization(cx.node),
            _ => with_attributes(address.reauthentication(cx.node)),
        };
        cx.send(message, Some(&self.via), move |_: &mut OrderSender, cx, answer| {
            then(
                cx,
                answer.and_then(|answer| match answer.message.result() {
                    Some(code) if code.is_success() => Ok(()),
                    _ => Err(answer.message.refusal()),
                }),
            );
        });
    }

    fn send_by_radius(
        self,
        cx: &mut Context<'_>,
        client: ClientId,
        then: impl FnOnce(&mut Context<'_>, Result<(), Refusal>) + Send + 'static,
    ) {
        let order = match self.kind {
            RequestKind::Abort => Order::Disconnect,
            RequestKind::Change => Order::Change,
            RequestKind::Reauthenticate | RequestKind::Reauthorize => Order::Reauthenticate,
        };
        let station = self.station.clone().unwrap_or_default();
        let addressee = Addressee { user: &self.user, station: &station, state: &state_of(&self.key) };
        let (request, fallback) = order(self.attributes.clone()).request(addressee, unix_time().as_secs() as u32);
        let reply = Reply::to(move |_: &mut OrderSender, cx, outcome: Result<(), DynAuthError>| {
            // No STR follows a Disconnect-ACK.
            if outcome.is_ok() && self.kind == RequestKind::Abort && self.session(cx.engine).is_some() {
                let cause = (TerminationCause::ADMINISTRATIVE, "its access point has disconnected it");
                cx.engine.shard_mut(&self.key).end_reported(cx.now, &self.key, cause, None);
            }
            then(
                cx,
                outcome.map_err(|(refusal, cause)| match cause {
                    Some(ErrorCause::SESSION_NOT_FOUND) => Reason::UnknownSession.because(refusal.detail),
                    _ => refusal,
                }),
            );
        });
        cx.radius(RadiusAction::Order(client, request, fallback, reply));
    }
}
