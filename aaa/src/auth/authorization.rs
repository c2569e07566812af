//! Opens, renews and ends sessions, once a client has been authenticated (RFC 6733 §8.1).

use std::borrow::Cow;
use std::sync::Arc;
use std::time::{Duration, Instant};

use panalab_common::access::session_id;
use panalab_common::access::{AccessKind, Place, SessionLifetimes, SessionState, TerminationCause};
use panalab_common::eap::Type;
use panalab_common::eap::authenticator::Authenticated;
use panalab_common::eap::method::CredentialKind;
use panalab_common::refusal::{Reason, Refusal};
use panalab_common::timers::Deadline;
use tracing::info;

use super::conversation::Conversation;
use super::{
    AccessContext, AccessRequest, Authorization, GatewayGrant, Purpose, Rejection, RequestError, Session, Settings,
    Shard, ShardContext, mobility,
};

/// A session that is to be opened or renewed.
pub struct SessionStart<'a> {
    pub key: &'a Arc<str>,
    pub user: &'a Arc<str>,
    pub method: Type,
    pub lifetimes: SessionLifetimes,
    pub card: Option<Box<AccessContext>>,
    /// The user comes from the identity source.
    pub is_external: bool,
}

impl Shard {
    /// Returns the lifetimes that are left, and whether an existing session has been renewed.
    pub fn open_session(
        &mut self,
        cx: &ShardContext<'_>,
        request: &AccessRequest<'_>,
        SessionStart { key, user, method, mut lifetimes, card, is_external }: SessionStart<'_>,
    ) -> Result<(SessionLifetimes, bool), Refusal> {
        let (now, is_tracked) = (cx.now, cx.settings.tracks_sessions);
        // A peer may have logged in under this Session-Id in the name of the NAS that now asks.
        if self.sessions.get(key).is_some_and(|old| old.user != *user && request.sender().overrules(old.nas.sender())) {
            self.sessions.remove(key, TerminationCause::ADMINISTRATIVE, now);
        }
        let old = self.session_of_same_user(key, user)?;
        let (since, is_renewal) = (old.map_or(now, |old| old.since), old.is_some());
        let (renewals, is_metered) = old.map_or((0, false), |old| (old.renewals.saturating_add(1), old.is_metered));
        if is_tracked {
            lifetimes.state = SessionState::Maintained;
        }
        let lifetimes = remaining(lifetimes, request.max_lifetime, now - since)?;
        if lifetimes.state == SessionState::NotMaintained {
            self.sessions.remove(key, TerminationCause::ADMINISTRATIVE, now);
            return Ok((lifetimes, is_renewal));
        }
        let session = Session {
            user: user.clone(),
            kind: request.kind,
            method,
            nas: self.sessions.nas(request.nas, request.nas_realm, request.via, request.state_id),
            since,
            expires: expiry(now, &lifetimes),
            renewals,
            is_confirmed: is_renewal || !is_tracked,
            is_tracked: is_tracked || request.kind.is_gateway(),
            is_metered,
            is_external,
            deadline: Deadline::default(),
            card,
        };
        self.sessions.insert(key.clone(), session);
        Ok((lifetimes, is_renewal))
    }

