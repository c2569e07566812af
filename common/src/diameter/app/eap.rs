//! The Diameter EAP application (RFC 4072): EAP packets between a NAS and a server, and the key at the end.

use super::session::ClientSession;
use crate::access::SessionLifetimes;
use crate::diameter::node::{Node, Request};
use crate::diameter::{Builder, Command, Message, ResultCode, Status, avp};
use crate::eap::{Keys, Type};
use crate::refusal::{Reason, Refusal};
use crate::secret::Secret;

/// The values of Auth-Request-Type (RFC 6733 §8.7).
pub const AUTHENTICATE_ONLY: u32 = 1;
pub const AUTHORIZE_ONLY: u32 = 2;
pub const AUTHORIZE_AUTHENTICATE: u32 = 3;

/// RFC 3748 §7.10.
const LEAST_MSK: usize = 64;

/// DER.
pub fn request<T>(node: &Node<T>, client: &ClientSession, session: &str, user: &str, packet: &[u8]) -> Builder {
    client
        .request(node, Command::DIAMETER_EAP, session, user)
        .number(avp::AUTH_REQUEST_TYPE, AUTHORIZE_AUTHENTICATE)
        .bytes(avp::EAP_PAYLOAD, packet)
        .each(avp::STATE, &client.state)
}

/// Begins a DEA, or an AA-Answer.
pub fn answer<T>(node: &Node<T>, request: &Request, status: impl Into<Status>) -> Builder {
    node.answer(request, status)
        .number(avp::AUTH_APPLICATION_ID, request.message.header.application.0)
        .numbers(avp::AUTH_REQUEST_TYPE, request.message.number(avp::AUTH_REQUEST_TYPE))
}

/// Adds to a DEA the method and the key. The key's name goes only to a NAS that asked (§4.1.4).
pub fn add_success(answer: Builder, request: &Message, method: Type, keys: Option<&Keys>) -> Builder {
    let named = keys.filter(|_| request.data(avp::EAP_KEY_NAME).is_some_and(<[u8]>::is_empty));
    answer
        .each(avp::EAP_MASTER_SESSION_KEY, keys.map(|keys| keys.msk.expose()))
        .each(avp::EAP_KEY_NAME, named.map(|keys| &keys.session_id))
        .bytes(avp::ACCOUNTING_EAP_AUTH_METHOD, u64::from(method.0).to_be_bytes())
}

/// What a DEA or an AA-Answer means to the NAS. The Result-Code alone decides, whatever the EAP packet says (§2.8.2).
#[derive(Debug)]
pub enum Outcome<'a> {
    /// The next request for the peer, or the last one again. In an AA-Answer it is empty.
    Continue(&'a [u8]),
    Accept {
        packet: Option<&'a [u8]>,
        msk: Option<Secret>,
        lifetimes: SessionLifetimes,
    },
    Reject {
        packet: Option<&'a [u8]>,
        refusal: Refusal,
    },
    /// The server may think that it has granted access, so it must be told that it has not (RFC 6733 §8.1).
    Unusable(Refusal),
}

impl<'a> Outcome<'a> {
    pub fn of(answer: &'a Message) -> Self {
        let packet = answer.data(avp::EAP_PAYLOAD);
        let unusable = |text: &str| Self::Unusable(Reason::InvalidMessage.because(text));
        match answer.result() {
            _ if let Err(refusal) = ClientSession::can_keep(answer) => Self::Unusable(refusal),
            Some(ResultCode::MULTI_ROUND_AUTH) => match packet.or(answer.data(avp::EAP_REISSUED_PAYLOAD)) {
                Some(packet) => Self::Continue(packet),
                None if answer.header.command == Command::AA => Self::Continue(&[]),
                None => unusable("the server asked for another round, and sent no EAP packet"),
            },
            Some(ResultCode::SUCCESS) => match answer.data(avp::EAP_MASTER_SESSION_KEY) {
                Some(msk) if msk.len() < LEAST_MSK => {
                    unusable("the server's EAP-Master-Session-Key is shorter than 64 bytes")
                }
                msk => Self::Accept { packet, msk: msk.map(Secret::new), lifetimes: SessionLifetimes::read(answer) },
            },
            Some(code) if code.is_success() => {
                unusable(&format!("the server answered {}, which grants no access", code.0))
            }
            _ => Self::Reject { packet, refusal: answer.refusal() },
        }
    }
}
