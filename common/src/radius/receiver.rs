//! The server's side: verifies requests, recognises their copies, and signs their answers (RFC 2865 §3, RFC 5080 §2.2).

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Instant;

use super::{
    Attribute, AttributeList, Attributes, Authenticator, Builder, Client, ClientId, Clients, Code, Dictionary, Discard,
    Packet, Replies, Sighting, Transport,
};
use crate::deviation::Deviation;
use crate::eap;
use crate::pki::Names;
use crate::refusal::Refusal;

/// The way by which a packet came, and its answer goes back.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Path {
    pub transport: Transport,
    pub local: SocketAddr,
    pub remote: SocketAddr,
}

/// A request that has been verified. Its copies get no answer until it is answered or forgotten.
#[derive(Clone, Debug)]
pub struct Request {
    pub code: Code,
    pub path: Path,
    pub client: Arc<Client>,
    /// With their hidden values revealed.
    pub attributes: AttributeList,
    pub id: u8,
    pub authenticator: Authenticator,
}

/// What a packet turns out to be.
#[derive(Debug)]
pub enum Arrival {
    /// With what has been corrected in its attributes.
    New(Request, Option<Deviation>),
    /// A copy of a request that is still being served.
    Waiting,
    /// A copy of a request that has had this answer.
    Answered(Vec<u8>),
}

pub struct Receiver {
    pub clients: Clients,
    pub dictionary: Arc<Dictionary>,
    replies: Replies,
}

impl Receiver {
    pub fn new(clients: Clients, dictionary: Arc<Dictionary>) -> Self {
        Self { clients, dictionary, replies: Replies::default() }
    }

    /// `names` are those in the sender's certificate.
    pub fn receive(
        &mut self,
        now: Instant,
        path: Path,
        names: Option<&Names>,
        packet: &Packet<'_>,
    ) -> Result<Arrival, Discard> {
        let client = self.verify(path, names, packet)?.clone();
        // RFC 5997 §4.2: the answer to a Status-Server is not kept.
        if packet.code != Code::STATUS_SERVER {
            match self.replies.sight(now, path.remote, packet) {
                Sighting::First => self.replies.keep(path.remote, (packet.id, packet.authenticator), &[]),
                Sighting::Waiting => return Ok(Arrival::Waiting),
                Sighting::Answered(reply) => return Ok(Arrival::Answered(reply.to_vec())),
            }
        }
        let revealed = packet.revealed(&client.secret, None, &self.dictionary);
        let (trimmed, deviation) = revealed.iter().unterminated().unzip();
        let mut attributes = trimmed.map_or(revealed, AttributeList::from);
        // RFC 2865 §2.3: the challenge must be spelled out before the request gets another authenticator.
        if attributes.iter().has(Attribute::CHAP_PASSWORD) && !attributes.iter().has(Attribute::CHAP_CHALLENGE) {
            attributes.push(Attribute::CHAP_CHALLENGE, packet.authenticator);
        }
        let (code, id, authenticator) = (packet.code, packet.id, *packet.authenticator);
        Ok(Arrival::New(Request { code, path, client, attributes, id, authenticator }, deviation))
    }

    /// Signs an answer, and keeps it for the request's copies. It fails if the answer does not fit a packet.
    pub fn answer(&mut self, request: &Request, answer: Builder) -> Result<Vec<u8>, Refusal> {
        let bytes = request.sign(answer, &self.dictionary)?;
        if request.code != Code::STATUS_SERVER {
            self.replies.keep(request.path.remote, (request.id, &request.authenticator), &bytes);
        }
        Ok(bytes)
    }

    /// Lets a copy of a request that has had no answer be served.
    pub fn forget(&mut self, request: &Request) {
        self.replies.forget(request.path.remote, (request.id, &request.authenticator));
    }

    fn verify(&self, path: Path, names: Option<&Names>, packet: &Packet<'_>) -> Result<&Arc<Client>, Discard> {
        let first = self.clients.find(path.remote.ip(), path.transport, names).ok_or(Discard::Stranger)?;
        let check = |client: &Client| match packet.verify_request(&client.secret) {
            // Only a proxy sends Proxy-State, and the forgery of an answer needs one. TLS rules that forgery out.
            Err(Discard::Unsigned)
                if !client.requires_message_authenticator
                    && path.transport != Transport::Tls
                    && packet.attributes.has(Attribute::PROXY_STATE) =>
            {
                Err(Discard::UnsignedProxyState)
            }
            verified => packet.waive_signature(verified, !client.requires_message_authenticator),
        };
        check(first).map(|()| first).or_else(|discard| {
            // Several of our servers may share an address, and have different secrets.
            let is_twin = |other: &&Arc<Client>| {
                (other.network, other.transport, &other.certificate_name)
                    == (first.network, first.transport, &first.certificate_name)
            };
            let mut twins = self.clients.iter().filter(is_twin).skip(1);
            twins.find(|twin| check(twin).is_ok()).ok_or(discard)
        })
    }
}

impl Request {
    pub fn iter(&self) -> Attributes<'_> {
        self.attributes.iter()
    }

    /// Ends an answer with the request's Proxy-State, and signs it.
    pub fn sign(&self, answer: Builder, dictionary: &Dictionary) -> Result<Vec<u8>, Refusal> {
        let answer = answer.each(Attribute::PROXY_STATE, self.iter().values(Attribute::PROXY_STATE));
        answer.hiding(dictionary).answer(self.id, &self.authenticator, &self.client.secret)
    }

    pub fn client_id(&self) -> ClientId {
        self.client.id(self.path.remote.ip())
    }

    /// Whether it can begin a login: it has no EAP packet, an empty one, or an Identity response.
    pub fn begins_login(&self) -> bool {
        self.iter().get(Attribute::EAP_MESSAGE).is_none_or(|start| match start {
            [code, _, _, _, kind, ..] => {
                (eap::Code(*code), eap::Type(*kind)) == (eap::Code::RESPONSE, eap::Type::IDENTITY)
            }
            other => other.is_empty(),
        })
    }

    /// The Access-Reject for this request. RFC 3579 §2.6.3: a request with EAP gets a Failure, or its client would not
    /// learn of the end. That is `eap_failure` if it is one, and otherwise one of our own.
    pub fn rejection(&self, eap_failure: Option<&[u8]>) -> Builder {
        let reject = Builder::new(Code::ACCESS_REJECT);
        let Some(start) = self.iter().get(Attribute::EAP_MESSAGE) else { return reject };
        let is_failure =
            |packet: &&[u8]| packet.len() == 4 && matches!(eap::Packet::parse(packet), Ok(eap::Packet::Failure { .. }));
        let own = eap::Packet::Failure { id: start.get(1).copied().unwrap_or(0) }.to_bytes();
        reject.eap(eap_failure.filter(is_failure).unwrap_or(&own))
    }

    /// The ACK or the NAK for this Disconnect-Request or CoA-Request (RFC 5176 §3).
    pub fn acknowledgement(&self, outcome: Result<(), super::ErrorCause>) -> Builder {
        Builder::new(Code(self.code.0 + if outcome.is_ok() { 1 } else { 2 }))
            .numbers(Attribute::ERROR_CAUSE, outcome.err().map(|cause| cause.0))
            .each(Attribute::STATE, self.iter().values(Attribute::STATE))
    }
}
