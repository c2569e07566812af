//! `panalab explain`: one verdict for each login in a capture, and a summary of the causes.

mod account;
mod pages;
mod summary;

use std::ops::ControlFlow;
use std::path::PathBuf;

use panalab_common::explain::Secrets;
use panalab_common::ops::cli::{Exit, Failure, Logging, Results};
use panalab_common::radius::SharedSecret;

use crate::capture::{Capture, Event};
use crate::input::{Input, Output};
use crate::login::{Login, Settings, Tracker};
use crate::verdict::{self, Outcome};
use account::Account;
use pages::Pages;
use panalab_common::ops::radius_flags::SECRET_VARIABLE;
use summary::Summary;

#[derive(clap::Args)]
pub struct Options {
    #[command(flatten)]
    input: Input,
    /// The server's RADIUS secret, to prove that a client has another. Repeat it for each secret on the way [default: the
    /// variable RADIUS_SECRET]
    #[arg(long, value_name = "TEXT", allow_hyphen_values = true)]
    secret: Vec<String>,
    /// Explain only this user's logins. A name without a realm matches in every realm
    #[arg(long, value_name = "NAME")]
    user: Option<String>,
    /// Write the verdicts and their ladders as HTML into this folder
    #[arg(long, value_name = "DIR")]
    report: Option<PathBuf>,
}

struct Explainer<'a> {
    options: &'a Options,
    logging: &'a Logging,
    output: Output,
    summary: Summary,
    pages: Option<Pages>,
}

pub fn run(options: &Options, results: Results, logging: &Logging) -> Result<Exit, Failure> {
    let (lens, keys) = (options.input.lens(Secrets::Hidden)?, options.input.key_log()?);
    let from_environment =
        std::env::var(SECRET_VARIABLE).ok().filter(|secret| options.secret.is_empty() && !secret.is_empty());
    let settings = Settings {
        shared_secrets: options
            .secret
            .iter()
            .cloned()
            .chain(from_environment)
            .map(|secret| SharedSecret::new(secret.into()))
            .collect(),
        fields: options.report.as_ref().map(|_| Secrets::Hidden),
        keeps_messages: options.report.is_some(),
        finds_deviations: true,
        ..Settings::new(lens.dictionary.clone())
    };
    let (mut tracker, capture) = (Tracker::new(settings, keys), Capture::open(&options.input.file)?);
    let pages = options.report.as_ref().map(|folder| Pages::new(folder, &capture.name, lens)).transpose()?;
    let mut explainer =
        Explainer { options, logging, output: Output::new(&capture, results), summary: Summary::default(), pages };
    let end = capture.read(|event| {
        match event {
            Event::Message(message) => drop(tracker.add(&message)),
            Event::Obstacle(obstacle) => tracker.note(&obstacle),
            Event::TlsSecrets(lines) => _ = tracker.keys.add(lines),
        }
        explainer.tell_finished(&mut tracker)
    });
    tracker.finish(end.last);
    let _ = explainer.tell_finished(&mut tracker);
    let Explainer { mut output, summary, pages, .. } = explainer;
    let mut lines = summary.lines(&tracker, end.last.frame, options.user.as_deref());
    let page = pages.map(|pages| pages.finish(&summary, &lines)).transpose()?;
    lines.extend(page.map(|page| format!("The report is {}", page.display())));
    output.finish(&lines);
    summary.warn(&tracker);
    end.damage.map_or(Ok(Exit::Success), Err)
}

impl Explainer<'_> {
    fn tell_finished(&mut self, tracker: &mut Tracker) -> ControlFlow<()> {
        while let Some(login) = tracker.next_finished() {
            self.tell(&login, tracker);
        }
        // A report is written to its end, even if nobody reads the output any more.
        if self.output.flush_if_due().is_break() && self.pages.is_none() {
            ControlFlow::Break(())
        } else {
            ControlFlow::Continue(())
        }
    }

    fn tell(&mut self, login: &Login, tracker: &Tracker) {
        let subjects = login.subjects();
        if self.options.user.as_ref().is_some_and(|user| !subjects.has_user(user) && !subjects.has_imsi(user)) {
            return;
        }
        self.summary.restarts += login.hops.iter().filter(|hop| hop.is_superseded).count();
        let Some(verdict) = verdict::judge(login, tracker) else { return };
        let account = Account { login, verdict, subjects };
        self.summary.add(&account);
        self.pages.iter_mut().for_each(|pages| pages.add(&account));
        if !self.logging.quiet || self.output.is_json() || account.verdict.outcome != Outcome::Success {
            self.output.print(|| account.json(), || account.lines(self.logging.verbose));
        }
    }
}
