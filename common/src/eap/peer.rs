//! The EAP peer (RFC 4137 §4): one conversation, with one method.

use super::deviations::{reused_identifier, success_identifier};
use super::method::{Decision, PeerMethod};
use super::{Keys, Packet, Type};
use crate::deviation::Deviation;
use crate::refusal::Refusal;

/// Makes the EAP peer for each authentication.
pub type NewPeer = Box<dyn FnMut() -> Result<Peer, Refusal> + Send>;

/// What the lower layer does with a request.
#[derive(Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Reply {
    /// Sends this response.
    Response(Vec<u8>),
    /// The request was a retransmission, and this is the response that it had before.
    Repeated(Vec<u8>),
    /// A response, and a message from the server for the user.
    Notified(Vec<u8>, String),
    /// Sends nothing.
    Discard,
}

/// One EAP conversation, from the peer's side.
pub struct Peer {
    identity: String,
    method: Box<dyn PeerMethod>,
    selected: bool,
    refused: Option<Type>,
    last: Option<Exchange>,
    /// Why the last packet was discarded.
    discarded: Option<String>,
    deviation: Option<Deviation>,
    successor: Option<NewPeer>,
}

/// A request, and the response that it got.
struct Exchange {
    id: u8,
    kind: Type,
    data: Vec<u8>,
    response: Vec<u8>,
}

impl Peer {
    /// `identity` is its answer to an Identity request.
    pub fn new(identity: &str, method: Box<dyn PeerMethod>) -> Self {
        Self {
            identity: identity.to_owned(),
            method,
            selected: false,
            refused: None,
            last: None,
            discarded: None,
            deviation: None,
            successor: None,
        }
    }

    /// Lets the authenticator begin anew with an Identity request, as it does when its server has died (RFC 4137's
    /// `eapRestart`, for which neither PANA nor 802.1X has a message of its own).
    pub fn restartable(self, successor: NewPeer) -> Self {
        Self { successor: Some(successor), ..self }
    }

    /// Takes a whole EAP packet. Before the reply is sent, [`Self::take_deviation`] says whether the packet broke a rule.
    pub fn receive(&mut self, packet: &[u8]) -> Reply {
        let Ok(Packet::Request { id, kind, data }) = Packet::parse(packet) else {
            self.discarded = Some("it is not a well-formed EAP Request".into());
            return Reply::Discard;
        };
        let same_id = self.last.as_ref().filter(|last| last.id == id);
        if let Some(last) = same_id.filter(|last| last.kind == kind && last.data == data) {
            return Reply::Repeated(last.response.clone());
        }
        let deviation = same_id.map(|_| reused_identifier(id, kind));
        if kind == Type::IDENTITY
            && self.selected
            && let Some(Ok(fresh)) = self.successor.as_mut().map(|successor| successor())
        {
            *self = fresh;
        }
        let (response_kind, answer) = match self.answer(id, kind, data) {
            Ok(answer) => answer,
            Err(why) => {
                self.discarded = Some(why);
                return Reply::Discard;
            }
        };
        let response = Packet::Response { id, kind: response_kind, data: &answer }.to_bytes();
        self.last = Some(Exchange { id, kind, data: data.to_vec(), response: response.clone() });
        (self.discarded, self.deviation) = (None, deviation.or(self.method.take_deviation()));
        match kind {
            Type::NOTIFICATION => Reply::Notified(response, String::from_utf8_lossy(data).into_owned()),
            _ => Reply::Response(response),
        }
    }

    /// Whether the conversation may end in success now. `packet` is the EAP packet that came with the lower layer's own
    /// word of success, if one did. A Success before the method has finished is refused (RFC 3748 §4.2).
    pub fn accepts_success(&self, packet: Option<&[u8]>) -> bool {
        let fits = |packet| match (Packet::parse(packet), &self.last) {
            // RFC 4137 §8.3.
            (Ok(Packet::Success { id }), Some(last)) => id == last.id || id == last.id.wrapping_add(1),
            _ => false,
        };
        matches!(self.method.decision(), Decision::Success(_)) && packet.is_none_or(fits)
    }

