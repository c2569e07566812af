//! The 802.1X authenticator on its interfaces.

use std::task::{Context, Poll};
use std::time::Instant;

use panalab_common::Random;
use panalab_common::eapol::authenticator::{self, Authenticator, Lease, Output};
use panalab_common::eapol::{Frame, Mac};
use panalab_common::net::ethernet::{Hearing, Interface, LinkChanges, MAX_FRAME};
use panalab_common::net::udp::Drops;
use panalab_common::ops::Observer;
use panalab_common::ops::cli::Failure;
use panalab_common::ops::metrics::Counters;
use panalab_common::radius::{Attribute, ETHERNET};
use panalab_common::refusal::Refusal;
use tracing::info;

use super::{Acceptance, End, Event, Front, OrderProgress};
use crate::config::EapolFront;
use crate::vocabulary::{HeldClients, Order, Subject, Transmission};

/// How many frames are read from one interface before the other interfaces and the servers are served.
const FRAMES_AT_ONCE: usize = 64;
const FRAMED: u32 = 2;

pub struct Eapol {
    authenticator: Authenticator,
    interfaces: Vec<Interface>,
    links: LinkChanges,
    mtu: u32,
    drops: Drops,
    buffer: Vec<u8>,
    outbox: Vec<(usize, Vec<u8>)>,
}

impl Eapol {
    pub fn open(setup: EapolFront, observer: &Observer) -> Result<Self, Failure> {
        let open = |name: &String| Interface::open(name, Hearing::Own, observer);
        let (interfaces, links): (Vec<_>, _) =
            (setup.interfaces.iter().map(open).collect::<Result<_, _>>()?, LinkChanges::open()?);
        let addresses: Vec<_> = interfaces.iter().map(|interface| interface.address).collect();
        let mut authenticator = Authenticator::new(setup.authenticator, &addresses, Random::from_system());
        for (port, interface @ Interface { name, address, .. }) in interfaces.iter().enumerate() {
            let state = if interface.is_up() { "" } else { ", whose link is down" };
            state.is_empty().then(|| authenticator.link_up(Instant::now(), port));
            info!(event = "listening", protocol = "eapol", interface = name, %address, "listening for 802.1X on {name}{state}");
        }
        let (drops, outbox) = Default::default();
        Ok(Self { authenticator, interfaces, links, mtu: setup.mtu, drops, buffer: vec![0; MAX_FRAME], outbox })
    }

    /// Takes new settings. Returns false if an address or an interface has changed, which needs a restart.
    pub fn reconfigure(&mut self, setup: &EapolFront) -> bool {
        (self.authenticator.settings, self.mtu) = (setup.authenticator.clone(), setup.mtu);
        self.interfaces.iter().map(|interface| &interface.name).eq(&setup.interfaces)
    }

    fn place(&self, number: u32) -> Option<(&Interface, Mac)> {
        self.authenticator.place(number).and_then(|place| Some((self.interfaces.get(place.port)?, place.host)))
    }
}

impl Front for Eapol {
    fn poll_readable(&mut self, context: &mut Context<'_>) -> Poll<()> {
        let has_frame = self.interfaces.iter().any(|interface| interface.poll_readable(context).is_ready());
        if has_frame { Poll::Ready(()) } else { self.links.poll_readable(context) }
    }

    fn receive(&mut self) {
        let now = Instant::now();
        while let Some((index, is_up)) = self.links.receive() {
            match self.interfaces.iter().position(|interface| interface.index == index) {
                Some(port) if is_up => self.authenticator.link_up(now, port),
                Some(port) => self.authenticator.link_down(now, port),
                None => {}
            }
        }
        for (port, interface) in self.interfaces.iter().enumerate() {
            for _ in 0..FRAMES_AT_ONCE {
                let Some(frame) = interface.receive(&mut self.buffer).map(Frame::parse) else { break };
                if let Err(discard) = frame.and_then(|frame| self.authenticator.receive(now, port, &frame)) {
                    let host = frame.map_or_else(|_| "a host".into(), |frame| frame.source.to_string());
                    self.drops.note(now, format_args!("{host} on {}", interface.name), discard);
                }
            }
        }
    }

