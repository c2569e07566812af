//! The server's life: serving, and closing its links in good order.

use std::path::PathBuf;
use std::sync::{Mutex, PoisonError};
use std::time::Instant;

use panalab_common::db::outbox::{self, Outbox};
use panalab_common::diameter::app::Origin;
use panalab_common::diameter::node::{Answer, Event, Host, Request};
use panalab_common::diameter::routing::PeerRule;
use panalab_common::diameter::{Application, Builder, Command as Message};
use panalab_common::net::diameter::Diameter;
use panalab_common::ops::cli::{Exit, Failure, Recording};
use panalab_common::ops::control::Command;
use panalab_common::ops::metrics::Counters;
use panalab_common::ops::operator::{Call, Operator};
use panalab_common::ops::{Observer, log, sleep_until};
use panalab_common::refusal::Refusal;
use panalab_common::timers::earliest;
use tracing::info;

use crate::cluster::Cluster;
use crate::config::{AaaSetup, CreditSetup};
use crate::orders::Orders;
use crate::role::eap::{EapServer, Strain};
use crate::role::prepaid::Prepaid;
use crate::role::sim::Roll;
use crate::role::visitors::Visitors;
use crate::store::Store;
use crate::upkeep::Upkeep;

pub struct Server {
    pub diameter: Diameter<Errand>,
    pub origin: Origin,
    /// What we ask an HSS or a credit server as. The nodes of a cluster share it.
    pub voice: Origin,
    pub eap: EapServer,
    /// The subscribers who are here.
    pub roll: Roll,
    /// Absent unless this node is an HSS.
    pub hss_peers: Option<Vec<PeerRule>>,
    pub credit: Option<CreditSetup>,
    pub prepaid: Prepaid,
    pub visitors: Visitors,
    pub orders: Orders,
    pub cluster: Option<Cluster>,
    /// Requests whose sessions have been fetched from the store.
    pub recalled: Vec<Request>,
    pub outbox: Outbox,
    pub store: Store<Self>,
    pub upkeep: Upkeep,
    pub counters: Counters,
    /// Tells this run of the server from others.
    pub run: u32,
}

/// What is done with the answer to a request of ours. The lock is never taken: it lets several threads read the node.
pub struct Errand(Mutex<Box<Sequel>>);
type Sequel = dyn FnOnce(&mut Server, Instant, Result<Answer, Refusal>) + Send;

impl Errand {
    pub fn new(then: impl FnOnce(&mut Server, Instant, Result<Answer, Refusal>) + Send + 'static) -> Self {
        Self(Mutex::new(Box::new(then)))
    }
}

/// Sessions are not ended when the server stops: their clients keep access until they next must authenticate.
pub async fn serve(file: PathBuf, recording: &Recording) -> Result<Exit, Failure> {
    log::never_wait();
    let mut operator = Operator::new()?;
    let observer = Observer::new(recording)?;
    let setup = AaaSetup::load(&file, &observer.tls_key_log())?;
    let operation = setup.operation.clone();
    let mut server = tokio::select! {
        started = Server::start(setup, &observer) => started?,
        () = async { while !matches!(operator.next().await, Call::Stop) {} } => return Ok(Exit::Success),
    };
    operator.listen(&operation).await?;
    info!(event = "ready", "{} is ready; users: {}", server.origin.host, server.eap.settings.users.count());
    let mut stopping = false;
    loop {
        server.pump(Instant::now());
        if stopping && server.diameter.node.is_disconnected() && server.prepaid.settling == 0 {
            return Ok(Exit::Success);
        }
        let deadline = earliest([
            server.diameter.node.deadline(),
            server.eap.deadline(),
            server.upkeep.deadline(),
            server.prepaid.deadline(),
            server.visitors.deadline(),
            server.orders.deadline(),
            server.outbox.deadline(),
        ]);
        tokio::select! {
            () = server.diameter.wait() => {}
            results = server.eap.workers.results() => {
                let now = Instant::now();
                results.into_iter().for_each(|worked| server.eap.resume(now, &mut server.diameter.node, worked));
            }
            Some(done) = server.store.results() => done.finish(&mut server, Instant::now()),
            () = sleep_until(deadline) => server.expire(Instant::now()),
            call = operator.next() => match call {
                Call::Stop if stopping => return Ok(Exit::Success),
                Call::Stop => {
                    info!(event = "stopping", "stopping");
                    server.settle_meters(Instant::now());
                    server.diameter.node.disconnect(Instant::now());
                    stopping = true;
                }
                Call::Measure(sender) => _ = sender.send(server.snapshot()),
                Call::Command(Command::Reload, responder) => {
                    server.reload(Instant::now(), AaaSetup::load(&file, &observer.tls_key_log()), responder);
                }
                Call::Command(command, responder) => server.obey(Instant::now(), &command, &responder),
            },
        }
    }
}

impl Server {
    pub fn send(
        &mut self,
        now: Instant,
        request: Builder,
        via: Option<&Host>,
        then: impl FnOnce(&mut Self, Instant, Result<Answer, Refusal>) + Send + 'static,
    ) {
        self.diameter.node.send(now, Errand::new(then), request, via);
    }

    fn pump(&mut self, now: Instant) {
        loop {
            let mut logins = std::mem::take(&mut self.recalled);
            outbox::tend(self, now);
            while let Some(event) = self.diameter.next_event(now) {
                match event {
                    Event::Request(request) => logins.extend(self.dispatch(now, request)),
                    Event::Passing(request) => self.proxy(now, request),
                    Event::Answer(Errand(then), answer) => {
                        then.into_inner().unwrap_or_else(PoisonError::into_inner)(self, now, answer);
                    }
                    Event::PeerState(host, state_id) => self.eap.note_state(&host, &host, state_id),
                    Event::PeerLost(host) => self.eap.note_lost_link(now, &host),
                }
            }
            let is_idle = logins.is_empty();
            if !is_idle {
                let strain = Strain { link: self.diameter.lag, store: self.store.delay(now), ..Strain::default() };
                self.eap.serve(now, &mut self.diameter.node, logins, strain);
            }
            let was_busy = self.tend_subscribers(now);
            if !self.tend_sessions(now) && !was_busy && is_idle {
                return;
            }
        }
    }

    /// Gives back a request that is for the EAP server, which takes them in batches.
    fn dispatch(&mut self, now: Instant, request: Request) -> Option<Request> {
        match (request.message.header.application, request.message.header.command) {
            (Application::SWX, Message::REGISTRATION_TERMINATION | Message::PUSH_PROFILE) => {
                self.serve_notice(now, request)
            }
            (Application::SWX | Application::CX, _) => self.serve_hss(now, request),
            (_, Message::ACCOUNTING) => self.serve_accounting(now, request),
            (Application::CREDIT, Message::CREDIT_CONTROL) => self.serve_credit(now, request),
            (Application::CREDIT, Message::RE_AUTH) => self.serve_credit_order(now, request),
            _ => return self.await_session(now, request),
        }
        None
    }

    fn expire(&mut self, now: Instant) {
        self.diameter.node.expire(now);
        self.eap.expire(now);
        self.expire_meters(now);
        self.visitors.expire(now);
        self.expire_orders(now);
        self.poll_store(now);
    }
}
