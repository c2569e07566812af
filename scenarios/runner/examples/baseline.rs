//! What the benchmark holds our servers against: a bare TLS handshake, a bare UDP echo, and a bare PAP responder.

use std::error::Error;
use std::net::{SocketAddr, UdpSocket};
use std::sync::Arc;
use std::time::{Duration, Instant};

use clap::Parser;
use nix::time::ClockId;
use panalab_common::net::udp::{Listener, Outgoing};
use panalab_common::ops::{Observer, Protocol};
use panalab_common::radius::{Builder, Code, Discard, Packet, SharedSecret};
use rustls::crypto::{CryptoProvider, aws_lc_rs};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::server::{NoServerSessionStorage, WebPkiClientVerifier};
use rustls::{ClientConfig, ClientConnection, Connection, RootCertStore, ServerConfig, ServerConnection};

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

type Outcome<T = ()> = Result<T, Box<dyn Error + Send + Sync>>;

#[derive(Parser)]
enum Command {
    /// Print the CPU microseconds that the server's side of one handshake takes, with the certificates in this folder
    Handshake { count: u32 },
    /// Send every datagram back
    Echo { address: SocketAddr },
    /// Send datagrams of a login's mean size to an echo, from many sockets that each have one in flight
    Ping { address: SocketAddr, count: usize, sockets: usize },
    /// Accept each signed Access-Request that has this password. Look up no user, and keep no session and no answer
    Pap { address: SocketAddr, secret: String, password: String },
}

fn main() -> Outcome {
    match Command::parse() {
        Command::Handshake { count } => handshake(count),
        Command::Echo { address } => {
            let (socket, mut buffer) = (UdpSocket::bind(address)?, [0; 1500]);
            println!("ready");
            loop {
                let (length, sender) = socket.recv_from(&mut buffer)?;
                socket.send_to(&buffer[..length], sender)?;
            }
        }
        Command::Ping { address, count, sockets } => {
            tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(async {
                let clients: tokio::task::JoinSet<_> = (0..sockets).map(|_| ping(address, count / sockets)).collect();
                clients.join_all().await.into_iter().collect()
            })
        }
        Command::Pap { address, secret, password } => {
            let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
            runtime.block_on(pap(address, &SharedSecret::new(secret.into()), password.as_bytes()))
        }
    }
}

/// It reads and writes in the same batches as `aaa` under a crowd.
async fn pap(address: SocketAddr, secret: &SharedSecret, password: &[u8]) -> Outcome {
    let (mut listener, mut answers) = (Listener::open(Protocol::Radius, &[address], &Observer::default())?, Vec::new());
    println!("ready");
    loop {
        listener.sockets.readable().await;
        listener.receive(usize::MAX, |_, datagram| {
            let request = Packet::parse(datagram.bytes)?;
            request.verify_request(secret)?;
            let is_right = request.password(secret).is_some_and(|given| given.expose() == password);
            let answer = Builder::new(if is_right { Code::ACCESS_ACCEPT } else { Code::ACCESS_REJECT });
            let bytes = answer.answer(request.id, request.authenticator, secret).map_err(|_| Discard::Length)?;
            answers.push(Outgoing { local: datagram.local, remote: datagram.remote, bytes });
            Ok::<_, Discard>(())
        });
        listener.outbox.append(&mut answers);
        listener.flush(Instant::now());
    }
}

async fn ping(address: SocketAddr, count: usize) -> Outcome {
    let (socket, mut datagram) = (tokio::net::UdpSocket::bind((address.ip(), 0)).await?, [0; 50]);
    for _ in 0..count {
        socket.send_to(&datagram, address).await?;
        tokio::time::timeout(Duration::from_secs(5), socket.recv_from(&mut datagram)).await??;
    }
    Ok(())
}

/// TLS 1.3 with the suite that `aaa` picks, X25519, and a certificate on both sides, without resumption, in memory.
fn handshake(count: u32) -> Outcome {
    let provider = Arc::new(CryptoProvider {
        kx_groups: vec![aws_lc_rs::kx_group::X25519],
        cipher_suites: vec![aws_lc_rs::cipher_suite::TLS13_AES_128_GCM_SHA256],
        ..aws_lc_rs::default_provider()
    });
    let mut roots = RootCertStore::empty();
    roots.add(CertificateDer::from_pem_file("ca.pem")?)?;
    let verifier = WebPkiClientVerifier::builder_with_provider(roots.clone().into(), provider.clone()).build()?;
    let mut server = ServerConfig::builder_with_provider(provider.clone())
        .with_safe_default_protocol_versions()?
        .with_client_cert_verifier(verifier)
        .with_single_cert(
            vec![CertificateDer::from_pem_file("server.pem")?],
            PrivateKeyDer::from_pem_file("server.key")?,
        )?;
    (server.session_storage, server.send_tls13_tickets) = (Arc::new(NoServerSessionStorage {}), 0);
    let client = ClientConfig::builder_with_provider(provider)
        .with_safe_default_protocol_versions()?
        .with_root_certificates(roots)
        .with_client_auth_cert(
            vec![CertificateDer::from_pem_file("bob.pem")?],
            PrivateKeyDer::from_pem_file("bob.key")?,
        )?;
    let (server, client, mut spent) = (Arc::new(server), Arc::new(client), Duration::ZERO);
    for _ in 0..count {
        let mut client = ClientConnection::new(client.clone(), "aaa.example.net".try_into()?)?.into();
        let mut server = Connection::from(timed(&mut spent, || ServerConnection::new(server.clone()))?);
        let mut flight = Vec::new();
        while server.is_handshaking() {
            flight = turn(&mut client, &flight)?;
            flight = timed(&mut spent, || turn(&mut server, &flight))?;
        }
    }
    println!("{}", (spent / count).as_secs_f64() * 1e6);
    Ok(())
}

fn timed<T>(spent: &mut Duration, work: impl FnOnce() -> T) -> T {
    let used = || ClockId::CLOCK_THREAD_CPUTIME_ID.now().map(Duration::from).unwrap_or_default();
    let (before, result) = (used(), work());
    *spent += used() - before;
    result
}

fn turn(connection: &mut Connection, mut flight: &[u8]) -> Outcome<Vec<u8>> {
    while !flight.is_empty() {
        connection.read_tls(&mut flight)?;
        connection.process_new_packets()?;
    }
    let mut reply = Vec::new();
    while connection.wants_write() {
        connection.write_tls(&mut reply)?;
    }
    Ok(reply)
}
