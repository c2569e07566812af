//! Opening a link: the capabilities exchange, the election, and the agreement on TLS (RFC 6733 §5.3, §5.6, §13).

use std::net::Ipv4Addr;
use std::time::Instant;

use super::link::State;
use super::peer::Source;
use super::{Connection, LinkId, Node, Output, Request};
use crate::access::Host;
use crate::diameter::capabilities::{Ours, Theirs};
use crate::diameter::routing::{PeerRule, Security};
use crate::diameter::{Builder, Command, Fault, Message, ResultCode};
use crate::pki::Names;
use crate::refusal::{Reason, Refusal};

impl<T> Node<T> {
    /// Our dial succeeded.
    pub fn connected(&mut self, id: LinkId, connection: Connection) {
        let Some(link) = self.links.get_mut(&id).filter(|link| matches!(link.state, State::Dialing)) else { return };
        (link.state, link.connection) = (State::AwaitingAnswer, Some(connection));
        let security = link.peer.as_ref().and_then(|host| self.peers.get(host)).map(|peer| peer.rule.security);
        let request = self.link_request(Command::CAPABILITIES_EXCHANGE);
        self.transmit(id, self.capabilities(id, security.unwrap_or_default(), request).finish());
    }

    /// In-band TLS is up, with a certificate that names the peer.
    pub fn secured(&mut self, now: Instant, id: LinkId, names: Names) {
        let Some(link) = self.links.get_mut(&id) else { return };
        let State::Securing(claim) = &mut link.state else { return };
        link.connection.iter_mut().for_each(|connection| connection.names = Some(names.clone()));
        match (claim.take(), link.peer.clone()) {
            (Some(rule), _) => self.grant_claim(now, id, rule),
            (None, Some(host)) => self.open(now, id, &host),
            (None, None) => {}
        }
    }

    fn grant_claim(&mut self, now: Instant, id: LinkId, rule: PeerRule) {
        let host = self.admit(rule, Source::Matched);
        let Some(peer) = self.peers.get_mut(&host).filter(|peer| peer.link.or(peer.rival).is_none()) else {
            return self.close(now, id, self.duplicate(&host));
        };
        peer.link = Some(id);
        if let Some(ours) = peer.dialing.take() {
            self.drop_link(ours);
        }
        self.links.entry(id).and_modify(|link| link.peer = Some(host.clone()));
        self.open(now, id, &host);
    }

    fn duplicate(&self, host: &str) -> Refusal {
        Reason::DuplicatePeer.because(format!("{host} already has a link to {}", self.settings.host))
    }

    /// Takes a message on a link that is not open yet.
    pub(super) fn shake_hands(&mut self, now: Instant, id: LinkId, message: Message) {
        let Some(link) = self.links.get(&id) else { return };
        let header = message.header;
        let is_exchange = header.command == Command::CAPABILITIES_EXCHANGE;
        let shaken = match (&link.state, link.peer.clone()) {
            (State::AwaitingRequest, _) if is_exchange && header.is_request() => {
                self.take_capabilities_request(now, id, message)
            }
            (State::AwaitingAnswer, Some(host)) if is_exchange && !header.is_request() => {
                self.take_capabilities_answer(now, id, &host, &message)
            }
            _ => {
                let name = self.settings.dictionary.abbreviation(&header);
                Err(Reason::ProtocolError.because(format!("{name} came before the capabilities exchange had ended")))
            }
        };
        if let Err(refusal) = shaken {
            self.close(now, id, refusal);
        }
    }

    /// Accepts the incoming connection that lost the election, because our outgoing connection has failed.
    pub(super) fn accept_election_loser(&mut self, now: Instant, id: LinkId, host: &Host) {
        let Some(link) = self.links.get_mut(&id) else { return };
        if let State::Electing(message) = std::mem::replace(&mut link.state, State::AwaitingRequest) {
            self.welcome(now, &Request::new(message, id, host.clone()));
        }
    }

