//! The Diameter EAP server (RFC 4072): its conversations, and which of them it has room for.

mod verdict;

use std::sync::Arc;
use std::time::{Duration, Instant};

use foldhash::HashMap;
use panalab_common::Random;
use panalab_common::diameter::app::eap::{self, AUTHORIZE_ONLY};
use panalab_common::diameter::app::session::Terms;
use panalab_common::diameter::node::{Node, Request};
use panalab_common::diameter::{Application, Builder, Command, Fault, Message, ResultCode, avp};
use panalab_common::eap::authenticator::{Authenticator, Step};
use panalab_common::eap::method::tls::MIN_FRAGMENT_SIZE;
use panalab_common::eap::{Packet, Type};
use panalab_common::pana::message::MAX_EAP_PAYLOAD;
use panalab_common::refusal::Reason;
use panalab_common::runtime::metrics::Counters;
use panalab_common::runtime::workers::Workers;
use panalab_common::runtime::{Observer, random};
use panalab_common::timers::{Deadline, Timers, earliest};
use tracing::{info, warn};

use crate::sessions::Sessions;
use crate::users::Users;

const MAX_SESSION_ID: usize = 1024;
/// RFC 3579 §2.4: Framed-MTU counts the header of EAPOL too.
const LOWER_LAYER_HEADER: usize = 4;

/// What the file sets.
pub struct Settings {
    pub users: Arc<Users>,
    pub conversation_timeout: Duration,
    pub max_conversations: usize,
    pub max_sessions: usize,
    pub max_delay: Duration,
}

struct Conversation {
    /// Absent while a worker has it.
    authenticator: Option<Authenticator>,
    nas: Box<str>,
    /// The longest Authorization-Lifetime that the NAS will take (RFC 6733 §8.9).
    lifetime: Option<Duration>,
    deadline: Deadline,
}

/// A conversation that is out of its table while we act on it, and its Session-Id.
type Taken = (Arc<str>, Box<Conversation>);

/// A step that a worker has made.
pub struct Worked {
    request: Request,
    authenticator: Authenticator,
    step: Step,
}

pub struct EapServer {
    pub settings: Settings,
    pub sessions: Sessions,
    pub counters: Counters,
    pub workers: Workers<Worked>,
    conversations: HashMap<Arc<str>, Box<Conversation>>,
    timers: Timers<Arc<str>>,
    observer: Observer,
    random: Random,
}

impl EapServer {
    pub fn new(settings: Settings, observer: &Observer) -> Self {
        let (sessions, counters, workers, conversations, timers) = Default::default();
        Self {
            settings,
            sessions,
            counters,
            workers,
            conversations,
            timers,
            observer: observer.clone(),
            random: random(),
        }
    }

    pub fn conversations(&self) -> usize {
        self.conversations.len()
    }

    /// Takes a request that has passed validation. `lag` is for how long its link has brought more than we could read.
    pub fn serve<T>(&mut self, now: Instant, node: &mut Node<T>, request: Request, lag: Duration) {
        let message = &request.message;
        let [id, nas, state_id, packet, lifetime] = message.pick([
            avp::SESSION_ID,
            avp::ORIGIN_HOST,
            avp::ORIGIN_STATE_ID,
            avp::EAP_PAYLOAD,
            avp::AUTHORIZATION_LIFETIME,
        ]);
        let [id, nas] = [id, nas].map(|name| name.and_then(|name| name.text()).unwrap_or_default());
        let packet = packet.map_or(&[][..], |packet| packet.data);
        if let Some(state_id) = state_id.and_then(|state_id| state_id.number()) {
            self.note_state(nas, &request.via, state_id);
        }
        let taken = match (message.header.command, message.header.application) {
            (Command::DIAMETER_EAP, Application::EAP) => self.take(message, (id, nas), packet, lag),
            (Command::SESSION_TERMINATION, _) => {
                let answer = self.release((id, nas), message).map(|()| node.answer(&request, ResultCode::SUCCESS));
                return respond(node, request, answer);
            }
            _ => Err(Fault::new(ResultCode::COMMAND_UNSUPPORTED, "an EAP server serves only DER and STR")),
        };
        let ((id, mut conversation), mut authenticator) = match taken {
            Ok(taken) => taken,
            Err(fault) => return node.refuse(request, &fault),
        };
        conversation.lifetime = lifetime.and_then(|_| Terms::lifetime(message)).or(conversation.lifetime);
        if authenticator.would_be_costly(packet) {
            let users = self.settings.users.clone();
            self.conversations.insert(id, conversation);
            return self.workers.submit(now, move |random| {
                let step =
                    authenticator.receive(request.message.data(avp::EAP_PAYLOAD).unwrap_or_default(), &*users, random);
                Worked { request, authenticator, step }
            });
        }
        let is_first = authenticator.is_fresh();
        let step = authenticator.receive(packet, &*self.settings.users, &mut self.random);
        // Only now do we know the method. Logins that need no worker go on, however busy the workers are.
        let is_late = || self.workers.delay(now) > self.settings.max_delay;
        if is_first && authenticator.proposes_costly_method() && is_late() && self.sessions.get(&id).is_none() {
            return node.refuse(request, &busy("TLS handshakes wait longer than `max_delay`"));
        }
        let answer = self.answer(now, node, &request, (id, conversation), authenticator, step);
        node.reply(request, answer);
    }

