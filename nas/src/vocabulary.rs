//! The terms that fronts, backends, charging and enforcement share, as none of them imports another.

use std::fmt;
use std::net::IpAddr;
use std::time::Duration;

use panalab_common::eapol::Mac;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Kind {
    Pana,
    Eapol,
    Radius,
    Mobility,
}

/// A session, by its front and the number that it has there.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Id(pub Kind, pub u32);

/// Whether the server sends a request anew because it could not use the response.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Issue {
    First,
    Again,
}

/// Names a session for as long as the process lives; the front's identifier alone may be used again.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Key {
    pub id: Id,
    pub serial: u32,
}

/// What a client's traffic is known by.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Subject {
    Address(IpAddr),
    /// On this interface.
    Host(Box<str>, Mac),
}

/// The clients whose access is about to change, each with the number of that change. Messages to them wait, so that they
/// hear of no access that they do not yet have, and of no end that has not yet come.
pub type Held = foldhash::HashMap<Subject, u64>;

impl Kind {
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

impl Id {
    /// The identifier on the wire, if this is a PANA session.
    pub fn pana(self) -> Option<String> {
        (self.0 == Kind::Pana).then(|| self.to_string())
    }

    pub fn parse(text: &str) -> Option<Self> {
        let (name, digits) = text.split_once('-').unwrap_or((Kind::Pana.name(), text));
        let kind = Kind::ALL.into_iter().find(|kind| kind.name() == name).filter(|_| digits.len() == 8)?;
        u32::from_str_radix(digits, 16).ok().map(|number| Self(kind, number))
    }
}

impl fmt::Display for Id {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self(Kind::Pana, number) => write!(f, "{number:08x}"),
            Self(kind, number) => write!(f, "{}-{number:08x}", kind.name()),
        }
    }
}

/// From the client, and to it. Octets are those of IP, or of whatever else Ethernet carries.
#[derive(Clone, Copy, Debug, Default)]
pub struct Traffic {
    pub octets: [u64; 2],
    pub packets: [u64; 2],
}

/// What a session has used.
#[derive(Clone, Copy, Debug, Default)]
pub struct Reading {
    /// None for a session that has no access through us.
    pub traffic: Option<Traffic>,
    /// For how long the counters could not be read.
    pub age: Duration,
}
