//! Scenario files: found, spread over their matrix, read, and checked for sense before anything runs.

mod action;
pub mod check;
pub mod expect;
pub mod fault;
pub mod format;
pub mod load;
pub mod scripted;
pub mod send;
mod validate;
pub mod variables;
pub mod vocabulary;
pub mod written;

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use check::Check;
use format::{NodeOptions, Scenario};
use panalab_aaa::config::AaaFile;
use panalab_common::config::diameter::LinkTransport;
use panalab_common::config::{At, Error, PacFile, Source};
use panalab_common::diameter::routing::Transport;
use panalab_common::load::Plan;
use panalab_nas::config::NasFile;
use scripted::LinkTables;
use serde::de::DeserializeOwned;
use toml::Spanned;
use toml::de::{DeTable, DeValue, Deserializer, ValueDeserializer};

use crate::suite::setup;

pub use action::{Action, flattened};
pub use validate::is_file_name;

const MAX_CASES: usize = 10_000;
const MAX_FOLDER_DEPTH: usize = 16;

/// One scenario file with one combination of its matrix.
#[derive(Clone)]
pub struct Case {
    pub source: Source,
    /// Which value of each matrix key.
    choices: Vec<usize>,
    /// The file, and the values that set this case apart.
    pub name: String,
    pub title: String,
    pub exclusive: bool,
    pub privileged: bool,
    pub needs_sctp: bool,
    /// It is a check whose target makes the check's mistake. The check's own lines are the first so many.
    pub must_fail_within: Option<usize>,
    pub is_check: bool,
    purpose: Purpose,
}

/// The command that a scenario is read for.
#[derive(Clone)]
pub enum Purpose {
    Run,
    /// Its steps are left out.
    Serve,
    /// Its steps become one load.
    Load(Box<Plan>),
}

impl Scenario {
    /// What carries the Diameter links that do not choose for themselves.
    pub fn transport(&self) -> Transport {
        self.transport.map(|choice| choice.0).unwrap_or_default()
    }

    /// A file that the scenario names: one of its own `[files]`, or else what `read` finds at the path.
    pub fn file(
        &self,
        source: &Source,
        path: &At<String>,
        read: fn(&Path) -> Result<Source, Error>,
    ) -> Result<Source, Error> {
        match self.written_file(source, path) {
            Some(file) => Ok(file),
            None => read(&source.named(path, |path| path.metadata())?.0),
        }
    }

    /// The file in `[files]` that a path such as `${dir}/users.csv` ends in.
    pub fn written_file(&self, source: &Source, path: &str) -> Option<Source> {
        let name = path.rsplit('/').next()?;
        self.files.get(name).map(|text| Source::new(&source.beside(name), text))
    }
}

/// The cases of the files and folders given, in order.
pub fn find(paths: &[PathBuf], purpose: &Purpose) -> Result<Vec<Case>, Error> {
    let mut cases = Vec::new();
    for path in paths {
        let mut files = Vec::new();
        if path.is_dir() {
            search(path, 0, &mut files)?;
        } else {
            files.push(path.clone());
        }
        if files.is_empty() {
            return Err(Error::new(path, "the folder holds no scenario").remedy("a scenario is a file ending in .toml"));
        }
        for file in files {
            cases.extend(Case::all_of(&Source::read(&file)?, purpose)?);
        }
    }
    Ok(cases)
}

/// The only case of a file, or the only one that holds the text.
pub fn find_one(path: &Path, filter: Option<&str>, purpose: &Purpose) -> Result<Case, Error> {
    let all = Case::all_of(&Source::read(path)?, purpose)?;
    let mut chosen = all.iter().filter(|case| filter.is_none_or(|text| case.holds(text)));
    match (chosen.next(), chosen.count()) {
        (Some(only), 0) => Ok(only.clone()),
        (first, more) => {
            let text = if first.is_some() {
                format!("its matrix makes {} cases, and one is needed", more + 1)
            } else {
                "no case holds the text after --filter".into()
            };
            let values = all
                .first()
                .and_then(|case| case.name.rsplit_once('['))
                .map_or("", |(_, values)| values.trim_end_matches(']'));
            Err(Error::new(path, text).remedy(format!("choose one, as in --filter \"{values}\"")))
        }
    }
}

/// Hidden files and Rust packages are passed over.
pub fn search(folder: &Path, depth: usize, files: &mut Vec<PathBuf>) -> Result<(), Error> {
    let entries = folder
        .read_dir()
        .and_then(|entries| entries.map(|entry| entry.map(|entry| entry.path())).collect::<Result<Vec<_>, _>>());
    let mut entries = entries.map_err(|error| Error::new(folder, format!("cannot be read: {error}")))?;
    entries.retain(|path| !path.file_name().is_some_and(|name| name.as_encoded_bytes().starts_with(b".")));
    entries.sort();
    for path in entries {
        if path.is_dir() && depth < MAX_FOLDER_DEPTH && !path.join("Cargo.toml").exists() {
            search(&path, depth + 1, files)?;
        } else if path.extension().is_some_and(|extension| extension.eq_ignore_ascii_case("toml")) {
            files.push(path);
        }
    }
    Ok(())
}

impl Case {
    /// A check has two cases for each of its suites: our own programs pass it, and with its mistake they fail it.
    fn all_of(source: &Source, purpose: &Purpose) -> Result<Vec<Self>, Error> {
        let Some(check) = Check::of(source)? else { return Self::of_matrix(source, purpose) };
        let mut cases = Vec::new();
        for suite in &check.suites {
            let mut tables = setup::reference(*suite, &check);
            cases.push(Self::of_check(source, &tables)?);
            if !check.mistake.is_empty() {
                setup::lay_over(&mut tables, &check.mistake);
                let case = Self::of_check(source, &tables)?;
                cases.push(Self {
                    name: format!("{} with its mistake", case.name),
                    must_fail_within: Some(source.text().lines().count()),
                    ..case
                });
            }
        }
        Ok(cases)
    }

