//! `[[profile]]`: the APNs, the QoS and the methods that many SIM cards share.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;

use panalab_common::choice;
use panalab_common::config::attributes::filter_rules;
use panalab_common::config::{At, Error, MethodName, Source, nearest};
use panalab_common::diameter::app::gateway::is_apn;
use panalab_common::diameter::app::profile::ANY_APN;
use panalab_common::diameter::app::subscription::{ApnSettings, BitRates, PdnType};
use panalab_common::eap::Type;
use schemars::JsonSchema;
use serde::Deserialize;

use super::hss::sim_methods;

/// The profile of the cards that name none.
pub const DEFAULT_PROFILE: &str = "default";
/// The APN of a card that has neither a list of its own nor one from its profile.
const DEFAULT_APN: &str = "internet";
const MAX_APNS: usize = 50;
/// TS 23.203 §6.1.7: these classes have a guaranteed bit rate, which the default bearer of an APN cannot have.
const GUARANTEED_RATE_CLASSES: [RangeInclusive<u8>; 4] = [1..=4, 65..=67, 71..=76, 82..=85];

choice! {
    PdnTypeName(PdnType) {
        "ipv4" => PdnType::Ipv4,
        "ipv6" => PdnType::Ipv6,
        "ipv4v6" => PdnType::Ipv4AndIpv6,
        "ipv4-or-ipv6" => PdnType::Ipv4OrIpv6,
    }
}

#[derive(Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct ProfileTable {
    /// What a card's `profile` names. The profile "default" is for the cards that name none.
    name: At<String>,
    /// The methods that its cards may use, best first: "aka-prime", "aka" and "sim". Default: any.
    methods: Option<At<Vec<MethodName>>>,
    /// The highest bit rates of all a card's APNs together. Default: "1Gbps" each way.
    ambr: Option<Ambr>,
    /// The 3GPP-Charging-Characteristics, in 4 hex digits. Default: none.
    charging_characteristics: Option<At<String>>,
    /// Its APNs, the default first. Default: "internet".
    #[serde(default)]
    apn: Vec<ApnTable>,
}

#[derive(Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct ApnTable {
    /// The APN, or "*" for any.
    name: At<String>,
    /// "ipv4", "ipv6", "ipv4v6" or "ipv4-or-ipv6". Default: "ipv4v6".
    pdn_type: Option<PdnTypeName>,
    /// The QoS class of the default bearer. Default: 5 for "ims", else 9.
    qci: Option<At<u8>>,
    /// The allocation and retention priority, from 1, which is the highest, to 15. Default: 8.
    priority: Option<At<u8>>,
    /// Whether the bearer may take resources from one of a lower priority. Default: false.
    may_preempt: Option<bool>,
    /// Whether one of a higher priority may take its resources. Default: true.
    preemptable: Option<bool>,
    /// The highest bit rates. Default: "1Gbps" each way.
    ambr: Option<Ambr>,
    /// IP filter rules for the NAS or the gateway to apply, such as "permit in 17 from assigned to any 5060".
    #[serde(default)]
    filter_rules: Vec<At<String>>,
}

#[derive(Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct Ambr {
    /// From the client, such as "10Mbps". Default: "1Gbps".
    up: Option<At<String>>,
    /// To the client. Default: "1Gbps".
    down: Option<At<String>>,
}

#[derive(Debug)]
pub struct CardProfile {
    /// Best first. Empty for any.
    pub methods: Vec<Type>,
    pub ambr: BitRates,
    pub charging_characteristics: Option<String>,
    apns: Vec<(String, ApnSettings)>,
}

/// The profiles by their names. [`DEFAULT_PROFILE`] is always among them.
#[derive(Debug)]
pub struct Profiles(BTreeMap<String, CardProfile>);

impl Profiles {
    pub(super) fn new(source: &Source, tables: &[ProfileTable]) -> Result<Self, Error> {
        let mut all = BTreeMap::new();
        for table @ ProfileTable { name, .. } in tables {
            if !is_apn(name) {
                let remedy = "use at most 100 ASCII letters, digits, hyphens, dots and underscores";
                return Err(source.error(name.span(), "this cannot name a profile").remedy(remedy));
            } else if all.insert(name.to_ascii_lowercase(), table.profile(source)?).is_some() {
                return Err(source.error(name.span(), format!("the profile {} is listed twice", **name)));
            }
        }
        all.entry(DEFAULT_PROFILE.into()).or_default();
        Ok(Self(all))
    }

    /// The profile of a card. The error says that the file has no such profile.
    pub fn named(&self, name: Option<&str>) -> Result<&CardProfile, String> {
        let (name, known) = (name.unwrap_or(DEFAULT_PROFILE), self.0.keys().map(String::as_str));
        self.0
            .get(name)
            .ok_or_else(|| format!("the HSS's file has no [[profile]] named {name}; {}", nearest(name, known)))
    }

    pub fn iter(&self) -> impl Iterator<Item = (&str, &CardProfile)> {
        self.0.iter().map(|(name, profile)| (name.as_str(), profile))
    }
}

impl Default for Profiles {
    fn default() -> Self {
        Self([(DEFAULT_PROFILE.into(), CardProfile::default())].into())
    }
}

