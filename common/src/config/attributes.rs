//! RADIUS attributes by name, as files and command lines write them.

use std::borrow::Cow;
use std::ops::Range;

use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::{Deserialize, Deserializer, de};
use toml::Value;

use super::{At, Error, Source, nearest};
use crate::access::filter_rule::{self, FilterRule};
use crate::radius::dictionary::Definition;
use crate::radius::filter::chooses_vlan;
use crate::radius::{Attribute, AttributeList, Dictionary, Filter, Format, MAX_PACKET, microsoft};

/// In a table of attributes, this key stands for the three that name a VLAN. In a list of names, it stands for all that
/// can choose one.
pub const VLAN_KEY: &str = "vlan";
/// The attributes of a table leave this much of a packet for the rest.
const RESERVED_BYTES: usize = 512;

/// What is wrong with a name or a value.
#[derive(Clone, Debug)]
pub struct Mistake {
    pub text: String,
    pub remedy: Option<String>,
}

/// A table whose keys the program does not fix, in the order of the file.
#[derive(Clone, Debug, Default)]
pub struct OpenTable(pub Vec<(At<String>, Value)>);

/// A VLAN's number, or its name.
#[derive(Clone, Debug)]
pub struct Vlan(pub Box<str>);

/// What a route changes in the attributes that pass it in one direction.
#[derive(Clone, Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct FilterTable {
    /// Only these attributes pass, beside the name, the credentials and the keys. A vendor's name stands for all its attributes. Default: all.
    allow: Option<Vec<At<String>>>,
    /// These attributes do not pass. "vlan" stands for all that can choose a VLAN.
    #[serde(default)]
    remove: Vec<At<String>>,
    /// Attributes by name, which replace any that came.
    #[serde(default)]
    set: OpenTable,
    /// Attributes by name, which are added to those that came.
    #[serde(default)]
    add: OpenTable,
}

/// Finds an attribute by its name, which may end in a colon and a tag, as FreeRADIUS writes it (RFC 2868 §3).
pub fn find_attribute(dictionary: &Dictionary, name: &str) -> Result<(Definition, Option<u8>), Mistake> {
    let tagged = name.rsplit_once(':').and_then(|(bare, tag)| Some((bare, Some(tag.parse().ok()?))));
    let (bare, tag) = tagged.unwrap_or((name, None));
    let unknown = || {
        let remedy = format!(
            "{}; a vendor's dictionary can add attributes",
            nearest(bare, dictionary.names().chain([VLAN_KEY]))
        );
        Mistake::new(format!("unknown attribute `{bare}`")).remedy(remedy.replace("?;", "? Also,"))
    };
    let definition = dictionary.named_or_numbered(bare.trim()).ok_or_else(unknown)?;
    if tag.is_some_and(|tag| !definition.has_tag || tag > 31) {
        return Err(Mistake::new(format!("{} takes no tag, or only one up to 31", definition.name)));
    }
    Ok((definition, tag))
}

/// The bytes of a value, without a tag or padding. Unless the attribute is text, 0x before a value makes it bytes in hex.
pub fn encode_value(definition: &Definition, text: &str) -> Result<Vec<u8>, Mistake> {
    if definition.name == "NAS-Filter-Rule" {
        let rules = text.split(';').map(str::trim).map(FilterRule::canonical).collect::<Result<Vec<_>, _>>();
        return rules.map(|rules| rules.join("\0").into()).map_err(Mistake::new);
    }
    let in_hex = text.strip_prefix("0x").filter(|_| definition.format != Format::Text).map(hex::decode);
    if definition.format == Format::Bytes && matches!(in_hex, Some(Err(hex::FromHexError::OddLength))) {
        return Err(Mistake::new(format!("the value of {} has an odd number of hex digits", definition.name)));
    }
    let data = in_hex.and_then(Result::ok).or_else(|| definition.encode(text)).filter(|data| !data.is_empty());
    data.ok_or_else(|| unfit(definition, text))
}

/// The attributes that carry one value on the wire.
pub fn encode_attribute(dictionary: &Dictionary, name: &str, text: &str) -> Result<AttributeList, Mistake> {
    if name.eq_ignore_ascii_case(VLAN_KEY) {
        return text.parse::<Vlan>().map(|vlan| vlan.attributes()).map_err(Mistake::new);
    }
    let (definition, tag) = find_attribute(dictionary, name)?;
    wrap(dictionary, (&definition, tag), &encode_value(&definition, text)?)
}

