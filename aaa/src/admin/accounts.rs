//! `aaa account`.

use std::path::Path;
use std::time::Duration;

use panalab_common::ops::cli::{Exit, Failure, Results, duration};
use serde_json::json;

use super::cells::Cells;
use super::{Admin, AdminError, CheckedTable, Report, TableCommand, run};
use crate::config::AaaSetup;
use crate::store::accounts::{self, Account, Accounts, BALANCES};
use crate::store::entry::{Draft, RowError};
use crate::store::{Caller, transaction};

#[derive(clap::Subcommand)]
pub enum AccountCommand {
    #[command(flatten)]
    Entry(TableCommand<Accounts>),
    /// Add to an account's time or volume
    TopUp {
        #[arg(id = "who", value_name = "NAME")]
        name: String,
        #[command(flatten)]
        cells: Cells<Accounts>,
    },
}

pub async fn account(file: &Path, command: AccountCommand, results: Results) -> Result<Exit, Failure> {
    run(file, results, move |admin| match command {
        AccountCommand::Entry(command) => admin.execute(command),
        AccountCommand::TopUp { cells, .. } if cells.is_empty() => {
            Err(Failure::usage("give --time, --volume, or both").into())
        }
        AccountCommand::TopUp { name, cells } => admin.top_up(&name, &cells).map(Some),
    })
    .await
}

impl Admin {
    fn top_up(&self, name: &str, cells: &Cells<Accounts>) -> Result<Report, AdminError> {
        let more = Draft::<Accounts>::parse(|column, _| if column == 0 { Some(name) } else { cells.get(column) })?
            .complete(None)?;
        let account = transaction(&mut *self.open(Caller::Reader)?, |database| {
            let old: Account = self.find(database, name)?;
            let mut new = old.clone();
            for ((unit, balance), more) in BALANCES.into_iter().zip(old.balances()).zip(more.balances()) {
                let Some(more) = more else { continue };
                let balance = balance.ok_or_else(|| {
                    RowError::new("", format!("{name} is not charged for {unit}; `change` makes it so"))
                })?;
                new.set(
                    unit,
                    i64::try_from(balance + more).map_err(|_| RowError::new("", "the balance would be too large"))?,
                );
            }
            new.save(database, &old)?;
            accounts::reopen(database, new.name())?;
            Ok::<_, AdminError>(new)
        })?;
        let [time, volume] = account.balances();
        let left = time
            .map(|seconds| duration(Duration::from_secs(seconds)))
            .into_iter()
            .chain(volume.map(|octets| format!("{octets} bytes")));
        Ok((
            json!({ "name": account.name(), "time": time, "volume": volume }),
            format!("{name} has {}", Vec::from_iter(left).join(" and ")),
        ))
    }
}

impl CheckedTable for Accounts {
    fn check(_: &Account, _: &AaaSetup) -> Result<(), RowError> {
        Ok(())
    }

    fn is_in_file(_: &str, _: &AaaSetup) -> bool {
        false
    }
}
