//! Picks the peer for a request (RFC 6733 §6.1.5 to §6.1.7), from the routes, from redirects or from DNS.

use std::time::{Duration, Instant};

use super::outbound::Pending;
use super::peer::Source;
use super::{LinkId, Node, Timer};
use crate::access::Host;
use crate::diameter::routing::{Action, Route};
use crate::diameter::{Application, Health, Message, avp};
use crate::refusal::{Reason, Refusal};

/// How often a peer that is down is dialled while a request waits for it.
const RETRY: Duration = Duration::from_millis(200);

pub(super) enum Choice {
    Link(LinkId, Host),
    /// A link or a look-up is on its way.
    Wait,
    Nobody(Refusal),
}

impl<T> Node<T> {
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
            None if self.dial_down_peers(now, &hosts, pending) => Choice::Wait,
            None if hosts.is_empty() => {
                let names = all.join(", ");
                Choice::Nobody(
                    Reason::LoopDetected
                        .because(format!("{} would send the request back to {names}", self.settings.host)),
                )
            }
            None if !self.stopping && pending.waits_until.is_some_and(|end| now < end) => {
                self.timers.advance(now, &Timer::RetryParked, &mut self.next_retry, Some(now + RETRY));
                Choice::Wait
            }
            None => {
                let obstacles: Vec<_> = hosts.iter().map(|host| self.obstacle(host, application)).collect();
                let text = obstacles.iter().map(|obstacle| obstacle.detail.as_str()).collect::<Vec<_>>().join("; ");
                Choice::Nobody(obstacles.first().map_or(Reason::PeerUnreachable, |first| first.reason).because(text))
            }
        };
        all.iter().for_each(|host| self.forget_if_idle(host));
        // If no host of a cached redirect is usable, drop the cache entry and ask the redirect agent again.
        let message = &pending.message;
        if matches!(choice, Choice::Nobody(_))
            && let Some(route) = Route::of(&self.settings.routes, realm_of(message), message, pending.source())
            && self.redirects.forget(message, &route.peers)
        {
            return self.choose(now, pending);
        }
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
        let realm = realm_of(message);
        let route = Route::of(&self.settings.routes, realm, message, pending.source())
            .filter(|route| route.action != Action::Local);
        let destination = message.text(avp::DESTINATION_HOST).map(|host| Host::from(host.to_ascii_lowercase()));
        let remembered = route.and_then(|route| self.redirects.find(now, message, &route.peers));
        let redirected =
            Some(&pending.targets[..]).filter(|targets| !targets.is_empty()).or(remembered).map(<[_]>::to_vec);
        let hosts: Vec<Host> = match (redirected, route) {
            (Some(targets), _) => targets.into_iter().map(|rule| self.admit(rule, Source::Matched)).collect(),
            (None, Some(route)) if route.discover => self.discover(now, realm, application)?,
            (None, Some(route)) => route.peers.iter().map(|host| self.host_named(host)).collect(),
            (None, None) => {
                match destination.clone().filter(|host| self.peers.contains_key(host) || pending.via.is_some()) {
                    Some(host) => vec![pending.via.clone().unwrap_or(host)],
                    None => return Err(Choice::Nobody(self.no_route(realm))),
                }
            }
        };
        // RFC 6733 §5.5.4: if the Destination-Host is one of these servers, do not fail over to the others.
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

    fn no_route(&self, realm: &str) -> Refusal {
        let routes = Vec::from_iter(self.settings.routes.iter().map(Route::to_string));
        let routes = if routes.is_empty() { "none".into() } else { routes.join(", ") };
        Reason::NoRoute
            .because(format!("{} has no route for the realm {realm}; its routes are: {routes}", self.settings.host))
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
    fn dial_down_peers(&mut self, now: Instant, hosts: &[Host], pending: &mut Pending<T>) -> bool {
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

pub(super) fn realm_of(request: &Message) -> &str {
    request.text(avp::DESTINATION_REALM).unwrap_or_default()
}
