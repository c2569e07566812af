//! JSON Schemas of the files that users write, made from the types that read them.

use panalab_aaa::config::AaaFile;
use panalab_common::config::PacFile;
use panalab_nas::config::NasFile;
use schemars::JsonSchema;
use schemars::generate::SchemaSettings;
use serde_json::{Value, json};

use crate::scenario::format::{NodeOptions, Scenario};

#[derive(Clone, Copy, clap::ValueEnum)]
pub enum Kind {
    Scenario,
    Aaa,
    Nas,
    Pac,
}

impl Kind {
    pub const ALL: [(Self, &str); 4] =
        [(Self::Scenario, "scenario"), (Self::Aaa, "aaa"), (Self::Nas, "nas"), (Self::Pac, "pac")];
}

pub fn of(kind: Kind) -> Value {
    match kind {
        Kind::Aaa => root::<AaaFile>(),
        Kind::Nas => root::<NasFile>(),
        Kind::Pac => root::<PacFile>(),
        Kind::Scenario => {
            let mut schema = root::<Scenario>();
            let options = SchemaSettings::draft07()
                .with(|settings| settings.inline_subschemas = true)
                .into_generator()
                .subschema_for::<NodeOptions>();
            schema["definitions"]["NodeOptions"] = options.into();
            for file in ["AaaFile", "NasFile", "PacFile"] {
                schema["definitions"][file]["properties"]["lab"] = json!({ "$ref": "#/definitions/NodeOptions" });
            }
            allow_variables(&mut schema["definitions"]);
            schema
        }
    }
}

fn root<T: JsonSchema>() -> Value {
    SchemaSettings::draft07().into_generator().into_root_schema_for::<T>().into()
}

/// In a scenario, `"${name}"` may stand for a value of any type.
fn allow_variables(definitions: &mut Value) {
    let or_variable = |schema: Value| json!({ "description": schema["description"].as_str().unwrap_or_default(), "anyOf": [schema, { "type": "string", "pattern": "\\$\\{" }] });
    // A field may have any value already.
    for (_, definition) in definitions.as_object_mut().into_iter().flatten().filter(|(name, _)| *name != "Fields") {
        match definition.get_mut("properties").and_then(Value::as_object_mut) {
            Some(properties) => properties.values_mut().for_each(|property| *property = or_variable(property.take())),
            None => *definition = or_variable(definition.take()),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// One line for this table, and one for each table inside it.
    fn index_lines(file: &str, path: &str, schema: &Value) -> String {
        let table = schema.get("items").or(schema["anyOf"].get(0)).unwrap_or(schema);
        let Some(keys) = table["properties"].as_object() else { return String::new() };
        let own = format!("{file} {path} {}\n", Vec::from_iter(keys.keys().map(String::as_str)).join(" "));
        let inner_path = |key: &str| if path == "." { key.to_owned() } else { format!("{path}.{key}") };
        keys.iter().fold(own, |lines, (key, inner)| lines + &index_lines(file, &inner_path(key), inner))
    }

    fn index_of<T: JsonSchema>(file: &str) -> String {
        let settings = SchemaSettings::draft07().with(|settings| settings.inline_subschemas = true);
        index_lines(file, ".", &settings.into_generator().into_root_schema_for::<T>().into())
    }

    #[test]
    fn the_index_of_keys_lists_every_key_of_the_three_files() {
        let wanted =
            [index_of::<PacFile>("pac.toml"), index_of::<NasFile>("nas.toml"), index_of::<AaaFile>("aaa.toml")];
        let (listed, wanted) = (include_str!("../../../common/src/config/key_index.txt"), wanted.concat());
        assert!(listed == wanted, "common/src/config/key_index.txt must hold:\n{wanted}");
    }
}
