//! EAP over Ethernet (IEEE 802.1X-2004): the authenticator of any number of hosts on a port, and the supplicant.

pub mod authenticator;
mod frame;
pub mod supplicant;

pub use frame::{ETHER_TYPE, Frame, Kind, Mac, explain};

/// Why a frame was dropped.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Discard {
    #[error("it is shorter than its header or its length field")]
    Truncated,
    #[error("it is not EAPOL")]
    Foreign,
    #[error("its source is not the address of one host")]
    Source,
    #[error("it is not expected now")]
    Unexpected,
    #[error(
        "it claims success before the EAP method has finished, or without the EAP Success that answers our last Response"
    )]
    EarlySuccess,
    #[error("it is over the rate limit")]
    RateLimited,
    #[error("the port has as many hosts as it may, or the NAS is stopping")]
    Full,
}

impl crate::refusal::Dropped for Discard {
    fn code(&self) -> &'static str {
        match self {
            Self::Truncated | Self::Foreign | Self::Source => "invalid-message",
            Self::Unexpected | Self::EarlySuccess => "unexpected-message",
            Self::RateLimited => "rate-limited",
            Self::Full => "overloaded",
        }
    }
}
