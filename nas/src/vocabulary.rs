//! The types that fronts, backends, charging and enforcement share. None of those imports another.

use std::fmt;
use std::net::IpAddr;
use std::time::Duration;

use panalab_common::access::Addresses;
use panalab_common::eapol::Mac;
pub use panalab_common::radius::orders::{DynAuthError, Order};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum FrontKind {
    Pana,
    Eapol,
    Radius,
    Mobility,
}

/// A session, by its front and the number that it has there.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Id(pub FrontKind, pub u32);

/// Whether an EAP request is new, or the server repeats the request because the response was invalid.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Transmission {
    First,
    Repeated,
}

/// Names one session for as long as the process runs. An [`Id`] alone may be reused by a later session.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Key {
    pub id: Id,
    pub serial: u32,
}

/// How the enforcement point recognises a client's packets.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Subject {
    Address(IpAddr),
    /// The name of an interface, and the client's address on that interface.
    Host(Box<str>, Mac),
}

/// The clients whose enforcement rule is being changed, each with the number of the change. A front holds back its
/// messages to these clients, so that a client learns of a grant or an end only when the rule is in force.
pub type HeldClients = foldhash::HashMap<Subject, u64>;

/// What a server has granted to a Mobile IPv6 binding.
pub struct BindingGrant {
    pub lifetime: Option<Duration>,
    /// The home address that the server assigns, and the home agent.
    pub addresses: Addresses,
    /// The mobile node must move to the home agent in `addresses`.
    pub is_relocated: bool,
}

impl FrontKind {
    pub const ALL: [Self; 4] = [Self::Pana, Self::Eapol, Self::Radius, Self::Mobility];

    pub fn name(self) -> &'static str {
        match self {
            Self::Pana => "pana",
            Self::Eapol => "eapol",
            Self::Radius => "radius",
            Self::Mobility => "mobility",
        }
    }
}

impl Subject {
    /// The interface of an 802.1X host.
    pub fn port(&self) -> Option<&str> {
        if let Self::Host(interface, _) = self { Some(interface) } else { None }
    }
}

impl Id {
    /// The identifier on the wire, if this is a PANA session.
    pub fn pana(self) -> Option<String> {
        (self.0 == FrontKind::Pana).then(|| self.to_string())
    }

    pub fn parse(text: &str) -> Option<Self> {
        let (name, digits) = text.split_once('-').unwrap_or((FrontKind::Pana.name(), text));
        let kind = FrontKind::ALL.into_iter().find(|kind| kind.name() == name).filter(|_| digits.len() == 8)?;
        u32::from_str_radix(digits, 16).ok().map(|number| Self(kind, number))
    }
}

impl fmt::Display for Id {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self(FrontKind::Pana, number) => write!(f, "{number:08x}"),
            Self(kind, number) => write!(f, "{}-{number:08x}", kind.name()),
        }
    }
}

/// Each pair counts what the client sent, then what the client received. Octets are those of IP, or of whatever else Ethernet carries.
#[derive(Clone, Copy, Debug, Default)]
pub struct Traffic {
    pub octets: [u64; 2],
    pub packets: [u64; 2],
}

/// What a session has used.
#[derive(Clone, Copy, Debug, Default)]
pub struct Reading {
    /// `None` if the session's traffic does not pass the enforcement point.
    pub traffic: Option<Traffic>,
    /// For how long the counters could not be read.
    pub age: Duration,
}
