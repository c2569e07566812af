//! Makes the record for an access point's Accounting-Request (RFC 2866), in `aaa`'s store or in `nas`'s spool.
//!
//! All copies of a request give the same record, so the server stores it once, even after a restart in between.

mod sessions;

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use sessions::{Arrival, LoginNames, station_name};
use sha2::{Digest, Sha256};

use super::{Database, Error, clock};
use crate::diameter::app::accounting::{self, RecordType};
use crate::diameter::app::{Origin, radius_accounting};
use crate::diameter::{Message, avp};
use crate::radius::acct_status::{OFF, ON};
use crate::radius::{Attribute, AttributeList, Attributes, Dictionary};
use crate::refusal::{Reason, Refusal};

pub use sessions::forget_old;

/// The migration that makes the tables.
pub const TABLES: &str = include_str!("tables.sql");
/// How often [`forget_old`] should run.
pub const PRUNING: Duration = Duration::from_secs(3600);

/// One Accounting-Request, with all that a database's thread needs in order to make its record.
pub struct Translation {
    origin: Origin,
    dictionary: Arc<Dictionary>,
    address: IpAddr,
    attributes: AttributeList,
    arrival: Arrival,
    current: Option<Message>,
    claimed: Result<Message, Refusal>,
}

/// A message that holds the realm, the user and the Class AVPs of a session's records.
pub fn login(origin: &Origin, realm_and_user: (&str, &str), classes: &[Box<[u8]>]) -> Message {
    accounting::request(origin, "", realm_and_user, (RecordType::START, 0), 0).each(avp::CLASS, classes).finish()
}

