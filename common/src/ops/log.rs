//! Log lines on standard error: a sentence for a person, or an object for a program.
//!
//! Every event has an `event` field with a stable name. Text from the network is escaped, so it cannot forge a line.

use std::fmt;
use std::io::{self, Write};
use std::os::fd::AsFd;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::SystemTime;

use serde_json::{Map, Value};
use tracing::field::{Field, Visit};
use tracing::{Dispatch, Event, Level, Subscriber};
use tracing_subscriber::filter::Targets;
use tracing_subscriber::fmt::format::Writer;
use tracing_subscriber::fmt::{FmtContext, FormatEvent, FormatFields};
use tracing_subscriber::layer::{Context, Layer};
use tracing_subscriber::prelude::*;
use tracing_subscriber::registry::LookupSpan;

use super::cli::{LogFormat, Logging};
use super::writer::QueuedFile;
use crate::explain::printable;

/// How many bytes of log lines may wait for their reader.
const MAX_QUEUED: usize = 4 << 20;

static QUEUE: OnceLock<QueuedFile> = OnceLock::new();
static FORMAT: OnceLock<LogFormat> = OnceLock::new();
static DROPPED: AtomicU64 = AtomicU64::new(0);
/// Those of [`DROPPED`] that the log itself has yet to mention.
static UNREPORTED: AtomicU64 = AtomicU64::new(0);

/// Standard error, which takes one whole line or message in each write.
pub(super) struct StandardError;

/// From now on a line is dropped if too many wait for their reader.
pub fn never_wait() {
    let file = io::stderr().as_fd().try_clone_to_owned();
    if let Ok(queue) = file.and_then(|file| QueuedFile::new(file.into(), MAX_QUEUED)) {
        let _ = QUEUE.set(queue);
    }
}

pub(super) fn dropped_lines() -> u64 {
    DROPPED.load(Ordering::Relaxed)
}

impl Write for StandardError {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        let Some(queue) = QUEUE.get() else { return io::stderr().write(line) };
        let unreported = UNREPORTED.swap(0, Ordering::Relaxed);
        let pushed =
            if unreported == 0 { queue.push(line) } else { queue.push(&[gap(unreported).as_bytes(), line].concat()) };
        if pushed.is_err() {
            DROPPED.fetch_add(1, Ordering::Relaxed);
            UNREPORTED.fetch_add(unreported + 1, Ordering::Relaxed);
        }
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// The line that stands for those that were dropped.
fn gap(count: u64) -> String {
    let (mut fields, mut line) = (Fields::new(Level::WARN), String::new());
    fields.put("message", format!("log lines were dropped, because standard error did not take them: {count}"));
    fields.put("event", "log-dropped");
    fields.put("count", count);
    let _ = fields.write(FORMAT.get().copied().unwrap_or_default(), Level::WARN, &mut line);
    line
}

pub(super) fn start(logging: &Logging) {
    let _ = FORMAT.set(logging.log_format);
    let level = match logging {
        Logging { quiet: true, .. } => Level::WARN,
        Logging { verbose: true, .. } => Level::DEBUG,
        _ => Level::INFO,
    };
    let ours = Targets::new().with_targets(["panalab", "pac", "nas", "aaa"].map(|target| (target, level)));
    let ours = ours.with_target(super::deviations::REPEATS, if logging.every_deviation { Level::DEBUG } else { level });
    let lines = tracing_subscriber::fmt::layer()
        .log_internal_errors(false)
        .event_format(logging.log_format)
        .with_writer(|| StandardError);
    let _ = tracing_subscriber::registry().with(lines).with(ours).try_init();
}

/// A log for a node that runs inside another program. `take` gets each line as the object that JSON would show.
pub fn redirected(is_verbose: bool, take: impl Fn(Value) + Send + Sync + 'static) -> Dispatch {
    let ours = Targets::new().with_target("panalab", if is_verbose { Level::DEBUG } else { Level::INFO });
    tracing_subscriber::registry().with(Redirection(take)).with(ours).into()
}

struct Redirection<F>(F);

impl<S: Subscriber, F: Fn(Value) + 'static> Layer<S> for Redirection<F> {
    fn on_event(&self, event: &Event<'_>, _: Context<'_, S>) {
        self.0(Fields::of(event).0.into());
    }
}

impl<S, N> FormatEvent<S, N> for LogFormat
where
    S: Subscriber + for<'a> LookupSpan<'a>,
    N: for<'a> FormatFields<'a> + 'static,
{
    fn format_event(&self, _: &FmtContext<'_, S, N>, mut out: Writer<'_>, event: &Event<'_>) -> fmt::Result {
        Fields::of(event).write(*self, *event.metadata().level(), &mut out)
    }
}

struct Fields(Map<String, Value>);

impl Fields {
    fn new(level: Level) -> Self {
        let mut fields = Self(Map::new());
        fields.put("time", humantime::format_rfc3339_micros(SystemTime::now()).to_string());
        fields.put("level", level.as_str().to_ascii_lowercase());
        fields
    }

    fn of(event: &Event<'_>) -> Self {
        let mut fields = Self::new(*event.metadata().level());
        event.record(&mut fields);
        fields
    }

    fn write(self, format: LogFormat, level: Level, out: &mut impl fmt::Write) -> fmt::Result {
        if format == LogFormat::Json {
            return writeln!(out, "{}", Value::Object(self.0));
        }
        let text = |name| self.0.get(name).and_then(Value::as_str).unwrap_or_default();
        let mark = if level <= Level::WARN { "warning: " } else { "" };
        writeln!(out, "{} {mark}{}", text("time").get(11..23).unwrap_or_default(), printable(text("message")))?;
        text("tree").lines().try_for_each(|line| writeln!(out, "{:15}{line}", ""))
    }

    fn put(&mut self, name: &str, value: impl Into<Value>) {
        self.0.insert(name.to_owned(), value.into());
    }
}

impl Visit for Fields {
    fn record_debug(&mut self, field: &Field, value: &dyn fmt::Debug) {
        self.put(field.name(), format!("{value:?}"));
    }

    fn record_str(&mut self, field: &Field, value: &str) {
        self.put(field.name(), value);
    }

    fn record_u64(&mut self, field: &Field, value: u64) {
        self.put(field.name(), value);
    }

    fn record_f64(&mut self, field: &Field, value: f64) {
        self.put(field.name(), value);
    }

    fn record_bool(&mut self, field: &Field, value: bool) {
        self.put(field.name(), value);
    }
}
