//! Where a database is.

use std::path::PathBuf;

/// Where a store is.
#[derive(Clone, PartialEq, Eq)]
pub enum Location {
    Sqlite(PathBuf),
    /// The URL, which may hold a password.
    Postgres(String),
}

/// Without the user and the password.
impl std::fmt::Display for Location {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::Sqlite(path) => path.display().fmt(f),
            Self::Postgres(url) => {
                let after_user = url.split_once('@').map_or(url.trim_start_matches("postgres://"), |(_, rest)| rest);
                let place = after_user.split('?').next().and_then(|place| place.rsplit('@').next());
                write!(f, "postgres://{}", place.unwrap_or_default())
            }
        }
    }
}

impl std::fmt::Debug for Location {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        std::fmt::Display::fmt(self, f)
    }
}
