//! What the shared secret hides: a password, and the MSK as MS-MPPE-Recv-Key, its bytes 0 to 31, and MS-MPPE-Send-Key,
//! 32 to 63 (RFC 2548 §2.4, RFC 4072 §6).

use md5::{Digest, Md5};
use zeroize::Zeroizing;

use super::{Attribute, Attributes, Authenticator, Builder, Packet, SharedSecret};
use crate::refusal::{Reason, Refusal};
use crate::secret::Secret;

const MICROSOFT: [u8; 4] = 311_u32.to_be_bytes();
/// MS-MPPE-Recv-Key and MS-MPPE-Send-Key.
const HALVES: [u8; 2] = [17, 16];
const HALF: usize = 32;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Direction {
    Hide,
    Reveal,
}

impl Builder {
    /// RFC 2865 §5.2, for the request that has this authenticator.
    pub fn password(self, password: &[u8], secret: &SharedSecret, authenticator: &Authenticator) -> Self {
        let mut text = Zeroizing::new(password.to_vec());
        text.resize(password.len().max(1).next_multiple_of(16), 0);
        mask(&mut text, secret, authenticator, &[], Direction::Hide);
        self.bytes(Attribute::USER_PASSWORD, &*text)
    }

    /// RFC 2865 §5.3. The challenge is the request's CHAP-Challenge, or else its authenticator.
    pub fn chap_password(self, id: u8, password: &[u8], challenge: &[u8]) -> Self {
        let response = Md5::new().chain_update([id]).chain_update(password).chain_update(challenge).finalize();
        self.bytes(Attribute::CHAP_PASSWORD, [&[id][..], &response].concat())
    }

    /// For the answer to the request that has this authenticator. `salt` is random.
    pub fn msk(self, msk: &Secret, secret: &SharedSecret, request: &Authenticator, salt: u16) -> Self {
        HALVES.iter().zip(msk.expose().chunks(HALF)).fold(self, |packet, (kind, half)| {
            // Each salt has its top bit set, and differs from the other.
            let salt = (0x8000 | salt << 1 | u16::from(kind & 1)).to_be_bytes();
            let mut text = Zeroizing::new([0; HALF + 16]);
            text[0] = half.len() as u8;
            text[1..=half.len()].copy_from_slice(half);
            mask(&mut *text, secret, request, &salt, Direction::Hide);
            packet.bytes(
                Attribute::VENDOR_SPECIFIC,
                [&MICROSOFT[..], &[*kind, text.len() as u8 + 4], &salt, &*text].concat(),
            )
        })
    }
}

impl Packet<'_> {
    /// The User-Password of a request, without its padding. With another secret, the result is random bytes.
    pub fn password(&self, secret: &SharedSecret) -> Option<Secret> {
        let mut text =
            Zeroizing::new(self.attributes.get(Attribute::USER_PASSWORD).filter(|text| text.len() % 16 == 0)?.to_vec());
        mask(&mut text, secret, self.authenticator, &[], Direction::Reveal);
        Some(Secret::new(&text[..text.iter().rposition(|byte| *byte != 0).map_or(0, |last| last + 1)]))
    }
}

impl<'a> Attributes<'a> {
    /// Microsoft's attributes, of which one Vendor-Specific may hold several.
    pub fn microsoft(self) -> impl Iterator<Item = (Attribute, &'a [u8])> {
        self.values(Attribute::VENDOR_SPECIFIC).filter_map(|value| value.strip_prefix(&MICROSOFT)).flat_map(Attributes)
    }

    /// The key in the answer to the request that has this authenticator, if there is one.
    pub fn msk(self, secret: &SharedSecret, request: &Authenticator) -> Result<Option<Secret>, Refusal> {
        let found = HALVES.map(|wanted| self.microsoft().find(|(kind, _)| kind.0 == wanted).map(|(_, value)| value));
        let reveal = |value: Option<&[u8]>| {
            let (salt, text) = value?.split_first_chunk::<2>().filter(|(_, text)| text.len() % 16 == 0)?;
            let mut text = Zeroizing::new(text.to_vec());
            mask(&mut text, secret, request, salt, Direction::Reveal);
            text.split_first().filter(|(length, _)| usize::from(**length) == HALF)?.1.get(..HALF).map(Secret::new)
        };
        match found.map(reveal) {
            [Some(first), Some(second)] => {
                Ok(Some(Secret::new(&Zeroizing::new([first.expose(), second.expose()].concat()))))
            }
            _ if found == [None; 2] => Ok(None),
            _ => Err(Reason::InvalidMessage.because("the server's MS-MPPE keys are not two of 32 bytes each")),
        }
    }
}

fn mask(text: &mut [u8], secret: &SharedSecret, request: &Authenticator, salt: &[u8], direction: Direction) {
    let keyed = Md5::new().chain_update(secret.bytes());
    let mut next = keyed.clone().chain_update(request).chain_update(salt);
    for block in text.as_chunks_mut::<16>().0 {
        let (pad, before) = (next.finalize(), Zeroizing::new(*block));
        block.iter_mut().zip(pad).for_each(|(byte, pad)| *byte ^= pad);
        next = keyed.clone().chain_update(if direction == Direction::Hide { &*block } else { &*before });
    }
}
