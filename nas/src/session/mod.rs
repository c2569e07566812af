//! The core of the NAS. It joins any front's sessions to any backend, and tells charging and enforcement what happens
//! to them. Those four report events to the core, and know nothing of the core or of each other.

mod access;
mod binding;
mod log;
mod login;
mod operators;
mod proxy;
mod table;

use std::borrow::Cow;
use std::time::Instant;

use foldhash::HashMap;
use log::SessionLog;
use login::{Login, Recovery, Response};
use operators::{Operators, Scope};
use panalab_common::Random;
use panalab_common::access::{Attribute, Attributes, TerminationCause, non_eap};
use panalab_common::deviation::Tolerance;
use panalab_common::diameter::app::Origin;
use panalab_common::diameter::app::accounting::AccountingPolicy;
use panalab_common::diameter::app::credit::Countable;
use panalab_common::eap::passthrough::PassThrough;
use panalab_common::ops::cli::Failure;
use panalab_common::ops::control::{Command, Responder};
use panalab_common::ops::metrics::{Counters, Snapshot};
use panalab_common::ops::{Observer, sleep_until};
use panalab_common::refusal::Refusal;
use panalab_common::timers::earliest;
use proxy::Waiter;
use rand::RngExt;
use table::Sessions;

use crate::backend::{self, Answer, AnswerError, Backends, Granted, LoginRequest, Outcome};
use crate::charging::{self, Charging, SessionDescription};
use crate::config::AgentSetup;
use crate::enforce::Enforcer;
use crate::front::{self, Acceptance, AccountingRequest, End, Fronts};
use crate::vocabulary::{HeldClients, Id, Key, Transmission};

pub struct Core {
    fronts: Fronts,
    backends: Backends,
    enforcer: Option<Enforcer>,
    charging: Charging,
    sessions: Sessions,
    operators: Operators,
    log: SessionLog,
    default_realm: String,
    /// For clients that have no tolerance of their own in the file.
    tolerance: Tolerance,
    /// Who waits for an access point to carry out an order, by the order's ticket.
    waiters: HashMap<u64, Waiter>,
    /// The Accounting-Requests that are being written to the spool, by their tickets.
    unconfirmed_records: HashMap<u64, AccountingRequest>,
    last_ticket: u64,
    random: Random,
}

// What the program's loop calls.
impl Core {
    pub async fn start(fronts: Fronts, setup: AgentSetup, observer: &Observer) -> Result<Self, Failure> {
        let backends = Backends::start(&setup, observer).await?;
        let charging = Charging::start(Instant::now(), setup.charging, Origin::of(&setup.diameter.node))?;
        // Enforcement starts last, so that a NAS that cannot start leaves the table of a running NAS alone.
        let enforcer = match setup.enforcement {
            Some(enforcement) => Some(Enforcer::start(enforcement, fronts.open_addresses()).await?),
            None => None,
        };
        Ok(Self {
            fronts,
            backends,
            enforcer,
            charging,
            sessions: Sessions::default(),
            operators: Operators::default(),
            log: SessionLog { counters: Counters::default(), observer: observer.clone() },
            default_realm: setup.default_realm,
            tolerance: setup.tolerance,
            waiters: HashMap::default(),
            unconfirmed_records: HashMap::default(),
            last_ticket: 0,
            random: Random::from_system(),
        })
    }

