//! Requests that go out, ours and forwarded ones: their answers, time-outs, fail-over and redirects
//! (RFC 6733 §5.5.4, §6.1.9, §6.2.2).

use std::time::{Duration, Instant};

use super::select::{Choice, realm_of};
use super::{Answer, Event, LinkId, Node, Notice, Output, Request};
use crate::access::{Host, TerminationCause, UserScope};
use crate::diameter::routing::{PeerRule, Security};
use crate::diameter::validate::check_frame;
use crate::diameter::{Application, Builder, Command, Fault, Flags, Header, Message, ResultCode, avp, redirect};
use crate::refusal::{Reason, Refusal};
use crate::timers::Deadline;

/// Half of a link's limit on unread data, so that a slow server causes 3004 (TOO_BUSY) answers, and not a closed link.
const MAX_PENDING_BYTES: usize = 32 << 20;
const MAX_REDIRECTS: u8 = 4;
const MAX_REDIRECT_HOSTS: usize = 16;

/// Who waits for the answer.
pub(super) enum Owner<T> {
    Us(T),
    /// The application, which has written the request itself, and takes any answer as it is.
    Script(T),
    Peer(Request),
    /// The application, which proxies the request for this peer.
    Proxy(T, Host),
    /// The answer is of no interest.
    Nobody,
}

pub(super) struct Pending<T> {
    owner: Owner<T>,
    pub message: Message,
    /// The link that it went out on, unless it is parked.
    sent: Option<(LinkId, Host)>,
    /// The peer that this session has used so far.
    pub via: Option<Host>,
    /// The peers that the request has been sent to.
    pub tried: Vec<Host>,
    /// The peers to which a connection was attempted for this request.
    pub dialed: Vec<Host>,
    /// Until this time, the request waits for a peer that is down.
    pub waits_until: Option<Instant>,
    /// The hosts that a redirect has named for this request.
    pub targets: Vec<PeerRule>,
    redirects: u8,
    /// The most recent failure, which becomes the outcome if no other peer can be tried.
    last_failure: Option<Box<Result<Answer, Refusal>>>,
    /// A server may already have received the request, so a retransmission is a possible duplicate.
    is_repeat: bool,
}

impl<T> Pending<T> {
    pub fn new(owner: Owner<T>, message: Message, via: Option<Host>) -> Self {
        let (sent, tried, dialed, waits_until, targets, redirects, last_failure, is_repeat) = Default::default();
        Self { owner, message, sent, via, tried, dialed, waits_until, targets, redirects, last_failure, is_repeat }
    }

    /// The peer that a forwarded request came from.
    pub fn source(&self) -> Option<&Host> {
        match &self.owner {
            Owner::Us(_) | Owner::Script(_) | Owner::Nobody => None,
            Owner::Proxy(_, via) => Some(via),
            Owner::Peer(request) => Some(&request.via),
        }
    }
}

impl<T> Node<T> {
    /// Routes a request. Exactly one [`Event::Answer`] follows. `via` is preferred while it is up.
    pub fn send(&mut self, now: Instant, token: T, request: Builder, via: Option<&Host>) {
        self.send_within(now, token, request, via, Duration::ZERO);
    }

    /// Like [`Self::send`], but while all peers of the route are down, the request waits up to `wait` for one to come
    /// up.
    pub fn send_within(&mut self, now: Instant, token: T, request: Builder, via: Option<&Host>, wait: Duration) {
        let mut message = request.finish();
        message.header.end_to_end = self.next_end_to_end();
        let waits_until = (!wait.is_zero()).then(|| now + wait);
        self.start(now, Pending { waits_until, ..Pending::new(Owner::Us(token), message, via.cloned()) });
    }

    /// Sends a request to one peer. Only its Hop-by-Hop Identifier changes, and it is never sent again or elsewhere.
    /// Exactly one [`Event::Answer`] follows, with an answer that has not been validated.
    pub fn send_unchanged(&mut self, now: Instant, token: T, request: Message, peer: &str) {
        let mut pending = Pending::new(Owner::Script(token), request, None);
        let is_open = |link: &LinkId| self.links.get(link).is_some_and(|link| link.health().is_some());
        let found = self.peers.get_key_value(peer).and_then(|(host, peer)| Some((peer.link.filter(is_open)?, host)));
        let Some((link, host)) = found.map(|(link, host)| (link, host.clone())) else {
            let obstacle = self.obstacle(peer, Application::COMMON);
            return self.conclude(now, pending, Err(obstacle));
        };
        if let Some(refusal) = self.overload() {
            return self.conclude(now, pending, Err(refusal));
        }
        let hop = self.next_timed_hop(now);
        let sent = pending.message.with_identifiers(hop, pending.message.header.end_to_end);
        self.transmit(link, sent);
        pending.sent = Some((link, host));
        self.pending_bytes += pending.message.bytes().len();
        self.pending.insert(hop, pending);
    }

