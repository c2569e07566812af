//! Logins over Diameter, with or without EAP, as from one NAS or one 3GPP gateway with many clients.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use super::supplicant::{Payload, Supplicant};
use super::{Clients, Login, Success, TURN};
use crate::access::{LoginMethod, TerminationCause};
use crate::config::DiameterSetup;
use crate::deviation::{Deviation, Tolerance};
use crate::diameter::app::attributes::{self, Carrier};
use crate::diameter::app::eap::{self, Outcome};
use crate::diameter::app::gateway::AccessGateway;
use crate::diameter::app::nasreq;
use crate::diameter::app::session::ClientSession;
use crate::diameter::node::{Answer, Event};
use crate::diameter::{Application, AvpId, Fault, Message, ResultCode};
use crate::nai;
use crate::net::diameter::Diameter;
use crate::ops::cli::{Exit, Failure};
use crate::ops::{Observer, sleep_until};
use crate::radius::{self, AttributeList};
use crate::refusal::{Reason, Refusal};

struct Session {
    id: String,
    supplicant: Supplicant,
    binding: ClientSession,
    /// Set once access is granted, while the logout is under way.
    success: Option<Success>,
}

pub struct DiameterClients<'a> {
    /// Whether a session stays after its login, and sends no STR.
    pub stays: bool,
    /// More AVPs for each DER.
    pub avps: Vec<(AvpId, Vec<u8>)>,
    /// The answer that last granted access.
    pub last_accept: Option<Message>,
    /// Set if we speak SWm or STa, with what that says about each client.
    gateway: Option<(AccessGateway, AttributeList)>,
    diameter: Diameter<Box<Session>>,
    /// Toward the EAP packets of servers.
    tolerance: Tolerance,
    observer: &'a Observer,
    /// For an identity without one. Failing that, the server's own is used.
    pub default_realm: Option<String>,
    session_prefix: String,
    serial: u64,
    answers: VecDeque<(Box<Session>, Result<Answer, Refusal>)>,
}

/// Gives a node the Origin-Host after `--host`, and that host's domain as its realm.
pub fn rename(setup: &mut DiameterSetup, host: &str) -> Result<(), Failure> {
    let realm = host.split_once('.').map(|(_, realm)| realm).filter(|realm| !realm.is_empty());
    let realm = realm.ok_or_else(|| Failure::usage("--host needs a domain, as in load.example.org"))?;
    (setup.node.host, setup.node.realm) = (host.to_owned(), realm.to_owned());
    Ok(())
}

impl<'a> DiameterClients<'a> {
    pub async fn start(
        mut setup: DiameterSetup,
        (method, gateway): (LoginMethod, Option<(AccessGateway, AttributeList)>),
        tolerance: Tolerance,
        observer: &'a Observer,
    ) -> Result<Self, Failure> {
        let application = match (method.eap(), &gateway) {
            (None, Some(_)) => {
                return Err(Failure::usage(format!("SWm and STa carry only EAP, and not {}", method.name())));
            }
            (None, None) => Application::NASREQ,
            (_, gateway) => gateway.as_ref().map_or(Application::EAP, |(gateway, _)| gateway.kind.application()),
        };
        if !setup.node.served.contains(&application) {
            setup.node.served.push(application);
            setup.node.advertised.push(application.into());
        }
        setup.listen.clear();
        // Sessions that stay must outlast the next load.
        setup.node.announces_restarts = false;
        let diameter = Diameter::start(setup, observer).await?;
        let session_prefix = format!("{};{};", diameter.node.settings().host, rand::random::<u32>());
        let (stays, avps, last_accept, default_realm, serial, answers) = Default::default();
        Ok(Self {
            stays,
            avps,
            last_accept,
            gateway,
            diameter,
            tolerance,
            observer,
            default_realm,
            session_prefix,
            serial,
            answers,
        })
    }

    /// Waits until every link has opened or failed. The result is an error if all have failed.
    pub async fn connect(&mut self) -> Result<(), Refusal> {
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
        let remedy =
            if matches!(reason, Reason::UnknownPeer | Reason::ServerError) { "; --host sets our name" } else { "" };
        Err(reason.because(format!("no link to {}: {detail}{remedy}", first.host)))
    }

