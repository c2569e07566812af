//! EAP-GTC (RFC 3748 §5.6). The password crosses as it is, so it runs only inside a tunnel.

use super::{Decision, PeerMethod, Proven, ServerMethod, ServerStep, StoredPassword};
use crate::Random;
use crate::eap::Type;
use crate::refusal::{Reason, Refusal};
use crate::secret::Secret;

pub(super) struct Peer {
    password: Secret,
    decision: Decision,
}

impl Peer {
    pub fn new(password: Secret) -> Self {
        Self { password, decision: Decision::Undecided }
    }
}

impl PeerMethod for Peer {
    fn kind(&self) -> Type {
        Type::GTC
    }

    fn process(&mut self, _id: u8, _prompt: &[u8]) -> Option<Vec<u8>> {
        self.decision = Decision::Success(None);
        Some(self.password.expose().to_vec())
    }

    fn decision(&self) -> &Decision {
        &self.decision
    }

    fn rejection_hint(&self) -> &'static str {
        "we were refused after our EAP-GTC response; the password is probably wrong, and if not, the log of the server or of the NAS has the cause"
    }
}

pub(super) struct Server {
    password: StoredPassword,
}

impl Server {
    pub fn new(password: StoredPassword) -> Self {
        Self { password }
    }
}

impl ServerMethod for Server {
    fn start(&mut self, _id: u8, _random: &mut Random) -> Vec<u8> {
        b"Password".to_vec()
    }

    fn process(&mut self, _id: u8, data: &[u8]) -> Result<ServerStep, Refusal> {
        if self.password.matches(data) {
            Ok(ServerStep::Success(Proven::default()))
        } else {
            Err(Reason::WrongPassword.because("the EAP-GTC response is not the password"))
        }
    }
}
