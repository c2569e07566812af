//! The Diameter EAP server (RFC 4072): conversations, and the sessions that they lead to.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use panalab_common::Random;
use panalab_common::diameter::app::eap::{self, AUTHORIZE_ONLY};
use panalab_common::diameter::app::session::{State, TerminationCause, Terms};
use panalab_common::diameter::node::{Node, Request};
use panalab_common::diameter::{Application, AvpId, Builder, Command, Fault, Message, ResultCode, avp};
use panalab_common::eap::authenticator::{Authenticated, Authenticator, Step};
use panalab_common::eap::method::tls::MIN_FRAGMENT_SIZE;
use panalab_common::eap::{Packet, Type};
use panalab_common::pana::message::MAX_EAP_PAYLOAD;
use panalab_common::refusal::{Reason, Refusal};
use panalab_common::runtime::metrics::Counters;
use panalab_common::runtime::{Observer, random};
use panalab_common::timers::{Deadline, Timers, earliest};
use tracing::{info, warn};

use crate::sessions::{Session, Sessions};
use crate::users::Users;

const MAX_SESSION_ID: usize = 1024;
/// RFC 3579 §2.4: Framed-MTU counts the header of EAPOL too.
const LOWER_LAYER_HEADER: usize = 4;

/// What the file sets.
pub struct Settings {
    pub users: Users,
    pub conversation_timeout: Duration,
    pub max_conversations: usize,
    pub max_sessions: usize,
}

struct Conversation {
    authenticator: Authenticator,
    nas: Box<str>,
    /// The longest Authorization-Lifetime that the NAS will take (RFC 6733 §8.9).
    lifetime: Option<Duration>,
    deadline: Deadline,
}

pub struct EapServer {
    pub settings: Settings,
    pub sessions: Sessions,
    pub counters: Counters,
    conversations: HashMap<Arc<str>, Box<Conversation>>,
    timers: Timers<Arc<str>>,
    observer: Observer,
    random: Random,
}

impl EapServer {
    pub fn new(settings: Settings, observer: &Observer) -> Self {
        let (sessions, counters, conversations, timers) = Default::default();
        Self { settings, sessions, counters, conversations, timers, observer: observer.clone(), random: random() }
    }

    pub fn conversations(&self) -> usize {
        self.conversations.len()
    }

    /// Answers a request that has passed validation.
    pub fn serve<T>(&mut self, now: Instant, node: &mut Node<T>, request: Request) {
        let message = &request.message;
        let (id, nas) =
            (message.text(avp::SESSION_ID).unwrap_or_default(), message.text(avp::ORIGIN_HOST).unwrap_or_default());
        message
            .number(avp::ORIGIN_STATE_ID)
            .into_iter()
            .for_each(|state_id| self.note_state(nas, &request.via, state_id));
        let owner = self
            .sessions
            .get(id)
            .map(|session| &session.nas.host)
            .or(self.conversations.get(id).map(|conversation| &conversation.nas));
        let answer = match (message.header.command, message.header.application) {
            _ if owner.is_some_and(|owner| !owner.eq_ignore_ascii_case(nas)) => {
                Err(Fault::new(ResultCode::UNKNOWN_SESSION_ID, format!("{nas} has no such session")))
            }
            (Command::DIAMETER_EAP, Application::EAP) => self.converse(now, node, &request, (id, nas)),
            (Command::SESSION_TERMINATION, _) => {
                self.release(id, message).map(|()| node.answer(&request, ResultCode::SUCCESS))
            }
            _ => Err(Fault::new(ResultCode::COMMAND_UNSUPPORTED, "an EAP server serves only DER and STR")),
        };
        match answer {
            Ok(answer) => node.reply(request, answer),
            Err(fault) => node.refuse(request, &fault),
        }
    }

    pub fn note_state(&mut self, nas: &str, via: &str, state_id: u32) {
        let count = self.sessions.note_state(nas, via, state_id);
        if count > 0 {
            self.counters.count("cleared", "");
            warn!(event = "cleared", nas, count, "{nas} has restarted; sessions cleared: {count}");
        }
    }

    pub fn deadline(&self) -> Option<Instant> {
        earliest([self.timers.next(), self.sessions.deadline()])
    }

