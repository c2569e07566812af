//! IP addresses and prefixes as RADIUS attributes hold them, and the AVPs that stem from those.

use std::net::{IpAddr, Ipv6Addr};

pub(crate) fn read_address(data: &[u8]) -> Option<IpAddr> {
    <[u8; 4]>::try_from(data).map(IpAddr::from).or(<[u8; 16]>::try_from(data).map(IpAddr::from)).ok()
}

pub(crate) fn write_address(text: &str) -> Option<Vec<u8>> {
    Some(match text.parse().ok()? {
        IpAddr::V4(address) => address.octets().into(),
        IpAddr::V6(address) => address.octets().into(),
    })
}

/// RFC 3162 §2.3: the bytes of the prefix that are zero may be left out.
pub(crate) fn read_prefix(data: &[u8]) -> Option<String> {
    let [_reserved, length @ 0..=128, prefix @ ..] = data else { return None };
    let mut octets = [0; 16];
    octets.get_mut(..prefix.len())?.copy_from_slice(prefix);
    Some(format!("{}/{length}", Ipv6Addr::from(octets)))
}

/// An address without a length is a prefix of 128 bits.
pub(crate) fn write_prefix(text: &str) -> Option<Vec<u8>> {
    let (address, length) = text.split_once('/').unwrap_or((text, "128"));
    let (address, length) =
        (address.parse::<Ipv6Addr>().ok()?, length.parse::<u8>().ok().filter(|length| *length <= 128)?);
    Some([&[0, length][..], &address.octets()].concat())
}
