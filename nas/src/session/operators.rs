//! An operator's commands, and the operators who wait for a client or a server to answer.

use std::time::Instant;

use foldhash::HashMap;
use panalab_common::access::AttributeList;
use panalab_common::eapol::Mac;
use panalab_common::mobility::home_agent::Claim;
use panalab_common::nai;
use panalab_common::ops::control::{Command, Responder};
use serde_json::{Value, json};

use super::table::{Session, Sessions};
use crate::backend::Backends;
use crate::front::Fronts;
use crate::vocabulary::{Id, Order};

/// The operators who wait for the answer to a ping, or for the authorization of a binding.
#[derive(Default)]
pub struct Operators {
    waiting: HashMap<Id, Vec<Responder>>,
}

/// The parts of the NAS that commands use.
pub struct Scope<'a> {
    pub sessions: &'a Sessions,
    pub fronts: &'a mut Fronts,
    pub backends: &'a Backends,
}

impl Operators {
    /// Carries out a command. Returns the orders that the command gives, each with the row that reports its success.
    pub fn handle(
        &mut self,
        now: Instant,
        nas: Scope<'_>,
        command: &Command,
        responder: &Responder,
    ) -> Vec<(Id, Order, Value)> {
        let orders = |who, order: Order, result| {
            let with_row = |(id, user): (Id, String)| (id, order.clone(), row(id, Some(&user), result));
            nas.targets(who, responder).into_iter().map(with_row).collect()
        };
        match command {
            Command::Reauth { who } => return orders(who, Order::Reauthenticate(AttributeList::default()), "started"),
            Command::Disconnect { who } => {
                return orders(who, Order::Disconnect(AttributeList::default()), "disconnected");
            }
            Command::Coa { who, attributes } => {
                let Some(attributes) = responder.attributes(attributes, nas.backends.dictionary()) else {
                    return Vec::new();
                };
                let mut all: Vec<(Id, Order, Value)> = orders(who, Order::Change(attributes), "changed");
                for (id, ..) in all.extract_if(.., |(id, ..)| nas.fronts.access_point(*id).is_none()) {
                    responder.error(format!(
                        "session {id} is not behind an access point, and only those take a CoA-Request"
                    ));
                }
                return all;
            }
            Command::Peers => nas.backends.peers(now).for_each(|peer| responder.row(peer)),
            Command::Sessions { who } => {
                nas.matching(who.as_deref()).for_each(|(id, session)| responder.row(nas.describe(now, id, session)));
            }
            Command::Ping { who } => {
                for (id, user) in nas.targets(who, responder) {
                    match nas.fronts.with(id, |front, number| front.ping(now, number)) {
                        Some(true) => self.waiting.entry(id).or_default().push(responder.clone()),
                        _ => responder.error(format!("{user} is not a PANA client, and only those can be pinged")),
                    }
                }
            }
            Command::Initiate { address } => match nas.fronts.initiate(now, address) {
                Ok(id) => responder.row(json!({ "client": address, "pana_session": id.pana(), "result": "started" })),
                Err(text) => responder.error(text),
            },
            Command::Authorize { user, home_address, care_of_address } => {
                let claim =
                    Claim { user: user.as_str().into(), home: *home_address, care_of: *care_of_address, path: None };
                match nas.fronts.add_binding(claim) {
                    Ok(id) => self.waiting.entry(id).or_default().push(responder.clone()),
                    Err(text) => responder.error(text),
                }
            }
            _ => responder.error("a NAS does not take this command"),
        }
        Vec::new()
    }

    /// Removes the operators who wait for a session, so that the caller can answer them.
    pub fn take(&mut self, id: Id) -> impl Iterator<Item = Responder> + use<> {
        self.waiting.remove(&id).into_iter().flatten()
    }
}

/// The row that reports the result of a command for one session.
pub fn row(id: Id, user: Option<&str>, result: &str) -> Value {
    json!({ "user": user, "pana_session": id.pana(), "result": result })
}

impl Scope<'_> {
    /// The sessions that a command names, with their users. The operator is told if there is none.
    fn targets(&self, who: &str, responder: &Responder) -> Vec<(Id, String)> {
        let found: Vec<_> = self.matching(Some(who)).map(|(id, session)| (id, session.user().to_owned())).collect();
        if found.is_empty() {
            responder.error(format!("{who} has no session; `nas sessions` lists them"));
        }
        found
    }

    /// The sessions with access that `who` names by user, identifier, Session-Id or MAC address. `None` names all.
    fn matching<'a>(&'a self, who: Option<&'a str>) -> impl Iterator<Item = (Id, &'a Session)> {
        let (name, key) = (who.map(nai::canonical), who.and_then(|who| self.backends.key_of(who)));
        let (wanted, host) = (who.and_then(Id::parse), who.and_then(|who| who.parse::<Mac>().ok()));
        self.sessions.iter().filter(|(_, session)| session.grant.is_some()).filter(move |(id, session)| {
            let is_named =
                |name: &str| [session.user(), &session.identity].iter().any(|known| nai::canonical(known) == name);
            let is_host =
                |host| self.fronts.client(*id).and_then(|client| client.split(' ').next()?.parse().ok()) == Some(host);
            name.as_deref().is_none_or(is_named)
                || wanted == Some(*id)
                || key == Some(session.key(*id))
                || host.is_some_and(is_host)
        })
    }

    fn describe(&self, now: Instant, id: Id, session: &Session) -> Value {
        let grant = session.grant.as_ref();
        json!({
            "user": session.user(),
            "front": id.0.name(),
            "client": self.fronts.client(id),
            "pana_session": id.pana(),
            "server": session.upstream.server(),
            "age": grant.map(|grant| now.saturating_duration_since(grant.since).as_secs()),
            "expires_in": grant.and_then(|grant| grant.expires).map(|at| at.saturating_duration_since(now).as_secs()),
            "msk": grant.and_then(|grant| grant.msk.as_deref()),
            "session_id": self.backends.session_id(session.key(id)),
        })
    }
}
