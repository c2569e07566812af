//! Reads dictionary files, each in the format that its content shows.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::source::{decode, read_bytes, read_text};
use super::{Error, Source};
use crate::{diameter, radius};

/// The built-in dictionaries, with what files have added to them.
#[derive(Clone)]
pub struct Dictionaries {
    pub diameter: Arc<diameter::Dictionary>,
    pub radius: Arc<radius::Dictionary>,
}

impl Default for Dictionaries {
    fn default() -> Self {
        Self { diameter: diameter::Dictionary::standard(), radius: radius::Dictionary::standard().clone() }
    }
}

impl Dictionaries {
    pub fn load(paths: &[PathBuf]) -> Result<Self, Error> {
        let mut all = Self::default();
        for path in paths {
            all.add(&Source::read_dictionary(path)?)?;
        }
        Ok(all)
    }

    pub fn add(&mut self, source: &Source) -> Result<(), Error> {
        if radius::Dictionary::is_its_format(source.text()) {
            source.add_to_radius(Arc::make_mut(&mut self.radius))
        } else {
            source.add_to(Arc::make_mut(&mut self.diameter))
        }
    }
}

impl Source {
    /// A folder stands for the file `dictionary` in it, which is how FreeRADIUS names its first file.
    pub fn read_dictionary(path: &Path) -> Result<Self, Error> {
        read_leniently(&if path.is_dir() { path.join("dictionary") } else { path.to_owned() })
    }

    /// Reads this file as a Diameter dictionary, in our own format, or in Wireshark's or go-diameter's XML.
    pub fn add_to(&self, dictionary: &mut diameter::Dictionary) -> Result<(), Error> {
        let text = self.text();
        let is_xml = text.trim_start().starts_with('<') && !text.contains("::=") || text.contains("<avp ");
        let include =
            |name: &str| read_text(&self.beside(name)).map_err(|error| format!("cannot read {name}: {error}"));
        let added = if is_xml { dictionary.add_xml(text, include) } else { dictionary.add_text(text) };
        added.map_err(|error| self.error_in_line(error.line, error.message))
    }

    /// Reads this file as a dictionary of FreeRADIUS.
    pub fn add_to_radius(&self, dictionary: &mut radius::Dictionary) -> Result<(), Error> {
        let include = |path: &Path| {
            read_leniently(&self.beside(path)).map(|file| file.text().to_owned()).map_err(|error| error.to_string())
        };
        dictionary.add_text(self.text(), include).or_else(|error| {
            let file = error.file.map_or_else(|| Ok(self.clone()), |path| read_leniently(&self.beside(path)))?;
            Err(file.error_in_line(error.line, error.message))
        })
    }

    /// `line` counts from 1.
    pub fn error_in_line(&self, line: usize, message: String) -> Error {
        let start = self.text().split_inclusive('\n').take(line.saturating_sub(1)).map(str::len).sum();
        self.error(start..self.text().len(), message)
    }
}

/// Vendors' RADIUS dictionaries have comments in many encodings.
fn read_leniently(path: &Path) -> Result<Source, Error> {
    let bytes = read_bytes(path).map_err(|error| Error::new(path, format!("cannot be read: {error}")))?;
    Ok(Source::new(path, &decode(&bytes).unwrap_or_else(|_| String::from_utf8_lossy(&bytes).into_owned())))
}
