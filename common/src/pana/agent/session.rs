//! One session, from the agent's side.

use std::borrow::Cow;
use std::time::{Duration, Instant};

use super::{End, Event, Output, Path, Shared, Start, Verdict};
use crate::pana::channel::{self, Arrival, Channel, Expiry};
use crate::pana::keys::{Association, Material, Role, Suite};
use crate::pana::message::{
    AvpCode, Builder, Flags, Malformed, Message, MessageType, ResultCode, SessionId, TerminationCause,
};
use crate::pana::retransmit::Timer;
use crate::pana::{Discard, Lease, UNLIMITED};
use crate::refusal::{Reason, Refusal};
use crate::timers::{Deadline, RateLimit, earliest, is_due};

/// How long the answer to a termination request is kept, in case it was lost.
const LINGER: Duration = Duration::from_secs(10);

/// The first answer is kept for the whole session. The longest identity fits this with room to spare.
const MAX_FIRST_ANSWER: usize = 2048;
/// After this many unanswered transmissions of a request, the client may have restarted, so a new session from its
/// address is allowed.
const COPIES_UNTIL_DOUBT: u32 = 3;

enum Phase {
    /// The first or a later authentication.
    Authenticating(Box<Round>),
    /// The success has been sent and not yet acknowledged. Holds the previous security association, which the client
    /// may still be using.
    Completing(Option<Box<Association>>),
    Open,
    /// Terminating. With a cause, the termination request has yet to be sent; without one, our last request awaits its
    /// answer.
    Closing(Option<TerminationCause>),
    Lingering(Instant),
    Over,
}

struct Round {
    ends: Instant,
    our_nonce: Vec<u8>,
    nonce_sent: bool,
    client_nonce: Option<Vec<u8>>,
    /// What to send once the outstanding request has been answered.
    next: Option<Next>,
}

enum Next {
    Eap(Vec<u8>),
    Verdict(Verdict),
}

impl Round {
    fn new(now: Instant, shared: &mut Shared) -> Box<Self> {
        let our_nonce = channel::nonce(shared.settings.nonce_length, &mut shared.random);
        let ends = now + shared.settings.authentication_timeout;
        Box::new(Self { ends, our_nonce, nonce_sent: false, client_nonce: None, next: None })
    }

    fn unsent_nonce(&mut self) -> Option<Vec<u8>> {
        (!std::mem::replace(&mut self.nonce_sent, true)).then(|| self.our_nonce.clone())
    }
}

pub(super) struct Session {
    pub path: Path,
    pub deadline: Deadline,
    channel: Channel,
    phase: Phase,
    /// Set by the first exchange. The suite is absent if the client named no algorithms.
    agreement: Option<(Option<Suite>, Box<[u8]>)>,
    has_had_access: bool,
    lease: Option<Lease>,
    renew_at: Option<Instant>,
    ping_at: Option<Instant>,
    wants_ping: bool,
    wants_reauthentication: bool,
    requests: RateLimit,
}

impl Session {
    pub fn new(now: Instant, id: SessionId, next_sequence: u32, path: Path, shared: &mut Shared) -> Self {
        Self {
            path,
            deadline: Deadline::default(),
            channel: Channel::new(id, next_sequence),
            phase: Phase::Authenticating(Round::new(now, shared)),
            agreement: None,
            has_had_access: false,
            lease: None,
            renew_at: None,
            ping_at: None,
            wants_ping: false,
            wants_reauthentication: false,
            requests: RateLimit::default(),
        }
    }

    /// Sends the first request, or asks for the EAP packet that it is to carry.
    pub fn open(&mut self, now: Instant, shared: &mut Shared) {
        match shared.settings.start {
            Start::Optimized => self.tell(Event::Authenticate, shared),
            _ => self.send_first_request(now, None, shared),
        }
    }

