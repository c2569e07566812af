//! Turns the packets of clients into requests, and answers those that need no decision.

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use tracing::info;

use crate::config::radius::RadiusListening;
use crate::ops::metrics::Counters;
use crate::ops::{Observer, unix_time};
use crate::pki::Names;
use crate::radius::{
    Arrival, Attribute, Builder, Client, Code, Discard, ErrorCause, Packet, Path, Receiver, Request, Transport,
};
use crate::refusal::Refusal;

/// RFC 5176 §6.3: how far the Event-Timestamp of an order may be from our clock.
const TIME_WINDOW: Duration = Duration::from_secs(300);

pub(super) struct Intake {
    pub setup: RadiusListening,
    /// The addresses for accounting, with the ports that the system has chosen.
    pub accounting: Vec<SocketAddr>,
    pub receiver: Receiver,
    pub requests: VecDeque<Request>,
    /// The answers that wait for [`super::Radius::flush`].
    pub answers: Vec<(Path, Vec<u8>)>,
    pub counters: Counters,
    pub observer: Observer,
}

impl Intake {
    pub fn take(&mut self, now: Instant, path: Path, names: Option<&Names>, bytes: &[u8]) -> Result<(), Discard> {
        let packet = Packet::parse(bytes);
        let is_served = |code: Code| self.setup.served.includes(code);
        // RFC 6614 §2.5: on a connection, a request of a kind that is not served gets an answer that says so.
        let is_declined = |code: Code| path.transport != Transport::Udp && code.is_order();
        let packet = match packet {
            Ok(packet) if is_served(packet.code) || is_declined(packet.code) => packet,
            _ if self.receiver.clients.at(path.remote.ip(), path.transport).next().is_none() => {
                return Err(Discard::Stranger);
            }
            other => return Err(Discard::Kind(other?.code)),
        };
        let (request, deviation) = match self.receiver.receive(now, path, names, &packet)? {
            Arrival::New(request, deviation) => (request, deviation),
            Arrival::Waiting => return Ok(()),
            Arrival::Answered(bytes) => {
                self.counters.count("duplicate", "");
                self.answers.push((path, bytes));
                return Ok(());
            }
        };
        let Client { tolerance, .. } = *request.client;
        let refusal = deviation.and_then(|deviation| {
            Some((deviation.id, self.observer.tolerate(tolerance, path.remote.ip(), &deviation).err()?))
        });
        match (request.code, refusal) {
            (Code::STATUS_SERVER, _) => _ = self.answer(&request, Builder::new(self.status_code(path))),
            (code, _) if !is_served(code) => {
                _ = self.answer(&request, request.acknowledgement(Err(ErrorCause::UNSUPPORTED_EXTENSION)));
            }
            (Code::ACCESS_REQUEST, Some((_, refusal))) => self.reject(&request, &refusal),
            (_, Some((id, _))) => return self.refuse(&request, Discard::Deviation(id)),
            (code, _) if code.is_order() && is_stale(&request) => return self.refuse(&request, Discard::Stale),
            _ => self.requests.push_back(request),
        }
        Ok(())
    }

    /// RFC 5997 §3: the answer to a Status-Server is that of the port's own kind.
    fn status_code(&self, Path { local, .. }: Path) -> Code {
        let is_local = |address: &SocketAddr| {
            address.port() == local.port() && (address.ip().is_unspecified() || address.ip() == local.ip())
        };
        if self.accounting.iter().any(is_local) { Code::ACCOUNTING_RESPONSE } else { Code::ACCESS_ACCEPT }
    }

    pub fn answer(&mut self, request: &Request, answer: Builder) -> Result<(), Refusal> {
        self.receiver.answer(request, answer).map(|bytes| self.answers.push((request.path, bytes)))
    }

    pub fn reject(&mut self, request: &Request, refusal: &Refusal) {
        let user = request.iter().text(Attribute::USER_NAME).unwrap_or("a client");
        let (reason, client) = (refusal.reason.code(), request.path.remote);
        self.counters.count("rejected", reason);
        info!(event = "rejected", user, reason, front = "radius", %client, "rejected {user} from {client}: {}", refusal.detail);
        let _ = self.answer(request, request.rejection(None));
    }

    fn refuse(&mut self, request: &Request, discard: Discard) -> Result<(), Discard> {
        self.receiver.forget(request);
        Err(discard)
    }
}

fn is_stale(request: &Request) -> bool {
    let sent = request.iter().number(Attribute::EVENT_TIMESTAMP);
    sent.is_some_and(|sent| unix_time().as_secs().abs_diff(sent.into()) > TIME_WINDOW.as_secs())
}
