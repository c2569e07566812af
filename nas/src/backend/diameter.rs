//! Diameter-EAP (RFC 4072) toward the servers: what a session sends, and what its answers mean.

use std::borrow::Cow;
use std::time::{Duration, Instant};

use panalab_common::access::Service;
use panalab_common::config::DiameterSetup;
use panalab_common::db::outbox::Ticket;
use panalab_common::diameter::app::accounting::AccountingPolicy;
use panalab_common::diameter::app::eap;
use panalab_common::diameter::app::session::ClientSession;
use panalab_common::diameter::node::{Answer, Request};
use panalab_common::diameter::routing::Route;
use panalab_common::diameter::{AvpId, ResultCode, avp};
use panalab_common::net::diameter::Diameter;
use panalab_common::ops::Observer;
use panalab_common::ops::cli::Failure;
use panalab_common::radius::{Attribute, ErrorCause};
use panalab_common::refusal::Refusal;

use super::release::Release;
use super::{AnswerError, EapResponse, Granted, Outcome};
use crate::vocabulary::{Key, Transmission};

/// How long an access point's login waits for a link that is down. It is less than an access point waits for an answer.
const LINK_WAIT: Duration = Duration::from_secs(2);

/// What one of our requests was for.
#[derive(Debug)]
pub enum Token {
    Login(Key),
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

    pub fn forward(&mut self, now: Instant, session: &str, upstream: &ClientSession, response: &EapResponse<'_>) {
        let (node, EapResponse { key, user, station, packet, is_proxied }) = (&mut self.links.node, response);
        // RFC 7155 gives each of these attributes an AVP of the same code and form.
        let request =
            station.fold(eap::request(node, upstream, session, user, packet), |request, (kind, value)| match kind {
                Attribute::ACCT_SESSION_ID => request,
                // A RADIUS attribute cannot be empty, so RADIUS requests the key name with a zero byte. Diameter uses
                // an empty AVP.
                Attribute::EAP_KEY_NAME => request.bytes(avp::EAP_KEY_NAME, []),
                _ => request.bytes(AvpId::standard(kind.0.into()), value),
            });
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
            if message.get(avp::EAP_PAYLOAD).is_some() { Transmission::First } else { Transmission::Repeated },
        ),
        eap::Outcome::Accept { packet, msk, lifetimes } => {
            upstream.grant(message, &lifetimes);
            let (user, key_name, service) =
                (message.text(avp::USER_NAME), message.data(avp::EAP_KEY_NAME), Service::read(message));
            Outcome::Accept(Box::new(Granted {
                packet: packet.map(Cow::from),
                user,
                msk,
                key_name,
                lifetimes,
                service,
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
