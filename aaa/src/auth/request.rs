//! What a front gives to the engine, and what the engine gives back.

use std::borrow::Cow;
use std::sync::Arc;
use std::time::Duration;

use panalab_common::access::{
    AccessKind, Addresses, AttributeList, Host, LoginMethod, OwnershipError, Sender, SessionLifetimes, Station,
    UserScope,
};
use panalab_common::deviation::Tolerance;
use panalab_common::eap::Keys;
use panalab_common::eap::authenticator::{Authenticated, Authenticator};
use panalab_common::eap::method::sim::{self, Query};
use panalab_common::eap::method::{Inner, PasswordCheck};
use panalab_common::refusal::{Reason, Refusal};

use super::conversation::{Conversation, CostlyStep};
use super::{BindingGrant, CardAttributes, GatewayGrant, MobilityAttributes};
use crate::UserRecord;

/// The attributes of a request, which a front may have to translate. The engine asks only when it needs them.
pub trait RequestAttributes: Sync {
    fn all(&self) -> Cow<'_, AttributeList>;

    /// What a session keeps of them.
    fn station(&self) -> Option<Box<Station>>;

    /// Whether the NAS asks for a Chargeable-User-Identity (RFC 4372 §2.1).
    fn asks_for_cui(&self) -> bool;
}

/// The access attributes of one request.
#[derive(Clone, Copy)]
pub struct AccessRequest<'a> {
    pub session_id: &'a str,
    pub kind: AccessKind,
    pub purpose: Purpose,
    pub nas: &'a str,
    pub nas_realm: &'a str,
    /// The peer that the request came through. It is the NAS itself, or an agent.
    pub via: &'a Host,
    /// The Origin-State-Id, which the NAS increases whenever it has lost its sessions.
    pub state_id: Option<u32>,
    /// The `name` that the file gives to the sender.
    pub client_name: Option<&'a str>,
    pub attributes: &'a dyn RequestAttributes,
    /// The realm that the request was routed to.
    pub realm: &'a str,
    pub scope: &'a UserScope,
    pub tolerance: Tolerance,
    /// The longest authorization lifetime that the NAS will take (RFC 6733 §8.9).
    pub max_lifetime: Option<Duration>,
    /// The Framed-MTU.
    pub mtu: Option<u32>,
    /// A front may leave this at its default unless the server takes SIM cards.
    pub card: CardAttributes<'a>,
    /// A front may leave this at its default unless the server has `[mobility]`.
    pub mobility: MobilityAttributes,
}

/// What the NAS asks for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Purpose {
    Access,
    AuthenticationOnly,
    AuthorizationOnly,
}

/// The engine's response to a request.
pub enum Verdict {
    Challenge(Challenge),
    Accept(Box<Grant>),
    /// With the EAP Failure if the login has EAP, and the attributes for the answer.
    Reject(Rejection, Option<Vec<u8>>, AttributeList),
    /// The engine cannot take the request, and says nothing about the user.
    Error(RequestError),
    /// The front gets the answer, and gives it to [`super::Shard::resume`].
    Ask(Box<Suspended>, Question),
    /// The front runs the step on another thread, and gives the result to [`super::Shard::complete`].
    Compute(Box<CostlyStep>),
}

pub struct Challenge {
    pub packet: Vec<u8>,
    /// The client's response was invalid, and this is the previous request again.
    pub is_repeated: bool,
    /// For how long the engine waits for the response.
    pub timeout: Duration,
}

pub struct Grant {
    pub key: Arc<str>,
    pub who: Proven,
    pub lifetimes: SessionLifetimes,
    pub authorization: Authorization,
    /// The attributes for the answer, beside the lifetimes and the keys of EAP.
    pub reply: AttributeList,
    pub eap_success: Option<Vec<u8>>,
    /// For a role that withdraws the grant before the NAS has been told.
    pub eap_failure: Option<Vec<u8>>,
}

