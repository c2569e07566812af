//! The hops and the logins that are being followed, in bounded memory, and the index that leads to them.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use foldhash::HashMap;

use super::reading::{Condition, Key, Reading};
use super::{Hop, Purpose};
use crate::capture::{Message, Moment};

/// A login that has ended is kept for this long, or for this many messages, in case a retransmission or a credit request
/// follows.
const LINGER: Duration = Duration::from_secs(5);
const LINGER_MESSAGES: usize = 16_384;
/// A login that has not ended is given up after this much silence. 802.1X retransmits after 30 s by default.
const SILENCE: Duration = Duration::from_secs(120);
/// Beyond this many logins, those that have finished no longer wait for older ones.
const MAX_IN_ORDER: usize = 4096;
/// Beyond this, the oldest logins are given up early.
const MAX_BYTES: usize = 128 << 20;
const MAX_HOPS: usize = 16;
/// An authenticator that asks twice for the identity begins two conversations with its server within this time.
const RESTART: Duration = Duration::from_secs(1);

/// A hop and a login are each known by the serial number of their first message.
pub type Id = usize;

pub struct Login {
    /// In the order in which they began.
    pub hops: Vec<Hop>,
    /// How long the capture went on after the login's last message.
    pub silence: Duration,
    /// The login was given up for want of memory, and may have gone on.
    pub is_evicted: bool,
}

#[derive(Default)]
pub struct Table {
    hops: HashMap<Id, Entry>,
    logins: BTreeMap<Id, Vec<Id>>,
    index: HashMap<Key, Id>,
    finished: VecDeque<Login>,
    now: Moment,
    messages: usize,
    bytes: usize,
    has_capture_ended: bool,
}

struct Entry {
    hop: Box<Hop>,
    login: Id,
    keys: Vec<Key>,
    /// The serial number of the hop's last message.
    last_message: usize,
    has_fingerprint: bool,
}

impl Table {
    /// Notes the place of the next message, and sets aside the logins that are finished by then.
    pub fn advance(&mut self, now: Moment) {
        (self.now, self.messages) = (now, self.messages + 1);
        while let Some((&id, hops)) = self.logins.first_key_value() {
            let is_due = self.is_due(hops);
            if !is_due && self.bytes <= MAX_BYTES {
                break;
            }
            let login = self.close(id);
            self.finished.push_back(Login { is_evicted: !is_due, ..login });
        }
        if self.messages.is_multiple_of(MAX_IN_ORDER) && self.logins.len() > MAX_IN_ORDER {
            for id in Vec::from_iter(self.logins.iter().filter(|(_, hops)| self.is_due(hops)).map(|(id, _)| *id)) {
                let login = self.close(id);
                self.finished.push_back(login);
            }
        }
    }

    pub fn id_of(&self, key: Key) -> Option<Id> {
        self.index.get(&key).copied()
    }

    pub fn hop_mut(&mut self, id: Id) -> Option<&mut Hop> {
        Some(&mut self.hops.get_mut(&id)?.hop)
    }

    /// The hop of a message, by the first of its keys that leads to a hop which fulfils the key's condition.
    pub fn find(&mut self, reading: &Reading<'_>, message: &Message) -> Option<Id> {
        let fits = |id: &Id, condition: Condition| {
            self.hops.get(id).is_some_and(|entry| entry.hop.fulfils(condition, message, reading.digest))
        };
        let (key, id) = reading
            .hop_keys
            .iter()
            .find_map(|(key, condition)| Some((*key, self.id_of(*key).filter(|id| fits(id, *condition))?)))?;
        self.hop_mut(id)?.has_gaps |= reading.gap_key == Some(key);
        Some(id)
    }

    /// Opens a hop for a message, in the login that the message continues or else in a new one.
    pub fn open(&mut self, message: &Message, reading: &Reading<'_>) -> Id {
        let (id, mut hop) = (self.messages, Box::new(Hop::new(message, reading)));
        hop.subjects.merge(&reading.subjects);
        let login = reading
            .login_keys
            .iter()
            .filter_map(|key| self.hops.get(self.index.get(key)?))
            .find(|earlier| self.continues(earlier, &hop));
        let login = login.map_or(id, |earlier| earlier.login);
        if let Some(earlier) = reading.restart_key.and_then(|key| self.id_of(key)).and_then(|id| self.hop_mut(id)) {
            let is_at_start = earlier.ending.is_none() && earlier.trace.responses == 1 && earlier.eap_packets == 2;
            earlier.is_superseded |= is_at_start
                && earlier.subjects.users == hop.subjects.users
                && message.at.since(earlier.first) < RESTART;
        }
        self.bytes += hop.weight;
        self.logins.entry(login).or_default().push(id);
        self.hops.insert(id, Entry { hop, login, keys: Vec::new(), last_message: id, has_fingerprint: false });
        id
    }

    /// Enters the keys of a message that a hop has taken. `growth` is how many more bytes the hop now holds.
    pub fn register(&mut self, id: Id, reading: &Reading<'_>, growth: usize) {
        let Some(entry) = self.hops.get_mut(&id) else { return };
        (entry.last_message, self.bytes) = (self.messages, self.bytes + growth);
        let fingerprint = if entry.has_fingerprint { None } else { reading.fingerprint() };
        entry.has_fingerprint |= fingerprint.is_some();
        let twin = fingerprint.and_then(|key| self.index.get(&key).copied());
        let users = entry
            .hop
            .subjects
            .users
            .iter()
            .filter(|_| entry.hop.purpose == Purpose::Access)
            .map(|user| Key::of_user(user));
        for key in Vec::from_iter(reading.new_keys.iter().copied().chain(fingerprint).chain(users)) {
            // A key that several hops take in turn must not pile up in each.
            if self.index.insert(key, id) != Some(id) && !entry.keys.iter().rev().take(32).any(|known| *known == key) {
                entry.keys.push(key);
            }
        }
        twin.into_iter().for_each(|twin| self.move_beside(id, twin));
    }

