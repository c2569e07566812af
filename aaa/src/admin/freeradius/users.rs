//! Turns the entries of a `users` file into users and rules.
//!
//! FreeRADIUS takes the first entry that matches, and goes on only after `Fall-Through = Yes`. So a DEFAULT entry
//! counts for the users below it, and for those above it that fall through.

use std::sync::Arc;

use panalab_common::access::mac_address;
use panalab_common::config::Source;
use panalab_common::config::attributes::{OpenTable, encode_attribute, find_attribute, values_of};
use panalab_common::eap::method::NtHash;
use panalab_common::nai;
use panalab_common::radius::Dictionary;
use toml::{Table, Value};

use super::Import;
use super::entries::{self, Entry, Item};
use crate::hashes;

/// A line, and why its entry is left out.
type Obstacle = (usize, String);

/// What the check items of an entry say.
#[derive(Default)]
struct Checks {
    /// The key of `[[user]]`, and its value.
    password: Option<(&'static str, String)>,
    when: Table,
    rejects: bool,
    accepts_anybody: bool,
}

struct Converter<'a> {
    source: &'a Source,
    dictionary: &'a Dictionary,
    has_tunnels: bool,
    import: &'a mut Import,
    /// Each user so far. One for whom later entries count too has the reply that those add to.
    users: Vec<(String, Option<Table>)>,
    rules: Vec<Vec<(&'static str, Value)>>,
}

pub(super) fn convert(source: &Source, dictionary: &Arc<Dictionary>, has_tunnels: bool, import: &mut Import) {
    let mut converter = Converter { source, dictionary, has_tunnels, import, users: Vec::new(), rules: Vec::new() };
    let all = entries::read(source.text());
    let names = |entries: &[Entry]| {
        Vec::from_iter(entries.iter().map(|entry| entry.name.clone()).filter(|name| name != "DEFAULT"))
    };
    for (place, entry) in all.iter().enumerate() {
        let converted = match (entry.name.as_str(), entry.fault) {
            ("$INCLUDE", _) => Err((entry.line, "import the included file too".into())),
            (_, Some((line, why))) => Err((line, why.into())),
            ("DEFAULT", _) => converter.add_default(entry, names(&all[place..])),
            _ => converter.add_user(entry),
        };
        if let Err((line, why)) = converted {
            converter.import.leave_out(source.path(), line, format!("the entry {} is left out: {why}", entry.name));
        }
    }
    converter.rules.into_iter().for_each(|rule| converter.import.table("rule", rule));
}

impl Converter<'_> {
    fn add_user(&mut self, entry: &Entry) -> Result<(), Obstacle> {
        let (checks, name) = (self.checks(entry)?, nai::canonical(&entry.name).into_owned());
        let address = mac_address(name.as_bytes());
        let has_own_address = checks
            .password
            .as_ref()
            .is_some_and(|(key, text)| *key == "password" && mac_address(text.as_bytes()) == address);
        let is_device = address.is_some() && (has_own_address || checks.accepts_anybody);
        let methods: &[&str] = match checks.password.as_ref().map(|(key, _)| *key) {
            _ if self.users.iter().any(|(earlier, _)| {
                *earlier == name || address.is_some() && mac_address(earlier.as_bytes()) == address
            }) =>
            {
                return Err((entry.line, "a user has one entry here; write the later ones as rules".into()));
            }
            _ if name.contains('*') || name.trim() != name || name.is_empty() => {
                return Err((entry.line, "the name has a `*`, or a space at one end".into()));
            }
            _ if is_device => &["mab"],
            _ if checks.accepts_anybody => {
                return Err((entry.line, "only a MAC address is accepted without a password".into()));
            }
            Some("password") => &["pap", "chap", "mschapv2", "md5"],
            Some("nt_hash") => &["pap", "mschapv2"],
            Some(_) => &["pap"],
            None if checks.rejects => {
                self.add_rule(entry, checks.when_for(name.into()), self.rejection(entry));
                return Ok(());
            }
            None => return Err((entry.line, "it has no password".into())),
        };
        let tunnels = ["peap", "ttls"].iter().filter(|_| self.has_tunnels && !is_device);
        let mut keys = vec![
            ("name", name.as_str().into()),
            ("methods", Value::from(Vec::from_iter(tunnels.chain(methods).copied()))),
        ];
        keys.extend(checks.password.clone().filter(|_| !is_device).map(|(key, text)| (key, text.into())));
        keys.extend(checks.rejects.then_some(("barred", true.into())));
        let reply = self.reply(entry);
        keys.extend((!reply.is_empty()).then(|| ("reply", reply.clone().into())));
        self.import.table("user", keys);
        // The password counted only where the entry's conditions held.
        if !checks.when.is_empty() && !checks.when.contains_key("user") {
            self.add_rule(entry, checks.when_for(name.as_str().into()), ("reply", Table::new().into()));
            let elsewhere = ("reject", "this user may not log in here".into());
            self.add_rule(entry, Checks::default().when_for(name.as_str().into()), elsewhere);
        }
        self.users.push((name, falls_through(entry).then_some(reply)));
        Ok(())
    }

