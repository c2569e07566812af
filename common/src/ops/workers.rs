//! Threads for work that would hold up a server's loop.

use std::collections::VecDeque;
use std::panic::AssertUnwindSafe;
use std::sync::{Arc, Condvar, LazyLock, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use tokio::sync::mpsc;

use crate::Random;

/// While more jobs wait, a thread keeps its results this long: waking the loop for each would cost more than it gains.
const HOLD: Duration = Duration::from_millis(5);

/// Waking other cores for fewer messages than this costs more than it gains.
const LEAST_SPREAD: usize = 256;

/// How many cores the process may use.
pub fn cores() -> usize {
    static CORES: LazyLock<usize> = LazyLock::new(|| std::thread::available_parallelism().map_or(1, usize::from));
    *CORES
}

/// Whether a batch of this many messages should be shared among the cores. Only a busy server reads such a batch.
pub fn is_worth_spreading(messages: usize) -> bool {
    static HAS_POOL: LazyLock<bool> = LazyLock::new(|| {
        cores() > 1 && rayon::ThreadPoolBuilder::new().num_threads(cores()).use_current_thread().build_global().is_ok()
    });
    messages >= LEAST_SPREAD && *HAS_POOL
}

type Job<R> = Box<dyn FnOnce(&mut Random) -> R + Send>;

struct Queue<R> {
    /// Each with when it was submitted.
    jobs: Mutex<VecDeque<(Instant, Job<R>)>>,
    arrival: Condvar,
}

/// One thread for each core, started at the first job. They end with the process. `R` is a job's result.
pub struct Workers<R> {
    queue: Arc<Queue<R>>,
    results: mpsc::UnboundedReceiver<Vec<R>>,
    sender: mpsc::UnboundedSender<Vec<R>>,
    threads: usize,
}

impl<R> Default for Workers<R> {
    fn default() -> Self {
        let (sender, results) = mpsc::unbounded_channel();
        Self { queue: Arc::new(Queue { jobs: Mutex::default(), arrival: Condvar::new() }), results, sender, threads: 0 }
    }
}

impl<R: Send + 'static> Workers<R> {
    pub fn submit(&mut self, now: Instant, job: impl FnOnce(&mut Random) -> R + Send + 'static) {
        if self.threads == 0 {
            self.threads = (0..cores()).filter(|_| self.spawn().is_ok()).count();
        }
        if self.threads == 0 {
            // The system gives us no thread, so we do it ourselves.
            return drop(self.sender.send(vec![job(&mut Random::from_system())]));
        }
        self.queue.lock().push_back((now, Box::new(job)));
        self.queue.arrival.notify_one();
    }

    /// How long the oldest job has waited for a thread.
    pub fn delay(&self, now: Instant) -> Duration {
        self.queue.lock().front().map_or(Duration::ZERO, |(since, _)| now.saturating_duration_since(*since))
    }

    /// Waits for some results. It may be cancelled.
    pub async fn results(&mut self) -> Vec<R> {
        self.results.recv().await.unwrap_or_default()
    }

    fn spawn(&self) -> std::io::Result<()> {
        let (queue, sender) = (self.queue.clone(), self.sender.clone());
        let work = move || {
            let mut random = Random::from_system();
            while sender.send(queue.work(&mut random)).is_ok() {}
        };
        std::thread::Builder::new().name("worker".into()).spawn(work).map(drop)
    }
}

impl<R> Queue<R> {
    fn lock(&self) -> MutexGuard<'_, VecDeque<(Instant, Job<R>)>> {
        self.jobs.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn work(&self, random: &mut Random) -> Vec<R> {
        drop(self.arrival.wait_while(self.lock(), |jobs| jobs.is_empty()));
        let began = Instant::now();
        let jobs = std::iter::from_fn(|| (began.elapsed() < HOLD).then(|| self.lock().pop_front()).flatten());
        // A job that panics has no result, and must not take its thread or the results of others with it.
        jobs.filter_map(|(_, job)| std::panic::catch_unwind(AssertUnwindSafe(|| job(random))).ok()).collect()
    }
}
