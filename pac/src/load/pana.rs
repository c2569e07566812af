//! Many PANA clients, each on a socket of its own.

use std::time::Instant;

use panalab_common::config::PacSetup;
use panalab_common::load::{self, Clients, Login, Plan, Success};
use panalab_common::net::pana::Connection;
use panalab_common::ops::Observer;
use panalab_common::ops::cli::Failure;
use tokio::task::JoinSet;

pub struct PanaClients<'a> {
    setup: PacSetup,
    plan: &'a Plan,
    observer: &'a Observer,
    running: JoinSet<(Box<Connection>, u64, load::Outcome)>,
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

    fn begin(&mut self, _now: Instant, Login { number, due, identity, credential }: Login) -> Result<(), Failure> {
        let mut connection = match self.idle.pop_front() {
            Some(connection) => connection,
            None => Box::new(Connection::open(&self.setup, self.observer)?),
        };
        connection.begin(&self.setup, identity, credential);
        let stays = self.plan.stay;
        self.running.spawn(async move {
            let outcome = match connection.log_in().await.map(|_| Success {
                latency: due.elapsed(),
                traffic: connection.traffic,
                logged_out: false,
            }) {
                Ok(success) if !stays => Ok(Success { logged_out: connection.log_out().await, ..success }),
                outcome => outcome,
            };
            (connection, number, outcome)
        });
        Ok(())
    }

    async fn advance(&mut self, record: &mut impl FnMut(u64, load::Outcome)) {
        let Some(first) = self.running.join_next().await else { return std::future::pending().await };
        for ended in std::iter::once(first).chain(std::iter::from_fn(|| self.running.try_join_next())) {
            let (connection, number, outcome) =
                ended.unwrap_or_else(|error| std::panic::resume_unwind(error.into_panic()));
            // After a failure the agent may still hold a login for this address, so it is not used again.
            self.idle.extend(outcome.is_ok().then_some(connection));
            record(number, outcome);
        }
    }
}
