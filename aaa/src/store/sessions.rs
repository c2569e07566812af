//! The sessions of a cluster. Each is in the memory of one node, and only that node runs its timers and its credit
//! control. A server that is in no cluster keeps its sessions here only while it is stopped.

use panalab_common::access::KEY_SEPARATOR;

use super::{Database, Error, Value, clock, placeholders, set_fact};

/// How many sessions of a dead node are taken at once.
pub const BATCH: usize = 1000;
/// In milliseconds: the heartbeat timeout of a node, and how long a dead node's row is kept.
pub const SILENCE: i64 = 3000;
const NODE_KEPT: i64 = 86_400_000;
/// For how many milliseconds the volume from [`leave_octets`] is kept.
const LATE_OCTETS_KEPT: i64 = 60_000;
const FIELDS: &str = "id, node, user_name, nas, realm, via, application, method, since, renewals, state_id, expires, visit, credit, station, policy, is_external";

#[derive(Clone, Default)]
pub struct StoredSession {
    pub id: String,
    pub node: String,
    pub user: String,
    /// The NAS's name, its realm, and the peer that leads to the NAS.
    pub nas: [String; 3],
    pub application: u32,
    pub method: u16,
    pub since: i64,
    pub renewals: u32,
    pub state_id: Option<u32>,
    pub expires: Option<i64>,
    pub card_state: Option<Vec<u8>>,
    pub credit_state: Option<Vec<u8>>,
    /// The attributes that name the session at its NAS.
    pub station: Option<Vec<u8>>,
    /// The digest of the policy under which it was granted. This and the next are absent from the rows of older stores.
    pub policy_digest: Option<u64>,
    /// Its user is in neither the file nor the store.
    pub is_external: Option<bool>,
}

#[derive(Clone)]
pub enum Selection {
    Session(String),
    /// The sessions of either user name, and the session whose Session-Id is the first name.
    Named([String; 2]),
    /// The sessions of nodes that have died.
    Orphans,
    /// The sessions of the earlier runs of the node whose present run has this name.
    EarlierRuns(String),
    /// The sessions of the node with this name.
    Node(String),
    All,
}

/// What a server that is in no cluster has left for its next start.
pub struct Suspension {
    pub sessions: Vec<StoredSession>,
    /// Peers take a new Origin-State-Id for the loss of all sessions, so the next run uses this one again.
    pub state_id: u32,
}

impl Suspension {
    pub fn save(&self, database: &mut dyn Database, host: &str) -> Result<(), Error> {
        Self::remove(database, host)?;
        self.sessions.chunks(BATCH).try_for_each(|batch| write(database, batch))?;
        set_fact(database, &stopped_node(host), &self.state_id.to_string())
    }

    pub fn read(database: &mut dyn Database, host: &str) -> Result<Option<Self>, Error> {
        let node = [Value::from(&*stopped_node(host))];
        let facts = database.query("SELECT value FROM facts WHERE name = $1", &node)?;
        let Some(state_id) = facts.iter().flatten().find_map(|value| value.text()?.parse().ok()) else {
            return Ok(None);
        };
        let rows = database.query(&format!("SELECT {FIELDS} FROM sessions WHERE node = $1"), &node)?;
        Ok((!rows.is_empty()).then(|| Self { sessions: rows.into_iter().map(|row| read(&row)).collect(), state_id }))
    }

    /// For a restored store, whose sessions are long out of date.
    pub fn remove_all(database: &mut dyn Database) -> Result<(), Error> {
        database.query("DELETE FROM sessions WHERE node LIKE $1", &[(&*stopped_node("%")).into()]).map(drop)
    }

    pub fn remove(database: &mut dyn Database, host: &str) -> Result<(), Error> {
        let node = [Value::from(&*stopped_node(host))];
        database.query("DELETE FROM facts WHERE name = $1", &node)?;
        database.query("DELETE FROM sessions WHERE node = $1", &node).map(drop)
    }
}

