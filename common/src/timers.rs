//! Deadlines and rates, on a clock that the caller supplies.

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

/// The deadlines of many sessions, earliest first. Each session keeps its own in a [`Deadline`].
#[derive(Debug)]
pub struct Timers<K>(BTreeSet<(Instant, K)>);

/// Where one session stands in [`Timers`].
#[derive(Debug, Default)]
pub struct Deadline(Option<Instant>);

impl<K> Default for Timers<K> {
    fn default() -> Self {
        Self(BTreeSet::new())
    }
}

impl<K: Ord + Clone> Timers<K> {
    /// Moves a session's deadline to `at`, or cancels it.
    pub fn set(&mut self, key: &K, deadline: &mut Deadline, at: Option<Instant>) {
        if deadline.0 == at {
            return;
        }
        if let Some(old) = std::mem::replace(&mut deadline.0, at) {
            self.0.remove(&(old, key.clone()));
        }
        if let Some(at) = at {
            self.0.insert((at, key.clone()));
        }
    }

    pub fn next(&self) -> Option<Instant> {
        self.0.first().map(|(at, _)| *at)
    }

    /// Takes one session that is due. Its next deadline must be later than `now`.
    pub fn pop_due(&mut self, now: Instant) -> Option<K> {
        self.next().filter(|at| *at <= now)?;
        self.0.pop_first().map(|(_, key)| key)
    }
}

/// The earliest of several deadlines, any of which may be unset.
pub fn earliest(deadlines: impl IntoIterator<Item = Option<Instant>>) -> Option<Instant> {
    deadlines.into_iter().flatten().min()
}

/// Whether a deadline is set and has come.
pub fn is_due(deadline: Option<Instant>, now: Instant) -> bool {
    deadline.is_some_and(|at| at <= now)
}

/// Admits a steady number of events a second, and a burst of one second's worth.
#[derive(Debug, Default)]
pub struct RateLimit {
    paid_until: Option<Instant>,
}

impl RateLimit {
    pub fn admit(&mut self, now: Instant, per_second: u32) -> bool {
        let second = Duration::from_secs(1);
        let Some(cost) = second.checked_div(per_second) else { return false };
        let paid_until = self.paid_until.map_or(now, |paid| paid.max(now)) + cost;
        let admitted = paid_until <= now + second;
        if admitted {
            self.paid_until = Some(paid_until);
        }
        admitted
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_moved_deadline_fires_once_at_its_new_time() {
        let now = Instant::now();
        let later = now + Duration::from_secs(2);
        let (mut timers, mut deadline) = (Timers::default(), Deadline::default());
        timers.set(&7, &mut deadline, Some(now));
        timers.set(&7, &mut deadline, Some(later));
        assert_eq!([timers.pop_due(now), timers.pop_due(later), timers.pop_due(later)], [None, Some(7), None]);
    }

    #[test]
    fn a_rate_limit_admits_a_burst_and_then_its_rate() {
        let now = Instant::now();
        let mut limit = RateLimit::default();
        assert_eq!((0..50).filter(|_| limit.admit(now, 10)).count(), 10);
        assert_eq!((0..50).filter(|_| limit.admit(now + Duration::from_millis(300), 10)).count(), 3);
    }
}
