//! Microsoft's attributes (RFC 2548), which carry MS-CHAPv2 and the keys of every EAP method.

use zeroize::Zeroizing;

use super::{Attribute, AttributeList, Attributes, Cipher};
use crate::refusal::{Reason, Refusal};
use crate::secret::Secret;

pub const VENDOR: u32 = 311;
pub const CHAP_RESPONSE: Attribute = Attribute(1);
pub const CHAP_ERROR: Attribute = Attribute(2);
pub const ENCRYPTION_POLICY: Attribute = Attribute(7);
pub const ENCRYPTION_TYPES: Attribute = Attribute(8);
pub const CHAP_CHALLENGE: Attribute = Attribute(11);
pub const CHAP2_RESPONSE: Attribute = Attribute(25);
pub const CHAP2_SUCCESS: Attribute = Attribute(26);
/// MS-MPPE-Recv-Key and MS-MPPE-Send-Key. Of an MSK they hold the bytes 0 to 31 and 32 to 63 (RFC 4072 §6).
pub const KEYS: [Attribute; 2] = [Attribute(17), Attribute(16)];

const HALF_OF_MSK: usize = 32;

impl AttributeList {
    /// Adds the two halves of a key. Of an MSK only the first 64 bytes count.
    pub fn push_keys(&mut self, key: &Secret) {
        let half = (key.expose().len() / 2).clamp(1, HALF_OF_MSK);
        for (kind, part) in KEYS.into_iter().zip(key.expose().chunks(half)) {
            Cipher::Salted.pad(part).iter().for_each(|padded| self.push_of_vendor(VENDOR, kind, padded));
        }
    }
}

impl<'a> Attributes<'a> {
    pub fn microsoft(self, wanted: Attribute) -> Option<&'a [u8]> {
        self.of_vendor(VENDOR).find(|(kind, _)| *kind == wanted).map(|(_, value)| value)
    }

    /// The MSK in attributes that have been revealed, if there is one.
    pub fn msk(self) -> Result<Option<Secret>, Refusal> {
        self.keys(HALF_OF_MSK)
    }

    /// The two keys together, if there are any. Each must have `length` bytes.
    pub fn keys(self, length: usize) -> Result<Option<Secret>, Refusal> {
        let found = KEYS.map(|kind| self.microsoft(kind));
        match found.map(|padded| Cipher::Salted.unpad(padded?).filter(|key| key.len() == length)) {
            [Some(first), Some(second)] => Ok(Some(Secret::new(&Zeroizing::new([first, second].concat())))),
            _ if found == [None; 2] => Ok(None),
            _ => {
                Err(Reason::InvalidMessage
                    .because(format!("the server's MS-MPPE keys are not two of {length} bytes each")))
            }
        }
    }
}

/// Whether a path is that of one of the two keys.
pub fn is_key(path: &[u32]) -> bool {
    matches!(path, [26, VENDOR, 16 | 17])
}
