//! All that was seen in one run: the nodes' logs, and the messages on the wire.

use std::cell::{Cell, Ref, RefCell};
use std::net::IpAddr;
use std::rc::Rc;
use std::time::SystemTime;

use bytes::Bytes;
use panalab_common::explain::Explanation;
use panalab_common::{diameter, radius};
use serde_json::Value;
use tokio::sync::Notify;

use crate::lens::Lens;
use crate::scenario::format::Protocol;
use crate::script::ParsedMessage;

/// One line that a node wrote, or its exit.
#[derive(Debug)]
pub struct Entry {
    pub node: String,
    pub time: SystemTime,
    /// The line's object. A line that is not JSON has only `message`.
    pub fields: Value,
    /// A step has waited for it, so the next wait needs another.
    pub taken: bool,
}

impl Entry {
    /// The line has the time of its own `time` field, if it has one.
    pub fn new(node: &str, fields: Value) -> Self {
        let time = fields["time"].as_str().and_then(|time| humantime::parse_rfc3339(time).ok());
        Self { node: node.into(), time: time.unwrap_or_else(SystemTime::now), fields, taken: false }
    }

    pub fn text(&self, field: &str) -> &str {
        self.fields[field].as_str().unwrap_or_default()
    }

    pub fn event(&self) -> &str {
        self.text("event")
    }

    /// Whether the runner needs it to follow a node, however many other lines are left out.
    fn is_essential(&self) -> bool {
        ["exited", "ready", "listening", "summary", "peer-up", "peer-down", "peer-unreachable"].contains(&self.event())
    }

    /// The id of the deviation that it reports.
    pub fn deviation(&self) -> Option<&str> {
        self.fields["deviation"].as_str()
    }

    pub fn is(&self, node: &str, events: &[&str]) -> bool {
        self.node == node && events.contains(&self.event())
    }
}

/// What the wire did to a message.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Fate {
    pub lost: bool,
    /// It waits behind a partition.
    pub held: bool,
    /// How it was changed. The bytes that are kept are the changed ones.
    pub altered: Option<String>,
    /// The bytes before the change.
    pub original: Option<Bytes>,
    pub duplicated: bool,
    pub delayed: bool,
    pub hand_written: bool,
    /// A fault has made it.
    pub inserted: bool,
    pub in_tls: bool,
}

impl Fate {
    pub fn words(&self) -> Vec<String> {
        let marks = [
            (self.lost, "lost"),
            (self.held, "held up"),
            (self.duplicated, "duplicated"),
            (self.delayed, "delayed"),
            (self.hand_written, "hand-written"),
            (self.inserted, "inserted by a fault"),
            (self.in_tls, "in TLS"),
        ];
        let marks = marks.into_iter().filter(|(applies, _)| *applies).map(|(_, word)| word.to_owned());
        self.altered.iter().map(|how| format!("altered: {how}")).chain(marks).collect()
    }
}

/// One direction of one connection.
#[derive(Clone, Debug)]
pub struct Way {
    pub from: String,
    pub to: String,
    pub protocol: Protocol,
    /// The port of the end that began the connection.
    pub port: u16,
    pub toward_listener: bool,
    /// The address of that end, if it has dialled a node's fixed `listen`.
    pub dialer: Option<IpAddr>,
}

impl Way {
    pub fn back(&self) -> Self {
        Self { from: self.to.clone(), to: self.from.clone(), toward_listener: !self.toward_listener, ..*self }
    }

    /// Whether it is a direction of the link `one/other`.
    pub fn is_on(&self, link: &str) -> bool {
        link.split_once('/').is_some_and(|ends| ends == (&self.from, &self.to) || ends == (&self.to, &self.from))
    }
}

/// One message on the wire.
#[derive(Clone, Debug)]
pub struct Seen {
    pub time: SystemTime,
    pub way: Way,
    pub bytes: Bytes,
    pub fate: Fate,
}

impl Seen {
    pub fn explain(&self, lens: &Lens) -> Explanation {
        lens.explain(self.way.protocol, &self.bytes)
    }

    pub fn parsed(&self) -> ParsedMessage {
        ParsedMessage::new(self.way.protocol, self.bytes.clone())
    }

    pub fn diameter(&self) -> Option<diameter::Message> {
        diameter::Message::parse(self.bytes.clone()).filter(|_| self.way.protocol == Protocol::Diameter)
    }

