//! Finds the account of a credit request, debits it, and reserves units (RFC 8506 §5).

use panalab_common::diameter::app::credit::{FAILOVER_SUPPORTED, RequestType, Units};
use panalab_common::diameter::{Avp, Avps, Builder, Fault, ResultCode, avp};

use super::{CreditJob, MAX_SERVICES, account_names};
use crate::store::accounts::{self, Account, Reservation};
use crate::store::{Error, clock};

const TERMINATE: u32 = 0;

/// The result and the granted units for one service.
pub(super) struct ServiceGrant {
    code: ResultCode,
    granted: Option<Units>,
    is_final: bool,
}

impl CreditJob<'_> {
    /// Returns the name of the account, if it was charged, and the CCA.
    pub(super) fn decide(&mut self) -> Result<(Option<String>, Builder), Error> {
        let number = self.request.number(avp::CC_REQUEST_NUMBER).unwrap_or_default();
        let known_account = match self.claim_session(number)? {
            Ok(account) => account,
            Err(fault) => return Ok((None, self.answer(fault.code))),
        };
        let Some(old) = self.find_account(known_account)? else {
            let is_free = self.setup.is_free_without_account;
            return Ok((
                None,
                self.answer(if is_free { ResultCode::CREDIT_CONTROL_NOT_APPLICABLE } else { ResultCode::USER_UNKNOWN }),
            ));
        };
        if let Err(refusal) = self.scope.check_user(old.name()) {
            let fault = Fault::new(ResultCode::AUTHORIZATION_REJECTED, refusal.detail);
            return Ok((None, fault.report(self.answer(fault.code))));
        }
        // Check for a duplicate only now, because the account's lock excludes a copy of this request at another node.
        if let Some(answer) = self.earlier_answer(number)? {
            return Ok((None, answer));
        } else if self.is_early_refund()? {
            let fault = Fault::new(ResultCode::UNABLE_TO_COMPLY, "the session has not ended yet");
            return Ok((None, fault.report(self.answer(fault.code))));
        }
        let mut account = old.clone();
        let answer =
            if self.kind == RequestType::EVENT { self.event(&mut account)? } else { self.serve_session(&mut account)? };
        account.save(self.database, &old)?;
        let answer = answer.finish();
        let closed = (self.kind == RequestType::TERMINATION).then(|| account.name());
        self.keep_answer(number, closed, &answer)?;
        Ok((Some(account.name().to_owned()), self.origin.copy(&answer)))
    }

    /// The account that the session has used, or else the first that the request names, in any spelling of a user's name.
    fn find_account(&mut self, reserved_from: Option<String>) -> Result<Option<Account>, Error> {
        let known =
            reserved_from.map_or_else(|| accounts::closed(self.database, &self.session), |name| Ok(Some(name)))?;
        let (request, users) = (self.request, self.users);
        let realm = request.text(avp::DESTINATION_REALM).unwrap_or_default();
        let given = || account_names(request).take(MAX_SERVICES);
        let of_users = given().filter_map(|name| Some(users.resolve(&name, &[realm]).ok()?.0.to_string()));
        known
            .into_iter()
            .chain(given())
            .chain(of_users)
            .find_map(|name| Account::find(self.database, &name).transpose())
            .transpose()
    }

    /// §5: an initial request, an update or a termination.
    fn serve_session(&mut self, account: &mut Account) -> Result<Builder, Error> {
        let (request, kind) = (self.request, self.kind);
        let failover = (kind == RequestType::INITIAL).then_some(FAILOVER_SUPPORTED);
        // A request that arrives after the session's termination request is debited, but must reserve nothing.
        let goes_on = kind != RequestType::TERMINATION && accounts::closed(self.database, &self.session)?.is_none();
        let answer = if request.get(avp::MULTIPLE_SERVICES_CREDIT_CONTROL).is_none() {
            let grant = self.serve(account, "", request.avps(), goes_on)?;
            self.add_units(self.answer(grant.code).numbers(avp::CC_SESSION_FAILOVER, failover), &grant)
        } else {
            let mut answer = self.answer(ResultCode::SUCCESS).numbers(avp::CC_SESSION_FAILOVER, failover);
            for service in request.all(avp::MULTIPLE_SERVICES_CREDIT_CONTROL) {
                let name = String::from_iter(
                    service_ids(service).map(|avp| format!("{}={} ", avp.id.code, avp.number().unwrap_or_default())),
                );
                let wants = goes_on && service.members().get(avp::REQUESTED_SERVICE_UNIT).is_some();
                let grant = self.serve(account, &name, service.members(), wants)?;
                answer = answer.group(avp::MULTIPLE_SERVICES_CREDIT_CONTROL, |group| {
                    self.add_units(group, &grant).avps(service_ids(service)).number(avp::RESULT_CODE, grant.code.0)
                });
            }
            answer
        };
        if kind == RequestType::TERMINATION {
            accounts::release_all(self.database, &self.session)?;
        }
        Ok(answer)
    }

    /// The account's time and volume balances, minus all reservations.
    pub(super) fn free(&mut self, account: &Account) -> Result<[Option<u64>; 2], Error> {
        let (reservations, balances) = (account.reservations(self.database)?, account.balances());
        let held =
            |unit: usize| reservations.iter().map(|reservation| reservation.units[unit]).fold(0, u64::saturating_add);
        Ok([0, 1].map(|unit| balances[unit].map(|balance| balance.saturating_sub(held(unit)))))
    }

    /// Releases the service's reservation, debits the used units, and makes a new reservation. A debit never takes
    /// units that are reserved for another service or session.
    fn serve(
        &mut self,
        account: &mut Account,
        service: &str,
        avps: Avps<'_>,
        wants: bool,
    ) -> Result<ServiceGrant, Error> {
        accounts::release(self.database, &self.session, service)?;
        let mut free = self.free(account)?;
        for Units(used) in avps.clone().filter(|avp| avp.id == avp::USED_SERVICE_UNIT).map(Units::read) {
            for (unit, (free, used)) in free.iter_mut().zip(used).enumerate() {
                let Some((free, used)) = free.as_mut().zip(used) else { continue };
                let paid = used.min(*free);
                account.debit(unit, paid);
                (*free, self.used[unit]) = (*free - paid, self.used[unit] + paid);
                self.unpaid[unit] = self.unpaid[unit].saturating_add(used - paid);
            }
        }
        if !wants || free.contains(&Some(0)) {
            let code = if wants { ResultCode::CREDIT_LIMIT_REACHED } else { ResultCode::SUCCESS };
            return Ok(ServiceGrant { code, granted: None, is_final: false });
        }
        let Units(asked) = avps.get(avp::REQUESTED_SERVICE_UNIT).map(Units::read).unwrap_or_default();
        let slice =
            |unit: usize| asked[unit].filter(|asked| *asked > 0).unwrap_or(u64::MAX).min(self.setup.slices[unit]);
        // A client ends the service when either final unit runs out, so a final grant has all the free time and volume.
        let is_final = (0..2).any(|unit| free[unit].is_some_and(|free| free <= slice(unit)));
        let most = |unit: usize| if is_final { [u32::MAX.into(), u64::MAX][unit] } else { slice(unit) };
        let granted = [0, 1].map(|unit| free[unit].map(|free| free.min(most(unit))));
        let (units, expires) =
            (granted.map(Option::unwrap_or_default), clock() + 2 * self.setup.validity.as_millis() as i64);
        self.granted = [0, 1].map(|unit| self.granted[unit] + units[unit]);
        let (session, service, client) = (self.session.clone(), service.to_owned(), self.client.clone());
        account.reserve(self.database, &Reservation { session, service, units, expires, client, is_final })?;
        Ok(ServiceGrant { code: ResultCode::SUCCESS, granted: Some(Units(granted)), is_final })
    }

    pub(super) fn add_units(&self, answer: Builder, ServiceGrant { granted, is_final, .. }: &ServiceGrant) -> Builder {
        let Some(granted) = granted else { return answer };
        let answer =
            granted.add_to(answer, avp::GRANTED_SERVICE_UNIT).seconds(avp::VALIDITY_TIME, Some(self.setup.validity));
        if *is_final {
            answer.group(avp::FINAL_UNIT_INDICATION, |group| group.number(avp::FINAL_UNIT_ACTION, TERMINATE))
        } else {
            answer
        }
    }

    /// The start of the answer.
    pub(super) fn answer(&self, code: ResultCode) -> Builder {
        let number = self.request.number(avp::CC_REQUEST_NUMBER).unwrap_or_default();
        let answer = self.origin.answer(self.request, code).number(avp::CC_REQUEST_TYPE, self.kind.0);
        answer.number(avp::CC_REQUEST_NUMBER, number).large_number(avp::CC_SUB_SESSION_ID, self.session.sub_session)
    }
}

/// The AVPs that name a service in a Multiple-Services-Credit-Control.
pub(super) fn service_ids(service: Avp<'_>) -> impl Iterator<Item = Avp<'_>> {
    service.members().filter(|avp| matches!(avp.id, avp::RATING_GROUP | avp::SERVICE_IDENTIFIER)).take(MAX_SERVICES)
}
