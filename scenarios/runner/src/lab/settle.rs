//! Knows when a step's consequences have run their course, from the events that must follow and not from a guessed time.

use std::collections::BTreeSet;
use std::time::{Duration, SystemTime};

use panalab_common::pana::message::{Flags, Message, MessageType};
use tokio::time::timeout;

use super::Lab;
use super::journal::{Entry, Fate, Record};
use super::keys;
use super::topology::{Edge, Kind, Node};
use crate::scenario::format::Protocol;

const SETTLING: Duration = Duration::from_secs(3);
const LINKS: Duration = Duration::from_secs(10);

impl Lab<'_> {
    /// Waits until each link between running nodes has opened, or been refused. Only a fault may keep one undecided.
    pub async fn await_links(&self) -> Result<(), String> {
        let edges: Vec<_> = self.topology.edges().filter(|edge| self.should_open(edge)).collect();
        let decided = |record: &mut Record| edges.iter().all(|edge| self.is_decided(record, edge)).then_some(());
        if timeout(LINKS, self.network.journal.until(decided)).await.is_ok() || self.has_fault() {
            return Ok(());
        }
        // A link that opens and is then refused, again and again, is for the expectations to judge. So is a link to a
        // server outside the lab.
        let record = self.network.journal.read();
        let is_stuck = |edge: &&Edge| {
            let has_refused =
                record.entries_since(SystemTime::UNIX_EPOCH).any(|entry| entry.is(&edge.to, &["link-refused"]));
            self.topology.get(&edge.to).is_some_and(|node| !node.kind.is_outside())
                && !has_refused
                && !self.is_decided(&record, edge)
        };
        edges.iter().find(is_stuck).map_or(Ok(()), |Edge { from, to, .. }| {
            Err(format!("the link from {from} to {to} has neither opened nor been refused in {} s", LINKS.as_secs()))
        })
    }

    fn has_fault(&self) -> bool {
        self.network.with(|state| state.faults.is_any_active())
    }

    /// Waits until the NAS has seen what its clients saw, and the server has confirmed what the NAS told it.
    /// Only a fault may keep that from happening, because a check that nothing happened would otherwise pass too early.
    pub async fn settle(&self, since: SystemTime) -> Result<(), String> {
        let has_agent = self.topology.nodes.iter().any(|node| node.is_agent() && self.is_up(node));
        let settled = |record: &mut Record| {
            let entries = record.entries_since(since);
            let count = |kind, fits: &dyn Fn(&Entry) -> bool| {
                entries
                    .clone()
                    .filter(|entry| fits(entry) && self.topology.get(&entry.node).is_some_and(|node| node.kind == kind))
                    .count()
            };
            let is_logout = |entry: &Entry| entry.event() == "ended" && entry.text("reason") == "logout";
            let loads = entries
                .clone()
                .filter(|entry| entry.event() == "summary" && ["pana", "eapol"].contains(&entry.text("protocol")));
            let in_bulk = |field| loads.clone().filter_map(|entry| entry.fields[field].as_u64()).sum::<u64>() as usize;
            let confirmed = count(Kind::Nas, &|entry| entry.event() == "established")
                >= count(Kind::Pac, &|entry| entry.event() == "authenticated") + in_bulk("succeeded");
            let logged_out = count(Kind::Nas, &is_logout) >= count(Kind::Pac, &is_logout) + in_bulk("logged_out");
            let released = count(Kind::Nas, &|entry| ["released", "release-failed"].contains(&entry.event()))
                >= count(Kind::Nas, &|entry| entry.fields["releasing"] == true);
            ((!has_agent || confirmed && logged_out && released) && self.is_wire_quiet(record, since)).then_some(())
        };
        match timeout(SETTLING, self.network.journal.until(settled)).await {
            Err(_) if !self.has_fault() => Err(format!(
                "{} s after the step, a NAS or a server has yet to confirm a login or a logout, so it is too early to check that something did not happen",
                SETTLING.as_secs()
            )),
            _ => Ok(()),
        }
    }

    /// A client reports its outcome before the tap has seen its last answer. Says whether all of those are in.
    fn is_wire_quiet(&self, record: &Record, since: SystemTime) -> bool {
        let (mut awaited, mut answered) = (BTreeSet::new(), BTreeSet::new());
        for seen in record.messages_since(since).iter().filter(|seen| seen.way.protocol == Protocol::Pana) {
            let Ok(Message { header, .. }) = Message::parse(&seen.bytes) else { continue };
            let is_final = header.flags.has(Flags::COMPLETE) || header.kind == MessageType::TERMINATION;
            let to_client = self.topology.get(&seen.way.to).is_some_and(|node| node.kind == Kind::Pac);
            if !header.is_request() {
                answered.insert((header.session, header.sequence));
            } else if is_final && to_client && seen.fate == Fate::default() {
                awaited.insert((header.session, header.sequence, &seen.way.to, seen.time));
            }
        }
        let has_outcome = |client, time| {
            record.entries_since(time).any(|entry| entry.is(client, &["authenticated", "rejected", "ended"]))
        };
        awaited.into_iter().all(|(session, sequence, client, time)| {
            answered.contains(&(session, sequence)) || !has_outcome(client, time)
        })
    }

    fn is_up(&self, node: &Node) -> bool {
        node.kind == Kind::Server || self.processes.get(&node.name).is_some_and(|process| process.is_running())
    }

    fn should_open(&self, edge: &Edge) -> bool {
        let (Some(from), Some(to)) = (self.topology.get(&edge.from), self.topology.get(&edge.to)) else { return false };
        let mut peers =
            keys::tables(&from.table, "diameter.peer").filter(|peer| keys::text(peer, "connect") == Some(&edge.to));
        let on_demand = peers.any(|peer| peer.get("on_demand").and_then(toml::Value::as_bool) == Some(true));
        let way = edge.way(0);
        let is_cut = self.network.with(|state| state.faults.partitions(&way) || state.faults.partitions(&way.back()));
        edge.protocol == Protocol::Diameter && self.is_up(from) && self.is_up(to) && !on_demand && !is_cut
    }

    fn is_decided(&self, record: &Record, edge: &Edge) -> bool {
        let started = |name: &String| self.processes.get(name).map(|process| process.started);
        let since = started(&edge.from).max(started(&edge.to)).unwrap_or(SystemTime::UNIX_EPOCH);
        let (Some(from), Some(to)) = (self.topology.get(&edge.from), self.topology.get(&edge.to)) else { return true };
        let latest = |node: &Node, peer: &Node| {
            let is_about_it = |entry: &&Entry| {
                entry.node == node.name
                    && entry.event().starts_with("peer-")
                    && entry.text("peer").eq_ignore_ascii_case(&peer.host)
            };
            record.entries_since(since).rfind(is_about_it)
        };
        let refused = record.entries_since(since).any(|entry| {
            entry.is(&to.name, &["link-refused"])
                && !["peer-unreachable", "duplicate-peer"].contains(&entry.text("reason"))
        });
        match latest(from, to).map(|entry| (entry.event(), entry.text("reason"))) {
            Some(("peer-up", _)) => {
                to.kind.is_outside() || latest(to, from).is_some_and(|entry| entry.event() == "peer-up")
            }
            Some(("peer-unreachable", reason)) => {
                refused || to.kind == Kind::Server || !["peer-unreachable", "server-error"].contains(&reason)
            }
            _ => false,
        }
    }
}
