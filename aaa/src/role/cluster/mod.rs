//! Sessions that several nodes share through their store. A node takes a session over when it gets a request about the
//! session, or when the node that had the session has died.

use std::sync::Arc;
use std::time::{Duration, Instant};

use foldhash::{HashMap, HashSet};
use panalab_common::access::{Host, Place, TerminationCause, session_id};
use panalab_common::db::Database;
use panalab_common::diameter::node::Request;
use panalab_common::diameter::{Command, avp};
use panalab_common::refusal::Refusal;
use panalab_common::timers::is_due;
use tracing::info;

use crate::auth::Engine;
use crate::config::AaaSetup;
use crate::dispatch::{Adoption, Context, Event, Reply, Role, Written};
use crate::store::sessions::{self, Selection, StoredSession};

const HEARTBEAT: Duration = Duration::from_secs(1);
/// How many peers' links are remembered.
const MAX_LINKS: usize = 4096;

#[derive(Default)]
pub struct Cluster {
    /// The name of this run of the node. Absent outside a cluster.
    member: Option<Arc<str>>,
    /// The sessions that have ended here, and are still in the store.
    ending: HashSet<Arc<str>>,
    /// Absent while a heartbeat is being written.
    next_heartbeat: Option<Instant>,
    /// The first and the latest of the heartbeats that have succeeded without a gap.
    healthy: Option<(Instant, Instant)>,
    /// When each peer's link was lost, and the Origin-State-Id that the peer had then. A session that we take over
    /// later may have ended at that time.
    lost_links: HashMap<Host, (Instant, u32)>,
    state_ids: HashMap<Host, u32>,
}

impl Role for Cluster {
    fn configure(&mut self, cx: &mut Context<'_>, _: &AaaSetup) {
        if self.member.is_none() {
            self.member = cx.names.cluster_member.clone();
            self.next_heartbeat = self.member.as_ref().map(|_| cx.now);
            // The node may have run alone until now.
            self.claim_all(cx, Selection::Node(sessions::stopped_node(&cx.names.origin.host)));
        }
    }

    /// A request about a session that is not here waits until the store has been asked for that session.
    fn takes(&self, engine: &Engine, request: &Request) -> bool {
        let is_here = || {
            let id = request.message.text(avp::SESSION_ID).unwrap_or_default();
            engine.key_of(id, Place::First, request.sender()).is_ok_and(|key| engine.knows(&key))
        };
        self.member.is_some() && request.message.header.command != Command::ACCOUNTING && !is_here()
    }

    fn serve(&mut self, cx: &mut Context<'_>, request: Request) {
        let selection = Selection::Session(request.message.text(avp::SESSION_ID).unwrap_or_default().to_owned());
        let reply = Reply::to(|_: &mut Self, cx, claimed: Result<usize, Refusal>| match claimed {
            Ok(_) => cx.pass_request_on(request),
            Err(refusal) => cx.answer_or_fail_over(request, Err(refusal)),
        });
        self.claim(cx, selection, reply);
    }

    fn handle(&mut self, cx: &mut Context<'_>, mut event: Event) -> Option<Event> {
        match event {
            Event::ClaimSessions(selection, reply) => self.claim(cx, selection, reply),
            Event::FindStoredSessions(_, reply) if self.member.is_none() => cx.reply(reply, Ok(Vec::new())),
            Event::FindStoredSessions(selection, reply) => {
                let job = move |database: &mut dyn Database| sessions::find(database, &selection, "");
                cx.query("", job, |_: &mut Self, cx, found| cx.reply(reply, found));
            }
            _ => {
                self.member.clone().into_iter().for_each(|member| self.observe(cx, member, &mut event));
                return Some(event);
            }
        }
        None
    }

    fn deadline(&self) -> Option<Instant> {
        self.next_heartbeat
    }

    fn expire(&mut self, cx: &mut Context<'_>) {
        let Some(member) = self.member.clone().filter(|_| is_due(self.next_heartbeat, cx.now)) else { return };
        let next = cx.now + HEARTBEAT;
        self.next_heartbeat = None;
        let job = move |database: &mut dyn Database| sessions::heartbeat(database, &member);
        cx.query("", job, move |cluster: &mut Self, cx, taken| {
            cluster.next_heartbeat = Some(next);
            cluster.after_heartbeat(cx, taken);
        });
    }
}

