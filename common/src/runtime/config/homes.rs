//! Where a key belongs, for when it is found somewhere else.

use schemars::JsonSchema;
use schemars::generate::SchemaSettings;
use serde_json::Value;

use super::{AaaFile, NasFile, PacFile};

/// Each table of the three files that takes this key, in words.
pub(super) fn homes(key: &str) -> Vec<String> {
    let mut homes = Vec::new();
    for (file, schema) in
        [("pac.toml", inlined::<PacFile>()), ("nas.toml", inlined::<NasFile>()), ("aaa.toml", inlined::<AaaFile>())]
    {
        homes.extend(tables(&schema, "", key).into_iter().map(|table| match table.strip_prefix('.') {
            Some(table) => format!("under [{table}] in {file}"),
            None => format!("at the top of {file}"),
        }));
    }
    homes
}

fn inlined<T: JsonSchema>() -> Value {
    SchemaSettings::draft07()
        .with(|settings| settings.inline_subschemas = true)
        .into_generator()
        .into_root_schema_for::<T>()
        .into()
}

fn tables(schema: &Value, path: &str, key: &str) -> Vec<String> {
    let table = schema.get("items").or(schema["anyOf"].get(0)).unwrap_or(schema);
    let keys = table["properties"].as_object().into_iter().flatten();
    keys.flat_map(
        |(name, inner)| if name == key { vec![path.to_owned()] } else { tables(inner, &format!("{path}.{name}"), key) },
    )
    .collect()
}
