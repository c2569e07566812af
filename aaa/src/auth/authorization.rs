//! Opens, renews and ends sessions, once a client has been authenticated (RFC 6733 §8.1).

use std::borrow::Cow;
use std::sync::Arc;
use std::time::{Duration, Instant};

use panalab_common::access::session_id;
use panalab_common::access::{
    AccessKind, Attribute, AttributeList, LoginMethod, NonEapMethod, Place, SessionLifetimes, SessionState,
    TerminationCause,
};
use panalab_common::eap::Type;
use panalab_common::eap::method::CredentialKind;
use panalab_common::refusal::{Reason, Refusal};
use panalab_common::timers::Deadline;
use tracing::info;

use super::conversation::Conversation;
use super::reply::{self, Denial, policy_digest};
use super::{
    AccessContext, AccessRequest, Authorization, GatewayGrant, Grant, Proven, Purpose, Rejection, RequestError,
    Session, Settings, Shard, ShardContext, mobility,
};
use crate::config::User;
use crate::identity::Users;
use crate::rules::Rule;

/// A session that is to be opened or renewed.
pub struct SessionStart<'a> {
    pub key: &'a Arc<str>,
    pub user: &'a Arc<str>,
    pub method: LoginMethod,
    pub lifetimes: SessionLifetimes,
    pub card: Option<Box<AccessContext>>,
    /// The user has been looked up.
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
        let has_no_policy = cx.settings.rules.policy_digest == 0 && !cx.settings.users.has_replies();
        let own = || cx.settings.users.holder(user).filter(|_| card.is_none() && !is_external);
        let session = Session {
            policy_digest: if has_no_policy { 0 } else { policy_digest(&cx.settings.rules, own()) },
            user: user.clone(),
            kind: request.kind,
            method,
            nas: self.sessions.nas(request.nas, request.nas_realm, request.via, request.state_id),
            since,
            expires: expiry(now, &lifetimes),
            renewals,
            is_confirmed: is_renewal || !is_tracked,
            is_tracked: is_tracked || card.is_some(),
            is_metered,
            is_external,
            deadline: Deadline::default(),
            card,
            station: request.attributes.station(),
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
        card.update(&request.card);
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
    /// the cause's name is for the log. Returns the session's key.
    pub fn release<'r>(
        &mut self,
        now: Instant,
        request: &AccessRequest<'r>,
        cause: (TerminationCause, &str),
        seconds: Option<u32>,
    ) -> Result<Cow<'r, str>, RequestError> {
        let key = self.claim_key(request, Place::Later)?;
        let was_known = self.end_reported(now, &key, cause, seconds);
        was_known.then_some(key).ok_or(RequestError::UnknownSession("the server has no such session"))
    }

    /// Like [`Self::release`], for a session whose owner has been checked. Returns false if there is no such session.
    pub fn end_reported(
        &mut self,
        now: Instant,
        key: &str,
        (cause, cause_name): (TerminationCause, &str),
        seconds: Option<u32>,
    ) -> bool {
        let unfinished = self.end_conversation(key);
        let at = self.sessions.get(key).map_or(now, |session| session.end_after(now, seconds));
        let Some(user) = self.sessions.remove(key, cause, at).or(unfinished) else { return false };
        self.counters.count("released", "");
        let (user, session_id, cause) = (&*user, session_id(key), cause_name);
        info!(event = "released", user, session_id, cause, "the session of {user} ended: {cause}");
        true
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
        mut who: Proven,
    ) -> Result<Grant, Denial> {
        let is_card = who.method.eap().and_then(Type::credential) == Some(CredentialKind::SimCard);
        let users = conversation.users(cx.settings);
        // A resumed TLS session or a fast re-authentication names its user without a look-up, so the user is checked here.
        let (name, user, (lifetimes, authorization)) = match conversation.card.as_deref().filter(|_| is_card) {
            Some(card) => (Arc::from(&*who.name), None, authorize_card(cx.settings, request, card, &who)?),
            None => {
                let (name, user) = find_proven(&users, &who)?;
                let decision = authorize_user(cx.settings, request, conversation, (&name, user))?;
                (name, Some(user), decision)
            }
        };
        let of_apn = |card: &AccessContext| Some(card.profile.as_ref()?.filter_rules(card.apn.as_deref()));
        let own = user.map_or_else(
            || Cow::Owned(conversation.card.as_deref().and_then(of_apn).unwrap_or_default()),
            |user| Cow::Borrowed(&user.reply),
        );
        let (reply, rule) =
            reply::decide(cx.settings, (request, &conversation.first_attributes), (&name, user, &own), &who)?;
        let (lifetimes, authorization, mut reply) = if request.kind != AccessKind::Network {
            let lifetimes = self.start_session(cx, request, (key, conversation), (&name, &who, rule), lifetimes)?;
            (lifetimes, authorization, AttributeList::default())
        } else if request.purpose == Purpose::AuthenticationOnly {
            let has_session = self.session_of_same_user(key, &name)?.is_some();
            self.log_acceptance(cx, request, (&name, &who, rule), has_session);
            let state = if has_session { SessionState::Maintained } else { SessionState::NotMaintained };
            (
                SessionLifetimes { state, ..SessionLifetimes::default() },
                Authorization::Nothing,
                AttributeList::default(),
            )
        } else {
            let lifetimes = lifetimes.overridden_by(reply.iter());
            (
                self.start_session(cx, request, (key, conversation), (&name, &who, rule), lifetimes)?,
                authorization,
                reply,
            )
        };
        if !reply.is_empty() {
            reply.iter().text(Attribute::USER_NAME).into_iter().for_each(|given| given.clone_into(&mut who.name));
            reply = reply.without(|kind| SessionLifetimes::is_in(kind) || kind == Attribute::USER_NAME);
        }
        Ok(Grant { key: key.clone(), who, lifetimes, authorization, reply, eap_success: None, eap_failure: None })
    }

    /// Returns the lifetimes that are left.
    fn start_session(
        &mut self,
        cx: &ShardContext<'_>,
        request: &AccessRequest<'_>,
        (key, conversation): (&Arc<str>, &mut Conversation),
        (name, who, rule): (&Arc<str>, &Proven, Option<&Rule>),
        lifetimes: SessionLifetimes,
    ) -> Result<SessionLifetimes, Refusal> {
        let is_card = who.method.eap().and_then(Type::credential) == Some(CredentialKind::SimCard);
        let is_external = conversation.fetched.as_ref().is_some_and(|fetched| fetched.get(name).is_some());
        let mut card = conversation.card.take_if(|_| is_card);
        card.iter_mut().for_each(|card| card.identity = None);
        let start = SessionStart { key, user: name, method: who.method, lifetimes, card, is_external };
        let request = AccessRequest { max_lifetime: conversation.max_lifetime, ..*request };
        let (lifetimes, is_renewal) = self.open_session(cx, &request, start)?;
        self.log_acceptance(cx, &request, (name, who, rule), is_renewal);
        Ok(lifetimes)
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
        (name, who, rule): (&str, &Proven, Option<&Rule>),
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
            method = &*who.method.keyword(),
            nas,
            session_id,
            renewal,
            msk = msk(),
            emsk = who.keys.as_ref().map(|keys| keys.emsk.fingerprint()),
            inner = who.inner.map(|inner| inner.to_string()),
            resumed = who.is_resumed,
            rule = rule.map(Rule::label),
            "accepted {name} with {}{}{} at {nas}{}{}",
            who.method.name(),
            who.inner.map(|inner| format!(" and {inner}")).unwrap_or_default(),
            if who.is_resumed { ", resumed," } else { "" },
            rule.map(|rule| format!(" by {rule}")).unwrap_or_default(),
            msk().map(|msk| format!(", key {msk}")).unwrap_or_default(),
        );
    }
}