    pub fn expire(&mut self, now: Instant) {
        while let Some((id, conversation)) =
            self.timers.pop_due(now).and_then(|id| self.conversations.remove_entry(&id))
        {
            let (user, reason) = (conversation.authenticator.identity(), Reason::NoAnswer.code());
            self.counters.count("abandoned", reason);
            info!(event = "abandoned", user, reason, session = &*id, "{user} did not finish authenticating");
        }
        while let Some((id, user)) = self.sessions.pop_expired(now) {
            let reason = Reason::SessionTimeout.code();
            self.counters.count("expired", reason);
            info!(event = "expired", user = &*user, reason, session = &*id, "the session of {user} ran out");
        }
    }

    fn converse<T>(
        &mut self,
        now: Instant,
        node: &Node<T>,
        request: &Request,
        (id, nas): (&str, &str),
    ) -> Result<Builder, Fault> {
        let packet = request.message.data(avp::EAP_PAYLOAD).unwrap_or_default();
        let (id, mut conversation) = match self.conversations.remove_entry(id) {
            Some(known) => known,
            None => (id.into(), self.begin(&request.message, (id, nas), packet)?),
        };
        conversation.lifetime = Terms::lifetime(&request.message).or(conversation.lifetime);
        let verdict = match conversation.authenticator.receive(packet, &self.settings.users, &mut self.random) {
            Step::Request(packet) => {
                return Ok(self.await_next(now, id, conversation, next_round(node, request, avp::EAP_PAYLOAD, packet)));
            }
            Step::Reissue(packet) => {
                return Ok(self.await_next(
                    now,
                    id,
                    conversation,
                    next_round(node, request, avp::EAP_REISSUED_PAYLOAD, packet),
                ));
            }
            Step::Success(who) => {
                self.authorize(now, &id, request, &who, conversation.lifetime).map(|terms| (who, terms))
            }
            Step::Failure(refusal) => Err(refusal),
        };
        self.timers.set(&id, &mut conversation.deadline, None);
        Ok(match verdict {
            Ok((who, terms)) => {
                let answer = eap::answer(node, request, ResultCode::SUCCESS)
                    .bytes(avp::EAP_PAYLOAD, conversation.authenticator.success());
                terms.add_to(eap::add_success(answer, &request.message, &who))
            }
            Err(refusal) => {
                let code = self.reject(&id, &conversation, &refusal);
                // The cause stays in our log: told to the NAS, it would show which users exist.
                eap::answer(node, request, code).bytes(avp::EAP_PAYLOAD, conversation.authenticator.failure())
            }
        })
    }

    fn await_next(
        &mut self,
        now: Instant,
        id: Arc<str>,
        mut conversation: Box<Conversation>,
        answer: Builder,
    ) -> Builder {
        let wait = self.settings.conversation_timeout;
        self.timers.set(&id, &mut conversation.deadline, Some(now + wait));
        self.conversations.insert(id, conversation);
        answer.seconds(avp::MULTI_ROUND_TIME_OUT, Some(wait.max(Duration::from_secs(1))))
    }

    fn begin(&self, request: &Message, (id, nas): (&str, &str), packet: &[u8]) -> Result<Box<Conversation>, Fault> {
        let invalid = |id, text: &str| {
            request.get(id).into_iter().fold(Fault::new(ResultCode::INVALID_AVP_VALUE, text), Fault::blaming)
        };
        if id.len() + nas.len() > MAX_SESSION_ID {
            return Err(invalid(
                avp::SESSION_ID,
                &format!("Session-Id and Origin-Host are longer than {MAX_SESSION_ID} bytes"),
            ));
        }
        if request.number(avp::AUTH_REQUEST_TYPE) == Some(AUTHORIZE_ONLY) {
            return Err(invalid(avp::AUTH_REQUEST_TYPE, "a DER cannot ask for authorization alone"));
        }
        if matches!(Packet::parse(packet), Ok(Packet::Response { kind, .. }) if kind != Type::IDENTITY) {
            return Err(Fault::new(
                ResultCode::UNKNOWN_SESSION_ID,
                "the EAP response continues no conversation of this server",
            ));
        }
        let no_room = self.sessions.count() >= self.settings.max_sessions && self.sessions.get(id).is_none();
        if no_room || self.conversations.len() >= self.settings.max_conversations {
            return Err(Fault::new(
                ResultCode::TOO_BUSY,
                format!("the table of {} is full", if no_room { "sessions" } else { "conversations" }),
            ));
        }
        let mtu = request
            .number(avp::FRAMED_MTU)
            .map_or(MAX_EAP_PAYLOAD, |mtu| (mtu as usize).saturating_sub(LOWER_LAYER_HEADER));
        let authenticator = Authenticator::new(mtu.clamp(MIN_FRAGMENT_SIZE, MAX_EAP_PAYLOAD));
        Ok(Box::new(Conversation { authenticator, nas: nas.into(), lifetime: None, deadline: Deadline::default() }))
    }