    /// A check, followed by the tables that its suite supplies.
    pub fn of_check(source: &Source, tables: &toml::Table) -> Result<Self, Error> {
        let tables = toml::to_string(tables).map_err(|error| Error::new(source.path(), error.to_string()))?;
        let whole = Source::new(source.path(), &format!("{}\n{tables}", source.text()));
        Self::of_matrix(&whole, &Purpose::Run)?.pop().ok_or_else(|| Error::new(source.path(), "the check has no case"))
    }

    fn of_matrix(source: &Source, purpose: &Purpose) -> Result<Vec<Self>, Error> {
        let document = source.document()?;
        let matrix = variables::matrix(source, document.get_ref())?;
        let mut combinations = vec![Vec::new()];
        for (_, values) in &matrix {
            if combinations.len() * values.len() > MAX_CASES {
                return Err(source.error(values[0].span(), format!("the matrix makes more than {MAX_CASES} cases")));
            }
            combinations = combinations
                .iter()
                .flat_map(|chosen| (0..values.len()).map(move |index| [&chosen[..], &[index]].concat()))
                .collect();
        }
        let case = |choices: Vec<usize>| {
            let labels: Vec<_> = matrix
                .iter()
                .zip(&choices)
                .map(|((key, values), index)| variables::label(key, values, *index))
                .collect();
            let labels = if labels.is_empty() { String::new() } else { format!(" [{}]", labels.join(", ")) };
            let name = format!("{}{labels}", source.path().display());
            let case = Self {
                source: source.clone(),
                choices,
                name,
                title: String::new(),
                exclusive: false,
                privileged: false,
                needs_sctp: false,
                must_fail_within: None,
                is_check: false,
                purpose: purpose.clone(),
            };
            let scenario = case.read(None)?;
            validate::check(source, &scenario, purpose)?;
            let needs_sctp = scenario.transport() == Transport::Sctp;
            let title =
                scenario.title.unwrap_or_else(|| source.path().file_stem().unwrap_or_default().display().to_string());
            Ok(Self {
                title,
                exclusive: scenario.exclusive,
                privileged: scenario.privileged,
                needs_sctp,
                is_check: scenario.check.is_some(),
                ..case
            })
        };
        combinations.into_iter().map(case).collect()
    }

    /// Whether its file's name, its matrix values or its title hold a text.
    pub fn holds(&self, text: &str) -> bool {
        format!("{} {}", self.name, self.title).to_lowercase().contains(&text.to_lowercase())
    }

    /// The file with its variables filled in, with stand-ins for those of a run.
    pub fn document(&self) -> Result<DeTable<'_>, Error> {
        let mut document = self.source.document()?;
        variables::substitute(&self.source, document.get_mut(), &self.choices, None).map(|_| document.into_inner())
    }

    /// Reads the file with its variables filled in. Those of a run have stand-ins until `run` gives them.
    pub fn read(&self, run: Option<&BTreeMap<String, String>>) -> Result<Scenario, Error> {
        let source = &self.source;
        let mut document = source.document()?;
        let constants = variables::substitute(source, document.get_mut(), &self.choices, run)?;
        check_nodes::<AaaFile>(source, document.get_ref().get("aaa"))?;
        check_nodes::<NasFile>(source, document.get_ref().get("nas"))?;
        check_nodes::<PacFile>(source, document.get_ref().get("pac"))?;
        check_nodes::<LinkTables>(source, document.get_ref().get("mock"))?;
        check_nodes::<LinkTables>(source, document.get_ref().get("client"))?;
        let mut scenario: Scenario =
            serde::Deserialize::deserialize(Deserializer::from(document)).map_err(|error| source.explain(&error))?;
        scenario.constants = constants;
        // The tables that follow a check cannot hold a key of the file's top.
        scenario.privileged |= scenario.check.is_some()
            && scenario.pac.values().chain(scenario.nas.values()).any(|node| node.get("eapol").is_some());
        if self.needs_sctp {
            scenario.transport = Some(LinkTransport(Transport::Sctp));
        }
        match &self.purpose {
            Purpose::Run => {}
            Purpose::Serve => (scenario.step, scenario.csv, scenario.values) = Default::default(),
            Purpose::Load(plan) => scenario.make_load(source, plan)?,
        }
        Ok(scenario)
    }
}

/// Reads each node's table as its program will, so that a mistake is reported at its line in the scenario.
fn check_nodes<File: DeserializeOwned>(source: &Source, nodes: Option<&Spanned<DeValue<'_>>>) -> Result<(), Error> {
    for (name, node) in nodes.and_then(|nodes| nodes.get_ref().as_table()).into_iter().flatten() {
        let mut node = node.clone();
        let DeValue::Table(table) = node.get_mut() else {
            return Err(source
                .error(name.span(), "a node's keys go in a table of its own")
                .remedy("name the node, as in [pac.alice]"));
        };
        let options = table
            .remove("lab")
            .map(|options| <NodeOptions as serde::Deserialize>::deserialize(ValueDeserializer::from(options)));
        options
            .transpose()
            .and(File::deserialize(ValueDeserializer::from(node)))
            .map_err(|error| source.explain(&error))?;
    }
    Ok(())
}
