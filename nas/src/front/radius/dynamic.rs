//! Disconnect and CoA requests to an access point (RFC 5176).

use std::net::SocketAddr;
use std::time::Duration;

use panalab_common::ops::unix_time;
use panalab_common::radius::requester::{Answer, Server, Settings};
use panalab_common::radius::{AUTHENTICATE_AGAIN, Attribute, Attributes, Builder, Code, ErrorCause};
use panalab_common::refusal::{Reason, Refusal};

use super::sessions::Sessions;
use crate::front::{End, Event};
use crate::vocabulary::Order;

/// All three tries fit in the three seconds for which `aaa` waits.
pub const RETRANSMISSION: Settings =
    Settings { retransmit: Duration::from_millis(360), count: 3, dead_time: Duration::ZERO };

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

/// §3: the identifiers that an access point may learn or change during a session, and reports in its accounting.
pub(super) fn reported_ids(request: Attributes<'_>) -> Box<[u8]> {
    const IDS: [Attribute; 6] = [
        Attribute::CHARGEABLE_USER_IDENTITY,
        Attribute::ACCT_SESSION_ID,
        Attribute::ACCT_MULTI_SESSION_ID,
        Attribute::FRAMED_IP_ADDRESS,
        Attribute::FRAMED_INTERFACE_ID,
        Attribute::FRAMED_IPV6_PREFIX,
    ];
    // RFC 4372 §2.1: a single NUL byte only asks for a Chargeable-User-Identity.
    let asks_for_identity = request.get(Attribute::CHARGEABLE_USER_IDENTITY) == Some(&[0]);
    request.select(&IDS[usize::from(asks_for_identity)..])
}

/// An order that is on its way to an access point.
pub struct SentOrder {
    number: u32,
    ticket: u64,
    /// The same request with fewer identifiers, if it can do with fewer.
    reduced: Option<Builder>,
    /// It has reported identifiers, which may be out of date or of the station's earlier session.
    has_reported_ids: bool,
}

impl SentOrder {
    /// The first request carries all that identifies the session. `None` for a session without access, or of an access
    /// point that is no longer listed.
    pub fn new(sessions: &Sessions, number: u32, order: &Order, ticket: u64) -> Option<(Self, Builder, Server)> {
        let session = sessions.get(number)?;
        let (client, user, station) =
            (sessions.setup.client(session.access_point)?, session.user.as_deref()?, Attributes(&session.station));
        let request = match order {
            Order::Disconnect => Builder::new(Code::DISCONNECT_REQUEST),
            // §4: CoA cannot request re-authentication directly. A Session-Timeout of 1 s with Termination-Action
            // RADIUS-Request has the same effect.
            Order::Reauthenticate(service) => Builder::new(Code::COA_REQUEST)
                .numbers(Attribute::SESSION_TIMEOUT, [1])
                .numbers(Attribute::TERMINATION_ACTION, [AUTHENTICATE_AGAIN])
                .bytes(Attribute::STATE, session.state(number))
                .each(Attribute::FILTER_ID, service.filters.iter().map(|filter| filter.as_bytes()))
                .vlan(service.vlan.as_deref()),
        };
        let request = request
            .each(Attribute::USER_NAME, [user])
            .attributes(Attributes(&station.select(&STATION_IDS)))
            .numbers(Attribute::EVENT_TIMESTAMP, [unix_time().as_secs() as u32]);
        let reported = Attributes(&session.reported_ids).filter(|(kind, _)| station.get(*kind).is_none());
        let has_reported_ids = reported.clone().any(|(kind, _)| kind != Attribute::ACCT_MULTI_SESSION_ID);
        let whole = request.clone().attributes(Attributes(&station.select(&PORT_IDS))).attributes(reported);
        let is_named = station.get(Attribute::CALLING_STATION_ID).or(station.get(Attribute::ACCT_SESSION_ID)).is_some();
        let reduced = Some(request).filter(|request| is_named && request.length() < whole.length());
        let address = SocketAddr::new(session.access_point, client.coa_port);
        let server = Server { address, secret: client.secret.clone(), tolerance: client.tolerance };
        Some((Self { number, ticket, reduced, has_reported_ids }, whole, server))
    }

    /// The request to send next, if the answer may be about an identifier that it can do without. §2.3: an access point
    /// must refuse any attribute that it does not support, and hostapd supports none of [`PORT_IDS`].
    pub fn second_try(&mut self, answer: &Result<Answer, Refusal>) -> Option<(Builder, Server)> {
        let answer =
            answer.as_ref().ok().filter(|answer| matches!(answer.code, Code::DISCONNECT_NAK | Code::COA_NAK))?;
        match answer.attributes().number(Attribute::ERROR_CAUSE).map(ErrorCause) {
            None | Some(ErrorCause::UNSUPPORTED_ATTRIBUTE) => {}
            Some(ErrorCause::SESSION_NOT_FOUND) if self.has_reported_ids => {}
            Some(_) => return None,
        }
        Some((self.reduced.take()?, answer.server.clone()))
    }

    pub fn conclude(self, answer: Result<Answer, Refusal>, sessions: &mut Sessions) {
        let (mut end, outcome) = (None, answer.map_err(|refusal| (refusal, None)));
        let outcome = outcome.and_then(|answer| {
            let cause = answer.attributes().number(Attribute::ERROR_CAUSE).map(ErrorCause);
            match (answer.code, cause) {
                (Code::DISCONNECT_ACK, _) => end = Some(End::Terminated),
                (Code::COA_ACK, _) | (Code::COA_NAK, Some(ErrorCause::REQUEST_INITIATED)) => {}
                (code, _) => {
                    end = (cause == Some(ErrorCause::SESSION_NOT_FOUND)).then_some(End::Forgotten);
                    let words = cause.map(|cause| format!(": {cause}")).unwrap_or_default();
                    let text = format!("the access point at {} answered {code}{words}", answer.server.address.ip());
                    return Err((Reason::ServerError.because(text), cause));
                }
            }
            Ok(())
        });
        sessions.events.push_back((self.number, Event::OrderFinished(self.ticket, outcome)));
        end.into_iter().for_each(|end| sessions.end(self.number, end, None));
    }
}
