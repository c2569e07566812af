//! One run of EAP: the NAS asks for the identity, routes on its realm, and passes all else through.

use std::borrow::Cow;
use std::time::Instant;

use panalab_common::access::TerminationCause;
use panalab_common::diameter::ResultCode;
use panalab_common::eap::passthrough::{Forward, PassThrough};
use panalab_common::nai;
use panalab_common::pana::message::MAX_EAP_PAYLOAD;
use panalab_common::radius::Attributes;
use panalab_common::refusal::{Reason, Refusal};
use rand::RngExt;
use tracing::{info, warn};

use super::{Core, Grant};
use crate::backend::{Answer, Granted, Outcome, Question};
use crate::front::Acceptance;
use crate::vocabulary::{Id, Issue, Key, Kind};

const MAX_RESTARTS: u8 = 3;

pub(super) struct Round {
    eap: PassThrough,
    /// The first packet of a re-authentication, kept in case the session's server has gone.
    retry: Option<Vec<u8>>,
    /// How often it has been begun anew because its server died.
    restarts: u8,
    /// A server has sent a request.
    is_half_way: bool,
}

impl Core {
    pub(super) fn ask_identity(&mut self, now: Instant, id: Id) {
        // freeDiameter's server fails when the Identifier wraps around, so a login begins in the lower half.
        let (eap, request) = PassThrough::start(self.random.random_range(..128));
        self.begin(id, eap);
        self.fronts.with(id, |front, number| front.send_eap(now, number, request, Issue::First));
    }

    /// RFC 4072 §2.2: an empty packet asks the server to begin.
    pub(super) fn ask_server(&mut self, now: Instant, id: Id) {
        self.begin(id, PassThrough::without_identity());
        self.pass_on(now, id, Some(b""), &[]);
    }

    pub(super) fn join(&mut self, now: Instant, id: Id, response: &[u8]) {
        self.begin(id, PassThrough::after_request(response.get(1).copied().unwrap_or_default()));
        self.take_eap(now, id, response);
    }

    pub(super) fn take_eap(&mut self, now: Instant, id: Id, packet: &[u8]) {
        let Some(Round { eap, .. }) = self.sessions.get_mut(&id).and_then(|session| session.round.as_deref_mut())
        else {
            return;
        };
        match (eap.check_response(packet), id.0) {
            (Some(Forward::Identity(identity)), _) => self.pass_on(now, id, Some(identity), packet),
            (Some(Forward::Next), _) => self.pass_on(now, id, None, packet),
            // An access point must have an answer. It has done a NAS's checks, and the rest is the server's to judge.
            (None, Kind::Radius) if !eap.awaits_identity() => self.pass_on(now, id, None, packet),
            (None, Kind::Radius) => {
                self.reject(now, id, None, Reason::ProtocolError.because("it did not give its identity"))
            }
            (None, Kind::Eapol) => self.fronts.eapol.iter_mut().for_each(|front| front.ask_again(now, id.1)),
            (None, Kind::Pana | Kind::Mobility) => {}
        }
    }

    fn begin(&mut self, id: Id, eap: PassThrough) {
        self.session(id).round = Some(Box::new(Round { eap, retry: None, restarts: 0, is_half_way: false }));
    }

    fn pass_on(&mut self, now: Instant, id: Id, identity: Option<&[u8]>, packet: &[u8]) {
        if let Some(identity) = identity {
            if let Err(refusal) = self.route(id, identity) {
                return self.reject(now, id, None, refusal);
            }
            let renewing = self.sessions.get_mut(&id).filter(|session| session.grant.is_some());
            if let Some(round) = renewing.and_then(|session| session.round.as_mut()) {
                round.retry = Some(packet.to_vec());
            }
        }
        self.forward(now, id, packet);
    }

    fn forward(&mut self, now: Instant, id @ Id(kind, number): Id, packet: &[u8]) {
        let (Some(session), Some(front)) = (self.sessions.get(&id), self.fronts.get(kind)) else { return };
        self.station.clear();
        front.station(number, &mut self.station);
        let (key, station) = (session.key(id), Attributes(&self.station));
        let question =
            Question { key, session: &self.backends.session_id(key), user: &session.identity, station, packet };
        self.backends.forward(now, &session.binding, &question);
    }

