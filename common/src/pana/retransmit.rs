//! Retransmission timers (RFC 5191 §9).

use std::time::{Duration, Instant};

use rand::RngExt;

use crate::Random;

/// When a message is sent again.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Retransmission {
    /// IRT: the first wait. Each later one is twice as long.
    pub initial: Duration,
    /// MRT: the longest wait.
    pub maximum: Duration,
    /// MRC: how many times it is sent in all. Zero is no limit.
    pub count: u32,
}

impl Default for Retransmission {
    /// The values of RFC 5191 §9.1 for requests.
    fn default() -> Self {
        Self { initial: Duration::from_secs(1), maximum: Duration::from_secs(30), count: 10 }
    }
}

/// The timer of one message.
#[derive(Debug)]
pub(super) struct Timer {
    pub due: Instant,
    wait: Duration,
    pub sent: u32,
}

impl Timer {
    pub fn start(now: Instant, rule: &Retransmission, random: &mut Random) -> Self {
        let wait = rule.initial.mul_f64(1.0 + jitter(random));
        Self { due: now + wait, wait, sent: 1 }
    }

    /// Counts one more transmission, unless the message has had its last.
    pub fn again(&mut self, now: Instant, rule: &Retransmission, random: &mut Random) -> bool {
        if rule.count != 0 && self.sent >= rule.count {
            return false;
        }
        self.wait = self.wait.mul_f64(2.0 + jitter(random));
        if self.wait > rule.maximum {
            self.wait = rule.maximum.mul_f64(1.0 + jitter(random));
        }
        (self.due, self.sent) = (now + self.wait, self.sent.saturating_add(1));
        true
    }
}

fn jitter(random: &mut Random) -> f64 {
    random.random_range(-0.1..=0.1)
}

#[cfg(test)]
mod tests {
    use rand::SeedableRng;

    use super::*;

    #[test]
    fn waits_double_up_to_the_maximum_and_stop_at_the_count() {
        let (rule, mut random) = (Retransmission::default(), Random::seed_from_u64(1));
        let mut timer = Timer::start(Instant::now(), &rule, &mut random);
        let mut waits = vec![timer.wait.as_secs_f64()];
        while timer.again(timer.due, &rule, &mut random) {
            waits.push(timer.wait.as_secs_f64());
        }
        assert_eq!(waits.len(), 10);
        assert!((0.9..=1.1).contains(&waits[0]));
        assert!(waits[..5].windows(2).all(|pair| (1.9..=2.1).contains(&(pair[1] / pair[0]))), "{waits:?}");
        assert!(waits[6..].iter().all(|wait| (27.0..=33.0).contains(wait)), "{waits:?}");
    }
}
