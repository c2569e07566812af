//! `aaa backup` and `aaa restore`.

use std::path::{Path, PathBuf};

use panalab_common::db;
use panalab_common::ops::cli::{Exit, Failure, Results};
use panalab_common::ops::control;
use serde_json::json;

use super::run;
use crate::store::sessions::Suspension;
use crate::store::{Caller, SCHEMA};

pub async fn backup(file: &Path, backup: PathBuf, results: Results) -> Result<Exit, Failure> {
    if backup == Path::new("-") {
        return Err(Failure::usage("a backup cannot go to standard output; name a new file"));
    } else if backup.symlink_metadata().is_ok() {
        return Err(Failure::usage(format!("{} is there already; name a new file", backup.display())));
    }
    run(file, results, move |admin| {
        let (rows, name) = (db::backup(&admin.setup.store.location, &SCHEMA, &backup)?, backup.display().to_string());
        results.print(json!({ "file": name, "rows": rows }), &[format!("{name}: {rows} rows written")]);
        Ok(None)
    })
    .await
}

pub async fn restore(file: &Path, backup: PathBuf, results: Results) -> Result<Exit, Failure> {
    run(file, results, move |admin| {
        let name = backup.display().to_string();
        let ask = |socket| tokio::runtime::Handle::current().block_on(control::ask(socket, &control::Command::Status));
        if admin.setup.operation.socket.as_deref().is_some_and(|socket| ask(socket).is_ok()) {
            return Err(
                Failure::usage("the server is running, and would go on with its old store; stop it first").into()
            );
        }
        let source = db::Backup::open(&backup, &SCHEMA)
            .map_err(|error| Failure::usage(format!("cannot read {name}: {error}")))?;
        let rows = source.restore(&admin.setup.store.location)?;
        Suspension::remove_all(&mut *admin.open(Caller::Command)?)?;
        Ok(Some((json!({ "file": name, "rows": rows }), format!("{name}: {rows} rows restored"))))
    })
    .await
}
