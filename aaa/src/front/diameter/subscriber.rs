//! A SIM card's profile and its 3GPP context, between Diameter and the engine.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use panalab_common::access::{AccessKind, AttributeList};
use panalab_common::diameter::app::Origin;
use panalab_common::diameter::app::gateway::PdnGateway;
use panalab_common::diameter::app::profile::{self, ANY_APN, Profile, network_identifier};
use panalab_common::diameter::node::Request;
use panalab_common::diameter::{Application, Builder, Command, Flags, Header, Message, avp};

use super::translation::RequestAvps;
use crate::auth::{AccessContext, GatewayGrant, SubscriberProfile};
use crate::config::SimSetup;

/// Adds what a gateway is told about a subscriber (3GPP TS 29.273 §5.1.2.1, §7.1.2.1, §9.1.2.2).
pub fn add_subscriber(answer: Builder, request: &Request, grant: &GatewayGrant) -> Builder {
    let (GatewayGrant { imsi, realm, apn, profile, mobility_features }, header) = (grant, request.message.header);
    let identifier = (header.application != Application::S6B).then(|| format!("{imsi}@{realm}"));
    let answer =
        answer.each(avp::MOBILE_NODE_IDENTIFIER, identifier).large_number(avp::MIP6_FEATURE_VECTOR, *mobility_features);
    Profile(profile.clone()).add_for_gateway(answer, header, apn.as_deref())
}

/// Adds the AVPs that tell the HSS about the access network.
pub fn describe_access(request: Builder, card: &AccessContext) -> Builder {
    request
        .number(avp::RAT_TYPE, card.rat_type)
        .each(avp::VISITED_NETWORK_IDENTIFIER, card.visited_network.as_deref())
        .numbers(avp::AAA_FAILURE_INDICATION, card.takes_over.then_some(1))
}

/// The store keeps a session's 3GPP context as a DER that also holds the profile.
pub fn save_context(origin: &Origin, card: &AccessContext) -> Vec<u8> {
    let (flags, command, application) = (Flags::REQUEST, Command::DIAMETER_EAP, card.kind.application());
    let header = Header { flags, command, application, hop_by_hop: 0, end_to_end: 0 };
    let saved = describe_access(Builder::new(&origin.dictionary, header), card)
        .bytes(avp::DESTINATION_REALM, &*card.realm)
        .each(avp::SERVICE_SELECTION, card.apn.as_deref())
        .each(avp::ANID, card.network_name.as_deref())
        .large_number(avp::MIP6_FEATURE_VECTOR, card.mobility_features)
        .each(avp::NON_3GPP_USER_DATA, card.profile.as_ref().map(|profile| profile.encoded()));
    let saved = card
        .imei
        .iter()
        .fold(saved, |saved, imei| saved.group(avp::TERMINAL_INFORMATION, |group| group.bytes(avp::IMEI, &**imei)));
    let saved =
        card.local_address.into_iter().fold(saved, |saved, address| saved.address(avp::UE_LOCAL_IP_ADDRESS, address));
    card.pdn_gateway
        .iter()
        .fold(saved, |saved, gateway| PdnGateway::parse(gateway).add_to(saved))
        .finish()
        .bytes()
        .to_vec()
}

/// Reads what [`save_context`] has written. The context has no registration.
pub fn restore_context(saved: &[u8], setup: &SimSetup) -> Option<AccessContext> {
    let saved = Message::parse(saved.to_vec().into())?;
    let (kind, attributes) = (AccessKind::of(saved.header.application)?, RequestAvps::of(&saved).card_attributes());
    Some(AccessContext {
        profile: Profile::read(&saved).map(shared),
        pdn_gateway: PdnGateway::read(&saved).ok().flatten().map(|gateway| gateway.to_string().into()),
        ..AccessContext::new(kind, &attributes, setup)
    })
}

pub fn shared(profile: Profile) -> Arc<dyn SubscriberProfile> {
    Arc::new(profile)
}

impl SubscriberProfile for Profile {
    fn is_barred(&self) -> bool {
        Profile::is_barred(self)
    }

    fn session_timeout(&self) -> Option<Duration> {
        self.timeout()
    }

    fn allows_rat_type(&self, rat_type: u32) -> bool {
        !self.forbids_rat_type(rat_type)
    }

    fn apn_name(&self, apn: Option<&str>) -> Option<String> {
        let name = self.apn(apn)?.text_in(avp::SERVICE_SELECTION).unwrap_or_default();
        Some(apn.filter(|_| name == ANY_APN).map_or(name, network_identifier).to_ascii_lowercase())
    }

    fn filter_rules(&self, apn: Option<&str>) -> AttributeList {
        let mut attributes = AttributeList::default();
        attributes.push_filter_rules(self.apn(apn).into_iter().flat_map(profile::filter_rules));
        attributes
    }

    fn static_address(&self, apn: Option<&str>) -> Option<IpAddr> {
        profile::static_addresses(self.apn(apn)?).next()
    }

    fn encoded(&self) -> Arc<[u8]> {
        self.0.clone()
    }
}
