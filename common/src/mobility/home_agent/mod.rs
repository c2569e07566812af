//! A home agent's bindings. Each is authorized by someone else, and lasts no longer than that authorization.

mod binding;

use std::collections::VecDeque;
use std::net::{Ipv4Addr, Ipv6Addr};
use std::time::{Duration, Instant};

use binding::{Binding, Stage, Update, WINDOW};
use foldhash::HashMap;

use super::keys::{self, Signer};
use super::message::{Body, MN_AAA, Message, Received, Status};
use super::{Discard, Prefix, Timestamp, UNIT};
use crate::nai;
use crate::refusal::{Reason, Refusal};
use crate::timers::{Timers, earliest, is_due};

pub use binding::{Association, Claim, Path, Proof};

/// First updates that wait for a server. Anyone can send one.
const MAX_WAITING: usize = 1024;
const MAX_EARLY: usize = 1024;
/// NATKATIMEOUT of RFC 5555 §7.
const NAT_REFRESH: u32 = 110;
/// The first and the longest wait of RFC 5142 §8.
const SWITCH_WAITS: [Duration; 2] = [Duration::from_secs(5), Duration::from_secs(20)];
const RETRY: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Settings {
    pub address: Ipv6Addr,
    pub prefix: Prefix,
    pub max_bindings: usize,
}

#[derive(Debug, PartialEq, Eq)]
pub enum Output {
    Send(Path, Vec<u8>),
    /// To be followed by [`HomeAgent::grant`], [`HomeAgent::refuse`] or [`HomeAgent::postpone`].
    Authorize(u32, Claim, Option<Proof>),
    Ended(u32, End),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum End {
    Left,
    /// It has left because we told it to.
    Relocated,
    Replaced,
    Refused,
    Terminated,
    Expired,
}

pub struct HomeAgent {
    pub settings: Settings,
    bindings: HashMap<u32, Box<Binding>>,
    /// The bindings by home address, except those in the `New` stage.
    by_home: HashMap<Ipv6Addr, u32>,
    timers: Timers<u32>,
    outputs: VecDeque<Output>,
    last_number: u32,
    /// Authenticated updates that were rejected for a timestamp in the future. They are remembered because a replay
    /// would otherwise be accepted when that time comes.
    early: VecDeque<(Ipv6Addr, Timestamp)>,
}

impl HomeAgent {
    pub fn new(settings: Settings) -> Self {
        let (bindings, by_home, timers, outputs, last_number, early) = Default::default();
        Self { settings, bindings, by_home, timers, outputs, last_number, early }
    }

    pub fn poll(&mut self) -> Option<Output> {
        self.outputs.pop_front()
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.timers.next()
    }

    pub fn claim(&self, number: u32) -> Option<&Claim> {
        self.bindings.get(&number).map(|binding| &binding.claim)
    }

