//! RADIUS toward the servers: what a session sends, and what its answers mean.

use std::time::Instant;

use panalab_common::access::{SessionLifetimes, SessionState};
use panalab_common::db::outbox::Ticket;
use panalab_common::net::radius::Radius;
use panalab_common::ops::Observer;
use panalab_common::ops::cli::Failure;
use panalab_common::radius::requester::{Answer, Server};
use panalab_common::radius::{AUTHENTICATE_AGAIN, Attribute, Attributes, Builder, Code, ErrorCause, Transport};
use panalab_common::refusal::{Reason, Refusal};
use serde_json::{Value, json};

use super::{AnswerError, Granted, LoginRequest, Outcome};
use crate::config::{RadiusBackend, RadiusServer};
use crate::vocabulary::{Key, Transmission};

const VIRTUAL_PORT: u32 = 5;

/// What one of our requests was for.
pub enum Token {
    Login(Key),
    Record(Box<Ticket>),
}

pub struct Backend {
    pub client: Radius<Token>,
    pub setup: RadiusBackend,
}

pub struct Upstream {
    pub realm: Box<str>,
    /// The server that answered last. The rest of a conversation must go to the same server.
    pub server: Option<Server>,
    /// Those of the last accept.
    pub classes: Box<[Box<[u8]>]>,
    /// Echoed in the next request.
    state: Option<Box<[u8]>>,
}

impl Backend {
    pub fn open(setup: RadiusBackend, observer: &Observer) -> Result<Self, Failure> {
        let mut client = Radius::new(setup.requester, observer);
        client.listen(&setup.listening)?;
        Ok(Self { client, setup })
    }

    /// Takes new settings. Returns false if an address has changed, which needs a restart.
    pub fn reconfigure(&mut self, setup: &RadiusBackend) -> bool {
        (self.client.requester.settings, self.setup) = (setup.requester, setup.clone());
        self.client.reconfigure(&setup.listening)
    }

    pub fn forward(
        &mut self,
        now: Instant,
        session: &str,
        upstream: &Upstream,
        LoginRequest { key, user, attributes, packet, is_proxied }: &LoginRequest<'_>,
    ) {
        let lacks = |kind| !is_proxied && !attributes.iter().has(kind);
        let request = Builder::new(Code::ACCESS_REQUEST)
            .each(Attribute::USER_NAME, [user])
            .each(Attribute::NAS_IDENTIFIER, self.own_identifier(attributes.iter()))
            .each(Attribute::ACCT_SESSION_ID, lacks(Attribute::ACCT_SESSION_ID).then_some(session))
            .numbers(Attribute::NAS_PORT_TYPE, lacks(Attribute::NAS_PORT_TYPE).then_some(VIRTUAL_PORT))
            .attributes(attributes.iter())
            .each(Attribute::STATE, &upstream.state);
        let request = packet.iter().fold(request, |request, packet| request.eap(packet));
        let known = upstream.server.as_ref().filter(|_| upstream.state.is_some());
        let servers = self.setup.route(&upstream.realm).map(|listed| &listed.server);
        let servers = servers.filter(|server| known.is_none_or(|known| known.key() == server.key())).cloned().collect();
        self.client.requester.send(now, Token::Login(*key), request, servers);
    }

    /// Our NAS-Identifier, unless a request names its NAS already (RFC 2865 §4.1).
    pub fn own_identifier(&self, request: Attributes<'_>) -> Option<&str> {
        let names = [Attribute::NAS_IDENTIFIER, Attribute::NAS_IP_ADDRESS, Attribute::NAS_IPV6_ADDRESS];
        names.iter().all(|kind| !request.has(*kind)).then_some(&self.setup.nas_identifier)
    }

    /// The rows of `peers`.
    pub fn peers(&self, now: Instant) -> impl Iterator<Item = Value> {
        self.setup.servers.iter().map(move |RadiusServer { server, realms, .. }| {
            json!({
                "host": server.address,
                "state": if self.client.requester.is_dead(now, server) { "dead" } else { "usable" },
                "address": server.address,
                "tls": server.transport == Transport::Tls,
                "realm": realms.join(", "),
                "product": "RADIUS",
                "applications": [],
                "last_failure": null,
            })
        })
    }
}

/// A connection that fails, for whatever cause, says nothing about the user.
pub fn unavailable(refusal: Refusal) -> AnswerError {
    AnswerError::Unavailable(match refusal.reason {
        Reason::NoAnswer | Reason::NoRoute | Reason::Overloaded | Reason::ProtocolError => refusal,
        _ => Reason::PeerUnreachable.because(refusal.detail),
    })
}

impl Upstream {
    pub fn to(realm: &str) -> Self {
        Self { realm: realm.into(), server: None, classes: Box::default(), state: None }
    }

    /// RFC 3579 §2.6.3: the code alone decides, whatever the EAP packet says.
    pub fn follow<'a>(&mut self, answer: &'a Answer, has_eap: bool) -> Outcome<'a> {
        let (attributes, address) = (answer.attributes.iter(), answer.server.address);
        let is_renewable = attributes.number(Attribute::TERMINATION_ACTION) == Some(AUTHENTICATE_AGAIN);
        let state = attributes.get(Attribute::STATE).filter(|_| answer.code == Code::ACCESS_CHALLENGE || is_renewable);
        (self.server, self.state) = (Some(answer.server.clone()), state.map(Box::from));
        let packet = attributes.eap();
        // The keys of MS-CHAPv2 are no MSK, and pass as any other attribute does.
        match (answer.code, if has_eap { attributes.msk() } else { Ok(None) }) {
            (Code::ACCESS_CHALLENGE, _) => {
                let is_repeated = attributes.number(Attribute::ERROR_CAUSE) == Some(ErrorCause::INVALID_EAP_PACKET.0);
                Outcome::Continue(
                    packet.unwrap_or_default(),
                    if is_repeated { Transmission::Repeated } else { Transmission::First },
                )
            }
            (Code::ACCESS_ACCEPT, Err(refusal)) => Outcome::Unusable(refusal),
            (Code::ACCESS_ACCEPT, Ok(msk)) => {
                self.classes = attributes.values(Attribute::CLASS).map(Box::from).collect();
                let unlimited = SessionLifetimes { state: SessionState::NotMaintained, ..SessionLifetimes::default() };
                Outcome::Accept(Box::new(Granted {
                    packet,
                    user: attributes.text(Attribute::USER_NAME),
                    msk,
                    lifetimes: unlimited.overridden_by(attributes),
                    accounting_policy: None,
                }))
            }
            (code, _) => {
                let words =
                    attributes.text(Attribute::REPLY_MESSAGE).map(|words| format!(" ({words})")).unwrap_or_default();
                Outcome::Reject(
                    packet,
                    Reason::AuthenticationRejected.because(format!("{address} answered {code}{words}")),
                )
            }
        }
    }
}
