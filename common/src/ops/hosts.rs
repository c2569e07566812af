//! Tells at `check` whether the hosts exist that a server will look up only when it connects to them.

use std::collections::BTreeSet;
use std::time::Duration;

use tokio::net::lookup_host;
use tokio::time::{Instant, timeout_at};
use tracing::warn;

const TIMEOUT: Duration = Duration::from_secs(3);

/// Each address has a port. The failure of a look-up is no error, because a name may only be late.
pub async fn warn_of_unknown_hosts(addresses: impl IntoIterator<Item = String>) {
    let look_up = |address: String| (address.clone(), tokio::spawn(async { lookup_host(address).await.map(drop) }));
    let (lookups, deadline) =
        (Vec::from_iter(BTreeSet::from_iter(addresses).into_iter().map(look_up)), Instant::now() + TIMEOUT);
    for (address, lookup) in lookups {
        let cause = match timeout_at(deadline, lookup).await {
            Ok(Ok(Err(error))) => error.to_string(),
            Ok(_) => continue,
            Err(_) => format!("no name server has answered within {} s", TIMEOUT.as_secs()),
        };
        let host = address.rsplit_once(':').map_or(&*address, |(host, _)| host);
        warn!(event = "doubtful-setting", host, "the host {host} cannot be resolved now: {cause}");
    }
}
