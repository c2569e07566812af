//! One key of a rule's `when`: what it looks at, and the values of which one must be found there.

use std::borrow::Cow;
use std::net::IpAddr;

use panalab_common::access::LoginMethod;
use panalab_common::nai;
use panalab_common::pki::CertificateFacts;
use panalab_common::radius::dictionary::{Definition, reassembled};
use panalab_common::radius::{Attribute, ClientId, Dictionary, Network};

use super::{Facts, Pattern};

#[derive(Debug)]
pub struct Condition {
    /// The key as the file has it.
    pub key: Box<str>,
    pub subject: Subject,
    pub any_of: Vec<Expected>,
}

#[derive(Debug, PartialEq, Eq)]
pub enum Subject {
    User,
    Group,
    Realm,
    Method,
    /// The RADIUS client by its name or its address, or the Diameter peer.
    Client,
    /// The NAS-Identifier, the NAS's addresses, and the Origin-Host.
    Nas,
    Ssid,
    Certificate(CertificateField),
    /// With its path.
    Attribute(Vec<u32>),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum CertificateField {
    Subject,
    Issuer,
    Serial,
    /// The alternative names, or else the common names.
    Name,
    /// A part of the subject, by its short name.
    Part(&'static str),
}

#[derive(Debug, PartialEq, Eq)]
pub enum Expected {
    Present,
    Absent,
    Text(Pattern),
    Network(Network),
    Method(LoginMethod),
}

impl Condition {
    pub fn holds(&self, facts: &Facts<'_>, dictionary: &Dictionary) -> bool {
        let found = self.subject.values(facts, dictionary);
        self.any_of.iter().any(|expected| match expected {
            Expected::Present => !found.is_empty(),
            Expected::Absent => found.is_empty(),
            Expected::Text(pattern) => found.iter().any(|value| pattern.matches(value)),
            Expected::Network(network) => {
                found.iter().any(|value| value.parse::<IpAddr>().is_ok_and(|address| network.contains(address)))
            }
            Expected::Method(method) => facts.method == *method,
        })
    }

    /// Whether this holds whenever `other` does.
    pub(super) fn follows_from(&self, other: &Self) -> bool {
        let covers = |own: &Expected, theirs: &Expected| match (own, theirs) {
            (Expected::Present, theirs) => *theirs != Expected::Absent,
            (Expected::Text(own), Expected::Text(theirs)) => own.covers(theirs),
            (Expected::Network(own), Expected::Network(theirs)) => own.covers(*theirs),
            _ => own == theirs,
        };
        self.subject == other.subject
            && other.any_of.iter().all(|theirs| self.any_of.iter().any(|own| covers(own, theirs)))
    }
}

impl Subject {
    /// What a login has there, as text.
    pub fn values<'f>(&self, facts: &'f Facts<'_>, dictionary: &Dictionary) -> Vec<Cow<'f, str>> {
        let Facts { user, sender, attributes, .. } = *facts;
        let address = || ClientId::parse(sender.via).map(|client| Cow::from(client.address.to_string()));
        match self {
            Self::User => vec![user.into()],
            Self::Group => facts.groups.iter().map(|group| Cow::from(&**group)).collect(),
            Self::Realm => vec![nai::realm(user).unwrap_or(facts.default_realm).into()],
            Self::Method => vec![facts.method.keyword()],
            Self::Client => {
                facts.client_name.map(Cow::from).into_iter().chain([address().unwrap_or(sender.via.into())]).collect()
            }
            Self::Nas => {
                let mut names = Vec::from_iter(attributes.nas_names());
                names.extend(names.iter().all(|name| name != sender.host).then_some(sender.host.into()));
                names
            }
            Self::Ssid => attributes.ssid().map(String::from_utf8_lossy).into_iter().collect(),
            Self::Certificate(field) => facts.certificate().map(|facts| field.values(facts)).unwrap_or_default(),
            Self::Attribute(path) => {
                let mut found = Vec::new();
                for (kind, value) in reassembled(attributes).filter(|(kind, _)| *kind == Attribute(path[0] as u8)) {
                    let items = dictionary.items(kind, &value);
                    let own = items.iter().filter(|item| item.path.starts_with(path));
                    found.extend(own.map(|item| Self::text_of(item.definition, item.data).into()));
                }
                found
            }
        }
    }

    /// The text in which the values of an attribute are compared. A number is in digits, and has no tag.
    pub fn text_of(definition: Option<&Definition>, data: &[u8]) -> String {
        let shown = definition.and_then(|definition| definition.show(data)).map(|(text, _)| text);
        shown
            .or_else(|| str::from_utf8(data).ok().map(str::to_owned))
            .unwrap_or_else(|| format!("0x{}", hex::encode(data)))
    }
}

impl CertificateField {
    fn values(self, certificate: &CertificateFacts) -> Vec<Cow<'_, str>> {
        match self {
            Self::Subject => vec![certificate.subject.as_str().into()],
            Self::Issuer => vec![certificate.issuer.as_str().into()],
            Self::Serial => vec![certificate.serial.trim_start_matches('0').into()],
            Self::Name => certificate.names.all().iter().map(Cow::from).collect(),
            Self::Part(wanted) => certificate
                .subject_parts
                .iter()
                .filter(|(name, _)| *name == wanted)
                .map(|(_, text)| text.into())
                .collect(),
        }
    }
}
