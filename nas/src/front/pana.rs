//! The PANA agent on its sockets.

use std::net::SocketAddr;
use std::task::{Context, Poll};
use std::time::Instant;

use panalab_common::Random;
use panalab_common::config::resolve;
use panalab_common::net::udp::Listener;
use panalab_common::net::udp::Outgoing;
use panalab_common::ops::cli::Failure;
use panalab_common::ops::metrics::Counters;
use panalab_common::ops::{Observer, Protocol};
use panalab_common::pana::agent::{self, Agent, Output, Path, Verdict};
use panalab_common::pana::message::{ResultCode, SessionId};
use panalab_common::radius::Attribute;
use panalab_common::refusal::{Reason, Refusal};
use panalab_common::secret::Secret;

use super::{Acceptance, End, Event, Front, OrderProgress};
use crate::config::PanaFront;
use crate::vocabulary::{HeldClients, Order, Subject, Transmission};

pub struct Pana {
    agent: Agent,
    listener: Listener,
    setup: PanaFront,
    observer: Observer,
}

impl Pana {
    pub fn open(setup: PanaFront, observer: &Observer) -> Result<Self, Failure> {
        let listener = Listener::open(Protocol::Pana, &setup.listen, observer)?;
        Ok(Self {
            agent: Agent::new(Instant::now(), setup.agent.clone(), Random::from_system()),
            listener,
            setup,
            observer: observer.clone(),
        })
    }

    /// Takes new settings. Returns false if an address or an interface has changed, which needs a restart.
    pub fn reconfigure(&mut self, setup: &PanaFront) -> bool {
        self.agent.reconfigure(setup.agent.clone());
        self.setup.asks_identity = setup.asks_identity;
        self.setup.listen == setup.listen
    }

    pub fn addresses(&self) -> impl Iterator<Item = SocketAddr> {
        self.listener.sockets.addresses()
    }

    pub fn initiate(&mut self, now: Instant, address: &str) -> Result<SessionId, String> {
        let client = resolve(address)?;
        let local =
            self.listener.sockets.toward(client).ok_or_else(|| format!("no address in `listen` can reach {client}"))?;
        let started = self.agent.initiate(now, Path::direct(local, client));
        started.map_err(|_| format!("{client} is authenticating already, or no new session is taken: `max_sessions` or `max_logins` is reached"))
    }
}

impl Front for Pana {
    fn poll_readable(&mut self, context: &mut Context<'_>) -> Poll<()> {
        self.listener.sockets.poll_readable(context)
    }

    fn receive(&mut self) {
        self.listener.receive(self.agent.logins(), |now, datagram| {
            self.agent.receive(now, Path::direct(datagram.local, datagram.remote), datagram.bytes)
        });
    }

    fn next_event(&mut self, _now: Instant) -> Option<(u32, Event)> {
        let (id, event) = loop {
            match self.agent.poll()? {
                Output::Session(id, event) => break (id, event),
                Output::Deviation(sender, deviation) => self.observer.deviation(sender, &deviation),
                Output::Send(Path { local, remote, .. }, bytes) => {
                    self.listener.outbox.push(Outgoing { local, remote, bytes })
                }
            }
        };
        let event = match event {
            agent::Event::Authenticate if self.setup.asks_identity => Event::Authenticate,
            agent::Event::Authenticate => Event::AskServer,
            agent::Event::Eap(packet) => Event::Eap(packet),
            agent::Event::Established => Event::Established,
            agent::Event::Moved(old) => Event::Moved(old),
            agent::Event::Pong => Event::Pong,
            agent::Event::Ended(agent::End::Left(_)) => Event::Ended(End::Left),
            agent::Event::Ended(agent::End::Terminated) => Event::Ended(End::Terminated),
            agent::Event::Ended(agent::End::Rejected) => Event::Ended(End::Rejected),
            agent::Event::Ended(agent::End::Expired) => Event::Ended(End::Expired),
            agent::Event::Ended(agent::End::Failed(refusal)) => Event::Ended(End::Failed(refusal)),
        };
        Some((id.0, event))
    }

    fn flush(&mut self, now: Instant, held: &HeldClients) {
        let is_waiting =
            |datagram: &mut Outgoing| held.contains_key(&Subject::Address(datagram.remote.ip().to_canonical()));
        let waiting = Vec::from_iter(self.listener.outbox.extract_if(.., is_waiting));
        self.listener.flush(now);
        self.listener.outbox.extend(waiting);
    }

    fn deadline(&self) -> Option<Instant> {
        self.agent.deadline()
    }

    fn expire(&mut self, now: Instant) {
        self.agent.expire(now);
    }

    fn send_eap(&mut self, now: Instant, number: u32, packet: Vec<u8>, _transmission: Transmission) {
        self.agent.send_eap(now, SessionId(number), packet);
    }

    fn accept(&mut self, now: Instant, number: u32, acceptance: Acceptance<'_>) {
        let (lifetime, Acceptance { eap, msk, .. }) = (acceptance.lifetimes.client_time(), acceptance);
        self.agent.complete(
            now,
            SessionId(number),
            Verdict { result: ResultCode::SUCCESS, eap: Some(eap), msk, lifetime },
        );
    }

    fn reject(&mut self, now: Instant, number: u32, eap: Option<Vec<u8>>, refusal: &Refusal) {
        let result = match refusal.reason {
            Reason::AuthorizationRejected | Reason::NoCredit | Reason::NoAccount | Reason::NotEnforceable => {
                ResultCode::AUTHORIZATION_REJECTED
            }
            _ => ResultCode::AUTHENTICATION_REJECTED,
        };
        self.agent.complete(now, SessionId(number), Verdict { result, eap, msk: None, lifetime: None });
    }

    fn terminate(&mut self, now: Instant, number: u32) {
        self.agent.terminate(now, SessionId(number));
    }

    fn order(&mut self, now: Instant, number: u32, order: Order, _ticket: u64) -> OrderProgress {
        match order {
            Order::Disconnect(_) => self.terminate(now, number),
            Order::Reauthenticate(_) | Order::Change(_) => self.agent.reauthenticate(now, SessionId(number)),
        }
        OrderProgress::Finished
    }

    fn refuse_new_sessions(&mut self) {
        self.agent.refuse_new_sessions();
    }

    fn active_sessions(&self) -> usize {
        self.agent.active()
    }

    fn ping(&mut self, now: Instant, number: u32) -> bool {
        self.agent.ping(now, SessionId(number));
        true
    }

    fn message_key(&self, number: u32) -> Option<(&'static str, &Secret)> {
        Some(("PANA_AUTH_KEY", self.agent.association(SessionId(number))?.auth_key()))
    }

    fn client(&self, number: u32) -> Option<String> {
        self.agent.path(SessionId(number)).map(|path| path.client().to_string())
    }

    fn station(&self, number: u32, attributes: &mut Vec<u8>) {
        if let Some(path) = self.agent.path(SessionId(number)) {
            Attribute::CALLING_STATION_ID.write(path.client().ip().to_string().as_bytes(), attributes);
        }
    }

    fn subject(&self, number: u32) -> Option<Subject> {
        self.agent.path(SessionId(number)).map(|path| Subject::Address(path.client().ip().to_canonical()))
    }

    fn counters(&self) -> Counters {
        self.listener.drops.counters.clone()
    }
}