    /// Authorizes a gateway's session again, without an authentication (3GPP TS 29.273 §5.1.2.3, §7.1.2.2). The next
    /// authentication stays due when it was.
    pub fn reauthorize(
        &mut self,
        cx: &ShardContext<'_>,
        request: &AccessRequest<'_>,
    ) -> Result<Result<(SessionLifetimes, GatewayGrant), Rejection>, RequestError> {
        let (key, nas, defaults) = (self.claim_key(request, Place::First)?, request.nas, cx.settings.lifetimes);
        let unknown = || RequestError::UnknownSession("the server has no such session");
        let Session { user, since, expires, card, .. } = self.sessions.get_mut(&key).ok_or_else(unknown)?;
        let card = card.as_deref_mut().filter(|card| card.kind == request.kind).ok_or_else(unknown)?;
        let grace = defaults.grace.unwrap_or_default();
        let (user, left) =
            (user.clone(), expires.map(|end| end.saturating_duration_since(cx.now).saturating_sub(grace)));
        card.choose_apn(request.card.apn);
        Ok(match card.lifetimes(defaults).and_then(|lifetimes| remaining(lifetimes, left, cx.now - *since)) {
            Ok(lifetimes) => {
                let grant = card.gateway_grant().ok_or_else(unknown)?;
                self.sessions.set_expiry(&Arc::from(&*key), expiry(cx.now, &lifetimes));
                self.counters.count("authorized", "");
                let (user, session_id) = (&*user, request.session_id);
                info!(event = "authorized", user, nas, session_id, "authorized {user} again at {nas}");
                Ok((lifetimes, grant))
            }
            Err(refusal) => {
                let rejection = card.rejection(refusal.reason).unwrap_or(Rejection::Authorization);
                self.reject(cx.now, &key, (&user, nas), &refusal);
                Err(rejection)
            }
        })
    }

