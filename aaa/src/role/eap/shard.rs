//! A share of the conversations and sessions, which one core can serve without regard to the others.

use std::borrow::Cow;
use std::sync::Arc;
use std::time::{Duration, Instant};

use foldhash::HashMap;
use panalab_common::Random;
use panalab_common::diameter::app::eap::{self, AUTHENTICATE_ONLY, AUTHORIZE_ONLY};
use panalab_common::diameter::app::session::Terms;
use panalab_common::diameter::node::{Host, Node, Request};
use panalab_common::diameter::ownership::{Place, Sender, session_id};
use panalab_common::diameter::{Application, AvpId, Builder, Command, Fault, Message, ResultCode, Status, avp};
use panalab_common::eap::authenticator::{Authenticator, Step};
use panalab_common::eap::method::tls::MIN_FRAGMENT_SIZE;
use panalab_common::eap::{Packet, Type, unterminated};
use panalab_common::ops::Observer;
use panalab_common::ops::metrics::Counters;
use panalab_common::pana::message::MAX_EAP_PAYLOAD;
use panalab_common::refusal::Reason;
use panalab_common::timers::{Deadline, Timers, earliest};
use tracing::info;

use super::{Confirmation, Grant, Question, Settings, Strain, Worked};
use crate::role::mobility::{self, Hints};
use crate::role::sim::{Gate, Visit};
use crate::sessions::Sessions;
use crate::users::UserPolicy;

const MAX_SESSION_ID: usize = 1024;
/// After this much silence, a conversation gives way when the table is full.
const IDLE: Duration = Duration::from_secs(2);
/// RFC 3579 §2.4: Framed-MTU counts the header of EAPOL too.
const LOWER_LAYER_HEADER: usize = 4;

pub(super) struct Conversation {
    /// Absent while a worker or the HSS is waited for.
    authenticator: Option<Authenticator>,
    pub nas: Box<str>,
    pub via: Host,
    /// The longest Authorization-Lifetime that the NAS will take (RFC 6733 §8.9).
    pub lifetime: Option<Duration>,
    pub deadline: Deadline,
    /// Set once its failure has been logged, which may be a round before the end.
    verdict: Option<Status>,
    /// Set at a server that takes SIM cards.
    pub visit: Option<Box<Visit>>,
    /// Set at a server that has [mobility].
    pub mobility: Option<Box<Hints>>,
    /// It grants nothing, and leaves no session.
    pub is_authentication_only: bool,
}

/// A conversation that is out of its table while we act on it, and its Session-Id.
type Taken = (Arc<str>, Box<Conversation>);

/// What a shard needs to know of the server around it.
pub(super) struct Around<'a, T> {
    pub node: &'a Node<T>,
    pub settings: &'a Settings,
    pub strain: Strain,
    /// The sessions and the conversations of the whole server.
    pub counts: (usize, usize),
}

/// What is left for the server's loop to do about a request.
pub(super) enum Deed {
    Answer(Request, Result<Builder, Fault>),
    /// The next step is for a worker.
    HandOver(Arc<str>, Request, Authenticator),
    Ask(Box<Question>),
    Confirm(Box<Confirmation>),
}

pub(super) struct Shard {
    pub sessions: Sessions,
    pub counters: Counters,
    pub conversations: HashMap<Arc<str>, Box<Conversation>>,
    pub timers: Timers<Arc<str>>,
    pub observer: Observer,
    random: Random,
}

impl Shard {
    pub fn new(observer: &Observer) -> Self {
        let (sessions, counters, conversations, timers) = Default::default();
        Self { sessions, counters, conversations, timers, observer: observer.clone(), random: Random::from_system() }
    }

