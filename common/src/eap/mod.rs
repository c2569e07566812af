//! The Extensible Authentication Protocol (RFC 3748), in the three roles of RFC 4137.
//!
//! None of them retransmits: that is left to the lower layer (RFC 3748 §4.3).

pub mod authenticator;
mod deviations;
mod explain;
pub mod method;
mod packet;
#[doc(hidden)]
pub mod passthrough;
pub mod peer;
#[doc(hidden)]
pub mod trace;

#[doc(hidden)]
pub use deviations::unterminated;
#[doc(hidden)]
pub use explain::explain;
pub use packet::Type;
#[doc(hidden)]
pub use packet::{Code, Malformed, Packet};

use crate::secret::Secret;

/// What a key-generating method exports (RFC 5247 §1.4).
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Keys {
    /// The Master Session Key, which the NAS gets too.
    pub msk: Secret,
    /// The Extended Master Session Key, which stays with the peer and the server.
    pub emsk: Secret,
    /// The name of these keys.
    pub session_id: Vec<u8>,
}
