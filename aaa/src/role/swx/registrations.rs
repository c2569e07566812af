//! The subscribers who have a session or a conversation here. The HSS knows one registration for each subscriber,
//! however many sessions the subscriber has.

use std::collections::{BTreeSet, VecDeque};
use std::sync::{Arc, mpsc};

use foldhash::HashMap;
use panalab_common::access::Host;
use panalab_common::diameter::app::profile::Profile;
use panalab_common::eap::method::sim::{Finding, Topic};
use panalab_common::usim::Imsi;

use crate::auth::RegistrationGuard;

pub struct RegistrationTable {
    by_imsi: HashMap<Imsi, Registration>,
    last_guard: u64,
    /// Carries the IMSI and the number of each guard that is dropped.
    dropped: (mpsc::Sender<DroppedGuard>, mpsc::Receiver<DroppedGuard>),
}

type DroppedGuard = (Imsi, u64);

#[derive(Default)]
pub struct Registration {
    /// The session key of each guard, by the guard's number.
    guards: HashMap<u64, Arc<str>>,
    /// Set once the HSS has accepted our SAR.
    pub profile: Option<Profile>,
    /// The HSS that answered, and the peer that the answer came through.
    pub hss: Option<(Box<str>, Host)>,
    /// The HSS has noted this server for the subscriber, so it must be told when the subscriber leaves.
    pub is_assigned: bool,
    /// The APN of each new PDN gateway that the HSS has yet to confirm.
    pub unconfirmed_gateways: Vec<Box<str>>,
    /// The vectors for later logins, oldest first, and what they were fetched for. They end with the registration,
    /// because the HSS then no longer tells us of a new key.
    pub spare_vectors: Option<Box<(Topic, VecDeque<Finding>)>>,
}

impl Default for RegistrationTable {
    fn default() -> Self {
        Self { by_imsi: HashMap::default(), last_guard: 0, dropped: mpsc::channel() }
    }
}

impl RegistrationTable {
    pub fn count(&self) -> usize {
        self.by_imsi.len()
    }

    /// Keeps the subscriber in the table, for the session with this key, until the guard is dropped.
    pub fn guard(&mut self, imsi: Imsi, key: &Arc<str>) -> RegistrationGuard {
        self.last_guard += 1;
        self.by_imsi.entry(imsi).or_default().guards.insert(self.last_guard, key.clone());
        RegistrationGuard { imsi, number: self.last_guard, on_drop: self.dropped.0.clone() }
    }

    pub fn get(&mut self, imsi: Imsi) -> Option<&mut Registration> {
        self.by_imsi.get_mut(&imsi)
    }

    /// `None` if the HSS has cancelled the guard's registration.
    pub fn guarded_by(&mut self, guard: &RegistrationGuard) -> Option<&mut Registration> {
        self.get(guard.imsi).filter(|registration| registration.guards.contains_key(&guard.number))
    }

    pub fn remove(&mut self, imsi: Imsi) -> Option<Registration> {
        self.by_imsi.remove(&imsi)
    }

    /// Removes one subscriber whose last guard has been dropped.
    pub fn pop_unguarded(&mut self) -> Option<(Imsi, Registration)> {
        loop {
            let (imsi, number) = self.dropped.1.try_recv().ok()?;
            let registration = self.by_imsi.entry(imsi).or_default();
            registration.guards.remove(&number);
            if registration.guards.is_empty() {
                return self.by_imsi.remove_entry(&imsi);
            }
        }
    }
}

impl Registration {
    pub fn take_spare_vector(&mut self, wanted: &Topic) -> Option<Finding> {
        let (topic, vectors) = self.spare_vectors.as_deref_mut()?;
        vectors.pop_front_if(|_| topic.serves(wanted))
    }

    /// The keys of the subscriber's sessions and conversations.
    pub fn keys(&self) -> BTreeSet<Arc<str>> {
        self.guards.values().cloned().collect()
    }
}
