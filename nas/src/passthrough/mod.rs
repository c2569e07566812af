//! The core of the NAS: any front's sessions, joined to any backend.

mod binding;
mod charging;
mod deviations;
mod dynamic;
mod ending;
mod login;
mod orders;
mod realm;

use std::borrow::Cow;
use std::time::{Duration, Instant};

use foldhash::HashMap;
use login::Round;
use panalab_common::deviation::Tolerance;
use panalab_common::diameter::{Application, node};
use panalab_common::ops::control::Responder;
use panalab_common::ops::metrics::Counters;
use panalab_common::ops::{Observer, cli};
use panalab_common::pana::message::SessionId;
use panalab_common::refusal::Reason;
use panalab_common::secret::Secret;
use panalab_common::{Random, nai};
use tracing::info;

use crate::backend::diameter::Token;
use crate::backend::{Answer, Backends, Binding};
use crate::charging::Charging;
use crate::enforce::{self, Enforcer};
use crate::front::radius::AccountingRequest;
use crate::front::{Event, Fronts};
use crate::vocabulary::{Held, Id, Key, Kind};

pub use orders::Waiter;

#[derive(Default)]
pub struct Session {
    serial: u32,
    /// What the client called itself.
    pub identity: Box<str>,
    pub binding: Binding,
    round: Option<Box<Round>>,
    /// The server's accept, while the session waits for its first credit.
    held_accept: Option<Box<Answer>>,
    pub grant: Option<Grant>,
}

pub struct Grant {
    /// The name that the server authorized.
    pub user: Box<str>,
    pub since: Instant,
    pub expires: Option<Instant>,
    /// The MSK is not kept, only its fingerprint.
    pub msk: Option<Box<str>>,
    renewals: u32,
    /// A renewal has failed, and the client has yet to take the verdict.
    revoked: Option<Reason>,
}

pub struct Core {
    pub fronts: Fronts,
    pub backends: Backends,
    pub enforcer: Option<Enforcer>,
    pub charging: Charging,
    pub sessions: HashMap<Id, Box<Session>>,
    /// Operators who wait for the answer to a ping, or for an authorization.
    pub operators: HashMap<Id, Vec<Responder>>,
    pub default_realm: String,
    /// Toward clients that have no tolerance of their own.
    pub tolerance: Tolerance,
    pub counters: Counters,
    /// Those who wait for an access point to carry out an order, by its ticket.
    waiters: HashMap<u64, Waiter>,
    /// The Accounting-Requests that are on their way to the spool, by their tickets.
    unconfirmed_records: HashMap<u64, AccountingRequest>,
    observer: Observer,
    random: Random,
    last_serial: u32,
    last_ticket: u64,
    /// Room for the attributes of one request.
    station: Vec<u8>,
}

impl Session {
    pub fn key(&self, id: Id) -> Key {
        Key { id, serial: self.serial }
    }

    /// For how long the client has had access.
    pub fn duration(&self, now: Instant) -> Duration {
        self.grant.as_ref().map_or(Duration::ZERO, |grant| now - grant.since)
    }

    pub fn user(&self) -> &str {
        let name = self.grant.as_ref().map_or(&self.identity, |grant| &grant.user);
        if name.is_empty() { "a client" } else { name }
    }

    /// The name for the server, which may be none.
    pub fn user_name(&self) -> Cow<'_, str> {
        self.grant.as_ref().map_or(Cow::Borrowed(&*self.identity), |grant| self.decorate(&grant.user))
    }

    /// A client that came with a decorated identity can be asked about only under one.
    pub fn decorate<'a>(&self, user: &'a str) -> Cow<'a, str> {
        match user
            .rsplit_once('@')
            .filter(|_| {
                self.identity.contains('!') && !user.contains('!') && nai::undecorated(&self.identity).is_some()
            })
            .zip(self.identity.rsplit_once('!'))
        {
            Some(((name, _), (realms, _))) => format!("{realms}!{name}@{}", self.binding.realm()).into(),
            None => user.into(),
        }
    }
}

impl Core {
    pub fn new(
        fronts: Fronts,
        backends: Backends,
        enforcer: Option<Enforcer>,
        charging: Charging,
        default_realm: String,
        tolerance: Tolerance,
        observer: &Observer,
    ) -> Self {
        let (sessions, operators, counters, waiters, last_serial, last_ticket, station) = Default::default();
        let (observer, random) = (observer.clone(), Random::from_system());
        Self {
            fronts,
            backends,
            enforcer,
            charging,
            sessions,
            operators,
            default_realm,
            tolerance,
            counters,
            waiters,
            unconfirmed_records: HashMap::default(),
            observer,
            random,
            last_serial,
            last_ticket,
            station,
        }
    }

    /// Acts on all that the fronts and the backends have to tell.
    pub fn pump(&mut self, now: Instant) {
        loop {
            while let Some((id, event)) = self.fronts.next_event(now) {
                self.take_from_client(now, id, event);
            }
            if let Some(event) = self.charging.next_event(now) {
                self.take_from_charging(now, event);
            } else if let Some((key, answer)) = self.backends.radius.client.next_answer(now) {
                self.take_answer(now, key, answer.map(Answer::Radius));
            } else if let Some(report) = self.fronts.radius.as_mut().and_then(|front| front.next_report()) {
                self.take_accounting_request(now, report);
            } else if let Some(request) = self.backends.dynamic.requests.pop_front() {
                self.take_dynamic(now, request);
            } else if let Some(event) = self.backends.diameter.links.next_event(now) {
                self.take_from_diameter(now, event);
            } else {
                self.backends.radius.client.flush(now);
                self.enforcer.iter_mut().for_each(Enforcer::flush);
                let nobody = Held::default();
                let held = self.enforcer.as_ref().map_or(&nobody, Enforcer::changing);
                return self.fronts.each(|front| front.flush(now, held));
            }
        }
    }

