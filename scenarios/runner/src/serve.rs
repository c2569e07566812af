//! `panalab serve`: keeps a scenario's mocks and servers running, and draws each message as it passes.

use std::os::fd::AsFd;
use std::path::PathBuf;
use std::time::{Duration, SystemTime};

use panalab_common::explain::{Secrets, printable};
use panalab_common::ops::cli::{Exit, Failure, Logging, Results};
use panalab_common::ops::operator::{Call, Operator};
use panalab_common::ops::writer::QueuedFile;
use serde_json::{Value, json};

use crate::lab::Setting;
use crate::lab::journal::{Entry, Record, Seen};
use crate::lab::serving::{Listening, Serving};
use crate::lens::Lens;
use crate::scenario::{self, Purpose};

/// Drawing takes far longer than answering, so a flood is drawn only in part.
const DRAWN_A_SECOND: usize = 500;
/// How much may wait for a reader of the output who has stopped.
const MAX_QUEUED: usize = 16 << 20;

#[derive(clap::Args)]
pub struct Options {
    /// A scenario file. Its steps and its clients are left out
    file: PathBuf,
    /// If the file has a matrix: the case whose values hold this text
    #[arg(long, value_name = "TEXT")]
    filter: Option<String>,
    /// Only check the file, and start nothing
    #[arg(long)]
    check: bool,
    /// Show passwords and keys
    #[arg(long)]
    secrets: bool,
}

/// Standard output, which never makes the servers wait.
struct Screen<'a> {
    out: QueuedFile,
    results: Results,
    logging: &'a Logging,
    lens: Lens,
}

pub async fn run(options: Options, results: Results, logging: &Logging) -> Result<Exit, Failure> {
    let case = scenario::find_one(&options.file, options.filter.as_deref(), &Purpose::Serve)?;
    if options.check {
        return Ok(results.valid(&options.file));
    }
    let mut operator = Operator::new()?;
    let setting = Setting::new(if options.secrets { Secrets::Shown } else { Secrets::Hidden })?;
    let serving = Serving::start(&case, &setting).await?;
    let out = std::io::stdout().as_fd().try_clone_to_owned().and_then(|file| QueuedFile::new(file.into(), MAX_QUEUED));
    let out = out.map_err(|error| Failure::usage(format!("cannot write to standard output: {error}")))?;
    let screen = Screen { out, results, logging, lens: serving.lens().clone() };
    for Listening { node, kind, protocol, address } in serving.addresses() {
        let object = json!({ "event": "listening", "node": node, "protocol": protocol, "address": address });
        screen.print(object, &format!("{node} ({}) is listening for {protocol} on {address}", kind.name()));
    }
    screen.print(json!({ "event": "ready" }), "ready; Ctrl-C stops it");
    let mut seconds = tokio::time::interval(Duration::from_secs(1));
    loop {
        tokio::select! {
            call = operator.next() => if matches!(call, Call::Stop) { break },
            _ = seconds.tick() => screen.note_gap(serving.limit(DRAWN_A_SECOND)),
            record = serving.next() => {
                screen.draw(&record);
                if let Some(ended) = record.entries.iter().find(|entry| entry.event() == "exited") {
                    return Err(Failure::Other(Exit::Rejected, format!("{} {}", ended.node, ended.text("message"))));
                }
            }
        }
    }
    screen.note_gap(serving.limit(DRAWN_A_SECOND));
    screen.draw(&serving.stop().await);
    Ok(Exit::Success)
}

impl Screen<'_> {
    fn draw(&self, record: &Record) {
        let is_shown = |entry: &&Entry| match entry.event() {
            "listening" | "ready" | "exited" | "deviation-repeated" => false,
            _ => !self.logging.quiet || ["warn", "error"].contains(&entry.text("level")),
        };
        let mut entries = record.entries.iter().filter(is_shown).peekable();
        for seen in record.messages.iter().filter(|_| !self.logging.quiet) {
            std::iter::from_fn(|| entries.next_if(|entry| entry.time < seen.time))
                .for_each(|entry| self.draw_entry(entry));
            self.draw_message(seen);
        }
        entries.for_each(|entry| self.draw_entry(entry));
    }

    fn draw_entry(&self, entry: &Entry) {
        let mut object = entry.fields.clone();
        object["node"] = entry.node.as_str().into();
        self.print(object, &format!("{}  • {}: {}", clock(entry.time), entry.node, printable(entry.text("message"))));
    }

    /// The dialer stands at the left, whichever way the message goes.
    fn draw_message(&self, seen: &Seen) {
        let (Seen { way, fate, .. }, message) = (seen, seen.explain(&self.lens));
        let (dialer, listener) = if way.toward_listener { (&way.from, &way.to) } else { (&way.to, &way.from) };
        let address = way.dialer.map(|ip| std::net::SocketAddr::new(ip, way.port).to_string());
        if self.results.json {
            let time = humantime::format_rfc3339_micros(seen.time).to_string();
            let object = json!({
                "event": "message", "time": time, "from": way.from, "to": way.to, "remote": address, "fate": fate.words(),
                "message": message,
            });
            return self.print(object, "");
        }
        let (title, tip) = (message.title(), |head| if fate.lost { '✗' } else { head });
        let shaft = format!("{:─^22}", format!(" {title} "));
        let arrow =
            if way.toward_listener { format!("─{shaft}{}", tip('▶')) } else { format!("{}{shaft}─", tip('◀')) };
        let words =
            Some(fate.words()).filter(|words| !words.is_empty()).map(|words| format!(" [{}]", words.join(", ")));
        let (dialer, gist) = (address.as_ref().unwrap_or(dialer), message.summary.clone() + &words.unwrap_or_default());
        let mut text = format!("{}  {dialer:>21} {arrow} {listener}  {}", clock(seen.time), printable(&gist))
            .trim_end()
            .to_owned();
        if self.logging.verbose {
            text.extend(message.tree().lines().map(|line| format!("\n{:16}{line}", "")));
        }
        self.print(Value::Null, &text);
    }

    fn note_gap(&self, [messages, lines]: [u64; 2]) {
        if messages + lines > 0 && !self.logging.quiet {
            let text =
                format!("{}  ⋮ {messages} messages and {lines} log lines are not drawn", clock(SystemTime::now()));
            self.print(json!({ "event": "not-drawn", "messages": messages, "lines": lines }), &text);
        }
    }

    /// `text` must have been escaped.
    fn print(&self, object: Value, text: &str) {
        let _ = self.out.push(if self.results.json { format!("{object}\n") } else { format!("{text}\n") }.as_bytes());
    }
}

/// The time of day in UTC, as the logs have it.
fn clock(time: SystemTime) -> String {
    humantime::format_rfc3339_millis(time).to_string().get(11..23).unwrap_or_default().into()
}
