//! The owner of a session, a record, a credit reservation or a cached answer.

use std::borrow::Cow;
use std::cmp::Ordering;

/// In a session key, this stands between the Session-Id and the sender's name.
pub const KEY_SEPARATOR: char = '\u{1f}';

/// Where a request comes from.
#[derive(Clone, Copy, Debug)]
pub struct Sender<'a> {
    /// The Origin-Host. Any peer can write any name there.
    pub host: &'a str,
    /// The peer that brought the request, or the [`ClientId`](crate::radius::ClientId) of a RADIUS client.
    pub via: &'a str,
}

/// Why a sender may not use a Session-Id.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum OwnershipError {
    #[error("the Session-Id holds the control character U+001F")]
    ReservedCharacter,
    /// The session belongs to another sender, which this one is not told.
    #[error("{0} has no such session")]
    NoSuchSession(String),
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
        self.via.eq_ignore_ascii_case(self.host) && !self.is_radius_client()
    }

    /// A RADIUS client is known by its address alone, whatever NAS its requests name.
    pub fn is_radius_client(self) -> bool {
        self.via.starts_with("radius ") || self.via.starts_with("radsec ")
    }

    /// Whether this is the sender that began something. After a failover it may come by another way: on its own link,
    /// or through another agent in the domain of the first.
    pub fn is(self, owner: Sender<'_>) -> bool {
        if self.is_radius_client() || owner.is_radius_client() {
            return self.via == owner.via;
        }
        let is_sibling_agent = || !owner.is_direct() && domain(owner.via).eq_ignore_ascii_case(domain(self.via));
        (owner.host == self.host || owner.host.eq_ignore_ascii_case(self.host))
            && (owner.via == self.via || self.is_direct() || is_sibling_agent())
    }

    pub fn check(self, owner: Sender<'_>) -> Result<(), OwnershipError> {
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
    ) -> Result<Cow<'i, str>, OwnershipError> {
        if is_private_key(id) {
            return Err(OwnershipError::ReservedCharacter);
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

    fn no_such_session(self) -> OwnershipError {
        OwnershipError::NoSuchSession(self.host.into())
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
    memchr::memchr(KEY_SEPARATOR as u8, key.as_bytes()).map_or(key, |end| &key[..end])
}

/// Whether a key has a sender's name after its Session-Id.
pub fn is_private_key(key: &str) -> bool {
    session_id(key).len() < key.len()
}

fn domain(host: &str) -> &str {
    host.split_once('.').map_or("", |(_, domain)| domain)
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
    fn a_radius_client_is_known_by_its_address_and_no_diameter_peer_stands_in_for_it() {
        let switch = Sender { host: "edge.example.org", via: "radius 10.0.0.1" };
        assert!(Sender { host: "10.0.0.1", ..switch }.is(switch));
        assert!(!EDGE.is(switch) && !switch.is(EDGE) && !Sender { via: "radius 11.0.0.1", ..switch }.is(switch));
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
}
