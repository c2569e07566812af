//! The commands that work on the store itself, so that the server need not run.

mod accounts;
mod backup;
mod cancel;
mod cells;
mod decide;
mod freeradius;
mod list;
mod places;
mod records;
mod sheets;

pub use accounts::{AccountCommand, account};
pub use backup::{backup, restore};
pub use decide::{Question, decide};
pub use freeradius::{FreeRadiusFiles, import_freeradius};
pub use records::{Search, moment, records};

use std::path::{Path, PathBuf};
use std::sync::Arc;

use cells::Cells;
use list::Filters;
use panalab_common::ops::cli::{Exit, Failure, Results};
use panalab_common::ops::control;
use serde_json::json;
use tracing::warn;

use crate::config::{AaaSetup, CardProfile, Profiles};
use crate::store::entry::{Draft, Entry, ImportTotals, Mode, RowError, Table};
use crate::store::subscribers::{Subscriber, Subscribers};
use crate::store::users::Users;
use crate::store::{self, Caller, Database, transaction};

/// A human-readable listing stops after about this many rows.
const MOST_SHOWN: usize = 1000;

#[derive(clap::Subcommand)]
pub enum TableCommand<T: Table> {
    /// Add an entry to the store
    Add {
        #[arg(id = "who", value_name = T::COLUMNS[0].name().to_ascii_uppercase())]
        name: String,
        #[command(flatten)]
        cells: Cells<T>,
    },
    /// List the entries, without their secrets
    List {
        /// Only the entries whose names begin with this prefix
        prefix: Option<String>,
        #[command(flatten)]
        filters: Filters<T>,
    },
    /// Set the values that are given; "" sets one back to its default
    Change {
        #[arg(id = "who", value_name = T::COLUMNS[0].name().to_ascii_uppercase())]
        name: String,
        #[command(flatten)]
        cells: Cells<T>,
    },
    /// Remove entries from the store
    Remove {
        #[arg(required = true, value_name = T::COLUMNS[0].name().to_ascii_uppercase())]
        names: Vec<String>,
    },
    /// Import a CSV file or another list, atomically. A flag gives the value of a column that the file lacks
    Import {
        csv: PathBuf,
        /// The names of the columns, for a file without headings
        #[arg(long, value_name = "NAME,…", value_delimiter = ',')]
        columns: Vec<String>,
        /// Update the entries that already exist
        #[arg(long)]
        replace: bool,
        #[command(flatten)]
        cells: Cells<T>,
    },
    /// Export the entries as CSV, secrets included
    Export {
        /// A new file, which only you can read [default: standard output]
        csv: Option<PathBuf>,
    },
}

#[derive(clap::Subcommand)]
pub enum SubscriberCommand {
    #[command(flatten)]
    Entry(TableCommand<Subscribers>),
    /// End a subscriber's registrations, and with them its sessions
    Cancel { imsi: String },
}

/// Why an administrative command failed.
enum AdminError {
    Store(store::Error),
    Other(Failure),
}

/// The configuration and the output format of an administrative command.
struct Admin {
    setup: AaaSetup,
    results: Results,
}

/// Validates a row against the server's configuration file.
trait CheckedTable: Table {
    fn check(entry: &Entry<Self>, setup: &AaaSetup) -> Result<(), RowError>;

    /// Whether the configuration file defines an entry of this name.
    fn is_in_file(name: &str, setup: &AaaSetup) -> bool;

    /// Fills in the values that the entry takes from the configuration file, for a listing.
    fn resolve(_entry: &mut Entry<Self>, _setup: &AaaSetup) {}

    /// Whether the configuration file sets values of the entry. An export then keeps the reference to the file.
    fn follows_file(_entry: &Entry<Self>, _setup: &AaaSetup) -> bool {
        false
    }
}

pub async fn user(file: &Path, command: TableCommand<Users>, results: Results) -> Result<Exit, Failure> {
    run(file, results, move |admin| admin.execute(command)).await
}

