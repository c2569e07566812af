//! Takes passwords and keys out of a case's texts, so that a report can be passed on.
//!
//! A secret is found by its place, such as after `password =` or `--opc`; by its look, as a long run of hex digits; or by
//! its value, if the scenario has that value in such a place.

use std::collections::BTreeSet;
use std::ops::Range;

use panalab_common::config::Source;
use toml::de::{DeTable, DeValue};

use crate::lab::Run;

const HIDDEN: &str = "(hidden)";
/// The last words of the names of keys, flags, columns and attributes that hold a secret.
const SECRET_WORDS: [&str; 10] = ["password", "passwd", "passphrase", "secret", "psk", "k", "ki", "op", "opc", "key"];
/// A shorter value would also be found where it is no secret.
const SHORTEST_VALUE: usize = 4;
/// That of a key of 128 bits.
const SHORTEST_HEX: usize = 32;

/// The secret values of one scenario file.
#[derive(Clone, Default)]
pub struct Redaction {
    values: BTreeSet<String>,
    /// The names of users and nodes. A password that is part of one is hidden only by its place.
    names: BTreeSet<String>,
    password_files: Vec<String>,
}

impl Redaction {
    /// Learns the secrets of a scenario whose variables have been filled in.
    pub fn learn(&mut self, table: &DeTable<'_>) {
        self.learn_table(table);
        let files = table.get("files").and_then(|files| files.get_ref().as_table()).into_iter().flatten();
        let is_named = |name: &str| self.password_files.iter().any(|path| path.ends_with(name));
        let passwords =
            files.filter(|(name, _)| is_named(name.get_ref())).filter_map(|(_, text)| text.get_ref().as_str());
        self.values.extend(passwords.map(|text| text.trim_end().to_owned()));
    }

    fn learn_table(&mut self, table: &DeTable<'_>) {
        table.iter().for_each(|(key, value)| self.learn_value(key.get_ref(), value.get_ref()));
    }

    fn learn_value(&mut self, key: &str, value: &DeValue<'_>) {
        match value {
            DeValue::String(text) if is_secret(key) => _ = self.values.insert(text.to_string()),
            DeValue::String(text) if ["name", "identity", "User-Name"].contains(&key) => {
                _ = self.names.insert(text.to_string())
            }
            DeValue::String(path) if key == "password_file" => self.password_files.push(path.to_string()),
            DeValue::String(text) => self.learn_text(text),
            DeValue::Table(table)
                if is_secret(key)
                    && let Some(hex) = table.get("hex") =>
            {
                self.learn_value(key, hex.get_ref())
            }
            DeValue::Table(table) => self.learn_table(table),
            DeValue::Array(items) => {
                let words = Vec::from_iter(items.iter().filter_map(|item| item.get_ref().as_str()));
                let values = (0..words.len()).filter_map(|place| Some(&words[place][secret_of_word(&words, place)?..]));
                self.values.extend(values.map(str::to_owned));
                items.iter().for_each(|item| self.learn_value(key, item.get_ref()));
            }
            _ => {}
        }
    }

    /// The text may be another file, a list of users or cards among them.
    fn learn_text(&mut self, text: &str) {
        self.values.extend(by_place(text).into_iter().map(|place| text[place].to_owned()));
        let delimiters = [b',', b';', b'\t', b'|', b' '].into_iter().filter(|_| text.contains('\n'));
        for delimiter in delimiters {
            let mut reader = csv::ReaderBuilder::new()
                .delimiter(delimiter)
                .has_headers(false)
                .flexible(true)
                .from_reader(text.as_bytes());
            let mut headings = csv::StringRecord::new();
            for row in reader.records().flatten() {
                if has_secret_column(&row) {
                    headings = row;
                } else if row.len() == headings.len() {
                    self.values.extend(
                        headings
                            .iter()
                            .zip(&row)
                            .filter(|(heading, _)| is_secret(heading))
                            .map(|(_, cell)| cell.to_owned()),
                    );
                }
            }
        }
    }

