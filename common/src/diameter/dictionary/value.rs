//! The data formats of AVPs (RFC 6733 §4.2, §4.3), between bytes and text.

use std::net::IpAddr;
use std::time::{Duration, UNIX_EPOCH};

use super::{Definition, Dictionary};
use crate::diameter::{AvpId, Experimental, ResultCode, avp};
use crate::wire::{self, ip};

/// From 1900, when NTP's clock began, to 1970.
const NTP_TO_UNIX: u64 = 2_208_988_800;

const MSISDN: AvpId = AvpId { code: 701, vendor: Experimental::VENDOR };
const VISITED_PLMN_ID: AvpId = AvpId { code: 1407, vendor: Experimental::VENDOR };
/// Stands for a digit that is not there.
const FILLER: u8 = 0xf;

/// The data format of an AVP.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Kind {
    OctetString,
    Integer32,
    Integer64,
    Unsigned32,
    Unsigned64,
    Float32,
    Float64,
    Grouped,
    Address,
    /// An IPv4 or IPv6 address without its family, as in a RADIUS attribute.
    IpAddress,
    /// A zero byte, a length in bits, and the prefix (RFC 3162 §2.3).
    Ipv6Prefix,
    /// What a file in Wireshark's format calls IPAddress. It is sent as an Address, and may come without its family.
    LooseAddress,
    Time,
    Utf8String,
    DiameterIdentity,
    DiameterUri,
    Enumerated,
}

impl Kind {
    pub(super) const NAMES: &[(&str, Self)] = &[
        ("OctetString", Self::OctetString),
        ("Integer32", Self::Integer32),
        ("Integer64", Self::Integer64),
        ("Unsigned32", Self::Unsigned32),
        ("Unsigned64", Self::Unsigned64),
        ("Float32", Self::Float32),
        ("Float64", Self::Float64),
        ("Grouped", Self::Grouped),
        ("Address", Self::Address),
        ("IPAddress", Self::IpAddress),
        ("IPv6Prefix", Self::Ipv6Prefix),
        ("Time", Self::Time),
        ("UTF8String", Self::Utf8String),
        ("DiameterIdentity", Self::DiameterIdentity),
        ("DiameterURI", Self::DiameterUri),
        ("Enumerated", Self::Enumerated),
        ("IPFilterRule", Self::Utf8String),
        ("QoSFilterRule", Self::Utf8String),
    ];

    pub(super) fn named(name: &str) -> Option<Self> {
        Self::NAMES.iter().find(|(known, _)| known.eq_ignore_ascii_case(name)).map(|(_, kind)| *kind)
    }

    /// The length of every value, for the formats that have one.
    pub fn length(self) -> Option<usize> {
        match self {
            Self::Integer32 | Self::Unsigned32 | Self::Float32 | Self::Time | Self::Enumerated => Some(4),
            Self::Integer64 | Self::Unsigned64 | Self::Float64 => Some(8),
            _ => None,
        }
    }

    pub fn is_text(self) -> bool {
        matches!(self, Self::Utf8String | Self::DiameterIdentity | Self::DiameterUri)
    }

    /// Whether data of this length can be a value.
    pub(in crate::diameter) fn fits(self, data: &[u8]) -> bool {
        match (self, data) {
            (Self::Address, [0, 1, address @ ..]) => address.len() == 4,
            (Self::Address, [0, 2, address @ ..]) => address.len() == 16,
            (Self::Address, _) => data.len() >= 2,
            _ => self.length().is_none_or(|length| length == data.len()),
        }
    }

    /// The value of a whole number of this format.
    pub fn integer(self, data: &[u8]) -> Option<i64> {
        match self {
            Self::Integer32 | Self::Enumerated => Some(i32::from_be_bytes(data.try_into().ok()?).into()),
            Self::Unsigned32 => Some(u32::from_be_bytes(data.try_into().ok()?).into()),
            Self::Integer64 => Some(i64::from_be_bytes(data.try_into().ok()?)),
            _ => None,
        }
    }

