//! Who is in a scenario and who talks to whom: what the file says, and what it leaves to the runner.

mod node;
mod routes;
mod scripted;

use std::sync::Arc;

pub use node::{Kind, Node, PEER_LISTS};
use panalab_common::config::{Dictionaries, Error, Source};
use panalab_common::diameter::routing::Transport;
use toml::Value;

use super::journal::Way;
use super::keys::{fill, put, tables, text, texts};
use crate::scenario::format::{Protocol, Scenario};
use crate::scenario::is_file_name;

pub const HOME_REALM: &str = "example.net";
pub const ACCESS_REALM: &str = "example.org";
pub const RADIUS_SECRET: &str = "lab-secret";
/// The far end of a link that leads to no node.
pub const NOBODY: &str = "nobody";

/// One node reaching out to another.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Edge {
    pub from: String,
    pub to: String,
    pub protocol: Protocol,
    pub door: Door,
}

/// Which of a node's listeners for one protocol.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Door {
    Main,
    Tls,
    Sctp,
    /// For Disconnect and CoA requests.
    Dynamic,
    Accounting,
}

/// The Origin-Host of a sender that is no node.
pub fn sender_host(sender: &str) -> String {
    format!("{sender}.{ACCESS_REALM}")
}

impl Edge {
    pub fn new(from: &str, to: &str, protocol: Protocol) -> Self {
        Self { from: from.into(), to: to.into(), protocol, door: Door::Main }
    }

    /// Its direction toward the listener, from this port.
    pub fn way(&self, port: u16) -> Way {
        let Self { from, to, protocol, .. } = self.clone();
        Way { from, to, protocol, port, toward_listener: true, dialer: None }
    }
}

pub struct Topology {
    pub nodes: Vec<Node>,
    /// For the Diameter links that do not choose their own.
    pub transport: Transport,
}