/// The lifetimes of a session, and what its client gets.
type Decision = (SessionLifetimes, Authorization);

/// The name under which a session is kept, and its user. That is a pattern if only a pattern has the name.
fn find_proven<'u>(users: &'u Users, who: &Proven) -> Result<(Arc<str>, &'u User), Refusal> {
    let by_pattern = |unknown| {
        let may_be_pattern = matches!(who.method, LoginMethod::Eap(Type::TLS) | LoginMethod::NonEap(NonEapMethod::Mab));
        users.holder(&who.name).filter(|_| may_be_pattern).map(|user| (who.name.as_str().into(), user)).ok_or(unknown)
    };
    users.find(&who.name).map(|(name, user)| (name.clone(), user)).or_else(by_pattern)
}

fn authorize_card(
    settings: &Settings,
    request: &AccessRequest<'_>,
    card: &AccessContext,
    who: &Proven,
) -> Result<Decision, Refusal> {
    let imsi = card.imsi().filter(|imsi| who.name.parse() == Ok(*imsi));
    let taken = || Reason::UserChanged.because("another conversation has taken the Session-Id");
    request.scope.check_card(imsi.ok_or_else(taken)?)?;
    let lifetimes = card.lifetimes(settings.lifetimes)?;
    if request.kind == AccessKind::HomeAgentEap {
        return Err(Reason::NoMobility.because("only users have mobility, not subscribers"));
    }
    Ok((lifetimes, Authorization::Card(card.gateway_grant())))
}

fn authorize_user(
    settings: &Settings,
    request: &AccessRequest<'_>,
    conversation: &Conversation,
    (name, user): (&str, &User),
) -> Result<Decision, Refusal> {
    request.scope.check_user(name)?;
    if user.barred {
        return Err(Reason::Barred.because(format!("{name} has `barred = true`")));
    }
    let attributes = conversation.mobility.as_deref().copied().unwrap_or_default();
    if request.kind == AccessKind::HomeAgentEap {
        let grant = mobility::authorize_binding(settings, request, (name, user), &attributes.addresses)?;
        return Ok((grant.lifetimes, Authorization::HomeAgent(grant)));
    }
    let home_agent = settings.mobility.as_ref().and_then(|setup| attributes.home_agent_for(setup, user));
    Ok((user.lifetimes, Authorization::Network(home_agent)))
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
