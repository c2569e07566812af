//! The control socket, from both ends. A request is one line of JSON, and so is each row of its answer.

use std::fs::{self, File};
use std::io;
use std::net::{IpAddr, Ipv6Addr};
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileTypeExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader, BufWriter};
use tokio::net::{UnixListener, UnixStream};
use tokio::sync::mpsc;
use tokio::time::timeout;
use tracing::info;

use super::Tasks;
use super::cli::{Exit, Failure, Results};
use super::listening::accept_connections;
use super::operator::Call;
use super::table::Layout;
use super::watch::Watch;
use crate::config::attributes::{encode_assignments, split_assignment};
use crate::config::control_socket;
use crate::radius::{AttributeList, Dictionary};
use crate::refusal::{Reason, Refusal};

const UNANSWERED: &str = "unanswered";
const MAX_REQUEST: u64 = 64 << 10;
const TIMEOUT: Duration = Duration::from_secs(60);
/// The longest path that a socket address holds on every system.
const MAX_SOCKET_PATH: usize = 100;

/// What a running program can be asked. `who` is a user's name or a session's identifier.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(tag = "command", rename_all = "lowercase")]
#[non_exhaustive]
pub enum Command {
    Status,
    Peers,
    Sessions {
        who: Option<String>,
    },
    Reauth {
        who: String,
    },
    Disconnect {
        who: String,
    },
    /// With the names and the values of the attributes to send.
    Coa {
        who: String,
        attributes: Vec<(String, String)>,
    },
    Ping {
        who: String,
    },
    Initiate {
        address: String,
    },
    Visitors {
        who: Option<String>,
    },
    /// For a home agent that does its own signalling.
    Authorize {
        user: String,
        home_address: Ipv6Addr,
        care_of_address: IpAddr,
    },
    Move {
        address: IpAddr,
    },
    Reload,
    /// Streams the log events of one user until the control socket's client disconnects.
    Trace {
        who: String,
    },
    /// The store has been changed.
    Refresh,
}

/// The subcommands that `aaa` and `nas` share.
#[derive(Clone, Debug, clap::Subcommand)]
pub enum ServerCommand {
    /// Show the running server's name, uptime and counts
    Status,
    /// List its Diameter peers and RADIUS servers
    Peers,
    /// List its sessions
    Sessions {
        /// Only those of this user, or this one session
        who: Option<String>,
    },
    /// Make a user, or one session, authenticate again
    Reauth {
        /// A user's name, a session's identifier, or a station's MAC address
        who: String,
    },
    /// End a user's sessions, or one session
    Disconnect {
        /// A user's name, a session's identifier, or a station's MAC address
        who: String,
    },
    /// Send attributes to the access point of a user, or of one session, in a CoA-Request
    #[command(after_help = "To bounce a port of a Cisco switch: coa 00:11:22:aa:bb:cc \
        Cisco-AVPair=subscriber:command=bounce-host-port")]
    Coa {
        /// A user's name, a session's identifier, or a station's MAC address
        who: String,
        /// An attribute by its name, or vlan=NUMBER or vlan=NAME
        #[arg(required = true, value_name = "NAME=VALUE", value_parser = split_assignment)]
        attributes: Vec<(String, String)>,
    },
    /// Show the messages of one user, SIM card or station as they pass, decoded and without keys, until Ctrl-C
    Trace {
        /// A user's name, an IMSI, a MAC address, or a PANA client's IP address
        who: String,
    },
    /// Reload the configuration file, as SIGHUP does
    Reload,
}

impl From<ServerCommand> for Command {
    fn from(command: ServerCommand) -> Self {
        match command {
            ServerCommand::Status => Self::Status,
            ServerCommand::Peers => Self::Peers,
            ServerCommand::Sessions { who } => Self::Sessions { who },
            ServerCommand::Reauth { who } => Self::Reauth { who },
            ServerCommand::Disconnect { who } => Self::Disconnect { who },
            ServerCommand::Coa { who, attributes } => Self::Coa { who, attributes },
            ServerCommand::Trace { who } => Self::Trace { who },
            ServerCommand::Reload => Self::Reload,
        }
    }
}

#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
enum ResponseLine {
    Row(Value),
    Error(String),
    /// The command itself is wrong.
    Misuse(String),
}

/// Where the rows of one answer go. The answer ends when the last clone is dropped.
#[derive(Clone, Debug)]
pub struct Responder(mpsc::UnboundedSender<ResponseLine>);

impl Responder {
    pub fn nobody() -> Self {
        Self(mpsc::unbounded_channel().0)
    }

