//! `aaa records`.

use std::io::Write;
use std::path::Path;
use std::time::{Duration, Instant, SystemTime};

use panalab_common::config::{Time, escape_formula};
use panalab_common::diameter::app::accounting::{RecordType, Usage};
use panalab_common::diameter::app::radius_accounting;
use panalab_common::diameter::{Dictionary, avp};
use panalab_common::ops::cli::{Exit, Failure, Results};
use panalab_common::ops::table::Layout;
use panalab_common::radius::{self, Attribute, ClientId};
use serde_json::{Map, Value, json};
use tracing::warn;

use super::places::{IPV6, PORT, Place, nas_names, open_at, shown_value};
use super::{Admin, AdminError, MOST_SHOWN, Report, run};
use crate::store::records;
use crate::store::records::{Filter, Record};
use crate::store::{Caller, clock, transaction};

const COLUMNS: [&str; 23] = [
    "time",
    "type",
    "user",
    "nas",
    "seconds",
    "input_octets",
    "output_octets",
    "cause",
    "session_id",
    "number",
    "input_packets",
    "output_packets",
    "calling_station",
    "called_station",
    "acct_session_id",
    "origin",
    "received",
    "address",
    "ipv6",
    "nas_address",
    "port",
    "client",
    "attributes",
];
/// The columns of the human-readable table, and those that it adds when a record has a value for them.
const SHOWN: usize = 9;
const SHOWN_IF_SET: [&str; 4] = ["address", "ipv6", "calling_station", "port"];

#[derive(clap::Args)]
pub struct Search {
    /// Only those of this user
    #[arg(long)]
    user: Option<String>,
    /// Only those with this Session-Id
    #[arg(long, value_name = "ID")]
    session: Option<String>,
    /// Only those from this time on: 2026-01-31 or "2026-01-31 18:00", in UTC unless it ends in an offset; or this long ago: 2h
    #[arg(long, value_name = "TIME", value_parser = moment)]
    since: Option<i64>,
    /// Only those before this time
    #[arg(long, value_name = "TIME", value_parser = moment)]
    until: Option<i64>,
    /// One record for each session that was open at this time: the last before it, or else the first after it
    #[arg(long, value_name = "TIME", value_parser = moment, conflicts_with_all = ["since", "until"])]
    at: Option<i64>,
    #[command(flatten)]
    place: Place,
    /// Print them as CSV
    #[arg(long, conflicts_with = "json")]
    csv: bool,
    #[command(subcommand)]
    purge: Option<Purge>,
}

#[derive(clap::Subcommand)]
enum Purge {
    /// Remove the old records of all users, in batches that hold up no server
    Purge {
        /// Remove those before this time: 2026-01-31 or "2026-01-31 18:00", in UTC unless it ends in an offset; or this long ago: 90d
        #[arg(long, value_name = "DATE", value_parser = moment)]
        before: i64,
    },
}

/// Between two batches it pauses for as long as a batch took, so that a server gets SQLite's only write lock.
fn purge(admin: &Admin, before: i64) -> Result<Option<Report>, AdminError> {
    let (mut database, mut total) = (admin.open(Caller::Reader)?, 0);
    loop {
        let started = Instant::now();
        let count = transaction(&mut *database, |database| records::purge(database, before, i64::MAX))?;
        total += count;
        if count < records::PURGE_BATCH {
            return Ok(Some((json!({ "removed": total }), format!("records: {total} removed"))));
        }
        std::thread::sleep(started.elapsed() + Duration::from_millis(5));
    }
}

pub async fn records(
    file: &Path,
    Search { user, session, since, until, at, place, csv, purge: purging }: Search,
    results: Results,
) -> Result<Exit, Failure> {
    if let Some(Purge::Purge { before }) = purging {
        if user.is_some() || session.is_some() || since.or(until).or(at).is_some() || place != Place::default() || csv {
            return Err(Failure::usage("`purge` removes the records of all users, and takes no flag but --before"));
        }
        return run(file, results, move |admin| purge(admin, before)).await;
    }
    run(file, results, move |admin| {
        let (mut shown, mut output) = (Vec::new(), std::io::BufWriter::new(std::io::stdout()));
        let mut database = admin.open(Caller::Reader)?;
        let mut written = if csv { writeln!(output, "{}", COLUMNS.join(",")) } else { Ok(()) };
        let (filter, dictionary) =
            (place.narrow(Filter { user, session, since, until, ..Filter::default() }), &admin.setup.rules.dictionary);
        let mut print = |record: Record| {
            let cells = cells(&record, dictionary);
            let object = || Map::from_iter(COLUMNS.map(str::to_owned).into_iter().zip(cells.clone()));
            match (csv, results.json) {
                (true, _) => written = writeln!(output, "{}", cells.each_ref().map(quoted).join(",")),
                (_, true) => written = writeln!(output, "{}", Value::from(object())),
                _ => shown.push(object()),
            }
            written.is_ok() && shown.len() <= MOST_SHOWN
        };
        match at {
            Some(time) => _ = open_at(&mut *database, (&filter, &place), time)?.into_iter().all(print),
            None => records::search(&mut *database, &filter, |record| !place.admits(&record) || print(record))?,
        }
        if shown.drain(MOST_SHOWN.min(shown.len())..).count() > 0 {
            warn!(
                event = "cut-short",
                "only the first {MOST_SHOWN} are shown; use --since or --user, or --json or --csv for all"
            );
        }
        if !csv {
            let is_set = |column: &&str| shown.iter().any(|row| !row[*column].is_null());
            let columns =
                Vec::from_iter(COLUMNS[..SHOWN].iter().copied().chain(SHOWN_IF_SET.into_iter().filter(is_set)));
            let row = |all: &Map<_, _>| Value::from_iter(columns.iter().map(|column| (*column, all[*column].clone())));
            results.print_rows(&Vec::from_iter(shown.iter().map(row)), Layout::Table);
        }
        match written.and_then(|()| output.flush()) {
            Err(error) if error.kind() != std::io::ErrorKind::BrokenPipe => {
                Err(Failure::usage(format!("cannot write the records: {error}")).into())
            }
            _ => Ok(None),
        }
    })
    .await
}

