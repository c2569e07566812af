//! All that fronts and roles tell each other.

use std::sync::Arc;
use std::time::Duration;

use panalab_common::access::{Host, UserScope};
use panalab_common::db::radius_records::Translation;
use panalab_common::db::{Database, Error};
use panalab_common::diameter::app::accounting::AccountingPolicy;
use panalab_common::diameter::node::Request;
use panalab_common::diameter::{Builder, Message};
use panalab_common::eap::method::{PasswordCheck, sim};
use panalab_common::ops::control::{Command, Responder};
use panalab_common::radius;
use panalab_common::refusal::Refusal;

use super::Reply;
use crate::UserRecord;
use crate::auth::EndedSession;
use crate::store::records::Filing;
use crate::store::sessions::{Selection, StoredSession};

pub enum Event {
    /// A peer's capabilities have given its Origin-State-Id.
    PeerState(Host, u32),
    PeerLost(Host),
    /// A request for another node, which a stateful proxy must see.
    Forward(Request),
    /// A Diameter request from one role of this process to another.
    LocalRequest(Message, Reply<Result<Builder, Refusal>>),
    Command(Command, Responder),
    Stopping,
    /// The links are closed, and nothing more will change.
    Stopped,
    /// The server starts with these sessions, which its last run has left in the store.
    Resume(Vec<StoredSession>),

    /// The engine needs a user from the identity source.
    FindUser(String, Reply<Result<Option<UserRecord>, Refusal>>),
    /// The engine needs the subscriber who has this IMS private identity, from the HSS of this process.
    FindImsSubscriber(String, Reply<Result<Option<UserRecord>, Refusal>>),
    /// The engine needs a password checked against a slow hash or the directory. The reply says whether it is right.
    CheckPassword(PasswordCheck, Reply<(PasswordCheck, Result<bool, Refusal>)>),
    /// The engine needs vectors or a profile from the HSS.
    AskHss(Box<CardQuestion>),
    /// Users may have been removed or barred.
    UsersChanged,
    /// Another process may have changed the store. The responder is dropped when every role has looked.
    PollStore(Responder),

    /// Access has been granted, and the NAS has not been told yet. A role may add to the grant, or hold it back.
    Grant(Box<PendingGrant>),
    /// A role has withdrawn the grant.
    Denial(Box<PendingGrant>, Refusal),
    /// A role may add writes to the ending.
    SessionEnded(Box<Ending>),
    /// The writes of an ending are on disk. `lives_elsewhere` is set if another node had renewed the session.
    EndStored {
        ended: Box<EndedSession>,
        lives_elsewhere: bool,
    },
    /// The NAS of the session with this key is to be sent a request.
    Order(Arc<str>, NasOrder),

    /// See [`super::Context::claim_sessions`].
    ClaimSessions(Selection, Reply<Result<usize, Refusal>>),
    /// Asks for the selected sessions of all nodes. Outside a cluster there are none.
    FindStoredSessions(Selection, Reply<Result<Vec<StoredSession>, Refusal>>),
    /// A session has come from another node or from the last run, and each role restores its part.
    Adopted(Box<Adoption>),
    /// Another node has taken over the session with this key.
    HandedOver(Arc<str>),

    /// Asks for an ACR to be stored. The reply comes only if that succeeds, and otherwise the ACR is refused.
    StoreRecord(Request, Reply<Request>),
    /// Asks for the record of this RADIUS client's Accounting-Request to be made and stored.
    StoreRadiusRecord(Box<Translation>, Host, Reply<Result<(), Refusal>>),
    /// A NAS's accounting record is on disk. It came through this peer.
    UsageReported(Message, Host),
    /// A record that this server has made itself is on disk.
    OwnRecordStored(Message, Filing),
    /// A request has been put in the outbox.
    Posted,
}

pub struct CardQuestion {
    /// The key of the conversation.
    pub key: Arc<str>,
    pub query: sim::Query,
    pub scope: UserScope,
    pub reply: Reply<Result<sim::Finding, Refusal>>,
}

pub struct PendingGrant {
    pub key: Arc<str>,
    pub answer: PendingAnswer,
    /// Set if the NAS is to send accounting records.
    pub accounting: Option<AccountingPolicy>,
    /// The EAP packet for a denial.
    pub eap_failure: Option<Vec<u8>>,
    /// What another node needs in order to take over a SIM card's session.
    pub card_state: Option<Vec<u8>>,
    /// What another node needs in order to go on charging for the session.
    pub credit_state: Option<Vec<u8>>,
    /// These are committed together before the answer is sent.
    pub writes: Vec<Write>,
}

/// A request, and the answer that grants it.
pub enum PendingAnswer {
    Diameter(Request, Builder),
    Radius(radius::Request, radius::Builder),
}

pub struct Ending {
    pub ended: EndedSession,
    /// These are committed together, and tried again until that succeeds.
    pub writes: Vec<Write>,
}

/// One role's part of the transaction for a session's start or end.
pub type Write = Arc<dyn Fn(&mut dyn Database) -> Result<Written, Error> + Send + Sync>;

pub enum Written {
    /// With an event to emit after the commit.
    Done(Option<Event>),
    /// Another node has renewed the session, so the remaining writes are skipped.
    LivesElsewhere,
}

pub struct Adoption {
    pub key: Arc<str>,
    pub stored: StoredSession,
    /// How much of the session's time has been reported to a credit server.
    pub charged_time: Option<Duration>,
}

pub enum NasOrder {
    /// An ASR or a Disconnect-Request, which is repeated until the NAS has ended the session.
    Abort,
    /// Like `Abort`, and the reason is logged.
    CutOff(Refusal),
    /// A RAR after the subscriber's profile has changed. The session is aborted if the NAS ignores the RAR and the
    /// new profile forbids the session.
    Reauthorize,
    /// Like `Reauthorize`, but the card must authenticate again.
    Reauthenticate,
    /// An operator's order, which is sent once.
    Operator(radius::orders::Order, Responder),
}

impl PendingGrant {
    pub fn new(key: Arc<str>, answer: PendingAnswer, eap_failure: Option<Vec<u8>>) -> Box<Self> {
        let (accounting, card_state, credit_state, writes) = Default::default();
        Box::new(Self { key, answer, accounting, eap_failure, card_state, credit_state, writes })
    }
}