    fn next_event(&mut self, _now: Instant) -> Option<(u32, Event)> {
        let (id, event) = loop {
            match self.authenticator.poll()? {
                Output::Session(id, event) => break (id, event),
                Output::Send(port, frame) => self.outbox.push((port, frame)),
            }
        };
        let end = match event {
            authenticator::Event::Authenticate => return Some((id, Event::Authenticate)),
            authenticator::Event::Identified(packet) => return Some((id, Event::Identified(packet))),
            authenticator::Event::Eap(packet) => return Some((id, Event::Eap(packet))),
            authenticator::Event::Established => return Some((id, Event::Established)),
            authenticator::Event::Ended(end) => end,
        };
        let end = match end {
            authenticator::End::LoggedOff => End::Left,
            authenticator::End::Replaced => End::Replaced,
            authenticator::End::Terminated => End::Terminated,
            authenticator::End::Rejected => End::Rejected,
            authenticator::End::Expired => End::Expired,
            authenticator::End::Failed(refusal) => End::Failed(refusal),
        };
        Some((id, Event::Ended(end)))
    }

    fn flush(&mut self, now: Instant, held: &HeldClients) {
        let may_go = |(port, frame): &mut (usize, Vec<u8>)| {
            let (name, host) = (&self.interfaces[*port].name, Mac(frame.first_chunk().copied().unwrap_or_default()));
            let is_on_port =
                |subject: &Subject| matches!(subject, Subject::Host(interface, _) if **interface == **name);
            match host {
                _ if held.is_empty() => true,
                Mac::PAE => !held.keys().any(is_on_port),
                _ => !held.contains_key(&Subject::Host(name.as_str().into(), host)),
            }
        };
        for (port, frame) in self.outbox.extract_if(.., may_go) {
            self.drops.note_unsent(now, &self.interfaces[port].name, self.interfaces[port].send(&frame));
        }
    }

    fn deadline(&self) -> Option<Instant> {
        self.authenticator.deadline()
    }

    fn expire(&mut self, now: Instant) {
        self.authenticator.expire(now);
    }

    fn send_eap(&mut self, now: Instant, number: u32, packet: Vec<u8>, _transmission: Transmission) {
        self.authenticator.send_eap(now, number, packet);
    }

    fn note_invalid_eap(&mut self, now: Instant, number: u32) {
        self.authenticator.ask_again(now, number);
    }

    fn accept(&mut self, now: Instant, number: u32, acceptance: Acceptance<'_>) {
        let lease = Lease { lifetime: acceptance.lifetimes.client_time(), is_final: acceptance.lifetimes.is_final() };
        self.authenticator.accept(now, number, &acceptance.eap, lease);
    }

    fn reject(&mut self, now: Instant, number: u32, eap: Option<Vec<u8>>, _refusal: &Refusal) {
        self.authenticator.reject(now, number, eap.as_deref());
    }

    fn terminate(&mut self, now: Instant, number: u32) {
        self.authenticator.terminate(now, number);
    }

    fn order(&mut self, now: Instant, number: u32, order: Order, _ticket: u64) -> OrderProgress {
        match order {
            Order::Disconnect(_) => self.authenticator.terminate(now, number),
            Order::Reauthenticate(_) | Order::Change(_) => self.authenticator.reauthenticate(now, number),
        }
        OrderProgress::Finished
    }

    fn refuse_new_sessions(&mut self) {
        self.authenticator.settings.max_hosts = 0;
    }

    fn client(&self, number: u32) -> Option<String> {
        self.place(number).map(|(interface, host)| format!("{host} on {}", interface.name))
    }

    /// RFC 3580 §3.
    fn station(&self, number: u32, attributes: &mut Vec<u8>) {
        let Some((interface, host)) = self.place(number) else { return };
        Attribute::CALLING_STATION_ID.write(host.station_id().as_bytes(), attributes);
        Attribute::CALLED_STATION_ID.write(interface.address.station_id().as_bytes(), attributes);
        Attribute::NAS_PORT_ID.write(interface.name.as_bytes(), attributes);
        let numbers = [
            (Attribute::NAS_PORT, interface.index as u32),
            (Attribute::NAS_PORT_TYPE, ETHERNET),
            (Attribute::SERVICE_TYPE, FRAMED),
            (Attribute::FRAMED_MTU, self.mtu),
        ];
        numbers.into_iter().for_each(|(kind, number)| kind.write(&number.to_be_bytes(), attributes));
    }

    fn subject(&self, number: u32) -> Option<Subject> {
        self.place(number).map(|(interface, host)| Subject::Host(interface.name.as_str().into(), host))
    }

    fn counters(&self) -> Counters {
        self.drops.counters.clone()
    }
}
