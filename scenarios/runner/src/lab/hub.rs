//! The tap on Ethernet. Each node's interface is one end of a veth pair, and the runner carries frames between the
//! other ends. So all the hosts of an authenticator share its one port, and hear only it.

use std::cell::RefCell;
use std::collections::HashMap;
use std::fmt::Write;
use std::net::IpAddr;
use std::rc::Rc;
use std::time::Duration;

use bytes::Bytes;
use etherparse::PacketBuilder;
use panalab_common::eapol::Mac;
use panalab_common::net::ethernet::{Hearing, Interface, MAX_FRAME};
use panalab_common::ops::Observer;

use super::journal::Way;
use super::keys::text;
use super::namespace::ip;
use super::network::Network;
use super::topology::{Edge, NOBODY, Topology};
use crate::scenario::format::Protocol;

/// A probe is sent this many times, and each is awaited this long.
const PROBES: (usize, Duration) = (6, Duration::from_millis(50));
/// Where a probe goes: an address that is kept for documentation, and the port of the discard service.
const BEYOND: ([u8; 4], u16) = ([192, 0, 2, 254], 9);
/// A suite makes its interfaces among the machine's own, so their groups must be ones that nobody else uses.
const FIRST_GROUP: usize = 0x7061_0000;

/// The interfaces of one run, which are all in the group of its number.
pub struct Hub {
    number: usize,
    /// Zero, unless there is real equipment. A switch ignores a station for a while after a logoff or a failure, so each
    /// run then has other addresses.
    prefix: [u8; 2],
    has_pairs: bool,
    cables: Vec<Cable>,
    /// Who last sent from each address.
    learned: RefCell<HashMap<Mac, String>>,
}

struct Cable {
    node: String,
    address: Mac,
    /// For a host, its authenticator.
    port: Option<String>,
    ours: Interface,
    /// For an enforcement point, the bridge that gets what it lets through.
    behind: Option<Interface>,
}

/// The interface of the node at this place in the topology, in the run with this number.
pub fn interface(number: usize, place: usize) -> String {
    format!("lab{number}n{place}")
}

impl Hub {
    pub fn open(number: usize, topology: &Topology, network: &Network) -> Result<Rc<Self>, String> {
        let has_equipment = topology.nodes.iter().any(|node| node.kind.is_outside() && node.has("interface"));
        let prefix = if has_equipment { rand::random() } else { [0; 2] };
        let mut hub = Self { number, prefix, has_pairs: false, cables: Vec::new(), learned: RefCell::default() };
        for (place, node) in topology.nodes.iter().enumerate().filter(|(_, node)| node.is_cabled) {
            let (name, address, own) = (interface(number, place), hub.address(place), text(&node.table, "interface"));
            let (ours, behind) = match own {
                Some(own) => (own.to_owned(), text(&node.table, "uplink").map(str::to_owned)),
                None => hub.add_pair(&name, address, node.has("enforce"))?,
            };
            let open = |name: &str, hearing| {
                Interface::open(name, hearing, &Observer::default()).map_err(|failure| failure.to_string())
            };
            let port =
                topology.edges_of(node).into_iter().find(|edge| edge.protocol == Protocol::Eapol).map(|edge| edge.to);
            let (ours, behind) =
                (open(&ours, Hearing::Everyone)?, behind.map(|name| open(&name, Hearing::Data)).transpose()?);
            let address = if own.is_some() { Mac::PAE } else { address };
            hub.cables.push(Cable { node: node.name.clone(), address, port, ours, behind });
        }
        let hub = Rc::new(hub);
        (0..hub.cables.len()).for_each(|index| network.spawn(hub.clone().listen(index, network.clone())));
        Ok(hub)
    }

    /// Makes a node's interface. Gives the name of our end, and that of the bridge behind an enforcement point.
    fn add_pair(&mut self, name: &str, address: Mac, has_bridge: bool) -> Result<(String, Option<String>), String> {
        let group = FIRST_GROUP + self.number;
        let mut script = format!("link add {name} address {address} group {group} type veth peer name {name}t\n");
        if has_bridge {
            let _ = writeln!(script, "link add {name}b up group {group} type bridge\nlink set {name} master {name}b");
        }
        self.has_pairs = true;
        ip(&format!("{script}link set {name} up\nlink set {name}t up\n"))?;
        Ok((format!("{name}t"), has_bridge.then(|| format!("{name}b"))))
    }

