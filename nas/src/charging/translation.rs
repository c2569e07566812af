//! Translates an access point's RADIUS accounting (RFC 2866) to Diameter. A request is answered once it is in the
//! spool.
//!
//! All copies of a request give the same record, so the server stores it once, even if we have restarted in between.

use std::borrow::Cow;
use std::net::IpAddr;
use std::time::{Duration, Instant};

use panalab_common::db::outbox::{self, Posting};
use panalab_common::db::{Database, Error, clock};
use panalab_common::diameter::app::Origin;
use panalab_common::diameter::app::accounting::{self, AccountingPolicy, RADIUS_ORIGIN, RecordType, Usage};
use panalab_common::diameter::routing::Route;
use panalab_common::diameter::{Application, AvpId, Message, avp};
use panalab_common::nai;
use panalab_common::radius::acct_status::{INTERIM, OFF, ON, START, STOP};
use panalab_common::radius::{Attribute, Attributes};
use panalab_common::refusal::{Reason, Refusal};
use sha2::{Digest, Sha256};

use super::Charging;
use super::radius_sessions::{self, Arrival, LoginNames, station_name};

const PRUNING: Duration = Duration::from_secs(3600);
/// What is added to an Acct-Terminate-Cause to make a Termination-Cause.
const CAUSES: u32 = 10;

/// RFC 7155 gives each of these an AVP of the same code and form.
const CARRIED: [Attribute; 14] = [
    Attribute::NAS_IP_ADDRESS,
    Attribute::NAS_IPV6_ADDRESS,
    Attribute::NAS_IDENTIFIER,
    Attribute::NAS_PORT,
    Attribute::NAS_PORT_ID,
    Attribute::NAS_PORT_TYPE,
    Attribute::SERVICE_TYPE,
    Attribute::FRAMED_IP_ADDRESS,
    Attribute::CALLED_STATION_ID,
    Attribute::CALLING_STATION_ID,
    Attribute::CONNECT_INFO,
    Attribute::CLASS,
    Attribute::ACCT_SESSION_ID,
    Attribute::ACCT_MULTI_SESSION_ID,
];

/// One Accounting-Request, with all that the spool's thread needs in order to make its record.
struct Translation {
    origin: Origin,
    address: IpAddr,
    attributes: Vec<u8>,
    arrival: Arrival,
    /// The login of the station's present session.
    current: Option<Message>,
    /// What the request itself says, for a station of which nothing is known.
    claimed: Result<Message, Refusal>,
}

/// An Accounting-Request that has been verified.
pub struct AccessPointRecord<'a> {
    pub address: IpAddr,
    pub attributes: Attributes<'a>,
    /// The user of the station's present session.
    pub current: Option<AuthorizedUser<'a>>,
    pub default_realm: &'a str,
}

/// Whom a server has authorized.
pub struct AuthorizedUser<'a> {
    pub realm: &'a str,
    pub name: Cow<'a, str>,
    pub classes: &'a [Box<[u8]>],
}

impl Charging {
    /// Whether an access point is likely to send records after a grant with this policy.
    pub fn expects_records(&self, policy: Option<AccountingPolicy>) -> bool {
        self.setup.sends.unwrap_or(policy.is_some() || self.setup.realm.is_some()) && !self.is_full()
    }

