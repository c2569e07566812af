//! The methods that `pac` and `aaa` can run: the built-in ones, and those that a program has registered.

use std::sync::{Arc, PoisonError, RwLock};

use super::{Inner, Login, Lookup, PeerMethod, ServerMethod, md5, peap, psk, sim, tls, ttls};
use crate::Random;
use crate::eap::Type;
use crate::pki::Admit;
use crate::refusal::{Reason, Refusal};
use crate::secret::Secret;

/// A method of this crate is its module and one line here. A client without a known user is offered them in this order.
const BUILT_IN: &[Method] = &[
    md5::METHOD,
    tls::METHOD,
    peap::METHOD,
    ttls::METHOD,
    psk::METHOD,
    sim::SIM_METHOD,
    sim::AKA_METHOD,
    sim::AKA_PRIME_METHOD,
];

static REGISTERED: RwLock<Vec<Method>> = RwLock::new(Vec::new());

/// Makes the peer's side of one authentication.
pub type NewPeerMethod = fn(&PeerContext<'_>, &mut Random) -> Result<Box<dyn PeerMethod>, Refusal>;

/// Makes the server's side of one authentication.
pub type NewServerMethod = fn(&dyn ServerContext) -> Result<Box<dyn ServerMethod>, Refusal>;

/// An EAP method, with the functions that start its two sides.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Method {
    /// Its EAP type.
    pub kind: Type,
    /// Its name in files, logs and JSON, such as `md5`.
    pub keyword: &'static str,
    #[doc(hidden)]
    pub credential: CredentialKind,
    #[doc(hidden)]
    pub uses_tls: bool,
    /// Whether the method carries the user's name itself, so that the EAP identity only routes the request.
    #[doc(hidden)]
    pub carries_name: bool,
    #[doc(hidden)]
    pub new_peer: NewPeerMethod,
    #[doc(hidden)]
    pub new_server: NewServerMethod,
}

/// What a user of a method must have.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[doc(hidden)]
pub enum CredentialKind {
    Password,
    PreSharedKey,
    Certificate,
    SimCard,
}

