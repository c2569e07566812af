//! What connects fronts and roles. Each of them implements [`Role`], keeps its state private, and reaches the others
//! only through an [`Event`].

mod context;
mod event;
mod radius;
mod reply;
mod scheduler;
mod stored_session;

use std::any::Any;
use std::time::Instant;

use panalab_common::diameter::node::Request;
use panalab_common::ops::metrics::Snapshot;

use crate::auth::Engine;
use crate::config::AaaSetup;

pub use context::{Context, NodeNames, Recipient, Response};
pub use event::{Adoption, CardQuestion, Ending, Event, NasOrder, PendingAnswer, PendingGrant, Write, Written};
pub use radius::{RadiusAction, RadiusQueues};
pub use reply::{AnswerHandler, Callback, Reply};
pub use scheduler::{Scheduler, Task, TaskQueue};

/// A front or a role. The server calls its roles in the order in which they are registered.
pub trait Role: Any {
    /// Takes the settings, at the start and after each reload. A role whose table is absent stays idle.
    fn configure(&mut self, _cx: &mut Context<'_>, _setup: &AaaSetup) {}

    /// Whether this role wants a Diameter request. The first role that does gets it in [`Self::serve`].
    fn takes(&self, _engine: &Engine, _request: &Request) -> bool {
        false
    }

    fn serve(&mut self, cx: &mut Context<'_>, request: Request) {
        cx.pass_request_on(request);
    }

    /// Returns the event if the following roles are to see it too.
    fn handle(&mut self, _cx: &mut Context<'_>, event: Event) -> Option<Event> {
        Some(event)
    }

    /// Finishes work that has been collected. The server calls this before it waits, in the reverse order of the roles.
    fn flush(&mut self, _cx: &mut Context<'_>) {}

    fn deadline(&self) -> Option<Instant> {
        None
    }

    /// The server calls this when any deadline has come, which need not be this role's.
    fn expire(&mut self, _cx: &mut Context<'_>) {}

    /// Adds this role's gauges and counters to the status and the metrics.
    fn measure(&self, _snapshot: &mut Snapshot) {}

    /// Whether a graceful shutdown must wait for this role.
    fn is_busy(&self) -> bool {
        false
    }
}
