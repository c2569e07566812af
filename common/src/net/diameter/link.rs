//! The tasks that listen, dial, and carry the bytes of one link, in the clear or in TLS.

use std::io;
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use bytes::{Bytes, BytesMut};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::sync::mpsc;
use tokio_util::sync::{CancellationToken, DropGuard};

use super::buffers::{Budget, Share};
use crate::access::Host;
use crate::config::diameter::{Listening, SctpSettings};
use crate::diameter::node::{Connection, LinkId};
use crate::diameter::routing::{PeerRule, Security, Transport};
use crate::diameter::{Application, frame_length};
use crate::net::stream::{self, Side, Stream, broken};
use crate::net::transport::{self, Listener};
use crate::ops::cli::Failure;
use crate::ops::listening::{accept_connections, bind_failure};
use crate::ops::{Ends, Tasks};
use crate::pki::{Context, Names};
use crate::refusal::{Reason, Refusal};

const READ_SIZE: usize = 64 << 10;
/// A link that has this much waiting, some 2,000 requests, brings more than we keep up with.
const MAX_BATCH: usize = 512 << 10;
/// The sender of a first message is still a stranger.
const MAX_FIRST_MESSAGE: usize = 64 << 10;
/// How long a closed link may take to write what is left.
const CLOSING_TIMEOUT: Duration = Duration::from_secs(2);

pub(super) enum Report {
    /// With [`Security::Tls`] the handshake is still to come.
    Accepted(Stream, Connection, Security),
    Refused(SocketAddr, Refusal),
    Connected(LinkId, Connection),
    Secured(LinkId, Names),
    /// One or more whole messages, and for how long the link has always had more waiting.
    Received(LinkId, Bytes, Duration),
    Closed(LinkId, Refusal),
    Discovered((String, Application), Result<Vec<PeerRule>, Refusal>, Instant),
}

pub(super) enum Order {
    Write(Vec<u8>),
    Proceed,
    StartTls(Option<Context>, Host),
}

/// The driver's end of a link's task. Dropping it closes the link.
pub(super) struct Handle {
    pub ends: Option<Ends>,
    pub unsent: Vec<u8>,
    orders: mpsc::UnboundedSender<Order>,
    queued: Share,
    /// Ends the task at once.
    cancellation: CancellationToken,
    /// Tells the task, when the handle is dropped, that it has [`CLOSING_TIMEOUT`] to write what is left.
    _closing: DropGuard,
}

struct Task {
    id: LinkId,
    orders: mpsc::UnboundedReceiver<Order>,
    queued: Share,
    reporter: mpsc::Sender<Report>,
    /// What has come of a message that is not yet whole.
    received: Share,
}

/// What the tasks of all links share.
#[derive(Clone)]
pub(super) struct Links {
    pub reporter: mpsc::Sender<Report>,
    pub unread: Budget,
    pub incomplete: Budget,
    pub tasks: Tasks,
}

impl Handle {
    pub fn accepted(id: LinkId, stream: Stream, connection: &Connection, links: &Links) -> Self {
        Self { ends: Some(Ends::of(connection)), ..Self::spawn(id, links, |task| task.carry(stream, Side::Listener)) }
    }

    pub fn dial(
        id: LinkId,
        (transport, addresses, sctp): (Transport, Vec<String>, SctpSettings),
        tls: Option<(Option<Context>, Host)>,
        links: &Links,
    ) -> Self {
        Self::spawn(id, links, async move |task| {
            let over = if transport == Transport::Sctp { " over SCTP" } else { "" };
            let unreachable = |error| {
                Reason::PeerUnreachable.because(format!("cannot connect to {}{over}: {error}", addresses.join(" or ")))
            };
            let (mut stream, mut connection) =
                transport::dial(transport, &addresses, &sctp).await.map_err(unreachable)?;
            if let Some((context, host)) = tls {
                let (secured, names) = secure(stream, Side::Dialer, context, Some(&host)).await?;
                (stream, connection.names) = (secured, Some(names));
            }
            let _ = task.reporter.send(Report::Connected(id, connection)).await;
            task.carry(stream, Side::Dialer).await
        })
    }

    /// Hands what is unsent to the task.
    pub fn flush(&mut self) {
        if !self.unsent.is_empty() {
            let room = Vec::with_capacity(self.unsent.len().min(READ_SIZE));
            let bytes = std::mem::replace(&mut self.unsent, room);
            self.queued.grow(bytes.capacity());
            self.order(Order::Write(bytes));
        }
    }

    /// The memory that waits for the peer to read.
    pub fn queued(&self) -> usize {
        self.queued.size()
    }

    /// Closes the link without writing what is left.
    pub fn abort(self) {
        self.queued.resize(0);
        self.cancellation.cancel();
    }

