//! The wire of one run. Every link passes through a tap on loopback, which records it and applies its faults.
//!
//! Nodes listen on ports that the system picks, and say which in their logs. A tap keeps its own port and follows its
//! node, so nodes can be stopped and started in any order.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::io;
use std::net::{IpAddr, SocketAddr};
use std::rc::Rc;
use std::time::SystemTime;

use bytes::Bytes;
use panalab_common::diameter::routing::Transport;
use tokio::task::JoinSet;
use tokio_util::sync::CancellationToken;

use super::fault::{Faults, Passage};
use super::fronts::{Fronts, INNER_ACCOUNTING};
use super::journal::{Entry, Fate, Journal, Seen, Way};
use super::topology::{Door, Edge};
use super::{stream_tap, udp_tap};
use crate::lens::Lens;
use crate::scenario::format::Protocol;

/// What [`State::listeners`] calls the RADIUS listener that is only for accounting.
pub const ACCOUNTING: &str = "radius-accounting";

#[derive(Clone)]
pub struct Network {
    pub loopback: IpAddr,
    /// What the scenario has chosen for its Diameter links.
    transport: Transport,
    pub journal: Journal,
    pub lens: Lens,
    state: Rc<RefCell<State>>,
}

#[derive(Default)]
pub struct State {
    pub faults: Faults,
    /// Where each node listens, by the protocol's name in its log.
    pub listeners: BTreeMap<(String, String), SocketAddr>,
    /// The nodes whose logs show what passes inside TLS.
    pub tls_logging_nodes: Vec<String>,
    /// The mocks and the outside servers, which take Disconnect and CoA requests where they take all others.
    pub without_coa_port: Vec<String>,
    /// What a node is really talking to, by the address of the tap that it sees. Each way leads away from the node.
    pub tapped_peers: BTreeMap<(String, SocketAddr), Way>,
    /// The address that an edge's traffic comes from, where its listener must tell its clients apart by that.
    pub sources: BTreeMap<Edge, IpAddr>,
    pub associations: Vec<Rc<udp_tap::Association>>,
    /// The hand-written message that is on its way to a tap.
    pub hand_written: Option<Bytes>,
    /// Why the last connection from a tap to each node could not be opened.
    pub dial_errors: BTreeMap<String, String>,
    /// The taps at each node's fixed addresses. They close when the node ends.
    pub fronts: BTreeMap<String, Fronts>,
    taps: BTreeMap<Edge, SocketAddr>,
    tasks: JoinSet<()>,
}

/// Where a tap listens, and what it stands before.
pub struct Tap {
    pub edge: Edge,
    pub address: SocketAddr,
    /// Where it sends, if that is not the listener of the edge's node.
    pub target: Option<SocketAddr>,
    /// Set for a tap that outside equipment reaches. It closes when this is cancelled.
    pub cancel_token: Option<CancellationToken>,
}

impl Tap {
    pub fn new(edge: Edge, address: SocketAddr) -> Self {
        Self { edge, address, target: None, cancel_token: None }
    }

    /// The direction from one dialer to the listener.
    pub fn way(&self, dialer: SocketAddr) -> Way {
        let is_outside = self.cancel_token.is_some() && self.target.is_none();
        Way { dialer: is_outside.then(|| dialer.ip()), ..self.edge.way(dialer.port()) }
    }
}

impl Network {
    pub fn new((loopback, transport): (IpAddr, Transport), lens: Lens, seed: u64) -> Self {
        let state = State { faults: Faults::new(seed), ..State::default() };
        Self { loopback, transport, journal: Journal::default(), lens, state: Rc::new(RefCell::new(state)) }
    }

    pub fn with<T>(&self, act: impl FnOnce(&mut State) -> T) -> T {
        act(&mut self.state.borrow_mut())
    }

    /// The address by which one node reaches another.
    pub fn tap(&self, edge: &Edge) -> io::Result<SocketAddr> {
        if let Some(address) = self.with(|state| state.taps.get(edge).copied()) {
            return Ok(address);
        }
        // Disconnect and CoA requests go to where an access point's own requests came from.
        let own = self.source(&Edge::new(&edge.to, &edge.from, edge.protocol)).filter(|_| edge.door == Door::Dynamic);
        let address = self.open(Tap::new(edge.clone(), SocketAddr::new(own.unwrap_or(self.loopback), 0)))?;
        self.with(|state| state.taps.insert(edge.clone(), address));
        Ok(address)
    }

    pub fn open(&self, tap: Tap) -> io::Result<SocketAddr> {
        if tap.edge.protocol == Protocol::Diameter { stream_tap::open(self, tap) } else { udp_tap::open(self, tap) }
    }

    /// Where the far end of an edge listens now. If not for what the edge speaks, then wherever it does: the two ends
    /// are then left to find out, as they would on a real network.
    pub fn target(&self, edge: &Edge) -> Option<SocketAddr> {
        let listener = self.listener(edge)?;
        // A `[server]` may have the fixed address of a node. Its messages must not pass a second tap.
        let behind = |(node, fronts): (&String, &Fronts)| {
            Some(Edge { to: node.clone(), door: fronts.door_at(listener, edge.protocol)?, ..edge.clone() })
        };
        self.with(|state| state.fronts.iter().find_map(behind)).map_or(Some(listener), |edge| self.listener(&edge))
    }

