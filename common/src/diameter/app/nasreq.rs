//! Logins without EAP in the NAS application (RFC 7155 §3.1, §3.2).

use super::eap::AUTHORIZE_AUTHENTICATE;
use super::session::ClientSession;
use crate::diameter::node::Node;
use crate::diameter::{Builder, Command, avp};

/// An AA-Request, to which the caller adds the attributes that prove the password.
pub fn request<T>(node: &Node<T>, client: &ClientSession, session: &str, user: &str) -> Builder {
    client
        .request(node, Command::AA, session, user)
        .number(avp::AUTH_REQUEST_TYPE, AUTHORIZE_AUTHENTICATE)
        .each(avp::STATE, &client.state)
}
