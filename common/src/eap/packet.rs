//! The EAP packet (RFC 3748 §4).

use super::method::Method;
use crate::wire::Reader;

registry! {
    /// The kind of an EAP packet.
    #[doc(hidden)]
    Code(u8) {
        REQUEST = 1 "Request",
        RESPONSE = 2 "Response",
        SUCCESS = 3 "Success",
        FAILURE = 4 "Failure",
    }
}

registry! {
    /// The type of a Request or Response.
    Type(u8) {
        IDENTITY = 1 "Identity",
        NOTIFICATION = 2 "Notification",
        NAK = 3 "Nak",
        MD5 = 4 "MD5",
        OTP = 5 "OTP",
        GTC = 6 "GTC",
        TLS = 13 "TLS",
        LEAP = 17 "LEAP",
        SIM = 18 "SIM",
        TTLS = 21 "TTLS",
        AKA = 23 "AKA",
        PEAP = 25 "PEAP",
        MSCHAPV2 = 26 "MS-CHAPv2",
        TLV = 33 "TLV",
        TNC = 38 "TNC",
        FAST = 43 "FAST",
        PAX = 46 "PAX",
        PSK = 47 "PSK",
        SAKE = 48 "SAKE",
        IKEV2 = 49 "IKEv2",
        AKA_PRIME = 50 "AKA'",
        GPSK = 51 "GPSK",
        PWD = 52 "pwd",
        EKE = 53 "EKE",
        TEAP = 55 "TEAP",
        NOOB = 56 "NOOB",
        EXPANDED = 254 "Expanded",
    }
}

impl Type {
    /// As people say it: `EAP-TLS`, `PEAP`.
    pub fn method_name(self) -> String {
        match (self.name(), Method::of(self)) {
            _ if matches!(self, Self::PEAP | Self::LEAP | Self::TEAP) => self.to_string(),
            (None, Ok(registered)) => format!("EAP-{}", registered.keyword.to_ascii_uppercase()),
            _ => format!("EAP-{self}"),
        }
    }

    /// Its name in files and in JSON, such as `md5` or `aka-prime`.
    pub fn keyword(self) -> String {
        Method::of(self).map_or_else(|_| self.to_string().to_ascii_lowercase(), |method| method.keyword.into())
    }
}

/// Why bytes are not an EAP packet.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[doc(hidden)]
pub enum Malformed {
    #[error("the EAP packet is shorter than its header or its Length field")]
    Truncated,
    #[error("EAP code {0} is unknown")]
    UnknownCode(u8),
}

/// An EAP packet, borrowing its data.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[doc(hidden)]
pub enum Packet<'a> {
    Request { id: u8, kind: Type, data: &'a [u8] },
    Response { id: u8, kind: Type, data: &'a [u8] },
    Success { id: u8 },
    Failure { id: u8 },
}

impl<'a> Packet<'a> {
    /// Code, Identifier, Length and Type.
    pub const TYPED_HEADER: usize = 5;
    const HEADER: usize = 4;

    /// Bytes beyond the Length field are padding, and are ignored (RFC 3748 §4).
    pub fn parse(bytes: &'a [u8]) -> Result<Self, Malformed> {
        let mut reader = Reader::new(bytes);
        let [code, id, length @ ..] = reader.array::<4>().ok_or(Malformed::Truncated)?;
        let length = usize::from(u16::from_be_bytes(length)).checked_sub(Self::HEADER);
        let body = length.and_then(|length| reader.take(length)).ok_or(Malformed::Truncated)?;
        match (Code(code), body) {
            (Code::REQUEST, [kind, data @ ..]) => Ok(Self::Request { id, kind: Type(*kind), data }),
            (Code::RESPONSE, [kind, data @ ..]) => Ok(Self::Response { id, kind: Type(*kind), data }),
            (Code::REQUEST | Code::RESPONSE, []) => Err(Malformed::Truncated),
            (Code::SUCCESS, _) => Ok(Self::Success { id }),
            (Code::FAILURE, _) => Ok(Self::Failure { id }),
            _ => Err(Malformed::UnknownCode(code)),
        }
    }

    pub fn code(&self) -> Code {
        match self {
            Self::Request { .. } => Code::REQUEST,
            Self::Response { .. } => Code::RESPONSE,
            Self::Success { .. } => Code::SUCCESS,
            Self::Failure { .. } => Code::FAILURE,
        }
    }

    pub fn id(&self) -> u8 {
        let (Self::Request { id, .. } | Self::Response { id, .. } | Self::Success { id } | Self::Failure { id }) = self;
        *id
    }

    /// The data must fit the 16-bit Length field; methods fragment well below that.
    pub fn to_bytes(&self) -> Vec<u8> {
        let (kind, data) = match *self {
            Self::Request { kind, data, .. } | Self::Response { kind, data, .. } => (Some(kind.0), data),
            Self::Success { .. } | Self::Failure { .. } => (None, &[][..]),
        };
        let length = Self::HEADER + kind.iter().count() + data.len();
        let [high, low] = u16::try_from(length).unwrap_or(u16::MAX).to_be_bytes();
        let mut bytes = Vec::with_capacity(length);
        bytes.extend_from_slice(&[self.code().0, self.id(), high, low]);
        bytes.extend(kind);
        bytes.extend_from_slice(data);
        bytes
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn padding_is_ignored_and_a_short_packet_is_refused() {
        let request = Packet::Request { id: 7, kind: Type::IDENTITY, data: b"x" };
        assert_eq!(request.to_bytes(), [1, 7, 0, 6, 1, b'x']);
        assert_eq!(Packet::parse(&[1, 7, 0, 6, 1, b'x', 0, 0]), Ok(request));
        for short in [&[1, 7, 0, 6, 1][..], &[1, 7, 0, 4], &[3, 7, 0, 3], &[3]] {
            assert_eq!(Packet::parse(short), Err(Malformed::Truncated));
        }
        assert_eq!(Packet::parse(&[9, 7, 0, 4]), Err(Malformed::UnknownCode(9)));
    }
}
