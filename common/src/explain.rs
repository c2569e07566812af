//! A message taken apart for a person. Verbose logs, the capture decoder and scenario reports all show this form.

use std::borrow::Cow;
use std::fmt::{self, Write};
use std::ops::Range;

use serde::Serialize;

/// One message, decoded through all its layers.
#[derive(Clone, Debug, Default, Serialize)]
#[non_exhaustive]
pub struct Explanation {
    /// `pana`, `diameter`, `radius` or `eapol`.
    pub protocol: &'static str,
    /// The abbreviation from the RFC: `PAR`, `DEA`.
    pub name: String,
    /// The name with what sets this message apart from its kind: `PAR S`, `DEA 2001`.
    pub label: String,
    /// The usual name of this subtype of message, such as `CCR-I`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub subtype: Option<String>,
    /// What it carries, in a few words.
    pub summary: String,
    /// What a message of this kind is for.
    pub purpose: String,
    /// Where it is specified.
    pub reference: String,
    /// What is wrong with it, if anything.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub malformed: Option<String>,
    pub fields: Vec<Field>,
}

/// One field or AVP, and those inside it.
#[derive(Clone, Debug, Default, Serialize)]
#[non_exhaustive]
pub struct Field {
    pub name: String,
    pub value: String,
    /// The name of the value, where it has one.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub meaning: Option<String>,
    /// An AVP's code, vendor and flags.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub header: Option<String>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub fields: Vec<Field>,
    /// What a path can call it in place of its name: `AVP-8`, or `Attribute-8`.
    #[serde(skip)]
    numbered: Option<String>,
    /// The addresses in memory of the value's bytes, from which [`Field::position`] finds them in the message.
    #[serde(skip)]
    source: Range<usize>,
    /// It holds a key or a password, whose value is not shown.
    #[serde(skip)]
    is_hidden: bool,
}

/// Whether keys and passwords are shown.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Secrets {
    #[default]
    Hidden,
    Shown,
}

impl Explanation {
    /// For bytes in which not even the kind of message can be made out.
    pub(crate) fn of_malformed(protocol: &'static str, bytes: &[u8], fault: impl ToString) -> Self {
        let (name, fields) = (protocol.to_ascii_uppercase(), vec![Field::bytes("Data", bytes)]);
        Self { protocol, label: name.clone(), name, malformed: Some(fault.to_string()), fields, ..Self::default() }
    }

    /// The label, with the name of the subtype if there is one: `CCA-I 2001`.
    pub fn title(&self) -> String {
        self.subtype.as_ref().map_or_else(|| self.label.clone(), |subtype| self.label.replacen(&self.name, subtype, 1))
    }

    /// The title and the summary, as one line.
    pub fn headline(&self) -> String {
        let line = format!("{}  {}", self.title(), self.summary);
        match &self.malformed {
            Some(fault) => format!("{} (malformed: {fault})", line.trim_end()),
            None => line.trim_end().to_owned(),
        }
    }

    /// The fields as an indented tree, one a line, safe to print.
    pub fn tree(&self) -> String {
        fn add(text: &mut String, fields: &[Field], depth: usize) {
            for field in fields {
                let _ = writeln!(text, "{:indent$}{}", "", printable(&field.to_string()), indent = depth * 2);
                add(text, &field.fields, depth + 1);
            }
        }
        let mut text = String::new();
        add(&mut text, &self.fields, 0);
        text
    }

    /// The fields that a path such as `EAP-Payload/Type` leads to. Each step is sought at any depth below the last.
    /// A RADIUS attribute may be followed by a colon and its tag.
    pub fn find(&self, path: &str) -> Vec<&Field> {
        let mut found = Vec::new();
        let mut scopes = vec![self.fields.as_slice()];
        for name in path.split('/') {
            found = Vec::new();
            scopes.iter().for_each(|scope| Field::search(scope, name.trim(), &mut found));
            scopes = found.iter().map(|field| field.fields.as_slice()).collect();
        }
        found
    }
}

