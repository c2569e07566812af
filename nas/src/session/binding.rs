//! The authorization of a Mobile IPv6 binding, which has no EAP.

use std::time::Instant;

use panalab_common::access::{AttributeList, TerminationCause};
use panalab_common::mobility::home_agent::{Claim, Proof};
use panalab_common::nai;
use panalab_common::refusal::Reason;

use super::Core;
use crate::backend::{Answer, AnswerError, BindingOutcome, BindingRequest, Upstream};
use crate::vocabulary::{Id, Key};

impl Core {
    pub(super) fn authorize_binding(&mut self, now: Instant, id: Id, claim: &Claim, proof: Option<&Proof>) {
        let (session, realm) = (self.sessions.get_or_add(id), nai::realm(&claim.user).unwrap_or(&self.default_realm));
        if session.grant.is_none() {
            (session.identity, session.upstream, session.is_binding) =
                (claim.user.clone(), Upstream::for_binding(realm), true);
        }
        if claim.user.is_empty() || !realm.bytes().all(|byte| byte.is_ascii_graphic()) {
            let refusal = Reason::NoRoute.because("its name is empty, or its realm is not a domain name in ASCII");
            return self.reject(now, id, None, refusal);
        }
        let agent = self.fronts.get(id.0).and_then(|front| front.addresses(id.1).agent);
        let request = BindingRequest { key: session.key(id), claim, proof, agent };
        self.backends.authorize_binding(now, &mut session.upstream, &request);
    }

    pub(super) fn take_binding_answer(
        &mut self,
        now: Instant,
        key @ Key { id, .. }: Key,
        answer: Result<Answer, AnswerError>,
    ) {
        let Some(session) = self.sessions.get_mut(id) else { return };
        match answer.and_then(|answer| Ok((session.upstream.follow_binding(&answer)?, answer))) {
            Ok((outcome, answer)) => self.decide_binding(now, key, outcome, answer),
            Err(AnswerError::Unusable(refusal)) => self.refuse_unusable_answer(now, key, refusal),
            Err(AnswerError::Unavailable(refusal)) if session.grant.is_none() => self.reject(now, id, None, refusal),
            Err(AnswerError::Unavailable(refusal)) => {
                session.upstream.forget_server();
                self.log.not_renewed(session.user(), &refusal);
                self.operators.take(id).for_each(|responder| responder.refuse(&refusal));
                self.fronts.with(id, |front, number| front.postpone_binding(now, number));
            }
        }
    }

    fn decide_binding(&mut self, now: Instant, key @ Key { id, .. }: Key, outcome: BindingOutcome, answer: Answer) {
        let BindingOutcome { association, accounting_policy, verdict } = outcome;
        let secret = association.as_ref().map(|association| association.key.clone());
        association
            .and_then(|association| self.fronts.with(id, |front, number| front.associate(now, number, association)));
        let grant = match verdict {
            Ok(grant) => grant,
            Err(refusal) => return self.reject(now, id, None, refusal),
        };
        let Some(answer) = self.await_credit(now, key, answer) else { return };
        if let Some(Err(refusal)) = self.fronts.with(id, |front, number| front.grant_binding(now, number, &grant)) {
            return self.refuse_accepted(now, key, refusal, TerminationCause::SERVICE_NOT_PROVIDED);
        }
        let Some(session) = self.sessions.get_mut(id) else { return };
        session.grant(
            now,
            answer.user().unwrap_or(&session.identity).into(),
            grant.lifetime,
            (None, AttributeList::default()),
        );
        let row =
            self.log.bound((id, session), &self.backends.session_id(key), &self.fronts, (&grant, secret.as_ref()));
        self.operators.take(id).for_each(|responder| responder.row(row.clone()));
        self.account(now, key, accounting_policy);
    }
}
