//! `pac` and `aaa` with an EAP method and an identity source of their own. PROGRAM=pac picks the client.

use std::process::ExitCode;

use panalab_aaa::{IdentitySource, UserRecord, UserReply};
use panalab_common::Random;
use panalab_common::eap::Type;
use panalab_common::eap::method::{self, Decision, Method, PeerMethod, Proven, ServerMethod, ServerStep};
use panalab_common::refusal::{Reason, Refusal};
use panalab_common::secret::Secret;

/// It sends the password in the clear, so it is fit only for showing the interface.
const CLEAR: Method = Method::with_password(
    Type(255),
    "clear",
    |client, _| Ok(Box::new(Sender(client.password()?, Decision::Undecided))),
    |server| Ok(Box::new(Checker(server.password()?))),
);

struct Sender(Secret, Decision);

impl PeerMethod for Sender {
    fn kind(&self) -> Type {
        CLEAR.kind
    }

    fn process(&mut self, _id: u8, _prompt: &[u8]) -> Option<Vec<u8>> {
        self.1 = Decision::Success(None);
        Some(self.0.expose().to_vec())
    }

    fn decision(&self) -> &Decision {
        &self.1
    }

    fn rejection_hint(&self) -> &'static str {
        "the password is probably wrong"
    }
}

struct Checker(Secret);

impl ServerMethod for Checker {
    fn start(&mut self, _id: u8, _random: &mut Random) -> Vec<u8> {
        b"Password:".to_vec()
    }

    fn process(&mut self, _id: u8, response: &[u8]) -> Result<ServerStep, Refusal> {
        if Secret::new(response) == self.0 {
            Ok(ServerStep::Success(Proven::default()))
        } else {
            Err(Reason::WrongPassword.because("the password differs"))
        }
    }
}

/// A directory with one user, which answers from another thread.
struct Guests;

impl IdentitySource for Guests {
    fn find_user(&self, name: &str, reply: UserReply) {
        let is_guest = name == "guest@example.net";
        let mut user = UserRecord::new(name, &[CLEAR.kind, Type::PEAP, Type::TTLS, Type::PSK]);
        user.password = Some(Secret::new(b"a-guest-password"));
        std::thread::spawn(move || reply.send(is_guest.then_some(user)));
    }
}

fn main() -> ExitCode {
    method::register(CLEAR).expect("no other method has this type or keyword");
    if std::env::var("PROGRAM").is_ok_and(|program| program == "pac") {
        panalab_pac::main()
    } else {
        panalab_aaa::main_with(Guests)
    }
}
