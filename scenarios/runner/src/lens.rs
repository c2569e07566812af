//! How messages are taken apart: with which dictionaries, and whether secrets are shown.

use std::sync::Arc;

use bytes::Bytes;
use panalab_common::config::Dictionaries;
use panalab_common::explain::{Explanation, Secrets};
use panalab_common::{diameter, eapol, mobility, pana, radius};

use crate::scenario::format::Protocol;

#[derive(Clone)]
pub struct Lens {
    pub dictionary: Arc<diameter::Dictionary>,
    pub radius: Arc<radius::Dictionary>,
    pub secrets: Secrets,
}

impl Lens {
    pub fn new(Dictionaries { diameter, radius }: Dictionaries, secrets: Secrets) -> Self {
        Self { dictionary: diameter, radius, secrets }
    }

    pub fn explain(&self, protocol: Protocol, bytes: &Bytes) -> Explanation {
        match protocol {
            Protocol::Pana => pana::explain(bytes),
            Protocol::Radius => radius::explain(bytes, &self.radius, self.secrets),
            Protocol::Mobility => mobility::explain(bytes),
            Protocol::Eapol => eapol::explain(bytes),
            Protocol::Diameter => diameter::explain(bytes, &self.dictionary, self.secrets),
        }
    }
}
