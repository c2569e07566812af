//! What came of a load, and whether that meets its thresholds.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use hdrhistogram::Histogram;
use serde_json::{Map, Value, json};

use super::Plan;
use super::timeline::Timeline;
use crate::net::Traffic;
use crate::ops::cli::{Exit, duration};
use crate::refusal::Reason;

pub(super) const NOT_STARTED: &str = "not-started";
const QUANTILES: [(&str, f64); 5] = [("p50", 0.5), ("p90", 0.9), ("p99", 0.99), ("p99.9", 0.999), ("max", 1.0)];
/// How many failed runs the JSON names, and how many the text names for each reason.
const MAX_LISTED: (usize, usize) = (1000, 5);

/// A run that succeeded.
#[derive(Clone, Copy, Debug)]
pub struct Success {
    /// From when it was meant to start until access was granted, or until the flow had ended.
    pub latency: Duration,
    pub traffic: Traffic,
    pub logged_out: bool,
}

/// A run that failed.
#[derive(Debug)]
pub struct Failed {
    pub number: u64,
    pub culprit: Culprit,
    pub reason: &'static str,
    pub detail: String,
}

/// Whom a run was about.
#[derive(Debug, PartialEq, Eq)]
pub struct Culprit {
    pub user: Option<String>,
    /// The line of its row in the CSV file.
    pub line: Option<u64>,
}

/// A distribution of times.
pub struct Latencies(Histogram<u64>);

/// The outcomes so far.
pub struct Tally {
    noun: &'static str,
    pub took: Duration,
    pub(super) latencies: Latencies,
    timeline: Timeline,
    traffic: Traffic,
    logged_out: u64,
    /// For each reason, how many, and the first one's particulars.
    failures: BTreeMap<&'static str, (u64, String)>,
    /// The first runs that failed.
    listed: Vec<Failed>,
    pub(super) failed: u64,
}

/// What a load prints at its end.
pub struct Summary {
    pub object: Value,
    pub lines: Vec<String>,
    pub exit: Exit,
}

impl Default for Latencies {
    fn default() -> Self {
        Self::with_digits(3)
    }
}

impl Latencies {
    pub(super) fn with_digits(significant_digits: u8) -> Self {
        Self(Histogram::new(significant_digits).expect("a histogram can have up to five digits"))
    }

    pub fn record(&mut self, time: Duration) {
        // The histogram grows as it must, so no value is refused.
        let _ = self.0.record(time.as_micros() as u64);
    }

    pub(super) fn add(&mut self, other: &Self) {
        let _ = self.0.add(&other.0);
    }

    pub fn count(&self) -> u64 {
        self.0.len()
    }

    pub fn at(&self, quantile: f64) -> Option<Duration> {
        (self.count() > 0).then(|| Duration::from_micros(self.0.value_at_quantile(quantile)))
    }

    fn quantiles(&self) -> impl Iterator<Item = (&'static str, Duration)> {
        QUANTILES.iter().filter_map(|(name, quantile)| Some((*name, self.at(*quantile)?)))
    }

    /// The usual quantiles, in milliseconds.
    pub fn to_json(&self) -> Value {
        Map::from_iter(self.quantiles().map(|(name, time)| (name.into(), milliseconds(time).into()))).into()
    }

    pub fn to_text(&self) -> String {
        Vec::from_iter(self.quantiles().map(|(name, time)| format!("{name} {}", duration(time)))).join(", ")
    }
}

pub(super) fn milliseconds(time: Duration) -> f64 {
    time.as_micros() as f64 / 1000.0
}

impl Failed {
    fn who(&self) -> String {
        match &self.culprit {
            Culprit { user: Some(user), line: Some(line) } => format!("{user} (line {line})"),
            Culprit { user: Some(user), line: None } => user.clone(),
            Culprit { user: None, line: Some(line) } => format!("line {line}"),
            Culprit { user: None, line: None } => format!("run {}", self.number + 1),
        }
    }

    fn to_json(&self) -> Value {
        let Self { number, culprit: Culprit { user, line }, reason, detail } = self;
        json!({ "run": number + 1, "user": user, "line": line, "reason": reason, "detail": detail })
    }
}

impl Tally {
    pub(super) fn new(noun: &'static str, began: Instant) -> Self {
        let (took, latencies, traffic, logged_out, failures, listed, failed) = Default::default();
        Self { noun, took, latencies, timeline: Timeline::new(began), traffic, logged_out, failures, listed, failed }
    }

    pub(super) fn record(&mut self, outcome: Result<Success, Failed>) {
        self.timeline.record(Instant::now(), outcome.as_ref().ok().map(|success| success.latency));
        match outcome {
            Ok(Success { latency, traffic, logged_out }) => {
                self.latencies.record(latency);
                self.traffic.messages += traffic.messages;
                self.traffic.bytes += traffic.bytes;
                self.logged_out += u64::from(logged_out);
            }
            Err(failed) => {
                let is_first = !self.failures.contains_key(failed.reason);
                self.fail(failed.reason, 1, &failed.detail);
                self.listed.extend((is_first || self.listed.len() < MAX_LISTED.0).then_some(failed));
            }
        }
    }

