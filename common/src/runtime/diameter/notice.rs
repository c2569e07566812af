//! Puts what a node notices into the log and the counters.

use tracing::{info, warn};

use crate::diameter::node::Notice;
use crate::refusal::Reason;
use crate::runtime::metrics::Counters;

pub(super) fn log(notice: &Notice, counters: &mut Counters) {
    macro_rules! tell {
        ($level:ident $event:literal, $peer:expr, $reason:expr, $($text:tt)*) => {{
            let reason: Option<Reason> = $reason;
            let reason = reason.map(Reason::code);
            counters.count($event, reason.unwrap_or_default());
            $level!(event = $event, peer = %$peer, reason, $($text)*);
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
        Notice::Disagreement(peer, text) => tell!(warn "dictionary-mismatch", peer, None, "from {peer}, {text}"),
        Notice::FailedOver(peer, cause) => {
            tell!(info "failed-over", peer, Some(cause.reason), "a request goes to another peer: {}", cause.detail);
        }
        Notice::Redirected { by, to } => tell!(info "redirected", by, None, "{by} redirected a request to {to}"),
        Notice::Duplicate(peer) => {
            tell!(info "duplicate", peer, None, "a request from {peer} came again, and got the same answer")
        }
    }
}
