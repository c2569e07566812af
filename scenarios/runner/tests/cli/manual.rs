//! The manual keeps up with the code.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

use panalab_common::refusal::Reason;
use serde_json::Value;

use crate::folder::{Folder, holds};

fn root() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("../..")
}

fn page(name: &str) -> String {
    std::fs::read_to_string(root().join(name)).expect(name)
}

/// The text of every file under `path` that has one of these endings.
fn sources(path: &Path, endings: &[&str]) -> String {
    match path.read_dir() {
        Ok(entries) => entries.flatten().map(|entry| sources(&entry.path(), endings)).collect(),
        Err(_) if endings.iter().any(|ending| path.extension() == Some(ending.as_ref())) => {
            std::fs::read_to_string(path).expect("it is text")
        }
        Err(_) => String::new(),
    }
}

fn quoted(text: &str) -> BTreeSet<&str> {
    text.lines().filter(|line| !line.starts_with("```")).flat_map(|line| line.split('`').skip(1).step_by(2)).collect()
}

fn keys(schema: &Value) -> Vec<String> {
    let own = schema["properties"].as_object().into_iter().flat_map(|properties| properties.keys().cloned());
    let definitions = schema["definitions"].as_object().into_iter().flat_map(|definitions| definitions.values());
    own.chain(definitions.flat_map(keys)).collect()
}

#[test]
fn every_key_of_every_file_is_described() {
    let (folder, text) = (Folder::new(), page("docs/configuration.md") + &page("docs/scenarios.md"));
    let described: BTreeSet<_> =
        quoted(&text).into_iter().flat_map(|word| word.trim_matches(['[', ']']).split('.')).collect();
    let mut missing = keys(&serde_json::from_str(&folder.run("panalab schema scenario", 0)).unwrap());
    assert!(missing.len() > 100);
    missing.retain(|key| !described.contains(key.as_str()));
    assert_eq!(missing, [""; 0]);
}

#[test]
fn every_event_and_reason_is_described_and_known_to_scenarios() {
    let code: String =
        ["common", "pac", "nas", "aaa"].map(|name| sources(&root().join(name).join("src"), &["rs"])).concat();
    let after = |marker| code.split(marker).skip(1).filter_map(|rest| rest.split('"').next());
    let events: BTreeSet<_> =
        ["event = \"", "\"event\": \"", "tell!(info \"", "tell!(warn \""].into_iter().flat_map(after).collect();
    let (text, vocabulary) = (page("docs/operating.md"), page("scenarios/runner/src/scenario/vocabulary.rs"));
    let (described, known) = (quoted(&text), vocabulary.split([' ', '"']).collect::<BTreeSet<_>>());
    assert!(events.len() > 30);
    assert_eq!(events.difference(&known).collect::<Vec<_>>(), [&""; 0]);
    let words = events.into_iter().chain(Reason::ALL.iter().map(|reason| reason.code()));
    assert_eq!(words.filter(|word| !described.contains(word)).collect::<Vec<_>>(), [""; 0]);
}

#[test]
fn every_test_that_the_conformance_table_names_exists() {
    let code = sources(&root().join("common"), &["rs"]) + &sources(&root().join("scenarios/runner"), &["rs", "py"]);
    let text = page("docs/conformance.md");
    let cells = text.lines().filter(|line| line.starts_with('|')).filter_map(|row| row.rsplit('|').nth(1));
    let tests: Vec<_> = cells.flat_map(quoted).collect();
    let exists =
        |test: &&&str| root().join(format!("scenarios/{test}.toml")).exists() || code.contains(&format!(" {test}("));
    assert!(tests.len() > 100);
    assert_eq!(tests.iter().filter(|test| !exists(test)).collect::<Vec<_>>(), [&""; 0]);
}

#[test]
fn the_whole_scenarios_in_the_guide_pass() {
    let (folder, text) = (Folder::new(), page("docs/scenarios.md"));
    let examples = text
        .split("```toml\n")
        .filter_map(|rest| rest.split("```").next())
        .filter(|example| example.starts_with("title"));
    std::fs::create_dir(folder.path("guide")).unwrap();
    examples.enumerate().for_each(|(n, example)| folder.write(&format!("guide/{n}.toml"), example));
    holds(&folder.run("panalab run guide", 0), &["guide/2.toml", " 0 failed"]);
}
