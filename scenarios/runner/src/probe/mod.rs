//! `panalab probe`: logs in once without a file, says how that ended and why, and grades the server.
//!
//! The probe follows its own messages as `explain` follows a capture, with the TLS secrets at hand.

mod findings;
mod request;
mod screen;
mod target;

use std::path::{Path, PathBuf};
use std::sync::mpsc::{self, Receiver};
use std::time::{Duration, Instant, SystemTime, UNIX_EPOCH};

use panalab_common::config::{Dictionaries, Time};
use panalab_common::explain::Secrets;
use panalab_common::ops::capture::Transport;
use panalab_common::ops::cli::{Exit, Failure, Recording, Results};
use panalab_common::ops::login_flags::{self, LoginFlags};
use panalab_common::ops::{Observed, Observer, unix_time};
use panalab_common::pki::to_pem;
use panalab_common::tls::Side;

use crate::capture::{Message, Moment};
use crate::lens::Lens;
use crate::login::{Login, Settings, Tracker};
use crate::scenario::format::Protocol;
use crate::verdict::{self, Cause, Outcome};
use findings::Level;
use request::RequestFlags;
pub use screen::Screen;
use screen::Trust;
use target::{Target, TargetFlags};

#[derive(clap::Args)]
#[command(
    after_help = "Exit status: 0 success; 1 rejected, or a finding of the level after --fail-on; 2 wrong usage; 3 no answer."
)]
pub struct Options {
    /// Exit with 1 after a successful login too, if there is a finding of this level or a worse one
    #[arg(long, value_name = "LEVEL")]
    fail_on: Option<Level>,
    /// Write the certificates that the server has sent to this file, which --ca can then name
    #[arg(long, value_name = "FILE")]
    save_chain: Option<PathBuf>,
    #[command(flatten)]
    flags: Flags,
    #[command(flatten)]
    recording: Recording,
}

/// The flags that describe one login at one target.
#[derive(clap::Args)]
pub struct Flags {
    /// How long to wait for each answer of the login
    #[arg(long, value_name = "TIME", default_value = "10s", value_parser = timeout)]
    timeout: Duration,
    #[command(flatten)]
    pub target: TargetFlags,
    #[command(flatten)]
    pub login: LoginFlags,
    #[command(flatten)]
    pub request: RequestFlags,
}

/// What the probe writes to files.
pub struct Keeping<'a> {
    recording: &'a Recording,
    chain: Option<&'a Path>,
}

pub async fn run(
    Options { fail_on, save_chain, mut flags, recording }: Options,
    results: Results,
) -> Result<Exit, Failure> {
    let conclude = |screen: &Screen<'_>, _: &login_flags::Login| {
        results.print(screen.json(), &screen.lines());
        let has_finding = fail_on.is_some_and(|level| screen.findings.iter().any(|finding| finding.level >= level));
        match screen.outcome {
            Outcome::Success if !has_finding => Exit::Success,
            Outcome::Success | Outcome::Rejected => Exit::Rejected,
            Outcome::Timeout => Exit::NoAnswer,
        }
    };
    log_in(&mut flags, Some(Keeping { recording: &recording, chain: save_chain.as_deref() }), conclude).await
}

/// Tries the methods in turn. `conclude` gets the result of the last attempt, and its login.
pub async fn log_in<T>(
    options: &mut Flags,
    keeping: Option<Keeping<'_>>,
    conclude: impl FnOnce(&Screen<'_>, &login_flags::Login) -> T,
) -> Result<T, Failure> {
    let save_chain = keeping.as_ref().and_then(|keeping| keeping.chain);
    let dictionaries = Dictionaries::load(&options.request.dictionary)?;
    options.login.shares_certificate = options.target.radius.borrows_certificate();
    let target = Target::new(&options.target, &options.login, &options.request, &dictionaries, options.timeout)?;
    let ((tap, observed), lens) = (mpsc::channel(), Lens::new(dictionaries, Secrets::Hidden));
    let observer = Observer::new(keeping.map_or(&Recording::default(), |keeping| keeping.recording))?.tapped(tap);
    let mut attempts = options.login.logins(&observer.tls_key_log()).map_err(Failure::usage)?.into_iter().peekable();
    while let Some(attempt) = attempts.next() {
        let began = Instant::now();
        let own_view = target.log_in(&attempt, &observer).await?;
        let (took, (tracker, login)) = (began.elapsed(), follow(&observed, &target, &lens));
        let verdict = login.as_ref().and_then(|login| verdict::judge(login, &tracker));
        let cause = verdict.as_ref().and_then(|verdict| Some(verdict.diagnosis.as_ref()?.cause));
        let has_begun_method = verdict.as_ref().is_some_and(|verdict| verdict.trace.negotiation.method.is_some());
        if cause == Some(Cause::NoCommonMethod) && !has_begun_method && attempts.peek().is_some() {
            continue;
        }
        let chain =
            verdict.as_ref().and_then(|verdict| verdict.trace.tunnel.as_ref()?.chains[Side::Server as usize].as_ref());
        if let (Some(path), Some(chain)) = (save_chain, chain) {
            let written = std::fs::write(path, String::from_iter(chain.value.iter().map(|der| to_pem(der))));
            written.map_err(|error| Failure::usage(format!("cannot write {}: {error}", path.display())))?;
        }
        let trust = Trust { has_ca: options.login.ca.is_some(), saved_chain: save_chain };
        return Ok(conclude(&Screen::new(trust, &target, &attempt, own_view, verdict, took, &lens), &attempt));
    }
    Err(Failure::usage("there is no method to try"))
}

/// Follows the messages of one attempt. The login is the attempt's last, or else its capabilities exchange.
fn follow(observed: &Receiver<Observed>, target: &Target, lens: &Lens) -> (Tracker, Option<Login>) {
    let settings = Settings {
        shared_secrets: Vec::from_iter(target.secret()),
        keeps_messages: true,
        finds_deviations: true,
        ..Settings::new(lens.dictionary.clone())
    };
    let (mut tracker, mut messages) = (Tracker::new(settings, Default::default()), Vec::new());
    for observed in observed.try_iter() {
        let at = |time: SystemTime| Moment {
            frame: messages.len() + 1,
            time: time.duration_since(UNIX_EPOCH).unwrap_or_default(),
        };
        match observed {
            // TLS logs a secret only after the message that it decrypts, so all secrets are collected first.
            Observed::TlsSecret(line) => _ = tracker.keys.add(line.as_bytes()),
            Observed::Frame(time, frame) => messages.push(Message::on_ethernet(at(time), frame)),
            Observed::Packet(time, transport, from, to, bytes) => {
                let protocol = if transport == Transport::Tcp { Protocol::Diameter } else { target.protocol() };
                messages.push(Message::on_sockets(at(time), (from, to), protocol, bytes));
            }
        }
    }
    messages.iter().for_each(|message| drop(tracker.add(message)));
    tracker.finish(Moment { frame: messages.len(), time: unix_time() });
    let logins = std::iter::from_fn(|| tracker.next_finished());
    let login = logins.max_by_key(|login| login.access_hops().map(|hop| hop.eap_packets + 1).max());
    (tracker, login)
}

/// A number alone is in seconds.
fn timeout(text: &str) -> Result<Duration, String> {
    let text = if text.parse::<f64>().is_ok() { format!("{text}s") } else { text.into() };
    text.parse::<Time>().map(|time| time.0).map_err(|error| error.to_string())
}
