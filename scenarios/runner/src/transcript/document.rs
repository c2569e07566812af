//! Writes TOML as a person would: a short table on one line, and a long one under a heading of its own.

use super::fields::{Field, Fields};

const LONGEST_LINE: usize = 110;

#[derive(Default)]
pub struct Document(String);

impl Document {
    pub fn heading(&mut self, heading: &str) {
        self.0 += &format!("\n{heading}\n");
    }

    pub fn line(&mut self, line: &str) {
        self.0 += &format!("{line}\n");
    }

    pub fn key(&mut self, key: &str, value: &Field) {
        self.0 += &format!("{key} = {}\n", inline(value));
    }

    pub fn key_with_remark(&mut self, key: &str, value: &Field, remark: &str) {
        self.0 += &format!("{key} = {}   # {remark}\n", inline(value));
    }

    /// Writes the last key of the table at `path`, unless there are no fields.
    pub fn fields(&mut self, path: &str, key: &str, fields: &Fields) {
        let table = Field::Table(fields.clone());
        if is_long(key, &table) {
            self.table(&format!("{path}.{key}"), fields, false);
        } else if !fields.is_empty() {
            self.key(key, &table);
        }
    }

    pub fn into_text(self) -> String {
        self.0
    }

    fn table(&mut self, path: &str, fields: &Fields, is_in_list: bool) {
        let (long, short): (Vec<_>, Vec<_>) = fields.iter().partition(|(name, field)| is_long(name, field));
        if is_in_list {
            self.line(&format!("[[{path}]]"));
        } else if !short.is_empty() {
            self.line(&format!("[{path}]"));
        }
        short.into_iter().for_each(|(name, field): &(String, Field)| self.key(&bare_or_quoted(name), field));
        for (name, field) in long {
            let (path, items) = (
                format!("{path}.{}", bare_or_quoted(name)),
                if let Field::List(items) = field { &items[..] } else { std::slice::from_ref(field) },
            );
            for item in items {
                if let Field::Table(members) = item {
                    self.table(&path, members, items.len() > 1);
                }
            }
        }
    }
}

/// Whether a field is too long for a line, and can stand under a heading.
fn is_long(name: &str, field: &Field) -> bool {
    let is_group =
        |field: &Field| matches!(field, Field::Table(members) if members.first().is_none_or(|(key, _)| key != "hex"));
    let has_groups = if let Field::List(items) = field { items.iter().all(is_group) } else { is_group(field) };
    has_groups && name.len() + inline(field).len() > LONGEST_LINE
}

fn inline(field: &Field) -> String {
    match field {
        Field::Template(text) => toml::Value::from(text.as_str()).to_string(),
        Field::Number(number) => number.to_string(),
        Field::List(items) => format!("[{}]", Vec::from_iter(items.iter().map(inline)).join(", ")),
        Field::Table(members) if members.is_empty() => "{}".into(),
        Field::Table(members) => {
            let members = members.iter().map(|(name, member)| format!("{} = {}", bare_or_quoted(name), inline(member)));
            format!("{{ {} }}", Vec::from_iter(members).join(", "))
        }
    }
}

fn bare_or_quoted(key: &str) -> String {
    let is_bare = !key.is_empty() && key.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte));
    if is_bare { key.into() } else { toml::Value::from(key).to_string() }
}
