//! Follows the logins in a stream of messages, across protocols and through proxies.
//!
//! A [`Hop`] is one conversation between two nodes. A [`Login`] is the hops that carry the same EAP packets, with the
//! credit and HSS requests for the same user. The module of each protocol turns a message into a [`Reading`], whose
//! keys lead to the message's hop, and from a new hop to its login.

mod diameter;
mod eapol;
mod hop;
mod pana;
mod radius;
mod reading;
mod servers;
mod subjects;
mod table;

use std::collections::BTreeMap;
use std::sync::Arc;

use panalab_common::deviation::Deviation;
use panalab_common::diameter::Dictionary;
use panalab_common::eap::trace::Observation;
use panalab_common::explain::Secrets;
use panalab_common::radius::SharedSecret;
use panalab_common::tls::KeyLog;

use crate::capture::{Endpoint, Message, Moment, Obstacle, ObstacleKind};
use crate::scenario::format::Protocol;
use reading::{Key, Reading};
use table::Table;

pub use hop::{Annotation, Ending, Hop, Purpose, Step};
pub use radius::Fit;
pub use servers::Servers;
pub use subjects::Subjects;
pub use table::Login;

/// What a [`Tracker`] is to do beside following logins.
pub struct Settings {
    pub dictionary: Arc<Dictionary>,
    /// The RADIUS secrets that packets are checked against.
    pub shared_secrets: Vec<SharedSecret>,
    /// `Some` if each message's [`Annotation`] is to have the fields that its TLS records hide.
    pub fields: Option<Secrets>,
    /// Whether each hop keeps its messages.
    pub keeps_messages: bool,
    /// Whether the exchanges that are no part of a login are followed too, each as a login of its own.
    pub follows_all: bool,
    /// Whether Diameter messages are validated, to find their deviations.
    pub finds_deviations: bool,
}

pub struct Tracker {
    pub settings: Settings,
    pub keys: KeyLog,
    pub servers: Servers,
    /// For each deviation's id: the number of messages with that deviation, and the first of them with its sender.
    pub deviations: BTreeMap<&'static str, (usize, Deviation, Moment, Endpoint)>,
    /// How many messages were too short or too broken to be followed.
    pub malformed: usize,
    /// Whether any packet was made with one of the given secrets. `None` until a packet has been checked.
    pub has_fitting_secret: Option<bool>,
    table: Table,
}

impl Settings {
    pub fn new(dictionary: Arc<Dictionary>) -> Self {
        Self {
            dictionary,
            shared_secrets: Vec::new(),
            fields: None,
            keeps_messages: false,
            follows_all: false,
            finds_deviations: false,
        }
    }
}

impl Tracker {
    pub fn new(settings: Settings, keys: KeyLog) -> Self {
        let (servers, deviations, malformed, has_fitting_secret, table) = Default::default();
        Self { settings, keys, servers, deviations, malformed, has_fitting_secret, table }
    }

    /// Takes the next message, and says how it relates to the earlier ones.
    pub fn add(&mut self, message: &Message) -> Annotation {
        self.table.advance(message.at);
        let parsed = (message.protocol == Protocol::Diameter)
            .then(|| panalab_common::diameter::Message::parse(message.bytes.clone()))
            .flatten();
        let reading = match message.protocol {
            Protocol::Radius => radius::read(message),
            Protocol::Diameter => parsed.as_ref().map(|parsed| diameter::read(message, parsed, &self.settings)),
            Protocol::Pana => pana::read(message),
            Protocol::Eapol => eapol::read(message),
            Protocol::Mobility => Some(Reading::other(message)),
        };
        self.malformed += usize::from(reading.is_none());
        let reading = reading.unwrap_or_else(|| Reading::other(message));
        self.count_deviations(&reading.deviations, message);
        let known = self.table.find(&reading, message);
        if known.is_none() && reading.purpose == Purpose::Other && !self.settings.follows_all {
            return Annotation::default();
        }
        let id = known.unwrap_or_else(|| self.table.open(message, &reading));
        let Some(hop) = self.table.hop_mut(id) else { return Annotation::default() };
        let (earlier, weight) = (hop.trace.deviations.len(), hop.weight);
        let annotation = hop.add(
            message,
            &reading,
            Observation { frame: message.at.frame, keys: &self.keys, fields: self.settings.fields },
        );
        if self.settings.keeps_messages {
            hop.keep(message, &annotation);
        }
        if message.protocol == Protocol::Radius && hop.purpose == Purpose::Access {
            hop.radius.check(&message.bytes, &self.settings.shared_secrets, message.at.frame);
            let checked = [hop.radius.request, hop.radius.answer].into_iter().filter(|fit| *fit != Fit::Unchecked);
            self.has_fitting_secret = self.has_fitting_secret.max(checked.map(|fit| fit != Fit::Another).max());
        }
        self.servers.note(hop, message);
        let (of_eap, growth) =
            (hop.trace.deviations.iter().skip(earlier).cloned().collect::<Vec<_>>(), hop.weight - weight);
        self.count_deviations(&of_eap, message);
        self.table.register(id, &reading, growth);
        annotation
    }

    /// Gives an obstacle to the hop whose datagram it concerns.
    pub fn note(&mut self, obstacle: &Obstacle<'_>) {
        let [source, destination] = [obstacle.flow.0, obstacle.flow.1].map(Endpoint::Socket);
        let mut keys = radius::keys_of_partial(source, destination, obstacle.start, obstacle.kind);
        keys.extend((obstacle.kind != ObstacleKind::FirstFragment).then(|| Key::of_flow(source, destination)));
        if let Some(hop) = keys.iter().find_map(|key| self.table.id_of(*key)).and_then(|id| self.table.hop_mut(id)) {
            hop.obstruct(obstacle, source);
        }
    }

    /// The next login that is over or has been given up, mostly in the order in which they began.
    pub fn next_finished(&mut self) -> Option<Login> {
        self.table.next_finished()
    }

    /// Notes that the capture has ended, so that all logins count as finished.
    pub fn finish(&mut self, end: Moment) {
        self.table.finish(end);
    }

    /// The frame at which the oldest login began that is still followed.
    pub fn oldest_frame(&self) -> Option<usize> {
        self.table.oldest_frame()
    }

    fn count_deviations(&mut self, deviations: &[Deviation], message: &Message) {
        for deviation in deviations {
            self.deviations
                .entry(deviation.id.code())
                .or_insert_with(|| (0, deviation.clone(), message.at, message.source))
                .0 += 1;
        }
    }
}
