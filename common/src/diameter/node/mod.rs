//! A Diameter node: its peers and links (RFC 6733 §5), and the requests that pass through it (§6).
//!
//! The caller owns the sockets. It reports what they do, and carries out each [`Output`].

mod discovery;
mod handshake;
mod inbound;
mod link;
mod outbound;
mod peer;
mod select;

use std::collections::{BTreeMap, VecDeque};
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::{Duration, Instant};

use discovery::Discovery;
use foldhash::{HashMap, HashMapExt};
use link::Link;
use outbound::Pending;
use peer::Peer;
use rand::RngExt;

use super::duplicates::Duplicates;
use super::redirect::Redirects;
use super::routing::{PeerRule, Route, Security, Transport};
use super::{
    Advertised, Application, Builder, Command, Dictionary, Flags, Header, MAX_MESSAGE, Message, ResultCode, avp,
};
use crate::Random;
use crate::access::Host;
use crate::deviation::{Deviation, Tolerance};
use crate::pki::Names;
use crate::refusal::Refusal;
use crate::timers::{Deadline, Timers, earliest};

pub use inbound::{Inspection, Request};
pub use peer::PeerStatus;

/// What is done when an AVP's M bit is not what the dictionary says.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum MandatoryBit {
    /// It is a deviation like any other.
    #[default]
    Warn,
    /// A request is answered with 3009.
    Refuse,
}

/// How a node behaves.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Settings {
    pub host: String,
    pub realm: String,
    /// The realms that are served here, beside our own.
    pub local_realms: Vec<String>,
    /// The applications whose requests the caller takes.
    pub served: Vec<Application>,
    pub advertised: Vec<Advertised>,
    pub peers: Vec<PeerRule>,
    pub routes: Vec<Route>,
    /// Whether other nodes' requests are forwarded. If not, the routes are for our own only.
    pub is_agent: bool,
    /// Whether the caller sees each request that we proxy, and each RAR and ASR that we forward.
    pub is_stateful: bool,
    /// Whether the caller takes every request of every application, whatever its destination, and copies of requests too.
    /// Unless the node is strict, a request is not validated.
    pub is_scripted: bool,
    /// A name that we share with other nodes, and take requests for.
    pub alias: Option<String>,
    pub dictionary: Arc<Dictionary>,
    pub mandatory_bit: MandatoryBit,
    /// Toward a peer that has none of its own.
    pub tolerance: Tolerance,
    /// Tw.
    pub watchdog: Duration,
    /// Tc: the longest wait between two attempts to dial a peer.
    pub reconnect: Duration,
    /// How long one peer may take to answer.
    pub request_timeout: Duration,
    pub max_pending: usize,
    /// Whether peers may conclude from our Origin-State-Id that a restart has ended our sessions (RFC 6733 §8.16).
    pub announces_restarts: bool,
}

impl Settings {
    pub fn new(host: &str, realm: &str) -> Self {
        Self {
            host: host.to_owned(),
            realm: realm.to_owned(),
            local_realms: Vec::new(),
            served: vec![Application::EAP],
            advertised: vec![Application::EAP.into()],
            peers: Vec::new(),
            routes: Vec::new(),
            is_agent: false,
            is_stateful: false,
            is_scripted: false,
            alias: None,
            dictionary: Dictionary::standard(),
            mandatory_bit: MandatoryBit::default(),
            tolerance: Tolerance::default(),
            watchdog: Duration::from_secs(30),
            reconnect: Duration::from_secs(30),
            request_timeout: Duration::from_secs(7),
            max_pending: 100_000,
            announces_restarts: true,
        }
    }

    /// Whether the route for a realm and an application lists this peer.
    pub fn routes_to(&self, realm: &str, application: Application, peer: &str) -> bool {
        Route::find(&self.routes, realm, application)
            .is_some_and(|route| route.peers.iter().any(|known| **known == *peer))
    }

