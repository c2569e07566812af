//! The profile that our HSS sends: Non-3GPP-User-Data (3GPP TS 29.273 §8.2.3.1) and its APNs (TS 29.272 §7.3.35).

use std::net::IpAddr;
use std::time::Duration;

use super::gateway::PdnGateway;
use super::profile::ANY_APN;
use crate::diameter::{Avp, Builder, avp};

const END_USER_E164: u32 = 0;
/// The PDN-GW-Allocation-Type of a gateway that has registered itself.
const DYNAMIC: u32 = 1;

#[derive(Clone, Debug)]
pub struct Subscription<'a> {
    pub msisdn: Option<&'a str>,
    pub is_barred: bool,
    pub timeout: Option<Duration>,
    /// For all APNs together.
    pub ambr: BitRates,
    pub charging_characteristics: Option<&'a str>,
    /// The first is the default.
    pub apns: Vec<SubscribedApn<'a>>,
}

#[derive(Clone, Debug)]
pub struct SubscribedApn<'a> {
    pub name: &'a str,
    pub settings: ApnSettings,
    pub static_addresses: Vec<IpAddr>,
    /// The gateways in use, each with its APN. Only the wildcard APN can have several.
    pub gateways: Vec<(&'a str, PdnGateway)>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ApnSettings {
    pub pdn_type: PdnType,
    pub qci: u8,
    /// The Priority-Level, from 1, which is the highest, to 15.
    pub priority: u8,
    pub may_preempt: bool,
    pub is_preemptable: bool,
    pub ambr: BitRates,
    pub filter_rules: Vec<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum PdnType {
    Ipv4 = 0,
    Ipv6 = 1,
    Ipv4AndIpv6 = 2,
    Ipv4OrIpv6 = 3,
}

/// In bits per second.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct BitRates {
    pub up: u64,
    pub down: u64,
}

impl Subscription<'_> {
    /// Adds Non-3GPP-User-Data.
    pub fn add_to(&self, message: Builder) -> Builder {
        message.group(avp::NON_3GPP_USER_DATA, |data| {
            let data = self.msisdn.iter().fold(data, |data, msisdn| {
                data.group(avp::SUBSCRIPTION_ID, |id| {
                    id.number(avp::SUBSCRIPTION_ID_TYPE, END_USER_E164).bytes(avp::SUBSCRIPTION_ID_DATA, msisdn)
                })
            });
            let data = data
                .number(avp::NON_3GPP_IP_ACCESS, self.is_barred.into())
                .number(avp::NON_3GPP_IP_ACCESS_APN, self.apns.is_empty().into())
                .seconds(avp::SESSION_TIMEOUT, self.timeout);
            let data = self
                .ambr
                .add_to(data)
                .each(avp::CHARGING_CHARACTERISTICS, self.charging_characteristics)
                .numbers(avp::CONTEXT_IDENTIFIER, self.apns.first().map(|_| 1));
            self.apns.iter().zip(1..).fold(data, |data, (apn, context)| {
                data.group(avp::APN_CONFIGURATION, |group| apn.fill(group.number(avp::CONTEXT_IDENTIFIER, context)))
            })
        })
    }
}

impl SubscribedApn<'_> {
    fn fill(&self, group: Builder) -> Builder {
        let settings = &self.settings;
        let add_address = |group: Builder, address: &IpAddr| group.address(avp::SERVED_PARTY_IP_ADDRESS, *address);
        let group = self
            .static_addresses
            .iter()
            .fold(group, add_address)
            .number(avp::PDN_TYPE, settings.pdn_type as u32)
            .bytes(avp::SERVICE_SELECTION, self.name)
            .group(avp::EPS_SUBSCRIBED_QOS_PROFILE, |qos| settings.add_qos(qos));
        let group = self.gateways.iter().fold(group, |group, (apn, gateway)| match self.name {
            ANY_APN => {
                group.group(avp::SPECIFIC_APN_INFO, |info| gateway.add_to(info.bytes(avp::SERVICE_SELECTION, apn)))
            }
            _ => gateway.add_to(group).number(avp::PDN_GW_ALLOCATION_TYPE, DYNAMIC),
        });
        // The grammar has no filter rules. Without the M bit, another AAA server ignores them.
        let rules = settings.filter_rules.iter();
        settings.ambr.add_to(group).avps(rules.map(|rule| Avp {
            id: avp::NAS_FILTER_RULE,
            flags: 0,
            data: rule.as_bytes(),
        }))
    }
}

impl ApnSettings {
    /// The settings of an APN that no profile describes. IMS signalling has QCI 5, and best effort has 9 (TS 23.203
    /// §6.1.7).
    pub fn usual(apn: &str) -> Self {
        Self {
            pdn_type: PdnType::Ipv4AndIpv6,
            qci: if apn == "ims" { 5 } else { 9 },
            priority: 8,
            may_preempt: false,
            is_preemptable: true,
            ambr: BitRates::USUAL,
            filter_rules: Vec::new(),
        }
    }

    /// In both AVPs about pre-emption, 0 means enabled (TS 29.212 §5.3.46, §5.3.47).
    fn add_qos(&self, qos: Builder) -> Builder {
        qos.number(avp::QOS_CLASS_IDENTIFIER, self.qci.into()).group(avp::ALLOCATION_RETENTION_PRIORITY, |arp| {
            arp.number(avp::PRIORITY_LEVEL, self.priority.into())
                .number(avp::PRE_EMPTION_CAPABILITY, (!self.may_preempt).into())
                .number(avp::PRE_EMPTION_VULNERABILITY, (!self.is_preemptable).into())
        })
    }
}

impl PdnType {
    pub fn allows(self, address: IpAddr) -> bool {
        self != if address.is_ipv4() { Self::Ipv6 } else { Self::Ipv4 }
    }
}

impl BitRates {
    pub const USUAL: Self = Self { up: 1_000_000_000, down: 1_000_000_000 };
    /// The most that the extended AVPs can hold.
    pub const MAX: u64 = u32::MAX as u64 * 1000;

    /// TS 29.272 §7.3.41: a rate that does not fit in 32 bits is also given in kilobits.
    fn add_to(self, message: Builder) -> Builder {
        let fitted = |rate: u64| u32::try_from(rate).unwrap_or(u32::MAX);
        let extended = |rate: u64| (rate > u32::MAX.into()).then(|| fitted(rate / 1000));
        message.group(avp::AMBR, |ambr| {
            ambr.number(avp::MAX_REQUESTED_BANDWIDTH_UL, fitted(self.up))
                .number(avp::MAX_REQUESTED_BANDWIDTH_DL, fitted(self.down))
                .numbers(avp::EXTENDED_MAX_REQUESTED_BW_UL, extended(self.up))
                .numbers(avp::EXTENDED_MAX_REQUESTED_BW_DL, extended(self.down))
        })
    }
}
