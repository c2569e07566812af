//! The side toward access points: RADIUS for the logins, and RFC 5176 for what the server wants of them later.

mod accounting;
mod orders;
mod sessions;

pub use accounting::AccountingRequest;

use std::collections::VecDeque;
use std::task::{Context, Poll};
use std::time::{Duration, Instant};

use panalab_common::config::radius::WhenUnavailable;
use panalab_common::deviation::Tolerance;
use panalab_common::net::radius::Radius;
use panalab_common::ops::Observer;
use panalab_common::ops::cli::Failure;
use panalab_common::ops::metrics::Counters;
use panalab_common::radius::orders::RETRANSMISSION;
use panalab_common::radius::{
    Attribute, AttributeList, Builder, Client, ClientId, Code, ErrorCause, MAX_SILENT_SESSION, Request, acct_status,
};
use panalab_common::refusal::{Reason, Refusal};
use panalab_common::timers::earliest;
use sessions::Sessions;

use super::{Acceptance, End, Event, Front, OrderProgress};
use crate::config::RadiusFront;
use crate::vocabulary::{HeldClients, Order, Subject, Transmission};

/// How long after Session-Timeout an access point may re-authenticate, if the server sends no Auth-Grace-Period.
const GRACE: Duration = Duration::from_secs(30);

pub struct AccessPoints {
    sessions: Sessions,
    accounting: VecDeque<AccountingRequest>,
}

impl AccessPoints {
    pub fn open(setup: RadiusFront, observer: &Observer) -> Result<Self, Failure> {
        let mut radius = Radius::new(RETRANSMISSION, observer);
        radius.listen(&setup.listening)?;
        Ok(Self { sessions: Sessions::new(setup, radius), accounting: VecDeque::new() })
    }

    /// Takes new settings. Returns false if an address has changed, which needs a restart.
    pub fn reconfigure(&mut self, setup: &RadiusFront) -> bool {
        self.sessions.setup = setup.clone();
        self.sessions.radius.reconfigure(&setup.listening)
    }

    fn is_silent_when_unavailable(&self) -> bool {
        self.sessions.setup.when_unavailable == WhenUnavailable::Silence
    }

    pub fn next_accounting_request(&mut self) -> Option<AccountingRequest> {
        self.accounting.pop_front()
    }

    pub fn confirm(&mut self, AccountingRequest { request, .. }: &AccountingRequest) {
        let _ = self.sessions.radius.answer(request, Builder::new(Code::ACCOUNTING_RESPONSE));
    }

    pub fn leave(&mut self, AccountingRequest { request, .. }: &AccountingRequest) {
        self.sessions.radius.leave(request);
    }

    pub fn route_order(
        &mut self,
        now: Instant,
        request: &Request,
        own_realm: Option<&str>,
        ticket: u64,
    ) -> Result<(), ErrorCause> {
        self.sessions.route_order(now, request, own_realm, ticket)
    }

    /// Ends the sessions that an Accounting-Request says are over. `classes` are those of the station's present session.
    pub fn end_sessions_for(&mut self, report: &AccountingRequest, classes: &[Box<[u8]>]) {
        let attributes = report.request.iter();
        let has_class = attributes.values(Attribute::CLASS).any(|class| classes.iter().any(|own| **own == *class));
        match attributes.number(Attribute::ACCT_STATUS_TYPE) {
            // The stop of a station's earlier session may come after its next login.
            Some(acct_status::STOP) if has_class || report.is_named => {
                report.session.into_iter().for_each(|number| self.sessions.end(number, End::Left, None));
            }
            // RFC 2866 §5.1: an access point that turns its accounting on or off has no sessions.
            Some(acct_status::ON | acct_status::OFF) => {
                let forgotten = self.sessions.at(&report.request);
                forgotten.into_iter().for_each(|number| self.sessions.end(number, End::Forgotten, None));
            }
            _ => {}
        }
    }
}

impl Front for AccessPoints {
    fn poll_readable(&mut self, context: &mut Context<'_>) -> Poll<()> {
        self.sessions.radius.poll_readable(context)
    }

    fn receive(&mut self) {
        self.sessions.radius.receive(self.sessions.logins);
        let now = Instant::now();
        while let Some(request) = self.sessions.radius.next_request() {
            if request.code == Code::ACCOUNTING_REQUEST {
                self.accounting.push_back(self.sessions.take_accounting(request));
            } else {
                self.sessions.take_access_request(now, request);
            }
        }
    }

