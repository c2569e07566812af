//! One-time events (RFC 8506 §6): a balance check, a direct debit, or a refund. We know no prices, so only time and
//! volume can be asked about.

use panalab_common::diameter::app::credit::{REFUND_ACCOUNT, Units};
use panalab_common::diameter::{Avp, Builder, Fault, ResultCode, avp};

use super::CreditJob;
use super::session::service_ids;
use crate::store::Error;
use crate::store::accounts::{self, Account};

// The values of Requested-Action that we take.
const DIRECT_DEBITING: u32 = 0;
const CHECK_BALANCE: u32 = 2;

/// The units that one service asks for.
struct Asked<'a> {
    /// Its Multiple-Services-Credit-Control, if it is in one.
    service: Option<Avp<'a>>,
    units: Result<Units, Fault>,
}

impl<'a> CreditJob<'a> {
    pub(super) fn event(&mut self, account: &mut Account) -> Result<Builder, Error> {
        let action = self.request.get(avp::REQUESTED_ACTION);
        let fault = match action.map(|action| (action, action.number())) {
            Some((_, Some(DIRECT_DEBITING))) => return self.debit(account),
            Some((_, Some(CHECK_BALANCE))) => return self.check_balance(account),
            Some((_, Some(REFUND_ACCOUNT))) if let Some(answer) = self.refund(account)? => return Ok(answer),
            Some((action, _)) => {
                unrated("only a direct debit, a balance check and a refund of a session's own time are served")
                    .blaming(action)
            }
            None => {
                unrated("an event needs a Requested-Action").lacking(avp::REQUESTED_ACTION, &self.origin.dictionary)
            }
        };
        Ok(fault.report(self.answer(fault.code)))
    }

    /// Whether this is a refund that has overtaken its session's termination. Its client must send it again.
    pub(super) fn is_early_refund(&mut self) -> Result<bool, Error> {
        Ok(self.request.number(avp::REQUESTED_ACTION) == Some(REFUND_ACCOUNT)
            && accounts::paid_time(self.database, &self.session)? > 0
            && accounts::closed(self.database, &self.session)?.is_none())
    }

    /// Gives back time that was debited under the request's Session-Id, and never more, so that no peer can make credit.
    fn refund(&mut self, account: &mut Account) -> Result<Option<Builder>, Error> {
        let asked = self.request.get(avp::REQUESTED_SERVICE_UNIT).and_then(|units| units.number_in(avp::CC_TIME));
        let seconds = accounts::paid_time(self.database, &self.session)?.min(asked.unwrap_or(0).into());
        if seconds <= 0 || accounts::closed(self.database, &self.session)?.as_deref() != Some(account.name()) {
            return Ok(None);
        }
        account.refund_time(seconds);
        accounts::reopen(self.database, account.name())?;
        self.refunded = seconds;
        Ok(Some(
            Units([Some(seconds as u64), None]).add_to(self.answer(ResultCode::SUCCESS), avp::GRANTED_SERVICE_UNIT),
        ))
    }

    /// The answer is about all the services together.
    fn check_balance(&mut self, account: &Account) -> Result<Builder, Error> {
        let mut total = [0_u64; 2];
        for asked in self.asked() {
            match asked.units {
                Ok(Units(units)) => total = [0, 1].map(|unit| total[unit].saturating_add(units[unit].unwrap_or(0))),
                Err(fault) => return Ok(fault.report(self.answer(fault.code))),
            }
        }
        let is_covered = covers(self.free(account)?, Units(total.map(Some)));
        Ok(self.answer(ResultCode::SUCCESS).number(avp::CHECK_BALANCE_RESULT, (!is_covered).into()))
    }

    /// Each service is debited in full, or not at all. The request succeeds if any service does.
    fn debit(&mut self, account: &mut Account) -> Result<Builder, Error> {
        let (all, mut codes) = (self.asked(), Vec::new());
        for asked in &all {
            let free = self.free(account)?;
            codes.push(match asked.units {
                Ok(units) if covers(free, units) => {
                    for (unit, amount) in (0..2).filter_map(|unit| Some((unit, free[unit].and(units.0[unit])?))) {
                        account.debit(unit, amount);
                        self.used[unit] += amount;
                    }
                    ResultCode::SUCCESS
                }
                Ok(_) => ResultCode::CREDIT_LIMIT_REACHED,
                Err(_) => ResultCode::RATING_FAILED,
            });
        }
        let best = codes.iter().copied().min_by_key(|code| code.0);
        let mut answer = self.answer(best.unwrap_or(ResultCode::RATING_FAILED));
        for (asked, code) in all.iter().zip(codes) {
            let granted = asked.units.as_ref().ok().filter(|_| code == ResultCode::SUCCESS);
            let add_grant =
                |outer| granted.into_iter().fold(outer, |outer, units| units.add_to(outer, avp::GRANTED_SERVICE_UNIT));
            answer = match asked.service {
                None => add_grant(answer),
                Some(service) => answer.group(avp::MULTIPLE_SERVICES_CREDIT_CONTROL, |group| {
                    add_grant(group).avps(service_ids(service)).number(avp::RESULT_CODE, code.0)
                }),
            };
        }
        let first_fault = all.iter().find_map(|asked| asked.units.as_ref().err());
        Ok(first_fault.into_iter().fold(answer, |answer, fault| fault.report(answer)))
    }

    /// At least one. §6.3 has the units at the top of the request, and TS 32.299 in each service.
    fn asked(&self) -> Vec<Asked<'a>> {
        let read = |service: Option<Avp<'a>>, requested: Option<Avp<'a>>| {
            let fault = || unrated("only CC-Time and octets in a Requested-Service-Unit can be rated");
            let units = match (requested.map(Units::read), service.or(requested)) {
                (Some(units), _) if units != Units::default() => Ok(units),
                (_, Some(offender)) => Err(fault().blaming(offender)),
                (_, None) => Err(fault().lacking(avp::REQUESTED_SERVICE_UNIT, &self.origin.dictionary)),
            };
            Asked { service, units }
        };
        let at_top = read(None, self.request.get(avp::REQUESTED_SERVICE_UNIT));
        let services = self.request.all(avp::MULTIPLE_SERVICES_CREDIT_CONTROL);
        let services = Vec::from_iter(
            services.map(|service| read(Some(service), service.members().get(avp::REQUESTED_SERVICE_UNIT))),
        );
        if at_top.units.is_ok() || services.is_empty() { vec![at_top] } else { services }
    }
}

/// §9.2: this result must come with a Failed-AVP.
fn unrated(text: &str) -> Fault {
    Fault::new(ResultCode::RATING_FAILED, text)
}

/// A unit that the account is not charged for is always covered.
fn covers(free: [Option<u64>; 2], Units(asked): Units) -> bool {
    free.iter().zip(asked).all(|(free, asked)| free.is_none_or(|free| free >= asked.unwrap_or(0)))
}
