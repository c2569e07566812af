//! EAP-SIM (RFC 4186), EAP-AKA (RFC 4187) and EAP-AKA' (RFC 9048), which differ in little but their challenge and
//! their keys. A section number on its own is RFC 4187's.

mod explain;
mod identity;
mod keys;
pub(in crate::eap) mod message;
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

use super::CredentialKind;
use super::Method;
use crate::eap::Type;

pub(super) const SIM_METHOD: Method = Method {
    kind: Type::SIM,
    keyword: "sim",
    credential: CredentialKind::SimCard,
    uses_tls: false,
    carries_name: false,
    new_peer: |client, random| {
        let (preferences, state) = client.card.clone().ok_or_else(|| client.lacks("[sim]"))?;
        Ok(Box::new(Peer::new(client.identity, preferences.clone(), state, random)))
    },
    new_server: |context| {
        let (offering, aliases) = context.sim()?;
        Ok(Box::new(Server::new(context.kind(), context.identity(), offering, aliases)))
    },
};
pub(super) const AKA_METHOD: Method = Method { kind: Type::AKA, keyword: "aka", ..SIM_METHOD };
pub(super) const AKA_PRIME_METHOD: Method = Method { kind: Type::AKA_PRIME, keyword: "aka-prime", ..SIM_METHOD };

/// Strongest first.
pub const METHODS: [Type; 3] = [Type::AKA_PRIME, Type::AKA, Type::SIM];

/// The longest name of a network that a server binds keys to.
pub const MAX_NETWORK: usize = 253;

/// The only version of EAP-SIM, and the only key derivation of EAP-AKA'.
const VERSION: u16 = 1;
const KDF: u16 = 1;
/// In AT_BIDDING: the sender would rather use EAP-AKA'.
const PREFERS_PRIME: u16 = 0x8000;
