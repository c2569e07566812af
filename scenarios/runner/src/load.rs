//! `panalab load`: plays the client and the NAS at once, straight at a Diameter server.

use std::collections::VecDeque;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use panalab_common::diameter::app::eap::{self, Outcome};
use panalab_common::diameter::app::session::{Binding, TerminationCause};
use panalab_common::diameter::node::{Answer, Event};
use panalab_common::diameter::{Fault, ResultCode};
use panalab_common::eap::passthrough::PassThrough;
use panalab_common::eap::peer::{Peer, Reply};
use panalab_common::nai;
use panalab_common::refusal::{Reason, Refusal};
use panalab_common::runtime::cli::{Exit, Failure, Recording, Results};
use panalab_common::runtime::client::{DEFAULT_FILE, UserFlags};
use panalab_common::runtime::config::{DiameterSetup, NasRole, NasSetup, PacSetup, resolve};
use panalab_common::runtime::diameter::Diameter;
use panalab_common::runtime::load::{self, Clients, Login, Plan, Success, Tally, Traffic, Users};
use panalab_common::runtime::{Observer, sleep_until};

/// A server that goes on for ever must not hold a login for ever.
const MAX_ROUNDS: u16 = 1024;
/// How long we work on answers before what that led to is sent, so that the server does not idle meanwhile.
const TURN: Duration = Duration::from_millis(5);

#[derive(clap::Args)]
pub struct Options {
    #[command(flatten)]
    user: UserFlags,
    /// The server's address and port, over TCP
    #[arg(short, long, value_name = "ADDRESS", value_parser = resolve, default_value = "127.0.0.1:3868")]
    server: std::net::SocketAddr,
    /// Take peers, routes, TLS and dictionaries from a NAS's file instead
    #[arg(long, value_name = "FILE", conflicts_with = "server")]
    nas: Option<PathBuf>,
    /// Our Origin-Host, whose domain is our realm [default: load.example.org, or that of --nas]
    #[arg(long, value_name = "NAME")]
    host: Option<String>,
    #[command(flatten)]
    plan: Plan,
    #[command(flatten)]
    recording: Recording,
}

struct Session {
    id: String,
    identity: String,
    peer: Peer,
    binding: Binding,
    due: Instant,
    traffic: Traffic,
    rounds: u16,
    /// Set once access is granted, while the logout is under way.
    success: Option<Success>,
}

struct DiameterClients<'a> {
    diameter: Diameter<Box<Session>>,
    plan: &'a Plan,
    /// For an identity without one. Failing that, the server's own is used.
    default_realm: Option<String>,
    session_prefix: String,
    serial: u64,
    answers: VecDeque<(Box<Session>, Result<Answer, Refusal>)>,
}

pub async fn run(options: Options, results: Results) -> Result<Exit, Failure> {
    let (observer, plan, file) = (Observer::new(&options.recording)?, &options.plan, options.user.existing_file());
    let (setup, default_realm) = options.node(&observer)?;
    let overrides = Users::overrides(plan, options.user.overrides());
    if file.is_none() && overrides.identity.is_none() {
        return Err(Failure::usage(format!(
            "there is no {DEFAULT_FILE} here; name a file with -f, a user with -U, or --users"
        )));
    }
    let users = Users::new(plan, &PacSetup::load(file.as_deref(), overrides, &observer)?)?;
    let diameter = Diameter::start(setup, &observer).await?;
    let session_prefix = format!("{};{};", diameter.node.settings().host, rand::random::<u32>());
    let mut clients =
        DiameterClients { diameter, plan, default_realm, session_prefix, serial: 0, answers: VecDeque::new() };
    clients.connect().await?;
    let exit = load::run(&mut clients, &users, plan, results).await;
    clients.diameter.node.disconnect(Instant::now());
    clients.until(|clients| clients.diameter.node.is_disconnected()).await;
    exit
}

impl Options {
    fn node(&self, observer: &Observer) -> Result<(DiameterSetup, Option<String>), Failure> {
        let (mut setup, realm) = match self.nas.as_ref().map(|file| NasSetup::load(file, observer)).transpose()? {
            None => (DiameterSetup::toward(self.server, "load.example.org", "example.org"), None),
            Some(NasSetup { role: NasRole::Agent { diameter, default_realm, .. }, .. }) => {
                (*diameter, Some(default_realm))
            }
            Some(_) => return Err(Failure::usage("the file after --nas is a relay's, and has no [diameter]")),
        };
        if let Some(host) = &self.host {
            let realm = host.split_once('.').map(|(_, realm)| realm).filter(|realm| !realm.is_empty());
            let realm = realm.ok_or_else(|| Failure::usage("--host needs a domain, as in load.example.org"))?;
            (setup.node.host, setup.node.realm) = (host.clone(), realm.to_owned());
        }
        setup.listen.clear();
        // Sessions that stay must outlast the next load.
        setup.node.announces_restarts = false;
        Ok((setup, realm))
    }
}

