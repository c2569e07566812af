//! What a network access session is, whichever protocol carries it: its kind, its lifetimes, its service and its owner.

pub mod filter_rule;
mod method;
pub mod non_eap;
mod scope;
mod sender;

use std::net::{IpAddr, Ipv6Addr};
use std::sync::Arc;
use std::time::Duration;

pub use method::{LoginMethod, NonEapMethod};
pub use scope::UserScope;
pub(crate) use scope::{allows, realm_of};
pub use sender::{KEY_SEPARATOR, OwnershipError, Place, Sender, is_private_key, session_id};

// What a NAS says about a login, and what it is told to apply, has the form of RADIUS attributes in either protocol.
use crate::radius::AUTHENTICATE_AGAIN;
pub use crate::radius::station::{Station, mac_address};
pub use crate::radius::{Attribute, AttributeList, Attributes};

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
    /// One APN at a PDN gateway, for a card that has one of the accesses above (S6b).
    PdnConnection,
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
        matches!(self, Self::TrustedWlan | Self::UntrustedWlan | Self::PdnConnection)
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

    /// The time that a NAS gives its client. RFC 6733 §8.9: a lifetime of zero asks for another authentication at once.
    pub fn client_time(&self) -> Option<Duration> {
        self.access_time().map(|time| time.max(Duration::from_secs(1)))
    }

    /// Whether the access is limited by Session-Timeout, so that re-authentication cannot extend it.
    pub fn is_final(&self) -> bool {
        self.timeout.is_some() && self.timeout == self.access_time()
    }

    /// Whether the client is to authenticate again when its time is over.
    pub fn is_renewable(&self) -> bool {
        self.access_time().is_some() && !self.is_final()
    }

    /// These lifetimes, changed by any Session-Timeout and Termination-Action among the attributes (RFC 3580 §3.17).
    pub fn overridden_by(self, attributes: Attributes<'_>) -> Self {
        let action = attributes.number(Attribute::TERMINATION_ACTION);
        let given = attributes.number(Attribute::SESSION_TIMEOUT).map(|seconds| Duration::from_secs(seconds.into()));
        match (given.or(action.and(self.access_time())), action) {
            (None, _) => self,
            (time, Some(AUTHENTICATE_AGAIN)) => Self { lifetime: time, ..self },
            (time, _) => Self { lifetime: None, timeout: time.filter(|time| !time.is_zero()), ..self },
        }
    }

    /// Adds the Session-Timeout and the Termination-Action that tell an access point these lifetimes.
    pub fn add_to_list(&self, attributes: &mut AttributeList) {
        let seconds = self.client_time().map(|time| time.as_secs().try_into().unwrap_or(u32::MAX));
        attributes.push_number(Attribute::SESSION_TIMEOUT, seconds);
        attributes.push_number(Attribute::TERMINATION_ACTION, self.is_renewable().then_some(AUTHENTICATE_AGAIN));
    }

    /// Whether an attribute is one of the two that [`Self::add_to_list`] adds.
    pub fn is_in(kind: Attribute) -> bool {
        matches!(kind, Attribute::SESSION_TIMEOUT | Attribute::TERMINATION_ACTION)
    }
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
