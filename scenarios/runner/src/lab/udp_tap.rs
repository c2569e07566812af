//! The tap on a PANA or RADIUS link. Each client gets a socket of its own toward the listener, as through a NAT.

use std::cell::{Cell, RefCell};
use std::collections::HashMap;
use std::io;
use std::net::{IpAddr, SocketAddr};
use std::rc::{Rc, Weak};
use std::time::Instant;

use bytes::Bytes;
use panalab_common::config::client_address;
use panalab_common::net::udp::{MAX_DATAGRAM, Sockets};
use panalab_common::ops::{Observer, Protocol};
use tokio_util::sync::{CancellationToken, DropGuard};
use tracing::Dispatch;
use tracing::dispatcher::with_default;

use super::fronts::source_for;
use super::journal::Way;
use super::network::{Network, Tap};

/// Beyond this many clients of one tap, the half that has been quiet the longest is forgotten.
const MAX_CLIENTS: usize = 20_000;

thread_local! {
    static BUFFER: RefCell<Vec<u8>> = RefCell::new(vec![0; MAX_DATAGRAM]);
}

/// One socket. It is never borrowed across an await.
struct Socket(RefCell<Sockets>, SocketAddr);

/// One client's traffic through a tap.
pub struct Association {
    /// From the client to the listener, and back.
    pub way: Rc<Way>,
    way_back: Rc<Way>,
    tap: Rc<Tap>,
    /// The tap's task owns it, so that the port is free once that has ended.
    front: Weak<Socket>,
    /// Our address that the client has sent to.
    local: SocketAddr,
    client: SocketAddr,
    /// The address that the listener is to see, if it tells its clients apart by that.
    source: Option<IpAddr>,
    /// The socket toward the listener, and the guard that ends the task which reads that socket.
    back: RefCell<Option<(Rc<Socket>, DropGuard)>>,
    last_used: Cell<Instant>,
}

pub fn open(network: &Network, tap: Tap) -> io::Result<SocketAddr> {
    let (front, tap) = (Socket::bind(tap.address)?, Rc::new(tap));
    let (address, wire) = (front.1, network.clone());
    network.spawn_for(tap.cancel_token.clone(), async move {
        let mut all = HashMap::<SocketAddr, Rc<Association>>::new();
        loop {
            let (bytes, local, client) = front.receive().await;
            let is_new = !all.contains_key(&client);
            let association =
                all.get(&client).cloned().or_else(|| Association::new(&wire, &tap, &front, (local, client)));
            if let Some(new) = association.as_ref().filter(|_| is_new) {
                // The process may run out of descriptors or of ports before the limit is reached.
                let has_no_socket = || new.target(&wire).is_some_and(|target| new.back_socket(&wire, target).is_err());
                if !all.is_empty() && (all.len() >= MAX_CLIENTS || has_no_socket()) {
                    forget_quiet(&wire, &mut all);
                    // The sockets close when their tasks have had their turn.
                    tokio::task::yield_now().await;
                }
                all.insert(client, new.clone());
            }
            match association {
                Some(association) => association.forward(&wire, &association.way, bytes),
                None => _ = wire.pass(&tap.way(client), bytes),
            }
        }
    });
    Ok(address)
}

fn forget_quiet(network: &Network, all: &mut HashMap<SocketAddr, Rc<Association>>) {
    let mut times = Vec::from_iter(all.values().map(|one| one.last_used.get()));
    let median = *times.select_nth_unstable(all.len() / 2).1;
    all.extract_if(|_, one| one.last_used.get() <= median).for_each(|(_, one)| one.relocate());
    network.with(|state| state.associations.retain(|one| Rc::strong_count(one) > 1));
}

