//! The authenticator (IEEE 802.1X-2004 §8.2.4), with a session for each host on each port.
//!
//! It is EAP's lower layer and no more: it hands packets to its caller, and carries the caller's packets and verdicts.
//! Ethernet may lose a frame, so it repeats each request until that is answered.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use foldhash::HashMap;
use rand::RngExt;

use super::{Discard, Frame, Kind, Mac};
use crate::Random;
use crate::eap::{Packet, Type};
use crate::refusal::{Reason, Refusal};
use crate::timers::{Deadline, RateLimit, Timers, earliest, is_due};

/// Logins that one host may begin in a second.
const STARTS_A_SECOND: u32 = 10;
/// For a whole port. A login that is broken off stays at its server for a while.
const DESERTIONS_A_SECOND: u32 = 100;

/// How an authenticator behaves.
#[derive(Clone, Debug)]
pub struct Settings {
    /// Whether frames for one host go to the group address. That suits only a port with a single host.
    pub sends_to_group: bool,
    /// The first wait before a request is sent again. Each is twice the one before.
    pub retransmit: Duration,
    /// How long one authentication may take.
    pub timeout: Duration,
    /// How long a host waits after a rejection.
    pub quiet_period: Option<Duration>,
    /// How often a port without hosts asks the group for an identity.
    pub invite: Option<Duration>,
    /// Whether to authenticate a host again when nine tenths of its lifetime have passed.
    pub reauthenticate: bool,
    /// On each port.
    pub max_hosts: usize,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            sends_to_group: false,
            retransmit: Duration::from_secs(1),
            timeout: Duration::from_secs(60),
            quiet_period: Some(Duration::from_secs(2)),
            invite: Some(Duration::from_secs(30)),
            reauthenticate: true,
            max_hosts: 4096,
        }
    }
}

/// Names a session until it ends.
pub type SessionId = u32;

/// A host, by its port's place in the list and its address.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Place {
    pub port: usize,
    pub host: Mac,
}

/// What the authenticator asks of its caller, or tells it.
#[derive(Debug)]
pub enum Output {
    Send(usize, Vec<u8>),
    Session(SessionId, Event),
}

/// What happened in one session.
#[derive(Debug, PartialEq, Eq)]
pub enum Event {
    /// An authentication begins, the first or a later one. Answer with [`Authenticator::send_eap`].
    Authenticate,
    /// The first authentication begins, with this answer to the port's own Identity request.
    Identified(Vec<u8>),
    Eap(Vec<u8>),
    Established,
    /// Nothing more is heard of the session.
    Ended(End),
}

/// Why a session ended.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum End {
    LoggedOff,
    /// Its host has begun another.
    Replaced,
    Terminated,
    Rejected,
    Expired,
    Failed(Refusal),
}

/// The time for which access is granted.
#[derive(Clone, Copy, Debug, Default)]
pub struct Lease {
    pub lifetime: Option<Duration>,
    /// Authenticating again would not make it longer.
    pub is_final: bool,
}

struct Port {
    address: Mac,
    is_up: bool,
    hosts: usize,
    /// The Identifier of our last request to the group.
    invitation: u8,
    invite_at: Option<Instant>,
    desertions: RateLimit,
}

#[derive(Default)]
struct Host {
    access: Option<Access>,
    round: Option<Round>,
    /// After a rejection: until when, and whether it has asked meanwhile.
    held: Option<(Instant, bool)>,
    last_id: u8,
    starts: RateLimit,
    deadline: Deadline,
}

struct Access {
    id: SessionId,
    renew_at: Option<Instant>,
    ends: Option<Instant>,
}

/// One run of EAP. One that we begin renews the host's session. One that the host begins is a session of its own, as
/// another user may now be at that host; the old one lasts until the verdict.
struct Round {
    id: SessionId,
    /// The request that awaits its response, when it is next sent, and the wait that led to that.
    request: Option<(Vec<u8>, Instant, Duration)>,
    /// The last one that was answered.
    answered: Option<(Vec<u8>, Instant, Duration)>,
    ends: Instant,
}

