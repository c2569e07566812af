//! The Diameter EAP server (RFC 4072). Its sessions are divided among shards by their Session-Id, so that a large
//! batch of requests can be served by all cores at once.

mod binding;
mod shard;
mod verdict;

use std::borrow::Cow;
use std::hash::BuildHasher;
use std::sync::Arc;
use std::time::{Duration, Instant};

use panalab_common::diameter::app::session::{TerminationCause, Terms};
use panalab_common::diameter::node::{Host, Node, Request};
use panalab_common::diameter::ownership::{Place, Sender, session_id};
use panalab_common::diameter::{Builder, Fault, avp};
use panalab_common::eap::authenticator::{Authenticator, Step};
use panalab_common::eap::method::sim::{Finding, Query};
use panalab_common::ops::Observer;
use panalab_common::ops::metrics::Counters;
use panalab_common::ops::workers::{self, Workers};
use panalab_common::refusal::Refusal;
use panalab_common::timers::earliest;
use rayon::prelude::*;
use shard::{Around, Deed, Shard};
use tracing::warn;

use crate::config::{AccountingSetup, MobilitySetup};
use crate::role::sim::{Sim, Visit};
use crate::sessions::{Ended, Session, Sessions};
use crate::users::{UserPolicy, Users};

/// The loop's own part of a request is too large for more cores to help.
const MAX_SHARDS: usize = 8;

/// What the file sets.
pub struct Settings {
    pub users: Users,
    pub sim: Option<Sim>,
    pub accounting: Option<AccountingSetup>,
    pub mobility: Option<MobilitySetup>,
    /// Whether each grant and each end is left to the caller, as a [`Confirmation`].
    pub is_watched: bool,
    /// Those of a subscriber, and of a stored user who has none of their own.
    pub terms: Terms,
    pub conversation_timeout: Duration,
    pub max_conversations: usize,
    pub max_sessions: usize,
    pub max_delay: Duration,
}

/// A step that a worker has made.
pub struct Worked {
    id: Arc<str>,
    request: Request,
    authenticator: Authenticator,
    step: Step,
}

/// A step that cannot be made without the HSS.
pub struct Question {
    pub request: Request,
    authenticator: Authenticator,
    pub session: Arc<str>,
    pub query: Query,
}

/// An answer that is ready, and must not leave yet.
pub enum Confirmation {
    Grant(Grant),
    End(Arc<str>, Request, Builder),
}

pub struct Grant {
    pub id: Arc<str>,
    pub request: Request,
    pub answer: Builder,
    /// The EAP packet for a refusal in its place.
    pub failure: Option<Vec<u8>>,
}

/// How far behind the parts of the server are.
#[derive(Clone, Copy, Default)]
pub struct Strain {
    /// For how long the requests' link has brought more than we could read.
    pub link: Duration,
    /// How long the oldest job has waited for the store, and for a worker.
    pub store: Duration,
    pub workers: Duration,
}

pub struct EapServer {
    pub settings: Settings,
    pub workers: Workers<Worked>,
    /// Each must be given to [`Self::supply`].
    pub questions: Vec<Question>,
    pub confirmations: Vec<Confirmation>,
    shards: Vec<Shard>,
    hashing: foldhash::fast::RandomState,
    /// The NAS, the peer and the Origin-State-Id that the shards were last told of.
    last_state: Option<(Box<str>, Host, u32)>,
    counters: Counters,
    observer: Observer,
}

impl EapServer {
    pub fn new(settings: Settings, observer: &Observer) -> Self {
        let shards = (0..workers::cores().min(MAX_SHARDS)).map(|_| Shard::new(observer)).collect();
        let (workers, hashing, last_state, counters) = Default::default();
        Self {
            settings,
            workers,
            questions: Vec::new(),
            confirmations: Vec::new(),
            shards,
            hashing,
            last_state,
            counters,
            observer: observer.clone(),
        }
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

    pub fn sessions(&self) -> impl Iterator<Item = (&Arc<str>, &Session)> {
        self.shards.iter().flat_map(|shard| shard.sessions.iter())
    }

    pub fn session(&self, id: &str) -> Option<&Session> {
        self.shards[self.index(session_id(id).as_bytes())].sessions.get(id)
    }

    /// Without a word to anyone. Its conversation goes too.
    pub fn forget(&mut self, id: &str) {
        let shard = self.shard(id);
        shard.sessions.remove(id, TerminationCause::ADMINISTRATIVE);
        shard.end_conversation(id);
    }

    /// Takes back a grant that has not been confirmed.
    pub fn refuse(&mut self, id: &str) {
        self.shard(id).sessions.remove(id, TerminationCause::SERVICE_NOT_PROVIDED);
    }

    pub fn hand_over(&mut self, id: &str) {
        self.shard(id).sessions.hand_over(id);
    }

    /// Whether it has a session or a conversation.
    pub fn knows(&self, id: &str) -> bool {
        let shard = &self.shards[self.index(session_id(id).as_bytes())];
        shard.sessions.get(id).is_some() || shard.conversations.contains_key(id)
    }

    /// The key of the sender's session or conversation with this Session-Id.
    pub fn key_of<'i>(&self, (id, place): (&'i str, Place), sender: Sender<'_>) -> Result<Cow<'i, str>, Fault> {
        self.shards[self.index(id.as_bytes())].key_of((id, place), sender)
    }

    pub fn has_conversation(&self, id: &str) -> bool {
        self.shards[self.index(session_id(id).as_bytes())].conversations.contains_key(id)
    }