    /// Ends the first exchange.
    pub fn agree(&mut self, request: &[u8], answer: &Message<'_>, shared: &mut Shared) -> Result<(), Discard> {
        if answer.bytes().len() > MAX_FIRST_ANSWER {
            return Err(Malformed::Length.into());
        }
        let suite = shared.settings.algorithms.choose(answer)?;
        let optimized = Message::parse(request)?.get(AvpCode::EAP_PAYLOAD).is_some();
        self.agreement = Some((suite, [request, answer.bytes()].concat().into()));
        match answer.get(AvpCode::EAP_PAYLOAD) {
            _ if !optimized => self.tell(Event::Authenticate, shared),
            Some(packet) => self.tell(Event::Eap(packet.to_vec()), shared),
            None => {}
        }
        Ok(())
    }

    /// Whether this session blocks new sessions from its client's address.
    pub fn is_half_open(&self) -> bool {
        self.is_live() && !self.has_had_access && self.channel.transmissions() < COPIES_UNTIL_DOUBT
    }

    /// Whether the session still exists and its client has never had access.
    pub fn is_unproven(&self) -> bool {
        !self.has_had_access && !self.is_over()
    }

    pub fn lingers(&self) -> bool {
        matches!(self.phase, Phase::Lingering(_))
    }

    pub fn is_over(&self) -> bool {
        matches!(self.phase, Phase::Over)
    }

    pub fn association(&self) -> Option<&Association> {
        self.channel.association.as_ref()
    }

    pub fn queue_eap(&mut self, packet: Vec<u8>) {
        self.queue(Next::Eap(packet));
    }

    pub fn queue_verdict(&mut self, verdict: Verdict) {
        self.queue(Next::Verdict(verdict));
    }

    pub fn want_ping(&mut self) {
        self.wants_ping = true;
    }

    pub fn reauthenticate(&mut self, now: Instant, shared: &mut Shared) {
        match self.phase {
            Phase::Open => {
                self.phase = Phase::Authenticating(Round::new(now, shared));
                self.tell(Event::Authenticate, shared);
            }
            Phase::Completing(_) => self.wants_reauthentication = true,
            _ => {}
        }
    }

    pub fn terminate(&mut self, end: End, shared: &mut Shared) {
        let cause =
            if end == End::Expired { TerminationCause::SESSION_TIMEOUT } else { TerminationCause::ADMINISTRATIVE };
        let client_believes_in_it = self.has_had_access || matches!(self.phase, Phase::Completing(_));
        self.end(if client_believes_in_it { Phase::Closing(Some(cause)) } else { Phase::Over }, end, shared);
    }

    pub fn receive(
        &mut self,
        now: Instant,
        path: Path,
        message: &Message<'_>,
        shared: &mut Shared,
    ) -> Result<(), Discard> {
        let arrival = self.channel.classify(&message.header)?;
        if !self.has_had_access && !matches!(self.phase, Phase::Completing(_)) && path.origin() != self.path.origin() {
            return Err(Discard::Stranger);
        }
        let plain =
            channel::open(self.association(), message).or_else(|discard| self.fall_back(message).ok_or(discard))?;
        let message = Message::parse(&plain)?;
        if arrival == Arrival::Request && !self.expects(&message) {
            return Err(Discard::Unexpected);
        }
        let cheap = arrival == Arrival::Duplicate || message.header.kind == MessageType::NOTIFICATION;
        if arrival != Arrival::Answer && cheap && !self.requests.admit(now, shared.settings.request_rate) {
            return Err(Discard::RateLimited);
        }
        match arrival {
            // A duplicate may be a replay, so answer it at its source address without changing the session's address.
            Arrival::Duplicate => self.channel.repeat_answer().into_iter().for_each(|answer| shared.send(path, answer)),
            Arrival::Answer => {
                self.take_answer(now, &message, shared)?;
                self.follow(path, shared);
            }
            Arrival::Request => {
                shared.tolerate(path.client(), &message)?;
                self.follow(path, shared);
                self.take_request(now, &message, shared);
            }
        }
        Ok(())
    }

