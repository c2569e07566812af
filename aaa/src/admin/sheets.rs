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
use super::{Admin, AdminError, CheckedTable, Report};
use crate::store::entry::{Draft, Entry, ImportTotals, Mode, PAGE, RowError, Table};
use crate::store::{Caller, transaction};

/// Bad rows beyond this number are counted but not listed, as they probably have a common cause.
const MOST_NAMED: usize = 1000;
/// After this many bad rows, the rest of the file is not read.
const MOST_COUNTED: usize = 100_000;

impl Admin {
    /// Imports a file in two passes, so that the store is locked only after the file has been validated.
    pub(super) fn import<T: CheckedTable>(
        &self,
        path: &Path,
        headings: &[String],
        cells: &Cells<T>,
        mode: Mode,
    ) -> Result<Report, AdminError> {
        let sheet = read::<T>(path, headings)?;
        let check = |entry: &Entry<T>| T::check(entry, &self.setup);
        let draft = |row: &Row<'_>| match row.fault() {
            Some(fault) => Err(RowError::new("", fault)),
            None => Draft::<T>::parse(|column, _| {
                row.cell(column).or(cells.get(column)).or(row.reaches(column).then_some(""))
            }),
        };
        let (mut lines, mut errors) = (HashMap::<Box<str>, u64>::default(), Vec::new());
        for row in sheet.rows() {
            let checked = draft(&row).and_then(|draft| match *lines.entry(draft.name().into()).or_insert(row.line) {
                first if first != row.line => {
                    Err(RowError::new("", format!("{} is also on line {first}", draft.name())))
                }
                _ if mode == Mode::Add => check(&draft.complete(None)?),
                _ => Ok(()),
            });
            errors.extend(checked.err().map(|error| (row.line, error.text)));
            if errors.len() == MOST_COUNTED {
                break;
            }
        }
        refuse(path, errors, "")?;
        if lines.is_empty() {
            return Err(Failure::from(config::Error::new(path, "there is no row below the headings")).into());
        }
        let (mut totals, mut drafts) = (ImportTotals::default(), sheet.rows().filter_map(|row| draft(&row).ok()));
        transaction(&mut *self.open(Caller::Command)?, |database| {
            let pages =
                std::iter::from_fn(|| Some(Vec::from_iter(drafts.by_ref().take(PAGE))).filter(|page| !page.is_empty()));
            pages.into_iter().try_for_each(|page| totals.put(database, &page, mode, &check))?;
            let is_taken = totals.errors.iter().any(|(_, error)| error.column.is_empty());
            let errors = totals
                .errors
                .drain(..)
                .map(|(name, error)| (lines.get(&*name).copied().unwrap_or_default(), error.text));
            refuse(path, errors.collect(), if is_taken { "; --replace changes those that are there" } else { "" })
        })?;
        let ImportTotals { added, changed, .. } = totals;
        let unchanged = lines.len() - added - changed;
        let line = format!("{}: {added} added, {changed} changed, {unchanged} unchanged", T::NAME);
        Ok((json!({ "added": added, "changed": changed, "unchanged": unchanged }), line))
    }

    pub(super) fn export<T: CheckedTable>(&self, path: Option<&Path>) -> Result<(), AdminError> {
        let mut database = self.open(Caller::Reader)?;
        let sink: Box<dyn Write> = match path {
            Some(path) => Box::new(create_private(path, OpenOptions::new().write(true).create_new(true))?),
            None => Box::new(io::stdout()),
        };
        // With every cell in quotes, no delimiter that a spreadsheet may pick can make a formula of a cell's middle.
        let mut writer = csv::WriterBuilder::new().quote_style(csv::QuoteStyle::Always).from_writer(sink);
        let columns = &T::COLUMNS[..T::STORED];
        let (mut written, mut count) = (writer.write_record(columns.iter().map(|column| column.name())), 0);
        let outcome = Entry::<T>::pages(&mut *database, "", |mut page| {
            count += page.len();
            page.iter_mut()
                .filter(|entry| !T::follows_file(entry, &self.setup))
                .for_each(|entry| T::resolve(entry, &self.setup));
            let cells = |entry: &Entry<T>| {
                Vec::from_iter(
                    columns.iter().map(|column| escape_formula(&column.write(entry.get(column.name()))).into_owned()),
                )
            };
            if written.is_ok() {
                written = page.iter().try_for_each(|entry| writer.write_record(cells(entry)));
            }
            Ok::<_, AdminError>(written.is_ok())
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

fn refuse(path: &Path, mut errors: Vec<(u64, String)>, hint: &str) -> Result<(), AdminError> {
    if errors.is_empty() {
        return Ok(());
    }
    errors.sort_by_key(|(line, _)| *line);
    let bound = if errors.len() == MOST_COUNTED { "at least " } else { "" };
    let mut text = format!("nothing was imported; bad rows: {bound}{}", errors.len());
    text.extend(errors.iter().take(MOST_NAMED).map(|(line, error)| format!("\nline {line}: {error}")));
    text.extend((errors.len() > MOST_NAMED).then(|| format!("\nand {} more", errors.len() - MOST_NAMED)));
    Err(Failure::from(config::Error::new(path, text).remedy(format!("mend or remove them{hint}"))).into())
}

fn into_io(error: csv::Error) -> io::Error {
    match error.into_kind() {
        csv::ErrorKind::Io(error) => error,
        other => io::Error::other(format!("{other:?}")),
    }
}
