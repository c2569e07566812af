//! Counts each deviation that is tolerated, and logs it once for each peer.

use foldhash::HashSet;
use tracing::{debug, warn};

use super::metrics::Counters;
use crate::deviation::{Deviation, DeviationId};

/// The log target of the lines about repeats, which `--every-deviation` turns on.
pub(super) const REPEATS: &str = "repeats";
/// How many pairs of a peer and a deviation are remembered. Past that, a new pair is only counted.
const MAX_REMEMBERED: usize = 10_000;

#[derive(Default)]
pub(super) struct DeviationLog {
    pub counters: Counters,
    logged: HashSet<(String, DeviationId)>,
}

impl DeviationLog {
    pub fn note(&mut self, peer: &str, deviation: &Deviation) {
        let (id, section) = (deviation.id.code(), deviation.id.section());
        self.counters.count("deviation", id);
        if self.logged.len() < MAX_REMEMBERED && self.logged.insert((peer.to_owned(), deviation.id)) {
            // The M bit has an event of its own, which scenarios and monitors already wait for.
            let event = if deviation.id == DeviationId::DiameterMBit { "dictionary-mismatch" } else { "deviation" };
            if event != "deviation" {
                self.counters.count(event, "");
            }
            warn!(event, deviation = id, section, peer, "tolerated from {peer}: {deviation}");
        } else {
            debug!(target: REPEATS, event = "deviation-repeated", deviation = id, peer, "tolerated again from {peer}: {id}");
        }
    }
}
