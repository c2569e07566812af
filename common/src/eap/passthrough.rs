//! The pass-through authenticator (RFC 4137 §7). It asks for the identity, and from then on reads headers only.

use super::deviations::{conflicting_result, reused_identifier, success_identifier};
use super::{Packet, Type};
use crate::deviation::Deviation;
use crate::refusal::{Reason, Refusal};

/// One EAP conversation, as a NAS sees it.
#[derive(Debug)]
pub struct PassThrough {
    awaiting: Awaiting,
    id: u8,
    /// The type of the last Request, unless there has been none.
    kind: Option<Type>,
}

#[derive(Debug, PartialEq, Eq)]
enum Awaiting {
    Identity,
    Peer,
    Server,
}

/// A response to hand to the server.
#[derive(Debug, PartialEq, Eq)]
pub enum Forward<'a> {
    /// The first one, with the identity that it holds.
    Identity(&'a [u8]),
    Next,
}

impl PassThrough {
    /// Begins a conversation, and gives the Identity request to send.
    pub fn start(id: u8) -> (Self, Vec<u8>) {
        let request = Packet::Request { id, kind: Type::IDENTITY, data: &[] };
        (Self::after_request(id), request.to_bytes())
    }

    /// Joins a conversation in which someone else has asked for the identity, with this Identifier.
    pub fn after_request(id: u8) -> Self {
        Self { awaiting: Awaiting::Identity, id, kind: Some(Type::IDENTITY) }
    }

    /// Begins a conversation in which the server speaks first.
    pub fn without_identity() -> Self {
        Self { awaiting: Awaiting::Server, id: 0, kind: None }
    }

    /// An Identifier that the peer will not take for a repetition.
    pub fn next_id(&self) -> u8 {
        self.id.wrapping_add(1)
    }

    pub fn awaits_identity(&self) -> bool {
        self.awaiting == Awaiting::Identity
    }

    /// Checks a packet from the peer (RFC 4072 §2.4). `None` means that it is silently discarded.
    pub fn check_response<'a>(&mut self, packet: &'a [u8]) -> Option<Forward<'a>> {
        let Ok(Packet::Response { id, kind, data }) = Packet::parse(packet) else { return None };
        let forward = match self.awaiting {
            _ if id != self.id => return None,
            Awaiting::Identity if kind == Type::IDENTITY => Forward::Identity(data),
            Awaiting::Peer => Forward::Next,
            _ => return None,
        };
        self.awaiting = Awaiting::Server;
        Some(forward)
    }

    /// Checks a packet with which the server continues the conversation, and gives its deviation if it has one. Only
    /// the peer can tell a repeated Request from a new one of the same type.
    pub fn check_request(&mut self, packet: &[u8]) -> Result<Option<Deviation>, Refusal> {
        let Ok(Packet::Request { id, kind, .. }) = Packet::parse(packet) else {
            return Err(Reason::ProtocolError.because("the server asked for another round without an EAP Request"));
        };
        let is_reused = id == self.id && self.kind.is_some_and(|last| last != kind);
        (self.id, self.kind, self.awaiting) = (id, Some(kind), Awaiting::Peer);
        Ok(is_reused.then(|| reused_identifier(id, kind)))
    }

    /// The deviation in the packet with which the server accepts, if it has one.
    pub fn check_success(&self, packet: &[u8]) -> Option<Deviation> {
        success_identifier(packet, self.id).or_else(|| conflicting_result(packet, true))
    }

    /// The deviation in the packet with which the server rejects, if it has one.
    pub fn check_failure(&self, packet: &[u8]) -> Option<Deviation> {
        conflicting_result(packet, false)
    }

    /// A Success, for a server that accepted without sending one.
    pub fn success(&self) -> Vec<u8> {
        Packet::Success { id: self.id }.to_bytes()
    }

    /// A Failure, for when no server sent one.
    pub fn failure(&self) -> Vec<u8> {
        Packet::Failure { id: self.id }.to_bytes()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn response(id: u8, kind: Type) -> Vec<u8> {
        Packet::Response { id, kind, data: b"alice" }.to_bytes()
    }

    #[test]
    fn only_the_one_response_to_the_open_request_passes() {
        let (mut nas, request) = PassThrough::start(5);
        assert_eq!(request, [1, 5, 0, 5, 1]);
        for wrong in [response(4, Type::IDENTITY), response(5, Type::MD5), request] {
            assert_eq!(nas.check_response(&wrong), None);
        }
        assert_eq!(nas.check_response(&response(5, Type::IDENTITY)), Some(Forward::Identity(b"alice")));
        assert_eq!(nas.check_response(&response(5, Type::IDENTITY)), None);

        nas.check_request(&[1, 6, 0, 5, 99]).unwrap();
        assert_eq!(nas.check_response(&response(6, Type(99))), Some(Forward::Next));
    }

    #[test]
    fn a_server_cannot_continue_with_a_success() {
        let (mut nas, _) = PassThrough::start(5);
        assert_eq!(nas.check_request(&[3, 5, 0, 4]).unwrap_err().reason, Reason::ProtocolError);
    }
}
