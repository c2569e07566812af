//! PANA (RFC 5191, RFC 5609), with the relay element (RFC 6345) and encrypted AVPs (RFC 6786).

#[doc(hidden)]
pub mod agent;
mod channel;
pub mod client;
mod explain;
#[doc(hidden)]
pub mod keys;
#[doc(hidden)]
pub mod message;
#[doc(hidden)]
pub mod relay;
mod retransmit;

use std::time::{Duration, Instant};

use crate::deviation::DeviationId;

#[doc(hidden)]
pub use explain::explain;
pub use keys::{Algorithms, Encryption, Integrity, Prf};
pub use message::{SessionId, TerminationCause};
pub use retransmit::Retransmission;

/// PANA's registered UDP port.
pub const PORT: u16 = 716;
/// As long as the key of the default PRF (RFC 5191 §8.5).
#[doc(hidden)]
pub const DEFAULT_NONCE_LENGTH: usize = 20;

/// RFC 5191 §5.7 wants a Session-Lifetime in every success. This one stands for no limit, as in Diameter.
const UNLIMITED: u32 = u32::MAX;

/// The time for which access was granted.
#[derive(Clone, Copy, Debug)]
struct Lease {
    ends: Instant,
    seconds: u32,
}

impl Lease {
    fn new(now: Instant, seconds: u32) -> Option<Self> {
        (seconds != UNLIMITED).then(|| Self { ends: now + Duration::from_secs(seconds.into()), seconds })
    }

    fn lifetime(self) -> Duration {
        Duration::from_secs(self.seconds.into())
    }

    /// When to re-authenticate: after the fraction `share` of the lifetime. `None` if this lease is shorter than `old`
    /// and ends at the same time. The session has then reached a hard limit, and further re-authentications would only
    /// come at ever shorter intervals.
    fn renewal(self, share: f64, old: Option<Self>) -> Option<Instant> {
        let is_capped = |old: Self| {
            self.seconds < old.seconds && self.ends.max(old.ends) - self.ends.min(old.ends) <= Duration::from_secs(1)
        };
        (!old.is_some_and(is_capped)).then(|| self.ends - self.lifetime().mul_f64(1.0 - share))
    }
}

/// Why a message was dropped. A dropped message changes nothing (RFC 5191 §5.5).
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Discard {
    #[doc(hidden)]
    #[error(transparent)]
    Malformed(#[from] message::Malformed),
    /// It belongs to no session.
    #[error("it belongs to no session")]
    UnknownSession,
    /// Its sequence number is not the one expected.
    #[error("its sequence number is not the one expected")]
    Sequence,
    /// It is not expected in this phase.
    #[error("it is not expected in this phase")]
    Unexpected,
    /// It has no AUTH, though the session has a key.
    #[error("it has no AUTH, though the session has a key")]
    MissingAuth,
    /// Its AUTH is wrong.
    #[error("its AUTH is wrong")]
    WrongAuth,
    /// It needs a key that the session does not have.
    #[error("it needs a key that the session does not have")]
    NoKey,
    #[doc(hidden)]
    #[error("it lacks {0}")]
    Lacks(message::AvpCode),
    /// It names an algorithm that was not offered, or is not allowed.
    #[error("it names an algorithm that was not offered, or is not allowed")]
    Algorithm,
    /// It claims success before the EAP method has finished.
    #[error(
        "it claims success before the EAP method has finished, or without the EAP Success that answers our last Response"
    )]
    EarlySuccess,
    /// It comes from a relay that is not listed.
    #[error("it comes from a relay that is not listed")]
    UnknownRelay,
    /// It comes from another address than the one that this login is with.
    #[error("it comes from another address than the one that this login is with")]
    Stranger,
    /// It is over the rate limit.
    #[error("it is over the rate limit")]
    RateLimited,
    /// It has a known deviation that is not tolerated.
    #[error("it has the deviation {} ({}), and `strict` is set", .0.code(), .0.section())]
    Deviation(DeviationId),
    /// The table of sessions is full.
    #[error("no new session is taken: `max_sessions` or `max_logins` is reached, or the NAS is stopping")]
    Full,
}

impl crate::refusal::Dropped for Discard {
    fn code(&self) -> &'static str {
        match self {
            Self::Malformed(_) | Self::Lacks(_) => "invalid-message",
            Self::UnknownSession => "unknown-session",
            Self::Sequence => "wrong-sequence",
            Self::Unexpected | Self::EarlySuccess => "unexpected-message",
            Self::MissingAuth | Self::WrongAuth | Self::NoKey => "bad-auth",
            Self::Algorithm => "no-common-algorithm",
            Self::UnknownRelay | Self::Stranger => "unknown-peer",
            Self::RateLimited => "rate-limited",
            Self::Full => "overloaded",
            Self::Deviation(_) => "deviation",
        }
    }
}
