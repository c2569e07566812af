//! TCP connections, with or without TLS, for Diameter and for RADIUS.

use std::io;
use std::net::SocketAddr;
use std::time::Duration;

use rustls::pki_types::ServerName;
use socket2::SockRef;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpListener, TcpSocket};
use tokio_rustls::{TlsAcceptor, TlsConnector};

use crate::ops::cli::Failure;
use crate::ops::listening::bind_failure;
use crate::pki::{self, Admit, Context, Names, Verifier};
use crate::refusal::{Reason, Refusal};

const TLS_TIMEOUT: Duration = Duration::from_secs(10);

pub trait Io: AsyncRead + AsyncWrite + Send + Unpin {}
impl<S: AsyncRead + AsyncWrite + Send + Unpin> Io for S {}
pub type Stream = Box<dyn Io>;

#[derive(Clone, Copy)]
pub(super) enum Side {
    Dialer,
    Listener,
}

pub(super) fn bind(address: SocketAddr) -> io::Result<TcpListener> {
    let socket = if address.is_ipv4() { TcpSocket::new_v4()? } else { TcpSocket::new_v6()? };
    if address.is_ipv6() {
        SockRef::from(&socket).set_only_v6(true)?;
    }
    socket.set_reuseaddr(true)?;
    socket.bind(address)?;
    socket.listen(1024)
}

/// Opens a listening socket, and logs its address.
pub(super) fn listen(address: SocketAddr, names @ (_, what): (&str, &str)) -> Result<TcpListener, Failure> {
    let bound = bind(address).and_then(|listener| Ok((listener.local_addr()?, listener)));
    let (address, listener) = bound.map_err(|error| bind_failure(what, address, &error))?;
    announce(address, names);
    Ok(listener)
}

/// `protocol` is the listener's name in JSON logs, and `what` in sentences.
pub(super) fn announce(address: SocketAddr, (protocol, what): (&str, &str)) {
    tracing::info!(event = "listening", protocol, %address, "listening for {what} on {address}");
}

/// Runs the TLS handshake, in which both ends show a certificate. The other end's must name `host`, if that is given.
pub(super) async fn secure(
    stream: Stream,
    side: Side,
    context: &Context,
    host: Option<&str>,
) -> Result<(Stream, Names), Refusal> {
    let admit: Admit = host.map_or_else(pki::admit_any, pki::admit_host);
    let handshake = async {
        Ok::<_, Refusal>(match side {
            Side::Dialer => {
                let (config, verifier) = context.client(admit)?;
                let name = host.and_then(|host| ServerName::try_from(host.to_owned()).ok());
                let name = name.unwrap_or_else(|| std::net::Ipv4Addr::UNSPECIFIED.into());
                (
                    TlsConnector::from(config).connect(name, stream).await.map(|stream| Box::new(stream) as Stream),
                    verifier,
                )
            }
            Side::Listener => {
                let (config, verifier) = context.server(Some(admit))?;
                (TlsAcceptor::from(config).accept(stream).await.map(|stream| Box::new(stream) as Stream), verifier)
            }
        })
    };
    let timed_out = |_| Reason::TlsFailed.because("the TLS handshake timed out");
    let (stream, verifier) = tokio::time::timeout(TLS_TIMEOUT, handshake).await.map_err(timed_out)??;
    let stream = stream.map_err(|error| explain_handshake(&error, &verifier))?;
    let (_, names) =
        verifier.admitted().ok_or_else(|| Reason::BadCertificate.because("the other end sent no certificate"))?;
    Ok((stream, names))
}

fn explain_handshake(error: &io::Error, verifier: &Verifier) -> Refusal {
    match tls_error(error) {
        Some(rustls::Error::InvalidMessage(_)) => {
            Reason::NoCommonSecurity.because("this link needs TLS, and the other end does not speak it")
        }
        Some(error) => verifier.explain(error),
        None => Reason::NoCommonSecurity
            .because(format!("the other end broke off the TLS handshake ({error}); does it speak TLS on this port?")),
    }
}

fn tls_error(error: &io::Error) -> Option<&rustls::Error> {
    error.get_ref()?.downcast_ref()
}

/// Says why a read or a write has failed.
pub(super) fn broken(error: &io::Error) -> Refusal {
    match (tls_error(error), error.kind()) {
        // Under TLS 1.3 a client learns only now that its certificate was refused.
        (Some(rustls::Error::AlertReceived(alert)), _) => pki::alert_received(*alert),
        (_, io::ErrorKind::UnexpectedEof) => Reason::PeerUnreachable.because("the other end closed the connection"),
        _ => Reason::PeerUnreachable.because(format!("the connection failed: {error}")),
    }
}
