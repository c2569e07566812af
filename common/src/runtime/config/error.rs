//! A mistake in a file: where it is, what it is, and what to do.

use std::fmt;
use std::ops::Range;

use miette::{GraphicalReportHandler, GraphicalTheme, LabeledSpan, MietteDiagnostic, NamedSource, Report};

use crate::explain::printable;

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

    pub(super) fn at(mut self, text: &std::sync::Arc<str>, span: Range<usize>) -> Self {
        let start = text.floor_char_boundary(span.start);
        let line_end = text[start..].find(['\r', '\n']).map_or(text.len(), |length| start + length);
        self.0.place = Some((text.clone(), start..text.floor_char_boundary(span.end).clamp(start, line_end)));
        self
    }

    pub fn remedy(mut self, remedy: impl Into<String>) -> Self {
        self.0.remedy = Some(remedy.into());
        self
    }

    /// With the line of the file, for a terminal. Only that line is shown, as its neighbours may hold passwords.
    pub fn render(&self) -> String {
        let Details { file, place, message, remedy } = &*self.0;
        let lines = |text: &str| text.lines().map(printable).collect::<Vec<_>>().join("\n");
        let mut diagnostic = MietteDiagnostic::new(format!("{}: {}", self.location(), lines(message)));
        diagnostic.help = remedy.as_deref().map(lines);
        diagnostic.labels = place.as_ref().map(|(_, span)| vec![LabeledSpan::underline(span.clone())]);
        let report = Report::new(diagnostic)
            .with_source_code(NamedSource::new(file, place.iter().map(|(text, _)| &**text).collect::<String>()));
        let handler = GraphicalReportHandler::new_themed(GraphicalTheme::unicode_nocolor())
            .with_context_lines(0)
            .with_wrap_lines(false);
        let mut text = String::new();
        match handler.render_report(&mut text, report.as_ref()) {
            Ok(()) => format!("{}\n", text.trim_matches('\n')),
            Err(_) => format!("{self}\n"),
        }
    }

    fn location(&self) -> String {
        match &self.0.place {
            Some((text, span)) => format!("{}:{}", self.0.file, text[..span.start].matches('\n').count() + 1),
            None => self.0.file.clone(),
        }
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
    let known: Vec<_> = known.into_iter().collect();
    let likeness = |word: &str| strsim::jaro_winkler(&wrong.to_ascii_lowercase(), &word.to_ascii_lowercase());
    match known.iter().max_by(|a, b| likeness(a).total_cmp(&likeness(b))) {
        None => "there are none to choose from".into(),
        Some(best) if known.len() == 1 || known.len() > MOST_LISTED => format!("did you mean `{best}`?"),
        Some(best) => format!("did you mean `{best}`? Known here: {}", known.join(", ")),
    }
}
