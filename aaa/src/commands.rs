//! What an operator can ask of a running server.

use std::sync::Arc;
use std::time::Instant;

use panalab_common::diameter::ownership::session_id;
use panalab_common::eap::Type;
use panalab_common::eap::method::sim::subscriber_of;
use panalab_common::nai;

use panalab_common::ops::control::{Command, Responder};
use panalab_common::ops::metrics::Snapshot;
use serde_json::{Value, json};

use crate::orders::Demand;
use crate::role::eap::EapServer;
use crate::server::Server;
use crate::sessions::{NO_METHOD, Session};
use crate::store::clock;
use crate::store::sessions::{self, Choice, Shared};

impl Server {
    pub fn snapshot(&self) -> Snapshot {
        let (mut snapshot, (sessions, conversations)) = (self.diameter.snapshot(), self.eap.counts());
        snapshot.gauges.extend([
            ("users", "Users in the file and in the store", self.eap.settings.users.count()),
            ("sessions", "Sessions that the server keeps", sessions),
            ("conversations", "EAP conversations under way", conversations),
            ("active_cards", "SIM cards that have a session or a conversation", self.roll.count()),
            ("visitors", "Sessions that other realms have granted through us", self.visitors.count()),
            ("unsent", "Requests that wait on disk for their answer", self.outbox.length),
        ]);
        snapshot.counters.push(self.eap.counters().plus(&self.counters).plus(&self.outbox.counters));
        snapshot
    }

    /// What an operator has typed, or the name of the user that it stands for.
    fn known_as(&self, who: &str) -> String {
        let found = self.eap.settings.users.find_similar(who).ok().flatten();
        found.map_or(who, |(name, _)| name).to_owned()
    }

    pub fn obey(&mut self, now: Instant, command: &Command, responder: &Responder) {
        match command {
            Command::Status => responder.row(self.diameter.status(&self.snapshot())),
            Command::Peers => self.diameter.peers().for_each(|peer| responder.row(peer)),
            Command::Sessions { who } if self.cluster.is_some() => {
                let (choice, responder) =
                    (who.as_ref().map_or(Choice::All, |who| named(&self.known_as(who))), responder.clone());
                self.store.submit(
                    now,
                    "",
                    move |database| sessions::find(database, &choice, ""),
                    move |_, _, found| match found {
                        Ok(found) => found.iter().for_each(|session| responder.row(describe_shared(session))),
                        Err(refusal) => responder.error(refusal.to_string()),
                    },
                );
            }
            Command::Sessions { who } => {
                let who = who.as_ref().map(|who| self.known_as(who));
                matching(&self.eap, who.as_deref()).for_each(|(id, session)| responder.row(describe(now, id, session)))
            }
            Command::Visitors { who } => self.visitors.rows(now, who.as_deref()).for_each(|row| responder.row(row)),
            Command::Reauth { who } | Command::Disconnect { who } => {
                let demand =
                    if matches!(command, Command::Reauth { .. }) { Demand::Authenticate } else { Demand::Abort };
                let (who, responder) = (self.known_as(who), responder.clone());
                self.recall(now, named(&who), move |server, now, recalled| {
                    let found = Vec::from_iter(matching(&server.eap, Some(&who)).map(|(id, _)| id.clone()));
                    match recalled {
                        Err(refusal) => {
                            responder.error(format!("the sessions of other nodes are out of reach: {refusal}"))
                        }
                        Ok(_) if found.is_empty() => {
                            responder.error(format!("{who} has no session; `aaa sessions` lists them"))
                        }
                        Ok(_) => {}
                    }
                    found.into_iter().for_each(|id| server.order_for_operator(now, &id, demand, responder.clone()));
                });
            }
            Command::Refresh => self.refresh(now, responder.clone()),
            _ => responder.error("an AAA server does not take this command"),
        }
    }
}

fn matching<'a>(server: &'a EapServer, who: Option<&'a str>) -> impl Iterator<Item = (&'a Arc<str>, &'a Session)> {
    let (name, imsi) = (who.map(nai::canonical), who.and_then(subscriber_of));
    server.sessions().filter(move |(id, session)| {
        who == Some(session_id(id))
            || name.as_deref().is_none_or(|name| *name == *session.user)
            || imsi.is_some() && imsi == session.visit.as_ref().and_then(|visit| visit.imsi())
    })
}

fn describe(now: Instant, id: &str, session: &Session) -> Value {
    json!({
        "user": *session.user,
        "method": (session.method != NO_METHOD).then(|| session.method.keyword()),
        "nas": session.nas.host,
        "age": now.saturating_duration_since(session.since).as_secs(),
        "expires_in": session.expires.map(|at| at.saturating_duration_since(now).as_secs()),
        "session_id": session_id(id),
    })
}

fn named(who: &str) -> Choice {
    Choice::Named([
        who.to_owned(),
        subscriber_of(who).map_or_else(|| nai::canonical(who).into_owned(), |imsi| imsi.to_string()),
    ])
}

fn describe_shared(session: &Shared) -> Value {
    json!({
    "user": session.user,
    "method": (Type(session.method) != NO_METHOD).then(|| Type(session.method).keyword()),
    "nas": session.nas[0],
    "age": (clock() - session.since).max(0) / 1000,
    "expires_in": session.expires.map(|at| (at - clock()).max(0) / 1000),
    "session_id": session_id(&session.id),
    "node": session.node.split(' ').next(),
    })
}
