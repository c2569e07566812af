//! The tables that name interfaces: `[eapol]` of `pac` and `nas`, and `[enforce]`.

use schemars::JsonSchema;
use serde::Deserialize;

use super::{At, Error, Limit, Source, Time};
use crate::deviation::Tolerance;
use crate::eapol::{Mac, authenticator, supplicant};

choice! {
    Destination(bool) {
        "unicast" => false,
        "group" => true,
    }
}

/// What becomes of the controlled interfaces when `nas` stops.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum OnExit {
    Close,
    Open,
}

choice! {
    ExitChoice(OnExit) {
        "close" => OnExit::Close,
        "open" => OnExit::Open,
    }
}

#[derive(Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct EapolClient {
    /// The Ethernet interface.
    interface: Option<At<String>>,
    /// The authenticator's Ethernet address. Default: we send to the group, and take any authenticator.
    authenticator: Option<At<String>>,
    /// The wait before a Start is sent again. Default: "1s".
    retransmit: Option<Time>,
    /// How long the authenticator may stay silent while we wait for it. Default: "15s".
    timeout: Option<Time>,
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

#[derive(Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct Enforce {
    /// The interfaces toward clients. Default: those of [eapol].
    interfaces: Option<At<Vec<At<String>>>>,
    /// The name of our table, of the netdev family. Default: "panalab".
    table: Option<At<String>>,
    /// Whether the interfaces stay closed to all when we stop. Default: "close".
    on_exit: Option<ExitChoice>,
}

/// The 802.1X side of a NAS.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct EapolFront {
    pub interfaces: Vec<String>,
    pub authenticator: authenticator::Settings,
    pub mtu: u32,
}

/// Where traffic is let through only for those who have access.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Enforcement {
    pub interfaces: Vec<String>,
    pub table: String,
    pub on_exit: OnExit,
}

/// The interface of a supplicant, which `flag` may name in place of the table, and its settings.
pub(super) fn supplicant(
    source: &Source,
    table: &Option<At<EapolClient>>,
    flag: Option<String>,
    tolerance: Tolerance,
) -> Result<Option<(String, supplicant::Settings)>, Error> {
    let usual = supplicant::Settings { tolerance, ..supplicant::Settings::default() };
    let Some(table) = table else { return Ok(flag.map(|name| (name, usual))) };
    let named = || interface(source, source.required(&table.interface, table.span(), "interface = \"eth0\"")?);
    let address = |text: &At<String>| text.parse::<Mac>().map_err(|fault| source.error(text.span(), fault));
    let settings = supplicant::Settings {
        tolerance,
        authenticator: table.authenticator.as_ref().map_or(Ok(usual.authenticator), address)?,
        retransmit: table.retransmit.map_or(usual.retransmit, |time| time.0),
        timeout: table.timeout.map_or(usual.timeout, |time| time.0),
    };
    Ok(Some((flag.map_or_else(named, Ok)?, settings)))
}

impl At<EapolPorts> {
    pub(super) fn front(&self, source: &Source) -> Result<EapolFront, Error> {
        let usual = authenticator::Settings::default();
        Ok(EapolFront {
            interfaces: interfaces(source, &self.interfaces, self.span())?,
            authenticator: authenticator::Settings {
                sends_to_group: self.destination.is_some_and(|choice| choice.0),
                retransmit: self.retransmit.map_or(usual.retransmit, |time| time.0),
                timeout: self.timeout.map_or(usual.timeout, |time| time.0),
                quiet_period: self.quiet_period.map_or(usual.quiet_period, |limit| limit.0),
                invite: self.invite.map_or(usual.invite, |limit| limit.0),
                reauthenticate: self.reauthenticate.unwrap_or(usual.reauthenticate),
                max_hosts: source.bounded(&self.max_hosts, 1..=10_000_000, usual.max_hosts)?,
            },
            mtu: source.bounded(&self.mtu, 104..=9000, 1400)?,
        })
    }
}

impl At<Enforce> {
    pub(super) fn setup(&self, source: &Source, eapol: Option<&EapolFront>) -> Result<Enforcement, Error> {
        let is_word = |name: &str| {
            name.starts_with(|first: char| first.is_ascii_alphabetic())
                && name.len() <= 64
                && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"_-".contains(&byte))
        };
        if let Some(name) = self.table.as_ref().filter(|name| !is_word(name)) {
            return Err(source
                .error(name.span(), "this cannot name a table")
                .remedy("use a letter, then letters, digits, _ and -"));
        }
        Ok(Enforcement {
            interfaces: match eapol.filter(|_| self.interfaces.is_none()) {
                Some(eapol) => eapol.interfaces.clone(),
                None => interfaces(source, &self.interfaces, self.span())?,
            },
            table: self.table.as_deref().map_or("panalab", String::as_str).to_owned(),
            on_exit: self.on_exit.map_or(OnExit::Close, |choice| choice.0),
        })
    }
}

fn interfaces(
    source: &Source,
    list: &Option<At<Vec<At<String>>>>,
    table: std::ops::Range<usize>,
) -> Result<Vec<String>, Error> {
    source.required(list, table, "interfaces = [\"eth1\"]")?;
    let mut names = Vec::new();
    for text in source.listed(list, &[], At::clone)? {
        let name = interface(source, &text)?;
        if names.contains(&name) {
            return Err(source.error(text.span(), format!("{name} is listed twice")));
        }
        names.push(name);
    }
    Ok(names)
}

/// The name goes into nftables rules, so it is held to what needs no escaping there.
fn interface(source: &Source, text: &At<String>) -> Result<String, Error> {
    let name = text.trim();
    if !name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"._-".contains(&byte)) {
        return Err(source
            .error(text.span(), "this cannot name an interface")
            .remedy("use letters, digits, dots, _ and -"));
    }
    crate::runtime::ethernet::find(name).map(|_| name.to_owned()).map_err(|fault| source.error(text.span(), fault))
}
