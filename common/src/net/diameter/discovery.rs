//! Finds a realm's servers in DNS: NAPTR, then SRV, then addresses (RFC 6733 §5.2, RFC 6408).

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use hickory_resolver::config::{NameServerConfig, ResolverConfig};
use hickory_resolver::net::runtime::TokioRuntimeProvider;
use hickory_resolver::proto::rr::rdata::NAPTR;
use hickory_resolver::proto::rr::{Name, RData, RecordType};
use hickory_resolver::{Resolver, TokioResolver};

use crate::diameter::routing::{PeerRule, Security, Transport};
use crate::diameter::{Application, PORT, TLS_PORT};
use crate::refusal::{Reason, Refusal};

const MAX_RECORDS: usize = 16;
const LONGEST_KEPT: Duration = Duration::from_secs(3600);
const TIMEOUT: Duration = Duration::from_millis(2500);

/// The servers that speak with this security, and until when the answer holds. Never falling back from TLS to TCP
/// keeps a forged record from having keys sent in the clear.
pub(super) async fn find(
    servers: &[SocketAddr],
    realm: &str,
    application: Application,
    (security, transport): (Security, Transport),
) -> (Result<Vec<PeerRule>, Refusal>, Instant) {
    let search = async {
        let mut search = Search {
            resolver: resolver(servers)?,
            security,
            transport,
            expires: Instant::now() + LONGEST_KEPT,
            failure: None,
        };
        let peers = search.realm(realm, application).await?;
        Ok((peers, search.expires))
    };
    let (reason, why) = match tokio::time::timeout(TIMEOUT, search).await {
        Ok(Ok((peers, expires))) => return (Ok(peers), expires),
        Ok(Err(why)) => (Reason::NoRoute, why),
        Err(_) => (Reason::PeerUnreachable, String::from("the name server did not answer")),
    };
    (Err(reason.because(format!("DNS gives no server for the realm {realm}: {why}"))), Instant::now())
}

fn resolver(servers: &[SocketAddr]) -> Result<TokioResolver, String> {
    let server = |address: &SocketAddr| {
        let mut server = NameServerConfig::udp_and_tcp(address.ip());
        server.connections.iter_mut().for_each(|connection| connection.port = address.port());
        server
    };
    let builder = match servers {
        [] => Resolver::builder_tokio().map_err(|error| error.to_string())?,
        _ => {
            let config = ResolverConfig::from_name_servers(servers.iter().map(server).collect());
            Resolver::builder_with_config(config, TokioRuntimeProvider::default())
        }
    };
    builder.build().map_err(|error| error.to_string())
}

struct Search {
    resolver: TokioResolver,
    security: Security,
    transport: Transport,
    expires: Instant,
    /// The last error that was not a plain "no such record".
    failure: Option<String>,
}

impl Search {
    async fn realm(&mut self, realm: &str, application: Application) -> Result<Vec<PeerRule>, String> {
        let name = |text: String| Name::from_utf8(text).map_err(|_| String::from("it is not a domain name"));
        let (service, port, transport) = match self.security {
            Security::Tls => ("_diameters._tcp", TLS_PORT, "diameter.tls.tcp"),
            _ if self.transport == Transport::Sctp => ("_diameter._sctp", PORT, "diameter.sctp"),
            _ => ("_diameter._tcp", PORT, "diameter.tcp"),
        };
        let records = self.lookup(name(format!("{realm}."))?, RecordType::NAPTR).await;
        let mut pointers: Vec<NAPTR> = records
            .into_iter()
            .filter_map(|data| if let RData::NAPTR(pointer) = data { Some(pointer) } else { None })
            .collect();
        pointers.sort_by_key(|pointer| (pointer.order, pointer.preference));
        let services: Vec<_> =
            pointers.iter().map(|pointer| String::from_utf8_lossy(&pointer.services).to_ascii_lowercase()).collect();
        let mut peers = Vec::new();
        let Some(chosen) = choose(&services, application, transport) else {
            peers = self.services(name(format!("{service}.{realm}."))?, 0).await;
            return self
                .any(peers, format!("it has no NAPTR record for Diameter, and no usable SRV record for {service}"));
        };
        for (rank, pointer) in (0..).zip(chosen.into_iter().filter_map(|index| pointers.get(index))) {
            let target = pointer.replacement.clone();
            match &pointer.flags.to_ascii_lowercase()[..] {
                b"s" => peers.extend(self.services(target, rank).await),
                b"a" => peers.extend(self.host(target, port, rank << 8, 1).await),
                _ => {}
            }
        }
        self.any(peers, format!("none of its NAPTR records leads to application {} over {transport}", application.0))
    }

