//! What a server has granted beside access itself, a VLAN and filter rules, and whether that can be applied.

use std::net::IpAddr;
use std::sync::Arc;

use panalab_common::access::filter_rule::{self, FilterRule};
use panalab_common::access::{Attribute, Attributes};
use panalab_common::explain::printable;
use panalab_common::refusal::{Reason, Refusal};

use super::filter::{self, Assigned, Chains};
use crate::config::PolicyNames;
use crate::vocabulary::Subject;

/// A foreign server may send more rules than ours does.
const MAX_BYTES: usize = 4 * filter_rule::MAX_BYTES;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Policy {
    pub vlan: Option<u16>,
    pub filter: Option<Arc<Chains>>,
}

impl Policy {
    /// Whether an attribute of an accept has a part in its policy.
    pub fn depends_on(kind: Attribute) -> bool {
        kind.is_of_policy() || matches!(kind, Attribute::FRAMED_IP_ADDRESS | Attribute::FRAMED_IPV6_ADDRESS)
    }

    pub(super) fn new(granted: Attributes<'_>, subject: &Subject, names: &PolicyNames) -> Result<Self, Refusal> {
        // A PANA client is on its network already, so only an 802.1X port has a VLAN to choose.
        let vlans = names.vlans.as_ref().filter(|_| matches!(subject, Subject::Host(..)));
        let vlan = granted.vlan().zip(vlans).map(|(name, vlans)| {
            let number = name.parse().ok().filter(|number| (1..=4094).contains(number));
            let unknown =
                || format!("the VLAN \"{}\" is neither from 1 to 4094 nor in `enforce.vlans`", printable(name));
            vlans.get(name).copied().or(number).ok_or_else(|| not_enforceable(unknown()))
        });
        let mut lists = vec![granted.filter_rules()];
        if let Some(filters) = &names.filters {
            for name in granted.values(Attribute::FILTER_ID).map(String::from_utf8_lossy) {
                let unknown =
                    || not_enforceable(format!("the Filter-Id \"{}\" is not in `enforce.filters`", printable(&name)));
                lists.push(
                    filters.get(&*name).ok_or_else(unknown)?.iter().map(|rule| rule.clone().into_bytes()).collect(),
                );
            }
        }
        lists.retain(|list| !list.is_empty());
        if lists.iter().flatten().map(Vec::len).sum::<usize>() > MAX_BYTES {
            return Err(not_enforceable(format!("the filter rules take more than {MAX_BYTES} bytes")));
        }
        let assigned = assigned(granted, subject);
        let all = lists.iter().map(|list| translate(list, &assigned)).collect::<Result<Vec<_>, _>>()?;
        Ok(Self { vlan: vlan.transpose()?, filter: filter::combine(all).map(Arc::new) })
    }
}

pub fn not_enforceable(detail: String) -> Refusal {
    Reason::NotEnforceable.because(detail)
}

fn translate(texts: &[Vec<u8>], assigned: &Assigned) -> Result<Chains, Refusal> {
    let texts = Vec::from_iter(texts.iter().map(|text| String::from_utf8_lossy(text)));
    let fault = |text: &str, why: &str| {
        not_enforceable(format!("the filter rule \"{}\" cannot be applied: {why}", printable(text)))
    };
    let rules = texts.iter().map(|text| text.parse::<FilterRule>().map_err(|why| fault(text, &why)));
    filter::translate(&rules.collect::<Result<Vec<_>, _>>()?, assigned)
        .map_err(|(index, why)| fault(&texts[index], why))
}

fn assigned(granted: Attributes<'_>, subject: &Subject) -> Assigned {
    if let Subject::Address(address) = subject {
        return Assigned { addresses: vec![*address], may_use_others: false };
    }
    // RFC 2865 §5.8: the two highest addresses leave the choice to the NAS or the client.
    let of_v4 = granted.number(Attribute::FRAMED_IP_ADDRESS).filter(|address| *address < u32::MAX - 1);
    let of_v6 = granted.values(Attribute::FRAMED_IPV6_ADDRESS).filter_map(|address| <[u8; 16]>::try_from(address).ok());
    let addresses = of_v4.map(|address| IpAddr::from(address.to_be_bytes())).into_iter().chain(of_v6.map(IpAddr::from));
    Assigned { addresses: addresses.collect(), may_use_others: true }
}
