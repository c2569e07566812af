//! One conversation between two nodes, and the facts about it that a verdict needs.

use std::collections::VecDeque;
use std::time::Duration;

use panalab_common::deviation::Deviation;
use panalab_common::eap::trace::{Observation, Revealed, Trace};
use panalab_common::explain::Explanation;
use panalab_common::refusal::Reason;
use panalab_common::tls::Side;

use super::Subjects;
use super::radius::Authenticators;
use super::reading::{Condition, Key, Pairing, Reading};
use crate::capture::{Endpoint, Message, Moment, Obstacle, ObstacleKind};
use crate::scenario::format::Protocol;

/// How many of a hop's latest messages are compared with a new one, and how many frame numbers are kept.
const MAX_RECENT: usize = 16;
const MAX_FRAMES: usize = 4096;
/// A copy that follows sooner was made by a mirror port or by a radio, and not by the sender's timer.
const LEAST_RETRANSMISSION: Duration = Duration::from_millis(10);
/// About the memory of a hop, and of one message beside its bytes.
const HOP_BYTES: usize = 2048;
const MESSAGE_BYTES: usize = 128;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Purpose {
    /// A login.
    Access,
    Capabilities,
    Credit,
    /// A request to an HSS for vectors or for a profile.
    Subscriber,
    /// A PDN gateway's request on S6b.
    PdnConnection,
    Other,
}

pub struct Hop {
    pub protocol: Protocol,
    pub purpose: Purpose,
    pub client: Endpoint,
    pub server: Endpoint,
    pub proxies: usize,
    pub subjects: Subjects,
    /// The method of a login without EAP.
    pub method: Option<&'static str>,
    pub trace: Trace,
    /// How many steps have carried an EAP packet.
    pub eap_packets: usize,
    pub first: Moment,
    pub latest: Moment,
    pub frames: Vec<usize>,
    /// The last message that took the login further, other than its ending.
    pub step: Option<Step>,
    pub ending: Option<(Moment, Ending)>,
    /// The frames in which each [`Side`] has retransmitted since the last step or the ending.
    pub repeats: [Vec<usize>; 2],
    /// The longest message of each [`Side`] that the other side has answered.
    pub longest_answered: [usize; 2],
    /// The last obstacle since the last step, with its frame and the sender of the datagram that it concerns.
    pub obstacle: Option<(usize, ObstacleKind, Side)>,
    /// The capture lacks the start of the conversation, or a message in it.
    pub has_gaps: bool,
    /// The same station began another login at once, before any method had begun on this hop.
    pub is_superseded: bool,
    pub radius: Authenticators,
    pub deviations: Vec<Deviation>,
    pub messages: Vec<(Message, Annotation)>,
    /// About the memory that the hop holds.
    pub(super) weight: usize,
    recent: VecDeque<Earlier>,
}

#[derive(Clone, Copy, Debug)]
pub struct Step {
    pub at: Moment,
    pub sender: Side,
    pub length: usize,
    pub is_fragmented: bool,
}

/// The server's last word.
#[derive(Clone, Debug)]
pub struct Ending {
    pub is_accepted: bool,
    /// The message's name or code, with any explanation that the message has.
    pub words: String,
    /// The result as a filter names it: a result code's number, or a RADIUS packet's name.
    pub code: String,
    /// The cause, if the message names one.
    pub reason: Option<Reason>,
}

/// How a message relates to the earlier messages of its hop.
#[derive(Clone, Debug, Default)]
pub struct Annotation {
    /// The frame of the request that this message answers, and the time since that request was first sent.
    pub answers: Option<(usize, Duration)>,
    /// The frame of the message that this message repeats.
    pub repeats: Option<usize>,
    pub revealed: Option<Box<Revealed>>,
}

struct Earlier {
    digest: Key,
    sender: Side,
    pairing: Pairing,
    at: Moment,
    /// The time of its last copy.
    again: Duration,
}

impl Annotation {
    /// Adds what the message's TLS records hide, or the flight that the message completes.
    pub fn complete(&self, message: &mut Explanation) {
        if let Some(revealed) = &self.revealed {
            message.summary = format!("{} ⇒ {}", message.summary, revealed.summary);
            message.fields.push(revealed.field.clone());
        }
    }

