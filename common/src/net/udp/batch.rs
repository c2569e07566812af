//! Many datagrams in one system call, for a server.

use std::io::{self, IoSlice, IoSliceMut};
use std::net::SocketAddr;
use std::os::fd::AsRawFd;

use nix::libc;
use nix::sys::socket::{self, ControlMessage, MsgFlags, MultiHeaders, SockaddrStorage};
use tokio::io::Interest;

use super::{Datagram, MAX_DATAGRAM, Sockets, ends};
use crate::ops::Direction;

const SIZE: usize = 32;
/// Buffers a power of two apart would all fall in the same sets of the processor's cache.
const STRIDE: usize = MAX_DATAGRAM + 321;

/// Room for the datagrams of one read.
pub struct Inbox(Vec<u8>);

impl Default for Inbox {
    fn default() -> Self {
        Self(vec![0; SIZE * STRIDE])
    }
}

/// A datagram to send.
#[derive(Debug)]
pub struct Outgoing {
    pub local: SocketAddr,
    pub remote: SocketAddr,
    pub bytes: Vec<u8>,
}

impl Sockets {
    /// Hands over some of the datagrams that wait at each socket. Says whether that was all of them.
    pub fn receive_many(&self, inbox: &mut Inbox, mut take: impl FnMut(Datagram<'_>)) -> bool {
        let mut is_drained = true;
        for (socket, bound) in &self.sockets {
            // Running dry is reported as `WouldBlock`, which saves the call that would only find that out.
            let read = socket.try_io(Interest::READABLE, || {
                let space = bound.ip().is_unspecified().then(|| nix::cmsg_space!(libc::in6_pktinfo));
                let mut headers = MultiHeaders::<SockaddrStorage>::preallocate(SIZE, space);
                let mut slices: Vec<_> = inbox.0.chunks_mut(STRIDE).map(|buffer| [IoSliceMut::new(buffer)]).collect();
                let mut count = 0;
                for message in socket::recvmmsg(socket.as_raw_fd(), &mut headers, &mut slices, MsgFlags::empty(), None)?
                {
                    count += 1;
                    let (Ok((local, remote)), bytes) =
                        (ends(&message, *bound), message.iovs().next().unwrap_or_default())
                    else {
                        continue;
                    };
                    self.observer.datagram(self.protocol, Direction::Received, local, remote, bytes);
                    take(Datagram { local, remote, bytes });
                }
                if count < SIZE { Err(io::ErrorKind::WouldBlock.into()) } else { Ok(()) }
            });
            is_drained &= read.is_err();
        }
        is_drained
    }

    /// Sends them all, in order, and tells `failed` of each that could not be sent.
    pub fn send_many(&self, datagrams: &[Outgoing], mut failed: impl FnMut(SocketAddr, io::Error)) {
        for mut run in datagrams.chunk_by(|one, next| one.local == next.local) {
            while let Some(first) = run.first() {
                let mut sent = self.send_run(first.local, run).unwrap_or(0);
                if sent == 0 {
                    // Alone, it gets its own source address, or shows its own error.
                    self.send(first.local, first.remote, &first.bytes)
                        .unwrap_or_else(|error| failed(first.remote, error));
                    sent = 1;
                }
                run = run.get(sent..).unwrap_or_default();
            }
        }
    }

    /// How many went. None do unless there are several, and a socket is bound to `local` itself.
    fn send_run(&self, local: SocketAddr, run: &[Outgoing]) -> Option<usize> {
        let (socket, _) = self.sockets.iter().find(|(_, bound)| *bound == local && run.len() > 1)?;
        let run = run.get(..SIZE).unwrap_or(run);
        let slices: Vec<_> = run.iter().map(|datagram| [IoSlice::new(&datagram.bytes)]).collect();
        let addresses: Vec<_> = run.iter().map(|datagram| Some(SockaddrStorage::from(datagram.remote))).collect();
        let (mut headers, control) = (MultiHeaders::preallocate(run.len(), None), [] as [ControlMessage<'_>; 0]);
        let sent = socket::sendmmsg(socket.as_raw_fd(), &mut headers, &slices, addresses, control, MsgFlags::empty())
            .ok()?
            .count();
        run.iter().take(sent).for_each(|datagram| {
            self.observer.datagram(self.protocol, Direction::Sent, local, datagram.remote, &datagram.bytes)
        });
        Some(sent)
    }
}
