//! EAP-MS-CHAPv2: the packets of RFC 2759 as EAP type 26. Alone it is broken, so it runs only inside a tunnel.

use rand::RngExt;
use subtle::ConstantTimeEq;

use super::mschap::{self, Exchange, NtHash};
use super::{Decision, PeerMethod, Proven, ServerMethod, ServerStep};
use crate::Random;
use crate::eap::{Keys, Type};
use crate::refusal::{Reason, Refusal};
use crate::secret::Secret;
use crate::wire::Reader;

const CHALLENGE: u8 = 1;
const RESPONSE: u8 = 2;
const SUCCESS: u8 = 3;
const FAILURE: u8 = 4;
const CHALLENGE_SIZE: u8 = 16;
const RESPONSE_SIZE: u8 = 49;

pub(super) struct Peer {
    name: String,
    password: Secret,
    challenge: [u8; 16],
    exchange: Option<Exchange>,
    decision: Decision,
}

impl Peer {
    pub fn new(name: &str, password: Secret, random: &mut Random) -> Self {
        Self { name: name.into(), password, challenge: random.random(), exchange: None, decision: Decision::Undecided }
    }
}

impl PeerMethod for Peer {
    fn kind(&self) -> Type {
        Type::MSCHAPV2
    }

    fn process(&mut self, _id: u8, data: &[u8]) -> Option<Vec<u8>> {
        let (code, id, body) = split(data).filter(|_| matches!(self.decision, Decision::Undecided))?;
        match (code, &self.exchange) {
            (CHALLENGE, None) => {
                let theirs = body.strip_prefix(&[CHALLENGE_SIZE])?.get(..16)?;
                let name = self.name.as_bytes();
                let exchange = self.exchange.insert(Exchange::new(
                    &NtHash::of(self.password.expose()),
                    name,
                    theirs,
                    &self.challenge,
                ));
                Some(join(RESPONSE, id, &[&[RESPONSE_SIZE], &self.challenge, &[0; 8], &exchange.response, &[0], name]))
            }
            (SUCCESS, Some(exchange)) => {
                let proven = exchange.check_proof(body);
                let code = if proven.is_ok() { SUCCESS } else { FAILURE };
                self.decision = proven.map_or_else(Decision::Failure, |()| Decision::Success(Some(keys(exchange))));
                Some(vec![code])
            }
            (FAILURE, _) => {
                self.decision = Decision::Failure(mschap::failure(body));
                Some(vec![FAILURE])
            }
            _ => None,
        }
    }

    fn decision(&self) -> &Decision {
        &self.decision
    }

    fn is_accepted(&self) -> bool {
        matches!(self.decision, Decision::Success(_))
    }

    fn rejection_hint(&self) -> &'static str {
        "we were refused after our MS-CHAPv2 response; the password is probably wrong, and if not, the log of the server or of the NAS has the cause"
    }
}

pub(super) struct Server {
    hash: NtHash,
    id: u8,
    challenge: [u8; 16],
    /// Set once the peer has been told the outcome.
    outcome: Option<Result<Keys, Refusal>>,
}

impl Server {
    pub fn new(hash: NtHash) -> Self {
        Self { hash, id: 0, challenge: [0; 16], outcome: None }
    }

    fn judge(&mut self, data: &[u8]) -> Option<Vec<u8>> {
        let (RESPONSE, id, [RESPONSE_SIZE, body @ ..]) = split(data)? else { return None };
        let mut reader = Reader::new(body);
        let (theirs, _, response, _) = (reader.take(16)?, reader.take(8)?, reader.take(24)?, reader.u8()?);
        let exchange = Exchange::new(&self.hash, reader.rest(), &self.challenge, theirs);
        Some(if exchange.response.ct_eq(response).into() {
            self.outcome = Some(Ok(keys(&exchange)));
            join(SUCCESS, id, &[exchange.proof().as_bytes(), b" M=OK"])
        } else {
            self.outcome = Some(Err(Reason::WrongPassword.because("the MS-CHAPv2 response does not match")));
            join(FAILURE, id, &[mschap::FAILURE.as_bytes()])
        })
    }
}

impl ServerMethod for Server {
    fn start(&mut self, _id: u8, random: &mut Random) -> Vec<u8> {
        (self.id, self.challenge) = random.random();
        join(CHALLENGE, self.id, &[&[CHALLENGE_SIZE], &self.challenge, b"panalab"])
    }

    fn process(&mut self, _id: u8, data: &[u8]) -> Result<ServerStep, Refusal> {
        match (self.outcome.take(), data) {
            (None, _) => Ok(self.judge(data).map_or(ServerStep::Ignore, ServerStep::Request)),
            (Some(Ok(keys)), [SUCCESS, ..]) => {
                Ok(ServerStep::Success(Proven { keys: Some(keys), ..Proven::default() }))
            }
            (Some(Ok(_)), _) => Err(Reason::ProtocolError.because("the client refused our MS-CHAPv2 proof")),
            (Some(Err(refusal)), _) => Err(refusal),
        }
    }

    fn refusal(&self) -> Option<Refusal> {
        self.outcome.as_ref()?.as_ref().err().cloned()
    }
}

/// The key has 32 bytes, and serves only to bind the tunnel.
fn keys(exchange: &Exchange) -> Keys {
    Keys { msk: exchange.key(), emsk: Secret::new(&[]), session_id: Vec::new() }
}

/// The length field only repeats EAP's own, and some servers get it wrong.
fn split(data: &[u8]) -> Option<(u8, u8, &[u8])> {
    data.split_first_chunk().map(|([code, id, _, _], body)| (*code, *id, body))
}

fn join(code: u8, id: u8, parts: &[&[u8]]) -> Vec<u8> {
    let body = parts.concat();
    [&[code, id][..], &u16::try_from(body.len() + 4).unwrap_or(u16::MAX).to_be_bytes(), &body].concat()
}
