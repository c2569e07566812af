//! What one message means for a login, in the same terms for every protocol.

use std::borrow::Cow;
use std::hash::{BuildHasher, Hash};

use panalab_common::deviation::Deviation;
use panalab_common::eap::{Packet, Type};
use panalab_common::tls::Side;

use super::{Ending, Purpose, Subjects};
use crate::capture::{Endpoint, Message};

/// The digest of the values by which a hop is looked up.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Key(u64);

/// What must hold of the hop behind a key, for a message to belong to that hop.
#[derive(Clone, Copy, Debug)]
pub enum Condition {
    Always,
    /// The hop has not ended.
    Open,
    /// The hop has not ended, and no EAP method has begun on it.
    BeforeMethod,
    /// The hop has not ended, or the message repeats the client's last one.
    OpenOrRepeated,
    NotRejected,
}

/// The place of a message in a pair of a request and its answer, with the number that the two share.
#[derive(Clone, Copy, Debug)]
pub enum Pairing {
    Request(u32),
    Answer(u32),
    Unpaired,
}

pub struct Reading<'a> {
    /// The purpose of the hop that the message opens, if none of its keys leads to a hop.
    pub purpose: Purpose,
    pub sender: Side,
    pub pairing: Pairing,
    /// A retransmission has the same digest as its original.
    pub digest: Key,
    /// Whether the message takes the login a step further, as an acknowledgement does not.
    pub is_step: bool,
    /// The message asks for a login, and so is a step only if it opens its hop.
    pub is_start: bool,
    /// The keys under which the message's hop is sought, in order.
    pub hop_keys: Vec<(Key, Condition)>,
    /// The keys under which a new hop seeks another hop of its login, in order.
    pub login_keys: Vec<Key>,
    /// The keys under which later messages will find this hop.
    pub new_keys: Vec<Key>,
    /// If the hop is found by this key, the capture lacks the message before this one.
    pub gap_key: Option<Key>,
    /// Leads from a new hop to an earlier hop of the same station, which the new hop may supersede.
    pub restart_key: Option<Key>,
    /// How many proxies or relays the message has passed.
    pub proxies: usize,
    pub eap: Option<Cow<'a, [u8]>>,
    /// The method of a login without EAP.
    pub method: Option<&'static str>,
    pub ending: Option<Ending>,
    pub subjects: Subjects,
    pub deviations: Vec<Deviation>,
}

impl Key {
    pub fn of(values: impl Hash) -> Self {
        Self(foldhash::quality::FixedState::default().hash_one(values))
    }

    /// The same in both directions.
    pub fn of_flow(one: Endpoint, other: Endpoint) -> Self {
        Self::of(("flow", one.min(other), one.max(other)))
    }

    /// Leads from a credit or HSS request to the login of its user.
    pub fn of_user(name: &str) -> Self {
        Self::of(("user", Subjects::imsi_in(name).unwrap_or(name).to_lowercase()))
    }
}

impl<'a> Reading<'a> {
    pub fn new(purpose: Purpose, sender: Side, pairing: Pairing, digest: Key) -> Self {
        let (hop_keys, login_keys, new_keys, gap_key, restart_key, proxies, eap, method, ending, subjects, deviations) =
            Default::default();
        Self {
            purpose,
            sender,
            pairing,
            digest,
            is_step: true,
            is_start: false,
            hop_keys,
            login_keys,
            new_keys,
            gap_key,
            restart_key,
            proxies,
            eap,
            method,
            ending,
            subjects,
            deviations,
        }
    }

    /// For a message that belongs to no conversation.
    pub fn other(message: &Message) -> Self {
        Self { is_step: false, ..Self::new(Purpose::Other, Side::Client, Pairing::Unpaired, Key::of(&message.bytes)) }
    }

    /// Sets the EAP packet. The next hop carries the same packet, so a Response leads from that hop to this one.
    pub fn carry(&mut self, packet: Cow<'a, [u8]>) {
        if let Ok(Packet::Response { id, kind, data }) = Packet::parse(&packet) {
            let with_station = self.subjects.mac().map(|station| Key::of(("response", id, kind, data, station)));
            let keys = with_station.into_iter().chain([Key::of(("response", id, kind, data))]);
            self.login_keys.extend(keys.clone());
            self.new_keys.extend(keys);
            if kind == Type::IDENTITY {
                self.subjects.add_user(data);
            }
        }
        self.eap = Some(packet);
    }

    /// A key for an EAP Response with random content, which no other login can have.
    pub fn fingerprint(&self) -> Option<Key> {
        const AKA_IDENTITY: u8 = 5;
        const LEAST_RANDOM: usize = 16;
        match Packet::parse(self.eap.as_deref()?).ok()? {
            Packet::Response { kind: Type::IDENTITY | Type::NAK | Type::GTC, .. } => None,
            Packet::Response { kind: Type::AKA | Type::AKA_PRIME, data: [AKA_IDENTITY, ..], .. } => None,
            Packet::Response { data, .. } if data.len() > LEAST_RANDOM => Some(Key::of(("fingerprint", data))),
            _ => None,
        }
    }

    /// Whether the message has an EAP Identity Request or Response.
    pub fn has_identity(&self) -> bool {
        let packet = self.eap.as_deref().and_then(|packet| Packet::parse(packet).ok());
        matches!(
            packet,
            Some(Packet::Request { kind: Type::IDENTITY, .. } | Packet::Response { kind: Type::IDENTITY, .. })
        )
    }
}
