//! Takes each frame through its link layer, its tunnels and its transport, down to the messages in it.

use std::net::SocketAddr;
use std::ops::ControlFlow;
use std::time::Duration;

use bytes::Bytes;
use etherparse::{IpNumber, LaxSlicedPacket, TcpSlice, UdpSlice};
use panalab_common::eapol::ETHER_TYPE;
use panalab_common::{diameter, mobility, pana, radius};
use pcap_file::DataLink;

use super::fragments::{Fragment, IpPacket, Reassembly};
use super::link::{self, NoPayload};
use super::{Event, Flow, Message, Moment, Obstacle, ObstacleKind, Skipped, icmp, sctp, tcp, tunnel};
use crate::scenario::format::Protocol;

/// Those of authentication, accounting and dynamic authorization, and the ones that were used before them.
const RADIUS_PORTS: [u16; 6] = [radius::PORT, radius::ACCOUNTING_PORT, radius::DYNAMIC_PORT, 1645, 1646, 1700];
const RADSEC_PORT: u16 = 2083;
const MAX_TUNNELS: usize = 4;

pub struct Packets<F> {
    take: F,
    is_wanted: bool,
    at: Moment,
    /// The comment of the frame that is being read.
    comment: Option<Box<str>>,
    fragments: Reassembly,
    tcp: tcp::Streams,
    sctp: sctp::Associations,
    skipped: Skipped,
}

/// How a packet was carried.
#[derive(Clone, Copy, Default)]
struct Carriage {
    tunnels: usize,
    is_fragmented: bool,
}