    pub fn receive(&mut self, (now, clock): (Instant, Timestamp), path: Path, datagram: &[u8]) -> Result<(), Discard> {
        let received = Received::parse(datagram)?;
        let Message { source: home, destination, identity, care_of, timestamp, .. } = received.message;
        let Body::Update { sequence, flags, lifetime } = received.message.body else {
            return Err(Discard::Unexpected("it is not a Binding Update"));
        };
        if destination != self.settings.address {
            return Err(Discard::Unexpected("it is for a home agent with another IPv6 address"));
        }
        let (found, care_of) =
            (received.authentication.ok_or(Discard::BadAuth)?, care_of.unwrap_or(path.remote.ip().to_canonical()));
        if care_of.is_unspecified() || care_of.is_multicast() || care_of == Ipv4Addr::BROADCAST {
            return Err(Discard::Malformed("its care-of address is not that of one node"));
        } else if timestamp.is_some_and(|time| self.early.contains(&(home, time))) {
            return Err(Discard::Unexpected("it is a replay of an update that came too early"));
        }
        let update = |user: &str| Update {
            claim: Claim { user: user.into(), home, care_of, path: Some(path) },
            sequence,
            flags,
            lifetime,
            timestamp,
            clock,
        };
        if found.subtype == MN_AAA {
            let update = update(identity.ok_or(Discard::Unexpected("it does not name its mobile node"))?);
            let digest = keys::digest(&received.mobility_data(care_of).unwrap_or_default());
            let proof = Proof { spi: found.spi, digest, authenticator: found.authenticator.into(), timestamp };
            return self.open(update.claim.clone(), Some((update, proof))).map(drop);
        }
        let number = *self.by_home.get(&home).ok_or(Discard::UnknownBinding)?;
        let binding = self.bindings.get(&number).ok_or(Discard::UnknownBinding)?;
        let (association, _) =
            binding.association.as_ref().filter(|(known, _)| known.spi == found.spi).ok_or(Discard::UnknownBinding)?;
        let update = update(&binding.claim.user);
        if !received.is_signed(care_of, &association.key) {
            self.acknowledge(number, &update, Status::AUTH_FAILED, 0);
            return Err(Discard::BadAuth);
        }
        // A refusal of the copy would overtake the answer to the original, and the node could not tell them apart.
        if binding.waiting.as_ref().is_some_and(|original| original.timestamp == timestamp) {
            return Err(Discard::Unexpected("it is a copy of an update that is with the server"));
        }
        self.take_update(now, number, update);
        Ok(())
    }

    /// Requests the authorization or re-authorization of a binding that an external home agent manages.
    pub fn vouch(&mut self, claim: Claim) -> Result<u32, Discard> {
        let known = self.by_home.get(&claim.home).and_then(|number| Some((*number, self.bindings.get_mut(number)?)));
        match known
            .filter(|(_, old)| old.stage != Stage::Gone && old.claim.path.is_none() && old.claim.user == claim.user)
        {
            Some((_, binding)) if binding.asked.is_some() => {
                Err(Discard::Unexpected("its last request is still with the server"))
            }
            Some((number, _)) => {
                self.ask(number, claim, None);
                Ok(number)
            }
            None => self.open(claim, None),
        }
    }

    /// Takes the key that a server has made for a first update, whether or not it grants it.
    pub fn associate(&mut self, now: Instant, number: u32, association: Association) {
        let end = now + association.lifetime;
        let new = self
            .bindings
            .get_mut(&number)
            .filter(|binding| binding.stage == Stage::New && binding.claim.path.is_some());
        new.into_iter().for_each(|binding| binding.association = Some((association.clone(), end)));
    }

    /// After an error the caller must call [`Self::refuse`].
    pub fn grant(&mut self, now: Instant, number: u32, allowance: Option<Duration>) -> Result<(), Refusal> {
        if self.bindings.get(&number).is_some_and(|binding| binding.stage == Stage::New) {
            self.establish(now, number)?;
        }
        let Some(binding) = self.bindings.get_mut(&number).filter(|binding| binding.stage != Stage::Gone) else {
            return Ok(());
        };
        let asked = binding.asked.take();
        (binding.allowance, binding.authorized_until) = (allowance, allowance.map(|time| now + time));
        if binding.claim.path.is_none() {
            binding.claim = asked.clone().unwrap_or_else(|| binding.claim.clone());
        } else if binding.stage == Stage::Bound {
            binding.next = allowance.map(|time| now + time.mul_f64(0.7));
        }
        match binding.waiting.take() {
            // The node has moved on while we asked.
            Some(update) if asked.is_some_and(|asked| asked.is_elsewhere(&update.claim)) => self.hold(number, update),
            Some(update) => self.register(now, number, update),
            None => {}
        }
        self.schedule(number);
        Ok(())
    }