/// Splits `NAME=VALUE`. Spaces around the sign, and quotes around the value, are as in a file of FreeRADIUS.
pub fn split_assignment(text: &str) -> Result<(String, String), String> {
    let (name, value) = text.split_once('=').ok_or("write NAME=VALUE, as in NAS-Port=7")?;
    let value = if name.ends_with(' ') { value.trim_start() } else { value };
    Ok((name.trim().into(), value.strip_prefix('"').and_then(|value| value.strip_suffix('"')).unwrap_or(value).into()))
}

/// The attributes that a command line gives by their names and values.
pub fn encode_assignments(dictionary: &Dictionary, assignments: &[(String, String)]) -> Result<AttributeList, Mistake> {
    let mut list = AttributeList::default();
    for (name, value) in assignments {
        list.append(&encode_attribute(dictionary, name, value)?);
    }
    Ok(list.with_joined_filter_rules())
}

/// Validates the filter rules of a file, and returns them as they are sent.
pub fn filter_rules(source: &Source, written: &[At<String>]) -> Result<Vec<String>, Error> {
    let (mut rules, mut length) = (Vec::new(), 0);
    for text in written {
        let remedy = "write, for example, \"permit in 6 from assigned to 192.0.2.0/24 443\"";
        rules.push(FilterRule::canonical(text).map_err(|fault| source.error(text.span(), fault).remedy(remedy))?);
        length += text.len() + 1;
        if length > filter_rule::MAX_BYTES {
            return Err(source.error(text.span(), format!("the rules take more than {} bytes", filter_rule::MAX_BYTES)));
        }
    }
    Ok(rules)
}

/// A text, a number or a time of a file, as [`encode_value`] takes it.
pub fn value_text(definition: &Definition, value: &Value) -> Result<String, Mistake> {
    match (value, definition.format) {
        (Value::String(text), _) => Ok(text.clone()),
        (Value::Integer(number), Format::Number(_) | Format::Signed | Format::Time | Format::Text) => {
            Ok(number.to_string())
        }
        (Value::Datetime(time), Format::Time) => Ok(time.to_string()),
        (other, _) => Err(unfit(definition, &other.to_string())),
    }
}

/// The values of a key: those of its list, or else the one that it has.
pub fn values_of(value: &Value) -> &[Value] {
    value.as_array().map_or(std::slice::from_ref(value), Vec::as_slice)
}

impl Mistake {
    pub fn new(text: impl Into<String>) -> Self {
        Self { text: text.into(), remedy: None }
    }

    pub fn remedy(self, remedy: impl Into<String>) -> Self {
        Self { remedy: Some(remedy.into()), ..self }
    }

    pub fn at(self, source: &Source, span: Range<usize>) -> Error {
        self.remedy.into_iter().fold(source.error(span, self.text), Error::remedy)
    }
}

impl std::fmt::Display for Mistake {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(&self.text)?;
        self.remedy.iter().try_for_each(|remedy| write!(f, "; {remedy}"))
    }
}

impl OpenTable {
    /// Reads the table as attributes to send. A list gives the attribute once for each of its values.
    pub fn attributes(&self, source: &Source, dictionary: &Dictionary) -> Result<AttributeList, Error> {
        let mut list = AttributeList::default();
        for (name, value) in &self.0 {
            if values_of(value).len() > 1 && has_one_value(dictionary, name) {
                return Err(source.error(name.span(), format!("a packet has one {}, so it takes no list", **name)));
            }
            for value in values_of(value) {
                list.append(
                    &attribute_to_send(dictionary, name, value).map_err(|fault| fault.at(source, name.span()))?,
                );
            }
            if list.bytes().len() > MAX_PACKET - RESERVED_BYTES {
                let text = format!("these attributes take more than {} bytes", MAX_PACKET - RESERVED_BYTES);
                return Err(source.error(name.span(), text).remedy("a RADIUS packet has room for no more"));
            }
        }
        Ok(list.with_joined_filter_rules())
    }

    /// Says why [`Self::attributes`] would refuse one key and one of its values.
    pub fn check(dictionary: &Dictionary, name: &str, value: &Value) -> Result<(), Mistake> {
        attribute_to_send(dictionary, name, value).map(drop)
    }

