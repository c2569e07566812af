//! The kinds of value that several files use.

use std::borrow::Cow;
use std::net::Ipv4Addr;
use std::net::{IpAddr, Ipv6Addr, SocketAddr, ToSocketAddrs};
use std::ops::{Deref, Range, RangeInclusive};
use std::time::Duration;

use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::{Deserialize, Deserializer, de};

use super::{Error, Source};

/// Declares a word that stands for one of a few values. Letter case does not matter.
#[doc(hidden)]
#[macro_export]
macro_rules! choice {
    ($(#[$doc:meta])* $visibility:vis $name:ident($value:ty) { $($word:literal => $meaning:expr,)* }) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        $visibility struct $name(pub $value);

        impl std::str::FromStr for $name {
            type Err = &'static [&'static str];

            /// The error lists the words.
            fn from_str(word: &str) -> Result<Self, Self::Err> {
                $(if word.trim().eq_ignore_ascii_case($word) {
                    return Ok(Self($meaning));
                })*
                Err(&[$($word),*])
            }
        }

        impl<'de> serde::Deserialize<'de> for $name {
            fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
                let unlike = |_| serde::de::Error::custom(format!("one of these is expected here: {:?}", [$($word),*]).replace(['[', ']'], ""));
                let word = String::deserialize(deserializer).map_err(unlike)?;
                word.parse().map_err(|words| serde::de::Error::unknown_variant(&word, words))
            }
        }

        impl schemars::JsonSchema for $name {
            fn schema_name() -> std::borrow::Cow<'static, str> {
                stringify!($name).into()
            }

            fn json_schema(_: &mut schemars::SchemaGenerator) -> schemars::Schema {
                schemars::json_schema!({ "enum": [$($word),*] })
            }
        }
    };
}

/// A value, with its place in the file.
#[derive(Clone, Debug, Deserialize)]
#[serde(transparent)]
pub struct At<T>(toml::Spanned<T>);

impl<T> At<T> {
    pub fn new(span: Range<usize>, value: T) -> Self {
        Self(toml::Spanned::new(span, value))
    }

    pub fn span(&self) -> Range<usize> {
        self.0.span()
    }
}

impl<T: Default> Default for At<T> {
    fn default() -> Self {
        Self(toml::Spanned::new(0..0, T::default()))
    }
}

impl<T> Deref for At<T> {
    type Target = T;

    fn deref(&self) -> &T {
        self.0.get_ref()
    }
}

impl<T: JsonSchema> JsonSchema for At<T> {
    fn inline_schema() -> bool {
        true
    }

    fn schema_name() -> Cow<'static, str> {
        T::schema_name()
    }

    fn json_schema(generator: &mut SchemaGenerator) -> Schema {
        generator.subschema_for::<T>()
    }
}

/// A duration such as `"30s"`, from a millisecond to a hundred years.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Time(pub Duration);

/// A duration, or `"off"`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Limit(pub Option<Duration>);

impl std::str::FromStr for Time {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        const RANGE: RangeInclusive<Duration> = Duration::from_millis(1)..=Duration::from_secs(100 * 366 * 86_400);
        match humantime::parse_duration(text.trim()) {
            Ok(_) if text.contains('M') => {
                Err(format!("the M in \"{text}\" is unclear; write m for minutes, or months"))
            }
            Ok(time) if RANGE.contains(&time) => Ok(Self(time)),
            Ok(_) => Err(format!("\"{text}\" is not from 1ms to 100 years")),
            Err(_) => {
                Err(format!("\"{text}\" is not a duration; write it with a unit, as in \"500ms\", \"30s\" or \"1h\""))
            }
        }
    }
}

struct DurationText;

impl de::Visitor<'_> for DurationText {
    type Value = String;

    fn expecting(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("a duration in quotes, with its unit, such as \"30s\"")
    }

    fn visit_str<E: de::Error>(self, text: &str) -> Result<String, E> {
        Ok(text.to_owned())
    }
}

impl<'de> Deserialize<'de> for Time {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_str(DurationText)?.parse().map_err(de::Error::custom)
    }
}

impl<'de> Deserialize<'de> for Limit {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        match deserializer.deserialize_str(DurationText)? {
            text if text.eq_ignore_ascii_case("off") => Ok(Self(None)),
            text => text
                .parse()
                .map(|Time(time)| Self(Some(time)))
                .map_err(|text| de::Error::custom(format!("{text}, or \"off\""))),
        }
    }
}

macro_rules! text_schema {
    ($name:ident, $($example:literal),*) => {
        impl JsonSchema for $name {
            fn schema_name() -> Cow<'static, str> {
                stringify!($name).into()
            }

            fn json_schema(_: &mut SchemaGenerator) -> Schema {
                json_schema!({ "type": "string", "examples": [$($example),*] })
            }
        }
    };
}

text_schema!(Time, "500ms", "30s", "1h");
text_schema!(Limit, "30s", "1h", "off");

/// Finds the address of `host:port`. The host may be a name, or a link-local address with its zone.
pub fn resolve(text: &str) -> Result<SocketAddr, String> {
    let (host, port) = split_address(text)?;
    let found =
        (host, port).to_socket_addrs().map_err(|error| format!("cannot find the address of {host}: {error}"))?;
    // A name such as localhost may have both; IPv4 is what the other end listens on by default.
    match found.min_by_key(SocketAddr::is_ipv6).ok_or_else(|| format!("{host} has no address"))? {
        SocketAddr::V6(address) if address.ip().is_unicast_link_local() && address.scope_id() == 0 => {
            Err(format!("a link-local address needs its interface, as in \"[{host}%eth0]:{port}\""))
        }
        address => Ok(address),
    }
}

