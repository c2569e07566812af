//! A case on the terminal: one line, its ladder, and what failed.

use panalab_common::explain::printable;
use panalab_common::ops::cli::{Results, duration};
use serde_json::json;

use super::ladder::{Arrow, Ladder, MAX_ROWS, Row};
use crate::lab::Run;

/// The room for the arrows, which are shared out between the columns.
const ARROWS_WIDTH: usize = 36;
const LONGEST_LABEL: usize = 18;
const TIME_WIDTH: usize = 9;
/// The ladder of a case with a load of steps is shorter, as the load's summary says more.
const ROWS_OF_LOAD: usize = 24;

/// How much is shown of a case that passed. One that failed always shows its ladder.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Detail {
    Nothing,
    Line,
    Ladder,
    Fields,
}

pub fn print(run: &Run, detail: Detail, results: Results) {
    let passed = run.failures.is_empty();
    if let Some(why) = &run.skipped {
        let object = json!({ "name": run.name, "title": run.title, "skipped": true, "reason": why });
        return results.print(object, &[format!("skip  {}  {}  ({why})", run.name, run.title)]);
    }
    if results.json {
        let errors: Vec<_> = run.failures.iter().map(ToString::to_string).collect();
        let logins: Vec<_> = run.logins.iter().map(|login| login.describe()).collect();
        let (loads, unmatched) = (Vec::from_iter(run.summaries()), run.unanswered_by_rules());
        let seconds = run.took.as_secs_f64();
        let object = json!({ "name": run.name, "title": run.title, "passed": passed, "seconds": seconds, "seed": run.seed, "failures": errors, "logins": logins, "loads": loads, "unmatched": unmatched });
        return results.print(object, &[]);
    }
    let mut lines = vec![format!(
        "{}  {}  {}  ({})",
        if passed { "ok  " } else { "FAIL" },
        run.name,
        run.title,
        duration(run.took)
    )];
    if !passed || detail >= Detail::Ladder {
        let most_rows = if run.loads.is_empty() { MAX_ROWS } else { ROWS_OF_LOAD };
        lines.extend(draw(&super::run_ladder::of(run, most_rows), detail));
        // The failure of a load quotes its summary.
        let summaries = run
            .loads
            .iter()
            .filter(|_| passed)
            .flat_map(|summary| summary.lines.iter().map(String::as_str).chain([""]));
        lines.extend(summaries.map(|line| format!("{:TIME_WIDTH$}  {line}", "").trim_end().to_owned()));
    } else {
        lines.extend(run.unanswered_by_rules().iter().take(3).map(|report| format!("      • {report}")));
    }
    if !passed {
        lines.extend(failures(run).lines().map(str::to_owned).chain([String::new()]));
    }
    if !passed || detail > Detail::Nothing {
        results.print(json!(null), &lines);
    }
}

pub fn failures(run: &Run) -> String {
    let errors: String = run.failures.iter().map(|error| error.render()).collect();
    format!("{errors}  The seed was {0}; repeat it with --seed {0}", run.seed)
}

/// Arrows carry the short label, and the summary stands at the right, where its length disturbs nothing.
fn draw(ladder: &Ladder, detail: Detail) -> Vec<String> {
    let headings = ladder.columns.iter().map(|heading| heading.chars().count() + 2);
    let gaps = ladder.columns.len().saturating_sub(1);
    let labels = ladder.rows.iter().filter_map(|(_, row)| match row {
        Row::Message(arrow) => Some(arrow.message.title().chars().count().min(LONGEST_LABEL) + 6),
        _ => None,
    });
    let gap = headings.chain(labels).max().unwrap_or(0).max(ARROWS_WIDTH / gaps.max(2)).max(16);
    let heading: String = ladder.columns.iter().map(|heading| format!("{heading:gap$}")).collect();
    let mut lines = vec![String::new(), format!("{:>TIME_WIDTH$}  {}", "ms", heading.trim_end())];
    for (time, row) in &ladder.rows {
        match row {
            Row::Step { text, has_failed } => {
                lines.push(format!("{:TIME_WIDTH$}  ── {text} ──{}", "", if *has_failed { " ✗ failed" } else { "" }))
            }
            Row::Gap(text) => lines.push(format!("{:TIME_WIDTH$}  ⋮ {text}", "")),
            Row::Note(text) => lines.push(format!("{:TIME_WIDTH$}  • {text}", "")),
            Row::Message(arrow) => {
                let (Arrow { from, to, message, fate, .. }, title) = (&**arrow, arrow.message.title());
                let mut cells: Vec<_> = (0..=gaps * gap).map(|at| if at % gap == 0 { '│' } else { ' ' }).collect();
                let (left, right) = (from.min(to) * gap + 1, from.max(to) * gap);
                let label: String = format!(" {title} ").chars().take(gap - 3).collect();
                let shaft = format!("{label:─^0$}", right.saturating_sub(left));
                cells
                    .iter_mut()
                    .skip(left)
                    .zip(shaft.chars())
                    .take(right.saturating_sub(left))
                    .for_each(|(cell, stroke)| *cell = stroke);
                let (tip, head) = if from < to { (right - 1, '▶') } else { (left, '◀') };
                cells.get_mut(tip).into_iter().for_each(|cell| *cell = if fate.lost { '✗' } else { head });
                let caption = arrow.caption();
                let gist = caption.strip_prefix(&title).unwrap_or(&caption).trim_start();
                let line = format!(
                    "{:>TIME_WIDTH$.1}  {}  {}",
                    time.as_secs_f64() * 1000.0,
                    String::from_iter(cells),
                    printable(gist)
                );
                lines.push(line.trim_end().to_owned());
                if detail == Detail::Fields {
                    lines.extend(message.tree().lines().map(|line| format!("{:TIME_WIDTH$}      {line}", "")));
                }
            }
        }
    }
    lines.push(String::new());
    if ladder.rows.is_empty() { Vec::new() } else { lines }
}
