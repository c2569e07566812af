//! Charges the sessions of the last run again. Its graceful stop has closed their credit sessions.

use std::sync::Arc;
use std::time::{Duration, Instant};

use panalab_common::db::{Database, outbox};
use panalab_common::diameter::Application;

use super::Prepaid;
use crate::auth::Session;
use crate::dispatch::Context;

const POLL: Duration = Duration::from_millis(200);
/// After this time a credit server that is still away counts as failed, and `on_failure` decides.
const MAX_WAIT: Duration = Duration::from_secs(60);

impl Prepaid {
    pub(super) fn open_again(&mut self, cx: &mut Context<'_>, key: Arc<str>) {
        self.to_reopen.push(key);
        if self.to_reopen.len() == 1 {
            await_terminations(cx, i64::MAX, cx.now + MAX_WAIT);
        }
    }
}

/// The old reservations may hold a whole balance, so their terminations must have left the outbox first. Those are the
/// credit requests up to the number `last`.
fn await_terminations(cx: &mut Context<'_>, last: i64, deadline: Instant) {
    let job = move |database: &mut dyn Database| outbox::last_waiting(database, Application::CREDIT, last);
    cx.query("", job, move |prepaid: &mut Prepaid, cx, waiting| {
        if let Some(last) = waiting.unwrap_or(Some(last)).filter(|_| cx.now < deadline) {
            return cx.after(POLL, move |_: &mut Prepaid, cx, ()| await_terminations(cx, last, deadline));
        }
        for key in std::mem::take(&mut prepaid.to_reopen) {
            if cx.engine.session(&key).is_some_and(Session::is_access) && !prepaid.sessions.contains_key(&key) {
                prepaid.open(cx, key, None);
            }
        }
    });
}
