//! The state of the connections in a capture, in bounded memory. Those that have been silent the longest are forgotten.

use std::collections::HashMap;
use std::hash::Hash;

/// The limits of one generation. At most two are kept.
const MAX_CONNECTIONS: usize = 28_000;
const MAX_BYTES: usize = 32 << 20;

pub struct Recent<K, V> {
    current: HashMap<K, V>,
    previous: HashMap<K, V>,
    /// What the states in `current` hold.
    bytes: usize,
}

/// The state of one direction of a connection.
pub trait State {
    /// The memory that it holds beside itself.
    fn bytes(&self) -> usize;
}

impl<K, V> Default for Recent<K, V> {
    fn default() -> Self {
        Self { current: HashMap::new(), previous: HashMap::new(), bytes: 0 }
    }
}

impl<K: Hash + Eq, V: State> Recent<K, V> {
    pub fn get(&self, key: &K) -> Option<&V> {
        self.current.get(key).or_else(|| self.previous.get(key))
    }

    /// The state must be given back with [`Self::put`].
    pub fn take(&mut self, key: &K) -> Option<V> {
        self.current.remove(key).inspect(|state| self.bytes -= state.bytes()).or_else(|| self.previous.remove(key))
    }

    /// Gives the states that are forgotten to make room.
    pub fn put(&mut self, key: K, state: V) -> HashMap<K, V> {
        self.bytes += state.bytes();
        self.current.insert(key, state);
        if self.current.len() < MAX_CONNECTIONS && self.bytes < MAX_BYTES {
            return HashMap::new();
        }
        self.bytes = 0;
        std::mem::replace(&mut self.previous, std::mem::take(&mut self.current))
    }

    pub fn drain(&mut self) -> impl Iterator<Item = (K, V)> {
        self.bytes = 0;
        self.previous.drain().chain(self.current.drain())
    }
}
