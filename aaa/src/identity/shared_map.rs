//! A map that is cheap to clone, and whose clone is cheap to change. The entries are spread over many parts, and a change
//! copies only the part that it touches.

use std::borrow::Borrow;
use std::hash::{BuildHasher, Hash};
use std::sync::Arc;

use foldhash::HashMap;
use foldhash::fast::RandomState;

/// With a million entries, a change copies about a thousand.
const PARTS: usize = 1024;

#[derive(Clone)]
pub struct SharedMap<K, V> {
    /// Empty until the first entry is added.
    parts: Vec<Arc<HashMap<K, V>>>,
    hasher: RandomState,
}

impl<K, V> Default for SharedMap<K, V> {
    fn default() -> Self {
        Self { parts: Vec::new(), hasher: RandomState::default() }
    }
}

impl<K: Clone + Eq + Hash, V: Clone> SharedMap<K, V> {
    pub fn count(&self) -> usize {
        self.parts.iter().map(|part| part.len()).sum()
    }

    pub fn get_key_value<Q: Eq + Hash + ?Sized>(&self, key: &Q) -> Option<(&K, &V)>
    where
        K: Borrow<Q>,
    {
        self.parts.get(self.place(key))?.get_key_value(key)
    }

    pub fn get<Q: Eq + Hash + ?Sized>(&self, key: &Q) -> Option<&V>
    where
        K: Borrow<Q>,
    {
        self.get_key_value(key).map(|(_, value)| value)
    }

    /// The part in which this key belongs, which is then no longer shared with any clone.
    pub fn part_mut(&mut self, key: &K) -> &mut HashMap<K, V> {
        if self.parts.is_empty() {
            self.parts = vec![Arc::default(); PARTS];
        }
        let place = self.place(key);
        Arc::make_mut(&mut self.parts[place])
    }

    fn place<Q: Hash + ?Sized>(&self, key: &Q) -> usize {
        (self.hasher.hash_one(key) >> 32) as usize % PARTS
    }
}
