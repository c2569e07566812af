//! The sessions that this server has authorized and keeps (RFC 6733 §8.1).

use std::borrow::Cow;
use std::collections::hash_map::Entry;
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use foldhash::HashMap;
use panalab_common::access::{AccessKind, Host, LoginMethod, Sender, Station, TerminationCause, is_private_key};
use panalab_common::eap::Type;
use panalab_common::timers::{Deadline, Timers};

use super::AccessContext;

/// The method of a Mobile IPv6 binding or an IKEv2 key, which begin without a login.
pub const NO_METHOD: LoginMethod = LoginMethod::Eap(Type(0));

/// A NAS that holds sessions, as it is known through one peer.
#[derive(Debug)]
pub struct Nas {
    pub host: Box<str>,
    pub realm: Box<str>,
    /// The peer that its requests come through, and ours go back through.
    pub via: Host,
    pub state_id: OnceLock<u32>,
}

pub struct Session {
    pub user: Arc<str>,
    pub kind: AccessKind,
    pub method: LoginMethod,
    pub nas: Arc<Nas>,
    pub since: Instant,
    /// When the session ends unless it is renewed.
    pub expires: Option<Instant>,
    pub renewals: u32,
    /// The NAS has been told that the session is granted.
    pub is_confirmed: bool,
    /// The session's end is reported by [`Sessions::take_ended`].
    pub is_tracked: bool,
    /// The server charges for the session's time.
    pub is_metered: bool,
    /// The user has been looked up, and so is among neither the file's users nor the store's.
    pub is_external: bool,
    /// The [`super::policy_digest`] under which the session was granted.
    pub policy_digest: u64,
    pub deadline: Deadline,
    /// Set for a SIM card.
    pub card: Option<Box<AccessContext>>,
    /// What names the session at its NAS, beside the Session-Id.
    pub station: Option<Box<Station>>,
}

pub struct EndedSession {
    pub key: Arc<str>,
    pub session: Session,
    pub cause: TerminationCause,
    /// When the access ended, which may be before the server learnt of it.
    pub at: Instant,
    /// The server's own timer has ended the session, and the NAS has reported nothing.
    pub has_expired: bool,
}

#[derive(Default)]
pub struct Sessions {
    ended: Vec<EndedSession>,
    by_key: HashMap<Arc<str>, Session>,
    timers: Timers<Arc<str>>,
    /// The NASes that have sessions, by their names in lower case. A NAS has one record for each peer that leads to it.
    nases: HashMap<Box<str>, Vec<Arc<Nas>>>,
    /// Since when each NAS that has sessions has been without its link to us.
    lost: HashMap<Host, Instant>,
    has_private_keys: bool,
}

impl Nas {
    pub fn sender(&self) -> Sender<'_> {
        Sender { host: &self.host, via: &self.via }
    }
}

impl Session {
    /// A PDN connection runs over another session's access. Its gateway does its own charging and accounting.
    pub fn is_access(&self) -> bool {
        self.kind != AccessKind::PdnConnection
    }

    /// When the access ended, if the NAS says that it lasted this many seconds. Its clock need not agree with ours.
    pub fn end_after(&self, now: Instant, seconds: Option<u32>) -> Instant {
        let reported = seconds.and_then(|seconds| self.since.checked_add(Duration::from_secs(seconds.into())));
        // A difference of a second may come from rounding.
        reported.filter(|end| *end + Duration::from_secs(1) < now).unwrap_or(now)
    }
}

impl Sessions {
    pub fn count(&self) -> usize {
        self.by_key.len()
    }

    pub fn get(&self, key: &str) -> Option<&Session> {
        self.by_key.get(key)
    }

    pub fn get_mut(&mut self, key: &str) -> Option<&mut Session> {
        self.by_key.get_mut(key)
    }

    pub(super) fn take_ended(&mut self) -> Vec<EndedSession> {
        std::mem::take(&mut self.ended)
    }

    pub fn set_expiry(&mut self, key: &Arc<str>, expires: Option<Instant>) {
        if let Some(session) = self.by_key.get_mut(key) {
            session.expires = expires;
            self.timers.set(key, &mut session.deadline, expires);
        }
    }

    pub fn iter(&self) -> impl Iterator<Item = (&Arc<str>, &Session)> {
        self.by_key.iter()
    }

    /// Finds or creates the shared record of a NAS, for a session that is about to be inserted.
    pub fn nas(&mut self, host: &str, realm: &str, via: &Host, state_id: Option<u32>) -> Arc<Nas> {
        if let Some(known) = self.records_of(host).find(|nas| nas.via == *via) {
            return known.clone();
        }

        // RFC 6733 §8.16: an Origin-State-Id of zero says nothing about restarts.
        let state_id = state_id.filter(|id| *id != 0).map(OnceLock::from).unwrap_or_default();
        let nas = Arc::new(Nas { host: host.into(), realm: realm.into(), via: via.clone(), state_id });
        self.nases.entry(lower_case(host).into()).or_default().push(nas.clone());
        nas
    }

