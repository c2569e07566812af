//! The spool: the file that holds requests until they are answered. It is created when first needed.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::{Duration, Instant};

use panalab_common::config::Location;
use panalab_common::db::outbox::{self, Outbox, Ticket};
use panalab_common::db::{self, Database, Error, Job, Schema, Store, radius_records};
use panalab_common::diameter::Message;
use panalab_common::diameter::app::Origin;
use panalab_common::ops::cli::Failure;
use panalab_common::refusal::Refusal;
use panalab_common::timers::earliest;

use super::Event;

const SCHEMA: Schema = Schema { table: "panalab_spool_version", migrations: &[outbox::TABLE, radius_records::TABLES] };
const RETRY: Duration = Duration::from_secs(1);

pub struct Spool {
    pub outbox: Outbox,
    store: Store<Self>,
    origin: Origin,
    /// The writes that are not on disk yet, in their order.
    unwritten: Vec<Write>,
    /// When they are tried again after a failure.
    retry_at: Option<Instant>,
    /// Only one batch is written at a time, so that a failure cannot change the order.
    has_batch: bool,
    events: VecDeque<Event>,
}

type Write = Arc<dyn Fn(&mut dyn Database) -> Result<(), Error> + Send + Sync>;

impl Spool {
    /// What an earlier run has left becomes due, including the stop records of the sessions that it had when it crashed.
    pub(super) fn open(now: Instant, location: Location, origin: Origin) -> Result<Self, Failure> {
        let failure =
            |error: &dyn std::fmt::Display| Failure::usage(format!("cannot use the spool {location}: {error}"));
        db::check(&location, &SCHEMA).map_err(|error| failure(&error))?;
        let store = Store::start(location.clone(), SCHEMA, None).map_err(|error| failure(&error))?;
        let (outbox, unwritten, has_batch, events) = Default::default();
        let mut spool = Self { outbox, store, origin, unwritten, retry_at: None, has_batch, events };
        // The write waits for the loop's first turn, so that a NAS that fails to start leaves a running one's spool alone.
        if matches!(&location, Location::Sqlite(path) if path.exists()) {
            spool.retry_at = Some(now);
            spool.write(now, |database| outbox::recover(database, ""));
        }
        Ok(spool)
    }

    pub fn location(&self) -> &Location {
        &self.store.location
    }

    /// Waits until the spool's thread has finished some jobs. Cancel-safe.
    pub async fn wait(&mut self) {
        match self.store.results().await {
            Some(done) => done.finish(self, Instant::now()),
            None => std::future::pending().await,
        }
    }

    pub fn take_answer(&mut self, now: Instant, ticket: Ticket, answer: Result<Message, Refusal>) {
        self.store.submit(now, "", self.outbox.conclude(now, ticket, answer), |_, _, _| {});
    }

    /// A write that fails is kept in memory, and tried again in its order.
    pub(super) fn write(
        &mut self,
        now: Instant,
        write: impl Fn(&mut dyn Database) -> Result<(), Error> + Send + Sync + 'static,
    ) {
        self.unwritten.push(Arc::new(write));
        self.write_batch(now);
    }

    /// Runs a job that posts an access point's record, once. Its outcome becomes [`Event::RecordSpooled`].
    pub(super) fn write_record(&mut self, now: Instant, number: u64, job: impl Job<Result<(), Refusal>>) {
        self.store.submit(now, "", job, move |spool, now, outcome| {
            spool.outbox.wake(now);
            spool.events.push_back(Event::RecordSpooled(number, outcome.flatten()));
        });
    }

    pub(super) fn next_event(&mut self, now: Instant) -> Option<Event> {
        if let Some(job) = self.outbox.claim(now) {
            self.store.submit(now, "", job, |spool, now, claimed| {
                for ticket in spool.outbox.take(now, claimed) {
                    let request = spool.origin.copy(&ticket.request);
                    spool.events.push_back(Event::SendSpooled(ticket, request));
                }
            });
        }
        self.events.pop_front()
    }

    pub(super) fn length(&self) -> usize {
        self.outbox.length + self.unwritten.len()
    }

    pub(super) fn is_writing(&self) -> bool {
        self.has_batch
    }

    pub(super) fn deadline(&self) -> Option<Instant> {
        earliest([self.outbox.deadline(), self.retry_at])
    }

    pub(super) fn expire(&mut self, now: Instant) {
        if self.retry_at.take_if(|at| *at <= now).is_some() {
            self.write_batch(now);
        }
    }

    fn write_batch(&mut self, now: Instant) {
        if self.has_batch || self.retry_at.is_some() || self.unwritten.is_empty() {
            return;
        }
        let (batch, count) = (self.unwritten.clone(), self.unwritten.len());
        self.has_batch = true;
        let job = move |database: &mut dyn Database| batch.iter().try_for_each(|write| write(database));
        self.store.submit(now, "", job, move |spool, now, outcome| {
            spool.has_batch = false;
            if outcome.is_err() {
                spool.retry_at = Some(now + RETRY);
                return;
            }
            spool.unwritten.drain(..count);
            spool.outbox.wake(now);
            spool.write_batch(now);
        });
    }
}