    /// Runs a load, or any other work, between opening the links and closing them.
    pub async fn while_connected(
        mut self,
        work: impl AsyncFnOnce(&mut Self) -> Result<Exit, Failure>,
    ) -> Result<Exit, Failure> {
        if let Err(refusal) = self.connect().await {
            let is_silent = matches!(refusal.reason, Reason::PeerUnreachable | Reason::NoAnswer);
            return Err(Failure::Other(if is_silent { Exit::NoAnswer } else { Exit::Rejected }, refusal.detail));
        }
        let exit = work(&mut self).await;
        self.disconnect().await;
        exit
    }

    pub async fn disconnect(&mut self) {
        self.diameter.node.disconnect(Instant::now());
        self.until(|clients| clients.diameter.node.is_disconnected()).await;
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
                        .refuse(request, &Fault::new(ResultCode::UNKNOWN_SESSION_ID, "this client keeps no sessions"));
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
        let attributes =
            if session.supplicant.uses_eap() { AttributeList::default() } else { attributes::read(&answer.message) };
        let success = match Outcome::of(&answer.message) {
            Outcome::Continue(packet) => return self.respond(now, session, packet).map(|()| None),
            Outcome::Reject { refusal, .. } | Outcome::Unusable(refusal) => {
                return Err(session.supplicant.failure(attributes.iter(), refusal));
            }
            Outcome::Accept { packet, msk, lifetimes } => {
                session.binding.grant(&answer.message, &lifetimes);
                self.last_accept = Some(answer.message.clone());
                let success = session.supplicant.succeed(packet, || Ok(msk), attributes.iter())?;
                self.tolerate(&session.binding, session.supplicant.deviations_in_success(packet))?;
                Success { logged_out: !self.stays, ..success }
            }
        };
        let node = &mut self.diameter.node;
        let request = session.binding.termination(
            node,
            &session.id,
            &session.supplicant.identity,
            (TerminationCause::LOGOUT, Duration::ZERO),
        );
        let Some(request) = request.filter(|_| !self.stays) else { return Ok(Some(success)) };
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
        let (node, identity) = (&self.diameter.node, session.supplicant.identity.clone());
        let request = match session.supplicant.respond(packet)? {
            Payload::Eap(response) => {
                let request = eap::request(node, &session.binding, &session.id, &identity, &response);
                self.gateway.iter().fold(request, |request, (gateway, station)| gateway.add_to(request, station.iter()))
            }
            Payload::Proof(proof) => {
                let request = nasreq::request(node, &session.binding, &session.id, &identity);
                attributes::add(request, proof, radius::Dictionary::standard(), Carrier::Authorization)
            }
        };
        self.tolerate(&session.binding, session.supplicant.take_deviation())?;
        let (node, via) = (&mut self.diameter.node, session.binding.via().cloned());
        let request = self.avps.iter().fold(request, |request, (id, data)| request.bytes(*id, data));
        session.supplicant.traffic.add(request.length());
        node.send(now, session, request, via.as_ref());
        Ok(())
    }
}

impl Clients for DiameterClients<'_> {
    const PROTOCOL: &'static str = "diameter";

    fn begin(&mut self, now: Instant, mut login: Login) -> Result<(), Failure> {
        // 3GPP TS 23.003 §19.3.2: toward a mobile core, a card's realm is another than toward a plain Wi-Fi network.
        if self.gateway.is_some() {
            login.identity = login.identity.replacen("@wlan.mnc", "@nai.epc.mnc", 1);
        }
        self.serial += 1;
        let id = format!("{}{}", self.session_prefix, self.serial);
        let begun = Supplicant::new(login).and_then(|supplicant| {
            let mut binding = ClientSession::to(
                nai::realm(&supplicant.identity).or(self.default_realm.as_deref()).unwrap_or_default(),
            );
            if !supplicant.uses_eap() {
                binding.application = Application::NASREQ;
            } else if let Some((gateway, _)) = &self.gateway {
                binding.application = gateway.kind.application();
            }
            let session = Session { id, supplicant, binding, success: None };
            self.respond(now, Box::new(session), &Supplicant::opening(self.serial as u8))
        });
        begun.map_err(|refusal| Failure::usage(refusal.detail))
    }

    async fn advance(&mut self, record: &mut impl FnMut(u64, super::Outcome)) {
        self.pump();
        if self.answers.is_empty() {
            self.wait().await
        } else {
            tokio::task::yield_now().await
        }
        self.pump();
        let now = Instant::now();
        while let Some((session, answer)) = self.answers.pop_front_if(|_| now.elapsed() < TURN) {
            let number = session.supplicant.number;
            self.take_answer(now, session, answer).transpose().into_iter().for_each(|outcome| record(number, outcome));
        }
    }
}
