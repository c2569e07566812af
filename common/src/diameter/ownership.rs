//! Who may touch what. Sessions, records, credit and cached answers belong to a [`Sender`], and a peer's [`Rights`]
//! limit what it may ask for. Every application checks both with the functions here.

use std::borrow::Cow;
use std::cmp::Ordering;
use std::sync::Arc;

use super::{Application, Command, Fault, Message, ResultCode, avp};
use crate::nai;
use crate::refusal::{Reason, Refusal};
use crate::usim::Imsi;

/// In a session key, this stands between the Session-Id and the sender's name.
pub const KEY_SEPARATOR: char = '\u{1f}';
const MAX_DECORATIONS: usize = 8;

/// Where a request comes from.
#[derive(Clone, Copy, Debug)]
pub struct Sender<'a> {
    /// The Origin-Host. Any peer can write any name there.
    pub host: &'a str,
    /// The peer that brought the request.
    pub via: &'a str,
}

/// How well a sender can show that a Session-Id is its own. RFC 6733 §8.8 has it begin with the sender's name.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
enum Claim {
    None,
    NamedThroughAgent,
    NamedOnOwnLink,
}

impl Sender<'_> {
    /// Whether the request came on the link of its Origin-Host, with no agent between.
    pub fn is_direct(self) -> bool {
        self.via.eq_ignore_ascii_case(self.host)
    }

    /// Whether this is the sender that began something. After a failover it may come by another way: on its own link,
    /// or through another agent in the domain of the first.
    pub fn is(self, owner: Sender<'_>) -> bool {
        let is_sibling_agent = || !owner.is_direct() && domain(owner.via).eq_ignore_ascii_case(domain(self.via));
        (owner.host == self.host || owner.host.eq_ignore_ascii_case(self.host))
            && (owner.via == self.via || self.is_direct() || is_sibling_agent())
    }

    pub fn check(self, owner: Sender<'_>) -> Result<(), Fault> {
        self.is(owner).then_some(()).ok_or_else(|| self.no_such_session())
    }

    /// Whether this is the Origin-Host itself, while `holder` is a peer that has only claimed to speak for it.
    pub fn overrules(self, holder: Sender<'_>) -> bool {
        self.is_direct() && !holder.is_direct()
    }

    /// The key under which this sender's session is kept. That is the Session-Id, unless another sender came first with
    /// it: a peer must not shut out another by guessing its next Session-Id. The two sessions are then kept apart.
    ///
    /// `holder` has the plain Session-Id, and `is_in_use` tells whether a session has the given key.
    pub fn session_key<'i>(
        self,
        (id, place): (&'i str, Place),
        holder: Option<Sender<'_>>,
        is_in_use: impl FnOnce(&str) -> bool,
    ) -> Result<Cow<'i, str>, Fault> {
        if id.contains(KEY_SEPARATOR) {
            return Err(Fault::new(ResultCode::UNABLE_TO_COMPLY, "the Session-Id holds the control character U+001F"));
        } else if holder.is_some_and(|holder| holder.via == self.via && self.is(holder)) {
            return Ok(id.into());
        }
        let private = self.private_key(id);
        if is_in_use(&private) {
            return Ok(private.into());
        }
        let Some(holder) = holder.filter(|holder| !self.is(*holder)) else { return Ok(id.into()) };
        match (self.claim(id).cmp(&holder.claim(id)), place) {
            (Ordering::Greater, _) | (Ordering::Equal, Place::First) => Ok(private.into()),
            _ => Err(self.no_such_session()),
        }
    }

    /// The key of this sender's session while another sender has the plain Session-Id.
    pub fn private_key(self, id: &str) -> String {
        let agents = if self.is_direct() { "" } else { domain(self.via) };
        let mut key = String::with_capacity(id.len() + self.host.len() + agents.len() + 2);
        key.push_str(id);
        key.push(KEY_SEPARATOR);
        key.extend([self.host, if self.is_direct() { "" } else { " " }, agents]);
        key[id.len()..].make_ascii_lowercase();
        key
    }

    fn claim(self, id: &str) -> Claim {
        match id.split(';').next().is_some_and(|name| name.eq_ignore_ascii_case(self.host)) {
            false => Claim::None,
            true if self.is_direct() => Claim::NamedOnOwnLink,
            true => Claim::NamedThroughAgent,
        }
    }

    fn no_such_session(self) -> Fault {
        Fault::new(ResultCode::UNKNOWN_SESSION_ID, format!("{} has no such session", self.host))
    }
}

