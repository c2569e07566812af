//! The security association: its keys (RFC 5191 §5.3), AUTH (§5.4) and encrypted AVPs (RFC 6786).

use std::borrow::Cow;

use aes::Aes128;
use ctr::cipher::{KeyIvInit, StreamCipher};
use sha1::Sha1;
use sha2::Sha256;
use subtle::ConstantTimeEq;
use zeroize::Zeroizing;

use super::Discard;
use super::message::{self, AvpCode, Builder, Header, Malformed, Message};
use crate::secret::{Secret, hmac};

registry! {
    /// An IKEv2 pseudo-random function.
    Prf(u32) {
        HMAC_SHA1 = 2 "PRF_HMAC_SHA1",
        HMAC_SHA2_256 = 5 "PRF_HMAC_SHA2_256",
    }
}

registry! {
    /// An IKEv2 integrity algorithm.
    Integrity(u32) {
        HMAC_SHA1_160 = 7 "AUTH_HMAC_SHA1_160",
        HMAC_SHA2_256_128 = 12 "AUTH_HMAC_SHA2_256_128",
    }
}

registry! {
    /// An algorithm for Encryption-Encap.
    Cipher(u32) {
        AES128_CTR = 1 "AES128_CTR",
    }
}

/// Whether AVPs are encrypted.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Encryption {
    /// AVPs are never encrypted.
    #[default]
    Off,
    /// AVPs are encrypted if the other end supports encryption.
    Optional,
    /// The session fails unless the other end supports encryption.
    Required,
}

/// The algorithms that one end allows, best first.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Algorithms {
    /// For deriving keys.
    pub prf: Vec<Prf>,
    /// For AUTH.
    pub integrity: Vec<Integrity>,
    /// Whether AVPs are encrypted (RFC 6786).
    pub encryption: Encryption,
}

impl Default for Algorithms {
    /// OpenPANA reads only the first algorithm offered, and wants 2 and 7.
    fn default() -> Self {
        Self { prf: Prf::KNOWN.to_vec(), integrity: Integrity::KNOWN.to_vec(), encryption: Encryption::Off }
    }
}

impl Algorithms {
    /// Adds the agent's offer to its first request.
    pub(super) fn offer(&self, request: Builder) -> Builder {
        request
            .numbers(AvpCode::PRF_ALGORITHM, self.prf.iter().map(|prf| prf.0))
            .numbers(AvpCode::INTEGRITY_ALGORITHM, self.integrity.iter().map(|integrity| integrity.0))
            .numbers(AvpCode::ENCRYPTION_ALGORITHM, self.cipher().map(|cipher| cipher.0))
    }

    /// Our best among those that a message of the first exchange names. `None` if it names none at all, as it may when
    /// only methods without keys are in use.
    pub(super) fn choose(&self, message: &Message<'_>) -> Result<Option<Suite>, Discard> {
        let names = |code, value| message.numbers(code).any(|named| named == value);
        let prf = self.prf.iter().find(|prf| names(AvpCode::PRF_ALGORITHM, prf.0));
        let integrity = self.integrity.iter().find(|integrity| names(AvpCode::INTEGRITY_ALGORITHM, integrity.0));
        let cipher = self.cipher().filter(|cipher| names(AvpCode::ENCRYPTION_ALGORITHM, cipher.0));
        let silent = message.get(AvpCode::PRF_ALGORITHM).or(message.get(AvpCode::INTEGRITY_ALGORITHM)).is_none();
        match (prf, integrity) {
            _ if cipher.is_none() && self.encryption == Encryption::Required => Err(Discard::Algorithm),
            (Some(&prf), Some(&integrity)) => Ok(Some(Suite { prf, integrity, cipher })),
            _ if silent => Ok(None),
            _ => Err(Discard::Algorithm),
        }
    }

    fn cipher(&self) -> Option<Cipher> {
        (self.encryption != Encryption::Off).then_some(Cipher::AES128_CTR)
    }
}

/// The algorithms of one session.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Suite {
    pub prf: Prf,
    pub integrity: Integrity,
    pub cipher: Option<Cipher>,
}

