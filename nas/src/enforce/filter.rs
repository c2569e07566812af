//! Translates a session's IP filter rules (RFC 6733 §4.3.1) into rules of nftables.

use std::net::IpAddr;
use std::ops::RangeInclusive;

use panalab_common::access::filter_rule::{
    Action, Direction, Endpoint, FilterRule, Flag, Hosts, ICMP, ICMPV6, RuleOption,
};

/// The nftables rules that precede a session's filter rules. ARP and neighbour discovery pass, because IP needs them.
/// Other frames that are not IP are dropped, because they could encapsulate IP packets that the filter would not see.
/// An IP fragment at offset one is dropped, as RFC 6733 §4.3.1 requires.
///
/// A neighbour may be probed at its global address. Such a packet could be routed, so it must have no room for data.
/// Router advertisements pass only toward the client.
const PREAMBLE: [&str; 5] = [
    "meta protocol arp return",
    "meta protocol != { ip, ip6 } drop",
    "icmpv6 type { 133, 135, 136 } ip6 hoplimit 255 ip6 daddr { fe80::/10, ff02::/16 } return",
    "icmpv6 type { 135, 136 } ip6 hoplimit 255 ip6 length <= 32 return",
    "ip frag-off & 0x1fff == 1 drop",
];

const ROUTER_ADVERTISEMENTS: &str = "icmpv6 type 134 ip6 hoplimit 255 return";

/// The rules of two chains: for what the client sends, and for what it receives. A chain returns to permit a packet.
pub type Chains = [Vec<String>; 2];

/// What `assigned` stands for.
pub struct Assigned {
    /// Empty if they are unknown.
    pub addresses: Vec<IpAddr>,
    /// The client is recognised by its MAC address, and so can send from any IP address.
    pub may_use_others: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Family {
    V4,
    V6,
}

/// The expressions that must all match. `None` if no packet of the family can.
type Matches = Result<Option<Vec<String>>, &'static str>;

/// The error has the position of a rule that cannot be applied, and says why.
pub fn translate(rules: &[FilterRule], assigned: &Assigned) -> Result<Chains, (usize, &'static str)> {
    let chain = |direction| {
        let (mut lines, mut last) = (Vec::from(PREAMBLE.map(String::from)), None);
        lines.extend((direction == Direction::Out).then(|| ROUTER_ADVERTISEMENTS.into()));
        for (index, rule) in rules.iter().enumerate().filter(|(_, rule)| rule.direction == direction) {
            let verdict = if rule.action == Action::Permit { "return" } else { "drop" };
            for family in [Family::V4, Family::V6] {
                let matches = family.matches(rule, assigned).map_err(|text| (index, text))?;
                lines.extend(matches.map(|matches| format!("{} {verdict}", matches.join(" "))));
            }
            last = Some(rule.action);
        }
        // A packet that matches no rule gets the opposite of the last rule's action.
        lines.extend((last == Some(Action::Permit)).then(|| "drop".into()));
        Ok(lines)
    };
    Ok([chain(Direction::In)?, chain(Direction::Out)?])
}

/// The chains that permit only what each of these lists permits. `None` if there is no list.
pub fn combine(mut lists: Vec<Chains>) -> Option<Chains> {
    if lists.len() < 2 {
        return lists.pop();
    }
    Some([0, 1].map(|way| lists.iter().map(|chains| format!("jump {{ {}; }}", chains[way].join("; "))).collect()))
}

impl Family {
    fn matches(self, rule: &FilterRule, assigned: &Assigned) -> Matches {
        let mut all = vec![format!("meta protocol {}", self.name())];
        all.extend(rule.protocol.map(|protocol| format!("meta l4proto {protocol}")));
        let ends = [(&rule.source, "s", Direction::In), (&rule.destination, "d", Direction::Out)];
        let of_ends = ends.map(|(end, side, of_client)| {
            self.endpoint(end, side, (rule.action, rule.direction == of_client), assigned)
        });
        for part in of_ends.into_iter().chain(rule.options.iter().map(|option| self.option(option, rule.protocol))) {
            let Some(matches) = part? else { return Ok(None) };
            all.extend(matches);
        }
        Ok(Some(all))
    }

