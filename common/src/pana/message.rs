//! PANA messages and AVPs (RFC 5191 §6 to §8): a checked view over bytes, and a builder.

use std::fmt;
use std::ops::BitOr;

use crate::deviation::{Deviation, DeviationId};
use crate::wire::{Reader, padding};

/// The length of the message header.
pub const HEADER: usize = 16;
/// The longest EAP packet that a message is asked to carry. With every other AVP it still fits a datagram.
pub const MAX_EAP_PAYLOAD: usize = 60_000;
const VENDOR_BIT: u16 = 0x8000;

registry! {
    /// The type of a message, which a request shares with its answer.
    MessageType(u16) {
        CLIENT_INITIATION = 1 "PANA-Client-Initiation",
        AUTH = 2 "PANA-Auth",
        TERMINATION = 3 "PANA-Termination",
        NOTIFICATION = 4 "PANA-Notification",
        RELAY = 5 "PANA-Relay",
    }
}

registry! {
    /// The code of an AVP that has no vendor.
    AvpCode(u16) {
        AUTH = 1 "AUTH",
        EAP_PAYLOAD = 2 "EAP-Payload",
        INTEGRITY_ALGORITHM = 3 "Integrity-Algorithm",
        KEY_ID = 4 "Key-Id",
        NONCE = 5 "Nonce",
        PRF_ALGORITHM = 6 "PRF-Algorithm",
        RESULT_CODE = 7 "Result-Code",
        SESSION_LIFETIME = 8 "Session-Lifetime",
        TERMINATION_CAUSE = 9 "Termination-Cause",
        PAC_INFORMATION = 10 "PaC-Information",
        RELAYED_MESSAGE = 11 "Relayed-Message",
        ENCRYPTION_ENCAP = 12 "Encryption-Encap",
        ENCRYPTION_ALGORITHM = 13 "Encryption-Algorithm",
    }
}

impl AvpCode {
    /// Whether the value is a 32-bit number.
    pub fn is_number(self) -> bool {
        matches!(self.0, 3 | 4 | 6..=9 | 13)
    }
}

registry! {
    /// The outcome of authentication and authorization (RFC 5191 §8.7).
    ResultCode(u32) {
        SUCCESS = 0 "PANA_SUCCESS",
        AUTHENTICATION_REJECTED = 1 "PANA_AUTHENTICATION_REJECTED",
        AUTHORIZATION_REJECTED = 2 "PANA_AUTHORIZATION_REJECTED",
    }
}

registry! {
    /// Why a session ends (RFC 5191 §8.9).
    TerminationCause(u32) {
        LOGOUT = 1 "LOGOUT",
        ADMINISTRATIVE = 4 "ADMINISTRATIVE",
        SESSION_TIMEOUT = 8 "SESSION_TIMEOUT",
    }
}

/// The flags of the message header.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Flags(pub u16);

impl Flags {
    pub const NONE: Self = Self(0);
    pub const REQUEST: Self = Self(0x8000);
    pub const START: Self = Self(0x4000);
    pub const COMPLETE: Self = Self(0x2000);
    pub const REAUTHENTICATION: Self = Self(0x1000);
    pub const PING: Self = Self(0x0800);
    pub const IP_RECONFIGURATION: Self = Self(0x0400);
    /// Each flag with its letter in the RFC.
    pub const LETTERS: [(Self, &str); 6] = [
        (Self::REQUEST, "R"),
        (Self::START, "S"),
        (Self::COMPLETE, "C"),
        (Self::REAUTHENTICATION, "A"),
        (Self::PING, "P"),
        (Self::IP_RECONFIGURATION, "I"),
    ];

    pub fn has(self, flag: Self) -> bool {
        self.0 & flag.0 != 0
    }

    /// The flags that an answer repeats from its request: S, C, A and P.
    pub(super) fn echoed(self) -> Self {
        Self(self.0 & (Self::START | Self::COMPLETE | Self::REAUTHENTICATION | Self::PING).0)
    }
}

