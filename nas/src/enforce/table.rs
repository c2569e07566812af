//! The table in the kernel: who is in it, and what each session has used. Its methods wait for `nft`, so a thread of its
//! own calls them.

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use foldhash::{HashMap, HashSet};
use panalab_common::ops::metrics::Counters;
use panalab_common::timers::is_due;
use tracing::{info, warn};

use super::rules::Rules;
use super::{nft, traffic};
use crate::config::{Enforcement, OnExit};
use crate::vocabulary::{Id, Reading, Subject, Traffic};

const RETRY: Duration = Duration::from_secs(1);
/// In a user namespace `nft` cannot enlarge its socket's buffer, and a transaction of many more would not fit.
const MAX_SUBJECTS: usize = 100;

pub struct Table {
    /// When to recreate the table, after a change to it has failed.
    retry_at: Option<Instant>,
    /// The index of each interface, polled at `look_at`. Before Linux 6.16, a recreated interface loses its hook.
    indices: Vec<Option<u32>>,
    look_at: Instant,
    pub counters: Counters,
    rules: Rules,
    subjects: HashMap<Id, Subject>,
    /// The sessions behind each subject, and when each ends. Clients behind a NAT share an address.
    holders: HashMap<Subject, HashMap<Id, Option<Instant>>>,
    changed: HashSet<Subject>,
    /// The last reading of each subject's counters. `totals` has the traffic attributed to each session.
    readings: HashMap<Subject, Traffic>,
    read_at: Option<Instant>,
    /// Since when every reading has failed.
    unread_since: Option<Instant>,
    totals: HashMap<Id, Traffic>,
}

impl Table {
    /// Closes the interfaces to all. `pana` is where PANA clients must still be able to reach us.
    pub async fn create(setup: Enforcement, pana: Vec<SocketAddr>) -> Result<Self, String> {
        let rules = Rules { setup, pana };
        nft::run(&rules.create()).await?;
        let (interfaces, name) = (rules.setup.interfaces.join(", "), &rules.setup.table);
        info!(
            event = "enforcing",
            interfaces,
            table = name,
            "only clients with access get through {interfaces}; see `nft list table netdev {name}`"
        );
        let (counters, subjects, holders, changed, readings, read_at, totals) = Default::default();
        let (indices, look_at) = (rules.indices(), Instant::now() + RETRY);
        Ok(Self {
            retry_at: None,
            indices,
            look_at,
            counters,
            rules,
            subjects,
            holders,
            changed,
            readings,
            read_at,
            unread_since: None,
            totals,
        })
    }

    pub fn deadline(&self) -> Instant {
        self.retry_at.unwrap_or(self.look_at)
    }

    pub async fn measure(&mut self, now: Instant, id: Id) -> Reading {
        self.read(now).await;
        Reading {
            traffic: self.totals.get(&id).copied(),
            age: self.unread_since.map_or(Duration::ZERO, |since| since.elapsed()),
        }
    }

    /// Reads the counters. Traffic of clients that share an address is attributed to one of them, so it is counted
    /// once.
    async fn read(&mut self, now: Instant) {
        if self.read_at.replace(now) == Some(now) {
            return;
        }
        let listing = nft::list(&self.rules.setup.table, self.readings.len()).await;
        let mut found = match listing.and_then(|listing| traffic::read(&listing)) {
            Ok(found) => found,
            Err(text) => {
                self.counters.count("enforce-failed", "");
                if self.unread_since.is_none() {
                    warn!(event = "enforce-failed", "the volume of sessions cannot be read: {text}");
                }
                // A missing table means that someone has flushed the ruleset. After any other failure the kernel keeps
                // counting.
                self.retry_at = self.retry_at.or(text.contains("No such file").then_some(now));
                self.unread_since.get_or_insert(now);
                return;
            }
        };
        if self.unread_since.take().is_some() {
            info!(event = "enforcing", table = self.rules.setup.table, "the volume of sessions can be read again");
        }
        for (subject, before) in &mut self.readings {
            let Some(after) = self.rules.place(subject).and_then(|place| found.remove(&place)) else { continue };
            let holder = self.holders.get(subject).and_then(|holders| holders.keys().min_by_key(|id| id.1));
            holder.and_then(|id| self.totals.get_mut(id)).into_iter().for_each(|total| total.add(*before, after));
            *before = after;
        }
    }