    pub fn order(&self, order: Order) {
        let _ = self.orders.send(order);
    }

    fn spawn<F>(id: LinkId, links: &Links, run: impl FnOnce(Task) -> F) -> Self
    where
        F: Future<Output = Result<(), Refusal>> + Send + 'static,
    {
        let ((orders, receiver), closing) = (mpsc::unbounded_channel(), CancellationToken::new());
        let guard = closing.clone().drop_guard();
        let (queued, received, reporter) = (links.unread.share(), links.incomplete.share(), links.reporter.clone());
        let running =
            Box::pin(run(Task { id, orders: receiver, queued: queued.clone(), reporter: reporter.clone(), received }));
        let cancellation = links.tasks.spawn(async move {
            let overdue = async {
                closing.cancelled().await;
                tokio::time::sleep(CLOSING_TIMEOUT).await;
            };
            tokio::select! {
                outcome = running => if let Err(cause) = outcome {
                    let _ = reporter.send(Report::Closed(id, cause)).await;
                },
                () = overdue => {}
            }
        });
        Self { ends: None, unsent: Vec::new(), orders, queued, cancellation, _closing: guard }
    }
}

impl Task {
    async fn carry(mut self, stream: Stream, side: Side) -> Result<(), Refusal> {
        let Some(stream) = self.exchange_capabilities(stream, side).await? else { return Ok(()) };
        let (reader, mut writer) = tokio::io::split(stream);
        let writing = async {
            while let Some(Order::Write(bytes)) = self.orders.recv().await {
                write(&mut writer, bytes, &self.queued).await?;
            }
            let _ = writer.shutdown().await;
            Ok::<_, Refusal>(())
        };
        // Reading goes on after our side has closed: closing with data unread would reset what we last sent.
        tokio::try_join!(report_messages(self.id, reader, &self.reporter, &self.received), writing).map(drop)
    }

    /// Reads the first message and not a byte more, since TLS may start right behind it.
    async fn exchange_capabilities(&mut self, mut stream: Stream, side: Side) -> Result<Option<Stream>, Refusal> {
        let (mut first, mut missing) = (BytesMut::new(), 4);
        loop {
            let mut limited = (&mut stream).take(missing as u64);
            tokio::select! {
                outcome = read(&mut limited, &mut first), if missing > 0 => {
                    outcome?;
                    missing = frame_length(&first).map_err(unframed)?.unwrap_or(4).saturating_sub(first.len());
                    if first.len() + missing > MAX_FIRST_MESSAGE {
                        return Err(Reason::InvalidMessage.because("the first message is longer than 64 KiB"));
                    } else if missing == 0 {
                        let _ = self.reporter.send(Report::Received(self.id, first.split().freeze(), Duration::ZERO)).await;
                    }
                }
                order = self.orders.recv() => match order {
                    Some(Order::Write(bytes)) => write(&mut stream, bytes, &self.queued).await?,
                    Some(Order::Proceed) => return Ok(Some(stream)),
                    Some(Order::StartTls(context, host)) => {
                        let (stream, names) = secure(stream, side, context, Some(&host)).await?;
                        let _ = self.reporter.send(Report::Secured(self.id, names)).await;
                        return Ok(Some(stream));
                    }
                    // Nothing is owed to a stranger that has not spoken, and a flood of them must not linger.
                    None if missing > 0 => return Ok(None),
                    None => {
                        let _ = stream.shutdown().await;
                        let _ = tokio::io::copy(&mut stream, &mut tokio::io::sink()).await;
                        return Ok(None);
                    }
                },
            }
        }
    }
}

pub(super) fn listen(
    Listening { addresses, transport, security }: &Listening,
    sctp: &SctpSettings,
    reporter: mpsc::Sender<Report>,
    tasks: &Tasks,
) -> Result<(), Failure> {
    let (Some(first), security) = (addresses.first(), *security) else { return Ok(()) };
    let names @ (_, what) = match (transport, security) {
        (Transport::Sctp, _) => ("diameter-sctp", "Diameter over SCTP"),
        (_, Security::Tls) => ("diameter-tls", "Diameter over TLS"),
        _ => ("diameter", "Diameter"),
    };
    let bound = Listener::bind(*transport, addresses, sctp).and_then(|listener| Ok((listener.port()?, listener)));
    let is_foreign = |address: &&SocketAddr| std::net::UdpSocket::bind((address.ip(), 0)).is_err();
    let blamed = || addresses.iter().find(is_foreign).unwrap_or(first);
    let (port, listener) = bound.map_err(|error| bind_failure(what, *blamed(), &error))?;
    for mut address in addresses.iter().copied() {
        address.set_port(port);
        stream::announce(address, names);
    }
    tasks.spawn(async move {
        let report = async |accepted| {
            if let Some((stream, connection)) = accepted {
                let _ = reporter.send(Report::Accepted(stream, connection, security)).await;
            }
        };
        accept_connections(what, || listener.accept(), report).await;
    });
    Ok(())
}

