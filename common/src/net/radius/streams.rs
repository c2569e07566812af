//! What an end does with its connections: whom it admits, when it closes one, and the watchdog (RFC 6613 §2.6).

use std::time::Instant;

use tokio::net::TcpStream;
use tracing::{info, warn};

use super::connections::{Connection, ConnectionId, Report, packets};
use super::{LOGGED_A_SECOND, Radius};
use crate::ops::Direction;
use crate::pki::Names;
use crate::radius::requester::{Server, WATCHDOG_ID};
use crate::radius::{Builder, Code, Discard, Packet, Path};
use crate::refusal::{Dropped, Reason, Refusal};

/// How many reports are taken in one turn, so that a busy connection does not hold up the caller.
const MAX_REPORTS: usize = 64;

impl<T> Radius<T> {
    pub(super) fn receive_from_connections(&mut self, now: Instant) {
        for _ in 0..MAX_REPORTS {
            match self.connections.next_report() {
                None => return,
                Some(Report::Accepted(socket, path)) => self.admit(now, socket, path),
                Some(Report::Opened(id, path, names)) => self.open(now, id, path, names),
                Some(Report::Closed(id, cause)) => self.close(now, id, &cause),
                Some(Report::Received(id, bytes)) => {
                    if let Err(discard) = packets(&bytes).try_for_each(|packet| self.take_packet(now, id, packet)) {
                        let reason = Reason::ALL.iter().find(|reason| reason.code() == discard.code());
                        let text = format!("a packet was dropped because {discard}");
                        self.close(now, id, &reason.unwrap_or(&Reason::InvalidMessage).because(text));
                    }
                }
            }
        }
    }

    pub(super) fn send_on_connection(&mut self, now: Instant, lane: usize, server: &Server, packet: &[u8]) {
        let Some(id) = self.connections.toward(now, lane, server) else {
            let cause = Reason::PeerUnreachable.because(format!("the connection of {} has closed", server.address));
            return self.requester.lose_connection(now, (lane, server.key()), &cause, false);
        };
        self.write(id, packet);
    }

    pub(super) fn watchdog_deadline(&self) -> Option<Instant> {
        let open = self.connections.dialled().filter(|(_, connection)| connection.is_open);
        let quiet_since = open.filter_map(|(_, connection)| Some(connection.dialled.as_ref()?.quiet_since)).min();
        quiet_since.map(|since| since + self.requester.settings.watchdog)
    }

    /// RFC 3539 §3.4.1: a quiet connection gets a Status-Server, and is closed if it stays quiet for as long again.
    pub(super) fn run_watchdogs(&mut self, now: Instant) {
        let interval = self.requester.settings.watchdog;
        for id in Vec::from_iter(self.connections.dialled().map(|(id, _)| id)) {
            let open = self.connections.get_mut(id).filter(|connection| connection.is_open);
            let dialled = open.and_then(|connection| connection.dialled.as_mut());
            let Some(dialled) = dialled.filter(|dialled| dialled.quiet_since + interval <= now) else { continue };
            if dialled.watchdog.is_some() {
                self.close(now, id, &Reason::NoAnswer.because("it has not answered our Status-Server"));
            } else if let Ok((packet, authenticator)) =
                Builder::new(Code::STATUS_SERVER).request(WATCHDOG_ID, rand::random(), &dialled.server.secret)
            {
                (dialled.watchdog, dialled.quiet_since) = (Some(authenticator), now);
                self.write(id, &packet);
            }
        }
    }

    pub(super) fn close(&mut self, now: Instant, id: ConnectionId, cause: &Refusal) {
        let Some(Connection { path, dialled, is_open, .. }) = self.connections.remove(id) else { return };
        let Path { remote, transport, .. } = path;
        let Some(dialled) = dialled else {
            if !is_open {
                return self.refuse_connection(now, path, cause);
            }
            let reason = cause.reason.code();
            self.intake.counters.count("connection-closed", reason);
            if self.log.admit(now, LOGGED_A_SECOND) {
                info!(event = "connection-closed", %remote, reason, "the {transport} connection of {remote} has ended: {}", cause.detail);
            }
            return self.requester.lose_connection(now, (0, (remote, transport)), cause, false);
        };
        let may_be_idle = dialled.has_answered && cause.reason == Reason::PeerUnreachable;
        let cause = cause.reason.because(format!("no {transport} connection to {remote}: {}", cause.detail));
        let reason = cause.reason.code();
        self.intake.counters.count("connection-closed", reason);
        if self.log.admit(now, LOGGED_A_SECOND) {
            warn!(event = "connection-closed", %remote, reason, "{}", cause.detail);
        }
        self.requester.lose_connection(now, (dialled.lane, dialled.server.key()), &cause, may_be_idle);
    }

