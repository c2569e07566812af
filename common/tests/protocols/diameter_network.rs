//! Diameter nodes on a virtual clock. A node is dialled by its name, and each link keeps its order but has its own delay.

use std::collections::{BTreeMap, VecDeque};
use std::time::{Duration, Instant};

use bytes::Bytes;
use panalab_common::Random;
use panalab_common::diameter::app::eap;
use panalab_common::diameter::app::session::ClientSession;
use panalab_common::diameter::node::{Answer, Connection, Event, LinkId, Node, Output, Request, Settings};
use panalab_common::diameter::routing::{PeerRule, Route};
use panalab_common::diameter::{Builder, Message, ResultCode, avp};
use panalab_common::refusal::{Reason, Refusal};
use rand::{RngExt, SeedableRng};

/// A node's place in [`Network::nodes`], and one of its links.
pub type End = (usize, LinkId);

enum Transit {
    Dial(End, String),
    Bytes(End, Bytes),
    Closed(End),
}

pub struct Network {
    pub now: Instant,
    pub nodes: Vec<Node<()>>,
    /// Nodes that hear nothing, and cannot be dialled.
    pub deaf: Vec<usize>,
    /// Every message, with its sender and its receiver.
    pub sent: Vec<(usize, usize, Message)>,
    pub dials: usize,
    pub answers: Vec<Result<Answer, Refusal>>,
    /// Requests are kept here in place of being answered, if this is set.
    pub held: Option<Vec<Request>>,
    pub wires: BTreeMap<End, (End, Duration)>,
    in_flight: BTreeMap<Instant, VecDeque<Transit>>,
    random: Random,
}

/// A node that anyone may dial, and that routes `example.net` to `peers`, which it dials.
pub fn node(host: &str, peers: &[&str]) -> Settings {
    let mut settings = Settings::new(host, if peers.is_empty() { "example.net" } else { "example.org" });
    settings.peers.push(PeerRule::new("*"));
    for peer in peers {
        let mut rule = PeerRule::new(peer);
        rule.connect = Some((*peer).to_owned());
        settings.peers.push(rule);
    }
    settings.routes.extend((!peers.is_empty()).then(|| Route::new("example.net", peers)));
    settings
}

impl Network {
    pub fn new(seed: u64, settings: impl IntoIterator<Item = Settings>) -> Self {
        let (now, mut random) = (Instant::now(), Random::seed_from_u64(seed));
        let nodes =
            settings.into_iter().map(|settings| Node::new(now, settings, 1, Random::from_rng(&mut random))).collect();
        let (deaf, sent, dials, answers, held, wires, in_flight) = Default::default();
        let mut network = Self { now, nodes, deaf, sent, dials, answers, held, wires, in_flight, random };
        network.pass(1);
        network
    }

    /// Lets some seconds go by.
    pub fn pass(&mut self, seconds: u64) {
        let end = self.now + Duration::from_secs(seconds);
        loop {
            (0..self.nodes.len()).for_each(|index| self.drain(index));
            let arrival = self.in_flight.keys().next().copied();
            let next = self.nodes.iter().filter_map(Node::deadline).chain(arrival).min().filter(|at| *at <= end);
            self.now = self.now.max(next.unwrap_or(end));
            match next.map(|at| self.in_flight.remove(&at)) {
                None => return,
                Some(Some(arrived)) => arrived.into_iter().for_each(|transit| self.deliver(transit)),
                Some(None) => self.nodes.iter_mut().for_each(|node| node.expire(self.now)),
            }
        }
    }

    /// Sends a DER from the first node, and lets a second go by.
    pub fn ask(&mut self, user: &str) {
        self.send("example.net", |request| request.bytes(avp::USER_NAME, user));
    }

    pub fn send(&mut self, realm: &str, fill: impl FnOnce(Builder) -> Builder) {
        let session = format!("nas;{}", self.sent.len());
        let request = eap::request(&self.nodes[0], &ClientSession::to(realm), &session, "", &[]);
        self.nodes[0].send(self.now, (), fill(request), None);
        self.pass(1);
    }

    pub fn states(&self, index: usize) -> Vec<&'static str> {
        self.nodes[index].peers().map(|peer| peer.state).collect()
    }

    /// Who sent and who received each message of this kind.
    pub fn ways(&self, name: &str) -> Vec<(usize, usize)> {
        self.all(name).map(|(from, to, _)| (*from, *to)).collect()
    }

    pub fn all(&self, name: &str) -> impl Iterator<Item = &(usize, usize, Message)> {
        let dictionary = &self.nodes[0].settings().dictionary;
        self.sent.iter().filter(move |(.., message)| dictionary.abbreviation(&message.header) == name)
    }

    /// The link of a node that has one.
    pub fn link(&self, index: usize) -> LinkId {
        self.wires.keys().find(|(node, _)| *node == index).expect("it has a link").1
    }

    fn drain(&mut self, index: usize) {
        while let Some(output) = self.nodes[index].poll() {
            match output {
                Output::Dial { link, addresses, .. } => {
                    let address = addresses[0].clone();
                    let delay = self.delay();
                    self.dials += 1;
                    self.post(delay, Transit::Dial((index, link), address));
                }
                Output::Send(link, message) => {
                    if let Some(&(other, delay)) = self.wires.get(&(index, link)) {
                        self.post(delay, Transit::Bytes(other, message.bytes().clone()));
                        self.sent.push((index, other.0, message));
                    }
                }
                Output::Close(link) => {
                    let is_its_dial =
                        |transit: &Transit| matches!(transit, Transit::Dial(end, _) if *end == (index, link));
                    self.in_flight.values_mut().for_each(|queue| queue.retain(|transit| !is_its_dial(transit)));
                    if let Some((other, delay)) = self.wires.remove(&(index, link)) {
                        self.post(delay, Transit::Closed(other));
                    }
                }
                Output::Event(Event::Request(request)) => match &mut self.held {
                    Some(held) => held.push(request),
                    None => {
                        let answer = eap::answer(&self.nodes[index], &request, ResultCode::SUCCESS);
                        self.nodes[index].reply(request, answer);
                    }
                },
                Output::Event(Event::Answer((), answer)) => self.answers.push(answer),
                _ => {}
            }
        }
    }

    fn deliver(&mut self, transit: Transit) {
        let broken = || Reason::PeerUnreachable.because("broken");
        let address = ([192, 0, 2, 1], 3868).into();
        let connection = || Connection::new(address, address);
        match transit {
            Transit::Bytes((index, _), _) if self.deaf.contains(&index) => {}
            Transit::Bytes((index, link), bytes) => self.nodes[index].receive(self.now, link, bytes),
            Transit::Closed((index, link)) => self.nodes[index].closed(self.now, link, broken()),
            Transit::Dial(ours, host) => {
                let found = self.nodes.iter().position(|node| node.settings().host == host);
                let Some(index) = found.filter(|index| !self.deaf.contains(index)) else {
                    return self.nodes[ours.0].closed(self.now, ours.1, broken());
                };
                let (theirs, delay) = ((index, self.nodes[index].accepted(self.now, connection())), self.delay());
                self.wires.extend([(ours, (theirs, delay)), (theirs, (ours, delay))]);
                self.nodes[ours.0].connected(ours.1, connection());
            }
        }
    }

    fn delay(&mut self) -> Duration {
        Duration::from_millis(self.random.random_range(1..20))
    }

    fn post(&mut self, delay: Duration, transit: Transit) {
        self.in_flight.entry(self.now + delay).or_default().push_back(transit);
    }
}
