//! Log lines on standard error: a sentence for a person, or an object for a program.
//!
//! Every event has an `event` field with a stable name. Text from the network is escaped, so it cannot forge a line.

use std::fmt;
use std::time::SystemTime;

use serde_json::{Map, Value};
use tracing::field::{Field, Visit};
use tracing::{Event, Level, Subscriber};
use tracing_subscriber::filter::Targets;
use tracing_subscriber::fmt::format::Writer;
use tracing_subscriber::fmt::{FmtContext, FormatEvent, FormatFields};
use tracing_subscriber::prelude::*;
use tracing_subscriber::registry::LookupSpan;

use super::cli::{LogFormat, Logging};
use crate::explain::printable;

pub(super) fn start(logging: &Logging) {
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
        .with_writer(std::io::stderr);
    let _ = tracing_subscriber::registry().with(lines).with(ours).try_init();
}

impl<S, N> FormatEvent<S, N> for LogFormat
where
    S: Subscriber + for<'a> LookupSpan<'a>,
    N: for<'a> FormatFields<'a> + 'static,
{
    fn format_event(&self, _: &FmtContext<'_, S, N>, mut out: Writer<'_>, event: &Event<'_>) -> fmt::Result {
        let level = *event.metadata().level();
        let mut fields = Fields(Map::new());
        fields.put("time", humantime::format_rfc3339_micros(SystemTime::now()).to_string());
        fields.put("level", level.as_str().to_ascii_lowercase());
        event.record(&mut fields);
        if *self == LogFormat::Json {
            return writeln!(out, "{}", Value::Object(fields.0));
        }
        let text = |name| fields.0.get(name).and_then(Value::as_str).unwrap_or_default();
        let mark = if level <= Level::WARN { "warning: " } else { "" };
        writeln!(out, "{} {mark}{}", text("time").get(11..23).unwrap_or_default(), printable(text("message")))?;
        text("tree").lines().try_for_each(|line| writeln!(out, "{:15}{line}", ""))
    }
}

struct Fields(Map<String, Value>);

impl Fields {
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