    /// Applies new settings. Returns the names of the changed settings that need a restart.
    pub fn reconfigure(&mut self, now: Instant, setup: AgentSetup) -> Vec<&'static str> {
        let mut unchanged = [self.backends.reconfigure(now, &setup), self.fronts.reconfigure(&setup)].concat();
        if let Some((enforcer, new)) = self.enforcer.as_mut().zip(setup.enforcement.as_ref())
            && std::mem::replace(&mut enforcer.setup.names, new.names.clone()) != new.names
        {
            let has_policy = |(_, session): &(Id, &table::Session)| {
                session.grant.as_ref().is_some_and(|grant| !grant.policy.is_empty())
            };
            Vec::from_iter(self.sessions.iter().filter(has_policy).map(|(id, _)| id))
                .into_iter()
                .for_each(|id| self.reopen_access(now, id));
        }
        let enforcement = self.enforcer.as_ref().map(|enforcer| &enforcer.setup);
        unchanged.extend((enforcement != setup.enforcement.as_ref()).then_some("[enforce]"));
        unchanged.extend((setup.charging.spool != *self.charging.spool.location()).then_some("accounting.spool"));
        (self.default_realm, self.tolerance, self.charging.setup) =
            (setup.default_realm, setup.tolerance, setup.charging);
        unchanged
    }

    /// Waits for input, for a deadline or for `limit`. Cancel-safe. [`Self::dispatch`] then acts on the input.
    pub async fn wait(&mut self, limit: Option<Instant>) {
        let of_fronts = self.fronts.all().map(|front| front.deadline());
        let deadline = earliest(of_fronts.chain([self.backends.deadline(), self.charging.deadline(), limit]));
        tokio::select! {
            () = self.fronts.readable() => self.fronts.each(|front| front.receive()),
            () = self.backends.wait() => {}
            () = self.charging.spool.wait() => {}
            Some(report) = async { self.enforcer.as_mut()?.report().await } => {
                let now = Instant::now();
                report.failed.into_iter().for_each(|id| self.terminate(now, id));
                report.readings.into_iter().for_each(|(number, reading)| self.charging.take_reading(now, number, reading));
            }
            () = sleep_until(deadline) => {
                let now = Instant::now();
                self.fronts.each(|front| front.expire(now));
                self.backends.expire(now);
                self.charging.expire(now);
            }
        }
    }

    /// Acts on all events, and sends the messages that result.
    pub fn dispatch(&mut self, now: Instant) {
        loop {
            if let Some((id, event)) = self.fronts.next_event(now) {
                self.take_from_front(now, id, event);
            } else if let Some(event) = self.charging.next_event(now) {
                self.take_from_charging(now, event);
            } else if let Some(request) = self.fronts.next_accounting_request() {
                self.take_accounting_request(now, request);
            } else if let Some(event) = self.backends.next_event(now) {
                self.take_from_backend(now, event);
            } else {
                self.enforcer.iter_mut().for_each(Enforcer::flush);
                let nobody = HeldClients::default();
                let held = self.enforcer.as_ref().map_or(&nobody, Enforcer::changing);
                return self.fronts.each(|front| front.flush(now, held));
            }
        }
    }

    pub fn handle_control_command(&mut self, now: Instant, command: &Command, responder: &Responder) {
        if matches!(command, Command::Status) {
            return responder.row(self.backends.status(&self.snapshot()));
        }
        let scope = Scope { sessions: &self.sessions, fronts: &mut self.fronts, backends: &self.backends };
        for (id, order, row) in self.operators.handle(now, scope, command, responder) {
            self.order(now, id, order, Some(Waiter::Operator(responder.clone(), row)));
        }
    }

    pub fn snapshot(&self) -> Snapshot {
        let (outbox, enforcer) = (&self.charging.spool.outbox, self.enforcer.iter().map(|enforcer| &enforcer.counters));
        let counters = [&self.log.counters, &self.charging.counters, &outbox.counters].into_iter().chain(enforcer);
        let mut snapshot = self.backends.snapshot(counters.fold(Counters::default(), Counters::plus));
        let granted = self.sessions.iter().filter(|(_, session)| session.grant.is_some()).count();
        snapshot.gauges.extend([
            ("unsent", "Requests that wait in the spool, with one for each session that is accounted", outbox.length),
            ("sessions", "Clients that have access", granted),
            ("conversations", "Clients in their first authentication", self.sessions.count() - granted),
        ]);
        snapshot.counters.extend(self.fronts.all().map(|front| front.counters()));
        snapshot
    }

    /// Begins a graceful shutdown. Returns the sessions that the caller must [terminate](Self::terminate).
    pub fn refuse_new_sessions(&mut self) -> Vec<Id> {
        self.fronts.each(|front| front.refuse_new_sessions());
        self.sessions.iter().map(|(id, _)| id).collect()
    }

    pub fn terminate(&mut self, now: Instant, id: Id) {
        self.fronts.with(id, |front, number| front.terminate(now, number));
    }

    /// How many requests await a server's answer. A busy spool counts as one.
    pub fn pending_requests(&self, now: Instant) -> usize {
        self.backends.pending() + usize::from(self.charging.is_busy(now))
    }

    /// Whether a client or the enforcement point has yet to confirm the end of a session.
    pub fn has_unconfirmed_ends(&self) -> bool {
        self.fronts.all().any(|front| front.active_sessions() > 0)
            || self.enforcer.as_ref().is_some_and(Enforcer::is_busy)
    }

    pub fn disconnect(&mut self, now: Instant) {
        self.backends.disconnect(now);
    }

    /// Whether the links are closed and the spool is written.
    pub fn is_disconnected(&self) -> bool {
        self.backends.is_disconnected() && !self.charging.is_writing()
    }

    pub async fn stop(self) {
        if let Some(enforcer) = self.enforcer {
            enforcer.stop().await;
        }
    }
}

