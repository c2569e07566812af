//! Keeps a scenario's mocks and servers running for outside equipment, and hands out what passes.

use std::net::SocketAddr;
use std::time::Duration;

use nix::sys::signal::Signal;
use panalab_common::config::Error;

use super::journal::Record;
use super::topology::{Edge, Kind, Node};
use super::{Lab, Setting};
use crate::lens::Lens;
use crate::scenario::Case;
use crate::scenario::format::Protocol;

/// How long the nodes may take to end.
const STOPPING: Duration = Duration::from_secs(5);

pub struct Serving<'a>(Lab<'a>);

/// Where outside equipment reaches a node.
pub struct Listening {
    pub node: String,
    pub kind: Kind,
    pub protocol: &'static str,
    pub address: SocketAddr,
}

impl<'a> Serving<'a> {
    pub async fn start(case: &'a Case, setting: &'a Setting) -> Result<Self, Error> {
        let (mut lab, ..) = Lab::open(case, setting, 0)?;
        if !lab.topology.nodes.iter().any(is_server) {
            let error = Error::new(case.source.path(), "the scenario has no server to keep running");
            return Err(error.remedy("add a [mock.NAME], an [aaa.NAME] or a [nas.NAME]"));
        }
        match lab.start_all(is_server).await.map_err(|errors| errors.into_iter().next()) {
            Err(Some(error)) => Err(error),
            _ => Ok(Self(lab)),
        }
    }

    pub fn lens(&self) -> &Lens {
        &self.0.network.lens
    }

    /// A node's fixed addresses, or else a tap on loopback for each protocol that it serves.
    pub fn addresses(&self) -> Vec<Listening> {
        let Lab { topology, network, .. } = &self.0;
        let mut all = Vec::new();
        for node in topology.nodes.iter().filter(|node| is_server(node)) {
            let fixed = network
                .with(|state| Vec::from_iter(state.fronts.get(&node.name).into_iter().flat_map(|own| own.addresses())));
            let listening =
                |protocol, address| Listening { node: node.name.clone(), kind: node.kind, protocol, address };
            all.extend(fixed.iter().map(|(key, address)| {
                listening(key.trim_end_matches("listen").trim_end_matches(['.', '_']), *address)
            }));
            let unfixed =
                node.protocols.iter().filter(|protocol| fixed.iter().all(|(key, _)| !key.starts_with(protocol.name())));
            let tapped = unfixed.filter(|protocol| **protocol != Protocol::Eapol);
            all.extend(tapped.filter_map(|protocol| {
                Some(listening(
                    protocol.name(),
                    network.tap(&Edge::new(topology.stranger(), &node.name, *protocol)).ok()?,
                ))
            }));
        }
        all
    }

    /// Waits for messages or log lines, and takes them out of the journal. It may be cancelled.
    pub async fn next(&self) -> Record {
        let has_news = |record: &Record| !(record.messages.is_empty() && record.entries.is_empty());
        self.0.network.journal.until(|record| has_news(record).then(|| std::mem::take(record))).await
    }

    /// See [`super::journal::Journal::limit`].
    pub fn limit(&self, room: usize) -> [u64; 2] {
        self.0.network.journal.limit(Some(room))
    }

    /// Ends the nodes as their operator would, and gives what passed meanwhile.
    pub async fn stop(self) -> Record {
        let Lab { processes, network, .. } = &self.0;
        processes.values().for_each(|process| process.signal(Signal::SIGTERM));
        let have_ended =
            network.journal.until(|_| processes.values().all(|process| !process.is_running()).then_some(()));
        let _ = tokio::time::timeout(STOPPING, have_ended).await;
        network.journal.change(std::mem::take)
    }
}

fn is_server(node: &Node) -> bool {
    !matches!(node.kind, Kind::Pac | Kind::Server) && (node.kind == Kind::Nas || !node.protocols.is_empty())
}
