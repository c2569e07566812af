//! The sessions that a server lets its clients resume (RFC 5216 §2.1.2, RFC 9190 §5.7, RFC 5281 §7.5).
//!
//! A session is kept only once its method has succeeded, with the evidence that it succeeded on. That evidence is
//! judged again, by today's users and revocation lists, before it is resumed. If it fails, the handshake is a full one.

use std::collections::VecDeque;
use std::fmt;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use foldhash::HashMap;
use rustls::pki_types::CertificateDer;
use rustls::server::StoresServerSessions;

use super::Judge;
use crate::eap::Type;
use crate::eap::method::{Account, Inner};
use crate::pki::Verifier;
use crate::secret::Secret;

const MAX_BYTES: usize = 128 << 20;
/// What an entry takes beside its session, which holds the client's certificates as its evidence does.
const OVERHEAD: usize = 400;

/// A handle on the sessions that can be resumed.
#[derive(Clone, Default)]
pub struct Resumption {
    /// Counted from the full authentication, however often it is resumed.
    lifetime: Duration,
    table: Arc<Mutex<Table>>,
}

#[derive(Default)]
struct Table {
    sessions: HashMap<Vec<u8>, (Secret, Arc<Earlier>)>,
    /// Each key and its cost, oldest first.
    order: VecDeque<(Vec<u8>, usize)>,
    bytes: usize,
}

/// A full authentication.
pub(super) struct Earlier {
    method: Type,
    /// In seconds since 1970.
    time: u64,
    evidence: Evidence,
}

pub(super) enum Evidence {
    Chain(Vec<CertificateDer<'static>>),
    Password((Account, Inner)),
}

/// What one handshake sees of the table.
pub(super) struct Attempt {
    resumption: Resumption,
    method: Type,
    judge: Arc<Judge>,
    verifier: Arc<Verifier>,
    found: Mutex<Option<Arc<Earlier>>>,
    made: Mutex<Option<(Vec<u8>, Secret)>>,
}

impl Resumption {
    /// The same sessions, each good for this long.
    pub fn lasting(&self, lifetime: Duration) -> Self {
        Self { lifetime, table: self.table.clone() }
    }
}

impl Earlier {
    pub fn user(&self) -> Option<&(Account, Inner)> {
        if let Evidence::Password(user) = &self.evidence { Some(user) } else { None }
    }
}

impl Attempt {
    pub fn new(resumption: &Resumption, method: Type, judge: Arc<Judge>, verifier: Arc<Verifier>) -> Self {
        Self {
            resumption: resumption.clone(),
            method,
            judge,
            verifier,
            found: Mutex::default(),
            made: Mutex::default(),
        }
    }

    /// The authentication behind the session that rustls was last given.
    pub fn resumed(&self) -> Option<Arc<Earlier>> {
        lock(&self.found).clone()
    }

    /// The method has succeeded, on an earlier one's word or on evidence of its own.
    pub fn keep(&self, resumed: Option<Arc<Earlier>>, evidence: impl FnOnce() -> Evidence) {
        let Some((key, session)) = lock(&self.made).take() else { return };
        let (method, time) = (self.method, self.verifier.now().as_secs());
        let earlier = resumed.unwrap_or_else(|| Arc::new(Earlier { method, time, evidence: evidence() }));
        let (cost, mut table) = (2 * session.expose().len() + OVERHEAD, lock(&self.resumption.table));
        table.sessions.insert(key.clone(), (session, earlier));
        table.order.push_back((key, cost));
        table.bytes += cost;
        while let Some((key, cost)) = table.order.pop_front() {
            if table.bytes <= MAX_BYTES && table.sessions.get(&key).is_some_and(|(_, earlier)| self.is_recent(earlier))
            {
                return table.order.push_front((key, cost));
            }
            table.sessions.remove(&key);
            table.bytes -= cost;
        }
    }

    fn is_recent(&self, earlier: &Earlier) -> bool {
        let age = self.verifier.now().as_secs().checked_sub(earlier.time);
        age.is_some_and(|age| age < self.resumption.lifetime.as_secs())
    }

    fn offer(&self, (session, earlier): (Secret, Arc<Earlier>)) -> Option<Vec<u8>> {
        let still_holds = || match (&earlier.evidence, &*self.judge) {
            (Evidence::Chain(chain), Judge::Certificate(_)) => self.verifier.readmits(chain),
            (Evidence::Password((then, inner)), Judge::Password(lookup)) => lookup(&then.name)
                .is_ok_and(|now| now.name == then.name && now.password == then.password && now.inner.contains(inner)),
            _ => false,
        };
        (earlier.method == self.method && self.is_recent(&earlier) && still_holds()).then(|| {
            *lock(&self.found) = Some(earlier);
            session.expose().to_vec()
        })
    }
}

impl StoresServerSessions for Attempt {
    fn put(&self, key: Vec<u8>, session: Vec<u8>) -> bool {
        *lock(&self.made) = Some((key, Secret::new(&zeroize::Zeroizing::new(session))));
        true
    }

    fn get(&self, key: &[u8]) -> Option<Vec<u8>> {
        let found = lock(&self.resumption.table).sessions.get(key).cloned();
        self.offer(found?)
    }

    /// A ticket stays: anyone who saw it pass could otherwise use it up. There is no early data to replay with it.
    fn take(&self, key: &[u8]) -> Option<Vec<u8>> {
        self.get(key)
    }

    fn can_cache(&self) -> bool {
        true
    }
}

impl fmt::Debug for Attempt {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Attempt").field("method", &self.method).finish_non_exhaustive()
    }
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
