//! One EAP conversation, from its first packet to its verdict.

use std::borrow::Cow;
use std::sync::Arc;
use std::time::Duration;

use panalab_common::access::{AccessKind, AttributeList, Host, Place, Sender};
use panalab_common::eap::authenticator::{Authenticator, Step};
use panalab_common::eap::method::tls::MIN_FRAGMENT_SIZE;
use panalab_common::eap::{Packet, Type, unterminated};
use panalab_common::pana::message::MAX_EAP_PAYLOAD;
use panalab_common::refusal::{Reason, Refusal};
use panalab_common::timers::Deadline;
use panalab_common::{Random, nai};

use super::non_eap::Progress;
use super::policy::LoginPolicy;
use super::reply::visible_attributes;
use super::request::Waiting;
use super::{
    AccessContext, AccessRequest, Challenge, Finding, Grant, MobilityAttributes, Proven, Purpose, Question, Rejection,
    RequestError, Settings, Shard, ShardContext, Suspended, Verdict, mobility,
};
use crate::UserRecord;
use crate::identity::{FetchedUsers, Users};

/// RFC 3579 §2.4: Framed-MTU counts the header of EAPOL too.
const LOWER_LAYER_HEADER: usize = 4;

pub(super) struct Conversation {
    /// Absent while the conversation waits for a worker, the HSS or the identity source.
    authenticator: Option<Authenticator>,
    nas: Box<str>,
    via: Host,
    pub deadline: Deadline,
    /// The NAS may give its limit in any request of the conversation.
    pub max_lifetime: Option<Duration>,
    /// Set once the failure has been logged, which may be a round before the end.
    pub rejection: Option<Rejection>,
    /// Set at a server that takes SIM cards.
    pub card: Option<Box<AccessContext>>,
    /// Set at a server that has `[mobility]`.
    pub mobility: Option<Box<MobilityAttributes>>,
    /// Set at a server that looks users up.
    pub fetched: Option<Arc<FetchedUsers>>,
    /// Those of the first request, at a server that has rules. A NAS need not repeat them.
    pub first_attributes: AttributeList,
}

/// A step with public-key operations, which must not run on the server's loop.
pub struct CostlyStep {
    key: Arc<str>,
    authenticator: Authenticator,
    settings: Arc<Settings>,
}

/// A step of the authenticator, which the conversation has yet to act on.
pub struct CompletedStep {
    key: Arc<str>,
    authenticator: Authenticator,
    step: Step,
}

/// A conversation that is out of its table while a request is served.
struct Active {
    key: Arc<str>,
    conversation: Box<Conversation>,
    authenticator: Authenticator,
}

impl Shard {
    /// Takes the client's next EAP packet. An empty packet asks the server to begin (RFC 4072 §2.2).
    pub fn authenticate(&mut self, cx: &ShardContext<'_>, request: &AccessRequest<'_>, packet: &[u8]) -> Verdict {
        let mut active = match self.find_or_begin(cx, request, packet) {
            Ok(active) => active,
            Err(error) => return Verdict::Error(error),
        };
        active.conversation.max_lifetime = request.max_lifetime.or(active.conversation.max_lifetime);
        if cx.settings.mobility.is_some() {
            active.conversation.mobility.get_or_insert_default().update(&request.mobility);
        }
        if active.authenticator.would_be_costly(packet) {
            let Active { key, conversation, authenticator } = active;
            self.conversations.insert(key.clone(), conversation);
            return Verdict::Compute(Box::new(CostlyStep { key, authenticator, settings: cx.settings.clone() }));
        }
        active.conversation.card.iter_mut().for_each(|card| card.update(&request.card));
        let has_use = cx.settings.sim.is_some() || cx.settings.looks_up_users();
        let identity = has_use.then(|| active.authenticator.identity_in(packet)).flatten();
        match identity.and_then(|identity| active.conversation.question_about(cx, request, identity)) {
            Some(question) => self.suspend(cx, active, question, Waiting::ForIdentity),
            None => self.receive(cx, request, active, packet),
        }
    }