    fn records_of(&self, host: &str) -> impl Iterator<Item = &Arc<Nas>> {
        self.nases.get(host).or_else(|| self.nases.get(&*lower_case(host))).into_iter().flatten()
    }

    /// Whether a session has ever had a private key, which one from another node of a cluster may have too.
    pub(super) fn has_private_keys(&self) -> bool {
        self.has_private_keys
    }

    pub fn insert(&mut self, key: Arc<str>, mut session: Session) {
        self.has_private_keys |= is_private_key(&key);
        self.timers.set(&key, &mut session.deadline, session.expires);
        if let Some(mut old) = self.by_key.insert(key.clone(), session) {
            self.unlink(&key, &mut old);
        }
    }

    /// Ends a session whose access ended `at` this time. Returns the session's user.
    pub fn remove(&mut self, key: &str, cause: TerminationCause, at: Instant) -> Option<Arc<str>> {
        let (key, session) = self.take(key)?;
        if !session.is_tracked {
            return Some(session.user);
        }
        // `unlink` uses the reference count to tell when a NAS has no sessions left, so an ended session gets a copy.
        let Nas { host, realm, via, .. } = &*session.nas;
        let nas =
            Arc::new(Nas { host: host.clone(), realm: realm.clone(), via: via.clone(), state_id: OnceLock::new() });
        let (user, session) = (session.user.clone(), Session { nas, ..session });
        let at = at.max(session.since);
        self.ended.push(EndedSession { key, session, cause, at, has_expired: false });
        Some(user)
    }

    /// Removes a session without ending it, because another node has taken it over.
    pub fn take(&mut self, key: &str) -> Option<(Arc<str>, Session)> {
        let (key, mut session) = self.by_key.remove_entry(key)?;
        self.unlink(&key, &mut session);
        Some((key, session))
    }

    fn unlink(&mut self, key: &Arc<str>, session: &mut Session) {
        self.timers.set(key, &mut session.deadline, None);
        // This is the NAS's last session: only the session and `nases` still refer to the record.
        if Arc::strong_count(&session.nas) <= 2
            && let Entry::Occupied(mut records_of) = self.nases.entry(lower_case(&session.nas.host).into())
        {
            records_of.get_mut().retain(|nas| !Arc::ptr_eq(nas, &session.nas));
            if records_of.get().is_empty() {
                self.lost.remove(&*records_of.remove_entry().0);
            }
        }
    }

    /// If the peer comes back without its sessions, they count as having ended now.
    pub fn note_lost_link(&mut self, now: Instant, peer: &Host) {
        if self.records_of(peer).next().is_some() {
            self.lost.insert(peer.clone(), now);
        }
    }

    /// RFC 6733 §8.6: a higher Origin-State-Id means that the NAS has lost its sessions. Gives how many that ends.
    ///
    /// A peer can forge the Origin-Host, so a relayed value ends only the sessions that came through the same peer.
    pub(super) fn note_state(&mut self, now: Instant, host: &str, via: &str, state_id: u32) -> usize {
        let is_believed = |nas: &Nas| *nas.via == *via || host.eq_ignore_ascii_case(via);
        let is_stale =
            |nas: &&Arc<Nas>| state_id != 0 && is_believed(nas) && *nas.state_id.get_or_init(|| state_id) < state_id;
        let stale: Vec<_> = self.records_of(host).filter(is_stale).map(Arc::as_ptr).collect();
        let lost_at = host.eq_ignore_ascii_case(via).then(|| self.lost.remove(via)).flatten();
        if stale.is_empty() {
            return 0;
        }
        let lost = self.by_key.iter().filter(|(_, session)| stale.contains(&Arc::as_ptr(&session.nas)));
        let lost: Vec<_> = lost.map(|(key, _)| key.clone()).collect();
        let at = lost_at.unwrap_or(now);
        lost.iter().filter_map(|key| self.remove(key, TerminationCause::LINK_BROKEN, at)).count()
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.timers.next()
    }

    /// Removes one session whose time is up, and gives its identifier and its user.
    pub fn pop_expired(&mut self, now: Instant) -> Option<(Arc<str>, Arc<str>)> {
        let key = self.timers.pop_due(now)?;
        // The session may have run out while no server had it.
        let end = self.get(&key)?.expires.map_or(now, |end| end.min(now));
        let user = self.remove(&key, TerminationCause::SESSION_TIMEOUT, end)?;
        self.ended.last_mut().filter(|ended| ended.key == key).into_iter().for_each(|ended| ended.has_expired = true);
        Some((key, user))
    }
}

fn lower_case(host: &str) -> Cow<'_, str> {
    if host.bytes().any(|byte| byte.is_ascii_uppercase()) { host.to_ascii_lowercase().into() } else { host.into() }
}