    pub fn row(&self, row: Value) {
        let _ = self.0.send(ResponseLine::Row(row));
    }

    /// A server has said no, or has not been able to say anything.
    pub fn refuse(&self, refusal: &Refusal) {
        let is_passing = matches!(
            refusal.reason,
            Reason::NoAnswer | Reason::PeerUnreachable | Reason::Overloaded | Reason::ServerError
        );
        self.row(
            json!({ "result": if is_passing { UNANSWERED } else { "rejected" }, "reason": refusal.reason.code() }),
        );
        self.error(refusal.to_string());
    }

    pub fn error(&self, text: impl Into<String>) {
        let _ = self.0.send(ResponseLine::Error(text.into()));
    }

    /// The attributes of [`Command::Coa`]. If one is wrong, the operator is told.
    pub fn attributes(&self, assignments: &[(String, String)], dictionary: &Dictionary) -> Option<AttributeList> {
        let report = |text: String| _ = self.0.send(ResponseLine::Misuse(text));
        let attributes = encode_assignments(dictionary, assignments).map_err(|fault| report(fault.to_string())).ok()?;
        let own = attributes.iter().find(|(kind, _)| kind.is_hop_by_hop()).map(|(kind, _)| kind);
        own.map(|kind| report(format!("{kind} cannot be given, because the server makes it")))
            .is_none()
            .then_some(attributes)
    }
}

/// A listening socket, removed when dropped.
pub(super) struct Socket(PathBuf);

impl Socket {
    pub fn listen(path: &Path, calls: mpsc::Sender<Call>, watch: Arc<Watch>, tasks: &Tasks) -> io::Result<Self> {
        let (short, _folder) = shorten(path)?;
        if fs::symlink_metadata(path).is_ok_and(|found| found.file_type().is_socket()) {
            if std::os::unix::net::UnixStream::connect(&short).is_ok() {
                return Err(io::Error::other("another process is listening on it"));
            }
            fs::remove_file(path)?;
        }
        let listener = UnixListener::bind(&short)?;
        let socket = Self(path.to_owned());
        fs::set_permissions(path, fs::Permissions::from_mode(0o600))?;
        let connections = tasks.clone();
        tasks.spawn(async move {
            let spawn = |(stream, _)| {
                let serving = serve(stream, calls.clone(), watch.clone());
                connections.spawn(async { _ = serving.await });
                std::future::ready(())
            };
            accept_connections("the control socket", || listener.accept(), spawn).await;
        });
        Ok(socket)
    }
}

impl Drop for Socket {
    fn drop(&mut self) {
        let _ = fs::remove_file(&self.0);
    }
}

async fn serve(mut stream: UnixStream, calls: mpsc::Sender<Call>, watch: Arc<Watch>) -> Option<()> {
    // The file's mode is set a moment after it is made, so the caller is checked as well.
    stream.peer_cred().ok().filter(|caller| [0, nix::unistd::geteuid().as_raw()].contains(&caller.uid()))?;
    let mut requests = BufReader::new((&mut stream).take(MAX_REQUEST)).lines();
    let request = timeout(TIMEOUT, requests.next_line()).await.ok()?.ok()??;
    let (sender, mut lines) = mpsc::unbounded_channel();
    match (serde_json::from_str(&request), Responder(sender)) {
        (Ok(Command::Trace { who }), responder) => match watch.trace(who) {
            Ok(rows) => return stream_rows(stream, rows).await,
            Err(text) => responder.error(text),
        },
        (Ok(command), responder) => calls.send(Call::Command(command, responder)).await.ok()?,
        (Err(error), responder) => responder.error(format!("the request is not understood: {error}")),
    }
    let answer = async {
        let mut stream = BufWriter::new(stream);
        while let Some(line) = lines.recv().await {
            stream.write_all(&line.encode()?).await.ok()?;
        }
        stream.flush().await.ok()
    };
    timeout(TIMEOUT, answer).await.ok()?
}

/// An empty row comes first, and tells the asker that nothing is missed from now on.
async fn stream_rows(mut stream: UnixStream, mut rows: mpsc::Receiver<Value>) -> Option<()> {
    let mut row = Value::Null;
    loop {
        stream.write_all(&ResponseLine::Row(row).encode()?).await.ok()?;
        row = tokio::select! {
            row = rows.recv() => row?,
            _ = stream.read_u8() => return None,
        };
    }
}

impl ResponseLine {
    fn encode(&self) -> Option<Vec<u8>> {
        Some(format!("{}\n", serde_json::to_string(self).ok()?).into())
    }
}

