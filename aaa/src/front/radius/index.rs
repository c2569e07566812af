//! Finds a session by its station or its Acct-Session-Id, which is how an access point names it.

use std::sync::Arc;

use foldhash::HashMap;
use panalab_common::access::Attributes;
use panalab_common::radius::ClientId;
use panalab_common::radius::station::StationKey;

use crate::auth::Engine;

/// The index is swept when it has grown to twice its size after the last sweep, and by at least this much.
const MIN_GROWTH: usize = 1024;

/// Sessions end in many ways. So an entry is checked when it is used, and those of ended sessions are swept out.
#[derive(Default)]
pub struct SessionIndex {
    keys: HashMap<StationKey, Arc<str>>,
    /// For each session, the entry that its latest accounting has made.
    reported: HashMap<Arc<str>, StationKey>,
    swept_size: usize,
}

impl SessionIndex {
    /// Adds a session under what its access point has said of it. Returns the earlier session of the same station.
    pub fn add(&mut self, engine: &Engine, key: &Arc<str>) -> Option<Arc<str>> {
        if self.keys.len() > 2 * self.swept_size + MIN_GROWTH {
            self.keys.retain(|_, key| engine.session(key).is_some());
            self.reported.retain(|key, _| engine.session(key).is_some());
            self.swept_size = self.keys.len();
        }
        let session = engine.session(key)?;
        let (client, station) = (ClientId::parse(&session.nas.via)?, session.station.as_ref()?.description.iter());
        self.keys.extend(StationKey::of_session(client.clone(), station).map(|name| (name, key.clone())));
        let old = self.keys.insert(StationKey::of_station(client, station)?, key.clone());
        old.filter(|old| old != key && engine.session(old).is_some())
    }

    /// Adds a session under the Acct-Session-Id in its accounting, in place of the one that was reported before.
    pub fn add_session_id(&mut self, client: ClientId, request: Attributes<'_>, key: &Arc<str>) {
        let Some(name) = StationKey::of_session(client, request) else { return };
        if let Some(old) = self.reported.insert(key.clone(), name.clone()).filter(|old| self.keys.get(old) == Some(key))
        {
            self.keys.remove(&old);
        }
        self.keys.insert(name, key.clone());
    }

    pub fn find(&self, name: Option<StationKey>) -> Option<Arc<str>> {
        self.keys.get(&name?).cloned()
    }
}
