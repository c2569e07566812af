//! Taps at the fixed addresses of nodes. The tap takes the node's `listen`, and the node moves to a free port behind it.
//!
//! A RADIUS server knows a client by its IP address, and a tap cannot send from another machine's address. So each such
//! client gets an alias on loopback. The node's file lists the aliases, and a second tap at each alias carries the node's
//! Disconnect and CoA requests back.

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv4Addr, SocketAddr, UdpSocket};

use panalab_common::config::radius::network as parse_network;
use panalab_common::config::resolve;
use panalab_common::radius::{self, ACCOUNTING_PORT, DYNAMIC_PORT};
use serde_json::json;
use tokio_util::sync::{CancellationToken, DropGuard};
use toml::{Table, Value};

use super::Lab;
use super::journal::Entry;
use super::keys::{fill, get, get_mut, put, tables, text, texts};
use super::network::{Network, Tap};
use super::topology::{Door, Edge, Kind, Node, RADIUS_SECRET};
use crate::scenario::format::Protocol;

/// Where a node takes accounting behind its tap. The address tells that listener from the other in the node's log.
pub const INNER_ACCOUNTING: Ipv4Addr = Ipv4Addr::new(127, 127, 0, 1);
const FIRST_ALIAS: Ipv4Addr = Ipv4Addr::new(127, 128, 0, 0);
/// Each entry of `radius.client` has a network of aliases with this many bits for its hosts.
const ALIAS_BITS: u32 = 12;
const MAX_ALIASED_ENTRIES: usize = 1 << (23 - ALIAS_BITS);

/// The open fronts of one node.
pub struct Fronts {
    cancel_token: CancellationToken,
    _closes: DropGuard,
    /// The addresses of each key that has been tapped.
    keys: BTreeMap<&'static str, Vec<SocketAddr>>,
    /// The networks in `radius.client`, each with the place of its aliases if it has any.
    clients: Vec<(radius::Network, Option<usize>)>,
    /// These outlast a reload, so that a client keeps its alias.
    blocks: Vec<AliasBlock>,
}

struct AliasBlock {
    network: radius::Network,
    /// The port of the taps at the aliases, and that of the clients themselves.
    coa_ports: (u16, u16),
    /// The clients that have been seen, in the order of their aliases.
    clients: Vec<IpAddr>,
}