    /// `side` is `s` or `d`. `is_client` is set if that side of the rule's packets is the client's.
    fn endpoint(self, end: &Endpoint, side: &str, (action, is_client): (Action, bool), assigned: &Assigned) -> Matches {
        let mut matches = Vec::from_iter((!end.ports.is_empty()).then(|| format!("th {side}port {}", set(&end.ports))));
        let networks = match end.hosts {
            Hosts::Any => return Ok((!end.is_inverted).then_some(matches)),
            Hosts::Network(address, _) if !self.has(&address) => return Ok(None),
            Hosts::Network(address, length) => vec![format!("{address}/{length}")],
            // A host must not get past a deny rule by taking another address.
            Hosts::Assigned
                if is_client
                    && !end.is_inverted
                    && assigned.may_use_others
                    && (action == Action::Deny || assigned.addresses.is_empty()) =>
            {
                return Ok(Some(matches));
            }
            Hosts::Assigned if assigned.addresses.is_empty() => {
                return Err("the client's IP address is unknown, since the server has granted no Framed-IP-Address");
            }
            Hosts::Assigned => {
                assigned.addresses.iter().filter(|address| self.has(address)).map(IpAddr::to_string).collect()
            }
        };
        if networks.is_empty() {
            return Ok(end.is_inverted.then_some(matches));
        }
        let relation = if end.is_inverted { "!= " } else { "" };
        matches.push(format!("{} {side}addr {relation}{{ {} }}", self.name(), networks.join(", ")));
        Ok(Some(matches))
    }

    fn option(self, option: &RuleOption, protocol: Option<u8>) -> Matches {
        let presence = |flag: &Flag| if flag.is_present { "exists" } else { "missing" };
        let expression = match (option, self) {
            (RuleOption::Fragment, Self::V4) => "ip frag-off & 0x1fff != 0".into(),
            (RuleOption::Fragment, Self::V6) => "frag frag-off != 0".into(),
            (RuleOption::Established, _) => "tcp flags & (rst | ack) != 0".into(),
            (RuleOption::TcpFlag(Flag { name, is_present }), _) => {
                format!("tcp flags & {name} {} 0", if *is_present { "!=" } else { "==" })
            }
            (RuleOption::IpOption(Flag { name: "ts", .. }), _) => return Err("nftables cannot match the IP option ts"),
            (RuleOption::IpOption(flag), Self::V4) => format!("ip option {} {}", flag.name, presence(flag)),
            (RuleOption::IpOption(flag), Self::V6) => return Ok((!flag.is_present).then(Vec::new)),
            (RuleOption::TcpOption(flag), _) => format!("tcp option {} {}", tcp_option_kind(flag.name), presence(flag)),
            (RuleOption::IcmpTypes(types), Self::V4) if protocol == Some(ICMP) => format!("icmp type {}", set(types)),
            (RuleOption::IcmpTypes(types), Self::V6) if protocol == Some(ICMPV6) => {
                format!("icmpv6 type {}", set(types))
            }
            (RuleOption::IcmpTypes(_), _) => return Ok(None),
        };
        Ok(Some(vec![expression]))
    }

    fn name(self) -> &'static str {
        if self == Self::V4 { "ip" } else { "ip6" }
    }

    fn has(self, address: &IpAddr) -> bool {
        address.is_ipv4() == (self == Self::V4)
    }
}

fn tcp_option_kind(name: &str) -> u8 {
    match name {
        "mss" => 2,
        "window" => 3,
        "sack" => 5,
        "ts" => 8,
        _ => 11,
    }
}

/// nftables merges the ranges of such a set where they overlap.
fn set(ranges: &[RangeInclusive<u16>]) -> String {
    let text = |range: &RangeInclusive<u16>| match (range.start(), range.end()) {
        (first, last) if first == last => first.to_string(),
        (first, last) => format!("{first}-{last}"),
    };
    format!("{{ {} }}", Vec::from_iter(ranges.iter().map(text)).join(", "))
}