impl Field {
    /// Adds to `found` the fields of this name, at any depth.
    pub fn search<'a>(fields: &'a [Self], name: &str, found: &mut Vec<&'a Self>) {
        for field in fields {
            let is_called =
                |name: &str| [&field.name].into_iter().chain(&field.numbered).any(|own| own.eq_ignore_ascii_case(name));
            let own_tag = field.header.as_deref().and_then(|header| header.strip_prefix("tag ")).unwrap_or("0");
            if is_called(name) || name.split_once(':').is_some_and(|(bare, tag)| tag == own_tag && is_called(bare)) {
                found.push(field);
            } else {
                Self::search(&field.fields, name, found);
            }
        }
    }

    pub(crate) fn new(name: impl Into<String>, value: impl ToString) -> Self {
        Self { name: name.into(), value: value.to_string(), ..Self::default() }
    }

    pub(crate) fn bytes(name: impl Into<String>, bytes: &[u8]) -> Self {
        Self::new(name, hex::encode(bytes)).from(bytes)
    }

    /// Bytes of unknown meaning, which are shown as text too if they are printable ASCII.
    pub(crate) fn opaque(name: impl Into<String>, bytes: &[u8]) -> Self {
        let is_printable = !bytes.is_empty() && bytes.iter().all(|byte| (b' '..=b'~').contains(byte));
        Self::bytes(name, bytes).meaning(is_printable.then(|| String::from_utf8_lossy(bytes)))
    }

    pub(crate) fn text(name: impl Into<String>, bytes: &[u8]) -> Self {
        Self::new(name, String::from_utf8_lossy(bytes)).from(bytes)
    }

    pub(crate) fn meaning(self, meaning: Option<impl Into<String>>) -> Self {
        Self { meaning: meaning.map(Into::into), ..self }
    }

    pub(crate) fn numbered(self, name: impl ToString) -> Self {
        Self { numbered: Some(name.to_string()), ..self }
    }

    pub(crate) fn holding(self, fields: Vec<Field>) -> Self {
        Self { fields, ..self }
    }

    pub(crate) fn from(self, bytes: &[u8]) -> Self {
        let Range { start, end } = bytes.as_ptr_range();
        Self { source: start.addr()..end.addr(), ..self }
    }

    /// A key or a password, with `placeholder` for its value unless secrets are shown.
    pub(crate) fn secret(name: &str, value: &[u8], secrets: Secrets, placeholder: impl fmt::Display) -> Self {
        match secrets {
            Secrets::Shown => Self::bytes(name, value),
            Secrets::Hidden => Self { is_hidden: true, ..Self::new(name, placeholder) }.from(value),
        }
    }

    /// Where the values of the hidden fields in and under this one lie in `message`.
    pub fn hidden_positions(&self, message: &[u8]) -> Vec<Range<usize>> {
        let own = self.position(message).filter(|_| self.is_hidden);
        own.into_iter().chain(self.fields.iter().flat_map(|field| field.hidden_positions(message))).collect()
    }

    /// Where this field's value lies in `message`, which must be the very buffer that was explained.
    pub fn position(&self, message: &[u8]) -> Option<Range<usize>> {
        let base = message.as_ptr().addr();
        let range = self.source.start.checked_sub(base)?..self.source.end.checked_sub(base)?;
        (range.end <= message.len()).then_some(range)
    }
}

impl fmt::Display for Field {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.name)?;
        if let Some(header) = &self.header {
            write!(f, " [{header}]")?;
        }
        if !self.value.is_empty() {
            write!(f, ": {}", self.value)?;
        }
        self.meaning.iter().try_for_each(|meaning| write!(f, " ({meaning})"))
    }
}

/// The letters of the flags that are set, such as `R P`.
pub(crate) fn flag_letters<T: Copy>(names: &[(T, &str)], is_set: impl Fn(T) -> bool) -> String {
    names.iter().filter(|(flag, _)| is_set(*flag)).map(|(_, letter)| *letter).collect::<Vec<_>>().join(" ")
}

/// Escapes what could break a line, drive a terminal or reverse the direction of text.
pub fn printable(text: &str) -> Cow<'_, str> {
    let unsafe_to_print = |c: char| c.is_control() || matches!(c, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}');
    if !text.contains(unsafe_to_print) {
        return text.into();
    }
    let mut escaped = String::new();
    for c in text.chars() {
        if unsafe_to_print(c) {
            escaped.extend(c.escape_default());
        } else {
            escaped.push(c);
        }
    }
    escaped.into()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn control_characters_are_escaped_and_other_scripts_are_not() {
        assert_eq!(printable("zoë\n\x1b[2J\u{202e}"), "zoë\\n\\u{1b}[2J\\u{202e}");
    }
}
