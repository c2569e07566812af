//! What a store or a spool remembers of the sessions of access points, so that it outlasts a restart: who has logged in, and
//! which accounting records belong together.
//!
//! An access point's records may carry a tunnel's outer name, which the client chose. And one that has restarted may use
//! its Acct-Session-Ids again.

use std::net::IpAddr;

use sha2::{Digest, Sha256};

use crate::db::{Database, Error, Value, clock};
use crate::diameter::app::accounting::RecordType;
use crate::diameter::{Message, avp};
use crate::radius::{Attribute, Attributes, station};

/// In seconds: for how long an access point retransmits a request, and how far two estimates of one event's time may
/// differ.
const RETRANSMISSION: i64 = 300;
const JITTER: i64 = 5;
/// Retention times, in seconds since the last update: for a login, an ended session and an open session.
const LOGIN_KEPT: i64 = 7 * 86_400;
const ENDED_KEPT: i64 = 86_400;
const OPEN_KEPT: i64 = 90 * 86_400;
/// How many sessions with the same identifiers a record is compared with.
const MAX_SAME_NAME: usize = 16;

/// What decides the session that an accounting request belongs to.
#[derive(Clone, Copy)]
pub struct Arrival {
    pub kind: RecordType,
    /// In seconds since 1970.
    pub time: i64,
    /// True if `time` is the Event-Timestamp, and false if it is the arrival time minus the Acct-Delay-Time.
    pub is_stamped: bool,
    /// The Acct-Delay-Time.
    pub delay: u32,
    /// The Acct-Session-Time.
    pub seconds: u32,
    /// A hash that is equal for all retransmissions of the request. It excludes the timestamp and the delay.
    pub fingerprint: u32,
}

#[derive(Clone)]
pub struct AccountingSession {
    serial: i64,
    pub session_id: String,
    /// The user, the realm and the Class AVPs that all its records have.
    pub login: Message,
    began: i64,
    ended: Option<i64>,
    start: Option<u32>,
    stop: Option<u32>,
}

/// The names under which a login is found: by each Class, by its Acct-Session-Id, and by its station.
pub struct LoginNames {
    pub by_class: Vec<Vec<u8>>,
    pub by_station: Option<Vec<u8>>,
    pub by_id: Option<Vec<u8>>,
}

impl LoginNames {
    pub fn new<'a>(address: IpAddr, station: Attributes<'_>, classes: impl Iterator<Item = &'a [u8]>) -> Self {
        let access_point = access_point(address, station);
        let name = |kind: Attribute, value: &[u8]| {
            Sha256::digest([&access_point, &[kind.0][..], value].concat())[..16].to_vec()
        };
        let host = station_name(station);
        let names = [
            (Attribute::CALLING_STATION_ID, host.as_deref()),
            (Attribute::ACCT_SESSION_ID, station.get(Attribute::ACCT_SESSION_ID)),
        ];
        let [by_station, by_id] = names.map(|(kind, value)| Some(name(kind, value?)));
        // A server may give the same Class to many sessions, so combine the Class with the Calling-Station-Id.
        let by_class =
            classes.map(|class| name(Attribute::CLASS, &[host.as_deref().unwrap_or_default(), class].join(&0)));
        Self { by_class: by_class.collect(), by_station, by_id }
    }

    pub fn all(&self) -> Vec<Vec<u8>> {
        self.by_class.iter().chain(&self.by_station).chain(&self.by_id).cloned().collect()
    }
}

/// The Calling-Station-Id. A MAC address is normalized to lower-case hex digits without separators.
pub fn station_name(attributes: Attributes<'_>) -> Option<Vec<u8>> {
    attributes.get(Attribute::CALLING_STATION_ID).map(|given| station::station_name(given).into_owned())
}

/// Identifies an access point by its source address and its NAS-Identifier or NAS-IP-Address, because several access
/// points may share a source address behind a proxy.
pub fn access_point(address: IpAddr, attributes: Attributes<'_>) -> Vec<u8> {
    [address.to_string().as_bytes(), attributes.access_point(), &[]].join(&0)
}

pub fn keep_login(database: &mut dyn Database, names: &[Vec<u8>], login: &Message) -> Result<(), Error> {
    let sql = "INSERT INTO radius_logins VALUES ($1, $2, $3) ON CONFLICT (name) DO UPDATE SET login = $2, seen = $3";
    names.iter().try_for_each(|name| {
        database.query(sql, &[name[..].into(), login.bytes()[..].into(), (clock() / 1000).into()]).map(drop)
    })
}

/// Another station may have used the same Acct-Session-Id, so a login of another station is passed over.
pub fn find_login(
    database: &mut dyn Database,
    names: &[Vec<u8>],
    station: Option<&[u8]>,
) -> Result<Option<Message>, Error> {
    for name in names {
        let rows = database.query("SELECT login FROM radius_logins WHERE name = $1", &[name[..].into()])?;
        if let Some(login) = rows.iter().flatten().find_map(message)
            && login.data(avp::CALLING_STATION_ID).zip(station).is_none_or(|(known, given)| known == given)
        {
            return Ok(Some(login));
        }
    }
    Ok(None)
}

/// The sessions of this name, the latest first.
pub fn with_name(database: &mut dyn Database, name: &str) -> Result<Vec<AccountingSession>, Error> {
    let sql = "SELECT serial, session_id, login, began, ended, start, stop FROM radius_sessions WHERE name = $1 \
               ORDER BY serial DESC LIMIT $2";
    let read = |row: &Vec<Value>| {
        let [start, stop] = [5, 6].map(|column| row[column].number().map(|fingerprint| fingerprint as u32));
        let (serial, session_id, login) = (row[0].number()?, row[1].text()?.to_owned(), message(&row[2])?);
        Some(AccountingSession {
            serial,
            session_id,
            login,
            began: row[3].number()?,
            ended: row[4].number(),
            start,
            stop,
        })
    };
    Ok(database.query(sql, &[name.into(), (MAX_SAME_NAME as i64).into()])?.iter().filter_map(read).collect())
}