    pub fn take_answer(&mut self, now: Instant, key @ Key { id, .. }: Key, answer: Result<Answer, Refusal>) {
        let Some(session) = self.sessions.get_mut(&id).filter(|session| session.serial == key.serial) else {
            return answer.into_iter().for_each(|answer| self.release_unwanted_grant(now, key, &answer));
        };
        if id.0 == Kind::Mobility {
            return self.take_authorization(now, key, answer);
        }
        let Some(round) = &mut session.round else { return };
        let answer = match answer {
            Ok(Answer::Diameter(answer)) if answer.message.result().is_some_and(ResultCode::is_protocol_error) => {
                Err(answer.message.refusal())
            }
            Ok(Answer::Diameter(answer))
                if answer.message.result() == Some(ResultCode::UNKNOWN_SESSION_ID) && round.is_half_way =>
            {
                Err(answer.message.refusal())
            }
            Err(refusal) if matches!(refusal.reason, Reason::InvalidMessage | Reason::Deviation) => {
                return self.refuse_unusable_answer(now, key, refusal);
            }
            other => other,
        };
        // The answer that was lost may have been a success.
        if round.is_half_way && answer.as_ref().is_err_and(|refusal| refusal.reason != Reason::UnknownSession) {
            session.binding.held().into_iter().for_each(|binding| binding.presume_held());
        }
        let answer = match (answer, round.retry.take()) {
            (Ok(answer), _) => answer,
            (Err(_), Some(packet)) => {
                session.binding.forget_server();
                return self.forward(now, id, &packet);
            }
            // A station behind an access point would ignore a second Identity request, and tries again by itself.
            (Err(refusal), None) if round.is_half_way && round.restarts < MAX_RESTARTS && id.0 != Kind::Radius => {
                return self.restart(now, id, &refusal);
            }
            (Err(refusal), None) => return self.reject(now, id, None, refusal),
        };
        round.is_half_way = true;
        let answer = if self.charging.setup.prepaid.is_some()
            && matches!(session.binding.follow(&answer), Outcome::Accept(_))
        {
            match self.await_credit(now, key, answer) {
                Ok(Some(answer)) => answer,
                Ok(None) => return,
                Err(refusal) => return self.refuse_accepted(now, key, refusal, TerminationCause::SERVICE_NOT_PROVIDED),
            }
        } else {
            answer
        };
        self.follow(now, key, &answer);
    }

    /// No other server can go on where this one has stopped.
    fn restart(&mut self, now: Instant, id: Id, Refusal { reason, detail }: &Refusal) {
        let Some(session) = self.sessions.get_mut(&id) else { return };
        let Some(old) = session.round.take() else { return };
        let ((eap, request), user, reason) = (PassThrough::start(old.eap.next_id()), session.user(), reason.code());
        self.counters.count("restarted", reason);
        warn!(event = "restarted", user, reason, "the login of {user} begins anew: {detail}");
        session.round = Some(Box::new(Round { eap, retry: None, restarts: old.restarts + 1, is_half_way: false }));
        session.binding.forget_server();
        self.fronts.with(id, |front, number| front.send_eap(now, number, request, Issue::First));
    }

    fn follow(&mut self, now: Instant, key @ Key { id, .. }: Key, answer: &Answer) {
        let Some(session) = self.sessions.get_mut(&id) else { return };
        let Some(round) = &mut session.round else { return };
        match session.binding.follow(answer) {
            Outcome::Continue(packet, _) if packet.len() > MAX_EAP_PAYLOAD => {
                self.reject(
                    now,
                    id,
                    None,
                    Reason::ProtocolError.because("the server's EAP packet does not fit a datagram"),
                );
            }
            Outcome::Continue(packet, issue) => match round
                .eap
                .check_request(&packet)
                .and_then(|deviation| self.tolerate_from_server(answer, deviation))
            {
                Ok(()) => {
                    _ = self.fronts.with(id, |front, number| front.send_eap(now, number, packet.into_owned(), issue))
                }
                Err(refusal) => self.reject(now, id, None, refusal),
            },
            Outcome::Accept(granted) => {
                let deviation = granted.packet.as_ref().and_then(|packet| round.eap.check_success(packet));
                match self.tolerate_from_server(answer, deviation) {
                    Ok(()) => self.accept(now, id, *granted),
                    Err(refusal) => self.refuse_unusable_answer(now, key, refusal),
                }
            }
            Outcome::Unusable(refusal) => self.refuse_unusable_answer(now, key, refusal),
            Outcome::Reject(packet, refusal) => {
                let deviation = packet.as_ref().and_then(|packet| round.eap.check_failure(packet));
                match self.tolerate_from_server(answer, deviation) {
                    Ok(()) => self.reject(now, id, packet, refusal),
                    Err(refusal) => self.reject(now, id, None, refusal),
                }
            }
        }
    }

