//! Runs a server's database jobs on a thread of their own. Jobs that arrive during a commit share the next commit.

use std::collections::VecDeque;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::mpsc as blocking;
use std::time::{Duration, Instant};

use tokio::sync::mpsc;
use tracing::{info, warn};

use super::{Caller, Database, Error, Job, open, transaction};
use crate::config::Location;
use crate::db::Schema;
use crate::refusal::{Reason, Refusal};

const MAX_GROUP: usize = 1024;
const MAX_WAITING: usize = 100_000;
/// While a job has waited this long, new jobs are refused at once, because their clients would time out anyway.
const MAX_WAIT: Duration = Duration::from_secs(3);

/// The handle of the store's thread. `S` is the state that each job's completion callback is given.
pub struct Store<S> {
    pub location: Location,
    jobs: blocking::Sender<Box<dyn QueuedJob<S>>>,
    results: mpsc::UnboundedReceiver<Done<S>>,
    refusals: mpsc::UnboundedSender<Done<S>>,
    /// When each unfinished job was submitted.
    waiting: VecDeque<Instant>,
    /// Present if no thread runs the jobs.
    own_worker: Option<(Worker, Queue<S>)>,
}

type Queue<S> = blocking::Receiver<Box<dyn QueuedJob<S>>>;

/// A batch of jobs that have been committed or have failed.
pub struct Done<S> {
    jobs: Vec<Box<dyn QueuedJob<S>>>,
    has_waited: bool,
}

trait QueuedJob<S>: Send {
    fn subject(&self) -> &str;
    fn run(&mut self, database: &mut dyn Database) -> Result<(), Error>;
    fn fail(&mut self, refusal: Refusal);
    fn finish(self: Box<Self>, owner: &mut S, now: Instant);
}

struct Task<R, W, T> {
    subject: Box<str>,
    work: W,
    result: Option<Result<R, Refusal>>,
    then: T,
}

impl<S: 'static> Store<S> {
    /// Without a connection, one is made for the first job.
    pub fn start(location: Location, schema: Schema, database: Option<Box<dyn Database>>) -> std::io::Result<Self> {
        let mut store = Self::without_thread(location, schema, database);
        if let Some((mut worker, queue)) = store.own_worker.take() {
            let done = store.refusals.clone();
            std::thread::Builder::new().name("store".into()).spawn(move || {
                while let Ok(first) = queue.recv() {
                    let _ = done.send(worker.run_group(first, &queue));
                }
            })?;
        }
        Ok(store)
    }

    /// A store whose jobs run only in [`Self::run_waiting_jobs`], so that a test decides when they finish.
    pub fn without_thread(location: Location, schema: Schema, database: Option<Box<dyn Database>>) -> Self {
        let ((jobs, queue), (refusals, results)) = (blocking::channel(), mpsc::unbounded_channel());
        let worker = Worker { location: location.clone(), schema, database, failure: None };
        Self { location, jobs, results, refusals, waiting: VecDeque::new(), own_worker: Some((worker, queue)) }
    }

    /// For a store without a thread. `None` if no job is waiting.
    pub fn run_waiting_jobs(&mut self) -> Option<Done<S>> {
        self.results.try_recv().ok().or_else(|| {
            let (worker, queue) = self.own_worker.as_mut()?;
            let done = worker.run_group(queue.try_recv().ok()?, queue);
            self.waiting.drain(..done.jobs.len());
            Some(done)
        })
    }

    /// `then` is called once, after what `work` did is on disk. `work` may be rolled back and run again, but
    /// never after a commit that may have succeeded.
    ///
    /// Jobs with one `subject` run in order. Others run in the order of their subjects, so that servers that share a
    /// database take their locks in one order.
    pub fn submit<R: Send + 'static>(
        &mut self,
        now: Instant,
        subject: &str,
        work: impl Job<R>,
        then: impl FnOnce(&mut S, Instant, Result<R, Refusal>) + Send + 'static,
    ) {
        let mut job: Box<dyn QueuedJob<S>> = Box::new(Task { subject: subject.into(), work, result: None, then });
        if self.waiting.len() < MAX_WAITING && self.delay(now) < MAX_WAIT {
            match self.jobs.send(job) {
                Ok(()) => return self.waiting.push_back(now),
                Err(unsent) => job = unsent.0,
            }
        }
        job.fail(Reason::Overloaded.because("the store does not keep up"));
        let _ = self.refusals.send(Done { jobs: vec![job], has_waited: false });
    }

    /// How long the oldest job has waited.
    pub fn delay(&self, now: Instant) -> Duration {
        self.waiting.front().map_or(Duration::ZERO, |since| now.saturating_duration_since(*since))
    }

    /// Waits for the next batch of finished jobs. Cancel-safe.
    pub async fn results(&mut self) -> Option<Done<S>> {
        let done = self.results.recv().await?;
        self.waiting.drain(..if done.has_waited { done.jobs.len() } else { 0 });
        Some(done)
    }
}

impl<S> Done<S> {
    pub fn finish(self, owner: &mut S, now: Instant) {
        self.jobs.into_iter().for_each(|job| job.finish(owner, now));
    }
}

