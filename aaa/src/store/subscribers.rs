//! SIM cards: their keys, their profiles, and where they are registered.

use panalab_common::config::cell;
use panalab_common::nai;
use panalab_common::usim::SubscriberKey;

use super::column::{Column, Kind, OF_PROFILE, static_address};
use super::entry::{Change, Entry, RowError, Table};
use super::notices::{self, NoticeKind};
use super::{Database, Error, Value, fact};

/// The names of the facts that begin with this end in a realm.
const IMS_REALMS: &str = "ims-realm ";
const MAX_IMS_REALMS: usize = 1000;
/// The columns on which a session depends that was opened with the SIP password.
const OF_PASSWORD_LOGINS: [&str; 8] =
    ["sip_password", "non_3gpp", "barred", "roaming", "impi", "profile", "apn", "session_timeout"];

#[derive(Clone)]
pub struct Subscribers;

pub type Subscriber = Entry<Subscribers>;

/// An interface of the HSS. On each interface, a subscriber can be registered at one server.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Interface {
    Swx,
    Cx,
}

/// A server that serves a subscriber.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Serving {
    pub host: String,
    pub realm: String,
    /// The peer that leads to it. None if it is the HSS's own process.
    pub via: Option<String>,
}

/// The values of `aaa_state` and `ims_state`.
pub const AUTHENTICATING: &str = "authenticating";
pub const REGISTERED: &str = "registered";
/// The S-CSCF keeps the profile, to take calls for a subscriber who is not there.
pub const UNREGISTERED: &str = "unregistered";

/// How many servers may be authenticating a subscriber besides the serving one. At the limit, the oldest is evicted.
const MAX_CANDIDATES: usize = 8;
const MAX_REGISTERED_IDENTITIES: usize = 64;

impl Table for Subscribers {
    const NAME: &str = "subscribers";
    const NOUN: &str = "subscriber";
    const COLUMNS: &[Column] = &[
        Column::new(&["imsi"], Kind::Imsi, "", "From 6 to 15 digits"),
        Column::new(
            &["k", "ki", "key"],
            Kind::Key,
            "",
            "The card's key, in 32 hex digits. With a SIP password it is optional",
        ),
        Column::new(&["opc"], Kind::Key, "", "The card's OPc, in 32 hex digits"),
        Column::new(&["amf"], Kind::Amf, "8000", "In 4 hex digits"),
        Column::new(&["sqn"], Kind::Sqn, "0", "The last sequence number used. It is never set back"),
        Column::new(&["msisdn"], Kind::Msisdn, "", "The telephone number, with its country code"),
        Column::new(
            &["apn", "apns"],
            Kind::Apns,
            OF_PROFILE,
            "The APNs allowed, the default first; * for any, or none. Without APNs in its profile, a card gets internet",
        ),
        Column::new(&["non_3gpp"], Kind::Flag, "true", "Whether the subscription covers Wi-Fi and the like"),
        Column::new(&["barred"], Kind::Flag, "false", "The card can authenticate, but is refused access"),
        Column::new(&["roaming"], Kind::Flag, "true", "Whether it may be used in a visited network"),
        Column::new(&["session_timeout"], Kind::Seconds, "", "How long a session lasts, however often it is renewed"),
        Column::new(&["impi"], Kind::Name, "", "A private identity for IMS, beside IMSI@any-domain"),
        Column::new(&["impu"], Kind::Uris, "", "Public identities for IMS, such as sip:alice@example.net"),
        Column::new(&["sip_password"], Kind::Password, "", "For SIP Digest, and for a login under a private identity"),
        Column::new(&["iccid", "icc"], Kind::Iccid, "", "The number that is printed on the card"),
        Column::new(&["profile"], Kind::Profile, "", "The name of a [[profile]] in the server's file"),
        Column::new(
            &["static_address"],
            Kind::Addresses,
            "",
            "Such as ims=10.45.0.7. One without an APN is for the default APN",
        ),
        Column::new(&["op"], Kind::Key, "", "The operator's OP, in place of the OPc. It is not stored"),
    ];
    const STORED: usize = Self::COLUMNS.len() - 1;
    const SUPERSEDING: &[(&str, &str)] = &[("op", "opc"), ("profile", "apn")];
    const STATE: &[&str] = &[
        "aaa_state",
        "aaa_host",
        "aaa_realm",
        "aaa_via",
        "ims_state",
        "ims_host",
        "ims_realm",
        "ims_via",
        "ims_server",
        "ims_user",
        "ims_identities",
        "aaa_candidates",
        "ims_candidates",
        "gateways",
    ];
    const SHOWN: &[&str] = &["aaa_state", "aaa_host", "ims_state", "ims_server", "gateways"];

