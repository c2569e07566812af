//! The supplicant (IEEE 802.1X-2004 §8.2.11): one host's access, from its first Start to its end.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use super::{Discard, Frame, Kind, Mac};
use crate::deviation::{Deviation, Tolerance};
use crate::eap::peer::{NewPeer, Peer, Reply};
use crate::eap::{Keys, Packet, Type};
use crate::refusal::{Reason, Refusal};
use crate::timers::{earliest, is_due};

/// How a supplicant behaves.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Settings {
    /// Where all our frames go.
    pub authenticator: Mac,
    /// The wait before a Start is sent again.
    pub retransmit: Duration,
    /// How long the authenticator may stay silent while something is awaited from it.
    pub timeout: Duration,
    pub tolerance: Tolerance,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            authenticator: Mac::PAE,
            retransmit: Duration::from_secs(1),
            timeout: Duration::from_secs(15),
            tolerance: Tolerance::default(),
        }
    }
}

/// What the supplicant asks of its caller, or tells it.
#[derive(Debug)]
pub enum Output {
    Send(Vec<u8>),
    Notification(String),
    Authenticated(Box<Access>),
    /// This authenticator, or its server, has broken a rule, and that was tolerated.
    Deviation(Mac, Deviation),
    Ended(End),
}

/// What an authentication gave.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Access {
    pub authenticator: Mac,
    pub method: crate::eap::Type,
    pub description: String,
    pub keys: Option<Keys>,
    /// Whether the host had access already.
    pub renewal: bool,
    pub took: Duration,
}

/// Why it ended.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum End {
    LoggedOff,
    /// A Failure came outside any conversation.
    Disconnected,
    Rejected(Refusal),
    /// Rejected before any method was offered, as happens while the server is down.
    Unserved(Refusal),
    Silent(Refusal),
}

/// One host on one link.
pub struct Supplicant {
    settings: Settings,
    address: Mac,
    new_peer: NewPeer,
    /// The EAP peer, and the authenticator that it talks to.
    conversation: Option<(Peer, Mac)>,
    /// Who granted us access, and the Identifier of its Success.
    granted: Option<(Mac, u8)>,
    began: Option<Instant>,
    start_at: Option<Instant>,
    give_up_at: Option<Instant>,
    /// A Success or Failure is sent once, so a conversation that falls silent is begun again, once.
    has_restarted: bool,
    is_closed: bool,
    outputs: VecDeque<Output>,
}

impl Supplicant {
    pub fn new(settings: Settings, address: Mac, new_peer: NewPeer) -> Self {
        let (conversation, granted, began, start_at, give_up_at, has_restarted, is_closed, outputs) =
            Default::default();
        Self {
            settings,
            address,
            new_peer,
            conversation,
            granted,
            began,
            start_at,
            give_up_at,
            has_restarted,
            is_closed,
            outputs,
        }
    }

    /// Asks to be authenticated, for the first time or again.
    pub fn start(&mut self, now: Instant) {
        if self.began.is_none() && !self.is_closed {
            (self.began, self.give_up_at) = (Some(now), Some(now + self.settings.timeout));
            self.send_start(now);
        }
    }

    pub fn log_off(&mut self) {
        if !self.is_closed {
            self.send(Kind::LOGOFF, &[]);
            self.end(End::LoggedOff);
        }
    }

    /// Frames that are for others, or are not an authenticator's, are passed over.
    pub fn receive(&mut self, now: Instant, frame: &Frame<'_>) -> Result<(), Discard> {
        let is_chosen = self.settings.authenticator.is_group() || self.settings.authenticator == frame.source;
        if self.is_closed || !frame.is_for(self.address) || frame.kind != Kind::EAP || !is_chosen {
            return Ok(());
        }
        let packet = Packet::parse(frame.body).map_err(|_| Discard::Truncated)?;
        let peer = self.conversation.as_ref().filter(|(_, theirs)| *theirs == frame.source).map(|(peer, _)| peer);
        match (packet, peer) {
            (Packet::Response { .. }, _) => {}
            (Packet::Request { kind: Type::IDENTITY, .. }, peer) if peer.is_none_or(Peer::has_met_a_server) => {
                self.begin(now, frame)?;
            }
            (Packet::Request { .. }, Some(_)) => self.respond(now, frame.body)?,
            (Packet::Request { id, .. }, None)
                if self.conversation.is_none() && self.granted != Some((frame.source, id)) =>
            {
                self.begin(now, frame)?;
            }
            (Packet::Success { id }, Some(peer)) if peer.accepts_success(Some(frame.body)) => {
                let deviations = peer.deviations_in_success(Some(frame.body));
                let (took, renewal) = (now - self.began.unwrap_or(now), self.granted.is_some());
                let access = Access {
                    authenticator: frame.source,
                    method: peer.method(),
                    description: peer.description(),
                    keys: peer.keys().cloned(),
                    renewal,
                    took,
                };
                if !self.tolerate(frame.source, deviations) {
                    return Ok(());
                }
                (self.conversation, self.began, self.start_at, self.give_up_at, self.has_restarted) =
                    Default::default();
                self.granted = Some((frame.source, id));
                self.outputs.push_back(Output::Authenticated(Box::new(access)));
            }
            (Packet::Success { .. }, Some(_)) => {
                self.conversation.iter_mut().for_each(|(peer, _)| peer.discard_success());
                return Err(Discard::EarlySuccess);
            }
            (Packet::Failure { .. }, Some(peer)) => {
                let refusal =
                    peer.failure().cloned().unwrap_or_else(|| Reason::AuthenticationRejected.because(peer.progress()));
                self.end(if peer.has_met_a_server() { End::Rejected(refusal) } else { End::Unserved(refusal) });
            }
            (Packet::Failure { .. }, None) if self.granted.is_some_and(|(theirs, _)| theirs == frame.source) => {
                self.end(End::Disconnected);
            }
            _ => return Err(Discard::Unexpected),
        }
        Ok(())
    }

