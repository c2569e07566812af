//! `panalab suite`: runs ready-made checks against other people's equipment.

mod catalogue;
mod equipment;
mod outcomes;
pub mod setup;

use std::path::PathBuf;
use std::time::Instant;

use panalab_common::explain::Secrets;
use panalab_common::ops::cli::{Exit, Failure, Results};
use panalab_common::ops::login_flags::Login;
use tracing::instrument::WithSubscriber;
use tracing::subscriber::NoSubscriber;

use crate::lab::{Run, Setting};
use crate::report::terminal::Detail;
use crate::scenario::Case;
use crate::scenario::check::{Level, Suite};
use crate::{probe, report, run, verdict};
use catalogue::Entry;
use equipment::{Equipment, EquipmentFlags};
use outcomes::Outcomes;

/// How many checks a server gets at a time. Each has one request in flight.
const JOBS: usize = 6;
const STOPPED: &str = "The suite has stopped, because a good login has failed.";

#[derive(clap::Args)]
#[command(
    mut_group("target", |group| group.required(false).multiple(true)),
    mut_arg("identity", |identity| identity.required(false).default_value("").hide_default_value(true)),
    after_help = "Exit status: 0 no new failure of the level after --fail-on; 1 such a failure, or the good login was rejected; 2 wrong usage; 3 no answer."
)]
pub struct Options {
    /// The suite
    #[arg(required_unless_present_any = ["list", "export"])]
    name: Option<Suite>,
    /// List the checks, and run nothing
    #[arg(long)]
    list: bool,
    /// Write the checks' files into this folder, and run nothing
    #[arg(long, value_name = "DIR", conflicts_with_all = ["list", "checks"])]
    export: Option<PathBuf>,
    /// Take the checks from this folder, in place of the built-in ones
    #[arg(long, value_name = "DIR")]
    checks: Option<PathBuf>,
    /// Only the checks whose id, RFC or title holds this text. It may be given several times
    #[arg(long, value_name = "TEXT")]
    filter: Vec<String>,
    /// Also run the checks that may lock an account or upset a fragile device
    #[arg(long)]
    risky: bool,
    /// Failures that are known, and do not change the exit status: an earlier run's --json, or one id on each line
    #[arg(long, value_name = "FILE")]
    baseline: Option<PathBuf>,
    /// The lowest level whose failures make the exit status 1
    #[arg(long, value_name = "LEVEL", default_value = "must")]
    fail_on: Level,
    /// Leave index.html with each check's ladder, JUnit XML, JSON and a capture in this folder
    #[arg(long, value_name = "DIR")]
    report: Option<PathBuf>,
    #[command(flatten)]
    probe: probe::Flags,
    #[command(flatten)]
    equipment: EquipmentFlags,
}

pub async fn run(mut options: Options, results: Results) -> Result<Exit, Failure> {
    let all = catalogue::read(options.checks.as_deref())?;
    let chosen = Vec::from_iter(all.iter().filter(|entry| entry.is_chosen(options.name, &options.filter)).cloned());
    if chosen.is_empty() {
        return Err(Failure::usage("no check is chosen; --list without --filter shows them"));
    } else if let Some(folder) = &options.export {
        return catalogue::export(&chosen, folder, results).map(|()| Exit::Success);
    }
    let Some(suite) = options.name.filter(|_| !options.list) else {
        catalogue::list(&chosen, results);
        return Ok(Exit::Success);
    };
    equipment::check_flags(suite, &options.probe, &options.equipment)?;
    let known =
        options.baseline.iter().map(|path| catalogue::baseline(path, &all)).next().transpose()?.unwrap_or_default();
    options.report.iter().try_for_each(|folder| report::prepare(folder))?;
    let began = Instant::now();
    let mut outcomes = Outcomes::new(suite, known);
    let equipment = match first_exchange(suite, &mut options, results).await? {
        Ok(equipment) => equipment,
        Err(exit) => {
            // An earlier report in the folder must not be taken for this run's.
            chosen.into_iter().for_each(|entry| outcomes.skip(entry, "the good login has failed".into()));
            return options.report.iter().try_for_each(|folder| outcomes.write(folder)).map(|()| exit);
        }
    };
    let mut runnable = Vec::new();
    for entry in chosen {
        let risk = entry
            .check
            .risk
            .as_ref()
            .filter(|_| !options.risky)
            .map(|risk| format!("it runs only with --risky: {risk}"));
        match equipment.lack(&entry.check).map(str::to_owned).or(risk) {
            Some(reason) => outcomes.skip(entry, reason),
            None => runnable.push(entry),
        }
    }
    let mut runs = run_checks(&equipment, &runnable, 1).await?;
    let lost_target = repeat_failures(&equipment, &runnable, &mut runs, &mut options, results).await?;
    runnable.into_iter().zip(runs).for_each(|(entry, run)| outcomes.add(entry, run));
    let has_failed = outcomes.has_new_failure(options.fail_on);
    outcomes.publish(options.report.as_deref(), began.elapsed(), results)?;
    Ok(lost_target.unwrap_or(if has_failed { Exit::Rejected } else { Exit::Success }))
}

