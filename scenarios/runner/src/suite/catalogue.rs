//! The checks: those that are built in, or those of a folder.

use std::collections::BTreeSet;
use std::path::Path;

use panalab_common::config::{Error, Source, nearest};
use panalab_common::explain::printable;
use panalab_common::ops::cli::{Failure, Results};
use serde_json::{Value, json};

use crate::scenario::check::{Check, Suite};
use crate::scenario::search;

/// Each file's path under `scenarios/suites`, and its text.
const BUILT_IN: &[(&str, &str)] = include!(concat!(env!("OUT_DIR"), "/checks.rs"));

#[derive(Clone)]
pub struct Entry {
    pub source: Source,
    pub title: String,
    pub check: Check,
}

/// The checks of a folder, or else the built-in ones.
pub fn read(folder: Option<&Path>) -> Result<Vec<Entry>, Error> {
    let sources = match folder {
        None => Vec::from_iter(BUILT_IN.iter().map(|(path, text)| Source::new(Path::new(path), text))),
        Some(folder) => {
            let mut files = Vec::new();
            search(folder, 0, &mut files)?;
            files.iter().map(|file| Source::read(file)).collect::<Result<_, _>>()?
        }
    };
    let mut entries = Vec::<Entry>::new();
    for source in sources {
        let check = Check::of(&source)?.ok_or_else(|| Error::new(source.path(), "the file has no [check] table"))?;
        if let Some(other) = entries.iter().find(|other| other.check.id == check.id) {
            let text = format!("the id \"{}\" is that of {} too", check.id, other.source.path().display());
            return Err(Error::new(source.path(), text));
        }
        let document = source.document()?.into_inner();
        let steps = document.get("step").and_then(|steps| steps.get_ref().as_array());
        if !steps.into_iter().flatten().any(|step| step.get_ref().get("expect").is_some()) {
            return Err(Error::new(source.path(), "no step has an `expect`, so the check could never fail"));
        }
        let title = document.get("title").and_then(|title| title.get_ref().as_str().map(str::to_owned));
        entries.push(Entry { title: title.unwrap_or_else(|| check.id.clone()), source, check });
    }
    Ok(entries)
}

impl Entry {
    pub fn is_chosen(&self, suite: Option<Suite>, filters: &[String]) -> bool {
        let Check { id, rfc, suites, .. } = &self.check;
        let text = format!("{id} {rfc} {}", self.title).to_lowercase();
        suite.is_none_or(|suite| suites.contains(&suite))
            && (filters.is_empty() || filters.iter().any(|filter| text.contains(&filter.to_lowercase())))
    }

    pub fn json(&self) -> Value {
        let Check { id, suites, rfc, level, harm, risk, .. } = &self.check;
        json!({ "id": id, "suites": suites, "rfc": rfc, "level": level, "title": self.title, "harm": harm, "risk": risk })
    }

    pub fn line(&self) -> String {
        let Check { id, rfc, level, .. } = &self.check;
        printable(&format!("{id}  {}  ({}, {rfc})", self.title, level.name().to_uppercase())).to_string()
    }
}

pub fn list(entries: &[Entry], results: Results) {
    for entry in entries {
        let risk = entry.check.risk.iter().map(|risk| format!("    Runs only with --risky: {}", printable(risk)));
        let lines = [entry.line(), format!("    {}", printable(&entry.check.harm))];
        results.print(entry.json(), &Vec::from_iter(lines.into_iter().chain(risk)));
    }
}

/// Files that are there already are kept, since the user may have changed them.
pub fn export(entries: &[Entry], folder: &Path, results: Results) -> Result<(), Failure> {
    let mut written = 0;
    for Entry { source, .. } in entries {
        let path = folder.join(source.path());
        if !path.exists() {
            let made = path
                .parent()
                .map_or(Ok(()), std::fs::create_dir_all)
                .and_then(|()| std::fs::write(&path, source.text()));
            made.map_err(|error| Failure::usage(format!("cannot write {}: {error}", path.display())))?;
            written += 1;
        }
    }
    let (kept, shown) = (entries.len() - written, folder.display());
    let line =
        format!("{written} checks written to {shown}, and {kept} kept as they were. Run them with --checks {shown}");
    results.print(json!({ "written": written, "kept": kept }), &[line]);
    Ok(())
}

/// The ids of the failures that are known. A line is an id, or a line of an earlier run's JSON.
pub fn baseline(path: &Path, all: &[Entry]) -> Result<BTreeSet<String>, Error> {
    let (source, mut ids, mut end) = (Source::read(path)?, BTreeSet::new(), 0);
    for line in source.text().split_inclusive('\n') {
        let span = end..end + line.trim_end().len();
        end += line.len();
        if line.trim_start().starts_with('{') {
            let row: Value =
                serde_json::from_str(line).map_err(|error| source.error(span, format!("this is not JSON: {error}")))?;
            ids.extend(row["id"].as_str().filter(|_| row["result"] == "fail").map(str::to_owned));
        } else if let Some(id) = line.split('#').next().map(str::trim).filter(|id| !id.is_empty()) {
            let known = || all.iter().map(|entry| entry.check.id.as_str());
            if !known().any(|known| known == id) {
                return Err(source.error(span, "no check has this id").remedy(nearest(id, known())));
            }
            ids.insert(id.to_owned());
        }
    }
    Ok(ids)
}