    /// Ends a session that the NAS has reported the end of. `seconds` is its duration by the NAS's clock, and
    /// `cause_name` is for the log. Returns the session's key.
    pub fn release<'r>(
        &mut self,
        now: Instant,
        request: &AccessRequest<'r>,
        (cause, cause_name): (TerminationCause, &str),
        seconds: Option<u32>,
    ) -> Result<Cow<'r, str>, RequestError> {
        let key = self.claim_key(request, Place::Later)?;
        let unfinished = self.end_conversation(&key);
        let at = self.sessions.get(&key).map_or(now, |session| session.end_after(now, seconds));
        let user = self.sessions.remove(&key, cause, at).or(unfinished);
        let user = &*user.ok_or(RequestError::UnknownSession("the server has no such session"))?;
        self.counters.count("released", "");
        let (session_id, cause) = (request.session_id, cause_name);
        info!(event = "released", user, session_id, cause, "the session of {user} ended: {cause}");
        Ok(key)
    }

    /// Logs a rejection. RFC 6733 §8.1: a failed re-authentication ends the session.
    pub fn reject(&mut self, now: Instant, key: &str, (user, nas): (&str, &str), refusal: &Refusal) {
        self.sessions.remove(key, TerminationCause::AUTH_EXPIRED, now);
        let (reason, session_id) = (refusal.reason.code(), session_id(key));
        self.counters.count("rejected", reason);
        info!(event = "rejected", user, reason, nas, session_id, "rejected {user} at {nas}: {refusal}");
    }

    /// Decides what an authenticated client gets, and opens its session.
    pub(super) fn authorize(
        &mut self,
        cx: &ShardContext<'_>,
        request: &AccessRequest<'_>,
        (key, conversation): (&Arc<str>, &mut Conversation),
        who: &Authenticated,
    ) -> Result<(SessionLifetimes, Authorization), Refusal> {
        let is_card = who.method.credential() == Some(CredentialKind::SimCard);
        // A resumed TLS session or a fast re-authentication names its user without a look-up, so the user is checked here.
        let (name, lifetimes, authorization) = match conversation.card.as_deref().filter(|_| is_card) {
            Some(card) => authorize_card(cx.settings, request, card, who)?,
            None => authorize_user(cx.settings, request, conversation, who)?,
        };
        if request.purpose == Purpose::AuthenticationOnly && request.kind == AccessKind::Network {
            let has_session = self.session_of_same_user(key, &name)?.is_some();
            self.log_acceptance(cx, request, (&name, who), has_session);
            let state = if has_session { SessionState::Maintained } else { SessionState::NotMaintained };
            return Ok((SessionLifetimes { state, ..SessionLifetimes::default() }, Authorization::Nothing));
        }
        let is_external = !is_card && conversation.fetched.is_some() && cx.settings.users.get(&name).is_none();
        let card = conversation.card.take_if(|_| is_card);
        let start = SessionStart { key, user: &name, method: who.method, lifetimes, card, is_external };
        let request = AccessRequest { max_lifetime: conversation.max_lifetime, ..*request };
        let (lifetimes, is_renewal) = self.open_session(cx, &request, start)?;
        self.log_acceptance(cx, &request, (&name, who), is_renewal);
        Ok((lifetimes, authorization))
    }

    fn session_of_same_user(&self, key: &str, name: &str) -> Result<Option<&Session>, Refusal> {
        match self.sessions.get(key) {
            Some(old) if *old.user != *name => {
                Err(Reason::UserChanged.because(format!("the session is {}'s, and not {name}'s", old.user)))
            }
            old => Ok(old),
        }
    }

    fn log_acceptance(
        &mut self,
        cx: &ShardContext<'_>,
        &AccessRequest { session_id, nas, .. }: &AccessRequest<'_>,
        (name, who): (&str, &Authenticated),
        renewal: bool,
    ) {
        if let Some(keys) = &who.keys {
            cx.settings.observer.key("MSK", session_id, &keys.msk);
            cx.settings.observer.key("EMSK", session_id, &keys.emsk);
        }
        self.counters.count("accepted", "");
        let msk = || who.keys.as_ref().map(|keys| keys.msk.fingerprint());
        info!(
            event = "accepted",
            user = name,
            method = who.method.keyword(),
            nas,
            session_id,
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
}

/// The name under which the session is kept, its lifetimes, and what the client gets.
type Decision = (Arc<str>, SessionLifetimes, Authorization);

fn authorize_card(
    settings: &Settings,
    request: &AccessRequest<'_>,
    card: &AccessContext,
    who: &Authenticated,
) -> Result<Decision, Refusal> {
    let imsi = card.imsi().filter(|imsi| who.name.parse() == Ok(*imsi));
    let taken = || Reason::UserChanged.because("another conversation has taken the Session-Id");
    request.scope.check_card(imsi.ok_or_else(taken)?)?;
    let lifetimes = card.lifetimes(settings.lifetimes)?;
    if request.kind == AccessKind::HomeAgentEap {
        return Err(Reason::NoMobility.because("only users have mobility, not subscribers"));
    }
    Ok((who.name.as_str().into(), lifetimes, Authorization::Card(card.gateway_grant())))
}

fn authorize_user(
    settings: &Settings,
    request: &AccessRequest<'_>,
    conversation: &Conversation,
    who: &Authenticated,
) -> Result<Decision, Refusal> {
    let users = conversation.users(settings);
    let (name, user) = users.find(&who.name)?;
    request.scope.check_user(name)?;
    if user.barred {
        return Err(Reason::Barred.because(format!("{name} has `barred = true`")));
    }
    let attributes = conversation.mobility.as_deref().copied().unwrap_or_default();
    if request.kind == AccessKind::HomeAgentEap {
        let grant = mobility::authorize_binding(settings, request, (name, user), &attributes.addresses)?;
        return Ok((name.clone(), grant.lifetimes, Authorization::HomeAgent(grant)));
    }
    let home_agent = settings.mobility.as_ref().and_then(|setup| attributes.home_agent_for(setup, user));
    Ok((name.clone(), user.lifetimes, Authorization::Network(user.service.clone(), home_agent)))
}

/// The lifetimes of a session of this age, with an authorization lifetime of at most `max_lifetime`.
fn remaining(
    lifetimes: SessionLifetimes,
    max_lifetime: Option<Duration>,
    age: Duration,
) -> Result<SessionLifetimes, Refusal> {
    let left =
        |timeout: Duration| Duration::from_secs((timeout + Duration::from_millis(500)).saturating_sub(age).as_secs());
    match lifetimes.timeout.map(left) {
        Some(Duration::ZERO) => Err(Reason::SessionTimeout.because("its `session_timeout` has passed")),
        timeout => Ok(SessionLifetimes {
            lifetime: lifetimes.lifetime.into_iter().chain(max_lifetime).min(),
            timeout,
            ..lifetimes
        }),
    }
}

fn expiry(now: Instant, lifetimes: &SessionLifetimes) -> Option<Instant> {
    lifetimes.access_time().map(|time| now + time + lifetimes.grace.unwrap_or_default())
}
