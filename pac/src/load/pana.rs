//! Many PANA clients, each on a socket of its own.

use std::time::Instant;

use panalab_common::config::PacSetup;
use panalab_common::load::{Clients, Login, Plan, Success, Tally};
use panalab_common::ops::Observer;
use panalab_common::ops::cli::Failure;
use panalab_common::pana::client::{End, Output};
use panalab_common::refusal::{Reason, Refusal};
use tokio::task::JoinSet;

use crate::connection::Connection;

pub struct PanaClients<'a> {
    setup: PacSetup,
    plan: &'a Plan,
    observer: &'a Observer,
    running: JoinSet<(Box<Connection>, Result<Success, Refusal>)>,
    idle: std::collections::VecDeque<Box<Connection>>,
}

impl<'a> PanaClients<'a> {
    pub fn new(mut setup: PacSetup, plan: &'a Plan, observer: &'a Observer) -> Result<Self, Failure> {
        if setup.server.is_none() {
            return Err(Failure::usage("a load needs the agent's address: give -s, or remove `initiate = false`"));
        }
        setup.bind.set_port(0);
        Ok(Self { setup, plan, observer, running: JoinSet::new(), idle: Default::default() })
    }
}

impl Clients for PanaClients<'_> {
    const PROTOCOL: &'static str = "pana";

    fn begin(&mut self, _now: Instant, Login { due, identity, credential }: Login) -> Result<(), Failure> {
        let mut connection = match self.idle.pop_front() {
            Some(connection) => connection,
            None => Box::new(Connection::open(&self.setup, self.observer)?),
        };
        connection.begin(&self.setup, identity, credential);
        let stays = self.plan.stay;
        self.running.spawn(async move {
            let outcome = match log_in(&mut connection, due).await {
                Ok(success) if !stays => Ok(Success { logged_out: log_out(&mut connection).await, ..success }),
                outcome => outcome,
            };
            (connection, outcome)
        });
        Ok(())
    }

    async fn advance(&mut self, tally: &mut Tally) {
        let Some(first) = self.running.join_next().await else { return std::future::pending().await };
        for ended in std::iter::once(first).chain(std::iter::from_fn(|| self.running.try_join_next())) {
            let (connection, outcome) = ended.unwrap_or_else(|error| std::panic::resume_unwind(error.into_panic()));
            // After a failure the agent may still hold a login for this address, so it is not used again.
            self.idle.extend(outcome.is_ok().then_some(connection));
            tally.record(outcome);
        }
    }
}

async fn log_in(connection: &mut Connection, due: Instant) -> Result<Success, Refusal> {
    loop {
        return match connection.next().await {
            Output::Authenticated(_) => {
                Ok(Success { latency: due.elapsed(), traffic: connection.traffic, logged_out: false })
            }
            Output::Ended(End::Rejected(refusal) | End::Unserved(refusal) | End::Silent(refusal)) => Err(refusal),
            Output::Ended(_) => Err(Reason::Disconnected.because("the session ended before it had access")),
            _ => continue,
        };
    }
}

/// Says whether the agent confirmed it.
async fn log_out(connection: &mut Connection) -> bool {
    connection.client.log_out(Instant::now());
    loop {
        if let Output::Ended(end) = connection.next().await {
            return end == End::LoggedOut;
        }
    }
}
