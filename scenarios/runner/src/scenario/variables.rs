//! `${name}` in a scenario's text: the values of the matrix, and what is known only when it runs.

use std::collections::BTreeMap;

use panalab_common::config::{Error, Source, nearest};
use toml::Spanned;
use toml::de::{DeTable, DeValue};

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

pub fn substitute(
    source: &Source,
    document: &mut DeTable<'_>,
    choices: &[usize],
    run: Option<&BTreeMap<String, String>>,
) -> Result<(), Error> {
    let mut room = MAX_FILLED;
    let text = |text: &str| Spanned::new(0..0, DeValue::String(text.to_owned().into()));
    let mut known: BTreeMap<_, _> = ["dir", "certs"].map(|name| (name.to_owned(), text("/"))).into();
    for kind in ["aaa", "nas", "pac", "server", "program"] {
        for name in
            document.get(kind).and_then(|nodes| nodes.get_ref().as_table()).into_iter().flat_map(|nodes| nodes.keys())
        {
            let stand_ins = [("address", "127.0.0.1:1"), ("port", "1"), ("host", "example.net"), ("interface", "eth0")];
            known.extend(stand_ins.map(|(part, value)| (format!("{}.{part}", name.get_ref()), text(value))));
        }
    }
    known.extend(run.into_iter().flatten().map(|(name, value)| (name.clone(), text(value))));
    let mut chosen = BTreeMap::new();
    for ((key, mut values), index) in matrix(source, document)?.into_iter().zip(choices) {
        let mut value = values.swap_remove(*index);
        fill(source, &mut value, &known, &mut room)?;
        let parts = value.get_ref().as_table().into_iter().flatten();
        chosen.extend(parts.map(|(part, value)| (format!("{key}.{}", part.get_ref()), value.clone())));
        chosen.insert(key, value);
    }
    known.extend(chosen);
    document
        .iter_mut()
        .filter(|(key, _)| key.get_ref() != "matrix")
        .try_for_each(|(_, value)| fill(source, value, &known, &mut room))
}

/// A string that is one variable and nothing else becomes that variable's value, of whatever type.
fn fill<'i>(
    source: &Source,
    value: &mut Value<'i>,
    known: &BTreeMap<String, Value<'i>>,
    room: &mut usize,
) -> Result<(), Error> {
    let span = value.span();
    let text = match value.get_mut() {
        DeValue::Array(items) => return items.iter_mut().try_for_each(|item| fill(source, item, known, room)),
        DeValue::Table(table) => return table.iter_mut().try_for_each(|(_, item)| fill(source, item, known, room)),
        DeValue::String(text) if text.contains("${") => text.to_string(),
        _ => return Ok(()),
    };
    let (mut filled, mut rest) = (String::new(), &text[..]);
    while let Some((before, after)) = rest.split_once("${") {
        if let Some(before) = before.strip_suffix('$') {
            filled.extend([before, "${"]);
            rest = after;
            continue;
        }
        let (name, after) = after.split_once('}').ok_or_else(|| {
            source.error(span.clone(), "`${` is not closed").remedy("write `$${` for the text itself")
        })?;
        let unknown = || {
            source
                .error(span.clone(), format!("unknown variable `{name}`"))
                .remedy(nearest(name, known.keys().map(String::as_str)))
        };
        let found = known.get(name).ok_or_else(unknown)?.get_ref();
        *room = room.checked_sub(size(found)).ok_or_else(|| {
            source.error(span.clone(), format!("the variables stand for more than {} MiB in all", MAX_FILLED >> 20))
        })?;
        if name.len() + "${}".len() == text.len() {
            *value.get_mut() = found.clone();
            return Ok(());
        }
        let found = text_of(found).ok_or_else(|| {
            source.error(span.clone(), format!("`{name}` is a list or a table, and cannot stand inside text"))
        })?;
        filled.extend([before, &found]);
        rest = after;
    }
    *value.get_mut() = DeValue::String((filled + rest).into());
    Ok(())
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
