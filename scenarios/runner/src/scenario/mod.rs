//! Scenario files: found, spread over their matrix, read, and checked for sense before anything runs.

pub mod expect;
pub mod format;
mod validate;
mod variables;
pub mod vocabulary;

use std::collections::BTreeMap;
use std::ops::Range;
use std::path::{Path, PathBuf};

use format::{Fault, Load, NodeOptions, Scenario, Send, Step, Texts};
use panalab_aaa::config::AaaFile;
use panalab_common::config::{At, Error, PacFile, Source};
use panalab_nas::config::NasFile;
use serde::de::DeserializeOwned;
use toml::Spanned;
use toml::de::{DeTable, DeValue, Deserializer, ValueDeserializer};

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
}

/// What a step does.
pub enum Action<'a> {
    Start(&'a At<Texts>),
    Stop(&'a At<Texts>),
    Kill(&'a At<Texts>),
    Reload(&'a At<String>),
    Authenticate(&'a At<Texts>),
    Load(&'a At<Load>),
    Ping(&'a At<Texts>),
    Probe(&'a At<Texts>),
    Reauthenticate(&'a At<Texts>),
    Logout(&'a At<Texts>),
    Move(&'a At<String>),
    Command(&'a At<Vec<String>>),
    Send(&'a At<Send>),
    Fault(&'a At<Fault>),
    Heal,
    Sleep(std::time::Duration),
    Steps(&'a [At<Step>]),
}

impl Step {
    /// A step that makes sense has at most one.
    pub fn actions(&self) -> Vec<Action<'_>> {
        let actions = [
            self.start.as_ref().map(Action::Start),
            self.stop.as_ref().map(Action::Stop),
            self.kill.as_ref().map(Action::Kill),
            self.reload.as_ref().map(Action::Reload),
            self.authenticate.as_ref().map(Action::Authenticate),
            self.load.as_ref().map(Action::Load),
            self.ping.as_ref().map(Action::Ping),
            self.probe.as_ref().map(Action::Probe),
            self.reauthenticate.as_ref().map(Action::Reauthenticate),
            self.logout.as_ref().map(Action::Logout),
            self.relocate.as_ref().map(Action::Move),
            self.command.as_ref().map(Action::Command),
            self.send.as_ref().map(Action::Send),
            self.fault.as_ref().map(Action::Fault),
            self.heal.as_ref().filter(|heal| ***heal).map(|_| Action::Heal),
            self.sleep.as_ref().map(|time| Action::Sleep(time.0)),
            self.steps.as_ref().map(|steps| Action::Steps(steps)),
        ];
        actions.into_iter().flatten().collect()
    }
}

impl Action<'_> {
    /// The nodes that it acts on, and where they are named.
    pub fn nodes(&self) -> (&[String], Range<usize>) {
        match self {
            Self::Start(names) | Self::Stop(names) | Self::Kill(names) | Self::Authenticate(names) => {
                (names.all(), names.span())
            }
            Self::Ping(names) | Self::Probe(names) | Self::Reauthenticate(names) | Self::Logout(names) => {
                (names.all(), names.span())
            }
            Self::Reload(name) | Self::Move(name) => (std::slice::from_ref(name), name.span()),
            Self::Command(words) => (words.get(..1).unwrap_or_default(), words.span()),
            Self::Load(load) => (std::slice::from_ref(&load.client), load.client.span()),
            Self::Send(send) => (std::slice::from_ref(&send.to), send.to.span()),
            _ => (&[], 0..0),
        }
    }
}

impl Scenario {
    /// Every step, those in groups too, in the order in which they first run.
    pub fn all_steps(&self) -> Vec<&At<Step>> {
        fn add<'a>(steps: &'a [At<Step>], all: &mut Vec<&'a At<Step>>) {
            for step in steps {
                all.push(step);
                step.steps.iter().for_each(|group| add(group, all));
            }
        }
        let mut all = Vec::new();
        add(&self.step, &mut all);
        all
    }
}

/// The cases of the files and folders given, in order.
pub fn find(paths: &[PathBuf]) -> Result<Vec<Case>, Error> {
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
            cases.extend(Case::all_of(&Source::read(&file)?)?);
        }
    }
    Ok(cases)
}

/// Hidden files and Rust packages are passed over.
fn search(folder: &Path, depth: usize, files: &mut Vec<PathBuf>) -> Result<(), Error> {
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
    fn all_of(source: &Source) -> Result<Vec<Self>, Error> {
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
            };
            let scenario = case.read(None)?;
            validate::check(source, &scenario)?;
            let title =
                scenario.title.unwrap_or_else(|| source.path().file_stem().unwrap_or_default().display().to_string());
            Ok(Self { title, exclusive: scenario.exclusive, privileged: scenario.privileged, ..case })
        };
        combinations.into_iter().map(case).collect()
    }

    /// The file with its variables filled in, with stand-ins for those of a run.
    pub fn document(&self) -> Result<DeTable<'_>, Error> {
        let mut document = self.source.document()?;
        variables::substitute(&self.source, document.get_mut(), &self.choices, None).map(|()| document.into_inner())
    }

    /// Reads the file with its variables filled in. Those of a run have stand-ins until `run` gives them.
    pub fn read(&self, run: Option<&BTreeMap<String, String>>) -> Result<Scenario, Error> {
        let source = &self.source;
        let mut document = source.document()?;
        variables::substitute(source, document.get_mut(), &self.choices, run)?;
        check_nodes::<AaaFile>(source, document.get_ref().get("aaa"))?;
        check_nodes::<NasFile>(source, document.get_ref().get("nas"))?;
        check_nodes::<PacFile>(source, document.get_ref().get("pac"))?;
        serde::Deserialize::deserialize(Deserializer::from(document)).map_err(|error| source.explain(&error))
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
