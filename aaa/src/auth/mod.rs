//! The authentication engine: EAP conversations, logins without EAP, sessions and policy. It knows no transport and does no I/O.
//!
//! A front gives a [`Shard`] an [`AccessRequest`] and an EAP packet, and gets a [`Verdict`]. Sessions are divided among
//! the shards by their Session-Id, so that all cores can serve one large batch of requests.

mod authorization;
mod card;
mod card_identity;
mod conversation;
mod method_context;
pub mod mobility;
mod non_eap;
mod policy;
mod reply;
mod request;
mod sessions;
mod shard;

use std::borrow::Cow;
use std::hash::BuildHasher;
use std::sync::Arc;
use std::time::{Duration, Instant};

use panalab_common::access::session_id;
use panalab_common::access::{Host, OwnershipError, Place, Sender, SessionLifetimes, TerminationCause};
use panalab_common::eap::method::sim::Aliases;
use panalab_common::eap::method::tls::Resumption;
use panalab_common::ops::metrics::Counters;
use panalab_common::ops::{Observer, workers};
use panalab_common::secret::Secret;
use panalab_common::timers::earliest;
use rayon::prelude::*;
use tracing::warn;

use crate::config::{MobilitySetup, ServerMethods, SimSetup};
use crate::identity::Users;
use crate::ldap::Directory;
use crate::rules::Rules;

pub use authorization::SessionStart;
pub use card::{AccessContext, CardAttributes, GatewayGrant, RegistrationGuard, SubscriberProfile};
pub use conversation::CostlyStep;
pub use mobility::{BindingGrant, MobilityAttributes};
pub use reply::policy_digest;
pub use request::{
    AccessRequest, Authorization, Challenge, Finding, Grant, Proven, Purpose, Question, Rejection, RequestAttributes,
    RequestError, Suspended, Verdict,
};
pub use sessions::{EndedSession, NO_METHOD, Session, Sessions};
pub use shard::{MAX_SESSION_ID, Shard, ShardContext};

/// More shards would not help, because the single-threaded part of each request becomes the bottleneck.
const MAX_SHARDS: usize = 8;

#[derive(Clone)]
pub struct Settings {
    pub users: Users,
    /// With `[ldap]`, it is also the identity source of `users`.
    pub directory: Option<Directory>,
    pub rules: Arc<Rules>,
    /// The key from which each Chargeable-User-Identity is made.
    pub cui_key: Secret,
    pub methods: Arc<ServerMethods>,
    /// The TLS sessions that can be resumed. They outlast a reload.
    pub resumption: Resumption,
    pub sim: Option<SimSettings>,
    pub mobility: Option<MobilitySetup>,
    /// Whether a role acts on every session's start and end. Even stateless users then have sessions.
    pub tracks_sessions: bool,
    /// The lifetimes of a subscriber, and of a user who has none of their own.
    pub lifetimes: SessionLifetimes,
    pub conversation_timeout: Duration,
    pub max_conversations: usize,
    pub max_sessions: usize,
    pub max_delay: Duration,
    pub observer: Observer,
}

#[derive(Clone)]
pub struct SimSettings {
    pub setup: SimSetup,
    /// Pseudonyms and fast re-authentication identities. They outlast a reload.
    pub aliases: Arc<Aliases>,
}

/// How far behind the parts of the server are. The engine turns away new logins that would add to a long delay.
#[derive(Clone, Copy, Default)]
pub struct QueueDelays {
    /// For how long requests have arrived faster than they were read.
    pub link: Duration,
    /// How long the oldest job has waited for the store.
    pub store: Duration,
    /// How long the oldest job has waited for a worker.
    pub workers: Duration,
}

pub struct Engine {
    settings: Arc<Settings>,
    shards: Vec<Shard>,
    hashing: foldhash::fast::RandomState,
    /// The NAS, the peer and the state id that the shards were last told of.
    last_state: Option<(Box<str>, Host, u32)>,
    counters: Counters,
}

impl Settings {
    /// Whether the HSS is in this process, so that its IMS subscribers can be looked up like users.
    pub fn has_own_hss(&self) -> bool {
        self.sim.as_ref().is_some_and(|sim| sim.setup.hss_realm.is_none())
    }

    /// Whether a name that neither the file nor the store has may still be a user's.
    pub fn looks_up_users(&self) -> bool {
        self.users.source().is_some() || self.has_own_hss()
    }
}

impl Engine {
    pub fn new(settings: Settings) -> Self {
        let shards = (0..workers::cores().min(MAX_SHARDS)).map(|_| Shard::new()).collect();
        let (hashing, last_state, counters) = Default::default();
        Self { settings: settings.into(), shards, hashing, last_state, counters }
    }

    pub fn settings(&self) -> &Settings {
        &self.settings
    }

    /// Gives the old settings back, so that the caller can free their users on another thread.
    pub fn reconfigure(&mut self, settings: Settings) -> Arc<Settings> {
        std::mem::replace(&mut self.settings, settings.into())
    }

