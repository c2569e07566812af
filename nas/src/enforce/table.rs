//! The table in the kernel: who is in it, and what each session has used. Its methods wait for `nft`, so a thread of its
//! own calls them.

use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use foldhash::{HashMap, HashSet};
use panalab_common::ops::metrics::Counters;
use panalab_common::timers::is_due;
use tracing::{info, warn};

use super::Policy;
use super::programs::run_nft_script;
use super::rules::Rules;
use super::traffic::CounterReader;
use super::vlans::{VlanPorts, Vlans};
use crate::config::{Enforcement, OnExit};
use crate::vocabulary::{Id, Reading, Subject, Traffic};

const RETRY: Duration = Duration::from_secs(1);
/// In a user namespace `nft` cannot enlarge its socket's buffer, and a transaction of many more would not fit.
const MAX_COMMANDS: usize = 500;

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
    /// The policy of each subject that has or has just had one, as the kernel is to have it.
    policies: HashMap<Subject, Policy>,
    vlans: Vlans,
    /// The last reading of each subject's counters. `totals` has the traffic attributed to each session.
    readings: HashMap<Subject, Traffic>,
    reader: CounterReader,
    /// Since when every reading has failed.
    unread_since: Option<Instant>,
    totals: HashMap<Id, Traffic>,
}

