//! One subscriber's access through one NAS or gateway: what was asked for, and what the profile allows.

use panalab_common::diameter::app::Origin;
use panalab_common::diameter::app::session::{State, Terms};
use panalab_common::diameter::app::swx::Profile;
use panalab_common::diameter::{
    Application, Avp, Builder, Command, Experimental, Flags, Header, Message, ResultCode, Status, avp,
};
use panalab_common::eap::method::sim::Offering;
use panalab_common::nai;
use panalab_common::refusal::{Reason, Refusal};
use panalab_common::usim::Imsi;

use super::roll::Hold;
use crate::config::SimSetup;

// The values of RAT-Type.
const WLAN: u32 = 0;
const VIRTUAL: u32 = 1;
/// What is kept of a name in the request.
const MAX_NAME: usize = panalab_common::nai::MAX_LENGTH;

pub struct Visit {
    pub application: Application,
    apn: Option<Box<str>>,
    /// Set while roaming.
    visited: Option<Box<str>>,
    network: Option<Box<str>>,
    realm: Box<str>,
    radio: u32,
    /// Whether we take the subscriber over from another server without being told twice.
    pub(super) takes_over: bool,
    pub(super) hold: Option<Hold>,
    pub(super) profile: Option<Profile>,
    /// The server that the gateway must turn to.
    pub elsewhere: Option<Box<str>>,
}

/// Whether the application is that of a 3GPP gateway: STa or SWm.
pub fn is_gateway(application: Application) -> bool {
    matches!(application, Application::STA | Application::SWM)
}

