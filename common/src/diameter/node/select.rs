//! Picks the peer for a request (RFC 6733 §6.1.5 to §6.1.7), from the routes, from redirects or from DNS (§5.2).

use std::time::{Duration, Instant};

use super::outbound::Pending;
use super::peer::Source;
use super::{Host, LinkId, Node, Output};
use crate::diameter::routing::{Action, PeerRule, Route};
use crate::diameter::{Application, Health, avp};
use crate::refusal::{Reason, Refusal};

const MAX_DISCOVERIES: usize = 1024;
/// How long the outcome of a look-up is used at least, a failure included.
const LEAST_DISCOVERY_TIME: Duration = Duration::from_secs(5);

pub(super) enum Choice {
    Link(LinkId, Host),
    /// A link or a look-up is on its way.
    Wait,
    Nobody(Refusal),
}

pub(super) enum Discovery {
    Asked,
    Known(Result<Vec<PeerRule>, Refusal>, Instant),
}

impl<T> Node<T> {
    /// DNS has answered, with peers that hold until `expires`.
    pub fn discovered(
        &mut self,
        now: Instant,
        key: (String, Application),
        peers: Result<Vec<PeerRule>, Refusal>,
        expires: Instant,
    ) {
        self.discoveries.insert(key, Discovery::Known(peers, expires.max(now + LEAST_DISCOVERY_TIME)));
        self.unpark(now);
    }

    pub(super) fn choose(&mut self, now: Instant, pending: &mut Pending<T>) -> Choice {
        let application = pending.message.header.application;
        if let Some(choice) = self.established_way(pending) {
            return choice;
        }
        let mut hosts = match self.candidates(now, pending) {
            Ok(hosts) => hosts,
            Err(choice) => return choice,
        };
        let all = hosts.clone();
        hosts.retain(|host| !pending.tried.contains(host) && !has_passed(pending, host));
        let choice = match self.balance(&hosts, application) {
            Some(choice) => choice,
            None if self.summon(now, &hosts, pending) => Choice::Wait,
            None if hosts.is_empty() => {
                let names = all.join(", ");
                Choice::Nobody(
                    Reason::LoopDetected
                        .because(format!("{} would send the request back to {names}", self.settings.host)),
                )
            }
            None => {
                let obstacles: Vec<_> = hosts.iter().map(|host| self.obstacle(host, application)).collect();
                let text = obstacles.iter().map(|obstacle| obstacle.detail.as_str()).collect::<Vec<_>>().join("; ");
                Choice::Nobody(obstacles.first().map_or(Reason::PeerUnreachable, |first| first.reason).because(text))
            }
        };
        all.iter().for_each(|host| self.forget_if_idle(host));
        choice
    }

    /// The Destination-Host if it is a peer, else the peer that the session has used.
    fn established_way(&self, pending: &Pending<T>) -> Option<Choice> {
        let usable = |host: &str| {
            let (host, peer) = self.peers.get_key_value(host)?;
            let link = peer.link.filter(|link| {
                self.links.get(link).is_some_and(|link| link.carries(pending.message.header.application))
            })?;
            (!pending.tried.contains(host) && !has_passed(pending, host)).then(|| Choice::Link(link, host.clone()))
        };
        let destination = pending.message.text(avp::DESTINATION_HOST);
        destination
            .and_then(|host| usable(host).or_else(|| usable(&host.to_ascii_lowercase())))
            .or_else(|| usable(pending.via.as_ref()?))
    }

    fn candidates(&mut self, now: Instant, pending: &Pending<T>) -> Result<Vec<Host>, Choice> {
        let (message, application) = (&pending.message, pending.message.header.application);
        let realm = message.text(avp::DESTINATION_REALM).unwrap_or_default();
        let route =
            Route::find(&self.settings.routes, realm, application).filter(|route| route.action != Action::Local);
        let destination = message.text(avp::DESTINATION_HOST).map(|host| Host::from(host.to_ascii_lowercase()));
        let remembered = route.and_then(|route| self.redirects.find(now, message, route.peers.first()?));
        let redirected = Some(&pending.targets[..]).filter(|targets| !targets.is_empty()).or(remembered);
        let hosts: Vec<Host> = match (redirected, route) {
            (Some(targets), _) => self.admit_all(targets.to_vec(), Source::Matched),
            (None, Some(route)) if route.discover => {
                let found = self.discover(now, realm, application)?;
                self.admit_all(found, Source::Discovered)
            }
            (None, Some(route)) => route.peers.iter().map(|host| self.host_named(host)).collect(),
            (None, None) => {
                match destination.clone().filter(|host| self.peers.contains_key(host) || pending.via.is_some()) {
                    Some(host) => vec![pending.via.clone().unwrap_or(host)],
                    None => return Err(Choice::Nobody(self.no_route(realm))),
                }
            }
        };
        // RFC 6733 §5.5.4: a request that is bound for one of several servers is of no use to the others.
        match destination.filter(|host| hosts.contains(host)) {
            Some(host) => {
                hosts.iter().filter(|other| **other != host).for_each(|other| self.forget_if_idle(other));
                Ok(vec![host])
            }
            None => Ok(hosts),
        }
    }

