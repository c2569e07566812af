//! The nodes that the runner plays itself, and the links that their requests and their rules imply.

use toml::{Table, Value};

use super::{Kind, Node, Topology};
use crate::lab::keys::{fill, get_mut, put, tables, text};
use crate::scenario::format::{Protocol, Scenario};
use crate::scenario::scripted::Scripted;
use crate::scenario::send::Send;

impl Node {
    /// A mock serves the protocols of its rules and its tables. A client serves Diameter only if it has a `listen`.
    pub(super) fn scripted(kind: Kind, name: &str, keys: &Scripted) -> Self {
        let own = [("diameter", &keys.diameter), ("radius", &keys.radius)];
        let mut table =
            Table::from_iter(own.into_iter().filter_map(|(key, own)| Some((key.into(), own.clone()?.into()))));
        keys.on.iter().for_each(|rule| fill(&mut table, rule.protocol().name(), Table::new()));
        if kind == Kind::Mock && table.is_empty() {
            put(&mut table, "diameter", Table::new());
        }
        let is_served = |protocol: &Protocol| match (kind, protocol) {
            (Kind::Mock, _) => table.contains_key(protocol.name()),
            (_, Protocol::Diameter) => ["diameter.listen", "diameter.sctp.listen"]
                .iter()
                .any(|key| crate::lab::keys::get(&table, key).is_some()),
            _ => false,
        };
        let protocols = [Protocol::Diameter, Protocol::Radius].into_iter().filter(is_served).collect();
        let named = Self::new(kind, name, None, text(&table, "diameter.host"), text(&table, "diameter.realm"));
        Self { protocols, table, ..named }
    }

    /// Makes it dial a server, unless its table says how already.
    fn add_server(&mut self, server: &Self, protocol: Protocol) {
        let (list, key) =
            if protocol == Protocol::Radius { ("radius.server", "address") } else { ("diameter.peer", "host") };
        let is_it = |entry: &Table| {
            text(entry, key).is_some_and(|name| name == server.name || name.eq_ignore_ascii_case(&server.host))
        };
        fill(&mut self.table, list, Vec::<Value>::new());
        let is_listed = tables(&self.table, list).any(is_it);
        let Some(entries) = get_mut(&mut self.table, list).and_then(Value::as_array_mut) else { return };
        entries.extend((!is_listed).then(|| Table::from_iter([(key.into(), server.name.as_str().into())]).into()));
        for peer in entries
            .iter_mut()
            .filter_map(Value::as_table_mut)
            .filter(|entry| protocol == Protocol::Diameter && is_it(entry))
        {
            fill(peer, "connect", server.name.as_str());
        }
    }
}

impl Topology {
    /// Who gets the message of a step. There is nobody if a mock sends it back to the client that asked last.
    pub fn receiver_of<'a>(&'a self, scenario: &'a Scenario, send: &'a Send) -> Option<&'a str> {
        let (from, protocol) = self.sender_and_protocol(scenario, send);
        let named = send.to.as_ref().or(scenario.scripted(from).and_then(|sender| sender.to.as_ref()));
        let named = named.or(scenario
            .tester
            .as_ref()
            .and_then(|tester| tester.to.as_ref())
            .filter(|_| scenario.scripted(from).is_none()));
        let mut servers =
            self.nodes.iter().filter(|node| node.serves(protocol) && node.name != from && node.kind != Kind::Pac);
        let only = servers.next().filter(|_| servers.next().is_none() && !scenario.mock.contains_key(from));
        named.map(|name| name.as_str()).or(only.map(|node| node.name.as_str()))
    }

    fn sender_and_protocol<'a>(&self, scenario: &'a Scenario, send: &'a Send) -> (&'a str, Protocol) {
        let from = scenario.sender_of(send);
        (from, send.protocol(scenario.scripted(from).is_some()))
    }

    /// A client dials the nodes that it sends to. A mock dials only those that it forwards to.
    pub(super) fn link_scripted_nodes(&mut self, scenario: &Scenario) {
        let mut links = Vec::new();
        for send in scenario.all_steps().into_iter().filter_map(|step| step.send.as_ref()) {
            let (from, protocol) = self.sender_and_protocol(scenario, send);
            links.extend(
                self.receiver_of(scenario, send)
                    .filter(|_| !scenario.mock.contains_key(from))
                    .map(|to| (from, to, protocol)),
            );
        }
        for (name, rule) in scenario
            .mock
            .iter()
            .chain(&scenario.client)
            .flat_map(|(name, own)| own.on.iter().map(move |rule| (name, rule)))
        {
            let sent = rule.send.0.iter().filter(|_| scenario.client.contains_key(name));
            links.extend(sent.filter_map(|send| Some((&**name, send.to.as_ref()?.as_str(), send.protocol(true)))));
            let is_server = |to: &&str| self.get(to).is_some_and(|to| to.serves(rule.protocol()) && !to.dials(name));
            links.extend(
                rule.forward.as_ref().map(|to| to.as_str()).filter(is_server).map(|to| (&**name, to, rule.protocol())),
            );
        }
        let links = links
            .into_iter()
            .filter(|(from, to, protocol)| from != to && [Protocol::Diameter, Protocol::Radius].contains(protocol));
        let links = Vec::from_iter(
            links.filter_map(|(from, to, protocol)| Some((self.place(from), self.get(to)?.clone(), protocol))),
        );
        for (place, server, protocol) in links {
            self.nodes
                .get_mut(place)
                .filter(|node| node.kind.is_scripted())
                .into_iter()
                .for_each(|node| node.add_server(&server, protocol));
        }
    }
}