    pub(super) fn fail(&mut self, reason: &'static str, count: u64, detail: &str) {
        if count > 0 {
            self.failures.entry(reason).or_insert_with(|| (0, detail.into())).0 += count;
            self.failed += count;
        }
    }

    pub(super) fn ended(&self) -> u64 {
        self.succeeded() + self.failed
    }

    pub(super) fn succeeded(&self) -> u64 {
        self.latencies.count()
    }

    /// `details` are more lines, which stand before those of the failures.
    pub fn summary(&self, plan: &Plan, protocol: &str, details: Vec<String>) -> Summary {
        let (count, succeeded, took) = (self.ended(), self.succeeded(), self.took);
        let rate = succeeded as f64 / took.as_secs_f64();
        let missed = self.missed(plan, rate);
        let [messages, bytes] =
            [self.traffic.messages, self.traffic.bytes].map(|sum| sum as f64 / succeeded.max(1) as f64);

        let mut lines = vec![format!("{succeeded} of {count} {}s succeeded in {}", self.noun, duration(took))];
        if succeeded > 0 {
            lines.push(format!("  rate       {rate:.1} a second"));
            lines.push(format!("  latency    {}", self.latencies.to_text()));
            lines.push(format!("  each       {messages:.1} messages, {bytes:.0} bytes"));
        }
        if !plan.stay && self.logged_out < succeeded {
            lines.push(format!("  logouts    {} were not confirmed", succeeded - self.logged_out));
        }
        lines.extend(details);
        for (reason, (count, first)) in &self.failures {
            lines.push(format!("  failed     {count} {reason}, such as: {first}"));
            lines.extend(self.culprits(reason, *count).map(|names| format!("             among them: {names}")));
        }
        lines.extend(missed.iter().map(|miss| format!("  missed     {miss}")));

        let failures = self.failures.iter().map(|(reason, (count, _))| ((*reason).into(), Value::from(*count)));
        let message = Vec::from_iter(lines.iter().map(|line| Vec::from_iter(line.split_whitespace()).join(" ")));
        let object = json!({
            "event": "summary", "protocol": protocol, "count": count, "succeeded": succeeded,
            "logged_out": self.logged_out, "failures": Map::from_iter(failures), "seconds": took.as_secs_f64(),
            "rate": rate, "latency_ms": self.latencies.to_json(), "messages": messages, "bytes": bytes,
            "missed": missed, "message": message.join("; "),
            "failed": Vec::from_iter(self.listed.iter().map(Failed::to_json)), "timeline": self.timeline.to_json(took),
        });
        let is_silence =
            |reason: &&str| [Reason::NoAnswer.code(), Reason::PeerUnreachable.code(), NOT_STARTED].contains(reason);
        let exit = match missed.is_empty() {
            true => Exit::Success,
            false if succeeded == 0 && self.failures.keys().all(is_silence) => Exit::NoAnswer,
            false => Exit::Rejected,
        };
        Summary { object, lines, exit }
    }

    /// The first few who failed for a reason.
    fn culprits(&self, reason: &str, count: u64) -> Option<String> {
        let mut names = Vec::new();
        let listed = self.listed.iter().filter(|failed| failed.reason == reason);
        for name in listed.clone().map(Failed::who) {
            names.extend((!names.contains(&name)).then_some(name));
        }
        let has_more = names.len() > MAX_LISTED.1 || (listed.count() as u64) < count;
        names.truncate(MAX_LISTED.1);
        (!names.is_empty()).then(|| names.join(", ") + if has_more { ", …" } else { "" })
    }

    fn missed(&self, plan: &Plan, rate: f64) -> Vec<String> {
        let (failed, allowed) = (self.failed, plan.max_failures.of(self.ended()));
        let failures = (failed > allowed).then(|| format!("--max-failures: {failed} failed, and {allowed} may"));
        let slow =
            plan.min_rate.filter(|least| rate < *least).map(|least| format!("--min-rate: {rate:.1} is below {least}"));
        let late = [("p50", 0.5, plan.max_p50), ("p99", 0.99, plan.max_p99)].map(|(name, quantile, limit)| {
            match (limit?.0, self.latencies.at(quantile)) {
                (_, None) => Some(format!("--max-{name}: no {} succeeded", self.noun)),
                (limit, Some(found)) => {
                    (found > limit).then(|| format!("--max-{name}: {} is above {}", duration(found), duration(limit)))
                }
            }
        });
        [failures, slow].into_iter().chain(late).flatten().collect()
    }
}