/// All the ports of one NAS.
pub struct Authenticator {
    pub settings: Settings,
    ports: Vec<Port>,
    hosts: HashMap<Place, Host>,
    places: HashMap<SessionId, Place>,
    timers: Timers<Place>,
    last_session: SessionId,
    random: Random,
    outputs: VecDeque<Output>,
}

impl Authenticator {
    /// Each port is down until [`Self::link_up`].
    pub fn new(settings: Settings, addresses: &[Mac], mut random: Random) -> Self {
        let port = |address: &Mac| Port {
            address: *address,
            is_up: false,
            hosts: 0,
            invitation: 0,
            invite_at: None,
            desertions: RateLimit::default(),
        };
        let (hosts, places, timers, outputs) = Default::default();
        Self {
            settings,
            ports: addresses.iter().map(port).collect(),
            hosts,
            places,
            timers,
            last_session: random.random(),
            random,
            outputs,
        }
    }

    pub fn link_up(&mut self, now: Instant, port: usize) {
        if let Some(state) = self.ports.get_mut(port).filter(|state| !state.is_up) {
            (state.is_up, state.invite_at) = (true, self.settings.invite.map(|_| now));
        }
    }

    /// Whoever is plugged in next must not inherit the access of those before.
    pub fn link_down(&mut self, now: Instant, port: usize) {
        let Some(state) = self.ports.get_mut(port).filter(|state| state.is_up) else { return };
        (state.is_up, state.invite_at) = (false, None);
        for place in Vec::from_iter(self.hosts.keys().copied().filter(|place| place.port == port)) {
            let end = End::Failed(Reason::PeerUnreachable.because("the link of its port went down"));
            self.with(now, place, |this, host| this.close(host, &end));
        }
    }

    /// Frames that are for others, or are not a supplicant's, are passed over.
    pub fn receive(&mut self, now: Instant, index: usize, frame: &Frame<'_>) -> Result<(), Discard> {
        let Some(port) = self.ports.get(index).filter(|port| frame.is_for(port.address)) else { return Ok(()) };
        let response = match (frame.kind, Packet::parse(frame.body)) {
            (Kind::START | Kind::LOGOFF, _) => None,
            (Kind::EAP, Ok(Packet::Response { id, kind, .. })) => Some((id, kind)),
            (Kind::EAP, Err(_)) => return Err(Discard::Truncated),
            _ => return Ok(()),
        };
        let (place, is_invited) =
            (Place { port: index, host: frame.source }, response == Some((port.invitation, Type::IDENTITY)));
        if frame.source.is_group() || frame.source == Mac::default() {
            return Err(Discard::Source);
        } else if port.hosts >= self.settings.max_hosts && !self.hosts.contains_key(&place) {
            return Err(Discard::Full);
        }
        self.with(now, place, |this, host| {
            match (frame.kind, &mut host.round) {
                (Kind::LOGOFF, Some(_)) if host.access.is_none() && !this.may_desert(now, place) => {
                    return Err(Discard::RateLimited);
                }
                (Kind::LOGOFF, _) => this.close(host, &End::LoggedOff),
                (Kind::START, _) => return this.take_start(now, place, host),
                (_, Some(round)) if round.request.is_some() && response.is_some_and(|(id, _)| id == host.last_id) => {
                    round.answered = round.request.take();
                    this.tell(round.id, Event::Eap(frame.body.to_vec()));
                }
                (_, None) if is_invited && host.access.is_none() && host.held.is_none() => {
                    this.begin(now, place, host, Event::Identified(frame.body.to_vec()));
                }
                // The response to a request that we repeated, or to an invitation that crossed a Start.
                _ if is_invited || response.is_some_and(|(id, _)| host.last_id.wrapping_sub(id) < 2) => {}
                _ => return Err(Discard::Unexpected),
            }
            Ok(())
        })
    }

    pub fn send_eap(&mut self, now: Instant, id: SessionId, packet: Vec<u8>) {
        self.in_session(now, id, |this, place, host| {
            let Some(round) = host.round.as_mut().filter(|round| round.id == id) else { return };
            host.last_id = Packet::parse(&packet).map_or(0, |request| request.id());
            this.send(place, &packet);
            round.request = Some((packet, now + this.settings.retransmit, this.settings.retransmit));
        });
    }