impl Visit {
    pub fn new(request: &Message, setup: &SimSetup) -> Self {
        let name = |avp: Option<Avp<'_>>| {
            let text = String::from_utf8_lossy(avp.filter(|avp| !avp.data.is_empty())?.data);
            Some(Box::<str>::from(&text[..text.floor_char_boundary(MAX_NAME)]))
        };
        let [apn, visited, network, origin, realm, radio, failure] = request.pick([
            avp::SERVICE_SELECTION,
            avp::VISITED_NETWORK_IDENTIFIER,
            avp::ANID,
            avp::ORIGIN_REALM,
            avp::DESTINATION_REALM,
            avp::RAT_TYPE,
            avp::AAA_FAILURE_INDICATION,
        ]);
        let is_home = |realm: &str| setup.home_realms.iter().any(|home| nai::fit(home, realm).is_some());
        let application = request.header.application;
        Self {
            application,
            apn: name(apn),
            visited: name(visited).or_else(|| name(origin).filter(|realm| !is_home(realm))),
            network: name(network),
            realm: name(realm).unwrap_or_default(),
            radio: radio.and_then(|radio| radio.number()).unwrap_or(if application == Application::SWM {
                VIRTUAL
            } else {
                WLAN
            }),
            takes_over: failure.is_some(),
            hold: None,
            profile: None,
            elsewhere: None,
        }
    }

    /// As a request that [`Self::new`] reads back, with the profile.
    pub fn save(&self, origin: &Origin) -> Vec<u8> {
        let header = Header {
            flags: Flags::REQUEST,
            command: Command::DIAMETER_EAP,
            application: self.application,
            hop_by_hop: 0,
            end_to_end: 0,
        };
        let saved = self.describe(Builder::new(&origin.dictionary, header)).bytes(avp::DESTINATION_REALM, &*self.realm);
        let saved = saved.each(avp::SERVICE_SELECTION, self.apn.as_deref()).each(avp::ANID, self.network.as_deref());
        saved.each(avp::NON_3GPP_USER_DATA, self.profile.as_ref().map(|profile| &profile.0)).finish().bytes().to_vec()
    }

    pub fn is_roaming(&self) -> bool {
        self.visited.is_some()
    }

    /// Whether it is on STa or SWm.
    pub fn is_at_gateway(&self) -> bool {
        is_gateway(self.application)
    }

    pub fn imsi(&self) -> Option<Imsi> {
        self.hold.as_ref().map(|hold| hold.imsi)
    }

    pub fn choose_apn(&mut self, request: &Message) {
        if let Some(apn) = request.text(avp::SERVICE_SELECTION) {
            self.apn = Some(apn[..apn.floor_char_boundary(MAX_NAME)].into());
        }
    }

    /// On what terms the profile allows the visit.
    pub fn terms(&self, usual: Terms) -> Result<Terms, Refusal> {
        let profile = self
            .profile
            .as_ref()
            .ok_or_else(|| Reason::NoSubscription.because("the HSS has cancelled the registration"))?;
        if profile.is_barred() {
            return Err(Reason::Barred.because("the profile bars access that is not 3GPP's"));
        } else if (self.apn.is_some() || self.application == Application::SWM)
            && profile.apn(self.apn.as_deref()).is_none()
        {
            return Err(Reason::UnknownApn
                .because(format!("the profile has no APN {}", self.apn.as_deref().unwrap_or("at all"))));
        }
        // Without a session, the HSS could not end the access.
        Ok(Terms { timeout: profile.timeout().or(usual.timeout), state: State::Maintained, ..usual })
    }

    /// What a gateway learns of the subscriber (TS 29.273 §5.1.2.1, §7.1.2.1).
    pub fn add_to(&self, answer: Builder) -> Builder {
        let Some((imsi, profile)) = self.imsi().zip(self.profile.as_ref()).filter(|_| self.is_at_gateway()) else {
            return answer;
        };
        let answer =
            answer.bytes(avp::MOBILE_NODE_IDENTIFIER, format!("{imsi}@{}", self.realm)).avps(profile.subscription_id());
        match self.application {
            Application::SWM => answer.avps(profile.apn(self.apn.as_deref())),
            _ => answer.numbers(avp::CONTEXT_IDENTIFIER, profile.default_context()).avps(profile.apns()),
        }
    }

    /// The result for a refusal that only a subscriber can meet.
    pub fn status(&self, reason: Reason) -> Option<Status> {
        use Reason::{
            AuthorizationRejected, Disconnected, InvalidMessage, LoopDetected, NoAnswer, NoCommonApplication, NoRoute,
            NoSubscription, NotRegistered, Overloaded, PeerUnreachable, RegisteredElsewhere, RoamingBarred,
            ServerError, StoreFailed, UnknownApn, UnknownUser,
        };
        Some(match reason {
            _ if self.hold.is_none() => return None,
            _ if self.elsewhere.is_some() => ResultCode::REDIRECT_INDICATION.into(),
            UnknownUser | NoSubscription | RoamingBarred | UnknownApn if self.is_at_gateway() => {
                Experimental::of(reason)?.into()
            }
            NoSubscription | RoamingBarred | UnknownApn => ResultCode::AUTHORIZATION_REJECTED.into(),
            // The card is not to blame.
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
            | StoreFailed => ResultCode::UNABLE_TO_COMPLY.into(),
            _ => return None,
        })
    }

    pub(super) fn adapt(&self, mut offering: Offering) -> Offering {
        // Only a MAR lets the HSS judge the visited network.
        offering.max_fast = if self.visited.is_some() { 0 } else { offering.max_fast };
        // TS 33.402 §8.2.2: a tunnel is authenticated with EAP-AKA.
        offering.prefers_prime &= self.application != Application::SWM;
        offering.network = self.network.clone().unwrap_or(offering.network);
        offering
    }

    /// What a MAR says about the access.
    pub(super) fn describe(&self, request: Builder) -> Builder {
        request
            .number(avp::RAT_TYPE, self.radio)
            .each(avp::VISITED_NETWORK_IDENTIFIER, self.visited.as_deref())
            .numbers(avp::AAA_FAILURE_INDICATION, self.takes_over.then_some(1))
    }
}