    fn next_event(&mut self, now: Instant) -> Option<(u32, Event)> {
        while let Some((order, answer)) = self.sessions.radius.next_answer(now) {
            self.sessions.take_order_answer(now, order, answer);
        }
        self.sessions.events.pop_front()
    }

    fn flush(&mut self, now: Instant, _: &HeldClients) {
        self.sessions.radius.flush(now);
    }

    fn deadline(&self) -> Option<Instant> {
        earliest([self.sessions.deadline(), self.sessions.radius.deadline()])
    }

    fn expire(&mut self, now: Instant) {
        self.sessions.expire(now);
        self.sessions.radius.expire(now);
    }

    fn request(&self, number: u32) -> Option<&AttributeList> {
        Some(&self.sessions.get(number)?.pending.as_ref()?.request.attributes)
    }

    fn add_to_answer(&mut self, number: u32, attributes: AttributeList) {
        if let Some(pending) = self.sessions.get_mut(number).and_then(|session| session.pending.as_mut()) {
            pending.reply = attributes;
        }
    }

    fn send_eap(&mut self, now: Instant, number: u32, packet: Vec<u8>, transmission: Transmission) {
        let Some(session) = self.sessions.get(number) else { return };
        let mut own = AttributeList::default();
        own.push(Attribute::STATE, session.state(number));
        let is_repeated = transmission == Transmission::Repeated;
        own.push_number(Attribute::ERROR_CAUSE, is_repeated.then_some(ErrorCause::INVALID_EAP_PACKET.0));
        if self.sessions.answer(number, Code::ACCESS_CHALLENGE, &packet, &own) {
            self.sessions.await_request(now, number);
        }
    }

    fn accept(&mut self, now: Instant, number: u32, Acceptance { eap, user, msk, lifetimes }: Acceptance<'_>) {
        let Some(session) = self.sessions.get(number) else { return };
        let mut own = AttributeList::default();
        own.push_each(Attribute::USER_NAME, [user]);
        lifetimes.add_to_list(&mut own);
        own.push_each(Attribute::STATE, lifetimes.is_renewable().then(|| session.state(number)));
        msk.iter().for_each(|msk| own.push_keys(msk));
        // The access point begins its renewal only when the lifetime is over, and the server must still have the session.
        let grace = lifetimes.is_renewable().then(|| lifetimes.grace.map_or(GRACE, |grace| grace / 2));
        if self.sessions.answer(number, Code::ACCESS_ACCEPT, &eap, &own) {
            let kept_for = lifetimes.client_time().unwrap_or(MAX_SILENT_SESSION) + grace.unwrap_or_default();
            self.sessions.establish(number, user, now + kept_for);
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
        let progress = self.sessions.send_order(now, number, &order, ticket);
        if progress == OrderProgress::Finished && matches!(order, Order::Disconnect(_)) {
            self.terminate(now, number);
        }
        progress
    }

    fn refuse_new_sessions(&mut self) {
        self.sessions.setup.max_sessions = 0;
    }

    fn client(&self, number: u32) -> Option<String> {
        let session = self.sessions.get(number)?;
        let station = session.station.description.iter().text(Attribute::CALLING_STATION_ID).unwrap_or("a station");
        Some(format!("{station} behind {}", session.access_point.address))
    }

    fn station(&self, number: u32, attributes: &mut Vec<u8>) {
        attributes.extend(self.sessions.get(number).into_iter().flat_map(|session| session.station.save()));
    }

    /// An access point lets its own clients through.
    fn subject(&self, _number: u32) -> Option<Subject> {
        None
    }

    fn access_point(&self, number: u32) -> Option<&ClientId> {
        Some(&self.sessions.get(number)?.access_point)
    }

    fn listing_of(&self, id: &ClientId) -> Option<&Client> {
        Some(self.sessions.radius.clients().of(id)?.0)
    }

    fn accounting_session(&self, number: u32) -> Option<&str> {
        self.sessions.get(number)?.station.description.iter().text(Attribute::ACCT_SESSION_ID)
    }

    fn sender(&self, number: u32) -> Option<(String, Option<Tolerance>)> {
        let id = &self.sessions.get(number)?.access_point;
        Some((id.address.to_string(), self.sessions.radius.clients().of(id).map(|(client, _)| client.tolerance)))
    }

    fn counters(&self) -> Counters {
        self.sessions.radius.counters()
    }
}
