//! The PANA authentication agent (RFC 5191 §4, RFC 5609 §8), for any number of sessions.
//!
//! It is EAP's lower layer and no more: it hands packets to its caller, and carries the caller's packets and verdicts.

mod session;
mod start;

use std::collections::VecDeque;
use std::collections::hash_map::Entry;
use std::net::{IpAddr, SocketAddr};
use std::time::{Duration, Instant};

use foldhash::{HashMap, HashMapExt};
use session::Session;
use start::Cookies;

use super::keys::{Algorithms, Association};
use super::message::{Flags, Message, MessageType, ResultCode, SessionId, TerminationCause};
use super::{DEFAULT_NONCE_LENGTH, Discard, Retransmission, relay};
use crate::Random;
use crate::deviation::{Deviation, Tolerance};
use crate::refusal::Refusal;
use crate::secret::Secret;
use crate::timers::{RateLimit, Timers};

/// How the agent answers an initiation.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Start {
    /// Nothing is kept until the client answers.
    #[default]
    Stateless,
    /// The first request is retransmitted.
    Stateful,
    /// The first request already carries EAP, which saves a round trip.
    Optimized,
}

/// How an agent behaves.
#[derive(Clone, Debug)]
pub struct Settings {
    pub algorithms: Algorithms,
    pub nonce_length: usize,
    pub start: Start,
    pub retransmission: Retransmission,
    /// How long one authentication may take.
    pub authentication_timeout: Duration,
    pub ping_interval: Option<Duration>,
    /// Whether to authenticate a client again when nine tenths of its lifetime have passed.
    pub reauthenticate: bool,
    /// Whether to set the I bit.
    pub reconfigure_address: bool,
    /// The relay elements whose messages are taken.
    pub relays: Vec<IpAddr>,
    pub tolerance: Tolerance,
    pub max_sessions: usize,
    /// How many of them may be of clients that have not had access.
    pub max_logins: usize,
    /// Initiations a second, from all clients together.
    pub initiation_rate: u32,
    /// Pings, re-authentication requests and duplicates a second, in one session.
    pub request_rate: u32,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            algorithms: Algorithms::default(),
            nonce_length: DEFAULT_NONCE_LENGTH,
            start: Start::default(),
            retransmission: Retransmission::default(),
            authentication_timeout: Duration::from_secs(60),
            ping_interval: None,
            reauthenticate: true,
            reconfigure_address: false,
            relays: Vec::new(),
            tolerance: Tolerance::default(),
            max_sessions: 2_000_000,
            max_logins: 100_000,
            initiation_rate: 100_000,
            request_rate: 100,
        }
    }
}

/// The addresses through which a client is reached.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Path {
    /// Our own address, which answers must come from.
    pub local: SocketAddr,
    /// Where datagrams go: the client, or its relay.
    pub remote: SocketAddr,
    /// The client, when `remote` is a relay.
    pub relayed: Option<SocketAddr>,
}

impl Path {
    pub fn direct(local: SocketAddr, remote: SocketAddr) -> Self {
        Self { local, remote, relayed: None }
    }

    pub fn client(&self) -> SocketAddr {
        self.relayed.unwrap_or(self.remote)
    }

    /// What tells one client from another before it has a session (RFC 5191 §4.1).
    fn origin(&self) -> (SocketAddr, Option<SocketAddr>) {
        (self.remote, self.relayed)
    }
}

/// What the agent asks of its caller, or tells it.
#[derive(Debug)]
pub enum Output {
    Send(Path, Vec<u8>),
    Session(SessionId, Event),
    /// This client or relay has broken a rule, and that was tolerated.
    Deviation(IpAddr, Deviation),
}

/// What happened in one session.
#[derive(Debug)]
pub enum Event {
    /// An authentication begins, the first or a later one. Answer with [`Agent::send_eap`].
    Authenticate,
    Eap(Vec<u8>),
    /// The client confirmed a success.
    Established,
    /// The client's address has changed. This is the old address.
    Moved(SocketAddr),
    /// Our ping was answered.
    Pong,
    /// The last event of a session.
    Ended(End),
}

/// Why a session ended.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum End {
    /// By the client's request.
    Left(TerminationCause),
    /// By [`Agent::terminate`].
    Terminated,
    /// By a verdict.
    Rejected,
    Expired,
    Failed(Refusal),
}

/// How an authentication ends.
#[derive(Debug)]
pub struct Verdict {
    pub result: ResultCode,
    pub eap: Option<Vec<u8>>,
    pub msk: Option<Secret>,
    pub lifetime: Option<Duration>,
}

/// What a session needs from the agent around it.
struct Shared {
    settings: Settings,
    random: Random,
    outputs: VecDeque<Output>,
}

impl Shared {
    fn tolerate(&mut self, sender: SocketAddr, message: &Message<'_>) -> Result<(), Discard> {
        let Some(deviation) = message.deviation() else { return Ok(()) };
        self.settings.tolerance.check(&deviation).map_err(|_| Discard::Deviation(deviation.id))?;
        self.outputs.push_back(Output::Deviation(sender.ip(), deviation));
        Ok(())
    }

    fn send(&mut self, path: Path, message: Vec<u8>) {
        let datagram = match path.relayed {
            Some(client) => relay::wrap(client, &message),
            None => message,
        };
        self.outputs.push_back(Output::Send(path, datagram));
    }
}

