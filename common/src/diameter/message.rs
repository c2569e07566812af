//! Diameter messages and AVPs (RFC 6733 §3, §4): views that borrow from the received bytes.

use std::fmt;
use std::ops::BitOr;

use bytes::Bytes;

use super::{Application, Command, Experimental, ResultCode, Status, avp};
use crate::wire::{Reader, padding};

/// The length of the message header.
pub const HEADER: usize = 20;
/// The longest message that is read.
pub const MAX_MESSAGE: usize = 1 << 20;
pub(super) const VERSION: u8 = 1;

/// The flags of the message header.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Flags(pub u8);

impl Flags {
    pub const NONE: Self = Self(0);
    pub const REQUEST: Self = Self(0x80);
    pub const PROXIABLE: Self = Self(0x40);
    pub const ERROR: Self = Self(0x20);
    pub const RETRANSMITTED: Self = Self(0x10);
    /// Each flag with its letter in the RFC.
    pub const LETTERS: [(Self, &str); 4] =
        [(Self::REQUEST, "R"), (Self::PROXIABLE, "P"), (Self::ERROR, "E"), (Self::RETRANSMITTED, "T")];

    pub fn has(self, flag: Self) -> bool {
        self.0 & flag.0 != 0
    }
}

impl BitOr for Flags {
    type Output = Self;

    fn bitor(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }
}

/// The message header, less its version and length.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Header {
    pub flags: Flags,
    pub command: Command,
    pub application: Application,
    pub hop_by_hop: u32,
    pub end_to_end: u32,
}

impl Header {
    pub fn is_request(&self) -> bool {
        self.flags.has(Flags::REQUEST)
    }

    /// The header of the answer to this request (RFC 6733 §6.2).
    pub fn answer(&self) -> Self {
        Self { flags: Flags(self.flags.0 & Flags::PROXIABLE.0), ..*self }
    }
}

/// What identifies an AVP: its code and its vendor, which is zero for the IETF.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct AvpId {
    pub code: u32,
    pub vendor: u32,
}

impl AvpId {
    pub const fn standard(code: u32) -> Self {
        Self { code, vendor: 0 }
    }
}

impl fmt::Display for AvpId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "AVP-{}", self.code)?;
        if self.vendor == 0 { Ok(()) } else { write!(f, ":{}", self.vendor) }
    }
}

/// One AVP, borrowing its data.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Avp<'a> {
    pub id: AvpId,
    pub flags: u8,
    pub data: &'a [u8],
}

impl<'a> Avp<'a> {
    pub const VENDOR: u8 = 0x80;
    pub const MANDATORY: u8 = 0x40;
    pub const PROTECTED: u8 = 0x20;

    pub fn is_mandatory(&self) -> bool {
        self.flags & Self::MANDATORY != 0
    }

    pub fn number(&self) -> Option<u32> {
        self.data.try_into().ok().map(u32::from_be_bytes)
    }

    /// An Unsigned64.
    pub fn large_number(&self) -> Option<u64> {
        self.data.try_into().ok().map(u64::from_be_bytes)
    }

