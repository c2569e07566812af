//! One mobile node on its socket.

use std::net::{IpAddr, SocketAddr, UdpSocket};
use std::time::{Instant, SystemTime};

use panalab_common::config::{NodeSetup, client_address};
use panalab_common::mobility::Timestamp;
use panalab_common::mobility::node::{MobileNode, Output};
use panalab_common::net::udp::{Drops, MAX_DATAGRAM, Sockets};
use panalab_common::ops::cli::Failure;
use panalab_common::ops::{Observer, Protocol, sleep_until};

use crate::outcome::{Access, SessionEvent, Via};

pub struct Mobile {
    pub node: MobileNode,
    sockets: Sockets,
    local: SocketAddr,
    /// The address was given, and does not follow the system's routes.
    is_fixed: bool,
    observer: Observer,
    drops: Drops,
    buffer: Vec<u8>,
}

impl Mobile {
    pub fn open(NodeSetup { node, first, care_of, .. }: &NodeSetup, observer: &Observer) -> Result<Self, Failure> {
        let routed = || {
            source_toward(first.server)
                .map_err(|error| Failure::usage(format!("cannot reach {}: {error}", first.server)))
        };
        let (sockets, local) = bind(care_of.map_or_else(routed, Ok)?, first.server, observer)?;
        let node =
            MobileNode::new(node.clone(), *first, local.ip(), (Instant::now(), Timestamp::of(SystemTime::now())));
        Ok(Self {
            node,
            sockets,
            local,
            is_fixed: care_of.is_some(),
            observer: observer.clone(),
            drops: Drops::default(),
            buffer: vec![0; MAX_DATAGRAM],
        })
    }

    pub fn move_to(&mut self, address: IpAddr) -> Result<(), Failure> {
        if address == self.local.ip() {
            return Err(Failure::usage(format!("we are at {address} already")));
        }
        self.hand_over(address).map(|()| self.is_fixed = true)
    }

    /// It may be cancelled.
    pub async fn next(&mut self) -> SessionEvent {
        loop {
            match self.node.poll() {
                Some(Output::Send(to, bytes)) => {
                    self.drops.note_unsent(Instant::now(), to, self.sockets.send(self.local, to, &bytes))
                }
                Some(Output::Ended(end)) => return SessionEvent::Ended(end.into()),
                Some(Output::Bound(access)) => {
                    let (method, renewal, took) = ("mn-aaa".into(), access.renewal, access.took);
                    return SessionEvent::Authenticated(Box::new(Access {
                        method,
                        description: "MN-AAA".into(),
                        keys: None,
                        renewal,
                        took,
                        via: Via::Mobility(access),
                    }));
                }
                None => tokio::select! {
                    () = sleep_until(self.node.deadline()) => self.expire(),
                    () = self.sockets.readable() => if let Some(datagram) = self.sockets.receive(&mut self.buffer) {
                        let taken = self.node.receive(Instant::now(), datagram.bytes);
                        taken.unwrap_or_else(|discard| self.drops.note(Instant::now(), datagram.remote, discard));
                    },
                },
            }
        }
    }

    /// Before each update, we look whether the system would now send from another address.
    fn expire(&mut self) {
        let routed = source_toward(self.node.agent().server)
            .ok()
            .filter(|address| !self.is_fixed && *address != self.local.ip());
        if routed.is_none_or(|address| self.hand_over(address).is_err()) {
            self.node.expire(Instant::now());
        }
    }

    fn hand_over(&mut self, address: IpAddr) -> Result<(), Failure> {
        (self.sockets, self.local) = bind(address, self.node.agent().server, &self.observer)?;
        self.node.move_to(Instant::now(), address);
        Ok(())
    }
}

fn bind(address: IpAddr, server: SocketAddr, observer: &Observer) -> Result<(Sockets, SocketAddr), Failure> {
    if address.is_ipv4() != server.is_ipv4() || address.is_unspecified() {
        return Err(Failure::usage(format!("{address} cannot be a care-of address toward {server}")));
    }
    let sockets = Sockets::bind(Protocol::Mobility, &[(address, 0).into()], observer)?;
    let local = sockets.addresses().next().unwrap_or((address, 0).into());
    Ok((sockets, local))
}

/// Connecting a UDP socket sends nothing.
fn source_toward(server: SocketAddr) -> std::io::Result<IpAddr> {
    let probe = UdpSocket::bind(client_address(server))?;
    probe.connect(server)?;
    Ok(probe.local_addr()?.ip())
}
