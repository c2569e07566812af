//! The enforcement point: a table of nftables that lets a client's traffic through only while it has access,
//! and only as far as its filter rules permit.
//!
//! Each entry carries its lifetime, so the kernel ends access on time even if this process has died. A thread runs `nft`,
//! once for all the commands that have come in the meantime.

mod filter;
mod policy;
mod programs;
mod rules;
mod table;
mod traffic;
mod vlans;

use std::collections::hash_map::Entry;
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use foldhash::HashMap;
use panalab_common::access::Attributes;
use panalab_common::eapol::Mac;
use panalab_common::ops::cli::Failure;
use panalab_common::ops::metrics::Counters;
use panalab_common::refusal::Refusal;
use table::Table;
use tokio::sync::{mpsc, oneshot};
use vlans::VlanPorts;

use crate::config::Enforcement;
use crate::vocabulary::{HeldClients, Id, Reading, Subject};

pub use policy::{Policy, not_enforceable};

/// How long the exit waits for the last changes.
const STOP_TIMEOUT: Duration = Duration::from_secs(3);

pub struct Enforcer {
    pub setup: Enforcement,
    pub counters: Counters,
    subjects: HashMap<Id, Subject>,
    /// The sessions that must agree on a policy, by their [`shared_place`].
    neighbours: HashMap<Subject, HashMap<Id, Policy>>,
    /// The error says why the ports could not be listed.
    vlan_ports: Result<VlanPorts, String>,
    changing: HeldClients,
    last_number: u64,
    unsent: Vec<(u64, Command)>,
    commands: mpsc::UnboundedSender<Vec<(u64, Command)>>,
    reports: mpsc::UnboundedReceiver<Report>,
}

/// The outcome of the commands up to some number.
#[derive(Default)]
pub struct Report {
    /// The sessions whose traffic could not be let through.
    pub failed: Vec<Id>,
    /// By the numbers that [`Enforcer::measure`] gave.
    pub readings: Vec<(u64, Reading)>,
    last_number: u64,
    counters: Counters,
    vlan_ports: Option<Result<VlanPorts, String>>,
}

enum Command {
    Open(Id, Subject, Option<Instant>, Policy),
    ListVlanPorts,
    Close(Id),
    Measure(Id),
}

impl Enforcer {
    /// Closes the interfaces to all. `pana` is where PANA clients must still be able to reach us.
    pub async fn start(setup: Enforcement, pana: Vec<SocketAddr>) -> Result<Self, Failure> {
        let failure = |text: &dyn std::fmt::Display| Failure::usage(format!("cannot set up [enforce]: {text}"));
        let ((commands, queue), (reporter, reports)) = (mpsc::unbounded_channel(), mpsc::unbounded_channel());
        let ((started, outcome), own_setup) = (oneshot::channel(), setup.clone());
        let serve = async move {
            match Table::create(own_setup, pana).await {
                Ok(mut table) => {
                    let _ = started.send(Ok(table.vlan_ports().await));
                    serve(table, queue, reporter).await;
                }
                Err(text) => _ = started.send(Err(text)),
            }
        };
        let run = || {
            tokio::runtime::Builder::new_current_thread().enable_all().build().map(|runtime| runtime.block_on(serve))
        };
        std::thread::Builder::new().name("enforce".into()).spawn(run).map_err(|error| failure(&error))?;
        let vlan_ports =
            outcome.await.map_err(|_| failure(&"its thread could not start"))?.map_err(|text| failure(&text))?;
        let (counters, subjects, neighbours, changing, last_number, unsent) = Default::default();
        Ok(Self { setup, counters, subjects, neighbours, vlan_ports, changing, last_number, unsent, commands, reports })
    }

    /// The policy that the attributes of an accept give to a session, or why it cannot be applied.
    pub fn policy(&mut self, id: Id, subject: &Subject, granted: Attributes<'_>) -> Result<Policy, Refusal> {
        let policy = Policy::new(granted, subject, &self.setup.names)?;
        if let Some((vlan, port)) = policy.vlan.zip(subject.port())
            && !self.vlan_ports.as_ref().is_ok_and(|ports| ports.contains(port))
        {
            let cause = self
                .vlan_ports
                .clone()
                .err()
                .unwrap_or_else(|| format!("{port} is in no bridge with vlan_filtering on"));
            // The operator may put that right while we run.
            self.push(Command::ListVlanPorts);
            return Err(not_enforceable(format!(
                "the VLAN {vlan} cannot be applied: {cause}; `enforce.ignore_vlans` gives access without it"
            )));
        }
        // A host's new session replaces its old one.
        let is_other =
            |other: &Id| *other != id && (subject.port().is_none() || self.subjects.get(other) != Some(subject));
        let neighbour =
            self.neighbours.get(&shared_place(subject)).into_iter().flatten().find(|(other, _)| is_other(other));
        match (neighbour, subject) {
            (Some((_, theirs)), Subject::Host(port, _)) if theirs.vlan != policy.vlan => {
                Err(not_enforceable(format!("another host on {port} has another VLAN, and a port can be in only one")))
            }
            (Some((_, theirs)), Subject::Address(address)) if theirs.filter != policy.filter => Err(not_enforceable(
                format!("another client at {address} has other filter rules, and their packets cannot be told apart"),
            )),
            _ => Ok(policy),
        }
    }