/// What the client's file gives to the peer's side of a method.
#[non_exhaustive]
pub struct PeerContext<'a> {
    /// The user's name.
    pub identity: &'a str,
    pub(crate) kind: Type,
    pub(crate) password: Option<&'a Secret>,
    pub(crate) tunnel: Option<(&'a tls::Client, Inner, peap::Settings)>,
    pub(crate) card: Option<(&'a sim::Preferences, Arc<sim::UsimState>)>,
}

/// What the server gives to its side of a method.
pub trait ServerContext {
    /// The EAP identity.
    fn identity(&self) -> &str;

    /// The length of the longest EAP packet that may be sent.
    fn mtu(&self) -> usize;

    /// The password of the user whom the EAP identity names.
    fn password(&self) -> Result<Secret, Refusal>;

    #[doc(hidden)]
    fn kind(&self) -> Type;

    /// Finds the user behind a name that the method carries.
    #[doc(hidden)]
    fn lookup(&self) -> Lookup;

    /// Finds the user behind the names in a certificate.
    #[doc(hidden)]
    fn admit(&self) -> Admit;

    #[doc(hidden)]
    fn tls(&self) -> Result<tls::Setup, Refusal>;

    #[doc(hidden)]
    fn peap(&self) -> peap::Settings;

    /// The server's name in EAP-PSK.
    #[doc(hidden)]
    fn server_id(&self) -> &str;

    #[doc(hidden)]
    fn sim(&self) -> Result<(sim::Offering, Arc<sim::Aliases>), Refusal>;
}

/// Why a method cannot be registered.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum RegistrationError {
    /// Another method has this type or this keyword.
    #[error("the method `{0}` already has that type or keyword")]
    Taken(&'static str),
    /// RFC 3748 §5 reserves the type.
    #[error("EAP type {0} is not an authentication method")]
    ReservedType(u8),
    /// The keyword could not be written in a list of methods.
    #[error("a keyword consists of lower-case letters, digits and hyphens")]
    Keyword,
}

/// Lets files name a method, and lets `pac` and `aaa` run it. Call this before the program's `main`.
pub fn register(method: Method) -> Result<(), RegistrationError> {
    let is_plain = |byte: u8| byte.is_ascii_lowercase() || byte.is_ascii_digit() || byte == b'-';
    if method.keyword.is_empty() || !method.keyword.bytes().all(is_plain) {
        return Err(RegistrationError::Keyword);
    } else if method.kind.0 <= Type::NAK.0 || method.kind == Type::EXPANDED {
        return Err(RegistrationError::ReservedType(method.kind.0));
    }
    let mut registered = REGISTERED.write().unwrap_or_else(PoisonError::into_inner);
    let collides = |known: &&Method| known.kind == method.kind || known.keyword == method.keyword;
    if let Some(known) = BUILT_IN.iter().chain(&*registered).find(collides) {
        return Err(RegistrationError::Taken(known.keyword));
    }
    registered.push(method);
    Ok(())
}

impl Method {
    /// A method in which the user whom the EAP identity names proves a password.
    pub const fn with_password(
        kind: Type,
        keyword: &'static str,
        new_peer: NewPeerMethod,
        new_server: NewServerMethod,
    ) -> Self {
        let credential = CredentialKind::Password;
        Self { kind, keyword, credential, uses_tls: false, carries_name: false, new_peer, new_server }
    }

    #[doc(hidden)]
    pub fn all() -> Vec<Self> {
        [BUILT_IN, &REGISTERED.read().unwrap_or_else(PoisonError::into_inner)].concat()
    }

    /// The method of an EAP type, or the refusal for a type that nothing implements.
    #[doc(hidden)]
    pub fn of(kind: Type) -> Result<Self, Refusal> {
        let unknown = || Reason::MethodNotAllowed.because(format!("EAP type {} is not implemented", kind.0));
        Self::find(|method| method.kind == kind).ok_or_else(unknown)
    }

    #[doc(hidden)]
    pub fn find(is_wanted: impl Fn(&&Self) -> bool) -> Option<Self> {
        let registered = || REGISTERED.read().unwrap_or_else(PoisonError::into_inner).iter().find(&is_wanted).copied();
        BUILT_IN.iter().find(&is_wanted).copied().or_else(registered)
    }
}

impl Type {
    /// The credential of this type's method, if there is such a method.
    #[doc(hidden)]
    pub fn credential(self) -> Option<CredentialKind> {
        Method::of(self).ok().map(|method| method.credential)
    }

    #[doc(hidden)]
    pub fn uses_tls(self) -> bool {
        Method::of(self).is_ok_and(|method| method.uses_tls)
    }

    #[doc(hidden)]
    pub fn carries_name(self) -> bool {
        Method::of(self).is_ok_and(|method| method.carries_name)
    }
}

impl PeerContext<'_> {
    /// The password in the client's file or on its command line.
    pub fn password(&self) -> Result<Secret, Refusal> {
        self.password.cloned().ok_or_else(|| self.lacks("a password"))
    }

    pub(super) fn tunnel(&self) -> Result<(&tls::Client, Inner, peap::Settings), Refusal> {
        self.tunnel.ok_or_else(|| self.lacks("[eap.tls]"))
    }

    pub(super) fn login(&self) -> Result<Login, Refusal> {
        Ok(Login { identity: self.identity.to_owned(), password: self.password()?, inner: self.tunnel()?.1 })
    }

    pub(super) fn lacks(&self, what: &str) -> Refusal {
        Reason::MethodNotAllowed.because(format!("{} needs {what}", self.kind.method_name()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_method_is_registered_once_under_a_free_type_and_keyword() {
        let method = |kind, keyword| Method { kind: Type(kind), keyword, ..md5::METHOD };
        assert_eq!(register(method(4, "other")), Err(RegistrationError::Taken("md5")));
        assert_eq!(register(method(200, "peap")), Err(RegistrationError::Taken("peap")));
        assert_eq!(register(method(3, "nak")), Err(RegistrationError::ReservedType(3)));
        assert_eq!(register(method(200, "two words")), Err(RegistrationError::Keyword));
        assert_eq!(Method::of(Type(200)).err().map(|refusal| refusal.reason), Some(Reason::MethodNotAllowed));
        assert_eq!(register(method(200, "new")), Ok(()));
        assert_eq!((Type(200).keyword(), Type(200).method_name()), ("new".into(), "EAP-NEW".into()));
        assert_eq!(register(method(200, "newer")), Err(RegistrationError::Taken("new")));
    }
}