/// The name under which a stopped server has its sessions.
pub fn stopped_node(host: &str) -> String {
    format!("{host} stopped")
}

pub fn save(database: &mut dyn Database, session: &StoredSession) -> Result<(), Error> {
    // Another node may have taken the session over since our last heartbeat.
    if session.renewals > 0 {
        take(database, &Selection::Session(session.id.clone()), &session.node)?;
    }
    write(database, std::slice::from_ref(session))
}

fn write(database: &mut dyn Database, sessions: &[StoredSession]) -> Result<(), Error> {
    let cells = |session: &StoredSession| {
        let StoredSession { id, node, user, nas: [host, realm, via], card_state, credit_state, station, .. } = session;
        let texts = [id, node, user, host, realm, via].map(|text| Value::from(&**text));
        let numbers = [session.application.into(), session.method.into(), session.since, session.renewals.into()];
        let numbers = numbers.map(Some).into_iter().chain([session.state_id.map(i64::from), session.expires]);
        let states = [card_state, credit_state, station].map(|state| Value::from(state.as_deref()));
        let of_grant = [session.policy_digest.map(u64::cast_signed), session.is_external.map(i64::from)];
        texts.into_iter().chain(numbers.map(Value::from)).chain(states).chain(of_grant.map(Value::from))
    };
    let values = Vec::from_iter(sessions.iter().flat_map(cells));
    let changes =
        Vec::from_iter(FIELDS.split(", ").skip(1).map(|field| format!("{field} = excluded.{field}"))).join(", ");
    let rows = placeholders(sessions.len(), FIELDS.split(", ").count());
    database
        .query(
            &format!("INSERT INTO sessions ({FIELDS}) VALUES {rows} ON CONFLICT (id) DO UPDATE SET {changes}"),
            &values,
        )
        .map(drop)
}

/// Saves a session's credit state. Returns true, and saves nothing, if another node has taken the session over.
pub fn save_credit(database: &mut dyn Database, (id, node): (&str, &str), credit_state: &[u8]) -> Result<bool, Error> {
    let sql = "UPDATE sessions SET credit = CASE WHEN node = $3 THEN $1 ELSE credit END WHERE id = $2 RETURNING node";
    let owners = database.query(sql, &[credit_state.into(), id.into(), node.into()])?;
    Ok(owners.iter().flatten().any(|owner| owner.text() != Some(node)))
}

/// Stores the volume from a late accounting record, for the node at which the session has just ended.
pub fn leave_octets(database: &mut dyn Database, id: &str, octets: u64) -> Result<(), Error> {
    database.query("DELETE FROM late_octets WHERE time < $1", &[(clock() - LATE_OCTETS_KEPT).into()])?;
    let values = [id.into(), i64::try_from(octets).unwrap_or(i64::MAX).into(), clock().into()];
    database.query("INSERT INTO late_octets VALUES ($1, $2, $3)", &values).map(drop)
}

pub fn take_octets(database: &mut dyn Database, id: &str) -> Result<Option<u64>, Error> {
    let rows = database.query("DELETE FROM late_octets WHERE session_id = $1 RETURNING octets", &[id.into()])?;
    Ok(rows.iter().flatten().filter_map(Value::number).max().map(i64::cast_unsigned))
}

/// If `node` is given, the session is removed only if that node still has it. Returns whether it was removed.
pub fn remove(database: &mut dyn Database, id: &str, node: Option<&str>) -> Result<bool, Error> {
    let sql = "DELETE FROM sessions WHERE id = $1 AND node = coalesce($2, node) RETURNING node";
    Ok(!database.query(sql, &[id.into(), node.into()])?.is_empty())
}

