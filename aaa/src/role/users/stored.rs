//! Keeps the users up to date with the store, which other processes may change at any time.

use std::time::{Duration, Instant};

use panalab_common::db::{Caller, Database};
use panalab_common::nai;
use panalab_common::ops::control::{Command, Responder};
use panalab_common::timers::is_due;
use tracing::warn;

use crate::auth::Settings;
use crate::config::AaaSetup;
use crate::dispatch::{Context, Event, Reply, Role};
use crate::identity::UserTable;
use crate::ldap::Directory;
use crate::store::users::{self, News};
use crate::store::{self, subscribers};

/// How soon a change is seen if the process that made it cannot reach our control socket.
const POLL: Duration = Duration::from_secs(1);

#[derive(Default)]
pub struct StoredUsers {
    /// Absent while the store is not in use.
    next_poll: Option<Instant>,
    polls_in_progress: usize,
    /// While all users are being read again: the commands that wait for that.
    waiting: Option<Vec<Responder>>,
    /// The realms of the subscribers' private identities.
    ims_realms: Vec<String>,
}

impl Role for StoredUsers {
    fn configure(&mut self, cx: &mut Context<'_>, setup: &AaaSetup) {
        self.next_poll = setup.store.is_in_use().then_some(cx.now);
        self.serve_realms(cx);
        cx.emit(Event::UsersChanged);
    }

    fn handle(&mut self, cx: &mut Context<'_>, event: Event) -> Option<Event> {
        match event {
            Event::Command(Command::Refresh, responder) => cx.emit(Event::PollStore(responder)),
            // The other roles get this event first, and store jobs run in order. The command that asked for the poll
            // is therefore answered after every role has read the store.
            Event::PollStore(responder) => self.poll(cx, responder),
            other => return Some(other),
        }
        None
    }

    fn deadline(&self) -> Option<Instant> {
        self.next_poll
    }

    fn expire(&mut self, cx: &mut Context<'_>) {
        if is_due(self.next_poll, cx.now) {
            self.next_poll = Some(cx.now + POLL);
            if self.polls_in_progress == 0 {
                cx.emit(Event::PollStore(Responder::nobody()));
            }
        }
    }
}

impl StoredUsers {
    fn poll(&mut self, cx: &mut Context<'_>, responder: Responder) {
        let settings = cx.engine.settings();
        let (known, lifetimes) = (settings.users.stored().revision, settings.lifetimes);
        let job = move |database: &mut dyn Database| {
            Ok((users::news_since(database, known, lifetimes)?, subscribers::ims_realms(database)?))
        };
        self.polls_in_progress += 1;
        self.next_poll.get_or_insert(cx.now + POLL);
        cx.query("", job, move |role: &mut Self, cx, outcome| {
            role.polls_in_progress -= 1;
            let (news, ims_realms) = match outcome {
                Ok(found) => found,
                Err(refusal) => return responder.error(refusal.detail),
            };
            role.ims_realms = ims_realms;
            match news {
                News::None => role.serve_realms(cx),
                // Another poll or a reload has changed the table meanwhile.
                _ if cx.engine.settings().users.stored().revision != known => role.poll(cx, responder),
                News::Changes(revision, changes) => {
                    let mut table = cx.engine.settings().users.stored().clone();
                    changes.into_iter().for_each(|(name, user)| table.set(name, user));
                    table.revision = revision;
                    role.replace(cx, table);
                }
                News::TooMany => role.read_all(cx, responder),
            }
        });
    }

    /// This takes seconds for a million users, so it has a thread and a connection of its own.
    fn read_all(&mut self, cx: &mut Context<'_>, responder: Responder) {
        if let Some(waiting) = &mut self.waiting {
            return waiting.push(responder);
        }
        let (location, lifetimes) = (cx.scheduler.store.location.clone(), cx.engine.settings().lifetimes);
        let known = cx.engine.settings().users.stored().revision;
        let finish = Reply::to(move |role: &mut Self, cx, table: Result<UserTable, store::Error>| {
            let waiting = role.waiting.take().unwrap_or_default();
            match table {
                Ok(table) => {
                    // The users that a reload has read meanwhile stand.
                    let settings = cx.engine.settings();
                    if settings.lifetimes == lifetimes && settings.users.stored().revision == known {
                        role.replace(cx, table);
                    }
                    waiting.into_iter().for_each(|responder| role.poll(cx, responder));
                }
                Err(error) => {
                    warn!(event = "store-failed", "the changed users cannot be read: {error}");
                    waiting.iter().for_each(|responder| responder.error(error.to_string()));
                }
            }
        });
        let results = cx.scheduler.workers.sender();
        let read = move || {
            let table = store::open(&location, Caller::Reader).and_then(|mut own| users::load(&mut *own, lifetimes));
            results.send(finish.with(table));
        };
        match std::thread::Builder::new().name("users".into()).spawn(read) {
            Ok(_) => self.waiting = Some(vec![responder]),
            Err(error) => responder.error(format!("cannot start a thread: {error}")),
        }
    }

    fn replace(&mut self, cx: &mut Context<'_>, table: UserTable) {
        let settings = cx.engine.settings();
        let old = cx.engine.reconfigure(Settings { users: settings.users.with_stored(table), ..settings.clone() });
        self.serve_realms(cx);
        cx.emit(Event::UsersChanged);
        // Freeing a million users takes a while.
        cx.compute(|_| drop(old), |_: &mut Self, _, ()| {});
    }

    /// Makes the node serve the realms of all users, and those of IMS that no route covers.
    fn serve_realms(&self, cx: &mut Context<'_>) {
        let (settings @ Settings { users, directory, .. }, node) = (cx.engine.settings(), cx.node.settings());
        let of_ims = self.ims_realms.iter().cloned().chain([format!("ims.{}", node.realm)]).filter(|realm| {
            settings.has_own_hss() && node.routes.iter().all(|route| nai::fit(&route.realm, realm).is_none())
        });
        let of_users = users.realms().chain(directory.iter().flat_map(Directory::realms)).map(str::to_owned);
        let local_realms = Vec::from_iter(of_users.chain(of_ims));
        if local_realms != node.local_realms {
            let mut node = node.clone();
            node.local_realms = local_realms;
            cx.node.reconfigure(cx.now, node);
        }
    }
}
