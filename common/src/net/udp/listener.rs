//! A server's UDP sockets, read and written in batches.

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use super::{Datagram, Drops, Inbox, Outgoing, Sockets};
use crate::ops::cli::Failure;
use crate::ops::{Observer, Protocol};
use crate::refusal::Dropped;

/// An iteration of the event loop costs about as much for one datagram as for ten. So during many concurrent logins,
/// drained sockets are not read again for this long, like interrupt coalescing in a network card.
const COALESCING: Duration = Duration::from_micros(500);
const MANY_LOGINS: usize = 24;

pub struct Listener {
    pub sockets: Sockets,
    pub drops: Drops,
    pub outbox: Vec<Outgoing>,
    drained_at: Option<Instant>,
    inbox: Option<Inbox>,
}

impl Listener {
    pub fn open(protocol: Protocol, addresses: &[SocketAddr], observer: &Observer) -> Result<Self, Failure> {
        let sockets = Sockets::bind(protocol, addresses, observer)?;
        sockets.announce();
        Ok(Self::new(sockets))
    }

    pub fn new(sockets: Sockets) -> Self {
        Self { sockets, drops: Drops::default(), outbox: Vec::new(), drained_at: None, inbox: None }
    }

    /// Passes the waiting datagrams to `take`. `logins` is the number of authentications in progress.
    pub fn receive<D: Dropped>(
        &mut self,
        logins: usize,
        mut take: impl FnMut(Instant, &Datagram<'_>) -> Result<(), D>,
    ) {
        if let Some(since) = self.drained_at.filter(|_| logins >= MANY_LOGINS) {
            // Too short for tokio's timers.
            std::thread::sleep(COALESCING.saturating_sub(since.elapsed()));
        }
        let now = Instant::now();
        let is_drained = self.sockets.receive_many(self.inbox.get_or_insert_default(), |datagram| {
            take(now, &datagram).unwrap_or_else(|discard| self.drops.note(now, datagram.remote, discard));
        });
        self.drained_at = is_drained.then_some(now);
    }

    pub fn flush(&mut self, now: Instant) {
        self.sockets.send_many(&self.outbox, |remote, error| self.drops.note_unsent(now, remote, Err(error)));
        self.outbox.clear();
    }
}
