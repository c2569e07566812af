//! Attributes (RFC 2865 §5): their names and formats, and runs of them.

use std::borrow::Cow;

use crate::deviation::{Deviation, DeviationId};
use crate::wire::ip;

/// The most that one attribute holds.
pub(super) const MAX_VALUE: usize = 253;

/// How an attribute's value is read.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Format {
    Bytes,
    Text,
    Number,
    Address,
    Ipv6Prefix,
    /// Seconds since 1970.
    Time,
    /// A tag, then three bytes of a number (RFC 2868 §3).
    TaggedNumber,
    /// Text, with a tag before it if the first byte is below 32.
    TaggedText,
}

macro_rules! attributes {
    ($($constant:ident = $code:literal $name:literal $format:ident,)*) => {
        registry! {
            /// The type of an attribute.
            Attribute(u8) { $($constant = $code $name,)* }
        }

        impl Attribute {
            pub fn format(self) -> Format {
                match self.0 {
                    $($code => Format::$format,)*
                    _ => Format::Bytes,
                }
            }
        }
    };
}

attributes! {
    USER_NAME = 1 "User-Name" Text,
    USER_PASSWORD = 2 "User-Password" Bytes,
    CHAP_PASSWORD = 3 "CHAP-Password" Bytes,
    NAS_IP_ADDRESS = 4 "NAS-IP-Address" Address,
    NAS_PORT = 5 "NAS-Port" Number,
    SERVICE_TYPE = 6 "Service-Type" Number,
    FRAMED_PROTOCOL = 7 "Framed-Protocol" Number,
    FRAMED_IP_ADDRESS = 8 "Framed-IP-Address" Address,
    FRAMED_IP_NETMASK = 9 "Framed-IP-Netmask" Address,
    FRAMED_ROUTING = 10 "Framed-Routing" Number,
    FILTER_ID = 11 "Filter-Id" Text,
    FRAMED_MTU = 12 "Framed-MTU" Number,
    FRAMED_COMPRESSION = 13 "Framed-Compression" Number,
    LOGIN_IP_HOST = 14 "Login-IP-Host" Address,
    LOGIN_SERVICE = 15 "Login-Service" Number,
    LOGIN_TCP_PORT = 16 "Login-TCP-Port" Number,
    REPLY_MESSAGE = 18 "Reply-Message" Text,
    CALLBACK_NUMBER = 19 "Callback-Number" Text,
    CALLBACK_ID = 20 "Callback-Id" Text,
    FRAMED_ROUTE = 22 "Framed-Route" Text,
    STATE = 24 "State" Bytes,
    CLASS = 25 "Class" Bytes,
    VENDOR_SPECIFIC = 26 "Vendor-Specific" Bytes,
    SESSION_TIMEOUT = 27 "Session-Timeout" Number,
    IDLE_TIMEOUT = 28 "Idle-Timeout" Number,
    TERMINATION_ACTION = 29 "Termination-Action" Number,
    CALLED_STATION_ID = 30 "Called-Station-Id" Text,
    CALLING_STATION_ID = 31 "Calling-Station-Id" Text,
    NAS_IDENTIFIER = 32 "NAS-Identifier" Text,
    PROXY_STATE = 33 "Proxy-State" Bytes,
    ACCT_STATUS_TYPE = 40 "Acct-Status-Type" Number,
    ACCT_DELAY_TIME = 41 "Acct-Delay-Time" Number,
    ACCT_INPUT_OCTETS = 42 "Acct-Input-Octets" Number,
    ACCT_OUTPUT_OCTETS = 43 "Acct-Output-Octets" Number,
    ACCT_SESSION_ID = 44 "Acct-Session-Id" Text,
    ACCT_AUTHENTIC = 45 "Acct-Authentic" Number,
    ACCT_SESSION_TIME = 46 "Acct-Session-Time" Number,
    ACCT_INPUT_PACKETS = 47 "Acct-Input-Packets" Number,
    ACCT_OUTPUT_PACKETS = 48 "Acct-Output-Packets" Number,
    ACCT_TERMINATE_CAUSE = 49 "Acct-Terminate-Cause" Number,
    ACCT_MULTI_SESSION_ID = 50 "Acct-Multi-Session-Id" Text,
    ACCT_LINK_COUNT = 51 "Acct-Link-Count" Number,
    ACCT_INPUT_GIGAWORDS = 52 "Acct-Input-Gigawords" Number,
    ACCT_OUTPUT_GIGAWORDS = 53 "Acct-Output-Gigawords" Number,
    EVENT_TIMESTAMP = 55 "Event-Timestamp" Time,
    CHAP_CHALLENGE = 60 "CHAP-Challenge" Bytes,
    NAS_PORT_TYPE = 61 "NAS-Port-Type" Number,
    PORT_LIMIT = 62 "Port-Limit" Number,
    TUNNEL_TYPE = 64 "Tunnel-Type" TaggedNumber,
    TUNNEL_MEDIUM_TYPE = 65 "Tunnel-Medium-Type" TaggedNumber,
    TUNNEL_CLIENT_ENDPOINT = 66 "Tunnel-Client-Endpoint" TaggedText,
    TUNNEL_SERVER_ENDPOINT = 67 "Tunnel-Server-Endpoint" TaggedText,
    CONNECT_INFO = 77 "Connect-Info" Text,
    EAP_MESSAGE = 79 "EAP-Message" Bytes,
    MESSAGE_AUTHENTICATOR = 80 "Message-Authenticator" Bytes,
    TUNNEL_PRIVATE_GROUP_ID = 81 "Tunnel-Private-Group-Id" TaggedText,
    TUNNEL_ASSIGNMENT_ID = 82 "Tunnel-Assignment-Id" TaggedText,
    TUNNEL_PREFERENCE = 83 "Tunnel-Preference" TaggedNumber,
    ACCT_INTERIM_INTERVAL = 85 "Acct-Interim-Interval" Number,
    NAS_PORT_ID = 87 "NAS-Port-Id" Text,
    FRAMED_POOL = 88 "Framed-Pool" Text,
    CHARGEABLE_USER_IDENTITY = 89 "Chargeable-User-Identity" Bytes,
    NAS_IPV6_ADDRESS = 95 "NAS-IPv6-Address" Address,
    FRAMED_INTERFACE_ID = 96 "Framed-Interface-Id" Bytes,
    FRAMED_IPV6_PREFIX = 97 "Framed-IPv6-Prefix" Ipv6Prefix,
    LOGIN_IPV6_HOST = 98 "Login-IPv6-Host" Address,
    FRAMED_IPV6_ROUTE = 99 "Framed-IPv6-Route" Text,
    FRAMED_IPV6_POOL = 100 "Framed-IPv6-Pool" Text,
    ERROR_CAUSE = 101 "Error-Cause" Number,
    EAP_KEY_NAME = 102 "EAP-Key-Name" Bytes,
    DELEGATED_IPV6_PREFIX = 123 "Delegated-IPv6-Prefix" Ipv6Prefix,
    OPERATOR_NAME = 126 "Operator-Name" Text,
    FRAMED_IPV6_ADDRESS = 168 "Framed-IPv6-Address" Address,
    DNS_SERVER_IPV6_ADDRESS = 169 "DNS-Server-IPv6-Address" Address,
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
    /// Whether a value has the attribute's format.
    pub fn allows(self, value: &[u8]) -> bool {
        match self.format() {
            Format::Address if self.name().is_some_and(|name| name.contains("IPv6")) => value.len() == 16,
            Format::Number | Format::Time | Format::Address | Format::TaggedNumber => value.len() == 4,
            Format::Ipv6Prefix => ip::read_prefix(value).is_some(),
            Format::Text => !value.is_empty() && str::from_utf8(value).is_ok(),
            Format::Bytes | Format::TaggedText => !value.is_empty(),
        }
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

    /// The first attribute of each of these kinds, unless it is malformed.
    pub fn select(self, kinds: &[Attribute]) -> Box<[u8]> {
        let mut selected = Vec::with_capacity(128);
        for kind in kinds {
            if let Some(value) = self.get(*kind).filter(|value| kind.allows(value)) {
                kind.write(value, &mut selected);
            }
        }
        selected.into()
    }

    /// The same attributes without the NUL bytes that end their texts, if any text has some. A text that holds nothing
    /// else is left out.
    pub fn unterminated(self) -> Option<(Vec<u8>, Deviation)> {
        let is_text = |kind: Attribute| matches!(kind.format(), Format::Text | Format::TaggedText);
        let (first, _) = { self }.find(|(kind, value)| is_text(*kind) && value.ends_with(&[0]))?;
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
        const VLAN: u8 = 13;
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
