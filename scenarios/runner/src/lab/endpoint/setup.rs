//! Reads the tables that the runner has completed for a scripted node, and opens the node's sockets.

use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;

use panalab_common::config::diameter::{Diameter as DiameterTable, Program};
use panalab_common::config::radius::{RadiusKeys, RadiusListening, Served, shared_secret};
use panalab_common::config::{At, DiameterSetup, Error, Source, resolve};
use panalab_common::deviation::Tolerance;
use panalab_common::diameter::Application;
use panalab_common::diameter::routing::PeerRule;
use panalab_common::net::diameter::Diameter;
use panalab_common::net::radius::Radius;
use panalab_common::ops::Observer;
use panalab_common::ops::cli::Failure;
use panalab_common::radius::requester;

use super::Core;
use super::requesting::{Origin, Server};
use crate::lab::topology::{Door, Edge, Kind, Node};
use crate::lab::{Lab, keys};
use crate::scenario::format::Protocol;
use crate::scenario::scripted::{LinkTables, ScriptedRadius};
use crate::script::draft::Draft;
use crate::script::{CompiledStep, Responder, Script};

pub struct Setup {
    pub(super) name: String,
    host: String,
    /// Its log must show the messages that a tap cannot read.
    pub(super) shows_messages: bool,
    diameter: DiameterSetup,
    radius: (requester::Settings, RadiusListening),
    servers: BTreeMap<String, Server>,
    known_callers: BTreeMap<String, Origin>,
}

impl Lab<'_> {
    /// The node's file must have been written.
    pub fn endpoint_setup(&self, node: &Node) -> Result<Setup, Error> {
        let source = Source::read(&self.file_of(node))?;
        let tables: LinkTables = toml::from_str(source.text()).map_err(|error| source.explain(&error))?;
        let (lens, others) =
            (&self.network.lens, || self.topology.nodes.iter().filter(|other| other.name != node.name));
        let applications = Vec::from_iter(applications(&self.script, node));
        let read = |table: &At<DiameterTable>| {
            table.setup(&source, Program::Script, &applications, Tolerance::default(), &None)
        };
        let mut diameter =
            tables.diameter.as_ref().map(read).transpose()?.unwrap_or(DiameterSetup::without_links(&node.realm));
        diameter.node.dictionary = lens.dictionary.clone();
        // Sessions that one load has left open must outlast the next.
        diameter.node.announces_restarts = false;
        let mut servers = BTreeMap::<String, Server>::new();
        for other in others() {
            let is_it = |peer: &&mut PeerRule| peer.connect.is_some() && peer.host.eq_ignore_ascii_case(&other.host);
            let Some(peer) = diameter.node.peers.iter_mut().find(is_it) else { continue };
            peer.has_any_name = other.kind.is_outside();
            let realm = (other.has_own_realm || !other.kind.is_outside()).then(|| other.realm.as_str().into());
            servers.entry(other.name.clone()).or_default().diameter = Some((peer.host.as_str().into(), realm));
        }
        let mut radius = (requester::Settings::default(), RadiusListening::default());
        if let Some(table) = &tables.radius {
            radius = read_radius(&source, table, node.kind)?;
            let names = keys::tables(&node.table, "radius.server").map(|server| keys::text(server, "address"));
            for (server, name) in table.server.iter().zip(names) {
                let address = resolve(&server.address).map_err(|text| source.error(server.address.span(), text))?;
                let own = requester::Server {
                    requires_message_authenticator: server.require_message_authenticator.unwrap_or(true),
                    ..requester::Server::new(address, shared_secret(&source, &server.secret, &server.address, false)?)
                };
                let edge = Edge {
                    door: Door::Accounting,
                    ..Edge::new(&node.name, name.unwrap_or_default(), Protocol::Radius)
                };
                let is_apart = self.topology.get(&edge.to).is_some_and(|to| to.kind == Kind::Server)
                    && self.network.target(&edge).is_some();
                let accounting =
                    is_apart.then(|| self.tap(&edge)).transpose().map_err(|text| Error::new(source.path(), text))?;
                let accounting = requester::Server { address: accounting.unwrap_or(address), ..own.clone() };
                servers.entry(edge.to).or_default().radius = Some([own, accounting]);
            }
        }
        radius.1.dictionary = lens.radius.clone();
        let origin = |other: &Node| Origin {
            host: (!other.kind.is_outside()).then(|| other.host.clone()),
            address: self.network.source(&Edge::new(&other.name, &node.name, Protocol::Radius)),
        };
        let known_callers = others().map(|other| (other.name.clone(), origin(other))).collect();
        Ok(Setup {
            name: node.name.clone(),
            host: node.host.clone(),
            shows_messages: node.uses_tls(),
            diameter,
            radius,
            servers,
            known_callers,
        })
    }
}

