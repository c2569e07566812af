//! Who may send us requests: access points and proxies, or for Disconnect and CoA, our own servers.

use std::fmt;
use std::net::IpAddr;
use std::sync::Arc;

use super::{DYNAMIC_PORT, SharedSecret};
use crate::deviation::Tolerance;
use crate::pki::Names;

/// What carries the packets.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub enum Transport {
    #[default]
    Udp,
    /// RFC 6613.
    Tcp,
    /// RadSec, RFC 6614.
    Tls,
}

/// The length of the tag in a client's token.
const TAG: usize = 12;

/// An address with its host bits cleared, and how many of those there are.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Network {
    first: IpAddr,
    host_bits: u32,
}

/// One access point or proxy, or a network of them.
#[derive(Clone, Debug)]
pub struct Client {
    pub network: Network,
    /// For rules and for the log.
    pub name: Option<Box<str>>,
    /// `None` allows UDP and TCP.
    pub transport: Option<Transport>,
    /// The name that its certificate must have.
    pub certificate_name: Option<Arc<str>>,
    pub secret: SharedSecret,
    pub coa_port: u16,
    /// The visited realms whose Disconnect and CoA requests go to this client (RFC 8559 §3.2).
    pub operator_realms: Vec<String>,
    pub requires_message_authenticator: bool,
    pub tolerance: Tolerance,
}

/// The sender of a request, as far as it is proven. It owns the sessions that it begins.
///
/// RFC 6613 §2.6.6: a conversation may move between UDP and TCP, so those are the same sender.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct ClientId {
    pub address: IpAddr,
    pub is_tls: bool,
    pub certificate_name: Option<Arc<str>>,
}

/// The most particular entry comes first.
#[derive(Clone, Debug, Default)]
pub struct Clients(Vec<Arc<Client>>);

impl Network {
    /// `None` if the prefix is longer than the address.
    pub fn new(address: IpAddr, prefix_length: Option<u32>) -> Option<Self> {
        let bits: u32 = if address.to_canonical().is_ipv4() { 32 } else { 128 };
        Some(Self::around(address, bits.checked_sub(prefix_length.unwrap_or(bits))?))
    }

    pub fn contains(self, address: IpAddr) -> bool {
        Self::around(address, self.host_bits) == self
    }

    pub fn covers(self, other: Self) -> bool {
        self.host_bits >= other.host_bits && self.contains(other.first)
    }

    pub fn first_address(self) -> IpAddr {
        self.first
    }

    /// Its address, if it has only one.
    pub fn only_address(self) -> Option<IpAddr> {
        (self.host_bits == 0).then_some(self.first)
    }

    fn around(address: IpAddr, host_bits: u32) -> Self {
        let mask = u128::MAX.checked_shl(host_bits).unwrap_or(0);
        let first = match address.to_canonical() {
            IpAddr::V4(address) => IpAddr::V4((address.to_bits() & mask as u32).into()),
            IpAddr::V6(address) => IpAddr::V6((address.to_bits() & mask).into()),
        };
        Self { first, host_bits }
    }
}

impl From<IpAddr> for Network {
    fn from(address: IpAddr) -> Self {
        Self::around(address, 0)
    }
}

impl Client {
    pub fn new(network: Network, secret: SharedSecret) -> Self {
        let (name, transport, certificate_name, operator_realms, tolerance) = Default::default();
        Self {
            network,
            name,
            transport,
            certificate_name,
            secret,
            coa_port: DYNAMIC_PORT,
            operator_realms,
            requires_message_authenticator: true,
            tolerance,
        }
    }

    pub fn uses(&self, transport: Transport) -> bool {
        self.transport.map_or(transport != Transport::Tls, |own| own == transport)
    }

    /// The sender at one of this entry's addresses.
    pub fn id(&self, address: IpAddr) -> ClientId {
        let (is_tls, certificate_name) = (self.uses(Transport::Tls), self.certificate_name.clone());
        ClientId { address: address.to_canonical(), is_tls, certificate_name }
    }
}

