//! A group of tasks that end together.

use std::time::Duration;

use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

/// Spawns tasks into a group. Its clones share the group.
#[derive(Clone, Default)]
pub struct Tasks {
    cancellation: CancellationToken,
    tracker: TaskTracker,
}

impl Tasks {
    /// Runs a task until it finishes or is cancelled. The token that is returned cancels this task alone.
    pub fn spawn(&self, task: impl Future<Output = ()> + Send + 'static) -> CancellationToken {
        let token = self.cancellation.child_token();
        // Each layer around an unboxed future would hold room for another copy of it.
        let (finished, task) = (token.clone().drop_guard(), Box::pin(task));
        self.tracker.spawn(token.clone().run_until_cancelled_owned(async move {
            let _finished = finished;
            task.await;
        }));
        token
    }

    /// Cancels all tasks of the group when the guard is dropped.
    pub fn cancel_on_drop(&self) -> tokio_util::sync::DropGuard {
        self.cancellation.clone().drop_guard()
    }

    /// Waits for the tasks to finish by themselves, for at most `limit`.
    pub async fn finish_within(&self, limit: Duration) {
        self.tracker.close();
        let _ = tokio::time::timeout(limit, self.tracker.wait()).await;
    }
}