    fn admit(&mut self, now: Instant, socket: TcpStream, path: Path) {
        if self.clients().at(path.remote.ip(), path.transport).next().is_none() {
            let text = format!("no [[radius.client]] has that address and may use {}", path.transport);
            self.refuse_connection(now, path, &Reason::UnknownPeer.because(text));
        } else if self.connections.accepted_count() >= self.intake.setup.max_connections {
            self.refuse_connection(now, path, &Reason::Overloaded.because("`max_connections` is reached"));
        } else {
            self.connections.accept(socket, path);
        }
    }

    fn open(&mut self, now: Instant, id: ConnectionId, path: Path, names: Option<Names>) {
        let is_listed = self.clients().find(path.remote.ip(), path.transport, names.as_ref()).is_some();
        let Some(connection) = self.connections.get_mut(id) else { return };
        if connection.dialled.is_none() && !is_listed {
            let names = names.unwrap_or_default();
            let text = format!("its certificate names {names}, which is no client's `certificate_name`");
            return self.close(now, id, &Reason::CertificateName.because(text));
        }
        let (Path { remote, transport, .. }, certificate) = (path, names.as_ref().map(Names::to_string));
        (connection.path, connection.names, connection.is_open) = (path, names, true);
        connection.dialled.iter_mut().for_each(|dialled| dialled.quiet_since = now);
        if self.log.admit(now, LOGGED_A_SECOND) {
            info!(event = "connection-open", %remote, certificate, "a {transport} connection with {remote} is open");
        }
    }

    fn refuse_connection(&mut self, now: Instant, Path { remote, transport, .. }: Path, cause: &Refusal) {
        let reason = cause.reason.code();
        self.intake.counters.count("connection-refused", reason);
        if self.log.admit(now, LOGGED_A_SECOND) {
            warn!(event = "connection-refused", %remote, reason, "a {transport} connection from {remote} was refused: {cause}");
        }
    }

    /// RFC 6613 §2.6.4: an error means that the connection must be closed.
    fn take_packet(&mut self, now: Instant, id: ConnectionId, bytes: &[u8]) -> Result<(), Discard> {
        let Some(Connection { path, shown_as, names, dialled, .. }) = self.connections.get_mut(id) else {
            return Ok(());
        };
        self.intake.observer.radius_on_stream(Direction::Received, *shown_as, bytes);
        let packet = Packet::parse(bytes)?;
        let watchdog = dialled.as_mut().and_then(|dialled| {
            (dialled.quiet_since, dialled.has_answered) = (now, true);
            dialled.watchdog.take().zip(Some(&dialled.server.secret))
        });
        let taken = match watchdog {
            _ if packet.code.is_request() => self.intake.take(now, *path, names.as_ref(), bytes),
            // The answer shows only that the server is there, so it needs no Message-Authenticator.
            Some((request, secret)) if packet.id == WATCHDOG_ID => packet
                .verify_answer(secret, &request)
                .or_else(|fault| (fault == Discard::Unsigned).then_some(()).ok_or(fault)),
            _ => {
                let lane = dialled.as_ref().map_or(0, |dialled| dialled.lane);
                self.requester.receive(lane, (path.remote, path.transport), &packet)
            }
        };
        match taken {
            Err(discard @ (Discard::Kind(_) | Discard::Unasked | Discard::Stale | Discard::Deviation(_))) => {
                self.listener.drops.note(now, path.remote, discard);
                Ok(())
            }
            other => other,
        }
    }

    pub(super) fn write(&mut self, id: ConnectionId, packet: &[u8]) {
        if let Some(connection) = self.connections.get_mut(id) {
            self.intake.observer.radius_on_stream(Direction::Sent, connection.shown_as, packet);
        }
        self.connections.write(id, packet);
    }
}
