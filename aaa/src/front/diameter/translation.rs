//! Translates between Diameter messages and the engine's requests and verdicts.

use std::borrow::Cow;
use std::time::Duration;

use panalab_common::access::{AccessKind, Addresses, Attribute, AttributeList, SessionLifetimes, Station, non_eap};
use panalab_common::deviation::Tolerance;
use panalab_common::diameter::app::attributes::{self, Carrier};
use panalab_common::diameter::app::eap::{self, AUTHENTICATE_ONLY, AUTHORIZE_ONLY};
use panalab_common::diameter::app::gateway::NETWORK_BASED_MOBILITY;
use panalab_common::diameter::app::mobility::INTEGRATED;
use panalab_common::diameter::node::{Node, Request};
use panalab_common::diameter::{Application, Avp, Builder, Experimental, Fault, Message, ResultCode, Status, avp};
use panalab_common::eap::Type;

use super::subscriber::add_subscriber;
use crate::auth::{
    AccessRequest, Authorization, BindingGrant, CardAttributes, Challenge, GatewayGrant, Grant, MAX_SESSION_ID,
    MobilityAttributes, Purpose, Rejection, RequestAttributes, RequestError, Settings,
};

/// A value of AN-Trusted.
const TRUSTED: u32 = 0;

/// The AVPs of a request that the engine needs, found in one pass. Of each there is the first.
#[derive(Default)]
pub struct RequestAvps<'a> {
    session_id: Option<Avp<'a>>,
    origin_host: Option<Avp<'a>>,
    origin_realm: Option<Avp<'a>>,
    destination_realm: Option<Avp<'a>>,
    request_type: Option<Avp<'a>>,
    state_id: Option<Avp<'a>>,
    eap_payload: Option<Avp<'a>>,
    lifetime: Option<Avp<'a>>,
    mtu: Option<Avp<'a>>,
    rat_type: Option<Avp<'a>>,
    failure_indication: Option<Avp<'a>>,
    apn: Option<Avp<'a>>,
    visited_network: Option<Avp<'a>>,
    network_name: Option<Avp<'a>>,
    terminal: Option<Avp<'a>>,
    local_address: Option<Avp<'a>>,
    features: Option<Avp<'a>>,
}

impl<'a> RequestAvps<'a> {
    #[inline]
    pub fn of(request: &'a Message) -> Self {
        let mut found = Self::default();
        for avp in request.avps() {
            let field = match avp.id {
                avp::SESSION_ID => &mut found.session_id,
                avp::ORIGIN_HOST => &mut found.origin_host,
                avp::ORIGIN_REALM => &mut found.origin_realm,
                avp::DESTINATION_REALM => &mut found.destination_realm,
                avp::AUTH_REQUEST_TYPE => &mut found.request_type,
                avp::ORIGIN_STATE_ID => &mut found.state_id,
                avp::EAP_PAYLOAD => &mut found.eap_payload,
                avp::AUTHORIZATION_LIFETIME => &mut found.lifetime,
                avp::FRAMED_MTU => &mut found.mtu,
                avp::RAT_TYPE => &mut found.rat_type,
                avp::AAA_FAILURE_INDICATION => &mut found.failure_indication,
                avp::SERVICE_SELECTION => &mut found.apn,
                avp::VISITED_NETWORK_IDENTIFIER => &mut found.visited_network,
                avp::ANID => &mut found.network_name,
                avp::TERMINAL_INFORMATION => &mut found.terminal,
                avp::UE_LOCAL_IP_ADDRESS => &mut found.local_address,
                avp::MIP6_FEATURE_VECTOR => &mut found.features,
                _ => continue,
            };
            field.get_or_insert(avp);
        }
        found
    }

    pub fn card_attributes(&self) -> CardAttributes<'a> {
        let data = |avp: Option<Avp<'a>>| avp.map(|avp| avp.data);
        CardAttributes {
            apn: data(self.apn),
            visited_network: data(self.visited_network),
            network_name: data(self.network_name),
            nas_realm: data(self.origin_realm),
            realm: data(self.destination_realm),
            rat_type: self.rat_type.and_then(|rat_type| rat_type.number()),
            has_failure_indication: self.failure_indication.is_some(),
            imei: self.terminal.and_then(|terminal| terminal.data_in(avp::IMEI)),
            local_address: self.local_address.and_then(|address| address.address()),
            mobility_features: self
                .features
                .and_then(|features| features.large_number())
                .map(|all| all & NETWORK_BASED_MOBILITY)
                .filter(|offered| *offered != 0),
        }
    }
}

