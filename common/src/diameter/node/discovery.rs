//! DNS peer discovery: which discovered peers are trusted, and for how long (RFC 6733 §5.2).

use std::time::{Duration, Instant};

use super::peer::Source;
use super::select::Choice;
use super::{Node, Output};
use crate::access::Host;
use crate::diameter::routing::PeerRule;
use crate::diameter::{Application, DisconnectCause};
use crate::nai::is_below;
use crate::refusal::{Reason, Refusal};

const MAX_DISCOVERIES: usize = 1024;
/// How long the outcome of a look-up is used at least, a failure included.
const LEAST_DISCOVERY_TIME: Duration = Duration::from_secs(5);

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
        for rule in peers.iter().flatten() {
            let known = self.peers.get_mut(rule.host.as_str()).filter(|peer| peer.source == Source::Discovered);
            let Some(peer) = known else { continue };
            let has_moved = std::mem::replace(&mut peer.rule, rule.clone()).connect != rule.connect;
            if let Some(link) = peer.link.or(peer.dialing).filter(|_| has_moved) {
                self.disconnect_link(now, link, DisconnectCause::REBOOTING);
            }
        }
        self.discoveries.insert(key, Discovery::Known(peers, expires.max(now + LEAST_DISCOVERY_TIME)));
        self.unpark(now);
    }

    /// The realm's peers, entered in the peer table.
    pub(super) fn discover(
        &mut self,
        now: Instant,
        realm: &str,
        application: Application,
    ) -> Result<Vec<Host>, Choice> {
        let mut refusal = None;
        let mut found = self.look_up(now, realm, application)?;
        found.retain(|rule| self.check_discovered_host(&rule.host, realm).map_err(|why| refusal = Some(why)).is_ok());
        match refusal.filter(|_| found.is_empty()) {
            Some(refusal) => Err(Choice::Nobody(refusal)),
            None => Ok(found.into_iter().map(|rule| self.admit(rule, Source::Discovered)).collect()),
        }
    }

    /// DNS is unauthenticated. So the host must match a configured peer, and the certificate of a host outside the
    /// realm must name the realm.
    fn check_discovered_host(&self, host: &str, realm: &str) -> Result<(), Refusal> {
        let claim = || format!("DNS gives {host} for the realm {realm}");
        if PeerRule::find(&self.settings.peers, host).is_none() {
            return Err(Reason::UnknownPeer.because(format!("{}, and no [[diameter.peer]] allows it", claim())));
        }
        let link = self.peers.get(host).and_then(|peer| self.links.get(&peer.link?));
        match link.and_then(|link| link.connection.as_ref()?.names.as_ref()) {
            Some(names) if !is_below(host, realm) && names.require_host(realm).is_err() => {
                Err(Reason::CertificateName.because(format!("{}, and its certificate names only {names}", claim())))
            }
            _ => Ok(()),
        }
    }

    fn look_up(&mut self, now: Instant, realm: &str, application: Application) -> Result<Vec<PeerRule>, Choice> {
        let key = (realm.to_ascii_lowercase(), application);
        match self.discoveries.get(&key) {
            Some(Discovery::Asked) => return Err(Choice::Wait),
            Some(Discovery::Known(peers, expires)) if now < *expires => return peers.clone().map_err(Choice::Nobody),
            _ => {}
        }
        self.discoveries.retain(|_, known| !matches!(known, Discovery::Known(_, expires) if *expires <= now));
        if self.discoveries.len() >= MAX_DISCOVERIES {
            let text = format!("{MAX_DISCOVERIES} realms have been looked up in DNS");
            return Err(Choice::Nobody(Reason::Overloaded.because(text)));
        }
        self.outputs.push_back(Output::Discover { realm: key.0.clone(), application });
        self.discoveries.insert(key, Discovery::Asked);
        Err(Choice::Wait)
    }
}
