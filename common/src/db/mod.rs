//! Persistent storage (the "store"), in SQLite or PostgreSQL. Callers write PostgreSQL's SQL dialect, and the SQLite
//! backend translates it.

mod backup;
pub mod outbox;
mod postgres;
mod postgres_login;
pub mod radius_records;
mod schema;
mod sqlite;
mod thread;

use std::time::Duration;

use crate::config::Location;
use crate::ops::unix_time;

pub use backup::{Backup, backup};
pub use schema::Schema;
pub use thread::{Done, Store};

/// The number of rows in each batch of [`Database::scan`].
const SCAN_ROWS: usize = 500;

/// A database connection. All methods block.
pub trait Database: Send {
    fn query(&mut self, sql: &str, values: &[Value]) -> Result<Vec<Row>, Error>;

    /// Runs one or more statements that take no parameters and return no rows.
    fn script(&mut self, sql: &str) -> Result<(), Error>;

    /// Begins a read-write transaction.
    fn begin(&mut self) -> Result<(), Error>;

    /// Makes the current transaction fail with [`Error::Locked`] instead of waiting for another transaction's row
    /// locks. It does nothing in SQLite, which has no row locks.
    fn set_short_lock_timeout(&mut self) -> Result<(), Error> {
        Ok(())
    }

    fn has_table(&mut self, name: &str) -> Result<bool, Error>;

    /// Keeps other processes from changing the schema until the transaction ends.
    fn lock_schema(&mut self) -> Result<(), Error>;

    /// Begins a transaction that reads a consistent snapshot of the whole store, and does not block writers.
    fn begin_snapshot(&mut self) -> Result<(), Error>;

    /// Passes all rows of a table to `each`, in batches. Call this inside a transaction.
    fn scan(&mut self, table: &str, each: &mut dyn FnMut(Vec<Row>) -> Result<(), Error>) -> Result<(), Error>;

    /// Advances the sequence of a table's BIGSERIAL column `id` past the rows that were inserted with an explicit `id`.
    fn resume_serial(&mut self, table: &str) -> Result<(), Error>;
}

#[derive(Clone, Debug, thiserror::Error)]
pub enum Error {
    /// The connection is unusable, and must be reopened.
    #[error("{0}")]
    Lost(String),
    /// The connection broke during a commit. The commit may have succeeded, so the transaction must not be retried.
    #[error("the connection broke during a commit, so the change may have been stored or not: {0}")]
    Uncertain(String),
    /// The connection settings are wrong, such as the user, the password or the database name. Retrying will not help.
    #[error("{0}")]
    Denied(String),
    /// The whole store is unusable at present, for example because the disk is full.
    #[error("{0}")]
    Unavailable(String),
    /// Timed out waiting for a lock that another transaction holds.
    #[error("{0}")]
    Locked(String),
    /// This transaction failed, but the store is usable and other transactions may succeed.
    #[error("{0}")]
    Refused(String),
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub enum Value {
    #[default]
    Null,
    Number(i64),
    Text(String),
    Bytes(Vec<u8>),
}

pub type Row = Vec<Value>;

/// The kind of program that opens a store. This determines the lock timeout.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Caller {
    Server,
    Command,
    /// A CLI command that adds no rows. If the SQLite file is missing, the command gets an empty in-memory database,
    /// and no file is created.
    Reader,
}

/// Connects, and brings the schema up to date.
pub fn open(location: &Location, schema: &Schema, caller: Caller) -> Result<Box<dyn Database>, Error> {
    let mut database = connect(location, schema, caller)?;
    schema.migrate(&mut *database)?;
    Ok(database)
}

fn connect(location: &Location, schema: &Schema, caller: Caller) -> Result<Box<dyn Database>, Error> {
    Ok(match location {
        Location::Sqlite(path) => Box::new(sqlite::open(path, schema, caller)?),
        Location::Postgres(url) => Box::new(postgres::open(url, caller)?),
    })
}

/// Runs statements on a new connection to a PostgreSQL server, without creating or migrating a schema.
pub fn execute_on_postgres(url: &str, sql: &str) -> Result<(), Error> {
    postgres::open(url, Caller::Command)?.script(sql)
}