// The events of fronts, backends and charging.
impl Core {
    fn take_from_front(&mut self, now: Instant, id: Id, event: front::Event) {
        match event {
            front::Event::Authenticate => {
                // freeDiameter's server fails when the Identifier wraps around, so a login begins in the lower half.
                let (eap, request) = PassThrough::start(self.random.random_range(..128));
                self.begin_login(id, Some(eap));
                self.fronts.with(id, |front, number| front.send_eap(now, number, request, Transmission::First));
            }
            front::Event::AskServer => {
                self.begin_login(id, Some(PassThrough::without_identity()));
                // RFC 4072 §2.2: an empty packet asks the server to begin.
                self.take_identity(now, id, b"", Some(&[]));
            }
            front::Event::Identified(packet) => {
                self.begin_login(id, Some(PassThrough::after_request(packet.get(1).copied().unwrap_or_default())));
                self.take_eap(now, id, &packet);
            }
            front::Event::Eap(packet) => self.take_eap(now, id, &packet),
            front::Event::NonEapLogin => {
                self.begin_login(id, None);
                let request = self.fronts.get(id.0).and_then(|front| front.request(id.1));
                let name = request.and_then(|request| non_eap::user_name(request.iter())).unwrap_or_default().to_vec();
                self.take_identity(now, id, &name, None);
            }
            front::Event::NonEapResponse => self.forward(now, id, None),
            front::Event::Authorize(update) => self.authorize_binding(now, id, &update.0, update.1.as_ref()),
            front::Event::Established => {
                let Some(session) = self.sessions.get(id) else { return };
                self.log.established(now, (id, session), &self.backends.session_id(session.key(id)), &self.fronts);
            }
            front::Event::Moved(old) => {
                self.reopen_access(now, id);
                let (Some(session), Some(client)) = (self.sessions.get(id), self.fronts.client(id)) else { return };
                self.log.moved(id, session.user(), old, &client);
            }
            front::Event::Pong => {
                let row = operators::row(id, self.sessions.get(id).map(|session| session.user()), "answered");
                self.operators.take(id).for_each(|responder| responder.row(row.clone()));
            }
            front::Event::OrderFinished(ticket, outcome) => {
                if let Some(waiter) = self.waiters.remove(&ticket) {
                    self.finish_order(now, waiter, outcome);
                }
            }
            front::Event::Ended(end) => self.end(now, id, &end),
        }
    }

    fn take_from_backend(&mut self, now: Instant, event: backend::Event) {
        match event {
            backend::Event::Answer(key, answer) => self.take_answer(now, key, answer),
            backend::Event::Reauthorization(key, answer) => self.take_reauthorization(now, key, answer),
            backend::Event::Order(request) => self.take_order_request(now, request),
            backend::Event::ReleaseFailed(failed) => {
                failed.spool_with(|requests| self.charging.spool_requests(now, requests))
            }
            backend::Event::CreditAnswer(key, answer) => self.charging.take_credit_answer(now, key, answer),
            backend::Event::CreditRequest(request) => {
                let key_of = |session_id: &str| self.backends.key_of(session_id);
                let outcome = self.charging.take_credit_request(now, &request, self.backends.node_settings(), key_of);
                self.backends.answer_request(request, outcome);
            }
            backend::Event::SpooledAnswer(ticket, answer) => self.charging.spool.take_answer(now, ticket, answer),
            backend::Event::PeerUp => self.charging.spool.outbox.end_backoff(now),
        }
    }

