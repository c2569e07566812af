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
    let (folder, text) = (
        Folder::new(),
        ["configuration", "scenarios", "scripting", "suites"].map(|name| page(&format!("docs/{name}.md"))).concat(),
    );
    let described: BTreeSet<_> =
        quoted(&text).into_iter().flat_map(|word| word.trim_matches(['[', ']']).split('.')).collect();
    let mut schema: Value = serde_json::from_str(&folder.run("panalab schema scenario", 0)).unwrap();
    // These are the names in the dictionaries.
    assert!(schema["definitions"]["Fields"].take()["properties"]["Charging-Rule-Name"].is_object());
    let mut missing = keys(&schema);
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
    let (text, vocabulary) =
        (page("docs/operating.md") + &page("docs/reasons.md"), page("scenarios/runner/src/scenario/vocabulary.rs"));
    let (described, known) = (quoted(&text), vocabulary.split([' ', '"']).collect::<BTreeSet<_>>());
    assert!(events.len() > 30);
    assert_eq!(events.difference(&known).collect::<Vec<_>>(), [&""; 0]);
    let words = events.into_iter().chain(Reason::ALL.iter().map(|reason| reason.code()));
    assert_eq!(words.filter(|word| !described.contains(word)).collect::<Vec<_>>(), [""; 0]);
}

#[test]
fn every_test_that_the_conformance_table_names_exists() {
    let code = sources(&root().join("common"), &["rs"])
        + &sources(&root().join("scenarios"), &["rs", "py"])
        + &sources(&root().join("aaa"), &["rs"]);
    let text = page("docs/conformance.md");
    let cells = text.lines().filter(|line| line.starts_with('|')).filter_map(|row| row.rsplit('|').nth(1));
    let tests: Vec<_> = cells.flat_map(quoted).collect();
    let exists =
        |test: &&&str| root().join(format!("scenarios/{test}.toml")).exists() || code.contains(&format!(" {test}("));
    assert!(tests.len() > 100);
    assert_eq!(tests.iter().filter(|test| !exists(test)).collect::<Vec<_>>(), [&""; 0]);
}

/// The pages of the manual, with their names.
fn pages() -> Vec<(PathBuf, String)> {
    let paths = root().join("docs").read_dir().expect("it is there").flatten().map(|entry| entry.path());
    let paths = paths.filter(|path| path.extension() == Some("md".as_ref())).chain([root().join("README.md")]);
    paths.map(|path| (path.clone(), std::fs::read_to_string(path).expect("it is text"))).collect()
}

/// An example's first line says what it is.
#[test]
fn every_example_loads_and_the_whole_scenarios_pass() {
    let (folder, text) = (Folder::new(), String::from_iter(pages().into_iter().map(|(_, text)| text)));
    let examples = Vec::from_iter(text.split("```toml\n").skip(1).filter_map(|rest| rest.split("```").next()));
    assert!(examples.len() > 15);
    std::fs::create_dir(folder.path("guide")).unwrap();
    for (n, example) in examples.into_iter().enumerate() {
        let (command, start) = match example.split([' ', '.']).collect::<Vec<_>>()[..] {
            ["title", ..] => {
                folder.write(&format!("guide/{n}.toml"), example);
                continue;
            }
            ["#", "A", "scenario", "for", ..] => ("panalab serve --check".into(), String::new()),
            ["#", "A", "scenario", ..] => ("panalab run --list".into(), String::new()),
            ["#", "Add", "to", program, ..] => (format!("{program} check -f"), folder.read(&format!("{program}.toml"))),
            ["#", program @ ("aaa" | "nas" | "pac"), ..] => (format!("{program} check -f"), String::new()),
            _ => panic!("what is this?\n{example}"),
        };
        folder.write("example.toml", start + &example.replace("eth1", "absent0"));
        // No interface is on every machine. `make interop` runs these tables on real ones.
        let (status, words) = if example.contains("eth1") { (2, "interface named absent0") } else { (0, "") };
        let report = folder.run(&format!("{command} example.toml"), status);
        assert!(report.contains(words) && !report.contains("WARN"), "{example}\n{report}");
    }
    holds(&folder.run("panalab run guide", 0), &["guide/", " 0 failed"]);
}

#[test]
fn every_command_is_described() {
    let (folder, text) = (Folder::new(), page("docs/operating.md"));
    let described: BTreeSet<_> = quoted(&text).into_iter().flat_map(|words| words.split(' ')).collect();
    for program in ["aaa", "nas", "pac", "panalab"] {
        let help = folder.run(&format!("{program} --help"), 0);
        let lines = help.lines().skip_while(|line| *line != "Commands:").skip(1).take_while(|line| !line.is_empty());
        let commands = Vec::from_iter(lines.filter_map(|line| line.split_whitespace().next()));
        assert!(commands.len() > 5, "{help}");
        let missing = commands.into_iter().filter(|command| *command != "help" && !described.contains(command));
        assert_eq!(Vec::from_iter(missing), [""; 0]);
    }
}

#[test]
fn every_link_leads_somewhere() {
    let anchor = |heading: &str| heading.to_lowercase().replace([',', ':', '.', '`'], "").replace(' ', "-");
    for (path, text) in pages() {
        for link in text.split("](").skip(1).filter_map(|rest| rest.split(')').next()) {
            let (file, part) = link.split_once('#').unwrap_or((link, ""));
            let target = if file.is_empty() { path.clone() } else { path.with_file_name(file) };
            let text = std::fs::read_to_string(&target).unwrap_or_default();
            let mut headings = text.lines().filter_map(|line| line.trim_start_matches('#').strip_prefix(' '));
            assert!(target.exists() && (part.is_empty() || headings.any(|it| anchor(it) == part)), "{path:?}: {link}");
        }
    }
}

#[test]
fn the_page_of_deviations_has_the_catalogue() {
    let rows = panalab_common::deviation::DeviationId::ALL.iter();
    let rows = rows.map(|id| format!("| `{}` | {} | {} | {} |\n", id.code(), id.section(), id.summary(), id.seen_in()));
    holds(&page("docs/deviations.md"), &[&format!("| --- |\n{}\n", String::from_iter(rows))]);
}
