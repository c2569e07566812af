//! The envelope of the PANA relay element (RFC 6345). A relay keeps no state: it wraps and unwraps.

use std::net::{IpAddr, SocketAddr};

use super::Discard;
use super::message::{AvpCode, Builder, Header, Malformed, Message, MessageType};
use crate::wire::Reader;

/// The header, and the two AVPs with an IPv6 address.
const OVERHEAD: usize = 16 + 28 + 8;
const MAX_DATAGRAM: usize = 65_507;

/// Checks a message from a client, and wraps it for the agent.
pub fn toward_agent(client: SocketAddr, message: &[u8]) -> Result<Vec<u8>, Discard> {
    // RFC 6345 §2 allows one relay on a path.
    if Message::parse(message)?.header.kind == MessageType::RELAY {
        return Err(Discard::Unexpected);
    }
    if message.len() > MAX_DATAGRAM - OVERHEAD {
        return Err(Malformed::Length.into());
    }
    Ok(wrap(client, message))
}

/// A PANA-Relay message around `message`.
pub fn wrap(client: SocketAddr, message: &[u8]) -> Vec<u8> {
    Builder::new(Header::sessionless(MessageType::RELAY))
        .bytes(AvpCode::PAC_INFORMATION, &client_information(client))
        .bytes(AvpCode::RELAYED_MESSAGE, message)
        .finish()
}

/// The client's address and the message inside a PANA-Relay message.
pub fn unwrap(envelope: &[u8]) -> Result<(SocketAddr, &[u8]), Discard> {
    let envelope = Message::valid(envelope)?;
    let parts = envelope.get(AvpCode::PAC_INFORMATION).zip(envelope.get(AvpCode::RELAYED_MESSAGE));
    let (information, message) = parts.ok_or(Discard::Unexpected)?;
    let client = client_address(information).ok_or(Malformed::Value(AvpCode::PAC_INFORMATION))?;
    if Message::parse(message)?.header.kind == MessageType::RELAY {
        return Err(Discard::Unexpected);
    }
    Ok((client, message))
}

/// The value of PaC-Information.
pub(super) fn client_information(client: SocketAddr) -> Vec<u8> {
    let mut information = match client.ip().to_canonical() {
        IpAddr::V4(address) => address.octets().to_vec(),
        IpAddr::V6(address) => address.octets().to_vec(),
    };
    information.extend(client.port().to_be_bytes());
    information
}

/// Reads PaC-Information, with or without two bytes of padding.
pub(super) fn client_address(information: &[u8]) -> Option<SocketAddr> {
    let mut reader = Reader::new(information);
    let address = match information.len() {
        6 | 8 => IpAddr::from(reader.array::<4>()?),
        18 | 20 => IpAddr::from(reader.array::<16>()?),
        _ => return None,
    };
    Some(SocketAddr::new(address, reader.u16()?))
}
