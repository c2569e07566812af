//! What `pac` says when it cannot begin.

use std::process::Command;

#[test]
fn wrong_usage_is_named_and_exits_2() {
    let folder = tempfile::tempdir().unwrap();
    for (arguments, words) in [
        ("", "there is no pac.toml here"),
        ("-U alice", "EAP-MD5 needs a password"),
        ("-U alice --password-file none", "none: cannot be read"),
        ("-U alice -P x -s 127.0.0.1", "not an address with a port"),
        ("-U alice -P x -s [fe80::1]:716", "needs its interface"),
    ] {
        let mut pac = Command::new(env!("CARGO_BIN_EXE_pac"));
        let output = pac.args(arguments.split_whitespace()).env_remove("PAC_PASSWORD").current_dir(&folder).output();
        let output = output.unwrap();
        let text = String::from_utf8_lossy(&output.stderr);
        assert!(output.status.code() == Some(2) && output.stdout.is_empty() && text.contains(words), "{text}");
    }
}
