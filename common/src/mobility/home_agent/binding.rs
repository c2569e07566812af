//! What a home agent knows of one binding.

use std::net::{IpAddr, Ipv6Addr, SocketAddr};
use std::time::{Duration, Instant};

use crate::mobility::Timestamp;
use crate::mobility::message::{HOME_REGISTRATION, Status};
use crate::refusal::{Reason, Refusal};
use crate::secret::Secret;
use crate::timers::{Deadline, earliest};

/// How far a node's clock may be from ours (RFC 4285 §6).
pub(super) const WINDOW: Duration = Duration::from_secs(7);

/// Our socket, and the node's as we see it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Path {
    pub local: SocketAddr,
    pub remote: SocketAddr,
}

/// Whom a binding is for, and where they are.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Claim {
    pub user: Box<str>,
    pub home: Ipv6Addr,
    pub care_of: IpAddr,
    /// Absent if another home agent does the signalling.
    pub path: Option<Path>,
}

/// What a server needs in order to check an MN-AAA authenticator.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Proof {
    pub spi: u32,
    pub digest: Vec<u8>,
    pub authenticator: Vec<u8>,
    pub timestamp: Option<Timestamp>,
}

/// The MN-HA key.
#[derive(Clone, Debug)]
pub struct Association {
    pub key: Secret,
    pub spi: u32,
    pub lifetime: Duration,
}

/// A Binding Update that has yet to be answered.
pub(super) struct Update {
    pub claim: Claim,
    pub sequence: u16,
    pub flags: u16,
    pub lifetime: u16,
    pub timestamp: Option<Timestamp>,
    /// Our clock's time when the update arrived.
    pub clock: Timestamp,
}

pub(super) struct Binding {
    pub claim: Claim,
    pub association: Option<(Association, Instant)>,
    /// The timestamp of the newest accepted Binding Update.
    pub timestamp: Option<Timestamp>,
    pub stage: Stage,
    pub waiting: Option<Update>,
    /// The claim whose authorization is pending at the server.
    pub asked: Option<Claim>,
    /// When the node's registration runs out, and when its authorization does.
    pub registered_until: Option<Instant>,
    pub authorized_until: Option<Instant>,
    /// The whole length of that authorization.
    pub allowance: Option<Duration>,
    /// The time of the next re-authorization or Home Agent Switch message, or of the binding's deletion.
    pub next: Option<Instant>,
    pub deadline: Deadline,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Stage {
    New,
    Bound,
    /// The node is being relocated. Holds the new home agent, and the timeout after the next Home Agent Switch message.
    Leaving(Option<Ipv6Addr>, Duration),
    /// The binding has ended. It is kept for a while, to reject replays and to notify the node.
    Gone,
}

impl Claim {
    /// Whether the care-of address or the source IP address differs. A new port alone is only a NAT rebinding.
    pub(super) fn is_elsewhere(&self, other: &Self) -> bool {
        let place = |claim: &Self| (claim.care_of, claim.path.map(|path| path.remote.ip()));
        place(self) != place(other)
    }
}

impl Update {
    /// Checks the timestamp and the flags of an authenticated update, and returns the reason to reject it, if any.
    pub fn fault(&self, newest: Option<Timestamp>) -> Option<(Status, Refusal)> {
        let (status, reason, text) = match self.timestamp {
            None => (Status::ID_REQUIRED, Reason::ProtocolError, "its Binding Update has no timestamp"),
            Some(time) if !time.is_within(WINDOW, self.clock) => {
                (Status::ID_MISMATCH, Reason::OutOfSequence, "its clock is more than 7 s from ours")
            }
            Some(time) if newest.is_some_and(|newest| !time.is_after(newest)) => {
                (Status::ID_MISMATCH, Reason::OutOfSequence, "its Binding Update is a replay")
            }
            _ if self.flags & HOME_REGISTRATION == 0 => {
                (Status::NO_HOME_REGISTRATION, Reason::ProtocolError, "its Binding Update is not a home registration")
            }
            _ => return None,
        };
        Some((status, reason.because(text)))
    }
}

impl Binding {
    pub fn end(&self) -> Option<Instant> {
        earliest([self.registered_until, self.authorized_until, self.association.as_ref().map(|(_, end)| *end)])
    }
}
