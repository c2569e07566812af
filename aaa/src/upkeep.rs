//! Keeps the server in step with its store, which other processes may change at any time.

use std::time::{Duration, Instant};

use panalab_common::config::{DiameterSetup, Operation};
use panalab_common::eap::method::tls::Resumption;
use panalab_common::ops::control::Responder;
use panalab_common::timers::is_due;

use crate::role::hss::notify;
use crate::server::Server;
use crate::store::{Database, accounts, users};
use crate::users::Roster;

/// How soon a change is seen if whoever made it cannot reach our control socket.
const POLL: Duration = Duration::from_secs(1);

pub struct Upkeep {
    /// Absent while the store is not in use.
    pub due: Option<Instant>,
    pub polls: usize,
    /// What has failed, and is tried again at the next poll.
    pub retries: Vec<Retry>,
    /// That of the stored users whom we have.
    pub revision: String,
    pub diameter: DiameterSetup,
    pub operation: Operation,
    pub resumable: Resumption,
}

type Retry = Box<dyn FnOnce(&mut Server, Instant)>;

impl Upkeep {
    pub fn deadline(&self) -> Option<Instant> {
        self.due
    }

    pub fn hasten(&mut self, now: Instant) {
        self.due = Some(now);
    }
}

impl Server {
    pub fn later(&mut self, retry: impl FnOnce(&mut Self, Instant) + 'static) {
        self.upkeep.retries.push(Box::new(retry));
    }

    pub fn poll_store(&mut self, now: Instant) {
        if is_due(self.upkeep.due, now) {
            self.upkeep.due = Some(now + POLL);
            std::mem::take(&mut self.upkeep.retries).into_iter().for_each(|retry| retry(self, now));
            self.beat(now);
            if self.upkeep.polls == 0 {
                self.refresh(now, Responder::nobody());
            }
        }
    }

    /// Reads the stored users again if they have changed, and sends what the HSS and the credit server have to tell.
    pub fn refresh(&mut self, now: Instant, responder: Responder) {
        let (known, terms) = (self.upkeep.revision.clone(), self.eap.settings.terms);
        let origin = self.hss_peers.as_ref().map(|_| self.voice.clone());
        let has_credit = self.credit.is_some();
        let work = move |database: &mut dyn Database| {
            let revision = users::revision(database)?;
            let roster = (revision != known).then(|| users::load(database, terms).map(Roster::new)).transpose()?;
            let post = origin.as_ref().map(|origin| notify::collect(database, origin)).transpose()?;
            let reopened = if has_credit { accounts::sweep(database)? } else { Vec::new() };
            Ok((revision, roster, post.unwrap_or_default(), reopened))
        };
        self.upkeep.polls += 1;
        self.upkeep.due.get_or_insert(now + POLL);
        self.store.submit(now, "", work, move |server, now, outcome| {
            server.upkeep.polls -= 1;
            let (revision, roster, (letters, has_more), reopened) = match outcome {
                Ok(news) => news,
                Err(refusal) => return responder.error(refusal.detail),
            };
            if let Some(roster) = roster {
                server.upkeep.revision = revision;
                let users = server.eap.settings.users.with_stored(roster);
                let old = std::mem::replace(&mut server.eap.settings.users, users);
                if !old.realms().eq(server.eap.settings.users.realms()) {
                    server.diameter.reconfigure(now, server.upkeep.diameter_for(&server.eap.settings.users));
                }
                server.review_users(now);
                // Freeing a million users takes a while.
                tokio::task::spawn_blocking(move || drop(old));
            }
            letters.into_iter().for_each(|letter| server.deliver(now, letter));
            reopened.into_iter().for_each(|reservation| server.renew_credit(now, reservation));
            if has_more {
                server.upkeep.hasten(now);
            }
        });
    }
}
