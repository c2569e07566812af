//! Carries flights of TLS records in EAP packets of a bounded size (RFC 5216 §2.1.5, §3).

use std::sync::atomic::{AtomicUsize, Ordering};

use crate::eap::Packet;
use crate::refusal::{Reason, Refusal};
use crate::wire::Reader;

pub(in crate::eap) const LENGTH_INCLUDED: u8 = 0x80;
pub(in crate::eap) const MORE: u8 = 0x40;
pub(in crate::eap) const START: u8 = 0x20;

/// Where TTLS and PEAP have their version.
const VERSION: u8 = 0x07;

/// The smallest packet size that can be set.
pub const MIN_FRAGMENT_SIZE: usize = 100;
/// The longest flight that is reassembled, as RFC 5216 §2.1.5 suggests.
pub(in crate::eap) const MAX_FLIGHT: usize = 64 * 1024;
/// A flight may always be this long. A longer one takes one of the process's places, so that a flood of them can neither
/// use up the memory nor hinder the usual ones.
const USUAL_FLIGHT: usize = 8 * 1024;
const MAX_LONG_FLIGHTS: usize = 1024;

static LONG_FLIGHTS: AtomicUsize = AtomicUsize::new(0);

/// One of the places for a long flight.
#[derive(Debug)]
struct Place;

impl Place {
    fn take() -> Option<Self> {
        let more = |count| (count < MAX_LONG_FLIGHTS).then_some(count + 1);
        LONG_FLIGHTS.fetch_update(Ordering::Relaxed, Ordering::Relaxed, more).ok().map(|_| Self)
    }
}

impl Drop for Place {
    fn drop(&mut self) {
        LONG_FLIGHTS.fetch_sub(1, Ordering::Relaxed);
    }
}

/// The Type-Data of one packet.
#[derive(Debug)]
pub(in crate::eap) struct Fragment<'a> {
    pub flags: u8,
    pub total: Option<u32>,
    pub data: &'a [u8],
}

impl<'a> Fragment<'a> {
    pub fn parse(type_data: &'a [u8]) -> Option<Self> {
        let mut reader = Reader::new(type_data);
        let flags = reader.u8()?;
        let total = if flags & LENGTH_INCLUDED != 0 { Some(reader.u32()?) } else { None };
        Some(Self { flags, total, data: reader.rest() })
    }

    pub fn version(&self) -> u8 {
        self.flags & VERSION
    }
}

/// What a fragment leads to.
#[derive(Debug, PartialEq, Eq)]
pub(in crate::eap) enum Arrival {
    /// Send this: an acknowledgement, or our own next fragment.
    Reply(Vec<u8>),
    /// A whole flight, empty if the other end only acknowledged our last one.
    Flight(Vec<u8>),
}

/// Both directions of one conversation.
#[derive(Debug)]
pub(in crate::eap) struct Fragments {
    /// Of the method. Every packet has it.
    pub version: u8,
    packet_size: usize,
    outgoing: Vec<u8>,
    incoming: Vec<u8>,
    announced: Option<usize>,
    place: Option<Place>,
}

impl Fragments {
    /// `packet_size` bounds the whole EAP packet.
    pub fn new(packet_size: usize) -> Self {
        let packet_size = packet_size.max(MIN_FRAGMENT_SIZE);
        Self { version: 0, packet_size, outgoing: Vec::new(), incoming: Vec::new(), announced: None, place: None }
    }

    /// Begins to send a flight, and gives its first fragment. An empty flight is an acknowledgement.
    pub fn send(&mut self, flight: Vec<u8>) -> Vec<u8> {
        self.outgoing = flight;
        if self.outgoing.len() <= self.room() {
            return self.next();
        }
        let mut fragment = vec![LENGTH_INCLUDED | MORE | self.version];
        fragment.extend(u32::try_from(self.outgoing.len()).unwrap_or(u32::MAX).to_be_bytes());
        fragment.extend(self.outgoing.drain(..self.room() - size_of::<u32>()));
        fragment
    }

    /// Whether more fragments of our flight wait for an acknowledgement.
    pub fn is_sending(&self) -> bool {
        !self.outgoing.is_empty()
    }

