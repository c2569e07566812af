//! The NAS's session table. It holds the sessions of all fronts, which are the client-facing protocols: PANA, 802.1X,
//! RADIUS and Mobile IPv6.

use std::borrow::Cow;
use std::time::{Duration, Instant};

use foldhash::HashMap;
use panalab_common::access::AttributeList;
use panalab_common::nai;
use panalab_common::refusal::{Reason, Refusal};

use super::login::Login;
use crate::backend::{Answer, Backends, SessionDirectory, SessionView, Upstream};
use crate::charging::AuthorizedUser;
use crate::front::Fronts;
use crate::vocabulary::{Id, Key};

#[derive(Default)]
pub struct Sessions {
    by_id: HashMap<Id, Box<Session>>,
    last_serial: u32,
}

#[derive(Default)]
pub struct Session {
    serial: u32,
    /// The identity that the client presented, which may be anonymous or a pseudonym.
    pub identity: Box<str>,
    pub upstream: Upstream,
    /// The EAP conversation in progress, if any.
    pub login: Option<Box<Login>>,
    /// The session is a Mobile IPv6 binding, which is authorized without EAP.
    pub is_binding: bool,
    /// The server's successful answer, held until the first CCA arrives.
    pub held_accept: Option<Box<Answer>>,
    pub grant: Option<Grant>,
}

pub struct Grant {
    /// The name that the server authorized.
    pub user: Box<str>,
    pub since: Instant,
    pub expires: Option<Instant>,
    /// The MSK is not kept, only its fingerprint.
    pub msk: Option<Box<str>>,
    pub is_renewal: bool,
    /// The attributes that give its VLAN and its filter.
    pub policy: AttributeList,
    /// Why a re-authorization failed. The session is kept until the client has been sent the result.
    pub revoked: Option<Reason>,
}

/// Lets a backend find the sessions that a server's request names. The fronts supply each session's client and port
/// attributes, such as Calling-Station-Id.
pub struct Directory<'a>(pub &'a Sessions, pub &'a Fronts);

impl Sessions {
    pub fn get(&self, id: Id) -> Option<&Session> {
        self.by_id.get(&id).map(Box::as_ref)
    }

    pub fn get_mut(&mut self, id: Id) -> Option<&mut Session> {
        self.by_id.get_mut(&id).map(Box::as_mut)
    }

    /// `None` if the session has ended, even if a later session has the same [`Id`].
    pub fn by_key(&mut self, key: Key) -> Option<&mut Session> {
        self.get_mut(key.id).filter(|session| session.serial == key.serial)
    }

    pub fn get_or_add(&mut self, id: Id) -> &mut Session {
        self.by_id.entry(id).or_insert_with(|| {
            self.last_serial = self.last_serial.wrapping_add(1);
            Box::new(Session { serial: self.last_serial, ..Session::default() })
        })
    }

    pub fn remove(&mut self, id: Id) -> Option<Box<Session>> {
        self.by_id.remove(&id)
    }

    pub fn iter(&self) -> impl Iterator<Item = (Id, &Session)> {
        self.by_id.iter().map(|(id, session)| (*id, &**session))
    }

    pub fn count(&self) -> usize {
        self.by_id.len()
    }
}

impl Session {
    pub fn key(&self, id: Id) -> Key {
        Key { id, serial: self.serial }
    }

    /// For how long the client has had access.
    pub fn duration(&self, now: Instant) -> Duration {
        self.grant.as_ref().map_or(Duration::ZERO, |grant| now - grant.since)
    }

    pub fn user(&self) -> &str {
        let name = self.grant.as_ref().map_or(&self.identity, |grant| &grant.user);
        if name.is_empty() { "a client" } else { name }
    }