fn read_radius(
    source: &Source,
    table: &At<ScriptedRadius>,
    kind: Kind,
) -> Result<(requester::Settings, RadiusListening), Error> {
    let keys = RadiusKeys {
        table: table.span(),
        listen: &table.listen,
        accounting_listen: &table.accounting_listen,
        tcp_listen: &table.tcp_listen,
        tls: table.tls.as_ref(),
        clients: &table.client,
        dictionaries: &[],
        max_connections: &None,
    };
    let served = if kind == Kind::Mock { Served::All } else { Served::Orders };
    let usual = requester::Settings::default();
    let settings = requester::Settings {
        retransmit: table.retransmit.map_or(usual.retransmit, |time| time.0),
        count: source.bounded(&table.retransmit_count, 1..=10, usual.count)?,
        ..usual
    };
    Ok((settings, RadiusListening { served, ..keys.listening(source, Tolerance::default(), &None)? }))
}

/// What a node advertises: the applications of its rules and of its requests. A mock whose rules take any application
/// also advertises the relay application, which stands for all (RFC 6733 §2.4).
fn applications(script: &Script, node: &Node) -> BTreeSet<Application> {
    fn sent(steps: &[CompiledStep], sender: &str, found: &mut BTreeSet<Application>) {
        for step in steps {
            if let Some(Draft::Diameter(request)) =
                step.send.as_ref().filter(|send| *send.from == *sender).map(|send| &send.draft)
            {
                found.extend(
                    (request.has_application || !request.fits_any_application()).then_some(request.header.application),
                );
            }
            sent(&step.members, sender, found);
        }
    }
    let of_rules = script.rules.get(&node.name).into_iter().flat_map(|rules| rules.applications());
    let mut found =
        BTreeSet::from_iter(of_rules.filter_map(|own| own.or((node.kind == Kind::Mock).then_some(Application::RELAY))));
    sent(&script.steps, &node.name, &mut found);
    if found.is_empty() {
        found.insert(Application::RELAY);
    }
    found
}

impl Core {
    pub(super) async fn open(setup: Setup, script: &Rc<Script>) -> Result<Self, Failure> {
        let Setup { name, host, diameter, radius: (settings, listening), servers, known_callers, .. } = setup;
        let rules = script.rules.get(&name).ok_or_else(|| Failure::usage(format!("{name} is not a scripted node")))?;
        let (observer, responder) = (Observer::default(), Responder::new(rules.clone()));
        let mut radius = Radius::new(settings, &observer);
        radius.listen(&listening)?;
        let diameter = Diameter::start(diameter, &observer).await?;
        let (callers, later, last_job, log, stop_deadline) = Default::default();
        let script = script.clone();
        Ok(Self {
            name,
            host,
            held_bytes: 0,
            commands: Default::default(),
            script,
            diameter,
            radius,
            responder,
            servers,
            known_callers,
            callers,
            later,
            last_job,
            log,
            stop_deadline,
        })
    }
}
