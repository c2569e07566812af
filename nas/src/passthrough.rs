//! The core of the NAS: it asks for the identity, routes on its realm, and passes all else through.

use std::time::{Duration, Instant};

use foldhash::HashMap;
use panalab_common::diameter::app::eap::Outcome;
use panalab_common::diameter::app::session::{Binding, TerminationCause};
use panalab_common::diameter::node::{self, Answer, Request};
use panalab_common::diameter::{Command, Fault, ResultCode, avp};
use panalab_common::eap::passthrough::{Forward, PassThrough};
use panalab_common::pana::agent::{End, Event, Verdict};
use panalab_common::pana::message::{self, MAX_EAP_PAYLOAD, SessionId};
use panalab_common::refusal::{Reason, Refusal};
use panalab_common::runtime::control::Responder;
use panalab_common::runtime::metrics::Counters;
use panalab_common::runtime::{Observer, cli, random};
use panalab_common::secret::Secret;
use panalab_common::{Random, nai};
use rand::RngExt;
use tracing::{info, warn};

use crate::backend::diameter::{Backend, Key, Token};
use crate::front::pana::Front;

/// RFC 7542 §2.3.
const MAX_IDENTITY: usize = 253;

#[derive(Default)]
pub struct Session {
    serial: u32,
    /// What the client called itself.
    pub identity: Box<str>,
    pub binding: Binding,
    round: Option<Box<Round>>,
    pub grant: Option<Grant>,
}

/// One run of EAP.
struct Round {
    eap: PassThrough,
    /// The first packet of a re-authentication, kept in case the session's server has gone.
    retry: Option<Vec<u8>>,
}

pub struct Grant {
    /// The name that the server authorized.
    pub user: Box<str>,
    pub since: Instant,
    pub expires: Option<Instant>,
    /// The MSK is not kept, only its fingerprint.
    pub msk: Option<Box<str>>,
    renewals: u32,
}

pub struct Core {
    pub front: Front,
    pub backend: Backend,
    pub sessions: HashMap<SessionId, Box<Session>>,
    /// Operators who wait for the answer to a ping.
    pub pings: HashMap<SessionId, Vec<Responder>>,
    pub default_realm: String,
    pub counters: Counters,
    observer: Observer,
    random: Random,
    last_serial: u32,
}

impl Session {
    pub fn key(&self, id: SessionId) -> Key {
        Key { id, serial: self.serial }
    }

    pub fn user(&self) -> &str {
        self.grant.as_ref().map_or(&self.identity, |grant| &grant.user)
    }
}

impl Core {
    pub fn new(front: Front, backend: Backend, default_realm: String, observer: &Observer) -> Self {
        let (sessions, pings, counters) = Default::default();
        Self {
            front,
            backend,
            sessions,
            pings,
            default_realm,
            counters,
            observer: observer.clone(),
            random: random(),
            last_serial: 0,
        }
    }

    /// Acts on all that the front and the backend have to tell.
    pub fn pump(&mut self, now: Instant) {
        loop {
            while let Some((id, event)) = self.front.next_event() {
                self.take_from_client(now, id, event);
            }
            match self.backend.diameter.next_event(now) {
                None => return self.front.flush(now),
                Some(node::Event::Answer(Token::Eap(key), answer)) => self.take_answer(now, key, answer),
                Some(node::Event::Answer(Token::Release(key, user), answer)) => self.take_release(key, &user, answer),
                Some(node::Event::Request(request)) => self.take_request(now, request),
                Some(node::Event::PeerState(..)) => {}
            }
        }
    }

