//! What an expression comes to, and the arithmetic on that.

use std::borrow::Cow;
use std::net::IpAddr;
use std::rc::Rc;
use std::time::{Duration, UNIX_EPOCH};

use super::Trouble;

/// The longest value. Without a limit, a rule that saves a value twice over would soon take all memory.
pub const MAX_VALUE: usize = 1 << 20;
/// The last second that RFC 3339 can write.
const END_OF_9999: i128 = 253_402_300_799;

/// A value is only ever encoded or compared. It is never read as a template.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Value {
    Number(i128),
    Text(Rc<str>),
    Bytes(Rc<[u8]>),
    /// In seconds since 1970.
    Time(u64),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Operator {
    Add,
    Subtract,
    Multiply,
    Divide,
    Remainder,
}

impl Value {
    /// Bytes that are not UTF-8 are written in hex.
    pub fn text(&self) -> Cow<'_, str> {
        match self {
            Self::Number(number) => number.to_string().into(),
            Self::Text(text) => Cow::Borrowed(text),
            Self::Bytes(bytes) => str::from_utf8(bytes).map_or_else(|_| hex::encode(bytes).into(), Cow::Borrowed),
            Self::Time(seconds) => {
                humantime::format_rfc3339_seconds(UNIX_EPOCH + Duration::from_secs(*seconds)).to_string().into()
            }
        }
    }

    pub fn bytes(&self) -> Cow<'_, [u8]> {
        match self {
            Self::Bytes(bytes) => Cow::Borrowed(bytes),
            Self::Text(text) => text.as_bytes().into(),
            Self::Number(_) | Self::Time(_) => self.text().into_owned().into_bytes().into(),
        }
    }

    pub fn number(&self) -> Option<i128> {
        match self {
            Self::Number(number) => Some(*number),
            Self::Time(seconds) => Some((*seconds).into()),
            Self::Text(_) | Self::Bytes(_) => str::from_utf8(&self.bytes()).ok()?.trim().parse().ok(),
        }
    }

    pub fn require_number(&self) -> Result<i128, Trouble> {
        self.number().ok_or_else(|| {
            Trouble::invalid(
                "arithmetic needs whole numbers, and a value here is not one; number(…) reads bytes as one",
            )
        })
    }

    /// A time stays a time, an IP address an address, and digits that begin with a zero keep their width.
    pub fn apply(&self, operator: Operator, other: &Self) -> Result<Self, Trouble> {
        let work_out = |left: i128| {
            let right = other.require_number()?;
            let result = match operator {
                Operator::Add => left.checked_add(right),
                Operator::Subtract => left.checked_sub(right),
                Operator::Multiply => left.checked_mul(right),
                _ if right == 0 => return Err(Trouble::invalid("this divides by zero")),
                Operator::Divide => left.checked_div(right),
                Operator::Remainder => left.checked_rem(right),
            };
            result.ok_or_else(out_of_range)
        };
        let is_offset = matches!(operator, Operator::Add | Operator::Subtract) && !matches!(other, Self::Time(_));
        match self {
            Self::Time(seconds) if is_offset => {
                let seconds = Some(work_out((*seconds).into())?).filter(|seconds| (0..=END_OF_9999).contains(seconds));
                Ok(Self::Time(seconds.ok_or_else(out_of_range)? as u64))
            }
            Self::Text(text) if is_offset && let Ok(address) = text.parse::<IpAddr>() => {
                let offset = work_out(0)?;
                let moved: Option<IpAddr> = match address {
                    IpAddr::V4(address) => {
                        let bits = i128::from(address.to_bits()).checked_add(offset);
                        bits.and_then(|bits| u32::try_from(bits).ok()).map(|bits| bits.to_be_bytes().into())
                    }
                    IpAddr::V6(address) => {
                        address.to_bits().checked_add_signed(offset).map(|bits| bits.to_be_bytes().into())
                    }
                };
                Ok(moved.ok_or_else(out_of_range)?.to_string().into())
            }
            Self::Text(digits) if is_offset && digits.len() > 1 && digits.starts_with('0') => {
                let number = u128::try_from(work_out(self.require_number()?)?).map_err(|_| out_of_range())?;
                Ok(format!("{}{number}", "0".repeat(digits.len().saturating_sub(number.to_string().len()))).into())
            }
            _ => work_out(self.require_number()?).map(Self::Number),
        }
    }
}

pub fn too_long() -> Trouble {
    Trouble::invalid(format!("the value is longer than {} MiB", MAX_VALUE >> 20))
}

fn out_of_range() -> Trouble {
    Trouble::invalid("the result of this arithmetic is out of range")
}

impl From<String> for Value {
    fn from(text: String) -> Self {
        Self::Text(text.into())
    }
}

impl From<&str> for Value {
    fn from(text: &str) -> Self {
        Self::Text(text.into())
    }
}

impl From<&[u8]> for Value {
    fn from(bytes: &[u8]) -> Self {
        Self::Bytes(bytes.into())
    }
}
