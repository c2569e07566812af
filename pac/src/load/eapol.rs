//! Many supplicants on one interface, each with an Ethernet address made up for it.

use std::collections::HashMap;
use std::time::Instant;

use panalab_common::Random;
use panalab_common::eapol::supplicant::{End, Output, Settings, Supplicant};
use panalab_common::eapol::{Frame, Mac};
use panalab_common::load::{self, Clients, Login, Plan, Success, Traffic};
use panalab_common::net::ethernet::{Hearing, Interface, MAX_FRAME};
use panalab_common::net::udp::Drops;
use panalab_common::ops::cli::Failure;
use panalab_common::ops::{Observer, sleep_until};
use panalab_common::refusal::Reason;
use panalab_common::timers::{Deadline, Timers};
use rand::RngExt;

const FRAMES_AT_ONCE: usize = 64;

pub struct Hosts<'a> {
    interface: Interface,
    settings: Settings,
    plan: &'a Plan,
    running: HashMap<Mac, Host>,
    timers: Timers<Mac>,
    last_address: u64,
    drops: Drops,
    observer: &'a Observer,
    outcomes: Vec<(u64, load::Outcome)>,
    buffer: Vec<u8>,
}

struct Host {
    supplicant: Supplicant,
    number: u64,
    due: Instant,
    traffic: Traffic,
    deadline: Deadline,
}

impl<'a> Hosts<'a> {
    pub fn new(name: &str, settings: Settings, plan: &'a Plan, observer: &'a Observer) -> Result<Self, Failure> {
        let (interface, buffer) = (Interface::open(name, Hearing::Everyone, observer)?, vec![0; MAX_FRAME]);
        let (running, timers, drops, outcomes) = Default::default();
        Ok(Self {
            interface,
            settings,
            plan,
            running,
            timers,
            last_address: Random::from_system().random(),
            drops,
            observer,
            outcomes,
            buffer,
        })
    }

    /// Acts on a host, and carries out what it then wants.
    fn with(&mut self, now: Instant, address: Mac, act: impl FnOnce(&mut Host)) {
        let Some(host) = self.running.get_mut(&address) else { return };
        act(host);
        let mut outcome = None;
        while let Some(output) = host.supplicant.poll() {
            match output {
                Output::Send(frame) => {
                    host.traffic.add(frame.len());
                    self.drops.note_unsent(now, &self.interface.name, self.interface.send(&frame));
                }
                // Nothing confirms a Logoff, so to send it is all that can be counted.
                Output::Authenticated(_) => {
                    outcome = Some(Ok(Success {
                        latency: host.due.elapsed(),
                        traffic: host.traffic,
                        logged_out: !self.plan.stay,
                    }));
                    (!self.plan.stay).then(|| host.supplicant.log_off());
                }
                Output::Ended(End::Rejected(refusal) | End::Unserved(refusal) | End::Silent(refusal)) => {
                    outcome = Some(Err(refusal))
                }
                Output::Ended(_) => {
                    _ = outcome.get_or_insert(Err(Reason::Disconnected.because("it ended before it had access")))
                }
                Output::Deviation(authenticator, deviation) => self.observer.deviation(authenticator, &deviation),
                Output::Notification(_) => {}
            }
        }
        self.timers.set(&address, &mut host.deadline, host.supplicant.deadline().filter(|_| outcome.is_none()));
        if let Some(outcome) = outcome {
            self.outcomes.push((host.number, outcome));
            self.running.remove(&address);
        }
    }

    /// A request to the group is for none of them in particular, and is passed over.
    fn receive(&mut self) {
        let (now, mut buffer) = (Instant::now(), std::mem::take(&mut self.buffer));
        for _ in 0..FRAMES_AT_ONCE {
            let Some(bytes) = self.interface.receive(&mut buffer) else { break };
            let Ok(frame) = Frame::parse(bytes) else { continue };
            self.with(now, frame.destination, |host| {
                host.traffic.add(bytes.len());
                let _ = host.supplicant.receive(now, &frame);
            });
        }
        self.buffer = buffer;
    }
}

impl Clients for Hosts<'_> {
    const PROTOCOL: &'static str = "eapol";

    fn begin(&mut self, now: Instant, Login { number, due, identity, credential }: Login) -> Result<(), Failure> {
        self.last_address = self.last_address.wrapping_add(1);
        let [_, _, _, a, b, c, d, e] = self.last_address.to_be_bytes();
        // The first byte marks an address that no vendor was given.
        let address = Mac([2, a, b, c, d, e]);
        let supplicant = Supplicant::new(self.settings.clone(), address, credential.peers(identity));
        self.running.insert(
            address,
            Host { supplicant, number, due, traffic: Traffic::default(), deadline: Deadline::default() },
        );
        self.with(now, address, |host| host.supplicant.start(now));
        Ok(())
    }

    async fn advance(&mut self, record: &mut impl FnMut(u64, load::Outcome)) {
        if self.outcomes.is_empty() {
            tokio::select! {
                () = self.interface.readable() => self.receive(),
                () = sleep_until(self.timers.next()) => {}
            }
        }
        let now = Instant::now();
        while let Some(address) = self.timers.pop_due(now) {
            self.with(now, address, |host| host.supplicant.expire(now));
        }
        self.outcomes.drain(..).for_each(|(number, outcome)| record(number, outcome));
    }
}
