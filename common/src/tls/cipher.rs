//! Decrypts the records of one direction (RFC 5246 §6.2.3, RFC 5288, RFC 7905, RFC 8446 §5.2).

use aws_lc_rs::aead::{self, Aad, LessSafeKey, Nonce, UnboundKey};
use aws_lc_rs::cipher::{self, DecryptingKey, DecryptionContext, UnboundCipherKey};
use aws_lc_rs::{hkdf, hmac, tls_prf};
use zeroize::Zeroizing;

use super::{Record, ServerHello, Side, suite_name};

const TAG: usize = 16;
const BLOCK: usize = 16;

pub(super) struct Decryptor {
    mode: Mode,
    sequence: u64,
}

enum Mode {
    Tls13(LessSafeKey, Vec<u8>),
    /// With an IV of 4 bytes, each record begins with the rest of its nonce.
    Tls12Aead(LessSafeKey, Vec<u8>),
    Tls12Cbc {
        key: Box<DecryptingKey>,
        mac: Box<hmac::Key>,
        encrypts_then_macs: bool,
    },
}

/// What the name of a cipher suite says about its algorithms.
struct Suite {
    aead: Option<&'static aead::Algorithm>,
    key_length: usize,
    hash: hmac::Algorithm,
}

impl Suite {
    fn of(id: u16) -> Option<Self> {
        let name = suite_name(id);
        let (aead, key_length) = match () {
            () if name.contains("AES_128_GCM") => (Some(&aead::AES_128_GCM), 16),
            () if name.contains("AES_256_GCM") => (Some(&aead::AES_256_GCM), 32),
            () if name.contains("CHACHA20") => (Some(&aead::CHACHA20_POLY1305), 32),
            () if name.contains("AES_128_CBC") => (None, 16),
            () if name.contains("AES_256_CBC") => (None, 32),
            () => return None,
        };
        let hash = match name.rsplit('_').next()? {
            "SHA384" => hmac::HMAC_SHA384,
            "SHA256" => hmac::HMAC_SHA256,
            _ => hmac::HMAC_SHA1_FOR_LEGACY_USE_ONLY,
        };
        Some(Self { aead, key_length, hash })
    }

    fn aead_key(&self, key: &[u8]) -> Option<LessSafeKey> {
        UnboundKey::new(self.aead?, key).ok().map(LessSafeKey::new)
    }
}

/// The length of an output of HKDF.
struct Length(usize);

impl hkdf::KeyType for Length {
    fn len(&self) -> usize {
        self.0
    }
}

impl Decryptor {
    /// RFC 8446 §7.3.
    pub fn tls13(suite: u16, traffic_secret: &[u8]) -> Option<Self> {
        let suite = Suite::of(suite)?;
        let algorithm = if suite.hash == hmac::HMAC_SHA384 { hkdf::HKDF_SHA384 } else { hkdf::HKDF_SHA256 };
        // The library panics at a secret that is longer than any hash.
        let secret = hkdf::Prk::new_less_safe(algorithm, Some(traffic_secret).filter(|secret| secret.len() <= 48)?);
        let expand = |label: &[u8], length: usize| {
            let (info, mut output) =
                ([&[0, length as u8, label.len() as u8], label, &[0]], Zeroizing::new(vec![0; length]));
            secret.expand(&info, Length(length)).ok()?.fill(&mut output).ok().map(|()| output)
        };
        let (key, iv) = (expand(b"tls13 key", suite.key_length)?, expand(b"tls13 iv", aead::NONCE_LEN)?);
        Some(Self { mode: Mode::Tls13(suite.aead_key(&key)?, iv.to_vec()), sequence: 0 })
    }

