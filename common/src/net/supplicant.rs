//! One 802.1X supplicant on its interface.

use std::time::Instant;

use super::ethernet::{Hearing, Interface, MAX_FRAME};
use super::udp::Drops;
use crate::config::PacSetup;
use crate::eapol::Frame;
use crate::eapol::supplicant::{Output, Settings, Supplicant};
use crate::ops::cli::Failure;
use crate::ops::{Observer, sleep_until};

pub struct Port {
    pub supplicant: Supplicant,
    pub interface: Interface,
    settings: Settings,
    drops: Drops,
    observer: Observer,
    buffer: Vec<u8>,
}

impl Port {
    pub fn open(name: &str, settings: Settings, setup: &PacSetup, observer: &Observer) -> Result<Self, Failure> {
        let interface = Interface::open(name, Hearing::Own, observer)?;
        let supplicant = supplicant(setup, &settings, &interface);
        Ok(Self {
            supplicant,
            interface,
            settings,
            drops: Drops::default(),
            observer: observer.clone(),
            buffer: vec![0; MAX_FRAME],
        })
    }

    /// Begins a login with a new supplicant.
    pub fn begin(&mut self, setup: &PacSetup) {
        self.supplicant = supplicant(setup, &self.settings, &self.interface);
        self.supplicant.start(Instant::now());
    }

    /// Runs the supplicant until it has an output that is neither a frame nor a deviation. This is cancel-safe.
    pub async fn next(&mut self) -> Output {
        let Self { supplicant, interface, drops, observer, buffer, .. } = self;
        loop {
            match supplicant.poll() {
                Some(Output::Send(frame)) => drops.note_unsent(Instant::now(), &interface.name, interface.send(&frame)),
                Some(Output::Deviation(authenticator, deviation)) => observer.deviation(authenticator, &deviation),
                Some(output) => return output,
                None => tokio::select! {
                    () = sleep_until(supplicant.deadline()) => supplicant.expire(Instant::now()),
                    () = interface.readable() => if let Some(frame) = interface.receive(buffer) {
                        let taken = Frame::parse(frame).and_then(|frame| supplicant.receive(Instant::now(), &frame));
                        taken.unwrap_or_else(|discard| drops.note(Instant::now(), &interface.name, discard));
                    },
                },
            }
        }
    }
}

fn supplicant(setup: &PacSetup, settings: &Settings, interface: &Interface) -> Supplicant {
    Supplicant::new(settings.clone(), interface.address, setup.credential.clone().peers(setup.identity.clone()))
}
