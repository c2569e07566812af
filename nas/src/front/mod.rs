//! The sides toward clients. A front carries EAP packets and verdicts, and knows no EAP method.

pub mod eapol;
mod listener;
pub mod mobility;
pub mod pana;
pub mod radius;

use std::net::SocketAddr;
use std::task::{Context, Poll};
use std::time::{Duration, Instant};

use panalab_common::access::{Addresses, Service, SessionLifetimes};
use panalab_common::deviation::Tolerance;
use panalab_common::mobility::home_agent::{Claim, Proof};
use panalab_common::ops::Observer;
use panalab_common::ops::cli::Failure;
use panalab_common::ops::metrics::Counters;
use panalab_common::radius::ErrorCause;
use panalab_common::refusal::Refusal;
use panalab_common::secret::Secret;

use crate::config::AgentSetup;
use crate::vocabulary::{Held, Id, Issue, Kind, Subject};

/// What happened in one session.
#[derive(Debug)]
pub enum Event {
    /// An authentication begins, the first or a later one, and we are to ask for the identity.
    Authenticate,
    /// The same, but the server is to speak first.
    AskServer,
    /// The same, with the answer to an Identity request that someone else has sent.
    Identified(Vec<u8>),
    Eap(Vec<u8>),
    /// A binding needs a server's word, without EAP.
    Authorize(Box<(Claim, Option<Proof>)>),
    Established,
    /// The client's address is no longer this one.
    Moved(SocketAddr),
    Pong,
    /// The outcome of the order with this ticket.
    Obeyed(u64, Result<(), DynAuthError>),
    /// Nothing more is heard of the session.
    Ended(End),
}

/// Why a session ended.
#[derive(Debug, PartialEq, Eq)]
pub enum End {
    Left,
    /// Its client has begun another.
    Replaced,
    /// It has gone to the home agent that it was sent to.
    Relocated,
    Terminated,
    Rejected,
    Expired,
    Failed(Refusal),
    /// Its access point no longer knows it.
    Forgotten,
}

/// What a server or an operator wants of a session.
#[derive(Clone, Debug)]
pub enum Order {
    Disconnect,
    /// With what is to change.
    Reauthenticate(Service),
}

/// Why an access point did not carry out an order, and its own code for that if it gave one.
pub type DynAuthError = (Refusal, Option<ErrorCause>);

/// A server's word that a client may have access.
pub struct Acceptance<'a> {
    pub eap: Vec<u8>,
    pub user: &'a str,
    pub msk: Option<Secret>,
    pub key_name: Option<&'a [u8]>,
    pub lifetimes: SessionLifetimes,
    pub service: &'a Service,
    /// What an access point needs for its accounting.
    pub interim: Option<Duration>,
    pub classes: &'a [Box<[u8]>],
}

