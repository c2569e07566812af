//! Runs the server on real sockets, until the operator stops it.

use std::collections::VecDeque;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

use panalab_common::config::Operation;
use panalab_common::db::{self, Caller, Database, Error, Store, outbox};
use panalab_common::diameter::Application;
use panalab_common::diameter::node::Settings;
use panalab_common::net::diameter::Diameter;
use panalab_common::ops::cli::{Exit, Failure, Recording};
use panalab_common::ops::control::{Command, Responder};
use panalab_common::ops::metrics::Snapshot;
use panalab_common::ops::operator::{Call, Operator, report_reload};
use panalab_common::ops::{Observer, log, next_state_id, sleep_until, warn_of_unknown_hosts};
use panalab_common::refusal::Reason;
use panalab_common::timers::earliest;
use tokio::sync::mpsc;
use tracing::{info, warn};

use crate::access_points::AccessPoints;
use crate::config::AaaSetup;
use crate::dispatch::{AnswerHandler, Event, NodeNames};
use crate::role::recovery_slot;
use crate::seed::{StoreSeed, StoreSnapshot};
use crate::server::{Configuration, Server};
use crate::store::sessions::Suspension;
use crate::{IdentitySource, store};

const STORE_RETRY: Duration = Duration::from_millis(500);

struct Process {
    server: Server,
    links: Diameter<AnswerHandler>,
    access_points: AccessPoints,
    file: PathBuf,
    observer: Observer,
    identity_source: Option<Arc<dyn IdentitySource>>,
    /// The settings of `[control]` and `[metrics]`, which only a restart changes.
    operation: Operation,
    /// Reloads run one at a time, so that the latest file is the one that stands.
    wanted_reloads: VecDeque<Responder>,
    is_reloading: bool,
}

#[derive(Default)]
struct OpenStore {
    database: Option<Box<dyn Database>>,
    stored: StoreSnapshot,
    suspension: Option<Suspension>,
}

/// A file that has been read again, with what the store has added to it.
type Reload = (AaaSetup, Result<StoreSnapshot, Error>, Responder);

/// Sessions are not ended when the server stops. With a store, the next run goes on with them.
pub async fn serve(
    file: PathBuf,
    recording: &Recording,
    identity_source: Option<Arc<dyn IdentitySource>>,
) -> Result<Exit, Failure> {
    log::never_wait();
    let (mut operator, observer) = (Operator::new()?, Observer::new(recording)?);
    let mut process = tokio::select! {
        started = Process::start(file, observer, identity_source) => started?,
        () = async { while !matches!(operator.next().await, Call::Stop) {} } => return Ok(Exit::Success),
    };
    operator.listen(&process.operation, &process.observer).await?;
    info!(event = "ready", "{} is ready; users: {}", process.links.node.settings().host, process.server.user_count());
    process.run(&mut operator).await;
    process.links.close().await;
    Ok(Exit::Success)
}

/// Validates what [`serve`] would put in the store, and changes nothing.
pub async fn check(setup: &AaaSetup) -> Result<(), Failure> {
    let location = &setup.store.location;
    StoreSeed::of(setup)?
        .map_or(Ok(()), |_| db::check(location, &store::SCHEMA).map_err(|error| store::failure(location, &error)))?;
    let directory = setup.ldap.iter().map(|ldap| ldap.address());
    warn_of_unknown_hosts(setup.diameter.dialled().map(str::to_owned).chain(db::addresses(location)).chain(directory))
        .await;
    Ok(())
}

