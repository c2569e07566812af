//! A mock or a scripted client while it runs. It is a node inside the runner, with the links, the timers and the log lines
//! that `aaa` and `nas` have. Its rules answer requests, and the steps send requests through it.

mod answering;
mod requesting;
mod setup;

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::rc::{Rc, Weak};
use std::task::{Context, Poll};
use std::time::{Duration, Instant};

use answering::{Incoming, Matched};
use panalab_common::diameter::node::Event;
use panalab_common::net::diameter::Diameter;
use panalab_common::net::radius::Radius;
use panalab_common::ops::{log, sleep_until};
use panalab_common::refusal::Refusal;
use panalab_common::timers::{RateLimit, earliest};
pub use requesting::Exchange;
use requesting::{Caller, Outgoing, Server};
use serde_json::json;
pub use setup::Setup;
use tokio::sync::{Notify, mpsc, oneshot};
use tracing::instrument::WithSubscriber;
use tracing::{info, warn};

use super::commands::Commands;
use super::journal::Entry;
use super::network::Network;
use crate::script::{ParsedMessage, Responder, Script};

const LOGGED_A_SECOND: u32 = 100;
/// How long a node that is stopping waits for the answers to its disconnect requests.
const DISCONNECT_TIMEOUT: Duration = Duration::from_secs(1);

#[derive(Clone)]
pub struct Endpoint(Rc<Shared>);

struct Shared {
    /// Absent once the node has ended. It is never borrowed across an await.
    core: RefCell<Option<Core>>,
    /// A step has given the node something to do.
    has_work: Notify,
}

struct Core {
    /// The tally of the load that is running, if one is.
    commands: Weak<RefCell<Commands>>,
    name: String,
    /// Its Origin-Host, and its NAS-Identifier.
    host: String,
    script: Rc<Script>,
    diameter: Diameter<Waiter>,
    radius: Radius<Waiter>,
    responder: Responder,
    /// The nodes that it dials, by name.
    servers: BTreeMap<String, Server>,
    /// How each node of the scenario would show in a request.
    known_callers: BTreeMap<String, requesting::Origin>,
    /// Those who have sent requests. The latest comes last.
    callers: Vec<Caller>,
    /// What a `delay` or an `after` holds back, by its time and its number.
    later: BTreeMap<(Instant, u64), Job>,
    last_job: u64,
    /// Roughly how much memory those jobs take.
    held_bytes: usize,
    log: RateLimit,
    /// Set once it is stopping.
    stop_deadline: Option<Instant>,
}

/// Who waits for the answer to a request of ours.
enum Waiter {
    Step(oneshot::Sender<Result<ParsedMessage, Refusal>>),
    /// A rule has sent this request, at this time.
    Rule(Box<FollowUp>, Instant),
    /// The sender of a request that a rule forwards.
    Client(Box<Matched>),
}

/// A request that a rule sends.
struct FollowUp {
    /// Its kind, as the scenario has it.
    name: String,
    request: ParsedMessage,
}

enum Job {
    Answer(Incoming, answering::Answer, Vec<ParsedMessage>),
    Send(Outgoing, FollowUp),
}

impl Job {
    fn size(&self) -> usize {
        const OVERHEAD: usize = 1024;
        OVERHEAD
            + match self {
                Self::Answer(.., exchange) => exchange.iter().map(|message| 2 * message.bytes.len()).sum(),
                Self::Send(Outgoing::Diameter(message, _), _) => message.bytes().len(),
                Self::Send(Outgoing::Radius(packet, _), _) => packet.length(),
            }
    }
}

impl Endpoint {
    /// Counts the requests of the node's rules for as long as the tally lives.
    pub fn count_in(&self, commands: &Rc<RefCell<Commands>>) {
        self.with(|core| core.commands = Rc::downgrade(commands));
    }

    /// All that the node logs goes into the journal, and then an `exited` event. `on_exit` is called before that.
    pub async fn start(
        setup: Setup,
        script: &Rc<Script>,
        network: &Network,
        on_exit: impl FnOnce() + 'static,
    ) -> Result<Self, String> {
        let (name, (lines, mut logged)) = (setup.name.clone(), mpsc::unbounded_channel());
        let dispatch = log::redirected(setup.shows_messages, move |fields| _ = lines.send(fields));
        let core =
            Core::open(setup, script).with_subscriber(dispatch.clone()).await.map_err(|failure| failure.to_string())?;
        let endpoint = Self(Rc::new(Shared { core: RefCell::new(Some(core)), has_work: Notify::new() }));
        let (own, wire) = (endpoint.clone(), network.clone());
        network.spawn(async move {
            let noting = async {
                while let Some(fields) = logged.recv().await {
                    wire.note(Entry::new(&name, fields));
                }
            };
            // The log ends when the task that holds the subscriber does.
            let status = tokio::join!(noting, own.serve().with_subscriber(dispatch)).1;
            on_exit();
            let fields =
                json!({ "event": "exited", "status": status, "message": format!("exited with status {status}") });
            wire.note(Entry::new(&name, fields));
        });
        Ok(endpoint)
    }

    /// Disconnects from the peers, and then ends.
    pub fn stop(&self) {
        self.with(|core| {
            core.diameter.node.disconnect(Instant::now());
            core.stop_deadline = Some(Instant::now() + DISCONNECT_TIMEOUT);
        });
    }

