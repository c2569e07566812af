//! RADIUS (RFC 2865) with EAP (RFC 3579), accounting (RFC 2866) and dynamic authorization (RFC 5176), for both sides.

mod attributes;
mod clients;
pub mod dictionary;
mod explain;
pub mod filter;
mod hiding;
mod list;
pub mod microsoft;
pub mod orders;
mod packet;
mod receiver;
mod replies;
pub mod requester;
pub mod station;

pub use attributes::{Attribute, Attributes, ErrorCause, MAX_VALUE};
pub use clients::{Client, ClientId, Clients, Network, Transport};
pub use dictionary::{Dictionary, Format};
pub use explain::{by_name, explain, outline, values};
pub use filter::Filter;
pub use hiding::Cipher;
pub use list::AttributeList;
pub use packet::{Authenticator, Builder, Code, MAX_PACKET, Packet, SharedSecret, assemble, packet_length, sign_again};
pub use receiver::{Arrival, Path, Receiver, Request};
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
/// The port of RADIUS over TLS (RFC 6614 §2.1).
pub const TLS_PORT: u16 = 2083;
/// The shared secret inside TLS (RFC 6614 §2.3).
pub const TLS_SECRET: &str = "radsec";
/// The Service-Type with which a switch asks about a MAC address (RFC 2865 §5.6).
pub const CALL_CHECK: u32 = 10;
/// The Termination-Action that asks for a new authentication.
pub const AUTHENTICATE_AGAIN: u32 = 1;
/// A NAS-Port-Type.
pub const ETHERNET: u32 = 15;
/// For how long a session without a lifetime is kept. It would otherwise stay for ever if nobody reports its end.
pub const MAX_SILENT_SESSION: std::time::Duration = std::time::Duration::from_secs(7 * 86_400);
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
    #[error("it has a Proxy-State and no Message-Authenticator, as a forgery would (CVE-2024-3596)")]
    UnsignedProxyState,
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
    #[error("{0}")]
    Busy(&'static str),
    #[error("it has the deviation {} ({}), and `strict` is set", .0.code(), .0.section())]
    Deviation(DeviationId),
}

impl crate::refusal::Dropped for Discard {
    fn code(&self) -> &'static str {
        match self {
            Self::Length | Self::Attribute => "invalid-message",
            Self::Stranger => "unknown-peer",
            Self::Unsigned | Self::UnsignedProxyState | Self::Forged | Self::Stale => "bad-auth",
            Self::Kind(_) | Self::Unasked | Self::Early => "unexpected-message",
            Self::Full | Self::Busy(_) => "overloaded",
            Self::Deviation(_) => "deviation",
        }
    }
}