    /// Takes a request that has passed validation.
    pub fn serve<T>(&mut self, now: Instant, around: &Around<'_, T>, request: Request) -> Deed {
        let message = &request.message;
        let [id, nas, packet, lifetime, kind] = message.pick([
            avp::SESSION_ID,
            avp::ORIGIN_HOST,
            avp::EAP_PAYLOAD,
            avp::AUTHORIZATION_LIFETIME,
            avp::AUTH_REQUEST_TYPE,
        ]);
        let [id, nas] = [id, nas].map(|name| name.and_then(|name| name.text()).unwrap_or_default());
        let packet = packet.map_or(&[][..], |packet| packet.data);
        let begins = match message.header.command {
            Command::DIAMETER_EAP => !continues_conversation(packet),
            command => command != Command::SESSION_TERMINATION,
        };
        let sender = Sender { host: nas, via: &request.via };
        let key = match self.key_of((id, if begins { Place::First } else { Place::Later }), sender) {
            Ok(key) => key,
            Err(fault) => return Deed::Answer(request, Err(fault)),
        };
        let id = &*key;
        if begins && self.conversations.get(id).is_some_and(|other| sender.overrules(other.sender())) {
            self.end_conversation(id);
        }

        let taken = match (message.header.command, message.header.application) {
            (Command::DIAMETER_EAP, Application::EAP | Application::STA | Application::SWM) => {
                self.take(now, around, &request, (id, nas), packet)
            }
            (Command::DIAMETER_EAP, Application::MIP6_IKE) => {
                match mobility::check_sender(around.settings.mobility.as_ref(), &request) {
                    Ok(_) => self.take(now, around, &request, (id, nas), packet),
                    Err(refusal) => Err(Fault::new(ResultCode::AUTHORIZATION_REJECTED, refusal.detail)),
                }
            }
            (Command::AA, Application::NASREQ)
            | (Command::MIP6, Application::MIP6_AUTH)
            | (Command::IKEV2_SK, Application::IKE_SK) => {
                return self.serve_binding(now, around, id.into(), request);
            }
            (Command::AA, Application::STA | Application::SWM) => {
                let answer = self.reauthorize(now, around, id, &request);
                return Deed::Answer(request, answer);
            }
            (Command::SESSION_TERMINATION, _) => {
                return match self
                    .release(now, id, &request, &around.node.settings().dictionary)
                    .map(|()| around.node.answer(&request, ResultCode::SUCCESS))
                {
                    Ok(answer) if around.settings.is_watched => {
                        Deed::Confirm(Box::new(Confirmation::End(id.into(), request, answer)))
                    }
                    answer => Deed::Answer(request, answer),
                };
            }
            _ => Err(Fault::new(ResultCode::COMMAND_UNSUPPORTED, "an AAA server does not serve this command here")),
        };
        let ((id, mut conversation), mut authenticator) = match taken {
            Ok(taken) => taken,
            Err(fault) => return Deed::Answer(request, Err(fault)),
        };
        conversation.lifetime = lifetime.and_then(|_| Terms::lifetime(message)).or(conversation.lifetime);
        conversation.is_authentication_only = kind.and_then(|kind| kind.number()) == Some(AUTHENTICATE_ONLY)
            && message.header.application == Application::EAP;
        if around.settings.mobility.is_some() {
            conversation.mobility.get_or_insert_default().note(message);
        }
        if authenticator.would_be_costly(packet) {
            self.conversations.insert(id.clone(), conversation);
            return Deed::HandOver(id, request, authenticator);
        }
        let (had_costly_method, had_name) =
            (authenticator.proposes_costly_method(), !authenticator.identity().is_empty());
        let Around { settings, strain, .. } = *around;
        let tolerance = around.node.settings().tolerance_for(&request.via);
        let users = UserPolicy { users: &settings.users, request: &request, tolerance, observer: &self.observer };
        let gate =
            settings.sim.as_ref().zip(conversation.visit.as_deref()).map(|(sim, visit)| Gate { users, sim, visit });
        let step = match &gate {
            Some(gate) => authenticator.receive(packet, gate, &mut self.random),
            None => authenticator.receive(packet, &users, &mut self.random),
        };
        // Only now do we know the method. Logins that need neither a worker nor the store go on, however busy those are.
        let is_card = || !had_name && gate.is_some_and(|gate| gate.takes(authenticator.identity()));
        let late =
            if strain.workers > settings.max_delay && !had_costly_method && authenticator.proposes_costly_method() {
                Some("TLS handshakes wait longer than `max_delay`")
            } else {
                (strain.store > settings.max_delay && is_card())
                    .then_some("the store is behind by more than `max_delay`")
            };
        if let Some(text) = late.filter(|_| self.sessions.get(&id).is_none()) {
            self.timers.set(&id, &mut conversation.deadline, None);
            return Deed::Answer(request, Err(busy(text)));
        }
        self.follow(now, around, conversation, Worked { id, request, authenticator, step })
    }