    fn take_from_charging(&mut self, now: Instant, event: charging::Event) {
        match event {
            charging::Event::SendCreditRequest(key, request) => self.backends.send_credit_request(now, key, request),
            charging::Event::SendSpooled(ticket, request) => self.backends.send_spooled(now, ticket, request),
            charging::Event::Measure(key) => {
                let reading = self.enforcer.as_mut().and_then(|enforcer| enforcer.measure(key.id));
                self.charging.await_reading(now, key, reading);
            }
            charging::Event::FirstCredit(key, outcome) => {
                let Some(accept) = self.sessions.by_key(key).and_then(|session| session.held_accept.take()) else {
                    return;
                };
                match outcome {
                    Ok(()) => self.take_answer(now, key, Ok(*accept)),
                    Err(refusal) => self.refuse_accepted(now, key, refusal, TerminationCause::SERVICE_NOT_PROVIDED),
                }
            }
            charging::Event::CutOff(id, refusal) => self.cut_off(now, id, &refusal),
            charging::Event::RecordSpooled(ticket, outcome) => {
                match (self.unconfirmed_records.remove(&ticket), outcome) {
                    (Some(request), Ok(())) => self.fronts.confirm_accounting(&request),
                    (Some(request), Err(refusal)) => self.drop_record(&request, &refusal),
                    (None, _) => {}
                }
            }
        }
    }
}

// A session's life: its login, its grant, and its end.
impl Core {
    fn begin_login(&mut self, id: Id, eap: Option<PassThrough>) {
        self.sessions.get_or_add(id).login = Some(Box::new(Login::new(eap, self.fronts.access_point(id).is_some())));
    }

    fn take_eap(&mut self, now: Instant, id: Id, packet: &[u8]) {
        let Some(login) = self.sessions.get_mut(id).and_then(|session| session.login.as_mut()) else { return };
        match login.check_response(packet) {
            Response::Identity(identity) => self.take_identity(now, id, identity, Some(packet)),
            Response::Forward => self.forward(now, id, Some(packet)),
            Response::Discard => _ = self.fronts.with(id, |front, number| front.note_invalid_eap(now, number)),
            Response::Reject(refusal) => self.reject(now, id, None, refusal),
        }
    }

    fn take_identity(&mut self, now: Instant, id: Id, identity: &[u8], packet: Option<&[u8]>) {
        let Some(session) = self.sessions.get_mut(id) else { return };
        let routed = login::parse_identity(identity).and_then(|(identity, deviation)| {
            let tolerated = deviation.map_or(Ok(()), |deviation| {
                let (sender, tolerance) =
                    self.fronts.get(id.0).and_then(|front| front.sender(id.1)).unwrap_or_default();
                self.log.observer.tolerate(tolerance.unwrap_or(self.tolerance), sender, &deviation)
            });
            if session.grant.is_some() {
                session.login.iter_mut().for_each(|login| login.keep_for_failover(packet.unwrap_or_default()));
                return session.reidentify(identity).and(tolerated);
            }
            session.identity = identity.into();
            tolerated.and_then(|()| session.route(&self.backends, &self.default_realm, packet.is_some()))
        });
        match routed {
            Ok(()) => self.forward(now, id, packet),
            Err(refusal) => self.reject(now, id, None, refusal),
        }
    }

    fn forward(&mut self, now: Instant, id: Id, packet: Option<&[u8]>) {
        let (Some(session), Some(front)) = (self.sessions.get(id), self.fronts.get(id.0)) else { return };
        let attributes = match front.request(id.1) {
            Some(request) => request.without(|kind| kind.is_hop_by_hop() || kind == Attribute::USER_NAME),
            None => self.fronts.station(id).into(),
        };
        let client = front.access_point(id.1).and_then(|id| Some((front.listing_of(id)?, id.address)));
        let attributes = self.backends.outbound(session.upstream.realm(), attributes, client);
        let request = LoginRequest {
            key: session.key(id),
            user: &session.identity,
            attributes,
            packet,
            is_proxied: client.is_some(),
        };
        self.backends.forward(now, &session.upstream, &request);
    }

