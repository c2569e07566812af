//! `trace`: picks the messages of one user, SIM card or station out of all that pass, and hands them over decoded.
//!
//! A message that names the subject makes its session known, and the session's other messages then follow.

use std::hash::{BuildHasher, Hash};
use std::net::SocketAddr;
use std::time::SystemTime;

use foldhash::HashSet;
use foldhash::fast::FixedState;
use serde_json::{Value, json};
use tokio::sync::mpsc;

use super::observer::Direction;
use crate::access::mac_address;
use crate::diameter::{self, avp};
use crate::eap::method::sim;
use crate::eap::{Packet, Type};
use crate::explain::Explanation;
use crate::radius::{self, Attribute};
use crate::{eapol, pana};

/// How many messages may wait for the operator's terminal. Further ones are counted and dropped.
const MAX_QUEUED: usize = 1000;
/// Beyond this, the known sessions are forgotten, and found again by their next message that names the subject.
const MAX_KEYS: usize = 10_000;

/// What a message says about whose it is.
#[derive(Default)]
pub(super) struct Clues {
    names: Vec<String>,
    /// What it shares with the other messages of its session.
    keys: Vec<u64>,
    /// A key that only its answer shares. An earlier request of another user may have had it too.
    new_exchange: Option<u64>,
}

pub(super) struct Trace {
    who: String,
    keys: HashSet<u64>,
    rows: mpsc::Sender<Value>,
    dropped: u64,
}

impl Trace {
    pub fn new(who: String) -> (Self, mpsc::Receiver<Value>) {
        let (rows, receiver) = mpsc::channel(MAX_QUEUED);
        (Self { who, keys: HashSet::default(), rows, dropped: 0 }, receiver)
    }

    pub fn has_ended(&self) -> bool {
        self.rows.is_closed()
    }

    /// Whether the message is the subject's. If so, its session is followed from now on.
    pub fn follows(&mut self, Clues { names, keys, new_exchange }: &Clues) -> bool {
        new_exchange.iter().for_each(|key| _ = self.keys.remove(key));
        let is_wanted =
            keys.iter().any(|key| self.keys.contains(key)) || names.iter().any(|name| is_named(&self.who, name));
        if is_wanted {
            if self.keys.len() > MAX_KEYS {
                self.keys.clear();
            }
            self.keys.extend(keys.iter().chain(new_exchange));
        }
        is_wanted
    }

    pub fn report(&mut self, direction: Direction, remote: &str, message: &Explanation) {
        let row = json!({
            "time": humantime::format_rfc3339_micros(SystemTime::now()).to_string(),
            "direction": direction.words().0,
            "remote": remote,
            "protocol": message.protocol,
            "label": message.label,
            "message": direction.sentence(remote, message),
            "tree": message.tree(),
            "dropped": self.dropped,
        });
        self.dropped = if self.rows.try_send(row).is_ok() { 0 } else { self.dropped + 1 };
    }
}

impl Clues {
    pub fn of_diameter(message: &diameter::Message) -> Self {
        let subscriptions = message.all(avp::SUBSCRIPTION_ID).filter_map(|id| id.text_in(avp::SUBSCRIPTION_ID_DATA));
        let named = [avp::USER_NAME, avp::CALLING_STATION_ID, avp::PUBLIC_IDENTITY].map(|id| message.text(id));
        let names = named.into_iter().flatten().chain(subscriptions).map(str::to_owned);
        let names = names.chain(message.data(avp::EAP_PAYLOAD).and_then(identity)).collect();
        Self { names, keys: Vec::from_iter(message.data(avp::SESSION_ID).map(key)), new_exchange: None }
    }

    pub fn of_radius(
        packet: &radius::Packet<'_>,
        direction: Direction,
        (local, remote): (SocketAddr, SocketAddr),
    ) -> Self {
        let (attributes, is_request) = (packet.attributes, packet.code.is_request());
        let names = [Attribute::USER_NAME, Attribute::CALLING_STATION_ID].map(|kind| attributes.text(kind));
        let exchange = key((local.port(), remote, packet.id, is_request == (direction == Direction::Sent)));
        let session = |kind: Attribute| Some(key((kind.0, remote.ip(), attributes.get(kind)?)));
        let keys = [session(Attribute::STATE), session(Attribute::ACCT_SESSION_ID), (!is_request).then_some(exchange)];
        Self {
            names: names.into_iter().flatten().map(str::to_owned).collect(),
            keys: keys.into_iter().flatten().collect(),
            new_exchange: is_request.then_some(exchange),
        }
    }

    pub fn of_pana(message: &pana::message::Message<'_>, decoded: &Explanation, remote: SocketAddr) -> Self {
        let identities = decoded.find("Identity").into_iter().map(|field| field.value.clone());
        let session = Some(message.header.session.0).filter(|session| *session != 0);
        Self {
            names: identities.chain([remote.ip().to_string()]).collect(),
            keys: Vec::from_iter(session.map(key)),
            new_exchange: None,
        }
    }

    pub fn of_eapol(frame: &eapol::Frame<'_>, host: eapol::Mac) -> Self {
        let names = identity(frame.body).into_iter().chain([host.to_string()]).collect();
        Self { names, keys: vec![key(host)], new_exchange: None }
    }
}

fn key(value: impl Hash) -> u64 {
    FixedState::default().hash_one(value)
}

fn identity(packet: &[u8]) -> Option<String> {
    match Packet::parse(packet).ok()? {
        Packet::Response { kind: Type::IDENTITY, data, .. } => Some(String::from_utf8_lossy(data).into_owned()),
        _ => None,
    }
}

/// `who` may be a name with or without its realm, an IMSI, or a MAC address in any spelling.
fn is_named(who: &str, name: &str) -> bool {
    let bare = name.trim_start_matches("sip:").split('@').next().unwrap_or_default();
    name.eq_ignore_ascii_case(who)
        || bare.eq_ignore_ascii_case(who)
        || sim::subscriber_of(name).is_some_and(|imsi| who.parse() == Ok(imsi))
        || mac_address(who.as_bytes()).is_some_and(|address| mac_address(name.as_bytes()) == Some(address))
}
