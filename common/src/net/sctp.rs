//! The kernel's SCTP as a stream of Diameter messages (RFC 6733 §2.1.1).
//!
//! Each message is sent as one SCTP message. The messages of one session share a stream, so they stay in order and do
//! not wait for a lost message of another session.

use std::hash::BuildHasher;
use std::io;
use std::net::{IpAddr, Shutdown, SocketAddr};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use foldhash::fast::FixedState;
use lksctp::{
    AssocId, Family, InitParams, Ppid, RecvMsg, RtoInfo, SctpListener, SctpSocket, SctpStream, SendInfo, Style,
};
use nix::errno::Errno;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tracing::warn;

use super::stream::{Side, Stream};
use crate::config::diameter::SctpSettings;
use crate::diameter::node::Connection;
use crate::diameter::routing::Transport;
use crate::diameter::{Avp, HEADER, MAX_MESSAGE, avp, frame_length};

const READ_SIZE: usize = 16 << 10;
/// In milliseconds. With the kernel's own values, a lost path would cost a request most of its timeout.
const RETRANSMISSION: RtoInfo = RtoInfo { initial: 1000, max: 3000, min: 300 };

type Pending<T> = Option<Pin<Box<dyn Future<Output = io::Result<T>> + Send>>>;

struct Association {
    socket: Arc<SctpStream>,
    outbound_streams: u16,
    /// How many more messages must come before we may use other streams than the first. Nothing may overtake the
    /// capabilities exchange, and only the dialer's second message shows that it has had our answer.
    awaited: u8,
    received: Vec<u8>,
    /// How much of `received` has been handed on.
    taken: usize,
    /// Gives the bytes, and whether they end a message.
    receiving: Pending<(Vec<u8>, bool)>,
    sending: Pending<()>,
}

/// Fails with a sentence for the operator if the kernel has no SCTP.
pub fn check_support() -> io::Result<()> {
    socket(&[], &SctpSettings::default()).map(drop)
}

/// The addresses must have the same port, and become one multi-homed endpoint.
pub(super) fn listen(addresses: &[SocketAddr], settings: &SctpSettings) -> io::Result<SctpListener> {
    let socket = socket(addresses, settings)?;
    socket.set_reuse_address(true)?;
    socket.bindx_add(addresses)?;
    socket.listen(1024)?;
    SctpListener::from_socket(socket)
}

pub(super) async fn dial(addresses: &[SocketAddr], settings: &SctpSettings) -> io::Result<(Stream, Connection)> {
    // An unbound socket would offer all this machine's addresses to a peer on loopback.
    let loopback = addresses.first().map(SocketAddr::ip).filter(|ip| ip.is_loopback() && settings.sources.is_empty());
    let sources = Vec::from_iter(settings.sources.iter().copied().chain(loopback).map(|ip| SocketAddr::new(ip, 0)));
    let socket = socket(&[addresses, &sources].concat(), settings)?;
    if !sources.is_empty() {
        let blame =
            |error: io::Error| io::Error::new(error.kind(), format!("`diameter.sctp.source` cannot be used: {error}"));
        socket.bindx_add(&sources).map_err(blame)?;
    }
    open(SctpStream::connectx_from_socket(socket, addresses).await?, Side::Dialer)
}

pub(super) fn open(socket: SctpStream, side: Side) -> io::Result<(Stream, Connection)> {
    let canonical = |address: SocketAddr| SocketAddr::new(address.ip().to_canonical(), address.port());
    let (local, remote) = (canonical(socket.local_addr()?), canonical(socket.peer_addr()?));
    let own = socket.local_addrs(AssocId::default())?.into_iter().map(|address| address.ip().to_canonical());
    let is_usable =
        |ip: &IpAddr| *ip != local.ip() && (remote.ip().is_loopback() || !ip.is_loopback()) && !ip.is_unspecified();
    let other_local = own.filter(is_usable).collect();
    let association = Association {
        outbound_streams: socket.status(AssocId::default())?.outstrms,
        socket: socket.into(),
        awaited: if matches!(side, Side::Dialer) { 1 } else { 2 },
        received: Vec::new(),
        taken: 0,
        receiving: None,
        sending: None,
    };
    Ok((
        Box::new(association),
        Connection { transport: Transport::Sctp, other_local, ..Connection::new(local, remote) },
    ))
}

