//! The settings of EAP methods that client and server have alike.

use schemars::JsonSchema;
use serde::Deserialize;

use super::{At, Error, Source};
use crate::choice;
use crate::eap::Type;
use crate::eap::method::peap::{self, Cryptobinding};
use crate::eap::method::{Inner, psk};
use crate::secret::Secret;

choice! {
    /// An EAP method.
    pub Method(Type) {
        "md5" => Type::MD5,
        "tls" => Type::TLS,
        "ttls" => Type::TTLS,
        "peap" => Type::PEAP,
        "psk" => Type::PSK,
        "sim" => Type::SIM,
        "aka" => Type::AKA,
        "aka-prime" => Type::AKA_PRIME,
        "aka'" => Type::AKA_PRIME,
    }
}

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

/// Whether the method runs TLS.
pub fn uses_tls(method: Type) -> bool {
    matches!(method, Type::TLS | Type::TTLS | Type::PEAP)
}

/// The key of EAP-PSK, as people write it.
pub fn pre_shared_key(text: &[u8]) -> Result<Secret, &'static str> {
    let digits = zeroize::Zeroizing::new(text.iter().copied().filter(|byte| !b" :".contains(byte)).collect::<Vec<_>>());
    let mut key = zeroize::Zeroizing::new([0; psk::KEY_LENGTH]);
    match hex::decode_to_slice(digits.strip_prefix(b"0x").unwrap_or(&digits), &mut *key) {
        Ok(()) => Ok(Secret::new(&*key)),
        Err(_) if text.len() == psk::KEY_LENGTH => Ok(Secret::new(text)),
        Err(_) => Err("the key of EAP-PSK is 32 hex digits, or a text of 16 bytes"),
    }
}
