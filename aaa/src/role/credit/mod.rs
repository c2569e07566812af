//! The credit server (RFC 8506). Each request is one job of the store, which holds its account locked.

mod event;
mod history;

use std::time::Instant;

use panalab_common::diameter::app::Origin;
use panalab_common::diameter::app::credit::{FAILOVER_SUPPORTED, RequestType, Units};
use panalab_common::diameter::app::session::Address;
use panalab_common::diameter::node::{Host, Request};
use panalab_common::diameter::ownership::{UserScope, session_id};
use panalab_common::diameter::{Application, Avp, Avps, Builder, Fault, Message, ResultCode, avp};
use panalab_common::nai;
use panalab_common::refusal::{Reason, Refusal};
use tracing::info;

use crate::config::CreditSetup;
use crate::server::Server;
use crate::store::accounts::{self, Account, CreditSession, Reservation};
use crate::store::{Database, Error, MAX_NAME, clock};
use crate::users::Users;

const MAX_SERVICES: usize = 32;
const TERMINATE: u32 = 0;

/// One request, while the store's thread works on it.
struct Case<'a> {
    database: &'a mut dyn Database,
    setup: CreditSetup,
    request: &'a Message,
    origin: &'a Origin,
    users: &'a Users,
    scope: &'a UserScope,
    kind: RequestType,
    session: CreditSession,
    client: [String; 3],
    /// For the log.
    used: [u64; 2],
    granted: [u64; 2],
    /// What was used beyond the balance.
    unpaid: [u64; 2],
    /// In seconds.
    refunded: i64,
}

/// What one service comes to.
struct Verdict {
    code: ResultCode,
    granted: Option<Units>,
    is_final: bool,
}

impl Server {
    pub fn serve_credit(&mut self, now: Instant, request: Request) {
        let (message, via) = (request.message.clone(), (request.via.clone(), request.scope.clone()));
        let names = message.pick([avp::SESSION_ID, avp::ORIGIN_REALM]);
        if self.credit.is_none() {
            return self
                .diameter
                .node
                .refuse(request, &Fault::new(ResultCode::APPLICATION_UNSUPPORTED, "this node has no [credit]"));
        } else if names.iter().flatten().any(|name| name.data.len() > MAX_NAME)
            || message.all(avp::MULTIPLE_SERVICES_CREDIT_CONTROL).count() > MAX_SERVICES
        {
            let text = format!(
                "the Session-Id is longer than {MAX_NAME} bytes, or there are more than {MAX_SERVICES} services"
            );
            return self.diameter.node.refuse(request, &Fault::new(ResultCode::RESOURCES_EXCEEDED, text));
        }
        self.consult_ledger(now, message, via, |server, _, answer| match answer {
            Ok(answer) => server.diameter.node.reply(request, answer),
            Err(refusal) => server.refuse_for_now(request, &refusal),
        });
    }

    pub fn consult_ledger(
        &mut self,
        now: Instant,
        request: Message,
        (via, scope): (Host, UserScope),
        then: impl FnOnce(&mut Self, Instant, Result<Builder, Refusal>) + Send + 'static,
    ) {
        let Some(setup) = self.credit else {
            return then(self, now, Err(Reason::NoRoute.because("this node has no [credit]")));
        };
        let (origin, users) = (self.origin.clone(), self.eap.settings.users.clone());
        let subject = names(&request).next().unwrap_or_default();
        let work = move |database: &mut dyn Database| {
            let [session, host, realm] =
                [avp::SESSION_ID, avp::ORIGIN_HOST, avp::ORIGIN_REALM].map(|id| request.text(id).unwrap_or_default());
            let sub_session = request.get(avp::CC_SUB_SESSION_ID).and_then(|id| id.large_number());
            let session = CreditSession { id: session.to_owned(), sub_session };
            let (kind, client) = (
                RequestType(request.number(avp::CC_REQUEST_TYPE).unwrap_or_default()),
                [host, realm, &via].map(str::to_owned),
            );
            let (used, granted, unpaid, refunded) = Default::default();
            let mut case = Case {
                database,
                setup,
                request: &request,
                origin: &origin,
                users: &users,
                scope: &scope,
                kind,
                session,
                client,
                used,
                granted,
                unpaid,
                refunded,
            };
            let (account, answer) = case.decide()?;
            Ok((answer, account, kind, [case.used, case.granted, case.unpaid], case.refunded))
        };
        self.store.submit(now, &subject, work, |server, now, outcome| {
            let answer = outcome.map(|(answer, account, kind, [used, granted, unpaid], refunded)| {
                if let Some(user) = account.as_ref().filter(|_| refunded > 0) {
                    server.counters.count("refunded", "");
                    info!(event = "refunded", user, seconds = refunded, "{user} is refunded {refunded} s");
                } else if let Some(user) = account {
                    server.counters.count("charged", "");
                    let [used, granted, unpaid] = [used, granted, unpaid].map(|[time, volume]| format!("{time} s and {volume} bytes"));
                    info!(event = "charged", user, %kind, "{user} has paid for {used}, not for {unpaid}, and is granted {granted}");
                }
                answer
            });
            then(server, now, answer);
        });
    }

    /// §5.5: after a top-up, the final units that a client holds are not the last.
    pub fn renew_credit(&mut self, now: Instant, Reservation { session, client: [host, realm, via], .. }: Reservation) {
        if *host == *self.voice.host {
            return self.hasten_meter(now, session.id, |_, _| {});
        }
        let address = Address {
            application: Application::CREDIT,
            session: session_id(&session.id),
            realm: &realm,
            host: Some(&host),
            user: "",
        };
        let request =
            address.reauthorization(&self.diameter.node).large_number(avp::CC_SUB_SESSION_ID, session.sub_session);
        self.send(now, request, Some(&via.into()), |_, _, _| {});
    }
}