    pub fn hide(&self, text: &str) -> String {
        replace(text, self.places(text), |_| HIDDEN.into())
    }

    /// `source` is the run's scenario.
    pub fn apply(&self, run: &mut Run, source: &Source) {
        // A program may print secrets that the scenario does not hold.
        let (mut own, is_log) = (self.clone(), |fields: &serde_json::Value| fields["level"].is_string());
        let printed =
            run.record.entries.iter().filter(|entry| !is_log(&entry.fields)).map(|entry| entry.text("message"));
        own.learn_text(&Vec::from_iter(printed).join("\n"));
        let hide = |text: &str| own.hide(text);
        (run.name, run.title) = (own.hide_name(&run.name), own.hide_title(&run.title, source));
        run.files.iter_mut().for_each(|(_, text)| *text = hide_in_file(text));
        run.record.marks.iter_mut().for_each(|mark| mark.text = hide(&mark.text));

        for entry in &mut run.record.entries {
            let text = entry.fields["message"].as_str().map_or_else(|| entry.fields.to_string(), str::to_owned);
            // Our programs log no password, and a password such as "wrong" must not take words out of their sentences.
            entry.fields["message"] =
                if is_log(&entry.fields) { Self::default().hide(&text) } else { hide(&text) }.into();
        }
        let blank = |text: &str| replace(text, own.places(text), |length| "*".repeat(length));
        run.failures = run.failures.drain(..).map(|failure| failure.rewritten(hide, blank)).collect();
        for seen in &mut run.record.messages {
            std::iter::once(&mut seen.bytes)
                .chain(&mut seen.fate.original)
                .for_each(|bytes| own.hide_in_message(bytes));
        }
    }

    fn hide_in_message(&self, message: &mut bytes::Bytes) {
        let places = self.usable_values().filter(|value| value.len() >= 2 * SHORTEST_VALUE).flat_map(|value| {
            let windows = message.windows(value.len()).enumerate();
            windows.filter(|(_, window)| *window == value.as_bytes()).map(|(start, _)| start..start + value.len())
        });
        let places = Vec::from_iter(places);
        if !places.is_empty() {
            let mut bytes = message.to_vec();
            places.into_iter().for_each(|place| bytes[place].fill(b'*'));
            *message = bytes.into();
        }
    }

    /// Only the matrix values after the file's name can be secrets.
    pub fn hide_name(&self, name: &str) -> String {
        name.split_once(" [").map_or_else(|| name.to_owned(), |(file, values)| format!("{file} [{}", self.hide(values)))
    }

    /// Only a variable can bring a secret into a title.
    pub fn hide_title(&self, title: &str, source: &Source) -> String {
        if source.text().contains(title) { title.to_owned() } else { self.hide(title) }
    }

    fn usable_values(&self) -> impl Iterator<Item = &String> {
        self.values
            .iter()
            .filter(|value| value.len() >= SHORTEST_VALUE && !self.names.iter().any(|name| name.contains(*value)))
    }

    fn places(&self, text: &str) -> Vec<Range<usize>> {
        let stands_alone = |place: &Range<usize>| {
            !text[..place.start].ends_with(is_in_word) && !text[place.end..].starts_with(is_in_word)
        };
        // In TOML, in JSON and in an error, a value may be written with escapes.
        let spellings = self.usable_values().flat_map(|value| [value.clone(), value.escape_debug().to_string()]);
        let by_value = spellings
            .flat_map(|value| Vec::from_iter(text.match_indices(&value).map(|(start, _)| start..start + value.len())));
        by_value.filter(stands_alone).chain(by_place(text)).chain(by_look(text)).collect()
    }
}