    /// Continues after [`Verdict::Ask`]. `request` and `packet` are the same as before.
    pub fn resume(
        &mut self,
        cx: &ShardContext<'_>,
        (request, packet): (&AccessRequest<'_>, &[u8]),
        Suspended { key, step }: Suspended,
        finding: Finding,
    ) -> Verdict {
        let (authenticator, is_inside_method) = match step {
            Waiting::ForIdentity(authenticator) => (authenticator, false),
            Waiting::InsideMethod(authenticator) => (authenticator, true),
            Waiting::WithoutEap(mut conversation) => {
                let noted = conversation.note(cx.settings, finding);
                return self.continue_without_eap(cx, request, (key, conversation), noted.map(Some));
            }
        };
        let mut active = match self.take_waiting(request, key, authenticator) {
            Ok(active) => active,
            Err(error) => return Verdict::Error(error),
        };
        let step = match finding {
            Finding::Card(finding) if is_inside_method => active.authenticator.supply(finding),
            other => match active.conversation.note(cx.settings, other) {
                Err(refusal) => Step::Failure(refusal),
                Ok(_) if is_inside_method => active.authenticator.resume(),
                Ok(_) => return self.receive(cx, request, active, packet),
            },
        };
        self.act_on(cx, request, active, step)
    }

    /// Continues after [`Verdict::Compute`].
    pub fn complete(&mut self, cx: &ShardContext<'_>, request: &AccessRequest<'_>, done: CompletedStep) -> Verdict {
        match self.take_waiting(request, done.key, done.authenticator) {
            Ok(active) => self.act_on(cx, request, active, done.step),
            Err(error) => Verdict::Error(error),
        }
    }

    fn find_or_begin(
        &mut self,
        cx: &ShardContext<'_>,
        request: &AccessRequest<'_>,
        packet: &[u8],
    ) -> Result<Active, RequestError> {
        let continues = matches!(Packet::parse(packet), Ok(Packet::Response { kind, .. }) if kind != Type::IDENTITY);
        let key = self.claim_key(request, if continues { Place::Later } else { Place::First })?;
        if request.kind == AccessKind::HomeAgentEap {
            mobility::check_home_agent(cx.settings, request).map_err(RequestError::Forbidden)?;
        }
        if let Some((key, mut conversation)) = self.conversations.remove_entry(&*key) {
            if let Some(authenticator) = conversation.authenticator.take() {
                return Ok(Active { key, conversation, authenticator });
            }
            self.conversations.insert(key, conversation);
            return Err(RequestError::InProgress);
        }
        self.check_room(cx, request, &key)?;
        if request.purpose == Purpose::AuthorizationOnly {
            return Err(RequestError::UnsupportedPurpose("a DER cannot ask for authorization alone"));
        } else if request.purpose == Purpose::AuthenticationOnly && request.kind == AccessKind::HomeAgentEap {
            return Err(RequestError::UnsupportedPurpose(
                "this application has no authentication without authorization",
            ));
        } else if continues {
            return Err(RequestError::UnknownSession("the EAP response continues no conversation of this server"));
        } else if cx.conversations >= cx.settings.max_conversations && !self.evict_idle_conversation(cx) {
            return Err(RequestError::Busy("the table of conversations is full"));
        }
        let mtu = request.mtu.map_or(MAX_EAP_PAYLOAD, |mtu| (mtu as usize).saturating_sub(LOWER_LAYER_HEADER));
        let authenticator = Authenticator::new(mtu.clamp(MIN_FRAGMENT_SIZE, MAX_EAP_PAYLOAD));
        Ok(Active { key: key.into(), conversation: Box::new(Conversation::new(cx.settings, request)), authenticator })
    }

    /// Takes a waiting conversation out of the table, unless it has ended or been replaced in the meantime.
    fn take_waiting(
        &mut self,
        request: &AccessRequest<'_>,
        key: Arc<str>,
        authenticator: Authenticator,
    ) -> Result<Active, RequestError> {
        let is_waiting = self.conversations.get(&key).is_some_and(|conversation| {
            conversation.authenticator.is_none() && request.sender().is(conversation.sender())
        });
        match is_waiting.then(|| self.conversations.remove(&key)).flatten() {
            Some(conversation) => Ok(Active { key, conversation, authenticator }),
            None => Err(RequestError::UnknownSession("the session has ended in the meantime")),
        }
    }

    fn receive(
        &mut self,
        cx: &ShardContext<'_>,
        request: &AccessRequest<'_>,
        mut active: Active,
        packet: &[u8],
    ) -> Verdict {
        let Active { key, conversation, authenticator } = &mut active;
        let (was_costly, had_identity) = (authenticator.proposes_costly_method(), !authenticator.identity().is_empty());
        let users = conversation.users(cx.settings);
        let policy = LoginPolicy { settings: cx.settings, users: &users, request, card: conversation.card.as_deref() };
        let step = authenticator.receive(packet, &policy, &mut self.random);
        // Overload is checked here because the method is known only now. A login that needs neither a worker nor the
        // store is admitted, however long those queues are.
        let is_late = |delay: Duration| delay > cx.settings.max_delay;
        let overload = if is_late(cx.delays.workers) && !was_costly && authenticator.proposes_costly_method() {
            Some("TLS handshakes wait longer than `max_delay`")
        } else {
            (is_late(cx.delays.store) && !had_identity && policy.is_card(authenticator.identity()))
                .then_some("the store is behind by more than `max_delay`")
        };
        if let Some(text) = overload.filter(|_| self.sessions.get(key).is_none()) {
            self.conversation_timers.set(key, &mut conversation.deadline, None);
            return Verdict::Error(RequestError::Busy(text));
        }
        self.act_on(cx, request, active, step)
    }

    /// Turns a step into a verdict. The conversation goes back into its table unless it has ended.
    fn act_on(
        &mut self,
        cx: &ShardContext<'_>,
        request: &AccessRequest<'_>,
        mut active: Active,
        step: Step,
    ) -> Verdict {
        let outcome = match step {
            Step::Request(packet) => return self.challenge(cx, active, packet, false),
            Step::Reissue(packet) => return self.challenge(cx, active, packet, true),
            Step::Ask(query) => {
                return match active.conversation.card.as_mut().and_then(|card| card.take_early_answer(&query)) {
                    Some(answer) => {
                        let step = active.authenticator.supply(answer);
                        self.act_on(cx, request, active, step)
                    }
                    None => self.suspend(cx, active, Question::Card(query), Waiting::InsideMethod),
                };
            }
            Step::CheckPassword(check) => {
                return self.suspend(cx, active, Question::Password(check), Waiting::InsideMethod);
            }
            Step::FindUser(name) => {
                let outer = Some(active.authenticator.identity());
                return match active.conversation.name_to_fetch(cx, request, &name, outer) {
                    Some(name) => self.suspend(cx, active, Question::User(name), Waiting::InsideMethod),
                    None => {
                        let step = active.authenticator.resume();
                        self.act_on(cx, request, active, step)
                    }
                };
            }
            Step::Success(who) => {
                let granted = self.authorize(cx, request, (&active.key, &mut active.conversation), Proven::from(who));
                granted.map_err(|denial| denial.refusal)
            }
            Step::Failure(refusal) => Err(refusal),
            _ => {
                Err(Reason::ServerError.because("the EAP authenticator has made a step that the server does not know"))
            }
        };
        self.conversation_timers.set(&active.key, &mut active.conversation.deadline, None);
        let eap_failure = Some(active.authenticator.failure());
        match outcome {
            Ok(grant) => Verdict::Accept(Box::new(Grant {
                eap_success: Some(active.authenticator.success()),
                eap_failure,
                ..grant
            })),
            Err(refusal) => {
                Verdict::Reject(self.reject_once(cx, &mut active, &refusal), eap_failure, AttributeList::default())
            }
        }
    }

    fn challenge(&mut self, cx: &ShardContext<'_>, mut active: Active, packet: Vec<u8>, is_repeated: bool) -> Verdict {
        // Many clients leave without answering the method's own failure message, so the failure is logged now.
        let rejection = active.authenticator.refusal().map(|refusal| self.reject_once(cx, &mut active, &refusal));
        let Active { key, mut conversation, authenticator } = active;
        // 3GPP TS 29.273 §5.1.2.1.2: a gateway gets subscription errors and redirects without another EAP round.
        if let Some(rejection @ (Rejection::Subscription(_) | Rejection::Redirect(_))) = rejection {
            self.conversation_timers.set(&key, &mut conversation.deadline, None);
            return Verdict::Reject(rejection, Some(authenticator.failure()), AttributeList::default());
        }
        conversation.authenticator = Some(authenticator);
        self.put_back(cx, key, conversation);
        Verdict::Challenge(Challenge { packet, is_repeated, timeout: cx.settings.conversation_timeout })
    }

    fn suspend(
        &mut self,
        cx: &ShardContext<'_>,
        active: Active,
        question: Question,
        waiting: fn(Authenticator) -> Waiting,
    ) -> Verdict {
        let Active { key, conversation, authenticator } = active;
        self.put_back(cx, key.clone(), conversation);
        Verdict::Ask(Box::new(Suspended { key, step: waiting(authenticator) }), question)
    }

    fn put_back(&mut self, cx: &ShardContext<'_>, key: Arc<str>, mut conversation: Box<Conversation>) {
        let deadline = cx.now + cx.settings.conversation_timeout;
        self.conversation_timers.set(&key, &mut conversation.deadline, Some(deadline));
        self.conversations.insert(key, conversation);
    }

    /// Logs the conversation's first failure, and returns what the NAS is told about that failure.
    fn reject_once(&mut self, cx: &ShardContext<'_>, active: &mut Active, refusal: &Refusal) -> Rejection {
        let Conversation { rejection, card, nas, .. } = &mut *active.conversation;
        let first = || {
            self.reject(cx.now, &active.key, (unterminated(active.authenticator.identity()).0, nas), refusal);
            card.as_ref().and_then(|card| card.rejection(refusal.reason)).unwrap_or(Rejection::of(refusal.reason))
        };
        rejection.get_or_insert_with(first).clone()
    }
}

impl CostlyStep {
    pub fn settings(&self) -> &Settings {
        &self.settings
    }