    /// The response time and the mark of a retransmission, in words.
    pub fn remarks(&self) -> impl Iterator<Item = String> {
        let time = self
            .answers
            .map(|(frame, time)| format!("answers {frame} in {}", panalab_common::ops::cli::duration(time)));
        self.repeats
            .map(|frame| format!("retransmission of {frame}"))
            .into_iter()
            .chain(time.filter(|_| self.repeats.is_none()))
    }
}

impl Hop {
    pub(super) fn new(message: &Message, reading: &Reading<'_>) -> Self {
        let (client, server) = match reading.sender {
            Side::Client => (message.source, message.destination),
            Side::Server => (message.destination, message.source),
        };
        let (subjects, method, trace, eap_packets, frames, step, ending, repeats, longest_answered, obstacle) =
            Default::default();
        let (is_superseded, radius, deviations, messages, recent) = Default::default();
        let is_answer = matches!(reading.pairing, Pairing::Answer(_))
            && matches!(message.protocol, Protocol::Radius | Protocol::Diameter);
        let has_method =
            reading.eap.as_deref().is_some_and(|packet| packet.first() == Some(&2)) && !reading.has_identity();
        Self {
            protocol: message.protocol,
            purpose: reading.purpose,
            proxies: reading.proxies,
            first: message.at,
            latest: message.at,
            has_gaps: is_answer || has_method,
            weight: HOP_BYTES,
            client,
            server,
            subjects,
            method,
            trace,
            eap_packets,
            frames,
            step,
            ending,
            repeats,
            longest_answered,
            obstacle,
            is_superseded,
            radius,
            deviations,
            messages,
            recent,
        }
    }

    pub fn is_accepted(&self) -> bool {
        self.ending.as_ref().is_some_and(|(_, ending)| ending.is_accepted)
    }

    pub fn is_rejected(&self) -> bool {
        self.ending.is_some() && !self.is_accepted()
    }

    /// Whether the hop is between the user's device and the first node of the network.
    pub fn is_at_edge(&self) -> bool {
        matches!(self.protocol, Protocol::Eapol | Protocol::Pana)
    }

    /// Whether the two hops are between the same client host and the same server.
    pub fn has_same_link(&self, other: &Self) -> bool {
        (self.protocol, self.client.host(), self.server, self.proxies)
            == (other.protocol, other.client.host(), other.server, other.proxies)
    }

    pub(super) fn fulfils(&self, condition: Condition, message: &Message, digest: Key) -> bool {
        let is_open = self.ending.is_none();
        let repeats_last = || {
            self.recent.iter().rfind(|earlier| earlier.sender == Side::Client).is_some_and(|last| last.digest == digest)
        };
        // Where captures were joined end to end, the time goes back and the same messages may come again.
        let is_later = self.ending.as_ref().is_none_or(|(end, _)| end.time <= message.at.time);
        is_later
            && match condition {
                Condition::Always => true,
                Condition::Open => is_open,
                Condition::BeforeMethod => is_open && self.trace.negotiation.method.is_none(),
                Condition::OpenOrRepeated => is_open || repeats_last(),
                Condition::NotRejected => !self.is_rejected(),
            }
    }