    pub fn resume<T>(&mut self, now: Instant, around: &Around<'_, T>, worked: Worked) -> Deed {
        let is_awaited = self.conversations.get(&worked.id).is_some_and(|conversation| {
            conversation.authenticator.is_none() && worked.request.sender().is(conversation.sender())
        });
        match is_awaited.then(|| self.conversations.remove(&worked.id)).flatten() {
            Some(conversation) => self.follow(now, around, conversation, worked),
            None => {
                let fault = Fault::new(ResultCode::UNKNOWN_SESSION_ID, "the session has ended in the meantime");
                Deed::Answer(worked.request, Err(fault))
            }
        }
    }

    /// The key of the sender's session or conversation with this Session-Id.
    pub fn key_of<'i>(&self, (id, place): (&'i str, Place), sender: Sender<'_>) -> Result<Cow<'i, str>, Fault> {
        sender.session_key((id, place), self.holder(id), |key| self.holder(key).is_some())
    }

    pub fn holder(&self, key: &str) -> Option<Sender<'_>> {
        let of_session = || self.sessions.get(key).map(|session| session.nas.sender());
        self.conversations.get(key).map(|conversation| conversation.sender()).or_else(of_session)
    }

    /// Gives the identity in it.
    pub fn end_conversation(&mut self, id: &str) -> Option<Arc<str>> {
        let (id, mut conversation) = self.conversations.remove_entry(id)?;
        self.timers.set(&id, &mut conversation.deadline, None);
        Some(conversation.identity().into())
    }

    pub fn deadline(&self) -> Option<Instant> {
        earliest([self.timers.next(), self.sessions.deadline()])
    }

    pub fn expire(&mut self, now: Instant) {
        while self.abandon(now) {}
        while let Some((id, user)) = self.sessions.pop_expired(now) {
            let reason = Reason::SessionTimeout.code();
            self.counters.count("expired", reason);
            info!(
                event = "expired",
                user = &*user,
                reason,
                session_id = session_id(&id),
                "the session of {user} ran out"
            );
        }
    }

    /// Gives up one conversation whose time is over by `limit`, and says whether there was one.
    fn abandon(&mut self, limit: Instant) -> bool {
        let Some((id, conversation)) = self.timers.pop_due(limit).and_then(|id| self.conversations.remove_entry(&id))
        else {
            return false;
        };
        if conversation.verdict.is_none() {
            let (user, reason) = (conversation.identity(), Reason::NoAnswer.code());
            self.counters.count("abandoned", reason);
            info!(
                event = "abandoned",
                user,
                reason,
                session_id = session_id(&id),
                "{user} did not finish authenticating"
            );
        }
        true
    }

    /// Logins that were begun and left must not shut out new ones.
    fn abandon_idlest(&mut self, now: Instant, settings: &Settings) -> bool {
        self.abandon(now + settings.conversation_timeout.saturating_sub(IDLE))
    }

    /// The conversation that a DER continues or begins.
    fn take<T>(
        &mut self,
        now: Instant,
        around: &Around<'_, T>,
        whole @ Request { message: request, via, .. }: &Request,
        (id, nas): (&str, &str),
        packet: &[u8],
    ) -> Result<(Taken, Authenticator), Fault> {
        let Some((id, mut conversation)) = self.conversations.remove_entry(id) else {
            self.check_room(around, whole, (id, nas))?;
            let authenticator = admit(request, packet)?;
            if around.counts.1 >= around.settings.max_conversations && !self.abandon_idlest(now, around.settings) {
                return Err(busy("the table of conversations is full"));
            }
            let conversation = Conversation {
                authenticator: None,
                nas: nas.into(),
                via: via.clone(),
                lifetime: None,
                deadline: Deadline::default(),
                verdict: None,
                mobility: None,
                is_authentication_only: false,
                visit: around.settings.sim.as_ref().map(|sim| Box::new(Visit::new(request, &sim.setup))),
            };
            return Ok(((id.into(), Box::new(conversation)), authenticator));
        };
        if let Some(authenticator) = conversation.authenticator.take() {
            return Ok(((id, conversation), authenticator));
        }
        let fault = Fault::new(ResultCode::UNABLE_TO_COMPLY, "the session's last request is still being served");
        self.conversations.insert(id, conversation);
        Err(fault)
    }

    /// Whether a request may begin a session of this name, or renew it.
    pub fn check_room<T>(
        &self,
        around: &Around<'_, T>,
        request: &Request,
        (id, nas): (&str, &str),
    ) -> Result<(), Fault> {
        let Around { settings, strain, counts: (sessions, conversations), .. } = *around;
        if self.sessions.get(id).is_some() {
            Ok(())
        } else if session_id(id).len() + nas.len() > MAX_SESSION_ID {
            Err(invalid(
                &request.message,
                avp::SESSION_ID,
                &format!("Session-Id and Origin-Host are longer than {MAX_SESSION_ID} bytes"),
            ))
        } else if sessions + conversations >= settings.max_sessions {
            Err(busy("the table of sessions is full"))
        } else if strain.link > settings.max_delay {
            Err(busy("requests have come faster than they are served, for longer than `max_delay`"))
        } else {
            Ok(())
        }
    }

    /// The DEA for a step. The conversation goes back into its table unless it has ended.
    fn follow<T>(
        &mut self,
        now: Instant,
        around: &Around<'_, T>,
        mut conversation: Box<Conversation>,
        worked: Worked,
    ) -> Deed {
        let Worked { id, request, authenticator, step } = worked;
        let wait = around.settings.conversation_timeout;
        let goes_on = !matches!(step, Step::Success(_) | Step::Failure(_));
        self.timers.set(&id, &mut conversation.deadline, goes_on.then(|| now + wait));
        let verdict = match step {
            Step::Ask(query) => {
                self.conversations.insert(id.clone(), conversation);
                return Deed::Ask(Box::new(Question { request, authenticator, session: id, query }));
            }
            Step::Request(ref packet) | Step::Reissue(ref packet) => {
                let carrier =
                    if matches!(step, Step::Request(_)) { avp::EAP_PAYLOAD } else { avp::EAP_REISSUED_PAYLOAD };
                if let Some(refusal) = authenticator.refusal().filter(|_| conversation.verdict.is_none()) {
                    conversation.verdict = Some(self.reject(&id, authenticator.identity(), &conversation, &refusal));
                }
                match conversation.verdict {
                    // 3GPP TS 29.273 §5.1.2.1.2: a gateway is told these at once.
                    Some(status @ (Status::Experimental(_) | Status::Base(ResultCode::REDIRECT_INDICATION))) => {
                        self.timers.set(&id, &mut conversation.deadline, None);
                        Err(status)
                    }
                    _ => {
                        conversation.authenticator = Some(authenticator);
                        self.conversations.insert(id, conversation);
                        let answer =
                            eap::answer(around.node, &request, ResultCode::MULTI_ROUND_AUTH).bytes(carrier, packet);
                        let answer = answer.seconds(avp::MULTI_ROUND_TIME_OUT, Some(wait.max(Duration::from_secs(1))));
                        return Deed::Answer(request, Ok(answer));
                    }
                }
            }
            Step::Success(who) => {
                let begin = |code| {
                    let answer =
                        eap::answer(around.node, &request, code).bytes(avp::EAP_PAYLOAD, authenticator.success());
                    eap::add_success(answer, &request.message, &who)
                };
                match self.authorize(now, around.settings, (&id, &mut conversation), (&request, begin), &who) {
                    Ok(answer) if around.settings.is_watched && !conversation.is_authentication_only => {
                        let grant = Grant { id, request, answer, failure: Some(authenticator.failure()) };
                        return Deed::Confirm(Box::new(Confirmation::Grant(grant)));
                    }
                    granted => {
                        granted.map_err(|refusal| self.reject(&id, authenticator.identity(), &conversation, &refusal))
                    }
                }
            }
            step => {
                let refusal = if let Step::Failure(refusal) = step {
                    refusal
                } else {
                    Reason::ServerError.because("EAP is stuck")
                };
                Err(conversation
                    .verdict
                    .unwrap_or_else(|| self.reject(&id, authenticator.identity(), &conversation, &refusal)))
            }
        };
        // The cause stays in our log: told to the NAS, it would show which users exist.
        let answer = verdict.unwrap_or_else(|status| {
            let answer = eap::answer(around.node, &request, status);
            match conversation.visit.and_then(|visit| visit.elsewhere) {
                Some(server) => answer.bytes(avp::REDIRECT_HOST, format!("aaa://{server}")),
                None => answer.bytes(avp::EAP_PAYLOAD, authenticator.failure()),
            }
        });
        Deed::Answer(request, Ok(answer))
    }
}

