//! Writes logs and recordings from a thread of their own, so that a reader who has stopped cannot stop a server.

use std::fs::File;
use std::io::{self, Write};
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError, Weak};
use std::time::Duration;

use zeroize::Zeroize;

/// How long the exit waits for a reader that takes nothing.
const EXIT_TIMEOUT: Duration = Duration::from_millis(500);
/// A pipe takes this much without mixing it with what other processes write.
const PIPE_BUF: usize = 4096;

static ALL: Mutex<Vec<Weak<Shared>>> = Mutex::new(Vec::new());

/// A file, and a bounded queue before it. Each record is taken whole or not at all.
#[derive(Clone, Debug)]
pub struct QueuedFile(Arc<Shared>);

#[derive(Debug)]
struct Shared {
    limit: usize,
    queue: Mutex<Queue>,
    has_records: Condvar,
    has_progressed: Condvar,
}

#[derive(Debug, Default)]
struct Queue {
    records: Vec<u8>,
    /// Where each run of records ends that is written in one call.
    ends: Vec<usize>,
    /// Also counts what the thread has taken and not yet written.
    unwritten: usize,
    failure: Option<io::Error>,
}

impl QueuedFile {
    /// At most `limit` bytes wait for the file.
    pub fn new(file: File, limit: usize) -> io::Result<Self> {
        let (queue, has_records, has_progressed) = Default::default();
        let shared = Arc::new(Shared { limit, queue, has_records, has_progressed });
        let own = shared.clone();
        std::thread::Builder::new().name("writer".into()).spawn(move || own.write_to(file))?;
        ALL.lock().unwrap_or_else(PoisonError::into_inner).push(Arc::downgrade(&shared));
        Ok(Self(shared))
    }

    /// Fails if the queue is full, or if an earlier write has failed.
    pub fn push(&self, record: &[u8]) -> io::Result<()> {
        let mut queue = self.0.lock();
        if let Some(failure) = queue.failure.take() {
            return Err(failure);
        } else if queue.unwritten + record.len() > self.0.limit {
            return Err(io::Error::other(format!("{} MiB are waiting for its reader", self.0.limit >> 20)));
        }
        let (start, was_idle) = (queue.ends.last().copied().unwrap_or(0), queue.unwritten == 0);
        let end = queue.records.len();
        queue.ends.extend((end > start && end - start + record.len() > PIPE_BUF).then_some(end));
        queue.records.extend_from_slice(record);
        queue.unwritten += record.len();
        drop(queue);
        if was_idle {
            self.0.has_records.notify_one();
        }
        Ok(())
    }
}

/// Waits until all queues are empty, or their readers have stopped taking anything.
pub(super) fn drain_all() {
    let all = Vec::from_iter(ALL.lock().unwrap_or_else(PoisonError::into_inner).iter().filter_map(Weak::upgrade));
    for shared in all {
        while shared.await_progress() {}
    }
}

impl Shared {
    fn lock(&self) -> MutexGuard<'_, Queue> {
        self.queue.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Says whether there is more to wait for.
    fn await_progress(&self) -> bool {
        let queue = self.lock();
        let before = queue.unwritten;
        let is_stuck = |queue: &mut Queue| before > 0 && queue.unwritten >= before;
        let waited = self.has_progressed.wait_timeout_while(queue, EXIT_TIMEOUT, is_stuck);
        waited.is_ok_and(|(queue, waited)| queue.unwritten > 0 && !waited.timed_out())
    }

    fn write_to(&self, mut file: File) {
        loop {
            let waited = self.has_records.wait_while(self.lock(), |queue| queue.records.is_empty());
            let mut queue = waited.unwrap_or_else(PoisonError::into_inner);
            let (mut records, ends) = (std::mem::take(&mut queue.records), std::mem::take(&mut queue.ends));
            drop(queue);
            let mut start = 0;
            for end in ends.into_iter().chain([records.len()]) {
                let outcome = file.write_all(&records[start..end]);
                let mut queue = self.lock();
                (queue.unwritten, queue.failure) = (queue.unwritten - (end - start), outcome.err());
                start = end;
                self.has_progressed.notify_all();
            }
            // A key log or a capture holds keys.
            records.zeroize();
        }
    }
}

#[cfg(test)]
mod tests {
    use std::io::Read;

    use super::*;

    #[test]
    fn records_are_refused_whole_while_nobody_reads_and_those_taken_arrive_in_order() {
        let (mut reader, writer) = io::pipe().expect("a pipe");
        let file = QueuedFile::new(std::os::fd::OwnedFd::from(writer).into(), 1 << 20).expect("a thread");
        let record = |number: usize| format!("{number:099}\n");
        let taken = (0..).take_while(|number| file.push(record(*number).as_bytes()).is_ok()).count();
        assert!((10_000..12_000).contains(&taken), "{taken}");
        let mut read = vec![0; taken * 100];
        reader.read_exact(&mut read).expect("all that was taken");
        assert!(read == String::from_iter((0..taken).map(record)).into_bytes());
    }
}
