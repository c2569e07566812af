//! Runs the `nft` program, and never waits for it without a limit.

use std::process::Stdio;
use std::time::Duration;

use tokio::io::AsyncWriteExt;
use tokio::process::Command;

const TIMEOUT: Duration = Duration::from_secs(2);
/// A listing may take this much longer for each element.
const TIME_PER_ELEMENT: Duration = Duration::from_millis(1);

pub async fn run(script: &str) -> Result<(), String> {
    nft(&["-f", "-"], script, TIMEOUT).await.map(drop)
}

/// The table as JSON. `size` is about how many elements it has.
pub async fn list(table: &str, size: usize) -> Result<Vec<u8>, String> {
    nft(&["--json", "list", "table", "netdev", table], "", TIMEOUT + TIME_PER_ELEMENT * size as u32).await
}

async fn nft(arguments: &[&str], script: &str, limit: Duration) -> Result<Vec<u8>, String> {
    let start = |program| {
        let mut command = Command::new(program);
        command.args(arguments).stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
        command.kill_on_drop(true).spawn()
    };
    // /usr/sbin is not on an ordinary user's PATH.
    let child = start("nft").or_else(|_| start("/usr/sbin/nft"));
    let mut child = child.map_err(|error| format!("cannot run `nft`: {error}; install the nftables package"))?;
    let finish = async {
        // `nft` reads all input before it writes, so this cannot deadlock. If it exits early, its stderr says why.
        if let Some(mut input) = child.stdin.take() {
            let _ = input.write_all(script.as_bytes()).await;
        }
        child.wait_with_output().await
    };
    let output = tokio::time::timeout(limit, finish).await;
    let output = output.map_err(|_| format!("`nft` did not finish in {} s, and was killed", limit.as_secs()))?;
    let output = output.map_err(|error| format!("cannot run `nft`: {error}"))?;
    let words = String::from_utf8_lossy(&output.stderr);
    match words.lines().next().unwrap_or_default() {
        _ if output.status.success() => Ok(output.stdout),
        _ if words.contains("not permitted") => {
            Err("`nft` is not permitted to change rules; run `nas` as root, or with \
                 CAP_NET_ADMIN among its ambient capabilities, or in a namespace of its own: `unshare --map-root-user --net`"
                .into())
        }
        first => Err(format!("`nft` ended with {}: {first}", output.status)),
    }
}
