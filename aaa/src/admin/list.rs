//! `aaa user list` and `aaa subscriber list`, and the flags that choose the entries.

use std::marker::PhantomData;

use clap::{Arg, ArgMatches, Command};
use panalab_common::ops::table::Layout;
use serde_json::{Map, Value, json};
use tracing::warn;

use super::{Admin, AdminError, CheckedTable, MOST_SHOWN};
use crate::config::DEFAULT_PROFILE;
use crate::store::Caller;
use crate::store::column::{Column, Kind};
use crate::store::entry::{Entry, Table};

/// The value that each filter wants, by its column and in the form that the listing has.
#[derive(Clone)]
pub struct Filters<T>(Vec<(&'static str, Value)>, PhantomData<T>);

impl Admin {
    pub(super) fn list<T: CheckedTable>(&self, prefix: &str, filters: &Filters<T>) -> Result<(), AdminError> {
        let describe = |mut entry: Entry<T>| {
            T::resolve(&mut entry, &self.setup);
            let given = listed::<T>().map(|column| (column.name().to_owned(), column.json(entry.get(column.name()))));
            let state = |name| entry.get(name).number().map_or_else(|| json!(entry.text(name)), |number| json!(number));
            Map::from_iter(given.chain(T::SHOWN.iter().map(|name| (name.to_string(), state(name)))))
        };
        let mut rows = Vec::new();
        Entry::<T>::pages(&mut *self.open(Caller::Reader)?, prefix, |page| {
            rows.extend(page.into_iter().map(describe).filter(|row| filters.admit(row)).map(Value::from));
            if self.results.json {
                rows.drain(..).for_each(|row| self.results.print(row, &[]));
            }
            Ok::<_, AdminError>(rows.len() <= MOST_SHOWN)
        })?;
        if rows.len() > MOST_SHOWN {
            rows.truncate(MOST_SHOWN);
            warn!(
                event = "cut-short",
                "only the first {MOST_SHOWN} are shown; give a prefix or a filter, or use --json for all"
            );
        }
        self.results.print_rows(&rows, Layout::Table);
        Ok(())
    }
}

impl<T: Table> Filters<T> {
    fn admit(&self, row: &Map<String, Value>) -> bool {
        self.0.iter().all(|(name, wanted)| match (wanted, row.get(*name).unwrap_or_default()) {
            (Value::Array(wanted), Value::Array(items)) if !wanted.is_empty() => {
                wanted.iter().all(|one| items.contains(one))
            }
            (Value::String(part), Value::String(text)) if T::SHOWN.contains(name) => text
                .to_lowercase()
                .split([' ', '=', ',', '/', '@'])
                .chain([&*text.to_lowercase()])
                .any(|word| word == part),
            (wanted, Value::Null) if *name == "profile" && wanted == DEFAULT_PROFILE => true,
            (wanted, value) => wanted == value,
        })
    }
}

impl<T: Table> clap::Args for Filters<T> {
    fn augment_args(command: Command) -> Command {
        let flag = |name: &'static str| {
            let heading = "Filters, which must all match. A list must hold the value, and \"\" matches an empty one";
            Arg::new(name).long(name.replace('_', "-")).value_name("VALUE").help_heading(heading)
        };
        let of_column = |column: &'static Column| {
            let wanted = |text: &str| match (text, column.kind) {
                ("", kind) if kind != Kind::Flag => Ok(column.json(&Default::default())),
                _ => column.parse(text).map(|value| column.json(&value)),
            };
            let flag = flag(column.name())
                .value_parser(wanted)
                .help(column.help.split(" [default").next().unwrap_or_default());
            match column.kind {
                Kind::Flag => flag.value_name("true|false").num_args(0..=1).default_missing_value("true"),
                _ => flag,
            }
        };
        let of_state = |name: &&'static str| {
            let wanted = |text: &str| Ok::<_, String>(json!(Some(text.to_lowercase()).filter(|text| !text.is_empty())));
            flag(name).value_parser(wanted).help(format!("As the column {} shows it", name.to_ascii_uppercase()))
        };
        command.args(listed::<T>().skip(1).map(of_column)).args(T::SHOWN.iter().map(of_state))
    }

    fn augment_args_for_update(command: Command) -> Command {
        Self::augment_args(command)
    }
}

impl<T: Table> clap::FromArgMatches for Filters<T> {
    fn from_arg_matches(matches: &ArgMatches) -> Result<Self, clap::Error> {
        let names = listed::<T>().skip(1).map(Column::name).chain(T::SHOWN.iter().copied());
        Ok(Self(names.filter_map(|name| Some((name, matches.get_one::<Value>(name)?.clone()))).collect(), PhantomData))
    }

    fn update_from_arg_matches(&mut self, matches: &ArgMatches) -> Result<(), clap::Error> {
        Self::from_arg_matches(matches).map(|filters| *self = filters)
    }
}

fn listed<T: Table>() -> impl Iterator<Item = &'static Column> {
    T::COLUMNS.iter().filter(|column| !column.is_secret())
}