impl DiameterClients<'_> {
    /// The clock starts only when every link has opened or failed.
    async fn connect(&mut self) -> Result<(), Failure> {
        self.until(|clients| {
            clients.diameter.node.peers().all(|peer| peer.state != "connecting" || peer.last_failure.is_some())
        })
        .await;
        let peers: Vec<_> = self.diameter.node.peers().collect();
        self.default_realm = self.default_realm.take().or_else(|| peers.iter().find_map(|peer| peer.realm.clone()));
        let Some(first) = peers.first().filter(|_| peers.iter().all(|peer| peer.last_failure.is_some())) else {
            return Ok(());
        };
        let Some(Refusal { reason, detail }) = &first.last_failure else { return Ok(()) };
        let exit =
            if matches!(reason, Reason::PeerUnreachable | Reason::NoAnswer) { Exit::NoAnswer } else { Exit::Rejected };
        let remedy =
            if matches!(reason, Reason::UnknownPeer | Reason::ServerError) { "; --host sets our name" } else { "" };
        Err(Failure::Other(exit, format!("no link to {}: {detail}{remedy}", first.host)))
    }

    async fn until(&mut self, done: impl Fn(&Self) -> bool) {
        loop {
            self.pump();
            if done(self) {
                return;
            }
            self.wait().await;
        }
    }

    async fn wait(&mut self) {
        let deadline = self.diameter.node.deadline();
        tokio::select! {
            () = self.diameter.wait() => {}
            () = sleep_until(deadline) => self.diameter.node.expire(Instant::now()),
        }
    }

    /// Sends what there is to send, and collects the answers.
    fn pump(&mut self) {
        let now = Instant::now();
        while let Some(event) = self.diameter.next_event(now) {
            match event {
                Event::Answer(session, answer) => self.answers.push_back((session, answer)),
                Event::Request(request) => {
                    self.diameter
                        .node
                        .refuse(request, &Fault::new(ResultCode::UNKNOWN_SESSION_ID, "a load keeps no sessions"));
                }
                Event::PeerState(..) => {}
            }
        }
    }

    /// `None` while the session goes on.
    fn take_answer(
        &mut self,
        now: Instant,
        mut session: Box<Session>,
        answer: Result<Answer, Refusal>,
    ) -> Result<Option<Success>, Refusal> {
        if let Some(success) = session.success {
            let logged_out = answer.is_ok_and(|answer| answer.message.result() == Some(ResultCode::SUCCESS));
            return Ok(Some(Success { logged_out, ..success }));
        }
        let answer = answer?;
        session.traffic.add(answer.message.bytes().len());
        session.binding.follow(&answer);
        match Outcome::of(&answer.message) {
            Outcome::Continue(packet) => return self.respond(now, session, packet).map(|()| None),
            Outcome::Reject { refusal, .. } | Outcome::Unusable(refusal) => {
                return Err(session.peer.failure().cloned().unwrap_or(refusal));
            }
            Outcome::Accept { packet, .. } if !session.peer.accepts_success(packet) => {
                return Err(Reason::ProtocolError.because("the server claimed success before the method had finished"));
            }
            Outcome::Accept { msk, .. } if msk.as_ref() != session.peer.keys().map(|keys| &keys.msk) => {
                return Err(Reason::ProtocolError.because("the server's MSK is missing, or is not the client's"));
            }
            Outcome::Accept { terms, .. } => session.binding.grant(&answer.message, &terms),
        }
        let success = Success { latency: session.due.elapsed(), traffic: session.traffic, logged_out: !self.plan.stay };
        let node = &mut self.diameter.node;
        let request = session.binding.termination(node, &session.id, &session.identity, TerminationCause::LOGOUT);
        let Some(request) = request.filter(|_| !self.plan.stay) else { return Ok(Some(success)) };
        let via = session.binding.via().cloned();
        session.success = Some(success);
        node.send(now, session, request, via.as_ref());
        Ok(None)
    }

    fn respond(&mut self, now: Instant, mut session: Box<Session>, packet: &[u8]) -> Result<(), Refusal> {
        session.rounds += 1;
        let response = match session.peer.receive(packet) {
            Reply::Response(response) | Reply::Repeated(response) | Reply::Notified(response, _)
                if session.rounds <= MAX_ROUNDS =>
            {
                response
            }
            _ => return Err(Reason::ProtocolError.because("the server's EAP requests lead nowhere")),
        };
        let (node, via) = (&mut self.diameter.node, session.binding.via().cloned());
        let request = eap::request(node, &session.binding, &session.id, &session.identity, &response);
        session.traffic.add(request.length());
        node.send(now, session, request, via.as_ref());
        Ok(())
    }
}

impl Clients for DiameterClients<'_> {
    const PROTOCOL: &'static str = "diameter";

    fn begin(&mut self, now: Instant, Login { due, identity, credential }: Login) -> Result<(), Failure> {
        self.serial += 1;
        let id = format!("{}{}", self.session_prefix, self.serial);
        let binding = Binding::to(nai::realm(&identity).or(self.default_realm.as_deref()).unwrap_or_default());
        let begun = credential.peer(&identity).and_then(|peer| {
            let session =
                Session { id, identity, peer, binding, due, traffic: Traffic::default(), rounds: 0, success: None };
            self.respond(now, Box::new(session), &PassThrough::start(self.serial as u8).1)
        });
        begun.map_err(|refusal| Failure::usage(refusal.detail))
    }

    async fn advance(&mut self, tally: &mut Tally) {
        self.pump();
        if self.answers.is_empty() {
            self.wait().await
        } else {
            tokio::task::yield_now().await
        }
        self.pump();
        let now = Instant::now();
        while let Some((session, answer)) = self.answers.pop_front_if(|_| now.elapsed() < TURN) {
            self.take_answer(now, session, answer).transpose().into_iter().for_each(|outcome| tally.record(outcome));
        }
    }
}
