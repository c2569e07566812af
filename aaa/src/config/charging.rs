//! The `[accounting]` and `[credit]` tables.

use std::time::Duration;

use panalab_common::choice;
use panalab_common::config::diameter::{add_route, patterns};
use panalab_common::config::{At, Error, Limit, Source, Time, Volume, seconds};
use panalab_common::diameter::app::accounting::AccountingPolicy;
use panalab_common::diameter::{Application, node};
use schemars::JsonSchema;
use serde::Deserialize;

choice! {
    WithoutAccount(bool) {
        "refuse" => false,
        "free" => true,
    }
}

#[derive(Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct Accounting {
    /// How often a NAS is to send an interim record. Default: "10m".
    interim: Option<At<Limit>>,
    /// The NASes that send no records, for which this server generates them. A name also matches its subdomains.
    /// Default: none.
    make_for: Option<At<Vec<At<String>>>>,
    /// The charging functions that get a copy of each record. Default: none.
    #[serde(default)]
    peers: Vec<At<String>>,
    /// The realm of the charging functions. Default: the domain of the first peer, else our realm.
    realm: Option<At<String>>,
    /// How long a record is kept, such as "90d". Default: "off", which keeps it for ever.
    retention: Option<At<Limit>>,
}

#[derive(Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct Credit {
    /// The most time that is granted at once. Default: "10m".
    time_slice: Option<At<Time>>,
    /// The most volume that is granted at once. Default: "10MB".
    volume_slice: Option<At<String>>,
    /// How soon a client must report. After twice this, its reservation lapses. Default: "30m".
    validity: Option<At<Time>>,
    /// What a user without an account gets: "refuse" or "free". Default: "refuse".
    without_account: Option<WithoutAccount>,
}

/// The validated `[accounting]` table.
#[derive(Clone, Debug)]
pub struct AccountingSetup {
    pub policy: AccountingPolicy,
    pub make_for: Vec<String>,
    /// The realm of the charging function.
    pub forward_realm: Option<String>,
    pub retention: Option<Duration>,
}

/// The validated `[credit]` table.
#[derive(Clone, Copy, Debug)]
pub struct CreditSetup {
    /// The largest regular grant, in seconds and in octets.
    pub slices: [u64; 2],
    pub validity: Duration,
    pub is_free_without_account: bool,
}

impl Accounting {
    pub(super) fn setup(
        table: &At<Self>,
        source: &Source,
        node: &mut node::Settings,
    ) -> Result<AccountingSetup, Error> {
        let route =
            || add_route(source, (table.span(), &table.peers, table.realm.as_ref()), Application::ACCOUNTING, node);
        Ok(AccountingSetup {
            policy: AccountingPolicy { interim: seconds(source, &table.interim, Some(Duration::from_secs(600)))? },
            retention: seconds(source, &table.retention, None)?,
            make_for: patterns(source, &table.make_for)?,
            forward_realm: (!table.peers.is_empty() || table.realm.is_some()).then(route).transpose()?,
        })
    }
}

impl Credit {
    pub(super) fn setup(&self, source: &Source) -> Result<CreditSetup, Error> {
        let whole = |time: &Option<At<Time>>, defaults| match time {
            Some(time) if time.0.subsec_nanos() > 0 => {
                Err(source.error(time.span(), "this is counted in whole seconds"))
            }
            time => Ok(time.as_ref().map_or(defaults, |time| time.0.as_secs())),
        };
        let volume = |text: &At<String>| match text.parse() {
            Ok(Volume(0)) => Err(source.error(text.span(), "nothing could be granted")),
            volume => volume.map(|Volume(octets)| octets).map_err(|fault| source.error(text.span(), fault)),
        };
        Ok(CreditSetup {
            slices: [whole(&self.time_slice, 600)?, self.volume_slice.as_ref().map_or(Ok(10_000_000), volume)?],
            validity: Duration::from_secs(whole(&self.validity, 1800)?),
            is_free_without_account: self.without_account.is_some_and(|selection| selection.0),
        })
    }
}
