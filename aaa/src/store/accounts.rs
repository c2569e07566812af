//! Prepaid balances, and what open sessions have reserved of them.

use panalab_common::access::Sender;

use super::column::{Column, Kind};
use super::entry::{Change, Entry, RowError, Table};
use super::{Database, Error, Value, clock};

/// The balance columns, in the order of every `[time, volume]` pair.
pub const BALANCES: [&str; 2] = ["time", "volume"];
const USED: [&str; 2] = ["used_time", "used_volume"];
/// How long an answer is kept for duplicate CCRs, in milliseconds.
const MEMORY: i64 = 7 * 86_400_000;

#[derive(Clone)]
pub struct Accounts;
pub type Account = Entry<Accounts>;

/// A session, or one of its sub-sessions (RFC 8506 §5.1), each of which has credit and request numbers of its own.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub struct CreditSession {
    pub id: String,
    pub sub_session: Option<u64>,
}

/// Units that one service of one session may use.
pub struct Reservation {
    pub session: CreditSession,
    pub service: String,
    pub units: [u64; 2],
    pub expires: i64,
    /// The client, its realm, and the peer that leads to it.
    pub client: [String; 3],
    pub is_final: bool,
}

/// The client that owns a credit session.
pub struct Holder {
    /// `None` while the session has no reservation and has not ended.
    pub account: Option<String>,
    pub origin: String,
    /// Unknown in a row of store version 3.
    pub via: Option<String>,
}

/// A request that has been served.
pub struct Served {
    pub answer: Vec<u8>,
    /// Unknown in a row of store version 3.
    pub digest: Option<Vec<u8>>,
    pub time: i64,
}

impl Table for Accounts {
    const NAME: &str = "accounts";
    const NOUN: &str = "account";
    const COLUMNS: &[Column] = &[
        Column::new(&["name", "user", "identity", "imsi"], Kind::Name, "", "A user's name, or an IMSI"),
        Column::new(&["time"], Kind::Time, "", "The time that is left, such as 90m [default: time is not charged for]"),
        Column::new(
            &["volume"],
            Kind::Volume,
            "",
            "The volume that is left, such as 2GB [default: volume is not charged for]",
        ),
    ];
    const STATE: &[&str] = &USED;
    const SHOWN: &[&str] = &USED;

    fn complete(entry: &mut Account, _: Option<&Account>) -> Result<(), RowError> {
        match entry.balances() {
            [None, None] => Err(RowError::new("time", "an account needs a `time`, a `volume`, or both")),
            _ => Ok(()),
        }
    }

    fn follow(database: &mut dyn Database, changes: &[Change<Self>]) -> Result<Vec<(String, RowError)>, Error> {
        changes.iter().filter_map(|change| change.old.as_ref()).try_for_each(|old| reopen(database, old.name()))?;
        Ok(Vec::new())
    }
}

impl CreditSession {
    /// The value of the `session_id` columns. A sub-session's key is its Session-Id, a space and its number. A
    /// Session-Id that ends in a space and zero or more digits gets an extra space, so that keys never collide.
    fn key(&self) -> Value {
        let is_ambiguous = self.id.trim_end_matches(|digit: char| digit.is_ascii_digit()).ends_with(' ');
        Value::Text(match self.sub_session {
            Some(number) => format!("{} {number}", self.id),
            None if is_ambiguous => format!("{} ", self.id),
            None => self.id.clone(),
        })
    }

    fn whole(&self) -> Self {
        Self { id: self.id.clone(), sub_session: None }
    }

    /// The value of the column `parent`.
    fn parent(&self) -> &str {
        if self.sub_session.is_some() { &self.id } else { "" }
    }

    /// A row of store version 3 has no `parent`, and is a sub-session's if its key ends in a space and a number.
    fn read(key: &str, parent: Option<&str>) -> Self {
        let parts = key
            .rsplit_once(' ')
            .filter(|_| parent != Some(""))
            .and_then(|(id, number)| Some((id, number.parse().ok()?)));
        Self {
            id: parts.map_or(key.strip_suffix(' ').unwrap_or(key), |(id, _)| id).to_owned(),
            sub_session: parts.map(|(_, number)| number),
        }
    }
}

