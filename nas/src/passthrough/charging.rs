//! Tells charging what happens to sessions, and carries out what it asks for.

use std::time::Instant;

use panalab_common::access::TerminationCause;
use panalab_common::diameter::app::accounting::AccountingPolicy;
use panalab_common::diameter::app::credit::Countable;
use panalab_common::radius::Attributes;
use panalab_common::refusal::Refusal;
use tracing::{info, warn};

use super::{Core, Session};
use crate::backend::diameter::Token;
use crate::backend::{Answer, Binding};
use crate::charging::{AccessPointRecord, AuthorizedUser, Event, SessionDescription};
use crate::front::Order;
use crate::front::radius::AccountingRequest;
use crate::vocabulary::{Id, Key, Kind};

impl Core {
    pub(super) fn take_from_charging(&mut self, now: Instant, event: Event) {
        let node = &mut self.backends.diameter.links.node;
        match event {
            Event::SendCreditRequest(key, request) => node.send(now, Token::Credit(key), request, None),
            Event::SendSpooled(ticket, request) => node.send(now, Token::Spooled(ticket), request, None),
            Event::Measure(key) => {
                let reading = self.enforcer.as_mut().and_then(|enforcer| enforcer.measure(key.id));
                self.charging.await_reading(now, key, reading);
            }
            Event::FirstCredit(key, outcome) => {
                let session = self.sessions.get_mut(&key.id).filter(|session| session.serial == key.serial);
                match (session.and_then(|session| session.held_accept.take()), outcome) {
                    (Some(accept), Ok(())) => self.take_answer(now, key, Ok(*accept)),
                    (Some(_), Err(refusal)) => {
                        self.refuse_accepted(now, key, refusal, TerminationCause::SERVICE_NOT_PROVIDED)
                    }
                    (None, _) => {}
                }
            }
            Event::CutOff(id, refusal) => {
                let (user, reason) =
                    (self.sessions.get(&id).map(|session| session.user()).unwrap_or_default(), refusal.reason.code());
                self.counters.count("cut-off", reason);
                info!(event = "cut-off", user, reason, "{user} is cut off: {refusal}");
                self.order(now, id, Order::Disconnect, None);
            }
            Event::RecordSpooled(number, outcome) => match (self.unconfirmed_records.remove(&number), outcome) {
                (Some(request), Ok(())) => self.fronts.radius.iter_mut().for_each(|front| front.confirm(&request)),
                (Some(request), Err(refusal)) => self.drop_record(&request, &refusal),
                (None, _) => {}
            },
        }
    }

    /// Returns the server's accept if the client may have access now. Otherwise the accept is held until the first CCA.
    pub(super) fn await_credit(&mut self, now: Instant, key: Key, accept: Answer) -> Result<Option<Answer>, Refusal> {
        let (None, Some(session)) = (self.charging.credit_state(key.id), self.sessions.get_mut(&key.id)) else {
            return self.charging.credit_state(key.id).unwrap_or(Ok(())).map(|()| Some(accept));
        };
        let user = accept.user().map_or_else(|| session.user_name(), |user| session.decorate(user));
        let is_counted = self.enforcer.is_some() && matches!(key.id.0, Kind::Pana | Kind::Eapol);
        let countable = if is_counted { Countable::TimeAndVolume } else { Countable::Time };
        self.charging.open_credit(
            now,
            key,
            (&self.backends.session_id(key), session.binding.realm(), &user),
            countable,
        )?;
        session.held_accept = Some(Box::new(accept));
        Ok(None)
    }

    /// Called at each grant. An access point makes the records of its own sessions.
    pub(super) fn account(&mut self, now: Instant, key @ Key { id, .. }: Key, policy: Option<AccountingPolicy>) {
        let Some(session) = self.sessions.get(&id) else { return };
        if id.0 == Kind::Radius {
            let station = self.fronts.radius.as_ref().filter(|_| self.charging.expects_records(policy));
            if let Some(station) = station.and_then(|front| front.station_of(id.1)) {
                let routes = &self.backends.diameter.links.node.settings().routes;
                self.charging.remember_login(now, station, &session.authorized_user(), routes);
            }
            return;
        }
        let is_routed = self.charging.setup.realm.is_some() || matches!(session.binding, Binding::Diameter(_));
        let Some(front) = self.fronts.get(id.0).filter(|_| is_routed && self.charging.wants_records(id, policy)) else {
            return;
        };
        let (id, user, addresses) = (self.backends.session_id(key), session.authorized_user(), front.addresses(id.1));
        let mut description = SessionDescription { id, user, station: Vec::new(), addresses };
        front.station(key.id.1, &mut description.station);
        self.charging.account(now, key, &description, policy);
    }

    /// Ends a session's access. Its counters are read before the enforcement point forgets them.
    pub(super) fn end_access(&mut self, now: Instant, id: Id, cause: TerminationCause) {
        if self.charging.is_charging(id) {
            self.charging.end(now, id, cause, self.enforcer.as_mut().and_then(|enforcer| enforcer.measure(id)));
        }
        self.enforcer.iter_mut().for_each(|enforcer| enforcer.close(id));
    }

    pub(super) fn take_accounting_request(&mut self, now: Instant, request: AccountingRequest) {
        let session = request.session.and_then(|number| self.sessions.get(&Id(Kind::Radius, number)));
        let record = AccessPointRecord {
            address: request.access_point(),
            attributes: Attributes(&request.attributes),
            current: session.map(|session| session.authorized_user()),
            default_realm: &self.default_realm,
        };
        self.last_ticket += 1;
        let routes = &self.backends.diameter.links.node.settings().routes;
        if let Err(refusal) = self.charging.translate(now, self.last_ticket, &record, routes) {
            return self.drop_record(&request, &refusal);
        }
        let classes = session.map_or(&[][..], |session| session.binding.classes());
        self.fronts.radius.iter_mut().for_each(|front| front.end_sessions_for(&request, classes));
        self.unconfirmed_records.insert(self.last_ticket, request);
    }

    /// RFC 2866 §2: what cannot be recorded gets no answer.
    fn drop_record(&mut self, request: &AccountingRequest, refusal: &Refusal) {
        let (reason, remote) = (refusal.reason.code(), request.access_point());
        self.counters.count("dropped", reason);
        warn!(event = "dropped", reason, %remote, "an Accounting-Request from {remote} gets no answer: {refusal}");
    }
}

impl Session {
    fn authorized_user(&self) -> AuthorizedUser<'_> {
        AuthorizedUser { realm: self.binding.realm(), name: self.user_name(), classes: self.binding.classes() }
    }
}
