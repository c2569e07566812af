//! A session between the engine and the store, which has it for a cluster or across a restart.

use std::sync::Arc;
use std::time::Duration;

use panalab_common::access::{AccessKind, Attributes, LoginMethod, Station};
use panalab_common::db::clock;
use panalab_common::diameter::Application;
use panalab_common::timers::Deadline;
use panalab_common::usim::Imsi;

use super::Context;
use crate::auth::{Session, policy_digest};
use crate::store::sessions::StoredSession;

impl Context<'_> {
    /// A session as the store keeps it for `node`, without the states of its card and its credit.
    pub fn stored_session(&self, key: &str, node: &str) -> Option<StoredSession> {
        let session = self.engine.session(key)?;
        Some(StoredSession {
            id: key.to_owned(),
            node: node.to_owned(),
            user: session.user.to_string(),
            nas: [&*session.nas.host, &session.nas.realm, &session.nas.via].map(str::to_owned),
            application: session.kind.application().0,
            method: session.method.number(),
            station: session.station.as_ref().map(|station| station.save()),
            since: self.store_time(session.since),
            renewals: session.renewals,
            state_id: session.nas.state_id.get().copied(),
            expires: session.expires.map(|end| clock() + end.saturating_duration_since(self.now).as_millis() as i64),
            policy_digest: Some(session.policy_digest),
            is_external: Some(session.is_external),
            card_state: None,
            credit_state: None,
        })
    }

    /// Returns the session's key. The caller must emit [`super::Event::Adopted`], so that each role restores its part.
    pub fn insert_stored_session(&mut self, stored: &StoredSession) -> Arc<str> {
        let StoredSession { id, user, nas: [host, realm, via], .. } = stored;
        let (key, span) = (Arc::<str>::from(&**id), |time: i64| Duration::from_millis(time.max(0) as u64));
        let settings = self.engine.settings();
        let (own, is_subscriber) =
            (settings.users.holder(user), settings.has_own_hss() && user.parse::<Imsi>().is_ok());
        let is_external =
            own.is_none() && stored.is_external.unwrap_or(settings.users.source().is_some() || is_subscriber);
        let policy_digest = stored.policy_digest.unwrap_or_else(|| policy_digest(&settings.rules, own));
        let is_tracked = settings.tracks_sessions || stored.card_state.is_some();
        let table = self.engine.table_of(id);
        let session = Session {
            user: user.as_str().into(),
            kind: AccessKind::of(Application(stored.application)).unwrap_or(AccessKind::Network),
            method: LoginMethod::from_number(stored.method),
            nas: table.nas(host, realm, &via.as_str().into(), stored.state_id),
            since: self.now.checked_sub(span(clock() - stored.since)).unwrap_or(self.now),
            expires: stored.expires.and_then(|end| {
                let late = self.now.checked_sub(span(clock() - end)).unwrap_or(self.now);
                late.checked_add(span(end - clock()))
            }),
            renewals: stored.renewals,
            is_confirmed: true,
            is_tracked,
            is_metered: false,
            is_external,
            policy_digest,
            deadline: Deadline::default(),
            card: None,
            station: stored.station.as_deref().map(|saved| Box::new(Station::new(Attributes(saved)))),
        };
        table.insert(key.clone(), session);
        key
    }
}
