//! The values of attributes, between bytes and text (RFC 8044).

use std::net::Ipv4Addr;
use std::time::{Duration, UNIX_EPOCH};

use super::Definition;
use crate::radius::attributes::untagged;
use crate::wire::{self, ip};

/// The data type of an attribute.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Format {
    Bytes,
    Text,
    /// An unsigned number of this many bytes.
    Number(usize),
    Signed,
    /// Seconds since 1970.
    Time,
    Ipv4Address,
    Ipv6Address,
    AnyAddress,
    Ipv4Prefix,
    Ipv6Prefix,
    InterfaceId,
    Ethernet,
    /// A run of nested attributes.
    Tlv,
}

impl Format {
    /// The format of a type in a FreeRADIUS dictionary.
    pub(super) fn named(name: &str) -> Option<Self> {
        Some(match name.split('[').next()?.to_ascii_lowercase().as_str() {
            "string" => Self::Text,
            "octets" | "abinary" | "struct" | "vsa" | "evs" | "extended" | "long-extended" => Self::Bytes,
            "byte" | "uint8" => Self::Number(1),
            "short" | "uint16" => Self::Number(2),
            "integer" | "uint32" => Self::Number(4),
            "integer64" | "uint64" => Self::Number(8),
            "signed" | "int32" => Self::Signed,
            "date" => Self::Time,
            "ipaddr" | "ipv4addr" => Self::Ipv4Address,
            "ipv6addr" => Self::Ipv6Address,
            "combo-ip" => Self::AnyAddress,
            "ipv4prefix" => Self::Ipv4Prefix,
            "ipv6prefix" => Self::Ipv6Prefix,
            "ifid" => Self::InterfaceId,
            "ether" => Self::Ethernet,
            "tlv" => Self::Tlv,
            _ => return None,
        })
    }
}

impl Definition {
    /// Whether a value has this attribute's format.
    pub fn allows(&self, data: &[u8]) -> bool {
        match self.format {
            Format::Text if !self.has_tag => !data.is_empty() && str::from_utf8(data).is_ok(),
            Format::Bytes | Format::Text | Format::Tlv => !data.is_empty(),
            Format::Number(size) => data.len() == size,
            Format::Signed | Format::Time | Format::Ipv4Address => data.len() == 4,
            Format::Ipv6Address => data.len() == 16,
            Format::AnyAddress => matches!(data.len(), 4 | 16),
            Format::Ipv4Prefix => matches!(data, [_, 0..=32, _, _, _, _]),
            Format::Ipv6Prefix => ip::read_prefix(data).is_some(),
            Format::InterfaceId => data.len() == 8,
            Format::Ethernet => data.len() == 6,
        }
    }

    /// The tag of a value, unless the tag is absent or zero.
    pub fn tag(&self, data: &[u8]) -> Option<u8> {
        data.first().copied().filter(|tag| self.has_tag && (1..32).contains(tag))
    }

    /// A value as text, and its name or its meaning if it has one. `None` for bytes, and for a malformed value.
    pub fn show(&self, data: &[u8]) -> Option<(String, Option<String>)> {
        let number = |bytes: &[u8]| bytes.iter().fold(0, |number, byte| number << 8 | u64::from(*byte));
        let plain = |text: String| Some((text, None));
        match (self.format, data) {
            _ if self.cipher.is_some() => None,
            (Format::Text, _) => {
                plain(String::from_utf8_lossy(if self.has_tag { untagged(data) } else { data }).into())
            }
            (Format::Ipv4Address | Format::Ipv6Address | Format::AnyAddress, _) => {
                plain(ip::read_address(data)?.to_string())
            }
            _ if !self.allows(data) => None,
            (Format::Number(_), _) => {
                let value = number(data.get(usize::from(self.has_tag)..)?);
                Some((
                    value.to_string(),
                    self.values.iter().find(|(known, _)| *known == value).map(|(_, name)| name.clone()),
                ))
            }
            (Format::Signed, _) => plain((number(data) as i32).to_string()),
            (Format::Time, _) => {
                let time = humantime::format_rfc3339_seconds(UNIX_EPOCH + Duration::from_secs(number(data)));
                Some((number(data).to_string(), Some(time.to_string())))
            }
            (Format::Ipv4Prefix, &[_, length, a, b, c, d]) => plain(format!("{}/{length}", Ipv4Addr::new(a, b, c, d))),
            (Format::Ipv6Prefix, _) => plain(ip::read_prefix(data)?),
            (Format::InterfaceId, _) => Some((hex::encode(data), Some(with_colons(data, 2)))),
            (Format::Ethernet, _) => plain(with_colons(data, 1)),
            _ => None,
        }
    }