fn cells(Record { time, received, message, via }: &Record, dictionary: &radius::Dictionary) -> [Value; COLUMNS.len()] {
    let attributes = radius_accounting::read_request(message);
    let first = |kinds: &[Attribute]| json!(kinds.iter().find_map(|kind| shown_value(attributes.iter(), *kind)));
    let text = |id| json!(message.data(id).map(String::from_utf8_lossy));
    let date = |time: &i64| {
        json!(
            humantime::format_rfc3339_seconds(
                SystemTime::UNIX_EPOCH + Duration::from_millis((*time).clamp(0, 1 << 47) as u64)
            )
            .to_string()
        )
    };
    let Usage { seconds, octets, packets } = Usage::read(message);
    let cause = message
        .number(avp::TERMINATION_CAUSE)
        .map(|cause| Dictionary::standard().value_name(avp::TERMINATION_CAUSE, cause));
    [
        date(time),
        json!(message.number(avp::ACCOUNTING_RECORD_TYPE).map(|kind| RecordType(kind).to_string())),
        text(avp::USER_NAME),
        json!(nas_names(message, attributes.iter(), via).first()),
        json!(seconds),
        json!(octets[0]),
        json!(octets[1]),
        json!(cause),
        text(avp::SESSION_ID),
        json!(message.number(avp::ACCOUNTING_RECORD_NUMBER)),
        json!(packets[0]),
        json!(packets[1]),
        text(avp::CALLING_STATION_ID),
        text(avp::CALLED_STATION_ID),
        text(avp::ACCT_SESSION_ID),
        text(avp::ORIGIN_HOST),
        date(received),
        first(&[Attribute::FRAMED_IP_ADDRESS]),
        first(&IPV6),
        first(&[Attribute::NAS_IP_ADDRESS, Attribute::NAS_IPV6_ADDRESS]),
        first(&PORT),
        json!(ClientId::parse(via).map_or_else(|| via.clone(), |client| client.address.to_string())),
        radius::by_name(attributes.iter(), dictionary),
    ]
}

fn quoted(cell: &Value) -> String {
    match cell {
        Value::Null => String::new(),
        Value::String(text) => format!("\"{}\"", escape_formula(text).replace('"', "\"\"")),
        Value::Object(_) => quoted(&cell.to_string().into()),
        number => number.to_string(),
    }
}

/// In milliseconds since 1970.
pub fn moment(text: &str) -> Result<i64, String> {
    let text = text.trim();
    if let Ok(Time(ago)) = text.parse() {
        return Ok(clock().saturating_sub(ago.as_millis().try_into().unwrap_or(i64::MAX)));
    }
    let absolute = || {
        let (local, zone) = text.split_at(text.rfind(['+', '-']).filter(|at| *at > 10).unwrap_or(text.len()));
        let (hours, minutes) = if zone.is_empty() { ("0", "0") } else { zone[1..].split_once(':')? };
        let offset = (i64::from(hours.parse::<u8>().ok()?) * 60 + i64::from(minutes.parse::<u8>().ok()?))
            * if zone.starts_with('-') { -60_000 } else { 60_000 };
        let local = local.trim_end_matches(['Z', ' ']);
        let time = humantime::parse_rfc3339_weak(&format!(
            "{local}{}",
            "0000-00-00 00:00:00".get(local.len()..).unwrap_or_default()
        ))
        .ok()?;
        Some(time.duration_since(SystemTime::UNIX_EPOCH).ok()?.as_millis() as i64 - offset)
    };
    absolute().ok_or_else(|| {
        "write a date such as 2026-01-31 or 2026-01-31T18:00:00+01:00, or how long ago, such as 2h".into()
    })
}
