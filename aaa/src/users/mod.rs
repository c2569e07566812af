//! Who may log in: the users of the file and of the store.

mod names;
mod policy;

use std::collections::BTreeSet;
use std::net::Ipv6Addr;
use std::sync::Arc;

use foldhash::HashMap;
use panalab_common::config::uses_tls;
use panalab_common::eap::Type;
use panalab_common::eap::method::tls::Resumption;
use panalab_common::nai;
use panalab_common::refusal::Refusal;

use crate::config::{ServerMethods, User};

pub use policy::{UserPolicy, unwanted};

/// The methods that learn for themselves who the user is, so that the EAP identity only routes the request.
const SELF_NAMING: [Type; 4] = [Type::TLS, Type::PEAP, Type::TTLS, Type::PSK];

/// A user, with the name as it is kept.
pub type Found<'a> = (&'a Arc<str>, &'a User);

#[derive(Clone)]
pub struct Users(Arc<Directory>);

/// The users of the file, or those of the store.
#[derive(Default)]
pub struct Roster {
    by_name: HashMap<Arc<str>, User>,
    /// The names that [`names::fold`] changes, by what it makes of them.
    by_folded_name: HashMap<Box<str>, Vec<Arc<str>>>,
    realms: BTreeSet<Box<str>>,
    /// Those of [`SELF_NAMING`] that some user may use.
    methods: Vec<Type>,
    home_addresses: BTreeSet<Ipv6Addr>,
}

struct Directory {
    /// The file's, which wins, and the store's.
    rosters: [Arc<Roster>; 2],
    methods: Arc<ServerMethods>,
    /// What a stranger is offered.
    for_strangers: Vec<Type>,
    resumption: Option<Resumption>,
}

impl Roster {
    pub fn new(by_name: HashMap<Arc<str>, User>) -> Self {
        let is_used = |method: &Type| by_name.values().any(|user| user.methods.contains(method));
        let realms = BTreeSet::from_iter(by_name.keys().filter_map(|name| nai::realm(name)));
        let mut by_folded_name = HashMap::<_, Vec<_>>::default();
        for name in by_name.keys() {
            let folded = names::fold(name);
            if folded != **name {
                by_folded_name.entry(folded.into()).or_default().push(name.clone());
            }
        }
        Self {
            by_folded_name,
            realms: realms.into_iter().map(Box::from).collect(),
            methods: SELF_NAMING.into_iter().filter(is_used).collect(),
            home_addresses: by_name.values().filter_map(|user| user.mobility.as_ref()?.home).collect(),
            by_name,
        }
    }
}

impl Users {
    pub fn new(file: Roster, stored: Roster, methods: ServerMethods, sessions: &Resumption) -> Self {
        let resumption = methods.resumption.map(|lifetime| sessions.lasting(lifetime));
        Self::of([file.into(), stored.into()], methods.into(), resumption)
    }

    pub fn with_stored(&self, stored: Roster) -> Self {
        Self::of([self.0.rosters[0].clone(), stored.into()], self.0.methods.clone(), self.0.resumption.clone())
    }

    fn of(rosters: [Arc<Roster>; 2], methods: Arc<ServerMethods>, resumption: Option<Resumption>) -> Self {
        let is_used = |method: &Type| rosters.iter().any(|roster| roster.methods.contains(method));
        let can_run = |method: &Type| methods.tls.is_some() || !uses_tls(*method);
        let for_strangers = SELF_NAMING.into_iter().filter(is_used).filter(can_run).collect();
        Self(Arc::new(Directory { rosters, methods, for_strangers, resumption }))
    }

    pub fn count(&self) -> usize {
        self.0.rosters.iter().map(|roster| roster.by_name.len()).sum()
    }

    pub fn realms(&self) -> impl Iterator<Item = &str> {
        self.0.rosters[0].realms.union(&self.0.rosters[1].realms).map(|realm| &**realm)
    }

    /// Whether it is some user's `home_address`.
    pub fn is_reserved(&self, home: Ipv6Addr) -> bool {
        self.0.rosters.iter().any(|roster| roster.home_addresses.contains(&home))
    }

    /// The user of exactly this name, but for the letter case of the realm and any decoration.
    pub fn get(&self, name: &str) -> Option<Found<'_>> {
        let exactly = |name: &str| self.0.rosters.iter().find_map(|roster| roster.by_name.get_key_value(name));
        exactly(name)
            .or_else(|| exactly(&nai::canonical(name)))
            .or_else(|| exactly(&nai::canonical(&nai::undecorated(name)?)))
    }

    pub fn find(&self, name: &str) -> Result<Found<'_>, Refusal> {
        self.get(name).ok_or_else(|| names::unknown(name))
    }
}
