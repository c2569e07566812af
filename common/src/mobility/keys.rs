//! The authenticators of RFC 4285, and the keys that come from a node's key with its AAA server.

use std::net::Ipv6Addr;

use sha1::{Digest, Sha1};
use sha2::Sha256;
use subtle::ConstantTimeEq;

use crate::secret::{Secret, hmac};

/// HMAC_SHA1_SPI of RFC 4285 §8.
pub const AAA_SPI: u32 = 3;
/// The lowest unreserved SPI. A binding has one key at a time, so one SPI is enough.
pub const HOME_SPI: u32 = 256;
const SHORT: usize = 12;

/// What a Binding Update or its answer is authenticated with.
#[derive(Clone, Copy, Debug)]
pub enum Signer<'a> {
    /// The MN-HA key, and its SPI.
    HomeAgent(&'a Secret, u32),
    Server(&'a Secret),
}

impl Signer<'_> {
    pub(super) fn length(self) -> usize {
        if matches!(self, Self::Server(_)) { Sha1::output_size() } else { SHORT }
    }

    /// `data` is the Mobility Data of §5.1.
    pub(super) fn sign(self, data: &[u8]) -> Vec<u8> {
        match self {
            Self::HomeAgent(key, _) => hmac::<Sha1>(key.expose(), &[data])[..SHORT].to_vec(),
            Self::Server(key) => hmac::<Sha1>(key.expose(), &[&digest(data)]).to_vec(),
        }
    }
}

/// The MAC_Mobility Data of §5.2.
pub fn digest(data: &[u8]) -> Vec<u8> {
    Sha1::digest(data).to_vec()
}

/// Verifies an MN-AAA authenticator. Some nodes truncate it to 96 bits, as is required for the MN-HA authenticator.
pub fn is_genuine(key: &Secret, digest: &[u8], authenticator: &[u8]) -> bool {
    let whole = hmac::<Sha1>(key.expose(), &[digest]);
    (whole.ct_eq(authenticator) | whole[..SHORT].ct_eq(authenticator)).into()
}

/// The MN-HA key, which RFC 5778 §4.2 leaves to each deployment. The digest covers the timestamp, so each is new.
pub fn home_key(key: &Secret, home_agent: Ipv6Addr, digest: &[u8]) -> Secret {
    derive(key, "mn-ha@panalab", &[&home_agent.octets(), digest], 16)
}

/// The SK of RFC 6738 §4.1.
pub fn ike_key(key: &Secret, [initiator, responder]: [&[u8]; 2], identity: &[u8]) -> Secret {
    derive(key, "sk4ikev2@ietf.org", &[initiator, responder, identity], 32)
}

/// RFC 5295 §3.1.2, for at most one block.
fn derive(key: &Secret, label: &str, data: &[&[u8]], length: u8) -> Secret {
    let end = [0, length, 1];
    let block = hmac::<Sha256>(key.expose(), &[&[label.as_bytes(), &[0]], data, &[&end]].concat());
    Secret::new(&block[..length.into()])
}
