//! The names and types of attributes, the vendors' included, and the nesting of attributes on the wire.
//!
//! An attribute is known by its path, in the dotted notation of RFC 6929 §2.7: User-Name is 1, Cisco-AVPair is 26.9.1,
//! and Frag-Status is 241.1.

mod nesting;
mod text;
mod value;

use std::sync::{Arc, LazyLock};

use foldhash::HashMap;

use super::{Attribute, Cipher, ErrorCause};

pub use nesting::{Item, reassembled};
pub use text::Error;
pub use value::Format;

static STANDARD: LazyLock<Arc<Dictionary>> = LazyLock::new(|| {
    let mut dictionary = Dictionary::default();
    for text in [include_str!("standard.dict"), include_str!("vendors.dict")] {
        dictionary.add_text(text, |_| Err("nothing is included".into())).expect("the built-in dictionaries are valid");
    }
    let causes = ErrorCause::KNOWN.iter().filter_map(|cause| Some((cause.0.into(), cause.name()?.to_owned())));
    let place = dictionary.by_name["error-cause"];
    dictionary.definitions[place].values.extend(causes);
    dictionary.into()
});

#[derive(Clone, Debug, Default)]
pub struct Dictionary {
    definitions: Vec<Definition>,
    by_path: HashMap<Vec<u32>, usize>,
    /// The keys are in lower case.
    by_name: HashMap<String, usize>,
    vendors: HashMap<u32, Vendor>,
    /// The types of the attributes that are hidden, or that can hold a hidden one.
    hiding_types: Vec<u32>,
}

#[derive(Clone, Debug)]
pub struct Definition {
    pub name: String,
    pub path: Vec<u32>,
    pub format: Format,
    /// The value begins with a tag (RFC 2868 §3).
    pub has_tag: bool,
    /// Set if the value is hidden with the shared secret.
    pub cipher: Option<Cipher>,
    /// The value is a key or a password, or one can be derived from the value.
    pub is_secret: bool,
    /// The named values. A number is shown by its first name.
    pub values: Vec<(u64, String)>,
}

#[derive(Clone, Debug)]
struct Vendor {
    name: String,
    layout: Layout,
}

/// The header of each attribute inside a Vendor-Specific or a TLV, as sizes in bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct Layout {
    kind: usize,
    /// Zero if the attribute fills the rest of its Vendor-Specific.
    length: usize,
    /// WiMAX has a byte of flags after the length.
    flags: usize,
}

impl Layout {
    /// RFC 2865 §5.26 and RFC 6929 §2.3.
    const USUAL: Self = Self { kind: 1, length: 1, flags: 0 };
}

impl Dictionary {
    /// The attributes of the RFCs and of the commonest vendors.
    pub fn standard() -> &'static Arc<Self> {
        &STANDARD
    }

    pub fn get(&self, path: &[u32]) -> Option<&Definition> {
        self.definitions.get(*self.by_path.get(path)?)
    }

    /// The name may be in any letter case.
    pub fn named(&self, name: &str) -> Option<&Definition> {
        self.definitions.get(*self.by_name.get(&name.to_ascii_lowercase())?)
    }

    /// Also takes a name such as `Attribute-200` or `Attribute-26.9.1`. An attribute that is not defined holds bytes.
    pub fn named_or_numbered(&self, name: &str) -> Option<Definition> {
        self.named(name).cloned().or_else(|| {
            let path = name
                .strip_prefix("Attribute-")?
                .split('.')
                .map(|number| number.parse().ok())
                .collect::<Option<Vec<u32>>>()?;
            let (has_tag, cipher, is_secret, values) = Default::default();
            let unknown = || Definition {
                name: name.into(),
                path: path.clone(),
                format: Format::Bytes,
                has_tag,
                cipher,
                is_secret,
                values,
            };
            (path[0] <= u8::MAX.into()).then(|| self.get(&path).cloned().unwrap_or_else(unknown))
        })
    }

    pub fn names(&self) -> impl Iterator<Item = &str> {
        self.definitions.iter().map(|definition| &*definition.name)
    }

    pub fn definitions(&self) -> impl Iterator<Item = &Definition> {
        self.definitions.iter()
    }

    /// The name may be in any letter case.
    pub fn vendor_named(&self, name: &str) -> Option<u32> {
        self.vendors.iter().find(|(_, vendor)| vendor.name.eq_ignore_ascii_case(name)).map(|(id, _)| *id)
    }

    pub(super) fn may_hide(&self, kind: Attribute) -> bool {
        self.hiding_types.contains(&kind.0.into())
    }

    pub fn vendor_name(&self, vendor: u32) -> Option<&str> {
        Some(&self.vendors.get(&vendor)?.name)
    }
}

impl Definition {
    /// Its type, unless it is nested in another attribute.
    pub fn standard(&self) -> Option<Attribute> {
        if let [kind] = self.path[..] { kind.try_into().ok().map(Attribute) } else { None }
    }
}

impl Attribute {
    /// The built-in definition of this type.
    pub fn definition(self) -> Option<&'static Definition> {
        static BY_TYPE: LazyLock<[Option<&Definition>; 256]> =
            LazyLock::new(|| std::array::from_fn(|kind| STANDARD.get(&[kind as u32])));
        BY_TYPE[usize::from(self.0)]
    }

    /// Finds a standard attribute by its name in any letter case, or as `Attribute-200`.
    pub fn named(name: &str) -> Option<Self> {
        STANDARD.named_or_numbered(name)?.standard()
    }
}

#[cfg(test)]
mod tests;
