//! The home agent on its sockets.

use std::net::SocketAddr;
use std::task::{Context, Poll};
use std::time::{Instant, SystemTime};

use panalab_common::access::Addresses;
use panalab_common::mobility::Timestamp;
use panalab_common::mobility::home_agent::{self, Association, Claim, HomeAgent, Output, Path};
use panalab_common::net::udp::Listener;
use panalab_common::net::udp::Outgoing;
use panalab_common::ops::cli::Failure;
use panalab_common::ops::metrics::Counters;
use panalab_common::ops::{Observer, Protocol};
use panalab_common::radius::Attribute;
use panalab_common::refusal::{Reason, Refusal};

use super::{End, Event, Front, OrderProgress};
use crate::config::MobilityFront;
use crate::vocabulary::{BindingGrant, HeldClients, Order, Subject};

pub struct Mobility {
    agent: HomeAgent,
    listener: Listener,
    listen: Vec<SocketAddr>,
}

impl Mobility {
    pub fn open(MobilityFront { listen, agent, .. }: MobilityFront, observer: &Observer) -> Result<Self, Failure> {
        Ok(Self {
            listener: Listener::open(Protocol::Mobility, &listen, observer)?,
            agent: HomeAgent::new(agent),
            listen,
        })
    }

    pub fn add_binding(&mut self, claim: Claim) -> Result<u32, String> {
        self.agent.vouch(claim).map_err(|discard| discard.to_string())
    }

    /// Takes new settings. Returns false if an address or an interface has changed, which needs a restart.
    pub fn reconfigure(&mut self, setup: &MobilityFront) -> bool {
        let is_same = self.agent.settings.address == setup.agent.address;
        self.agent.settings = if is_same { setup.agent } else { self.agent.settings };
        is_same && self.listen == setup.listen
    }
}

impl Front for Mobility {
    fn poll_readable(&mut self, context: &mut Context<'_>) -> Poll<()> {
        self.listener.sockets.poll_readable(context)
    }

    fn receive(&mut self) {
        self.listener.receive(0, |now, datagram| {
            let path = Path { local: datagram.local, remote: datagram.remote };
            self.agent.receive((now, Timestamp::of(SystemTime::now())), path, datagram.bytes)
        });
    }

    fn next_event(&mut self, _now: Instant) -> Option<(u32, Event)> {
        let (number, end) = loop {
            match self.agent.poll()? {
                Output::Send(Path { local, remote }, bytes) => {
                    self.listener.outbox.push(Outgoing { local, remote, bytes })
                }
                Output::Authorize(number, claim, proof) => {
                    return Some((number, Event::Authorize(Box::new((claim, proof)))));
                }
                Output::Ended(number, end) => break (number, end),
            }
        };
        let end = match end {
            home_agent::End::Left => End::Left,
            home_agent::End::Relocated => End::Relocated,
            home_agent::End::Replaced => End::Replaced,
            home_agent::End::Refused => End::Rejected,
            home_agent::End::Terminated => End::Terminated,
            home_agent::End::Expired => End::Expired,
        };
        Some((number, Event::Ended(end)))
    }

    fn flush(&mut self, now: Instant, _: &HeldClients) {
        self.listener.flush(now);
    }

    fn deadline(&self) -> Option<Instant> {
        self.agent.deadline()
    }

    fn expire(&mut self, now: Instant) {
        self.agent.expire(now);
    }

    fn reject(&mut self, now: Instant, number: u32, _eap: Option<Vec<u8>>, _refusal: &Refusal) {
        self.agent.refuse(now, number);
    }

    fn terminate(&mut self, now: Instant, number: u32) {
        self.agent.terminate(now, number);
    }

    fn order(&mut self, now: Instant, number: u32, order: Order, _ticket: u64) -> OrderProgress {
        match order {
            Order::Disconnect(_) => self.terminate(now, number),
            Order::Reauthenticate(_) | Order::Change(_) => self.agent.reauthorize(number),
        }
        OrderProgress::Finished
    }

    fn refuse_new_sessions(&mut self) {
        self.agent.settings.max_bindings = 0;
    }

    fn associate(&mut self, now: Instant, number: u32, association: Association) {
        self.agent.associate(now, number, association);
    }

    fn grant_binding(&mut self, now: Instant, number: u32, grant: &BindingGrant) -> Result<(), Refusal> {
        let claimed = self.agent.claim(number).map(|claim| claim.home);
        if let Some(home) = grant.addresses.home.filter(|home| claimed.is_some_and(|claimed| claimed != *home)) {
            return Err(Reason::WrongAddress.because(format!("the server has given it {home}")));
        }
        self.agent.grant(now, number, grant.lifetime)?;
        if grant.is_relocated {
            self.agent.relocate(now, number, grant.addresses.agent);
        }
        Ok(())
    }

    fn postpone_binding(&mut self, now: Instant, number: u32) {
        self.agent.postpone(now, number);
    }

    fn client(&self, number: u32) -> Option<String> {
        self.agent.claim(number).map(|claim| format!("{} via {}", claim.home, claim.care_of))
    }

    fn station(&self, number: u32, attributes: &mut Vec<u8>) {
        if let Some(path) = self.agent.claim(number).and_then(|claim| claim.path) {
            Attribute::CALLING_STATION_ID.write(path.remote.ip().to_canonical().to_string().as_bytes(), attributes);
        }
    }

    fn addresses(&self, number: u32) -> Addresses {
        let agent = Some(self.agent.settings.address);
        let claim = self.agent.claim(number);
        claim
            .map(|claim| Addresses { home: Some(claim.home), care_of: Some(claim.care_of), agent, prefix: None })
            .unwrap_or_default()
    }

    fn subject(&self, _number: u32) -> Option<Subject> {
        None
    }

    fn counters(&self) -> Counters {
        self.listener.drops.counters.clone()
    }
}