impl Account {
    pub fn balances(&self) -> [Option<u64>; 2] {
        BALANCES.map(|unit| self.get(unit).number().map(|balance| balance.max(0) as u64))
    }

    /// Debits `amount`, which must not exceed the balance. The caller must save the row.
    pub fn debit(&mut self, unit: usize, amount: u64) {
        let [balance, used] = [BALANCES[unit], USED[unit]].map(|column| self.get(column).number().unwrap_or(0));
        self.set(BALANCES[unit], balance - amount as i64);
        self.set(USED[unit], used.saturating_add(amount as i64));
    }

    /// Refunds seconds that were debited. The caller must save the row.
    pub fn refund_time(&mut self, seconds: i64) {
        let [balance, used] = [BALANCES[0], USED[0]].map(|column| self.get(column).number());
        self.set(BALANCES[0], balance.map(|balance| balance.saturating_add(seconds)));
        self.set(USED[0], used.map(|used| (used - seconds).max(0)));
    }

    pub fn reservations(&self, database: &mut dyn Database) -> Result<Vec<Reservation>, Error> {
        let sql = format!("SELECT {FIELDS} FROM reservations WHERE account = $1 AND expires > $2");
        Ok(database.query(&sql, &[self.name().into(), clock().into()])?.iter().map(|row| read(row)).collect())
    }

    pub fn reserve(&self, database: &mut dyn Database, new: &Reservation) -> Result<(), Error> {
        let Reservation { session, service, units, expires, client, is_final } = new;
        let texts = [session.parent(), service, &client[0], &client[1], &client[2], self.name()]
            .map(|text: &str| Value::from(text));
        let numbers = [units[0] as i64, units[1] as i64, *expires, (*is_final).into()].map(Value::from);
        let sql = "INSERT INTO reservations \
            (session_id, parent, service, origin, realm, via, account, time, volume, expires, final) \
            VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9, $10, $11)";
        database.query(sql, &[&[session.key()][..], &texts, &numbers].concat()).map(drop)
    }
}

const FIELDS: &str = "session_id, service, origin, realm, via, time, volume, expires, final, parent";

fn read(row: &[Value]) -> Reservation {
    let text = |column: usize| row[column].text().unwrap_or_default().to_owned();
    let [time, volume, expires, last] = [5, 6, 7, 8].map(|column| row[column].number().unwrap_or(0).max(0));
    Reservation {
        session: CreditSession::read(&text(0), row[9].text()),
        service: text(1),
        client: [2, 3, 4].map(text),
        units: [time as u64, volume as u64],
        expires,
        is_final: last > 0,
    }
}

/// A session and its sub-sessions have one holder.
pub fn holder(database: &mut dyn Database, session: &CreditSession) -> Result<Option<Holder>, Error> {
    let sql = "SELECT account, origin, via FROM reservations WHERE session_id IN ($1, $2) \
               UNION ALL SELECT account, origin, via FROM reservations WHERE parent = $3 AND parent <> '' \
               UNION ALL SELECT closed, origin, via FROM credit_answers WHERE session_id IN ($1, $2) LIMIT 1";
    let rows = database.query(sql, &[session.key(), session.whole().key(), session.id.as_str().into()])?;
    Ok(rows.first().map(|row| {
        let [account, origin, via] = [0, 1, 2].map(|column| row[column].text().map(str::to_owned));
        Holder { account, origin: origin.unwrap_or_default(), via }
    }))
}

/// Drops all that is known of a session, so that its Session-Id can begin another.
pub fn forget(database: &mut dyn Database, session: &CreditSession) -> Result<(), Error> {
    release_all(database, session)?;
    // The keys of its sub-sessions are its Session-Id, a space and a number.
    let (first, last) = if session.sub_session.is_none() { (" 0", " :") } else { (" 0", " 0") };
    let [first, last] = [first, last].map(|end| Value::Text(format!("{}{end}", session.id)));
    let sql = "DELETE FROM credit_answers WHERE session_id = $1 OR session_id >= $2 AND session_id < $3";
    database.query(sql, &[session.key(), first, last]).map(drop)
}

