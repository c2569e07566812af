//! Challenges for a subscriber's card (3GPP TS 33.102 §6.3).

use panalab_common::diameter::app::swx;
use panalab_common::diameter::{Experimental, ResultCode, avp};
use panalab_common::refusal::Reason;
use panalab_common::usim::{Amf, Quintet, Resynchronisation, Sqn, SubscriberKey, Triplet};

use super::job::{Denial, HssJob, deny, deny_as, unable};
use crate::store::subscribers::Subscriber;

/// One answer has the vectors of at most this many logins.
const MAX_LOGINS: u32 = 5;

impl<'a> HssJob<'a> {
    pub(super) fn scheme(&self) -> &'a str {
        self.request
            .get(avp::SIP_AUTH_DATA_ITEM)
            .and_then(|item| item.text_in(avp::SIP_AUTHENTICATION_SCHEME))
            .unwrap_or_default()
    }

    /// Generates AKA vectors. With a network name, their keys are CK' and IK'. Advances the subscriber's SQN, which the
    /// caller must save.
    pub(super) fn quintets(
        &mut self,
        subscriber: &mut Subscriber,
        network: Option<&[u8]>,
    ) -> Result<Vec<Quintet>, Denial> {
        let key = key(subscriber)?;
        let mut sqn =
            subscriber.get("sqn").number().and_then(|sqn| Sqn::new(sqn.try_into().ok()?)).ok_or_else(damaged)?;
        let item = self.request.get(avp::SIP_AUTH_DATA_ITEM);
        if let Some(stale) =
            item.and_then(|item| item.data_in(avp::SIP_AUTHORIZATION)).filter(|stale| !stale.is_empty())
        {
            let stale = Resynchronisation::parse(stale)
                .ok_or_else(|| unable("SIP-Authorization is not RAND and AUTS, 30 bytes"))?;
            let forged = || {
                deny_as(
                    ResultCode::AUTHENTICATION_REJECTED,
                    Reason::WrongKey,
                    "AUTS is not signed with the subscriber's key",
                )
            };
            let card = key.open(&stale).ok_or_else(forged)?;
            let words = format!(
                "the card of {} is at SQN {}, and the store was at {}",
                subscriber.name(),
                card.value(),
                sqn.value()
            );
            self.events.push(("resynchronised", words));
            sqn = sqn.resynchronised(card);
        }
        // TS 33.401 §6.1.1: CK and IK never leave the HSS when the separation bit is set.
        let amf = subscriber.text("amf").and_then(|amf| u16::from_str_radix(amf, 16).ok()).ok_or_else(damaged)?;
        let amf = Amf(if network.is_some() { amf | Amf::SEPARATION } else { amf & !Amf::SEPARATION });
        let mut quintets = Vec::new();
        for _ in 0..self.count(subscriber, MAX_LOGINS) {
            sqn = sqn.next().ok_or_else(|| {
                deny_as(
                    ResultCode::UNABLE_TO_COMPLY,
                    Reason::OutOfSequence,
                    "the subscriber's sequence numbers are used up",
                )
            })?;
            quintets.push(network.into_iter().fold(key.quintet(rand::random(), sqn, amf), Quintet::bound_to));
        }
        subscriber.set("sqn", sqn.value() as i64);
        Ok(quintets)
    }

    pub(super) fn triplets(&mut self, subscriber: &Subscriber) -> Result<Vec<Triplet>, Denial> {
        let key = key(subscriber)?;
        Ok((0..self.count(subscriber, MAX_LOGINS * swx::TRIPLETS as u32))
            .map(|_| key.triplet(rand::random()))
            .collect())
    }

    fn count(&mut self, subscriber: &Subscriber, most: u32) -> u32 {
        self.events.push(("vectors", format!("{} gets vectors for {}", self.sender.host, subscriber.name())));
        self.request.number(avp::SIP_NUMBER_AUTH_ITEMS).unwrap_or(1).clamp(1, most)
    }
}

fn key(subscriber: &Subscriber) -> Result<SubscriberKey, Denial> {
    if !subscriber.has_card() {
        return Err(deny(
            Experimental::AUTH_SCHEME_NOT_SUPPORTED,
            "the subscriber has only a SIP password, and no `k`",
        ));
    }
    subscriber.key().ok_or_else(damaged)
}

fn damaged() -> Denial {
    deny_as(ResultCode::UNABLE_TO_COMPLY, Reason::StoreFailed, "the subscriber's row is damaged")
}
