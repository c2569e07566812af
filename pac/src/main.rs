//! `pac`: a PANA client.

mod connection;
mod hooks;
mod keeper;
mod load;
mod outcome;

use std::io::IsTerminal;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use clap::{CommandFactory, Parser};
use panalab_common::runtime::cli::{self, Exit, Failure, Logging, Recording, Results};
use panalab_common::runtime::config::{Credential, Overrides, PacSetup, resolve};
use panalab_common::runtime::{Observer, control};
use panalab_common::secret::Secret;

const DEFAULT_FILE: &str = "pac.toml";
const PASSWORD_VARIABLE: &str = "PAC_PASSWORD";

/// A PANA client.
///
/// Without a command it authenticates, and keeps the session until SIGINT or SIGTERM.
#[derive(Parser)]
#[command(
    name = "pac",
    version,
    after_help = "The password comes from the first of: -P, --password-file, the file, \
    the variable PAC_PASSWORD, a prompt.\nExit status: 0 success, 1 rejected, 2 wrong usage or file, 3 no answer."
)]
struct Arguments {
    /// The configuration file [default: pac.toml, if there is one]
    #[arg(short, long, global = true)]
    file: Option<PathBuf>,
    /// Who we say we are: user@realm
    #[arg(short = 'U', long, global = true)]
    identity: Option<String>,
    /// Use EAP-MD5 with this password. Other users of the machine can see it
    #[arg(short = 'P', long, global = true, allow_hyphen_values = true)]
    password: Option<String>,
    /// Use EAP-MD5 with the password on the first line of this file
    #[arg(long, global = true, value_name = "FILE", conflicts_with = "password")]
    password_file: Option<PathBuf>,
    /// The agent's address and port [default: 127.0.0.1:10716]
    #[arg(short, long, global = true, value_name = "ADDRESS", value_parser = resolve)]
    server: Option<SocketAddr>,
    /// Log out as soon as access is granted
    #[arg(long)]
    once: bool,
    #[command(subcommand)]
    command: Option<Command>,
    #[command(flatten)]
    results: Results,
    #[command(flatten)]
    logging: Logging,
    #[command(flatten)]
    recording: Recording,
}

#[derive(clap::Subcommand)]
enum Command {
    /// Validate the file and all that it names, and start nothing
    Check,
    /// Log many clients in and out, and count the outcomes
    Load(load::Plan),
    /// Show the session of a running client, whose file has a [control] table
    Status,
    /// Make it ping its agent
    Ping,
    /// Make it authenticate again
    Reauth,
    /// Make it log out and end
    Logout,
}

fn main() -> ExitCode {
    let arguments = Arguments::parse();
    cli::run(&arguments.logging.clone(), run(arguments))
}

async fn run(mut arguments: Arguments) -> Result<Exit, Failure> {
    let (results, who) = (arguments.results, String::new());
    let file = arguments.file.clone().unwrap_or_else(|| DEFAULT_FILE.into());
    let command = match arguments.command.take() {
        None => {
            let ending = if arguments.once { keeper::Ending::AtOnce } else { keeper::Ending::WhenAsked };
            let (setup, observer) = prepare(arguments)?;
            return keeper::keep(setup, ending, results, &observer).await;
        }
        Some(Command::Load(plan)) => {
            let (setup, observer) = prepare(arguments)?;
            return load::run(setup, &plan, results, &observer).await;
        }
        Some(Command::Check) => {
            PacSetup::load(Some(&file), overrides(arguments), &Observer::default())?;
            return Ok(results.valid(&file));
        }
        Some(Command::Status) => control::Command::Status,
        Some(Command::Ping) => control::Command::Ping { who },
        Some(Command::Reauth) => control::Command::Reauth { who },
        Some(Command::Logout) => control::Command::Disconnect { who },
    };
    control::run(&file, command, &results).await
}

fn prepare(arguments: Arguments) -> Result<(PacSetup, Observer), Failure> {
    let file = arguments.file.clone().or_else(|| Path::new(DEFAULT_FILE).exists().then(|| DEFAULT_FILE.into()));
    if file.is_none() && arguments.identity.is_none() {
        let text = format!("there is no {DEFAULT_FILE} here; name a file with -f, or a user with -U");
        Arguments::command().error(clap::error::ErrorKind::MissingRequiredArgument, text).exit();
    }
    let observer = Observer::new(&arguments.recording)?;
    let mut setup = PacSetup::load(file.as_deref(), overrides(arguments), &observer)?;
    match &mut setup.credential {
        Credential::Md5(password @ None) => *password = Some(ask_for_password(&setup.identity)?),
        Credential::Tls { server_name: None, .. } => {
            tracing::warn!(
                event = "no-server-name",
                "[eap.tls] has no `server_name`, so any server of that CA is trusted"
            );
        }
        _ => {}
    }
    Ok((setup, observer))
}

fn overrides(arguments: Arguments) -> Overrides {
    let mut overrides = Overrides::default();
    (overrides.identity, overrides.server) = (arguments.identity, arguments.server);
    (overrides.password, overrides.password_file) = (arguments.password.map(Secret::from), arguments.password_file);
    overrides
}

fn ask_for_password(identity: &str) -> Result<Secret, Failure> {
    if let Some(password) = std::env::var_os(PASSWORD_VARIABLE) {
        return Ok(Secret::new(password.as_encoded_bytes()));
    }
    if !std::io::stdin().is_terminal() {
        return Err(Failure::usage(format!(
            "EAP-MD5 needs a password: give -P, --password-file or {PASSWORD_VARIABLE}, or put `password` in the file"
        )));
    }
    let typed = rpassword::prompt_password(format!("Password for {}: ", panalab_common::explain::printable(identity)));
    typed.map(Secret::from).map_err(|error| Failure::usage(format!("cannot read the password: {error}")))
}
