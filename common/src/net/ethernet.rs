//! Ethernet interfaces: a packet socket for EAPOL frames, and word of links that go up and down.

use std::io::{self, Read};
use std::os::fd::{AsRawFd, OwnedFd};
use std::task::{Context, Poll};

use nix::net::if_::InterfaceFlags;
use nix::setsockopt_impl;
use nix::sys::socket::{self, AddressFamily, NetlinkAddr, SockFlag, SockProtocol, SockType, sockopt};
use nix::{libc, sockopt_impl};
use socket2::{Domain, SockFilter, SockRef, Socket, Type};
use tokio::net::UdpSocket;

use crate::config::find_interface;
use crate::eapol::{ETHER_TYPE, Mac};
use crate::ops::cli::Failure;
use crate::ops::{Direction, Observer};
use crate::wire::Reader;

/// Room for any frame, a jumbo one too.
pub const MAX_FRAME: usize = 16 << 10;
const RECEIVE_BUFFER: usize = 4 << 20;

sockopt_impl!(
    /// Makes an interface take in frames that are for other addresses than its own.
    Membership,
    SetOnly,
    libc::SOL_PACKET,
    libc::PACKET_ADD_MEMBERSHIP,
    libc::packet_mreq
);

/// Which frames a socket wants.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Hearing {
    /// EAPOL for the interface, and for the group.
    Own,
    /// EAPOL for anyone.
    Everyone,
    /// IPv4 for anyone.
    Data,
}

/// A packet socket on one interface.
pub struct Interface {
    pub name: String,
    pub index: usize,
    pub address: Mac,
    socket: UdpSocket,
    observer: Observer,
}

impl Interface {
    pub fn open(name: &str, hearing: Hearing, observer: &Observer) -> Result<Self, Failure> {
        let link = find_interface(name).map_err(Failure::usage)?;
        let address = Mac(link.addr().unwrap_or_default());
        let socket = bind(&link, hearing).map_err(|error| {
            let is_denied = error.kind() == io::ErrorKind::PermissionDenied;
            let remedy = if is_denied {
                "; it needs root or CAP_NET_RAW, which `setcap cap_net_raw+ep` gives a program"
            } else {
                ""
            };
            Failure::usage(format!("cannot use 802.1X on {name}: {error}{remedy}"))
        })?;
        Ok(Self { name: name.into(), index: link.ifindex(), address, socket, observer: observer.clone() })
    }

    pub fn is_up(&self) -> bool {
        let mut all = nix::ifaddrs::getifaddrs().into_iter().flatten();
        all.any(|found| found.interface_name == self.name && found.flags.contains(InterfaceFlags::IFF_LOWER_UP))
    }

    /// Ready when [`Self::receive`] may have something.
    pub fn poll_readable(&self, context: &mut Context<'_>) -> Poll<()> {
        self.socket.poll_recv_ready(context).map(drop)
    }

    pub async fn readable(&self) {
        std::future::poll_fn(|context| self.poll_readable(context)).await;
    }

    /// A frame that is waiting, if one is.
    pub fn receive<'a>(&self, buffer: &'a mut [u8]) -> Option<&'a [u8]> {
        let length = self.socket.try_recv(buffer).ok()?;
        let frame = buffer.get(..length)?;
        self.observer.eapol(Direction::Received, &self.name, frame);
        Some(frame)
    }

    pub fn send(&self, frame: &[u8]) -> io::Result<()> {
        self.observer.eapol(Direction::Sent, &self.name, frame);
        SockRef::from(&self.socket).send(frame).map(drop).map_err(|error| match error.raw_os_error() {
            Some(libc::EMSGSIZE) => {
                io::Error::other("the frame is longer than the link takes; set a smaller `fragment_size`")
            }
            _ => error,
        })
    }
}

