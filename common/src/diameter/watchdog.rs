//! The watchdog of one link (RFC 3539 §3.4.1 and appendix A).

use std::time::{Duration, Instant};

use rand::RngExt;

use crate::Random;

/// A link that was down carries requests again after this many answers.
const ANSWERS_TO_REOPEN: i8 = 3;

/// How far an open link is trusted.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Health {
    Okay,
    /// A watchdog went unanswered. Requests go elsewhere until anything is heard.
    Suspect,
    /// The peer was down, and has not yet proven itself.
    Reopen,
}

/// What the link must do.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Action {
    SendRequest,
    FailOver,
    FailBack,
    Close,
}

#[derive(Debug)]
pub(super) struct Watchdog {
    pub health: Health,
    pub due: Instant,
    interval: Duration,
    /// The interval with its present jitter, which is drawn at each expiry and not for each message.
    wait: Duration,
    pending: bool,
    answers: i8,
}

impl Watchdog {
    /// In [`Health::Reopen`] the caller sends the first request at once.
    pub fn new(now: Instant, health: Health, interval: Duration, random: &mut Random) -> Self {
        let wait = jittered(interval, random);
        Self { health, due: now + wait, interval, wait, pending: health == Health::Reopen, answers: 0 }
    }

    /// A watchdog answer came. While reopening, the next request follows it at once: waiting a whole interval for each
    /// would keep a restarted server out of use for a minute.
    pub fn answered(&mut self, now: Instant) -> Option<Action> {
        let expected = std::mem::take(&mut self.pending);
        if self.health != Health::Reopen {
            return self.heard(now);
        }
        self.answers += i8::from(expected);
        if self.answers < ANSWERS_TO_REOPEN {
            self.pending = expected;
            return expected.then_some(Action::SendRequest);
        }
        (self.health, self.due) = (Health::Okay, now + self.wait);
        Some(Action::FailBack)
    }

    /// Any other message came.
    pub fn heard(&mut self, now: Instant) -> Option<Action> {
        if self.health == Health::Reopen {
            return None;
        }
        self.due = now + self.wait;
        (std::mem::replace(&mut self.health, Health::Okay) == Health::Suspect).then_some(Action::FailBack)
    }

    /// Asks now, unless a request is already out.
    pub fn probe(&mut self) -> Option<Action> {
        (!std::mem::replace(&mut self.pending, true)).then_some(Action::SendRequest)
    }

    pub fn expire(&mut self, now: Instant, random: &mut Random) -> Option<Action> {
        if now < self.due {
            return None;
        }
        self.wait = jittered(self.interval, random);
        self.due = now + self.wait;
        match self.health {
            Health::Suspect => Some(Action::Close),
            _ if !self.pending => self.probe(),
            Health::Okay => {
                self.health = Health::Suspect;
                Some(Action::FailOver)
            }
            Health::Reopen if self.answers < 0 => Some(Action::Close),
            Health::Reopen => {
                self.answers = -1;
                None
            }
        }
    }
}

/// Two seconds either way. Below the RFC's least interval of six, which a lab has use for, a tenth.
fn jittered(interval: Duration, random: &mut Random) -> Duration {
    let jitter = if interval >= Duration::from_secs(6) { Duration::from_secs(2) } else { interval / 10 };
    interval - jitter + jitter.mul_f64(random.random_range(0.0..=2.0))
}
