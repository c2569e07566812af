//! EAP-TLS over TLS 1.2 (RFC 5216) and TLS 1.3 (RFC 9190), with a certificate on both sides.

pub(in crate::eap) mod fragment;
mod tunnel;

use std::net::Ipv4Addr;

use rustls::pki_types::ServerName;
use rustls::{ClientConnection, ServerConnection};

pub use fragment::MIN_FRAGMENT_SIZE;
use fragment::{Arrival, Fragment, Fragments, MORE, START};
use tunnel::Tunnel;

use super::{Decision, PeerMethod, ServerMethod, ServerStep};
use crate::Random;
use crate::eap::{Keys, Type};
use crate::pki::{self, Admit, Context, Version};
use crate::refusal::{Reason, Refusal};

/// The longest EAP packet unless set otherwise. Inside a protected PANA message it fits IPv6's least MTU.
pub const DEFAULT_FRAGMENT_SIZE: usize = 1140;

/// The protected success indication of RFC 9190 §2.5.
const COMMITMENT: [u8; 1] = [0];

/// The TLS client's side.
pub struct Peer {
    tunnel: Tunnel,
    fragments: Fragments,
    started: bool,
    decision: Decision,
}

impl Peer {
    /// `admit` judges the server's name. `packet_size` bounds each EAP packet that we send.
    pub fn new(context: &Context, admit: Admit, packet_size: usize) -> Result<Self, Refusal> {
        let (config, verifier) = context.client(admit)?;
        // An address in place of a name keeps rustls from sending SNI.
        let unnamed = ServerName::from(Ipv4Addr::UNSPECIFIED);
        let tunnel = Tunnel::new(ClientConnection::new(config, unnamed).map_err(pki::unusable)?, verifier);
        Ok(Self { tunnel, fragments: Fragments::new(packet_size), started: false, decision: Decision::Undecided })
    }

    fn take(&mut self, flight: &[u8]) -> Result<(), Refusal> {
        self.tunnel.input(flight)?;
        let Some(version) = self.tunnel.established() else { return Ok(()) };
        match (version, self.tunnel.read().as_slice()) {
            (Version::Tls13, []) => {}
            (Version::Tls12, []) | (Version::Tls13, [0]) => {
                self.decision = Decision::Success(Some(self.tunnel.keys(version)?));
            }
            _ => return Err(Reason::ProtocolError.because("the server sent application data in EAP-TLS")),
        }
        Ok(())
    }
}

impl PeerMethod for Peer {
    fn kind(&self) -> Type {
        Type::TLS
    }

    fn process(&mut self, _id: u8, data: &[u8]) -> Option<Vec<u8>> {
        let fragment = Fragment::parse(data)?;
        if (fragment.flags & START != 0) == self.started {
            return None;
        }
        self.started = true;
        let taken = match self.fragments.receive(&fragment) {
            Ok(Arrival::Reply(reply)) => return Some(reply),
            _ if matches!(self.decision, Decision::Failure(_)) => Ok(()),
            Ok(Arrival::Flight(flight)) => self.take(&flight),
            Err(refusal) => Err(refusal),
        };
        if let Err(refusal) = taken {
            self.decision = Decision::Failure(refusal);
        }
        Some(self.fragments.send(self.tunnel.output()))
    }

    fn decision(&self) -> &Decision {
        &self.decision
    }

    fn describe(&self) -> String {
        match self.tunnel.established() {
            Some(Version::Tls12) => "EAP-TLS (TLS 1.2)",
            Some(Version::Tls13) => "EAP-TLS (TLS 1.3)",
            None => "EAP-TLS",
        }
        .to_owned()
    }

    fn rejection_hint(&self) -> &'static str {
        "the server ended EAP-TLS without an alert; its log has the cause"
    }
}

/// The TLS server's side.
pub struct Server {
    context: Context,
    admit: Admit,
    /// Made at the client's first flight, so that a login that goes no further costs little.
    tunnel: Option<Box<Tunnel>>,
    fragments: Fragments,
    state: ServerState,
}

enum ServerState {
    Handshaking,
    /// Our last flight is out, and its acknowledgement ends the method.
    Finishing(Keys),
    /// Our alert is out; the Failure waits until the peer has it (RFC 5216 §2.1.3).
    Alerting(Refusal),
}

impl Server {
    /// `admit` judges the client's name. `packet_size` bounds each EAP packet that we send.
    pub fn new(context: &Context, admit: Admit, packet_size: usize) -> Self {
        let fragments = Fragments::new(packet_size);
        Self { context: context.clone(), admit, tunnel: None, fragments, state: ServerState::Handshaking }
    }

    fn tunnel(&mut self) -> Result<&mut Tunnel, Refusal> {
        let tunnel = match self.tunnel.take() {
            Some(tunnel) => tunnel,
            None => {
                let (config, verifier) = self.context.server(self.admit.clone())?;
                Box::new(Tunnel::new(ServerConnection::new(config).map_err(pki::unusable)?, verifier))
            }
        };
        Ok(self.tunnel.insert(tunnel))
    }

    fn shake(&mut self, flight: &[u8]) -> Result<(), Refusal> {
        if flight.is_empty() {
            return Err(Reason::TlsFailed.because("the client broke off the handshake without an alert"));
        }
        let tunnel = self.tunnel()?;
        tunnel.input(flight)?;
        if let Some(version) = tunnel.established() {
            if version == Version::Tls13 {
                tunnel.write(&COMMITMENT)?;
            }
            self.state = ServerState::Finishing(tunnel.keys(version)?);
        }
        Ok(())
    }
}

impl ServerMethod for Server {
    fn start(&mut self, _random: &mut Random) -> Vec<u8> {
        vec![START]
    }

    fn is_costly(&self) -> bool {
        true
    }

    fn would_be_costly(&self, data: &[u8]) -> bool {
        let ends_flight = |fragment: Fragment<'_>| fragment.flags & MORE == 0 && !fragment.data.is_empty();
        matches!(self.state, ServerState::Handshaking) && Fragment::parse(data).is_some_and(ends_flight)
    }

    fn process(&mut self, _id: u8, data: &[u8]) -> Result<ServerStep, Refusal> {
        let Some(fragment) = Fragment::parse(data) else { return Ok(ServerStep::Ignore) };
        let flight = match self.fragments.receive(&fragment)? {
            Arrival::Reply(reply) => return Ok(ServerStep::Request(reply)),
            Arrival::Flight(flight) => flight,
        };
        match &self.state {
            ServerState::Alerting(refusal) => Err(refusal.clone()),
            ServerState::Finishing(keys) if flight.is_empty() => {
                let name = self.tunnel.as_ref().and_then(|tunnel| tunnel.admitted_name());
                let name = name.ok_or_else(|| Reason::BadCertificate.because("the client sent no certificate"))?;
                Ok(ServerStep::Success { name: Some(name), keys: Some(keys.clone()) })
            }
            ServerState::Finishing(_) => {
                self.tunnel()?.input(&flight)?;
                Err(Reason::ProtocolError.because("the client sent data after the EAP-TLS handshake"))
            }
            ServerState::Handshaking => {
                let shaken = self.shake(&flight);
                let output = self.tunnel()?.output();
                match shaken {
                    Err(refusal) if output.is_empty() || refusal.reason == Reason::TlsAlert => return Err(refusal),
                    Err(refusal) => self.state = ServerState::Alerting(refusal),
                    Ok(()) => {}
                }
                Ok(ServerStep::Request(self.fragments.send(output)))
            }
        }
    }
}