    pub async fn open(&mut self, now: Instant, id: Id, subject: Subject, until: Option<Instant>) {
        let old = self.subjects.get(&id);
        if old != Some(&subject) && (old.is_some() || self.readings.contains_key(&subject)) {
            self.read(now).await;
        }
        self.take_access(id);
        self.totals.entry(id).or_default();
        self.readings.entry(subject.clone()).or_default();
        self.holders.entry(subject.clone()).or_default().insert(id, until);
        self.subjects.insert(id, subject.clone());
        self.changed.insert(subject);
    }

    pub fn close(&mut self, id: Id) {
        self.totals.remove(&id);
        self.take_access(id);
    }

    /// What the session has used can still be read.
    fn take_access(&mut self, id: Id) {
        let Some(subject) = self.subjects.remove(&id) else { return };
        if self.holders.get_mut(&subject).is_some_and(|holders| holders.remove(&id).is_some() && holders.is_empty()) {
            self.holders.remove(&subject);
        }
        self.changed.insert(subject);
    }

    /// Makes the changes so far, and gives the sessions whose traffic could not be let through.
    pub async fn apply(&mut self, now: Instant) -> Vec<Id> {
        if self.look_at <= now {
            let before = std::mem::replace(&mut self.indices, self.rules.indices());
            let is_new = self.indices.iter().zip(before).any(|(index, before)| index.is_some() && *index != before);
            (self.look_at, self.retry_at) = (now + RETRY, self.retry_at.or(is_new.then_some(now)));
        }
        if self.changed.is_empty() && !is_due(self.retry_at, now) {
            return Vec::new();
        }
        let changed = std::mem::take(&mut self.changed);
        changed
            .iter()
            .filter(|subject| !self.holders.contains_key(*subject))
            .for_each(|subject| _ = self.readings.remove(subject));

        let outcome = if self.retry_at.is_some() {
            Err("it is gone or lacks an earlier change, or an interface is new".into())
        } else {
            self.change(now, String::new(), changed.iter()).await
        };
        let Err(first) = outcome else { return Vec::new() };
        // Someone may have flushed the ruleset.
        let outcome = self.change(now, self.rules.create(), self.holders.keys()).await;
        self.counters.count("enforce-failed", "");
        self.retry_at = outcome.is_err().then(|| now + RETRY);
        let Err(second) = outcome else {
            self.readings.values_mut().for_each(|reading| *reading = Traffic::default());
            warn!(event = "enforce-failed", "the table has been made anew, as it could not be changed: {first}");
            return Vec::new();
        };
        warn!(event = "enforce-failed", "access cannot be given or taken: {second}");
        let failed: Vec<_> =
            changed.iter().filter_map(|subject| self.holders.get(subject)).flat_map(HashMap::keys).copied().collect();
        failed.iter().for_each(|id| self.take_access(*id));
        self.changed.clear();
        failed
    }

    pub async fn stop(&mut self) {
        Vec::from_iter(self.subjects.keys().copied()).into_iter().for_each(|id| self.close(id));
        self.apply(Instant::now()).await;
        let name = &self.rules.setup.table;
        if self.rules.setup.on_exit == OnExit::Close {
            info!(
                event = "enforcing",
                table = name,
                "the interfaces stay closed; `nft delete table netdev {name}` opens them"
            );
        } else if let Err(text) = nft::run(&self.rules.delete()).await {
            warn!(event = "enforce-failed", "the table could not be removed: {text}");
        }
    }

    /// Runs `script`, followed by the commands that update `subjects`.
    async fn change<'a>(
        &self,
        now: Instant,
        mut script: String,
        mut subjects: impl Iterator<Item = &'a Subject>,
    ) -> Result<(), String> {
        let change = |subject| {
            let last = self
                .holders
                .get(subject)
                .and_then(|holders| holders.values().max_by_key(|until| (until.is_none(), **until)));
            self.rules.change(subject, last.map(|until| until.map(|until| until.saturating_duration_since(now))))
        };
        loop {
            script.extend(subjects.by_ref().take(MAX_SUBJECTS).map(change));
            if script.is_empty() {
                return Ok(());
            }
            nft::run(&std::mem::take(&mut script)).await?;
        }
    }
}
