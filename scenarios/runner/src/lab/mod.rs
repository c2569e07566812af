//! One run of one case: its nodes, the wire between them, and its steps.

mod actions;
mod commands;
pub mod endpoint;
mod fault;
mod files;
mod flows;
mod framing;
mod fronts;
mod hub;
pub mod journal;
pub mod keys;
pub mod namespace;
mod network;
pub mod process;
pub mod serving;
mod settle;
mod steps;
mod stores;
mod stream_tap;
mod tester;
pub mod topology;
mod udp_tap;

use std::collections::{BTreeMap, BTreeSet};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::path::PathBuf;
use std::rc::Rc;
use std::time::{Duration, Instant, SystemTime};

use nix::sys::signal::Signal;
use panalab_certs::{Authority, KeyKind};
use panalab_common::config::{At, Error, Source, resolve};
use panalab_common::explain::Secrets;
use panalab_common::load::Summary;
use panalab_common::ops::cli::Failure;
use panalab_common::radius::{self, SharedSecret};
use panalab_common::secret::Secret;
use tempfile::TempDir;

use hub::Hub;
use journal::Record;
use network::{ACCOUNTING, Network};
use process::Process;
use steps::Stop;
use topology::{Edge, Kind, Topology};

use crate::check::Login;
use crate::lens::Lens;
use crate::scenario::Case;
use crate::scenario::format::{self, Protocol, Scenario};
use crate::script::{Flow, Mistake, ParsedMessage, Script, Values};

/// What all the cases of one command share.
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
    /// Whether a load of steps draws a progress bar.
    pub shows_progress: bool,
    /// Holds the certificates, and a folder for each case.
    scratch: TempDir,
}

impl Setting {
    pub fn new(secrets: Secrets) -> Result<Self, Failure> {
        let scratch = tempfile::Builder::new().prefix("panalab-").tempdir();
        let scratch = scratch.map_err(|error| Failure::usage(format!("cannot make a temporary folder: {error}")))?;
        let certificates = scratch.path().join("certs");
        let authority =
            panalab_certs::generate(&certificates, KeyKind::P256).map_err(|error| Failure::usage(error.to_string()))?;
        let beside_us = std::env::current_exe().ok().and_then(|us| Some(us.parent()?.to_owned()));
        let programs = beside_us.filter(|folder| folder.join("aaa").is_file());
        Ok(Self {
            authority,
            certificates,
            programs,
            secrets,
            seed: None,
            postgres: None,
            shows_progress: false,
            scratch,
        })
    }
}

/// How one case went.
pub struct Run {
    pub name: String,
    pub title: String,
    pub seed: u64,
    pub took: Duration,
    pub failures: Vec<Error>,
    /// The failures are expectations that a step has written down.
    pub has_missed: bool,
    /// Why a step has ended the case early.
    pub skipped: Option<String>,
    /// Sentences for the report, each with a label.
    pub facts: Vec<(&'static str, String)>,
    /// The nodes, from the clients to the servers.
    pub nodes: Vec<(String, Kind)>,
    pub record: Record,
    pub logins: Vec<Login>,
    pub lens: Lens,
    /// The summaries of its loads of steps.
    pub loads: Vec<Summary>,
    /// The files that the nodes ran with.
    pub files: Vec<(String, String)>,
    /// The TLS secrets, with which the ladder opens tunnels. They leave the runner only with `--secrets`.
    pub key_log: Vec<u8>,
}

impl Run {
    /// The `summary` event of each load, whether of logins or of steps.
    pub fn summaries(&self) -> impl Iterator<Item = &serde_json::Value> {
        self.record.entries.iter().filter(|entry| entry.event() == "summary").map(|entry| &entry.fields)
    }