/// RFC 2866 §5.1: an access point that turns its accounting on or off has no sessions.
pub fn end_all(database: &mut dyn Database, access_point: &[u8], time: i64) -> Result<(), Error> {
    let sql = "UPDATE radius_sessions SET ended = $2 WHERE access_point = $1 AND ended IS NULL";
    database.query(sql, &[access_point.into(), time.into()]).map(drop)
}

pub fn forget_old(database: &mut dyn Database) -> Result<(), Error> {
    let [login, ended, open] = [LOGIN_KEPT, ENDED_KEPT, OPEN_KEPT].map(|kept| Value::from(clock() / 1000 - kept));
    database.query("DELETE FROM radius_logins WHERE seen < $1", &[login])?;
    let sql = "DELETE FROM radius_sessions WHERE seen < $1 AND (ended IS NOT NULL OR seen < $2)";
    database.query(sql, &[ended, open]).map(drop)
}

impl Arrival {
    /// The session that the request belongs to, unless it begins another.
    pub fn find<'s>(&self, same_name_sessions: &'s [AccountingSession]) -> Option<&'s AccountingSession> {
        let Self { kind, time, is_stamped, delay, fingerprint, .. } = *self;
        let same = |session: &&AccountingSession| [session.start, session.stop].contains(&Some(fingerprint));
        // Some access points put a new Event-Timestamp in each retransmission.
        let is_of_time = |known: i64| known == time || delay > 0 && (time - i64::from(delay) - known).abs() <= JITTER;
        let is_copied = |session: &&AccountingSession| {
            same(session)
                && if kind == RecordType::START { Some(session.began) } else { session.ended }.is_some_and(is_of_time)
        };
        if let Some(copied) = same_name_sessions.iter().find(is_copied).filter(|_| is_stamped) {
            return Some(copied);
        }
        let current =
            same_name_sessions.iter().find(|session| session.began <= time + JITTER).or(same_name_sessions.first())?;
        let is_undated_copy = !is_stamped && same(&current);
        let belongs = match (kind, current.ended) {
            (RecordType::START, _) if current.start.is_none() => time <= current.began + RETRANSMISSION,
            (RecordType::START, None) => is_undated_copy && time <= current.began + RETRANSMISSION,
            (RecordType::START, Some(ended)) => {
                is_undated_copy && (time < ended || delay > 0 && time <= current.began + JITTER)
            }
            (_, Some(ended)) if current.stop.is_some() => {
                (kind == RecordType::INTERIM || is_undated_copy) && time <= ended + RETRANSMISSION
            }
            _ => true,
        };
        belongs.then_some(current)
    }

    /// Creates the session that the request begins. `name` is the Session-Id without the suffix that distinguishes
    /// sessions with the same identifiers.
    pub fn begin(&self, name: &str, same_name_sessions: &[AccountingSession], login: Message) -> AccountingSession {
        let (serial, began) =
            (same_name_sessions.first().map_or(0, |last| last.serial + 1), self.time - i64::from(self.seconds));
        // Version 1 of the spool forwarded a Start with `name` as its Session-Id and stored no row. So a session whose
        // Start we have not seen gets no suffix.
        let is_first_seen_late = serial == 0 && self.kind != RecordType::START;
        let session_id = if is_first_seen_late { name.to_owned() } else { format!("{name};{began};{serial}") };
        AccountingSession { serial, session_id, login, began, ended: None, start: None, stop: None }
    }
}

impl AccountingSession {
    /// Takes note of a request, and gives the time of its record. That is the same for all copies of a Start or a Stop.
    pub fn note(&mut self, Arrival { kind, time, fingerprint, seconds, is_stamped, .. }: Arrival) -> i64 {
        match kind {
            RecordType::START if self.start.replace(fingerprint).is_none() => self.began = time,
            RecordType::STOP if self.stop.replace(fingerprint).is_none() => self.ended = Some(time),
            // The session is as old as its records say, so a later Start is not taken for a retransmission.
            RecordType::INTERIM if !is_stamped && i64::from(seconds) > RETRANSMISSION => {
                self.began = self.began.min(time - i64::from(seconds));
            }
            _ => {}
        }
        match kind {
            RecordType::START => self.began,
            RecordType::STOP => self.ended.unwrap_or(time),
            _ => time,
        }
    }

    pub fn save(&self, database: &mut dyn Database, name: &str, access_point: &[u8]) -> Result<(), Error> {
        let [start, stop] = [self.start, self.stop].map(|fingerprint| Value::from(fingerprint.map(i64::from)));
        let values = [
            name.into(),
            self.serial.into(),
            self.session_id.as_str().into(),
            access_point.into(),
            self.login.bytes()[..].into(),
            self.began.into(),
            self.ended.into(),
            start,
            stop,
            (clock() / 1000).into(),
        ];
        let sql = "INSERT INTO radius_sessions VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9, $10) \
                   ON CONFLICT (name, serial) DO UPDATE SET began = $6, ended = $7, start = $8, stop = $9, seen = $10";
        database.query(sql, &values).map(drop)
    }
}

fn message(value: &Value) -> Option<Message> {
    Message::parse(value.bytes()?.to_vec().into())
}