/// Where a request stands in its session.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Place {
    First,
    Later,
}

/// The Session-Id in a key from [`Sender::session_key`].
pub fn session_id(key: &str) -> &str {
    key.split_once(KEY_SEPARATOR).map_or(key, |(id, _)| id)
}

fn domain(host: &str) -> &str {
    host.split_once('.').map_or("", |(_, domain)| domain)
}

/// What a peer may ask for. An empty list allows anything.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Rights {
    pub applications: Vec<Application>,
    /// The Destination-Realms and the realms of users, as patterns of routes.
    pub realms: Vec<String>,
    /// The Origin-Hosts whose requests it may bring beside its own, likewise.
    pub origins: Vec<String>,
}

impl Rights {
    /// The users that the peer may ask about. `home` is the realm of this node.
    pub(super) fn scope(&self, peer: &str, home: &str) -> UserScope {
        let limit = || Arc::new(RealmLimit { peer: peer.into(), realms: self.realms.clone(), home: home.into() });
        UserScope((!self.realms.is_empty()).then(limit))
    }

    /// Checks all that the request shows. The role that finds the user checks the user with [`UserScope`].
    pub(super) fn check(&self, peer: &str, request: &Message) -> Result<(), Fault> {
        let application = request.header.application;
        let [realm, origin] = [avp::DESTINATION_REALM, avp::ORIGIN_HOST].map(|id| request.text(id).unwrap_or_default());
        let what = if !self.applications.is_empty() && !self.applications.contains(&application) {
            format!("use application {}", application.0)
        } else if !allows(&self.realms, realm) {
            format!("ask for the realm {realm}")
        } else if !origin.eq_ignore_ascii_case(peer) && !allows(&self.origins, origin) {
            format!("speak for {origin}")
        } else if !self.realms.is_empty()
            && let Some(name) =
                subjects(request).find(|name| realm_of(name).is_some_and(|realm| !allows(&self.realms, &realm)))
        {
            format!("ask about {name}, who is in none of its `realms`")
        } else {
            return Ok(());
        };
        Err(Fault::new(ResultCode::AUTHORIZATION_REJECTED, format!("{peer} may not {what}")))
    }
}

/// The users that a request may be about. By default, all.
#[derive(Clone, Debug, Default)]
pub struct UserScope(Option<Arc<RealmLimit>>);

#[derive(Debug)]
struct RealmLimit {
    peer: Box<str>,
    realms: Vec<String>,
    home: Box<str>,
}

impl UserScope {
    /// Checks the name under which a user, an account or a subscriber is kept. One without a realm is in this node's
    /// realm, and an IMSI also in those of its home network.
    pub fn check_user(&self, name: &str) -> Result<(), Refusal> {
        self.check(name, |limit| {
            allows(&limit.realms, nai::realm(name).unwrap_or(&limit.home))
                || name.parse().is_ok_and(|imsi| limit.has_card(imsi))
        })
    }

    /// Checks a card that logs in. The client chooses the realm in its identity, so only the IMSI counts.
    pub fn check_card(&self, imsi: Imsi) -> Result<(), Refusal> {
        self.check(imsi, |limit| limit.has_card(imsi))
    }

    /// Checks the user whom another server has authorized. Which realm a bare name is in, only that server knows.
    pub(super) fn check_grant(&self, answer: &Message) -> Result<(), Refusal> {
        let name = answer.text(avp::USER_NAME).unwrap_or_default();
        match name.parse() {
            Ok(imsi) => self.check_card(imsi),
            Err(_) => self.check(name, |limit| realm_of(name).is_none_or(|realm| allows(&limit.realms, &realm))),
        }
    }

    fn check(&self, who: impl std::fmt::Display, is_allowed: impl FnOnce(&RealmLimit) -> bool) -> Result<(), Refusal> {
        match self.0.as_deref() {
            Some(limit @ RealmLimit { peer, .. }) if !is_allowed(limit) => Err(Reason::AuthorizationRejected
                .because(format!("{peer} may not ask about {who}, who is in none of its `realms`"))),
            _ => Ok(()),
        }
    }
}

