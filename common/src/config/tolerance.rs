//! The keys `strict` and `tolerate`, which a node and each of its peers can have.

use std::borrow::Cow;

use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::{Deserialize, Deserializer, de};

use crate::deviation::{DeviationId, Tolerance};

/// The id of a deviation, as a file has it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct DeviationName(pub DeviationId);

/// The tolerance of a table with these keys. `strict` replaces all that is inherited, and `tolerate` adds to it.
pub fn tolerance(inherited: Tolerance, strict: Option<bool>, tolerate: &[DeviationName]) -> Tolerance {
    let base = match strict {
        Some(true) => Tolerance::STRICT,
        Some(false) => Tolerance::default(),
        None => inherited,
    };
    base.tolerating(tolerate.iter().map(|name| name.0))
}

impl<'de> Deserialize<'de> for DeviationName {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let word = String::deserialize(deserializer)?;
        let known = DeviationId::ALL.iter().find(|id| id.code().eq_ignore_ascii_case(word.trim()));
        known.map(|id| Self(*id)).ok_or_else(|| de::Error::unknown_variant(&word, DeviationId::CODES))
    }
}

impl JsonSchema for DeviationName {
    fn schema_name() -> Cow<'static, str> {
        "Deviation".into()
    }

    fn json_schema(_: &mut SchemaGenerator) -> Schema {
        json_schema!({ "enum": DeviationId::CODES })
    }
}
