//! One run of one case: its nodes, the wire between them, and its steps.

mod actions;
pub mod compose;
mod fault;
mod files;
mod framing;
mod hub;
pub mod journal;
mod keys;
pub mod namespace;
mod network;
pub mod process;
mod sender;
mod settle;
mod steps;
mod stores;
mod tcp_tap;
pub mod topology;
mod udp_tap;

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::path::PathBuf;
use std::rc::Rc;
use std::time::{Duration, Instant};

use panalab_certs::Authority;
use panalab_common::config::{Error, Source, resolve};
use panalab_common::explain::Secrets;

use hub::Hub;
use journal::Record;
use network::Network;
use process::Process;
use topology::{Edge, Kind, Topology};

use crate::check::Login;
use crate::lens::Lens;
use crate::scenario::Case;
use crate::scenario::format::{self, Protocol, Scenario};

/// What all the cases of one `panalab run` share.
pub struct Setting {
    pub authority: Authority,
    pub certificates: PathBuf,
    /// Where `pac`, `nas` and `aaa` are, unless they are to be found on the PATH.
    pub programs: Option<PathBuf>,
    pub secrets: Secrets,
    /// Wins over a scenario's own.
    pub seed: Option<u64>,
    /// The server that holds the stores, if files do not.
    pub postgres: Option<String>,
}

/// How one case went.
pub struct Run {
    pub name: String,
    pub title: String,
    pub seed: u64,
    pub took: Duration,
    pub failures: Vec<Error>,
    /// The nodes, from the clients to the servers.
    pub nodes: Vec<(String, Kind)>,
    pub record: Record,
    pub logins: Vec<Login>,
    pub lens: Lens,
    /// The files that the nodes ran with.
    pub files: Vec<(String, String)>,
    /// The TLS secrets, with which the ladder opens tunnels. They leave the runner only with `--secrets`.
    pub key_log: Vec<u8>,
}

struct Lab<'a> {
    setting: &'a Setting,
    source: &'a Source,
    /// The scenario file's folder.
    home: PathBuf,
    /// `${dir}`.
    folder: PathBuf,
    /// Sets its interfaces apart from those of other cases.
    number: usize,
    topology: Topology,
    network: Network,
    hub: Rc<Hub>,
    processes: BTreeMap<String, Process>,
    /// Each outside program's command, and the text that shows it to be ready.
    programs: BTreeMap<String, (Vec<String>, Option<String>)>,
    /// Where outside programs listen while they run.
    ports: BTreeMap<String, u16>,
    outlets: BTreeMap<Edge, sender::Outlet>,
    stores: Option<stores::Stores>,
    /// The nodes whose users have been put in their stores.
    stocked: Vec<String>,
    last_identifier: u32,
    logins: Vec<Login>,
}

/// Runs a case in a folder of its own under `scratch`. An error means that it could not be tried at all.
pub async fn run(case: &Case, setting: &Setting, scratch: PathBuf, number: usize) -> Result<Run, Error> {
    let (began, source) = (Instant::now(), &case.source);
    let trouble = |error: std::io::Error| Error::new(source.path(), format!("cannot be set up: {error}"));
    let draft = case.read(None)?;
    let topology = Topology::new(source, &draft)?;
    let seed = setting.seed.or(draft.seed).unwrap_or_else(|| rand::random::<u32>().into());
    let loopback: IpAddr =
        if draft.network == format::Network::Ipv6 { Ipv6Addr::LOCALHOST.into() } else { Ipv4Addr::LOCALHOST.into() };
    let lens = Lens::new(topology.dictionaries(source, &draft), setting.secrets);
    let (processes, programs, ports, outlets, logins) = Default::default();
    let (home, network) =
        (std::path::absolute(source.beside(".")).map_err(trouble)?, Network::new(loopback, lens, seed));
    let hub = Hub::open(number, &topology, &network).map_err(std::io::Error::other).map_err(trouble)?;
    let mut lab = Lab {
        setting,
        source,
        home,
        folder: scratch.join(number.to_string()),
        number,
        topology,
        network,
        hub,
        processes,
        programs,
        ports,
        outlets,
        stores: setting.postgres.as_deref().map(stores::Stores::new),
        stocked: Vec::new(),
        last_identifier: 0,
        logins,
    };
    let scenario = case.read(Some(&lab.variables().map_err(trouble)?))?;
    lab.prepare(&scenario)?;
    std::fs::create_dir_all(&lab.folder).map_err(trouble)?;
    scenario
        .files
        .iter()
        .try_for_each(|(name, text)| std::fs::write(lab.folder.join(name), &**text))
        .map_err(trouble)?;
    let failures = lab.play(&scenario).await.err().unwrap_or_default();
    let (record, logins) = (lab.network.journal.change(std::mem::take), std::mem::take(&mut lab.logins));
    let read = |node: &topology::Node| Some((node.name.clone(), std::fs::read_to_string(lab.file_of(node)).ok()?));
    Ok(Run {
        name: case.name.clone(),
        title: case.title.clone(),
        seed,
        took: began.elapsed(),
        failures,
        nodes: lab.topology.nodes.iter().map(|node| (node.name.clone(), node.kind)).collect(),
        record,
        logins,
        lens: lab.network.lens.clone(),
        files: lab.topology.nodes.iter().filter(|node| node.kind.is_ours()).filter_map(read).collect(),
        key_log: std::fs::read(lab.key_log()).unwrap_or_default(),
    })
}

