//! Removes the accounting records that are older than `accounting.retention`.

use std::time::{Duration, Instant};

use panalab_common::db::{Database, clock};
use tracing::info;

use crate::config::AaaSetup;
use crate::dispatch::{Context, Role};
use crate::store::records::{self, PURGE_BATCH};

const INTERVAL: Duration = Duration::from_secs(60);
/// The wait between two batches of deletions, so that logins and new accounting records get time on the database.
const PAUSE: Duration = Duration::from_millis(20);

#[derive(Default)]
pub struct Retention {
    kept_for: Option<Duration>,
    /// Absent while a batch is being removed.
    next_batch: Option<Instant>,
    /// How many records the batches of this round have removed.
    removed: usize,
}

impl Role for Retention {
    fn configure(&mut self, cx: &mut Context<'_>, setup: &AaaSetup) {
        self.kept_for = setup.accounting.as_ref().and_then(|accounting| accounting.retention);
        self.next_batch = self.kept_for.map(|_| cx.now);
    }

    fn deadline(&self) -> Option<Instant> {
        self.next_batch
    }

    fn expire(&mut self, cx: &mut Context<'_>) {
        let due = self.next_batch.take_if(|at| *at <= cx.now);
        let Some(kept_for) = due.and(self.kept_for) else { return };
        // The time of arrival counts too, or the records of a NAS whose clock is wrong would go at once.
        let limit = clock().saturating_sub(kept_for.as_millis() as i64);
        let job = move |database: &mut dyn Database| records::purge(database, limit, limit);
        cx.query("", job, move |role: &mut Self, cx, count| {
            role.removed += count.as_ref().unwrap_or(&0);
            let has_more = count == Ok(PURGE_BATCH);
            role.next_batch = Some(cx.now + if has_more { PAUSE } else { INTERVAL.min(kept_for) });
            if !has_more && role.removed > 0 {
                let count = std::mem::take(&mut role.removed);
                info!(event = "purged", count, "records that were past their retention have been removed: {count}");
            }
        });
    }
}
