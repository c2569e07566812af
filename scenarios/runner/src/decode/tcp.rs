//! Puts TCP segments back in order, and cuts Diameter messages out of the streams.

use std::collections::{BTreeMap, HashMap};

use bytes::{Bytes, BytesMut};
use etherparse::TcpSlice;
use panalab_common::diameter::{MAX_MESSAGE, frame_length};

use super::{Flow, begins_diameter};

/// How much may wait behind a missing segment before that is given up.
const MAX_WAITING: usize = MAX_MESSAGE;

#[derive(Default)]
pub struct Streams {
    streams: HashMap<Flow, Stream>,
    /// How often a stream that held Diameter had a hole in it.
    pub gaps: usize,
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
}

impl Streams {
    pub fn add(&mut self, flow: Flow, segment: &TcpSlice<'_>) -> Vec<Bytes> {
        let sequence = segment.sequence_number().wrapping_add(segment.syn().into());
        let new = || Stream { origin: sequence, ..Stream::default() };
        let stream = self.streams.entry(flow).or_insert_with(new);
        if segment.syn() && stream.origin != sequence {
            *stream = new();
        }
        let ahead = sequence.wrapping_sub(stream.origin.wrapping_add(stream.read as u32)).cast_signed();
        let known = if ahead < 0 { ahead.unsigned_abs() as usize } else { 0 };
        if let Some(fresh) = segment.payload().get(known..).filter(|fresh| !fresh.is_empty()) {
            let place = stream.waiting.entry(stream.read + u64::from(ahead.max(0).unsigned_abs())).or_default();
            stream.waiting_bytes += fresh.len().saturating_sub(place.len());
            place.extend(fresh.get(place.len()..).unwrap_or_default());
        }
        stream.drain(MAX_WAITING, &mut self.gaps)
    }

    /// What still waits behind segments that never came.
    pub fn finish(&mut self) -> Vec<(Flow, Bytes)> {
        let mut streams: Vec<_> = self.streams.drain().collect();
        streams.sort_by_key(|(flow, _)| *flow);
        streams
            .into_iter()
            .flat_map(|(flow, mut stream)| stream.drain(0, &mut self.gaps).into_iter().map(move |bytes| (flow, bytes)))
            .collect()
    }
}

impl Stream {
    fn drain(&mut self, patience: usize, gaps: &mut usize) -> Vec<Bytes> {
        let mut messages = Vec::new();
        while let Some(entry) =
            self.waiting.first_entry().filter(|entry| *entry.key() <= self.read || self.waiting_bytes > patience)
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
        messages
    }

    fn cut(&mut self, messages: &mut Vec<Bytes>) {
        loop {
            // A capture may begin in the middle of a message.
            if !self.in_step {
                let start = (0..self.buffer.len()).find(|start| begins_diameter(&self.buffer[*start..]) != Some(false));
                let _ = self.buffer.split_to(start.unwrap_or(self.buffer.len()));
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
