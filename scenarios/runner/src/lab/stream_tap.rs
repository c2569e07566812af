//! The tap on a Diameter link, over TCP or SCTP. It cuts the stream into messages, until the stream turns out to be TLS.

use std::cell::Cell;
use std::io;
use std::net::SocketAddr;
use std::time::Duration;

use bytes::Bytes;
use futures_util::StreamExt;
use panalab_common::diameter::node::Connection;
use panalab_common::diameter::routing::Transport;
use panalab_common::net::transport::{self, Listener, Stream};
use tokio::io::{AsyncWriteExt, ReadHalf, WriteHalf, split};
use tokio::sync::mpsc::{self, UnboundedReceiver, UnboundedSender, WeakUnboundedSender};
use tokio::time::{Instant, sleep, sleep_until, timeout};
use tokio_util::codec::FramedRead;

use super::framing::{DiameterCodec, Frame};
use super::journal::Way;
use super::network::{Network, Tap};
use super::topology::Door;

/// How much is read, and written, in one call.
const BATCH: usize = 64 << 10;
/// A direction is not read while this much of it waits to be written.
const MAX_QUEUED: usize = 64 << 20;
/// How long a dialer may keep its half of a connection that the node has closed.
const LINGER: Duration = Duration::from_secs(5);
const PAUSE: Duration = Duration::from_millis(100);

/// Bytes, and their time if they are delayed.
type Queued = (Option<Instant>, Bytes);

pub fn open(network: &Network, tap: Tap) -> io::Result<SocketAddr> {
    let own = if tap.edge.door == Door::Sctp { Transport::Sctp } else { Transport::Tcp };
    let listener = Listener::bind(own, &[tap.address], &Default::default())?;
    let (mut address, wire) = (tap.address, network.clone());
    address.set_port(listener.port()?);
    network.spawn_for(tap.cancel_token.clone(), async move {
        loop {
            let Ok(Some(dialer)) = listener.accept().await else {
                sleep(PAUSE).await;
                continue;
            };
            let (way, network) = (tap.way(dialer.1.remote), wire.clone());
            let target = wire.target(&tap.edge).map(|target| (target, wire.transport_to(&tap.edge)));
            wire.spawn(async move { _ = join(&network, way, dialer, target).await });
        }
    });
    Ok(address)
}

async fn join(
    network: &Network,
    way: Way,
    (dialer, inward): (Stream, Connection),
    target: Option<(SocketAddr, Transport)>,
) -> io::Result<()> {
    let (mut target, transport) = target.ok_or(io::ErrorKind::ConnectionRefused)?;
    // A node gives the address at which it was reached as its Host-IP-Address.
    if target.ip().is_unspecified() && target.is_ipv4() == inward.local.is_ipv4() {
        target.set_ip(inward.local.ip());
    }
    let listener = transport::dial(transport, &[target.to_string()], &Default::default()).await;
    network.with(|state| match &listener {
        Ok(_) => state.dial_errors.remove(&way.to),
        Err(error) => state.dial_errors.insert(way.to.clone(), format!("cannot connect to {target}: {error}")),
    });
    let (listener, onward) = listener?;
    for (connection, outward) in [(inward, way.clone()), (onward, way.back())] {
        network.with(|state| state.tapped_peers.insert((outward.from.clone(), connection.local), outward));
    }
    let ((from_dialer, to_dialer), (from_listener, to_listener)) = (split(dialer), split(listener));
    let [(onward, onward_queue), (back, back_queue)] = [(); 2].map(|()| mpsc::unbounded_channel());
    let (way_back, waiting) = (way.back(), [(); 2].map(|()| Cell::new(0)));
    let reverse = [back.downgrade(), onward.downgrade()];
    let mut to_node = std::pin::pin!(async {
        tokio::join!(
            read(network, &way, from_dialer, (onward, &reverse[0]), &waiting[0]),
            write(network, &way, to_listener, onward_queue, &waiting[0])
        )
    });
    let mut from_node = std::pin::pin!(async {
        tokio::join!(
            read(network, &way_back, from_listener, (back, &reverse[1]), &waiting[1]),
            write(network, &way_back, to_dialer, back_queue, &waiting[1])
        )
    });
    tokio::select! {
        _ = &mut to_node => { from_node.await; }
        _ = &mut from_node => { let _ = timeout(LINGER, to_node).await; }
    }
    Ok(())
}

/// `waiting` counts the bytes in the queue.
async fn read(
    network: &Network,
    way: &Way,
    reader: ReadHalf<Stream>,
    (queue, reverse): (UnboundedSender<Queued>, &WeakUnboundedSender<Queued>),
    waiting: &Cell<usize>,
) {
    let mut frames = FramedRead::with_capacity(reader, DiameterCodec::default(), BATCH);
    while let Some(Ok(frame)) = frames.next().await {
        let passage = match frame {
            Frame::Message(bytes) => network.pass(way, bytes),
            Frame::Opaque(bytes) => network.with(|state| state.faults.apply(way, bytes, None)),
        };
        let (copies, due) = (passage.copies(), (!passage.delay.is_zero()).then(|| Instant::now() + passage.delay));
        let bytes = if copies == 1 { passage.bytes } else { passage.bytes.repeat(copies).into() };
        waiting.update(|sum| sum + bytes.len());
        if passage.held_back.is_zero() {
            let _ = queue.send((due, bytes));
        } else {
            let queue = queue.clone();
            network.spawn(async move {
                sleep(passage.held_back).await;
                let _ = queue.send((due, bytes));
            });
        }
        passage
            .released
            .zip(reverse.upgrade())
            .into_iter()
            .for_each(|((_, bytes), queue)| _ = queue.send((None, bytes)));
        while waiting.get() > MAX_QUEUED {
            sleep(PAUSE).await;
        }
    }
}

async fn write(
    network: &Network,
    way: &Way,
    mut writer: WriteHalf<Stream>,
    mut queue: UnboundedReceiver<Queued>,
    waiting: &Cell<usize>,
) {
    let healed = || network.journal.until(|_| network.with(|state| !state.faults.partitions(way)).then_some(()));
    let (mut batch, mut next) = (Vec::new(), queue.recv().await);
    while let Some((due, bytes)) = next {
        if let Some(due) = due.filter(|due| *due > Instant::now()) {
            sleep_until(due).await;
        }
        batch.extend_from_slice(&bytes);
        next = queue.try_recv().ok();
        if next.as_ref().is_none_or(|(due, _)| due.is_some()) || batch.len() >= BATCH {
            healed().await;
            let _ = writer.write_all(&batch).await.and(writer.flush().await);
            waiting.update(|sum| sum.saturating_sub(batch.len()));
            batch.clear();
        }
        if next.is_none() {
            next = queue.recv().await;
        }
    }
    healed().await;
    let _ = writer.shutdown().await;
}
