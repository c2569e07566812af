//! Diameter requests that stay on disk until they have been answered (RFC 6733 §9.4). Several processes may share them.

use std::time::{Duration, Instant};

use tracing::warn;

use super::{Database, Error, Store, Value, clock, placeholders};
use crate::diameter::{Command, Flags, Message, ResultCode, avp};
use crate::ops::metrics::Counters;
use crate::refusal::Refusal;
use crate::timers::{RateLimit, is_due};

/// A migration. `due` is 0 for a request that may go, and else the time from which it may.
pub const TABLE: &str = "
    CREATE TABLE outbox (
        id BIGSERIAL PRIMARY KEY, due BIGINT NOT NULL, tries BIGINT NOT NULL, way TEXT NOT NULL, slot TEXT,
        message BYTEA NOT NULL
    );
    CREATE INDEX outbox_by_due ON outbox (due, id);
    CREATE INDEX outbox_by_slot ON outbox (slot) WHERE slot IS NOT NULL";

const MAX_IN_FLIGHT: usize = 1024;
const MAX_PAUSED: usize = 16;
const PAUSE: Duration = Duration::from_secs(1);
/// In milliseconds: after which another process may send what we have taken; and what a server has refused.
const LEASE: i64 = 15_000;
const SULK: i64 = 600_000;
const NEVER: i64 = i64::MAX;
/// An STR is given up after this many tries, which take at least a day.
const MAX_STR_TRIES: i64 = 86_400;

/// Who has an outbox.
pub trait Courier: Sized + 'static {
    fn outbox(&mut self) -> (&mut Outbox, &mut Store<Self>);

    /// The outcome goes to [`conclude`].
    fn carry(&mut self, now: Instant, ticket: Ticket);
}

/// The state of the sending.
#[derive(Default)]
pub struct Outbox {
    /// How many requests are kept, without the wills, as of a second ago.
    pub length: usize,
    pub counters: Counters,
    due: Option<Instant>,
    counted: Option<Instant>,
    is_claiming: bool,
    in_flight: usize,
    /// The ways on which a request has just failed, and until when they rest.
    paused: Vec<(String, Instant)>,
    log: RateLimit,
}

/// A request that is under way.
#[derive(Debug)]
pub struct Ticket {
    id: i64,
    way: String,
    tries: i64,
    pub request: Message,
}

