//! What a conversation learns from the EAP identity before a SIM method begins: the card behind an IMS private identity
//! (3GPP TS 23.003 §13.3), and the methods that the card's profile allows.

use panalab_common::eap::Type;
use panalab_common::eap::method::sim::{self, Finding, Query};
use panalab_common::nai;
use panalab_common::refusal::{Reason, Refusal};
use panalab_common::usim::Imsi;

use super::{AccessContext, SimSettings};
use crate::identity::ImsSubscriber;

/// One digit for the method, and the longest IMSI.
const LONGEST_PERMANENT_NAME: usize = 16;

#[derive(Default)]
pub struct CardIdentity {
    /// The IMS private identity that the client has given, and its card.
    pub private: Option<(Box<str>, Imsi)>,
    /// The SIM methods that the subscriber may use, best first, once the HSS has said so.
    pub methods: Option<Vec<Type>>,
    /// The query that has been put to the HSS ahead of the method, with its answer once that has come.
    early: Option<(Query, Option<Result<Finding, Refusal>>)>,
}

impl SimSettings {
    /// Whether an identity can only be one of EAP-SIM or EAP-AKA, and no IMS private identity.
    pub(super) fn is_method_identity(&self, identity: &str) -> bool {
        let is_for_access =
            |realm: &str| ["wlan.", "nai."].iter().any(|label| realm.to_ascii_lowercase().starts_with(label));
        let is_too_long = identity.split('@').next().is_some_and(|name| name.len() >= LONGEST_PERMANENT_NAME);
        nai::realm(identity).is_some_and(is_for_access)
            || is_too_long && sim::subscriber_of(identity).is_some()
            || self.aliases.resolve(identity).is_some()
    }
}

impl AccessContext {
    /// Recognises the private identity that is derived from an IMSI, which needs no look-up.
    pub(super) fn note_derived_identity(&mut self, identity: &str) {
        let (name, realm) = identity.split_once('@').unwrap_or_default();
        if let Some(imsi) = name.parse().ok().filter(|_| realm.to_ascii_lowercase().starts_with("ims.")) {
            self.identity.get_or_insert_default().private = Some((identity.into(), imsi));
        }
    }

    pub(super) fn note_subscriber(&mut self, identity: &str, subscriber: &ImsSubscriber) -> Result<(), Refusal> {
        if self.is_roaming() && !subscriber.may_roam {
            return Err(Reason::RoamingBarred.because("the subscriber has `roaming` off"));
        }
        let known = self.identity.get_or_insert_default();
        known.private = subscriber.card.map(|imsi| (identity.into(), imsi));
        known.methods = match subscriber.card {
            Some(_) => Some(subscriber.card_methods.clone()).filter(|methods| !methods.is_empty()),
            None => Some(Vec::new()),
        };
        Ok(())
    }

    pub(super) fn has_private_identity(&self) -> bool {
        self.identity.as_ref().is_some_and(|known| known.private.is_some())
    }

    /// The SIM methods to offer, best first. Unless the HSS has chosen, the identity does. IMS uses EAP-AKA.
    pub(super) fn methods(&self, identity: &str, allowed: &[Type]) -> Vec<Type> {
        if let Some(chosen) = self.identity.as_ref().and_then(|known| known.methods.as_ref()) {
            return chosen.iter().copied().filter(|method| allowed.contains(method)).collect();
        }
        let first = if self.has_private_identity() { Some(Type::AKA) } else { sim::method_of(identity) };
        let mut methods = allowed.to_vec();
        methods.sort_by_key(|method| first != Some(*method));
        methods
    }

    /// Returns the query that the method in the identity would put first, for the caller to put now.
    pub(super) fn ask_early(&mut self, identity: &str, sim: &SimSettings) -> Option<Query> {
        let query = self.adapt(sim.setup.offering.clone()).first_query(identity, &sim.aliases)?;
        self.identity.get_or_insert_default().early = Some((query.clone(), None));
        Some(query)
    }

    pub(super) fn keep_early_answer(&mut self, answer: Result<Finding, Refusal>) {
        if let Some((_, kept)) = self.identity.as_mut().and_then(|known| known.early.as_mut()) {
            *kept = Some(answer);
        }
    }

    /// The answer that has come ahead of the method, if it is to this query.
    pub(super) fn take_early_answer(&mut self, query: &Query) -> Option<Result<Finding, Refusal>> {
        let (asked, answer) = self.identity.as_mut()?.early.take()?;
        answer.filter(|_| asked.imsi == query.imsi && asked.topic.serves(&query.topic))
    }
}
