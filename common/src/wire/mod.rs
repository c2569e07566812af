//! Length-checked reading of bytes from the network, and numbers that keep values we have no name for.

pub(crate) mod ip;
pub(crate) mod location;

/// Declares a number from a protocol registry, with a constant and a name for each value that we know.
macro_rules! registry {
    ($(#[$doc:meta])* $name:ident($repr:ty) { $($constant:ident = $value:literal $text:literal,)* }) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
        pub struct $name(pub $repr);

        // A private registry may only name its values, and never use its constants.
        #[allow(dead_code)]
        impl $name {
            $(#[doc = $text] pub const $constant: Self = Self($value);)*
            /// Every value that has a name.
            pub const KNOWN: &[Self] = &[$(Self::$constant),*];

            /// The name that the specification gives this value.
            pub fn name(self) -> Option<&'static str> {
                match self.0 {
                    $($value => Some($text),)*
                    _ => None,
                }
            }
        }

        impl std::fmt::Display for $name {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                match self.name() {
                    Some(name) => f.write_str(name),
                    None => write!(f, "{}", self.0),
                }
            }
        }
    };
}

/// Whether two names of a value differ only in letter case and punctuation.
pub(crate) fn is_same_name(one: &str, other: &str) -> bool {
    let [one, other] =
        [one, other].map(|name| name.bytes().filter(u8::is_ascii_alphanumeric).map(|byte| byte.to_ascii_lowercase()));
    one.eq(other)
}

/// The seconds since 1970 of a time as RFC 3339 writes it, or of a date. Without an offset, a time is in UTC.
pub(crate) fn unix_seconds(text: &str) -> Option<u64> {
    let (local, offset) = match text.split_at_checked(text.len().saturating_sub(6)) {
        Some((local, offset)) if local.len() > 10 && offset.starts_with(['+', '-']) => (local, offset),
        _ => (text, "+00:00"),
    };
    let local = if local.len() == 10 { &format!("{local}T00:00:00") } else { local };
    let seconds = humantime::parse_rfc3339_weak(local).ok()?.duration_since(std::time::UNIX_EPOCH).ok()?.as_secs();
    let (hours, minutes) = offset[1..].split_once(':')?;
    let ahead = hours.parse::<u64>().ok()? * 3600 + minutes.parse::<u64>().ok()? * 60;
    if offset.starts_with('+') { seconds.checked_sub(ahead) } else { seconds.checked_add(ahead) }
}

/// A cursor whose every read may come up short, and then consumes nothing.
#[derive(Clone, Debug)]
pub(crate) struct Reader<'a>(&'a [u8]);

impl<'a> Reader<'a> {
    pub fn new(bytes: &'a [u8]) -> Self {
        Self(bytes)
    }

    pub fn rest(&self) -> &'a [u8] {
        self.0
    }

    pub fn take(&mut self, length: usize) -> Option<&'a [u8]> {
        self.0.split_off(..length)
    }

    pub fn array<const N: usize>(&mut self) -> Option<[u8; N]> {
        self.take(N)?.try_into().ok()
    }

    pub fn u8(&mut self) -> Option<u8> {
        self.array().map(u8::from_be_bytes)
    }

    pub fn u16(&mut self) -> Option<u16> {
        self.array().map(u16::from_be_bytes)
    }

    pub fn u24(&mut self) -> Option<u32> {
        self.array().map(|[high, middle, low]| u32::from_be_bytes([0, high, middle, low]))
    }

    pub fn u32(&mut self) -> Option<u32> {
        self.array().map(u32::from_be_bytes)
    }

    /// A value that follows its own length, which takes `size` bytes. The length is consumed even if the value is short.
    pub fn sized(&mut self, size: usize) -> Option<&'a [u8]> {
        let length = self.take(size)?.iter().fold(0, |length, byte| length << 8 | usize::from(*byte));
        self.take(length)
    }

    /// Steps over the padding after a value of `length` bytes, or what is there of it.
    pub fn skip_padding(&mut self, length: usize) {
        self.0 = self.0.get(padding(length)..).unwrap_or_default();
    }
}

/// How many bytes bring `length` to a multiple of four.
pub(crate) fn padding(length: usize) -> usize {
    length.wrapping_neg() % 4
}
