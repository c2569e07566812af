//! An LDAP directory as a source of users, their groups and their passwords (RFC 4511, RFC 4513).

mod pool;

use std::sync::Arc;

use ldap3::{Ldap, LdapError, Scope, SearchEntry, ldap_escape};
use panalab_common::access::{LoginMethod, NonEapMethod};
use panalab_common::eap::method::{NtHash, PasswordCheck};
use panalab_common::nai;
use panalab_common::refusal::{Reason, Refusal};
use panalab_common::secret::Secret;
use pool::{Pool, Purpose};

use crate::config::LdapSetup;
use crate::{IdentitySource, UserRecord, UserReply};

/// RFC 4511 §4.1.9.
const INVALID_CREDENTIALS: u32 = 49;

#[derive(Clone)]
pub struct Directory(Arc<Inner>);

struct Inner {
    setup: LdapSetup,
    searches: Pool,
    binds: Pool,
    /// A program's own source, which is asked for the names that the directory lacks.
    fallback: Option<Arc<dyn IdentitySource>>,
}

impl Directory {
    pub fn new(setup: LdapSetup, fallback: Option<Arc<dyn IdentitySource>>) -> Self {
        let [searches, binds] = [Purpose::Searches, Purpose::Binds].map(|purpose| Pool::new(purpose, setup.pool));
        Self(Arc::new(Inner { setup, searches, binds, fallback }))
    }

    pub fn realms(&self) -> impl Iterator<Item = &str> {
        self.0.setup.realms.iter().map(String::as_str).filter(|realm| !realm.starts_with('*'))
    }

    /// The user that a name stands for. The error is a sentence for the log.
    pub async fn find(&self, name: &str) -> Result<Option<UserRecord>, String> {
        let Inner { setup, searches, .. } = &*self.0;
        let Some(user) = local_name(setup, name) else { return Ok(None) };
        let found = searches.run(setup, |connection| search(connection, setup, (user, name))).await;
        found.and_then(|found| found).map_err(|text| format!("{}: {text}", setup.url))
    }

    /// Begins a bind as the user with this entry. `deliver` gets the check back, with whether the password is right.
    pub fn check_password(
        self,
        entry: Box<str>,
        check: PasswordCheck,
        deliver: impl FnOnce((PasswordCheck, Result<bool, Refusal>)) + Send + 'static,
    ) {
        tokio::spawn(async move {
            let failed = |text| Reason::ServerError.because(format!("the directory cannot check the password: {text}"));
            let is_right = self.bind(&entry, &check.given).await.map_err(failed);
            deliver((check, is_right));
        });
    }

    async fn bind(&self, entry: &str, password: &Secret) -> Result<bool, String> {
        // RFC 4513 §5.1.2: a bind with an empty password succeeds without authenticating anybody.
        let Some(password) =
            str::from_utf8(password.expose()).ok().filter(|text| !text.is_empty() && !entry.is_empty())
        else {
            return Ok(false);
        };
        let bind = |mut connection: Ldap| async move {
            match connection.simple_bind(entry, password).await? {
                result if result.rc == INVALID_CREDENTIALS => Ok(false),
                result => result.success().map(|_| true),
            }
        };
        self.0.binds.run(&self.0.setup, bind).await.map_err(|text| format!("{}: {text}", self.0.setup.url))
    }
}

impl IdentitySource for Directory {
    fn find_user(&self, name: &str, reply: UserReply) {
        let (directory, name) = (self.clone(), name.to_owned());
        tokio::spawn(async move {
            match (directory.find(&name).await, &directory.0.fallback) {
                (Ok(None), Some(fallback)) => fallback.find_user(&name, reply),
                (Ok(user), _) => reply.send(user),
                (Err(text), _) => reply.fail(&text),
            }
        });
    }
}

/// A name without its realm or its Windows domain. `None` if the name is in a realm that the directory does not have.
fn local_name<'a>(setup: &LdapSetup, name: &'a str) -> Option<&'a str> {
    let is_ours = |realm: &str| setup.realms.iter().any(|own| nai::fit(own, realm).is_some());
    let user = name.split_once('\\').map_or(name, |(_, user)| user);
    let user = user.rsplit_once('@').map_or(user, |(user, _)| user);
    let realm = nai::realm(name).or_else(|| nai::windows_domain(name));
    Some(user).filter(|user| !user.is_empty() && realm.is_none_or(is_ours))
}

