//! What a run leaves behind: on the terminal, and in a folder.

mod capture;
mod html;
mod ladder;
mod mermaid;
pub mod redaction;
pub mod terminal;

use std::fs;
use std::io;
use std::path::Path;

use panalab_common::explain::printable;
use panalab_common::ops::cli::Failure;
use quick_junit::{NonSuccessKind, Report, TestCase, TestCaseStatus, TestSuite};

use crate::lab::Run;

/// Shows that a folder is a report, so that the next one may replace what is in it.
const MARKER: &str = ".panalab-report";

/// Why a case is skipped.
const UNPRIVILEGED: &str = "it needs --privileged";

/// A case that was not run.
pub struct Skipped {
    pub name: String,
    pub title: String,
}

/// Makes sure, before anything runs, that the report can be written and will overwrite nothing of the user's.
pub fn prepare(folder: &Path) -> Result<(), Failure> {
    if folder.read_dir().is_ok_and(|mut entries| entries.next().is_some()) && !folder.join(MARKER).exists() {
        return Err(Failure::usage(format!(
            "{} holds files and is no earlier report; name a new folder",
            folder.display()
        )));
    }
    fs::create_dir_all(folder)
        .and_then(|()| fs::write(folder.join(MARKER), ""))
        .map_err(|error| unwritable(folder, &error))
}

pub fn write(folder: &Path, runs: &[Run], skipped: &[Skipped]) -> Result<(), Failure> {
    let write_all = || {
        let cases = folder.join("cases");
        if cases.exists() {
            fs::remove_dir_all(&cases)?;
        }
        runs.iter().enumerate().try_for_each(|(index, run)| write_case(&cases.join(slug(index, run)), run))?;
        capture::write(&folder.join("capture.pcapng"), runs)?;
        fs::write(folder.join("junit.xml"), junit(runs, skipped).to_string().map_err(io::Error::other)?)?;
        fs::write(folder.join("index.html"), html::page(runs, skipped))
    };
    write_all().map_err(|error| unwritable(folder, &error))
}

fn write_case(folder: &Path, run: &Run) -> io::Result<()> {
    fs::create_dir_all(folder)?;
    fs::write(folder.join("ladder.mmd"), mermaid::diagram(run))?;
    // Not `.toml`, or a run of the folder above would take them for scenarios.
    run.files.iter().try_for_each(|(node, text)| fs::write(folder.join(format!("{node}.toml.txt")), text))?;
    run.nodes.iter().try_for_each(|(node, _)| fs::write(folder.join(format!("{node}.log")), log_of(run, node)))
}

fn log_of(run: &Run, node: &str) -> String {
    let line = |entry: &crate::lab::journal::Entry| {
        let text = entry.fields["message"].as_str().map_or_else(|| entry.fields.to_string(), str::to_owned);
        format!("{} {}\n", humantime::format_rfc3339_millis(entry.time), printable(&text))
    };
    run.record
        .entries
        .iter()
        .filter(|entry| entry.node == node && entry.event() != "deviation-repeated")
        .map(line)
        .collect()
}

/// The case's number, and its name as a file's.
fn slug(index: usize, run: &Run) -> String {
    let name = run
        .name
        .split_once(".toml")
        .map_or(run.name.clone(), |(path, values)| format!("{}{values}", path.rsplit('/').next().unwrap_or(path)));
    let words: Vec<_> = name.split(|c: char| !c.is_ascii_alphanumeric()).filter(|word| !word.is_empty()).collect();
    format!("{:03}-{:.80}", index + 1, words.join("-"))
}

fn junit(runs: &[Run], skipped: &[Skipped]) -> Report {
    let mut suite = TestSuite::new("scenarios");
    for run in runs {
        let mut status = if run.failures.is_empty() {
            TestCaseStatus::success()
        } else {
            TestCaseStatus::non_success(NonSuccessKind::Failure)
        };
        if let Some(first) = run.failures.first() {
            status.set_message(for_xml(&first.to_string())).set_description(for_xml(&terminal::failures(run)));
        }
        let mut case = TestCase::new(for_xml(&run.name), status);
        case.set_classname(for_xml(&run.title)).set_time(run.took);
        suite.add_test_case(case);
    }
    for Skipped { name, title } in skipped {
        let mut case = TestCase::new(for_xml(name), TestCaseStatus::skipped());
        case.set_classname(for_xml(title)).status.set_message(UNPRIVILEGED);
        suite.add_test_case(case);
    }
    let mut report = Report::new("panalab");
    report.add_test_suite(suite);
    report
}

/// XML cannot hold these two in any form. The writer itself leaves out control characters.
fn for_xml(text: &str) -> String {
    text.replace(['\u{fffe}', '\u{ffff}'], "\u{fffd}")
}

fn unwritable(folder: &Path, error: &io::Error) -> Failure {
    Failure::usage(format!("cannot write the report in {}: {error}", folder.display()))
}
