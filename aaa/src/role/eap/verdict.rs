//! How conversations and sessions end: access is granted, refused, or given back (RFC 6733 §8.1).

use std::sync::Arc;
use std::time::{Duration, Instant};

use panalab_common::diameter::app::eap;
use panalab_common::diameter::app::session::{State, TerminationCause, Terms};
use panalab_common::diameter::node::Request;
use panalab_common::diameter::ownership::session_id;
use panalab_common::diameter::{Application, Builder, Dictionary, Fault, ResultCode, Status, avp};
use panalab_common::eap::authenticator::Authenticated;
use panalab_common::eap::method::sim;
use panalab_common::eap::{Type, unterminated};
use panalab_common::refusal::{Reason, Refusal};
use panalab_common::timers::Deadline;
use tracing::info;

use super::Settings;
use super::shard::{Around, Conversation, Shard};
use crate::config::User;
use crate::role::accounting::{CLASS, is_silent};
use crate::role::mobility;
use crate::role::sim::{Visit, is_gateway};
use crate::sessions::Session;

/// A session that is to begin or go on.
pub(super) struct Opening<'a> {
    pub user: &'a Arc<str>,
    pub method: Type,
    pub terms: Terms,
    /// The longest lifetime that the NAS will take.
    pub most: Option<Duration>,
    /// Taken if the session is kept.
    pub visit: Option<&'a mut Option<Box<Visit>>>,
}

