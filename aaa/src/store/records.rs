//! Accounting records. Each is kept as the request that brought it, beside what it is searched by.

use std::net::Ipv4Addr;

use panalab_common::access::{Place, Sender};
use panalab_common::diameter::app::accounting::{self, RADIUS_ORIGIN, RecordType, Usage};
use panalab_common::diameter::{Flags, Message, avp};
use panalab_common::nai;
use panalab_common::radius::MAX_VALUE;
use panalab_common::radius::station::station_name;

use super::copies::digest;
use super::{Database, Error, Row, Value, clock};

const PAGE: usize = 1000;
/// So few that their transaction keeps no login or record waiting.
pub const PURGE_BATCH: usize = 1000;
/// A translated RADIUS record may be dated by its arrival, so its copies may differ by this many seconds.
const RADIUS_TIME_SPREAD: u64 = 300;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Filing {
    New,
    /// The record is a duplicate of a stored record.
    Repeated,
    /// Its session's other records are from another node.
    Foreign,
}

#[derive(Clone, Default)]
pub struct Filter {
    pub user: Option<String>,
    pub session: Option<String>,
    pub since: Option<i64>,
    pub until: Option<i64>,
    /// These two only narrow the search. The caller must check them, as the earlier records of a store lack them.
    pub address: Option<Ipv4Addr>,
    pub station: Option<String>,
}

pub struct Record {
    pub time: i64,
    pub received: i64,
    pub message: Message,
    /// The peer or the RADIUS client that brought it.
    pub via: String,
}

/// RFC 6733 §9.4: a record is known by its Session-Id and its number. A sender that uses both again, as some do after a
/// restart, must not lose its records by that. So only a record with the same content is a duplicate.
pub fn file(database: &mut dyn Database, record: &Message, via: &str) -> Result<Filing, Error> {
    let [session, origin] = [avp::SESSION_ID, avp::ORIGIN_HOST].map(|id| record.text(id).unwrap_or_default());
    let sender = Sender { host: origin, via };
    if !may_use(database, sender, (session, place_of(record)))? {
        return Ok(Filing::Foreign);
    }
    let part = record.get(avp::ACCOUNTING_SUB_SESSION_ID).and_then(|part| part.large_number());
    let part = part.map(|part| part.to_string()).unwrap_or_default();
    let (user, now) = (record.text(avp::USER_NAME).map(nai::canonical), clock());
    let mut values = [
        session.into(),
        part.as_str().into(),
        i64::from(record.number(avp::ACCOUNTING_RECORD_NUMBER).unwrap_or_default()).into(),
        user.as_deref().into(),
        accounting::time_of(record).map_or(now, |seconds| seconds * 1000).into(),
        now.into(),
        origin.into(),
        via.into(),
        record.bytes()[..].into(),
        address_of(record).as_deref().into(),
        record.data(avp::CALLING_STATION_ID).map(station_key).as_deref().into(),
    ];
    let insert = "INSERT INTO records (session_id, sub_session, number, user_name, time, received, origin, via, message, \
                  address, station) VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9, $10, $11) ON CONFLICT DO NOTHING RETURNING id";
    if !database.query(insert, &values)?.is_empty() {
        return Ok(Filing::New);
    }
    let sql = "SELECT origin, via, message FROM records WHERE session_id = $1 AND sub_session = $2 AND number = $3";
    let is_repeated = database.query(sql, &values[..3])?.iter().any(|row| {
        let earlier = row[2].bytes().and_then(|bytes| Message::parse(bytes.to_vec().into()));
        sender.is(sender_in(row)) && earlier.is_some_and(|earlier| is_copy(record, &earlier))
    });
    // This column only serves as part of the unique key. Adding a digest to it lets a different record with the same
    // Session-Id and number be stored.
    values[1] = sender.private_key(&format!("{part} {}", hex::encode(digest(record, &[])))).as_str().into();
    Ok(if is_repeated || database.query(insert, &values)?.is_empty() { Filing::Repeated } else { Filing::New })
}

fn address_of(record: &Message) -> Option<String> {
    Some(Ipv4Addr::from(<[u8; 4]>::try_from(record.data(avp::FRAMED_IP_ADDRESS)?).ok()?).to_string())
}

/// The form in which a Calling-Station-Id is searched for. PostgreSQL takes no NUL in a text.
pub fn station_key(station: &[u8]) -> String {
    String::from_utf8_lossy(&station_name(&station[..station.len().min(MAX_VALUE)])).replace('\0', "")
}

pub fn place_of(record: &Message) -> Place {
    match record.number(avp::ACCOUNTING_RECORD_TYPE).map(RecordType) {
        Some(RecordType::START | RecordType::EVENT) => Place::First,
        _ => Place::Later,
    }
}

/// Whether the last record with the Session-Id of this one is not a stop.
pub fn has_open_session(database: &mut dyn Database, record: &Message) -> Result<bool, Error> {
    let sql = "SELECT message FROM records WHERE session_id = $1 ORDER BY id DESC LIMIT 1";
    let rows = database.query(sql, &[record.text(avp::SESSION_ID).into()])?;
    Ok(message_in(&rows).is_some_and(|last| !is_stop(&last)))
}