    fn take_from_client(&mut self, now: Instant, id: SessionId, event: Event) {
        match event {
            Event::Authenticate => {
                let session = self.sessions.entry(id).or_insert_with(|| {
                    self.last_serial = self.last_serial.wrapping_add(1);
                    Box::new(Session { serial: self.last_serial, ..Session::default() })
                });
                let (eap, request) = PassThrough::start(self.random.random());
                session.round = Some(Box::new(Round { eap, retry: None }));
                self.front.agent.send_eap(now, id, request);
            }
            Event::Eap(packet) => {
                if let Err(refusal) = self.take_eap(now, id, &packet) {
                    self.reject(now, id, None, refusal);
                }
            }
            Event::Established => self.announce(now, id),
            Event::Moved(old) => {
                let (Some(session), Some(path)) = (self.sessions.get(&id), self.front.agent.path(id)) else { return };
                let (user, client) = (session.user(), path.client());
                info!(event = "moved", user, pana_session = %id, %client, "{user} moved from {old} to {client}");
            }
            Event::Pong => {
                let user = self.sessions.get(&id).map(|session| session.user());
                let row = serde_json::json!({ "user": user, "pana_session": id.to_string(), "result": "answered" });
                self.pings.remove(&id).into_iter().flatten().for_each(|responder| responder.row(row.clone()));
            }
            Event::Ended(end) => self.end(now, id, end),
        }
    }

    fn take_eap(&mut self, now: Instant, id: SessionId, packet: &[u8]) -> Result<(), Refusal> {
        let Some(session) = self.sessions.get_mut(&id) else { return Ok(()) };
        let Some(round) = &mut session.round else { return Ok(()) };
        let Some(forward) = round.eap.check_response(packet) else { return Ok(()) };
        if let Forward::Identity(bytes) = forward {
            let identity = str::from_utf8(bytes).ok().filter(|identity| identity.len() <= MAX_IDENTITY);
            let identity = identity.ok_or_else(|| {
                Reason::UnknownUser.because(format!("the identity is not UTF-8 of at most {MAX_IDENTITY} bytes"))
            })?;
            if session.grant.is_none() {
                session.identity = identity.into();
                let realm = nai::realm(identity).unwrap_or(&self.default_realm);
                if !realm.bytes().all(|byte| byte.is_ascii_graphic()) {
                    return Err(Reason::NoRoute.because(format!("the realm \"{realm}\" is not a domain name in ASCII")));
                }
                session.binding = Binding::to(realm);
            } else if nai::realm(identity).unwrap_or(&self.default_realm).eq_ignore_ascii_case(&session.binding.realm) {
                // It may be a new pseudonym. The name that the server authorizes is what must stay.
                session.identity = identity.into();
                round.retry = Some(packet.to_vec());
            } else {
                return Err(Reason::UserChanged.because(format!("it now calls itself {identity}")));
            }
        }
        self.forward(now, id, packet);
        Ok(())
    }

    fn forward(&mut self, now: Instant, id: SessionId, packet: &[u8]) {
        let Some(session) = self.sessions.get(&id) else { return };
        let client = self.front.agent.path(id).map(|path| path.client());
        self.backend.forward(now, session.key(id), &session.binding, (&session.identity, client), packet);
    }

    fn take_answer(&mut self, now: Instant, key: Key, answer: Result<Answer, Refusal>) {
        let Some(session) = self.sessions.get_mut(&key.id).filter(|session| session.serial == key.serial) else {
            return answer.into_iter().for_each(|answer| self.give_back(now, key, &answer));
        };
        let Some(round) = &mut session.round else { return };
        let answer = match answer {
            Ok(Answer { message, .. }) if message.result().is_some_and(ResultCode::is_protocol_error) => {
                Err(message.refusal())
            }
            Err(refusal) if refusal.reason == Reason::InvalidMessage => return self.disown(now, key, refusal),
            other => other,
        };
        let answer = match (answer, round.retry.take()) {
            (Ok(answer), _) => answer,
            (Err(_), Some(packet)) => {
                session.binding.loosen();
                return self.forward(now, key.id, &packet);
            }
            (Err(refusal), None) => return self.reject(now, key.id, None, refusal),
        };
        session.binding.follow(&answer);
        let too_long = |packet: &[u8]| packet.len() > MAX_EAP_PAYLOAD;
        match Outcome::of(&answer.message) {
            Outcome::Continue(packet) if too_long(packet) => {
                self.reject(
                    now,
                    key.id,
                    None,
                    Reason::ProtocolError.because("the server's EAP packet does not fit a datagram"),
                );
            }
            Outcome::Continue(packet) => match round.eap.check_request(packet) {
                Ok(()) => self.front.agent.send_eap(now, key.id, packet.to_vec()),
                Err(refusal) => self.reject(now, key.id, None, refusal),
            },
            Outcome::Accept { packet, msk, terms } => {
                session.binding.grant(&answer.message, &terms);
                let user = answer.message.text(avp::USER_NAME).unwrap_or(&session.identity);
                if session.grant.as_ref().is_some_and(|old| nai::canonical(&old.user) != nai::canonical(user)) {
                    let refusal = Reason::UserChanged.because(format!("the server authorized {user}"));
                    return self.reject(now, key.id, None, refusal);
                }
                // RFC 6733 §8.9: a lifetime of zero asks for another authentication at once.
                let lifetime = terms.access_time().map(|time| time.max(Duration::from_secs(1)));
                let (since, renewals) =
                    session.grant.as_ref().map_or((now, 0), |old| (old.since, old.renewals.saturating_add(1)));
                let eap = packet.filter(|packet| !too_long(packet)).map_or_else(|| round.eap.success(), <[u8]>::to_vec);
                session.grant = Some(Grant {
                    user: user.into(),
                    since,
                    expires: lifetime.map(|time| now + time),
                    msk: msk.as_ref().map(|msk| msk.fingerprint().into()),
                    renewals,
                });
                session.round = None;
                msk.iter().for_each(|msk| self.observer.key("MSK", key.id, msk));
                self.front.agent.complete(
                    now,
                    key.id,
                    Verdict { result: message::ResultCode::SUCCESS, eap: Some(eap), msk, lifetime },
                );
            }
            Outcome::Unusable(refusal) => self.disown(now, key, refusal),
            Outcome::Reject { packet, refusal } => {
                session.binding.revoke();
                self.reject(now, key.id, packet.filter(|packet| !too_long(packet)), refusal);
            }
        }
    }

