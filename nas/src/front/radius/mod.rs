//! The side toward access points: RADIUS (RFC 3579) for the logins, and RFC 5176 for what the server wants of them later.

mod accounting;
mod dynamic;
mod sessions;

pub use accounting::AccountingRequest;

use std::net::IpAddr;
use std::task::{Context, Poll};
use std::time::{Duration, Instant};

use dynamic::SentOrder;
use panalab_common::deviation::Tolerance;
use panalab_common::net::radius::Radius;
use panalab_common::ops::cli::Failure;
use panalab_common::ops::metrics::Counters;
use panalab_common::ops::{Observer, Protocol};
use panalab_common::radius::{AUTHENTICATE_AGAIN, Attribute, Attributes, Builder, Code, ErrorCause, acct_status};
use panalab_common::refusal::{Reason, Refusal};
use panalab_common::timers::earliest;
use rand::RngExt;
use sessions::Sessions;

use super::listener::Listener;
use super::{Acceptance, End, Event, Front, OrderProgress};
use crate::config::{RadiusFront, WhenUnavailable};
use crate::vocabulary::{HeldClients, Order, Subject, Transmission};

/// How long after Session-Timeout an access point may re-authenticate, if the server sends no Auth-Grace-Period.
const GRACE: Duration = Duration::from_secs(30);

/// A session without a lifetime would otherwise stay for ever, as nobody reports its end.
const MAX_LIFETIME: Duration = Duration::from_secs(7 * 86_400);

pub struct AccessPoints {
    listener: Listener,
    sessions: Sessions,
    orders: Radius<SentOrder>,
}

impl AccessPoints {
    pub fn open(mut setup: RadiusFront, observer: &Observer) -> Result<Self, Failure> {
        let listener = Listener::open(Protocol::Radius, &setup.listen, observer)?;
        // The system chooses the port where the file has 0.
        let bound = setup.listen.iter().zip(listener.sockets.addresses());
        setup.accounting =
            bound.filter(|(written, _)| setup.accounting.contains(written)).map(|(_, bound)| bound).collect();
        Ok(Self {
            listener,
            sessions: Sessions::new(setup, observer),
            orders: Radius::new(dynamic::RETRANSMISSION, observer),
        })
    }

    /// Takes new settings. Returns false if an address or an interface has changed, which needs a restart.
    pub fn reconfigure(&mut self, setup: &RadiusFront) -> bool {
        let old = std::mem::replace(&mut self.sessions.setup, setup.clone());
        (self.sessions.setup.listen, self.sessions.setup.accounting) = (old.listen, old.accounting);
        self.sessions.setup.listen == setup.listen
    }

    fn is_silent_when_unavailable(&self) -> bool {
        self.sessions.setup.when_unavailable == WhenUnavailable::Silence
    }

    pub fn next_accounting_request(&mut self) -> Option<AccountingRequest> {
        self.sessions.accounting.pop_front()
    }

    pub fn confirm(&mut self, request: &AccountingRequest) {
        let _ = self.sessions.reply(&request.pending, Builder::new(Code::ACCOUNTING_RESPONSE));
    }

    /// Ends the sessions that an Accounting-Request says are over. `classes` are those of the station's present session.
    pub fn end_sessions_for(&mut self, request: &AccountingRequest, classes: &[Box<[u8]>]) {
        let attributes = Attributes(&request.attributes);
        let has_class = attributes.values(Attribute::CLASS).any(|class| classes.iter().any(|own| **own == *class));
        match attributes.number(Attribute::ACCT_STATUS_TYPE) {
            // The stop of a station's earlier session may come after its next login.
            Some(acct_status::STOP) if has_class || request.is_named => {
                request.session.into_iter().for_each(|number| self.sessions.end(number, End::Left, None));
            }
            // RFC 2866 §5.1: an access point that turns its accounting on or off has no sessions.
            Some(acct_status::ON | acct_status::OFF) => {
                self.sessions
                    .at(request)
                    .into_iter()
                    .for_each(|number| self.sessions.end(number, End::Forgotten, None));
            }
            _ => {}
        }
    }
}

impl Front for AccessPoints {
    fn poll_readable(&self, context: &mut Context<'_>) -> Poll<()> {
        if self.listener.sockets.poll_readable(context).is_ready() {
            Poll::Ready(())
        } else {
            self.orders.sockets.poll_readable(context)
        }
    }

    fn receive(&mut self) {
        self.listener.receive(self.sessions.logins, |now, datagram| self.sessions.receive(now, datagram));
        self.orders.receive(Instant::now());
    }

    fn next_event(&mut self, now: Instant) -> Option<(u32, Event)> {
        while let Some((mut order, answer)) = self.orders.next_answer(now) {
            match order.second_try(&answer) {
                Some((request, server)) => self.orders.requester.send(now, order, request, vec![server]),
                None => order.conclude(answer, &mut self.sessions),
            }
        }
        self.sessions.events.pop_front()
    }

    fn flush(&mut self, now: Instant, _: &HeldClients) {
        self.listener.outbox.append(&mut self.sessions.outbox);
        self.listener.flush(now);
        self.orders.flush(now);
    }

    fn deadline(&self) -> Option<Instant> {
        earliest([self.sessions.deadline(), self.orders.requester.deadline()])
    }

    fn expire(&mut self, now: Instant) {
        self.sessions.expire(now);
        self.orders.requester.expire(now);
    }

