//! Plays the user's device and its NAS at once, straight at a RADIUS or Diameter server, for `probe` and for `load`.

pub mod diameter;
pub mod radius;

use std::time::{Duration, Instant};

use panalab_common::eap::peer::{Peer, Reply};
use panalab_common::load::{Login, Success, Traffic};
use panalab_common::refusal::{Reason, Refusal};
use panalab_common::secret::Secret;

/// The details of the refusals for an accept whose key is not the client's.
pub const KEY_IS_MISSING: &str = "the server's MSK is missing, or is not the client's: the answer has none";
pub const KEYS_DIFFER: &str = "the server's MSK is missing, or is not the client's: the two differ";

/// A server that goes on for ever must not hold a login for ever.
const MAX_ROUNDS: u16 = 1024;
/// How long we work on answers before what that led to is sent, so that the server does not idle meanwhile.
const TURN: Duration = Duration::from_millis(5);

/// The user's side of one login, whatever carries it.
struct Supplicant {
    /// The outer one.
    identity: String,
    peer: Peer,
    due: Instant,
    traffic: Traffic,
    rounds: u16,
}

impl Supplicant {
    fn new(Login { due, identity, credential }: Login) -> Result<Self, Refusal> {
        let (peer, identity) = (credential.peer(&identity)?, credential.outer_identity(&identity));
        Ok(Self { identity, peer, due, traffic: Traffic::default(), rounds: 0 })
    }

    fn respond(&mut self, request: &[u8]) -> Result<Vec<u8>, Refusal> {
        self.rounds += 1;
        if self.rounds > MAX_ROUNDS {
            return Err(
                Reason::ProtocolError.because(format!("the server's EAP requests ran past {MAX_ROUNDS} rounds"))
            );
        }
        match self.peer.receive(request) {
            Reply::Response(response) | Reply::Repeated(response) | Reply::Notified(response, _) => Ok(response),
            _ => {
                let why = self.peer.discarded_because().unwrap_or_default();
                Err(Reason::ProtocolError.because(format!("the server's EAP request was discarded: {why}")))
            }
        }
    }

    /// Holds the server's word of success against our own view.
    fn succeed(&self, packet: Option<&[u8]>, msk: Option<&Secret>) -> Result<Success, Refusal> {
        if !self.peer.accepts_success(packet) {
            return Err(self
                .failure(Reason::ProtocolError.because("the server claimed success before the method had finished")));
        } else if msk != self.peer.keys().map(|keys| &keys.msk) {
            return Err(Reason::ProtocolError.because(if msk.is_none() { KEY_IS_MISSING } else { KEYS_DIFFER }));
        }
        Ok(Success { latency: self.due.elapsed(), traffic: self.traffic, logged_out: false })
    }

    /// The method's own cause, if it knows one.
    fn failure(&self, otherwise: Refusal) -> Refusal {
        self.peer.failure().cloned().unwrap_or(otherwise)
    }
}
