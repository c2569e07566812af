//! IP filter rules: the IPFilterRule of RFC 6733 §4.3.1, which RADIUS carries in NAS-Filter-Rule (RFC 4849).

use std::iter::Peekable;
use std::net::IpAddr;
use std::ops::RangeInclusive;
use std::str::{FromStr, SplitWhitespace};

use super::{Attribute, AttributeList, Attributes};
use crate::radius::MAX_VALUE;

/// The rules of one session take at most this many bytes, so that they fit in a RADIUS packet beside the keys.
pub const MAX_BYTES: usize = 2500;

pub const ICMP: u8 = 1;
pub const TCP: u8 = 6;
pub const ICMPV6: u8 = 58;
const WITH_PORTS: [u8; 3] = [TCP, 17, 132];
/// The standard has only numbers, but people and some servers write these names.
const PROTOCOLS: [(&str, u8); 5] = [("icmp", ICMP), ("tcp", TCP), ("udp", 17), ("icmpv6", ICMPV6), ("sctp", 132)];
const IP_OPTIONS: [&str; 4] = ["ssrr", "lsrr", "rr", "ts"];
const TCP_OPTIONS: [&str; 5] = ["mss", "window", "sack", "ts", "cc"];
const TCP_FLAGS: [&str; 6] = ["fin", "syn", "rst", "psh", "ack", "urg"];
const OPTIONS: [&str; 7] = ["frag", "ipoptions", "tcpoptions", "established", "setup", "tcpflags", "icmptypes"];
const ICMP_TYPES: [(&str, u16); 15] = [
    ("echo reply", 0),
    ("destination unreachable", 3),
    ("source quench", 4),
    ("redirect", 5),
    ("echo request", 8),
    ("router advertisement", 9),
    ("router solicitation", 10),
    ("time-to-live exceeded", 11),
    ("ip header bad", 12),
    ("timestamp request", 13),
    ("timestamp reply", 14),
    ("information request", 15),
    ("information reply", 16),
    ("address mask request", 17),
    ("address mask reply", 18),
];

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct FilterRule {
    pub action: Action,
    pub direction: Direction,
    /// `None` matches any protocol.
    pub protocol: Option<u8>,
    pub source: Endpoint,
    pub destination: Endpoint,
    pub options: Vec<RuleOption>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Action {
    Permit,
    Deny,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Direction {
    /// From the client.
    In,
    /// To the client.
    Out,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Endpoint {
    pub hosts: Hosts,
    /// All other hosts match. The ports are not inverted.
    pub is_inverted: bool,
    /// Empty for any port.
    pub ports: Vec<RangeInclusive<u16>>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Hosts {
    Any,
    /// The client's own addresses.
    Assigned,
    /// With the length of the prefix.
    Network(IpAddr, u8),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum RuleOption {
    /// A fragment other than the first.
    Fragment,
    IpOption(Flag),
    TcpOption(Flag),
    TcpFlag(Flag),
    /// RST or ACK is set.
    Established,
    IcmpTypes(Vec<RangeInclusive<u16>>),
}

/// An option or a flag that a packet must have, or must lack.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Flag {
    pub name: &'static str,
    pub is_present: bool,
}

type Words<'a> = Peekable<SplitWhitespace<'a>>;

impl FromStr for FilterRule {
    /// Says what is wrong, without quoting the rule.
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        if !text.bytes().all(|byte| byte.is_ascii_graphic() || byte == b' ') {
            return Err("it has a character that is not printable ASCII".into());
        }
        let spaced = text.to_ascii_lowercase().replace('!', " ! ").replace(',', " , ");
        let words = &mut spaced.split_whitespace().peekable();
        let action = one_of(words, &[("permit", Action::Permit), ("deny", Action::Deny)])?;
        let direction = one_of(words, &[("in", Direction::In), ("out", Direction::Out)])?;
        let protocol = match words.next().unwrap_or_default() {
            "ip" => None,
            word => Some(protocol(word).ok_or("the protocol must be `ip`, or a number up to 255")?),
        };
        // RFC 6733 itself leaves out `from` in its example "deny in ip! assigned".
        words.next_if_eq(&"from");
        let source = endpoint(words)?;
        let destination = match words.peek() {
            None if source.is_inverted => Endpoint { hosts: Hosts::Any, is_inverted: false, ports: Vec::new() },
            _ => one_of(words, &[("to", ())]).and_then(|()| endpoint(words))?,
        };
        let mut options = Vec::new();
        while let Some(word) = words.next() {
            options.extend(option(word, words)?);
        }
        let rule = Self { action, direction, protocol, source, destination, options };
        rule.contradiction().map_or(Ok(rule), |text| Err(text.into()))
    }
}

impl FilterRule {
    /// Validates a rule that a person has written, and returns it as it is sent: with its protocol as a number.
    pub fn canonical(text: &str) -> Result<String, String> {
        let rule: Self = text.parse().map_err(|fault| format!("\"{text}\" is not a filter rule: {fault}"))?;
        let mut words = Vec::from_iter(text.split_whitespace().map(str::to_ascii_lowercase));
        if let Some((number, word)) = rule.protocol.zip(words.get_mut(2).filter(|word| protocol(word).is_some())) {
            *word = number.to_string();
        }
        Ok(words.join(" "))
    }

    fn contradiction(&self) -> Option<&'static str> {
        let has_ports = !self.source.ports.is_empty() || !self.destination.ports.is_empty();
        let has = |is_wanted: fn(&RuleOption) -> bool| self.options.iter().any(is_wanted);
        let needs_tcp =
            has(|one| matches!(one, RuleOption::TcpOption(_) | RuleOption::TcpFlag(_) | RuleOption::Established));
        let is_among = |protocols: &[u8]| self.protocol.is_some_and(|protocol| protocols.contains(&protocol));
        match (self.source.hosts, self.destination.hosts) {
            (Hosts::Network(one, _), Hosts::Network(other, _)) if one.is_ipv4() != other.is_ipv4() => {
                Some("one address is IPv4, and the other is IPv6")
            }
            _ if has_ports && !is_among(&WITH_PORTS) => Some("only TCP (6), UDP (17) and SCTP (132) have ports"),
            _ if needs_tcp && !is_among(&[TCP]) => Some("one of its options is only for TCP (6)"),
            _ if has(|one| matches!(one, RuleOption::IcmpTypes(_))) && !is_among(&[ICMP, ICMPV6]) => {
                Some("`icmptypes` is only for ICMP (1 or 58)")
            }
            _ if self.options.contains(&RuleOption::Fragment) && (has_ports || needs_tcp) => {
                Some("`frag` cannot go with ports or TCP flags")
            }
            _ => None,
        }
    }
}

impl AttributeList {
    /// RFC 4849 §2: the rules are joined by NUL bytes, and then cut into attributes.
    pub fn push_filter_rules(&mut self, rules: impl IntoIterator<Item = impl AsRef<[u8]>>) {
        let joined = Vec::from_iter(rules.into_iter().map(|rule| rule.as_ref().to_vec())).join(&0);
        self.push_each(Attribute::NAS_FILTER_RULE, joined.chunks(MAX_VALUE));
    }

    /// The same list, in which each NAS-Filter-Rule was one whole rule, in the form of RFC 4849.
    pub fn with_joined_filter_rules(self) -> Self {
        let mut joined = self.without(|kind| kind == Attribute::NAS_FILTER_RULE);
        joined.push_filter_rules(self.iter().values(Attribute::NAS_FILTER_RULE));
        joined
    }
}

impl Attributes<'_> {
    /// The rules in the NAS-Filter-Rule attributes. Some servers send one rule in each attribute and no NUL byte, so an
    /// attribute that begins with an action begins a rule.
    pub fn filter_rules(self) -> Vec<Vec<u8>> {
        let mut joined = Vec::new();
        for part in self.values(Attribute::NAS_FILTER_RULE) {
            let begins = |action: &[u8]| part.get(..action.len()).is_some_and(|word| word.eq_ignore_ascii_case(action));
            joined.extend((begins(b"permit ") || begins(b"deny ")).then_some(0));
            joined.extend_from_slice(part);
        }
        joined.split(|byte| *byte == 0).filter(|rule| !rule.is_empty()).map(<[u8]>::to_vec).collect()
    }
}

fn protocol(word: &str) -> Option<u8> {
    word.parse().ok().or_else(|| PROTOCOLS.iter().find(|(name, _)| *name == word).map(|(_, number)| *number))
}

fn one_of<T: Copy>(words: &mut Words<'_>, choices: &[(&str, T)]) -> Result<T, String> {
    let word = words.next();
    choices.iter().find(|(name, _)| Some(*name) == word).map(|(_, meaning)| *meaning).ok_or_else(|| {
        let wanted = Vec::from_iter(choices.iter().map(|(name, _)| format!("`{name}`"))).join(" or ");
        word.map_or_else(
            || format!("it ends where {wanted} must follow"),
            |word| format!("`{word}` stands in place of {wanted}"),
        )
    })
}

fn endpoint(words: &mut Words<'_>) -> Result<Endpoint, String> {
    let is_inverted = words.next_if_eq(&"!").is_some();
    let hosts = match words.next().ok_or("it ends where an address must follow")? {
        "any" => Hosts::Any,
        "assigned" => Hosts::Assigned,
        word => network(word)?,
    };
    let has_ports = words.peek().is_some_and(|word| word.starts_with(|first: char| first.is_ascii_digit()));
    let port = |words: &mut Words<'_>| {
        let word = words.next().unwrap_or_default();
        range(word, u16::MAX).ok_or_else(|| format!("`{word}` is not a port, or a range of ports"))
    };
    Ok(Endpoint { hosts, is_inverted, ports: if has_ports { list(words, port)? } else { Vec::new() } })
}

