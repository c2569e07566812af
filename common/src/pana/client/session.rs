//! The client's session once an agent has given it an identifier.

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use super::{Access, End, Output, Settings, Shared};
use crate::eap;
use crate::eap::peer::{Peer, Reply};
use crate::pana::channel::{self, Arrival, Channel, Expiry};
use crate::pana::keys::{Association, Material, Role, Suite};
use crate::pana::message::{AvpCode, Builder, Flags, Message, MessageType, ResultCode, SessionId, TerminationCause};
use crate::pana::retransmit::Timer;
use crate::pana::{Discard, Lease, UNLIMITED};
use crate::refusal::{Reason, Refusal};
use crate::timers::{earliest, is_due};

/// How long a logout waits for its answer. After that, the session ends anyway.
const LOGOUT_WAIT: Duration = Duration::from_secs(3);
/// The lifetime expires at both ends at once. We keep the session this much longer, to receive the agent's termination
/// request.
const EXPIRY_SLACK: Duration = Duration::from_millis(250);

/// One run of EAP.
struct Round {
    peer: Peer,
    began: Instant,
    our_nonce: Vec<u8>,
    nonce_sent: bool,
    agent_nonce: Option<Vec<u8>>,
    /// A response that waits for the channel.
    response: Option<Vec<u8>>,
    reconfigure_address: bool,
}

impl Round {
    fn new(began: Instant, shared: &mut Shared) -> Result<Box<Self>, Refusal> {
        Ok(Box::new(Self {
            peer: (shared.new_peer)()?,
            began,
            our_nonce: channel::nonce(shared.settings.nonce_length, &mut shared.random),
            nonce_sent: false,
            agent_nonce: None,
            response: None,
            reconfigure_address: false,
        }))
    }

    /// Notes what any request of the round may carry, and gives our nonce if the answer is due to hold it.
    fn note(&mut self, request: &Message<'_>) -> Option<Vec<u8>> {
        self.reconfigure_address |= request.header.flags.has(Flags::IP_RECONFIGURATION);
        self.agent_nonce = self.agent_nonce.take().or_else(|| request.get(AvpCode::NONCE).map(<[u8]>::to_vec));
        (!std::mem::replace(&mut self.nonce_sent, true)).then(|| self.our_nonce.clone())
    }

    /// The response to a request's EAP packet, if it gets one.
    fn respond(
        &mut self,
        agent: SocketAddr,
        message: &Message<'_>,
        shared: &mut Shared,
    ) -> Result<Option<Vec<u8>>, Refusal> {
        let Some(packet) = message.get(AvpCode::EAP_PAYLOAD) else { return Ok(None) };
        let reply = self.peer.receive(packet);
        self.peer.take_deviation().into_iter().try_for_each(|deviation| shared.tolerate(agent, deviation))?;
        Ok(match reply {
            Reply::Response(response) | Reply::Repeated(response) => Some(response),
            Reply::Notified(response, text) => {
                shared.outputs.push_back(Output::Notification(text));
                Some(response)
            }
            Reply::Discard => None,
        })
    }
}

#[derive(Default)]
struct Grant {
    lease: Option<Lease>,
    renew_at: Option<Instant>,
    ping_at: Option<Instant>,
}

#[derive(Default)]
struct Wants {
    ping: bool,
    reauthentication: bool,
    /// When we stop waiting for the answer.
    logout: Option<Instant>,
}

pub(super) struct Session {
    channel: Channel,
    agent: SocketAddr,
    suite: Option<Suite>,
    first_exchange: Vec<u8>,
    round: Option<Box<Round>>,
    grant: Option<Grant>,
    wants: Wants,
    /// When the agent last made progress, or we began to wait for it.
    waiting_since: Instant,
    end: Option<End>,
}