/// The answer of a running program.
#[derive(Debug, Default)]
pub struct Answer {
    pub rows: Vec<Value>,
    pub errors: Vec<String>,
    is_misuse: bool,
}

/// Asks the program behind a control socket.
pub async fn ask(path: &Path, command: &Command) -> Result<Answer, Failure> {
    let mut rows = Vec::new();
    let talk = timeout(TIMEOUT, talk(path, command, |row| rows.push(row))).await;
    let answer = talk.unwrap_or_else(|elapsed| Err(elapsed.into())).map_err(|error| unanswered(path, &error))?;
    Ok(Answer { rows, ..answer })
}

/// Hands each row to `take` as it comes, and returns the rest of the answer.
async fn talk(path: &Path, command: &Command, mut take: impl FnMut(Value)) -> io::Result<Answer> {
    let (short, _folder) = shorten(path)?;
    let mut stream = UnixStream::connect(short).await?;
    stream.write_all(format!("{}\n", serde_json::to_string(command)?).as_bytes()).await?;
    let (mut lines, mut answer) = (BufReader::new(stream).lines(), Answer::default());
    while let Some(line) = lines.next_line().await? {
        match serde_json::from_str(&line)? {
            ResponseLine::Row(row) => take(row),
            ResponseLine::Error(text) => answer.errors.push(text),
            ResponseLine::Misuse(text) => (answer.errors, answer.is_misuse) = (vec![text], true),
        }
    }
    Ok(answer)
}

/// Prints the messages of a trace until Ctrl-C, or until the server stops.
async fn follow(path: &Path, command: &Command, results: &Results) -> Result<Exit, Failure> {
    let print = |row: Value| {
        if row.is_null() {
            return info!(event = "ready", "tracing; Ctrl-C stops it");
        }
        let text = |name: &str| row[name].as_str().unwrap_or_default();
        let gap =
            row["dropped"].as_u64().filter(|count| *count > 0).map(|count| format!("({count} messages are left out)"));
        let headline = format!("{} {}", text("time").get(11..23).unwrap_or_default(), text("message"));
        let tree = text("tree").lines().map(|line| format!("{:15}{line}", ""));
        results.print(row.clone(), &Vec::from_iter(gap.into_iter().chain([headline]).chain(tree)));
    };
    let answer = tokio::select! {
        answer = talk(path, command, print) => answer.map_err(|error| unanswered(path, &error))?,
        _ = tokio::signal::ctrl_c() => Answer::default(),
    };
    if answer.errors.is_empty() {
        Ok(Exit::Success)
    } else {
        Err(Failure::Other(Exit::Rejected, answer.errors.join("; ")))
    }
}

fn unanswered(path: &Path, error: &io::Error) -> Failure {
    let hint = match error.kind() {
        io::ErrorKind::PermissionDenied => "only the user who started the program may use it",
        io::ErrorKind::TimedOut => {
            "the program runs, but has not finished its answer; the command may still take effect"
        }
        _ => "is the program running, and with this file? pac also needs a [control] table in it",
    };
    Failure::Other(Exit::NoAnswer, format!("no answer on the control socket {}: {error}; {hint}", path.display()))
}

/// Asks the program that runs with `file`, and prints its answer.
pub async fn run(file: &Path, command: Command, results: &Results) -> Result<Exit, Failure> {
    if matches!(command, Command::Trace { .. }) {
        return follow(&control_socket(file)?, &command, results).await;
    }
    let answer = ask(&control_socket(file)?, &command).await?;
    if answer.errors.is_empty() || !answer.rows.is_empty() {
        let layout = if matches!(command, Command::Status | Command::Reload) { Layout::List } else { Layout::Table };
        results.print_rows(&answer.rows, layout);
    }
    let exit = match command {
        Command::Reload => Exit::Usage,
        _ if answer.is_misuse => Exit::Usage,
        _ if answer.rows.iter().any(|row| row["result"] == UNANSWERED) => Exit::NoAnswer,
        _ => Exit::Rejected,
    };
    if answer.errors.is_empty() { Ok(Exit::Success) } else { Err(Failure::Other(exit, answer.errors.join("; "))) }
}

/// A path that fits a socket address. A long one goes through its open folder, which must be kept until it is used.
fn shorten(path: &Path) -> io::Result<(PathBuf, Option<File>)> {
    match path.parent().zip(path.file_name()) {
        Some((folder, name)) if path.as_os_str().len() > MAX_SOCKET_PATH => {
            let folder = File::open(folder)?;
            Ok((Path::new(&format!("/proc/self/fd/{}", folder.as_raw_fd())).join(name), Some(folder)))
        }
        _ => Ok((path.to_owned(), None)),
    }
}
