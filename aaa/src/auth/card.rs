//! A SIM card's access through one NAS or gateway: what was asked for, and what the subscription allows.

use std::net::IpAddr;
use std::sync::{Arc, mpsc};
use std::time::Duration;

use panalab_common::access::{AccessKind, AttributeList, SessionLifetimes, SessionState};
use panalab_common::eap::method::sim::Offering;
use panalab_common::nai;
use panalab_common::refusal::{Reason, Refusal};
use panalab_common::usim::Imsi;

use super::Rejection;
use super::card_identity::CardIdentity;
use crate::config::SimSetup;

// The values of RAT-Type.
const WLAN: u32 = 0;
const VIRTUAL: u32 = 1;

/// The 3GPP attributes of a request.
#[derive(Clone, Copy, Default)]
pub struct CardAttributes<'a> {
    pub apn: Option<&'a [u8]>,
    pub visited_network: Option<&'a [u8]>,
    /// The access network identity, to which EAP-AKA' binds its keys.
    pub network_name: Option<&'a [u8]>,
    pub nas_realm: Option<&'a [u8]>,
    pub realm: Option<&'a [u8]>,
    pub rat_type: Option<u32>,
    /// The gateway says that the subscriber's previous server has failed.
    pub has_failure_indication: bool,
    pub imei: Option<&'a [u8]>,
    /// The client's address in the Wi-Fi network, outside its tunnel.
    pub local_address: Option<IpAddr>,
    /// The kinds of network-based mobility that the gateway offers, as bits of MIP6-Feature-Vector.
    pub mobility_features: Option<u64>,
}

/// What the engine reads of the profile that an HSS has sent. An `apn` of `None` is the default APN.
pub trait SubscriberProfile: Send + Sync {
    fn is_barred(&self) -> bool;

    fn session_timeout(&self) -> Option<Duration>;

    fn allows_rat_type(&self, rat_type: u32) -> bool;

    /// The name of an APN as the profile has it. That of the wildcard APN is the name that was asked for.
    fn apn_name(&self, apn: Option<&str>) -> Option<String>;

    /// The filter rules of an APN, as the attributes of an accept.
    fn filter_rules(&self, apn: Option<&str>) -> AttributeList;

    fn static_address(&self, apn: Option<&str>) -> Option<IpAddr>;

    /// The profile as the HSS sent it. A gateway gets parts that the engine does not read.
    fn encoded(&self) -> Arc<[u8]>;
}

/// The 3GPP state of one conversation or session.
pub struct AccessContext {
    pub kind: AccessKind,
    pub apn: Option<Box<str>>,
    /// Set while the subscriber is roaming.
    pub visited_network: Option<Box<str>>,
    pub network_name: Option<Box<str>>,
    /// The realm that the login was routed to.
    pub realm: Box<str>,
    pub rat_type: u32,
    /// Whether the HSS is told to move the subscriber here from another server.
    pub takes_over: bool,
    pub registration: Option<RegistrationGuard>,
    pub profile: Option<Arc<dyn SubscriberProfile>>,
    /// The server that has the subscriber, to which a gateway is redirected.
    pub other_server: Option<Box<str>>,
    pub imei: Option<Box<str>>,
    pub local_address: Option<IpAddr>,
    pub mobility_features: Option<u64>,
    /// Set in a session on S6b whose gateway is registered at the HSS.
    pub pdn_gateway: Option<Box<str>>,
    /// Set in a conversation that has learnt more from the EAP identity than the identity itself says.
    pub identity: Option<Box<CardIdentity>>,
}

/// Keeps a subscriber registered at the HSS. Sessions end in many ways and on any thread, and each way drops this.
pub struct RegistrationGuard {
    pub imsi: Imsi,
    /// Tells this guard from the subscriber's other guards.
    pub number: u64,
    /// Gets the IMSI and the number when the guard is dropped.
    pub on_drop: mpsc::Sender<(Imsi, u64)>,
}

/// What a gateway is told about a subscriber (TS 29.273 §5.1.2.1, §7.1.2.1).
pub struct GatewayGrant {
    pub imsi: Imsi,
    pub realm: Box<str>,
    pub apn: Option<Box<str>>,
    pub profile: Arc<[u8]>,
    pub mobility_features: Option<u64>,
}

impl AccessContext {
    pub fn new(kind: AccessKind, attributes: &CardAttributes<'_>, setup: &SimSetup) -> Self {
        let is_home = |realm: &str| setup.home_realms.iter().any(|home| nai::fit(home, realm).is_some());
        let foreign_realm = || name(attributes.nas_realm).filter(|realm| !is_home(realm));
        Self {
            kind,
            apn: name(attributes.apn),
            // On S6b, the request names the network of the PDN gateway, even if that is the home network.
            visited_network: name(attributes.visited_network)
                .or_else(foreign_realm)
                .filter(|_| kind != AccessKind::PdnConnection),
            network_name: name(attributes.network_name),
            realm: name(attributes.realm).unwrap_or_default(),
            rat_type: attributes.rat_type.unwrap_or(if kind == AccessKind::UntrustedWlan { VIRTUAL } else { WLAN }),
            takes_over: attributes.has_failure_indication,
            registration: None,
            profile: None,
            other_server: None,
            imei: name(attributes.imei),
            local_address: attributes.local_address,
            mobility_features: attributes.mobility_features,
            pdn_gateway: None,
            identity: None,
        }
    }

