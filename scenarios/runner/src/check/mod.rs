//! Holds a step's expectations against what happened. A miss points at its line, and shows wanted beside found.

mod logins;
mod messages;

use std::collections::BTreeSet;
use std::ops::Range;
use std::time::{Duration, SystemTime};

use panalab_common::config::{At, Error, Source};
use panalab_common::ops::cli::duration;
use panalab_common::refusal::Reason;

pub use logins::Login;

use crate::lab::endpoint::Exchange;
use crate::lab::journal::{Entry, Record};
use crate::lens::Lens;
use crate::scenario::expect::{Expect, Outcome};
use crate::scenario::format::Step;
use crate::script::{CompiledSend, CompiledStep, Conditions, ParsedMessage, Scope};

/// How many things a miss lists as found.
const MOST_LISTED: usize = 40;

/// What an action came to.
#[derive(Default)]
pub struct Done {
    /// The nodes that it acted on.
    pub nodes: Vec<String>,
    pub outcomes: Vec<Outcome>,
    pub took: Duration,
    /// These three are a command's. A node's are in the journal.
    pub exit: Option<i32>,
    pub output: String,
    pub rows: usize,
    /// When the message came that a `receive` step has waited for.
    pub since: Option<SystemTime>,
    /// A mock or a scripted client has sent a request, and so the step needs an answer.
    pub needs_answer: bool,
    /// Why that request did not succeed.
    pub reason: Option<Reason>,
    /// The answer to the message that the step has sent.
    pub answer: Option<ParsedMessage>,
}

impl Done {
    /// A sender without a table of its own takes any answer as a success, in a load as it does outside one.
    pub fn of_exchange(send: &CompiledSend, exchange: &Exchange, lens: &Lens) -> Self {
        let (outcome, refusal) = match &exchange.answer {
            Ok(answer) if answer.is_positive() => (Outcome::Success, None),
            Ok(answer) => {
                let refusal = answer.diameter.as_ref().map(|message| message.refusal());
                let refusal = refusal.unwrap_or_else(|| {
                    Reason::AuthenticationRejected
                        .because(format!("the answer is {}", answer.explanation(lens).headline()))
                });
                (if send.is_declared { Outcome::Rejected } else { Outcome::Success }, Some(refusal))
            }
            Err(refusal) => (Outcome::Timeout, Some(refusal.clone())),
        };
        let (reason, output) =
            refusal.map(|refusal| (refusal.reason, format!("{}: {}", send.name, refusal.detail))).unzip();
        Self {
            outcomes: vec![outcome],
            needs_answer: true,
            answer: exchange.answer.as_ref().ok().cloned(),
            reason,
            output: output.unwrap_or_default(),
            ..Self::default()
        }
    }
}

pub struct Judge<'a> {
    pub source: &'a Source,
    pub step: &'a At<Step>,
    pub compiled: &'a CompiledStep,
    pub scope: Scope<'a>,
    pub since: SystemTime,
    pub done: &'a Done,
    pub record: &'a Record,
    /// The logins of earlier steps.
    pub earlier: &'a [Login],
}

