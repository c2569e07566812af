//! The sessions that other realms have granted through this proxy.

use std::borrow::Cow;
use std::sync::Arc;
use std::time::{Duration, Instant};

use foldhash::HashMap;
use panalab_common::access::{Host, OwnershipError, Place, Sender, SessionLifetimes, session_id};
use panalab_common::diameter::node::{Answer, Request};
use panalab_common::diameter::{Command, avp};
use panalab_common::nai;
use panalab_common::timers::{Deadline, Timers};
use serde_json::{Value, json};
use tracing::info;

use crate::store::MAX_NAME;
use crate::store::records::place_of;

/// How long a session without a lifetime is kept, because nobody need report its end.
const LONGEST_KEPT: Duration = Duration::from_secs(7 * 86_400);

#[derive(Default)]
pub struct ProxySessions {
    by_key: HashMap<Arc<str>, ProxySession>,
    timers: Timers<Arc<str>>,
}

pub struct ProxySession {
    user: Box<str>,
    pub realm: Box<str>,
    /// The NAS and the home server, each with the peer that leads to it.
    pub nas: (Box<str>, Host),
    pub server: (Box<str>, Host),
    since: Instant,
    ends: Instant,
    deadline: Deadline,
}

impl ProxySession {
    pub fn sender(&self) -> Sender<'_> {
        Sender { host: &self.nas.0, via: &self.nas.1 }
    }
}

impl ProxySessions {
    pub fn count(&self) -> usize {
        self.by_key.len()
    }

    pub fn get(&self, key: &str) -> Option<&ProxySession> {
        self.by_key.get(key)
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.timers.next()
    }

    pub fn expire(&mut self, now: Instant) {
        while let Some(id) = self.timers.pop_due(now) {
            self.remove(&id);
        }
    }

    pub fn rows(&self, now: Instant, who: Option<&str>) -> impl Iterator<Item = Value> {
        let fits = move |(id, session): &(&Arc<str>, &ProxySession)| {
            who.is_none_or(|who| who == session_id(id) || nai::canonical(who) == nai::canonical(&session.user))
        };
        self.by_key.iter().filter(fits).map(move |(id, session)| {
            json!({
                "user": session.user,
                "realm": session.realm,
                "server": session.server.0,
                "nas": session.nas.0,
                "age": (now - session.since).as_secs(),
                "expires_in": (session.ends - now).as_secs(),
                "session_id": session_id(id),
            })
        })
    }

    /// The key of the session that a request is about. A RAR or an ASR names its NAS as the destination.
    pub fn key_of<'r>(&self, request: &'r Request) -> Result<Cow<'r, str>, OwnershipError> {
        let id = request.message.text(avp::SESSION_ID).unwrap_or_default();
        let holder = self.by_key.get(id).map(ProxySession::sender);
        let place = match request.message.header.command {
            Command::RE_AUTH | Command::ABORT_SESSION => {
                let host = request.message.text(avp::DESTINATION_HOST).unwrap_or_default();
                let is_for_holder = holder.is_some_and(|holder| holder.host.eq_ignore_ascii_case(host));
                return Ok(if is_for_holder { id.into() } else { Sender { host, via: host }.private_key(id).into() });
            }
            Command::SESSION_TERMINATION => Place::Later,
            Command::ACCOUNTING => place_of(&request.message),
            _ => Place::First,
        };
        request.sender().session_key((id, place), holder, |key| self.by_key.contains_key(key))
    }

    pub fn remove(&mut self, id: &str) {
        if let Some((id, mut session)) = self.by_key.remove_entry(id) {
            self.timers.set(&id, &mut session.deadline, None);
            info!(
                event = "departed",
                user = &*session.user,
                session_id = session_id(&id),
                "the session of the visitor {} has ended",
                session.user
            );
        }
    }

    pub fn admit(&mut self, now: Instant, id: &str, request: &Request, Answer { message, via }: &Answer) {
        let name = |text: Option<&str>| {
            text.map(|text| Box::from(&text[..text.floor_char_boundary(MAX_NAME)])).unwrap_or_default()
        };
        let (id, lifetimes) = (Arc::<str>::from(id), SessionLifetimes::read(message));
        let mut session = ProxySession {
            user: name(
                message
                    .text(avp::USER_NAME)
                    .or(request.message.text(avp::USER_NAME))
                    .map(|user| nai::undecorated(user).unwrap_or_else(|| user.into()))
                    .as_deref(),
            ),
            realm: name(request.message.text(avp::DESTINATION_REALM)),
            nas: (name(request.message.text(avp::ORIGIN_HOST)), request.via.clone()),
            server: (name(message.text(avp::ORIGIN_HOST)), via.clone()),
            since: now,
            ends: now + lifetimes.access_time().unwrap_or(LONGEST_KEPT) + lifetimes.grace.unwrap_or_default(),
            deadline: Deadline::default(),
        };
        match self.by_key.remove(&id) {
            Some(old) => (session.since, session.deadline) = (old.since, old.deadline),
            None => info!(
                event = "arrived",
                user = &*session.user,
                session_id = session_id(&id),
                "{} of {} is visiting",
                session.user,
                session.realm
            ),
        }
        self.timers.set(&id, &mut session.deadline, Some(session.ends));
        self.by_key.insert(id, session);
    }
}
