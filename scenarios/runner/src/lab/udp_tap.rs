//! The tap on a PANA link. Each client gets a socket of its own toward the agent, as through a NAT.

use std::cell::RefCell;
use std::collections::HashMap;
use std::io;
use std::net::SocketAddr;
use std::rc::Rc;

use bytes::Bytes;
use panalab_common::runtime::udp::{MAX_DATAGRAM, client_address};
use socket2::SockRef;
use tokio::net::UdpSocket;

use super::journal::Way;
use super::network::Network;
use super::topology::Edge;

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
    let front = bind(SocketAddr::new(network.loopback, 0))?;
    let (address, network, edge) = (front.local_addr()?, network.clone(), edge.clone());
    network.clone().spawn(async move {
        let mut flows = HashMap::new();
        loop {
            let (bytes, client) = receive(&front).await;
            let flow: &mut Rc<Flow> = flows.entry(client).or_insert_with(|| {
                let known = network.with(|state| {
                    state.listeners.iter().find(|(_, address)| **address == client).map(|((node, _), _)| node.clone())
                });
                let way = Way {
                    from: known.unwrap_or(edge.from.clone()),
                    to: edge.to.clone(),
                    protocol: edge.protocol,
                    port: client.port(),
                    toward_listener: true,
                };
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
        let passage = network.pass(way, bytes);
        let wait = passage.delay + passage.held_back;
        let (flow, wire, way) = (self.clone(), network.clone(), way.clone());
        let copies = if passage.fate.lost { 0 } else { 1 + usize::from(passage.fate.duplicated) };
        let deliver = move || (0..copies).for_each(|_| flow.deliver(&wire, &way, &passage.bytes));
        if wait.is_zero() {
            return deliver();
        }
        network.spawn(async move {
            tokio::time::sleep(wait).await;
            deliver();
        });
    }

    fn back_socket(self: &Rc<Self>, network: &Network, target: SocketAddr) -> io::Result<Rc<UdpSocket>> {
        if let Some(socket) = &*self.back.borrow() {
            return Ok(socket.clone());
        }
        let socket = bind(client_address(target))?;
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
