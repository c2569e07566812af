//! The syntax of a `users` file: a name and its check items on one line, and its reply items indented below.

use super::split_value;

/// The longer operators come first.
const OPERATORS: [&str; 13] = [":=", "==", "+=", "!=", ">=", "<=", "=~", "!~", "=*", "!*", "=", ">", "<"];

pub(super) struct Entry {
    pub line: usize,
    pub name: String,
    pub checks: Vec<Item>,
    pub replies: Vec<Item>,
    /// The first line that cannot be read, and why.
    pub fault: Option<(usize, &'static str)>,
}

pub(super) struct Item {
    pub line: usize,
    pub name: String,
    pub operator: &'static str,
    /// The error says why the value cannot be carried over.
    pub value: Result<String, &'static str>,
}

impl Item {
    pub fn is(&self, name: &str) -> bool {
        self.name.eq_ignore_ascii_case(name)
    }
}

pub(super) fn read(text: &str) -> Vec<Entry> {
    let mut entries: Vec<Entry> = Vec::new();
    for (line, whole) in (1..).zip(text.lines()) {
        let text = whole.trim();
        if text.is_empty() || text.starts_with('#') {
            continue;
        } else if let Some(entry) = entries.last_mut().filter(|_| whole.starts_with(char::is_whitespace)) {
            entry.fault = entry.fault.or(read_items(line, text, &mut entry.replies).err().map(|why| (line, why)));
            continue;
        }
        let (name, rest) = split_value(text, &[]).unwrap_or_else(|_| (text.into(), "\""));
        let mut entry = Entry { line, name, checks: Vec::new(), replies: Vec::new(), fault: None };
        entry.fault = read_items(line, rest.trim_start(), &mut entry.checks).err().map(|why| (line, why));
        entries.push(entry);
    }
    entries
}

fn read_items(line: usize, mut text: &str, items: &mut Vec<Item>) -> Result<(), &'static str> {
    const MALFORMED: &str = "the line is not a list of attributes with operators and values";
    while !text.is_empty() && !text.starts_with('#') {
        let is_end = |(at, next): &(usize, char)| {
            next.is_whitespace() || OPERATORS.iter().any(|one| text[*at..].starts_with(one))
        };
        let (name, rest) = text.split_at(text.char_indices().find(is_end).ok_or(MALFORMED)?.0);
        let operator = OPERATORS.into_iter().find(|one| rest.trim_start().starts_with(one)).ok_or(MALFORMED)?;
        let written = rest.trim_start()[operator.len()..].trim_start();
        // After a value that cannot be read, the rest of the line is unknown.
        let (value, rest) = match split_value(written, &[',', '#']) {
            Ok((value, rest)) => (Ok(value), rest),
            Err(why)
                if written.matches(['"', '\'', '`']).count() == 2
                    && written.trim_end_matches(',').ends_with(['"', '`']) =>
            {
                (Err(why), "")
            }
            Err(why) => return Err(why),
        };
        items.push(Item { line, name: name.into(), operator, value });
        text = rest.trim_start().strip_prefix(',').unwrap_or(rest).trim_start();
    }
    Ok(())
}
