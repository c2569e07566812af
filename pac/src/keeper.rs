//! Gets a session and keeps it: through renewals, through an agent that goes away, until we are told to stop.

use std::time::{Duration, Instant};

use panalab_common::pana::client::{Access, End, Output};
use panalab_common::runtime::cli::{Exit, Failure, Results, duration};
use panalab_common::runtime::config::{PacSetup, Reconnect};
use panalab_common::runtime::control::{Command, Responder};
use panalab_common::runtime::operator::{Call, Operator};
use panalab_common::runtime::{Observer, random, sleep_until};
use rand::RngExt;
use serde_json::json;
use tracing::info;

use crate::connection::Connection;
use crate::hooks::Hooks;
use crate::outcome::{Farewell, describe_access, print_access};

const LONGEST_BACKOFF: Duration = Duration::from_secs(120);

/// When we log out.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Ending {
    AtOnce,
    WhenAsked,
}

struct Keeper<'a> {
    setup: PacSetup,
    ending: Ending,
    results: Results,
    observer: &'a Observer,
    connection: Connection,
    hooks: Hooks,
    access: Option<Box<Access>>,
    has_had_access: bool,
    backoff: Duration,
    restart_at: Option<Instant>,
    /// Operators who wait for a pong, and for a renewal.
    pings: Vec<Responder>,
    renewals: Vec<Responder>,
}

pub async fn keep(setup: PacSetup, ending: Ending, results: Results, observer: &Observer) -> Result<Exit, Failure> {
    let mut operator = Operator::new()?;
    let mut connection = Connection::open(&setup, observer)?;
    connection.begin(&setup, setup.identity.clone(), setup.credential.clone());
    operator.listen(&setup.operation).await?;
    match setup.server {
        Some(server) => info!(event = "ready", "authenticating {} with the agent at {server}", setup.identity),
        None => {
            connection.sockets.announce();
            info!(event = "ready", "waiting for an agent to start a session for {}", setup.identity);
        }
    }
    let (hooks, backoff) = (Hooks::new(setup.folder.clone()), setup.pana.retransmission.initial);
    let (access, restart_at, pings, renewals) = Default::default();
    let mut keeper = Keeper {
        setup,
        ending,
        results,
        observer,
        connection,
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
            output = keeper.connection.next() => keeper.take(output),
            () = sleep_until(keeper.restart_at) => {
                keeper.restart_at = None;
                keeper.connection.begin(&keeper.setup, keeper.setup.identity.clone(), keeper.setup.credential.clone());
                None
            }
            call = operator.next() => keeper.obey(call),
        };
        if let Some(exit) = exit {
            break exit;
        }
    };
    keeper.hooks.finish().await;
    Ok(exit)
}

impl Keeper<'_> {
    fn take(&mut self, output: Output) -> Option<Exit> {
        match output {
            Output::Notification(text) => {
                self.results
                    .print(json!({ "event": "notification", "message": text }), &[format!("The server says: {text}")]);
            }
            Output::Authenticated(access) => self.gain(access),
            Output::Pong => self.pings.drain(..).for_each(|responder| responder.row(json!({ "result": "answered" }))),
            Output::Ended(end) => return self.lose(&end),
            Output::Send(..) => {}
        }
        None
    }

    fn gain(&mut self, access: Box<Access>) {
        let identity = &self.setup.identity;
        if let Some(keys) = &access.keys {
            self.observer.key("MSK", access.session, &keys.msk);
            self.observer.key("EMSK", access.session, &keys.emsk);
        }
        access
            .protection
            .iter()
            .for_each(|(_, association)| self.observer.key("PANA_AUTH_KEY", access.session, association.auth_key()));
        print_access(identity, &access, &self.results);
        self.renewals.drain(..).for_each(|responder| responder.row(json!({ "result": "authenticated" })));
        if !access.renewal {
            self.hooks.run(&self.setup.on_access, identity, &access, "");
        }
        (self.access, self.has_had_access, self.backoff) = (Some(access), true, self.setup.pana.retransmission.initial);
        if self.ending == Ending::AtOnce {
            self.connection.client.log_out(Instant::now());
        }
    }

    fn lose(&mut self, end: &End) -> Option<Exit> {
        if *end == End::LoggedOut && self.access.is_none() {
            return Some(self.interrupted());
        }
        let farewell = Farewell::from(end);
        farewell.print(&self.setup.identity, &self.results);
        self.pings
            .drain(..)
            .chain(self.renewals.drain(..))
            .for_each(|responder| responder.error(format!("the session ended: {}", farewell.reason)));
        self.access
            .take()
            .into_iter()
            .for_each(|access| self.hooks.run(&self.setup.on_end, &self.setup.identity, &access, farewell.reason));
        let again = match self.setup.reconnect {
            _ if self.ending == Ending::AtOnce => false,
            Reconnect::Always => true,
            Reconnect::Lost => self.has_had_access && matches!(end, End::Silent(_) | End::Expired | End::Unserved(_)),
            Reconnect::Never => false,
        };
        if !again {
            return Some(farewell.exit);
        }
        // Clients that lost the same agent should not all come back at one instant.
        let wait = self.backoff.mul_f64(random().random_range(0.9..=1.1));
        info!(event = "reconnecting", wait_ms = wait.as_millis() as u64, "trying again in {}", duration(wait));
        (self.restart_at, self.backoff) = (Some(Instant::now() + wait), (self.backoff * 2).min(LONGEST_BACKOFF));
        None
    }

    /// We were stopped while we had no access.
    fn interrupted(&self) -> Exit {
        info!(event = "stopping", "stopped without a session");
        if self.has_had_access { Exit::Success } else { Exit::NoAnswer }
    }

    fn obey(&mut self, call: Call) -> Option<Exit> {
        let (now, client) = (Instant::now(), &mut self.connection.client);
        match call {
            Call::Stop => return self.stop(),
            Call::Command(Command::Disconnect { .. }, responder) => {
                responder.row(json!({ "result": "logging out" }));
                return self.stop();
            }
            Call::Command(Command::Status, responder) => match &self.access {
                Some(access) => responder.row(describe_access(&self.setup.identity, access)),
                None => responder.error("there is no session now"),
            },
            // SIGHUP: a client has nothing to reload, and its terminal has most likely gone.
            Call::Command(Command::Reload, _) => return self.stop(),
            Call::Command(_, responder) if self.access.is_none() => responder.error("there is no session now"),
            Call::Command(Command::Ping { .. }, responder) => {
                self.pings.push(responder);
                client.ping(now);
            }
            Call::Command(Command::Reauth { .. }, responder) => {
                self.renewals.push(responder);
                client.reauthenticate(now);
            }
            Call::Command(_, responder) => responder.error("a client does not take this command"),
            Call::Measure(_) => {}
        }
        None
    }

    fn stop(&mut self) -> Option<Exit> {
        self.ending = Ending::AtOnce;
        self.connection.client.log_out(Instant::now());
        self.restart_at.map(|_| self.interrupted())
    }
}
