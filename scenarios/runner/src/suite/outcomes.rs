//! What came of a suite's checks: on the terminal, as JSON, and in a report.

use std::collections::BTreeSet;
use std::path::Path;
use std::time::Duration;

use panalab_common::explain::printable;
use panalab_common::ops::cli::{Failure, Results, duration};
use serde_json::{Value, json};

use super::catalogue::Entry;
use crate::lab::Run;
use crate::report::{self, Skipped};
use crate::scenario::check::{Level, Suite};

pub struct Outcomes {
    suite: Suite,
    /// The ids in the baseline.
    known: BTreeSet<String>,
    checks: Vec<(Entry, Outcome)>,
    runs: Vec<Run>,
    unrun: Vec<Skipped>,
}

enum Outcome {
    Pass,
    /// With what the check has found.
    Fail(String),
    Skip(String),
}

impl Outcomes {
    pub fn new(suite: Suite, known: BTreeSet<String>) -> Self {
        Self { suite, known, checks: Vec::new(), runs: Vec::new(), unrun: Vec::new() }
    }

    pub fn skip(&mut self, entry: Entry, why: String) {
        self.unrun.push(Skipped { name: name_of(&entry), title: entry.title.clone(), why: why.clone() });
        self.checks.push((entry, Outcome::Skip(why)));
    }

    /// Only an expectation that a check has written down can fail it. If a step before that goes wrong, the check has not
    /// come to its point.
    pub fn add(&mut self, entry: Entry, mut run: Run) {
        let (check, found) =
            (&entry.check, Vec::from_iter(run.failures.iter().map(|failure| failure.message().to_owned())).join("\n"));
        if !run.has_missed && !run.failures.is_empty() {
            let cause = Vec::from_iter(found.split_whitespace()).join(" ");
            (run.failures, run.skipped) = (Vec::new(), Some(format!("it did not come to its point: {cause}")));
        }
        run.name = name_of(&entry);
        run.facts = vec![
            ("requirement", format!("{}, {}", check.level.name().to_uppercase(), check.rfc)),
            ("if it fails", check.harm.clone()),
        ];
        let outcome = match &run.skipped {
            Some(why) => Outcome::Skip(why.clone()),
            None if run.failures.is_empty() => Outcome::Pass,
            None => Outcome::Fail(found),
        };
        self.runs.push(run);
        self.checks.push((entry, outcome));
    }

    pub fn has_new_failure(&self, lowest: Level) -> bool {
        self.failures().any(|(entry, _)| entry.check.level >= lowest && !self.known.contains(&entry.check.id))
    }

    pub fn publish(mut self, folder: Option<&Path>, took: Duration, results: Results) -> Result<(), Failure> {
        self.checks.sort_by(|(one, _), (other, _)| one.check.id.cmp(&other.check.id));
        if results.json {
            self.rows().for_each(|row| results.print(row, &[]));
        } else {
            let page = folder.map(|folder| format!("The report is {}", folder.join("index.html").display()));
            results.print(
                json!(null),
                &[self.failure_lines(), self.skip_lines(), self.totals(took), Vec::from_iter(page)].concat(),
            );
        }
        folder.map_or(Ok(()), |folder| self.write(folder))
    }

    pub fn write(&self, folder: &Path) -> Result<(), Failure> {
        report::write(folder, &self.runs, &self.unrun)?;
        let lines = String::from_iter(self.rows().map(|row| format!("{row}\n")));
        std::fs::write(folder.join("results.json"), lines).map_err(|error| report::unwritable(folder, &error))
    }

    fn rows(&self) -> impl Iterator<Item = Value> {
        self.checks.iter().map(|(entry, outcome)| self.json(entry, outcome))
    }

    fn failures(&self) -> impl Iterator<Item = (&Entry, &str)> {
        self.checks.iter().filter_map(
            |(entry, outcome)| if let Outcome::Fail(found) = outcome { Some((entry, &**found)) } else { None },
        )
    }

    fn json(&self, entry: &Entry, outcome: &Outcome) -> Value {
        let (result, detail) = match outcome {
            Outcome::Pass => ("pass", None),
            Outcome::Fail(found) => ("fail", Some(found)),
            Outcome::Skip(why) => ("skip", Some(why)),
        };
        let mut row = entry.json();
        (row["result"], row["detail"], row["known"]) =
            (json!(result), json!(detail), json!(self.known.contains(&entry.check.id)));
        row
    }

    fn failure_lines(&self) -> Vec<String> {
        let mut failures = Vec::from_iter(self.failures());
        failures.sort_by_key(|(entry, _)| std::cmp::Reverse(entry.check.level));
        let lines = |(entry, found): (&Entry, &str)| {
            if self.known.contains(&entry.check.id) {
                return vec![format!("known {}", entry.line())];
            }
            let more =
                [&*entry.check.harm].into_iter().chain(found.lines()).map(|line| format!("      {}", printable(line)));
            [format!("FAIL  {}", entry.line())].into_iter().chain(more).chain([String::new()]).collect()
        };
        failures.into_iter().flat_map(lines).collect()
    }

    /// One line for each reason.
    fn skip_lines(&self) -> Vec<String> {
        let mut reasons = Vec::<(&str, Vec<&str>)>::new();
        for (entry, outcome) in &self.checks {
            let Outcome::Skip(why) = outcome else { continue };
            match reasons.iter_mut().find(|(other, _)| other == why) {
                Some((_, ids)) => ids.push(&entry.check.id),
                None => reasons.push((why, vec![&entry.check.id])),
            }
        }
        let line = |(why, ids): (&str, Vec<&str>)| {
            let more = if ids.len() > 1 { format!(" and {} more", ids.len() - 1) } else { String::new() };
            printable(&format!("skip  {}{more}: {why}", ids[0])).to_string()
        };
        reasons.into_iter().map(line).collect()
    }

    fn totals(&self, took: Duration) -> Vec<String> {
        let passed = Vec::from_iter(
            self.checks
                .iter()
                .filter(|(_, outcome)| matches!(outcome, Outcome::Pass))
                .map(|(entry, _)| &entry.check.id),
        );
        let (failed, musts) =
            (self.failures().count(), self.failures().filter(|(entry, _)| entry.check.level == Level::Must).count());
        let known = self.failures().filter(|(entry, _)| self.known.contains(&entry.check.id)).count();
        let levels = if failed == 0 { String::new() } else { format!(" ({musts} MUST, {} SHOULD)", failed - musts) };
        let known = if known == 0 { String::new() } else { format!(", of which {known} in the baseline") };
        let (name, skipped) = (self.suite.name(), self.checks.len() - passed.len() - failed);
        let total = format!(
            "{name}: {} passed, {failed} failed{levels}{known}, {skipped} skipped, in {}",
            passed.len(),
            duration(took)
        );
        let mended = passed
            .into_iter()
            .filter(|id| self.known.contains(*id))
            .map(|id| format!("{id} passes now, and can leave the baseline"));
        mended.chain([total]).collect()
    }
}

/// The report takes a case's topic from the folder in its name.
fn name_of(entry: &Entry) -> String {
    let topic = entry.source.path().parent().and_then(Path::file_name).unwrap_or_default();
    format!("{}/{}", topic.display(), entry.check.id)
}
