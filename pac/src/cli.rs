//! The command line.

use std::net::SocketAddr;
use std::process::ExitCode;

use clap::{CommandFactory, Parser};
use panalab_common::config::{Overrides, PacSetup, resolve, resolve_with_port};
use panalab_common::diameter;
use panalab_common::load::{Plan, Users};
use panalab_common::ops::cli::{self, Exit, Failure, Logging, Recording, Results};
use panalab_common::ops::diameter_flags::DiameterFlags;
use panalab_common::ops::manual::ManualCommand;
use panalab_common::ops::radius_flags::{RadiusFlags, TlsFiles};
use panalab_common::ops::user_flags::{DEFAULT_FILE, UserFlags};
use panalab_common::ops::{Observer, control};

use crate::direct::Server;
use crate::{load, supervisor};

/// A PANA client, an 802.1X supplicant, and a Mobile IPv6 node.
///
/// Without a command it authenticates, and keeps the session until SIGINT or SIGTERM. With --radius, --radsec or
/// --diameter it is its own NAS, and ends with the server's answer.
#[derive(Parser)]
#[command(
    name = "pac",
    version,
    after_help = "The password comes from the first of: -P, --password-file, the file, \
    the variable PAC_PASSWORD, a prompt.\nExit status: 0 success, 1 rejected, 2 wrong usage or file, 3 no answer."
)]
struct Arguments {
    #[command(flatten)]
    user: UserFlags,
    /// The agent's address and port [default: 127.0.0.1:10716]
    #[arg(short, long, global = true, value_name = "ADDRESS", value_parser = resolve)]
    server: Option<SocketAddr>,
    /// Use 802.1X on this Ethernet interface, in place of PANA
    #[arg(short, long, global = true, value_name = "NAME", conflicts_with = "server")]
    interface: Option<String>,
    /// Log out as soon as access is granted
    #[arg(long)]
    once: bool,
    #[command(flatten)]
    radius: RadiusFlags,
    /// A Diameter server, at which we are a NAS or a gateway [default port: 3868]
    #[arg(long, global = true, value_name = "HOST[:PORT]", conflicts_with_all = ["radius", "radsec"], value_parser = |text: &str| resolve_with_port(text, diameter::PORT))]
    diameter: Option<SocketAddr>,
    #[command(flatten)]
    diameter_flags: DiameterFlags,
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
    /// Validate the configuration file and the files that it refers to, without logging in
    Check,
    /// Log many clients in and out, and report the rate, the latency and the failures
    Load(Plan),
    /// Show the session of a running client, whose file has a [control] table
    Status,
    /// Make it ping its agent
    Ping,
    /// Make it authenticate again
    Reauth,
    /// Make a mobile node hand over to another of this machine's addresses
    Move { care_of_address: std::net::IpAddr },
    /// Make it log out and end
    Logout,
    #[command(flatten)]
    Manual(ManualCommand),
}

/// Runs the program with the arguments of this process.
pub fn main() -> ExitCode {
    let arguments = Arguments::parse();
    cli::run(&arguments.logging.clone(), run(arguments))
}

async fn run(mut arguments: Arguments) -> Result<Exit, Failure> {
    let (results, who) = (arguments.results, String::new());
    let file = arguments.user.file.clone().unwrap_or_else(|| DEFAULT_FILE.into());
    if !matches!(arguments.command, None | Some(Command::Load(_))) {
        arguments.recording.forbid()?;
    }
    let of_diameter = arguments.diameter.map(|server| Server::Diameter(server, arguments.diameter_flags.clone()));
    let target = arguments.radius.target(TlsFiles::default())?.map(Server::Radius).or(of_diameter);
    if let Some(flag) = arguments.diameter_flags.first_given().filter(|_| arguments.diameter.is_none()) {
        return Err(Failure::usage(format!(
            "{flag} needs --diameter; over PANA and 802.1X, the file of the NAS decides"
        )));
    } else if target.is_some() && (arguments.server.is_some() || arguments.interface.is_some()) {
        return Err(Failure::usage("the server is asked directly, so --server and --interface have no use"));
    }
    let command = match arguments.command.take() {
        None => {
            let ending = if arguments.once { supervisor::Ending::AtOnce } else { supervisor::Ending::WhenAsked };
            let (mut setup, observer) = prepare(&arguments, overrides(&arguments))?;
            if target.is_none() {
                setup.credential.eap_method().map_err(|refusal| Failure::usage(refusal.detail))?;
            }
            if setup.mobility.is_none() || target.is_some() {
                setup.credential.complete(&setup.identity).map_err(Failure::usage)?;
            }
            if let Some(target) = target {
                return target.log_in(&setup, results, &observer).await;
            }
            return supervisor::supervise(setup, ending, results, &observer).await;
        }
        Some(Command::Load(plan)) => {
            let (setup, observer) = prepare(&arguments, Users::overrides(&plan, overrides(&arguments)))?;
            return load::run(setup, target, &plan, results, &observer).await;
        }
        Some(Command::Manual(command)) => return command.run::<Arguments>(),
        Some(Command::Check) => {
            PacSetup::load(Some(&file), overrides(&arguments), &None)?;
            return Ok(results.valid(&file));
        }
        Some(Command::Status) => control::Command::Status,
        Some(Command::Ping) => control::Command::Ping { who },
        Some(Command::Reauth) => control::Command::Reauth { who },
        Some(Command::Move { care_of_address }) => control::Command::Move { address: care_of_address },
        Some(Command::Logout) => control::Command::Disconnect { who },
    };
    control::run(&file, command, &results).await
}

fn prepare(arguments: &Arguments, overrides: Overrides) -> Result<(PacSetup, Observer), Failure> {
    let file = arguments.user.existing_file();
    if file.is_none() && overrides.identity.is_none() {
        let text = format!("there is no {DEFAULT_FILE} here; name a file with -f, or a user with -U");
        Arguments::command().error(clap::error::ErrorKind::MissingRequiredArgument, text).exit();
    }
    let observer = Observer::new(&arguments.recording)?;
    Ok((PacSetup::load(file.as_deref(), overrides, &observer.tls_key_log())?, observer))
}

fn overrides(arguments: &Arguments) -> Overrides {
    let mut overrides = arguments.user.clone().overrides();
    (overrides.server, overrides.interface) = (arguments.server, arguments.interface.clone());
    overrides
}