impl Session {
    /// Answers an agent's first request. An EAP response always rides along: nothing could carry it otherwise until
    /// the agent has committed to the session.
    pub fn answer_start(
        began: Instant,
        agent: SocketAddr,
        request: &Message<'_>,
        shared: &mut Shared,
    ) -> Result<Self, Discard> {
        channel::open(None, request)?;
        let suite = shared.settings.algorithms.choose(request)?;
        let mut channel = Channel::new(request.header.session, channel::initial_sequence(&mut shared.random));
        let (mut round, end) = match Round::new(began, shared) {
            Ok(round) => (Some(round), None),
            Err(refusal) => (None, Some(End::Rejected(refusal))),
        };
        let response = round.as_mut().and_then(|round| {
            round.reconfigure_address = request.header.flags.has(Flags::IP_RECONFIGURATION);
            // A conversation's first request cannot repeat an Identifier.
            round.respond(agent, request, shared).ok().flatten()
        });
        let answer = channel.answer(&request.header, |answer| {
            let answer = suite.iter().fold(answer, |answer, suite| suite.announce(answer));
            answer.optional(AvpCode::EAP_PAYLOAD, response.as_deref())
        });
        let first_exchange = [request.bytes(), &answer].concat();
        shared.outputs.push_back(Output::Send(agent, answer));
        let (grant, wants) = (None, Wants::default());
        Ok(Self { channel, agent, suite, first_exchange, round, grant, wants, waiting_since: began, end })
    }

    pub fn id(&self) -> SessionId {
        self.channel.session
    }

    pub fn has_access(&self) -> bool {
        self.grant.is_some()
    }

    pub fn want_ping(&mut self) {
        self.wants.ping = true;
    }

    pub fn want_reauthentication(&mut self) {
        self.wants.reauthentication = self.round.is_none();
    }

    pub fn want_logout(&mut self, now: Instant) {
        self.wants.logout.get_or_insert(now + LOGOUT_WAIT);
    }

    pub fn receive(
        &mut self,
        now: Instant,
        from: SocketAddr,
        message: &Message<'_>,
        shared: &mut Shared,
    ) -> Result<(), Discard> {
        let header = message.header;
        if header.session != self.id() {
            return Err(Discard::UnknownSession);
        }
        let arrival = self.channel.classify(&header)?;
        let completes = arrival == Arrival::Request && header.flags.has(Flags::COMPLETE);
        let new_key = if completes { self.derive(message) } else { Ok(None) };
        let new_key = new_key.inspect_err(|discard| {
            let keyless =
                self.round.as_mut().filter(|round| *discard == Discard::NoKey && !round.peer.accepts_success(None));
            keyless.into_iter().for_each(|round| round.peer.discard_success());
        })?;
        let plain = channel::open(new_key.as_ref().or(self.channel.association.as_ref()), message)?;
        let message = Message::parse(&plain)?;
        match arrival {
            Arrival::Duplicate => {
                shared.outputs.extend(self.channel.repeat_answer().map(|answer| Output::Send(from, answer)));
                return Ok(());
            }
            Arrival::Answer => self.take_answer(now, &message, shared),
            Arrival::Request if !self.expects(&message) => return Err(Discard::Unexpected),
            Arrival::Request if completes => self.complete(now, &message, new_key, shared)?,
            Arrival::Request => {
                if let Some(deviation) = message.deviation() {
                    let id = deviation.id;
                    shared.tolerate(self.agent, deviation).map_err(|_| Discard::Deviation(id))?;
                }
                self.take_request(now, &message, shared)
            }
        }
        self.waiting_since = now;
        Ok(())
    }