/// Whether this row is the headings of a list of users or cards, with their secrets.
fn has_secret_column(row: &csv::StringRecord) -> bool {
    let is_name = |cell: &str| ["name", "identity", "user", "username", "imsi"].contains(&&*cell.trim().to_lowercase());
    row.iter().any(is_secret) && row.iter().any(is_name)
}

/// A command line, without the values of its secret flags.
pub fn hide_in_command(words: &[String]) -> String {
    let words = Vec::from_iter(words.iter().map(String::as_str));
    let hide = |place: usize| match secret_of_word(&words, place) {
        Some(start) => format!("{}{HIDDEN}", &words[place][..start]),
        None => words[place].to_owned(),
    };
    Vec::from_iter((0..words.len()).map(hide)).join(" ")
}

/// Where a secret begins in this word of a command.
fn secret_of_word(words: &[&str], place: usize) -> Option<usize> {
    let is_flag = |word: &str| word == "-P" || word.starts_with("--") && (is_secret(word) || word == "--key");
    match words[place].split_once('=') {
        _ if place > 0 && !words[place - 1].contains('=') && is_flag(words[place - 1]) => Some(0),
        Some((flag, _)) if is_flag(flag) => Some(flag.len() + 1),
        _ => words[place].strip_prefix("-P").filter(|value| !value.is_empty()).map(|_| "-P".len()),
    }
}

/// A node's file stays TOML. Only one that is not TOML is searched as a text.
fn hide_in_file(text: &str) -> String {
    fn hide(key: &str, value: &mut toml::Value) {
        match value {
            toml::Value::Table(table) => table.iter_mut().for_each(|(key, value)| hide(key, value)),
            _ if is_secret(key) => *value = HIDDEN.into(),
            toml::Value::Array(items) => items.iter_mut().for_each(|item| hide(key, item)),
            toml::Value::String(text) => *text = Redaction::default().hide(text),
            _ => {}
        }
    }
    let hidden = text.parse::<toml::Table>().ok().and_then(|mut table| {
        table.iter_mut().for_each(|(key, value)| hide(key, value));
        toml::to_string(&table).ok()
    });
    hidden.unwrap_or_else(|| Redaction::default().hide(text))
}

/// Alone, `key` names a file; as the name of a card's K, its value is found by its look.
pub fn is_secret(name: &str) -> bool {
    let name = name.trim().trim_start_matches('-').to_ascii_lowercase();
    name != "key" && name.rsplit(['-', '_', '.']).next().is_some_and(|word| SECRET_WORDS.contains(&word))
}

fn is_in_word(letter: char) -> bool {
    letter.is_alphanumeric() || matches!(letter, '-' | '_')
}

/// The values in `name = value`, `"name": value`, `--flag value`, `"--flag", "value"` and `scheme://user:value@host`.
fn by_place(text: &str) -> Vec<Range<usize>> {
    let assigned = text.match_indices(['=', ':']).filter_map(|(at, sign)| {
        let before = text[..at].trim_end_matches([' ', '\t']);
        let name = before.strip_suffix(['"', '\'']).or((sign == "=").then_some(before))?;
        name.rsplit(|letter| !is_in_word(letter)).next().filter(|name| is_secret(name))?;
        Some(value_after(text, at + 1))
    });
    let after_flags = text.match_indices("--").filter_map(|(at, _)| {
        let flag = text[at..].split(|letter| !is_in_word(letter)).next().filter(|flag| is_secret(flag))?;
        let rest = &text[at + flag.len()..];
        let rest = ["\",", "',", " "].into_iter().find_map(|gap| rest.strip_prefix(gap))?;
        Some(value_after(text, text.len() - rest.len()))
    });
    let in_urls = text.match_indices("://").filter_map(|(at, _)| {
        let authority = text[at + 3..].split(|letter: char| letter == '/' || letter.is_whitespace()).next()?;
        let (user, password) = authority.rsplit_once('@')?.0.split_once(':')?;
        let start = at + 3 + user.len() + 1;
        Some(start..start + password.len())
    });
    assigned.chain(after_flags).chain(in_urls).filter(|place| !place.is_empty()).collect()
}

