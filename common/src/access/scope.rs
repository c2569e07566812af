//! Limits a peer to the users of some realms.

use std::sync::Arc;

use crate::nai;
use crate::refusal::{Reason, Refusal};
use crate::usim::Imsi;

const MAX_DECORATIONS: usize = 8;

/// The users that a request may be about. By default, all.
#[derive(Clone, Debug, Default)]
pub struct UserScope(Option<Arc<RealmLimit>>);

#[derive(Debug)]
struct RealmLimit {
    peer: Box<str>,
    realms: Vec<String>,
    home: Box<str>,
}

impl UserScope {
    /// `realms` are patterns as in routes, and none allow all users. `home` is the realm of this node.
    pub fn new(peer: &str, realms: &[String], home: &str) -> Self {
        let limit = || Arc::new(RealmLimit { peer: peer.into(), realms: realms.to_vec(), home: home.into() });
        Self((!realms.is_empty()).then(limit))
    }

    /// Checks the name under which a user, an account or a subscriber is kept. One without a realm is in this node's
    /// realm, and an IMSI also in those of its home network.
    pub fn check_user(&self, name: &str) -> Result<(), Refusal> {
        self.check(name, |limit| {
            allows(&limit.realms, nai::realm(name).unwrap_or(&limit.home))
                || name.parse().is_ok_and(|imsi| limit.has_card(imsi))
        })
    }

    /// Checks a card that logs in. The client chooses the realm in its identity, so only the IMSI counts.
    pub fn check_card(&self, imsi: Imsi) -> Result<(), Refusal> {
        self.check(imsi, |limit| limit.has_card(imsi))
    }

    /// Checks the user whom another server has authorized. Which realm a bare name is in, only that server knows.
    pub(crate) fn check_grant(&self, name: &str) -> Result<(), Refusal> {
        match name.parse() {
            Ok(imsi) => self.check_card(imsi),
            Err(_) => self.check(name, |limit| realm_of(name).is_none_or(|realm| allows(&limit.realms, &realm))),
        }
    }

    fn check(&self, who: impl std::fmt::Display, is_allowed: impl FnOnce(&RealmLimit) -> bool) -> Result<(), Refusal> {
        match self.0.as_deref() {
            Some(limit @ RealmLimit { peer, .. }) if !is_allowed(limit) => Err(Reason::AuthorizationRejected
                .because(format!("{peer} may not ask about {who}, who is in none of its `realms`"))),
            _ => Ok(()),
        }
    }
}

impl RealmLimit {
    /// 3GPP TS 23.003 §13.2, §14.2 and §19. An IMSI does not show whether its MNC has two digits or three.
    fn has_card(&self, imsi: Imsi) -> bool {
        let realms = ["wlan", "nai.epc", "epc", "ims"].map(|service| [2, 3].map(|digits| imsi.realm(service, digits)));
        realms.as_flattened().iter().any(|realm| allows(&self.realms, realm))
    }
}

pub fn allows(patterns: &[String], name: &str) -> bool {
    patterns.is_empty() || patterns.iter().any(|pattern| nai::fit(pattern, name).is_some())
}

/// The home realm of an NAI, decorated or not, or the domain of a SIP URI.
pub fn realm_of(name: &str) -> Option<String> {
    let last =
        std::iter::successors(Some(name.to_owned()), |name| nai::undecorated(name)).take(MAX_DECORATIONS).last()?;
    nai::realm(&last)?.split([';', ':', '>', '\0']).next().map(str::to_owned)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_card_is_in_the_realms_of_its_home_network() {
        let scope = |realm: &str| UserScope::new("p", &[realm.into()], "example.net");
        let imsi = "001010000000001".parse().expect("an IMSI");
        assert!(scope("wlan.mnc001.mcc001.3gppnetwork.org").check_card(imsi).is_ok());
        assert!(scope("mnc002.mcc001.3gppnetwork.org").check_card(imsi).is_err());
        assert!(scope("example.net").check_card(imsi).is_err());
        assert!(scope("example.net").check_user("001010000000001").is_ok());
        assert!(scope("staff.test").check_user("carol").is_err());
    }
}
