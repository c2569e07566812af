//! The three kinds of identity (§4.1.1), which 3GPP TS 23.003 tells apart by their first digit, and what a server
//! keeps in order to know the two that it makes up.

use std::sync::{Mutex, MutexGuard, PoisonError};

use aes::Aes128;
use aes::cipher::{BlockCipherDecrypt, BlockCipherEncrypt, KeyInit};
use foldhash::HashMap;
use rand::RngExt;

use super::keys::Protection;
use super::message::At;
use crate::Random;
use crate::eap::Type;
use crate::usim::{Block, Imsi};

/// For each method: permanent, pseudonym, fast.
const DIGITS: [(Type, [char; 3]); 3] =
    [(Type::AKA, ['0', '2', '4']), (Type::SIM, ['1', '3', '5']), (Type::AKA_PRIME, ['6', '7', '8'])];
const KINDS: [Kind; 3] = [Kind::Permanent, Kind::Pseudonym, Kind::Fast];
/// An alias is one block of AES: zeros, by which we know it for ours, then the IMSI, then this many random bits.
const SALT_BITS: u32 = 42;

/// Each is more than the one before gives away, and a server asks for them in this order.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Kind {
    Fast,
    Pseudonym,
    Permanent,
}

impl Kind {
    /// The attribute that asks for an identity of this kind, or of a later one.
    pub fn request(self) -> At {
        match self {
            Self::Fast => At::ANY_ID_REQ,
            Self::Pseudonym => At::FULLAUTH_ID_REQ,
            Self::Permanent => At::PERMANENT_ID_REQ,
        }
    }
}

/// The method that an identity asks for, if it has the form of a subscriber's.
pub fn method_of(identity: &str) -> Option<Type> {
    split(identity)
        .filter(|(_, kind, rest)| *kind != Kind::Permanent || rest.parse::<Imsi>().is_ok())
        .map(|(method, ..)| method)
}

/// The IMSI in a permanent identity.
pub fn subscriber_of(identity: &str) -> Option<Imsi> {
    split(identity).filter(|(_, kind, _)| *kind == Kind::Permanent)?.2.parse().ok()
}

pub fn permanent_identity(method: Type, imsi: Imsi, realm: Option<&str>) -> String {
    compose(method, Kind::Permanent, imsi, realm)
}

pub(super) fn kind_of(identity: &str) -> Option<Kind> {
    split(identity).map(|(_, kind, _)| kind)
}

fn compose(method: Type, kind: Kind, name: impl std::fmt::Display, realm: Option<&str>) -> String {
    let digits = DIGITS.iter().filter(|(known, _)| *known == method).flat_map(|(_, digits)| KINDS.iter().zip(digits));
    let digit = digits.filter(|(known, _)| **known == kind).map(|(_, digit)| digit).collect::<String>();
    format!("{digit}{name}{}", realm.map(|realm| format!("@{realm}")).unwrap_or_default())
}

/// A decorated identity has realms before a `!` (RFC 7542 §3.3.1).
fn split(identity: &str) -> Option<(Type, Kind, &str)> {
    let user = identity.split('@').next()?.rsplit('!').next()?;
    DIGITS.iter().find_map(|(method, digits)| {
        KINDS.iter().zip(digits).find_map(|(kind, digit)| Some((*method, *kind, user.strip_prefix(*digit)?)))
    })
}

/// What lets the next authentication be a fast one (§5.1).
#[derive(Clone)]
pub(super) struct Shortcut {
    pub identity: String,
    pub protection: Protection,
    /// The last one used.
    pub counter: u16,
    /// RFC 9048 §3.3: it holds only in the network that it was made for.
    pub network: Box<str>,
    pub is_taken: bool,
}

/// A server's pseudonyms and fast identities. Each is the IMSI encrypted, as in 3GPP TS 33.234 §6.4.1, so a pseudonym
/// needs no table, and holds at every server that has the key.
pub struct Aliases {
    cipher: Aes128,
    shortcuts: Mutex<HashMap<Imsi, Shortcut>>,
}

impl Aliases {
    pub fn new(key: &Block) -> Self {
        Self { cipher: Aes128::new(key.into()), shortcuts: Mutex::default() }
    }

    /// The subscriber's next authentication will be a full one. Nothing else frees what a success has left here.
    pub fn forget(&self, imsi: Imsi) {
        self.shortcuts().remove(&imsi);
    }

    pub(super) fn make(
        &self,
        (method, kind): (Type, Kind),
        imsi: Imsi,
        realm: Option<&str>,
        random: &mut Random,
    ) -> String {
        let plain = u128::from(imsi.pack()) << SALT_BITS | random.random::<u128>() >> (128 - SALT_BITS);
        let mut block = plain.to_be_bytes().into();
        self.cipher.encrypt_block(&mut block);
        compose(method, kind, hex::encode(block), realm)
    }

    /// The subscriber behind a pseudonym or a fast identity of ours.
    pub fn resolve(&self, identity: &str) -> Option<Imsi> {
        let mut block = Block::default();
        hex::decode_to_slice(split(identity)?.2, &mut block).ok()?;
        let mut block = block.into();
        self.cipher.decrypt_block(&mut block);
        Imsi::unpack((u128::from_be_bytes(block.into()) >> SALT_BITS).try_into().ok()?)
    }

    pub(super) fn keep(&self, imsi: Imsi, shortcut: Shortcut) {
        self.shortcuts().insert(imsi, shortcut);
    }

    /// A fast identity is good once. Its realm may have been changed (§5.3).
    pub(super) fn take(&self, identity: &str) -> Option<(Imsi, Shortcut)> {
        let (imsi, mut shortcuts) = (self.resolve(identity)?, self.shortcuts());
        let shortcut = shortcuts
            .get_mut(&imsi)
            .filter(|shortcut| !shortcut.is_taken && split(&shortcut.identity) == split(identity))?;
        shortcut.is_taken = true;
        Some((imsi, shortcut.clone()))
    }

    /// Whether what was taken has been neither forgotten nor replaced since.
    pub(super) fn still_holds(&self, imsi: Imsi, identity: &str) -> bool {
        self.shortcuts().get(&imsi).is_some_and(|shortcut| split(&shortcut.identity) == split(identity))
    }

    fn shortcuts(&self) -> MutexGuard<'_, HashMap<Imsi, Shortcut>> {
        self.shortcuts.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
