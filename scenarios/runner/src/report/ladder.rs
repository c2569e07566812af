//! A run as columns and rows, which the terminal, the page and Mermaid each draw in their own way.

use std::time::{Duration, SystemTime};

use panalab_common::explain::Explanation;

use crate::lab::Run;
use crate::lab::journal::Seen;
use crate::lab::topology::Kind;

/// The events that explain a ladder: why something was refused, dropped or sent elsewhere. Each deviation is a note too.
const TELLING: [&str; 12] = [
    "rejected",
    "timeout",
    "dropped",
    "request-refused",
    "link-refused",
    "failed-over",
    "peer-suspect",
    "cleared",
    "expired",
    "reload-failed",
    "failure",
    "moved",
];

pub struct Ladder<'a> {
    /// Each party's name and heading.
    pub columns: Vec<(&'a str, String)>,
    /// Each row, with its time since the first.
    pub rows: Vec<(Duration, Row<'a>)>,
    /// How many rows there was no room for.
    pub omitted: usize,
}

pub enum Row<'a> {
    Step(&'a str),
    Message { from: usize, to: usize, seen: &'a Seen, message: Box<Explanation> },
    Note(String),
}

enum Source<'a> {
    Step(&'a str),
    Message(&'a Seen),
    Note(String),
}

impl<'a> Ladder<'a> {
    pub fn of(run: &'a Run, most_rows: usize) -> Self {
        let record = &run.record;
        let ends = || record.messages.iter().flat_map(|seen| [seen.way.from.as_str(), &seen.way.to]);
        let mut strangers: Vec<_> = ends().filter(|name| run.nodes.iter().all(|(node, _)| node != name)).collect();
        strangers.sort_unstable();
        strangers.dedup();
        let mut nodes: Vec<_> = run.nodes.iter().filter(|(name, _)| ends().any(|end| end == name)).collect();
        nodes.sort_by_key(|(name, kind)| (*kind != Kind::Pac, depth(run, name)));
        let nodes = nodes.into_iter().map(|(name, kind)| (name.as_str(), format!("{name} ({})", kind.name())));
        let columns: Vec<_> = strangers.into_iter().map(|name| (name, name.to_owned())).chain(nodes).collect();

        let notes =
            record.entries.iter().filter(|entry| TELLING.contains(&entry.event()) || entry.deviation().is_some());
        let mut sources: Vec<(SystemTime, Source<'a>)> = (record
            .marks
            .iter()
            .map(|mark| (mark.time, Source::Step(&mark.text))))
        .chain(record.messages.iter().map(|seen| (seen.time, Source::Message(seen))))
        .chain(notes.map(|entry| (entry.time, Source::Note(format!("{}: {}", entry.node, entry.text("message"))))))
        .chain(run.logins.iter().map(|login| (login.time, Source::Note(login.describe()))))
        .collect();
        sources.sort_by_key(|(time, _)| *time);
        let (first, omitted) = (
            sources.first().map_or(SystemTime::UNIX_EPOCH, |(time, _)| *time),
            sources.len().saturating_sub(most_rows),
        );
        // A run stops at its failure, so that is at the end.
        let skipped = if run.failures.is_empty() { 0 } else { omitted };
        let column = |name: &str| columns.iter().position(|(known, _)| *known == name).unwrap_or(0);
        let row = |(time, source): (SystemTime, Source<'a>)| {
            let row = match source {
                Source::Step(text) => Row::Step(text),
                Source::Note(text) => Row::Note(text),
                Source::Message(seen) => Row::Message {
                    from: column(&seen.way.from),
                    to: column(&seen.way.to),
                    seen,
                    message: Box::new(run.lens.of(seen)),
                },
            };
            (time.duration_since(first).unwrap_or_default(), row)
        };
        let rows = sources.into_iter().skip(skipped).take(most_rows).map(row).collect();
        Self { columns, rows, omitted }
    }

    pub fn omission(&self) -> Option<String> {
        (self.omitted > 0)
            .then(|| format!("{} more rows are not drawn; the report's capture has every message", self.omitted))
    }
}

/// How many dials lie between a node and the edge of the network, so that requests run from left to right.
fn depth(run: &Run, name: &str) -> usize {
    let dialer = |name: &&str| {
        run.record
            .messages
            .iter()
            .find(|seen| seen.way.toward_listener && seen.way.to == **name && !seen.is_dynamic())
            .map(|seen| seen.way.from.as_str())
    };
    let is_nas = run.nodes.iter().any(|(node, kind)| node == name && *kind == Kind::Nas);
    std::iter::successors(Some(name), dialer).take(run.nodes.len() + 1).count()
        + if is_nas { 0 } else { run.nodes.len() + 1 }
}

/// What goes on a message's arrow.
pub fn caption(seen: &Seen, message: &Explanation) -> String {
    let fate = seen.fate.words();
    if fate.is_empty() { message.headline() } else { format!("{} [{}]", message.headline(), fate.join(", ")) }
}
