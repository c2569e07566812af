//! The sessions that this server has authorized and keeps (RFC 6733 §8.1).

use std::borrow::Cow;
use std::collections::hash_map::Entry;
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use foldhash::HashMap;
use panalab_common::diameter::Application;
use panalab_common::diameter::app::session::TerminationCause;
use panalab_common::diameter::node::Host;
use panalab_common::diameter::ownership::Sender;
use panalab_common::eap::Type;
use panalab_common::timers::{Deadline, Timers};

use crate::role::sim::Visit;
use crate::store::clock;

/// That of a session that began without EAP.
pub const NO_METHOD: Type = Type(0);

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
    pub application: Application,
    pub method: Type,
    pub nas: Arc<Nas>,
    pub since: Instant,
    /// When it is forgotten unless it is renewed.
    pub expires: Option<Instant>,
    pub renewals: u32,
    /// Its NAS has been told of it.
    pub is_confirmed: bool,
    /// Its end is reported in [`Sessions::ended`].
    pub is_watched: bool,
    pub deadline: Deadline,
    /// Set for a subscriber.
    pub visit: Option<Box<Visit>>,
}

pub struct Ended {
    pub id: Arc<str>,
    pub session: Session,
    pub cause: TerminationCause,
    /// When the access ended, which may be before we learnt of it; and the same in milliseconds since 1970.
    pub at: Instant,
    pub time: i64,
    /// Nobody has reported the end: our own timer has run out.
    pub has_expired: bool,
}

#[derive(Default)]
pub struct Sessions {
    pub ended: Vec<Ended>,
    by_id: HashMap<Arc<str>, Session>,
    timers: Timers<Arc<str>>,
    /// By their names in lower case.
    nases: HashMap<Box<str>, Vec<Arc<Nas>>>,
    /// Since when each NAS that has sessions has been without its link to us.
    lost: HashMap<Host, Instant>,
}

impl Nas {
    pub fn sender(&self) -> Sender<'_> {
        Sender { host: &self.host, via: &self.via }
    }
}

impl Session {
    /// When the access ended, if the NAS says that it lasted this many seconds. Its clock need not agree with ours.
    pub fn end_after(&self, now: Instant, seconds: Option<u32>) -> Instant {
        let reported = seconds.and_then(|seconds| self.since.checked_add(Duration::from_secs(seconds.into())));
        // A difference of a second may come from rounding.
        reported.filter(|end| *end + Duration::from_secs(1) < now).unwrap_or(now)
    }
}

impl Sessions {
    pub fn count(&self) -> usize {
        self.by_id.len()
    }

    pub fn get(&self, id: &str) -> Option<&Session> {
        self.by_id.get(id)
    }

    pub fn confirm(&mut self, id: &str) {
        self.by_id.get_mut(id).into_iter().for_each(|session| session.is_confirmed = true);
    }

    pub fn visit(&mut self, id: &str) -> Option<&mut Visit> {
        self.by_id.get_mut(id)?.visit.as_deref_mut()
    }

    /// Moves the time at which a session is forgotten.
    pub fn set_end(&mut self, id: &Arc<str>, expires: Option<Instant>) {
        if let Some(session) = self.by_id.get_mut(id) {
            session.expires = expires;
            self.timers.set(id, &mut session.deadline, expires);
        }
    }

    pub fn iter(&self) -> impl Iterator<Item = (&Arc<str>, &Session)> {
        self.by_id.iter()
    }

    /// The one record of a NAS, for a session that is about to be inserted.
    pub fn nas(&mut self, host: &str, realm: &str, via: &Host, state_id: Option<u32>) -> Arc<Nas> {
        if let Some(known) = self.ways(host).find(|nas| nas.via == *via) {
            return known.clone();
        }

        // RFC 6733 §8.16: zero asks us to infer nothing.
        let state_id = state_id.filter(|id| *id != 0).map(OnceLock::from).unwrap_or_default();
        let nas = Arc::new(Nas { host: host.into(), realm: realm.into(), via: via.clone(), state_id });
        self.nases.entry(lower_case(host).into()).or_default().push(nas.clone());
        nas
    }

    fn ways(&self, host: &str) -> impl Iterator<Item = &Arc<Nas>> {
        self.nases.get(host).or_else(|| self.nases.get(&*lower_case(host))).into_iter().flatten()
    }

