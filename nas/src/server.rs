//! The agent's life: serving, reloading, and ending its sessions and links in good order.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use panalab_common::runtime::config::{Error, NasRole, NasSetup, Operation};
use panalab_common::runtime::control::Command;
use panalab_common::runtime::operator::{Call, Operator, report_reload};
use panalab_common::runtime::{Observer, sleep_until};
use panalab_common::timers::earliest;
use tracing::info;

use crate::passthrough::Core;

/// How long clients and servers get to confirm the end of their sessions.
const FAREWELL: Duration = Duration::from_secs(2);
/// How many sessions are being ended at a time.
const ENDING_AT_ONCE: usize = 128;

pub struct Server {
    pub core: Core,
    pub file: PathBuf,
    pub observer: Observer,
    /// What a reload cannot change.
    pub fixed: (Vec<SocketAddr>, Operation),
}

/// The operator asked us to stop.
struct Stop;

impl Server {
    pub async fn run(mut self, mut operator: Operator) {
        info!(event = "ready", "{} is ready", self.core.backend.diameter.node.settings().host);
        while self.turn(&mut operator, None).await.is_ok() {}
        info!(event = "stopping", "stopping; sessions to end: {}", self.core.sessions.len());
        // A second signal cuts this short.
        let _ = self.wind_down(&mut operator).await;
    }

    async fn wind_down(&mut self, operator: &mut Operator) -> Result<(), Stop> {
        self.core.front.agent.refuse_new_sessions();
        let mut left: Vec<_> = self.core.sessions.keys().copied().collect();
        let mut patience = Instant::now() + FAREWELL;
        loop {
            let (now, pending) = (Instant::now(), self.core.backend.diameter.node.pending());
            for id in left.split_off(left.len().saturating_sub(ENDING_AT_ONCE.saturating_sub(pending))) {
                self.core.front.agent.terminate(now, id);
                patience = now + FAREWELL;
            }
            self.core.pump(now);
            let pending = self.core.backend.diameter.node.pending();
            if patience <= now || self.core.front.agent.active() + pending == 0 {
                break;
            }
            self.turn(operator, Some(if pending == 0 && !left.is_empty() { now } else { patience })).await?;
        }
        // If the server has stalled, the clients are still told.
        left.into_iter().for_each(|id| self.core.front.agent.terminate(Instant::now(), id));
        self.core.backend.diameter.node.disconnect(Instant::now());
        while !self.core.backend.diameter.node.is_disconnected() {
            self.turn(operator, None).await?;
        }
        Ok(())
    }

    /// Waits for one thing to happen, or for `limit`, and acts on it.
    async fn turn(&mut self, operator: &mut Operator, limit: Option<Instant>) -> Result<(), Stop> {
        let core = &mut self.core;
        core.pump(Instant::now());
        let deadline = earliest([core.front.agent.deadline(), core.backend.diameter.node.deadline(), limit]);
        tokio::select! {
            () = core.front.sockets.readable() => core.front.receive(),
            () = core.backend.diameter.wait() => {}
            () = sleep_until(deadline) => {
                core.front.agent.expire(Instant::now());
                core.backend.diameter.node.expire(Instant::now());
            }
            call = operator.next() => match call {
                Call::Stop => return Err(Stop),
                Call::Measure(sender) => _ = sender.send(core.snapshot()),
                Call::Command(Command::Reload, responder) => report_reload(self.reload(), &responder),
                Call::Command(command, responder) => core.obey(Instant::now(), &command, &responder),
            },
        }
        self.core.pump(Instant::now());
        // The links' tasks share this thread, and a flood of datagrams must not starve them.
        tokio::task::consume_budget().await;
        Ok(())
    }

    fn reload(&mut self) -> Result<Vec<&'static str>, Error> {
        let setup = NasSetup::load(&self.file, &self.observer)?;
        let NasRole::Agent { pana, diameter, default_realm } = setup.role else {
            return Err(Error::new(&self.file, "only a restart turns an agent into a relay"));
        };
        self.core.front.agent.reconfigure(pana);
        self.core.default_realm = default_realm;
        let mut unchanged = self.core.backend.diameter.reconfigure(Instant::now(), *diameter);
        unchanged.extend((setup.listen != self.fixed.0).then_some("pana.listen"));
        unchanged.extend((setup.operation != self.fixed.1).then_some("[control] and [metrics]"));
        Ok(unchanged)
    }
}
