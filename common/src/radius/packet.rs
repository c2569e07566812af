//! The packet (RFC 2865 §3), and the two hashes that protect it (RFC 3579 §3.2, RFC 5176 §2.3 and §3.4).

use std::fmt;
use std::sync::Arc;

use hmac::{Hmac, KeyInit, Mac};
use md5::{Digest, Md5};
use subtle::ConstantTimeEq;
use zeroize::Zeroizing;

use super::hiding::{Direction, HiddenValue, mask_all};
use super::{Attribute, Attributes, Dictionary, Discard, MAX_VALUE};
use crate::refusal::{Reason, Refusal};
use crate::secret::Secret;

/// The longest packet.
pub const MAX_PACKET: usize = 4096;
pub(super) const HEADER: usize = 20;
const AUTHENTICATOR: std::ops::Range<usize> = 4..HEADER;
/// Where the Message-Authenticator's value lies in our own packets. It comes first, against forged prefixes.
const SIGNATURE: std::ops::Range<usize> = HEADER + 2..HEADER + 18;

pub type Authenticator = [u8; 16];

registry! {
    /// The kind of a packet.
    Code(u8) {
        ACCESS_REQUEST = 1 "Access-Request",
        ACCESS_ACCEPT = 2 "Access-Accept",
        ACCESS_REJECT = 3 "Access-Reject",
        ACCOUNTING_REQUEST = 4 "Accounting-Request",
        ACCOUNTING_RESPONSE = 5 "Accounting-Response",
        ACCESS_CHALLENGE = 11 "Access-Challenge",
        STATUS_SERVER = 12 "Status-Server",
        DISCONNECT_REQUEST = 40 "Disconnect-Request",
        DISCONNECT_ACK = 41 "Disconnect-ACK",
        DISCONNECT_NAK = 42 "Disconnect-NAK",
        COA_REQUEST = 43 "CoA-Request",
        COA_ACK = 44 "CoA-ACK",
        COA_NAK = 45 "CoA-NAK",
    }
}

impl Code {
    pub fn answers(self, request: Self) -> bool {
        matches!((request.0, self.0), (1, 2 | 3 | 11) | (4, 5) | (12, 2 | 5) | (40, 41 | 42) | (43, 44 | 45))
    }

    pub fn is_request(self) -> bool {
        matches!(self.0, 1 | 4 | 12 | 40 | 43)
    }

    /// Whether it is a Disconnect-Request or a CoA-Request.
    pub fn is_order(self) -> bool {
        matches!(self, Self::DISCONNECT_REQUEST | Self::COA_REQUEST)
    }

    /// Such a request's authenticator is random. That of any other is a hash.
    pub fn has_random_authenticator(self) -> bool {
        matches!(self, Self::ACCESS_REQUEST | Self::STATUS_SERVER)
    }

    /// Without a Message-Authenticator these can be forged, by a collision of MD5 (CVE-2024-3596) or outright.
    fn needs_signature(self) -> bool {
        matches!(self.0, 1..=3 | 11 | 12)
    }
}

/// What a client and a server share.
#[derive(Clone)]
pub struct SharedSecret(Arc<(Secret, Hmac<Md5>)>);

impl PartialEq for SharedSecret {
    fn eq(&self, other: &Self) -> bool {
        self.0.0 == other.0.0
    }
}

impl SharedSecret {
    pub fn new(secret: Secret) -> Self {
        let keyed = Hmac::new_from_slice(secret.expose()).expect("HMAC takes a key of any length");
        Self(Arc::new((secret, keyed)))
    }

    /// HMAC-MD5 with the secret as its key.
    pub(super) fn digest(&self, parts: &[&[u8]]) -> [u8; 16] {
        parts.iter().fold(self.0.1.clone(), |keyed, part| keyed.chain_update(part)).finalize().into_bytes().into()
    }

    pub(super) fn bytes(&self) -> &[u8] {
        self.0.0.expose()
    }

    fn sign(&self, parts: &[&[u8]]) -> [u8; 16] {
        parts.iter().fold(self.0.1.clone(), Mac::chain_update).finalize().into_bytes().into()
    }

    fn hash(&self, parts: &[&[u8]]) -> Authenticator {
        parts.iter().fold(Md5::new(), Digest::chain_update).chain_update(self.bytes()).finalize().into()
    }
}

impl fmt::Debug for SharedSecret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("SharedSecret(..)")
    }
}

/// The length of the packet at the start of a stream. `None` until its Length field has come.
pub fn packet_length(stream: &[u8]) -> Result<Option<usize>, Discard> {
    match stream.first_chunk().map(|[_, _, high, low]| usize::from(u16::from_be_bytes([*high, *low]))) {
        Some(length) if !(HEADER..=MAX_PACKET).contains(&length) => Err(Discard::Length),
        length => Ok(length),
    }
}

/// The bytes of a packet with these attributes. Nothing is signed or hidden.
pub fn assemble(code: Code, id: u8, authenticator: &Authenticator, attributes: &[u8]) -> Vec<u8> {
    let [.., high, low] = (HEADER + attributes.len()).to_be_bytes();
    [&[code.0, id, high, low][..], authenticator, attributes].concat()
}