    /// Sends the most pressing request, if none is open.
    pub fn proceed(&mut self, now: Instant, shared: &mut Shared) {
        if self.channel.outstanding().is_some() {
            return;
        }
        match &mut self.phase {
            Phase::Authenticating(round) => match round.next.take() {
                Some(Next::Eap(packet)) if self.agreement.is_none() => {
                    self.send_first_request(now, Some(&packet), shared)
                }
                Some(Next::Eap(packet)) => {
                    let nonce = round.unsent_nonce();
                    self.request(now, (MessageType::AUTH, self.auth_flags(shared)), shared, |request| {
                        request.optional(AvpCode::NONCE, nonce.as_deref()).bytes(AvpCode::EAP_PAYLOAD, &packet)
                    });
                }
                Some(Next::Verdict(verdict)) => self.send_verdict(now, verdict, shared),
                None => {}
            },
            Phase::Open if self.wants_ping => {
                self.wants_ping = false;
                self.request(now, (MessageType::NOTIFICATION, Flags::PING), shared, |request| request);
            }
            Phase::Closing(cause) => match cause.take() {
                Some(cause) => self.request(now, (MessageType::TERMINATION, Flags::NONE), shared, |request| {
                    request.numbers(AvpCode::TERMINATION_CAUSE, [cause.0])
                }),
                None => self.phase = Phase::Over,
            },
            _ => {}
        }
    }

    pub fn next_deadline(&self) -> Option<Instant> {
        let own = match &self.phase {
            Phase::Authenticating(round) => earliest([Some(round.ends), self.expires()]),
            Phase::Completing(_) => self.expires(),
            Phase::Open => earliest([self.expires(), self.renew_at, self.ping_at]),
            Phase::Closing(_) => None,
            Phase::Lingering(until) => return Some(*until),
            Phase::Over => return None,
        };
        earliest([own, self.channel.deadline()])
    }

    pub fn expire(&mut self, now: Instant, shared: &mut Shared) {
        let silence = |text: &str| End::Failed(Reason::NoAnswer.because(text));
        match self.channel.expire(now, &shared.settings.retransmission, &mut shared.random) {
            Expiry::NotDue => {}
            Expiry::Resend(request) => shared.send(self.path, request),
            Expiry::GaveUp => {
                self.end(Phase::Over, silence("the client sent no usable answer to our last request"), shared)
            }
        }
        match &self.phase {
            Phase::Lingering(until) if *until <= now => self.phase = Phase::Over,
            Phase::Closing(_) | Phase::Lingering(_) | Phase::Over => {}
            _ if is_due(self.expires(), now) => self.terminate(End::Expired, shared),
            Phase::Authenticating(round) if round.ends <= now => {
                self.terminate(silence("the authentication did not finish in time"), shared);
            }
            Phase::Open if is_due(self.renew_at, now) => self.reauthenticate(now, shared),
            Phase::Open if is_due(self.ping_at, now) => {
                self.ping_at = shared.settings.ping_interval.map(|interval| now + interval);
                self.wants_ping = true;
            }
            _ => {}
        }
    }

    fn expires(&self) -> Option<Instant> {
        self.lease.map(|lease| lease.ends)
    }

