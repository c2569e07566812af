//! The client's side: Identifiers, retransmission, and fail-over among servers (RFC 2865 §2.4, §2.5).
//!
//! A source port has only 256 Identifiers, so requests go out in lanes. The caller gives each lane a port, or for a
//! server over TCP or TLS, a connection.

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use foldhash::HashMap;
use rand::RngExt;

use super::{
    Attribute, AttributeList, Authenticator, Builder, Code, Dictionary, Discard, Packet, SharedSecret, Transport,
};
use crate::Random;
use crate::deviation::{Deviation, Tolerance};
use crate::refusal::{Reason, Refusal};
use crate::timers::{Deadline, Timers};

const MAX_LANES: usize = 256;
/// Another lane is opened when fewer Identifiers than this are free, so that none is used again at once.
const SPARE: usize = 32;
/// RFC 6613 §2.6.5: on a connection, this Identifier is kept for Status-Server.
pub const WATCHDOG_ID: u8 = 0;

/// Where a request may go.
#[derive(Clone, Debug)]
pub struct Server {
    pub address: SocketAddr,
    pub secret: SharedSecret,
    /// For whoever reads its answers.
    pub tolerance: Tolerance,
    pub transport: Transport,
    /// The name or the address that its certificate must have. Without one, any certificate of the CA will do.
    pub certificate_name: Option<Arc<str>>,
    /// It has connected to us from `address`, and has only that connection.
    pub has_dialled: bool,
    /// If false, its answer to a request without EAP may lack the Message-Authenticator.
    pub requires_message_authenticator: bool,
}

impl Server {
    /// A server over UDP.
    pub fn new(address: SocketAddr, secret: SharedSecret) -> Self {
        let (tolerance, transport, certificate_name, has_dialled) = Default::default();
        Self {
            address,
            secret,
            tolerance,
            transport,
            certificate_name,
            has_dialled,
            requires_message_authenticator: true,
        }
    }

    /// RFC 6613 §2.6: the same address over another transport is another server.
    pub fn key(&self) -> (SocketAddr, Transport) {
        (self.address, self.transport)
    }
}

/// How long a requester waits.
#[derive(Clone, Copy, Debug)]
pub struct Settings {
    /// The first wait for an answer. Each is twice the one before.
    pub retransmit: Duration,
    /// How many times a request is sent to one server.
    pub count: u32,
    /// For how long a server that did not answer is tried only after the others.
    pub dead_time: Duration,
    /// The quiet time on a connection before a Status-Server, and the time for its answer (RFC 3539 §3.4.1).
    pub watchdog: Duration,
}

impl Default for Settings {
    fn default() -> Self {
        let half_a_minute = Duration::from_secs(30);
        Self { retransmit: Duration::from_millis(800), count: 3, dead_time: half_a_minute, watchdog: half_a_minute }
    }
}

/// What the requester asks of its caller, or tells it. `T` is what the caller knows its requests by.
#[derive(Debug)]
pub enum Output<T> {
    Send {
        lane: usize,
        to: Server,
        bytes: Vec<u8>,
    },
    Answer(T, Result<Answer, Refusal>),
    /// A request goes to another server than this one.
    FailedOver(SocketAddr, Refusal),
}

/// An answer that has been verified.
#[derive(Debug)]
pub struct Answer {
    pub server: Server,
    pub code: Code,
    /// What has been corrected in its attributes.
    pub deviation: Option<Deviation>,
    /// With their hidden values revealed.
    pub attributes: AttributeList,
}

impl Answer {
    pub fn length(&self) -> usize {
        super::packet::HEADER + self.attributes.bytes().len()
    }
}

struct Pending<T> {
    token: T,
    draft: Builder,
    /// The one that has it now, and then those that are left.
    servers: VecDeque<Server>,
    bytes: Vec<u8>,
    authenticator: Authenticator,
    sent: u32,
    /// Why the last thing that came for it was dropped.
    dropped: Option<Discard>,
    /// It has been sent again after its connection closed.
    has_reconnected: bool,
    deadline: Deadline,
}

/// Requests that await an answer.
pub struct Requester<T> {
    pub settings: Settings,
    pub dictionary: Arc<Dictionary>,
    random: Random,
    /// By lane, times 256, plus Identifier.
    pending: Vec<Option<Box<Pending<T>>>>,
    free: VecDeque<usize>,
    timers: Timers<usize>,
    dead_until: HashMap<(SocketAddr, Transport), Instant>,
    outputs: VecDeque<Output<T>>,
}