    fn accept(&mut self, now: Instant, id: Id, granted: Granted<'_>) {
        let Granted { packet, user, msk, key_name, lifetimes, service, accounting_policy } = granted;
        let Some(session) = self.sessions.get_mut(&id) else { return };
        // If the server names nobody, a client that has proven a key may come back under a pseudonym.
        let keyed = session.grant.as_ref().filter(|old| old.msk.is_some()).map(|old| old.user.clone());
        let user = user.or(keyed.as_deref()).unwrap_or(&session.identity);
        if session.grant.as_ref().is_some_and(|old| nai::canonical(&old.user) != nai::canonical(user)) {
            let refusal = Reason::UserChanged.because(format!("the server authorized {user}"));
            return self.reject(now, id, None, refusal);
        }
        let Some(eap) = usable(packet).or(session.round.take().map(|round| round.eap.success())) else { return };
        let fingerprint = msk.as_ref().map(|msk| msk.fingerprint().into());
        msk.iter().for_each(|msk| self.observer.key("MSK", id, msk));
        let (interim, classes) =
            (accounting_policy.and_then(|accounting_policy| accounting_policy.interim), session.binding.classes());
        let acceptance = Acceptance { eap, user, msk, key_name, lifetimes, service: &service, interim, classes };
        let (since, renewals) =
            session.grant.as_ref().map_or((now, 0), |old| (old.since, old.renewals.saturating_add(1)));
        let expires = acceptance.lifetime().map(|time| now + time);
        session.grant = Some(Grant { user: user.into(), since, expires, msk: fingerprint, renewals, revoked: None });
        self.fronts.with(id, |front, number| front.accept(now, number, acceptance));
        self.admit(id);
        self.sessions
            .get(&id)
            .map(|session| session.key(id))
            .into_iter()
            .for_each(|key| self.account(now, key, accounting_policy));
    }

    pub(super) fn reject(&mut self, now: Instant, id: Id, packet: Option<Cow<'_, [u8]>>, refusal: Refusal) {
        let Some(session) = self.sessions.get_mut(&id) else { return };
        let eap = usable(packet).or(session.round.take().map(|round| round.eap.failure()));
        session.held_accept = None;
        session.grant.iter_mut().for_each(|grant| grant.revoked = Some(refusal.reason));
        let (user, reason, front, client) =
            (session.user(), refusal.reason.code(), id.0.name(), self.fronts.client(id));
        self.counters.count("rejected", reason);
        // A server's refusal of a user is the day's business. Anything else is for the operator to mend.
        if matches!(
            refusal.reason,
            Reason::AuthenticationRejected | Reason::AuthorizationRejected | Reason::NoCredit | Reason::NoAccount
        ) {
            info!(
                event = "rejected",
                user,
                reason,
                front,
                pana_session = id.pana(),
                client,
                "rejected {user}: {}",
                refusal.detail
            );
        } else {
            warn!(
                event = "rejected",
                user,
                reason,
                front,
                pana_session = id.pana(),
                client,
                "rejected {user}: {refusal}"
            );
        }
        if id.0 == Kind::Mobility {
            self.operators.remove(&id).into_iter().flatten().for_each(|responder| responder.refuse(&refusal));
        }
        // A PANA session lasts until its client has the verdict, but its access must not.
        self.end_access(now, id, TerminationCause::SERVICE_NOT_PROVIDED);
        self.fronts.with(id, |front, number| front.reject(now, number, eap, &refusal));
    }
}

fn usable(packet: Option<Cow<'_, [u8]>>) -> Option<Vec<u8>> {
    packet.filter(|packet| (1..=MAX_EAP_PAYLOAD).contains(&packet.len())).map(Cow::into_owned)
}