fn socket(addresses: &[SocketAddr], settings: &SctpSettings) -> io::Result<SctpSocket> {
    let family = if addresses.iter().any(SocketAddr::is_ipv6) { Family::Ipv6 } else { Family::Ipv4 };
    let socket =
        SctpSocket::new(family, Style::OneToOne).map_err(|error| match error.raw_os_error().map(Errno::from_raw) {
            Some(Errno::EPROTONOSUPPORT | Errno::ESOCKTNOSUPPORT) => io::Error::new(
                io::ErrorKind::Unsupported,
                "this kernel has no SCTP; load it with `modprobe sctp`, or use TCP",
            ),
            _ => error,
        })?;
    socket.set_nodelay(true)?;
    // The kernel takes no message that is longer than this buffer, which it limits by net.core.wmem_max.
    socket.set_send_buffer_size(MAX_MESSAGE)?;
    socket.set_init_params(&InitParams { num_ostreams: settings.streams, ..InitParams::default() })?;
    socket.set_rto_info(AssocId::FUTURE, &RETRANSMISSION)?;
    Ok(socket)
}

impl Association {
    /// Stream 0 is for the messages that concern the link itself.
    fn stream_for(&self, message: &[u8]) -> u16 {
        let avps = Avp { id: avp::FAILED_AVP, flags: 0, data: message.get(HEADER..).unwrap_or_default() };
        let others = self.outbound_streams.saturating_sub(1);
        match avps.data_in(avp::SESSION_ID).filter(|_| self.awaited == 0 && others > 0) {
            Some(session) => 1 + (FixedState::default().hash_one(session) % u64::from(others)) as u16,
            None => 0,
        }
    }
}

impl AsyncRead for Association {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let this = &mut *self;
        if this.taken == this.received.len() {
            this.taken = 0;
            let (socket, spare) = (&this.socket, std::mem::take(&mut this.received));
            let receiving = this.receiving.get_or_insert_with(|| Box::pin(receive(socket.clone(), spare)));
            let outcome = ready!(receiving.as_mut().poll(context));
            this.receiving = None;
            let (bytes, ends_message) = outcome?;
            (this.received, this.awaited) = (bytes, this.awaited.saturating_sub(ends_message.into()));
        }
        let rest = &this.received[this.taken..];
        let length = rest.len().min(buffer.remaining());
        buffer.put_slice(&rest[..length]);
        this.taken += length;
        Poll::Ready(Ok(()))
    }
}

/// The kernel hands over all of one message before any of the next, whatever their streams. No bytes mean the end.
async fn receive(socket: Arc<SctpStream>, mut buffer: Vec<u8>) -> io::Result<(Vec<u8>, bool)> {
    buffer.resize(READ_SIZE, 0);
    loop {
        if let RecvMsg::Data { len, eor, .. } = socket.recv_msg(&mut buffer).await? {
            buffer.truncate(len);
            return Ok((buffer, eor));
        }
    }
}

impl AsyncWrite for Association {
    /// Takes one whole message. Bytes that are not Diameter, as a test may send them, go out as they are.
    fn poll_write(mut self: Pin<&mut Self>, context: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        ready!(self.as_mut().poll_flush(context))?;
        let message = frame_length(bytes).ok().flatten().and_then(|length| bytes.get(..length));
        let info = SendInfo {
            sid: message.map_or(0, |message| self.stream_for(message)),
            ppid: Ppid::DIAMETER,
            ..SendInfo::default()
        };
        let (socket, message) = (self.socket.clone(), message.unwrap_or(bytes).to_vec());
        let length = message.len();
        self.sending = Some(Box::pin(async move {
            match socket.send_msg(&message, &info).await {
                // In parts, the message could be interleaved with those of other streams.
                Err(error) if error.raw_os_error() == Some(Errno::EMSGSIZE as i32) => {
                    warn!(
                        event = "unsent",
                        "a message of {length} bytes is too long for SCTP; raise net.core.wmem_max"
                    );
                    Ok(())
                }
                outcome => outcome.map(drop),
            }
        }));
        Poll::Ready(Ok(length))
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        let Some(sending) = &mut self.sending else { return Poll::Ready(Ok(())) };
        let outcome = ready!(sending.as_mut().poll(context));
        self.sending = None;
        Poll::Ready(outcome)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        ready!(self.as_mut().poll_flush(context))?;
        Poll::Ready(self.socket.shutdown(Shutdown::Write))
    }
}