    /// The value as text, if the data is one.
    pub fn show(self, data: &[u8]) -> Option<String> {
        Some(match (self, data) {
            (Self::Unsigned64, _) => u64::from_be_bytes(data.try_into().ok()?).to_string(),
            (Self::Float32, _) => f32::from_be_bytes(data.try_into().ok()?).to_string(),
            (Self::Float64, _) => f64::from_be_bytes(data.try_into().ok()?).to_string(),
            (Self::Address, [0, 1, address @ ..]) => IpAddr::from(<[u8; 4]>::try_from(address).ok()?).to_string(),
            (Self::Address, [0, 2, address @ ..]) => IpAddr::from(<[u8; 16]>::try_from(address).ok()?).to_string(),
            (Self::Address, [0, 8, digits @ ..]) => format!("+{}", str::from_utf8(digits).ok()?),
            (Self::IpAddress, _) => ip::read_address(data)?.to_string(),
            (Self::Ipv6Prefix, _) => ip::read_prefix(data)?,
            (Self::LooseAddress, _) => Self::IpAddress.show(data).or_else(|| Self::Address.show(data))?,
            (Self::Time, _) => {
                // RFC 6733 §4.3.1: with the top bit clear, the count is from the overflow in 2036.
                let seconds = u64::from(u32::from_be_bytes(data.try_into().ok()?));
                let seconds = if seconds >> 31 == 0 { seconds + (1 << 32) } else { seconds };
                let time = UNIX_EPOCH + Duration::from_secs(seconds.checked_sub(NTP_TO_UNIX)?);
                humantime::format_rfc3339_seconds(time).to_string()
            }
            _ if self.is_text() => str::from_utf8(data).ok()?.to_owned(),
            _ => self.integer(data)?.to_string(),
        })
    }
}

impl Dictionary {
    /// As [`Definition::encode`], with the names of results and of applications, and 3GPP's numbers as digits.
    /// `None` for an AVP that is not known.
    pub fn encode(&self, id: AvpId, text: &str) -> Option<Vec<u8>> {
        let is_named = |name: Option<&str>| name.is_some_and(|name| wire::is_same_name(name, text));
        // The standards put this word before the name of each result.
        let is_result = |name: Option<&str>| {
            is_named(name)
                || name.is_some_and(|name| {
                    is_named(name.strip_prefix("DIAMETER_")) || is_named(Some(&format!("DIAMETER_{name}")))
                })
        };
        let digits = text.trim_start_matches('+').chars().map(|digit| digit.to_digit(10).map(|digit| digit as u8));
        let digits = matches!(id, MSISDN | VISITED_PLMN_ID).then(|| digits.collect::<Option<Vec<_>>>()).flatten();
        let digits = digits.unwrap_or_default();
        let number = match (id, &digits[..]) {
            (MSISDN, [_, ..]) => return Some(telephony_digits(&digits)),
            // TS 24.008 §10.5.1.3: the country's three digits, then the network's third, first and second.
            (VISITED_PLMN_ID, &[a, b, c, first, second, ref third @ ..]) if third.len() < 2 => {
                return Some(telephony_digits(&[a, b, c, third.first().copied().unwrap_or(FILLER), first, second]));
            }
            (avp::RESULT_CODE, _) => ResultCode::KNOWN.iter().find(|code| is_result(code.name())).map(|code| code.0),
            (avp::EXPERIMENTAL_RESULT_CODE, _) => {
                Experimental::KNOWN.iter().find(|code| is_result(code.name())).map(|code| code.0)
            }
            (avp::AUTH_APPLICATION_ID | avp::ACCT_APPLICATION_ID, _) => {
                let listed = self.applications.iter().find(|(_, name)| is_named(Some(name))).map(|(found, _)| *found);
                listed.or_else(|| self.application_named(text)).map(|application| application.0)
            }
            _ => None,
        };
        number.map(|number| number.to_be_bytes().into()).or_else(|| self.avp(id)?.encode(text))
    }
}

