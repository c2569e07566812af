//! The `[diameter.sctp]` table.

use std::net::{IpAddr, SocketAddr};

use schemars::JsonSchema;
use serde::Deserialize;

use super::Listening;
use crate::config::{At, Error, Source};
use crate::diameter::routing::{Security, Transport};

#[derive(Debug, Default, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct Sctp {
    /// Where peers dial us over SCTP. The addresses that have the same port make one multi-homed endpoint.
    #[serde(default)]
    pub(super) listen: Vec<At<String>>,
    /// The IP addresses that we dial from. Default: all of this machine's.
    #[serde(default)]
    source: Vec<At<IpAddr>>,
    /// How many streams we send on. Default: 10.
    streams: Option<At<u16>>,
}

#[derive(Clone, Debug)]
pub struct SctpSettings {
    /// The addresses that we dial from. Empty for all.
    pub sources: Vec<IpAddr>,
    pub streams: u16,
}

impl Default for SctpSettings {
    fn default() -> Self {
        Self { sources: Vec::new(), streams: 10 }
    }
}

impl Sctp {
    pub(super) fn settings(&self, source: &Source) -> Result<SctpSettings, Error> {
        let streams = source.bounded(&self.streams, 1..=1024, SctpSettings::default().streams)?;
        Ok(SctpSettings { sources: self.source.iter().map(|address| **address).collect(), streams })
    }

    pub(super) fn endpoints(&self, source: &Source) -> Result<Vec<Listening>, Error> {
        let mut addresses = source.addresses(&self.listen)?;
        let clashes = |one: &SocketAddr, other: &SocketAddr| {
            one.port() == other.port() && (one == other || one.ip().is_unspecified() || other.ip().is_unspecified())
        };
        let is_repeated =
            |index: &usize| addresses[..*index].iter().any(|earlier| clashes(earlier, &addresses[*index]));
        if let Some(written) = (0..addresses.len()).find(is_repeated).and_then(|index| self.listen.get(index)) {
            return Err(source.error(written.span(), "this overlaps an earlier address with the same port"));
        }
        addresses.sort_by_key(SocketAddr::port);
        let endpoint = |addresses: &[SocketAddr]| Listening {
            addresses: addresses.into(),
            transport: Transport::Sctp,
            security: Security::None,
        };
        Ok(addresses.chunk_by(|one, other| one.port() == other.port()).map(endpoint).collect())
    }
}
