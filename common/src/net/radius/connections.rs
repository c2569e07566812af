//! RADIUS over TCP and TLS (RFC 6613, RFC 6614). Each connection has a task that only moves packets.

use std::net::SocketAddr;
use std::task::{Context as TaskContext, Poll};
use std::time::{Duration, Instant};

use bytes::{Bytes, BytesMut};
use foldhash::HashMap;
use socket2::{SockRef, TcpKeepalive};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::sync::mpsc;
use tokio_util::sync::DropGuard;

use crate::config::client_address;
use crate::net::stream::{self, Side, Stream, broken};
use crate::ops::Tasks;
use crate::ops::cli::Failure;
use crate::ops::listening::accept_connections;
use crate::pki::{Context, Names};
use crate::radius::requester::Server;
use crate::radius::{Authenticator, Path, Transport, packet_length};
use crate::refusal::{Reason, Refusal};

const READ_SIZE: usize = 16 << 10;
/// How many writes may wait for a peer that does not read. A lane has at most 256 requests under way.
const MAX_QUEUED_WRITES: usize = 512;
const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
/// RFC 6613 §2.6: the system finds out about a client that has vanished.
const KEEPALIVE: Duration = Duration::from_secs(60);
/// The first byte of a TLS handshake. It is also a Code that nobody uses.
const TLS_HANDSHAKE: u8 = 22;

pub(super) type ConnectionId = u64;

/// What the tasks tell the endpoint.
pub(super) enum Report {
    Accepted(TcpStream, Path),
    /// With the names in the other end's certificate.
    Opened(ConnectionId, Path, Option<Names>),
    /// One or more whole packets.
    Received(ConnectionId, Bytes),
    Closed(ConnectionId, Refusal),
}

pub(super) struct Connection {
    pub path: Path,
    /// Its ends in captures. Requests are recorded before a dialled connection has a port, so ours is made up.
    pub shown_as: Path,
    pub names: Option<Names>,
    pub is_open: bool,
    /// Set if we have dialled it.
    pub dialled: Option<Dialled>,
    unsent: Vec<u8>,
    writes: mpsc::Sender<Vec<u8>>,
    _cancellation: DropGuard,
}

pub(super) struct Dialled {
    pub lane: usize,
    pub server: Server,
    /// When the last packet came, or the Status-Server was sent.
    pub quiet_since: Instant,
    pub has_answered: bool,
    /// The authenticator of the Status-Server that awaits its answer.
    pub watchdog: Option<Authenticator>,
}

pub(super) struct Connections {
    pub tls: Option<Context>,
    by_id: HashMap<ConnectionId, Connection>,
    /// The connections that others have dialled, by their transport and their two ends.
    accepted: HashMap<(Transport, SocketAddr, SocketAddr), ConnectionId>,
    /// The connections that we have dialled, by their lane and their server.
    dialled: HashMap<(usize, (SocketAddr, Transport)), ConnectionId>,
    /// The connections that have something unsent.
    dirty: Vec<ConnectionId>,
    last_id: ConnectionId,
    reporter: mpsc::Sender<Report>,
    reports: mpsc::Receiver<Report>,
    next_report: Option<Report>,
    tasks: Tasks,
    _cancellation: DropGuard,
}

impl Connections {
    pub fn new() -> Self {
        let ((reporter, reports), tasks) = (mpsc::channel(64), Tasks::default());
        let (tls, by_id, accepted, dialled, dirty, last_id, next_report) = Default::default();
        let _cancellation = tasks.cancel_on_drop();
        Self { tls, by_id, accepted, dialled, dirty, last_id, reporter, reports, next_report, tasks, _cancellation }
    }

    pub fn listen(&self, address: SocketAddr, transport: Transport) -> Result<(), Failure> {
        let names @ (_, what) =
            if transport == Transport::Tls { ("radsec", "RADIUS over TLS") } else { ("radius-tcp", "RADIUS over TCP") };
        let (listener, reporter) = (stream::listen(address, names)?, self.reporter.clone());
        self.tasks.spawn(async move {
            let report = |(socket, remote): (TcpStream, _)| {
                let local = socket.local_addr().unwrap_or(address);
                let sending = reporter.send(Report::Accepted(socket, Path { transport, local, remote }));
                async { _ = sending.await }
            };
            accept_connections(what, || listener.accept(), report).await;
        });
        Ok(())
    }

