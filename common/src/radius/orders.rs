//! Disconnect and CoA requests to an access point (RFC 5176), and what their answers mean.

use std::time::Duration;

use super::requester::{Answer, Settings};
use super::station::{Station, is_operator_nas_identifier};
use super::{AUTHENTICATE_AGAIN, Attribute, AttributeList, Builder, Code, ErrorCause};
use crate::eap::method::sim;
use crate::refusal::{Reason, Refusal};
use crate::usim::Imsi;

/// All three tries fit in the three seconds for which `aaa` waits for a NAS.
pub const RETRANSMISSION: Settings = Settings {
    retransmit: Duration::from_millis(360),
    count: 3,
    dead_time: Duration::ZERO,
    watchdog: Duration::from_secs(30),
};

/// The Service-Type that asks for a new authorization.
pub const AUTHORIZE_ONLY: u32 = 17;
/// §3: what names the access point and the station. These are sent in every order.
const STATION_IDS: [Attribute; 5] = [
    Attribute::NAS_IP_ADDRESS,
    Attribute::NAS_IPV6_ADDRESS,
    Attribute::NAS_IDENTIFIER,
    Attribute::CALLING_STATION_ID,
    Attribute::ACCT_SESSION_ID,
];
/// §3: what names the station's port.
const PORT_IDS: [Attribute; 3] = [Attribute::NAS_PORT, Attribute::NAS_PORT_ID, Attribute::CALLED_STATION_ID];

/// What a server or an operator wants done to a session, with the attributes that go with it.
#[derive(Clone, Debug)]
pub enum Order {
    Disconnect(AttributeList),
    Reauthenticate(AttributeList),
    /// The access point is to apply the attributes, and the user is not authenticated again.
    Change(AttributeList),
}

/// Why an access point did not carry out an order, and the Error-Cause if the access point gave one.
pub type DynAuthError = (Refusal, Option<ErrorCause>);

/// The session that an order is about.
#[derive(Clone, Copy)]
pub struct Addressee<'a> {
    pub user: &'a str,
    pub station: &'a Station,
    /// The State with which the access point is to authenticate again.
    pub state: &'a [u8],
}

/// What is left to try if an access point refuses an order.
#[derive(Debug, Default)]
pub struct Fallback {
    /// The same request with fewer attributes, the shortest first.
    reduced: Vec<Builder>,
    /// The first request has reported identifiers, which may be out of date or of the station's earlier session.
    has_reported_ids: bool,
    /// The request under the name that the access point asked with. strongSwan ignores the User-Name of an accept.
    renamed: Option<Builder>,
}

impl Order {
    /// The request with all that identifies the session. An identifier among the order's own attributes replaces ours.
    /// `clock` is in seconds since 1970.
    pub fn request(&self, Addressee { user, station, state }: Addressee<'_>, clock: u32) -> (Builder, Fallback) {
        let none = AttributeList::default();
        let (request, optional) = match self {
            Self::Disconnect(attributes) => (Builder::new(Code::DISCONNECT_REQUEST), attributes),
            Self::Change(attributes) => {
                // §3.3: the access point sends the State back in the Access-Request that the change leads to.
                let asks_again = attributes.iter().number(Attribute::TERMINATION_ACTION) == Some(AUTHENTICATE_AGAIN)
                    || attributes.iter().number(Attribute::SERVICE_TYPE) == Some(AUTHORIZE_ONLY);
                let request = Builder::new(Code::COA_REQUEST).attributes(attributes.iter());
                (request.each(Attribute::STATE, asks_again.then_some(state)), &none)
            }
            // §4: CoA cannot request re-authentication directly. A Session-Timeout of 1 s with Termination-Action
            // RADIUS-Request has the same effect.
            Self::Reauthenticate(attributes) => {
                let is_lifetime = |kind| matches!(kind, Attribute::SESSION_TIMEOUT | Attribute::TERMINATION_ACTION);
                let request = Builder::new(Code::COA_REQUEST)
                    .numbers(Attribute::SESSION_TIMEOUT, [1])
                    .numbers(Attribute::TERMINATION_ACTION, [AUTHENTICATE_AGAIN])
                    .each(Attribute::STATE, [state]);
                (request.attributes(attributes.without(is_lifetime).iter()), &none)
            }
        };
        let add = |request: Builder, attributes: &AttributeList| {
            let missing = attributes.without(|kind| request.has(kind));
            request.attributes(missing.iter())
        };
        let naming = |user: &str| {
            let mut ids = AttributeList::default();
            ids.push_each(Attribute::USER_NAME, [user]);
            ids.append(&station.description.iter().select(&STATION_IDS));
            ids.push_number(Attribute::EVENT_TIMESTAMP, Some(clock));
            add(request.clone(), &ids)
        };
        let least = naming(user);
        let routed = least.clone().attributes(station.description.iter().filter(is_for_proxies));
        let reported = station.reported_ids.without(|kind| least.has(kind));
        let has_reported_ids = reported.iter().any(|(kind, _)| kind != Attribute::ACCT_MULTI_SESSION_ID);
        let identifiers = [&station.description.iter().select(&PORT_IDS), &reported, optional];
        let whole = identifiers.into_iter().fold(routed.clone(), add);
        let is_named = least.has(Attribute::CALLING_STATION_ID) || least.has(Attribute::ACCT_SESSION_ID);
        let requested = str::from_utf8(&station.requested_name).ok().filter(|name| is_other_name_of(user, name));
        let renamed = requested.map(|name| {
            let request = naming(name).attributes(station.description.iter().filter(is_for_proxies));
            identifiers.into_iter().filter(|_| !is_named).fold(request, add)
        });
        let mut reduced = vec![least, routed];
        reduced.dedup_by_key(|request| request.length());
        reduced.retain(|request| is_named && request.length() < whole.length());
        (whole, Fallback { reduced, has_reported_ids, renamed })
    }
}

