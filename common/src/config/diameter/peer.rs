//! A `[[diameter.peer]]` table.

use schemars::JsonSchema;
use serde::Deserialize;

use super::{LinkSecurity, LinkTransport, name, patterns};
use crate::config::tolerance::DeviationName;
use crate::config::{At, Error, Source};
use crate::diameter::Application;
use crate::diameter::routing::{PeerRule, Security, Transport};

#[derive(Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct Peer {
    /// Its Origin-Host, or a pattern: "*.example.org", or "*".
    pub(super) host: At<String>,
    /// The address that we dial. Without it, the peer dials us.
    connect: Option<At<String>>,
    /// How we dial it: "tcp" or "sctp". Default: "tcp".
    transport: Option<At<LinkTransport>>,
    /// Over SCTP, more addresses of the peer, which are tried if `connect` does not answer.
    #[serde(default)]
    other_addresses: Vec<At<String>>,
    /// "tls" from the first byte, "inband" after the capabilities exchange. Default: "none".
    security: Option<At<LinkSecurity>>,
    /// Dial it only when a request needs it.
    #[serde(default)]
    on_demand: bool,
    /// Among a route's peers, the lowest that is up is used. Default: 1.
    priority: Option<u16>,
    /// Its share among peers of the same priority. Default: 1.
    weight: Option<At<u16>>,
    /// Refuse the known deviations from the standards, which are otherwise tolerated and logged. Default: as for the node.
    pub(super) strict: Option<bool>,
    /// The deviations that are tolerated in any case. `panalab deviations` lists them.
    #[serde(default)]
    pub(super) tolerate: Vec<DeviationName>,
    /// The applications whose requests it may send. Default: any.
    applications: Option<At<Vec<u32>>>,
    /// The realms that it may ask for, written as in a route. Default: any.
    realms: Option<At<Vec<At<String>>>>,
    /// The hosts whose requests it may bring, beside its own; a name covers all below it. Default: any.
    origins: Option<At<Vec<At<String>>>>,
}

impl Peer {
    pub(super) fn rule(&self, source: &Source, has_tls: bool) -> Result<PeerRule, Error> {
        let mut rule = PeerRule::new(name(source, &self.host, "*")?);
        if let Some(connect) = &self.connect {
            if rule.is_pattern() {
                return Err(source
                    .error(connect.span(), "a pattern cannot be dialled")
                    .remedy("give the peer's own name as `host`"));
            }
            rule.connect = Some(source.destination(connect)?);
        }
        if let Some(security) = self.security.as_ref().filter(|security| security.0 != Security::None) {
            if !has_tls {
                return Err(source
                    .error(security.span(), "TLS needs a certificate")
                    .remedy("add [diameter.tls] with cert, key and ca"));
            }
            rule.security = security.0;
        }
        rule.transport = self.transport.as_ref().map_or(rule.transport, |transport| transport.0);
        if let Some(transport) =
            self.transport.as_ref().filter(|_| rule.transport == Transport::Sctp && rule.security != Security::None)
        {
            return Err(source
                .error(transport.span(), "a link over SCTP cannot have TLS")
                .remedy("use TCP, or protect the link with IPsec"));
        }
        for other in &self.other_addresses {
            let (address, port) =
                (source.destination(other)?, |address: &str| address.rsplit(':').next().map(str::to_owned));
            if rule.transport != Transport::Sctp || rule.connect.as_deref().and_then(port) != port(&address) {
                let remedy = "the peer needs transport = \"sctp\", and a `connect` with the same port";
                return Err(source.error(other.span(), "this cannot be another address of the peer").remedy(remedy));
            }
            rule.other_addresses.push(address);
        }
        (rule.on_demand, rule.priority) = (self.on_demand, self.priority.unwrap_or(rule.priority));
        rule.rights.applications = source.listed(&self.applications, &[], |id| Application(*id))?;
        (rule.rights.realms, rule.rights.origins) = (patterns(source, &self.realms)?, patterns(source, &self.origins)?);
        rule.weight = source.bounded(&self.weight, 1..=u16::MAX, rule.weight)?;
        Ok(rule)
    }
}