    /// Which deviations are tolerated in what comes through this peer.
    pub fn tolerance_for(&self, peer: &str) -> Tolerance {
        PeerRule::find(&self.peers, peer).and_then(|rule| rule.tolerance).unwrap_or(self.tolerance)
    }
}

/// One transport connection.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct LinkId(pub u64);

/// The two ends of a connection.
#[derive(Clone, Debug)]
pub struct Connection {
    pub local: SocketAddr,
    pub remote: SocketAddr,
    /// The names in the other end's certificate, if TLS is up.
    pub names: Option<Names>,
    pub transport: Transport,
    /// Our other addresses in a multi-homed SCTP association.
    pub other_local: Vec<IpAddr>,
}

impl Connection {
    /// A TCP connection without TLS.
    pub fn new(local: SocketAddr, remote: SocketAddr) -> Self {
        Self { local, remote, names: None, transport: Transport::Tcp, other_local: Vec::new() }
    }
}

/// What the node asks of its caller, or tells it.
#[derive(Debug)]
pub enum Output<T> {
    /// Answer with [`Node::connected`] or [`Node::closed`].
    Dial {
        link: LinkId,
        host: Host,
        /// Only a multi-homed peer has several.
        addresses: Vec<String>,
        transport: Transport,
        security: Security,
    },
    Send(LinkId, Message),
    /// Nothing may be read past a link's first message until this or [`Output::StartTls`].
    Proceed(LinkId),
    /// Answer with [`Node::secured`] or [`Node::closed`].
    StartTls(LinkId, Host),
    /// After what was sent has gone out.
    Close(LinkId),
    /// Answer with [`Node::discovered`].
    Discover {
        realm: String,
        application: Application,
    },
    Event(Event<T>),
    Notice(Notice),
}

/// What the application must act on. `T` is the token with which the application identifies its requests.
#[derive(Debug)]
pub enum Event<T> {
    /// Answer with [`Node::reply`] or [`Node::refuse`].
    Request(Request),
    /// Refuse it, or give it to [`Node::forward`].
    Passing(Request),
    Answer(T, Result<Answer, Refusal>),
    /// A peer's capabilities gave its Origin-State-Id.
    PeerState(Host, u32),
    /// The open link to a peer has closed.
    PeerLost(Host),
}

/// The answer to one of our requests.
#[derive(Debug)]
pub struct Answer {
    pub message: Message,
    /// The peer that it came through.
    pub via: Host,
}

/// An event for the operator's log.
#[derive(Debug)]
#[non_exhaustive]
pub enum Notice {
    PeerUp(Host),
    PeerSuspect(Host),
    PeerDown(Host, Refusal),
    /// A dial failed, for another cause than the last.
    Unreachable(Host, Refusal),
    /// A link that was dialled to us did not open.
    Refused(SocketAddr, Refusal),
    /// A request was answered with an error.
    Rejected {
        peer: Host,
        command: String,
        code: ResultCode,
        refusal: Refusal,
    },
    /// An answer was dropped.
    Discarded(Host, Refusal),
    /// A deviation of this peer was tolerated.
    Deviation(Host, Deviation),
    /// A request has failed over from this peer to another.
    FailedOver(Host, Refusal),
    Redirected {
        by: Host,
        to: Host,
    },
    Duplicate(Host),
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Timer {
    Link(LinkId),
    Redial(Host),
    RetryParked,
}

/// One Diameter node.
pub struct Node<T> {
    settings: Settings,
    state_id: u32,
    random: Random,
    outputs: VecDeque<Output<T>>,
    peers: BTreeMap<Host, Peer>,
    links: BTreeMap<LinkId, Link>,
    timers: Timers<Timer>,
    /// Requests that await an answer or a peer, by their hop-by-hop identifier.
    pending: HashMap<u32, Pending<T>>,
    /// All wait equally long, so their deadlines are a queue.
    timeouts: VecDeque<(Instant, u32)>,
    pending_bytes: usize,
    parked: Vec<u32>,
    /// When the peers of parked requests are dialled again.
    next_retry: Deadline,
    redirects: Redirects,
    discoveries: HashMap<(String, Application), Discovery>,
    duplicates: Duplicates,
    /// The size of the requests that the caller has yet to answer.
    serving_bytes: usize,

