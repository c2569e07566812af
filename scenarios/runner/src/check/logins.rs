//! Follows each login from the client to the server, and compares the keys that each of them holds.

use std::time::SystemTime;

use panalab_common::config::Error;
use panalab_common::diameter::avp;
use panalab_common::secret::Secret;

use super::{Judge, list};
use crate::lab::journal::Entry;
use crate::scenario::expect::{Expect, Keys};

/// One successful authentication. Keys are known by their fingerprints.
#[derive(Clone, Debug)]
pub struct Login {
    pub time: SystemTime,
    pub identity: String,
    pub method: String,
    /// Who holds which MSK, the client first.
    pub holders: Vec<(String, Option<String>)>,
    /// Another key that two nodes do not agree on.
    pub disagreement: Option<&'static str>,
}

impl Login {
    pub fn msk(&self) -> Option<&str> {
        self.holders.first()?.1.as_deref()
    }

    pub fn agrees(&self) -> bool {
        self.disagreement.is_none() && self.holders.iter().all(|(_, msk)| msk.as_deref() == self.msk())
    }

    pub fn describe(&self) -> String {
        let Self { identity, method, .. } = self;
        let name = if method == "MN-AAA" { "MN-HA key" } else { "MSK" };
        let keys = match (self.agrees(), self.msk()) {
            (true, None) => "no key".into(),
            (true, Some(msk)) => {
                format!("the same {name}, {msk}, at {}", list(self.holders.iter().map(|(node, _)| node)))
            }
            (false, _) => {
                let held =
                    self.holders.iter().map(|(node, msk)| format!("{} at {node}", msk.as_deref().unwrap_or("none")));
                format!("keys differ ({}): {name} {}", self.disagreement.unwrap_or(name), list(held))
            }
        };
        format!("{identity} with {method}: {keys}")
    }
}

impl Judge<'_> {
    pub(super) fn logins(&self) -> Vec<Login> {
        self.entries().filter(|entry| entry.event() == "authenticated").map(|client| self.login(client)).collect()
    }

    pub(super) fn keys(&self, expect: &Expect, logins: &[Login]) -> Vec<Error> {
        let span = expect.keys.as_ref().map_or(self.step.span(), |keys| keys.span());
        let wanted = expect.keys.as_deref().copied();
        let is_old = |login: &Login| self.earlier.iter().any(|earlier| earlier.msk() == login.msk());
        let words = match wanted {
            Some(Keys::None) => "a login without a key",
            Some(Keys::New) => "a login with a new key, the same at every node",
            _ => "a login with the same keys at every node",
        };
        let fits = |login: &Login| match wanted {
            _ if !login.agrees() => false,
            None => true,
            Some(Keys::None) => login.msk().is_none(),
            Some(keys) => login.msk().is_some() && login.holders.len() > 1 && !(keys == Keys::New && is_old(login)),
        };
        let found = logins
            .iter()
            .find(|login| !fits(login))
            .map(Login::describe)
            .or((logins.is_empty() && wanted.is_some()).then(|| "no login".into()));
        found.map(|found| self.miss(span, "the keys are not as expected", words, &found)).into_iter().collect()
    }

    /// The last `established` that fits, up to an entry's time.
    fn established_before(&self, entry: &Entry, fits: impl Fn(&Entry) -> bool) -> Option<&Entry> {
        let earlier = self.record.entries.iter().filter(|nas| nas.event() == "established" && nas.time <= entry.time);
        earlier.filter(|nas| fits(nas)).max_by_key(|nas| nas.time)
    }

    fn login(&self, client: &Entry) -> Login {
        let of_session = |event: &'static str, field: &'static str, session: &str| -> Vec<&Entry> {
            self.record.entries.iter().filter(|entry| entry.event() == event && entry.text(field) == session).collect()
        };
        let first = match client.fields["pana_session"].as_str() {
            // A PANA session may authenticate several times, and its nth time at the client is its nth at the NAS.
            Some(session) => {
                let times = of_session("authenticated", "pana_session", session);
                let nth = times.iter().position(|entry| std::ptr::eq(*entry, client)).unwrap_or(0);
                of_session("established", "pana_session", session).get(nth).copied()
            }
            None => {
                let address = client.fields["home_address"].as_str().unwrap_or(client.text("address"));
                self.established_before(client, |nas| nas.text("client").split(' ').next() == Some(address))
            }
        };
        // A NAS that asks another over RADIUS names its session in Acct-Session-Id.
        let next =
            |near: &&Entry| self.established_before(near, |far| far.text("acct_session") == near.text("session_id"));
        let chain: Vec<_> = std::iter::successors(first, next).collect();
        let nas = chain.last().copied();
        let session = nas.map(|nas| nas.text("session_id"));
        // Only the first authorization of a binding has its MN-HA key.
        let key_of = |entry: &Entry| {
            let keyed = self
                .record
                .entries
                .iter()
                .filter(|other| other.node == entry.node && other.text("session_id") == entry.text("session_id"));
            [entry].into_iter().chain(keyed).find_map(|entry| entry.fields["key"].as_str().map(str::to_owned))
        };
        let is_binding = client.fields["key"].is_string();
        let answers =
            self.record.messages.iter().filter(|seen| {
                nas.is_some_and(|nas| seen.way.to == nas.node && seen.time <= nas.time) && !seen.fate.lost
            });
        let mut successes = answers
            .rev()
            .filter_map(|seen| seen.diameter())
            .filter(|answer| answer.text(avp::SESSION_ID) == session && answer.get(avp::AUTH_REQUEST_TYPE).is_some());
        let wire = successes.find(|answer| answer.result().is_some_and(|code| code.is_success()));
        let accepted = session.map(|session| of_session("accepted", "session_id", session)).unwrap_or_default();
        let server = accepted
            .into_iter()
            .filter(|server| nas.is_some_and(|nas| server.time <= nas.time))
            .max_by_key(|server| server.time);
        let holder = |entry: &Entry| {
            (
                entry.node.clone(),
                if is_binding { key_of(entry) } else { entry.fields["msk"].as_str().map(str::to_owned) },
            )
        };
        let on_wire = wire.filter(|_| !is_binding).map(|answer| {
            ("the DEA".to_owned(), answer.data(avp::EAP_MASTER_SESSION_KEY).map(|msk| Secret::new(msk).fingerprint()))
        });
        let differs = |other: Option<&Entry>, field| other.is_some_and(|other| other.text(field) != client.text(field));
        Login {
            time: first.map_or(client.time, |nas| nas.time.max(client.time)),
            identity: client.text("identity").to_owned(),
            method: client.text("description").to_owned(),
            holders: [client]
                .iter()
                .chain(&chain)
                .map(|entry| holder(entry))
                .chain(server.map(holder).or(on_wire))
                .collect(),
            disagreement: differs(first, "auth_key")
                .then_some("PANA_AUTH_KEY")
                .or(differs(server, "emsk").then_some("EMSK")),
        }
    }
}