impl Process {
    async fn start(
        file: PathBuf,
        observer: Observer,
        identity_source: Option<Arc<dyn IdentitySource>>,
    ) -> Result<Self, Failure> {
        let mut setup = AaaSetup::load(&file, &observer.tls_key_log())?;
        let OpenStore { database, stored, suspension } = match StoreSeed::of(&setup)? {
            Some(seed) => open_store(&setup, seed).await?,
            None => OpenStore::default(),
        };
        setup.diameter.state_id = Some(match &suspension {
            Some(suspension) => suspension.state_id,
            None => next_state_id(&setup.operation).await,
        });
        let store = Store::start(setup.store.location.clone(), store::SCHEMA, database)
            .map_err(|error| Failure::usage(format!("cannot start: {error}")))?;
        let (mut links, operation) =
            (Diameter::start(setup.diameter.clone(), &observer).await?, setup.operation.clone());
        let access_points = AccessPoints::open(&setup.radius, &observer)?;
        let configuration =
            Configuration { setup, stored, identity_source: identity_source.clone(), observer: observer.clone() };
        let mut server = Server::new(Instant::now(), &mut links.node, store, configuration);
        suspension.into_iter().for_each(|suspension| server.emit(Event::Resume(suspension.sessions)));
        let (wanted_reloads, is_reloading) = Default::default();
        Ok(Self {
            server,
            links,
            access_points,
            file,
            observer,
            identity_source,
            operation,
            wanted_reloads,
            is_reloading,
        })
    }

    async fn run(&mut self, operator: &mut Operator) {
        let ((reloaded, mut reloads), mut is_stopping, mut has_stopped) = (mpsc::unbounded_channel(), false, false);
        loop {
            while let Some(responder) = self.wanted_reloads.pop_front_if(|_| !self.is_reloading) {
                self.begin_reload(responder, reloaded.clone());
            }
            self.pump(Instant::now());
            if is_stopping && self.links.node.is_disconnected() && !self.server.is_busy() {
                if std::mem::replace(&mut has_stopped, true) {
                    return;
                }
                self.server.emit(Event::Stopped);
                continue;
            }
            let deadline =
                earliest([self.links.node.deadline(), self.server.deadline(), self.access_points.radius.deadline()]);
            tokio::select! {
                () = self.links.wait() => {}
                () = self.access_points.radius.readable(), if !is_stopping => {
                    self.access_points.receive(self.server.conversation_count(), self.server.scheduler());
                    // The links' tasks share this thread, and a flood of datagrams must not starve them.
                    tokio::task::consume_budget().await;
                }
                () = self.server.scheduler().wait() => {}
                () = sleep_until(deadline) => {
                    self.links.node.expire(Instant::now());
                    self.access_points.radius.expire(Instant::now());
                    self.server.expire(Instant::now(), &mut self.links.node);
                }
                Some(reload) = reloads.recv() => {
                    self.finish_reload(reload);
                    self.is_reloading = false;
                }
                call = operator.next() => match call {
                    Call::Stop if is_stopping => return,
                    Call::Stop => {
                        info!(event = "stopping", "stopping");
                        self.server.emit(Event::Stopping);
                        self.links.node.disconnect(Instant::now());
                        is_stopping = true;
                    }
                    Call::Measure(sender) => _ = sender.send(self.snapshot()),
                    Call::Command(Command::Reload, responder) => self.wanted_reloads.push_back(responder),
                    Call::Command(Command::Status, responder) => responder.row(self.links.status(&self.snapshot())),
                    Call::Command(Command::Peers, responder) => self.links.peers().for_each(|peer| responder.row(peer)),
                    Call::Command(command, responder) => self.server.emit(Event::Command(command, responder)),
                },
            }
        }
    }

    /// Hands the node's events to the server, until neither has anything more to do.
    fn pump(&mut self, now: Instant) {
        self.server.scheduler().link_lag = self.links.lag;
        self.receive_events(now);
        loop {
            self.server.flush(now, &mut self.links.node);
            let has_outcomes = self.access_points.exchange(now, self.server.scheduler());
            if !self.receive_events(now) && !has_outcomes {
                return;
            }
        }
    }

    /// Returns whether there was any event.
    fn receive_events(&mut self, now: Instant) -> bool {
        let mut was_busy = false;
        while let Some(event) = self.links.next_event(now) {
            self.server.receive(now, &mut self.links.node, event);
            was_busy = true;
        }
        was_busy
    }

    fn snapshot(&self) -> Snapshot {
        let mut snapshot = self.links.snapshot();
        self.server.measure(&mut snapshot);
        let own = snapshot.counters.pop().unwrap_or_default();
        snapshot.counters.push(own.plus(&self.access_points.radius.counters()));
        snapshot
    }

