//! Network access identifiers (RFC 7542): `user@realm`.

use std::borrow::Cow;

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