impl BitOr for Flags {
    type Output = Self;

    fn bitor(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }
}

/// The agent's number for a session.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct SessionId(pub u32);

impl fmt::Display for SessionId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:08x}", self.0)
    }
}

/// The message header, less its length.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Header {
    pub kind: MessageType,
    pub flags: Flags,
    pub session: SessionId,
    pub sequence: u32,
}

impl Header {
    /// The header of a message outside any session: an initiation, or a relay's envelope.
    pub fn sessionless(kind: MessageType) -> Self {
        Self { kind, flags: Flags::NONE, session: SessionId(0), sequence: 0 }
    }

    pub fn is_request(&self) -> bool {
        self.flags.has(Flags::REQUEST)
    }

    /// The header of the answer to this request.
    pub fn answer(&self) -> Self {
        Self { flags: self.flags.echoed(), ..*self }
    }
}

/// Why bytes are not a valid PANA message.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Malformed {
    #[error("its length is not what its header says")]
    Length,
    #[error("an AVP runs past its end")]
    AvpOverrun,
    #[error("message type {0} is unknown")]
    UnknownType(u16),
    #[error("its flags, session or sequence number do not fit its type")]
    Header,
    #[error("{0} is missing, repeated, misplaced or not allowed in it")]
    Occurrence(AvpCode),
    #[error("{0} has a value of the wrong length")]
    Value(AvpCode),
}

/// One AVP, borrowing its value.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Avp<'a> {
    pub code: AvpCode,
    pub vendor: Option<u32>,
    pub value: &'a [u8],
}

impl<'a> Avp<'a> {
    /// The code, unless it is a vendor's.
    pub fn standard_code(&self) -> Option<AvpCode> {
        self.vendor.is_none().then_some(self.code)
    }

    pub fn number(&self) -> Option<u32> {
        self.value.try_into().ok().map(u32::from_be_bytes)
    }

    fn read(reader: &mut Reader<'a>) -> Option<Self> {
        let (code, flags, length, _reserved) = (reader.u16()?, reader.u16()?, reader.u16()?, reader.u16()?);
        let vendor = if flags & VENDOR_BIT != 0 { Some(reader.u32()?) } else { None };
        let value = reader.take(length.into())?;
        reader.skip_padding(value.len());
        Some(Self { code: AvpCode(code), vendor, value })
    }

    pub(super) fn write(&self, out: &mut Vec<u8>) {
        let flags = if self.vendor.is_some() { VENDOR_BIT } else { 0 };
        let length = u16::try_from(self.value.len()).unwrap_or(u16::MAX);
        out.extend_from_slice([self.code.0, flags, length, 0].map(u16::to_be_bytes).as_flattened());
        if let Some(vendor) = self.vendor {
            out.extend_from_slice(&vendor.to_be_bytes());
        }
        out.extend(self.value);
        out.resize(out.len() + padding(self.value.len()), 0);
    }
}

/// The AVPs in `bytes`, which must end where the last one does.
pub(super) fn avps(bytes: &[u8]) -> impl Iterator<Item = Result<Avp<'_>, Malformed>> {
    let mut reader = Reader::new(bytes);
    std::iter::from_fn(move || {
        (!reader.rest().is_empty()).then(|| {
            Avp::read(&mut reader).ok_or_else(|| {
                reader = Reader::new(&[]);
                Malformed::AvpOverrun
            })
        })
    })
}

/// A message whose lengths all agree.
#[derive(Clone, Copy, Debug)]
pub struct Message<'a> {
    pub header: Header,
    bytes: &'a [u8],
}