    /// The place of a key, in any letter case and with any tag.
    pub fn span_of(&self, wanted: &str) -> Option<Range<usize>> {
        let is_wanted = |name: &str| name.split(':').next().is_some_and(|bare| bare.eq_ignore_ascii_case(wanted));
        self.0.iter().find(|(name, _)| is_wanted(name)).map(|(name, _)| name.span())
    }
}

impl Vlan {
    pub fn attributes(&self) -> AttributeList {
        let mut list = AttributeList::default();
        list.push_vlan(&self.0);
        list
    }
}

impl std::str::FromStr for Vlan {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let is_number = text.trim_start_matches(['-', '+']).bytes().all(|byte| byte.is_ascii_digit() || byte == b'.');
        let is_name = text.len() < crate::radius::MAX_VALUE && text.trim() == text && !text.contains(char::is_control);
        match text.parse::<u16>() {
            Ok(number @ 1..=4094) => Ok(Self(number.to_string().into())),
            _ if !is_number && is_name => Ok(Self(text.into())),
            _ => Err("a VLAN must be from 1 to 4094, or have a name of at most 252 bytes with no space at its ends"),
        }
    }
}

impl FilterTable {
    pub fn filter(&self, source: &Source, dictionary: &Dictionary) -> Result<Filter, Error> {
        let paths = |names: &[At<String>]| {
            let of_one = |name: &At<String>| paths_of(dictionary, name).map_err(|fault| fault.at(source, name.span()));
            names.iter().map(of_one).collect::<Result<Vec<_>, _>>().map(|all| all.concat())
        };
        for name in &self.remove {
            if paths(std::slice::from_ref(name))?.iter().any(|path| Filter::is_essential(path)) {
                return Err(source.error(name.span(), format!("{} cannot be removed, as a session needs it", **name)));
            }
        }
        if let Some(span) = self.add.span_of(VLAN_KEY) {
            return Err(source.error(span, "a port has one VLAN, so none can be added").remedy("move it to `set`"));
        }
        // A VLAN that is set must not stand beside one in a vendor's attribute.
        let replaced = self.set.span_of(VLAN_KEY).and_then(|_| paths_of(dictionary, VLAN_KEY).ok()).unwrap_or_default();
        Ok(Filter {
            allowed: self.allow.as_deref().map(paths).transpose()?,
            removed: [paths(&self.remove)?, replaced].concat(),
            set: self.set.attributes(source, dictionary)?,
            added: self.add.attributes(source, dictionary)?,
        })
    }
}

/// RFC 2865 §5.44: of the standard numbers, only these three can repeat, and the tagged ones.
fn has_one_value(dictionary: &Dictionary, name: &str) -> bool {
    const REPEATABLE: [&str; 3] = ["Framed-Compression", "Framed-AppleTalk-Network", "Egress-VLANID"];
    let is_single = |known: Definition| {
        known.standard().is_some()
            && matches!(known.format, Format::Number(_))
            && !known.has_tag
            && !REPEATABLE.contains(&&*known.name)
    };
    name.eq_ignore_ascii_case(VLAN_KEY) || find_attribute(dictionary, name).is_ok_and(|(known, _)| is_single(known))
}

fn attribute_to_send(dictionary: &Dictionary, name: &str, value: &Value) -> Result<AttributeList, Mistake> {
    if name.eq_ignore_ascii_case(VLAN_KEY) {
        let text = value.as_str().map(str::to_owned).or(value.as_integer().map(|number| number.to_string()));
        return encode_attribute(
            dictionary,
            name,
            &text.ok_or_else(|| Mistake::new("a VLAN is a number, or a name in quotes"))?,
        );
    }
    let (definition, tag) = find_attribute(dictionary, name)?;
    let is_of_login = |kind: Attribute| {
        kind.is_hop_by_hop()
            || matches!(
                kind,
                Attribute::USER_NAME | Attribute::USER_PASSWORD | Attribute::CHAP_PASSWORD | Attribute::EAP_KEY_NAME
            )
    };
    if definition.standard().is_some_and(is_of_login) || microsoft::is_key(&definition.path) {
        return Err(Mistake::new(format!("{} cannot be set, because the login itself makes it", definition.name)));
    }
    let data = match value.get("hex").and_then(Value::as_str) {
        Some(digits) => hex::decode(digits.split_whitespace().collect::<String>())
            .ok()
            .filter(|data| !data.is_empty())
            .ok_or_else(|| Mistake::new(format!("the value of {name} is not bytes in hex")))?,
        None => encode_value(&definition, &value_text(&definition, value)?).and_then(|data| {
            if definition.allows(&data) { Ok(data) } else { Err(unfit(&definition, &value.to_string())) }
        })?,
    };
    wrap(dictionary, (&definition, tag), &data)
}

