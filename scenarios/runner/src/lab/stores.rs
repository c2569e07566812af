//! Stores on a PostgreSQL server, in place of a case's SQLite files. Each is a schema that lasts as long as the case.

use std::collections::BTreeMap;

use panalab_common::db;

pub struct Stores {
    url: String,
    /// By the name of the file that each stands for.
    schemas: BTreeMap<String, String>,
}

impl Stores {
    pub fn new(url: &str) -> Self {
        Self { url: url.to_owned(), schemas: BTreeMap::new() }
    }

    pub fn url_for(&mut self, file: &str) -> Result<String, String> {
        if !self.schemas.contains_key(file) {
            let schema = format!("panalab_{:016x}", rand::random::<u64>());
            self.execute(&format!("CREATE SCHEMA {schema}"))?;
            self.schemas.insert(file.to_owned(), schema);
        }
        let joint = if self.url.contains('?') { '&' } else { '?' };
        Ok(format!("{}{joint}options=-csearch_path%3D{}", self.url, self.schemas[file]))
    }

    /// The client cannot run on a thread that has a runtime already.
    fn execute(&self, sql: &str) -> Result<(), String> {
        let work = || db::execute_on_postgres(&self.url, sql);
        let outcome = std::thread::scope(|scope| scope.spawn(work).join()).map_err(|_| "PostgreSQL's client failed")?;
        outcome.map_err(|error| format!("cannot use the server of --postgres: {error}"))
    }
}

impl Drop for Stores {
    fn drop(&mut self) {
        self.schemas.values().for_each(|schema| _ = self.execute(&format!("DROP SCHEMA {schema} CASCADE")));
    }
}
