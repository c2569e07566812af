//! What outlasts the process, in SQLite or in PostgreSQL. Both take the same SQL, written as PostgreSQL has it.

mod backup;
pub mod outbox;
mod postgres;
mod schema;
mod sqlite;
mod thread;

use std::time::Duration;

use crate::config::Location;
use crate::ops::unix_time;

pub use backup::{Backup, backup};
pub use schema::Schema;
pub use thread::{Done, Store};

/// How many rows [`Database::scan`] gives at a time.
const SCAN_ROWS: usize = 500;

/// One connection. Its calls block.
pub trait Database: Send {
    fn query(&mut self, sql: &str, values: &[Value]) -> Result<Vec<Row>, Error>;

    /// Statements without parameters or rows.
    fn script(&mut self, sql: &str) -> Result<(), Error>;

    /// Begins a transaction that may write.
    fn begin(&mut self) -> Result<(), Error>;

    /// This transaction is not to wait for rows that another holds.
    fn set_short_lock_timeout(&mut self) -> Result<(), Error> {
        Ok(())
    }

    fn has_table(&mut self, name: &str) -> Result<bool, Error>;

    /// Keeps other processes from changing the schema until the transaction ends.
    fn lock_schema(&mut self) -> Result<(), Error>;

    /// Begins a transaction that sees the whole store as it is at one moment, and holds up no writer.
    fn begin_snapshot(&mut self) -> Result<(), Error>;

    /// Gives all the rows of a table to `each`, some at a time. It must be called in a transaction.
    fn scan(&mut self, table: &str, each: &mut dyn FnMut(Vec<Row>) -> Result<(), Error>) -> Result<(), Error>;

    /// Makes a table's BIGSERIAL column `id` go on after the rows that have been put in with an `id` of their own.
    fn resume_serial(&mut self, table: &str) -> Result<(), Error>;
}

#[derive(Clone, Debug, thiserror::Error)]
pub enum Error {
    /// Nothing can be done on this connection any more.
    #[error("{0}")]
    Lost(String),
    /// The connection broke during a commit, so the work must not be done again.
    #[error("the connection broke during a commit, so the change may have been stored or not: {0}")]
    Uncertain(String),
    /// The server will not let us in until a setting is changed.
    #[error("{0}")]
    Denied(String),
    /// Nothing can be done now.
    #[error("{0}")]
    Unavailable(String),
    /// Another transaction holds a row.
    #[error("{0}")]
    Locked(String),
    /// This piece of work cannot be done, but another may.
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

/// Who opens a store, which decides how long they wait for it.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Caller {
    Server,
    Command,
    /// A command that adds nothing, and so makes no file.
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

/// Runs statements on a PostgreSQL server, on a connection of their own and without any schema.
pub fn execute_on_postgres(url: &str, sql: &str) -> Result<(), Error> {
    postgres::open(url, Caller::Command)?.script(sql)
}

/// What is wrong with a location, as far as can be told without connecting.
pub fn check(location: &Location, schema: &Schema) -> Result<(), Error> {
    match location {
        Location::Sqlite(path) => sqlite::check(path, schema),
        Location::Postgres(url) => postgres::settings(url).map(drop),
    }
}

/// When this returns `Ok`, the work is on disk.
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

/// Work for a store's thread. It may be rolled back and run again.
pub trait Job<R>: FnMut(&mut dyn Database) -> Result<R, Error> + Send + 'static {}

impl<R, W: FnMut(&mut dyn Database) -> Result<R, Error> + Send + 'static> Job<R> for W {}

thread_local! {
    static VIRTUAL_CLOCK: std::cell::Cell<Option<i64>> = const { std::cell::Cell::new(None) };
}

/// The time as stores have it: in milliseconds since 1970.
pub fn clock() -> i64 {
    VIRTUAL_CLOCK.get().unwrap_or_else(|| unix_time().as_millis() as i64)
}

/// Makes [`clock`] give this time on this thread. It is for tests that use [`Store::without_thread`].
pub fn set_virtual_clock(milliseconds: i64) {
    VIRTUAL_CLOCK.set(Some(milliseconds));
}

/// `($1, $2), ($3, $4)`, and so on.
pub fn placeholders(rows: usize, columns: usize) -> String {
    let row = |row| Vec::from_iter((1..=columns).map(|column| format!("${}", row * columns + column))).join(", ");
    format!("({})", Vec::from_iter((0..rows).map(row)).join("), ("))
}

impl Caller {
    /// For a lock that another holds. A server's clients give up after a few seconds.
    fn patience(self) -> Duration {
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

/// PostgreSQL takes no zero byte in a text.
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
