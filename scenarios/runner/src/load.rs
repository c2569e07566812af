//! `panalab load`: runs a scenario's steps as a load, or plays the client and the NAS of many logins at once, straight at a
//! Diameter or RADIUS server.

use std::net::SocketAddr;
use std::path::{Path, PathBuf};

use panalab_common::config::{DiameterSetup, PacSetup, resolve};
use panalab_common::explain::Secrets;
use panalab_common::load::{self, DiameterClients, Plan, Stations, Users};
use panalab_common::ops::Observer;
use panalab_common::ops::cli::{Exit, Failure, Recording, Results};
use panalab_common::ops::diameter_flags::DiameterFlags;
use panalab_common::ops::radius_flags::{RadiusFlags, TlsFiles};
use panalab_common::ops::user_flags::{DEFAULT_FILE, UserFlags};
use panalab_nas::config::{NasRole, NasSetup};

use crate::lab::{self, Run, Setting};
use crate::scenario::{self, Purpose};
use crate::{report, run};

const HOST: &str = "load.example.org";

#[derive(clap::Args)]
pub struct Options {
    /// A scenario whose steps are the load, in place of logins. --users then names its CSV file
    #[arg(value_name = "SCENARIO", conflicts_with_all = ["UserFlags", "RadiusFlags", "Recording", "server", "nas", "host", "user_count", "stay", "sctp", "swm", "sta", "apn", "imei"])]
    scenario: Option<PathBuf>,
    /// If the scenario has a matrix: the case whose values hold this text
    #[arg(long, value_name = "TEXT", requires = "scenario")]
    filter: Option<String>,
    /// Leave a report of the scenario in this folder, with plots of the rate and the latency
    #[arg(long, value_name = "DIR", requires = "scenario")]
    report: Option<PathBuf>,
    #[command(flatten)]
    user: UserFlags,
    /// The Diameter server's address and port
    #[arg(short, long, value_name = "ADDRESS", value_parser = resolve, default_value = "127.0.0.1:3868", conflicts_with_all = ["radius", "radsec"])]
    server: SocketAddr,
    /// Take peers, routes, TLS, dictionaries and [gateway] from a NAS's file instead
    #[arg(long, value_name = "FILE", conflicts_with_all = ["server", "radius", "radsec", "sctp"])]
    nas: Option<PathBuf>,
    #[command(flatten)]
    diameter: DiameterFlags,
    #[command(flatten)]
    radius: RadiusFlags,
    /// Our Origin-Host, whose domain is our realm, or our NAS-Identifier [default: load.example.org, or that of --nas]
    #[arg(long, value_name = "NAME")]
    host: Option<String>,
    #[command(flatten)]
    plan: Plan,
    #[command(flatten)]
    recording: Recording,
}

pub async fn run(options: Options, results: Results) -> Result<Exit, Failure> {
    if let Some(file) = &options.scenario {
        return of_steps(file, &options, results).await;
    }
    let (observer, plan, file) = (Observer::new(&options.recording)?, &options.plan, options.user.existing_file());
    let overrides = Users::overrides(plan, options.user.clone().overrides());
    if file.is_none() && overrides.identity.is_none() {
        return Err(Failure::usage(format!(
            "there is no {DEFAULT_FILE} here; name a file with -f, a user with -U, or --users"
        )));
    }
    let setup = PacSetup::load(file.as_deref(), overrides, &observer.tls_key_log())?;
    let users = Users::new(plan, &setup)?;
    let Some(mut target) = options.radius.target(TlsFiles::default())? else {
        return at_diameter_server(&options, &users, &setup, results, &observer).await;
    };
    if let Some(flag) = options.diameter.first_given() {
        return Err(Failure::usage(format!("{flag} is for a Diameter server")));
    }
    target.server.tolerance = setup.pana.tolerance;
    load::run(&mut Stations::new(target, options.host.as_deref().unwrap_or(HOST), &observer), &users, plan, results)
        .await
}

async fn of_steps(file: &Path, options: &Options, results: Results) -> Result<Exit, Failure> {
    options.plan.check().map_err(Failure::usage)?;
    let case = scenario::find_one(file, options.filter.as_deref(), &Purpose::Load(Box::new(options.plan.clone())))?;
    options.report.iter().try_for_each(|folder| report::prepare(folder))?;
    let mut setting = Setting::new(Secrets::Hidden)?;
    setting.shows_progress = !results.json;
    let mut runs = [lab::run(&case, &setting, 0).await?];
    let [Run { loads, failures, .. }] = &runs;
    loads.iter().for_each(|summary| results.print(summary.object.clone(), &summary.lines));
    let outcome = match (loads.first().map(|summary| summary.exit), failures.first()) {
        (Some(Exit::Success) | None, Some(failure)) => Err(Failure::Other(Exit::Rejected, failure.to_string())),
        (exit, _) => Ok(exit.unwrap_or(Exit::Success)),
    };
    if let Some(folder) = &options.report {
        run::hide_secrets((&[case], &mut runs), (&[], &mut []))?;
        report::write(folder, &runs, &[])?;
    }
    outcome
}

async fn at_diameter_server(
    options: &Options,
    users: &Users,
    client: &PacSetup,
    results: Results,
    observer: &Observer,
) -> Result<Exit, Failure> {
    let (mut setup, default_realm, gateway) =
        match options.nas.as_ref().map(|file| NasSetup::load(file, &observer.tls_key_log())).transpose()? {
            None => {
                (DiameterSetup::toward((options.server, options.diameter.transport()), HOST, "example.org"), None, None)
            }
            Some(NasSetup { role: NasRole::Agent(agent), .. }) if !agent.diameter.node.routes.is_empty() => {
                (agent.diameter, Some(agent.default_realm), agent.gateway)
            }
            Some(_) => return Err(Failure::usage("the file after --nas has no Diameter route")),
        };
    options.host.iter().try_for_each(|host| load::rename(&mut setup, host))?;
    let (method, of_file) = (client.credential.method(), gateway.map(|gateway| (gateway.access, Default::default())));
    let gateway = options.diameter.gateway().or(of_file.filter(|_| users.are_cards()));
    let mut clients = DiameterClients::start(setup, (method, gateway), client.pana.tolerance, observer).await?;
    (clients.default_realm, clients.stays) = (default_realm, options.plan.stay);
    clients.while_connected(async |clients| load::run(clients, users, &options.plan, results).await).await
}
