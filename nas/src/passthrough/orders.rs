//! Orders to end or renew a session: RAR and ASR, Disconnect and CoA, and an operator's.

use std::cell::OnceCell;
use std::rc::Rc;
use std::time::Instant;

use panalab_common::access::Service;
use panalab_common::diameter::node::Request;
use panalab_common::diameter::{Command, Fault, ResultCode, avp};
use panalab_common::ops::control::Responder;
use panalab_common::radius::ErrorCause;
use serde_json::Value;

use super::Core;
use crate::backend::{Binding, diameter, dynamic};
use crate::front::{DynAuthError, Order};
use crate::vocabulary::{Id, Key};

/// Who waits for the outcome of an order.
pub enum Waiter {
    Diameter(Request),
    /// Shared by all the sessions that the request names, with the first failure among them.
    Radius(Rc<(dynamic::Request, OnceCell<ErrorCause>)>),
    /// With the row for a success.
    Operator(Responder, Value),
}

impl Core {
    pub fn order(&mut self, now: Instant, id: Id, order: Order, waiter: Option<Waiter>) {
        self.last_ticket += 1;
        let ticket = self.last_ticket;
        match (self.fronts.with(id, |front, number| front.order(now, number, order, ticket)), waiter) {
            (Some(None), Some(waiter)) => _ = self.waiters.insert(ticket, waiter),
            (_, waiter) => waiter.into_iter().for_each(|waiter| self.report(now, waiter, Ok(()))),
        }
    }

    pub(super) fn report(&mut self, now: Instant, waiter: Waiter, outcome: Result<(), DynAuthError>) {
        let node = &mut self.backends.diameter.links.node;
        match (waiter, outcome) {
            (Waiter::Operator(responder, row), Ok(())) => responder.row(row),
            (Waiter::Operator(responder, _), Err((refusal, _))) => responder.error(refusal.detail),
            (Waiter::Radius(shared), outcome) => {
                if let Err((_, cause)) = outcome {
                    let _ = shared.1.set(cause.unwrap_or(ErrorCause::PROXY_ERROR));
                }
                if let Some((request, failure)) = Rc::into_inner(shared) {
                    self.backends.dynamic.answer(now, &request, failure.into_inner().map_or(Ok(()), Err));
                }
            }
            (Waiter::Diameter(request), Ok(())) => {
                let answer = node.answer(&request, ResultCode::SUCCESS);
                node.reply(request, answer);
            }
            (Waiter::Diameter(request), Err((refusal, cause))) => {
                let (code, key) =
                    (diameter::result_of(cause), request.message.text(avp::SESSION_ID).map(str::to_owned));
                node.refuse(request, &Fault::new(code, refusal.detail));
                // The server forgets a session that it is told is unknown.
                let key =
                    key.filter(|_| code == ResultCode::UNKNOWN_SESSION_ID).and_then(|key| self.backends.key_of(&key));
                let session = key.and_then(|key| self.sessions.get_mut(&key.id));
                session.and_then(|session| session.binding.held()).into_iter().for_each(|binding| binding.revoke());
            }
        }
    }

    /// RAR and ASR.
    pub(super) fn take_request(&mut self, now: Instant, request: Request) {
        let is_its_own = |key: &Key| {
            let session = self.sessions.get(&key.id).filter(|session| session.serial == key.serial);
            matches!(session.map(|session| &session.binding), Some(Binding::Diameter(binding)) if self.backends.diameter.is_entitled(binding, &request))
        };
        let key =
            request.message.text(avp::SESSION_ID).and_then(|session| self.backends.key_of(session)).filter(is_its_own);
        let order = match request.message.header.command {
            Command::RE_AUTH => Ok(Order::Reauthenticate(Service::read(&request.message))),
            Command::ABORT_SESSION => Ok(Order::Disconnect),
            _ => Err(Fault::new(ResultCode::COMMAND_UNSUPPORTED, "a NAS serves only RAR and ASR")),
        };
        let unknown = || Fault::new(ResultCode::UNKNOWN_SESSION_ID, "the NAS has no such session");
        match order.and_then(|order| Ok((key.ok_or_else(unknown)?, order))) {
            Ok((key, order)) => self.order(now, key.id, order, Some(Waiter::Diameter(request))),
            Err(fault) => self.backends.diameter.links.node.refuse(request, &fault),
        }
    }
}
