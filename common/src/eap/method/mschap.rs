//! The arithmetic of MS-CHAP (RFC 2433) and MS-CHAPv2 (RFC 2759), and the keys of the latter (RFC 3079 §3).

use des::Des;
use des::cipher::{BlockCipherEncrypt, KeyInit};
use md4::Md4;
use sha1::{Digest, Sha1};
use subtle::ConstantTimeEq;
use zeroize::Zeroizing;

use crate::refusal::{Reason, Refusal};
use crate::secret::Secret;

/// RFC 2759 §6: ERROR_AUTHENTICATION_FAILURE, and no second try.
pub const FAILURE: &str = "E=691 R=0 C=00000000000000000000000000000000 V=3 M=Authentication failed";

/// The MD4 digest of a password in UTF-16, as Windows holds it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct NtHash(Secret);

impl NtHash {
    /// The hash of a password in UTF-8.
    pub fn of(password: &[u8]) -> Self {
        let text = Zeroizing::new(String::from_utf8_lossy(password).into_owned());
        let hash = text.encode_utf16().fold(Md4::new(), |hash, unit| hash.chain_update(unit.to_le_bytes()));
        Self(Secret::new(&*Zeroizing::new(<[u8; 16]>::from(hash.finalize()))))
    }

    /// Takes 32 hex digits, with or without 0x or {NT} before them.
    pub fn parse(text: &str) -> Option<Self> {
        let (prefix, digits) = text.split_at_checked(text.len().checked_sub(32)?)?;
        ["", "0x", "{nt}", "{nthash}"].iter().find(|known| known.eq_ignore_ascii_case(prefix))?;
        Some(Self(Secret::new(&Zeroizing::new(hex::decode(digits).ok()?))))
    }
}

/// One run of MS-CHAPv2, as both ends compute it.
pub struct Exchange {
    challenge: [u8; 8],
    hash_of_hash: Zeroizing<[u8; 16]>,
    pub response: [u8; 24],
}

impl Exchange {
    pub fn new(hash: &NtHash, name: &[u8], server_challenge: &[u8], peer_challenge: &[u8]) -> Self {
        // §8.2: a Windows domain before the name is left out.
        let user = name.splitn(2, |byte| *byte == b'\\').last().unwrap_or(name);
        let challenge = first(&sha1(&[peer_challenge, server_challenge, user]));
        let hash_of_hash = Zeroizing::new(Md4::digest(hash.0.expose()).into());
        Self { challenge, hash_of_hash, response: response(hash, challenge) }
    }

    /// The server's proof that it knows the password too (§8.7).
    pub fn proof(&self) -> String {
        let digest = sha1(&[&*self.hash_of_hash, &self.response, b"Magic server to client signing constant"]);
        let digest = sha1(&[&digest, &self.challenge, b"Pad to make it do more than one iteration"]);
        format!("S={}", hex::encode_upper(digest))
    }

    /// Takes the text of a Success packet (§5).
    pub fn check_proof(&self, message: &[u8]) -> Result<(), Refusal> {
        let proof = self.proof();
        let given = message.get(..proof.len()).unwrap_or_default().to_ascii_uppercase();
        let fault = "the server's MS-CHAPv2 proof is wrong: it does not know our password";
        bool::from(given.ct_eq(proof.as_bytes())).then_some(()).ok_or_else(|| Reason::WrongPassword.because(fault))
    }

    /// The peer's sending key, then its receiving key.
    pub fn key(&self) -> Secret {
        let master = Zeroizing::new(sha1(&[&*self.hash_of_hash, &self.response, b"This is the MPPE Master Key"]));
        let half = |words: &[u8]| first::<16>(&sha1(&[&master[..16], &[0; 40], words, &[0xf2; 40]]));
        let halves = Zeroizing::new([
            half(b"On the client side, this is the send key; on the server side, it is the receive key."),
            half(b"On the client side, this is the receive key; on the server side, it is the send key."),
        ]);
        Secret::new(halves.as_flattened())
    }
}

/// What the text of a Failure packet means to the peer.
pub fn failure(message: &[u8]) -> Refusal {
    let text = String::from_utf8_lossy(message);
    let code = text.split(' ').find_map(|word| word.strip_prefix("E=")).unwrap_or("without a code");
    let meaning = match code {
        "691" => ", so the password or the name is wrong",
        "646" => ": not at this hour",
        "647" => ": the account is disabled",
        "648" => ": the password has expired",
        _ => "",
    };
    Reason::AuthenticationRejected.because(format!("the server answered MS-CHAPv2 with error {code}{meaning}"))
}

/// The NT-Response to a challenge, in both versions.
pub(super) fn response(hash: &NtHash, challenge: [u8; 8]) -> [u8; 24] {
    let mut keys = Zeroizing::new([0; 21]);
    keys[..16].copy_from_slice(hash.0.expose());
    let mut response = [0; 24];
    for (key, place) in keys.chunks_exact(7).zip(response.chunks_exact_mut(8)) {
        // DES takes seven bits from each of eight bytes.
        let bits = key.iter().fold(0, |bits, byte| bits << 8 | u64::from(*byte));
        let key: [u8; 8] = std::array::from_fn(|index| ((bits >> (49 - 7 * index)) << 1) as u8);
        let mut block = challenge.into();
        Des::new(&key.into()).encrypt_block(&mut block);
        place.copy_from_slice(&block);
    }
    response
}

fn sha1(parts: &[&[u8]]) -> [u8; 20] {
    parts.iter().fold(Sha1::new(), Sha1::chain_update).finalize().into()
}

fn first<const N: usize>(digest: &[u8; 20]) -> [u8; N] {
    std::array::from_fn(|index| digest[index])
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ms_chap_v2_gives_the_examples_of_rfc_2759_and_rfc_3079() {
        let [server, peer] = ["5B5D7C7D7B3F2F3E3C2C602132262628", "21402324255E262A28295F2B3A337C7E"].map(hex::decode);
        let (server, peer) = (server.unwrap(), peer.unwrap());
        for name in ["User", "BIGCO\\User"] {
            let exchange = Exchange::new(&NtHash::of(b"clientPass"), name.as_bytes(), &server, &peer);
            assert_eq!(hex::encode_upper(exchange.response), "82309ECD8D708B5EA08FAA3981CD83544233114A3D85D6DF");
            assert_eq!(exchange.check_proof(b"S=407A5589115FD0D6209F510FE9C04566932CDA56 M=Welcome"), Ok(()));
            assert!(exchange.check_proof(b"S=407A5589115FD0D6209F510FE9C04566932CDA57").is_err());
            assert!(exchange.check_proof(b"").is_err());
            assert_eq!(hex::encode_upper(&exchange.key().expose()[16..]), "8B7CDC149B993A1BA118CB153F56DCCB");
        }
    }

    #[test]
    fn ms_chap_gives_the_example_of_rfc_2433() {
        let found = response(&NtHash::of(b"MyPw"), [0x10, 0x2d, 0xb5, 0xdf, 0x08, 0x5d, 0x30, 0x41]);
        assert_eq!(hex::encode_upper(found), "4E9D3C8F9CFD385D5BF4D3246791956CA4C351AB409A3D61");
    }

    /// The digest is that of `iconv -t UTF-16LE | openssl md4`.
    #[test]
    fn a_password_beyond_the_basic_plane_is_hashed_with_surrogates() {
        assert_eq!(hex::encode(NtHash::of("pä密🔑".as_bytes()).0.expose()), "170802d76a80a68d9312af5ed03cfed3");
    }
}