    pub fn accept(&mut self, socket: TcpStream, path: Path) {
        let tls = self.tls.clone();
        let id = self.spawn(path, None, open(socket, path.transport, Side::Listener, tls, None));
        self.accepted.insert((path.transport, path.local, path.remote), id);
    }

    /// The connection of a lane to a server. It is dialled if there is none.
    pub fn toward(&mut self, now: Instant, lane: usize, server: &Server) -> Option<ConnectionId> {
        let Server { address, transport, .. } = *server;
        if server.has_dialled {
            return self
                .accepted()
                .find(|(_, one)| (one.path.remote, one.path.transport) == server.key())
                .map(|(id, _)| id);
        } else if let Some(id) = self.dialled.get(&(lane, server.key())) {
            return Some(*id);
        }
        let (tls, name) = (self.tls.clone(), server.certificate_name.clone());
        let opening = async move {
            let unreachable = |error| Reason::PeerUnreachable.because(format!("cannot connect: {error}"));
            let connecting = tokio::time::timeout(CONNECT_TIMEOUT, TcpStream::connect(address));
            let socket = connecting.await.unwrap_or_else(|elapsed| Err(elapsed.into())).map_err(unreachable)?;
            open(socket, transport, Side::Dialer, tls, name).await
        };
        let dialled = Dialled { lane, server: server.clone(), quiet_since: now, has_answered: false, watchdog: None };
        let local = SocketAddr::new(client_address(address).ip(), 0xc000 | self.last_id as u16);
        let id = self.spawn(Path { transport, local, remote: address }, Some(dialled), opening);
        self.dialled.insert((lane, server.key()), id);
        Some(id)
    }

    /// The connection by which a request has come, unless that has closed.
    pub fn on(&self, path: Path) -> Option<ConnectionId> {
        let of_server = || self.dialled().find(|(_, one)| one.path == path).map(|(id, _)| id);
        self.accepted.get(&(path.transport, path.local, path.remote)).copied().or_else(of_server)
    }

    pub fn get_mut(&mut self, id: ConnectionId) -> Option<&mut Connection> {
        self.by_id.get_mut(&id)
    }

    pub fn accepted(&self) -> impl Iterator<Item = (ConnectionId, &Connection)> {
        self.accepted.values().filter_map(|id| Some((*id, self.by_id.get(id)?)))
    }

    pub fn accepted_count(&self) -> usize {
        self.accepted.len()
    }

    pub fn dialled(&self) -> impl Iterator<Item = (ConnectionId, &Connection)> {
        self.dialled.values().filter_map(|id| Some((*id, self.by_id.get(id)?)))
    }

    /// Queues a packet until [`Self::flush`].
    pub fn write(&mut self, id: ConnectionId, packet: &[u8]) {
        let Some(connection) = self.by_id.get_mut(&id) else { return };
        self.dirty.extend(connection.unsent.is_empty().then_some(id));
        connection.unsent.extend_from_slice(packet);
    }

    /// Hands what is unsent to the tasks. Returns the connections whose other end has stopped reading.
    pub fn flush(&mut self) -> Vec<ConnectionId> {
        let is_stalled = |id: &ConnectionId| {
            self.by_id.get_mut(id).is_some_and(|connection| {
                let sent = connection.writes.try_send(std::mem::take(&mut connection.unsent));
                matches!(sent, Err(mpsc::error::TrySendError::Full(_)))
            })
        };
        self.dirty.drain(..).filter(is_stalled).collect()
    }

    /// Closes a connection when the result is dropped.
    pub fn remove(&mut self, id: ConnectionId) -> Option<Connection> {
        let connection @ Connection { path, .. } = self.by_id.remove(&id)?;
        match &connection.dialled {
            Some(Dialled { lane, server, .. }) => self.dialled.remove(&(*lane, server.key())),
            None => self.accepted.remove(&(path.transport, path.local, path.remote)),
        };
        Some(connection)
    }

    /// Ready when [`Self::next_report`] has something.
    pub fn poll_readable(&mut self, context: &mut TaskContext<'_>) -> Poll<()> {
        if self.next_report.is_none() {
            self.next_report = std::task::ready!(self.reports.poll_recv(context));
        }
        Poll::Ready(())
    }

