//! The `[eapol]` table of `pac.toml`.

use schemars::JsonSchema;
use serde::Deserialize;

use crate::config::{At, Error, Source, Time, interface_name};
use crate::deviation::Tolerance;
use crate::eapol::Mac;
use crate::eapol::supplicant;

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

/// The interface of a supplicant, which `flag` may name in place of the table, and its settings.
pub(super) fn supplicant_settings(
    source: &Source,
    table: &Option<At<EapolClient>>,
    flag: Option<String>,
    tolerance: Tolerance,
) -> Result<Option<(String, supplicant::Settings)>, Error> {
    let defaults = supplicant::Settings { tolerance, ..supplicant::Settings::default() };
    let Some(table) = table else { return Ok(flag.map(|name| (name, defaults))) };
    let named = || interface_name(source, source.required(&table.interface, table.span(), "interface = \"eth0\"")?);
    let address = |text: &At<String>| text.parse::<Mac>().map_err(|fault| source.error(text.span(), fault));
    let settings = supplicant::Settings {
        tolerance,
        authenticator: table.authenticator.as_ref().map_or(Ok(defaults.authenticator), address)?,
        retransmit: table.retransmit.map_or(defaults.retransmit, |time| time.0),
        timeout: table.timeout.map_or(defaults.timeout, |time| time.0),
    };
    Ok(Some((flag.map_or_else(named, Ok)?, settings)))
}
