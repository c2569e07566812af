//! The TLS client's side of a method: the handshake, and then whatever the method does inside.

use std::net::Ipv4Addr;
use std::sync::{Arc, Mutex};

use rustls::client::{ClientSessionMemoryCache, Resumption, Tls12Resumption};
use rustls::pki_types::ServerName;
use rustls::{ClientConfig, ClientConnection};

use super::fragment::{Arrival, Fragment, Fragments, START};
use super::{COMMITMENT, Tunnel};
use crate::deviation::{Deviation, DeviationId};
use crate::eap::Type;
use crate::eap::method::{Decision, PeerMethod};
use crate::pki::{self, Admit, Context, Verifier, Version};
use crate::refusal::Refusal;

/// One user's TLS settings, for one authentication at a time.
#[derive(Clone, Debug)]
pub struct Client {
    config: Arc<ClientConfig>,
    verifier: Arc<Verifier>,
    packet_size: usize,
    proven: Option<Shelf>,
}

/// Holds the sessions of a server that has finished the method. A handshake alone does not prove that it knows the password.
type Shelf = Arc<Mutex<Option<Arc<ClientSessionMemoryCache>>>>;

/// What a method does once the handshake has finished.
pub(in crate::eap::method) trait PeerInside: Send {
    fn kind(&self) -> Type;

    /// Takes the highest version of the method that the server has, and gives the one to use.
    fn choose_version(&mut self, _offered: u8) -> u8 {
        0
    }

    /// Takes the application data of one flight, which may be none, and writes its answer to the tunnel.
    fn take(&mut self, tunnel: &mut Tunnel, id: u8, data: &[u8]) -> Result<Decision, Refusal>;

    /// What else a person would want to know about it, such as the inner method.
    fn details(&self) -> Vec<String> {
        Vec::new()
    }

    /// Whether it succeeds only once the server has accepted our credentials.
    fn hears_verdict(&self) -> bool {
        true
    }

    fn rejection_hint(&self) -> &'static str;
}

/// The peer of EAP-TLS, TTLS or PEAP.
pub struct Peer {
    tunnel: Tunnel,
    fragments: Fragments,
    inside: Box<dyn PeerInside>,
    started: bool,
    /// The server has sent application data, be it only the success indication.
    has_data: bool,
    deviation: Option<Deviation>,
    decision: Decision,
    sessions: Option<(Shelf, Arc<ClientSessionMemoryCache>)>,
}

impl Client {
    /// `admit` judges the server's name. `packet_size` bounds each EAP packet that we send.
    pub fn new(context: &Context, admit: Admit, packet_size: usize) -> Result<Self, Refusal> {
        let (config, verifier) = context.client(admit)?;
        Ok(Self { config, verifier, packet_size, proven: None })
    }

    /// Each of its peers tries to resume the session of the one before, if that one succeeded.
    pub fn resuming(self) -> Self {
        Self { proven: Some(Shelf::default()), ..self }
    }
}

impl Peer {
    pub(in crate::eap::method) fn new(client: &Client, inside: Box<dyn PeerInside>) -> Result<Self, Refusal> {
        // An address in place of a name keeps rustls from sending SNI.
        let unnamed = ServerName::from(Ipv4Addr::UNSPECIFIED);
        let mut config = client.config.clone();
        let sessions = client.proven.clone().map(|shelf| {
            let earlier = shelf.lock().ok().and_then(|mut sessions| sessions.take());
            let sessions = earlier.unwrap_or_else(|| Arc::new(ClientSessionMemoryCache::new(16)));
            Arc::make_mut(&mut config).resumption =
                Resumption::store(sessions.clone()).tls12_resumption(Tls12Resumption::SessionIdOnly);
            (shelf, sessions)
        });
        let connection = ClientConnection::new(config, unnamed).map_err(pki::unusable)?;
        let (tunnel, fragments) =
            (Tunnel::new(connection, client.verifier.clone()), Fragments::new(client.packet_size));
        Ok(Self {
            tunnel,
            fragments,
            inside,
            started: false,
            has_data: false,
            deviation: None,
            decision: Decision::Undecided,
            sessions,
        })
    }

