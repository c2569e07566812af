//! The one pool of threads, for work that would hold up a server's loop. It has a thread for each core.

use std::collections::VecDeque;
use std::panic::AssertUnwindSafe;
use std::sync::{Arc, LazyLock, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use tokio::sync::mpsc;

use crate::Random;

/// While more jobs wait, a thread collects results for this long, because waking the loop for each costs more.
const COLLECT_FOR: Duration = Duration::from_millis(5);
/// Waking other cores for fewer messages than this costs more than it gains.
const MIN_PARALLEL_BATCH: usize = 256;

/// How many cores the process may use.
pub fn cores() -> usize {
    static CORES: LazyLock<usize> = LazyLock::new(|| std::thread::available_parallelism().map_or(1, usize::from));
    *CORES
}

/// Whether a batch of this many messages should be shared among the cores. Only a busy server reads such a batch.
pub fn is_worth_spreading(messages: usize) -> bool {
    messages >= MIN_PARALLEL_BATCH && cores() > 1 && has_pool()
}

/// Starts the pool at the first call. False if the system gives us no threads.
fn has_pool() -> bool {
    static HAS_POOL: LazyLock<bool> = LazyLock::new(|| {
        rayon::ThreadPoolBuilder::new().num_threads(cores()).thread_name(|_| "worker".into()).build_global().is_ok()
    });
    *HAS_POOL
}

/// A queue of jobs that the pool runs in order of arrival. `R` is a job's result.
pub struct Workers<R> {
    shared: Arc<Shared<R>>,
    results: mpsc::UnboundedReceiver<Vec<R>>,
}

/// Hands a result to [`Workers::results`] from any thread.
pub struct ResultSender<R>(mpsc::UnboundedSender<Vec<R>>);

struct Shared<R> {
    queue: Mutex<Queue<R>>,
    results: mpsc::UnboundedSender<Vec<R>>,
}

struct Queue<R> {
    /// Each job with the time at which it was submitted.
    jobs: VecDeque<(Instant, Task<R>)>,
    /// How many threads of the pool are taking jobs.
    active_threads: usize,
}

type Task<R> = Box<dyn FnOnce(&mut Random) -> R + Send>;

impl<R> Default for Workers<R> {
    fn default() -> Self {
        let (sender, results) = mpsc::unbounded_channel();
        let queue = Mutex::new(Queue { jobs: VecDeque::new(), active_threads: 0 });
        Self { shared: Arc::new(Shared { queue, results: sender }), results }
    }
}

impl<R: Send + 'static> Workers<R> {
    pub fn submit(&mut self, now: Instant, job: impl FnOnce(&mut Random) -> R + Send + 'static) {
        if !has_pool() {
            return self.sender().send(job(&mut Random::from_system()));
        }
        let mut queue = self.shared.lock();
        queue.jobs.push_back((now, Box::new(job)));
        if queue.active_threads < cores() {
            queue.active_threads += 1;
            self.shared.clone().spawn();
        }
    }

    /// How long the oldest job has waited for a thread.
    pub fn delay(&self, now: Instant) -> Duration {
        self.shared.lock().jobs.front().map_or(Duration::ZERO, |(since, _)| now.saturating_duration_since(*since))
    }

    pub fn sender(&self) -> ResultSender<R> {
        ResultSender(self.shared.results.clone())
    }

    /// Waits for some results. It may be cancelled.
    pub async fn results(&mut self) -> Vec<R> {
        self.results.recv().await.unwrap_or_default()
    }

    /// Some results, if any are ready.
    pub fn try_results(&mut self) -> Option<Vec<R>> {
        self.results.try_recv().ok()
    }
}

impl<R> ResultSender<R> {
    pub fn send(self, result: R) {
        let _ = self.0.send(vec![result]);
    }
}

impl<R: Send + 'static> Shared<R> {
    fn lock(&self) -> MutexGuard<'_, Queue<R>> {
        self.queue.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// The parallel batches of the loop use the same threads. So a thread takes jobs only for [`COLLECT_FOR`], and
    /// lets any such batch go first before it continues.
    fn spawn(self: Arc<Self>) {
        rayon::spawn(move || {
            let (mut random, began) = (Random::from_system(), Instant::now());
            let next = || (began.elapsed() < COLLECT_FOR).then(|| self.lock().jobs.pop_front()).flatten();
            // A job that panics has no result, and must not take the results of other jobs with it.
            let run = |(_, job): (_, Task<R>)| std::panic::catch_unwind(AssertUnwindSafe(|| job(&mut random))).ok();
            let _ = self.results.send(std::iter::from_fn(next).filter_map(run).collect());
            let mut queue = self.lock();
            if queue.jobs.is_empty() {
                queue.active_threads -= 1;
                return;
            }
            drop(queue);
            rayon::yield_now();
            self.spawn();
        });
    }
}
