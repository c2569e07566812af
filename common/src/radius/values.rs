//! The values of attributes, between bytes and text.

use super::{Attribute, ErrorCause, Format};
use crate::wire::{self, ip};

/// The names of the values of each attribute that has any. A value is shown by its first name, and a later one is
/// FreeRADIUS's.
#[rustfmt::skip]
const NAMES: &[(Attribute, &[(u32, &str)])] = &[
    (Attribute::SERVICE_TYPE, &[
        (1, "Login"), (2, "Framed"), (3, "Callback-Login"), (4, "Callback-Framed"), (5, "Outbound"),
        (6, "Administrative"), (7, "NAS-Prompt"), (8, "Authenticate-Only"), (9, "Callback-NAS-Prompt"),
        (10, "Call-Check"), (11, "Callback-Administrative"), (17, "Authorize-Only"),
        (1, "Login-User"), (2, "Framed-User"), (3, "Callback-Login-User"), (4, "Callback-Framed-User"),
        (5, "Outbound-User"), (6, "Administrative-User"), (7, "NAS-Prompt-User"),
    ]),
    (Attribute::FRAMED_PROTOCOL, &[(1, "PPP"), (2, "SLIP"), (3, "ARAP"), (7, "GPRS-PDP-Context")]),
    (Attribute::FRAMED_ROUTING, &[(0, "None"), (1, "Broadcast"), (2, "Listen"), (3, "Broadcast-Listen")]),
    (Attribute::FRAMED_COMPRESSION, &[(0, "None"), (1, "Van-Jacobson-TCP-IP")]),
    (Attribute::LOGIN_SERVICE, &[(0, "Telnet"), (1, "Rlogin"), (2, "TCP-Clear")]),
    (Attribute::TERMINATION_ACTION, &[(0, "Default"), (1, "RADIUS-Request")]),
    (Attribute::ACCT_STATUS_TYPE, &[
        (1, "Start"), (2, "Stop"), (3, "Interim-Update"), (7, "Accounting-On"), (8, "Accounting-Off"), (15, "Failed"),
        (3, "Alive"),
    ]),
    (Attribute::ACCT_AUTHENTIC, &[(1, "RADIUS"), (2, "Local"), (3, "Remote"), (4, "Diameter")]),
    (Attribute::ACCT_TERMINATE_CAUSE, &[
        (1, "User-Request"), (2, "Lost-Carrier"), (3, "Lost-Service"), (4, "Idle-Timeout"), (5, "Session-Timeout"),
        (6, "Admin-Reset"), (7, "Admin-Reboot"), (8, "Port-Error"), (9, "NAS-Error"), (10, "NAS-Request"),
        (11, "NAS-Reboot"), (12, "Port-Unneeded"), (13, "Port-Preempted"), (14, "Port-Suspended"),
        (15, "Service-Unavailable"), (16, "Callback"), (17, "User-Error"), (18, "Host-Request"),
        (19, "Supplicant-Restart"), (20, "Reauthentication-Failure"), (21, "Port-Reinit"), (22, "Port-Disabled"),
    ]),
    (Attribute::NAS_PORT_TYPE, &[
        (0, "Async"), (1, "Sync"), (2, "ISDN"), (5, "Virtual"), (15, "Ethernet"), (16, "xDSL"), (17, "Cable"),
        (18, "Wireless-Other"), (19, "Wireless-802.11"), (20, "Token-Ring"), (21, "FDDI"),
    ]),
    (Attribute::TUNNEL_TYPE, &[(1, "PPTP"), (2, "L2F"), (3, "L2TP"), (9, "ESP"), (10, "GRE"), (13, "VLAN")]),
    (Attribute::TUNNEL_MEDIUM_TYPE, &[(1, "IPv4"), (2, "IPv6"), (6, "IEEE-802"), (1, "IP")]),
];

impl Attribute {
    /// By its name in any letter case, or as `Attribute-200`.
    pub fn named(name: &str) -> Option<Self> {
        let known =
            Self::KNOWN.iter().copied().find(|kind| kind.name().is_some_and(|own| own.eq_ignore_ascii_case(name)));
        known.or_else(|| name.strip_prefix("Attribute-")?.parse().ok().map(Self))
    }

    /// Each value that has a name.
    pub fn named_values(self) -> impl Iterator<Item = (u32, &'static str)> {
        let own = NAMES.iter().filter(move |(kind, _)| *kind == self).flat_map(|(_, names)| names.iter().copied());
        let causes = ErrorCause::KNOWN.iter().filter(move |_| self == Self::ERROR_CAUSE);
        own.chain(causes.filter_map(|cause| Some((cause.0, cause.name()?))))
    }

    /// The bytes of a value that is written as its format has it, or by its name. A tag is zero. A password is not
    /// hidden yet.
    pub fn encode(self, text: &str) -> Option<Vec<u8>> {
        let named = || self.named_values().find(|(_, name)| wire::is_same_name(name, text)).map(|(value, _)| value);
        let number = || text.parse().ok().or_else(named);
        match self.format() {
            Format::Bytes if self == Self::FRAMED_INTERFACE_ID => {
                Some(ip::write_address(&format!("::{text}")).filter(|_| text.split(':').count() == 4)?[8..].into())
            }
            Format::Bytes | Format::Text | Format::TaggedText => Some(text.into()),
            Format::Address => ip::write_address(text).filter(|data| self.allows(data)),
            Format::Ipv6Prefix => ip::write_prefix(text),
            Format::Number | Format::TaggedNumber => number().map(|number| number.to_be_bytes().into()),
            Format::Time => number()
                .or_else(|| wire::unix_seconds(text)?.try_into().ok())
                .map(|seconds| seconds.to_be_bytes().into()),
        }
    }
}
