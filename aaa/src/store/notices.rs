//! The HSS's queue of notices (RTR and PPR) for other servers. A notice is committed with the change that causes it, by
//! whichever process makes that change, and stays until the server has answered.

use super::subscribers::{Interface, Serving, Subscriber};
use super::{Database, Error, Row, Value, clock, placeholders};

/// The maximum number of notices that one call claims.
pub const BATCH: usize = 500;
/// The retry interval grows by five seconds each time, so this many tries take an hour and a half.
const MAX_TRIES: i64 = 46;
/// A notice that is overdue by this many milliseconds is dropped, as the process that must send it is gone.
const MAX_AGE: i64 = 86_400_000;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum NoticeKind {
    Cancelled,
    /// Another server has the subscriber now.
    Moved,
    Profile,
    /// The sessions that the subscriber has opened with the SIP password must end. Any node on the store can end them.
    PasswordLogin,
}

#[derive(Debug)]
pub struct Notice {
    pub id: i64,
    pub interface: Interface,
    pub kind: NoticeKind,
    pub imsi: String,
    /// The User-Name under which the server knows the subscriber.
    pub user: String,
    pub server: Serving,
    /// The public identities that an S-CSCF has been given. Empty if an earlier release has made the registration.
    pub identities: Vec<String>,
}

impl NoticeKind {
    pub fn name(self) -> &'static str {
        match self {
            Self::Cancelled => "cancelled",
            Self::Moved => "moved",
            Self::Profile => "profile",
            Self::PasswordLogin => "password-login",
        }
    }
}

/// Queues a notice for the server that serves the subscriber, if there is one.
pub fn post(
    database: &mut dyn Database,
    subscriber: &Subscriber,
    interface: Interface,
    kind: NoticeKind,
) -> Result<(), Error> {
    subscriber.serving(interface).map_or(Ok(()), |server| insert(database, subscriber, (interface, kind), server))
}

pub fn post_password_login(database: &mut dyn Database, subscriber: &Subscriber) -> Result<(), Error> {
    let any_node = Serving { host: String::new(), realm: String::new(), via: None };
    insert(database, subscriber, (Interface::Cx, NoticeKind::PasswordLogin), any_node)
}

fn insert(
    database: &mut dyn Database,
    subscriber: &Subscriber,
    (interface, kind): (Interface, NoticeKind),
    Serving { host, realm, via }: Serving,
) -> Result<(), Error> {
    let user = subscriber.text("ims_user").filter(|_| interface == Interface::Cx).unwrap_or(subscriber.name());
    let identities = subscriber.text("ims_identities").filter(|_| interface == Interface::Cx);
    let texts = [interface.name(), kind.name(), subscriber.name(), user, &host, &realm].map(Into::into);
    let values = [
        &[rand::random::<i64>().into()][..],
        &texts,
        &[via.as_deref().into(), clock().into(), 0.into(), identities.into()],
    ]
    .concat();
    database.query(&format!("INSERT INTO notices VALUES {}", placeholders(1, values.len())), &values).map(drop)
}

/// Returns the due notices that the process named `host` can deliver, and schedules their next tries.
pub fn claim(database: &mut dyn Database, host: &str) -> Result<Vec<Notice>, Error> {
    let now = clock();
    database.query(
        "DELETE FROM notices WHERE due <= $1 AND (tries >= $2 OR due < $3)",
        &[now.into(), MAX_TRIES.into(), (now - MAX_AGE).into()],
    )?;
    let sql = "UPDATE notices SET due = $1 + 5000 * (tries + 1), tries = tries + 1
        WHERE due <= $1 AND id IN (SELECT id FROM notices WHERE due <= $1 AND (via IS NOT NULL OR host IN ($2, '')) LIMIT $3)
        RETURNING id, interface, news, imsi, user_name, host, realm, via, identities";
    Ok(database.query(sql, &[now.into(), host.into(), (BATCH as i64).into()])?.iter().filter_map(read).collect())
}

/// The servers that have not yet answered a notice of this kind about a subscriber.
pub fn unanswered(database: &mut dyn Database, imsi: &str, kind: NoticeKind) -> Result<Vec<String>, Error> {
    let sql = "SELECT DISTINCT host FROM notices WHERE imsi = $1 AND news = $2 ORDER BY host";
    let rows = database.query(sql, &[imsi.into(), kind.name().into()])?;
    Ok(rows.iter().flatten().filter_map(Value::text).map(str::to_owned).collect())
}

pub fn settle(database: &mut dyn Database, id: i64) -> Result<(), Error> {
    database.query("DELETE FROM notices WHERE id = $1", &[id.into()]).map(drop)
}

fn read(row: &Row) -> Option<Notice> {
    let text = |index: usize| row.get(index)?.text();
    let owned = |index| text(index).map(str::to_owned);
    Some(Notice {
        id: row.first()?.number()?,
        interface: [Interface::Swx, Interface::Cx].into_iter().find(|interface| text(1) == Some(interface.name()))?,
        kind: [NoticeKind::Cancelled, NoticeKind::Moved, NoticeKind::Profile, NoticeKind::PasswordLogin]
            .into_iter()
            .find(|kind| text(2) == Some(kind.name()))?,
        imsi: owned(3)?,
        user: owned(4)?,
        server: Serving { host: owned(5)?, realm: owned(6)?, via: owned(7) },
        identities: text(8).unwrap_or_default().split_whitespace().map(str::to_owned).collect(),
    })
}
