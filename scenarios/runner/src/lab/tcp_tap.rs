//! The tap on a Diameter link. It cuts the stream into messages, until the stream turns out to be TLS.

use std::io;
use std::net::SocketAddr;
use std::time::Duration;

use bytes::Bytes;
use futures_util::StreamExt;
use tokio::io::AsyncWriteExt;
use tokio::net::tcp::{OwnedReadHalf, OwnedWriteHalf};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::mpsc;
use tokio::time::{Instant, sleep, sleep_until};
use tokio_util::codec::FramedRead;

use super::framing::{DiameterCodec, Frame};
use super::journal::Way;
use super::network::Network;
use super::topology::Edge;

pub fn open(network: &Network, edge: &Edge) -> io::Result<SocketAddr> {
    let listener = std::net::TcpListener::bind((network.loopback, 0))?;
    listener.set_nonblocking(true)?;
    let (address, listener) = (listener.local_addr()?, TcpListener::from_std(listener)?);
    let (wire, edge) = (network.clone(), edge.clone());
    network.spawn(async move {
        loop {
            match listener.accept().await {
                Ok((dialer, from)) => {
                    let way = edge.way(from.port());
                    let (network, target) = (wire.clone(), wire.target(&edge));
                    wire.spawn(async move { _ = join(&network, way, dialer, target).await });
                }
                Err(_) => sleep(Duration::from_millis(100)).await,
            }
        }
    });
    Ok(address)
}

async fn join(network: &Network, way: Way, dialer: TcpStream, target: Option<SocketAddr>) -> io::Result<()> {
    let listener = TcpStream::connect(target.ok_or(io::ErrorKind::ConnectionRefused)?).await?;
    for (stream, outward) in [(&dialer, way.clone()), (&listener, way.back())] {
        stream.set_nodelay(true)?;
        let key = (outward.from.clone(), stream.local_addr()?);
        network.with(|state| state.disguises.insert(key, outward));
    }
    let ((from_dialer, to_dialer), (from_listener, to_listener)) = (dialer.into_split(), listener.into_split());
    tokio::join!(carry(network, way.back(), from_listener, to_dialer), carry(network, way, from_dialer, to_listener));
    Ok(())
}

async fn carry(network: &Network, way: Way, reader: OwnedReadHalf, mut writer: OwnedWriteHalf) {
    let (queue, mut queued) = mpsc::unbounded_channel::<(Instant, Bytes)>();
    let reading = async {
        let (queue, mut frames) = (queue, FramedRead::new(reader, DiameterCodec::default()));
        while let Some(Ok(frame)) = frames.next().await {
            let passage = match frame {
                Frame::Message(bytes) => network.pass(&way, bytes),
                Frame::Opaque(bytes) => network.with(|state| state.faults.apply(&way, bytes, None)),
            };
            let (queue, item) =
                (queue.clone(), (Instant::now() + passage.delay, Bytes::from(passage.bytes.repeat(passage.copies()))));
            if passage.held_back.is_zero() {
                let _ = queue.send(item);
            } else {
                network.spawn(async move {
                    sleep(passage.held_back).await;
                    let _ = queue.send(item);
                });
            }
        }
    };
    let writing = async {
        let healed = || network.journal.until(|_| network.with(|state| !state.faults.partitions(&way)).then_some(()));
        while let Some((due, bytes)) = queued.recv().await {
            if due > Instant::now() {
                sleep_until(due).await;
            }
            healed().await;
            let _ = writer.write_all(&bytes).await;
        }
        healed().await;
        let _ = writer.shutdown().await;
    };
    tokio::join!(reading, writing);
}
