//! The authorization of a Mobile IPv6 binding (RFC 5778): a MIR for its first update, and AA-Requests from then on.

use std::time::{Duration, Instant};

use panalab_common::access::{Addresses, SessionLifetimes, TerminationCause};
use panalab_common::diameter::app::accounting::AccountingPolicy;
use panalab_common::diameter::app::mobility::{self, Evidence};
use panalab_common::diameter::app::session;
use panalab_common::diameter::{Message, ResultCode, avp};
use panalab_common::mobility::home_agent::{Association, Claim, Proof};
use panalab_common::nai;
use panalab_common::ops::control::Responder;
use panalab_common::refusal::{Reason, Refusal};
use serde_json::json;
use tracing::{info, warn};

use super::{Core, Grant};
use crate::backend::diameter::Token;
use crate::backend::{Answer, Binding};
use crate::vocabulary::{Id, Key, Kind};

impl Core {
    /// For a home agent that has authenticated the user itself.
    pub fn vouch(&mut self, claim: Claim, responder: &Responder) {
        match self.fronts.mobility.as_mut().map(|front| front.agent.vouch(claim)) {
            Some(Ok(number)) => self.operators.entry(Id(Kind::Mobility, number)).or_default().push(responder.clone()),
            Some(Err(discard)) => responder.error(discard.to_string()),
            None => responder.error("this NAS has no [mobility]"),
        }
    }

    pub(super) fn ask_authorization(&mut self, now: Instant, id: Id, (claim, proof): (Claim, Option<Proof>)) {
        let realm = nai::realm(&claim.user).unwrap_or(&self.default_realm).to_owned();
        let agent = self.fronts.mobility.as_ref().map(|front| front.agent.settings.address);
        let session = self.session(id);
        if session.grant.is_none() {
            (session.identity, session.binding) =
                (claim.user.clone(), Binding::Diameter(session::ClientSession::to(&realm)));
        }
        let key = session.key(id);
        if claim.user.is_empty() || !realm.bytes().all(|byte| byte.is_ascii_graphic()) {
            return self.reject(
                now,
                id,
                None,
                Reason::NoRoute.because("its name is empty, or its realm is not a domain name in ASCII"),
            );
        }
        let Some(binding) = self.sessions.get_mut(&id).and_then(|session| session.binding.held()) else { return };
        let addresses = Addresses { home: Some(claim.home), care_of: Some(claim.care_of), agent, prefix: None };
        let evidence = proof.as_ref().map(|Proof { spi, digest, authenticator, timestamp }| Evidence {
            spi: *spi,
            digest,
            authenticator,
            timestamp: timestamp.map(|time| time.0),
        });
        let (name, node) = (self.backends.session_id(key), &mut self.backends.diameter.links.node);
        let request = mobility::request(node, binding, (&name, &claim.user), &addresses, evidence);
        let request =
            request.each(avp::CALLING_STATION_ID, claim.path.map(|path| path.remote.ip().to_canonical().to_string()));
        node.send(now, Token::Login(key), request, binding.via());
    }

    pub(super) fn take_authorization(
        &mut self,
        now: Instant,
        key @ Key { id, .. }: Key,
        answer: Result<Answer, Refusal>,
    ) {
        let answer = match answer {
            Ok(Answer::Diameter(answer)) if let Err(refusal) = session::ClientSession::can_keep(&answer.message) => {
                return self.refuse_unusable_answer(now, key, refusal);
            }
            Ok(Answer::Diameter(answer)) if !answer.message.result().is_some_and(is_passing) => answer,
            Ok(Answer::Diameter(answer)) => return self.go_without(now, id, answer.message.refusal()),
            Ok(Answer::Radius(_)) => return,
            Err(refusal) if matches!(refusal.reason, Reason::InvalidMessage | Reason::Deviation) => {
                return self.refuse_unusable_answer(now, key, refusal);
            }
            Err(refusal) => return self.go_without(now, id, refusal),
        };
        let binding = self.sessions.get_mut(&id).and_then(|session| session.binding.held());
        let (Some(binding), Some(front), message) = (binding, &mut self.fronts.mobility, answer.message.clone()) else {
            return;
        };
        binding.follow(&answer);
        if let Some((key, spi, lifetime)) = mobility::association(&message) {
            front.agent.associate(now, id.1, Association { key, spi, lifetime });
        }
        if !matches!(message.result(), Some(ResultCode::SUCCESS | ResultCode::SUCCESS_RELOCATE_HA)) {
            binding.revoke();
            return self.reject(now, id, None, message.refusal());
        }
        binding.grant(&message, &SessionLifetimes::read(&message));
        let has_credit = if self.charging.setup.prepaid.is_some() {
            self.await_credit(now, key, Answer::Diameter(answer)).map(|answer| answer.is_some())
        } else {
            Ok(true)
        };
        if let Err(refusal) =
            has_credit.and_then(|has_credit| if has_credit { self.bind(now, key, &message) } else { Ok(()) })
        {
            self.refuse_accepted(now, key, refusal, TerminationCause::SERVICE_NOT_PROVIDED);
        }
    }