impl RealmLimit {
    /// 3GPP TS 23.003 §13.2, §14.2 and §19. An IMSI does not show whether its MNC has two digits or three.
    fn has_card(&self, imsi: Imsi) -> bool {
        let realms = ["wlan", "nai.epc", "epc", "ims"].map(|service| [2, 3].map(|digits| imsi.realm(service, digits)));
        realms.as_flattened().iter().any(|realm| allows(&self.realms, realm))
    }
}

fn allows(patterns: &[String], name: &str) -> bool {
    patterns.is_empty() || patterns.iter().any(|pattern| nai::fit(pattern, name).is_some())
}

/// The names of those whom a request is about. A request that ends or renews a session is checked against the
/// session's owner instead.
fn subjects(request: &Message) -> impl Iterator<Item = &str> {
    let is_about_a_session = matches!(
        request.header.command,
        Command::SESSION_TERMINATION
            | Command::RE_AUTH
            | Command::ABORT_SESSION
            | Command::REGISTRATION_TERMINATION
            | Command::PUSH_PROFILE
    );
    request.avps().filter(move |_| !is_about_a_session).filter_map(|avp| match avp.id {
        avp::USER_NAME | avp::PUBLIC_IDENTITY => avp.text(),
        avp::SUBSCRIPTION_ID => avp.text_in(avp::SUBSCRIPTION_ID_DATA),
        avp::SUBSCRIPTION_ID_EXTENSION => avp.members().next()?.text(),
        _ => None,
    })
}

/// The home realm of an NAI, decorated or not, or the domain of a SIP URI.
fn realm_of(name: &str) -> Option<String> {
    let last =
        std::iter::successors(Some(name.to_owned()), |name| nai::undecorated(name)).take(MAX_DECORATIONS).last()?;
    nai::realm(&last)?.split([';', ':', '>', '\0']).next().map(str::to_owned)
}

#[cfg(test)]
mod tests {
    use super::*;

    const EDGE: Sender<'_> = Sender { host: "edge.example.org", via: "edge.example.org" };
    const RELAYED: Sender<'_> = Sender { host: "edge.example.org", via: "one.transit.example" };
    const FORGER: Sender<'_> = Sender { host: "edge.example.org", via: "other.example.org" };
    const OTHER: Sender<'_> = Sender { host: "other.example.org", via: "other.example.org" };

    #[test]
    fn a_sender_may_fail_over_and_nobody_may_stand_in_for_a_direct_one() {
        assert!(EDGE.is(RELAYED) && Sender { via: "two.transit.example", ..RELAYED }.is(RELAYED));
        assert!(!FORGER.is(EDGE) && !FORGER.is(RELAYED) && !RELAYED.is(EDGE) && !OTHER.is(EDGE));
    }

    #[test]
    fn a_session_id_that_another_took_first_is_kept_apart_unless_it_is_clearly_the_others() {
        let key = |sender: Sender<'_>, id: &str, place, holder| {
            sender.session_key((id, place), Some(holder), |_| false).map(Cow::into_owned).ok()
        };
        let id = "edge.example.org;1";
        assert_eq!(key(EDGE, id, Place::Later, OTHER), Some(EDGE.private_key(id)));
        assert_eq!(key(RELAYED, id, Place::First, FORGER), Some(RELAYED.private_key(id)));
        assert_eq!(key(EDGE, "1", Place::First, OTHER), Some(EDGE.private_key("1")));
        assert_eq!(key(EDGE, "1", Place::Later, OTHER), None);
        assert_eq!(key(FORGER, id, Place::First, EDGE), None);
        assert_eq!(key(OTHER, id, Place::First, RELAYED), None);
        assert_eq!(key(OTHER, &EDGE.private_key(id), Place::First, OTHER), None);
        assert_eq!(session_id(&RELAYED.private_key(id)), id);
    }

    #[test]
    fn a_card_is_in_the_realms_of_its_home_network() {
        let scope = |realm: &str| Rights { realms: vec![realm.into()], ..Rights::default() }.scope("p", "example.net");
        let imsi = "001010000000001".parse().expect("an IMSI");
        assert!(scope("wlan.mnc001.mcc001.3gppnetwork.org").check_card(imsi).is_ok());
        assert!(scope("mnc002.mcc001.3gppnetwork.org").check_card(imsi).is_err());
        assert!(scope("example.net").check_card(imsi).is_err());
        assert!(scope("example.net").check_user("001010000000001").is_ok());
        assert!(scope("staff.test").check_user("carol").is_err());
    }
}
