//! The user's side of one login, for a program that plays the user's device and its NAS at once.

use std::time::Instant;

use super::{Login, Success, Traffic};
use crate::Random;
use crate::access::non_eap::Attempt;
use crate::deviation::Deviation;
use crate::eap::passthrough::PassThrough;
use crate::eap::peer::{Peer, Reply};
use crate::radius::Attributes;
use crate::refusal::{Reason, Refusal};
use crate::secret::Secret;

/// The details of the refusals for an accept whose key is not the client's.
pub const KEY_IS_MISSING: &str = "the server's MSK is missing, or is not the client's: the answer has none";
pub const KEYS_DIFFER: &str = "the server's MSK is missing, or is not the client's: the two differ";

/// A server that goes on for ever must not hold a login for ever.
const MAX_ROUNDS: u16 = 1024;

/// One login, whatever carries it.
pub struct Supplicant {
    /// The outer one.
    pub identity: String,
    /// That of its [`Login`].
    pub number: u64,
    pub traffic: Traffic,
    method: Method,
    due: Instant,
    rounds: u16,
}

enum Method {
    Eap(Peer),
    NonEap(Attempt),
}

/// What the next request must carry.
pub enum Payload<'a> {
    Eap(Vec<u8>),
    /// The attributes that prove the password, with their hidden values revealed.
    Proof(Attributes<'a>),
}

impl Supplicant {
    pub fn new(Login { number, due, identity, credential }: Login) -> Result<Self, Refusal> {
        let method = match credential.method.non_eap() {
            Some(method) => {
                let password = credential.password.clone().unwrap_or_else(|| Secret::new(b""));
                Method::NonEap(Attempt::new(method, &identity, &password, &mut Random::from_system())?)
            }
            None => Method::Eap(credential.peer(&identity)?),
        };
        let identity = credential.outer_identity(&identity);
        Ok(Self { identity, number, traffic: Traffic::default(), method, due, rounds: 0 })
    }

    /// The EAP Identity request with which a NAS begins. Pass it to [`Self::respond`], whatever the method.
    pub fn opening(id: u8) -> Vec<u8> {
        PassThrough::start(id % 128).1
    }

    /// Answers an EAP request. A login without EAP answers only the opening.
    pub fn respond(&mut self, request: &[u8]) -> Result<Payload<'_>, Refusal> {
        self.rounds += 1;
        let peer = match &mut self.method {
            Method::NonEap(attempt) if self.rounds == 1 => return Ok(Payload::Proof(attempt.attributes.iter())),
            Method::NonEap(_) => {
                return Err(Reason::ProtocolError
                    .because("the server answered the password with a challenge, as for a second factor"));
            }
            Method::Eap(_) if self.rounds > MAX_ROUNDS => {
                return Err(
                    Reason::ProtocolError.because(format!("the server's EAP requests ran past {MAX_ROUNDS} rounds"))
                );
            }
            Method::Eap(peer) => peer,
        };
        match peer.receive(request) {
            Reply::Response(response) | Reply::Repeated(response) | Reply::Notified(response, _) => {
                Ok(Payload::Eap(response))
            }
            _ => {
                let why = peer.discarded_because().unwrap_or_default();
                Err(Reason::ProtocolError.because(format!("the server's EAP request was discarded: {why}")))
            }
        }
    }

    pub fn uses_eap(&self) -> bool {
        matches!(self.method, Method::Eap(_))
    }

    /// What the server's last EAP request did against the standard.
    pub fn take_deviation(&mut self) -> Option<Deviation> {
        if let Method::Eap(peer) = &mut self.method { peer.take_deviation() } else { None }
    }

    pub fn deviations_in_success(&self, packet: Option<&[u8]>) -> Vec<Deviation> {
        if let Method::Eap(peer) = &self.method {
            Vec::from_iter(peer.deviations_in_success(packet))
        } else {
            Vec::new()
        }
    }

    /// Holds the server's word of success against our own view. EAP looks at the packet and the MSK, and the other
    /// methods at the attributes.
    pub fn succeed(
        &self,
        packet: Option<&[u8]>,
        msk: impl FnOnce() -> Result<Option<Secret>, Refusal>,
        attributes: Attributes<'_>,
    ) -> Result<Success, Refusal> {
        match &self.method {
            Method::NonEap(attempt) => attempt.check_accept(attributes)?,
            Method::Eap(peer) if !peer.accepts_success(packet) => {
                let early = Reason::ProtocolError.because("the server claimed success before the method had finished");
                return Err(self.failure(attributes, early));
            }
            Method::Eap(peer) => {
                let msk = msk()?;
                if msk.as_ref() != peer.keys().map(|keys| &keys.msk) {
                    return Err(Reason::ProtocolError.because(if msk.is_none() {
                        KEY_IS_MISSING
                    } else {
                        KEYS_DIFFER
                    }));
                }
            }
        }
        Ok(Success { latency: self.due.elapsed(), traffic: self.traffic, logged_out: false })
    }

    /// The method's own cause, if it knows one.
    pub fn failure(&self, reject: Attributes<'_>, otherwise: Refusal) -> Refusal {
        match &self.method {
            Method::Eap(peer) => peer.failure().cloned(),
            Method::NonEap(_) => Attempt::explain_reject(reject),
        }
        .unwrap_or(otherwise)
    }
}
