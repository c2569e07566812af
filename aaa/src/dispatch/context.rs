//! What a role can do while the server calls it.

use std::sync::Arc;
use std::time::{Duration, Instant};

use panalab_common::Random;
use panalab_common::access::Host;
use panalab_common::db::{Job, clock};
use panalab_common::diameter::app::Origin;
use panalab_common::diameter::node::{self, Answer, Node, Request};
use panalab_common::diameter::{Builder, Fault, Message, ResultCode};
use panalab_common::ops::metrics::Counters;
use panalab_common::refusal::Refusal;

use super::reply::Continuation;
use super::{AnswerHandler, Event, RadiusAction, Reply, Role, Scheduler, Task, TaskQueue};
use crate::auth::{Engine, QueueDelays};
use crate::store::sessions::Selection;

/// How long a role waits before it tries again after the store or the HSS has failed.
const RETRY: Duration = Duration::from_secs(1);

pub struct Context<'a> {
    pub now: Instant,
    pub node: &'a mut Node<AnswerHandler>,
    pub engine: &'a mut Engine,
    pub names: &'a NodeNames,
    pub counters: &'a mut Counters,
    pub scheduler: &'a mut Scheduler,
    /// The position of the role that is being called.
    pub position: usize,
}

/// The Diameter identities that this process uses.
pub struct NodeNames {
    pub origin: Origin,
    /// The Origin-Host for SWx, credit and accounting requests. The nodes of a cluster share it.
    pub cluster_origin: Origin,
    /// In a cluster, the name of this run of the node in the store.
    pub cluster_member: Option<Arc<str>>,
}

/// Who serves a request of ours.
pub enum Recipient {
    /// A role of this process.
    Local,
    /// The node that the routes lead to, through this peer if one is named.
    Remote(Option<Host>),
}

/// The answer to a request of ours, and the peer that it came through unless it is local.
pub type Response = Result<(Message, Option<Host>), Refusal>;

impl NodeNames {
    /// `run` tells this run of the process from earlier ones.
    pub fn new(node: &node::Settings, run: u64) -> Self {
        let origin = Origin::of(node);
        Self {
            cluster_origin: Origin { host: node.alias.as_deref().unwrap_or(&node.host).into(), ..origin.clone() },
            cluster_member: node.alias.as_ref().map(|_| format!("{} {run:016x}", node.host).into()),
            origin,
        }
    }
}

impl Context<'_> {
    /// Hands an event to all roles, in their order.
    pub fn emit(&mut self, event: Event) {
        self.queue(Task::Event(0, event));
    }

    /// Hands an event that this role has held back to the roles after it.
    pub fn pass_on(&mut self, event: Event) {
        self.queue(Task::Event(self.position + 1, event));
    }

    /// Offers a request that this role has taken to the roles after it.
    pub fn pass_request_on(&mut self, request: Request) {
        self.queue(Task::Request(self.position + 1, request));
    }

    pub fn reply<T: Send + 'static>(&mut self, reply: Reply<T>, value: T) {
        self.queue(Task::Callback(reply.with(value)));
    }

    /// Calls `then` once the roles have seen all events so far.
    pub fn after_events<R: Role>(&mut self, then: impl Continuation<R, ()>) {
        self.reply(Reply::to(then), ());
    }

    pub fn after<R: Role>(&mut self, delay: Duration, then: impl Continuation<R, ()>) {
        self.scheduler.timers.add(Reply::to(then).with(()), self.now + delay);
    }

    pub fn retry<R: Role>(&mut self, then: impl Continuation<R, ()>) {
        self.after(RETRY, then);
    }

    /// Runs a job on the store's thread, and calls `then` after the commit. Jobs with the same subject run in order.
    pub fn query<R: Role, T: Send + 'static>(
        &mut self,
        subject: &str,
        job: impl Job<T>,
        then: impl Continuation<R, Result<T, Refusal>>,
    ) {
        let queue = |tasks: &mut TaskQueue, _, outcome| tasks.push_back(Task::Callback(Reply::to(then).with(outcome)));
        self.scheduler.store.submit(self.now, subject, job, queue);
    }

    /// Like [`Self::query`], for a job whose result is not needed.
    pub fn execute(&mut self, subject: &str, job: impl Job<()>) {
        self.scheduler.store.submit(self.now, subject, job, |_, _, _| {});
    }

    /// Runs work on the pool of threads.
    pub fn compute<R: Role, T: Send + 'static>(
        &mut self,
        work: impl FnOnce(&mut Random) -> T + Send + 'static,
        then: impl Continuation<R, T>,
    ) {
        self.scheduler.workers.submit(self.now, |random| Reply::to(then).with(work(random)));
    }

    /// Sends a Diameter request to a peer.
    pub fn send<R: Role>(
        &mut self,
        request: Builder,
        via: Option<&Host>,
        then: impl Continuation<R, Result<Answer, Refusal>>,
    ) {
        self.node.send(self.now, AnswerHandler::new(then), request, via);
    }

    /// Hands something to the RADIUS sockets.
    pub fn radius(&mut self, action: RadiusAction) {
        self.scheduler.radius.actions.push_back(action);
    }

    /// Sends a Diameter request to a server that may be a role of this process.
    pub fn ask<R: Role>(&mut self, recipient: Recipient, request: Builder, then: impl Continuation<R, Response>) {
        match recipient {
            Recipient::Local => {
                let reply = Reply::to(|role: &mut R, cx, answer: Result<Builder, Refusal>| {
                    then(role, cx, answer.map(|answer| (answer.finish(), None)));
                });
                self.emit(Event::LocalRequest(request.finish(), reply));
            }
            Recipient::Remote(via) => self.send(request, via.as_ref(), |role: &mut R, cx, answer| {
                then(role, cx, answer.map(|answer| (answer.message, Some(answer.via))));
            }),
        }
    }

    /// Answers a request, or else refuses it so that the sender tries another server (RFC 6733 §7.1.3).
    pub fn answer_or_fail_over(&mut self, request: Request, answer: Result<Builder, Refusal>) {
        match answer {
            Ok(answer) => self.node.reply(request, answer),
            Err(Refusal { reason, .. }) => {
                let fault = Fault::new(ResultCode::TOO_BUSY, "").explained_by(reason.because(reason.to_string()));
                self.node.refuse(request, &fault);
            }
        }
    }

    /// Takes over the selected sessions from other nodes of the cluster, and calls `then` with their number.
    pub fn claim_sessions<R: Role>(
        &mut self,
        selection: Selection,
        then: impl Continuation<R, Result<usize, Refusal>>,
    ) {
        self.emit(Event::ClaimSessions(selection, Reply::to(then)));
    }

    pub fn delays(&self) -> QueueDelays {
        let Scheduler { link_lag, store, workers, .. } = &*self.scheduler;
        QueueDelays { link: *link_lag, store: store.delay(self.now), workers: workers.delay(self.now) }
    }

    /// An instant of the past as the store keeps times: in milliseconds since 1970.
    pub fn store_time(&self, at: Instant) -> i64 {
        clock() - self.now.saturating_duration_since(at).as_millis() as i64
    }

    fn queue(&mut self, task: Task) {
        self.scheduler.report_ended_sessions(self.engine);
        self.scheduler.tasks.push_back(task);
    }
}