    fn take(&mut self, id: u8, flight: &[u8]) -> Result<(), Refusal> {
        self.tunnel.input(flight)?;
        if self.tunnel.is_established() {
            let data = self.tunnel.read();
            self.has_data |= !data.is_empty();
            match self.inside.take(&mut self.tunnel, id, &data)? {
                // A session ticket or a zero byte on its own changes nothing.
                Decision::Undecided if matches!(&data[..], [] | COMMITMENT) => {}
                decision => self.decision = decision,
            }
        }
        Ok(())
    }
}

impl PeerMethod for Peer {
    fn kind(&self) -> Type {
        self.inside.kind()
    }

    fn process(&mut self, id: u8, data: &[u8]) -> Option<Vec<u8>> {
        let is_bare = data.is_empty() && self.fragments.is_sending();
        self.deviation = is_bare.then(|| {
            DeviationId::EapTlsBareAcknowledgement.seen("the acknowledgement of our fragment has no Flags octet")
        });
        let fragment = Fragment::parse(if is_bare { &[0] } else { data })?;
        if (fragment.flags & START != 0) == self.started {
            return None;
        }
        if !std::mem::replace(&mut self.started, true) {
            // RFC 5281 §9.2: what else a Start holds is not TLS.
            self.fragments.version = self.inside.choose_version(fragment.version());
            return Some(self.fragments.send(self.tunnel.output()));
        }
        let earlier = if let Decision::Failure(refusal) = &self.decision { Some(refusal.clone()) } else { None };
        let taken = match self.fragments.receive(&fragment) {
            Ok(Arrival::Reply(reply)) => return Some(reply),
            Ok(Arrival::Flight(flight)) => self.take(id, &flight),
            Err(refusal) => Err(refusal),
        };
        // The method may still have to answer, but nothing takes back its first failure.
        if let Some(refusal) = earlier.or(taken.err()) {
            self.decision = Decision::Failure(refusal);
        }
        if let Some((Ok(mut shelf), sessions)) = self.sessions.as_ref().map(|(shelf, own)| (shelf.lock(), own)) {
            *shelf = matches!(self.decision, Decision::Success(_)).then(|| sessions.clone());
        }
        Some(self.fragments.send(self.tunnel.output()))
    }

    fn decision(&self) -> &Decision {
        &self.decision
    }

    fn describe(&self) -> String {
        let name = self.kind().method_name();
        if !self.tunnel.is_established() {
            return name;
        }
        let resumed = self.tunnel.is_resumed().then(|| "resumed".to_owned());
        let details = [self.tunnel.version().to_string()].into_iter().chain(self.inside.details()).chain(resumed);
        format!("{name} ({})", details.collect::<Vec<_>>().join(", "))
    }

    fn is_accepted(&self) -> bool {
        matches!(self.decision, Decision::Success(_)) && self.inside.hears_verdict()
    }

    fn awaited(&self) -> Option<&'static str> {
        let is_lacking =
            self.kind() == Type::TLS && self.tunnel.is_established() && self.tunnel.version() == Version::Tls13;
        is_lacking.then_some(
            "TLS 1.3 needs the protected zero byte of RFC 9190 §2.5 first, so for this server set versions = [\"1.2\"]",
        )
    }

    fn take_deviation(&mut self) -> Option<Deviation> {
        self.deviation.take()
    }

    fn deviation_in_success(&self) -> Option<Deviation> {
        let detail =
            || format!("the resumed {} session ended without the protected zero byte", self.kind().method_name());
        (self.tunnel.is_resumed() && self.tunnel.version() == Version::Tls13 && !self.has_data)
            .then(|| DeviationId::EapTlsNoSuccessIndication.seen(detail()))
    }

    fn rejection_hint(&self) -> &'static str {
        if self.tunnel.has_heard() {
            return self.inside.rejection_hint();
        }
        "the server gave up at our ClientHello: it needs TLS 1.2 or 1.3 with GCM or ChaCha20, and a certificate that it can use"
    }
}
