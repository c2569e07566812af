//! The PANA client (RFC 5191 §4, RFC 5609 §7): one session, from initiation to its end.

mod session;

use std::collections::VecDeque;
use std::net::{IpAddr, SocketAddr};
use std::time::{Duration, Instant};

use session::Session;

use super::keys::{Algorithms, Association, Suite};
use super::message::{Builder, Flags, Header, Message, MessageType, SessionId, TerminationCause};
use super::retransmit::Timer;
use super::{DEFAULT_NONCE_LENGTH, Discard, Retransmission};
use crate::Random;
use crate::deviation::{Deviation, Tolerance};
use crate::eap::Keys;
use crate::eap::peer::NewPeer;
use crate::refusal::{Reason, Refusal};
use crate::timers::{earliest, is_due};

/// How many initial requests we answer and track until an agent continues one of those sessions. Tracking several keeps
/// a forged request from blocking the real agent.
const MAX_OFFERS: usize = 4;

/// How a client behaves.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Settings {
    /// What we allow.
    pub algorithms: Algorithms,
    /// From 8 to 256 bytes.
    pub nonce_length: usize,
    /// Whether EAP responses ride in the answer to their request.
    pub piggyback: bool,
    /// For our requests.
    pub retransmission: Retransmission,
    /// How long the agent may stay silent while something is awaited from it.
    pub timeout: Duration,
    /// How often we check that the agent has the session.
    pub ping_interval: Option<Duration>,
    /// Whether to authenticate again when three quarters of the lifetime have passed.
    pub reauthenticate: bool,
    /// Which deviations of the agent and the server we tolerate.
    pub tolerance: Tolerance,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            algorithms: Algorithms::default(),
            nonce_length: DEFAULT_NONCE_LENGTH,
            piggyback: true,
            retransmission: Retransmission::default(),
            timeout: Duration::from_secs(15),
            ping_interval: Some(Duration::from_secs(30)),
            reauthenticate: true,
            tolerance: Tolerance::default(),
        }
    }
}

/// What the client asks of its caller, or tells it.
#[derive(Debug)]
#[non_exhaustive]
pub enum Output {
    /// A datagram for the agent.
    Send(SocketAddr, Vec<u8>),
    /// An EAP Notification for the user.
    Notification(String),
    /// The first authentication, or a later one, succeeded.
    Authenticated(Box<Access>),
    /// Our ping was answered.
    Pong,
    /// The agent at this address, or its server, has broken a rule, and that was tolerated.
    Deviation(SocketAddr, Deviation),
    /// Nothing follows this.
    Ended(End),
}

/// What an authentication gave.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Access {
    /// The session identifier that the agent assigned.
    pub session: SessionId,
    /// The agent's address.
    pub agent: SocketAddr,
    /// The EAP method.
    pub method: crate::eap::Type,
    /// A human-readable description of the method and its parameters.
    pub description: String,
    /// `None` is no limit.
    pub lifetime: Option<Duration>,
    /// The keys that the EAP method derived.
    pub keys: Option<Keys>,
    #[doc(hidden)]
    pub protection: Option<(Suite, Association)>,
    /// The agent set the I bit: another IP address is needed for data traffic.
    pub reconfigure_address: bool,
    /// Whether it renewed a session that already had access.
    pub renewal: bool,
    /// How long the authentication took.
    pub took: Duration,
}

/// Why a session ended.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum End {
    /// We logged out.
    LoggedOut,
    /// We logged out, and the agent did not confirm it.
    Left,
    /// By the agent's request.
    Terminated(TerminationCause),
    /// Its lifetime has passed.
    Expired,
    /// The server refused us, or we the server.
    Rejected(Refusal),
    /// Rejected before any method was offered, as happens while the server is down.
    Unserved(Refusal),
    /// The agent did not answer.
    Silent(Refusal),
}

/// What a session needs from the client around it.
struct Shared {
    settings: Settings,
    new_peer: NewPeer,
    random: Random,
    outputs: VecDeque<Output>,
}

impl Shared {
    fn tolerate(&mut self, agent: SocketAddr, deviation: Deviation) -> Result<(), Refusal> {
        self.settings.tolerance.check(&deviation)?;
        self.outputs.push_back(Output::Deviation(agent, deviation));
        Ok(())
    }
}

enum State {
    Starting { initiation: Option<Initiation>, offers: VecDeque<Session> },
    Active(Box<Session>),
    Closed,
}

struct Initiation {
    agent: SocketAddr,
    began: Instant,
    timer: Timer,
}

/// One PANA session, from the client's side.
pub struct Client {
    shared: Shared,
    state: State,
    last_discard: Option<Discard>,
}

impl Client {
    /// A client that waits for an agent to start the session, until [`Self::initiate`].
    pub fn new(settings: Settings, new_peer: NewPeer, random: Random) -> Self {
        Self {
            shared: Shared { settings, new_peer, random, outputs: VecDeque::new() },
            state: State::Starting { initiation: None, offers: VecDeque::new() },
            last_discard: None,
        }
    }

    /// Asks an agent to start the session.
    pub fn initiate(&mut self, now: Instant, agent: SocketAddr) {
        if let State::Starting { initiation, .. } = &mut self.state {
            let timer = Timer::start(now, &self.shared.settings.retransmission, &mut self.shared.random);
            *initiation = Some(Initiation { agent, began: now, timer });
            self.shared.outputs.push_back(Output::Send(agent, client_initiation()));
        }
    }

