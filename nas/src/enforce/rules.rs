//! The text of our table. It is of the netdev family, whose hooks see routed, bridged and local traffic alike.

use std::collections::BTreeSet;
use std::fmt::Write;
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use panalab_common::net::ethernet::local_addresses;

use super::filter::Chains;
use crate::config::Enforcement;
use crate::vocabulary::Subject;

const HOOKS: [&str; 2] = ["ingress", "egress"];

pub struct Rules {
    pub setup: Enforcement,
    /// Where the PANA front listens, if there is one.
    pub pana: Vec<SocketAddr>,
}

impl Rules {
    pub fn indices(&self) -> Vec<Option<u32>> {
        self.setup.interfaces.iter().map(|name| nix::net::if_::if_nametoindex(&**name).ok()).collect()
    }

    /// The script that deletes the table. It adds the table first, so that the deletion succeeds even if the table is
    /// absent.
    pub fn delete(&self) -> String {
        format!("add table netdev {0}\ndelete table netdev {0}\n", self.setup.table)
    }

    /// Replaces any earlier table of the name with one that lets no client through.
    pub fn create(&self) -> String {
        let mut text = format!("{}table netdev {} {{\n", self.delete(), self.setup.table);
        text.extend([sets("ipv4", "ipv4_addr"), sets("ipv6", "ipv6_addr")]);
        for (index, interface) in self.setup.interfaces.iter().enumerate() {
            text += &sets(&format!("hosts{index}"), "ether_addr");
            for (hook, client, us) in [("ingress", "s", "d"), ("egress", "d", "s")] {
                let _ = writeln!(
                    text,
                    "chain {hook}{index} {{\ntype filter hook {hook} device \"{interface}\" priority 0; policy drop;"
                );
                text += "ether type 0x888e accept\n";
                text += &admit(hook, &format!("ether {client}addr"), &format!("hosts{index}"));
                // Let broadcast and multicast frames out: hosts with access need them, and share the link with other
                // hosts.
                text.extend(
                    (hook == "egress").then_some("ether daddr & 01:00:00:00:00:00 == 01:00:00:00:00:00 accept\n"),
                );
                text.extend((!self.pana.is_empty()).then(|| self.for_pana(hook, client, us)));
                text += "}\n";
            }
        }
        text + "}\n"
    }

    /// A PANA client needs an address and its neighbours before it can log in (RFC 5193 §4). Nothing that is let
    /// through for that can be routed beyond the link. `client` and `us` are `s` or `d`, for source or destination.
    fn for_pana(&self, hook: &str, client: &str, us: &str) -> String {
        let list = |items: BTreeSet<String>| Vec::from_iter(items).join(", ");
        let ports = list(self.pana.iter().map(|address| address.port().to_string()).collect());
        let own = |fits: fn(&IpAddr) -> bool, link: &[&str]| {
            let is_routable =
                |address: &IpAddr| !matches!(address, IpAddr::V6(address) if address.is_unicast_link_local());
            let own = local_addresses().filter(fits).filter(is_routable).map(|address| address.to_string());
            list(own.chain(link.iter().map(|text| (*text).to_owned())).collect())
        };
        let (own4, own6) =
            (own(IpAddr::is_ipv4, &["255.255.255.255"]), own(IpAddr::is_ipv6, &["fe80::/10", "ff02::/16"]));
        let clients =
            admit(hook, &format!("ip {client}addr"), "ipv4") + &admit(hook, &format!("ip6 {client}addr"), "ipv6");
        format!(
            "ether type arp accept
            ip {us}addr {{ {own4} }} udp {us}port {{ 67, {ports} }} accept
            ip6 {us}addr {{ {own6} }} udp {us}port {{ 547, {ports} }} accept
            ip6 {us}addr {{ {own6} }} icmpv6 type {{ 130-136, 143 }} accept
            {clients}"
        )
    }

    /// The set that gives a subject access, and its element there.
    pub fn place(&self, subject: &Subject) -> Option<(String, String)> {
        Some(match subject {
            Subject::Address(address) => (format!("ipv{}", if address.is_ipv4() { 4 } else { 6 }), address.to_string()),
            Subject::Host(interface, host) => (
                format!("hosts{}", self.setup.interfaces.iter().position(|name| **name == **interface)?),
                host.to_string(),
            ),
        })
    }

    /// Sets for how long a subject may pass: not at all, for some time, or without a limit.
    pub fn change(&self, subject: &Subject, access: Option<Option<Duration>>) -> String {
        let Some((set, element)) = self.place(subject) else { return String::new() };
        let in_set = |prefix: &str, verb: &str, timeout: &str| {
            format!("{verb} element netdev {} {prefix}{set} {{ {element}{timeout} }}\n", self.setup.table)
        };
        let line = |verb: &str, timeout: &str| in_set("", verb, timeout);
        let verbs = &["add", "delete"][..if access.is_some() { 1 } else { 2 }];
        let counters = String::from_iter(
            ["ingress_", "egress_"].iter().flat_map(|prefix| verbs.iter().map(|verb| in_set(prefix, verb, ""))),
        );
        // nft takes no more than eight digits for one unit, and reads zero as no limit.
        let timeout = |time: Duration| {
            let (seconds, milliseconds) = (time.as_secs(), time.subsec_millis().max(1));
            format!(" timeout {}d{}s{milliseconds}ms", seconds / 86_400, seconds % 86_400)
        };
        let entry = access.map(|time| line("add", &time.map(timeout).unwrap_or_default()));
        // Add, delete, then add again: adding an existing entry keeps its old timeout, and deleting an expired entry
        // fails.
        counters + &line("add", "") + &line("delete", "") + &entry.unwrap_or_default()
    }

    /// Gives a subject its filter, or with `None` removes any that it has.
    pub fn change_filter(&self, subject: &Subject, filter: Option<&Chains>) -> String {
        let (Some((set, element)), table) = (self.place(subject), &self.setup.table) else { return String::new() };
        let mut script = String::new();
        for (index, hook) in HOOKS.into_iter().enumerate() {
            let name = format!("{hook}_{set}_{}", element.replace([':', '.'], "_"));
            let (chain, map) = (format!("netdev {table} {name}"), format!("netdev {table} filters_{hook}_{set}"));
            script +=
                &format!("add chain {chain}\nflush chain {chain}\nadd element {map} {{ {element} : jump {name} }}\n");
            match filter {
                Some(chains) => script.extend(chains[index].iter().map(|rule| format!("add rule {chain} {rule}\n"))),
                None => script += &format!("delete element {map} {{ {element} }}\ndelete chain {chain}\n"),
            }
        }
        script
    }
}

/// Declares an access set, its counter sets, and the maps that lead to its subjects' filters. The counters are separate
/// because the kernel deletes expired access entries.
fn sets(name: &str, kind: &str) -> String {
    let of_hooks = HOOKS.map(|hook| {
        format!(
            "set {hook}_{name} {{ type {kind}; counter; }}\nmap filters_{hook}_{name} {{ type {kind} : verdict; }}\n"
        )
    });
    format!("set {name} {{ type {kind}; flags timeout; }}\n{}", of_hooks.concat())
}

/// What a filter drops is not counted.
fn admit(hook: &str, field: &str, set: &str) -> String {
    format!("{field} vmap @filters_{hook}_{set}\n{field} @{set} {field} @{hook}_{set} accept\n")
}