    fn authorize(
        &mut self,
        now: Instant,
        id: &Arc<str>,
        request: &Request,
        who: &Authenticated,
        longest: Option<Duration>,
    ) -> Result<Terms, Refusal> {
        let (name, user) = self.settings.users.find(&who.name)?;
        let old = self.sessions.get(id);
        if user.barred {
            return Err(Reason::Barred.because(format!("{name} has `barred = true`")));
        } else if let Some(old) = old.filter(|old| old.user != *name) {
            return Err(Reason::UserChanged.because(format!("the session is {}'s, and {name} authenticated", old.user)));
        }
        let (since, renewal) = (old.map_or(now, |old| old.since), old.is_some());
        let left = |timeout: Duration| (timeout + Duration::from_millis(500)).saturating_sub(now - since).as_secs();
        let lifetime = user.terms.lifetime.into_iter().chain(longest).min();
        let terms = Terms { lifetime, timeout: user.terms.timeout.map(left).map(Duration::from_secs), ..user.terms };
        if terms.timeout == Some(Duration::ZERO) {
            return Err(Reason::SessionTimeout.because("its `session_timeout` has passed"));
        }
        let text = |id| request.message.text(id).unwrap_or_default();
        let nas = text(avp::ORIGIN_HOST);
        if terms.state == State::Maintained {
            let nas = self.sessions.nas(
                nas,
                text(avp::ORIGIN_REALM),
                &request.via,
                request.message.number(avp::ORIGIN_STATE_ID),
            );
            let expires = terms.access_time().map(|time| now + time + terms.grace.unwrap_or_default());
            let user = name.clone();
            self.sessions.insert(
                id.clone(),
                Session { user, method: who.method, nas, since, expires, deadline: Deadline::default() },
            );
        } else {
            self.sessions.remove(id);
        }
        if let Some(keys) = &who.keys {
            self.observer.key("MSK", id, &keys.msk);
            self.observer.key("EMSK", id, &keys.emsk);
        }
        self.counters.count("accepted", "");
        let msk = || who.keys.as_ref().map(|keys| keys.msk.fingerprint());
        info!(
            event = "accepted",
            user = &**name,
            method = %who.method,
            nas,
            session = &**id,
            renewal,
            msk = msk(),
            emsk = who.keys.as_ref().map(|keys| keys.emsk.fingerprint()),
            "accepted {name} with EAP-{} at {nas}{}",
            who.method,
            msk().map(|msk| format!(", key {msk}")).unwrap_or_default(),
        );
        Ok(terms)
    }

    /// RFC 6733 §8.1: a failed re-authentication ends the session.
    fn reject(&mut self, id: &str, conversation: &Conversation, refusal: &Refusal) -> ResultCode {
        self.sessions.remove(id);
        let (user, reason, nas) = (conversation.authenticator.identity(), refusal.reason.code(), &*conversation.nas);
        self.counters.count("rejected", reason);
        info!(event = "rejected", user, reason, nas, session = id, "rejected {user} at {nas}: {refusal}");
        match refusal.reason {
            Reason::Barred | Reason::UserChanged | Reason::SessionTimeout => ResultCode::AUTHORIZATION_REJECTED,
            _ => ResultCode::AUTHENTICATION_REJECTED,
        }
    }

    fn release(&mut self, id: &str, request: &Message) -> Result<(), Fault> {
        let unfinished = self.conversations.remove_entry(id).map(|(id, mut conversation)| {
            self.timers.set(&id, &mut conversation.deadline, None);
            Arc::from(conversation.authenticator.identity())
        });
        let user = self.sessions.remove(id).or(unfinished);
        let user = user.ok_or_else(|| Fault::new(ResultCode::UNKNOWN_SESSION_ID, "the server has no such session"))?;
        let cause = TerminationCause(request.number(avp::TERMINATION_CAUSE).unwrap_or_default());
        self.counters.count("released", "");
        info!(event = "released", user = &*user, session = id, %cause, "the session of {user} ended: {cause}");
        Ok(())
    }
}

fn next_round<T>(node: &Node<T>, request: &Request, carrier: AvpId, packet: Vec<u8>) -> Builder {
    eap::answer(node, request, ResultCode::MULTI_ROUND_AUTH).bytes(carrier, packet)
}
