//! Finds the user behind a name as a client writes it: without a realm, after a Windows domain, in other letter case,
//! or in another Unicode form.

use std::borrow::Cow;

use panalab_common::access::mac_address;
use panalab_common::nai;
use panalab_common::refusal::{Reason, Refusal};
use unicode_normalization::UnicodeNormalization;

use super::{Found, Users};

impl Users {
    /// The user that `given` stands for. A name without a realm is looked for in each of `realms`. An exact match of
    /// any spelling comes before one that needs [`fold`].
    pub fn resolve(&self, given: &str, realms: &[&str]) -> Result<Found<'_>, Refusal> {
        let similar = || {
            let fetched = || self.fetched.as_ref()?.answer_to(given);
            let device = || self.listed_device(mac_address(given.as_bytes())?);
            self.first_of(&spellings(given, realms))?.or_else(fetched).or_else(device).ok_or_else(|| unknown(given))
        };
        self.get(given).map_or_else(similar, Ok)
    }

    /// The user of this whole name, whatever its letter case and Unicode form.
    pub fn find_similar(&self, name: &str) -> Result<Option<Found<'_>>, Refusal> {
        self.first_of(&[name.into()])
    }

    fn first_of(&self, names: &[Cow<'_, str>]) -> Result<Option<Found<'_>>, Refusal> {
        let exact = names.iter().find_map(|name| self.get(name)).map(Ok);
        exact.or_else(|| names.iter().find_map(|name| self.find_folded(name))).transpose()
    }

    /// An error if several users fit equally well.
    fn find_folded(&self, name: &str) -> Option<Result<Found<'_>, Refusal>> {
        let name = nai::undecorated(name).map_or(Cow::Borrowed(name), Cow::Owned);
        let folded = fold(&name);
        let others = self.tables.iter().filter_map(|table| table.by_folded_name.get(&*folded)).flatten();
        let mut all: Vec<_> = others.map(|name| &**name).chain([&*folded]).filter_map(|name| self.get(name)).collect();
        all.sort_by_key(|(name, _)| *name);
        all.dedup_by_key(|(name, _)| *name);
        let has_same_case = |(known, _): &Found<'_>| known.nfc().eq(nai::canonical(&name).nfc());
        if all.iter().any(has_same_case) {
            all.retain(has_same_case);
        }
        match all[..] {
            [] => None,
            [only] => Some(Ok(only)),
            [(first, _), (second, _), ..] => Some(Err(Reason::UnknownUser.because(format!(
                "{name} could be {first} or {second}, which differ only in letter case or Unicode form"
            )))),
        }
    }
}

pub(super) fn unknown(name: &str) -> Refusal {
    Reason::UnknownUser.because(format!("no user is named {name}"))
}

/// A name in lower case and in Normalization Form C (RFC 7542 §2.6.1).
pub(super) fn fold(name: &str) -> Cow<'_, str> {
    if name.bytes().all(|byte| byte.is_ascii() && !byte.is_ascii_uppercase()) {
        return name.into();
    }
    // Capital sigma has two lower cases.
    name.nfd().flat_map(char::to_lowercase).map(|letter| if letter == 'ς' { 'σ' } else { letter }).nfc().collect()
}

/// The names that `given` may stand for, the likeliest first.
fn spellings<'a>(given: &'a str, realms: &[&str]) -> Vec<Cow<'a, str>> {
    let (domain, bare) = given.split_once('\\').map_or((None, given), |(_, user)| (nai::windows_domain(given), user));
    let in_realm =
        |realm: &str| Some(format!("{bare}@{realm}").into()).filter(|_| !bare.is_empty() && !bare.contains('@'));
    let own = [Some(given.into()), domain.and_then(in_realm), Some(bare.into())];
    own.into_iter().flatten().chain(realms.iter().copied().filter_map(in_realm)).collect()
}
