//! What two peers tell each other when a link opens (RFC 6733 §5.3).

use std::collections::BTreeSet;
use std::net::IpAddr;

use super::{Application, AvpId, Avps, Builder, Message, avp};

const PRODUCT: &str = "panalab";
const NO_INBAND_SECURITY: u32 = 0;
const INBAND_TLS: u32 = 1;

/// An application that we advertise.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Advertised {
    pub application: Application,
    /// With a vendor, it is sent as a Vendor-Specific-Application-Id.
    pub vendor: Option<u32>,
}

impl From<Application> for Advertised {
    fn from(application: Application) -> Self {
        // TS 29.273 has STa, SWm and S6b advertised without a vendor.
        let is_vendors = application.is_of_hss() || matches!(application, Application::GX | Application::RX);
        Self { application, vendor: is_vendors.then_some(super::Experimental::VENDOR) }
    }
}

impl Advertised {
    fn avp(self) -> AvpId {
        if self.application == Application::ACCOUNTING { avp::ACCT_APPLICATION_ID } else { avp::AUTH_APPLICATION_ID }
    }
}

/// When TLS starts on a link, if ever.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Security {
    #[default]
    None,
    /// Before the first message.
    Tls,
    /// After the capabilities exchange, as RFC 3588 had it.
    Inband,
}

/// Our side of the exchange.
pub(super) struct Ours<'a> {
    pub address: IpAddr,
    /// §5.3.1: over SCTP, every address that we may use is named.
    pub other_addresses: &'a [IpAddr],
    pub state_id: u32,
    pub applications: &'a [Advertised],
    pub security: Security,
}

impl Ours<'_> {
    /// Adds the AVPs that follow the origin.
    pub fn add_to(&self, message: Builder) -> Builder {
        let vendors: BTreeSet<_> = self.applications.iter().filter_map(|advertised| advertised.vendor).collect();
        let addresses = std::iter::once(&self.address).chain(self.other_addresses);
        let message = addresses
            .fold(message, |message, address| message.address(avp::HOST_IP_ADDRESS, *address))
            .number(avp::VENDOR_ID, 0)
            .bytes(avp::PRODUCT_NAME, PRODUCT)
            .number(avp::ORIGIN_STATE_ID, self.state_id)
            .numbers(avp::SUPPORTED_VENDOR_ID, vendors)
            .numbers(avp::INBAND_SECURITY_ID, (self.security == Security::Inband).then_some(INBAND_TLS));
        let message = self.applications.iter().fold(message, |message, advertised| match advertised.vendor {
            None => message.number(advertised.avp(), advertised.application.0),
            Some(vendor) => message.group(avp::VENDOR_SPECIFIC_APPLICATION_ID, |group| {
                group.number(avp::VENDOR_ID, vendor).number(advertised.avp(), advertised.application.0)
            }),
        });
        message.number(avp::FIRMWARE_REVISION, firmware_revision())
    }
}

/// What the other end said of itself.
#[derive(Clone, Debug, Default)]
pub(super) struct Theirs {
    pub host: String,
    pub realm: String,
    pub product: String,
    pub state_id: Option<u32>,
    pub applications: BTreeSet<Application>,
    inband: Vec<u32>,
}

impl Theirs {
    pub fn read(message: &Message) -> Self {
        fn applications(avps: Avps<'_>) -> impl Iterator<Item = Application> {
            let named = avps.filter(|avp| [avp::AUTH_APPLICATION_ID, avp::ACCT_APPLICATION_ID].contains(&avp.id));
            named.filter_map(|avp| avp.number()).map(Application)
        }
        let text = |id| message.text(id).unwrap_or_default().to_owned();
        let specific = message.all(avp::VENDOR_SPECIFIC_APPLICATION_ID).flat_map(|group| applications(group.members()));
        Self {
            host: text(avp::ORIGIN_HOST),
            realm: text(avp::ORIGIN_REALM),
            product: text(avp::PRODUCT_NAME),
            state_id: message.number(avp::ORIGIN_STATE_ID),
            applications: applications(message.avps()).chain(specific).collect(),
            inband: message.all(avp::INBAND_SECURITY_ID).filter_map(|avp| avp.number()).collect(),
        }
    }

    pub fn supports(&self, application: Application) -> bool {
        application == Application::COMMON
            || [application, Application::RELAY].iter().any(|id| self.applications.contains(id))
    }

    /// A relay shares every application.
    pub fn shares_any(&self, ours: &[Advertised]) -> bool {
        ours.iter().any(|ours| ours.application == Application::RELAY || self.supports(ours.application))
    }

    pub fn offers_inband_tls(&self) -> bool {
        self.inband.contains(&INBAND_TLS)
    }

    pub fn allows_no_inband_security(&self) -> bool {
        self.inband.is_empty() || self.inband.contains(&NO_INBAND_SECURITY)
    }
}

/// Version 1.2.3 is 10203.
fn firmware_revision() -> u32 {
    env!("CARGO_PKG_VERSION").split('.').take(3).fold(0, |revision, part| revision * 100 + part.parse().unwrap_or(0))
}