    fn disown(&mut self, now: Instant, key: Key, refusal: Refusal) {
        let Some(session) = self.sessions.get_mut(&key.id) else { return };
        session.binding.presume_held();
        self.backend.release(now, key, &session.binding, session.user(), TerminationCause::BAD_ANSWER);
        session.binding.revoke();
        self.reject(now, key.id, None, refusal);
    }

    /// RFC 6733 §8.1: access was granted to a client that has left in the meantime.
    fn give_back(&mut self, now: Instant, key: Key, answer: &Answer) {
        if let Outcome::Accept { terms, .. } = Outcome::of(&answer.message) {
            let mut binding = Binding::to(answer.message.text(avp::ORIGIN_REALM).unwrap_or_default());
            binding.follow(answer);
            binding.grant(&answer.message, &terms);
            let user = answer.message.text(avp::USER_NAME).unwrap_or_default();
            self.backend.release(now, key, &binding, user, TerminationCause::SERVICE_NOT_PROVIDED);
        }
    }

    fn reject(&mut self, now: Instant, id: SessionId, packet: Option<&[u8]>, refusal: Refusal) {
        let Some(session) = self.sessions.get_mut(&id) else { return };
        let eap = packet.map(<[u8]>::to_vec).or(session.round.take().map(|round| round.eap.failure()));
        let (user, reason, client) =
            (session.user(), refusal.reason.code(), self.front.agent.path(id).map(|path| path.client().to_string()));
        self.counters.count("rejected", reason);
        let result = match refusal.reason {
            Reason::AuthorizationRejected => message::ResultCode::AUTHORIZATION_REJECTED,
            _ => message::ResultCode::AUTHENTICATION_REJECTED,
        };
        // A server's refusal of a user is the day's business. Anything else is for the operator to mend.
        if matches!(refusal.reason, Reason::AuthenticationRejected | Reason::AuthorizationRejected) {
            info!(event = "rejected", user, reason, pana_session = %id, client, "rejected {user}: {}", refusal.detail);
        } else {
            warn!(event = "rejected", user, reason, pana_session = %id, client, "rejected {user}: {refusal}");
        }
        self.front.agent.complete(now, id, Verdict { result, eap, msk: None, lifetime: None });
    }