impl Judge<'_> {
    /// The step's logins, and its misses.
    pub fn verdict(&self, expect: &Expect) -> (Vec<Login>, Vec<Error>) {
        let logins = self.logins();
        let misses = [
            self.outcome(expect),
            self.process(expect),
            self.logs(expect),
            self.deviations(expect),
            self.wire(expect),
            self.alternatives(),
            self.keys(expect, &logins),
        ]
        .concat();
        (logins, misses)
    }

    /// The misses of a step in a load, which sees only its own request and answer.
    pub fn exchange(&self, expect: &Expect) -> Vec<Error> {
        [self.outcome(expect), self.wire(expect), self.alternatives()].concat()
    }

    /// Shows the alternative of `that` which comes nearest to holding.
    fn alternatives(&self) -> Vec<Error> {
        let (all, scope) = (&self.compiled.that, self.scope);
        let message = if self.step.send.is_some() { self.done.answer.as_ref() } else { scope.messages.last() };
        let held = |conditions: &Conditions| {
            conditions.iter().take_while(|one| matches!(one.holds(message, scope), Ok(true))).count()
        };
        let is_met = all.iter().any(|conditions| held(conditions) == conditions.iter().count());
        let nearest = all.iter().rev().max_by_key(|conditions| held(conditions)).filter(|_| !is_met);
        let miss = match nearest.map(|conditions| conditions.unmet(message, scope)) {
            _ if nearest.is_some() && message.is_none() && self.step.send.is_some() && !self.done.output.is_empty() => {
                let span = nearest
                    .and_then(|conditions| conditions.iter().next())
                    .map_or(self.step.span(), |first| first.span.clone());
                self.source.error(span, self.done.output.clone())
            }
            Some(Ok(Some(condition))) => {
                let (mut wanted, found) = condition.contrast(message, scope);
                wanted.extend((all.len() > 1).then_some(", or what the other alternatives allow"));
                self.miss(
                    condition.span.clone(),
                    &format!("{} differs", condition.key),
                    &wanted,
                    &list(found.into_iter()),
                )
            }
            Some(Err(mistake)) => mistake.error(self.source),
            _ => return Vec::new(),
        };
        vec![miss]
    }

    fn describes(&self, answer: &ParsedMessage, expect: &Expect) -> bool {
        let lists_messages = expect.lists().next().is_some() || !expect.links.is_empty();
        lists_messages
            || self.step.until.is_some()
            || expect.messages.iter().any(|wanted| answer.is(&wanted.is, self.scope.lens))
    }

    fn outcome(&self, expect: &Expect) -> Vec<Error> {
        let Done { outcomes, took, .. } = self.done;
        let word = |outcome: &Outcome| format!("{outcome:?}").to_ascii_lowercase();
        let mut misses = Vec::new();
        // An action that fails must not pass unseen, as an empty list of sessions from a misspelt command would.
        let must_succeed = match self.step.command {
            Some(_) => expect.exit.is_none(),
            // A step that says what its answer must be may well want a refusal.
            None if self.done.needs_answer => {
                expect.that.0.is_empty()
                    && !self.done.answer.as_ref().is_some_and(|answer| self.describes(answer, expect))
            }
            None => self.step.expect.is_none() && self.step.wait.is_none() && self.step.send.is_none(),
        };
        let wanted = expect.result.as_ref().map(|wanted| (**wanted, wanted.span()));
        let wanted = wanted.or(must_succeed.then(|| (Outcome::Success, self.step.span())));
        if let Some((wanted, span)) = wanted.filter(|(wanted, _)| outcomes.iter().any(|found| found != wanted)) {
            let causes = self
                .entries()
                .filter(|entry| {
                    !entry.text("reason").is_empty()
                        || ["unmatched", "rule-failed"].contains(&entry.event())
                        || entry.event() == "summary" && self.step.steps.is_none()
                })
                .map(quote);
            let causes: Vec<_> =
                self.done.output.lines().map(str::to_owned).take(MOST_LISTED).chain(causes.take(6)).collect();
            let miss = self.miss(span, "the result differs", &word(&wanted), &list(outcomes.iter().map(word)));
            misses.push(if causes.is_empty() { miss } else { miss.remedy(causes.join("\n")) });
        }
        if let Some(limit) = expect.within.as_ref().filter(|limit| *took > limit.0) {
            misses.push(self.miss(
                limit.span(),
                "the step took too long",
                &format!("at most {}", duration(limit.0)),
                &duration(*took),
            ));
        }
        if let Some(limit) = expect.after.as_ref().filter(|limit| *took < limit.0) {
            misses.push(self.miss(
                limit.span(),
                "the step ended too soon",
                &format!("at least {}", duration(limit.0)),
                &duration(*took),
            ));
        }
        misses
    }

    fn process(&self, expect: &Expect) -> Vec<Error> {
        let own = self.entries().filter(|entry| self.done.nodes.contains(&entry.node));
        let statuses: Vec<_> = own
            .clone()
            .filter_map(|entry| entry.fields["status"].as_i64())
            .chain(self.done.exit.map(i64::from))
            .collect();
        let lines: Vec<_> = own.map(|entry| entry.text("message")).chain(self.done.output.lines()).collect();
        let mut misses = Vec::new();
        if let Some(wanted) = &expect.exit
            && (statuses.len() < self.done.nodes.len().max(1)
                || statuses.iter().any(|status| *status != i64::from(**wanted)))
        {
            let found = if statuses.is_empty() { "it is still running".into() } else { list(statuses.iter()) };
            misses.push(self.miss(wanted.span(), "the exit status differs", &wanted.to_string(), &found));
        }
        if let Some(wanted) = expect.rows.as_ref().filter(|wanted| ***wanted != self.done.rows) {
            misses.push(self.miss(
                wanted.span(),
                "the number of rows differs",
                &wanted.to_string(),
                &self.done.rows.to_string(),
            ));
        }
        misses.extend(
            expect.output.iter().flat_map(|texts| self.missing_texts(texts.all(), texts.span(), "the output", &lines)),
        );
        misses
    }

    fn logs(&self, expect: &Expect) -> Vec<Error> {
        let mut misses = Vec::new();
        for (reasons, (node, wanted)) in
            expect.reason.iter().flat_map(|reasons| reasons.all().into_iter().map(move |entry| (reasons, entry)))
        {
            let given = self
                .entries()
                .filter(|entry| node.is_none_or(|node| entry.node == node) && !entry.text("reason").is_empty());
            if !given.clone().any(|entry| entry.text("reason") == wanted) {
                let found = list(given.map(|entry| format!("{} from {}", entry.text("reason"), entry.node)));
                misses.push(self.miss(
                    reasons.span(),
                    "the reason differs",
                    &format!("{wanted} from {}", node.unwrap_or("any node")),
                    &found,
                ));
            }
        }
        for (node, texts) in &expect.log {
            let lines: Vec<_> =
                self.entries().filter(|entry| entry.node == *node).map(|entry| entry.text("message")).collect();
            misses.extend(self.missing_texts(texts.all(), texts.span(), &format!("the log of {node}"), &lines));
        }
        for (node, events) in &expect.never {
            let found = self
                .entries()
                .find(|entry| entry.node == *node && events.all().iter().any(|event| event == entry.event()));
            misses.extend(found.map(|entry| {
                self.miss(
                    events.span(),
                    "an event came that must not",
                    &format!("no `{}`", entry.event()),
                    &quote(entry),
                )
            }));
        }
        misses
    }

    fn deviations(&self, expect: &Expect) -> Vec<Error> {
        let Some(deviations) = &expect.deviations else { return Vec::new() };
        let miss = |(node, wanted): (Option<&str>, &[String])| {
            let own = self.entries().filter(|entry| node.is_none_or(|node| entry.node == node));
            let found = BTreeSet::from_iter(own.filter_map(Entry::deviation));
            let what = format!("the deviations that {} tolerated differ", node.unwrap_or("the nodes"));
            (found != wanted.iter().map(String::as_str).collect())
                .then(|| self.miss(deviations.span(), &what, &list(wanted.iter()), &list(found.iter())))
        };
        deviations.lists().into_iter().filter_map(miss).collect()
    }

    fn missing_texts(&self, wanted: &[String], span: Range<usize>, place: &str, lines: &[&str]) -> Vec<Error> {
        let found =
            if lines.is_empty() { "nothing".into() } else { lines[lines.len().saturating_sub(8)..].join("\n        ") };
        let missing = wanted.iter().filter(|text| !lines.iter().any(|line| line.contains(*text)));
        missing.map(|text| self.miss(span.clone(), &format!("text is missing from {place}"), text, &found)).collect()
    }

    fn entries(&self) -> impl Iterator<Item = &Entry> + Clone {
        self.record.entries_since(self.since)
    }

    fn miss(&self, span: Range<usize>, what: &str, wanted: &str, found: &str) -> Error {
        self.source.error(span, format!("{what}\nwanted: {wanted}\nfound:  {found}"))
    }
}

fn quote(entry: &Entry) -> String {
    format!(
        "{}: {}",
        entry.node,
        entry.fields["message"].as_str().map_or_else(|| entry.fields.to_string(), str::to_owned)
    )
}

fn list(items: impl Iterator<Item = impl ToString>) -> String {
    let mut items: Vec<_> = items.take(MOST_LISTED + 1).map(|item| item.to_string()).collect();
    items.iter_mut().skip(MOST_LISTED).for_each(|last| *last = "…".into());
    if items.is_empty() { "nothing".into() } else { items.join(", ") }
}
