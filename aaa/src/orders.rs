//! The requests that the server sends to a NAS about a session, ASR and RAR (RFC 6733 §8.3, §8.5), and what it does
//! when the NAS does not carry them out.

use std::sync::Arc;
use std::time::{Duration, Instant};

use panalab_common::diameter::Application;
use panalab_common::diameter::app::session::Address;
use panalab_common::diameter::node::Host;
use panalab_common::diameter::ownership::session_id;
use panalab_common::ops::control::Responder;
use panalab_common::refusal::{Reason, Refusal};
use panalab_common::timers::Timers;
use serde_json::json;
use tracing::info;

use crate::server::Server;
use crate::sessions::{NO_METHOD, Session};

/// A user who is removed or barred, and put back within this time, keeps their sessions.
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

/// What a NAS is asked to do with a session.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Demand {
    Abort,
    Authenticate,
    /// Only a gateway on STa or SWm can ask for authorization alone. Any other authenticates.
    Authorize,
}

/// What is to be sent again or checked later.
#[derive(Default)]
pub struct Orders(Timers<FollowUp>);

/// One order, with all that is needed to send it after its session has gone.
#[derive(Clone)]
struct Order {
    demand: Demand,
    key: Arc<str>,
    user: Arc<str>,
    application: Application,
    host: Box<str>,
    realm: Box<str>,
    via: Host,
    /// Tells the grant that the order is about from a later one under the same Session-Id.
    grant: (Instant, u32),
    refusals: u32,
    /// When the server ended the session without the NAS.
    detached_at: Option<Instant>,
}

#[derive(Clone)]
enum FollowUp {
    Resend(Order),
    /// The NAS has accepted this ASR, and owes the STR.
    AwaitRelease(Order),
    /// The subscriber's profile has changed. The time is the latest for an authentication that is under way.
    CheckProfile(Order, Instant),
    CheckUser(Arc<str>),
}

impl Orders {
    pub fn deadline(&self) -> Option<Instant> {
        self.0.next()
    }
}

impl Order {
    fn new(demand: Demand, key: &Arc<str>, session: &Session) -> Self {
        Self {
            demand,
            key: key.clone(),
            user: session.user.clone(),
            application: session.application,
            host: session.nas.host.clone(),
            realm: session.nas.realm.clone(),
            via: session.nas.via.clone(),
            grant: (session.since, session.renewals),
            refusals: 0,
            detached_at: None,
        }
    }

    fn is_about(&self, session: &Session) -> bool {
        self.grant == (session.since, session.renewals)
    }
}

impl Server {
    /// Sends the order once, and leaves the session as it is if the NAS refuses.
    pub fn order_for_operator(&mut self, now: Instant, key: &Arc<str>, demand: Demand, responder: Responder) {
        let Some(order) = self.eap.session(key).map(|session| Order::new(demand, key, session)) else { return };
        self.send_order(now, order, move |server, _, order, outcome| match outcome {
            Ok(()) => {
                let result = if demand == Demand::Abort { "disconnected" } else { "started" };
                responder.row(json!({ "user": *order.user, "session_id": session_id(&order.key), "result": result }));
            }
            Err(refusal) => {
                if refusal.reason == Reason::UnknownSession {
                    server.detach(&order);
                }
                responder.error(format!("{}: {}", session_id(&order.key), refusal.detail));
            }
        });
    }

    /// Ends a session's access. The ASR is repeated until the NAS has carried it out.
    pub fn abort(&mut self, now: Instant, key: &Arc<str>) {
        if let Some(order) = self.eap.session(key).map(|session| Order::new(Demand::Abort, key, session)) {
            self.insist(now, order);
        }
    }

    /// The same for a session that is no longer in the table.
    pub fn abort_ended(&mut self, now: Instant, key: &Arc<str>, session: &Session) {
        self.insist(now, Order { detached_at: Some(now), ..Order::new(Demand::Abort, key, session) });
    }