    /// Notes why a success was discarded that [`Self::accepts_success`] has not passed.
    #[doc(hidden)]
    pub fn discard_success(&mut self) {
        self.discarded = Some(match (self.accepts_success(None), self.method.awaited()) {
            (true, _) => "it claims success, but is not an EAP Success with the Identifier of our last Response".into(),
            (false, Some(awaited)) => format!("it claims success before the method has finished: {awaited}"),
            (false, None) => "it claims success before the method has finished".into(),
        });
    }

    /// The deviation in the request that was last answered, if it had one.
    pub fn take_deviation(&mut self) -> Option<Deviation> {
        self.deviation.take()
    }

    /// The deviations in a success that [`Self::accepts_success`] has passed.
    pub fn deviations_in_success(&self, packet: Option<&[u8]>) -> impl Iterator<Item = Deviation> + use<> {
        let identifier = packet.zip(self.last.as_ref()).and_then(|(packet, last)| success_identifier(packet, last.id));
        identifier.into_iter().chain(self.method.deviation_in_success())
    }

    /// Why the last packet was discarded, if it was.
    #[doc(hidden)]
    pub fn discarded_because(&self) -> Option<&str> {
        self.discarded.as_deref()
    }

    /// The keys, once the method has authenticated the server.
    pub fn keys(&self) -> Option<&Keys> {
        match self.method.decision() {
            Decision::Success(keys) => keys.as_ref(),
            _ => None,
        }
    }

    /// The type of its method.
    pub fn method(&self) -> Type {
        self.method.kind()
    }

    /// The method's name for people, with its version once that is known.
    pub fn description(&self) -> String {
        self.method.describe()
    }

    /// Why the method failed, if it knows.
    pub fn failure(&self) -> Option<&Refusal> {
        match self.method.decision() {
            Decision::Failure(refusal) => Some(refusal),
            _ => None,
        }
    }

    /// Whether any method was offered.
    #[doc(hidden)]
    pub fn has_met_a_server(&self) -> bool {
        self.selected || self.refused.is_some()
    }

    /// What can be told about a rejection from how far the conversation got.
    #[doc(hidden)]
    pub fn progress(&self) -> String {
        let ours = self.method.kind();
        match (self.selected, self.refused) {
            (true, _) if self.method.is_accepted() => "the server accepted our credentials, and access was refused after that; the log of the server or of the NAS has the cause".into(),
(true, _) => self.method.rejection_hint().to_owned(),
            (false, Some(offered)) => format!(
                "the server offered {} and would not change to {}: the user is unknown or may not use this method, or the server lacks it",
                offered.method_name(),
                ours.method_name()
            ),
            (false, None) => {
                "no method began, and the NAS's log has the cause; often the user is unknown, the realm has no route, or its server is down or busy".into()
            }
        }
    }

    /// The type and the data of the response, or why there is none.
    fn answer(&mut self, id: u8, kind: Type, data: &[u8]) -> Result<(Type, Vec<u8>), String> {
        let ours = self.method.kind();
        match kind {
            Type::NOTIFICATION => Ok((kind, Vec::new())),
            _ if kind == ours || !self.selected && self.method.change_to(kind) => {
                let answer = self.method.process(id, data).ok_or_else(|| match self.method.ignored_because() {
                    Some(why) => why.to_owned(),
                    None => format!("{} found it malformed or out of turn", kind.method_name()),
                })?;
                self.selected = true;
                Ok((kind, answer))
            }
            // RFC 3748 §2.1: once a method has begun, no other type may be asked for.
            _ if self.selected => Err(format!("it is of type {kind}, and {} has begun", ours.method_name())),
            Type::IDENTITY => Ok((kind, self.identity.as_bytes().to_vec())),
            Type(0) | Type::NAK => Err(format!("no Request can be of type {kind}")),
            // RFC 3748 §5.7: a peer without expanded types answers them with the legacy Nak too.
            _ => {
                self.refused = Some(kind);
                Ok((Type::NAK, vec![ours.0]))
            }
        }
    }
}
