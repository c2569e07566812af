//! How sessions begin (RFC 5191 §4.1).

use std::time::Instant;

use hmac::{Hmac, KeyInit, Mac};
use rand::RngExt;
use sha2::Sha256;

use super::session::Session;
use super::{Agent, Path, Settings, Start};
use crate::Random;
use crate::pana::message::{Builder, Flags, Header, Message, MessageType, SessionId};
use crate::pana::{Discard, channel};

/// A cookie is valid during the period in which it was generated, and during the next period.
const COOKIE_PERIOD_SECONDS: u64 = 30;

/// Cookies for the stateless start, like TCP SYN cookies. The sequence number of the initial PANA-Auth-Request is a MAC
/// over the time period, the session identifier and the client's address. The client's answer echoes that number, so
/// the agent can verify the answer without having stored anything.
pub(super) struct Cookies {
    mac: Hmac<Sha256>,
    origin: Instant,
}

impl Cookies {
    pub fn new(now: Instant, random: &mut Random) -> Self {
        Self { mac: Hmac::new(&random.random::<[u8; 64]>().into()), origin: now }
    }

    fn period(&self, now: Instant) -> u64 {
        now.saturating_duration_since(self.origin).as_secs() / COOKIE_PERIOD_SECONDS
    }

    fn make(&self, period: u64, path: &Path, session: SessionId) -> u32 {
        let mut mac = self.mac.clone().chain_update(period.to_be_bytes()).chain_update(session.0.to_be_bytes());
        for address in [Some(path.remote), path.relayed].into_iter().flatten() {
            mac.update(&match address.ip() {
                std::net::IpAddr::V4(ip) => ip.to_ipv6_mapped().octets(),
                std::net::IpAddr::V6(ip) => ip.octets(),
            });
            mac.update(&address.port().to_be_bytes());
        }
        let mac = mac.finalize().into_bytes();
        u32::from_be_bytes([mac[0], mac[1], mac[2], mac[3]]) >> 1
    }

    fn is_ours(&self, now: Instant, path: &Path, header: &Header) -> bool {
        let period = self.period(now);
        [period, period.saturating_sub(1)]
            .iter()
            .any(|period| self.make(*period, path, header.session) == header.sequence)
    }
}

impl Agent {
    /// Creates a session and begins its initial exchange, without waiting for a PANA-Client-Initiation.
    pub fn initiate(&mut self, now: Instant, path: Path) -> Result<SessionId, Discard> {
        self.check_room(&path)?;
        let id = self.unused_id();
        let sequence = channel::initial_sequence(&mut self.shared.random);
        let session = Session::new(now, id, sequence, path, &mut self.shared);
        self.insert(id, session);
        self.with(now, id, |session, shared| session.open(now, shared));
        Ok(id)
    }

    /// Handles a PANA-Client-Initiation. That message is unauthenticated, so it never changes an existing session.
    pub(super) fn take_initiation(&mut self, now: Instant, path: Path) -> Result<(), Discard> {
        if !self.initiations.admit(now, self.shared.settings.initiation_rate) {
            return Err(Discard::RateLimited);
        }
        if self.shared.settings.start != Start::Stateless {
            return self.initiate(now, path).map(drop);
        }
        self.check_room(&path)?;
        let id = self.unused_id();
        let request = first_request(id, self.cookies.make(self.cookies.period(now), &path, id), &self.shared.settings);
        self.shared.send(path, request);
        Ok(())
    }

    /// Handles the initial PANA-Auth-Answer of a stateless start: verifies the cookie, and then creates the session.
    pub(super) fn take_first_answer(&mut self, now: Instant, path: Path, answer: &Message<'_>) -> Result<(), Discard> {
        let Header { session: id, sequence, .. } = answer.header;
        if !self.cookies.is_ours(now, &path, &answer.header) {
            return Err(Discard::UnknownSession);
        }
        if !self.first_answers.admit(now, self.shared.settings.initiation_rate) {
            return Err(Discard::RateLimited);
        }
        self.check_room(&path)?;
        channel::open(None, answer)?;
        let request = first_request(id, sequence, &self.shared.settings);
        let mut session = Session::new(now, id, sequence.wrapping_add(1), path, &mut self.shared);
        session.agree(&request, answer, &mut self.shared)?;
        self.insert(id, session);
        self.with(now, id, |_, _| ());
        Ok(())
    }

    fn check_room(&self, path: &Path) -> Result<(), Discard> {
        if self.half_open.contains_key(&path.origin()) {
            return Err(Discard::Unexpected);
        }
        let Settings { max_sessions, max_logins, .. } = self.shared.settings;
        if self.active() >= max_sessions || self.unproven >= max_logins { Err(Discard::Full) } else { Ok(()) }
    }

    fn insert(&mut self, id: SessionId, session: Session) {
        self.half_open.insert(session.path.origin(), id);
        self.sessions.insert(id, Box::new(session));
        self.unproven += 1;
    }

    fn unused_id(&mut self) -> SessionId {
        loop {
            let id = SessionId(self.shared.random.random());
            if id.0 != 0 && !self.sessions.contains_key(&id) {
                return id;
            }
        }
    }
}

/// Builds the initial PANA-Auth-Request. The result must be deterministic: the message is an input to key derivation,
/// and a stateless agent rebuilds it when the answer arrives.
fn first_request(session: SessionId, sequence: u32, settings: &Settings) -> Vec<u8> {
    let flags = Flags::REQUEST | Flags::START | settings.request_flags();
    settings.algorithms.offer(Builder::new(Header { kind: MessageType::AUTH, flags, session, sequence })).finish()
}

impl Settings {
    pub(super) fn request_flags(&self) -> Flags {
        if self.reconfigure_address { Flags::IP_RECONFIGURATION } else { Flags::NONE }
    }
}