    fn take_answer(&mut self, now: Instant, key @ Key { id, .. }: Key, answer: Result<Answer, AnswerError>) {
        let Some(session) = self.sessions.by_key(key) else {
            return answer.iter().for_each(|answer| self.backends.release_unwanted_grant(now, key, answer));
        };
        if session.is_binding {
            return self.take_binding_answer(now, key, answer);
        }
        let Some(login) = &mut session.login else { return };
        match answer.and_then(|answer| login.note_answer(answer)) {
            Ok(answer)
                if self.charging.setup.prepaid.is_some()
                    && matches!(session.upstream.follow(&answer, login.has_eap()), Outcome::Accept(_)) =>
            {
                if let Some(answer) = self.await_credit(now, key, answer) {
                    self.follow(now, key, &answer);
                }
            }
            Ok(answer) => self.follow(now, key, &answer),
            Err(AnswerError::Unusable(refusal)) => self.refuse_unusable_answer(now, key, refusal),
            Err(AnswerError::Unavailable(refusal)) => match login.recover(&mut session.upstream, &refusal) {
                Recovery::Resend(packet) => self.forward(now, id, packet.as_deref()),
                Recovery::Restart(request) => {
                    self.log.restarted(session.user(), &refusal);
                    self.fronts.with(id, |front, number| front.send_eap(now, number, request, Transmission::First));
                }
                Recovery::GiveUp(refusal) => self.reject(now, id, None, refusal),
            },
        }
    }

    /// Passes the server's EAP request or verdict to the client.
    fn follow(&mut self, now: Instant, key @ Key { id, .. }: Key, answer: &Answer) {
        let Some(session) = self.sessions.get_mut(id) else { return };
        let Some(login) = &mut session.login else { return };
        let (outcome, is_proxied) = (session.upstream.follow(answer, login.has_eap()), login.is_proxied());
        // A refusal of our own must not carry the attributes of the server's challenge.
        let is_rejection = matches!(outcome, Outcome::Reject(..));
        let outcome = login.check_outcome(outcome, |in_eap| self.backends.tolerate(answer, in_eap));
        if is_proxied && (is_rejection || matches!(outcome, Outcome::Continue(..))) {
            let attributes = self.backends.inbound(session.upstream.realm(), answer.attributes());
            self.fronts.with(id, |front, number| front.add_to_answer(number, attributes));
        }
        match outcome {
            Outcome::Continue(packet, transmission) => {
                self.fronts.with(id, |front, number| front.send_eap(now, number, packet.into_owned(), transmission));
            }
            Outcome::Accept(granted) => self.accept(now, key, answer, *granted),
            Outcome::Reject(packet, refusal) => self.reject(now, id, packet, refusal),
            Outcome::Unusable(refusal) => self.refuse_unusable_answer(now, key, refusal),
        }
    }

    fn accept(&mut self, now: Instant, key @ Key { id, .. }: Key, answer: &Answer, mut granted: Granted<'_>) {
        let attributes = self.granted_policy(id, answer);
        let policy = match self.check_policy(id, &attributes) {
            Ok(policy) => policy,
            Err(refusal) => return self.refuse_accepted(now, key, refusal, TerminationCause::SERVICE_NOT_PROVIDED),
        };
        let Some(session) = self.sessions.get_mut(id) else { return };
        let user = match session.accepted_user(granted.user) {
            Ok(user) => user,
            Err(refusal) => return self.reject(now, id, None, refusal),
        };
        let Some(login) = session.login.take() else { return };
        if login.is_proxied() {
            let attributes = self.backends.inbound_accept(session.upstream.realm(), answer, &mut granted);
            self.fronts.with(id, |front, number| front.add_to_answer(number, attributes));
        }
        let Granted { packet, msk, lifetimes, accounting_policy, .. } = granted;
        let fingerprint = msk.as_ref().map(|msk| msk.fingerprint().into());
        msk.iter().for_each(|msk| self.log.observer.key("MSK", id, msk));
        let acceptance = Acceptance { eap: login.success(packet), user: &user, msk, lifetimes };
        self.fronts.with(id, |front, number| front.accept(now, number, acceptance));
        session.grant(now, user, lifetimes.client_time(), (fingerprint, attributes));
        self.open_access(id, policy);
        self.account(now, key, accounting_policy);
    }