    /// The bytes of a value that is written as [`Self::show`] shows it, or by its name. The tag is zero, and a password
    /// is not hidden yet.
    pub fn encode(&self, text: &str) -> Option<Vec<u8>> {
        let named = || self.values.iter().find(|(_, name)| wire::is_same_name(name, text)).map(|(value, _)| *value);
        let sized = |number: u64, size: usize| {
            let bytes = number.to_be_bytes();
            let (high, low) = bytes.split_at_checked(8 - size)?;
            high.iter().all(|byte| *byte == 0).then(|| low.to_vec())
        };
        let data = match self.format {
            Format::Bytes | Format::Text => return Some(text.into()),
            Format::Number(size) => sized(text.parse().ok().or_else(named)?, size)?,
            Format::Signed => text.parse::<i32>().ok()?.to_be_bytes().into(),
            Format::Time => sized(text.parse().ok().or_else(|| wire::unix_seconds(text))?, 4)?,
            Format::Ipv4Address | Format::Ipv6Address | Format::AnyAddress => ip::write_address(text)?,
            Format::Ipv4Prefix => {
                let (address, length) = text.split_once('/').unwrap_or((text, "32"));
                [&[0, length.parse().ok()?][..], &address.parse::<Ipv4Addr>().ok()?.octets()].concat()
            }
            Format::Ipv6Prefix => ip::write_prefix(text)?,
            Format::InterfaceId if text.split(':').count() == 4 => {
                ip::write_address(&format!("::{text}"))?.get(8..)?.into()
            }
            Format::Ethernet => hex::decode(text.replace([':', '-', '.'], "")).ok()?,
            Format::InterfaceId | Format::Tlv => return None,
        };
        Some(data).filter(|data| self.allows(data))
    }

    /// Gives a value that [`Self::encode`] has made its tag, and the padding of a hidden value. `None` if the attribute
    /// takes no such tag, or the value is too long for that.
    pub fn complete(&self, tag: Option<u8>, data: &[u8]) -> Option<Vec<u8>> {
        if tag.is_some_and(|tag| !self.has_tag || tag > 31) {
            return None;
        }
        let padded = self.cipher.map_or(Some(data.to_vec()), |cipher| Some(cipher.pad(data)?.to_vec()))?;
        match (self.format, &padded[..]) {
            _ if !self.has_tag => Some(padded),
            (Format::Number(4), [0, number @ ..]) if self.cipher.is_none() => {
                Some([&[tag.unwrap_or(0)], number].concat())
            }
            (Format::Number(_), _) if self.cipher.is_none() => None,
            // RFC 2868 §3.3: a text may do without its tag, unless its first byte would be taken for one.
            (_, [32..=255, ..]) if tag.is_none() && self.cipher.is_none() => Some(padded),
            _ => Some([&[tag.unwrap_or(0)], &padded[..]].concat()),
        }
    }
}

/// Hex digits, with a colon after each `group` bytes.
fn with_colons(data: &[u8], group: usize) -> String {
    data.chunks(group).map(hex::encode).collect::<Vec<_>>().join(":")
}
