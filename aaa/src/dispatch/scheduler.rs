//! The work that waits for the roles: at once, at a later time, or after a job on another thread.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use panalab_common::db::Store;
use panalab_common::diameter::node::Request;
use panalab_common::ops::workers::Workers;
use panalab_common::timers::Timers;

use super::{Callback, Ending, Event, RadiusQueues};
use crate::auth::Engine;

/// One thing for the server to hand to its roles.
pub enum Task {
    /// With the position of the first role that is asked.
    Request(usize, Request),
    /// With the position of the first role that sees it.
    Event(usize, Event),
    Callback(Callback),
}

pub type TaskQueue = VecDeque<Task>;

pub struct Scheduler {
    pub tasks: TaskQueue,
    pub timers: Timers<Callback>,
    pub store: Store<TaskQueue>,
    pub workers: Workers<Callback>,
    pub radius: RadiusQueues,
    /// For how long requests have arrived faster than they were read.
    pub link_lag: Duration,
}

impl Scheduler {
    pub fn new(store: Store<TaskQueue>) -> Self {
        let (tasks, timers, workers, radius, link_lag) = Default::default();
        Self { tasks, timers, store, workers, radius, link_lag }
    }

    /// Waits until the store or a worker has finished a job, and queues the job's callback. Cancel-safe.
    pub async fn wait(&mut self) {
        tokio::select! {
            callbacks = self.workers.results() => self.tasks.extend(callbacks.into_iter().map(Task::Callback)),
            Some(done) = self.store.results() => done.finish(&mut self.tasks, Instant::now()),
        }
    }

    /// Queues the callbacks whose time has come.
    pub fn expire(&mut self, now: Instant) {
        self.tasks.extend(std::iter::from_fn(|| self.timers.pop_due(now)).map(Task::Callback));
    }

    /// Queues an event for each session that has ended, so that roles learn of an end before anything that follows it.
    pub fn report_ended_sessions(&mut self, engine: &mut Engine) {
        for ended in engine.take_ended() {
            self.tasks.push_back(Task::Event(0, Event::SessionEnded(Box::new(Ending { ended, writes: Vec::new() }))));
        }
    }
}
