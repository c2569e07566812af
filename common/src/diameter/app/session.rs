//! What every authorization session has: its terms, and the messages that end or renew it (RFC 6733 §8).

use std::time::Duration;

use crate::diameter::node::Node;
use crate::diameter::{Application, AvpId, Builder, Command, Message, avp};

const NO_STATE_MAINTAINED: u32 = 1;
const AUTHORIZE_AUTHENTICATE: u32 = 1;

registry! {
    /// Why a session ended (RFC 6733 §8.15).
    TerminationCause(u32) {
        LOGOUT = 1 "DIAMETER_LOGOUT",
        SERVICE_NOT_PROVIDED = 2 "DIAMETER_SERVICE_NOT_PROVIDED",
        BAD_ANSWER = 3 "DIAMETER_BAD_ANSWER",
        ADMINISTRATIVE = 4 "DIAMETER_ADMINISTRATIVE",
        LINK_BROKEN = 5 "DIAMETER_LINK_BROKEN",
        AUTH_EXPIRED = 6 "DIAMETER_AUTH_EXPIRED",
        USER_MOVED = 7 "DIAMETER_USER_MOVED",
        SESSION_TIMEOUT = 8 "DIAMETER_SESSION_TIMEOUT",
    }
}

/// Whether the server remembers a session, and so must be told of its end (RFC 6733 §8.11).
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum State {
    #[default]
    Maintained,
    NotMaintained,
}

/// On what terms access is granted.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Terms {
    /// Until the user must authenticate again.
    pub lifetime: Option<Duration>,
    /// How long after that the server still keeps the session.
    pub grace: Option<Duration>,
    /// Until the session ends, however often it is renewed.
    pub timeout: Option<Duration>,
    pub state: State,
}

impl Terms {
    pub fn read(answer: &Message) -> Self {
        let stateless = answer.number(avp::AUTH_SESSION_STATE) == Some(NO_STATE_MAINTAINED);
        Self {
            lifetime: Self::lifetime(answer),
            grace: seconds(answer, avp::AUTH_GRACE_PERIOD, 0),
            timeout: seconds(answer, avp::SESSION_TIMEOUT, 0),
            state: if stateless { State::NotMaintained } else { State::Maintained },
        }
    }

    /// The Authorization-Lifetime of an answer, or the hint in a request.
    pub fn lifetime(message: &Message) -> Option<Duration> {
        seconds(message, avp::AUTHORIZATION_LIFETIME, u32::MAX)
    }

    pub fn add_to(&self, answer: Builder) -> Builder {
        // RFC 6733 §8.13: the lifetime may not be the longer of the two.
        let lifetime = self.lifetime.and(self.access_time());
        answer
            .seconds(avp::AUTHORIZATION_LIFETIME, lifetime)
            .seconds(avp::AUTH_GRACE_PERIOD, lifetime.and(self.grace))
            .numbers(avp::RE_AUTH_REQUEST_TYPE, lifetime.map(|_| AUTHORIZE_AUTHENTICATE))
            .seconds(avp::SESSION_TIMEOUT, self.timeout)
            .number(avp::AUTH_SESSION_STATE, u32::from(self.state == State::NotMaintained))
    }

    /// How long access lasts without another authentication.
    pub fn access_time(&self) -> Option<Duration> {
        self.lifetime.into_iter().chain(self.timeout).min()
    }
}

/// RFC 6733 §8.9 and §8.13: each AVP has its own value for "no limit".
fn seconds(message: &Message, id: AvpId, unlimited: u32) -> Option<Duration> {
    message.number(id).filter(|seconds| *seconds != unlimited).map(|seconds| Duration::from_secs(seconds.into()))
}

/// Whom a request of a session is for, and about.
#[derive(Clone, Copy, Debug)]
pub struct Address<'a> {
    pub application: Application,
    pub session: &'a str,
    pub realm: &'a str,
    pub host: Option<&'a str>,
    pub user: &'a str,
}

impl Address<'_> {
    /// STR.
    pub fn termination<T>(&self, node: &Node<T>, cause: TerminationCause) -> Builder {
        self.request(node, Command::SESSION_TERMINATION).number(avp::TERMINATION_CAUSE, cause.0)
    }

    /// RAR.
    pub fn reauthentication<T>(&self, node: &Node<T>) -> Builder {
        self.request(node, Command::RE_AUTH).number(avp::RE_AUTH_REQUEST_TYPE, AUTHORIZE_AUTHENTICATE)
    }

    /// ASR.
    pub fn abort<T>(&self, node: &Node<T>) -> Builder {
        self.request(node, Command::ABORT_SESSION)
    }

    pub(super) fn request<T>(&self, node: &Node<T>, command: Command) -> Builder {
        node.request(command, self.application, self.session)
            .bytes(avp::DESTINATION_REALM, self.realm)
            .each(avp::DESTINATION_HOST, self.host)
            .number(avp::AUTH_APPLICATION_ID, self.application.0)
            .each(avp::USER_NAME, Some(self.user).filter(|user| !user.is_empty()))
            .number(avp::ORIGIN_STATE_ID, node.state_id())
    }
}
