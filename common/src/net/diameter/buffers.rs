//! Counts the memory in the buffers of all links together, so that many slow peers hold no more than one may.

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

const LIMIT: usize = 64 << 20;

#[derive(Clone, Default)]
pub(super) struct Budget(Arc<AtomicUsize>);

/// One link's part of a budget. It is given back when the last clone is dropped.
#[derive(Clone)]
pub(super) struct Share(Arc<Part>);

struct Part {
    size: AtomicUsize,
    budget: Budget,
}

impl Budget {
    pub fn share(&self) -> Share {
        Share(Arc::new(Part { size: AtomicUsize::new(0), budget: self.clone() }))
    }

    pub fn is_exceeded(&self) -> bool {
        self.0.load(Relaxed) > LIMIT
    }
}

impl Share {
    pub fn size(&self) -> usize {
        self.0.size.load(Relaxed)
    }

    pub fn grow(&self, bytes: usize) {
        self.resize(self.size() + bytes);
    }

    pub fn shrink(&self, bytes: usize) {
        self.resize(self.size().saturating_sub(bytes));
    }

    /// The tasks of links run on the thread of their node, so no other change comes between the read and the write.
    pub fn resize(&self, size: usize) {
        self.0.budget.0.fetch_add(size.wrapping_sub(self.0.size.swap(size, Relaxed)), Relaxed);
    }

    pub fn is_over_budget(&self) -> bool {
        self.0.budget.is_exceeded()
    }
}

impl Drop for Part {
    fn drop(&mut self) {
        self.budget.0.fetch_sub(*self.size.get_mut(), Relaxed);
    }
}
