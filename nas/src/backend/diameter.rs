//! Diameter-EAP (RFC 4072) toward the servers: what a session sends, and what its answers mean.

use std::net::SocketAddr;
use std::time::Instant;

use panalab_common::diameter::app::eap;
use panalab_common::diameter::app::session::{Address, State, TerminationCause, Terms};
use panalab_common::diameter::node::{Answer, Host, Request};
use panalab_common::diameter::routing::Route;
use panalab_common::diameter::{Application, Message, avp};
use panalab_common::pana::message::SessionId;
use panalab_common::runtime::Observer;
use panalab_common::runtime::cli::Failure;
use panalab_common::runtime::config::DiameterSetup;
use panalab_common::runtime::diameter::Diameter;

/// Names a session for as long as the process lives; the front's identifier alone may be used again.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Key {
    pub id: SessionId,
    pub serial: u32,
}

/// What one of our requests was for.
#[derive(Debug)]
pub enum Token {
    Eap(Key),
    Release(Key, Box<str>),
}

/// What ties a session to its server.
#[derive(Debug, Default)]
pub struct Binding {
    pub realm: Box<str>,
    /// The server that answered, and the peer that it answered through.
    pub server: Option<(Box<str>, Host)>,
    /// Echoed in the next request.
    state: Option<Box<[u8]>>,
    /// Echoed in every later request (RFC 6733 §8.20).
    classes: Box<[Box<[u8]>]>,
    /// The server keeps a session for us, or may.
    is_held: bool,
}

impl Binding {
    pub fn to(realm: &str) -> Self {
        Self { realm: realm.into(), ..Self::default() }
    }

    /// A conversation stays with the server that began it.
    pub fn follow(&mut self, answer: &Answer) {
        let host = answer.message.text(avp::ORIGIN_HOST).unwrap_or_default();
        if self.server.as_ref().is_none_or(|(known, via)| **known != *host || *via != answer.via) {
            self.server = Some((host.into(), answer.via.clone()));
        }
        self.state = answer.message.data(avp::STATE).map(Box::from);
    }

    pub fn grant(&mut self, answer: &Message, terms: &Terms) {
        self.is_held = terms.state == State::Maintained;
        if answer.get(avp::CLASS).is_some() {
            self.classes = answer.all(avp::CLASS).map(|class| class.data.into()).collect();
        }
    }

    /// The server's answer could not be read, and may have been a success.
    pub fn presume_held(&mut self) {
        self.is_held = true;
    }

    /// The server has ended the session on its side.
    pub fn revoke(&mut self) {
        self.is_held = false;
    }

    /// Lets the next request go to any server of the realm.
    pub fn loosen(&mut self) {
        (self.server, self.state) = (None, None);
    }
}

pub struct Backend {
    pub diameter: Diameter<Token>,
    /// The start of every Session-Id of ours (RFC 6733 §8.8).
    prefix: String,
}

impl Backend {
    pub async fn start(setup: DiameterSetup, observer: &Observer) -> Result<Self, Failure> {
        let diameter = Diameter::start(setup, observer).await?;
        Ok(Self { prefix: format!("{};{};", diameter.node.settings().host, diameter.node.state_id()), diameter })
    }

    pub fn session_id(&self, key: Key) -> String {
        format!("{}{};{}", self.prefix, key.serial, key.id)
    }

    pub fn key_of(&self, session_id: &str) -> Option<Key> {
        let (serial, id) = session_id.strip_prefix(&self.prefix)?.split_once(';')?;
        Some(Key { id: SessionId(u32::from_str_radix(id, 16).ok()?), serial: serial.parse().ok()? })
    }

    pub fn forward(
        &mut self,
        now: Instant,
        key: Key,
        binding: &Binding,
        (user, client): (&str, Option<SocketAddr>),
        packet: &[u8],
    ) {
        let (session, node) = (self.session_id(key), &mut self.diameter.node);
        let request = eap::request(node, &address(&session, binding, user), packet)
            .each(avp::CALLING_STATION_ID, client.map(|client| client.ip().to_string()))
            .each(avp::STATE, &binding.state)
            .each(avp::CLASS, &binding.classes);
        node.send(now, Token::Eap(key), request, binding.server.as_ref().map(|(_, via)| via));
    }

    /// Whether a request about a session comes a way that the session's own requests may take.
    pub fn is_entitled(&self, binding: &Binding, request: &Request) -> bool {
        let route = Route::find(&self.diameter.node.settings().routes, &binding.realm, Application::EAP);
        binding.server.as_ref().is_some_and(|(_, via)| *via == request.via)
            || route.is_some_and(|route| route.peers.iter().any(|peer| **peer == *request.via))
    }

    /// Tells the server that a session has ended, if it keeps one. Says whether it does.
    pub fn release(&mut self, now: Instant, key: Key, binding: &Binding, user: &str, cause: TerminationCause) -> bool {
        if !binding.is_held {
            return false;
        }
        let (session, node) = (self.session_id(key), &mut self.diameter.node);
        let request = address(&session, binding, user).termination(node, cause).each(avp::CLASS, &binding.classes);
        node.send(now, Token::Release(key, user.into()), request, binding.server.as_ref().map(|(_, via)| via));
        true
    }
}

fn address<'a>(session: &'a str, binding: &'a Binding, user: &'a str) -> Address<'a> {
    let host = binding.server.as_ref().map(|(host, _)| &**host);
    Address { application: Application::EAP, session, realm: &binding.realm, host, user }
}