impl Suite {
    /// Adds the client's choice to its first answer.
    pub(super) fn announce(&self, answer: Builder) -> Builder {
        answer
            .numbers(AvpCode::PRF_ALGORITHM, [self.prf.0])
            .numbers(AvpCode::INTEGRITY_ALGORITHM, [self.integrity.0])
            .numbers(AvpCode::ENCRYPTION_ALGORITHM, self.cipher.map(|cipher| cipher.0))
    }
}

/// Which end of a session we are.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    Client,
    Agent,
}

/// Everything that goes into the keys.
#[derive(Clone, Copy, Debug)]
pub struct Material<'a> {
    pub msk: &'a Secret,
    /// The first PAR followed by the first PAN, as they were sent.
    pub first_exchange: &'a [u8],
    pub client_nonce: &'a [u8],
    pub agent_nonce: &'a [u8],
    pub key_id: u32,
}

/// The keys of one session, from one MSK.
#[derive(Clone, Debug)]
pub struct Association {
    key_id: u32,
    integrity: Integrity,
    auth_key: Secret,
    /// For what we send, and for what we receive.
    encryption_keys: Option<[Secret; 2]>,
}

impl Association {
    pub fn derive(role: Role, suite: Suite, material: Material<'_>) -> Self {
        let key = |label: &str, length| {
            let Material { msk, first_exchange, client_nonce, agent_nonce, key_id } = material;
            let seed = [label.as_bytes(), first_exchange, client_nonce, agent_nonce, &key_id.to_be_bytes()].concat();
            prf_plus(suite.prf, msk, &seed, length)
        };
        let encryption_keys = suite.cipher.map(|_| {
            let (client, agent) = (key("IETF PANA PaC Encr", 16), key("IETF PANA PAA Encr", 16));
            if role == Role::Client { [client, agent] } else { [agent, client] }
        });
        // RFC 4868 §2.1.1: the key is as long as the hash, though the MAC is cut to half.
        let key_length = if suite.integrity == Integrity::HMAC_SHA1_160 { 20 } else { 32 };
        let auth_key = key("IETF PANA", key_length);
        Self { key_id: material.key_id, integrity: suite.integrity, auth_key, encryption_keys }
    }

    pub fn key_id(&self) -> u32 {
        self.key_id
    }

    /// PANA_AUTH_KEY.
    pub fn auth_key(&self) -> &Secret {
        &self.auth_key
    }

    /// Protects a message: encrypts the AVPs that may be, if that was agreed, and appends AUTH.
    pub fn seal(&self, plain: &[u8]) -> Vec<u8> {
        let builder = match (&self.encryption_keys, Message::parse(plain)) {
            (Some([key, _]), Ok(message)) => self.encrypt(key, &message),
            _ => Builder::extending(plain),
        };
        let mut sealed = builder.bytes(AvpCode::AUTH, &[0; 20][..self.auth_length()]).finish();
        let (signed, auth) = (sealed.len() - self.auth_length(), self.auth(&[&sealed]));
        sealed[signed..].copy_from_slice(&auth);
        sealed
    }