fn network(word: &str) -> Result<Hosts, String> {
    let (address, length) = word.split_once('/').map_or((word, None), |(address, length)| (address, Some(length)));
    let address: IpAddr = address.parse().map_err(|_| format!("`{word}` is not an IP address, `any` or `assigned`"))?;
    let (bits, width) = match address {
        IpAddr::V4(address) => (u128::from(address.to_bits()) << 96, 32),
        IpAddr::V6(address) => (address.to_bits(), 128),
    };
    match length.map_or(Ok(width), str::parse::<u8>) {
        Ok(length) if length <= width && bits.unbounded_shl(length.into()) == 0 => Ok(Hosts::Network(address, length)),
        Ok(length) if length <= width => Err(format!("`{word}` has bits set beyond its mask")),
        _ => Err(format!("the mask of `{word}` must be from 0 to {width}")),
    }
}

fn range(word: &str, highest: u16) -> Option<RangeInclusive<u16>> {
    let (first, last) = word.split_once('-').unwrap_or((word, word));
    Some(first.parse().ok()?..=last.parse().ok()?).filter(|range| !range.is_empty() && *range.end() <= highest)
}

/// Reads items with commas between them.
fn list<T>(words: &mut Words<'_>, item: impl Fn(&mut Words<'_>) -> Result<T, String>) -> Result<Vec<T>, String> {
    let mut items = vec![item(words)?];
    while words.next_if_eq(&",").is_some() {
        items.push(item(words)?);
    }
    Ok(items)
}