impl<T> Requester<T> {
    pub fn new(settings: Settings, random: Random) -> Self {
        let (pending, free, timers, dead_until, outputs) = Default::default();
        Self {
            settings,
            dictionary: Dictionary::standard().clone(),
            random,
            pending,
            free,
            timers,
            dead_until,
            outputs,
        }
    }

    /// Tries the servers in order, those that are thought dead last. Exactly one [`Output::Answer`] follows.
    pub fn send(&mut self, now: Instant, token: T, draft: Builder, mut servers: Vec<Server>) {
        self.dead_until.retain(|_, until| now < *until);
        servers.sort_by_key(|server| self.dead_until.get(&server.key()).copied());
        let (bytes, authenticator, sent, dropped, has_reconnected, deadline) = Default::default();
        let (draft, servers) = (draft.hiding(&self.dictionary), servers.into());
        let pending = Pending { token, draft, servers, bytes, authenticator, sent, dropped, has_reconnected, deadline };
        self.dispatch(now, Box::new(pending));
    }

    /// Takes an answer that has come in a lane from this address, over this transport.
    pub fn receive(
        &mut self,
        lane: usize,
        (from, transport): (SocketAddr, Transport),
        packet: &Packet<'_>,
    ) -> Result<(), Discard> {
        let slot = lane.saturating_mul(256).saturating_add(packet.id.into());
        let pending = self.pending.get_mut(slot).and_then(Option::as_mut).ok_or(Discard::Unasked)?;
        let is_sender = |server: &&Server| {
            (server.address.ip(), server.address.port(), server.transport) == (from.ip(), from.port(), transport)
        };
        let server = pending.servers.front().filter(is_sender).ok_or(Discard::Unasked)?.clone();
        let is_waived = !server.requires_message_authenticator && !pending.draft.has(Attribute::EAP_MESSAGE);
        let verified = match packet.code {
            code if code.answers(pending.draft.code()) => {
                packet.waive_signature(packet.verify_answer(&server.secret, &pending.authenticator), is_waived)
            }
            code => Err(Discard::Kind(code)),
        };
        pending.dropped = verified.err();
        verified?;
        self.dead_until.remove(&server.key());
        let Pending { token, authenticator, .. } = *self.release(slot).ok_or(Discard::Unasked)?;
        let revealed = packet.revealed(&server.secret, Some(&authenticator), &self.dictionary);
        let (trimmed, deviation) = revealed.iter().unterminated().unzip();
        let attributes = trimmed.map_or(revealed, AttributeList::from);
        self.outputs.push_back(Output::Answer(token, Ok(Answer { server, code: packet.code, deviation, attributes })));
        Ok(())
    }

    /// Takes the requests of a lane off a connection that has closed (RFC 6613 §2.6.1). If the server may only have
    /// closed an idle connection, each request gets one try on a new one. Otherwise the server counts as dead.
    pub fn lose_connection(
        &mut self,
        now: Instant,
        (lane, server): (usize, (SocketAddr, Transport)),
        cause: &Refusal,
        may_be_idle: bool,
    ) {
        if !may_be_idle {
            self.dead_until.insert(server, now + self.settings.dead_time);
        }
        let is_there = |slot: &usize| {
            let pending = self.pending.get(*slot).and_then(Option::as_ref);
            pending.and_then(|pending| pending.servers.front()).is_some_and(|own| own.key() == server)
        };
        let slots = Vec::from_iter((lane * 256..lane * 256 + 256).filter(is_there));
        for mut pending in Vec::from_iter(slots.into_iter().filter_map(|slot| self.release(slot))) {
            if may_be_idle && !std::mem::replace(&mut pending.has_reconnected, true) {
                self.dispatch(now, pending);
            } else {
                self.fail_over(now, pending, cause.clone());
            }
        }
    }

    /// How many requests await an answer.
    pub fn pending(&self) -> usize {
        self.pending.len() - self.free.len()
    }

    /// Whether a server has lately failed to answer.
    pub fn is_dead(&self, now: Instant, server: &Server) -> bool {
        self.dead_until.get(&server.key()).is_some_and(|until| now < *until)
    }

    pub fn poll(&mut self) -> Option<Output<T>> {
        self.outputs.pop_front()
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.timers.next()
    }

