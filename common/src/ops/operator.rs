//! Everything by which an operator reaches a running program, as one stream of calls.

use tokio::signal::unix::{Signal, SignalKind, signal};
use tokio::sync::{mpsc, oneshot};
use tokio_util::sync::DropGuard;
use tracing::{info, warn};

use super::cli::Failure;
use super::control::{self, Command, Responder};
use super::metrics::{self, Snapshot};
use super::{Observer, Tasks};
use crate::config::Operation;

/// What the operator wants.
#[derive(Debug)]
pub enum Call {
    /// SIGINT or SIGTERM.
    Stop,
    /// From the control socket; SIGHUP is [`Command::Reload`] with nobody to answer.
    Command(Command, Responder),
    Measure(oneshot::Sender<Snapshot>),
}

/// Signals, the control socket and the metrics page.
pub struct Operator {
    signals: [Signal; 3],
    calls: mpsc::Receiver<Call>,
    sender: mpsc::Sender<Call>,
    socket: Option<control::Socket>,
    listeners: Tasks,
    _stop_listeners: DropGuard,
}

impl Operator {
    /// From here on, signals are calls and no longer end the process.
    pub fn new() -> Result<Self, Failure> {
        let watch = |kind| signal(kind).map_err(|error| Failure::usage(format!("cannot watch for signals: {error}")));
        let signals = [watch(SignalKind::interrupt())?, watch(SignalKind::terminate())?, watch(SignalKind::hangup())?];
        let (sender, calls) = mpsc::channel(16);
        let listeners = Tasks::default();
        Ok(Self { signals, calls, sender, socket: None, _stop_listeners: listeners.cancel_on_drop(), listeners })
    }

    pub async fn listen(&mut self, operation: &Operation, observer: &Observer) -> Result<(), Failure> {
        if let Some(path) = &operation.socket {
            match control::Socket::listen(path, self.sender.clone(), observer.watch.clone(), &self.listeners) {
                Ok(socket) => self.socket = Some(socket),
                Err(error) => {
                    let text = format!(
                        "cannot make the control socket {}: {error}; set `socket` under [control]",
                        path.display()
                    );
                    if operation.socket_is_required {
                        return Err(Failure::usage(text));
                    }
                    warn!(event = "no-control-socket", "{text}");
                }
            }
        }
        match operation.metrics {
            Some(address) => {
                metrics::listen(address, self.sender.clone(), observer.watch.clone(), &self.listeners).await
            }
            None => Ok(()),
        }
    }

    pub async fn next(&mut self) -> Call {
        let [interrupt, terminate, hangup] = &mut self.signals;
        tokio::select! {
            _ = interrupt.recv() => Call::Stop,
            _ = terminate.recv() => Call::Stop,
            _ = hangup.recv() => Call::Command(Command::Reload, Responder::nobody()),
            Some(call) = self.calls.recv() => call,
        }
    }
}

/// Tells the log and the operator how a reload went. `unchanged` names settings that only a restart applies.
pub fn report_reload<E: std::fmt::Display>(outcome: Result<Vec<&str>, E>, responder: &Responder) {
    match outcome {
        Ok(unchanged) => {
            if !unchanged.is_empty() {
                warn!(event = "restart-needed", "only a restart changes {}", unchanged.join(", "));
            }
            info!(event = "reloaded", "the settings were read again");
            responder.row(serde_json::json!({ "result": "reloaded", "restart_needed": unchanged }));
        }
        Err(error) => {
            warn!(event = "reload-failed", "the old settings stay: {error}");
            responder.error(format!("the old settings stay: {error}"));
        }
    }
}
