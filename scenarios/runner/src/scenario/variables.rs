//! `${name}` in a scenario's text: the values of the matrix, and what is known once the nodes have their addresses.

use std::collections::BTreeMap;
use std::ops::Range;

use panalab_common::config::{Error, Source, nearest};
use toml::Spanned;
use toml::de::{DeTable, DeValue};

use crate::script::{self, Constants};

const MAX_FILLED: usize = 16 << 20;

type Value<'i> = Spanned<DeValue<'i>>;

/// The keys of the matrix, each with its values.
pub fn matrix<'i>(source: &Source, document: &DeTable<'i>) -> Result<Vec<(String, Vec<Value<'i>>)>, Error> {
    let entries = document.get("matrix").and_then(|matrix| matrix.get_ref().as_table()).into_iter().flatten();
    let values = |(key, values): (&Spanned<_>, &Value<'i>)| match values
        .get_ref()
        .as_array()
        .filter(|values| !values.is_empty())
    {
        Some(values) => Ok((ToString::to_string(key.get_ref()), values.to_vec())),
        None => Err(source
            .error(values.span(), "a matrix key needs a list of values")
            .remedy("write, for example, method = [\"md5\", \"tls\"]")),
    };
    entries.map(values).collect()
}

/// `method=tls`. A table goes by its `name`, and what has no short form by its number.
pub fn label(key: &str, values: &[Value<'_>], index: usize) -> String {
    let value = values.get(index).map(|value| value.get_ref().get("name").unwrap_or(value).get_ref());
    format!("{key}={}", value.and_then(text_of).unwrap_or_else(|| (index + 1).to_string()))
}

/// A part of a text.
pub enum Piece<'t> {
    Text(&'t str),
    /// What stands between `${` and `}`.
    Variable(&'t str),
}

/// What kind of place in the file a value is in.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Area {
    Top,
    /// The table of all mocks, or of all scripted clients.
    ScriptedNodes,
    /// A step, a scripted node, or a table in them that has fixed keys.
    Script,
    Fault,
    /// Its texts are templates, which are worked out while the scenario runs.
    Template,
    Plain,
}

struct Variables<'s, 'i> {
    source: &'s Source,
    of_run: BTreeMap<String, Value<'i>>,
    /// As they are written. They may hold variables of the run, and no others.
    of_matrix: BTreeMap<String, Value<'i>>,
    room: usize,
}

pub fn pieces<'t>(source: &Source, text: &'t str, span: &Range<usize>) -> Result<Vec<Piece<'t>>, Error> {
    let (mut pieces, mut rest) = (Vec::new(), text);
    while let Some((before, after)) = rest.split_once("${") {
        if let Some(before) = before.strip_suffix('$') {
            pieces.extend([Piece::Text(before), Piece::Text("${")]);
            rest = after;
            continue;
        }
        let unclosed = || source.error(span.clone(), "`${` is not closed").remedy("write `$${` for the text itself");
        let (name, after) = after.split_once('}').ok_or_else(unclosed)?;
        pieces.extend([Piece::Text(before), Piece::Variable(name)]);
        rest = after;
    }
    pieces.push(Piece::Text(rest));
    pieces.retain(|piece| !matches!(piece, Piece::Text("")));
    Ok(pieces)
}

/// Fills in the variables. A template that needs more than those is left for later, and gets them as its constants.
pub fn substitute(
    source: &Source,
    document: &mut DeTable<'_>,
    choices: &[usize],
    run: Option<&BTreeMap<String, String>>,
) -> Result<Constants, Error> {
    let text = |text: &str| Spanned::new(0..0, DeValue::String(text.to_owned().into()));
    let mut of_run: BTreeMap<_, _> = ["dir", "certs"].map(|name| (name.to_owned(), text("/"))).into();
    for kind in ["aaa", "nas", "pac", "mock", "client", "server", "program"] {
        for name in
            document.get(kind).and_then(|nodes| nodes.get_ref().as_table()).into_iter().flat_map(|nodes| nodes.keys())
        {
            let stand_ins = [("address", "127.0.0.1:1"), ("port", "1"), ("host", "example.net"), ("interface", "eth0")];
            of_run.extend(stand_ins.map(|(part, value)| (format!("{}.{part}", name.get_ref()), text(value))));
        }
    }
    of_run.extend(run.into_iter().flatten().map(|(name, value)| (name.clone(), text(value))));
    let mut of_matrix = BTreeMap::new();
    for ((key, mut values), index) in matrix(source, document)?.into_iter().zip(choices) {
        let value = values.swap_remove(*index);
        let parts = value.get_ref().as_table().into_iter().flatten();
        of_matrix.extend(parts.map(|(part, value)| (format!("{key}.{}", part.get_ref()), value.clone())));
        of_matrix.insert(key, value);
    }
    let mut variables = Variables { source, of_run, of_matrix, room: MAX_FILLED };
    for (key, value) in document.iter_mut().filter(|(key, _)| !["matrix", "check"].contains(&&**key.get_ref())) {
        variables.fill(value, Area::Top.below(key.get_ref()), true)?;
    }
    Ok(variables.constants())
}

