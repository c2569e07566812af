//! Finds the sessions that a server's Disconnect or CoA request names (RFC 5176 §3), and passes the order on.

use std::cell::OnceCell;
use std::net::IpAddr;
use std::rc::Rc;
use std::time::Instant;

use panalab_common::access::Service;
use panalab_common::nai;
use panalab_common::net::ethernet::local_addresses;
use panalab_common::radius::{Attribute, Attributes, Code, ErrorCause};
use tracing::warn;

use super::{Core, Session, Waiter};
use crate::backend::Binding;
use crate::backend::dynamic::{IDENTIFYING, Request};
use crate::front::Order;
use crate::vocabulary::Id;

/// The NAS that a request is addressed to.
struct Addressee<'a> {
    request: Attributes<'a>,
    own_name: &'a str,
    own_addresses: Vec<IpAddr>,
}

impl Addressee<'_> {
    /// Whether it is the NAS of a station. That is the station's access point if it has one, and else this NAS.
    fn serves(&self, station: Attributes<'_>) -> bool {
        let is_own = |value: &[u8]| {
            self.own_addresses.iter().any(|own| match own {
                IpAddr::V4(own) => own.octets() == value,
                IpAddr::V6(own) => own.octets() == value,
            })
        };
        { self.request }.all(|(kind, value)| match (kind, station.get(kind)) {
            (Attribute::NAS_IDENTIFIER | Attribute::NAS_IP_ADDRESS | Attribute::NAS_IPV6_ADDRESS, Some(known)) => {
                known == value
            }
            (Attribute::NAS_IDENTIFIER, None) => self.own_name.as_bytes() == value,
            (Attribute::NAS_IP_ADDRESS | Attribute::NAS_IPV6_ADDRESS, None) => is_own(value),
            _ => true,
        })
    }
}

impl Core {
    /// §2.3: a request that names several sessions succeeds only if all of them do.
    pub(super) fn take_dynamic(&mut self, now: Instant, request: Request) {
        let attributes = request.attributes();
        let filters =
            attributes.values(Attribute::FILTER_ID).map(|filter| String::from_utf8_lossy(filter).into()).collect();
        let order = match request.code {
            Code::COA_REQUEST => Order::Reauthenticate(Service { vlan: attributes.vlan().map(Box::from), filters }),
            _ => Order::Disconnect,
        };
        match self.sessions_named(&request) {
            Ok(all) => {
                let waiters = std::iter::repeat_n(Rc::new((request, OnceCell::new())), all.len());
                for (id, waiter) in all.into_iter().zip(waiters) {
                    self.order(now, id, order.clone(), Some(Waiter::Radius(waiter)));
                }
            }
            Err(cause) => {
                let reason = if cause == ErrorCause::SESSION_NOT_FOUND { "unknown-session" } else { "invalid-message" };
                self.counters.count("request-refused", reason);
                warn!(event = "request-refused", peer = %request.remote, reason, "a {} from {} was refused: {cause}", request.code, request.remote);
                self.backends.dynamic.answer(now, &request, Err(cause));
            }
        }
    }

    /// At least one session, and only those that the sender has authorized.
    fn sessions_named(&self, request: &Request) -> Result<Vec<Id>, ErrorCause> {
        let wanted = request.attributes();
        let own_name = &self.backends.radius.setup.nas_identifier;
        let addressee = Addressee { request: wanted, own_name, own_addresses: local_addresses().collect() };
        // The station of a session of the sender's at the NAS that the request is for.
        let station_of = |id: &Id, session: &Session| {
            let Binding::Radius(binding) = &session.binding else { return None };
            binding
                .server
                .as_ref()
                .filter(|server| server.address.ip() == request.remote.ip() && session.grant.is_some())?;
            let mut station = Vec::new();
            self.fronts.get(id.0)?.station(id.1, &mut station);
            addressee.serves(Attributes(&station)).then_some(station)
        };
        let found = request.check().and_then(|()| {
            let if_named = |id: &Id, session: &Session| {
                self.identifies(wanted, *id, session, Attributes(&station_of(id, session)?)).then_some(*id)
            };
            let all: Vec<_> = match wanted.get(Attribute::ACCT_SESSION_ID) {
                Some(name) => {
                    let key = self.backends.key_of(str::from_utf8(name).map_err(|_| ErrorCause::INVALID_VALUE)?);
                    key.and_then(|key| if_named(&key.id, self.sessions.get(&key.id)?)).into_iter().collect()
                }
                None => self.sessions.iter().filter_map(|(id, session)| if_named(id, session)).collect(),
            };
            if all.is_empty() { Err(ErrorCause::SESSION_NOT_FOUND) } else { Ok(all) }
        });
        found.map_err(|cause| {
            let is_for_us = addressee.serves(Attributes::default())
                || self.sessions.iter().any(|(id, session)| station_of(id, session).is_some());
            if is_for_us { cause } else { ErrorCause::NAS_MISMATCH }
        })
    }

    /// Whether each identifier of a session among `wanted` is this session's.
    fn identifies(&self, mut wanted: Attributes<'_>, id: Id, session: &Session, station: Attributes<'_>) -> bool {
        wanted.all(|(kind, value)| match kind {
            Attribute::USER_NAME => {
                let name = nai::canonical(str::from_utf8(value).unwrap_or_default());
                [&*session.user_name(), &session.identity].iter().any(|known| nai::canonical(known) == name)
            }
            Attribute::ACCT_SESSION_ID => self.backends.session_id(session.key(id)).as_bytes() == value,
            Attribute::NAS_PORT => station.get(kind) == Some(value),
            _ => !IDENTIFYING.contains(&kind) || station.get(kind).is_some_and(|ours| ours.eq_ignore_ascii_case(value)),
        })
    }
}