impl Lab<'_> {
    /// A key stays as it is if a tap cannot have its addresses. The node then reports that itself.
    pub(super) fn tap_fixed_addresses(&self, table: &mut Table, node: &Node) {
        let (loopback, is_ipv4) = (self.network.loopback, self.network.loopback.is_ipv4());
        for (key, door) in
            [("diameter.listen", Door::Main), ("diameter.tls.listen", Door::Tls), ("diameter.sctp.listen", Door::Sctp)]
        {
            let addresses = fixed_addresses(node, key);
            // A tap has one address, so a multi-homed endpoint is left to its node.
            if door == Door::Sctp && addresses.len() > 1 {
                continue;
            }
            let inner = addresses.first().map_or(loopback, SocketAddr::ip);
            self.move_behind_tap(table, node, (key, Protocol::Diameter, door), addresses, inner);
        }
        // Enforcement and relays go by the true address of a client, and discovery by the interface of a socket.
        let pana = fixed_addresses(node, "pana.listen");
        let is_special = |address: &SocketAddr| matches!(address.ip(), IpAddr::V6(ip) if ip.is_unicast_link_local() || ip.is_multicast());
        if !(node.has("enforce") || node.has("pana.relays") || node.has("pana.relay_to") || pana.iter().any(is_special))
        {
            self.move_behind_tap(table, node, ("pana.listen", Protocol::Pana, Door::Main), pana, loopback);
        }
        // A NAS takes orders only from its servers, and sees those at their taps.
        let orders = if node.kind == Kind::Client { "radius.listen" } else { "radius.coa_listen" };
        if tables(&node.table, "radius.server")
            .all(|server| text(server, "address").is_some_and(|name| self.topology.get(name).is_some()))
        {
            self.move_behind_tap(
                table,
                node,
                (orders, Protocol::Radius, Door::Dynamic),
                fixed_addresses(node, orders),
                loopback,
            );
        }
        let (main, mut accounting) =
            (fixed_addresses(node, "radius.listen"), fixed_addresses(node, "radius.accounting_listen"));
        if !node.has("radius.accounting_listen") {
            let standard = main.iter().filter(|address| address.port() == radius::PORT);
            accounting.extend(standard.map(|address| SocketAddr::new(address.ip(), ACCOUNTING_PORT)));
        }
        let (of_accounting, main): (Vec<_>, _) =
            main.into_iter().partition(|address| address.port() == ACCOUNTING_PORT || accounting.contains(address));
        accounting.extend(Vec::from_iter(of_accounting.into_iter().filter(|address| !accounting.contains(address))));
        if is_ipv4 && node.kind != Kind::Client {
            let has_no_other = main.is_empty() && !fixed_addresses(node, "radius.listen").is_empty();
            let has_main =
                self.move_behind_tap(table, node, ("radius.listen", Protocol::Radius, Door::Main), main, loopback);
            let key = ("radius.accounting_listen", Protocol::Radius, Door::Accounting);
            let has_accounting = self.move_behind_tap(table, node, key, accounting, INNER_ACCOUNTING.into());
            (has_accounting && has_no_other)
                .then(|| put(table, "radius.listen", vec![SocketAddr::new(loopback, 0).to_string()]));
            (has_main || has_accounting).then(|| self.list_aliases(table, node));
        }
    }

    fn move_behind_tap(
        &self,
        table: &mut Table,
        node: &Node,
        (key, protocol, door): (&'static str, Protocol, Door),
        addresses: Vec<SocketAddr>,
        inner: IpAddr,
    ) -> bool {
        let is_open = self
            .network
            .with(|state| state.fronts.get(&node.name).and_then(|own| own.keys.get(key)) == Some(&addresses));
        // A reload cannot change where a node listens.
        let is_running = self.processes.get(&node.name).is_some_and(|process| process.is_running());
        if addresses.is_empty() || !is_open && is_running {
            return false;
        } else if !is_open {
            let cancel_token = self
                .network
                .with(|state| state.fronts.entry(node.name.clone()).or_default().cancel_token.child_token());
            let edge = Edge { door, ..Edge::new(self.topology.stranger(), &node.name, protocol) };
            let open = |address: &SocketAddr| {
                self.network.open(Tap { cancel_token: Some(cancel_token.clone()), ..Tap::new(edge.clone(), *address) })
            };
            if addresses.iter().map(open).any(|opened| opened.is_err()) {
                cancel_token.cancel();
                return false;
            }
            self.network.with(|state| state.fronts.get_mut(&node.name).map(|own| own.keys.insert(key, addresses)));
        }
        put(table, key, vec![SocketAddr::new(inner, 0).to_string()]);
        true
    }

    /// `table` has the node's clients as the runner has completed them.
    fn list_aliases(&self, table: &mut Table, node: &Node) {
        let has_streams = node.has("radius.tcp_listen") || node.has("radius.tls");
        let Some(entries) = get_mut(table, "radius.client").and_then(Value::as_array_mut) else { return };
        let mut written = Vec::from_iter(tables(&node.table, "radius.client").cloned());
        // The taps of the scenario's own links keep their entries, which come first.
        let mut skipped = 0;
        if node.kind == Kind::Mock && written.is_empty() {
            let secret = text(&node.table, "radius.secret").unwrap_or(RADIUS_SECRET);
            let anyone = |network: &str| {
                Table::from_iter([("address".into(), network.into()), ("secret".into(), secret.into())])
            };
            (skipped, written) = (entries.len(), vec![anyone("0.0.0.0/0"), anyone("::/0")]);
            entries.extend(written.iter().cloned().map(Value::from));
        }
        let (mut clients, mut aliased) = (Vec::new(), Vec::new());
        for (entry, written) in entries.iter_mut().skip(skipped).filter_map(Value::as_table_mut).zip(&written) {
            let is_of_udp =
                text(entry, "transport").is_none_or(|transport| transport.trim().eq_ignore_ascii_case("udp"));
            let Some(network) = text(entry, "address").and_then(|text| parse_network(text).ok()).filter(|_| is_of_udp)
            else {
                continue;
            };
            let is_given = text(written, "address") == text(entry, "address");
            let is_local = network.first_address().is_ipv4() && network.first_address().is_loopback();
            let coa_port = get(written, "coa_port")
                .and_then(Value::as_integer)
                .map_or(Some(DYNAMIC_PORT), |port| port.try_into().ok());
            let block = coa_port.filter(|_| is_given && (node.kind == Kind::Mock || !is_local)).and_then(|coa_port| {
                self.network.with(|state| state.fronts.get_mut(&node.name)?.block_for(network, coa_port))
            });
            clients.push((network, block.map(|(place, _)| place)));
            let Some((place, tap_port)) = block else { continue };
            aliased.extend(has_streams.then(|| Value::from(entry.clone())));
            put(entry, "address", format!("{}/{}", alias(place, 0), 32 - ALIAS_BITS));
            put(entry, "coa_port", i64::from(tap_port));
            fill(entry, "transport", "udp");
        }
        entries.extend(aliased);
        self.network.with(|state| state.fronts.get_mut(&node.name).map(|own| own.clients = clients));
    }
}