impl CardProfile {
    pub fn has_apns(&self) -> bool {
        !self.apns.is_empty()
    }

    /// The default comes first.
    pub fn apn_names(&self) -> Vec<&str> {
        if self.has_apns() { self.apns.iter().map(|(name, _)| name.as_str()).collect() } else { vec![DEFAULT_APN] }
    }

    /// The settings of an APN, or else those of the wildcard APN, or else the usual ones.
    pub fn settings(&self, apn: &str) -> ApnSettings {
        let named =
            |wanted: &str| self.apns.iter().find(|(name, _)| name == wanted).map(|(_, settings)| settings.clone());
        named(apn).or_else(|| named(ANY_APN)).unwrap_or_else(|| ApnSettings::usual(apn))
    }
}

impl Default for CardProfile {
    fn default() -> Self {
        Self { methods: Vec::new(), ambr: BitRates::USUAL, charging_characteristics: None, apns: Vec::new() }
    }
}

impl ProfileTable {
    fn profile(&self, source: &Source) -> Result<CardProfile, Error> {
        let is_hex = |text: &str| text.len() == 4 && text.bytes().all(|byte| byte.is_ascii_hexdigit());
        if let Some(text) = self.charging_characteristics.as_ref().filter(|text| !is_hex(text)) {
            return Err(source.error(text.span(), "it must be 4 hex digits").remedy("write, for example, \"0800\""));
        }
        let mut apns = Vec::<(String, ApnSettings)>::new();
        for table @ ApnTable { name: written, .. } in &self.apn {
            let name = written.to_ascii_lowercase();
            if name != ANY_APN && !is_apn(&name) || name == "none" {
                return Err(source
                    .error(written.span(), "this cannot name an APN")
                    .remedy("write a name such as \"ims\", or \"*\""));
            } else if apns.iter().any(|(earlier, _)| *earlier == name) {
                return Err(source.error(written.span(), format!("the profile lists the APN {name} twice")));
            } else if apns.len() == MAX_APNS {
                return Err(source.error(written.span(), format!("a profile has at most {MAX_APNS} APNs")));
            }
            let settings = table.settings(source, ApnSettings::usual(&name))?;
            apns.push((name, settings));
        }
        Ok(CardProfile {
            methods: sim_methods(source, &self.methods, &[])?,
            ambr: self.ambr.as_ref().map_or(Ok(BitRates::USUAL), |ambr| ambr.rates(source))?,
            charging_characteristics: self.charging_characteristics.as_deref().cloned(),
            apns,
        })
    }
}

impl ApnTable {
    fn settings(&self, source: &Source, usual: ApnSettings) -> Result<ApnSettings, Error> {
        if let Some(qci) =
            self.qci.as_ref().filter(|qci| GUARANTEED_RATE_CLASSES.iter().any(|range| range.contains(&***qci)))
        {
            let text = "this class has a guaranteed bit rate, which the default bearer of an APN cannot have";
            return Err(source.error(qci.span(), text).remedy("use one from 5 to 9; a PCRF adds the bearer for voice"));
        }
        Ok(ApnSettings {
            pdn_type: self.pdn_type.map_or(usual.pdn_type, |name| name.0),
            qci: source.bounded(&self.qci, 5..=254, usual.qci)?,
            priority: source.bounded(&self.priority, 1..=15, usual.priority)?,
            may_preempt: self.may_preempt.unwrap_or(usual.may_preempt),
            is_preemptable: self.preemptable.unwrap_or(usual.is_preemptable),
            ambr: self.ambr.as_ref().map_or(Ok(usual.ambr), |ambr| ambr.rates(source))?,
            filter_rules: filter_rules(source, &self.filter_rules)?,
        })
    }
}

impl Ambr {
    fn rates(&self, source: &Source) -> Result<BitRates, Error> {
        let read = |text: &At<String>| {
            let remedy = "write a number with bps, kbps, Mbps or Gbps, such as \"1.5Mbps\"";
            bit_rate(text).ok_or_else(|| source.error(text.span(), "this is not a bit rate above zero").remedy(remedy))
        };
        Ok(BitRates {
            up: self.up.as_ref().map_or(Ok(BitRates::USUAL.up), read)?,
            down: self.down.as_ref().map_or(Ok(BitRates::USUAL.down), read)?,
        })
    }
}

/// A capital B would mean bytes, so the unit must end in `bps` or `bit/s`.
fn bit_rate(text: &str) -> Option<u64> {
    let scaled = text.trim().strip_suffix("bps").or(text.trim().strip_suffix("bit/s"))?;
    let with_prefix = |(prefix, scale): (&[char], f64)| Some((scaled.strip_suffix(prefix)?, scale));
    let prefixes: [(&[char], f64); 3] = [(&['k', 'K'], 1e3), (&['m', 'M'], 1e6), (&['g', 'G'], 1e9)];
    let (digits, scale) = prefixes.into_iter().find_map(with_prefix).unwrap_or((scaled, 1.0));
    Some((digits.trim().parse::<f64>().ok()? * scale).round() as u64).filter(|rate| (1..=BitRates::MAX).contains(rate))
}
