//! Copies a whole store as it is at one moment. A backup is an SQLite store, whichever kind it was made from.

use std::fs::File;
use std::path::Path;

use super::sqlite::{self, Sqlite};
use super::{Caller, Database, Error, Schema, connect, placeholders, transaction};
use crate::config::Location;

/// Writes the store into a new file, which appears only when it is complete. Gives the number of rows. The store is
/// not migrated, so a backup can be made before an upgrade.
pub fn backup(store: &Location, schema: &Schema, file: &Path) -> Result<usize, Error> {
    let unwritable =
        |error: &dyn std::fmt::Display| Error::Unavailable(format!("cannot write {}: {error}", file.display()));
    let folder = file.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."));
    let mut source = connect(store, schema, Caller::Reader)?;
    let scratch = tempfile::Builder::new().prefix(".backup-").tempdir_in(folder).map_err(|error| unwritable(&error))?;
    let draft = scratch.path().join("store");
    let mut target =
        connect(&Location::Sqlite(draft.clone()), schema, Caller::Command).map_err(|error| unwritable(&error))?;
    // Without a write-ahead log, all is in the one file.
    target.script("PRAGMA journal_mode = DELETE")?;
    let rows = copy(&mut *source, &mut *target, schema)?;
    drop(target);
    // Unlike a plain rename, this never takes the place of a file that has appeared in the meantime.
    tempfile::TempPath::try_from_path(draft)
        .and_then(|draft| Ok(draft.persist_noclobber(file)?))
        .and_then(|()| File::open(folder)?.sync_all())
        .map_err(|error| unwritable(&error))?;
    Ok(rows)
}

/// A backup that is open for reading.
pub struct Backup {
    source: Sqlite,
    schema: Schema,
}

impl Backup {
    pub fn open(file: &Path, schema: &Schema) -> Result<Self, Error> {
        let mut source = sqlite::open_backup(file, schema)?;
        if schema.version(&mut source)? == 0 {
            return Err(Error::Unavailable("it is empty".into()));
        }
        Ok(Self { source, schema: *schema })
    }

    /// Fills a store that does not exist yet, and brings it up to date. Gives the number of rows.
    pub fn restore(mut self, store: &Location) -> Result<usize, Error> {
        let mut target = connect(store, &self.schema, Caller::Command)?;
        let rows = copy(&mut self.source, &mut *target, &self.schema)?;
        self.schema.migrate(&mut *target).map(|()| rows)
    }
}

fn copy(source: &mut dyn Database, target: &mut dyn Database, schema: &Schema) -> Result<usize, Error> {
    source.begin_snapshot()?;
    let (version, mut count) = (schema.version(source)?, 0);
    if version == 0 {
        return Err(Error::Unavailable("there is nothing to copy: no server or command has made its tables".into()));
    }
    transaction(target, |target| {
        target.lock_schema()?;
        if schema.version(target)? > 0 {
            let remedy = "stop the server, and move its file away or name an empty database";
            return Err(Error::Unavailable(format!("it holds a store already; {remedy}")));
        }
        schema.advance(target, 0..version)?;
        for (table, has_serial) in schema.tables(version) {
            // A migration may have written first rows, which the source has too.
            target.script(&format!("DELETE FROM {table}"))?;
            source.scan(table, &mut |rows| {
                count += rows.len();
                let sql = format!(
                    "INSERT INTO {table} VALUES {}",
                    placeholders(rows.len(), rows.first().map_or(0, Vec::len))
                );
                target.query(&sql, &rows.concat()).map(drop)
            })?;
            if has_serial {
                target.resume_serial(table)?;
            }
        }
        Ok(count)
    })
}
