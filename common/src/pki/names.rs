//! The names in a certificate (RFC 5216 §5.2).

use x509_parser::prelude::{GeneralName, X509Certificate};

use crate::refusal::{Reason, Refusal};

/// The e-mail and DNS names among a certificate's subject alternative names or, if it has none, its common names.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Names(Vec<String>);

impl Names {
    pub fn new(names: Vec<String>) -> Self {
        Self(names)
    }

    pub(super) fn of(certificate: &X509Certificate<'_>) -> Self {
        let extension = certificate.subject_alternative_name().ok().flatten();
        let alternative = extension.iter().flat_map(|extension| &extension.value.general_names);
        let mut names: Vec<_> = alternative
            .filter_map(|name| match name {
                GeneralName::RFC822Name(name) | GeneralName::DNSName(name) => Some((*name).to_owned()),
                _ => None,
            })
            .collect();
        if names.is_empty() {
            let common = certificate.subject().iter_common_name();
            names.extend(common.filter_map(|name| name.as_str().ok()).map(str::to_owned));
        }
        Self(names)
    }

    /// The names, in the certificate's order.
    pub fn all(&self) -> &[String] {
        &self.0
    }

    /// Refuses unless a name is `host`. A leading `*` stands for exactly one label.
    pub fn require_host(&self, host: &str) -> Result<(), Refusal> {
        let parent = host.split_once('.').map(|(_, parent)| parent);
        let matches = |name: &String| match name.strip_prefix("*.") {
            Some(domain) => parent.is_some_and(|parent| parent.eq_ignore_ascii_case(domain)),
            None => name.eq_ignore_ascii_case(host),
        };
        if self.0.iter().any(matches) {
            return Ok(());
        }
        Err(Reason::CertificateName.because(format!("the TLS certificate names {self}, not {host}")))
    }
}

impl std::fmt::Display for Names {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        if self.0.is_empty() { f.write_str("nobody") } else { f.write_str(&self.0.join(", ")) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_wildcard_stands_for_one_label() {
        let names = Names(vec!["*.Example.net".into()]);
        assert_eq!(names.require_host("AAA.example.net"), Ok(()));
        for host in ["example.net", "a.b.example.net", "aaa.example.org"] {
            assert_eq!(names.require_host(host).unwrap_err().reason, Reason::CertificateName);
        }
    }
}