/// Finds the address of `host:port`, or of `host` alone with the default port.
pub fn resolve_with_port(text: &str, default_port: u16) -> Result<SocketAddr, String> {
    match text.trim() {
        host if host.ends_with(']') || !host.contains(':') => resolve(&format!("{host}:{default_port}")),
        host if host.matches(':').count() > 1 && !host.starts_with('[') => resolve(&format!("[{host}]:{default_port}")),
        address => resolve(address),
    }
}

/// Finds the address of a host that is given without a port.
pub fn resolve_host(text: &str) -> Result<IpAddr, String> {
    let text = text.trim();
    match text.parse::<IpAddr>() {
        Ok(address) => Ok(address.to_canonical()),
        // The system would read 192.0.2 or 192.000.002.010 in a way that nobody means.
        Err(_) if text.contains([':', '/', ' ']) || !text.contains(char::is_alphabetic) => {
            Err(format!("\"{text}\" is not an IP address or a host's name, without a port"))
        }
        Err(_) => resolve(&format!("{text}:0")).map(|address| address.ip()),
    }
}

fn split_address(text: &str) -> Result<(&str, u16), String> {
    let parts = text.trim().rsplit_once(':').and_then(|(host, port)| {
        let bracketed = host.strip_prefix('[').and_then(|host| host.strip_suffix(']'));
        let host = bracketed.or(Some(host).filter(|host| !host.contains([':', '/', ' '])))?;
        Some((host, port.parse().ok()?)).filter(|_| !host.is_empty())
    });
    parts.ok_or_else(|| {
        format!("\"{text}\" is not an address with a port, such as \"127.0.0.1:3868\" for Diameter or \"[::1]:10716\" for PANA")
    })
}

impl Source {
    pub fn address(&self, text: &At<String>) -> Result<SocketAddr, Error> {
        resolve(text).map_err(|message| self.error(text.span(), message))
    }

    pub fn host(&self, text: &At<String>) -> Result<IpAddr, Error> {
        resolve_host(text).map_err(|message| self.error(text.span(), message))
    }

    pub fn addresses(&self, texts: &[At<String>]) -> Result<Vec<SocketAddr>, Error> {
        texts.iter().map(|text| self.address(text)).collect()
    }

    /// An address to dial. Its name is looked up each time, so it need not exist yet.
    pub fn destination(&self, text: &At<String>) -> Result<String, Error> {
        let (host, port) = split_address(text).map_err(|message| self.error(text.span(), message))?;
        Ok(if host.contains(':') { self.address(text)?.to_string() } else { format!("{host}:{port}") })
    }

    pub fn bounded<T>(&self, number: &Option<At<T>>, range: RangeInclusive<T>, default: T) -> Result<T, Error>
    where
        T: Copy + PartialOrd + std::fmt::Display,
    {
        match number {
            None => Ok(default),
            Some(number) if range.contains(number) => Ok(**number),
            Some(number) => {
                Err(self.error(number.span(), format!("it must be from {} to {}", range.start(), range.end())))
            }
        }
    }

    /// A list that may be left out, but not left empty.
    pub fn listed<T, U: Clone>(
        &self,
        list: &Option<At<Vec<T>>>,
        default: &[U],
        value: fn(&T) -> U,
    ) -> Result<Vec<U>, Error> {
        match list {
            None => Ok(default.to_vec()),
            Some(list) if list.is_empty() => {
                Err(self.error(list.span(), "the list is empty").remedy("name at least one"))
            }
            Some(list) => Ok(list.iter().map(value).collect()),
        }
    }
}

/// A number of bytes, such as `"10MB"`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Volume(pub u64);

impl std::str::FromStr for Volume {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let (digits, unit) =
            text.trim().split_at(text.trim().find(|letter: char| letter.is_alphabetic()).unwrap_or(text.trim().len()));
        let unit = unit.to_ascii_lowercase();
        let (prefix, base) =
            unit.strip_suffix("ib").map_or((unit.trim_end_matches('b'), 1000_u64), |prefix| (prefix, 1024));
        let scale =
            ["", "k", "m", "g", "t"].iter().position(|known| *known == prefix).map(|power| base.pow(power as u32));
        let whole = |scale| digits.trim().parse::<u64>().ok()?.checked_mul(scale);
        let part = |scale| {
            digits
                .trim()
                .parse::<f64>()
                .ok()
                .filter(|number| *number >= 0.0)
                .map(|number| (number * scale as f64) as u64)
        };
        let octets = scale.and_then(|scale| whole(scale).or_else(|| part(scale))).filter(|octets| *octets < 1 << 62);
        octets.map(Self).ok_or_else(|| format!("\"{text}\" is not a volume; write, for example, \"500MB\" or \"2GiB\""))
    }
}

/// A duration that is sent in whole seconds. `defaults` applies if the key is absent.
pub fn seconds(
    source: &Source,
    limit: &Option<At<Limit>>,
    defaults: Option<Duration>,
) -> Result<Option<Duration>, Error> {
    match limit {
        None => Ok(defaults),
        Some(limit) if (**limit).0.is_some_and(|time| time.subsec_nanos() > 0) => {
            Err(source.error(limit.span(), "this is counted in whole seconds").remedy("write, for example, \"2s\""))
        }
        Some(limit) => Ok((**limit).0),
    }
}

/// Where a client binds unless told otherwise: loopback for an agent on loopback, else any address.
pub fn client_address(agent: SocketAddr) -> SocketAddr {
    let ip = match agent.ip() {
        ip if ip.is_loopback() => ip,
        IpAddr::V4(_) => Ipv4Addr::UNSPECIFIED.into(),
        IpAddr::V6(_) => Ipv6Addr::UNSPECIFIED.into(),
    };
    SocketAddr::new(ip, 0)
}