    /// Writes down whom the server has authorized, for records that come when the session is no longer in memory.
    pub fn remember_login(
        &mut self,
        now: Instant,
        (address, station): (IpAddr, Attributes<'_>),
        user: &AuthorizedUser<'_>,
        routes: &[Route],
    ) {
        let Ok(login) = self.login(user, routes) else { return };
        let names = LoginNames::new(address, station, login.all(avp::CLASS).map(|class| class.data)).all();
        let login = self.origin.copy(&login).each(avp::CALLING_STATION_ID, station_name(station)).finish();
        self.prune(now);
        self.spool.write(now, move |database| radius_sessions::keep_login(database, &names, &login));
    }

    /// Spools the Diameter record for an access point's. [`super::Event::RecordSpooled`] follows, with `number`.
    pub fn translate(
        &mut self,
        now: Instant,
        number: u64,
        record: &AccessPointRecord<'_>,
        routes: &[Route],
    ) -> Result<(), Refusal> {
        let AccessPointRecord { address, attributes, ref current, default_realm } = *record;
        if self.setup.sends == Some(false) {
            return Err(Reason::NoRoute.because("`send` under [accounting] is \"never\""));
        } else if self.is_full() {
            return Err(Reason::Overloaded.because("the spool is full"));
        }
        let given = attributes.text(Attribute::USER_NAME).unwrap_or_default();
        let claimed =
            AuthorizedUser { realm: nai::realm(given).unwrap_or(default_realm), name: given.into(), classes: &[] };
        let (claimed, current) =
            (self.login(&claimed, routes), current.as_ref().map(|user| self.login(user, routes)).transpose()?);
        // A NAS without Diameter routes must not make a spool for records that it can never send.
        if routes.is_empty() {
            claimed.clone()?;
        }
        let (origin, arrival) = (self.origin.clone(), arrival(attributes)?);
        let translation = Translation { origin, address, attributes: attributes.0.to_vec(), arrival, current, claimed };
        self.prune(now);
        self.spool.write_record(now, number, move |database| translation.post(database));
        Ok(())
    }

    fn prune(&mut self, now: Instant) {
        if self.next_pruning <= now {
            self.next_pruning = now + PRUNING;
            self.spool.write(now, radius_sessions::forget_old);
        }
    }

    /// A message that holds the user, the realm and the Class AVPs of a session's records.
    fn login(&self, user: &AuthorizedUser<'_>, routes: &[Route]) -> Result<Message, Refusal> {
        let realm = self.setup.realm.as_deref().unwrap_or(user.realm);
        if Route::find(routes, realm, Application::ACCOUNTING).is_none()
            || !realm.bytes().all(|byte| byte.is_ascii_graphic())
        {
            let text = format!("no Diameter route leads to the realm {realm}; `realm` under [accounting] can name one");
            return Err(Reason::NoRoute.because(text));
        }
        let login = accounting::request(&self.origin, "", (realm, &user.name), (RecordType::START, 0), 0);
        Ok(login.each(avp::CLASS, user.classes).finish())
    }
}

impl Translation {
    fn post(&self, database: &mut dyn Database) -> Result<Result<(), Refusal>, Error> {
        let (attributes, arrival, name) = (Attributes(&self.attributes), self.arrival, self.name());
        let access_point = radius_sessions::access_point(self.address, attributes);
        if matches!(attributes.number(Attribute::ACCT_STATUS_TYPE), Some(ON | OFF)) {
            radius_sessions::end_all(database, &access_point, arrival.time)?;
        }
        let is_event = arrival.kind == RecordType::EVENT;
        let same_name_sessions = if is_event { Vec::new() } else { radius_sessions::with_name(database, &name)? };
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
        outbox::post(database, [&self.record(&session.session_id, &session.login, time)], Posting::Now).map(Ok)
    }

    /// A Class names one login. A station may have logged in again since the session that a record is about.
    fn find_login(&self, database: &mut dyn Database) -> Result<Result<Message, Refusal>, Error> {
        let attributes = Attributes(&self.attributes);
        let names = LoginNames::new(self.address, attributes, attributes.values(Attribute::CLASS));
        let station = station_name(attributes);
        let found = match radius_sessions::find_login(database, &names.by_class, station.as_deref())?
            .or_else(|| self.current.clone())
        {
            None => radius_sessions::find_login(database, &names.all()[names.by_class.len()..], station.as_deref())?,
            found => found,
        };
        // A later record of the session may name it by its Acct-Session-Id alone.
        if let Some(login) = &found {
            let login = self.origin.copy(login).each(avp::CALLING_STATION_ID, station).finish();
            radius_sessions::keep_login(database, names.by_id.as_slice(), &login)?;
        }
        Ok(found.map_or_else(|| self.claimed.clone(), Ok))
    }

