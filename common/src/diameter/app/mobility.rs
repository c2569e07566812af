//! Between a home agent and its server (RFC 5778), and what a NAS is told of Mobile IPv6 (RFC 5447).

use std::net::IpAddr;
use std::time::Duration;

use super::eap::{AUTHORIZE_AUTHENTICATE, AUTHORIZE_ONLY};
use super::session::ClientSession;
use crate::access::Addresses;
use crate::diameter::node::Node;
use crate::diameter::{Application, Avp, Builder, Command, Message, avp};
use crate::secret::Secret;

/// MIP6_INTEGRATED, in MIP6-Feature-Vector.
pub const INTEGRATED: u64 = 1;
/// MIP6_AUTH_MN_AAA.
pub const MN_AAA_MODE: u32 = 1;
const HMAC_SHA1: u32 = 2;
const TIMESTAMPS: u32 = 2;
const IKEV2_SK: u32 = 3;

impl Addresses {
    /// Reads the addresses, but not the prefix, which we only send. A home address of `::` asks for an assignment, and
    /// is read as `None`.
    pub fn read(message: &Message) -> Self {
        let ipv6 = |avp: Avp<'_>| match avp.address()? {
            IpAddr::V6(address) if !address.is_unspecified() => Some(address),
            _ => None,
        };
        let mut agents = message.all(avp::MIP6_AGENT_INFO).flat_map(|info| info.members());
        Self {
            home: message.all(avp::MIP_MOBILE_NODE_ADDRESS).find_map(ipv6),
            care_of: message.get(avp::MIP_CAREOF_ADDRESS).and_then(|avp| avp.address()),
            agent: agents.find_map(|avp| ipv6(avp).filter(|_| avp.id == avp::MIP_HOME_AGENT_ADDRESS)),
            prefix: None,
        }
    }

    pub fn add_to(&self, message: Builder) -> Builder {
        let addresses =
            [(avp::MIP_MOBILE_NODE_ADDRESS, self.home.map(IpAddr::V6)), (avp::MIP_CAREOF_ADDRESS, self.care_of)];
        let message = addresses
            .into_iter()
            .filter_map(|(id, address)| Some((id, address?)))
            .fold(message, |message, (id, address)| message.address(id, address));
        let Some(agent) = self.agent else { return message };
        let prefix = self.prefix.map(|(address, length)| [&[length][..], &address.octets()].concat());
        message.group(avp::MIP6_AGENT_INFO, |info| {
            info.address(avp::MIP_HOME_AGENT_ADDRESS, agent.into()).each(avp::MIP6_HOME_LINK_PREFIX, prefix)
        })
    }
}

/// An MN-AAA authenticator, and the digest that it is made from.
#[derive(Clone, Copy, Debug)]
pub struct Evidence<'a> {
    pub spi: u32,
    pub digest: &'a [u8],
    pub authenticator: &'a [u8],
    pub timestamp: Option<u64>,
}

/// Builds a MIR if there is evidence, and otherwise an AA-Request for authorization only.
pub fn request<T>(
    node: &Node<T>,
    client: &mut ClientSession,
    (session, user): (&str, &str),
    addresses: &Addresses,
    evidence: Option<Evidence<'_>>,
) -> Builder {
    let Some(Evidence { spi, digest, authenticator, timestamp }) = evidence else {
        client.application = Application::NASREQ;
        return addresses
            .add_to(client.request(node, Command::AA, session, user).number(avp::AUTH_REQUEST_TYPE, AUTHORIZE_ONLY));
    };
    client.application = Application::MIP6_AUTH;
    addresses
        .add_to(
            client.request(node, Command::MIP6, session, user).number(avp::AUTH_REQUEST_TYPE, AUTHORIZE_AUTHENTICATE),
        )
        .number(avp::MIP6_AUTH_MODE, MN_AAA_MODE)
        .number(avp::MIP_MN_AAA_SPI, spi)
        .bytes(avp::MIP_AUTHENTICATOR, authenticator)
        .bytes(avp::MIP_MAC_MOBILITY_DATA, digest)
        .large_number(avp::MIP_TIMESTAMP, timestamp)
}

/// The MN-HA key, its SPI and its lifetime.
pub fn add_association(answer: Builder, key: &Secret, spi: u32, lifetime: Option<Duration>) -> Builder {
    answer.group(avp::MIP_MN_HA_MSA, |group| {
        group
            .bytes(avp::MIP_SESSION_KEY, key.expose())
            .seconds(avp::MIP_MSA_LIFETIME, lifetime.or(Some(Duration::from_secs(u32::MAX.into()))))
            .number(avp::MIP_MN_HA_SPI, spi)
            .number(avp::MIP_ALGORITHM_TYPE, HMAC_SHA1)
            .number(avp::MIP_REPLAY_MODE, TIMESTAMPS)
    })
}

/// Reads the key, SPI and lifetime in MIP-MN-HA-MSA. `None` unless it is for HMAC-SHA-1 and has at least 16 key bytes.
pub fn association(answer: &Message) -> Option<(Secret, u32, Duration)> {
    let group = answer
        .get(avp::MIP_MN_HA_MSA)
        .filter(|group| group.number_in(avp::MIP_ALGORITHM_TYPE).is_none_or(|kind| kind == HMAC_SHA1))?;
    let key = group.data_in(avp::MIP_SESSION_KEY).filter(|key| key.len() >= 16)?;
    Some((
        Secret::new(key),
        group.number_in(avp::MIP_MN_HA_SPI)?,
        Duration::from_secs(group.number_in(avp::MIP_MSA_LIFETIME)?.into()),
    ))
}

/// RFC 6738 §5.2.
pub fn add_ike_key(answer: Builder, request: &Message, key: &Secret, lifetime: Option<Duration>) -> Builder {
    answer.group(avp::KEY, |group| {
        let group = group.number(avp::KEY_TYPE, IKEV2_SK).bytes(avp::KEYING_MATERIAL, key.expose());
        group.seconds(avp::KEY_LIFETIME, lifetime).numbers(avp::KEY_SPI, request.number(avp::KEY_SPI))
    })
}
