//! The backend authenticator (RFC 4137 §6): one conversation, on the server.

use std::collections::VecDeque;

use rand::RngExt;

use super::method::{Inner, PasswordCheck, Proven, ServerMethod, ServerStep, sim};
use super::{Keys, Packet, Type};
use crate::Random;
use crate::refusal::{Reason, Refusal};

/// RFC 4072 §2.4 recommends five.
const MAX_INVALID_PACKETS: u8 = 5;
/// Enough for a 64 KiB flight in fragments of a hundred bytes.
const MAX_ROUNDS: u16 = 1024;
/// RFC 3748 §3.1: no larger packet can be counted on to pass.
const MAX_IDENTITY: usize = 1020;

/// What a server knows about its users.
pub trait Policy {
    /// What to offer someone who gives this identity.
    fn offer(&self, identity: &str) -> Result<Offer, Refusal>;

    /// Begins a method from that offer. No packet that it sends may be longer than `mtu`.
    fn begin(&self, identity: &str, method: Type, mtu: usize) -> Result<Box<dyn ServerMethod>, Refusal>;

    /// Why this identity cannot have any of the methods that it asked for in a Nak.
    fn refuse(&self, identity: &str, wanted: &[Type]) -> Refusal;

    /// The method to propose at once to a peer whose identity the NAS has not asked for, in place of asking ourselves.
    fn first_method(&self) -> Option<Type> {
        None
    }
}

/// The methods that an identity may use, best first.
#[derive(Debug, Default)]
pub struct Offer {
    /// Their types.
    pub methods: VecDeque<Type>,
    /// Shown to the user before the first method.
    pub notification: Option<String>,
}

impl Offer {
    /// These methods, and no notification.
    pub fn of(methods: impl IntoIterator<Item = Type>) -> Self {
        Self { methods: methods.into_iter().collect(), notification: None }
    }
}

/// What the server sends next.
#[derive(Debug)]
#[non_exhaustive]
pub enum Step {
    /// This packet.
    Request(Vec<u8>),
    /// The response was invalid, and this is the request that is still open.
    Reissue(Vec<u8>),
    /// Nothing, until [`Authenticator::supply`] has been given the answer.
    #[doc(hidden)]
    Ask(sim::Query),
    /// Nothing, until [`Authenticator::resume`] is called. The method is about to look up this name.
    #[doc(hidden)]
    FindUser(String),
    /// Nothing, until the password has been checked and [`Authenticator::resume`] is called.
    #[doc(hidden)]
    CheckPassword(PasswordCheck),
    /// [`Authenticator::success`].
    Success(Authenticated),
    /// [`Authenticator::failure`].
    Failure(Refusal),
}

/// Who was authenticated, and how.
#[derive(Debug)]
#[non_exhaustive]
pub struct Authenticated {
    /// The name that the method proved, which need not be the identity first given.
    pub name: String,
    /// The method that proved it.
    pub method: Type,
    /// Those that the method made.
    pub keys: Option<Keys>,
    #[doc(hidden)]
    pub inner: Option<Inner>,
    /// The client's own certificate, in DER.
    #[doc(hidden)]
    pub certificate: Option<Vec<u8>>,
    /// It took the word of an earlier authentication.
    pub is_resumed: bool,
}

enum State {
    Identity,
    Notification,
    /// The first request of a method is out, so a Nak may still come (RFC 3748 §5.3.1).
    Proposed(Box<dyn ServerMethod>),
    Continue(Box<dyn ServerMethod>),
    Done,
}

/// One EAP conversation, from the server's side.
pub struct Authenticator {
    state: State,
    identity: String,
    untried: VecDeque<Type>,
    mtu: usize,
    id: u8,
    request: Option<(Type, Vec<u8>)>,
    rounds: u16,
    invalid: u8,
}

impl Authenticator {
    /// No packet that it sends is longer than `mtu`.
    pub fn new(mtu: usize) -> Self {
        Self {
            state: State::Identity,
            identity: String::new(),
            untried: VecDeque::new(),
            mtu,
            id: 0,
            request: None,
            rounds: 0,
            invalid: 0,
        }
    }

    /// The identity that the peer gave, which nothing has proven.
    pub fn identity(&self) -> &str {
        &self.identity
    }

    /// Whether the next packet is expected to be the first of a conversation.
    pub fn is_fresh(&self) -> bool {
        self.request.is_none()
    }

