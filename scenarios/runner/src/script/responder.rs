//! Finds the rule that answers a request, and keeps the values of each session between requests.

use std::rc::Rc;

use foldhash::HashMap;

use super::rules::CompiledRule;
use super::{Mistake, ParsedMessage, Reply, Rules, Scope, Values};

/// When the sessions that were used lately take this much, those that were not are forgotten.
const GENERATION_BYTES: usize = 128 << 20;
/// What a session takes beside its key and its values.
const SESSION_OVERHEAD: usize = 128;

/// The values of each session, and the size that was counted for them.
type Generation = HashMap<Box<[u8]>, (Rc<Values>, usize)>;

pub struct Responder {
    rules: Rc<Rules>,
    /// For each rule, how many requests have fitted it.
    counts: Vec<u64>,
    /// The sessions that were used lately, and the generation before.
    sessions: [Generation; 2],
    recent_bytes: usize,
}

/// A rule, with all that its templates need for one request.
pub struct Match {
    rules: Rc<Rules>,
    place: usize,
    values: Rc<Values>,
    nth: u64,
    row: Option<usize>,
}

/// Why no rule matches a request.
pub enum Unmatched {
    Application,
    Command,
    /// With what the last rule for the command wanted.
    Particulars(String),
}

impl Responder {
    pub fn new(rules: Rc<Rules>) -> Self {
        Self { counts: vec![0; rules.all.len()], rules, sessions: Default::default(), recent_bytes: 0 }
    }

    /// Applies the `save` of the rule that matches.
    pub fn decide(&mut self, request: &ParsedMessage) -> Result<Result<Match, Unmatched>, Mistake> {
        let (rules, no_values) = (self.rules.clone(), Values::default());
        let scope = Scope {
            lens: &rules.lens,
            values: &no_values,
            previous: None,
            number: 0,
            row: None,
            messages: std::slice::from_ref(request),
        };
        let key = match &rules.session {
            _ if !rules.keeps_values => None,
            Some(template) => template.evaluate(scope).ok().map(|key| key.bytes().into()),
            None => request.session().map(Box::<[u8]>::from),
        };
        let known = key.as_ref().and_then(|key| self.take_session(key));
        let (is_known, values) = (known.is_some(), known.unwrap_or_default());
        let scope = Scope { values: &values, ..scope };
        if !is_known {
            rules.values.apply(scope)?;
        }
        let found = self.find(request, scope).map(|(place, row)| Match {
            rules: rules.clone(),
            place,
            values: values.clone(),
            nth: self.counts[place],
            row,
        });
        let saved = found.iter().try_for_each(|found| found.rule().save.apply(found.scope(scope.messages)));
        // A request that gets no answer will come again.
        let has_ended = rules.session.is_none()
            && request.ends_session()
            && found.as_ref().is_some_and(|found| !matches!(found.rule().reply, Reply::Nothing));
        let outcome = found.ok_or_else(|| self.explain(request, scope));
        if let Some(key) = key.filter(|_| !has_ended && (is_known || outcome.is_ok())) {
            self.keep_session(key, values);
        }
        saved.map(|()| outcome)
    }

    /// The first rule that matches, and its row. A rule with `nth` also counts the requests that an earlier rule answers.
    fn find(&mut self, request: &ParsedMessage, scope: Scope<'_>) -> Option<(usize, Option<usize>)> {
        let mut found = None;
        for (place, (rule, count)) in self.rules.all.iter().zip(&mut self.counts).enumerate() {
            if found.is_some() && rule.nth.is_none() || !rule.is_for(request, scope) {
                continue;
            }
            let Some(row) = rule.row(scope) else { continue };
            let scope = Scope { number: *count + 1, row: row.map(|row| &self.rules.rows.all[row]), ..scope };
            if rule.when.hold(request, scope) {
                *count += 1;
                found = found.or(rule.nth.is_none_or(|nth| nth.get() == *count).then_some((place, row)));
            }
        }
        found
    }