    /// Asks for a new authorization under a changed profile. If that profile may forbid the session and the NAS does
    /// not ask in time, the session is aborted.
    pub fn renew(&mut self, now: Instant, key: &Arc<str>, demand: Demand) {
        let Some(order) = self.eap.session(key).map(|session| Order::new(demand, key, session)) else { return };
        let latest = now + NAS_GRACE + AUTHENTICATION_GRACE;
        self.orders.0.add(FollowUp::CheckProfile(order.clone(), latest), now + NAS_GRACE);
        self.insist(now, order);
    }

    /// Aborts, after [`USER_GRACE`], the sessions of users who have been removed or barred.
    pub fn review_users(&mut self, now: Instant) {
        let lost = self.eap.sessions().filter(|(_, session)| self.why_forbidden(session).is_some());
        Vec::from_iter(lost.map(|(key, _)| key.clone())).into_iter().for_each(|key| self.review_user(now, key));
    }

    pub fn review_user(&mut self, now: Instant, key: Arc<str>) {
        self.orders.0.add(FollowUp::CheckUser(key), now + USER_GRACE);
    }

    pub fn expire_orders(&mut self, now: Instant) {
        while let Some(follow_up) = self.orders.0.pop_due(now) {
            match follow_up {
                FollowUp::Resend(order) => self.resend(now, order),
                FollowUp::AwaitRelease(order) => _ = self.detach(&order),
                FollowUp::CheckProfile(order, latest) if now < latest && self.eap.has_conversation(&order.key) => {
                    self.orders.0.add(FollowUp::CheckProfile(order, latest), now + RETRY);
                }
                FollowUp::CheckProfile(order, _) => self.enforce_profile(now, &order),
                FollowUp::CheckUser(key) => {
                    let refusal = self.eap.session(&key).and_then(|session| self.why_forbidden(session));
                    refusal.into_iter().for_each(|refusal| self.cut_off(now, &key, &refusal));
                }
            }
        }
    }

    /// Logs why a session must end, and aborts it.
    pub fn cut_off(&mut self, now: Instant, key: &Arc<str>, refusal: &Refusal) {
        let user = self.eap.session(key).map(|session| session.user.clone()).unwrap_or_default();
        let reason = refusal.reason.code();
        self.counters.count("cut-off", reason);
        info!(event = "cut-off", user = &*user, reason, session_id = session_id(key), "{user} is cut off: {refusal}");
        self.abort(now, key);
    }

    /// None for a user who may keep the session, and for a subscriber.
    fn why_forbidden(&self, session: &Session) -> Option<Refusal> {
        let is_mobility = session.method == NO_METHOD || session.application == Application::MIP6_IKE;
        match self.eap.settings.users.get(&session.user) {
            _ if session.visit.is_some() => None,
            None => Some(Reason::UnknownUser.because("the user has been removed")),
            Some((_, user)) if user.barred => Some(Reason::Barred.because("the user has `barred = true`")),
            Some((_, user)) if is_mobility && user.mobility.is_none() => {
                Some(Reason::NoMobility.because("the user no longer has a `mobility_lifetime`"))
            }
            Some(_) => None,
        }
    }

    fn enforce_profile(&mut self, now: Instant, order: &Order) {
        let Some(session) = self.eap.session(&order.key).filter(|session| order.is_about(session)) else { return };
        let refusal = session.visit.as_ref().and_then(|visit| match visit.terms(self.eap.settings.terms) {
            Err(refusal) => Some(refusal),
            // Only a MAR lets the HSS judge the visited network.
            Ok(_) => visit.is_roaming().then(|| {
                Reason::RoamingBarred
                    .because("the profile has changed, and the NAS has not authenticated the card again")
            }),
        });
        refusal.into_iter().for_each(|refusal| self.cut_off(now, &order.key, &refusal));
    }