    /// Like [`Self::send`], for a request from [`Event::Passing`]. Pass the outcome to [`Self::pass_back`].
    pub fn forward(&mut self, now: Instant, token: T, (request, from): (Message, Host), via: Option<Host>) {
        self.start(now, Pending::new(Owner::Proxy(token, from), request, via));
    }

    pub fn pass_back(&mut self, request: Request, outcome: Result<Answer, Refusal>) {
        match outcome {
            Ok(Answer { message, .. }) => {
                // RFC 6733 §6.2: the answer has the P bit of the request as it came to us.
                let asked = request.message.header;
                let flags = Flags(message.header.flags.0 & !Flags::PROXIABLE.0) | asked.answer().flags;
                let header = Header { flags, hop_by_hop: asked.hop_by_hop, ..message.header };
                self.transmit(request.link, Builder::copying(&self.settings.dictionary, header, &message).finish());
            }
            Err(Refusal { reason, detail }) => {
                let code = match reason {
                    Reason::NoRoute => ResultCode::REALM_NOT_SERVED,
                    Reason::Overloaded => ResultCode::TOO_BUSY,
                    Reason::AuthorizationRejected => ResultCode::AUTHORIZATION_REJECTED,
                    _ => ResultCode::UNABLE_TO_DELIVER,
                };
                self.refuse(request, &Fault::new(code, detail));
            }
        }
    }

    pub(super) fn start(&mut self, now: Instant, pending: Pending<T>) {
        match self.overload() {
            Some(refusal) => self.conclude(now, pending, Err(refusal)),
            None => self.dispatch(now, pending, None),
        }
    }

    fn overload(&self) -> Option<Refusal> {
        let text = || format!("{} requests already await an answer at {}", self.pending.len(), self.settings.host);
        (self.pending.len() >= self.settings.max_pending || self.pending_bytes > MAX_PENDING_BYTES)
            .then(|| Reason::Overloaded.because(text()))
    }

    pub(super) fn take_answer(&mut self, now: Instant, link: LinkId, via: Host, message: Message) {
        let header = message.header;
        let fits = |pending: &Pending<T>| {
            let request = pending.message.header;
            pending.sent.as_ref().is_some_and(|(sent, _)| *sent == link)
                && (request.command, request.end_to_end) == (header.command, header.end_to_end)
        };
        let Some(mut pending) =
            self.pending.get(&header.hop_by_hop).is_some_and(fits).then(|| self.release(header.hop_by_hop)).flatten()
        else {
            let name = self.settings.dictionary.abbreviation(&header);
            let refusal =
                Reason::ProtocolError.because(format!("no request awaits this {name}; it may have come too late"));
            return self.notice(Notice::Discarded(via, refusal));
        };
        let code = header.flags.has(Flags::ERROR).then(|| message.result()).flatten();
        let answer = Answer { message, via };
        match code {
            _ if matches!(pending.owner, Owner::Script(_)) => self.conclude(now, pending, Ok(answer)),
            Some(ResultCode::UNABLE_TO_DELIVER | ResultCode::TOO_BUSY) => self.retry(now, pending, Ok(answer)),
            Some(ResultCode::REDIRECT_INDICATION) if pending.redirects < MAX_REDIRECTS => {
                let targets = self.redirect_targets(&answer.message);
                let Some(first) = targets.first() else { return self.conclude(now, pending, Ok(answer)) };
                self.notice(Notice::Redirected { by: answer.via.clone(), to: first.host.as_str().into() });
                self.redirects.remember(now, &pending.message, &answer.via, &answer.message, &targets);
                (pending.targets, pending.redirects, pending.via) = (targets, pending.redirects + 1, None);
                self.dispatch(now, pending, None);
            }
            _ => self.conclude(now, pending, Ok(answer)),
        }
    }

