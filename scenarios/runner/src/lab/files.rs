//! Writes the file that a node runs with: its own keys, and ports, names and certificates from the runner.

use std::path::{Path, PathBuf};

use panalab_certs::{Subject, Validity};
use panalab_common::config::holds_credential;
use panalab_common::diameter::routing::Transport;
use toml::{Table, Value};

use super::keys::{fill, get, get_mut, put, tables, text, texts};
use super::topology::{Door, Edge, Kind, NOBODY, Node, PEER_LISTS, RADIUS_SECRET};
use super::{Lab, hub};
use crate::scenario::format::Protocol;

/// The name in the test PKI's EAP server certificate.
const EAP_SERVER: &str = "aaa.example.net";

impl Lab<'_> {
    pub fn file_of(&self, node: &Node) -> PathBuf {
        self.folder.join(node.options.file.clone().unwrap_or_else(|| format!("{}.toml", node.name)))
    }

    pub fn write_file(&mut self, node: &Node) -> Result<(), String> {
        let text = match &node.options.text {
            Some(text) => text.clone(),
            None => toml::to_string(&self.table_of(node)?).map_err(|error| error.to_string())?,
        };
        let path = self.file_of(node);
        std::fs::write(&path, text).map_err(|error| format!("cannot write {}: {error}", path.display()))
    }

    fn table_of(&mut self, node: &Node) -> Result<Table, String> {
        let mut table = node.table.clone();
        self.anchor_paths(&mut table);
        let any_port = std::net::SocketAddr::new(self.network.loopback, 0).to_string();
        match node.kind {
            Kind::Pac if node.has("mobility") => {
                fill(&mut table, "control", Table::new());
                if tables(&table, "mobility.agent").next().is_none()
                    || tables(&table, "mobility.agent").any(|agent| text(agent, "server").is_none())
                {
                    return Err(format!(
                        "{} needs a `server` for each home agent, or a NAS with [mobility]",
                        node.name
                    ));
                }
            }
            Kind::Pac => {
                fill(&mut table, "control", Table::new());
                // The default address might be a NAS that is not the scenario's.
                if !node.waits_for_agent() && !node.is_cabled && get(&table, "pana.server").is_none() {
                    put(
                        &mut table,
                        "pana.server",
                        self.tap(&Edge::new(&node.name, NOBODY, Protocol::Pana))?.to_string(),
                    );
                }
                node.waits_for_agent().then(|| fill(&mut table, "pana.bind", &*any_port));
            }
            Kind::Nas if node.serves(Protocol::Pana) => fill(&mut table, "pana.listen", vec![&*any_port]),
            _ => {}
        }
        if node.serves(Protocol::Mobility) {
            fill(&mut table, "mobility.listen", vec![&*any_port]);
        } else if node.kind == Kind::Aaa && node.has("mobility") {
            let agents = self.topology.nodes.iter().filter(|agent| agent.serves(Protocol::Mobility));
            fill(&mut table, "mobility.home_agents", Vec::from_iter(agents.map(|agent| &*agent.name)));
        }
        self.fill_interfaces(&mut table, node);
        self.fill_radius(&mut table, node, &any_port)?;
        if self.topology.nodes.iter().any(|relay| text(&relay.table, "pana.relay_to") == Some(&node.name)) {
            fill(&mut table, "pana.relays", vec![self.network.loopback.to_string()]);
        }
        if node.speaks_diameter() {
            fill(&mut table, "diameter.host", &*node.host);
            fill(&mut table, "diameter.realm", &*node.realm);
            fill(&mut table, "diameter.listen", vec![&*any_port]);
            let is_dialled = |edge: Edge| edge.to == node.name && edge.door == Door::Sctp;
            if self.topology.transport == Transport::Sctp || self.topology.edges().any(is_dialled) {
                fill(&mut table, "diameter.sctp.listen", vec![&*any_port]);
            }
            node.kind.is_scripted().then(|| fill(&mut table, "diameter.request_timeout", "3s"));
            // Nodes come and go within seconds here.
            fill(&mut table, "diameter.reconnect", "500ms");
        }
        if node.uses_tls() {
            fill(&mut table, "diameter.tls.listen", vec![&*any_port]);
            self.certify(
                &mut table,
                "diameter.tls",
                node,
                Subject::Host(node.options.certificate.as_deref().unwrap_or(&node.host)),
            )?;
        }
        let is_tls = |method: &str| ["tls", "ttls", "peap"].iter().any(|name| method.trim().eq_ignore_ascii_case(name));
        let wants_eap_tls = text(&table, "method").is_some_and(is_tls)
            || tables(&table, "user").any(|user| texts(user, "methods").any(is_tls));
        if wants_eap_tls || get(&table, "eap.tls").is_some() {
            let (name, identity) =
                (node.options.certificate.as_deref(), text(&node.table, "identity").unwrap_or_default());
            if node.kind == Kind::Pac {
                // We know the server's name only if it is ours and shows our certificate, or one that our CA has issued.
                let has_own_ca = get(&table, "eap.tls.ca").is_some();
                let is_known = |server: &Node| server.kind == Kind::Aaa && !(has_own_ca && server.has("eap.tls.cert"));
                if self.topology.nodes.iter().any(is_known) {
                    fill(&mut table, "eap.tls.server_name", EAP_SERVER);
                }
                self.certify(&mut table, "eap.tls", node, Subject::User(name.unwrap_or(identity)))?;
            } else {
                self.certify(&mut table, "eap.tls", node, Subject::Host(name.unwrap_or(EAP_SERVER)))?;
            }
        }
        if node.is_hss() {
            fill(&mut table, "hss.peers", vec!["*"]);
        }
        if node.options.hss {
            table.remove("user");
        }
        if node.has_store() {
            fill(
                &mut table,
                "store.url",
                format!("sqlite:{}.db", if node.has("cluster") { "cluster" } else { &node.name }),
            );
            if let Some((stores, file)) =
                self.stores.as_mut().zip(text(&table, "store.url").and_then(|url| url.strip_prefix("sqlite:")))
            {
                let url = stores.url_for(file)?;
                put(&mut table, "store.url", url);
            }
        }
        self.replace_names(&mut table, node)?;
        self.tap_fixed_addresses(&mut table, node);
        Ok(table)
    }

    fn fill_interfaces(&self, table: &mut Table, node: &Node) {
        let place = self.topology.place(&node.name);
        let interface = hub::interface(self.number, place);
        if node.kind == Kind::Pac && node.has("eapol") {
            put(table, "eapol.interface", &*interface);
        } else if node.has("eapol") {
            fill(table, "eapol.interfaces", vec![&*interface]);
            // It would fall among the messages of whichever step happened to be running.
            fill(table, "eapol.invite", "off");
        }
        if node.has("enforce") {
            fill(table, "enforce.interfaces", vec![&*interface]);
            fill(table, "enforce.table", &*interface);
        }
    }

    fn fill_radius(&self, table: &mut Table, node: &Node, any_port: &str) -> Result<(), String> {
        if node.kind == Kind::Client && node.has("radius") {
            // Its servers' Disconnect and CoA requests come through taps.
            let secret = tables(table, "radius.server")
                .find_map(|server| Some(("secret".to_owned(), server.get("secret")?.clone())));
            let from_tap = Table::from_iter(
                [("address".into(), self.network.loopback.to_string().into())].into_iter().chain(secret),
            );
            fill(table, "radius.listen", vec![any_port]);
            fill(table, "radius.client", vec![from_tap]);
        } else if node.has("radius.server") && !node.kind.is_scripted() {
            fill(table, "radius.coa_listen", vec![any_port]);
            fill(table, "radius.nas_identifier", &*node.host);
        }
        if node.serves(Protocol::Radius) {
            fill(table, "radius.listen", vec![any_port]);
            let edges = self.topology.addressed_edges_to(node);
            let mut askers: Vec<_> =
                edges.iter().filter(|edge| edge.protocol == Protocol::Radius).map(|edge| &*edge.from).collect();
            askers.truncate(if self.network.loopback.is_ipv4() { usize::MAX } else { 1 });
            askers.extend(askers.is_empty().then(|| self.topology.stranger()));
            let entry = |name: &&str| Table::from_iter([("address".into(), (*name).into())]);
            fill(table, "radius.client", askers.iter().map(entry).collect::<Vec<_>>());
            for client in items(table, "radius.client").filter_map(Value::as_table_mut) {
                fill(client, "address", askers[0]);
                let name = text(client, "address")
                    .filter(|name| *name == askers[0] || self.topology.get(name).is_some())
                    .map(str::to_owned);
                let edge = Edge::new(&node.name, name.as_deref().unwrap_or(askers[0]), Protocol::Radius);
                fill(client, "coa_port", i64::from(self.tap(&Edge { door: Door::Dynamic, ..edge })?.port()));
                if let Some(name) = name {
                    let own = self.network.source(&Edge::new(&name, &node.name, Protocol::Radius));
                    put(client, "address", own.unwrap_or(self.network.loopback).to_string());
                }
            }
        }
        let secret = text(&node.table, "radius.secret").unwrap_or(RADIUS_SECRET);
        for list in ["radius.client", "radius.server"] {
            items(table, list).filter_map(Value::as_table_mut).for_each(|entry| fill(entry, "secret", secret));
        }
        Ok(())
    }

    pub fn tap(&self, edge: &Edge) -> Result<std::net::SocketAddr, String> {
        self.network.tap(edge).map_err(|error| format!("cannot open a port on loopback: {error}"))
    }

    /// A path is relative to the scenario, but the node's file is written elsewhere.
    fn anchor_paths(&self, table: &mut Table) {
        let tls = ["eap.tls", "diameter.tls", "radius.tls", "ldap"]
            .into_iter()
            .flat_map(|table| ["cert", "key", "ca", "crl"].map(|key| format!("{table}.{key}")));
        let anchor = |value: &mut Value| {
            if let Value::String(path) = value {
                *path = self.home.join(&path).display().to_string();
            }
        };
        for key in tls.chain(["password_file", "diameter.dictionaries", "radius.dictionaries"].map(String::from)) {
            match get_mut(table, &key) {
                Some(Value::Array(paths)) => paths.iter_mut().for_each(anchor),
                path => path.into_iter().for_each(anchor),
            }
        }
        for key in ["on_access", "on_end"] {
            let program = get_mut(table, key).and_then(|words| words.get_mut(0));
            program
                .filter(|program| program.as_str().is_some_and(|program| program.contains('/')))
                .into_iter()
                .for_each(anchor);
        }
    }

    fn certify(&self, table: &mut Table, at: &str, node: &Node, subject: Subject<'_>) -> Result<(), String> {
        let stem = format!("{}.{}", node.name, at.replace('.', "-"));
        let issued = self
            .setting
            .authority
            .issue(subject, Validity::Current)
            .and_then(|issued| issued.write(&self.folder, &stem));
        issued.map_err(|error| error.to_string())?;
        let has_both = |key| text(table, &format!("{at}.{key}")).is_some_and(|path| holds_credential(Path::new(path)));
        let is_tunnel = text(table, "method")
            .is_some_and(|method| ["ttls", "peap"].iter().any(|name| method.trim().eq_ignore_ascii_case(name)));
        if !(has_both("cert") || has_both("key") || is_tunnel && at == "eap.tls") {
            fill(table, &format!("{at}.cert"), format!("{stem}.pem"));
            fill(table, &format!("{at}.key"), format!("{stem}.key"));
        }
        fill(table, &format!("{at}.ca"), self.setting.certificates.join("ca.pem").display().to_string());
        Ok(())
    }

    /// Puts hosts and the addresses of taps where the scenario has the names of nodes.
    fn replace_names(&mut self, table: &mut Table, node: &Node) -> Result<(), String> {
        for edge in self.topology.edges_of(node).into_iter().filter(|edge| edge.protocol != Protocol::Eapol) {
            let address = self.tap(&edge)?.to_string();
            let replace = |holder: &mut Table, key| {
                (text(holder, key) == Some(&edge.to)).then(|| put(holder, key, &*address));
            };
            let (list, key) = match edge.protocol {
                Protocol::Diameter => ("diameter.peer", "connect"),
                Protocol::Radius => ("radius.server", "address"),
                Protocol::Mobility => ("mobility.agent", "server"),
                _ => {
                    ["pana.server", "pana.relay_to"].into_iter().for_each(|key| replace(table, key));
                    continue;
                }
            };
            items(table, list).filter_map(Value::as_table_mut).for_each(|entry| replace(entry, key));
        }
        let rename = |name: &mut Value| {
            if let Some(node) = name.as_str().and_then(|name| self.topology.get(name)) {
                *name = node.host.as_str().into();
            }
        };
        items(table, "diameter.peer").filter_map(|peer| peer.get_mut("host")).for_each(rename);
        items(table, "diameter.route")
            .filter_map(|route| route.get_mut("peers")?.as_array_mut())
            .flatten()
            .for_each(rename);
        PEER_LISTS
            .iter()
            .chain(&["hss.peers", "accounting.make_for", "mobility.home_agents"])
            .for_each(|path| items(table, path).for_each(rename));
        Ok(())
    }
}

fn items<'a>(table: &'a mut Table, path: &str) -> impl Iterator<Item = &'a mut Value> + use<'a> {
    get_mut(table, path).and_then(Value::as_array_mut).into_iter().flatten()
}
