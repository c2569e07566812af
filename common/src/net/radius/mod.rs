//! One end of RADIUS on real sockets, over UDP, TCP and TLS. It serves the requests of its clients, and sends requests
//! of its own. A server's own requests are Disconnect and CoA, and those are what a NAS serves toward its servers.

mod connections;
mod intake;
mod streams;

use std::net::SocketAddr;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Instant;

use connections::Connections;
use intake::Intake;
use tracing::{info, warn};

use super::udp::{Drops, Listener, Outgoing, Sockets};
use crate::Random;
use crate::config::client_address;
use crate::config::radius::{RadiusListening, Served};
use crate::ops::cli::Failure;
use crate::ops::metrics::Counters;
use crate::ops::{Observer, Protocol};
use crate::pki::{self, Names};
use crate::radius::requester::{Answer, Output, Requester, Server, Settings};
use crate::radius::{Builder, ClientId, Clients, Dictionary, Discard, Packet, Path, Receiver, Request, Transport};
use crate::refusal::{Reason, Refusal};
use crate::timers::{RateLimit, earliest};

const LOGGED_A_SECOND: u32 = 10;

/// `T` is what the caller knows its own requests by.
pub struct Radius<T> {
    pub requester: Requester<T>,
    /// The sockets at which clients reach us.
    listener: Listener,
    /// The sockets of our own requests: one for each lane and each kind of destination.
    sources: Listener,
    /// Each source's lane, and the address that it is bound to.
    lanes: Vec<(usize, SocketAddr)>,
    connections: Connections,
    intake: Intake,
    log: RateLimit,
}

impl<T> Radius<T> {
    /// An end that only sends requests, until [`Self::listen`] is called.
    pub fn new(settings: Settings, observer: &Observer) -> Self {
        let sockets = || Listener::new(Sockets::none(Protocol::Radius, observer));
        let (setup, accounting, requests, answers, counters) = Default::default();
        let receiver = Receiver::new(Clients::default(), Dictionary::standard().clone());
        Self {
            requester: Requester::new(settings, Random::from_system()),
            listener: sockets(),
            sources: sockets(),
            lanes: Vec::new(),
            connections: Connections::new(),
            intake: Intake { setup, accounting, receiver, requests, answers, counters, observer: observer.clone() },
            log: RateLimit::default(),
        }
    }

    pub fn listen(&mut self, setup: &RadiusListening) -> Result<(), Failure> {
        let protocol = if setup.served == Served::Orders { Protocol::Dynamic } else { Protocol::Radius };
        self.listener = Listener::open(protocol, &setup.udp, &self.intake.observer)?;
        setup.streams.iter().try_for_each(|(address, transport)| self.connections.listen(*address, *transport))?;
        let bound = setup.udp.iter().zip(self.listener.sockets.addresses());
        let chosen = bound.filter(|(written, _)| setup.accounting.contains(written)).map(|(_, bound)| bound);
        self.intake.accounting = chosen.chain(setup.accounting.iter().copied()).collect();
        self.intake.setup = setup.clone();
        self.reconfigure(setup);
        Ok(())
    }

    /// Takes new clients, certificates and dictionaries. Returns false if an address has changed, which needs a restart.
    pub fn reconfigure(&mut self, setup: &RadiusListening) -> bool {
        let Intake { setup: own, receiver, .. } = &mut self.intake;
        (receiver.clients, own.max_connections) = (setup.clients.clone(), setup.max_connections);
        let has_same_addresses = (&own.udp, &own.streams) == (&setup.udp, &setup.streams);
        self.use_dictionary(&setup.dictionary);
        self.use_tls(setup.tls.clone());
        has_same_addresses
    }

    /// The dictionary says which attributes are hidden.
    pub fn use_dictionary(&mut self, dictionary: &Arc<Dictionary>) {
        (self.requester.dictionary, self.intake.receiver.dictionary) = (dictionary.clone(), dictionary.clone());
        self.intake.observer.use_radius_dictionary(dictionary);
    }

    /// Sets our certificate, and the CAs that we trust, for the connections that open from now on.
    pub fn use_tls(&mut self, tls: Option<pki::Context>) {
        self.connections.tls = tls;
    }

    pub fn clients(&self) -> &Clients {
        &self.intake.receiver.clients
    }

    /// Ready when [`Self::receive`] may have something.
    pub fn poll_readable(&mut self, context: &mut Context<'_>) -> Poll<()> {
        let is_ready = self.listener.sockets.poll_readable(context).is_ready()
            || self.sources.sockets.poll_readable(context).is_ready()
            || self.connections.poll_readable(context).is_ready();
        if is_ready { Poll::Ready(()) } else { Poll::Pending }
    }

    /// Cancel-safe.
    pub async fn readable(&mut self) {
        std::future::poll_fn(|context| self.poll_readable(context)).await;
    }

    /// Takes in the packets that are waiting. `logins` is the number of authentications in progress.
    pub fn receive(&mut self, logins: usize) {
        let Self { listener, sources, lanes, requester, intake, .. } = self;
        if !intake.setup.udp.is_empty() {
            listener.receive(logins, |now, datagram| {
                let path = Path { transport: Transport::Udp, local: datagram.local, remote: datagram.remote };
                intake.take(now, path, None, datagram.bytes)
            });
        }
        if !lanes.is_empty() {
            sources.receive(0, |_, datagram| {
                let is_its_own = |(_, bound): &&(usize, SocketAddr)| {
                    bound.port() == datagram.local.port() && bound.ip() == client_address(datagram.remote).ip()
                };
                let lane = lanes.iter().find(is_its_own).map_or(usize::MAX, |(lane, _)| *lane);
                requester.receive(lane, (datagram.remote, Transport::Udp), &Packet::parse(datagram.bytes)?)
            });
        }
        self.receive_from_connections(Instant::now());
    }