    /// Without any NUL bytes at its end. A Session-Id keeps them, since it must be sent back as it came.
    pub fn text(&self) -> Option<&'a str> {
        let mut data = self.data;
        while let [rest @ .., 0] = data
            && self.id != avp::SESSION_ID
        {
            data = rest;
        }
        // For a short name, the check for ASCII takes a fraction of the time of the check for UTF-8.
        ascii::AsciiStr::from_ascii(data).map(ascii::AsciiStr::as_str).or_else(|_| str::from_utf8(data)).ok()
    }

    pub fn address(&self) -> Option<std::net::IpAddr> {
        match self.data {
            [0, 1, address @ ..] => <[u8; 4]>::try_from(address).ok().map(Into::into),
            [0, 2, address @ ..] => <[u8; 16]>::try_from(address).ok().map(Into::into),
            _ => None,
        }
    }

    /// The AVPs inside a grouped one.
    pub fn members(&self) -> Avps<'a> {
        Avps(self.data)
    }

    /// The data of a member.
    pub fn data_in(&self, id: AvpId) -> Option<&'a [u8]> {
        self.members().get(id).map(|member| member.data)
    }

    pub fn number_in(&self, id: AvpId) -> Option<u32> {
        self.members().get(id)?.number()
    }

    pub fn text_in(&self, id: AvpId) -> Option<&'a str> {
        self.members().get(id)?.text()
    }

    /// The length of the header of an AVP with these flags.
    pub(super) fn header_length(flags: u8) -> usize {
        if flags & Self::VENDOR != 0 { 12 } else { 8 }
    }

    /// Appends the AVP, with its header and its padding.
    #[inline]
    pub fn write(&self, out: &mut Vec<u8>) {
        let length = (Self::header_length(self.flags) + self.data.len()) as u32;
        let header = [self.id.code, u32::from(self.flags) << 24 | length & 0xff_ffff];
        out.extend_from_slice(header.map(u32::to_be_bytes).as_flattened());
        if self.flags & Self::VENDOR != 0 {
            out.extend_from_slice(&self.id.vendor.to_be_bytes());
        }
        out.extend_from_slice(self.data);
        // A copy of a fixed length is one instruction, and one of a varying length is a call.
        let end = out.len() + padding(self.data.len());
        out.extend_from_slice(&[0; 4]);
        out.truncate(end);
    }

    /// The first AVP, and what follows its padding.
    #[inline]
    fn read(bytes: &'a [u8]) -> Option<(Self, &'a [u8])> {
        let header = u64::from_be_bytes(*bytes.first_chunk()?);
        let (code, flags, length) = ((header >> 32) as u32, (header >> 24) as u8, (header & 0xff_ffff) as usize);
        let (vendor, data) = match bytes.get(8..length)? {
            data if flags & Self::VENDOR == 0 => (0, data),
            data => data.split_first_chunk().map(|(vendor, data)| (u32::from_be_bytes(*vendor), data))?,
        };
        Some((
            Self { id: AvpId { code, vendor }, flags, data },
            bytes.get(length + padding(length)..).unwrap_or_default(),
        ))
    }
}

/// A run of AVPs. It stops before one whose length cannot be right.
#[derive(Clone, Debug)]
pub struct Avps<'a>(&'a [u8]);

impl<'a> Avps<'a> {
    pub fn get(mut self, id: AvpId) -> Option<Avp<'a>> {
        self.find(|avp| avp.id == id)
    }

    /// What has not been read. After the last AVP, anything here is a broken one.
    pub fn rest(&self) -> &'a [u8] {
        self.0
    }
}

impl<'a> Iterator for Avps<'a> {
    type Item = Avp<'a>;

    #[inline]
    fn next(&mut self) -> Option<Avp<'a>> {
        let (avp, rest) = Avp::read(self.0)?;
        self.0 = rest;
        Some(avp)
    }
}

/// Why a stream cannot be cut into messages. Nothing after this point can be trusted (RFC 6733 §2.1).
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Unframed {
    #[error("the other end speaks TLS, and this link does not")]
    Tls,
    #[error("a message claims {0} bytes, which is not from {HEADER} to {MAX_MESSAGE}; is the other end Diameter?")]
    Length(usize),
}

/// The length of the message that a stream begins with, once four bytes are there.
pub fn frame_length(stream: &[u8]) -> Result<Option<usize>, Unframed> {
    match *stream {
        [0x15 | 0x16, 3, 0..=4, _, ..] => Err(Unframed::Tls),
        [_, high, middle, low, ..] => match u32::from_be_bytes([0, high, middle, low]) as usize {
            length @ HEADER..=MAX_MESSAGE => Ok(Some(length)),
            length => Err(Unframed::Length(length)),
        },
        _ => Ok(None),
    }
}

