//! Users with a password or a certificate. The server keeps them in memory, and reads a user again when that user changes.

use std::collections::BTreeSet;
use std::sync::Arc;

use panalab_common::access::SessionLifetimes;
use panalab_common::config::{InnerName, LoginMethodName};
use tracing::warn;

use super::column::{Column, Kind};
use super::entry::{Change, Entry, RowError, Table};
use super::{Database, Error, fact, placeholders};
use crate::config::{InvalidUser, User, UserDraft};
use crate::identity::UserTable;

/// A server reads all users again if a revision has changed more than this, or if it is this many changes behind.
const MAX_CHANGES: usize = 400;
/// For how many revisions the names of the changed users are kept.
const REVISIONS_KEPT: i64 = 10_000;

/// What has become of the stored users since some revision.
pub enum News {
    None,
    /// The present revision, and each changed user. One that has been removed is `None`.
    Changes(i64, Vec<(Arc<str>, Option<User>)>),
    TooMany,
}

#[derive(Clone)]
pub struct Users;

impl Table for Users {
    const NAME: &str = "users";
    const NOUN: &str = "user";
    const COLUMNS: &[Column] = &[
        Column::new(&["name", "identity", "user", "username"], Kind::Name, "", "The identity"),
        Column::new(
            &["methods", "method"],
            Kind::Methods,
            "",
            "The methods allowed, best first [default: md5 with a password, psk with a key, pap with a hash]",
        ),
        Column::new(&["password"], Kind::Password, "", "The password itself, which serves every method"),
        Column::new(&["psk"], Kind::Password, "", "The key of EAP-PSK: 32 hex digits, or a text of 16 bytes"),
        Column::new(&["inner"], Kind::InnerMethods, "", "The methods allowed inside ttls and peap [default: all]"),
        Column::new(&["vlan"], Kind::Vlan, "", "The VLAN that the user's port is put in: a number or a name"),
        Column::new(&["filter"], Kind::Text, "", "The filter that the access point is to apply"),
        Column::new(&["barred"], Kind::Flag, "false", "The user can authenticate, but is refused access"),
        Column::new(&["notification"], Kind::Text, "", "Shown to the user before the method begins"),
        Column::new(
            &["authorization_lifetime"],
            Kind::Seconds,
            "",
            "How long access lasts without a new authentication",
        ),
        Column::new(&["session_timeout"], Kind::Seconds, "", "How long a session lasts, however often it is renewed"),
        Column::new(&["mobility_lifetime"], Kind::Seconds, "", "How long Mobile IPv6 is authorized at a time"),
        Column::new(&["mobility_key"], Kind::Password, "", "The MN-AAA key: at least 16 bytes, in hex or as text"),
        Column::new(&["home_address"], Kind::Text, "", "The only home address that the user may bind"),
        Column::new(&["home_agent"], Kind::Text, "", "The IPv6 address of the user's home agent"),
        Column::new(&["nt_hash"], Kind::Password, "", "The password's NT hash in hex, for MS-CHAPv2, PAP and GTC"),
        Column::new(
            &["password_hash"],
            Kind::Password,
            "",
            "The password's hash by argon2, bcrypt or crypt, for PAP and GTC",
        ),
        Column::new(
            &["groups", "group"],
            Kind::Groups,
            "",
            "The groups that rules can match, with commas between them",
        ),
        Column::new(
            &["filter_rules"],
            Kind::FilterRules,
            "",
            "IP filter rules for the NAS, with semicolons between them",
        ),
    ];

    fn complete(entry: &mut Entry<Self>, _: Option<&Entry<Self>>) -> Result<(), RowError> {
        if entry.text("methods").is_none() {
            let implied = [("password", "md5"), ("psk", "psk"), ("nt_hash", "pap"), ("password_hash", "pap")]
                .into_iter()
                .find(|(secret, _)| entry.text(secret).is_some());
            entry.set("methods", implied.map(|(_, method)| method));
        }
        entry.user(SessionLifetimes::default()).map(drop)
    }

