//! TOML values whose shape the file's format leaves open, such as AVPs. Each key and each value keeps its place in the file.

use std::borrow::Cow;
use std::fmt;

use panalab_common::config::{At, Dictionaries};
use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::de::value::{MapAccessDeserializer, SeqAccessDeserializer};
use serde::de::{Deserialize, Deserializer, MapAccess, SeqAccess, Visitor};

#[derive(Clone, Debug)]
pub enum Written {
    Text(String),
    Integer(i128),
    Float(f64),
    Boolean(bool),
    List(Vec<At<Written>>),
    Table(Entries),
}

/// The keys of a table with their values, in order.
#[derive(Clone, Debug, Default)]
pub struct Entries(pub Vec<(At<String>, At<Written>)>);

/// One table, or a list of them.
#[derive(Debug)]
pub struct Tables<T>(pub Vec<T>);

/// For the schema: a table whose keys are the names of AVPs and attributes.
pub struct Fields;

impl Written {
    pub fn get(&self, key: &str) -> Option<&At<Self>> {
        if let Self::Table(entries) = self { entries.get(key) } else { None }
    }

    pub fn as_text(&self) -> Option<&str> {
        if let Self::Text(text) = self { Some(text) } else { None }
    }
}

impl Entries {
    pub fn get(&self, wanted: &str) -> Option<&At<Written>> {
        self.0.iter().find(|(key, _)| **key == wanted).map(|(_, value)| value)
    }

    /// Each key with each of its values, as a list repeats its key.
    pub fn spread(&self) -> impl Iterator<Item = (&At<String>, &At<Written>)> {
        self.0.iter().flat_map(|(key, value)| {
            let values = if let Written::List(values) = &**value { values } else { std::slice::from_ref(value) };
            values.iter().map(move |value| (key, value))
        })
    }
}

/// As TOML writes it.
impl fmt::Display for Written {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Text(text) => toml::Value::from(text.as_str()).fmt(f),
            Self::Integer(number) => number.fmt(f),
            Self::Float(number) => toml::Value::from(*number).fmt(f),
            Self::Boolean(truth) => truth.fmt(f),
            Self::List(items) => {
                write!(f, "[{}]", Vec::from_iter(items.iter().map(|item| item.to_string())).join(", "))
            }
            Self::Table(Entries(entries)) => {
                let entries = entries.iter().map(|(key, value)| format!("{} = {}", **key, **value));
                write!(f, "{{ {} }}", Vec::from_iter(entries).join(", "))
            }
        }
    }
}

struct WrittenVisitor;

impl<'de> Visitor<'de> for WrittenVisitor {
    type Value = Written;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a value")
    }

    fn visit_str<E>(self, text: &str) -> Result<Written, E> {
        Ok(Written::Text(text.into()))
    }

    fn visit_i64<E>(self, number: i64) -> Result<Written, E> {
        Ok(Written::Integer(number.into()))
    }

    fn visit_u64<E>(self, number: u64) -> Result<Written, E> {
        Ok(Written::Integer(number.into()))
    }

    fn visit_f64<E>(self, number: f64) -> Result<Written, E> {
        Ok(Written::Float(number))
    }

    fn visit_bool<E>(self, truth: bool) -> Result<Written, E> {
        Ok(Written::Boolean(truth))
    }

    fn visit_seq<A: SeqAccess<'de>>(self, items: A) -> Result<Written, A::Error> {
        Vec::deserialize(SeqAccessDeserializer::new(items)).map(Written::List)
    }

    fn visit_map<A: MapAccess<'de>>(self, entries: A) -> Result<Written, A::Error> {
        EntriesVisitor.visit_map(entries).map(Written::Table)
    }
}

struct EntriesVisitor;

impl<'de> Visitor<'de> for EntriesVisitor {
    type Value = Entries;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a map")
    }

    fn visit_map<A: MapAccess<'de>>(self, mut entries: A) -> Result<Entries, A::Error> {
        std::iter::from_fn(|| entries.next_entry().transpose()).collect::<Result<_, _>>().map(Entries)
    }
}

struct TablesVisitor<T>(std::marker::PhantomData<T>);

impl<'de, T: Deserialize<'de>> Visitor<'de> for TablesVisitor<T> {
    type Value = Vec<T>;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a map")
    }

    fn visit_seq<A: SeqAccess<'de>>(self, tables: A) -> Result<Vec<T>, A::Error> {
        Vec::deserialize(SeqAccessDeserializer::new(tables))
    }

    fn visit_map<A: MapAccess<'de>>(self, table: A) -> Result<Vec<T>, A::Error> {
        T::deserialize(MapAccessDeserializer::new(table)).map(|one| vec![one])
    }
}

impl<'de> Deserialize<'de> for Written {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(WrittenVisitor)
    }
}

impl<'de> Deserialize<'de> for Entries {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_map(EntriesVisitor)
    }
}

impl<'de, T: Deserialize<'de>> Deserialize<'de> for Tables<T> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(TablesVisitor(std::marker::PhantomData)).map(Self)
    }
}

impl<T> Default for Tables<T> {
    fn default() -> Self {
        Self(Vec::new())
    }
}

impl<T: JsonSchema> JsonSchema for Tables<T> {
    fn inline_schema() -> bool {
        true
    }

    fn schema_name() -> Cow<'static, str> {
        format!("Tables_of_{}", T::schema_name()).into()
    }

    fn json_schema(generator: &mut SchemaGenerator) -> Schema {
        let one = generator.subschema_for::<T>();
        json_schema!({ "anyOf": [one, { "type": "array", "items": one }] })
    }
}

/// The built-in names are listed so that an editor can complete them. Any other name is allowed too.
impl JsonSchema for Fields {
    fn schema_name() -> Cow<'static, str> {
        "Fields".into()
    }

    fn json_schema(_: &mut SchemaGenerator) -> Schema {
        use panalab_common::diameter::dictionary::Kind;
        use serde_json::{Map, Value, json};
        let Dictionaries { diameter, radius } = Dictionaries::default();
        let one_of = |names: Vec<&String>| {
            if names.is_empty() { json!({}) } else { json!({ "anyOf": [{ "enum": names }, {}] }) }
        };
        let avps = diameter.avps().map(|avp| {
            let group = || json!({ "anyOf": [{ "$ref": "#/definitions/Fields" }, { "items": { "$ref": "#/definitions/Fields" } }, {}] });
            (avp.name.clone(), if avp.kind == Kind::Grouped { group() } else { one_of(avp.values.values().collect()) })
        });
        let attributes = radius
            .definitions()
            .map(|attribute| (attribute.name.clone(), one_of(attribute.values.iter().map(|(_, name)| name).collect())));
        json_schema!({ "type": "object", "properties": Map::<String, Value>::from_iter(attributes.chain(avps)) })
    }
}
