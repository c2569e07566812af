//! The server: the engine and the roles, and the dispatch between them. It does no I/O, so a test can run it on a
//! virtual clock. The caller owns the Diameter node and its links.

use std::sync::Arc;
use std::time::Instant;

use panalab_common::db::Store;
use panalab_common::diameter::node::{self, Node, Request};
use panalab_common::diameter::{Fault, ResultCode};
use panalab_common::eap::method::sim::Aliases;
use panalab_common::eap::method::tls::Resumption;
use panalab_common::ops::Observer;
use panalab_common::ops::metrics::{Counters, Snapshot};
use panalab_common::secret::Secret;
use panalab_common::timers::earliest;

use crate::auth::{Engine, Settings, SimSettings};
use crate::config::AaaSetup;
use crate::dispatch::{AnswerHandler, Context, Event, NodeNames, Role, Scheduler, Task, TaskQueue};
use crate::identity::{UserTable, Users};
use crate::ldap::Directory;
use crate::seed::StoreSnapshot;
use crate::{IdentitySource, role};

pub struct Server {
    roles: Vec<Box<dyn Role>>,
    engine: Engine,
    scheduler: Scheduler,
    names: NodeNames,
    counters: Counters,
    /// Tells this run of the server from others.
    run: u64,
}

/// What the server is given at its start and at each reload.
pub struct Configuration {
    pub setup: AaaSetup,
    pub stored: StoreSnapshot,
    pub identity_source: Option<Arc<dyn IdentitySource>>,
    pub observer: Observer,
}

impl Server {
    pub fn new(
        now: Instant,
        node: &mut Node<AnswerHandler>,
        store: Store<TaskQueue>,
        configuration: Configuration,
    ) -> Self {
        let (run, (settings, setup)) = (rand::random(), engine_settings(configuration, None));
        let mut server = Self {
            roles: role::all(),
            engine: Engine::new(settings),
            scheduler: Scheduler::new(store),
            names: NodeNames::new(node.settings(), run),
            counters: Counters::default(),
            run,
        };
        server.call_roles(now, node, |role, cx| role.configure(cx, &setup));
        server
    }

    /// The node must have its new settings already.
    pub fn reconfigure(&mut self, now: Instant, node: &mut Node<AnswerHandler>, configuration: Configuration) {
        let (settings, setup) = engine_settings(configuration, Some(self.engine.settings()));
        self.engine.reconfigure(settings);
        self.names = NodeNames::new(node.settings(), self.run);
        self.call_roles(now, node, |role, cx| role.configure(cx, &setup));
    }

    /// Takes an event of the node. Requests for the engine are collected until [`Self::flush`].
    pub fn receive(&mut self, now: Instant, node: &mut Node<AnswerHandler>, event: node::Event<AnswerHandler>) {
        let task = match event {
            node::Event::Request(request) => return self.dispatch_request(now, node, 0, request),
            node::Event::Answer(handler, answer) => Task::Callback(handler.with(answer)),
            node::Event::Passing(request) => Task::Event(0, Event::Forward(request)),
            node::Event::PeerState(peer, state_id) => Task::Event(0, Event::PeerState(peer, state_id)),
            node::Event::PeerLost(peer) => Task::Event(0, Event::PeerLost(peer)),
        };
        self.run_task(now, node, task);
    }

    /// Queues an event for the roles. They see it in the next [`Self::flush`].
    pub fn emit(&mut self, event: Event) {
        self.scheduler.tasks.push_back(Task::Event(0, event));
    }

    /// Does all that can be done without waiting. Call it before each wait.
    pub fn flush(&mut self, now: Instant, node: &mut Node<AnswerHandler>) {
        self.run_tasks(now, node);
        loop {
            for position in (0..self.roles.len()).rev() {
                self.call_role(now, node, position, |role, cx| role.flush(cx));
            }
            if !self.run_tasks(now, node) {
                return;
            }
        }
    }

    pub fn deadline(&self) -> Option<Instant> {
        earliest(
            self.roles.iter().map(|role| role.deadline()).chain([self.engine.deadline(), self.scheduler.timers.next()]),
        )
    }

    pub fn expire(&mut self, now: Instant, node: &mut Node<AnswerHandler>) {
        self.engine.expire(now);
        self.scheduler.expire(now);
        self.call_roles(now, node, |role, cx| role.expire(cx));
    }

    /// The caller waits on the scheduler for the store and the workers.
    pub fn scheduler(&mut self) -> &mut Scheduler {
        &mut self.scheduler
    }

    /// Whether a graceful shutdown must wait.
    pub fn is_busy(&self) -> bool {
        self.roles.iter().any(|role| role.is_busy())
    }

    pub fn conversation_count(&self) -> usize {
        self.engine.counts().1
    }

    pub fn user_count(&self) -> usize {
        self.engine.settings().users.count()
    }

