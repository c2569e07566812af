//! The ways in which a user can log in.

use std::borrow::Cow;

use crate::eap::Type;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum LoginMethod {
    Eap(Type),
    NonEap(NonEapMethod),
}

/// A login that takes one request.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum NonEapMethod {
    Pap,
    Chap,
    MsChapV2,
    /// MAC authentication bypass: a switch asks about the address of a device that has no supplicant.
    Mab,
}

impl LoginMethod {
    /// Its name in files, logs and JSON.
    pub fn keyword(self) -> Cow<'static, str> {
        match self {
            Self::Eap(kind) => kind.keyword().into(),
            Self::NonEap(method) => method.keyword().into(),
        }
    }

    /// Its name in sentences.
    pub fn name(self) -> String {
        match self {
            Self::Eap(kind) => kind.method_name(),
            Self::NonEap(method) => method.name().into(),
        }
    }

    pub fn eap(self) -> Option<Type> {
        if let Self::Eap(kind) = self { Some(kind) } else { None }
    }

    pub fn non_eap(self) -> Option<NonEapMethod> {
        if let Self::NonEap(method) = self { Some(method) } else { None }
    }

    /// Its number in a store: the EAP type, or a number above those.
    pub fn number(self) -> u16 {
        match self {
            Self::Eap(kind) => kind.0.into(),
            Self::NonEap(method) => 256 + method as u16,
        }
    }

    pub fn from_number(number: u16) -> Self {
        let non_eap = number.checked_sub(256).and_then(|place| NonEapMethod::ALL.get(usize::from(place)));
        non_eap.map_or(Self::Eap(Type(number as u8)), |method| Self::NonEap(*method))
    }
}

impl NonEapMethod {
    pub const ALL: [Self; 4] = [Self::Pap, Self::Chap, Self::MsChapV2, Self::Mab];

    pub fn keyword(self) -> &'static str {
        match self {
            Self::Pap => "pap",
            Self::Chap => "chap",
            Self::MsChapV2 => "mschapv2",
            Self::Mab => "mab",
        }
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::Pap => "PAP",
            Self::Chap => "CHAP",
            Self::MsChapV2 => "MS-CHAPv2",
            Self::Mab => "MAC bypass",
        }
    }
}
