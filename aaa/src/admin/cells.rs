//! A flag on the command line for each column of a table.

use std::io::IsTerminal;
use std::marker::PhantomData;

use clap::{Arg, ArgMatches, Command};
use panalab_common::ops::cli::Failure;

use crate::store::column::Kind;
use crate::store::entry::Table;

/// The values of the flags, by column. The first column has no flag.
#[derive(Clone)]
pub struct Cells<T> {
    texts: Vec<Option<String>>,
    /// The columns, as their flags stand on the command line.
    command: Vec<usize>,
    table: PhantomData<T>,
}

impl<T: Table> Cells<T> {
    pub fn get(&self, column: usize) -> Option<&str> {
        self.texts.get(column)?.as_deref()
    }

    pub fn is_empty(&self) -> bool {
        self.texts.iter().all(Option::is_none)
    }

    /// A command line is visible to every user of the machine. So a secret given as `-` is read from standard input.
    pub fn with_secrets(mut self) -> Result<Self, Failure> {
        for index in &self.command {
            let (column, cell) = (&T::COLUMNS[*index], &mut self.texts[*index]);
            if !column.is_secret() || cell.as_deref() != Some("-") {
                continue;
            }
            let line = match std::io::stdin().is_terminal() {
                true => rpassword::prompt_password(format!("{}: ", column.name())).ok(),
                false => std::io::stdin().lines().next().and_then(Result::ok),
            };
            *cell = Some(
                line.ok_or_else(|| Failure::usage(format!("standard input has no line for `{}`", column.name())))?,
            );
        }
        Ok(self)
    }
}

impl<T: Table> clap::Args for Cells<T> {
    fn augment_args(command: Command) -> Command {
        command.args(T::COLUMNS[1..].iter().map(|column| {
            let default =
                if column.default.is_empty() { String::new() } else { format!(" [default: {}]", column.default) };
            let input = if column.is_secret() { "; - reads it from standard input" } else { "" };
            let flag = Arg::new(column.name()).long(column.name().replace('_', "-")).help_heading("Values");
            let flag = flag.help(format!("{}{input}{default}", column.help));
            match column.kind {
                Kind::Flag => flag.value_name("true|false").num_args(0..=1).default_missing_value("true").value_parser(
                    |text: &str| {
                        column
                            .parse(text)
                            .map(|_| text.to_owned())
                            .map_err(|error| format!("{error}; a name goes before this flag"))
                    },
                ),
                _ => flag.value_name("VALUE"),
            }
        }))
    }

    fn augment_args_for_update(command: Command) -> Command {
        Self::augment_args(command)
    }
}

impl<T: Table> clap::FromArgMatches for Cells<T> {
    fn from_arg_matches(matches: &ArgMatches) -> Result<Self, clap::Error> {
        let cells = T::COLUMNS[1..].iter().map(|column| matches.get_one(column.name()).cloned());
        let mut command = Vec::from_iter(1..T::COLUMNS.len());
        command.sort_by_key(|index| matches.index_of(T::COLUMNS[*index].name()));
        Ok(Self { texts: std::iter::once(None).chain(cells).collect(), command, table: PhantomData })
    }

    fn update_from_arg_matches(&mut self, matches: &ArgMatches) -> Result<(), clap::Error> {
        Self::from_arg_matches(matches).map(|cells| *self = cells)
    }
}