    fn send_eap(&mut self, now: Instant, number: u32, packet: Vec<u8>, transmission: Transmission) {
        let Some(session) = self.sessions.get(number) else { return };
        let challenge =
            Builder::new(Code::ACCESS_CHALLENGE).eap(&packet).bytes(Attribute::STATE, session.state(number)).numbers(
                Attribute::ERROR_CAUSE,
                (transmission == Transmission::Repeated).then_some(ErrorCause::INVALID_EAP_PACKET.0),
            );
        if self.sessions.answer(number, challenge) {
            self.sessions.await_request(now, number);
        }
    }

    fn accept(&mut self, now: Instant, number: u32, acceptance: Acceptance<'_>) {
        let salt = self.sessions.random.random();
        let Some(session) = self.sessions.get(number) else { return };
        let Some(pending) = &session.pending else { return };
        let (lifetime, Acceptance { eap, user, msk, key_name, lifetimes, service, interim, classes }) =
            (acceptance.lifetime(), &acceptance);
        let is_renewable = lifetime.is_some() && !acceptance.is_final();
        let accept = Builder::new(Code::ACCESS_ACCEPT)
            .eap(eap)
            .each(Attribute::USER_NAME, [user])
            .numbers(Attribute::SESSION_TIMEOUT, lifetime.map(|time| time.as_secs().try_into().unwrap_or(u32::MAX)))
            .numbers(Attribute::TERMINATION_ACTION, is_renewable.then_some(AUTHENTICATE_AGAIN))
            .each(Attribute::STATE, is_renewable.then(|| session.state(number)))
            .each(Attribute::FILTER_ID, service.filters.iter().map(|filter| filter.as_bytes()))
            .vlan(service.vlan.as_deref())
            .each(Attribute::EAP_KEY_NAME, key_name)
            .numbers(Attribute::ACCT_INTERIM_INTERVAL, interim.map(|time| time.as_secs() as u32))
            .each(Attribute::CLASS, classes.iter().filter(|class| class.len() <= 253).take(4));
        let accept =
            msk.iter().fold(accept, |accept, msk| accept.msk(msk, &pending.secret, &pending.authenticator, salt));
        // The access point begins its renewal only when the lifetime is over, and the server must still have the session.
        let grace = if is_renewable { lifetimes.grace.map_or(GRACE, |grace| grace / 2) } else { Duration::ZERO };
        if self.sessions.answer(number, accept) {
            self.sessions.establish(number, user, now + lifetime.unwrap_or(MAX_LIFETIME) + grace);
        }
    }

    fn reject(&mut self, _now: Instant, number: u32, eap: Option<Vec<u8>>, refusal: &Refusal) {
        let is_unavailable = matches!(
            refusal.reason,
            Reason::Overloaded | Reason::PeerUnreachable | Reason::Disconnected | Reason::ServerError
        );
        // RFC 3579 §2.1: a time-out is no Failure. Silence lets the access point try its next server.
        if refusal.reason == Reason::NoAnswer || is_unavailable && self.is_silent_when_unavailable() {
            self.sessions.leave_unanswered(number);
        }
        self.sessions.end(number, End::Rejected, eap);
    }

    fn terminate(&mut self, _now: Instant, number: u32) {
        let is_stopping = self.sessions.setup.max_sessions == 0;
        if is_stopping && self.is_silent_when_unavailable() {
            self.sessions.leave_unanswered(number);
        }
        self.sessions.end(number, End::Terminated, None);
    }

    fn order(&mut self, now: Instant, number: u32, order: Order, ticket: u64) -> OrderProgress {
        let Some((sent, request, server)) = SentOrder::new(&self.sessions, number, &order, ticket) else {
            matches!(order, Order::Disconnect).then(|| self.terminate(now, number));
            return OrderProgress::Finished;
        };
        self.orders.requester.send(now, sent, request, vec![server]);
        OrderProgress::Pending
    }

    fn refuse_new_sessions(&mut self) {
        self.sessions.setup.max_sessions = 0;
    }

    fn client(&self, number: u32) -> Option<String> {
        let session = self.sessions.get(number)?;
        let station = Attributes(&session.station).text(Attribute::CALLING_STATION_ID).unwrap_or("a station");
        Some(format!("{station} behind {}", session.access_point))
    }

    fn station(&self, number: u32, attributes: &mut Vec<u8>) {
        attributes.extend_from_slice(self.sessions.get(number).map_or(&[], |session| &session.station));
    }

    /// An access point lets its own clients through.
    fn subject(&self, _number: u32) -> Option<Subject> {
        None
    }

    fn access_point(&self, number: u32) -> Option<IpAddr> {
        Some(self.sessions.get(number)?.access_point)
    }

    fn accounting_session(&self, number: u32) -> Option<&str> {
        Attributes(&self.sessions.get(number)?.station).text(Attribute::ACCT_SESSION_ID)
    }

    fn sender(&self, number: u32) -> Option<(String, Option<Tolerance>)> {
        let address = self.sessions.get(number)?.access_point;
        Some((address.to_string(), self.sessions.setup.client(address).map(|client| client.tolerance)))
    }

    fn counters(&self) -> Counters {
        self.sessions.counters.clone().plus(&self.listener.drops.counters).plus(&self.orders.drops.counters)
    }
}