/// The volume in the last record received before `time` with the same Session-Id and Origin-Host as `record`. Zero if
/// there is none, or if that was a stop record.
pub fn volume_before(database: &mut dyn Database, record: &Message, time: i64) -> Result<u64, Error> {
    let sql =
        "SELECT message FROM records WHERE session_id = $1 AND origin = $2 AND received < $3 ORDER BY id DESC LIMIT 1";
    let [session, origin] = [avp::SESSION_ID, avp::ORIGIN_HOST].map(|id| Value::from(record.text(id)));
    let last = message_in(&database.query(sql, &[session, origin, time.into()])?).filter(|last| !is_stop(last));
    Ok(last.and_then(|last| Usage::read(&last).volume()).unwrap_or(0))
}

fn message_in(rows: &[Row]) -> Option<Message> {
    Message::parse(rows.first()?.last()?.bytes()?.to_vec().into())
}

fn is_stop(record: &Message) -> bool {
    record.number(avp::ACCOUNTING_RECORD_TYPE) == Some(RecordType::STOP.0)
}

/// Whether the sender may file records under this Session-Id, given who has done so before.
fn may_use(database: &mut dyn Database, sender: Sender<'_>, (id, place): (&str, Place)) -> Result<bool, Error> {
    let first = database.query("SELECT origin, via FROM records WHERE session_id = $1 LIMIT 1", &[id.into()])?;
    if first.iter().all(|row| sender.is(sender_in(row))) {
        return Ok(true);
    }
    let all = database.query("SELECT DISTINCT origin, via FROM records WHERE session_id = $1", &[id.into()])?;
    let has_own = all.iter().any(|row| sender.is(sender_in(row)));
    Ok(all.iter().all(|row| sender.session_key((id, place), Some(sender_in(row)), |_| has_own).is_ok()))
}

fn sender_in(row: &[Value]) -> Sender<'_> {
    Sender { host: row[0].text().unwrap_or_default(), via: row[1].text().unwrap_or_default() }
}

fn is_copy(record: &Message, earlier: &Message) -> bool {
    let spread = if record.number(avp::ORIGIN_AAA_PROTOCOL) == Some(RADIUS_ORIGIN) { RADIUS_TIME_SPREAD } else { 0 };
    let [time, earlier_time] = [record, earlier].map(|record| accounting::time_of(record).unwrap_or(0));
    // RFC 6733 §3: a record may be sent again from disk after a restart.
    let ignored =
        &[avp::EVENT_TIMESTAMP, avp::ORIGIN_STATE_ID][..1 + usize::from(record.header.flags.has(Flags::RETRANSMITTED))];
    time.abs_diff(earlier_time) <= spread && digest(record, ignored) == digest(earlier, ignored)
}

/// Passes the matching records to `each` in order of arrival, until `each` returns false.
pub fn search(database: &mut dyn Database, filter: &Filter, mut each: impl FnMut(Record) -> bool) -> Result<(), Error> {
    let general: [(_, Value); 4] = [
        ("user_name =", filter.user.as_deref().map(nai::canonical).as_deref().into()),
        ("session_id =", filter.session.as_deref().into()),
        ("time >=", filter.since.into()),
        ("time <", filter.until.into()),
    ];
    let address = filter.address.map(|address| address.to_string());
    let indexed = [("address =", address.as_deref().into()), ("station =", filter.station.as_deref().into())];
    if indexed.iter().all(|(_, value)| *value == Value::Null) {
        return search_after(database, 0, &general, &mut each).map(drop);
    }
    let rows = database.query("SELECT value FROM facts WHERE name = 'last-unindexed-record'", &[])?;
    let last = rows.iter().flatten().find_map(|value| value.text()?.parse().ok()).unwrap_or(0_i64);
    if search_after(database, 0, &[&general[..], &[("id <=", last.into())]].concat(), &mut each)? {
        search_after(database, last, &[&general[..], &indexed].concat(), &mut each)?;
    }
    Ok(())
}

/// Returns false if `each` has. A condition whose value is NULL is left out.
fn search_after(
    database: &mut dyn Database,
    id: i64,
    conditions: &[(&str, Value)],
    each: &mut impl FnMut(Record) -> bool,
) -> Result<bool, Error> {
    let (mut sql, mut values) =
        (String::from("SELECT id, time, received, message, via FROM records WHERE id > $1"), vec![id.into()]);
    for (condition, value) in conditions.iter().filter(|(_, value)| *value != Value::Null) {
        values.push(value.clone());
        sql += &format!(" AND {condition} ${}", values.len());
    }
    sql += &format!(" ORDER BY id LIMIT {PAGE}");
    let read = |row: &Vec<Value>| {
        Some(Record {
            time: row[1].number()?,
            received: row[2].number()?,
            via: row[4].text()?.to_owned(),
            message: Message::parse(row[3].bytes()?.to_vec().into())?,
        })
    };
    loop {
        let rows = database.query(&sql, &values)?;
        match rows.get(PAGE - 1) {
            _ if !rows.iter().filter_map(read).all(&mut *each) => return Ok(false),
            Some(last) => values[0] = last[0].clone(),
            None => return Ok(true),
        }
    }
}

/// Removes at most [`PURGE_BATCH`] records whose time is before `time`, and which arrived before `received`. Returns how
/// many it has removed.
pub fn purge(database: &mut dyn Database, time: i64, received: i64) -> Result<usize, Error> {
    let oldest = format!("SELECT id FROM records WHERE time < $1 AND received < $2 ORDER BY time LIMIT {PURGE_BATCH}");
    let sql = format!("DELETE FROM records WHERE id IN ({oldest}) RETURNING id");
    Ok(database.query(&sql, &[time.into(), received.into()])?.len())
}
