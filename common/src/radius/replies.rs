//! Recent replies, so that a request that comes twice is served once (RFC 5080 §2.2.2).

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use foldhash::HashMap;

use super::{Authenticator, Packet};

/// A reply is kept for one to two of these, which covers what access points take to give up.
const GENERATION: Duration = Duration::from_secs(30);
const GENERATION_BYTES: usize = 16 << 20;
/// What an entry takes beside its reply.
const OVERHEAD: usize = 128;

/// A client that uses an Identifier again has given up on the request that had it, so that is the key.
type Generation = HashMap<(SocketAddr, u8), (Authenticator, Vec<u8>)>;

/// How a request stands to those before it.
#[derive(Debug, PartialEq, Eq)]
pub enum Sighting<'a> {
    First,
    /// The first copy is still being served.
    Waiting,
    Answered(&'a [u8]),
}

#[derive(Default)]
pub struct Replies {
    current: Generation,
    previous: Generation,
    bytes: usize,
    turns_at: Option<Instant>,
}

impl Replies {
    /// Only a request that has been verified may be shown.
    pub fn sight(&mut self, now: Instant, source: SocketAddr, request: &Packet<'_>) -> Sighting<'_> {
        if self.turns_at.is_none_or(|at| at <= now) || self.bytes > GENERATION_BYTES {
            self.previous = std::mem::take(&mut self.current);
            if self.turns_at.is_some_and(|at| at + GENERATION <= now) {
                self.previous.clear();
            }
            (self.bytes, self.turns_at) = (0, Some(now + GENERATION));
        }
        let key = (source, request.id);
        match self.current.get(&key).or_else(|| self.previous.get(&key)) {
            Some((known, reply)) if known == request.authenticator && reply.is_empty() => Sighting::Waiting,
            Some((known, reply)) if known == request.authenticator => Sighting::Answered(reply),
            _ => Sighting::First,
        }
    }

    /// Lets a copy of a request that has had no reply be served.
    pub fn forget(&mut self, source: SocketAddr, (id, authenticator): (u8, &Authenticator)) {
        for generation in [&mut self.current, &mut self.previous] {
            if generation.get(&(source, id)).is_some_and(|(known, reply)| known == authenticator && reply.is_empty()) {
                generation.remove(&(source, id));
            }
        }
    }

    /// Notes the reply to a request, or with an empty one, that it is being served.
    pub fn keep(&mut self, source: SocketAddr, (id, authenticator): (u8, &Authenticator), reply: &[u8]) {
        let entry = self.current.entry((source, id)).or_insert_with(|| {
            self.bytes += OVERHEAD;
            (*authenticator, Vec::new())
        });
        // A late reply does not displace the request that has taken its Identifier.
        if reply.is_empty() || entry.0 == *authenticator || !entry.1.is_empty() {
            self.bytes = self.bytes + reply.len() - entry.1.len();
            *entry = (*authenticator, reply.to_vec());
        }
    }
}
