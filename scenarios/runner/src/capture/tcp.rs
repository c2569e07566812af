//! Puts TCP segments back in order, and cuts Diameter messages out of the streams.

use std::collections::BTreeMap;

use bytes::{Bytes, BytesMut};
use etherparse::TcpSlice;
use panalab_common::diameter::{self, MAX_MESSAGE, frame_length};

use super::Flow;
use super::recent::{Recent, State};

/// How much may wait behind a missing segment before that is given up.
const MAX_WAITING: usize = MAX_MESSAGE;
/// About what a waiting segment takes beside its bytes.
const SEGMENT_OVERHEAD: usize = 100;

#[derive(Default)]
pub struct Streams {
    streams: Recent<Flow, Stream>,
    /// How often a stream that held Diameter had a hole in it.
    pub gaps: usize,
    /// How many such streams began or ended in the middle of a message.
    pub incomplete: usize,
}

#[derive(Default)]
struct Stream {
    /// The sequence number of the first byte, and how far the stream has been read from there.
    origin: u32,
    read: u64,
    waiting: BTreeMap<u64, Vec<u8>>,
    waiting_bytes: usize,
    buffer: BytesMut,
    /// The buffer is known to begin at a message.
    in_step: bool,
    has_diameter: bool,
    /// Bytes were passed over before the first message.
    began_inside_message: bool,
}

impl Streams {
    pub fn add(&mut self, flow: Flow, segment: &TcpSlice<'_>) -> Vec<(Flow, Bytes)> {
        let sequence = segment.sequence_number().wrapping_add(segment.syn().into());
        let known = self.streams.take(&flow).filter(|stream| !segment.syn() || stream.origin == sequence);
        let mut stream = known.unwrap_or_else(|| Stream { origin: sequence, ..Stream::default() });
        let ahead = sequence.wrapping_sub(stream.origin.wrapping_add(stream.read as u32)).cast_signed();
        let known = if ahead < 0 { ahead.unsigned_abs() as usize } else { 0 };
        if let Some(fresh) = segment.payload().get(known..).filter(|fresh| !fresh.is_empty()) {
            let place = stream.waiting.entry(stream.read + u64::from(ahead.max(0).unsigned_abs())).or_default();
            stream.waiting_bytes += fresh.len().saturating_sub(place.len());
            place.extend(fresh.get(place.len()..).unwrap_or_default());
        }
        let own = stream.drain(MAX_WAITING, &mut self.gaps).into_iter().map(|bytes| (flow, bytes));
        let forgotten = self.streams.put(flow, stream);
        Vec::from_iter(own).into_iter().chain(self.give_up(forgotten)).collect()
    }

    pub fn finish(&mut self) -> Vec<(Flow, Bytes)> {
        let streams = Vec::from_iter(self.streams.drain());
        self.give_up(streams)
    }

    /// Returns the messages that still wait in these streams behind segments that never came.
    fn give_up(&mut self, streams: impl IntoIterator<Item = (Flow, Stream)>) -> Vec<(Flow, Bytes)> {
        let mut messages = Vec::new();
        for (flow, mut stream) in streams {
            messages.extend(stream.drain(0, &mut self.gaps).into_iter().map(|bytes| (flow, bytes)));
            if stream.has_diameter || stream.in_step && [flow.0.port(), flow.1.port()].contains(&diameter::PORT) {
                self.incomplete += usize::from(stream.began_inside_message) + usize::from(!stream.buffer.is_empty());
            }
        }
        messages.sort_by_key(|(flow, _)| *flow);
        messages
    }
}

impl State for Stream {
    fn bytes(&self) -> usize {
        self.waiting_bytes + self.waiting.len() * SEGMENT_OVERHEAD + self.buffer.capacity()
    }
}

impl Stream {
    fn drain(&mut self, max_waiting_bytes: usize, gaps: &mut usize) -> Vec<Bytes> {
        let mut messages = Vec::new();
        while let Some(entry) = self
            .waiting
            .first_entry()
            .filter(|entry| *entry.key() <= self.read || self.waiting_bytes > max_waiting_bytes)
        {
            let (at, data) = entry.remove_entry();
            self.waiting_bytes -= data.len();
            if at > self.read {
                *gaps += usize::from(self.has_diameter);
                (self.read, self.in_step) = (at, false);
                self.buffer.clear();
            }
            let fresh = data.get((self.read - at) as usize..).unwrap_or_default();
            self.read += fresh.len() as u64;
            self.buffer.extend_from_slice(fresh);
            self.cut(&mut messages);
        }
        // Most connections are idle or over, and must not keep the memory of what they once held.
        if self.waiting.is_empty() {
            self.waiting = BTreeMap::new();
        }
        if self.buffer.len() < SEGMENT_OVERHEAD {
            self.buffer = BytesMut::from(&self.buffer[..]);
        }
        messages
    }

    fn cut(&mut self, messages: &mut Vec<Bytes>) {
        loop {
            // A capture may begin in the middle of a message.
            if !self.in_step {
                let start = (0..self.buffer.len()).find(|start| begins_diameter(&self.buffer[*start..]) != Some(false));
                let skipped = self.buffer.split_to(start.unwrap_or(self.buffer.len()));
                self.began_inside_message |= !self.has_diameter && !skipped.is_empty();
                if begins_diameter(&self.buffer).is_none() {
                    return;
                }
                self.in_step = true;
            }
            match frame_length(&self.buffer) {
                Ok(Some(length)) if length <= self.buffer.len() => {
                    let message = self.buffer.split_to(length).freeze();
                    // Other traffic may look like a header by chance, but not like a whole message.
                    self.has_diameter |= is_whole(&message);
                    self.in_step = self.has_diameter;
                    messages.extend(self.has_diameter.then_some(message));
                }
                Ok(_) => return,
                Err(_) => self.in_step = false,
            }
        }
    }
}

fn is_whole(bytes: &Bytes) -> bool {
    panalab_common::diameter::Message::parse(bytes.clone()).is_some_and(|message| {
        let mut avps = message.avps();
        avps.by_ref().count() > 0 && avps.rest().is_empty()
    })
}

/// Whether bytes begin as only a Diameter message would: the version, a length that can be, no reserved flag, and a
/// first AVP that fits. `None` until there are enough to tell.
pub(super) fn begins_diameter(bytes: &[u8]) -> Option<bool> {
    if bytes.first().is_some_and(|version| *version != 1) {
        return Some(false);
    }
    let start: &[u8; diameter::HEADER + 8] = bytes.first_chunk()?;
    let first_avp = u32::from_be_bytes([0, start[25], start[26], start[27]]) as usize;
    let fits = |length: usize| length.is_multiple_of(4) && (8..=length - diameter::HEADER).contains(&first_avp);
    Some(frame_length(bytes).ok().flatten().is_some_and(fits) && start[4] & 0x0f == 0 && start[24] & 0x1f == 0)
}