    pub fn expire(&mut self, now: Instant) {
        while let Some(slot) = self.timers.pop_due(now) {
            if self.pending[slot].as_ref().is_some_and(|pending| pending.sent < self.settings.count) {
                self.transmit(now, slot);
            } else if let Some(pending) = self.release(slot) {
                self.give_up(now, pending);
            }
        }
    }

    fn give_up(&mut self, now: Instant, mut pending: Box<Pending<T>>) {
        let Some(server @ Server { address, transport, .. }) = pending.servers.front() else { return };
        // RFC 6613 §2.4: only the watchdog decides that a connection is down.
        if *transport == Transport::Udp {
            self.dead_until.insert(server.key(), now + self.settings.dead_time);
        }
        let request = pending.draft.code();
        let refusal = Reason::NoAnswer.because(match pending.dropped.take() {
            Some(discard) => {
                format!("{address} gave no usable answer to our {request}; what it sent was dropped because {discard}")
            }
            None if *transport != Transport::Udp => format!("{address} did not answer our {request} over {transport}"),
            None => {
                format!("{address} did not answer our {request}; it may be down, not list us, or have another secret")
            }
        });
        self.fail_over(now, pending, refusal);
    }

    fn fail_over(&mut self, now: Instant, mut pending: Box<Pending<T>>, refusal: Refusal) {
        match pending.servers.pop_front() {
            Some(failed) if !pending.servers.is_empty() => {
                self.outputs.push_back(Output::FailedOver(failed.address, refusal));
                self.dispatch(now, pending);
            }
            _ => self.outputs.push_back(Output::Answer(pending.token, Err(refusal))),
        }
    }

    /// To each server the request is a new one, with an Identifier and an authenticator of its own.
    fn dispatch(&mut self, now: Instant, mut pending: Box<Pending<T>>) {
        match self.sign(&mut pending) {
            Ok(slot) => {
                pending.sent = 0;
                self.pending[slot] = Some(pending);
                self.transmit(now, slot);
            }
            Err(refusal) => self.outputs.push_back(Output::Answer(pending.token, Err(refusal))),
        }
    }

    /// Gives a request its bytes for its first server, and returns the slot that it has taken.
    fn sign(&mut self, pending: &mut Pending<T>) -> Result<usize, Refusal> {
        let slots = self.pending.len();
        if self.free.len() < SPARE.max(slots / 128) && slots < MAX_LANES * 256 {
            self.pending.resize_with(slots + 256, || None);
            self.free.extend(slots..slots + 256);
        }
        let no_server = || Reason::NoRoute.because("there is no RADIUS server to ask");
        let server = pending.servers.front().ok_or_else(no_server)?;
        let suits = |slot: &usize| {
            server.transport == Transport::Udp || *slot as u8 != WATCHDOG_ID && (!server.has_dialled || *slot < 256)
        };
        let full = || Reason::Overloaded.because(format!("{} RADIUS requests already await an answer", self.pending()));
        let place = self.free.iter().position(suits).ok_or_else(full)?;
        let slot = self.free[place];
        (pending.bytes, pending.authenticator) =
            pending.draft.clone().request(slot as u8, self.random.random(), &server.secret)?;
        self.free.remove(place);
        Ok(slot)
    }

    /// RFC 6613 §2.6.1: on a connection, a request is sent once, and waits for as long as all its copies would.
    fn transmit(&mut self, now: Instant, slot: usize) {
        let Some(pending) = &mut self.pending[slot] else { return };
        // Clients that lost their requests together should not repeat them together.
        let factor = f64::from(1 << pending.sent.min(4)) * self.random.random_range(0.9..=1.1);
        self.timers.set(&slot, &mut pending.deadline, Some(now + self.settings.retransmit.mul_f64(factor)));
        pending.sent += 1;
        let server = pending.servers.front().filter(|server| server.transport == Transport::Udp || pending.sent == 1);
        let send =
            |server: &Server| Output::Send { lane: slot / 256, to: server.clone(), bytes: pending.bytes.clone() };
        self.outputs.extend(server.map(send));
    }

    fn release(&mut self, slot: usize) -> Option<Box<Pending<T>>> {
        let mut pending = self.pending.get_mut(slot)?.take()?;
        self.timers.set(&slot, &mut pending.deadline, None);
        self.free.push_back(slot);
        Some(pending)
    }
}
