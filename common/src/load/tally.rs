//! What came of a load, and whether that meets its thresholds.

use std::collections::BTreeMap;
use std::time::Duration;

use hdrhistogram::Histogram;
use serde_json::{Map, Value, json};

use super::Plan;
use crate::net::Traffic;
use crate::ops::cli::{Exit, Results, duration};
use crate::refusal::{Reason, Refusal};

pub(super) const NOT_STARTED: &str = "not-started";
const LONGEST_MICROSECONDS: u64 = 86_400_000_000;
const QUANTILES: [(&str, f64); 5] = [("p50", 0.5), ("p90", 0.9), ("p99", 0.99), ("p99.9", 0.999), ("max", 1.0)];

/// A login that succeeded.
#[derive(Clone, Copy, Debug)]
pub struct Success {
    /// From when it was meant to start until access was granted.
    pub latency: Duration,
    pub traffic: Traffic,
    pub logged_out: bool,
}

/// The outcomes so far.
pub struct Tally {
    /// In microseconds.
    latencies: Histogram<u64>,
    traffic: Traffic,
    logged_out: u64,
    /// For each reason, how many, and the first one's particulars.
    failures: BTreeMap<&'static str, (u64, String)>,
    pub(super) failed: u64,
}

impl Tally {
    pub(super) fn new() -> Self {
        let latencies = Histogram::new_with_max(LONGEST_MICROSECONDS, 3).expect("the bounds are valid");
        Self { latencies, traffic: Traffic::default(), logged_out: 0, failures: BTreeMap::new(), failed: 0 }
    }

    pub fn record(&mut self, outcome: Result<Success, Refusal>) {
        match outcome {
            Ok(Success { latency, traffic, logged_out }) => {
                self.latencies.saturating_record(latency.as_micros() as u64);
                self.traffic.messages += traffic.messages;
                self.traffic.bytes += traffic.bytes;
                self.logged_out += u64::from(logged_out);
            }
            Err(Refusal { reason, detail }) => self.fail(reason.code(), 1, detail),
        }
    }

    pub(super) fn fail(&mut self, reason: &'static str, count: u64, detail: impl Into<String>) {
        if count > 0 {
            self.failures.entry(reason).or_insert_with(|| (0, detail.into())).0 += count;
            self.failed += count;
        }
    }

    pub(super) fn ended(&self) -> u64 {
        self.succeeded() + self.failed
    }

    pub(super) fn succeeded(&self) -> u64 {
        self.latencies.len()
    }

    pub(super) fn latency(&self, quantile: f64) -> Option<Duration> {
        (self.succeeded() > 0).then(|| Duration::from_micros(self.latencies.value_at_quantile(quantile)))
    }

    /// Prints the summary, and gives the exit status.
    pub(super) fn conclude(&self, plan: &Plan, protocol: &str, took: Duration, results: Results) -> Exit {
        let (count, succeeded) = (self.ended(), self.succeeded());
        let rate = succeeded as f64 / took.as_secs_f64();
        let missed = self.missed(plan, rate);
        let latencies: Vec<_> = QUANTILES.iter().filter_map(|(name, at)| Some((*name, self.latency(*at)?))).collect();
        let [messages, bytes] =
            [self.traffic.messages, self.traffic.bytes].map(|sum| sum as f64 / succeeded.max(1) as f64);

        let mut lines = vec![format!("{succeeded} of {count} logins succeeded in {}", duration(took))];
        if succeeded > 0 {
            let latencies: Vec<_> =
                latencies.iter().map(|(name, time)| format!("{name} {}", duration(*time))).collect();
            lines.push(format!("  rate       {rate:.1} a second"));
            lines.push(format!("  latency    {}", latencies.join(", ")));
            lines.push(format!("  each       {messages:.1} messages, {bytes:.0} bytes"));
        }
        if !plan.stay && self.logged_out < succeeded {
            lines.push(format!("  logouts    {} were not confirmed", succeeded - self.logged_out));
        }
        lines.extend(
            self.failures
                .iter()
                .map(|(reason, (count, first))| format!("  failed     {count} {reason}, such as: {first}")),
        );
        lines.extend(missed.iter().map(|miss| format!("  missed     {miss}")));

        let milliseconds =
            |(name, time): &(&str, Duration)| ((*name).into(), (time.as_micros() as f64 / 1000.0).into());
        let failures = self.failures.iter().map(|(reason, (count, _))| ((*reason).into(), Value::from(*count)));
        let summary = json!({
            "event": "summary", "protocol": protocol, "count": count, "succeeded": succeeded,
            "logged_out": self.logged_out, "failures": Map::from_iter(failures), "seconds": took.as_secs_f64(),
            "rate": rate, "latency_ms": Map::from_iter(latencies.iter().map(milliseconds)), "messages": messages,
            "bytes": bytes, "missed": missed, "message": lines.iter().map(|line| line.split_whitespace().collect::<Vec<_>>().join(" ")).collect::<Vec<_>>().join("; "),
        });
        results.print(summary, &lines);
        let is_silence =
            |reason: &&str| [Reason::NoAnswer.code(), Reason::PeerUnreachable.code(), NOT_STARTED].contains(reason);
        match missed.is_empty() {
            true => Exit::Success,
            false if succeeded == 0 && self.failures.keys().all(is_silence) => Exit::NoAnswer,
            false => Exit::Rejected,
        }
    }

    fn missed(&self, plan: &Plan, rate: f64) -> Vec<String> {
        let (failed, allowed) = (self.failed, plan.max_failures.of(self.ended()));
        let failures = (failed > allowed).then(|| format!("--max-failures: {failed} failed, and {allowed} may"));
        let slow =
            plan.min_rate.filter(|least| rate < *least).map(|least| format!("--min-rate: {rate:.1} is below {least}"));
        let late = [("p50", 0.5, plan.max_p50), ("p99", 0.99, plan.max_p99)].map(|(name, quantile, limit)| {
            match (limit?.0, self.latency(quantile)) {
                (_, None) => Some(format!("--max-{name}: no login succeeded")),
                (limit, Some(found)) => {
                    (found > limit).then(|| format!("--max-{name}: {} is above {}", duration(found), duration(limit)))
                }
            }
        });
        [failures, slow].into_iter().chain(late).flatten().collect()
    }
}