    /// Each different line in which a scripted node has reported a request that its rules did not answer.
    pub fn unanswered_by_rules(&self) -> BTreeSet<String> {
        let reports = self.record.entries.iter().filter(|entry| ["unmatched", "rule-failed"].contains(&entry.event()));
        reports.map(|entry| format!("{}: {}", entry.node, entry.text("message"))).collect()
    }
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
    programs: BTreeMap<String, At<format::Program>>,
    /// Where outside programs listen while they run.
    ports: BTreeMap<String, u16>,
    tester: tester::Tester,
    is_check: bool,
    title: String,
    stores: Option<stores::Stores>,
    /// The nodes whose users have been put in their stores.
    stocked: Vec<String>,
    logins: Vec<Login>,
    loads: Vec<Summary>,
    script: Rc<Script>,
    /// The one run of the steps outside loads.
    flow: Flow,
    /// What the latest step with a message has sent and got.
    own_messages: Vec<ParsedMessage>,
    /// The time of the last message on the wire that the flow knows of.
    looked_back: SystemTime,
    /// For each kind of message, the time of the last one that a `receive` step has taken.
    received: BTreeMap<String, SystemTime>,
    /// Why a template has failed the current step.
    mistake: Option<Mistake>,
}

/// Runs a case in a folder of its own. An error means that it could not be tried at all.
pub async fn run(case: &Case, setting: &Setting, number: usize) -> Result<Run, Error> {
    let began = Instant::now();
    let (mut lab, scenario, seed) = Lab::open(case, setting, number)?;
    let stop = lab.play(&scenario).await.err();
    let has_missed = matches!(stop, Some(Stop::Missed(_)));
    let (failures, skipped) = match stop {
        Some(Stop::Missed(errors) | Stop::Failed(errors)) => (errors, None),
        Some(Stop::Skipped(reason)) => (Vec::new(), Some(reason)),
        None => Default::default(),
    };
    let (record, took) = (lab.network.journal.change(std::mem::take), began.elapsed());
    lab.disconnect().await;
    let read = |node: &topology::Node| Some((node.name.clone(), std::fs::read_to_string(lab.file_of(node)).ok()?));
    Ok(Run {
        name: case.name.clone(),
        title: case.title.clone(),
        seed,
        took,
        failures,
        has_missed,
        skipped,
        facts: Vec::new(),
        nodes: lab.topology.nodes.iter().map(|node| (node.name.clone(), node.kind)).collect(),
        record,
        lens: lab.network.lens.clone(),
        files: lab.topology.nodes.iter().filter(|node| node.kind.is_ours()).filter_map(read).collect(),
        key_log: std::fs::read(lab.key_log()).unwrap_or_default(),
        logins: std::mem::take(&mut lab.logins),
        loads: std::mem::take(&mut lab.loads),
    })
}

impl<'a> Lab<'a> {
    /// Opens the taps and writes the scenario's files. Gives the scenario with the taps' addresses in it, and the seed.
    fn open(case: &'a Case, setting: &'a Setting, number: usize) -> Result<(Self, Scenario, u64), Error> {
        let source = &case.source;
        let trouble = |error: std::io::Error| Error::new(source.path(), format!("cannot be set up: {error}"));
        let draft = case.read(None)?;
        let topology = Topology::new(source, &draft)?;
        let seed = setting.seed.or(draft.seed).unwrap_or_else(|| rand::random::<u32>().into());
        let loopback: IpAddr = if draft.network == format::Network::Ipv6 {
            Ipv6Addr::LOCALHOST.into()
        } else {
            Ipv4Addr::LOCALHOST.into()
        };
        let network = Network::new(
            (loopback, topology.transport),
            Lens::new(topology.dictionaries(source, &draft)?, setting.secrets),
            seed,
        );
        let hub = Hub::open(number, &topology, &network).map_err(std::io::Error::other).map_err(trouble)?;
        let folder = setting.scratch.path().join(number.to_string());
        let (mut variables, ports) = addresses(&topology, &network, number).map_err(trouble)?;
        variables.extend(
            [("dir", &folder), ("certs", &setting.certificates)]
                .map(|(name, path)| (name.into(), path.display().to_string())),
        );
        let scenario = case.read(Some(&variables))?;
        let topology = Topology::new(source, &scenario)?;
        let script = Rc::new(Script::compile(source, &scenario, &topology, &network.lens)?);
        let (processes, stocked, logins, loads, own_messages, received, mistake) = Default::default();
        let lab = Self {
            setting,
            source,
            // A built-in check is in no folder, and its command is the user's.
            home: std::path::absolute(if case.is_check { ".".into() } else { source.beside(".") }).map_err(trouble)?,
            folder,
            number,
            topology,
            network,
            hub,
            processes,
            programs: scenario.program.clone(),
            ports,
            tester: tester::Tester::new(scenario.tester.as_deref()),
            is_check: case.is_check,
            title: case.title.clone(),
            stores: setting.postgres.as_deref().map(stores::Stores::new),
            stocked,
            logins,
            loads,
            flow: Flow::new(&script, 1, Values::default()),
            script,
            own_messages,
            looked_back: SystemTime::UNIX_EPOCH,
            received,
            mistake,
        };
        lab.prepare_network(&scenario)?;
        std::fs::create_dir_all(&lab.folder).map_err(trouble)?;
        scenario
            .files
            .iter()
            .try_for_each(|(name, text)| std::fs::write(lab.folder.join(name), &**text))
            .map_err(trouble)?;
        Ok((lab, scenario, seed))
    }

