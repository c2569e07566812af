//! The log lines and the counters for what happens to sessions.

use std::net::{IpAddr, SocketAddr};
use std::time::{Duration, Instant};

use panalab_common::access::{Attribute, Attributes};
use panalab_common::ops::metrics::Counters;
use panalab_common::ops::{Observer, cli};
use panalab_common::radius::Request;
use panalab_common::refusal::{Reason, Refusal};
use panalab_common::secret::Secret;
use serde_json::{Value, json};
use tracing::{info, warn};

use super::table::Session;
use crate::enforce::Policy;
use crate::front::{End, Fronts};
use crate::vocabulary::{BindingGrant, Id};

pub struct SessionLog {
    pub counters: Counters,
    pub observer: Observer,
}

impl SessionLog {
    pub fn established(&mut self, now: Instant, (id, session): (Id, &Session), session_id: &str, fronts: &Fronts) {
        let (Some(grant), Some(front)) = (&session.grant, fronts.get(id.0)) else { return };
        self.counters.count("established", "");
        let message_key = front.message_key(id.1);
        message_key.iter().for_each(|(name, key)| self.observer.key(name, id, key));
        let lifetime =
            grant.expires.map(|at| (at.saturating_duration_since(now) + Duration::from_millis(500)).as_secs());
        let client = || front.client(id.1).unwrap_or_default();
        info!(
            event = "established",
            user = &*grant.user,
            front = id.0.name(),
            pana_session = id.pana(),
            acct_session = front.accounting_session(id.1),
            session_id,
            client = client(),
            lifetime,
            renewal = grant.is_renewal,
            msk = grant.msk.as_deref(),
            auth_key = message_key.map(|(_, key)| key.fingerprint()),
            "{} at {} has access{}{}{}",
            session.user(),
            client(),
            if grant.is_renewal { " again" } else { "" },
            lifetime.map(|seconds| format!(" for {}", cli::duration(Duration::from_secs(seconds)))).unwrap_or_default(),
            grant.msk.as_ref().map(|msk| format!(", key {msk}")).unwrap_or_default(),
        );
    }

    /// Logs the grant of a Mobile IPv6 binding, and returns the row for `nas authorize`.
    pub fn bound(
        &mut self,
        (id, session): (Id, &Session),
        session_id: &str,
        fronts: &Fronts,
        (grant, key): (&BindingGrant, Option<&Secret>),
    ) -> Value {
        let (user, client) = (session.user(), fronts.client(id).unwrap_or_default());
        let (lifetime, renewal) =
            (grant.lifetime.map(|time| time.as_secs()), session.grant.as_ref().is_some_and(|grant| grant.is_renewal));
        let home_agent = grant.addresses.agent.filter(|_| grant.is_relocated).map(|agent| agent.to_string());
        key.iter().for_each(|key| self.observer.key("MN_HA_KEY", id, key));
        self.counters.count("established", "");
        info!(
            event = "established",
            user,
            front = id.0.name(),
            session_id,
            client,
            lifetime,
            renewal,
            key = key.map(Secret::fingerprint),
            home_agent,
            "{user} is bound{} as {client}{}",
            if renewal { " again" } else { "" },
            if grant.is_relocated { ", and is sent to another home agent" } else { "" },
        );
        let result = if grant.is_relocated { "relocate" } else { "authorized" };
        json!({ "user": user, "result": result, "lifetime": lifetime, "home_agent": home_agent, "session_id": session_id })
    }

    /// The enforcement point is given a VLAN or a filter for the session.
    pub fn applied(&self, id: Id, user: &str, granted: Attributes<'_>, policy: &Policy) {
        let (vlan, filter, rules) = (
            granted.vlan().filter(|_| policy.vlan.is_some()),
            granted.text(Attribute::FILTER_ID),
            granted.filter_rules().len(),
        );
        let parts = [
            vlan.map(|vlan| format!("the VLAN {vlan}")),
            filter.map(|filter| format!("the filter {filter}")),
            (rules > 0).then(|| format!("filter rules: {rules}")),
        ];
        let words = Vec::from_iter(parts.into_iter().flatten()).join(", ");
        info!(event = "applied", user, pana_session = id.pana(), vlan, filter, rules, "{user} gets {words}");
    }

