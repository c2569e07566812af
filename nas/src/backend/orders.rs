//! A server's requests to end or renew sessions: ASR and RAR, and Disconnect and CoA requests (RFC 5176 §3).

use std::borrow::Cow;
use std::cell::OnceCell;
use std::net::IpAddr;
use std::rc::Rc;

use panalab_common::diameter::app::attributes;
use panalab_common::diameter::app::session::AUTHORIZE_ONLY;
use panalab_common::diameter::{Command, Fault, ResultCode, avp, node};
use panalab_common::nai;
use panalab_common::net::ethernet::local_addresses;
use panalab_common::radius::requester::Server;
use panalab_common::radius::station::{REPORTED_IDS, station_name};
use panalab_common::radius::{Attribute, AttributeList, Attributes, Code, ErrorCause, Request, orders};
use tracing::warn;

use super::{Backends, Upstream, diameter};
use crate::vocabulary::{DynAuthError, Id, Key, Order};

/// §3: what names a session, and is compared with what we told the server.
const IDENTIFYING: [Attribute; 6] = [
    Attribute::USER_NAME,
    Attribute::ACCT_SESSION_ID,
    Attribute::CALLING_STATION_ID,
    Attribute::CALLED_STATION_ID,
    Attribute::NAS_PORT,
    Attribute::NAS_PORT_ID,
];

/// What names one station, whoever its user is.
const STATION_NAMES: [Attribute; 3] =
    [Attribute::CALLING_STATION_ID, Attribute::ACCT_SESSION_ID, Attribute::FRAMED_IP_ADDRESS];

pub enum OrderRequest {
    Diameter(node::Request),
    Radius(Request),
}

/// The server that waits for the outcome of an order for one session.
pub enum OrderSender {
    Diameter(node::Request),
    /// Shared by all the sessions that the request names, with the first failure among them.
    Radius(Rc<(Request, OnceCell<ErrorCause>)>),
}

/// What is to be done about a server's request. Each outcome must be passed to [`Backends::answer_order`].
pub enum Resolution {
    /// The order for each session that the request names. There is none if the request has been refused.
    Orders(Vec<(Id, Order, OrderSender)>),
    /// A RAR on STa or SWm has been answered, and the server now expects an AA-Request for this session.
    Reauthorize(Id),
    /// The request names no session that we know, and this copy of it must be routed by its Operator-Name (RFC 8559).
    Route(Request, OrderSender),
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
    /// An access point has the session, and carries out its orders.
    pub is_proxied: bool,
    /// The name that the server authorized, and the identity that the client gave.
    pub names: [Cow<'a, str>; 2],
}

impl Backends {
    /// A request that names no session of its sender's is refused here.
    pub fn resolve_order(&mut self, request: OrderRequest, sessions: &impl SessionDirectory) -> Resolution {
        match request {
            OrderRequest::Diameter(request) => match self.diameter_order(&request, sessions) {
                Ok((id, Some(order))) => return Resolution::Orders(vec![(id, order, OrderSender::Diameter(request))]),
                Ok((id, None)) => {
                    self.answer_request(request, Ok(ResultCode::SUCCESS));
                    return Resolution::Reauthorize(id);
                }
                Err(fault) => self.answer_request(request, Err(fault)),
            },
            OrderRequest::Radius(request) => match self.sessions_named(&request, sessions) {
                Ok(all) => {
                    let shared = Rc::new((request, OnceCell::new()));
                    let order = |session: SessionView<'_>| {
                        let order = self.radius_order(&shared.0, session.upstream.realm());
                        (session.key.id, order, OrderSender::Radius(shared.clone()))
                    };
                    return Resolution::Orders(all.into_iter().filter_map(|id| sessions.get(id)).map(order).collect());
                }
                Err(_) if let Some(copy) = self.copy_to_route(&request, sessions) => {
                    return Resolution::Route(copy, OrderSender::Radius(Rc::new((request, OnceCell::new()))));
                }
                Err(cause) => {
                    let (code, remote) = (request.code, request.path.remote);
                    let reason =
                        if cause == ErrorCause::SESSION_NOT_FOUND { "unknown-session" } else { "invalid-message" };
                    self.counters.count("request-refused", reason);
                    warn!(event = "request-refused", peer = %remote, reason, "a {code} from {remote} was refused: {cause}");
                    let _ = self.radius.client.answer(&request, request.acknowledgement(Err(cause)));
                }
            },
        }
        Resolution::Orders(Vec::new())
    }

