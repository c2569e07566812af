//! `aaa backup` and `aaa restore`.

use std::path::{Path, PathBuf};

use panalab_common::runtime::cli::{Exit, Failure, Results};
use panalab_common::runtime::store;
use serde_json::json;

use super::run;
use crate::store::SCHEMA;

pub async fn backup(file: &Path, backup: PathBuf, results: Results) -> Result<Exit, Failure> {
    if backup.symlink_metadata().is_ok() {
        return Err(Failure::usage(format!("{} is there already; name a new file", backup.display())));
    }
    run(file, results, move |desk| {
        let (rows, name) = (store::backup(&desk.setup.store.location, &SCHEMA, &backup)?, backup.display().to_string());
        results.print(json!({ "file": name, "rows": rows }), &[format!("{name}: {rows} rows written")]);
        Ok(None)
    })
    .await
}

pub async fn restore(file: &Path, backup: PathBuf, results: Results) -> Result<Exit, Failure> {
    run(file, results, move |desk| {
        let (rows, name) =
            (store::restore(&backup, &SCHEMA, &desk.setup.store.location)?, backup.display().to_string());
        Ok(Some((json!({ "file": name, "rows": rows }), format!("{name}: {rows} rows restored"))))
    })
    .await
}
