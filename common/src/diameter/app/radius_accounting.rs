//! An Accounting-Request as an ACR, and back (RFC 4005 §9).

use super::accounting::{self, RADIUS_ORIGIN, RecordType, Usage};
use super::attributes::{self, Carrier};
use crate::access::TerminationCause;
use crate::diameter::{Builder, Message, avp};
use crate::radius::acct_status::{INTERIM, START, STOP};
use crate::radius::dictionary::Item;
use crate::radius::{Attribute, AttributeList, Attributes, Dictionary};

/// What is added to an Acct-Terminate-Cause to make a Termination-Cause.
const CAUSES: u32 = 10;
const STATUS_TYPES: [(u32, RecordType); 3] =
    [(START, RecordType::START), (INTERIM, RecordType::INTERIM), (STOP, RecordType::STOP)];
/// From the user and to the user: the low and the high 32 bits of the octets.
const OCTETS: [(Attribute, Attribute); 2] = [
    (Attribute::ACCT_INPUT_OCTETS, Attribute::ACCT_INPUT_GIGAWORDS),
    (Attribute::ACCT_OUTPUT_OCTETS, Attribute::ACCT_OUTPUT_GIGAWORDS),
];
const PACKETS: [Attribute; 2] = [Attribute::ACCT_INPUT_PACKETS, Attribute::ACCT_OUTPUT_PACKETS];

/// The type of the record for an Acct-Status-Type.
pub fn record_type(status: u32) -> RecordType {
    STATUS_TYPES.into_iter().find(|(known, _)| *known == status).map_or(RecordType::EVENT, |(_, kind)| kind)
}

/// Adds every attribute of a request to an ACR that has its user, its type and its time. `user` is that user, whose
/// name may differ from the request's.
pub fn add_request(record: Builder, request: Attributes<'_>, user: &str, dictionary: &Dictionary) -> Builder {
    let number = |kind| request.number(kind);
    let octets = OCTETS.map(|(low, high)| {
        let low = number(low).or(number(high).and(Some(0)))?;
        Some(u64::from(number(high).unwrap_or(0)) << 32 | u64::from(low))
    });
    let (seconds, packets) = (number(Attribute::ACCT_SESSION_TIME), PACKETS.map(|kind| number(kind).map(u64::from)));
    let cause = number(Attribute::ACCT_TERMINATE_CAUSE).map(|cause| cause.saturating_add(CAUSES));
    let is_in_record = |(kind, value): &(Attribute, &[u8])| match *kind {
        Attribute::USER_NAME => *value == user.as_bytes(),
        Attribute::ACCT_STATUS_TYPE => number(*kind).is_some_and(|status| record_type(status) != RecordType::EVENT),
        Attribute::ACCT_SESSION_TIME | Attribute::ACCT_TERMINATE_CAUSE | Attribute::EVENT_TIMESTAMP => value.len() == 4,
        kind => {
            value.len() == 4
                && (PACKETS.contains(&kind) || OCTETS.iter().any(|(low, high)| [*low, *high].contains(&kind)))
        }
    };
    let rest = AttributeList::from_iter(request.filter(|attribute| !is_in_record(attribute)));
    // A password or a key has no place in a record.
    let is_secret = |item: &Item<'_>| item.definition.is_some_and(|known| known.is_secret);
    let rest =
        rest.without(|kind| kind == Attribute::CHAP_PASSWORD).retaining_items(dictionary, |item| !is_secret(item));
    let record = attributes::add(
        record.number(avp::ORIGIN_AAA_PROTOCOL, RADIUS_ORIGIN),
        rest.iter(),
        dictionary,
        Carrier::Accounting,
    );
    Usage { seconds, octets, packets }.add_to(record).numbers(avp::TERMINATION_CAUSE, cause)
}

/// The attributes of the Accounting-Request that a record has come from, or that would report the same.
pub fn read_request(record: &Message) -> AttributeList {
    let carried = attributes::read(record);
    let kind = record.number(avp::ACCOUNTING_RECORD_TYPE).map(RecordType);
    let status = STATUS_TYPES.into_iter().find(|(_, known)| Some(*known) == kind).map(|(status, _)| status);
    let mut request = AttributeList::default();
    request.push_number(Attribute::ACCT_STATUS_TYPE, status);
    // The name that the access point gave follows the name that the server authorized, if the two differ.
    request.push_each(Attribute::USER_NAME, carried.iter().values(Attribute::USER_NAME).last());
    request.append(&carried.without(|kind| kind == Attribute::USER_NAME));
    let Usage { octets, packets, .. } = Usage::read(record);
    for ((low, high), count) in OCTETS.into_iter().zip(octets) {
        request.push_number(low, count.map(|count| count as u32));
        request.push_number(high, count.map(|count| (count >> 32) as u32).filter(|gigawords| *gigawords > 0));
    }
    for (kind, count) in PACKETS.into_iter().zip(packets) {
        request.push_number(kind, count.map(|count| count as u32));
    }
    request.push_number(Attribute::ACCT_TERMINATE_CAUSE, record.number(avp::TERMINATION_CAUSE).map(terminate_cause));
    request.push_number(Attribute::EVENT_TIMESTAMP, accounting::time_of(record).map(|time| time as u32));
    request
}

/// The Acct-Terminate-Cause for a Termination-Cause (RFC 2866 §5.10, RFC 3580 §2.1).
fn terminate_cause(cause: u32) -> u32 {
    const USER_REQUEST: u32 = 1;
    const LOST_CARRIER: u32 = 2;
    const SESSION_TIMEOUT: u32 = 5;
    const ADMIN_RESET: u32 = 6;
    const SERVICE_UNAVAILABLE: u32 = 15;
    match TerminationCause(cause) {
        _ if cause >= CAUSES => cause - CAUSES,
        TerminationCause::LOGOUT => USER_REQUEST,
        TerminationCause::LINK_BROKEN | TerminationCause::USER_MOVED => LOST_CARRIER,
        TerminationCause::AUTH_EXPIRED | TerminationCause::SESSION_TIMEOUT => SESSION_TIMEOUT,
        TerminationCause::ADMINISTRATIVE => ADMIN_RESET,
        _ => SERVICE_UNAVAILABLE,
    }
}