impl Lab<'_> {
    fn key_log(&self) -> PathBuf {
        self.folder.join("keys.log")
    }

    fn variables(&mut self) -> std::io::Result<BTreeMap<String, String>> {
        let folders = [("dir", &self.folder), ("certs", &self.setting.certificates)];
        let mut variables: BTreeMap<_, _> =
            folders.map(|(name, path)| (name.to_owned(), path.display().to_string())).into();
        for (place, node) in self.topology.nodes.iter().enumerate() {
            let (protocol, any_port) = (node.main_protocol(), (self.network.loopback, 0));
            let tap = self.network.tap(&Edge::new(self.topology.stranger(), &node.name, protocol))?;
            let port = match (node.kind, protocol) {
                (Kind::Program, Protocol::Diameter) => std::net::TcpListener::bind(any_port)?.local_addr()?.port(),
                (Kind::Program, _) => std::net::UdpSocket::bind(any_port)?.local_addr()?.port(),
                _ => tap.port(),
            };
            self.ports.insert(node.name.clone(), port);
            let parts = [
                ("address", tap.to_string()),
                ("port", port.to_string()),
                ("host", node.host.clone()),
                ("interface", hub::interface(self.number, place)),
            ];
            variables.extend(parts.map(|(part, value)| (format!("{}.{part}", node.name), value)));
        }
        Ok(variables)
    }

    fn prepare(&mut self, scenario: &Scenario) -> Result<(), Error> {
        self.topology = Topology::new(self.source, scenario)?;
        self.programs = scenario
            .program
            .iter()
            .map(|(name, program)| (name.clone(), (program.command.clone(), program.ready.clone())))
            .collect();
        for (name, server) in &scenario.server {
            self.expect_at(
                name,
                resolve(&server.address).map_err(|text| self.source.error(server.address.span(), text))?,
            );
        }
        let witnesses = self.topology.nodes.iter().filter(|node| node.uses_tls()).map(|node| node.name.clone());
        self.network.with(|state| {
            state.witnesses = witnesses.collect();
            // IPv6 has only one loopback address.
            for nas in self.topology.nodes.iter().filter(|_| self.network.loopback.is_ipv4()) {
                let addresses = (Ipv4Addr::LOCALHOST.to_bits()..).map(|bits| IpAddr::V4(bits.into()));
                state.sources.extend(self.topology.addressed_edges_to(nas).into_iter().zip(addresses));
            }
            scenario.fault.iter().for_each(|fault| state.faults.add(fault));
        });
        Ok(())
    }

    /// Notes where a node listens that will not say so itself.
    fn expect_at(&self, name: &str, address: std::net::SocketAddr) {
        let protocol = self.topology.get(name).map_or(Protocol::Diameter, topology::Node::main_protocol).name();
        self.network.with(|state| state.listeners.insert((name.to_owned(), protocol.to_owned()), address));
    }
}

impl Drop for Lab<'_> {
    fn drop(&mut self) {
        self.processes.clear();
        self.network.close();
        let _ = std::fs::remove_dir_all(&self.folder);
    }
}
