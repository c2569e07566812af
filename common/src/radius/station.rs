//! What an access point says about itself, its port and the station at that port (RFC 3580 §3).

use std::borrow::Cow;
use std::net::IpAddr;

use super::{Attribute, AttributeList, Attributes, ClientId};
use crate::wire::ip;

/// RFC 8559 §3.4: the extended type of Operator-NAS-Identifier.
pub const OPERATOR_NAS_IDENTIFIER: u8 = 8;
/// RFC 5580 §4.1: the first character of an Operator-Name that is a realm.
pub const REALM_NAMESPACE: char = '1';

/// What is kept of the request that begins a session.
const DESCRIPTION: [Attribute; 14] = [
    Attribute::NAS_IP_ADDRESS,
    Attribute::NAS_PORT,
    Attribute::SERVICE_TYPE,
    Attribute::FRAMED_MTU,
    Attribute::CALLED_STATION_ID,
    Attribute::CALLING_STATION_ID,
    Attribute::NAS_IDENTIFIER,
    Attribute::ACCT_SESSION_ID,
    Attribute::NAS_PORT_TYPE,
    Attribute::CONNECT_INFO,
    Attribute::NAS_PORT_ID,
    Attribute::NAS_IPV6_ADDRESS,
    Attribute::EAP_KEY_NAME,
    Attribute::OPERATOR_NAME,
];

/// RFC 5176 §3: the identifiers that an access point may learn or change during a session, and reports in its accounting.
pub const REPORTED_IDS: [Attribute; 6] = [
    Attribute::CHARGEABLE_USER_IDENTITY,
    Attribute::ACCT_SESSION_ID,
    Attribute::ACCT_MULTI_SESSION_ID,
    Attribute::FRAMED_IP_ADDRESS,
    Attribute::FRAMED_INTERFACE_ID,
    Attribute::FRAMED_IPV6_PREFIX,
];

/// The attributes by which an access point knows one of its sessions.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Station {
    /// From the request that began the session.
    pub description: AttributeList,
    /// The session identifiers that the access point last sent.
    pub reported_ids: AttributeList,
    /// The User-Name of the request that began the session.
    pub requested_name: Box<[u8]>,
}

/// A client, the name of an access point behind it, and one of that access point's stations or sessions.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct StationKey(ClientId, Box<[u8]>);

impl Station {
    pub fn new(request: Attributes<'_>) -> Self {
        let mut station = Self { description: request.select(&DESCRIPTION), ..Self::default() };
        station.requested_name = request.get(Attribute::USER_NAME).unwrap_or_default().into();
        station.description.extend(request.filter(is_operator_nas_identifier).take(1));
        station.note_report(request);
        station
    }

    /// Takes the identifiers in a later request about the session.
    pub fn note_report(&mut self, request: Attributes<'_>) {
        // RFC 4372 §2.1: a single NUL byte only asks for a Chargeable-User-Identity.
        let asks_for_identity = request.get(Attribute::CHARGEABLE_USER_IDENTITY) == Some(&[0]);
        let kinds = &REPORTED_IDS[usize::from(asks_for_identity)..];
        let has_any = { request }.any(|(kind, _)| kinds.contains(&kind));
        self.reported_ids = if has_any { request.select(kinds) } else { AttributeList::default() };
    }

    /// The value from the first request, or else the one that was last reported.
    pub fn get(&self, kind: Attribute) -> Option<&[u8]> {
        self.description.iter().get(kind).or(self.reported_ids.iter().get(kind))
    }

    /// All of it in one list. [`Self::new`] makes an equivalent station of it.
    pub fn save(&self) -> Vec<u8> {
        let mut name = AttributeList::default();
        name.push_each(Attribute::USER_NAME, Some(&self.requested_name).filter(|name| !name.is_empty()));
        [self.description.bytes(), self.reported_ids.bytes(), name.bytes()].concat()
    }
}

impl StationKey {
    /// The key of the station that a request is about. A later login with the same key replaces the earlier one.
    pub fn of_station(client: ClientId, request: Attributes<'_>) -> Option<Self> {
        // A PANA client's "station" is an IP address, which several may share.
        let host = request.text(Attribute::CALLING_STATION_ID).filter(|host| host.parse::<IpAddr>().is_err())?;
        let port = request.get(Attribute::NAS_PORT_ID).unwrap_or_default();
        Some(Self(client, [request.access_point(), port, &station_name(host.as_bytes())].join(&0).into()))
    }

    /// The key of the Acct-Session-Id in a request.
    pub fn of_session(client: ClientId, request: Attributes<'_>) -> Option<Self> {
        Some(Self(client, [request.access_point(), request.get(Attribute::ACCT_SESSION_ID)?].join(&1).into()))
    }
}