    /// Checks the AUTH of a valid message, and gives the message with its encrypted AVPs in the clear.
    pub fn open<'a>(&self, message: &Message<'a>) -> Result<Cow<'a, [u8]>, Discard> {
        let found = message.get(AvpCode::AUTH).ok_or(Discard::MissingAuth)?;
        // AUTH is the last AVP, and no accepted MAC length needs padding, so the MAC is the end of the message.
        let signed = message.bytes().get(..message.bytes().len() - found.len()).unwrap_or_default();
        if !bool::from(self.auth(&[signed, &[0; 20][..self.auth_length()]]).ct_eq(found)) {
            return Err(Discard::WrongAuth);
        }
        match (message.get(AvpCode::ENCRYPTION_ENCAP), &self.encryption_keys) {
            (None, _) => Ok(message.bytes().into()),
            (Some(hidden), Some([_, key])) => Ok(self.decrypt(key, message, hidden)?.into()),
            (Some(_), None) => Err(Discard::NoKey),
        }
    }

    fn auth_length(&self) -> usize {
        if self.integrity == Integrity::HMAC_SHA1_160 { 20 } else { 16 }
    }

    fn auth(&self, parts: &[&[u8]]) -> Vec<u8> {
        let mac = if self.integrity == Integrity::HMAC_SHA1_160 { hmac::<Sha1> } else { hmac::<Sha256> };
        mac(self.auth_key.expose(), parts)[..self.auth_length()].to_vec()
    }

    fn encrypt(&self, key: &Secret, message: &Message<'_>) -> Builder {
        let mut builder = Builder::new(message.header);
        let mut hidden = Vec::new();
        for avp in message.avps() {
            if may_be_encrypted(avp.standard_code()) {
                avp.write(&mut hidden);
            } else {
                builder = builder.avp(avp);
            }
        }
        self.apply_cipher(key, &message.header, &mut hidden);
        builder.optional(AvpCode::ENCRYPTION_ENCAP, Some(&hidden[..]).filter(|hidden| !hidden.is_empty()))
    }

    fn decrypt(&self, key: &Secret, message: &Message<'_>, hidden: &[u8]) -> Result<Vec<u8>, Malformed> {
        let mut hidden = hidden.to_vec();
        self.apply_cipher(key, &message.header, &mut hidden);
        let mut builder = Builder::new(message.header);
        for avp in message::avps(&hidden) {
            let avp = avp?;
            if !may_be_encrypted(avp.standard_code()) {
                return Err(Malformed::Occurrence(avp.code));
            }
            builder = builder.avp(avp);
        }
        let clear = message.avps().filter(|avp| avp.standard_code() != Some(AvpCode::ENCRYPTION_ENCAP));
        let plain = clear.fold(builder, Builder::avp).finish();
        Message::valid(&plain)?;
        Ok(plain)
    }

    fn apply_cipher(&self, key: &Secret, header: &Header, data: &mut [u8]) {
        let counter = first_counter_block(self.key_id, header);
        if let Ok(mut cipher) = ctr::Ctr32BE::<Aes128>::new_from_slices(key.expose(), &counter) {
            cipher.apply_keystream(data);
        }
    }
}

/// RFC 6786 §6.1: the AVPs marked X, and those it is silent about.
fn may_be_encrypted(code: Option<AvpCode>) -> bool {
    code.is_none_or(|code| {
        code.name().is_none()
            || [AvpCode::EAP_PAYLOAD, AvpCode::SESSION_LIFETIME, AvpCode::TERMINATION_CAUSE].contains(&code)
    })
}

/// RFC 6786 §4.1.
fn first_counter_block(key_id: u32, header: &Header) -> Vec<u8> {
    let nonce = [key_id, header.session.0, header.sequence].into_iter().flat_map(u32::to_be_bytes);
    [2].into_iter().chain(nonce).chain([0, 0, 1]).collect()
}

/// RFC 7296 §2.13.
fn prf_plus(prf: Prf, key: &Secret, seed: &[u8], length: usize) -> Secret {
    let prf = if prf == Prf::HMAC_SHA1 { hmac::<Sha1> } else { hmac::<Sha256> };
    let mut stream = Zeroizing::new(Vec::with_capacity(64));
    let mut block = Zeroizing::new(Vec::new());
    for round in 1..=u8::MAX {
        block = prf(key.expose(), &[&block, seed, &[round]]);
        stream.extend_from_slice(&block);
        if stream.len() >= length {
            break;
        }
    }
    Secret::new(&stream[..length])
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::pana::message::{MessageType, SessionId};

    #[test]
    fn the_counter_block_is_the_example_of_rfc_6786() {
        let header =
            Header { session: SessionId(0xaabb_ccdd), sequence: 0x1122_3344, ..Header::sessionless(MessageType::AUTH) };
        assert_eq!(hex::encode(first_counter_block(0x5566_7788, &header)), "0255667788aabbccdd11223344000001");
    }
}
