//! UDP sockets that answer from the address that was asked, even when they listen on all of them.

mod batch;
mod listener;

use std::fmt::Display;
use std::io::{self, IoSlice, IoSliceMut};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::os::fd::AsRawFd;
use std::task::{Context, Poll};
use std::time::Instant;

use nix::libc;
use nix::sys::socket::{self, ControlMessage, ControlMessageOwned, MsgFlags, RecvMsg, SockaddrStorage, sockopt};
use socket2::{Domain, SockRef, Socket, Type};
use tokio::io::Interest;
use tokio::net::UdpSocket;
use tracing::{info, warn};

use crate::ops::cli::Failure;
use crate::ops::listening::bind_failure;
use crate::ops::metrics::Counters;
use crate::ops::{Direction, Observer, Protocol};
use crate::refusal::Dropped;
use crate::timers::RateLimit;

pub use batch::{Inbox, Outgoing};
pub use listener::Listener;

/// Room for any datagram.
pub const MAX_DATAGRAM: usize = 65_535;
/// Asked for so that a burst of clients is not lost; the system may grant less.
const RECEIVE_BUFFER: usize = 8 << 20;
const DROPS_LOGGED_A_SECOND: u32 = 10;

/// One datagram that came.
#[derive(Debug)]
pub struct Datagram<'a> {
    pub local: SocketAddr,
    pub remote: SocketAddr,
    pub bytes: &'a [u8],
}

/// A program's sockets for one protocol.
pub struct Sockets {
    protocol: Protocol,
    sockets: Vec<(UdpSocket, SocketAddr)>,
    observer: Observer,
    /// The socket to read first, so that a busy one cannot starve the others.
    turn: usize,
}

impl Sockets {
    pub fn none(protocol: Protocol, observer: &Observer) -> Self {
        Self { protocol, sockets: Vec::new(), observer: observer.clone(), turn: 0 }
    }

    pub fn bind(protocol: Protocol, addresses: &[SocketAddr], observer: &Observer) -> Result<Self, Failure> {
        let mut sockets = Self::none(protocol, observer);
        for address in addresses {
            sockets.add(*address).map_err(|error| bind_failure(protocol.names().1, *address, &error))?;
        }
        Ok(sockets)
    }

    /// Opens one more, and gives the address that it got.
    pub fn add(&mut self, address: SocketAddr) -> io::Result<SocketAddr> {
        let (socket, bound) = open(address)?;
        self.sockets.push((socket, bound));
        Ok(bound)
    }

    pub fn addresses(&self) -> impl Iterator<Item = SocketAddr> {
        self.sockets.iter().map(|(_, address)| *address)
    }

    /// Logs where we listen.
    pub fn announce(&self) {
        let (protocol, name) = self.protocol.names();
        self.addresses()
            .for_each(|address| info!(event = "listening", protocol, %address, "listening for {name} on {address}"));
    }

    /// Our first address that can reach `remote`: of its IP version, and if possible of its scope.
    pub fn toward(&self, remote: SocketAddr) -> Option<SocketAddr> {
        let scope = |address: SocketAddr| {
            (address.ip().is_loopback(), matches!(address, SocketAddr::V6(v6) if v6.ip().is_unicast_link_local()))
        };
        let same_version = self.addresses().filter(|local| local.is_ipv4() == remote.is_ipv4());
        same_version.min_by_key(|local| !local.ip().is_unspecified() && scope(*local) != scope(remote))
    }

    /// Ready when [`Self::receive`] may have something.
    pub fn poll_readable(&self, context: &mut Context<'_>) -> Poll<()> {
        let ready = self.sockets.iter().any(|(socket, _)| socket.poll_recv_ready(context).is_ready());
        if ready { Poll::Ready(()) } else { Poll::Pending }
    }

    pub async fn readable(&self) {
        std::future::poll_fn(|context| self.poll_readable(context)).await;
    }

