//! What the server writes to its store and reads from it, at its start and at each reload.

use std::sync::Arc;

use foldhash::HashSet;
use panalab_common::access::SessionLifetimes;
use panalab_common::config::Error as FileError;
use panalab_common::db::{Database, Error, transaction};
use panalab_common::secret::Secret;
use panalab_common::usim::Block;

use crate::config::{AaaSetup, Profiles};
use crate::identity::UserTable;
use crate::store::entry::{Draft, ImportTotals, Mode, PAGE};
use crate::store::subscribers::Subscribers;
use crate::store::{self, profiles, users};

/// What the file puts in the store.
pub struct StoreSeed {
    subscribers: Vec<Draft<Subscribers>>,
    /// Absent unless the node is an HSS.
    profiles: Option<Arc<Profiles>>,
    lifetimes: SessionLifetimes,
    has_sim: bool,
}

/// What the store adds to the file. The default is for a server without a store.
#[derive(Default)]
pub struct StoreSnapshot {
    pub users: UserTable,
    /// The key under which SIM pseudonyms are encrypted.
    pub alias_key: Option<Block>,
    /// The key from which each Chargeable-User-Identity is made, unless the file has one.
    pub cui_key: Option<Secret>,
}

impl StoreSeed {
    /// None if the store is not in use.
    pub fn of(setup: &AaaSetup) -> Result<Option<Self>, FileError> {
        let mut names = HashSet::default();
        let subscribers = setup.hss.iter().flat_map(|hss| hss.subscribers.iter().map(move |entry| (hss, entry)));
        let subscribers = subscribers.map(|(hss, entry)| {
            let draft = Draft::parse(|_, name| entry.cells().find(|(key, _)| *key == name).map(|(_, text)| text));
            let draft = draft.and_then(|draft| draft.complete(None)?.check_profile(&hss.profiles).map(|()| draft));
            let draft = draft.map_err(|error| entry.error(error.column, &error.text))?;
            match names.insert(draft.name().to_owned()) {
                true => Ok(draft),
                false => Err(entry.error("imsi", &format!("{} is listed twice", draft.name()))),
            }
        });
        let seed = Self {
            subscribers: subscribers.collect::<Result<_, _>>()?,
            profiles: setup.hss.as_ref().map(|hss| hss.profiles.clone()),
            lifetimes: setup.lifetimes,
            has_sim: setup.sim.is_some(),
        };
        Ok(setup.store.is_in_use().then_some(seed))
    }

    /// Writes the subscribers of the file, and reads what the server needs from the store. Reading many users takes
    /// seconds, so the connection must not be the one on which logins wait.
    pub fn apply(&self, database: &mut dyn Database) -> Result<StoreSnapshot, Error> {
        let keys = transaction(database, |database| self.write(database))?;
        Ok(StoreSnapshot { users: users::load(database, self.lifetimes)?, ..keys })
    }

    /// Returns a snapshot without users.
    fn write(&self, database: &mut dyn Database) -> Result<StoreSnapshot, Error> {
        let mut totals = ImportTotals::default();
        self.subscribers.chunks(PAGE).try_for_each(|page| totals.put(database, page, Mode::Either, &|_| Ok(())))?;
        if let Some((imsi, error)) = totals.errors.first() {
            return Err(Error::Refused(format!("the [[subscriber]] {imsi} does not fit in: {}", error.text)));
        }
        self.profiles.iter().try_for_each(|all| profiles::synchronise(database, all))?;
        let key = self
            .has_sim
            .then(|| store::fact(database, "alias-key", &hex::encode(rand::random::<Block>())))
            .transpose()?;
        let key = key.map(|key| {
            hex::FromHex::from_hex(key).map_err(|_| Error::Refused("the key of the pseudonyms is damaged".into()))
        });
        Ok(StoreSnapshot {
            users: UserTable::default(),
            alias_key: key.transpose()?,
            cui_key: Some(store::fact(database, "cui-key", &hex::encode(rand::random::<[u8; 32]>()))?.into()),
        })
    }
}
