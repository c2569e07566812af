//! One client and one agent on a virtual clock, with a seeded network between them and an EAP server behind.

use std::collections::{BTreeMap, HashMap};
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::time::{Duration, Instant};

use panalab_common::Random;
use panalab_common::eap::authenticator::{Authenticator, Step};
use panalab_common::pana::agent::{self, Agent, Event, Path, Verdict};
use panalab_common::pana::client::{self, Access, Client};
use panalab_common::pana::message::{ResultCode, SessionId};
use panalab_common::timers::earliest;
use rand::{RngExt, SeedableRng};

use crate::eap::{Method, PASSWORD, USER};

pub const CLIENT: SocketAddr = SocketAddr::new(IpAddr::V4(Ipv4Addr::new(192, 0, 2, 1)), 4000);
pub const STRANGER: SocketAddr = SocketAddr::new(IpAddr::V4(Ipv4Addr::new(192, 0, 2, 9)), 4000);
pub const AGENT: SocketAddr = SocketAddr::new(IpAddr::V4(Ipv4Addr::new(192, 0, 2, 2)), 716);

pub struct Network {
    pub now: Instant,
    pub client: Client,
    pub agent: Agent,
    /// The chance of loss, of duplication, and of a delay that lets later datagrams pass.
    pub trouble: f64,
    /// Nothing gets through.
    pub is_cut: bool,
    pub lifetime: Option<Duration>,
    /// Every datagram that was sent, with where it went.
    pub sent: Vec<(SocketAddr, Vec<u8>)>,
    pub accesses: Vec<Access>,
    pub established: Vec<SessionId>,
    pub pongs: usize,
    /// EAP responses that the server did not expect.
    pub reissues: usize,
    pub client_end: Option<client::End>,
    pub agent_ends: Vec<agent::End>,
    method: Method,
    conversations: HashMap<SessionId, Authenticator>,
    in_flight: BTreeMap<(Instant, u64), (SocketAddr, Vec<u8>)>,
    random: Random,
}

impl Network {
    pub fn new(seed: u64, method: Method, client: client::Settings, agent: agent::Settings) -> Self {
        Self::with_password(seed, (method, PASSWORD), client, agent)
    }

    pub fn with_password(
        seed: u64,
        (method, password): (Method, &'static [u8]),
        client: client::Settings,
        agent: agent::Settings,
    ) -> Self {
        let (now, mut random) = (Instant::now(), Random::seed_from_u64(seed));
        let mut client = Client::new(
            client,
            Box::new(move || method.peer_with(&method.client(), USER, password)),
            Random::from_rng(&mut random),
        );
        client.initiate(now, AGENT);
        let agent = Agent::new(now, agent, Random::from_rng(&mut random));
        let (sent, accesses, established, pongs, client_end, agent_ends, conversations, in_flight) = Default::default();
        let (trouble, lifetime, reissues) = (0.0, None, 0);
        Self {
            now,
            client,
            agent,
            trouble,
            is_cut: false,
            lifetime,
            sent,
            accesses,
            established,
            pongs,
            reissues,
            client_end,
            agent_ends,
            method,
            conversations,
            in_flight,
            random,
        }
    }

    /// Jumps from one deadline to the next until `done`. False if a virtual day passes first, or nothing is left to do.
    pub fn run(&mut self, done: impl Fn(&Self) -> bool) -> bool {
        self.run_until(self.now + Duration::from_secs(86_400), done)
    }

    pub fn pass(&mut self, time: Duration) {
        let limit = self.now + time;
        self.run_until(limit, |_| false);
        self.now = limit;
    }

    fn run_until(&mut self, limit: Instant, done: impl Fn(&Self) -> bool) -> bool {
        loop {
            self.drain();
            let arrival = self.in_flight.first_key_value().map(|((at, _), _)| *at);
            let next = earliest([arrival, self.client.deadline(), self.agent.deadline()]).filter(|at| *at < limit);
            let Some(next) = next.filter(|_| !done(self)) else { return done(self) };
            self.now = self.now.max(next);
            match (arrival == Some(next)).then(|| self.in_flight.pop_first()).flatten() {
                Some((_, (AGENT, bytes))) => _ = self.agent.receive(self.now, Path::direct(AGENT, CLIENT), &bytes),
                Some((_, (_, bytes))) => _ = self.client.receive(self.now, AGENT, &bytes),
                None => {
                    self.client.expire(self.now);
                    self.agent.expire(self.now);
                }
            }
        }
    }

    /// Runs until both ends have finished their nth authentication.
    pub fn authenticate(&mut self, nth: usize) -> bool {
        self.run(|network| network.accesses.len() >= nth && network.established.len() >= nth)
    }

    fn drain(&mut self) {
        while let Some(output) = self.client.poll() {
            match output {
                client::Output::Send(to, bytes) => self.send(to, bytes),
                client::Output::Authenticated(access) => self.accesses.push(*access),
                client::Output::Pong => self.pongs += 1,
                client::Output::Ended(end) => self.client_end = Some(end),
                _ => {}
            }
        }
        while let Some(output) = self.agent.poll() {
            match output {
                agent::Output::Deviation(..) => {}
                agent::Output::Send(path, bytes) => self.send(path.remote, bytes),
                agent::Output::Session(id, Event::Authenticate) => {
                    self.conversations.insert(id, Authenticator::new(1500));
                    self.serve(id, &[]);
                }
                agent::Output::Session(id, Event::Eap(packet)) => self.serve(id, &packet),
                agent::Output::Session(id, Event::Established) => self.established.push(id),
                agent::Output::Session(_, Event::Pong) => self.pongs += 1,
                agent::Output::Session(_, Event::Ended(end)) => self.agent_ends.push(end),
                agent::Output::Session(_, Event::Moved(_)) => {}
            }
        }
    }

    fn serve(&mut self, id: SessionId, packet: &[u8]) {
        let server = self.conversations.get_mut(&id).expect("EAP comes only after the agent has asked for it");
        let (result, eap, msk) = match server.receive(packet, &self.method.home(), &mut self.random) {
            Step::Request(request) => return self.agent.send_eap(self.now, id, request),
            Step::Reissue(request) => {
                self.reissues += 1;
                return self.agent.send_eap(self.now, id, request);
            }
            Step::Success(who) => (ResultCode::SUCCESS, server.success(), who.keys.map(|keys| keys.msk)),
            Step::Failure(_) => (ResultCode::AUTHENTICATION_REJECTED, server.failure(), None),
            other => panic!("no method here needs an HSS: {other:?}"),
        };
        self.agent.complete(self.now, id, Verdict { result, eap: Some(eap), msk, lifetime: self.lifetime });
    }

    fn send(&mut self, to: SocketAddr, bytes: Vec<u8>) {
        let copies =
            usize::from(!self.random.random_bool(self.trouble)) + usize::from(self.random.random_bool(self.trouble));
        for _ in 0..if self.is_cut { 0 } else { copies } {
            let delay = if self.random.random_bool(self.trouble) { self.random.random_range(1..3000) } else { 1 };
            self.in_flight.insert((self.now + Duration::from_millis(delay), self.random.random()), (to, bytes.clone()));
        }
        self.sent.push((to, bytes));
    }
}