    pub fn not_disconnected(&mut self, user: &str, refusal: &Refusal) {
        let reason = refusal.reason.code();
        self.counters.count("not-obeyed", reason);
        warn!(
            event = "not-obeyed",
            user, reason, "the access point of {user} may not have ended its access: {refusal}"
        );
    }

    pub fn reauthorized(&mut self, id: Id, user: &str) {
        self.counters.count("authorized", "");
        info!(event = "authorized", user, front = id.0.name(), "the server has authorized {user} again");
    }

    pub fn not_renewed(&mut self, user: &str, refusal: &Refusal) {
        let reason = self.count("not-renewed", refusal);
        warn!(event = "not-renewed", user, reason, "the session of {user} was not authorized again: {refusal}");
    }

    pub fn restarted(&mut self, user: &str, refusal: &Refusal) {
        let reason = self.count("restarted", refusal);
        warn!(event = "restarted", user, reason, "the login of {user} begins anew: {}", refusal.detail);
    }

    pub fn rejected(&mut self, id: Id, user: &str, client: Option<String>, refusal: &Refusal) {
        let (reason, front, pana_session) = (self.count("rejected", refusal), id.0.name(), id.pana());
        // A server's refusal of a user is routine. Any other cause needs the operator's attention.
        match refusal.reason {
            Reason::AuthenticationRejected | Reason::AuthorizationRejected | Reason::NoCredit | Reason::NoAccount => {
                info!(
                    event = "rejected",
                    user, reason, front, pana_session, client, "rejected {user}: {}", refusal.detail
                );
            }
            _ => warn!(event = "rejected", user, reason, front, pana_session, client, "rejected {user}: {refusal}"),
        }
    }

    pub fn cut_off(&mut self, user: &str, refusal: &Refusal) {
        let reason = self.count("cut-off", refusal);
        info!(event = "cut-off", user, reason, "{user} is cut off: {refusal}");
    }

    pub fn moved(&self, id: Id, user: &str, old: SocketAddr, client: &str) {
        info!(event = "moved", user, pana_session = %id, client, "{user} moved from {old} to {client}");
    }

    /// `releasing` says whether an STR was sent.
    pub fn ended(&mut self, (id, session): (Id, &Session), end: &End, releasing: bool) {
        let (reason, words) = match end {
            End::Rejected | End::Replaced if session.grant.is_none() => return,
            End::Left => ("logout", "logged out"),
            End::Replaced => ("replaced", "has begun another session"),
            End::Relocated => ("relocated", "has left for another home agent"),
            End::Terminated => (Reason::Disconnected.code(), "was disconnected"),
            End::Rejected => {
                let reason = session.grant.as_ref().and_then(|grant| grant.revoked);
                (reason.unwrap_or(Reason::AuthenticationRejected).code(), "lost access")
            }
            End::Expired => (Reason::SessionTimeout.code(), "lost access: the lifetime ran out"),
            End::Failed(refusal) => (refusal.reason.code(), &*format!("was dropped: {}", refusal.detail)),
            End::Forgotten => (Reason::UnknownSession.code(), "is no longer known at its access point"),
        };
        self.counters.count("ended", reason);
        let user = session.user();
        info!(
            event = "ended",
            user,
            reason,
            front = id.0.name(),
            pana_session = id.pana(),
            releasing,
            "{user} {words}"
        );
    }

    pub fn order_refused(&mut self, request: &Request, refusal: &Refusal) {
        let (reason, code, remote) = (self.count("request-refused", refusal), request.code, request.path.remote);
        warn!(event = "request-refused", peer = %remote, reason, "a {code} from {remote} was refused: {}", refusal.detail);
    }

    pub fn record_dropped(&mut self, remote: IpAddr, refusal: &Refusal) {
        let reason = self.count("dropped", refusal);
        warn!(event = "dropped", reason, %remote, "an Accounting-Request from {remote} gets no answer: {refusal}");
    }

    /// Counts an event, and returns the code of its reason.
    fn count(&mut self, event: &'static str, refusal: &Refusal) -> &'static str {
        self.counters.count(event, refusal.reason.code());
        refusal.reason.code()
    }
}