    pub fn receive(&mut self, fragment: &Fragment<'_>) -> Result<Arrival, Refusal> {
        let fault = |text: String| Err(Reason::ProtocolError.because(format!("TLS in EAP: {text}")));
        if self.is_sending() {
            if fragment.data.is_empty() {
                return Ok(Arrival::Reply(self.next()));
            }
            // The other end broke in, which it does to send an alert.
            self.outgoing.clear();
        }
        // Some peers set L on every fragment; only the first one's length counts.
        if self.incoming.is_empty() {
            self.announced = fragment.total.map(|total| total as usize);
        }
        let received = self.incoming.len() + fragment.data.len();
        if received.max(self.announced.unwrap_or(0)) > MAX_FLIGHT {
            return fault(format!("a flight is longer than the limit of {MAX_FLIGHT} bytes"));
        }
        let more = fragment.flags & MORE != 0;
        if more && fragment.data.is_empty() {
            return fault("a fragment is empty".into());
        }
        if let Some(total) = self.announced.filter(|total| received > *total || (!more && received < *total)) {
            return fault(format!("{total} bytes were announced, but {received} came"));
        }
        if !more {
            self.place = None;
        } else if received > USUAL_FLIGHT && self.place.is_none() {
            let text = format!("{MAX_LONG_FLIGHTS} flights of more than {USUAL_FLIGHT} bytes are coming in already");
            self.place = Some(Place::take().ok_or_else(|| Reason::Overloaded.because(text))?);
        }
        self.incoming.reserve_exact(fragment.data.len());
        self.incoming.extend(fragment.data);
        Ok(if more { Arrival::Reply(vec![self.version]) } else { Arrival::Flight(std::mem::take(&mut self.incoming)) })
    }

    fn room(&self) -> usize {
        self.packet_size - Packet::TYPED_HEADER - 1
    }

    fn next(&mut self) -> Vec<u8> {
        let length = self.outgoing.len().min(self.room());
        let mut fragment = vec![if length < self.outgoing.len() { MORE } else { 0 } | self.version];
        fragment.extend(self.outgoing.drain(..length));
        fragment
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn feed(fragments: &mut Fragments, type_data: &[u8]) -> Result<Arrival, Refusal> {
        fragments.receive(&Fragment::parse(type_data).unwrap())
    }

    #[test]
    fn every_length_arrives_whole_within_the_packet_size() {
        for length in 1..400 {
            let flight: Vec<u8> = (0..length).map(|n| n as u8).collect();
            let (mut sender, mut receiver) = (Fragments::new(100), Fragments::new(100));
            let mut packets = vec![sender.send(flight.clone())];
            let whole = loop {
                match feed(&mut receiver, packets.last().unwrap()).unwrap() {
                    Arrival::Flight(whole) => break whole,
                    Arrival::Reply(acknowledgement) => {
                        assert_eq!(acknowledgement, [0]);
                        let Ok(Arrival::Reply(next)) = feed(&mut sender, &acknowledgement) else { panic!("stalled") };
                        packets.push(next);
                    }
                }
            };
            assert_eq!(whole, flight);
            for (index, packet) in packets.iter().enumerate() {
                assert!(packet.len() + Packet::TYPED_HEADER <= 100);
                assert_eq!(packet[0] & LENGTH_INCLUDED != 0, index == 0 && packets.len() > 1);
                assert_eq!(packet[0] & MORE != 0, index + 1 < packets.len());
            }
        }
    }

    #[test]
    fn a_length_on_every_fragment_is_accepted() {
        let mut fragments = Fragments::new(100);
        assert_eq!(feed(&mut fragments, &[0xc0, 0, 0, 0, 3, 1, 2]), Ok(Arrival::Reply(vec![0])));
        assert_eq!(feed(&mut fragments, &[0x80, 0, 0, 0, 1, 3]), Ok(Arrival::Flight(vec![1, 2, 3])));
    }

    #[test]
    fn a_flight_that_lies_about_its_length_is_refused() {
        for lie in [&[0xc0, 0, 1, 0, 1, 9][..], &[0x80, 0, 0, 0, 3, 1], &[0x80, 0, 0, 0, 1, 1, 2], &[0x40]] {
            assert_eq!(feed(&mut Fragments::new(100), lie).unwrap_err().reason, Reason::ProtocolError);
        }
    }

    #[test]
    fn an_endless_flight_is_cut_off() {
        let mut fragments = Fragments::new(100);
        let accepted = (0..100).take_while(|_| feed(&mut fragments, &[MORE; 1025]).is_ok()).count();
        assert_eq!(accepted, 64);
    }
}