    /// The next request of a client. The caller must [answer](Self::answer) it or [leave](Self::leave) it.
    pub fn next_request(&mut self) -> Option<Request> {
        self.intake.requests.pop_front()
    }

    /// Queues an answer until [`Self::flush`]. It fails if the answer does not fit a packet.
    pub fn answer(&mut self, request: &Request, answer: Builder) -> Result<(), Refusal> {
        self.intake.answer(request, answer)
    }

    /// Queues any bytes as the answer. A copy of the request is served as a new one.
    pub fn answer_with_bytes(&mut self, request: &Request, bytes: Vec<u8>) {
        self.leave(request);
        self.intake.answers.push((request.path, bytes));
    }

    /// Rejects an Access-Request that belongs to no session, and logs that.
    pub fn reject(&mut self, request: &Request, refusal: &Refusal) {
        self.intake.reject(request, refusal);
    }

    /// Gives a request no answer. A copy of the request is served as a new one.
    pub fn leave(&mut self, request: &Request) {
        self.intake.receiver.forget(request);
    }

    /// Like [`Self::leave`], and logs why.
    pub fn discard(&mut self, now: Instant, request: &Request, discard: Discard) {
        self.leave(request);
        self.listener.drops.note(now, request.path.remote, discard);
    }

    /// Gives a request no answer because it cannot be decided now. A copy of a login's first request is served again, as
    /// it may be decided by then. A copy of a later request also gets no answer.
    pub fn withhold(&mut self, request: &Request, is_first: bool) {
        if is_first {
            self.leave(request);
        }
        let client = request.path.remote;
        self.intake.counters.count("unanswered", "");
        info!(event = "unanswered", %client, "{client} gets no answer, so that it can try another server");
    }

    /// Where a Disconnect or CoA request for a client goes: to its CoA port, or else over its connection (RFC 6614 §2.5).
    pub fn order_target(&self, id: &ClientId) -> Result<Server, Refusal> {
        let unlisted = || Reason::UnknownPeer.because(format!("the client {} is no longer listed", id.address));
        let (client, transport) = self.clients().of(id).ok_or_else(unlisted)?;
        let server = |address| Server {
            tolerance: client.tolerance,
            transport,
            has_dialled: transport != Transport::Udp,
            ..Server::new(address, client.secret.clone())
        };
        if transport == Transport::Udp {
            return Ok(server(SocketAddr::new(id.address, client.coa_port)));
        }
        let is_its_own = |path: Path, names: Option<&Names>| {
            let found = self.clients().find(path.remote.ip(), path.transport, names);
            path.transport == transport && found.is_some_and(|client| client.id(path.remote.ip()) == *id)
        };
        let open =
            self.connections.accepted().filter(|(_, one)| one.is_open && is_its_own(one.path, one.names.as_ref()));
        let closed = || Reason::PeerUnreachable.because(format!("the client {} has no open connection", id.address));
        open.max_by_key(|(id, _)| *id).map(|(_, latest)| server(latest.path.remote)).ok_or_else(closed)
    }

    /// The next outcome of a request of ours. What is to be sent waits for [`Self::flush`].
    pub fn next_answer(&mut self, now: Instant) -> Option<(T, Result<Answer, Refusal>)> {
        loop {
            match self.requester.poll()? {
                Output::Answer(token, answer) => return Some((token, answer)),
                Output::Send { lane, to, bytes } if to.transport == Transport::Udp => {
                    match self.source(lane, to.address) {
                        Ok(local) => self.sources.outbox.push(Outgoing { local, remote: to.address, bytes }),
                        Err(error) => self.sources.drops.note_unsent(now, to.address, Err(error)),
                    }
                }
                Output::Send { lane, to, bytes } => self.send_on_connection(now, lane, &to, &bytes),
                Output::FailedOver(peer, cause) => {
                    let reason = cause.reason.code();
                    self.intake.counters.count("failed-over", reason);
                    if self.log.admit(now, LOGGED_A_SECOND) {
                        warn!(event = "failed-over", %peer, reason, "a request goes to another server: {}", cause.detail);
                    }
                }
            }
        }
    }

    pub fn flush(&mut self, now: Instant) {
        let mut answers = std::mem::take(&mut self.intake.answers);
        for (path @ Path { transport, local, remote }, bytes) in answers.drain(..) {
            if transport == Transport::Udp {
                self.listener.outbox.push(Outgoing { local, remote, bytes });
            } else if let Some(id) = self.connections.on(path) {
                self.write(id, &bytes);
            }
        }
        self.intake.answers = answers;
        self.listener.flush(now);
        self.sources.flush(now);
        for id in self.connections.flush() {
            self.close(now, id, &Reason::Overloaded.because("the other end has stopped reading"));
        }
    }

    pub fn deadline(&self) -> Option<Instant> {
        earliest([self.requester.deadline(), self.watchdog_deadline()])
    }

    pub fn expire(&mut self, now: Instant) {
        self.requester.expire(now);
        self.run_watchdogs(now);
    }

    pub fn counters(&self) -> Counters {
        let drops = [&self.listener.drops, &self.sources.drops].map(|Drops { counters, .. }| counters);
        drops.into_iter().fold(self.intake.counters.clone(), Counters::plus)
    }

    fn source(&mut self, lane: usize, to: SocketAddr) -> std::io::Result<SocketAddr> {
        let wanted = client_address(to);
        if let Some((_, bound)) = self.lanes.iter().find(|(known, bound)| *known == lane && bound.ip() == wanted.ip()) {
            return Ok(*bound);
        }
        self.sources.sockets.add(wanted).inspect(|bound| self.lanes.push((lane, *bound)))
    }
}
