//! The NAS's main loop, its reloads, and its graceful shutdown.

use std::path::PathBuf;
use std::time::{Duration, Instant};

use panalab_common::config::{Error, Operation};
use panalab_common::ops::Observer;
use panalab_common::ops::cli::Failure;
use panalab_common::ops::control::Command;
use panalab_common::ops::next_state_id;
use panalab_common::ops::operator::{Call, Operator, report_reload};
use tracing::info;

use crate::config::{AgentSetup, NasRole, NasSetup};
use crate::front::Fronts;
use crate::session::Core;

/// How long clients and servers get to confirm the end of their sessions.
const SHUTDOWN_TIMEOUT: Duration = Duration::from_secs(2);
/// How many STRs may await their answers during a shutdown.
const ENDING_AT_ONCE: usize = 128;

struct Server {
    core: Core,
    file: PathBuf,
    observer: Observer,
    operation: Operation,
}

/// The operator has sent SIGINT or SIGTERM.
struct Stop;

pub async fn serve(
    mut setup: AgentSetup,
    operation: Operation,
    file: PathBuf,
    observer: Observer,
    mut operator: Operator,
) -> Result<(), Failure> {
    let (fronts, host) = (Fronts::open(&setup, &observer)?, setup.diameter.node.host.clone());
    operator.listen(&operation, &observer).await?;
    setup.diameter.state_id = Some(next_state_id(&operation).await);
    let mut server = Server { core: Core::start(fronts, setup, &observer).await?, file, observer, operation };
    info!(event = "ready", "{host} is ready");
    while server.turn(&mut operator, None).await.is_ok() {}
    // A second signal skips the rest of the graceful shutdown.
    let _ = server.shut_down(&mut operator).await;
    server.core.stop().await;
    Ok(())
}

impl Server {
    async fn shut_down(&mut self, operator: &mut Operator) -> Result<(), Stop> {
        let mut left = self.core.refuse_new_sessions();
        info!(event = "stopping", "stopping; sessions to end: {}", left.len());
        let mut deadline = Instant::now() + SHUTDOWN_TIMEOUT;
        loop {
            let now = Instant::now();
            let room = ENDING_AT_ONCE.saturating_sub(self.core.pending_requests(now));
            for id in left.split_off(left.len().saturating_sub(room)) {
                self.core.terminate(now, id);
                deadline = now + SHUTDOWN_TIMEOUT;
            }
            self.core.dispatch(now);
            let is_waiting = self.core.pending_requests(now) > 0;
            if deadline <= now || left.is_empty() && !is_waiting && !self.core.has_unconfirmed_ends() {
                break;
            }
            self.turn(operator, Some(if is_waiting || left.is_empty() { deadline } else { now })).await?;
        }
        // If the server has stalled, the clients are still told.
        left.into_iter().for_each(|id| self.core.terminate(Instant::now(), id));
        self.core.disconnect(Instant::now());
        self.core.dispatch(Instant::now());
        while !self.core.is_disconnected() {
            self.turn(operator, None).await?;
        }
        Ok(())
    }

    /// Waits for one thing to happen, or for `limit`, and acts on it.
    async fn turn(&mut self, operator: &mut Operator, limit: Option<Instant>) -> Result<(), Stop> {
        self.core.dispatch(Instant::now());
        tokio::select! {
            () = self.core.wait(limit) => {}
            call = operator.next() => match call {
                Call::Stop => return Err(Stop),
                Call::Measure(sender) => _ = sender.send(self.core.snapshot()),
                Call::Command(Command::Reload, responder) => report_reload(self.reload(), &responder),
                Call::Command(command, responder) => self.core.handle_control_command(Instant::now(), &command, &responder),
            },
        }
        self.core.dispatch(Instant::now());
        // The links' tasks share this thread, and a flood of datagrams must not starve them.
        tokio::task::consume_budget().await;
        Ok(())
    }

    fn reload(&mut self) -> Result<Vec<&'static str>, Error> {
        let NasSetup { role, operation, .. } = NasSetup::load(&self.file, &self.observer.tls_key_log())?;
        let NasRole::Agent(setup) = role else {
            return Err(Error::new(&self.file, "only a restart turns an agent into a relay"));
        };
        let mut unchanged = self.core.reconfigure(Instant::now(), *setup);
        unchanged.extend((operation != self.operation).then_some("[control] and [metrics]"));
        Ok(unchanged)
    }
}