    /// How a tap dials the far end of a Diameter edge. A hand-written message reaches its tap over TCP in any case.
    pub fn transport_to(&self, edge: &Edge) -> Transport {
        match (edge.protocol, edge.door) {
            (_, Door::Sctp) => Transport::Sctp,
            (Protocol::Diameter, Door::Main) => self.transport,
            _ => Transport::Tcp,
        }
    }

    fn listener(&self, edge: &Edge) -> Option<SocketAddr> {
        let wanted = match edge.door {
            Door::Sctp => "diameter-sctp",
            Door::Main if self.transport_to(edge) == Transport::Sctp => "diameter-sctp",
            Door::Main => edge.protocol.name(),
            Door::Tls => "diameter-tls",
            Door::Dynamic => "radius-coa",
            Door::Accounting => ACCOUNTING,
        };
        self.with(|state| {
            let takes_orders = edge.door == Door::Dynamic && state.without_coa_port.contains(&edge.to);
            [if takes_orders { "radius" } else { wanted }, "diameter", "diameter-tls"]
                .iter()
                .find_map(|name| state.listeners.get(&(edge.to.clone(), (*name).to_owned())).copied())
        })
    }

    pub fn source(&self, edge: &Edge) -> Option<IpAddr> {
        self.with(|state| state.sources.get(edge).copied())
    }

    /// Runs a task until [`Self::close`].
    pub fn spawn(&self, task: impl Future<Output = ()> + 'static) {
        self.with(|state| {
            while state.tasks.try_join_next().is_some() {}
            state.tasks.spawn_local(task);
        });
    }

    /// Like [`Self::spawn`], and the task also ends when `cancel_token` is cancelled.
    pub fn spawn_for(&self, cancel_token: Option<CancellationToken>, task: impl Future<Output = ()> + 'static) {
        match cancel_token {
            Some(cancel_token) => self.spawn(async move { _ = cancel_token.run_until_cancelled_owned(task).await }),
            None => self.spawn(task),
        }
    }

    pub fn close(&self) {
        drop(self.with(|state| (std::mem::take(&mut state.tasks), std::mem::take(&mut state.associations))));
    }

    /// Applies the faults to a message, and records it.
    pub fn pass(&self, way: &Way, bytes: Bytes) -> Passage {
        let hand_written = self.with(|state| state.hand_written.take_if(|ours| *ours == bytes)).is_some();
        let passage = self.with(|state| state.faults.apply(way, bytes, Some(&self.lens)));
        let seen = |way: &Way, bytes: &Bytes, fate| Seen {
            time: SystemTime::now(),
            way: way.clone(),
            bytes: bytes.clone(),
            fate,
        };
        self.journal.see(|| seen(way, &passage.bytes, Fate { hand_written, ..passage.fate.clone() }));
        if let Some((way, bytes)) = &passage.released {
            self.journal.see(|| seen(way, bytes, Fate { delayed: true, ..Fate::default() }));
        }
        passage
    }

    /// Passes a datagram or a frame, and delivers it as late and as often as its fate has it.
    pub fn carry(&self, way: &Rc<Way>, bytes: Bytes, deliver: impl Fn(&Way, &[u8]) + 'static) {
        let (passage, way) = (self.pass(way, bytes), way.clone());
        let wait = passage.delay + passage.held_back;
        let deliver = move || {
            (0..passage.copies()).for_each(|_| deliver(&way, &passage.bytes));
            passage.released.iter().for_each(|(way, bytes)| deliver(way, bytes));
        };
        if wait.is_zero() {
            return deliver();
        }
        self.spawn(async move {
            tokio::time::sleep(wait).await;
            deliver();
        });
    }

    /// Takes a line of a node's log, and learns from it.
    pub fn note(&self, entry: Entry) {
        match entry.event() {
            "listening" if let Ok(address) = entry.text("address").parse::<SocketAddr>() => {
                let name = if address.ip() == INNER_ACCOUNTING { ACCOUNTING } else { entry.text("protocol") };
                self.with(|state| state.listeners.insert((entry.node.clone(), name.into()), address));
            }
            // The system may give its port to a node of another run.
            "exited" => self.with(|state| {
                state.listeners.retain(|(node, _), _| *node != entry.node);
                state.fronts.remove(&entry.node);
            }),
            "message" => return self.seen_inside_tls(&entry).into_iter().for_each(|seen| self.journal.see(|| seen)),
            _ => {}
        }
        self.journal.add(entry);
    }

    /// A message is taken from its sender's log, or from its receiver's if the sender is not ours.
    fn seen_inside_tls(&self, entry: &Entry) -> Option<Seen> {
        let remote = entry.text("remote").parse().ok().filter(|_| entry.fields["tls"] == true)?;
        let way = self.with(|state| {
            let outward = state.tapped_peers.get(&(entry.node.clone(), remote))?;
            if entry.text("direction") == "sent" {
                Some(outward.clone())
            } else {
                (!state.tls_logging_nodes.contains(&outward.to)).then(|| outward.back())
            }
        })?;
        Some(Seen {
            time: entry.time,
            way,
            bytes: hex::decode(entry.text("hex")).ok()?.into(),
            fate: Fate { in_tls: true, ..Fate::default() },
        })
    }
}