impl Cluster {
    fn observe(&mut self, cx: &mut Context<'_>, member: Arc<str>, event: &mut Event) {
        match event {
            Event::Grant(grant) => {
                if let Some(stored) = cx.stored_session(&grant.key, &member) {
                    let (card_state, credit_state) = (grant.card_state.clone(), grant.credit_state.clone());
                    let stored = StoredSession { card_state, credit_state, ..stored };
                    grant.writes.push(Arc::new(move |database| {
                        sessions::save(database, &stored).map(|()| Written::Done(None))
                    }));
                }
            }
            Event::SessionEnded(ending) => {
                // Our copy may have expired while another node renewed the session.
                let (key, only_ours) = (ending.ended.key.clone(), ending.ended.has_expired.then_some(member));
                self.ending.insert(key.clone());
                ending.writes.push(Arc::new(move |database| {
                    let is_removed = sessions::remove(database, &key, only_ours.as_deref())?;
                    Ok(if is_removed { Written::Done(None) } else { Written::LivesElsewhere })
                }));
            }
            Event::EndStored { ended, .. } => _ = self.ending.remove(&ended.key),
            Event::HandedOver(key) => _ = cx.engine.table_of(key).take(key),
            Event::Adopted(adoption) => self.end_if_nas_has_restarted(cx, adoption),
            Event::PeerLost(peer) => {
                if let Some(state_id) = self.state_ids.remove(peer) {
                    if self.lost_links.len() >= MAX_LINKS {
                        self.lost_links.clear();
                    }
                    self.lost_links.insert(peer.clone(), (cx.now, state_id));
                }
            }
            Event::PeerState(peer, state_id) => {
                self.state_ids.insert(peer.clone(), *state_id);
                // Only this run knows when the peer died, so the sessions of our earlier runs must not wait any longer.
                if self.lost_links.get(peer).is_some_and(|(_, old)| old < state_id) {
                    self.claim_all(cx, Selection::EarlierRuns(member.to_string()));
                }
            }
            _ => {}
        }
    }

    /// `taken` are the sessions that other nodes have taken over from us.
    fn after_heartbeat(&mut self, cx: &mut Context<'_>, taken: Result<Vec<String>, Refusal>) {
        let (now, silence) = (cx.now, Duration::from_millis(sessions::SILENCE as u64));
        let since = self.healthy.filter(|(_, last)| now - *last < silence).map_or(now, |(since, _)| since);
        self.healthy = taken.is_ok().then_some((since, now));
        taken.iter().flatten().for_each(|key| cx.emit(Event::HandedOver(key.as_str().into())));
        // After an outage of the store, every node looks dead until it has had the time for a heartbeat.
        if taken.is_ok() && now - since >= silence {
            self.claim_all(cx, Selection::Orphans);
        }
    }

    /// Claims a selection that the store returns in batches.
    fn claim_all(&mut self, cx: &mut Context<'_>, selection: Selection) {
        let again = selection.clone();
        let reply = Reply::to(|cluster: &mut Self, cx, count| {
            if count == Ok(sessions::BATCH) {
                cluster.claim_all(cx, again);
            }
        });
        self.claim(cx, selection, reply);
    }

    fn claim(&mut self, cx: &mut Context<'_>, selection: Selection, reply: Reply<Result<usize, Refusal>>) {
        let Some(member) = self.member.clone() else { return cx.reply(reply, Ok(0)) };
        let subject = if let Selection::Session(id) = &selection { id.clone() } else { String::new() };
        let job = move |database: &mut dyn Database| sessions::take(database, &selection, &member);
        cx.query(&subject, job, |cluster: &mut Self, cx, found| {
            let count = found.as_ref().map(Vec::len).map_err(Clone::clone);
            found.into_iter().flatten().for_each(|stored| cluster.adopt(cx, stored));
            cx.reply(reply, count);
        });
    }

    fn adopt(&mut self, cx: &mut Context<'_>, stored: StoredSession) {
        let StoredSession { id, node, user, .. } = &stored;
        if cx.engine.session(id).is_some() || self.ending.contains(&**id) {
            return;
        }
        let key = cx.insert_stored_session(&stored);
        let from = node.split(' ').next().unwrap_or_default();
        cx.counters.count("adopted", "");
        info!(event = "adopted", user, session_id = session_id(id), from, "took over a session of {user} from {from}");
        cx.emit(Event::Adopted(Box::new(Adoption { key, stored, charged_time: None })));
    }

    /// RFC 6733 §8.6: the NAS may have restarted while no node had the session.
    fn end_if_nas_has_restarted(&self, cx: &mut Context<'_>, Adoption { key, stored, charged_time }: &Adoption) {
        let Some((state_id, session)) = stored.state_id.zip(cx.engine.session(key)) else { return };
        let nas = Host::from(stored.nas[0].to_ascii_lowercase());
        let lost_at = self.lost_links.get(&nas).filter(|(_, known)| *known == state_id).map(|(at, _)| *at);
        if cx.node.peer_state_id(&nas).is_some_and(|current| state_id < current) {
            let last_seen = charged_time.map(|time| session.since + time).max(lost_at);
            cx.engine.table_of(key).remove(key, TerminationCause::LINK_BROKEN, last_seen.unwrap_or(cx.now).min(cx.now));
        } else if let Some(lost_at) = lost_at.filter(|_| !self.state_ids.contains_key(&nas)) {
            cx.engine.note_lost_link(lost_at, &nas);
        }
    }
}