    last_link: u64,
    last_hop_by_hop: u32,
    last_end_to_end: u32,
    stopping: bool,
    /// Whether any peer is limited in what it may ask.
    has_rights: bool,
}

impl<T> Node<T> {
    /// `state_id` must be higher each time that the program starts; the time in seconds does well.
    pub fn new(now: Instant, settings: Settings, state_id: u32, mut random: Random) -> Self {
        let mut node = Self {
            settings: settings.clone(),
            state_id: if settings.announces_restarts { state_id } else { 0 },
            outputs: VecDeque::new(),
            peers: BTreeMap::new(),
            links: BTreeMap::new(),
            timers: Timers::default(),
            pending: HashMap::new(),
            timeouts: VecDeque::new(),
            pending_bytes: 0,
            parked: Vec::new(),
            redirects: Redirects::default(),
            discoveries: HashMap::new(),
            duplicates: Duplicates::default(),
            serving_bytes: 0,
            next_retry: Deadline::default(),

            last_link: 0,
            last_hop_by_hop: random.random(),
            // RFC 6733 §3: twelve bits of the time, then twenty random ones.
            last_end_to_end: state_id << 20 | random.random::<u32>() >> 12,
            random,
            stopping: false,
            has_rights: false,
        };
        node.reconfigure(now, settings);
        node
    }

    pub fn settings(&self) -> &Settings {
        &self.settings
    }

    pub fn state_id(&self) -> u32 {
        self.state_id
    }

    /// How many requests await an answer.
    pub fn pending(&self) -> usize {
        self.pending.len()
    }

    /// Whether no link is left, open or otherwise.
    pub fn is_disconnected(&self) -> bool {
        self.links.is_empty()
    }

    /// Begins a request of a session, up to its origin. [`Self::send`] fills in the identifiers.
    pub fn request(&self, command: Command, application: Application, session: &str) -> Builder {
        let header =
            Header { flags: Flags::REQUEST | Flags::PROXIABLE, command, application, hop_by_hop: 0, end_to_end: 0 };
        self.origin(Builder::new(&self.settings.dictionary, header).bytes(avp::SESSION_ID, session))
    }

    pub fn poll(&mut self) -> Option<Output<T>> {
        self.outputs.pop_front()
    }

    pub fn deadline(&self) -> Option<Instant> {
        earliest([self.timers.next(), self.timeouts.front().map(|(at, _)| *at), self.duplicates.deadline()])
    }

    pub fn expire(&mut self, now: Instant) {
        while let Some(timer) = self.timers.pop_due(now) {
            match timer {
                Timer::Link(link) => self.expire_link(now, link),
                Timer::Redial(host) => self.dial(now, &host),
                Timer::RetryParked => self.retry_parked(now),
            }
        }
        self.expire_requests(now);
        self.duplicates.expire(now);
    }

    fn origin(&self, message: Builder) -> Builder {
        message.bytes(avp::ORIGIN_HOST, &self.settings.host).bytes(avp::ORIGIN_REALM, &self.settings.realm)
    }

    fn next_hop_by_hop(&mut self) -> u32 {
        self.last_hop_by_hop = self.last_hop_by_hop.wrapping_add(1);
        self.last_hop_by_hop
    }

    fn next_end_to_end(&mut self) -> u32 {
        self.last_end_to_end = self.last_end_to_end.wrapping_add(1);
        self.last_end_to_end
    }

    fn notice(&mut self, notice: Notice) {
        self.outputs.push_back(Output::Notice(notice));
    }

    fn transmit(&mut self, link: LinkId, message: Message) {
        // The peer would treat an oversized message as a framing error, and close the link that all sessions share.
        if message.bytes().len() <= MAX_MESSAGE {
            self.outputs.push_back(Output::Send(link, message));
        }
    }
}