    /// Whether the request that is out is of this type.
    pub(crate) fn awaits(&self, wanted: Type) -> bool {
        self.request.as_ref().is_some_and(|(kind, _)| *kind == wanted)
    }

    /// Whether the request that is out would begin a method with public-key operations.
    #[doc(hidden)]
    pub fn proposes_costly_method(&self) -> bool {
        matches!(&self.state, State::Proposed(method) if method.is_costly())
    }

    /// Whether [`Self::receive`] would make such operations for this packet.
    #[doc(hidden)]
    pub fn would_be_costly(&self, packet: &[u8]) -> bool {
        let (State::Proposed(method) | State::Continue(method)) = &self.state else { return false };
        matches!(Packet::parse(packet), Ok(Packet::Response { kind, data, .. }) if kind != Type::NAK && method.would_be_costly(data))
    }

    /// Why the conversation is going to fail, if that is settled.
    pub fn refusal(&self) -> Option<Refusal> {
        if let State::Proposed(method) | State::Continue(method) = &self.state { method.refusal() } else { None }
    }

    /// The packet that ends the conversation in success.
    pub fn success(&self) -> Vec<u8> {
        Packet::Success { id: self.id }.to_bytes()
    }

    /// The packet that ends the conversation in failure.
    pub fn failure(&self) -> Vec<u8> {
        Packet::Failure { id: self.id }.to_bytes()
    }

    /// Takes the peer's next packet. The first may be empty, which asks us to begin (RFC 4072 §2.2), or the answer to
    /// an Identity request that the pass-through authenticator sent by itself.
    pub fn receive(&mut self, packet: &[u8], policy: &dyn Policy, random: &mut Random) -> Step {
        self.advance(packet, policy, random).unwrap_or_else(|refusal| {
            self.state = State::Done;
            Step::Failure(refusal)
        })
    }

    /// Takes the answer to a [`Step::Ask`].
    #[doc(hidden)]
    pub fn supply(&mut self, finding: Result<sim::Finding, Refusal>) -> Step {
        self.continue_method(|method, id| method.supply(id, finding))
    }

    /// Continues after a [`Step::FindUser`] or a [`Step::CheckPassword`].
    #[doc(hidden)]
    pub fn resume(&mut self) -> Step {
        self.continue_method(|method, id| method.resume(id))
    }

