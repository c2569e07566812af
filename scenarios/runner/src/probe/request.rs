//! The flags that shape the probe's requests, and the attributes and AVPs that come of them.

use std::path::PathBuf;

use panalab_common::access::{LoginMethod, NonEapMethod};
use panalab_common::config::attributes::{encode_assignments, find_attribute, split_assignment};
use panalab_common::config::nearest;
use panalab_common::diameter::{self, AvpId};
use panalab_common::eapol::Mac;
use panalab_common::radius::{self, Attribute, AttributeList};

/// The address of the access point that the probe plays, and that of its station. Both are locally administered.
const ACCESS_POINT: Mac = Mac([2, 0, 0, 0, 0, 0xfe]);
const STATION: Mac = Mac([2, 0, 0, 0, 0, 1]);

#[derive(clap::Args)]
#[command(next_help_heading = "The request, over RADIUS or Diameter")]
pub struct RequestFlags {
    /// Ask as a Wi-Fi access point with this SSID does
    #[arg(long, value_name = "TEXT", value_parser = ssid)]
    ssid: Option<String>,
    /// Add an attribute or an AVP, or replace one of the usual ones. 0x before a value makes it bytes in hex
    #[arg(long, value_name = "NAME=VALUE", value_parser = split_assignment)]
    attribute: Vec<(String, String)>,
    /// Our NAS-Identifier, or our Origin-Host, whose domain is our realm [default: probe.example.org]
    #[arg(long, value_name = "NAME")]
    pub host: Option<String>,
    /// Another dictionary: FreeRADIUS's for RADIUS; ours, Wireshark's or go-diameter's for Diameter
    #[arg(long, value_name = "FILE")]
    pub dictionary: Vec<PathBuf>,
}

impl RequestFlags {
    /// The first of these flags that is given.
    pub fn first_given(&self) -> Option<&'static str> {
        let flags = [
            ("--ssid", self.ssid.is_some()),
            ("--attribute", !self.attribute.is_empty()),
            ("--host", self.host.is_some()),
        ];
        flags.into_iter().find(|(_, is_given)| *is_given).map(|(flag, _)| flag)
    }

    pub fn attributes(
        &self,
        dictionary: &radius::Dictionary,
        method: Option<LoginMethod>,
    ) -> Result<AttributeList, String> {
        let (values, of_login) =
            (Vec::from_iter(self.values(method)), [Attribute::USER_PASSWORD, Attribute::CHAP_PASSWORD]);
        let is_made = |(name, _): &&(String, String)| {
            let kind = find_attribute(dictionary, name).ok().and_then(|(definition, _)| definition.standard());
            kind.is_some_and(|kind| {
                of_login.contains(&kind)
                    || matches!(kind, Attribute::EAP_MESSAGE | Attribute::MESSAGE_AUTHENTICATOR | Attribute::STATE)
            })
        };
        if let Some((name, _)) = values.iter().find(is_made) {
            return Err(format!("{name} cannot be given, since the login itself makes it"));
        }
        encode_assignments(dictionary, &values).map_err(|mistake| mistake.to_string())
    }

    /// The SSID, as an access point would tell it to a gateway.
    pub fn station(&self) -> AttributeList {
        let mut list = AttributeList::default();
        list.push_each(
            Attribute::CALLED_STATION_ID,
            self.ssid.iter().map(|ssid| format!("{}:{ssid}", ACCESS_POINT.station_id())),
        );
        list
    }

    /// SWm and STa have none of the usual AVPs of a NAS, so a gateway sends only those that are given.
    pub fn avps(
        &self,
        dictionary: &diameter::Dictionary,
        method: Option<LoginMethod>,
        is_gateway: bool,
    ) -> Result<Vec<(AvpId, Vec<u8>)>, String> {
        let encode = |(name, value): (String, String)| {
            let unknown =
                || format!("unknown AVP `{name}`; {}", nearest(&name, dictionary.avps().map(|avp| &*avp.name)));
            let definition = dictionary.avp_named(&name).ok_or_else(unknown)?;
            let data = bytes_in_hex(&value).filter(|_| {
                definition.kind == diameter::dictionary::Kind::OctetString
                    || definition.kind == diameter::dictionary::Kind::Grouped
            });
            let data = data.or_else(|| dictionary.encode(definition.id, &value));
            Ok((
                definition.id,
                data.ok_or_else(|| unfit(&name, &value, definition.values.values().map(String::as_str)))?,
            ))
        };
        let values = if is_gateway { self.attribute.clone() } else { self.values(method).collect() };
        values.into_iter().map(encode).collect()
    }

    /// The names and the values, which are the same in both protocols (RFC 3580 §3, RFC 7155 §4).
    fn values(&self, method: Option<LoginMethod>) -> impl Iterator<Item = (String, String)> {
        let mut defaults = vec![("Calling-Station-Id", STATION.station_id()), ("Service-Type", "2".into())];
        match method.and_then(LoginMethod::non_eap) {
            // MAC bypass has a station and a Service-Type of its own.
            Some(NonEapMethod::Mab) => defaults.clear(),
            Some(_) => {}
            None => defaults.push(("Framed-MTU", "1400".into())),
        }
        let given = self.given();
        defaults.retain(|(name, _)| given.iter().all(|(given, _)| !given.eq_ignore_ascii_case(name)));
        defaults.into_iter().map(|(name, value)| (name.to_owned(), value)).chain(given)
    }

    /// The names and the values that the flags ask for.
    pub fn given(&self) -> Vec<(String, String)> {
        const WIRELESS: &str = "19";
        let of_ssid = |ssid| {
            [("Called-Station-Id", format!("{}:{ssid}", ACCESS_POINT.station_id())), ("NAS-Port-Type", WIRELESS.into())]
        };
        let of_ssid = self
            .ssid
            .iter()
            .flat_map(of_ssid)
            .filter(|(name, _)| self.attribute.iter().all(|(given, _)| !given.eq_ignore_ascii_case(name)));
        of_ssid.map(|(name, value)| (name.to_owned(), value)).chain(self.attribute.iter().cloned()).collect()
    }
}

fn bytes_in_hex(value: &str) -> Option<Vec<u8>> {
    hex::decode(value.strip_prefix("0x")?).ok()
}

fn unfit<'a>(name: &str, value: &str, names: impl Iterator<Item = &'a str>) -> String {
    let names = Vec::from_iter(names);
    let remedy = if names.is_empty() { String::new() } else { format!("; {}", nearest(value, names)) };
    format!("\"{value}\" does not fit the type of {name}{remedy}")
}

fn ssid(text: &str) -> Result<String, String> {
    Some(text.to_owned())
        .filter(|text| (1..=32).contains(&text.len()))
        .ok_or_else(|| "an SSID has from 1 to 32 bytes".into())
}
