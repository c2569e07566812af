//! PANA (RFC 5191, RFC 5609): the client, the agent, the relay element (RFC 6345) and encrypted AVPs (RFC 6786).

pub mod agent;
mod channel;
pub mod client;
mod explain;
pub mod keys;
pub mod message;
pub mod relay;
mod retransmit;

use std::time::{Duration, Instant};

pub use explain::explain;
pub use retransmit::Retransmission;

/// PANA's registered UDP port.
pub const PORT: u16 = 716;
/// As long as the key of the default PRF (RFC 5191 §8.5).
pub const DEFAULT_NONCE_LENGTH: usize = 20;

/// Whether authenticating yet again is worth it. A renewal that left the end of the session where it was has met a
/// hard limit, and repeating it would only make the renewals come faster and faster.
fn can_be_extended(old_end: Option<Instant>, new_end: Option<Instant>) -> bool {
    old_end.zip(new_end).is_none_or(|(old, new)| new.max(old) - new.min(old) > Duration::from_secs(1))
}

/// Why a message was dropped. A dropped message changes nothing (RFC 5191 §5.5).
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Discard {
    #[error(transparent)]
    Malformed(#[from] message::Malformed),
    #[error("it belongs to no session")]
    UnknownSession,
    #[error("its sequence number is not the one expected")]
    Sequence,
    #[error("it is not expected in this phase")]
    Unexpected,
    #[error("it has no AUTH, though the session has a key")]
    MissingAuth,
    #[error("its AUTH is wrong")]
    WrongAuth,
    #[error("it needs a key that the session does not have")]
    NoKey,
    #[error("it lacks {0}")]
    Lacks(message::AvpCode),
    #[error("it names an algorithm that was not offered, or is not allowed")]
    Algorithm,
    #[error("it claims success before the EAP method has finished")]
    EarlySuccess,
    #[error("it comes from a relay that is not listed")]
    UnknownRelay,
    #[error("it is over the rate limit")]
    RateLimited,
    #[error("the table of sessions is full")]
    Full,
}

impl Discard {
    /// The stable name used in JSON logs and metrics.
    pub fn code(self) -> &'static str {
        match self {
            Self::Malformed(_) | Self::Lacks(_) => "invalid-message",
            Self::UnknownSession => "unknown-session",
            Self::Sequence => "wrong-sequence",
            Self::Unexpected | Self::EarlySuccess => "unexpected-message",
            Self::MissingAuth | Self::WrongAuth | Self::NoKey => "bad-auth",
            Self::Algorithm => "no-common-algorithm",
            Self::UnknownRelay => "unknown-peer",
            Self::RateLimited => "rate-limited",
            Self::Full => "overloaded",
        }
    }
}