    async fn services(&mut self, name: Name, rank: u16) -> Vec<PeerRule> {
        let records = self.lookup(name, RecordType::SRV).await;
        let services: Vec<_> = records
            .into_iter()
            .filter_map(|data| if let RData::SRV(service) = data { Some(service) } else { None })
            .collect();
        let mut peers = Vec::new();
        for service in services.iter().filter(|service| !service.target.is_root()) {
            let better = services.iter().filter(|other| other.priority < service.priority).count() as u16;
            peers.extend(
                self.host(service.target.clone(), service.port, rank << 8 | better, service.weight.max(1)).await,
            );
        }
        peers
    }

    async fn host(&mut self, name: Name, port: u16, priority: u16, weight: u16) -> Option<PeerRule> {
        let mut addresses = self.lookup(name.clone(), RecordType::A).await;
        if addresses.is_empty() {
            addresses = self.lookup(name.clone(), RecordType::AAAA).await;
        }
        let mut rule = PeerRule::new(name.to_ascii().trim_end_matches('.'));
        rule.transport = self.transport;
        rule.connect = Some(SocketAddr::new(addresses.iter().find_map(RData::ip_addr)?, port).to_string());
        Some(PeerRule { security: self.security, on_demand: true, priority, weight, ..rule })
    }

    async fn lookup(&mut self, name: Name, kind: RecordType) -> Vec<RData> {
        match self.resolver.lookup(name, kind).await {
            Ok(found) => {
                self.expires = self.expires.min(found.valid_until());
                found.answers().iter().take(MAX_RECORDS).map(|record| record.data.clone()).collect()
            }
            Err(error) => {
                self.failure = (!error.is_no_records_found()).then(|| error.to_string()).or(self.failure.take());
                Vec::new()
            }
        }
    }

    fn any(&mut self, peers: Vec<PeerRule>, otherwise: String) -> Result<Vec<PeerRule>, String> {
        if peers.is_empty() { Err(self.failure.take().unwrap_or(otherwise)) } else { Ok(peers) }
    }
}

/// RFC 6408 §5: which service fields fit. If any names an application, only those count. `None` if none is Diameter's.
fn choose(services: &[String], application: Application, transport: &str) -> Option<Vec<usize>> {
    let by_application = services.iter().any(|service| service.starts_with("aaa+ap"));
    let tags = [application, Application::RELAY].map(|application| format!("aaa+ap{}", application.0));
    let fits = |service: &str| {
        let service = if service == "aaa+d2t" { "aaa:diameter.tcp" } else { service };
        let (tag, transports) = service.split_once(':').unwrap_or((service, transport));
        let serves = if by_application { tags.iter().any(|wanted| wanted == tag) } else { tag == "aaa" };
        serves && transports.split(':').any(|offered| offered == transport)
    };
    let fitting = services.iter().enumerate().filter_map(|(index, service)| fits(service).then_some(index));
    services.iter().any(|service| service.starts_with("aaa")).then(|| fitting.collect())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn records_that_name_an_application_shut_out_those_that_do_not() {
        let chosen = |services: &[&str]| {
            choose(&services.iter().map(|text| text.to_string()).collect::<Vec<_>>(), Application::EAP, "diameter.tcp")
        };
        assert_eq!(chosen(&["aaa:diameter.tcp", "aaa+ap5:diameter.sctp:diameter.tcp", "aaa+ap5"]), Some(vec![1, 2]));
        assert_eq!(chosen(&["aaa:diameter.tcp", "aaa+ap55:diameter.tcp"]), Some(vec![]));
        assert_eq!(chosen(&["aaa:diameter.tls.tcp", "aaa+d2t", "aaa+d2s", "aaa"]), Some(vec![1, 3]));
        assert_eq!(chosen(&["sip+d2u"]), None);
    }
}
