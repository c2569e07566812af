//! Shows and records what passes: verbose logs, `--capture`, `--keylog`, and the deviations of other equipment.

use std::fs::OpenOptions;
use std::io::Write;
use std::net::SocketAddr;
use std::sync::mpsc::Sender;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::SystemTime;

use bytes::Bytes;
use tracing::{Level, debug, enabled, warn};
use zeroize::Zeroizing;

use super::capture::{Capture, Packet, Transport};
use super::cli::{Failure, Recording};
use super::deviations::DeviationLog;
use super::metrics::Counters;
use super::watch::Watch;
use super::writer::QueuedFile;
use crate::deviation::{Deviation, Tolerance};
use crate::diameter::{self, Dictionary};
use crate::explain::{Explanation, Secrets};
use crate::refusal::Refusal;
use crate::secret::Secret;
use crate::{config, eapol, mobility, pana, radius};

/// Which way a message went.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Direction {
    Sent,
    Received,
}

impl Direction {
    /// The verb, and the preposition before the other end.
    pub(super) fn words(self) -> (&'static str, &'static str) {
        if self == Self::Sent { ("sent", "to") } else { ("received", "from") }
    }

    pub(super) fn sentence(self, remote: &str, message: &Explanation) -> String {
        let (verb, toward) = self.words();
        format!("{verb} {toward} {remote}: {}", message.headline())
    }
}

/// What a socket carries.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Protocol {
    Pana,
    Radius,
    /// The Disconnect and CoA requests of RADIUS.
    Dynamic,
    Mobility,
}

impl Protocol {
    /// The name in JSON logs, and the name in sentences.
    pub fn names(self) -> (&'static str, &'static str) {
        match self {
            Self::Pana => ("pana", "PANA"),
            Self::Radius => ("radius", "RADIUS"),
            Self::Mobility => ("mobility", "Mobile IPv6"),
            Self::Dynamic => ("radius-coa", "RADIUS Disconnect and CoA"),
        }
    }
}

/// The two ends of a link, for recordings.
pub struct Ends {
    pub local: SocketAddr,
    pub remote: SocketAddr,
    pub encrypted: bool,
}

/// How many bytes of a capture or a key log may wait for the disk, or for the reader of a pipe.
const MAX_QUEUED: usize = 32 << 20;

/// Empty once writing has failed. Each packet is put together in memory, and then queued whole.
type CaptureFile = Option<(Capture<Vec<u8>>, QueuedFile)>;

/// What [`Observer::tapped`] hands over.
pub enum Observed {
    /// A datagram or a Diameter message: its time, its transport, its source, its destination and its bytes.
    Packet(SystemTime, Transport, SocketAddr, SocketAddr, Bytes),
    /// An EAPOL frame.
    Frame(SystemTime, Bytes),
    /// One line of a TLS key log.
    TlsSecret(Zeroizing<String>),
}

/// A handle on the program's recordings.
#[derive(Clone, Default)]
pub struct Observer {
    capture: Option<Arc<Mutex<CaptureFile>>>,
    key_log: Option<Arc<KeyLog>>,
    deviations: Arc<Mutex<DeviationLog>>,
    tap: Option<Sender<Observed>>,
    pub(super) watch: Arc<Watch>,
}

impl Observer {
    pub fn new(recording: &Recording) -> Result<Self, Failure> {
        let mut observer = Self::default();
        if let Some(path) = &recording.capture {
            let mut file = super::create_private(path, OpenOptions::new().write(true).truncate(true))?;
            let start = || {
                let mut capture = Capture::new(Vec::new())?;
                file.write_all(&std::mem::take(capture.file()))?;
                Ok((capture, QueuedFile::new(file, MAX_QUEUED)?))
            };
            observer.capture = Some(Arc::new(Mutex::new(Some(start().map_err(|error| unwritable(path, &error))?))));
        }
        if let Some(path) = &recording.keylog {
            let file = QueuedFile::new(super::create_private(path, OpenOptions::new().append(true))?, MAX_QUEUED);
            observer.key_log = Some(Arc::new(KeyLog(file.map_err(|error| unwritable(path, &error))?)));
        }
        Ok(observer)
    }