/// The peer's name is not known before its capabilities request, so the node checks it then.
pub(super) async fn accept_tls(
    stream: Stream,
    connection: Connection,
    context: Context,
    reporter: mpsc::Sender<Report>,
) {
    let report = match secure(stream, Side::Listener, Some(context), None).await {
        Ok((stream, names)) => {
            Report::Accepted(stream, Connection { names: Some(names), ..connection }, Security::None)
        }
        Err(refusal) => Report::Refused(connection.remote, refusal),
    };
    let _ = reporter.send(report).await;
}

async fn secure(
    stream: Stream,
    side: Side,
    context: Option<Context>,
    host: Option<&str>,
) -> Result<(Stream, Names), Refusal> {
    let missing = || Reason::NoCommonSecurity.because("the link needs TLS, and [diameter.tls] is not set");
    stream::secure(stream, side, &context.ok_or_else(missing)?, host).await
}

async fn report_messages(
    id: LinkId,
    mut reader: impl AsyncRead + Unpin,
    reporter: &mpsc::Sender<Report>,
    received: &Share,
) -> Result<(), Refusal> {
    let (mut buffer, mut behind_since) = (BytesMut::new(), None);
    loop {
        let full = buffer.len() + MAX_BATCH;
        if !read_waiting(&mut reader, &mut buffer).await? {
            behind_since = None;
            read(&mut reader, &mut buffer).await?;
        }
        // What has been read is handed over first. The next read finds an end or an error again.
        while buffer.len() < full && read_waiting(&mut reader, &mut buffer).await == Ok(true) {}
        behind_since = (buffer.len() >= full).then(|| behind_since.unwrap_or_else(Instant::now));
        let whole = whole_messages(&buffer);
        if whole > 0 {
            let lag = behind_since.map_or(Duration::ZERO, |since| since.elapsed());
            let _ = reporter.send(Report::Received(id, buffer.split_to(whole).freeze(), lag)).await;
        }
        // Reading ahead would only move the backlog into our own queue, where it could not be seen.
        if behind_since.is_some() {
            tokio::task::yield_now().await;
        }
        frame_length(&buffer).map_err(unframed)?;
        received.resize(buffer.len());
        if buffer.len() > READ_SIZE && received.is_over_budget() {
            return Err(Reason::Overloaded.because("too many peers have sent only a part of a long message"));
        } else if buffer.len() < whole && whole > READ_SIZE && behind_since.is_none() {
            // An idle link must not keep the memory of its largest batch.
            buffer = BytesMut::from(&buffer[..]);
        }
    }
}

/// Reads without waiting, and says whether there was anything.
async fn read_waiting(stream: &mut (impl AsyncRead + Unpin), buffer: &mut BytesMut) -> Result<bool, Refusal> {
    if buffer.capacity() - buffer.len() < READ_SIZE / 4 {
        buffer.reserve(READ_SIZE);
    }
    tokio::select! {
        biased;
        outcome = tokio::task::unconstrained(read(stream, buffer)) => outcome.map(|()| true),
        () = std::future::ready(()) => Ok(false),
    }
}

async fn read(stream: &mut (impl AsyncRead + Unpin), buffer: &mut BytesMut) -> Result<(), Refusal> {
    match stream.read_buf(buffer).await {
        Ok(0) => Err(broken(&io::ErrorKind::UnexpectedEof.into())),
        Ok(_) => Ok(()),
        Err(error) => Err(broken(&error)),
    }
}

async fn write(stream: &mut (impl AsyncWrite + Unpin), bytes: Vec<u8>, queued: &Share) -> Result<(), Refusal> {
    stream.write_all(&bytes).await.and(stream.flush().await).map_err(|error| broken(&error))?;
    queued.shrink(bytes.capacity());
    Ok(())
}

/// The length of the whole messages at the start of a buffer.
fn whole_messages(buffer: &[u8]) -> usize {
    let mut rest = buffer;
    while let Some(after) = frame_length(rest).ok().flatten().and_then(|length| rest.get(length..)) {
        rest = after;
    }
    buffer.len() - rest.len()
}

fn unframed(fault: crate::diameter::Unframed) -> Refusal {
    let reason =
        if fault == crate::diameter::Unframed::Tls { Reason::NoCommonSecurity } else { Reason::InvalidMessage };
    reason.because(fault.to_string())
}
