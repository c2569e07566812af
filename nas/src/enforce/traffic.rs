//! What has passed the enforcement point, from the counters in its table.

use std::net::IpAddr;

use foldhash::HashMap;
use serde_json::Value;

use crate::vocabulary::Traffic;

/// The kernel's egress counters include the Ethernet header.
const ETHERNET_HEADER: u64 = 14;

impl Traffic {
    /// Adds the increase between two readings. A counter that has decreased was recreated, and so counts from zero.
    pub(super) fn add(&mut self, before: Self, after: Self) {
        for way in 0..2 {
            let before = if after.packets[way] < before.packets[way] { Self::default() } else { before };
            self.octets[way] += after.octets[way].saturating_sub(before.octets[way]);
            self.packets[way] += after.packets[way] - before.packets[way];
        }
    }
}

/// Parses the output of `nft --json list table`. The key is the name of the access set and the element's text.
pub(super) fn read(listing: &[u8]) -> Result<HashMap<(String, String), Traffic>, String> {
    let (listing, mut found) =
        (serde_json::from_slice::<Value>(listing).unwrap_or_default(), HashMap::<_, Traffic>::default());
    let items = listing["nftables"].as_array().ok_or("`nft --json list` has printed something other than a table")?;
    for set in items.iter().map(|item| &item["set"]) {
        let Some((hook, name)) = set["name"].as_str().and_then(|name| name.split_once('_')) else { continue };
        for element in set["elem"].as_array().into_iter().flatten().map(|element| &element["elem"]) {
            let text = element["val"].as_str().unwrap_or_default();
            let text = text.parse::<IpAddr>().map_or_else(|_| text.to_ascii_lowercase(), |address| address.to_string());
            let (traffic, way) = (found.entry((name.to_owned(), text)).or_default(), usize::from(hook == "egress"));
            let [bytes, packets] = ["bytes", "packets"].map(|count| element["counter"][count].as_u64().unwrap_or(0));
            (traffic.octets[way], traffic.packets[way]) =
                (bytes.saturating_sub(packets * ETHERNET_HEADER * way as u64), packets);
        }
    }
    Ok(found)
}