/// The outer error is the connection's, and the inner one is about what the directory holds.
async fn search(
    mut connection: Ldap,
    setup: &LdapSetup,
    (user, name): (&str, &str),
) -> Result<Result<Option<UserRecord>, String>, LdapError> {
    let wanted = setup.name_attributes.iter().chain(&setup.nt_hash_attribute).map(String::as_str).chain(["memberOf"]);
    let filter = fill(&setup.filter, [user, name, ""]);
    let entry = match &entries(&mut connection, &setup.base, &filter, wanted.collect()).await?[..] {
        [] => return Ok(Ok(None)),
        [entry] => entry.clone(),
        several => return Ok(Err(format!("`filter` finds {} entries for {name}, and must find one", several.len()))),
    };
    // A directory ignores letter case and spaces, so the name for rules and records is the entry's own.
    let names = Vec::from_iter(setup.name_attributes.iter().flat_map(|attribute| values(&entry, attribute)));
    let own = names.iter().min().map_or_else(|| user.trim().to_lowercase(), |own| String::from_utf8_lossy(own).into());
    let realm = setup.realms.first().filter(|realm| !realm.starts_with('*') && !own.contains('@'));
    let full_name = realm.map_or_else(|| own.clone(), |realm| format!("{own}@{realm}"));
    let mut groups =
        Vec::from_iter(values(&entry, "memberOf").filter_map(|group| first_value(&String::from_utf8_lossy(group))));
    if let Some(filter) = &setup.group_filter {
        let filter = fill(filter, [&own, &full_name, &entry.dn]);
        let found = entries(&mut connection, &setup.group_base, &filter, vec!["1.1"]).await?;
        groups.extend(found.iter().filter_map(|group| first_value(&group.dn)));
    }
    groups.sort();
    let nt_hash = setup.nt_hash_attribute.iter().flat_map(|attribute| values(&entry, attribute)).find_map(nt_hash_text);
    let can_use = |method: &&LoginMethod| nt_hash.is_some() || **method != LoginMethod::NonEap(NonEapMethod::MsChapV2);
    let mut record =
        UserRecord::new(&full_name, &Vec::from_iter(setup.methods.iter().filter_map(|method| method.eap())));
    record.non_eap_methods = setup.methods.iter().filter(can_use).filter_map(|method| method.non_eap()).collect();
    (record.groups, record.nt_hash, record.bind_name) = (groups, nt_hash, Some(entry.dn));
    Ok(Ok(Some(record)))
}

async fn entries(
    connection: &mut Ldap,
    base: &str,
    filter: &str,
    attributes: Vec<&str>,
) -> Result<Vec<SearchEntry>, LdapError> {
    let (found, _) = connection.search(base, Scope::Subtree, filter, attributes).await?.success()?;
    Ok(found
        .into_iter()
        .filter(|entry| !entry.is_ref() && !entry.is_intermediate())
        .map(SearchEntry::construct)
        .collect())
}

/// Puts a user, a whole name and an entry in a filter, each as text (RFC 4515 §3). What they hold is not read again.
fn fill(template: &str, [user, name, entry]: [&str; 3]) -> String {
    let (mut filter, mut rest) = (String::new(), template);
    while let Some(start) = rest.find('{') {
        let placeholders = [("{user}", user), ("{name}", name), ("{dn}", entry)];
        let (found, value) =
            placeholders.into_iter().find(|(key, _)| rest[start..].starts_with(key)).unwrap_or(("{", "{"));
        filter.extend([&rest[..start], &ldap_escape(value)]);
        rest = &rest[start + found.len()..];
    }
    filter + rest
}

/// The values of an attribute, whose name may be in any letter case.
fn values<'a>(entry: &'a SearchEntry, wanted: &'a str) -> impl Iterator<Item = &'a [u8]> {
    let texts = entry.attrs.iter().filter(|(name, _)| name.eq_ignore_ascii_case(wanted)).flat_map(|(_, values)| values);
    let bytes =
        entry.bin_attrs.iter().filter(|(name, _)| name.eq_ignore_ascii_case(wanted)).flat_map(|(_, values)| values);
    texts.map(String::as_bytes).chain(bytes.map(Vec::as_slice))
}

/// Samba keeps the hash in hex, and FreeIPA as its 16 bytes.
fn nt_hash_text(value: &[u8]) -> Option<Secret> {
    let text = if value.len() == 16 { hex::encode(value) } else { String::from_utf8(value.to_vec()).ok()? };
    NtHash::parse(&text).map(|_| text.into())
}

/// The value of the first part of a distinguished name, which for a group is its name (RFC 4514 §2.4).
fn first_value(name: &str) -> Option<String> {
    let (mut rest, mut value) = (name.split_once('=')?.1.as_bytes(), Vec::new());
    loop {
        rest = match rest {
            [b'\\', high, low, rest @ ..] if let Ok(byte) = hex::decode([*high, *low]) => {
                value.extend(byte);
                rest
            }
            [] | [b',' | b'+', ..] => return String::from_utf8(value).ok(),
            [b'\\', byte, rest @ ..] | [byte, rest @ ..] => {
                value.push(*byte);
                rest
            }
        };
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_stays_text_in_a_filter() {
        assert_eq!(fill("(&(uid={user})(x={dn}){)", ["*)({dn}\\", "", "a"]), "(&(uid=\\2a\\29\\28{dn}\\5c)(x=a){)");
    }

    #[test]
    fn a_group_is_named_by_the_first_part_of_its_entry() {
        assert_eq!(first_value("cn=R\\26D\\, Berlin,ou=groups,dc=net").as_deref(), Some("R&D, Berlin"));
    }
}
