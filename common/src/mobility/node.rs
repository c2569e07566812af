//! A mobile node's home registration: it binds, refreshes, moves, and follows its home agent to another.

use std::collections::VecDeque;
use std::net::{IpAddr, Ipv6Addr, SocketAddr};
use std::time::{Duration, Instant};

use super::keys::{self, HOME_SPI, Signer};
use super::message::{ACKNOWLEDGE, Body, FORCE_UDP, HOME_REGISTRATION, Message, Received, Status};
use super::{Discard, Prefix, Timestamp, UNIT};
use crate::refusal::{Reason, Refusal};
use crate::secret::Secret;
use crate::timers::{earliest, is_due};

/// MAX_BINDACK_TIMEOUT of RFC 6275 §12.
const LONGEST_WAIT: Duration = Duration::from_secs(32);
/// How many Binding Updates are sent with the MN-HA key before we assume that the home agent has lost the key.
const KEYED_TRIES: u32 = 2;
/// The limit on consecutive Home Agent Switches, which ends a relocation loop.
const MAX_SWITCHES: u32 = 8;

#[derive(Clone, Debug)]
pub struct Settings {
    pub identity: String,
    /// The one that is shared with the AAA server.
    pub key: Secret,
    /// The first is used until it names another. There must be one.
    pub agents: Vec<Agent>,
    /// Without one, the identity decides it, in the /64 of the agent.
    pub home: Option<Ipv6Addr>,
    pub lifetime: Duration,
    /// The first wait for an answer. Each later one is twice as long.
    pub timeout: Duration,
    pub attempts: u32,
}

/// A home agent, and where its datagrams go.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Agent {
    pub address: Ipv6Addr,
    pub server: SocketAddr,
}

#[derive(Debug)]
pub enum Output {
    Send(SocketAddr, Vec<u8>),
    /// A binding is new or has changed. A plain refresh is not reported.
    Bound(Box<Access>),
    Ended(End),
}

#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Access {
    pub agent: Agent,
    pub home: Ipv6Addr,
    pub care_of: IpAddr,
    pub lifetime: Duration,
    /// The MN-HA key.
    pub key: Secret,
    pub renewal: bool,
    pub took: Duration,
}

#[derive(Debug, PartialEq, Eq)]
pub enum End {
    /// The node has de-registered. True if the home agent acknowledged that.
    Left(bool),
    Rejected(Refusal),
    /// The agent no longer keeps a binding that it had accepted.
    Revoked,
    Expired,
    Silent(Refusal),
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Goal {
    Register,
    Leave,
    Switch(Agent),
}

/// An update that awaits its answer.
struct Attempt {
    goal: Goal,
    tries: u32,
    began: Instant,
    timestamp: Timestamp,
    key: Secret,
}

pub struct MobileNode {
    settings: Settings,
    agent: Agent,
    care_of: IpAddr,
    /// One moment, on both clocks.
    clock: (Instant, Timestamp),
    newest: Timestamp,
    sequence: u16,
    /// The MN-HA key, and the end of the binding.
    bound: Option<(Secret, Instant)>,
    attempt: Option<Attempt>,
    /// When the next update is due.
    next: Option<Instant>,
    /// The agent, the address and the key that the caller was last told of.
    told: Option<(Agent, IpAddr, String)>,
    /// The number of Home Agent Switches since a binding was last refreshed.
    switches: u32,
    outputs: VecDeque<Output>,
}

impl MobileNode {
    pub fn new(settings: Settings, agent: Agent, care_of: IpAddr, clock: (Instant, Timestamp)) -> Self {
        let (sequence, bound, attempt, next, told, switches, outputs) = Default::default();
        Self {
            settings,
            agent,
            care_of,
            clock,
            newest: clock.1,
            sequence,
            bound,
            attempt,
            next,
            told,
            switches,
            outputs,
        }
    }

    pub fn poll(&mut self) -> Option<Output> {
        self.outputs.pop_front()
    }

    pub fn deadline(&self) -> Option<Instant> {
        earliest([self.next, self.bound.as_ref().map(|(_, end)| *end)])
    }

    pub fn agent(&self) -> Agent {
        self.agent
    }

    /// Registers through the AAA server, and so gets a new MN-HA key.
    pub fn register(&mut self, now: Instant) {
        self.bound = None;
        self.send(now, Goal::Register, 0);
    }