    /// Takes what a later request says about the client. A gateway learns the IMEI only during the login.
    pub(super) fn update(&mut self, attributes: &CardAttributes<'_>) {
        self.imei = name(attributes.imei).or(self.imei.take());
        self.local_address = attributes.local_address.or(self.local_address);
        self.mobility_features = attributes.mobility_features.or(self.mobility_features);
    }

    /// The name of the APN that the access is for. Other than on SWm and S6b, that is only an APN that was asked for.
    pub fn apn_name(&self) -> Option<String> {
        self.profile.as_ref().filter(|_| self.needs_apn())?.apn_name(self.apn.as_deref())
    }

    fn needs_apn(&self) -> bool {
        self.apn.is_some() || self.kind == AccessKind::UntrustedWlan
    }

    pub fn is_roaming(&self) -> bool {
        self.visited_network.is_some()
    }

    pub fn imsi(&self) -> Option<Imsi> {
        self.registration.as_ref().map(|guard| guard.imsi)
    }

    /// The lifetimes that the profile allows, or why it allows no access.
    pub fn lifetimes(&self, defaults: SessionLifetimes) -> Result<SessionLifetimes, Refusal> {
        let cancelled = || Reason::NoSubscription.because("the HSS has cancelled the registration");
        let (profile, apn) = (self.profile.as_ref().ok_or_else(cancelled)?, self.apn.as_deref());
        if profile.is_barred() {
            return Err(Reason::Barred.because("the profile bars access that is not 3GPP's"));
        } else if self.kind != AccessKind::PdnConnection && !profile.allows_rat_type(self.rat_type) {
            return Err(Reason::RatNotAllowed.because(format!("the profile forbids the RAT-Type {}", self.rat_type)));
        } else if self.needs_apn() && profile.apn_name(apn).is_none() {
            return Err(Reason::UnknownApn.because(format!("the profile has no APN {}", apn.unwrap_or("at all"))));
        }
        // Without a session, the HSS could not end the access.
        let timeout = profile.session_timeout().or(defaults.timeout);
        Ok(SessionLifetimes { timeout, state: SessionState::Maintained, ..defaults })
    }

    pub(super) fn choose_apn(&mut self, apn: Option<&[u8]>) {
        self.apn = name(apn).or(self.apn.take());
    }

    pub fn gateway_grant(&self) -> Option<GatewayGrant> {
        let (imsi, profile) = self.imsi().zip(self.profile.as_ref()).filter(|_| self.kind.is_gateway())?;
        Some(GatewayGrant {
            imsi,
            realm: self.realm.clone(),
            apn: self.apn.clone(),
            profile: profile.encoded(),
            mobility_features: self.mobility_features,
        })
    }

    /// The rejection to report for a SIM-specific reason. `None` if the HSS has not been asked, or for any other
    /// reason.
    pub(super) fn rejection(&self, reason: Reason) -> Option<Rejection> {
        use Reason::{
            AuthorizationRejected, Disconnected, InvalidMessage, LoopDetected, NoAnswer, NoCommonApplication, NoRoute,
            NoSubscription, NotRegistered, Overloaded, PeerUnreachable, RatNotAllowed, RegisteredElsewhere,
            RoamingBarred, ServerError, StoreFailed, UnknownApn, UnknownUser,
        };
        Some(match reason {
            _ if self.registration.is_none() => return None,
            _ if let Some(server) = &self.other_server => Rejection::Redirect(server.clone()),
            UnknownUser | NoSubscription | RoamingBarred | UnknownApn | RatNotAllowed if self.kind.is_gateway() => {
                Rejection::Subscription(reason)
            }
            NoSubscription | RoamingBarred | UnknownApn | RatNotAllowed => Rejection::Authorization,
            AuthorizationRejected
            | Disconnected
            | InvalidMessage
            | LoopDetected
            | NoAnswer
            | NoCommonApplication
            | NoRoute
            | NotRegistered
            | Overloaded
            | PeerUnreachable
            | RegisteredElsewhere
            | ServerError
            | StoreFailed => Rejection::Unavailable,
            _ => return None,
        })
    }

    pub(super) fn adapt(&self, mut offering: Offering) -> Offering {
        // The HSS can judge the visited network only when it is asked for vectors, so roaming needs a full authentication.
        offering.max_fast = if self.is_roaming() { 0 } else { offering.max_fast };
        // TS 33.402 §8.2.2: a tunnel is authenticated with EAP-AKA.
        offering.prefers_prime &= self.kind != AccessKind::UntrustedWlan;
        offering.network = self.network_name.clone().unwrap_or(offering.network);
        offering.private_identity = self.identity.as_ref().and_then(|known| known.private.clone());
        offering
    }
}

impl Drop for RegistrationGuard {
    fn drop(&mut self) {
        let _ = self.on_drop.send((self.imsi, self.number));
    }
}

/// An attribute as text of a bounded length. An empty attribute counts as absent.
fn name(attribute: Option<&[u8]>) -> Option<Box<str>> {
    let text = String::from_utf8_lossy(attribute.filter(|bytes| !bytes.is_empty())?);
    Some(text[..text.floor_char_boundary(nai::MAX_LENGTH)].into())
}
