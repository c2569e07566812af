//! The signalling of Mobile IPv6 (RFC 6275), over UDP (RFC 5555) and under the authentication option (RFC 4285).

mod explain;
pub mod home_agent;
pub mod keys;
pub mod message;
pub mod node;

use std::fmt;
use std::net::Ipv6Addr;
use std::str::FromStr;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

pub use explain::{FIELDS, explain};
use sha2::{Digest, Sha256};

use crate::refusal::Dropped;

/// RFC 5555 §8.
pub const PORT: u16 = 4191;
/// The unit of lifetimes on the wire.
pub const UNIT: Duration = Duration::from_secs(4);

/// Why a datagram was dropped unanswered.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Discard {
    #[error("{0}")]
    Malformed(&'static str),
    #[error("{0}")]
    Unexpected(&'static str),
    #[error("it belongs to no binding")]
    UnknownBinding,
    #[error("its authenticator is missing or wrong")]
    BadAuth,
    #[error("too many bindings exist or wait for a server")]
    Overloaded,
}

impl Dropped for Discard {
    fn code(&self) -> &'static str {
        match self {
            Self::Malformed(_) => "invalid-message",
            Self::Unexpected(_) => "unexpected-message",
            Self::UnknownBinding => "unknown-session",
            Self::BadAuth => "bad-auth",
            Self::Overloaded => "overloaded",
        }
    }
}

/// The addresses of a home link.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Prefix {
    pub address: Ipv6Addr,
    pub length: u8,
}

impl Prefix {
    /// The /64 that an address is in.
    pub fn around(address: Ipv6Addr) -> Self {
        Self { address: (address.to_bits() >> 64 << 64).into(), length: 64 }
    }

    pub fn contains(&self, address: Ipv6Addr) -> bool {
        address.to_bits() & !self.host_bits() == self.address.to_bits()
    }

    /// Derives an address in this prefix from a hash of the name, so that the mobile node and the server compute the
    /// same address without storing it.
    pub fn address_of(&self, name: &str) -> Ipv6Addr {
        let digest = Sha256::digest(crate::nai::canonical(name).as_bytes());
        let identifier = digest.first_chunk().copied().map_or(0, u64::from_be_bytes);
        (self.address.to_bits() | u128::from(identifier) & self.host_bits()).into()
    }

    fn host_bits(&self) -> u128 {
        u128::MAX.checked_shr(self.length.into()).unwrap_or(0)
    }
}

impl FromStr for Prefix {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let (address, length) = text.trim().split_once('/').unwrap_or((text.trim(), "64"));
        let address = address.parse().map_err(|_| "this is not an IPv6 prefix, such as \"2001:db8::/64\"")?;
        let length = length.parse().ok().filter(|length| (1..=64).contains(length));
        let prefix = Self { address, length: length.ok_or("the length of a home prefix must be from 1 to 64")? };
        prefix.contains(address).then_some(prefix).ok_or("the address has bits set beyond the prefix's length")
    }
}

impl fmt::Display for Prefix {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}/{}", self.address, self.length)
    }
}

/// A time as NTP counts it. Comparisons hold across its overflow in 2036.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Timestamp(pub u64);

impl Timestamp {
    pub fn of(time: SystemTime) -> Self {
        Self(2_208_988_800 << 32).plus(time.duration_since(UNIX_EPOCH).unwrap_or_default())
    }

    pub fn plus(self, time: Duration) -> Self {
        Self(self.0.wrapping_add((time.as_secs() << 32) | ((u64::from(time.subsec_nanos()) << 32) / 1_000_000_000)))
    }

    pub fn is_after(self, other: Self) -> bool {
        self.0.wrapping_sub(other.0).cast_signed() > 0
    }

    pub fn is_within(self, window: Duration, other: Self) -> bool {
        !self.is_after(other.plus(window)) && !other.is_after(self.plus(window))
    }
}
