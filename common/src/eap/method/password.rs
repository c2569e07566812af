//! A password as a server keeps it, and the inner methods that each form can serve.

#![allow(missing_docs)]

use std::sync::{Arc, Mutex, PoisonError};

use super::Inner;
use super::mschap::NtHash;
use crate::secret::Secret;

/// Any of the forms may be absent.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct StoredPassword {
    pub clear: Option<Secret>,
    pub nt_hash: Option<NtHash>,
    pub slow: Option<SlowCheck>,
}

/// What a password is checked against away from the server's loop.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum SlowForm {
    /// A hash such as argon2, bcrypt or crypt, as text.
    Hash(Secret),
    /// The name with which the user binds to a directory.
    Directory(Box<str>),
}

/// A slow form, and the password that it has just been found to match. Clones share that password.
#[derive(Clone, Debug)]
pub struct SlowCheck {
    pub form: Arc<SlowForm>,
    confirmed: Arc<Mutex<Option<Secret>>>,
}

/// A password that a client has given, which a method waits to have checked.
#[derive(Debug)]
pub struct PasswordCheck {
    pub given: Secret,
    check: SlowCheck,
}

impl StoredPassword {
    pub fn in_clear(password: Secret) -> Self {
        Self { clear: Some(password), ..Self::default() }
    }

    pub fn is_empty(&self) -> bool {
        self.clear.is_none() && self.nt_hash.is_none() && self.slow.is_none()
    }

    pub fn nt_hash(&self) -> Option<NtHash> {
        self.nt_hash.clone().or_else(|| Some(NtHash::of(self.clear.as_ref()?.expose())))
    }

    pub fn serves(&self, inner: Inner) -> bool {
        match inner {
            Inner::Pap | Inner::EapGtc => !self.is_empty(),
            Inner::MsChap | Inner::MsChapV2 | Inner::EapMsChapV2 => self.clear.is_some() || self.nt_hash.is_some(),
            Inner::Chap | Inner::EapMd5 => self.clear.is_some(),
        }
    }

    /// The check that must have been made before [`Self::matches`] can say yes to this password.
    pub fn slow_check(&self, given: &[u8]) -> Option<PasswordCheck> {
        let check = self.slow.clone().filter(|_| self.clear.is_none())?;
        Some(PasswordCheck { given: Secret::new(given), check })
    }

    pub fn matches(&self, given: &[u8]) -> bool {
        match (&self.clear, &self.slow, &self.nt_hash) {
            (Some(clear), ..) => *clear == Secret::new(given),
            (None, Some(slow), _) => slow.lock().take() == Some(Secret::new(given)),
            // Bytes that are not UTF-8 have no NT hash.
            (None, None, Some(hash)) => str::from_utf8(given).is_ok() && *hash == NtHash::of(given),
            (None, None, None) => false,
        }
    }
}

impl SlowCheck {
    pub fn new(form: Arc<SlowForm>) -> Self {
        Self { form, confirmed: Arc::default() }
    }

    fn lock(&self) -> std::sync::MutexGuard<'_, Option<Secret>> {
        self.confirmed.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl PartialEq for SlowCheck {
    fn eq(&self, other: &Self) -> bool {
        self.form == other.form
    }
}

impl Eq for SlowCheck {}

impl PasswordCheck {
    pub fn form(&self) -> &SlowForm {
        &self.check.form
    }

    /// Records that the password is right.
    pub fn confirm(self) {
        *self.check.lock() = Some(self.given.clone());
    }
}
