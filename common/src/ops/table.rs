//! Rows of results, in columns for a person or as JSON.

use serde_json::{Map, Value};

use super::cli::{Results, print};
use crate::explain::printable;

const BLANK: &str = "-";

/// How rows are shown to a person.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Layout {
    /// One row, with a name and a value on each line.
    List,
    /// A column that is blank in all rows is left out.
    Table,
}

impl Results {
    pub fn print_rows(&self, rows: &[Value], layout: Layout) {
        if self.json {
            return rows.iter().for_each(print);
        }
        let objects: Vec<_> = rows.iter().filter_map(Value::as_object).collect();
        let table: Vec<Vec<String>> = match (layout, objects.first()) {
            (_, None) => vec![vec!["none".into()]],
            (Layout::List, Some(row)) => row.iter().map(|(name, value)| vec![name.clone(), cell(value)]).collect(),
            (_, Some(first)) => {
                let is_used =
                    |name: &&String| objects.iter().any(|row| row.get(*name).is_some_and(|value| cell(value) != BLANK));
                let names = Vec::from_iter(first.keys().filter(is_used));
                let cells =
                    |row: &&Map<_, _>| names.iter().map(|name| cell(row.get(*name).unwrap_or_default())).collect();
                let heading = names.iter().map(|name| name.to_ascii_uppercase()).collect();
                std::iter::once(heading).chain(objects.iter().map(cells)).collect()
            }
        };
        let width =
            |column| table.iter().filter_map(|row| row.get(column)).map(|cell: &String| cell.chars().count()).max();
        let widths: Vec<_> = (0..).map_while(width).collect();
        for row in &table {
            let cells: Vec<_> =
                row.iter().zip(&widths).map(|(cell, width)| format!("{cell:0$}", (*width).min(200))).collect();
            print(cells.join("  ").trim_end());
        }
    }
}

fn cell(value: &Value) -> String {
    let text = match value {
        Value::Null => String::new(),
        Value::String(text) => printable(text).into_owned(),
        Value::Array(items) => items.iter().map(cell).collect::<Vec<_>>().join(", "),
        Value::Object(items) => {
            items.iter().map(|(name, value)| format!("{name} {}", cell(value))).collect::<Vec<_>>().join(", ")
        }
        other => other.to_string(),
    };
    if text.is_empty() { BLANK.into() } else { text }
}
