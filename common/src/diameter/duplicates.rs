//! Recent answers, so that a request that comes twice is served once (RFC 6733 §5.5.4, appendix C).

use std::collections::{HashMap, VecDeque, hash_map};
use std::hash::{BuildHasher, Hash, Hasher, RandomState};
use std::time::{Duration, Instant};

use super::{Message, avp};

/// Longer than any sender's fail-over takes, and far shorter than the four minutes for which identifiers are unique.
const KEPT_FOR: Duration = Duration::from_secs(60);
const MAX_BYTES: usize = 16 << 20;
/// What an entry takes beside its answer.
const ENTRY_BYTES: usize = 128;
/// Of a request that is still being served. Further ones go unanswered.
const MAX_COPIES: usize = 8;

/// What two copies of a request share, whichever way they came.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) struct Fingerprint {
    end_to_end: u32,
    content: u64,
}

/// How a request stands to those before it.
pub(super) enum Sighting<R> {
    First(R),
    /// The first copy is being served, and this one is kept for [`Duplicates::settle`].
    Waiting,
    Answered(R, Message),
}

enum Entry<R> {
    Serving(Vec<R>),
    Answered(Message),
}

/// `R` is a request.
pub(super) struct Duplicates<R> {
    entries: HashMap<Fingerprint, Entry<R>>,
    order: VecDeque<(Instant, Fingerprint)>,
    bytes: usize,
    hashing: RandomState,
}

impl<R> Default for Duplicates<R> {
    fn default() -> Self {
        Self { entries: HashMap::new(), order: VecDeque::new(), bytes: 0, hashing: RandomState::new() }
    }
}

impl<R> Duplicates<R> {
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

    pub fn sight(&mut self, now: Instant, fingerprint: Fingerprint, request: R) -> Sighting<R> {
        self.expire(now);
        match self.entries.entry(fingerprint) {
            hash_map::Entry::Vacant(place) => {
                place.insert(Entry::Serving(Vec::new()));
                self.order.push_back((now + KEPT_FOR, fingerprint));
                self.bytes += ENTRY_BYTES;
                Sighting::First(request)
            }
            hash_map::Entry::Occupied(entry) => match entry.into_mut() {
                Entry::Answered(answer) => Sighting::Answered(request, answer.clone()),
                Entry::Serving(copies) => {
                    copies.extend((copies.len() < MAX_COPIES).then_some(request));
                    Sighting::Waiting
                }
            },
        }
    }

    /// Gives the copies that waited for this answer. Without an answer to keep, a later copy is served anew.
    pub fn settle(&mut self, fingerprint: Fingerprint, answer: Option<&Message>) -> Vec<R> {
        let old = match (self.entries.get_mut(&fingerprint), answer) {
            (Some(entry @ Entry::Serving(_)), Some(answer)) => {
                self.bytes += answer.bytes().len();
                Some(std::mem::replace(entry, Entry::Answered(answer.clone())))
            }
            (Some(Entry::Serving(_)), None) => self.entries.remove(&fingerprint),
            _ => None,
        };
        if let Some(Entry::Serving(copies)) = old { copies } else { Vec::new() }
    }

    pub fn deadline(&self) -> Option<Instant> {
        // Entries may outstay their time by a little, so that an idle node does not wake for each.
        self.order.front().map(|(until, _)| *until + Duration::from_secs(1))
    }

    pub fn expire(&mut self, now: Instant) {
        while let Some((_, oldest)) = self.order.pop_front_if(|(until, _)| *until <= now || self.bytes > MAX_BYTES) {
            self.bytes -= ENTRY_BYTES;
            if let Some(Entry::Answered(answer)) = self.entries.remove(&oldest) {
                self.bytes -= answer.bytes().len();
            }
        }
    }
}
