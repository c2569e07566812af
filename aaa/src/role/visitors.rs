//! A stateful proxy (RFC 6733 §2.8.2): the sessions that other realms have granted through us.

use std::borrow::Cow;
use std::sync::Arc;
use std::time::{Duration, Instant};

use foldhash::HashMap;
use panalab_common::diameter::app::session::Terms;
use panalab_common::diameter::node::{Answer, Host, Request};
use panalab_common::diameter::ownership::{Place, Sender, session_id};
use panalab_common::diameter::routing::Route;
use panalab_common::diameter::{Command, Fault, ResultCode, avp};
use panalab_common::nai;
use panalab_common::refusal::Refusal;
use panalab_common::timers::{Deadline, Timers};
use serde_json::{Value, json};
use tracing::info;

use crate::role::accounting::CLASS;
use crate::server::{Errand, Server};
use crate::store::MAX_NAME;
use crate::store::records::place_of;

/// Nobody need report the end of a session that has no lifetime.
const LONGEST_KEPT: Duration = Duration::from_secs(7 * 86_400);

#[derive(Default)]
pub struct Visitors {
    by_id: HashMap<Arc<str>, Visitor>,
    timers: Timers<Arc<str>>,
}

struct Visitor {
    user: Box<str>,
    realm: Box<str>,
    /// Each with the peer that leads to it.
    nas: (Box<str>, Host),
    server: (Box<str>, Host),
    since: Instant,
    ends: Instant,
    deadline: Deadline,
}

impl Visitor {
    fn sender(&self) -> Sender<'_> {
        Sender { host: &self.nas.0, via: &self.nas.1 }
    }
}

impl Visitors {
    pub fn count(&self) -> usize {
        self.by_id.len()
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
        let fits = move |(id, visitor): &(&Arc<str>, &Visitor)| {
            who.is_none_or(|who| who == session_id(id) || nai::canonical(who) == nai::canonical(&visitor.user))
        };
        self.by_id.iter().filter(fits).map(move |(id, visitor)| {
            json!({
                "user": visitor.user,
                "realm": visitor.realm,
                "server": visitor.server.0,
                "nas": visitor.nas.0,
                "age": (now - visitor.since).as_secs(),
                "expires_in": (visitor.ends - now).as_secs(),
                "session_id": session_id(id),
            })
        })
    }

    /// The key of the session that a request is about. A RAR or an ASR names its NAS as the destination.
    fn key_of<'r>(&self, request: &'r Request) -> Result<Cow<'r, str>, Fault> {
        let id = request.message.text(avp::SESSION_ID).unwrap_or_default();
        let holder = self.by_id.get(id).map(Visitor::sender);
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
        request.sender().session_key((id, place), holder, |key| self.by_id.contains_key(key))
    }

    fn remove(&mut self, id: &str) {
        if let Some((id, mut visitor)) = self.by_id.remove_entry(id) {
            self.timers.set(&id, &mut visitor.deadline, None);
            info!(
                event = "departed",
                user = &*visitor.user,
                session_id = session_id(&id),
                "the session of the visitor {} has ended",
                visitor.user
            );
        }
    }

    fn admit(&mut self, now: Instant, id: &str, request: &Request, Answer { message, via }: &Answer) {
        let name = |text: Option<&str>| {
            text.map(|text| Box::from(&text[..text.floor_char_boundary(MAX_NAME)])).unwrap_or_default()
        };
        let (id, terms) = (Arc::<str>::from(id), Terms::read(message));
        let mut visitor = Visitor {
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
            ends: now + terms.access_time().unwrap_or(LONGEST_KEPT) + terms.grace.unwrap_or_default(),
            deadline: Deadline::default(),
        };
        match self.by_id.remove(&id) {
            Some(old) => (visitor.since, visitor.deadline) = (old.since, old.deadline),
            None => info!(
                event = "arrived",
                user = &*visitor.user,
                session_id = session_id(&id),
                "{} of {} is visiting",
                visitor.user,
                visitor.realm
            ),
        }
        self.timers.set(&id, &mut visitor.deadline, Some(visitor.ends));
        self.by_id.insert(id, visitor);
    }
}

impl Server {
    /// A session that we do not know passes too, as we may have restarted.
    pub fn proxy(&mut self, now: Instant, request: Request) {
        let message = &request.message;
        let key = match self.visitors.key_of(&request) {
            Ok(key) => key.into_owned(),
            Err(fault) => return self.diameter.node.refuse(request, &fault),
        };
        let named = || {
            let id = message.all(avp::CLASS).find_map(|class| class.text()?.strip_prefix(CLASS))?;
            let own = self.visitors.by_id.get(&*request.sender().private_key(id));
            own.or_else(|| self.visitors.by_id.get(id))
        };
        let (command, visitor) = (message.header.command, self.visitors.by_id.get(&*key).or_else(named));
        let way = match visitor {
            Some(Visitor { realm, nas, server, .. })
                if matches!(command, Command::RE_AUTH | Command::ABORT_SESSION) =>
            {
                let route = Route::find(&self.diameter.node.settings().routes, realm, message.header.application);
                let is_home = server.1 == request.via
                    || route.is_some_and(|route| route.peers.iter().any(|peer| **peer == *request.via));
                is_home.then(|| Some(nas.1.clone())).ok_or_else(foreign)
            }
            Some(visitor) => request.sender().check(visitor.sender()).map(|()| None),
            None if session_id(&key).len() > MAX_NAME => Err(Fault::new(
                ResultCode::RESOURCES_EXCEEDED,
                format!("the Session-Id is longer than {MAX_NAME} bytes"),
            )),
            None if matches!(command, Command::DIAMETER_EAP | Command::AA | Command::MIP6)
                && self.visitors.count() >= self.eap.settings.max_sessions =>
            {
                Err(Fault::new(ResultCode::TOO_BUSY, "the table of visitors is full"))
            }
            None => Ok(None),
        };
        match way {
            Ok(via) => {
                let passing = (message.clone(), request.via.clone());
                self.diameter.node.forward(
                    now,
                    Errand::new(move |server, now, answer| server.pass_back(now, &key, request, answer)),
                    passing,
                    via,
                );
            }
            Err(fault) => self.diameter.node.refuse(request, &fault),
        }
    }

    fn pass_back(&mut self, now: Instant, id: &str, request: Request, outcome: Result<Answer, Refusal>) {
        let code =
            outcome.as_ref().ok().and_then(|answer| answer.message.result()).filter(|code| !code.is_protocol_error());
        match (request.message.header.command, code, &outcome) {
            (Command::DIAMETER_EAP | Command::AA | Command::MIP6, Some(ResultCode::SUCCESS), Ok(answer)) => {
                self.visitors.admit(now, id, &request, answer)
            }
            (Command::DIAMETER_EAP | Command::AA | Command::MIP6, Some(ResultCode(4000..)), _)
            | (Command::SESSION_TERMINATION, Some(_), _)
            | (Command::RE_AUTH | Command::ABORT_SESSION, Some(ResultCode::UNKNOWN_SESSION_ID), _) => {
                self.visitors.remove(id)
            }
            // If our copy cannot be written, the NAS sends the record again, and the home server knows it.
            (Command::ACCOUNTING, Some(ResultCode::SUCCESS), _) if self.eap.settings.accounting.is_some() => {
                return self
                    .keep_record(now, request, |server, _, request| server.diameter.node.pass_back(request, outcome));
            }
            _ => {}
        }
        self.diameter.node.pass_back(request, outcome);
    }
}

fn foreign() -> Fault {
    Fault::new(ResultCode::UNKNOWN_SESSION_ID, "the session is another node's")
}