    pub(super) fn capabilities(&self, id: LinkId, security: Security, message: Builder) -> Builder {
        let address = self.connection(id).map_or(Ipv4Addr::UNSPECIFIED.into(), |connection| connection.local.ip());
        let other_addresses = self.connection(id).map_or(&[][..], |connection| &connection.other_local);
        Ours { address, other_addresses, state_id: self.state_id, applications: &self.settings.advertised, security }
            .add_to(message)
    }

    fn take_capabilities_request(&mut self, now: Instant, id: LinkId, message: Message) -> Result<(), Refusal> {
        let theirs = Theirs::read(&message);
        let request = Request::new(message, id, theirs.host.to_ascii_lowercase().into());
        let host = request.via.clone();
        let rule = self.judge_request(now, &request, &theirs).map_err(|(fault, refusal)| {
            let mut answer = self.answer(&request, fault.code);
            if !fault.code.is_protocol_error() {
                let security = PeerRule::find(&self.settings.peers, &host).map(|rule| rule.security);
                answer = self.capabilities(id, security.unwrap_or_default(), answer);
            }
            self.transmit(id, fault.report(answer).finish());
            refusal
        })?;
        let rule = PeerRule { host: host.to_string(), ..rule };
        // Do not register the connection as the peer's until in-band TLS has authenticated the Origin-Host. The
        // exception is an election, which cannot wait for TLS.
        if rule.security == Security::Inband
            && !self.is_encrypted(id)
            && self.peers.get(&host).is_none_or(|peer| peer.dialing.is_none())
        {
            let answer = self.answer(&request, ResultCode::SUCCESS);
            self.transmit(id, self.capabilities(id, Security::Inband, answer).finish());
            self.links
                .entry(id)
                .and_modify(|link| (link.state, link.theirs) = (State::Securing(Some(rule)), Some(theirs)));
            self.outputs.push_back(Output::StartTls(id, host));
            return Ok(());
        }
        self.admit(rule, Source::Matched);
        let (Some(peer), Some(link)) = (self.peers.get_mut(&host), self.links.get_mut(&id)) else { return Ok(()) };
        (link.peer, link.theirs) = (Some(host.clone()), Some(theirs));
        // RFC 6733 §5.6.4: the higher Origin-Host wins, and the winner closes the connection that it initiated.
        if peer.dialing.is_some() && *self.settings.host.to_ascii_lowercase() < *host {
            (peer.rival, link.state) = (Some(id), State::Electing(request.message));
            return Ok(());
        }
        if let Some(ours) = peer.dialing.take() {
            self.drop_link(ours);
        }
        self.welcome(now, &request);
        Ok(())
    }

    fn judge_request(
        &mut self,
        now: Instant,
        request: &Request,
        theirs: &Theirs,
    ) -> Result<PeerRule, (Fault, Refusal)> {
        let host = &request.via;
        let as_answered = |fault: Fault| (fault.clone(), fault.refusal());
        let with_code = |code| move |refusal: Refusal| (Fault::new(code, &refusal.detail), refusal);
        self.check(&request.message, host).map_err(as_answered)?;
        let rule = PeerRule::find(&self.settings.peers, host).cloned();
        if host.eq_ignore_ascii_case(&self.settings.host) {
            let text =
                format!("the peer calls itself {host}, which is this node's own name; give each node its own `host`");
            return Err(as_answered(Fault::new(ResultCode::UNKNOWN_PEER, text)));
        }
        let rule = rule.ok_or_else(|| {
            let text = format!("no [[diameter.peer]] of {} allows {host}", self.settings.host);
            as_answered(Fault::new(ResultCode::UNKNOWN_PEER, text))
        })?;
        if let Some(names) = self.connection(request.link).and_then(|connection| connection.names.as_ref()) {
            names.require_host(host).map_err(with_code(ResultCode::UNKNOWN_PEER))?;
        }
        self.agree(request.link, &rule, theirs).map_err(as_answered)?;
        if let Some(old) = self.peers.get(host).and_then(|peer| peer.link.or(peer.rival)) {
            // If the peer has restarted, a watchdog request exposes the old link as dead, and the peer's next
            // connection is accepted.
            self.probe(now, old, host);
            return Err(with_code(ResultCode::UNABLE_TO_COMPLY)(self.duplicate(host)));
        }
        Ok(rule)
    }