impl<'a> Attributes<'a> {
    /// What tells an access point from others that share a source address behind a proxy.
    pub fn access_point(self) -> &'a [u8] {
        self.get(Attribute::NAS_IDENTIFIER).or_else(|| self.get(Attribute::NAS_IP_ADDRESS)).unwrap_or_default()
    }

    /// The access point's NAS-Identifier and its addresses, as text.
    pub fn nas_names(self) -> impl Iterator<Item = Cow<'a, str>> {
        let address = move |kind| Some(ip::read_address(self.get(kind)?)?.to_string().into());
        let addresses = [Attribute::NAS_IP_ADDRESS, Attribute::NAS_IPV6_ADDRESS].into_iter().filter_map(address);
        self.get(Attribute::NAS_IDENTIFIER).map(String::from_utf8_lossy).into_iter().chain(addresses)
    }

    /// The SSID, which follows the access point's MAC address and a colon in the Called-Station-Id (RFC 3580 §3.20).
    /// Some access points put their name in place of the address, or send the SSID alone or in a vendor's attribute.
    pub fn ssid(self) -> Option<&'a [u8]> {
        const WIRELESS: [u32; 2] = [18, 19];
        /// Aruba-Essid-Name and Ruckus-SSID.
        const OF_VENDORS: [(u32, Attribute); 2] = [(14823, Attribute(5)), (25053, Attribute(3))];
        let is_wireless = self.number(Attribute::NAS_PORT_TYPE).is_some_and(|kind| WIRELESS.contains(&kind));
        let in_called_station = |called: &'a [u8]| {
            let after_address = [17, 14, 12].into_iter().find_map(|length| {
                let (address, rest) = called.split_at_checked(length)?;
                mac_address(address).and(rest.strip_prefix(b":").or(rest.is_empty().then_some(rest)))
            });
            let after_name = || called.splitn(2, |byte| *byte == b':').last().filter(|_| is_wireless);
            after_address.or_else(after_name).filter(|ssid| !ssid.is_empty())
        };
        let of_vendor = |(vendor, wanted): (u32, Attribute)| {
            self.of_vendor(vendor).find(|(kind, _)| *kind == wanted).map(|(_, value)| value)
        };
        let called = self.get(Attribute::CALLED_STATION_ID);
        OF_VENDORS.into_iter().find_map(of_vendor).or_else(|| called.and_then(in_called_station))
    }

    /// The realm in the Operator-Name (RFC 5580 §4.1).
    pub fn operator_realm(self) -> Option<&'a str> {
        self.text(Attribute::OPERATOR_NAME)?.strip_prefix(REALM_NAMESPACE)
    }

    pub fn operator_nas_identifier(self) -> Option<&'a [u8]> {
        { self }.find(is_operator_nas_identifier)?.1.get(1..)
    }
}

pub fn is_operator_nas_identifier((kind, value): &(Attribute, &[u8])) -> bool {
    *kind == Attribute::EXTENDED && value.first() == Some(&OPERATOR_NAS_IDENTIFIER)
}

/// A MAC address in any usual spelling: twelve hex digits in either case, with or without separators.
pub fn mac_address(text: &[u8]) -> Option<[u8; 6]> {
    let is_separator = |byte: &u8| b"-:. ".contains(byte);
    if !(12..=17).contains(&text.len()) || text.first().into_iter().chain(text.last()).any(is_separator) {
        return None;
    }
    let (mut digits, mut address) = (text.iter().filter(|byte| !is_separator(byte)), [0; 6]);
    for byte in &mut address {
        let mut digit = || char::from(*digits.next()?).to_digit(16);
        *byte = (digit()? << 4 | digit()?) as u8;
    }
    digits.next().is_none().then_some(address)
}

/// The form in which stations are compared: a MAC address as hex digits in lower case, and any other name as it is.
pub fn station_name(given: &[u8]) -> Cow<'_, [u8]> {
    mac_address(given).map_or(given.into(), |address| hex::encode(address).into_bytes().into())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_mac_address_is_read_in_every_usual_spelling() {
        let spellings = [
            "001122aabbcc",
            "00-11-22-AA-BB-CC",
            "00:11:22:aa:bb:cc",
            "0011.22aa.bbcc",
            "001122-AABBCC",
            "0011-22aa-bbcc",
        ];
        for spelling in spellings {
            assert_eq!(mac_address(spelling.as_bytes()), Some([0, 0x11, 0x22, 0xaa, 0xbb, 0xcc]), "{spelling}");
        }
        for other in ["001122aabbc", "001122aabbccd", "001122aabbcg", "-001122aabbcc", "00:11:22:aa:bb:cc:dd", ""] {
            assert_eq!(mac_address(other.as_bytes()), None, "{other}");
        }
    }

    #[test]
    fn the_ssid_follows_the_address_in_any_spelling() {
        let ssid = |called: &str, port_type| {
            let mut list = AttributeList::from_iter([(Attribute::CALLED_STATION_ID, called.as_bytes())]);
            list.push_number(Attribute::NAS_PORT_TYPE, port_type);
            list.iter().ssid().map(|ssid| String::from_utf8_lossy(ssid).into_owned())
        };
        for address in ["00-11-22-AA-BB-CC", "00:11:22:aa:bb:cc", "001122aabbcc", "0011.22aa.bbcc"] {
            assert_eq!(ssid(&format!("{address}:a:b"), None).as_deref(), Some("a:b"), "{address}");
            assert_eq!(ssid(address, Some(19)), None, "{address}");
        }
        assert_eq!(ssid("lobby-ap:campus", Some(19)).as_deref(), Some("campus"));
        assert_eq!(ssid("campus", Some(19)).as_deref(), Some("campus"));
        assert_eq!(ssid("2001:db8::1", Some(5)), None);
    }
}
