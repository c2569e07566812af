//! What has passed the enforcement point, from the counters in its table.
//!
//! The counters are read over netlink, because `nft` fetches a whole set even to print one element of it.

use std::io;
use std::net::IpAddr;
use std::os::fd::{AsRawFd, OwnedFd};

use nix::sys::socket::{AddressFamily, MsgFlags, SockFlag, SockProtocol, SockType, recv, send, socket};

use crate::vocabulary::{Subject, Traffic};

/// The kernel's egress counters include the Ethernet header.
const ETHERNET_HEADER: u64 = 14;

// From linux/netlink.h and linux/netfilter/nf_tables.h.
const NLMSG_ERROR: u16 = 2;
const NLM_F_REQUEST: u16 = 1;
const NLA_F_NESTED: u16 = 0x8000;
const NFT_MSG_GETSETELEM: u16 = 10 << 8 | 13;
const NFPROTO_NETDEV: u8 = 5;
const NFTA_SET_ELEM_LIST_TABLE: u16 = 1;
const NFTA_SET_ELEM_LIST_SET: u16 = 2;
const NFTA_SET_ELEM_LIST_ELEMENTS: u16 = 3;
const NFTA_LIST_ELEM: u16 = 1;
const NFTA_SET_ELEM_KEY: u16 = 1;
const NFTA_SET_ELEM_EXPR: u16 = 7;
const NFTA_DATA_VALUE: u16 = 1;
const NFTA_EXPR_DATA: u16 = 2;
const NFTA_COUNTER_BYTES: u16 = 1;
const NFTA_COUNTER_PACKETS: u16 = 2;
/// A netlink header, and that of netfilter.
const HEADERS: usize = 20;

pub struct CounterReader(OwnedFd);

impl Traffic {
    /// Adds the increase between two readings. A counter that has decreased was recreated, and so counts from zero.
    pub(super) fn add(&mut self, before: Self, after: Self) {
        for way in 0..2 {
            let before = if after.packets[way] < before.packets[way] { Self::default() } else { before };
            self.octets[way] += after.octets[way].saturating_sub(before.octets[way]);
            self.packets[way] += after.packets[way] - before.packets[way];
        }
    }
}

impl CounterReader {
    /// The kernel answers while it takes a request, so the socket never has to wait.
    pub fn open() -> io::Result<Self> {
        let flags = SockFlag::SOCK_CLOEXEC | SockFlag::SOCK_NONBLOCK;
        Ok(Self(socket(AddressFamily::Netlink, SockType::Raw, flags, SockProtocol::NetlinkNetFilter)?))
    }

    /// `set` is the name of the subject's access set. The error is `NotFound` if the table or the element is missing.
    pub fn read(&self, table: &str, set: &str, subject: &Subject) -> io::Result<Traffic> {
        let key = match subject {
            Subject::Address(IpAddr::V4(address)) => address.octets().to_vec(),
            Subject::Address(IpAddr::V6(address)) => address.octets().to_vec(),
            Subject::Host(_, host) => host.0.to_vec(),
        };
        let [sent, packets_sent] = self.counter(table, &format!("ingress_{set}"), &key)?;
        let [frames, packets] = self.counter(table, &format!("egress_{set}"), &key)?;
        let received = frames.saturating_sub(packets.saturating_mul(ETHERNET_HEADER));
        Ok(Traffic { octets: [sent, received], packets: [packets_sent, packets] })
    }

    /// The bytes and the packets of one element.
    fn counter(&self, table: &str, set: &str, key: &[u8]) -> io::Result<[u64; 2]> {
        let nest = |inner: Vec<u8>, kind: u16| attribute(kind | NLA_F_NESTED, &inner);
        let path = [NFTA_SET_ELEM_KEY, NFTA_LIST_ELEM, NFTA_SET_ELEM_LIST_ELEMENTS];
        let body = [
            attribute(NFTA_SET_ELEM_LIST_TABLE, format!("{table}\0").as_bytes()),
            attribute(NFTA_SET_ELEM_LIST_SET, format!("{set}\0").as_bytes()),
            path.into_iter().fold(attribute(NFTA_DATA_VALUE, key), nest),
        ]
        .concat();
        let (length, kind, flags) = ((HEADERS + body.len()) as u32, NFT_MSG_GETSETELEM, NLM_F_REQUEST);
        let request = [
            &length.to_ne_bytes()[..],
            &kind.to_ne_bytes(),
            &flags.to_ne_bytes(),
            &[0; 8],
            &[NFPROTO_NETDEV, 0, 0, 0],
            &body,
        ];
        send(self.0.as_raw_fd(), &request.concat(), MsgFlags::empty())?;

        let mut buffer = [0; 1024];
        let length = recv(self.0.as_raw_fd(), &mut buffer, MsgFlags::empty())?;
        let [_, _, _, _, kind0, kind1, _, _, _, _, _, _, _, _, _, _, code0, code1, code2, code3, ..] = buffer;
        if u16::from_ne_bytes([kind0, kind1]) == NLMSG_ERROR {
            return Err(io::Error::from_raw_os_error(
                i32::from_ne_bytes([code0, code1, code2, code3]).saturating_neg(),
            ));
        }
        let count = |kind| {
            let path = [NFTA_SET_ELEM_LIST_ELEMENTS, NFTA_LIST_ELEM, NFTA_SET_ELEM_EXPR, NFTA_EXPR_DATA, kind];
            Some(u64::from_be_bytes(path.into_iter().try_fold(buffer.get(HEADERS..length)?, find)?.try_into().ok()?))
        };
        let counts = count(NFTA_COUNTER_BYTES).zip(count(NFTA_COUNTER_PACKETS));
        counts.map(Into::into).ok_or_else(|| io::Error::other("the kernel's answer has no counter"))
    }
}

fn attribute(kind: u16, data: &[u8]) -> Vec<u8> {
    let mut bytes = [&(4 + data.len() as u16).to_ne_bytes()[..], &kind.to_ne_bytes(), data].concat();
    bytes.resize(bytes.len().next_multiple_of(4), 0);
    bytes
}

/// The data of the first attribute of a kind.
fn find(mut attributes: &[u8], wanted: u16) -> Option<&[u8]> {
    loop {
        let [length0, length1, kind0, kind1] = *attributes.first_chunk()?;
        let length = usize::from(u16::from_ne_bytes([length0, length1]));
        let data = attributes.get(4..length)?;
        if u16::from_ne_bytes([kind0, kind1]) & !NLA_F_NESTED == wanted {
            return Some(data);
        }
        attributes = attributes.get(length.next_multiple_of(4)..)?;
    }
}
