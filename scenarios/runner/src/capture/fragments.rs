//! Reads the header of an IP packet, and puts fragments together.

use std::net::IpAddr;
use std::time::Duration;

use etherparse::defrag::IpDefragBuf;
use etherparse::{IpFragOffset, IpNumber, Ipv6ExtensionSlice, LaxNetSlice};

use super::recent::{Recent, State};

/// After this time, a fragment with the same Identification belongs to another packet.
const REASSEMBLY_TIME: Duration = Duration::from_secs(30);

#[derive(Clone, Copy)]
pub struct IpPacket<'a> {
    pub source: IpAddr,
    pub destination: IpAddr,
    pub protocol: IpNumber,
    pub payload: &'a [u8],
    pub fragment: Option<Fragment>,
}

#[derive(Clone, Copy)]
pub struct Fragment {
    id: u32,
    offset: IpFragOffset,
    has_more: bool,
}

#[derive(Default)]
pub struct Reassembly {
    packets: Recent<(IpAddr, IpAddr, u32), Partial>,
    /// How many packets have been given up.
    abandoned: usize,
}

struct Partial {
    buffer: IpDefragBuf,
    began: Duration,
}

impl<'a> IpPacket<'a> {
    pub fn of(packet: &LaxNetSlice<'a>) -> Option<Self> {
        let (source, destination, inner, fragment) = match packet {
            LaxNetSlice::Ipv4(ip) => {
                let header = ip.header();
                let (id, offset, has_more) =
                    (header.identification().into(), header.fragments_offset(), header.more_fragments());
                (
                    header.source_addr().into(),
                    header.destination_addr().into(),
                    ip.payload(),
                    Some(Fragment { id, offset, has_more }),
                )
            }
            LaxNetSlice::Ipv6(ip) => {
                let fragment = ip.extensions().clone().into_iter().find_map(|extension| match extension {
                    Ipv6ExtensionSlice::Fragment(header) => Some(Fragment {
                        id: header.identification(),
                        offset: header.fragment_offset(),
                        has_more: header.more_fragments(),
                    }),
                    _ => None,
                });
                (ip.header().source_addr().into(), ip.header().destination_addr().into(), ip.payload(), fragment)
            }
            LaxNetSlice::Arp(_) => return None,
        };
        let fragment = fragment.filter(|_| inner.fragmented);
        Some(Self { source, destination, protocol: inner.ip_number, payload: inner.payload, fragment })
    }
}

impl Fragment {
    pub fn is_first(self) -> bool {
        self.offset.value() == 0
    }
}

impl Reassembly {
    /// Returns the whole payload if this fragment completes it.
    pub fn add(&mut self, time: Duration, packet: &IpPacket<'_>, fragment: Fragment) -> Option<Vec<u8>> {
        let key = (packet.source, packet.destination, fragment.id);
        let mut known = self.packets.take(&key);
        self.abandoned +=
            usize::from(known.take_if(|partial| time.abs_diff(partial.began) > REASSEMBLY_TIME).is_some());
        let mut partial = known.unwrap_or_else(|| Partial {
            buffer: IpDefragBuf::new(packet.protocol, Vec::new(), Vec::new()),
            began: time,
        });
        if partial.buffer.add(fragment.offset, fragment.has_more, packet.payload).is_ok()
            && partial.buffer.is_complete()
        {
            return Some(partial.buffer.take_bufs().0);
        }
        self.abandoned += self.packets.put(key, partial).len();
        None
    }

    /// How many packets never became whole.
    pub fn finish(&mut self) -> usize {
        self.abandoned + self.packets.drain().count()
    }
}

impl State for Partial {
    fn bytes(&self) -> usize {
        self.buffer.data().capacity()
    }
}
