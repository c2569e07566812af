//! Sessions that several nodes share through their store. A node takes one over when it is asked about it, or when the
//! node that had it has died.

use std::sync::Arc;
use std::time::{Duration, Instant};

use foldhash::HashSet;
use panalab_common::diameter::app::session::TerminationCause;
use panalab_common::diameter::node::Request;
use panalab_common::diameter::ownership::{Place, session_id};
use panalab_common::diameter::{Application, Message, avp};
use panalab_common::eap::Type;
use panalab_common::refusal::Refusal;
use panalab_common::timers::Deadline;
use tracing::info;

use crate::server::Server;
use crate::sessions::Session;
use crate::store::sessions::{self, Choice, Shared};
use crate::store::{Database, clock};

pub struct Cluster {
    /// Of this run.
    pub node: Arc<str>,
    /// Sessions that have ended here, and are still in the store.
    pub ending: HashSet<Arc<str>>,
    /// Since when we have reached the store without a break, and when last.
    healthy: Option<(Instant, Instant)>,
    is_beating: bool,
}

impl Cluster {
    pub fn new(host: &str) -> Self {
        Self {
            node: format!("{host} {:016x}", rand::random::<u64>()).into(),
            ending: HashSet::default(),
            healthy: None,
            is_beating: false,
        }
    }
}

impl Server {
    /// Makes sure that we have these sessions if any node has, before `then`.
    pub fn recall(
        &mut self,
        now: Instant,
        choice: Choice,
        then: impl FnOnce(&mut Self, Instant, Result<usize, Refusal>) + Send + 'static,
    ) {
        let Some(node) = self.cluster.as_ref().map(|cluster| cluster.node.clone()) else {
            return then(self, now, Ok(0));
        };
        let subject = if let Choice::Session(id) = &choice { id.clone() } else { String::new() };
        self.store.submit(
            now,
            &subject,
            move |database| sessions::take(database, &choice, &node),
            |server, now, found| {
                let count = found.map(|found| found.into_iter().map(|session| server.adopt(now, session)).count());
                then(server, now, count);
            },
        );
    }

    /// Gives back a request that can be served at once.
    pub fn await_session(&mut self, now: Instant, request: Request) -> Option<Request> {
        let id = request.message.text(avp::SESSION_ID).unwrap_or_default();
        let is_here = || self.eap.key_of((id, Place::First), request.sender()).is_ok_and(|key| self.eap.knows(&key));
        if self.cluster.is_none() || is_here() {
            return Some(request);
        }
        self.recall(now, Choice::Session(id.to_owned()), |server, _, found| match found {
            Ok(_) => server.recalled.push(request),
            Err(refusal) => server.refuse_for_now(request, &refusal),
        });
        None
    }

    pub fn beat(&mut self, now: Instant) {
        let Some(cluster) = self.cluster.as_mut().filter(|cluster| !cluster.is_beating) else { return };
        let node = cluster.node.clone();
        cluster.is_beating = true;
        self.store.submit(
            now,
            "",
            move |database| sessions::beat(database, &node),
            |server, now, lost| {
                let (Some(cluster), silence) = (&mut server.cluster, Duration::from_millis(sessions::SILENCE as u64))
                else {
                    return;
                };
                let since = cluster.healthy.filter(|(_, last)| now - *last < silence).map_or(now, |(since, _)| since);
                (cluster.is_beating, cluster.healthy) = (false, lost.is_ok().then_some((since, now)));
                lost.iter().flatten().for_each(|id| server.hand_over(id));
                // After an outage of the store, every node looks dead until it has had the time to show otherwise.
                if lost.is_ok() && now - since >= silence {
                    server.take_orphans(now);
                }
            },
        );
    }

    /// Forgets a session that another node has taken.
    pub fn hand_over(&mut self, id: &str) {
        self.eap.hand_over(id);
        self.prepaid.hand_over(id);
    }

    fn take_orphans(&mut self, now: Instant) {
        self.recall(now, Choice::Orphans, |server, now, count| {
            if count == Ok(sessions::BATCH) {
                server.take_orphans(now);
            }
        });
    }

    /// A session as the store has it.
    pub fn share(&self, now: Instant, id: &str) -> Option<Shared> {
        let (session, clock) = (self.eap.session(id)?, clock());
        Some(Shared {
            id: id.to_owned(),
            node: self.cluster.as_ref()?.node.to_string(),
            user: session.user.to_string(),
            nas: [&*session.nas.host, &session.nas.realm, &session.nas.via].map(str::to_owned),
            application: session.application.0,
            method: session.method.0,
            since: clock - (now - session.since).as_millis() as i64,
            renewals: session.renewals,
            state_id: session.nas.state_id.get().copied(),
            expires: session.expires.map(|end| clock + end.saturating_duration_since(now).as_millis() as i64),
            visit: session.visit.as_ref().map(|visit| visit.save(&self.origin)),
            credit: self.prepaid.save(id),
        })
    }

    fn adopt(&mut self, now: Instant, shared: Shared) {
        let Shared { id, node, user, nas: [host, realm, via], application, method, renewals, state_id, .. } = &shared;
        if self.eap.session(id).is_some() || self.cluster.as_ref().is_some_and(|cluster| cluster.ending.contains(&**id))
        {
            return;
        }
        let (id, ago) = (Arc::from(&**id), |time: i64| Duration::from_millis(time.max(0) as u64));
        let since = now.checked_sub(ago(clock() - shared.since)).unwrap_or(now);
        let visit = shared
            .visit
            .as_ref()
            .and_then(|saved| self.resume_visit(now, &id, user, &Message::parse(saved.clone().into())?));
        let sessions = self.eap.sessions_with(&id);
        let session = Session {
            user: user.as_str().into(),
            application: Application(*application),
            method: Type(*method),
            nas: sessions.nas(host, realm, &via.as_str().into(), *state_id),
            since,
            expires: shared.expires.and_then(|end| now.checked_add(ago(end - clock()))),
            renewals: *renewals,
            is_confirmed: true,
            is_watched: true,
            deadline: Deadline::default(),
            visit,
        };
        sessions.insert(id.clone(), session);
        shared.credit.iter().for_each(|saved| self.resume_meter(now, &id, since, saved));
        // RFC 6733 §8.6: the NAS may have restarted while no node had the session.
        if state_id
            .zip(self.diameter.node.peer_state_id(&host.to_ascii_lowercase()))
            .is_some_and(|(old, new)| old < new)
        {
            let at = since + self.prepaid.reported_time(&id).unwrap_or(now - since);
            self.eap.sessions_with(&id).remove_as_of(&id, TerminationCause::LINK_BROKEN, at.min(now));
        } else {
            self.review_user(now, id.clone());
        }
        let from = node.split(' ').next();
        self.counters.count("adopted", "");
        info!(
            event = "adopted",
            user,
            session_id = session_id(&id),
            from,
            "took over a session of {user} from {}",
            from.unwrap_or_default()
        );
    }

    /// Whether any node has a session of this user.
    pub fn is_anywhere(
        &mut self,
        now: Instant,
        user: String,
        then: impl FnOnce(&mut Self, Instant, bool) + Send + 'static,
    ) {
        if self.cluster.is_none() {
            return then(self, now, false);
        }
        let choice = Choice::Named([user.clone(), user]);
        let work = move |database: &mut dyn Database| sessions::find(database, &choice, "");
        self.store
            .submit(now, "", work, |server, now, found| then(server, now, !found.is_ok_and(|found| found.is_empty())));
    }
}