/// Makes one good login. If that fails, says why, and gives the exit status.
async fn first_exchange(
    suite: Suite,
    options: &mut Options,
    results: Results,
) -> Result<Result<Equipment, Exit>, Failure> {
    if suite.has_server_as_target() {
        let login = match log_in(&mut options.probe, Some(results)).await? {
            Ok(login) => login,
            Err(exit) => return Ok(Err(exit)),
        };
        options.probe.login.settle(&login);
        let mut equipment = Equipment::new(suite, &options.probe, &options.equipment, Some(&login))?;
        if suite == Suite::DiameterServer && options.probe.request.host.is_none() {
            options.probe.request.host = Some(equipment::host(0));
            equipment.takes_any_host = log_in(&mut options.probe, None).await?.is_ok();
            options.probe.request.host = None;
        }
        return Ok(Ok(equipment));
    }
    let flags = &options.probe.login;
    let logins = if flags.identity.is_empty() { Vec::new() } else { flags.logins(&None).map_err(Failure::usage)? };
    let mut equipment = Equipment::new(suite, &options.probe, &options.equipment, logins.first())?;
    let id = format!("{}-login", suite.name());
    let good_login = Vec::from_iter(catalogue::read(None)?.into_iter().filter(|entry| entry.check.id == id));
    for run in run_checks(&equipment, &good_login, 0).await? {
        if !run.failures.is_empty() {
            report::terminal::print(&run, Detail::Ladder, results);
            let has_heard = run.record.messages.iter().any(|seen| seen.way.from == "target");
            let exit = if has_heard { Exit::Rejected } else { Exit::NoAnswer };
            eprintln!("{STOPPED}");
            return Ok(Err(exit));
        }
        equipment.reports_access = run
            .record
            .entries
            .iter()
            .any(|entry| entry.node == "target" && entry.event() == "exited" && entry.fields["status"] == 0);
    }
    Ok(Ok(equipment))
}

/// Logs in as `probe` does. With `results`, a failure is shown with its diagnosis.
async fn log_in(flags: &mut probe::Flags, results: Option<Results>) -> Result<Result<Login, Exit>, Failure> {
    let conclude = |screen: &probe::Screen<'_>, login: &Login| match screen.outcome {
        verdict::Outcome::Success => Ok(login.clone()),
        outcome => {
            let lines = [screen.lines(), vec![String::new(), STOPPED.into()]];
            results.into_iter().for_each(|results| results.print(screen.json(), &lines.concat()));
            Err(if outcome == verdict::Outcome::Timeout { Exit::NoAnswer } else { Exit::Rejected })
        }
    };
    // The diagnosis says all that the log would.
    probe::log_in(flags, None, conclude).with_subscriber(NoSubscriber::new()).await
}

/// A lost datagram must not count against the target, so a check fails only if it fails twice. If a server has stopped
/// serving, nobody can tell which failures are its own; they are skipped then, and the exit status is given.
async fn repeat_failures(
    equipment: &Equipment,
    entries: &[Entry],
    runs: &mut [Run],
    options: &mut Options,
    results: Results,
) -> Result<Option<Exit>, Failure> {
    let failed = entries.iter().cloned().zip(runs).filter(|(_, run)| !run.failures.is_empty());
    let failed = Vec::from_iter(failed);
    if failed.is_empty() || equipment.needs_person() {
        return Ok(None);
    } else if equipment.suite.has_server_as_target()
        && let Err(exit) = log_in(&mut options.probe, Some(results).filter(|results| !results.json)).await?
    {
        for (_, run) in failed {
            (run.failures, run.skipped) =
                (Vec::new(), Some("the target stopped accepting the good login during the suite".into()));
        }
        return Ok(Some(exit));
    }
    let (again, places): (Vec<_>, Vec<_>) = failed.into_iter().filter(|(entry, _)| entry.check.risk.is_none()).unzip();
    let second = run_checks(equipment, &again, entries.len() + 1).await?;
    places.into_iter().zip(second).for_each(|(place, run)| *place = run);
    Ok(None)
}

/// The runs come back without their secrets. `first` numbers the checks' Origin-Hosts.
async fn run_checks(equipment: &Equipment, entries: &[Entry], first: usize) -> Result<Vec<Run>, Failure> {
    let case = |(number, entry): (usize, &Entry)| {
        let mut case = Case::of_check(&entry.source, &equipment.tables(&entry.check, number));
        case.iter_mut().for_each(|case| case.needs_sctp |= equipment.needs_sctp);
        case
    };
    let cases = (first..).zip(entries).map(case).collect::<Result<Vec<_>, _>>()?;
    let mut setting = Setting::new(Secrets::Hidden)?;
    setting.certificates = equipment.certificates.clone().unwrap_or(setting.certificates);
    setting.shows_progress = !equipment.needs_person();
    let is_parallel = matches!(equipment.suite, Suite::RadiusServer | Suite::PanaAgent) || equipment.takes_any_host;
    let mut runs = run::run_all(cases.clone(), setting, if is_parallel { JOBS } else { 1 }, |_, _| {}).await?;
    // A supplicant's debug output has its password and its keys, in forms that cannot all be found.
    runs.iter_mut()
        .for_each(|run| run.record.entries.retain(|entry| entry.node != "target" || entry.event() == "exited"));
    run::hide_secrets((&cases, &mut runs), (&[], &mut []))?;
    Ok(runs)
}