/// When a request goes, and whether a later one takes its place.
#[derive(Clone, Copy)]
pub enum Posting<'a> {
    Now,
    /// In place of one that has yet to go from this slot.
    Replacing(&'a str),
    /// The same, but it goes only if we die first.
    Will(&'a str),
    /// The same, but it goes by itself after a while.
    Later(&'a str),
}

pub fn post(database: &mut dyn Database, request: &Message, posting: Posting<'_>) -> Result<(), Error> {
    let (due, slot) = match posting {
        Posting::Now => (0, None),
        Posting::Replacing(slot) => (0, Some(slot)),
        Posting::Will(slot) => (NEVER, Some(slot)),
        Posting::Later(slot) => (clock() + LEASE, Some(slot)),
    };
    slot.into_iter().try_for_each(|slot| withdraw(database, slot))?;
    let [realm, host] = [avp::DESTINATION_REALM, avp::DESTINATION_HOST].map(|id| request.text(id).unwrap_or_default());
    // An STR that waits for one server must not hold up those for the others.
    let host = if request.header.command == Command::SESSION_TERMINATION { host } else { "" };
    let way = format!("{} {realm} {host}", request.header.application.0).trim_end().to_owned();
    let values = [due.into(), Value::from(&*way), slot.into(), request.bytes()[..].into()];
    database.query("INSERT INTO outbox (due, tries, way, slot, message) VALUES ($1, 0, $2, $3, $4)", &values).map(drop)
}

pub fn withdraw(database: &mut dyn Database, slot: &str) -> Result<(), Error> {
    database.query("DELETE FROM outbox WHERE slot = $1", &[slot.into()]).map(drop)
}

/// Lets go whatever an earlier run has left, with the wills whose slots begin so. It must come before this run's first post.
pub fn inherit(database: &mut dyn Database, slots: &str) -> Result<(), Error> {
    let sql = "UPDATE outbox SET due = 0 WHERE due > 0 AND (due < $1 OR substr(slot, 1, length($2)) = $2)";
    database.query(sql, &[NEVER.into(), slots.into()]).map(drop)
}

impl Outbox {
    /// Something has been posted. From then on the outbox is also looked at every second.
    pub fn wake(&mut self, now: Instant) {
        self.due = Some(now);
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.due.filter(|_| !self.is_claiming && self.in_flight <= MAX_IN_FLIGHT / 2)
    }

    /// Whether anything is on its way, or about to be.
    pub fn is_busy(&self, now: Instant) -> bool {
        self.is_claiming || self.in_flight > 0 || is_due(self.due, now)
    }
}

/// Sends what is due.
pub fn tend<C: Courier>(courier: &mut C, now: Instant) {
    let (outbox, store) = courier.outbox();
    if !is_due(outbox.deadline(), now) {
        return;
    }
    outbox.paused.retain(|(_, until)| now < *until);
    let is_tidy = outbox.counted.is_some_and(|at| now < at + PAUSE);
    outbox.counted = if is_tidy { outbox.counted } else { Some(now) };
    let (room, paused) =
        (MAX_IN_FLIGHT - outbox.in_flight, Vec::from_iter(outbox.paused.iter().map(|(way, _)| Value::from(&**way))));
    (outbox.due, outbox.is_claiming) = (Some(now + PAUSE), true);
    let work = move |database: &mut dyn Database| {
        let mut length = None;
        if !is_tidy {
            database.query("UPDATE outbox SET due = 0 WHERE due BETWEEN 1 AND $1", &[clock().into()])?;
            length = database
                .query("SELECT count(*) FROM outbox WHERE due < $1", &[NEVER.into()])?
                .iter()
                .flatten()
                .find_map(Value::number);
        }
        let values = [&[Value::from("")], &paused[..], &[(clock() + LEASE).into(), (room as i64).into()]].concat();
        let (ways, lease, limit) = (placeholders(1, values.len() - 2), values.len() - 1, values.len());
        // PostgreSQL may run a plain subquery anew for each row, and so go past its limit.
        let sql = format!(
            "WITH claimed AS MATERIALIZED (SELECT id FROM outbox WHERE due = 0 AND way NOT IN {ways} \
             ORDER BY id LIMIT ${limit} FOR UPDATE SKIP LOCKED) \
             UPDATE outbox SET due = ${lease}, tries = tries + 1 WHERE id IN (SELECT id FROM claimed) \
             RETURNING id, tries, way, message"
        );
        Ok((database.query(&sql, &values)?, length))
    };
    store.submit(now, "", work, move |courier, now, outcome| {
        let ((mut rows, length), outbox) = (outcome.unwrap_or_default(), courier.outbox().0);
        (outbox.is_claiming, outbox.length) = (false, length.map_or(outbox.length, |length| length as usize));
        if rows.len() == room {
            outbox.wake(now);
        }
        rows.sort_by_key(|row| row[0].number());
        for ticket in rows.iter().filter_map(|row| read(row)) {
            courier.outbox().0.in_flight += 1;
            courier.carry(now, ticket);
        }
    });
}

fn read(row: &[Value]) -> Option<Ticket> {
    let [id, tries, way, bytes] = row else { return None };
    let (mut request, tries) = (Message::parse(bytes.bytes()?.to_vec().into())?, tries.number()?);
    if tries > 1 {
        request.header.flags = request.header.flags | Flags::RETRANSMITTED;
    }
    Some(Ticket { id: id.number()?, way: way.text()?.to_owned(), tries, request })
}

/// A record is dropped only when a server has taken it. One that is refused may be taken once somebody has mended a
/// setting. A credit request or an STR is dropped when a server has refused it for good.
pub fn conclude<C: Courier>(courier: &mut C, now: Instant, ticket: Ticket, answer: Result<Message, Refusal>) {
    let (Ticket { id, way, tries, request }, (outbox, store)) = (ticket, courier.outbox());
    let (command, is_repeat) = (request.header.command, tries > 1);
    outbox.in_flight -= 1;
    let code = answer.as_ref().ok().and_then(Message::result);
    let is_passing = code.is_none_or(|code| {
        code.is_protocol_error() || [ResultCode::OUT_OF_SPACE, ResultCode::UNABLE_TO_COMPLY].contains(&code)
    });
    let is_given_up = !is_passing && command != Command::ACCOUNTING
        || command == Command::SESSION_TERMINATION && tries >= MAX_STR_TRIES;
    if code.is_some_and(ResultCode::is_success) || is_given_up {
        let work = move |database: &mut dyn Database| {
            database.query("DELETE FROM outbox WHERE id = $1", &[id.into()]).map(drop)
        };
        return store.submit(now, "", work, |_, _, _| {});
    }
    let refusal = answer.map_or_else(|refusal| refusal, |answer| answer.refusal());
    let is_news = is_passing && !outbox.paused.iter().any(|(known, _)| *known == way);
    let has_room = outbox.paused.len() < MAX_PAUSED;
    outbox.paused.extend((is_news && has_room).then(|| (way, now + PAUSE)));
    outbox.counters.count("postponed", refusal.reason.code());
    if (!is_passing || !is_repeat) && outbox.log.admit(now, 1) {
        warn!(
            event = "postponed",
            reason = refusal.reason.code(),
            "a request is kept on disk, and will be sent again: {refusal}"
        );
    }
    let due = match (is_passing, has_room || !is_news) {
        (true, true) => 0,
        (true, false) => clock() + LEASE,
        (false, _) => clock() + SULK,
    };
    let work = move |database: &mut dyn Database| {
        database.query("UPDATE outbox SET due = $1 WHERE id = $2", &[due.into(), id.into()]).map(drop)
    };
    store.submit(now, "", work, |_, _, _| {});
}