    pub fn move_to(&mut self, now: Instant, care_of: IpAddr) {
        self.care_of = care_of;
        if self.next.is_some() {
            self.send(now, self.attempt.as_ref().map_or(Goal::Register, |attempt| attempt.goal), 0);
        }
    }

    pub fn leave(&mut self, now: Instant) {
        match &self.attempt {
            _ if self.bound.is_none() => self.end(End::Left(false)),
            Some(attempt) if attempt.goal == Goal::Leave => self.end(End::Left(false)),
            _ => self.send(now, Goal::Leave, 0),
        }
    }

    pub fn expire(&mut self, now: Instant) {
        let (goal, tries) = self.attempt.as_ref().map_or((Goal::Register, 0), |attempt| (attempt.goal, attempt.tries));
        let is_over = is_due(self.bound.as_ref().map(|(_, end)| *end), now);
        match goal {
            Goal::Register if is_over => self.end(End::Expired),
            _ if !is_over && !is_due(self.next, now) => {}
            Goal::Register if tries >= self.settings.attempts => {
                let text = format!(
                    "the home agent at {} sent no answer that we could verify; it may be down, or have another key",
                    self.agent.server
                );
                self.end(End::Silent(Reason::NoAnswer.because(text)));
            }
            Goal::Leave | Goal::Switch(_) if is_over || tries >= KEYED_TRIES => self.finish_leaving(now, goal, false),
            _ => self.send(now, goal, tries),
        }
    }

    pub fn receive(&mut self, now: Instant, datagram: &[u8]) -> Result<(), Discard> {
        let received = Received::parse(datagram)?;
        let is_answer = matches!(received.message.body, Body::Acknowledgement { .. });
        let key = if is_answer {
            self.attempt.as_ref().map(|attempt| &attempt.key)
        } else {
            self.bound.as_ref().map(|(key, _)| key)
        };
        let Message { source, destination, .. } = received.message;
        let key = key
            .filter(|_| (source, destination) == (self.agent.address, self.home()))
            .ok_or(Discard::UnknownBinding)?;
        if !received.is_signed(self.care_of, key) {
            return Err(Discard::BadAuth);
        }
        let goal = self.attempt.as_ref().map(|attempt| attempt.goal);
        match &received.message.body {
            Body::Acknowledgement { status, sequence, lifetime } if *sequence == self.sequence => {
                return self.take_answer(now, &received.message, *status, UNIT * (*lifetime).into());
            }
            Body::RefreshRequest if goal.is_none() => self.send(now, Goal::Register, 0),
            Body::Switch(offered) if goal.is_none_or(|goal| goal == Goal::Register) => self.switch(now, offered),
            _ => return Err(Discard::Unexpected("nothing waits for it")),
        }
        Ok(())
    }

    fn home(&self) -> Ipv6Addr {
        self.settings.home.unwrap_or_else(|| Prefix::around(self.agent.address).address_of(&self.settings.identity))
    }

    /// Each try is a new update (RFC 6275 §11.8).
    fn send(&mut self, now: Instant, goal: Goal, tries: u32) {
        let Settings { identity, key, lifetime, timeout, .. } = &self.settings;
        let timestamp = self.clock.1.plus(now.saturating_duration_since(self.clock.0));
        self.newest =
            if timestamp.is_after(self.newest) { timestamp } else { Timestamp(self.newest.0.wrapping_add(1)) };
        self.sequence = self.sequence.wrapping_add(1);
        let units = lifetime.as_secs().div_ceil(UNIT.as_secs()).clamp(1, u16::MAX.into()) as u16;
        let (flags, lifetime) =
            (ACKNOWLEDGE | HOME_REGISTRATION | FORCE_UDP, if goal == Goal::Register { units } else { 0 });
        let mut update =
            Message::new(self.home(), self.agent.address, Body::Update { sequence: self.sequence, flags, lifetime });
        (update.identity, update.care_of, update.timestamp) =
            (Some(identity.as_str()), Some(self.care_of), Some(self.newest));
        let known = self.bound.as_ref().map(|(key, _)| key).filter(|_| tries < KEYED_TRIES);
        let bytes =
            update.seal(self.care_of, known.map_or(Signer::Server(key), |key| Signer::HomeAgent(key, HOME_SPI)));
        let key = known.cloned().unwrap_or_else(|| {
            let data = Received::parse(&bytes).ok().and_then(|sent| sent.mobility_data(self.care_of));
            keys::home_key(key, self.agent.address, &keys::digest(&data.unwrap_or_default()))
        });
        let began = self.attempt.as_ref().map_or(now, |attempt| attempt.began);
        self.next = Some(now + timeout.saturating_mul(1 << tries.min(16)).min(LONGEST_WAIT));
        self.attempt = Some(Attempt { goal, tries: tries + 1, began, timestamp: self.newest, key });
        self.outputs.push_back(Output::Send(self.agent.server, bytes));
    }