/// Hides the passwords and keys of a packet that has been revealed and changed, and signs it again. The packet may be
/// malformed. `request` is the authenticator of the request that it answers, or `None` if it is a request.
pub fn sign_again(packet: &mut [u8], request: Option<&Authenticator>, secret: &SharedSecret, dictionary: &Dictionary) {
    let Some((header, attributes)) = packet.split_first_chunk_mut::<HEADER>() else { return };
    let is_random = request.is_none() && Code(header[0]).has_random_authenticator();
    if !is_random {
        header[AUTHENTICATOR].copy_from_slice(request.unwrap_or(&[0; 16]));
    }
    let authenticator = header[AUTHENTICATOR].try_into().unwrap_or_default();
    let [high, low, ..] = secret.sign(&[header, attributes]);
    let hidden = Attributes(attributes).hidden_values(dictionary);
    mask_all(attributes, &hidden, secret, &authenticator, Direction::Hide(u16::from_be_bytes([high, low])));
    let mut rest = Attributes(attributes);
    if rest.any(|(kind, value)| kind == Attribute::MESSAGE_AUTHENTICATOR && value.len() == SIGNATURE.len()) {
        let end = attributes.len() - rest.0.len();
        attributes[end - SIGNATURE.len()..end].fill(0);
        let signature = secret.sign(&[header, attributes]);
        attributes[end - SIGNATURE.len()..end].copy_from_slice(&signature);
    }
    if !is_random {
        let hash = secret.hash(&[header, attributes]);
        header[AUTHENTICATOR].copy_from_slice(&hash);
    }
}

/// A packet whose attributes are whole, borrowing its bytes.
#[derive(Clone, Copy, Debug)]
pub struct Packet<'a> {
    pub code: Code,
    pub id: u8,
    pub authenticator: &'a Authenticator,
    pub attributes: Attributes<'a>,
    start: &'a [u8; 4],
}

impl<'a> Packet<'a> {
    /// Bytes beyond the Length field are padding.
    pub fn parse(bytes: &'a [u8]) -> Result<Self, Discard> {
        let split = || {
            let (start, rest) = bytes.split_first_chunk::<4>()?;
            let length =
                Some(usize::from(u16::from_be_bytes([start[2], start[3]]))).filter(|length| *length <= MAX_PACKET)?;
            Some((start, rest.get(..length.checked_sub(4)?)?.split_first_chunk()?))
        };
        let (start, (authenticator, attributes)) = split().ok_or(Discard::Length)?;
        let mut rest = Attributes(attributes);
        rest.by_ref().for_each(drop);
        if !rest.0.is_empty() {
            return Err(Discard::Attribute);
        }
        Ok(Self { code: Code(start[0]), id: start[1], authenticator, attributes: Attributes(attributes), start })
    }

    pub fn verify_request(&self, secret: &SharedSecret) -> Result<(), Discard> {
        if self.code.has_random_authenticator() {
            return self.verify_signature(secret, self.authenticator);
        }
        self.verify_answer(secret, &[0; 16])
    }

    /// `request` is the authenticator of the request that it answers.
    pub fn verify_answer(&self, secret: &SharedSecret, request: &Authenticator) -> Result<(), Discard> {
        if !self.has_authenticator_for(secret, request) {
            return Err(Discard::Forged);
        }
        self.verify_signature(secret, request)
    }

    /// The first half of [`Self::verify_answer`], for a test that must tell the two apart.
    pub fn has_authenticator_for(&self, secret: &SharedSecret, request: &Authenticator) -> bool {
        secret.hash(&[self.start, request, self.attributes.0]).ct_eq(self.authenticator).into()
    }

    /// Lets a packet without EAP lack its Message-Authenticator, if the waiver is given. `verified` is the result of
    /// one of the two checks above.
    pub(super) fn waive_signature(&self, verified: Result<(), Discard>, is_waived: bool) -> Result<(), Discard> {
        let may_lack = is_waived && self.code != Code::STATUS_SERVER && !self.attributes.has(Attribute::EAP_MESSAGE);
        if verified == Err(Discard::Unsigned) && may_lack { Ok(()) } else { verified }
    }

    /// Checks only the Message-Authenticator.
    pub fn verify_signature(&self, secret: &SharedSecret, authenticator: &Authenticator) -> Result<(), Discard> {
        let (all, mut rest) = (self.attributes.0, self.attributes);
        let Some((_, given)) = rest.find(|(kind, _)| *kind == Attribute::MESSAGE_AUTHENTICATOR) else {
            return if self.code.needs_signature() { Err(Discard::Unsigned) } else { Ok(()) };
        };
        let before = &all[..all.len() - rest.0.len() - given.len()];
        let right = secret.sign(&[self.start, authenticator, before, &[0; 16], rest.0]);
        if right.ct_eq(given).into() { Ok(()) } else { Err(Discard::Forged) }
    }
}

