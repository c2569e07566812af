//! What TTLS and PEAP share: the user inside the tunnel, and an EAP conversation of its own.

use std::fmt;
use std::sync::Arc;

use rand::SeedableRng;

use super::{PasswordCheck, PeerMethod, ServerMethod, StoredPassword, gtc, md5, mschapv2};
use crate::Random;
use crate::eap::authenticator::{Authenticator, Offer, Policy, Step};
use crate::eap::peer::{Peer, Reply};
use crate::eap::{Packet, Type};
use crate::refusal::{Reason, Refusal};
use crate::secret::Secret;

/// How a password is proven inside a tunnel. The first four are for TTLS only.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
#[doc(hidden)]
pub enum Inner {
    Pap,
    Chap,
    MsChap,
    MsChapV2,
    EapMsChapV2,
    EapGtc,
    EapMd5,
}

/// A user as the server knows them.
#[derive(Clone, Debug, PartialEq, Eq)]
#[doc(hidden)]
pub struct Account {
    pub name: String,
    /// The password, or for EAP-PSK the key.
    pub password: StoredPassword,
    /// The inner methods allowed, best first. The password's form can serve each of them.
    pub inner: Vec<Inner>,
}

/// Finds the user behind a name that a method learns by itself, if they may use that method.
#[doc(hidden)]
pub type Lookup = Arc<dyn Fn(&str) -> Result<Account, Refusal> + Send + Sync>;

/// What a peer says inside the tunnel.
#[derive(Clone, Debug)]
#[doc(hidden)]
pub struct Login {
    pub identity: String,
    pub password: Secret,
    pub inner: Inner,
}

#[doc(hidden)]
impl Inner {
    pub const ALL: &[Self] =
        &[Self::EapMsChapV2, Self::EapGtc, Self::EapMd5, Self::MsChapV2, Self::MsChap, Self::Chap, Self::Pap];

    /// Its type, if it is an EAP method.
    pub fn kind(self) -> Option<Type> {
        match self {
            Self::EapMsChapV2 => Some(Type::MSCHAPV2),
            Self::EapGtc => Some(Type::GTC),
            Self::EapMd5 => Some(Type::MD5),
            _ => None,
        }
    }

    /// PEAP carries only EAP. Version 0 drops the inner Identifier, which EAP-MD5 hashes.
    pub fn fits(self, tunnel: Type) -> bool {
        tunnel == Type::TTLS || matches!(self, Self::EapMsChapV2 | Self::EapGtc)
    }
}

impl fmt::Display for Inner {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Pap => "PAP",
            Self::Chap => "CHAP",
            Self::MsChap => "MS-CHAP",
            Self::MsChapV2 => "MS-CHAPv2",
            Self::EapMsChapV2 => "EAP-MS-CHAPv2",
            Self::EapGtc => "EAP-GTC",
            Self::EapMd5 => "EAP-MD5",
        })
    }
}

impl Account {
    pub(super) fn refuse(&self, wanted: impl fmt::Display, tunnel: Type) -> Refusal {
        let allowed: Vec<_> = self.inner.iter().filter(|inner| inner.fits(tunnel)).map(Inner::to_string).collect();
        let allowed = if allowed.is_empty() { "nothing".into() } else { format!("only {}", allowed.join(", ")) };
        Reason::MethodNotAllowed.because(format!("{} wants {wanted} in the tunnel, and may use {allowed}", self.name))
    }

    pub(super) fn wrong_password(&self, inner: Inner) -> Refusal {
        Reason::WrongPassword.because(format!("{} failed {inner} in the tunnel", self.name))
    }
}

/// RFC 9427 §3.1: the name inside a tunnel is never anonymous.
pub(super) fn find(lookup: &Lookup, name: &[u8]) -> Result<Account, Refusal> {
    let name = str::from_utf8(name).map_err(|_| Reason::UnknownUser.because("the inner identity is not UTF-8"))?;
    let (unterminated, _) = crate::eap::unterminated(name);
    match unterminated.rsplit_once('@').map_or(unterminated, |(user, _)| user) {
        "" | "anonymous" => Err(Reason::UnknownUser.because(format!("the inner identity \"{name}\" is anonymous"))),
        _ => lookup(name),
    }
}

impl Login {
    /// The peer of the inner conversation, unless the inner method is not EAP.
    pub(super) fn peer(&self, random: &mut Random) -> Option<Peer> {
        let password = self.password.clone();
        let method: Box<dyn PeerMethod> = match self.inner {
            Inner::EapMsChapV2 => Box::new(mschapv2::Peer::new(&self.identity, password, random)),
            Inner::EapGtc => Box::new(gtc::Peer::new(password)),
            Inner::EapMd5 => Box::new(md5::Peer::new(password)),
            _ => return None,
        };
        Some(Peer::new(&self.identity, method))
    }
}

