//! The database schema of `aaa`, and the access to its tables.

pub mod accounts;
pub mod column;
pub mod copies;
pub mod entry;
pub mod notices;
pub mod profiles;
pub mod records;
pub mod sessions;
pub mod subscribers;
pub mod users;

use panalab_common::config::Location;
use panalab_common::db::{self, Schema, outbox, radius_records};
use panalab_common::ops::cli::Failure;

pub use panalab_common::db::{Caller, Database, Error, Row, Value, clock, placeholders, transaction};

/// The longest Session-Id or name in a request that we keep. PostgreSQL cannot index much more.
pub const MAX_NAME: usize = 1100;

pub const SCHEMA: Schema = Schema {
    table: "panalab_version",
    migrations: &[
        include_str!("migrations/1.sql"),
        outbox::TABLE,
        include_str!("migrations/3.sql"),
        include_str!("migrations/4.sql"),
        include_str!("migrations/5.sql"),
        radius_records::TABLES,
        include_str!("migrations/7.sql"),
        include_str!("migrations/8.sql"),
    ],
};

pub fn open(location: &Location, caller: Caller) -> Result<Box<dyn Database>, Error> {
    db::open(location, &SCHEMA, caller)
}

/// Reads a value that all servers on a store share. If the value is not set yet, sets it to `first`.
pub fn fact(database: &mut dyn Database, name: &str, first: &str) -> Result<String, Error> {
    let read = "SELECT value FROM facts WHERE name = $1";
    let mut rows = database.query(read, &[name.into()])?;
    if rows.is_empty() {
        database.query("INSERT INTO facts VALUES ($1, $2) ON CONFLICT DO NOTHING", &[name.into(), first.into()])?;
        rows = database.query(read, &[name.into()])?;
    }
    Ok(rows.iter().flatten().find_map(Value::text).unwrap_or(first).to_owned())
}

pub fn set_fact(database: &mut dyn Database, name: &str, value: &str) -> Result<(), Error> {
    let sql = "INSERT INTO facts VALUES ($1, $2) ON CONFLICT (name) DO UPDATE SET value = excluded.value";
    database.query(sql, &[name.into(), value.into()]).map(drop)
}

pub fn failure(location: &Location, error: &Error) -> Failure {
    Failure::usage(format!("cannot use the store {location}: {error}"))
}
