//! What a load is to do, and when each of its logins or flows is due.

use std::num::{NonZeroU64, NonZeroUsize};
use std::path::PathBuf;
use std::time::{Duration, Instant};

use crate::config::Time;
use crate::ops::cli::at_least_one;

/// How long after the duration a login that is behind its time may still start.
const OVERTIME: Duration = Duration::from_secs(1);
const DEFAULT_COUNT: u64 = 1000;
const DEFAULT_CONCURRENCY: usize = 64;
const DEFAULT_CONCURRENCY_AT_A_RATE: usize = 10_000;

/// The flags of a load.
#[derive(Clone, Debug, clap::Args)]
#[command(next_help_heading = "Load")]
pub struct Plan {
    /// How many logins or flows in all [default: 1000, unless there is a duration]
    #[arg(short = 'n', long, value_name = "N", value_parser = at_least_one::<NonZeroU64>)]
    pub(super) count: Option<NonZeroU64>,
    /// For how long they are started, such as 30s
    #[arg(short, long, value_name = "TIME")]
    pub duration: Option<Time>,
    /// How many at a time [default: 64; with a rate, at most 10000]
    #[arg(short, long, value_name = "N", value_parser = at_least_one::<NonZeroUsize>)]
    pub(super) concurrency: Option<NonZeroUsize>,
    /// Start this many a second, whether or not the earlier ones have ended
    #[arg(short, long, value_name = "N", value_parser = rate)]
    pub(super) rate: Option<f64>,
    /// Rise evenly from nothing to the rate, or else to the concurrency, in this time
    #[arg(long, value_name = "TIME")]
    pub ramp_up: Option<Time>,
    /// Fall evenly to nothing in this last part of the duration
    #[arg(long, value_name = "TIME")]
    pub(super) ramp_down: Option<Time>,
    /// Take users in turn from a CSV file with the columns identity and password; identity, cert and key; or imsi, k and opc
    #[arg(long, value_name = "FILE", conflicts_with = "user_count")]
    pub users: Option<PathBuf>,
    /// An n in braces, in the identity and the password, counts from 1 to this and starts again; so does a SIM's IMSI [default: no end]
    #[arg(long, value_name = "N", value_parser = at_least_one::<NonZeroU64>)]
    pub user_count: Option<NonZeroU64>,
    /// Do not log out, so that the sessions stay at the server
    #[arg(long)]
    pub stay: bool,
    /// Exit 1 if more fail: a number, or a share such as 0.5%
    #[arg(long, value_name = "N", default_value = "0", help_heading = "Thresholds")]
    pub(super) max_failures: Allowance,
    /// Exit 1 if fewer succeed in a second
    #[arg(long, value_name = "N", value_parser = rate, help_heading = "Thresholds")]
    pub(super) min_rate: Option<f64>,
    /// Exit 1 if the median latency is longer
    #[arg(long, value_name = "TIME", help_heading = "Thresholds")]
    pub(super) max_p50: Option<Time>,
    /// Exit 1 if the 99th percentile is longer
    #[arg(long, value_name = "TIME", help_heading = "Thresholds")]
    pub(super) max_p99: Option<Time>,
}

impl Plan {
    /// Refuses flags that contradict each other.
    pub fn check(&self) -> Result<(), &'static str> {
        let ramps: Duration = [self.ramp_up, self.ramp_down].into_iter().flatten().map(|time| time.0).sum();
        match self.duration {
            None if self.ramp_down.is_some() => Err("a ramp down needs a duration, at whose end it lies"),
            Some(duration) if duration.0 < ramps => Err("the ramps together are longer than the duration"),
            _ => Ok(()),
        }
    }

    /// For how long runs are started, as far as the flags tell.
    pub fn scheduled_time(&self) -> Duration {
        let by_rate = self.rate.map(|rate| self.count.map_or(DEFAULT_COUNT, u64::from) as f64 / rate);
        let by_rate =
            by_rate.and_then(|seconds| Duration::try_from_secs_f64(seconds.min(1e9)).ok()).unwrap_or_default();
        self.duration.map_or(by_rate + self.ramp_up.map_or(Duration::ZERO, |time| time.0), |time| time.0)
    }
}

/// How many runs may fail.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Allowance {
    Count(u64),
    Percent(f64),
}

impl Allowance {
    pub fn of(self, logins: u64) -> u64 {
        match self {
            Self::Count(count) => count,
            Self::Percent(percent) => (logins as f64 * percent / 100.0) as u64,
        }
    }
}

impl std::str::FromStr for Allowance {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let allowance = match text.strip_suffix('%') {
            Some(share) => share.trim().parse().ok().filter(|share| (0.0..=100.0).contains(share)).map(Self::Percent),
            None => text.parse().ok().map(Self::Count),
        };
        allowance.ok_or("write a whole number, or a share such as 0.5%")
    }
}

fn rate(text: &str) -> Result<f64, &'static str> {
    text.parse().ok().filter(|rate| (0.001..=1e9).contains(rate)).ok_or("write how many in a second, from 0.001 up")
}

/// Says when the next login is meant to start.
#[derive(Debug)]
pub(super) struct Pace {
    began: Instant,
    ends: Option<Instant>,
    count: Option<u64>,
    rate: Option<f64>,
    concurrency: usize,
    /// The lengths of the two ramps, in seconds.
    up: f64,
    down: f64,
    pub started: u64,
}