impl<S, R: Send, W, T> QueuedJob<S> for Task<R, W, T>
where
    W: FnMut(&mut dyn Database) -> Result<R, Error> + Send,
    T: FnOnce(&mut S, Instant, Result<R, Refusal>) + Send,
{
    fn subject(&self) -> &str {
        &self.subject
    }

    fn run(&mut self, database: &mut dyn Database) -> Result<(), Error> {
        (self.work)(database).map(|result| self.result = Some(Ok(result)))
    }

    fn fail(&mut self, refusal: Refusal) {
        self.result = Some(Err(refusal));
    }

    fn finish(self: Box<Self>, owner: &mut S, now: Instant) {
        (self.then)(
            owner,
            now,
            self.result.unwrap_or_else(|| Err(Reason::StoreFailed.because("the work was not done"))),
        );
    }
}

struct Worker {
    schema: Schema,
    location: Location,
    database: Option<Box<dyn Database>>,
    /// The last failure that was logged.
    failure: Option<String>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Locks {
    Await,
    GiveUp,
}

impl Worker {
    /// Commits `first` together with the jobs that wait behind it.
    fn run_group<S>(&mut self, first: Box<dyn QueuedJob<S>>, queue: &Queue<S>) -> Done<S> {
        let mut jobs = Vec::from_iter(std::iter::once(first).chain(queue.try_iter()).take(MAX_GROUP));
        jobs.sort_by(|one, other| one.subject().cmp(other.subject()));
        self.commit(&mut jobs, Locks::Await);
        Done { jobs, has_waited: true }
    }

    fn commit<S>(&mut self, jobs: &mut [Box<dyn QueuedJob<S>>], locks: Locks) {
        let was_connected = self.database.is_some();
        let outcome = match self.attempt(jobs, locks) {
            Err(Error::Refused(_)) if jobs.len() > 1 => {
                return jobs.chunks_mut(1).for_each(|job| self.commit(job, locks));
            }
            // Retry each job alone, so that only the jobs that need the locked row fail.
            Err(Error::Locked(_)) if jobs.len() > 1 => {
                return jobs.chunks_mut(1).for_each(|job| self.commit(job, Locks::GiveUp));
            }
            // Retry once: the database may have restarted since its last use, or aborted us as a deadlock victim.
            Err(Error::Lost(_) | Error::Refused(_)) if was_connected => self.attempt(jobs, locks),
            outcome => outcome,
        };
        let location = &self.location;
        match outcome.map_err(|error| error.to_string()) {
            Ok(()) if self.failure.take().is_some() => info!(event = "store-recovered", "{location} works again"),
            Ok(()) => {}
            Err(text) => {
                jobs.iter_mut().for_each(|job| job.fail(Reason::StoreFailed.because(&text)));
                if self.failure.as_ref() != Some(&text) {
                    warn!(event = "store-failed", reason = Reason::StoreFailed.code(), "cannot use {location}: {text}");
                    self.failure = Some(text);
                }
            }
        }
    }

    fn attempt<S>(&mut self, jobs: &mut [Box<dyn QueuedJob<S>>], locks: Locks) -> Result<(), Error> {
        let mut database =
            self.database.take().map_or_else(|| open(&self.location, &self.schema, Caller::Server), Ok)?;
        let outcome = transaction(&mut *database, |database| {
            if locks == Locks::GiveUp {
                database.set_short_lock_timeout()?;
            }
            // A job that panics fails like any other, and the thread goes on with the rest.
            let run = AssertUnwindSafe(|| jobs.iter_mut().try_for_each(|job| job.run(database)));
            catch_unwind(run)
                .unwrap_or_else(|_| Err(Error::Refused("a job has panicked, which is a bug in panalab".into())))
        });
        self.database = Some(database).filter(|_| !matches!(outcome, Err(Error::Lost(_) | Error::Uncertain(_))));
        outcome
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn a_job_that_panics_fails_alone_and_the_thread_goes_on() {
        let folder = tempfile::tempdir().expect("a folder");
        let schema = Schema { table: "version", migrations: &["CREATE TABLE notes (text TEXT)"] };
        let mut store = Store::start(Location::Sqlite(folder.path().join("store")), schema, None).expect("a thread");
        let mut outcomes: Vec<Result<usize, Reason>> = Vec::new();
        for round in [&["first", "panic", "second"][..], &["third"]] {
            for text in round.iter().copied() {
                let work = move |database: &mut dyn Database| {
                    database.query("INSERT INTO notes VALUES ($1)", &[text.into()])?;
                    assert_ne!(text, "panic");
                    Ok(database.query("SELECT text FROM notes", &[])?.len())
                };
                let note = |outcomes: &mut Vec<_>, _, outcome: Result<_, Refusal>| {
                    outcomes.push(outcome.map_err(|refusal| refusal.reason))
                };
                store.submit(Instant::now(), "", work, note);
            }
            while !store.waiting.is_empty() {
                store.results().await.expect("results").finish(&mut outcomes, Instant::now());
            }
        }
        assert_eq!(outcomes, [Ok(1), Err(Reason::StoreFailed), Ok(2), Ok(3)]);
    }
}
