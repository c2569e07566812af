//! A load over Diameter-EAP, as from one NAS with many clients.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use panalab_common::access::TerminationCause;
use panalab_common::config::DiameterSetup;
use panalab_common::deviation::{Deviation, Tolerance};
use panalab_common::diameter::app::eap::{self, Outcome};
use panalab_common::diameter::app::session::ClientSession;
use panalab_common::diameter::node::{Answer, Event};
use panalab_common::diameter::{Fault, ResultCode};
use panalab_common::eap::passthrough::PassThrough;
use panalab_common::load::{self, Clients, Login, Plan, Success, Tally, Users};
use panalab_common::nai;
use panalab_common::net::diameter::Diameter;
use panalab_common::ops::cli::{Exit, Failure, Results};
use panalab_common::ops::{Observer, sleep_until};
use panalab_common::refusal::{Reason, Refusal};
use panalab_nas::config::{NasRole, NasSetup};

use super::{HOST, Options, Supplicant, TURN};

struct Session {
    id: String,
    supplicant: Supplicant,
    binding: ClientSession,
    /// Set once access is granted, while the logout is under way.
    success: Option<Success>,
}

struct DiameterClients<'a> {
    diameter: Diameter<Box<Session>>,
    plan: &'a Plan,
    /// Toward the EAP packets of servers.
    tolerance: Tolerance,
    observer: &'a Observer,
    /// For an identity without one. Failing that, the server's own is used.
    default_realm: Option<String>,
    session_prefix: String,
    serial: u64,
    answers: VecDeque<(Box<Session>, Result<Answer, Refusal>)>,
}

pub async fn run(
    options: &Options,
    users: &Users,
    tolerance: Tolerance,
    results: Results,
    observer: &Observer,
) -> Result<Exit, Failure> {
    let ((setup, default_realm), plan) = (options.node(observer)?, &options.plan);
    let diameter = Diameter::start(setup, observer).await?;
    let session_prefix = format!("{};{};", diameter.node.settings().host, rand::random::<u32>());
    let mut clients = DiameterClients {
        diameter,
        plan,
        tolerance,
        observer,
        default_realm,
        session_prefix,
        serial: 0,
        answers: VecDeque::new(),
    };
    clients.connect().await?;
    let exit = load::run(&mut clients, users, plan, results).await;
    clients.diameter.node.disconnect(Instant::now());
    clients.until(|clients| clients.diameter.node.is_disconnected()).await;
    exit
}

impl Options {
    fn node(&self, observer: &Observer) -> Result<(DiameterSetup, Option<String>), Failure> {
        let (mut setup, realm) =
            match self.nas.as_ref().map(|file| NasSetup::load(file, &observer.tls_key_log())).transpose()? {
                None => (DiameterSetup::toward(self.server, HOST, "example.org"), None),
                Some(NasSetup { role: NasRole::Agent(agent), .. }) if !agent.diameter.node.routes.is_empty() => {
                    (agent.diameter, Some(agent.default_realm))
                }
                Some(_) => return Err(Failure::usage("the file after --nas has no Diameter route")),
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
                Event::PeerState(..) | Event::PeerLost(_) | Event::Passing(_) => {}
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
        session.supplicant.traffic.add(answer.message.bytes().len());
        session.binding.follow(&answer);
        let success = match Outcome::of(&answer.message) {
            Outcome::Continue(packet) => return self.respond(now, session, packet).map(|()| None),
            Outcome::Reject { refusal, .. } | Outcome::Unusable(refusal) => {
                return Err(session.supplicant.failure(refusal));
            }
            Outcome::Accept { packet, msk, lifetimes } => {
                session.binding.grant(&answer.message, &lifetimes);
                let success = session.supplicant.succeed(packet, msk.as_ref())?;
                self.tolerate(&session.binding, session.supplicant.peer.deviations_in_success(packet))?;
                Success { logged_out: !self.plan.stay, ..success }
            }
        };
        let node = &mut self.diameter.node;
        let request = session.binding.termination(
            node,
            &session.id,
            &session.supplicant.identity,
            (TerminationCause::LOGOUT, Duration::ZERO),
        );
        let Some(request) = request.filter(|_| !self.plan.stay) else { return Ok(Some(success)) };
        let via = session.binding.via().cloned();
        session.success = Some(success);
        node.send(now, session, request, via.as_ref());
        Ok(None)
    }

    fn tolerate(
        &self,
        binding: &ClientSession,
        deviations: impl IntoIterator<Item = Deviation>,
    ) -> Result<(), Refusal> {
        let server = binding.via().map_or("", |via| via);
        deviations.into_iter().try_for_each(|deviation| self.observer.tolerate(self.tolerance, server, &deviation))
    }

    fn respond(&mut self, now: Instant, mut session: Box<Session>, packet: &[u8]) -> Result<(), Refusal> {
        let response = session.supplicant.respond(packet)?;
        self.tolerate(&session.binding, session.supplicant.peer.take_deviation())?;
        let (node, via) = (&mut self.diameter.node, session.binding.via().cloned());
        let request = eap::request(node, &session.binding, &session.id, &session.supplicant.identity, &response);
        session.supplicant.traffic.add(request.length());
        node.send(now, session, request, via.as_ref());
        Ok(())
    }
}

impl Clients for DiameterClients<'_> {
    const PROTOCOL: &'static str = "diameter";

    fn begin(&mut self, now: Instant, login: Login) -> Result<(), Failure> {
        self.serial += 1;
        let id = format!("{}{}", self.session_prefix, self.serial);
        let begun = Supplicant::new(login).and_then(|supplicant| {
            let binding = ClientSession::to(
                nai::realm(&supplicant.identity).or(self.default_realm.as_deref()).unwrap_or_default(),
            );
            let session = Session { id, supplicant, binding, success: None };
            self.respond(now, Box::new(session), &PassThrough::start(self.serial as u8 % 128).1)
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
