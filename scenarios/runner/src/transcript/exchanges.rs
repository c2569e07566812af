//! Pairs the requests in a capture with their answers, and finds out who is the client and who the server.

use panalab_common::diameter::{Application, avp};
use panalab_common::ops::cli::Failure;
use panalab_common::radius;

use super::Transcript;
use crate::capture::{Endpoint, Message, Skipped};
use crate::lens::Lens;
use crate::scenario::format::Protocol;
use crate::script::ParsedMessage;

/// More would not make a scenario that anyone reads.
const MAX_EXCHANGES: usize = 500;
/// The Diameter requests that a server sends to its client.
const OF_SERVERS: [&str; 9] = ["RAR", "ASR", "CLR", "IDR", "DSR", "RSR", "RTR", "PPR", "PNR"];

/// One request with its answer.
pub struct Exchange {
    pub request: ParsedMessage,
    pub answer: ParsedMessage,
    /// The request's kind, as a scenario writes it.
    pub kind: String,
    /// The places of the two in the transcript's lists.
    pub client: usize,
    pub server: usize,
    pub is_from_server: bool,
}

#[derive(PartialEq, Eq)]
pub struct Party {
    /// Its name in the scenario.
    pub name: String,
    /// A Diameter node's host and realm.
    pub identity: Option<(String, String)>,
    /// What tells it from the others.
    key: String,
}

#[derive(Default)]
pub struct Collector(Vec<Asked>);

struct Asked {
    request: ParsedMessage,
    answer: Option<ParsedMessage>,
    ends: [Endpoint; 2],
}

impl Party {
    pub fn protocol(&self) -> Protocol {
        if self.identity.is_some() { Protocol::Diameter } else { Protocol::Radius }
    }
}

impl Exchange {
    pub fn application(&self) -> Option<Application> {
        self.request.diameter.as_ref().map(|message| message.header.application)
    }
}

impl Collector {
    pub fn add(&mut self, message: &Message) {
        let (parsed, ends) =
            (ParsedMessage::new(message.protocol, message.bytes.clone()), [message.source, message.destination]);
        let is_watchdog = parsed.radius().is_some_and(|packet| packet.code == radius::Code::STATUS_SERVER);
        if parsed.is_base() || is_watchdog || parsed.diameter.is_none() && parsed.radius().is_none() {
            return;
        }
        if !parsed.is_request() {
            let asked = self
                .0
                .iter_mut()
                .rfind(|asked| asked.ends == [ends[1], ends[0]] && hop_id(&asked.request) == hop_id(&parsed));
            asked.into_iter().for_each(|asked| _ = asked.answer.get_or_insert(parsed.clone()));
        } else if !self.0.iter().any(|asked| is_copy(&asked.request, &parsed)) {
            self.0.push(Asked { request: parsed, answer: None, ends });
        }
    }

    pub fn is_overfull(&self) -> bool {
        self.0.len() > MAX_EXCHANGES
    }

    pub fn finish(self, lens: Lens) -> Result<Transcript, Failure> {
        if self.is_overfull() {
            return Err(Failure::usage(format!(
                "the capture has more than {MAX_EXCHANGES} requests; choose some with --user, --imsi or --session"
            )));
        }
        let (mut transcript, mut skipped) =
            (Transcript { lens, clients: Vec::new(), servers: Vec::new(), exchanges: Vec::new() }, Skipped::default());
        let (count, of_eap) = (self.0.len(), self.0.iter().filter(|asked| asked.request.eap().is_some()).count());
        skipped.add("requests with EAP, which cannot be played back; a [pac] can log in anew", of_eap);
        for Asked { request, answer, ends } in self.0.into_iter().filter(|asked| asked.request.eap().is_none()) {
            let is_whole = |message: &ParsedMessage| message.explanation(&transcript.lens).malformed.is_none();
            match answer {
                Some(answer) if is_whole(&request) && is_whole(&answer) => transcript.add(request, answer, ends),
                Some(_) => skipped.add("requests that are malformed, or whose answer is", 1),
                None => skipped.add("requests without an answer", 1),
            }
        }
        skipped.warn();
        match (count, transcript.exchanges.is_empty()) {
            (0, _) => Err(Failure::usage(
                "no Diameter or RADIUS request of a session was found; `panalab decode` lists what the capture has",
            )),
            (_, true) => Err(Failure::usage("none of the capture's requests can be played back")),
            _ => Ok(transcript),
        }
    }
}

impl Transcript {
    fn add(&mut self, request: ParsedMessage, answer: ParsedMessage, [source, destination]: [Endpoint; 2]) {
        let kind = request.outline(&self.lens).title();
        let is_from_server =
            OF_SERVERS.contains(&&*kind) || request.radius().is_some_and(|packet| packet.code.is_order());
        let mut ends = [(&request, source), (&answer, destination)];
        is_from_server.then(|| ends.reverse());
        let taken = Vec::from_iter(self.clients.iter().chain(&self.servers).map(|party| party.name.clone()));
        let client = place_of(&mut self.clients, ends[0], "nas", &taken);
        let server = place_of(
            &mut self.servers,
            ends[1],
            "radius",
            &[&taken[..], &[self.clients[client].name.clone()]].concat(),
        );
        self.exchanges.push(Exchange { request, answer, kind, client, server, is_from_server });
    }
}

/// Adds the sender of a message to a list, unless it is there. A Diameter node is named after its host.
fn place_of(
    parties: &mut Vec<Party>,
    (message, end): (&ParsedMessage, Endpoint),
    usual_name: &str,
    taken: &[String],
) -> usize {
    let text = |id| message.diameter.as_ref().map(|message| message.text(id).unwrap_or_default().to_owned());
    let identity = text(avp::ORIGIN_HOST).zip(text(avp::ORIGIN_REALM));
    let key = match (&identity, end) {
        (Some((host, _)), _) => host.to_ascii_lowercase(),
        (_, Endpoint::Socket(address)) => address.ip().to_string(),
        _ => String::new(),
    };
    parties.iter().position(|party| party.key == key).unwrap_or_else(|| {
        let label = identity.as_ref().map_or(usual_name, |_| key.split('.').next().unwrap_or_default());
        let label = String::from_iter(label.chars().filter(|letter| letter.is_ascii_alphanumeric() || *letter == '-'));
        let label =
            if label.starts_with(|first: char| first.is_ascii_alphabetic()) { label } else { format!("node{label}") };
        let mut names = std::iter::once(label.clone()).chain((2..).map(|number| format!("{label}{number}")));
        parties.push(Party { name: names.find(|name| !taken.contains(name)).unwrap_or_default(), identity, key });
        parties.len() - 1
    })
}

/// What pairs an answer with its request on one link.
fn hop_id(message: &ParsedMessage) -> (Protocol, Option<u32>) {
    (
        message.protocol,
        message
            .diameter
            .as_ref()
            .map(|message| message.header.hop_by_hop)
            .or(message.radius().map(|packet| packet.id.into())),
    )
}

/// A retransmission, or the same request beyond a Diameter agent.
fn is_copy(one: &ParsedMessage, other: &ParsedMessage) -> bool {
    match one.diameter.as_ref().zip(other.diameter.as_ref()) {
        Some((one, other)) => {
            let same = |id| one.data(id) == other.data(id);
            let keys =
                |message: &panalab_common::diameter::Message| (message.header.end_to_end, message.header.command);
            keys(one) == keys(other)
                && [avp::ORIGIN_HOST, avp::SESSION_ID, avp::CC_REQUEST_NUMBER].into_iter().all(same)
        }
        None => one.bytes == other.bytes,
    }
}
