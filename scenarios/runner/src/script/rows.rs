//! The rows of a scenario's CSV file, with only the columns that its templates use.

use std::ops::Range;
use std::path::PathBuf;

use panalab_common::config::{At, Error, Sheet, Source, nearest};

use super::Value;
use crate::scenario::format::Scenario;

#[derive(Default)]
pub struct Rows {
    pub path: PathBuf,
    pub all: Vec<Row>,
}

pub struct Row {
    pub line: u64,
    /// In the order of the columns that were asked for. Each is text, so a leading zero stays.
    pub cells: Box<[Option<Value>]>,
}

impl Rows {
    /// Each column comes with the place in the scenario that first uses it.
    pub fn read(
        source: &Source,
        scenario: &Scenario,
        path: &At<String>,
        columns: &[(String, Range<usize>)],
    ) -> Result<Self, Error> {
        let Some((first, first_use)) = columns.first() else {
            let error = source.error(path.span(), "no template uses a column of this file");
            return Err(error.remedy("write ${row.NAME} for the cell under the heading NAME"));
        };
        let file = scenario.file(source, path, Source::read)?;
        let name = file.path().to_owned();
        let top_line = file.text().lines().next().unwrap_or_default().to_owned();
        let missing = |column: &str, span: &Range<usize>, headings: Vec<&str>| {
            let error = source.error(span.clone(), format!("{} has no column `{column}`", name.display()));
            // What stands in place of the headings may be a password, so only a close match is shown.
            let suggestion = nearest(column, headings).split_inclusive('?').next().map(str::to_owned);
            let general = "the file's first row must hold the names of its columns";
            error.remedy(suggestion.filter(|text| text.ends_with('?')).unwrap_or(general.into()))
        };
        let names = Vec::from_iter(columns.iter().map(|(name, _)| name.clone()));
        let Some(sheet) = Sheet::of_any_columns(file, &names)? else {
            return Err(missing(first, first_use, top_line.split([',', ';', '\t', '|']).map(str::trim).collect()));
        };
        if let Some((_, (column, span))) = columns.iter().enumerate().find(|(place, _)| !sheet.has(*place)) {
            return Err(missing(column, span, sheet.ignored.iter().map(String::as_str).collect()));
        }
        let row = |row: panalab_common::config::Row<'_>| match row.fault() {
            Some(fault) => Err(Error::new(&name, format!("line {}: {fault}", row.line))),
            None => Ok(Row {
                line: row.line,
                cells: (0..columns.len()).map(|place| row.cell(place).map(Value::from)).collect(),
            }),
        };
        let all = sheet.rows().map(row).collect::<Result<Vec<_>, _>>()?;
        if all.is_empty() {
            return Err(source.error(path.span(), format!("{} has no row below its headings", name.display())));
        }
        Ok(Self { path: name, all })
    }
}
