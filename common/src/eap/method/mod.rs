//! EAP methods: one module each, holding both sides, behind two small interfaces (RFC 4137 §4.2, §5.2).
//!
//! A method sees the Type-Data of a packet, never its header.

#[doc(hidden)]
pub mod fuzz;
#[doc(hidden)]
pub mod fuzz_tunnels;
mod gtc;
mod inner;
pub mod md5;
pub(crate) mod mschap;
mod mschapv2;
mod password;
#[doc(hidden)]
pub mod peap;
#[doc(hidden)]
pub mod psk;
mod registry;
#[doc(hidden)]
pub mod sim;
#[doc(hidden)]
pub mod tls;
#[doc(hidden)]
pub mod ttls;

#[doc(hidden)]
pub use inner::{Account, Inner, Login, Lookup};
#[doc(hidden)]
pub use mschap::NtHash;
#[doc(hidden)]
pub use password::{PasswordCheck, SlowCheck, SlowForm, StoredPassword};
#[doc(hidden)]
pub use registry::CredentialKind;
pub use registry::{Method, NewPeerMethod, NewServerMethod, PeerContext, RegistrationError, ServerContext, register};

use super::{Keys, Type};
use crate::Random;
use crate::deviation::Deviation;
use crate::refusal::{Reason, Refusal};

/// The peer's side of a method.
pub trait PeerMethod: Send {
    /// Its EAP type.
    fn kind(&self) -> Type;

    /// Becomes another method that the server proposes, if it is willing to.
    fn change_to(&mut self, _kind: Type) -> bool {
        false
    }

    /// Answers a request. `None` ignores it, and changes nothing.
    fn process(&mut self, id: u8, data: &[u8]) -> Option<Vec<u8>>;

    /// What it has concluded so far.
    fn decision(&self) -> &Decision;

    /// The EAP identity, if the method chooses one itself, as a SIM method does with a pseudonym.
    #[doc(hidden)]
    fn own_identity(&self) -> Option<&str> {
        None
    }

    /// The method's name for a person.
    fn describe(&self) -> String {
        self.kind().method_name()
    }

    /// The likely cause when the server rejects this method without saying why.
    fn rejection_hint(&self) -> &'static str;

    /// Whether the server has said, within the method, that it accepts our credentials.
    #[doc(hidden)]
    fn is_accepted(&self) -> bool {
        false
    }

    /// What the method still lacks when the server claims success too early, if there is more to say than that.
    #[doc(hidden)]
    fn awaited(&self) -> Option<&'static str> {
        None
    }

    /// Why [`Self::process`] has just ignored a request, if there is more to say than that it was malformed.
    #[doc(hidden)]
    fn ignored_because(&self) -> Option<&'static str> {
        None
    }

    /// The rule that the request broke which [`Self::process`] has just answered.
    #[doc(hidden)]
    fn take_deviation(&mut self) -> Option<Deviation> {
        None
    }

    /// The rule that the server breaks if it ends the conversation in success now.
    #[doc(hidden)]
    fn deviation_in_success(&self) -> Option<Deviation> {
        None
    }
}

/// What the peer's method has concluded so far.
#[derive(Debug)]
pub enum Decision {
    /// It has not finished.
    Undecided,
    /// The peer will take the server's word for success.
    Success(Option<Keys>),
    /// It will not, for this reason.
    Failure(Refusal),
}

/// The server's side of a method.
pub trait ServerMethod: Send {
    /// The first request, whose Identifier will be `id`.
    fn start(&mut self, id: u8, random: &mut Random) -> Vec<u8>;

    /// Takes the response to the request whose Identifier was `id`.
    fn process(&mut self, id: u8, data: &[u8]) -> Result<ServerStep, Refusal>;

    /// Takes the answer to its [`ServerStep::Ask`]. `id` is as in the call that asked.
    #[doc(hidden)]
    fn supply(&mut self, _id: u8, _finding: Result<sim::Finding, Refusal>) -> Result<ServerStep, Refusal> {
        Err(Reason::ServerError.because("the method has asked for nothing"))
    }

    /// Makes a method that carries a user's name return [`ServerStep::FindUser`] before it looks the name up.
    #[doc(hidden)]
    fn announce_names(&mut self) {}

    /// Continues after [`ServerStep::FindUser`] or [`ServerStep::CheckPassword`]. `id` is as in the call that returned that step.
    #[doc(hidden)]
    fn resume(&mut self, _id: u8) -> Result<ServerStep, Refusal> {
        Err(Reason::ServerError.because("the method has announced no name"))
    }

    /// Why it is going to fail, when all that is left is to tell the peer. Many peers leave without a last word.
    fn refusal(&self) -> Option<Refusal> {
        None
    }

    /// Whether some of its steps take public-key operations, which a server makes on another thread.
    #[doc(hidden)]
    fn is_costly(&self) -> bool {
        false
    }

    /// Whether this response would lead to such a step.
    #[doc(hidden)]
    fn would_be_costly(&self, _data: &[u8]) -> bool {
        false
    }
}

/// How the server's method goes on.
#[derive(Debug)]
#[non_exhaustive]
pub enum ServerStep {
    /// The Type-Data of the next request.
    Request(Vec<u8>),
    /// The response was malformed, and changed nothing.
    Ignore,
    #[doc(hidden)]
    Ask(sim::Query),
    /// The method is about to look up this name, which the server may first have to fetch.
    #[doc(hidden)]
    FindUser(String),
    /// The method is about to compare a password, which the server must first check against a slow hash or a directory.
    #[doc(hidden)]
    CheckPassword(PasswordCheck),
    /// The peer has proven itself.
    Success(Proven),
}

/// What a method has shown.
#[derive(Debug, Default)]
#[non_exhaustive]
pub struct Proven {
    /// Set when the method proves a name of its own, not the EAP identity.
    pub name: Option<String>,
    /// Set by a method that makes keys.
    pub keys: Option<Keys>,
    #[doc(hidden)]
    pub inner: Option<Inner>,
    /// The client's own certificate, in DER.
    #[doc(hidden)]
    pub certificate: Option<Vec<u8>>,
    /// It took the word of an earlier authentication: a resumed TLS session, or a fast re-authentication.
    pub is_resumed: bool,
}