    fn host_named(&self, host: &str) -> Host {
        self.peers.get_key_value(host).map_or_else(|| host.into(), |(known, _)| known.clone())
    }

    fn admit_all(&mut self, rules: Vec<PeerRule>, source: Source) -> Vec<Host> {
        rules.into_iter().map(|rule| self.admit(rule, source)).collect()
    }

    fn no_route(&self, realm: &str) -> Refusal {
        let routes: Vec<_> = self.settings.routes.iter().map(|route| route.realm.as_str()).collect();
        let routes = if routes.is_empty() { "none".into() } else { routes.join(", ") };
        Reason::NoRoute
            .because(format!("{} has no route for the realm {realm}; its routes are: {routes}", self.settings.host))
    }

    fn discover(&mut self, now: Instant, realm: &str, application: Application) -> Result<Vec<PeerRule>, Choice> {
        let key = (realm.to_ascii_lowercase(), application);
        match self.discoveries.get(&key) {
            Some(Discovery::Asked) => return Err(Choice::Wait),
            Some(Discovery::Known(peers, expires)) if now < *expires => return peers.clone().map_err(Choice::Nobody),
            _ => {}
        }
        self.discoveries.retain(|_, known| !matches!(known, Discovery::Known(_, expires) if *expires <= now));
        if self.discoveries.len() >= MAX_DISCOVERIES {
            return Err(Choice::Nobody(
                Reason::Overloaded.because(format!("{MAX_DISCOVERIES} realms have been looked up in DNS")),
            ));
        }
        self.outputs.push_back(Output::Discover { realm: key.0.clone(), application });
        self.discoveries.insert(key, Discovery::Asked);
        Err(Choice::Wait)
    }

    /// A smooth weighted round robin among the usable peers of the best priority.
    fn balance(&mut self, hosts: &[Host], application: Application) -> Option<Choice> {
        let usable = |host: &Host| {
            let peer = self.peers.get(host)?;
            let link = peer.link.filter(|link| self.links.get(link).is_some_and(|link| link.carries(application)))?;
            Some((host.clone(), link, peer.rule.priority))
        };
        let usable: Vec<_> = hosts.iter().filter_map(usable).collect();
        let best = usable.iter().map(|(.., priority)| *priority).min()?;
        let (mut total, mut winner) = (0, None);
        for (host, link, _) in usable.into_iter().filter(|(.., priority)| *priority == best) {
            let peer = self.peers.get_mut(&host)?;
            total += i64::from(peer.rule.weight);
            peer.credit += i64::from(peer.rule.weight);
            if winner.as_ref().is_none_or(|(_, _, credit)| peer.credit > *credit) {
                winner = Some((host, link, peer.credit));
            }
        }
        let (host, link, _) = winner?;
        self.peers.get_mut(&host)?.credit -= total;
        Some(Choice::Link(link, host))
    }

    /// Dials, once for each request, the peers that are down. Says whether any is now on its way up.
    fn summon(&mut self, now: Instant, hosts: &[Host], pending: &mut Pending<T>) -> bool {
        let mut coming = false;
        for host in hosts {
            if !pending.dialed.contains(host) {
                pending.dialed.push(host.clone());
                self.dial(now, host);
            }
            let link = self.peers.get(host).and_then(|peer| self.links.get(&peer.link.or(peer.dialing)?));
            coming |= link.is_some_and(|link| matches!(link.health(), None | Some(Health::Reopen)));
        }
        coming && !self.stopping
    }
}

/// RFC 6733 §6.1.7: a request is not forwarded to a node that it has come through.
fn has_passed<T>(pending: &Pending<T>, host: &Host) -> bool {
    pending.source().is_some_and(|source| {
        source == host
            || pending.message.all(avp::ROUTE_RECORD).any(|record| record.data.eq_ignore_ascii_case(host.as_bytes()))
    })
}
