//! What passes between the server, which does no I/O, and the RADIUS sockets.

use std::collections::VecDeque;

use panalab_common::radius::orders::{DynAuthError, Fallback};
use panalab_common::radius::{Builder, ClientId, Discard, Request};
use panalab_common::refusal::Refusal;

use super::Reply;

#[derive(Default)]
pub struct RadiusQueues {
    /// The requests that have been verified, and that the front has yet to serve.
    pub requests: VecDeque<Request>,
    pub actions: VecDeque<RadiusAction>,
}

/// Each request leads to exactly one of the actions that name a request.
pub enum RadiusAction {
    Answer(Request, Builder),
    /// Rejects and logs a request that has not reached a verdict.
    Reject(Request, Refusal),
    /// No answer, so that the access point tries its next server.
    Withhold(Request),
    Discard(Request, Discard),
    /// No answer and no log line. The cause has been logged.
    Leave(Request),
    /// Sends a Disconnect-Request or a CoA-Request.
    Order(ClientId, Builder, Fallback, Reply<Result<(), DynAuthError>>),
}