/// The access attributes of a request, and its EAP-Payload.
pub fn read_request<'a>(
    request: &'a Request,
    settings: &Settings,
    tolerance: Tolerance,
) -> (AccessRequest<'a>, &'a [u8]) {
    let Request { message, via, scope, .. } = request;
    let avps = RequestAvps::of(message);
    let text = |avp: Option<Avp<'a>>| avp.and_then(|avp| avp.text()).unwrap_or_default();
    let number = |avp: Option<Avp<'a>>| avp?.number();
    let access = AccessRequest {
        session_id: text(avps.session_id),
        kind: match message.header.application {
            // NASREQ serves logins without EAP, and with a home address, Mobile IPv6.
            Application::NASREQ if !is_for_home_agent(message, settings) => AccessKind::Network,
            application => AccessKind::of(application).unwrap_or(AccessKind::Network),
        },
        purpose: match number(avps.request_type) {
            Some(AUTHENTICATE_ONLY) => Purpose::AuthenticationOnly,
            Some(AUTHORIZE_ONLY) => Purpose::AuthorizationOnly,
            _ => Purpose::Access,
        },
        nas: text(avps.origin_host),
        nas_realm: text(avps.origin_realm),
        via,
        state_id: number(avps.state_id),
        client_name: None,
        attributes: message,
        realm: text(avps.destination_realm),
        scope,
        tolerance,
        max_lifetime: avps.lifetime.and_then(|_| SessionLifetimes::lifetime(message)),
        mtu: number(avps.mtu),
        card: settings.sim.as_ref().map(|_| avps.card_attributes()).unwrap_or_default(),
        mobility: settings.mobility.as_ref().map(|_| mobility_attributes(message)).unwrap_or_default(),
    };
    (access, avps.eap_payload.map_or(&[], |packet| packet.data))
}

/// Whether an AA-Request of NASREQ is a home agent's, and not a login.
pub fn is_for_home_agent(request: &Message, settings: &Settings) -> bool {
    settings.mobility.is_some() && !non_eap::is_login(attributes::read(request).iter())
}

pub(in crate::front) fn add_attributes(message: Builder, list: &AttributeList, settings: &Settings) -> Builder {
    attributes::add(message, list.iter(), &settings.rules.dictionary, Carrier::Authorization)
}

fn mobility_attributes(request: &Message) -> MobilityAttributes {
    let features = request.get(avp::MIP6_FEATURE_VECTOR).and_then(|features| features.large_number());
    MobilityAttributes { addresses: Addresses::read(request), is_integrated: features.unwrap_or(0) & INTEGRATED != 0 }
}

pub(super) fn challenge<T>(node: &Node<T>, request: &Request, challenge: &Challenge) -> Builder {
    let carrier = if challenge.is_repeated { avp::EAP_REISSUED_PAYLOAD } else { avp::EAP_PAYLOAD };
    eap::answer(node, request, ResultCode::MULTI_ROUND_AUTH)
        .numbers(avp::AN_TRUSTED, is_first_of_trusted_access(&request.message).then_some(TRUSTED))
        .bytes(carrier, &challenge.packet)
        .seconds(avp::MULTI_ROUND_TIME_OUT, Some(challenge.timeout.max(Duration::from_secs(1))))
}

/// TS 29.273 §5.1.2.1: the first answer on STa, and no later one, says that the access network is trusted.
fn is_first_of_trusted_access(request: &Message) -> bool {
    let is_start = |packet: Avp<'_>| packet.data.get(4).is_none_or(|kind| Type(*kind) == Type::IDENTITY);
    request.header.application == Application::STA && request.get(avp::EAP_PAYLOAD).is_some_and(is_start)
}

pub(super) fn acceptance<T>(node: &Node<T>, request: &Request, grant: &Grant) -> Builder {
    let code = match &grant.authorization {
        Authorization::HomeAgent(binding) => binding_result(binding),
        _ => ResultCode::SUCCESS,
    };
    let (answer, who) = (eap::answer(node, request, code).each(avp::EAP_PAYLOAD, &grant.eap_success), &grant.who);
    let add_method = |answer, method| eap::add_success(answer, &request.message, method, who.keys.as_ref());
    let answer = who.method.eap().into_iter().fold(answer.bytes(avp::USER_NAME, &who.name), add_method);
    let answer = match &grant.authorization {
        Authorization::Nothing | Authorization::Card(None) | Authorization::Network(None) => answer,
        Authorization::Card(Some(subscriber)) => add_subscriber(answer, request, subscriber),
        Authorization::HomeAgent(binding) => binding.addresses.add_to(answer),
        Authorization::Network(Some(home_agent)) => {
            home_agent.add_to(answer.large_number(avp::MIP6_FEATURE_VECTOR, Some(INTEGRATED)))
        }
    };
    add_lifetimes(answer, request, grant.lifetimes)
}

