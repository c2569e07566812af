//! A store on a PostgreSQL server, which several processes on several machines may share.

use std::error::Error as _;
use std::time::Duration;

use foldhash::HashMap;
use tokio::runtime::Runtime;
use tokio_postgres::error::{DbError, Severity};
use tokio_postgres::tls::MakeTlsConnect;
use tokio_postgres::types::{ToSql, Type};
use tokio_postgres::{Client, Config, NoTls, Socket, Statement};
use tokio_postgres_rustls::MakeRustlsConnect;

use super::postgres_login::Login;
use super::{Caller, Database, Error, Row, SCAN_ROWS, Value};

/// The key of the advisory lock for migrations. Any number works that no other user of the database locks.
const SCHEMA_LOCK: i64 = i64::from_be_bytes(*b"panalab\0");

pub struct Postgres {
    client: Client,
    prepared: HashMap<String, Statement>,
    line: Line,
}

/// Runs calls to PostgreSQL with a timeout. Neither `connect_timeout` nor TCP keepalives detect a server that is
/// connected but does not respond.
struct Line {
    runtime: Runtime,
    limit: Duration,
}

impl Line {
    fn connect<T: MakeTlsConnect<Socket, Stream: Send + 'static>>(
        &mut self,
        settings: &Config,
        tls: T,
    ) -> Result<Client, Error> {
        let (client, connection) = self.wait(settings.connect(tls))?;
        self.runtime.spawn(connection);
        Ok(client)
    }

    fn wait<T>(&mut self, call: impl Future<Output = Result<T, tokio_postgres::Error>>) -> Result<T, Error> {
        let limit = self.limit;
        let outcome = self.runtime.block_on(async { tokio::time::timeout(limit, call).await });
        // After a timeout, the ROLLBACK that follows must fail at once instead of timing out too.
        self.limit = if outcome.is_ok() { limit } else { Duration::ZERO };
        Ok(outcome.map_err(|_| Error::Lost(format!("it has not answered for {} s", limit.as_secs())))??)
    }
}

pub fn open(url: &str, caller: Caller) -> Result<Postgres, Error> {
    let Login { mut settings, tls } = Login::new(url)?;
    if settings.get_connect_timeout().is_none() {
        settings.connect_timeout(Duration::from_secs(2));
    }
    let probe = Duration::from_secs(5);
    settings.application_name("panalab").keepalives_idle(probe).keepalives_interval(probe).tcp_user_timeout(2 * probe);
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build();
    let mut line = Line { runtime: runtime.map_err(|error| Error::Unavailable(error.to_string()))?, limit: 2 * probe };
    let client = match tls {
        None => line.connect(&settings, NoTls)?,
        Some((context, admit)) => {
            let (config, verifier) = context.client(admit).map_err(|refusal| Error::Denied(refusal.detail))?;
            let explain = |error| verifier.refusal().map_or(error, |refusal| Error::Denied(refusal.detail));
            line.connect(&settings, MakeRustlsConnect::new((*config).clone())).map_err(explain)?
        }
    };
    line.limit = 5 * caller.lock_timeout();
    let lock_timeout = caller.lock_timeout().as_millis();
    // A process that hangs must not keep its locks. Commits must be durable, whatever the server's default.
    line.wait(client.batch_execute(&format!(
        "SET lock_timeout = {lock_timeout}; SET idle_in_transaction_session_timeout = {};
         SELECT set_config('synchronous_commit', 'on', false) WHERE current_setting('synchronous_commit') = 'off'",
        5 * lock_timeout
    )))?;
    Ok(Postgres { client, prepared: HashMap::default(), line })
}