impl<'a> Message<'a> {
    /// Checks lengths only; [`Self::validate`] checks the rest.
    pub fn parse(bytes: &'a [u8]) -> Result<Self, Malformed> {
        let mut reader = Reader::new(bytes);
        let mut header = || {
            let (_reserved, length, flags, kind) = (reader.u16()?, reader.u16()?, reader.u16()?, reader.u16()?);
            let (session, sequence) = (SessionId(reader.u32()?), reader.u32()?);
            let header = Header { kind: MessageType(kind), flags: Flags(flags), session, sequence };
            (usize::from(length) == bytes.len()).then_some(header)
        };
        let header = header().ok_or(Malformed::Length)?;
        avps(reader.rest()).try_for_each(|avp| avp.map(drop))?;
        Ok(Self { header, bytes })
    }

    /// Parses and validates.
    pub fn valid(bytes: &'a [u8]) -> Result<Self, Malformed> {
        let message = Self::parse(bytes)?;
        message.validate().map(|()| message)
    }

    pub fn bytes(&self) -> &'a [u8] {
        self.bytes
    }

    pub fn avps(&self) -> impl Iterator<Item = Avp<'a>> + use<'a> {
        avps(self.bytes.get(HEADER..).unwrap_or_default()).flatten()
    }

    pub fn get(&self, code: AvpCode) -> Option<&'a [u8]> {
        self.all(code).next().map(|avp| avp.value)
    }

    pub fn number(&self, code: AvpCode) -> Option<u32> {
        self.numbers(code).next()
    }

    pub fn numbers(&self, code: AvpCode) -> impl Iterator<Item = u32> + use<'a> {
        self.all(code).filter_map(|avp| avp.number())
    }

    fn all(&self, code: AvpCode) -> impl Iterator<Item = Avp<'a>> + use<'a> {
        self.avps().filter(move |avp| avp.standard_code() == Some(code))
    }

    /// The checks of RFC 5191 §5.5 that need no session. AVPs that we do not know are let through, as `*[ AVP ]` allows.
    pub fn validate(&self) -> Result<(), Malformed> {
        self.validate_header()?;
        let mut counts = [0_usize; AvpCode::KNOWN.len()];
        let mut last = None;
        for avp in self.avps() {
            if last == Some(AvpCode::AUTH) {
                return Err(Malformed::Occurrence(AvpCode::AUTH));
            }
            last = avp.standard_code();
            let Some(index) = AvpCode::KNOWN.iter().position(|code| Some(*code) == last) else { continue };
            counts[index] += 1;
            let fits = match avp.code {
                AvpCode::NONCE => (8..=256).contains(&avp.value.len()),
                code => !code.is_number() || avp.number().is_some(),
            };
            if !fits {
                return Err(Malformed::Value(avp.code));
            }
        }
        match AvpCode::KNOWN.iter().zip(counts).find(|(code, count)| !self.allowed(**code).contains(count)) {
            Some((code, _)) => Err(Malformed::Occurrence(*code)),
            None => Ok(()),
        }
    }

    /// The known deviation in a valid message, if it has one.
    pub fn deviation(&self) -> Option<Deviation> {
        match self.header.kind {
            MessageType::TERMINATION => {
                let cause = self
                    .number(AvpCode::TERMINATION_CAUSE)
                    .map(TerminationCause)
                    .filter(|cause| cause.name().is_none())?;
                Some(DeviationId::PanaTerminationCause.seen(format!("the Termination-Cause {cause} is not defined")))
            }
            MessageType::RELAY => {
                let length =
                    self.get(AvpCode::PAC_INFORMATION).map(<[u8]>::len).filter(|length| matches!(length, 8 | 20))?;
                Some(
                    DeviationId::PanaPacInformationLength
                        .seen(format!("PaC-Information has {length} bytes, not {}", length - 2)),
                )
            }
            _ => None,
        }
    }

    /// RFC 5191 §6.2 and §7.
    fn validate_header(&self) -> Result<(), Malformed> {
        let Header { kind, flags, session, sequence } = self.header;
        let (echoed, request) = (flags.echoed(), self.header.is_request());
        let fits = match kind {
            MessageType::CLIENT_INITIATION | MessageType::RELAY => {
                echoed == Flags::NONE && !request && session.0 == 0 && sequence == 0
            }
            MessageType::AUTH => [Flags::NONE, Flags::START, Flags::COMPLETE].contains(&echoed),
            MessageType::TERMINATION => echoed == Flags::NONE,
            MessageType::NOTIFICATION => [Flags::REAUTHENTICATION, Flags::PING].contains(&echoed),
            MessageType(other) => return Err(Malformed::UnknownType(other)),
        };
        let stray_i_bit = flags.has(Flags::IP_RECONFIGURATION) && !(kind == MessageType::AUTH && request);
        if fits && !stray_i_bit { Ok(()) } else { Err(Malformed::Header) }
    }

    /// The occurrence table of RFC 5191 §8, with the AVPs of RFC 6345 and RFC 6786.
    fn allowed(&self, code: AvpCode) -> std::ops::RangeInclusive<usize> {
        use {AvpCode as A, MessageType as M};
        let request = self.header.is_request();
        match (self.header.kind, code) {
            (M::RELAY, A::PAC_INFORMATION | A::RELAYED_MESSAGE) => 1..=1,
            (M::RELAY | M::CLIENT_INITIATION, _) => 0..=0,
            (_, A::AUTH | A::ENCRYPTION_ENCAP) => 0..=1,
            (M::AUTH, A::PRF_ALGORITHM | A::INTEGRITY_ALGORITHM | A::ENCRYPTION_ALGORITHM) => {
                0..=if request { usize::MAX } else { 1 }
            }
            (M::AUTH, A::EAP_PAYLOAD | A::NONCE | A::KEY_ID) => 0..=1,
            (M::AUTH, A::RESULT_CODE) if request => 0..=1,
            // §5.7: it is ignored where it does not belong.
            (_, A::SESSION_LIFETIME) => 0..=1,
            // The cause may be inside Encryption-Encap, and is counted again when that has been opened.
            (M::TERMINATION, A::TERMINATION_CAUSE) if request => {
                usize::from(self.get(A::ENCRYPTION_ENCAP).is_none())..=1
            }
            _ => 0..=0,
        }
    }
}

