//! Diameter requests that stay on disk until they have been answered (RFC 6733 §9.4). Several processes may share them.

use std::time::{Duration, Instant};

use tracing::warn;

use super::{Database, Error, Job, Value, clock, placeholders};
use crate::diameter::{Application, Command, Flags, Message, ResultCode, avp};
use crate::ops::metrics::Counters;
use crate::refusal::Refusal;
use crate::timers::{RateLimit, is_due};

/// The migration that makes the table. `due` is 0 for a request that can be sent, and otherwise the time of its next
/// try. `way` is the destination.
pub const TABLE: &str = "
    CREATE TABLE outbox (
        id BIGSERIAL PRIMARY KEY, due BIGINT NOT NULL, tries BIGINT NOT NULL, way TEXT NOT NULL, slot TEXT,
        message BYTEA NOT NULL
    );
    CREATE INDEX outbox_by_due ON outbox (due, id);
    CREATE INDEX outbox_by_slot ON outbox (slot) WHERE slot IS NOT NULL";

const MAX_IN_FLIGHT: usize = 1024;
const MAX_IN_BACKOFF: usize = 16;
const BACKOFF: Duration = Duration::from_secs(1);
/// After this time, another process may send a request that we have claimed.
const LEASE_MS: i64 = 15_000;
/// A request that a server has rejected is sent again after this time.
const REJECTED_RETRY_MS: i64 = 600_000;
const NEVER: i64 = i64::MAX;
/// An STR is given up after this many tries, which take at least a day.
const MAX_STR_TRIES: i64 = 86_400;

/// Sends the stored requests. Its owner runs the jobs that it returns, and sends the requests that they find.
#[derive(Default)]
pub struct Outbox {
    /// How many requests are stored, without those for recovery. The count is up to a second old.
    pub length: usize,
    pub counters: Counters,
    due: Option<Instant>,
    counted_at: Option<Instant>,
    is_claiming: bool,
    in_flight: usize,
    /// The destinations that are in backoff, each with the end of its backoff.
    in_backoff: Vec<(String, Instant)>,
    log: RateLimit,
}

/// A stored request that is being sent.
#[derive(Debug)]
pub struct Ticket {
    id: i64,
    /// The application and the realm, and for an STR the server.
    destination: String,
    tries: i64,
    pub request: Message,
}

/// The result of the job from [`Outbox::claim`].
#[derive(Default)]
pub struct Claimed {
    tickets: Vec<Ticket>,
    has_more: bool,
    length: Option<usize>,
}

