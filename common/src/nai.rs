//! Network access identifiers (RFC 7542): `user@realm`.

use std::borrow::Cow;

/// The longest that RADIUS can carry (RFC 7542 §2.3).
pub const MAX_LENGTH: usize = 253;

/// What follows the last `@`, if anything does.
pub fn realm(identity: &str) -> Option<&str> {
    identity.rsplit_once('@').map(|(_, realm)| realm).filter(|realm| !realm.is_empty())
}

/// The form in which identities are compared: the realm in lower case, the user part untouched.
pub fn canonical(identity: &str) -> Cow<'_, str> {
    match identity.rsplit_once('@') {
        Some((user, realm)) if realm.bytes().any(|byte| byte.is_ascii_uppercase()) => {
            format!("{user}@{}", realm.to_ascii_lowercase()).into()
        }
        _ => identity.into(),
    }
}

/// `home!user@visited` as `user@home` (RFC 7542 §3.3.1). None if it is not decorated.
pub fn undecorated(identity: &str) -> Option<String> {
    let (home, user) = identity.rsplit_once('@')?.0.split_once('!')?;
    let is_label =
        |label: &str| !label.is_empty() && label.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'-');
    (home.contains('.') && home.split('.').all(is_label)).then(|| format!("{user}@{home}"))
}

/// The DNS domain in a name as Windows writes it: `example.net\user` for a user, and `host/pc.example.net` for a
/// computer. A NetBIOS domain, as in `EXAMPLE\user`, is none.
pub fn windows_domain(identity: &str) -> Option<&str> {
    let of_computer = || Some(identity.strip_prefix("host/")?.split_once('.')?.1);
    identity.split_once('\\').map(|(domain, _)| domain).filter(|domain| domain.contains('.')).or_else(of_computer)
}

/// How well a realm fits a route's pattern, if it does: a longer suffix fits better. The pattern is a realm with all
/// below it, `*.realm` for those below it only, or `*`.
pub fn fit(pattern: &str, realm: &str) -> Option<usize> {
    let covers = match pattern.strip_prefix("*.") {
        Some(domain) => is_below(realm, domain),
        None => pattern == "*" || pattern.eq_ignore_ascii_case(realm) || is_below(realm, pattern),
    };
    covers.then(|| pattern.trim_start_matches('*').len())
}

pub(crate) fn is_below(name: &str, domain: &str) -> bool {
    let split = name.len().checked_sub(domain.len()).and_then(|at| name.as_bytes().split_at_checked(at));
    split.is_some_and(|(labels, rest)| {
        labels.len() > 1 && labels.ends_with(b".") && rest.eq_ignore_ascii_case(domain.as_bytes())
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_realm_ignores_case() {
        assert_eq!(canonical("Alice@Example.NET"), "Alice@example.net");
        assert_eq!(canonical("Alice"), "Alice");
    }

    #[test]
    fn the_realm_follows_the_last_at_sign() {
        assert_eq!(realm("a@b@example.net"), Some("example.net"));
        assert_eq!(realm("alice@"), None);
    }
}