pub async fn subscriber(file: &Path, command: SubscriberCommand, results: Results) -> Result<Exit, Failure> {
    run(file, results, move |admin| {
        if admin.setup.hss.is_none() {
            warn!(event = "no-hss", "the server's file has no [hss], so it makes no use of subscribers");
        }
        match command {
            SubscriberCommand::Entry(command) => admin.execute(command),
            SubscriberCommand::Cancel { imsi } => admin.cancel(&imsi),
        }
    })
    .await
}

/// Runs `work`, which returns a report if it has changed the store. A running server is notified of the change before
/// the report is printed.
async fn run(
    file: &Path,
    results: Results,
    work: impl FnOnce(&Admin) -> Result<Option<Report>, AdminError> + Send + 'static,
) -> Result<Exit, Failure> {
    let admin = Admin { setup: AaaSetup::load(file, &None)?, results };
    let location = admin.setup.store.location.clone();
    let finish = move || {
        if let Some((object, line)) = work(&admin)? {
            admin.tell_server();
            results.print(object, &[line]);
        }
        Ok(Exit::Success)
    };
    let outcome = tokio::task::spawn_blocking(finish).await.map_err(|error| Failure::usage(error.to_string()))?;
    outcome.map_err(|error| match error {
        AdminError::Store(error) => store::failure(&location, &error),
        AdminError::Other(failure) => failure,
    })
}

/// A command's result, as JSON and as a line of text.
type Report = (serde_json::Value, String);

impl Admin {
    fn open(&self, caller: Caller) -> Result<Box<dyn Database>, AdminError> {
        Ok(store::open(&self.setup.store.location, caller)?)
    }

    /// Makes a running server read the store now.
    fn tell_server(&self) {
        let Some(socket) = &self.setup.operation.socket else { return };
        let answer = tokio::runtime::Handle::current().block_on(control::ask(socket, &control::Command::Refresh));
        for error in answer.unwrap_or_default().errors {
            warn!(event = "store-failed", "the change is stored, but the server has not read it yet: {error}");
        }
    }

    fn execute<T: CheckedTable>(&self, command: TableCommand<T>) -> Result<Option<Report>, AdminError> {
        match command {
            TableCommand::Add { name, cells } => self.put(&name, &cells.with_secrets()?, Mode::Add).map(Some),
            TableCommand::Change { cells, .. } if cells.is_empty() => {
                Err(Failure::usage("no flag says what to change; --help lists them").into())
            }
            TableCommand::Change { name, cells } => self.put(&name, &cells.with_secrets()?, Mode::Change).map(Some),
            TableCommand::Remove { names } => self.remove::<T>(&names).map(Some),
            TableCommand::List { prefix, filters } => {
                self.list(prefix.as_deref().unwrap_or_default(), &filters).map(|()| None)
            }
            TableCommand::Import { csv, columns, replace, cells } => self
                .import(&csv, &columns, &cells.with_secrets()?, if replace { Mode::Either } else { Mode::Add })
                .map(Some),
            TableCommand::Export { .. } if self.results.json => {
                Err(Failure::usage("an export is CSV; `list --json` gives JSON, without the secrets").into())
            }
            TableCommand::Export { csv } => self.export::<T>(csv.as_deref()).map(|()| None),
        }
    }

    fn put<T: CheckedTable>(&self, name: &str, cells: &Cells<T>, mode: Mode) -> Result<Report, AdminError> {
        let check = |entry: &Entry<T>| T::check(entry, &self.setup);
        let draft = Draft::<T>::parse(|column, _| if column == 0 { Some(name) } else { cells.get(column) })?;
        if mode == Mode::Add {
            check(&draft.complete(None)?)?;
        }
        let (name, mut totals) = (draft.name().to_owned(), ImportTotals::default());
        transaction(&mut *self.open(if mode == Mode::Add { Caller::Command } else { Caller::Reader })?, |database| {
            totals.put(database, &[draft], mode, &check)?;
            totals.errors.pop().map_or(Ok(()), |(_, error)| Err(AdminError::from(error)))
        })?;
        self.warn_of_file::<T>(&name);
        let result = [(totals.added, "added"), (totals.changed, "changed")].into_iter().find(|(count, _)| *count > 0);
        let result = result.map_or("unchanged", |(_, result)| result);
        Ok((json!({ T::COLUMNS[0].name(): name, "result": result }), format!("{name}: {result}")))
    }

