//! Who is in a scenario and who talks to whom: what the file says, and what it leaves to the runner.

use std::sync::Arc;

use panalab_common::diameter::Dictionary;
use panalab_common::nai;
use panalab_common::runtime::config::{Error, Source};
use toml::{Table, Value};

use super::keys::{fill, get, put, tables, text, texts};
use crate::scenario::format::{NodeOptions, Protocol, Scenario};
use crate::scenario::is_file_name;

pub const HOME_REALM: &str = "example.net";
pub const ACCESS_REALM: &str = "example.org";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Pac,
    Nas,
    Aaa,
    Server,
    Program,
}

impl Kind {
    /// The name of its table, which for ours is the name of the program too.
    pub fn name(self) -> &'static str {
        match self {
            Self::Pac => "pac",
            Self::Nas => "nas",
            Self::Aaa => "aaa",
            Self::Server => "server",
            Self::Program => "program",
        }
    }

    pub fn is_ours(self) -> bool {
        matches!(self, Self::Pac | Self::Nas | Self::Aaa)
    }
}

#[derive(Clone, Debug)]
pub struct Node {
    pub name: String,
    pub kind: Kind,
    /// What others reach it with.
    pub serves: Option<Protocol>,
    pub host: String,
    pub realm: String,
    /// Its file, in which other nodes still go by their names.
    pub table: Table,
    pub options: NodeOptions,
}

/// One node reaching out to another.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Edge {
    pub from: String,
    pub to: String,
    pub protocol: Protocol,
    pub tls: bool,
}

pub struct Topology {
    pub nodes: Vec<Node>,
}

