//! The `[eapol]` table.

use panalab_common::choice;
use panalab_common::config::{At, Error, Limit, Source, Time, interface_name};
use panalab_common::eapol::authenticator;
use schemars::JsonSchema;
use serde::Deserialize;

choice! {
    Destination(bool) {
        "unicast" => false,
        "group" => true,
    }
}

#[derive(Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct EapolPorts {
    /// The Ethernet interfaces on which hosts are authenticated.
    interfaces: Option<At<Vec<At<String>>>>,
    /// Where frames for one host go. "group" suits only a port with a single host. Default: "unicast".
    destination: Option<Destination>,
    /// The first wait before a request is sent again. Each is twice the one before. Default: "1s".
    retransmit: Option<Time>,
    /// How long one authentication may take. Default: "60s".
    timeout: Option<Time>,
    /// How long a host waits after a rejection. Default: "2s".
    quiet_period: Option<Limit>,
    /// How often a port without hosts asks the group for an identity. Default: "30s".
    invite: Option<Limit>,
    /// Whether we authenticate a host again at nine tenths of its lifetime. Default: true.
    reauthenticate: Option<bool>,
    /// How many hosts each port may have. Default: 4096.
    max_hosts: Option<At<usize>>,
    /// The Framed-MTU that servers are told. Default: 1400.
    mtu: Option<At<u32>>,
}

/// The 802.1X side of a NAS.
#[derive(Clone, Debug)]
pub struct EapolFront {
    pub interfaces: Vec<String>,
    pub authenticator: authenticator::Settings,
    pub mtu: u32,
}

impl EapolPorts {
    pub(super) fn front(table: &At<Self>, source: &Source) -> Result<EapolFront, Error> {
        let defaults = authenticator::Settings::default();
        Ok(EapolFront {
            interfaces: interfaces(source, &table.interfaces, table.span())?,
            authenticator: authenticator::Settings {
                sends_to_group: table.destination.is_some_and(|choice| choice.0),
                retransmit: table.retransmit.map_or(defaults.retransmit, |time| time.0),
                timeout: table.timeout.map_or(defaults.timeout, |time| time.0),
                quiet_period: table.quiet_period.map_or(defaults.quiet_period, |limit| limit.0),
                invite: table.invite.map_or(defaults.invite, |limit| limit.0),
                reauthenticate: table.reauthenticate.unwrap_or(defaults.reauthenticate),
                max_hosts: source.bounded(&table.max_hosts, 1..=10_000_000, defaults.max_hosts)?,
            },
            mtu: source.bounded(&table.mtu, 104..=9000, 1400)?,
        })
    }
}

pub(super) fn interfaces(
    source: &Source,
    list: &Option<At<Vec<At<String>>>>,
    table: std::ops::Range<usize>,
) -> Result<Vec<String>, Error> {
    source.required(list, table, "interfaces = [\"eth1\"]")?;
    let mut names = Vec::new();
    for text in source.listed(list, &[], At::clone)? {
        let name = interface_name(source, &text)?;
        if names.contains(&name) {
            return Err(source.error(text.span(), format!("{name} is listed twice")));
        }
        names.push(name);
    }
    Ok(names)
}
