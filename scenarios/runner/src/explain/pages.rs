//! The HTML report of `explain`: a ladder for each login, and an index by cause.

use std::path::{Path, PathBuf};

use panalab_common::ops::cli::{Failure, duration};

use super::{Account, Summary};
use crate::capture::Endpoint;
use crate::lens::Lens;
use crate::login::Login;
use crate::report::html::{Section, Site, Total};
use crate::report::ladder::{Arrow, Ladder, Row};
use crate::report::{self, selection};
use crate::verdict::Outcome;

/// The most ladders that are drawn for successes, and for each cause of failure.
const MAX_LADDERS: usize = 100;

pub struct Pages {
    site: Site,
    folder: PathBuf,
    capture: String,
    lens: Lens,
    omitted: usize,
}

impl Pages {
    pub fn new(folder: &Path, capture: &str, lens: Lens) -> Result<Self, Failure> {
        report::prepare(folder)?;
        Ok(Self { site: Site::new(folder), folder: folder.into(), capture: capture.into(), lens, omitted: 0 })
    }

    pub fn add(&mut self, account: &Account<'_>) {
        let verdict = &account.verdict;
        let topic = verdict.diagnosis.as_ref().map_or("success", |diagnosis| diagnosis.cause.names().0);
        if self.site.count(topic) == MAX_LADDERS {
            self.omitted += 1;
            return;
        }
        let evidence = verdict.diagnosis.as_ref().map_or(&[][..], |diagnosis| &diagnosis.evidence);
        self.site.add(Section {
            loads: Vec::new(),
            slug: format!("frame-{}", verdict.began.frame),
            topic: topic.into(),
            title: account.who().into(),
            name: format!("{}, at {}", account.method(), verdict.began.date()),
            about: self.capture.clone(),
            result: verdict.outcome.name(),
            has_failed: verdict.outcome != Outcome::Success,
            took: duration(verdict.took),
            failures: String::new(),
            facts: account.rows(true),
            ladder: ladder(account.login, evidence, &self.lens),
            logs: Vec::new(),
        });
    }

    /// Writes the index, and returns its path.
    pub fn finish(self, summary: &Summary, lines: &[String]) -> Result<PathBuf, Failure> {
        let total = |outcome: Outcome, word| Total {
            count: summary.outcomes[outcome as usize],
            word,
            is_failure: outcome != Outcome::Success,
        };
        let totals = [
            total(Outcome::Success, "succeeded"),
            total(Outcome::Rejected, "rejected"),
            total(Outcome::Timeout, "timed out"),
        ];
        let omission = (self.omitted > 0).then(|| {
            format!(
                "{} logins are not drawn: each cause has its first {MAX_LADDERS}. --user picks out the others.",
                self.omitted
            )
        });
        let preface = Vec::from_iter(lines.iter().cloned().chain(omission)).join("\n");
        self.site.finish(&totals, &preface).map_err(|error| report::unwritable(&self.folder, &error))?;
        Ok(self.folder.join("index.html"))
    }
}

fn ladder(login: &Login, evidence: &[usize], lens: &Lens) -> Ladder {
    // The server of one hop is the client of the next, if both have one address or if the protocol changes there.
    let (mut columns, mut ends): (Vec<Vec<Endpoint>>, Vec<[usize; 2]>) = Default::default();
    for (place, hop) in login.hops.iter().enumerate() {
        let earlier = || login.hops[..place].iter().zip(&ends).rev();
        let sibling = earlier().find(|(other, _)| {
            (other.protocol, other.purpose, other.proxies, other.client.host())
                == (hop.protocol, hop.purpose, hop.proxies, hop.client.host())
        });
        let parent = earlier().find(|(other, _)| other.server.host() == hop.client.host()).or(earlier().next());
        let client =
            sibling.map(|(_, [client, _])| *client).or(parent.map(|(_, [_, server])| *server)).unwrap_or(columns.len());
        columns.resize(columns.len().max(client + 1), Vec::new());
        if columns[client].iter().all(|known| known.host() != hop.client.host()) {
            columns[client].push(hop.client.host());
        }
        let server = columns
            .iter()
            .position(|names| names.first() == Some(&hop.server))
            .filter(|server| *server != client)
            .unwrap_or(columns.len());
        columns.extend((server == columns.len()).then(|| vec![hop.server]));
        ends.push([client, server]);
    }
    let mut messages = Vec::from_iter(
        login.hops.iter().zip(ends).flat_map(|(hop, ends)| hop.messages.iter().map(move |kept| (hop, ends, kept))),
    );
    messages.sort_by_key(|(.., (message, _))| message.at.frame);
    let first = messages.first().map(|(.., (message, _))| message.at).unwrap_or_default();
    let candidate = |(.., (message, _)): &(_, _, &(crate::capture::Message, _))| selection::Candidate {
        time: message.at.since(first),
        rank: if evidence.contains(&message.at.frame) { selection::Rank::Essential } else { selection::Rank::Ordinary },
    };
    let rows = selection::rows(&Vec::from_iter(messages.iter().map(candidate)), report::ladder::MAX_ROWS, |place| {
        let (hop, [client, server], (message, annotation)) = messages[place];
        let (from, to) = if message.source.host() == hop.client.host()
            && message.source != hop.server
            && message.destination != hop.client
        {
            (client, server)
        } else {
            (server, client)
        };
        let mut explanation = lens.explain(message.protocol, &message.bytes);
        annotation.complete(&mut explanation);
        let remarks = std::iter::once(format!("frame {}", message.at.frame)).chain(annotation.remarks()).collect();
        Row::Message(Box::new(Arrow {
            remarks,
            is_evidence: evidence.contains(&message.at.frame),
            ..Arrow::new((from, to), message.protocol, explanation)
        }))
    });
    let heading = |names: &Vec<Endpoint>| {
        Vec::from_iter(names.iter().filter(|name| !name.is_group()).map(Endpoint::to_string)).join(" ")
    };
    Ladder {
        columns: columns
            .iter()
            .map(heading)
            .map(|text| if text.is_empty() { "the group".into() } else { text })
            .collect(),
        rows,
    }
}
