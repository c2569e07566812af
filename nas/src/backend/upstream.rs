//! What a session knows of its server, and what the server's answers mean, whichever protocol the server speaks.

use std::borrow::Cow;

use panalab_common::access::SessionLifetimes;
use panalab_common::diameter::app::accounting::AccountingPolicy;
use panalab_common::diameter::app::session;
use panalab_common::diameter::{ResultCode, avp, node};
use panalab_common::radius::{Attribute, requester};
use panalab_common::refusal::{Reason, Refusal};
use panalab_common::secret::Secret;

use super::{diameter, radius};
use crate::vocabulary::Transmission;

/// A session's state toward its server.
pub enum Upstream {
    Diameter(session::ClientSession),
    Radius(Box<radius::Upstream>),
}

pub enum Answer {
    Diameter(node::Answer),
    Radius(requester::Answer),
}

/// Why a request has no answer that the session can use.
pub enum AnswerError {
    /// No server was reached, or an agent answered with a protocol error.
    Unavailable(Refusal),
    /// The answer is malformed or refused as a deviation. The server may have granted access in that answer.
    Unusable(Refusal),
}

/// What an answer means, whichever protocol it came in.
pub enum Outcome<'a> {
    Continue(Cow<'a, [u8]>, Transmission),
    Accept(Box<Granted<'a>>),
    Reject(Option<Cow<'a, [u8]>>, Refusal),
    /// The server may think that it has granted access.
    Unusable(Refusal),
}

pub struct Granted<'a> {
    pub packet: Option<Cow<'a, [u8]>>,
    pub user: Option<&'a str>,
    pub msk: Option<Secret>,
    pub lifetimes: SessionLifetimes,
    pub accounting_policy: Option<AccountingPolicy>,
}

impl From<Refusal> for AnswerError {
    fn from(refusal: Refusal) -> Self {
        match refusal.reason {
            Reason::InvalidMessage | Reason::Deviation => Self::Unusable(refusal),
            _ => Self::Unavailable(refusal),
        }
    }
}

impl Answer {
    /// The refusal, if the server says that it does not know the session.
    pub fn unknown_session(&self) -> Option<Refusal> {
        let Self::Diameter(node::Answer { message, .. }) = self else { return None };
        (message.result() == Some(ResultCode::UNKNOWN_SESSION_ID)).then(|| message.refusal())
    }

    /// Why an answer to an AA-Request ends the session, if it does.
    pub fn denial(&self) -> Option<Refusal> {
        let Self::Diameter(node::Answer { message, .. }) = self else { return None };
        (message.result() != Some(ResultCode::SUCCESS)).then(|| message.refusal())
    }

    pub fn has_filter_rules(&self) -> bool {
        match self {
            Self::Diameter(answer) => answer.message.get(avp::NAS_FILTER_RULE).is_some(),
            Self::Radius(answer) => answer.attributes.iter().has(Attribute::NAS_FILTER_RULE),
        }
    }

    /// The user to whom the answer grants access.
    pub fn user(&self) -> Option<&str> {
        match self {
            Self::Diameter(answer) => diameter::authorized_user(&answer.message),
            Self::Radius(answer) => answer.attributes.iter().text(Attribute::USER_NAME),
        }
    }
}

impl Default for Upstream {
    fn default() -> Self {
        Self::Diameter(session::ClientSession::default())
    }
}

impl Upstream {
    pub fn realm(&self) -> &str {
        match self {
            Self::Diameter(upstream) => &upstream.realm,
            Self::Radius(upstream) => &upstream.realm,
        }
    }

    pub fn server(&self) -> Option<String> {
        match self {
            Self::Diameter(upstream) => upstream.server.as_ref().map(|(host, _)| host.to_string()),
            Self::Radius(upstream) => upstream.server.as_ref().map(|server| server.address.to_string()),
        }
    }

    /// Notes what later requests need from an answer, and says what it means.
    pub fn follow<'a>(&mut self, answer: &'a Answer, has_eap: bool) -> Outcome<'a> {
        match (self, answer) {
            (Self::Diameter(upstream), Answer::Diameter(answer)) => diameter::follow(upstream, answer),
            (Self::Radius(upstream), Answer::Radius(answer)) => upstream.follow(answer, has_eap),
            _ => Outcome::Unusable(Reason::ProtocolError.because("the answer is not in the protocol of its request")),
        }
    }

    /// Lets the next request go to any server of the realm.
    pub fn forget_server(&mut self) {
        match self {
            Self::Diameter(upstream) => upstream.forget_server(),
            Self::Radius(upstream) => **upstream = radius::Upstream::to(&upstream.realm),
        }
    }

    pub fn classes(&self) -> &[Box<[u8]>] {
        match self {
            Self::Diameter(upstream) => &upstream.classes,
            Self::Radius(upstream) => &upstream.classes,
        }
    }

    /// Whether the server keeps a session, and must be told of its end. Only Diameter servers keep sessions.
    pub fn is_held(&self) -> bool {
        matches!(self, Self::Diameter(upstream) if upstream.is_held())
    }

    /// Notes that the server may keep a session, although no usable accept has come.
    pub fn presume_held(&mut self) {
        if let Self::Diameter(upstream) = self {
            upstream.presume_held();
        }
    }

    /// Notes that the server keeps no session any more.
    pub fn revoke(&mut self) {
        if let Self::Diameter(upstream) = self {
            upstream.revoke();
        }
    }
}
