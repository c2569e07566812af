//! The Extensible Authentication Protocol (RFC 3748), in the three roles of RFC 4137.
//!
//! None of them retransmits: PANA and Diameter are reliable lower layers (RFC 3748 §4.3).

pub mod authenticator;
mod explain;
pub mod method;
mod packet;
pub mod passthrough;
pub mod peer;

pub(crate) use explain::explain;
pub use packet::{Code, Malformed, Packet, Type};

use crate::secret::Secret;

/// What a key-generating method exports (RFC 5247 §1.4).
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Keys {
    pub msk: Secret,
    pub emsk: Secret,
    pub session_id: Vec<u8>,
}