impl Clients {
    pub fn new(mut all: Vec<Client>) -> Self {
        all.sort_by_key(|one| (one.network.host_bits, one.certificate_name.is_none(), one.transport.is_none()));
        Self(all.into_iter().map(Arc::new).collect())
    }

    pub fn iter(&self) -> impl Iterator<Item = &Arc<Client>> {
        self.0.iter()
    }

    /// The entries for an address and a transport, the most particular first.
    pub fn at(&self, address: IpAddr, transport: Transport) -> impl Iterator<Item = &Arc<Client>> {
        self.0.iter().filter(move |client| client.network.contains(address) && client.uses(transport))
    }

    /// The entry of a sender. `names` are those in the certificate that it has shown.
    pub fn find(&self, address: IpAddr, transport: Transport, names: Option<&Names>) -> Option<&Arc<Client>> {
        let has_name = |wanted: &str| names.is_some_and(|names| names.require_host(wanted).is_ok());
        self.at(address, transport).find(|client| client.certificate_name.as_deref().is_none_or(has_name))
    }

    /// The entry of a sender that has been seen before, with the transport on which our requests reach it.
    pub fn of(&self, id: &ClientId) -> Option<(&Arc<Client>, Transport)> {
        let transports: &[_] = if id.is_tls { &[Transport::Tls] } else { &[Transport::Udp, Transport::Tcp] };
        transports.iter().find_map(|transport| {
            let found = self.at(id.address, *transport).find(|client| client.certificate_name == id.certificate_name);
            Some((found?, *transport))
        })
    }
}

impl Client {
    /// The Operator-NAS-Identifier of the sender at this address (RFC 8559 §3.4): a tag, and the address under a mask.
    /// Both come from the secret, so the token outlasts a restart.
    pub fn token(&self, address: IpAddr) -> Vec<u8> {
        let id = self.id(address);
        let tag = &self.secret.digest(&[b"token of ", id.to_string().as_bytes()])[..TAG];
        let octets = match id.address {
            IpAddr::V4(address) => address.octets().to_vec(),
            IpAddr::V6(address) => address.octets().to_vec(),
        };
        [tag, &self.masked(tag, &octets)].concat()
    }

    /// The sender that has this token, if it is one of this client's.
    pub fn read_token(&self, token: &[u8]) -> Option<ClientId> {
        let (tag, masked) = token.split_at_checked(TAG)?;
        let octets = self.masked(tag, masked);
        let address = <[u8; 4]>::try_from(&*octets)
            .map(IpAddr::from)
            .or(<[u8; 16]>::try_from(&*octets).map(IpAddr::from))
            .ok()?;
        (self.network.contains(address) && self.token(address) == token).then(|| self.id(address))
    }

    fn masked(&self, tag: &[u8], octets: &[u8]) -> Vec<u8> {
        octets.iter().zip(self.secret.digest(&[b"mask of ", tag])).map(|(octet, mask)| octet ^ mask).collect()
    }
}

impl ClientId {
    /// Reads what `Display` writes. No Diameter peer has such a name, because it holds a space.
    pub fn parse(text: &str) -> Option<Self> {
        let mut words = text.splitn(3, ' ');
        let is_tls = words.next().filter(|word| matches!(*word, "radius" | "radsec"))? == "radsec";
        Some(Self { address: words.next()?.parse().ok()?, is_tls, certificate_name: words.next().map(Arc::from) })
    }
}

impl fmt::Display for ClientId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {}", if self.is_tls { "radsec" } else { "radius" }, self.address)?;
        self.certificate_name.iter().try_for_each(|name| write!(f, " {name}"))
    }
}

impl fmt::Display for Transport {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Udp => "UDP",
            Self::Tcp => "TCP",
            Self::Tls => "TLS",
        })
    }
}
