//! The keys that the `[pana]` tables of `pac` and `nas` have in common.

use crate::choice;
use crate::pana::keys::{Encryption, Integrity, Prf};

/// The port of the examples. PANA's own needs privileges.
pub const LAB_PORT: u16 = 10_716;

choice! {
    pub PrfName(Prf) {
        "hmac-sha1" => Prf::HMAC_SHA1,
        "hmac-sha256" => Prf::HMAC_SHA2_256,
    }
}

choice! {
    pub IntegrityName(Integrity) {
        "hmac-sha1-160" => Integrity::HMAC_SHA1_160,
        "hmac-sha256-128" => Integrity::HMAC_SHA2_256_128,
    }
}

choice! {
    pub EncryptionChoice(Encryption) {
        "off" => Encryption::Off,
        "optional" => Encryption::Optional,
        "required" => Encryption::Required,
    }
}

/// Declares a PANA table: the keys of both ends, and its own.
#[doc(hidden)]
#[macro_export]
macro_rules! pana_table {
    ($name:ident { $($own:tt)* }) => {
        #[derive(Debug, Default, serde::Deserialize, schemars::JsonSchema)]
        #[serde(deny_unknown_fields)]
        pub(super) struct $name {
            $($own)*
            /// Key-derivation functions, best first: "hmac-sha1" is 2, "hmac-sha256" is 5. Default: both.
            prf: Option<$crate::config::At<Vec<$crate::config::pana::PrfName>>>,
            /// Integrity algorithms, best first: "hmac-sha1-160" is 7, "hmac-sha256-128" is 12. Default: both.
            integrity: Option<$crate::config::At<Vec<$crate::config::pana::IntegrityName>>>,
            /// Whether AVPs are encrypted once there is a key (RFC 6786). Default: "off".
            encryption: Option<$crate::config::pana::EncryptionChoice>,
            /// The length of our nonces, from 8 to 256. Default: 20.
            nonce_length: Option<$crate::config::At<usize>>,
            /// The first wait before a message is sent again. Default: "1s".
            retransmit: Option<$crate::config::Time>,
            /// The longest such wait. Default: "30s".
            retransmit_max: Option<$crate::config::Time>,
            /// How many times a request is sent in all. Default: 10.
            retransmit_count: Option<$crate::config::At<u32>>,
        }

        impl $name {
            fn shared(&self, source: &$crate::config::Source) -> Result<($crate::pana::keys::Algorithms, usize, $crate::pana::Retransmission), $crate::config::Error> {
                let (algorithms, rule) = ($crate::pana::keys::Algorithms::default(), $crate::pana::Retransmission::default());
                let algorithms = $crate::pana::keys::Algorithms {
                    prf: source.listed(&self.prf, &algorithms.prf, |name| name.0)?,
                    integrity: source.listed(&self.integrity, &algorithms.integrity, |name| name.0)?,
                    encryption: self.encryption.map_or(algorithms.encryption, |choice| choice.0),
                };
                let rule = $crate::pana::Retransmission {
                    initial: self.retransmit.map_or(rule.initial, |time| time.0),
                    maximum: self.retransmit_max.map_or(rule.maximum, |time| time.0),
                    count: source.bounded(&self.retransmit_count, 1..=1000, rule.count)?,
                };
                Ok((algorithms, source.bounded(&self.nonce_length, 8..=256, $crate::pana::DEFAULT_NONCE_LENGTH)?, rule))
            }
        }
    };
}
