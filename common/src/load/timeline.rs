//! The rate and the latency of a load over time, in a bounded number of equal intervals.

use std::time::{Duration, Instant};

use serde_json::{Value, json};

use super::tally::{Latencies, milliseconds};

const FIRST_WIDTH: Duration = Duration::from_millis(125);
/// A longer load gets intervals of twice the width.
const MAX_INTERVALS: usize = 120;

pub(super) struct Timeline {
    began: Instant,
    width: Duration,
    intervals: Vec<Interval>,
}

/// The runs that ended in one interval.
struct Interval {
    latencies: Latencies,
    failed: u64,
}

impl Timeline {
    pub fn new(began: Instant) -> Self {
        Self { began, width: FIRST_WIDTH, intervals: Vec::new() }
    }

    /// A run that has failed has no latency.
    pub fn record(&mut self, now: Instant, latency: Option<Duration>) {
        let elapsed = now - self.began;
        while elapsed >= self.width * MAX_INTERVALS as u32 {
            self.widen();
        }
        let place = elapsed.div_duration_f64(self.width) as usize;
        let empty = || Interval { latencies: Latencies::with_digits(2), failed: 0 };
        self.intervals.resize_with(self.intervals.len().max(place + 1), empty);
        match latency {
            Some(latency) => self.intervals[place].latencies.record(latency),
            None => self.intervals[place].failed += 1,
        }
    }

    fn widen(&mut self) {
        let mut narrow = std::mem::take(&mut self.intervals).into_iter();
        while let Some(mut first) = narrow.next() {
            if let Some(second) = narrow.next() {
                first.latencies.add(&second.latencies);
                first.failed += second.failed;
            }
            self.intervals.push(first);
        }
        self.width *= 2;
    }

    /// One object for each interval. The last is left out if less than half of it has passed, as its rate says little.
    pub fn to_json(&self, took: Duration) -> Value {
        let object = |(place, Interval { latencies, failed }): (u32, &Interval)| {
            let start = self.width * place;
            let width = took.saturating_sub(start).min(self.width);
            let [rate, failure_rate] = [latencies.count(), *failed].map(|count| count as f64 / width.as_secs_f64());
            let [p50, p99] = [0.5, 0.99].map(|quantile| latencies.at(quantile).map(milliseconds));
            let seconds = (start + width).as_secs_f64();
            (place == 0 || width >= self.width / 2).then(|| {
                json!({ "seconds": seconds, "rate": rate, "failure_rate": failure_rate, "p50_ms": p50, "p99_ms": p99 })
            })
        };
        (0..).zip(&self.intervals).filter_map(object).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_hour_keeps_its_rate_in_few_intervals() {
        let began = Instant::now();
        let mut timeline = Timeline::new(began);
        for tenth in 0..36_000 {
            let latency = (tenth % 10 != 0).then_some(Duration::from_millis(4));
            timeline.record(began + Duration::from_millis(100 * tenth), latency);
        }
        let points = timeline.to_json(Duration::from_secs(3600));
        assert_eq!(points.as_array().unwrap().len(), 113);
        assert_eq!([&points[50]["rate"], &points[50]["failure_rate"]], [9.0, 1.0]);
        assert!((points[50]["p99_ms"].as_f64().unwrap() - 4.0).abs() < 0.04);
    }
}
