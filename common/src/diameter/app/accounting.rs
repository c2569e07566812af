//! Accounting (RFC 6733 §9, RFC 7155 §4.6).

use std::time::Duration;

use super::{Origin, Target};
use crate::diameter::{Application, AvpId, Builder, Command, Message, Status, avp};

/// The seconds from 1900, where Diameter's time begins, to 1970.
const EPOCH: i64 = 2_208_988_800;
const SESSION_CLASS: &str = "session:";
const GRANT_AND_STORE: u32 = 2;
/// The value of Origin-AAA-Protocol in a record that was translated from RADIUS.
pub const RADIUS_ORIGIN: u32 = 1;

registry! {
    /// The Accounting-Record-Type.
    RecordType(u32) {
        EVENT = 1 "event",
        START = 2 "start",
        INTERIM = 3 "interim",
        STOP = 4 "stop",
    }
}

/// A session's usage so far. A quantity that was not measured is `None`, not zero.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Usage {
    pub seconds: Option<u32>,
    /// From the user, and to the user.
    pub octets: [Option<u64>; 2],
    pub packets: [Option<u64>; 2],
}

/// A server's request for accounting records, in its authorization answer.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct AccountingPolicy {
    pub interim: Option<Duration>,
}

impl Usage {
    const OCTETS: [AvpId; 2] = [avp::ACCOUNTING_INPUT_OCTETS, avp::ACCOUNTING_OUTPUT_OCTETS];
    const PACKETS: [AvpId; 2] = [avp::ACCOUNTING_INPUT_PACKETS, avp::ACCOUNTING_OUTPUT_PACKETS];

    pub fn read(record: &Message) -> Self {
        let pair = |ids| record.pick(ids).map(|count| count?.large_number());
        Self {
            seconds: record.number(avp::ACCT_SESSION_TIME),
            octets: pair(Self::OCTETS),
            packets: pair(Self::PACKETS),
        }
    }

    pub fn add_to(&self, record: Builder) -> Builder {
        let counts = Self::OCTETS.into_iter().zip(self.octets).chain(Self::PACKETS.into_iter().zip(self.packets));
        counts.fold(record.numbers(avp::ACCT_SESSION_TIME, self.seconds), |record, (id, count)| {
            record.large_number(id, count)
        })
    }

    /// The octets of both directions together.
    pub fn volume(&self) -> Option<u64> {
        self.octets.into_iter().flatten().reduce(u64::saturating_add)
    }
}

impl AccountingPolicy {
    pub fn read(answer: &Message) -> Option<Self> {
        let [interim, realtime] = answer.pick([avp::ACCT_INTERIM_INTERVAL, avp::ACCOUNTING_REALTIME_REQUIRED]);
        let seconds = interim.and_then(|interim| interim.number()).filter(|seconds| *seconds > 0);
        interim.or(realtime).map(|_| Self { interim: seconds.map(|seconds| Duration::from_secs(seconds.into())) })
    }

    pub fn add_to(&self, answer: Builder) -> Builder {
        answer
            .number(avp::ACCOUNTING_REALTIME_REQUIRED, GRANT_AND_STORE)
            .seconds(avp::ACCT_INTERIM_INTERVAL, self.interim)
    }
}

/// Begins an ACR. `time` is in seconds since 1970.
pub fn request(
    origin: &Origin,
    session: &str,
    (realm, user): (&str, &str),
    (kind, number): (RecordType, u32),
    time: i64,
) -> Builder {
    origin
        .request(Command::ACCOUNTING, session, Target { application: Application::ACCOUNTING, realm, host: None, user })
        .number(avp::ACCOUNTING_RECORD_TYPE, kind.0)
        .number(avp::ACCOUNTING_RECORD_NUMBER, number)
        .number(avp::EVENT_TIMESTAMP, time.wrapping_add(EPOCH) as u32)
}

/// ACA.
pub fn answer(origin: &Origin, request: &Message, status: impl Into<Status>) -> Builder {
    let echoed =
        request.pick([avp::ACCOUNTING_RECORD_TYPE, avp::ACCOUNTING_RECORD_NUMBER, avp::ACCOUNTING_SUB_SESSION_ID]);
    echoed.into_iter().flatten().fold(origin.answer(request, status), |answer, avp| answer.bytes(avp.id, avp.data))
}

/// The Event-Timestamp in seconds since 1970. The value on the wire wraps around in 2036 (RFC 6733 §4.3.1).
pub fn time_of(record: &Message) -> Option<i64> {
    record.number(avp::EVENT_TIMESTAMP).map(|time| i64::from(time) + if time >> 31 == 0 { 1 << 32 } else { 0 } - EPOCH)
}

/// The value of a Class AVP that names an authorized session. A NAS echoes it in all the session's records.
pub fn session_class(session_id: &str) -> String {
    format!("{SESSION_CLASS}{session_id}")
}

/// The Session-Id in a record's [`session_class`].
pub fn session_in_class(record: &Message) -> Option<&str> {
    record.all(avp::CLASS).find_map(|class| session_named_by(class.data))
}

/// The Session-Id in a Class, if that is a [`session_class`].
pub fn session_named_by(class: &[u8]) -> Option<&str> {
    str::from_utf8(class).ok()?.strip_prefix(SESSION_CLASS)
}
