//! What all the programs have in common at the command line: flags, exit statuses, and where output goes.

use std::io::Write;
use std::path::PathBuf;
use std::process::ExitCode;

use tokio::signal::unix::{SignalKind, signal};

use super::log;
use crate::config;
use crate::explain::printable;

/// How a program ends.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Exit {
    Success = 0,
    /// Rejected, or an expectation failed.
    Rejected = 1,
    /// Wrong usage or configuration.
    Usage = 2,
    NoAnswer = 3,
}

/// Why a program cannot go on.
#[derive(Debug, thiserror::Error)]
pub enum Failure {
    #[error(transparent)]
    File(#[from] config::Error),
    #[error("{1}")]
    Other(Exit, String),
}

impl Failure {
    pub fn usage(text: impl Into<String>) -> Self {
        Self::Other(Exit::Usage, text.into())
    }
}

/// The form of log lines.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, clap::ValueEnum)]
pub enum LogFormat {
    #[default]
    Text,
    /// One object a line.
    Json,
}

/// The flags that every program takes.
#[derive(Clone, Debug, clap::Args)]
#[command(next_help_heading = "Logging")]
pub struct Logging {
    /// Log warnings only
    #[arg(short, long, global = true, conflicts_with = "verbose")]
    pub quiet: bool,
    /// Log every message, decoded
    #[arg(short, long, global = true)]
    pub verbose: bool,
    /// Log a deviation of other equipment each time, and not only once for each peer
    #[arg(long, global = true)]
    pub every_deviation: bool,
    /// The form of log lines
    #[arg(long, global = true, value_enum, default_value_t, value_name = "FORMAT")]
    pub log_format: LogFormat,
}

/// The form of results.
#[derive(Clone, Copy, Debug, clap::Args)]
pub struct Results {
    /// Print results as JSON, one object a line
    #[arg(long, global = true)]
    pub json: bool,
}

impl Results {
    /// The result of `check`.
    pub fn valid(&self, file: &std::path::Path) -> Exit {
        let file = file.display().to_string();
        self.print(serde_json::json!({ "file": file, "valid": true }), &[format!("{file} is valid")]);
        Exit::Success
    }

    /// Prints a result in the form that was asked for. The text is escaped line by line.
    pub fn print(&self, object: serde_json::Value, lines: &[String]) {
        if self.json {
            print(object);
        } else {
            print(lines.iter().map(|line| printable(line)).collect::<Vec<_>>().join("\n"));
        }
    }
}

/// The flags of the programs that speak on the network.
#[derive(Clone, Debug, Default, clap::Args)]
#[command(next_help_heading = "Recording")]
pub struct Recording {
    /// Write every message to a pcapng file
    #[arg(long, global = true, value_name = "FILE")]
    pub capture: Option<PathBuf>,
    /// Append TLS secrets and EAP keys to a file, and show keys in verbose logs
    #[arg(long, global = true, value_name = "FILE")]
    pub keylog: Option<PathBuf>,
}

impl Recording {
    /// For a command that has nothing to record.
    pub fn forbid(&self) -> Result<(), Failure> {
        match self.capture.as_ref().or(self.keylog.as_ref()) {
            Some(_) => Err(Failure::usage("--capture and --keylog work only when the program itself is started")),
            None => Ok(()),
        }
    }
}

/// Sets up logging, runs a program on this thread, and reports how it ended.
pub fn run(logging: &Logging, program: impl Future<Output = Result<Exit, Failure>>) -> ExitCode {
    log::start(logging);
    raise_descriptor_limit();
    let outcome = match tokio::runtime::Builder::new_current_thread().enable_all().build() {
        Ok(runtime) => {
            let outcome = runtime.block_on(async {
                // With a handler, a write past `ulimit -f` fails like one to a full disk, and does not kill the process.
                let _handler = signal(SignalKind::from_raw(nix::libc::SIGXFSZ));
                program.await
            });
            // A name look-up that hangs must not hold up the exit.
            runtime.shutdown_background();
            outcome
        }
        Err(error) => Err(Failure::usage(format!("cannot start: {error}"))),
    };
    let exit = outcome.unwrap_or_else(|failure| {
        let _ = match (&failure, logging.log_format) {
            (_, LogFormat::Json) => {
                tracing::error!(event = "failure", "{failure}");
                Ok(())
            }
            (Failure::File(error), _) => log::StandardError.write_all(error.render().as_bytes()),
            (Failure::Other(_, text), _) => {
                log::StandardError.write_all(format!("error: {}\n", printable(text)).as_bytes())
            }
        };
        if let Failure::Other(exit, _) = failure { exit } else { Exit::Usage }
    });
    super::writer::drain_all();
    ExitCode::from(exit as u8)
}

/// Reads a flag's value into a type that cannot be zero.
pub fn at_least_one<T: std::str::FromStr>(text: &str) -> Result<T, &'static str> {
    text.parse().map_err(|_| "it must be a whole number, 1 or more")
}

/// Writes a result to standard output. A reader that has gone, as `head` does, is no error.
pub fn print(text: impl std::fmt::Display) {
    let _ = writeln!(std::io::stdout(), "{text}");
}

/// A time as a person would say it: `3.2 ms`, `1.50 s`, `1h 30m`.
pub fn duration(time: std::time::Duration) -> String {
    match time.as_secs() {
        0 => format!("{:.1} ms", time.as_secs_f64() * 1000.0),
        1..60 if time.subsec_millis() > 0 => format!("{:.2} s", time.as_secs_f64()),
        seconds => humantime::format_duration(std::time::Duration::from_secs(seconds)).to_string(),
    }
}

/// Lets the process open as many sockets as the system allows it.
fn raise_descriptor_limit() {
    use nix::sys::resource::{Resource, getrlimit, setrlimit};
    if let Ok((_, most)) = getrlimit(Resource::RLIMIT_NOFILE) {
        let _ = setrlimit(Resource::RLIMIT_NOFILE, most, most);
    }
}
