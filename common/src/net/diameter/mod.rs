//! A Diameter node on real sockets. Each link has a task that moves bytes in batches; all decisions are the node's.

mod buffers;
mod discovery;
mod link;
mod notice;

use std::collections::{BTreeMap, VecDeque};
use std::task::{Context, Poll};
use std::time::{Duration, Instant};

use bytes::Bytes;
use link::{Handle, Links, Order, Report};
use notice::Notices;
use rayon::prelude::*;
use serde_json::{Map, Value, json};
use tokio::sync::mpsc;
use tokio_util::sync::{CancellationToken, DropGuard};

use super::sctp;
use crate::Random;
use crate::config::diameter::{DiameterSetup, Listening};
use crate::diameter::node::{Connection, Event, LinkId, Node, Notice, Output, Request};
use crate::diameter::routing::{Security, Transport};
use crate::diameter::{MAX_MESSAGE, frame_length};
use crate::ops::cli::Failure;
use crate::ops::metrics::Snapshot;
use crate::ops::{Direction, Ends, Observer, Tasks, unix_time, workers};
use crate::refusal::Reason;

/// Connections at once, open or not.
const MAX_LINKS: usize = 4096;
/// How many of them may be in a TLS handshake. The oldest gives way.
const MAX_HANDSHAKES: usize = 1024;
const FINAL_WRITE_TIMEOUT: Duration = Duration::from_millis(100);
/// A peer that has left no more than this unread keeps its link, whatever the others hold.
const SMALL_BACKLOG: usize = 16 << 10;

/// A node, its listeners and its links.
pub struct Diameter<T> {
    pub node: Node<T>,
    /// For how long the link that was last read has brought more than we could keep up with.
    pub lag: Duration,
    setup: DiameterSetup,
    observer: Observer,
    links: BTreeMap<LinkId, Handle>,
    /// Links with something to write.
    dirty: Vec<LinkId>,
    reports: mpsc::Receiver<Report>,
    shared: Links,
    /// TLS handshakes of links that the node has not yet heard of.
    handshakes: VecDeque<CancellationToken>,
    /// The listeners, the handshakes and the DNS lookups. The tasks of links are in `shared`.
    listeners: Tasks,
    stop_listeners: DropGuard,
    notices: Notices,
    started: Instant,
}

impl<T> Diameter<T> {
    /// Listens, and begins to dial.
    pub async fn start(setup: DiameterSetup, observer: &Observer) -> Result<Self, Failure> {
        let ((reporter, reports), listeners) = (mpsc::channel(4), Tasks::default());
        let stop_listeners = listeners.cancel_on_drop();
        for listening in &setup.listen {
            link::listen(listening, &setup.sctp, reporter.clone(), &listeners)?;
        }
        if let Some(peer) = setup.node.peers.iter().find(|peer| peer.transport == Transport::Sctp) {
            sctp::check_support().map_err(|error| Failure::usage(format!("cannot dial {}: {error}", peer.host)))?;
        }
        let started = Instant::now();
        let state_id = setup.state_id.unwrap_or_else(|| unix_time().as_secs() as u32);
        Ok(Self {
            node: Node::new(started, setup.node.clone(), state_id, Random::from_system()),
            lag: Duration::ZERO,
            setup,
            observer: observer.clone(),
            links: BTreeMap::new(),
            dirty: Vec::new(),
            reports,
            shared: Links {
                reporter,
                unread: Default::default(),
                incomplete: Default::default(),
                tasks: Tasks::default(),
            },
            listeners,
            stop_listeners,
            handshakes: VecDeque::new(),
            notices: Notices::new(observer),
            started,
        })
    }

    /// Stops listening, closes the links, and gives their tasks a moment to write what is left.
    pub async fn close(self) {
        drop((self.stop_listeners, self.links, self.reports));
        self.shared.tasks.finish_within(FINAL_WRITE_TIMEOUT).await;
    }

