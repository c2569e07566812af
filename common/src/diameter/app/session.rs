//! What every authorization session has: its lifetimes, and the messages that end or renew it (RFC 6733 §8).

use std::time::Duration;

use crate::access::{AccessKind, Host, SessionLifetimes, SessionState, TerminationCause};
use crate::diameter::node::{Answer, Node};
use crate::diameter::{Application, Avp, AvpId, Builder, Command, Message, avp};
use crate::refusal::{Reason, Refusal};

// Size limits for the AVPs that a client stores, in bytes including the AVP headers.
const MAX_CLASSES: usize = 8192;
const MAX_STATE: usize = 4096;
const MAX_USER: usize = 1032;

pub(super) const NO_STATE_MAINTAINED: u32 = 1;
// The values of Re-Auth-Request-Type.
pub const AUTHORIZE_ONLY: u32 = 0;
const AUTHORIZE_AUTHENTICATE: u32 = 1;

impl SessionLifetimes {
    pub fn read(answer: &Message) -> Self {
        let stateless = answer.number(avp::AUTH_SESSION_STATE) == Some(NO_STATE_MAINTAINED);
        let lifetimes = Self {
            lifetime: Self::lifetime(answer),
            grace: seconds(answer, avp::AUTH_GRACE_PERIOD, 0),
            timeout: seconds(answer, avp::SESSION_TIMEOUT, 0),
            state: if stateless { SessionState::NotMaintained } else { SessionState::Maintained },
        };
        // 3GPP TS 29.273 §5.1.2.1.1, §7.1.2.1.1: there, Session-Timeout is the time until the next authentication.
        match AccessKind::of(answer.header.application) {
            Some(kind) if kind.is_gateway() => Self { lifetime: lifetimes.access_time(), timeout: None, ..lifetimes },
            _ => lifetimes,
        }
    }

    /// The Authorization-Lifetime of an answer, or the hint in a request.
    pub fn lifetime(message: &Message) -> Option<Duration> {
        seconds(message, avp::AUTHORIZATION_LIFETIME, u32::MAX)
    }

    pub fn add_to(&self, answer: Builder) -> Builder {
        self.add(answer, AUTHORIZE_AUTHENTICATE)
    }

    /// For a session that is renewed without an authentication.
    pub fn add_to_authorization(&self, answer: Builder) -> Builder {
        self.add(answer, AUTHORIZE_ONLY)
    }

    fn add(&self, answer: Builder, renewal: u32) -> Builder {
        // RFC 6733 §8.13: Authorization-Lifetime must not exceed Session-Timeout.
        let lifetime = self.lifetime.and(self.access_time());
        answer
            .seconds(avp::AUTHORIZATION_LIFETIME, lifetime)
            .seconds(avp::AUTH_GRACE_PERIOD, lifetime.and(self.grace))
            .numbers(avp::RE_AUTH_REQUEST_TYPE, lifetime.map(|_| renewal))
            .seconds(avp::SESSION_TIMEOUT, self.timeout)
            .number(avp::AUTH_SESSION_STATE, u32::from(self.state == SessionState::NotMaintained))
    }
}

/// RFC 6733 §8.9 and §8.13: each AVP has its own value for "no limit".
fn seconds(message: &Message, id: AvpId, unlimited: u32) -> Option<Duration> {
    message.number(id).filter(|seconds| *seconds != unlimited).map(|seconds| Duration::from_secs(seconds.into()))
}

const APPLICATIONS: [(AccessKind, Application); 8] = [
    (AccessKind::Network, Application::EAP),
    (AccessKind::TrustedWlan, Application::STA),
    (AccessKind::UntrustedWlan, Application::SWM),
    (AccessKind::PdnConnection, Application::S6B),
    (AccessKind::HomeAgentEap, Application::MIP6_IKE),
    (AccessKind::HomeAgentAuthentication, Application::MIP6_AUTH),
    (AccessKind::HomeAgentAuthorization, Application::NASREQ),
    (AccessKind::IkeSharedKey, Application::IKE_SK),
];

impl AccessKind {
    /// The kind of the sessions that a Diameter application authorizes.
    pub fn of(application: Application) -> Option<Self> {
        APPLICATIONS.into_iter().find_map(|(kind, known)| (known == application).then_some(kind))
    }

    pub fn application(self) -> Application {
        APPLICATIONS.into_iter().find(|(kind, _)| *kind == self).map_or(Application::EAP, |(_, known)| known)
    }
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
    /// RAR.
    pub fn reauthentication<T>(&self, node: &Node<T>) -> Builder {
        self.request(node, Command::RE_AUTH).number(avp::RE_AUTH_REQUEST_TYPE, AUTHORIZE_AUTHENTICATE)
    }

