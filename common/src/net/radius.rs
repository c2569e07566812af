//! A RADIUS requester on real sockets: one for each lane and each kind of destination.

use std::net::SocketAddr;
use std::time::Instant;

use tracing::warn;

use super::udp::{Drops, Inbox, Outgoing, Sockets};
use crate::Random;
use crate::config::client_address;
use crate::ops::{Observer, Protocol};
use crate::radius::requester::{Answer, Output, Requester, Settings};
use crate::refusal::Refusal;
use crate::timers::RateLimit;

const LOGGED_A_SECOND: u32 = 10;

/// Requests to RADIUS servers, or to access points. `T` is what the caller knows them by.
pub struct Radius<T> {
    pub requester: Requester<T>,
    pub sockets: Sockets,
    pub drops: Drops,
    /// Each socket's lane, and the address that it is bound to.
    lanes: Vec<(usize, SocketAddr)>,
    inbox: Option<Inbox>,
    outbox: Vec<Outgoing>,
    log: RateLimit,
}

impl<T> Radius<T> {
    pub fn new(settings: Settings, observer: &Observer) -> Self {
        let (requester, sockets) =
            (Requester::new(settings, Random::from_system()), Sockets::none(Protocol::Radius, observer));
        let (drops, lanes, inbox, outbox, log) = Default::default();
        Self { requester, sockets, drops, lanes, inbox, outbox, log }
    }

    /// Hands the datagrams that are waiting to the requester.
    pub fn receive(&mut self, now: Instant) {
        self.sockets.receive_many(self.inbox.get_or_insert_default(), |datagram| {
            let is_its_own = |(_, bound): &&(usize, SocketAddr)| {
                bound.port() == datagram.local.port() && bound.ip() == client_address(datagram.remote).ip()
            };
            let lane = self.lanes.iter().find(is_its_own).map_or(usize::MAX, |(lane, _)| *lane);
            if let Err(discard) = self.requester.receive(lane, datagram.remote, datagram.bytes) {
                self.drops.note(now, datagram.remote, discard);
            }
        });
    }

    /// The next outcome of a request. What is to be sent waits for [`Self::flush`].
    pub fn next_answer(&mut self, now: Instant) -> Option<(T, Result<Answer, Refusal>)> {
        loop {
            match self.requester.poll()? {
                Output::Answer(token, answer) => return Some((token, answer)),
                Output::Send { lane, to, bytes } => match self.source(lane, to) {
                    Ok(local) => self.outbox.push(Outgoing { local, remote: to, bytes }),
                    Err(error) => self.drops.note_unsent(now, to, Err(error)),
                },
                Output::FailedOver(peer, cause) => {
                    let reason = cause.reason.code();
                    self.drops.counters.count("failed-over", reason);
                    if self.log.admit(now, LOGGED_A_SECOND) {
                        warn!(event = "failed-over", %peer, reason, "a request goes to another server: {}", cause.detail);
                    }
                }
            }
        }
    }

    pub fn flush(&mut self, now: Instant) {
        self.sockets.send_many(&self.outbox, |remote, error| self.drops.note_unsent(now, remote, Err(error)));
        self.outbox.clear();
    }

    fn source(&mut self, lane: usize, to: SocketAddr) -> std::io::Result<SocketAddr> {
        let wanted = client_address(to);
        if let Some((_, bound)) = self.lanes.iter().find(|(known, bound)| *known == lane && bound.ip() == wanted.ip()) {
            return Ok(*bound);
        }
        self.sockets.add(wanted).inspect(|bound| self.lanes.push((lane, *bound)))
    }
}
