//! Diameter-EAP (RFC 4072) toward the servers: what a session sends, and what its answers mean.

use std::net::SocketAddr;
use std::time::Instant;

use panalab_common::diameter::app::eap;
use panalab_common::diameter::app::session::{Binding, TerminationCause};
use panalab_common::diameter::node::Request;
use panalab_common::diameter::routing::Route;
use panalab_common::diameter::{Application, avp};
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
        let request = eap::request(node, binding, &session, user, packet)
            .each(avp::CALLING_STATION_ID, client.map(|client| client.ip().to_string()));
        node.send(now, Token::Eap(key), request, binding.via());
    }

    /// Whether a request about a session comes a way that the session's own requests may take.
    pub fn is_entitled(&self, binding: &Binding, request: &Request) -> bool {
        let route = Route::find(&self.diameter.node.settings().routes, &binding.realm, Application::EAP);
        binding.via() == Some(&request.via)
            || route.is_some_and(|route| route.peers.iter().any(|peer| **peer == *request.via))
    }

    /// Tells the server that a session has ended, if it keeps one. Says whether it does.
    pub fn release(&mut self, now: Instant, key: Key, binding: &Binding, user: &str, cause: TerminationCause) -> bool {
        let (session, node) = (self.session_id(key), &mut self.diameter.node);
        let Some(request) = binding.termination(node, &session, user, cause) else { return false };
        node.send(now, Token::Release(key, user.into()), request, binding.via());
        true
    }
}
