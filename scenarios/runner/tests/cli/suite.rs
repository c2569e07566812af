//! `panalab suite` with our own server. `panalab run` shows that each check can fail, and the interop tests have the outside programs.

use std::collections::BTreeSet;

use serde_json::Value;

use crate::folder::{Folder, holds};

const ALICE: &str = "-U alice@example.net --method md5 -P wonderland";

fn text<'a>(row: &'a Value, key: &str) -> &'a str {
    row[key].as_str().expect(key)
}

#[test]
fn every_check_has_its_own_id_and_title_a_section_and_a_mistake() {
    let folder = Folder::new();
    let rows = folder.rows("panalab suite --list --json", 0);
    assert!(rows.len() > 300);
    assert_eq!(BTreeSet::from_iter(rows.iter().map(|row| text(row, "id"))).len(), rows.len());
    let titles = rows.iter().map(|row| (row["suites"][0].to_string(), text(row, "title")));
    assert_eq!(BTreeSet::from_iter(titles).len(), rows.len());
    for row in &rows {
        let (rfc, section) = text(row, "rfc").split_once(" §").unwrap();
        assert!(rfc.starts_with("RFC ") && section.starts_with(char::is_numeric), "{row}");
        assert!(["must", "should"].contains(&text(row, "level")) && text(row, "harm").ends_with('.'), "{row}");
    }
    folder.run("panalab suite --export checks", 0);
    let cases = folder.rows("panalab run --list --json checks", 0);
    let mistakes = cases.iter().filter(|case| text(case, "name").ends_with("with its mistake")).count();
    let pairs: usize = rows.iter().map(|row| row["suites"].as_array().unwrap().len()).sum();
    assert_eq!((mistakes, cases.len()), (pairs, 2 * pairs));
}

#[test]
fn a_check_that_cannot_fail_is_found_out() {
    let folder = Folder::new();
    folder.run("panalab suite --export . --filter radius-proxy-state-invented", 0);
    let file = "radius/radius-proxy-state-invented.toml";
    holds(&folder.run(&format!("panalab run {file}"), 0), &["2 passed"]);
    folder.edit(file, "Proxy-State = false", "Filter-Id = false");
    holds(
        &folder.run(&format!("panalab run {file}"), 1),
        &["the check has not caught its mistake", "1 passed, 1 failed"],
    );
}

#[test]
fn a_changed_check_fails_with_its_ladder_until_the_baseline_has_it() {
    let folder = Folder::new();
    let (_aaa, server) = folder.start_aaa("");
    folder.run("panalab suite diameter-server --export own --filter diameter-watchdog --filter tls-start", 0);
    folder.edit("own/diameter/diameter-watchdog.toml", "Result-Code = 2001", "Result-Code = 2002");
    holds(&folder.run("panalab suite --export own --filter diameter-watchdog", 0), &["0 checks written"]);
    let suite = format!("panalab suite diameter-server --diameter {server} {ALICE} --checks own");
    let words = [
        "FAIL  diameter-watchdog  ",
        "(MUST, RFC 6733 §5.5.2)",
        "wanted: 2002",
        "skip  tls-start: it needs",
        "1 failed",
    ];
    holds(&folder.run(&format!("{suite} --report out"), 1), &words);
    holds(&folder.read("out/index.html"), &["Peers take the link for dead", "DWA", "it needs a login with EAP-TLS"]);
    holds(&folder.read("out/junit.xml"), &["failures=\"1\"", "<skipped"]);
    assert!(
        ["out/index.html", "out/junit.xml", "out/results.json"]
            .iter()
            .all(|file| !folder.read(file).contains("wonderland"))
    );

    let rows = folder.rows(&format!("{suite} --json --baseline out/results.json"), 0);
    let failed = Vec::from_iter(rows.iter().filter(|row| row["result"] == "fail"));
    assert!(matches!(failed[..], [row] if row["id"] == "diameter-watchdog" && row["known"] == true));
    folder.write("known", "# Reported.\r\ndiameter-watchdog-origin # Mended.\r\n");
    holds(&folder.run(&format!("{suite} --baseline known"), 1), &["diameter-watchdog-origin passes now"]);
    folder.write("known", "\ndiameter-wachdog\n");
    holds(
        &folder.run(&format!("{suite} --baseline known"), 2),
        &["known:2: no check has this id", "`diameter-watchdog`"],
    );

    folder.edit("own/diameter/diameter-watchdog.toml", "\"must\"", "\"should\"");
    folder.run(&suite, 0);
    folder.run(&format!("{suite} --fail-on should"), 1);

    folder.run(&format!("{} --report out", suite.replace("wonderland", "wrong")), 1);
    holds(&folder.read("out/junit.xml"), &["failures=\"0\"", "the good login has failed"]);
    folder.edit("own/diameter/diameter-watchdog.toml", "expect.that", "# expect.that");
    holds(&folder.run(&suite, 2), &["the check could never fail"]);
}

#[test]
fn a_suite_stops_at_a_failed_login_and_runs_risky_checks_only_on_request() {
    let folder = Folder::new();
    folder.edit("aaa.toml", "\"wonderland\"", "\"${certs}\"");
    let (_aaa, server) = folder.start_aaa("");
    let suite = format!(
        "panalab suite diameter-server --diameter {server} --filter eap-md5 -U alice@example.net --method md5 -P"
    );
    holds(&folder.run(&format!("{suite} wrong"), 1), &["authentication-rejected", "The suite has stopped"]);
    let results = |flags| {
        Vec::from_iter(
            folder
                .rows(&format!("{suite} ${{certs}} --json{flags}"), 0)
                .iter()
                .map(|row| text(row, "result").to_owned()),
        )
    };
    assert_eq!(results(""), ["pass", "skip", "skip", "skip"]);
    assert_eq!(results(" --risky"), ["pass"; 4]);
    // With one host, a check that breaks the link would disturb the next.
    let rows =
        folder.rows(&format!("{suite} ${{certs}} --json --host one.example.org --filter diameter-disconnect"), 0);
    holds(text(&rows[0], "detail"), &["no --host"]);
}

#[test]
fn flags_that_do_not_fit_the_suite_are_refused() {
    let folder = Folder::new();
    for (flags, words) in [
        ("radius-server -U a -P b", "needs --radius"),
        ("radius-server --diameter 127.0.0.1:1 -U a -P b", "needs --radius"),
        ("radius-server --radius 127.0.0.1:1 --secret s", "needs a login"),
        ("radius-server --radius 127.0.0.1:1 --secret s --tcp -U a -P b", "UDP only"),
        ("pana-agent --pana 127.0.0.1:1 -U a -P b --coa 127.0.0.1", "has no use for --coa"),
        ("pana-client --pana 127.0.0.1:1 -U a -P b --method peap", "--certs DIR"),
        (
            "supplicant --radius 127.0.0.1:1 --secret s -U a -P b --certs scenarios",
            "is no folder that `panalab certs` has made",
        ),
        ("supplicant --radius 127.0.0.1:1 --secret s -U a -P b --method pap", "needs an EAP method"),
        ("--list --filter nothing-like-it", "no check is chosen"),
        ("--list --checks scenarios", "has no [check] table"),
    ] {
        holds(&folder.run(&format!("panalab suite {flags}"), 2), &[words]);
    }
}