    pub fn resume<T>(&mut self, now: Instant, node: &mut Node<T>, Worked { request, authenticator, step }: Worked) {
        let id = request.message.text(avp::SESSION_ID).unwrap_or_default();
        let is_awaited = self.conversations.get(id).is_some_and(|conversation| conversation.authenticator.is_none());
        let answer = match is_awaited.then(|| self.conversations.remove_entry(id)).flatten() {
            Some(taken) => Ok(self.answer(now, node, &request, taken, authenticator, step)),
            None => Err(Fault::new(ResultCode::UNKNOWN_SESSION_ID, "the session has ended in the meantime")),
        };
        respond(node, request, answer);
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
            let (user, reason) = (conversation.identity(), Reason::NoAnswer.code());
            self.counters.count("abandoned", reason);
            info!(event = "abandoned", user, reason, session = &*id, "{user} did not finish authenticating");
        }
        while let Some((id, user)) = self.sessions.pop_expired(now) {
            let reason = Reason::SessionTimeout.code();
            self.counters.count("expired", reason);
            info!(event = "expired", user = &*user, reason, session = &*id, "the session of {user} ran out");
        }
    }

    /// The conversation that a DER continues or begins.
    fn take(
        &mut self,
        request: &Message,
        (id, nas): (&str, &str),
        packet: &[u8],
        lag: Duration,
    ) -> Result<(Taken, Authenticator), Fault> {
        let Some((id, mut conversation)) = self.conversations.remove_entry(id) else {
            let authenticator = self.admit(request, (id, nas), packet, lag)?;
            let conversation =
                Conversation { authenticator: None, nas: nas.into(), lifetime: None, deadline: Deadline::default() };
            return Ok(((id.into(), Box::new(conversation)), authenticator));
        };
        let fault = match check_owner(&conversation.nas, nas).map(|()| conversation.authenticator.take()) {
            Ok(Some(authenticator)) => return Ok(((id, conversation), authenticator)),
            Ok(None) => Fault::new(ResultCode::UNABLE_TO_COMPLY, "the session's last request is still being served"),
            Err(fault) => fault,
        };
        self.conversations.insert(id, conversation);
        Err(fault)
    }

    fn admit(
        &self,
        request: &Message,
        (id, nas): (&str, &str),
        packet: &[u8],
        lag: Duration,
    ) -> Result<Authenticator, Fault> {
        let session = self.sessions.get(id);
        session.into_iter().try_for_each(|session| check_owner(&session.nas.host, nas))?;
        let [kind, mtu] = request.pick([avp::AUTH_REQUEST_TYPE, avp::FRAMED_MTU]).map(|found| found?.number());
        let invalid = |id, text: &str| {
            request.get(id).into_iter().fold(Fault::new(ResultCode::INVALID_AVP_VALUE, text), Fault::blaming)
        };
        if id.len() + nas.len() > MAX_SESSION_ID {
            Err(invalid(avp::SESSION_ID, &format!("Session-Id and Origin-Host are longer than {MAX_SESSION_ID} bytes")))
        } else if kind == Some(AUTHORIZE_ONLY) {
            Err(invalid(avp::AUTH_REQUEST_TYPE, "a DER cannot ask for authorization alone"))
        } else if matches!(Packet::parse(packet), Ok(Packet::Response { kind, .. }) if kind != Type::IDENTITY) {
            Err(Fault::new(ResultCode::UNKNOWN_SESSION_ID, "the EAP response continues no conversation of this server"))
        } else if session.is_none() && self.sessions.count() + self.conversations.len() >= self.settings.max_sessions {
            Err(busy("the table of sessions is full"))
        } else if self.conversations.len() >= self.settings.max_conversations {
            Err(busy("the table of conversations is full"))
        } else if session.is_none() && lag > self.settings.max_delay {
            Err(busy("requests have come faster than they are served, for longer than `max_delay`"))
        } else {
            let mtu = mtu.map_or(MAX_EAP_PAYLOAD, |mtu| (mtu as usize).saturating_sub(LOWER_LAYER_HEADER));
            Ok(Authenticator::new(mtu.clamp(MIN_FRAGMENT_SIZE, MAX_EAP_PAYLOAD)))
        }
    }

    /// The DEA for a step. The conversation goes back into its table unless it has ended.
    fn answer<T>(
        &mut self,
        now: Instant,
        node: &Node<T>,
        request: &Request,
        (id, mut conversation): Taken,
        authenticator: Authenticator,
        step: Step,
    ) -> Builder {
        let wait = self.settings.conversation_timeout;
        let goes_on = matches!(step, Step::Request(_) | Step::Reissue(_));
        self.timers.set(&id, &mut conversation.deadline, goes_on.then(|| now + wait));
        let begin = |code| eap::answer(node, request, code);
        let verdict = match step {
            Step::Request(ref packet) | Step::Reissue(ref packet) => {
                let carrier =
                    if matches!(step, Step::Request(_)) { avp::EAP_PAYLOAD } else { avp::EAP_REISSUED_PAYLOAD };
                conversation.authenticator = Some(authenticator);
                self.conversations.insert(id, conversation);
                let answer = begin(ResultCode::MULTI_ROUND_AUTH).bytes(carrier, packet);
                return answer.seconds(avp::MULTI_ROUND_TIME_OUT, Some(wait.max(Duration::from_secs(1))));
            }
            Step::Success(who) => self.authorize(now, &id, &conversation, request, &who).map(|terms| (who, terms)),
            Step::Failure(refusal) => Err(refusal),
        };
        match verdict {
            Ok((who, terms)) => {
                let answer = begin(ResultCode::SUCCESS).bytes(avp::EAP_PAYLOAD, authenticator.success());
                terms.add_to(eap::add_success(answer, &request.message, &who))
            }
            // The cause stays in our log: told to the NAS, it would show which users exist.
            Err(refusal) => begin(self.reject(&id, authenticator.identity(), &conversation.nas, &refusal))
                .bytes(avp::EAP_PAYLOAD, authenticator.failure()),
        }
    }
}

impl Conversation {
    fn identity(&self) -> &str {
        self.authenticator.as_ref().map_or("a client", Authenticator::identity)
    }
}

/// A session belongs to the NAS that began it.
fn check_owner(owner: &str, nas: &str) -> Result<(), Fault> {
    let is_owner = owner == nas || owner.eq_ignore_ascii_case(nas);
    if is_owner {
        Ok(())
    } else {
        Err(Fault::new(ResultCode::UNKNOWN_SESSION_ID, format!("{nas} has no such session")))
    }
}

fn busy(text: &str) -> Fault {
    Fault::new(ResultCode::TOO_BUSY, text)
}

fn respond<T>(node: &mut Node<T>, request: Request, answer: Result<Builder, Fault>) {
    match answer {
        Ok(answer) => node.reply(request, answer),
        Err(fault) => node.refuse(request, &fault),
    }
}
