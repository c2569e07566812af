//! Import and export, as CSV.

use std::fs::OpenOptions;
use std::io::{self, Write};
use std::path::Path;

use foldhash::HashMap;
use panalab_common::config::{self, Row, Sheet, escape_formula};
use panalab_common::ops::cli::Failure;
use panalab_common::ops::create_private;
use serde_json::json;
use tracing::warn;

use super::cells::Cells;
use super::{Desk, Judged, Report, Setback};
use crate::store::entry::{Draft, Entry, Flaw, Mode, PAGE, Table, Tally};
use crate::store::{Caller, transaction};

/// More bad rows than this have a common cause, and are only counted.
const MOST_NAMED: usize = 1000;
/// After this many the rest of the file is not read.
const MOST_COUNTED: usize = 100_000;

impl Desk {
    /// The file is read twice, so that the store is locked only for one that is sound.
    pub(super) fn import<T: Judged>(
        &self,
        path: &Path,
        headings: &[String],
        cells: &Cells<T>,
        mode: Mode,
    ) -> Result<Report, Setback> {
        let sheet = read::<T>(path, headings)?;
        let judge = |entry: &Entry<T>| T::judge(entry, &self.setup);
        let draft = |row: &Row<'_>| match row.fault() {
            Some(fault) => Err(Flaw::new("", fault)),
            None => Draft::<T>::parse(|column, _| {
                row.cell(column).or(cells.get(column)).or(row.reaches(column).then_some(""))
            }),
        };
        let (mut lines, mut flaws) = (HashMap::<Box<str>, u64>::default(), Vec::new());
        for row in sheet.rows() {
            let checked = draft(&row).and_then(|draft| match *lines.entry(draft.name().into()).or_insert(row.line) {
                first if first != row.line => Err(Flaw::new("", format!("{} is also on line {first}", draft.name()))),
                _ if mode == Mode::Add => judge(&draft.complete(None)?),
                _ => Ok(()),
            });
            flaws.extend(checked.err().map(|flaw| (row.line, flaw.text)));
            if flaws.len() == MOST_COUNTED {
                break;
            }
        }
        refuse(path, flaws, "")?;
        if lines.is_empty() {
            return Err(Failure::from(config::Error::new(path, "there is no row below the headings")).into());
        }
        let (mut tally, mut drafts) = (Tally::default(), sheet.rows().filter_map(|row| draft(&row).ok()));
        transaction(&mut *self.open(Caller::Command)?, |database| {
            let pages =
                std::iter::from_fn(|| Some(Vec::from_iter(drafts.by_ref().take(PAGE))).filter(|page| !page.is_empty()));
            pages.into_iter().try_for_each(|page| tally.put(database, &page, mode, &judge))?;
            let is_taken = tally.flaws.iter().any(|(_, flaw)| flaw.column.is_empty());
            let flaws =
                tally.flaws.drain(..).map(|(name, flaw)| (lines.get(&*name).copied().unwrap_or_default(), flaw.text));
            refuse(path, flaws.collect(), if is_taken { "; --replace changes those that are there" } else { "" })
        })?;
        let Tally { added, changed, .. } = tally;
        let unchanged = lines.len() - added - changed;
        let line = format!("{}: {added} added, {changed} changed, {unchanged} unchanged", T::NAME);
        Ok((json!({ "added": added, "changed": changed, "unchanged": unchanged }), line))
    }

    pub(super) fn export<T: Table>(&self, path: Option<&Path>) -> Result<(), Setback> {
        let mut database = self.open(Caller::Reader)?;
        let sink: Box<dyn Write> = match path {
            Some(path) => Box::new(create_private(path, OpenOptions::new().write(true).create_new(true))?),
            None => Box::new(io::stdout()),
        };
        // With every cell in quotes, no delimiter that a spreadsheet may pick can make a formula of a cell's middle.
        let mut writer = csv::WriterBuilder::new().quote_style(csv::QuoteStyle::Always).from_writer(sink);
        let columns = &T::COLUMNS[..T::STORED];
        let (mut written, mut count) = (writer.write_record(columns.iter().map(|column| column.name())), 0);
        let outcome = Entry::<T>::pages(&mut *database, "", |page| {
            count += page.len();
            let cells = |entry: &Entry<T>| {
                Vec::from_iter(
                    columns.iter().map(|column| escape_formula(&column.write(entry.get(column.name()))).into_owned()),
                )
            };
            if written.is_ok() {
                written = page.iter().try_for_each(|entry| writer.write_record(cells(entry)));
            }
            Ok::<_, Setback>(written.is_ok())
        });
        let outcome = outcome.and_then(|()| match written.map_err(into_io).and_then(|()| writer.flush()) {
            Err(error) if error.kind() != io::ErrorKind::BrokenPipe => {
                Err(Failure::usage(format!("cannot write the export: {error}")).into())
            }
            _ => Ok(()),
        });
        match (path, &outcome) {
            (Some(path), Ok(())) => self
                .results
                .print(json!({ "exported": count }), &[format!("{}: {count} written to {}", T::NAME, path.display())]),
            (Some(path), Err(_)) => drop(std::fs::remove_file(path)),
            (None, _) => {}
        }
        outcome
    }
}

fn read<T: Table>(path: &Path, headings: &[String]) -> Result<Sheet, Failure> {
    let names = Vec::from_iter(T::COLUMNS.iter().map(|column| column.names));
    let sheet = Sheet::read(path, &names, 1, headings)?.ok_or_else(|| {
        let headings = Vec::from_iter(T::COLUMNS[..3].iter().map(|column| column.name())).join(",");
        config::Error::new(path, format!("there is no column named `{}`", names[0][0]))
            .remedy(format!("begin with a row of headings, such as `{headings}`, or name the columns with --columns"))
    })?;
    if !sheet.ignored.is_empty() {
        warn!(event = "columns-ignored", "these columns are not imported: {}", sheet.ignored.join(", "));
    }
    let commented = sheet.commented_rows();
    if let Some(line) = commented.first() {
        warn!(
            event = "rows-ignored",
            "rows that begin with # are comments, and are not imported: {}, from line {line} on; put a cell that begins with # in quotes",
            commented.len()
        );
    }
    Ok(sheet)
}

fn refuse(path: &Path, mut flaws: Vec<(u64, String)>, hint: &str) -> Result<(), Setback> {
    if flaws.is_empty() {
        return Ok(());
    }
    flaws.sort_by_key(|(line, _)| *line);
    let bound = if flaws.len() == MOST_COUNTED { "at least " } else { "" };
    let mut text = format!("nothing was imported; bad rows: {bound}{}", flaws.len());
    text.extend(flaws.iter().take(MOST_NAMED).map(|(line, flaw)| format!("\nline {line}: {flaw}")));
    text.extend((flaws.len() > MOST_NAMED).then(|| format!("\nand {} more", flaws.len() - MOST_NAMED)));
    Err(Failure::from(config::Error::new(path, text).remedy(format!("mend or remove them{hint}"))).into())
}

fn into_io(error: csv::Error) -> io::Error {
    match error.into_kind() {
        csv::ErrorKind::Io(error) => error,
        other => io::Error::other(format!("{other:?}")),
    }
}