    /// Sends the most pressing request if none is open, and says whether the session has ended.
    pub fn proceed(&mut self, now: Instant, shared: &mut Shared) -> Option<End> {
        if self.end.is_some() || self.channel.outstanding().is_some() {
            return self.end.take();
        }
        if self.wants.logout.is_some() {
            self.request(now, (MessageType::TERMINATION, Flags::NONE), shared, |request| {
                request.numbers(AvpCode::TERMINATION_CAUSE, [TerminationCause::LOGOUT.0])
            });
        } else if let Some(round) = &mut self.round {
            if let Some(response) = round.response.take() {
                self.request(now, (MessageType::AUTH, Flags::NONE), shared, |request| {
                    request.bytes(AvpCode::EAP_PAYLOAD, &response)
                });
            }
        } else if std::mem::take(&mut self.wants.reauthentication) {
            self.request(now, (MessageType::NOTIFICATION, Flags::REAUTHENTICATION), shared, |request| request);
        } else if std::mem::take(&mut self.wants.ping) {
            self.request(now, (MessageType::NOTIFICATION, Flags::PING), shared, |request| request);
        }
        None
    }

    pub fn deadline(&self, settings: &Settings) -> Option<Instant> {
        let grant = self.grant.as_ref().and_then(|grant| earliest([grant.expiry(), grant.renew_at, grant.ping_at]));
        earliest([self.channel.deadline(), self.silence_deadline(settings), self.wants.logout, grant])
    }

    pub fn expire(&mut self, now: Instant, shared: &mut Shared) {
        let resent = self.channel.expire(now, &shared.settings.retransmission, &mut shared.random);
        let silent = matches!(resent, Expiry::GaveUp) || is_due(self.silence_deadline(&shared.settings), now);
        if is_due(self.wants.logout, now) || (silent && self.wants.logout.is_some()) {
            self.end = Some(End::Left);
        } else if is_due(self.grant.as_ref().and_then(Grant::expiry), now) {
            self.end = Some(End::Expired);
        } else if silent {
            self.end = Some(self.give_up());
        } else if let Expiry::Resend(request) = resent {
            shared.outputs.push_back(Output::Send(self.agent, request));
        }
        let Some(grant) = &mut self.grant else { return };
        if is_due(grant.ping_at, now) {
            grant.ping_at = shared.settings.ping_interval.map(|interval| now + interval);
            self.wants.ping = true;
        }
        if grant.renew_at.take_if(|at| *at <= now).is_some() {
            self.want_reauthentication();
        }
    }

    /// The end of a session whose agent has made no progress in time.
    fn give_up(&self) -> End {
        let (peer, agent) = (self.round.as_ref().map(|round| &round.peer), self.agent);
        if let Some(refusal) = peer.and_then(Peer::failure) {
            return End::Rejected(refusal.clone());
        }
        End::Silent(Reason::NoAnswer.because(match peer.and_then(Peer::discarded_because) {
            Some(why) => format!("we discarded the last EAP packet from the agent at {agent}, because {why}"),
            None => format!("the agent at {agent} sent nothing more that we could use"),
        }))
    }

    fn silence_deadline(&self, settings: &Settings) -> Option<Instant> {
        (self.round.is_some() || self.channel.outstanding().is_some()).then(|| self.waiting_since + settings.timeout)
    }

    /// RFC 5191 §4.3 and §5.5.
    fn expects(&self, request: &Message<'_>) -> bool {
        let flags = request.header.flags;
        match request.header.kind {
            MessageType::AUTH => {
                let busy = self.channel.outstanding().is_some_and(|open| {
                    open.flags.has(Flags::REAUTHENTICATION) || open.kind == MessageType::TERMINATION
                });
                !busy && !flags.has(Flags::START)
            }
            _ => self.has_access() && !flags.has(Flags::REAUTHENTICATION),
        }
    }

    /// The association that a final request claims, for its AUTH to be checked against.
    fn derive(&self, request: &Message<'_>) -> Result<Option<Association>, Discard> {
        let Some(key_id) = request.number(AvpCode::KEY_ID) else { return Ok(None) };
        let round = self.round.as_ref().ok_or(Discard::NoKey)?;
        let agent_nonce = round.agent_nonce.as_deref().or(request.get(AvpCode::NONCE));
        let material = Material {
            msk: &round.peer.keys().ok_or(Discard::NoKey)?.msk,
            first_exchange: &self.first_exchange,
            client_nonce: &round.our_nonce,
            agent_nonce: agent_nonce.ok_or(Discard::Lacks(AvpCode::NONCE))?,
            key_id,
        };
        Ok(Some(Association::derive(Role::Client, self.suite.ok_or(Discard::Algorithm)?, material)))
    }

