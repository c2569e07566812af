//! The values that the `[mobility]` tables of the three programs have in common.

use std::net::{Ipv6Addr, SocketAddr};

use super::{At, Error, Source, resolve};
use crate::mobility::{PORT, Prefix};
use crate::secret::Secret;

pub const DEFAULT_AGENT: Ipv6Addr = Ipv6Addr::new(0x2001, 0xdb8, 0, 0, 0, 0, 0, 1);
pub const DEFAULT_AGENT_SOCKET: SocketAddr = SocketAddr::new(std::net::IpAddr::V4(std::net::Ipv4Addr::LOCALHOST), PORT);
pub const NOT_A_KEY: &str = "the key must have at least 16 bytes, in hex or as text";
pub const NOT_AN_ADDRESS: &str = "this is not an IPv6 address of one node";
pub const KEY_EXAMPLE: &str = "write, for example, \"000102030405060708090a0b0c0d0e0f\"";
pub const ADDRESS_EXAMPLE: &str = "write, for example, \"2001:db8::1\"";

pub fn mobility_key(text: &str) -> Option<Secret> {
    let digits = text.trim().trim_start_matches("0x").replace([' ', ':'], "");
    let bytes = zeroize::Zeroizing::new(
        hex::decode(digits).ok().filter(|bytes| bytes.len() >= 16).unwrap_or_else(|| text.into()),
    );
    (bytes.len() >= 16).then(|| Secret::new(&bytes))
}

pub fn unicast(text: &str) -> Option<Ipv6Addr> {
    text.trim().parse().ok().filter(|address: &Ipv6Addr| !address.is_unspecified() && !address.is_multicast())
}

pub fn agent_address(source: &Source, text: &Option<At<String>>) -> Result<Option<Ipv6Addr>, Error> {
    text.as_ref()
        .map(|text| unicast(text).ok_or_else(|| source.error(text.span(), NOT_AN_ADDRESS).remedy(ADDRESS_EXAMPLE)))
        .transpose()
}

pub fn home_prefix(source: &Source, text: &Option<At<String>>) -> Result<Option<Prefix>, Error> {
    text.as_ref().map(|text| text.parse().map_err(|fault: &str| source.error(text.span(), fault))).transpose()
}

pub fn agent_socket(source: &Source, text: &At<String>) -> Result<SocketAddr, Error> {
    resolve(text).or_else(|fault| resolve(&format!("{}:{PORT}", **text)).map_err(|_| source.error(text.span(), fault)))
}
