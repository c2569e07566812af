//! The enforcement point: a table of nftables that lets a client's traffic through only while it has access.
//!
//! Each entry carries its lifetime, so the kernel ends access on time even if this process has died. A thread runs `nft`,
//! once for all the commands that have come in the meantime.

mod nft;
mod rules;
mod table;
mod traffic;

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use foldhash::HashMap;
use panalab_common::ops::cli::Failure;
use panalab_common::ops::metrics::Counters;
use table::Table;
use tokio::sync::{mpsc, oneshot};

use crate::config::Enforcement;
use crate::vocabulary::{HeldClients, Id, Reading, Subject};

/// How long the exit waits for the last changes.
const STOP_TIMEOUT: Duration = Duration::from_secs(3);

pub struct Enforcer {
    pub setup: Enforcement,
    pub counters: Counters,
    subjects: HashMap<Id, Subject>,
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
}

enum Command {
    Open(Id, Subject, Option<Instant>),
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
                Ok(table) => {
                    let _ = started.send(Ok(()));
                    serve(table, queue, reporter).await;
                }
                Err(text) => _ = started.send(Err(text)),
            }
        };
        let run = || {
            tokio::runtime::Builder::new_current_thread().enable_all().build().map(|runtime| runtime.block_on(serve))
        };
        std::thread::Builder::new().name("enforce".into()).spawn(run).map_err(|error| failure(&error))?;
        outcome.await.map_err(|_| failure(&"its thread could not start"))?.map_err(|text| failure(&text))?;
        let (counters, subjects, changing, last_number, unsent) = Default::default();
        Ok(Self { setup, counters, subjects, changing, last_number, unsent, commands, reports })
    }

    pub fn open(&mut self, id: Id, subject: Subject, until: Option<Instant>) {
        let number = self.push(Command::Open(id, subject.clone(), until));
        // A renewal only moves the end, and need not be waited for.
        if self.subjects.insert(id, subject.clone()).as_ref() != Some(&subject) {
            self.changing.insert(subject, number);
        }
    }

    pub fn close(&mut self, id: Id) {
        if let Some(subject) = self.subjects.remove(&id) {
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
        let report = self.reports.recv().await?;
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

    fn push(&mut self, command: Command) -> u64 {
        self.last_number += 1;
        self.unsent.push((self.last_number, command));
        self.last_number
    }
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
                Command::Open(id, subject, until) => table.open(now, id, subject, until).await,
                Command::Close(id) => table.close(id),
                Command::Measure(id) => report.readings.push((number, table.measure(now, id).await)),
            }
            report.last_number = number;
        }
        report.failed = table.apply(Instant::now()).await;
        report.counters = table.counters.clone();
        let _ = reporter.send(report);
    }
    table.stop().await;
}
