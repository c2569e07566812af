//! Reads a capture file, and takes each frame down to its IP payload, or to its EAPOL.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::{Cursor, Read};
use std::path::Path;
use std::time::Duration;

use etherparse::defrag::IpDefragPool;
use etherparse::{EtherType, LaxNetSlice, LaxSlicedPacket, SlicedPacket};
use panalab_common::eapol::ETHER_TYPE;
use panalab_common::ops::cli::Failure;
use pcap_file::pcap::PcapReader;
use pcap_file::pcapng::blocks::enhanced_packet::EnhancedPacketOption;
use pcap_file::pcapng::blocks::opt_common::CommonOption;
use pcap_file::pcapng::{Block, PcapNgReader};
use pcap_file::{DataLink, pcap::PcapTsResolution};
use tracing::warn;

use super::{Packet, Payload};

const PCAPNG: [u8; 4] = [0x0a, 0x0d, 0x0d, 0x0a];
const GZIP: [u8; 2] = [0x1f, 0x8b];
/// After this many fragments, packets that are still incomplete are forgotten.
const MAX_FRAGMENTS: usize = 4096;

struct Unwrapper<F> {
    take: F,
    frames: usize,
    /// That of the frame that is being read.
    comment: Option<String>,
    fragments: (IpDefragPool<usize, ()>, usize),
    /// How many frames could not be read, by the reason.
    skipped: BTreeMap<String, usize>,
}