    fn take_capabilities_answer(
        &mut self,
        now: Instant,
        id: LinkId,
        host: &Host,
        answer: &Message,
    ) -> Result<(), Refusal> {
        if !answer.result().is_some_and(ResultCode::is_success) {
            return Err(answer.refusal());
        }
        self.check(answer, host).map_err(|fault| fault.refusal())?;
        let theirs = Theirs::read(answer);
        let Some(rule) = self.peers.get(host).map(|peer| peer.rule.clone()) else { return Ok(()) };
        if !rule.has_any_name && !theirs.host.eq_ignore_ascii_case(host) {
            return Err(Reason::UnknownPeer.because(format!("the node at that address is {}, not {host}", theirs.host)));
        }
        self.agree(id, &rule, &theirs).map_err(|fault| fault.refusal())?;
        self.links.entry(id).and_modify(|link| link.theirs = Some(theirs));
        if let Some(rival) = self.peers.get_mut(host).and_then(|peer| peer.rival.take()) {
            self.drop_link(rival);
        }
        self.settle(now, id, host);
        Ok(())
    }

    /// Whether the two ends have an application and a kind of security in common.
    fn agree(&self, id: LinkId, rule: &PeerRule, theirs: &Theirs) -> Result<(), Fault> {
        let (us, them) = (&self.settings.host, &theirs.host);
        if !theirs.shares_any(&self.settings.advertised) {
            let list = |names: Vec<String>| if names.is_empty() { "none".into() } else { names.join(", ") };
            let ours = list(self.settings.advertised.iter().map(|ours| ours.application.numbered()).collect());
            let theirs = list(theirs.applications.iter().map(|id| id.numbered()).collect());
            let text = format!("{us} has the applications {ours}, and {them} has {theirs}");
            return Err(Fault::new(ResultCode::NO_COMMON_APPLICATION, text));
        }
        let text = match rule.security {
            _ if self.is_encrypted(id) => return Ok(()),
            Security::None if !theirs.allows_no_inband_security() => {
                format!("{them} requires in-band TLS, and {us} is not set up for it")
            }
            Security::Inband if !theirs.offers_inband_tls() => {
                format!("{us} requires in-band TLS, and {them} does not offer it")
            }
            Security::Tls => format!("{us} requires TLS from the first byte, on its TLS port"),
            _ => return Ok(()),
        };
        Err(Fault::new(ResultCode::NO_COMMON_SECURITY, text))
    }

    fn welcome(&mut self, now: Instant, request: &Request) {
        let answer = self.answer(request, ResultCode::SUCCESS);
        let security = self.remaining_security(request.link, &request.via);
        self.transmit(request.link, self.capabilities(request.link, security, answer).finish());
        self.settle(now, request.link, &request.via);
    }

    /// Makes this the peer's one link.
    fn settle(&mut self, now: Instant, id: LinkId, host: &Host) {
        self.peers.entry(host.clone()).and_modify(|peer| (peer.link, peer.dialing) = (Some(id), None));
        if self.remaining_security(id, host) == Security::Inband {
            self.links.entry(id).and_modify(|link| link.state = State::Securing(None));
            self.outputs.push_back(Output::StartTls(id, host.clone()));
        } else {
            self.outputs.push_back(Output::Proceed(id));
            self.open(now, id, host);
        }
    }

    fn remaining_security(&self, id: LinkId, host: &Host) -> Security {
        self.peers.get(host).filter(|_| !self.is_encrypted(id)).map(|peer| peer.rule.security).unwrap_or_default()
    }

    fn is_encrypted(&self, id: LinkId) -> bool {
        self.connection(id).is_some_and(|connection| connection.names.is_some())
    }

    fn connection(&self, id: LinkId) -> Option<&Connection> {
        self.links.get(&id)?.connection.as_ref()
    }
}
