//! What the core does for access points beside their logins: their accounting, and the orders that they carry out.

use std::time::Instant;

use panalab_common::nai;
use panalab_common::ops::control::Responder;
use panalab_common::radius::Attribute;
use panalab_common::refusal::{Reason, Refusal};
use serde_json::Value;

use super::Core;
use super::table::Directory;
use crate::backend::{OrderRequest, OrderSender, Resolution};
use crate::charging::{AccessPointRecord, AuthorizedUser};
use crate::front::{AccountingRequest, OrderProgress};
use crate::vocabulary::{DynAuthError, Id, Key, Order};

/// Who waits for the outcome of an order.
pub(super) enum Waiter {
    Server(OrderSender),
    /// With the row that reports a success.
    Operator(Responder, Value),
    /// The session must end unless its access point takes the new filter rules.
    Policy(Key),
    /// The session is no longer authorized, so `nas` ends it even if the access point refuses the Disconnect-Request.
    CutOff(Key),
}

impl Core {
    pub(super) fn take_accounting_request(&mut self, now: Instant, report: AccountingRequest) {
        let (request, session) = (&report.request, report.session().and_then(|id| self.sessions.get(id)));
        let name = request.iter().text(Attribute::USER_NAME).unwrap_or_default();
        let claimed =
            AuthorizedUser { realm: nai::realm(name).unwrap_or(&self.default_realm), name: name.into(), classes: &[] };
        let current = session.map(|session| session.authorized_user());
        let realm = self.charging.realm_for(current.as_ref().unwrap_or(&claimed).realm);
        let record = AccessPointRecord {
            address: request.path.remote.ip(),
            attributes: self.backends.outbound(
                realm,
                request.attributes.clone(),
                Some((&request.client, request.path.remote.ip())),
            ),
            dictionary: self.backends.dictionary(),
            current,
            claimed,
        };
        self.last_ticket += 1;
        match self.charging.translate(now, self.last_ticket, &record, |realm| self.backends.takes_records(realm)) {
            Err(refusal) => self.drop_record(&report, &refusal),
            Ok(()) => {
                self.fronts.end_sessions_for(&report, session.map_or(&[], |session| session.upstream.classes()));
                self.unconfirmed_records.insert(self.last_ticket, report);
            }
        }
    }

    /// RFC 2866 §2: a request that cannot be recorded gets no answer.
    pub(super) fn drop_record(&mut self, report: &AccountingRequest, refusal: &Refusal) {
        self.log.record_dropped(report.request.path.remote.ip(), refusal);
        self.fronts.leave_accounting(report);
    }

    pub(super) fn take_order_request(&mut self, now: Instant, request: OrderRequest) {
        match self.backends.resolve_order(request, &Directory(&self.sessions, &self.fronts)) {
            Resolution::Orders(all) => {
                all.into_iter()
                    .for_each(|(id, order, sender)| self.order(now, id, order, Some(Waiter::Server(sender))));
            }
            Resolution::Reauthorize(id) => {
                let Some(session) = self.sessions.get(id) else { return };
                self.backends.reauthorize(now, session.key(id), &session.upstream, &session.user_name());
            }
            Resolution::Route(copy, sender) => {
                self.last_ticket += 1;
                match self.fronts.route_order(now, &copy, self.backends.operator_name(), self.last_ticket) {
                    Ok(()) => _ = self.waiters.insert(self.last_ticket, Waiter::Server(sender)),
                    Err(cause) => {
                        let refusal = Reason::NoRoute.because(format!("no client fits its Operator-Name: {cause}"));
                        self.log.order_refused(&copy, &refusal);
                        self.finish_order(now, Waiter::Server(sender), Err((refusal, Some(cause))));
                    }
                }
            }
        }
    }

    pub(super) fn order(&mut self, now: Instant, id: Id, order: Order, waiter: Option<Waiter>) {
        if let Some(outcome) = self.change_policy(id, &order) {
            if let Some(waiter) = waiter {
                self.finish_order(now, waiter, outcome);
            }
            return;
        }
        self.last_ticket += 1;
        let ticket = self.last_ticket;
        match (self.fronts.with(id, |front, number| front.order(now, number, order, ticket)), waiter) {
            (Some(OrderProgress::Pending), Some(waiter)) => _ = self.waiters.insert(ticket, waiter),
            (_, Some(waiter)) => self.finish_order(now, waiter, Ok(())),
            (_, None) => {}
        }
    }

    pub(super) fn finish_order(&mut self, now: Instant, waiter: Waiter, outcome: Result<(), DynAuthError>) {
        match (waiter, outcome) {
            (Waiter::Operator(responder, row), Ok(())) => responder.row(row),
            (Waiter::Operator(responder, _), Err((refusal, _))) => responder.error(refusal.detail),
            (Waiter::Policy(key), Err((refusal, _))) if self.sessions.by_key(key).is_some() => {
                let text = format!("its access point has not taken the new filter rules: {}", refusal.detail);
                self.cut_off(now, key.id, &Reason::NotEnforceable.because(text));
            }
            (Waiter::CutOff(key), Err((refusal, _))) if let Some(session) = self.sessions.by_key(key) => {
                self.log.not_disconnected(session.user(), &refusal);
                self.terminate(now, key.id);
            }
            (Waiter::Policy(_) | Waiter::CutOff(_), _) => {}
            (Waiter::Server(sender), outcome) => {
                let forgotten = self.backends.answer_order(sender, outcome);
                if let Some(session) = forgotten.and_then(|key| self.sessions.by_key(key)) {
                    session.upstream.revoke();
                }
            }
        }
    }
}