    /// The identity in this packet, if [`Self::receive`] would ask the policy about it.
    #[doc(hidden)]
    pub fn identity_in<'p>(&self, packet: &'p [u8]) -> Option<&'p str> {
        match (&self.state, Packet::parse(packet)) {
            (State::Identity, Ok(Packet::Response { kind: Type::IDENTITY, data, .. }))
                if data.len() <= MAX_IDENTITY =>
            {
                str::from_utf8(data).ok()
            }
            _ => None,
        }
    }

    fn continue_method(&mut self, call: impl FnOnce(&mut dyn ServerMethod, u8) -> Result<ServerStep, Refusal>) -> Step {
        let (State::Continue(mut method), Some((kind, _))) =
            (std::mem::replace(&mut self.state, State::Done), &self.request)
        else {
            return Step::Failure(Reason::ServerError.because("no method is running"));
        };
        let kind = *kind;
        let step = call(&mut *method, self.id).and_then(|step| self.follow(step, method, kind, State::Continue));
        step.unwrap_or_else(Step::Failure)
    }

    fn advance(&mut self, packet: &[u8], policy: &dyn Policy, random: &mut Random) -> Result<Step, Refusal> {
        self.rounds = self.rounds.saturating_add(1);
        if self.rounds > MAX_ROUNDS {
            return Err(Reason::ProtocolError.because(format!("the conversation ran past {MAX_ROUNDS} rounds")));
        }
        if packet.is_empty() && self.is_fresh() {
            self.id = random.random();
            self.untried.extend(policy.first_method());
            return if self.untried.is_empty() {
                Ok(self.ask(Type::IDENTITY, &[]))
            } else {
                self.propose(policy, random)
            };
        }
        let (id, kind, data) = match Packet::parse(packet) {
            Ok(Packet::Response { id, kind, data }) => (id, kind, data),
            // RFC 4072 §2.8.4: roles cannot be reversed.
            Ok(other) => return Err(Reason::ProtocolError.because(format!("the peer sent an EAP {}", other.code()))),
            Err(malformed) => return self.ignore(&malformed.to_string()),
        };
        if self.is_fresh() {
            self.id = id;
        }
        let asked = self.request.as_ref().map_or(Type::IDENTITY, |(kind, _)| *kind);
        let is_nak = kind == Type::NAK && matches!(self.state, State::Proposed(_));
        if id != self.id || (kind != asked && !is_nak) {
            return self.ignore(&format!("got a {kind} response {id}, but expected {asked} response {}", self.id));
        }
        match std::mem::replace(&mut self.state, State::Done) {
            State::Identity => self.identify(data, policy, random),
            State::Notification => self.propose(policy, random),
            State::Proposed(_) if is_nak => {
                let wanted: Vec<_> = data.iter().copied().map(Type).collect();
                self.untried.retain(|method| wanted.contains(method));
                if self.untried.is_empty() {
                    return Err(policy.refuse(&self.identity, &wanted));
                }
                self.propose(policy, random)
            }
            State::Proposed(mut method) => self.follow(method.process(id, data)?, method, kind, State::Proposed),
            State::Continue(mut method) => self.follow(method.process(id, data)?, method, kind, State::Continue),
            State::Done => Err(Reason::ProtocolError.because("the conversation has ended")),
        }
    }

    fn identify(&mut self, data: &[u8], policy: &dyn Policy, random: &mut Random) -> Result<Step, Refusal> {
        if data.len() > MAX_IDENTITY {
            return Err(Reason::UnknownUser.because(format!("the identity is longer than {MAX_IDENTITY} bytes")));
        }
        let identity = str::from_utf8(data).map_err(|_| Reason::UnknownUser.because("the identity is not UTF-8"))?;
        identity.clone_into(&mut self.identity);
        let offer = policy.offer(identity)?;
        self.untried = offer.methods;
        let Some(text) = offer.notification else { return self.propose(policy, random) };
        self.state = State::Notification;
        let fits = text.floor_char_boundary(self.mtu.saturating_sub(Packet::TYPED_HEADER));
        Ok(self.ask(Type::NOTIFICATION, &text.as_bytes()[..fits]))
    }

    fn propose(&mut self, policy: &dyn Policy, random: &mut Random) -> Result<Step, Refusal> {
        let kind = self.untried.pop_front().ok_or_else(|| policy.refuse(&self.identity, &[]))?;
        let mut method = policy.begin(&self.identity, kind, self.mtu)?;
        let data = method.start(self.id.wrapping_add(1), random);
        self.state = State::Proposed(method);
        Ok(self.ask(kind, &data))
    }

    fn follow(
        &mut self,
        step: ServerStep,
        method: Box<dyn ServerMethod>,
        kind: Type,
        unchanged: fn(Box<dyn ServerMethod>) -> State,
    ) -> Result<Step, Refusal> {
        match step {
            ServerStep::Ask(query) => {
                self.state = State::Continue(method);
                Ok(Step::Ask(query))
            }
            ServerStep::FindUser(name) => {
                self.state = State::Continue(method);
                Ok(Step::FindUser(name))
            }
            ServerStep::CheckPassword(check) => {
                self.state = State::Continue(method);
                Ok(Step::CheckPassword(check))
            }
            ServerStep::Request(data) => {
                self.state = State::Continue(method);
                Ok(self.ask(kind, &data))
            }
            ServerStep::Ignore => {
                self.state = unchanged(method);
                self.ignore(&format!("the EAP-{kind} response is malformed"))
            }
            ServerStep::Success(Proven { name, keys, inner, certificate, is_resumed }) => {
                let name = name.unwrap_or_else(|| self.identity.clone());
                Ok(Step::Success(Authenticated { name, method: kind, keys, inner, certificate, is_resumed }))
            }
        }
    }

    fn ask(&mut self, kind: Type, data: &[u8]) -> Step {
        self.id = self.id.wrapping_add(1);
        let request = Packet::Request { id: self.id, kind, data }.to_bytes();
        self.request = Some((kind, request.clone()));
        Step::Request(request)
    }

    fn ignore(&mut self, fault: &str) -> Result<Step, Refusal> {
        self.invalid = self.invalid.saturating_add(1);
        match &self.request {
            Some((_, request)) if self.invalid < MAX_INVALID_PACKETS => Ok(Step::Reissue(request.clone())),
            _ => Err(Reason::ProtocolError.because(fault)),
        }
    }
}