    /// Answers a server. If the answer says that the session is unknown, the server forgets the session, and its key is
    /// returned.
    pub fn answer_order(&mut self, sender: OrderSender, outcome: Result<(), DynAuthError>) -> Option<Key> {
        match (sender, outcome) {
            // RFC 5176 §2.3: a request that names several sessions succeeds only if all of them do.
            (OrderSender::Radius(shared), outcome) => {
                if let Err((_, cause)) = outcome {
                    let _ = shared.1.set(cause.unwrap_or(ErrorCause::PROXY_ERROR));
                }
                let (request, failure) = Rc::into_inner(shared)?;
                let answer = request.acknowledgement(failure.into_inner().map_or(Ok(()), Err));
                let _ = self.radius.client.answer(&request, answer);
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

    /// There is no order for the client if the server asks a gateway for an AA-Request.
    fn diameter_order(
        &mut self,
        request: &node::Request,
        sessions: &impl SessionDirectory,
    ) -> Result<(Id, Option<Order>), Fault> {
        let message = &request.message;
        if ![Command::RE_AUTH, Command::ABORT_SESSION].contains(&message.header.command) {
            return Err(Fault::new(ResultCode::COMMAND_UNSUPPORTED, "a NAS serves only RAR and ASR"));
        }
        let (id, upstream) =
            match self.key_in(request).and_then(|key| sessions.get(key.id).filter(|session| session.key == key)) {
                Some(SessionView { key, upstream: Upstream::Diameter(upstream), .. })
                    if self.diameter.is_entitled(upstream, request) =>
                {
                    (key.id, upstream)
                }
                _ => return Err(Fault::new(ResultCode::UNKNOWN_SESSION_ID, "the NAS has no such session")),
            };
        // Diameter echoes Class in every message of a session, where RADIUS would take it for a change.
        let changes = changes_in(attributes::read(message).iter()).without(|kind| kind == Attribute::CLASS);
        let changes = self.inbound(&upstream.realm, changes);
        let is_authorization = message.number(avp::RE_AUTH_REQUEST_TYPE) == Some(AUTHORIZE_ONLY);
        let order = match message.header.command {
            Command::ABORT_SESSION => Some(Order::Disconnect(AttributeList::default())),
            _ if is_authorization && !changes.is_empty() => Some(Order::Change(changes)),
            _ if is_authorization && upstream.is_of_gateway() => None,
            _ => Some(Order::Reauthenticate(changes)),
        };
        Ok((id, order))
    }

    fn radius_order(&mut self, request: &Request, realm: &str) -> Order {
        let changes = self.inbound(realm, changes_in(request.iter()));
        if request.code == Code::COA_REQUEST { Order::Change(changes) } else { Order::Disconnect(changes) }
    }

    /// The request as it may be passed on, if it has an Operator-Name and its sender serves the realm of its user
    /// (RFC 8559 §4.3.1). A station whose session we know is reached only through that session, which has its owner.
    fn copy_to_route(&mut self, request: &Request, sessions: &impl SessionDirectory) -> Option<Request> {
        let realm = request.iter().operator_realm().and(nai::realm(request.iter().text(Attribute::USER_NAME)?))?;
        self.radius.setup.route(realm).find(|listed| has_sent(&listed.server, request))?;
        let is_named = |session: SessionView<'_>| {
            let station = sessions.station(session.key.id);
            request.iter().filter(|(kind, _)| STATION_NAMES.contains(kind)).any(|(kind, value)| {
                Attributes(&station)
                    .values(kind)
                    .any(|own| station_name(own).eq_ignore_ascii_case(&station_name(value)))
            })
        };
        if request.iter().values(Attribute::USER_NAME).count() > 1
            || sessions.all().filter(|session| session.has_access).any(is_named)
        {
            return None;
        }
        let is_kept =
            |attribute: &(Attribute, &[u8])| orders::is_identifier(attribute) || attribute.0 == Attribute::STATE;
        let mut copy = request.clone();
        copy.attributes = request.iter().filter(is_kept).collect();
        copy.attributes.append(&self.inbound(realm, changes_in(request.iter())));
        Some(copy)
    }

    /// Returns at least one session, and only sessions that the request's sender has authorized.
    fn sessions_named(&self, request: &Request, sessions: &impl SessionDirectory) -> Result<Vec<Id>, ErrorCause> {
        let (wanted, own_name) = (request.iter(), &self.radius.setup.nas_identifier);
        // RFC 8559 §3.4: the request may be for another visited network. If it is for ours, a route may have renamed the
        // NAS, which then goes by our Operator-Name.
        let operators = wanted.operator_realm().zip(self.operator_name());
        let is_by_operator = operators.is_some_and(|(given, own)| given.eq_ignore_ascii_case(own));
        if operators.is_some_and(|(given, own)| nai::fit(own, given).is_none()) {
            return Err(ErrorCause::NOT_ROUTABLE);
        }
        let nas_names = if is_by_operator { Attributes::default() } else { wanted };
        let addressee = Addressee { request: nas_names, own_name, own_addresses: local_addresses().collect() };
        // A session's station, if the sender authorized the session and the request is addressed to the session's NAS.
        let station_of = |session: &SessionView<'_>| {
            let Upstream::Radius(upstream) = session.upstream else { return None };
            let is_sender = has_sent(upstream.server.as_ref()?, request);
            (is_sender && session.has_access)
                .then(|| sessions.station(session.key.id))
                .filter(|station| addressee.serves(Attributes(station)))
        };
        let user =
            wanted.get(Attribute::USER_NAME).map(|name| nai::canonical(str::from_utf8(name).unwrap_or_default()));
        let if_named = |session: SessionView<'_>| {
            let is_its_user =
                user.as_ref().is_none_or(|name| session.names.iter().any(|known| nai::canonical(known) == *name));
            let is_named = is_its_user && self.identifies(wanted, session.key, Attributes(&station_of(&session)?));
            is_named.then_some((session.key.id, session.is_proxied))
        };
        let is_identified = IDENTIFYING.iter().any(|kind| wanted.has(*kind));
        // A NAS behind us may make identifiers that look like ours, so a key that fits no session decides nothing.
        let key = wanted.text(Attribute::ACCT_SESSION_ID).and_then(|name| self.key_of(name));
        let all: Vec<_> = match key.and_then(|key| sessions.get(key.id)).and_then(if_named) {
            Some(only) => vec![only],
            None if is_identified => sessions.all().filter_map(if_named).collect(),
            None => Vec::new(),
        };
        // RFC 8559 §4.3.2: only the access point can say which attributes it supports.
        let is_proxied = !all.is_empty() && all.iter().all(|(_, is_proxied)| *is_proxied);
        let asks_for_authorization = wanted.number(Attribute::SERVICE_TYPE) == Some(orders::AUTHORIZE_ONLY);
        let found = match unsupported(request).filter(|_| !is_proxied) {
            None if asks_for_authorization => Err(ErrorCause::UNSUPPORTED_SERVICE),
            Some(cause) => Err(cause),
            None if !is_identified => Err(ErrorCause::MISSING_ATTRIBUTE),
            None if all.is_empty() => Err(ErrorCause::SESSION_NOT_FOUND),
            None => Ok(all.into_iter().map(|(id, _)| id).collect()),
        };
        found.map_err(|cause| {
            let is_for_us =
                addressee.serves(Attributes::default()) || sessions.all().any(|session| station_of(&session).is_some());
            if is_for_us { cause } else { ErrorCause::NAS_MISMATCH }
        })
    }