    fn take_answer(&mut self, now: Instant, answer: &Message<'_>, shared: &mut Shared) {
        self.channel.acknowledge();
        match answer.header.kind {
            MessageType::TERMINATION => self.end = Some(End::LoggedOut),
            MessageType::NOTIFICATION if answer.header.flags.has(Flags::PING) => shared.outputs.push_back(Output::Pong),
            MessageType::NOTIFICATION => self.begin_round(now, shared),
            _ => {}
        }
    }

    fn take_request(&mut self, now: Instant, request: &Message<'_>, shared: &mut Shared) {
        let (mut nonce, mut piggybacked) = (None, None);
        if request.header.kind == MessageType::AUTH {
            self.begin_round(now, shared);
            let Some(round) = &mut self.round else { return };
            nonce = round.note(request);
            match round.respond(self.agent, request, shared) {
                Ok(Some(response)) if !shared.settings.piggyback => {
                    round.response = Some(response);
                    self.acknowledge_our_eap();
                }
                Ok(response) => piggybacked = response,
                Err(refusal) => self.end = Some(End::Rejected(refusal)),
            }
        } else if let Some(cause) = request.number(AvpCode::TERMINATION_CAUSE).map(TerminationCause) {
            let expired = cause == TerminationCause::SESSION_TIMEOUT;
            self.end = Some(if expired { End::Expired } else { End::Terminated(cause) });
        }
        let answer = self.channel.answer(&request.header, |answer| {
            answer.optional(AvpCode::NONCE, nonce.as_deref()).optional(AvpCode::EAP_PAYLOAD, piggybacked.as_deref())
        });
        shared.outputs.push_back(Output::Send(self.agent, answer));
    }

    fn complete(
        &mut self,
        now: Instant,
        request: &Message<'_>,
        new_key: Option<Association>,
        shared: &mut Shared,
    ) -> Result<(), Discard> {
        let result =
            request.number(AvpCode::RESULT_CODE).map(ResultCode).ok_or(Discard::Lacks(AvpCode::RESULT_CODE))?;
        if result == ResultCode::SUCCESS {
            let peer = self.round.as_mut().map(|round| &mut round.peer).ok_or(Discard::EarlySuccess)?;
            if let Some(Ok(eap::Packet::Failure { .. })) = request.get(AvpCode::EAP_PAYLOAD).map(eap::Packet::parse) {
                let text = "the agent reported success beside an EAP Failure; the log of the server has the cause";
                self.end = Some(End::Rejected(Reason::AuthenticationRejected.because(text)));
                return Ok(());
            } else if !peer.accepts_success(request.get(AvpCode::EAP_PAYLOAD)) {
                peer.discard_success();
                return Err(Discard::EarlySuccess);
            }
            // Anyone could send a success that is not signed with the new key.
            if peer.keys().is_some() && new_key.is_none() {
                return Err(Discard::Lacks(AvpCode::KEY_ID));
            }
            let mut deviations = peer.deviations_in_success(request.get(AvpCode::EAP_PAYLOAD));
            if let Err(refusal) = deviations.try_for_each(|deviation| shared.tolerate(self.agent, deviation)) {
                self.end = Some(End::Rejected(refusal));
                return Ok(());
            }
        }
        self.begin_round(now, shared);
        let Some(mut round) = self.round.take() else { return Ok(()) };
        let (nonce, key_id) = (round.note(request), new_key.as_ref().map(Association::key_id));
        self.channel.association = new_key.or(self.channel.association.take());
        self.acknowledge_our_eap();
        let answer = self.channel.answer(&request.header, |answer| {
            answer.optional(AvpCode::NONCE, nonce.as_deref()).numbers(AvpCode::KEY_ID, key_id)
        });
        shared.outputs.push_back(Output::Send(self.agent, answer));
        if result != ResultCode::SUCCESS {
            self.end = Some(rejection(result, request.get(AvpCode::EAP_PAYLOAD), &round.peer));
            return Ok(());
        }
        let lease = Lease::new(now, request.number(AvpCode::SESSION_LIFETIME).unwrap_or(UNLIMITED));
        shared.outputs.push_back(Output::Authenticated(Box::new(Access {
            session: self.id(),
            agent: self.agent,
            method: round.peer.method(),
            description: round.peer.description(),
            lifetime: lease.map(Lease::lifetime),
            keys: round.peer.keys().cloned(),
            protection: self.suite.zip(self.channel.association.clone()),
            reconfigure_address: round.reconfigure_address,
            renewal: self.has_access(),
            took: now.saturating_duration_since(round.began),
        })));
        self.grant = Some(Grant::new(now, lease, self.grant.as_ref(), &shared.settings));
        Ok(())
    }