    /// Verifies a termination request with the previous security association, and reverts to that association. A client
    /// that began to log out before our success arrived never installs the new key.
    fn fall_back<'a>(&mut self, request: &Message<'a>) -> Option<Cow<'a, [u8]>> {
        let Phase::Completing(old) = &mut self.phase else { return None };
        let is_leaving = request.header.kind == MessageType::TERMINATION && request.header.is_request();
        let plain = old.as_ref().filter(|_| is_leaving)?.open(request).ok()?;
        self.channel.association = old.take().map(|old| *old);
        Some(plain)
    }

    /// RFC 5191 §5.5.
    fn expects(&self, request: &Message<'_>) -> bool {
        let flags = request.header.flags;
        let past_first_authentication = match self.phase {
            Phase::Lingering(_) | Phase::Over => false,
            Phase::Completing(_) => true,
            _ => self.has_had_access,
        };
        match request.header.kind {
            MessageType::AUTH => {
                flags.echoed() == Flags::NONE
                    && self.agreement.is_some()
                    && matches!(self.phase, Phase::Authenticating(_))
            }
            // If we began a re-authentication too, the client still needs its answer before it will take part.
            _ if flags.has(Flags::REAUTHENTICATION) => {
                self.has_had_access && matches!(self.phase, Phase::Open | Phase::Authenticating(_))
            }
            _ => past_first_authentication,
        }
    }

    /// RFC 5191 §5.6.
    fn follow(&mut self, path: Path, shared: &mut Shared) {
        let old = std::mem::replace(&mut self.path, path).client();
        if old != path.client() && self.is_live() {
            self.tell(Event::Moved(old), shared);
        }
    }

    fn take_answer(&mut self, now: Instant, answer: &Message<'_>, shared: &mut Shared) -> Result<(), Discard> {
        let flags = answer.header.flags;
        if flags.has(Flags::START) {
            let request = self.channel.outstanding_message().unwrap_or_default().to_vec();
            self.agree(&request, answer, shared)?;
        } else if flags.has(Flags::COMPLETE) {
            let ours = self.association().map(Association::key_id);
            if answer.number(AvpCode::KEY_ID).is_some_and(|theirs| Some(theirs) != ours) {
                return Err(Discard::NoKey);
            }
            self.establish(now, shared);
        } else if flags.has(Flags::PING) && self.is_live() {
            self.tell(Event::Pong, shared);
        } else if answer.header.kind == MessageType::AUTH {
            self.take_eap(answer, shared);
        }
        self.channel.acknowledge();
        Ok(())
    }

    fn take_request(&mut self, now: Instant, request: &Message<'_>, shared: &mut Shared) {
        let nonce = match &mut self.phase {
            Phase::Authenticating(round) if request.get(AvpCode::NONCE).is_some() => round.unsent_nonce(),
            _ => None,
        };
        let answer = self.channel.answer(&request.header, |answer| answer.optional(AvpCode::NONCE, nonce.as_deref()));
        shared.send(self.path, answer);
        if let Some(cause) = request.number(AvpCode::TERMINATION_CAUSE) {
            // A termination request implies that the client received our success, even if its answer was lost.
            self.establish(now, shared);
            self.channel.acknowledge();
            self.end(Phase::Lingering(now + LINGER), End::Left(TerminationCause(cause)), shared);
        } else if request.header.flags.has(Flags::REAUTHENTICATION) {
            self.reauthenticate(now, shared);
        } else if request.header.kind == MessageType::AUTH {
            self.take_eap(request, shared);
        }
    }

    fn take_eap(&mut self, message: &Message<'_>, shared: &mut Shared) {
        let Phase::Authenticating(round) = &mut self.phase else { return };
        round.client_nonce = round.client_nonce.take().or_else(|| message.get(AvpCode::NONCE).map(<[u8]>::to_vec));
        if let Some(packet) = message.get(AvpCode::EAP_PAYLOAD) {
            self.tell(Event::Eap(packet.to_vec()), shared);
        }
    }

    fn establish(&mut self, now: Instant, shared: &mut Shared) {
        if matches!(self.phase, Phase::Completing(_)) {
            (self.phase, self.has_had_access) = (Phase::Open, true);
            self.ping_at = shared.settings.ping_interval.map(|interval| now + interval);
            self.tell(Event::Established, shared);
            if std::mem::take(&mut self.wants_reauthentication) {
                self.reauthenticate(now, shared);
            }
        }
    }

    fn queue(&mut self, next: Next) {
        if let Phase::Authenticating(round) = &mut self.phase {
            round.next = Some(next);
        }
    }

    fn auth_flags(&self, shared: &Shared) -> Flags {
        if self.has_had_access { Flags::NONE } else { shared.settings.request_flags() }
    }

    fn send_first_request(&mut self, now: Instant, eap: Option<&[u8]>, shared: &mut Shared) {
        let algorithms = shared.settings.algorithms.clone();
        self.request(now, (MessageType::AUTH, Flags::START | self.auth_flags(shared)), shared, |request| {
            algorithms.offer(request).optional(AvpCode::EAP_PAYLOAD, eap)
        });
    }

    fn send_verdict(&mut self, now: Instant, mut verdict: Verdict, shared: &mut Shared) {
        let Phase::Authenticating(round) = &mut self.phase else { return };
        if self.agreement.is_none() {
            return self.end(Phase::Over, End::Rejected, shared);
        }
        let nonce = round.unsent_nonce();
        let (key, end) = match self.derive(&verdict) {
            Ok(key) => (key, End::Rejected),
            Err(refusal) => {
                verdict.result = ResultCode::AUTHORIZATION_REJECTED;
                (None, End::Failed(refusal))
            }
        };
        let key_id = key.as_ref().map(Association::key_id);
        let old = key.and_then(|key| self.channel.association.replace(key));
        let seconds = verdict.lifetime.and_then(|time| time.as_secs().try_into().ok()).unwrap_or(UNLIMITED);
        self.request(now, (MessageType::AUTH, Flags::COMPLETE | self.auth_flags(shared)), shared, |request| {
            request
                .optional(AvpCode::NONCE, nonce.as_deref())
                .numbers(AvpCode::RESULT_CODE, [verdict.result.0])
                .optional(AvpCode::EAP_PAYLOAD, verdict.eap.as_deref())
                .numbers(AvpCode::KEY_ID, key_id)
                .numbers(AvpCode::SESSION_LIFETIME, (verdict.result == ResultCode::SUCCESS).then_some(seconds))
        });
        if verdict.result != ResultCode::SUCCESS {
            return self.end(Phase::Closing(None), end, shared);
        }
        let lease = Lease::new(now, seconds);
        self.renew_at = lease.filter(|_| shared.settings.reauthenticate).and_then(|new| new.renewal(0.9, self.lease));
        (self.lease, self.phase) = (lease, Phase::Completing(old.map(Box::new)));
    }

    fn derive(&self, verdict: &Verdict) -> Result<Option<Association>, Refusal> {
        let (Some(msk), Phase::Authenticating(round)) = (&verdict.msk, &self.phase) else { return Ok(None) };
        let Some((Some(suite), first_exchange)) = &self.agreement else {
            return Err(Reason::NoCommonAlgorithm.because("the method made a key, but the client picked no algorithms"));
        };
        let client_nonce = round.client_nonce.as_deref();
        let client_nonce = client_nonce.ok_or_else(|| Reason::ProtocolError.because("the client sent no Nonce"))?;
        let key_id = self.association().map_or(1, |old| old.key_id().wrapping_add(1));
        let material = Material { msk, first_exchange, client_nonce, agent_nonce: &round.our_nonce, key_id };
        Ok(Some(Association::derive(Role::Agent, *suite, material)))
    }

    fn request(
        &mut self,
        now: Instant,
        kind: (MessageType, Flags),
        shared: &mut Shared,
        fill: impl FnOnce(Builder) -> Builder,
    ) {
        let timer = Timer::start(now, &shared.settings.retransmission, &mut shared.random);
        shared.send(self.path, self.channel.request(kind, timer, fill));
    }

    /// Whether the caller still knows of this session.
    fn is_live(&self) -> bool {
        matches!(self.phase, Phase::Authenticating(_) | Phase::Completing(_) | Phase::Open)
    }

    fn end(&mut self, phase: Phase, end: End, shared: &mut Shared) {
        if self.is_live() {
            self.tell(Event::Ended(end), shared);
        } else if matches!(phase, Phase::Closing(_)) {
            return;
        }
        (self.phase, self.agreement) = (phase, None);
    }

    fn tell(&self, event: Event, shared: &mut Shared) {
        shared.outputs.push_back(Output::Session(self.channel.session, event));
    }
}
