//! The RADIUS sockets of a running server, and their exchange with the server's queues.

use std::time::Instant;

use panalab_common::net::radius::Radius;
use panalab_common::ops::Observer;
use panalab_common::ops::cli::Failure;
use panalab_common::radius::orders::{self, DynAuthError, Fallback, RETRANSMISSION};
use tracing::warn;

use crate::config::RadiusSetup;
use crate::dispatch::{RadiusAction, Reply, Scheduler, Task};

/// A login without EAP has no conversation, so each request of the last batch counts as this many logins in progress.
const LOGINS_A_REQUEST: usize = 3;

pub struct AccessPoints {
    pub radius: Radius<(Fallback, Reply<Result<(), DynAuthError>>)>,
    last_batch: usize,
    /// The ports were taken, and the configuration allows that.
    has_no_ports: bool,
}

impl AccessPoints {
    pub fn open(setup: &RadiusSetup, observer: &Observer) -> Result<Self, Failure> {
        let mut radius = Radius::new(RETRANSMISSION, observer);
        match radius.listen(&setup.listening) {
            Ok(()) => Ok(Self { radius, last_batch: 0, has_no_ports: false }),
            Err(failure) if setup.is_optional => {
                warn!(event = "no-radius", "this server runs without RADIUS: {failure}");
                Ok(Self { radius: Radius::new(RETRANSMISSION, observer), last_batch: 0, has_no_ports: true })
            }
            Err(failure) => Err(failure),
        }
    }

    /// Returns false if a change needs a restart. Ports that were taken are tried again.
    pub fn reconfigure(&mut self, setup: &RadiusSetup, observer: &Observer) -> bool {
        if self.has_no_ports {
            return Self::open(setup, observer).map(|opened| *self = opened).is_ok();
        }
        self.radius.reconfigure(&setup.listening)
    }

    /// Reads the sockets, and queues the requests for the server.
    pub fn receive(&mut self, conversations: usize, scheduler: &mut Scheduler) {
        self.radius.receive(conversations.max(self.last_batch * LOGINS_A_REQUEST));
        scheduler.radius.requests.extend(std::iter::from_fn(|| self.radius.next_request()));
        self.last_batch = scheduler.radius.requests.len();
    }

    /// Carries out the server's actions, and hands it the outcomes of its orders. Returns whether there was any outcome.
    pub fn exchange(&mut self, now: Instant, scheduler: &mut Scheduler) -> bool {
        let (radius, tasks) = (&mut self.radius, &mut scheduler.tasks);
        for action in scheduler.radius.actions.drain(..) {
            match action {
                RadiusAction::Answer(request, answer) => {
                    radius.answer(&request, answer).unwrap_or_else(|refusal| radius.reject(&request, &refusal));
                }
                RadiusAction::Reject(request, refusal) => radius.reject(&request, &refusal),
                RadiusAction::Withhold(request) => radius.withhold(&request, request.begins_login()),
                RadiusAction::Discard(request, discard) => radius.discard(now, &request, discard),
                RadiusAction::Leave(request) => radius.leave(&request),
                RadiusAction::Order(client, request, fallback, reply) => match radius.order_target(&client) {
                    Ok(target) => radius.requester.send(now, (fallback, reply), request, vec![target]),
                    Err(refusal) => tasks.push_back(Task::Callback(reply.with(Err((refusal, None))))),
                },
            }
        }
        while let Some(((mut fallback, reply), answer)) = radius.next_answer(now) {
            match answer {
                Ok(answer) if let Some(request) = fallback.next_try(&answer) => {
                    radius.requester.send(now, (fallback, reply), request, vec![answer.server]);
                }
                _ => {
                    let outcome = answer.map_err(|refusal| (refusal, None)).and_then(|answer| orders::outcome(&answer));
                    tasks.push_back(Task::Callback(reply.with(outcome)));
                }
            }
        }
        radius.flush(now);
        !tasks.is_empty()
    }
}
