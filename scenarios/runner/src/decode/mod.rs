//! `panalab decode`: lists the messages of our protocols in a capture, and takes them apart.

pub mod filter;

use std::time::Duration;

use panalab_common::config::Dictionaries;
use panalab_common::explain::{Explanation, Secrets};
use panalab_common::ops::cli::{Exit, Failure, Logging, Results};
use serde::Serialize;

use crate::capture::{Capture, Event, Message, Skipped};
use crate::input::{Input, Output};
use crate::lens::Lens;
use crate::login::{Annotation, Settings, Tracker};
use crate::verdict;
use filter::{Filter, Selection};

#[derive(clap::Args)]
pub struct Options {
    #[command(flatten)]
    input: Input,
    /// Show keys and passwords
    #[arg(long)]
    secrets: bool,
    #[command(flatten)]
    filter: Filter,
}

struct Listing {
    lens: Lens,
    output: Output,
    is_verbose: bool,
    /// The time of the capture's first message.
    origin: Option<Duration>,
    /// The messages that were shown, by protocol.
    counts: [usize; 5],
}

/// One line of JSON.
#[derive(Serialize)]
struct Line<'a> {
    frame: usize,
    time: String,
    source: String,
    destination: String,
    comment: Option<&'a str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    request_frame: Option<usize>,
    #[serde(skip_serializing_if = "Option::is_none")]
    response_time_ms: Option<f64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    retransmission_of: Option<usize>,
    #[serde(flatten)]
    message: &'a Explanation,
}

pub fn run(options: &Options, results: Results, logging: &Logging) -> Result<Exit, Failure> {
    let lens = options.input.lens(if options.secrets { Secrets::Shown } else { Secrets::Hidden })?;
    let mut selection = Selection::new(&options.filter);
    let settings = Settings {
        fields: Some(lens.secrets),
        keeps_messages: selection.is_some(),
        follows_all: true,
        ..Settings::new(lens.dictionary.clone())
    };
    let (mut tracker, capture) =
        (Tracker::new(settings, options.input.key_log()?), Capture::open(&options.input.file)?);
    let mut listing = Listing {
        lens,
        output: Output::new(&capture, results),
        is_verbose: logging.verbose,
        origin: None,
        counts: [0; 5],
    };
    let is_filtered = selection.is_some();
    let mut show_finished = |tracker: &mut Tracker, listing: &mut Listing| match &mut selection {
        Some(selection) => selection.take_finished(tracker, |message, annotation| listing.show(message, annotation)),
        None => while tracker.next_finished().is_some() {},
    };
    let end = capture.read(|event| {
        match event {
            Event::Message(message) => {
                listing.origin.get_or_insert(message.at.time);
                let annotation = tracker.add(&message);
                if !is_filtered {
                    listing.show(&message, &annotation);
                }
                show_finished(&mut tracker, &mut listing);
            }
            Event::Obstacle(obstacle) => tracker.note(&obstacle),
            Event::TlsSecrets(lines) => _ = tracker.keys.add(lines),
        }
        listing.output.flush_if_due()
    });
    tracker.finish(end.last);
    show_finished(&mut tracker, &mut listing);
    let [diameter, pana, radius, eapol, mobility] = listing.counts;
    let mobility = if mobility > 0 { format!("{mobility} Mobile IPv6, ") } else { String::new() };
    let which = if is_filtered { "match, of all those " } else { "" };
    let total = format!(
        "{mobility}{pana} PANA, {eapol} EAPOL, {radius} RADIUS and {diameter} Diameter messages {which}in {} frames",
        end.last.frame
    );
    listing.output.finish(Vec::from_iter(end.damage.is_none().then_some(total)).as_slice());
    let mut skipped = Skipped::default();
    skipped.add("malformed messages, which no filter can match", if is_filtered { tracker.malformed } else { 0 });
    skipped.warn();
    end.damage.map_or(Ok(Exit::Success), Err)
}

impl Listing {
    fn show(&mut self, message: &Message, annotation: &Annotation) {
        let Message { at, source, destination, comment, .. } = message;
        let mut explanation = self.lens.explain(message.protocol, &message.bytes);
        annotation.complete(&mut explanation);
        self.counts[message.protocol as usize] += 1;
        let object = || Line {
            frame: at.frame,
            time: at.date().to_string(),
            source: source.to_string(),
            destination: destination.to_string(),
            comment: comment.as_deref(),
            request_frame: annotation.answers.map(|(frame, _)| frame),
            response_time_ms: annotation.answers.map(|(_, time)| time.as_micros() as f64 / 1000.0),
            retransmission_of: annotation.repeats,
            message: &explanation,
        };
        self.output.print(object, || {
            let offset = at.time.saturating_sub(self.origin.unwrap_or_default()).as_secs_f64();
            let remarks = String::from_iter(
                annotation
                    .remarks()
                    .map(|remark| format!("  [{remark}]"))
                    .chain(comment.iter().map(|text| format!("  # {text}"))),
            );
            let mut lines = vec![format!(
                "{:>6} {offset:>11.6}  {source} → {destination}  {}{remarks}",
                at.frame,
                explanation.headline()
            )];
            if self.is_verbose {
                lines.push(format!("{:8}{} ({})", "", explanation.purpose, explanation.reference));
                lines.extend(explanation.tree().lines().map(|line| format!("{:8}{line}", "")));
            }
            lines
        });
    }
}

/// Does the work of `decode` and of `explain` on a file and prints nothing, for the fuzz target.
pub fn explain_silently(file: &std::path::Path) {
    let lens = Lens::new(Dictionaries::default(), Secrets::Shown);
    let shared_secrets = vec![panalab_common::radius::SharedSecret::new(String::from("secret").into())];
    let settings = Settings {
        shared_secrets,
        fields: Some(lens.secrets),
        follows_all: true,
        finds_deviations: true,
        ..Settings::new(lens.dictionary.clone())
    };
    let (mut tracker, Ok(capture)) = (Tracker::new(settings, Default::default()), Capture::open(file)) else { return };
    let end = capture.read(|event| {
        match event {
            Event::Message(message) => {
                tracker.add(&message).complete(&mut lens.explain(message.protocol, &message.bytes))
            }
            Event::Obstacle(obstacle) => tracker.note(&obstacle),
            Event::TlsSecrets(lines) => _ = tracker.keys.add(lines),
        }
        std::ops::ControlFlow::Continue(())
    });
    tracker.finish(end.last);
    while let Some(login) = tracker.next_finished() {
        verdict::judge(&login, &tracker);
    }
}
