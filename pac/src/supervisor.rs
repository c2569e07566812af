//! Gets a session and keeps it: through renewals, through an agent that goes away, until we are told to stop.

use std::time::{Duration, Instant};

use panalab_common::Random;
use panalab_common::config::{PacSetup, Reconnect};
use panalab_common::ops::cli::{Exit, Failure, Results, duration};
use panalab_common::ops::control::{Command, Responder};
use panalab_common::ops::operator::{Call, Operator};
use panalab_common::ops::{Observer, log, sleep_until};
use rand::RngExt;
use serde_json::json;
use tracing::info;

use crate::hooks::Hooks;
use crate::link::Link;
use crate::outcome::{Access, SessionEnd, SessionEvent, Via, describe_access, print_access};

const LONGEST_BACKOFF: Duration = Duration::from_secs(120);

/// When we log out.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Ending {
    AtOnce,
    WhenAsked,
}

struct SessionSupervisor<'a> {
    setup: PacSetup,
    ending: Ending,
    results: Results,
    observer: &'a Observer,
    link: Link,
    hooks: Hooks,
    access: Option<Box<Access>>,
    has_had_access: bool,
    backoff: Duration,
    restart_at: Option<Instant>,
    /// Operators who wait for a pong, and for a renewal.
    pings: Vec<Responder>,
    renewals: Vec<Responder>,
}

pub async fn supervise(
    setup: PacSetup,
    ending: Ending,
    results: Results,
    observer: &Observer,
) -> Result<Exit, Failure> {
    log::never_wait();
    let mut operator = Operator::new()?;
    let mut link = Link::open(&setup, observer)?;
    link.begin(&setup);
    operator.listen(&setup.operation, observer).await?;
    link.announce(&setup);
    let (hooks, backoff) = (Hooks::new(setup.folder.clone()), setup.pana.retransmission.initial);
    let (access, restart_at, pings, renewals) = Default::default();
    let mut supervisor = SessionSupervisor {
        setup,
        ending,
        results,
        observer,
        link,
        hooks,
        access,
        has_had_access: false,
        backoff,
        restart_at,
        pings,
        renewals,
    };
    let exit = loop {
        let exit = tokio::select! {
            session_event = supervisor.link.next() => supervisor.take(session_event),
            () = sleep_until(supervisor.restart_at) => {
                supervisor.restart_at = None;
                supervisor.link.begin(&supervisor.setup);
                None
            }
            call = operator.next() => supervisor.handle_call(call),
        };
        if let Some(exit) = exit {
            break exit;
        }
    };
    supervisor.hooks.finish().await;
    Ok(exit)
}

impl SessionSupervisor<'_> {
    fn take(&mut self, session_event: SessionEvent) -> Option<Exit> {
        match session_event {
            SessionEvent::Notification(text) => {
                self.results
                    .print(json!({ "event": "notification", "message": text }), &[format!("The server says: {text}")]);
            }
            SessionEvent::Authenticated(access) => self.gain(access),
            SessionEvent::Pong => {
                self.pings.drain(..).for_each(|responder| responder.row(json!({ "result": "answered" })))
            }
            SessionEvent::Ended(end) => return self.lose(&end),
        }
        None
    }

    fn gain(&mut self, access: Box<Access>) {
        let identity = &self.setup.identity;
        let (session, protection) = match &access.via {
            Via::Pana(pana) => (pana.session.to_string(), pana.protection.as_ref()),
            Via::Eapol { address, .. } => (address.to_string(), None),
            Via::Mobility(binding) => {
                self.observer.key("MN_HA_KEY", binding.home, &binding.key);
                (binding.home.to_string(), None)
            }
        };
        if let Some(keys) = &access.keys {
            self.observer.key("MSK", &session, &keys.msk);
            self.observer.key("EMSK", &session, &keys.emsk);
        }
        protection
            .iter()
            .for_each(|(_, association)| self.observer.key("PANA_AUTH_KEY", &session, association.auth_key()));
        print_access(identity, &access, &self.results);
        self.renewals.drain(..).for_each(|responder| responder.row(json!({ "result": "authenticated" })));
        if !access.renewal {
            self.hooks.run(&self.setup.on_access, identity, &access, "");
        }
        (self.access, self.has_had_access, self.backoff) = (Some(access), true, self.setup.pana.retransmission.initial);
        if self.ending == Ending::AtOnce {
            self.link.log_out();
        }
    }

    fn lose(&mut self, end: &SessionEnd) -> Option<Exit> {
        if end.exit == Exit::Success && self.access.is_none() {
            return Some(self.interrupted());
        }
        end.print(&self.setup.identity, &self.results);
        self.pings
            .drain(..)
            .chain(self.renewals.drain(..))
            .for_each(|responder| responder.error(format!("the session ended: {}", end.reason)));
        self.access
            .take()
            .into_iter()
            .for_each(|access| self.hooks.run(&self.setup.on_end, &self.setup.identity, &access, end.reason));
        let again = match self.setup.reconnect {
            _ if self.ending == Ending::AtOnce => false,
            Reconnect::Always => true,
            Reconnect::Lost => self.has_had_access && end.is_lost,
            Reconnect::Never => false,
        };
        if !again {
            return Some(end.exit);
        }
        // Clients that lost the same agent should not all come back at one instant.
        let wait = self.backoff.mul_f64(Random::from_system().random_range(0.9..=1.1));
        info!(event = "reconnecting", wait_ms = wait.as_millis() as u64, "trying again in {}", duration(wait));
        (self.restart_at, self.backoff) = (Some(Instant::now() + wait), (self.backoff * 2).min(LONGEST_BACKOFF));
        None
    }

    /// We were stopped while we had no access.
    fn interrupted(&self) -> Exit {
        info!(event = "stopping", "stopped without a session");
        if self.has_had_access { Exit::Success } else { Exit::NoAnswer }
    }

    fn handle_call(&mut self, call: Call) -> Option<Exit> {
        match call {
            Call::Stop => return self.stop(),
            Call::Command(Command::Disconnect { .. }, responder) => {
                responder.row(json!({ "result": "started" }));
                return self.stop();
            }
            Call::Command(Command::Status, responder) => match &self.access {
                Some(access) => responder.row(describe_access(&self.setup.identity, access)),
                None => responder.error("there is no session now"),
            },
            // SIGHUP: a client has nothing to reload, and its terminal has most likely gone.
            Call::Command(Command::Reload, _) => return self.stop(),
            Call::Command(_, responder) if self.access.is_none() => responder.error("there is no session now"),
            Call::Command(Command::Ping { .. }, responder) => match self.link.ping() {
                Ok(()) => self.pings.push(responder),
                Err(text) => responder.error(text),
            },
            Call::Command(Command::Reauth { .. }, responder) => {
                self.renewals.push(responder);
                self.link.reauthenticate();
            }
            Call::Command(Command::Move { address }, responder) => match &mut self.link {
                Link::Mobility(mobile) => match mobile.move_to(address) {
                    Ok(()) => self.renewals.push(responder),
                    Err(failure) => responder.error(failure.to_string()),
                },
                _ => responder.error("only a mobile node can move"),
            },
            Call::Command(_, responder) => responder.error("a client does not take this command"),
            Call::Measure(_) => {}
        }
        None
    }

    fn stop(&mut self) -> Option<Exit> {
        self.ending = Ending::AtOnce;
        self.link.log_out();
        self.restart_at.map(|_| self.interrupted())
    }
}
