//! The ICMP errors that say why a datagram did not arrive (RFC 792, RFC 4443).

use etherparse::IpNumber;

use super::ObstacleKind;

/// The kind of an error, and the start of the IP packet that the error is about.
pub fn error(protocol: IpNumber, message: &[u8]) -> Option<(ObstacleKind, &[u8])> {
    let ([kind, code, ..], quoted) = message.split_first_chunk::<8>()?;
    let kind = match (protocol, kind, code) {
        (IpNumber::ICMP, 3, 3) | (IpNumber::IPV6_ICMP, 1, 4) => ObstacleKind::PortUnreachable,
        // Fragmentation is needed, or the time for reassembly has run out.
        (IpNumber::ICMP, 3, 4)
        | (IpNumber::ICMP, 11, 1)
        | (IpNumber::IPV6_ICMP, 2, _)
        | (IpNumber::IPV6_ICMP, 3, 1) => ObstacleKind::TooBig,
        (IpNumber::ICMP, 3, _) | (IpNumber::IPV6_ICMP, 1, _) => ObstacleKind::HostUnreachable,
        _ => return None,
    };
    Some((kind, quoted))
}
