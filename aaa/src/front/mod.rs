//! The fronts. Each turns the requests of one protocol into the engine's, and the engine's verdicts into answers.

pub mod diameter;
mod orders;
pub mod radius;

use panalab_common::access::{TerminationCause, UserScope, session_id};
use panalab_common::refusal::{Reason, Refusal};
use tracing::info;

use crate::UserRecord;
use crate::auth::{Finding, Question, Rejection, Suspended};
use crate::dispatch::{CardQuestion, Context, Event, Reply, Role};

pub use orders::OrderSender;

/// Takes the engine's question to the role that can answer it. `resume` gets the answer.
fn ask<F: Role>(
    cx: &mut Context<'_>,
    (suspended, question): (Suspended, Question),
    scope: UserScope,
    resume: impl FnOnce(&mut F, &mut Context<'_>, Suspended, Finding) + Send + 'static,
) {
    cx.emit(match question {
        Question::User(name) => Event::FindUser(name.clone(), with_user(name, suspended, resume)),
        Question::ImsSubscriber(name) => Event::FindImsSubscriber(name.clone(), with_user(name, suspended, resume)),
        Question::Password(check) => Event::CheckPassword(
            check,
            Reply::to(|front: &mut F, cx, (check, is_right)| {
                resume(front, cx, suspended, Finding::Password(check, is_right))
            }),
        ),
        Question::Card(query) => Event::AskHss(Box::new(CardQuestion {
            key: suspended.key.clone(),
            query,
            scope,
            reply: Reply::to(|front: &mut F, cx, found| resume(front, cx, suspended, Finding::Card(found))),
        })),
    });
}

fn with_user<F: Role>(
    name: String,
    suspended: Suspended,
    resume: impl FnOnce(&mut F, &mut Context<'_>, Suspended, Finding) + Send + 'static,
) -> Reply<Result<Option<UserRecord>, Refusal>> {
    Reply::to(|front: &mut F, cx, found| resume(front, cx, suspended, Finding::User(name, found)))
}

/// Ends the session of a client whom the engine has accepted and a role has not. Returns what the NAS is told.
fn withdraw_grant(cx: &mut Context<'_>, key: &str, refusal: &Refusal) -> Rejection {
    let user = cx.engine.table_of(key).remove(key, TerminationCause::SERVICE_NOT_PROVIDED, cx.now).unwrap_or_default();
    let (user, reason, session_id) = (&*user, refusal.reason.code(), session_id(key));
    cx.counters.count("rejected", reason);
    info!(event = "rejected", user, reason, session_id, "rejected {user} after all: {refusal}");
    match refusal.reason {
        Reason::NoCredit | Reason::NoAccount | Reason::InvalidMessage => Rejection::Authorization,
        _ => Rejection::Unavailable,
    }
}
