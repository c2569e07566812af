//! The tunnels in which switches, routers and access points mirror or carry traffic.

use etherparse::IpNumber;

use super::link::{ETHERNET, RAW_IP, WIFI, array};

/// A link type, and a frame of that type.
pub type Inner<'a> = (u32, &'a [u8]);

pub fn inside_ip(protocol: IpNumber, payload: &[u8]) -> Option<Inner<'_>> {
    match protocol {
        IpNumber::IPV4 | IpNumber::IPV6 => Some((RAW_IP, payload)),
        IpNumber::GRE => gre(payload),
        _ => None,
    }
}

pub fn inside_udp(destination_port: u16, datagram: &[u8]) -> Option<Inner<'_>> {
    const GRE_IN_UDP: u16 = 4754;
    const VXLAN: u16 = 4789;
    const LINUX_VXLAN: u16 = 8472;
    const GENEVE: u16 = 6081;
    const TZSP: u16 = 37008;
    match destination_port {
        GRE_IN_UDP => gre(datagram),
        VXLAN | LINUX_VXLAN => Some((ETHERNET, datagram.get(8..)?)),
        GENEVE => {
            let [options, _, high, low] = array(datagram, 0)?;
            of_ether_type(u16::from_be_bytes([high, low]), datagram.get(8 + 4 * usize::from(options & 0x3f)..)?)
        }
        TZSP => tzsp(datagram),
        _ => None,
    }
}

/// RFC 2784 and RFC 2890, with the three types of ERSPAN.
fn gre(packet: &[u8]) -> Option<Inner<'_>> {
    const CHECKSUM: u8 = 0x80;
    const KEY: u8 = 0x20;
    const SEQUENCE: u8 = 0x10;
    const ERSPAN: u16 = 0x88be;
    const ERSPAN_3: u16 = 0x22eb;
    let [flags, _, high, low] = array(packet, 0)?;
    let rest = packet.get(4 + 4 * (flags & (CHECKSUM | KEY | SEQUENCE)).count_ones() as usize..)?;
    match u16::from_be_bytes([high, low]) {
        // Type I has neither a sequence number nor a header.
        ERSPAN => Some((ETHERNET, rest.get(if flags & SEQUENCE == 0 { 0 } else { 8 }..)?)),
        ERSPAN_3 => {
            // The last two bytes have the type of the frame, and a bit that announces a further header.
            let [kind, options] = array(rest, 10)?;
            Some((
                if kind >> 2 & 0x1f == 2 { RAW_IP } else { ETHERNET },
                rest.get(12 + 8 * usize::from(options & 1)..)?,
            ))
        }
        other => of_ether_type(other, rest),
    }
}

fn of_ether_type(kind: u16, payload: &[u8]) -> Option<Inner<'_>> {
    const BRIDGED_ETHERNET: u16 = 0x6558;
    match kind {
        BRIDGED_ETHERNET => Some((ETHERNET, payload)),
        0x0800 | 0x86dd => Some((RAW_IP, payload)),
        _ => None,
    }
}

/// The TaZmen Sniffer Protocol, which MikroTik's routers use: a header, tagged fields, and then the frame.
fn tzsp(datagram: &[u8]) -> Option<Inner<'_>> {
    const PADDING: u8 = 0;
    const END: u8 = 1;
    let (link, mut rest) = match datagram {
        [1, 0 | 1, 0, 1, rest @ ..] => (ETHERNET, rest),
        [1, 0 | 1, 0, 18, rest @ ..] => (WIFI, rest),
        _ => return None,
    };
    loop {
        rest = match rest {
            [END, frame @ ..] => return Some((link, frame)),
            [PADDING, rest @ ..] => rest,
            [_, length, rest @ ..] => rest.get(usize::from(*length)..)?,
            _ => return None,
        };
    }
}
