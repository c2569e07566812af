//! What an observer learns from the packets of one EAP conversation, between any peer and any server.
//!
//! A trace records facts, each with the number of the frame that shows it. The caller draws the conclusions.

mod inner;
mod sim;
mod tunnel;

use std::hash::BuildHasher;

use super::passthrough::PassThrough;
use super::{Packet, Type, unterminated};
use crate::deviation::Deviation;
use crate::explain::{Field, Secrets};
use crate::tls::{KeyLog, Side};

pub use inner::InnerTrace;
pub use sim::{SimFault, SimTrace};
pub use tunnel::{TlsStage, TunnelTrace};

/// A fact, and the frame that shows it.
#[derive(Clone, Debug)]
pub struct InFrame<T> {
    pub frame: usize,
    pub value: T,
}

/// What a trace needs beside a packet.
#[derive(Clone, Copy)]
pub struct Observation<'a> {
    pub frame: usize,
    pub keys: &'a KeyLog,
    /// `None` if nobody will read the fields of the packet.
    pub fields: Option<Secrets>,
}

/// The identity and the choice of a method, outside a tunnel or inside.
#[derive(Debug, Default)]
pub struct Negotiation {
    pub identity: Option<String>,
    /// The methods that the server has proposed, in order.
    pub offered: Vec<Type>,
    /// The methods that the client asked for in its Nak, unless the client has since answered a proposal.
    pub nak: Option<InFrame<Vec<Type>>>,
    /// The method that the client has taken part in.
    pub method: Option<Type>,
}

#[derive(Default)]
pub struct Trace {
    pub negotiation: Negotiation,
    pub tunnel: Option<Box<TunnelTrace>>,
    pub sim: SimTrace,
    /// The text of the last Notification.
    pub notification: Option<String>,
    /// The error in the last Failure packet of MS-CHAPv2, where that method runs without a tunnel.
    pub mschap_error: Option<InFrame<String>>,
    pub deviations: Vec<Deviation>,
    /// How many different Responses the client has sent.
    pub responses: usize,
    /// The digest of each side's last packet, by which a retransmission is known.
    last: [u64; 2],
    checks: Option<PassThrough>,
}

/// What a packet adds to its own fields: the TLS flight that the packet completes, or what the packet's records hide.
#[derive(Clone, Debug)]
pub struct Revealed {
    pub summary: String,
    pub field: Field,
}

impl Trace {
    /// Takes the next packet of either side. A retransmission changes nothing.
    pub fn add(&mut self, bytes: &[u8], observation: Observation<'_>) -> Option<Revealed> {
        let packet = Packet::parse(bytes).ok()?;
        let side = if matches!(packet, Packet::Response { .. }) { Side::Client } else { Side::Server };
        let digest = foldhash::fast::FixedState::default().hash_one(bytes);
        if std::mem::replace(&mut self.last[side as usize], digest) == digest {
            return None;
        }
        self.responses += usize::from(side == Side::Client);
        self.check(&packet, bytes);
        let (Packet::Request { kind, data, .. } | Packet::Response { kind, data, .. }) = packet else { return None };
        self.negotiation.add(side, kind, data, observation.frame);
        match (kind, side) {
            (Type::NOTIFICATION, Side::Server) => self.notification = Some(text(data)),
            (Type::MSCHAPV2, Side::Server) => {
                self.mschap_error = inner::mschap_error(data).map(|value| InFrame { frame: observation.frame, value })
            }
            (Type::SIM | Type::AKA | Type::AKA_PRIME, _) => self.sim.add(side, kind, data, observation.frame),
            (Type::TLS | Type::TTLS | Type::PEAP | Type::FAST | Type::TEAP, _) => {
                self.tunnel.take_if(|tunnel| tunnel.method != kind);
                return self.tunnel.get_or_insert_with(|| TunnelTrace::new(kind).into()).add(side, data, observation);
            }
            _ => {}
        }
        None
    }

    /// Notes the deviation of an EAP Success that comes with a reject, or of a Failure that comes with an accept.
    pub fn check_verdict(&mut self, packet: &[u8], is_accepted: bool) {
        self.deviations.extend(super::deviations::conflicting_result(packet, is_accepted));
    }

    fn check(&mut self, packet: &Packet<'_>, bytes: &[u8]) {
        let deviation = match (packet, &mut self.checks) {
            (Packet::Response { id, kind: Type::IDENTITY, data }, checks) => {
                *checks = Some(PassThrough::after_request(*id));
                unterminated(&String::from_utf8_lossy(data)).1
            }
            // The observer has missed the Request that this Response answers.
            (Packet::Response { id, .. }, Some(checks)) if checks.next_id() != id.wrapping_add(1) => {
                *checks = PassThrough::after_request(*id);
                None
            }
            (Packet::Request { .. }, Some(checks)) => checks.check_request(bytes).ok().flatten(),
            (Packet::Success { .. }, Some(checks)) => checks.check_success(bytes),
            _ => None,
        };
        self.deviations.extend(deviation.filter(|new| self.deviations.iter().all(|old| old.id != new.id)));
    }
}

impl Negotiation {
    fn add(&mut self, side: Side, kind: Type, data: &[u8], frame: usize) {
        match (side, kind) {
            (Side::Client, Type::IDENTITY) => self.identity = Some(text(data)),
            (Side::Client, Type::NAK) => {
                let wanted = data.iter().take(u8::MAX.into()).copied().map(Type).filter(|kind| kind.0 != 0);
                self.nak = Some(InFrame { frame, value: wanted.collect() });
            }
            (_, Type::IDENTITY | Type::NOTIFICATION | Type::TLV) => {}
            (Side::Server, _) if !self.offered.contains(&kind) => self.offered.push(kind),
            (Side::Server, _) => {}
            (Side::Client, _) => (self.method, self.nak) = (Some(kind), None),
        }
    }
}

/// A name or a message from the wire, without NUL bytes at its end, and cut to a length that is worth keeping.
pub fn text(data: &[u8]) -> String {
    const MAX_TEXT: usize = 1024;
    String::from_utf8_lossy(data.get(..MAX_TEXT).unwrap_or(data)).trim_end_matches('\0').to_owned()
}
