//! The PANA agent on its sockets.

use std::time::Instant;

use panalab_common::pana::agent::{Agent, Event, Output, Path, Settings};
use panalab_common::pana::message::SessionId;
use panalab_common::runtime::random;
use panalab_common::runtime::udp::{Drops, MAX_DATAGRAM, Sockets};

/// How many datagrams are read before anything else gets its turn.
const BATCH: usize = 64;

pub struct Front {
    pub agent: Agent,
    pub sockets: Sockets,
    pub drops: Drops,
    buffer: Vec<u8>,
}

impl Front {
    pub fn new(sockets: Sockets, settings: Settings) -> Self {
        Self {
            agent: Agent::new(Instant::now(), settings, random()),
            sockets,
            drops: Drops::default(),
            buffer: vec![0; MAX_DATAGRAM],
        }
    }

    /// Hands the datagrams that are waiting to the agent.
    pub fn receive(&mut self, now: Instant) {
        for _ in 0..BATCH {
            let Some(datagram) = self.sockets.receive(&mut self.buffer) else { return };
            if let Err(discard) = self.agent.receive(now, Path::direct(datagram.local, datagram.remote), datagram.bytes)
            {
                self.drops.note(now, datagram.remote, discard);
            }
        }
    }

    /// Sends what the agent has to send, up to its next event.
    pub fn next_event(&mut self, now: Instant) -> Option<(SessionId, Event)> {
        loop {
            match self.agent.poll()? {
                Output::Session(id, event) => return Some((id, event)),
                Output::Send(path, datagram) => {
                    self.drops.note_unsent(now, path.remote, self.sockets.send(path.local, path.remote, &datagram))
                }
            }
        }
    }
}
