//! Listening and dialling over either transport of Diameter.

use std::io;
use std::net::SocketAddr;

use lksctp::SctpListener;
use tokio::net::{TcpListener, TcpStream, lookup_host};

use super::sctp;
use super::stream::{self, Side};
use crate::config::diameter::SctpSettings;
use crate::diameter::node::Connection;
use crate::diameter::routing::Transport;

pub use super::stream::Stream;

pub enum Listener {
    Tcp(TcpListener),
    Sctp(SctpListener),
}

impl Listener {
    /// TCP takes only the first address. SCTP makes one multi-homed endpoint of all.
    pub fn bind(transport: Transport, addresses: &[SocketAddr], settings: &SctpSettings) -> io::Result<Self> {
        match transport {
            Transport::Tcp => stream::bind(*addresses.first().ok_or(io::ErrorKind::InvalidInput)?).map(Self::Tcp),
            Transport::Sctp => sctp::listen(addresses, settings).map(Self::Sctp),
        }
    }

    pub fn port(&self) -> io::Result<u16> {
        let address = match self {
            Self::Tcp(listener) => listener.local_addr(),
            Self::Sctp(listener) => listener.local_addr(),
        };
        address.map(|address| address.port())
    }

    /// The result is `None` for a connection that has ended before it could be taken.
    pub async fn accept(&self) -> io::Result<Option<(Stream, Connection)>> {
        Ok(match self {
            Self::Tcp(listener) => open_tcp(listener.accept().await?.0).ok(),
            Self::Sctp(listener) => sctp::open(listener.accept().await?.0, Side::Listener).ok(),
        })
    }
}

/// `addresses` have the form `host:port`, and all lead to one peer.
pub async fn dial(
    transport: Transport,
    addresses: &[String],
    settings: &SctpSettings,
) -> io::Result<(Stream, Connection)> {
    let (mut resolved, mut failure) = (Vec::new(), None);
    for address in addresses {
        match lookup_host(address).await {
            Ok(found) => resolved.extend(Vec::from_iter(found.filter(|one| !resolved.contains(one)))),
            Err(error) => failure = Some(error),
        }
    }
    match (failure.filter(|_| resolved.is_empty()), transport) {
        (Some(error), _) => Err(error),
        (None, Transport::Tcp) => open_tcp(TcpStream::connect(&*resolved).await?),
        (None, Transport::Sctp) => sctp::dial(&resolved, settings).await,
    }
}

fn open_tcp(stream: TcpStream) -> io::Result<(Stream, Connection)> {
    stream.set_nodelay(true)?;
    let connection = Connection::new(stream.local_addr()?, stream.peer_addr()?);
    Ok((Box::new(stream), connection))
}
