//! What a network access session is, whichever protocol carries it: its kind, its lifetimes, its service and its owner.

mod scope;
mod sender;

use std::net::{IpAddr, Ipv6Addr};
use std::sync::Arc;
use std::time::Duration;

pub use scope::UserScope;
pub(crate) use scope::{allows, realm_of};
pub use sender::{KEY_SEPARATOR, OwnershipError, Place, Sender, is_private_key, session_id};

/// A peer's name, in lower case.
pub type Host = Arc<str>;

/// What a session gives access to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum AccessKind {
    /// A network, through a NAS.
    Network,
    /// A mobile core, through a trusted Wi-Fi gateway (STa).
    TrustedWlan,
    /// A mobile core, through an IPsec gateway (SWm).
    UntrustedWlan,
    /// A home agent, which authenticates the user with EAP in IKEv2.
    HomeAgentEap,
    /// A home agent, which has the server check the MN-AAA authenticator.
    HomeAgentAuthentication,
    /// A home agent, which has authenticated the user itself.
    HomeAgentAuthorization,
    /// An IKEv2 responder, which asks for a shared key.
    IkeSharedKey,
}

impl AccessKind {
    /// Whether the NAS is a 3GPP gateway.
    pub fn is_gateway(self) -> bool {
        matches!(self, Self::TrustedWlan | Self::UntrustedWlan)
    }
}

registry! {
    /// Why a session ended (RFC 6733 §8.15).
    TerminationCause(u32) {
        LOGOUT = 1 "DIAMETER_LOGOUT",
        SERVICE_NOT_PROVIDED = 2 "DIAMETER_SERVICE_NOT_PROVIDED",
        BAD_ANSWER = 3 "DIAMETER_BAD_ANSWER",
        ADMINISTRATIVE = 4 "DIAMETER_ADMINISTRATIVE",
        LINK_BROKEN = 5 "DIAMETER_LINK_BROKEN",
        AUTH_EXPIRED = 6 "DIAMETER_AUTH_EXPIRED",
        USER_MOVED = 7 "DIAMETER_USER_MOVED",
        SESSION_TIMEOUT = 8 "DIAMETER_SESSION_TIMEOUT",
        NAS_REBOOT = 21 "NAS_REBOOT",
    }
}

/// Whether the server remembers a session, and so must be told of its end (RFC 6733 §8.11).
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum SessionState {
    #[default]
    Maintained,
    NotMaintained,
}

/// For how long access is granted.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct SessionLifetimes {
    /// The Authorization-Lifetime: the time until the user must authenticate again.
    pub lifetime: Option<Duration>,
    /// The Auth-Grace-Period: for how much longer the server still keeps the session.
    pub grace: Option<Duration>,
    /// The Session-Timeout: the time until the session ends, however often it is renewed.
    pub timeout: Option<Duration>,
    pub state: SessionState,
}

impl SessionLifetimes {
    /// How long access lasts without another authentication.
    pub fn access_time(&self) -> Option<Duration> {
        self.lifetime.into_iter().chain(self.timeout).min()
    }
}

/// What an access point is to do with a user's traffic (RFC 7155 §4.4.7, §4.5; RFC 3580 §3.31).
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Service {
    /// The VLAN's number, or the name that some switches take in place of one.
    pub vlan: Option<Box<str>>,
    pub filters: Box<[Box<str>]>,
}

/// The addresses of a Mobile IPv6 binding. A message may lack any of them.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Addresses {
    pub home: Option<Ipv6Addr>,
    pub care_of: Option<IpAddr>,
    pub agent: Option<Ipv6Addr>,
    /// The home link, and the length of its prefix.
    pub prefix: Option<(Ipv6Addr, u8)>,
}