    /// The response was of no use, so its request stays open.
    pub fn ask_again(&mut self, now: Instant, id: SessionId) {
        self.in_session(now, id, |_, _, host| {
            host.round
                .iter_mut()
                .filter(|round| round.request.is_none())
                .for_each(|round| round.request = round.answered.take());
        });
    }

    pub fn accept(&mut self, now: Instant, id: SessionId, packet: &[u8], lease: Lease) {
        self.in_session(now, id, |this, place, host| {
            if host.round.take_if(|round| round.id == id).is_none() {
                return;
            }
            let renews = this.settings.reauthenticate && !lease.is_final;
            let renew_at = lease.lifetime.filter(|_| renews).map(|time| now + time.mul_f64(0.9));
            let old = host.access.replace(Access { id, renew_at, ends: lease.lifetime.map(|time| now + time) });
            this.send(place, packet);
            this.tell(id, Event::Established);
            old.filter(|old| old.id != id).into_iter().for_each(|old| this.end(old.id, End::Replaced));
        });
    }

    /// §8.2.4.8: a failure also ends the access that the host had.
    pub fn reject(&mut self, now: Instant, id: SessionId, packet: Option<&[u8]>) {
        self.in_session(now, id, |this, place, host| this.refuse(now, place, host, packet, &End::Rejected));
    }

    pub fn reauthenticate(&mut self, now: Instant, id: SessionId) {
        self.in_session(now, id, |this, _, host| this.renew(now, host));
    }

    pub fn terminate(&mut self, now: Instant, id: SessionId) {
        self.in_session(now, id, |this, place, host| this.refuse(now, place, host, None, &End::Terminated));
    }

    pub fn place(&self, id: SessionId) -> Option<Place> {
        self.places.get(&id).copied()
    }

    pub fn poll(&mut self) -> Option<Output> {
        self.outputs.pop_front()
    }

    pub fn deadline(&self) -> Option<Instant> {
        earliest(self.ports.iter().map(|port| port.invite_at).chain([self.timers.next()]))
    }

    pub fn expire(&mut self, now: Instant) {
        while let Some(place) = self.timers.pop_due(now) {
            self.with(now, place, |this, host| this.expire_host(now, place, host));
        }
        for (index, port) in self.ports.iter_mut().enumerate().filter(|(_, port)| is_due(port.invite_at, now)) {
            port.invite_at = self.settings.invite.map(|period| now + period);
            // A host that is there already would take it for a call to authenticate again.
            if port.hosts == 0 && self.settings.max_hosts > 0 {
                port.invitation = self.random.random();
                let body = &Packet::Request { id: port.invitation, kind: Type::IDENTITY, data: &[] }.to_bytes();
                let frame = Frame { destination: Mac::PAE, source: port.address, kind: Kind::EAP, body };
                self.outputs.push_back(Output::Send(index, frame.to_bytes()));
            }
        }
    }

    fn expire_host(&mut self, now: Instant, place: Place, host: &mut Host) {
        if let Some((_, true)) = host.held.take_if(|(until, _)| *until <= now) {
            self.begin(now, place, host, Event::Authenticate);
        }
        if host.access.as_ref().is_some_and(|access| is_due(access.ends, now)) {
            return self.refuse(now, place, host, None, &End::Expired);
        }
        if host.access.as_mut().and_then(|access| access.renew_at.take_if(|at| *at <= now)).is_some() {
            self.renew(now, host);
        }
        match &mut host.round {
            Some(round) if round.ends <= now => {
                let end = End::Failed(Reason::NoAnswer.because("it did not finish authenticating in time"));
                self.refuse(now, place, host, None, &end);
            }
            Some(Round { request: Some((packet, at, wait)), .. }) if *at <= now => {
                (*at, *wait) = (now + *wait * 2, *wait * 2);
                self.send(place, packet);
            }
            _ => {}
        }
    }