    pub fn measure(&self, snapshot: &mut Snapshot) {
        let (sessions, conversations) = self.engine.counts();
        snapshot.gauges.extend([
            ("users", "Users in the file and in the store", self.user_count()),
            ("sessions", "Sessions that the server keeps", sessions),
            ("conversations", "EAP conversations under way", conversations),
        ]);
        let first_of_roles = snapshot.counters.len();
        self.roles.iter().for_each(|role| role.measure(snapshot));
        let own = self.engine.counters().plus(&self.counters);
        let total = snapshot.counters.drain(first_of_roles..).fold(own, |total, counters| total.plus(&counters));
        snapshot.counters.push(total);
    }

    /// Returns whether there was any task.
    fn run_tasks(&mut self, now: Instant, node: &mut Node<AnswerHandler>) -> bool {
        let mut was_busy = false;
        loop {
            self.scheduler.report_ended_sessions(&mut self.engine);
            let Some(task) = self.scheduler.tasks.pop_front() else { return was_busy };
            self.run_task(now, node, task);
            was_busy = true;
        }
    }

    fn run_task(&mut self, now: Instant, node: &mut Node<AnswerHandler>, task: Task) {
        match task {
            Task::Request(first, request) => self.dispatch_request(now, node, first, request),
            Task::Event(first, event) => {
                let mut positions = first..self.roles.len();
                let pass = |event, position| self.call_role(now, node, position, |role, cx| role.handle(cx, event));
                if let Some(Event::Command(_, responder)) = positions.try_fold(event, pass) {
                    responder.error("an AAA server does not take this command");
                }
            }
            Task::Callback(callback) => {
                if let Some(position) = self.roles.iter().position(|role| callback.is_for(&**role)) {
                    self.call_role(now, node, position, |role, cx| callback.run(role, cx));
                }
            }
        }
    }

    fn dispatch_request(&mut self, now: Instant, node: &mut Node<AnswerHandler>, first: usize, request: Request) {
        match (first..self.roles.len()).find(|position| self.roles[*position].takes(&self.engine, &request)) {
            Some(position) => self.call_role(now, node, position, |role, cx| role.serve(cx, request)),
            None => node.refuse(request, &Fault::new(ResultCode::COMMAND_UNSUPPORTED, "no role serves this command")),
        }
    }

    fn call_roles(
        &mut self,
        now: Instant,
        node: &mut Node<AnswerHandler>,
        call: impl Fn(&mut dyn Role, &mut Context<'_>),
    ) {
        (0..self.roles.len()).for_each(|position| self.call_role(now, node, position, &call));
    }

    fn call_role<T>(
        &mut self,
        now: Instant,
        node: &mut Node<AnswerHandler>,
        position: usize,
        call: impl FnOnce(&mut dyn Role, &mut Context<'_>) -> T,
    ) -> T {
        let Self { roles, engine, scheduler, names, counters, .. } = self;
        call(&mut *roles[position], &mut Context { now, node, engine, names, counters, scheduler, position })
    }
}

/// The engine's settings, and the setup without its users. What outlasts a reload is taken from `old`.
fn engine_settings(configuration: Configuration, old: Option<&Settings>) -> (Settings, AaaSetup) {
    let Configuration { mut setup, stored, identity_source, observer } = configuration;
    let kept_aliases = old.and_then(|old| old.sim.as_ref()).map(|sim| sim.aliases.clone());
    let aliases = kept_aliases.or_else(|| Some(Arc::new(Aliases::new(&stored.alias_key?))));
    let directory = setup.ldap.clone().map(|ldap| Directory::new(ldap, identity_source.clone()));
    let identity_source = directory.clone().map(|directory| Arc::new(directory) as _).or(identity_source);
    let cui_key = setup.cui_key.clone().or(stored.cui_key).or(old.map(|old| old.cui_key.clone()));
    // A user may have been barred while a reload was reading the users.
    let newer_users =
        old.filter(|old| old.lifetimes == setup.lifetimes && setup.store.is_in_use()).map(|old| old.users.stored());
    let newer_users = newer_users.filter(|own| own.revision > stored.users.revision).cloned();
    let settings = Settings {
        directory,
        rules: setup.rules.clone(),
        cui_key: cui_key.unwrap_or_else(|| Secret::new(&rand::random::<[u8; 32]>())),
        users: Users::new(
            UserTable::new(std::mem::take(&mut setup.users)),
            newer_users.unwrap_or(stored.users),
            identity_source,
        ),
        methods: setup.methods.clone(),
        resumption: old.map_or_else(Resumption::default, |old| old.resumption.clone()),
        sim: setup.sim.clone().zip(aliases).map(|(setup, aliases)| SimSettings { setup, aliases }),
        mobility: setup.mobility.clone(),
        tracks_sessions: setup.tracks_sessions(),
        lifetimes: setup.lifetimes,
        conversation_timeout: setup.conversation_timeout,
        max_conversations: setup.max_conversations,
        max_sessions: setup.max_sessions,
        max_delay: setup.max_delay,
        observer,
    };
    (settings, setup)
}
