//! What a client may reach: its access at the enforcement point, under the VLAN and the filter that its server has
//! granted, and later changes to those.

use std::time::Instant;

use panalab_common::access::{Attribute, AttributeList, SessionLifetimes, TerminationCause};
use panalab_common::radius::ErrorCause;
use panalab_common::refusal::Refusal;

use super::Core;
use super::proxy::Waiter;
use crate::backend::{Answer, AnswerError};
use crate::enforce::{Policy, not_enforceable};
use crate::vocabulary::{DynAuthError, Id, Key, Order};

impl Core {
    /// The attributes of an answer that make a session's policy. They are read only if something could come of them.
    pub(super) fn granted_policy(&mut self, id: Id, answer: &Answer) -> AttributeList {
        match self.sessions.get(id).filter(|_| self.enforcer.is_some() || answer.has_filter_rules()) {
            Some(session) => {
                self.backends.inbound_grant(session.upstream.realm(), answer).without(|kind| !Policy::depends_on(kind))
            }
            None => AttributeList::default(),
        }
    }

    /// RFC 6733 §4.3.1: a NAS that cannot apply a filter rule must not give access. An access point decides for itself.
    pub(super) fn check_policy(&mut self, id: Id, granted: &AttributeList) -> Result<Policy, Refusal> {
        match &mut self.enforcer {
            Some(enforcer) if let Some(subject) = self.fronts.subject(id) => {
                enforcer.policy(id, &subject, granted.iter())
            }
            None if granted.iter().has(Attribute::NAS_FILTER_RULE) && self.fronts.access_point(id).is_none() => Err(
                not_enforceable("the server has granted filter rules, and `nas` has no [enforce] to apply them".into()),
            ),
            _ => Ok(Policy::default()),
        }
    }

    /// Lets a client's traffic through for as long as its grant lasts.
    pub(super) fn open_access(&mut self, id: Id, policy: Policy) {
        let Some(enforcer) = &mut self.enforcer else { return };
        let Some(session) = self.sessions.get(id) else { return };
        let grant = session.grant.as_ref().filter(|grant| grant.revoked.is_none());
        if let Some((grant, subject)) = grant.zip(self.fronts.subject(id)) {
            if policy != Policy::default() {
                self.log.applied(id, session.user(), grant.policy.iter(), &policy);
            }
            enforcer.open(id, subject, grant.expires, policy);
        }
    }

    /// Applies a session's policy again, after its client has moved or the file has changed.
    pub(super) fn reopen_access(&mut self, now: Instant, id: Id) {
        let Some(granted) = self.policy_of(id) else { return };
        if let Err(refusal) = self.replace_policy(id, granted) {
            self.cut_off(now, id, &refusal);
        }
    }

    /// Carries out an order to change the VLAN or the filter of one of our own clients. `None` for any other order.
    pub(super) fn change_policy(&mut self, id: Id, order: &Order) -> Option<Result<(), DynAuthError>> {
        let Order::Change(changes) = order else { return None };
        let is_for_us = |(kind, _): (Attribute, _)| {
            kind == Attribute::NAS_FILTER_RULE || self.enforcer.is_some() && kind.is_of_policy()
        };
        // RFC 5176 §4: a new lifetime asks for an authentication, whose accept then has the whole policy.
        let has_lifetime = changes.iter().any(|(kind, _)| SessionLifetimes::is_in(kind));
        if self.fronts.access_point(id).is_some() || has_lifetime || !changes.iter().any(is_for_us) {
            return None;
        }
        let changes = changes.without(|kind| !kind.is_of_policy());
        let granted = self.policy_of(id)?.overridden_by(&changes, self.backends.dictionary());
        let granted = self.backends.with_forced_policy(self.sessions.get(id)?.upstream.realm(), granted);
        // RFC 5176 §2.3: a change that cannot be made leaves the session as it is.
        Some(self.replace_policy(id, granted).map_err(|refusal| (refusal, Some(ErrorCause::INVALID_VALUE))))
    }

    /// Takes the AA-Answer of a session on STa or SWm. Without an answer, the session goes on.
    pub(super) fn take_reauthorization(
        &mut self,
        now: Instant,
        key @ Key { id, .. }: Key,
        answer: Result<Answer, AnswerError>,
    ) {
        let Some(session) = self.sessions.by_key(key) else { return };
        let answer = match answer {
            Ok(answer) => answer,
            Err(AnswerError::Unavailable(refusal)) => return self.log.not_renewed(session.user(), &refusal),
            Err(AnswerError::Unusable(refusal)) => return self.cut_off(now, id, &refusal),
        };
        if let Some(refusal) = answer.denial() {
            session.upstream.revoke();
            return self.cut_off(now, id, &refusal);
        }
        self.log.reauthorized(id, session.user());
        let (granted, old) = (self.granted_policy(id, &answer), self.policy_of(id).unwrap_or_default());
        let rules = granted.without(|kind| kind != Attribute::NAS_FILTER_RULE);
        let have_changed = rules.iter().filter_rules() != old.iter().filter_rules();
        match self.replace_policy(id, granted) {
            Err(refusal) => self.cut_off(now, id, &refusal),
            Ok(()) if have_changed && self.fronts.access_point(id).is_some() => {
                // A CoA-Request cannot say that there are no rules any more.
                let order = if rules.is_empty() { Order::Reauthenticate(rules) } else { Order::Change(rules) };
                self.order(now, id, order, Some(Waiter::Policy(key)));
            }
            Ok(()) => {}
        }
    }

    pub(super) fn cut_off(&mut self, now: Instant, id: Id, refusal: &Refusal) {
        self.log.cut_off(self.sessions.get(id).map(|session| session.user()).unwrap_or_default(), refusal);
        let waiter = self.sessions.get(id).map(|session| Waiter::CutOff(session.key(id)));
        self.order(now, id, Order::Disconnect(AttributeList::default()), waiter);
    }

    /// The session's traffic counters are read before the enforcement point deletes them.
    pub(super) fn end_access(&mut self, now: Instant, id: Id, cause: TerminationCause) {
        if self.charging.is_charging(id) {
            self.charging.end(now, id, cause, self.enforcer.as_mut().and_then(|enforcer| enforcer.measure(id)));
        }
        self.enforcer.iter_mut().for_each(|enforcer| enforcer.close(id));
    }

    fn policy_of(&self, id: Id) -> Option<AttributeList> {
        Some(self.sessions.get(id)?.grant.as_ref()?.policy.clone())
    }

    fn replace_policy(&mut self, id: Id, granted: AttributeList) -> Result<(), Refusal> {
        let policy = self.check_policy(id, &granted)?;
        if let Some(grant) = self.sessions.get_mut(id).and_then(|session| session.grant.as_mut()) {
            grant.policy = granted;
        }
        self.open_access(id, policy);
        Ok(())
    }
}
