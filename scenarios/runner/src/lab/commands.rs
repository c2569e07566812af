//! The latency and the results of each kind of request in a load of steps.

use std::collections::BTreeMap;
use std::rc::Rc;
use std::time::Duration;

use panalab_common::load::Latencies;
use panalab_common::radius;
use serde_json::{Map, Value};

use crate::scenario::format::Protocol;
use crate::script::ParsedMessage;

/// A server decides how many different codes there are, so their number is limited.
const MAX_RESULTS: usize = 64;

/// In the order in which they were first sent.
#[derive(Default)]
pub struct Commands(Vec<Command>);

struct Command {
    name: String,
    sender: Rc<str>,
    protocol: Protocol,
    /// Of the requests that were answered.
    latencies: Latencies,
    results: BTreeMap<Verdict, u64>,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Verdict {
    /// A Result-Code, or an Experimental-Result-Code.
    Diameter(u32),
    Radius(u8),
    WithoutCode,
    Other,
    Unanswered,
}

impl Commands {
    pub fn record(
        &mut self,
        (name, sender, protocol): (&str, &str, Protocol),
        answer: Option<&ParsedMessage>,
        took: Duration,
    ) {
        let place = self.0.iter().position(|known| known.name.eq_ignore_ascii_case(name)).unwrap_or_else(|| {
            let (name, sender) = (name.into(), sender.into());
            self.0.push(Command { name, sender, protocol, latencies: Latencies::default(), results: BTreeMap::new() });
            self.0.len() - 1
        });
        let Command { latencies, results, .. } = &mut self.0[place];
        answer.into_iter().for_each(|_| latencies.record(took));
        let verdict = answer.map_or(Verdict::Unanswered, |answer| match &answer.diameter {
            Some(message) => message.result().map_or(Verdict::WithoutCode, |code| Verdict::Diameter(code.0)),
            None => answer.bytes.first().map_or(Verdict::WithoutCode, |code| Verdict::Radius(*code)),
        });
        let has_room = results.len() < MAX_RESULTS || results.contains_key(&verdict) || answer.is_none();
        *results.entry(if has_room { verdict } else { Verdict::Other }).or_default() += 1;
    }

    /// How many requests were sent.
    pub fn count(&self) -> u64 {
        self.0.iter().map(Command::count).sum()
    }

    /// That of the first request.
    pub fn protocol(&self) -> &'static str {
        self.0.first().map_or(Protocol::Diameter, |first| first.protocol).name()
    }

    pub fn is_sender(&self, node: &str) -> bool {
        self.0.first().is_some_and(|first| *first.sender == *node)
    }

    pub fn lines(&self) -> Vec<String> {
        let lines = |command: &Command| {
            let results = Vec::from_iter(command.results().map(|(result, count)| format!("{count} × {result}")));
            let counts = format!("  {:10} {} sent: {}", command.name, command.count(), results.join(", "));
            std::iter::once(counts)
                .chain((command.latencies.count() > 0).then(|| format!("{:13}{}", "", command.latencies.to_text())))
        };
        self.0.iter().flat_map(lines).collect()
    }

    pub fn to_json(&self) -> Value {
        let object = |command: &Command| {
            let results = Map::from_iter(command.results().map(|(result, count)| (result, count.into())));
            (
                command.name.clone(),
                serde_json::json!({ "count": command.count(), "results": results, "latency_ms": command.latencies.to_json() }),
            )
        };
        Map::from_iter(self.0.iter().map(object)).into()
    }
}

impl Command {
    fn count(&self) -> u64 {
        self.results.values().sum()
    }

    fn results(&self) -> impl Iterator<Item = (String, u64)> {
        let name = |verdict: &Verdict| match verdict {
            Verdict::Diameter(code) => code.to_string(),
            Verdict::Radius(code) => radius::Code(*code).to_string(),
            Verdict::WithoutCode => "no-result".into(),
            Verdict::Other => "other".into(),
            Verdict::Unanswered => "no-answer".into(),
        };
        self.results.iter().map(move |(verdict, count)| (name(verdict), *count))
    }
}