    /// Whether every attribute in `wanted` that identifies a station or a port matches this session.
    fn identifies(&self, mut wanted: Attributes<'_>, key: Key, station: Attributes<'_>) -> bool {
        wanted.all(|(kind, value)| match kind {
            Attribute::ACCT_SESSION_ID => {
                station.values(kind).any(|theirs| theirs == value) || self.session_id(key).as_bytes() == value
            }
            Attribute::NAS_PORT => station.get(kind) == Some(value),
            _ if REPORTED_IDS.contains(&kind) => !station.has(kind) || station.values(kind).any(|known| known == value),
            _ if kind == Attribute::USER_NAME || !IDENTIFYING.contains(&kind) => true,
            _ => station.get(kind).is_some_and(|ours| station_name(ours).eq_ignore_ascii_case(&station_name(value))),
        })
    }
}

/// Several servers may share an address, and then their secrets tell them apart.
fn has_sent(server: &Server, request: &Request) -> bool {
    server.address.ip() == request.path.remote.ip() && server.secret == request.client.secret
}

/// The attributes of an order that are for the access point to apply.
fn changes_in(order: Attributes<'_>) -> AttributeList {
    order.filter(|attribute| !orders::is_identifier(attribute) && !attribute.0.is_hop_by_hop()).collect()
}

/// §2.3: for a client of our own, every attribute must be understood. The enforcement point applies a new
/// VLAN or filter. Any other CoA-Request makes the client authenticate again, and the accept then has the new attributes.
fn unsupported(request: &Request) -> Option<ErrorCause> {
    let is_known = |attribute: &(Attribute, &[u8])| match attribute.0 {
        Attribute::MESSAGE_AUTHENTICATOR | Attribute::PROXY_STATE => true,
        Attribute::ACCT_TERMINATE_CAUSE | Attribute::REPLY_MESSAGE | Attribute::CLASS => true,
        Attribute::SESSION_TIMEOUT | Attribute::TERMINATION_ACTION | Attribute::STATE => {
            request.code == Code::COA_REQUEST
        }
        Attribute::FILTER_ID | Attribute::NAS_FILTER_RULE => request.code == Code::COA_REQUEST,
        Attribute::TUNNEL_TYPE | Attribute::TUNNEL_MEDIUM_TYPE | Attribute::TUNNEL_PRIVATE_GROUP_ID => {
            request.code == Code::COA_REQUEST
        }
        Attribute::NAS_IDENTIFIER | Attribute::NAS_IP_ADDRESS | Attribute::NAS_IPV6_ADDRESS => true,
        Attribute::EVENT_TIMESTAMP => true,
        kind => IDENTIFYING.contains(&kind) || orders::is_for_proxies(attribute),
    };
    let (unknown, _) = request.iter().find(|attribute| !is_known(attribute))?;
    Some(if unknown == Attribute::SERVICE_TYPE {
        ErrorCause::UNSUPPORTED_SERVICE
    } else {
        ErrorCause::UNSUPPORTED_ATTRIBUTE
    })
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
