//! Messages and their attributes (§8.1, §10).

use rand::RngExt;
use subtle::ConstantTimeEq;
use zeroize::Zeroizing;

use super::keys::Protection;
use crate::Random;
use crate::eap::{Packet, Type};
use crate::refusal::{Reason, Refusal};
use crate::usim::Block;
use crate::wire::{Reader, padding};

registry! {
    Subtype(u8) {
        AKA_CHALLENGE = 1 "Challenge",
        AUTHENTICATION_REJECT = 2 "Authentication-Reject",
        SYNCHRONIZATION_FAILURE = 4 "Synchronization-Failure",
        IDENTITY = 5 "Identity",
        START = 10 "Start",
        SIM_CHALLENGE = 11 "Challenge",
        NOTIFICATION = 12 "Notification",
        REAUTHENTICATION = 13 "Reauthentication",
        CLIENT_ERROR = 14 "Client-Error",
    }
}

registry! {
    At(u8) {
        RAND = 1 "AT_RAND",
        AUTN = 2 "AT_AUTN",
        RES = 3 "AT_RES",
        AUTS = 4 "AT_AUTS",
        PADDING = 6 "AT_PADDING",
        NONCE_MT = 7 "AT_NONCE_MT",
        PERMANENT_ID_REQ = 10 "AT_PERMANENT_ID_REQ",
        MAC = 11 "AT_MAC",
        NOTIFICATION = 12 "AT_NOTIFICATION",
        ANY_ID_REQ = 13 "AT_ANY_ID_REQ",
        IDENTITY = 14 "AT_IDENTITY",
        VERSION_LIST = 15 "AT_VERSION_LIST",
        SELECTED_VERSION = 16 "AT_SELECTED_VERSION",
        FULLAUTH_ID_REQ = 17 "AT_FULLAUTH_ID_REQ",
        COUNTER = 19 "AT_COUNTER",
        COUNTER_TOO_SMALL = 20 "AT_COUNTER_TOO_SMALL",
        NONCE_S = 21 "AT_NONCE_S",
        CLIENT_ERROR_CODE = 22 "AT_CLIENT_ERROR_CODE",
        KDF_INPUT = 23 "AT_KDF_INPUT",
        KDF = 24 "AT_KDF",
        IV = 129 "AT_IV",
        ENCR_DATA = 130 "AT_ENCR_DATA",
        NEXT_PSEUDONYM = 132 "AT_NEXT_PSEUDONYM",
        NEXT_REAUTH_ID = 133 "AT_NEXT_REAUTH_ID",
        CHECKCODE = 134 "AT_CHECKCODE",
        RESULT_IND = 135 "AT_RESULT_IND",
        BIDDING = 136 "AT_BIDDING",
    }
}

registry! {
    /// The value of AT_NOTIFICATION (§10.19).
    Notice(u16) {
        FAILURE_AFTERWARDS = 0 "general failure after authentication",
        DENIED = 1026 "temporarily denied",
        NOT_SUBSCRIBED = 1031 "not subscribed",
        FAILURE = 16384 "general failure",
        SUCCESS = 32768 "success",
    }
}

impl Notice {
    pub fn is_failure(self) -> bool {
        self.0 & 0x8000 == 0
    }

    /// It follows a good challenge, and so has a MAC.
    pub fn is_protected(self) -> bool {
        self.0 & 0x4000 == 0
    }
}

impl Subtype {
    /// Those of a method's identity round, and of its challenge.
    pub fn of(method: Type) -> (Self, Self) {
        if method == Type::SIM { (Self::START, Self::SIM_CHALLENGE) } else { (Self::IDENTITY, Self::AKA_CHALLENGE) }
    }
}

pub(super) fn broken(what: impl Into<String>) -> Refusal {
    Reason::ProtocolError.because(what)
}

/// Each value begins after the type and the length, and has at least two bytes.
pub(in crate::eap) struct Attributes<'a>(pub Vec<(At, &'a [u8])>);

impl<'a> Attributes<'a> {
    pub fn parse(bytes: &'a [u8]) -> Result<Self, Refusal> {
        let (mut reader, mut all) = (Reader::new(bytes), Vec::new());
        while let Some(kind) = reader.u8().map(At) {
            let value = reader.u8().and_then(|words| reader.take((usize::from(words) * 4).checked_sub(2)?));
            all.push((kind, value.ok_or_else(|| broken(format!("the length of attribute {kind} does not fit")))?));
        }
        Ok(Self(all))
    }