fn option(word: &str, words: &mut Words<'_>) -> Result<Vec<RuleOption>, String> {
    let mut flags = |names: &[&'static str], option: fn(Flag) -> RuleOption| {
        let names = Vec::from_iter(names.iter().map(|name| (*name, *name)));
        list(words, |words| {
            let is_present = words.next_if_eq(&"!").is_none();
            one_of(words, &names).map(|name| option(Flag { name, is_present }))
        })
    };
    match word {
        "frag" => Ok(vec![RuleOption::Fragment]),
        "established" => Ok(vec![RuleOption::Established]),
        "setup" => Ok([("syn", true), ("ack", false)]
            .map(|(name, is_present)| RuleOption::TcpFlag(Flag { name, is_present }))
            .into()),
        "ipoptions" => flags(&IP_OPTIONS, RuleOption::IpOption),
        "tcpoptions" => flags(&TCP_OPTIONS, RuleOption::TcpOption),
        "tcpflags" => flags(&TCP_FLAGS, RuleOption::TcpFlag),
        "icmptypes" => Ok(vec![RuleOption::IcmpTypes(list(words, icmp_types)?)]),
        _ => Err(format!("`{word}` is not an option; the options are {}", OPTIONS.join(", "))),
    }
}

fn icmp_types(words: &mut Words<'_>) -> Result<RangeInclusive<u16>, String> {
    let name =
        Vec::from_iter(std::iter::from_fn(|| words.next_if(|word| *word != "," && !OPTIONS.contains(word)))).join(" ");
    let by_name = ICMP_TYPES.iter().find(|(known, _)| *known == name).map(|(_, number)| *number..=*number);
    by_name.or_else(|| range(&name, 255)).ok_or_else(|| format!("`{name}` is not an ICMP type, or a range of them"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_part_of_a_rule_is_read() {
        let rule: FilterRule = "deny out 6 from !192.0.2.0/24 80,8000-8080 to assigned setup".parse().unwrap();
        let hosts = Hosts::Network([192, 0, 2, 0].into(), 24);
        assert_eq!((rule.action, rule.direction, rule.protocol), (Action::Deny, Direction::Out, Some(TCP)));
        assert_eq!(rule.source, Endpoint { hosts, is_inverted: true, ports: vec![80..=80, 8000..=8080] });
        assert_eq!((rule.destination.hosts, rule.options.len()), (Hosts::Assigned, 2));
        let rule: FilterRule = "permit in 1 from any to any icmptypes echo request,13-14".parse().unwrap();
        assert_eq!(rule.options, [RuleOption::IcmpTypes(vec![8..=8, 13..=14])]);
        assert_eq!("deny in ip! assigned".parse::<FilterRule>(), "deny in ip from !assigned to any".parse());
    }

    #[test]
    fn a_faulty_rule_is_refused_with_its_fault() {
        for (rule, fault) in [
            ("", "it ends where `permit` or `deny` must follow"),
            ("allow in ip from any to any", "`allow` stands in place of"),
            ("permit in 256 from any to any", "the protocol"),
            ("permit in ip from any", "it ends where `to` must follow"),
            ("permit in ip from 192.0.2.10/24 to any", "bits set beyond its mask"),
            ("permit in ip from 192.0.2.0/33 to any", "from 0 to 32"),
            ("permit in ip from 192.0.2.1 to ::1", "one address is IPv4"),
            ("permit in ip from any to any 80", "have ports"),
            ("permit in 6 from any to any 90-80", "not a port"),
            ("permit in 17 from any to any setup", "only for TCP"),
            ("permit in 6 from any to any 80 frag", "`frag` cannot go"),
            ("permit in ip from any to any; flush ruleset", "not an IP address"),
            ("permit in ip from any to any\n", "printable ASCII"),
        ] {
            assert!(rule.parse::<FilterRule>().is_err_and(|text| text.contains(fault)), "{rule}");
        }
    }

    #[test]
    fn a_protocol_is_sent_as_its_number() {
        assert_eq!(
            FilterRule::canonical("Permit in  TCP from any to any 80").unwrap(),
            "permit in 6 from any to any 80"
        );
    }

    #[test]
    fn rules_are_joined_and_cut_as_rfc_4849_says() {
        let rules = Vec::from_iter((0..20).map(|port| format!("permit in 6 from any to any {port}").into_bytes()));
        let mut list = AttributeList::default();
        list.push_filter_rules(&rules);
        assert_eq!(Vec::from_iter(list.iter().map(|(_, value)| value.len())), [253, 253, 103]);
        assert_eq!(list.iter().filter_rules(), rules);
        let one_in_each = AttributeList::from_iter(rules.iter().map(|rule| (Attribute::NAS_FILTER_RULE, &rule[..])));
        assert_eq!(one_in_each.iter().filter_rules(), rules);
    }
}