    fn key_log(&self) -> PathBuf {
        self.folder.join("keys.log")
    }

    fn prepare_network(&self, scenario: &Scenario) -> Result<(), Error> {
        for (name, server) in &scenario.server {
            let resolved = |text: &At<String>| resolve(text).map_err(|fault| self.source.error(text.span(), fault));
            let address = resolved(&server.address)?;
            let beside = (address.port() == radius::PORT).then(|| (address.ip(), radius::ACCOUNTING_PORT).into());
            let accounting = server.accounting_address.as_ref().map(resolved).transpose()?.or(beside);
            self.expect_at(name, address);
            self.network.with(|state| {
                state.listeners.extend(accounting.map(|address| ((name.clone(), ACCOUNTING.into()), address)))
            });
        }
        let tls_logging_nodes = self.topology.nodes.iter().filter(|node| node.uses_tls()).map(|node| node.name.clone());
        self.network.with(|state| {
            (state.tls_logging_nodes, state.without_coa_port) =
                (tls_logging_nodes.collect(), scenario.mock.keys().chain(scenario.server.keys()).cloned().collect());
            // IPv6 has only one loopback address.
            for nas in self.topology.nodes.iter().filter(|_| self.network.loopback.is_ipv4()) {
                let addresses = (Ipv4Addr::LOCALHOST.to_bits()..).map(|bits| IpAddr::V4(bits.into()));
                state.sources.extend(self.topology.addressed_edges_to(nas).into_iter().zip(addresses));
            }
            let secrets = self.topology.radius_secrets(scenario).into_iter().filter(|_| self.script.signs());
            state.faults.signatures.secrets =
                secrets.map(|text| SharedSecret::new(Secret::new(text.as_bytes()))).collect();
        });
        Ok(())
    }

    /// Outside equipment may log an alarm for a peer that leaves without a disconnect request.
    async fn disconnect(&mut self) {
        self.disconnect_tester().await;
        let has_outside = self.topology.nodes.iter().any(|node| node.kind.is_outside())
            || self.network.with(|state| !state.fronts.is_empty());
        let scripted = || self.processes.values().filter(|process| has_outside && process.endpoint().is_some());
        scripted().for_each(|process| process.signal(Signal::SIGTERM));
        self.network.journal.until(|_| scripted().all(|process| !process.is_running()).then_some(())).await;
    }

    /// Notes where a node listens that will not say so itself.
    fn expect_at(&self, name: &str, address: std::net::SocketAddr) {
        let protocol = self.topology.get(name).map_or(Protocol::Diameter, topology::Node::main_protocol).name();
        self.network.with(|state| state.listeners.insert((name.to_owned(), protocol.to_owned()), address));
    }
}

/// Opens the taps at which outside programs reach the nodes. Gives each node's variables, and the port that it has in them.
fn addresses(
    topology: &Topology,
    network: &Network,
    number: usize,
) -> std::io::Result<(BTreeMap<String, String>, BTreeMap<String, u16>)> {
    let (mut variables, mut ports) = (BTreeMap::new(), BTreeMap::new());
    for (place, node) in topology.nodes.iter().enumerate() {
        let (protocol, any_port) = (node.main_protocol(), (network.loopback, 0));
        let tap = network.tap(&Edge::new(topology.stranger(), &node.name, protocol))?;
        let port = match (node.kind, protocol) {
            (Kind::Program, Protocol::Diameter) => std::net::TcpListener::bind(any_port)?.local_addr()?.port(),
            (Kind::Program, _) => std::net::UdpSocket::bind(any_port)?.local_addr()?.port(),
            _ => tap.port(),
        };
        ports.insert(node.name.clone(), port);
        let parts = [
            ("address", tap.to_string()),
            ("port", port.to_string()),
            ("host", node.host.clone()),
            ("interface", hub::interface(number, place)),
        ];
        variables.extend(parts.map(|(part, value)| (format!("{}.{part}", node.name), value)));
    }
    Ok((variables, ports))
}

impl Drop for Lab<'_> {
    fn drop(&mut self) {
        self.processes.clear();
        self.network.close();
        let _ = std::fs::remove_dir_all(&self.folder);
    }
}