    /// Acts on the shard of a Session-Id or a session key.
    pub fn with_shard<R>(
        &mut self,
        (now, delays): (Instant, QueueDelays),
        id: &str,
        act: impl FnOnce(&mut Shard, &ShardContext<'_>) -> R,
    ) -> R {
        let (index, (sessions, conversations)) = (self.index(id), self.counts());
        act(&mut self.shards[index], &ShardContext { now, settings: &self.settings, delays, sessions, conversations })
    }

    /// Whether [`Self::with_all_shards`] suits a batch. Near a limit, each request must see what earlier ones have done.
    pub fn can_serve_in_parallel(&self, requests: usize) -> bool {
        let (sessions, conversations) = self.counts();
        sessions + conversations + requests < self.settings.max_sessions
            && conversations + requests < self.settings.max_conversations
            && workers::is_worth_spreading(requests)
    }

    /// Serves a batch with all shards at once. The requests of one session stay in order.
    pub fn with_all_shards<Q: Send, R: Send>(
        &mut self,
        (now, delays): (Instant, QueueDelays),
        requests: Vec<Q>,
        session_id: impl Fn(&Q) -> &str,
        serve: impl Fn(&mut Shard, &ShardContext<'_>, Q) -> R + Sync,
    ) -> Vec<Vec<R>> {
        let mut shares = Vec::from_iter(self.shards.iter().map(|_| Vec::with_capacity(requests.len())));
        requests.into_iter().for_each(|request| shares[self.index(session_id(&request))].push(request));
        let (sessions, conversations) = self.counts();
        let context = ShardContext { now, settings: &self.settings, delays, sessions, conversations };
        let serve_share = |(shard, share): (&mut Shard, Vec<Q>)| {
            share.into_iter().map(|request| serve(shard, &context, request)).collect()
        };
        self.shards.par_iter_mut().zip(shares).map(serve_share).collect()
    }

    /// The shard of a Session-Id or a session key.
    pub fn shard(&self, id: &str) -> &Shard {
        &self.shards[self.index(id)]
    }

    pub fn shard_mut(&mut self, id: &str) -> &mut Shard {
        let index = self.index(id);
        &mut self.shards[index]
    }

    pub fn session(&self, key: &str) -> Option<&Session> {
        self.shard(key).sessions.get(key)
    }

    /// The table that a session belongs in.
    pub fn table_of(&mut self, key: &str) -> &mut Sessions {
        &mut self.shard_mut(key).sessions
    }

    pub fn sessions(&self) -> impl Iterator<Item = (&Arc<str>, &Session)> {
        self.shards.iter().flat_map(|shard| shard.sessions.iter())
    }

    /// Whether there is a session or a conversation with this key.
    pub fn knows(&self, key: &str) -> bool {
        self.shard(key).owner(key).is_some()
    }

    /// The key of the sender's session or conversation with this Session-Id.
    pub fn key_of<'i>(&self, id: &'i str, place: Place, sender: Sender<'_>) -> Result<Cow<'i, str>, OwnershipError> {
        self.shard(id).key_of(id, place, sender)
    }

    /// Ends a session and its conversation without a message to the NAS.
    pub fn end_session(&mut self, now: Instant, key: &str) {
        let shard = self.shard_mut(key);
        shard.sessions.remove(key, TerminationCause::ADMINISTRATIVE, now);
        shard.end_conversation(key);
    }

    /// The tracked sessions that have ended since the last call.
    pub fn take_ended(&mut self) -> impl Iterator<Item = EndedSession> {
        self.shards.iter_mut().flat_map(|shard| shard.sessions.take_ended())
    }

    /// If the NAS comes back without its sessions, they count as having ended at `lost_at`.
    pub fn note_lost_link(&mut self, lost_at: Instant, peer: &Host) {
        self.last_state = None;
        self.shards.iter_mut().for_each(|shard| shard.sessions.note_lost_link(lost_at, peer));
    }

    /// Ends the sessions of a NAS whose state id has risen.
    pub fn note_state(&mut self, now: Instant, nas: &str, via: &Host, state_id: u32) {
        if self.last_state.as_ref().is_some_and(|(host, peer, id)| **host == *nas && peer == via && *id == state_id) {
            return;
        }
        self.last_state = Some((nas.into(), via.clone(), state_id));
        let count: usize = self.shards.iter_mut().map(|shard| shard.sessions.note_state(now, nas, via, state_id)).sum();
        if count > 0 {
            self.counters.count("cleared", "");
            warn!(event = "cleared", nas, count, "{nas} has restarted; sessions cleared: {count}");
        }
    }

    pub fn deadline(&self) -> Option<Instant> {
        earliest(self.shards.iter().map(Shard::deadline))
    }

    pub fn expire(&mut self, now: Instant) {
        self.shards.iter_mut().for_each(|shard| shard.expire(now));
    }

    /// How many sessions there are, and how many conversations.
    pub fn counts(&self) -> (usize, usize) {
        self.shards.iter().fold((0, 0), |(sessions, conversations), shard| {
            (sessions + shard.sessions.count(), conversations + shard.conversations.len())
        })
    }

    pub fn counters(&self) -> Counters {
        self.shards.iter().fold(self.counters.clone(), |total, shard| total.plus(&shard.counters))
    }

    fn index(&self, id: &str) -> usize {
        match self.shards.len() {
            1 => 0,
            count => (self.hashing.hash_one(session_id(id)) >> 32) as usize % count,
        }
    }
}