    pub fn open(&mut self, id: Id, subject: Subject, until: Option<Instant>, policy: Policy) {
        let number = self.push(Command::Open(id, subject.clone(), until, policy.clone()));
        let old = self.forget(id);
        // A renewal only moves the end, and need not be waited for.
        if old.is_none_or(|old| old != (subject.clone(), policy.clone())) {
            self.changing.insert(subject.clone(), number);
        }
        self.neighbours.entry(shared_place(&subject)).or_default().insert(id, policy);
        self.subjects.insert(id, subject);
    }

    pub fn close(&mut self, id: Id) {
        if let Some((subject, _)) = self.forget(id) {
            let number = self.push(Command::Close(id));
            self.changing.insert(subject, number);
        }
    }

    /// Asks for a reading, and gives its number. None for a session that has no access through us.
    pub fn measure(&mut self, id: Id) -> Option<u64> {
        self.subjects.contains_key(&id).then(|| self.push(Command::Measure(id)))
    }

    pub fn changing(&self) -> &HeldClients {
        &self.changing
    }

    pub fn is_busy(&self) -> bool {
        !self.changing.is_empty()
    }

    /// Hands the commands so far to the thread.
    pub fn flush(&mut self) {
        if !self.unsent.is_empty() {
            let _ = self.commands.send(std::mem::take(&mut self.unsent));
        }
    }

    /// Waits for the thread's next report. Cancel-safe.
    pub async fn report(&mut self) -> Option<Report> {
        let mut report = self.reports.recv().await?;
        report.vlan_ports.take().into_iter().for_each(|ports| self.vlan_ports = ports);
        self.changing.retain(|_, number| *number > report.last_number);
        self.counters = report.counters.clone();
        Some(report)
    }

    /// Takes all access away, and removes the table if the file says so.
    pub async fn stop(mut self) {
        self.flush();
        drop(self.commands);
        let _ = tokio::time::timeout(STOP_TIMEOUT, async { while self.reports.recv().await.is_some() {} }).await;
    }

    fn forget(&mut self, id: Id) -> Option<(Subject, Policy)> {
        let subject = self.subjects.remove(&id)?;
        let Entry::Occupied(mut sessions) = self.neighbours.entry(shared_place(&subject)) else { return None };
        let policy = sessions.get_mut().remove(&id)?;
        if sessions.get().is_empty() {
            sessions.remove();
        }
        Some((subject, policy))
    }

    fn push(&mut self, command: Command) -> u64 {
        self.last_number += 1;
        self.unsent.push((self.last_number, command));
        self.last_number
    }
}

/// The hosts on one port share a VLAN, and the clients behind one address share a filter.
fn shared_place(subject: &Subject) -> Subject {
    subject.port().map_or_else(|| subject.clone(), |port| Subject::Host(port.into(), Mac::PAE))
}

async fn serve(
    mut table: Table,
    mut queue: mpsc::UnboundedReceiver<Vec<(u64, Command)>>,
    reporter: mpsc::UnboundedSender<Report>,
) {
    let mut batches = Vec::new();
    while tokio::time::timeout_at(table.deadline().into(), queue.recv_many(&mut batches, usize::MAX)).await != Ok(0) {
        let (now, mut report) = (Instant::now(), Report::default());
        for (number, command) in batches.drain(..).flatten() {
            match command {
                Command::Open(id, subject, until, policy) => table.open(now, id, subject, until, policy),
                Command::ListVlanPorts if report.vlan_ports.is_some() => {}
                Command::ListVlanPorts => report.vlan_ports = Some(table.vlan_ports().await),
                Command::Close(id) => table.close(id),
                Command::Measure(id) => report.readings.push((number, table.measure(now, id))),
            }
            report.last_number = number;
        }
        report.failed = table.apply(Instant::now()).await;
        report.counters = table.counters.clone();
        let _ = reporter.send(report);
    }
    table.stop().await;
}