impl<F: FnMut(Event<'_>) -> ControlFlow<()>> Packets<F> {
    pub fn new(take: F) -> Self {
        let (at, comment, fragments, tcp, sctp, skipped) = Default::default();
        Self { take, is_wanted: true, at, comment, fragments, tcp, sctp, skipped }
    }

    /// Whether the reader of the events wants more of them.
    pub fn is_wanted(&self) -> bool {
        self.is_wanted
    }

    pub fn emit(&mut self, event: Event<'_>) {
        self.is_wanted &= (self.take)(event).is_continue();
    }

    pub fn add_frame(
        &mut self,
        link: Option<DataLink>,
        time: Duration,
        frame: &[u8],
        original_length: u32,
        comment: Option<Box<str>>,
    ) {
        (self.at, self.comment) = (Moment { frame: self.at.frame + 1, time }, comment);
        if frame.len() < original_length as usize {
            self.skipped.add("frames cut short by the capture's snapshot length, and read as far as they go", 1);
        }
        match link {
            Some(link) => self.link((link.into(), frame), Carriage::default()),
            None => self.skipped.add("frames of an interface that the file does not describe", 1),
        }
    }

    /// Returns the last frame's place, and the counts of what could not be read.
    pub fn finish(mut self) -> (Moment, Skipped) {
        self.comment = None;
        self.tcp.finish().into_iter().for_each(|(flow, bytes)| self.diameter(flow, bytes));
        if self.tcp.gaps > 0 {
            let count = self.tcp.gaps;
            tracing::warn!(event = "gaps", count, "parts of Diameter streams are missing from the capture: {count}");
        }
        self.skipped.add(
            "Diameter messages whose start or end is not in the capture",
            self.tcp.incomplete + self.sctp.finish(),
        );
        self.skipped.add("IP packets of which fragments are missing", self.fragments.finish());
        (self.at, self.skipped)
    }

    fn link(&mut self, (link, frame): tunnel::Inner<'_>, carriage: Carriage) {
        let payload = match link::payload(link, frame) {
            _ if carriage.tunnels > MAX_TUNNELS => return self.skipped.add("frames inside too many tunnels", 1),
            Ok(payload) => payload,
            Err(NoPayload::Irrelevant) => return,
            Err(NoPayload::Skipped(what)) => return self.skipped.add(what, 1),
            Err(NoPayload::UnknownLink(link)) => {
                return self.skipped.add(&format!("frames of link type {link}, which is not read"), 1);
            }
        };
        let sliced = LaxSlicedPacket::from_ether_type(payload.kind, payload.bytes);
        if let Some(inner) = sliced.ether_payload().filter(|inner| inner.ether_type.0 == ETHER_TYPE) {
            let frame = [payload.addresses.as_flattened(), &ETHER_TYPE.to_be_bytes(), inner.payload].concat();
            return self.message(Message::on_ethernet(self.at, frame.into()));
        }
        match sliced.net.as_ref().and_then(IpPacket::of) {
            Some(packet @ IpPacket { fragment: Some(fragment), .. }) => self.fragment(packet, fragment, carriage),
            Some(packet) => self.transport(packet, carriage),
            None => {}
        }
    }

    fn fragment(&mut self, packet: IpPacket<'_>, fragment: Fragment, carriage: Carriage) {
        match self.fragments.add(self.at.time, &packet, fragment) {
            Some(payload) => {
                self.transport(IpPacket { payload: &payload, ..packet }, Carriage { is_fragmented: true, ..carriage })
            }
            None => self.obstacle(ObstacleKind::FirstFragment, &packet),
        }
    }

    fn transport(&mut self, packet: IpPacket<'_>, carriage: Carriage) {
        // The fragments of a tunnel say nothing about the path of the packets inside it.
        let deeper = Carriage { tunnels: carriage.tunnels + 1, is_fragmented: false };
        if let Some(inner) = tunnel::inside_ip(packet.protocol, packet.payload) {
            return self.link(inner, deeper);
        } else if let Some((kind, quoted)) = icmp::error(packet.protocol, packet.payload) {
            let quoted = LaxSlicedPacket::from_ip(quoted).ok().and_then(|quoted| IpPacket::of(&quoted.net?));
            return quoted.into_iter().for_each(|quoted| self.obstacle(kind, &quoted));
        }
        let Some(flow) = flow(&packet) else { return };
        let ports = [flow.0.port(), flow.1.port()];
        match packet.protocol {
            IpNumber::UDP if let Ok(udp) = UdpSlice::from_slice_lax(packet.payload) => {
                match recognize(udp.payload(), ports) {
                    Some(protocol) => {
                        let message =
                            Message::on_sockets(self.at, flow, protocol, Bytes::copy_from_slice(udp.payload()));
                        self.message(Message { is_fragmented: carriage.is_fragmented, ..message });
                    }
                    None => tunnel::inside_udp(ports[1], udp.payload())
                        .into_iter()
                        .for_each(|inner| self.link(inner, deeper)),
                }
            }
            IpNumber::TCP if let Ok(segment) = TcpSlice::from_slice(packet.payload) => {
                let is_ours = ports.iter().any(|port| [diameter::PORT, diameter::TLS_PORT, RADSEC_PORT].contains(port));
                if is_ours && matches!(segment.payload(), [0x17, 3, 1..=4, ..]) {
                    self.skipped.add("TLS records of Diameter or RadSec, which are not decrypted", 1);
                }
                self.tcp.add(flow, &segment).into_iter().for_each(|(flow, bytes)| self.diameter(flow, bytes));
            }
            IpNumber::SCTP => {
                self.sctp.add(flow, packet.payload).into_iter().for_each(|bytes| self.diameter(flow, bytes))
            }
            IpNumber::ENCAPSULATING_SECURITY_PAYLOAD => self.skipped.add("IPsec packets, which are not decrypted", 1),
            _ => {}
        }
    }

    fn diameter(&mut self, flow: Flow, bytes: Bytes) {
        self.message(Message::on_sockets(self.at, flow, Protocol::Diameter, bytes));
    }

    fn message(&mut self, message: Message) {
        self.emit(Event::Message(Message { comment: self.comment.clone(), ..message }));
    }

    /// `packet` is the datagram's, or the part of it that the frame holds.
    fn obstacle(&mut self, kind: ObstacleKind, packet: &IpPacket<'_>) {
        let has_header = packet.protocol == IpNumber::UDP && packet.fragment.is_none_or(Fragment::is_first);
        if let (true, Some(flow), Some(start)) = (has_header, flow(packet), packet.payload.get(8..)) {
            self.emit(Event::Obstacle(Obstacle { frame: self.at.frame, kind, flow, start }));
        }
    }
}

/// UDP, TCP and SCTP all begin with the two ports.
fn flow(packet: &IpPacket<'_>) -> Option<Flow> {
    let &[a, b, c, d] = packet.payload.first_chunk()?;
    Some((
        SocketAddr::new(packet.source, u16::from_be_bytes([a, b])),
        SocketAddr::new(packet.destination, u16::from_be_bytes([c, d])),
    ))
}

/// Knows a datagram's protocol by its bytes. Failing that it goes by the port, and the message may well be malformed.
fn recognize(datagram: &[u8], ports: [u16; 2]) -> Option<Protocol> {
    let is_pana = datagram.starts_with(&[0, 0])
        && pana::message::Message::parse(datagram).is_ok_and(|message| message.header.kind.name().is_some());
    let is_radius = radius::Packet::parse(datagram).is_ok_and(|packet| {
        packet.code.name().is_some()
            && size_of::<radius::Authenticator>() + 4 + packet.attributes.0.len() == datagram.len()
    });
    match () {
        _ if mobility::message::Received::parse(datagram).is_ok() || ports.contains(&mobility::PORT) => {
            Some(Protocol::Mobility)
        }
        _ if is_pana || (!is_radius && ports.contains(&pana::PORT)) => Some(Protocol::Pana),
        _ => (is_radius || ports.iter().any(|port| RADIUS_PORTS.contains(port))).then_some(Protocol::Radius),
    }
}