    /// Tells a bound node to switch to the home agent `agent`, or with `None` to any other that the node knows.
    pub fn relocate(&mut self, now: Instant, number: u32, agent: Option<Ipv6Addr>) {
        if let Some(binding) = self
            .bindings
            .get_mut(&number)
            .filter(|binding| binding.stage == Stage::Bound && binding.claim.path.is_some())
        {
            binding.stage = Stage::Leaving(agent, SWITCH_WAITS[0]);
            self.send_switch(now, number, None);
            self.schedule(number);
        }
    }

    pub fn refuse(&mut self, now: Instant, number: u32) {
        self.end(now, number, End::Refused);
    }

    /// No server has answered. What was granted before holds until it runs out.
    pub fn postpone(&mut self, now: Instant, number: u32) {
        let Some(binding) = self.bindings.get_mut(&number).filter(|binding| binding.stage != Stage::Gone) else {
            return;
        };
        (binding.asked, binding.waiting) = (None, None);
        if binding.stage == Stage::Bound && binding.claim.path.is_some() {
            binding.next = Some(now + RETRY);
        }
        self.schedule(number);
    }

    pub fn reauthorize(&mut self, number: u32) {
        if let Some(binding) = self
            .bindings
            .get(&number)
            .filter(|binding| matches!(binding.stage, Stage::Bound | Stage::Leaving(..)) && binding.asked.is_none())
        {
            self.ask(number, binding.claim.clone(), None);
        }
    }

    pub fn terminate(&mut self, now: Instant, number: u32) {
        self.end(now, number, End::Terminated);
    }

    pub fn expire(&mut self, now: Instant) {
        while let Some(number) = self.timers.pop_due(now) {
            let Some(binding) = self.bindings.get_mut(&number) else { continue };
            binding.next = None;
            match binding.stage {
                Stage::Gone => self.forget(number),
                _ if is_due(binding.end(), now) => self.end(now, number, End::Expired),
                Stage::Leaving(..) => self.send_switch(now, number, None),
                _ => self.reauthorize(number),
            }
            self.schedule(number);
        }
    }

    fn open(&mut self, claim: Claim, first: Option<(Update, Proof)>) -> Result<u32, Discard> {
        let is_full = self.by_home.len() >= self.settings.max_bindings && !self.by_home.contains_key(&claim.home);
        if is_full || self.bindings.len() - self.by_home.len() >= MAX_WAITING {
            return Err(Discard::Overloaded);
        }
        let mut numbers = std::iter::successors(Some(self.last_number), |number| Some(number.wrapping_add(1))).skip(1);
        self.last_number = numbers.find(|number| !self.bindings.contains_key(number)).unwrap_or_default();
        let (
            (waiting, proof),
            (association, timestamp, asked, registered_until, authorized_until, allowance, next, deadline),
        ) = (first.unzip(), Default::default());
        let binding = Binding {
            claim: claim.clone(),
            association,
            timestamp,
            stage: Stage::New,
            waiting,
            asked,
            registered_until,
            authorized_until,
            allowance,
            next,
            deadline,
        };
        self.bindings.insert(self.last_number, Box::new(binding));
        self.ask(self.last_number, claim, proof);
        Ok(self.last_number)
    }

    fn ask(&mut self, number: u32, claim: Claim, proof: Option<Proof>) {
        self.bindings.get_mut(&number).into_iter().for_each(|binding| binding.asked = Some(claim.clone()));
        self.outputs.push_back(Output::Authorize(number, claim, proof));
    }

