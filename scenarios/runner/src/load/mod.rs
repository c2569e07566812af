//! `panalab load`: plays the client and the NAS at once, straight at a Diameter or RADIUS server.

mod diameter;
mod radius;

use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use panalab_common::config::PacSetup;
use panalab_common::config::resolve;
use panalab_common::eap::peer::{Peer, Reply};
use panalab_common::load::{self, Login, Plan, Success, Traffic, Users};
use panalab_common::ops::Observer;
use panalab_common::ops::cli::{Exit, Failure, Recording, Results};
use panalab_common::ops::user_flags::{DEFAULT_FILE, UserFlags};
use panalab_common::radius::SharedSecret;
use panalab_common::radius::requester::Server;
use panalab_common::refusal::{Reason, Refusal};
use panalab_common::secret::Secret;

/// A server that goes on for ever must not hold a login for ever.
const MAX_ROUNDS: u16 = 1024;
/// How long we work on answers before what that led to is sent, so that the server does not idle meanwhile.
const TURN: Duration = Duration::from_millis(5);
const HOST: &str = "load.example.org";
pub const SECRET_VARIABLE: &str = "RADIUS_SECRET";

#[derive(clap::Args)]
pub struct Options {
    #[command(flatten)]
    user: UserFlags,
    /// The Diameter server's address and port, over TCP
    #[arg(short, long, value_name = "ADDRESS", value_parser = resolve, default_value = "127.0.0.1:3868")]
    server: SocketAddr,
    /// Take peers, routes, TLS and dictionaries from a NAS's file instead
    #[arg(long, value_name = "FILE", conflicts_with = "server")]
    nas: Option<PathBuf>,
    /// Be an access point of the RADIUS server at this address and port instead
    #[arg(long, value_name = "ADDRESS", value_parser = resolve, conflicts_with_all = ["server", "nas"])]
    radius: Option<SocketAddr>,
    /// Its shared secret. Other users of the machine can see it [default: the variable RADIUS_SECRET]
    #[arg(long, value_name = "TEXT", requires = "radius", allow_hyphen_values = true)]
    secret: Option<String>,
    /// Our Origin-Host, whose domain is our realm, or our NAS-Identifier [default: load.example.org, or that of --nas]
    #[arg(long, value_name = "NAME")]
    host: Option<String>,
    #[command(flatten)]
    plan: Plan,
    #[command(flatten)]
    recording: Recording,
}

pub async fn run(options: Options, results: Results) -> Result<Exit, Failure> {
    let (observer, plan, file) = (Observer::new(&options.recording)?, &options.plan, options.user.existing_file());
    let overrides = Users::overrides(plan, options.user.clone().overrides());
    if file.is_none() && overrides.identity.is_none() {
        return Err(Failure::usage(format!(
            "there is no {DEFAULT_FILE} here; name a file with -f, a user with -U, or --users"
        )));
    }
    let setup = PacSetup::load(file.as_deref(), overrides, &observer.tls_key_log())?;
    let (users, tolerance) = (Users::new(plan, &setup)?, setup.pana.tolerance);
    let Some(address) = options.radius else {
        return diameter::run(&options, &users, tolerance, results, &observer).await;
    };
    let secret =
        options.secret.clone().or_else(|| std::env::var(SECRET_VARIABLE).ok()).filter(|secret| !secret.is_empty());
    let secret =
        secret.ok_or_else(|| Failure::usage(format!("--radius needs --secret, or the variable {SECRET_VARIABLE}")))?;
    let (server, name) = (
        Server { address, secret: SharedSecret::new(secret.into()), tolerance },
        options.host.as_deref().unwrap_or(HOST),
    );
    load::run(&mut radius::Stations::new(server, name.into(), &observer), &users, plan, results).await
}

/// The user's side of one login, whatever carries it.
struct Supplicant {
    /// The outer one.
    identity: String,
    peer: Peer,
    due: Instant,
    traffic: Traffic,
    rounds: u16,
}

impl Supplicant {
    fn new(Login { due, identity, credential }: Login) -> Result<Self, Refusal> {
        let (peer, identity) = (credential.peer(&identity)?, credential.outer_identity(&identity));
        Ok(Self { identity, peer, due, traffic: Traffic::default(), rounds: 0 })
    }

    fn respond(&mut self, request: &[u8]) -> Result<Vec<u8>, Refusal> {
        self.rounds += 1;
        if self.rounds > MAX_ROUNDS {
            return Err(
                Reason::ProtocolError.because(format!("the server's EAP requests ran past {MAX_ROUNDS} rounds"))
            );
        }
        match self.peer.receive(request) {
            Reply::Response(response) | Reply::Repeated(response) | Reply::Notified(response, _) => Ok(response),
            _ => {
                let why = self.peer.discarded_because().unwrap_or_default();
                Err(Reason::ProtocolError.because(format!("the server's EAP request was discarded: {why}")))
            }
        }
    }

    /// Holds the server's word of success against our own view.
    fn succeed(&self, packet: Option<&[u8]>, msk: Option<&Secret>) -> Result<Success, Refusal> {
        if !self.peer.accepts_success(packet) {
            return Err(self
                .failure(Reason::ProtocolError.because("the server claimed success before the method had finished")));
        } else if msk != self.peer.keys().map(|keys| &keys.msk) {
            return Err(Reason::ProtocolError.because("the server's MSK is missing, or is not the client's"));
        }
        Ok(Success { latency: self.due.elapsed(), traffic: self.traffic, logged_out: false })
    }

    /// The method's own cause, if it knows one.
    fn failure(&self, otherwise: Refusal) -> Refusal {
        self.peer.failure().cloned().unwrap_or(otherwise)
    }
}