/// Builds a message. The whole must stay under 64 KiB.
#[derive(Debug)]
pub struct Builder(Vec<u8>);

impl Builder {
    pub fn new(header: Header) -> Self {
        let mut bytes = Vec::with_capacity(128);
        bytes.extend_from_slice([0, 0, header.flags.0, header.kind.0].map(u16::to_be_bytes).as_flattened());
        bytes.extend_from_slice([header.session.0, header.sequence].map(u32::to_be_bytes).as_flattened());
        Self(bytes)
    }

    /// Continues a message that is already built.
    pub(super) fn extending(message: &[u8]) -> Self {
        Self(message.to_vec())
    }

    pub fn avp(mut self, avp: Avp<'_>) -> Self {
        avp.write(&mut self.0);
        self
    }

    pub fn bytes(self, code: AvpCode, value: &[u8]) -> Self {
        self.avp(Avp { code, vendor: None, value })
    }

    pub fn optional(self, code: AvpCode, value: Option<&[u8]>) -> Self {
        value.into_iter().fold(self, |builder, value| builder.bytes(code, value))
    }

    /// One AVP for each number; so none for `None`.
    pub fn numbers(self, code: AvpCode, values: impl IntoIterator<Item = u32>) -> Self {
        values.into_iter().fold(self, |builder, value| builder.bytes(code, &value.to_be_bytes()))
    }

    pub fn finish(mut self) -> Vec<u8> {
        let length = u16::try_from(self.0.len()).unwrap_or(u16::MAX);
        self.0[2..4].copy_from_slice(&length.to_be_bytes());
        self.0
    }
}
