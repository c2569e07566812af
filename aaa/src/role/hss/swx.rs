//! The HSS's side of SWx (3GPP TS 29.273 §8.1.2).

use panalab_common::diameter::app::swx::{self, Subscription};
use panalab_common::diameter::app::tgpp::{Assignment, add_items, add_quintet};
use panalab_common::diameter::{Builder, Command, Experimental, ResultCode, avp};
use panalab_common::refusal::Reason;

use super::job::{Denial, HssJob, deny, deny_as, served_by, unable};
use crate::store::subscribers::Interface::Swx;
use crate::store::subscribers::{AUTHENTICATING, REGISTERED, Subscriber};

const DEREGISTRATIONS: [Assignment; 5] = [
    Assignment::USER_DEREGISTRATION,
    Assignment::TIMEOUT_DEREGISTRATION,
    Assignment::ADMINISTRATIVE_DEREGISTRATION,
    Assignment::AUTHENTICATION_FAILURE,
    Assignment::AUTHENTICATION_TIMEOUT,
];

impl HssJob<'_> {
    pub(super) fn swx(&mut self) -> Result<Builder, Denial> {
        let imsi = self.request.text(avp::USER_NAME).unwrap_or_default();
        let old = Subscriber::find(self.database, imsi)?
            .ok_or_else(|| deny(Experimental::USER_UNKNOWN, "no subscriber has this IMSI"))?;
        self.check_scope(&old)?;
        let mut new = old.clone();
        let answer = match self.request.header.command {
            Command::MULTIMEDIA_AUTH => self.authenticate(&mut new)?,
            _ => self.assign(&mut new)?,
        };
        self.save(&new, &old, Swx)?;
        Ok(answer)
    }

    /// §8.1.2.1.2.
    fn authenticate(&mut self, subscriber: &mut Subscriber) -> Result<Builder, Denial> {
        let [visited, network, failure] =
            self.request.pick([avp::VISITED_NETWORK_IDENTIFIER, avp::ANID, avp::AAA_FAILURE_INDICATION]);
        let other = subscriber.serving(Swx).filter(|serving| serving.host != self.sender.host);
        if !subscriber.is("non_3gpp") {
            return Err(deny(Experimental::NO_NON_3GPP_SUBSCRIPTION, "the subscriber has `non_3gpp` off"));
        } else if visited.is_some() && !subscriber.is("roaming") {
            return Err(deny(Experimental::ROAMING_NOT_ALLOWED, "the subscriber has `roaming` off"));
        } else if let Some(other) =
            other.as_ref().filter(|_| failure.is_none() && !subscriber.is_candidate(Swx, &self.sender.host))
        {
            return Err(served_by(&other.host));
        }
        let (scheme, answer) = (self.scheme(), self.answer(ResultCode::SUCCESS));
        let answer = match (scheme, network.map_or(swx::USUAL_NETWORK.as_bytes(), |network| network.data)) {
            (swx::SIM, _) => add_items(answer, scheme, &self.triplets(subscriber)?, swx::add_triplet),
            (swx::AKA, _) => add_items(answer, scheme, &self.quintets(subscriber, None)?, add_quintet),
            (swx::AKA_PRIME, []) => return Err(unable("EAP-AKA' cannot bind its keys to an empty ANID")),
            (swx::AKA_PRIME, network) => {
                add_items(answer, scheme, &self.quintets(subscriber, Some(network))?, add_quintet)
            }
            _ => {
                return Err(deny(
                    Experimental::AUTH_SCHEME_NOT_SUPPORTED,
                    "the schemes are EAP-AKA, EAP-AKA' and EAP-SIM",
                ));
            }
        };
        match (other, subscriber.state(Swx) == Some(REGISTERED)) {
            (Some(_), true) => subscriber.add_candidate(Swx, &self.sender.host),
            (None, true) => subscriber.assign(Swx, REGISTERED, self.sender),
            (other, false) => {
                other.iter().try_for_each(|other| self.take_over(subscriber, Swx, &other.host))?;
                subscriber.assign(Swx, AUTHENTICATING, self.sender);
            }
        }
        Ok(answer)
    }

    /// §8.1.2.2.2.2.
    fn assign(&mut self, subscriber: &mut Subscriber) -> Result<Builder, Denial> {
        let kind = Assignment(self.request.number(avp::SERVER_ASSIGNMENT_TYPE).unwrap_or_default());
        let is_candidate = subscriber.is_candidate(Swx, &self.sender.host);
        subscriber.remove_candidate(Swx, &self.sender.host);
        match subscriber.serving(Swx) {
            Some(serving) if serving.host == self.sender.host => {}
            other if is_candidate && kind == Assignment::REGISTRATION => {
                other.iter().try_for_each(|other| self.take_over(subscriber, Swx, &other.host))?;
            }
            _ if is_candidate && DEREGISTRATIONS.contains(&kind) => return Ok(self.answer(ResultCode::SUCCESS)),
            Some(serving) => return Err(served_by(&serving.host)),
            None => {
                return Err(deny_as(
                    ResultCode::UNABLE_TO_COMPLY,
                    Reason::NotRegistered,
                    "no server is assigned; a MAR comes first",
                ));
            }
        }
        let answer = self.answer(ResultCode::SUCCESS);
        match kind {
            Assignment::REGISTRATION => subscriber.assign(Swx, REGISTERED, self.sender),
            Assignment::USER_DATA_REQUEST => {}
            _ if DEREGISTRATIONS.contains(&kind) => {
                subscriber.unassign(Swx);
                return Ok(answer);
            }
            other => return Err(unable(format!("the Server-Assignment-Type {other} is not supported"))),
        }
        Ok(add_profile(answer, subscriber))
    }
}

pub(super) fn add_profile(message: Builder, subscriber: &Subscriber) -> Builder {
    let (msisdn, apns) = (subscriber.text("msisdn"), subscriber.words("apn").collect());
    Subscription {
        msisdn,
        is_barred: subscriber.is("barred"),
        timeout: subscriber.limit("session_timeout", None),
        apns,
    }
    .add_to(message)
}