    /// The checks that must wait until a first update has been authenticated (RFC 4285 §6).
    fn establish(&mut self, now: Instant, number: u32) -> Result<(), Refusal> {
        let Some(binding) = self.bindings.get(&number) else { return Ok(()) };
        let (Claim { home, user, path, .. }, before) = (&binding.claim, self.by_home.get(&binding.claim.home).copied());
        let (home, old) = (*home, before.and_then(|number| self.bindings.get(&number)));
        let own = old.filter(|old| nai::canonical(&old.claim.user) == nai::canonical(user));
        let fault = match binding.waiting.as_ref().and_then(|update| update.fault(own.and_then(|old| old.timestamp))) {
            _ if path.is_some() && binding.association.is_none() => {
                Some((Status::PROHIBITED, Reason::InvalidMessage.because("the server gave no MN-HA key")))
            }
            None if !self.settings.prefix.contains(home) => Some((
                Status::NOT_HOME_SUBNET,
                Reason::WrongAddress.because(format!("{home} is not in {}", self.settings.prefix)),
            )),
            // Another user's ended binding still reserves the address while its timestamp is kept against replays.
            None if [self.settings.address, self.settings.prefix.address].contains(&home)
                || own.is_none() && old.is_some_and(|old| old.stage != Stage::Gone || old.timestamp.is_some()) =>
            {
                Some((Status::ADDRESS_IN_USE, Reason::WrongAddress.because(format!("{home} is in use by another"))))
            }
            // RFC 6275 §10.3.2.
            None if binding.waiting.as_ref().is_some_and(|update| update.lifetime == 0)
                && own.is_none_or(|own| own.stage == Stage::Gone) =>
            {
                Some((Status::NOT_HOME_AGENT, Reason::UnknownSession.because(format!("{home} has no binding to end"))))
            }
            fault => fault,
        };
        if let Some((status, refusal)) = fault {
            let update = self.bindings.get_mut(&number).and_then(|binding| binding.waiting.take());
            update.iter().for_each(|update| self.acknowledge(number, update, status, 0));
            return Err(refusal);
        }
        if let Some(old) = before {
            self.end(now, old, End::Replaced);
            self.forget(old);
        }
        self.by_home.insert(home, number);
        self.bindings.get_mut(&number).into_iter().for_each(|binding| binding.stage = Stage::Bound);
        Ok(())
    }

    fn take_update(&mut self, now: Instant, number: u32, update: Update) {
        let Some(binding) = self.bindings.get_mut(&number) else { return };
        if let Some((status, _)) = update.fault(binding.timestamp) {
            return self.acknowledge(number, &update, status, 0);
        }
        binding.timestamp = update.timestamp;
        match binding.stage {
            Stage::Gone => self.acknowledge(
                number,
                &update,
                if update.lifetime == 0 { Status::ACCEPTED } else { Status::PROHIBITED },
                0,
            ),
            _ if update.lifetime == 0 => self.register(now, number, update),
            // RFC 5142 §5.3. The switch may have been lost, or sent to where the node was before.
            Stage::Leaving(..) => {
                self.send_switch(now, number, Some(&update.claim));
                self.acknowledge(number, &update, Status::PROHIBITED, 0);
            }
            _ if binding.claim.is_elsewhere(&update.claim) => self.hold(number, update),
            _ => self.register(now, number, update),
        }
        self.schedule(number);
    }

    /// Keeps an update from a new place until the server has allowed that place.
    fn hold(&mut self, number: u32, update: Update) {
        let Some(binding) = self.bindings.get_mut(&number) else { return };
        let claim = binding.waiting.insert(update).claim.clone();
        if binding.asked.is_none() {
            self.ask(number, claim, None);
        }
    }

    fn register(&mut self, now: Instant, number: u32, update: Update) {
        let Some(binding) = self.bindings.get_mut(&number) else { return };
        let most = binding.allowance.map_or(u64::MAX, |time| time.as_secs() / UNIT.as_secs()).max(1);
        let (lifetime, is_sent) = (most.min(update.lifetime.into()) as u16, binding.stage != Stage::Bound);
        (binding.claim, binding.timestamp, binding.waiting) = (update.claim.clone(), update.timestamp, None);
        binding.registered_until = Some(now + UNIT * lifetime.into());
        self.acknowledge(number, &update, Status::ACCEPTED, lifetime);
        if lifetime == 0 {
            self.end(now, number, if is_sent { End::Relocated } else { End::Left });
        }
    }