impl Default for Fronts {
    fn default() -> Self {
        let (cancel_token, (keys, clients, blocks)) = (CancellationToken::new(), Default::default());
        Self { _closes: cancel_token.clone().drop_guard(), cancel_token, keys, clients, blocks }
    }
}

impl Fronts {
    /// The addresses at which outside equipment reaches the node, each with its key.
    pub fn addresses(&self) -> impl Iterator<Item = (&'static str, SocketAddr)> {
        self.keys.iter().flat_map(|(key, addresses)| addresses.iter().map(|address| (*key, *address)))
    }

    /// Which of the node's listeners is behind an address, if any is.
    pub fn door_at(&self, address: SocketAddr, protocol: Protocol) -> Option<Door> {
        let is_there = |own: SocketAddr| {
            own == address || own.port() == address.port() && own.ip().is_unspecified() && address.ip().is_loopback()
        };
        self.addresses().find(|(key, own)| key.starts_with(protocol.name()) && is_there(*own)).map(|(key, _)| match key
        {
            "diameter.tls.listen" => Door::Tls,
            "diameter.sctp.listen" => Door::Sctp,
            "radius.coa_listen" => Door::Dynamic,
            "radius.accounting_listen" => Door::Accounting,
            _ => Door::Main,
        })
    }

    /// The place of a network's aliases, and the port of their taps.
    fn block_for(&mut self, network: radius::Network, coa_port: u16) -> Option<(usize, u16)> {
        let known = self.blocks.iter().position(|block| block.network == network && block.coa_ports.1 == coa_port);
        let place = Some(known.unwrap_or(self.blocks.len())).filter(|place| *place < MAX_ALIASED_ENTRIES)?;
        if known.is_none() {
            let free_port = UdpSocket::bind((alias(place, 1), 0)).and_then(|socket| socket.local_addr()).ok()?.port();
            self.blocks.push(AliasBlock { network, coa_ports: (free_port, coa_port), clients: Vec::new() });
        }
        Some((place, self.blocks[place].coa_ports.0))
    }
}

/// The address from which a node is to see the datagrams of an outside sender, if it must be a particular one. The
/// result is `None`, and that is logged, if the node does not know the sender.
pub fn source_for(network: &Network, edge: &Edge, sender: IpAddr) -> Option<Option<IpAddr>> {
    if edge.protocol != Protocol::Radius || edge.door == Door::Dynamic {
        return Some(None);
    }
    let found = network.with(|state| {
        let Fronts { cancel_token, clients, blocks, .. } = state.fronts.get_mut(&edge.to)?;
        let holding = clients.iter().filter(|(listed, _)| listed.contains(sender));
        let (_, place) =
            holding.reduce(|best, other| if best.0 != other.0 && best.0.covers(other.0) { other } else { best })?;
        let Some(place) = *place else { return Some((sender, None)) };
        let AliasBlock { coa_ports, clients, .. } = &mut blocks[place];
        if let Some(number) = clients.iter().position(|known| *known == sender) {
            return Some((alias(place, number + 1), None));
        }
        let own = (clients.len() + 2 < 1 << ALIAS_BITS).then(|| alias(place, clients.len() + 1))?;
        clients.push(sender);
        let back = Tap::new(
            Edge { door: Door::Dynamic, ..Edge::new(&edge.to, &edge.from, edge.protocol) },
            (own, coa_ports.0).into(),
        );
        Some((
            own,
            Some(Tap { target: Some((sender, coa_ports.1).into()), cancel_token: Some(cancel_token.clone()), ..back }),
        ))
    });
    let Some((source, tap)) = found else {
        let message = format!(
            "a message from {sender} was dropped because that address is not in `radius.client`, or its entry has too many clients"
        );
        let reason = panalab_common::refusal::Dropped::code(&radius::Discard::Stranger);
        network.note(Entry::new(
            &edge.to,
            json!({ "event": "dropped", "level": "info", "reason": reason, "message": message }),
        ));
        return None;
    };
    tap.into_iter().for_each(|tap| _ = network.open(tap));
    Some(Some(source))
}

fn alias(block: usize, number: usize) -> IpAddr {
    Ipv4Addr::from_bits(FIRST_ALIAS.to_bits() + ((block as u32) << ALIAS_BITS) + number as u32).into()
}

/// The addresses under a key, unless the system is to choose a port for one of them.
fn fixed_addresses(node: &Node, key: &str) -> Vec<SocketAddr> {
    let fixed = texts(&node.table, key).map(|text| resolve(text).ok().filter(|address| address.port() != 0));
    fixed.collect::<Option<_>>().unwrap_or_default()
}
