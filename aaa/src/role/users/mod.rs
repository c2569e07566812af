//! Keeps the users up to date with the store, which other processes may change at any time, asks the identity source,
//! and checks passwords against slow hashes and the directory.

use std::time::{Duration, Instant};

use foldhash::HashMap;
use panalab_common::db::Database;
use panalab_common::eap::method::{PasswordCheck, SlowForm};
use panalab_common::ops::control::{Command, Responder};
use panalab_common::refusal::{Reason, Refusal};
use panalab_common::timers::is_due;

use crate::auth::Settings;
use crate::config::{AaaSetup, LOOKUP_TIMEOUT};
use crate::dispatch::{Context, Event, Reply, Role};
use crate::hashes;
use crate::identity::UserTable;
use crate::ldap::Directory;
use crate::store::users;
use crate::{UserRecord, UserReply};

/// How soon a change is seen if the process that made it cannot reach our control socket.
const POLL: Duration = Duration::from_secs(1);
/// How many look-ups and binds may be under way.
const MAX_WAITING: usize = 10_000;
/// One hash may take longer than `max_delay`, so a few logins at once must not count as an overload.
const MAX_HASH_DELAY: Duration = Duration::from_secs(2);

type Found = Result<Option<UserRecord>, Refusal>;
type Checked = (PasswordCheck, Result<bool, Refusal>);

#[derive(Default)]
pub struct UserSources {
    /// Absent while the store is not in use.
    next_poll: Option<Instant>,
    polls_in_progress: usize,
    /// The look-ups that the identity source has not answered yet, by their numbers.
    lookups: HashMap<u64, Reply<Found>>,
    last_lookup: u64,
    binds_in_progress: usize,
}

impl Role for UserSources {
    fn configure(&mut self, cx: &mut Context<'_>, setup: &AaaSetup) {
        self.next_poll = setup.store.is_in_use().then_some(cx.now);
        announce_change(cx);
    }

    fn handle(&mut self, cx: &mut Context<'_>, event: Event) -> Option<Event> {
        match event {
            Event::Command(Command::Refresh, responder) => cx.emit(Event::PollStore(responder)),
            // The roles before this one have queued their jobs by now, so this job finishes last.
            Event::PollStore(responder) => self.reload_stored_users(cx, responder),
            Event::FindUser(name, reply) if cx.engine.settings().has_own_hss() => {
                let asked = name.clone();
                let or_subscriber = Reply::to(|_: &mut Self, cx, found| match found {
                    Ok(None) => cx.emit(Event::FindImsSubscriber(asked, reply)),
                    found => cx.reply(reply, found),
                });
                self.look_up(cx, &name, or_subscriber);
            }
            Event::FindUser(name, reply) => self.look_up(cx, &name, reply),
            Event::CheckPassword(check, reply) => self.check_password(cx, check, reply),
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

impl UserSources {
    fn reload_stored_users(&mut self, cx: &mut Context<'_>, responder: Responder) {
        let Settings { users: known, lifetimes, .. } = cx.engine.settings();
        let (known, lifetimes) = (known.stored_revision().to_owned(), *lifetimes);
        let job = move |database: &mut dyn Database| match users::revision(database)? {
            revision if revision == known => Ok(None),
            revision => Ok(Some(UserTable::new(users::load(database, lifetimes)?, revision))),
        };
        self.polls_in_progress += 1;
        self.next_poll.get_or_insert(cx.now + POLL);
        cx.query("", job, move |role: &mut Self, cx, outcome| {
            role.polls_in_progress -= 1;
            match outcome {
                Err(refusal) => responder.error(refusal.detail),
                Ok(None) => {}
                Ok(Some(stored)) => {
                    let settings = cx.engine.settings();
                    let old = cx
                        .engine
                        .reconfigure(Settings { users: settings.users.with_stored(stored), ..settings.clone() });
                    announce_change(cx);
                    // Freeing a million users takes a while.
                    cx.compute(|_| drop(old), |_: &mut Self, _, ()| {});
                }
            }
        });
    }

    fn look_up(&mut self, cx: &mut Context<'_>, name: &str, reply: Reply<Found>) {
        let Some(source) = cx.engine.settings().users.source().cloned() else { return cx.reply(reply, Ok(None)) };
        if self.lookups.len() >= MAX_WAITING {
            return cx.reply(reply, Err(too_many()));
        }
        self.last_lookup += 1;
        let (number, results) = (self.last_lookup, cx.scheduler.workers.sender());
        self.lookups.insert(number, reply);
        cx.after(LOOKUP_TIMEOUT, move |role: &mut Self, cx, ()| {
            let text = format!("the identity source has not answered within {} s", LOOKUP_TIMEOUT.as_secs());
            role.finish_lookup(cx, number, Err(Reason::ServerError.because(text)));
        });
        let finish = Reply::to(move |role: &mut Self, cx, found| role.finish_lookup(cx, number, found));
        source.find_user(name, UserReply::new(|found| results.send(finish.with(found))));
    }

    fn check_password(&mut self, cx: &mut Context<'_>, check: PasswordCheck, reply: Reply<Checked>) {
        match (check.form().clone(), cx.engine.settings().directory.clone()) {
            (SlowForm::Hash(_), _) if cx.delays().workers > cx.engine.settings().max_delay.max(MAX_HASH_DELAY) => {
                cx.reply(reply, (check, Err(Reason::Overloaded.because("password hashes wait too long for a worker"))));
            }
            (SlowForm::Hash(hash), _) => {
                let verify = move |check: &PasswordCheck| {
                    hashes::verify(str::from_utf8(hash.expose()).unwrap_or_default(), check.given.expose())
                };
                cx.compute(
                    move |_| (verify(&check), check),
                    |_: &mut Self, cx, (is_right, check)| cx.reply(reply, (check, Ok(is_right))),
                );
            }
            (SlowForm::Directory(entry), Some(directory)) if self.binds_in_progress < MAX_WAITING => {
                self.binds_in_progress += 1;
                let finish = Reply::to(|role: &mut Self, cx, checked| {
                    role.binds_in_progress -= 1;
                    cx.reply(reply, checked);
                });
                let results = cx.scheduler.workers.sender();
                directory.check_password(entry, check, |checked| results.send(finish.with(checked)));
            }
            (SlowForm::Directory(_), Some(_)) => cx.reply(reply, (check, Err(too_many()))),
            (SlowForm::Directory(_), None) => {
                cx.reply(reply, (check, Err(Reason::ServerError.because("the server no longer has [ldap]"))))
            }
        }
    }

    fn finish_lookup(&mut self, cx: &mut Context<'_>, number: u64, found: Found) {
        if let Some(reply) = self.lookups.remove(&number) {
            cx.reply(reply, found);
        }
    }
}

fn too_many() -> Refusal {
    Reason::Overloaded.because(format!("{MAX_WAITING} requests to the identity source already await their answers"))
}

/// Makes the node serve the realms of all users, and tells the other roles.
fn announce_change(cx: &mut Context<'_>) {
    let Settings { users, directory, .. } = cx.engine.settings();
    let realms = Vec::from_iter(users.realms().chain(directory.iter().flat_map(Directory::realms)).map(str::to_owned));
    if realms != cx.node.settings().local_realms {
        let mut settings = cx.node.settings().clone();
        settings.local_realms = realms;
        cx.node.reconfigure(cx.now, settings);
    }
    cx.emit(Event::UsersChanged);
}
