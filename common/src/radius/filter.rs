//! What a proxy changes in the attributes that pass a route in one direction.

use super::dictionary::{Definition, Item};
use super::{Attribute, AttributeList, Dictionary, microsoft};

/// The steps apply in the order of the fields. A path also stands for the attributes that are nested in it.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Filter {
    /// If set, only these pass, beside those that a login cannot do without.
    pub allowed: Option<Vec<Vec<u32>>>,
    pub removed: Vec<Vec<u32>>,
    /// These replace any values that the same attributes have.
    pub set: AttributeList,
    pub added: AttributeList,
}

impl Filter {
    pub fn is_empty(&self) -> bool {
        *self == Self::default()
    }

    /// Whether an attribute with this path passes.
    pub fn passes(&self, path: &[u32]) -> bool {
        let covers = |paths: &[Vec<u32>]| paths.iter().any(|other| path.starts_with(other));
        // A container that cannot be taken apart has only its own path, and may hold what is removed.
        let is_removed = covers(&self.removed) || self.removed.iter().any(|inner| inner.starts_with(path));
        Self::is_essential(path) || self.allowed.as_deref().is_none_or(covers) && !is_removed
    }

    /// The name, the credentials, the keys, and the type of an accounting record always pass.
    pub fn is_essential(path: &[u32]) -> bool {
        let of_ms_chap =
            [microsoft::CHAP_ERROR, microsoft::CHAP_CHALLENGE, microsoft::CHAP2_RESPONSE, microsoft::CHAP2_SUCCESS];
        let standard = [
            Attribute::USER_NAME,
            Attribute::USER_PASSWORD,
            Attribute::CHAP_PASSWORD,
            Attribute::CHAP_CHALLENGE,
            Attribute::ACCT_STATUS_TYPE,
            Attribute::ACCT_SESSION_ID,
        ];
        let is_among = |kinds: &[Attribute], number: u32| kinds.iter().any(|kind| u32::from(kind.0) == number);
        match *path {
            [kind] => is_among(&standard, kind),
            [26, microsoft::VENDOR, kind] => is_among(&of_ms_chap, kind) || microsoft::is_key(path),
            _ => false,
        }
    }

    /// Only takes attributes away.
    pub fn restrict(&self, attributes: &AttributeList, dictionary: &Dictionary) -> AttributeList {
        let passes_vlan = self.passes(&[Attribute::TUNNEL_PRIVATE_GROUP_ID.0.into()]);
        attributes.retaining_items(dictionary, |item| self.passes(&item.path) && (passes_vlan || !is_vlan_pair(item)))
    }

    pub fn apply(&self, attributes: AttributeList, dictionary: &Dictionary) -> AttributeList {
        if self.is_empty() {
            return attributes;
        }
        let mut passed = self.restrict(&attributes, dictionary).overridden_by(&self.set, dictionary);
        // RFC 4372 §2.1 and RFC 5580 §4.1: a packet has one of each, and the first hop's value stands.
        let is_settled = |kind| {
            matches!(kind, Attribute::CHARGEABLE_USER_IDENTITY | Attribute::OPERATOR_NAME) && passed.iter().has(kind)
        };
        let added = self.added.without(is_settled);
        passed.append(&added);
        passed
    }
}

/// Whether an attribute can put a port in a VLAN.
pub fn chooses_vlan(definition: &Definition) -> bool {
    let name = definition.name.to_ascii_lowercase();
    definition.standard().is_some_and(Attribute::is_of_tunnel)
        || name.contains("vlan")
        || name == "airespace-interface-name"
}

/// Whether a value is an AV pair, such as Cisco's, whose text chooses a VLAN.
pub fn is_vlan_pair(item: &Item<'_>) -> bool {
    let is_pair = |known: &Definition| known.name.to_ascii_lowercase().replace('-', "").ends_with("avpair");
    item.definition.is_some_and(is_pair) && {
        let key = String::from_utf8_lossy(item.data.split(|byte| b"=*".contains(byte)).next().unwrap_or_default())
            .to_ascii_lowercase();
        key.contains("vlan") || key.contains("tunnel-")
    }
}