    /// §8.1: an attribute below 128 that has no place here cannot be skipped.
    pub fn allow(&self, expected: &[At]) -> Result<(), Refusal> {
        let mut seen = [false; 256];
        for (kind, value) in &self.0 {
            if kind.0 < 128 && !expected.contains(kind) {
                return Err(broken(format!("attribute {kind} has no place in this message")));
            } else if std::mem::replace(&mut seen[usize::from(kind.0)], true)
                && *kind != At::KDF
                && kind.name().is_some()
            {
                return Err(broken(format!("{kind} is there twice")));
            } else if *kind == At::PADDING && value.iter().any(|byte| *byte != 0) {
                return Err(broken("AT_PADDING is not all zeros"));
            }
        }
        Ok(())
    }

    pub fn has(&self, kind: At) -> bool {
        self.value(kind).is_ok()
    }

    pub fn value(&self, kind: At) -> Result<&'a [u8], Refusal> {
        let found = self.0.iter().find(|(known, _)| *known == kind);
        found.map(|(_, value)| *value).ok_or_else(|| broken(format!("{kind} is missing")))
    }

    /// What follows the two reserved bytes.
    pub fn body(&self, kind: At) -> Result<&'a [u8], Refusal> {
        Ok(self.value(kind)?.get(2..).unwrap_or_default())
    }

    pub fn block(&self, kind: At) -> Result<Block, Refusal> {
        self.body(kind)?.try_into().map_err(|_| misshapen(kind))
    }

    pub fn number(&self, kind: At) -> Result<u16, Refusal> {
        self.value(kind)?.try_into().map(u16::from_be_bytes).map_err(|_| misshapen(kind))
    }

    /// A value that begins with its own length. AT_RES counts bits, and the others bytes.
    pub fn sized(&self, kind: At) -> Result<&'a [u8], Refusal> {
        let (mut reader, unit) = (Reader::new(self.value(kind)?), if kind == At::RES { 8 } else { 1 });
        let length = reader.u16().map(usize::from).filter(|length| length % unit == 0);
        length.and_then(|length| reader.take(length / unit)).ok_or_else(|| misshapen(kind))
    }

    pub fn text(&self, kind: At) -> Result<&'a str, Refusal> {
        str::from_utf8(self.sized(kind)?).map_err(|_| broken(format!("{kind} is not UTF-8")))
    }

    /// The value of each AT_KDF, in order.
    pub fn derivations(&self) -> Result<Vec<u16>, Refusal> {
        let values = self.0.iter().filter(|(kind, _)| *kind == At::KDF);
        values.map(|(_, value)| (*value).try_into().map(u16::from_be_bytes).map_err(|_| misshapen(At::KDF))).collect()
    }
}

pub(super) fn misshapen(kind: At) -> Refusal {
    broken(format!("{kind} has a wrong length"))
}

/// The EAP header that the Type-Data of a message goes under.
#[derive(Clone, Copy)]
pub(super) enum Header {
    Request(u8, Type),
    Response(u8, Type),
}

impl Header {
    pub fn packet(self, data: &[u8]) -> Vec<u8> {
        match self {
            Self::Request(id, kind) => Packet::Request { id, kind, data }.to_bytes(),
            Self::Response(id, kind) => Packet::Response { id, kind, data }.to_bytes(),
        }
    }
}

/// One that has come.
pub(super) struct Message<'a> {
    pub header: Header,
    pub subtype: Subtype,
    pub attributes: Attributes<'a>,
    pub data: &'a [u8],
}

impl<'a> Message<'a> {
    pub fn parse(header: Header, data: &'a [u8]) -> Result<Self, Refusal> {
        let ([subtype, _, _], rest) = data.split_first_chunk().ok_or_else(|| broken("the message has no subtype"))?;
        Ok(Self { header, subtype: Subtype(*subtype), attributes: Attributes::parse(rest)?, data })
    }

    /// §10.15: over the bytes as they came, wherever AT_MAC stands among them, and then `extra`. Gives the MAC.
    pub fn verify(&self, protection: &Protection, extra: &[u8]) -> Result<Block, Refusal> {
        let mac = self.attributes.block(At::MAC)?;
        let before = self.attributes.0.iter().take_while(|(kind, _)| *kind != At::MAC);
        let start = Packet::TYPED_HEADER + 3 + before.map(|(_, value)| 2 + value.len()).sum::<usize>() + 4;
        let mut packet = self.header.packet(self.data);
        packet.iter_mut().skip(start).take(mac.len()).for_each(|byte| *byte = 0);
        let is_right = bool::from(protection.mac(&packet, extra).ct_eq(&mac));
        is_right.then_some(mac).ok_or_else(|| Reason::WrongKey.because("AT_MAC does not match"))
    }

