//! Reads a capture file, and finds the messages of our protocols in it by their bytes, on any port.

mod file;
mod fragments;
mod icmp;
mod link;
mod packets;
mod recent;
mod sctp;
mod tcp;
mod tunnel;
mod wifi;

use std::collections::BTreeMap;
use std::fmt;
use std::net::{IpAddr, SocketAddr};
use std::time::{Duration, UNIX_EPOCH};

use bytes::Bytes;
use panalab_common::eapol::Mac;
use tracing::warn;

use crate::scenario::format::Protocol;

pub use file::Capture;
pub use recent::{Recent, State};

/// What a capture holds for its reader.
pub enum Event<'a> {
    Message(Message),
    Obstacle(Obstacle<'a>),
    /// The lines of a key log that is embedded in the file.
    TlsSecrets(&'a [u8]),
}

/// The place of a frame in the capture.
#[derive(Clone, Copy, Debug, Default)]
pub struct Moment {
    pub frame: usize,
    /// Since 1970.
    pub time: Duration,
}

/// One whole message. If it took several frames, `at` is the last of them.
#[derive(Clone, Debug)]
pub struct Message {
    pub at: Moment,
    pub source: Endpoint,
    pub destination: Endpoint,
    pub protocol: Protocol,
    /// An EAPOL frame has its Ethernet header.
    pub bytes: Bytes,
    pub comment: Option<Box<str>>,
    /// It came in IP fragments.
    pub is_fragmented: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum Endpoint {
    Socket(SocketAddr),
    Ethernet(Mac),
}

/// A sign that a UDP datagram did not, or may not, reach its destination.
pub struct Obstacle<'a> {
    pub frame: usize,
    pub kind: ObstacleKind,
    pub flow: Flow,
    /// As much of the datagram as the frame holds.
    pub start: &'a [u8],
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ObstacleKind {
    /// The first IP fragment of the datagram. If the other fragments come, the message follows.
    FirstFragment,
    /// ICMP says that the datagram is too big for the path, or that its fragments did not all arrive.
    TooBig,
    PortUnreachable,
    HostUnreachable,
}

/// The source and the destination.
pub type Flow = (SocketAddr, SocketAddr);

/// Counts what was skipped or left incomplete, by its description.
#[derive(Debug, Default)]
pub struct Skipped(BTreeMap<String, usize>);

impl Moment {
    /// As RFC 3339 writes it.
    pub fn date(self) -> impl fmt::Display {
        const END_OF_9999: Duration = Duration::from_secs(253_402_300_799);
        humantime::format_rfc3339_micros(UNIX_EPOCH + self.time.min(END_OF_9999))
    }

    pub fn since(self, earlier: Self) -> Duration {
        self.time.saturating_sub(earlier.time)
    }
}

impl Message {
    pub fn on_sockets(at: Moment, (source, destination): Flow, protocol: Protocol, bytes: Bytes) -> Self {
        let (source, destination) = (Endpoint::Socket(source), Endpoint::Socket(destination));
        Self { at, source, destination, protocol, bytes, comment: None, is_fragmented: false }
    }

    pub fn on_ethernet(at: Moment, frame: Bytes) -> Self {
        let address = |place: usize| frame.as_chunks().0.get(place).map(|bytes| Mac(*bytes)).unwrap_or_default();
        let [destination, source] = [0, 1].map(|place| Endpoint::Ethernet(address(place)));
        Self { at, source, destination, protocol: Protocol::Eapol, bytes: frame, comment: None, is_fragmented: false }
    }
}

impl Endpoint {
    pub fn ip(self) -> Option<IpAddr> {
        if let Self::Socket(address) = self { Some(address.ip()) } else { None }
    }

    /// The endpoint without its port.
    pub fn host(self) -> Self {
        self.ip().map_or(self, |ip| Self::Socket((ip, 0).into()))
    }

    /// Whether the address is not that of one host. A cooked capture has zeros for an Ethernet destination.
    pub fn is_group(self) -> bool {
        match self {
            Self::Socket(address) => address.ip().is_multicast(),
            Self::Ethernet(address) => address.is_group() || address == Mac::default(),
        }
    }
}

impl fmt::Display for Endpoint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Socket(address) if address.port() == 0 => address.ip().fmt(f),
            Self::Socket(address) => address.fmt(f),
            Self::Ethernet(address) => address.fmt(f),
        }
    }
}

impl Skipped {
    pub fn add(&mut self, what: &str, count: usize) {
        match self.0.get_mut(what) {
            Some(total) => *total += count,
            None if count > 0 => _ = self.0.insert(what.into(), count),
            None => {}
        }
    }

    pub fn warn(&self) {
        self.0.iter().for_each(|(what, count)| warn!(event = "skipped", count, "{what}: {count}"));
    }
}
