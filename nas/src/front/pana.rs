//! The PANA agent on its sockets.

use std::time::{Duration, Instant};

use panalab_common::pana::agent::{Agent, Event, Output, Path, Settings};
use panalab_common::pana::message::SessionId;
use panalab_common::runtime::random;
use panalab_common::runtime::udp::{Drops, Inbox, Outgoing, Sockets};

/// A turn of the loop costs about as much for one datagram as for ten. So while many clients log in at once, the
/// sockets are not read again sooner than this after they ran dry, as a network card holds back its interrupts.
const GATHERING: Duration = Duration::from_micros(500);
const MANY_LOGINS: usize = 24;

pub struct Front {
    pub agent: Agent,
    pub sockets: Sockets,
    pub drops: Drops,
    drained_at: Option<Instant>,
    inbox: Inbox,
    outbox: Vec<Outgoing>,
}

impl Front {
    pub fn new(sockets: Sockets, settings: Settings) -> Self {
        Self {
            agent: Agent::new(Instant::now(), settings, random()),
            sockets,
            drops: Drops::default(),
            drained_at: None,
            inbox: Inbox::default(),
            outbox: Vec::new(),
        }
    }

    /// Hands the datagrams that are waiting to the agent.
    pub fn receive(&mut self) {
        if let Some(since) = self.drained_at.filter(|_| self.agent.logins() >= MANY_LOGINS) {
            // Too short for tokio's timers.
            std::thread::sleep(GATHERING.saturating_sub(since.elapsed()));
        }
        let now = Instant::now();
        let is_drained = self.sockets.receive_many(&mut self.inbox, |datagram| {
            if let Err(discard) = self.agent.receive(now, Path::direct(datagram.local, datagram.remote), datagram.bytes)
            {
                self.drops.note(now, datagram.remote, discard);
            }
        });
        self.drained_at = is_drained.then_some(now);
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
