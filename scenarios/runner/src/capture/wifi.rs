//! The data frames of IEEE 802.11, with or without a radiotap header.

use etherparse::EtherType;

use super::link::{CUT_SHORT, NoPayload, Payload, array};

/// The start of an LLC header that an EtherType follows (RFC 1042).
const SNAP: [u8; 6] = [0xaa, 0xaa, 3, 0, 0, 0];

pub fn after_radiotap(frame: &[u8]) -> Result<Payload<'_>, NoPayload> {
    const HAS_TIMER: u8 = 1;
    const HAS_FLAGS: u8 = 2;
    const BAD_CHECKSUM: u8 = 0x40;
    let [_, _, low, high, present] = array(frame, 0).ok_or(CUT_SHORT)?;
    let (header, rest) = frame.split_at_checked(u16::from_le_bytes([low, high]).into()).ok_or(CUT_SHORT)?;
    // The top bit of a word of presence bits announces another word. The fields follow the last word.
    let words = header.as_chunks::<4>().0.iter().skip(1).take_while(|word| word[3] & 0x80 != 0).count() + 1;
    let fields = 4 + 4 * words;
    let flags_at = if present & HAS_TIMER == 0 { fields } else { fields.next_multiple_of(8) + 8 };
    if present & HAS_FLAGS != 0 && header.get(flags_at).is_some_and(|flags| flags & BAD_CHECKSUM != 0) {
        return Err(NoPayload::Skipped("Wi-Fi frames with a wrong checksum"));
    }
    payload(rest)
}

/// IEEE 802.11-2020 §9.2.4 and §9.3.2.
pub fn payload(frame: &[u8]) -> Result<Payload<'_>, NoPayload> {
    const QOS: u8 = 0x80;
    const MORE_FRAGMENTS: u8 = 0x04;
    const PROTECTED: u8 = 0x40;
    const HAS_HT_CONTROL: u8 = 0x80;
    const AGGREGATE: u8 = 0x80;
    let [kind, flags] = array(frame, 0).ok_or(CUT_SHORT)?;
    // The type is Data, and the subtype has a body.
    if kind & 0x4f != 0x08 {
        return Err(NoPayload::Irrelevant);
    }
    // The To DS and From DS bits say which of the addresses are the destination and the source.
    let (ends, mut start) = match flags & 3 {
        0 => ([4, 10], 24),
        1 => ([16, 10], 24),
        2 => ([4, 16], 24),
        _ => ([16, 24], 30),
    };
    let is_aggregate = kind & QOS != 0 && frame.get(start).is_some_and(|control| control & AGGREGATE != 0);
    if kind & QOS != 0 {
        start += if flags & HAS_HT_CONTROL == 0 { 2 } else { 6 };
    }
    // Some drivers pad the header to a multiple of four bytes, and some leave the Protected bit in what they decrypt.
    let snap_at = [start, start.next_multiple_of(4)].into_iter().find(|at| array(frame, *at) == Some(SNAP));
    let start = match snap_at {
        None if flags & PROTECTED != 0 => return Err(NoPayload::Skipped("encrypted Wi-Fi frames")),
        _ if is_aggregate || flags & MORE_FRAGMENTS != 0 => {
            return Err(NoPayload::Skipped("aggregated or fragmented Wi-Fi frames"));
        }
        None => return Err(NoPayload::Irrelevant),
        Some(at) => at + SNAP.len(),
    };
    let (kind, bytes) = frame.get(start..).and_then(<[u8]>::split_first_chunk).ok_or(CUT_SHORT)?;
    let addresses = ends.map(|at| array(frame, at).unwrap_or_default());
    Ok(Payload { addresses, kind: EtherType(u16::from_be_bytes(*kind)), bytes })
}