    /// RFC 4285 §6.
    fn take_answer(
        &mut self,
        now: Instant,
        answer: &Message<'_>,
        status: Status,
        lifetime: Duration,
    ) -> Result<(), Discard> {
        let mask = if status == Status::ID_MISMATCH { 0xffff_ffff } else { u64::MAX };
        let is_its =
            |attempt: &mut Attempt| answer.timestamp.is_some_and(|time| time.0 & mask == attempt.timestamp.0 & mask);
        let Attempt { goal, tries, began, timestamp, key } =
            self.attempt.take_if(is_its).ok_or(Discard::Unexpected("its timestamp is not ours"))?;
        match (status, goal) {
            (Status::ID_MISMATCH, _) if tries < self.settings.attempts => {
                // If the home agent's timestamp equals ours, our update was only older than an earlier one of ours.
                // Skip a second ahead, as the fraction of the home agent's time is not known.
                let theirs = answer.timestamp.unwrap_or(timestamp);
                self.newest = if theirs == timestamp { theirs.plus(Duration::from_secs(1)) } else { theirs };
                self.clock = (now, self.newest);
                self.send(now, goal, tries);
            }
            (_, Goal::Leave | Goal::Switch(_)) => self.finish_leaving(now, goal, status.0 < 128),
            (Status(0..=127), _) if !lifetime.is_zero() => {
                let keep_alive = answer
                    .nat_refresh
                    .filter(|seconds| *seconds > 0)
                    .map(|seconds| Duration::from_secs(seconds.into()));
                self.next = Some(now + keep_alive.map_or(lifetime / 2, |time| time.min(lifetime / 2)));
                self.bound = Some((key.clone(), now + lifetime));
                let (agent, home, care_of) = (self.agent, self.home(), self.care_of);
                let before = self.told.replace((agent, care_of, key.fingerprint()));
                if before == self.told {
                    self.switches = 0;
                } else {
                    let (renewal, took) = (before.is_some(), now - began);
                    self.outputs.push_back(Output::Bound(Box::new(Access {
                        agent,
                        home,
                        care_of,
                        lifetime,
                        key,
                        renewal,
                        took,
                    })));
                }
            }
            (Status::PROHIBITED, _) if self.bound.is_some() => self.end(End::Revoked),
            _ => {
                let reason = match status {
                    Status::NOT_HOME_SUBNET | Status::ADDRESS_IN_USE => Reason::WrongAddress,
                    Status::ID_MISMATCH => Reason::OutOfSequence,
                    Status::AUTH_FAILED => Reason::AuthenticationRejected,
                    _ => Reason::AuthorizationRejected,
                };
                self.end(End::Rejected(reason.because(format!("the home agent answered {}: {status}", status.0))));
            }
        }
        Ok(())
    }

    /// RFC 5142 §6.
    fn switch(&mut self, now: Instant, offered: &[Ipv6Addr]) {
        let others = || self.settings.agents.iter().copied().filter(|agent| *agent != self.agent);
        let named = offered.iter().find_map(|address| others().find(|agent| agent.address == *address));
        self.switches += 1;
        let text = match (named.or(others().next().filter(|_| offered.is_empty())), offered.first()) {
            (Some(agent), _) if self.switches <= MAX_SWITCHES => return self.send(now, Goal::Switch(agent), 0),
            (Some(_), _) => "the home agents keep sending us on".into(),
            (None, Some(address)) => format!("we were sent to the home agent {address}, which is not among ours"),
            (None, None) => "we were sent away, and know no other home agent".into(),
        };
        self.send(now, Goal::Leave, 0);
        self.end(End::Rejected(Reason::NoRoute.because(text)));
    }

    fn finish_leaving(&mut self, now: Instant, goal: Goal, is_confirmed: bool) {
        let Goal::Switch(agent) = goal else { return self.end(End::Left(is_confirmed)) };
        self.agent = agent;
        self.register(now);
    }

    fn end(&mut self, end: End) {
        (self.bound, self.attempt, self.next, self.told, self.switches) = (None, None, None, None, 0);
        self.outputs.push_back(Output::Ended(end));
    }
}
