//! Diameter-EAP (RFC 4072), NASREQ (RFC 7155), and STa and SWm (3GPP TS 29.273) toward the servers:
//! what a session sends, and what its answers mean.

use std::borrow::Cow;
use std::time::{Duration, Instant};

use panalab_common::config::DiameterSetup;
use panalab_common::db::outbox::Ticket;
use panalab_common::diameter::app::accounting::{AccountingPolicy, RADIUS_ORIGIN};
use panalab_common::diameter::app::attributes::{self, Carrier};
use panalab_common::diameter::app::gateway::AccessGateway;
use panalab_common::diameter::app::session::ClientSession;
use panalab_common::diameter::app::{eap, nasreq};
use panalab_common::diameter::node::{Answer, Request};
use panalab_common::diameter::routing::Route;
use panalab_common::diameter::{Message, ResultCode, avp};
use panalab_common::nai;
use panalab_common::net::diameter::Diameter;
use panalab_common::ops::Observer;
use panalab_common::ops::cli::Failure;
use panalab_common::radius::{Dictionary, ErrorCause};
use panalab_common::refusal::Refusal;

use super::release::Release;
use super::{AnswerError, Granted, LoginRequest, Outcome};
use crate::vocabulary::{Key, Transmission};

/// How long an access point's login waits for a link that is down. It is less than an access point waits for an answer.
const LINK_WAIT: Duration = Duration::from_secs(2);

/// What one of our requests was for.
#[derive(Debug)]
pub enum Token {
    Login(Key),
    Reauthorization(Key),
    Release(Box<Release>),
    Credit(Key),
    Spooled(Ticket),
}

pub struct Backend {
    pub links: Diameter<Token>,
}

impl Backend {
    pub async fn start(setup: DiameterSetup, observer: &Observer) -> Result<Self, Failure> {
        Ok(Self { links: Diameter::start(setup, observer).await? })
    }

    pub fn forward(
        &mut self,
        now: Instant,
        (session, upstream): (&str, &ClientSession),
        LoginRequest { key, user, attributes, packet, is_proxied }: &LoginRequest<'_>,
        (gateway, dictionary): (Option<&AccessGateway>, &Dictionary),
    ) {
        let node = &mut self.links.node;
        let request = match packet {
            Some(packet) => eap::request(node, upstream, session, user, packet),
            None => nasreq::request(node, upstream, session, user).number(avp::ORIGIN_AAA_PROTOCOL, RADIUS_ORIGIN),
        };
        let request = match gateway {
            Some(gateway) => gateway.add_to(request, attributes.iter()),
            None => attributes::add(request, attributes.iter(), dictionary, Carrier::Authorization),
        };
        let wait = if *is_proxied { LINK_WAIT } else { Duration::ZERO };
        node.send_within(now, Token::Login(*key), request, upstream.via(), wait);
    }

    /// Whether a request about a session came from the session's peer, or from a peer on the route to its realm.
    pub fn is_entitled(&self, upstream: &ClientSession, request: &Request) -> bool {
        let route = Route::find(&self.links.node.settings().routes, &upstream.realm, upstream.application);
        upstream.via() == Some(&request.via)
            || route.is_some_and(|route| route.peers.iter().any(|peer| **peer == *request.via))
    }
}

/// A protocol error comes from an agent that could not deliver the request, so it counts as no answer.
pub fn usable(answer: Result<Answer, Refusal>) -> Result<super::Answer, AnswerError> {
    match answer? {
        Answer { message, .. } if message.result().is_some_and(ResultCode::is_protocol_error) => {
            Err(AnswerError::Unavailable(message.refusal()))
        }
        answer => Ok(super::Answer::Diameter(answer)),
    }
}

pub fn follow<'a>(upstream: &mut ClientSession, answer @ Answer { message, .. }: &'a Answer) -> Outcome<'a> {
    upstream.follow(answer);
    match eap::Outcome::of(message) {
        eap::Outcome::Continue(packet) => Outcome::Continue(
            packet.into(),
            if packet.is_empty() || message.get(avp::EAP_PAYLOAD).is_some() {
                Transmission::First
            } else {
                Transmission::Repeated
            },
        ),
        eap::Outcome::Accept { packet, msk, lifetimes } => {
            upstream.grant(message, &lifetimes);
            Outcome::Accept(Box::new(Granted {
                packet: packet.map(Cow::from),
                user: authorized_user(message),
                msk,
                lifetimes,
                accounting_policy: AccountingPolicy::read(message),
            }))
        }
        eap::Outcome::Reject { packet, refusal } => {
            upstream.revoke();
            Outcome::Reject(packet.map(Cow::from), refusal)
        }
        eap::Outcome::Unusable(refusal) => Outcome::Unusable(refusal),
    }
}

/// A 3GPP AAA server may name the user only in Mobile-Node-Identifier.
pub fn authorized_user(answer: &Message) -> Option<&str> {
    answer
        .text(avp::USER_NAME)
        .or_else(|| answer.text(avp::MOBILE_NODE_IDENTIFIER).filter(|name| name.len() <= nai::MAX_LENGTH))
}

/// Translates an Error-Cause as RFC 5176 §4 does, with two exceptions. A protocol error would make an agent try
/// another NAS, and some codes need a Failed-AVP, so those become UNABLE_TO_COMPLY.
pub fn result_of(cause: Option<ErrorCause>) -> ResultCode {
    match cause {
        Some(ErrorCause::SESSION_NOT_FOUND) => ResultCode::UNKNOWN_SESSION_ID,
        Some(ErrorCause::PROHIBITED | ErrorCause::NOT_REMOVABLE) => ResultCode::AUTHORIZATION_REJECTED,
        Some(ErrorCause::RESOURCES_UNAVAILABLE) => ResultCode::RESOURCES_EXCEEDED,
        _ => ResultCode::UNABLE_TO_COMPLY,
    }
}