/// A message with a whole header. Its AVPs are read when asked for, and checked by [`validate`](super::validate).
#[derive(Clone, Debug)]
pub struct Message {
    pub header: Header,
    bytes: Bytes,
}

impl Message {
    pub fn parse(bytes: Bytes) -> Option<Self> {
        let mut reader = Reader::new(bytes.get(4..)?);
        let header = Header {
            flags: Flags(reader.u8()?),
            command: Command(reader.u24()?),
            application: Application(reader.u32()?),
            hop_by_hop: reader.u32()?,
            end_to_end: reader.u32()?,
        };
        Some(Self { header, bytes })
    }

    pub(super) fn built(header: Header, bytes: Vec<u8>) -> Self {
        Self { header, bytes: bytes.into() }
    }

    pub fn bytes(&self) -> &Bytes {
        &self.bytes
    }

    /// A copy in which nothing else differs, not even a wrong version or length.
    pub fn with_identifiers(&self, hop_by_hop: u32, end_to_end: u32) -> Self {
        let mut bytes = self.bytes.to_vec();
        bytes[12..HEADER].copy_from_slice([hop_by_hop, end_to_end].map(u32::to_be_bytes).as_flattened());
        Self::built(Header { hop_by_hop, end_to_end, ..self.header }, bytes)
    }

    pub fn avps(&self) -> Avps<'_> {
        Avps(self.bytes.get(HEADER..).unwrap_or_default())
    }

    pub fn all(&self, id: AvpId) -> impl Iterator<Item = Avp<'_>> {
        // Most messages lack the AVP. Its code would be an aligned word, and many words can be compared at once.
        let (avps, code) = (self.avps(), id.code.to_be_bytes());
        let has_code = avps.rest().as_chunks().0.iter().fold(false, |found, word| found | (*word == code));
        if has_code { avps } else { Avps(&[]) }.filter(move |avp| avp.id == id)
    }

    pub fn get(&self, id: AvpId) -> Option<Avp<'_>> {
        self.avps().get(id)
    }

    /// The first of each, in one pass.
    #[inline]
    pub fn pick<const N: usize>(&self, ids: [AvpId; N]) -> [Option<Avp<'_>>; N] {
        let mut found = [None; N];
        for avp in self.avps() {
            if let Some((_, place)) = ids.iter().zip(&mut found).find(|(id, _)| **id == avp.id) {
                place.get_or_insert(avp);
            }
        }
        found
    }

    pub fn data(&self, id: AvpId) -> Option<&[u8]> {
        self.get(id).map(|avp| avp.data)
    }

    pub fn number(&self, id: AvpId) -> Option<u32> {
        self.get(id)?.number()
    }

    pub fn text(&self, id: AvpId) -> Option<&str> {
        self.get(id)?.text()
    }

    /// The number in the Result-Code, or else in the Experimental-Result-Code.
    pub fn result(&self) -> Option<ResultCode> {
        self.status()
            .map(|(Status::Base(ResultCode(code)) | Status::Experimental(Experimental(code)))| ResultCode(code))
    }

    pub fn status(&self) -> Option<Status> {
        let experimental = || self.get(avp::EXPERIMENTAL_RESULT)?.number_in(avp::EXPERIMENTAL_RESULT_CODE);
        let base = self.number(avp::RESULT_CODE).map(|code| ResultCode(code).into());
        base.or_else(|| experimental().map(|code| Experimental(code).into()))
    }

    /// Who answered what, with the answer's own words.
    pub fn refusal(&self) -> crate::refusal::Refusal {
        let host = self.text(avp::ORIGIN_HOST).unwrap_or("the peer");
        let Some(status) = self.status() else {
            return crate::refusal::Reason::InvalidMessage.because(format!("{host} answered with no Result-Code"));
        };

        let words = self.text(avp::ERROR_MESSAGE).map(|words| format!(" ({words})")).unwrap_or_default();
        status.reason().because(format!("{host} answered {status}{words}"))
    }
}
