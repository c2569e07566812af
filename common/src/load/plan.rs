//! What a load is to do, and when each of its logins is due.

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
    /// How many logins in all [default: 1000, unless there is a duration]
    #[arg(short = 'n', long, value_name = "N", value_parser = at_least_one::<NonZeroU64>)]
    pub(super) count: Option<NonZeroU64>,
    /// For how long logins are started, such as 30s
    #[arg(short, long, value_name = "TIME")]
    pub(super) duration: Option<Time>,
    /// How many at a time [default: 64; with a rate, at most 10000]
    #[arg(short, long, value_name = "N", value_parser = at_least_one::<NonZeroUsize>)]
    pub(super) concurrency: Option<NonZeroUsize>,
    /// Start this many a second, whether or not the earlier ones have ended
    #[arg(short, long, value_name = "N", value_parser = rate)]
    pub(super) rate: Option<f64>,
    /// Take users in turn from a CSV file with the columns identity and password; identity, cert and key; or imsi, k and opc
    #[arg(long, value_name = "FILE", conflicts_with = "user_count")]
    pub users: Option<PathBuf>,
    /// An n in braces, in the identity and the password, counts from 1 to this and starts again; so does a SIM's IMSI [default: no end]
    #[arg(long, value_name = "N", value_parser = at_least_one::<NonZeroU64>)]
    pub(super) user_count: Option<NonZeroU64>,
    /// Do not log out, so that the sessions stay at the server
    #[arg(long)]
    pub stay: bool,
    /// Exit 1 if more logins fail: a number, or a share such as 0.5%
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

/// How many logins may fail.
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
    text.parse().ok().filter(|rate| (0.001..=1e9).contains(rate)).ok_or("write logins a second, from 0.001 up")
}

/// Says when the next login is meant to start.
#[derive(Debug)]
pub(super) struct Pace {
    began: Instant,
    ends: Option<Instant>,
    count: Option<u64>,
    rate: Option<f64>,
    concurrency: usize,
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
        self.rate.map(|rate| Duration::from_secs_f64(self.started as f64 / rate))
    }

    pub fn has_room(&self, ended: u64) -> bool {
        self.started - ended < self.concurrency as u64
    }

    pub fn narrow(&mut self, concurrency: u64) {
        self.concurrency = concurrency as usize;
    }

    /// How many were due and never started. Ask once there is no next.
    pub fn missed(&self) -> u64 {
        let Some((rate, ends)) = self.rate.zip(self.ends).filter(|_| self.next(self.began).is_some()) else { return 0 };
        let due = ((ends - self.began).as_secs_f64() * rate).ceil() as u64;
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
