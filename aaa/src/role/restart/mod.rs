//! Keeps the sessions of a server that is in no cluster across a graceful restart. They are written to the store when the
//! server stops, and removed from it when the server has started again.

use std::sync::Arc;
use std::time::{Duration, Instant};

use panalab_common::db::Database;
use tracing::{info, warn};

use crate::config::{AaaSetup, StoreSetup};
use crate::dispatch::{Adoption, Context, Event, Role};
use crate::front::diameter::subscriber::save_context;
use crate::store::sessions::{self, StoredSession, Suspension};

/// How long a stop waits for a store that cannot be written.
const MAX_WAIT: Duration = Duration::from_secs(10);

#[derive(Default)]
pub struct Restart {
    store: Option<StoreSetup>,
    is_saving: bool,
}

impl Role for Restart {
    fn configure(&mut self, _: &mut Context<'_>, setup: &AaaSetup) {
        self.store = Some(setup.store.clone());
    }

    fn handle(&mut self, cx: &mut Context<'_>, event: Event) -> Option<Event> {
        match event {
            Event::Stopped if self.store.iter().any(StoreSetup::is_in_use) && cx.names.cluster_member.is_none() => {
                self.save(cx)
            }
            Event::Resume(stored) => resume(cx, stored),
            other => return Some(other),
        }
        None
    }

    fn is_busy(&self) -> bool {
        self.is_saving
    }
}

impl Restart {
    fn save(&mut self, cx: &mut Context<'_>) {
        let host = cx.names.origin.host.clone();
        let node = sessions::stopped_node(&host);
        let granted = cx.engine.sessions().filter(|(_, session)| session.is_confirmed).filter_map(|(key, session)| {
            let card_state = session.card.as_ref().map(|card| save_context(&cx.names.origin, card));
            Some(StoredSession { card_state, ..cx.stored_session(key, &node)? })
        });
        let suspension = Suspension { sessions: granted.collect(), state_id: cx.node.state_id() };
        self.is_saving = !suspension.sessions.is_empty();
        if self.is_saving {
            write(cx, Arc::new((suspension, host.to_string())), cx.now + MAX_WAIT);
        }
    }
}

/// Tries until `deadline`, since another process may hold the store's lock for a while.
fn write(cx: &mut Context<'_>, of_host: Arc<(Suspension, String)>, deadline: Instant) {
    let (own, count) = (of_host.clone(), of_host.0.sessions.len());
    let job = move |database: &mut dyn Database| own.0.save(database, &own.1);
    cx.query("", job, move |role: &mut Restart, cx, outcome| {
        match outcome {
            Ok(()) => info!(event = "suspended", count, "sessions kept for the next start: {count}"),
            Err(_) if cx.now < deadline => {
                return cx.retry(move |_: &mut Restart, cx, ()| write(cx, of_host, deadline));
            }
            Err(refusal) => warn!(event = "store-failed", count, "{count} sessions are lost: {refusal}"),
        }
        role.is_saving = false;
    });
}

fn resume(cx: &mut Context<'_>, all: Vec<StoredSession>) {
    let count = all.len();
    for stored in all {
        let key = cx.insert_stored_session(&stored);
        cx.emit(Event::Adopted(Box::new(Adoption { key, stored, charged_time: None })));
    }
    info!(event = "resumed", count, "sessions kept from the last run: {count}");
    forget(cx, Arc::from(&*cx.names.origin.host));
}

/// After a crash, the sessions of the run before this one must not come back.
fn forget(cx: &mut Context<'_>, host: Arc<str>) {
    let own = host.clone();
    cx.query(
        "",
        move |database: &mut dyn Database| Suspension::remove(database, &own),
        |_: &mut Restart, cx, outcome| {
            if outcome.is_err() {
                cx.retry(|_: &mut Restart, cx, ()| forget(cx, host));
            }
        },
    );
}
