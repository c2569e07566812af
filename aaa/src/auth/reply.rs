//! The attributes that an authenticated user gets: their own, those of the rule that matches, and a
//! Chargeable-User-Identity.

use std::hash::BuildHasher;

use foldhash::fast::FixedState;
use hmac::{Hmac, KeyInit, Mac};
use panalab_common::access::{Attribute, AttributeList};
use panalab_common::refusal::Refusal;
use sha2::Sha256;

use super::{AccessRequest, Proven, Settings};
use crate::config::User;
use crate::rules::{Facts, Rule, Rules};

/// A refusal, with the words that a rule has for the user.
pub(super) struct Denial {
    pub refusal: Refusal,
    pub message: Option<Box<str>>,
}

/// The attributes of the accept, and the rule that has decided. `user` is absent for a SIM card. `own` are the
/// attributes of the user or of the card's APN, and `first_attributes` are those of the login's first request.
pub(super) fn decide<'s>(
    settings: &'s Settings,
    (request, first_attributes): (&AccessRequest<'_>, &AttributeList),
    (name, user, own): (&str, Option<&User>, &AttributeList),
    who: &Proven,
) -> Result<(AttributeList, Option<&'s Rule>), Denial> {
    let rules = &settings.rules;
    let rule = (!rules.is_empty()).then(|| {
        let mut attributes = visible_attributes(request);
        let unrepeated = first_attributes.without(|kind| attributes.iter().has(kind));
        attributes.append(&unrepeated);
        rules.decide(&Facts {
            user: name,
            groups: user.map_or(&[], |user| &user.groups),
            default_realm: &rules.default_realm,
            method: who.method,
            sender: request.sender(),
            client_name: request.client_name,
            attributes: attributes.iter(),
            certificate: who.certificate.as_deref(),
            parsed_certificate: Default::default(),
        })
    });
    let denial = |(rule, why): (&Rule, &str)| Denial { refusal: rule.refusal(why), message: Some(why.into()) };
    let mut reply = rules.reply(own, rule.flatten()).map_err(denial)?;
    if request.attributes.asks_for_cui() && !reply.iter().has(Attribute::CHARGEABLE_USER_IDENTITY) {
        reply.push_each(Attribute::CHARGEABLE_USER_IDENTITY, chargeable_identity(settings, request, name));
    }
    Ok((reply, rule.flatten()))
}

/// A digest of all that decides a session's VLAN and filters. `user` is absent unless the file or the store has the user.
pub fn policy_digest(rules: &Rules, user: Option<&User>) -> u64 {
    let Some(user) = user.filter(|user| !user.reply.is_empty() || rules.policy_digest != 0) else {
        return rules.policy_digest;
    };
    let (own, groups) =
        (user.reply.without(|kind| !kind.is_of_policy()), Some(&user.groups).filter(|_| rules.policy_digest != 0));
    if own.is_empty() && groups.is_none() {
        return 0;
    }
    FixedState::default().hash_one((own.bytes(), groups, rules.policy_digest))
}

/// The attributes that rules can see.
pub(super) fn visible_attributes(request: &AccessRequest<'_>) -> AttributeList {
    request.attributes.all().without(|kind| kind.is_hop_by_hop() || kind == Attribute::USER_PASSWORD)
}

/// RFC 4372: an alias that is the same at each login of a user in one visited network, and differs between networks.
fn chargeable_identity(settings: &Settings, request: &AccessRequest<'_>, name: &str) -> Option<String> {
    let operator =
        request.attributes.all().iter().get(Attribute::OPERATOR_NAME).unwrap_or_default().to_ascii_lowercase();
    let keyed = Hmac::<Sha256>::new_from_slice(settings.cui_key.expose()).ok()?;
    let digest = keyed.chain_update([operator.len() as u8]).chain_update(operator).chain_update(name).finalize();
    Some(hex::encode(&digest.into_bytes()[..16]))
}

impl From<Refusal> for Denial {
    fn from(refusal: Refusal) -> Self {
        Self { refusal, message: None }
    }
}