    fn complete(entry: &mut Subscriber, old: Option<&Subscriber>) -> Result<(), RowError> {
        let [k, opc, op] = ["k", "opc", "op"].map(|column| entry.text(column).filter(|text| !text.is_empty()));
        let opc = match k {
            Some(k) => {
                let key = cell::subscriber_key(k, opc, op).map_err(|(column, text)| RowError::new(column, text))?;
                hex::encode(key.expose()[1])
            }
            None if opc.or(op).is_some() => return Err(RowError::new("k", "`k` is missing")),
            None if entry.text("sip_password").is_none() => {
                return Err(RowError::new("k", "`k` is missing; only a subscriber with a `sip_password` needs none"));
            }
            None => {
                entry.set("k", "");
                String::new()
            }
        };
        entry.set("opc", Value::Text(opc));
        entry.set("op", Value::Null);
        let sqn = entry.get("sqn").number().max(old.and_then(|old| old.get("sqn").number()));
        entry.set("sqn", sqn);
        Ok(())
    }

    fn follow(database: &mut dyn Database, changes: &[Change<Self>]) -> Result<Vec<(String, RowError)>, Error> {
        let mut errors = Vec::new();
        for Change { old, new } in changes {
            let differs = |columns: &[&str]| {
                columns
                    .iter()
                    .any(|column| old.as_ref().map(|old| old.get(column)) != new.as_ref().map(|new| new.get(column)))
            };
            if differs(&["impi", "impu", "static_address"]) {
                errors.extend(index(database, old.as_ref(), new.as_ref())?);
            }
            let Some(old) = old else { continue };
            let mut now = new.clone().unwrap_or_else(|| old.clone());
            if differs(&["k", "opc", "non_3gpp"]) {
                now.cancel(database, Interface::Swx, NoticeKind::Cancelled)?;
            } else if differs(&["msisdn", "apn", "barred", "roaming", "session_timeout", "profile", "static_address"]) {
                notices::post(database, old, Interface::Swx, NoticeKind::Profile)?;
            }
            if old.text("sip_password").is_some() && differs(&OF_PASSWORD_LOGINS) {
                notices::post_password_login(database, old)?;
            }
            // The phone registers again, and the S-CSCF then fetches what has changed.
            if differs(&["k", "opc", "msisdn", "barred", "impi", "impu", "sip_password"]) {
                now.cancel(database, Interface::Cx, NoticeKind::Cancelled)?;
            }
            new.iter().try_for_each(|new| now.save(database, new).map(drop))?;
        }
        Ok(errors)
    }
}

/// The realms that private identities have or have had.
pub fn ims_realms(database: &mut dyn Database) -> Result<Vec<String>, Error> {
    let sql = format!("SELECT name FROM facts WHERE name LIKE '{IMS_REALMS}%' ORDER BY name LIMIT {MAX_IMS_REALMS}");
    let rows = database.query(&sql, &[])?;
    Ok(rows.iter().flatten().filter_map(|name| Some(name.text()?.strip_prefix(IMS_REALMS)?.to_owned())).collect())
}

/// Keeps the table of identities up to date, in which each identity and each static address has one owner.
fn index(
    database: &mut dyn Database,
    old: Option<&Subscriber>,
    new: Option<&Subscriber>,
) -> Result<Option<(String, RowError)>, Error> {
    if let Some(old) = old {
        database.query("DELETE FROM identities WHERE imsi = $1", &[old.name().into()])?;
    }
    let Some(new) = new else { return Ok(None) };
    if let Some(realm) = new.text("impi").and_then(nai::realm) {
        fact(database, &format!("{IMS_REALMS}{}", realm.to_ascii_lowercase()), "")?;
    }
    let addresses = new.words("static_address").filter_map(static_address).map(|(_, address)| address.to_string());
    let names =
        new.text("impi").map(|impi| ("impi", impi)).into_iter().chain(new.words("impu").map(|impu| ("impu", impu)));
    let names = names.map(|(column, name)| (column, name.to_owned()));
    for (column, name) in names.chain(addresses.map(|address| ("static_address", address))) {
        let sql = "INSERT INTO identities VALUES ($1, $2) ON CONFLICT (name) DO UPDATE SET name = excluded.name RETURNING imsi";
        let owners = database.query(sql, &[name.as_str().into(), new.name().into()])?;
        if let Some(owner) = owners.iter().flatten().filter_map(Value::text).find(|owner| *owner != new.name()) {
            return Ok(Some((new.name().to_owned(), RowError::new(column, format!("{name} belongs to {owner}")))));
        }
    }
    Ok(None)
}

