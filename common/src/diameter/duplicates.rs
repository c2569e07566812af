//! Recent answers, so that a request that comes twice is served once (RFC 6733 §5.5.4, appendix C).
//!
//! Nearly all are kept in vain, so keeping them must be cheap. They are appended to one buffer, which is set aside when
//! it is full or old, and forgotten whole when the next one is.

use std::borrow::Cow;
use std::collections::hash_map::Entry;
use std::hash::{BuildHasher, Hasher};
use std::time::{Duration, Instant};

use bytes::Bytes;
use foldhash::HashMap;

use super::node::Request;
use super::{Message, avp};
use crate::access::{Host, Sender};
use crate::timers::is_due;

/// Longer than any sender's fail-over takes. Twice this is far from the four minutes for which identifiers are unique.
const GENERATION: Duration = Duration::from_secs(30);
const GENERATION_BYTES: usize = 8 << 20;
/// Of a request that is still being served. Further ones go unanswered.
const MAX_COPIES: usize = 8;

/// What two copies of a request share, whichever way they came.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) struct Fingerprint(u64);

pub(super) type Hashing = foldhash::quality::RandomState;

/// How a request stands to those before it.
pub(super) enum Sighting {
    First(Request),
    /// The first copy is being served, and this one is kept for [`Duplicates::settle`].
    Waiting,
    Answered(Request, Message),
}

#[derive(Default)]
struct Generation {
    /// Each answer, followed by the name of the peer that brought its request.
    answers: Vec<u8>,
    places: HashMap<Fingerprint, std::ops::Range<u32>>,
}

impl Generation {
    /// An answer, and the peer's name.
    fn entry(&self, fingerprint: Fingerprint) -> Option<(&[u8], &str)> {
        let place = self.places.get(&fingerprint)?;
        let entry = self.answers.get(place.start as usize..place.end as usize)?;
        let [_, high, middle, low] = *entry.first_chunk()?;
        let (answer, via) = entry.split_at_checked(u32::from_be_bytes([0, high, middle, low]) as usize)?;
        Some((answer, str::from_utf8(via).ok()?))
    }

    fn get(&self, fingerprint: Fingerprint) -> Option<Message> {
        Message::parse(Bytes::copy_from_slice(self.entry(fingerprint)?.0))
    }
}

#[derive(Default)]
pub(super) struct Duplicates {
    /// For each request that is being served, the peer that brought it and the copies that have come since.
    serving: HashMap<Fingerprint, (Host, Vec<Request>)>,
    current: Generation,
    previous: Generation,
    turns_at: Option<Instant>,
    pub hashing: Hashing,
}

impl Fingerprint {
    /// The RFC's key is the identifier and Origin-Host. Taking in the other AVPs too means that a peer that reuses an
    /// identifier, or guesses one, is not handed another session's answer and its key.
    pub fn of(request: &Message, hashing: &Hashing) -> Self {
        let mut hasher = hashing.build_hasher();
        hasher.write_u32(request.header.command.0);
        hasher.write_u32(request.header.end_to_end);
        // Agents append their AVPs, so the sender's own are nearly always one run of bytes.
        let (mut origin, mut last_hop, mut own, mut avps) = (&[][..], None, Cow::Borrowed(&[][..]), request.avps());
        let all = avps.rest();
        let mut end = 0;
        while let Some(avp) = avps.next() {
            let start = std::mem::replace(&mut end, all.len() - avps.rest().len());
            match avp.id {
                avp::ROUTE_RECORD => last_hop = Some(avp.data),
                avp::PROXY_INFO => {}
                _ if own.len() == start => own = Cow::Borrowed(&all[..end]),
                _ => own.to_mut().extend_from_slice(&all[start..end]),
            }
            if avp.id == avp::ORIGIN_HOST {
                origin = avp.data;
            }
        }
        hasher.write(&own);
        // An agent names the peer that gave it the request. Another peer's copy differs in that, unless the first
        // request also came from a peer of that domain in its origin's name.
        if let Some(hop) = last_hop.filter(|hop| !hop.eq_ignore_ascii_case(origin)) {
            hasher.write_u8(0);
            hop.iter().skip_while(|byte| **byte != b'.').for_each(|byte| hasher.write_u8(byte.to_ascii_lowercase()));
        }
        Self(hasher.finish())
    }
}

impl Duplicates {
    /// The fingerprint under which a request is looked up. A copy from another than the first sender gets one of its
    /// own, so it is served as a new request and never sees the first answer.
    pub fn owned_by(&self, fingerprint: Fingerprint, request: &Request) -> Fingerprint {
        let answered = [&self.current, &self.previous].into_iter().find_map(|kept| kept.entry(fingerprint));
        let first = answered.map(|(_, via)| via).or_else(|| self.serving.get(&fingerprint).map(|(via, _)| &**via));
        let is_owner = |via: &str| request.sender().is(Sender { via, ..request.sender() });
        if first.is_none_or(is_owner) {
            fingerprint
        } else {
            Fingerprint(self.hashing.hash_one((fingerprint, &request.via)))
        }
    }

    /// A request that is seen first must be settled.
    pub fn sight(&mut self, now: Instant, fingerprint: Fingerprint, request: Request) -> Sighting {
        if self.current.answers.len() > GENERATION_BYTES {
            self.turn(now);
        }
        self.turns_at.get_or_insert_with(|| now + GENERATION);
        if let Some(answer) = self.current.get(fingerprint).or_else(|| self.previous.get(fingerprint)) {
            return Sighting::Answered(request, answer);
        }
        match self.serving.entry(fingerprint) {
            Entry::Vacant(place) => {
                place.insert((request.via.clone(), Vec::new()));
                Sighting::First(request)
            }
            Entry::Occupied(copies) => {
                let (_, copies) = copies.into_mut();
                copies.extend((copies.len() < MAX_COPIES).then_some(request));
                Sighting::Waiting
            }
        }
    }

    /// Gives the copies that waited for this answer. Without an answer to keep, a later copy is served anew.
    pub fn settle(&mut self, fingerprint: Fingerprint, answer: Option<&Message>) -> Vec<Request> {
        let Some((via, copies)) = self.serving.remove(&fingerprint) else { return Vec::new() };
        let Generation { answers, places } = &mut self.current;
        if let Some(answer) = answer.filter(|_| answers.len() < 2 * GENERATION_BYTES) {
            let start = answers.len() as u32;
            answers.extend_from_slice(answer.bytes());
            answers.extend_from_slice(via.as_bytes());
            places.insert(fingerprint, start..answers.len() as u32);
        }
        copies
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.turns_at
    }

    pub fn expire(&mut self, now: Instant) {
        if is_due(self.turns_at, now) {
            self.turn(now);
        }
    }

    fn turn(&mut self, now: Instant) {
        std::mem::swap(&mut self.current, &mut self.previous);
        // Some of them held keys.
        self.current.answers.fill(0);
        self.current.answers.clear();
        self.current.places.clear();
        self.turns_at = (!self.previous.places.is_empty() || !self.serving.is_empty()).then(|| now + GENERATION);
    }
}
