//! Attributes (RFC 2865 §5): their types, and runs of them.

use std::borrow::Cow;
use std::fmt;

use super::{AttributeList, Format};
use crate::deviation::{Deviation, DeviationId};

/// The most that one attribute holds.
pub const MAX_VALUE: usize = 253;
/// The Tunnel-Type of a VLAN.
pub(super) const VLAN: u8 = 13;

/// The type of an attribute. The [dictionary](super::Dictionary) has the names and the formats.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Attribute(pub u8);

impl Attribute {
    pub const USER_NAME: Self = Self(1);
    pub const USER_PASSWORD: Self = Self(2);
    pub const CHAP_PASSWORD: Self = Self(3);
    pub const NAS_IP_ADDRESS: Self = Self(4);
    pub const NAS_PORT: Self = Self(5);
    pub const SERVICE_TYPE: Self = Self(6);
    pub const FRAMED_IP_ADDRESS: Self = Self(8);
    pub const FILTER_ID: Self = Self(11);
    pub const FRAMED_MTU: Self = Self(12);
    pub const REPLY_MESSAGE: Self = Self(18);
    pub const STATE: Self = Self(24);
    pub const CLASS: Self = Self(25);
    pub const VENDOR_SPECIFIC: Self = Self(26);
    pub const SESSION_TIMEOUT: Self = Self(27);
    pub const TERMINATION_ACTION: Self = Self(29);
    pub const CALLED_STATION_ID: Self = Self(30);
    pub const CALLING_STATION_ID: Self = Self(31);
    pub const NAS_IDENTIFIER: Self = Self(32);
    pub const PROXY_STATE: Self = Self(33);
    pub const ACCT_STATUS_TYPE: Self = Self(40);
    pub const ACCT_DELAY_TIME: Self = Self(41);
    pub const ACCT_INPUT_OCTETS: Self = Self(42);
    pub const ACCT_OUTPUT_OCTETS: Self = Self(43);
    pub const ACCT_SESSION_ID: Self = Self(44);
    pub const ACCT_SESSION_TIME: Self = Self(46);
    pub const ACCT_INPUT_PACKETS: Self = Self(47);
    pub const ACCT_OUTPUT_PACKETS: Self = Self(48);
    pub const ACCT_TERMINATE_CAUSE: Self = Self(49);
    pub const ACCT_MULTI_SESSION_ID: Self = Self(50);
    pub const ACCT_INPUT_GIGAWORDS: Self = Self(52);
    pub const ACCT_OUTPUT_GIGAWORDS: Self = Self(53);
    pub const EVENT_TIMESTAMP: Self = Self(55);
    pub const CHAP_CHALLENGE: Self = Self(60);
    pub const NAS_PORT_TYPE: Self = Self(61);
    pub const TUNNEL_TYPE: Self = Self(64);
    pub const TUNNEL_MEDIUM_TYPE: Self = Self(65);
    pub const CONNECT_INFO: Self = Self(77);
    pub const EAP_MESSAGE: Self = Self(79);
    pub const MESSAGE_AUTHENTICATOR: Self = Self(80);
    pub const TUNNEL_PRIVATE_GROUP_ID: Self = Self(81);
    pub const ACCT_INTERIM_INTERVAL: Self = Self(85);
    pub const NAS_PORT_ID: Self = Self(87);
    pub const CHARGEABLE_USER_IDENTITY: Self = Self(89);
    pub const NAS_FILTER_RULE: Self = Self(92);
    pub const NAS_IPV6_ADDRESS: Self = Self(95);
    pub const FRAMED_INTERFACE_ID: Self = Self(96);
    pub const FRAMED_IPV6_PREFIX: Self = Self(97);
    pub const ERROR_CAUSE: Self = Self(101);
    pub const EAP_KEY_NAME: Self = Self(102);
    pub const DELEGATED_IPV6_PREFIX: Self = Self(123);
    pub const OPERATOR_NAME: Self = Self(126);
    pub const SERVICE_SELECTION: Self = Self(146);
    pub const FRAMED_IPV6_ADDRESS: Self = Self(168);
    /// The first of the types that hold an extended type (RFC 6929 §2.1).
    pub const EXTENDED: Self = Self(241);
}

impl fmt::Display for Attribute {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.definition() {
            Some(definition) => f.write_str(&definition.name),
            None => write!(f, "{}", self.0),
        }
    }
}

registry! {
    /// Why a request was not carried out (RFC 5176 §3.5).
    ErrorCause(u32) {
        RESIDUAL_SESSION_REMOVED = 201 "Residual Session Context Removed",
        INVALID_EAP_PACKET = 202 "Invalid EAP Packet (Ignored)",
        UNSUPPORTED_ATTRIBUTE = 401 "Unsupported Attribute",
        MISSING_ATTRIBUTE = 402 "Missing Attribute",
        NAS_MISMATCH = 403 "NAS Identification Mismatch",
        INVALID_REQUEST = 404 "Invalid Request",
        UNSUPPORTED_SERVICE = 405 "Unsupported Service",
        UNSUPPORTED_EXTENSION = 406 "Unsupported Extension",
        INVALID_VALUE = 407 "Invalid Attribute Value",
        PROHIBITED = 501 "Administratively Prohibited",
        NOT_ROUTABLE = 502 "Request Not Routable (Proxy)",
        SESSION_NOT_FOUND = 503 "Session Context Not Found",
        NOT_REMOVABLE = 504 "Session Context Not Removable",
        PROXY_ERROR = 505 "Other Proxy Processing Error",
        RESOURCES_UNAVAILABLE = 506 "Resources Unavailable",
        REQUEST_INITIATED = 507 "Request Initiated",
        SEVERAL_SESSIONS = 508 "Multiple Session Selection Unsupported",
    }
}