    fn insist(&mut self, now: Instant, order: Order) {
        self.send_order(now, order, |server, now, mut order, outcome| {
            let is_abort = order.demand == Demand::Abort;
            let (follow_up, wait) = match outcome.map_err(|refusal| refusal.reason) {
                Ok(()) if is_abort => (FollowUp::AwaitRelease(order), NAS_GRACE),
                // The session's STR may be on its way, with the time at which the charging must end.
                Err(Reason::UnknownSession) if server.prepaid.is_metering(&order.key) => {
                    (FollowUp::AwaitRelease(order), NAS_GRACE)
                }
                Err(Reason::UnknownSession) => {
                    server.detach(&order);
                    return;
                }
                Ok(()) => return,
                Err(Reason::PeerUnreachable | Reason::NoRoute | Reason::Disconnected | Reason::Overloaded) => {
                    // The sessions of a gateway that is gone for good must not keep the server busy.
                    let wait = order.detached_at.map_or(RETRY, |since| RETRY.max((now - since) / 2));
                    (FollowUp::Resend(order), wait)
                }
                Err(Reason::NoAnswer) if !is_abort || server.prepaid.is_metering(&order.key) => {
                    (FollowUp::Resend(order), RETRY)
                }
                Err(_) if is_abort => {
                    let wait = RETRY * (1 << order.refusals);
                    order.refusals += 1;
                    // The time of a metered session is still charged for while its NAS keeps it.
                    if order.refusals > 1 && !server.prepaid.is_metering(&order.key) && server.detach(&order) {
                        order.detached_at = Some(now);
                    }
                    (FollowUp::Resend(order), wait)
                }
                Err(_) => (FollowUp::CheckProfile(order, now), Duration::ZERO),
            };
            server.orders.0.add(follow_up, now + wait);
        });
    }

    fn resend(&mut self, now: Instant, order: Order) {
        let is_wanted = match self.eap.session(&order.key) {
            Some(session) => order.is_about(session),
            None => order.detached_at.is_some_and(|since| now < since + MAX_AGE),
        };
        if is_wanted && order.refusals < MAX_REFUSALS {
            self.insist(now, order);
        }
    }

    /// Ends the order's session without its NAS, and says whether it was still there.
    fn detach(&mut self, order: &Order) -> bool {
        let is_there = self.eap.session(&order.key).is_some_and(|session| order.is_about(session));
        if is_there {
            self.eap.forget(&order.key);
        }
        is_there
    }

    fn send_order(
        &mut self,
        now: Instant,
        order: Order,
        then: impl FnOnce(&mut Self, Instant, Order, Result<(), Refusal>) + Send + 'static,
    ) {
        let (node, &Order { application, .. }) = (&self.diameter.node, &order);
        let (session, host) = (session_id(&order.key), Some(&*order.host));
        let address = Address { application, session, realm: &order.realm, host, user: &order.user };
        let request = match order.demand {
            Demand::Abort => address.abort(node),
            _ if [Application::NASREQ, Application::MIP6_AUTH].contains(&application) => address.reauthorization(node),
            Demand::Authorize if application != Application::EAP => address.reauthorization(node),
            // An access point behind a RADIUS front cannot be made to authenticate, but can take these.
            _ => {
                let service = self.eap.settings.users.get(&order.user).map(|(_, user)| user.service.clone());
                service.unwrap_or_default().add_to(address.reauthentication(node))
            }
        };
        let via = order.via.clone();
        self.send(now, request, Some(&via), move |server, now, answer| {
            let outcome = answer.and_then(|answer| match answer.message.result() {
                Some(code) if code.is_success() => Ok(()),
                _ => Err(answer.message.refusal()),
            });
            if let Err(refusal) = &outcome {
                let (user, reason) = (&*order.user, refusal.reason.code());
                info!(
                    event = "not-obeyed",
                    user,
                    reason,
                    session_id = session_id(&order.key),
                    "the NAS of {user} has not confirmed the order: {refusal}"
                );
            }
            then(server, now, order, outcome);
        });
    }
}