pub fn find(database: &mut dyn Database, selection: &Selection, lock: &str) -> Result<Vec<StoredSession>, Error> {
    let (condition, values) = match selection {
        // Also select the sessions that other senders have under the same Session-Id.
        Selection::Session(id) => {
            let first = format!("{id}{KEY_SEPARATOR}");
            (
                "(id = $1 OR id > $2 AND id < $3)".to_owned(),
                [id, &first, &format!("{id} ")].map(|id| Value::from(&**id)).into(),
            )
        }
        Selection::Named(names) => (
            "id = $1 OR user_name IN ($1, $2) ORDER BY id".into(),
            names.iter().map(|name| Value::from(&**name)).collect(),
        ),
        Selection::Orphans => (
            format!("node IN (SELECT name FROM nodes WHERE seen < $1) LIMIT {BATCH}"),
            vec![(clock() - SILENCE).into()],
        ),
        Selection::EarlierRuns(member) => (
            format!(
                "node IN (SELECT name FROM nodes WHERE substr(name, 1, length($1)) = $1 AND name <> $2) LIMIT {BATCH}"
            ),
            vec![member.split_inclusive(' ').next().into(), member.as_str().into()],
        ),
        Selection::Node(name) => (format!("node = $1 LIMIT {BATCH}"), vec![name.as_str().into()]),
        Selection::All => ("1 = 1".into(), Vec::new()),
    };
    Ok(database
        .query(&format!("SELECT {FIELDS} FROM sessions WHERE {condition}{lock}"), &values)?
        .iter()
        .map(|row| read(row))
        .collect())
}

/// Assigns the selected sessions to `node`.
pub fn take(database: &mut dyn Database, selection: &Selection, node: &str) -> Result<Vec<StoredSession>, Error> {
    let found = find(database, selection, " FOR UPDATE")?;
    for StoredSession { id, node: old, .. } in found.iter().filter(|session| session.node != node) {
        let [id, old, node] = [&**id, old, node].map(Value::from);
        database.query("INSERT INTO handovers VALUES ($1, $2) ON CONFLICT DO NOTHING", &[old, id.clone()])?;
        database.query("DELETE FROM handovers WHERE node = $1 AND session_id = $2", &[node.clone(), id.clone()])?;
        database.query("UPDATE sessions SET node = $1 WHERE id = $2", &[node, id])?;
    }
    Ok(found)
}

/// Records that a node is alive. Returns the sessions that other nodes have taken over from it.
pub fn heartbeat(database: &mut dyn Database, node: &str) -> Result<Vec<String>, Error> {
    let (now, node) = (clock(), Value::from(node));
    let sql = "INSERT INTO nodes VALUES ($1, $2) ON CONFLICT (name) DO UPDATE SET seen = excluded.seen";
    database.query(sql, &[node.clone(), now.into()])?;
    let sql =
        "DELETE FROM nodes WHERE seen < $1 AND NOT EXISTS (SELECT 1 FROM sessions WHERE node = name) RETURNING name";
    for gone in database.query(sql, &[(now - NODE_KEPT).into()])? {
        database.query("DELETE FROM handovers WHERE node = $1", &gone)?;
    }
    let lost = database.query("DELETE FROM handovers WHERE node = $1 RETURNING session_id", &[node])?;
    Ok(lost.iter().flatten().filter_map(Value::text).map(str::to_owned).collect())
}

fn read(row: &[Value]) -> StoredSession {
    let text = |column: usize| row[column].text().unwrap_or_default().to_owned();
    let [application, method, since, renewals] = [6, 7, 8, 9].map(|column| row[column].number().unwrap_or(0));
    let [card_state, credit_state, station] = [12, 13, 14].map(|column| row[column].bytes().map(<[u8]>::to_vec));
    StoredSession {
        id: text(0),
        node: text(1),
        user: text(2),
        nas: [3, 4, 5].map(text),
        application: application as u32,
        method: method as u16,
        since,
        renewals: renewals as u32,
        state_id: row[10].number().map(|id| id as u32),
        expires: row[11].number(),
        card_state,
        credit_state,
        station,
        policy_digest: row[15].number().map(i64::cast_unsigned),
        is_external: row[16].number().map(|flag| flag != 0),
    }
}