    pub fn run(mut self, request: &AccessRequest<'_>, packet: &[u8], random: &mut Random) -> CompletedStep {
        let policy = LoginPolicy { settings: &self.settings, users: &self.settings.users, request, card: None };
        let step = self.authenticator.receive(packet, &policy, random);
        CompletedStep { key: self.key, authenticator: self.authenticator, step }
    }
}

impl Conversation {
    pub fn new(settings: &Settings, request: &AccessRequest<'_>) -> Self {
        Self {
            authenticator: None,
            nas: request.nas.into(),
            via: request.via.clone(),
            deadline: Deadline::default(),
            max_lifetime: None,
            rejection: None,
            card: settings
                .sim
                .as_ref()
                .map(|sim| Box::new(AccessContext::new(request.kind, &request.card, &sim.setup))),
            mobility: None,
            fetched: settings.looks_up_users().then(Arc::default),
            first_attributes: if settings.rules.is_empty() {
                AttributeList::default()
            } else {
                visible_attributes(request)
            },
        }
    }

    /// Keeps a user who has been fetched, the result of a password's check, or the HSS's answer ahead of a method.
    fn note(&mut self, settings: &Settings, finding: Finding) -> Result<Progress, Refusal> {
        match finding {
            Finding::User(asked, found) => {
                // A directory may take a name for one of ours that we do not. Its password must not admit our user.
                let record = found?.filter(|record| settings.users.get(&record.name).is_none());
                if let Some((subscriber, card)) =
                    record.as_ref().and_then(|record| record.subscriber.as_ref()).zip(self.card.as_mut())
                {
                    card.note_subscriber(&asked, subscriber)?;
                }
                // A subscriber without a password can log in only with a SIM method, and so gets no user entry.
                let record = record.filter(|record| record.subscriber.is_none() || record.password.is_some());
                let add =
                    |record: UserRecord| self.fetched.get_or_insert_default().add(&asked, &record, settings.lifetimes);
                record.map_or(Ok(()), add).map(|()| Progress::Fetched)
            }
            Finding::Password(check, is_right) => {
                is_right?.then(|| check.confirm());
                Ok(Progress::Checked)
            }
            Finding::Card(answer) => {
                if let Some(card) = &mut self.card {
                    card.keep_early_answer(answer);
                }
                Ok(Progress::Fetched)
            }
        }
    }