    pub fn next_finished(&mut self) -> Option<Login> {
        let first = self.logins.keys().next().copied().filter(|_| self.has_capture_ended);
        self.finished.pop_front().or_else(|| Some(self.close(first?)))
    }

    pub fn finish(&mut self, end: Moment) {
        (self.now, self.has_capture_ended) = (end, true);
    }

    pub fn oldest_frame(&self) -> Option<usize> {
        self.entries(self.logins.values().next()?).map(|entry| entry.hop.first.frame).min()
    }

    fn entries<'a>(&'a self, ids: &'a [Id]) -> impl Iterator<Item = &'a Entry> + Clone {
        ids.iter().filter_map(|id| self.hops.get(id))
    }

    fn hops_of(&self, login: Id) -> impl Iterator<Item = &Entry> + Clone {
        self.entries(self.logins.get(&login).map_or(&[], Vec::as_slice))
    }

    /// Whether a new hop belongs to the login of an earlier hop, to which one of its keys has led.
    fn continues(&self, earlier: &Entry, new: &Hop) -> bool {
        let siblings = self.hops_of(earlier.login);
        if siblings.clone().count() >= MAX_HOPS {
            return false;
        } else if new.purpose != Purpose::Access {
            return new.first.since(earlier.hop.latest) < LINGER
                && (new.purpose == Purpose::Credit || earlier.hop.ending.is_none());
        }
        let is_same_station =
            earlier.hop.subjects.mac().zip(new.subjects.mac()).is_none_or(|(one, other)| one == other);
        // A packet passes each link once, so a second hop there is another login, unless the client has begun anew.
        let is_taken = |sibling: &Entry| {
            sibling.hop.has_same_link(new)
                && sibling.hop.latest.frame >= earlier.hop.step.map_or(0, |step| step.at.frame)
        };
        // Only a node of the login sends the same packet much later, when it fails over.
        let is_near = |Entry { hop, .. }: &Entry| {
            new.first.since(hop.latest) < LINGER
                || [hop.client, hop.server].iter().any(|end| end.host() == new.client.host())
                || hop.subjects.mac().is_some_and(|station| new.subjects.mac() == Some(station))
        };
        let has_result = |Entry { hop, .. }: &Entry| hop.is_at_edge() && hop.ending.is_some() && !new.is_at_edge();
        earlier.hop.ending.is_none()
            && is_same_station
            && siblings.clone().any(is_near)
            && !siblings.clone().any(|sibling| is_taken(sibling) || has_result(sibling))
    }

    /// Two logins may begin with the same identity at the same time. The first random content shows which hops belong together.
    fn move_beside(&mut self, id: Id, twin: Id) {
        let (Some(entry), Some(login)) = (self.hops.get(&id), self.hops.get(&twin).map(|twin| twin.login)) else {
            return;
        };
        let (old, is_copy) = (
            entry.login,
            self.hops.get(&twin).is_some_and(|twin| {
                twin.hop.ending.is_some() && self.hops_of(login).any(|other| other.hop.has_same_link(&entry.hop))
            }),
        );
        if old == login || is_copy || self.hops_of(login).count() >= MAX_HOPS {
            return;
        }
        self.logins.entry(login).or_default().push(id);
        self.hops.entry(id).and_modify(|entry| entry.login = login);
        let rest = self.logins.entry(old).or_default();
        rest.retain(|other| *other != id);
        if rest.is_empty() {
            self.logins.remove(&old);
        }
    }

    fn is_due(&self, hops: &[Id]) -> bool {
        let Some(last) = self.entries(hops).max_by_key(|entry| entry.last_message) else { return true };
        let silence = self.now.time.abs_diff(last.hop.latest.time);
        let has_lingered = silence >= LINGER || self.messages - last.last_message > LINGER_MESSAGES;
        let is_over = |entry: &Entry| entry.hop.ending.is_some() || entry.hop.step.is_none();
        silence >= SILENCE || has_lingered && self.entries(hops).all(is_over)
    }

    fn close(&mut self, login: Id) -> Login {
        let (mut ids, mut hops) = (self.logins.remove(&login).unwrap_or_default(), Vec::new());
        ids.sort_unstable();
        for (id, entry) in ids.into_iter().filter_map(|id| Some((id, self.hops.remove(&id)?))) {
            for key in entry.keys {
                if self.index.get(&key) == Some(&id) {
                    self.index.remove(&key);
                }
            }
            self.bytes -= entry.hop.weight;
            hops.push(*entry.hop);
        }
        let last = hops.iter().map(|hop| hop.latest.time).max().unwrap_or_default();
        Login { hops, silence: self.now.time.saturating_sub(last), is_evicted: false }
    }
}

impl Login {
    /// All that the hops say about the user, the station and the NAS.
    pub fn subjects(&self) -> super::Subjects {
        let mut all = super::Subjects::default();
        self.hops.iter().for_each(|hop| all.merge(&hop.subjects));
        all
    }

    pub fn access_hops(&self) -> impl DoubleEndedIterator<Item = &Hop> + Clone {
        self.hops.iter().filter(|hop| hop.purpose == Purpose::Access)
    }
}
