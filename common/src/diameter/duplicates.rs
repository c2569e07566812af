//! Recent answers, so that a request that comes twice is served once (RFC 6733 §5.5.4, appendix C).

use std::collections::{HashMap, VecDeque};
use std::hash::{BuildHasher, Hash, Hasher, RandomState};
use std::time::{Duration, Instant};

use super::{Message, avp};

/// Longer than any sender's fail-over takes, and far shorter than the four minutes for which identifiers are unique.
const KEPT_FOR: Duration = Duration::from_secs(60);
const MAX_BYTES: usize = 16 << 20;

/// What two copies of a request share, whichever way they came.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) struct Fingerprint {
    end_to_end: u32,
    content: u64,
}

#[derive(Default)]
pub(super) struct Duplicates {
    answers: HashMap<Fingerprint, Message>,
    order: VecDeque<(Instant, Fingerprint)>,
    bytes: usize,
    hashing: RandomState,
}

impl Duplicates {
    /// The RFC's key is the identifier and Origin-Host. Taking in the other AVPs too means that a peer that reuses an
    /// identifier, or guesses one, is not handed another session's answer and its key.
    pub fn fingerprint(&self, request: &Message) -> Fingerprint {
        let mut hasher = self.hashing.build_hasher();
        request.header.command.hash(&mut hasher);
        for avp in request.avps().filter(|avp| ![avp::ROUTE_RECORD, avp::PROXY_INFO].contains(&avp.id)) {
            (avp.id.code, avp.data).hash(&mut hasher);
        }
        Fingerprint { end_to_end: request.header.end_to_end, content: hasher.finish() }
    }

    pub fn find(&self, request: Fingerprint) -> Option<&Message> {
        self.answers.get(&request)
    }

    pub fn remember(&mut self, now: Instant, request: Fingerprint, answer: &Message) {
        if self.answers.insert(request, answer.clone()).is_none() {
            self.bytes += answer.bytes().len();
            self.order.push_back((now + KEPT_FOR, request));
        }
        self.expire(now);
    }

    pub fn deadline(&self) -> Option<Instant> {
        // Entries may outstay their time by a little, so that an idle node does not wake for each.
        self.order.front().map(|(until, _)| *until + Duration::from_secs(1))
    }

    pub fn expire(&mut self, now: Instant) {
        while let Some((_, oldest)) = self.order.pop_front_if(|(until, _)| *until <= now || self.bytes > MAX_BYTES) {
            self.bytes =
                self.bytes.saturating_sub(self.answers.remove(&oldest).map_or(0, |answer| answer.bytes().len()));
        }
    }
}
