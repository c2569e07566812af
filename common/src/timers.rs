//! Deadlines and rates, on a clock that the caller supplies.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::time::{Duration, Instant};

/// A time, and a serial number that tells equal times apart.
type Place = (Instant, u64);

/// The deadlines of many sessions, earliest first. Each session keeps its own in a [`Deadline`].
#[derive(Debug)]
pub struct Timers<K> {
    /// The latest comes first. A new deadline is nearly always the latest, and the map searches each node from its start.
    keys: BTreeMap<Reverse<Place>, K>,
    serial: u64,
}

/// Where one session stands in [`Timers`].
#[derive(Debug, Default)]
pub struct Deadline(Option<Place>);

impl<K> Default for Timers<K> {
    fn default() -> Self {
        Self { keys: BTreeMap::new(), serial: 0 }
    }
}

impl<K: Clone> Timers<K> {
    /// Moves a session's deadline to `at`, or cancels it.
    pub fn set(&mut self, key: &K, deadline: &mut Deadline, at: Option<Instant>) {
        if deadline.0.map(|(old, _)| old) == at {
            return;
        }
        self.serial += 1;
        if let Some(old) = std::mem::replace(&mut deadline.0, at.map(|at| (at, self.serial))) {
            self.keys.remove(&Reverse(old));
        }
        if let Some(place) = deadline.0 {
            self.keys.insert(Reverse(place), key.clone());
        }
    }

    /// Like [`Self::set`], but leaves a deadline that is too early where it is. That suits a session that moves its
    /// deadline with every message, and does not mind being woken for nothing.
    pub fn advance(&mut self, now: Instant, key: &K, deadline: &mut Deadline, at: Option<Instant>) {
        if deadline.0.zip(at).is_none_or(|((old, _), at)| old <= now || at < old) {
            self.set(key, deadline, at);
        }
    }
}

impl<K> Timers<K> {
    /// Adds a deadline that is never moved or cancelled.
    pub fn add(&mut self, key: K, at: Instant) {
        self.serial += 1;
        self.keys.insert(Reverse((at, self.serial)), key);
    }

    pub fn next(&self) -> Option<Instant> {
        self.keys.last_key_value().map(|(Reverse((at, _)), _)| *at)
    }

    /// Takes one session that is due. Its next deadline must be later than `now`.
    pub fn pop_due(&mut self, now: Instant) -> Option<K> {
        self.keys.last_entry().filter(|earliest| earliest.key().0.0 <= now).map(|earliest| earliest.remove())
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
