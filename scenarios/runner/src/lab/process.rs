//! The processes of a run. None outlives the runner, however that ends.

use std::cell::Cell;
use std::ffi::OsString;
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::path::Path;
use std::process::{ExitCode, Stdio};
use std::rc::Rc;
use std::time::SystemTime;

use nix::sys::signal::{Signal, kill, killpg};
use nix::unistd::Pid;
use serde_json::{Value, json};
use tokio::io::{AsyncBufReadExt, AsyncRead, AsyncReadExt, BufReader};
use tokio::process::Command;

use super::endpoint::{Endpoint, Setup};
use super::journal::Entry;
use super::network::Network;
use crate::script::Script;

const NODE_FLAG: &str = "--as-node-of";
const MAX_LINE: u64 = 4 << 20;

/// Every node is started through the runner's own program. That asks the kernel to kill it when the runner dies, and
/// then becomes the node; asking between fork and exec would need unsafe code.
pub fn become_node() -> Option<ExitCode> {
    let mut arguments = std::env::args_os().skip(1);
    arguments.next().filter(|flag| flag == NODE_FLAG)?;
    let (runner, program) = (arguments.next()?, arguments.next()?);
    #[cfg(target_os = "linux")]
    let _ = nix::sys::prctl::set_pdeathsig(Signal::SIGKILL);
    if runner == OsString::from(nix::unistd::getppid().to_string()) {
        let error = std::process::Command::new(&program).args(arguments).exec();
        eprintln!("cannot run {}: {error}", program.display());
    }
    Some(ExitCode::from(127))
}

/// A command for a program, in a process group of its own.
pub fn command(program: impl AsRef<std::ffi::OsStr>, folder: &Path) -> std::io::Result<Command> {
    let mut command = Command::new(std::env::current_exe()?);
    command.args([NODE_FLAG, &std::process::id().to_string()]).arg(program).current_dir(folder).process_group(0);
    command
        .env_remove("PAC_PASSWORD")
        .stdin(Stdio::null())
        .stdout(Stdio::piped())
        .stderr(Stdio::piped())
        .kill_on_drop(true);
    Ok(command)
}

/// A running node. Dropping it kills its process group.
pub struct Process {
    body: Body,
    running: Rc<Cell<bool>>,
    /// The step that ends it expects that.
    pub may_exit: bool,
    pub started: SystemTime,
}

enum Body {
    System(Pid),
    /// A mock or a scripted client, which runs inside the runner.
    Scripted(Endpoint),
}

impl Process {
    pub async fn scripted(setup: Setup, script: &Rc<Script>, network: &Network) -> Result<Self, String> {
        let (started, running) = (SystemTime::now(), Rc::new(Cell::new(true)));
        let flag = running.clone();
        let endpoint = Endpoint::start(setup, script, network, move || flag.set(false)).await?;
        Ok(Self { body: Body::Scripted(endpoint), running, may_exit: false, started })
    }

    /// All that it writes goes into the journal, and then an `exited` event.
    pub fn spawn(mut command: Command, node: &str, network: &Network) -> std::io::Result<Self> {
        let started = SystemTime::now();
        let mut child = command.spawn()?;
        let id = Pid::from_raw(child.id().and_then(|id| id.try_into().ok()).ok_or(std::io::ErrorKind::NotFound)?);
        let running = Rc::new(Cell::new(true));
        let (node, network, flag) = (node.to_owned(), network.clone(), running.clone());
        tokio::task::spawn_local(async move {
            let (output, errors) = (child.stdout.take(), child.stderr.take());
            let waiting = async {
                let status = child.wait().await.ok();
                // What it started would hold its pipes open.
                let _ = killpg(id, Signal::SIGKILL);
                flag.set(false);
                status
            };
            let (status, ..) = tokio::join!(waiting, read(output, &node, &network), read(errors, &node, &network));
            let status = status.and_then(|status| status.code().or(status.signal().map(|signal| 128 + signal)));
            let fields = json!({ "event": "exited", "status": status, "message": format!("exited with status {}", status.unwrap_or(-1)) });
            network.note(Entry::new(&node, fields));
        });
        Ok(Self { body: Body::System(id), running, may_exit: false, started })
    }

    pub fn is_running(&self) -> bool {
        self.running.get()
    }

    pub fn endpoint(&self) -> Option<&Endpoint> {
        if let Body::Scripted(endpoint) = &self.body { Some(endpoint) } else { None }
    }

    pub fn signal(&self, signal: Signal) {
        match &self.body {
            _ if !self.is_running() => {}
            Body::System(id) => _ = kill(*id, signal),
            Body::Scripted(endpoint) if signal == Signal::SIGKILL => endpoint.kill(),
            Body::Scripted(endpoint) => endpoint.stop(),
        }
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        match &self.body {
            Body::System(id) if self.is_running() => _ = killpg(*id, Signal::SIGKILL),
            _ => self.signal(Signal::SIGKILL),
        }
    }
}

async fn read(stream: Option<impl AsyncRead + Unpin>, node: &str, network: &Network) {
    let Some(mut stream) = stream.map(BufReader::new) else { return };
    let mut line = Vec::new();
    while (&mut stream).take(MAX_LINE).read_until(b'\n', &mut line).await.is_ok_and(|length| length > 0) {
        let fields = serde_json::from_slice(&line).ok().filter(|fields: &Value| fields["event"].is_string());
        let fields = fields.unwrap_or_else(|| json!({ "message": String::from_utf8_lossy(&line).trim_end() }));
        network.note(Entry::new(node, fields));
        line.clear();
    }
}