/// Validates a location without changing the store, and without connecting to a PostgreSQL server.
pub fn check(location: &Location, schema: &Schema) -> Result<(), Error> {
    match location {
        Location::Sqlite(path) => sqlite::check(path, schema),
        Location::Postgres(url) => postgres_login::Login::new(url).map(drop),
    }
}

/// The hosts of a PostgreSQL store, each with its port.
pub fn addresses(location: &Location) -> Vec<String> {
    let Location::Postgres(url) = location else { return Vec::new() };
    let logins = postgres_login::Login::new(url);
    let hosts = logins.iter().flat_map(|login| postgres_login::tcp_hosts(&login.settings));
    hosts.filter(|(host, _)| !host.contains(':')).map(|(host, port)| format!("{host}:{port}")).collect()
}

/// Runs `work` in a transaction, and rolls back on an error. `Ok` means that the commit is durable.
pub fn transaction<R, E: From<Error>>(
    database: &mut dyn Database,
    work: impl FnOnce(&mut dyn Database) -> Result<R, E>,
) -> Result<R, E> {
    database.begin()?;
    let uncertain = |error| if let Error::Lost(text) = error { Error::Uncertain(text) } else { error };
    let outcome =
        work(database).and_then(|result| Ok(database.script("COMMIT").map(|()| result).map_err(uncertain)?));
    if outcome.is_err() {
        let _ = database.script("ROLLBACK");
    }
    outcome
}

/// A closure that runs in a transaction on a [`Store`]'s thread. It may be rolled back and run again.
pub trait Job<R>: FnMut(&mut dyn Database) -> Result<R, Error> + Send + 'static {}

impl<R, W: FnMut(&mut dyn Database) -> Result<R, Error> + Send + 'static> Job<R> for W {}

thread_local! {
    static VIRTUAL_CLOCK: std::cell::Cell<Option<i64>> = const { std::cell::Cell::new(None) };
}

/// The current time as the store records it: in milliseconds since 1970.
pub fn clock() -> i64 {
    VIRTUAL_CLOCK.get().unwrap_or_else(|| unix_time().as_millis() as i64)
}

/// Makes [`clock`] return this time on the calling thread, for tests that use [`Store::without_thread`].
pub fn set_virtual_clock(milliseconds: i64) {
    VIRTUAL_CLOCK.set(Some(milliseconds));
}

/// The parameter list of a multi-row INSERT. Two rows of two columns give `($1, $2), ($3, $4)`.
pub fn placeholders(rows: usize, columns: usize) -> String {
    let row = |row| Vec::from_iter((1..=columns).map(|column| format!("${}", row * columns + column))).join(", ");
    format!("({})", Vec::from_iter((0..rows).map(row)).join("), ("))
}

impl Caller {
    /// The lock timeout. It is short for a server, because the server's clients time out after a few seconds.
    fn lock_timeout(self) -> Duration {
        Duration::from_secs(if self == Self::Server { 2 } else { 60 })
    }
}

impl Value {
    pub fn text(&self) -> Option<&str> {
        if let Self::Text(text) = self { Some(text) } else { None }
    }

    pub fn bytes(&self) -> Option<&[u8]> {
        if let Self::Bytes(bytes) = self { Some(bytes) } else { None }
    }

    pub fn number(&self) -> Option<i64> {
        if let Self::Number(number) = self { Some(*number) } else { None }
    }
}

/// Replaces NUL with U+FFFD, because PostgreSQL rejects NUL in text values.
impl From<&str> for Value {
    fn from(text: &str) -> Self {
        Self::Text(text.replace('\0', "\u{fffd}"))
    }
}

impl From<&[u8]> for Value {
    fn from(bytes: &[u8]) -> Self {
        Self::Bytes(bytes.to_vec())
    }
}

impl From<i64> for Value {
    fn from(number: i64) -> Self {
        Self::Number(number)
    }
}

impl<T: Into<Self>> From<Option<T>> for Value {
    fn from(value: Option<T>) -> Self {
        value.map_or(Self::Null, Into::into)
    }
}