impl Attribute {
    /// Whether each hop makes the attribute itself, so that a proxy does not copy it and a file cannot set it.
    pub fn is_hop_by_hop(self) -> bool {
        matches!(self, Self::EAP_MESSAGE | Self::MESSAGE_AUTHENTICATOR | Self::PROXY_STATE | Self::STATE)
    }

    /// Whether it describes a tunnel, and so has a tag (RFC 2868 §3).
    pub fn is_of_tunnel(self) -> bool {
        matches!(self.0, 64..=67 | 69 | 81..=83 | 90 | 91)
    }

    /// Whether it says what a client may reach: its VLAN, its named filter or its filter rules.
    pub fn is_of_policy(self) -> bool {
        self.is_of_tunnel() || matches!(self, Self::FILTER_ID | Self::NAS_FILTER_RULE)
    }

    /// Whether a value has the attribute's format.
    pub fn allows(self, value: &[u8]) -> bool {
        self.definition().map_or(!value.is_empty(), |definition| definition.allows(value))
    }

    /// Appends one attribute. A value that is too long is cut.
    pub fn write(self, value: &[u8], out: &mut Vec<u8>) {
        let value = value.get(..MAX_VALUE).unwrap_or(value);
        out.extend_from_slice(&[self.0, value.len() as u8 + 2]);
        out.extend_from_slice(value);
    }
}

/// A run of attributes, as they are on the wire. It stops before one that is cut short.
#[derive(Clone, Copy, Debug, Default)]
pub struct Attributes<'a>(pub &'a [u8]);

impl<'a> Attributes<'a> {
    pub fn values(self, wanted: Attribute) -> impl Iterator<Item = &'a [u8]> + Clone {
        self.filter(move |(kind, _)| *kind == wanted).map(|(_, value)| value)
    }

    pub fn get(self, wanted: Attribute) -> Option<&'a [u8]> {
        self.values(wanted).next()
    }

    pub fn text(self, wanted: Attribute) -> Option<&'a str> {
        str::from_utf8(self.get(wanted)?).ok()
    }

    pub fn number(self, wanted: Attribute) -> Option<u32> {
        self.get(wanted)?.try_into().ok().map(u32::from_be_bytes)
    }

    pub fn has(self, wanted: Attribute) -> bool {
        self.get(wanted).is_some()
    }

    /// The first well-formed attribute of each of these kinds.
    pub fn select(self, kinds: &[Attribute]) -> AttributeList {
        let mut selected = AttributeList::with_capacity(self.0.len().min(96));
        for (kind, value) in self.filter(|(kind, value)| kinds.contains(kind) && kind.allows(value)) {
            if !selected.iter().has(kind) {
                selected.push(kind, value);
            }
        }
        selected
    }

    /// The values of one vendor's attribute, if that vendor has the usual layout (RFC 2865 §5.26).
    pub fn of_vendor(self, vendor: u32) -> impl Iterator<Item = (Attribute, &'a [u8])> {
        let inside = move |value: &'a [u8]| value.strip_prefix(&vendor.to_be_bytes());
        self.values(Attribute::VENDOR_SPECIFIC).filter_map(inside).flat_map(Attributes)
    }

    /// The same attributes without the NUL bytes that end their texts, if any text has some. A text that holds nothing
    /// else is left out.
    pub fn unterminated(self) -> Option<(Vec<u8>, Deviation)> {
        // A NUL byte in NAS-Filter-Rule separates two rules.
        let is_text = |kind: Attribute| {
            kind != Attribute::NAS_FILTER_RULE
                && kind.definition().is_some_and(|known| known.format == Format::Text && !known.is_secret)
        };
        let (first, _) = { self }.find(|(kind, value)| value.ends_with(&[0]) && is_text(*kind))?;
        let mut trimmed = Vec::with_capacity(self.0.len());
        for (kind, value) in self {
            if !is_text(kind) {
                kind.write(value, &mut trimmed);
            } else if let Some(last) = value.iter().rposition(|byte| *byte != 0) {
                kind.write(&value[..=last], &mut trimmed);
            }
        }
        Some((trimmed, DeviationId::RadiusTextNul.seen(format!("{first} ends in a NUL byte"))))
    }

    /// The EAP packet, put together. An empty one asks the server to begin (RFC 3579 §2.1).
    pub fn eap(self) -> Option<Cow<'a, [u8]>> {
        let mut parts = self.values(Attribute::EAP_MESSAGE);
        let first = Cow::Borrowed(parts.next()?);
        Some(parts.fold(first, |mut packet, part| {
            packet.to_mut().extend_from_slice(part);
            packet
        }))
    }

    /// The VLAN's number or name (RFC 3580 §3.31).
    pub fn vlan(self) -> Option<&'a str> {
        self.values(Attribute::TUNNEL_TYPE).find(|kind| matches!(kind, [_, 0, 0, VLAN]))?;
        str::from_utf8(untagged(self.get(Attribute::TUNNEL_PRIVATE_GROUP_ID)?)).ok()
    }
}

impl<'a> Iterator for Attributes<'a> {
    type Item = (Attribute, &'a [u8]);

    fn next(&mut self) -> Option<Self::Item> {
        let ([kind, length], rest) = self.0.split_first_chunk()?;
        let (value, rest) = rest.split_at_checked(usize::from(*length).checked_sub(2)?)?;
        self.0 = rest;
        Some((Attribute(*kind), value))
    }
}

pub(super) fn untagged(text: &[u8]) -> &[u8] {
    if let [0..32, rest @ ..] = text { rest } else { text }
}
