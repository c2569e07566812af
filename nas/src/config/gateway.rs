//! `[gateway]`: the NAS as the Diameter side of a 3GPP gateway.

use panalab_common::access::AccessKind;
use panalab_common::config::diameter::{name, patterns};
use panalab_common::config::{At, Error, Source};
use panalab_common::diameter::app::gateway::{AccessGateway, is_apn};
use panalab_common::eap::method::sim::MAX_NETWORK;
use panalab_common::nai;
use panalab_common::usim::Imsi;
use schemars::JsonSchema;
use serde::Deserialize;

#[derive(Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct Gateway {
    /// The APN that clients get. Default: each card's default APN.
    apn: Option<At<String>>,
    /// Speak STa, as the gateway of a trusted Wi-Fi network. Default: false, which is SWm, as an ePDG speaks it.
    #[serde(default)]
    trusted: bool,
    /// On STa, the ANID to which EAP-AKA' binds its keys. Default: "WLAN".
    network_name: Option<At<String>>,
    /// The Visited-Network-Identifier, if we are in a visited network. Default: none.
    visited_network: Option<At<String>>,
    /// The realms whose logins go over SWm or STa, written as in a route. Default: ["3gppnetwork.org"].
    realms: Option<At<Vec<At<String>>>>,
}

#[derive(Clone, Debug)]
pub struct GatewaySetup {
    pub access: AccessGateway,
    realms: Vec<String>,
}

impl Gateway {
    pub(super) fn setup(&self, source: &Source) -> Result<GatewaySetup, Error> {
        if let Some(apn) = self.apn.as_ref().filter(|apn| !is_apn(apn)) {
            return Err(source.error(apn.span(), "this cannot name an APN").remedy("write a name such as \"ims\""));
        }
        let kind = if self.trusted { AccessKind::TrustedWlan } else { AccessKind::UntrustedWlan };
        let mut access = AccessGateway::new(kind, self.apn.as_deref().cloned());
        match &self.network_name {
            Some(text) if !self.trusted => {
                return Err(source.error(text.span(), "only STa carries an ANID").remedy("add: trusted = true"));
            }
            Some(text) if !(1..=MAX_NETWORK).contains(&text.len()) => {
                return Err(source.error(text.span(), format!("it must have from 1 to {MAX_NETWORK} bytes")));
            }
            text => text.iter().for_each(|text| access.network_name.clone_from(text)),
        }
        access.visited_network =
            self.visited_network.as_ref().map(|text| name(source, text, "").map(Into::into)).transpose()?;
        let mut realms = patterns(source, &self.realms)?;
        realms.extend(realms.is_empty().then(|| Imsi::DOMAIN.into()));
        Ok(GatewaySetup { access, realms })
    }
}

impl GatewaySetup {
    pub fn serves(&self, realm: &str) -> bool {
        self.realms.iter().any(|pattern| nai::fit(pattern, realm).is_some())
    }
}