impl Topology {
    pub fn new(source: &Source, scenario: &Scenario) -> Result<Self, Error> {
        let mut nodes = Vec::new();
        let nases = scenario.nas.values().filter_map(Value::as_table);
        let mut asked: Vec<_> =
            nases.flat_map(|nas| tables(nas, "radius.server")).filter_map(|server| text(server, "address")).collect();
        asked.extend(scenario.radius_servers_of_scripts());
        for (kind, tables) in [(Kind::Pac, &scenario.pac), (Kind::Nas, &scenario.nas), (Kind::Aaa, &scenario.aaa)] {
            for (name, table) in tables {
                nodes.push(Node::ours(
                    kind,
                    name,
                    table.as_table().cloned().unwrap_or_default(),
                    asked.contains(&&**name),
                ));
            }
        }
        let clients = scenario.client.iter().map(|(name, keys)| Node::scripted(Kind::Client, name, keys));
        nodes.splice(scenario.pac.len()..scenario.pac.len(), clients);
        nodes.extend(scenario.mock.iter().map(|(name, keys)| Node::scripted(Kind::Mock, name, keys)));
        for (name, server) in &scenario.server {
            if server.protocol == Some(Protocol::Eapol) {
                let error = source.error(server.span(), "802.1X has no address at which a server could be reached");
                return Err(error.remedy("start the authenticator as a [program]"));
            }
            nodes.push(Node::new(
                Kind::Server,
                name,
                server.protocol.or(Some(Protocol::Diameter)),
                server.host.as_deref(),
                server.realm.as_deref(),
            ));
        }
        for (name, program) in &scenario.program {
            let node =
                Node::new(Kind::Program, name, program.protocol, program.host.as_deref(), program.realm.as_deref());
            let interfaces = [("interface", &program.interface), ("uplink", &program.uplink)];
            let table =
                interfaces.into_iter().filter_map(|(key, name)| Some((key.to_owned(), name.clone()?.into()))).collect();
            let is_cabled = node.is_cabled
                || program.interface.is_some()
                || source.text().contains(&format!("${{{name}.interface}}"));
            nodes.push(Node { is_cabled, table, ..node });
        }
        for sender in scenario.loaded_steps().filter_map(|step| Some(scenario.sender_of(step.send.as_ref()?))) {
            if nodes.iter().all(|node| node.name != sender) {
                nodes.insert(scenario.pac.len(), Node::scripted(Kind::Client, sender, &Default::default()));
            }
        }
        for (index, node) in nodes.iter().enumerate() {
            let mistake = |text: String| Err(source.error(node.heading(source), text));
            if node.name.is_empty()
                || !node.name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte))
            {
                return mistake(format!("`{}` cannot name a node: use ASCII letters, digits, - and _", node.name));
            } else if nodes[..index].iter().any(|earlier| earlier.name == node.name) {
                return mistake(format!("two nodes are named `{}`", node.name));
            } else if !node.options.file.as_deref().is_none_or(is_file_name) {
                return mistake("`lab.file` cannot hold a folder".into());
            }
        }
        let mut topology = Self { nodes, transport: scenario.transport() };
        topology.link_scripted_nodes(scenario);
        topology.nodes = topology.nodes.iter().map(|node| topology.completed(node)).collect();
        Ok(topology)
    }

    pub fn get(&self, name: &str) -> Option<&Node> {
        self.nodes.iter().find(|node| node.name == name)
    }

    /// A name that is no node's has the place after the last.
    pub fn place(&self, name: &str) -> usize {
        self.nodes.iter().position(|node| node.name == name).unwrap_or(self.nodes.len())
    }

    /// The node that a name or a Diameter host stands for.
    pub fn named(&self, name: &str) -> Option<&Node> {
        self.get(name)
            .or_else(|| self.nodes.iter().find(|node| node.kind != Kind::Pac && node.host.eq_ignore_ascii_case(name)))
    }

    /// Who is taken to be behind a connection that no node's file accounts for.
    pub fn stranger(&self) -> &str {
        match self.nodes.iter().filter(|node| node.kind == Kind::Program).collect::<Vec<_>>()[..] {
            [only] => &only.name,
            _ => "outside",
        }
    }

    pub fn edges_of(&self, node: &Node) -> Vec<Edge> {
        let edge = |to: Option<&str>, protocol| Some(Edge::new(&node.name, &self.get(to?)?.name, protocol));
        let agent =
            ["pana.server", "pana.relay_to"].iter().filter_map(|key| edge(text(&node.table, key), Protocol::Pana));
        let peers = tables(&node.table, "diameter.peer").filter_map(|peer| {
            let has = |key, wanted| text(peer, key).is_some_and(|word| word.trim().eq_ignore_ascii_case(wanted));
            let doors = [(has("security", "tls"), Door::Tls), (has("transport", "sctp"), Door::Sctp)];
            let door = doors.into_iter().find_map(|(applies, door)| applies.then_some(door)).unwrap_or(Door::Main);
            Some(Edge { door, ..edge(text(peer, "connect"), Protocol::Diameter)? })
        });
        let servers =
            tables(&node.table, "radius.server").filter_map(|server| edge(text(server, "address"), Protocol::Radius));
        let port = edge(text(&node.table, "eapol.interface"), Protocol::Eapol);
        let homes =
            tables(&node.table, "mobility.agent").filter_map(|agent| edge(text(agent, "server"), Protocol::Mobility));
        agent.chain(peers).chain(servers).chain(homes).chain(port).collect()
    }

    pub fn edges(&self) -> impl Iterator<Item = Edge> {
        self.nodes.iter().flat_map(|node| self.edges_of(node))
    }

    /// The edges from those whom a NAS of ours tells apart by their IP addresses.
    pub fn addressed_edges_to(&self, nas: &Node) -> Vec<Edge> {
        let is_addressed = |edge: &Edge| match edge.protocol {
            Protocol::Radius => !nas.kind.is_outside(),
            Protocol::Pana => nas.has("enforce") && self.get(&edge.from).is_some_and(|from| from.kind == Kind::Pac),
            _ => false,
        };
        self.edges().filter(|edge| edge.to == nas.name && is_addressed(edge)).collect()
    }

    /// A client's edge to a NAS that has an enforcement point.
    pub fn gate_of(&self, client: &str) -> Option<Edge> {
        self.edges_of(self.get(client)?)
            .into_iter()
            .find(|edge| self.get(&edge.to).is_some_and(|nas| nas.has("enforce") || nas.has("uplink")))
    }

    pub fn may_talk(&self, one: &str, other: &str) -> bool {
        let reaches = |from, to| {
            self.get(from)
                .is_some_and(|from| from.waits_for_agent() || self.edges_of(from).iter().any(|edge| edge.to == to))
        };
        reaches(one, other) || reaches(other, one)
    }

    /// The standard dictionaries, the scenario's own, and all that the nodes load. One of a node's that is broken is for
    /// that node to report.
    pub fn dictionaries(&self, source: &Source, scenario: &Scenario) -> Result<Dictionaries, Error> {
        let read = |path: &str| {
            scenario.written_file(source, path).or_else(|| Source::read_dictionary(&source.beside(path)).ok())
        };
        let files = |key| self.nodes.iter().flat_map(move |node| texts(&node.table, key)).filter_map(read);
        let mut all = Dictionaries::default();
        files("diameter.dictionaries").for_each(|file| _ = file.add_to(Arc::make_mut(&mut all.diameter)));
        files("radius.dictionaries").for_each(|file| _ = file.add_to_radius(Arc::make_mut(&mut all.radius)));
        for path in &scenario.dictionaries {
            all.add(&scenario.file(source, path, Source::read_dictionary)?)?;
        }
        Ok(all)
    }

    /// Every RADIUS secret that the scenario has, with the usual one last.
    pub fn radius_secrets<'a>(&'a self, scenario: &'a Scenario) -> Vec<&'a str> {
        let steps = scenario.all_steps();
        let faults = scenario.fault.iter().chain(steps.iter().filter_map(|step| step.fault.as_ref()));
        let of_steps =
            faults.map(|fault| &fault.secret).chain(steps.iter().filter_map(|step| Some(&step.send.as_ref()?.secret)));
        let listed = self
            .nodes
            .iter()
            .flat_map(|node| tables(&node.table, "radius.client").chain(tables(&node.table, "radius.server")));
        let of_nodes = listed
            .map(|entry| text(entry, "secret"))
            .chain(self.nodes.iter().map(|node| text(&node.table, "radius.secret")));
        of_steps
            .chain(scenario.tester.iter().map(|tester| &tester.secret))
            .map(Option::as_deref)
            .chain(of_nodes)
            .flatten()
            .chain([RADIUS_SECRET])
            .collect()
    }

    /// Fills in the agent, the routes and the peers that a node's table leaves out.
    pub fn completed(&self, node: &Node) -> Node {
        let mut node = node.clone();
        if node.is_cabled && node.kind != Kind::Nas && !node.serves(Protocol::Eapol) {
            let port = self.nodes.iter().find(|port| port.serves(Protocol::Eapol));
            port.into_iter().for_each(|port| fill(&mut node.table, "eapol.interface", port.name.as_str()));
        } else if node.kind == Kind::Pac && node.has("mobility") {
            let known = |agent: &Node| {
                let address = text(&agent.table, "mobility.address").map(|address| ("address".into(), address.into()));
                toml::Table::from_iter([("server".to_owned(), Value::from(&*agent.name))].into_iter().chain(address))
            };
            fill(
                &mut node.table,
                "mobility.agent",
                Vec::from_iter(self.nodes.iter().filter(|agent| agent.serves(Protocol::Mobility)).map(known)),
            );
        } else if node.kind == Kind::Pac && !node.waits_for_agent() {
            let is_behind_relay =
                |name: &str| self.nodes.iter().any(|relay| text(&relay.table, "pana.relay_to") == Some(name));
            let agent = self
                .nodes
                .iter()
                .find(|agent| agent.kind != Kind::Pac && agent.serves(Protocol::Pana) && !is_behind_relay(&agent.name));
            agent.into_iter().for_each(|agent| fill(&mut node.table, "pana.server", agent.name.as_str()));
        }
        if node.speaks_diameter() {
            if node.kind == Kind::Nas {
                let mut routes = self.default_routes();
                let taken: Vec<_> =
                    tables(&node.table, "radius.server").flat_map(|server| texts(server, "realms")).collect();
                routes.retain(|route| {
                    !taken.iter().any(|realm| text(route, "realm") == Some(&realm.to_ascii_lowercase()))
                });
                fill(&mut node.table, "diameter.route", routes);
            }
            let mut peers = self.peers_of(&node);
            let is_plain = |peer: &&mut toml::Table| {
                peer.contains_key("connect") && text(peer, "security").is_none_or(|word| word == "none")
            };
            for peer in peers.iter_mut().filter(is_plain).filter(|_| self.transport == Transport::Sctp) {
                fill(peer, "transport", Transport::Sctp.name());
            }
            put(&mut node.table, "diameter.peer", peers);
        }
        node
    }
}
