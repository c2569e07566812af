//! EAP-SIM (RFC 4186), EAP-AKA (RFC 4187) and EAP-AKA' (RFC 9048), which differ in little but their challenge and
//! their keys. A section number on its own is RFC 4187's.

mod explain;
mod identity;
mod keys;
mod message;
mod peer;
mod server;
#[cfg(test)]
mod tests;
mod usim_state;

pub(in crate::eap) use explain::explain;
pub use explain::field_names;
pub use identity::{Aliases, method_of, permanent_identity, subscriber_of};
pub use message::{Notice, Subtype};
pub use peer::{Peer, Preferences};
pub use server::{Finding, Offering, Query, Server, Topic};
pub use usim_state::{Memory, PersistFn, UsimState};

use crate::eap::Type;

/// Strongest first.
pub const METHODS: [Type; 3] = [Type::AKA_PRIME, Type::AKA, Type::SIM];

/// The longest name of a network that a server binds keys to.
pub const MAX_NETWORK: usize = 253;

/// The only version of EAP-SIM, and the only key derivation of EAP-AKA'.
const VERSION: u16 = 1;
const KDF: u16 = 1;
/// In AT_BIDDING: the sender would rather use EAP-AKA'.
const PREFERS_PRIME: u16 = 0x8000;
