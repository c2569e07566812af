//! What an operator sees of a program: the command line, logs, metrics, captures and the control socket.

pub mod capture;
pub mod cli;
pub mod control;
mod deviations;
pub mod diameter_flags;
mod exchanges;
mod hosts;
pub mod listening;
pub mod log;
pub mod login_flags;
pub mod manual;
pub mod metrics;
mod observer;
pub mod operator;
pub mod radius_flags;
mod state_id;
pub mod table;
mod tasks;
mod trace;
pub mod user_flags;
mod watch;
pub mod workers;
pub mod writer;

use std::time::{Duration, Instant};

pub use hosts::warn_of_unknown_hosts;
pub use observer::{Direction, Ends, Observed, Observer, Protocol};
pub use state_id::next_state_id;
pub use tasks::Tasks;

/// The time since 1970.
pub fn unix_time() -> Duration {
    std::time::UNIX_EPOCH.elapsed().unwrap_or_default()
}

/// Opens a file that will hold secrets, for its owner alone.
pub fn create_private(
    path: &std::path::Path,
    options: &mut std::fs::OpenOptions,
) -> Result<std::fs::File, cli::Failure> {
    use std::os::unix::fs::OpenOptionsExt;
    let opened = options.create(true).mode(0o600).open(path);
    opened.map_err(|error| cli::Failure::usage(format!("cannot write {}: {error}", path.display())))
}
/// Waits until a deadline, or for ever if there is none.
pub async fn sleep_until(deadline: Option<Instant>) {
    match deadline {
        Some(deadline) => tokio::time::sleep_until(deadline.into()).await,
        None => std::future::pending().await,
    }
}
