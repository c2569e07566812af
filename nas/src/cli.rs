//! The command line.

use std::path::PathBuf;
use std::process::ExitCode;

use clap::Parser;
use panalab_common::net::udp::Sockets;
use panalab_common::ops::cli::{self, Exit, Failure, Logging, Recording, Results};
use panalab_common::ops::control::{self, ServerCommand};
use panalab_common::ops::manual::ManualCommand;
use panalab_common::ops::operator::Operator;
use panalab_common::ops::warn_of_unknown_hosts;
use panalab_common::ops::{Observer, Protocol, log};

use crate::config::{NasRole, NasSetup};
use crate::{relay, server};

/// A network access server. It passes EAP from PANA, 802.1X or RADIUS clients through to a Diameter or RADIUS server,
/// and handles the signalling of a Mobile IPv6 home agent.
///
/// Without a command, it runs the server until SIGINT or SIGTERM. SIGHUP reloads the configuration file.
#[derive(Parser)]
#[command(name = "nas", version)]
struct Arguments {
    /// The configuration file
    #[arg(short, long, global = true, default_value = "nas.toml")]
    file: PathBuf,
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
    /// Validate the configuration file and the files that it refers to, without starting the server
    Check,
    #[command(flatten)]
    Server(ServerCommand),
    /// Send a PANA ping, to check that a client still has its session
    Ping {
        /// A user name, a session identifier or a Session-Id
        who: String,
    },
    /// Start a PANA session with a client that waits for the NAS to initiate
    Initiate {
        /// The client's address and port
        address: String,
    },
    /// Ask the Diameter server to authorize a Mobile IPv6 binding, on behalf of an external home agent
    Authorize { user: String, home_address: std::net::Ipv6Addr, care_of_address: std::net::IpAddr },
    #[command(flatten)]
    Manual(ManualCommand),
}

/// Runs the program with the arguments of this process.
pub fn main() -> ExitCode {
    let arguments = Arguments::parse();
    cli::run(&arguments.logging.clone(), run(arguments))
}

async fn run(Arguments { file, command, results, recording, .. }: Arguments) -> Result<Exit, Failure> {
    if command.is_some() {
        recording.forbid()?;
    }
    let command = match command {
        None => return serve(file, &recording).await,
        Some(Command::Manual(command)) => return command.run::<Arguments>(),
        Some(Command::Check) => {
            if let NasRole::Agent(setup) = NasSetup::load(&file, &None)?.role {
                warn_of_unknown_hosts(setup.diameter.dialled().map(str::to_owned)).await;
            }
            return Ok(results.valid(&file));
        }
        Some(Command::Server(command)) => command.into(),
        Some(Command::Ping { who }) => control::Command::Ping { who },
        Some(Command::Authorize { user, home_address, care_of_address }) => {
            control::Command::Authorize { user, home_address, care_of_address }
        }
        Some(Command::Initiate { address }) => control::Command::Initiate { address },
    };
    control::run(&file, command, &results).await
}

async fn serve(file: PathBuf, recording: &Recording) -> Result<Exit, Failure> {
    log::never_wait();
    let mut operator = Operator::new()?;
    let observer = Observer::new(recording)?;
    let NasSetup { role, operation, .. } = NasSetup::load(&file, &observer.tls_key_log())?;
    match role {
        NasRole::Agent(setup) => server::serve(*setup, operation, file, observer, operator).await?,
        NasRole::Relay { listen, agent, tolerance } => {
            let sockets = Sockets::bind(Protocol::Pana, &listen, &observer)?;
            sockets.announce();
            operator.listen(&operation, &observer).await?;
            relay::serve(sockets, agent, tolerance, observer, operator).await;
        }
    }
    Ok(Exit::Success)
}
