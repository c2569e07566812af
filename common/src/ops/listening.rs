//! What all listening sockets share: the message for a failed bind, and the loop that accepts connections.

use std::io;
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use tracing::warn;

use super::cli::Failure;

/// Says why a socket could not be bound, and what to do.
pub fn bind_failure(what: &str, address: SocketAddr, error: &io::Error) -> Failure {
    let remedy = match error.kind() {
        io::ErrorKind::AddrInUse => "; stop the program that has it, or change `listen`",
        io::ErrorKind::PermissionDenied => "; a port below 1024 needs root or CAP_NET_BIND_SERVICE",
        io::ErrorKind::AddrNotAvailable => "; no interface of this machine has that address",
        _ => "",
    };
    Failure::usage(format!("cannot listen for {what} on {address}: {error}{remedy}"))
}

fn descriptor_remedy(error: &io::Error) -> &'static str {
    match error.raw_os_error().map(nix::errno::Errno::from_raw) {
        Some(nix::errno::Errno::EMFILE) => "; raise the limit on file descriptors with `ulimit -n` or LimitNOFILE",
        _ => "",
    }
}

/// Accepts connections until the task is cancelled, and hands each to `serve`. `what` names the listener in the log.
pub async fn accept_connections<C, A, S>(what: &str, mut accept: impl FnMut() -> A, mut serve: impl FnMut(C) -> S)
where
    A: Future<Output = io::Result<C>>,
    S: Future<Output = ()>,
{
    let mut logged_at: Option<Instant> = None;
    loop {
        match accept().await {
            Ok(connection) => serve(connection).await,
            Err(error) => {
                if logged_at.is_none_or(|at| at.elapsed() >= Duration::from_secs(10)) {
                    logged_at = Some(Instant::now());
                    let remedy = descriptor_remedy(&error);
                    warn!(event = "accept-failed", "cannot take a connection for {what}: {error}{remedy}");
                }
                // The process is probably out of descriptors, so trying again at once would spin.
                tokio::time::sleep(Duration::from_millis(100)).await;
            }
        }
    }
}
