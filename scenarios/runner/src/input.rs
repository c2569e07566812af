//! What `decode`, `explain` and `script` have in common: the flags that name their input, and their buffered output.

use std::io::Write;
use std::ops::ControlFlow;
use std::path::PathBuf;

use indicatif::ProgressBar;
use panalab_common::config::{Dictionaries, Source};
use panalab_common::explain::{Secrets, printable};
use panalab_common::ops::cli::{Failure, Results};
use panalab_common::tls::KeyLog;
use tokio::signal::unix::{Signal, SignalKind, signal};

use crate::capture::Capture;
use crate::lens::Lens;

const BUFFER: usize = 64 << 10;
const LABEL_WIDTH: usize = 12;
const TEXT_WIDTH: usize = 100;

#[derive(clap::Args)]
pub struct Input {
    /// A pcap or pcapng file, which may be compressed with gzip; or - for standard input
    pub file: PathBuf,
    /// The TLS secrets, as SSLKEYLOGFILE or our own --keylog has written them. Secrets inside a pcapng file are used too
    #[arg(long, value_name = "FILE")]
    keylog: Vec<PathBuf>,
    /// Another dictionary: FreeRADIUS's for RADIUS; ours, Wireshark's or go-diameter's for Diameter
    #[arg(long, value_name = "FILE")]
    pub dictionary: Vec<PathBuf>,
}

/// Standard output, written in large blocks, and never across the progress bar.
pub struct Output {
    results: Results,
    buffer: Vec<u8>,
    progress: ProgressBar,
    /// Set for a capture that comes through a pipe. Ctrl-C then ends only the program that captures, and we finish our
    /// work at the end of the pipe.
    ignored_interrupt: Option<Signal>,
    is_closed: bool,
}

impl Input {
    pub fn lens(&self, secrets: Secrets) -> Result<Lens, Failure> {
        Ok(Lens::new(Dictionaries::load(&self.dictionary)?, secrets))
    }

    pub fn key_log(&self) -> Result<KeyLog, Failure> {
        let mut keys = KeyLog::default();
        for path in &self.keylog {
            if keys.add(Source::read(path)?.text().as_bytes()) == 0 {
                let words =
                    "has no TLS secrets; their lines begin with CLIENT_RANDOM or CLIENT_HANDSHAKE_TRAFFIC_SECRET";
                tracing::warn!(event = "skipped", "{} {words}", path.display());
            }
        }
        Ok(keys)
    }
}

impl Output {
    pub fn new(capture: &Capture, results: Results) -> Self {
        let ignored_interrupt = capture.is_live.then(|| signal(SignalKind::interrupt()).ok()).flatten();
        Self { results, buffer: Vec::new(), progress: capture.progress.clone(), ignored_interrupt, is_closed: false }
    }

    pub fn is_json(&self) -> bool {
        self.results.json
    }

    /// Adds one result. Only the form that was asked for is made.
    pub fn print<T: serde::Serialize>(&mut self, object: impl FnOnce() -> T, lines: impl FnOnce() -> Vec<String>) {
        if self.results.json {
            let _ = serde_json::to_writer(&mut self.buffer, &object());
            self.buffer.push(b'\n');
        } else {
            lines().iter().for_each(|line| _ = writeln!(self.buffer, "{}", printable(line)));
        }
        let _ = self.flush_if_due();
    }

    /// Breaks once the reader has gone, as `head` does.
    pub fn flush_if_due(&mut self) -> ControlFlow<()> {
        if self.buffer.len() >= BUFFER || self.ignored_interrupt.is_some() && !self.buffer.is_empty() {
            self.flush();
        }
        if self.is_closed { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
    }

    /// Ends the output with lines that are only for people.
    pub fn finish(&mut self, lines: &[String]) {
        if !self.results.json {
            self.print(|| (), || lines.to_vec());
        }
        self.flush();
    }

    fn flush(&mut self) {
        self.is_closed |= self.progress.suspend(|| std::io::stdout().write_all(&self.buffer)).is_err();
        self.buffer.clear();
    }
}

/// Indents each text behind its label, and wraps it between words. A label that repeats is left out.
pub fn labelled(rows: impl IntoIterator<Item = (&'static str, String)>) -> Vec<String> {
    let (mut lines, mut previous) = (Vec::new(), "");
    for (label, text) in rows {
        let mut line =
            format!("  {:LABEL_WIDTH$}", if std::mem::replace(&mut previous, label) == label { "" } else { label });
        for (place, word) in text.split(' ').enumerate() {
            if place > 0 && line.chars().count() + word.chars().count() > LABEL_WIDTH + TEXT_WIDTH {
                lines.push(std::mem::replace(&mut line, " ".repeat(2 + LABEL_WIDTH)));
            }
            line.extend([" ", word]);
        }
        lines.push(line);
    }
    lines
}
