//! Disconnect and CoA requests from our RADIUS servers (RFC 5176).

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::time::Instant;

use panalab_common::net::udp::{Datagram, Drops, MAX_DATAGRAM, Sockets};
use panalab_common::ops::cli::Failure;
use panalab_common::ops::{Observer, Protocol, unix_time};
use panalab_common::radius::{
    Attribute, Attributes, Authenticator, Builder, Code, Discard, ErrorCause, Packet, Replies, SharedSecret, Sighting,
};

use crate::config::RadiusBackend;

/// §6.3: how many seconds an Event-Timestamp may differ from our clock.
const WINDOW: u64 = 300;
/// §3: what names a session, and is compared with what we told the server.
pub const IDENTIFYING: [Attribute; 6] = [
    Attribute::USER_NAME,
    Attribute::ACCT_SESSION_ID,
    Attribute::CALLING_STATION_ID,
    Attribute::CALLED_STATION_ID,
    Attribute::NAS_PORT,
    Attribute::NAS_PORT_ID,
];

pub struct Listener {
    pub sockets: Sockets,
    pub drops: Drops,
    pub requests: VecDeque<Request>,
    replies: Replies,
    observer: Observer,
}

/// A request whose authenticator has been verified, and that awaits our answer.
pub struct Request {
    pub code: Code,
    pub remote: SocketAddr,
    attributes: Vec<u8>,
    id: u8,
    authenticator: Authenticator,
    local: SocketAddr,
    secret: SharedSecret,
}

impl Request {
    pub fn attributes(&self) -> Attributes<'_> {
        Attributes(&self.attributes)
    }

    /// §2.3: every attribute must be understood. A CoA-Request makes the client authenticate again, and the
    /// server then sends the new attributes in its accept.
    pub fn check(&self) -> Result<(), ErrorCause> {
        let is_known = |kind| match kind {
            Attribute::NAS_IDENTIFIER | Attribute::NAS_IP_ADDRESS | Attribute::NAS_IPV6_ADDRESS => true,
            Attribute::MESSAGE_AUTHENTICATOR | Attribute::EVENT_TIMESTAMP | Attribute::PROXY_STATE => true,
            Attribute::ACCT_TERMINATE_CAUSE | Attribute::REPLY_MESSAGE | Attribute::CLASS => true,
            Attribute::SESSION_TIMEOUT | Attribute::TERMINATION_ACTION | Attribute::STATE | Attribute::FILTER_ID => {
                self.code == Code::COA_REQUEST
            }
            Attribute::TUNNEL_TYPE | Attribute::TUNNEL_MEDIUM_TYPE | Attribute::TUNNEL_PRIVATE_GROUP_ID => {
                self.code == Code::COA_REQUEST
            }
            kind => IDENTIFYING.contains(&kind),
        };
        match self.attributes().find(|(kind, _)| !is_known(*kind)) {
            Some((Attribute::SERVICE_TYPE, _)) => Err(ErrorCause::UNSUPPORTED_SERVICE),
            Some(_) => Err(ErrorCause::UNSUPPORTED_ATTRIBUTE),
            None if self.attributes().any(|(kind, _)| IDENTIFYING.contains(&kind)) => Ok(()),
            None => Err(ErrorCause::MISSING_ATTRIBUTE),
        }
    }
}

impl Listener {
    pub fn open(addresses: &[SocketAddr], observer: &Observer) -> Result<Self, Failure> {
        let sockets = Sockets::bind(Protocol::Dynamic, addresses, observer)?;
        sockets.announce();
        let (drops, requests, replies) = Default::default();
        Ok(Self { sockets, drops, requests, replies, observer: observer.clone() })
    }

    pub fn receive(&mut self, now: Instant, setup: &RadiusBackend) {
        let mut buffer = vec![0; MAX_DATAGRAM];
        if let Some(datagram) = self.sockets.receive(&mut buffer) {
            self.take(now, setup, &datagram).unwrap_or_else(|discard| self.drops.note(now, datagram.remote, discard));
        }
    }

    pub fn answer(&mut self, now: Instant, request: &Request, outcome: Result<(), ErrorCause>) {
        let is_echoed = |(kind, _): &(Attribute, &[u8])| matches!(*kind, Attribute::STATE | Attribute::PROXY_STATE);
        let answer = Builder::new(Code(request.code.0 + if outcome.is_ok() { 1 } else { 2 }))
            .numbers(Attribute::ERROR_CAUSE, outcome.err().map(|cause| cause.0))
            .attributes(request.attributes().filter(is_echoed));
        if let Ok(bytes) = answer.answer(request.id, &request.authenticator, &request.secret) {
            self.replies.keep(request.remote, (request.id, &request.authenticator), &bytes);
            self.drops.note_unsent(now, request.remote, self.sockets.send(request.local, request.remote, &bytes));
        }
    }

    fn take(
        &mut self,
        now: Instant,
        setup: &RadiusBackend,
        &Datagram { local, remote, bytes }: &Datagram<'_>,
    ) -> Result<(), Discard> {
        let packet = Packet::parse(bytes)?;
        if !matches!(packet.code, Code::DISCONNECT_REQUEST | Code::COA_REQUEST) {
            return Err(Discard::Kind(packet.code));
        }
        // Several servers may share an IP address and have different secrets, so try each secret.
        let servers =
            setup.servers.iter().map(|(server, _)| server).filter(|server| server.address.ip() == remote.ip());
        let verified = servers.map(|server| packet.verify_request(&server.secret).map(|()| server));
        let server = verified.reduce(Result::or).ok_or(Discard::Stranger)??;
        let clock = unix_time().as_secs();
        if packet.attributes.number(Attribute::EVENT_TIMESTAMP).is_some_and(|time| clock.abs_diff(time.into()) > WINDOW)
        {
            return Err(Discard::Stale);
        }
        match self.replies.sight(now, remote, &packet) {
            Sighting::Waiting => {}
            Sighting::Answered(reply) => self.drops.note_unsent(now, remote, self.sockets.send(local, remote, reply)),
            Sighting::First => {
                let (Packet { code, id, attributes, .. }, authenticator) = (packet, *packet.authenticator);
                let (trimmed, deviation) = attributes.unterminated().unzip();
                if let Some(deviation) = deviation {
                    self.observer
                        .tolerate(server.tolerance, server.address, &deviation)
                        .map_err(|_| Discard::Deviation(deviation.id))?;
                }
                self.replies.keep(remote, (id, &authenticator), &[]);
                self.requests.push_back(Request {
                    code,
                    remote,
                    attributes: trimmed.unwrap_or_else(|| attributes.0.to_vec()),
                    id,
                    authenticator,
                    local,
                    secret: server.secret.clone(),
                });
            }
        }
        Ok(())
    }
}