/// When stored requests are sent. Those with a slot replace the unsent requests of that slot.
#[derive(Clone, Copy)]
pub enum Posting<'a> {
    Now,
    NowInSlot(&'a str),
    /// Sent only after a crash.
    OnRecovery(&'a str),
    /// Sent after a crash, or else after 15 seconds.
    Later(&'a str),
}

pub fn post<'m>(
    database: &mut dyn Database,
    requests: impl IntoIterator<Item = &'m Message>,
    posting: Posting<'_>,
) -> Result<(), Error> {
    let (due, slot) = match posting {
        Posting::Now => (0, None),
        Posting::NowInSlot(slot) => (0, Some(slot)),
        Posting::OnRecovery(slot) => (NEVER, Some(slot)),
        Posting::Later(slot) => (clock() + LEASE_MS, Some(slot)),
    };
    if let Some(slot) = slot {
        database.query("DELETE FROM outbox WHERE slot = $1", &[slot.into()])?;
    }
    for request in requests {
        let values = [due.into(), Value::from(&*destination(request)), slot.into(), request.bytes()[..].into()];
        database.query("INSERT INTO outbox (due, tries, way, slot, message) VALUES ($1, 0, $2, $3, $4)", &values)?;
    }
    Ok(())
}

/// Removes the unsent requests of a slot.
pub fn withdraw(database: &mut dyn Database, slot: &str) -> Result<(), Error> {
    post(database, [], Posting::NowInSlot(slot))
}

/// Makes the requests of an earlier run due, with the recovery requests whose slots begin with `slot_prefix`. It must
/// be called before this run posts anything.
pub fn recover(database: &mut dyn Database, slot_prefix: &str) -> Result<(), Error> {
    let sql = "UPDATE outbox SET due = 0 WHERE due > 0 AND (due < $1 OR substr(slot, 1, length($2)) = $2)";
    database.query(sql, &[NEVER.into(), slot_prefix.into()]).map(drop)
}

/// The highest number, up to `most`, of a request of this application that waits for its answer.
pub fn last_waiting(database: &mut dyn Database, application: Application, most: i64) -> Result<Option<i64>, Error> {
    let sql = "SELECT max(id) FROM outbox WHERE id <= $1 AND due < $2 AND way LIKE $3";
    let rows = database.query(sql, &[most.into(), NEVER.into(), format!("{} %", application.0).as_str().into()])?;
    Ok(rows.iter().flatten().find_map(Value::number))
}

impl Outbox {
    /// Call this after posting. From then on the table is also polled every second.
    pub fn wake(&mut self, now: Instant) {
        self.due = Some(now);
    }

    /// Ends all backoff when a peer comes up. An STR that waits even a second longer may be lost to a crash of the
    /// NAS, and its session is then charged until that crash.
    pub fn end_backoff(&mut self, now: Instant) {
        self.in_backoff.clear();
        self.due = self.due.map(|_| now);
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.due.filter(|_| !self.is_claiming && self.in_flight <= MAX_IN_FLIGHT / 2)
    }

    /// Whether a request is being sent, or is about to be.
    pub fn is_busy(&self, now: Instant) -> bool {
        self.is_claiming || self.in_flight > 0 || is_due(self.due, now)
    }

    /// Once the deadline has come, gives the job that claims the due requests. Pass its result to [`Self::take`].
    pub fn claim(&mut self, now: Instant) -> Option<impl Job<Claimed> + use<>> {
        if !is_due(self.deadline(), now) {
            return None;
        }
        self.in_backoff.retain(|(_, until)| now < *until);
        let must_count = self.counted_at.is_none_or(|at| at + BACKOFF <= now);
        self.counted_at = if must_count { Some(now) } else { self.counted_at };
        (self.due, self.is_claiming) = (Some(now + BACKOFF), true);
        let room = MAX_IN_FLIGHT - self.in_flight;
        let skipped = Vec::from_iter(self.in_backoff.iter().map(|(destination, _)| Value::from(&**destination)));
        Some(move |database: &mut dyn Database| {
            let length = must_count.then(|| end_leases_and_count(database)).transpose()?;
            let values =
                [&[Value::from("")], &skipped[..], &[(clock() + LEASE_MS).into(), (room as i64).into()]].concat();
            let (skipped, lease, limit) = (placeholders(1, values.len() - 2), values.len() - 1, values.len());
            // PostgreSQL may run a plain subquery again for each row, and so exceed the subquery's limit.
            let sql = format!(
                "WITH claimed AS MATERIALIZED (SELECT id FROM outbox WHERE due = 0 AND way NOT IN {skipped} \
                 ORDER BY id LIMIT ${limit} FOR UPDATE SKIP LOCKED) \
                 UPDATE outbox SET due = ${lease}, tries = tries + 1 WHERE id IN (SELECT id FROM claimed) \
                 RETURNING id, tries, way, message"
            );
            let rows = database.query(&sql, &values)?;
            let mut tickets = Vec::from_iter(rows.iter().filter_map(|row| read(row)));
            tickets.sort_by_key(|ticket| ticket.id);
            Ok(Claimed { tickets, has_more: rows.len() == room, length })
        })
    }

    /// Gives the requests to send. Pass the outcome of each to [`Self::conclude`].
    pub fn take(&mut self, now: Instant, outcome: Result<Claimed, Refusal>) -> Vec<Ticket> {
        let Claimed { tickets, has_more, length } = outcome.unwrap_or_default();
        (self.is_claiming, self.length) = (false, length.unwrap_or(self.length));
        self.in_flight += tickets.len();
        if has_more {
            self.wake(now);
        }
        tickets
    }

    /// Gives the job that deletes a request or schedules its next try.
    ///
    /// An accounting record is deleted only when a server has accepted it, because a corrected setting may cure a
    /// rejection. A credit request or an STR is also deleted after a permanent failure.
    pub fn conclude(&mut self, now: Instant, ticket: Ticket, answer: Result<Message, Refusal>) -> impl Job<()> + use<> {
        self.in_flight -= 1;
        let (id, next_try) = (ticket.id, self.next_try(now, ticket, answer));
        move |database: &mut dyn Database| match next_try {
            Some(due) => database.query("UPDATE outbox SET due = $1 WHERE id = $2", &[due.into(), id.into()]).map(drop),
            None => database.query("DELETE FROM outbox WHERE id = $1", &[id.into()]).map(drop),
        }
    }

    /// The request's new `due`, or `None` if it is finished.
    fn next_try(&mut self, now: Instant, ticket: Ticket, answer: Result<Message, Refusal>) -> Option<i64> {
        let Ticket { destination, tries, request, .. } = ticket;
        let (command, code) = (request.header.command, answer.as_ref().ok().and_then(Message::result));
        let is_transient = code.is_none_or(|code| {
            code.is_protocol_error() || [ResultCode::OUT_OF_SPACE, ResultCode::UNABLE_TO_COMPLY].contains(&code)
        });
        let is_given_up = !is_transient && command != Command::ACCOUNTING
            || command == Command::SESSION_TERMINATION && tries >= MAX_STR_TRIES;
        if code.is_some_and(ResultCode::is_success) || is_given_up {
            return None;
        }
        let refusal = answer.map_or_else(|refusal| refusal, |answer| answer.refusal());
        let reason = refusal.reason.code();
        self.counters.count("postponed", reason);
        if (!is_transient || tries == 1) && self.log.admit(now, 1) {
            warn!(event = "postponed", reason, "a request is kept on disk, and will be sent again: {refusal}");
        }
        Some(if !is_transient {
            clock() + REJECTED_RETRY_MS
        } else if self.in_backoff.iter().any(|(known, _)| *known == destination) {
            0
        } else if self.in_backoff.len() < MAX_IN_BACKOFF {
            self.in_backoff.push((destination, now + BACKOFF));
            0
        } else {
            clock() + LEASE_MS
        })
    }
}

fn destination(request: &Message) -> String {
    let [realm, host] = [avp::DESTINATION_REALM, avp::DESTINATION_HOST].map(|id| request.text(id).unwrap_or_default());
    // An STR that waits for one server must not hold up the STRs for other servers.
    let host = if request.header.command == Command::SESSION_TERMINATION { host } else { "" };
    format!("{} {realm} {host}", request.header.application.0).trim_end().to_owned()
}

fn end_leases_and_count(database: &mut dyn Database) -> Result<usize, Error> {
    database.query("UPDATE outbox SET due = 0 WHERE due BETWEEN 1 AND $1", &[clock().into()])?;
    let rows = database.query("SELECT count(*) FROM outbox WHERE due < $1", &[NEVER.into()])?;
    Ok(rows.iter().flatten().find_map(Value::number).unwrap_or_default() as usize)
}

fn read(row: &[Value]) -> Option<Ticket> {
    let [id, tries, destination, bytes] = row else { return None };
    let (mut request, tries) = (Message::parse(bytes.bytes()?.to_vec().into())?, tries.number()?);
    if tries > 1 {
        request.header.flags = request.header.flags | Flags::RETRANSMITTED;
    }
    Some(Ticket { id: id.number()?, destination: destination.text()?.to_owned(), tries, request })
}