    /// What the Session-Ids of all sessions with these identifiers begin with.
    fn name(&self) -> String {
        let naming = [
            Attribute::NAS_IDENTIFIER,
            Attribute::NAS_IP_ADDRESS,
            Attribute::ACCT_SESSION_ID,
            Attribute::USER_NAME,
            Attribute::CALLING_STATION_ID,
            Attribute::CLASS,
        ];
        let digest =
            Sha256::digest(naming.map(|kind| Attributes(&self.attributes).get(kind).unwrap_or_default()).join(&0));
        format!("{};{};{}", self.origin.host, self.address, hex::encode(&digest[..12]))
    }

    fn record(&self, session: &str, login: &Message, time: i64) -> Message {
        let (attributes, Arrival { kind, fingerprint, .. }) = (Attributes(&self.attributes), self.arrival);
        let number = |kind| attributes.number(kind);
        let seconds = number(Attribute::ACCT_SESSION_TIME);
        let serial = match kind {
            RecordType::START => 0,
            RecordType::INTERIM => seconds.unwrap_or(fingerprint).clamp(0, u32::MAX - 2) + 1,
            RecordType::STOP => u32::MAX,
            _ => time as u32 ^ fingerprint,
        };
        let [realm, user] = [avp::DESTINATION_REALM, avp::USER_NAME].map(|id| login.text(id).unwrap_or_default());
        let record = accounting::request(&self.origin, session, (realm, user), (kind, serial), time)
            .number(avp::ORIGIN_AAA_PROTOCOL, RADIUS_ORIGIN);
        // Omit a value that the server's dictionary may not list, so that the server does not reject the whole record.
        let is_carried = |(kind, value): &(Attribute, &[u8])| {
            let known = self.origin.dictionary.avp(AvpId::standard(kind.0.into()));
            CARRIED.contains(kind)
                && kind.allows(value)
                && known.is_some_and(|known| known.allows(value))
                && (*kind == Attribute::CLASS || attributes.get(*kind).is_some_and(|first| std::ptr::eq(first, *value)))
        };
        let record = attributes
            .filter(is_carried)
            .fold(record, |record, (kind, value)| record.bytes(AvpId::standard(kind.0.into()), value));
        let record = record.avps(login.all(avp::CLASS).filter(|_| attributes.get(Attribute::CLASS).is_none()));
        let octets = [
            (Attribute::ACCT_INPUT_OCTETS, Attribute::ACCT_INPUT_GIGAWORDS),
            (Attribute::ACCT_OUTPUT_OCTETS, Attribute::ACCT_OUTPUT_GIGAWORDS),
        ];
        let octets = octets.map(|(low, high)| {
            number(low)
                .or(number(high).and(Some(0)))
                .map(|low| u64::from(number(high).unwrap_or(0)) << 32 | u64::from(low))
        });
        let packets =
            [Attribute::ACCT_INPUT_PACKETS, Attribute::ACCT_OUTPUT_PACKETS].map(|kind| number(kind).map(u64::from));
        let cause = number(Attribute::ACCT_TERMINATE_CAUSE).map(|cause| cause.saturating_add(CAUSES));
        Usage { seconds, octets, packets }.add_to(record).numbers(avp::TERMINATION_CAUSE, cause).finish()
    }
}

fn arrival(attributes: Attributes<'_>) -> Result<Arrival, Refusal> {
    let number = |kind| attributes.number(kind);
    let kind = match number(Attribute::ACCT_STATUS_TYPE) {
        None => return Err(Reason::InvalidMessage.because("it has no Acct-Status-Type")),
        Some(START) => RecordType::START,
        Some(INTERIM) => RecordType::INTERIM,
        Some(STOP) => RecordType::STOP,
        Some(_) => RecordType::EVENT,
    };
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