    fn acknowledge(&mut self, number: u32, update: &Update, status: Status, lifetime: u16) {
        let Update { claim, sequence, timestamp, clock, .. } = update;
        let mut answer = Message::new(
            self.settings.address,
            claim.home,
            Body::Acknowledgement { status, sequence: *sequence, lifetime },
        );
        let corrected = |theirs: Timestamp| Timestamp(clock.0 >> 32 << 32 | theirs.0 & 0xffff_ffff);
        answer.timestamp =
            timestamp.map(|theirs| if status == Status::ID_MISMATCH { corrected(theirs) } else { theirs });
        answer.nat_refresh =
            claim.path.filter(|path| path.remote.ip().to_canonical() != claim.care_of).map(|_| NAT_REFRESH);
        // Omit the identity after an authentication failure, because the recipient may not be the user.
        answer.identity = Some(&*claim.user).filter(|_| status != Status::AUTH_FAILED);
        if let Some(time) = timestamp.filter(|time| status == Status::ID_MISMATCH && time.is_after(clock.plus(WINDOW)))
        {
            self.early.truncate(MAX_EARLY - 1);
            self.early.push_front((claim.home, time));
        }
        self.send(number, claim, &answer);
    }

    fn send_switch(&mut self, now: Instant, number: u32, elsewhere: Option<&Claim>) {
        let Some(binding) = self.bindings.get_mut(&number) else { return };
        let Stage::Leaving(agent, wait) = binding.stage else { return };
        (binding.stage, binding.next) = (Stage::Leaving(agent, (wait * 2).min(SWITCH_WAITS[1])), Some(now + wait));
        let claim = elsewhere.unwrap_or(&binding.claim).clone();
        self.send(
            number,
            &claim,
            &Message::new(self.settings.address, claim.home, Body::Switch(Vec::from_iter(agent))),
        );
    }

    /// RFC 4285 §5.3: without a key, nothing is sent.
    fn send(&mut self, number: u32, claim: &Claim, message: &Message<'_>) {
        let association = self.bindings.get(&number).and_then(|binding| binding.association.as_ref());
        if let Some(((Association { key, spi, .. }, _), path)) = association.zip(claim.path) {
            self.outputs.push_back(Output::Send(path, message.seal(claim.care_of, Signer::HomeAgent(key, *spi))));
        }
    }

    fn end(&mut self, now: Instant, number: u32, end: End) {
        let Some(binding) = self.bindings.get_mut(&number).filter(|binding| binding.stage != Stage::Gone) else {
            return;
        };
        let (stage, claim) = (std::mem::replace(&mut binding.stage, Stage::Gone), binding.claim.clone());
        binding.next = Some(now + WINDOW * 2);
        match binding.waiting.take() {
            Some(update) => self.acknowledge(number, &update, Status::PROHIBITED, 0),
            // There is no revocation message. A refresh request makes the node send an update, which we then reject.
            None if stage != Stage::New && matches!(end, End::Refused | End::Terminated | End::Expired) => {
                self.send(number, &claim, &Message::new(self.settings.address, claim.home, Body::RefreshRequest))
            }
            None => {}
        }
        self.outputs.push_back(Output::Ended(number, end));
        if stage == Stage::New { self.forget(number) } else { self.schedule(number) }
    }

    fn forget(&mut self, number: u32) {
        let Some(mut binding) = self.bindings.remove(&number) else { return };
        self.timers.set(&number, &mut binding.deadline, None);
        if self.by_home.get(&binding.claim.home) == Some(&number) {
            self.by_home.remove(&binding.claim.home);
        }
    }

    fn schedule(&mut self, number: u32) {
        if let Some(binding) = self.bindings.get_mut(&number) {
            let at = earliest([binding.next, binding.end().filter(|_| binding.stage != Stage::Gone)]);
            self.timers.set(&number, &mut binding.deadline, at);
        }
    }
}
