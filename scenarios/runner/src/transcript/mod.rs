//! `panalab script`: turns the exchanges in a capture into a scenario for their clients, their servers, or both.

mod document;
mod exchanges;
mod fields;
mod identifiers;
mod rules;
mod steps;

use std::ops::ControlFlow;

use document::Document;
use exchanges::{Collector, Exchange, Party};
use fields::Field;
use identifiers::Identifiers;
use panalab_common::explain::Secrets;
use panalab_common::ops::cli::{self, Exit, Failure, Results};
use panalab_common::{diameter, radius};
use serde_json::json;

use crate::capture::{Capture, Event};
use crate::decode::filter::{Filter, Selection};
use crate::input::Input;
use crate::lens::Lens;
use crate::login::{Settings, Tracker};
use crate::scenario::format::Protocol;

#[derive(clap::Args)]
pub struct Options {
    #[command(flatten)]
    input: Input,
    /// Which end the scenario plays
    #[arg(long = "as", value_name = "END", default_value = "both")]
    end: End,
    #[command(flatten)]
    filter: Filter,
}

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
enum End {
    /// The clients, for `panalab run` and `panalab load`
    Client,
    /// The servers, for `panalab serve`
    #[value(alias = "server")]
    Mock,
    /// Both, against each other
    Both,
}

/// The exchanges of a capture, and those who took part.
struct Transcript {
    lens: Lens,
    clients: Vec<Party>,
    servers: Vec<Party>,
    exchanges: Vec<Exchange>,
}

pub fn run(options: &Options, results: Results) -> Result<Exit, Failure> {
    let lens = options.input.lens(Secrets::Hidden)?;
    let (mut selection, mut collector) = (Selection::new(&options.filter), Collector::default());
    let settings =
        Settings { keeps_messages: selection.is_some(), follows_all: true, ..Settings::new(lens.dictionary.clone()) };
    let mut tracker = Tracker::new(settings, options.input.key_log()?);
    let end = Capture::open(&options.input.file)?.read(|event| {
        match (event, &mut selection) {
            (Event::Message(message), None) => collector.add(&message),
            (Event::Message(message), Some(selection)) => {
                tracker.add(&message);
                selection.take_finished(&mut tracker, |message, _| collector.add(message));
            }
            _ => {}
        }
        if collector.is_overfull() { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
    });
    tracker.finish(end.last);
    selection
        .iter_mut()
        .for_each(|selection| selection.take_finished(&mut tracker, |message, _| collector.add(message)));
    end.damage.map_or(Ok(()), Err)?;
    let text = collector.finish(lens)?.scenario(options);
    if results.json {
        cli::print(json!({ "scenario": text }));
    } else {
        cli::print(text.trim_end());
    }
    Ok(Exit::Success)
}

impl Transcript {
    fn scenario(&self, options: &Options) -> String {
        let (mut document, end) = (Document::default(), options.end);
        let file = options.input.file.file_name().unwrap_or_default().display();
        let role = match end {
            End::Client => "The clients",
            End::Mock => "The servers",
            End::Both => "The clients and the servers",
        };
        document.key("title", &Field::literal(&format!("{role} in {file}")));
        let dictionaries =
            options.input.dictionary.iter().map(|path| std::path::absolute(path).unwrap_or(path.clone()));
        let dictionaries = Vec::from_iter(dictionaries.map(|path| Field::literal(&path.display().to_string())));
        (!dictionaries.is_empty()).then(|| document.key("dictionaries", &Field::List(dictionaries)));
        let identifiers = Identifiers::of(self);
        if end != End::Mock {
            identifiers.write(&mut document);
        }
        for (place, server) in self.servers.iter().enumerate() {
            match end {
                End::Client => self.write_server(&mut document, server, place),
                _ => self.write_mock(&mut document, place, (end == End::Mock).then(|| self.address(place))),
            }
        }
        if end != End::Mock {
            self.write_clients(&mut document, &identifiers);
        }
        document.into_text()
    }

    fn write_server(&self, document: &mut Document, server: &Party, place: usize) {
        document.heading(&format!("[server.{}]", server.name));
        document.key_with_remark(
            "address",
            &Field::literal(&self.address(place)),
            "where the mock listens; put your server here",
        );
        match &server.identity {
            Some((host, realm)) => [("host", host), ("realm", realm)]
                .iter()
                .for_each(|(key, text)| document.key(key, &Field::literal(text))),
            None => document.key("protocol", &Field::literal("radius")),
        }
    }

    /// On loopback, so that the scenario sends nothing to the capture's own servers unasked.
    fn address(&self, server: usize) -> String {
        let protocol = self.servers[server].protocol();
        let earlier = self.servers[..server].iter().filter(|other| other.protocol() == protocol).count();
        let port = if protocol == Protocol::Radius {
            usize::from(radius::PORT) + 2 * earlier
        } else {
            usize::from(diameter::PORT) + earlier
        };
        format!("127.0.0.1:{port}")
    }
}