    fn take_start(&mut self, now: Instant, place: Place, host: &mut Host) -> Result<(), Discard> {
        if !host.starts.admit(now, STARTS_A_SECOND) {
            return Err(Discard::RateLimited);
        }
        let is_identity =
            |packet: &[u8]| matches!(Packet::parse(packet), Ok(Packet::Request { kind: Type::IDENTITY, .. }));
        match (&mut host.held, &host.round) {
            (Some((_, has_asked)), _) => *has_asked = true,
            (_, Some(Round { request: Some((packet, ..)), .. })) if is_identity(packet) => self.send(place, packet),
            (_, Some(_)) if !self.may_desert(now, place) => return Err(Discard::RateLimited),
            _ => {
                let old = host.round.take();
                if let Some(Round { id, .. }) = old {
                    host.access.take_if(|access| access.id == id);
                    self.end(id, End::Replaced);
                }
                self.begin(now, place, host, Event::Authenticate);
                // A host must not keep its access by starting for ever and never finishing.
                if let (Some(old), Some(new), Some(_)) = (old, &mut host.round, &host.access) {
                    new.ends = old.ends;
                }
            }
        }
        Ok(())
    }

    fn may_desert(&mut self, now: Instant, place: Place) -> bool {
        self.ports[place.port].desertions.admit(now, DESERTIONS_A_SECOND)
    }

    fn begin(&mut self, now: Instant, place: Place, host: &mut Host, event: Event) {
        let mut later = (1..=SessionId::MAX).map(|step| self.last_session.wrapping_add(step));
        let Some(id) = later.find(|id| !self.places.contains_key(id)) else { return };
        self.last_session = id;
        self.places.insert(id, place);
        host.round = Some(Round { id, request: None, answered: None, ends: now + self.settings.timeout });
        self.tell(id, event);
    }

    fn renew(&mut self, now: Instant, host: &mut Host) {
        if let Some(Access { id, .. }) = host.access.as_ref().filter(|_| host.round.is_none()) {
            host.round = Some(Round { id: *id, request: None, answered: None, ends: now + self.settings.timeout });
            self.tell(*id, Event::Authenticate);
        }
    }

    fn refuse(&mut self, now: Instant, place: Place, host: &mut Host, packet: Option<&[u8]>, end: &End) {
        self.send(place, packet.unwrap_or(&Packet::Failure { id: host.last_id }.to_bytes()));
        self.close(host, end);
        host.held = self.settings.quiet_period.filter(|_| *end == End::Rejected).map(|time| (now + time, false));
    }

    fn close(&mut self, host: &mut Host, end: &End) {
        let ids = [host.round.take().map(|round| round.id), host.access.take().map(|access| access.id)];
        ids.into_iter().flatten().for_each(|id| self.end(id, end.clone()));
        host.held.iter_mut().for_each(|(_, has_asked)| *has_asked = false);
    }

    fn end(&mut self, id: SessionId, end: End) {
        if self.places.remove(&id).is_some() {
            self.tell(id, Event::Ended(end));
        }
    }

    fn tell(&mut self, id: SessionId, event: Event) {
        self.outputs.push_back(Output::Session(id, event));
    }

    fn send(&mut self, Place { port, host }: Place, body: &[u8]) {
        let destination = if self.settings.sends_to_group { Mac::PAE } else { host };
        let frame = Frame { destination, source: self.ports[port].address, kind: Kind::EAP, body };
        self.outputs.push_back(Output::Send(port, frame.to_bytes()));
    }

    fn in_session(&mut self, now: Instant, id: SessionId, act: impl FnOnce(&mut Self, Place, &mut Host)) {
        if let Some(place) = self.place(id) {
            self.with(now, place, |this, host| act(this, place, host));
        }
    }

    /// Acts on a host, known or not, and keeps it only if there is something to remember.
    fn with<T>(&mut self, now: Instant, place: Place, act: impl FnOnce(&mut Self, &mut Host) -> T) -> T {
        let known = self.hosts.remove(&place);
        self.ports[place.port].hosts -= usize::from(known.is_some());
        let mut host = known.unwrap_or_default();
        let result = act(self, &mut host);
        let access = host.access.iter().flat_map(|access| [access.renew_at, access.ends]);
        let round =
            host.round.iter().flat_map(|round| [Some(round.ends), round.request.as_ref().map(|(_, at, _)| *at)]);
        let next = earliest(access.chain(round).chain([host.held.map(|(until, _)| until)]));
        self.timers.advance(now, &place, &mut host.deadline, next);
        if next.is_some() || host.access.is_some() {
            self.ports[place.port].hosts += 1;
            self.hosts.insert(place, host);
        }
        result
    }
}
