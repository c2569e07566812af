//! Finds records by where their sessions were: the address, the station, the NAS and the port.

use std::net::IpAddr;

use clap::Args;
use foldhash::HashSet;
use panalab_common::config::radius::network;
use panalab_common::diameter::app::accounting::{RecordType, Usage};
use panalab_common::diameter::app::radius_accounting;
use panalab_common::diameter::{Message, avp};
use panalab_common::radius::acct_status::{OFF, ON};
use panalab_common::radius::{Attribute, Attributes, ClientId};

use crate::store::records::{self, Filter, Record, station_key};
use crate::store::{Database, Error};

pub const IPV6: [Attribute; 3] =
    [Attribute::FRAMED_IPV6_ADDRESS, Attribute::FRAMED_IPV6_PREFIX, Attribute::DELEGATED_IPV6_PREFIX];
pub const PORT: [Attribute; 2] = [Attribute::NAS_PORT_ID, Attribute::NAS_PORT];

#[derive(Args, Default, PartialEq)]
pub struct Place {
    /// Only those of the user who had this IP address, or an IPv6 prefix around it
    #[arg(long, value_name = "IP")]
    address: Option<IpAddr>,
    /// Only those with this Calling-Station-Id. A MAC address may have any spelling
    #[arg(long, value_name = "MAC")]
    station: Option<String>,
    /// Only those of this NAS: its NAS-Identifier, its address or its Origin-Host
    #[arg(long, value_name = "NAME")]
    nas: Option<String>,
    /// Only those with this NAS-Port-Id or NAS-Port
    #[arg(long)]
    port: Option<String>,
    /// Only those with this Acct-Session-Id, which is the session's name at its access point
    #[arg(long, value_name = "ID")]
    acct_session: Option<String>,
}

impl Place {
    /// Adds what the store can look up in an index.
    pub fn narrow(&self, filter: Filter) -> Filter {
        let address =
            self.address.and_then(|address| if let IpAddr::V4(address) = address { Some(address) } else { None });
        Filter { address, station: self.station.as_ref().map(|station| station_key(station.as_bytes())), ..filter }
    }

    pub fn admits(&self, Record { message, via, .. }: &Record) -> bool {
        let Self { address, station, nas, port, acct_session } = self;
        if address.is_none() && [station, nas, port, acct_session].iter().all(|text| text.is_none()) {
            return true;
        }
        let list = radius_accounting::read_request(message);
        let attributes = list.iter();
        let is_station = |wanted: &String| {
            attributes
                .get(Attribute::CALLING_STATION_ID)
                .is_some_and(|given| station_key(given) == station_key(wanted.as_bytes()))
        };
        let is_port = |wanted: &String| {
            PORT.iter().filter_map(|kind| shown_value(attributes, *kind)).any(|port| port.eq_ignore_ascii_case(wanted))
        };
        let is_session = |wanted: &String| attributes.get(Attribute::ACCT_SESSION_ID) == Some(wanted.as_bytes());
        acct_session.as_ref().is_none_or(is_session)
            && address.is_none_or(|address| addresses(attributes, address).any(|holds| holds))
            && station.as_ref().is_none_or(is_station)
            && nas.as_ref().is_none_or(|wanted| {
                nas_names(message, attributes, via).iter().any(|name| name.eq_ignore_ascii_case(wanted))
            })
            && port.as_ref().is_none_or(is_port)
    }
}

