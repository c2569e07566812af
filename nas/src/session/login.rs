//! One login, with EAP in pass-through (RFC 4137 §7) or without EAP: the checks on both sides' packets, and recovery from a failed server.

use std::borrow::Cow;

use panalab_common::deviation::Deviation;
use panalab_common::eap::passthrough::{Forward, PassThrough};
use panalab_common::pana::message::MAX_EAP_PAYLOAD;
use panalab_common::refusal::{Reason, Refusal};
use panalab_common::{eap, nai};

use crate::backend::{Answer, AnswerError, Outcome, Upstream};

const MAX_RESTARTS: u8 = 3;

pub struct Login {
    /// Absent in a login without EAP.
    eap: Option<PassThrough>,
    /// The client is behind an access point, which is the real authenticator.
    is_proxied: bool,
    /// The first packet of a re-authentication, kept for another server in case the session's server is down.
    first_packet: Option<Vec<u8>>,
    /// How often EAP has been restarted after a failover.
    restarts: u8,
    has_server_answered: bool,
}

/// What to do with a client's packet.
pub enum Response<'a> {
    /// Route on this identity, and forward the packet.
    Identity(&'a [u8]),
    Forward,
    Discard,
    Reject(Refusal),
}

/// How a login continues after its AAA server has not answered.
pub enum Recovery {
    /// Send the client's request to any server of the realm, with this EAP packet if it had one.
    Resend(Option<Vec<u8>>),
    /// Send this Identity request to the client, because no other server can continue the conversation.
    Restart(Vec<u8>),
    GiveUp(Refusal),
}

impl Login {
    pub fn new(eap: Option<PassThrough>, is_proxied: bool) -> Self {
        Self { eap, is_proxied, first_packet: None, restarts: 0, has_server_answered: false }
    }

    pub fn is_proxied(&self) -> bool {
        self.is_proxied
    }

    pub fn has_eap(&self) -> bool {
        self.eap.is_some()
    }

    pub fn check_response<'a>(&mut self, packet: &'a [u8]) -> Response<'a> {
        let Some(eap) = &mut self.eap else { return Response::Discard };
        match eap.check_response(packet) {
            Some(Forward::Identity(identity)) => Response::Identity(identity),
            Some(Forward::Next) => Response::Forward,
            None if !self.is_proxied => Response::Discard,
            None if eap.awaits_identity() => {
                Response::Reject(Reason::ProtocolError.because("it did not give its identity"))
            }
            // An access point must get an answer. It has done an authenticator's checks, so the server judges the packet.
            None => Response::Forward,
        }
    }

    pub fn keep_for_failover(&mut self, packet: &[u8]) {
        self.first_packet = Some(packet.to_vec());
    }

    /// A server that forgets a conversation half-way has restarted, and counts as unavailable.
    pub fn note_answer(&mut self, answer: Answer) -> Result<Answer, AnswerError> {
        if let Some(refusal) = answer.unknown_session().filter(|_| self.has_server_answered) {
            return Err(AnswerError::Unavailable(refusal));
        }
        (self.first_packet, self.has_server_answered) = (None, true);
        Ok(answer)
    }

    pub fn recover(&mut self, upstream: &mut Upstream, refusal: &Refusal) -> Recovery {
        // The answer that was lost may have been an accept.
        if self.has_server_answered && refusal.reason != Reason::UnknownSession {
            upstream.presume_held();
        }
        let recovery = match (self.first_packet.take(), &self.eap) {
            (Some(packet), eap) => Recovery::Resend(eap.as_ref().map(|_| packet)),
            // A station behind an access point would ignore a second Identity request, and tries again by itself.
            (None, Some(eap)) if self.has_server_answered && self.restarts < MAX_RESTARTS && !self.is_proxied => {
                let (eap, request) = PassThrough::start(eap.next_id());
                *self = Self { restarts: self.restarts + 1, ..Self::new(Some(eap), self.is_proxied) };
                Recovery::Restart(request)
            }
            (None, None) if refusal.reason == Reason::NoCommonApplication => {
                let text = format!("it has no EAP-Message, and its realm serves only EAP: {}", refusal.detail);
                return Recovery::GiveUp(Reason::MethodNotAllowed.because(text));
            }
            (None, _) => return Recovery::GiveUp(refusal.clone()),
        };
        upstream.forget_server();
        recovery
    }

    /// Checks the EAP packet of an answer. `tolerate` decides about the answer's deviations.
    pub fn check_outcome<'a>(
        &mut self,
        outcome: Outcome<'a>,
        tolerate: impl FnOnce(Option<Deviation>) -> Result<(), Refusal>,
    ) -> Outcome<'a> {
        let reject = |refusal| Outcome::Reject(None, refusal);
        let Some(eap) = &mut self.eap else {
            let refused = if matches!(outcome, Outcome::Accept(_)) { Outcome::Unusable } else { reject };
            return tolerate(None).map_or_else(refused, |()| outcome);
        };
        let checked = match &outcome {
            Outcome::Continue(packet, _) if packet.len() > MAX_EAP_PAYLOAD => {
                Err(reject(Reason::ProtocolError.because("the server's EAP packet does not fit a datagram")))
            }
            Outcome::Continue(packet, _) => eap.check_request(packet).and_then(tolerate).map_err(reject),
            Outcome::Accept(granted) => tolerate(granted.packet.as_ref().and_then(|packet| eap.check_success(packet)))
                .map_err(Outcome::Unusable),
            Outcome::Reject(packet, _) => {
                tolerate(packet.as_ref().and_then(|packet| eap.check_failure(packet))).map_err(reject)
            }
            Outcome::Unusable(_) => Ok(()),
        };
        checked.err().unwrap_or(outcome)
    }

    /// The EAP packet for an accepted client: the server's, or else a Success of our own. It is empty without EAP.
    pub fn success(&self, from_server: Option<Cow<'_, [u8]>>) -> Vec<u8> {
        sendable(from_server).or_else(|| Some(self.eap.as_ref()?.success())).unwrap_or_default()
    }

    /// The EAP packet for a rejected client: the server's, or else a Failure of our own.
    pub fn failure(&self, from_server: Option<Cow<'_, [u8]>>) -> Vec<u8> {
        sendable(from_server).or_else(|| Some(self.eap.as_ref()?.failure())).unwrap_or_default()
    }
}

/// The text of an Identity response, and its deviation if it ends in a NUL byte.
pub fn parse_identity(identity: &[u8]) -> Result<(&str, Option<Deviation>), Refusal> {
    let identity = str::from_utf8(identity).map_err(|_| Reason::UnknownUser.because("the identity is not UTF-8"))?;
    let (identity, deviation) = eap::unterminated(identity);
    if identity.len() > nai::MAX_LENGTH {
        return Err(Reason::UnknownUser.because(format!("the identity is longer than {} bytes", nai::MAX_LENGTH)));
    }
    Ok((identity, deviation))
}

fn sendable(packet: Option<Cow<'_, [u8]>>) -> Option<Vec<u8>> {
    packet.filter(|packet| (1..=MAX_EAP_PAYLOAD).contains(&packet.len())).map(Cow::into_owned)
}
