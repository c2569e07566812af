//! What 3GPP's gateways say about themselves and their clients, on STa, SWm and S6b (TS 29.273 §5, §7, §9).

use std::fmt;
use std::net::IpAddr;

use super::profile::static_addresses;
use crate::access::{AccessKind, Attribute, AttributeList, Attributes};
use crate::diameter::{Application, Avp, Builder, Experimental, Message, avp};

// The values of RAT-Type.
pub const WLAN: u32 = 0;
pub const VIRTUAL: u32 = 1;

// The bits of MIP6-Feature-Vector that ask for network-based mobility (§5.2.3.3).
const PMIP6_SUPPORTED: u64 = 1 << 40;
const GTPV2_SUPPORTED: u64 = 1 << 46;
pub const NETWORK_BASED_MOBILITY: u64 = PMIP6_SUPPORTED | GTPV2_SUPPORTED;

/// The RADIUS attribute 3GPP-IMEISV (TS 29.061 §16.4.7).
pub const IMEISV: Attribute = Attribute(20);

/// How we ask a 3GPP AAA server, as an ePDG on SWm or as a trusted Wi-Fi gateway on STa.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct AccessGateway {
    /// Either [`AccessKind::UntrustedWlan`] or [`AccessKind::TrustedWlan`].
    pub kind: AccessKind,
    /// Absent for the card's default APN.
    pub apn: Option<String>,
    /// The access network identity, to which EAP-AKA' binds its keys on STa.
    pub network_name: String,
    pub visited_network: Option<String>,
}

/// The identity of a PDN gateway, as MIP6-Agent-Info gives it (TS 29.273 §9.2.3.2.2).
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct PdnGateway {
    /// Its host and its realm.
    pub name: Option<(String, String)>,
    pub addresses: Vec<IpAddr>,
    /// The Visited-Network-Identifier of the network that it is in.
    pub network: Option<String>,
}

impl AccessGateway {
    pub fn new(kind: AccessKind, apn: Option<String>) -> Self {
        Self { kind, apn, network_name: super::swx::USUAL_NETWORK.into(), visited_network: None }
    }

    /// Completes a DER. Of the attributes in `station`, it gets only what the grammar of the interface has a place for.
    /// An access point may choose another APN with Service-Selection.
    pub fn add_to(&self, request: Builder, station: Attributes<'_>) -> Builder {
        let request = request
            .number(avp::RAT_TYPE, WLAN)
            .each(avp::SERVICE_SELECTION, station.text(Attribute::SERVICE_SELECTION).or(self.apn.as_deref()))
            .large_number(avp::MIP6_FEATURE_VECTOR, Some(GTPV2_SUPPORTED))
            .each(avp::VISITED_NETWORK_IDENTIFIER, self.visited_network.as_deref());
        let imeisv = station.of_vendor(Experimental::VENDOR).find(|(kind, _)| *kind == IMEISV);
        let request = imeisv.into_iter().fold(request, |request, (_, digits)| add_terminal(request, digits));
        let calling = station.text(Attribute::CALLING_STATION_ID);
        if self.kind == AccessKind::UntrustedWlan {
            let address = calling.and_then(ip_address);
            return address
                .into_iter()
                .fold(request, |request, address| request.address(avp::UE_LOCAL_IP_ADDRESS, address));
        }
        let request = request.each(avp::CALLING_STATION_ID, calling).bytes(avp::ANID, &self.network_name);
        let add_ssid = |request: Builder, ssid| request.group(avp::WLAN_IDENTIFIER, |wlan| wlan.bytes(avp::SSID, ssid));
        station.ssid().filter(|ssid| str::from_utf8(ssid).is_ok()).into_iter().fold(request, add_ssid)
    }
}

/// Adds Terminal-Information for an IMEI of 14 or 15 digits, or for an IMEISV, which has 16.
fn add_terminal(request: Builder, digits: &[u8]) -> Builder {
    let (imei, version) = match digits.len() {
        _ if !digits.iter().all(u8::is_ascii_digit) => return request,
        14 | 15 => (digits, None),
        16 => (&digits[..14], Some(&digits[14..])),
        _ => return request,
    };
    request.group(avp::TERMINAL_INFORMATION, |terminal| {
        terminal.bytes(avp::IMEI, imei).each(avp::SOFTWARE_VERSION, version)
    })
}

