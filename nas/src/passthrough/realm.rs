//! The realm that a login is routed to, which follows from the identity that the client gives.

use panalab_common::refusal::{Reason, Refusal};
use panalab_common::{eap, nai};

use super::Core;
use crate::vocabulary::Id;

impl Core {
    /// Notes a session's identity, and binds a first login to the servers of its realm.
    pub(super) fn route(&mut self, id: Id, identity: &[u8]) -> Result<(), Refusal> {
        let identity =
            str::from_utf8(identity).map_err(|_| Reason::UnknownUser.because("the identity is not UTF-8"))?;
        let (identity, deviation) = eap::unterminated(identity);
        if identity.len() > nai::MAX_LENGTH {
            return Err(Reason::UnknownUser.because(format!("the identity is longer than {} bytes", nai::MAX_LENGTH)));
        }
        let tolerated = deviation.map_or(Ok(()), |deviation| self.tolerate_from_client(id, &deviation));
        let Some(session) = self.sessions.get_mut(&id) else { return Ok(()) };
        if session.grant.is_some() {
            // hostapd's fast identities have no realm.
            if nai::realm(identity).is_some_and(|realm| !realm.eq_ignore_ascii_case(session.binding.realm())) {
                return Err(Reason::UserChanged.because(format!("it now calls itself {identity}")));
            }
            // It may be a new pseudonym. The name that the server authorizes is what must stay.
            session.identity = identity.into();
            return tolerated;
        }
        session.identity = identity.into();
        tolerated?;
        let of_windows = || self.backends.routed_realm(nai::windows_domain(identity)?);
        let realm = nai::realm(identity).or_else(of_windows).unwrap_or(&self.default_realm);
        if !realm.bytes().all(|byte| byte.is_ascii_graphic()) {
            return Err(Reason::NoRoute.because(format!("the realm \"{realm}\" is not a domain name in ASCII")));
        }
        let mut old = std::mem::replace(&mut session.binding, self.backends.bind(realm)?);
        // A login begins anew after a lost answer, which may have been an accept. If this try fails, an STR is still owed.
        if old.held().is_some_and(|old| old.is_held()) {
            session.binding.held().into_iter().for_each(|new| new.presume_held());
        }
        Ok(())
    }
}
