//! A list of users or cards, as a spreadsheet, another server or a maker of SIM cards writes it.

mod layout;
mod qualifiers;

use std::borrow::Cow;
use std::path::Path;

use csv::StringRecord;
use layout::{Layout, Origin, plain};
use qualifiers::Qualifiers;

use super::{Error, Source};

const MAX_LINE: usize = 64 << 10;

/// A file whose headings have been found.
pub struct Sheet {
    pub source: Source,
    /// The headings that stand for no wanted column, and say nothing about one.
    pub ignored: Vec<String>,
    /// Where each wanted column is.
    places: Vec<Option<usize>>,
    qualifiers: Qualifiers,
    layout: Layout,
}

/// One below the headings.
pub struct Row<'a> {
    /// A row may hold a secret, so it is named by this and never shown.
    pub line: u64,
    sheet: &'a Sheet,
    record: StringRecord,
}

impl Sheet {
    /// Each wanted column has several names, compared by their letters and digits. `None` if no row has one of the
    /// first `leading` columns. `headings` are those of a file that has none of its own.
    pub fn read(path: &Path, wanted: &[&[&str]], leading: usize, headings: &[String]) -> Result<Option<Self>, Error> {
        Self::find(Source::read(path)?, (wanted, leading), headings, Qualifiers::find)
    }

    /// For a file whose columns mean nothing to us, so that no column says how another is to be read.
    pub fn of_any_columns(source: Source, wanted: &[String]) -> Result<Option<Self>, Error> {
        let names = Vec::from_iter(wanted.iter().map(|name| [name.as_str()]));
        let wanted = Vec::from_iter(names.iter().map(|names| &names[..]));
        Self::find(source, (&wanted, wanted.len()), &[], |_, _, _, _| Ok(Qualifiers::default()))
    }

    fn find(
        source: Source,
        (wanted, leading): (&[&[&str]], usize),
        headings: &[String],
        qualifiers: impl FnOnce(&Source, &Layout, &[&[&str]], &[Option<usize>]) -> Result<Qualifiers, Error>,
    ) -> Result<Option<Self>, Error> {
        let path = source.path();
        if let Some(long) = source.text().lines().position(|line| line.len() > MAX_LINE) {
            return Err(Error::new(path, format!("line {} is longer than {} KiB", long + 1, MAX_LINE >> 10)));
        }
        let places = |headings: &[String]| {
            let cells = Vec::from_iter(headings.iter().map(|heading| plain(heading)));
            let find =
                |names: &&[&str]| names.iter().find_map(|name| cells.iter().position(|cell| *cell == plain(name)));
            Vec::from_iter(wanted.iter().map(find))
        };
        let score = |headings: &[String]| {
            let places = places(headings);
            places.iter().take(leading).any(Option::is_some).then(|| places.iter().flatten().count())
        };
        let layout = match headings {
            [] => Layout::find(source.text(), score),
            _ => score(headings).map(|_| Layout::with_headings(source.text(), headings)),
        };
        let Some(layout) = layout else { return Ok(None) };
        let (headings, places) = (&layout.headings, places(&layout.headings));
        let qualifiers = qualifiers(&source, &layout, wanted, &places)?;
        let is_unused =
            |index: &usize| !places.contains(&Some(*index)) && !qualifiers.has(*index) && !headings[*index].is_empty();
        let ignored = Vec::from_iter((0..headings.len()).filter(is_unused).map(|index| headings[index].clone()));
        if let Some(twice) =
            ignored.iter().find(|name| places.iter().flatten().any(|place| plain(&headings[*place]) == plain(name)))
        {
            return Err(Error::new(path, format!("two columns are named `{twice}`")));
        }
        Ok(Some(Self { source, ignored, places, qualifiers, layout }))
    }

    pub fn has(&self, column: usize) -> bool {
        self.places.get(column).is_some_and(Option::is_some)
    }

    /// The lines that were taken for comments, though each could be a row whose first cell begins with `#`.
    pub fn commented_rows(&self) -> Vec<usize> {
        self.layout.commented_rows(self.source.text())
    }

    /// Empty rows and comments are passed over.
    pub fn rows(&self) -> impl Iterator<Item = Row<'_>> {
        // srsRAN, hostapd and card makers write every sequence number in hex.
        let sqn = self
            .layout
            .headings
            .iter()
            .position(|heading| self.layout.origin != Origin::Row && plain(heading) == "sqn");
        let mark_hex = move |(place, cell): (usize, &str)| {
            format!("{}{cell}", if Some(place) == sqn && cell.len() == 12 { "0x" } else { "" })
        };
        self.layout.records(self.source.text()).map(move |(line, record)| {
            let record = if sqn.is_some() { record.iter().enumerate().map(mark_hex).collect() } else { record };
            Row { line, sheet: self, record }
        })
    }
}

impl Row<'_> {
    /// What keeps its cells from being told apart, or from being taken at their word.
    pub fn fault(&self) -> Option<String> {
        let Sheet { layout, qualifiers, .. } = self.sheet;
        layout.fault(&self.record).map(str::to_owned).or_else(|| qualifiers.fault(&self.record, &layout.headings))
    }

    /// `None` if it is empty. This undoes [`escape_formula`].
    pub fn cell(&self, column: usize) -> Option<&str> {
        let cell = self.record.get(self.place(column)?)?;
        let cell = cell.strip_prefix(self.sheet.layout.padding).unwrap_or(cell);
        Some(cell.strip_prefix('\'').filter(|rest| is_risky(rest)).unwrap_or(cell)).filter(|cell| !cell.is_empty())
    }

    /// Whether it has this cell, if only an empty one.
    pub fn reaches(&self, column: usize) -> bool {
        self.place(column).is_some_and(|place| place < self.record.len())
    }

    fn place(&self, column: usize) -> Option<usize> {
        self.sheet.qualifiers.place(&self.record, column, *self.sheet.places.get(column)?)
    }
}

/// Puts an apostrophe before a text that a spreadsheet would take for a formula.
pub fn escape_formula(text: &str) -> Cow<'_, str> {
    if is_risky(text) { format!("'{text}").into() } else { text.into() }
}

fn is_risky(text: &str) -> bool {
    text.trim_start_matches([' ', '\'']).starts_with(['=', '+', '-', '@', '\t', '\r', '\n'])
}
