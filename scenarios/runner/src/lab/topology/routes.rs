//! The Diameter routes and peers that a scenario leaves to the runner.

use panalab_common::nai;
use panalab_common::usim::Imsi;
use toml::Table;

use super::{HOME_REALM, Kind, Node, Topology};
use crate::lab::keys::{fill, tables, text, texts};
use crate::scenario::format::Protocol;

impl Topology {
    /// Each realm goes to the servers that have it, or to the agents that stand before them.
    pub(super) fn default_routes(&self) -> Vec<Table> {
        let is_behind_agent = |server: &Node| {
            let named = self
                .nodes
                .iter()
                .filter(|agent| agent.kind == Kind::Aaa)
                .flat_map(|agent| tables(&agent.table, "diameter.route"));
            named
                .flat_map(|route| texts(route, "peers"))
                .chain(
                    self.nodes
                        .iter()
                        .filter(|mock| mock.kind == Kind::Mock && mock.dials(&server.name))
                        .map(|_| &*server.name),
                )
                .chain(self.nodes.iter().flat_map(Node::consultants).filter(|_| !server.has("user")))
                .any(|peer| self.named(peer).is_some_and(|peer| peer.name == server.name))
        };
        let mut routes: Vec<(String, Vec<&str>)> = Vec::new();
        for server in self.nodes.iter().filter(|server| server.serves(Protocol::Diameter) && !is_behind_agent(server)) {
            let users = tables(&server.table, "user").filter_map(|user| nai::realm(text(user, "name")?));
            let subscribers = tables(&server.table, "subscriber").filter_map(|card| nai::realm(text(card, "impi")?));
            let routed = tables(&server.table, "diameter.route").filter_map(|route| text(route, "realm"));
            let mut realms: Vec<_> = users.chain(routed).map(str::to_ascii_lowercase).collect();
            realms.extend(realms.is_empty().then(|| server.realm.to_ascii_lowercase()));
            realms.extend(subscribers.map(str::to_ascii_lowercase));
            realms.extend(
                ["swx", "hss", "subscriber", "profile"].iter().any(|key| server.has(key)).then(|| Imsi::DOMAIN.into()),
            );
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

    /// A node dials the servers in its routes, and a client on demand those that a redirect may name. Any peer may dial a
    /// node, unless it lists one that it does not dial itself.
    pub(super) fn peers_of(&self, node: &Node) -> Vec<Table> {
        let mut peers: Vec<Table> = tables(&node.table, "diameter.peer").cloned().collect();
        let routed = |node, redirects: bool| {
            let routes = tables(node, "diameter.route").filter(move |route| {
                text(route, "action").is_some_and(|action| action.eq_ignore_ascii_case("redirect")) == redirects
            });
            routes.flat_map(|route| texts(route, "peers")).filter_map(|peer| self.named(peer))
        };
        let redirected = self
            .nodes
            .iter()
            .filter(|_| node.kind == Kind::Nas || node.has("swx"))
            .flat_map(|agent| routed(&agent.table, true));
        let asked = routed(&node.table, false).chain(node.consultants().filter_map(|peer| self.named(peer)));
        for (server, on_demand) in asked.map(|server| (server, false)).chain(redirected.map(|server| (server, true))) {
            let is_it = |peer: &Table| {
                text(peer, "host").and_then(|host| self.named(host)).is_some_and(|peer| peer.name == server.name)
            };
            if !peers.iter().any(is_it) {
                peers.push(Table::from_iter([
                    ("host".into(), server.name.as_str().into()),
                    ("on_demand".into(), on_demand.into()),
                ]));
            }
            for peer in peers.iter_mut().filter(|peer| is_it(peer) && server.serves(Protocol::Diameter)) {
                fill(peer, "connect", server.name.as_str());
            }
        }
        if peers.iter().all(|peer| peer.contains_key("connect")) {
            peers.push(Table::from_iter([("host".into(), "*".into())]));
        }
        peers
    }
}