    fn take_from_diameter(&mut self, now: Instant, event: node::Event<Token>) {
        match event {
            node::Event::Answer(Token::Login(key), answer) => self.take_answer(now, key, answer.map(Answer::Diameter)),
            node::Event::Answer(Token::Release(release), answer) => {
                self.take_release(now, *release, answer.map(|answer| answer.message))
            }
            node::Event::Answer(Token::Credit(key), answer) => {
                self.charging.take_credit_answer(now, key, answer.map(|answer| answer.message))
            }
            node::Event::Answer(Token::Spooled(ticket), answer) => {
                let answer = answer.map(|answer| answer.message);
                self.note_late_release(&ticket.request, &answer);
                self.charging.spool.take_answer(now, ticket, answer)
            }
            node::Event::Request(request) if request.message.header.application == Application::CREDIT => {
                let node = self.backends.diameter.links.node.settings();
                let outcome = self.charging.take_credit_request(now, &request, node, |id| self.backends.key_of(id));
                let node = &mut self.backends.diameter.links.node;
                match outcome.map(|code| node.answer(&request, code)) {
                    Ok(answer) => node.reply(request, answer),
                    Err(fault) => node.refuse(request, &fault),
                }
            }
            node::Event::Request(request) => self.take_request(now, request),
            node::Event::PeerState(..) => self.charging.spool.outbox.end_backoff(now),
            node::Event::PeerLost(_) | node::Event::Passing(_) => {}
        }
    }

    fn take_from_client(&mut self, now: Instant, id: Id, event: Event) {
        match event {
            Event::Authenticate => self.ask_identity(now, id),
            Event::AskServer => self.ask_server(now, id),
            Event::Identified(packet) => self.join(now, id, &packet),
            Event::Eap(packet) => self.take_eap(now, id, &packet),
            Event::Authorize(question) => self.ask_authorization(now, id, *question),
            Event::Established => self.announce(now, id),
            Event::Moved(old) => {
                self.admit(id);
                let (Some(session), Some(client)) = (self.sessions.get(&id), self.fronts.client(id)) else { return };
                let user = session.user();
                info!(event = "moved", user, pana_session = %id, client, "{user} moved from {old} to {client}");
            }
            Event::Pong => {
                let user = self.sessions.get(&id).map(|session| session.user());
                let row = serde_json::json!({ "user": user, "pana_session": id.pana(), "result": "answered" });
                self.operators.remove(&id).into_iter().flatten().for_each(|responder| responder.row(row.clone()));
            }
            Event::Obeyed(ticket, outcome) => {
                self.waiters.remove(&ticket).into_iter().for_each(|waiter| self.report(now, waiter, outcome.clone()));
            }
            Event::Ended(end) => self.end(now, id, &end),
        }
    }

    /// Makes it if it is new.
    fn session(&mut self, id: Id) -> &mut Session {
        self.sessions.entry(id).or_insert_with(|| {
            self.last_serial = self.last_serial.wrapping_add(1);
            Box::new(Session { serial: self.last_serial, ..Session::default() })
        })
    }

    /// Lets a client's traffic through for as long as its grant lasts.
    fn admit(&mut self, id @ Id(kind, number): Id) {
        let Some(enforcer) = &mut self.enforcer else { return };
        let grant =
            self.sessions.get(&id).and_then(|session| session.grant.as_ref()).filter(|grant| grant.revoked.is_none());
        if let Some((grant, subject)) = grant.zip(self.fronts.get(kind).and_then(|front| front.subject(number))) {
            enforcer.open(id, subject, grant.expires);
        }
    }

    /// Access that could not be given is ended.
    pub fn take_enforcement(&mut self, now: Instant, report: enforce::Report) {
        report.failed.iter().for_each(|id| _ = self.fronts.with(*id, |front, number| front.terminate(now, number)));
        report.readings.into_iter().for_each(|(number, reading)| self.charging.take_reading(now, number, reading));
    }

    fn announce(&mut self, now: Instant, id: Id) {
        let Some((session, grant)) =
            self.sessions.get(&id).and_then(|session| Some((session, session.grant.as_ref()?)))
        else {
            return;
        };
        self.counters.count("established", "");
        let agent = self.fronts.pana.as_ref().filter(|_| id.0 == Kind::Pana).map(|front| &front.agent);
        let auth_key =
            agent.and_then(|agent| agent.association(SessionId(id.1))).map(|association| association.auth_key());
        auth_key.iter().for_each(|key| self.observer.key("PANA_AUTH_KEY", id, key));
        let lifetime =
            grant.expires.map(|at| (at.saturating_duration_since(now) + Duration::from_millis(500)).as_secs());
        let client = || self.fronts.client(id).unwrap_or_default();
        let access_points = self.fronts.radius.as_ref().filter(|_| id.0 == Kind::Radius);
        info!(
            event = "established",
            user = &*grant.user,
            front = id.0.name(),
            pana_session = id.pana(),
            acct_session = access_points.and_then(|front| front.accounting_session(id.1)),
            session_id = self.backends.session_id(session.key(id)),
            client = client(),
            lifetime,
            renewal = grant.renewals > 0,
            msk = grant.msk.as_deref(),
            auth_key = auth_key.map(Secret::fingerprint),
            "{} at {} has access{}{}{}",
            session.user(),
            client(),
            if grant.renewals > 0 { " again" } else { "" },
            lifetime.map(|seconds| format!(" for {}", cli::duration(Duration::from_secs(seconds)))).unwrap_or_default(),
            grant.msk.as_ref().map(|msk| format!(", key {msk}")).unwrap_or_default(),
        );
    }
}
