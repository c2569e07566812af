//! The names in a certificate (RFC 5216 §5.2).

use x509_parser::prelude::{GeneralName, X509Certificate};

use crate::refusal::{Reason, Refusal};

/// The e-mail and DNS names among a certificate's subject alternative names or, if it has none, its common names.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Names {
    all: Vec<String>,
    /// Those that can name a host: an e-mail name cannot, whatever it holds.
    hosts: Vec<String>,
    /// They are common names, which a CA's name constraints do not cover.
    pub(super) are_common: bool,
}

impl Names {
    /// DNS names.
    pub fn new(hosts: Vec<String>) -> Self {
        Self { all: hosts.clone(), hosts, are_common: false }
    }

    pub(super) fn of(certificate: &X509Certificate<'_>) -> Self {
        let extension = certificate.subject_alternative_name().ok().flatten();
        let mut names = Self::default();
        for name in extension.iter().flat_map(|extension| &extension.value.general_names) {
            if let GeneralName::RFC822Name(text) | GeneralName::DNSName(text) = name {
                names.all.push((*text).to_owned());
                names.hosts.extend(matches!(name, GeneralName::DNSName(_)).then(|| (*text).to_owned()));
            }
        }
        if !names.all.is_empty() {
            return names;
        }
        let common = certificate.subject().iter_common_name().filter_map(|name| name.as_str().ok());
        Self { are_common: true, ..Self::new(common.map(str::to_owned).collect()) }
    }

    /// The names, in the certificate's order.
    pub fn all(&self) -> &[String] {
        &self.all
    }

    /// Refuses unless a name is `host`. A leading `*` stands for exactly one label.
    pub fn require_host(&self, host: &str) -> Result<(), Refusal> {
        let parent = host.split_once('.').map(|(_, parent)| parent);
        let matches = |name: &String| match name.strip_prefix("*.") {
            Some(domain) => parent.is_some_and(|parent| parent.eq_ignore_ascii_case(domain)),
            None => name.eq_ignore_ascii_case(host),
        };
        if self.hosts.iter().any(matches) {
            return Ok(());
        }
        Err(Reason::CertificateName.because(format!("the TLS certificate names {self}, not {host}")))
    }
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