/// The value that follows this place, without its quotes.
fn value_after(text: &str, place: usize) -> Range<usize> {
    let value = text[place..].trim_start_matches([' ', '\t']);
    let quote = ["\"\"\"", "'''", "\"", "'"].into_iter().find(|quote| value.starts_with(quote));
    let value = &value[quote.map_or(0, str::len)..];
    let length = match quote {
        Some(quote) => value.match_indices(quote).map(|(end, _)| end).find(|end| !value[..*end].ends_with('\\')),
        None if value.starts_with(['[', '{']) => value.find([']', '}']).map(|end| end + 1),
        None => value.find(|letter: char| letter.is_whitespace() || ",&]}\"'".contains(letter)),
    };
    let start = text.len() - value.len();
    start..start + length.or_else(|| value.find('\n')).unwrap_or(value.len())
}

/// Long runs of hex digits, also with spaces or colons between the bytes.
fn by_look(text: &str) -> Vec<Range<usize>> {
    let (bytes, mut found, mut start) = (text.as_bytes(), Vec::new(), 0);
    let is_pair = |at: usize| bytes.get(at..at + 2).is_some_and(|pair| pair.iter().all(u8::is_ascii_hexdigit));
    while start < bytes.len() {
        let (mut end, mut digits) = (start, 0);
        while let Some(gap) = [0, 1]
            .into_iter()
            .find(|gap| (*gap == 0 || digits > 0 && matches!(bytes.get(end), Some(b' ' | b':'))) && is_pair(end + gap))
        {
            (end, digits) = (end + gap + 2, digits + 2);
        }
        found.extend((digits >= SHORTEST_HEX).then_some(start..end));
        start = if digits >= SHORTEST_HEX { end } else { start + 1 };
    }
    found
}

/// `mask` gives what stands for a secret of this many bytes.
fn replace(text: &str, mut places: Vec<Range<usize>>, mask: impl Fn(usize) -> String) -> String {
    places.sort_by_key(|place| (place.start, std::cmp::Reverse(place.end)));
    let (mut hidden, mut done) = (String::new(), 0);
    for place in places {
        if place.end > done {
            let start = place.start.max(done);
            hidden.extend([&text[done..start], &mask(place.end - start)]);
            done = place.end;
        }
    }
    hidden + &text[done..]
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn secrets_are_found_by_place_and_by_look_and_other_text_stays() {
        let cases = [
            (
                r#"["--password", "\u0061"], sh -c 'x --secret y z'"#,
                r#"["--password", "(hidden)"], sh -c 'x --secret (hidden) z'"#,
            ),
            (r#"password = "a \" b", name = "c""#, r#"password = "(hidden)", name = "c""#),
            (
                r#"{"sip_password":"x"} --opc=1 wrong password: see"#,
                r#"{"sip_password":"(hidden)"} --opc=(hidden) wrong password: see"#,
            ),
            ("postgres://lab:pä@host/db?password=x&a=b", "postgres://lab:(hidden)@host/db?password=(hidden)&a=b"),
            ("PMK (len=16): 00 01 02 03 04 05 06 07 08 09 0a 0b 0c 0d 0e 0f.", "PMK (len=16): (hidden)."),
            (
                r#"key = "bob.key", password_file = "p", key 0011223344556677"#,
                r#"key = "bob.key", password_file = "p", key 0011223344556677"#,
            ),
        ];
        for (text, hidden) in cases {
            assert_eq!(Redaction::default().hide(text), hidden);
        }
        let command = ["add", "--password", "a b", "--k=1", "-Px", "--vlan", "7"].map(String::from);
        assert_eq!(hide_in_command(&command), "add --password (hidden) --k=(hidden) -P(hidden) --vlan 7");
    }
}
