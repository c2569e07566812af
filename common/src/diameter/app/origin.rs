//! The beginning of a message, made without the node.

use std::sync::Arc;

use super::session::NO_STATE_MAINTAINED;
use crate::diameter::node::Settings;
use crate::diameter::{Application, Builder, Command, Dictionary, Experimental, Flags, Header, Message, Status, avp};

/// A node's name, with which any thread can build its messages.
#[derive(Clone, Debug)]
pub struct Origin {
    pub host: Arc<str>,
    pub realm: Arc<str>,
    pub dictionary: Arc<Dictionary>,
}

/// Whom a request is for, and about.
#[derive(Clone, Copy, Debug)]
pub struct Target<'a> {
    pub application: Application,
    pub realm: &'a str,
    pub host: Option<&'a str>,
    pub user: &'a str,
}

impl Origin {
    pub fn of(node: &Settings) -> Self {
        Self { host: node.host.as_str().into(), realm: node.realm.as_str().into(), dictionary: node.dictionary.clone() }
    }

    /// A Session-Id, which `serial` tells from all others of this host.
    pub fn session(&self, serial: u64) -> String {
        format!("{};{};{}", self.host, serial >> 32, serial as u32)
    }

    pub fn request(&self, command: Command, session: &str, target: Target<'_>) -> Builder {
        let (flags, application) = (Flags::REQUEST | Flags::PROXIABLE, target.application);
        self.begin(Header { flags, command, application, hop_by_hop: 0, end_to_end: 0 }, session.as_bytes())
            .bytes(avp::DESTINATION_REALM, target.realm)
            .each(avp::DESTINATION_HOST, target.host)
            .each(avp::USER_NAME, Some(target.user).filter(|user| !user.is_empty()))
    }

    pub fn answer(&self, request: &Message, status: impl Into<Status>) -> Builder {
        self.begin(request.header.answer(), request.data(avp::SESSION_ID).unwrap_or_default()).status(status.into())
    }

    fn begin(&self, header: Header, session: &[u8]) -> Builder {
        let (message, id) =
            (Builder::new(&self.dictionary, header).bytes(avp::SESSION_ID, session), header.application.0);
        let message = match header.application {
            Application::SWX | Application::CX => message
                .group(avp::VENDOR_SPECIFIC_APPLICATION_ID, |group| {
                    group.number(avp::VENDOR_ID, Experimental::VENDOR).number(avp::AUTH_APPLICATION_ID, id)
                })
                .number(avp::AUTH_SESSION_STATE, NO_STATE_MAINTAINED),
            _ if header.command == Command::ACCOUNTING => message.number(avp::ACCT_APPLICATION_ID, id),
            _ => message.number(avp::AUTH_APPLICATION_ID, id),
        };
        message.bytes(avp::ORIGIN_HOST, &*self.host).bytes(avp::ORIGIN_REALM, &*self.realm)
    }

    /// Makes a builder from a stored message, so that the message can be sent.
    pub fn copy(&self, message: &Message) -> Builder {
        Builder::copying(&self.dictionary, message.header, message)
    }
}
