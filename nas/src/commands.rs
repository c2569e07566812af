//! What an operator can ask of a running agent.

use std::time::Instant;

use panalab_common::access::Service;
use panalab_common::eapol::Mac;
use panalab_common::mobility::home_agent::Claim;
use panalab_common::nai;
use panalab_common::ops::control::{Command, Responder};
use panalab_common::ops::metrics::{Counters, Snapshot};
use panalab_common::pana::message::SessionId;
use serde_json::{Value, json};

use crate::front::Order;
use crate::passthrough::{Core, Session, Waiter};
use crate::vocabulary::{Id, Kind};

impl Core {
    pub fn snapshot(&self) -> Snapshot {
        let mut snapshot = self.backends.diameter.links.snapshot();
        let granted = self.sessions.values().filter(|session| session.grant.is_some()).count();
        let radius = &self.backends.radius.client;
        snapshot.gauges.extend([
            ("pending_radius_requests", "RADIUS requests that await an answer", radius.requester.pending()),
            (
                "unsent",
                "Requests that wait in the spool, with one for each session that is accounted",
                self.charging.spool.outbox.length,
            ),
            ("sessions", "Clients that have access", granted),
            ("conversations", "Clients in their first authentication", self.sessions.len() - granted),
        ]);
        let enforcer = self.enforcer.as_ref().map(|enforcer| &enforcer.counters);
        let own = [
            &self.counters,
            &self.charging.counters,
            &self.charging.spool.outbox.counters,
            &radius.drops.counters,
            &self.backends.dynamic.drops.counters,
        ]
        .into_iter()
        .chain(enforcer);
        snapshot.counters.push(own.fold(Counters::default(), Counters::plus));
        snapshot.counters.extend(self.fronts.all().map(|front| front.counters()));
        snapshot
    }

    pub fn handle_control_command(&mut self, now: Instant, command: &Command, responder: &Responder) {
        let links = &self.backends.diameter.links;
        match command {
            Command::Status => responder.row(links.status(&self.snapshot())),
            Command::Peers => links.peers().chain(self.backends.radius.peers(now)).for_each(|peer| responder.row(peer)),
            Command::Sessions { who } => {
                self.matching(who.as_deref()).for_each(|(id, session)| responder.row(self.describe(now, id, session)))
            }
            Command::Reauth { who } | Command::Disconnect { who } | Command::Ping { who } => {
                let found: Vec<_> =
                    self.matching(Some(who)).map(|(id, session)| (id, session.user().to_owned())).collect();
                if found.is_empty() {
                    responder.error(format!("{who} has no session; `nas sessions` lists them"));
                }
                found.iter().for_each(|(id, user)| self.act(now, command, (*id, user), responder));
            }
            Command::Initiate { address } => {
                match self.fronts.pana.as_mut().map(|front| front.initiate(now, address)) {
                    Some(Ok(id)) => {
                        responder.row(json!({ "client": address, "pana_session": id.to_string(), "result": "started" }))
                    }
                    Some(Err(text)) => responder.error(text),
                    None => responder.error("this NAS does not speak PANA"),
                }
            }
            Command::Authorize { user, home_address, care_of_address } => self.vouch(
                Claim { user: user.as_str().into(), home: *home_address, care_of: *care_of_address, path: None },
                responder,
            ),
            _ => responder.error("a NAS does not take this command"),
        }
    }

    fn act(&mut self, now: Instant, command: &Command, (id, user): (Id, &str), responder: &Responder) {
        let (order, result) = match (command, self.fronts.pana.as_mut().filter(|_| id.0 == Kind::Pana)) {
            (Command::Reauth { .. }, _) => (Order::Reauthenticate(Service::default()), "started"),
            (Command::Disconnect { .. }, _) => (Order::Disconnect, "disconnected"),
            (_, Some(front)) => {
                self.operators.entry(id).or_default().push(responder.clone());
                return front.agent.ping(now, SessionId(id.1));
            }
            (_, None) => return responder.error(format!("{user} is not a PANA client, and only those can be pinged")),
        };
        let row = json!({ "user": user, "pana_session": id.pana(), "result": result });
        self.order(now, id, order, Some(Waiter::Operator(responder.clone(), row)));
    }

    fn matching<'a>(&'a self, who: Option<&'a str>) -> impl Iterator<Item = (Id, &'a Session)> {
        let (name, key) = (who.map(nai::canonical), who.and_then(|who| self.backends.key_of(who)));
        let (wanted, host) = (who.and_then(Id::parse), who.and_then(|who| who.parse::<Mac>().ok()));
        let all =
            self.sessions.iter().map(|(id, session)| (*id, &**session)).filter(|(_, session)| session.grant.is_some());
        all.filter(move |(id, session)| {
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
            "server": session.binding.server(),
            "age": grant.map(|grant| now.saturating_duration_since(grant.since).as_secs()),
            "expires_in": grant.and_then(|grant| grant.expires).map(|at| at.saturating_duration_since(now).as_secs()),
            "msk": grant.and_then(|grant| grant.msk.as_deref()),
            "session_id": self.backends.session_id(session.key(id)),
        })
    }
}
