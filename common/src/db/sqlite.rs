//! The SQLite backend of the store.

use std::fs::{self, OpenOptions, Permissions};
use std::os::unix::fs::{OpenOptionsExt, PermissionsExt};
use std::path::Path;
use std::time::{Duration, Instant};

use rusqlite::types::ValueRef;
use rusqlite::{Connection, ErrorCode, OpenFlags, params_from_iter};

use super::{Caller, Database, Error, Row, SCAN_ROWS, Value};
use crate::db::Schema;

const OWNER_ONLY: u32 = 0o600;

pub struct Sqlite(Connection);

pub fn open(path: &Path, schema: &Schema, caller: Caller) -> Result<Sqlite, Error> {
    if caller == Caller::Reader && !path.exists() {
        return Ok(Sqlite(Connection::open_in_memory()?));
    }
    // Closing any descriptor of a file drops all the process's POSIX locks on that file. So we only create a missing
    // file here, and let SQLite alone open an existing one.
    match OpenOptions::new().write(true).create_new(true).mode(OWNER_ONLY).open(path) {
        Err(error) if !path.exists() => return Err(Error::Unavailable(error.to_string())),
        made => drop(made),
    }
    let mut database = connect(path, schema, caller)?;
    // Restrict the mode before enabling WAL, because the `-wal` and `-shm` files inherit the database file's mode.
    if fs::metadata(path).is_ok_and(|found| found.permissions().mode() & 0o077 != 0) {
        let narrowed = fs::set_permissions(path, Permissions::from_mode(OWNER_ONLY));
        narrowed
            .map_err(|error| Error::Unavailable(format!("others can read it, which cannot be changed: {error}")))?;
    }
    // The busy timeout does not cover the lock for changing the journal mode, so retry until the lock timeout.
    let deadline = Instant::now() + caller.lock_timeout();
    while let Err(error) = database.script("PRAGMA journal_mode = WAL") {
        if Instant::now() > deadline {
            return Err(error);
        }
        std::thread::sleep(Duration::from_millis(10));
    }
    database.script("PRAGMA synchronous = FULL; PRAGMA cache_size = -65536; PRAGMA journal_size_limit = 67108864")?;
    Ok(database)
}

/// Opens an existing backup without changing its content or its permissions.
pub fn open_backup(path: &Path, schema: &Schema) -> Result<Sqlite, Error> {
    fs::metadata(path).map_err(|error| Error::Unavailable(error.to_string()))?;
    connect(path, schema, Caller::Reader)
}

pub fn check(path: &Path, schema: &Schema) -> Result<(), Error> {
    match path.parent().filter(|folder| !folder.as_os_str().is_empty() && !folder.is_dir()) {
        Some(folder) => Err(Error::Unavailable(format!("there is no folder {}", folder.display()))),
        None if path.exists() => connect(path, schema, Caller::Reader).map(drop),
        None => Ok(()),
    }
}

/// Opens the file. Fails, before writing anything, if the database is another program's or has a newer schema.
fn connect(path: &Path, schema: &Schema, caller: Caller) -> Result<Sqlite, Error> {
    let mut database =
        Sqlite(Connection::open_with_flags(path, OpenFlags::SQLITE_OPEN_READ_WRITE | OpenFlags::SQLITE_OPEN_NO_MUTEX)?);
    database.0.busy_timeout(caller.lock_timeout())?;
    database.0.set_prepared_statement_cache_capacity(128);
    let has_tables = !database.query("SELECT 1 FROM sqlite_schema LIMIT 1", &[])?.is_empty();
    if schema.version(&mut database)? == 0 && has_tables {
        return Err(Error::Unavailable("it is another program's database".into()));
    }
    Ok(database)
}

impl Database for Sqlite {
    fn query(&mut self, sql: &str, values: &[Value]) -> Result<Vec<Row>, Error> {
        // Strip the row-locking clauses: SQLite has one write lock, which `begin` has already taken.
        let mut statement = self.0.prepare_cached(
            &sql.trim_end_matches(" FOR UPDATE").replace(" FOR UPDATE SKIP LOCKED", "").replace('$', "?"),
        )?;
        let values = values.iter().map(|value| match value {
            Value::Null => ValueRef::Null,
            Value::Number(number) => ValueRef::Integer(*number),
            Value::Bytes(bytes) => ValueRef::Blob(bytes),
            Value::Text(text) => ValueRef::Text(text.as_bytes()),
        });
        let width = statement.column_count();
        let cell = |cell: ValueRef<'_>| match cell {
            ValueRef::Integer(number) => Value::Number(number),
            ValueRef::Text(text) => Value::Text(String::from_utf8_lossy(text).into_owned()),
            ValueRef::Blob(bytes) => bytes.into(),
            _ => Value::Null,
        };
        let rows = statement.query_map(params_from_iter(values), |row| {
            (0..width).map(|index| row.get_ref(index).map(cell)).collect()
        })?;
        Ok(rows.collect::<Result<_, _>>()?)
    }

    fn script(&mut self, sql: &str) -> Result<(), Error> {
        let sql =
            sql.replace(" COLLATE \"C\"", "").replace("BIGSERIAL PRIMARY KEY", "INTEGER PRIMARY KEY AUTOINCREMENT");
        Ok(self.0.execute_batch(&sql)?)
    }

    fn begin(&mut self) -> Result<(), Error> {
        self.script("BEGIN IMMEDIATE")
    }

    fn has_table(&mut self, name: &str) -> Result<bool, Error> {
        Ok(!self.query("SELECT 1 FROM sqlite_schema WHERE name = $1", &[name.into()])?.is_empty())
    }

    fn lock_schema(&mut self) -> Result<(), Error> {
        Ok(())
    }

    fn begin_snapshot(&mut self) -> Result<(), Error> {
        self.script("BEGIN DEFERRED")
    }

    fn scan(&mut self, table: &str, each: &mut dyn FnMut(Vec<Row>) -> Result<(), Error>) -> Result<(), Error> {
        let (sql, mut first) = (
            format!("SELECT *, rowid FROM {table} WHERE rowid >= $1 ORDER BY rowid LIMIT {SCAN_ROWS}"),
            Some(i64::MIN),
        );
        while let Some(start) = first {
            let mut rows = self.query(&sql, &[start.into()])?;
            let Some(last) = rows.iter_mut().filter_map(|row| row.pop()?.number()).max() else { break };
            first = last.checked_add(1);
            each(rows)?;
        }
        Ok(())
    }

    /// Does nothing, because SQLite's AUTOINCREMENT already continues after the highest `id`.
    fn resume_serial(&mut self, _: &str) -> Result<(), Error> {
        Ok(())
    }
}

impl From<rusqlite::Error> for Error {
    fn from(error: rusqlite::Error) -> Self {
        match error.sqlite_error_code() {
            Some(ErrorCode::DatabaseBusy) => Self::Unavailable("another process keeps it locked".into()),
            Some(ErrorCode::DiskFull | ErrorCode::ReadOnly | ErrorCode::SystemIoFailure) => {
                Self::Unavailable(error.to_string())
            }
            _ => Self::Refused(error.to_string()),
        }
    }
}
