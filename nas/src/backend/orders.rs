//! A server's requests to end or renew sessions: ASR and RAR, and Disconnect and CoA requests (RFC 5176 §3).

use std::borrow::Cow;
use std::cell::OnceCell;
use std::net::IpAddr;
use std::rc::Rc;
use std::time::Instant;

use panalab_common::access::Service;
use panalab_common::diameter::{Command, Fault, ResultCode, avp, node};
use panalab_common::nai;
use panalab_common::net::ethernet::local_addresses;
use panalab_common::radius::{Attribute, Attributes, Code, ErrorCause};
use tracing::warn;

use super::dynamic::{self, IDENTIFYING};
use super::{Backends, Upstream, diameter};
use crate::vocabulary::{DynAuthError, Id, Key, Order};

pub enum OrderRequest {
    Diameter(node::Request),
    Radius(dynamic::Request),
}

/// The server that waits for the outcome of an order for one session.
pub enum OrderSender {
    Diameter(node::Request),
    /// Shared by all the sessions that the request names, with the first failure among them.
    Radius(Rc<(dynamic::Request, OnceCell<ErrorCause>)>),
}

/// The sessions among which a request's targets are looked for.
pub trait SessionDirectory {
    fn get(&self, id: Id) -> Option<SessionView<'_>>;
    fn all(&self) -> impl Iterator<Item = SessionView<'_>>;
    /// What the server was told about a session's client and port, as RADIUS attributes.
    fn station(&self, id: Id) -> Vec<u8>;
}

pub struct SessionView<'a> {
    pub key: Key,
    pub upstream: &'a Upstream,
    pub has_access: bool,
    /// The name that the server authorized, and the identity that the client gave.
    pub names: [Cow<'a, str>; 2],
}

impl Backends {
    /// Returns the order for each session that a request names. A request that names no session of its sender's is
    /// refused here. Otherwise each outcome must be passed to [`Self::answer_order`].
    pub fn resolve_order(
        &mut self,
        now: Instant,
        request: OrderRequest,
        sessions: &impl SessionDirectory,
    ) -> Vec<(Id, Order, OrderSender)> {
        match request {
            OrderRequest::Diameter(request) => match self.diameter_order(&request, sessions) {
                Ok((id, order)) => return vec![(id, order, OrderSender::Diameter(request))],
                Err(fault) => self.answer_request(request, Err(fault)),
            },
            OrderRequest::Radius(request) => match self.sessions_named(&request, sessions) {
                Ok(all) => {
                    let (order, shared) = (radius_order(&request), Rc::new((request, OnceCell::new())));
                    return all
                        .into_iter()
                        .map(|id| (id, order.clone(), OrderSender::Radius(shared.clone())))
                        .collect();
                }
                Err(cause) => {
                    let dynamic::Request { code, remote, .. } = request;
                    let reason =
                        if cause == ErrorCause::SESSION_NOT_FOUND { "unknown-session" } else { "invalid-message" };
                    self.counters.count("request-refused", reason);
                    warn!(event = "request-refused", peer = %remote, reason, "a {code} from {remote} was refused: {cause}");
                    self.dynamic.answer(now, &request, Err(cause));
                }
            },
        }
        Vec::new()
    }

    /// Answers a server. If the answer says that the session is unknown, the server forgets the session, and its key is
    /// returned.
    pub fn answer_order(
        &mut self,
        now: Instant,
        sender: OrderSender,
        outcome: Result<(), DynAuthError>,
    ) -> Option<Key> {
        match (sender, outcome) {
            // RFC 5176 §2.3: a request that names several sessions succeeds only if all of them do.
            (OrderSender::Radius(shared), outcome) => {
                if let Err((_, cause)) = outcome {
                    let _ = shared.1.set(cause.unwrap_or(ErrorCause::PROXY_ERROR));
                }
                let (request, failure) = Rc::into_inner(shared)?;
                self.dynamic.answer(now, &request, failure.into_inner().map_or(Ok(()), Err));
                None
            }
            (OrderSender::Diameter(request), Ok(())) => {
                self.answer_request(request, Ok(ResultCode::SUCCESS));
                None
            }
            (OrderSender::Diameter(request), Err((refusal, cause))) => {
                let (code, key) = (diameter::result_of(cause), self.key_in(&request));
                self.answer_request(request, Err(Fault::new(code, refusal.detail)));
                key.filter(|_| code == ResultCode::UNKNOWN_SESSION_ID)
            }
        }
    }