/// Who has been authenticated.
enum Subject<'a> {
    User(&'a User),
    Card(&'a Visit, Terms),
}

impl Shard {
    /// Gives the terms that are left, and whether it is a renewal.
    pub(super) fn open(
        &mut self,
        now: Instant,
        settings: &Settings,
        (id, request): (&Arc<str>, &Request),
        opening: Opening<'_>,
    ) -> Result<(Terms, bool), Refusal> {
        let (Opening { user, method, terms, most, visit }, is_watched) = (opening, settings.is_watched);
        // A peer may have logged in under this Session-Id in the name of the NAS that now asks.
        if self.sessions.get(id).is_some_and(|old| old.user != *user && request.sender().overrules(old.nas.sender())) {
            self.sessions.remove(id, TerminationCause::ADMINISTRATIVE);
        }
        let old = self.same_user(id, user)?;
        let (since, renewal) = (old.map_or(now, |old| old.since), old.is_some());
        let renewals = old.map_or(0, |old| old.renewals.saturating_add(1));
        let terms =
            remaining(if is_watched { Terms { state: State::Maintained, ..terms } } else { terms }, most, now - since)?;
        if terms.state == State::NotMaintained {
            self.sessions.remove(id, TerminationCause::ADMINISTRATIVE);
            return Ok((terms, renewal));
        }
        let Request { message, via, .. } = request;
        let [host, realm, state_id] = message.pick([avp::ORIGIN_HOST, avp::ORIGIN_REALM, avp::ORIGIN_STATE_ID]);
        let [host, realm] = [host, realm].map(|name| name.and_then(|name| name.text()).unwrap_or_default());
        let session = Session {
            user: user.clone(),
            application: message.header.application,
            method,
            nas: self.sessions.nas(host, realm, via, state_id.and_then(|id| id.number())),
            since,
            expires: end(now, &terms),
            renewals,
            is_confirmed: renewal || !is_watched,
            is_watched: is_watched || is_gateway(message.header.application),
            deadline: Deadline::default(),
            visit: visit.and_then(Option::take),
        };
        self.sessions.insert(id.clone(), session);
        Ok((terms, renewal))
    }

    fn same_user(&self, id: &str, name: &str) -> Result<Option<&Session>, Refusal> {
        match self.sessions.get(id) {
            Some(old) if *old.user != *name => {
                Err(Reason::UserChanged.because(format!("the session is {}'s, and not {name}'s", old.user)))
            }
            old => Ok(old),
        }
    }

    /// The DEA for a success. `begin` makes one with a result.
    pub(super) fn authorize(
        &mut self,
        now: Instant,
        settings: &Settings,
        (id, conversation): (&Arc<str>, &mut Conversation),
        (request, begin): (&Request, impl FnOnce(ResultCode) -> Builder),
        who: &Authenticated,
    ) -> Result<Builder, Refusal> {
        let visit = conversation.visit.as_deref().filter(|_| sim::METHODS.contains(&who.method));
        let (hints, is_home_agent) =
            (conversation.mobility.as_deref(), request.message.header.application == Application::MIP6_IKE);
        // A resumed TLS session or a fast re-authentication names its user without a look-up, so these checks come last.
        let (name, subject) = match visit {
            Some(visit) => {
                let imsi = visit.imsi().filter(|imsi| who.name.parse() == Ok(*imsi));
                let taken = || Reason::UserChanged.because("another conversation has taken the Session-Id");
                request.scope.check_card(imsi.ok_or_else(taken)?)?;
                (Arc::from(&*who.name), Subject::Card(visit, visit.terms(settings.terms)?))
            }
            None => {
                let (name, user) = settings.users.find(&who.name)?;
                request.scope.check_user(name)?;
                if user.barred {
                    return Err(Reason::Barred.because(format!("{name} has `barred = true`")));
                }
                (name.clone(), Subject::User(user))
            }
        };
        let (terms, answer) = match subject {
            _ if conversation.is_authentication_only => {
                let renewal = self.same_user(id, &name)?.is_some();
                self.announce(id, &name, (&conversation.nas, renewal), who);
                let state = if renewal { State::Maintained } else { State::NotMaintained };
                return Ok(Terms { state, ..Terms::default() }.add_to(begin(ResultCode::SUCCESS)));
            }
            Subject::Card(..) if is_home_agent => {
                return Err(Reason::NoMobility.because("only users have mobility, not subscribers"));
            }
            Subject::Card(visit, terms) => (terms, visit.add_to(begin(ResultCode::SUCCESS))),
            Subject::User(user) if is_home_agent => {
                let setup = mobility::check_sender(settings.mobility.as_ref(), request)?;
                let asked = hints.map(|hints| hints.addresses).unwrap_or_default();
                let permit =
                    mobility::permit((setup, &settings.users), (&name, user), request.message.header.command, &asked)?;
                (permit.terms, permit.addresses.add_to(begin(permit.code)))
            }
            Subject::User(user) => {
                let answer = user.service.add_to(begin(ResultCode::SUCCESS));
                let mobility = settings.mobility.iter().zip(hints);
                (user.terms, mobility.fold(answer, |answer, (setup, hints)| hints.bootstrap(setup, user, answer)))
            }
        };
        let visit = visit.is_some().then_some(&mut conversation.visit);
        let opening = Opening { user: &name, method: who.method, terms, most: conversation.lifetime, visit };
        let (terms, renewal) = self.open(now, settings, (id, request), opening)?;
        self.announce(id, &name, (&conversation.nas, renewal), who);
        let answer = as_told(terms, request.message.header.application).add_to(answer);
        Ok(ask_for_records(settings, id, &conversation.nas, answer))
    }

    fn announce(&mut self, id: &str, name: &str, (nas, renewal): (&str, bool), who: &Authenticated) {
        if let Some(keys) = &who.keys {
            self.observer.key("MSK", id, &keys.msk);
            self.observer.key("EMSK", id, &keys.emsk);
        }
        self.counters.count("accepted", "");
        let msk = || who.keys.as_ref().map(|keys| keys.msk.fingerprint());
        info!(
            event = "accepted",
            user = name,
            method = who.method.keyword(),
            nas,
            session_id = session_id(id),
            renewal,
            msk = msk(),
            emsk = who.keys.as_ref().map(|keys| keys.emsk.fingerprint()),
            inner = who.inner.map(|inner| inner.to_string()),
            resumed = who.is_resumed,
            "accepted {name} with {}{}{} at {nas}{}",
            who.method.method_name(),
            who.inner.map(|inner| format!(" and {inner}")).unwrap_or_default(),
            if who.is_resumed { ", resumed," } else { "" },
            msk().map(|msk| format!(", key {msk}")).unwrap_or_default(),
        );
    }

    /// An AA-Request of STa or SWm (3GPP TS 29.273 §5.1.2.3, §7.1.2.2). It does not put off the next authentication.
    pub(super) fn reauthorize<T>(
        &mut self,
        now: Instant,
        around: &Around<'_, T>,
        id: &str,
        request: &Request,
    ) -> Result<Builder, Fault> {
        let nas = request.sender().host;
        let unknown = || Fault::new(ResultCode::UNKNOWN_SESSION_ID, "the server has no such session");
        let Session { user, since, expires, .. } = self.sessions.get(id).ok_or_else(unknown)?;

        let (usual, user, age) = (around.settings.terms, user.clone(), now - *since);
        let left =
            expires.map(|end| end.saturating_duration_since(now).saturating_sub(usual.grace.unwrap_or_default()));
        let visit = self.sessions.visit(id).filter(|visit| visit.application == request.message.header.application);
        let visit = visit.ok_or_else(unknown)?;
        visit.choose_apn(&request.message);
        match visit.terms(usual).and_then(|terms| remaining(terms, left, age)) {
            Ok(terms) => {
                let answer =
                    visit.add_to(eap::answer(around.node, request, ResultCode::SUCCESS).bytes(avp::USER_NAME, &*user));
                self.sessions.set_end(&id.into(), end(now, &terms));
                self.counters.count("authorized", "");
                info!(
                    event = "authorized",
                    user = &*user,
                    nas,
                    session_id = session_id(id),
                    "authorized {user} again at {nas}"
                );
                Ok(as_told(terms, request.message.header.application).add_to(answer))
            }
            Err(refusal) => {
                let status = visit.status(refusal.reason).unwrap_or(ResultCode::AUTHORIZATION_REJECTED.into());
                self.end_refused(id, &user, nas, &refusal);
                Ok(eap::answer(around.node, request, status))
            }
        }
    }

    pub(super) fn reject(&mut self, id: &str, user: &str, conversation: &Conversation, refusal: &Refusal) -> Status {
        self.end_refused(id, unterminated(user).0, &conversation.nas, refusal);
        conversation.visit.as_ref().and_then(|visit| visit.status(refusal.reason)).unwrap_or(match refusal.reason {
            Reason::Barred
            | Reason::AuthorizationRejected
            | Reason::NoMobility
            | Reason::WrongAddress
            | Reason::UnknownPeer
            | Reason::UserChanged
            | Reason::SessionTimeout => ResultCode::AUTHORIZATION_REJECTED.into(),
            _ => ResultCode::AUTHENTICATION_REJECTED.into(),
        })
    }

    /// RFC 6733 §8.1: a failed re-authentication ends the session.
    pub(super) fn end_refused(&mut self, id: &str, user: &str, nas: &str, refusal: &Refusal) {
        self.sessions.remove(id, TerminationCause::AUTH_EXPIRED);
        let reason = refusal.reason.code();
        self.counters.count("rejected", reason);
        info!(
            event = "rejected",
            user,
            reason,
            nas,
            session_id = session_id(id),
            "rejected {user} at {nas}: {refusal}"
        );
    }

    pub(super) fn release(
        &mut self,
        now: Instant,
        id: &str,
        request: &Request,
        dictionary: &Dictionary,
    ) -> Result<(), Fault> {
        let cause = TerminationCause(request.message.number(avp::TERMINATION_CAUSE).unwrap_or_default());
        let unfinished = self.end_conversation(id);
        let seconds = request.message.number(avp::ACCT_SESSION_TIME);
        let at = self.sessions.get(id).map_or(now, |session| session.end_after(now, seconds));
        let user = self.sessions.remove_as_of(id, cause, at).or(unfinished);
        let user = user.ok_or_else(|| Fault::new(ResultCode::UNKNOWN_SESSION_ID, "the server has no such session"))?;
        self.counters.count("released", "");
        let cause = dictionary.value_name(avp::TERMINATION_CAUSE, cause.0);
        info!(
            event = "released",
            user = &*user,
            session_id = session_id(id),
            cause,
            "the session of {user} ended: {cause}"
        );
        Ok(())
    }
}

/// The terms of a session of this age, with a lifetime of at most `most`.
fn remaining(terms: Terms, most: Option<Duration>, age: Duration) -> Result<Terms, Refusal> {
    let left =
        |timeout: Duration| Duration::from_secs((timeout + Duration::from_millis(500)).saturating_sub(age).as_secs());
    match terms.timeout.map(left) {
        Some(Duration::ZERO) => Err(Reason::SessionTimeout.because("its `session_timeout` has passed")),
        timeout => Ok(Terms { lifetime: terms.lifetime.into_iter().chain(most).min(), timeout, ..terms }),
    }
}

/// The DEA of STa and SWm has no Authorization-Lifetime in its grammar. Its Session-Timeout says for how long the
/// authorization holds (3GPP TS 29.273 §5.1.2.1.1, §7.1.2.1.1).
fn as_told(terms: Terms, application: Application) -> Terms {
    if is_gateway(application) { Terms { timeout: terms.access_time(), ..terms } } else { terms }
}

fn end(now: Instant, terms: &Terms) -> Option<Instant> {
    terms.access_time().map(|time| now + time + terms.grace.unwrap_or_default())
}

pub(super) fn ask_for_records(settings: &Settings, id: &str, nas: &str, answer: Builder) -> Builder {
    match settings.accounting.as_ref().filter(|setup| !is_silent(setup, nas)) {
        Some(setup) => setup.wish.add_to(answer).bytes(avp::CLASS, format!("{CLASS}{}", session_id(id))),
        None => answer,
    }
}
