//! Schema versions and migrations.

use super::{Database, Error, Value, transaction};

/// The tables of one program.
#[derive(Clone, Copy, Debug)]
pub struct Schema {
    /// The table that holds the version.
    pub table: &'static str,
    /// SQL scripts, in order. A store's version is the number applied so far. Never change a released migration.
    pub migrations: &'static [&'static str],
}

impl Schema {
    /// Returns the store's schema version. Fails if that is newer than this program supports.
    pub(super) fn version(&self, database: &mut dyn Database) -> Result<usize, Error> {
        let (table, known) = (self.table, self.migrations.len());
        if !database.has_table(table)? {
            return Ok(0);
        }
        let rows = database.query(&format!("SELECT version FROM {table}"), &[])?;
        match rows.iter().flatten().find_map(Value::number).and_then(|version| usize::try_from(version).ok()) {
            Some(version) if version <= known => Ok(version),
            Some(version) => Err(Error::Unavailable(format!(
                "a newer panalab has written it: its version is {version}, and this program knows up to {known}"
            ))),
            None => Err(Error::Unavailable(format!("its table {table} holds no version"))),
        }
    }

    /// Applies all pending migrations in one transaction.
    pub(super) fn migrate(&self, database: &mut dyn Database) -> Result<(), Error> {
        let known = self.migrations.len();
        if self.version(database)? == known {
            return Ok(());
        }
        transaction(database, |database| {
            database.lock_schema()?;
            let done = self.version(database)?;
            self.advance(database, done..known)
        })
    }

    /// Applies this range of migrations, in the caller's transaction.
    pub(super) fn advance(&self, database: &mut dyn Database, steps: std::ops::Range<usize>) -> Result<(), Error> {
        let (table, version) = (self.table, steps.end);
        if steps.start == 0 {
            database
                .script(&format!("CREATE TABLE {table} (version BIGINT NOT NULL); INSERT INTO {table} VALUES (0)"))?;
        }
        self.migrations[steps].iter().try_for_each(|step| database.script(step))?;
        database.script(&format!("UPDATE {table} SET version = {version}"))
    }

    /// The tables of a store of this version, each with whether it has a BIGSERIAL.
    pub(super) fn tables(&self, version: usize) -> impl Iterator<Item = (&'static str, bool)> {
        let definitions = self.migrations[..version].iter().flat_map(|step| step.split("CREATE TABLE ").skip(1));
        definitions
            .filter_map(|definition| Some((definition.split_whitespace().next()?, definition.contains("BIGSERIAL"))))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::db::{Caller, sqlite};

    #[test]
    fn an_older_store_gets_only_the_steps_that_it_lacks_and_a_failed_step_leaves_it_as_it_was() {
        const STEPS: &[&str] =
            &["CREATE TABLE t (a BIGINT); INSERT INTO t VALUES (7)", "UPDATE t SET a = a + 1", "nonsense"];
        let up_to = |count| Schema { table: "version", migrations: &STEPS[..count] };
        let database = &mut sqlite::open("no such file".as_ref(), &up_to(1), Caller::Reader).expect("it is in memory");
        up_to(1).migrate(database).expect("the first step is sound");
        assert!(up_to(3).migrate(database).is_err());
        assert_eq!(up_to(3).version(database).ok(), Some(1));
        up_to(2).migrate(database).expect("so is the second");
        assert_eq!(database.query("SELECT a FROM t", &[]).ok(), Some(vec![vec![Value::Number(8)]]));
        assert!(up_to(1).migrate(database).is_err_and(|error| error.to_string().contains("newer")));
    }
}