/// TS 29.329 §6.3.2: two digits in each byte, the first in its low half.
fn telephony_digits(digits: &[u8]) -> Vec<u8> {
    digits.chunks(2).map(|pair| pair.get(1).unwrap_or(&FILLER) << 4 | pair[0]).collect()
}

impl Definition {
    /// Whether data is a valid value, as far as can be told without looking inside a group.
    pub fn allows(&self, data: &[u8]) -> bool {
        let listed = || self.kind.integer(data).is_some_and(|value| self.values.contains_key(&value));
        self.kind.fits(data) && (!self.kind.is_text() || str::from_utf8(data).is_ok()) && (!self.closed || listed())
    }

    /// The data for a value written as [`Kind::show`] writes it, or by its name.
    pub fn encode(&self, text: &str) -> Option<Vec<u8>> {
        let is_it = |name: &str| {
            [name, name.trim_start_matches("DIAMETER_")].iter().any(|name| name.eq_ignore_ascii_case(text))
        };
        let named = self.values.iter().find(|(_, name)| is_it(name)).map(|(value, _)| value.to_string());
        let text = named.as_deref().unwrap_or(text);
        Some(match self.kind {
            Kind::Integer32 | Kind::Enumerated => text.parse::<i32>().ok()?.to_be_bytes().into(),
            Kind::Integer64 => text.parse::<i64>().ok()?.to_be_bytes().into(),
            Kind::Unsigned32 => text.parse::<u32>().ok()?.to_be_bytes().into(),
            Kind::Unsigned64 => text.parse::<u64>().ok()?.to_be_bytes().into(),
            Kind::Float32 => text.parse::<f32>().ok()?.to_be_bytes().into(),
            Kind::Float64 => text.parse::<f64>().ok()?.to_be_bytes().into(),
            Kind::IpAddress => ip::write_address(text)?,
            Kind::Ipv6Prefix => ip::write_prefix(text)?,
            Kind::Address | Kind::LooseAddress => match (text.strip_prefix('+'), text.parse()) {
                (Some(digits), _) if digits.bytes().all(|digit| digit.is_ascii_digit()) => {
                    [&[0, 8], digits.as_bytes()].concat()
                }
                (_, Ok(IpAddr::V4(address))) => [&[0, 1][..], &address.octets()].concat(),
                (_, Ok(IpAddr::V6(address))) => [&[0, 2][..], &address.octets()].concat(),
                _ => return None,
            },
            Kind::Time => {
                // Later times would be read as those from 1968 on.
                let seconds = Some(wire::unix_seconds(text)? + NTP_TO_UNIX).filter(|seconds| *seconds < 3 << 31)?;
                (seconds as u32).to_be_bytes().into()
            }
            Kind::Grouped => return None,
            _ => text.as_bytes().into(),
        })
    }
}

#[cfg(test)]
mod tests {
    use crate::diameter::Dictionary;

    #[test]
    fn values_have_their_bytes_in_both_directions() {
        let dictionary = Dictionary::standard();
        for (name, text, bytes) in [
            ("Host-IP-Address", "192.0.2.1", "0001c0000201"),
            ("Host-IP-Address", "::1", "000200000000000000000000000000000001"),
            ("Host-IP-Address", "+4930", "000834393330"),
            ("Event-Timestamp", "1970-01-01T00:00:00Z", "83aa7e80"),
            ("Event-Timestamp", "2036-02-07T06:28:16Z", "00000000"),
            ("Accounting-Sub-Session-Id", "18446744073709551615", "ffffffffffffffff"),
            ("Disconnect-Cause", "-1", "ffffffff"),
        ] {
            let definition = dictionary.avp_named(name).unwrap();
            assert_eq!(hex::encode(definition.encode(text).unwrap()), bytes);
            assert_eq!(definition.kind.show(&hex::decode(bytes).unwrap()).unwrap(), text);
        }
    }
}