/// One record for each session that was open at `time` in this place.
///
/// A session whose Stop was lost would stay open for ever. So it also ends when its NAS turns accounting on or off, or
/// when a later session has its address.
pub fn open_at(
    database: &mut dyn Database,
    (filter, place): (&Filter, &Place),
    time: i64,
) -> Result<Vec<Record>, Error> {
    let (mut sessions, mut seen) = (Vec::new(), HashSet::default());
    records::search(database, filter, |record| {
        let id = record.message.text(avp::SESSION_ID).unwrap_or_default();
        if kind(&record) != Some(RecordType::EVENT)
            && began(&record) <= time
            && place.admits(&record)
            && seen.insert(id.to_owned())
        {
            sessions.push(id.to_owned());
        }
        true
    })?;
    // Each with whether a record shows that the session lasted until the time.
    let (mut open, mut last_taken) = (Vec::<(Record, bool)>::new(), i64::MIN);
    for session in sessions {
        let mut all = Vec::new();
        records::search(database, &Filter { session: Some(session), ..Filter::default() }, |record| {
            all.push(record);
            true
        })?;
        all.sort_by_key(|record| record.time);
        let is_confirmed = all.iter().any(|record| record.time >= time);
        let has_ended = !is_confirmed && all.iter().any(|record| kind(record) == Some(RecordType::STOP));
        // The address may come in a later record than the Start, and may change.
        let tells_address = |record: &Record| {
            let attributes = radius_accounting::read_request(&record.message);
            place.address.is_none_or(|address| addresses(attributes.iter(), address).next().is_some())
        };
        all.retain(tells_address);
        let before = all.partition_point(|record| record.time <= time);
        let Some(record) = all.into_iter().nth(before.saturating_sub(1)).filter(|record| place.admits(record)) else {
            continue;
        };
        last_taken = last_taken.max(record.time.min(time));
        open.extend((!has_ended).then_some((record, is_confirmed)));
    }
    open.retain(|(record, is_confirmed)| *is_confirmed || place.address.is_none() || record.time >= last_taken);
    if let Some(since) = open.iter().filter(|(_, is_confirmed)| !is_confirmed).map(|(record, _)| record.time).min() {
        records::search(database, &Filter { since: Some(since), until: Some(time), ..Filter::default() }, |event| {
            if let Some(nas) = restarted_nas(&event) {
                open.retain(|(record, is_confirmed)| {
                    *is_confirmed || record.time >= event.time || nas_of(record) != nas
                });
            }
            true
        })?;
    }
    Ok(open.into_iter().map(|(record, _)| record).collect())
}

/// The names of the NAS that has made a record, the most telling first. Behind a proxy it is not the record's sender.
pub fn nas_names(record: &Message, attributes: Attributes<'_>, via: &str) -> Vec<String> {
    let sender = ClientId::parse(via).map(|client| client.address.to_string());
    let sender = sender.or_else(|| record.text(avp::ORIGIN_HOST).map(str::to_owned));
    attributes.nas_names().map(String::from).chain(sender).collect()
}

/// The first value of a standard attribute, as text.
pub fn shown_value(attributes: Attributes<'_>, kind: Attribute) -> Option<String> {
    kind.definition()?.show(attributes.get(kind)?).map(|(text, _)| text)
}

/// For each address or prefix of the same IP version as `wanted`, whether it holds that address.
fn addresses(attributes: Attributes<'_>, wanted: IpAddr) -> impl Iterator<Item = bool> {
    let kinds: &[Attribute] = if wanted.is_ipv4() { &[Attribute::FRAMED_IP_ADDRESS] } else { &IPV6 };
    let own = attributes.filter(|(kind, _)| kinds.contains(kind));
    own.filter_map(move |(kind, value)| Some(network(&kind.definition()?.show(value)?.0).ok()?.contains(wanted)))
}

fn kind(record: &Record) -> Option<RecordType> {
    record.message.number(avp::ACCOUNTING_RECORD_TYPE).map(RecordType)
}

fn began(record: &Record) -> i64 {
    record.time - i64::from(Usage::read(&record.message).seconds.unwrap_or(0)) * 1000
}

fn nas_of(record: &Record) -> (String, Vec<u8>) {
    (record.via.clone(), radius_accounting::read_request(&record.message).iter().access_point().to_vec())
}

fn restarted_nas(record: &Record) -> Option<(String, Vec<u8>)> {
    let status = || radius_accounting::read_request(&record.message).iter().number(Attribute::ACCT_STATUS_TYPE);
    (kind(record) == Some(RecordType::EVENT) && matches!(status(), Some(ON | OFF))).then(|| nas_of(record))
}