pub trait Front {
    fn poll_readable(&self, context: &mut Context<'_>) -> Poll<()>;

    /// Takes in what is waiting at its sockets.
    fn receive(&mut self);

    /// What is to be sent waits for [`Self::flush`].
    fn next_event(&mut self, now: Instant) -> Option<(u32, Event)>;

    /// Sends all that waits, but for the messages to clients that are held.
    fn flush(&mut self, now: Instant, held: &Held);

    fn deadline(&self) -> Option<Instant>;

    fn expire(&mut self, now: Instant);

    /// This and [`Self::accept`] come only to a front that has begun an authentication.
    fn send_eap(&mut self, _now: Instant, _number: u32, _packet: Vec<u8>, _issue: Issue) {}

    fn accept(&mut self, _now: Instant, _number: u32, _acceptance: Acceptance<'_>) {}

    fn reject(&mut self, now: Instant, number: u32, eap: Option<Vec<u8>>, refusal: &Refusal);

    /// Ends a session here and now.
    fn terminate(&mut self, now: Instant, number: u32);

    /// `None` means that [`Event::Obeyed`] will follow.
    fn order(&mut self, now: Instant, number: u32, order: Order, ticket: u64) -> Option<()>;

    fn refuse_new_sessions(&mut self);

    /// The client, for a person.
    fn client(&self, number: u32) -> Option<String>;

    /// Appends what a server is told about the client and its port, as RADIUS attributes.
    fn station(&self, number: u32, attributes: &mut Vec<u8>);

    /// The addresses of a Mobile IPv6 binding.
    fn addresses(&self, _number: u32) -> Addresses {
        Addresses::default()
    }

    fn subject(&self, number: u32) -> Option<Subject>;

    /// The equipment that a session's messages come from, and its tolerance if the file gives it one of its own.
    fn sender(&self, number: u32) -> Option<(String, Option<Tolerance>)> {
        let name = match self.subject(number)? {
            Subject::Address(address) => address.to_string(),
            Subject::Host(_, mac) => mac.to_string(),
        };
        Some((name, None))
    }

    fn counters(&self) -> Counters;
}

/// Those that the file turns on.
pub struct Fronts {
    pub pana: Option<pana::Pana>,
    pub eapol: Option<eapol::Eapol>,
    pub radius: Option<radius::AccessPoints>,
    pub mobility: Option<mobility::Mobility>,
}

impl Fronts {
    pub fn open(setup: &AgentSetup, observer: &Observer) -> Result<Self, Failure> {
        Ok(Self {
            pana: setup.pana.clone().map(|setup| pana::Pana::open(setup, observer)).transpose()?,
            eapol: setup.eapol.clone().map(|setup| eapol::Eapol::open(setup, observer)).transpose()?,
            radius: setup.radius.clone().map(|setup| radius::AccessPoints::open(setup, observer)).transpose()?,
            mobility: setup.mobility.clone().map(|setup| mobility::Mobility::open(setup, observer)).transpose()?,
        })
    }

    /// Takes new settings, and names those that only a restart changes.
    pub fn reconfigure(&mut self, setup: &AgentSetup) -> Vec<&'static str> {
        fn differs<F, S>(front: &mut Option<F>, setup: &Option<S>, take: impl FnOnce(&mut F, &S) -> bool) -> bool {
            match (front, setup) {
                (Some(front), Some(setup)) => !take(front, setup),
                (front, setup) => front.is_some() != setup.is_some(),
            }
        }
        let differences = [
            ("pana.listen", differs(&mut self.pana, &setup.pana, pana::Pana::reconfigure)),
            ("eapol.interfaces", differs(&mut self.eapol, &setup.eapol, eapol::Eapol::reconfigure)),
            ("radius.listen", differs(&mut self.radius, &setup.radius, radius::AccessPoints::reconfigure)),
            (
                "mobility.listen and mobility.address",
                differs(&mut self.mobility, &setup.mobility, mobility::Mobility::reconfigure),
            ),
        ];
        differences.into_iter().filter_map(|(name, differs)| differs.then_some(name)).collect()
    }

    pub fn get(&self, kind: Kind) -> Option<&dyn Front> {
        match kind {
            Kind::Pana => Some(self.pana.as_ref()?),
            Kind::Eapol => Some(self.eapol.as_ref()?),
            Kind::Radius => Some(self.radius.as_ref()?),
            Kind::Mobility => Some(self.mobility.as_ref()?),
        }
    }

    pub fn get_mut(&mut self, kind: Kind) -> Option<&mut dyn Front> {
        match kind {
            Kind::Pana => Some(self.pana.as_mut()?),
            Kind::Eapol => Some(self.eapol.as_mut()?),
            Kind::Radius => Some(self.radius.as_mut()?),
            Kind::Mobility => Some(self.mobility.as_mut()?),
        }
    }

    pub fn all(&self) -> impl Iterator<Item = &dyn Front> {
        Kind::ALL.into_iter().filter_map(|kind| self.get(kind))
    }

    pub fn each(&mut self, mut act: impl FnMut(&mut dyn Front)) {
        Kind::ALL.into_iter().for_each(|kind| self.get_mut(kind).into_iter().for_each(&mut act));
    }

    /// Acts on a session's front.
    pub fn with<T>(&mut self, Id(kind, number): Id, act: impl FnOnce(&mut dyn Front, u32) -> T) -> Option<T> {
        self.get_mut(kind).map(|front| act(front, number))
    }

    pub fn client(&self, Id(kind, number): Id) -> Option<String> {
        self.get(kind)?.client(number)
    }

    pub fn next_event(&mut self, now: Instant) -> Option<(Id, Event)> {
        let next = |kind| self.get_mut(kind)?.next_event(now).map(|(number, event)| (Id(kind, number), event));
        Kind::ALL.into_iter().find_map(next)
    }

    /// Waits until some front may have something to receive.
    pub async fn readable(&self) {
        let is_ready = |context: &mut Context<'_>| self.all().any(|front| front.poll_readable(context).is_ready());
        std::future::poll_fn(|context| if is_ready(context) { Poll::Ready(()) } else { Poll::Pending }).await;
    }
}

impl Acceptance<'_> {
    /// RFC 6733 §8.9: a lifetime of zero asks for another authentication at once.
    pub fn lifetime(&self) -> Option<Duration> {
        self.lifetimes.access_time().map(|time| time.max(Duration::from_secs(1)))
    }

    /// Whether access ends then, however often the client authenticates.
    pub fn is_final(&self) -> bool {
        self.lifetimes.timeout.is_some() && self.lifetimes.timeout == self.lifetimes.access_time()
    }
}