    /// Drops the links without a word.
    pub fn kill(&self) {
        self.0.core.take();
        self.0.has_work.notify_one();
    }

    fn with<T>(&self, act: impl FnOnce(&mut Core) -> T) -> Option<T> {
        self.0.has_work.notify_one();
        self.0.core.borrow_mut().as_mut().map(act)
    }

    /// Gives the status that a process would have ended with.
    async fn serve(&self) -> i32 {
        const KILLED: i32 = 128 + 9;
        let Shared { core, has_work } = &*self.0;
        info!(event = "ready", "ready");
        loop {
            let Some((deadline, has_stopped)) = core.borrow_mut().as_mut().map(Core::work) else { return KILLED };
            if has_stopped && let Some(core) = core.take() {
                core.diameter.close().await;
                return 0;
            }
            let arrival = std::future::poll_fn(|context| {
                core.borrow_mut().as_mut().map_or(Poll::Ready(()), |core| core.poll_network(context))
            });
            tokio::select! {
                biased;
                () = arrival => {}
                () = has_work.notified() => {}
                () = sleep_until(deadline) => {}
            }
            tokio::task::consume_budget().await;
        }
    }
}

impl Core {
    fn poll_network(&mut self, context: &mut Context<'_>) -> Poll<()> {
        let is_ready = self.diameter.poll_wait(context).is_ready() | self.radius.poll_readable(context).is_ready();
        if is_ready { Poll::Ready(()) } else { Poll::Pending }
    }

    /// Does all that is due. Gives the time of the next thing to do, and whether the node has stopped.
    fn work(&mut self) -> (Option<Instant>, bool) {
        let now = Instant::now();
        self.diameter.node.expire(now);
        self.radius.expire(now);
        self.radius.receive(usize::MAX);
        let mut was_busy = true;
        // Each protocol's work can make work for the other, or a job that is due at once.
        while std::mem::take(&mut was_busy) {
            while let Some(job) = self.later.first_entry().filter(|first| first.key().0 <= now) {
                let job = job.remove();
                self.held_bytes -= job.size();
                self.run(now, job);
            }
            while let Some(request) = self.radius.next_request() {
                self.take_request(now, Incoming::Radius(request));
            }
            while let Some((waiter, answer)) = self.radius.next_answer(now) {
                self.take_answer(
                    now,
                    waiter,
                    answer.map(|answer| ParsedMessage::of_radius(answer.code, answer.attributes.bytes())),
                );
            }
            while let Some(event) = self.diameter.next_event(now) {
                was_busy = true;
                match event {
                    Event::Request(request) | Event::Passing(request) => {
                        self.take_request(now, Incoming::Diameter(request))
                    }
                    Event::Answer(waiter, answer) => {
                        self.take_answer(now, waiter, answer.map(|answer| ParsedMessage::of_diameter(&answer.message)))
                    }
                    Event::PeerState(..) | Event::PeerLost(_) => {}
                }
            }
        }
        self.radius.flush(now);
        let next_job = self.later.first_key_value().map(|((time, _), _)| *time);
        let has_stopped = self.stop_deadline.is_some_and(|time| time <= now || self.diameter.node.is_disconnected());
        (earliest([self.diameter.node.deadline(), self.radius.deadline(), next_job, self.stop_deadline]), has_stopped)
    }

    fn take_answer(&mut self, now: Instant, waiter: Waiter, answer: Result<ParsedMessage, Refusal>) {
        match (waiter, answer) {
            (Waiter::Step(step), answer) => _ = step.send(answer),
            (Waiter::Client(matched), answer) => self.pass_back(now, *matched, answer),
            (Waiter::Rule(follow_up, sent), answer) => self.conclude_follow_up(now, (*follow_up, sent), answer),
        }
    }

    /// A load counts the request, and the flow of its session can `receive` it.
    fn conclude_follow_up(
        &mut self,
        now: Instant,
        (FollowUp { name, request }, sent): (FollowUp, Instant),
        answer: Result<ParsedMessage, Refusal>,
    ) {
        if let Some(commands) = self.commands.upgrade() {
            commands.borrow_mut().record((&name, &self.name, request.protocol), answer.as_ref().ok(), now - sent);
        }
        let answer = answer.map_err(|refusal| requesting::naming(refusal, "its receiver"));
        if let Some(Refusal { reason, detail }) = answer.as_ref().err().filter(|_| self.log.admit(now, LOGGED_A_SECOND))
        {
            warn!(event = "unanswered", reason = reason.code(), "our {name} got no answer: {detail}");
        }
        self.script.sessions.deliver(&self.name, &Vec::from_iter([request].into_iter().chain(answer)));
    }

    fn schedule(&mut self, now: Instant, wait: Duration, job: Job) {
        if wait.is_zero() {
            return self.run(now, job);
        }
        (self.last_job, self.held_bytes) = (self.last_job + 1, self.held_bytes + job.size());
        self.later.insert((now + wait, self.last_job), job);
    }

    fn run(&mut self, now: Instant, job: Job) {
        match job {
            Job::Answer(incoming, answer, exchange) => {
                self.send_answer(now, incoming, answer);
                self.script.sessions.deliver(&self.name, &exchange);
            }
            Job::Send(request, follow_up) => self.transmit(now, Waiter::Rule(follow_up.into(), now), request),
        }
    }
}
