//! A list of attributes that is kept or passed on.

use std::borrow::Cow;

use std::fmt;

use zeroize::Zeroizing;

use super::attributes::VLAN;
use super::dictionary::{Item, reassembled};
use super::{Attribute, Attributes, Dictionary};

/// The Tunnel-Medium-Type of a VLAN.
const IEEE_802: u32 = 6;

/// Attributes in their form on the wire. A value that the shared secret hides has its padding, and is not hidden yet.
#[derive(Clone, Default, PartialEq, Eq)]
pub struct AttributeList(Zeroizing<Vec<u8>>);

impl AttributeList {
    pub fn with_capacity(bytes: usize) -> Self {
        Vec::with_capacity(bytes).into()
    }

    pub fn iter(&self) -> Attributes<'_> {
        Attributes(&self.0)
    }

    pub fn bytes(&self) -> &[u8] {
        &self.0
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// A value that is too long is cut.
    pub fn push(&mut self, kind: Attribute, value: impl AsRef<[u8]>) {
        kind.write(value.as_ref(), &mut self.0);
    }

    /// Adds one attribute for each value that is not empty.
    pub fn push_each(&mut self, kind: Attribute, values: impl IntoIterator<Item = impl AsRef<[u8]>>) {
        values.into_iter().filter(|value| !value.as_ref().is_empty()).for_each(|value| self.push(kind, value));
    }

    /// Adds the attribute if there is a number.
    pub fn push_number(&mut self, kind: Attribute, number: Option<u32>) {
        self.push_each(kind, number.map(u32::to_be_bytes));
    }

    /// Adds the attribute of a vendor that has the usual layout (RFC 2865 §5.26).
    pub fn push_of_vendor(&mut self, vendor: u32, kind: Attribute, value: &[u8]) {
        let mut inside = Zeroizing::new(vendor.to_be_bytes().to_vec());
        kind.write(value, &mut inside);
        self.push(Attribute::VENDOR_SPECIFIC, &*inside);
    }

    /// Adds the three attributes that name a VLAN by its number or its name (RFC 3580 §3.31).
    pub fn push_vlan(&mut self, vlan: &str) {
        self.push_number(Attribute::TUNNEL_TYPE, Some(VLAN.into()));
        self.push_number(Attribute::TUNNEL_MEDIUM_TYPE, Some(IEEE_802));
        self.push(Attribute::TUNNEL_PRIVATE_GROUP_ID, vlan);
    }

    pub fn append(&mut self, other: &Self) {
        self.0.extend_from_slice(&other.0);
    }

    /// The list without the attributes of some types.
    pub fn without(&self, is_unwanted: impl Fn(Attribute) -> bool) -> Self {
        let mut kept = Self::with_capacity(self.0.len());
        kept.extend(self.iter().filter(|(kind, _)| !is_unwanted(*kind)));
        kept
    }

    /// Calls `visit` with each value, those inside a Vendor-Specific, an extended attribute or a TLV included.
    pub fn for_each_item(&self, dictionary: &Dictionary, mut visit: impl FnMut(&Item<'_>)) {
        for (kind, value) in reassembled(self.iter()) {
            dictionary.items(kind, &value).iter().for_each(&mut visit);
        }
    }

    /// The list with only the values whose paths pass. A Vendor-Specific that loses some of its values is split.
    pub fn retaining(&self, dictionary: &Dictionary, passes: impl Fn(&[u32]) -> bool) -> Self {
        self.retaining_items(dictionary, |item| passes(&item.path))
    }

    pub fn retaining_items(&self, dictionary: &Dictionary, passes: impl Fn(&Item<'_>) -> bool) -> Self {
        let mut kept = Self::with_capacity(self.0.len());
        for (kind, value) in reassembled(self.iter()) {
            let items = dictionary.items(kind, &value);
            if matches!(value, Cow::Borrowed(_)) && items.iter().all(&passes) {
                kept.push(kind, &value);
            } else {
                let wrapped = |item: &Item<'_>| dictionary.wrap(&item.path, item.data);
                items.iter().filter(|item| passes(item)).filter_map(wrapped).for_each(|one| kept.append(&one));
            }
        }
        kept
    }

    /// This list and `newer`, whose values replace those of the same attributes. A tunnel is replaced as a whole if
    /// `newer` gives its type.
    pub fn overridden_by(&self, newer: &Self, dictionary: &Dictionary) -> Self {
        if self.is_empty() {
            return newer.clone();
        }
        let mut replaced = Vec::new();
        newer.for_each_item(dictionary, |item| replaced.push(item.path.clone()));
        let has_tunnel = newer.iter().has(Attribute::TUNNEL_TYPE);
        let kept = self.without(|kind| has_tunnel && kind.is_of_tunnel());
        let mut merged = kept.retaining(dictionary, |path| replaced.iter().all(|other| other != path));
        merged.append(newer);
        merged
    }
}

impl From<Vec<u8>> for AttributeList {
    fn from(bytes: Vec<u8>) -> Self {
        Self(bytes.into())
    }
}

impl<'a> Extend<(Attribute, &'a [u8])> for AttributeList {
    fn extend<I: IntoIterator<Item = (Attribute, &'a [u8])>>(&mut self, attributes: I) {
        attributes.into_iter().for_each(|(kind, value)| self.push(kind, value));
    }
}

impl<'a> FromIterator<(Attribute, &'a [u8])> for AttributeList {
    fn from_iter<I: IntoIterator<Item = (Attribute, &'a [u8])>>(attributes: I) -> Self {
        let mut list = Self::default();
        list.extend(attributes);
        list
    }
}

/// Shows only the types, because a value may be a password.
impl fmt::Debug for AttributeList {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_list().entries(self.iter().map(|(kind, _)| kind.0)).finish()
    }
}
