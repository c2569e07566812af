//! The `[enforce]` table.

use std::collections::BTreeMap;

use panalab_common::choice;
use panalab_common::config::attributes::filter_rules;
use panalab_common::config::{At, Error, Source};
use schemars::JsonSchema;
use serde::Deserialize;

use super::eapol::{EapolFront, interfaces};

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
pub(super) struct Enforce {
    /// The interfaces toward clients. Default: those of [eapol].
    interfaces: Option<At<Vec<At<String>>>>,
    /// The name of our table, of the netdev family. Default: "panalab".
    table: Option<At<String>>,
    /// Whether the interfaces stay closed to all when we stop. Default: "close".
    on_exit: Option<ExitChoice>,
    /// The number of each VLAN that a server calls by a name, such as { guests = 20 }.
    #[serde(default)]
    vlans: BTreeMap<String, At<u16>>,
    /// Give access without applying the VLAN that a server grants. Default: false.
    #[serde(default)]
    ignore_vlans: bool,
    /// The IP filter rules for each name that a server gives in Filter-Id. Default: Filter-Id is not applied.
    filters: Option<BTreeMap<String, Vec<At<String>>>>,
}

/// Where traffic is let through only for those who have access.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Enforcement {
    pub interfaces: Vec<String>,
    pub table: String,
    pub on_exit: OnExit,
    pub names: PolicyNames,
}

/// What the VLANs and the filters that servers name stand for. A reload can change these.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct PolicyNames {
    /// Absent if VLANs are ignored.
    pub vlans: Option<BTreeMap<String, u16>>,
    /// Absent if Filter-Id is ignored.
    pub filters: Option<BTreeMap<String, Vec<String>>>,
}

impl Enforce {
    pub(super) fn setup(table: &At<Self>, source: &Source, eapol: Option<&EapolFront>) -> Result<Enforcement, Error> {
        let is_word = |name: &str| {
            name.starts_with(|first: char| first.is_ascii_alphabetic())
                && name.len() <= 64
                && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"_-".contains(&byte))
        };
        if let Some(name) = table.table.as_ref().filter(|name| !is_word(name)) {
            return Err(source
                .error(name.span(), "this cannot name a table")
                .remedy("use a letter, then letters, digits, _ and -"));
        }
        let vlan = |(name, number): (&String, &At<u16>)| {
            Ok((name.clone(), source.bounded(&Some(number.clone()), 1..=4094, 1)?))
        };
        let filter = |(name, rules): (&String, &Vec<At<String>>)| Ok((name.clone(), filter_rules(source, rules)?));
        Ok(Enforcement {
            names: PolicyNames {
                vlans: Some(table.vlans.iter().map(vlan).collect::<Result<_, Error>>()?)
                    .filter(|_| !table.ignore_vlans),
                filters: table
                    .filters
                    .as_ref()
                    .map(|all| all.iter().map(filter).collect::<Result<_, Error>>())
                    .transpose()?,
            },
            interfaces: match eapol.filter(|_| table.interfaces.is_none()) {
                Some(eapol) => eapol.interfaces.clone(),
                None => interfaces(source, &table.interfaces, table.span())?,
            },
            table: table.table.as_deref().map_or("panalab", String::as_str).to_owned(),
            on_exit: table.on_exit.map_or(OnExit::Close, |choice| choice.0),
        })
    }
}