/// The job that writes down a [`login`], for records that come when its session is no longer in memory.
pub fn remember(
    origin: &Origin,
    (address, station): (IpAddr, Attributes<'_>),
    login: &Message,
) -> impl Fn(&mut dyn Database) -> Result<(), Error> + Send + Sync + use<> {
    let names = LoginNames::new(address, station, login.all(avp::CLASS).map(|class| class.data)).all();
    let login = origin.copy(login).each(avp::CALLING_STATION_ID, station_name(station)).finish();
    move |database| sessions::keep_login(database, &names, &login)
}

impl Translation {
    /// `current` is the [`login`] of the station's present session, and `claimed` is the one that the request itself
    /// names. Fails if the request has no Acct-Status-Type.
    pub fn new(
        (origin, dictionary): (&Origin, &Arc<Dictionary>),
        (address, attributes): (IpAddr, &AttributeList),
        current: Option<Message>,
        claimed: Result<Message, Refusal>,
    ) -> Result<Self, Refusal> {
        let (origin, dictionary, arrival) = (origin.clone(), dictionary.clone(), arrival(attributes.iter())?);
        Ok(Self { origin, dictionary, address, attributes: attributes.clone(), arrival, current, claimed })
    }

    /// Notes the request in the tables, and gives its record.
    pub fn run(&self, database: &mut dyn Database) -> Result<Result<Message, Refusal>, Error> {
        let (attributes, arrival, name) = (self.attributes.iter(), self.arrival, self.subject());
        let access_point = sessions::access_point(self.address, attributes);
        if matches!(attributes.number(Attribute::ACCT_STATUS_TYPE), Some(ON | OFF)) {
            sessions::end_all(database, &access_point, arrival.time)?;
        }
        let is_event = arrival.kind == RecordType::EVENT;
        let same_name_sessions = if is_event { Vec::new() } else { sessions::with_name(database, &name)? };
        let mut session = match arrival.find(&same_name_sessions) {
            Some(known) => known.clone(),
            None => match self.find_login(database)? {
                Ok(login) => arrival.begin(&name, &same_name_sessions, login),
                Err(refusal) => return Ok(Err(refusal)),
            },
        };
        let time = session.note(arrival);
        if !is_event {
            session.save(database, &name, &access_point)?;
        }
        Ok(Ok(self.record(&session.session_id, &session.login, time)))
    }

    /// A Class names one login. A station may have logged in again since the session that a record is about.
    fn find_login(&self, database: &mut dyn Database) -> Result<Result<Message, Refusal>, Error> {
        let attributes = self.attributes.iter();
        let names = LoginNames::new(self.address, attributes, attributes.values(Attribute::CLASS));
        let station = station_name(attributes);
        let found = match sessions::find_login(database, &names.by_class, station.as_deref())?
            .or_else(|| self.current.clone())
        {
            None => sessions::find_login(database, &names.all()[names.by_class.len()..], station.as_deref())?,
            found => found,
        };
        // A later record of the session may name it by its Acct-Session-Id alone.
        if let Some(login) = &found {
            let login = self.origin.copy(login).each(avp::CALLING_STATION_ID, station).finish();
            sessions::keep_login(database, names.by_id.as_slice(), &login)?;
        }
        Ok(found.map_or_else(|| self.claimed.clone(), Ok))
    }

    /// What the Session-Ids of all sessions with these identifiers begin with.
    pub fn subject(&self) -> String {
        let naming = [
            Attribute::NAS_IDENTIFIER,
            Attribute::NAS_IP_ADDRESS,
            Attribute::ACCT_SESSION_ID,
            Attribute::USER_NAME,
            Attribute::CALLING_STATION_ID,
            Attribute::CLASS,
        ];
        let digest = Sha256::digest(naming.map(|kind| self.attributes.iter().get(kind).unwrap_or_default()).join(&0));
        format!("{};{};{}", self.origin.host, self.address, hex::encode(&digest[..12]))
    }

    fn record(&self, session: &str, login: &Message, time: i64) -> Message {
        let (attributes, Arrival { kind, fingerprint, .. }) = (self.attributes.iter(), self.arrival);
        let seconds = attributes.number(Attribute::ACCT_SESSION_TIME);
        let serial = match kind {
            RecordType::START => 0,
            RecordType::INTERIM => seconds.unwrap_or(fingerprint).clamp(0, u32::MAX - 2) + 1,
            RecordType::STOP => u32::MAX,
            _ => time as u32 ^ fingerprint,
        };
        let [realm, user] = [avp::DESTINATION_REALM, avp::USER_NAME].map(|id| login.text(id).unwrap_or_default());
        let record = accounting::request(&self.origin, session, (realm, user), (kind, serial), time);
        let record = radius_accounting::add_request(record, attributes, user, &self.dictionary);
        record.avps(login.all(avp::CLASS).filter(|_| !attributes.has(Attribute::CLASS))).finish()
    }
}

fn arrival(attributes: Attributes<'_>) -> Result<Arrival, Refusal> {
    let number = |kind| attributes.number(kind);
    let untyped = || Reason::InvalidMessage.because("it has no Acct-Status-Type");
    let kind = radius_accounting::record_type(number(Attribute::ACCT_STATUS_TYPE).ok_or_else(untyped)?);
    let (stamp, delay) = (number(Attribute::EVENT_TIMESTAMP), number(Attribute::ACCT_DELAY_TIME).unwrap_or(0));
    let time = stamp.map_or(clock() / 1000 - i64::from(delay), i64::from);
    let seconds = number(Attribute::ACCT_SESSION_TIME).unwrap_or(0);
    Ok(Arrival { kind, time, is_stamped: stamp.is_some(), delay, seconds, fingerprint: fingerprint(attributes) })
}

/// A hash of the attributes that do not change when a request is retransmitted.
fn fingerprint(attributes: Attributes<'_>) -> u32 {
    let lasting = attributes.filter(|(kind, _)| {
        !matches!(
            *kind,
            Attribute::ACCT_DELAY_TIME
                | Attribute::EVENT_TIMESTAMP
                | Attribute::MESSAGE_AUTHENTICATOR
                | Attribute::PROXY_STATE
        )
    });
    let digest = lasting
        .fold(Sha256::new(), |digest, (kind, value)| digest.chain_update([kind.0]).chain_update(value))
        .finalize();
    u32::from_be_bytes([digest[0], digest[1], digest[2], digest[3]])
}