impl Case<'_> {
    /// Also names the account, if that has been charged.
    fn decide(&mut self) -> Result<(Option<String>, Builder), Error> {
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
        // Only now is the account locked, and a copy of this request at another node held off.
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
        let given = || names(request).take(MAX_SERVICES);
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
        // A request that the last one has overtaken is paid for, and must reserve nothing.
        let goes_on = kind != RequestType::TERMINATION && accounts::closed(self.database, &self.session)?.is_none();
        let answer = if request.get(avp::MULTIPLE_SERVICES_CREDIT_CONTROL).is_none() {
            let verdict = self.serve(account, "", request.avps(), goes_on)?;
            self.add_units(self.answer(verdict.code).numbers(avp::CC_SESSION_FAILOVER, failover), &verdict)
        } else {
            let mut answer = self.answer(ResultCode::SUCCESS).numbers(avp::CC_SESSION_FAILOVER, failover);
            for service in request.all(avp::MULTIPLE_SERVICES_CREDIT_CONTROL) {
                let name = String::from_iter(
                    service_ids(service).map(|avp| format!("{}={} ", avp.id.code, avp.number().unwrap_or_default())),
                );
                let wants = goes_on && service.members().get(avp::REQUESTED_SERVICE_UNIT).is_some();
                let verdict = self.serve(account, &name, service.members(), wants)?;
                answer = answer.group(avp::MULTIPLE_SERVICES_CREDIT_CONTROL, |group| {
                    self.add_units(group, &verdict).avps(service_ids(service)).number(avp::RESULT_CODE, verdict.code.0)
                });
            }
            answer
        };
        if kind == RequestType::TERMINATION {
            accounts::release_all(self.database, &self.session)?;
        }
        Ok(answer)
    }

    /// What no reservation holds.
    fn free(&mut self, account: &Account) -> Result<[Option<u64>; 2], Error> {
        let (reservations, balances) = (account.reservations(self.database)?, account.balances());
        let held =
            |unit: usize| reservations.iter().map(|reservation| reservation.units[unit]).fold(0, u64::saturating_add);
        Ok([0, 1].map(|unit| balances[unit].map(|balance| balance.saturating_sub(held(unit)))))
    }

    /// Debits what was used, gives back the rest, and reserves anew. A debit never reaches what others have reserved.
    fn serve(&mut self, account: &mut Account, service: &str, avps: Avps<'_>, wants: bool) -> Result<Verdict, Error> {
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
            return Ok(Verdict { code, granted: None, is_final: false });
        }
        let Units(asked) = avps.get(avp::REQUESTED_SERVICE_UNIT).map(Units::read).unwrap_or_default();
        let slice =
            |unit: usize| asked[unit].filter(|asked| *asked > 0).unwrap_or(u64::MAX).min(self.setup.slices[unit]);
        // A client ends the service when either kind of its final units is used, so then it gets all of both.
        let is_final = (0..2).any(|unit| free[unit].is_some_and(|free| free <= slice(unit)));
        let most = |unit: usize| if is_final { [u32::MAX.into(), u64::MAX][unit] } else { slice(unit) };
        let granted = [0, 1].map(|unit| free[unit].map(|free| free.min(most(unit))));
        let (units, expires) =
            (granted.map(Option::unwrap_or_default), clock() + 2 * self.setup.validity.as_millis() as i64);
        self.granted = [0, 1].map(|unit| self.granted[unit] + units[unit]);
        let (session, service, client) = (self.session.clone(), service.to_owned(), self.client.clone());
        account.reserve(self.database, &Reservation { session, service, units, expires, client, is_final })?;
        Ok(Verdict { code: ResultCode::SUCCESS, granted: Some(Units(granted)), is_final })
    }

    fn add_units(&self, answer: Builder, Verdict { granted, is_final, .. }: &Verdict) -> Builder {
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
    fn answer(&self, code: ResultCode) -> Builder {
        let number = self.request.number(avp::CC_REQUEST_NUMBER).unwrap_or_default();
        let answer = self.origin.answer(self.request, code).number(avp::CC_REQUEST_TYPE, self.kind.0);
        answer.number(avp::CC_REQUEST_NUMBER, number).large_number(avp::CC_SUB_SESSION_ID, self.session.sub_session)
    }
}

/// The AVPs that name a service in a Multiple-Services-Credit-Control.
fn service_ids(service: Avp<'_>) -> impl Iterator<Item = Avp<'_>> {
    service.members().filter(|avp| matches!(avp.id, avp::RATING_GROUP | avp::SERVICE_IDENTIFIER)).take(MAX_SERVICES)
}

/// What the account may be named.
fn names(request: &Message) -> impl Iterator<Item = String> {
    let ids = request.all(avp::SUBSCRIPTION_ID).filter_map(|id| id.text_in(avp::SUBSCRIPTION_ID_DATA));
    let extended = request.all(avp::SUBSCRIPTION_ID_EXTENSION).filter_map(|id| id.members().next()?.text());
    ids.chain(extended)
        .chain(request.text(avp::USER_NAME))
        .map(|name| nai::canonical(&nai::undecorated(name).unwrap_or_else(|| name.to_owned())).into_owned())
}
