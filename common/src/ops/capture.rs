//! Writes messages to a pcapng file, inside IP, UDP and TCP headers made for them; and frames as they are.

use std::borrow::Cow;
use std::collections::HashMap;
use std::io::{self, Write};
use std::net::{IpAddr, SocketAddr};
use std::time::{SystemTime, UNIX_EPOCH};

use etherparse::{IpHeaders, PacketBuilder, PacketBuilderStep};
use pcap_file::DataLink;
use pcap_file::pcapng::PcapNgWriter;
use pcap_file::pcapng::blocks::enhanced_packet::{EnhancedPacketBlock, EnhancedPacketOption};
use pcap_file::pcapng::blocks::interface_description::InterfaceDescriptionBlock;
use pcap_file::pcapng::blocks::opt_common::CommonOption;
use pcap_file::pcapng::blocks::unknown::UnknownBlock;

const MAX_SEGMENT: usize = 60_000;
const HOP_LIMIT: u8 = 64;
/// Past this many directions of connections, all sequence numbers begin anew.
const MAX_FLOWS: usize = 1 << 16;
// The file's two interfaces.
const RAW_IP: u32 = 0;
const ETHERNET: u32 = 1;

/// How a message travelled.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Transport {
    Udp,
    Tcp,
}

/// One message, and where it went.
#[derive(Clone, Copy, Debug)]
pub struct Packet<'a> {
    pub time: SystemTime,
    pub transport: Transport,
    pub from: SocketAddr,
    pub to: SocketAddr,
    pub bytes: &'a [u8],
    pub comment: Option<&'a str>,
}

/// A capture file that is being written.
pub struct Capture<W: Write> {
    writer: PcapNgWriter<W>,
    /// The next sequence number of each direction of each connection.
    sequences: HashMap<(SocketAddr, SocketAddr), u32>,
    has_ethernet: bool,
}

impl<W: Write> Capture<W> {
    pub fn new(file: W) -> io::Result<Self> {
        let mut writer =
            PcapNgWriter::with_endianness(file, pcap_file::Endianness::Little).map_err(io::Error::other)?;
        writer.write_pcapng_block(InterfaceDescriptionBlock::new(DataLink::RAW, 0)).map_err(io::Error::other)?;
        Ok(Self { writer, sequences: HashMap::new(), has_ethernet: false })
    }

    /// Embeds a TLS key log. Wireshark uses it for the packets that follow.
    pub fn add_tls_secrets(&mut self, key_log: &[u8]) -> io::Result<()> {
        const DECRYPTION_SECRETS_BLOCK: u32 = 10;
        const TLS_KEY_LOG: u32 = 0x544c_534b;
        let mut body = [&TLS_KEY_LOG.to_le_bytes(), &(key_log.len() as u32).to_le_bytes(), key_log].concat();
        body.resize(body.len().next_multiple_of(4), 0);
        let block = UnknownBlock::new(DECRYPTION_SECRETS_BLOCK, body.len() as u32 + 12, &body);
        self.writer.write_pcapng_block(block).map(drop).map_err(io::Error::other)
    }

    pub fn add(&mut self, packet: &Packet<'_>) -> io::Result<()> {
        let Packet { from, to, bytes, .. } = *packet;
        if packet.transport == Transport::Udp {
            let mut frame = Vec::new();
            ip(from, to).udp(from.port(), to.port()).write(&mut frame, bytes).map_err(io::Error::other)?;
            return self.write(RAW_IP, packet.time, packet.comment, frame);
        }
        if self.sequences.len() >= MAX_FLOWS {
            self.sequences.clear();
        }
        bytes.chunks(MAX_SEGMENT).try_for_each(|segment| {
            let acknowledged = *self.sequences.entry((to, from)).or_insert(1);
            let next = self.sequences.entry((from, to)).or_insert(1);
            let sequence = std::mem::replace(next, next.wrapping_add(segment.len() as u32));
            let mut frame = Vec::new();
            let header = ip(from, to).tcp(from.port(), to.port(), sequence, u16::MAX).psh().ack(acknowledged);
            header.write(&mut frame, segment).map_err(io::Error::other)?;
            self.write(RAW_IP, packet.time, packet.comment, frame)
        })
    }

    /// An Ethernet frame.
    pub fn add_frame(&mut self, time: SystemTime, frame: &[u8], comment: Option<&str>) -> io::Result<()> {
        if !std::mem::replace(&mut self.has_ethernet, true) {
            self.writer
                .write_pcapng_block(InterfaceDescriptionBlock::new(DataLink::ETHERNET, 0))
                .map_err(io::Error::other)?;
        }
        self.write(ETHERNET, time, comment, frame.to_vec())
    }

    pub fn file(&mut self) -> &mut W {
        self.writer.get_mut()
    }

    fn write(&mut self, interface_id: u32, time: SystemTime, comment: Option<&str>, frame: Vec<u8>) -> io::Result<()> {
        let block = EnhancedPacketBlock {
            interface_id,
            timestamp: time.duration_since(UNIX_EPOCH).unwrap_or_default(),
            original_len: frame.len() as u32,
            data: Cow::Owned(frame),
            options: comment
                .map(|comment| EnhancedPacketOption::Common(CommonOption::Comment(comment.into())))
                .into_iter()
                .collect(),
        };
        self.writer.write_pcapng_block(block).map(drop).map_err(io::Error::other)
    }
}

fn ip(from: SocketAddr, to: SocketAddr) -> PacketBuilderStep<IpHeaders> {
    let v6 = |address| match address {
        IpAddr::V4(address) => address.to_ipv6_mapped().octets(),
        IpAddr::V6(address) => address.octets(),
    };
    match (from.ip(), to.ip()) {
        (IpAddr::V4(from), IpAddr::V4(to)) => PacketBuilder::ipv4(from.octets(), to.octets(), HOP_LIMIT),
        (from, to) => PacketBuilder::ipv6(v6(from), v6(to), HOP_LIMIT),
    }
}