/// The socket takes every protocol and filters for itself. That way it also hears a port that belongs to a bridge.
fn bind(link: &socket::LinkAddr, hearing: Hearing) -> io::Result<UdpSocket> {
    let every_protocol = i32::from((libc::ETH_P_ALL as u16).to_be());
    let socket = Socket::new(Domain::PACKET, Type::RAW.nonblocking(), Some(every_protocol.into()))?;
    let wanted = if hearing == Hearing::Data { libc::ETH_P_IP as u32 } else { ETHER_TYPE.into() };
    let step = |code: u32, skip_unless: u8, value: u32| SockFilter::new(code as u16, 0, skip_unless, value);
    let (load, test) = (libc::BPF_LD | libc::BPF_ABS, libc::BPF_JMP | libc::BPF_JEQ);
    socket.attach_filter(&[
        step(load | libc::BPF_H, 0, 12),
        step(test, 3, wanted),
        // Frames from other interfaces may come before the socket is bound.
        step(load | libc::BPF_W, 0, (libc::SKF_AD_OFF + libc::SKF_AD_IFINDEX) as u32),
        step(test, 1, link.ifindex() as u32),
        step(libc::BPF_RET, 0, u32::MAX),
        step(libc::BPF_RET, 0, 0),
    ])?;
    while (&socket).read(&mut [0]).is_ok() {}
    let _ = socket.set_recv_buffer_size(RECEIVE_BUFFER);
    socket::bind(socket.as_raw_fd(), link)?;
    let kind = if hearing == Hearing::Own { libc::PACKET_MR_MULTICAST } else { libc::PACKET_MR_PROMISC };
    let mr_address = std::array::from_fn(|index| Mac::PAE.0.get(index).copied().unwrap_or(0));
    let request = libc::packet_mreq { mr_ifindex: link.ifindex() as i32, mr_type: kind as u16, mr_alen: 6, mr_address };
    socket::setsockopt(&socket, Membership, &request)?;
    register(socket.into())
}

/// Tokio asks no more of a UDP socket than that it reads whole messages.
fn register(socket: OwnedFd) -> io::Result<UdpSocket> {
    UdpSocket::from_std(socket.into())
}

/// The IP addresses that this machine has now.
pub fn local_addresses() -> impl Iterator<Item = std::net::IpAddr> {
    nix::ifaddrs::getifaddrs().into_iter().flatten().filter_map(|found| {
        let address = found.address?;
        address.as_sockaddr_in().map(|v4| v4.ip().into()).or(address.as_sockaddr_in6().map(|v6| v6.ip().into()))
    })
}

/// The kernel's word of every change to a link, so that even a short break is noticed.
pub struct LinkChanges(UdpSocket);

impl LinkChanges {
    pub fn open() -> Result<Self, Failure> {
        let open = || {
            let flags = SockFlag::SOCK_NONBLOCK | SockFlag::SOCK_CLOEXEC;
            let socket = socket::socket(AddressFamily::Netlink, SockType::Raw, flags, SockProtocol::NetlinkRoute)?;
            let _ = socket::setsockopt(&socket, sockopt::RcvBuf, &RECEIVE_BUFFER);
            socket::bind(socket.as_raw_fd(), &NetlinkAddr::new(0, libc::RTMGRP_LINK as u32))?;
            register(socket)
        };
        open().map(Self).map_err(|error: io::Error| Failure::usage(format!("cannot watch the links: {error}")))
    }

    pub fn poll_readable(&self, context: &mut Context<'_>) -> Poll<()> {
        self.0.poll_recv_ready(context).map(drop)
    }

    /// The index of an interface that has changed, and whether it has a carrier now.
    pub fn receive(&self) -> Option<(usize, bool)> {
        // Each message comes alone, and only its header and the `ifinfomsg` behind that are read.
        let mut start = [0; 32];
        self.0.try_recv(&mut start).ok()?;
        let mut reader = Reader::new(&start[20..]);
        let (index, flags) = (u32::from_ne_bytes(reader.array()?), i32::from_ne_bytes(reader.array()?));
        Some((index as usize, flags & libc::IFF_LOWER_UP != 0))
    }
}