impl Fallback {
    /// The request to send next, if the answer may be about an attribute that the order can do without. §2.3: an access
    /// point must refuse any attribute that it does not support, and hostapd supports none of [`PORT_IDS`].
    pub fn next_try(&mut self, answer: &Answer) -> Option<Builder> {
        let reduced = match outcome(answer).err()?.1 {
            None | Some(ErrorCause::UNSUPPORTED_ATTRIBUTE) => self.reduced.pop(),
            Some(ErrorCause::SESSION_NOT_FOUND) if std::mem::take(&mut self.has_reported_ids) => self.reduced.pop(),
            Some(ErrorCause::SESSION_NOT_FOUND) => None,
            Some(_) => return None,
        };
        reduced.or_else(|| self.renamed.take())
    }
}

/// Whether a name is another spelling of the user's, or an identity of the user's SIM card. An order under a shared
/// name, such as "anonymous", could end other users' sessions.
fn is_other_name_of(user: &str, name: &str) -> bool {
    let is_of_card = user.parse::<Imsi>().is_ok()
        && sim::subscriber_of(name).map_or(sim::method_of(name).is_some(), |imsi| imsi.to_string() == user);
    name != user && (is_of_card || name.eq_ignore_ascii_case(user) || user.split('@').next() == Some(name))
}

/// Whether the access point has carried out the order.
pub fn outcome(answer: &Answer) -> Result<(), DynAuthError> {
    match (answer.code, answer.attributes.iter().number(Attribute::ERROR_CAUSE).map(ErrorCause)) {
        (Code::DISCONNECT_ACK | Code::COA_ACK, _) | (Code::COA_NAK, Some(ErrorCause::REQUEST_INITIATED)) => Ok(()),
        (code, cause) => {
            let words = cause.map(|cause| format!(": {cause}")).unwrap_or_default();
            let text = format!("the access point at {} answered {code}{words}", answer.server.address.ip());
            Err((Reason::ServerError.because(text), cause))
        }
    }
}

/// Whether an attribute of an order only says which session the order is about, or when it was sent.
pub fn is_identifier(attribute: &(Attribute, &[u8])) -> bool {
    [&STATION_IDS[..], &PORT_IDS, &super::station::REPORTED_IDS, &[Attribute::USER_NAME, Attribute::EVENT_TIMESTAMP]]
        .iter()
        .any(|kinds| kinds.contains(&attribute.0))
        || is_for_proxies(attribute)
}

/// Whether an attribute is one by which proxies find the visited network and its access point (RFC 8559 §3.2).
pub fn is_for_proxies(attribute: &(Attribute, &[u8])) -> bool {
    attribute.0 == Attribute::OPERATOR_NAME || is_operator_nas_identifier(attribute)
}

#[cfg(test)]
mod tests {
    use super::is_other_name_of;

    #[test]
    fn a_shared_name_or_another_cards_does_not_stand_for_the_user() {
        let (card, bob) = ("001010000000001", "bob@example.net");
        for (user, name) in [(card, "0001010000000001@nai.example"), (bob, "bob"), (bob, "bob@EXAMPLE.net")] {
            assert!(is_other_name_of(user, name), "{name}");
        }
        let others = [(card, "0001010000000002@nai.example"), (card, "anonymous@nai.example"), (bob, "@example.net")];
        for (user, name) in others.into_iter().chain([(bob, bob), (bob, "")]) {
            assert!(!is_other_name_of(user, name), "{name}");
        }
    }
}
