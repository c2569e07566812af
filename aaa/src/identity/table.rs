//! The users of the file or of the store, with the indexes that logins need. Users are added and removed one by one.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};
use std::hash::Hash;
use std::net::Ipv6Addr;
use std::sync::Arc;

use panalab_common::access::mac_address;
use panalab_common::eap::Type;
use panalab_common::nai;

use super::shared_map::SharedMap;
use super::{Found, names};
use crate::config::{User, is_pattern};
use crate::rules::Pattern;

/// The names of the users that have something in common.
type Index<K> = SharedMap<K, Vec<Arc<str>>>;
/// By their particularity and their names.
type Patterns = BTreeMap<(Reverse<usize>, Arc<str>), Pattern>;

/// It is cheap to clone.
#[derive(Clone, Default)]
pub struct UserTable {
    /// The store's revision of these users.
    pub revision: i64,
    pub(super) by_name: SharedMap<Arc<str>, User>,
    /// The names that [`names::fold`] changes, by their folded form.
    pub(super) by_folded_name: Index<Box<str>>,
    /// The names that are MAC addresses, by those addresses.
    by_address: Index<[u8; 6]>,
    pub(super) by_home_address: Index<Ipv6Addr>,
    /// The names that are patterns, the most particular first.
    pub(super) patterns: Arc<Patterns>,
    /// How many users there are in each realm, and with each feature.
    pub(super) realms: Arc<BTreeMap<Box<str>, usize>>,
    features: BTreeMap<Feature, usize>,
}

/// What the server must know of its users as a whole: whether any of them has this.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Feature {
    Method(u8),
    NonEapMethod,
    Reply,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Step {
    Add,
    Remove,
}

impl UserTable {
    pub fn new(users: impl IntoIterator<Item = (Arc<str>, User)>) -> Self {
        let mut table = Self::default();
        users.into_iter().for_each(|(name, user)| table.set(name, Some(user)));
        table
    }

    /// Adds or replaces a user, or with `None` removes one.
    pub fn set(&mut self, name: Arc<str>, user: Option<User>) {
        if let Some(old) = self.by_name.part_mut(&name).remove(&name) {
            self.index(&name, &old, Step::Remove);
        }
        if let Some(user) = user {
            self.index(&name, &user, Step::Add);
            self.by_name.part_mut(&name).insert(name, user);
        }
    }

    pub(super) fn has(&self, feature: Feature) -> bool {
        self.features.contains_key(&feature)
    }

    /// A store may have one address in two spellings. A barred entry then wins.
    pub(super) fn device(&self, address: [u8; 6]) -> Option<Found<'_>> {
        let users = self.by_address.get(&address)?.iter().filter_map(|name| self.by_name.get_key_value(name));
        users.max_by_key(|(name, user)| (user.may_bypass(), user.barred, *name))
    }

    fn index(&mut self, name: &Arc<str>, user: &User, step: Step) {
        let folded = names::fold(name);
        step.list(&mut self.by_folded_name, (folded != **name).then(|| folded.into()), name);
        step.list(&mut self.by_address, mac_address(name.as_bytes()), name);
        step.list(&mut self.by_home_address, user.mobility.as_ref().and_then(|mobility| mobility.home), name);
        if is_pattern(name, user) {
            let (patterns, pattern) = (Arc::make_mut(&mut self.patterns), Pattern::of_name(name));
            let key = (Reverse(pattern.particularity()), name.clone());
            _ = if step == Step::Add { patterns.insert(key, pattern) } else { patterns.remove(&key) };
        }
        nai::realm(name).into_iter().for_each(|realm| step.count(Arc::make_mut(&mut self.realms), realm.into()));
        let methods = user.methods.iter().map(|Type(number)| Feature::Method(*number));
        let others =
            [(!user.non_eap_methods.is_empty(), Feature::NonEapMethod), (!user.reply.is_empty(), Feature::Reply)];
        let others = others.into_iter().filter_map(|(has, feature)| has.then_some(feature));
        BTreeSet::from_iter(methods.chain(others)).into_iter().for_each(|one| step.count(&mut self.features, one));
    }
}

impl Step {
    fn list<K: Clone + Eq + Hash>(self, index: &mut Index<K>, key: Option<K>, name: &Arc<str>) {
        let Some(key) = key else { return };
        let part = index.part_mut(&key);
        let mut names = part.remove(&key).unwrap_or_default();
        names.retain(|other| other != name);
        names.extend((self == Self::Add).then(|| name.clone()));
        part.extend((!names.is_empty()).then_some((key, names)));
    }

    fn count<K: Ord>(self, counts: &mut BTreeMap<K, usize>, key: K) {
        let before = counts.remove(&key).unwrap_or(0);
        let after = if self == Self::Add { before + 1 } else { before.saturating_sub(1) };
        counts.extend((after > 0).then_some((key, after)));
    }
}
