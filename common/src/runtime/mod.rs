//! All that touches the world: configuration, sockets, logs, captures, metrics and the control socket.

pub mod capture;
pub mod cli;
pub mod client;
pub mod config;
pub mod control;
mod deviations;
pub mod diameter;
pub mod ethernet;
pub mod fuzz;
pub mod load;
pub mod log;
pub mod manual;
pub mod metrics;
mod observer;
pub mod operator;
pub mod outbox;
pub(crate) mod profile;
pub mod radius;
pub mod store;
pub mod table;
pub mod udp;
pub mod workers;
mod writer;

use std::time::{Duration, Instant};

pub use observer::{Direction, Observer};

/// The time since 1970.
pub fn unix_time() -> Duration {
    std::time::UNIX_EPOCH.elapsed().unwrap_or_default()
}

/// Waits until a deadline, or for ever if there is none.
pub async fn sleep_until(deadline: Option<Instant>) {
    match deadline {
        Some(deadline) => tokio::time::sleep_until(deadline.into()).await,
        None => std::future::pending().await,
    }
}

/// Lets the process open as many sockets as the system allows it.
fn raise_descriptor_limit() {
    use nix::sys::resource::{Resource, getrlimit, setrlimit};
    if let Ok((_, most)) = getrlimit(Resource::RLIMIT_NOFILE) {
        let _ = setrlimit(Resource::RLIMIT_NOFILE, most, most);
    }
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

/// Logs, at most every ten seconds, why a listener has taken no connection. Most likely the process is out of
/// descriptors, so it then waits, since trying again at once would spin.
async fn pause_after_failed_accept(what: &str, error: &std::io::Error, logged_at: &mut Option<Instant>) {
    if logged_at.is_none_or(|at| at.elapsed() >= Duration::from_secs(10)) {
        *logged_at = Some(Instant::now());
        let remedy = descriptor_remedy(error);
        tracing::warn!(event = "accept-failed", "cannot take a connection for {what}: {error}{remedy}");
    }
    tokio::time::sleep(Duration::from_millis(100)).await;
}

fn descriptor_remedy(error: &std::io::Error) -> &'static str {
    match error.raw_os_error().map(nix::errno::Errno::from_raw) {
        Some(nix::errno::Errno::EMFILE) => "; raise the limit on file descriptors with `ulimit -n` or LimitNOFILE",
        _ => "",
    }
}

/// Says why a socket could not be bound, and what to do.
fn bind_failure(what: &str, address: std::net::SocketAddr, error: &std::io::Error) -> cli::Failure {
    let remedy = match error.kind() {
        std::io::ErrorKind::AddrInUse => "; stop the program that has it, or change `listen`",
        std::io::ErrorKind::PermissionDenied => "; a port below 1024 needs root or CAP_NET_BIND_SERVICE",
        std::io::ErrorKind::AddrNotAvailable => "; no interface of this machine has that address",
        _ => "",
    };
    cli::Failure::usage(format!("cannot listen for {what} on {address}: {error}{remedy}"))
}
