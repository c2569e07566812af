//! Expectations about the wire: sequences, counts, fields and gaps.

use std::time::Duration;

use panalab_common::config::{At, Error};
use panalab_common::ops::cli::duration;

use super::{Judge, list};
use crate::lab::journal::Seen;
use crate::scenario::expect::{Count, Expect, Messages};
use crate::scenario::vocabulary::ANY_RUN;
use crate::script::{Conditions, Mistake, ParsedMessage, Scope, Trouble};

impl Judge<'_> {
    pub(super) fn wire(&self, expect: &Expect) -> Vec<Error> {
        let sequences = expect.lists().map(|(key, wanted)| {
            let list_of = |seen: &Seen| if seen.is_base() { "base" } else { seen.way.protocol.name() };
            let what = match key {
                "diameter" => "Diameter".into(),
                "base" => key.into(),
                _ => key.to_ascii_uppercase(),
            };
            self.sequence(wanted, &format!("the {what} messages"), |seen| list_of(seen) == key)
        });
        let links = expect.links.iter().map(|(link, wanted)| {
            self.sequence(wanted, &format!("the messages on {link}"), |seen| seen.way.is_on(link) && !seen.is_base())
        });
        sequences
            .chain(links)
            .flatten()
            .chain(
                expect
                    .messages
                    .iter()
                    .zip(&self.compiled.messages)
                    .flat_map(|(wanted, fields)| self.messages(wanted, fields)),
            )
            .collect()
    }

    fn sequence(&self, wanted: &At<Vec<String>>, what: &str, counts: impl Fn(&Seen) -> bool) -> Option<Error> {
        let found: Vec<_> =
            self.record.messages_since(self.since).iter().filter(|seen| counts(seen)).map(Seen::parsed).collect();
        let lens = self.scope.lens;
        let differs = !fits_sequence(wanted, &found, |pattern, message: &ParsedMessage| message.is(pattern, lens));
        differs.then(|| {
            self.miss(
                wanted.span(),
                &format!("{what} differ"),
                &list(wanted.iter()),
                &list(found.iter().map(|message| &message.outline(lens).label)),
            )
        })
    }

    fn messages(&self, wanted: &At<Messages>, [with, has]: &[Conditions; 2]) -> Vec<Error> {
        let is = |node: &Option<At<String>>, name: &str| node.as_ref().is_none_or(|node| **node == name);
        let sent = self
            .record
            .messages_since(self.since)
            .iter()
            .filter(|seen| is(&wanted.from, &seen.way.from) && is(&wanted.to, &seen.way.to));
        let (scope, mut found) = (self.scope, Vec::new());
        for (seen, message) in
            sent.map(|seen| (seen, seen.parsed())).filter(|(_, message)| message.is(&wanted.is, scope.lens))
        {
            match with.unmet(Some(&message), scope) {
                Ok(unmet) => found.extend(unmet.is_none().then_some((seen, message))),
                Err(mistake) => return vec![mistake.error(self.source)],
            }
        }
        let (kind, nth) = (&*wanted.is, wanted.nth.map(usize::from));
        // A gap needs two.
        let needed = nth.unwrap_or(1).max(1 + usize::from(wanted.gap.is_some()));
        let (counts, words) = match wanted.count {
            Some(Count::Exactly(count)) => (count..=count, count.to_string()),
            Some(Count::Between([least, most])) => (least..=most, format!("from {least} to {most}")),
            None => (needed..=usize::MAX, format!("at least {needed}")),
        };
        if !counts.contains(&found.len()) || nth.is_some_and(|nth| found.len() < nth) {
            let words = if counts.contains(&found.len()) { format!("at least {needed}, for `nth`") } else { words };
            return vec![self.miss(
                wanted.is.span(),
                &format!("the number of {kind} differs"),
                &words,
                &found.len().to_string(),
            )];
        }
        let mut misses = Vec::new();
        for (index, (seen, message)) in
            found.iter().enumerate().filter(|(index, _)| nth.is_none_or(|nth| nth == index + 1))
        {
            let which = || {
                format!(
                    "{} number {}, from {} to {}",
                    message.outline(scope.lens).label,
                    index + 1,
                    seen.way.from,
                    seen.way.to
                )
            };
            let previous = index.checked_sub(1).and_then(|index| found.get(index)).map(|(_, message)| message);
            let scope = Scope { previous, ..scope };
            misses.extend(has.iter().filter_map(|condition| match condition.holds(Some(message), scope) {
                Ok(true) => None,
                Err(Mistake { trouble: Trouble::Absent(name), .. })
                    if previous.is_none() && name.starts_with("previous.") =>
                {
                    None
                }
                Ok(false) => {
                    let ((wanted, found), what) =
                        (condition.contrast(Some(message), scope), format!("{} differs in {}", condition.key, which()));
                    Some(self.miss(condition.span.clone(), &what, &wanted, &list(found.into_iter())))
                }
                Err(mistake) => Some(mistake.error(self.source)),
            }));
            if let (Some([least, most]), Some((before, _))) =
                (wanted.gap, index.checked_sub(1).and_then(|index| found.get(index)))
            {
                let gap = seen.time.duration_since(before.time).unwrap_or(Duration::ZERO);
                let range = format!("from {} to {}", duration(least.0), duration(most.0));
                misses.extend((!(least.0..=most.0).contains(&gap)).then(|| {
                    self.miss(wanted.is.span(), &format!("the gap differs before {}", which()), &range, &duration(gap))
                }));
            }
            if !misses.is_empty() {
                break;
            }
        }
        misses
    }
}

/// Whether the patterns cover the items exactly, where `...` takes any run.
fn fits_sequence<T>(patterns: &[String], items: &[T], matches: impl Fn(&str, &T) -> bool) -> bool {
    // For each length, whether the patterns so far can cover that many items.
    let mut covered: Vec<_> = (0..=items.len()).map(|length| length == 0).collect();
    for pattern in patterns {
        covered = if pattern == ANY_RUN {
            let first = covered.iter().position(|covers| *covers).unwrap_or(usize::MAX);
            (0..=items.len()).map(|length| length >= first).collect()
        } else {
            std::iter::once(false)
                .chain(covered.iter().zip(items).map(|(covers, item)| *covers && matches(pattern, item)))
                .collect()
        };
    }
    covered.last() == Some(&true)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_sequence_is_exact_except_where_it_says_otherwise() {
        let fits = |patterns: &str, items: &str| {
            let patterns: Vec<_> = patterns.split_whitespace().map(String::from).collect();
            fits_sequence(&patterns, &items.split_whitespace().collect::<Vec<_>>(), |pattern, item| pattern == *item)
        };
        for (patterns, items) in
            [("", ""), ("a b", "a b"), ("...", ""), ("a ... b", "a b"), ("... b ... c", "a b b a c")]
        {
            assert!(fits(patterns, items), "{patterns} against {items}");
        }
        for (patterns, items) in
            [("", "a"), ("a", "a b"), ("a b", "a"), ("b a", "a b"), ("... a", "a b"), ("c ...", "a")]
        {
            assert!(!fits(patterns, items), "{patterns} against {items}");
        }
    }
}
