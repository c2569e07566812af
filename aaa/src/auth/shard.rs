//! A share of the conversations and sessions, which one core can serve without regard to the other shares.

use std::borrow::Cow;
use std::sync::Arc;
use std::time::{Duration, Instant};

use foldhash::HashMap;
use panalab_common::Random;
use panalab_common::access::{OwnershipError, Place, Sender, is_private_key, session_id};
use panalab_common::ops::metrics::Counters;
use panalab_common::refusal::Reason;
use panalab_common::timers::{Timers, earliest};
use tracing::info;

use super::conversation::Conversation;
use super::{AccessContext, AccessRequest, QueueDelays, RequestError, Sessions, Settings};

/// The longest Session-Id and NAS name together.
pub const MAX_SESSION_ID: usize = 1024;
/// When the table is full, a conversation that has been silent for this long is evicted.
const IDLE: Duration = Duration::from_secs(2);

pub struct Shard {
    pub(super) sessions: Sessions,
    pub(super) conversations: HashMap<Arc<str>, Box<Conversation>>,
    pub(super) conversation_timers: Timers<Arc<str>>,
    pub(super) counters: Counters,
    pub(super) random: Random,
    /// Whether a request has ever been given a private key, because another sender had its Session-Id.
    has_private_keys: bool,
}

/// What a shard knows of the whole server while it serves a request.
pub struct ShardContext<'a> {
    pub now: Instant,
    pub settings: &'a Arc<Settings>,
    pub(super) delays: QueueDelays,
    pub(super) sessions: usize,
    pub(super) conversations: usize,
}

impl Shard {
    pub(super) fn new() -> Self {
        let (sessions, conversations, conversation_timers, counters) = Default::default();
        Self {
            sessions,
            conversations,
            conversation_timers,
            counters,
            random: Random::from_system(),
            has_private_keys: false,
        }
    }

    /// The key of the session that a request is about. A NAS that begins a session on its own link ends any
    /// conversation that a peer has begun in its name.
    pub fn claim_key<'r>(&mut self, request: &AccessRequest<'r>, place: Place) -> Result<Cow<'r, str>, RequestError> {
        let key = self.key_of(request.session_id, place, request.sender())?;
        self.has_private_keys |= key.len() > request.session_id.len();
        let is_overruled = |other: &Conversation| request.sender().overrules(other.sender());
        if place == Place::First && self.conversations.get(&*key).is_some_and(|other| is_overruled(other)) {
            self.end_conversation(&key);
        }
        Ok(key)
    }

    /// Whether a request may begin the session with this key, or renew it.
    pub fn check_room(
        &self,
        cx: &ShardContext<'_>,
        request: &AccessRequest<'_>,
        key: &str,
    ) -> Result<(), RequestError> {
        if self.sessions.get(key).is_some() {
            Ok(())
        } else if request.session_id.len() + request.nas.len() > MAX_SESSION_ID {
            Err(RequestError::SessionIdTooLong)
        } else if cx.sessions + cx.conversations >= cx.settings.max_sessions {
            Err(RequestError::Busy("the table of sessions is full"))
        } else if cx.delays.link > cx.settings.max_delay {
            Err(RequestError::Busy("requests have come faster than they are served, for longer than `max_delay`"))
        } else {
            Ok(())
        }
    }

    pub fn has_conversation(&self, key: &str) -> bool {
        self.conversations.contains_key(key)
    }

    /// Returns the EAP identity of the conversation.
    pub fn end_conversation(&mut self, key: &str) -> Option<Arc<str>> {
        let (key, mut conversation) = self.conversations.remove_entry(key)?;
        self.conversation_timers.set(&key, &mut conversation.deadline, None);
        Some(conversation.identity().into())
    }

    /// The 3GPP context of the conversation with this key, and that of the session.
    pub fn access_contexts(&mut self, key: &str) -> [Option<&mut AccessContext>; 2] {
        let of_conversation = self.conversations.get_mut(key).and_then(|conversation| conversation.card.as_deref_mut());
        [of_conversation, self.sessions.get_mut(key).and_then(|session| session.card.as_deref_mut())]
    }

    pub(super) fn key_of<'i>(
        &self,
        id: &'i str,
        place: Place,
        sender: Sender<'_>,
    ) -> Result<Cow<'i, str>, OwnershipError> {
        let holder = self.owner(id);
        // Private keys are rare, and building one to look for it is a large part of a cheap login.
        if holder.is_none() && !(self.has_private_keys || self.sessions.has_private_keys() || is_private_key(id)) {
            return Ok(id.into());
        }
        sender.session_key((id, place), holder, |key| self.owner(key).is_some())
    }

    pub fn owner(&self, key: &str) -> Option<Sender<'_>> {
        let of_session = || self.sessions.get(key).map(|session| session.nas.sender());
        self.conversations.get(key).map(|conversation| conversation.sender()).or_else(of_session)
    }

    pub(super) fn deadline(&self) -> Option<Instant> {
        earliest([self.conversation_timers.next(), self.sessions.deadline()])
    }

    pub(super) fn expire(&mut self, now: Instant) {
        while self.abandon_one(now) {}
        while let Some((key, user)) = self.sessions.pop_expired(now) {
            let (user, reason, session_id) = (&*user, Reason::SessionTimeout.code(), session_id(&key));
            self.counters.count("expired", reason);
            info!(event = "expired", user, reason, session_id, "the session of {user} ran out");
        }
    }

    /// Makes room for a new conversation, so that logins that were begun and left cannot shut out new ones. Returns
    /// false if no conversation is idle.
    pub(super) fn evict_idle_conversation(&mut self, cx: &ShardContext<'_>) -> bool {
        self.abandon_one(cx.now + cx.settings.conversation_timeout.saturating_sub(IDLE))
    }

    /// Ends one conversation whose deadline is no later than `limit`. Returns false if there is none.
    fn abandon_one(&mut self, limit: Instant) -> bool {
        let due = self.conversation_timers.pop_due(limit);
        let Some((key, conversation)) = due.and_then(|key| self.conversations.remove_entry(&key)) else { return false };
        if conversation.rejection.is_none() {
            let (user, reason, session_id) = (conversation.identity(), Reason::NoAnswer.code(), session_id(&key));
            self.counters.count("abandoned", reason);
            info!(event = "abandoned", user, reason, session_id, "{user} did not finish authenticating");
        }
        true
    }
}