    fn key_in(&self, request: &node::Request) -> Option<Key> {
        self.key_of(request.message.text(avp::SESSION_ID)?)
    }

    fn diameter_order(&self, request: &node::Request, sessions: &impl SessionDirectory) -> Result<(Id, Order), Fault> {
        let order = match request.message.header.command {
            Command::RE_AUTH => Order::Reauthenticate(Service::read(&request.message)),
            Command::ABORT_SESSION => Order::Disconnect,
            _ => return Err(Fault::new(ResultCode::COMMAND_UNSUPPORTED, "a NAS serves only RAR and ASR")),
        };
        match self.key_in(request).and_then(|key| sessions.get(key.id).filter(|session| session.key == key)) {
            Some(SessionView { key, upstream: Upstream::Diameter(upstream), .. })
                if self.diameter.is_entitled(upstream, request) =>
            {
                Ok((key.id, order))
            }
            _ => Err(Fault::new(ResultCode::UNKNOWN_SESSION_ID, "the NAS has no such session")),
        }
    }

    /// Returns at least one session, and only sessions that the request's sender has authorized.
    fn sessions_named(
        &self,
        request: &dynamic::Request,
        sessions: &impl SessionDirectory,
    ) -> Result<Vec<Id>, ErrorCause> {
        let (wanted, own_name) = (request.attributes(), &self.radius.setup.nas_identifier);
        let addressee = Addressee { request: wanted, own_name, own_addresses: local_addresses().collect() };
        // A session's station, if the sender authorized the session and the request is addressed to the session's NAS.
        let station_of = |session: &SessionView<'_>| {
            let Upstream::Radius(upstream) = session.upstream else { return None };
            upstream
                .server
                .as_ref()
                .filter(|server| server.address.ip() == request.remote.ip() && session.has_access)?;
            Some(sessions.station(session.key.id)).filter(|station| addressee.serves(Attributes(station)))
        };
        let if_named = |session: SessionView<'_>| {
            self.identifies(wanted, &session, Attributes(&station_of(&session)?)).then_some(session.key.id)
        };
        let found = request.check().and_then(|()| {
            let all: Vec<_> = match wanted.get(Attribute::ACCT_SESSION_ID) {
                Some(name) => {
                    let key = self.key_of(str::from_utf8(name).map_err(|_| ErrorCause::INVALID_VALUE)?);
                    key.and_then(|key| if_named(sessions.get(key.id)?)).into_iter().collect()
                }
                None => sessions.all().filter_map(if_named).collect(),
            };
            if all.is_empty() { Err(ErrorCause::SESSION_NOT_FOUND) } else { Ok(all) }
        });
        found.map_err(|cause| {
            let is_for_us =
                addressee.serves(Attributes::default()) || sessions.all().any(|session| station_of(&session).is_some());
            if is_for_us { cause } else { ErrorCause::NAS_MISMATCH }
        })
    }

    /// Whether every attribute in `wanted` that identifies a session matches this session.
    fn identifies(&self, mut wanted: Attributes<'_>, session: &SessionView<'_>, station: Attributes<'_>) -> bool {
        wanted.all(|(kind, value)| match kind {
            Attribute::USER_NAME => {
                let name = nai::canonical(str::from_utf8(value).unwrap_or_default());
                session.names.iter().any(|known| nai::canonical(known) == name)
            }
            Attribute::ACCT_SESSION_ID => self.session_id(session.key).as_bytes() == value,
            Attribute::NAS_PORT => station.get(kind) == Some(value),
            _ => !IDENTIFYING.contains(&kind) || station.get(kind).is_some_and(|ours| ours.eq_ignore_ascii_case(value)),
        })
    }
}

fn radius_order(request: &dynamic::Request) -> Order {
    let attributes = request.attributes();
    let filters = attributes.values(Attribute::FILTER_ID).map(|filter| String::from_utf8_lossy(filter).into());
    match request.code {
        Code::COA_REQUEST => {
            Order::Reauthenticate(Service { vlan: attributes.vlan().map(Box::from), filters: filters.collect() })
        }
        _ => Order::Disconnect,
    }
}

/// The NAS that a request is addressed to.
struct Addressee<'a> {
    request: Attributes<'a>,
    own_name: &'a str,
    own_addresses: Vec<IpAddr>,
}

impl Addressee<'_> {
    /// Whether the request is addressed to a station's NAS, which is the station's access point or else this NAS.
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
