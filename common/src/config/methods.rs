//! The settings of EAP methods that client and server have alike.

use std::borrow::Cow;

use schemars::JsonSchema;
use serde::Deserialize;

use super::{At, Error, Source};
use crate::access::{LoginMethod, NonEapMethod};
use crate::choice;
use crate::eap::Type;
use crate::eap::method::peap::{self, Cryptobinding};
use crate::eap::method::{Inner, Method};

/// The type of an EAP method that a file names by its keyword.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct MethodName(pub Type);

/// A method with or without EAP that a file names by its keyword.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct LoginMethodName(pub LoginMethod);

/// EAP-AKA' may also be written as its RFC writes it.
const AKA_PRIME_ALIAS: &str = "aka'";

impl MethodName {
    fn keywords() -> Vec<&'static str> {
        Method::all().iter().map(|method| method.keyword).chain([AKA_PRIME_ALIAS]).collect()
    }
}

impl std::str::FromStr for MethodName {
    type Err = Vec<&'static str>;

    /// The error lists the keywords.
    fn from_str(word: &str) -> Result<Self, Self::Err> {
        let found = Method::find(|method| word.trim().eq_ignore_ascii_case(method.keyword)).map(|method| method.kind);
        let alias = word.trim().eq_ignore_ascii_case(AKA_PRIME_ALIAS).then_some(Type::AKA_PRIME);
        found.or(alias).map(Self).ok_or_else(Self::keywords)
    }
}

impl LoginMethodName {
    fn keywords() -> Vec<&'static str> {
        [MethodName::keywords(), NonEapMethod::ALL.map(NonEapMethod::keyword).into()].concat()
    }
}

impl std::str::FromStr for LoginMethodName {
    type Err = Vec<&'static str>;

    /// The error lists the keywords.
    fn from_str(word: &str) -> Result<Self, Self::Err> {
        let non_eap =
            || NonEapMethod::ALL.into_iter().find(|method| word.trim().eq_ignore_ascii_case(method.keyword()));
        let eap = word.parse().ok().map(|MethodName(kind)| LoginMethod::Eap(kind));
        eap.or_else(|| non_eap().map(LoginMethod::NonEap)).map(Self).ok_or_else(Self::keywords)
    }
}

/// Lets a file hold a word from a list that is known only at run time.
macro_rules! keyword {
    ($name:ident, $schema:literal) => {
        impl<'de> Deserialize<'de> for $name {
            fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
                use serde::de::Error as _;
                let not_text = |_| {
                    D::Error::custom(format!("one of these is expected here: \"{}\"", Self::keywords().join("\", \"")))
                };
                let word = String::deserialize(deserializer).map_err(not_text)?;
                // These are serde's own words for an unknown variant, to which `Source` adds the nearest keyword.
                let unknown =
                    |known: Vec<_>| format!("unknown variant `{word}`, expected one of `{}`", known.join("`, `"));
                word.parse().map_err(|known| D::Error::custom(unknown(known)))
            }
        }

        impl JsonSchema for $name {
            fn schema_name() -> Cow<'static, str> {
                $schema.into()
            }

            fn json_schema(_: &mut schemars::SchemaGenerator) -> schemars::Schema {
                schemars::json_schema!({ "enum": Self::keywords() })
            }
        }
    };
}

keyword!(MethodName, "Method");
keyword!(LoginMethodName, "LoginMethod");

choice! {
    /// A method inside a tunnel.
    pub InnerName(Inner) {
        "mschapv2" => Inner::MsChapV2,
        "gtc" => Inner::EapGtc,
        "pap" => Inner::Pap,
        "chap" => Inner::Chap,
        "mschap" => Inner::MsChap,
        "eap-mschapv2" => Inner::EapMsChapV2,
        "eap-gtc" => Inner::EapGtc,
        "eap-md5" => Inner::EapMd5,
    }
}

choice! {
    BindingChoice(Cryptobinding) {
        "off" => Cryptobinding::Off,
        "optional" => Cryptobinding::Optional,
        "required" => Cryptobinding::Required,
    }
}

#[derive(Debug, Default, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Peap {
    /// The highest version, 0 or 1. Default: 1 for a server, and 0 for a client.
    version: Option<At<u8>>,
    /// Whether version 0 binds the inner method to the tunnel. Default: "optional".
    cryptobinding: Option<BindingChoice>,
}

impl Peap {
    pub fn settings(&self, source: &Source, usual_version: u8) -> Result<peap::Settings, Error> {
        let cryptobinding = self.cryptobinding.map(|choice| choice.0).unwrap_or_default();
        if let Some(version) = self.version.as_ref().filter(|v| ***v > 0 && cryptobinding == Cryptobinding::Required) {
            return Err(source
                .error(version.span(), "only version 0 has cryptobinding")
                .remedy("remove one of the two"));
        }
        Ok(peap::Settings { version: source.bounded(&self.version, 0..=peap::LATEST, usual_version)?, cryptobinding })
    }
}
