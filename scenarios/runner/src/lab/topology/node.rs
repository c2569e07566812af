//! One node of a scenario, and what its table says about it.

use std::ops::Range;

use panalab_common::config::Source;
use toml::{Table, Value};

use super::{ACCESS_REALM, HOME_REALM};
use crate::lab::keys::{get, tables, text, texts};
use crate::scenario::format::{NodeOptions, Protocol};

/// The keys, beside those of routes, that name peers to dial.
pub const PEER_LISTS: [&str; 3] = ["swx.peers", "accounting.peers", "prepaid.peers"];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Pac,
    Nas,
    Aaa,
    Mock,
    Client,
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
            Self::Mock => "mock",
            Self::Client => "client",
            Self::Server => "server",
            Self::Program => "program",
        }
    }

    pub fn is_ours(self) -> bool {
        matches!(self, Self::Pac | Self::Nas | Self::Aaa)
    }

    /// Whether the runner plays it itself.
    pub fn is_scripted(self) -> bool {
        matches!(self, Self::Mock | Self::Client)
    }

    /// Whether the runner neither sets it up nor understands its log.
    pub fn is_outside(self) -> bool {
        matches!(self, Self::Server | Self::Program)
    }
}

#[derive(Clone, Debug)]
pub struct Node {
    pub name: String,
    pub kind: Kind,
    /// What others reach it with. The first is what `${NAME.address}` stands for.
    pub protocols: Vec<Protocol>,
    /// It gets an Ethernet interface.
    pub is_cabled: bool,
    pub host: String,
    pub realm: String,
    /// The scenario has given the realm.
    pub has_own_realm: bool,
    /// Its file, in which other nodes still go by their names.
    pub table: Table,
    pub options: NodeOptions,
}

impl Node {
    pub(super) fn new(
        kind: Kind,
        name: &str,
        serves: Option<Protocol>,
        host: Option<&str>,
        realm: Option<&str>,
    ) -> Self {
        let usual_realm = if matches!(kind, Kind::Nas | Kind::Client) { ACCESS_REALM } else { HOME_REALM };
        let (has_own_realm, realm) = (realm.is_some(), realm.unwrap_or(usual_realm).to_owned());
        let host = host.map_or_else(|| format!("{name}.{realm}"), str::to_owned);
        let (protocols, is_cabled, (table, options)) =
            (Vec::from_iter(serves), serves == Some(Protocol::Eapol), Default::default());
        Self { name: name.to_owned(), kind, protocols, is_cabled, host, realm, has_own_realm, table, options }
    }

    /// `is_asked` says whether another node names it as its RADIUS server.
    pub(super) fn ours(kind: Kind, name: &str, mut table: Table, is_asked: bool) -> Self {
        let options = table.remove("lab").and_then(|options| options.try_into().ok()).unwrap_or_default();
        let has = |path| get(&table, path).is_some();
        let radius =
            is_asked || has("radius.client") || has("radius.listen") || (has("radius") && !has("radius.server"));
        let pana = has("pana") || !(radius || has("eapol") || has("mobility"));
        let fronts = [
            (pana, Protocol::Pana),
            (radius, Protocol::Radius),
            (has("eapol"), Protocol::Eapol),
            (has("mobility"), Protocol::Mobility),
        ];
        let protocols = match kind {
            Kind::Aaa => [Protocol::Diameter].into_iter().chain(radius.then_some(Protocol::Radius)).collect(),
            Kind::Nas => fronts.into_iter().filter_map(|(is_on, protocol)| is_on.then_some(protocol)).collect(),
            _ => vec![Protocol::Pana],
        };
        let named = Self::new(kind, name, None, text(&table, "diameter.host"), text(&table, "diameter.realm"));
        Self { options, protocols, is_cabled: has("eapol") || has("enforce"), table, ..named }
    }

    /// From where its table begins in the scenario.
    pub fn heading(&self, source: &Source) -> Range<usize> {
        let (text, key) = (source.text(), format!("{}.{}", self.kind.name(), self.name));
        let is_whole = |(at, _): &(usize, &str)| {
            !text[at + key.len()..].starts_with(|next: char| next.is_alphanumeric() || "-_".contains(next))
        };
        text.match_indices(&key).find(is_whole).map_or(0, |(at, _)| at)..text.len()
    }

    pub fn serves(&self, protocol: Protocol) -> bool {
        self.protocols.contains(&protocol)
    }

    /// What it is reached with at an IP address.
    pub fn main_protocol(&self) -> Protocol {
        self.protocols.iter().copied().find(|protocol| *protocol != Protocol::Eapol).unwrap_or(Protocol::Diameter)
    }

    /// What a NAS would ask it with.
    pub fn backend_protocol(&self) -> Option<Protocol> {
        [Protocol::Diameter, Protocol::Radius].into_iter().find(|protocol| self.serves(*protocol))
    }

    pub fn has(&self, path: &str) -> bool {
        get(&self.table, path).is_some()
    }

    pub fn is_hss(&self) -> bool {
        self.has("hss") || self.has("subscriber") || self.has("profile") || self.options.hss
    }

    pub fn has_store(&self) -> bool {
        self.kind == Kind::Aaa
            && (self.is_hss()
                || ["store", "swx", "accounting", "credit", "prepaid", "cluster"].iter().any(|key| self.has(key)))
    }

    /// The nodes that it asks outside its routes.
    pub fn consultants(&self) -> impl Iterator<Item = &str> {
        PEER_LISTS.iter().flat_map(|path| texts(&self.table, path))
    }

    /// Whether its own table makes it a client of this node.
    pub fn dials(&self, name: &str) -> bool {
        tables(&self.table, "diameter.peer").any(|peer| text(peer, "connect") == Some(name))
            || tables(&self.table, "radius.server").any(|server| text(server, "address") == Some(name))
    }

    /// A NAS that is not a relay.
    pub fn is_agent(&self) -> bool {
        self.kind == Kind::Nas && !self.has("pana.relay_to")
    }

    pub fn speaks_diameter(&self) -> bool {
        match self.kind {
            Kind::Mock | Kind::Client => self.has("diameter"),
            kind => kind == Kind::Aaa || (self.is_agent() && (self.has("diameter") || !self.has("radius.server"))),
        }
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