impl Interface {
    pub fn name(self) -> &'static str {
        match self {
            Self::Swx => "SWx",
            Self::Cx => "Cx",
        }
    }

    fn candidates_column(self) -> &'static str {
        match self {
            Self::Swx => "aaa_candidates",
            Self::Cx => "ims_candidates",
        }
    }

    /// The state, then the parts of [`Serving`], then what else belongs to the registration.
    fn columns(self) -> &'static [&'static str] {
        match self {
            Self::Swx => &Subscribers::STATE[..4],
            Self::Cx => &Subscribers::STATE[4..11],
        }
    }
}

impl Subscriber {
    /// Finds a subscriber by one of the identities in `impi` and `impu`.
    pub fn with_identity(database: &mut dyn Database, name: &str) -> Result<Option<Self>, Error> {
        Self::first(database, "SELECT imsi FROM identities WHERE name = $1", name)
    }

    pub fn with_msisdn(database: &mut dyn Database, digits: &str) -> Result<Option<Self>, Error> {
        Self::first(database, "SELECT min(imsi) FROM subscribers WHERE msisdn = $1", digits)
    }

    fn first(database: &mut dyn Database, sql: &str, name: &str) -> Result<Option<Self>, Error> {
        let rows = database.query(sql, &[name.into()])?;
        rows.iter().flatten().find_map(Value::text).map_or(Ok(None), |imsi| Self::find(database, imsi))
    }

    pub fn has_card(&self) -> bool {
        self.text("k") != Some("")
    }

    /// None for a subscriber without a card, or if another program has damaged the row.
    pub fn key(&self) -> Option<SubscriberKey> {
        let block = |column| hex::FromHex::from_hex(self.text(column)?).ok();
        Some(SubscriberKey::new(block("k")?, block("opc")?))
    }

    pub fn state(&self, interface: Interface) -> Option<&str> {
        self.text(interface.columns()[0])
    }

    pub fn serving(&self, interface: Interface) -> Option<Serving> {
        let part = |index: usize| self.text(interface.columns()[index]).map(str::to_owned);
        Some(Serving { host: part(1)?, realm: part(2)?, via: part(3) })
    }

    pub fn assign(&mut self, interface: Interface, state: &str, Serving { host, realm, via }: &Serving) {
        let values = [Some(state), Some(host), Some(realm), via.as_deref()];
        interface.columns().iter().zip(values).for_each(|(column, value)| self.set(column, value));
    }

    pub fn unassign(&mut self, interface: Interface) {
        let gateways = (interface == Interface::Swx).then_some(&"gateways");
        interface.columns().iter().chain(gateways).for_each(|column| self.set(column, Value::Null));
    }

    /// Remembers the public identities that the S-CSCF knows, so that an RTR can name them after the row has changed.
    pub fn add_registered_identities(&mut self, identities: &[String]) {
        let earlier = self.words("ims_identities").filter(|known| identities.iter().all(|new| new != known));
        let all =
            identities.iter().map(String::as_str).filter(|name| !name.contains(char::is_whitespace)).chain(earlier);
        let kept = Vec::from_iter(all.take(MAX_REGISTERED_IDENTITIES)).join(" ");
        self.set("ims_identities", kept.as_str());
    }

    /// The servers that have fetched vectors while another server serves the subscriber, oldest first. Anyone who knows
    /// an IMSI can trigger a MAR, so a candidate takes over only with its SAR, after the card has authenticated.
    pub fn candidates(&self, interface: Interface) -> impl Iterator<Item = &str> {
        self.words(interface.candidates_column())
    }

    pub fn is_candidate(&self, interface: Interface, server: &str) -> bool {
        self.candidates(interface).any(|known| known.eq_ignore_ascii_case(server))
    }

    pub fn add_candidate(&mut self, interface: Interface, server: &str) {
        self.remove_candidate(interface, server);
        let all = Vec::from_iter(self.candidates(interface).chain([server]));
        let kept = all[all.len().saturating_sub(MAX_CANDIDATES)..].join(" ");
        self.set(interface.candidates_column(), kept.as_str());
    }

    pub fn remove_candidate(&mut self, interface: Interface, server: &str) {
        let rest =
            Vec::from_iter(self.candidates(interface).filter(|known| !known.eq_ignore_ascii_case(server))).join(" ");
        self.set(interface.candidates_column(), Some(rest.as_str()).filter(|rest| !rest.is_empty()));
    }

    pub fn clear_candidates(&mut self, interface: Interface) {
        self.set(interface.candidates_column(), Value::Null);
    }

    /// Ends a registration, and queues a notice for its server. The caller must save the row.
    pub fn cancel(&mut self, database: &mut dyn Database, interface: Interface, kind: NoticeKind) -> Result<(), Error> {
        if kind == NoticeKind::Cancelled {
            self.clear_candidates(interface);
        }
        notices::post(database, self, interface, kind).map(|()| self.unassign(interface))
    }
}