    fn begin_reload(&mut self, responder: Responder, reloaded: mpsc::UnboundedSender<Reload>) {
        match AaaSetup::load(&self.file, &self.observer.tls_key_log())
            .and_then(|setup| Ok((StoreSeed::of(&setup)?, setup)))
        {
            Err(error) => report_reload(Err(error), &responder),
            Ok((None, setup)) => self.finish_reload((setup, Ok(StoreSnapshot::default()), responder)),
            Ok((Some(seed), setup)) => {
                let location = self.server.scheduler().store.location.clone();
                self.is_reloading = true;
                tokio::task::spawn_blocking(move || {
                    let stored = store::open(&location, Caller::Server).and_then(|mut own| seed.apply(&mut *own));
                    let _ = reloaded.send((setup, stored, responder));
                });
            }
        }
    }

    fn finish_reload(&mut self, (setup, stored, responder): Reload) {
        report_reload(stored.map(|stored| self.reconfigure(setup, stored)), &responder);
    }

    /// Returns the names of the changed settings that only a restart applies.
    fn reconfigure(&mut self, mut setup: AaaSetup, stored: StoreSnapshot) -> Vec<&'static str> {
        let (now, alias) = (Instant::now(), self.links.node.settings().alias.clone());
        // An open link keeps the applications of its capabilities exchange.
        let has_nasreq = |node: &Settings| node.served.contains(&Application::NASREQ);
        let gains_nasreq = has_nasreq(&setup.diameter.node) && !has_nasreq(self.links.node.settings());
        let has_links = self.links.node.peers().any(|peer| peer.state == "open");
        let fixed = [
            (gains_nasreq && has_links).then_some("logins without EAP over the open Diameter links"),
            (setup.operation != self.operation).then_some("[control] and [metrics]"),
            (setup.store.location != self.server.scheduler().store.location).then_some("store.url"),
            (!self.access_points.reconfigure(&setup.radius, &self.observer)).then_some("radius.listen"),
            (setup.diameter.node.alias != alias).then_some("[cluster]"),
        ];
        setup.diameter.node.alias = alias;
        let mut unchanged = self.links.reconfigure(now, setup.diameter.clone());
        let (identity_source, observer) = (self.identity_source.clone(), self.observer.clone());
        self.server.reconfigure(now, &mut self.links.node, Configuration { setup, stored, identity_source, observer });
        unchanged.extend(fixed.into_iter().flatten());
        unchanged
    }
}

/// Waits for a PostgreSQL server that is not up yet. What an earlier run has left in the outbox becomes due.
async fn open_store(setup: &AaaSetup, seed: StoreSeed) -> Result<OpenStore, Failure> {
    let (location, own_location, mut logged) = (&setup.store.location, setup.store.location.clone(), None);
    let slots = recovery_slot(&NodeNames::new(&setup.diameter.node, 0).cluster_origin, "");
    let lone_host = setup.diameter.node.alias.is_none().then(|| setup.diameter.node.host.clone());
    let open = Arc::new(move || {
        // This waits for locks as long as a command does: no client waits yet, and another node may be busy with the store.
        let database = &mut *store::open(&own_location, Caller::Command)?;
        store::transaction(database, |database| outbox::recover(database, &slots))?;
        let stored = seed.apply(database)?;
        let suspension = lone_host.as_ref().map_or(Ok(None), |host| Suspension::read(database, host))?;
        Ok(OpenStore { database: Some(store::open(&own_location, Caller::Server)?), stored, suspension })
    });
    loop {
        let attempt = open.clone();
        match tokio::task::spawn_blocking(move || attempt()).await.map_err(|error| Failure::usage(error.to_string()))? {
            Err(Error::Lost(text) | Error::Uncertain(text) | Error::Locked(text)) => {
                if logged.replace(text.clone()).as_ref() != Some(&text) {
                    let reason = Reason::StoreFailed.code();
                    warn!(event = "store-failed", reason, "waiting for the store {location}: {text}");
                }
                tokio::time::sleep(STORE_RETRY).await;
            }
            opened => return opened.map_err(|error| store::failure(location, &error)),
        }
    }
}
