//! Diameter-EAP (RFC 4072) toward the servers: what a session sends, and what its answers mean.

use std::borrow::Cow;
use std::time::{Duration, Instant};

use panalab_common::access::{Service, TerminationCause};
use panalab_common::config::DiameterSetup;
use panalab_common::db::outbox::Ticket;
use panalab_common::diameter::app::accounting::AccountingPolicy;
use panalab_common::diameter::app::eap;
use panalab_common::diameter::app::session::ClientSession;
use panalab_common::diameter::node::{Answer, Request};
use panalab_common::diameter::routing::Route;
use panalab_common::diameter::{AvpId, Builder, Message, ResultCode, avp};
use panalab_common::net::diameter::Diameter;
use panalab_common::ops::Observer;
use panalab_common::ops::cli::Failure;
use panalab_common::radius::{Attribute, ErrorCause};

use super::{Granted, Outcome, Question};
use crate::vocabulary::{Issue, Key, Kind};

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

/// An STR that is on its way.
#[derive(Debug)]
pub struct Release {
    pub key: Key,
    /// As it is addressed to the session's server.
    pub request: Message,
    pub fallback: Fallback,
}

/// Whether an STR also goes to the other servers of the realm, of which a cluster's nodes can end the session.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fallback {
    None,
    Untried,
    Sent,
}

pub struct Backend {
    pub links: Diameter<Token>,
}

impl Backend {
    pub async fn start(setup: DiameterSetup, observer: &Observer) -> Result<Self, Failure> {
        Ok(Self { links: Diameter::start(setup, observer).await? })
    }

    pub fn forward(&mut self, now: Instant, binding: &ClientSession, question: &Question<'_>) {
        let (node, Question { key, session, user, station, packet }) = (&mut self.links.node, question);
        // RFC 7155 gives each of these attributes an AVP of the same code and form.
        let request =
            station.fold(eap::request(node, binding, session, user, packet), |request, (kind, value)| match kind {
                Attribute::ACCT_SESSION_ID => request,
                // A RADIUS attribute cannot be empty, so it asks with a zero byte.
                Attribute::EAP_KEY_NAME => request.bytes(avp::EAP_KEY_NAME, []),
                _ => request.bytes(AvpId::standard(kind.0.into()), value),
            });
        let wait = if key.id.0 == Kind::Radius { LINK_WAIT } else { Duration::ZERO };
        node.send_within(now, Token::Login(*key), request, binding.via(), wait);
    }

    /// Whether a request about a session comes a way that the session's own requests may take.
    pub fn is_entitled(&self, binding: &ClientSession, request: &Request) -> bool {
        let route = Route::find(&self.links.node.settings().routes, &binding.realm, binding.application);
        binding.via() == Some(&request.via)
            || route.is_some_and(|route| route.peers.iter().any(|peer| **peer == *request.via))
    }

    pub fn release(
        &mut self,
        now: Instant,
        (key, session): (Key, &str),
        binding: &ClientSession,
        user: &str,
        end: (TerminationCause, Duration),
    ) -> bool {
        let node = &mut self.links.node;
        let Some(request) = binding.termination(node, session, user, end).map(Builder::finish) else { return false };
        let route = Route::find(&node.settings().routes, &binding.realm, binding.application);
        let is_alone = route.is_none_or(|route| matches!((&route.peers[..], &binding.server), ([only], Some((host, _))) if only.eq_ignore_ascii_case(host)));
        let fallback = if binding.server.is_some() && !is_alone { Fallback::Untried } else { Fallback::None };
        let copy = Builder::copying(&node.settings().dictionary, request.header, &request);
        node.send(now, Token::Release(Box::new(Release { key, request, fallback })), copy, binding.via());
        true
    }

    /// The same request for any server of its realm.
    pub fn for_any_server(&self, request: &Message) -> Builder {
        let avps = request.avps().filter(|avp| avp.id != avp::DESTINATION_HOST);
        Builder::new(&self.links.node.settings().dictionary, request.header).avps(avps)
    }
}

pub fn follow<'a>(binding: &mut ClientSession, answer @ Answer { message, .. }: &'a Answer) -> Outcome<'a> {
    binding.follow(answer);
    match eap::Outcome::of(message) {
        eap::Outcome::Continue(packet) => Outcome::Continue(
            packet.into(),
            if message.get(avp::EAP_PAYLOAD).is_some() { Issue::First } else { Issue::Again },
        ),
        eap::Outcome::Accept { packet, msk, lifetimes } => {
            binding.grant(message, &lifetimes);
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
            binding.revoke();
            Outcome::Reject(packet.map(Cow::from), refusal)
        }
        eap::Outcome::Unusable(refusal) => Outcome::Unusable(refusal),
    }
}

/// After RFC 5176 §4, but with none of its protocol errors, which would send an agent looking for another NAS, and
/// none of the codes that need a Failed-AVP.
pub fn result_of(cause: Option<ErrorCause>) -> ResultCode {
    match cause {
        Some(ErrorCause::SESSION_NOT_FOUND) => ResultCode::UNKNOWN_SESSION_ID,
        Some(ErrorCause::PROHIBITED | ErrorCause::NOT_REMOVABLE) => ResultCode::AUTHORIZATION_REJECTED,
        Some(ErrorCause::RESOURCES_UNAVAILABLE) => ResultCode::RESOURCES_EXCEEDED,
        _ => ResultCode::UNABLE_TO_COMPLY,
    }
}