impl Conversation {
    pub fn sender(&self) -> Sender<'_> {
        Sender { host: &self.nas, via: &self.via }
    }

    pub fn identity(&self) -> &str {
        self.authenticator
            .as_ref()
            .map(|eap| unterminated(eap.identity()).0)
            .filter(|name| !name.is_empty())
            .unwrap_or("a client")
    }
}

fn continues_conversation(packet: &[u8]) -> bool {
    matches!(Packet::parse(packet), Ok(Packet::Response { kind, .. }) if kind != Type::IDENTITY)
}

fn busy(text: &str) -> Fault {
    Fault::new(ResultCode::TOO_BUSY, text)
}

fn admit(request: &Message, packet: &[u8]) -> Result<Authenticator, Fault> {
    let [kind, mtu] = request.pick([avp::AUTH_REQUEST_TYPE, avp::FRAMED_MTU]).map(|found| found?.number());
    if kind == Some(AUTHORIZE_ONLY) {
        Err(invalid(request, avp::AUTH_REQUEST_TYPE, "a DER cannot ask for authorization alone"))
    } else if kind == Some(AUTHENTICATE_ONLY) && request.header.application == Application::MIP6_IKE {
        Err(invalid(request, avp::AUTH_REQUEST_TYPE, "this application has no authentication without authorization"))
    } else if continues_conversation(packet) {
        Err(Fault::new(ResultCode::UNKNOWN_SESSION_ID, "the EAP response continues no conversation of this server"))
    } else {
        let mtu = mtu.map_or(MAX_EAP_PAYLOAD, |mtu| (mtu as usize).saturating_sub(LOWER_LAYER_HEADER));
        Ok(Authenticator::new(mtu.clamp(MIN_FRAGMENT_SIZE, MAX_EAP_PAYLOAD)))
    }
}

fn invalid(request: &Message, id: AvpId, text: &str) -> Fault {
    request.get(id).into_iter().fold(Fault::new(ResultCode::INVALID_AVP_VALUE, text), Fault::blaming)
}
