//! The user's commands for when access starts and ends. They run one at a time, in order, and without a shell.

use std::path::PathBuf;
use std::process::Stdio;
use std::time::Duration;

use panalab_common::config::client::PASSWORD_VARIABLE;
use tokio::process::Command;
use tokio::sync::mpsc;
use tokio::task::JoinHandle;
use tracing::warn;

use crate::outcome::{Access, Via};

const TIMEOUT: Duration = Duration::from_secs(30);

pub struct Hooks {
    queue: mpsc::UnboundedSender<Command>,
    runner: JoinHandle<()>,
    folder: PathBuf,
}

impl Hooks {
    pub fn new(folder: PathBuf) -> Self {
        let (queue, mut commands) = mpsc::unbounded_channel::<Command>();
        let runner = tokio::spawn(async move {
            while let Some(mut command) = commands.recv().await {
                let fault = match tokio::time::timeout(TIMEOUT, command.status()).await {
                    Ok(Ok(status)) if status.success() => continue,
                    Ok(Ok(status)) => format!("ended with {status}"),
                    Ok(Err(error)) => format!("cannot be run: {error}"),
                    Err(_) => format!("was killed after {} s", TIMEOUT.as_secs()),
                };
                warn!(event = "command-failed", "{} {fault}", command.as_std().get_program().display());
            }
        });
        Self { queue, runner, folder: std::path::absolute(&folder).unwrap_or(folder) }
    }

    /// `reason` is why access ended, and is empty when it starts.
    pub fn run(&self, words: &[String], identity: &str, access: &Access, reason: &str) {
        let Some((program, arguments)) = words.split_first() else { return };
        let mut command = Command::new(if program.contains('/') { self.folder.join(program) } else { program.into() });
        // Our standard output is for results.
        command
            .args(arguments)
            .current_dir(&self.folder)
            .stdin(Stdio::null())
            .stdout(std::io::stderr())
            .kill_on_drop(true);
        command.env_remove(PASSWORD_VARIABLE).envs([("PANA_IDENTITY", identity), ("PANA_REASON", reason)]);
        match &access.via {
            Via::Pana(access) => command.envs([
                ("PANA_SESSION", access.session.to_string()),
                ("PANA_AGENT", access.agent.to_string()),
                ("PANA_LIFETIME", access.lifetime.map(|time| time.as_secs().to_string()).unwrap_or_default()),
                ("PANA_RECONFIGURE_ADDRESS", u8::from(access.reconfigure_address).to_string()),
            ]),
            Via::Mobility(binding) => command
                .env("PANA_HOME_ADDRESS", binding.home.to_string())
                .env("PANA_AGENT", binding.agent.address.to_string()),
            Via::Eapol { interface, authenticator, .. } => {
                command.env("PANA_INTERFACE", interface).env("PANA_AGENT", authenticator.to_string())
            }
        };
        let _ = self.queue.send(command);
    }

    /// Waits for those that are still to run.
    pub async fn finish(self) {
        drop(self.queue);
        let _ = self.runner.await;
    }
}
