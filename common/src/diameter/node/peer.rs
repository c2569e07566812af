//! The peer table (RFC 6733 §2.6): who is up, who is dialled, and when again.

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use super::link::{Link, State};
use super::{LinkId, Node, Output, Settings, Timer};
use crate::access::Host;
use crate::diameter::routing::{PeerRule, Transport};
use crate::diameter::{Application, DisconnectCause, Health};
use crate::refusal::{Reason, Refusal};
use crate::timers::Deadline;

/// The first wait before a peer is dialled again. Each later one is twice as long, up to Tc.
const FIRST_REDIAL: Duration = Duration::from_millis(100);

#[derive(Debug)]
pub(super) struct Peer {
    pub rule: PeerRule,
    /// How the peer entered the table, which determines when it is removed.
    pub source: Source,
    /// The link on which capabilities were agreed.
    pub link: Option<LinkId>,
    /// Our outgoing connection attempt.
    pub dialing: Option<LinkId>,
    /// The peer's incoming connection, held until our attempt has failed or succeeded (RFC 6733 §5.6.4).
    pub rival: Option<LinkId>,
    /// The peer's last link failed, so its next link starts in the watchdog's REOPEN state.
    pub has_failed: bool,
    pub last_failure: Option<Refusal>,
    pub backoff: Duration,
    /// The peer's current weight in the smooth weighted round robin.
    pub credit: i64,
    redial: Deadline,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Source {
    Configured,
    /// The peer matched a configured pattern.
    Matched,
    Discovered,
}

/// One peer, for an operator.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct PeerStatus {
    pub host: Host,
    /// `open`, `suspect`, `reopen`, `connecting`, `closing` or `closed`.
    pub state: &'static str,
    pub address: Option<SocketAddr>,
    pub transport: Option<Transport>,
    pub tls: bool,
    pub realm: Option<String>,
    pub product: Option<String>,
    pub applications: Vec<Application>,
    pub last_failure: Option<Refusal>,
}

impl<T> Node<T> {
    /// Takes new settings. A link stays up unless its peer is no longer allowed, or is to be reached another way.
    pub fn reconfigure(&mut self, now: Instant, settings: Settings) {
        self.has_rights = settings.peers.iter().any(|rule| rule.rights != Default::default());
        self.settings = settings;
        self.redirects = Default::default();

        let known: Vec<_> = self.peers.keys().cloned().collect();
        for host in known {
            let rule = PeerRule::find(&self.settings.peers, &host).cloned();
            let Some(peer) = self.peers.get_mut(&host) else {
                continue;
            };
            let configured = rule.clone().filter(|rule| !rule.is_pattern());
            let moved = configured
                .as_ref()
                .is_some_and(|rule| (&rule.connect, rule.transport) != (&peer.rule.connect, peer.rule.transport));
            let cause = match rule {
                None => Some(DisconnectCause::DO_NOT_WANT_TO_TALK_TO_YOU),
                Some(_) if peer.source == Source::Discovered && configured.is_none() => None,
                Some(rule) => (moved || rule.security != peer.rule.security).then_some(DisconnectCause::REBOOTING),
            };
            match configured {
                Some(rule) => (peer.rule, peer.source) = (rule, Source::Configured),
                None if peer.source == Source::Configured => (peer.rule.connect, peer.source) = (None, Source::Matched),
                None => {}
            }
            let links = [peer.link, peer.dialing, peer.rival];
            links.into_iter().flatten().zip(std::iter::repeat(cause)).for_each(|(link, cause)| {
                cause.into_iter().for_each(|cause| self.disconnect_link(now, link, cause));
            });
            self.forget_if_idle(&host);
        }
        for rule in self.settings.peers.clone().into_iter().filter(|rule| !rule.is_pattern()) {
            let on_demand = rule.on_demand;
            let host = self.admit(rule, Source::Configured);
            if !on_demand {
                self.dial(now, &host);
            }
        }
    }

    /// Begins a graceful disconnect (DPR) on every link, and opens no new links.
    pub fn disconnect(&mut self, now: Instant) {
        self.stopping = true;
        for link in self.links.keys().copied().collect::<Vec<_>>() {
            self.disconnect_link(now, link, DisconnectCause::REBOOTING);
        }
    }