    /// The address for the node at this place. A node without an interface may borrow it.
    pub fn address(&self, place: usize) -> Mac {
        let ([.., high, low], [first, second]) = ((place + 1).to_be_bytes(), self.prefix);
        Mac([2, 0, first, second, high, low])
    }

    /// The address of a node's interface, if it has one.
    pub fn address_of(&self, node: &str) -> Option<Mac> {
        self.cable(node).map(|cable| cable.address)
    }

    pub fn learn(&self, address: Mac, sender: &str) {
        self.learned.borrow_mut().insert(address, sender.into());
    }

    /// Passes a frame through the faults to the way's end.
    pub fn carry(self: &Rc<Self>, network: &Network, way: &Way, frame: Bytes) {
        let hub = self.clone();
        let deliver =
            move |way: &Way, frame: &[u8]| hub.cable(&way.to).into_iter().for_each(|cable| _ = cable.ours.send(frame));
        network.carry(&Rc::new(way.clone()), frame, deliver);
    }

    /// Whether a packet with these source addresses gets past a NAS's enforcement point.
    pub async fn probe(&self, nas: &str, host: Mac, source: Option<IpAddr>) -> Result<bool, String> {
        let Some(Cable { ours, behind: Some(behind), .. }) = self.cable(nas) else {
            return Err(format!("{nas} enforces nothing"));
        };
        let source = if let Some(IpAddr::V4(address)) = source { address.octets() } else { [192, 0, 2, 1] };
        let (mark, mut frame) = (rand::random::<[u8; 32]>(), Vec::new());
        let packet =
            PacketBuilder::ethernet2(host.0, self.address(usize::from(u16::MAX) - 1).0).ipv4(source, BEYOND.0, 1);
        packet.udp(BEYOND.1, BEYOND.1).write(&mut frame, &mark).map_err(|error| error.to_string())?;
        let mut buffer = vec![0; MAX_FRAME];
        for _ in 0..PROBES.0 {
            ours.send(&frame).map_err(|error| format!("cannot send a probe: {error}"))?;
            tokio::time::sleep(PROBES.1).await;
            while let Some(arrived) = behind.receive(&mut buffer) {
                if arrived.ends_with(&mark) {
                    return Ok(true);
                }
            }
        }
        Ok(false)
    }

    fn cable(&self, node: &str) -> Option<&Cable> {
        self.cables.iter().find(|cable| cable.node == node)
    }

    async fn listen(self: Rc<Self>, index: usize, network: Network) {
        let (Cable { node, port, ours, .. }, mut buffer) = (&self.cables[index], vec![0; MAX_FRAME]);
        loop {
            ours.readable().await;
            tokio::task::consume_budget().await;
            let Some(frame) = ours.receive(&mut buffer).map(Bytes::copy_from_slice) else { continue };
            let [destination, source, ..] = *frame.as_chunks().0 else { continue };
            if let Some(port) = port {
                self.learn(Mac(source), node);
                self.carry(&network, &Edge::new(node, port, Protocol::Eapol).way(0), frame);
                continue;
            }
            let (destination, learned) = (Mac(destination), self.learned.borrow());
            let own = self.cables.iter().filter(|host| destination.is_group() && host.port.as_ref() == Some(node));
            let mut hosts: Vec<_> =
                own.map(|host| &host.node).chain(learned.get(&destination)).map(String::as_str).collect();
            hosts.extend(hosts.is_empty().then_some(NOBODY));
            for host in hosts {
                self.carry(&network, &Edge::new(host, node, Protocol::Eapol).way(0).back(), frame.clone());
            }
        }
    }
}

impl Drop for Hub {
    fn drop(&mut self) {
        if self.has_pairs {
            let _ = ip(&format!("link delete group {}\n", FIRST_GROUP + self.number));
        }
    }
}
