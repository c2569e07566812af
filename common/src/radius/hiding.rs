//! How the shared secret hides passwords and keys (RFC 2865 §5.2, RFC 2868 §3.5, RFC 2548 §2.4).
//!
//! A value is padded when it is put in a list, and masked in place when its packet is signed. So a proxy passes a value
//! on by unmasking it with one secret and masking it with the next.

use std::ops::Range;

use md5::{Digest, Md5};
use zeroize::Zeroizing;

use super::{Attribute, AttributeList, Attributes, Authenticator, Dictionary, Packet, SharedSecret};
use crate::secret::Secret;

const BLOCK: usize = 16;
const SALT: usize = 2;

/// The way in which an attribute is hidden.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Cipher {
    /// As User-Password: padded with zeros.
    Password,
    /// As Tunnel-Password: after a salt, with a byte that gives its length.
    Salted,
    /// As Ascend-Send-Secret: one block, whose mask hashes the authenticator before the secret.
    Ascend,
}

/// Where a hidden value is in a run of attributes. Any tag stands before it.
#[derive(Clone, Debug)]
pub(super) struct HiddenValue(Cipher, Range<usize>);

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Direction {
    /// With the first salt.
    Hide(u16),
    Reveal,
}

impl Cipher {
    /// Gives a value its padding, and the room for any salt. `None` if the value is too long.
    pub fn pad(self, value: &[u8]) -> Option<Zeroizing<Vec<u8>>> {
        let (header, most) = match self {
            Self::Password => (&[][..], 128),
            Self::Salted => (&[0, 0, value.len() as u8][..], 239),
            Self::Ascend => (&[][..], BLOCK),
        };
        let (mut padded, salt) = (Zeroizing::new([header, value].concat()), header.len().min(SALT));
        let length = salt + (padded.len() - salt).max(1).next_multiple_of(BLOCK);
        padded.resize(length, 0);
        (value.len() <= most).then_some(padded)
    }

    /// The value without its padding. `None` if it is malformed.
    pub fn unpad(self, padded: &[u8]) -> Option<&[u8]> {
        match (self, padded) {
            (Self::Salted, [_, _, length, rest @ ..]) if (rest.len() + 1) % BLOCK == 0 => rest.get(..(*length).into()),
            (Self::Password | Self::Ascend, [_, ..]) if padded.len().is_multiple_of(BLOCK) => {
                Some(&padded[..padded.iter().rposition(|byte| *byte != 0).map_or(0, |last| last + 1)])
            }
            _ => None,
        }
    }
}

impl<'a> Attributes<'a> {
    /// The User-Password of attributes that have been revealed.
    pub fn password(self) -> Option<&'a [u8]> {
        Cipher::Password.unpad(self.get(Attribute::USER_PASSWORD)?)
    }

    /// The values that the dictionary marks as hidden.
    pub(super) fn hidden_values(self, dictionary: &Dictionary) -> Vec<HiddenValue> {
        let mut found = Vec::new();
        for (kind, value) in self.filter(|(kind, _)| dictionary.may_hide(*kind)) {
            for item in dictionary.items(kind, value) {
                let Some((cipher, has_tag)) = item.definition.and_then(|known| Some((known.cipher?, known.has_tag)))
                else {
                    continue;
                };
                let start = item.data.as_ptr().addr() - self.0.as_ptr().addr();
                found.push(HiddenValue(cipher, start + usize::from(has_tag)..start + item.data.len()));
            }
        }
        found
    }
}

impl Packet<'_> {
    /// The attributes with their hidden values unmasked. `request` is the authenticator of the request that the packet
    /// answers, or `None` if the packet is a request. With another secret, those values are random bytes.
    pub fn revealed(
        &self,
        secret: &SharedSecret,
        request: Option<&Authenticator>,
        dictionary: &Dictionary,
    ) -> AttributeList {
        let own = if self.code.has_random_authenticator() { self.authenticator } else { &[0; 16] };
        let (mut bytes, hidden) = (self.attributes.0.to_vec(), self.attributes.hidden_values(dictionary));
        mask_all(&mut bytes, &hidden, secret, request.unwrap_or(own), Direction::Reveal);
        bytes.into()
    }

    /// The User-Password of a request.
    pub fn password(&self, secret: &SharedSecret) -> Option<Secret> {
        self.revealed(secret, None, Dictionary::standard()).iter().password().map(Secret::new)
    }
}

pub(super) fn mask_all(
    attributes: &mut [u8],
    values: &[HiddenValue],
    secret: &SharedSecret,
    request: &Authenticator,
    direction: Direction,
) {
    for (count, HiddenValue(cipher, range)) in (0_u16..).zip(values) {
        let Some(value) = attributes.get_mut(range.clone()) else { continue };
        let keyed = Md5::new().chain_update(secret.bytes());
        match (cipher, value.split_first_chunk_mut::<SALT>()) {
            (Cipher::Salted, Some((salt, text))) => {
                // RFC 2868 §3.5: each salt has its top bit set, and is unique in its packet.
                if let Direction::Hide(first) = direction {
                    *salt = (0x8000 | first.wrapping_add(count)).to_be_bytes();
                }
                mask(text, keyed.clone().chain_update(request).chain_update(&salt), &keyed, direction);
                // A salt that has served must not make two lists differ.
                if direction == Direction::Reveal {
                    *salt = [0; SALT];
                }
            }
            (Cipher::Salted, None) => {}
            (Cipher::Password, _) => mask(value, keyed.clone().chain_update(request), &keyed, direction),
            (Cipher::Ascend, _) => {
                mask(value, Md5::new().chain_update(request).chain_update(secret.bytes()), &keyed, direction);
            }
        }
    }
}

/// `first` gives the mask of the first block. Each later mask is the hash of the secret and the hidden block before.
fn mask(text: &mut [u8], first: Md5, keyed: &Md5, direction: Direction) {
    let mut next = first;
    for block in text.as_chunks_mut::<BLOCK>().0 {
        let (pad, before) = (next.finalize(), Zeroizing::new(*block));
        block.iter_mut().zip(pad).for_each(|(byte, pad)| *byte ^= pad);
        next = keyed.clone().chain_update(if direction == Direction::Reveal { &*before } else { &*block });
    }
}
