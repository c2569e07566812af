//! The rules for imports in docs/architecture.md.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};

/// Each module directly below these folders is a unit, and no units may import each other in a circle.
const FOLDERS: [&str; 4] = ["common/src", "aaa/src", "nas/src", "pac/src"];

fn root() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("../..")
}

/// The path and the code of each Rust file at or below a path, without comments.
fn sources(path: &Path) -> Vec<(PathBuf, String)> {
    match std::fs::read_dir(path) {
        Ok(entries) => entries.flat_map(|entry| sources(&entry.expect("an entry").path())).collect(),
        Err(_) if path.extension().is_some_and(|extension| extension == "rs") => {
            let text = std::fs::read_to_string(path).expect("a file");
            vec![(
                path.into(),
                text.lines().filter(|line| !line.trim_start().starts_with("//")).collect::<Vec<_>>().join("\n"),
            )]
        }
        Err(_) => Vec::new(),
    }
}

/// The first names of all paths that begin with `prefix`, also inside `prefix{a, b::c}`.
fn names_after(code: &str, prefix: &str) -> BTreeSet<String> {
    let first =
        |path: &str| path.trim().chars().take_while(|letter| letter.is_alphanumeric() || *letter == '_').collect();
    let names = |rest: &str| match rest.strip_prefix('{') {
        Some(list) => list.split('}').next().unwrap_or_default().split(',').map(first).collect(),
        None => vec![first(rest)],
    };
    code.split(prefix).skip(1).flat_map(names).collect()
}

/// The units of a folder, each with the other units that it imports.
fn imports(folder: &str, prefix: &str) -> BTreeMap<String, BTreeSet<String>> {
    let unit = |entry: std::io::Result<std::fs::DirEntry>| {
        let path = entry.expect("an entry").path();
        let name = path.file_stem().expect("a name").to_string_lossy().into_owned();
        let of_file = |(file, code): (PathBuf, String)| {
            // From a unit's own file, and from the mod.rs of a unit's folder, `super::` leads to the other units.
            let is_top = file == path || file == path.join("mod.rs");
            [prefix, if is_top { "super::" } else { "super::super::" }].map(|prefix| names_after(&code, prefix))
        };
        let used = sources(&path).into_iter().flat_map(of_file).flatten().filter(|used| *used != name).collect();
        (name, used)
    };
    std::fs::read_dir(root().join(folder)).expect("a folder").map(unit).collect()
}

/// The units that are left when those that import no other are taken away, again and again.
fn in_circles(mut units: BTreeMap<String, BTreeSet<String>>) -> Vec<String> {
    while let Some(leaf) = units.iter().find(|(_, used)| !used.iter().any(|unit| units.contains_key(unit))) {
        units.remove(&leaf.0.clone());
    }
    units.into_keys().collect()
}

#[test]
fn a_circle_is_found() {
    let unit = |name: &str, code: &str| (name.to_owned(), names_after(code, "crate::"));
    assert_eq!(
        in_circles([unit("a", "use crate::{c, b::B};"), unit("b", "crate::a::f()"), unit("c", "")].into()),
        ["a", "b"]
    );
}

#[test]
fn no_folders_import_each_other_in_a_circle() {
    for folder in FOLDERS {
        let units = imports(folder, "crate::");
        assert!(in_circles(units.clone()).is_empty(), "{folder}: {:?} in {units:#?}", in_circles(units.clone()));
    }
}

#[test]
fn no_role_imports_another() {
    let roles = imports("aaa/src/role", "crate::role::");
    for (role, used) in roles.iter().filter(|(role, _)| *role != "mod") {
        assert!(!used.iter().any(|other| roles.contains_key(other)), "{role} imports {used:?}");
    }
}

#[test]
fn in_the_nas_only_the_core_knows_the_other_parts() {
    let (units, parts) = (imports("nas/src", "crate::"), ["front", "backend", "charging", "enforce", "session"]);
    for part in parts.iter().filter(|part| **part != "session") {
        assert!(!units[*part].iter().any(|used| parts.contains(&&**used)), "{part} imports {:?}", units[*part]);
    }
    let core = sources(&root().join("nas/src/session"));
    assert!(!core.is_empty());
    for (file, code) in core {
        let particular = ["FrontKind", "::Diameter(", "::Radius("];
        assert_eq!(particular.iter().find(|word| code.contains(*word)), None, "in {}", file.display());
    }
}

#[test]
fn protocols_and_the_engine_know_no_transport() {
    let protocols = ["access", "eap", "pana", "eapol", "diameter", "radius", "mobility", "usim", "pki", "tls"];
    let of_protocols = protocols.map(|name| {
        (format!("common/src/{name}"), &["tokio", "crate::config", "crate::net", "crate::ops", "crate::db"][..])
    });
    let of_engine = ["auth", "identity"].map(|name| {
        (format!("aaa/src/{name}"), &["tokio", "diameter", "radius", "common::net", "::db", "crate::store"][..])
    });
    for (folder, forbidden) in of_protocols.into_iter().chain(of_engine) {
        let files = sources(&root().join(&folder));
        assert!(!files.is_empty(), "{folder} is gone");
        for (file, code) in files {
            assert_eq!(forbidden.iter().find(|word| code.contains(*word)), None, "in {}", file.display());
        }
    }
}