impl Topology {
    pub fn new(source: &Source, scenario: &Scenario) -> Result<Self, Error> {
        let mut nodes = Vec::new();
        for (kind, tables) in [(Kind::Pac, &scenario.pac), (Kind::Nas, &scenario.nas), (Kind::Aaa, &scenario.aaa)] {
            nodes.extend(
                tables
                    .iter()
                    .map(|(name, table)| Node::ours(kind, name, table.as_table().cloned().unwrap_or_default())),
            );
        }
        for (name, server) in &scenario.server {
            nodes.push(Node::new(
                Kind::Server,
                name,
                server.protocol.or(Some(Protocol::Diameter)),
                server.host.as_deref(),
                server.realm.as_deref(),
            ));
        }
        for (name, program) in &scenario.program {
            nodes.push(Node::new(
                Kind::Program,
                name,
                program.protocol,
                program.host.as_deref(),
                program.realm.as_deref(),
            ));
        }
        for (index, node) in nodes.iter().enumerate() {
            let heading = source.text().find(&format!("{}.{}", node.kind.name(), node.name)).unwrap_or_default();
            let mistake = |text: String| Err(source.error(heading..source.text().len(), text));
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
        let mut topology = Self { nodes };
        topology.nodes = topology.nodes.iter().map(|node| topology.completed(node)).collect();
        Ok(topology)
    }

    pub fn get(&self, name: &str) -> Option<&Node> {
        self.nodes.iter().find(|node| node.name == name)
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
        let edge = |to: &Node, protocol, tls| Edge { from: node.name.clone(), to: to.name.clone(), protocol, tls };
        let agent = ["pana.server", "pana.relay_to"].iter().filter_map(|key| self.get(text(&node.table, key)?));
        let peers = tables(&node.table, "diameter.peer").filter_map(|peer| {
            let tls = text(peer, "security").is_some_and(|security| security.eq_ignore_ascii_case("tls"));
            Some(edge(self.get(text(peer, "connect")?)?, Protocol::Diameter, tls))
        });
        agent.map(|agent| edge(agent, Protocol::Pana, false)).chain(peers).collect()
    }

    pub fn may_talk(&self, one: &str, other: &str) -> bool {
        let reaches = |from, to| {
            self.get(from)
                .is_some_and(|from| from.waits_for_agent() || self.edges_of(from).iter().any(|edge| edge.to == to))
        };
        reaches(one, other) || reaches(other, one)
    }

    /// The standard dictionary and all that the nodes load. One that is broken is for its node to report.
    pub fn dictionary(&self, source: &Source, scenario: &Scenario) -> Arc<Dictionary> {
        let mut dictionary = Dictionary::standard();
        for path in self.nodes.iter().flat_map(|node| texts(&node.table, "diameter.dictionaries")) {
            let written = scenario.files.iter().find(|(name, _)| path.rsplit('/').next() == Some(name));
            let file = written
                .map(|(name, text)| Source::new(&source.beside(name), text))
                .or_else(|| Source::read(&source.beside(path)).ok());
            file.into_iter().for_each(|file| _ = file.add_to(Arc::make_mut(&mut dictionary)));
        }
        dictionary
    }

    /// Fills in the agent, the routes and the peers that a node's table leaves out.
    pub fn completed(&self, node: &Node) -> Node {
        let mut node = node.clone();
        if node.kind == Kind::Pac && !node.waits_for_agent() {
            let is_behind_relay =
                |name: &str| self.nodes.iter().any(|relay| text(&relay.table, "pana.relay_to") == Some(name));
            let agent = self.nodes.iter().find(|agent| {
                agent.kind != Kind::Pac && agent.serves == Some(Protocol::Pana) && !is_behind_relay(&agent.name)
            });
            agent.into_iter().for_each(|agent| fill(&mut node.table, "pana.server", agent.name.as_str()));
        }
        if node.speaks_diameter() {
            if node.kind == Kind::Nas {
                fill(&mut node.table, "diameter.route", self.default_routes());
            }
            let peers = self.peers_of(&node);
            put(&mut node.table, "diameter.peer", peers);
        }
        node
    }

    /// Each realm goes to the servers that have it, or to the agents that stand before them.
    fn default_routes(&self) -> Vec<Table> {
        let is_behind_agent = |server: &Node| {
            let named = self
                .nodes
                .iter()
                .filter(|agent| agent.kind == Kind::Aaa)
                .flat_map(|agent| tables(&agent.table, "diameter.route"));
            named
                .flat_map(|route| texts(route, "peers"))
                .any(|peer| self.named(peer).is_some_and(|peer| peer.name == server.name))
        };
        let mut routes: Vec<(String, Vec<&str>)> = Vec::new();
        for server in
            self.nodes.iter().filter(|server| server.serves == Some(Protocol::Diameter) && !is_behind_agent(server))
        {
            let users = tables(&server.table, "user").filter_map(|user| nai::realm(text(user, "name")?));
            let routed = tables(&server.table, "diameter.route").filter_map(|route| text(route, "realm"));
            let mut realms: Vec<_> = users.chain(routed).map(str::to_ascii_lowercase).collect();
            realms.extend(realms.is_empty().then(|| server.realm.to_ascii_lowercase()));
            for realm in realms {
                match routes.iter_mut().find(|(known, _)| *known == realm) {
                    Some((_, peers)) if peers.contains(&server.name.as_str()) => {}
                    Some((_, peers)) => peers.push(&server.name),
                    None => routes.push((realm, vec![&server.name])),
                }
            }
        }
        if routes.is_empty() {
            routes.push((HOME_REALM.into(), vec!["aaa.example.net"]));
        }
        routes
            .into_iter()
            .map(|(realm, peers)| Table::from_iter([("realm".into(), realm.into()), ("peers".into(), peers.into())]))
            .collect()
    }

    /// A node dials the servers in its routes, and a NAS on demand those that a redirect may name. Any peer may dial a
    /// node, unless it lists one that it does not dial itself.
    fn peers_of(&self, node: &Node) -> Vec<Table> {
        let mut peers: Vec<Table> = tables(&node.table, "diameter.peer").cloned().collect();
        let routed = |node, redirects: bool| {
            let routes = tables(node, "diameter.route").filter(move |route| {
                text(route, "action").is_some_and(|action| action.eq_ignore_ascii_case("redirect")) == redirects
            });
            routes.flat_map(|route| texts(route, "peers")).filter_map(|peer| self.named(peer))
        };
        let redirected =
            self.nodes.iter().filter(|_| node.kind == Kind::Nas).flat_map(|agent| routed(&agent.table, true));
        for (server, on_demand) in
            routed(&node.table, false).map(|server| (server, false)).chain(redirected.map(|server| (server, true)))
        {
            let is_it = |peer: &Table| {
                text(peer, "host").and_then(|host| self.named(host)).is_some_and(|peer| peer.name == server.name)
            };
            if !peers.iter().any(is_it) {
                peers.push(Table::from_iter([
                    ("host".into(), server.name.as_str().into()),
                    ("on_demand".into(), on_demand.into()),
                ]));
            }
            for peer in peers.iter_mut().filter(|peer| is_it(peer) && server.serves == Some(Protocol::Diameter)) {
                fill(peer, "connect", server.name.as_str());
            }
        }
        if peers.iter().all(|peer| peer.contains_key("connect")) {
            peers.push(Table::from_iter([("host".into(), "*".into())]));
        }
        peers
    }
}

impl Node {
    fn new(kind: Kind, name: &str, serves: Option<Protocol>, host: Option<&str>, realm: Option<&str>) -> Self {
        let realm = realm.unwrap_or(if kind == Kind::Nas { ACCESS_REALM } else { HOME_REALM }).to_owned();
        let host = host.map_or_else(|| format!("{name}.{realm}"), str::to_owned);
        Self { name: name.to_owned(), kind, serves, host, realm, table: Table::new(), options: NodeOptions::default() }
    }

    fn ours(kind: Kind, name: &str, mut table: Table) -> Self {
        let options = table.remove("lab").and_then(|options| options.try_into().ok()).unwrap_or_default();
        let serves = if kind == Kind::Aaa { Protocol::Diameter } else { Protocol::Pana };
        Self {
            options,
            table: table.clone(),
            ..Self::new(kind, name, Some(serves), text(&table, "diameter.host"), text(&table, "diameter.realm"))
        }
    }

    pub fn speaks_diameter(&self) -> bool {
        self.kind == Kind::Aaa || (self.kind == Kind::Nas && get(&self.table, "pana.relay_to").is_none())
    }

    pub fn waits_for_agent(&self) -> bool {
        get(&self.table, "pana.initiate").and_then(Value::as_bool) == Some(false)
    }

    /// Whether any of its Diameter links may be inside TLS.
    pub fn uses_tls(&self) -> bool {
        let secured = |peer| text(peer, "security").is_some_and(|security| !security.eq_ignore_ascii_case("none"));
        get(&self.table, "diameter.tls").is_some() || tables(&self.table, "diameter.peer").any(secured)
    }
}
