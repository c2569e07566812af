//! The link layers that a capture may have, each taken down to an EtherType and its payload.

use etherparse::EtherType;

use super::wifi;

/// The pcap numbers of the link types that also occur inside tunnels.
pub const ETHERNET: u32 = 1;
pub const RAW_IP: u32 = 101;
pub const WIFI: u32 = 105;

/// What one frame carries.
pub struct Payload<'a> {
    /// The destination and the source. An address that the link does not show is zero.
    pub addresses: [[u8; 6]; 2],
    pub kind: EtherType,
    pub bytes: &'a [u8],
}

/// Why a frame gives no payload.
#[derive(Debug, PartialEq, Eq)]
pub enum NoPayload {
    /// The frame cannot hold a message, as a beacon cannot.
    Irrelevant,
    /// The words say what kind of frames these are, for a warning.
    Skipped(&'static str),
    UnknownLink(u32),
}

pub const CUT_SHORT: NoPayload = NoPayload::Skipped("frames that are shorter than their headers");

pub fn payload(link: u32, frame: &[u8]) -> Result<Payload<'_>, NoPayload> {
    const LOOPBACK: u32 = 0;
    const OPENBSD_LOOPBACK: u32 = 108;
    const LINUX_COOKED: u32 = 113;
    const LINUX_COOKED_2: u32 = 276;
    const RADIOTAP: u32 = 127;
    const PER_PACKET_INFORMATION: u32 = 192;
    let address = |at: Option<usize>| at.and_then(|at| array(frame, at)).unwrap_or_default();
    let typed = |addresses: [Option<usize>; 2], kind_at: usize, start: usize| {
        let kind = EtherType(u16::from_be_bytes(array(frame, kind_at)?));
        Some(Payload { addresses: addresses.map(address), kind, bytes: frame.get(start..)? })
    };
    let payload = match link {
        ETHERNET => typed([Some(0), Some(6)], 12, 14),
        LINUX_COOKED => typed([None, Some(6)], 14, 16),
        LINUX_COOKED_2 => typed([None, Some(12)], 0, 20),
        LOOPBACK | OPENBSD_LOOPBACK => frame.get(4..).map(ip),
        12 | 14 | RAW_IP | 228 | 229 => Some(ip(frame)),
        WIFI => return wifi::payload(frame),
        RADIOTAP => return wifi::after_radiotap(frame),
        PER_PACKET_INFORMATION => {
            let [_, _, low, high, inner @ ..] = array::<8>(frame, 0).ok_or(CUT_SHORT)?;
            let rest = frame.get(usize::from(u16::from_le_bytes([low, high]))..).ok_or(CUT_SHORT)?;
            return match u32::from_le_bytes(inner) {
                PER_PACKET_INFORMATION => Err(NoPayload::Irrelevant),
                inner => self::payload(inner, rest),
            };
        }
        other => return Err(NoPayload::UnknownLink(other)),
    };
    payload.ok_or(CUT_SHORT)
}

/// The `N` bytes at an offset.
pub fn array<const N: usize>(bytes: &[u8], at: usize) -> Option<[u8; N]> {
    bytes.get(at..)?.first_chunk().copied()
}

fn ip(bytes: &[u8]) -> Payload<'_> {
    let kind = if bytes.first().is_some_and(|byte| byte >> 4 == 6) { EtherType::IPV6 } else { EtherType::IPV4 };
    Payload { addresses: Default::default(), kind, bytes }
}
