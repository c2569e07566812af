//! The `[accounting]` and `[prepaid]` tables of `nas.toml`.

use std::time::Duration;

use panalab_common::choice;
use panalab_common::config::diameter::name;
use panalab_common::config::{At, Error, Limit, Location, Prepaid, PrepaidSetup, Source, seconds};
use panalab_common::diameter::node;
use schemars::JsonSchema;
use serde::Deserialize;

use panalab_common::config::Fallback;

choice! {
    /// When the NAS sends accounting records. `None` means only when the server asks for them.
    pub Sending(Option<bool>) {
        "asked" => None,
        "always" => Some(true),
        "never" => Some(false),
    }
}

#[derive(Debug, Default, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct NasAccounting {
    /// When to send accounting records: "always", "never", or when "asked" by the server. Default: "always" if this
    /// table is present, else "asked".
    send: Option<Sending>,
    /// The interval between interim records, unless the server sends Acct-Interim-Interval. Default: "off".
    interim: Option<At<Limit>>,
    /// The Destination-Realm of the records. Default: each user's realm.
    realm: Option<At<String>>,
    /// The file that holds requests until a server has answered them. Default: the configuration file's name, ending in
    /// `.spool`.
    spool: Option<String>,
    /// The maximum number of records in the spool. Default: 1000000.
    max_spooled: Option<At<usize>>,
}

/// The validated accounting and credit-control settings of a NAS.
#[derive(Clone, Debug)]
pub struct ChargingSetup {
    /// Whether to send accounting records. `None` means only when the server asks for them.
    pub sends: Option<bool>,
    pub interim: Option<Duration>,
    pub realm: Option<String>,
    pub spool: Location,
    pub max_spooled: usize,
    pub prepaid: Option<PrepaidSetup>,
}

impl ChargingSetup {
    pub(super) fn new(
        source: &Source,
        table: Option<&NasAccounting>,
        prepaid: Option<&At<Prepaid>>,
        node: &mut node::Settings,
    ) -> Result<Self, Error> {
        if let Some(from) = prepaid.and_then(|prepaid| prepaid.from.as_ref()) {
            return Err(source.error(from.span(), "a NAS measures for itself").remedy("remove `from`"));
        }
        let (defaults, unwritten) = (table.map(|_| true), NasAccounting::default());
        let table = table.unwrap_or(&unwritten);
        let spool =
            table.spool.as_ref().map_or_else(|| source.path().with_extension("spool"), |path| source.beside(path));
        Ok(Self {
            sends: table.send.map_or(defaults, |send| send.0),
            interim: seconds(source, &table.interim, None)?,
            realm: table.realm.as_ref().map(|realm| name(source, realm, "").map(str::to_owned)).transpose()?,
            spool: Location::Sqlite(spool),
            max_spooled: source.bounded(&table.max_spooled, 1..=100_000_000, 1_000_000)?,
            prepaid: prepaid.map(|prepaid| prepaid.setup(source, node, Fallback::Exists)).transpose()?,
        })
    }
}
