//! The tap on a PANA or RADIUS link. Each client gets a socket of its own toward the listener, as through a NAT.

use std::cell::RefCell;
use std::collections::HashMap;
use std::io;
use std::net::SocketAddr;
use std::rc::Rc;

use bytes::Bytes;
use panalab_common::config::client_address;
use panalab_common::net::udp::MAX_DATAGRAM;
use socket2::SockRef;
use tokio::net::UdpSocket;

use super::journal::Way;
use super::network::Network;
use super::topology::{Door, Edge};

thread_local! {
    static BUFFER: RefCell<Vec<u8>> = RefCell::new(vec![0; MAX_DATAGRAM]);
}

/// One client's traffic through a tap.
pub struct Flow {
    /// From the client to the listener.
    pub way: Way,
    edge: Edge,
    front: Rc<UdpSocket>,
    client: SocketAddr,
    back: RefCell<Option<Rc<UdpSocket>>>,
}

pub fn open(network: &Network, edge: &Edge) -> io::Result<SocketAddr> {
    // Disconnect and CoA requests go to where an access point's own requests came from.
    let asked = Edge::new(&edge.to, &edge.from, edge.protocol);
    let own = network.source(&asked).filter(|_| edge.door == Door::Dynamic);
    let front = bind(SocketAddr::new(own.unwrap_or(network.loopback), 0))?;
    let (address, network, edge) = (front.local_addr()?, network.clone(), edge.clone());
    network.clone().spawn(async move {
        let mut flows = HashMap::new();
        loop {
            let (bytes, client) = receive(&front).await;
            let flow: &mut Rc<Flow> = flows.entry(client).or_insert_with(|| {
                let known = network.with(|state| {
                    state.listeners.iter().find(|(_, address)| **address == client).map(|((node, _), _)| node.clone())
                });
                let way = Way { from: known.unwrap_or(edge.from.clone()), ..edge.way(client.port()) };
                let flow =
                    Rc::new(Flow { way, edge: edge.clone(), front: front.clone(), client, back: RefCell::default() });
                network.with(|state| state.flows.push(flow.clone()));
                flow
            });
            flow.forward(&network, &flow.way, bytes);
        }
    });
    Ok(address)
}

impl Flow {
    /// From now on the listener sees the client at another port, and the old one is dead.
    pub fn relocate(&self) {
        self.back.take();
    }

    /// Sends a datagram one way or the other, past the faults.
    pub fn deliver(self: &Rc<Self>, network: &Network, way: &Way, bytes: &[u8]) {
        let route = if way.toward_listener {
            network.target(&self.edge).and_then(|target| Some((self.back_socket(network, target).ok()?, target)))
        } else {
            Some((self.front.clone(), self.client))
        };
        route.into_iter().for_each(|(socket, to)| _ = SockRef::from(&*socket).send_to(bytes, &to.into()));
    }

    fn forward(self: &Rc<Self>, network: &Network, way: &Way, bytes: Bytes) {
        let (flow, wire, own) = (self.clone(), network.clone(), way.clone());
        network.carry(way, bytes, move |bytes| flow.deliver(&wire, &own, bytes));
    }

    fn back_socket(self: &Rc<Self>, network: &Network, target: SocketAddr) -> io::Result<Rc<UdpSocket>> {
        if let Some(socket) = &*self.back.borrow() {
            return Ok(socket.clone());
        }
        let socket = bind(network.source(&self.edge).map_or(client_address(target), |own| (own, 0).into()))?;
        self.back.replace(Some(socket.clone()));
        let (flow, wire, own) = (self.clone(), network.clone(), socket.clone());
        network.spawn(async move {
            loop {
                let (bytes, _) = receive(&own).await;
                if flow.back.borrow().as_ref().is_some_and(|current| Rc::ptr_eq(current, &own)) {
                    flow.forward(&wire, &flow.way.back(), bytes);
                }
            }
        });
        Ok(socket)
    }
}

fn bind(address: SocketAddr) -> io::Result<Rc<UdpSocket>> {
    let socket = std::net::UdpSocket::bind(address)?;
    socket.set_nonblocking(true)?;
    let _ = SockRef::from(&socket).set_recv_buffer_size(8 << 20);
    UdpSocket::from_std(socket).map(Rc::new)
}

async fn receive(socket: &UdpSocket) -> (Bytes, SocketAddr) {
    loop {
        let _ = socket.readable().await;
        let read = BUFFER.with_borrow_mut(|buffer| {
            socket.try_recv_from(buffer).map(|(length, from)| (Bytes::copy_from_slice(&buffer[..length]), from))
        });
        tokio::task::consume_budget().await;
        if let Ok(datagram) = read {
            return datagram;
        }
    }
}
