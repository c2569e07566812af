//! The metrics of Diameter and RADIUS exchanges: the answers by peer, command and result, and the time that they took.

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use foldhash::{HashMap, HashSet};
use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::histogram::Histogram;
use prometheus_client::registry::Registry;

use super::observer::Direction;
use crate::diameter::{self, Command, Dictionary, ResultCode, Status, avp};
use crate::radius;

/// Peers choose the values of labels. Beyond these numbers of values, a label is [`OTHER`].
const MAX_PEERS: usize = 100;
const MAX_COMMANDS: usize = 50;
const MAX_RESULTS: usize = 100;
/// Beyond this number of series of answers, a new one has [`OTHER`] in each of those labels.
const MAX_SERIES: usize = 5000;
const MAX_LABEL: usize = 255;
const OTHER: &str = "other";
/// A request is remembered for one to two such times, unless twice [`MAX_REQUESTS`] come sooner.
const MEMORY: Duration = Duration::from_secs(30);
const MAX_REQUESTS: usize = 100_000;
const MAX_LINKS: usize = 10_000;
/// In seconds.
const BUCKETS: [f64; 14] = [0.0002, 0.0005, 0.001, 0.002, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 5.0];

type Labels<const N: usize> = [(&'static str, String); N];
/// The remote end, the request's identifier, and whether we are the server.
type Exchange = (SocketAddr, u32, bool);
/// What tells a retransmission from a new request with the same identifier.
type Mark = [u8; 4];

pub(super) struct Exchanges {
    answers: Family<Labels<5>, Counter>,
    times: Family<Labels<3>, Histogram, fn() -> Histogram>,
    /// When each request passed: the recent ones, and those before them.
    requests: [HashMap<Exchange, (Instant, Mark)>; 2],
    recent_since: Instant,
    /// The Origin-Host at the far end of each Diameter link.
    hosts: HashMap<SocketAddr, String>,
    /// The peers, the commands and the results that have labels.
    values: [HashSet<String>; 3],
    series: usize,
}

impl Default for Exchanges {
    fn default() -> Self {
        let (answers, requests, hosts, values, series) = Default::default();
        let times = Family::<_, _, fn() -> Histogram>::new_with_constructor(|| Histogram::new(BUCKETS));
        Self { answers, times, requests, recent_since: Instant::now(), hosts, values, series }
    }
}

impl Exchanges {
    pub fn register(&self, registry: &mut Registry) {
        registry.register(
            "answers",
            "Answers that we have sent as the server, or got as the client",
            self.answers.clone(),
        );
        registry.register("answer_seconds", "The time from a request to its answer", self.times.clone());
    }

    pub fn note_diameter(
        &mut self,
        direction: Direction,
        remote: SocketAddr,
        message: &diameter::Message,
        dictionary: &Dictionary,
    ) {
        let header = message.header;
        let exchange = (remote, header.hop_by_hop, header.is_request() == (direction == Direction::Received));
        if header.command == Command::CAPABILITIES_EXCHANGE {
            return self.note_link(direction, remote, message);
        } else if header.command.is_peer_to_peer() {
            return;
        } else if header.is_request() {
            return self.note_request(exchange, header.end_to_end.to_be_bytes());
        }
        let result = match message.status() {
            Some(Status::Base(code)) => code.0.to_string(),
            Some(Status::Experimental(code)) => code.0.to_string(),
            None => "none".into(),
        };
        let peer = self.hosts.get(&remote).cloned().unwrap_or_else(|| remote.ip().to_string());
        let command = dictionary.abbreviation(&diameter::Header { flags: diameter::Flags::REQUEST, ..header });
        self.note_answer("diameter", exchange, [peer, command, result]);
    }

    pub fn note_radius(
        &mut self,
        direction: Direction,
        (local, remote): (SocketAddr, SocketAddr),
        packet: &radius::Packet<'_>,
    ) {
        let identifier = u32::from(local.port()) << 8 | u32::from(packet.id);
        let exchange = (remote, identifier, packet.code.is_request() == (direction == Direction::Received));
        if packet.code.is_request() {
            return self.note_request(exchange, packet.authenticator.first_chunk().copied().unwrap_or_default());
        }
        let kinds = [
            radius::Code::ACCESS_REQUEST,
            radius::Code::ACCOUNTING_REQUEST,
            radius::Code::DISCONNECT_REQUEST,
            radius::Code::COA_REQUEST,
        ];
        if let Some(request) = kinds.into_iter().find(|request| packet.code.answers(*request)) {
            self.note_answer(
                "radius",
                exchange,
                [remote.ip().to_string(), request.to_string(), packet.code.to_string()],
            );
        }
    }

    fn note_link(&mut self, direction: Direction, remote: SocketAddr, message: &diameter::Message) {
        if !message.header.is_request() && message.result() != Some(ResultCode::SUCCESS) {
            self.hosts.remove(&remote);
        } else if let Some(host) = message.text(avp::ORIGIN_HOST).filter(|_| direction == Direction::Received) {
            if self.hosts.len() >= MAX_LINKS {
                self.hosts.clear();
            }
            self.hosts.insert(remote, host[..host.floor_char_boundary(MAX_LABEL)].to_ascii_lowercase());
        }
    }

    /// The time of a request that is sent again counts from its first copy.
    fn note_request(&mut self, exchange: Exchange, mark: Mark) {
        let now = Instant::now();
        if self.requests[0].len() >= MAX_REQUESTS || now - self.recent_since > MEMORY {
            (self.requests[1], self.recent_since) = (std::mem::take(&mut self.requests[0]), now);
        }
        if self.requests[0].get(&exchange).is_none_or(|(_, known)| *known != mark) {
            self.requests[0].insert(exchange, (now, mark));
        }
    }

    /// An answer to no known request is not counted, so a stranger cannot use up the labels.
    fn note_answer(&mut self, protocol: &str, exchange @ (.., is_server): Exchange, mut texts: [String; 3]) {
        let Some((asked, _)) = self.requests.iter_mut().find_map(|requests| requests.remove(&exchange)) else { return };
        for ((text, known), most) in texts.iter_mut().zip(&mut self.values).zip([MAX_PEERS, MAX_COMMANDS, MAX_RESULTS])
        {
            // The encoder does not escape label values.
            text.retain(|letter| letter.is_ascii_alphanumeric() || ".-_:".contains(letter));
            if !known.contains(text) {
                if known.len() < most {
                    known.insert(text.clone());
                } else {
                    *text = OTHER.into()
                }
            }
        }
        let [protocol, role] = [("protocol", protocol), ("role", if is_server { "server" } else { "client" })]
            .map(|(name, text)| (name, text.to_owned()));
        let [peer, command, result] = texts;
        let timed = [protocol.clone(), role.clone(), ("command", command.clone())];
        self.times.get_or_create(&timed).observe(asked.elapsed().as_secs_f64());
        let mut labels = [protocol, role, ("peer", peer), ("command", command), ("result", result)];
        if self.answers.get(&labels).is_none() {
            self.series += 1;
            labels[2..].iter_mut().filter(|_| self.series > MAX_SERIES).for_each(|(_, text)| *text = OTHER.into());
        }
        self.answers.get_or_create(&labels).inc();
    }
}
