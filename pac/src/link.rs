//! The client's lower layer, PANA, 802.1X or Mobile IPv6, and what each has to tell.

use std::time::Instant;

use panalab_common::config::PacSetup;
use panalab_common::eapol::supplicant;
use panalab_common::net::pana::Connection;
use panalab_common::net::supplicant::Port;
use panalab_common::ops::Observer;
use panalab_common::ops::cli::Failure;
use panalab_common::pana::client;
use tracing::info;

use crate::mobile::Mobile;
use crate::outcome::{Access, SessionEvent, Via};

pub enum Link {
    Pana(Box<Connection>),
    Eapol(Box<Port>),
    Mobility(Box<Mobile>),
}

impl Link {
    pub fn open(setup: &PacSetup, observer: &Observer) -> Result<Self, Failure> {
        if let Some(setup) = &setup.mobility {
            return Mobile::open(setup, observer).map(|mobile| Self::Mobility(Box::new(mobile)));
        }
        let Some((name, settings)) = setup.eapol.clone() else {
            return Connection::open(setup, observer).map(|connection| Self::Pana(Box::new(connection)));
        };
        Port::open(&name, settings, setup, observer).map(|port| Self::Eapol(Box::new(port)))
    }

    pub fn announce(&self, PacSetup { identity, server, .. }: &PacSetup) {
        match (self, server) {
            (Self::Eapol(port), _) => {
                let state = if port.interface.is_up() { "" } else { ", whose link is down" };
                info!(event = "ready", "authenticating {identity} with 802.1X on {}{state}", port.interface.name);
            }
            (Self::Mobility(mobile), _) => {
                info!(event = "ready", "registering {identity} with the home agent at {}", mobile.node.agent().server)
            }
            (Self::Pana(_), Some(server)) => {
                info!(event = "ready", "authenticating {identity} with the agent at {server}")
            }
            (Self::Pana(connection), None) => {
                connection.sockets.announce();
                info!(event = "ready", "waiting for an agent to start a session for {identity}");
            }
        }
    }

    /// Begins a session.
    pub fn begin(&mut self, setup: &PacSetup) {
        match self {
            Self::Pana(connection) => connection.begin(setup, setup.identity.clone(), setup.credential.clone()),
            Self::Mobility(mobile) => mobile.node.register(Instant::now()),
            Self::Eapol(port) => port.begin(setup),
        }
    }

    /// It may be cancelled.
    pub async fn next(&mut self) -> SessionEvent {
        let connection = match self {
            Self::Pana(connection) => connection,
            Self::Mobility(mobile) => return mobile.next().await,
            Self::Eapol(port) => return next_at_port(port).await,
        };
        loop {
            return match connection.next().await {
                client::Output::Notification(text) => SessionEvent::Notification(text),
                client::Output::Pong => SessionEvent::Pong,
                client::Output::Ended(end) => SessionEvent::Ended(end.into()),
                client::Output::Authenticated(access) => {
                    let (method, keys, renewal, took) =
                        (access.method.keyword(), access.keys.clone(), access.renewal, access.took);
                    let description = access.description.clone();
                    SessionEvent::Authenticated(Box::new(Access {
                        method,
                        description,
                        keys,
                        renewal,
                        took,
                        via: Via::Pana(access),
                    }))
                }
                _ => continue,
            };
        }
    }

    pub fn ping(&mut self) -> Result<(), &'static str> {
        let Self::Pana(connection) = self else { return Err("only PANA has a ping") };
        connection.client.ping(Instant::now());
        Ok(())
    }

    pub fn reauthenticate(&mut self) {
        match self {
            Self::Pana(connection) => connection.client.reauthenticate(Instant::now()),
            Self::Mobility(mobile) => mobile.node.register(Instant::now()),
            Self::Eapol(port) => port.supplicant.start(Instant::now()),
        }
    }

    pub fn log_out(&mut self) {
        match self {
            Self::Pana(connection) => connection.client.log_out(Instant::now()),
            Self::Mobility(mobile) => mobile.node.leave(Instant::now()),
            Self::Eapol(port) => port.supplicant.log_off(),
        }
    }
}

async fn next_at_port(port: &mut Port) -> SessionEvent {
    loop {
        return match port.next().await {
            supplicant::Output::Notification(text) => SessionEvent::Notification(text),
            supplicant::Output::Ended(end) => SessionEvent::Ended(end.into()),
            supplicant::Output::Authenticated(access) => {
                let supplicant::Access { authenticator, method, description, keys, renewal, took, .. } = *access;
                let via = Via::Eapol {
                    interface: port.interface.name.clone(),
                    address: port.interface.address,
                    authenticator,
                };
                SessionEvent::Authenticated(Box::new(Access {
                    method: method.keyword(),
                    description,
                    keys,
                    renewal,
                    took,
                    via,
                }))
            }
            supplicant::Output::Send(_) | supplicant::Output::Deviation(..) => continue,
        };
    }
}
