//! Commits what the roles before it want written at a session's start and end, each time in one transaction.

use panalab_common::db::{Database, Job};
use panalab_common::refusal::Reason;

use crate::dispatch::{Context, Ending, Event, PendingGrant, Role, Write, Written};

#[derive(Default)]
pub struct Committer;

/// The events to emit after a commit, and whether the session turned out to live at another node.
type Committed = (Vec<Event>, bool);

impl Role for Committer {
    fn handle(&mut self, cx: &mut Context<'_>, event: Event) -> Option<Event> {
        match event {
            Event::Grant(grant) if cx.engine.settings().tracks_sessions && cx.engine.session(&grant.key).is_none() => {
                Some(Event::Denial(grant, Reason::UnknownSession.because("the session has ended in the meantime")))
            }
            Event::Grant(grant) if !grant.writes.is_empty() => {
                commit_grant(cx, grant);
                None
            }
            Event::Grant(grant) => {
                confirm(cx, &grant.key);
                Some(Event::Grant(grant))
            }
            Event::SessionEnded(ending) => {
                commit_end(cx, *ending);
                None
            }
            other => Some(other),
        }
    }
}

fn confirm(cx: &mut Context<'_>, key: &str) {
    cx.engine.table_of(key).get_mut(key).into_iter().for_each(|session| session.is_confirmed = true);
}

fn commit_grant(cx: &mut Context<'_>, grant: Box<PendingGrant>) {
    cx.query(&grant.key.clone(), job(grant.writes.clone()), |_: &mut Committer, cx, outcome| match outcome {
        Ok((events, _)) => {
            confirm(cx, &grant.key);
            events.into_iter().for_each(|event| cx.emit(event));
            cx.pass_on(Event::Grant(grant));
        }
        Err(refusal) => cx.emit(Event::Denial(grant, refusal)),
    });
}

fn commit_end(cx: &mut Context<'_>, ending: Ending) {
    if ending.writes.is_empty() {
        return cx.emit(Event::EndStored { ended: Box::new(ending.ended), lives_elsewhere: false });
    }
    cx.query(&ending.ended.key.clone(), job(ending.writes.clone()), |_: &mut Committer, cx, outcome| match outcome {
        Ok((events, lives_elsewhere)) => {
            events.into_iter().for_each(|event| cx.emit(event));
            cx.emit(Event::EndStored { ended: Box::new(ending.ended), lives_elsewhere });
        }
        Err(_) => cx.retry(|_: &mut Committer, cx, ()| commit_end(cx, ending)),
    });
}

fn job(writes: Vec<Write>) -> impl Job<Committed> {
    move |database: &mut dyn Database| {
        let mut events = Vec::new();
        for write in &writes {
            match write(database)? {
                Written::Done(event) => events.extend(event),
                Written::LivesElsewhere => return Ok((events, true)),
            }
        }
        Ok((events, false))
    }
}
