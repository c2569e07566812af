//! The Origin-State-Id, which must be higher at each start of a node (RFC 6733 §8.16).

use std::time::Duration;

use super::unix_time;
use crate::config::Operation;

/// The time in seconds, or one more than the last start's value if that is higher. The last value is kept in a file beside
/// the control socket. Where that cannot be written, a start waits for the next second, which no earlier start has seen.
pub async fn next_state_id(operation: &Operation) -> u32 {
    let now = unix_time();
    let recorded = operation.socket.as_ref().and_then(|socket| {
        let path = socket.with_extension("start");
        let last = std::fs::read_to_string(&path).ok().and_then(|text| text.trim().parse::<u32>().ok());
        let next = last.and_then(|last| last.checked_add(1)).unwrap_or(0).max(now.as_secs() as u32);
        std::fs::write(path, format!("{next}\n")).ok().map(|()| next)
    });
    if let Some(next) = recorded {
        return next;
    }
    tokio::time::sleep(Duration::from_secs(now.as_secs() + 1) - now).await;
    (now.as_secs() + 1) as u32
}
