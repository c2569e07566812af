//! RADIUS (RFC 2865) as a carrier of EAP (RFC 3579) and its keys (RFC 2548), and dynamic authorization (RFC 5176).

mod attributes;
pub mod dictionary;
mod explain;
mod keys;
mod packet;
mod replies;
pub mod requester;

pub use attributes::{Attribute, Attributes, ErrorCause};
pub use dictionary::{Dictionary, Format};
pub use explain::{explain, values};
pub use packet::{Authenticator, Builder, Code, MAX_PACKET, Packet, SharedSecret};
pub use replies::{Replies, Sighting};

use crate::deviation::DeviationId;

/// The values of Acct-Status-Type.
pub mod acct_status {
    pub const START: u32 = 1;
    pub const STOP: u32 = 2;
    pub const INTERIM: u32 = 3;
    pub const ON: u32 = 7;
    pub const OFF: u32 = 8;
}

/// The port of authentication.
pub const PORT: u16 = 1812;
/// The port of accounting.
pub const ACCOUNTING_PORT: u16 = 1813;
/// The Termination-Action that asks for a new authentication.
pub const AUTHENTICATE_AGAIN: u32 = 1;
/// A NAS-Port-Type.
pub const ETHERNET: u32 = 15;
/// The port of Disconnect and CoA requests.
pub const DYNAMIC_PORT: u16 = 3799;

/// Why a packet was dropped.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Discard {
    #[error("it is shorter than its header or its Length field, or that is not from 20 to 4096")]
    Length,
    #[error("an attribute is cut short")]
    Attribute,
    #[error("it comes from an address that is not listed")]
    Stranger,
    #[error("it is of a kind that is not served here: {0}")]
    Kind(Code),
    #[error("it has no Message-Authenticator")]
    Unsigned,
    #[error("its authenticator is wrong; the two ends probably have different secrets")]
    Forged,
    #[error("its Event-Timestamp is more than five minutes from our clock")]
    Stale,
    #[error("no request awaits it")]
    Unasked,
    #[error("its session's last request is still being served")]
    Early,
    #[error("no new session is taken: `max_sessions` or `max_logins` is reached, or the NAS is stopping")]
    Full,
    #[error("it has the deviation {} ({}), and `strict` is set", .0.code(), .0.section())]
    Deviation(DeviationId),
}

impl crate::refusal::Dropped for Discard {
    fn code(&self) -> &'static str {
        match self {
            Self::Length | Self::Attribute => "invalid-message",
            Self::Stranger => "unknown-peer",
            Self::Unsigned | Self::Forged | Self::Stale => "bad-auth",
            Self::Kind(_) | Self::Unasked | Self::Early => "unexpected-message",
            Self::Full => "overloaded",
            Self::Deviation(_) => "deviation",
        }
    }
}