impl Association {
    /// `None` if the node would not take packets from this client.
    fn new(
        network: &Network,
        tap: &Rc<Tap>,
        front: &Rc<Socket>,
        (local, client): (SocketAddr, SocketAddr),
    ) -> Option<Rc<Self>> {
        let known = network.with(|state| {
            state.listeners.iter().find(|(_, address)| **address == client).map(|((node, _), _)| node.clone())
        });
        let way = Way { from: known.unwrap_or(tap.edge.from.clone()), ..tap.way(client) };
        let source =
            if way.dialer.is_some() { source_for(network, &tap.edge, client.ip())? } else { network.source(&tap.edge) };
        let association = Rc::new(Self {
            way_back: Rc::new(way.back()),
            way: Rc::new(way),
            tap: tap.clone(),
            front: Rc::downgrade(front),
            local,
            client,
            source,
            back: RefCell::default(),
            last_used: Cell::new(Instant::now()),
        });
        network.with(|state| state.associations.push(association.clone()));
        Some(association)
    }

    /// From now on the listener sees the client at another port, and the old one is dead.
    pub fn relocate(&self) {
        self.back.take();
    }

    /// Sends a datagram one way or the other, past the faults.
    pub fn deliver(self: &Rc<Self>, network: &Network, way: &Way, bytes: &[u8]) {
        if !way.toward_listener {
            self.front.upgrade().into_iter().for_each(|front| front.send(self.local, self.client, bytes));
        } else if let Some(target) = self.target(network) {
            self.back_socket(network, target).into_iter().for_each(|back| back.send(back.1, target, bytes));
        }
    }

    fn target(&self, network: &Network) -> Option<SocketAddr> {
        self.tap.target.or_else(|| network.target(&self.tap.edge))
    }

    fn forward(self: &Rc<Self>, network: &Network, way: &Rc<Way>, bytes: Bytes) {
        self.last_used.set(Instant::now());
        let (own, wire) = (self.clone(), network.clone());
        network.carry(way, bytes, move |way, bytes| own.deliver(&wire, way, bytes));
    }

    fn back_socket(self: &Rc<Self>, network: &Network, target: SocketAddr) -> io::Result<Rc<Socket>> {
        if let Some((socket, _)) = &*self.back.borrow() {
            return Ok(socket.clone());
        }
        let socket = Socket::bind(self.source.map_or(client_address(target), |own| (own, 0).into()))?;
        let cancel_token =
            self.tap.cancel_token.as_ref().map_or_else(CancellationToken::new, CancellationToken::child_token);
        self.back.replace(Some((socket.clone(), cancel_token.clone().drop_guard())));
        let (association, wire, own) = (self.clone(), network.clone(), socket.clone());
        network.spawn_for(Some(cancel_token), async move {
            loop {
                let (bytes, ..) = own.receive().await;
                association.forward(&wire, &association.way_back, bytes);
            }
        });
        Ok(socket)
    }
}

/// The runner draws the datagrams itself, so the sockets are kept from logging them under `--verbose`.
impl Socket {
    fn bind(address: SocketAddr) -> io::Result<Rc<Self>> {
        let mut sockets = Sockets::none(Protocol::Radius, &Observer::default());
        sockets.add(address).map(|bound| Rc::new(Self(sockets.into(), bound)))
    }

    fn send(&self, local: SocketAddr, remote: SocketAddr, bytes: &[u8]) {
        let _ = with_default(&Dispatch::none(), || self.0.borrow().send(local, remote, bytes));
    }

    /// A datagram, the address that it came to, and the one that it came from.
    async fn receive(&self) -> (Bytes, SocketAddr, SocketAddr) {
        loop {
            std::future::poll_fn(|context| self.0.borrow().poll_readable(context)).await;
            let read = BUFFER.with_borrow_mut(|buffer| {
                let datagram = with_default(&Dispatch::none(), || self.0.borrow_mut().receive(buffer))?;
                Some((Bytes::copy_from_slice(datagram.bytes), datagram.local, datagram.remote))
            });
            tokio::task::consume_budget().await;
            if let Some(datagram) = read {
                return datagram;
            }
        }
    }
}