/// The AA-Answer for a gateway whose session has been authorized again.
pub(super) fn reauthorization<T>(
    node: &Node<T>,
    request: &Request,
    (lifetimes, subscriber): (SessionLifetimes, GatewayGrant),
) -> Builder {
    let answer = eap::answer(node, request, ResultCode::SUCCESS).bytes(avp::USER_NAME, subscriber.imsi.to_string());
    add_lifetimes(add_subscriber(answer, request, &subscriber), request, lifetimes)
}

pub fn rejection<T>(node: &Node<T>, request: &Request, rejection: Rejection, eap_failure: Option<Vec<u8>>) -> Builder {
    let status: Status = match rejection {
        Rejection::Authentication => ResultCode::AUTHENTICATION_REJECTED.into(),
        Rejection::Authorization => ResultCode::AUTHORIZATION_REJECTED.into(),
        Rejection::Unavailable => ResultCode::UNABLE_TO_COMPLY.into(),
        Rejection::Subscription(reason) => {
            Experimental::of(reason).map_or(ResultCode::AUTHORIZATION_REJECTED.into(), Status::from)
        }
        Rejection::Redirect(server) => {
            let answer = eap::answer(node, request, ResultCode::REDIRECT_INDICATION);
            return answer.bytes(avp::REDIRECT_HOST, format!("aaa://{server}"));
        }
    };
    eap::answer(node, request, status).each(avp::EAP_PAYLOAD, eap_failure)
}

pub fn binding_result(binding: &BindingGrant) -> ResultCode {
    if binding.addresses.agent.is_some() { ResultCode::SUCCESS_RELOCATE_HA } else { ResultCode::SUCCESS }
}

pub fn fault(request: &Message, error: RequestError) -> Fault {
    let invalid = |id, text: &str| {
        request.get(id).into_iter().fold(Fault::new(ResultCode::INVALID_AVP_VALUE, text), Fault::blaming)
    };
    match error {
        RequestError::Ownership(error) => error.into(),
        RequestError::UnknownSession(text) => Fault::new(ResultCode::UNKNOWN_SESSION_ID, text),
        RequestError::Busy(text) => Fault::new(ResultCode::TOO_BUSY, text),
        RequestError::InProgress => {
            Fault::new(ResultCode::UNABLE_TO_COMPLY, "the session's last request is still being served")
        }
        RequestError::SessionIdTooLong => {
            invalid(avp::SESSION_ID, &format!("Session-Id and Origin-Host are longer than {MAX_SESSION_ID} bytes"))
        }
        RequestError::UnsupportedPurpose(text) => invalid(avp::AUTH_REQUEST_TYPE, text),
        RequestError::Forbidden(refusal) => Fault::new(ResultCode::AUTHORIZATION_REJECTED, refusal.detail),
    }
}

/// The answers of STa and SWm have no Authorization-Lifetime in their grammar. Their Session-Timeout says for how long
/// the authorization holds (3GPP TS 29.273 §5.1.2.1.1, §7.1.2.1.1).
fn add_lifetimes(answer: Builder, request: &Request, mut lifetimes: SessionLifetimes) -> Builder {
    if matches!(request.message.header.application, Application::STA | Application::SWM) {
        lifetimes.timeout = lifetimes.access_time();
    }
    lifetimes.add_to(answer)
}

impl RequestAttributes for Message {
    fn all(&self) -> Cow<'_, AttributeList> {
        Cow::Owned(attributes::read(self))
    }

    /// An order names a session by its Session-Id. The station is kept so that an operator can name it.
    fn station(&self) -> Option<Box<Station>> {
        let description =
            AttributeList::from_iter([(Attribute::CALLING_STATION_ID, self.data(avp::CALLING_STATION_ID)?)]);
        Some(Box::new(Station { description, ..Station::default() }))
    }

    fn asks_for_cui(&self) -> bool {
        self.get(avp::CHARGEABLE_USER_IDENTITY).is_some()
    }
}
