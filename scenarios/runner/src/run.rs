//! `panalab run`: many cases side by side, with their results in order.

use std::collections::BTreeMap;
use std::collections::BTreeSet;
use std::num::NonZeroUsize;
use std::path::PathBuf;
use std::rc::Rc;
use std::time::Instant;

use indicatif::{ProgressBar, ProgressStyle};
use panalab_common::config::Error;
use panalab_common::explain::Secrets;
use panalab_common::net::sctp;
use panalab_common::ops::cli::{Exit, Failure, Logging, Results, duration};
use panalab_common::ops::operator::Operator;
use serde_json::json;
use tokio::task::JoinSet;

use crate::lab::{self, Run, Setting};
use crate::report::redaction::Redaction;
use crate::report::terminal::Detail;
use crate::report::{self, Skipped};
use crate::scenario::{self, Case, Purpose};

/// Up to this many cases, each shows its ladder unasked.
const FEW: usize = 4;
const PRIVILEGES: &str = "--privileged";

#[derive(clap::Args)]
pub struct Options {
    /// Scenario files, or folders of them
    #[arg(required = true, value_name = "PATH")]
    paths: Vec<PathBuf>,
    /// Run only the cases whose file, matrix values or title hold this text
    #[arg(long, value_name = "TEXT")]
    filter: Option<String>,
    /// Run in a network namespace of our own, where privileged scenarios can run too
    #[arg(long)]
    privileged: bool,
    /// List the cases, and run nothing
    #[arg(long)]
    list: bool,
    /// Leave logs, a capture, JUnit XML, Mermaid ladders and index.html in this folder
    #[arg(long, value_name = "DIR")]
    report: Option<PathBuf>,
    /// Show passwords and keys in the report, and embed TLS secrets in its capture
    #[arg(long)]
    secrets: bool,
    /// Show the ladder of every case [default: of failures, and when there are few]
    #[arg(long)]
    ladder: bool,
    /// The seed of the random faults
    #[arg(long)]
    seed: Option<u64>,
    /// Keep the stores on this PostgreSQL server, each in a schema that is dropped afterwards
    #[arg(long, value_name = "URL")]
    postgres: Option<String>,
    /// How many cases run at a time [default: four for each core]
    #[arg(short, long, value_parser = panalab_common::ops::cli::at_least_one::<NonZeroUsize>)]
    jobs: Option<NonZeroUsize>,
}

pub async fn run(options: Options, results: Results, logging: &Logging) -> Result<Exit, Failure> {
    let mut cases = scenario::find(&options.paths, &Purpose::Run)?;
    if let Some(filter) = &options.filter {
        cases.retain(|case| case.holds(filter));
        if cases.is_empty() {
            return Err(Failure::usage(format!("no case holds \"{filter}\"; --list shows them")));
        }
    }
    if options.list {
        cases.iter().for_each(|case| {
            results
                .print(json!({ "name": case.name, "title": case.title }), &[format!("{}  {}", case.name, case.title)])
        });
        return Ok(Exit::Success);
    }
    let sctp_failure = cases.iter().any(|case| case.needs_sctp).then(sctp::check_support).and_then(Result::err);
    let want = |case: &Case| {
        [(case.privileged && !options.privileged, PRIVILEGES), (case.needs_sctp && sctp_failure.is_some(), "SCTP")]
            .into_iter()
            .find_map(|(is_wanting, what)| is_wanting.then_some(what))
    };
    let skipped: Vec<_> = cases.extract_if(.., |case| want(case).is_some()).collect();
    if let Some(case) = skipped.first().filter(|_| cases.is_empty()) {
        return Err(Failure::usage(match sctp_failure.as_ref().filter(|_| want(case) != Some(PRIVILEGES)) {
            Some(error) => format!("{} needs SCTP, and {error}", case.name),
            None => format!("{} needs privileges; add --privileged", case.name),
        }));
    } else if options.privileged {
        lab::namespace::enter().map_err(Failure::usage)?;
    }
    for Case { name, title, .. } in skipped.iter().filter(|_| results.json || !logging.quiet) {
        results.print(json!({ "name": name, "title": title, "skipped": true }), &[format!("skip  {name}  {title}")]);
    }
    options.report.iter().try_for_each(|folder| report::prepare(folder))?;
    let detail = match logging {
        Logging { verbose: true, .. } => Detail::Fields,
        _ if options.ladder => Detail::Ladder,
        Logging { quiet: true, .. } => Detail::Nothing,
        _ if cases.len() <= FEW => Detail::Ladder,
        _ => Detail::Line,
    };
    let began = Instant::now();
    cases.sort_by_key(|case| case.exclusive);
    let mut setting = Setting::new(if options.secrets { Secrets::Shown } else { Secrets::Hidden })?;
    (setting.seed, setting.postgres, setting.shows_progress) = (options.seed, options.postgres.clone(), true);
    // Most of a case's time is spent waiting.
    let jobs =
        options.jobs.map_or_else(|| 4 * std::thread::available_parallelism().map_or(1, usize::from), usize::from);
    let conclude = |case: &Case, run: &mut Run| {
        prove(case, run);
        report::terminal::print(run, detail, results);
    };
    let mut runs = run_all(cases.clone(), setting, jobs, conclude).await?;
    if let Some(folder) = &options.report {
        let mut unrun = Vec::from_iter(skipped.iter().map(|case| Skipped {
            name: case.name.clone(),
            title: case.title.clone(),
            why: format!("it needs {}", want(case).unwrap_or_default()),
        }));
        if !options.secrets {
            hide_secrets((&cases, &mut runs), (&skipped, &mut unrun))?;
        }
        report::write(folder, &runs, &unrun)?;
    }
    let failed = runs.iter().filter(|run| !run.failures.is_empty()).count();
    if !results.json {
        let page = options.report.iter().map(|folder| format!("The report is {}", folder.join("index.html").display()));
        let skips = if skipped.is_empty() {
            String::new()
        } else {
            let wants = Vec::from_iter(BTreeSet::from_iter(skipped.iter().filter_map(want)));
            format!(" {} skipped for want of {},", skipped.len(), wants.join(" or "))
        };
        let total = format!(
            "{} passed, {failed} failed,{skips} in {}",
            runs.iter().filter(|run| run.failures.is_empty() && run.skipped.is_none()).count(),
            duration(began.elapsed())
        );
        results.print(json!(null), &std::iter::once(total).chain(page).collect::<Vec<_>>());
    }
    Ok(if failed == 0 { Exit::Success } else { Exit::Rejected })
}