/// The seconds that a session has been debited, less those refunded.
pub fn paid_time(database: &mut dyn Database, session: &CreditSession) -> Result<i64, Error> {
    let sql = "SELECT CAST(sum(paid_time) AS BIGINT) FROM credit_answers WHERE session_id = $1";
    Ok(database.query(sql, &[session.key()])?.iter().flatten().find_map(Value::number).unwrap_or(0))
}

pub fn release(database: &mut dyn Database, session: &CreditSession, service: &str) -> Result<(), Error> {
    database
        .query("DELETE FROM reservations WHERE session_id = $1 AND service = $2", &[session.key(), service.into()])
        .map(drop)
}

/// RFC 8506 §5.1 has a client close its sub-sessions first. Any that it has left open end with their session.
pub fn release_all(database: &mut dyn Database, session: &CreditSession) -> Result<(), Error> {
    let sql = "DELETE FROM reservations WHERE session_id = $1 OR parent = $2 AND parent <> ''";
    database
        .query(sql, &[session.key(), if session.sub_session.is_none() { &*session.id } else { "" }.into()])
        .map(drop)
}

/// After a balance change, marks the account's final grants, so that their clients are sent a RAR.
pub fn reopen(database: &mut dyn Database, account: &str) -> Result<(), Error> {
    database.query("UPDATE reservations SET final = 2 WHERE account = $1 AND final = 1", &[account.into()]).map(drop)
}

/// Deletes expired reservations and old answers. Returns one reservation of each session that [`reopen`] has marked,
/// and clears the marks.
pub fn sweep(database: &mut dyn Database) -> Result<Vec<Reservation>, Error> {
    database.query("DELETE FROM reservations WHERE expires <= $1", &[clock().into()])?;
    database.query("DELETE FROM credit_answers WHERE time < $1", &[(clock() - MEMORY).into()])?;
    let rows = database.query(&format!("UPDATE reservations SET final = 1 WHERE final = 2 RETURNING {FIELDS}"), &[])?;
    let mut reopened = Vec::from_iter(rows.iter().map(|row| read(row)));
    reopened.sort_by(|one, other| one.session.cmp(&other.session));
    reopened.dedup_by(|one, other| one.session == other.session);
    Ok(reopened)
}

/// The earlier request with this number.
pub fn served(database: &mut dyn Database, session: &CreditSession, number: u32) -> Result<Option<Served>, Error> {
    let sql = "SELECT answer, digest, time FROM credit_answers WHERE session_id = $1 AND number = $2";
    Ok(database.query(sql, &[session.key(), i64::from(number).into()])?.first().map(|row| Served {
        answer: row[0].bytes().unwrap_or_default().to_vec(),
        digest: row[1].bytes().map(<[u8]>::to_vec),
        time: row[2].number().unwrap_or(0),
    }))
}

/// The account of a session that has ended, by itself or with its parent.
pub fn closed(database: &mut dyn Database, session: &CreditSession) -> Result<Option<String>, Error> {
    let sql = "SELECT closed FROM credit_answers WHERE session_id IN ($1, $2) AND closed IS NOT NULL LIMIT 1";
    Ok(database
        .query(sql, &[session.key(), session.whole().key()])?
        .iter()
        .flatten()
        .find_map(Value::text)
        .map(str::to_owned))
}

/// `closed` is the account, if the request has ended the session.
pub fn keep_answer(
    database: &mut dyn Database,
    (session, number): (&CreditSession, u32),
    (sender, closed): (Sender<'_>, Option<&str>),
    (Served { answer, digest, time }, paid_time): (&Served, i64),
) -> Result<(), Error> {
    let values = [
        session.key(),
        i64::from(number).into(),
        sender.host.into(),
        sender.via.into(),
        answer[..].into(),
        digest.as_deref().into(),
        (*time).into(),
        paid_time.into(),
        closed.into(),
    ];
    let sql = "INSERT INTO credit_answers (session_id, number, origin, via, answer, digest, time, paid_time, closed) \
               VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9) ON CONFLICT (session_id, number) DO UPDATE \
               SET origin = $3, via = $4, answer = $5, digest = $6, time = $7, \
               paid_time = coalesce(credit_answers.paid_time, 0) + $8, closed = coalesce($9, credit_answers.closed)";
    database.query(sql, &values).map(drop)
}
