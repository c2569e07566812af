//! Takes Diameter messages out of SCTP DATA chunks (RFC 9260 §3.3.1), joining fragments and ignoring repeats.

use std::collections::{BTreeMap, BTreeSet};

use bytes::Bytes;

use super::Flow;
use super::recent::{Recent, State};
use super::tcp::begins_diameter;

const COMMON_HEADER: usize = 12;
const DATA: u8 = 0;
const DATA_HEADER: usize = 16;
const BEGINS: u8 = 0x02;
const ENDS: u8 = 0x01;
/// How many sequence numbers, and how many fragments, are remembered for one direction.
const MEMORY: usize = 4096;

/// By ports and verification tag, since an association may use several addresses.
#[derive(Default)]
pub struct Associations(Recent<(u16, u16, [u8; 4]), Direction>);

#[derive(Default)]
struct Direction {
    seen: BTreeSet<u32>,
    fragments: BTreeMap<u32, (u8, Vec<u8>)>,
}

impl Associations {
    pub fn add(&mut self, (from, to): Flow, packet: &[u8]) -> Vec<Bytes> {
        let Some(([.., a, b, c, d, _, _, _, _], mut rest)) = packet.split_first_chunk::<COMMON_HEADER>() else {
            return Vec::new();
        };
        let key = (from.port(), to.port(), [*a, *b, *c, *d]);
        let mut direction = self.0.take(&key).unwrap_or_default();
        let mut messages = Vec::new();
        while let Some(&[kind, flags, high, low]) = rest.first_chunk() {
            let length = usize::from(u16::from_be_bytes([high, low])).max(4);
            let Some(chunk) = rest.get(..length) else { break };
            if let (DATA, Some(&[_, _, _, _, a, b, c, d]), Some(data)) =
                (kind, chunk.first_chunk(), chunk.get(DATA_HEADER..))
            {
                messages.extend(
                    direction
                        .add(u32::from_be_bytes([a, b, c, d]), flags, data)
                        .filter(|bytes| begins_diameter(bytes) == Some(true)),
                );
            }
            rest = rest.get(length.next_multiple_of(4)..).unwrap_or_default();
        }
        self.0.put(key, direction);
        messages
    }

    /// How many Diameter messages have begun and never become whole.
    pub fn finish(&mut self) -> usize {
        let fragments = self.0.drain().flat_map(|(_, direction)| direction.fragments.into_values());
        fragments.filter(|(flags, data)| flags & BEGINS != 0 && begins_diameter(data) == Some(true)).count()
    }
}

impl State for Direction {
    fn bytes(&self) -> usize {
        self.seen.len() * 8 + self.fragments.values().map(|(_, data)| data.len() + 64).sum::<usize>()
    }
}

impl Direction {
    fn add(&mut self, number: u32, flags: u8, data: &[u8]) -> Option<Bytes> {
        self.seen.insert(number).then_some(())?;
        if self.seen.len() > MEMORY {
            self.seen.pop_first().into_iter().for_each(|oldest| _ = self.fragments.remove(&oldest));
        }
        self.fragments.insert(number, (flags, data.to_vec()));
        let reach = |step: u32, flag: u8| {
            let numbers = std::iter::successors(Some(number), |number| Some(number.wrapping_add(step)));
            numbers
                .map_while(|number| Some((number, self.fragments.get(&number)?.0)))
                .find(|(_, flags)| flags & flag != 0)
                .map(|(number, _)| number)
        };
        let (first, last) = (reach(u32::MAX, BEGINS)?, reach(1, ENDS)?);
        let parts =
            (0..=last.wrapping_sub(first)).filter_map(|offset| self.fragments.remove(&first.wrapping_add(offset)));
        Some(parts.flat_map(|(_, data)| data).collect())
    }
}
