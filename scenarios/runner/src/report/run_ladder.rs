//! Makes the ladder of a scenario's run from its steps, its messages and its nodes' logs.

use std::time::SystemTime;

use panalab_common::tls::KeyLog;

use super::capture::Addresses;
use super::ladder::{Arrow, Change, Ladder, Row};
use super::selection::{self, Candidate, Rank};
use crate::lab::Run;
use crate::lab::journal::{Fate, Mark, Seen};
use crate::lab::topology::Kind;
use crate::login::{Settings, Tracker};

/// The events that explain a ladder: why something was refused, dropped or sent elsewhere. Each deviation is a note too.
const NOTED_EVENTS: [&str; 15] = [
    "unmatched",
    "rule-failed",
    "unanswered",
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

enum Source<'a> {
    Step(&'a Mark),
    /// With its place among the run's messages.
    Message(usize, &'a Seen),
    Note(String),
}

pub fn of(run: &Run, most_rows: usize) -> Ladder {
    let (columns, sources) = (columns(run), sources(run));
    let first = sources.first().map_or(SystemTime::UNIX_EPOCH, |(time, _)| *time);
    let candidate = |(time, source): &(SystemTime, Source<'_>)| Candidate {
        time: time.duration_since(first).unwrap_or_default(),
        rank: source.rank(),
    };
    let column = |name: &str| columns.iter().position(|(known, _)| *known == name).unwrap_or(0);
    let mut keys = KeyLog::default();
    keys.add(&run.key_log);
    // The tracker opens the TLS tunnels. It needs every message, also those that are not drawn.
    let (mut tracker, mut addresses, mut followed) =
        (Tracker::new(Settings::new(run.lens.dictionary.clone()), keys), Addresses::new(run, 0), 0);
    let rows =
        selection::rows(&Vec::from_iter(sources.iter().map(candidate)), most_rows, |place| match &sources[place].1 {
            Source::Step(mark) => Row::Step { text: mark.text.clone(), has_failed: mark.has_failed },
            Source::Note(text) => Row::Note(text.clone()),
            Source::Message(place, seen) => {
                tracker.settings.fields = None;
                for earlier in run.record.messages.iter().take(*place).skip(followed) {
                    tracker.add(&addresses.message(earlier));
                    while tracker.next_finished().is_some() {}
                }
                (tracker.settings.fields, followed) = (Some(run.lens.secrets), place + 1);
                let explain = |bytes| run.lens.explain(seen.way.protocol, bytes);
                let mut arrow =
                    Arrow::new((column(&seen.way.from), column(&seen.way.to)), seen.way.protocol, explain(&seen.bytes));
                arrow.changes = seen
                    .fate
                    .original
                    .as_ref()
                    .map(|original| Change::between(&explain(original), &arrow.message))
                    .unwrap_or_default();
                tracker.add(&addresses.message(seen)).complete(&mut arrow.message);
                Row::Message(Box::new(Arrow { fate: seen.fate.clone(), is_base: seen.is_base(), ..arrow }))
            }
        });
    Ladder { columns: columns.into_iter().map(|(_, heading)| heading).collect(), rows }
}

impl Source<'_> {
    fn rank(&self) -> Rank {
        match self {
            Self::Step(Mark { has_failed: true, .. }) => Rank::Essential,
            Self::Step(_) | Self::Note(_) => Rank::Landmark,
            Self::Message(
                _,
                Seen {
                    fate:
                        Fate { lost: true, .. }
                        | Fate { held: true, .. }
                        | Fate { duplicated: true, .. }
                        | Fate { inserted: true, .. }
                        | Fate { altered: Some(_), .. },
                    ..
                },
            ) => Rank::Struck,
            Self::Message(..) => Rank::Ordinary,
        }
    }
}

/// Each party's name and heading.
fn columns(run: &Run) -> Vec<(&str, String)> {
    let ends = || run.record.messages.iter().flat_map(|seen| [seen.way.from.as_str(), &seen.way.to]);
    let mut strangers: Vec<_> = ends().filter(|name| run.nodes.iter().all(|(node, _)| node != name)).collect();
    strangers.sort_unstable();
    strangers.dedup();
    let mut nodes: Vec<_> = run.nodes.iter().filter(|(name, _)| ends().any(|end| end == name)).collect();
    nodes.sort_by_key(|(name, kind)| (!matches!(kind, Kind::Pac | Kind::Client), depth(run, name)));
    let nodes = nodes.into_iter().map(|(name, kind)| (name.as_str(), format!("{name} ({})", kind.name())));
    strangers.into_iter().map(|name| (name, name.to_owned())).chain(nodes).collect()
}

/// In the order of their times.
fn sources(run: &Run) -> Vec<(SystemTime, Source<'_>)> {
    let record = &run.record;
    let notes =
        record.entries.iter().filter(|entry| NOTED_EVENTS.contains(&entry.event()) || entry.deviation().is_some());
    let mut sources = Vec::from_iter(record.marks.iter().map(|mark| (mark.time, Source::Step(mark))));
    sources.extend(record.messages.iter().enumerate().map(|(place, seen)| (seen.time, Source::Message(place, seen))));
    sources.extend(notes.map(|entry| (entry.time, Source::Note(format!("{}: {}", entry.node, entry.text("message"))))));
    sources.extend(run.logins.iter().map(|login| (login.time, Source::Note(login.describe()))));
    sources.sort_by_key(|(time, _)| *time);
    sources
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