    pub fn note_lost_link(&mut self, now: Instant, peer: &Host) {
        self.shards.iter_mut().for_each(|shard| shard.sessions.note_lost_link(now, peer));
    }

    /// The table that this session belongs in.
    pub fn sessions_with(&mut self, id: &str) -> &mut Sessions {
        &mut self.shard(id).sessions
    }

    pub fn take_ended(&mut self) -> Vec<Ended> {
        self.shards.iter_mut().flat_map(|shard| shard.sessions.ended.drain(..)).collect()
    }

    pub fn end_conversation(&mut self, id: &str) {
        self.shard(id).end_conversation(id);
    }

    /// That of the conversation, and that of the session.
    pub fn visits(&mut self, id: &str) -> [Option<&mut Visit>; 2] {
        let Shard { conversations, sessions, .. } = self.shard(id);
        [conversations.get_mut(id).and_then(|conversation| conversation.visit.as_deref_mut()), sessions.visit(id)]
    }

    pub fn supply<T>(
        &mut self,
        now: Instant,
        node: &mut Node<T>,
        question: Question,
        finding: Result<Finding, Refusal>,
    ) {
        let Question { request, mut authenticator, session: id, .. } = question;
        let step = authenticator.supply(finding);
        self.resume(now, node, Worked { id, request, authenticator, step });
    }

    /// Takes requests that have passed validation.
    pub fn serve<T: Sync>(&mut self, now: Instant, node: &mut Node<T>, requests: Vec<Request>, strain: Strain) {
        let (strain, counts @ (sessions, conversations)) =
            (Strain { workers: self.workers.delay(now), ..strain }, self.counts());
        // Near a limit, each request must see what those before it have done.
        let has_room = sessions + conversations + requests.len() < self.settings.max_sessions
            && conversations + requests.len() < self.settings.max_conversations;
        if !(has_room && workers::is_worth_spreading(requests.len())) {
            for request in requests {
                let index = self.route(&request);
                let around = Around { node, settings: &self.settings, strain, counts: self.counts() };
                let deed = self.shards[index].serve(now, &around, request);
                self.carry_out(now, node, deed);
            }
            return;
        }
        let mut shares: Vec<_> = self.shards.iter().map(|_| Vec::with_capacity(requests.len())).collect();
        requests.into_iter().for_each(|request| shares[self.route(&request)].push(request));
        let around = Around { node, settings: &self.settings, strain, counts };
        let serve = |(shard, share): (&mut Shard, Vec<Request>)| -> Vec<_> {
            share.into_iter().map(|request| shard.serve(now, &around, request)).collect()
        };
        let deeds: Vec<_> = self.shards.par_iter_mut().zip(shares).map(serve).collect();
        deeds.into_iter().flatten().for_each(|deed| self.carry_out(now, node, deed));
    }

    pub fn resume<T>(&mut self, now: Instant, node: &mut Node<T>, worked: Worked) {
        let index = self.index(worked.request.message.data(avp::SESSION_ID).unwrap_or_default());
        let (strain, counts) = Default::default();
        let around = Around { node, settings: &self.settings, strain, counts };
        let deed = self.shards[index].resume(now, &around, worked);
        self.carry_out(now, node, deed);
    }

    pub fn note_state(&mut self, nas: &str, via: &Host, state_id: u32) {
        self.last_state = Some((nas.into(), via.clone(), state_id));
        let count: usize = self.shards.iter_mut().map(|shard| shard.sessions.note_state(nas, via, state_id)).sum();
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

    /// Takes note of the sender's state, and gives the request's shard.
    fn route(&mut self, Request { message, via, .. }: &Request) -> usize {
        let [id, nas, state_id] = message.pick([avp::SESSION_ID, avp::ORIGIN_HOST, avp::ORIGIN_STATE_ID]);
        if let Some((nas, state_id)) = nas.zip(state_id.and_then(|state_id| state_id.number())) {
            let is_known = |(host, peer, state): &(Box<str>, Host, u32)| {
                host.as_bytes() == nas.data && peer == via && *state == state_id
            };
            if !self.last_state.as_ref().is_some_and(is_known) {
                self.note_state(nas.text().unwrap_or_default(), via, state_id);
            }
        }
        self.index(id.map_or(&[], |id| id.data))
    }

    fn shard(&mut self, id: &str) -> &mut Shard {
        let index = self.index(session_id(id).as_bytes());
        &mut self.shards[index]
    }

    fn index(&self, session: &[u8]) -> usize {
        if self.shards.len() == 1 { 0 } else { (self.hashing.hash_one(session) >> 32) as usize % self.shards.len() }
    }

    fn carry_out<T>(&mut self, now: Instant, node: &mut Node<T>, deed: Deed) {
        match deed {
            Deed::Answer(request, Ok(answer)) => node.reply(request, answer),
            Deed::Answer(request, Err(fault)) => node.refuse(request, &fault),
            Deed::Confirm(confirmation) => self.confirmations.push(*confirmation),
            Deed::Ask(question) => self.questions.push(*question),
            Deed::HandOver(id, request, mut authenticator) => {
                let (users, observer) = (self.settings.users.clone(), self.observer.clone());
                let tolerance = node.settings().tolerance_for(&request.via);
                self.workers.submit(now, move |random| {
                    let packet = request.message.data(avp::EAP_PAYLOAD).unwrap_or_default();
                    let policy = UserPolicy { users: &users, request: &request, tolerance, observer: &observer };
                    let step = authenticator.receive(packet, &policy, random);
                    Worked { id, request, authenticator, step }
                });
            }
        }
    }
}
