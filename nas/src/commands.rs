//! What an operator can ask of a running agent.

use std::time::Instant;

use panalab_common::nai;
use panalab_common::pana::agent::Path;
use panalab_common::pana::message::SessionId;
use panalab_common::runtime::config::resolve;
use panalab_common::runtime::control::{Command, Responder};
use panalab_common::runtime::metrics::Snapshot;
use serde_json::{Value, json};

use crate::passthrough::{Core, Session};

impl Core {
    pub fn snapshot(&self) -> Snapshot {
        let mut snapshot = self.backend.diameter.snapshot();
        let granted = self.sessions.values().filter(|session| session.grant.is_some()).count();
        snapshot.gauges.push(("sessions", "Clients that have access", granted));
        snapshot.gauges.push(("conversations", "Clients in their first authentication", self.sessions.len() - granted));
        snapshot.counters.extend([self.counters.clone(), self.front.drops.counters.clone()]);
        snapshot
    }

    pub fn obey(&mut self, now: Instant, command: &Command, responder: &Responder) {
        match command {
            Command::Status => responder.row(self.backend.diameter.status(&self.snapshot())),
            Command::Peers => self.backend.diameter.peers().for_each(|peer| responder.row(peer)),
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
            Command::Initiate { address } => match self.initiate(now, address) {
                Ok(id) => {
                    responder.row(json!({ "client": address, "pana_session": id.to_string(), "result": "started" }))
                }
                Err(text) => responder.error(text),
            },
            _ => responder.error("a NAS does not take this command"),
        }
    }

    fn act(&mut self, now: Instant, command: &Command, (id, user): (SessionId, &str), responder: &Responder) {
        let result = match command {
            Command::Reauth { .. } => {
                self.front.agent.reauthenticate(now, id);
                "started"
            }
            Command::Disconnect { .. } => {
                self.front.agent.terminate(now, id);
                "disconnected"
            }
            _ => {
                self.pings.entry(id).or_default().push(responder.clone());
                return self.front.agent.ping(now, id);
            }
        };
        responder.row(json!({ "user": user, "pana_session": id.to_string(), "result": result }));
    }

    fn initiate(&mut self, now: Instant, address: &str) -> Result<SessionId, String> {
        let client = resolve(address)?;
        let local =
            self.front.sockets.toward(client).ok_or_else(|| format!("no address in `listen` can reach {client}"))?;
        self.front
            .agent
            .initiate(now, Path::direct(local, client))
            .map_err(|_| format!("{client} is authenticating already, or the table of sessions is full"))
    }

    fn matching<'a>(&'a self, who: Option<&'a str>) -> impl Iterator<Item = (SessionId, &'a Session)> {
        let (name, key) = (who.map(nai::canonical), who.and_then(|who| self.backend.key_of(who)));
        let number = who.filter(|who| who.len() == 8).and_then(|who| u32::from_str_radix(who, 16).ok()).map(SessionId);
        let all =
            self.sessions.iter().map(|(id, session)| (*id, &**session)).filter(|(_, session)| session.grant.is_some());
        all.filter(move |(id, session)| {
            let is_named =
                |name: &str| [session.user(), &session.identity].iter().any(|known| nai::canonical(known) == name);
            name.as_deref().is_none_or(is_named) || number == Some(*id) || key == Some(session.key(*id))
        })
    }

    fn describe(&self, now: Instant, id: SessionId, session: &Session) -> Value {
        let grant = session.grant.as_ref();
        json!({
            "user": session.user(),
            "client": self.front.agent.path(id).map(|path| path.client()),
            "pana_session": id.to_string(),
            "server": session.binding.server.as_ref().map(|(host, _)| host),
            "age": grant.map(|grant| now.saturating_duration_since(grant.since).as_secs()),
            "expires_in": grant.and_then(|grant| grant.expires).map(|at| at.saturating_duration_since(now).as_secs()),
            "msk": grant.and_then(|grant| grant.msk.as_deref()),
            "session_id": self.backend.session_id(session.key(id)),
        })
    }
}