    /// The counter's row stays locked until the commit, so revisions become visible in their order.
    fn follow(database: &mut dyn Database, changes: &[Change<Self>]) -> Result<Vec<(String, RowError)>, Error> {
        let count = "UPDATE facts SET value = CAST(CAST(value AS BIGINT) + 1 AS TEXT) WHERE name = 'users'";
        database.query(count, &[])?;
        let revision = revision(database)?;
        database.query("DELETE FROM user_changes WHERE revision <= $1", &[(revision - REVISIONS_KEPT).into()])?;
        if (1..=MAX_CHANGES).contains(&changes.len()) {
            let users = changes.iter().filter_map(|change| change.new.as_ref().or(change.old.as_ref()));
            let values = Vec::from_iter(users.flat_map(|user| [revision.into(), user.name().into()]));
            database.query(&format!("INSERT INTO user_changes VALUES {}", placeholders(changes.len(), 2)), &values)?;
        }
        Ok(Vec::new())
    }
}

impl Entry<Users> {
    pub fn user(&self, defaults: SessionLifetimes) -> Result<User, RowError> {
        let [password, psk, filter, notification] =
            ["password", "psk", "filter", "notification"].map(|column| self.text(column));
        let (lifetime, timeout) =
            (self.limit("authorization_lifetime", defaults.lifetime), self.limit("session_timeout", defaults.timeout));
        let draft = UserDraft {
            name: self.name(),
            methods: self
                .words("methods")
                .filter_map(|word| word.parse().ok())
                .map(|LoginMethodName(method)| method)
                .collect(),
            inner: self.words("inner").filter_map(|word| word.parse().ok()).map(|InnerName(inner)| inner).collect(),
            password,
            psk,
            filter,
            filter_rules: self.text("filter_rules").unwrap_or_default().split_terminator(';').map(Into::into).collect(),
            notification,
            nt_hash: self.text("nt_hash").map(str::trim),
            password_hash: self.text("password_hash").map(str::trim),
            bind_name: None,
            groups: self.text("groups").unwrap_or_default().split_terminator(',').collect(),
            reply: Default::default(),
            vlan: self.text("vlan"),
            mobility: ["mobility_key", "home_address", "home_agent"].map(|column| self.text(column)),
            mobility_lifetime: self.get("mobility_lifetime").number().map(|_| self.limit("mobility_lifetime", None)),
            barred: self.is("barred"),
            lifetimes: SessionLifetimes { lifetime, timeout, ..defaults },
        };
        Ok(draft.finish()?)
    }
}

impl From<InvalidUser> for RowError {
    fn from(InvalidUser { key, text, remedy }: InvalidUser) -> Self {
        Self::new(key, format!("{text}; {remedy}"))
    }
}

/// The revision of the stored users, which grows by one with each change.
fn revision(database: &mut dyn Database) -> Result<i64, Error> {
    fact(database, "users", "1")?.parse().map_err(|_| Error::Refused("the users' revision is damaged".into()))
}

pub fn news_since(database: &mut dyn Database, known: i64, defaults: SessionLifetimes) -> Result<News, Error> {
    let present = revision(database)?;
    if present == known {
        return Ok(News::None);
    }
    let sql = format!(
        "SELECT revision, name FROM user_changes WHERE revision > $1 AND revision <= $2 LIMIT {}",
        MAX_CHANGES + 1
    );
    let rows = database.query(&sql, &[known.into(), present.into()])?;
    let revisions = BTreeSet::from_iter(rows.iter().filter_map(|row| row.first()?.number()));
    if rows.len() > MAX_CHANGES || revisions.len() as i64 != present - known {
        return Ok(News::TooMany);
    }
    let names = BTreeSet::from_iter(rows.iter().filter_map(|row| row.get(1)?.text()));
    let mut found = Entry::<Users>::named(database, names.iter().copied(), "")?;
    let change = |name: &str| (name.into(), found.remove(name).and_then(|entry| usable(&entry, defaults)));
    Ok(News::Changes(present, names.into_iter().map(change).collect()))
}

/// Reads all users in a transaction of its own, which holds up no writer.
pub fn load(database: &mut dyn Database, defaults: SessionLifetimes) -> Result<UserTable, Error> {
    database.begin_snapshot()?;
    let mut table = UserTable::default();
    table.revision = revision(database)?;
    Entry::<Users>::pages(database, "", |page| {
        page.iter().for_each(|entry| table.set(entry.name().into(), usable(entry, defaults)));
        Ok::<_, Error>(true)
    })?;
    database.script("COMMIT").map(|()| table)
}

fn usable(entry: &Entry<Users>, defaults: SessionLifetimes) -> Option<User> {
    let user = entry.name();
    let complain =
        |error: &RowError| warn!(event = "user-unusable", user, "the store's user {user} is left out: {}", error.text);
    entry.user(defaults).inspect_err(complain).ok()
}
