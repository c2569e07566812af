//! Disconnect and CoA requests to an access point (RFC 5176), or through a proxy to a visited network (RFC 8559).

use std::time::Instant;

use panalab_common::nai;
use panalab_common::ops::unix_time;
use panalab_common::radius::orders::{self, Addressee, Fallback, Order};
use panalab_common::radius::requester::Answer;
use panalab_common::radius::{Attribute, Builder, Code, ErrorCause, Request};
use panalab_common::refusal::{Reason, Refusal};

use super::sessions::Sessions;
use crate::front::{End, Event, OrderProgress};

/// An order that is on its way to an access point.
pub struct SentOrder {
    /// Absent if the order is about a session that we do not know.
    number: Option<u32>,
    ticket: u64,
    fallback: Fallback,
}

impl Sessions {
    /// Nothing is sent for a session without access, or to an access point that is no longer listed.
    pub(super) fn send_order(&mut self, now: Instant, number: u32, order: &Order, ticket: u64) -> OrderProgress {
        let Some((session, user)) = self.get(number).and_then(|session| Some((session, session.user.as_deref()?)))
        else {
            return OrderProgress::Finished;
        };
        match self.radius.order_target(&session.access_point) {
            Err(refusal) if refusal.reason == Reason::UnknownPeer => return OrderProgress::Finished,
            Err(refusal) => self.events.push_back((number, Event::OrderFinished(ticket, Err((refusal, None))))),
            Ok(target) => {
                let addressee = Addressee { user, station: &session.station, state: &session.state(number) };
                let (request, fallback) = order.request(addressee, unix_time().as_secs() as u32);
                self.radius.requester.send(
                    now,
                    SentOrder { number: Some(number), ticket, fallback },
                    request,
                    vec![target],
                );
            }
        }
        OrderProgress::Pending
    }

    /// RFC 8559 §3.2 and §3.3: a proxy routes by the Operator-Name, and the visited network by the
    /// Operator-NAS-Identifier, both of which it takes out.
    pub(super) fn route_order(
        &mut self,
        now: Instant,
        request: &Request,
        own_realm: Option<&str>,
        ticket: u64,
    ) -> Result<(), ErrorCause> {
        let realm = request.iter().operator_realm().ok_or(ErrorCause::NOT_ROUTABLE)?;
        let is_visited = own_realm.is_some_and(|own| own.eq_ignore_ascii_case(realm));
        let target = if is_visited {
            let client = request
                .iter()
                .operator_nas_identifier()
                .and_then(|token| self.radius.clients().iter().find_map(|client| client.read_token(token)));
            client.and_then(|client| self.radius.order_target(&client).ok()).ok_or(ErrorCause::NAS_MISMATCH)?
        } else {
            let fits = self.radius.clients().iter().filter_map(|client| {
                let fit = client.operator_realms.iter().filter_map(|pattern| nai::fit(pattern, realm)).max()?;
                Some((fit, client.id(client.network.only_address()?)))
            });
            let best = fits.max_by_key(|(fit, _)| *fit).and_then(|(_, client)| self.radius.order_target(&client).ok());
            best.ok_or(ErrorCause::NOT_ROUTABLE)?
        };
        let passes = |attribute: &(Attribute, &[u8])| {
            (attribute.0 == Attribute::STATE || !attribute.0.is_hop_by_hop())
                && !(is_visited && orders::is_for_proxies(attribute))
        };
        let copy = Builder::new(request.code).attributes(request.iter().filter(passes));
        self.radius.requester.send(
            now,
            SentOrder { number: None, ticket, fallback: Fallback::default() },
            copy,
            vec![target],
        );
        Ok(())
    }

    pub(super) fn take_order_answer(&mut self, now: Instant, mut order: SentOrder, answer: Result<Answer, Refusal>) {
        if let Ok(answer) = &answer
            && let Some(request) = order.fallback.next_try(answer)
        {
            return self.radius.requester.send(now, order, request, vec![answer.server.clone()]);
        }
        let has_disconnected = answer.as_ref().is_ok_and(|answer| answer.code == Code::DISCONNECT_ACK);
        let outcome = answer.map_err(|refusal| (refusal, None)).and_then(|answer| orders::outcome(&answer));
        let end = match outcome {
            Err((_, Some(ErrorCause::SESSION_NOT_FOUND))) => Some(End::Forgotten),
            _ => has_disconnected.then_some(End::Terminated),
        };
        self.events.push_back((order.number.unwrap_or_default(), Event::OrderFinished(order.ticket, outcome)));
        order.number.zip(end).into_iter().for_each(|(number, end)| self.end(number, end, None));
    }
}