    /// A datagram that is waiting, if one is.
    pub fn receive<'a>(&mut self, buffer: &'a mut [u8]) -> Option<Datagram<'a>> {
        self.turn = self.turn.wrapping_add(1);
        let mut in_turn =
            self.sockets.iter().cycle().skip(self.turn.checked_rem(self.sockets.len())?).take(self.sockets.len());
        let (local, remote, length) = in_turn.find_map(|(socket, bound)| read(socket, *bound, buffer).ok())?;
        let bytes = buffer.get(..length)?;
        self.observer.datagram(self.protocol, Direction::Received, local, remote, bytes);
        Some(Datagram { local, remote, bytes })
    }

    /// A datagram that cannot be sent is lost like any other, and its error is only for the log.
    pub fn send(&self, local: SocketAddr, remote: SocketAddr, bytes: &[u8]) -> io::Result<()> {
        let serves = |bound: &SocketAddr| {
            bound.port() == local.port()
                && bound.is_ipv4() == local.is_ipv4()
                && (bound.ip().is_unspecified() || bound.ip() == local.ip())
        };
        let (socket, bound) =
            self.sockets.iter().find(|(_, bound)| serves(bound)).ok_or(io::ErrorKind::AddrNotAvailable)?;
        self.observer.datagram(self.protocol, Direction::Sent, local, remote, bytes);
        if bound.ip() == local.ip() || local.ip().is_multicast() {
            return SockRef::from(socket).send_to(bytes, &remote.into()).map(drop);
        }
        let send = |source: ControlMessage<'_>| {
            let to = SockaddrStorage::from(remote);
            socket::sendmsg(socket.as_raw_fd(), &[IoSlice::new(bytes)], &[source], MsgFlags::empty(), Some(&to))
        };
        let sent = match local.ip() {
            IpAddr::V4(ip) => {
                let address = libc::in_addr { s_addr: u32::from(ip).to_be() };
                send(ControlMessage::Ipv4PacketInfo(&libc::in_pktinfo {
                    ipi_ifindex: 0,
                    ipi_spec_dst: address,
                    ipi_addr: address,
                }))
            }
            IpAddr::V6(ip) => send(ControlMessage::Ipv6PacketInfo(&libc::in6_pktinfo {
                ipi6_addr: libc::in6_addr { s6_addr: ip.octets() },
                ipi6_ifindex: 0,
            })),
        };
        Ok(sent.map(drop)?)
    }
}

/// Tells of dropped datagrams and frames: each in the counters, and a few a second in the log.
#[derive(Debug, Default)]
pub struct Drops {
    pub counters: Counters,
    log: RateLimit,
}

impl Drops {
    pub fn note(&mut self, now: Instant, remote: impl Display, discard: impl Dropped) {
        let reason = discard.code();
        self.counters.count("dropped", reason);
        if self.log.admit(now, DROPS_LOGGED_A_SECOND) {
            info!(event = "dropped", reason, %remote, "a message from {remote} was dropped because {discard}");
        }
    }

    pub fn note_unsent(&mut self, now: Instant, remote: impl Display, sent: io::Result<()>) {
        let Err(error) = sent else { return };
        self.counters.count("unsent", "");
        if self.log.admit(now, DROPS_LOGGED_A_SECOND) {
            warn!(event = "unsent", %remote, "cannot send to {remote}: {error}");
        }
    }
}

fn open(address: SocketAddr) -> io::Result<(UdpSocket, SocketAddr)> {
    let socket = Socket::new(Domain::for_address(address), Type::DGRAM, None)?;
    socket.set_nonblocking(true)?;
    let _ = socket.set_recv_buffer_size(RECEIVE_BUFFER);
    if address.is_ipv6() {
        socket.set_only_v6(true)?;
    }
    match address.ip() {
        IpAddr::V4(Ipv4Addr::UNSPECIFIED) => socket::setsockopt(&socket, sockopt::Ipv4PacketInfo, &true)?,
        IpAddr::V6(Ipv6Addr::UNSPECIFIED) => socket::setsockopt(&socket, sockopt::Ipv6RecvPacketInfo, &true)?,
        _ => {}
    }
    socket.bind(&address.into())?;
    let socket = UdpSocket::from_std(socket.into())?;
    let bound = socket.local_addr()?;
    Ok((socket, bound))
}

fn read(socket: &UdpSocket, bound: SocketAddr, buffer: &mut [u8]) -> io::Result<(SocketAddr, SocketAddr, usize)> {
    if !bound.ip().is_unspecified() {
        return socket.try_recv_from(buffer).map(|(length, remote)| (bound, remote, length));
    }
    socket.try_io(Interest::READABLE, || {
        let (mut slices, mut space) = ([IoSliceMut::new(buffer)], nix::cmsg_space!(libc::in6_pktinfo));
        let message =
            socket::recvmsg::<SockaddrStorage>(socket.as_raw_fd(), &mut slices, Some(&mut space), MsgFlags::empty())?;
        ends(&message, bound).map(|(local, remote)| (local, remote, message.bytes))
    })
}

/// Where a datagram came to, and where from.
fn ends(message: &RecvMsg<'_, '_, SockaddrStorage>, bound: SocketAddr) -> io::Result<(SocketAddr, SocketAddr)> {
    let local = message.cmsgs()?.find_map(|control| match control {
        ControlMessageOwned::Ipv4PacketInfo(info) => {
            Some(IpAddr::from(Ipv4Addr::from(u32::from_be(info.ipi_spec_dst.s_addr))))
        }
        ControlMessageOwned::Ipv6PacketInfo(info) => Some(IpAddr::from(info.ipi6_addr.s6_addr)),
        _ => None,
    });
    let remote = message.address.and_then(|address| match (address.as_sockaddr_in(), address.as_sockaddr_in6()) {
        (Some(v4), _) => Some(SocketAddr::from(*v4)),
        (_, v6) => v6.map(|v6| SocketAddr::from(*v6)),
    });
    let local = local.map_or(bound, |ip| SocketAddr::new(ip, bound.port()));
    Ok((local, remote.ok_or(io::ErrorKind::InvalidData)?))
}
