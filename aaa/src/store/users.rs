//! Users with a password or a certificate. The server keeps them in memory, and reads them again when they change.

use std::sync::Arc;

use foldhash::HashMap;
use panalab_common::access::SessionLifetimes;
use panalab_common::config::{InnerName, LoginMethodName};
use tracing::warn;

use super::column::{Column, Kind};
use super::entry::{Change, Entry, RowError, Table};
use super::{Database, Error, fact, set_fact};
use crate::config::{InvalidUser, User, UserDraft};

const REVISION: &str = "users";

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

    fn follow(database: &mut dyn Database, _: &[Change<Self>]) -> Result<Vec<(String, RowError)>, Error> {
        set_fact(database, REVISION, &rand::random::<u64>().to_string()).map(|()| Vec::new())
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

/// The revision of the stored users, which changes whenever a user does.
pub fn revision(database: &mut dyn Database) -> Result<String, Error> {
    fact(database, REVISION, "0")
}

pub fn load(database: &mut dyn Database, defaults: SessionLifetimes) -> Result<HashMap<Arc<str>, User>, Error> {
    let mut users = HashMap::default();
    Entry::<Users>::pages(database, "", |page| {
        for entry in page {
            match (entry.name(), entry.user(defaults)) {
                (name, Ok(user)) => drop(users.insert(name.into(), user)),
                (user, Err(error)) => {
                    warn!(event = "user-unusable", user, "the store's user {user} is left out: {}", error.text)
                }
            }
        }
        Ok::<_, Error>(true)
    })?;
    Ok(users)
}
