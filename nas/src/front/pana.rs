//! The PANA agent on its sockets.

use std::time::Instant;

use panalab_common::pana::agent::{Agent, Event, Output, Path, Settings};
use panalab_common::pana::message::SessionId;
use panalab_common::runtime::random;
use panalab_common::runtime::udp::{Drops, Inbox, Outgoing, Sockets};

pub struct Front {
    pub agent: Agent,
    pub sockets: Sockets,
    pub drops: Drops,
    inbox: Inbox,
    outbox: Vec<Outgoing>,
}

impl Front {
    pub fn new(sockets: Sockets, settings: Settings) -> Self {
        Self {
            agent: Agent::new(Instant::now(), settings, random()),
            sockets,
            drops: Drops::default(),
            inbox: Inbox::default(),
            outbox: Vec::new(),
        }
    }

    /// Hands the datagrams that are waiting to the agent.
    pub fn receive(&mut self, now: Instant) {
        self.sockets.receive_many(&mut self.inbox, |datagram| {
            if let Err(discard) = self.agent.receive(now, Path::direct(datagram.local, datagram.remote), datagram.bytes)
            {
                self.drops.note(now, datagram.remote, discard);
            }
        });
    }

    /// The agent's next event. What it sends waits for [`Self::flush`].
    pub fn next_event(&mut self) -> Option<(SessionId, Event)> {
        loop {
            match self.agent.poll()? {
                Output::Session(id, event) => return Some((id, event)),
                Output::Send(Path { local, remote, .. }, bytes) => self.outbox.push(Outgoing { local, remote, bytes }),
            }
        }
    }

    pub fn flush(&mut self, now: Instant) {
        self.sockets.send_many(&self.outbox, |remote, error| self.drops.note_unsent(now, remote, Err(error)));
        self.outbox.clear();
    }
}