impl Pace {
    pub fn new(plan: &Plan, began: Instant) -> Self {
        let defaults = if plan.rate.is_some() { DEFAULT_CONCURRENCY_AT_A_RATE } else { DEFAULT_CONCURRENCY };
        Self {
            began,
            ends: plan.duration.map(|time| began + time.0),
            count: plan.count.map(u64::from).or(plan.duration.is_none().then_some(DEFAULT_COUNT)),
            rate: plan.rate,
            concurrency: plan.concurrency.map_or(defaults, usize::from),
            up: plan.ramp_up.map_or(0.0, |time| time.0.as_secs_f64()),
            down: plan.ramp_down.map_or(0.0, |time| time.0.as_secs_f64()),
            started: 0,
        }
    }

    /// At a rate the times are fixed beforehand. So a login that had to wait for a place is late, and its latency
    /// shows that; counting from when it did start would hide a server's stalls.
    pub fn next(&self, now: Instant) -> Option<Instant> {
        let due = self.scheduled().map_or(now, |time| self.began + time);
        (self.count.is_none_or(|count| self.started < count)
            && self.ends.is_none_or(|ends| due < ends && now < ends + OVERTIME))
        .then_some(due)
    }

    /// The time that the rate allots to the logins that have started.
    fn scheduled(&self) -> Option<Duration> {
        // Without ramps it would be this. The runs that a ramp holds grow with the square of its time.
        let even = self.started as f64 / self.rate?;
        let left = self.at_full_rate().map(|total| total - even).filter(|left| *left < self.down / 2.0);
        Some(Duration::from_secs_f64(match (left, self.ends) {
            _ if even < self.up / 2.0 => (2.0 * self.up * even).sqrt(),
            (Some(left), Some(ends)) => (ends - self.began).as_secs_f64() - (2.0 * self.down * left.max(0.0)).sqrt(),
            _ => even + self.up / 2.0,
        }))
    }

    /// In how many seconds the full rate would start as many runs as the duration holds.
    fn at_full_rate(&self) -> Option<f64> {
        Some((self.ends? - self.began).as_secs_f64() - (self.up + self.down) / 2.0)
    }

    pub fn has_room(&self, now: Instant, ended: u64) -> bool {
        let rising = (self.up > 0.0).then(|| (now - self.began).as_secs_f64() / self.up);
        let falling = self.ends.filter(|_| self.down > 0.0).map(|ends| (ends - now).as_secs_f64() / self.down);
        let share = rising.into_iter().chain(falling).filter(|_| self.rate.is_none()).fold(1.0, f64::min);
        self.started - ended < ((self.concurrency as f64 * share).ceil() as u64).max(1)
    }

    pub fn narrow(&mut self, concurrency: u64) {
        self.concurrency = concurrency as usize;
    }

    /// How many were due and never started. Ask once there is no next.
    pub fn missed(&self) -> u64 {
        let planned = self.rate.zip(self.at_full_rate()).filter(|_| self.next(self.began).is_some());
        let due = planned.map_or(0, |(rate, seconds)| (seconds * rate).ceil() as u64);
        due.min(self.count.unwrap_or(u64::MAX)).saturating_sub(self.started)
    }

    /// At a rate the last login has its interval too, or two logins a second apart would make two a second.
    pub fn elapsed(&self, now: Instant) -> Duration {
        (now - self.began).max(self.scheduled().unwrap_or_default())
    }

    pub fn stop(&mut self) {
        self.count = Some(self.started);
    }

    /// How much of the load has been started, from 0 to 1.
    pub fn progress(&self, now: Instant) -> f64 {
        let by_count = self.count.map_or(0.0, |count| self.started as f64 / count.max(1) as f64);
        self.ends.map_or(0.0, |ends| (now - self.began).div_duration_f64(ends - self.began)).max(by_count).min(1.0)
    }
}

#[cfg(test)]
mod tests {
    use clap::{Args, FromArgMatches};

    use super::*;

    fn pace(flags: &str, began: Instant) -> Pace {
        let command = Plan::augment_args(clap::Command::new("load").no_binary_name(true));
        Pace::new(&Plan::from_arg_matches(&command.get_matches_from(flags.split(' '))).unwrap(), began)
    }

    #[test]
    fn a_rate_rises_and_falls_evenly() {
        let (began, mut each_second) = (Instant::now(), [0; 6]);
        let mut pace = pace("-r 100 -d 6s --ramp-up 2s --ramp-down 2s", began);
        while let Some(due) = pace.next(began) {
            each_second[(due - began).as_secs() as usize] += 1;
            pace.started += 1;
        }
        assert_eq!((each_second, pace.missed()), ([25, 75, 100, 100, 75, 25], 0));
    }

    #[test]
    fn a_concurrency_rises_and_falls_evenly() {
        let began = Instant::now();
        let mut pace = pace("-c 100 -d 10s --ramp-up 4s --ramp-down 2s", began);
        let mut room = |seconds| {
            let is_full = |started: &u64| {
                pace.started = *started;
                !pace.has_room(began + Duration::from_secs(seconds), 0)
            };
            (0..).find(is_full).unwrap()
        };
        assert_eq!([0, 1, 4, 8, 9].map(&mut room), [1, 25, 100, 100, 50]);
    }
}