    /// The User-Name for requests to the server. It may be empty.
    pub fn user_name(&self) -> Cow<'_, str> {
        self.grant.as_ref().map_or(Cow::Borrowed(&*self.identity), |grant| self.decorate(&grant.user))
    }

    /// If the client's identity was decorated (RFC 7542 §3.3.1), adds the same decoration to `user`, so that later
    /// requests take the same route.
    pub fn decorate<'a>(&self, user: &'a str) -> Cow<'a, str> {
        match user
            .rsplit_once('@')
            .filter(|_| {
                self.identity.contains('!') && !user.contains('!') && nai::undecorated(&self.identity).is_some()
            })
            .zip(self.identity.rsplit_once('!'))
        {
            Some(((name, _), (realms, _))) => format!("{realms}!{name}@{}", self.upstream.realm()).into(),
            None => user.into(),
        }
    }

    pub fn authorized_user(&self) -> AuthorizedUser<'_> {
        AuthorizedUser { realm: self.upstream.realm(), name: self.user_name(), classes: self.upstream.classes() }
    }

    /// Stores the EAP identity of a re-authentication. Fails if the identity names a realm other than the session's.
    pub fn reidentify(&mut self, identity: &str) -> Result<(), Refusal> {
        // hostapd's fast re-authentication identities have no realm.
        if nai::realm(identity).is_some_and(|realm| !realm.eq_ignore_ascii_case(self.upstream.realm())) {
            return Err(Reason::UserChanged.because(format!("it now calls itself {identity}")));
        }
        // The identity may be a new pseudonym. Only the name that the server authorizes must stay the same.
        self.identity = identity.into();
        Ok(())
    }

    /// Chooses the realm and the protocol (Diameter or RADIUS) for an initial authentication, from the identity.
    pub fn route(&mut self, backends: &Backends, default_realm: &str, has_eap: bool) -> Result<(), Refusal> {
        let of_windows = || backends.routed_realm(nai::windows_domain(&self.identity)?);
        let realm = nai::realm(&self.identity).or_else(of_windows).unwrap_or(default_realm);
        if !realm.bytes().all(|byte| byte.is_ascii_graphic()) {
            return Err(Reason::NoRoute.because(format!("the realm \"{realm}\" is not a domain name in ASCII")));
        }
        // The login may be restarting after a lost answer, which may have been an accept. Remember that the server may
        // hold a session, so that an STR is sent even if this attempt fails.
        if std::mem::replace(&mut self.upstream, backends.upstream_for(realm, has_eap)?).is_held() {
            self.upstream.presume_held();
        }
        Ok(())
    }

    /// Determines the authorized user. `named` is the User-Name in the server's accept, if any. Fails if a
    /// re-authentication would change the user.
    pub fn accepted_user(&self, named: Option<&str>) -> Result<Box<str>, Refusal> {
        // Without a User-Name, keep the previous user if the previous authentication derived an MSK. Such a client may
        // re-authenticate under a pseudonym.
        let keyed = self.grant.as_ref().filter(|old| old.msk.is_some()).map(|old| &*old.user);
        let user = named.or(keyed).unwrap_or(&self.identity);
        if self.grant.as_ref().is_some_and(|old| nai::canonical(&old.user) != nai::canonical(user)) {
            return Err(Reason::UserChanged.because(format!("the server authorized {user}")));
        }
        Ok(user.into())
    }

    /// Gives the session access, or renews its access.
    pub fn grant(
        &mut self,
        now: Instant,
        user: Box<str>,
        lifetime: Option<Duration>,
        (msk, policy): (Option<Box<str>>, AttributeList),
    ) {
        let (since, is_renewal) = self.grant.as_ref().map_or((now, false), |old| (old.since, true));
        self.grant = Some(Grant {
            user,
            since,
            expires: lifetime.map(|time| now + time),
            msk,
            is_renewal,
            policy,
            revoked: None,
        });
    }

    fn view(&self, id: Id, fronts: &Fronts) -> SessionView<'_> {
        let names = [self.user_name(), Cow::Borrowed(&*self.identity)];
        let (has_access, is_proxied) = (self.grant.is_some(), fronts.access_point(id).is_some());
        SessionView { key: self.key(id), upstream: &self.upstream, has_access, is_proxied, names }
    }
}

impl SessionDirectory for Directory<'_> {
    fn get(&self, id: Id) -> Option<SessionView<'_>> {
        Some(self.0.get(id)?.view(id, self.1))
    }

    fn all(&self) -> impl Iterator<Item = SessionView<'_>> {
        self.0.iter().map(|(id, session)| session.view(id, self.1))
    }

    fn station(&self, id: Id) -> Vec<u8> {
        self.1.station(id)
    }
}
