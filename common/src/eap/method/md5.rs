//! EAP-MD5 (RFC 3748 §5.4, RFC 1994 §4.1). It makes no key, and does not authenticate the server.

use md5::{Digest, Md5};
use rand::RngExt;
use subtle::ConstantTimeEq;

use super::Method;
use super::{Decision, PeerMethod, Proven, ServerMethod, ServerStep};
use crate::Random;
use crate::eap::Type;
use crate::refusal::{Reason, Refusal};
use crate::secret::Secret;

pub(super) const METHOD: Method = Method::with_password(
    Type::MD5,
    "md5",
    |client, _| Ok(Box::new(Peer::new(client.password()?))),
    |server| Ok(Box::new(Server::new(server.password()?))),
);

const VALUE_SIZE: u8 = 16;

/// The side that proves it knows the password.
pub struct Peer {
    password: Secret,
    decision: Decision,
}

impl Peer {
    /// For one authentication.
    pub fn new(password: Secret) -> Self {
        Self { password, decision: Decision::Undecided }
    }
}

impl PeerMethod for Peer {
    fn kind(&self) -> Type {
        Type::MD5
    }

    fn process(&mut self, id: u8, data: &[u8]) -> Option<Vec<u8>> {
        // RFC 4137 §4.2: a method that is done takes no further request.
        let (challenge, _name) = split(data).filter(|_| matches!(self.decision, Decision::Undecided))?;
        self.decision = Decision::Success(None);
        Some(join(digest(id, &self.password, challenge)))
    }

    fn decision(&self) -> &Decision {
        &self.decision
    }

    fn rejection_hint(&self) -> &'static str {
        "we were refused after our EAP-MD5 response; the password is probably wrong, and if not, the log of the server or of the NAS has the cause"
    }
}

/// The side that challenges.
pub struct Server {
    password: Secret,
    challenge: [u8; VALUE_SIZE as usize],
}

impl Server {
    /// For one authentication.
    pub fn new(password: Secret) -> Self {
        Self { password, challenge: Default::default() }
    }
}

impl ServerMethod for Server {
    fn start(&mut self, _id: u8, random: &mut Random) -> Vec<u8> {
        self.challenge = random.random();
        join(self.challenge)
    }

    fn process(&mut self, id: u8, data: &[u8]) -> Result<ServerStep, Refusal> {
        let Some((response, _name)) = split(data) else { return Ok(ServerStep::Ignore) };
        if digest(id, &self.password, &self.challenge).ct_eq(response).into() {
            Ok(ServerStep::Success(Proven::default()))
        } else {
            Err(Reason::WrongPassword.because("the EAP-MD5 response does not match the challenge"))
        }
    }
}

/// Splits Type-Data into Value and Name.
pub(in crate::eap) fn split(data: &[u8]) -> Option<(&[u8], &[u8])> {
    let (size, rest) = data.split_first().filter(|(size, _)| **size > 0)?;
    rest.split_at_checked(usize::from(*size))
}

fn join(value: [u8; VALUE_SIZE as usize]) -> Vec<u8> {
    [&[VALUE_SIZE][..], &value].concat()
}

pub(crate) fn digest(id: u8, password: &Secret, challenge: &[u8]) -> [u8; VALUE_SIZE as usize] {
    Md5::new().chain_update([id]).chain_update(password.expose()).chain_update(challenge).finalize().into()
}
