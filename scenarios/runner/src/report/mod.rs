//! What a run leaves behind: on the terminal, and in a folder.

mod capture;
mod drawing;
pub mod html;
pub mod ladder;
mod mermaid;
mod plot;
pub mod redaction;
mod run_ladder;
pub mod selection;
pub mod terminal;

use std::fs;
use std::io;
use std::path::Path;

use panalab_common::explain::printable;
use panalab_common::ops::cli::{Failure, duration};
use panalab_common::secret::Secret;
use quick_junit::{NonSuccessKind, Report, TestCase, TestCaseStatus, TestSuite};

use crate::lab::Run;
use html::{Section, Site, Total};

/// Shows that a folder is a report, so that the next one may replace what is in it.
const MARKER: &str = ".panalab-report";

/// A case that was not run.
pub struct Skipped {
    pub name: String,
    pub title: String,
    pub why: String,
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
        runs.iter().enumerate().try_for_each(|(index, run)| write_case(&cases.join(folder_name(index, run)), run))?;
        capture::write(&folder.join("capture.pcapng"), runs)?;
        fs::write(folder.join("junit.xml"), junit(runs, skipped).to_string().map_err(io::Error::other)?)?;
        write_pages(folder, runs, skipped)
    };
    write_all().map_err(|error| unwritable(folder, &error))
}

fn write_pages(folder: &Path, runs: &[Run], skipped: &[Skipped]) -> io::Result<()> {
    let (mut site, mut order) = (Site::new(folder), Vec::from_iter(runs.iter().enumerate()));
    // The failures get the room in the index first.
    order.sort_by_key(|(_, run)| run.failures.is_empty());
    order.into_iter().for_each(|(index, run)| site.add(section(index, run)));
    skipped.iter().for_each(|Skipped { name, title, why }| site.add_skipped(topic_and_case(name).0, title, name, why));
    let failed = runs.iter().filter(|run| !run.failures.is_empty()).count();
    let ended_early = runs.iter().filter(|run| run.skipped.is_some()).count();
    let unrun = skipped.len() + ended_early;
    let totals =
        [(runs.len() - failed - ended_early, "passed", false), (failed, "failed", true), (unrun, "skipped", false)];
    let totals = totals.map(|(count, word, is_failure)| Total { count, word, is_failure });
    site.finish(&totals[..if unrun == 0 { 2 } else { 3 }], "")
}

fn section(index: usize, run: &Run) -> Section {
    let ((topic, case), has_failed, number) = (topic_and_case(&run.name), !run.failures.is_empty(), index + 1);
    Section {
        slug: slug(&format!("{topic} {case}")),
        topic,
        title: run.title.clone(),
        name: run.name.clone(),
        about: format!("seed {} · in the capture: ip.addr == 10.{}.{}.0/24", run.seed, number >> 8, number & 0xff),
        result: if has_failed {
            "failed"
        } else if run.skipped.is_some() {
            "skipped"
        } else {
            "passed"
        },
        has_failed,
        took: duration(run.took),
        failures: if has_failed { terminal::failures(run) } else { String::new() },
        facts: run.facts.iter().cloned().chain(run.skipped.clone().map(|why| ("skipped", why))).collect(),
        loads: run.summaries().cloned().collect(),
        ladder: run_ladder::of(run, ladder::MAX_ROWS),
        logs: run
            .nodes
            .iter()
            .map(|(node, _)| (node.clone(), log_of(run, node)))
            .filter(|(_, log)| !log.is_empty())
            .collect(),
    }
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

/// The folder that a case's file is in, and the file's stem with the case's matrix values.
fn topic_and_case(name: &str) -> (String, String) {
    let (path, values) = name.split_once(".toml").unwrap_or((name, ""));
    let mut parts = path.rsplit('/');
    let case = format!("{}{values}", parts.next().unwrap_or(path));
    (parts.find(|part| !matches!(*part, "" | "." | "..")).unwrap_or("scenarios").into(), case)
}

fn ascii_words(text: &str) -> String {
    Vec::from_iter(text.split(|letter: char| !letter.is_ascii_alphanumeric()).filter(|word| !word.is_empty())).join("-")
}

/// A name for links. It ends in a digest of the text if it cannot hold all the text's letters.
fn slug(text: &str) -> String {
    const LONGEST: usize = 100;
    let words = ascii_words(text);
    if text.is_ascii() && words.len() <= LONGEST {
        words
    } else {
        format!("{words:.LONGEST$}-{:.8}", Secret::new(text.as_bytes()).fingerprint())
    }
}

fn folder_name(index: usize, run: &Run) -> String {
    format!("{:03}-{:.80}", index + 1, ascii_words(&topic_and_case(&run.name).1))
}

fn junit(runs: &[Run], skipped: &[Skipped]) -> Report {
    let mut suite = TestSuite::new("scenarios");
    for run in runs {
        let mut status = if let Some(why) = &run.skipped {
            TestCaseStatus::skipped().set_message(for_xml(why)).clone()
        } else if run.failures.is_empty() {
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
    for Skipped { name, title, why } in skipped {
        let mut case = TestCase::new(for_xml(name), TestCaseStatus::skipped());
        case.set_classname(for_xml(title)).status.set_message(for_xml(why));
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

pub fn unwritable(folder: &Path, error: &io::Error) -> Failure {
    Failure::usage(format!("cannot write the report in {}: {error}", folder.display()))
}
