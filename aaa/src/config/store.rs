//! The `[store]` table.

use panalab_common::config::{At, Error, Location, Source};
use schemars::JsonSchema;
use serde::Deserialize;

#[derive(Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct Store {
    /// "sqlite:FILE", or "postgres://USER:PASSWORD@HOST/DATABASE". Default: "sqlite:aaa.db".
    url: Option<At<String>>,
}

/// A server's store.
#[derive(Clone, Debug)]
pub struct StoreSetup {
    pub location: Location,
    /// The configuration has a `[store]` table, or enables a role that requires a store.
    pub is_needed: bool,
}

impl StoreSetup {
    pub(super) fn new(source: &Source, table: Option<&Store>) -> Result<Self, Error> {
        let Some(url) = table.and_then(|table| table.url.as_ref()) else {
            return Ok(Self { location: Location::Sqlite(source.beside("aaa.db")), is_needed: table.is_some() });
        };
        let parts = url.trim().split_once(':').map(|(scheme, rest)| (scheme.to_ascii_lowercase(), rest));
        let location = match parts.as_ref().map(|(scheme, rest)| (scheme.as_str(), *rest)) {
            Some(("sqlite", path)) if !matches!(path.trim_matches('/'), "" | ":memory:") => {
                Location::Sqlite(source.beside(path.strip_prefix("//").unwrap_or(path)))
            }
            Some(("postgres" | "postgresql", rest)) if rest.starts_with("//") => {
                let beside = |part: &str| match part.split_once("sslrootcert=") {
                    Some((before, path)) if path != "system" => {
                        format!("{before}sslrootcert={}", source.beside(path).display())
                    }
                    _ => part.into(),
                };
                Location::Postgres(format!("postgres:{}", Vec::from_iter(rest.split('&').map(beside)).join("&")))
            }
            _ => {
                let remedy = "write \"sqlite:aaa.db\", or \"postgres://USER:PASSWORD@HOST/DATABASE\"";
                return Err(source.error(url.span(), "this names no store").remedy(remedy));
            }
        };
        Ok(Self { location, is_needed: true })
    }

    /// Whether to open the store. An unneeded SQLite file is not created, but an existing one may hold users.
    pub fn is_in_use(&self) -> bool {
        self.is_needed || matches!(&self.location, Location::Sqlite(path) if path.exists())
    }
}
