//! The text of a file, however its editor saved it, and the files that it names.

use std::fs::File;
use std::io::{self, Read};
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::key_index::tables_with_key;
use super::{At, Error, mismatch, nearest};

const MAX_FILE: u64 = 256 << 20;

/// A file that has been read.
#[derive(Clone, Debug)]
pub struct Source {
    path: PathBuf,
    text: Arc<str>,
}

impl Source {
    pub fn read(path: &Path) -> Result<Self, Error> {
        let text = read_text(path).map_err(|error| {
            let failure = Error::new(path, format!("cannot be read: {error}"));
            match error.kind() {
                io::ErrorKind::NotFound => {
                    failure.remedy("check the path; `panalab init DIR` writes a working set of files")
                }
                _ => failure,
            }
        })?;
        Ok(Self::new(path, &text))
    }

    pub fn new(path: &Path, text: &str) -> Self {
        Self { path: path.to_owned(), text: text.into() }
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    pub fn text(&self) -> &str {
        &self.text
    }

    pub fn error(&self, span: Range<usize>, message: impl Into<String>) -> Error {
        Error::new(&self.path, message).at(&self.text, span)
    }

    /// Puts the TOML reader's error in a user's words.
    pub fn explain(&self, error: &toml::de::Error) -> Error {
        self.explain_at(error.message(), error.span().unwrap_or_default())
    }

    pub fn explain_at(&self, text: &str, span: Range<usize>) -> Error {
        let quoted: Vec<_> = text.split('`').skip(1).step_by(2).collect();
        let is_typographic = self
            .text
            .get(span.start..)
            .and_then(|rest| rest.lines().next())
            .is_some_and(|line| line.split('#').next().unwrap_or_default().contains(['“', '”', '‘', '’']));
        match quoted.split_first() {
            Some((wrong, known)) if text.starts_with("unknown field") || text.starts_with("unknown variant") => {
                let what = if text.starts_with("unknown field") { "key" } else { "value" };
                let mut remedy = nearest(wrong, known.iter().copied());
                let places = if what == "key" { tables_with_key(wrong) } else { Vec::new() };
                remedy.extend((!places.is_empty()).then(|| format!("\n`{wrong}` can stand {}", places.join(", or "))));
                self.error(span, format!("unknown {what} `{wrong}`")).remedy(remedy)
            }
            Some((key, _)) if text.starts_with("missing field") => {
                self.error(span, format!("`{key}` is missing")).remedy("add it to this table")
            }
            _ if let Some((wanted, remedy)) = mismatch::explain(text) => {
                remedy.into_iter().fold(self.error(span, wanted), Error::remedy)
            }
            _ if text == "wanted string or table" => self.error(span, "a word in quotes is expected here"),
            _ if text.starts_with("duplicate key") => self
                .error(span, "this is here twice")
                .remedy("merge the two; only a table with two brackets, such as [[user]], can repeat"),
            _ if !text.starts_with("invalid type") && (text.contains("unicode value") || text.contains("escape")) => {
                self.error(span, text).remedy("put a text with backslashes in single quotes: 'DOMAIN\\name'")
            }
            _ if self.text.get(span.clone()).is_some_and(|found| found.contains('\u{a0}'))
                || self.text.get(span.start..).is_some_and(|rest| rest.starts_with('\u{a0}')) =>
            {
                self.error(span, "there is a no-break space here").remedy("use an ordinary space")
            }
            _ if is_typographic => {
                self.error(span, text).remedy("use straight quotes (\") in place of typographic ones")
            }
            _ => self.error(span, text),
        }
    }

    /// Logs a setting that is allowed, but seldom meant.
    pub fn doubt(&self, span: Range<usize>, message: impl Into<String>) {
        tracing::warn!(event = "doubtful-setting", "{}", self.error(span, message));
    }

    /// A key that must be there. `table` is where it is missing from.
    pub fn required<'a, T>(&self, value: &'a Option<T>, table: Range<usize>, example: &str) -> Result<&'a T, Error> {
        let name = example.split(" = ").next().unwrap_or(example);
        value
            .as_ref()
            .ok_or_else(|| self.error(table, format!("`{name}` is missing")).remedy(format!("add: {example}")))
    }

    /// Where a path that is written in this file leads.
    pub fn beside(&self, path: impl AsRef<Path>) -> PathBuf {
        self.path.parent().unwrap_or(Path::new("")).join(path)
    }

    /// Reads a file that this one names.
    pub fn named<T>(&self, name: &At<String>, read: fn(&Path) -> io::Result<T>) -> Result<(PathBuf, T), Error> {
        let path = self.beside(&**name);
        match read(&path) {
            Ok(content) => Ok((path, content)),
            Err(error) => {
                let failure = self.error(name.span(), format!("cannot read {}: {error}", path.display()));
                let may_be_misplaced = error.kind() == io::ErrorKind::NotFound && Path::new(&**name).is_relative();
                Err(if may_be_misplaced {
                    failure.remedy("a path is relative to the file that it is written in")
                } else {
                    failure
                })
            }
        }
    }
}

pub fn read_bytes(path: &Path) -> io::Result<Vec<u8>> {
    let (file, mut bytes) = (File::open(path)?, Vec::new());
    // A pipe or a device has no length until it has been read.
    if file.metadata()?.len() > MAX_FILE || file.take(MAX_FILE + 1).read_to_end(&mut bytes)? as u64 > MAX_FILE {
        return Err(io::Error::other(format!("it is longer than {} MiB", MAX_FILE >> 20)));
    }
    Ok(bytes)
}

pub fn read_text(path: &Path) -> io::Result<String> {
    decode(&read_bytes(path)?)
}

/// UTF-8 or UTF-16, with or without a byte-order mark, and with any kind of line end.
pub fn decode(bytes: &[u8]) -> io::Result<String> {
    let utf16 = |unit: fn([u8; 2]) -> u16| {
        let units: Vec<_> = bytes.as_chunks().0.iter().copied().map(unit).collect();
        String::from_utf16(&units).map_err(|_| io::Error::other("it is not valid UTF-16; save it as UTF-8"))
    };
    let text = match bytes {
        [0xff, 0xfe, ..] | [1..=0x7f, 0, ..] => utf16(u16::from_le_bytes)?,
        [0xfe, 0xff, ..] | [0, 1..=0x7f, ..] => utf16(u16::from_be_bytes)?,
        _ => str::from_utf8(bytes).map(str::to_owned).map_err(|error| {
            let line = bytes[..error.valid_up_to()].iter().filter(|byte| **byte == b'\n').count() + 1;
            io::Error::other(format!("line {line} is not UTF-8; save the file as UTF-8"))
        })?,
    };
    if !text.starts_with('\u{feff}') && !text.contains('\r') {
        return Ok(text);
    }
    Ok(text.trim_start_matches('\u{feff}').replace("\r\n", "\n").replace('\r', "\n"))
}