    fn go_without(&mut self, now: Instant, id: Id, refusal: Refusal) {
        let Some(session) = self.sessions.get_mut(&id).filter(|session| session.grant.is_some()) else {
            return self.reject(now, id, None, refusal);
        };
        session.binding.forget_server();
        let (user, reason) = (session.user(), refusal.reason.code());
        self.counters.count("not-renewed", reason);
        warn!(event = "not-renewed", user, reason, "the binding of {user} was not authorized again: {refusal}");
        self.operators.remove(&id).into_iter().flatten().for_each(|responder| responder.refuse(&refusal));
        self.fronts.mobility.iter_mut().for_each(|front| front.agent.postpone(now, id.1));
    }

    fn bind(&mut self, now: Instant, key @ Key { id, .. }: Key, answer: &Message) -> Result<(), Refusal> {
        let (Some(session), Some(front)) = (self.sessions.get_mut(&id), &mut self.fronts.mobility) else {
            return Ok(());
        };
        let (given, lifetime) = (
            Addresses::read(answer),
            SessionLifetimes::read(answer).access_time().map(|time| time.max(Duration::from_secs(1))),
        );
        if let Some(home) = given.home.filter(|home| front.agent.claim(id.1).is_some_and(|claim| claim.home != *home)) {
            return Err(Reason::WrongAddress.because(format!("the server has given it {home}")));
        }
        front.agent.grant(now, id.1, lifetime)?;
        let is_sent = answer.result() == Some(ResultCode::SUCCESS_RELOCATE_HA);
        is_sent.then(|| front.agent.relocate(now, id.1, given.agent));
        let (since, renewals) =
            session.grant.as_ref().map_or((now, 0), |old| (old.since, old.renewals.saturating_add(1)));
        let (user, expires) =
            (answer.text(avp::USER_NAME).unwrap_or(&session.identity).into(), lifetime.map(|time| now + time));
        let secret = mobility::association(answer).map(|(secret, ..)| secret);
        secret.iter().for_each(|secret| self.observer.key("MN_HA_KEY", id, secret));
        let Grant { user, .. } =
            &*session.grant.insert(Grant { user, since, expires, msk: None, renewals, revoked: None });
        let (name, lifetime, client) = (
            self.backends.session_id(key),
            lifetime.map(|time| time.as_secs()),
            self.fronts.client(id).unwrap_or_default(),
        );
        let onward = given.agent.filter(|_| is_sent).map(|agent| agent.to_string());
        let row = json!({ "user": user, "result": if is_sent { "relocate" } else { "authorized" }, "lifetime": lifetime, "home_agent": onward, "session_id": name });
        self.operators.remove(&id).into_iter().flatten().for_each(|responder| responder.row(row.clone()));
        self.counters.count("established", "");
        info!(
            event = "established",
            user = &**user,
            front = id.0.name(),
            session_id = name,
            client,
            lifetime,
            renewal = renewals > 0,
            key = secret.map(|secret| secret.fingerprint()),
            home_agent = onward,
            "{user} is bound{} as {client}{}",
            if renewals > 0 { " again" } else { "" },
            if is_sent { ", and is sent to another home agent" } else { "" },
        );
        self.account(now, key, AccountingPolicy::read(answer));
        Ok(())
    }
}

/// Whether another try may get a real answer.
fn is_passing(code: ResultCode) -> bool {
    code.is_protocol_error() || code == ResultCode::UNABLE_TO_COMPLY
}