    /// Takes a datagram. After an error nothing has changed.
    pub fn receive(&mut self, now: Instant, from: SocketAddr, datagram: &[u8]) -> Result<(), Discard> {
        let received = Message::valid(datagram).map_err(Discard::from).and_then(|message| match &mut self.state {
            State::Starting { .. } => self.receive_at_start(now, from, &message),
            State::Active(session) => session.receive(now, from, &message, &mut self.shared),
            State::Closed => Err(Discard::UnknownSession),
        });
        self.last_discard = received.err();
        self.act(now, |_| {});
        received
    }

    /// Checks that the agent has the session. [`Output::Pong`] follows.
    pub fn ping(&mut self, now: Instant) {
        self.act(now, Session::want_ping);
    }

    /// Authenticates again. [`Output::Authenticated`] follows.
    pub fn reauthenticate(&mut self, now: Instant) {
        self.act(now, Session::want_reauthentication);
    }

    /// Ends the session. No termination request is sent before the first authentication has completed (RFC 5191 §5.5).
    pub fn log_out(&mut self, now: Instant) {
        match &self.state {
            State::Active(session) if session.has_access() => self.act(now, |session| session.want_logout(now)),
            State::Closed => {}
            _ => self.end(End::LoggedOut),
        }
    }

    /// Whether the session is authenticated, and has not ended.
    pub fn has_access(&self) -> bool {
        matches!(&self.state, State::Active(session) if session.has_access())
    }

    /// The next output. Take them all after any other call.
    pub fn poll(&mut self) -> Option<Output> {
        self.shared.outputs.pop_front()
    }

    /// When to call [`Self::expire`].
    pub fn deadline(&self) -> Option<Instant> {
        match &self.state {
            State::Starting { initiation: Some(Initiation { began, timer, .. }), .. } => {
                earliest([Some(timer.due), Some(*began + self.shared.settings.timeout)])
            }
            State::Active(session) => session.deadline(&self.shared.settings),
            _ => None,
        }
    }

    /// Does what is due. A call that comes too early does nothing.
    pub fn expire(&mut self, now: Instant) {
        let Shared { settings, random, outputs, .. } = &mut self.shared;
        match &mut self.state {
            State::Starting { initiation: Some(Initiation { agent, began, timer }), offers } => {
                if is_due(Some(*began + settings.timeout), now) {
                    let what = match (offers.is_empty(), self.last_discard) {
                        (true, None) => "did not answer",
                        (true, Some(_)) => "sent nothing that we could use",
                        (false, _) => "did not go on from its first request",
                    };
                    let text =
                        format!("the agent at {agent} {what} in {}", humantime::format_duration(settings.timeout));
                    self.end(End::Silent(Reason::NoAnswer.because(text)));
                } else if timer.due <= now {
                    // RFC 5191 §9.1: an initiation has no limit on its count.
                    timer.again(now, &Retransmission { count: 0, ..settings.retransmission }, random);
                    outputs.push_back(Output::Send(*agent, client_initiation()));
                }
            }
            State::Active(session) => session.expire(now, &mut self.shared),
            _ => {}
        }
        self.act(now, |_| {});
    }

    /// Handles a message before a session is chosen. The agent may keep no state for its initial request (RFC 5191
    /// §4.1), so we commit to a session only on the agent's second request.
    fn receive_at_start(&mut self, now: Instant, from: SocketAddr, message: &Message<'_>) -> Result<(), Discard> {
        let State::Starting { initiation, offers } = &mut self.state else { return Ok(()) };
        let header = message.header;
        if header.kind != MessageType::AUTH || !header.is_request() {
            return Err(Discard::Unexpected);
        }
        let is_another = |agent: IpAddr| !agent.is_multicast() && !agent.is_unspecified() && agent != from.ip();
        if initiation.as_ref().is_some_and(|initiation| is_another(initiation.agent.ip())) {
            return Err(Discard::Stranger);
        }
        let known = offers.iter().position(|offer| offer.id() == header.session);
        match (known, header.flags.has(Flags::START)) {
            (None, true) => {
                let began = initiation.as_ref().map_or(now, |initiation| initiation.began);
                let offer = Session::answer_start(began, from, message, &mut self.shared)?;
                offers.truncate(MAX_OFFERS - 1);
                offers.push_front(offer);
            }
            (None, false) => return Err(Discard::UnknownSession),
            (Some(index), starting) => {
                offers[index].receive(now, from, message, &mut self.shared)?;
                if !starting && let Some(session) = offers.remove(index) {
                    self.state = State::Active(Box::new(session));
                }
            }
        }
        Ok(())
    }

    /// Changes what the session wants, lets it send what it can, and closes it if it has ended.
    fn act(&mut self, now: Instant, change: impl FnOnce(&mut Session)) {
        let State::Active(session) = &mut self.state else { return };
        change(session);
        if let Some(end) = session.proceed(now, &mut self.shared) {
            self.end(end);
        }
    }

    fn end(&mut self, end: End) {
        // The session has already said why it discarded a success.
        let end = match (end, self.last_discard.filter(|discard| *discard != Discard::EarlySuccess)) {
            (End::Silent(Refusal { reason, detail }), Some(discard)) => {
                let reason = if discard == Discard::Algorithm { Reason::NoCommonAlgorithm } else { reason };
                End::Silent(
                    reason.because(format!("{detail}; the last message that came was dropped because {discard}")),
                )
            }
            (end, _) => end,
        };
        self.state = State::Closed;
        self.shared.outputs.push_back(Output::Ended(end));
    }
}

fn client_initiation() -> Vec<u8> {
    Builder::new(Header::sessionless(MessageType::CLIENT_INITIATION)).finish()
}