    /// Fails over all requests that await an answer on this link.
    pub(super) fn fail_over(&mut self, now: Instant, link: LinkId, cause: &Refusal) {
        let on_link = |hop: &u32| {
            self.pending.get(hop).is_some_and(|pending| pending.sent.as_ref().is_some_and(|(sent, _)| *sent == link))
        };
        for hop in self.timeouts.iter().map(|(_, hop)| *hop).filter(on_link).collect::<Vec<_>>() {
            if let Some(pending) = self.release(hop) {
                self.retry(now, pending, Err(cause.clone()));
            }
        }
    }

    /// Gives the requests that wait for a peer another chance.
    pub(super) fn unpark(&mut self, now: Instant) {
        for hop in std::mem::take(&mut self.parked) {
            if let Some(pending) = self.pending.remove(&hop) {
                self.pending_bytes -= pending.message.bytes().len();
                self.dispatch(now, pending, Some(hop));
            }
        }
    }

    /// Dials again the peers of the requests that wait for one that is down.
    pub(super) fn retry_parked(&mut self, now: Instant) {
        self.next_retry = Deadline::default();
        for hop in &self.parked {
            let waiting = self.pending.get_mut(hop).filter(|pending| pending.waits_until.is_some_and(|end| now < end));
            waiting.into_iter().for_each(|pending| pending.dialed.clear());
        }
        self.unpark(now);
    }

    pub(super) fn expire_requests(&mut self, now: Instant) {
        let wait = humantime::format_duration(self.settings.request_timeout);
        while let Some((_, hop)) = self.timeouts.pop_front_if(|(at, _)| *at <= now) {
            let Some(pending) = self.release(hop) else { continue };
            match &pending.sent {
                Some((_, host)) => {
                    let refusal = Reason::NoAnswer.because(format!("{host} did not answer in {wait}"));
                    self.retry(now, pending, Err(refusal));
                }
                None => {
                    let realm = realm_of(&pending.message);
                    let refusal =
                        Reason::PeerUnreachable.because(format!("no link for the realm {realm} opened in {wait}"));
                    self.conclude(now, pending, Err(refusal));
                }
            }
        }
        self.parked.retain(|hop| self.pending.contains_key(hop));
    }

    fn retry(&mut self, now: Instant, mut pending: Pending<T>, last_failure: Result<Answer, Refusal>) {
        if matches!(pending.owner, Owner::Script(_)) {
            return self.conclude(now, pending, last_failure);
        }
        // RFC 6733 §3: an error answer shows that the request was not served, so it is no duplicate.
        pending.is_repeat |= last_failure.is_err();
        pending.last_failure = Some(Box::new(last_failure));
        self.dispatch(now, pending, None);
    }

    /// `parked` is the identifier that the request has been waiting under, whose deadline still runs.
    fn dispatch(&mut self, now: Instant, mut pending: Pending<T>, parked: Option<u32>) {
        let choice = self.choose(now, &mut pending);
        let hop = match choice {
            Choice::Nobody(refusal) => {
                let outcome = pending.last_failure.take().map_or(Err(refusal), |last_failure| *last_failure);
                return self.conclude(now, pending, outcome);
            }
            Choice::Wait => {
                let hop = parked.unwrap_or_else(|| self.next_timed_hop(now));
                pending.sent = None;
                self.parked.push(hop);
                hop
            }
            Choice::Link(link, host) => {
                if let (Some(last_failure), Some(last)) = (pending.last_failure.take(), pending.tried.last()) {
                    let refusal = last_failure.map_or_else(|refusal| refusal, |answer| answer.message.refusal());
                    self.notice(Notice::FailedOver(last.clone(), refusal));
                }
                let hop_by_hop = self.next_timed_hop(now);
                let header = pending.message.header;
                let repeat = if pending.is_repeat { Flags::RETRANSMITTED } else { Flags::NONE };
                let flags = header.flags | Flags::PROXIABLE | repeat;
                let copy = Builder::copying(
                    &self.settings.dictionary,
                    Header { flags, hop_by_hop, ..header },
                    &pending.message,
                );
                self.transmit(
                    link,
                    copy.each(avp::ROUTE_RECORD, pending.source().map(|host| host.as_bytes())).finish(),
                );
                pending.tried.push(host.clone());
                pending.sent = Some((link, host));
                hop_by_hop
            }
        };
        self.pending_bytes += pending.message.bytes().len();
        self.pending.insert(hop, pending);
    }

