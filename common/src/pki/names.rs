//! The names in a certificate (RFC 5216 §5.2).

use std::net::IpAddr;

use x509_parser::asn1_rs::{Any, FromDer, Oid, Utf8String, oid};
use x509_parser::prelude::{GeneralName, X509Certificate};

use crate::refusal::{Reason, Refusal};
use crate::wire::ip;

const USER_PRINCIPAL_NAME: Oid<'_> = oid!(1.3.6.1.4.1.311.20.2.3);

/// The e-mail and DNS names among a certificate's subject alternative names or, if it has none, its common names; and
/// its user principal names, which are how Active Directory names a user. Those come before common names.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Names {
    all: Vec<String>,
    /// Those that can name a host: an e-mail name cannot, whatever it holds.
    hosts: Vec<String>,
    /// The IP addresses among the alternative names.
    addresses: Vec<IpAddr>,
    /// They are common names, which a CA's name constraints do not cover.
    pub(super) are_common: bool,
    /// Those of `all` that are user principal names.
    principals: Vec<String>,
}

impl Names {
    /// DNS names.
    pub fn new(hosts: Vec<String>) -> Self {
        Self { all: hosts.clone(), hosts, ..Self::default() }
    }

    pub(super) fn of(certificate: &X509Certificate<'_>) -> Self {
        let extension = certificate.subject_alternative_name().ok().flatten();
        let (mut names, mut principals, mut addresses) = (Self::default(), Vec::new(), Vec::new());
        for name in extension.iter().flat_map(|extension| &extension.value.general_names) {
            match name {
                GeneralName::RFC822Name(text) | GeneralName::DNSName(text) => {
                    names.all.push((*text).to_owned());
                    names.hosts.extend(matches!(name, GeneralName::DNSName(_)).then(|| (*text).to_owned()));
                }
                GeneralName::OtherName(kind, value) if *kind == USER_PRINCIPAL_NAME => {
                    principals.extend(tagged_text(value))
                }
                GeneralName::IPAddress(bytes) => addresses.extend(ip::read_address(bytes)),
                _ => {}
            }
        }
        if names.all.is_empty() {
            let common = certificate.subject().iter_common_name().filter_map(|name| name.as_str().ok());
            names = Self { are_common: true, ..Self::new(common.map(str::to_owned).collect()) };
        }
        principals.retain(|name| !names.all.contains(name));
        let place = if names.are_common { 0 } else { names.all.len() };
        names.all.splice(place..place, principals.iter().cloned());
        Self { principals, addresses, ..names }
    }

    /// Whether any of them is of a kind that a CA's name constraints do not cover.
    pub(super) fn escape_constraints(&self) -> bool {
        self.are_common || !self.principals.is_empty()
    }

    pub(super) fn without_principals(mut self) -> Self {
        let principals = std::mem::take(&mut self.principals);
        self.all.retain(|name| !principals.contains(name));
        self
    }

    /// Beside a user principal name, a common name is only what people call the user, and need not be unique.
    pub fn is_display_name(&self, name: &String) -> bool {
        self.are_common && !self.principals.is_empty() && !self.principals.contains(name)
    }

    /// The names, in the certificate's order.
    pub fn all(&self) -> &[String] {
        &self.all
    }

    /// Refuses unless a name or an address is `host`. A leading `*` stands for exactly one label.
    pub fn require_host(&self, host: &str) -> Result<(), Refusal> {
        let parent = host.split_once('.').map(|(_, parent)| parent);
        let matches = |name: &String| match name.strip_prefix("*.") {
            Some(domain) => parent.is_some_and(|parent| parent.eq_ignore_ascii_case(domain)),
            None => name.eq_ignore_ascii_case(host),
        };
        if self.hosts.iter().any(matches) || host.parse().is_ok_and(|address| self.addresses.contains(&address)) {
            return Ok(());
        }
        Err(Reason::CertificateName.because(format!("the TLS certificate names {self}, not {host}")))
    }
}

/// The value of an otherName that is a UTF8String (RFC 5280 §4.2.1.6).
pub(super) fn tagged_text(value: &[u8]) -> Option<String> {
    let (_, tagged) = Any::from_der(value).ok()?;
    Utf8String::from_der(tagged.data).ok().map(|(_, text)| text.string())
}

impl std::fmt::Display for Names {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        if self.all.is_empty() { f.write_str("nobody") } else { f.write_str(&self.all.join(", ")) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_wildcard_stands_for_one_label() {
        let names = Names::new(vec!["*.Example.net".into()]);
        assert_eq!(names.require_host("AAA.example.net"), Ok(()));
        for host in ["example.net", "a.b.example.net", "aaa.example.org"] {
            assert_eq!(names.require_host(host).unwrap_err().reason, Reason::CertificateName);
        }
    }
}
