//! Many real clients at once, each on a socket of its own.

use std::collections::BTreeMap;
use std::num::NonZeroUsize;
use std::time::Instant;

use panalab_common::pana::client::{End, Output};
use panalab_common::runtime::Observer;
use panalab_common::runtime::cli::{Exit, Failure, Results, duration};
use panalab_common::runtime::config::PacSetup;
use serde_json::json;
use tokio::task::JoinSet;

use crate::connection::Connection;
use crate::outcome::Farewell;

/// `{n}` in the identity stands for each client's number, from 1.
#[derive(clap::Args)]
pub struct Plan {
    /// How many logins in all
    #[arg(short = 'n', long, default_value = "1000")]
    count: NonZeroUsize,
    /// How many at a time
    #[arg(short, long, default_value = "64")]
    concurrency: NonZeroUsize,
}

pub async fn run(mut setup: PacSetup, plan: &Plan, results: Results, observer: &Observer) -> Result<Exit, Failure> {
    if setup.server.is_none() {
        return Err(Failure::usage("a load needs the agent's address: give -s, or remove `initiate = false`"));
    }
    setup.bind.set_port(0);
    let began = Instant::now();
    let (mut running, mut numbers) = (JoinSet::new(), 1..=plan.count.get());
    let (mut succeeded, mut failures, mut exit) = (0, BTreeMap::<_, usize>::new(), Exit::Success);
    loop {
        for number in numbers.by_ref().take(plan.concurrency.get() - running.len()) {
            running.spawn(log_in_and_out(Connection::open(
                &setup,
                &setup.identity.replace("{n}", &number.to_string()),
                observer,
            )?));
        }
        match running.join_next().await.transpose().map_err(|error| Failure::usage(error.to_string()))? {
            None => break,
            Some(Ok(())) => succeeded += 1,
            Some(Err(end)) => {
                let farewell = Farewell::from(&end);
                *failures.entry(farewell.reason).or_default() += 1;
                exit = if exit == Exit::Rejected { exit } else { farewell.exit };
            }
        }
    }
    let (took, count) = (began.elapsed(), plan.count);
    let heading = format!("{succeeded} of {count} logins succeeded in {}", duration(took));
    let lines: Vec<_> =
        std::iter::once(heading).chain(failures.iter().map(|(reason, count)| format!("  {count} {reason}"))).collect();
    let summary = json!({ "event": "summary", "count": count, "succeeded": succeeded, "failures": failures, "seconds": took.as_secs_f64() });
    results.print(summary, &lines);
    Ok(exit)
}

async fn log_in_and_out(mut connection: Connection) -> Result<(), End> {
    let mut authenticated = false;
    loop {
        match connection.next().await {
            Output::Authenticated(_) => {
                authenticated = true;
                connection.client.log_out(Instant::now());
            }
            Output::Ended(end) => return if authenticated { Ok(()) } else { Err(end) },
            _ => {}
        }
    }
}