    fn conclude(&mut self, now: Instant, pending: Pending<T>, outcome: Result<Answer, Refusal>) {
        let outcome = outcome.and_then(|answer| match self.check_answer(&pending, &answer) {
            Ok(()) => self.check_grant(now, &pending, &answer).map(|()| answer),
            Err(fault) => {
                Err(Reason::InvalidMessage.because(format!("in the answer from {}, {}", answer.via, fault.text)))
            }
        });
        match pending.owner {
            Owner::Us(token) | Owner::Script(token) | Owner::Proxy(token, _) => {
                self.outputs.push_back(Output::Event(Event::Answer(token, outcome)))
            }
            Owner::Peer(request) => self.pass_back(request, outcome),
            Owner::Nobody => {}
        }
    }

    /// Only the answer shows an agent who has logged in inside a tunnel. If the peer may not ask about that user, the
    /// answer is withheld, and the agent ends the session at the server (RFC 6733 §8.4).
    fn check_grant(
        &mut self,
        now: Instant,
        pending: &Pending<T>,
        Answer { message, via }: &Answer,
    ) -> Result<(), Refusal> {
        let Some((peer, rights)) = pending.source().and_then(|peer| Some((peer, self.rights_of(peer)?))) else {
            return Ok(());
        };
        let is_login = matches!(message.header.command, Command::DIAMETER_EAP | Command::AA | Command::MIP6);
        if !is_login || !message.result().is_some_and(ResultCode::is_success) {
            return Ok(());
        }
        let Err(refusal) = UserScope::new(peer, &rights.realms, &self.settings.realm)
            .check_grant(message.text(avp::USER_NAME).unwrap_or_default())
        else {
            return Ok(());
        };
        let asked = &pending.message;
        let header =
            Header { command: Command::SESSION_TERMINATION, end_to_end: self.next_end_to_end(), ..asked.header };
        let names =
            [avp::SESSION_ID, avp::ORIGIN_HOST, avp::ORIGIN_REALM, avp::DESTINATION_REALM, avp::AUTH_APPLICATION_ID];
        let request = Builder::new(&self.settings.dictionary, header)
            .avps(asked.pick(names).into_iter().flatten())
            .each(avp::DESTINATION_HOST, message.data(avp::ORIGIN_HOST))
            .number(avp::TERMINATION_CAUSE, TerminationCause::SERVICE_NOT_PROVIDED.0);
        self.start(now, Pending::new(Owner::Nobody, request.finish(), Some(via.clone())));
        Err(refusal)
    }

    fn check_answer(&mut self, pending: &Pending<T>, Answer { message, via }: &Answer) -> Result<(), Fault> {
        if matches!(pending.owner, Owner::Script(_)) {
            return Ok(());
        } else if pending.source().is_some() {
            return check_frame(message, &self.settings.dictionary);
        }
        self.check(message, via)?;
        match message.data(avp::SESSION_ID) {
            Some(session) if Some(session) != pending.message.data(avp::SESSION_ID) => {
                Err(Fault::new(ResultCode::INVALID_AVP_VALUE, "Session-Id is not the request's"))
            }
            _ => Ok(()),
        }
    }

    /// The Redirect-Hosts that match a configured peer. An exact peer entry overrides the URI, and so does a pattern's
    /// `security`, if set.
    fn redirect_targets(&self, answer: &Message) -> Vec<PeerRule> {
        let named = answer.all(avp::REDIRECT_HOST).filter_map(|uri| redirect::parse_uri(uri.text()?));
        let allowed = named.filter_map(|named| match PeerRule::find(&self.settings.peers, &named.host)? {
            rule if !rule.is_pattern() => Some(rule.clone()),
            rule if rule.security == Security::None => Some(named),
            rule => Some(PeerRule { security: rule.security, ..named }),
        });
        allowed.take(MAX_REDIRECT_HOSTS).collect()
    }

    fn next_timed_hop(&mut self, now: Instant) -> u32 {
        let hop = self.next_hop_by_hop();
        self.timeouts.push_back((now + self.settings.request_timeout, hop));
        hop
    }

    fn release(&mut self, hop: u32) -> Option<Pending<T>> {
        let pending = self.pending.remove(&hop)?;
        self.pending_bytes -= pending.message.bytes().len();
        while self.timeouts.pop_front_if(|(_, hop)| !self.pending.contains_key(hop)).is_some() {}
        Some(pending)
    }
}