    /// `later` are the users below the entry.
    fn add_default(&mut self, entry: &Entry, later: Vec<String>) -> Result<(), Obstacle> {
        let checks = self.checks(entry)?;
        if checks.password.is_some() || checks.accepts_anybody {
            return Err((
                entry.line,
                "it admits any name; a pattern such as \"*\" can do that for \"mab\" and \"tls\"".into(),
            ));
        } else if falls_through(entry) && !checks.rejects {
            return Err((entry.line, "only one rule applies to a login, so none can fall through".into()));
        }
        let earlier =
            Vec::from_iter(self.users.iter().filter_map(|(name, reply)| Some((name.clone(), reply.clone()?))));
        let users = Vec::from_iter(earlier.iter().map(|(name, _)| name.clone()).chain(later));
        // An unknown name is rejected in any case.
        if users.is_empty() && checks.rejects {
            return Ok(());
        } else if users.is_empty() {
            return Err((entry.line, "no user comes after it, and none before it has Fall-Through".into()));
        }
        let action = if checks.rejects { self.rejection(entry) } else { ("reply", self.reply(entry).into()) };
        // A rule replaces a user's attributes, where the operators = and += keep them.
        for (name, own) in earlier.iter().filter(|_| !checks.rejects) {
            if let Some(merged) = action.1.as_table().and_then(|later| merged_reply(own, later, entry)) {
                self.add_rule(entry, checks.when_for(name.as_str().into()), ("reply", merged.into()));
            }
        }
        let is_for_all = earlier.len() == self.users.len();
        self.add_rule(entry, if is_for_all { checks.when } else { checks.when_for(users.into()) }, action);
        Ok(())
    }

