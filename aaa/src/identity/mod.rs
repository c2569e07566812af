//! Where users come from: the file, the store, and an identity source.

mod names;
mod shared_map;
mod source;
mod table;

use std::collections::BTreeSet;
use std::net::Ipv6Addr;
use std::sync::Arc;

use panalab_common::access::mac_address;
use panalab_common::eap::Type;
use panalab_common::eap::method::Method;
use panalab_common::nai;
use panalab_common::refusal::Refusal;

use table::Feature;

use crate::config::User;

pub use source::{FetchedUsers, IdentitySource, ImsSubscriber, UserRecord, UserReply};
pub use table::UserTable;

/// A user, with the name under which the user is kept.
pub type Found<'a> = (&'a Arc<str>, &'a User);

/// All users. It is cheap to clone.
#[derive(Clone, Default)]
pub struct Users {
    /// The users of the file, which win, and the users of the store.
    tables: [Arc<UserTable>; 2],
    source: Option<Arc<dyn IdentitySource>>,
    /// The users that the identity source has returned in one conversation.
    fetched: Option<Arc<FetchedUsers>>,
}

impl Users {
    pub fn new(file: UserTable, stored: UserTable, source: Option<Arc<dyn IdentitySource>>) -> Self {
        Self { tables: [file.into(), stored.into()], source, fetched: None }
    }

    pub fn with_stored(&self, stored: UserTable) -> Self {
        Self { tables: [self.tables[0].clone(), stored.into()], ..self.clone() }
    }

    /// The same users, and those that have been fetched for one conversation.
    pub fn with_fetched(&self, fetched: &Arc<FetchedUsers>) -> Self {
        Self { fetched: Some(fetched.clone()), ..self.clone() }
    }

    pub fn source(&self) -> Option<&Arc<dyn IdentitySource>> {
        self.source.as_ref()
    }

    pub fn stored(&self) -> &UserTable {
        &self.tables[1]
    }

    pub fn count(&self) -> usize {
        self.tables.iter().map(|table| table.by_name.count()).sum()
    }

    pub fn realms(&self) -> impl Iterator<Item = &str> {
        BTreeSet::from_iter(self.tables.iter().flat_map(|table| table.realms.keys()).map(|realm| &**realm)).into_iter()
    }

    /// The methods to offer when the EAP identity matches no user, because they carry the real name inside the method.
    pub fn methods_for_anonymous(&self) -> impl Iterator<Item = Type> {
        let is_used = |method: &Type| self.tables.iter().any(|table| table.has(Feature::Method(method.0)));
        methods_that_carry_names().filter(move |method| self.source.is_some() || is_used(method))
    }

    /// Whether any user can log in without EAP.
    pub fn has_non_eap_methods(&self) -> bool {
        self.source.is_some() || self.tables.iter().any(|table| table.has(Feature::NonEapMethod))
    }

    /// Whether any user of the file or the store has attributes for the accept.
    pub fn has_replies(&self) -> bool {
        self.tables.iter().any(|table| table.has(Feature::Reply))
    }

    /// The most particular pattern that admits a certificate with this name.
    pub fn certificate_pattern(&self, name: &str) -> Option<&User> {
        self.first_pattern(name, |user| user.methods.contains(&Type::TLS))
    }

    /// The device with this MAC address that may use MAC bypass, and the name that its session has. A user with
    /// this very address comes before any pattern, whatever that user's methods.
    pub fn device(&self, address: [u8; 6]) -> Option<(Arc<str>, &User)> {
        if let Some((name, user)) = self.listed_device(address) {
            return user.may_bypass().then(|| (name.clone(), user));
        }
        let name = hex::encode(address);
        self.first_pattern(&name, User::may_bypass).map(|user| (name.into(), user))
    }

    /// The user who has a session under this name, whether by that name or by a pattern.
    pub fn holder(&self, name: &str) -> Option<&User> {
        let device = || Some(self.device(mac_address(name.as_bytes())?)?.1);
        self.get(name).map(|(_, user)| user).or_else(device).or_else(|| self.certificate_pattern(name))
    }

    /// The user whose name is this MAC address, in any spelling.
    fn listed_device(&self, address: [u8; 6]) -> Option<(&Arc<str>, &User)> {
        self.tables.iter().find_map(|table| table.device(address))
    }

    fn first_pattern(&self, name: &str, suits: impl Fn(&User) -> bool) -> Option<&User> {
        let found = self.tables.iter().filter_map(|table| {
            let mut matching = table.patterns.iter().filter(|(_, pattern)| pattern.matches(name));
            matching.find_map(|((_, key), pattern)| {
                Some((pattern.particularity(), table.by_name.get(key).filter(|user| suits(user))?))
            })
        });
        found.rev().max_by_key(|(particularity, _)| *particularity).map(|(_, user)| user)
    }

    /// Whether the address is some user's `home_address`.
    pub fn is_reserved(&self, home: Ipv6Addr) -> bool {
        self.tables.iter().any(|table| table.by_home_address.get(&home).is_some())
    }

    /// Looks up an exact name, ignoring only the letter case of the realm and any NAI decoration.
    pub fn get(&self, name: &str) -> Option<Found<'_>> {
        let exactly = |name: &str| self.tables.iter().find_map(|table| table.by_name.get_key_value(name));
        exactly(name)
            .or_else(|| exactly(&nai::canonical(name)))
            .or_else(|| exactly(&nai::canonical(&nai::undecorated(name)?)))
            .or_else(|| self.fetched.as_ref()?.get(name))
    }

    pub fn find(&self, name: &str) -> Result<Found<'_>, Refusal> {
        self.get(name).ok_or_else(|| names::unknown(name))
    }
}

fn methods_that_carry_names() -> impl Iterator<Item = Type> {
    Method::all().into_iter().filter(|method| method.carries_name).map(|method| method.kind)
}