    fn announce(&mut self, now: Instant, id: SessionId) {
        let Some((session, grant)) =
            self.sessions.get(&id).and_then(|session| Some((session, session.grant.as_ref()?)))
        else {
            return;
        };
        self.counters.count("established", "");
        let auth_key = self.front.agent.association(id).map(|association| association.auth_key());

        auth_key.iter().for_each(|key| self.observer.key("PANA_AUTH_KEY", id, key));
        let lifetime =
            grant.expires.map(|at| (at.saturating_duration_since(now) + Duration::from_millis(500)).as_secs());
        let client = || self.front.agent.path(id).map(|path| path.client().to_string()).unwrap_or_default();
        info!(
            event = "established",
            user = &*grant.user,
            pana_session = %id,
            session = self.backend.session_id(session.key(id)),
            client = client(),
            lifetime,
            renewal = grant.renewals > 0,
            msk = grant.msk.as_deref(),
            auth_key = auth_key.map(Secret::fingerprint),
            "{} at {} has access{}{}{}",
            grant.user,
            client(),
            if grant.renewals > 0 { " again" } else { "" },
            lifetime.map(|seconds| format!(" for {}", cli::duration(Duration::from_secs(seconds)))).unwrap_or_default(),
            grant.msk.as_ref().map(|msk| format!(", key {msk}")).unwrap_or_default(),
        );
    }

    fn end(&mut self, now: Instant, id: SessionId, end: End) {
        self.pings
            .remove(&id)
            .into_iter()
            .flatten()
            .for_each(|responder| responder.error(format!("session {id} ended unanswered")));
        let Some(session) = self.sessions.remove(&id) else { return };
        let (cause, reason, words) = match &end {
            End::Left(_) => (TerminationCause::LOGOUT, "logout", "logged out"),
            End::Terminated => (TerminationCause::ADMINISTRATIVE, Reason::Disconnected.code(), "was disconnected"),
            End::Rejected => {
                (TerminationCause::SERVICE_NOT_PROVIDED, Reason::AuthenticationRejected.code(), "lost access")
            }
            End::Expired => {
                (TerminationCause::AUTH_EXPIRED, Reason::SessionTimeout.code(), "lost access: the lifetime ran out")
            }
            End::Failed(refusal) => {
                (TerminationCause::LINK_BROKEN, refusal.reason.code(), &*format!("was dropped: {}", refusal.detail))
            }
        };
        if end == End::Rejected && session.grant.is_none() {
            return;
        }
        let user = session.user();
        let releasing = self.backend.release(now, session.key(id), &session.binding, user, cause);
        self.counters.count("ended", reason);
        info!(event = "ended", user, reason, pana_session = %id, releasing, "{} {words}", if user.is_empty() { "a client" } else { user });
    }

    fn take_release(&mut self, Key { id, .. }: Key, user: &str, answer: Result<Answer, Refusal>) {
        match answer.and_then(|Answer { message, .. }| {
            if message.result().is_some_and(ResultCode::is_success) { Ok(()) } else { Err(message.refusal()) }
        }) {
            Ok(()) => info!(event = "released", user, pana_session = %id, "the server released the session of {user}"),
            Err(refusal) => {
                let reason = refusal.reason.code();
                self.counters.count("release-failed", reason);
                warn!(event = "release-failed", user, reason, pana_session = %id, "the server did not release the session of {user}: {}", refusal.detail);
            }
        }
    }

    /// RAR and ASR.
    fn take_request(&mut self, now: Instant, request: Request) {
        let key = request.message.text(avp::SESSION_ID).and_then(|session| self.backend.key_of(session));
        let is_its_own = |key: &Key, session: &Session| {
            session.serial == key.serial && self.backend.is_entitled(&session.binding, &request)
        };
        let key = key.filter(|key| self.sessions.get(&key.id).is_some_and(|session| is_its_own(key, session)));
        let node = &mut self.backend.diameter.node;
        match (request.message.header.command, key) {
            (Command::RE_AUTH, Some(key)) => self.front.agent.reauthenticate(now, key.id),
            (Command::ABORT_SESSION, Some(key)) => self.front.agent.terminate(now, key.id),
            (Command::RE_AUTH | Command::ABORT_SESSION, None) => {
                return node
                    .refuse(request, &Fault::new(ResultCode::UNKNOWN_SESSION_ID, "the NAS has no such session"));
            }
            _ => {
                return node
                    .refuse(request, &Fault::new(ResultCode::COMMAND_UNSUPPORTED, "a NAS serves only RAR and ASR"));
            }
        }
        let answer = node.answer(&request, ResultCode::SUCCESS);
        node.reply(request, answer);
    }
}
