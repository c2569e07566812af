//! Continuations. Each runs on the state of the role that made it, and can reach no other role's.

use std::any::{Any, TypeId};
use std::sync::{Mutex, PoisonError};

use panalab_common::diameter::node::Answer;
use panalab_common::refusal::Refusal;

use super::{Context, Role};

/// A function that role `R` wants called with a value of type `T`.
pub trait Continuation<R, T>: FnOnce(&mut R, &mut Context<'_>, T) + Send + 'static {}

impl<R, T, F: FnOnce(&mut R, &mut Context<'_>, T) + Send + 'static> Continuation<R, T> for F {}

/// A continuation that waits for its value.
pub struct Reply<T>(Box<dyn FnOnce(T) -> Callback + Send>);

/// A continuation that has its value, and is ready to run.
pub struct Callback {
    role: TypeId,
    run: Box<RunFn>,
}

type RunFn = dyn FnOnce(&mut dyn Any, &mut Context<'_>) + Send;

/// Takes the answer to a Diameter request of ours. The Mutex only makes this `Sync`, so that shards can share the node.
pub struct AnswerHandler(Mutex<Reply<Result<Answer, Refusal>>>);

impl<T: Send + 'static> Reply<T> {
    pub fn to<R: Role>(then: impl Continuation<R, T>) -> Self {
        Self(Box::new(|value| {
            let run = move |role: &mut dyn Any, cx: &mut Context<'_>| {
                if let Some(role) = role.downcast_mut() {
                    then(role, cx, value);
                }
            };
            Callback { role: TypeId::of::<R>(), run: Box::new(run) }
        }))
    }

    pub fn with(self, value: T) -> Callback {
        self.0(value)
    }
}

impl Callback {
    pub fn is_for(&self, role: &dyn Any) -> bool {
        role.type_id() == self.role
    }

    pub fn run(self, role: &mut dyn Any, cx: &mut Context<'_>) {
        (self.run)(role, cx);
    }
}

impl AnswerHandler {
    pub fn new<R: Role>(then: impl Continuation<R, Result<Answer, Refusal>>) -> Self {
        Self(Mutex::new(Reply::to(then)))
    }

    pub fn with(self, answer: Result<Answer, Refusal>) -> Callback {
        self.0.into_inner().unwrap_or_else(PoisonError::into_inner).with(answer)
    }
}