/// Who has been authenticated, and how.
pub struct Proven {
    pub name: String,
    pub method: LoginMethod,
    pub inner: Option<Inner>,
    pub keys: Option<Keys>,
    /// The client's own certificate, in DER.
    pub certificate: Option<Vec<u8>>,
    pub is_resumed: bool,
}

/// What an accepted client is given.
pub enum Authorization {
    /// The NAS has asked only for authentication.
    Nothing,
    /// With the home agent, if the NAS can pass one on to the client (RFC 5447).
    Network(Option<Addresses>),
    /// A SIM card. Only a gateway is told about the subscription.
    Card(Option<GatewayGrant>),
    HomeAgent(BindingGrant),
}

/// What the NAS is told about a rejection. The exact reason stays in the log, as it would show which users exist.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Rejection {
    Authentication,
    Authorization,
    /// The server or one that it depends on has failed, and the client is not to blame.
    Unavailable,
    /// A gateway is told why a subscription does not allow the access (3GPP TS 29.273 §5.1.2.1.2).
    Subscription(Reason),
    /// A gateway must turn to the server that has the subscriber.
    Redirect(Box<str>),
}

#[derive(Debug, PartialEq, Eq)]
pub enum RequestError {
    Ownership(OwnershipError),
    UnknownSession(&'static str),
    /// Another server may be able to take the request.
    Busy(&'static str),
    /// The previous request of the session has not been answered yet.
    InProgress,
    SessionIdTooLong,
    UnsupportedPurpose(&'static str),
    /// The NAS may not ask for this kind of access.
    Forbidden(Refusal),
}

/// What the engine must know before it can continue a conversation.
pub enum Question {
    /// For the identity source, and then for the HSS of this process.
    User(String),
    /// For the HSS of this process, about a name that looks like a SIM card's and may be an IMS private identity.
    ImsSubscriber(String),
    /// For the HSS.
    Card(Query),
    /// For a worker or the directory.
    Password(PasswordCheck),
}

/// The answer to a [`Question`].
pub enum Finding {
    /// With the name that was asked for.
    User(String, Result<Option<UserRecord>, Refusal>),
    Card(Result<sim::Finding, Refusal>),
    /// With whether the password is right.
    Password(PasswordCheck, Result<bool, Refusal>),
}

/// A login that waits for a [`Finding`].
pub struct Suspended {
    pub key: Arc<str>,
    pub(super) step: Waiting,
}

pub(super) enum Waiting {
    /// The question is about the EAP identity, whose packet the authenticator has not seen yet.
    ForIdentity(Authenticator),
    InsideMethod(Authenticator),
    /// Such a login takes one request, so the table of conversations does not hold it.
    WithoutEap(Box<Conversation>),
}

impl From<Authenticated> for Proven {
    fn from(who: Authenticated) -> Self {
        let Authenticated { name, method, keys, inner, certificate, is_resumed, .. } = who;
        Self { name, method: LoginMethod::Eap(method), inner, keys, certificate, is_resumed }
    }
}

impl<'a> AccessRequest<'a> {
    pub fn sender(&self) -> Sender<'a> {
        Sender { host: self.nas, via: self.via }
    }
}

impl Rejection {
    /// For a user. [`AccessContext::rejection`] comes first for a SIM card.
    pub(super) fn of(reason: Reason) -> Self {
        match reason {
            Reason::Barred
            | Reason::NoSubscription
            | Reason::RoamingBarred
            | Reason::AuthorizationRejected
            | Reason::RejectedByRule
            | Reason::NoMobility
            | Reason::WrongAddress
            | Reason::UnknownPeer
            | Reason::UserChanged
            | Reason::SessionTimeout => Self::Authorization,
            Reason::ServerError | Reason::Overloaded | Reason::StoreFailed => Self::Unavailable,
            _ => Self::Authentication,
        }
    }
}

impl From<OwnershipError> for RequestError {
    fn from(error: OwnershipError) -> Self {
        Self::Ownership(error)
    }
}