/// The name in an inner EAP packet, if the packet is an Identity response.
pub(super) fn identity_in(packet: &[u8]) -> Option<String> {
    match Packet::parse(packet) {
        Ok(Packet::Response { kind: Type::IDENTITY, data, .. }) => String::from_utf8(data.to_vec()).ok(),
        _ => None,
    }
}

/// RFC 5281 §11.2.1: the tunnel loses nothing, so what would be discarded outside it is an error.
pub(super) fn respond(peer: &mut Peer, request: &[u8]) -> Result<Vec<u8>, Refusal> {
    match peer.receive(request) {
        Reply::Response(response) | Reply::Repeated(response) | Reply::Notified(response, _) => Ok(response),
        Reply::Discard => Err(Reason::ProtocolError.because("the server's EAP request in the tunnel makes no sense")),
    }
}

/// The server's side of the inner conversation.
pub(super) struct Conversation {
    authenticator: Authenticator,
    users: Users,
    random: Random,
}

/// How it goes on.
pub(super) enum Turn {
    Request(Vec<u8>),
    /// With the inner method's key, if it makes one.
    Success(Account, Inner, Option<Secret>),
}

struct Users {
    lookup: Lookup,
    tunnel: Type,
}

impl Conversation {
    pub fn new(lookup: Lookup, tunnel: Type, random: &mut Random) -> Self {
        let users = Users { lookup, tunnel };
        Self { authenticator: Authenticator::new(usize::from(u16::MAX)), users, random: Random::from_rng(random) }
    }

    pub fn refusal(&self) -> Option<Refusal> {
        self.authenticator.refusal().map(|refusal| self.named(refusal))
    }

    fn named(&self, refusal: Refusal) -> Refusal {
        match refusal.reason {
            Reason::WrongPassword => {
                refusal.reason.because(format!("{} in the tunnel: {}", self.authenticator.identity(), refusal.detail))
            }
            _ => refusal,
        }
    }

    /// The check that the password in this packet needs before [`Self::receive`] can judge it.
    pub fn password_check(&self, packet: &[u8]) -> Option<PasswordCheck> {
        let Ok(Packet::Response { kind: Type::GTC, data, .. }) = Packet::parse(packet) else { return None };
        let account = find(&self.users.lookup, self.authenticator.identity().as_bytes()).ok()?;
        account.password.slow_check(data).filter(|_| self.authenticator.awaits(Type::GTC))
    }

    /// An empty packet asks for the first request.
    pub fn receive(&mut self, packet: &[u8]) -> Result<Turn, Refusal> {
        let step = self.authenticator.receive(packet, &self.users, &mut self.random);
        let account = || find(&self.users.lookup, self.authenticator.identity().as_bytes());
        match step {
            Step::Request(request) => Ok(Turn::Request(request)),
            Step::Reissue(_) | Step::Ask(_) | Step::FindUser(_) | Step::CheckPassword(_) => {
                Err(Reason::ProtocolError.because("the EAP response in the tunnel is malformed"))
            }
            Step::Failure(refusal) => Err(self.named(refusal)),
            Step::Success(who) => {
                let inner = Inner::ALL.iter().find(|inner| inner.kind() == Some(who.method));
                let inner = *inner.ok_or_else(|| self.users.refuse(&who.name, &[who.method]))?;
                Ok(Turn::Success(account()?, inner, who.keys.map(|keys| keys.msk)))
            }
        }
    }
}

impl Policy for Users {
    fn offer(&self, identity: &str) -> Result<Offer, Refusal> {
        let allowed =
            find(&self.lookup, identity.as_bytes())?.inner.into_iter().filter(|inner| inner.fits(self.tunnel));
        Ok(Offer { methods: allowed.filter_map(Inner::kind).collect(), notification: None })
    }

    fn begin(&self, identity: &str, method: Type, _mtu: usize) -> Result<Box<dyn ServerMethod>, Refusal> {
        let password = find(&self.lookup, identity.as_bytes())?.password;
        Ok(match method {
            Type::MSCHAPV2 if let Some(hash) = password.nt_hash() => Box::new(mschapv2::Server::new(hash)),
            Type::GTC => Box::new(gtc::Server::new(password)),
            Type::MD5 if let Some(clear) = password.clear => Box::new(md5::Server::new(clear)),
            _ => return Err(self.refuse(identity, &[method])),
        })
    }

    fn refuse(&self, identity: &str, wanted: &[Type]) -> Refusal {
        let wanted = wanted.first().map_or_else(|| "EAP".into(), |kind| format!("EAP-{kind}"));
        find(&self.lookup, identity.as_bytes()).map_or_else(|unknown| unknown, |user| user.refuse(wanted, self.tunnel))
    }
}
