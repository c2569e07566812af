//! `aaa import-freeradius`: the tables of `aaa.toml` for the users and the clients of a FreeRADIUS 3 server.
//!
//! What cannot be carried over is named, and is never dropped in a way that would admit more than FreeRADIUS did.

mod clients;
mod entries;
mod users;

use std::path::{Path, PathBuf};

use panalab_common::config::{Dictionaries, Source};
use panalab_common::explain::printable;
use panalab_common::ops::cli::{Exit, Failure, Results};
use serde_json::json;
use toml::Value;
use tracing::warn;

#[derive(clap::Args)]
#[command(after_help = "Exit status: 0 if every line is carried over, 1 if some are not.")]
pub struct FreeRadiusFiles {
    /// The `users` file, which is also known as mods-config/files/authorize
    #[arg(long, value_name = "FILE", required_unless_present = "clients")]
    users: Option<PathBuf>,
    /// The file clients.conf
    #[arg(long, value_name = "FILE")]
    clients: Option<PathBuf>,
    /// A dictionary with more attributes. `dictionaries` under [radius] must name it too
    #[arg(long, value_name = "FILE")]
    dictionary: Vec<PathBuf>,
    /// Also allow peap and ttls to the users with a password. The server's file then needs [eap.tls]
    #[arg(long)]
    tunnels: bool,
}

/// The tables so far, and what has been left out.
#[derive(Default)]
struct Import {
    text: String,
    /// The file, the line, and why.
    left_out: Vec<(String, usize, String)>,
}

pub fn import_freeradius(files: &FreeRadiusFiles, results: Results) -> Result<Exit, Failure> {
    let (dictionary, mut import) = (Dictionaries::load(&files.dictionary)?.radius, Import::default());
    if let Some(path) = &files.clients {
        clients::convert(&Source::read(path)?, &mut import);
    }
    if let Some(path) = &files.users {
        users::convert(&Source::read(path)?, &dictionary, files.tunnels, &mut import);
    }
    import.left_out.sort();
    let left_out = import.left_out.iter().map(|(file, line, why)| json!({ "file": file, "line": line, "why": why }));
    if results.json {
        results.print(json!({ "toml": import.text, "left_out": Vec::from_iter(left_out) }), &[]);
    } else {
        import
            .left_out
            .iter()
            .for_each(|(file, line, why)| warn!(event = "left-out", "{file}:{line}: {}", printable(why)));
        results.print(json!({}), &Vec::from_iter(import.text.trim_end().lines().map(str::to_owned)));
    }
    Ok(if import.left_out.is_empty() { Exit::Success } else { Exit::Rejected })
}

impl Import {
    fn table(&mut self, heading: &str, keys: impl IntoIterator<Item = (&'static str, Value)>) {
        self.text += &format!("[[{heading}]]\n");
        self.text.extend(keys.into_iter().map(|(key, value)| format!("{key} = {value}\n")));
        self.text.push('\n');
    }

    fn leave_out(&mut self, file: &Path, line: usize, why: impl Into<String>) {
        self.left_out.push((file.display().to_string(), line, why.into()));
    }
}

/// Splits the word or the quoted text at the start from the rest. `ends` are the characters that end a bare word.
fn split_value<'a>(text: &'a str, ends: &[char]) -> Result<(String, &'a str), &'static str> {
    let Some(quote) = text.chars().next().filter(|first| "\"'`".contains(*first)) else {
        let (word, rest) =
            text.split_at(text.find(|next: char| next.is_whitespace() || ends.contains(&next)).unwrap_or(text.len()));
        return if word.is_empty() { Err("a value is missing") } else { Ok((word.into(), rest)) };
    };
    let (mut value, mut rest) = (String::new(), text[1..].chars());
    loop {
        match rest.next().ok_or("a quote is not closed")? {
            end if end == quote && quote == '`' => return Err("it runs a program"),
            end if end == quote && quote == '"' && (value.contains("%{") || value.contains("${")) => {
                return Err("it has a value that FreeRADIUS expands");
            }
            end if end == quote => return Ok((value, rest.as_str())),
            '\\' => match (rest.next().ok_or("a quote is not closed")?, quote) {
                ('n', '"') => value.push('\n'),
                ('r', '"') => value.push('\r'),
                ('t', '"') => value.push('\t'),
                ('0'..='3' | 'x', '"') => return Err("it has a byte that is written by its number"),
                (escaped, _) if escaped == quote || escaped == '\\' => value.push(escaped),
                (other, _) => value.extend(['\\', other]),
            },
            letter => value.push(letter),
        }
    }
}
