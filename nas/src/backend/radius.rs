//! RADIUS (RFC 3579) toward the servers: what a session sends, and what its answers mean.

use std::time::{Duration, Instant};

use panalab_common::access::{Service, SessionLifetimes, SessionState};
use panalab_common::net::radius::Radius;
use panalab_common::ops::Observer;
use panalab_common::radius::requester::{Answer, Server};
use panalab_common::radius::{AUTHENTICATE_AGAIN, Attribute, Builder, Code, ErrorCause};
use panalab_common::refusal::Reason;
use serde_json::{Value, json};

use super::{EapResponse, Granted, Outcome};
use crate::config::RadiusBackend;
use crate::vocabulary::{Key, Transmission};

const VIRTUAL_PORT: u32 = 5;

pub struct Backend {
    pub client: Radius<Key>,
    pub setup: RadiusBackend,
}

pub struct Upstream {
    pub realm: Box<str>,
    /// The server that answered last. The rest of a conversation must go to the same server.
    pub server: Option<Server>,
    /// Echoed in the next request.
    state: Option<Box<[u8]>>,
}

impl Backend {
    pub fn new(setup: RadiusBackend, observer: &Observer) -> Self {
        Self { client: Radius::new(setup.requester, observer), setup }
    }

    /// Takes new settings. Returns false if an address or an interface has changed, which needs a restart.
    pub fn reconfigure(&mut self, setup: &RadiusBackend) -> bool {
        self.client.requester.settings = setup.requester;
        let listen = std::mem::replace(&mut self.setup, setup.clone()).coa_listen;
        std::mem::replace(&mut self.setup.coa_listen, listen) == self.setup.coa_listen
    }

    pub fn forward(
        &mut self,
        now: Instant,
        session: &str,
        upstream: &Upstream,
        &EapResponse { key, user, station, packet, .. }: &EapResponse<'_>,
    ) {
        // A request from an access point keeps that access point's NAS-Identifier or address.
        let is_named = [Attribute::NAS_IDENTIFIER, Attribute::NAS_IP_ADDRESS, Attribute::NAS_IPV6_ADDRESS]
            .iter()
            .any(|kind| station.get(*kind).is_some());
        let request = Builder::new(Code::ACCESS_REQUEST)
            .each(Attribute::USER_NAME, [user])
            .each(Attribute::NAS_IDENTIFIER, (!is_named).then_some(&self.setup.nas_identifier))
            .bytes(Attribute::ACCT_SESSION_ID, session)
            .numbers(Attribute::NAS_PORT_TYPE, station.get(Attribute::NAS_PORT_TYPE).is_none().then_some(VIRTUAL_PORT))
            .attributes(station.filter(|(kind, _)| *kind != Attribute::ACCT_SESSION_ID))
            .each(Attribute::STATE, &upstream.state)
            .eap(packet);
        let mut servers = self.setup.route(&upstream.realm).map(|(_, servers)| servers).unwrap_or_default();
        if let Some(known) = upstream.server.as_ref().filter(|_| upstream.state.is_some()) {
            servers.retain(|server| server.address == known.address);
        }
        self.client.requester.send(now, key, request, servers);
    }

    /// The rows of `peers`.
    pub fn peers(&self, now: Instant) -> impl Iterator<Item = Value> {
        self.setup.servers.iter().map(move |(Server { address, .. }, realms)| {
            json!({
                "host": address,
                "state": if self.client.requester.is_dead(now, *address) { "dead" } else { "usable" },
                "address": address,
                "tls": false,
                "realm": realms.join(", "),
                "product": "RADIUS",
                "applications": [],
                "last_failure": null,
            })
        })
    }
}

impl Upstream {
    pub fn to(realm: &str) -> Self {
        Self { realm: realm.into(), server: None, state: None }
    }

    /// RFC 3579 §2.6.3: the code alone decides, whatever the EAP packet says.
    pub fn follow<'a>(&mut self, answer: &'a Answer) -> Outcome<'a> {
        let (attributes, address) = (answer.attributes(), answer.server.address);
        let is_renewable = attributes.number(Attribute::TERMINATION_ACTION) == Some(AUTHENTICATE_AGAIN);
        let state = attributes.get(Attribute::STATE).filter(|_| answer.code == Code::ACCESS_CHALLENGE || is_renewable);
        (self.server, self.state) = (Some(answer.server.clone()), state.map(Box::from));
        let packet = attributes.eap();
        match (answer.code, answer.msk()) {
            (Code::ACCESS_CHALLENGE, _) => {
                let is_repeated = attributes.number(Attribute::ERROR_CAUSE) == Some(ErrorCause::INVALID_EAP_PACKET.0);
                Outcome::Continue(
                    packet.unwrap_or_default(),
                    if is_repeated { Transmission::Repeated } else { Transmission::First },
                )
            }
            (Code::ACCESS_ACCEPT, Err(refusal)) => Outcome::Unusable(refusal),
            (Code::ACCESS_ACCEPT, Ok(msk)) => {
                // RFC 3580 §3.17.
                let time =
                    attributes.number(Attribute::SESSION_TIMEOUT).map(|seconds| Duration::from_secs(seconds.into()));
                let (lifetime, timeout) =
                    if is_renewable { (time, None) } else { (None, time.filter(|time| !time.is_zero())) };
                let filters =
                    attributes.values(Attribute::FILTER_ID).map(|filter| String::from_utf8_lossy(filter).into());
                Outcome::Accept(Box::new(Granted {
                    packet,
                    user: attributes.text(Attribute::USER_NAME),
                    msk,
                    key_name: attributes.get(Attribute::EAP_KEY_NAME),
                    lifetimes: SessionLifetimes { lifetime, grace: None, timeout, state: SessionState::NotMaintained },
                    service: Service { vlan: attributes.vlan().map(Box::from), filters: filters.collect() },
                    accounting_policy: None,
                }))
            }
            (code, _) => {
                let words =
                    attributes.text(Attribute::REPLY_MESSAGE).map(|words| format!(" ({words})")).unwrap_or_default();
                Outcome::Reject(
                    packet,
                    Reason::AuthenticationRejected.because(format!("{address} answered {code}{words}")),
                )
            }
        }
    }
}