    pub fn sender(&self) -> Sender<'_> {
        Sender { host: &self.nas, via: &self.via }
    }

    /// The EAP identity, for the log.
    pub fn identity(&self) -> &str {
        let identity = self.authenticator.as_ref().map(|eap| unterminated(eap.identity()).0);
        identity.filter(|name| !name.is_empty()).unwrap_or("a client")
    }

    pub fn users<'s>(&self, settings: &'s Settings) -> Cow<'s, Users> {
        self.fetched.as_ref().map_or(Cow::Borrowed(&settings.users), |own| Cow::Owned(settings.users.with_fetched(own)))
    }

    /// What must be known about an EAP identity before a method can be offered.
    fn question_about(
        &mut self,
        cx: &ShardContext<'_>,
        request: &AccessRequest<'_>,
        identity: &str,
    ) -> Option<Question> {
        let (name, users) = (unterminated(identity).0, &cx.settings.users);
        let policy = LoginPolicy { settings: cx.settings, users, request, card: self.card.as_deref() };
        if !policy.is_card(name) {
            let question = self.name_to_fetch(cx, request, identity, None).map(Question::User);
            if !cx.settings.has_own_hss() && users.get(name).is_none() {
                self.card.iter_mut().for_each(|card| card.note_derived_identity(name));
            }
            return question;
        }
        let (sim, card) = cx.settings.sim.as_ref().zip(self.card.as_mut())?;
        if !sim.is_method_identity(name) {
            if cx.settings.has_own_hss() {
                return Some(Question::ImsSubscriber(name.to_owned()));
            }
            card.note_derived_identity(name);
        }
        let may_ask = sim.setup.takes_method_from_hss && !card.has_private_identity();
        may_ask.then(|| card.ask_early(name, sim)).flatten().map(Question::Card)
    }

    /// The name to ask the identity source for, unless `given` is anonymous, a SIM card's, or a known user's. `outer`
    /// is the EAP identity if `given` comes from inside a method.
    pub fn name_to_fetch(
        &self,
        cx: &ShardContext<'_>,
        request: &AccessRequest<'_>,
        given: &str,
        outer: Option<&str>,
    ) -> Option<String> {
        let (name, users) = (unterminated(given).0, self.users(cx.settings));
        let policy = LoginPolicy { settings: cx.settings, users: &users, request, card: self.card.as_deref() };
        let is_anonymous = matches!(name.rsplit_once('@').map_or(name, |(user, _)| user), "" | "anonymous");
        let is_known = users.resolve(name, &[&policy.default_realm(outer.unwrap_or_default())]).is_ok();
        let is_card = outer.is_none() && policy.is_card(name);
        let is_candidate = !is_anonymous && !is_known && !is_card && name.len() <= nai::MAX_LENGTH;
        (is_candidate && cx.settings.looks_up_users()).then(|| name.to_owned())
    }
}
