//! The command line.

use std::path::PathBuf;
use std::process::ExitCode;

use clap::Parser;
use panalab_certs::KeyKind;
use panalab_common::deviation::DeviationId;
use panalab_common::ops::cli::{self, Exit, Failure, Logging, Results};
use panalab_common::ops::manual::ManualCommand;
use tokio::task::LocalSet;

use crate::{decode, explain, init, lab, load, probe, run, schema, serve, suite, transcript};

/// A lab for network-access authentication.
#[derive(Parser)]
#[command(name = "panalab", version)]
struct Arguments {
    #[command(subcommand)]
    command: Command,
    #[command(flatten)]
    results: Results,
    #[command(flatten)]
    logging: Logging,
}

#[derive(clap::Subcommand)]
enum Command {
    /// Log in once at a server or a port, say why that failed, and grade the server
    Probe(Box<probe::Options>),
    /// Say how each login in a capture ended, and why
    Explain(explain::Options),
    /// Run ready-made conformance checks against a server, a supplicant or a switch
    Suite(Box<suite::Options>),
    /// Run scenario files, or folders of them
    Run(run::Options),
    /// Keep a scenario's mocks and servers running for real equipment, and draw each message as it passes
    Serve(serve::Options),
    /// Turn the Diameter or RADIUS sessions in a capture into a scenario for their client, or a mock of their server
    Script(transcript::Options),
    /// Write a working lab: the three programs' files, certificates, and sample scenarios
    Init {
        /// A folder, made if need be. Files that are there already are kept
        dir: PathBuf,
    },
    /// Make the test certificates anew
    Certs {
        /// A folder, made if need be. Earlier test certificates in it are replaced
        dir: PathBuf,
        /// Use RSA-2048 keys in place of P-256
        #[arg(long)]
        rsa: bool,
    },
    /// List the PANA, EAPOL, RADIUS, Diameter and Mobile IPv6 messages in a pcap or pcapng file
    Decode(decode::Options),
    /// Log many users in and out at a server, or run a scenario's steps many times, and report the rate, the latency and the failures
    Load(Box<load::Options>),
    /// List the known deviations of equipment from the standards, which `strict` refuses and `tolerate` names
    Deviations,
    /// Print the JSON Schema of a kind of file, for an editor
    Schema { kind: schema::Kind },
    #[command(flatten)]
    Manual(ManualCommand),
}

/// Runs the program with the arguments of this process.
pub fn main() -> ExitCode {
    if let Some(exit) = lab::process::become_node() {
        return exit;
    }
    let Arguments { command, results, logging } = Arguments::parse();
    cli::run(&logging, async {
        match command {
            Command::Run(options) => LocalSet::new().run_until(run::run(options, results, &logging)).await,
            Command::Serve(options) => LocalSet::new().run_until(serve::run(options, results, &logging)).await,
            Command::Suite(options) => LocalSet::new().run_until(suite::run(*options, results)).await,
            Command::Script(options) => transcript::run(&options, results),
            Command::Init { dir } => init::write_lab(&dir, &results),
            Command::Certs { dir, rsa } => {
                init::write_certificates(&dir, if rsa { KeyKind::Rsa2048 } else { KeyKind::P256 }, &results)
            }
            Command::Probe(options) => probe::run(*options, results).await,
            Command::Explain(options) => explain::run(&options, results, &logging),
            Command::Decode(options) => decode::run(&options, results, &logging),
            Command::Load(options) => LocalSet::new().run_until(load::run(*options, results)).await,
            Command::Deviations => Ok(list_deviations(&results)),
            Command::Manual(command) => command.run::<Arguments>(),
            Command::Schema { kind } => {
                cli::print(format_args!("{:#}", schema::of(kind)));
                Ok::<_, Failure>(Exit::Success)
            }
        }
    })
}

fn list_deviations(results: &Results) -> Exit {
    for id in DeviationId::ALL {
        let (code, section, summary, seen_in) = (id.code(), id.section(), id.summary(), id.seen_in());
        let lines = [format!("{code}  ({section})"), format!("    {summary}."), format!("    Seen in: {seen_in}.")];
        results.print(
            serde_json::json!({ "id": code, "section": section, "summary": summary, "seen_in": seen_in }),
            &lines,
        );
    }
    Exit::Success
}