    /// RAR that asks for an AA-Request, and no authentication.
    pub fn reauthorization<T>(&self, node: &Node<T>) -> Builder {
        self.request(node, Command::RE_AUTH).number(avp::RE_AUTH_REQUEST_TYPE, AUTHORIZE_ONLY)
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

/// The state that a client keeps of a session: its server, and the AVPs that it must echo.
#[derive(Debug)]
pub struct ClientSession {
    /// The application of the last authorization.
    pub application: Application,
    pub realm: Box<str>,
    /// The server that answered, and the peer that it answered through.
    pub server: Option<(Box<str>, Host)>,
    /// Echoed in the next request.
    pub(super) state: Option<Box<[u8]>>,
    /// Echoed in every later request (RFC 6733 §8.20).
    pub classes: Box<[Box<[u8]>]>,
    /// The server keeps a session for us, or may.
    is_held: bool,
}

impl Default for ClientSession {
    fn default() -> Self {
        Self::to("")
    }
}

impl ClientSession {
    pub fn to(realm: &str) -> Self {
        let (server, state, classes, is_held) = Default::default();
        Self { application: Application::EAP, realm: realm.into(), server, state, classes, is_held }
    }

    /// Checks that the answer's Class, State and User-Name AVPs are small enough for a NAS to store.
    pub fn can_keep(answer: &Message) -> Result<(), Refusal> {
        let limits = [
            (avp::CLASS, "Class", MAX_CLASSES),
            (avp::STATE, "State", MAX_STATE),
            (avp::USER_NAME, "User-Name", MAX_USER),
        ];
        match limits
            .into_iter()
            .find(|(id, _, most)| answer.all(*id).map(|avp| avp.data.len() + 8).sum::<usize>() > *most)
        {
            Some((_, name, _)) => {
                Err(Reason::InvalidMessage.because(format!("the server's {name} AVPs are too long to keep")))
            }
            None => Ok(()),
        }
    }

    /// Records the answer's server and State, so that the rest of the conversation goes to the same server.
    pub fn follow(&mut self, answer: &Answer) {
        let host = answer.message.text(avp::ORIGIN_HOST).unwrap_or_default();
        if self.server.as_ref().is_none_or(|(known, via)| **known != *host || *via != answer.via) {
            self.server = Some((host.into(), answer.via.clone()));
        }
        self.state = answer.message.data(avp::STATE).filter(|state| state.len() <= MAX_STATE).map(Box::from);
    }

    pub fn grant(&mut self, answer: &Message, lifetimes: &SessionLifetimes) {
        self.is_held = lifetimes.state == SessionState::Maintained;
        if answer.get(avp::CLASS).is_some() {
            self.classes = answer.all(avp::CLASS).map(|class| class.data.into()).collect();
        }
    }

    /// Whether the server keeps a session for us, or may.
    pub fn is_held(&self) -> bool {
        self.is_held
    }

    /// The server's answer could not be read, and may have been a success.
    pub fn presume_held(&mut self) {
        self.is_held = true;
    }

    /// The server has ended the session on its side.
    pub fn revoke(&mut self) {
        self.is_held = false;
    }

    /// Lets the next request go to any server of the realm.
    pub fn forget_server(&mut self) {
        (self.server, self.state) = (None, None);
    }

    /// The peer that the next request should go through.
    pub fn via(&self) -> Option<&Host> {
        self.server.as_ref().map(|(_, via)| via)
    }

    /// Whether the session is on STa or SWm.
    pub fn is_of_gateway(&self) -> bool {
        AccessKind::of(self.application).is_some_and(AccessKind::is_gateway)
    }

    /// An AA-Request that asks for authorization alone.
    pub fn reauthorization<T>(&self, node: &Node<T>, session: &str, user: &str) -> Builder {
        self.request(node, Command::AA, session, user).number(avp::AUTH_REQUEST_TYPE, super::eap::AUTHORIZE_ONLY)
    }

    /// STR, if the server keeps a session. It may arrive late, so it says for how long the client had access.
    pub fn termination<T>(
        &self,
        node: &Node<T>,
        session: &str,
        user: &str,
        (cause, duration): (TerminationCause, Duration),
    ) -> Option<Builder> {
        let request = || self.request(node, Command::SESSION_TERMINATION, session, user);
        let seconds = u32::try_from((duration + Duration::from_millis(500)).as_secs()).unwrap_or(u32::MAX);
        // RFC 6733 §1.3.4: without the M bit, a server that does not expect the AVP here ignores it.
        let time = Avp { id: avp::ACCT_SESSION_TIME, flags: 0, data: &seconds.to_be_bytes() };
        self.is_held.then(|| request().number(avp::TERMINATION_CAUSE, cause.0).avp(time))
    }

    pub(super) fn request<T>(&self, node: &Node<T>, command: Command, session: &str, user: &str) -> Builder {
        let host = self.server.as_ref().map(|(host, _)| &**host);
        let address = Address { application: self.application, session, realm: &self.realm, host, user };
        address.request(node, command).each(avp::CLASS, &self.classes)
    }
}