    /// Whether it may be the answer to a request that went the other way.
    pub fn answers(&self, request: &Self) -> bool {
        let identifier = |seen: &Self| match seen.way.protocol {
            Protocol::Diameter => seen.bytes.get(12..16).map(<[u8]>::to_vec),
            Protocol::Radius => seen.bytes.get(1..2).map(<[u8]>::to_vec),
            _ => None,
        };
        self.way.protocol == request.way.protocol
            && identifier(self) == identifier(request)
            && !self.parsed().is_request()
    }

    /// Disconnect and CoA requests, and their answers.
    pub fn is_dynamic(&self) -> bool {
        self.way.protocol == Protocol::Radius
            && self.bytes.first().is_some_and(|code| *code >= radius::Code::DISCONNECT_REQUEST.0)
    }

    /// Capabilities, watchdog and disconnect messages.
    pub fn is_base(&self) -> bool {
        self.diameter().is_some_and(|message| message.header.command.is_peer_to_peer())
    }
}

/// The beginning of a step.
#[derive(Clone, Debug)]
pub struct Mark {
    pub time: SystemTime,
    pub text: String,
    pub has_failed: bool,
}

#[derive(Debug, Default)]
pub struct Record {
    pub entries: Vec<Entry>,
    /// In the order of their times.
    pub messages: Vec<Seen>,
    pub marks: Vec<Mark>,
}

impl Record {
    pub fn messages_since(&self, time: SystemTime) -> &[Seen] {
        &self.messages[self.messages.partition_point(|seen| seen.time < time)..]
    }

    pub fn entries_since(&self, time: SystemTime) -> impl DoubleEndedIterator<Item = &Entry> + Clone {
        self.entries.iter().filter(move |entry| entry.time >= time)
    }
}

/// The record, shared by the tasks that add to it and the step that waits on it.
#[derive(Clone, Default)]
pub struct Journal(Rc<Shared>);

#[derive(Default)]
struct Shared {
    record: RefCell<Record>,
    changed: Notify,
    messages: Quota,
    entries: Quota,
}

/// Keeps the record from growing with a long load, or with a flood at a mock.
#[derive(Default)]
struct Quota {
    /// How many more may be recorded, if there is a limit.
    room: Cell<Option<usize>>,
    left_out: Cell<u64>,
}

impl Quota {
    fn admit(&self) -> bool {
        let is_full = self.room.get() == Some(0);
        self.room.update(|room| room.map(|room| room.saturating_sub(1)));
        self.left_out.update(|count| count + u64::from(is_full));
        !is_full
    }
}

impl Journal {
    pub fn read(&self) -> Ref<'_, Record> {
        self.0.record.borrow()
    }

    pub fn change<T>(&self, change: impl FnOnce(&mut Record) -> T) -> T {
        self.0.changed.notify_waiters();
        change(&mut self.0.record.borrow_mut())
    }

    /// Sets how many more messages, and how many more log lines, are recorded. Gives the numbers of those that the last
    /// limit has left out.
    pub fn limit(&self, room: Option<usize>) -> [u64; 2] {
        [&self.0.messages, &self.0.entries].map(|quota| {
            quota.room.set(room);
            quota.left_out.take()
        })
    }

    pub fn see(&self, seen: impl FnOnce() -> Seen) {
        if self.0.messages.admit() {
            let seen = seen();
            self.change(|record| {
                record.messages.insert(record.messages.partition_point(|earlier| earlier.time <= seen.time), seen)
            });
        }
    }

    pub fn add(&self, entry: Entry) {
        if entry.is_essential() || self.0.entries.admit() {
            self.change(|record| record.entries.push(entry));
        }
    }

    /// Waits until `look` finds something. It looks again after every change.
    pub async fn until<T>(&self, mut look: impl FnMut(&mut Record) -> Option<T>) -> T {
        loop {
            let changed = self.0.changed.notified();
            if let Some(found) = look(&mut self.0.record.borrow_mut()) {
                return found;
            }
            changed.await;
        }
    }

    /// Waits for one of these events from a node, which no step has taken yet, and gives its fields.
    pub async fn take(&self, node: &str, events: &[&str], since: SystemTime) -> Value {
        self.until(|record| {
            let entry = record
                .entries
                .iter_mut()
                .find(|entry| !entry.taken && entry.time >= since && entry.is(node, events))?;
            entry.taken = true;
            Some(entry.fields.clone())
        })
        .await
    }
}