    fn explain(&self, request: &ParsedMessage, scope: Scope<'_>) -> Unmatched {
        let header = request.diameter.as_ref().map(|message| message.header);
        let in_application = self.rules.all.iter().filter(|rule| rule.takes_application(request));
        let mut of_command = in_application.clone().filter(|rule| match header {
            Some(header) => rule.command == Some(header.command),
            None => rule.is_for(request, scope),
        });
        let Some(rule) = of_command.clone().rfind(|rule| rule.is_for(request, scope)).or(of_command.next()) else {
            let serves_others = self.rules.all.iter().any(|rule| rule.application.is_some());
            let is_foreign =
                header.is_some() && serves_others && in_application.clone().all(|rule| rule.command.is_none());
            return if is_foreign { Unmatched::Application } else { Unmatched::Command };
        };
        let scope = Scope { row: rule.row(scope).flatten().map(|row| &self.rules.rows.all[row]), ..scope };
        let why = match rule.when.unmet(Some(request), scope) {
            _ if !rule.is_for(request, scope) => format!("is for {}", rule.pattern),
            _ if rule.row(scope).is_none() => "finds no row".into(),
            Ok(Some(condition)) if condition.involves_secret(scope.lens) => format!("wants another {}", condition.key),
            Ok(Some(condition)) => {
                let (wanted, found) = condition.contrast(Some(request), scope);
                format!(
                    "wants {} = {wanted}, and finds {}",
                    condition.key,
                    found.first().map_or("none", String::as_str)
                )
            }
            Ok(None) => format!("is for request number {}", rule.nth.map_or(0, u64::from)),
            Err(mistake) => format!("cannot be checked, as {}", mistake.text()),
        };
        Unmatched::Particulars(format!("the rule in line {} {why}", rule.line))
    }

    fn take_session(&mut self, key: &[u8]) -> Option<Rc<Values>> {
        let [recent, older] = &mut self.sessions;
        let in_recent = recent.remove(key).inspect(|(_, size)| self.recent_bytes -= size);
        in_recent.or_else(|| older.remove(key)).map(|(values, _)| values)
    }

    fn keep_session(&mut self, key: Box<[u8]>, values: Rc<Values>) {
        let [recent, older] = &mut self.sessions;
        if self.recent_bytes > GENERATION_BYTES {
            (*older, self.recent_bytes) = (std::mem::take(recent), 0);
        }
        let size = SESSION_OVERHEAD + key.len() + values.size();
        self.recent_bytes += size;
        recent.insert(key, (values, size));
    }
}

impl Match {
    pub fn rule(&self) -> &CompiledRule {
        &self.rules.all[self.place]
    }

    /// `messages` are the request, and its answer once there is one.
    pub fn scope<'a>(&'a self, messages: &'a [ParsedMessage]) -> Scope<'a> {
        let row = self.row.map(|row| &self.rules.rows.all[row]);
        Scope { lens: &self.rules.lens, values: &self.values, previous: None, number: self.nth, row, messages }
    }
}

impl CompiledRule {
    fn takes_application(&self, request: &ParsedMessage) -> bool {
        self.application
            .is_none_or(|own| request.diameter.as_ref().is_some_and(|message| message.header.application == own))
    }

    /// Whether the request is of the rule's kind.
    fn is_for(&self, request: &ParsedMessage, scope: Scope<'_>) -> bool {
        let command = request.diameter.as_ref().map(|message| message.header.command);
        // One command may have several names, and only the type of a Credit-Control-Request narrows it.
        let is_narrowed = command.is_none() || self.pattern.contains('-');
        command == self.command
            && self.takes_application(request)
            && (!is_narrowed || request.is(&self.pattern, scope.lens))
    }

    /// `None` if the rule needs a row and there is none for the request.
    fn row(&self, scope: Scope<'_>) -> Option<Option<usize>> {
        let Some(lookup) = &self.lookup else { return Some(None) };
        lookup.places.get(&*lookup.wanted.evaluate(scope).ok()?.bytes()).copied().map(Some)
    }
}
