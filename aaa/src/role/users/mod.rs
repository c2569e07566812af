//! Asks the identity source for users, and checks passwords against slow hashes and the directory.

mod stored;

use std::time::Duration;

use foldhash::HashMap;
use panalab_common::eap::method::{PasswordCheck, SlowForm};
use panalab_common::refusal::{Reason, Refusal};

use crate::config::LOOKUP_TIMEOUT;
use crate::dispatch::{Context, Event, Reply, Role};
use crate::{UserRecord, UserReply, hashes};

pub use stored::StoredUsers;

/// How many look-ups and binds may be under way.
const MAX_WAITING: usize = 10_000;
/// One hash may take longer than `max_delay`, so a few logins at once must not count as an overload.
const MAX_HASH_DELAY: Duration = Duration::from_secs(2);

type Found = Result<Option<UserRecord>, Refusal>;
type Checked = (PasswordCheck, Result<bool, Refusal>);

#[derive(Default)]
pub struct UserSources {
    /// The look-ups that the identity source has not answered yet, by their numbers.
    lookups: HashMap<u64, Reply<Found>>,
    last_lookup: u64,
    binds_in_progress: usize,
}

impl Role for UserSources {
    fn handle(&mut self, cx: &mut Context<'_>, event: Event) -> Option<Event> {
        match event {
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
}

impl UserSources {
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