    /// RFC 5246 §6.3.
    pub fn tls12(hello: &ServerHello, client_random: &[u8], master_secret: &[u8], side: Side) -> Option<Self> {
        let suite = Suite::of(hello.suite)?;
        let (mac_length, iv_length) = match suite.aead {
            Some(algorithm) => (0, if algorithm == &aead::CHACHA20_POLY1305 { aead::NONCE_LEN } else { 4 }),
            None => (suite.hash.digest_algorithm().output_len, 0),
        };
        let prf = if suite.hash == hmac::HMAC_SHA384 { &tls_prf::P_SHA384 } else { &tls_prf::P_SHA256 };
        let (seed, length) =
            ([&hello.random[..], client_random].concat(), 2 * (mac_length + suite.key_length + iv_length));
        let block = tls_prf::Secret::new(prf, master_secret).ok()?.derive(b"key expansion", &seed, length).ok()?;
        let mut rest = block.as_ref();
        // The key block has each part for the client, and then for the server.
        let mut part = |length: usize| rest.split_off(..2 * length)?.get(side as usize * length..)?.get(..length);
        let (mac, key, iv) = (part(mac_length)?, part(suite.key_length)?, part(iv_length)?);
        let mode = if suite.aead.is_some() {
            Mode::Tls12Aead(suite.aead_key(key)?, iv.to_vec())
        } else {
            let algorithm = if key.len() == 16 { &cipher::AES_128 } else { &cipher::AES_256 };
            let key = Box::new(DecryptingKey::cbc(UnboundCipherKey::new(algorithm, key).ok()?).ok()?);
            Mode::Tls12Cbc {
                key,
                mac: Box::new(hmac::Key::new(suite.hash, mac)),
                encrypts_then_macs: hello.encrypts_then_macs,
            }
        };
        Some(Self { mode, sequence: 0 })
    }

    /// Returns the content type and the plaintext of the next record, or `None` if the record does not verify.
    pub fn open(&mut self, Record { header, body }: &Record<'_>) -> Option<(u8, Zeroizing<Vec<u8>>)> {
        let sequence = self.sequence.to_be_bytes();
        self.sequence += 1;
        let additional_data = |length: usize| [&sequence[..], &header[..3], &(length as u16).to_be_bytes()].concat();
        let masked =
            |iv: &[u8]| Vec::from_iter(iv.iter().zip([0; 4].iter().chain(&sequence)).map(|(iv, count)| iv ^ count));
        let open = |key: &LessSafeKey, nonce: &[u8], additional_data: &[u8], sealed: &[u8]| {
            let (nonce, mut text) = (Nonce::try_assume_unique_for_key(nonce).ok()?, Zeroizing::new(sealed.to_vec()));
            let length = key.open_in_place(nonce, Aad::from(additional_data), &mut text).ok()?.len();
            text.truncate(length);
            Some(text)
        };
        let text = match &self.mode {
            Mode::Tls13(key, iv) => {
                let mut text = open(key, &masked(iv), header, body)?;
                let kind = std::iter::from_fn(|| text.pop()).find(|byte| *byte != 0)?;
                return Some((kind, text));
            }
            Mode::Tls12Aead(key, iv) => {
                let (explicit, sealed) = body.split_at_checked(aead::NONCE_LEN - iv.len())?;
                let nonce = if explicit.is_empty() { masked(iv) } else { [iv, explicit].concat() };
                open(key, &nonce, &additional_data(sealed.len().checked_sub(TAG)?), sealed)?
            }
            Mode::Tls12Cbc { key, mac, encrypts_then_macs } => {
                // Returns the length of the data before the MAC, if the MAC is right.
                let verify = |signed: &[u8]| {
                    let (data, tag) =
                        signed.split_at(signed.len().checked_sub(mac.algorithm().digest_algorithm().output_len)?);
                    hmac::verify(mac, &[&additional_data(data.len()), data].concat(), tag).ok().map(|()| data.len())
                };
                let (iv, sealed) = body
                    .get(..if *encrypts_then_macs { verify(body)? } else { body.len() })?
                    .split_first_chunk::<BLOCK>()?;
                let mut text = Zeroizing::new(sealed.to_vec());
                key.decrypt(&mut text, DecryptionContext::Iv128(iv.into())).ok()?;
                let unpadded = text.len().checked_sub(usize::from(*text.last()?) + 1)?;
                let length = if *encrypts_then_macs { unpadded } else { verify(&text[..unpadded])? };
                text.truncate(length);
                text
            }
        };
        Some((header[0], text))
    }
}