/// A packet under construction. It has a Message-Authenticator, unless it is an Accounting-Response: stacks do not agree
/// on what that one covers.
#[derive(Clone)]
pub struct Builder {
    bytes: Zeroizing<Vec<u8>>,
    hidden: Vec<HiddenValue>,
}

impl Builder {
    pub fn new(code: Code) -> Self {
        let mut bytes = Vec::with_capacity(256);
        bytes.push(code.0);
        bytes.resize(HEADER, 0);
        let packet = Self { bytes: bytes.into(), hidden: Vec::new() };
        packet.each(Attribute::MESSAGE_AUTHENTICATOR, (code != Code::ACCOUNTING_RESPONSE).then_some([0; 16]))
    }

    pub fn code(&self) -> Code {
        Code(self.bytes[0])
    }

    pub fn length(&self) -> usize {
        self.bytes.len()
    }

    /// The attributes so far, with their passwords and keys still in the clear.
    pub fn written(&self) -> Attributes<'_> {
        Attributes(&self.bytes[HEADER..])
    }

    pub fn has(&self, kind: Attribute) -> bool {
        Attributes(&self.bytes[HEADER..]).has(kind)
    }

    pub fn bytes(mut self, kind: Attribute, value: impl AsRef<[u8]>) -> Self {
        kind.write(value.as_ref(), &mut self.bytes);
        self
    }

    /// One attribute for each value that is not empty; so none for `None`.
    pub fn each(self, kind: Attribute, values: impl IntoIterator<Item = impl AsRef<[u8]>>) -> Self {
        values
            .into_iter()
            .filter(|value| !value.as_ref().is_empty())
            .fold(self, |packet, value| packet.bytes(kind, value))
    }

    pub fn numbers(self, kind: Attribute, values: impl IntoIterator<Item = u32>) -> Self {
        self.each(kind, values.into_iter().map(u32::to_be_bytes))
    }

    pub fn attributes<'a>(self, all: impl IntoIterator<Item = (Attribute, &'a [u8])>) -> Self {
        all.into_iter().fold(self, |packet, (kind, value)| packet.bytes(kind, value))
    }

    /// An EAP packet, in as many attributes as it takes.
    pub fn eap(self, packet: &[u8]) -> Self {
        match packet {
            [] => self.bytes(Attribute::EAP_MESSAGE, []),
            _ => self.each(Attribute::EAP_MESSAGE, packet.chunks(MAX_VALUE)),
        }
    }

    /// Has the passwords and keys among the attributes so far hidden when the packet is signed. Other attributes are
    /// sent as they were given.
    pub fn hiding(mut self, dictionary: &Dictionary) -> Self {
        self.hidden = Attributes(&self.bytes[HEADER..]).hidden_values(dictionary);
        self
    }

    /// Ends a request, and gives its authenticator too. That is `random` if its kind has a random one.
    pub fn request(
        self,
        id: u8,
        random: Authenticator,
        secret: &SharedSecret,
    ) -> Result<(Vec<u8>, Authenticator), Refusal> {
        if self.code().has_random_authenticator() {
            return Ok((self.sign(id, &random, secret)?, random));
        }
        let packet = self.answer(id, &[0; 16], secret)?;
        let authenticator = packet[AUTHENTICATOR].try_into().unwrap_or_default();
        Ok((packet, authenticator))
    }

    /// Ends the answer to the request that has this Identifier and this authenticator.
    pub fn answer(self, id: u8, request: &Authenticator, secret: &SharedSecret) -> Result<Vec<u8>, Refusal> {
        let mut packet = self.sign(id, request, secret)?;
        let authenticator = secret.hash(&[&packet]);
        packet[AUTHENTICATOR].copy_from_slice(&authenticator);
        Ok(packet)
    }

    fn sign(mut self, id: u8, authenticator: &Authenticator, secret: &SharedSecret) -> Result<Vec<u8>, Refusal> {
        let (length, packet) = (self.length(), &mut *self.bytes);
        if length > MAX_PACKET {
            let remedy = if Attributes(&packet[HEADER..]).values(Attribute::EAP_MESSAGE).count() > 1 {
                "set a smaller `fragment_size`"
            } else {
                "it has too many attributes"
            };
            let text = format!("a RADIUS packet would take {length} of {MAX_PACKET} bytes; {remedy}");
            return Err(Reason::ProtocolError.because(text));
        }
        packet[1..4].copy_from_slice(&[id, (length >> 8) as u8, length as u8]);
        packet[AUTHENTICATOR].copy_from_slice(authenticator);
        if !self.hidden.is_empty() {
            // The salts follow from all that the packet holds, so two packets share a mask only by chance.
            let [high, low, ..] = secret.sign(&[packet]);
            let direction = Direction::Hide(u16::from_be_bytes([high, low]));
            mask_all(&mut packet[HEADER..], &self.hidden, secret, authenticator, direction);
        }
        if packet[0] != Code::ACCOUNTING_RESPONSE.0 {
            let signature = secret.sign(&[packet]);
            packet[SIGNATURE].copy_from_slice(&signature);
        }
        Ok(std::mem::take(packet))
    }
}

impl fmt::Debug for Builder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} of {} bytes", self.code(), self.length())
    }
}