    /// A rule that an earlier one leaves no login to is not written, as the server would refuse its file.
    fn add_rule(&mut self, entry: &Entry, when: Table, action: (&'static str, Value)) {
        let follows = |(key, wider): (&String, &Value)| {
            when.get(key).is_some_and(|own| values_of(own).iter().all(|one| values_of(wider).contains(one)))
        };
        if self.rules.iter().any(|earlier| earlier[1].1.as_table().is_some_and(|earlier| earlier.iter().all(follows))) {
            return self.import.leave_out(
                self.source.path(),
                entry.line,
                "an earlier entry takes all the logins of this one",
            );
        }
        self.rules.push(vec![("name", format!("line {}", entry.line).into()), ("when", when.into()), action]);
    }

    fn rejection(&self, entry: &Entry) -> (&'static str, Value) {
        let message =
            entry.replies.iter().find(|item| item.is("Reply-Message")).and_then(|item| item.value.as_deref().ok());
        ("reject", message.filter(|text| (1..=253).contains(&text.len())).unwrap_or("Auth-Type is Reject").into())
    }

    fn checks(&self, entry: &Entry) -> Result<Checks, Obstacle> {
        let mut checks = Checks::default();
        for item @ Item { line, name, operator, value } in &entry.checks {
            let value = value.as_deref().map_err(|why| (*line, (*why).to_owned()))?;
            match *operator {
                _ if let Some(password) = password(item, value) => {
                    checks.password = Some(password.map_err(|why| (*line, why.to_owned()))?)
                }
                ":=" | "=" if item.is("Auth-Type") && value.eq_ignore_ascii_case("Reject") => checks.rejects = true,
                ":=" | "=" if item.is("Auth-Type") && value.eq_ignore_ascii_case("Accept") => {
                    checks.accepts_anybody = true
                }
                ":=" | "=" if item.is("Auth-Type") && value.eq_ignore_ascii_case("Local") => {}
                "==" if name.to_ascii_lowercase().ends_with("group")
                    && find_attribute(self.dictionary, name).is_err() =>
                {
                    return Err((
                        *line,
                        format!("give the users `groups`, and write a rule with when.group in place of {name}"),
                    ));
                }
                "==" | "=*" | "!*" if !value.contains('*') && !checks.when.contains_key(name) => {
                    let (definition, _) = find_attribute(self.dictionary, name).map_err(|_| {
                        (*line, format!("{name} is no attribute of a request, so no rule can match it"))
                    })?;
                    let is_text = *operator == "==";
                    let fault = is_text
                        .then(|| encode_attribute(self.dictionary, name, value).err())
                        .flatten()
                        .map(|fault| fault.text);
                    if let Some(why) = fault.or(definition.is_secret.then(|| format!("rules do not see {name}"))) {
                        return Err((*line, why));
                    }
                    checks
                        .when
                        .insert(definition.name, if is_text { value.into() } else { (*operator == "=*").into() });
                }
                _ => return Err((*line, format!("the check {name} {operator} has no counterpart"))),
            }
        }
        Ok(checks)
    }

    /// A reply item that cannot be carried over is named, and the rest are kept.
    fn reply(&mut self, entry: &Entry) -> Table {
        let mut reply = Table::new();
        for Item { line, name, operator, value } in entry.replies.iter().filter(|item| !item.is("Fall-Through")) {
            let checked = value.clone().map_err(str::to_owned).and_then(|value| {
                let value = value
                    .parse()
                    .ok()
                    .filter(|number: &i64| number.to_string() == value)
                    .map_or(Value::from(&*value), Value::from);
                let as_text = || value.as_integer().map(|number| Value::from(number.to_string()));
                let fault = |value: &Value| OpenTable::check(self.dictionary, name, value).err();
                match fault(&value) {
                    _ if !["=", ":=", "+="].contains(operator) => {
                        Err(format!("the operator {operator} has no counterpart"))
                    }
                    None => Ok(value),
                    Some(first) => as_text().filter(|text| fault(text).is_none()).ok_or(first.text),
                }
            });
            match (checked, reply.get_mut(name)) {
                (Err(why), _) => self.import.leave_out(
                    self.source.path(),
                    *line,
                    format!("{} goes without {name}: {why}", entry.name),
                ),
                (Ok(value), Some(Value::Array(values))) if *operator != ":=" => values.push(value),
                (Ok(value), Some(first)) if *operator != ":=" => *first = vec![first.clone(), value].into(),
                (Ok(value), _) => _ = reply.insert(name.clone(), value),
            }
        }
        reply
    }
}

impl Checks {
    fn when_for(&self, users: Value) -> Table {
        [("user".to_owned(), users)].into_iter().chain(self.when.clone()).collect()
    }
}

/// A user's reply after that of a later entry. `None` if the two have no attribute in common.
fn merged_reply(own: &Table, later: &Table, entry: &Entry) -> Option<Table> {
    let mut merged = own.clone();
    for (name, value) in later {
        let operator = entry.replies.iter().find(|item| item.name == *name).map(|item| item.operator);
        let value = match (own.get(name), operator) {
            (Some(first), Some("=")) => first.clone(),
            (Some(first), Some("+=")) => [values_of(first), values_of(value)].concat().into(),
            _ => value.clone(),
        };
        merged.insert(name.clone(), value);
    }
    (merged.len() < own.len() + later.len()).then_some(merged)
}

fn falls_through(entry: &Entry) -> bool {
    let is_yes = |value: &String| value.eq_ignore_ascii_case("yes") || value == "1";
    entry.replies.iter().any(|item| item.is("Fall-Through") && item.value.as_ref().is_ok_and(is_yes))
}

/// The key of `[[user]]` and its value, if a check item is a password.
fn password(item: &Item, value: &str) -> Option<Result<(&'static str, String), &'static str>> {
    let header =
        value.strip_prefix('{').and_then(|rest| rest.split_once('}')).filter(|_| item.is("Password-With-Header"));
    let header = header.map(|(header, rest)| (header.to_ascii_lowercase(), rest));
    Some(match (&*item.name.to_ascii_lowercase(), header.as_ref().map(|(header, rest)| (header.as_str(), *rest))) {
        (name, _) if !name.ends_with("-password") && name != "password" && name != "password-with-header" => {
            return None;
        }
        _ if !["=", ":=", "=="].contains(&item.operator) => Err("a password cannot be compared in that way"),
        (_, Some(("clear" | "cleartext", text))) => Ok(("password", text.into())),
        ("cleartext-password" | "user-password" | "password", _) => Ok(("password", value.into())),
        ("nt-password", _) | (_, Some(("nt" | "nthash", _))) => NtHash::parse(value)
            .map(|_| ("nt_hash", value[value.len() - 32..].to_ascii_lowercase()))
            .ok_or("the NT hash is not 32 hex digits"),
        ("crypt-password", _) | (_, Some(("crypt", _))) => {
            hashes::validate(value).map(|()| ("password_hash", value.into()))
        }
        _ => Err("its password has a form that is not read here"),
    })
}
