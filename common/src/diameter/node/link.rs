//! One link, from its first byte to its last: timers, watchdogs and disconnection (RFC 6733 §5.4 to §5.6).

use std::time::{Duration, Instant};

use bytes::Bytes;

use super::{Connection, Inspection, LinkId, Node, Notice, Output, Request, Timer};
use crate::access::Host;
use crate::diameter::capabilities::Theirs;
use crate::diameter::routing::PeerRule;
use crate::diameter::watchdog::{Action, Watchdog};
use crate::diameter::{
    Application, Builder, Command, DisconnectCause, Flags, Header, Health, Message, ResultCode, avp,
};
use crate::refusal::{Reason, Refusal};
use crate::timers::Deadline;

/// From the dial or the accept until the link is open, TLS included.
const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(10);
/// The limit on connections that have not identified themselves. At the limit the oldest is closed, so idle connections
/// cannot lock real peers out.
const MAX_STRANGERS: usize = 1024;
const CLOSING_TIMEOUT: Duration = Duration::from_secs(2);

#[derive(Debug)]
pub(super) enum State {
    Dialing,
    AwaitingAnswer,
    AwaitingRequest,
    /// This incoming connection lost the election. Its CER is answered only if our outgoing connection fails.
    Electing(Message),
    /// In-band TLS is starting. If a rule is present, the other end has claimed to be that peer, and is not
    /// authenticated yet.
    Securing(Option<PeerRule>),
    Open(Watchdog),
    Closing,
}

#[derive(Debug)]
pub(super) struct Link {
    pub state: State,
    pub peer: Option<Host>,
    pub connection: Option<Connection>,
    pub theirs: Option<Theirs>,
    deadline: Deadline,
}

/// Whether a peer that has gone is dialled again without a request that needs it.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Redial {
    Yes,
    No,
}

impl Link {
    pub fn dialed(host: Host) -> Self {
        Self { state: State::Dialing, peer: Some(host), connection: None, theirs: None, deadline: Deadline::default() }
    }

    pub fn health(&self) -> Option<Health> {
        match &self.state {
            State::Open(watchdog) => Some(watchdog.health),
            _ => None,
        }
    }

    pub fn carries(&self, application: Application) -> bool {
        self.health() == Some(Health::Okay) && self.theirs.as_ref().is_some_and(|theirs| theirs.supports(application))
    }
}

impl<T> Node<T> {
    /// Registers an incoming connection.
    pub fn accepted(&mut self, now: Instant, connection: Connection) -> LinkId {
        let strangers: Vec<_> = self.links.iter().filter(|(_, link)| link.peer.is_none()).map(|(id, _)| *id).collect();
        if let Some(oldest) = strangers.first().filter(|_| strangers.len() >= MAX_STRANGERS) {
            self.close(now, *oldest, Reason::Overloaded.because("newer connections have taken its place"));
        }
        let (state, connection) = (State::AwaitingRequest, Some(connection));
        let link =
            self.add_link(now, Link { state, peer: None, connection, theirs: None, deadline: Deadline::default() });
        if self.stopping {
            self.drop_link(link);
        }
        link
    }

    /// The connection failed or ended.
    pub fn closed(&mut self, now: Instant, id: LinkId, cause: Refusal) {
        self.close(now, id, cause);
    }

    /// Takes one whole message.
    pub fn receive(&mut self, now: Instant, id: LinkId, bytes: Bytes) {
        self.receive_inspected(now, id, bytes, Inspection::default());
    }

    /// Like [`Self::receive`], with the result of [`Self::inspector`] for these same bytes.
    pub fn receive_inspected(&mut self, now: Instant, id: LinkId, bytes: Bytes, inspection: Inspection) {
        let (Some(link), Some(message)) = (self.links.get_mut(&id), Message::parse(bytes)) else { return };
        let header = message.header;
        let action = match &mut link.state {
            State::Open(watchdog) if header.command == Command::DEVICE_WATCHDOG && !header.is_request() => {
                watchdog.answered(now)
            }
            State::Open(watchdog) => watchdog.heard(now),
            State::Closing => None,
            _ => return self.shake_hands(now, id, message),
        };
        let Some(host) = link.peer.clone() else { return };
        self.act_on_watchdog(now, id, &host, action);
        match (header.command, header.is_request()) {
            (Command::DISCONNECT_PEER, false)
                if self.links.get(&id).is_some_and(|link| matches!(link.state, State::Closing)) =>
            {
                self.close(now, id, Reason::Disconnected.because("we closed the link"));
            }
            (command, false) if command.is_peer_to_peer() => {}
            (command, true) if command.is_peer_to_peer() => self.serve_link(now, Request::new(message, id, host)),
            (_, true) => self.take_request(now, Request::new(message, id, host), inspection),
            (_, false) => self.take_answer(now, id, host, message),
        }
    }