    /// Also hands a copy of every message and every TLS secret to `tap`.
    pub fn tapped(self, tap: Sender<Observed>) -> Self {
        Self { tap: Some(tap), ..self }
    }

    /// Makes traces name the attributes of this dictionary, and hide those that it marks as secret.
    pub(crate) fn use_radius_dictionary(&self, dictionary: &Arc<radius::Dictionary>) {
        self.watch.use_radius_dictionary(dictionary);
    }

    /// Reports a deviation that has been tolerated.
    pub fn deviation(&self, peer: impl std::fmt::Display, deviation: &Deviation) {
        self.deviations.lock().unwrap_or_else(PoisonError::into_inner).note(&peer.to_string(), deviation);
    }

    /// Reports a deviation if it is tolerated, and refuses it otherwise.
    pub fn tolerate(
        &self,
        tolerance: Tolerance,
        peer: impl std::fmt::Display,
        deviation: &Deviation,
    ) -> Result<(), Refusal> {
        tolerance.check(deviation).map(|()| self.deviation(peer, deviation))
    }

    /// How often each deviation has been tolerated, and how many log lines have been dropped.
    pub fn counters(&self) -> Counters {
        let mut counters = self.deviations.lock().unwrap_or_else(PoisonError::into_inner).counters.clone();
        counters.add("log-dropped", super::log::dropped_lines());
        counters
    }

    /// Where rustls puts its secrets.
    pub fn tls_key_log(&self) -> config::KeyLog {
        (self.key_log.is_some() || self.tap.is_some())
            .then(|| Arc::new(TlsSecrets(self.key_log.clone(), self.tap.clone())) as _)
    }

    /// Writes a key to the key log, as a comment, which Wireshark passes over.
    pub fn key(&self, label: &str, session: impl std::fmt::Display, key: &Secret) {
        if let Some(key_log) = &self.key_log {
            let session = session.to_string();
            key_log.line(format!("# {label} {} {}\n", crate::explain::printable(&session), hex::encode(key.expose())));
        }
    }

    pub(crate) fn datagram(
        &self,
        protocol: Protocol,
        direction: Direction,
        local: SocketAddr,
        remote: SocketAddr,
        bytes: &[u8],
    ) {
        self.record(direction, Transport::Udp, (local, remote), bytes);
        if self.watch.is_active() {
            self.watch.datagram(protocol, direction, (local, remote), bytes);
        }
        if enabled!(Level::DEBUG) {
            let message = match protocol {
                Protocol::Pana => pana::explain(bytes),
                Protocol::Mobility => mobility::explain(bytes),
                Protocol::Radius | Protocol::Dynamic => {
                    radius::explain(bytes, radius::Dictionary::standard(), self.secrets())
                }
            };
            self.show(direction, &remote.to_string(), &message, bytes, false);
        }
    }

    /// Records a packet of a TCP or TLS connection as a datagram in the clear, which is the form that Wireshark reads.
    pub(crate) fn radius_on_stream(&self, direction: Direction, path: radius::Path, bytes: &[u8]) {
        let plain = |end: SocketAddr| {
            if end.port() == radius::TLS_PORT { SocketAddr::new(end.ip(), radius::PORT) } else { end }
        };
        self.datagram(Protocol::Radius, direction, plain(path.local), plain(path.remote), bytes);
    }

    pub(crate) fn eapol(&self, direction: Direction, interface: &str, frame: &[u8]) {
        if self.watch.is_active() {
            self.watch.eapol(direction, frame);
        }
        self.write(|capture| capture.add_frame(SystemTime::now(), frame, None));
        self.tap.iter().for_each(|tap| _ = tap.send(Observed::Frame(SystemTime::now(), Bytes::copy_from_slice(frame))));
        if enabled!(Level::DEBUG) {
            let other =
                |frame: eapol::Frame<'_>| if direction == Direction::Sent { frame.destination } else { frame.source };
            let remote = eapol::Frame::parse(frame)
                .map_or_else(|_| interface.into(), |frame| format!("{} on {interface}", other(frame)));
            self.show(direction, &remote, &eapol::explain(frame), frame, false);
        }
    }