    fn remove<T: CheckedTable>(&self, names: &[String]) -> Result<Report, AdminError> {
        transaction(&mut *self.open(Caller::Reader)?, |database| {
            names.iter().try_for_each(|name| Ok::<_, AdminError>(self.find::<T>(database, name)?.remove(database)?))
        })?;
        names.iter().for_each(|name| self.warn_of_file::<T>(name));
        Ok((json!({ "removed": names.len() }), format!("{}: removed", names.join(", "))))
    }

    fn find<T: CheckedTable>(&self, database: &mut dyn Database, name: &str) -> Result<Entry<T>, AdminError> {
        let draft = Draft::<T>::parse(|column, _| (column == 0).then_some(name))?;
        let hint = if T::is_in_file(draft.name(), &self.setup) { "; it is in the server's file" } else { "" };
        let missing = || RowError::new("", format!("there is no {} {name} in the store{hint}", T::NOUN)).into();
        Entry::find(database, draft.name())?.ok_or_else(missing)
    }

    fn warn_of_file<T: CheckedTable>(&self, name: &str) {
        if T::is_in_file(name, &self.setup) {
            warn!(
                event = "in-file",
                "{name} is also in the server's file, whose values count again at each start and reload"
            );
        }
    }
}

impl CheckedTable for Users {
    fn check(entry: &Entry<Self>, setup: &AaaSetup) -> Result<(), RowError> {
        if Self::is_in_file(entry.name(), setup) {
            return Err(RowError::new(
                "name",
                format!("{} is a [[user]] in the server's file; change it there", entry.name()),
            ));
        }
        Ok(entry.user(setup.lifetimes)?.fits(setup.methods.tls.as_ref())?)
    }

    fn is_in_file(name: &str, setup: &AaaSetup) -> bool {
        setup.users.contains_key(name)
    }
}

impl CheckedTable for Subscribers {
    fn check(entry: &Subscriber, setup: &AaaSetup) -> Result<(), RowError> {
        entry.check_profile(&profiles(setup))
    }

    fn follows_file(entry: &Subscriber, setup: &AaaSetup) -> bool {
        entry.text("profile").is_some() || profiles(setup).named(None).is_ok_and(CardProfile::has_apns)
    }

    fn resolve(entry: &mut Subscriber, setup: &AaaSetup) {
        if let Ok(profile) = profiles(setup).named(entry.text("profile")) {
            let apns = entry.apns(profile).join(" ");
            entry.set("apn", Some(apns.as_str()).filter(|apns| !apns.is_empty()));
        }
    }

    fn is_in_file(name: &str, setup: &AaaSetup) -> bool {
        setup.hss.iter().flat_map(|hss| &hss.subscribers).any(|entry| entry.cells().any(|cell| cell == ("imsi", name)))
    }
}

fn profiles(setup: &AaaSetup) -> Arc<Profiles> {
    setup.hss.as_ref().map(|hss| hss.profiles.clone()).unwrap_or_default()
}

impl From<store::Error> for AdminError {
    fn from(error: store::Error) -> Self {
        Self::Store(error)
    }
}

impl From<Failure> for AdminError {
    fn from(failure: Failure) -> Self {
        Self::Other(failure)
    }
}

/// An error without a column is a rejection because of the store's content. Any other is a usage error.
impl From<RowError> for AdminError {
    fn from(RowError { column, text }: RowError) -> Self {
        Self::Other(Failure::Other(if column.is_empty() { Exit::Rejected } else { Exit::Usage }, text))
    }
}