impl Area {
    fn below(self, key: &str) -> Self {
        const TEMPLATES: &str = "add after alter append avps command eap has insert_eap pad replace reply row save \
            session that unless until values when with";
        match (self, key) {
            (Self::Top, "mock" | "client") => Self::ScriptedNodes,
            (Self::Top | Self::Script, "fault") => Self::Fault,
            (Self::Top, "step" | "tester") | (Self::ScriptedNodes, _) => Self::Script,
            (Self::Script, "steps" | "send" | "skip" | "expect" | "messages" | "on") => Self::Script,
            (Self::Top, "values") | (Self::Script, "delay") | (Self::Fault, "set") | (Self::Template, _) => {
                Self::Template
            }
            (Self::Script | Self::Fault, _) if TEMPLATES.split(' ').any(|known| known == key) => Self::Template,
            _ => Self::Plain,
        }
    }
}

impl<'i> Variables<'_, 'i> {
    /// A string that is one variable and nothing else becomes that variable's value, of whatever type.
    fn fill(&mut self, value: &mut Value<'i>, area: Area, has_matrix: bool) -> Result<(), Error> {
        let (span, source) = (value.span(), self.source);
        let text = match value.get_mut() {
            DeValue::Array(items) => return items.iter_mut().try_for_each(|item| self.fill(item, area, has_matrix)),
            DeValue::Table(table) => {
                return table
                    .iter_mut()
                    .try_for_each(|(key, item)| self.fill(item, area.below(key.get_ref()), has_matrix));
            }
            DeValue::String(text) if text.contains("${") => text.to_string(),
            DeValue::Datetime(time) if area == Area::Template => {
                *value.get_mut() = DeValue::String(time.to_string().into());
                return Ok(());
            }
            _ => return Ok(()),
        };
        let (pieces, mut filled) = (pieces(source, &text, &span)?, String::new());
        for piece in &pieces {
            let name = match piece {
                Piece::Variable(name) => name,
                Piece::Text(text) => {
                    filled.push_str(text);
                    continue;
                }
            };
            let of_matrix = self.of_matrix.get(*name).filter(|_| has_matrix).cloned();
            let is_of_matrix = of_matrix.is_some();
            let mut found = match of_matrix.or_else(|| self.of_run.get(*name).cloned()) {
                Some(found) => found,
                None if area == Area::Template => return Ok(()),
                None => return Err(self.unknown(name, span)),
            };
            self.room = self.room.checked_sub(size(found.get_ref())).ok_or_else(|| {
                source.error(span.clone(), format!("the variables stand for more than {} MiB in all", MAX_FILLED >> 20))
            })?;
            if is_of_matrix && pieces.len() == 1 {
                self.fill(&mut found, area, false)?;
                *value.get_mut() = found.into_inner();
                return Ok(());
            } else if is_of_matrix {
                self.fill(&mut found, Area::Plain, false)?;
            }
            filled.push_str(&text_of(found.get_ref()).ok_or_else(|| {
                source.error(span.clone(), format!("`{name}` is a list or a table, and cannot stand inside text"))
            })?);
        }
        // A template is read once more, and what has been filled in must then stay text.
        *value.get_mut() =
            DeValue::String(if area == Area::Template { filled.replace("${", "$${") } else { filled }.into());
        Ok(())
    }

    fn unknown(&self, name: &str, span: Range<usize>) -> Error {
        let known = self.of_run.keys().chain(self.of_matrix.keys()).map(String::as_str);
        let is_late = ["request.", "answer.", "message.", "row."].iter().any(|start| name.starts_with(start));
        let remedy = match is_late {
            true => {
                "this key is read before anything runs, so it can hold only the variables of the matrix and the nodes"
                    .into()
            }
            false => nearest(name, known),
        };
        self.source.error(span, format!("unknown variable `{name}`")).remedy(remedy)
    }

    /// The variables that can stand inside a text.
    fn constants(mut self) -> Constants {
        let mut all = self.of_run.clone();
        for (name, mut value) in std::mem::take(&mut self.of_matrix) {
            all.extend(self.fill(&mut value, Area::Plain, false).is_ok().then_some((name, value)));
        }
        let constant = |value: &DeValue<'_>| match value {
            DeValue::Integer(number) => {
                i128::from_str_radix(number.as_str(), number.radix()).ok().map(script::Value::Number)
            }
            other => text_of(other).map(script::Value::from),
        };
        all.into_iter().filter_map(|(name, value)| Some((name, constant(value.get_ref())?))).collect()
    }
}

fn size(value: &DeValue<'_>) -> usize {
    size_of::<Value<'_>>()
        + match value {
            DeValue::Array(items) => items.iter().map(|item| size(item.get_ref())).sum(),
            DeValue::Table(table) => table.iter().map(|(key, item)| key.get_ref().len() + size(item.get_ref())).sum(),
            other => text_of(other).map_or(0, |text| text.len()),
        }
}

fn text_of(value: &DeValue<'_>) -> Option<String> {
    match value {
        DeValue::String(text) => Some(text.to_string()),
        DeValue::Integer(number) => Some(number.to_string()),
        DeValue::Float(number) => Some(number.to_string()),
        DeValue::Boolean(truth) => Some(truth.to_string()),
        _ => None,
    }
}