    /// Takes new settings, and names those that only a restart changes.
    pub fn reconfigure(&mut self, now: Instant, mut setup: DiameterSetup) -> Vec<&'static str> {
        let old = &self.setup;
        let differs = |transport| {
            let is_wanted = |listening: &&Listening| listening.transport == transport;
            setup.listen.iter().filter(is_wanted).ne(old.listen.iter().filter(is_wanted))
        };
        let differences = [
            ("diameter.host", setup.node.host != old.node.host),
            ("diameter.realm", setup.node.realm != old.node.realm),
            ("diameter.listen", differs(Transport::Tcp)),
            ("diameter.sctp.listen", differs(Transport::Sctp)),
        ];
        (setup.node.host, setup.node.realm, setup.listen) =
            (old.node.host.clone(), old.node.realm.clone(), old.listen.clone());
        self.node.reconfigure(now, setup.node.clone());
        self.setup = setup;
        differences.into_iter().filter_map(|(name, differs)| differs.then_some(name)).collect()
    }

    /// Waits until the network has done something, and tells the node. It may be cancelled.
    pub async fn wait(&mut self) {
        std::future::poll_fn(|context| self.poll_wait(context)).await;
    }

    pub fn poll_wait(&mut self, context: &mut Context<'_>) -> Poll<()> {
        self.reports
            .poll_recv(context)
            .map(|report| report.into_iter().for_each(|report| self.take(Instant::now(), report)))
    }

    /// Carries out what the node wants, up to its next event. When there is none, all that it sent is on its way.
    pub fn next_event(&mut self, now: Instant) -> Option<Event<T>> {
        loop {
            match self.node.poll() {
                Some(Output::Event(event)) => return Some(event),
                Some(output) => self.carry_out(output),
                None => {
                    let id = self.dirty.pop()?;
                    self.links.get_mut(&id).into_iter().for_each(Handle::flush);
                    if self.shared.unread.is_exceeded() {
                        self.close_slowest(now);
                    }
                }
            }
        }
    }

    /// Closes the link of the peer that has left the most unread, unless links that are closing hold the memory.
    fn close_slowest(&mut self, now: Instant) {
        let slowest =
            self.links.iter().max_by_key(|(_, link)| link.queued()).filter(|(_, link)| link.queued() > SMALL_BACKLOG);
        if let Some((id, link)) = slowest.map(|(id, _)| *id).and_then(|id| self.links.remove_entry(&id)) {
            link.abort();
            self.node.closed(now, id, Reason::Overloaded.because("the peer does not read what we send"));
        }
    }

    /// The row of `status`.
    pub fn status(&self, snapshot: &Snapshot) -> Value {
        let settings = self.node.settings();
        let mut status = Map::new();
        status.insert("host".into(), json!(settings.host));
        status.insert("realm".into(), json!(settings.realm));
        status.insert("uptime".into(), json!(self.started.elapsed().as_secs()));
        snapshot.add_to(&mut status);
        status.into()
    }

    /// The node's figures, to which a program adds its own.
    pub fn snapshot(&self) -> Snapshot {
        let open = self.node.peers().filter(|peer| peer.state == "open").count();
        Snapshot {
            gauges: vec![
                ("open_peers", "Diameter peers that carry requests", open),
                ("pending_requests", "Diameter requests that await an answer", self.node.pending()),
            ],
            counters: vec![self.notices.counters.clone(), self.observer.counters()],
        }
    }

    /// The rows of `peers`.
    pub fn peers(&self) -> impl Iterator<Item = Value> {
        self.node.peers().map(|peer| {
            json!({
                "host": *peer.host,
                "state": peer.state,
                "address": peer.address,
                "transport": peer.transport.map(Transport::name),
                "tls": peer.tls,
                "realm": peer.realm,
                "product": peer.product,
                "applications": peer.applications.iter().map(|application| application.0).collect::<Vec<_>>(),
                "last_failure": peer.last_failure.map(|failure| failure.to_string()),
            })
        })
    }

    fn take(&mut self, now: Instant, report: Report) {
        match report {
            Report::Accepted(stream, connection, security) => {
                self.handshakes.retain(|handshake| !handshake.is_cancelled());
                match self.setup.tls.clone().filter(|_| security == Security::Tls) {
                    _ if self.links.len() + self.handshakes.len() >= MAX_LINKS => {
                        let refusal = Reason::Overloaded.because(format!("{MAX_LINKS} connections are open"));
                        self.notices.log(&Notice::Refused(connection.remote, refusal));
                    }
                    Some(context) => {
                        let handshake = link::accept_tls(stream, connection, context, self.shared.reporter.clone());
                        self.handshakes.push_front(self.listeners.spawn(handshake));
                        self.handshakes
                            .drain(MAX_HANDSHAKES.min(self.handshakes.len())..)
                            .for_each(|oldest| oldest.cancel());
                    }
                    None => {
                        let id = self.node.accepted(now, connection.clone());
                        self.links.insert(id, Handle::accepted(id, stream, &connection, &self.shared));
                    }
                }
            }
            Report::Refused(remote, refusal) => self.notices.log(&Notice::Refused(remote, refusal)),
            Report::Connected(id, connection) => {
                self.links.entry(id).and_modify(|link| link.ends = Some(Ends::of(&connection)));
                self.node.connected(id, connection);
            }
            Report::Secured(id, names) => {
                self.links
                    .get_mut(&id)
                    .and_then(|link| link.ends.as_mut())
                    .into_iter()
                    .for_each(|ends| ends.encrypted = true);
                self.node.secured(now, id, names);
            }
            Report::Received(id, batch, lag) => {
                self.lag = lag;
                self.receive(now, id, batch);
            }
            Report::Closed(id, cause) => self.node.closed(now, id, cause),
            Report::Discovered(key, peers, expires) => self.node.discovered(now, key, peers, expires),
        }
    }

    fn receive(&mut self, now: Instant, id: LinkId, mut batch: Bytes) {
        let next = || frame_length(&batch).ok().flatten().map(|length| batch.split_to(length.min(batch.len())));
        let messages: Vec<_> = std::iter::from_fn(next).collect();
        // An agent does not validate what it relays.
        let is_spread = workers::is_worth_spreading(messages.len()) && !self.node.settings().is_agent;
        let inspections = if is_spread { messages.par_iter().map(self.node.inspector()).collect() } else { Vec::new() };
        let mut inspections = inspections.into_iter();
        for message in messages {
            self.observe(Direction::Received, id, &message);
            self.node.receive_inspected(now, id, message, inspections.next().unwrap_or_default());
        }
    }

    fn carry_out(&mut self, output: Output<T>) {
        match output {
            Output::Dial { link, host, addresses, transport, security } => {
                let tls = (security == Security::Tls).then(|| (self.setup.tls.clone(), host));
                self.links.insert(
                    link,
                    Handle::dial(link, (transport, addresses, self.setup.sctp.clone()), tls, &self.shared),
                );
            }
            Output::Send(id, message) => self.write(id, message.bytes()),
            Output::Proceed(id) => self.order(id, Order::Proceed),
            Output::StartTls(id, host) => self.order(id, Order::StartTls(self.setup.tls.clone(), host)),
            Output::Close(id) => match self.links.remove(&id) {
                // It would not read the rest either, and its memory would count against the others.
                Some(link) if link.queued() > MAX_MESSAGE => link.abort(),
                link => link.into_iter().for_each(|mut link| link.flush()),
            },
            Output::Discover { realm, application } => {
                let allows_sctp =
                    self.setup.node.peers.iter().any(|peer| peer.is_pattern() && peer.transport == Transport::Sctp);
                let kind = match self.setup.tls {
                    Some(_) => (Security::Tls, Transport::Tcp),
                    None => (Security::None, if allows_sctp { Transport::Sctp } else { Transport::Tcp }),
                };
                let (servers, reporter) = (self.setup.name_servers.clone(), self.shared.reporter.clone());
                self.listeners.spawn(async move {
                    let (peers, expires) = discovery::find(&servers, &realm, application, kind).await;
                    let _ = reporter.send(Report::Discovered((realm, application), peers, expires)).await;
                });
            }
            Output::Notice(notice) => self.notices.log(&notice),
            Output::Event(_) => {}
        }
    }

    /// Answers a request of a scripted node with any bytes.
    pub fn answer_with_bytes(&mut self, request: &Request, bytes: &Bytes) {
        self.write(request.link, bytes);
    }

    fn write(&mut self, id: LinkId, message: &Bytes) {
        self.observe(Direction::Sent, id, message);
        if let Some(link) = self.links.get_mut(&id) {
            self.dirty.extend(link.unsent.is_empty().then_some(id));
            link.unsent.extend_from_slice(message);
        }
    }

    fn order(&mut self, id: LinkId, order: Order) {
        if let Some(link) = self.links.get_mut(&id) {
            link.flush();
            link.order(order);
        }
    }

    fn observe(&self, direction: Direction, id: LinkId, message: &Bytes) {
        if let Some(ends) = self.links.get(&id).and_then(|link| link.ends.as_ref()) {
            self.observer.diameter(direction, ends, message, &self.setup.node.dictionary);
        }
    }
}

impl Ends {
    fn of(connection: &Connection) -> Self {
        Self { local: connection.local, remote: connection.remote, encrypted: connection.names.is_some() }
    }
}
