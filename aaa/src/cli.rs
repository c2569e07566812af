//! The command line.

use std::path::PathBuf;
use std::process::ExitCode;
use std::sync::Arc;

use clap::Parser;
use panalab_common::ops::cli::{self, Exit, Failure, Logging, Recording, Results};
use panalab_common::ops::control::{self, ServerCommand};
use panalab_common::ops::manual::ManualCommand;

use crate::config::AaaSetup;
use crate::{IdentitySource, admin, serve, store};

/// A RADIUS and Diameter server, a 3GPP AAA server and HSS, and a relay, proxy or redirect agent.
///
/// Without a command, it runs the server until SIGINT or SIGTERM. SIGHUP reloads the configuration file.
#[derive(Parser)]
#[command(name = "aaa", version)]
struct Arguments {
    /// The configuration file
    #[arg(short, long, global = true, default_value = "aaa.toml")]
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
    /// Show what a login would get: its user, the rule that matches, and the attributes
    Decide(admin::Question),
    /// Print the tables for a FreeRADIUS `users` file and `clients.conf`, and name each line that cannot be carried over
    ImportFreeradius(admin::FreeRadiusFiles),
    /// Manage the users in the store
    #[command(subcommand)]
    User(admin::TableCommand<store::users::Users>),
    /// Manage the SIM cards in the store
    #[command(subcommand)]
    Subscriber(admin::SubscriberCommand),
    /// Manage the prepaid accounts in the store
    #[command(subcommand)]
    Account(admin::AccountCommand),
    /// List or purge the accounting records in the store
    Records(admin::Search),
    /// Copy the store into a file, consistently, even while servers run
    Backup {
        /// A new file, which only you can read
        #[arg(value_name = "FILE")]
        backup: PathBuf,
    },
    /// Make the store from a backup. The store must not exist yet
    Restore {
        /// A file that `aaa backup` has written
        #[arg(value_name = "FILE")]
        backup: PathBuf,
    },
    /// List the sessions that other realms have granted through the running server
    Visitors {
        /// Only those of this user, or this one session
        who: Option<String>,
    },
    #[command(flatten)]
    Manual(ManualCommand),
}

/// Runs the program with the arguments of this process.
pub fn main() -> ExitCode {
    start(None)
}

/// Like [`main`], with a source for the users that are in neither the configuration file nor the store.
pub fn main_with(identity_source: impl IdentitySource + 'static) -> ExitCode {
    start(Some(Arc::new(identity_source)))
}

fn start(identity_source: Option<Arc<dyn IdentitySource>>) -> ExitCode {
    let arguments = Arguments::parse();
    cli::run(&arguments.logging.clone(), run(arguments, identity_source))
}

async fn run(arguments: Arguments, identity_source: Option<Arc<dyn IdentitySource>>) -> Result<Exit, Failure> {
    let Arguments { file, command, results, recording, .. } = arguments;
    if command.is_some() {
        recording.forbid()?;
    }
    match command {
        None => serve::serve(file, &recording, identity_source).await,
        Some(Command::Manual(command)) => command.run::<Arguments>(),
        Some(Command::Check) => {
            serve::check(&AaaSetup::load(&file, &None)?).await?;
            Ok(results.valid(&file))
        }
        Some(Command::Decide(question)) => admin::decide(&file, question, results).await,
        Some(Command::ImportFreeradius(files)) => admin::import_freeradius(&files, results),
        Some(Command::User(command)) => admin::user(&file, command, results).await,
        Some(Command::Subscriber(command)) => admin::subscriber(&file, command, results).await,
        Some(Command::Account(command)) => admin::account(&file, command, results).await,
        Some(Command::Records(search)) => admin::records(&file, search, results).await,
        Some(Command::Backup { backup }) => admin::backup(&file, backup, results).await,
        Some(Command::Restore { backup }) => admin::restore(&file, backup, results).await,
        Some(Command::Visitors { who }) => control::run(&file, control::Command::Visitors { who }, &results).await,
        Some(Command::Server(command)) => control::run(&file, command.into(), &results).await,
    }
}
