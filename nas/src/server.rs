//! The agent's life: serving, reloading, and ending its sessions and links in good order.

use std::path::PathBuf;
use std::time::{Duration, Instant};

use panalab_common::config::{Error, Operation};
use panalab_common::diameter::app::Origin;
use panalab_common::ops::cli::Failure;
use panalab_common::ops::control::Command;
use panalab_common::ops::operator::{Call, Operator, report_reload};
use panalab_common::ops::{Observer, sleep_until};
use panalab_common::timers::earliest;
use tracing::info;

use crate::backend::Backends;
use crate::charging::Charging;
use crate::config::{AgentSetup, NasRole, NasSetup};
use crate::enforce::Enforcer;
use crate::front::Fronts;
use crate::passthrough::Core;
use crate::vocabulary::Id;

/// How long clients and servers get to confirm the end of their sessions.
const SHUTDOWN_TIMEOUT: Duration = Duration::from_secs(2);
/// How many sessions are being ended at a time.
const ENDING_AT_ONCE: usize = 128;

struct Server {
    core: Core,
    file: PathBuf,
    observer: Observer,
    operation: Operation,
}

/// The operator asked us to stop.
struct Stop;

pub async fn serve(
    setup: AgentSetup,
    operation: Operation,
    file: PathBuf,
    observer: Observer,
    mut operator: Operator,
) -> Result<(), Failure> {
    let fronts = Fronts::open(&setup, &observer)?;
    operator.listen(&operation).await?;
    let backends = Backends::start(&setup, &observer).await?;
    let charging = Charging::start(Instant::now(), setup.charging, Origin::of(&setup.diameter.node))?;
    // Last, so that a NAS that cannot start leaves the table of one that is running alone.
    let pana = fronts.pana.iter().flat_map(|front| front.listener.sockets.addresses()).collect();
    let enforcer = match setup.enforcement {
        Some(enforcement) => Some(Enforcer::start(enforcement, pana).await?),
        None => None,
    };
    let core = Core::new(fronts, backends, enforcer, charging, setup.default_realm, setup.tolerance, &observer);
    let mut server = Server { core, file, observer, operation };
    info!(event = "ready", "{} is ready", setup.diameter.node.host);
    while server.turn(&mut operator, None).await.is_ok() {}
    info!(event = "stopping", "stopping; sessions to end: {}", server.core.sessions.len());
    // A second signal cuts this short.
    let _ = server.wind_down(&mut operator).await;
    if let Some(enforcer) = server.core.enforcer {
        enforcer.stop().await;
    }
    Ok(())
}

impl Server {
    async fn wind_down(&mut self, operator: &mut Operator) -> Result<(), Stop> {
        self.core.fronts.each(|front| front.refuse_new_sessions());
        let mut left: Vec<_> = self.core.sessions.keys().copied().collect();
        let mut patience = Instant::now() + SHUTDOWN_TIMEOUT;
        loop {
            let (now, pending) = (Instant::now(), self.core.backends.pending());
            for id in left.split_off(left.len().saturating_sub(ENDING_AT_ONCE.saturating_sub(pending))) {
                self.terminate(now, id);
                patience = now + SHUTDOWN_TIMEOUT;
            }
            self.core.pump(now);
            let pending = self.core.backends.pending() + usize::from(self.core.charging.is_busy(now));
            let unconfirmed = self.core.fronts.pana.as_ref().map_or(0, |front| front.agent.active())
                + usize::from(self.core.enforcer.as_ref().is_some_and(Enforcer::is_busy));
            if patience <= now || left.len() + unconfirmed + pending == 0 {
                break;
            }
            self.turn(operator, Some(if pending == 0 && !left.is_empty() { now } else { patience })).await?;
        }
        // If the server has stalled, the clients are still told.
        left.into_iter().for_each(|id| self.terminate(Instant::now(), id));
        self.core.backends.diameter.links.node.disconnect(Instant::now());
        self.core.pump(Instant::now());
        while !self.core.backends.diameter.links.node.is_disconnected() || self.core.charging.is_writing() {
            self.turn(operator, None).await?;
        }
        Ok(())
    }

    fn terminate(&mut self, now: Instant, id: Id) {
        self.core.fronts.with(id, |front, number| front.terminate(now, number));
    }

    /// Waits for one thing to happen, or for `limit`, and acts on it.
    async fn turn(&mut self, operator: &mut Operator, limit: Option<Instant>) -> Result<(), Stop> {
        let core = &mut self.core;
        core.pump(Instant::now());
        let deadline = earliest(core.fronts.all().map(|front| front.deadline()).chain([
            core.backends.deadline(),
            core.charging.deadline(),
            limit,
        ]));
        let Backends { diameter, radius, dynamic, .. } = &mut core.backends;
        tokio::select! {
            () = core.fronts.readable() => core.fronts.each(|front| front.receive()),
            () = diameter.links.wait() => {}
            () = radius.client.sockets.readable() => radius.client.receive(Instant::now()),
            () = dynamic.sockets.readable() => dynamic.receive(Instant::now(), &radius.setup),
            () = core.charging.spool.wait() => {}
            Some(report) = async { core.enforcer.as_mut()?.report().await } => {
                core.take_enforcement(Instant::now(), report);
            }
            () = sleep_until(deadline) => {
                core.fronts.each(|front| front.expire(Instant::now()));
                core.backends.expire(Instant::now());
                core.charging.expire(Instant::now());
            }
            call = operator.next() => match call {
                Call::Stop => return Err(Stop),
                Call::Measure(sender) => _ = sender.send(core.snapshot()),
                Call::Command(Command::Reload, responder) => report_reload(self.reload(), &responder),
                Call::Command(command, responder) => core.handle_control_command(Instant::now(), &command, &responder),
            },
        }
        self.core.pump(Instant::now());
        // The links' tasks share this thread, and a flood of datagrams must not starve them.
        tokio::task::consume_budget().await;
        Ok(())
    }

    fn reload(&mut self) -> Result<Vec<&'static str>, Error> {
        let NasSetup { role, operation, .. } = NasSetup::load(&self.file, &self.observer.tls_key_log())?;
        let NasRole::Agent(setup) = role else {
            return Err(Error::new(&self.file, "only a restart turns an agent into a relay"));
        };
        let core = &mut self.core;
        let mut unchanged =
            [core.backends.reconfigure(Instant::now(), &setup), core.fronts.reconfigure(&setup)].concat();
        unchanged.extend(
            (core.enforcer.as_ref().map(|enforcer| &enforcer.setup) != setup.enforcement.as_ref())
                .then_some("[enforce]"),
        );
        unchanged.extend((operation != self.operation).then_some("[control] and [metrics]"));
        unchanged.extend((setup.charging.spool != *core.charging.spool.location()).then_some("accounting.spool"));
        (core.default_realm, core.tolerance, core.charging.setup) =
            (setup.default_realm, setup.tolerance, setup.charging);
        Ok(unchanged)
    }
}