/// Hands over each packet, and gives the number of frames.
pub fn read(path: &Path, take: impl FnMut(&Packet<'_>)) -> Result<usize, Failure> {
    let failure = |text: String| Failure::usage(format!("{}: {text}", path.display()));
    let (mut file, mut magic) =
        (File::open(path).map_err(|error| failure(format!("cannot be read: {error}")))?, Vec::new());
    (&mut file).take(4).read_to_end(&mut magic).map_err(|error| failure(format!("cannot be read: {error}")))?;
    if magic.starts_with(&GZIP) {
        return Err(failure("it is compressed; unpack it with gunzip".into()));
    }
    let not_a_capture = || failure("it is neither pcap nor pcapng; `editcap -F pcapng` converts other formats".into());
    let (is_next_generation, file) = (magic == PCAPNG, Cursor::new(magic).chain(file));
    let mut unwrapper =
        Unwrapper { take, frames: 0, comment: None, fragments: (IpDefragPool::new(), 0), skipped: BTreeMap::new() };
    let outcome = if is_next_generation {
        unwrapper.pcapng(PcapNgReader::new(file).map_err(|_| not_a_capture())?)
    } else {
        unwrapper.pcap(PcapReader::new(file).map_err(|_| not_a_capture())?)
    };
    for (why, count) in &unwrapper.skipped {
        warn!(event = "skipped", count, "frames {why}: {count}");
    }
    outcome
        .map(|()| unwrapper.frames)
        .map_err(|error| failure(format!("it is damaged or cut short after frame {}: {error}", unwrapper.frames)))
}

impl<F: FnMut(&Packet<'_>)> Unwrapper<F> {
    fn pcap(&mut self, mut reader: PcapReader<impl Read>) -> Result<(), String> {
        let header = reader.header();
        let tick = if header.ts_resolution == PcapTsResolution::MicroSecond {
            Duration::from_micros(1)
        } else {
            Duration::from_nanos(1)
        };
        while let Some(packet) = reader.next_raw_packet() {
            let packet = packet.map_err(|error| error.to_string())?;
            self.frame(
                Some(header.datalink),
                Duration::from_secs(packet.ts_sec.into()) + tick * packet.ts_frac,
                &packet.data,
                packet.orig_len,
            );
        }
        Ok(())
    }

    fn pcapng(&mut self, mut reader: PcapNgReader<impl Read>) -> Result<(), String> {
        while let Some(block) = reader.next_block() {
            let (block, state) = block.map_err(|error| error.to_string())?;
            let link = |interface: u32| state.interfaces().get(interface as usize).map(|interface| interface.linktype);
            match block {
                Block::EnhancedPacket(packet) => {
                    self.comment = packet.options.iter().find_map(|option| match option {
                        EnhancedPacketOption::Common(CommonOption::Comment(text)) => Some(text.to_string()),
                        _ => None,
                    });
                    self.frame(link(packet.interface_id), packet.timestamp, &packet.data, packet.original_len)
                }
                Block::SimplePacket(packet) => self.frame(link(0), Duration::ZERO, &packet.data, packet.original_len),
                Block::Packet(packet) => {
                    self.frame(link(packet.interface_id.into()), packet.timestamp, &packet.data, packet.original_len)
                }
                _ => {}
            }
        }
        Ok(())
    }

    fn frame(&mut self, link: Option<DataLink>, time: Duration, data: &[u8], original_length: u32) {
        self.frames += 1;
        let comment = self.comment.take();
        if data.len() < original_length as usize {
            *self
                .skipped
                .entry("cut short by the capture's snapshot length, and read as far as they go".into())
                .or_default() += 1;
        }
        // Where the type of the payload stands, if anywhere, and where the payload begins.
        let (kind_at, start) = match link.map(u32::from) {
            Some(1) => (Some(12), 14),
            Some(113) => (Some(14), 16),
            Some(276) => (Some(0), 20),
            Some(0 | 108) => (None, 4),
            Some(12 | 14 | 101 | 228 | 229) => (None, 0),
            other => {
                let why = other.map_or_else(
                    || "of an interface that the file does not describe".into(),
                    |link| format!("of link type {link}, which is not read"),
                );
                return *self.skipped.entry(why).or_default() += 1;
            }
        };
        let Some(payload) = data.get(start..) else { return };
        let stated = kind_at
            .and_then(|at| data.get(at..)?.first_chunk().copied())
            .map(|kind| EtherType(u16::from_be_bytes(kind)));
        let kind = stated.unwrap_or(if payload.first().is_some_and(|byte| byte >> 4 == 6) {
            EtherType::IPV6
        } else {
            EtherType::IPV4
        });
        let sliced = LaxSlicedPacket::from_ether_type(kind, payload);
        let (frame, comment) = (self.frames, comment.as_deref());
        if let Some(inner) = sliced.ether_payload().filter(|inner| inner.ether_type.0 == ETHER_TYPE) {
            // A cooked capture has only the sender's address.
            let ends = match start {
                14 => data[..12].to_vec(),
                16 => [&[0; 6], &data[6..12]].concat(),
                _ => [&[0; 6], &data[12..18]].concat(),
            };
            let whole = [&ends[..], &ETHER_TYPE.to_be_bytes(), inner.payload].concat();
            return (self.take)(&Packet { frame, time, comment, payload: Payload::Eapol(&whole) });
        }
        let (source, destination, inner) = match &sliced.net {
            Some(LaxNetSlice::Ipv4(ip)) => {
                (ip.header().source_addr().into(), ip.header().destination_addr().into(), ip.payload())
            }
            Some(LaxNetSlice::Ipv6(ip)) => {
                (ip.header().source_addr().into(), ip.header().destination_addr().into(), ip.payload())
            }
            _ => return,
        };
        let mut take = |protocol, bytes: &[u8]| {
            (self.take)(&Packet {
                frame,
                time,
                comment,
                payload: Payload::Ip { source, destination, protocol, bytes },
            });
        };
        if !inner.fragmented {
            return take(inner.ip_number, inner.payload);
        }
        let (pool, count) = &mut self.fragments;
        *count += 1;
        if count.is_multiple_of(MAX_FRAGMENTS) {
            pool.retain(|added| *added + MAX_FRAGMENTS / 2 > *count);
        }
        if let Ok(fragment) = SlicedPacket::from_ether_type(kind, payload)
            && let Ok(Some(whole)) = pool.process_sliced_packet(&fragment, *count, ())
        {
            take(whole.ip_number, &whole.payload);
        }
    }
}