    /// The attributes inside AT_ENCR_DATA, of which there are none without it (§10.12).
    pub fn decrypt(&self, protection: &Protection) -> Result<Zeroizing<Vec<u8>>, Refusal> {
        if !self.attributes.has(At::IV) && !self.attributes.has(At::ENCR_DATA) {
            return Ok(Zeroizing::default());
        }
        let plain = protection.decrypt(self.attributes.block(At::IV)?, self.attributes.body(At::ENCR_DATA)?);
        plain.ok_or_else(|| misshapen(At::ENCR_DATA))
    }

    /// §9.10: after a fast re-authentication, each message repeats its counter.
    pub fn check_counter(&self, protection: &Protection, counter: Option<u16>) -> Result<(), Refusal> {
        let Some(counter) = counter else { return Ok(()) };
        let is_same = Attributes::parse(&self.decrypt(protection)?)?.number(At::COUNTER)? == counter;
        is_same.then_some(()).ok_or_else(|| broken("AT_COUNTER is not that of this re-authentication"))
    }

    /// §10.13: if it is there, it must cover the identity rounds as we saw them.
    pub fn check_rounds(&self, ours: &[u8]) -> Result<(), Refusal> {
        match self.attributes.body(At::CHECKCODE) {
            Ok(theirs) if theirs != ours => Err(broken("AT_CHECKCODE shows that an identity round was changed")),
            _ => Ok(()),
        }
    }
}

/// A message, or the inside of AT_ENCR_DATA, under construction. No value may pass 1,016 bytes.
#[derive(Default)]
pub(super) struct Builder(Vec<u8>);

impl Builder {
    pub fn new(subtype: Subtype) -> Self {
        Self(vec![subtype.0, 0, 0])
    }

    pub fn raw(mut self, kind: At, value: &[u8]) -> Self {
        let length = 2 + value.len();
        self.0.extend([kind.0, length.div_ceil(4) as u8]);
        self.0.extend(value.iter().chain(&[0; 3][..padding(length)]));
        self
    }

    pub fn body(self, kind: At, body: &[u8]) -> Self {
        self.raw(kind, &[&[0, 0], body].concat())
    }

    /// One for each number; so none for `None`.
    pub fn numbers(self, kind: At, numbers: impl IntoIterator<Item = u16>) -> Self {
        numbers.into_iter().fold(self, |builder, number| builder.raw(kind, &number.to_be_bytes()))
    }

    pub fn flag(self, kind: At, is_set: bool) -> Self {
        self.numbers(kind, is_set.then_some(0))
    }

    /// With its length before it, if there is one.
    pub fn sized(self, kind: At, value: Option<impl AsRef<[u8]>>) -> Self {
        let Some(value) = value.as_ref().map(AsRef::as_ref) else { return self };
        let length = value.len() as u16 * if kind == At::RES { 8 } else { 1 };
        self.raw(kind, &[&length.to_be_bytes(), value].concat())
    }

    /// EAP-SIM has no such attribute.
    pub fn checkcode(self, method: Type, code: &[u8]) -> Self {
        if method == Type::SIM { self } else { self.body(At::CHECKCODE, code) }
    }

    pub fn encrypted(self, inside: Self, protection: &Protection, random: &mut Random) -> Self {
        let inside = match inside.0.len().wrapping_neg() % 16 {
            _ if inside.0.is_empty() => return self,
            0 => inside,
            missing => inside.raw(At::PADDING, &[0; 10][..missing - 2]),
        };
        let iv: Block = random.random();
        self.body(At::IV, &iv).body(At::ENCR_DATA, &protection.encrypt(iv, inside.0))
    }

    pub fn finish(self) -> Vec<u8> {
        self.0
    }

    /// Ends it with AT_MAC, which is its last sixteen bytes.
    pub fn signed(self, header: Header, protection: &Protection, extra: &[u8]) -> Vec<u8> {
        let mut data = self.body(At::MAC, &Block::default()).0;
        let mac = protection.mac(&header.packet(&data), extra);
        data.splice(data.len() - mac.len().., mac);
        data
    }
}