impl Table {
    /// Closes the interfaces to all. `pana` is where PANA clients must still be able to reach us.
    pub async fn create(setup: Enforcement, pana: Vec<SocketAddr>) -> Result<Self, String> {
        let rules = Rules { setup, pana };
        run_nft_script(&rules.create()).await?;
        let (interfaces, name) = (rules.setup.interfaces.join(", "), &rules.setup.table);
        info!(
            event = "enforcing",
            interfaces,
            table = name,
            "only clients with access get through {interfaces}; see `nft list table netdev {name}`"
        );
        let (counters, subjects, holders, changed, policies, vlans, readings, totals) = Default::default();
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
            policies,
            vlans,
            readings,
            reader: CounterReader::open().map_err(|error| format!("cannot open a netlink socket: {error}"))?,
            unread_since: None,
            totals,
        })
    }

    pub async fn vlan_ports(&mut self) -> Result<VlanPorts, String> {
        self.vlans.survey(&self.rules.setup.interfaces).await
    }

    pub fn deadline(&self) -> Instant {
        self.retry_at.unwrap_or(self.look_at)
    }

    pub fn measure(&mut self, now: Instant, id: Id) -> Reading {
        self.subjects.get(&id).cloned().into_iter().for_each(|subject| self.read(now, &subject));
        Reading {
            traffic: self.totals.get(&id).copied(),
            age: self.unread_since.map_or(Duration::ZERO, |since| since.elapsed()),
        }
    }

    /// Traffic of clients that share an address is attributed to one of them, so it is counted once.
    fn take_reading(&mut self, subject: &Subject) -> io::Result<()> {
        let Some((before, (set, _))) = self.readings.get_mut(subject).zip(self.rules.place(subject)) else {
            return Ok(());
        };
        let after = self.reader.read(&self.rules.setup.table, &set, subject)?;
        let holder = self.holders.get(subject).and_then(|holders| holders.keys().min_by_key(|id| id.1));
        holder.and_then(|id| self.totals.get_mut(id)).into_iter().for_each(|total| total.add(*before, after));
        *before = after;
        Ok(())
    }

    /// Reads a subject's counters, if it has any, and reports a failure.
    fn read(&mut self, now: Instant, subject: &Subject) {
        if !self.readings.contains_key(subject) {
            return;
        }
        match self.take_reading(subject) {
            Ok(()) => {
                if self.unread_since.take().is_some() {
                    info!(
                        event = "enforcing",
                        table = self.rules.setup.table,
                        "the volume of sessions can be read again"
                    );
                }
            }
            // The subject is not in the kernel's table yet.
            Err(error) if error.kind() == ErrorKind::NotFound && self.changed.contains(subject) => {}
            Err(error) => {
                self.counters.count("enforce-failed", "");
                if self.unread_since.is_none() {
                    warn!(event = "enforce-failed", "the volume of sessions cannot be read: {error}");
                }
                // A missing table means that someone has flushed the ruleset. After any other failure the kernel keeps
                // counting.
                self.retry_at = self.retry_at.or((error.kind() == ErrorKind::NotFound).then_some(now));
                self.unread_since.get_or_insert(now);
            }
        }
    }

    pub fn open(&mut self, now: Instant, id: Id, subject: Subject, until: Option<Instant>, policy: Policy) {
        let old = self.subjects.get(&id).cloned();
        if old.as_ref() != Some(&subject) {
            old.iter().chain([&subject]).for_each(|subject| self.read(now, subject));
        }
        self.take_access(id);
        self.totals.entry(id).or_default();
        self.readings.entry(subject.clone()).or_default();
        self.holders.entry(subject.clone()).or_default().insert(id, until);
        self.subjects.insert(id, subject.clone());
        if policy != Policy::default() || self.policies.contains_key(&subject) {
            self.policies.insert(subject.clone(), policy);
        }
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
            self.policies.entry(subject.clone()).and_modify(|policy| *policy = Policy::default());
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
        let was_broken = self.retry_at.is_some();
        // A host that leaves must lose its access before its port moves into the next host's VLAN.
        let has_vlan = |host: &Subject| {
            self.policies.get(host).is_some_and(|policy| policy.vlan.is_some())
                || host.port().is_some_and(|port| self.vlans.is_moved(port))
        };
        let (leaving, staying): (HashSet<_>, HashSet<_>) =
            self.changed.iter().cloned().partition(|host| !self.holders.contains_key(host));
        if !leaving.is_empty() && staying.iter().any(has_vlan) {
            let _ = self.change(now, String::new(), leaving.iter()).await;
        }
        let mut failed = self.move_ports().await;
        let changed = std::mem::take(&mut self.changed);
        failed.extend(self.change_or_recreate(now, &changed).await);
        for subject in &changed {
            if self.policies.get(subject) == Some(&Policy::default()) {
                self.policies.remove(subject);
            }
        }
        // A port goes back into its own VLAN only after its last host has lost access.
        let all = if was_broken { self.rules.setup.interfaces.clone() } else { Vec::new() };
        for port in HashSet::from_iter(changed.iter().filter_map(Subject::port).chain(all.iter().map(String::as_str))) {
            if self.retry_at.is_none() && self.vlans.is_moved(port) && self.hosts_on(port).next().is_none() {
                self.set_vlan(port, None).await;
            }
        }
        failed
    }

    /// Puts the ports of the changed hosts into their VLANs. Returns the sessions on the ports where that has failed.
    async fn move_ports(&mut self) -> Vec<Id> {
        let with_access = self.changed.iter().filter(|subject| self.holders.contains_key(*subject));
        let wanted = with_access
            .filter_map(|host| Some((host.port()?.to_owned(), self.policies.get(host).and_then(|policy| policy.vlan))));
        let mut failed = Vec::new();
        for (port, vlan) in HashMap::from_iter(wanted) {
            if !self.set_vlan(&port, vlan).await {
                failed.extend(self.hosts_on(&port));
            }
        }
        failed.iter().for_each(|id| self.take_access(*id));
        failed
    }

    async fn set_vlan(&mut self, port: &str, vlan: Option<u16>) -> bool {
        let Err(text) = self.vlans.set(port, vlan).await else { return true };
        self.counters.count("enforce-failed", "");
        warn!(event = "enforce-failed", interface = port, "the VLAN of {port} cannot be changed: {text}");
        false
    }

    fn hosts_on(&self, port: &str) -> impl Iterator<Item = Id> {
        self.subjects.iter().filter(move |(_, subject)| subject.port() == Some(port)).map(|(id, _)| *id)
    }

    /// Returns the sessions whose traffic could not be let through.
    async fn change_or_recreate(&mut self, now: Instant, changed: &HashSet<Subject>) -> Vec<Id> {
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
        // Someone may have flushed the ruleset. If not, its counters must be read before they are made anew.
        for subject in Vec::from_iter(self.readings.keys().cloned()) {
            let _ = self.take_reading(&subject);
        }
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
        } else if let Err(text) = run_nft_script(&self.rules.delete()).await {
            warn!(event = "enforce-failed", "the table could not be removed: {text}");
        }
    }

    /// Runs `script`, followed by the commands that update `subjects`.
    async fn change<'a>(
        &self,
        now: Instant,
        mut script: String,
        subjects: impl Iterator<Item = &'a Subject>,
    ) -> Result<(), String> {
        let mut commands = 0;
        for subject in subjects {
            let last = self
                .holders
                .get(subject)
                .and_then(|holders| holders.values().max_by_key(|until| (until.is_none(), **until)));
            let access = last.map(|until| until.map(|until| until.saturating_duration_since(now)));
            let filter =
                self.policies.get(subject).map(|policy| self.rules.change_filter(subject, policy.filter.as_deref()));
            let change = filter.unwrap_or_default() + &self.rules.change(subject, access);
            (commands, script) = (commands + change.lines().count(), script + &change);
            if commands >= MAX_COMMANDS {
                commands = 0;
                run_nft_script(&std::mem::take(&mut script)).await?;
            }
        }
        if script.is_empty() { Ok(()) } else { run_nft_script(&script).await }
    }
}
