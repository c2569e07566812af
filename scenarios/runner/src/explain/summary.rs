//! Counts the outcomes, the causes and the deviations of a whole capture.

use std::collections::BTreeMap;

use super::Account;
use crate::capture::Skipped;
use crate::login::Tracker;
use crate::verdict::{Certainty, Outcome};

#[derive(Default)]
pub struct Summary {
    /// The logins, by [`Outcome`].
    pub outcomes: [usize; 3],
    /// The failed requests that belong to no login.
    others: usize,
    causes: BTreeMap<(&'static str, Certainty), usize>,
    /// How many conversations were begun again before any method.
    pub restarts: usize,
    evicted: usize,
}

impl Summary {
    pub fn add(&mut self, account: &Account<'_>) {
        *if account.kind() == "login" {
            &mut self.outcomes[account.verdict.outcome as usize]
        } else {
            &mut self.others
        } += 1;
        self.evicted += usize::from(account.login.is_evicted);
        if let Some(diagnosis) = &account.verdict.diagnosis {
            *self.causes.entry((diagnosis.cause.names().0, diagnosis.certainty)).or_default() += 1;
        }
    }

    pub fn lines(&self, tracker: &Tracker, frames: usize, user: Option<&str>) -> Vec<String> {
        let count = |outcome: Outcome| self.outcomes[outcome as usize];
        let (logins, whose) =
            (self.outcomes.iter().sum::<usize>(), user.map(|user| format!(" of {user}")).unwrap_or_default());
        let mut lines = vec![match logins {
            0 => format!("No login{whose} in {frames} frames. `panalab decode` lists the other messages."),
            _ => format!(
                "{logins} login{}{whose} in {frames} frames: {} succeeded, {} rejected, {} timed out",
                if logins == 1 { "" } else { "s" },
                count(Outcome::Success),
                count(Outcome::Rejected),
                count(Outcome::Timeout)
            ),
        }];
        lines.extend((self.others > 0).then(|| {
            format!(
                "Failed capabilities exchanges, credit requests and HSS requests outside any login: {}",
                self.others
            )
        }));
        let mut causes = Vec::from_iter(&self.causes);
        causes.sort_by_key(|(_, count)| std::cmp::Reverse(**count));
        lines.extend(
            causes.into_iter().map(|((cause, certainty), count)| format!("{count:>8}  {cause} ({})", certainty.name())),
        );
        if user.is_none() && !tracker.deviations.is_empty() {
            lines.push("Deviations from the standards, by the number of messages:".into());
            let deviations = tracker.deviations.values();
            lines.extend(deviations.map(|(count, first, at, sender)| {
                format!("{count:>8}  {}, first from {sender} in frame {}: {}", first.id.code(), at.frame, first.detail)
            }));
        }
        lines
    }

    pub fn warn(&self, tracker: &Tracker) {
        let mut skipped = Skipped::default();
        skipped.add("malformed messages, which were left out of the logins", tracker.malformed);
        skipped.add(
            "conversations that the same station began again at once, which have no verdict of their own",
            self.restarts,
        );
        skipped.add("logins that were not followed to their end, because too many were in progress", self.evicted);
        skipped.warn();
        if tracker.has_fitting_secret == Some(false) {
            let words = "no packet in the capture is made with a given secret; check that --secret is the server's";
            tracing::warn!(event = "skipped", "{words}");
        }
    }
}