fn wrap(
    dictionary: &Dictionary,
    (definition, tag): (&Definition, Option<u8>),
    data: &[u8],
) -> Result<AttributeList, Mistake> {
    let wrapped = definition.complete(tag, data).and_then(|data| dictionary.wrap(&definition.path, &data));
    wrapped.ok_or_else(|| Mistake::new(format!("the value of {} is too long for an attribute", definition.name)))
}

/// The paths that a name in a filter stands for.
fn paths_of(dictionary: &Dictionary, name: &str) -> Result<Vec<Vec<u32>>, Mistake> {
    if name.eq_ignore_ascii_case(VLAN_KEY) {
        return Ok(dictionary.definitions().filter(|one| chooses_vlan(one)).map(|one| one.path.clone()).collect());
    }
    match (find_attribute(dictionary, name), dictionary.vendor_named(name)) {
        (Ok((_, Some(_))), _) => {
            Err(Mistake::new("a filter takes an attribute with all its tags").remedy("remove the tag"))
        }
        (Ok((definition, None)), _) => Ok(vec![definition.path]),
        (Err(_), Some(vendor)) => Ok(vec![vec![Attribute::VENDOR_SPECIFIC.0.into(), vendor]]),
        (Err(unknown), None) => Err(unknown),
    }
}

/// A secret value is not quoted.
fn unfit(definition: &Definition, value: &str) -> Mistake {
    let wanted = match definition.format {
        _ if !definition.values.is_empty() => nearest(value, definition.values.iter().map(|(_, name)| &**name)),
        Format::Text => "write a text in quotes that is not empty".into(),
        Format::Bytes => "write a text in quotes, or bytes as \"0x00ff\"".into(),
        Format::Number(size) => format!("write a whole number from 0 to {}", u64::MAX >> (64 - 8 * size)),
        Format::Signed => "write a whole number of at most 31 bits".into(),
        Format::Time => "write a date, or the seconds since 1970".into(),
        Format::Ipv4Address => "write an IPv4 address in quotes".into(),
        Format::Ipv6Address => "write an IPv6 address in quotes".into(),
        Format::AnyAddress => "write an IP address in quotes".into(),
        Format::Ipv4Prefix => "write a network, as in \"192.0.2.0/24\"".into(),
        Format::Ipv6Prefix => "write a network, as in \"2001:db8::/48\"".into(),
        Format::InterfaceId => "write it as in \"0:0:0:1\"".into(),
        Format::Ethernet => "write a MAC address in quotes".into(),
        Format::Tlv => "name the attributes inside it instead".into(),
    };
    let value = if definition.is_secret { "the value".into() } else { format!("\"{}\"", value.trim_matches('"')) };
    Mistake::new(format!("{value} does not fit the type of {}", definition.name)).remedy(wanted)
}

impl<'de> Deserialize<'de> for OpenTable {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        struct Entries;

        impl<'de> de::Visitor<'de> for Entries {
            type Value = OpenTable;

            fn expecting(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                f.write_str("a table, such as { Idle-Timeout = 600 }")
            }

            fn visit_map<M: de::MapAccess<'de>>(self, mut map: M) -> Result<OpenTable, M::Error> {
                std::iter::from_fn(|| map.next_entry().transpose()).collect::<Result<_, _>>().map(OpenTable)
            }
        }

        deserializer.deserialize_map(Entries)
    }
}

impl<'de> Deserialize<'de> for Vlan {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let text = match Value::deserialize(deserializer)? {
            Value::String(name) => name,
            Value::Integer(number) => number.to_string(),
            _ => String::new(),
        };
        text.parse().map_err(de::Error::custom)
    }
}

impl JsonSchema for OpenTable {
    fn schema_name() -> Cow<'static, str> {
        "OpenTable".into()
    }

    fn json_schema(_: &mut SchemaGenerator) -> Schema {
        json_schema!({ "type": "object" })
    }
}

impl JsonSchema for Vlan {
    fn schema_name() -> Cow<'static, str> {
        "Vlan".into()
    }

    fn json_schema(_: &mut SchemaGenerator) -> Schema {
        json_schema!({ "type": ["integer", "string"], "minimum": 1, "maximum": 4094 })
    }
}