    pub(super) fn add(&mut self, message: &Message, reading: &Reading<'_>, observation: Observation<'_>) -> Annotation {
        let sender = self.sender_of(message, reading);
        self.latest = message.at;
        self.frames.extend((self.frames.len() < MAX_FRAMES).then_some(message.at.frame));
        self.obstacle.take_if(|(_, kind, _)| *kind == ObstacleKind::FirstFragment && message.is_fragmented);
        let mut annotation =
            Annotation { answers: self.request_of(reading.pairing, sender, message.at), ..Annotation::default() };
        if let Some(original) =
            self.recent.iter_mut().rfind(|earlier| (earlier.digest, earlier.sender) == (reading.digest, sender))
        {
            let waited = message.at.time.saturating_sub(std::mem::replace(&mut original.again, message.at.time));
            let repeats = &mut self.repeats[sender as usize];
            repeats.extend((waited >= LEAST_RETRANSMISSION && repeats.len() < MAX_RECENT).then_some(message.at.frame));
            return Annotation { repeats: Some(original.at.frame), ..annotation };
        }
        self.recent.pop_front_if(|_| self.frames.len() > MAX_RECENT);
        self.recent.push_back(Earlier {
            digest: reading.digest,
            sender,
            pairing: reading.pairing,
            at: message.at,
            again: message.at.time,
        });
        // A server that has forgotten its first answer serves a retransmission anew. The client's repeats still show
        // that the first answer did not arrive.
        let answers_again =
            !self.is_at_edge() && annotation.answers.is_some() && self.step.is_some_and(|step| step.sender == sender);
        let repeats = std::mem::take(&mut self.repeats[1 - sender as usize]);
        self.subjects.merge(&reading.subjects);
        self.method = self.method.or(reading.method);
        let is_new = |deviation: &&Deviation| self.deviations.iter().all(|known| known.id != deviation.id);
        self.deviations.extend(Vec::from_iter(reading.deviations.iter().filter(is_new).cloned()));
        if reading.is_step && (!reading.is_start || self.step.is_none()) {
            annotation.revealed = self.advance(message, reading, sender, observation).map(Box::new);
        }
        if answers_again {
            self.repeats[1 - sender as usize] = repeats;
        }
        annotation
    }

    pub(super) fn keep(&mut self, message: &Message, annotation: &Annotation) {
        self.weight += MESSAGE_BYTES + message.bytes.len() * if annotation.revealed.is_some() { 8 } else { 1 };
        self.messages.push((message.clone(), annotation.clone()));
    }

    /// `source` has sent the datagram that the obstacle concerns.
    pub(super) fn obstruct(&mut self, obstacle: &Obstacle<'_>, source: Endpoint) {
        let sender = if source == self.server { Side::Server } else { Side::Client };
        if obstacle.kind != ObstacleKind::FirstFragment || self.obstacle.is_none() {
            self.obstacle = Some((obstacle.frame, obstacle.kind, sender));
        }
    }

    /// A PANA message does not say which end has sent it. A server that was addressed as a group is known once it speaks.
    fn sender_of(&mut self, message: &Message, reading: &Reading<'_>) -> Side {
        let sender = match self.protocol {
            Protocol::Pana if message.source == self.client => Side::Client,
            Protocol::Pana => Side::Server,
            _ => reading.sender,
        };
        if sender == Side::Server && self.server.is_group() {
            self.server = message.source;
        }
        sender
    }

    fn request_of(&self, pairing: Pairing, sender: Side, now: Moment) -> Option<(usize, Duration)> {
        let Pairing::Answer(number) = pairing else { return None };
        let is_request = |earlier: &&Earlier| {
            earlier.sender != sender && matches!(earlier.pairing, Pairing::Request(own) if own == number)
        };
        self.recent.iter().rfind(is_request).map(|request| (request.at.frame, now.since(request.at)))
    }

    fn advance(
        &mut self,
        message: &Message,
        reading: &Reading<'_>,
        sender: Side,
        observation: Observation<'_>,
    ) -> Option<Revealed> {
        if let Some(step) = self.step.filter(|step| step.sender != sender) {
            let longest = &mut self.longest_answered[step.sender as usize];
            *longest = step.length.max(*longest);
        }
        (self.repeats, self.obstacle, self.is_superseded) = Default::default();
        self.weight += MESSAGE_BYTES + reading.eap.as_ref().map_or(0, |packet| packet.len());
        self.ending = reading.ending.clone().map(|ending| (message.at, ending));
        if self.ending.is_none() {
            self.step = Some(Step {
                at: message.at,
                sender,
                length: message.bytes.len(),
                is_fragmented: message.is_fragmented,
            });
        }
        let packet = reading.eap.as_deref()?;
        self.eap_packets += 1;
        let revealed = self.trace.add(packet, observation);
        reading.ending.iter().for_each(|ending| self.trace.check_verdict(packet, ending.is_accepted));
        let inner = self.trace.tunnel.as_ref().and_then(|tunnel| tunnel.inner.negotiation.identity.as_ref());
        inner.or(self.trace.sim.identity.as_ref()).into_iter().for_each(|name| self.subjects.add_user(name.as_bytes()));
        revealed
    }
}
