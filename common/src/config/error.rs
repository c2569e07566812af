//! A mistake in a file: where it is, what it is, and what to do.

use std::fmt;
use std::ops::Range;

use crate::explain::printable;

/// How much of a long line is shown on each side of the mistake.
const CONTEXT: usize = 80;

/// A mistake in a file.
#[derive(Clone, Debug)]
pub struct Error(Box<Details>);

#[derive(Clone, Debug)]
struct Details {
    file: String,
    /// The file's text, and the place in it.
    place: Option<(std::sync::Arc<str>, Range<usize>)>,
    message: String,
    remedy: Option<String>,
}

impl Error {
    /// About a file as a whole.
    pub fn new(file: &std::path::Path, message: impl Into<String>) -> Self {
        Self(Box::new(Details { file: file.display().to_string(), place: None, message: message.into(), remedy: None }))
    }

    pub fn at(mut self, text: &std::sync::Arc<str>, span: Range<usize>) -> Self {
        let start = text.floor_char_boundary(span.start);
        let line_end = text[start..].find(['\r', '\n']).map_or(text.len(), |length| start + length);
        self.0.place = Some((text.clone(), start..text.floor_char_boundary(span.end).clamp(start, line_end)));
        self
    }

    pub fn remedy(mut self, remedy: impl Into<String>) -> Self {
        self.0.remedy = Some(remedy.into());
        self
    }

    /// The same mistake with its texts changed. The change to the file's text must keep its length.
    pub fn rewritten(mut self, words: impl Fn(&str) -> String, file_text: impl Fn(&str) -> String) -> Self {
        let Details { place, message, remedy, .. } = &mut *self.0;
        (*message, *remedy) = (words(message), remedy.as_deref().map(&words));
        if let Some((text, span)) = place {
            *text = file_text(text).into();
            *span = text.floor_char_boundary(span.start)..text.floor_char_boundary(span.end);
        }
        self
    }

    /// With the line of the file, for a terminal. Only that line is shown, as its neighbours may hold passwords.
    pub fn render(&self) -> String {
        let Details { place, message, remedy, .. } = &*self.0;
        let indented = |text: &str, margin: &str| text.lines().map(printable).collect::<Vec<_>>().join(margin);
        let mut text = format!("  × {}: {}\n", self.location(), indented(message, "\n  │ "));
        if let Some((source, span)) = place.as_ref().filter(|(_, span)| *span != (0..0)) {
            let span = span.start..span.end.min(source.floor_char_boundary(span.start + 2 * CONTEXT));
            let before = source[..span.start].rsplit('\n').next().unwrap_or_default();
            let before = &before[before.ceil_char_boundary(before.len().saturating_sub(CONTEXT))..];
            let after = source[span.end..].lines().next().unwrap_or_default();
            let [before, marked, after] = [before, &source[span], &after[..after.floor_char_boundary(CONTEXT)]]
                .map(|part| printable(&part.replace('\t', " ")).into_owned());
            let (margin, line) = (" ".repeat(before.chars().count()), "─".repeat(marked.chars().count().max(1)));
            text += &format!("\n      {before}{marked}{after}\n      {margin}{line}\n");
        }
        text.extend(remedy.iter().map(|remedy| format!("  help: {}\n", indented(remedy, "\n        "))));
        text
    }

    /// Without its place and its remedy.
    pub fn message(&self) -> &str {
        &self.0.message
    }

    pub fn line(&self) -> Option<usize> {
        self.0.place.as_ref().map(|(text, span)| text[..span.start].matches('\n').count() + 1)
    }

    fn location(&self) -> String {
        self.line().map_or_else(|| self.0.file.clone(), |line| format!("{}:{line}", self.0.file))
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}: {}", self.location(), self.0.message)?;
        self.0.remedy.iter().try_for_each(|remedy| write!(f, "; {remedy}"))
    }
}

impl std::error::Error for Error {}

/// Suggests the known word that is most like a wrong one, and lists them all.
pub fn nearest<'a>(wrong: &str, known: impl IntoIterator<Item = &'a str>) -> String {
    const MOST_LISTED: usize = 30;
    const LEAST_LIKENESS: f64 = 0.75;
    let known: Vec<_> = known.into_iter().collect();
    let likeness = |word: &str| strsim::jaro_winkler(&wrong.to_ascii_lowercase(), &word.to_ascii_lowercase());
    let best =
        known.iter().max_by(|a, b| likeness(a).total_cmp(&likeness(b))).filter(|best| likeness(best) >= LEAST_LIKENESS);
    let list = (1..=MOST_LISTED).contains(&known.len()).then(|| known.join(", "));
    match (best, list) {
        (Some(best), Some(list)) if known.len() > 1 => format!("did you mean `{best}`? Known here: {list}"),
        (Some(best), _) => format!("did you mean `{best}`?"),
        (None, Some(list)) => format!("known here: {list}"),
        (None, None) => "nothing like it is known here".into(),
    }
}