impl Database for Postgres {
    fn query(&mut self, sql: &str, values: &[Value]) -> Result<Vec<Row>, Error> {
        let statement = match self.prepared.get(sql) {
            Some(statement) => statement.clone(),
            None => self.prepared.entry(sql.to_owned()).or_insert(self.line.wait(self.client.prepare(sql))?).clone(),
        };
        let values = values.iter().zip(statement.params()).map(|(value, kind)| -> &(dyn ToSql + Sync) {
            match value {
                Value::Number(number) => number,
                Value::Text(text) => text,
                Value::Bytes(bytes) => bytes,
                Value::Null if *kind == Type::BYTEA => &None::<&[u8]>,
                Value::Null if *kind == Type::INT8 => &None::<i64>,
                Value::Null => &None::<&str>,
            }
        });
        let cell = |row: &tokio_postgres::Row, index: usize| match *row.columns()[index].type_() {
            Type::INT8 => row.try_get::<_, Option<i64>>(index).map(Value::from),
            Type::BYTEA => row.try_get::<_, Option<&[u8]>>(index).map(Value::from),
            _ => row.try_get::<_, Option<&str>>(index).map(Value::from),
        };
        let rows = self.line.wait(self.client.query(&statement, &Vec::from_iter(values)))?;
        Ok(rows.iter().map(|row| (0..row.len()).map(|index| cell(row, index)).collect()).collect::<Result<_, _>>()?)
    }

    fn script(&mut self, sql: &str) -> Result<(), Error> {
        self.line.wait(self.client.batch_execute(sql))
    }

    fn begin(&mut self) -> Result<(), Error> {
        self.script("BEGIN ISOLATION LEVEL READ COMMITTED")
    }

    fn set_short_lock_timeout(&mut self) -> Result<(), Error> {
        self.script("SET LOCAL lock_timeout = 2")
    }

    fn has_table(&mut self, name: &str) -> Result<bool, Error> {
        let sql = "SELECT 'yes' FROM pg_tables WHERE tablename = $1::text AND schemaname = current_schema()";
        Ok(!self.query(sql, &[name.into()])?.is_empty())
    }

    fn lock_schema(&mut self) -> Result<(), Error> {
        self.script(&format!("SELECT pg_advisory_xact_lock({SCHEMA_LOCK})"))
    }

    fn begin_snapshot(&mut self) -> Result<(), Error> {
        self.script("BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY")
    }

    fn scan(&mut self, table: &str, each: &mut dyn FnMut(Vec<Row>) -> Result<(), Error>) -> Result<(), Error> {
        // A prepared FETCH keeps the columns of its first cursor, so each table needs its own cursor name.
        self.script(&format!("DECLARE scan_{table} NO SCROLL CURSOR FOR SELECT * FROM {table}"))?;
        loop {
            match self.query(&format!("FETCH {SCAN_ROWS} FROM scan_{table}"), &[])? {
                rows if rows.is_empty() => return self.script(&format!("CLOSE scan_{table}")),
                rows => each(rows)?,
            }
        }
    }

    fn resume_serial(&mut self, table: &str) -> Result<(), Error> {
        self.script(&format!("SELECT setval(pg_get_serial_sequence('{table}', 'id'), max(id)) FROM {table}"))
    }
}

impl From<tokio_postgres::Error> for Error {
    fn from(error: tokio_postgres::Error) -> Self {
        let is_fatal = |fault: &DbError| matches!(fault.parsed_severity(), Some(Severity::Fatal | Severity::Panic));
        // Report only the error's message: its DETAIL field may quote a row that contains a secret key.
        match error.as_db_error() {
            // SQLSTATE classes 28 (wrong user or password) and 3D (no such database).
            Some(fault) if matches!(fault.code().code().get(..2), Some("28" | "3D")) => {
                Self::Denied(fault.message().into())
            }
            Some(fault) if is_fatal(fault) => Self::Lost(fault.message().into()),
            // 25006: the server is read-only. Reconnect, as the address may now lead to a promoted standby.
            Some(fault) if fault.code().code() == "25006" => Self::Lost(fault.message().into()),
            Some(fault) if fault.code().code() == "55P03" => Self::Locked(fault.message().into()),
            // SQLSTATE classes for insufficient resources, unavailable objects, operator intervention and system
            // errors.
            Some(fault) if matches!(fault.code().code().get(..2), Some("53" | "55" | "57" | "58")) => {
                Self::Unavailable(fault.message().into())
            }
            Some(fault) => Self::Refused(fault.message().into()),
            // The client library has rejected the settings, because the host or the password is missing.
            None if error.to_string().starts_with("invalid configuration") => {
                Self::Denied(error.source().map_or_else(|| error.to_string(), ToString::to_string))
            }
            None => Self::Lost(error.source().map_or_else(|| error.to_string(), |cause| format!("{error}: {cause}"))),
        }
    }
}