    pub fn next_report(&mut self) -> Option<Report> {
        self.next_report.take().or_else(|| self.reports.try_recv().ok())
    }

    fn spawn(
        &mut self,
        path: Path,
        dialled: Option<Dialled>,
        opening: impl Future<Output = Result<(Stream, Path, Option<Names>), Refusal>> + Send + 'static,
    ) -> ConnectionId {
        self.last_id += 1;
        let (id, reporter, (writes, queued)) = (self.last_id, self.reporter.clone(), mpsc::channel(MAX_QUEUED_WRITES));
        let cancellation = self.tasks.spawn(async move {
            let cause = match opening.await {
                Ok((stream, path, names)) => {
                    let _ = reporter.send(Report::Opened(id, path, names)).await;
                    carry(id, stream, queued, &reporter).await
                }
                Err(refusal) => refusal,
            };
            let _ = reporter.send(Report::Closed(id, cause)).await;
        });
        let (names, is_open, unsent) = Default::default();
        let _cancellation = cancellation.drop_guard();
        self.by_id
            .insert(id, Connection { path, shown_as: path, names, is_open, dialled, unsent, writes, _cancellation });
        id
    }
}

async fn open(
    socket: TcpStream,
    transport: Transport,
    side: Side,
    tls: Option<Context>,
    certificate_name: Option<std::sync::Arc<str>>,
) -> Result<(Stream, Path, Option<Names>), Refusal> {
    let prepare = || {
        socket.set_nodelay(true)?;
        SockRef::from(&socket).set_tcp_keepalive(&TcpKeepalive::new().with_time(KEEPALIVE))?;
        Ok(Path { transport, local: socket.local_addr()?, remote: socket.peer_addr()? })
    };
    let path = prepare().map_err(|error| broken(&error))?;
    if transport != Transport::Tls {
        return Ok((Box::new(socket), path, None));
    }
    let tls = tls.ok_or_else(|| Reason::NoCommonSecurity.because("RadSec needs [radius.tls]"))?;
    let (stream, names) = stream::secure(Box::new(socket), side, &tls, certificate_name.as_deref()).await?;
    Ok((stream, path, Some(names)))
}

/// Moves packets in both directions, and returns why the connection has ended.
async fn carry(
    id: ConnectionId,
    stream: Stream,
    mut queued: mpsc::Receiver<Vec<u8>>,
    reporter: &mpsc::Sender<Report>,
) -> Refusal {
    let (reader, mut writer) = tokio::io::split(stream);
    let writing = async {
        // After a failed write, the reader finds the cause, which may be a TLS alert.
        while let Some(bytes) = queued.recv().await
            && writer.write_all(&bytes).await.and(writer.flush().await).is_ok()
        {}
        std::future::pending().await
    };
    tokio::select! {
        cause = report_packets(id, reader, reporter) => cause,
        cause = writing => cause,
    }
}

async fn report_packets(
    id: ConnectionId,
    mut reader: impl AsyncRead + Unpin,
    reporter: &mpsc::Sender<Report>,
) -> Refusal {
    let mut buffer = BytesMut::new();
    loop {
        buffer.reserve(READ_SIZE);
        match reader.read_buf(&mut buffer).await {
            Ok(0) => return broken(&std::io::ErrorKind::UnexpectedEof.into()),
            Ok(_) => {}
            Err(error) => return broken(&error),
        }
        let whole = packets(&buffer).map(<[u8]>::len).sum();
        if whole > 0 {
            let _ = reporter.send(Report::Received(id, buffer.split_to(whole).freeze())).await;
        }
        if let [TLS_HANDSHAKE, 3, ..] = buffer[..] {
            return Reason::NoCommonSecurity.because("the other end speaks TLS, and this port takes plain TCP");
        } else if let Err(discard) = packet_length(&buffer) {
            return Reason::InvalidMessage.because(format!("a packet was dropped because {discard}"));
        }
    }
}

/// The whole packets at the start of a stream.
pub(super) fn packets(mut stream: &[u8]) -> impl Iterator<Item = &[u8]> {
    std::iter::from_fn(move || stream.split_off(..packet_length(stream).ok()??))
}
