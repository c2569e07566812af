//! The PANA relay element (RFC 6345). It keeps nothing about its clients.

use std::net::SocketAddr;
use std::time::Instant;

use panalab_common::deviation::Tolerance;
use panalab_common::net::udp::{Datagram, Drops, MAX_DATAGRAM, Sockets};
use panalab_common::ops::Observer;
use panalab_common::ops::control::Command;
use panalab_common::ops::metrics::Snapshot;
use panalab_common::ops::operator::{Call, Operator};
use panalab_common::pana::message::Message;
use panalab_common::pana::{Discard, relay};
use serde_json::Map;
use tracing::{info, warn};

struct Relay {
    sockets: Sockets,
    agent: SocketAddr,
    drops: Drops,
    tolerance: Tolerance,
    observer: Observer,
    /// For each IP version, our address at which a client was last heard, and that client's zone. PaC-Information has
    /// no room for either, so a relay serves one link of each version.
    access: [Option<(SocketAddr, u32)>; 2],
}

pub async fn serve(
    sockets: Sockets,
    agent: SocketAddr,
    tolerance: Tolerance,
    observer: Observer,
    mut operator: Operator,
) {
    let mut relay = Relay { sockets, agent, drops: Drops::default(), tolerance, observer, access: [None; 2] };
    let mut buffer = vec![0; MAX_DATAGRAM];
    info!(event = "ready", "relaying PANA to {agent}");
    loop {
        tokio::select! {
            () = relay.sockets.readable() => if let Some(datagram) = relay.sockets.receive(&mut buffer) {
                relay.pass(&datagram).unwrap_or_else(|discard| relay.drops.note(Instant::now(), datagram.remote, discard));
            },
            call = operator.next() => {
                let counters = vec![relay.drops.counters.clone(), relay.observer.counters()];
                let snapshot = Snapshot { gauges: Vec::new(), counters };
                match call {
                    Call::Stop => return,
                    Call::Measure(sender) => _ = sender.send(snapshot),
                    Call::Command(Command::Status, responder) => {
                        let mut status = Map::from_iter([("relay_to".into(), agent.to_string().into())]);
                        snapshot.add_to(&mut status);
                        responder.row(status.into());
                    }
                    Call::Command(Command::Reload, responder) => {
                        warn!(event = "reload-failed", "only a restart changes a relay's settings");
                        responder.error("only a restart changes a relay's settings");
                    }
                    Call::Command(_, responder) => responder.error("a relay has no peers and no sessions"),
                }
            }
        }
    }
}

impl Relay {
    /// The local address and zone for reaching a client from which nothing has been received since the relay started.
    fn unheard(&self, client: SocketAddr) -> Option<(SocketAddr, u32)> {
        self.sockets.toward(client).map(|local| (local, zone(local)))
    }

    fn pass(&mut self, datagram: &Datagram<'_>) -> Result<(), Discard> {
        let (local, remote, bytes) =
            if (datagram.remote.ip(), datagram.remote.port()) == (self.agent.ip(), self.agent.port()) {
                let (mut client, message) = relay::unwrap(datagram.bytes)?;
                if let Some(deviation) = Message::parse(datagram.bytes)?.deviation() {
                    self.observer
                        .tolerate(self.tolerance, self.agent.ip(), &deviation)
                        .map_err(|_| Discard::Deviation(deviation.id))?;
                }
                let heard = self.access[usize::from(client.is_ipv6())];
                let (local, zone) = heard.or_else(|| self.unheard(client)).ok_or(Discard::Unexpected)?;
                if let SocketAddr::V6(client) = &mut client {
                    client.set_scope_id(if client.ip().is_unicast_link_local() { zone } else { 0 });
                }
                (local, client, message.to_vec())
            } else {
                let envelope = relay::toward_agent(datagram.remote, datagram.bytes)?;

                self.access[usize::from(datagram.remote.is_ipv6())] = Some((datagram.local, zone(datagram.remote)));
                (self.sockets.toward(self.agent).ok_or(Discard::Unexpected)?, self.agent, envelope)
            };
        self.drops.counters.count("relayed", "");
        self.drops.note_unsent(Instant::now(), remote, self.sockets.send(local, remote, &bytes));
        Ok(())
    }
}

fn zone(address: SocketAddr) -> u32 {
    if let SocketAddr::V6(address) = address { address.scope_id() } else { 0 }
}