/// The static addresses that an answer on SWm gives, as the attributes that tell them to a tunnel gateway.
pub fn granted_addresses(answer: &Message) -> AttributeList {
    let mut list = AttributeList::default();
    let configuration = (answer.header.application == Application::SWM).then(|| answer.get(avp::APN_CONFIGURATION));
    for address in configuration.flatten().into_iter().flat_map(static_addresses) {
        match address {
            IpAddr::V4(address) => list.push(Attribute::FRAMED_IP_ADDRESS, address.octets()),
            IpAddr::V6(address) => list.push(Attribute::FRAMED_IPV6_ADDRESS, address.octets()),
        }
    }
    list
}

/// The address in a Calling-Station-Id. strongSwan writes its port behind it, as in `192.0.2.1[4500]`.
fn ip_address(station: &str) -> Option<IpAddr> {
    let with_port = station.parse::<std::net::SocketAddr>().ok().map(|address| address.ip());
    with_port.or_else(|| station.split('[').next()?.parse().ok())
}

impl PdnGateway {
    /// The gateway that a request names, if any. The error is a MIP6-Agent-Info that has neither a domain name nor an
    /// IP address.
    pub fn read(request: &Message) -> Result<Option<Self>, Avp<'_>> {
        let Some(info) = request.get(avp::MIP6_AGENT_INFO) else { return Ok(None) };
        let domain = |text: Option<&str>| text.filter(|text| is_domain(text)).map(str::to_ascii_lowercase);
        let name = info.members().get(avp::MIP_HOME_AGENT_HOST).and_then(|host| {
            domain(host.text_in(avp::DESTINATION_HOST)).zip(domain(host.text_in(avp::DESTINATION_REALM)))
        });
        let addresses = info.members().filter(|member| member.id == avp::MIP_HOME_AGENT_ADDRESS);
        let addresses = Vec::from_iter(addresses.filter_map(|member| member.address()).take(2));
        if name.is_none() && addresses.is_empty() {
            return Err(info);
        }
        Ok(Some(Self { name, addresses, network: domain(request.text(avp::VISITED_NETWORK_IDENTIFIER)) }))
    }

    /// Adds MIP6-Agent-Info, and Visited-Network-Identifier.
    pub fn add_to(&self, message: Builder) -> Builder {
        let fill = |info: Builder| {
            let info =
                self.addresses.iter().fold(info, |info, address| info.address(avp::MIP_HOME_AGENT_ADDRESS, *address));
            self.name.iter().fold(info, |info, (host, realm)| {
                info.group(avp::MIP_HOME_AGENT_HOST, |name| {
                    name.bytes(avp::DESTINATION_REALM, realm).bytes(avp::DESTINATION_HOST, host)
                })
            })
        };
        message.group(avp::MIP6_AGENT_INFO, fill).each(avp::VISITED_NETWORK_IDENTIFIER, self.network.as_deref())
    }

    /// Its host, or else its first address.
    pub fn short_name(&self) -> String {
        let address = || self.addresses.first().map(IpAddr::to_string);
        self.name.as_ref().map(|(host, _)| host.clone()).or_else(address).unwrap_or_default()
    }

    /// Reads what [`fmt::Display`] has written.
    pub fn parse(text: &str) -> Self {
        let (parts, network) =
            text.split_once('@').map_or((text, None), |(parts, network)| (parts, Some(network.into())));
        let name =
            parts.split(',').find_map(|part| part.split_once('/')).map(|(host, realm)| (host.into(), realm.into()));
        Self { name, addresses: parts.split(',').filter_map(|part| part.parse().ok()).collect(), network }
    }
}

/// As in `pgw.example.net/example.net,192.0.2.1@mnc001.mcc001.3gppnetwork.org`.
impl fmt::Display for PdnGateway {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let name = self.name.iter().map(|(host, realm)| format!("{host}/{realm}"));
        f.write_str(&Vec::from_iter(name.chain(self.addresses.iter().map(IpAddr::to_string))).join(","))?;
        self.network.iter().try_for_each(|network| write!(f, "@{network}"))
    }
}

/// Whether a text can be an APN's name (3GPP TS 23.003 §9.1).
pub fn is_apn(text: &str) -> bool {
    text.len() <= 100 && is_domain(text)
}

fn is_domain(text: &str) -> bool {
    (1..=255).contains(&text.len()) && text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-._".contains(&byte))
}