    pub fn peers(&self) -> impl Iterator<Item = PeerStatus> {
        self.peers.iter().map(|(host, peer)| {
            let link = peer.link.or(peer.dialing).and_then(|link| self.links.get(&link));
            let state = match link.map(|link| &link.state) {
                Some(State::Open(watchdog)) => match watchdog.health {
                    Health::Okay => "open",
                    Health::Suspect => "suspect",
                    Health::Reopen => "reopen",
                },
                Some(State::Closing) => "closing",
                Some(_) => "connecting",
                None => "closed",
            };
            let connection = link.and_then(|link| link.connection.as_ref());
            let theirs = link.and_then(|link| link.theirs.as_ref());
            PeerStatus {
                host: host.clone(),
                state,
                address: connection.map(|connection| connection.remote),
                transport: connection.map(|connection| connection.transport),
                tls: connection.is_some_and(|connection| connection.names.is_some()),
                realm: theirs.map(|theirs| theirs.realm.clone()),
                product: theirs.map(|theirs| theirs.product.clone()),
                applications: theirs.iter().flat_map(|theirs| theirs.applications.iter().copied()).collect(),
                last_failure: peer.last_failure.clone(),
            }
        })
    }

    /// The Origin-State-Id in the capabilities of a peer that is connected.
    pub fn peer_state_id(&self, host: &str) -> Option<u32> {
        self.links.get(&self.peers.get(host)?.link?)?.theirs.as_ref()?.state_id
    }

    /// Enters a peer in the table, unless it is there.
    pub(super) fn admit(&mut self, rule: PeerRule, source: Source) -> Host {
        let host = Host::from(rule.host.as_str());
        self.peers.entry(host.clone()).or_insert_with(|| Peer {
            rule,
            source,
            link: None,
            dialing: None,
            rival: None,
            has_failed: false,
            last_failure: None,
            backoff: FIRST_REDIAL,
            credit: 0,
            redial: Deadline::default(),
        });
        host
    }

    pub(super) fn dial(&mut self, now: Instant, host: &Host) {
        let Some(peer) = self.peers.get_mut(host).filter(|peer| peer.link.or(peer.dialing).is_none()) else { return };
        let Some(address) = peer.rule.connect.clone().filter(|_| !self.stopping) else { return };
        self.timers.set(&Timer::Redial(host.clone()), &mut peer.redial, None);
        let (transport, security) = (peer.rule.transport, peer.rule.security);
        let addresses = [vec![address], peer.rule.other_addresses.clone()].concat();
        let link = self.add_link(now, Link::dialed(host.clone()));
        self.peers.entry(host.clone()).and_modify(|peer| peer.dialing = Some(link));
        self.outputs.push_back(Output::Dial { link, host: host.clone(), addresses, transport, security });
    }

    /// The peer carries requests from now on.
    pub(super) fn trust(&mut self, host: &Host) {
        if let Some(peer) = self.peers.get_mut(host) {
            (peer.has_failed, peer.last_failure, peer.backoff) = (false, None, FIRST_REDIAL);
        }
    }

    pub(super) fn redial_later(&mut self, now: Instant, host: &Host) {
        let Some(peer) = self.peers.get_mut(host) else { return };
        if peer.rule.connect.is_some() && !peer.rule.on_demand && !self.stopping {
            let wait = peer.backoff.min(self.settings.reconnect);
            peer.backoff = wait * 2;
            self.timers.set(&Timer::Redial(host.clone()), &mut peer.redial, Some(now + wait));
        }
    }

    pub(super) fn forget_if_idle(&mut self, host: &Host) {
        let idle =
            |peer: &Peer| peer.source != Source::Configured && peer.link.or(peer.dialing).or(peer.rival).is_none();
        if self.peers.get(host).is_some_and(idle) {
            self.peers.remove(host);
        }
    }

    /// Why a peer cannot take a request now.
    pub(super) fn obstacle(&self, host: &str, application: Application) -> Refusal {
        let peer = self.peers.get(host);
        let link = peer.and_then(|peer| self.links.get(&peer.link?));
        let text = match (link.and_then(Link::health), peer.and_then(|peer| peer.last_failure.as_ref())) {
            (Some(Health::Okay), _) => {
                return Reason::NoCommonApplication
                    .because(format!("{host} does not advertise application {}", application.numbered()));
            }
            (Some(_), _) => format!("{host} is not answering its watchdog"),
            (None, Some(failure)) => format!("{host} is down ({})", failure.detail),
            (None, None) => format!("{host} is not connected"),
        };
        Reason::PeerUnreachable.because(text)
    }
}