    fn begin_round(&mut self, now: Instant, shared: &mut Shared) {
        self.wants.reauthentication = false;
        if self.round.is_none() {
            match Round::new(now, shared) {
                Ok(round) => self.round = Some(round),
                Err(refusal) => self.end = Some(End::Rejected(refusal)),
            }
        }
    }

    /// Stops retransmitting our EAP response. The agent's next EAP packet implies that the response arrived, even if
    /// the PANA answer was lost.
    fn acknowledge_our_eap(&mut self) {
        if self.channel.outstanding().is_some_and(|open| open.kind == MessageType::AUTH) {
            self.channel.acknowledge();
        }
    }

    fn request(
        &mut self,
        now: Instant,
        kind: (MessageType, Flags),
        shared: &mut Shared,
        fill: impl FnOnce(Builder) -> Builder,
    ) {
        let timer = Timer::start(now, &shared.settings.retransmission, &mut shared.random);
        shared.outputs.push_back(Output::Send(self.agent, self.channel.request(kind, timer, fill)));
        self.waiting_since = now;
    }
}

impl Grant {
    fn new(now: Instant, lease: Option<Lease>, old: Option<&Self>, settings: &Settings) -> Self {
        let old = old.and_then(|old| old.lease);
        let renew_at = lease.filter(|_| settings.reauthenticate).and_then(|new| new.renewal(0.75, old));
        Self { lease, renew_at, ping_at: settings.ping_interval.map(|interval| now + interval) }
    }

    fn expiry(&self) -> Option<Instant> {
        self.lease.map(|lease| lease.ends + EXPIRY_SLACK)
    }
}

/// RFC 5191 §4.1 has an EAP Success beside a refused authorization, but a Diameter server may refuse at any point.
fn rejection(result: ResultCode, eap: Option<&[u8]>, peer: &Peer) -> End {
    match (result, peer.failure()) {
        (_, Some(refusal)) if result != ResultCode::AUTHORIZATION_REJECTED => End::Rejected(refusal.clone()),
        (ResultCode::AUTHORIZATION_REJECTED, _) => {
            let text = if eap.is_some() && peer.accepts_success(eap) {
                "the credentials were accepted, but the user is not allowed access"
            } else {
                "the agent refused access with PANA_AUTHORIZATION_REJECTED; the log of the server or of the NAS has the cause"
            };
            End::Rejected(Reason::AuthorizationRejected.because(text))
        }
        _ if eap.is_some() && peer.accepts_success(eap) => End::Rejected(Reason::AuthenticationRejected.because(
            "the agent refused access beside an EAP Success; the log of the server or of the NAS has the cause",
        )),
        _ if peer.has_met_a_server() => End::Rejected(Reason::AuthenticationRejected.because(peer.progress())),
        _ => End::Unserved(Reason::AuthenticationRejected.because(peer.progress())),
    }
}