    pub fn poll(&mut self) -> Option<Output> {
        self.outputs.pop_front()
    }

    pub fn deadline(&self) -> Option<Instant> {
        earliest([self.start_at, self.give_up_at])
    }

    pub fn expire(&mut self, now: Instant) {
        if is_due(self.give_up_at, now) {
            let (peer, wait) =
                (self.conversation.as_ref().map(|(peer, _)| peer), humantime::format_duration(self.settings.timeout));
            let text = match peer.map(Peer::discarded_because) {
                Some(Some(why)) => format!("we discarded the authenticator's last EAP packet, because {why}"),
                Some(None) => format!("the authenticator sent nothing that we could use for {wait}"),
                None => format!("no authenticator began a login in {wait}"),
            };
            let failure = peer.and_then(Peer::failure).cloned();
            self.end(failure.map_or_else(|| End::Silent(Reason::NoAnswer.because(text)), End::Rejected));
        } else if is_due(self.start_at, now) {
            self.has_restarted |= self.conversation.is_some();
            self.send_start(now);
        }
    }

    fn begin(&mut self, now: Instant, frame: &Frame<'_>) -> Result<(), Discard> {
        match (self.new_peer)() {
            Ok(peer) => self.conversation = Some((peer, frame.source)),
            Err(refusal) => self.end(End::Rejected(refusal)),
        }
        self.began.get_or_insert(now);
        self.respond(now, frame.body)
    }

    fn respond(&mut self, now: Instant, request: &[u8]) -> Result<(), Discard> {
        let Some((peer, authenticator)) = &mut self.conversation else { return Ok(()) };
        let response = match peer.receive(request) {
            Reply::Response(response) | Reply::Repeated(response) => response,
            Reply::Notified(response, text) => {
                self.outputs.push_back(Output::Notification(text));
                response
            }
            Reply::Discard => return Err(Discard::Unexpected),
        };
        let may_restart = !self.has_restarted && peer.accepts_success(None);
        let (authenticator, deviation) = (*authenticator, peer.take_deviation());
        if !self.tolerate(authenticator, deviation) {
            return Ok(());
        }
        self.start_at = may_restart.then(|| now + self.settings.timeout / 2);
        self.give_up_at = Some(now + self.settings.timeout);
        self.send(Kind::EAP, &response);
        Ok(())
    }

    /// Reports the deviations, and returns true. At one that is not tolerated, it ends the login and returns false.
    fn tolerate(&mut self, authenticator: Mac, deviations: impl IntoIterator<Item = Deviation>) -> bool {
        for deviation in deviations {
            if let Err(refusal) = self.settings.tolerance.check(&deviation) {
                self.end(End::Rejected(refusal));
                return false;
            }
            self.outputs.push_back(Output::Deviation(authenticator, deviation));
        }
        true
    }

    fn send_start(&mut self, now: Instant) {
        self.start_at = Some(now + self.settings.retransmit);
        self.send(Kind::START, &[]);
    }

    fn send(&mut self, kind: Kind, body: &[u8]) {
        let frame = Frame { destination: self.settings.authenticator, source: self.address, kind, body };
        self.outputs.push_back(Output::Send(frame.to_bytes()));
    }

    fn end(&mut self, end: End) {
        (self.conversation, self.start_at, self.give_up_at, self.is_closed) = (None, None, None, true);
        self.outputs.push_back(Output::Ended(end));
    }
}