    pub(super) fn add_link(&mut self, now: Instant, link: Link) -> LinkId {
        self.last_link += 1;
        let id = LinkId(self.last_link);
        self.links.insert(id, link);
        self.set_timer(id, now + HANDSHAKE_TIMEOUT);
        id
    }

    /// Capabilities are agreed, and TLS is up if it is to be.
    pub(super) fn open(&mut self, now: Instant, id: LinkId, host: &Host) {
        let reopens = self.peers.get(host).is_some_and(|peer| peer.has_failed);
        let health = if reopens { Health::Reopen } else { Health::Okay };
        let watchdog = Watchdog::new(now, health, self.settings.watchdog, &mut self.random);
        self.set_timer(id, watchdog.due);
        let Some(link) = self.links.get_mut(&id) else { return };
        link.state = State::Open(watchdog);
        let state_id = link.theirs.as_ref().and_then(|theirs| theirs.state_id);
        self.outputs.extend(state_id.map(|state_id| Output::Event(super::Event::PeerState(host.clone(), state_id))));
        self.act_on_watchdog(now, id, host, Some(if reopens { Action::SendRequest } else { Action::FailBack }));
    }

    /// Probes an open link with the watchdog, because a new connection claims to be from the same peer.
    pub(super) fn probe(&mut self, now: Instant, id: LinkId, host: &Host) {
        if let Some(Link { state: State::Open(watchdog), .. }) = self.links.get_mut(&id) {
            let action = watchdog.probe();
            self.act_on_watchdog(now, id, host, action);
        }
    }

    pub(super) fn expire_link(&mut self, now: Instant, id: LinkId) {
        let Some(link) = self.links.get_mut(&id) else { return };
        let cause = match (&mut link.state, link.peer.clone()) {
            (State::Open(watchdog), Some(host)) => {
                let (action, due) = (watchdog.expire(now, &mut self.random), watchdog.due);
                self.set_timer(id, due);
                return self.act_on_watchdog(now, id, &host, action);
            }
            (State::Closing, _) => Reason::Disconnected.because("we closed the link"),
            (State::Dialing, _) => Reason::PeerUnreachable.because("the connection timed out"),
            _ => Reason::NoAnswer.because("the capabilities exchange timed out"),
        };
        self.close(now, id, cause);
    }

    pub(super) fn disconnect_link(&mut self, now: Instant, id: LinkId, cause: DisconnectCause) {
        match self.links.get_mut(&id).map(|link| &mut link.state) {
            Some(state @ State::Open(_)) => {
                *state = State::Closing;
                self.set_timer(id, now + CLOSING_TIMEOUT);
                let request = self.link_request(Command::DISCONNECT_PEER).number(avp::DISCONNECT_CAUSE, cause.0);
                self.transmit(id, request.finish());
            }
            Some(State::Closing) | None => {}
            Some(_) => self.close(now, id, Reason::Disconnected.because("we closed the link")),
        }
    }

    pub(super) fn link_request(&mut self, command: Command) -> Builder {
        let (hop_by_hop, end_to_end) = (self.next_hop_by_hop(), self.next_end_to_end());
        let header =
            Header { flags: Flags::REQUEST, command, application: Application::COMMON, hop_by_hop, end_to_end };
        self.origin(Builder::new(&self.settings.dictionary, header))
    }

    /// Closes a link that no peer depends on.
    pub(super) fn drop_link(&mut self, id: LinkId) -> Option<Link> {
        let mut link = self.links.remove(&id)?;
        self.timers.set(&Timer::Link(id), &mut link.deadline, None);
        self.outputs.push_back(Output::Close(id));
        Some(link)
    }

