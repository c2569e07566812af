//! Puts what a node notices into the log and the counters.

use std::time::Instant;

use tracing::{info, warn};

use crate::diameter::node::Notice;
use crate::ops::Observer;
use crate::ops::metrics::Counters;
use crate::refusal::Reason;
use crate::timers::RateLimit;

/// Of those that can come with every request. An overloaded server must not spend its time on saying so.
const LOGGED_A_SECOND: u32 = 100;

pub(super) struct Notices {
    pub counters: Counters,
    observer: Observer,
    limit: RateLimit,
}

impl Notices {
    pub fn new(observer: &Observer) -> Self {
        Self { counters: Counters::default(), observer: observer.clone(), limit: RateLimit::default() }
    }

    pub fn log(&mut self, notice: &Notice) {
        let is_of_peer = matches!(
            notice,
            Notice::PeerUp(_) | Notice::PeerSuspect(_) | Notice::PeerDown(..) | Notice::Unreachable(..)
        );
        let is_logged =
            is_of_peer || matches!(notice, Notice::Deviation(..)) || self.limit.admit(Instant::now(), LOGGED_A_SECOND);
        macro_rules! tell {
        ($level:ident $event:literal, $peer:expr, $reason:expr, $($text:tt)*) => {{
            let reason: Option<Reason> = $reason;
            let reason = reason.map(Reason::code);
            self.counters.count($event, reason.unwrap_or_default());
            if is_logged {
                $level!(event = $event, peer = %$peer, reason, $($text)*);
            }
        }};
    }
        match notice {
            Notice::PeerUp(peer) => tell!(info "peer-up", peer, None, "peer {peer} is up"),
            Notice::PeerSuspect(peer) => {
                tell!(warn "peer-suspect", peer, Some(Reason::NoAnswer), "peer {peer} did not answer its watchdog")
            }
            Notice::PeerDown(peer, cause) if cause.reason == Reason::Disconnected => {
                tell!(info "peer-down", peer, Some(cause.reason), "peer {peer} is down: {}", cause.detail);
            }
            Notice::PeerDown(peer, cause) => {
                tell!(warn "peer-down", peer, Some(cause.reason), "peer {peer} is down: {}", cause.detail)
            }
            Notice::Unreachable(peer, cause) => {
                tell!(warn "peer-unreachable", peer, Some(cause.reason), "no link to {peer}: {}", cause.detail);
            }
            Notice::Refused(remote, cause) => {
                tell!(warn "link-refused", remote, Some(cause.reason), "no link with {remote}: {cause}")
            }
            Notice::Rejected { peer, command, code, refusal } => {
                tell!(warn "request-refused", peer, Some(refusal.reason), "{command} from {peer} was answered with {}: {}", code.0, refusal.detail);
            }
            Notice::Discarded(peer, cause) => {
                tell!(warn "answer-dropped", peer, Some(cause.reason), "from {peer}: {}", cause.detail)
            }
            Notice::Deviation(peer, deviation) => self.observer.deviation(peer, deviation),
            Notice::FailedOver(peer, cause) => {
                tell!(info "failed-over", peer, Some(cause.reason), "a request goes to another peer: {}", cause.detail);
            }
            Notice::Redirected { by, to } => tell!(info "redirected", by, None, "{by} redirected a request to {to}"),
            Notice::Duplicate(peer) => {
                tell!(info "duplicate", peer, None, "a request from {peer} came again, and got the same answer")
            }
        }
    }
}
