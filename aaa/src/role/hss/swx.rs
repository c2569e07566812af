//! The HSS's side of SWx (3GPP TS 29.273 §8.1.2).

use panalab_common::diameter::app::gateway::{PdnGateway, is_apn};
use panalab_common::diameter::app::profile::{ANY_APN, network_identifier};
use panalab_common::diameter::app::swx;
use panalab_common::diameter::app::tgpp::{Assignment, add_items, add_quintet};
use panalab_common::diameter::{Builder, Command, Experimental, ResultCode, avp};
use panalab_common::refusal::Reason;

use super::job::{Denial, Hint, HssJob, deny, deny_as, served_by, unable};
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
        let allowed = &self.profile(subscriber)?.methods;
        if !allowed.is_empty() && swx::method_of(scheme).is_some_and(|method| !allowed.contains(&method)) {
            let names = Vec::from_iter(allowed.iter().map(|method| method.method_name())).join(", ");
            return Err(Denial::Answer {
                status: Experimental::AUTH_SCHEME_NOT_SUPPORTED.into(),
                refusal: Reason::MethodNotAllowed.because(format!("the card's profile allows only {names}")),
                hint: Hint::Methods(allowed.clone()),
            });
        }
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
            Assignment::PGW_UPDATE => return self.update_gateway(subscriber).map(|()| answer),
            _ if DEREGISTRATIONS.contains(&kind) => {
                subscriber.unassign(Swx);
                return Ok(answer);
            }
            other => return Err(unable(format!("the Server-Assignment-Type {other} is not supported"))),
        }
        Ok(subscriber.subscription(self.profile(subscriber)?).add_to(answer))
    }

    /// Stores the PDN gateway of an APN. A request without MIP6-Agent-Info deletes it.
    fn update_gateway(&mut self, subscriber: &mut Subscriber) -> Result<(), Denial> {
        if subscriber.state(Swx) != Some(REGISTERED) {
            return Err(deny(Experimental::IDENTITY_NOT_REGISTERED, "the subscriber has not been registered yet"));
        }
        let invalid = |code, text| deny_as(code, Reason::InvalidMessage, text);
        let gateway = PdnGateway::read(self.request)
            .map_err(|_| invalid(ResultCode::INVALID_AVP_VALUE, "MIP6-Agent-Info has neither an address nor a host"))?;
        let apns = subscriber.apns(self.profile(subscriber)?);
        let apn = match (self.request.text(avp::SERVICE_SELECTION), self.request.number(avp::CONTEXT_IDENTIFIER)) {
            (Some(name), _) => Some(network_identifier(name).to_ascii_lowercase()),
            (None, Some(context)) => {
                apns.iter().zip(1..).find(|(_, own)| *own == context).map(|(name, _)| name.to_string())
            }
            (None, None) => {
                return Err(invalid(
                    ResultCode::MISSING_AVP,
                    "a PGW_UPDATE needs Service-Selection or Context-Identifier",
                ));
            }
        };
        // The gateway of an APN that the subscriber has lost can still be deleted.
        let is_allowed = |apn: &String| gateway.is_none() || apns.contains(&apn.as_str()) || apns.contains(&ANY_APN);
        let apn = apn.filter(|apn| is_apn(apn) && is_allowed(apn));
        let apn = apn.ok_or_else(|| deny(Experimental::NO_APN_SUBSCRIPTION, "the subscriber has no such APN"))?;
        let name = gateway.as_ref().map_or_else(|| "no gateway".into(), PdnGateway::short_name);
        self.events.push(("gateway-updated", format!("{name} serves the APN {apn} of {}", subscriber.name())));
        subscriber.set_gateway(&apn, gateway.as_ref());
        Ok(())
    }
}