    /// Returns the server's accept if the client may have access now. Otherwise the client has been rejected, or the
    /// accept is held until the first CCA.
    fn await_credit(&mut self, now: Instant, key @ Key { id, .. }: Key, accept: Answer) -> Option<Answer> {
        let session = self.sessions.get_mut(id)?;
        let outcome =
            match self.charging.setup.prepaid.as_ref().map_or(Some(Ok(())), |_| self.charging.credit_state(id)) {
                Some(state) => state.map(|()| Some(accept)),
                None => {
                    let user = accept.user().map_or_else(|| session.user_name(), |user| session.decorate(user));
                    let is_counted = self.enforcer.is_some() && self.fronts.subject(id).is_some();
                    let countable = if is_counted { Countable::TimeAndVolume } else { Countable::Time };
                    let names = (&*self.backends.session_id(key), session.upstream.realm(), &*user);
                    let opened = self.charging.open_credit(now, key, names, countable);
                    session.held_accept = opened.is_ok().then(|| Box::new(accept));
                    opened.map(|()| None)
                }
            };
        outcome
            .map_err(|refusal| self.refuse_accepted(now, key, refusal, TerminationCause::SERVICE_NOT_PROVIDED))
            .ok()?
    }

    /// Starts or updates a session's accounting after a grant. An access point makes the records of its own sessions.
    fn account(&mut self, now: Instant, key @ Key { id, .. }: Key, policy: Option<AccountingPolicy>) {
        let (Some(session), Some(front)) = (self.sessions.get(id), self.fronts.get(id.0)) else { return };
        let has_route = |realm: &str| self.backends.takes_records(realm);
        match front.access_point(id.1) {
            Some(client) if self.charging.expects_records(policy) => {
                let (station, user) = (self.fronts.station(id), session.authorized_user());
                self.charging.remember_login(now, (client.address, Attributes(&station)), &user, has_route);
            }
            None if self.charging.wants_records(id, policy) => {
                let (user, station, addresses) =
                    (session.authorized_user(), self.fronts.station(id), front.addresses(id.1));
                let description = SessionDescription { id: self.backends.session_id(key), user, station, addresses };
                self.charging.account(now, key, &description, policy);
            }
            _ => {}
        }
    }

    /// Rejects a client whose answer cannot be used. The answer may have been an accept, so the server is told.
    fn refuse_unusable_answer(&mut self, now: Instant, key: Key, refusal: Refusal) {
        self.sessions.get_mut(key.id).into_iter().for_each(|session| session.upstream.presume_held());
        self.refuse_accepted(now, key, refusal, TerminationCause::BAD_ANSWER);
    }

    /// Rejects a client that the server has accepted, and tells the server.
    fn refuse_accepted(&mut self, now: Instant, key: Key, refusal: Refusal, cause: TerminationCause) {
        let Some(session) = self.sessions.get_mut(key.id) else { return };
        self.backends.release(now, key, &session.upstream, &session.user_name(), (cause, session.duration(now)));
        session.upstream.revoke();
        self.reject(now, key.id, None, refusal);
    }

    fn reject(&mut self, now: Instant, id: Id, packet: Option<Cow<'_, [u8]>>, refusal: Refusal) {
        let Some(session) = self.sessions.get_mut(id) else { return };
        let eap = session.login.take().map(|login| login.failure(packet));
        session.held_accept = None;
        session.grant.iter_mut().for_each(|grant| grant.revoked = Some(refusal.reason));
        self.log.rejected(id, session.user(), self.fronts.client(id), &refusal);
        if session.is_binding {
            self.operators.take(id).for_each(|responder| responder.refuse(&refusal));
        }
        // A front may keep the session until the client has the verdict, but the client's access must end now.
        self.end_access(now, id, TerminationCause::SERVICE_NOT_PROVIDED);
        self.fronts.with(id, |front, number| front.reject(now, number, eap, &refusal));
    }

    fn end(&mut self, now: Instant, id: Id, end: &End) {
        self.operators.take(id).for_each(|responder| responder.error(format!("session {id} ended unanswered")));
        self.end_access(now, id, end.cause());
        let Some(session) = self.sessions.remove(id) else { return };
        let ending = (end.cause(), session.duration(now));
        let releasing = self.backends.release(now, session.key(id), &session.upstream, &session.user_name(), ending);
        self.log.ended((id, &session), end, releasing);
    }
}