    pub(super) fn close(&mut self, now: Instant, id: LinkId, cause: Refusal) {
        self.close_and(now, id, cause, Redial::Yes);
    }

    fn close_and(&mut self, now: Instant, id: LinkId, mut cause: Refusal, redial: Redial) {
        let Some(link) = self.drop_link(id) else { return };
        let Some((host, peer)) = link.peer.and_then(|host| Some((host.clone(), self.peers.get_mut(&host)?))) else {
            let remote = link.connection.map(|connection| connection.remote).filter(|_| !self.stopping);
            return self.outputs.extend(remote.map(|remote| Output::Notice(Notice::Refused(remote, cause))));
        };
        if peer.rival.take_if(|rival| *rival == id).is_some() {
            return self.forget_if_idle(&host);
        }
        if matches!(link.state, State::Closing) {
            cause = Reason::Disconnected.because("we closed the link");
        }
        let was_open = matches!(link.state, State::Open(_) | State::Closing);
        (peer.link, peer.dialing) = (None, None);
        if let Some(rival) = peer.rival.take() {
            return self.accept_election_loser(now, rival, &host);
        }
        peer.has_failed |= was_open && cause.reason != Reason::Disconnected;
        let is_news = peer.last_failure.replace(cause.clone()).as_ref() != Some(&cause);
        if was_open {
            self.notice(Notice::PeerDown(host.clone(), cause.clone()));
            self.outputs.push_back(Output::Event(super::Event::PeerLost(host.clone())));
        } else if is_news && !self.stopping {
            self.notice(Notice::Unreachable(host.clone(), cause.clone()));
        }
        if redial == Redial::Yes {
            self.redial_later(now, &host);
        }
        self.fail_over(
            now,
            id,
            &Reason::PeerUnreachable.because(format!("the link to {host} closed ({})", cause.detail)),
        );
        self.unpark(now);
        self.forget_if_idle(&host);
    }

    fn serve_link(&mut self, now: Instant, request: Request) {
        if let Err(fault) = self.check(&request.message, &request.via) {
            return self.refuse(request, &fault);
        }
        let (id, answer) = (request.link, self.answer(&request, ResultCode::SUCCESS));
        match request.message.header.command {
            Command::DEVICE_WATCHDOG => self.transmit(id, answer.number(avp::ORIGIN_STATE_ID, self.state_id).finish()),
            // RFC 6733 §5.6: a CER on an open link is answered, and changes no state.
            Command::CAPABILITIES_EXCHANGE => {
                self.transmit(id, self.capabilities(id, Default::default(), answer).finish())
            }
            _ => {
                self.transmit(id, answer.finish());
                let cause = DisconnectCause(request.message.number(avp::DISCONNECT_CAUSE).unwrap_or_default());
                let redial = if cause == DisconnectCause::REBOOTING { Redial::Yes } else { Redial::No };
                self.close_and(
                    now,
                    id,
                    Reason::Disconnected.because(format!("it disconnected with cause {cause}")),
                    redial,
                );
            }
        }
    }

    fn act_on_watchdog(&mut self, now: Instant, id: LinkId, host: &Host, action: Option<Action>) {
        let silence = || Reason::NoAnswer.because(format!("{host} did not answer its watchdog"));
        match action {
            None => {}
            Some(Action::SendRequest) => {
                let request = self.link_request(Command::DEVICE_WATCHDOG).number(avp::ORIGIN_STATE_ID, self.state_id);
                self.transmit(id, request.finish());
            }
            Some(Action::FailOver) => {
                self.notice(Notice::PeerSuspect(host.clone()));
                self.fail_over(now, id, &silence());
            }
            Some(Action::FailBack) => {
                self.trust(host);
                self.notice(Notice::PeerUp(host.clone()));
                self.unpark(now);
            }
            Some(Action::Close) => self.close(now, id, silence()),
        }
    }

    fn set_timer(&mut self, id: LinkId, at: Instant) {
        if let Some(link) = self.links.get_mut(&id) {
            self.timers.set(&Timer::Link(id), &mut link.deadline, Some(at));
        }
    }
}
