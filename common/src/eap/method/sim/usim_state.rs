//! What a peer has from one authentication to the next.

use std::collections::BTreeMap;
use std::fmt;
use std::sync::{Mutex, MutexGuard, PoisonError};

use super::identity::Shortcut;
use crate::eap::Type;
use crate::refusal::{Reason, Refusal};
use crate::usim::Card;

/// What must outlast the program.
#[derive(Clone, Debug)]
pub struct Memory {
    pub card: Card,
    /// For each method, without a realm.
    pub pseudonyms: BTreeMap<Type, String>,
}

/// Stores the memory. An answer leaves only after this has succeeded, so no challenge is answered twice.
pub type PersistFn = Box<dyn Fn(&Memory) -> Result<(), String> + Send + Sync>;

/// A card, and the identities that its network has given it.
pub struct UsimState {
    content: Mutex<(Memory, Option<Shortcut>)>,
    persist: Option<PersistFn>,
}

impl UsimState {
    pub fn new(memory: Memory, persist: Option<PersistFn>) -> Self {
        Self { content: Mutex::new((memory, None)), persist }
    }

    pub(super) fn open(&self) -> MutexGuard<'_, (Memory, Option<Shortcut>)> {
        self.content.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(super) fn save(&self) -> Result<(), Refusal> {
        self.persist
            .iter()
            .try_for_each(|persist| persist(&self.open().0))
            .map_err(|text| Reason::StoreFailed.because(text))
    }
}

impl fmt::Debug for UsimState {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Wallet").finish_non_exhaustive()
    }
}