/// All the sessions of one agent.
pub struct Agent {
    shared: Shared,
    sessions: HashMap<SessionId, Box<Session>>,
    /// Clients in their first authentication.
    half_open: HashMap<(SocketAddr, Option<SocketAddr>), SessionId>,
    timers: Timers<SessionId>,
    cookies: Cookies,
    initiations: RateLimit,
    first_answers: RateLimit,
    /// Sessions of clients that have not had access.
    unproven: usize,
    /// Sessions that are kept only to repeat their last answer.
    lingering: usize,
}

impl Agent {
    pub fn new(now: Instant, settings: Settings, mut random: Random) -> Self {
        Self {
            cookies: Cookies::new(now, &mut random),
            shared: Shared { settings, random, outputs: VecDeque::new() },
            sessions: HashMap::new(),
            half_open: HashMap::new(),
            timers: Timers::default(),
            initiations: RateLimit::default(),
            first_answers: RateLimit::default(),
            unproven: 0,
            lingering: 0,
        }
    }

    /// Sessions keep the algorithms that they have.
    pub fn reconfigure(&mut self, settings: Settings) {
        self.shared.settings = settings;
    }

    /// Starts no more sessions, until it is reconfigured.
    pub fn refuse_new_sessions(&mut self) {
        self.shared.settings.max_sessions = 0;
    }

    pub fn receive(&mut self, now: Instant, mut path: Path, datagram: &[u8]) -> Result<(), Discard> {
        let mut message = Message::valid(datagram)?;
        if message.header.kind == MessageType::RELAY {
            if !self.shared.settings.relays.contains(&path.remote.ip().to_canonical()) {
                return Err(Discard::UnknownRelay);
            }
            let (client, inner) = relay::unwrap(datagram)?;
            self.shared.tolerate(path.remote, &message)?;
            (path.relayed, message) = (Some(client), Message::valid(inner)?);
        }
        let header = message.header;
        if header.kind == MessageType::CLIENT_INITIATION {
            return self.take_initiation(now, path);
        }
        match self.with(now, header.session, |session, shared| session.receive(now, path, &message, shared)) {
            Some(received) => received,
            None if header.flags.has(Flags::START) && !header.is_request() => {
                self.take_first_answer(now, path, &message)
            }
            None => Err(Discard::UnknownSession),
        }
    }

    /// Sends the next EAP request, as soon as the last has been acknowledged.
    pub fn send_eap(&mut self, now: Instant, id: SessionId, packet: Vec<u8>) {
        self.with(now, id, |session, _| session.queue_eap(packet));
    }

    pub fn complete(&mut self, now: Instant, id: SessionId, verdict: Verdict) {
        self.with(now, id, |session, _| session.queue_verdict(verdict));
    }

    pub fn reauthenticate(&mut self, now: Instant, id: SessionId) {
        self.with(now, id, |session, shared| session.reauthenticate(now, shared));
    }

    pub fn ping(&mut self, now: Instant, id: SessionId) {
        self.with(now, id, |session, _| session.want_ping());
    }

    /// Ends access at once. A client that has had access is sent a termination request, with retransmissions.
    pub fn terminate(&mut self, now: Instant, id: SessionId) {
        self.with(now, id, |session, shared| session.terminate(End::Terminated, shared));
    }

    pub fn path(&self, id: SessionId) -> Option<Path> {
        self.sessions.get(&id).map(|session| session.path)
    }

    pub fn association(&self, id: SessionId) -> Option<&Association> {
        self.sessions.get(&id)?.association()
    }

    /// How many sessions are open, opening, or waiting for the answer to their termination.
    pub fn active(&self) -> usize {
        self.sessions.len() - self.lingering
    }

    /// How many of them are of clients that have not had access.
    pub fn logins(&self) -> usize {
        self.unproven
    }

    pub fn poll(&mut self) -> Option<Output> {
        self.shared.outputs.pop_front()
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.timers.next()
    }

    pub fn expire(&mut self, now: Instant) {
        while let Some(id) = self.timers.pop_due(now) {
            self.with(now, id, |session, shared| session.expire(now, shared));
        }
    }

    /// Acts on a session, lets it send what it can, and brings the tables up to date.
    fn with<T>(&mut self, now: Instant, id: SessionId, act: impl FnOnce(&mut Session, &mut Shared) -> T) -> Option<T> {
        let session = self.sessions.get_mut(&id)?;
        let (origin, was_half_open, lingered) = (session.path.origin(), session.is_half_open(), session.lingers());
        self.unproven -= usize::from(session.is_unproven());
        let result = act(session, &mut self.shared);
        session.proceed(now, &mut self.shared);
        self.unproven += usize::from(session.is_unproven());
        if was_half_open
            && (!session.is_half_open() || session.path.origin() != origin)
            && let Entry::Occupied(entry) = self.half_open.entry(origin)
            && *entry.get() == id
        {
            entry.remove();
        }
        self.lingering = self.lingering + usize::from(session.lingers()) - usize::from(lingered);
        let next = session.next_deadline();
        self.timers.advance(now, &id, &mut session.deadline, next);
        if session.is_over() {
            self.sessions.remove(&id);
        }
        Some(result)
    }
}
