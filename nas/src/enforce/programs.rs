//! Runs `nft`, `ip` and `bridge`, and never waits for one without a limit.

use std::process::Stdio;
use std::time::Duration;

use tokio::io::AsyncWriteExt;
use tokio::process::Command;

const TIMEOUT: Duration = Duration::from_secs(2);

const NFT: Program = Program { name: "nft", package: "nftables" };
pub const IP: Program = Program { name: "ip", package: "iproute2" };
pub const BRIDGE: Program = Program { name: "bridge", package: "iproute2" };

pub struct Program {
    name: &'static str,
    package: &'static str,
}

impl Program {
    /// Returns what the program has printed.
    pub async fn run(&self, arguments: &[&str], input: &str) -> Result<Vec<u8>, String> {
        let Self { name, package } = self;
        let start = |program: &str| {
            let mut command = Command::new(program);
            command.args(arguments).stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
            command.kill_on_drop(true).spawn()
        };
        // /usr/sbin is not on an ordinary user's PATH.
        let child = start(name).or_else(|_| start(&format!("/usr/sbin/{name}")));
        let mut child =
            child.map_err(|error| format!("cannot run `{name}`: {error}; install the {package} package"))?;
        let finish = async {
            // None of them prints much before it has read all input, so this cannot deadlock. If one exits early, its
            // stderr says why.
            if let Some(mut stdin) = child.stdin.take() {
                let _ = stdin.write_all(input.as_bytes()).await;
            }
            child.wait_with_output().await
        };
        let output = tokio::time::timeout(TIMEOUT, finish).await;
        let output =
            output.map_err(|_| format!("`{name}` did not finish in {} s, and was killed", TIMEOUT.as_secs()))?;
        let output = output.map_err(|error| format!("cannot run `{name}`: {error}"))?;
        let words = String::from_utf8_lossy(&output.stderr);
        match words.lines().next().unwrap_or_default() {
            _ if output.status.success() => Ok(output.stdout),
            _ if words.contains("not permitted") => Err(format!(
                "`{name}` is not permitted to change rules; run `nas` as root, or with CAP_NET_ADMIN among its ambient \
                 capabilities, or in a namespace of its own: `unshare --map-root-user --net`"
            )),
            first => Err(format!("`{name}` ended with {}: {first}", output.status)),
        }
    }
}

pub async fn run_nft_script(script: &str) -> Result<(), String> {
    NFT.run(&["-f", "-"], script).await.map(drop)
}