/// Our own programs must get through a check without a skip. With the check's mistake, one of its own expectations must fail.
fn prove(case: &Case, run: &mut Run) {
    let complaint = |text: String| vec![Error::new(case.source.path(), text)];
    let is_caught =
        |lines| run.has_missed && run.failures.iter().all(|failure| failure.line().is_some_and(|line| line <= lines));
    match (case.must_fail_within, run.skipped.take_if(|_| case.is_check)) {
        (_, Some(reason)) => run.failures = complaint(format!("the check was skipped: {reason}")),
        (Some(lines), _) if is_caught(lines) => run.failures.clear(),
        (Some(_), _) => {
            run.failures.splice(..0, complaint("the check has not caught its mistake".into())).for_each(drop)
        }
        (None, None) => {}
    }
}

/// A failure may quote the line of a matrix, so each case hides the secrets of all the cases of its file.
pub fn hide_secrets(
    (cases, runs): (&[Case], &mut [Run]),
    (skipped, unrun): (&[Case], &mut [Skipped]),
) -> Result<(), Failure> {
    let mut by_file = BTreeMap::<_, Redaction>::new();
    for case in cases.iter().chain(skipped) {
        by_file.entry(case.source.path()).or_default().learn(&case.document()?);
    }
    cases.iter().zip(runs).for_each(|(case, run)| by_file[case.source.path()].apply(run, &case.source));
    for (Case { source, .. }, Skipped { name, title, .. }) in skipped.iter().zip(unrun) {
        (*name, *title) = (by_file[source.path()].hide_name(name), by_file[source.path()].hide_title(title, source));
    }
    Ok(())
}

/// `conclude` gets each run in the order of the cases. The cases' own loads draw no progress bar.
pub async fn run_all(
    cases: Vec<Case>,
    mut setting: Setting,
    jobs: usize,
    conclude: impl Fn(&Case, &mut Run),
) -> Result<Vec<Run>, Failure> {
    let mut signals = Operator::new()?;
    let progress = if std::mem::take(&mut setting.shows_progress) {
        ProgressBar::new(cases.len() as u64)
    } else {
        ProgressBar::hidden()
    };
    let (setting, progress) = (Rc::new(setting), progress.with_style(ProgressStyle::default_bar()));
    let mut waiting = cases.iter().cloned().enumerate().peekable();
    let (mut running, mut finished, mut runs) = (JoinSet::new(), BTreeMap::new(), Vec::new());
    let outcome = loop {
        while let Some((index, case)) =
            waiting.next_if(|(_, case)| running.len() < if case.exclusive { 1 } else { jobs })
        {
            let setting = setting.clone();
            running.spawn_local(async move { (index, lab::run(&case, &setting, index).await) });
        }
        let ended = tokio::select! {
            ended = running.join_next() => ended,
            _ = signals.next() => break Err(Failure::Other(Exit::Rejected, "interrupted; every node has been stopped".into())),
        };
        match ended {
            None => break Ok(()),
            Some(Ok((index, Ok(run)))) => _ = finished.insert(index, run),
            Some(Ok((_, Err(error)))) => break Err(error.into()),
            Some(Err(error)) => break Err(Failure::Other(Exit::Rejected, format!("the runner failed: {error}"))),
        }
        progress.inc(1);
        while let Some(mut run) = finished.remove(&runs.len()) {
            progress.suspend(|| conclude(&cases[runs.len()], &mut run));
            runs.push(run);
        }
    };
    running.shutdown().await;
    progress.finish_and_clear();
    outcome.map(|()| runs)
}
