//! The client's side: Identifiers, retransmission, and fail-over among servers (RFC 2865 §2.4, §2.5).
//!
//! A source port has only 256 Identifiers, so requests go out in lanes, each of which the caller gives a port.

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use foldhash::HashMap;
use rand::RngExt;

use super::{Attributes, Authenticator, Builder, Code, Discard, Packet, SharedSecret};
use crate::Random;
use crate::deviation::{Deviation, Tolerance};
use crate::refusal::{Reason, Refusal};
use crate::secret::Secret;
use crate::timers::{Deadline, Timers};

const MAX_LANES: usize = 256;
/// Another lane is opened when fewer Identifiers than this are free, so that none is used again at once.
const SPARE: usize = 32;

/// Where a request may go.
#[derive(Clone, Debug)]
pub struct Server {
    pub address: SocketAddr,
    pub secret: SharedSecret,
    /// For whoever reads its answers.
    pub tolerance: Tolerance,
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
}

impl Default for Settings {
    fn default() -> Self {
        Self { retransmit: Duration::from_millis(800), count: 3, dead_time: Duration::from_secs(30) }
    }
}

/// What the requester asks of its caller, or tells it. `T` is what the caller knows its requests by.
#[derive(Debug)]
pub enum Output<T> {
    Send {
        lane: usize,
        to: SocketAddr,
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
    attributes: Vec<u8>,
    request: Authenticator,
}

impl Answer {
    pub fn attributes(&self) -> Attributes<'_> {
        Attributes(&self.attributes)
    }

    pub fn msk(&self) -> Result<Option<Secret>, Refusal> {
        self.attributes().msk(&self.server.secret, &self.request)
    }

    pub fn length(&self) -> usize {
        super::packet::HEADER + self.attributes.len()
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
    deadline: Deadline,
}

/// Requests that await an answer.
pub struct Requester<T> {
    pub settings: Settings,
    random: Random,
    /// By lane, times 256, plus Identifier.
    pending: Vec<Option<Box<Pending<T>>>>,
    free: VecDeque<usize>,
    timers: Timers<usize>,
    dead_until: HashMap<SocketAddr, Instant>,
    outputs: VecDeque<Output<T>>,
}

impl<T> Requester<T> {
    pub fn new(settings: Settings, random: Random) -> Self {
        let (pending, free, timers, dead_until, outputs) = Default::default();
        Self { settings, random, pending, free, timers, dead_until, outputs }
    }

    /// Tries the servers in order, those that are thought dead last. Exactly one [`Output::Answer`] follows.
    pub fn send(&mut self, now: Instant, token: T, draft: Builder, mut servers: Vec<Server>) {
        self.dead_until.retain(|_, until| now < *until);
        servers.sort_by_key(|server| self.dead_until.get(&server.address).copied());
        let (bytes, authenticator, sent, dropped, deadline) = Default::default();
        self.dispatch(
            now,
            Box::new(Pending { token, draft, servers: servers.into(), bytes, authenticator, sent, dropped, deadline }),
        );
    }

    pub fn receive(&mut self, lane: usize, from: SocketAddr, datagram: &[u8]) -> Result<(), Discard> {
        let packet = Packet::parse(datagram)?;
        let slot = lane.saturating_mul(256).saturating_add(packet.id.into());
        let pending = self.pending.get_mut(slot).and_then(Option::as_mut).ok_or(Discard::Unasked)?;
        let is_sender = |server: &&Server| (server.address.ip(), server.address.port()) == (from.ip(), from.port());
        let server = pending.servers.front().filter(is_sender).ok_or(Discard::Unasked)?.clone();
        let verified = match packet.code {
            code if code.answers(pending.draft.code()) => packet.verify_answer(&server.secret, &pending.authenticator),
            code => Err(Discard::Kind(code)),
        };
        pending.dropped = verified.err();
        verified?;
        self.dead_until.remove(&server.address);
        let Pending { token, authenticator: request, .. } = *self.release(slot).ok_or(Discard::Unasked)?;
        let (trimmed, deviation) = packet.attributes.unterminated().unzip();
        let attributes = trimmed.unwrap_or_else(|| packet.attributes.0.to_vec());
        let answer = Answer { server, code: packet.code, deviation, attributes, request };
        self.outputs.push_back(Output::Answer(token, Ok(answer)));
        Ok(())
    }

    /// How many requests await an answer.
    pub fn pending(&self) -> usize {
        self.pending.len() - self.free.len()
    }

    /// Whether a server has lately failed to answer.
    pub fn is_dead(&self, now: Instant, server: SocketAddr) -> bool {
        self.dead_until.get(&server).is_some_and(|until| now < *until)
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
        let Some(Server { address, .. }) = pending.servers.pop_front() else { return };
        self.dead_until.insert(address, now + self.settings.dead_time);
        let request = pending.draft.code();
        let refusal = Reason::NoAnswer.because(match pending.dropped.take() {
            Some(discard) => {
                format!("{address} gave no usable answer to our {request}; what it sent was dropped because {discard}")
            }
            None => {
                format!("{address} did not answer our {request}; it may be down, not list us, or have another secret")
            }
        });
        if pending.servers.is_empty() {
            return self.outputs.push_back(Output::Answer(pending.token, Err(refusal)));
        }
        self.outputs.push_back(Output::FailedOver(address, refusal));
        self.dispatch(now, pending);
    }

    /// To each server the request is a new one, with an Identifier and an authenticator of its own.
    fn dispatch(&mut self, now: Instant, mut pending: Box<Pending<T>>) {
        let slots = self.pending.len();
        if self.free.len() < SPARE && slots < MAX_LANES * 256 {
            self.pending.resize_with(slots + 256, || None);
            self.free.extend(slots..slots + 256);
        }
        let signed = match (pending.servers.front(), self.free.front()) {
            (Some(server), Some(slot)) => {
                pending.draft.clone().request(*slot as u8, self.random.random(), &server.secret)
            }
            (None, _) => Err(Reason::NoRoute.because("there is no RADIUS server to ask")),
            (_, None) => Err(Reason::Overloaded.because(format!("{slots} RADIUS requests already await an answer"))),
        };
        (pending.bytes, pending.authenticator) = match signed {
            Ok(signed) => signed,
            Err(refusal) => return self.outputs.push_back(Output::Answer(pending.token, Err(refusal))),
        };
        let Some(slot) = self.free.pop_front() else { return };
        pending.sent = 0;
        self.pending[slot] = Some(pending);
        self.transmit(now, slot);
    }

    fn transmit(&mut self, now: Instant, slot: usize) {
        let Some(pending) = &mut self.pending[slot] else { return };
        // Clients that lost their requests together should not repeat them together.
        let factor = f64::from(1 << pending.sent.min(4)) * self.random.random_range(0.9..=1.1);
        self.timers.set(&slot, &mut pending.deadline, Some(now + self.settings.retransmit.mul_f64(factor)));
        pending.sent += 1;
        let send =
            |server: &Server| Output::Send { lane: slot / 256, to: server.address, bytes: pending.bytes.clone() };
        self.outputs.extend(pending.servers.front().map(send));
    }

    fn release(&mut self, slot: usize) -> Option<Box<Pending<T>>> {
        let mut pending = self.pending.get_mut(slot)?.take()?;
        self.timers.set(&slot, &mut pending.deadline, None);
        self.free.push_back(slot);
        Some(pending)
    }
}
