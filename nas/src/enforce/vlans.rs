//! Puts an 802.1X port into a VLAN, by changing its PVID in a Linux bridge that filters VLANs.
//!
//! While a port is in a granted VLAN, it has an alternative name that holds its own PVID. A NAS that starts after a crash
//! finds that name, and gives the port its PVID back.

use std::collections::BTreeSet;

use foldhash::HashMap;
use serde_json::Value;

use super::programs::{BRIDGE, IP};

/// The names of the ports that can be put into a VLAN.
pub type VlanPorts = BTreeSet<Box<str>>;

#[derive(Default)]
pub struct Vlans {
    /// The ports that are in a granted VLAN, with their own PVIDs and that VLAN.
    moved: HashMap<Box<str>, (u16, u16)>,
}

impl Vlans {
    /// Finds the ports among `interfaces` whose bridge filters VLANs, and restores those that an earlier run has moved.
    pub async fn survey(&mut self, interfaces: &[String]) -> Result<VlanPorts, String> {
        let links = json(IP.run(&["-json", "-details", "link", "show"], "").await?);
        let named = |name: &str| links.iter().find(|link| link["ifname"] == name);
        let mut ports = VlanPorts::new();
        for (name, link) in interfaces.iter().filter_map(|name| Some((name, named(name)?))) {
            if link["master"]
                .as_str()
                .and_then(named)
                .is_none_or(|bridge| bridge["linkinfo"]["info_data"]["vlan_filtering"] != 1)
            {
                continue;
            }
            let mut names = link["altnames"].as_array().into_iter().flatten().filter_map(Value::as_str);
            let own = names.find_map(|other| other.strip_prefix(&marker_prefix(name))?.parse().ok());
            if let Some(own) = own.filter(|_| !self.moved.contains_key(&**name)) {
                self.moved.insert(name.as_str().into(), (own, pvid(name).await?));
                self.set(name, None).await?;
            }
            ports.insert(name.as_str().into());
        }
        Ok(ports)
    }

    /// Puts a port into a VLAN, or with `None` back into its own.
    pub async fn set(&mut self, port: &str, wanted: Option<u16>) -> Result<(), String> {
        let mark = async |verb, own: u16| {
            IP.run(&["link", "property", verb, "dev", port, "altname", &format!("{}{own}", marker_prefix(port))], "")
                .await
        };
        let (own, current) = match (self.moved.get(port), wanted) {
            (Some(known), _) => *known,
            (None, None) => return Ok(()),
            (None, Some(_)) => {
                let own = pvid(port).await?;
                mark("add", own).await?;
                *self.moved.entry(port.into()).or_insert((own, own))
            }
        };
        let new = wanted.unwrap_or(own);
        if new != current {
            let add = (new != 0).then(|| format!("vlan add dev {port} vid {new} pvid untagged\n"));
            let delete = (current != 0).then(|| format!("vlan del dev {port} vid {current}\n"));
            BRIDGE.run(&["-batch", "-"], &String::from_iter(add.into_iter().chain(delete))).await?;
            self.moved.insert(port.into(), (own, new));
        }
        if wanted.is_none() {
            self.moved.remove(port);
            mark("del", own).await?;
        }
        Ok(())
    }

    pub fn is_moved(&self, port: &str) -> bool {
        self.moved.contains_key(port)
    }
}

fn marker_prefix(port: &str) -> String {
    format!("panalab-{port}-pvid-")
}

/// Zero if the port has none.
async fn pvid(port: &str) -> Result<u16, String> {
    let listing = json(BRIDGE.run(&["-json", "vlan", "show", "dev", port], "").await?);
    let mut vlans = listing.iter().filter_map(|port| port["vlans"].as_array()).flatten();
    let own = vlans.find(|vlan| vlan["flags"].as_array().is_some_and(|flags| flags.contains(&"PVID".into())));
    Ok(own.and_then(|vlan| vlan["vlan"].as_u64()?.try_into().ok()).unwrap_or(0))
}

fn json(output: Vec<u8>) -> Vec<Value> {
    serde_json::from_slice(&output).unwrap_or_default()
}