    fn secrets(&self) -> Secrets {
        if self.key_log.is_some() { Secrets::Shown } else { Secrets::Hidden }
    }

    /// Inlined, so that a server which records nothing pays only for this check.
    #[inline]
    pub(crate) fn diameter(&self, direction: Direction, link: &Ends, bytes: &Bytes, dictionary: &Dictionary) {
        if self.watch.is_active() {
            self.watch.diameter(direction, link.remote, bytes, dictionary);
        }
        if self.capture.is_some() || self.tap.is_some() || enabled!(Level::DEBUG) {
            self.record_diameter(direction, link, bytes, dictionary);
        }
    }

    fn record_diameter(&self, direction: Direction, link: &Ends, bytes: &Bytes, dictionary: &Dictionary) {
        // Messages are recorded in the clear, which Wireshark does not expect on the TLS port.
        let plain = |end: SocketAddr| {
            if end.port() == diameter::TLS_PORT { SocketAddr::new(end.ip(), diameter::PORT) } else { end }
        };
        self.record(direction, Transport::Tcp, (plain(link.local), plain(link.remote)), bytes);
        if enabled!(Level::DEBUG) {
            self.show(
                direction,
                &link.remote.to_string(),
                &diameter::explain(bytes, dictionary, self.secrets()),
                bytes,
                link.encrypted,
            );
        }
    }

    fn show(&self, direction: Direction, remote: &str, message: &Explanation, bytes: &[u8], tls: bool) {
        let (sentence, (direction, _)) = (direction.sentence(remote, message), direction.words());
        let hex = self.key_log.is_some().then(|| hex::encode(bytes));
        let (protocol, label, tree) = (message.protocol, &message.label, message.tree());
        debug!(event = "message", direction, remote, protocol, tls, label, tree, hex, "{sentence}");
    }

    fn record(
        &self,
        direction: Direction,
        transport: Transport,
        (local, remote): (SocketAddr, SocketAddr),
        bytes: &[u8],
    ) {
        let (from, to) = if direction == Direction::Sent { (local, remote) } else { (remote, local) };
        self.tap.iter().for_each(|tap| {
            _ = tap.send(Observed::Packet(SystemTime::now(), transport, from, to, Bytes::copy_from_slice(bytes)))
        });
        self.write(|capture| {
            capture.add(&Packet { time: SystemTime::now(), transport, from, to, bytes, comment: None })
        });
    }

    fn write(&self, add: impl FnOnce(&mut Capture<Vec<u8>>) -> std::io::Result<()>) {
        let Some(capture) = &self.capture else { return };
        let mut capture = capture.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some(Err(error)) = capture
            .as_mut()
            .map(|(capture, file)| add(capture).and_then(|()| file.push(&std::mem::take(capture.file()))))
        {
            warn!(event = "capture-failed", "the capture has stopped: {error}");
            *capture = None;
        }
    }
}

fn unwritable(path: &std::path::Path, error: &std::io::Error) -> Failure {
    Failure::usage(format!("cannot write {}: {error}", path.display()))
}

#[derive(Debug)]
struct KeyLog(QueuedFile);

impl KeyLog {
    /// A line is never split between two writes, so several programs can share the file.
    fn line(&self, line: String) {
        if let Err(error) = self.0.push(Zeroizing::new(line).as_bytes()) {
            warn!(event = "keylog-failed", "cannot write to the key log: {error}");
        }
    }
}

/// The two places to which rustls's secrets may go.
#[derive(Debug)]
struct TlsSecrets(Option<Arc<KeyLog>>, Option<Sender<Observed>>);

impl rustls::KeyLog for TlsSecrets {
    fn log(&self, label: &str, client_random: &[u8], secret: &[u8]) {
        let line = || format!("{label} {} {}\n", hex::encode(client_random), hex::encode(secret));
        self.0.iter().for_each(|file| file.line(line()));
        self.1.iter().for_each(|tap| _ = tap.send(Observed::TlsSecret(line().into())));
    }
}