    pub fn insert(&mut self, id: Arc<str>, mut session: Session) {
        self.timers.set(&id, &mut session.deadline, session.expires);
        if let Some(mut old) = self.by_id.insert(id.clone(), session) {
            self.forget(&id, &mut old);
        }
    }

    /// Gives the user whose session it was.
    pub fn remove(&mut self, id: &str, cause: TerminationCause) -> Option<Arc<str>> {
        self.remove_as_of(id, cause, Instant::now())
    }

    pub fn remove_as_of(&mut self, id: &str, cause: TerminationCause, at: Instant) -> Option<Arc<str>> {
        let (id, session) = self.hand_over(id)?;
        if !session.is_watched {
            return Some(session.user);
        }
        // The table of NASes counts who holds each, so this gets one of its own.
        let Nas { host, realm, via, .. } = &*session.nas;
        let nas =
            Arc::new(Nas { host: host.clone(), realm: realm.clone(), via: via.clone(), state_id: OnceLock::new() });
        let (user, session) = (session.user.clone(), Session { nas, ..session });
        let at = at.max(session.since);
        let (time, has_expired) = (clock() - at.elapsed().as_millis() as i64, false);
        self.ended.push(Ended { id, session, cause, at, time, has_expired });
        Some(user)
    }

    /// It goes on at another node.
    pub fn hand_over(&mut self, id: &str) -> Option<(Arc<str>, Session)> {
        let (id, mut session) = self.by_id.remove_entry(id)?;
        self.forget(&id, &mut session);
        Some((id, session))
    }

    fn forget(&mut self, id: &Arc<str>, session: &mut Session) {
        self.timers.set(id, &mut session.deadline, None);
        // Only this session and the table of NASes still hold it.
        if Arc::strong_count(&session.nas) <= 2
            && let Entry::Occupied(mut ways) = self.nases.entry(lower_case(&session.nas.host).into())
        {
            ways.get_mut().retain(|nas| !Arc::ptr_eq(nas, &session.nas));
            if ways.get().is_empty() {
                self.lost.remove(&*ways.remove_entry().0);
            }
        }
    }

    /// If the peer comes back without its sessions, they count as having ended now.
    pub fn note_lost_link(&mut self, now: Instant, peer: &Host) {
        if self.ways(peer).next().is_some() {
            self.lost.insert(peer.clone(), now);
        }
    }

    /// RFC 6733 §8.6: a higher Origin-State-Id means that the NAS has lost its sessions. Gives how many that ends.
    ///
    /// Any peer can put any Origin-Host in a request, so its word ends only sessions that came through it.
    pub fn note_state(&mut self, host: &str, via: &str, state_id: u32) -> usize {
        let is_believed = |nas: &Nas| *nas.via == *via || host.eq_ignore_ascii_case(via);
        let is_stale =
            |nas: &&Arc<Nas>| state_id != 0 && is_believed(nas) && *nas.state_id.get_or_init(|| state_id) < state_id;
        let stale: Vec<_> = self.ways(host).filter(is_stale).map(Arc::as_ptr).collect();
        let lost_at = host.eq_ignore_ascii_case(via).then(|| self.lost.remove(via)).flatten();
        if stale.is_empty() {
            return 0;
        }
        let lost = self.by_id.iter().filter(|(_, session)| stale.contains(&Arc::as_ptr(&session.nas)));
        let lost: Vec<_> = lost.map(|(id, _)| id.clone()).collect();
        let at = lost_at.unwrap_or_else(Instant::now);
        lost.iter().filter_map(|id| self.remove_as_of(id, TerminationCause::LINK_BROKEN, at)).count()
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.timers.next()
    }

    /// Removes one session whose time is up, and gives its identifier and its user.
    pub fn pop_expired(&mut self, now: Instant) -> Option<(Arc<str>, Arc<str>)> {
        let id = self.timers.pop_due(now)?;
        let user = self.remove(&id, TerminationCause::SESSION_TIMEOUT)?;
        self.ended.last_mut().filter(|ended| ended.id == id).into_iter().for_each(|ended| ended.has_expired = true);
        Some((id, user))
    }
}

fn lower_case(host: &str) -> Cow<'_, str> {
    if host.bytes().any(|byte| byte.is_ascii_uppercase()) { host.to_ascii_lowercase().into() } else { host.into() }
}
