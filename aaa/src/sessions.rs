//! The sessions that this server has authorized and keeps (RFC 6733 §8.1).

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Instant;

use panalab_common::diameter::node::Host;
use panalab_common::eap::Type;
use panalab_common::timers::{Deadline, Timers};

/// A NAS that holds sessions.
#[derive(Debug)]
pub struct Nas {
    pub host: Box<str>,
    pub realm: Box<str>,
}

pub struct Session {
    pub user: Arc<str>,
    pub method: Type,
    pub nas: Arc<Nas>,
    /// The peer that the NAS's requests come through, and ours go back through.
    pub via: Host,
    pub since: Instant,
    /// When it is forgotten unless it is renewed.
    pub expires: Option<Instant>,
    pub deadline: Deadline,
}

#[derive(Default)]
pub struct Sessions {
    by_id: HashMap<Arc<str>, Session>,
    timers: Timers<Arc<str>>,
    /// Each NAS with its Origin-State-Id, by its name in lower case.
    nases: HashMap<Box<str>, (Arc<Nas>, Option<u32>)>,
}

impl Sessions {
    pub fn count(&self) -> usize {
        self.by_id.len()
    }

    pub fn get(&self, id: &str) -> Option<&Session> {
        self.by_id.get(id)
    }

    pub fn iter(&self) -> impl Iterator<Item = (&Arc<str>, &Session)> {
        self.by_id.iter()
    }

    /// The one record of a NAS, for a session that is about to be inserted.
    pub fn nas(&mut self, host: &str, realm: &str, state_id: Option<u32>) -> Arc<Nas> {
        let new = || (Arc::new(Nas { host: host.into(), realm: realm.into() }), state_id);
        self.nases.entry(host.to_ascii_lowercase().into()).or_insert_with(new).0.clone()
    }

    pub fn insert(&mut self, id: Arc<str>, mut session: Session) {
        self.remove(&id);
        self.timers.set(&id, &mut session.deadline, session.expires);
        self.by_id.insert(id, session);
    }

    /// Gives the user whose session it was.
    pub fn remove(&mut self, id: &str) -> Option<Arc<str>> {
        let (id, mut session) = self.by_id.remove_entry(id)?;
        self.timers.set(&id, &mut session.deadline, None);
        // Only this session and the table of NASes still hold it.
        if Arc::strong_count(&session.nas) <= 2 {
            self.nases.remove(&*session.nas.host.to_ascii_lowercase());
        }
        Some(session.user)
    }

    /// RFC 6733 §8.6: a higher Origin-State-Id means that the NAS has lost its sessions. Gives how many that ends.
    pub fn note_state(&mut self, host: &str, state_id: u32) -> usize {
        let Some((nas, known)) = self.nases.get_mut(&*host.to_ascii_lowercase()) else { return 0 };
        if *known.get_or_insert(state_id) >= state_id {
            return 0;
        }
        let lost: Vec<_> =
            self.by_id.iter().filter(|(_, session)| Arc::ptr_eq(&session.nas, nas)).map(|(id, _)| id.clone()).collect();
        lost.iter().filter_map(|id| self.remove(id)).count()
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.timers.next()
    }

    /// Removes one session whose time is up, and gives its identifier and its user.
    pub fn pop_expired(&mut self, now: Instant) -> Option<(Arc<str>, Arc<str>)> {
        let id = self.timers.pop_due(now)?;
        self.remove(&id).map(|user| (id, user))
    }
}
